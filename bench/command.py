"""The merger command, from the start of Python to the finished file."""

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


def generated_sheet(path, markets, products):
    """Twenty firms, or one for each product of a small market. One margin is known."""
    random, rows = np.random.default_rng(0), np.arange(markets * products)
    table = {
        "Market": rows // products,
        "Product": [f"p{k}" for k in rows % products],
        "Firm": np.array(["Alder", "Birch", *(f"F{k}" for k in range(18))])[rows % products % 20],
        "Price": random.uniform(2, 3, rows.size).round(2),
        "Quantity": random.uniform(100, 1000, rows.size).round(2),
        "Margin": np.where(rows == 0, 0.3, np.nan),
    }
    pd.DataFrame(table).to_csv(path, index=False)


def growth(turns):
    print_header("Products", "Output", "200 products, s", "2,000 products, s", "Ratio")
    shapes = {"In one market": [(1, 200), (1, 2000)], "In markets of 20": [(10, 20), (100, 20)]}
    for title, pair in shapes.items():
        for suffix in ("csv", "xlsx", "html"):
            times = []
            for shape in pair * turns:
                with tempfile.TemporaryDirectory() as folder:
                    generated_sheet(sheet := f"{folder}/sheet.csv", *shape)
                    output = "--output", f"{folder}/report.{suffix}"
                    times.append(seconds([*COMMAND.split(), *output, sheet], folder))
            few, many = np.median(np.reshape(times, (turns, 2)), axis=0)
            print_row(title, suffix, few, many, many / few)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--growth", action="store_true", help="from 200 to 2,000 products")
    options = parser.parse_args()
    turns = options.turns
    print_machine()
    if options.growth:
        return growth(turns)
    print_header("Output", "First run, s", "Later runs, s", "Importing JAX, pandas and SciPy, s")
    for suffix, nested in (("csv", False), ("xlsx", False), ("html", False), ("html", True)):
        times = np.median([one_turn(suffix, nested) for _ in range(turns)], axis=0)
        print_row(suffix + ", with nests" * nested, *times)


if __name__ == "__main__":
    main()
