"""Seeded, generated markets that are hard to solve."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxbertrand as jb
from bench.reference import DenseMarket

FORMS = ("linear", "log", "income", "root")


class RootPrice(jb.AbstractPriceUtility):
    """−α √p, as an example of a form that a user writes."""

    alpha: jax.Array

    def value(self, price):
        return -self.alpha * jnp.sqrt(price)


def difficult_market(seed):
    """A market with a random mix of hazards, and the factors by which to displace its start."""
    rng = np.random.default_rng(seed)
    form = FORMS[seed % len(FORMS)]
    draws, products = rng.choice([1, 2, 5, 20]), rng.choice([1, 2, 3, 6, 12])
    firms = rng.integers(0, rng.integers(1, products + 1), products)
    if rng.random() < 0.25:  # near-monopoly
        firms = (np.arange(products) == 0).astype(int)
    costs = rng.lognormal(0, 0.5, products)
    utility = rng.normal(rng.uniform(-2, 6), 1, products) + rng.normal(
        0, rng.uniform(0, 3), (draws, products)
    )
    if rng.random() < 0.25:  # shares down to 1e-300
        utility -= rng.uniform(10, 690, products) * (rng.random(products) < 0.3)
    outside = rng.choice([0.0, -(10 ** rng.uniform(0.7, 2.8)), -np.inf], p=[0.6, 0.25, 0.15])
    alpha = rng.lognormal(0, rng.choice([0.2, 1, 2]), draws)

    unit, income = 10 ** rng.uniform(-6, 6), None
    if form == "linear":
        alpha = alpha / unit
    elif form == "root":
        alpha = 2 * alpha / np.sqrt(unit)
    elif form == "log":
        alpha = 1.1 + 2 * alpha
        utility = utility + alpha[:, None] * np.log(unit)
    else:
        alpha = 1.5 + 3 * alpha
        income = unit * costs.mean() * rng.choice([1.2, 3, 20]) * rng.lognormal(0, 0.7, draws)

    low, high = np.full(products, -np.inf), np.full(products, np.inf)
    if rng.random() < 0.25:  # bounds, close enough to costs that many bind
        kind, bound = rng.integers(0, 4, products), unit * costs * rng.uniform(1, 3, products)
        low, high = np.where(kind % 2 == 1, bound, low), np.where(kind >= 2, bound, high)
    weights = rng.dirichlet(np.full(draws, 2.0))
    dense = DenseMarket(
        form, utility, alpha, weights, unit * costs, firms, outside, income, low, high
    )
    return dense, 10 ** rng.uniform(-3, 3, rng.choice([1, products])) * np.ones(products)


def to_market(dense):
    """The same market, in the package's terms."""
    forms = {"linear": jb.LinearPrice, "log": jb.LogPrice, "root": RootPrice}
    price = (
        jb.LogIncomePrice(dense.alpha, dense.income)
        if dense.form == "income"
        else forms[dense.form](dense.alpha)
    )
    demand = jb.MixedLogit(dense.utility, price, outside=dense.outside, weights=dense.weights)
    return jb.Market(demand, dense.costs, dense.firms, min_prices=dense.low, max_prices=dense.high)
