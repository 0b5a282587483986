"""What happens after a first attempt that failed, or whose success is in doubt."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.batching import any_in_group, only_if
from jaxbertrand.backend.platforms import Implementations, by_platform
from jaxbertrand.games.pricing import Conditions, PricingGame
from jaxbertrand.numerics.arrays import maxima, select
from jaxbertrand.solvers.abstract import AbstractSolver, attempt, call
from jaxbertrand.solvers.better_prices import Better, better_prices
from jaxbertrand.solvers.diagnosis import ThoroughJudge, is_isolated, nearly_all_markup
from jaxbertrand.solvers.driver import Run
from jaxbertrand.solvers.status import Code
from jaxbertrand.solvers.stopping import relative_residuals


class Attempts(NamedTuple):
    """The run to report, the number of attempts, and whether it began at other prices."""

    run: Run
    made: Int[Array, ""]
    restarted: Bool[Array, ""]


def needs_rescue(
    game: PricingGame, point: Conditions, run: Run, rtol: Any, most_attempts: int
) -> Bool[Array, ""]:
    """Whether `rescue` would do anything after `run`, which ended at `point`."""
    if game.has_kinks:  # Even a success may be beaten.
        return jnp.bool_(True)
    return _in_doubt(game, point, run, rtol) | (~_succeeded(run) & (most_attempts > 1))


def rescue(most_attempts: int, needed: Bool[Array, ""], first: Run, *problem: Any) -> Attempts:
    """Confirm `first`, or make up to `most_attempts` in all. See `_further_attempts`."""
    unchanged = Attempts(first, jnp.int32(1), jnp.bool_(False))

    def if_needed(function: Any, needed: Array, unchanged: Attempts, *problem: Any) -> Attempts:
        return jax.lax.cond(
            any_in_group(needed),
            lambda: select(needed, function(needed, unchanged, *problem), unchanged),
            lambda: unchanged,
        )

    together = functools.partial(if_needed, functools.partial(_further_attempts, most_attempts))

    def in_turn(*arguments: Any) -> Attempts:
        """A CPU gains nothing from stepping through a whole batch for the few that failed."""
        traced_once = jax.jit(functools.partial(together))
        return if_needed(jax.custom_batching.sequential_vmap(traced_once), *arguments)

    return by_platform(Implementations(together, in_turn), unchanged, needed, unchanged, *problem)


class _Turn(NamedTuple):
    """The `latest` run is `pending` until it has been confirmed and weighed against `so_far`.

    If that is `explained`, more steps would not help it: it ran away, or only rounding holds it
    back.
    """

    so_far: Attempts
    explained: Bool[Array, ""]
    latest: Attempts
    pending: Bool[Array, ""]


def _further_attempts(
    most_attempts: int,
    needed: Bool[Array, ""],
    first: Attempts,
    game: PricingGame,
    solver: AbstractSolver,
    start: Float[Array, " J"],
    rtol: Any,
    max_steps: Any,
) -> Attempts:
    """Try until an attempt succeeds. If none does, report the first, or the first that ran away."""
    game = game.prepared()

    def confirmed(run: Run, point: Conditions, better: Better | None) -> Run:
        doubtful = _in_doubt(game, point, run, rtol)
        isolated = only_if(doubtful, lambda: is_isolated(game, point, rtol))
        status = jnp.where(doubtful & ~isolated, np.int32(Code.RUNAWAY), run.status)
        if better is not None:
            status = jnp.where(better.found, np.int32(Code.BEATEN), status)
        return run._replace(
            status=status, extra_evaluations=run.extra_evaluations + doubtful.astype(jnp.int32)
        )

    def weighed(turn: _Turn) -> tuple[Attempts, Bool[Array, ""], Better | None]:
        """What to report now that the latest run is over, whether that is `explained`, and any
        prices that beat the latest."""
        earlier = turn.so_far.run
        made = turn.latest.made
        point = game.conditions(turn.latest.run.evaluation)
        better = better_prices(game, point, turn.latest.run, rtol, made)
        latest = confirmed(turn.latest.run, point, better)
        # The quick judge of the very first attempt makes no diagnosis.
        undiagnosed = (made == 1) | ((made == 2) & earlier.has(Code.STALLED))
        ran_away = latest.has(Code.RUNAWAY)
        reported = undiagnosed | _succeeded(latest) | (ran_away & ~earlier.has(Code.RUNAWAY))
        cut_short = latest.has(Code.MAX_STEPS) & ~turn.explained
        latest = latest._replace(
            evaluation=select(reported, latest.evaluation, earlier.evaluation),
            status=jnp.where(reported | cut_short, latest.status, earlier.status),
        )
        (residual,) = maxima(relative_residuals(point))
        explained = jnp.where(reported, ran_away | (residual <= rtol), turn.explained)
        so_far = Attempts(latest, made, _succeeded(latest) & turn.latest.restarted)
        return so_far, explained, better

    def try_again(turn: _Turn) -> _Turn:
        so_far, explained, better = weighed(turn)
        run = so_far.run
        made = so_far.made
        bad_start = run.has(Code.NONFINITE) & (run.steps <= 1)
        # Under `vmap` this runs for markets that are done too, and they must not hold up the rest.
        worth = turn.pending & (made < most_attempts) & (run.steps < max_steps)
        worth &= ~_succeeded(run) & ~bad_start
        if better is None:
            begin = call(solver.retry, game, start, made)
        else:  # From better prices, the first remedy serves.
            origin = select(better.found, (better.prices, jnp.int32(1)), (start, made))
            begin = call(solver.retry, game, *origin)
        impatient = explained | (made + 1 < most_attempts)
        judge = ThoroughJudge.of(game, solver, begin.prices, rtol, max_steps, impatient)
        status = jnp.where(worth, np.int32(Code.RUNNING), run.status)
        latest = attempt(game, solver, judge, begin, run._replace(status=status))
        (elsewhere,) = maxima(begin.prices != start)
        if better is not None:  # A firm's own move to a better price is no restart.
            elsewhere = jnp.where(better.found, turn.latest.restarted, elsewhere)
        return _Turn(so_far, explained, Attempts(latest, made + 1, elsewhere), worth)

    if most_attempts == 1:
        point = game.conditions(first.run.evaluation)
        better = better_prices(game, point, first.run, rtol)
        return first._replace(run=confirmed(first.run, point, better))
    begun = _Turn(so_far=first, explained=jnp.bool_(False), latest=first, pending=needed)
    return jax.lax.while_loop(lambda turn: turn.pending, try_again, begun).so_far


def _in_doubt(game: PricingGame, point: Conditions, run: Run, rtol: Any) -> Bool[Array, ""]:
    return run.has(Code.CONVERGED) & nearly_all_markup(game, point, rtol).any()


def _succeeded(run: Run) -> Bool[Array, ""]:
    return run.has(Code.CONVERGED) | run.has(Code.FROZEN)
