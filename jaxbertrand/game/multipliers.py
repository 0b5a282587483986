"""Join the constraints to the first-order conditions, as one complementarity problem.

Each multiplier's target is the value at which its constraint would just hold, once prices had taken
their next step. That is Newton's step with each product's own slope of demand alone, so it costs
O(J). The targets of the prices then move with the multipliers.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbertrand.game import accounts, constraints
from jaxbertrand.game.constraints import Limit
from jaxbertrand.game.market import Market
from jaxbertrand.numerics.arrays import ratio

if TYPE_CHECKING:
    from jaxbertrand.game.conditions import Conditions


def joined(market: Market, point: "Conditions", unknowns: Float[Array, " n"]) -> "Conditions":
    """The conditions of all `unknowns`, from those of the prices at the current multipliers."""
    limits, (_, multipliers) = constraints.limits(market), constraints.separate(market, unknowns)
    copies, parts = jnp.unstack(unknowns.reshape(len(limits) + 1, -1))[1:], []
    low, high = accounts.bounds(market)
    for limit, multiplier, copy in zip(limits, multipliers, copies, strict=True):
        wanted = _wanted(market, point, limit, multiplier)
        at_floor, at_cap = wanted <= 0, wanted >= limit.ceiling
        target = jnp.where(at_floor, 0, jnp.where(at_cap, limit.ceiling, wanted))
        shift = (1 + market.tax_rate) * limit.usage * (target - multiplier)
        uphill = point.prices + point.pull + shift
        point = point._replace(
            target=point.target + shift,
            pull=point.pull + shift,
            residual=point.prices - accounts.project(market, uphill),
            at_floor=uphill <= low,
            at_cap=uphill >= high,
        )
        blank = jax.tree.map(jnp.zeros_like, point._replace(selection=None))
        parts.append(
            blank._replace(
                prices=copy,
                own_markup=_typical(point, limit),
                target=target,
                pull=wanted - copy,
                residual=copy - target,
                diagonal=jnp.ones_like(copy),
                at_floor=at_floor,
                at_cap=at_cap,
            )
        )
    whole = jax.tree.map(lambda *a: jnp.concatenate(a), point._replace(selection=None), *parts)
    return whole._replace(selection=point.selection)


def _typical(point: "Conditions", limit: Limit) -> Float[Array, " J"]:
    """The `own_markup` of a group's products, by which its multiplier is measured."""
    weights = jnp.abs(limit.usage)
    typical = ratio(limit.total(weights * point.own_markup), limit.total(weights))
    return jax.lax.stop_gradient(jnp.where(typical > 0, typical, 1))


def _wanted(
    market: Market, point: "Conditions", limit: Limit, multiplier: Float[Array, " J"]
) -> Float[Array, " J"]:
    quantities = market.size * point.shares
    used, allowed = limit.sides(quantities)
    # How fast each price's step lowers the violation. Any weights leave the solution where it is.
    part = ratio(limit.usage * quantities, jnp.where(limit.usage > 0, used, allowed))
    slopes = ratio(part, point.own_markup * jnp.clip(point.diagonal, 0.1, 1))
    effect = slopes * limit.usage * (1 + market.tax_rate)
    every, free = limit.total(effect), limit.total(jnp.where(point.pinned, 0, effect))
    response = jnp.where(free > 1e-3 * every, free, every)
    response = jnp.where(response > 0, response, 1 / _typical(point, limit))
    slopes, response = jax.lax.stop_gradient((slopes, response))

    wanted = (
        multiplier + (limit.violation(quantities) + limit.total(slopes * point.residual)) / response
    )
    fined = ~limit.can_be_met & (limit.ceiling < jnp.inf)
    beyond = jnp.where(fined, 2 * jax.lax.stop_gradient(limit.ceiling), 0)
    return jnp.where(limit.can_be_exceeded & limit.can_be_met, wanted, beyond)


def is_infeasible(market: Market, point: "Conditions", failed: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether a constraint can never be met, or a solve that `failed` was held back by bounds."""
    count, hopeless = market.costs.size, jnp.bool_(False)
    low, high = accounts.bounds(market)
    prices, quantities = point.prices[:count], market.size * point.shares[:count]
    for limit in constraints.limits(market):
        could_help = ((limit.usage > 0) & (prices < high)) | ((limit.usage < 0) & (prices > low))
        stuck = failed & ~limit.any(could_help) & (limit.violation(quantities) > 1e-6)
        hopeless |= jnp.any((limit.ceiling == jnp.inf) & (~limit.can_be_met | stuck))
    return hopeless
