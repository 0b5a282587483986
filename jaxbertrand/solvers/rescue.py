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
from jaxbertrand.numerics.arrays import select
from jaxbertrand.solvers.abstract import AbstractSolver, attempt, call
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
    game: PricingGame, solver: AbstractSolver, point: Conditions, run: Run, rtol: Any
) -> Bool[Array, ""]:
    """Whether `rescue` would do anything after `run`, which ended at `point`."""
    return _in_doubt(game, point, run, rtol) | (~_succeeded(run) & (solver.attempts > 1))


def rescue(needed: Bool[Array, ""], first: Run, *problem: Any) -> Attempts:
    """Confirm `first` or make further attempts. `problem` is as `_further_attempts` takes it."""
    unchanged = Attempts(first, jnp.int32(1), jnp.bool_(False))

    def if_needed(function: Any, needed: Array, unchanged: Attempts, *problem: Any) -> Attempts:
        return jax.lax.cond(
            any_in_group(needed),
            lambda: select(needed, function(needed, unchanged, *problem), unchanged),
            lambda: unchanged,
        )

    together = functools.partial(if_needed, _further_attempts)

    def in_turn(*arguments: Any) -> Attempts:
        """A CPU gains nothing from stepping through a whole batch for the few that failed."""
        traced_once = jax.jit(functools.partial(together))
        return if_needed(jax.custom_batching.sequential_vmap(traced_once), *arguments)

    return by_platform(Implementations(together, in_turn), unchanged, needed, unchanged, *problem)


def _further_attempts(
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

    def confirmed(run: Run) -> Run:
        point = game.conditions(run.evaluation)
        doubtful = _in_doubt(game, point, run, rtol)
        isolated = only_if(doubtful, lambda: is_isolated(game, point, rtol))
        status = jnp.where(doubtful & ~isolated, np.int32(Code.RUNAWAY), run.status)
        return run._replace(
            status=status, extra_evaluations=run.extra_evaluations + doubtful.astype(jnp.int32)
        )

    def worth_trying(so_far: Attempts) -> Bool[Array, ""]:
        run = so_far.run
        bad_start = run.has(Code.NONFINITE) & (run.steps <= 1)
        room = (so_far.made < solver.attempts) & (run.steps < max_steps)
        return needed & room & ~_succeeded(run) & ~bad_start

    def try_again(so_far: Attempts) -> Attempts:
        run, made, _ = so_far
        begin, ran_away = call(solver.retry, game, start, made), run.has(Code.RUNAWAY)
        # More steps would help neither a runaway nor a price that only rounding holds back.
        explained = ran_away | (relative_residuals(game.conditions(run.evaluation)).max() <= rtol)
        impatient = explained | (made + 1 < solver.attempts)
        judge = ThoroughJudge.of(game, solver, begin.prices, rtol, max_steps, impatient)
        # Under `vmap` this runs for markets that are done too, and they must not hold up the rest.
        status = jnp.where(worth_trying(so_far), np.int32(Code.RUNNING), run.status)
        latest = confirmed(attempt(game, solver, judge, begin, run._replace(status=status)))
        # The quick judge of the very first attempt makes no diagnosis.
        undiagnosed = (made == 1) & run.has(Code.STALLED)
        reported = undiagnosed | _succeeded(latest) | (latest.has(Code.RUNAWAY) & ~ran_away)
        cut_short = latest.has(Code.MAX_STEPS) & ~explained
        latest = latest._replace(
            evaluation=select(reported, latest.evaluation, run.evaluation),
            status=jnp.where(reported | cut_short, latest.status, run.status),
        )
        return Attempts(latest, made + 1, _succeeded(latest) & jnp.any(begin.prices != start))

    first = first._replace(run=confirmed(first.run))
    return first if solver.attempts == 1 else jax.lax.while_loop(worth_trying, try_again, first)


def _in_doubt(game: PricingGame, point: Conditions, run: Run, rtol: Any) -> Bool[Array, ""]:
    return run.has(Code.CONVERGED) & nearly_all_markup(game, point, rtol).any()


def _succeeded(run: Run) -> Bool[Array, ""]:
    return run.has(Code.CONVERGED) | run.has(Code.FROZEN)
