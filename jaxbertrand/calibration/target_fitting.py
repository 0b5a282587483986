"""Choose a price coefficient, nesting parameters and outside shares that meet given targets.

This runs once on a few concrete numbers, so it is dense NumPy and compiles nothing.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.demand import dense
from jaxbertrand.demand.nests import Nests
from jaxbertrand.games import cournot
from jaxbertrand.games.bertrand import dense_eta

MOST_RHO = 0.99
LEAST_SHARE = 1e-6
SHARED = 3
"""The number of values that all markets share: α, ρ and the subnests' ρ."""
_STEP = 1e-6
_BLOCK = 64

Rho = tuple[float, float]
"""That of the nests and that of the subnests."""

MARGINS = {"bertrand": dense_eta, "cournot": cournot.dense_eta}
"""Under each conduct, the margins from the slopes of demand, the ownership and the shares."""


class Targets(NamedTuple):
    """`values` are the margins of `products`, the diversions of `pairs`, and any elasticity."""

    products: Int[np.ndarray, " m"]
    pairs: Int[np.ndarray, "n 2"]
    values: Float[np.ndarray, " M"]


class Prediction(NamedTuple):
    """The mean utilities that reproduce the shares, and the model's value of each given target.

    If prices are shared, the gradient of profit is `slopes` times the margins, plus `quantities`.
    """

    delta: Float[np.ndarray, " J"]
    values: Float[np.ndarray, " M"]
    slopes: Float[np.ndarray, "J J"] | None
    quantities: Float[np.ndarray, " J"]


@dataclasses.dataclass(frozen=True)
class Observed:
    """One market's data, and its targets, which are NaN where there is none.

    Attributes:
        shares: inside shares, which sum to 1.
        nests, subnests: a code from 0 for each product's nest, and for its subnest.
        tastes: each draw's utility of each product, less the mean and apart from price.
        sensitivity: each draw's price coefficient over the mean one.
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
    sensitivity: Float[np.ndarray, " S"]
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
    def targets(self) -> "Targets":
        products = np.flatnonzero(self.margins > 0)
        pairs = np.argwhere(self.diversions > 0)
        elasticity = [self.elasticity] * (not np.isnan(self.elasticity))
        values: list[Any] = [self.margins[products], self.diversions[tuple(pairs.T)], elasticity]
        return Targets(products, pairs, np.concatenate(values))

    @functools.cached_property
    def _blocks(self) -> list[Int[np.ndarray, " n"]]:
        """Sets of products whose markups follow from their own slopes, and cover the targets."""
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
        spread = self.tastes - alpha * np.outer(self.sensitivity - 1, self.paid)
        outside = np.full(len(spread), 0.0 if outside_share else -np.inf)
        delta = self._invert(shares, spread, rho, outside)
        found = self._respond(delta + spread, rho, outside, self.weights * self.sensitivity)
        # A firm with no share has the slope λ, as it takes nothing from its own products.
        each = self.prices if self.spending else np.ones_like(shares)
        own = (-alpha * found.lambda_ - shares * self.spending) / each**2
        sold = shares / each

        def slopes(rows: Any, columns: Any) -> Float[np.ndarray, "m n"]:
            """Those of quantities in prices."""
            cross = alpha * found.part_of_gamma(rows, columns) / np.outer(each[rows], each[columns])
            return cross + np.where(rows[:, None] == columns, own[columns], 0)

        markups = np.full_like(shares, np.nan)
        every = np.arange(shares.size)
        eta = MARGINS[self.conduct]
        for rows in self._blocks:
            markups[rows] = eta(slopes(rows, rows), self.ownership[np.ix_(rows, rows)], sold[rows])
        products, pairs, given = self.targets
        margins = (np.where(self.small, -sold / own, markups) / self.prices)[products]

        sources, source = np.unique(pairs[:, 0], return_inverse=True)
        diversions = -(moved := slopes(every, sources)) / moved[sources, np.arange(sources.size)]
        diversions[sources, np.arange(sources.size)] = -diversions.sum(axis=0)
        leaving = -alpha * found.weighted @ np.exp(outside - found.choices.log_sum)
        response = np.sum((leaving - shares) / each if self.spending else leaving * self.prices)
        values = [margins, diversions[pairs[:, 1], source], [response / sold.sum()]]

        size = self.size / (1 - outside_share) if self.inside else self.size
        gradient = None
        if self.groups is not None:
            weighted = self.ownership * slopes(every, every).T
            gradient = size * np.where(self.small[:, None], np.diag(own), weighted)
        return Prediction(delta, np.concatenate(values)[: given.size], gradient, size * sold)

    def _respond(
        self,
        utility: Float[np.ndarray, "S J"],
        rho: Rho,
        outside: Float[np.ndarray, " S"],
        weights: Float[np.ndarray, " S"],
    ) -> dense.Derivatives:
        """Weighted sums of choice probabilities, and their slopes in each product's utility."""
        nests = None
        if any(rho):
            inner = Nests(self.subnests, np.full(self.subnests.max() + 1, rho[1]))  # type: ignore[arg-type]
            nests = Nests(self.nests, np.full(self.nests.max() + 1, rho[0]), inner)  # type: ignore[arg-type]
        choices = dense.choices(utility.T, outside, np.ones((1, 1)), nests)
        return dense.Derivatives(choices, weights, nests)

    def _invert(
        self,
        shares: Float[np.ndarray, " J"],
        spread: Float[np.ndarray, "S J"],
        rho: Rho,
        outside: Float[np.ndarray, " S"],
    ) -> Float[np.ndarray, " J"]:
        """Berry's formula if all draws are alike, and otherwise damped Newton steps from it."""
        nest, subnest = (np.bincount(g, shares)[g] for g in (self.nests, self.subnests))
        delta = np.log(shares / (1 - shares.sum() if outside[0] == 0 else 1))
        delta -= rho[1] * np.log(shares / subnest) + rho[0] * np.log(subnest / nest)
        if len(self.weights) == 1:
            return delta
        for _ in range(200):
            found = self._respond(delta + spread, rho, outside, self.weights)
            gap = np.log(shares / found.shares)
            if not np.isfinite(gap).all():
                break
            if np.abs(gap).max() < 1e-13:
                return delta
            step = np.linalg.lstsq(found.jacobian / found.shares[:, None], gap, 1e-13)[0]
            for length in 0.5 ** np.arange(12) * min(1, 5 / np.abs(step).max()):
                trial = self._respond(delta + length * step + spread, rho, outside, self.weights)
                if np.sum(np.log(shares / trial.shares) ** 2) < np.sum(gap**2):
                    delta = delta + length * step
                    break
            else:
                delta = delta + (1 - rho[1]) * gap  # The contraction is slow but sure.
        return delta if np.abs(gap).max() < 1e-10 else np.full_like(delta, np.nan)


