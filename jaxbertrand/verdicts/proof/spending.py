"""Spending shares under log price are the income form in disguise.

At the current price P, let x = 1 − P / p. Utility −α log p is then α log(1 − x) but for a constant,
and the margin on each unit of money that is spent, 1 / (1 + rate) − cost / p, is linear in x.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.demand.price import LogIncomePrice
from jaxbertrand.market.market import Market
from jaxbertrand.verdicts.proof.moves import dense_utility, namespace


def via_income_form(
    bounds_of: Callable[[Market, Any], Any], market: Market, prices: Float[Any, "... J"]
) -> Any:
    """The `Bounds` of the equivalent market. There are none where a cost is not positive."""
    xp = namespace(prices)
    demand = market.demand
    sold = market.available
    prices = xp.where(sold, prices, 1)
    slope = xp.where(sold, (market.costs + market.unit_tax) / prices, 1)
    covered = xp.all(slope > 0, axis=-1, keepdims=True)
    slope = xp.where(slope > 0, slope, 1)
    alpha = demand.price.alpha  # type: ignore[attr-defined]
    by_product = alpha.reshape(alpha.shape + (1,) * (prices.ndim + 1 - alpha.ndim))
    utility = dense_utility(demand.utility) - by_product * xp.log(prices)[..., None, :]
    price = _changed(object.__new__(LogIncomePrice), alpha=alpha, income=xp.ones_like(market.size))
    low, high = (
        xp.where(bound > 0, 1 - prices / xp.where(bound > 0, bound, 1), -np.inf)
        for bound in (market.min_prices, market.max_prices)
    )
    equivalent = _changed(
        copy.copy(market),
        demand=_changed(copy.copy(demand), utility=utility, price=price, spending=False),
        costs=slope - 1 / (1 + market.tax_rate),
        tax_rate=1 / slope - 1,
        unit_tax=0 * slope,
        min_prices=low,
        max_prices=high,
    )
    found = bounds_of(equivalent, 0 * prices)
    return found._replace(
        bound=xp.where(covered, found.bound, np.inf),
        shares=found.shares / prices,
        settled=covered & found.settled,
        peaks=prices / xp.maximum(1 - found.peaks, 1e-6),
        prices=prices,
    )


def _changed(module: Any, **fields: Any) -> Any:
    """Constructors would turn NumPy's arrays into JAX's."""
    vars(module).update(fields)
    return module
