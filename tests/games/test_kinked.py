"""Interpolated part-worths, against a grid of prices and plain NumPy."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import jaxbertrand as jb
from bench.conjoint import COSTS, FIRMS, LEVELS, largest_gains, market_of, study, worth_at
from jaxbertrand.demand.choice import choice_set
from jaxbertrand.games.sums import _guarded, scaled_sums
from jaxbertrand.market.smoothness import may_have_kinks
from tests.demand.test_forms import Learned, network
from tests.helpers import ALPHA, BASE_PRICES, base, close, differences, quietly, warns

TESTED = np.array([1.0, 2, 3, 4])
GRID = np.linspace(1, 4, 30_001)


def monopoly(worths, levels=TESTED, cost=0.8, form=jb.InterpolatedPrice, unit=1):
    demand = jb.MixedLogit([[1.0]], form(unit * levels, worths))
    return jb.Market(demand, jnp.array([unit * cost]), [0], min_prices=unit, max_prices=4 * unit)


@pytest.mark.parametrize(
    "worths",
    [
        [0, -0.5, -3.5, -3.7],  # At a kink, with a lower peak at the cap.
        [0, -2, -2.1, -5],  # At a kink beyond a lower peak.
        [0, -1.5, -3, -4.5],
        [0, 0, 0, -4],
        [0, 0.5, 1, -0.3],
        [0, -0.1, -0.2, -0.2],
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-5, 1e6])
def test_a_monopoly_finds_the_best_price_from_any_start(worths, unit):
    profits = (GRID - 0.8) / (1 + np.exp(-1 - np.interp(GRID, TESTED, worths)))
    best = GRID[profits.argmax()]
    market = monopoly(np.array(worths, float), unit=unit)
    for start in (1, 2, 3.5, 4):
        solution = jb.solve(market, [unit * start])
        close(solution.prices / unit, [best], atol=1e-4)
        assert solution.at_kink[0] == (best in (2, 3)) and solution.at_cap[0] == (best == 4)
    assert jb.verify(market, solution.prices).name == "no deviation found"


def test_a_better_peak_just_across_a_level_is_found():
    worths = np.array([0, -1.42, -2.66, -6])
    profits = (GRID - 0.8) / (1 + np.exp(-1 - np.interp(GRID, TESTED, worths)))
    close(jb.solve(monopoly(worths), [1.9]).prices, [GRID[profits.argmax()]], atol=1e-4)


def test_verdicts_and_costs_understand_a_kink():
    market = monopoly(np.array([0, -0.5, -3.5, -3.7]))
    names = [jb.verify(market, [price]).name for price in (2.0, 2.001, 3.0, 4.0)]
    assert names == ["no deviation found", "not stationary", "not stationary", "beaten"]
    close(jb.verify(market, [4.0]).deviation_prices, [[2]])
    with warns("at a tested level"):
        assert np.isnan(jb.implied_costs(market, [2.0])).all()
    share = 1 / (1 + np.exp(-1 + 2))
    close(jb.implied_costs(market, [2.5]), [2.5 - 1 / (3 * (1 - share))])


def test_generated_studies_end_at_equilibria_or_say_that_they_do_not():
    utility, worths = study(np.random.default_rng(1), 100, 30, roughness=0.8)
    batch = jax.vmap(market_of)(utility, worths)
    with quietly():
        solutions = jb.solve_batch(batch)
    prices = np.asarray(solutions.prices)
    single, joint = np.array(list(map(largest_gains, utility, worths, prices))).T
    converged = np.asarray(solutions.converged)
    assert converged.mean() > 0.9 and solutions.at_kink.any(axis=1).mean() > 0.5
    assert np.all(single[converged] < 1e-9) and np.all(single[~converged] > 1e-9)
    assert set(solutions.status.name) == {"converged", "beaten"}
    assert np.all(jb.verify(batch, prices).deviation_found[joint > 1e-5])


def test_derivatives_hold_a_price_at_its_level():
    (utility,), (worths,) = study(np.random.default_rng(3), 1, 30, roughness=0.8)

    def results(changes):
        price = jb.InterpolatedPrice(LEVELS + changes[:5], worths * (1 + changes[5]))
        demand = jb.MixedLogit(utility, price)
        solution = jb.solve(jb.Market(demand, COSTS + changes[6], FIRMS, max_prices=3.0))
        return jnp.append(solution.prices, solution.profits), solution.at_kink

    jacobian, at_kink = jax.jacrev(results, has_aux=True)(np.zeros(7))
    assert at_kink.any() and not at_kink.all()
    close(jacobian, differences(lambda x: results(x)[0], np.zeros(7)), 1e-5, 1e-6)


@pytest.mark.parametrize("levels", [[0, 1], [0, 2.6, 3, 3.1]])
def test_worths_on_a_line_are_linear_price(levels):
    options = {"nests": [0, 0, 1], "rho": 0.3, "tax_rate": 0.1, "ownership": 0.2}
    lines = base(jb.InterpolatedPrice(levels, -ALPHA[:, None] * levels), **options)
    prices = jb.solve(base(**options)).prices
    close(jb.solve(lines).prices, prices)
    surplus = jb.consumer_surplus(base(**options), prices - 1)
    close(jb.consumer_surplus(lines, prices - 1), surplus, 1e-7)


def test_the_native_sums_on_lines_are_those_of_the_definition():
    (utility,), (worths,) = study(np.random.default_rng(0), 1, 30, roughness=0.8)
    market = market_of(utility, worths)
    on_sale = choice_set(market.demand, jnp.linspace(0.5, 3.5, 6), market.available)
    fast = jax.jit(scaled_sums)(market, on_sale, market.costs)
    plain = _guarded(market, on_sale, market.costs, True)
    for ours, expected in zip(fast.sums[:5], plain.sums[:5], strict=True):
        close(ours * np.exp(fast.log_scale), expected * np.exp(plain.log_scale), 1e-11)


def test_surplus_is_the_integral_of_demand():
    (utility,), (worths,) = study(np.random.default_rng(0), 1, 30, roughness=0.8)
    worths[:, -1] = worths[:, -2] - 0.7
    prices = np.linspace(0.8, 2.8, 6)

    def buying(surcharge):
        odds = np.exp(utility + worth_at(worths, prices + surcharge)).sum(axis=1)
        return np.mean(odds / (1 + odds))

    breaks = np.unique(np.maximum(LEVELS[:, None] - prices, 0))
    pieces = itertools.pairwise([*breaks, np.inf])
    expected = sum(quad(buying, *ends)[0] for ends in pieces)
    close(jb.consumer_surplus(market_of(utility, worths), prices), expected)


class OwnKinks(jb.AbstractPriceUtility):
    levels: jax.Array
    worths: jax.Array
    AXES = {"levels": "K", "worths": "K"}  # noqa: RUF012

    def value(self, price):
        return jnp.interp(price, self.levels, self.worths)


@pytest.mark.parametrize("start", [1, 1.5, 2, 4])
def test_a_kink_of_ones_own_is_not_passed_off_as_converged_somewhere_worse(start):
    with warns("kinks"):
        solution = jb.solve(monopoly(np.array([0, -0.5, -3.5, -3.7]), form=OwnKinks), [start])
    assert not solution.converged


def test_a_form_of_ones_own_is_checked_up_to_a_distant_cap():
    market = monopoly(np.array([0, -4, -4.1, -4.4]), np.array([1.0, 2, 3, 30]), form=OwnKinks)
    solution = jb.solve(market.replace(max_prices=20.0), [1.2])
    assert solution.converged and solution.prices[0] == 20


class LeftDigit(jb.AbstractPriceUtility):
    def value(self, price):
        return -price / 2 - jnp.floor(price)


class Discount(jb.AbstractCostCurve):
    def total(self, costs, quantities):
        return costs * quantities - 1.5 * jax.nn.relu(quantities - 0.4)


def test_steps_in_price_and_kinks_in_costs_are_looked_at_too():
    with warns("smooth"):
        assert not jb.solve(jb.Market(jb.MixedLogit([[1.0]], LeftDigit()), [0.8], [0])).converged
    market = jb.Market(jb.MixedLogit([[2.0]], jb.LinearPrice(1)), [2.0], [0], cost_curve=Discount())
    sold = 1 / (1 + np.exp(GRID - 2))
    profits = (GRID - 2) * sold + 1.5 * np.maximum(sold - 0.4, 0)
    close(jb.solve(market).prices, [GRID[profits.argmax()]], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"nests": [0, 1, 0], "rho": 0.9}, {"cost_curve": jb.LinearCosts(8.0)}]
)
def test_the_status_says_whether_a_single_price_gains_under_nests_and_cost_curves(options):
    def market(utility, worths):
        price = jb.InterpolatedPrice(TESTED, worths)
        return base(
            price, utility, costs=[0.3, 0.8, 1.2], min_prices=1.0, max_prices=4.0, **options
        )

    def gain(market, prices):
        moved = np.eye(3, dtype=bool)[:, None]
        tried = jnp.where(moved, GRID[None, ::100, None], prices).reshape(-1, 3)
        by_firm = jax.vmap(lambda p: jb.firm_profits(market, p)[:2])(jnp.vstack([prices, tried]))
        ratios = (by_firm[1:] / by_firm[0]).reshape(3, -1, 2)
        return jnp.maximum(ratios[:2, :, 0].max(), ratios[2, :, 1].max()) - 1

    rng = np.random.default_rng(0)
    worths = rng.normal([0, -1.2, -2, -3], 0.8, (200, 3, 4))
    batch = jax.vmap(market)(rng.normal(1, 1.5, (200, 3, 3)), worths)
    with quietly():
        solutions = jb.solve_batch(batch)
    gains = np.asarray(jax.jit(jax.vmap(gain))(batch, solutions.prices))
    assert solutions.converged.sum() > 80 and np.all(gains[solutions.converged] < 1e-6)
    assert np.all(gains[solutions.status == jb.Status.BEATEN] > 1e-9)


def test_which_forms_of_ones_own_may_have_kinks():
    activations = jnp.tanh, jax.nn.softplus, jax.nn.relu, jnp.abs
    nets = (eqx.tree_at(lambda n: n.activation, network(), f) for f in activations)
    assert [may_have_kinks(base(Learned(net))) for net in nets] == [False, False, True, True]


def test_price_lovers_are_counted_unless_prices_have_a_cap():
    price = jb.InterpolatedPrice([1, 2, 3], [[0, 1, -1], [0, -1, -1], [0, -2, -1]])
    with warns("2 of 3 draws like high prices.*max_prices"):
        base(price)
    assert base(price, max_prices=3).max_prices[0] == 3


def test_labelled_worths_are_matched_to_levels_and_respondents():
    worths = pd.DataFrame(-ALPHA[:, None] * TESTED**2, list("abc"), TESTED)
    utility = pd.DataFrame(np.asarray(base().demand.utility), list("abc"))
    shuffled = base(jb.InterpolatedPrice(TESTED, worths.iloc[::-1, ::-1]), utility)
    plain = base(jb.InterpolatedPrice(TESTED, worths.to_numpy()))
    close(jb.shares(shuffled, BASE_PRICES), jb.shares(plain, BASE_PRICES))


def test_bad_part_worths_and_other_games_are_refused():
    price = jb.InterpolatedPrice([1, 2, 3], [0, -1, -3])
    faults = {
        r"levels\[1\] is 3 and levels\[2\] is 2": lambda: jb.InterpolatedPrice([1, 3, 2], [0] * 3),
        "sorted": lambda: jb.InterpolatedPrice([1, 1], [0, 0]),
        "two or more": lambda: jb.InterpolatedPrice([1], [0]),
        "reference": lambda: jb.InterpolatedPrice([1, 2, 3], [[-1, -2]]),
        r"worths\[1\] is NaN": lambda: jb.InterpolatedPrice([1, 2], [0, np.nan]),
        r"expected shape \(3, 2\)": lambda: base(jb.InterpolatedPrice([1, 2], np.eye(2))),
        "cannot go with Cournot": lambda: base(price, conduct="cournot"),
        "cannot go with price_groups": lambda: base(price, price_groups=[0, 0, 1]),
        "cannot go with capacities": lambda: base(price, capacities=1),
    }
    for message, build in faults.items():
        with pytest.raises(ValueError, match=message):
            build()
