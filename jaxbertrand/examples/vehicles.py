"""Generated vehicle markets of the size of the paper's, whose own data are not public."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import PRNGKeyArray

from jaxbertrand.demand import models
from jaxbertrand.demand.draws import Draws, monte_carlo
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import dot
from jaxbertrand.support.inputs import check_count

# Miles per dollar, size and power to weight: the typical value, and the spread of its log.
_TYPICAL = np.array([2.0, 1.3, 0.45])
_SPREAD = np.array([0.25, 0.15, 0.2])
_LOG_INCOME = np.log(7.0)
_LOG_INCOME_SD = 0.6
_LOWEST_INCOME = 5.0


def vehicle_market(
    key: PRNGKeyArray,
    model: Literal["blp", "boyd_mellman"] = "blp",
    *,
    products: int = 993,
    firms: int = 38,
    draws: int = 1000,
) -> Market:
    """A generated market with money in $10,000, in which firm 0 tends to be the largest.

    "blp" has the income form, with the taste parameters of Morrow's example program and incomes
    from $50,000 up. "boyd_mellman" has lognormal tastes with invented parameters. The products do
    not depend on `model` or `draws`.

    Args:
        model: "blp" or "boyd_mellman".
        draws: the number of consumers.

    Examples:
        >>> print(jb.vehicle_market(jax.random.key(0), products=20, firms=4, draws=10).demand.shape)
        (10, 20)
    """
    if model not in ("blp", "boyd_mellman"):
        raise ValueError(f'model must be "blp" or "boyd_mellman", got {model!r}.')
    for name, count in {"products": products, "firms": firms, "draws": draws}.items():
        check_count(name, count)
    product_key, firm_key, draw_key = jax.random.split(key, 3)
    shocks = jax.random.normal(product_key, (products, 4))
    characteristics = _TYPICAL[None] * jnp.exp(_SPREAD[None] * shocks[:, :3])
    costs = 1.5 * jnp.exp(dot(shocks, jnp.array([-0.05, 0.2, 0.15, 0.1])))
    owners = jax.random.categorical(
        firm_key, -jnp.log(jnp.arange(4.0, firms + 4)), shape=(products,)
    )
    owners = jnp.where(jnp.arange(products) < firms, jnp.arange(products), owners)

    nodes, weights = monte_carlo(draw_key, draws, 5)
    if model == "boyd_mellman":
        demand = models.boyd_mellman(
            characteristics,
            Draws(nodes, weights),
            log_alpha=1.2,
            log_alpha_sd=0.4,
            log_beta=np.array([-0.7, 1.5, 1.8]),
            log_beta_sd=0.5,
        )
        return Market(demand, costs, owners)
    below = norm.cdf((np.log(_LOWEST_INCOME) - _LOG_INCOME) / _LOG_INCOME_SD)
    truncated = -norm.ppf((1 - below) * norm.cdf(-nodes[:, 3]))
    demand = models.blp_1995(
        characteristics,
        Draws(nodes.at[:, 3].set(truncated), weights),
        alpha=43.501,
        beta=np.array([-0.122, 3.460, 2.883]),
        beta_sd=np.array([1.050, 2.056, 4.628]),
        log_income=_LOG_INCOME,
        log_income_sd=_LOG_INCOME_SD,
        outside=8.582,
        outside_sd=1.794,
    )
    return Market(demand, costs, owners)
