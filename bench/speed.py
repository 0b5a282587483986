"""Mergers beside PyBLP's `compute_prices`, in float64 from the same start, with prices checked."""

import argparse
import functools
import warnings

import jax
import numpy as np

import jaxbertrand as jb
from bench.timing import best_times, peak_gib, print_header, print_machine, print_row, timed
from jaxbertrand.tables import datasets

CALLS = 5
COLUMNS = (
    "Workload; Evaluations; PyBLP, s; First call, s; Warm, s; Speed-up; Over SQUAREM; "
    "Over 2 processes; Price gap; Value and gradient / solve; float32 speed-up; float32 error"
)
GENERATED = {"large": (1, 5000, 993, 38), "many": (1000, 200, 25, 5)}


def generated_results(pyblp, markets, draws, products, firms):
    """Generated markets as PyBLP results, at prices that are not yet an equilibrium."""
    rng, rows, agents = np.random.default_rng(0), markets * products, markets * draws
    table = {
        "market_ids": np.repeat(np.arange(markets), products),
        "firm_ids": np.tile(np.arange(products) % firms, markets),
        "x": rng.uniform(0, 2, rows),
    }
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


def measure(pyblp, name, tuned):
    results = (
        generated_results(pyblp, *GENERATED[name])
        if name in GENERATED
        else datasets.pyblp_results(name)
    )
    panel = jb.from_pyblp(results)
    firms = datasets.largest_merger(panel.firms, panel.measure(jb.shares))[2]
    peer = functools.partial(results.compute_prices, firm_ids=firms, costs=np.asarray(panel.costs))
    merged = panel.replace(firms=firms)
    solution, first = timed(merged.solve)
    expected = peer().ravel()
    gap = float(np.abs(solution.prices / expected - 1).max())
    assert solution.converged.all() and gap < 1e-6, f"{name}: prices differ by {gap}"

    squarem = functools.partial(peer, iteration=pyblp.Iteration("squarem", {"atol": 1e-12}))
    ours = functools.partial(repeat, merged.solve, CALLS)
    warm, theirs, *fast = best_times(ours, peer, *[squarem] * tuned, repeats=3)
    warm /= CALLS
    if tuned:
        with pyblp.parallel(2):
            fast += best_times(squarem, repeats=2)
    over_tuned = [seconds / warm for seconds in fast] or ["-", "-"]
    evaluations = float(solution.evaluations.mean())
    beside_pyblp = [evaluations, theirs, first, warm, theirs / warm, *over_tuned, gap]

    gradient = jax.jit(jax.value_and_grad(lambda p: p.solve().prices.mean(), allow_int=True))
    single = jax.tree.map(lambda a: a.astype("float32") if a.dtype == "float64" else a, merged)
    rough = single.solve()
    assert rough.converged.all(), f"{name}: float32 did not converge"
    plain, with_gradient, in_single = best_times(
        merged.solve, lambda: gradient(merged), single.solve
    )
    error = float(np.abs(rough.prices / solution.prices - 1).max())
    print_row(name, *beside_pyblp, with_gradient / plain, plain / in_single, error)


def repeat(function, calls):
    return [jax.block_until_ready(function()) for _ in range(calls)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=[*datasets.NAMES, *GENERATED])
    parser.add_argument(
        "--tuned", action="store_true", help="also time SQUAREM, alone and in two processes"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jb.JaxBertrandWarning)
    print_machine()
    print_header(*COLUMNS.split("; "))
    with datasets.quiet_pyblp() as pyblp:
        for name in options.workloads:
            measure(pyblp, name, options.tuned)
    print(f"\nPeak memory, PyBLP's included: {peak_gib():.2f} GiB")


if __name__ == "__main__":
    main()
