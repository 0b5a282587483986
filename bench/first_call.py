"""A whole merger job in a new process, imports aside, beside the same job in PyBLP."""

import argparse
import pathlib
import pickle
import shutil
import subprocess
import sys
import tempfile
import warnings

import numpy as np

from bench import release
from bench.timing import print_header, print_machine, print_row
from jaxbertrand.examples import datasets

FRAME = """
import pathlib, pickle, sys, time, warnings
import numpy as np, pyblp
{imports}
warnings.simplefilter("ignore")
pyblp.options.verbose = False
folder = pathlib.Path(sys.argv[1])
results, firms = pickle.loads((folder / "job").read_bytes())
began = time.perf_counter()
{job}
print(time.perf_counter() - began, *np.ravel(prices))
"""
PEER = """
costs = results.compute_costs()
prices = results.compute_prices(firm_ids=firms, costs=costs)
shares = results.compute_shares(prices)
results.compute_profits(prices, shares, costs), results.compute_hhi(firms, shares)
results.compute_consumer_surpluses(), results.compute_consumer_surpluses(prices)
"""
OURS = """
if hasattr(jb, "configure"):
    jb.configure(folder / "cache")
jax.config.update("jax_enable_x64", True)
panel = jb.from_pyblp(results)
prices = jb.compare(panel, panel.replace(firms=firms), verify={verify}).products["price_after"]
"""


def run(job, folder, cwd=release.ROOT):
    """The seconds that `job` takes in a new process, and its prices."""
    program = FRAME.format(job=job, imports="" if job is PEER else "import jax, jaxbertrand as jb")
    output = subprocess.check_output([sys.executable, "-c", program, folder], text=True, cwd=cwd)
    seconds, *prices = map(float, output.split())
    return seconds, np.array(prices)


def one_turn(job, options):
    """PyBLP's time, and then ours with the cache empty and filled."""
    with tempfile.TemporaryDirectory() as folder:
        pathlib.Path(folder, "job").write_bytes(job)
        ours = OURS.format(verify=options.verify)
        runs = [run(PEER, folder), run(ours, folder), run(ours, folder)]
        if options.release:
            shutil.rmtree(pathlib.Path(folder, "cache"))  # It too starts with an empty cache.
            runs.append(run(ours, folder, release.checkout(options.release)))
    for _, prices in runs[1:]:
        np.testing.assert_allclose(prices, runs[0][1], rtol=1e-6)
    return [seconds for seconds, _ in runs]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", default=datasets.NAMES)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--verify", action="store_true", help="add our verdicts; PyBLP has none")
    release.add_option(parser)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print_machine()
    sides = ["Cache empty", "Cache filled", *["Earlier release"] * bool(options.release)]
    print_header("Data", "PyBLP, s", *(f"{side}, s (over PyBLP)" for side in sides))
    for name in options.data:
        results = datasets.pyblp_results(name)
        products = results.problem.products
        firms = np.array(products.firm_ids.ravel().tolist())
        job = pickle.dumps((results, datasets.largest_merger(firms, products.shares.ravel())[2]))
        theirs, *ours = np.median([one_turn(job, options) for _ in range(options.turns)], axis=0)
        print_row(name, theirs, *(f"{seconds:.2f} ({seconds / theirs:.2f})" for seconds in ours))


if __name__ == "__main__":
    main()
