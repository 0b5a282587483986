"""The bound on gains, against closed forms, dense grids and an independent global search."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxbertrand as jb
from bench.attack import (
    FEATURES,
    attack,
    false_proofs,
    generate_feature,
    generate_mixed_nests,
    generate_nested,
)
from bench.difficult import RootPrice, difficult_market, to_market
from jaxbertrand.verdicts import verdict as verdicts
from tests.helpers import ALPHA, BASE_PRICES, base, close, duopoly, generated, quietly, real

BEATEN = [1.59524749, 7.33686191]


@pytest.mark.slow
def test_no_gain_exceeds_its_bound_under_attack():
    with quietly():
        firms = attack(range(60))
    assert np.all(firms.gain <= firms.bound) and np.all(firms.found <= firms.bound)
    assert firms.proved.sum() > 60 and np.sum(firms.gain > 1e-6 * firms.profit) > 40
    assert np.all(firms.gain[firms.proved] <= 1e-6 * firms.profit[firms.proved])


@pytest.mark.slow
def test_no_gain_exceeds_the_bound_of_nested_logit():
    with quietly():
        firms = attack(range(40), generate_nested)
    assert np.all(firms.gain <= firms.bound) and np.all(firms.found <= firms.bound)
    assert firms.proved.sum() > 40 and np.sum(firms.gain > 1e-6 * firms.profit) > 5


@pytest.mark.slow
@pytest.mark.parametrize("subnests", [False, True])
def test_no_gain_exceeds_the_bound_of_nests_with_random_tastes(subnests):
    generate = functools.partial(generate_mixed_nests, subnests=subnests)
    with quietly():
        firms = attack(range(0, 135, 3 if subnests else 2), generate)
    assert not false_proofs(firms).any()
    assert firms.proved.sum() > 10 and np.sum(firms.gain > 1e-6 * firms.profit) > 10


@pytest.mark.slow
def test_a_cut_may_win_a_draw_who_can_afford_nothing_in_the_nest():
    income, weights = np.array([10.0, 100]), np.array([0.95, 0.05])

    def profit(prices):
        odds = (np.e * np.maximum(1 - prices / income[:, None], 0) ** 4) ** (1 / 0.9)
        total = odds.sum(axis=1) + 1e-300
        return (prices[0] - 1) * weights @ (odds[:, 0] * total**-0.1 / (1 + total**0.9))

    price = jb.LogIncomePrice(4, income)
    demand = jb.MixedLogit(np.ones((2, 2)), price, weights=weights, nests=[0, 0], rho=0.1)
    market = jb.Market(demand, [1, 1], [0, 1])
    prices = np.asarray(jb.solve(market, [25, 25]).prices)
    gain = max(profit(np.array([x, prices[1]])) for x in np.arange(1, 9, 0.01)) - profit(prices)
    verdict = jb.verify(market, prices)
    close(verdict.deviation_gain, [gain, gain], 1e-4)
    assert gain > 0.4 and np.all(verdict.gain_bound >= gain) and not verdict.proved.any()


def test_weights_by_firm_get_the_tightened_verdict_of_their_matrix():
    demand = jb.MixedLogit([[4, 4, 4], [2, 2, 2]], jb.LinearPrice([3, 0.2]), weights=[0.9, 0.1])
    market = jb.Market(demand, [1, 1, 1], [0, 0, 1], ownership=0.3)
    prices = jb.solve(market).prices
    ours, wanted = (
        jb.verify(m, prices) for m in (market, market.replace(ownership=market.ownership))
    )
    assert ours.name == wanted.name == "beaten"
    close([ours.deviation_gain, ours.gain_bound], [wanted.deviation_gain, wanted.gain_bound])


def test_nests_are_judged_without_the_compiled_search(monkeypatch):
    monkeypatch.setattr(verdicts, "search", None)
    game = generate_mixed_nests(0, subnests=True)[0]
    game.low, game.high = np.full(6, -np.inf), np.full(6, np.inf)
    game.outside, game.utility = 0.0, game.utility - game.utility.max()
    prices = 2.5 * game.costs
    verdict, rng = jb.verify(game.market(), prices), np.random.default_rng(0)
    close(verdict.deviation_gain, [game.best_gain(prices, f, rng)[0] for f in range(3)], 1e-5)
    assert np.all(verdict.gain_bound >= verdict.deviation_gain)


def test_a_calibrated_nested_logit_is_proved_without_the_search(monkeypatch):
    panel = jb.calibrate(jb.example_sheet().assign(nesting_ids=[0, 1, 0]), rho=0.6).panel
    merged = panel.replace(firms={"B": "A"})
    uneven = merged.replace(tax_rate=[0.1, 0, 0], firms=["A"] * 3).market(0)
    assert "nests" in jb.verify(uneven, jb.solve(uneven).prices).reason
    monkeypatch.setattr(verdicts, "search", None)
    markets = jb.compare(panel, merged).markets
    assert markets.proved_before.all() and markets.proved_after.all()


@pytest.mark.slow
@pytest.mark.parametrize("form", ["linear", "log", "income"])
def test_each_form_is_proved_without_the_search(form, monkeypatch):
    market = generated(form)[1].replace(
        tax_rate=0.1, unit_tax=0.05, max_prices=[2.2, *[np.inf] * 4], size=1000
    )
    prices = jb.solve(market).prices
    traced = jax.jit(jb.verify)(market, prices)
    monkeypatch.setattr(verdicts, "search", None)
    for verdict in (jb.verify(market, prices), traced):
        assert verdict.proved.all() and verdict.name == "no deviation found" and not verdict.reason
        assert np.all(verdict.gain_bound[:3] <= 1e-9 * jb.firm_profits(market, prices))
    assert "it is proved" in str(jb.verify(market, prices))


def test_ownership_weights_and_float32_are_proved():
    market = base(ownership=jb.ownership_matrix([0, 0, 1], {(0, 1): 0.4, (1, 0): -0.2}))
    assert jb.verify(market, jb.solve(market).prices).proved.all()
    single = jax.tree.map(lambda a: a.astype("float32") if a.dtype == float else a, base())
    verdict = jb.verify(single, BASE_PRICES)
    assert verdict.proved.all() and verdict.gain_bound.dtype == np.float32


def test_the_bound_of_one_product_is_near_its_gain():
    market, grid = duopoly().replace(size=50), np.linspace(1, 40, 400_001)
    odds = np.exp(np.array([4, 2]) - np.outer(grid, [3, 0.2]))
    rival = np.exp(np.array([4, 2]) - BEATEN[0] * np.array([3, 0.2]))
    profits = 50 * (grid - 1) * (odds / (1 + rival + odds) @ [0.9, 0.1])
    gain = profits.max() - np.interp(BEATEN[1], grid, profits)
    verdict = jb.verify(market, BEATEN)
    assert gain <= verdict.gain_bound[1] <= 1.3 * gain and not verdict.proved[1]
    close(verdict.deviation_gain[1], gain, 1e-6)


@pytest.mark.slow
def test_a_peak_hidden_by_underflow_is_not_proved_away():
    """At the current price, the second draw's probability is exp(−2000)."""
    demand = jb.MixedLogit([[1.0], [2000]], jb.LinearPrice([0.5, 1000]), weights=[0.5, 0.5])
    market = jb.Market(demand, [1.0], [0])
    verdict = jb.verify(market, jb.solve(market, [4.0]).prices)
    assert verdict.name == "beaten" and not verdict.proved.any()
    assert verdict.gain_bound[0] >= verdict.deviation_gain[0] > 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"weights": [0.9, 0.2, -0.1]}, "negative weights"),
        ({"price": RootPrice(3 * ALPHA)}, "a price form of your own"),
        ({"cost_curve": jb.LinearCosts(0.5)}, "a cost curve"),
        ({"nests": [0, 0, 1], "rho": [0.4, 0.5]}, "nests"),
        ({"price": jb.LinearPrice([2, 1, -1e-4])}, "does not fall with price"),
        ({"price": jb.LogPrice([4, 3, 0.9])}, "No finite bound"),
    ],
)
def test_a_failed_assumption_gives_no_bound_and_says_why(options, reason):
    with quietly():
        verdict = jb.verify(base(**options), BASE_PRICES)
    assert np.isinf(verdict.gain_bound).all() and not verdict.proved.any()
    assert reason in verdict.reason


