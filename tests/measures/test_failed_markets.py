"""What could not be computed is NaN, says so, and spoils no other market."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from jaxbertrand.backend import failures
from tests.helpers import ALPHA, BASE_PRICES, COSTS, SMALL, SMALL_COSTS, base, close, quietly, warns

TWO = pd.concat([SMALL.assign(on=1.0), SMALL.assign(market_ids=2, on=0.0)], ignore_index=True)


@pytest.mark.parametrize("function", [jb.eta, jb.implied_costs])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_demand_that_ignores_price_implies_no_markup(function, transform):
    batch = jb.stack([base(), base(jb.LinearPrice(0 * ALPHA))])
    found = transform(function)(batch, np.array([BASE_PRICES] * 2))
    close(found[0], COSTS if function is jb.implied_costs else BASE_PRICES - COSTS, 1e-7)
    assert np.isnan(found[1]).all()


def test_measures_without_a_value_are_nan():
    assert np.isnan(jb.diversion_ratios(base(jb.LinearPrice(0 * ALPHA)), BASE_PRICES)).all()
    assert np.isnan(jb.markups(base(), [0, 2, 3])).tolist() == [True, False, False]
    assert np.isnan(jb.hhi(base(jb.LogIncomePrice(3, 2)), [3, 3, 3]))


def test_a_panel_has_nan_costs_only_where_none_were_found(tmp_path):
    model = jb.Specification(TWO, linear="0 + prices:on")
    with warns("No costs make the observed prices stationary in 1 markets: 2"):
        panel = model.panel([-0.4])
    traced = jax.jit(lambda beta: model.panel(beta).costs)(np.array([-0.4]))
    for costs in (panel.costs, traced, panel.replace(products=TWO).costs):
        close(costs[:3], SMALL_COSTS)
        assert np.isnan(costs[3:]).all()
    close(panel.measure(jb.shares), TWO.shares)
    merged = panel.replace(firms={"B": "A"}, costs=0.9 * panel.costs)
    with warns("1 of 2 markets failed"):
        assert merged.solve().converged.tolist() == [True, False]
    with quietly():
        jb.compare(panel, panel).to_html(page := tmp_path / "memo.html")
    assert "Change of marginal cost" not in page.read_text()
    with pytest.raises(ValueError, match=r"costs\[1\] is NaN"):
        panel.replace(costs=[1, np.nan, 1, 1, 1, 1])
    # The markup is -1 / (beta (1 - share)).
    slope = jax.grad(lambda beta: model.panel(beta).costs[:3].sum())(np.array([-0.4]))
    close(slope, [-np.sum(1 / (0.16 * (1 - SMALL.shares)))])


@pytest.mark.slow
def test_a_market_that_cannot_be_inverted_has_nan_xi_and_spoils_no_gradient():
    agents = pd.DataFrame({"market_ids": [1, 1, 2, 2], "income": [40, 60, 5, 11.5], "weights": 0.5})
    options = {"linear": "0 + log(1 - prices/income)"}
    model = jb.Specification(TWO, agents, **options)
    alone = jb.Specification(TWO[:3], agents[:2], **options)
    with warns("Share inversion failed in 1 of 2"):
        panel = model.panel([20.0])
    assert np.isnan(panel.xi[3:]).all() and np.isnan(panel.costs[3:]).all()

    def slope(model):
        def total(beta):
            panel = model.panel(beta)
            return (panel.costs + panel.xi)[:3].sum()

        return jax.jit(jax.value_and_grad(total))(np.array([20.0]))

    jax.tree.map(close, slope(model), slope(alone))


def test_suppliers_costs_are_nan_where_none_were_found():
    with quietly():
        panel = jb.from_tables(TWO, linear="0 + prices:on", beta=[-0.8])
        chain = panel.with_suppliers(list("XYYXYY"), retailer_power=0.5)
        assert chain.replace(firms={"B": "A"}).solve().converged.tolist() == [True, False]
    assert np.isnan(chain.costs[3:]).all() and np.isnan(chain.supply.costs[1]).all()
    assert np.isfinite(chain.supply.costs[0]).all()


def test_every_route_warns_of_negative_costs():
    market, suppliers = base(), list("XYY")
    with warns(r"1 of 3 implied costs are negative \(product 0\)"):
        jb.implied_costs(market, [0.5, 3, 4])
    with warns("3 of 3 implied costs are negative"):
        jb.from_tables(SMALL, linear=["prices"], beta=[-0.05])
    with warns("total costs are negative"):
        jb.recover_vertical(market, [1.5, 3, 4], suppliers)
    with warns("suppliers' costs are negative"):
        jb.recover_vertical(market, [4, 4.5, 5.5], suppliers, wholesale_prices=0.1)
    with warns("retailers' own costs are negative"):
        jb.recover_vertical(market, [4, 4.5, 5.5], suppliers, supplier_costs=3)
    panel = jb.from_tables(SMALL, linear=["prices"], beta=[-0.8])
    with warns("retailers' own costs are negative"):
        panel.with_suppliers(suppliers, supplier_costs=9.5)


def test_a_panel_with_suppliers_refuses_margins_however_they_are_asked_for():
    panel = jb.from_tables(SMALL, linear=["prices"], beta=[-0.8]).with_suppliers(list("XYY"))
    for function in (
        jb.profits,
        lambda markets, prices: jb.profits(markets, prices),
        lambda markets, prices: jb.markups(markets.replace(size=2), prices),
        lambda markets, prices: jb.verify(markets, prices),
    ):
        with pytest.raises(ValueError, match="panel with suppliers"):
            panel.measure(function)
    close(panel.measure(lambda markets, prices: jb.shares(markets, prices)), SMALL.shares)


LOOPS = {
    "map": lambda f, x: jax.lax.map(f, x[None])[0],
    "scan": lambda f, x: jax.lax.scan(lambda c, r: (f(c + r), c), x, jnp.zeros(1), reverse=True)[0],
    "while": lambda f, x: jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, f(x)), (0, x))[1],
    "cond": lambda f, x: jax.lax.cond(x < 99, f, lambda x: x, x),
}


@pytest.mark.parametrize("loop", LOOPS)
def test_failures_are_seen_inside_control_flow(loop):
    def step(x):
        failures.report_failures((x < 0).astype(int))
        return 2 * x

    for x in (-1.0, 3.0):
        value, failed = failures.watch_failures(lambda x: LOOPS[loop](step, x), x)
        assert (value, failed) == (2 * x, x < 0)


def test_a_primitive_of_another_form_is_refused(monkeypatch):
    monkeypatch.setattr(failures, "_CALLS", set())
    with pytest.raises(NotImplementedError, match="cannot be counted"):
        failures.watch_failures(jax.jit(failures.report_failures), 1)


def test_the_bootstrap_counts_solves_that_fail_inside_a_map():
    def count(alpha):
        def one(scale):
            return jb.solve(base(jb.LinearPrice(alpha * scale * ALPHA))).prices[0] > 2

        return jax.lax.map(one, jnp.ones(1)).sum()

    key = jax.random.key(0)
    drawn = jb.bootstrap(lambda alpha: alpha < 0, 1.0, [[1.0]], key, draws=40, level=0.9)
    with warns("A market failed in"):
        counted = jb.bootstrap(count, 1.0, [[1.0]], key, draws=40)
    # A share q of ones among n draws has the variance q (1 - q) n / (n - 1).
    share = counted.failures / 40
    assert 0 < share < 0.5
    close(drawn.standard_error**2, share * (1 - share) * 40 / 39)
