"""One small case of each kind of market on which a solver is apt to fail, or to be wrong."""

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from bench.difficult import difficult_market, to_market
from bench.reference import DenseMarket
from tests.helpers import ALPHA, COSTS, UTILITY, WEIGHTS, base, close, quietly, warns

MONOPOLY = [0, 0, 0]


def log_triopoly(alpha, **options):
    """Equal firms and no outside good. A price is α/(α − 1.5) times its cost, if α exceeds 1.5."""
    price = jb.LogPrice(np.full(3, alpha))
    options = {"costs": np.ones(3), **options}
    return base(price, np.zeros((3, 3)), outside=-np.inf, firms=[0, 1, 2], **options)


def test_the_default_climbs_to_a_near_monopoly_that_plain_steps_creep_towards():
    price = jb.LinearPrice(np.ones(3))
    market = base(price, np.full((3, 3), 5000.0), firms=MONOPOLY, costs=np.ones(3))
    solution = jb.solve(market, COSTS)
    assert solution.converged and solution.steps < 100
    excess = solution.prices - 2  # the Lambert W of the closed form, in logs
    close(excess + np.log(excess), 4998 + np.log(3))


@pytest.mark.parametrize("outside", -np.geomspace(300, 1e6, 8))
def test_a_monopoly_far_above_the_outside_good_keeps_its_prices_together(outside):
    solution = jb.solve(base(outside=outside, firms=MONOPOLY), COSTS)
    assert solution.converged and solution.steps < 250
    dense = DenseMarket("linear", UTILITY, ALPHA, WEIGHTS, COSTS, np.zeros(3), outside)
    close(dense.gradient_per_share(np.asarray(solution.prices))[0], 0, atol=1e-7)


@pytest.mark.parametrize("outside", [-100.0, -300.0, -650.0])
def test_an_equilibrium_many_orders_of_magnitude_above_costs_is_no_runaway(outside):
    market = base(jb.LogPrice(np.full(3, 2.5)), np.zeros((3, 3)), outside=outside, firms=MONOPOLY)
    solution = jb.solve(market, COSTS)
    # Costs are negligible, so the firm sells to all but 1/α of consumers.
    assert solution.converged
    close(solution.prices, np.exp((np.log(3 / 1.5) - outside) / 2.5))


@pytest.mark.parametrize("options", [{}, {"tax_rate": 0.2}, {"costs": COSTS}])
@pytest.mark.parametrize("start", [1.0, 1e12, 1e200])
def test_prices_that_outbid_each_other_for_ever_never_count_as_converged(start, options):
    with warns("ran away"):
        jb.solve(log_triopoly(1.5, **options), np.full(3, start))


def test_plain_steps_are_not_fooled_by_a_small_relative_residual_either():
    with warns("ran away"):
        jb.solve(log_triopoly(1.5), np.full(3, 1e12), solver=jb.ZetaFPI())


def test_prices_that_are_all_markup_converge_if_demand_holds_them():
    close(jb.solve(log_triopoly(1.501), np.ones(3)).prices, 1501, 1e-6)
    assert jb.solve(log_triopoly(1.54), np.ones(3), rtol=1e-3).converged
    price = jb.LinearPrice(np.full(3, 2.0))
    free = base(price, np.zeros((3, 3)), outside=-np.inf, firms=[0, 1, 2], costs=np.zeros(3))
    solution = jb.solve(free, COSTS)
    assert solution.converged and solution.evaluations == solution.steps + 2
    close([solution.prices, solution.shares], [[0.75] * 3, [1 / 3] * 3])


def test_a_price_within_rounding_of_an_income_is_a_stall_that_reports_that_price():
    # The answer is 10 (1 − 1e-44), which float64 cannot tell from the income of 10.
    price = jb.LogIncomePrice(3, np.full(3, 10.0))
    with warns("tall"):
        solution = jb.solve(base(price, np.full((3, 3), 300.0), firms=MONOPOLY), COSTS)
    assert solution.status == jb.Status.STALLED
    close(solution.prices[0], 10)


def test_slopes_are_finite_at_the_last_float_below_an_income():
    incomes = np.random.default_rng(0).uniform(1, 10, 200)

    def zeta(income):
        demand = jb.MixedLogit(np.ones((2, 1)), jb.LogIncomePrice(3, jax.numpy.stack([income, 20])))
        return jb.zeta(jb.Market(demand, [0.5], [0]), jax.numpy.nextafter(income, 0)[None])

    # Only the richer consumer buys, and ζ is their markup plus their expected profit.
    odds = np.e * (1 - incomes / 20) ** 3
    expected = (20 - incomes) / 3 + odds / (1 + odds) * (incomes - 0.5)
    close(jax.jit(jax.vmap(zeta))(incomes).ravel(), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "first, solvable",
    [
        pytest.param(1, [169, 1569, 3921, 10357, 13497, 14401], id="log: rivals climb together"),
        pytest.param(2, [2146, 3206, 7254, 9406, 12734], id="income: a peak just below one"),
    ],
)
def test_difficult_markets_are_solved_and_never_wrongly(first, solvable):
    cases = [difficult_market(seed)[0] for seed in [*solvable, *range(first, 240, 4)]]
    with quietly():
        batch = jb.stack(map(to_market, cases))
        ours, plain = jb.solve_batch(batch), jb.solve_batch(batch, solver=jb.ZetaFPI())
    assert np.all(ours.converged >= plain.converged) and ours.converged.mean() > 0.8
    words = [
        dense.judge(prices[: dense.costs.size]) if converged else "failed"
        for dense, prices, converged in zip(
            cases, np.asarray(ours.prices), ours.converged, strict=True
        )
    ]
    assert "wrong" not in words and set(words[: len(solvable)]) == {"equilibrium"}


def test_products_that_cost_more_than_any_income_stay_unsold():
    dense = difficult_market(310)[0]
    solution = jb.solve(to_market(dense))
    assert dense.costs.min() > dense.income.max() and solution.priced_out.all()
    assert solution.converged and dense.judge(np.asarray(solution.prices)) == "equilibrium"