def test_one_market_with_negative_weights_spoils_no_other():
    batch = jb.stack([base(), base(weights=[0.9, 0.2, -0.1])])
    assert jb.verify(batch, jb.solve_batch(batch).prices).proved.tolist() == [
        [True] * 2,
        [False] * 2,
    ]


@pytest.mark.slow
def test_real_mergers_are_proved():
    counts = np.zeros(4)
    for name in ("blp", "nevo", "petrin"):
        _, panel, firms = real(name)
        merged = panel.replace(firms=firms)
        verdict = jax.device_get(merged.measure(jb.verify, merged.solve().prices))
        present = (
            np.arange(verdict.proved.shape[1]) <= np.max(merged.markets.owners.index, 1)[:, None]
        )
        unbeaten, sound = present & (verdict.deviation_gain == 0), ~verdict.deviation_found
        assert np.all(verdict.deviation_gain <= verdict.gain_bound)
        counts += (
            verdict.proved[unbeaten].sum(),
            unbeaten.sum(),
            verdict.proved[sound].all(1).sum(),
            sound.sum(),
        )
    assert counts[[1, 3]].tolist() == [986, 118]
    # The bound is tuned in float32, so a firm or two depend on how the processor rounds.
    assert counts[0] >= 970 and counts[2] >= 109


