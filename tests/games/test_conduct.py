"""Cournot conduct, shared prices and weights on rivals, against known values and the payoffs."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxbertrand as jb
from bench.payoffs import conduct_market
from jaxbertrand.games import cournot
from tests.helpers import ALPHA, BASE_PRICES, COSTS, base, close, differences, quietly, warns

SMALL = {"product_ids": list("abc"), "firm_ids": list("ABC"), "prices": [10, 12, 11.0]}
SMALL |= {"shares": [0.2, 0.3, 0.1]}


def small(**policies):
    return jb.from_tables(pd.DataFrame(SMALL), linear=["prices"], beta=[-0.4], **policies)


def national(markets=None, labels="abcabc"):
    markets = markets or [base(), base(jb.LinearPrice(1.5 * ALPHA), size=3)]
    return jb.Panel.from_markets(markets).replace(price_groups=list(labels))


def test_known_equilibria():
    close(jb.solve(base(conduct="cournot")).prices, [2.51965209, 2.91057950, 3.73132245])
    close(jb.solve(base(ownership=0.5)).prices, [2.54510885, 2.98753637, 3.91612026])
    flavours = base(price_groups=["cola", "cola", None])
    close(jb.solve(flavours).prices, [2.62576172, 2.62576172, 3.65793368])
    close(national().solve().prices, [2.07745352, 2.57801169, 3.25216864] * 2)


def test_a_cournot_merger_from_a_table():
    panel = small(conduct="cournot")
    close(panel.costs, [6.25, 7.625, 7.875])
    close(panel.replace(firms={"B": "A"}).solve().prices, [11.10288094, 12.47788094, 11])
    margins = pd.DataFrame(SMALL | {"margins": [0.375, np.nan, np.nan]})
    calibration = jb.calibrate(margins, conduct="cournot")
    close(calibration.alpha, 0.4)
    close(calibration.panel.costs, panel.costs)


@pytest.mark.parametrize(
    "game, features, rivals",
    [
        ("cournot", (), 0),
        ("national prices", (), 0),
        pytest.param("cournot", ("spending", "subnests"), 0.3, marks=pytest.mark.slow),
        pytest.param("shared prices", ("consumer costs",), 0.3, marks=pytest.mark.slow),
        pytest.param("national prices", ("spending", "subnests"), 0, marks=pytest.mark.slow),
        pytest.param("weight on rivals", ("subnests",), 0, marks=pytest.mark.slow),
    ],
)
def test_each_game_agrees_with_its_payoffs_and_with_differences(game, features, rivals):
    for seed in range(2 if features else 5):
        dense = conduct_market(seed, game, features, rivals=rivals)
        panel = dense.panel()
        close(panel.solve().prices, dense.solve(), 1e-8)

    def prices(scale):
        return (
            panel.replace(costs=scale[0] * panel.costs, utility_change=scale[1] * panel.costs)
            .solve()
            .prices
        )

    at = np.array([1.0, 0.0])
    close(jax.jit(jax.jacrev(prices))(at), differences(prices, at), 1e-5, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("ownership", [None, 0.3, "matrix"])
def test_a_large_cournot_market_needs_no_dense_algebra(ownership, monkeypatch):
    dense = conduct_market(
        1, "cournot", ("subnests",) * (ownership == 0.3), rivals=0.3 * bool(ownership)
    )
    market = dense.markets[0].market().replace(conduct="cournot", ownership=dense.rivals or None)
    if ownership == "matrix":
        market = market.replace(ownership=market.ownership)
    monkeypatch.setattr(cournot, "_MOST_DENSE_PRODUCTS", 0)
    monkeypatch.setattr(cournot, "small_inverse", None)
    jax.clear_caches()
    close(jb.solve(market).prices, dense.solve(), 1e-8)
    if ownership is None:

        def total(scale):
            return jb.solve(market.replace(costs=scale * market.costs), rescue=False).prices.sum()

        close(jax.jit(jax.grad(total))(1.0), differences(total, 1.0), 1e-5)
    jax.clear_caches()


def test_markets_that_no_group_joins_fail_apart():
    markets = [base(size=k + 1.0) for k in range(4)]
    panel = national(markets, "abcabcdefghi")
    broken = panel.replace(costs=np.where(np.arange(12) // 3 == 2, np.nan, panel.costs))
    with pytest.warns(jb.JaxBertrandWarning, match="1 of 4 markets failed: 2"):
        solution = broken.solve()
    close(np.asarray(solution.prices).reshape(4, 3)[[0, 1, 3]], [BASE_PRICES] * 3)
    broken = panel.replace(costs=np.where(np.arange(12) < 3, np.nan, panel.costs))
    with quietly():
        assert broken.solve().converged.tolist() == [False, False, True, True]
    close(jb.solve(panel.market(3)).prices, BASE_PRICES)
    with pytest.raises(ValueError, match="join this market to others"):
        jb.solve(panel.market(0))


@pytest.mark.slow
def test_games_of_very_different_sizes_and_their_histories():
    labels = [f"{j}" if t < 8 else f"{j} in {t}" for t in range(20) for j in range(3)]
    order = np.random.default_rng(0).permutation(20)
    markets = [
        base(jb.LinearPrice(ALPHA * (1.5 if t % 2 and t < 8 else 1)), size=1 + 2 * (t % 2))
        for t in order
    ]
    panel = national(markets, np.reshape(labels, (20, 3))[order].ravel())
    assert len(panel.markets.price_groups.blocks) == 2
    solution = panel.solve(history=True, max_steps=40)
    wanted = np.where(order[:, None] < 8, [2.07745352, 2.57801169, 3.25216864], BASE_PRICES)
    close(solution.prices, wanted.ravel())
    close(np.asarray(solution.history.prices)[np.arange(20), solution.steps], wanted)


def test_one_cost_is_recovered_for_each_group():
    panel = national()
    prices = panel.solve().prices
    close(panel.measure(jb.implied_costs, prices), np.tile(COSTS, 2))
    with pytest.raises(ValueError, match="price_groups has two prices"):
        panel.measure(jb.implied_costs, prices + np.arange(6))


def test_a_groups_bounds_are_those_of_all_its_products():
    caps = np.array([9, 9, 9, 9, 2.4, 9])
    solution = national().replace(max_prices=caps).solve()
    assert solution.converged.all() and solution.at_cap.tolist() == [False, True, False] * 2
    close(solution.prices[1::3], 2.4)


def test_weights_follow_a_merger():
    merged = {"B": "A"}
    for weights in (0.4, {("A", "C"): 0.3, ("A", "B"): 0.2}):
        after = small().replace(ownership=weights).replace(firms=merged)
        other = 0.4 if weights == 0.4 else 0
        wanted = [[1, 1, other or 0.3]] * 2 + [[other, other, 1]]
        close(after.markets.ownership[0], wanted)
        close(after.solve().prices, small().replace(ownership=wanted).solve().prices)
    with pytest.warns(jb.JaxBertrandWarning, match="name B no longer apply"):
        small().replace(ownership={("C", "B"): 0.3}).replace(firms=merged)


def test_a_divestiture_splits_a_group():
    market = base(price_groups=[0, 0, 1])
    with pytest.warns(jb.JaxBertrandWarning, match="divide a group"):
        sold = market.replace(firms=[0, 1, 1])
    close(jb.solve(sold).prices, jb.solve(base(firms=[0, 1, 1])).prices)


@pytest.mark.slow
@pytest.mark.parametrize("game", ["cournot", "national prices"])
def test_a_verdict_finds_the_best_deviation_that_the_game_allows(game):
    dense = conduct_market(0, game)
    panel, best = dense.panel(), dense.solve()
    verdict = panel.measure(jb.verify, best)
    assert set(verdict.name) == {"no deviation found"} and not np.any(verdict.proved[:, :3])
    assert "does not cover Cournot competition or shared prices" in verdict.reason[0]

    x, own = 1.1 * best[:6], dense.setters == 0
    sold = dense.by_row("quantities", x)

    def loss(mine):
        y = x.copy()
        y[own] = mine

        def excess(theirs):
            y[~own] = theirs
            return np.log(dense.by_row("quantities", y) / sold)[~own]

        if dense.cournot:
            y[~own] = scipy.optimize.root(excess, x[~own], tol=1e-14).x
        return -dense.payoffs(y)[0]

    gain = loss(x[own]) - scipy.optimize.minimize(loss, x[own], tol=1e-10).fun
    verdict = panel.measure(jb.verify, 1.1 * best)
    close(verdict.deviation_gain[:, 0].sum(), gain, 1e-5)
    close(verdict.relative_gain[:, 0], gain / -loss(x[own]), 1e-5)


def test_calibration_under_national_prices():
    utility = np.array([[4, 5, 3.5], [3, 5.5, 4.5]])
    markets = [
        base(jb.LinearPrice([0.4]), u[None], [1.0], costs=[7, 8, 8.0], size=n)
        for u, n in zip(utility, (100, 300), strict=True)
    ]
    truth = national(markets).solve()
    table = pd.DataFrame(
        {"market_ids": [0] * 3 + [1] * 3, "firm_ids": list("AABAAB"), "prices": truth.prices}
    )
    table["quantities"], table["price_groups"] = (
        truth.shares * np.repeat([100, 300], 3),
        list("abcabc"),
    )
    table["margins"] = [1 - 7 / float(truth.prices[0]), *[np.nan] * 5]
    outside = dict(enumerate(1 - np.reshape(truth.shares, (2, 3)).sum(axis=1)))
    found = jb.calibrate(table, outside_share=outside)
    close(found.alpha, 0.4)
    close(found.panel.costs, [7, 8, 8] * 2)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: base(conduct="cornout"), "Did you mean 'cournot'"),
        (lambda: base(conduct="cournot", max_prices=3), "cannot go with min_prices"),
        (lambda: base(conduct="cournot", capacities=1), "cannot go with capacities"),
        (lambda: base(conduct="cournot", price_groups=[0, 0, 1]), "cannot go with price_groups"),
        (lambda: base(price_groups=[0, 1, 1]), "price_groups has two firms"),
        (lambda: base(price_groups=[0, 0, 1], ownership=np.eye(3)), "an ownership matrix"),
        (
            lambda: base(price_groups=[0, 0, 1], min_prices=[3, 0, 0], max_prices=[9, 2, 9]),
            "its group",
        ),
        (
            lambda: jb.from_tables(
                SMALL | {"firm_ids": list("AAB"), "price_groups": [1, 1, 2]},
                linear=["prices"],
                beta=[-1],
            ),
            "two prices",
        ),
        (lambda: jb.solve_vertical(base(conduct="cournot"), [0, 0, 0], 0.1), "Cournot"),
        (lambda: jb.solve(base(conduct="cournot"), solver=jb.EtaFPI()), "Cournot"),
        (lambda: national().follow_deviations(), "join markets"),
        (lambda: jb.stack([base(), base(conduct="cournot")]), "Cournot conduct"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_edited_table_undoes_no_change_of_conduct():
    table = pd.DataFrame(SMALL).assign(
        firm_ids=[*"AAC"], prices=[11, 11, 10], price_groups=[*"xxy"]
    )
    panel = jb.from_tables(table, linear=["prices"], beta=[-0.4]).replace(costs=[6, 8, 7])
    free = panel.replace(price_groups=None)
    close(free.replace(products=table).solve().prices, free.solve().prices)
    regrouped = panel.replace(products=table.assign(price_groups=[*"xzy"]))
    close(regrouped.solve().prices, free.solve().prices)
    with warns("divide a group"):
        split = panel.replace(firms=[*"ADC"]).replace(firms={"D": "A"})
    close(split.replace(products=table).solve().prices, free.solve().prices)
    weighted = small().replace(ownership={("A", "B"): 0.5, ("B", "C"): 0.3})
    with warns("name B no longer apply"):
        weighted.replace(products=SMALL | {"firm_ids": [*"AAC"]})
    with warns("'Price group', which is not used"):
        jb.from_tables(SMALL | {"Price group": [*"xyz"]}, linear=["prices"], beta=[-0.4])
