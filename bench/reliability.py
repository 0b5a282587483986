"""Solve difficult generated markets, and have an independent dense checker judge each result."""

import argparse
import collections
import itertools
import warnings

import jax
import numpy as np

import jaxbertrand as jb
from bench.difficult import FORMS, difficult_market, to_market
from bench.payoffs import GAMES, conduct_market
from bench.richer import FEATURES, richer_market
from bench.timing import print_header, print_machine, print_row
from jaxbertrand.examples.datasets import quiet_pyblp

COMBINATIONS = (
    ("capacities", "standard"),
    ("capacities", "fine", "consumer costs"),
    ("capacities", "fine", "trading", "spending", "subnests"),
)
STARTS = ("costs", "wild")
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


def judge_form(seeds, peer_markets):
    """For each kind of start and each method, the checker's word on each market, or "failed"."""
    cases, factors = zip(*map(difficult_market, seeds), strict=True)
    batch = jb.stack(map(to_market, cases))
    rough = jax.device_get(jb.solve_batch(batch, max_steps=100))
    answers = np.where(rough.converged[:, None], rough.prices, batch.costs)
    wild = [answer[: len(factor)] * factor for answer, factor in zip(answers, factors, strict=True)]
    shared = [t for t, case in enumerate(cases) if pyblp_can_express(case)][:peer_markets]
    words = {}
    for kind, starts in zip(STARTS, ([case.costs for case in cases], wild), strict=True):
        for name, (solver, max_steps) in SOLVERS.items():
            found = jax.device_get(
                jb.solve_batch(batch, starts, solver=solver, max_steps=max_steps)
            )
            words[kind, name] = [
                case.judge(prices[: case.costs.size]) if converged else "failed"
                for case, prices, converged in zip(
                    cases, found.prices, found.converged, strict=True
                )
            ]
        words[kind, "PyBLP"] = ["not run"] * len(cases)
        with quiet_pyblp() as pyblp:
            for t in shared:
                prices = pyblp_prices(pyblp, cases[t], starts[t])
                words[kind, "PyBLP"][t] = (
                    "failed" if prices is None else cases[t].judge(prices, slack=1e3)
                )
    return words


def follow_saddles(seeds):
    """Where following deviations leads from the default's saddles, and the checker's word there."""
    cases = [difficult_market(seed)[0] for seed in seeds]
    batch = jb.stack(map(to_market, cases))
    found = jb.follow_deviations(batch, batch.costs)
    return [
        (outcome, case.judge(np.asarray(prices)[: case.costs.size]))
        for case, prices, outcome in zip(cases, found.prices, found.outcome, strict=True)
    ]


def print_outcomes(words, chosen, solved):
    """Every method that ran on all the `chosen` markets, from each kind of start."""
    print_header(
        "Start",
        "Method",
        "Local equilibrium",
        "Saddle",
        "Converged and wrong",
        "Failed",
        "Converged, of those solved",
    )
    for (kind, name), row in words.items():
        if "not run" not in row[chosen]:
            counts = [
                np.sum(row[chosen] == word) for word in ("equilibrium", "saddle", "wrong", "failed")
            ]
            stationary = np.isin(row, ["equilibrium", "saddle"])[chosen & solved]
            print_row(kind, name, *counts, f"{stationary.mean():.2%}")


def print_richer(seeds):
    """The default solver on markets with constraints, selection, spending shares and subnests."""
    print_header("Features", "Stationary", "Converged and wrong", "Infeasible", "Failed", "Missed")
    for features in (*([feature] for feature in FEATURES), *COMBINATIONS):
        cases = [richer_market(seed, features, difficult=True) for seed in seeds]
        found, words = (
            jb.solve_batch(jb.stack(case.market() for case in cases)),
            collections.Counter(),
        )
        capacity_costs = found.constraints.capacity_costs if found.constraints else 0 * found.prices
        arrays = np.array([found.prices, capacity_costs, found.multipliers])
        for t, (case, status) in enumerate(zip(cases, found.status.name, strict=True)):
            if status == "converged":
                gaps = case.gaps(*arrays[:, t, : case.costs.size])
                words["right" if np.abs(gaps).max() < 1e-6 else "wrong"] += 1
                continue
            words["infeasible" if status == "infeasible" else "failed"] += 1
            words["missed"] += case.can_be_met and case.solve() is not None
        counts = (words[word] for word in ("right", "wrong", "infeasible", "failed", "missed"))
        print_row(", ".join(features), *counts)


