"""Compensating variation against simulated choices, and what it refuses."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbertrand as jb
from bench.difficult import RootPrice
from tests.helpers import (
    ALPHA,
    BASE_PRICES,
    SMALL,
    UTILITY,
    WEIGHTS,
    base,
    close,
    generated,
    small,
    warns,
)

INCOME, RHO, NESTS = np.array([3.0, 10, 14]), 0.5, np.array([0, 0, 1])
BY_PRODUCT = ALPHA[:, None] * [1, 0.6, 1.3]
PRICE_FORMS = {
    "linear": jb.LinearPrice(ALPHA),
    "income": jb.LogIncomePrice(np.full(3, 4.0), INCOME),
    "log": jb.LogPrice(ALPHA + 3),
    "root": RootPrice(ALPHA + 1),
    "alpha by product": jb.LinearPrice(BY_PRODUCT),
}


def shocks(nested, count=60_000):
    """Extreme value shocks for three products and the outside good, by draw."""
    rng = np.random.default_rng(0)
    values = rng.gumbel(size=(count, 3, 4))
    if nested:  # A positive stable factor for each nest, which for ρ = ½ is 1 / (2 Z²).
        common = -np.log(2 * rng.normal(size=(count, 3, 2)) ** 2)
        values[..., :3] = (1 - RHO) * (values[..., :3] + common[..., NESTS])
    return values


def enjoyed(form, market, prices, noise, transfer=0.0, surcharge=0.0):
    """The utility of each option, with income in it where the form has any."""
    price, transfer = jax.device_get(market.demand.price), np.asarray(transfer)[..., None]
    paid = np.append(prices, 0) + np.asarray(surcharge)[..., None] * [1, 1, 1, 0]
    alpha = price.alpha[:, None] if price.alpha.ndim == 1 else np.pad(price.alpha, ((0, 0), (0, 1)))
    with np.errstate(divide="ignore"):
        if form == "income":
            money = alpha * np.log(np.maximum(price.income[:, None] + transfer - paid, 0))
        elif form == "log":
            money = -alpha * np.log(paid + [0, 0, 0, 1])
        else:
            money = alpha * (transfer - (np.sqrt(paid) if form == "root" else paid))
    quality = np.where(market.available, market.demand.utility, -np.inf)
    return np.column_stack([quality, market.demand.outside]) + money + noise


def bisect(too_low, low, high):
    for _ in range(28):
        middle = (low + high) / 2
        up = too_low(middle)
        low, high = np.where(up, middle, low), np.where(up, high, middle)
    return low


def simulated_variation(form, before, old, after, new, noise):
    zeros = np.zeros(noise.shape[:2])
    if form in ("linear", "income"):
        was = enjoyed(form, before, old, noise).max(axis=2)
        return bisect(lambda t: enjoyed(form, after, new, noise, t).max(2) < was, zeros - 40, 400)

    def willingness(market, prices):
        def buys(extra):
            return enjoyed(form, market, prices, noise, surcharge=extra).argmax(axis=2) < 3

        return bisect(buys, zeros, 500)

    return willingness(before, old) - willingness(after, new)


@pytest.mark.slow
@pytest.mark.parametrize("nested", [False, True], ids=["plain", "nested"])
@pytest.mark.parametrize("form", PRICE_FORMS)
def test_variation_matches_simulated_choices_when_everything_changes(form, nested):
    nests = {"nests": NESTS, "rho": RHO} if nested else {}
    before = base(PRICE_FORMS[form], UTILITY + 2, available=[True, True, False], size=7, **nests)
    changes = {"utility": UTILITY + [2.5, 1.8, 3]}
    if form in ("linear", "income"):
        changes["outside"] = np.array([1, -0.5, 0.3])
    if form == "income":
        changes["price"] = jb.LogIncomePrice(np.full(3, 4.0), INCOME * [1.5, 0.8, 1])
    after = before.replace(demand=before.demand.replace(**changes), available=[False, True, True])
    sides = before, BASE_PRICES, after, BASE_PRICES + [0, -0.5, 0.4]
    needed = simulated_variation(form, *sides, shocks(nested))
    ours = jb.compensating_variation(*sides, by_consumer=True)
    assert np.all(np.abs(ours - needed.mean(0)) < 4 * needed.std(0) / len(needed) ** 0.5)
    close(jb.compensating_variation(*sides), 7 * WEIGHTS @ ours)


def one_draw(outside=0.0, **options):
    demand = jb.MixedLogit([[5.0, 6, 5]], jb.LinearPrice(0.4), outside=outside)
    return jb.Market(demand, [6.0, 8, 8], [0, 1, 2], **options)


def test_a_better_outside_good_is_a_gain():
    prices = SMALL.prices.to_numpy()
    close(jb.compensating_variation(one_draw(), prices, one_draw(1.0), prices), -0.443, 0, 5e-4)
    report = jb.compare(one_draw(), one_draw(1.0), verify=False)
    old, new = (
        np.exp([5, 6, 5] - 0.4 * report.products[k]).sum() for k in ("price_before", "price_after")
    )
    close(report.markets.surplus_change[0], np.log((np.e + new) / (1 + old)) / 0.4)


def test_size_alone_changes_no_welfare_and_a_total_names_its_consumers():
    prices, large = SMALL.prices.to_numpy(), one_draw(size=1000)
    assert jb.compensating_variation(one_draw(), prices, large, prices) == 0
    assert jb.compare(one_draw(), large, verify=False).markets.surplus_change[0] == 0
    with warns("differ in size"):
        needed = jb.compensating_variation(large, prices, one_draw(), prices + 1)
    close(needed, jb.compensating_variation(large, prices, large, prices + 1))


def test_more_income_is_worth_itself_and_a_lost_product_needs_no_slot():
    poor, rich = (base(jb.LogIncomePrice(np.full(3, 4.0), INCOME + extra)) for extra in (0, 2))
    close(jb.compensating_variation(poor, BASE_PRICES, rich, BASE_PRICES), -2, 1e-5)
    fewer = base(utility=UTILITY[:, :2], costs=[1.0, 1], firms=[0, 0])
    odds = np.exp(UTILITY - np.outer(ALPHA, BASE_PRICES))
    expected = WEIGHTS @ (np.log((1 + odds.sum(1)) / (1 + odds[:, :2].sum(1))) / ALPHA)
    close(jb.compensating_variation(base(), BASE_PRICES, fewer, BASE_PRICES[:2]), expected)


OTHERS = {
    "another weight": (base(), base(weights=WEIGHTS[::-1])),
    "another alpha": (base(), base(jb.LinearPrice(ALPHA[::-1]))),
    "draw 0 .*has another alpha": (
        base(jb.LinearPrice(BY_PRODUCT)),
        base(jb.LinearPrice(2 * BY_PRODUCT)),
    ),
    "different price utilities": (base(), base(jb.LogPrice(3))),
    "another outside utility": (base(jb.LogPrice(3)), base(jb.LogPrice(3), outside=1.0)),
    "other nests or another rho": (
        base(PRICE_FORMS["income"]),
        base(PRICE_FORMS["income"], nests=NESTS, rho=RHO),
    ),
}


@pytest.mark.parametrize("cause", OTHERS)
def test_other_consumers_are_refused(cause):
    before, after = OTHERS[cause]
    with pytest.raises(ValueError, match=cause):
        jb.compensating_variation(before, BASE_PRICES, after, BASE_PRICES)
    with pytest.raises(ValueError, match=cause):
        jb.compare(before, after, verify=False)


def test_under_jit_other_consumers_give_nan_and_an_infinite_surplus_is_said():
    before, after = OTHERS["another alpha"]
    assert np.isnan(jax.jit(jb.compensating_variation)(before, BASE_PRICES, after, BASE_PRICES))
    captive = base(jb.LogPrice(3), outside=-np.inf)
    with warns("surplus is infinite"):
        jb.compensating_variation(captive, BASE_PRICES, captive, BASE_PRICES + 1)


def test_a_report_knows_its_agents_and_nests_in_another_table():
    agents = pd.DataFrame(
        {"market_ids": 1, "weights": WEIGHTS, "nodes0": [-1.0, 0, 1], "income": [30.0, 40, 60]}
    )
    terms = {"linear": ["log(1 - prices/income)"], "beta": [12.0], "random": ["1"], "sigma": [1.0]}
    products = SMALL.assign(nesting_ids=["x", "y", "y"])
    panel = small(products, agents, **terms, rho={"x": 0.2, "y": 0.5})
    known = products.assign(xi=np.asarray(panel.xi), costs=np.asarray(panel.costs)).iloc[[1, 0]]

    def changed(agents):
        return small(known, agents, **terms, rho={"x": 0.2, "y": 0.5}, xi="xi", costs="costs")

    expected = jb.compare(panel, panel.replace(available=[1, 1, 0]), verify=False)
    report = jb.compare(panel, changed(agents.iloc[[2, 0, 1]]), verify=False)
    close(report.markets.surplus_change, expected.markets.surplus_change, 1e-7)
    with pytest.raises(ValueError, match="other agent_ids or nodes"):
        jb.compare(panel, changed(agents.assign(nodes0=[0.3, 0.2, 0.1])), verify=False)


@pytest.mark.parametrize("form", ["linear", "log", "income", "root"])
@given(seed=st.integers(0, 999), product=st.integers(0, 4), step=st.floats(0.01, 1))
def test_welfare_never_falls_when_a_price_falls_or_an_option_improves(form, seed, product, step):
    dense, market = generated(form, seed)
    prices, one = dense.costs + 1, np.arange(5) == product
    improved = [
        (market, prices - step * one),
        (market.replace(demand=market.demand.replace(utility=dense.utility + step * one)), prices),
    ]
    if form in ("linear", "income"):
        improved.append((market.replace(demand=market.demand.replace(outside=step)), prices))
    for after, new in improved:
        assert np.all(jb.compensating_variation(market, prices, after, new, by_consumer=True) < 0)
    assert jb.compensating_variation(market.replace(available=~one), prices, market, prices) < 0


def test_the_slope_in_a_weight_of_zero_is_that_draws_surplus():
    utility, alpha = np.array([[3.0, 2], [1, 1]]), np.array([0.5, 2])

    def surplus(weights):
        demand = jb.MixedLogit(utility, jb.LinearPrice(alpha), weights=weights)
        return jb.consumer_surplus(jb.Market(demand, [1, 1], [0, 1]), [2, 2])

    log_sums = np.log1p(np.exp(utility - 2 * alpha[:, None]).sum(axis=1))
    close(jax.grad(surplus)(np.array([0.0, 1.0])), log_sums / alpha)


@pytest.mark.parametrize("use", [jb.solve_batch, lambda m: jb.consumer_surplus(m, m.costs)])
def test_a_batch_from_vmap_is_warned_once_of_draws_that_like_high_prices(use):
    def market(alpha):
        demand = jb.MixedLogit(np.ones((2, 2)), jb.LinearPrice(alpha))
        return jb.Market(demand, [1, 1], [0, 1], max_prices=3.0)

    batch = jax.vmap(market)(np.array([[2, 0.01], [2, -0.01]]))
    with warns("1 of 4 draws like high prices"):
        use(batch)
    use(batch)


def test_firm_profits_keep_their_columns_when_firms_are_named():
    market = jb.Market(jb.MixedLogit([[1.0, 2, 3, 4]], jb.LinearPrice(1)), np.ones(4), list("abcd"))
    prices, mergers = np.full(4, 2.0), np.array([[3, 1, 2, 3], [0, 3, 2, 3], [0, 1, 3, 3]])
    profits = np.asarray(jb.profits(market, prices))

    def by_code(firms):
        return jb.firm_profits(market.replace(firms=firms), prices, firms=range(4))

    close(jax.vmap(by_code)(mergers), [np.bincount(firms, profits, 4) for firms in mergers])
    close(jax.jit(lambda m: jb.firm_profits(m, prices, firms=["d", "a"]))(market), profits[[3, 0]])
