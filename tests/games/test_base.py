"""Solvers see only a game, and users' own solvers still see a market."""

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from jaxbertrand.games.catalogue import game_of
from tests.helpers import BASE_PRICES, COSTS, base, close


class Damped(jb.ZetaFPI):
    def step(self, market, point, state):
        assert isinstance(market, jb.Market) and point.pull is point.ascent
        return jb.Step((point.prices + super().step(market, point, state).prices) / 2)


@pytest.mark.parametrize("options", [{}, {"capacities": 9}], ids=["plain", "constrained"])
def test_a_users_solver_gets_the_market_and_may_call_ours_with_it(options):
    close(jb.solve(base(**options), solver=Damped()).prices, BASE_PRICES)


def test_unknowns_have_names():
    game = game_of(base(capacities=[1, 1, 0.04], standard=jb.Standard([1, -1, -1])))
    x = np.array([*COSTS, 1, 3, 5, 7, 8, 9])
    prices, multipliers = jax.jit(type(game).unknowns)(game, x)
    close([prices, multipliers["standard"], multipliers["capacities"]], [COSTS, [2, 2, 5], x[6:]])
