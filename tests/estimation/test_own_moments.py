"""Moments and parameters of a user's own, against GMM by hand on logit's closed forms."""

import numpy as np
import pytest

import jaxbertrand as jb
from tests.estimation.generated import tables
from tests.helpers import close, differences, quietly

PRODUCTS = tables()[0]
TERMS = {"linear": "1 + prices + x", "instruments": ["w", "demand_instruments4"]}
SHARES, PRICES, ROWS = PRODUCTS.shares.to_numpy(), PRODUCTS.prices.to_numpy(), len(PRODUCTS)
INSIDE = PRODUCTS.groupby("market_ids").shares.transform("sum").to_numpy()


def test_a_margin_a_diversion_ratio_and_a_moment_by_row():
    nest = PRODUCTS.groupby(["market_ids", "nest"]).shares.transform("sum").to_numpy()
    x = np.column_stack([np.ones(ROWS), PRICES, PRODUCTS.x, np.log(SHARES / nest)])
    z = np.column_stack([x[:, [0, 2]], PRODUCTS.w, PRODUCTS.demand_instruments7])
    accounts = 0.85 * PRICES + 0.1 * np.sin(np.arange(ROWS))

    def by_hand(values):
        """The moments by row and the two known ones, for single-product firms in nests."""
        rho = values[3]
        own = (1 - rho * SHARES / nest - (1 - rho) * SHARES) / (1 - rho)
        costs = PRICES + 1 / (values[1] * own)
        rows = np.column_stack(
            [z * (np.log(SHARES / (1 - INSIDE)) - x @ values)[:, None], costs - accounts]
        )
        diversion = (rho / (1 - rho) * SHARES[2] / nest[2] + SHARES[2]) / own[0]
        return rows, np.array([1 - costs[0] / PRICES[0] - 0.13, diversion - 0.1])

    def means(values):
        rows, known = by_hand(values)
        return np.append(rows.mean(axis=0), known)

    def covariance(values):
        spread = np.diag([0, 0, 0, 0, 0, 0.01**2, 0.03**2])
        spread[:5, :5] = np.cov(by_hand(values)[0].T, ddof=0) / ROWS
        return spread

    moments = [
        jb.Moment(lambda panel: panel.costs - accounts),
        jb.Moment(lambda panel: 1 - panel.costs[0] / panel.prices[0], 0.13, 0.01, "margin"),
        jb.Moment(lambda panel: panel.measure(jb.diversion_ratios)[0, 2], 0.1, 0.03),
    ]
    products = PRODUCTS.assign(nesting_ids=PRODUCTS.nest, firm_ids=PRODUCTS.brand)
    model = jb.Specification(
        products, linear="1 + prices + x", instruments=["w", "demand_instruments7"]
    )
    start = np.array([1, -1.5, 1.5, 0.3])
    with quietly():
        found = jb.estimate(model, rho=start[3], beta=start[:3], steps=1, moments=moments)
    values, weights = np.asarray(found.values), np.linalg.inv(covariance(start))
    slopes = differences(means, values)
    assert found.converged and found.moments.moment[1] == "margin"
    close(found.objective, means(values) @ weights @ means(values), 1e-8)
    close(slopes.T @ weights @ means(values), 0, atol=1e-4)
    bread = np.linalg.solve(slopes.T @ weights @ slopes, slopes.T @ weights)
    close(found.covariance, bread @ covariance(values) @ bread.T, 1e-5)


def test_a_weight_on_rivals_is_found_from_supply_moments(tmp_path):
    def conduct(weight):
        return {"ownership": {(f, g): weight for f in range(3) for g in range(3) if f != g}}

    model = jb.Specification(PRODUCTS, **TERMS, supply="1 + x + w")
    noise = 1e-5 * np.random.default_rng(0).normal(size=(2, ROWS))
    truth = {"beta": [3, -1, 1], "gamma": [2, 0.3, 2], "xi": noise[0], "omega": noise[1]}
    data = jb.simulate(model, **truth, **conduct(0.4), tax_rate=0.1)
    with quietly():
        found = jb.estimate(
            data, parameters={"weight": 0.0}, changes=conduct, steps=1, tax_rate=0.1
        )
        assert found.optimal_instruments().products.filter(like="supply_instr").shape[1] == 2
    assert found.converged and 0 < found.parameters_se["weight"] < 1e-3
    close(found.parameters["weight"], 0.4, 0, 4 * found.parameters_se["weight"])
    close(found.panel.costs, data.products.true_costs, 1e-3)
    jb.save(found, tmp_path / "estimates.jb")
    loaded = jb.load(tmp_path / "estimates.jb")
    close(loaded.panel.costs, found.panel.costs)
    with pytest.raises(ValueError, match="does not hold the function"):
        loaded.interval(lambda panel: panel.costs[0])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"parameters": {"k": 0.1}}, "go together"),
        ({"parameters": {"sigma": 0.1}, "changes": dict}, "key 'sigma'"),
        ({"parameters": {"size": 1.0}, "changes": dict}, "keys among"),
        ({"parameters": {"tax_rate": 0.1}, "changes": dict, "tax_rate": 0.2}, "has already"),
        ({"moments": jb.Moment(lambda panel: panel.costs[0], 1)}, "Pass the standard_error"),
        ({"moments": jb.Moment(lambda panel: panel.costs[:2], [1, 2, 3], 1)}, "has shape"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        jb.estimate(jb.Specification(PRODUCTS, **TERMS, supply="1 + x + w"), **options)
