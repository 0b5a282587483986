"""Markets with known answers, from a separate dense solver, that trip other solvers."""

import jax
import numpy as np
import pytest
from scipy.special import lambertw

import jaxbertrand as jb
from tests.helpers import ALPHA, BASE_PRICES, COSTS, UTILITY, base, close, duopoly, warns

INCOME = jb.LogIncomePrice(4, [1.8, 10, 14])
OWNERSHIP = [[1, 1, 0.5], [1, 1, 0.5], [0.1, 0.1, 1]]
CASES = {
    "base": ({}, None, BASE_PRICES),
    "far start": ({}, 1000 * COSTS, BASE_PRICES),
    "large utilities": ({"utility": UTILITY + 700, "outside": 700}, None, BASE_PRICES),
    "currency": (
        {"costs": COSTS * 1e4, "price": jb.LinearPrice(ALPHA / 1e4)},
        None,
        BASE_PRICES * 1e4,
    ),
    "monopoly": ({"firms": [0, 0, 0]}, None, [2.59612286, 3.16187393, 4.16773902]),
    "no outside good": ({"outside": -np.inf}, None, [3.30304669, 3.41911919, 3.22691445]),
    "share underflows": (
        {"utility": UTILITY - [0, 800, 0]},
        None,
        [2.41147337, 2.73222989, 3.79209783],
    ),
    "negative cost": ({"costs": [-0.5, 1.5, 2]}, None, [0.95374574, 3.23333079, 3.69628262]),
    "ownership": (
        {"price": jb.LogPrice([4, 3, 2.5]), "ownership": OWNERSHIP},
        None,
        [2.07613627, 2.60167344, 3.37671709],
    ),
    "income": ({"price": INCOME}, None, [4.06818514, 4.53097391, 4.99440392]),
    "start above incomes": (
        {"price": INCOME},
        np.full(3, 30.0),
        [4.06818514, 4.53097391, 4.99440392],
    ),
    "taxes": ({"unit_tax": 0.2, "tax_rate": 0.1}, None, [2.76039087, 3.28118981, 4.08367045]),
    "cap": ({"max_prices": [np.inf, 2.5, np.inf]}, None, [2.47217472, 2.5, 3.64977500]),
    "fixed": (
        {"min_prices": [-np.inf, -np.inf, 3], "max_prices": [np.inf, np.inf, 3]},
        None,
        [2.46444766, 2.76966918, 3],
    ),
}
BOTH = pytest.mark.parametrize(
    "solver", [jb.AcceleratedZeta(), jb.ZetaFPI()], ids=lambda s: type(s).__name__
)


@BOTH
@pytest.mark.parametrize("name", CASES)
def test_known_prices(name, solver):
    changes, start, expected = CASES[name]
    solution = jb.solve(base(**changes), COSTS if start is None else start, solver=solver)
    assert solution.converged and solution.residual <= 1e-10
    close(solution.prices, expected)


@BOTH
@pytest.mark.parametrize(
    "changes", [{"outside": -np.inf, "firms": [0, 0, 0]}, {"price": jb.LogPrice([0.8] * 3)}]
)
def test_profit_without_a_maximum_runs_away(changes, solver):
    with warns("ran away"):
        solution = jb.solve(base(**changes), COSTS, solver=solver)
    assert not solution.converged and solution.status == jb.Status.RUNAWAY


@pytest.mark.parametrize("start", [1e11, 1e17])
@pytest.mark.parametrize(
    "changes", [{"outside": -np.inf, "firms": [0, 0, 0]}, {"price": jb.LogPrice([1.0] * 3)}]
)
def test_a_huge_start_cannot_fake_a_small_residual(changes, start):
    with warns("Not converged"):
        assert not jb.solve(base(**changes), np.full(3, start)).converged


def test_binding_bounds_are_reported():
    solution = jb.solve(base(max_prices=[9, 2.5, 9], min_prices=[0, 0, 4]), COSTS)
    assert solution.at_cap.tolist() == [False, True, False]
    assert solution.at_floor.tolist() == [False, False, True]
    assert solution.prices[1:].tolist() == [2.5, 4]


