"""Games before prices, against closed forms and a dense solver that nests finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbertrand as jb
from bench.designs import DesignGame
from tests.helpers import base, close, differences, quietly, warns

TWO = [0, 1]


def cournot(intercept=1.0, unit=1.0):
    """The players' payoffs are in very different currencies."""
    unit = jnp.asarray(unit)
    return lambda q: q / unit * (intercept - q.sum() / unit) * jnp.array([1e-8, 1e8])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("start", [[0, 0], [5, -3], [1 / 3, 1 / 3]])
def test_cournot_in_any_units_from_any_start(unit, start):
    result = jb.nash(cournot(unit=unit), unit * np.array(start), TWO)
    close(result.choices, [unit / 3] * 2, 1e-9)
    close(result.payoffs, [1e-8 / 9, 1e8 / 9], 1e-9)
    assert result.converged and result.locally_optimal.all()


def of_cross_effects(first, second):
    return lambda x: -x * x + x[0] * x[1] * jnp.array([first, second]) + jnp.array([x[0], 0])


GAMES = {
    "best replies diverge": (of_cross_effects(6.0, 6.0), [3, 2], {}, [-1 / 16, -3 / 16]),
    "best replies spiral": (of_cross_effects(10.0, -10.0), [3, 2], {}, [1 / 52, -5 / 52]),
    "a contest": (
        lambda x: x / x.sum() * jnp.array([1, 2]) - x,
        [0, 0],
        {"lower": 0},
        [2 / 9, 4 / 9],
    ),
    "a cap": (cournot(), [0, 0], {"upper": [0.2, np.inf]}, [0.2, 0.4]),
    "a fixed choice": (cournot(), [0, 0], {"lower": [0.5, 0], "upper": [0.5, 1]}, [0.5, 0.25]),
}


@pytest.mark.parametrize("name", GAMES)
def test_closed_forms(name):
    payoffs, start, bounds, expected = GAMES[name]
    result = jb.nash(payoffs, start, TWO, **bounds)
    close(result.choices, expected, 1e-9)
    assert result.locally_optimal.all()


@pytest.mark.parametrize(
    ("payoff", "start", "expected"),
    [
        (lambda x: -((x * x - 1) ** 2), 0.0, 1),  # It starts at a minimum.
        (lambda x: jnp.exp(-((x - 3) ** 2)), 0.0, 3),  # Newton's step leads away.
        (lambda x: jnp.cos(x) - x * x / 100, 1.57, 0),  # It would leap over many peaks.
        (lambda x: -((x - 1) ** 4), 3.0, 1),
    ],
)
def test_a_planner_climbs_to_the_nearest_peak(payoff, start, expected):
    result = jb.nash(payoff, start, 0)
    close(abs(result.choices), expected, atol=1e-6)
    assert result.choices.shape == () and result.locally_optimal.all()


def test_a_player_at_a_minimum_is_named_and_a_runaway_is_no_equilibrium():
    def payoffs(x):
        return jnp.array([(x[0] - 1) ** 2, -((x[1] - 2) ** 2)])

    with warns("payoff of player 0 is not shown to be at a maximum"):
        result = jb.nash(payoffs, [1, 0], TWO)
    assert result.converged and result.locally_optimal.tolist() == [False, True]
    with warns("ran away"):
        assert not jb.nash(payoffs, [1.2, 0], TWO).converged
    close(jb.nash(payoffs, [1, 0], TWO, lower=-2, upper=4).payoffs, [9, 0], atol=1e-12)
    with warns("player 0"):
        assert not jb.nash(lambda x: x**3, -1.0, 0).locally_optimal.any()


def test_derivatives_in_what_payoffs_close_over_and_in_bounds():
    def game(intercept, cap):
        return jb.nash(lambda q: q * (intercept - q.sum()), [0, 0], TWO, upper=jnp.array([cap, 9]))

    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda *a: game(*a).choices, (0, 1)), (None, 0)))
    by_intercept, by_cap = slopes(1.0, np.array([0.1, 1]))
    close(by_intercept, [[0, 1 / 2], [1 / 3, 1 / 3]], atol=1e-12)
    close(by_cap, [[1, -1 / 2], [0, 0]], atol=1e-12)
    close(jax.hessian(lambda a: game(a, 1.0).payoffs[0])(1.0), 2 / 9)


