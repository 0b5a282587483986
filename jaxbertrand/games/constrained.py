"""Join the constraints to the first-order conditions, as one complementarity problem.

Each multiplier's target is the value at which its constraint would just hold, once prices had taken
their next step. That is Newton's step with each product's own slope of demand alone, so it costs
O(J). The targets of the prices then move with the multipliers.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbertrand.demand.choice import highest_reservation_prices
from jaxbertrand.games import limits
from jaxbertrand.games.limits import Limit
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import ratio
from jaxbertrand.numerics.groups import group_maxima, to_members

if TYPE_CHECKING:
    from jaxbertrand.games.bertrand import Conditions


def joined(market: Market, point: "Conditions", unknowns: Float[Array, " n"]) -> "Conditions":
    """The conditions of all `unknowns`, from those of the prices at the current multipliers."""
    limits, (_, multipliers) = limits.limits(market), limits.separate(market, unknowns)
    copies, parts = jnp.unstack(unknowns.reshape(len(limits) + 1, -1))[1:], []
    low, high = accounts.bounds(market)
    for limit, multiplier, copy in zip(limits, multipliers, copies, strict=True):
        wanted = _wanted(market, point, limit, multiplier)
        at_floor, at_cap = wanted <= 0, wanted >= limit.ceiling
        target = jnp.where(at_floor, 0, jnp.where(at_cap, limit.ceiling, wanted))
        shift = (1 + market.tax_rate) * limit.usage * (target - multiplier)
        uphill = point.prices + point.ascent + shift
        point = point._replace(
            target=point.target + shift,
            ascent=point.ascent + shift,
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
                ascent=wanted - copy,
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
    finable = limit.ceiling < jnp.inf
    fine = 2 * jax.lax.stop_gradient(jnp.where(finable, limit.ceiling, 0))
    beyond = jnp.where(finable, fine, _to_withdraw(market, point, limit, multiplier))
    wanted = jnp.where(_leaves_room(market, limit), wanted, beyond)
    return jnp.where(limit.can_be_exceeded, wanted, 0)


def _leaves_room(market: Market, limit: Limit) -> Bool[Array, " J"]:
    """Whether the limit can be kept while a product that uses it is sold."""
    on_sale = market.min_prices < highest_reservation_prices(market.demand)
    return limit.any((limit.usage < 0) & on_sale) | (limit.allowance > 0)


def _to_withdraw(
    market: Market, point: "Conditions", limit: Limit, multiplier: Float[Array, " J"]
) -> Any:
    """The least multiplier that prices out every product which uses the limit, or else 0."""
    if market.demand.price.reservation_price() is None or limit.groups is None:
        return 0
    edge, using = highest_reservation_prices(market.demand), limit.usage > 0
    possible = ~limit.any(using & ((edge == jnp.inf) | (market.max_prices < edge)))
    # Just beyond the edge, so that the prices arrive there and do not only approach it.
    beyond = jnp.where(possible & using, edge, 0) * (1 + jnp.finfo(edge.dtype).eps ** 0.4)
    needed = multiplier + ratio(beyond - point.target, (1 + market.tax_rate) * limit.usage)
    needed = jnp.where(possible & using, needed, 0)
    most = to_members(group_maxima(needed, limit.groups, limit.most_groups), limit.groups)
    decides = needed == most  # The maximum itself carries no derivatives.
    return ratio(
        limit.total(jnp.where(decides, needed, 0)), limit.total(decides.astype(most.dtype))
    )


def is_infeasible(market: Market, point: "Conditions", failed: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether a constraint can never be met, or a solve that `failed` was held back by bounds."""
    count, hopeless = market.costs.size, jnp.bool_(False)
    low, high = accounts.bounds(market)
    prices, quantities = point.prices[:count], market.size * point.shares[:count]
    # A share that has underflowed is still a sale.
    edge, sold = highest_reservation_prices(market.demand), point.own_markup[:count] > 0
    for limit in limits.limits(market):
        using = limit.usage > 0
        could_help = (using & (prices < high)) | ((limit.usage < 0) & (prices > low))
        stays = limit.any(using & sold & ((edge == jnp.inf) | (high < edge)))
        hopeless |= jnp.any((limit.ceiling == jnp.inf) & stays & ~_leaves_room(market, limit))
        hopeless |= jnp.any(failed & ~limit.any(could_help) & limit.is_broken(quantities, 1e-6))
    return hopeless
