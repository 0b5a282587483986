"""Choose a price coefficient, nesting parameters and outside shares that meet given targets."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.calibration.prediction import ObservedMarket, Rho, predict

MOST_RHO = 0.99
LEAST_SHARE = 1e-6

# A vector of parameters has these at its start, and then each market's outside share.
ALPHA = 0
NEST = 1
SUBNEST = 2
SHARED = 3
_STEP = 1e-6  # of a finite difference
_AT_BOUND = 1e-6
_ONE_PERCENT = 0.01


class TargetFit(NamedTuple):
    """`values` are α, both ρ and each market's outside share. The masks are in the same order.

    Attributes:
        undetermined: those that could move without changing any target.
        rival: other values that meet the targets as well, if the search came across any.
        target_sensitivity: the most that each moves if one target is 1% higher. For α it is
            relative.
    """

    values: Float[np.ndarray, " 3+T"]
    undetermined: Bool[np.ndarray, " 3+T"]
    at_bound: Bool[np.ndarray, " 3+T"]
    rival: Float[np.ndarray, " 3+T"] | None
    converged: bool
    target_sensitivity: Float[np.ndarray, " 3+T"]


def fit_targets(
    markets: Sequence[ObservedMarket], rho: Rho, near: Float[np.ndarray, " 3+T"] | None = None
) -> TargetFit | None:
    """Minimise the squared logs of model over target, from several starts. A NaN in `rho` is free.

    A subnests' ρ of 0 stands for that of the nests. The result is None if no start gives margins of
    the targets' sign. With values that are `near`, they are the only start.
    """
    from scipy.optimize import least_squares

    problem = _TargetGaps(markets, np.array([np.nan, *rho, *(m.outside_share for m in markets)]))
    free = problem.free
    most_rho = rho[1] if rho[1] > 0 else MOST_RHO
    least_shares = np.full(len(markets), LEAST_SHARE)
    low = np.array([-np.inf, 0, 0, *least_shares])[free]
    high = np.array([np.inf, most_rho, MOST_RHO, *(1 - least_shares)])[free]
    options = {"max_nfev": 2000, "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    with np.errstate(all="ignore"):
        starts = problem.starts() if near is None else [np.clip(problem.unknowns(near), low, high)]
        fits = [
            least_squares(problem.gaps, start, problem.jacobian, (low, high), **options)
            for start in starts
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
    undetermined = np.zeros(free.size, bool)
    undetermined[free] = _in_null_space(best.jac)
    at_bound = np.zeros(free.size, bool)
    at_bound[free] = np.minimum(best.x - low, high - best.x) < _AT_BOUND
    target_sensitivity = np.zeros(free.size)
    target_sensitivity[free] = _ONE_PERCENT * np.abs(np.linalg.pinv(best.jac)).max(axis=1)
    # The search nears a nesting parameter of 0, but never reaches it.
    is_zero = (low == 0) & (best.x < _AT_BOUND)
    return TargetFit(
        values=problem.values(np.where(is_zero, 0, best.x)),
        undetermined=undetermined,
        at_bound=at_bound,
        rival=ties[0] if ties else None,
        converged=best.success,
        target_sensitivity=target_sensitivity,
    )


def _in_null_space(jacobian: Float[np.ndarray, "M K"]) -> Bool[np.ndarray, " K"]:
    """The unknowns that move along some direction to which no target responds."""
    count = jacobian.shape[1]
    # Rows of zeros let the decomposition show every such direction.
    padded = np.vstack([jacobian, np.zeros((count, count))])
    _, singular_values, directions = np.linalg.svd(padded, full_matrices=False)
    return np.linalg.norm(directions[singular_values < 1e-6], axis=0) > 1e-4


class _TargetGaps:
    """The logs of model over target, as a function of the parameters that are not `known`.

    The unknowns are log α, and the other parameters that are NaN. The subnests' ρ is sought as a
    part of the way from the nests' ρ to 1.
    """

    def __init__(self, markets: Sequence[ObservedMarket], known: Float[np.ndarray, " 3+T"]) -> None:
        self.markets = markets
        self.known = known
        self.free = np.isnan(known)
        self.targets = [market.targets.values for market in markets]
        self.shares_prices = markets[0].groups is not None
        self.needed = [
            t for t, given in enumerate(self.targets) if given.size or self.shares_prices
        ]
        self.market = np.repeat(np.arange(len(markets)), list(map(len, self.targets)))

    def values(self, unknowns: Float[np.ndarray, " K"]) -> Float[np.ndarray, " 3+T"]:
        values = self.known.copy()
        values[self.free] = [np.exp(unknowns[0]), *unknowns[1:]]
        if self.free[SUBNEST]:
            values[SUBNEST] = values[NEST] + values[SUBNEST] * (1 - values[NEST])
        elif values[SUBNEST] == 0:
            values[SUBNEST] = values[NEST]
        return values

    def unknowns(self, values: Float[np.ndarray, " 3+T"]) -> Float[np.ndarray, " K"]:
        """The unknowns that give these `values`."""
        alpha, rho, inner, *outside = values
        return np.array([np.log(alpha), rho, (inner - rho) / (1 - rho), *outside])[self.free]

    def gaps(self, unknowns: Float[np.ndarray, " K"]) -> Float[np.ndarray, " M"]:
        alpha, rho, inner, *outside = self.values(unknowns)
        try:
            markets = [self.markets[t] for t in self.needed]
            predictions = predict(markets, alpha, (rho, inner), np.array(outside)[self.needed])
        except np.linalg.LinAlgError:
            return np.full(self.market.size, np.nan)
        return np.log(
            np.concatenate([p.values for p in predictions]) / np.concatenate(self.targets)
        )

    def jacobian(self, unknowns: Float[np.ndarray, " K"]) -> Float[np.ndarray, "M K"]:
        """Central differences. All outside shares move at once, if each acts on one market."""
        place = np.flatnonzero(self.free)
        steps = np.where(place < SHARED, _STEP, 100 * _STEP * unknowns * (1 - unknowns))
        jacobian = np.zeros((self.market.size, place.size))
        kinds = place if self.shares_prices else np.minimum(place, SHARED)
        for kind in np.unique(kinds):
            moved = kinds == kind
            step = np.where(moved, steps, 0)
            change = np.nan_to_num(self.gaps(unknowns + step) - self.gaps(unknowns - step))
            acts = (self.market[:, None] == place[moved] - SHARED) | (
                kind < SHARED or self.shares_prices
            )
            jacobian[:, moved] = np.where(acts, change[:, None], 0) / (2 * steps[moved])
        return jacobian

    def starts(self) -> Float[np.ndarray, "R K"]:
        """Each has an own-price elasticity of about −3."""
        alpha = 3 / np.mean([1 if m.spending else m.shares @ m.prices for m in self.markets])
        most = self.known[SUBNEST] if self.known[SUBNEST] > 0 else 1
        rhos = (0.15 * most, 0.7 * most) if self.free[NEST] else [self.known[NEST]]
        starts = []
        for rho, share in itertools.product(rhos, (0.15, 0.75)):
            outside = np.full(len(self.markets), share)
            starts.append(np.array([np.log(alpha * (1 - rho)), rho, 0.3, *outside])[self.free])
        return np.unique(starts, axis=0)