def print_conduct(seeds):
    """The default solver on the other games. National prices have three markets each."""
    print_header("Game", "Stationary", "Converged and wrong", "Failed", "Missed")
    for game, features in itertools.product(GAMES, ((), ("spending", "subnests"))):
        cases = [conduct_market(seed, game, features, difficult=True) for seed in seeds]
        starts = np.cumsum([0, *(case.groups.size for case in cases)])
        markets = [m.market().replace(ownership=c.rivals or None) for c in cases for m in c.markets]
        groups = np.concatenate([k + c.groups for k, c in zip(starts, cases, strict=False)])
        conduct = {"cournot": {"conduct": game}, "weight on rivals": {}}.get(
            game, {"price_groups": groups}
        )
        found, words = (
            jb.Panel.from_markets(markets).replace(**conduct).solve(),
            collections.Counter(),
        )
        converged = np.reshape(found.converged, (len(cases), -1)).all(axis=1)
        for case, solved, prices in zip(
            cases, converged, np.split(found.prices, starts[1:-1]), strict=True
        ):
            if solved:
                words["right" if case.error(np.asarray(prices)) < 1e-6 else "wrong"] += 1
            else:
                words.update(failed=1, missed=case.solve() is not None)
        print_row(
            ", ".join([game, *features]),
            *(words[k] for k in ("right", "wrong", "failed", "missed")),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--markets", type=int, default=10_000)
    parser.add_argument("--peer-markets", type=int, help="the most for PyBLP in each form")
    parser.add_argument(
        "--first-seed",
        type=int,
        default=100_000,
        help="the default was tuned on seeds below 30,000",
    )
    parser.add_argument("--richer", type=int, default=1000, help="markets for each set of features")
    parser.add_argument("--conduct", type=int, default=1000, help="markets for each other game")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print_machine()
    if options.richer:
        print_richer(range(options.first_seed, options.first_seed + options.richer))
    if options.conduct:
        print_conduct(range(options.first_seed, options.first_seed + options.conduct))
    if not options.markets:
        return
    every_seed = range(options.first_seed, options.first_seed + options.markets)
    by_form = [every_seed[form :: len(FORMS)] for form in range(len(FORMS))]
    parts, seeds = (
        [judge_form(part, options.peer_markets) for part in by_form],
        np.concatenate(by_form),
    )
    words = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    solved = np.any([row == "equilibrium" for row in words.values()], axis=0)
    shared = words[STARTS[0], "PyBLP"] != "not run"
    for title, chosen in (
        ("All markets", shared | True),
        ("The markets that PyBLP ran on", shared),
    ):
        if chosen.any():
            print(
                f"\n{title}: {chosen.sum():,}, of which some method solves "
                f"{(chosen & solved).sum():,}."
            )
            print_outcomes(words, chosen, solved)
    for kind in STARTS:
        print(
            f"\nSeeds that the default missed from {kind}:",
            seeds[solved & (words[kind, "default"] == "failed")],
        )
    saddles, ends = seeds[words["costs", "default"] == "saddle"], collections.Counter()
    for form in np.unique(saddles % len(FORMS)):
        ends.update(follow_saddles(saddles[saddles % len(FORMS) == form]))
    print("\nFollowing deviations from the default's saddles:", dict(ends))
    wrong = np.any([row == "wrong" for (_, name), row in words.items() if name in SOLVERS], axis=0)
    print("Seeds that one of ours got wrong:", seeds[wrong])


if __name__ == "__main__":
    main()