def predict(markets: Sequence[Observed], alpha: float, rho: Rho, outside: Any) -> list[Prediction]:
    """Every market, at its `outside` share. The products of a price group have one margin."""
    found = [m.predict(alpha, rho, share) for m, share in zip(markets, outside, strict=True)]
    if not (groups := [market.groups for market in markets if market.groups is not None]):
        return found
    count = max(map(np.max, groups)) + 1
    slopes = np.zeros((count, count))
    quantities = np.zeros(count)
    for codes, part in zip(groups, found, strict=True):
        assert part.slopes is not None
        np.add.at(slopes, (codes[:, None], codes[None]), part.slopes)
        np.add.at(quantities, codes, part.quantities)
    markups = np.linalg.solve(slopes, -quantities)
    for market, codes, part in zip(markets, groups, found, strict=True):
        products = market.targets.products
        part.values[: products.size] = (markups[codes] / market.prices)[products]
    return found


class Estimate(NamedTuple):
    """`values` are α, both ρ and each market's outside share. The masks are in the same order.

    Attributes:
        undetermined: those that could move without changing any target.
        rival: other values that meet the targets as well, if the search came across any.
        sway: the most that each moves if one target is 1% higher. For α it is relative.
    """

    values: Float[np.ndarray, " 3+T"]
    undetermined: Bool[np.ndarray, " 3+T"]
    at_bound: Bool[np.ndarray, " 3+T"]
    rival: Float[np.ndarray, " 3+T"] | None
    converged: bool
    sway: Float[np.ndarray, " 3+T"]


