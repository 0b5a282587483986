"""The gain of one of many small firms, whose price changes no consumer's other choices.

With one draw and linear price, its sales fall as exp(−a p). If its margin is t times the best one,
the most that it can earn is exp(t − 1) / t times what it does.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.demand.price import LinearPrice
from jaxbertrand.market.accounts import firm_totals
from jaxbertrand.market.market import Market
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.inputs import array_module
from jaxbertrand.verdicts.proof.moves import GainBounds, Obstacle


def with_small_firms_held(market: Market, prices: Float[Any, "... J"]) -> Market:
    """The market of the other firms. A row of small ones must not move as if it were one."""
    if market.small_firms is None:
        return market
    xp = array_module(market.small_firms, prices)
    small = xp.asarray(market.small_firms) > 0
    return with_fields(
        market,
        min_prices=xp.where(small, prices, market.min_prices),
        max_prices=xp.where(small, prices, market.max_prices),
        small_firms=None,
    )


def with_small_firms_bounded(
    market: Market, prices: Float[Any, "... J"], bounds: GainBounds
) -> GainBounds:
    """`bounds`, with what the small firms could gain in all if each moved alone."""
    if market.small_firms is None:
        return bounds
    xp = array_module(market.small_firms, prices, bounds)
    demand = market.demand
    small = market.available & (market.small_firms > 0)
    if demand.shape[-2] > 1 or demand.spending or type(demand.price) is not LinearPrice:
        uncovered = (bounds.obstacle == 0) & small.any(axis=-1)
        obstacle = xp.where(uncovered, np.int32(Obstacle.SMALL_FIRMS), bounds.obstacle)
        return bounds._replace(bound=xp.where(small, np.inf, bounds.bound), obstacle=obstacle)
    rate = xp.asarray(demand.price.alpha, prices.dtype).reshape(*prices.shape[:-1], -1)
    if demand.nests is not None:
        inner = demand.nests.levels[0]
        rho = xp.take_along_axis(xp.asarray(inner.rho, prices.dtype), xp.asarray(inner.index), -1)
        rate = rate / (1 - rho)
    margins = prices / (1 + market.tax_rate) - market.unit_tax - market.costs
    t = margins * (1 + market.tax_rate) * rate
    best_over_current = xp.exp(t - 1) / t * (1 + 1e-12)  # It is rounded up.
    gain = (best_over_current - 1) * margins * bounds.shares
    gain = xp.where(small, xp.where((t > 0) & (rate > 0), gain, np.inf), 0)
    return bounds._replace(bound=xp.where(small, firm_totals(market, gain), bounds.bound))