@pytest.mark.parametrize("name", ["nevo", "petrin"])
def test_more_effort_loses_no_proof(name):
    _, panel, firms = real(name)
    merged = panel.replace(firms=firms)
    prices = merged.layout.products.to_slots(merged.solve().prices)
    less, more = (np.asarray(jb.verify(merged.markets, prices, effort=n).proved) for n in (1, 3))
    assert more[less].all() and less.mean() > 0.99


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_tightening_proves_the_same_firms_in_any_unit_of_money(unit):
    _, panel, firms = real("nevo")
    merged = panel.replace(firms=firms)
    markets, prices = merged.markets, merged.layout.products.to_slots(merged.solve().prices)
    rescaled = eqx.tree_at(
        lambda m: (m.demand.price.alpha, m.costs),
        markets,
        (markets.demand.price.alpha / unit, markets.costs * unit),
    )
    expected = jb.verify(markets, prices).proved
    np.testing.assert_array_equal(jb.verify(rescaled, unit * prices).proved, expected)


def test_a_report_counts_verdicts_and_can_follow_deviations():
    plain = duopoly().replace(demand=duopoly().demand.replace(price=jb.LinearPrice([3, 2])))
    panel = jb.Panel.from_markets([duopoly(), plain], [*BEATEN, 2, 2])
    taxed = panel.replace(unit_tax=1e-4)
    assert "1 proved, 1 beaten" in str(jb.compare(panel, taxed))
    report = jb.compare(panel, taxed, follow_deviations=True)
    assert report.markets.flag.tolist() == ["ok", "ok"] and "moved the prices" in str(report)
    close(report.products.first_price_before[:2], BEATEN)
    alone = jb.follow_deviations(duopoly(), BEATEN).prices
    close(report.products.price_before[:2], alone)
    close(report.markets.moved_before, [np.abs(alone / np.array(BEATEN) - 1).max(), 0], atol=1e-9)
    close(jb.follow_deviations(panel, panel.prices).prices, report.products.price_before)
    with pytest.raises(ValueError, match="needs verdicts"):
        jb.compare(panel, taxed, verify=False, follow_deviations=True)


def test_following_deviations_leads_a_batch_off_its_saddles():
    cases = [difficult_market(seed)[0] for seed in (228, 1316, 2292)]
    batch = jb.stack(map(to_market, cases))
    found = jb.follow_deviations(batch, batch.costs)

    def judged(t, prices):
        return cases[t].judge(np.asarray(prices)[: cases[t].costs.size])

    for t, path in enumerate(found.path):
        assert path[0].verdict.name == judged(t, path[0].prices) == "saddle"
    assert list(found.outcome) == ["cycle", "settled", "cycle"]
    assert judged(1, found.prices[1]) == "equilibrium"


@pytest.mark.parametrize("cells", [0, 2**16], ids=["compiled", "numpy"])
def test_the_proof_needs_no_native_kernel(cells, monkeypatch):
    usual = jb.verify(duopoly().replace(firms=[0, 0]), BEATEN)
    monkeypatch.setenv("JAXBERTRAND_KERNEL", "jax")
    monkeypatch.setattr("jaxbertrand.verdicts.proof.bounds._NUMPY_CELLS", cells)
    close(jb.verify(duopoly().replace(firms=[0, 0]), BEATEN).gain_bound, usual.gain_bound, 1e-6)
    assert jb.verify(base(), BASE_PRICES).proved.all()


