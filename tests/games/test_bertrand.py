"""Shares, markups and their closed-form Jacobians, against dense NumPy and autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbertrand as jb
from jaxbertrand import closed_forms
from tests.helpers import (
    BASE_PRICES,
    COSTS,
    FORMS,
    UTILITY,
    WEIGHTS,
    base,
    close,
    differences,
    generated,
)

PRICES = np.array([2.2, 3.1, 2.6, 3.6, 2.9])


@pytest.mark.parametrize("form", FORMS)
def test_quantities_match_their_definitions(form):
    dense, market = generated(form)
    shares, margins = dense.shares(PRICES), PRICES - dense.costs
    within = differences(dense.shares, PRICES) * (dense.firms[:, None] == dense.firms)
    close(jb.shares(market, PRICES), shares, 1e-12)
    close(jb.firm_profits(market, PRICES), [dense.profit(PRICES, firm) for firm in range(3)], 1e-12)
    close(jb.combined_gradient(market, PRICES), within.T @ margins + shares, 1e-6)
    close(jb.eta(market, PRICES), -np.linalg.solve(within.T, shares), 1e-7)
    close(jb.implied_costs(market, PRICES), PRICES + np.linalg.solve(within.T, shares), 1e-6)


@pytest.mark.parametrize("form", [*FORMS, "policies", "priced out"])
def test_closed_forms_match_autodiff(form):
    prices = PRICES + [0, 0, 0, 20 * (form == "priced out"), 0]
    market = generated({"policies": "log", "priced out": "income"}.get(form, form))[1]
    if form == "policies":
        ownership = np.random.default_rng(0).uniform(0, 0.5, (5, 5)) + np.eye(5)
        market = market.replace(ownership=ownership, tax_rate=np.linspace(0, 0.3, 5), unit_tax=0.1)

    @jax.jit
    def pairs(prices):
        def jacobian(function):
            return jax.jacfwd(lambda p: function(market, p))(prices)

        lambda_, gamma = closed_forms.lambda_(market, prices), closed_forms.gamma(market, prices)
        eta, omega = jb.eta(market, prices), closed_forms.omega(market, prices)
        margins = prices / (1 + market.tax_rate) - market.unit_tax - market.costs
        return [
            (lambda_ - gamma, jacobian(jb.shares)),
            (omega @ (margins - eta) + eta, jb.zeta(market, prices)),
            (closed_forms.gradient_jacobian(market, prices), jacobian(jb.combined_gradient)),
            (closed_forms.zeta_jacobian(market, prices), jacobian(jb.zeta)),
            (closed_forms.eta_jacobian(market, prices), jacobian(jb.eta)),
        ]

    for ours, automatic in pairs(prices):
        close(ours, automatic, 1e-10, 1e-12)


def test_firm_hessians():
    market = generated("income")[1]
    hessians = jax.jit(jax.hessian(lambda p: jb.firm_profits(market, p)))(PRICES)
    owned = np.arange(3)[:, None] == np.arange(5) % 3
    expected = np.einsum("fjk,fj,fk->jk", hessians, owned, owned)
    close(closed_forms.firm_hessians(market, PRICES), expected, 1e-10)


def test_zeta_beyond_reservation_prices_is_its_limit():
    market = base(jb.LogIncomePrice(4, [1.8, 10, 14]))
    odds = np.exp(UTILITY[2]) * (1 - np.array([3, 14, 4]) / 14) ** 4
    for price in (14 - 1e-9, 14, 30):
        close(
            jb.zeta(market, np.array([3, price, 4]))[1], odds[0] / (1 + odds.sum()) * (3 - 1), 1e-8
        )


@pytest.mark.parametrize("nested", [{}, {"nests": [0, 1, 1], "rho": 0.6}])
def test_values_and_gradients_stay_finite(nested):
    def total(utility, income, prices):
        market = base(
            jb.LogIncomePrice(4.0, income),
            utility,
            outside=-np.inf,
            available=[True, True, True],
            **nested,
        )
        return sum(f(market, prices).sum() for f in (jb.shares, jb.zeta, jb.combined_gradient))

    run = jax.jit(jax.value_and_grad(total, (0, 1, 2)))
    hidden = np.where(np.eye(3), -np.inf, UTILITY)
    for utility in (UTILITY * 800, UTILITY - [0, 900, 0], hidden):
        for prices in ([2.0, 3, 4], [1.8, 10, 14], [30.0, 30, 30]):
            results = run(utility, np.array([1.8, 10, 14]), np.array(prices))
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))


def test_weights_are_used_as_given():
    weights = np.array([2.0, -0.1, 0.0])
    odds = np.exp(UTILITY - np.outer([2, 1, 0.7], BASE_PRICES))
    close(
        jb.shares(base(weights=weights), BASE_PRICES),
        weights @ (odds / (1 + odds.sum(1, keepdims=True))),
    )
    close(jb.solve(base(weights=0.154 * WEIGHTS), COSTS).prices, BASE_PRICES)


def test_a_draw_of_zero_weight_cannot_drown_the_others():
    utility = UTILITY - [[0, 800, 0], [0, 800, 0], [0, 0, 0]]
    ghost = jb.solve(base(utility=utility, weights=[0.5, 0.3, 0]), COSTS)
    close(ghost.prices, jb.solve(base(jb.LinearPrice([2, 1]), utility[:2], [0.5, 0.3])).prices)


def test_price_coefficients_may_differ_by_product():
    alpha = np.outer([2, 1, 0.7], [1, 0.5, 2])
    scaled = jb.solve(base(jb.LinearPrice(alpha), firms=[0, 1, 2], costs=COSTS / [1, 0.5, 2]))
    close(scaled.prices * np.array([1, 0.5, 2]), jb.solve(base(firms=[0, 1, 2]), COSTS).prices)


def test_nested_shares_match_the_formula():
    rho, nests = np.array([0.3, 0.7]), np.array([0, 1, 1])
    odds = np.exp((UTILITY - np.outer([2, 1, 0.7], BASE_PRICES)) / (1 - rho[nests]))
    totals = np.column_stack([odds[:, 0], odds[:, 1:].sum(1)])
    chosen = (
        odds * totals[:, nests] ** -rho[nests] / (1 + (totals ** (1 - rho)).sum(1, keepdims=True))
    )
    market = base(nests=["a", "b", "b"], rho={"b": 0.7, "a": 0.3})
    close(jb.shares(market, BASE_PRICES), WEIGHTS @ chosen, 1e-12)
    jacobian = closed_forms.lambda_(market, BASE_PRICES) - closed_forms.gamma(market, BASE_PRICES)
    close(jacobian, differences(lambda p: jb.shares(market, p), BASE_PRICES), 1e-7)
    with pytest.raises(ValueError, match="nests"):
        closed_forms.zeta_jacobian(market, BASE_PRICES)


@pytest.mark.parametrize(
    "changes",
    [
        {"nests": [0, 1, 1], "rho": [0.2, 0.6], "firms": [0, 1, 1], "tax_rate": 0.2},
        {"cost_curve": jb.LinearCosts([0.02, 0.05, 0.1]), "size": 100, "unit_tax": -0.1},
        {"cost_curve": jb.PowerCosts(0.3, 0.1)},
    ],
)
def test_first_order_conditions_follow_from_profits(changes):
    market = base(**changes)
    slopes = differences(lambda p: jb.firm_profits(market, p), BASE_PRICES)
    close(jb.combined_gradient(market, BASE_PRICES), slopes[market.firms, np.arange(3)], 1e-6)
    costs = jb.implied_costs(market, BASE_PRICES)
    close(jb.solve(market.replace(costs=costs)).prices, BASE_PRICES)


def test_masking_a_product_equals_deleting_it():
    deleted = jb.solve(base(utility=UTILITY[:, ::2], costs=COSTS[::2], firms=[0, 1]))
    masked = jb.solve(base(available=[True, False, True]), COSTS)
    close(masked.prices[::2], deleted.prices)
    assert masked.shares[1] == masked.profits[1] == 0 and not masked.at_floor.any()


def test_a_tiny_tax_moves_prices_by_its_passthrough():
    market = base()
    prices, taxed = (jb.solve(m, COSTS).prices for m in (market, market.replace(unit_tax=1e-4)))
    close(taxed - prices, 1e-4 * jb.passthrough(market, prices).sum(axis=1), 1e-3)
    market = base(unit_tax=0.2, tax_rate=0.1, size=50)
    close(jb.tax_revenue(market, prices), 50 * jb.shares(market, prices) * (0.2 + prices / 11))


def test_labels_of_any_kind_and_traced_codes():
    for firms in (
        ["z", "z", "a"],
        [7.0, 7.0, -1.0],
        [(1, "x"), (1, "x"), 3],
        [10**12, 10**12, 5],
        [1, 1, "1"],
    ):
        close(jb.solve(base(firms=firms), COSTS).prices, BASE_PRICES)
    assert base(firms=["z", "z", "a"]).replace(costs=COSTS).firm_labels.tolist() == ["a", "z"]
    mergers = jnp.array([[40, 40, -3], [9, 9, 9]])
    prices = jax.vmap(lambda firms: jb.solve(base().replace(firms=firms)).prices)(mergers)
    close(prices, [BASE_PRICES, [2.59612286, 3.16187393, 4.16773902]])


def test_ownership_matrix_from_weights():
    matrix = jb.ownership_matrix(["a", "a", "b"], {("a", "b"): 0.5, ("b", "a"): 0.1})
    close(matrix, [[1, 1, 0.5], [1, 1, 0.5], [0.1, 0.1, 1]])
    halved = jb.solve(base(ownership=jb.ownership_matrix([0, 0, 1]) / 2))
    close(halved.prices, BASE_PRICES)
