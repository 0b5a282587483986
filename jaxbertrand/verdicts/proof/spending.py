"""Spending shares under log price are the income form in disguise.

At the current price P, let x = 1 − P / p. Utility −α log p is then α log(1 − x) but for a constant,
and the margin on each unit of money that is spent, 1 / (1 + rate) − cost / p, is linear in x.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.demand.price import LogIncomePrice
from jaxbertrand.market.market import Market
from jaxbertrand.support.copies import with_fields
from jaxbertrand.verdicts.proof.moves import dense_utility, namespace, with_trailing_axes


def via_income_form(
    bounds_of: Callable[[Market, Any], Any], market: Market, prices: Float[Any, "... J"]
) -> Any:
    """The `GainBounds` of the equivalent market. There are none where a cost is not positive."""
    xp = namespace(prices)
    demand = market.demand
    sold = market.available
    prices = xp.where(sold, prices, 1)
    slope = xp.where(sold, (market.costs + market.unit_tax) / prices, 1)
    covered = xp.all(slope > 0, axis=-1, keepdims=True)
    slope = xp.where(slope > 0, slope, 1)
    alpha = demand.price.alpha  # type: ignore[attr-defined]
    by_product = with_trailing_axes(alpha, prices.ndim + 1)
    utility = dense_utility(demand.utility) - by_product * xp.log(prices)[..., None, :]
    blank = object.__new__(LogIncomePrice)  # Its constructor would turn NumPy's arrays into JAX's.
    price = with_fields(blank, alpha=alpha, income=xp.ones_like(market.size))

    def as_x(limit: Any) -> Any:
        return xp.where(limit > 0, 1 - prices / xp.where(limit > 0, limit, 1), -np.inf)

    equivalent = with_fields(
        market,
        demand=with_fields(demand, utility=utility, price=price, spending=False),
        costs=slope - 1 / (1 + market.tax_rate),
        tax_rate=1 / slope - 1,
        unit_tax=0 * slope,
        min_prices=as_x(market.min_prices),
        max_prices=as_x(market.max_prices),
    )
    bounds = bounds_of(equivalent, 0 * prices)
    return bounds._replace(
        bound=xp.where(covered, bounds.bound, np.inf),
        shares=bounds.shares / prices,
        settled=covered & bounds.settled,
        peaks=prices / xp.maximum(1 - bounds.peaks, 1e-6),
        prices=prices,
    )
