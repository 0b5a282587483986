"""Deviations after the BLP merger, and where following them leads."""

import collections

import jax
import numpy as np

import jaxbertrand as jb
from bench.timing import print_header, print_machine, print_row
from jaxbertrand.examples import datasets


def main():
    jax.config.update("jax_enable_x64", True)
    print_machine()
    panel = jb.from_pyblp(datasets.pyblp_results("blp"))
    merged = panel.replace(firms=datasets.largest_merger(panel.firms, panel.measure(jb.shares))[2])
    prices = merged.solve().prices
    verdict, outcomes = merged.measure(jb.verify, prices), collections.Counter()
    print_header("Market", "Largest gain", "Following deviations", "Points visited")
    for t in np.flatnonzero(verdict.deviation_found):
        # The padded markets have one shape, and so share one compiled program.
        market = jax.tree.map(lambda leaf, t=t: leaf[t], merged.markets)
        result = jb.follow_deviations(market, merged.layout.products.to_slots(prices)[t])
        outcomes[result.outcome] += 1
        print_row(
            panel.market_ids[t],
            f"{verdict.relative_gain[t].max():.2%}",
            result.outcome,
            len(result.path),
        )
    print(f"\nBeaten in {outcomes.total()} of {len(panel.market_ids)} markets: {dict(outcomes)}")


if __name__ == "__main__":
    main()