def test_a_changed_global_is_seen_and_a_new_lambda_is_not_compiled(caplog):
    values = {}

    def payoffs(q):
        return q * (values["intercept"] - q.sum())

    for intercept in (1.0, 2.0, np.array([3.0, 3.0])):
        values["intercept"] = intercept
        close(jb.nash(payoffs, [0, 0], TWO).choices, np.ones(2) * intercept / 3)
    with jax.log_compiles():
        close(jb.nash(lambda q: q * (np.array([6.0, 6.0]) - q.sum()), [0, 0], TWO).choices, [2, 2])
    assert "Compiling" not in caplog.text


def test_a_design_game_and_its_derivative_are_those_of_a_dense_solver():
    game = DesignGame.generated(draws=6, products=5, firms=2, choices=3)

    def designs(subsidy):
        result = jb.nash(lambda x: game.payoffs(x, subsidy), np.zeros(3), game.players)
        return result.choices, result

    slopes, result = jax.jit(jax.jacfwd(designs, has_aux=True))(0.1)
    close(result.choices, game.dense_equilibrium(0.1), 1e-6)
    close(slopes, differences(game.dense_equilibrium, 0.1, 1e-2), 1e-3)
    assert result.converged and result.locally_optimal.all()


def test_no_point_is_converged_at_which_a_solve_failed():
    """The payoff does not even use the solve, which fails from a choice of 1 on."""
    market = base()

    def payoff(x):
        jb.solve(market.replace(costs=market.costs + jnp.where(x < 1, 0, np.nan)), rescue=False)
        return -((x - peak) ** 2)

    peak = np.array([2.0])
    with warns("could be trusted"):
        result = jb.nash(payoff, 0.0, 0)
    assert not result.converged and 0.9 < result.choices < 1
    with warns("a solve failed"):
        assert jb.nash(payoff, 2.0, 0).status == jb.Status.NONFINITE
    peak = np.array([0.5])
    close(jb.nash(payoff, -30.0, 0).choices, 0.5)


def test_a_failed_game_has_no_derivatives_and_spoils_no_other():
    def choice(curvature):
        return jb.nash(lambda x: x - curvature * x * x / 2, 0.0, 0).choices

    slopes = jax.vmap(jax.grad(choice))(np.array([2.0, -1.0]))
    close(slopes[0], -1 / 4)
    assert np.isnan(slopes[1])
    with quietly():
        interval = jb.posterior_interval(choice, np.array([1.0, -1, 0.5]))
    assert interval.failures == 1
    close(interval.estimate, 1.5)


def test_an_interval_leaves_out_a_game_in_which_a_player_is_at_no_maximum():
    def choice(curvature):
        return jb.nash(lambda x: -curvature * (x - 1) ** 2, 1.0, 0).choices

    with warns("failed in 1 of 3"):
        assert jb.posterior_interval(choice, np.array([1.0, -1, 2])).failures == 1


def test_traced_bounds_that_cross_allow_no_choice():
    games = jax.vmap(lambda upper: jb.nash(cournot(), [0, 0], TWO, lower=0.2, upper=upper))
    crossed, sound = games(np.array([0.1, 1]))
    assert not crossed.converged and sound.converged


def test_float32_stays():
    result = jb.nash(lambda q: q * (1 - q.sum()), np.zeros(2, "float32"), TWO)
    assert result.choices.dtype == result.payoffs.dtype == np.float32
    close(result.choices, [1 / 3] * 2, 1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"players": [0, 0]}, "player 1 has no choice"),
        ({"players": [0, 2]}, r"players\[1\] is 2; expected a position from 0 to 1"),
        ({"players": [0]}, r"players has shape \(1,\)"),
        ({"players": ["A", "B"]}, "players must be integers"),
        ({"lower": 1, "upper": [2, 0]}, r"lower\[1\] is 1.0; expected at most upper"),
        ({"upper": [1, 2, 3]}, r"upper has shape \(3,\)"),
        ({"start": [0, np.nan]}, r"start\[1\] is NaN"),
        ({"payoffs": lambda q: jnp.outer(q, q)}, "one number for each player"),
    ],
)
def test_bad_games_are_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jb.nash(**{"payoffs": cournot(), "start": [0, 0], "players": TWO} | changes)