def test_consumers_who_like_high_prices():
    with warns("1 of 3 draws like high prices"):
        market = base(jb.LinearPrice([2, 1, -0.01]), weights=[0.6, 0.399, 0.001])
    solution = jb.solve(market, COSTS)
    close(solution.prices, [2.43678585, 2.54388960, 2.80758736])
    verdict = jb.verify(market, solution.prices)
    assert verdict.locally_optimal and verdict.deviation_found


def test_eta_diverges_where_zeta_is_superlinear():
    market = jb.Market(jb.MixedLogit([[4, 4.5, 5]], jb.LinearPrice(1.0)), np.ones(3), [0, 0, 0])
    excess = lambertw(np.exp(np.array([4, 4.5, 5]) - 2).sum()).real
    prices = np.full(3, 2 + excess)
    close(np.abs(np.linalg.eigvals(jb.closed_forms.eta_jacobian(market, prices))).max(), excess)
    close(jb.closed_forms.zeta_jacobian(market, prices), 0, atol=1e-12)

    solution = jb.solve(market, prices + 0.1, solver=jb.ZetaFPI(), history=True, max_steps=20)
    close(solution.prices, prices)
    residuals = solution.history.residual[: solution.steps]
    assert np.all(residuals[1:] < 5 * residuals[:-1] ** 2)
    with warns("stalled"):
        assert not jb.solve(market, prices + 1e-6, solver=jb.EtaFPI()).converged


def test_a_product_best_left_unsold():
    market = jb.Market(jb.MixedLogit([[6.0, 0]], jb.LogIncomePrice(3, 10)), [1.0, 8], [0, 0])
    solution = jb.solve(market)
    close([solution.prices[0], solution.profits.sum()], [7.4584238, 5.6112317], 1e-7)
    assert solution.converged and solution.shares[1] == 0 and solution.prices[1] >= 10
    assert solution.priced_out.tolist() == [False, True] and "priced out" in str(solution)
    assert jb.verify(market, solution.prices).name == "no deviation found"


def test_zeta_finds_only_the_right_one_of_four_variational_solutions():
    market = jb.Market(jb.MixedLogit([[1.0, 2]], jb.LogIncomePrice(3, 10)), [1.0, 1], [0, 0])
    right = jb.solve(market).prices
    alone = [
        np.where(mask, jb.solve(market.replace(available=mask)).prices, 10)
        for mask in np.eye(2, dtype=bool)
    ]
    for prices in (right, *alone, np.full(2, 10.0)):
        close(jb.natural_residual(market, prices), 0, atol=1e-9)
        assert jb.verify(market, prices).stationary == (prices is right)
        close(jb.solve(market, prices, solver=jb.ZetaFPI()).prices, right)
    assert np.abs(jb.natural_residual(market, right + 1)).min() > 1e-3


def test_nine_stationary_points():
    table = {
        (1.53404371, 1.53404371): "no deviation found",
        (8.79885066, 8.79885066): "no deviation found",
        (1.59524749, 7.33686191): "beaten",
        (1.57436810, 2.81597965): "saddle",
        (2.74342679, 7.54925646): "saddle",
        (2.92808228, 2.92808228): "saddle",
    }
    table |= {prices[::-1]: name for prices, name in table.items()}
    found = jb.find_equilibria(duopoly(), jax.random.key(0), include_saddles=True)
    assert len(found) == len(table) == 9
    for prices, name in table.items():
        (point,) = [point for point in found if np.allclose(point.prices, prices, 1e-7)]
        assert point.verdict.name == name
        assert point.verdict.deviation_found == (name != "no deviation found")
        if name == "beaten":
            assert 0.15 < point.verdict.relative_gain.max() < 0.25
    assert len(jb.find_equilibria(duopoly(), jax.random.key(1))) == 4
