"""Verdicts and welfare against brute force."""

import jax
import numpy as np
import pytest
import scipy.integrate

import jaxbertrand as jb
from jaxbertrand.demand.choice import choice_set, choose
from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.games.curvature import scaled_hessian
from jaxbertrand.games.single_moves import single_gains
from tests.helpers import (
    BASE_PRICES,
    COSTS,
    UTILITY,
    WEIGHTS,
    base,
    close,
    differences,
    duopoly,
    generated,
)

BEATEN = np.array([1.59524749, 7.33686191])


def test_the_gain_is_that_of_a_grid_search():
    market, verdict = duopoly(), jb.verify(duopoly(), BEATEN)
    for firm in (0, 1):
        grid = np.where(np.arange(2) == firm, np.linspace(1, 20, 20_000)[:, None], BEATEN)
        profits = jax.vmap(lambda p: jb.profits(market, p))(grid)[:, firm]
        close(verdict.deviation_gain[firm], profits.max() - jb.profits(market, BEATEN)[firm], 1e-4)
        close(verdict.deviation_prices[firm], grid[profits.argmax()], 1e-3)
    assert "Only a local equilibrium" in str(verdict)
    assert "it is proved" in str(jb.verify(market, [8.79885066, 8.79885066]))
    curved = market.replace(cost_curve=jb.LinearCosts(0.0))
    assert "not proof" in str(jb.verify(curved, [8.79885066, 8.79885066]))


def test_gains_among_more_firms_than_any_firm_has_products():
    rng = np.random.default_rng(0)
    utility, alpha = rng.normal(2, 1.5, (5, 70)), rng.uniform(0.2, 3, 5)
    costs, firms = rng.uniform(1, 2, 70), rng.permutation(70)
    market = jb.Market(jb.MixedLogit(utility, jb.LinearPrice(alpha)), costs, firms)
    prices = costs + 1

    def profit(j, price):
        odds = np.exp(utility - np.outer(alpha, prices))
        own = np.exp(utility[:, j] - np.outer(price, alpha))
        return (price - costs[j]) * np.mean(own / (1 + odds.sum(1) - odds[:, j] + own), axis=1)

    grid = np.geomspace(1, 60, 20_000)
    gains = [profit(j, grid).max() - profit(j, prices[[j]])[0] for j in np.argsort(firms)]
    close(jb.verify(market, prices).deviation_gain, gains, 1e-5, 1e-8)


def test_bounds_limit_deviations():
    floored = duopoly().replace(min_prices=[0, 5], max_prices=[2, 99])
    assert jb.verify(floored, BEATEN).name == "no deviation found"
    capped = duopoly().replace(max_prices=2.9)
    assert jb.verify(capped, [2.9, 2.9]).name == "not stationary"


@pytest.mark.slow
def test_verify_under_jit_and_in_a_batch():
    gain = jb.verify(duopoly(), BEATEN).deviation_gain
    close(jax.jit(jb.verify)(duopoly(), BEATEN).deviation_gain, gain)
    verdict = jb.verify(jb.stack([duopoly(), base()]), [[*BEATEN, 0], BASE_PRICES])
    assert verdict.name.tolist() == ["beaten", "no deviation found"]
    close(verdict.deviation_gain[0], gain)


def test_tiny_shares_do_not_break_the_second_order_test():
    market = base(utility=UTILITY - [0, 800, 0])
    assert jb.verify(market, jb.solve(market, COSTS).prices).name == "no deviation found"


def test_the_second_order_test_matches_a_differenced_hessian():
    market, key = duopoly().replace(firms=[0, 0]), jax.random.key(0)
    points = jb.find_equilibria(market, key, include_saddles=True)
    assert {bool(point.verdict.locally_optimal) for point in points} == {True, False}
    for point in points:
        hessian = differences(lambda p: jb.combined_gradient(market, p), point.prices)
        assert point.verdict.locally_optimal == (np.linalg.eigvalsh(hessian).max() < 0)


