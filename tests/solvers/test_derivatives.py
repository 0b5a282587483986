"""Implicit derivatives against finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxbertrand as jb
from tests.helpers import ALPHA, COSTS, FORMS, UTILITY, base, close, differences, generated

MARKETS = {
    **{form: lambda form=form: generated(form)[1] for form in FORMS},
    "policies": lambda: base(
        ownership=[[1, 1, 0.5], [1, 1, 0.5], [0.1, 0.1, 1]],
        min_prices=[0, 0, 4.5],
        max_prices=[9, 2.5, 9],
        tax_rate=0.1,
        cost_curve=jb.LinearCosts(0.5),
    ),
    "nested, with padding": lambda: base(
        nests=[0, 0, 1], rho=[0.5, 0.2], available=[True, True, False], weights=[0.5, 0, 0.5]
    ),
    "priced out": lambda: base(
        jb.LogIncomePrice(3, [1.8, 9, 10]), UTILITY + [5, 0, 0], costs=[1, 9, 2]
    ),
    "tiny share": lambda: base(utility=UTILITY - [0, 27, 0]),
}


def outcomes(market, start=None):
    solution = jb.solve(market, start, rtol=1e-13)
    return jnp.concatenate([solution.prices, jnp.log(solution.shares + 1e-200), solution.profits])


@pytest.mark.slow
@pytest.mark.parametrize("name", MARKETS)
def test_derivatives_in_every_array_of_the_market(name):
    floats, rest = eqx.partition(MARKETS[name](), eqx.is_inexact_array)
    vector, unravel = ravel_pytree(floats)
    start = jb.solve(MARKETS[name]()).prices  # One of these markets has two local equilibria.
    function = jax.jit(lambda vector: outcomes(eqx.combine(unravel(vector), rest), start))
    close(jax.jit(jax.jacrev(function))(vector), differences(function, vector), 1e-5, 1e-6)


def test_forward_and_second_derivatives():
    market = MARKETS["priced out"]()

    def function(x):
        price = jax.tree.map(lambda leaf: leaf * x[1], market.demand.price)
        return outcomes(
            market.replace(demand=market.demand.replace(price=price), costs=market.costs * x[0])
        ).sum()

    slope = jax.jit(jax.jacfwd(function))
    close(slope(np.ones(2)), differences(jax.jit(function), np.ones(2)), 1e-6)
    close(jax.jit(jax.hessian(function))(np.ones(2)), differences(slope, np.ones(2)), 1e-5)


@pytest.mark.slow
def test_second_derivatives_through_a_batch_do_not_follow_the_search():
    """From the answer itself the search takes no step, so its own derivative is 0."""
    market = base(tax_rate=0.1, max_prices=[9, 2.8, 9])
    batch, starts = jb.stack([market, market]), np.tile(jb.solve(market).prices, (2, 1))

    def function(x):
        return (jb.solve_batch(batch.replace(costs=x * batch.costs), starts).prices ** 2).sum()

    plain, step = jax.jit(function), 1e-3
    convexity = (plain(1 + step) - 2 * plain(1.0) + plain(1 - step)) / step**2
    close(jax.jit(jax.hessian(function))(1.0), convexity, 1e-4)


def test_a_fixed_price_moves_with_its_bound():
    def prices(level):
        low, high = (jnp.array([sign * np.inf, sign * np.inf, level]) for sign in (-1, 1))
        return jb.solve(base(min_prices=low, max_prices=high)).prices

    close(jax.jacfwd(prices)(3.0), differences(jax.jit(prices), 3.0, 1e-4), 1e-5)


@pytest.mark.slow
def test_a_failed_market_gives_nan_unless_it_is_masked_out():
    batch = jb.stack([base(), base(outside=-np.inf, firms=[0, 0, 0]), base()])

    def loss(scale, counted):
        alpha = jnp.broadcast_to(scale * ALPHA, (3, 3))
        markets = eqx.tree_at(lambda m: m.demand.price.alpha, batch, alpha)
        solution = jb.solve_batch(
            markets.replace(costs=scale * batch.costs + np.array([[0], [0], [np.nan]]))
        )
        return jnp.where(counted[:, None], solution.prices + solution.profits, 0).sum()

    first, second, forward = (jax.jit(f(loss)) for f in (jax.grad, jax.hessian, jax.jacfwd))
    sound = np.array([True, False, False])
    close(first(1.0, sound), differences(lambda x: jax.jit(loss)(x, sound), 1.0, 1e-4), 1e-5)
    close(forward(1.0, sound), first(1.0, sound))
    close(second(1.0, sound), differences(lambda x: first(float(x), sound), 1.0, 1e-4), 1e-5)
    for counted in ([True, True, False], [True, False, True]):
        assert all(
            np.isnan(derivative(1.0, np.array(counted))) for derivative in (first, second, forward)
        )


def test_memory_does_not_grow_with_the_number_of_steps():
    def memory(max_steps):
        gradient = jax.grad(lambda c: jb.solve(base(costs=c), max_steps=max_steps).prices.sum())
        return jax.jit(gradient).lower(COSTS).compile().memory_analysis().temp_size_in_bytes

    assert memory(10) == memory(100_000)


def test_share_inversion_and_its_derivatives():
    delta, prices = np.array([-3.0, 1, 0.5]), np.array([2.0, 3, 2.5])
    shares = jb.shares(base(utility=UTILITY + delta, nests=[0, 0, 1], rho=0.8), prices)

    def invert(x):
        demand = base(jb.LinearPrice(x[0] * ALPHA), nests=[0, 0, 1], rho=0.8 * x[1]).demand
        return jb.invert_shares(demand, prices, x[2] * shares).mean_utilities

    ones, slope = np.ones(3), jax.jit(jax.jacrev(invert))
    close(jax.jit(invert)(ones), delta, 1e-10)
    close(slope(ones), differences(jax.jit(invert), ones), 1e-6, 1e-8)
    close(jax.jit(jax.hessian(invert))(ones), differences(slope, ones), 1e-5, 1e-6)


def test_share_inversion_is_matrix_free_in_a_wide_market():
    market = generated(products=50)[1]
    prices, shares = market.costs + 1, jb.shares(market, market.costs + 1)

    def mean(scale):
        return jb.invert_shares(market.demand, prices, scale * shares).mean_utilities.mean()

    close(jax.jit(jax.grad(mean))(0.9), differences(jax.jit(mean), 0.9), 1e-6)
