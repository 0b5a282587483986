"""Solve difficult generated markets, and have an independent dense checker judge each result."""

import argparse
import collections
import warnings

import jax
import numpy as np

import jaxbertrand as jb
from bench.difficult import FORMS, difficult_market, to_market
from bench.timing import print_header, print_machine, print_row
from jaxbertrand.tables.datasets import quiet_pyblp

SOLVERS = {
    "default": (None, 2000),
    "ZetaFPI": (jb.ZetaFPI(), 2000),
    "ZetaNewton": (jb.ZetaNewton(), 100),
}


def pyblp_prices(pyblp, dense, start):
    """PyBLP's default result, or None if it reports a failure. Each draw is a demographic."""
    draws, products = dense.utility.shape
    names = [f"x{j}" for j in range(products)]
    price = "prices" if dense.form == "linear" else "log(prices)"
    table = {
        "market_ids": np.zeros(products),
        "firm_ids": dense.firms,
        **dict(zip(names, np.eye(products), strict=True)),
    }
    tastes = np.column_stack([-dense.alpha, dense.utility - dense.outside])
    agents = {
        "market_ids": np.zeros(draws),
        "weights": dense.weights,
        "nodes": np.zeros((draws, products + 1)),
    }
    agents |= dict(zip(["a", *names], tastes.T, strict=True))
    simulation = pyblp.Simulation(
        (pyblp.Formulation("1"), pyblp.Formulation(" + ".join(["0", price, *names]))),
        table,
        beta=[0],
        sigma=np.zeros((products + 1,) * 2),
        pi=np.eye(products + 1),
        agent_formulation=pyblp.Formulation(" + ".join(["0", "a", *names])),
        agent_data=agents,
        xi=np.zeros(products),
    )
    try:
        results = simulation.replace_endogenous(
            dense.costs, start, compute_gradients=False, compute_hessians=False
        )
    except pyblp.exceptions.Error:
        return None
    return results.product_data.prices.ravel() if results.fp_converged.all() else None


def pyblp_can_express(dense):
    return (
        dense.form in ("linear", "log")
        and np.isfinite(dense.outside)
        and np.isinf([dense.low, dense.high]).all()
    )


def solve_all(batch, starts, solver, max_steps):
    """`solve_batch`, with the slow markets side by side so that they hold up no others."""
    order = np.argsort(jb.solve_batch(batch, starts, solver=solver, max_steps=60).converged)
    ordered = jax.tree.map(lambda leaf: np.asarray(leaf)[order], batch)
    found = jb.solve_batch(ordered, [starts[t] for t in order], solver=solver, max_steps=max_steps)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[np.argsort(order)], found)


def judge_form(seeds, peer_markets):
    """For each method, the checker's word on each market, or "failed"."""
    cases, factors = zip(*map(difficult_market, seeds), strict=True)
    batch = jb.stack(map(to_market, cases))
    rough = jax.device_get(jb.solve_batch(batch, max_steps=60))
    answers = np.where(rough.converged[:, None], rough.prices, batch.costs)
    starts = [
        answer[: len(factor)] * factor for answer, factor in zip(answers, factors, strict=True)
    ]
    words = {}
    for name, (solver, max_steps) in SOLVERS.items():
        found = solve_all(batch, starts, solver, max_steps)
        words[name] = [
            case.judge(prices[: case.costs.size]) if converged else "failed"
            for case, prices, converged in zip(cases, found.prices, found.converged, strict=True)
        ]
    words["PyBLP"] = ["not run"] * len(cases)
    with quiet_pyblp() as pyblp:
        for t in [t for t, case in enumerate(cases) if pyblp_can_express(case)][:peer_markets]:
            prices = pyblp_prices(pyblp, cases[t], starts[t])
            words["PyBLP"][t] = "failed" if prices is None else cases[t].judge(prices, slack=1e3)
    return words


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--markets", type=int, default=10_000)
    parser.add_argument("--peer-markets", type=int, help="the most for PyBLP in each form")
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print_machine()
    every_seed = range(options.first_seed, options.first_seed + options.markets)
    words, seeds = collections.defaultdict(list), []
    for form in range(len(FORMS)):
        seeds += (form_seeds := every_seed[form :: len(FORMS)])
        for name, column in judge_form(form_seeds, options.peer_markets).items():
            words[name] += column
    table = np.array(list(words.values()))
    solvable = (table == "equilibrium").any(axis=0)
    print_header(
        "Method",
        "Markets",
        "Local equilibrium",
        "Saddle",
        "Converged and wrong",
        "Failed",
        "Converged, of those any method solves",
    )
    for name, row in zip(words, table, strict=True):
        counts = [np.sum(row == word) for word in ("equilibrium", "saddle", "wrong", "failed")]
        stationary = np.isin(row, ["equilibrium", "saddle"])[solvable & (row != "not run")]
        print_row(name, sum(counts), *counts, f"{stationary.mean():.2%}")
    print("\nSeeds that the default missed:", np.array(seeds)[solvable & (table[0] == "failed")])
    print("Seeds that one of ours got wrong:", np.array(seeds)[(table[:3] == "wrong").any(axis=0)])


if __name__ == "__main__":
    main()
