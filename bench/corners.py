"""Markets and jobs that are one step from the plain solve, each over that solve."""

import argparse
import functools
import json
import subprocess
import sys
import warnings

import numpy as np

import jaxbertrand as jb
from bench.timing import best_times, print_header, print_machine, print_row, timed

DRAWS, PRODUCTS, FIRMS = 1000, 200, 10


@functools.cache
def markets():
    rng, firms = np.random.default_rng(0), np.arange(PRODUCTS) % FIRMS
    traits, nests = rng.normal(size=(PRODUCTS, 3)), rng.integers(0, 4, PRODUCTS)
    utility = rng.normal(-2, 0.5, PRODUCTS) + rng.normal(0, 0.5, (DRAWS, 3)) @ traits.T
    demand = jb.MixedLogit(utility, jb.LinearPrice(rng.lognormal(0.5, 0.25, DRAWS)))
    plain = jb.Market(demand, rng.uniform(1, 2, PRODUCTS), firms)
    nested = demand.replace(nests=nests, rho=0.5)
    inner = nested.replace(subnests=rng.integers(0, 3, PRODUCTS), subnest_rho=0.7)
    pairs = {(f, g): rng.uniform(0, 0.3) for f in range(FIRMS) for g in range(FIRMS) if f != g}
    return {
        "Plain": plain,
        "Four nests": plain.replace(demand=nested),
        "Four nests, each with its own ρ": plain.replace(
            demand=nested.replace(rho=[0.3, 0.4, 0.5, 0.6])
        ),
        "Three subnests in each": plain.replace(demand=inner),
        "One weight on rivals": plain.replace(ownership=0.2),
        "Weights by pairs of firms": plain.replace(ownership=pairs),
        "The same as a matrix": plain.replace(ownership=jb.ownership_matrix(firms, pairs)),
        "Costs by consumer": plain.replace(consumer_costs=rng.uniform(0, 0.3, utility.shape)),
    }


def first_verdict(name):
    market = markets()[name]
    return functools.partial(jb.verify, market, jb.solve(market).prices)


FIRST_CALLS = {
    "`solve`": lambda: functools.partial(jb.solve, markets()["Plain"]),
    "`verify`, with four nests": lambda: first_verdict("Four nests"),
    "`verify`, with a ρ for each": lambda: first_verdict("Four nests, each with its own ρ"),
}


def warm():
    solves = [functools.partial(jb.solve, market) for market in markets().values()]
    times = best_times(*solves, repeats=400)
    print_header("Market", "Evaluations", "Warm, ms", "Over the plain solve")
    for name, solve, seconds in zip(markets(), solves, times, strict=True):
        assert solve().converged
        print_row(name, solve().evaluations, 1e3 * seconds, seconds / times[0])


def first_calls(turns):
    """Each job has a new process, and they take turns."""
    command = [sys.executable, "-m", "bench.corners", "--job"]
    rounds = [
        [json.loads(subprocess.check_output([*command, name])) for name in FIRST_CALLS]
        for _ in range(turns)
    ]
    times = np.median(rounds, axis=0)
    print_header("First call", "Seconds", "Over the first `solve`")
    for name, seconds in zip(FIRST_CALLS, times, strict=True):
        print_row(name, seconds, seconds / times[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["warm", "first"])
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jb.configure(cache=False)
    warnings.simplefilter("ignore")
    if options.job:
        markets()
        return print(timed(FIRST_CALLS[options.job]())[1])
    print_machine()
    if "warm" in options.parts:
        warm()
    if "first" in options.parts:
        first_calls(options.turns)


if __name__ == "__main__":
    main()
