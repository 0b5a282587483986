"""Batches and their solutions are indexed like arrays."""

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from tests.helpers import base, close, small

TAXES = np.array([0.0, 0.1, 0.2])


def batch(**options):
    return jb.stack([base(firms=list("AAB"), unit_tax=tax, **options) for tax in TAXES])


@pytest.mark.parametrize("index", [1, -1, slice(None, None, -2), [2, 0], TAXES > 0.05])
def test_an_index_picks_what_it_would_of_an_array(index):
    markets = batch(ownership={("A", "B"): 0.2})
    solutions = jb.solve_batch(markets)
    close(markets[index].unit_tax[..., 0], TAXES[index])
    close(jb.profits(markets[index], solutions[index].prices), np.asarray(solutions.profits)[index])
    assert markets[index].firms[..., 2].tolist() == np.full(3, "B")[index].tolist()
    assert solutions[index].status.shape == TAXES[index].shape


def test_loops_and_traced_positions():
    markets = batch()
    solutions = jb.solve_batch(markets, history=True)
    for market, solution in zip(markets, solutions, strict=True):
        close(jb.solve(market).prices, solution.prices)
    assert str(jb.verify(markets, 1.1 * solutions.prices)[1]) == str(
        jb.verify(markets[1], 1.1 * solutions[1].prices)
    )
    tax = jax.jit(lambda t: markets[t].unit_tax[0])
    assert (len(markets), tax(2)) == (3, 0.2) and np.isnan(tax(3))


def test_markets_that_share_prices_are_taken_together():
    markets = batch().replace(price_groups=[[0, 1, 2], [3, 4, 5], [0, 1, 2]])
    prices = jb.solve_batch(markets).prices
    close(jb.solve_batch(markets[::2]).prices, prices[::2])
    close(jb.solve(markets[1]).prices, prices[1])
    with pytest.raises(ValueError, match="join these markets to others"):
        markets[0]


def test_what_has_no_markets_to_pick_is_refused():
    with pytest.raises(IndexError, match="3 markets cannot be indexed by 3"):
        batch()[3]
    with pytest.raises(ValueError, match="no markets"):
        jb.solve_batch(batch()[TAXES < 0])
    for value, message in [(base(), "one market"), (small().solve(), "panel.rows")]:
        assert value
        with pytest.raises(TypeError, match=message):
            value[0]
