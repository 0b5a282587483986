"""The margins, diversions and elasticity that given parameters imply at a market's shares.

This runs on a few concrete numbers, so it is dense NumPy and compiles nothing.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.demand import dense
from jaxbertrand.demand.nests import Nests
from jaxbertrand.games import cournot
from jaxbertrand.games.bertrand import dense_eta

_BLOCK = 64
"""About so many products' margins are solved for at a time."""

Rho = tuple[float, float]
"""That of the nests and that of the subnests."""

MARGINS = {"bertrand": dense_eta, "cournot": cournot.dense_eta}
"""Under each conduct, the margins from the Jacobian of demand, the ownership and the shares."""


class MarketTargets(NamedTuple):
    """`values` are the margins of `products`, the diversions of `pairs`, and any elasticity."""

    products: Int[np.ndarray, " m"]
    pairs: Int[np.ndarray, "n 2"]
    values: Float[np.ndarray, " M"]


class Prediction(NamedTuple):
    """The mean utilities that reproduce the shares, and the model's value of each given target.

    If prices are shared, the gradient of profit is `weighted_jacobian` times the margins, plus
    `quantities`.
    """

    delta: Float[np.ndarray, " J"]
    values: Float[np.ndarray, " M"]
    weighted_jacobian: Float[np.ndarray, "J J"] | None
    quantities: Float[np.ndarray, " J"]


