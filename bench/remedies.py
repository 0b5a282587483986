"""The search for remedies, beside a loop over the same packages in PyBLP."""

import argparse
import itertools

import numpy as np
import pandas as pd

import jaxbertrand as jb
from bench.timing import best_time, print_header, print_machine, print_row, timed
from jaxbertrand.examples import datasets

SOLD, RIVALS = 40, 20
"""Two parties have the products that may be sold, and four rivals have the others."""
SAVING = 0.03
NEW_FIRM = 9


def simulated(pyblp, draws):
    """One market at its equilibrium. With one draw, demand is plain logit."""
    random = np.random.default_rng(0)
    count = SOLD + RIVALS
    products = pd.DataFrame(
        {
            "market_ids": 0,
            "product_ids": np.arange(count),
            "firm_ids": np.append(np.arange(SOLD) % 2, 2 + np.arange(RIVALS) % 4),
            "x": random.uniform(size=count),
        }
    )
    costs = random.uniform(1, 2, count)
    xi = 0.5 * random.normal(size=count)
    beta = [0, -2, 1]
    formulations = [pyblp.Formulation("1 + prices + x")]
    agents, sigma, tastes = None, None, {}
    if draws > 1:
        agents = pd.DataFrame(random.normal(size=(draws, 2)), columns=["nodes0", "nodes1"])
        agents = agents.assign(market_ids=0, weights=1 / draws)
        sigma = np.diag([0.2, 1.5])
        tastes = {"random": "0 + prices + x", "sigma": sigma}
        formulations.append(pyblp.Formulation(tastes["random"]))
    simulation = pyblp.Simulation(formulations, products, beta, sigma, agent_data=agents, xi=xi)
    results = simulation.replace_endogenous(costs=costs)
    data = results.product_data
    panel = jb.from_tables(
        products.assign(prices=data.prices.ravel(), shares=data.shares.ravel()),
        agents,
        linear="1 + prices + x",
        beta=beta,
        costs=costs,
        **tastes,
    )
    return results, panel, costs


def pyblp_loop(results, costs, packages):
    """As ours, each solve starts at the observed prices, and the baseline's surplus is found once.

    The tolerance is 1e-10 as ours is, which is looser than PyBLP's default.
    """
    import pyblp

    iteration = pyblp.Iteration("simple", {"atol": 1e-10})
    prices = results.product_data.prices
    firms = results.product_data.firm_ids.ravel()
    before = results.compute_consumer_surpluses().item()
    changes = []
    for package in packages:
        owners = np.where(firms == 1, 0, firms)
        owners[list(package)] = NEW_FIRM
        after = results.compute_prices(
            firm_ids=owners,
            costs=np.where(owners == 0, (1 - SAVING) * costs, costs),
            prices=prices,
            iteration=iteration,
        )
        changes.append(results.compute_consumer_surpluses(after).item() - before)
    return np.array(changes)


def race(pyblp, draws, sample):
    packages = [p for size in (1, 2, 3) for p in itertools.combinations(range(SOLD), size)]
    results, panel, costs = simulated(pyblp, draws)
    merged = panel.replace(firms={1: 0})
    merged = merged.replace(costs=np.where(merged.firms == 0, (1 - SAVING) * costs, costs))
    table, first = timed(jb.find_remedies, panel, merged)
    warm = best_time(jb.find_remedies, panel, merged, repeats=3)
    assert table.tried.sum() == len(packages) and not table.failed.any()

    chosen = [packages[k] for k in np.random.default_rng(0).permutation(len(packages))[:sample]]
    changes, seconds = timed(pyblp_loop, results, costs, chosen)
    theirs = seconds * len(packages) / len(chosen)
    sizes = np.array(list(map(len, chosen)))
    for row in table.itertuples():
        best = changes[sizes == row.package_size].max(initial=-np.inf)
        assert best <= row.surplus_change + 1e-8, "PyBLP found a better package."
    gap = np.abs(pyblp_loop(results, costs, table.products) - table.surplus_change).max()
    counts = f"{len(packages):,}", f"{len(chosen):,}"
    print_row(draws, *counts, first, warm, theirs, f"{theirs / warm:.0f}", f"{gap:.0e}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, nargs="+", default=[1, 200, 1000])
    parser.add_argument("--sample", type=int, help="time PyBLP on so many random packages")
    options = parser.parse_args()
    jb.configure(cache=False)
    print_machine()
    times = "First call, s", "Later calls, s", "PyBLP's loop, s", "Ratio to later calls"
    print_header("Draws", "Packages", "Timed in PyBLP", *times, "Gap in surplus")
    with datasets.quiet_pyblp() as pyblp:
        for draws in options.draws:
            race(pyblp, draws, options.sample)


if __name__ == "__main__":
    main()
