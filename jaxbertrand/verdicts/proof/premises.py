"""The one place in which a bound becomes a proof.

A bound is for the market in which each constraint is a tax at its multiplier. It counts only where
every premise is seen to hold, so a NaN anywhere leaves a firm unproved.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.demand.mixed_logit import astype
from jaxbertrand.games.limits import Relaxation
from jaxbertrand.market.accounts import firm_totals, player_totals
from jaxbertrand.market.market import Market
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.inputs import array_module
from jaxbertrand.verdicts.proof.moves import PROOF_RTOL, GainBounds, Obstacle, namespace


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
    accounts = in_float64(with_fields(market, demand=None))
    return with_fields(accounts, demand=market.demand)


def prove(
    relaxation: Relaxation,
    prices: Float[Any, "... J"],
    bounds: GainBounds,
    payoff: Float[Any, "... J"],
) -> Proof:
    """`relaxation` and `prices` are in float64. `payoff` is what the game says that each player
    earns, in the user's dtype, and the bound must be about that same number."""
    market = relaxation.market
    xp = namespace(bounds.bound)
    size = market.size[..., None]
    eps = np.finfo(payoff.dtype).eps
    leeway = 1e-8 if payoff.dtype.itemsize > 4 else 1e-5  # No solve meets a limit exactly.
    quantities = size * bounds.shares
    prices = xp.where(market.available, prices, 0)
    limits = relaxation.gap(quantities, bounds.rounding, leeway)

    room = leeway * xp.abs(prices)
    within = (market.min_prices <= prices + room) & (prices - room <= market.max_prices)
    breaches = xp.where(market.available & ~within, 1.0, 0.0)
    feasible = limits.kept & (firm_totals(market, breaches) == 0)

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
    obstacle = xp.where(infeasible, np.int32(Obstacle.INFEASIBLE), bounds.obstacle)
    return Proof(bound, proved, obstacle)
