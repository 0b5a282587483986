"""Whether adverse selection has all but closed the market for a product."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbertrand.demand.choice import choice_set
from jaxbertrand.games.sums import scaled_sums
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import dot, ratio, safe_log


def unravelled(market: Market, prices: Float[Array, " J"]) -> Bool[Array, " J"]:
    """The products that would sell 100 times as much if every price were lower by the amount by
    which its buyers cost more than the mean consumer."""
    demand = market.demand

    def log_sales(prices: Float[Array, " J"]) -> tuple[Array, Array]:
        on_sale = choice_set(demand, prices, market.available)
        log_scale, sums = scaled_sums(market, on_sale, jnp.zeros_like(prices))
        logs = jnp.where(on_sale.sold, log_scale + safe_log(jnp.abs(sums.share)), -jnp.inf)
        return logs, ratio(sums.serving, sums.share)

    now, selection = log_sales(prices)
    mean = dot(demand.weights, market.consumer_costs) / demand.weights.sum()
    lower = prices - jnp.maximum(selection - mean, 0) / accounts.retained(market)
    if demand.needs_positive_prices:
        lower = jnp.maximum(lower, prices / 1000)
    return market.available & (log_sales(lower)[0] > now + jnp.log(100))
