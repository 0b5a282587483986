"""After the two largest firms merge: what is proved, what is beaten, and where deviations lead."""

import argparse
import warnings

import jax
import numpy as np

import jaxbertrand as jb
from bench.timing import print_header, print_machine, print_row
from jaxbertrand.examples import datasets

# BLP's log income has this mean in 1971, and this standard deviation in every year.
LOG_INCOME, LOG_INCOME_SD = 2.01156, 1.72


def with_new_draws(results, count, seed):
    """BLP's cars and parameters with `count` new draws, and mean utilities and costs to match.

    As in the data, the draws lean towards likely buyers, and only mean income differs by year.
    """
    products, old = datasets.read_tables("blp")
    nodes, weights = map(
        np.asarray,
        jb.draws.importance(jb.draws.halton(jax.random.key(seed), count, 6), [0] * 5 + [1]),
    )
    years, firsts = np.unique(old["market_ids"], return_index=True)
    growth = old["income"][firsts] / old["income"][0]
    agents = {
        "market_ids": np.repeat(years, count),
        "weights": np.tile(weights / weights.sum(), len(years)),
        "income": np.outer(growth, np.exp(LOG_INCOME + LOG_INCOME_SD * nodes[:, 5])).ravel(),
        **{f"nodes{k}": np.tile(nodes[:, k], len(years)) for k in range(5)},
    }
    return jb.from_tables(products, agents, beta=results.beta, **datasets.specification("blp"))


def print_verdicts(title, panel, efforts, follow):
    firms = datasets.largest_merger(panel.firms, panel.measure(jb.shares))[2]
    merged = panel.replace(firms=firms)
    prices = merged.solve().prices
    real = np.asarray(merged.markets.owners.index).max(axis=1, keepdims=True)
    for effort in efforts:
        verdict = jax.device_get(
            merged.measure(lambda *a, e=effort: jb.verify(*a, effort=e), prices)
        )
        unbeaten = (verdict.deviation_gain == 0) & (np.arange(verdict.proved.shape[1]) <= real)
        sound, gains = verdict.name == "no deviation found", verdict.relative_gain.max(axis=1)
        cells = [
            f"{verdict.proved[unbeaten].sum()} of {unbeaten.sum()}",
            f"{verdict.proved[sound].all(axis=1).sum()} of {sound.sum()}",
            f"{np.sum(~sound)} of {sound.size}",
            "-" if sound.all() else f"{gains[~sound].min():.2%} to {gains.max():.2%}",
        ]
        if follow and not sound.all():
            found = merged.follow_deviations(prices)
            moved = np.abs(found.prices / prices - 1).max()
            cells.append(f"{np.sum(found.outcome[~sound] == 'settled')}, by up to {moved:.0%}")
        print_row(title, effort, *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, nargs="*", default=[], help="also BLP with so many")
    parser.add_argument("--seeds", type=int, default=1, help="the sets of draws of each size")
    options = parser.parse_args()
    jb.configure(cache=False)
    warnings.simplefilter("ignore")
    print_machine()
    print_header(
        "Data",
        "Effort",
        "Unbeaten firms proved",
        "Unbeaten markets proved",
        "Markets beaten",
        "Largest gain in each",
        "Settled by following",
    )
    results = {name: datasets.pyblp_results(name) for name in datasets.NAMES}
    for name in results:
        print_verdicts(name, jb.from_pyblp(results[name]), (1, 3), follow=True)
    for count in options.draws:
        for seed in range(options.seeds):
            panel = with_new_draws(results["blp"], count, seed)
            print_verdicts(f"blp, {count:,} draws", panel, (1,), follow=False)


if __name__ == "__main__":
    main()