def fit_targets(
    markets: Sequence[Observed], rho: Rho, near: Float[np.ndarray, " 3+T"] | None = None
) -> Estimate | None:
    """Minimise the squared logs of model over target, from several starts. A NaN in `rho` is free.

    A subnests' ρ of 0 stands for that of the nests. The result is None if no start gives margins of
    the targets' sign. With values that are `near`, they are the only start.
    """
    from scipy.optimize import least_squares

    problem = _Gaps(markets, np.array([np.nan, *rho, *(m.outside_share for m in markets)]))
    free = problem.free
    low = np.array([-np.inf, 0, 0, *[LEAST_SHARE] * len(markets)])[free]
    most = rho[1] if rho[1] > 0 else MOST_RHO
    high = np.array([np.inf, most, MOST_RHO, *[1 - LEAST_SHARE] * len(markets)])[free]
    tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    with np.errstate(all="ignore"):
        fits = [
            least_squares(
                problem.gaps, start, problem.slopes, (low, high), max_nfev=2000, **tolerances
            )
            for start in (
                problem.starts() if near is None else [np.clip(problem.of(near), low, high)]
            )
            if np.isfinite(problem.gaps(start)).all()
        ]
    if not fits:
        return None
    best, *others = sorted(fits, key=lambda fit: fit.cost)
    ties = [
        problem.values(fit.x)
        for fit in others
        if fit.cost < best.cost * (1 + 1e-6) + 1e-16 and np.abs(fit.x - best.x).max() > 1e-3
    ]
    # Rows of zeros let the decomposition show every direction that no target responds to.
    _, strengths, directions = np.linalg.svd(
        np.vstack([best.jac, np.zeros((free.sum(), free.sum()))]), full_matrices=False
    )
    undetermined, at_bound = np.zeros((2, free.size), bool)
    undetermined[free] = np.linalg.norm(directions[strengths < 1e-6], axis=0) > 1e-4
    at_bound[free] = np.minimum(best.x - low, high - best.x) < 1e-6
    rival = ties[0] if ties else None
    sway = np.zeros(free.size)
    sway[free] = 0.01 * np.abs(np.linalg.pinv(best.jac)).max(axis=1)
    # The search nears a nesting parameter of 0, but never reaches it.
    values = problem.values(np.where(at_bound[free] & (best.x < 1e-6) & (low == 0), 0, best.x))
    return Estimate(values, undetermined, at_bound, rival, best.success, sway)


class _Gaps:
    """Its unknowns are log α, and those of the other `known` values that are NaN. The subnests' ρ
    is sought as a part of the way from the nests' ρ to 1."""

    def __init__(self, markets: Sequence[Observed], known: Float[np.ndarray, " 3+T"]) -> None:
        self.markets = markets
        self.known = known
        self.free = np.isnan(known)
        self.given = [market.targets.values for market in markets]
        self.shared = markets[0].groups is not None
        self.needed = [t for t, given in enumerate(self.given) if given.size or self.shared]
        self.market = np.repeat(np.arange(len(markets)), list(map(len, self.given)))

    def values(self, unknowns: Float[np.ndarray, " K"]) -> Float[np.ndarray, " 3+T"]:
        values = self.known.copy()
        values[self.free] = [np.exp(unknowns[0]), *unknowns[1:]]
        values[2] = (
            values[1] + values[2] * (1 - values[1]) if self.free[2] else values[2] or values[1]
        )
        return values

    def of(self, values: Float[np.ndarray, " 3+T"]) -> Float[np.ndarray, " K"]:
        """The unknowns that give these `values`."""
        alpha, rho, inner, *outside = values
        return np.array([np.log(alpha), rho, (inner - rho) / (1 - rho), *outside])[self.free]

    def gaps(self, unknowns: Float[np.ndarray, " K"]) -> Float[np.ndarray, " M"]:
        alpha, rho, inner, *outside = self.values(unknowns)
        try:
            markets = [self.markets[t] for t in self.needed]
            found = predict(markets, alpha, (rho, inner), np.array(outside)[self.needed])
        except np.linalg.LinAlgError:
            return np.full(self.market.size, np.nan)
        return np.log(np.concatenate([p.values for p in found]) / np.concatenate(self.given))

    def slopes(self, unknowns: Float[np.ndarray, " K"]) -> Float[np.ndarray, "M K"]:
        """Central differences. All outside shares move at once, if each acts on one market."""
        place = np.flatnonzero(self.free)
        steps = np.where(place < SHARED, _STEP, 100 * _STEP * unknowns * (1 - unknowns))
        slopes = np.zeros((self.market.size, place.size))
        kinds = place if self.shared else np.minimum(place, SHARED)
        for kind in np.unique(kinds):
            moved = kinds == kind
            change = self.gaps(unknowns + moved * steps) - self.gaps(unknowns - moved * steps)
            acts = (self.market[:, None] == place[moved] - SHARED) | (kind < SHARED or self.shared)
            slopes[:, moved] = acts * np.nan_to_num(change)[:, None] / (2 * steps[moved])
        return slopes

    def starts(self) -> Float[np.ndarray, "R K"]:
        """Each has an own-price elasticity of about −3."""
        alpha = 3 / np.mean([1 if m.spending else m.shares @ m.prices for m in self.markets])
        most = self.known[2] if self.known[2] > 0 else 1
        starts = [
            np.array([np.log(alpha * (1 - rho)), rho, 0.3, *[share] * len(self.markets)])[self.free]
            for rho, share in itertools.product(
                (0.15 * most, 0.7 * most) if self.free[1] else self.known[1:2], (0.15, 0.75)
            )
        ]
        return np.unique(starts, axis=0)
