"""Series and dataframes are matched by label, in whatever order they come."""

import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from tests.helpers import ALPHA, BASE_PRICES, COSTS, UTILITY, WEIGHTS, base, close, warns

PRODUCTS, DRAWS = ["a", "b", "c"], ["x", "y", "z"]


def shuffled(values, labels=PRODUCTS):
    return pd.Series(values, labels).iloc[[2, 0, 1]]


def labelled(**options):
    demand = jb.MixedLogit(
        pd.DataFrame(UTILITY, DRAWS, PRODUCTS),
        jb.LinearPrice(shuffled(ALPHA, DRAWS)),
        weights=shuffled(WEIGHTS, DRAWS)[::-1],
    )
    return jb.Market(demand, shuffled(COSTS), shuffled([0, 0, 1])[::-1], **options)


def test_a_market_and_its_prices_are_matched():
    market = labelled()
    close(jb.solve(market).prices, BASE_PRICES)
    close(jb.implied_costs(market, shuffled(BASE_PRICES)), COSTS, 1e-7)
    close(market.replace(size=2).replace(costs=shuffled([3, 4, 5])).costs, [3, 4, 5])
    close(market.demand.replace(outside=shuffled([1, 2, 3], DRAWS)).outside, [1, 2, 3])
    shares = jb.shares(base(), BASE_PRICES)
    found = jb.invert_shares(market.demand, shuffled(BASE_PRICES), shuffled(shares)[::-1])
    close(found.mean_utilities, 0, atol=1e-9)


def test_each_policy_is_matched():
    values = np.array([0.1, 0.2, 0.3])
    for name in ("unit_tax", "tax_rate", "min_prices", "max_prices", "capacities"):
        close(getattr(labelled(**{name: shuffled(values)}), name), values)
    close(labelled(standard=jb.Standard(shuffled(values))).standard.excess, values)
    close(labelled(cost_curve=jb.LinearCosts(shuffled(values))).cost_curve.slope, values)
    matrix = np.eye(3) + values[:, None] * values**2
    frame = pd.DataFrame(matrix, PRODUCTS, PRODUCTS).iloc[::-1, [1, 0, 2]]
    close(labelled(ownership=frame).ownership, matrix)
    found = jb.solve_vertical(labelled(), shuffled(list("XYY")), shuffled(values), retailer_power=1)
    close(found.wholesale_prices, values)


def test_factors_are_matched():
    tastes = pd.DataFrame(UTILITY[:, :2], DRAWS, ["size", "power"])
    traits = pd.DataFrame(UTILITY[:, 1:], PRODUCTS, ["size", "power"]).iloc[::-1, ::-1]
    utility = jb.FactoredUtility(pd.Series(COSTS, PRODUCTS), tastes, traits)
    close(utility.dense(), COSTS + UTILITY[:, :2] @ UTILITY[:, 1:].T)


def test_a_regression_is_matched():
    x = pd.Series([1.0, 2, 3, 5])
    close(jb.LinearIV(x, x[::-1]).coefficients(2 * x[::-1]), [2])
    groups = pd.Series([0, 0, 1, 1])
    iv = jb.LinearIV(x, x, absorb=groups.iloc[[0, 2, 1, 3]])
    close(iv.coefficients(3 * x + 7 * groups), [3])
    close(jb.moment_covariance(x.to_frame(), groups.iloc[[0, 2, 1, 3]]), [[(9 + 64) / 4]])


def test_labels_that_cannot_be_matched_are_not_read_in_silence():
    with pytest.raises(ValueError, match="prices has the label 'd'"):
        jb.shares(labelled(), pd.Series(BASE_PRICES, ["a", "b", "d"]))
    x = pd.Series([1.0, 2, 3])
    with warns("y has an unsorted index"):
        jb.LinearIV(x.to_numpy(), x.to_numpy()).coefficients(x[::-1])
    other = jb.MixedLogit(pd.DataFrame(UTILITY, DRAWS, PRODUCTS[::-1]), jb.LinearPrice(1))
    with pytest.raises(ValueError, match="in another order"):
        labelled().replace(demand=other)
    close(jb.shares(labelled(), pd.Series(BASE_PRICES)), jb.shares(base(), BASE_PRICES))
    assert np.isfinite(jb.shares(base(), pd.Series(BASE_PRICES, ["z", "y", "x"]))).all()
