"""The dense formulas against closed forms and autodiff, and the kernels against those formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbertrand as jb
from jaxbertrand.demand import dense
from jaxbertrand.demand.choice import choice_set, choose
from jaxbertrand.games import sums
from jaxbertrand.games.bertrand import Bertrand, dense_eta
from tests.helpers import close

RNG = np.random.default_rng(0)
UTILITY, ALPHA, WEIGHTS = RNG.normal(1, 1, (4, 6)), RNG.uniform(1, 2, 4), RNG.dirichlet([3] * 4)
PRICES, FIRMS = RNG.uniform(1, 2, 6), np.array([0, 0, 1, 1, 0, 2])
NESTED = {"nests": [0, 0, 0, 1, 1, 2], "rho": [0.3, 0.5, 0.1]}
OPTIONS = [{}, NESTED, NESTED | {"subnests": [0, 0, 1, 0, 1, 0], "subnest_rho": 0.6}]


def derivatives(xp, demand, prices):
    nests = jax.tree.map(xp.asarray, demand.nests)
    utility, slope = xp.asarray(UTILITY.T) - ALPHA[None] * prices[:, None], xp.asarray(-ALPHA[None])
    found = dense.choices(utility, xp.zeros(4), slope, nests)
    return dense.Derivatives(found, xp.asarray(WEIGHTS), nests)


def test_nested_logit_meets_berrys_formula():
    demand = jb.MixedLogit(UTILITY, jb.LinearPrice(ALPHA), **NESTED)
    chosen = derivatives(np, demand, PRICES).choices.probabilities
    nest, rho = np.array(NESTED["nests"]), np.array(NESTED["rho"])
    within = chosen / ((nest[:, None] == nest) @ chosen)
    utility = np.log(chosen / (1 - chosen.sum(axis=0))) - rho[nest, None] * np.log(within)
    close(utility, UTILITY.T - ALPHA * PRICES[:, None], 1e-12)


@pytest.mark.parametrize("options", OPTIONS, ids=["plain", "nests", "subnests"])
def test_the_kernels_are_held_to_the_dense_formulas(options):
    demand = jb.MixedLogit(UTILITY, jb.LinearPrice(ALPHA), weights=WEIGHTS, **options)
    market, margins, found = (
        jb.Market(demand, 0 * PRICES, FIRMS),
        PRICES - 1,
        derivatives(np, demand, PRICES),
    )
    assert isinstance(found.jacobian, np.ndarray)
    slopes = jax.jit(jax.jacfwd(lambda p: derivatives(jnp, demand, p).shares))(PRICES)
    close(found.jacobian, slopes, 1e-11)

    same = FIRMS[:, None] == FIRMS
    expected = found.shares, found.lambda_, (same * found.gamma_transposed) @ margins

    @jax.jit
    def both(market, prices):
        given = market, choice_set(demand, prices, market.available), margins
        return sums.scaled_sums(*given), sums._guarded(*given, True)

    for log_scale, scaled in both(market, PRICES):
        close(np.exp(log_scale) * np.array(scaled[:3]), expected, 1e-11)
    close(jb.eta(market, PRICES), dense_eta(found.jacobian, same, found.shares), 1e-10)


@pytest.mark.parametrize("options", OPTIONS[:2], ids=["plain", "nests"])
def test_the_factored_margins_and_their_derivatives_are_those_of_dense_eta(options):
    demand = jb.MixedLogit(UTILITY, jb.LinearPrice(ALPHA), weights=WEIGHTS, **options)
    market = jb.Market(demand, 0 * PRICES, FIRMS)

    def factored(prices):
        on_sale = choice_set(demand, prices, market.available)
        return Bertrand(market).factored_margins(choose(demand, on_sale), on_sale)

    def definition(prices):
        dense = derivatives(jnp, demand, prices)
        return dense_eta(dense.jacobian, FIRMS[:, None] == FIRMS, dense.shares)

    @jax.jit
    def both(prices):
        return [
            (margins(prices), jax.jacfwd(margins)(prices)) for margins in (factored, definition)
        ]

    ours, expected = both(PRICES)
    close(ours[0], expected[0], 1e-10)
    close(ours[1], expected[1], 1e-10)
