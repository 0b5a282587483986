"""Tell prices that grow without bound from an equilibrium that is merely far above costs."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbertrand.game import accounts
from jaxbertrand.game.conditions import Conditions
from jaxbertrand.game.market import Market
from jaxbertrand.solvers.stopping import relative_residuals, slack


def out_of_range(point: Conditions, growth: Float[Array, " J"]) -> Bool[Array, " J"]:
    """Prices that have grown to where floating point could no longer find an equilibrium.

    Either a change that consumers notice is lost in the rounding of the price, or utility's second
    derivative is about to underflow. Growth alone is no sign: under log price, a monopoly's
    markup is exponential in its lead over the outside good.
    """
    floats = jnp.finfo(point.prices.dtype)
    far = floats.eps**-0.6
    unnoticed = (growth > far) & (point.prices > far * point.own_markup) & (point.own_markup > 0)
    return unnoticed | ((growth > 1) & (point.own_markup > (floats.max * floats.eps) ** 0.5))


def adrift(market: Market, point: Conditions, rtol: Any) -> Bool[Array, " J"]:
    """Free prices that are nearly all markup, so that no cost anchors them.

    If demand has no scale of its own either, their relative residual can vanish only because they
    are large, as when two firms under log price outbid each other by half a cost for ever.
    """
    costs = jnp.abs(accounts.prices_for(market, accounts.marginal_costs(market, point.shares)))
    return (costs < jnp.sqrt(rtol) * point.prices) & ~point.pinned & (point.own_markup > 0)


def probe(point: Conditions, adrift: Bool[Array, " J"]) -> Float[Array, " J"]:
    """Prices at which an equilibrium would be left well behind, and a runaway would not."""
    return jnp.where(adrift, 1.7 * point.prices, point.prices)


def pulled_back(probed: Conditions, rtol: Any) -> Bool[Array, " J"]:
    """Where the prices from `probe` are clearly not stationary. In a runaway they still are."""
    return ~(relative_residuals(probed) <= 4 * rtol + slack(0, probed.prices.dtype))
