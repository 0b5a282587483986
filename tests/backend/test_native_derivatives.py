"""The shortcuts to an equilibrium's derivatives against autodiff, which defines them."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbertrand as jb
from jaxbertrand.backend.native import library
from jaxbertrand.games import jacobian_products
from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.numerics.response import Root, Shortcuts, respond
from tests.backend.test_native import random_market
from tests.helpers import close, differences, quietly


@functools.partial(jax.jit, static_argnums=0)
def derivatives(shortcuts, market, prices, cotangents):
    """Both modes of the implicit rule. Its formulas hold at any prices, and not only at a root."""
    game = Bertrand(market)
    point = game.at(prices)
    diagonal = jnp.maximum(jnp.abs(point.diagonal), 0.1)
    root = Root(prices, game.outcome(prices, point), jnp.bool_(True), point.units, diagonal, None)
    moving = [leaf if eqx.is_inexact_array(leaf) else None for leaf in jax.tree.leaves(game)]

    def forward(changes):
        x, outcome = respond(Bertrand.equations, shortcuts, game, root, changes)
        return jnp.stack([x, outcome.shares, outcome.profits])

    changes = jax.tree.map(
        lambda a: jnp.cos(jnp.arange(a.size, dtype=a.dtype)).reshape(a.shape), moving
    )
    return forward(changes), jax.linear_transpose(forward, changes)(cotangents)


def check(market, prices, rtol=1e-7, shortcuts=None):
    cotangents = np.random.default_rng(0).normal(size=(3, prices.size)).astype(prices.dtype)
    found, expected = (
        jax.tree.leaves(derivatives(ways, market, prices, cotangents))
        for ways in (shortcuts or Bertrand(market).shortcuts, Shortcuts())
    )
    if np.isnan(expected[0]).any():  # Away from a root, the Jacobian may be singular.
        assert np.isnan(found[0]).any()
        return False
    largest = max(np.abs(array).max(initial=0) for array in expected)
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs, rtol, rtol * (np.abs(theirs).max(initial=0) + 1e-4 * largest))
    return True


def with_policies(market, rng):
    """Taxes, and a bound that binds."""
    products = market.costs.size
    changes = {
        "tax_rate": rng.uniform(0, 0.2, products),
        "max_prices": np.where(np.arange(products) == 1, 1.1, np.inf),
    }
    typed = {name: value.astype(market.costs.dtype) for name, value in changes.items()}
    return eqx.tree_at(lambda m: [getattr(m, name) for name in typed], market, list(typed.values()))


@pytest.mark.parametrize(
    "form, features",
    [
        ("linear", ()),
        ("income", ("nests", "subnests", "weight")),
        ("factored", ("nests", "pairs")),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("scalar", ("weight",)),
                ("log", ("nests", "subnests")),
                ("by product", ("matrix",)),
                ("by column", ("nests", "weight")),
                ("income by product", ()),
            ]
        ),
    ],
)
def test_every_derivative_is_that_of_autodiff(form, features):
    rng = np.random.default_rng(1)
    checked = set()
    for hazard in ("", *["holes", "extreme"] * 3):
        with quietly():
            market, prices = random_market(rng, form, "float64", 45, 11, hazard, features)
        if check(with_policies(market, rng), prices):
            checked.add(hazard)
    assert checked == {"", "holes", "extreme"}


@pytest.mark.slow
@pytest.mark.parametrize("level", range(library.BEST_INSTRUCTIONS + 1))
@pytest.mark.parametrize(
    "draws, products, dtype", [(1, 1, "float64"), (1100, 97, "float64"), (70, 19, "float32")]
)
def test_at_any_size_and_with_any_instructions(draws, products, dtype, level, monkeypatch):
    monkeypatch.setattr(library, "BEST_INSTRUCTIONS", level)
    derivatives.clear_cache()
    rng = np.random.default_rng(2)
    assert check(
        *random_market(rng, "linear", dtype, draws, products, "", ("nests",)),
        rtol=1e-7 if dtype == "float64" else 3e-3,
    )


@pytest.mark.parametrize("form, features", [("linear", ("weight",)), ("income", ())])
def test_the_closed_form_in_jax_is_that_of_autodiff(form, features):
    rng, shortcuts = np.random.default_rng(4), Shortcuts(jacobian_products.solve)
    for hazard in ("", "holes", "extreme"):
        with quietly():
            market, prices = random_market(rng, form, "float64", 45, 11, hazard, features)
        assert jacobian_products.covers(market)
        assert check(with_policies(market, rng), prices, shortcuts=shortcuts) or hazard


def test_spending_small_firms_and_weights_that_are_held():
    rng = np.random.default_rng(3)
    demand = jb.MixedLogit(
        rng.normal(size=(9, 5)), jb.LogPrice(rng.uniform(2, 4, 9)), spending=True
    )
    market = jb.Market(demand, np.ones(5), [0, 0, 1, 2, 3], small_firms=[0, 0, 0, 0, 1])
    assert check(market, rng.uniform(1, 2, 5))

    held = jb.Market(demand, np.ones(5), [0, 0, 1, 2, 3], ownership={(0, 1): 0.6, (2, 0): 0.2})

    def price(costs):
        return jb.solve(held.replace(costs=costs), rtol=1e-13).prices[0]

    close(jax.jit(jax.grad(price))(held.costs), differences(jax.jit(price), held.costs), 1e-6)
