"""Generated markets under Cournot conduct, shared prices and weights on rivals.

Their dense model differentiates the payoffs as they are defined, by the complex step, and shares
no code with the package.
"""

import dataclasses

import numpy as np
import scipy.optimize

import jaxbertrand as jb
from bench.richer import richer_market

GAMES = ("cournot", "shared prices", "national prices", "weight on rivals")


@dataclasses.dataclass
class Conduct:
    """Some `RicherMarket`s, with a group for each row. Prices are by group."""

    markets: list
    groups: np.ndarray
    cournot: bool = False
    rivals: float = 0.0

    @property
    def firms(self):
        return np.concatenate([market.firms for market in self.markets])

    @property
    def setters(self):
        return self.firms[np.unique(self.groups, return_index=True)[1]]

    def by_row(self, what, x):
        rows = np.split(x[..., self.groups], len(self.markets), axis=-1)
        return np.concatenate(
            [getattr(m, what)(p) for m, p in zip(self.markets, rows, strict=True)], -1
        )

    def payoffs(self, x):
        """That of the firm which sets each price."""
        return self.by_row("profits", x) @ np.where(
            self.firms[:, None] == self.setters, 1, self.rivals
        )

    def gaps(self, x):
        """Each setter's marginal payoff, as a part of its sales or, under Cournot, of its price."""
        step = 1e-30 * np.abs(x).mean()
        moved = x + 1j * step * np.eye(x.size)
        slopes, sold = self.payoffs(moved).imag / step, self.by_row("quantities", x)
        if self.cournot:  # Rows are divided by the sales, which may differ by many orders.
            demand = self.by_row("quantities", moved).imag / step / sold[:, None]
            return np.diagonal(np.linalg.solve(demand, slopes / sold[:, None])) / x
        return np.diagonal(slopes) / np.bincount(self.groups, sold)

    def solve(self):
        costs = np.concatenate([market.costs for market in self.markets])
        costs = np.bincount(self.groups, costs) / np.bincount(self.groups)
        for markup in (2, 3, 5):
            with np.errstate(all="ignore"):
                try:
                    found = scipy.optimize.root(
                        lambda z: self.gaps(costs * np.exp(z)),
                        np.full(costs.size, np.log(markup)),
                        tol=1e-14,
                    )
                except np.linalg.LinAlgError:
                    continue
            if np.abs(found.fun).max() < 1e-10:
                return (costs * np.exp(found.x))[self.groups]
        return None

    def error(self, prices):
        """How far from stationary some prices by row are, or infinity if a group has two."""
        x = prices[np.unique(self.groups, return_index=True)[1]]
        return np.abs(self.gaps(x)).max() if np.array_equal(x[self.groups], prices) else np.inf

    def panel(self):
        shared = self.groups.max() + 1 < self.groups.size
        return jb.Panel.from_markets([market.market() for market in self.markets]).replace(
            conduct="cournot" if self.cournot else "bertrand",
            ownership=self.rivals or None,
            price_groups=self.groups if shared else None,
        )


def conduct_market(seed, game, features=(), difficult=False, rivals=0.0):
    """Under national prices, three markets have the same products and other consumers."""
    rng, first = np.random.default_rng(seed), richer_market(seed, features, difficult)
    first.low, first.high, count = -np.inf, np.inf, first.costs.size
    markets, groups = [first], np.arange(count)
    if game == "shared prices":
        groups = np.unique(2 * first.firms + rng.integers(0, 2, count), return_inverse=True)[1]
    if game == "national prices":
        markets += [
            dataclasses.replace(
                first,
                utility=first.utility + rng.normal(0, 0.5 + difficult, first.utility.shape),
                alpha=first.alpha
                * (1 if first.spending else rng.lognormal(0, 0.2 + 0.4 * difficult)),
                costs=first.costs * rng.uniform(0.8, 1.2, count),
                size=first.size * rng.lognormal(0, 1),
            )
            for _ in range(2)
        ]
        groups = np.tile(groups, 3)
    rivals = rng.uniform(0.05, 0.9) if game == "weight on rivals" else rivals
    return Conduct(markets, groups, game == "cournot", rivals)
