"""Long-run diversion and the market's elasticity, against PyBLP and against removing a product."""

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from tests.helpers import base, close, differences, real

PRICES = np.array([2.5, 2.8, 3.6, 3.0, 2.2])


def market(price=None, available=None, outside=0.0, **demand):
    utility = np.random.default_rng(0).normal(2, 1, (3, 5))
    price = price or jb.LinearPrice([2, 1, 0.7])
    demand = jb.MixedLogit(utility, price, outside=outside, weights=[0.5, 0.3, 0.2], **demand)
    return jb.Market(demand, np.ones(5), np.arange(5), available=available)


SUBNESTS = {"nests": [0, 0, 0, 0, 1], "rho": [0.3, 0.5], "subnests": [0, 0, 1, 2, 0]}
MARKETS = {
    "mixed": market,
    "a product withdrawn": lambda: market(available=[True, False, True, True, True]),
    "no outside good": lambda: market(outside=-np.inf),
    "nests": lambda: market(nests=[0, 1, 0, 0, 2], rho=[0.9, 0.4, 0.2]),
    "subnests": lambda: market(**SUBNESTS, subnest_rho=0.8),
    "spending": lambda: market(jb.LogPrice([4, 3, 2.5]), spending=True),
    "a product priced out": lambda: market(jb.LogIncomePrice(2, [2.6, 3.1, 3.5])),
}


@pytest.mark.parametrize("name", MARKETS)
def test_the_measures_are_what_their_experiments_give(name):
    whole = MARKETS[name]()
    sold = np.asarray(jb.quantities(whole, PRICES))
    expected = np.diag(np.asarray(whole.available, float))
    for j in np.flatnonzero(sold):
        without = whole.replace(available=whole.available & (np.arange(5) != j))
        expected[j] = (jb.quantities(without, PRICES) - sold) / sold[j]
        expected[j, j] = -expected[j].sum()
    close(jb.long_run_diversion_ratios(whole, PRICES), expected, 1e-7, 1e-9)
    slope = differences(lambda scale: np.log(jb.quantities(whole, scale * PRICES).sum()), 1.0)
    close(jb.market_elasticity(whole, PRICES), slope, 1e-6, 1e-9)


def test_they_agree_with_pyblp():
    results, panel, _ = real("nevo")
    expected = results.compute_long_run_diversion_ratios()
    close(panel.measure(jb.long_run_diversion_ratios), expected, 1e-6, 1e-10)
    close(panel.measure(jb.aggregate_elasticity), results.compute_aggregate_elasticities().ravel())
    totals = np.bincount(panel.layout.products.market, results.problem.products.shares.ravel())
    limit = results.compute_aggregate_elasticities(1e-6).ravel() / totals
    close(panel.table(jb.market_elasticity)["market_elasticity"], limit, 1e-4)
    with pytest.raises(ValueError, match="factor is 0"):
        jb.aggregate_elasticity(base(), PRICES[:3], factor=0)


@pytest.mark.parametrize("utility", [-60.0, 60.0])
def test_a_product_that_nobody_or_everybody_buys_keeps_its_digits(utility):
    """Under logit its buyers go to the rest in proportion to their odds."""
    logit = base(jb.LinearPrice([1.0]), [[utility, 1, 2]], [1.0])
    odds = np.array([1, np.e, np.e**2])
    close(jb.long_run_diversion_ratios(logit, np.zeros(3))[0], odds / odds.sum(), 1e-10)


def test_they_have_derivatives():
    nested = MARKETS["subnests"]()

    def both(scale):
        ratios = jb.long_run_diversion_ratios(nested, scale * PRICES)
        return (ratios**2).sum() + jb.market_elasticity(nested, scale * PRICES)

    close(jax.jit(jax.grad(both))(1.0), differences(both, 1.0), 1e-6)
