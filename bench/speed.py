"""Mergers beside PyBLP's `compute_prices`, in float64 from the same start, with prices checked."""

import argparse
import functools
import warnings

import jax
import numpy as np

import jaxbertrand as jb
from bench import release
from bench.timing import best_times, peak_gib, print_header, print_machine, print_row
from jaxbertrand.examples import datasets

CALLS = 20
COLUMNS = (
    "Workload; Evaluations; PyBLP, s; Warm, ms; Speed-up; Over SQUAREM; Over the earlier release; "
    "Value and gradient, ms; Its time over the earlier release's; Price gap; float32 speed-up; "
    "float32 error; Over SQUAREM in 2 processes"
)
GENERATED = {
    "large": (1, 5000, 993, 38),
    "many": (1000, 200, 25, 5),
    "nested": (1, 1000, 200, 10, 5),
}


def generated_results(pyblp, markets, draws, products, firms, nests=0):
    """Generated markets as PyBLP results, at prices that are not yet an equilibrium."""
    rng, rows, agents = np.random.default_rng(0), markets * products, markets * draws
    table = {
        "market_ids": np.repeat(np.arange(markets), products),
        "firm_ids": np.tile(np.arange(products) % firms, markets),
        "x": rng.uniform(0, 2, rows),
    }
    if nests:
        table["nesting_ids"] = rng.integers(nests, size=rows)
    people = {
        "market_ids": np.repeat(np.arange(markets), draws),
        "weights": np.full(agents, 1 / draws),
        "nodes": rng.normal(size=(agents, 3)).clip(-3, 3),
    }
    formulation = pyblp.Formulation("1 + prices + x")
    simulation = pyblp.Simulation(
        (formulation, formulation),
        table,
        beta=[3 - np.log(products), -2, 1],
        sigma=np.diag([1, 0.4, 1]),
        rho=0.5 if nests else None,
        agent_data=people,
        xi=rng.normal(0, 0.5, rows),
    )
    prices = 1.8 + 0.5 * table["x"]
    return simulation.replace_endogenous(
        costs=prices,
        prices=prices,
        iteration=pyblp.Iteration("return"),
        compute_gradients=False,
        compute_hessians=False,
    )


def measure(pyblp, name, earlier, in_parallel):
    results = (
        generated_results(pyblp, *GENERATED[name])
        if name in GENERATED
        else datasets.pyblp_results(name)
    )
    panel = jb.from_pyblp(results)
    firms = datasets.largest_merger(panel.firms, panel.measure(jb.shares))[2]
    peer = functools.partial(results.compute_prices, firm_ids=firms, costs=np.asarray(panel.costs))
    panels = [package.from_pyblp(results).replace(firms=firms) for package in (jb, *earlier)]
    solution = panels[0].solve()
    gap = float(np.abs(solution.prices / peer().ravel() - 1).max())
    assert solution.converged.all() and gap < 1e-6, f"{name}: prices differ by {gap}"
    single = jax.tree.map(lambda a: a.astype("float32") if a.dtype == "float64" else a, panels[0])
    rough = single.solve()
    assert rough.converged.all(), f"{name}: float32 did not converge"

    squarem = functools.partial(peer, iteration=pyblp.Iteration("squarem", {"atol": 1e-12}))
    ours = [functools.partial(repeat, p.solve, CALLS) for p in (single, *panels)]
    theirs, tuned, *seconds = best_times(peer, squarem, *ours, repeats=3)
    in_single, warm, *before = np.array(seconds) / CALLS
    shared = "-"
    if in_parallel:
        with pyblp.parallel(2):
            shared = best_times(squarem, repeats=2)[0] / warm
    gradient = jax.jit(jax.value_and_grad(lambda p: p.solve().prices.mean(), allow_int=True))
    slope, *slope_before = best_times(*(functools.partial(gradient, p) for p in panels), repeats=20)
    print_row(
        *(
            name,
            float(solution.evaluations.mean()),
            theirs,
            1e3 * warm,
            theirs / warm,
            tuned / warm,
        ),
        before[0] / warm if earlier else "-",
        1e3 * slope,
        slope / slope_before[0] if earlier else "-",
        *(gap, warm / in_single, float(np.abs(rough.prices / solution.prices - 1).max())),
        shared,
    )


def repeat(function, calls):
    return [jax.block_until_ready(function()) for _ in range(calls)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=[*datasets.NAMES, *GENERATED])
    parser.add_argument("--tuned", action="store_true", help="also time SQUAREM in two processes")
    release.add_option(parser)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print_machine()
    print_header(*COLUMNS.split("; "))
    with datasets.quiet_pyblp() as pyblp:
        for name in options.workloads:
            earlier = [release.load(options.release)] if options.release else []
            measure(pyblp, name, earlier, options.tuned)
    print(f"\nPeak memory, PyBLP's included: {peak_gib():.2f} GiB")


if __name__ == "__main__":
    main()
