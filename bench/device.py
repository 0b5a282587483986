"""Time solves, gradients, `estimate` and `replicate` on JAX's default device and on the CPU.

The results of the two must agree. This needs only the package's own dependencies.
"""

import argparse
import functools
import sys
import time
import warnings

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import jaxbertrand as jb
from bench import gradients, replication
from bench.timing import print_header, print_machine, print_row, timed

TOLERANCES = {"solve": 1e-8, "float32": 1e-3, "gradient": 1e-6, "estimate": 1e-4}
"""The largest gap that is allowed, over the largest result. Estimates end at a gradient of 1e-5."""
WARM_CALLS = 5
WARM_SECONDS = 5
"""Warm calls end early once they have taken this long."""
LAST_START = 6 * 60
"""No job starts after these seconds, so that the whole takes at most about eight minutes."""


def large_market(scale, **features):
    products = max(int(900 * scale), 30)
    return gradients.market(draws=int(4000 * scale), products=products, firms=30, **features)


def small_markets(scale):
    shape = {"draws": 200, "products": 25, "firms": 5}
    return jb.stack([gradients.market(seed=seed, **shape) for seed in range(int(1000 * scale))])


def on_device(markets, dtype="float64"):
    """Markets with their arrays on the default device, so that no call has to send them."""
    floats, rest = eqx.partition(markets, eqx.is_inexact_array)
    floats = jax.tree.map(lambda array: jax.device_put(np.asarray(array, dtype)), floats)
    return eqx.combine(floats, rest)


def solve(markets):
    return jb.solve(markets) if markets.costs.ndim == 1 else jb.solve_batch(markets)


def solving(make_markets, scale, dtype="float64"):
    markets = on_device(make_markets(scale), dtype)

    def run():
        solution = solve(markets)
        return solution.prices, solution.converged

    return run


def differentiating(make_markets, scale):
    """The gradient of total profit in every array. Its part for costs is what is compared."""
    markets = on_device(make_markets(scale))

    @eqx.filter_jit
    @functools.partial(eqx.filter_grad, has_aux=True)
    def gradient(markets):
        solution = solve(markets)
        return solution.profits.sum(), solution.converged

    def run():
        slopes, converged = jax.block_until_ready(gradient(markets))
        return slopes.costs, converged

    return run


def estimating(scale):
    products, agents = replication.tables(markets=max(int(1000 * scale), 30), nodes=25)
    model = jb.Specification(products, agents, **replication.MODEL)
    data = jb.simulate(model, **replication.TRUTH, **replication.ERRORS, key=jax.random.key(0))

    def run():
        found = jb.estimate(data, **replication.START)
        return found.values, found.converged

    return run


def replicating(scale):
    model = jb.Specification(*replication.tables(), **replication.MODEL)
    one = replication.replication(model)

    def summary(key):
        found = one(key)["optimal"]
        return found.values, found.converged

    def run():
        return jb.replicate(summary, jax.random.key(0), int(200 * scale), progress=False).summaries

    return run


nested_market = functools.partial(large_market, nests=4)
JOBS = {
    "Solve, one large market": ("solve", functools.partial(solving, large_market)),
    "The same in float32": ("float32", functools.partial(solving, large_market, dtype="float32")),
    "Solve, many small markets": ("solve", functools.partial(solving, small_markets)),
    "Solve, with nests": ("solve", functools.partial(solving, nested_market)),
    "Gradient, one large market": ("gradient", functools.partial(differentiating, large_market)),
    "Gradient, many small markets": ("gradient", functools.partial(differentiating, small_markets)),
    "Gradient, with nests": ("gradient", functools.partial(differentiating, nested_market)),
    "estimate": ("estimate", estimating),
    "replicate": ("estimate", replicating),
}
COLUMNS = "First call, s", "Warm, s", "Warm on the CPU, s", "Speed-up", "Gap", "Agrees"


def measure(prepare, scale, device):
    """The job's results, NaN if it did not converge, and its first and its warm seconds."""
    with jax.default_device(device):
        run = prepare(scale)
        (results, converged), first = timed(run)
        warm = []
        while len(warm) < WARM_CALLS and sum(warm) < WARM_SECONDS:
            warm.append(timed(run)[1])
    return np.asarray(results) if np.all(converged) else np.nan, first, min(warm)


def compare(scale=1.0):
    """Yield each job's name and its cells. `scale` multiplies the sizes of the jobs."""
    began = time.perf_counter()
    for name, (kind, prepare) in JOBS.items():
        if time.perf_counter() - began > LAST_START:
            print(f"Time ran out before {name!r}. Try a smaller scale.", file=sys.stderr)
            return
        found, first, warm = measure(prepare, scale, jax.devices()[0])
        expected, _, on_cpu = measure(prepare, scale, jax.devices("cpu")[0])
        gap = float(np.max(np.abs(found - expected)) / np.max(np.abs(expected)))
        yield name, (first, warm, on_cpu, on_cpu / warm, gap, gap < TOLERANCES[kind])


def table(scale=1.0):
    """The same as a dataframe, for a notebook."""
    return pd.DataFrame.from_dict(dict(compare(scale)), orient="index", columns=COLUMNS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the jobs' sizes")
    scale = parser.parse_args().scale
    jb.configure(cache=False)
    warnings.simplefilter("ignore")
    print_machine()
    print_header("Job", *COLUMNS)
    agreeing = 0
    for name, cells in compare(scale):
        print_row(name, *cells)
        agreeing += cells[-1]
    if agreeing < len(JOBS):
        sys.exit(f"Only {agreeing} of {len(JOBS)} jobs ran and agreed with the CPU.")


if __name__ == "__main__":
    main()
