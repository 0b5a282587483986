"""The one place in which a bound becomes a proof.

A bound is for the market in which each constraint is a tax at its multiplier. It counts only where
every premise is seen to hold, so a NaN anywhere leaves a firm unproved.
"""

import copy
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.demand.mixed_logit import astype
from jaxbertrand.games.limits import ConstraintEffects, taxed
from jaxbertrand.market.market import Market
from jaxbertrand.support.inputs import array_module
from jaxbertrand.verdicts.proof.moves import PROOF_RTOL, Bounds, Obstacle, namespace


class Proof(NamedTuple):
    """By product, for whoever sets its price. `bound` is ∞ wherever a premise fails."""

    bound: Float[Any, "... J"]
    proved: Bool[Any, "... J"]
    obstacle: Any


def in_float64(tree: Any) -> Any:
    """`tree` in float64: as NumPy's arrays, or if it is traced, as far as JAX allows."""
    if array_module(tree) is np:
        return astype(jax.tree.map(np.asarray, tree), np.dtype(float))
    return astype(tree, np.dtype(jax.dtypes.canonicalize_dtype(float)))


def accounts_in_float64(market: Market) -> Market:
    """`market` with all but its demand `in_float64`. The bound converts that a part at a time."""
    rest = copy.copy(market)
    vars(rest)["demand"] = None
    vars(rest := in_float64(rest))["demand"] = market.demand
    return rest


class Lagrangian(NamedTuple):
    """The multipliers of a market's standard, for each unit of excess, and of its capacities.

    Any that lie between 0 and the fine give a valid bound, so they need not be exact.
    """

    standard: Float[Any, "... J"]
    capacity: Float[Any, "... J"]

    @classmethod
    def of(cls, market: Market, effects: ConstraintEffects | None) -> "Lagrangian | None":
        if effects is None:
            return None
        xp = array_module(market.costs, effects)
        standard, capacity = in_float64((effects.multipliers, effects.capacity_costs))
        if market.standard is not None and not market.standard.trading:
            standard = xp.minimum(standard, market.standard.fine[..., None])
        return cls(xp.maximum(standard, 0), xp.maximum(capacity, 0))

    def relaxed(self, market: Market) -> Market:
        excess = 0 if market.standard is None else market.standard.excess
        return taxed(market, self.standard * excess + self.capacity)


class _Constraints(NamedTuple):
    """By firm: its payoff less its profit in the relaxed market, the most that a deviation can gain
    beyond what it gains there, and whether it keeps its hard limits."""

    rebate: Any = 0
    slack: Any = 0
    kept: Any = True


def prove(
    market: Market,
    prices: Float[Any, "... J"],
    bounds: Bounds,
    lagrangian: Lagrangian | None,
    payoff: Float[Any, "... J"],
) -> Proof:
    """`market` and `prices` are in float64. `payoff` is what the game says that each player earns,
    in the user's dtype, and the bound must be about that same number."""
    xp, size, eps = namespace(bounds.bound), market.size[..., None], np.finfo(payoff.dtype).eps
    leeway = 1e-8 if payoff.dtype.itemsize > 4 else 1e-5  # No solve meets a limit exactly.
    quantities, prices = size * bounds.shares, xp.where(market.available, prices, 0)
    limits = _Constraints()
    if lagrangian is not None:
        limits = _constraints(market, lagrangian, quantities, bounds.rounding, leeway)

    room = leeway * xp.abs(prices)
    within = (market.min_prices <= prices + room) & (prices - room <= market.max_prices)
    feasible = limits.kept & (firm_totals(market, 1.0 * (market.available & ~within)) == 0)

    money = xp.abs(prices) + xp.abs(market.costs) + xp.abs(market.unit_tax)
    turnover = player_totals(market, quantities * money, absolute=True) + xp.abs(payoff)
    gap = xp.abs(size * bounds.objective + limits.rebate - payoff)
    same_payoff = gap <= eps**0.5 * turnover + np.finfo(payoff.dtype).tiny ** 0.8

    bound = size * bounds.bound + limits.slack
    holds = feasible & same_payoff & xp.isfinite(payoff) & xp.isfinite(bound)
    bound = xp.where(market.available, xp.where(holds, bound, np.inf), 0)
    earned = xp.minimum(xp.abs(payoff), xp.abs(size * bounds.objective + limits.rebate))
    proved = ~market.available | (holds & (bound <= PROOF_RTOL * earned))
    infeasible = (bounds.obstacle == 0) & (~feasible & xp.isfinite(bounds.bound)).any(axis=-1)
    return Proof(
        bound, proved, xp.where(infeasible, np.int32(Obstacle.INFEASIBLE), bounds.obstacle)
    )


def _constraints(
    market: Market, lagrangian: Lagrangian, quantities: Any, rounding: Any, leeway: float
) -> _Constraints:
    xp, limits = namespace(quantities), _Constraints()
    if (standard := market.standard) is not None:
        excess, fine = standard.excess * quantities, standard.fine[..., None]
        terms = excess, xp.abs(excess), rounding * xp.abs(excess)
        if standard.trading:  # Credits are paid for as a tax is, and the limit is the industry's.
            over, gross, _ = (term.sum(axis=-1, keepdims=True) for term in terms)
        else:
            over, gross, error = (firm_totals(market, term) for term in terms)
            rate, multiplier = xp.where(fine < np.inf, fine, 0), lagrangian.standard
            slack = rate * xp.maximum(over + error, 0) - multiplier * (over - error)
            limits = _Constraints(multiplier * over - rate * xp.maximum(over, 0), slack)
        limits = limits._replace(kept=(fine < np.inf) | (over <= leeway * gross / 2))
    if (capacities := market.capacities) is not None:
        limited = market.available & (capacities < np.inf)
        unused = xp.where(limited, capacities, 0) - (1 - rounding) * quantities
        exceeded = limited & ~(quantities <= (1 + leeway) * capacities)
        limits = _Constraints(
            limits.rebate + firm_totals(market, lagrangian.capacity * quantities),
            limits.slack + firm_totals(market, xp.where(limited, lagrangian.capacity * unused, 0)),
            limits.kept & (firm_totals(market, 1.0 * exceeded) == 0),
        )
    return limits._replace(slack=xp.maximum(limits.slack, 0))


def firm_totals(market: Market, values: Float[Any, "... J"]) -> Float[Any, "... J"]:
    """For each product, the sum over its firm's products."""
    xp = array_module(market.owners, values)
    index = xp.asarray(market.owners.index)
    firms = np.arange(market.owners.count if xp is not np else index.max() + 1, dtype=index.dtype)
    owned = index[..., None, :] == firms.reshape(*[1] * (index.ndim - 1), -1, 1)
    return xp.take_along_axis(xp.where(owned, values[..., None, :], 0).sum(axis=-1), index, -1)


def player_totals(
    market: Market, values: Float[Any, "... J"], absolute: bool = False
) -> Float[Any, "... J"]:
    """For each product, the sum of `values` with its price setter's weights, or their sizes."""
    if market.ownership is None:
        return firm_totals(market, values)
    xp = array_module(market.ownership, values)
    weights = xp.abs(market.ownership) if absolute else xp.asarray(market.ownership)
    return xp.where(
        xp.asarray(market.available)[..., None, :], weights * values[..., None, :], 0
    ).sum(-1)