POLICIES = {
    "nested": {
        "nests": [0, 0, 1],
        "rho": [0.6, 0.1],
        "firms": [0, 1, 1],
        "tax_rate": 0.2,
        "size": 7,
    },
    "ownership": {
        "ownership": np.array([[1, 0.3, 0.5], [1, 1, 0], [0.1, 0.1, 1]]),
        "cost_curve": jb.LinearCosts(0.0),
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", POLICIES)
def test_policies_in_the_scan_and_the_verdict(name):
    market = base(**POLICIES[name])
    weights = POLICIES[name].get("ownership", jb.ownership_matrix(market.firms))
    grid = np.array([[1.2, 2, 9], [6, 4, 2.5]])
    changes = [
        [
            weights[j]
            @ (
                jb.profits(market, np.where(np.arange(3) == j, row, BASE_PRICES))
                - jb.profits(market, BASE_PRICES)
            )
            for j in range(3)
        ]
        for row in grid
    ]
    close(
        jax.jit(lambda m, p: single_gains(m, Bertrand(m).at(p), grid))(market, BASE_PRICES), changes
    )
    prices = jb.solve(market).prices
    assert jb.verify(market, prices).name == "no deviation found"
    verdict = jb.verify(market, prices * np.array([1, 1, 1.5]))
    moved = jb.profits(market, verdict.deviation_prices[1]) - jb.profits(
        market, prices * np.array([1, 1, 1.5])
    )
    close(verdict.deviation_gain[1], weights[2] @ moved)
    assert not verdict.stationary and verdict.deviation_gain[1] > 0


def test_following_deviations_settles_or_admits_a_cycle():
    settled = jb.follow_deviations(duopoly(), BEATEN)
    assert settled.outcome == "settled" and len(settled.path) == 2
    assert any(np.allclose(settled.prices, price) for price in (1.53404371, 8.79885066))
    assert jb.follow_deviations(duopoly(), BEATEN, max_rounds=1).outcome == "max_rounds"
    # On a fine grid, these two firms' best responses never meet.
    demand = jb.MixedLogit([[5.0, 6], [2, 1]], jb.LinearPrice([2, 0.2]), weights=[0.8, 0.2])
    cycle = jb.follow_deviations(jb.Market(demand, [1.0, 1], [0, 1]), [1.5, 1.5])
    assert cycle.outcome == "cycle" and all(point.verdict.deviation_found for point in cycle.path)


@pytest.mark.parametrize("form", ["log", "income", "root"])
def test_surplus_is_the_area_under_demand(form):
    dense, market = generated(form)
    prices = dense.costs + 1
    area = scipy.integrate.quad(
        lambda t: dense.shares(prices + t).sum(), 0, 15 if form == "income" else np.inf
    )[0]
    close(jb.consumer_surplus(market, prices), area, 1e-6)
    close(dense.weights @ jb.consumer_surplus(market, prices, by_consumer=True), area, 1e-6)


def test_surplus_by_quadrature_matches_the_log_sum_and_may_be_infinite():
    utility = UTILITY + [[60], [0], [-30]]
    expected = np.log1p(np.exp(utility - BASE_PRICES).sum(axis=1))
    by_product = base(jb.LinearPrice(np.ones((3, 3))), utility)
    close(jb.consumer_surplus(by_product, BASE_PRICES, by_consumer=True), expected, 1e-6)
    assert jb.consumer_surplus(base(jb.LogPrice(0.8)), BASE_PRICES) == np.inf


@pytest.mark.slow
def test_compensating_variation_matches_simulated_choices():
    income, alpha = np.array([3.0, 10, 14]), 4.0
    shocks = np.random.default_rng(0).gumbel(size=(400_000, 3, 4))
    before = base(jb.LogIncomePrice(alpha, income), available=[True, True, False])

    def options(market, prices):
        quality = np.where(market.available, market.demand.utility, -np.inf)
        return np.column_stack([quality, np.zeros(3)]) + shocks, np.append(prices, 0)

    quality, prices = options(before, BASE_PRICES)
    with np.errstate(divide="ignore"):
        enjoyed = (quality + alpha * np.log(np.maximum(income[:, None] - prices, 0))).max(
            axis=2, keepdims=True
        )
    scenarios = [
        (before, BASE_PRICES + [1.5, -0.5, 0]),
        (
            before.replace(
                available=[False, True, True], demand=before.demand.replace(utility=UTILITY + 0.3)
            ),
            BASE_PRICES,
        ),
    ]
    for after, new_prices in scenarios:
        quality, prices = options(after, new_prices)
        needed = (np.exp((enjoyed - quality) / alpha) + prices).min(axis=2) - income
        ours = jb.compensating_variation(before, BASE_PRICES, after, new_prices, by_consumer=True)
        assert np.all(
            np.abs(ours - needed.mean(axis=0)) < 4 * needed.std(axis=0) / len(needed) ** 0.5
        )
        close(jb.compensating_variation(before, BASE_PRICES, after, new_prices), WEIGHTS @ ours)

    def welfare(x):
        return jb.compensating_variation(
            before, BASE_PRICES, before, BASE_PRICES + x
        ) + jb.consumer_surplus(before, BASE_PRICES * x)

    point = np.array([1.2, 0.7, 1])
    close(jax.grad(welfare)(point), differences(welfare, point), 2e-3, 1e-9)


def test_merger_screens():
    before, after = base(firms=[0, 1, 2]), base(firms=[0, 0, 2], costs=COSTS - [0.1, 0, 0])
    prices = jb.solve(before, COSTS).prices
    slopes = differences(lambda p: jb.shares(before, p), prices)
    margins = prices - after.costs
    expected = [
        -slopes[1, 0] / slopes[0, 0] * margins[1] - 0.1,
        -slopes[0, 1] / slopes[1, 1] * margins[0],
        0,
    ]
    close(jb.upward_pricing_pressure(before, after, prices), expected, 1e-7)
    cuts = jb.compensating_cost_reductions(after, prices)
    close(jb.solve(after.replace(costs=after.costs - cuts), COSTS).prices, prices)


def test_passthrough_respects_bounds():
    market = base(max_prices=[9, 2.5, 9], tax_rate=0.1)
    expected = differences(lambda c: jb.solve(market.replace(costs=c), COSTS).prices, COSTS, 1e-4)
    close(jb.passthrough(market, jb.solve(market, COSTS).prices), expected, 1e-4, 1e-6)


def test_a_report_is_not_ok_where_prices_are_not_stationary():
    panel = jb.Panel.from_markets([duopoly()], [1.6, 7.3])
    report = jb.compare(panel, panel, solver=jb.ZetaFPI(gradient_tol=1e-6))
    assert report.markets.verdict_after[0] == "not stationary" and report.markets.flag[0] != "ok"


def test_falling_marginal_cost_makes_a_price_below_cost_pay():
    demand = jb.MixedLogit([[12.0]], jb.LinearPrice(3))
    market = jb.Market(demand, [5.0], [0], cost_curve=jb.LinearCosts(-4.8))
    prices = jb.solve(market, [5.3]).prices
    close(jb.profits(market, prices), 0.007, 0, 5e-4)
    verdict = jb.verify(market, prices)
    assert verdict.name == "beaten" and verdict.deviation_gain[0] >= 0.273 - 0.0075


def paying_losses(kind, rng):
    """A duopoly in which firm 0, whose one free price is the first, may gain from a loss."""
    utility, alpha = rng.normal(4, 3, (3, 3)), rng.lognormal(0, 1, 3)
    price = jb.LogPrice(1.5 + alpha) if kind == "subsidy" else jb.LinearPrice(alpha)
    options = {
        "falling cost": {
            "cost_curve": jb.LinearCosts(-rng.uniform(6, 20, 3)),
            "costs": np.full(3, 7.0),
        },
        "subsidy": {"unit_tax": -rng.uniform(0.5, 3), "min_prices": 1e-3},
        "spite": {"ownership": np.array([[1, 0, -rng.uniform(2, 8)], [0, 1, 0], [0, 0, 1]])},
        "loss maker": {
            "firms": [0, 0, 1],
            "costs": [1, 12, 2],
            "max_prices": [np.inf, 1, np.inf],
            "min_prices": [-np.inf, 1, -np.inf],
        },
    }[kind]
    return base(price, utility, **{"firms": [0, 1, 2], **options})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["falling cost", "subsidy", "spite", "loss maker"])
def test_the_search_finds_what_a_fine_grid_finds_below_cost(kind):
    rng, below = np.random.default_rng(0), 0
    grid = np.geomspace(1e-3, 30, 4000) if kind == "subsidy" else np.linspace(-40, 30, 4000)
    along = jax.jit(jax.vmap(lambda m, p, x: jb.profits(m, p.at[0].set(x)), (None, None, 0)))
    for _ in range(40):
        market = paying_losses(kind, rng)
        prices = np.where(market.max_prices == 1, 1, market.costs + rng.uniform(0.5, 6, 3))
        weights = market.firms == 0 if market.ownership is None else market.ownership[0]
        values = along(market, prices, grid) @ np.asarray(weights, float)
        gain = values.max() - jb.profits(market, prices) @ np.asarray(weights, float)
        assert jb.verify(market, prices).deviation_gain[0] >= 0.999 * gain
        below += grid[values.argmax()] < market.costs[0]
    assert below >= 3


@pytest.mark.slow
@pytest.mark.parametrize("form", ["linear", "log", "income"])
@pytest.mark.parametrize("nests", [{}, {"nests": [0, 0, 1], "rho": [0.6, 0.2]}])
def test_the_quick_hessian_is_that_of_the_players_objective(form, nests):
    price = {"linear": None, "log": jb.LogPrice(3), "income": jb.LogIncomePrice(4, [6, 10, 14])}
    market = base(price[form], tax_rate=[0.1, 0.3, 0], cost_curve=jb.LinearCosts(2.0), **nests)
    stakes, own = np.array([1, 0.8, -0.3]), np.array([0, 1])
    expected = jax.hessian(lambda p: stakes @ jb.profits(market, p))(BASE_PRICES)[:2, :2]
    choices = jax.device_get(
        choose(market.demand, choice_set(market.demand, BASE_PRICES, market.available))
    )
    margins = np.asarray(jb.markups(market, BASE_PRICES) * BASE_PRICES / (1 + market.tax_rate))
    ours = scaled_hessian(jax.device_get(market), choices, margins, np.full(3, 2.0), own, stakes)
    response = np.diagonal(jb.closed_forms.lambda_(market, BASE_PRICES))
    scale = np.sqrt(np.abs(stakes * response / (1 + market.tax_rate)))[:2]
    close(ours * scale * scale[:, None], expected)
