"""Changes that must leave prices as they are, over generated markets."""

import dataclasses
import inspect

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbertrand as jb
from bench.difficult import to_market
from tests.helpers import FORMS, UTILITY, base, close, generated

MARKETS = st.builds(
    lambda form, seed: generated(form, seed)[0], st.sampled_from(FORMS), st.integers(0, 10**6)
)


def prices(dense, **changes):
    return np.asarray(jb.solve(to_market(dataclasses.replace(dense, **changes))).prices)


def with_draws(dense, rows, weights):
    income = None if dense.income is None else dense.income[rows]
    return dataclasses.replace(
        dense, utility=dense.utility[rows], alpha=dense.alpha[rows], income=income, weights=weights
    )


@given(MARKETS, st.permutations(range(5)), st.permutations(range(6)), st.permutations("abc"))
def test_reordering_products_draws_and_labels(dense, products, draws, labels):
    moved = with_draws(dense, draws, dense.weights[draws])
    firms = np.array(labels)[dense.firms][products]
    close(
        prices(moved, utility=moved.utility[:, products], costs=dense.costs[products], firms=firms),
        prices(dense)[products],
    )


@given(MARKETS, st.floats(-6, 6))
def test_changing_currency(dense, exponent):
    unit = 10**exponent
    changes = {
        "linear": lambda: {"alpha": dense.alpha / unit},
        "root": lambda: {"alpha": dense.alpha / unit**0.5},
        "log": lambda: {"utility": dense.utility + dense.alpha[:, None] * np.log(unit)},
        "income": lambda: {"income": dense.income * unit},
    }
    close(prices(dense, costs=dense.costs * unit, **changes[dense.form]()), prices(dense) * unit)


@given(MARKETS, st.floats(-2000, 2000))
def test_shifting_all_utilities(dense, shift):
    close(prices(dense, utility=dense.utility + shift, outside=shift), prices(dense))


@given(MARKETS, st.floats(-1, 2))
def test_splitting_a_draw_in_two(dense, part):
    whole = with_draws(dense, [0, 1, 2, 3, 4, 0], dense.weights * [1, 1, 1, 1, 1, 0])
    weights = np.array(
        [part * dense.weights[0], *dense.weights[1:5], (1 - part) * dense.weights[0]]
    )
    close(prices(whole, weights=weights), prices(whole))


@pytest.mark.slow
@given(MARKETS)
def test_padding_batches_and_jit(dense):
    market, larger = to_market(dense), generated(dense.form, 1, 9, 7)[1]
    batch = jb.solve_batch(jb.stack([market, larger]))
    close(batch.prices[0, :5], prices(dense))
    close(jax.jit(jb.solve)(market).prices, prices(dense), 1e-12)


def test_eager_matches_jit():
    market = generated()[1]
    with jax.disable_jit():
        eager = jb.solve(market).prices
    close(eager, jb.solve(market).prices, 1e-12)


@given(MARKETS, st.floats(0.5, 2))
def test_markups_are_positive_and_the_gradient_factors(dense, factor):
    market, point = to_market(dense), factor * prices(dense)
    assert np.all(prices(dense) > dense.costs)
    per_share, elasticity = dense.gradient_per_share(point)
    close(
        -elasticity * (point - dense.costs - np.asarray(jb.zeta(market, point))),
        per_share,
        1e-8,
        1e-12,
    )


FIELDS = {
    "costs": [1.2, 1.5, 2],
    "firms": [0, 1, 1],
    "ownership": np.eye(3) + 0.2,
    "available": [True, True, False],
    "min_prices": 3.0,
    "max_prices": 2.6,
    "unit_tax": 0.1,
    "tax_rate": 0.1,
    "size": 2.0,
    "cost_curve": jb.LinearCosts(1.0),
    "utility": UTILITY + 0.1,
    "price": jb.LinearPrice(1.0),
    "outside": 0.2,
    "weights": [0.2, 0.3, 0.5],
    "nests": [0, 1, 1],
    "rho": 0.5,
    "capacities": [0.1, np.inf, np.inf],
    "standard": jb.Standard([1, -0.2, -1]),
    "consumer_costs": UTILITY / 5,
    "small_firms": [False, False, True],
    "conduct": "cournot",
    "price_groups": [0, 0, 1],
    "spending": True,
    "subnests": [0, 0, 0],
    "subnest_rho": 0.7,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FIELDS)
def test_changing_any_one_field_changes_the_report_or_is_refused(name):
    assert {*FIELDS, "demand"} == {
        *inspect.signature(jb.Market).parameters,
        *inspect.signature(jb.MixedLogit).parameters,
    }
    market = base(nests=[0, 0, 1], rho=0.3)
    if name.startswith("subnest"):
        subnests = [0, 1, 0] if name == "subnests" else [0, 0, 0]
        market = market.replace(demand=market.demand.replace(subnests=subnests, subnest_rho=0.5))
    if name in inspect.signature(jb.Market).parameters:
        changed = market.replace(**{name: FIELDS[name]})
    else:
        change = {"nests": {"rho": 0.3}, "subnests": {"subnest_rho": 0.5}}.get(name, {})
        changed = market.replace(demand=market.demand.replace(**{name: FIELDS[name]}, **change))
    assert abs(jb.solve(changed).profits.sum() / jb.solve(market).profits.sum() - 1) > 1e-3
    if name in ("price", "weights", "spending"):
        with pytest.raises(ValueError, match="the same consumers"):
            jb.compare(market, changed, verify=False)
    else:
        row = jb.compare(market, changed, verify=False).markets.iloc[0]
        close(row.profit_after, jb.solve(changed).profits.sum())
        assert (abs(row.surplus_change) > 1e-4) == (name != "size")
