"""Early steps in float32 change no result beyond its tolerance, and reach no result themselves."""

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from tests.helpers import InJax, close, quietly

RNG = np.random.default_rng(0)
UTILITY, ALPHA = RNG.normal(-1, 1, (120, 40)), RNG.lognormal(0.3, 0.3, 120)
COSTS, FIRMS = RNG.uniform(1, 2, 40), np.arange(40) % 4


def market(unit=1.0, **options):
    demand = jb.MixedLogit(UTILITY, jb.LinearPrice(ALPHA / unit))
    return jb.Market(demand, unit * COSTS, FIRMS, **options)


def dense(prices):
    """The shares, and the largest error in the margins that the first-order conditions ask for."""
    odds = np.exp(UTILITY - np.outer(ALPHA, prices))
    chosen = odds / (1 + odds.sum(axis=1, keepdims=True))
    slopes = ((chosen.T * ALPHA) @ chosen - np.diag(ALPHA @ chosen)) / len(ALPHA)
    margins = np.linalg.solve(slopes * np.equal.outer(FIRMS, FIRMS), -chosen.mean(axis=0))
    return chosen.mean(axis=0), np.abs(margins / (prices - COSTS) - 1).max()


def test_the_answer_is_that_of_full_steps_in_any_currency():
    full = jb.solve(market(), history=True, max_steps=30)
    for unit in (1.0, 1e4, 1e-30, 1e30):
        found = jb.solve(market(unit))
        assert found.attempts == 1 and abs(found.steps - full.steps) <= 1
        assert dense(np.asarray(found.prices) / unit)[1] < 1e-9


@pytest.mark.skipif(jb.which_kernel().name != "native", reason="Only that kernel has such steps.")
@pytest.mark.parametrize("solver", [jb.AcceleratedZeta(), InJax()])
def test_the_first_step_is_taken_in_float32(solver):
    """A history has every step in full, from which this differs by float32's rounding."""
    with quietly():
        rough, full = (
            jb.solve(market(), solver=solver, max_steps=1, rescue=False, history=history).prices
            for history in (False, True)
        )
    assert 1e-10 < np.abs(rough / full - 1).max() < 1e-5


def test_what_stops_early_is_reported_in_full():
    for options in ({"rtol": 1e-2}, {"rtol": 1e-5}, {"max_steps": 0}, {"max_steps": 2}):
        with quietly():
            found = jb.solve(market(), COSTS + 1, rescue=False, **options)
        close(found.shares, dense(np.asarray(found.prices))[0], rtol=1e-13)
        assert found.steps == options.get("max_steps", found.steps)
        assert found.converged == ("rtol" in options)


def test_a_start_at_the_answer_takes_no_step():
    prices = jb.solve(market()).prices
    again = jb.solve(market(), prices)
    assert again.steps == 0 and np.array_equal(again.prices, prices)


def test_each_market_of_a_batch_goes_its_own_way():
    markets = [market(), market(unit_tax=0.5), market(max_prices=COSTS + 0.7)]
    starts = [jb.solve(markets[0]).prices, COSTS, COSTS]
    alone = [jb.solve(*pair) for pair in zip(markets, starts, strict=True)]
    together = jax.jit(lambda *a: jb.solve_batch(*a, rescue=False))(jb.stack(markets), starts)
    close(together.prices, [found.prices for found in alone], rtol=1e-10)
    assert together.steps.tolist() == [found.steps for found in alone]
