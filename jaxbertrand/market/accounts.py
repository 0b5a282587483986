"""Who gets what from a sale. Taxes and cost curves enter the game here."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbertrand.market.market import Market, RetailMarket
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.inputs import array_module, as_array, placed_like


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


def marginal_costs(market: Market, shares: Any) -> Float[Array, " J"]:
    """The cost of one more unit, if `shares` units are sold to each consumer."""
    _check_costs_are_whole(market)
    if market.cost_curve is None:
        return market.costs
    return market.cost_curve.marginal(market.costs, market.size * shares)


def margins(market: Market, prices: Float[Array, " J"], sold: Any) -> Float[Array, " J"]:
    """Receipts less marginal costs. Only a cost curve needs the units `sold` to each consumer."""
    return jnp.where(market.available, receipts(market, prices) - marginal_costs(market, sold), 0)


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


def clip(x: Float[Array, " n"], low: Array, high: Array) -> Float[Array, " n"]:
    """Unlike in `jnp.clip`, a tie gives the bound's gradient."""
    return jnp.where(x <= low, low, jnp.where(x >= high, high, x))


def project(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The nearest prices within the bounds."""
    return clip(prices, *bounds(market))


def starting_prices(market: Market, prices: Float[Array, " J"] | None) -> Float[Array, " J"]:
    """`prices`, or costs with taxes, moved within the bounds and the utility's domain."""
    break_even = prices_for(market, market.costs)
    prices = break_even if prices is None else prices
    if market.demand.needs_positive_prices:
        typical = jnp.where(market.available, jnp.abs(break_even), 0).max()
        prices = jnp.where(prices <= 0, jnp.where(typical > 0, typical, 1), prices)
    return jnp.where(market.available, project(market, prices), 0)


def taxed(market: Market, tax: Any, **fields: Any) -> Market:
    """`market` with a further `tax` on each unit, and no constraints but those in `fields`."""
    xp = array_module(market.unit_tax, tax)
    tax = xp.asarray(market.unit_tax) + xp.asarray(tax, market.unit_tax.dtype)
    tax = placed_like(tax, market.unit_tax)
    unconstrained = {"capacities": None, "standard": None}
    return with_fields(market, unit_tax=tax, **unconstrained | fields)


def without_small_firms(market: Market, values: Float[Any, "... J"]) -> Float[Any, "... J"]:
    """`values`, and 0 for many small firms, each of which has a negligible part of them."""
    if market.small_firms is None:
        return values
    return array_module(values, market.small_firms).where(
        as_array(market.small_firms) > 0, 0, values
    )


def firm_totals(market: Market, values: Float[Any, "... J"]) -> Float[Any, "... J"]:
    """For each product, the sum over its firm's products."""
    xp = array_module(market.owners, values)
    index = xp.asarray(market.owners.index)
    firms = np.arange(market.owners.count if xp is not np else index.max() + 1, dtype=index.dtype)
    batch_axes = tuple(range(index.ndim - 1))
    owned = index[..., None, :] == np.expand_dims(firms[:, None], batch_axes)
    by_firm = xp.where(owned, values[..., None, :], 0).sum(axis=-1)
    return xp.take_along_axis(by_firm, index, -1)


def player_totals(
    market: Market, values: Float[Any, "... J"], absolute: bool = False
) -> Float[Any, "... J"]:
    """For each product, the sum of `values` with its price setter's weights, or their sizes."""
    if (matrix := market.ownership) is None:
        return firm_totals(market, values)
    xp = array_module(matrix, values)
    weights = xp.abs(matrix) if absolute else xp.asarray(matrix)
    return xp.where(
        xp.asarray(market.available)[..., None, :], weights * values[..., None, :], 0
    ).sum(-1)
