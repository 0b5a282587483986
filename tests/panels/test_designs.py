"""Traced characteristics in an edited table, and welfare between two panels."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from tests.helpers import SMALL, close, differences, in_size_classes, small

PRODUCTS = pd.concat([SMALL, SMALL[:2].assign(market_ids=2)], ignore_index=True).assign(
    x=[1.0, 2, 1.5, 2.5, 3], kind=list("abaab")
)
AGENTS = pd.DataFrame({"nodes0": [-1.0, 1], "weights": 0.5})
CHANGE = np.array([1.0, 0, 0, -0.5, 0.7])


def panel_with(terms, columns):
    beta = [-0.4, *np.linspace(0.01, 0.02, columns)]
    return small(
        PRODUCTS, AGENTS, linear=f"0 + prices + {terms}", beta=beta, random="0 + x", sigma=[0.3]
    )


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("x + I(x**2) + np.log(x)", 3),
        ("x:C(kind) + x:prices", 3),
        ("I(x - x.mean()) + I(np.maximum(x, 2.1))", 2),
        ("I(x > 1.2) + I(x * (x > 1.2))", 2),
    ],
)
def test_a_traced_column_gives_what_plain_ones_do(terms, columns):
    panel = panel_with(terms, columns)

    def profits(step):
        edited = {**PRODUCTS, "x": PRODUCTS.x.to_numpy() + step * CHANGE}
        edited["costs"] = np.asarray(panel.costs) + step**2
        return panel.replace(products=edited).solve().profits

    value, slope = jax.jvp(profits, (0.3,), (1.0,))
    close(value, profits(0.3))
    close(slope, differences(profits, 0.3), 1e-5)


@pytest.mark.parametrize(
    ("term", "columns", "message"),
    [
        ("C(x)", 5, "'x' is traced"),
        ("poly(x, 2)", 2, "poly cannot take a traced column"),
        ("I(x.rank())", 1, "rank cannot take a traced column"),
    ],
)
def test_a_term_that_cannot_be_traced_is_refused_by_name(term, columns, message):
    panel = panel_with(term, columns)
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda x: panel.replace(products={**PRODUCTS, "x": x}).costs)(jnp.ones(5))


@pytest.mark.parametrize("name", ["x", "X", "other", "costs", "prices"])
def test_a_traced_column_stands_for_itself_alone(name):
    table = {**PRODUCTS, "X": CHANGE}
    panel = small(table, linear="0 + prices + x + X", beta=[-0.4, 0.2, 0.3])

    def prices(column):
        return panel.replace(products={**table, name: column}).solve().prices

    close(jax.jit(prices)(CHANGE + 3), prices(CHANGE + 3))


def test_a_panel_that_is_itself_traced_is_refused():
    with pytest.raises(ValueError, match="close over the panel"):
        jax.jit(lambda panel: panel.replace(products=PRODUCTS).costs)(panel_with("x", 1))


@pytest.mark.parametrize("split", [False, True])
def test_compensating_variation_of_panels_is_that_of_their_markets(split):
    with in_size_classes() if split else np.errstate():
        before = panel_with("x", 1)
        after = before.replace(products=PRODUCTS.assign(x=PRODUCTS.x + CHANGE).iloc[:0:-1])
    prices = after.solve().prices

    def alone(t, **options):
        sides = (
            before.market(t),
            before.prices[before.rows(t)],
            after.market(t),
            prices[after.rows(t)],
        )
        return jb.compensating_variation(*sides, **options)

    def needed(prices, **options):
        return jb.compensating_variation(before, before.prices, after, prices, **options)

    close(needed(prices), [alone(1), alone(2)])
    close(needed(prices, by_consumer=True), [alone(t, by_consumer=True) for t in (1, 2)])
    close(jax.grad(lambda p: needed(p).sum())(prices), after.measure(jb.shares, prices))
    with pytest.raises(TypeError, match="two markets or two panels"):
        jb.compensating_variation(before, before.prices, after.market(1), prices)
