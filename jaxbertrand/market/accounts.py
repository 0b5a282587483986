"""Who gets what from a sale. Taxes, cost curves, fines and ownership each enter the game here."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.demand.nests import Nests
from jaxbertrand.games import limits
from jaxbertrand.market.market import Market, RetailMarket
from jaxbertrand.numerics.arrays import dot, ratio
from jaxbertrand.numerics.groups import sums_at_members
from jaxbertrand.support.labels import rank


def retained(market: Market) -> Float[Array, " J"]:
    """The part of a price rise that the firm keeps."""
    return 1 / (1 + market.tax_rate)


def receipts(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """What the firm receives for each unit."""
    return jnp.where(market.available, prices, 0) * retained(market) - market.unit_tax


def prices_for(market: Market, receipts: Float[Array, " J"]) -> Float[Array, " J"]:
    """What consumers must pay for the firm to receive `receipts`."""
    return (receipts + market.unit_tax) * (1 + market.tax_rate)


def per_unit(market: Market, prices: Float[Array, " J"]) -> Any:
    """What one unit takes of a share: its price if shares are of spending, and otherwise 1."""
    return jnp.where(market.available, prices, 1) if market.demand.spending else 1


def marginal_costs(market: Market, shares: Float[Array, " J"]) -> Float[Array, " J"]:
    """The cost of one more unit, if `shares` units are sold to each consumer."""
    _check_costs_are_whole(market)
    if market.cost_curve is None:
        return market.costs
    return market.cost_curve.marginal(market.costs, market.size * shares)


def product_profits(
    market: Market, prices: Float[Array, " J"], shares: Float[Array, " J"], selection: Any = None
) -> Float[Array, " J"]:
    """Receipts less variable costs, before fines and credits, if `shares` units are sold to each
    consumer. `selection` is the mean of the buyers' `consumer_costs`."""
    _check_costs_are_whole(market)
    quantities = market.size * shares
    if market.cost_curve is None:
        profits = (receipts(market, prices) - market.costs) * quantities
    else:
        spent = market.cost_curve.total(market.costs, quantities)
        profits = receipts(market, prices) * quantities - spent
    if selection is not None:
        profits -= selection * quantities
    return jnp.where(market.available & (quantities != 0), profits, 0)


def _check_costs_are_whole(market: Market) -> None:
    if isinstance(market, RetailMarket):
        raise ValueError(
            "A measure that needs costs does not cover a panel with suppliers. Its solution has "
            "the profits of both levels and a verdict, and compare has the rest."
        )


def bounds(market: Market) -> tuple[Float[Array, " J"], Float[Array, " J"]]:
    """The range of each price. Unavailable products are held at 0."""
    return (
        jnp.where(market.available, market.min_prices, 0),
        jnp.where(market.available, market.max_prices, 0),
    )


def project(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The nearest prices within the bounds. Unlike `jnp.clip`, a tie gives the bound's gradient.

    Any multipliers that follow the prices are kept within theirs.
    """
    low, high = bounds(market)
    if prices.shape[-1] > low.size:
        ceilings = (limit.ceiling for limit in limits.limits(market))
        low, high = limits.padded(low, prices), jnp.concatenate([high, *ceilings])
    return jnp.where(prices <= low, low, jnp.where(prices >= high, high, prices))


def own_weights(market: Market) -> Float[Array, " J"]:
    """The weight that each price setter puts on the product's own profit."""
    if market.ownership is None:
        return jnp.ones_like(market.costs)
    return jnp.where(market.available, jnp.diagonal(market.ownership), 1)


def same_group(index: Int[Array, " J"]) -> Bool[Array, "J J"]:
    """Whether two products have the same label."""
    return index[:, None] == index[None]


def profit_weights(market: Market) -> Float[Array, "J J"]:
    """The ownership matrix, with each row scaled so that its diagonal entry is 1."""
    if market.ownership is None:
        return same_group(market.owners.index).astype(market.costs.dtype)
    return ratio(market.ownership, own_weights(market)[:, None])


def pool(
    market: Market,
    values: Float[Array, "J S"],
    scale: Float[Array, " J"] | None = None,
    nests: Nests | None = None,
) -> Float[Array, "J S"]:
    """For each product, the sum of `scale * values` over those that its price setter cares about.

    With `nests`, each sum is over the products of one of them.
    """
    if market.ownership is not None:
        weights = profit_weights(market) if scale is None else profit_weights(market) * scale[None]
        return dot(
            weights if nests is None else jnp.where(same_group(nests.index), weights, 0), values
        )
    groups, count = market.owners.index, market.owners.count
    if nests is not None:
        groups, count = (
            rank(groups * nests.rho.size + nests.index),
            min(count * nests.rho.size, groups.size),
        )
    return sums_at_members(values, groups, count, scale)
