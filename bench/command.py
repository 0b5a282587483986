"""The merger command on the sample sheet, from the start of Python to the finished file."""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

from bench.release import ROOT
from bench.timing import print_header, print_machine, print_row

COMMAND = "-m jaxbertrand merger --merge Alder Birch --market-elasticity -1"
SAMPLE = "docs/sample.csv"


def seconds(arguments, folder):
    began, environment = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": folder}
    subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=environment, check=True, capture_output=True
    )
    return time.perf_counter() - began


def one_turn(suffix, nested):
    with tempfile.TemporaryDirectory() as folder:
        arguments, sheet = [*COMMAND.split(), "--output", f"{folder}/report.{suffix}"], SAMPLE
        if nested:
            table, sheet = pd.read_csv(SAMPLE, skiprows=1).iloc[:-1], f"{folder}/nested.csv"
            table.assign(Nest=table.Product.str.contains("Cola")).to_csv(sheet, index=False)
            arguments += ["--rho", "0.4"]
        arguments.append(sheet)
        imports = ["-c", "import jax, pandas, scipy.optimize"]
        return [seconds(each, folder) for each in (arguments, arguments, imports)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=3)
    turns = parser.parse_args().turns
    print_machine()
    print_header("Output", "First run, s", "Later runs, s", "Importing JAX, pandas and SciPy, s")
    for suffix, nested in (("csv", False), ("xlsx", False), ("html", False), ("html", True)):
        times = np.median([one_turn(suffix, nested) for _ in range(turns)], axis=0)
        print_row(suffix + ", with nests" * nested, *times)


if __name__ == "__main__":
    main()