def goods(price=None, costs=(1, 1, 1), firms=(0, 0, 1), **options):
    demand = jb.MixedLogit([[1, 2, 1.5]], price or jb.LinearPrice(1))
    return jb.Market(demand, costs, firms, **options)


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_no_feature_gives_a_false_proof(feature):
    with quietly():
        firms = attack(range(12), functools.partial(generate_feature, feature, form="linear"))
    assert firms.proved.sum() >= 3 and not false_proofs(firms).any()


@pytest.mark.slow
def test_float32_gives_no_false_proof_under_a_fine():
    generate = functools.partial(generate_feature, "a fine", form="linear", single=True)
    with quietly():
        firms = attack(range(12), generate)
    assert np.isfinite(firms.bound).any() and not false_proofs(firms).any()


@pytest.mark.parametrize("cut, gain", [(1e-3, 0.0166), (1e-7, 1.66e-6)])
def test_a_fine_that_is_paid_counts_in_the_bound(cut, gain):
    market = goods(standard=jb.Standard([-1, 1, -1], fine=100))
    prices = jb.solve(market).prices
    assert jb.verify(market, prices).proved.all()
    verdict = jb.verify(market, prices - np.array([0, cut, 0]))
    assert not verdict.proved[0] and verdict.gain_bound[0] >= 0.995 * gain
    close(verdict.deviation_gain[0], gain, 0.02)


def test_prices_that_break_a_hard_limit_are_neither_stationary_nor_proved():
    market = goods(standard=jb.Standard([1, 1, -1]))
    with quietly():
        solution = jb.solve(market)
    verdict = jb.verify(market, solution.prices)
    assert solution.status == jb.Status.INFEASIBLE
    assert not verdict.stationary and not verdict.proved[0] and "Nash" not in str(verdict)


def test_a_bound_that_is_nan_proves_nothing():
    market = goods(jb.LogPrice(3), capacities=[0.05, np.inf, np.inf])
    verdict = jb.verify(market, [0, 2, 2])
    assert not verdict.proved.any() and np.all(verdict.gain_bound == np.inf)


def test_a_standard_can_be_met_by_pricing_a_product_out():
    market = goods(jb.LogIncomePrice(4, 10), (12, 1, 1), standard=jb.Standard([1, 0, -1]))
    solution = jb.solve(market)
    assert solution.converged and solution.shares[0] == 0
    without = goods(jb.LogIncomePrice(4, 10), available=[False, True, True])
    close(solution.prices[1:], jb.solve(without).prices[1:])


def test_a_firm_that_is_priced_out_is_proved():
    market = goods(jb.LogIncomePrice(4, 10), (1, 1, 12))
    assert jb.verify(market, jb.solve(market).prices).proved.all()


def test_the_income_form_keeps_its_digits_when_income_is_huge():
    market = goods(jb.LogIncomePrice(1e13, 1e13), firms=(0, 1, 1))
    prices, linear = np.array([2.11, 2.71, 2.71]), goods(firms=(0, 1, 1))
    gain = jb.verify(linear, prices).deviation_gain
    assert gain.max() > 2.9e-4 and np.all(jb.verify(market, prices).gain_bound >= gain * (1 - 1e-9))


def test_every_plain_logit_equilibrium_is_proved():
    sheet = {
        "firm_ids": list("AABB"),
        "prices": [10, 9, 12, 11],
        "shares": [0.14, 0.14, 0.43, 0.24],
        "margins": [0.25, None, None, None],
    }
    merged = jb.calibrate(sheet).panel.replace(firms={"B": "A"}).market(0)
    assert jb.verify(merged, jb.solve(merged).prices).proved.all()
    rng = np.random.default_rng(0)
    batch = jb.stack(
        jb.Market(
            jb.MixedLogit(rng.normal(mean, 3, (1, 6)), jb.LinearPrice(rng.lognormal())),
            rng.lognormal(size=6),
            rng.integers(0, 1 + n % 3, 6),
        )
        for n, mean in enumerate(np.linspace(-5, 25, 40))
    )
    assert jb.verify(batch, jb.solve_batch(batch).prices).proved.all()


def test_the_smaller_markets_of_a_panel_are_proved():
    table = {"market_ids": list("NNNSS"), "firm_ids": list("ABCAB")}
    table |= {"prices": [2.0] * 5, "shares": [0.2] * 5}
    panel = jb.from_tables(table, linear="0 + prices", beta=[-2])
    assert jb.compare(panel, panel).markets["proved_before"].all()
