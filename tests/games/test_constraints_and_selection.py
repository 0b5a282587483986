"""Constraints, costs by consumer, spending shares and subnests, against a dense solver."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import jaxbertrand as jb
from bench.richer import FEATURES, richer_market
from tests.helpers import (
    ALPHA,
    BASE_PRICES,
    COSTS,
    UTILITY,
    WEIGHTS,
    base,
    close,
    differences,
    duopoly,
    quietly,
    warns,
)

EXCESS, TIGHT = np.array([1, -1, -0.2]), [0.05, np.inf, np.inf]
TOGETHER = ("capacities", "fine", "subnests", "consumer costs")
CASES = [(feature,) for feature in FEATURES] + [TOGETHER]


def spending(alpha=(4, 3, 2.5), **options):
    demand = jb.MixedLogit(UTILITY, jb.LogPrice(list(alpha)), weights=WEIGHTS, spending=True)
    return jb.Market(demand, COSTS, [0, 0, 1], **options)


def subnested():
    nests = {"nests": [0, 0, 0, 1], "rho": 0.3, "subnests": [0, 0, 1, 0], "subnest_rho": 0.6}
    utility = np.column_stack([UTILITY, np.ones(3)])
    return base(utility=utility, costs=[1, 1.5, 2, 1.2], firms=[0, 1, 0, 1]).replace(
        demand=jb.MixedLogit(utility, jb.LinearPrice(ALPHA), weights=WEIGHTS, **nests)
    )


@pytest.mark.parametrize(
    ("build", "prices", "shadow_costs"),
    [
        (lambda: base(capacities=TIGHT), [3.62584837, 2.68257061, 3.66043668], [1.27379057, 0, 0]),
        (
            lambda: base(standard=jb.Standard(EXCESS)),
            [2.70331893, 2.50539532, 3.64939197],
            [0.21984413, -0.21984413, 0],
        ),
        (
            lambda: base(standard=jb.Standard(EXCESS, fine=0.1)),
            [2.58714990, 2.68225076, 3.66186299],
            [0.1, -0.1, 0],
        ),
        (
            lambda: base(standard=jb.Standard(EXCESS, trading=True)),
            [2.65405245, 2.57540881, 3.62178724],
            0.17020241 * EXCESS,
        ),
        (lambda: base(consumer_costs=[[0], [0.2], [0.6]]), [2.68127597, 3.20890570, 4.16766948], 0),
        (spending, [1.60444345, 2.27295636, 2.80586789], 0),
        (subnested, [2.17501770, 2.19918538, 3.43085813, 2.44151366], 0),
    ],
    ids=FEATURES,
)
def test_known_equilibria(build, prices, shadow_costs):
    solution = jb.solve(market := build())
    close(solution.prices, prices)
    close(solution.shadow_costs, shadow_costs, 1e-7)
    close(solution.profits, jb.profits(market, prices), 1e-6)
    verdict = jb.verify(market, prices)
    assert verdict.name == "no deviation found"
    covered = market.consumer_costs is None and market.demand.nests is None
    assert verdict.proved.all() == covered and bool(verdict.reason) != covered
    close(jb.implied_costs(market, prices, shadow_costs=shadow_costs), market.costs, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("features", CASES, ids="+".join)
def test_batches_and_derivatives_agree_with_a_dense_solver(features):
    cases = [richer_market(seed, features) for seed in range(4)]
    batch = jb.stack(case.market() for case in cases)
    solution = jb.solve_batch(batch)
    for t, case in enumerate(cases):
        prices, capacity_costs, multipliers = case.solve()
        close(solution.prices[t], prices)
        close(solution.multipliers[t], multipliers, 1e-7, 1e-9)
        assert solution.at_capacity[t].tolist() == (capacity_costs > 1e-8).tolist()
        paid = solution.fines[t] + solution.credit_payments[t]
        close(solution.profits[t] + paid, case.profits(prices))

    def moved(x, case=cases[0]):
        changes = {"costs": case.costs * x[0], "alpha": case.alpha * x[1], "fine": case.fine}
        for name in ("capacities", "consumer_costs"):
            if (value := getattr(case, name)) is not None:
                changes[name] = np.where(value < np.inf, value, 1e9) * x[2]
        if case.excess is not None:
            changes["excess"] = case.excess + (x[3] - 1) * np.abs(case.excess).mean()
            changes["fine"] = min(case.fine, 1e9) * x[2]
        if case.nests is not None:
            changes["rho"] = case.rho[0] * x[3], case.rho[1] * x[2]
        return dataclasses.replace(case, **changes)

    def ours(x):
        solution = jb.solve(moved(x).market())
        return solution.prices + solution.shadow_costs

    def dense(x):
        prices, capacity_costs, multipliers = (case := moved(x)).solve()
        return prices + capacity_costs + multipliers * (0 if case.excess is None else case.excess)

    close(jax.jit(jax.jacrev(ours))(np.ones(4)), differences(dense, np.ones(4)), 1e-5, 1e-7)


@pytest.mark.slow
def test_second_derivatives_in_a_standards_stringency():
    def profit(shift):
        return jb.solve(base(standard=jb.Standard(EXCESS + shift, trading=True))).profits[0]

    slope = jax.jit(jax.grad(profit))
    close(slope(0.0), differences(profit, 0.0), 1e-6)
    close(jax.jit(jax.grad(slope))(0.0), differences(slope, 0.0), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("features", [("capacities", "standard"), TOGETHER], ids="+".join)
def test_difficult_markets_are_never_converged_and_wrong(features):
    cases = [richer_market(seed, features, difficult=True) for seed in range(100, 160)]
    with quietly():
        solution = jb.solve_batch(jb.stack(case.market() for case in cases), max_steps=500)
    assert solution.converged.sum() >= 35
    for t in np.flatnonzero(solution.converged):
        found = solution.prices, solution.constraints.capacity_costs, solution.multipliers
        assert (
            np.abs(cases[t].gaps(*(np.asarray(a)[t, : cases[t].costs.size] for a in found))).max()
            < 1e-6
        )


def test_fines_and_credits_count_in_profits():
    fined = jb.solve(base(standard=jb.Standard(EXCESS, fine=0.1), size=100))
    sold = 100 * np.asarray(fined.shares)
    close(fined.fines, [0.1 * sold[:2] @ EXCESS[:2], 0, 0])
    close(fined.profits, (fined.prices - COSTS) * sold - fined.fines)
    traded = jb.solve(base(standard=jb.Standard(EXCESS, trading=True), size=100))
    close(traded.credit_payments, 0.17020241 * EXCESS * 100 * traded.shares, 1e-7)
    assert abs(traded.credit_payments.sum()) < 1e-8 and not traded.fines.any()
    all_miss = jb.solve(base(standard=jb.Standard([1, 2, -1], fine=0.1)))
    close(all_miss.prices, jb.solve(base(unit_tax=[0.1, 0.2, 0])).prices)


@pytest.mark.slow
def test_constraints_that_cannot_be_met_have_their_own_status():
    markets = [
        base(standard=jb.Standard([1, 0.5, -1])),
        base(capacities=[np.inf, np.inf, 0.01], max_prices=4),
        base(),
    ]
    with warns("2 of 3: Infeasible"):
        solution = jb.solve_batch(jb.stack(markets))
    assert solution.status.name.tolist() == ["infeasible", "infeasible", "converged"]
    close(solution.prices[2], BASE_PRICES)


@pytest.mark.slow
def test_other_solvers_solve_for_multipliers_or_refuse():
    market = base(capacities=TIGHT, standard=jb.Standard(EXCESS[::-1], trading=True))
    expected = jb.solve(market, history=True, max_steps=50)
    close(expected.history.prices[expected.steps], expected.prices)
    for solver in (jb.ZetaFPI(), jb.ZetaNewton()):
        close(jb.solve(market, BASE_PRICES, solver=solver).prices, expected.prices)
    for solver in (jb.EtaFPI(), jb.GaussNewton(), jb.Tatonnement(), jb.ZetaFPI(min_share=1e-9)):
        with pytest.raises(ValueError, match="cannot solve a market with capacities"):
            jb.solve(market, solver=solver)
    for market in (spending(), base(consumer_costs=[[0], [0.2], [0.6]])):
        close(jb.solve(market, solver=jb.EtaFPI()).prices, jb.solve(market).prices)


@pytest.mark.slow
def test_deviations_keep_the_firms_own_constraints():
    prices = [1.59524749, 7.33686191]
    free, market = jb.verify(duopoly(), prices), duopoly()
    wanted = jb.shares(market, free.deviation_prices[1])[1]
    for fraction, beaten in ((0.9, True), (0.15, False)):
        capped = market.replace(capacities=[np.inf, fraction * wanted])
        verdict = jb.verify(capped, prices)
        best = scipy.optimize.brentq(
            lambda p, f=fraction: jb.shares(market, [prices[0], p])[1] - f * wanted, 1, 7
        )
        gain = jb.profits(market, [prices[0], best])[1] - jb.profits(market, prices)[1]
        close(verdict.deviation_gain[1], max(gain, 0), 1e-6)
        assert (gain > 0) == beaten
    assert jb.verify(base(capacities=TIGHT), BASE_PRICES).name == "not stationary"


@pytest.mark.slow
def test_the_search_and_pass_through_under_binding_constraints():
    case = richer_market(1, TOGETHER)
    market, prices = case.market(), case.solve()[0]
    assert jb.verify(market, prices).name == "no deviation found"
    expected = differences(lambda c: dataclasses.replace(case, costs=c).solve()[0], case.costs)
    close(jb.passthrough(market, prices), expected, 1e-5, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["consumer costs", "spending", "subnests"])
def test_the_search_finds_the_best_response(feature):
    case = richer_market(2, [feature])
    prices, own = 1.3 * case.solve()[0], case.firms == 0

    def loss(x):
        return -case.profits(np.where(own, np.repeat(x, 3), prices))[own].sum()

    best = scipy.optimize.minimize(loss, prices[own], method="Nelder-Mead", tol=1e-12)
    verdict = jb.verify(case.market(), prices)
    close(verdict.deviation_gain[0], loss(prices[own]) - best.fun, 1e-6)
    assert verdict.deviation_gain[0] <= verdict.gain_bound[0]


def test_costs_under_a_constraint_come_with_a_warning():
    with warns("cannot tell a cost from the shadow cost"):
        costs = jb.implied_costs(base(capacities=TIGHT), [3.62584837, 2.68257061, 3.66043668])
    close(costs, COSTS + [1.27379057, 0, 0], 1e-7)
    close(jb.implied_costs(base(capacities=5), BASE_PRICES), COSTS, 1e-7)


def test_buyers_costs_and_unravelling():
    case = richer_market(0, ["consumer costs"])
    buyers = case.weights[:, None] * case.choices(prices := 2 * case.costs)
    expected = case.costs + np.sum(buyers * case.consumer_costs, axis=0) / buyers.sum(axis=0)
    close(jb.buyer_costs(case.market(), prices), expected)
    assert not jb.solve(case.market()).unravelled.any()
    with warns("unravels"):
        solution = jb.solve(base(consumer_costs=[[0], [4], [30]]))
    assert solution.converged and solution.unravelled.all() and "unravelled" in str(solution)


@pytest.mark.parametrize("feature", ["spending", "subnests"])
def test_quantities_elasticities_and_diversion(feature):
    case = richer_market(3, [feature])
    market, prices = case.market(), 2 * case.costs
    sold, slopes = case.quantities(prices), differences(case.quantities, prices)
    close(jb.quantities(market, prices), sold)
    close(jb.shares(market, prices), case.weights @ case.choices(prices))
    close(jb.elasticities(market, prices), slopes * prices / sold[:, None], 1e-6)
    others = ~np.eye(6, dtype=bool)
    close(
        jb.diversion_ratios(market, prices)[others],
        (-slopes.T / np.diag(slopes)[:, None])[others],
        1e-6,
    )
    close(jb.tax_revenue(market, prices), sold * prices * case.rate / (1 + case.rate))


def test_welfare_under_spending_shares():
    """CES: the budget that restores utility rises with the price index, (1 + Σ odds)^(−1/α)."""
    market, alpha, new = spending(size=50), np.array([4, 3, 2.5]), BASE_PRICES * [1.2, 1.1, 1]
    sums = [1 + np.sum(np.exp(UTILITY) * p ** -alpha[:, None], axis=1) for p in (BASE_PRICES, new)]
    needed = 50 * WEIGHTS @ ((sums[0] / sums[1]) ** (1 / alpha) - 1)
    close(jb.compensating_variation(market, BASE_PRICES, market, new), needed)
    for price in (market.demand.price, jb.LinearPrice(ALPHA), jb.LogIncomePrice(3, [9, 12, 20])):
        one = market.replace(demand=market.demand.replace(price=price))
        area = scipy.integrate.quad(
            lambda t, one=one: jb.quantities(one, t * BASE_PRICES) @ BASE_PRICES,
            1,
            np.inf,
            limit=200,
        )
        close(jb.consumer_surplus(one, BASE_PRICES), area[0], 1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: base(capacities=[0, 1, 1]), r"capacities\[0\] is 0"),
        (lambda: base(standard=jb.Standard([1, np.nan, 0])), r"excess\[1\] is NaN"),
        (lambda: base(standard=jb.Standard(EXCESS, fine=-1)), "fine is -1"),
        (
            lambda: base(capacities=1, ownership=np.eye(3)),
            "ownership matrix or weights cannot go with",
        ),
        (lambda: base(consumer_costs=[0, 1, 2]), "draws by products"),
        (lambda: spending(consumer_costs=UTILITY), "cannot go with spending"),
        (lambda: subnested().demand.replace(subnest_rho=0.1), "at least its nest's rho"),
        (lambda: base().demand.replace(subnests=[0, 0, 1], subnest_rho=0.5), "lie within nests"),
        (lambda: jb.upward_pricing_pressure(base(), base(capacities=1), COSTS), "not defined with"),
    ],
)
def test_bad_input_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()