@dataclasses.dataclass(frozen=True)
class ObservedMarket:
    """One market's data, and its targets, which are NaN where there is none.

    Attributes:
        shares: inside shares, which sum to 1.
        nests, subnests: a code from 0 for each product's nest, and for its subnest.
        tastes: each draw's utility of each product, less the mean and apart from price.
        relative_alpha: each draw's price coefficient over the mean one.
        diversions: [j, k] is from j to k, and [j, j] from j to the outside good.
        outside_share: NaN if it is to be found, and 0 if there is no outside good.
        spending: whether shares are of spending, and price enters utility as a log.
        small: the products that are many small firms.
        conduct: a key of `MARGINS`.
        groups: a code from 0 for each product's price group in all markets, if there are any.
        size: that of the market, or else its `inside` sales. Markets that share prices count by it.
    """

    prices: Float[np.ndarray, " J"]
    shares: Float[np.ndarray, " J"]
    ownership: Float[np.ndarray, "J J"]
    nests: Int[np.ndarray, " J"]
    subnests: Int[np.ndarray, " J"]
    weights: Float[np.ndarray, " S"]
    tastes: Float[np.ndarray, "S J"]
    relative_alpha: Float[np.ndarray, " S"]
    margins: Float[np.ndarray, " J"]
    diversions: Float[np.ndarray, "J J"]
    elasticity: float
    outside_share: float
    spending: bool
    small: Bool[np.ndarray, " J"]
    conduct: str = "bertrand"
    groups: Int[np.ndarray, " J"] | None = None
    size: float = 1.0
    inside: bool = False

    @functools.cached_property
    def targets(self) -> "MarketTargets":
        products = np.flatnonzero(self.margins > 0)
        pairs = np.argwhere(self.diversions > 0)
        elasticity = [] if np.isnan(self.elasticity) else [self.elasticity]
        values: list[Any] = [self.margins[products], self.diversions[tuple(pairs.T)], elasticity]
        return MarketTargets(products, pairs, np.concatenate(values))

    @functools.cached_property
    def _blocks(self) -> list[Int[np.ndarray, " n"]]:
        """Sets of products whose markups follow from their own Jacobian, and cover the targets."""
        from scipy.sparse.csgraph import connected_components

        if self.conduct != "bertrand" or self.prices.size <= _BLOCK:
            return [np.arange(self.prices.size)]
        owner = connected_components(self.ownership != 0, directed=False)[1]
        needed = np.isin(owner, owner[self.targets.products])
        block = (np.cumsum(np.bincount(owner, needed)) // _BLOCK)[owner]
        return [np.flatnonzero(needed & (block == k)) for k in np.unique(block[needed])]

    @property
    def paid(self) -> Float[np.ndarray, " J"]:
        """Prices as they enter utility."""
        return np.log(self.prices) if self.spending else self.prices

    def predict(self, alpha: float, rho: Rho, outside_share: float) -> Prediction:
        """As if the market shared no price."""
        shares = self.shares * (1 - outside_share)
        # Each draw's utility less the mean, which is μ in PyBLP.
        mu = self.tastes - alpha * np.outer(self.relative_alpha - 1, self.paid)
        outside = np.full(len(mu), 0.0 if outside_share else -np.inf)
        delta = self._invert(shares, mu, rho, outside)
        demand = self._respond(delta + mu, rho, outside, self.weights * self.relative_alpha)
        # A firm with no share has the slope λ, as it takes nothing from its own products.
        per_unit = self.prices if self.spending else np.ones_like(shares)
        own = (-alpha * demand.lambda_ - (shares if self.spending else 0)) / per_unit**2
        sold = shares / per_unit

        def jacobian(rows: Any, columns: Any) -> Float[np.ndarray, "m n"]:
            """A block of the Jacobian of quantities in prices."""
            cross = (
                alpha
                * demand.part_of_gamma(rows, columns)
                / np.outer(per_unit[rows], per_unit[columns])
            )
            return cross + np.where(rows[:, None] == columns, own[columns], 0)

        markups = np.full_like(shares, np.nan)
        every = np.arange(shares.size)
        eta = MARGINS[self.conduct]
        for rows in self._blocks:
            markups[rows] = eta(
                jacobian(rows, rows), self.ownership[np.ix_(rows, rows)], sold[rows]
            )
        products, pairs, wanted = self.targets
        margins = (np.where(self.small, -sold / own, markups) / self.prices)[products]

        sources, source = np.unique(pairs[:, 0], return_inverse=True)
        moved = jacobian(every, sources)
        diagonal = sources, np.arange(sources.size)
        diversions = -moved / moved[diagonal]
        diversions[diagonal] = -diversions.sum(axis=0)  # to the outside good

        leaving = -alpha * demand.weighted @ np.exp(outside - demand.choices.log_sum)
        response = np.sum((leaving - shares) / per_unit if self.spending else leaving * self.prices)
        elasticity = response / sold.sum()  # It is dropped below if it is no target.
        values = [margins, diversions[pairs[:, 1], source], [elasticity]]

        size = self.size / (1 - outside_share) if self.inside else self.size
        gradient = None
        if self.groups is not None:
            weighted = self.ownership * jacobian(every, every).T
            gradient = size * np.where(self.small[:, None], np.diag(own), weighted)
        return Prediction(delta, np.concatenate(values)[: wanted.size], gradient, size * sold)

    def _respond(
        self,
        utility: Float[np.ndarray, "S J"],
        rho: Rho,
        outside: Float[np.ndarray, " S"],
        weights: Float[np.ndarray, " S"],
    ) -> dense.Derivatives:
        """Weighted sums of choice probabilities, and their Jacobian in the products' utilities."""
        nests = None
        if any(rho):
            inner = Nests(self.subnests, np.full(self.subnests.max() + 1, rho[1]))  # type: ignore[arg-type]
            nests = Nests(self.nests, np.full(self.nests.max() + 1, rho[0]), inner)  # type: ignore[arg-type]
        choices = dense.choices(utility.T, outside, np.ones((1, 1)), nests)
        return dense.Derivatives(choices, weights, nests)

    def _invert(
        self,
        shares: Float[np.ndarray, " J"],
        mu: Float[np.ndarray, "S J"],
        rho: Rho,
        outside: Float[np.ndarray, " S"],
    ) -> Float[np.ndarray, " J"]:
        """δ by Berry's formula if all draws are alike, and otherwise by damped Newton steps."""
        nest = np.bincount(self.nests, shares)[self.nests]
        subnest = np.bincount(self.subnests, shares)[self.subnests]
        delta = np.log(shares / (1 - shares.sum() if outside[0] == 0 else 1))
        delta -= rho[1] * np.log(shares / subnest) + rho[0] * np.log(subnest / nest)
        if len(self.weights) == 1:
            return delta
        for _ in range(200):
            demand = self._respond(delta + mu, rho, outside, self.weights)
            gap = np.log(shares / demand.shares)
            if not np.isfinite(gap).all():
                break
            if np.abs(gap).max() < 1e-13:
                return delta
            step = np.linalg.lstsq(demand.jacobian / demand.shares[:, None], gap, 1e-13)[0]
            for length in 0.5 ** np.arange(12) * min(1, 5 / np.abs(step).max()):
                trial = self._respond(delta + length * step + mu, rho, outside, self.weights)
                if np.sum(np.log(shares / trial.shares) ** 2) < np.sum(gap**2):
                    delta = delta + length * step
                    break
            else:
                delta = delta + (1 - rho[1]) * gap  # The contraction is slow but sure.
        return delta if np.abs(gap).max() < 1e-10 else np.full_like(delta, np.nan)


def predict(
    markets: Sequence[ObservedMarket], alpha: float, rho: Rho, outside: Any
) -> list[Prediction]:
    """Every market, at its `outside` share. The products of a price group have one margin."""
    predictions = [m.predict(alpha, rho, share) for m, share in zip(markets, outside, strict=True)]
    groups = [market.groups for market in markets if market.groups is not None]
    if not groups:
        return predictions
    count = max(map(np.max, groups)) + 1
    jacobian = np.zeros((count, count))
    quantities = np.zeros(count)
    for codes, part in zip(groups, predictions, strict=True):
        assert part.weighted_jacobian is not None
        np.add.at(jacobian, (codes[:, None], codes[None]), part.weighted_jacobian)
        np.add.at(quantities, codes, part.quantities)
    markups = np.linalg.solve(jacobian, -quantities)
    for market, codes, part in zip(markets, groups, predictions, strict=True):
        products = market.targets.products
        part.values[: products.size] = (markups[codes] / market.prices)[products]
    return predictions
