"""Whether cost follows the job: each row is a job over a smaller or a plainer one."""

import argparse
import functools
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd

import jaxbertrand as jb
from bench import gradients
from bench.timing import best_times, peak_gib, print_header, print_machine, print_row


def wide():
    markets = [gradients.market(products=products) for products in (3000, 30_000)]
    seconds = best_times(*(functools.partial(jb.solve, market) for market in markets), repeats=9)
    cells = [market.demand.utility.size * int(jb.solve(market).evaluations) for market in markets]
    return "3,000 and 30,000 products: ns a cell and evaluation", *(1e9 * np.divide(seconds, cells))


def logit_products(markets, lifetime=10):
    """Generated sales. One product enters in each market, and stays for `lifetime` markets."""
    rng = np.random.default_rng(0)
    market, age = np.divmod(np.arange(markets * lifetime), lifetime)
    x, shifter, xi = rng.uniform(size=(3, market.size))
    prices = 1 + x + 2 * shifter + xi / 4
    odds = np.exp(x + xi / 2 - prices)
    shares = odds / (1 + np.bincount(market, odds))[market]
    labels = {"market_ids": market, "product_ids": market - age, "firm_ids": age % 4}
    return pd.DataFrame({**labels, "x": x, "w": shifter, "prices": prices, "shares": shares})


def effects():
    def run(products):
        absorbed = ["market_ids", "product_ids"]
        model = jb.Specification(products, linear="prices + x", instruments=["w"], absorb=absorbed)
        return jb.estimate(model).beta

    runs = (functools.partial(run, logit_products(markets)) for markets in (1000, 10_000))
    return "Two-way effects in 1,000 and 10,000 markets: seconds", *best_times(*runs, repeats=3)


def survey_peak(means):
    nodes, income = np.random.default_rng(1).normal(size=(2, 100))
    model = jb.Specification(
        logit_products(100),
        {"nodes0": nodes, "income": income},
        linear="1 + prices + x",
        random="0 + x",
        demographics="0 + income",
        instruments="0 + w + I(x * x) + I(x * w)",
    )
    cuts = np.linspace(0.05, 0.9, means)
    survey = jb.Survey(1000, {("income", f"x > {cut}"): 0.0 for cut in cuts})
    jb.estimate(model, [0.5], [[0.1]], surveys=survey)
    return peak_gib()


def survey():
    """Each size has a process of its own."""
    command = [sys.executable, "-m", "bench.growth", "--means"]
    peaks = (float(subprocess.check_output([*command, str(means)])) for means in (10, 100))
    return "A survey of 10 and of 100 means: peak GiB", *peaks


def cournot():
    """Markets with little room for the outside good, of which some need the rescue."""

    def market(seed):
        rng = np.random.default_rng(seed)
        utility = rng.normal(seed - 2, 3, (8, 70))
        demand = jb.MixedLogit(utility, jb.LinearPrice(rng.lognormal(0, 0.6, 8)))
        rules = {"conduct": "cournot", "ownership": seed % 3 / 2}
        return jb.Market(demand, rng.uniform(0.5, 2.5, 70), np.arange(70) % 20, **rules)

    markets = [market(seed) for seed in range(12)]
    batch = jb.stack(markets)
    ways = lambda: [jb.solve(one) for one in markets], lambda: jb.solve_batch(batch)
    return "Twelve Cournot markets in a loop and in a batch: seconds", *best_times(*ways, repeats=3)


# The survey comes first, since a new process inherits the peak memory of the one that starts it.
PARTS = {part.__name__: part for part in (survey, wide, effects, cournot)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--means", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jb.configure(cache=False)
    warnings.simplefilter("ignore")
    if options.means:
        return print(survey_peak(options.means))
    print_machine()
    print_header("Job", "First", "Second", "Ratio")
    for part in options.parts:
        name, first, second = PARTS[part]()
        print_row(name, first, second, second / first)


if __name__ == "__main__":
    main()
