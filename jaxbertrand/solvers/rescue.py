"""What happens after a first attempt that failed, or whose success is in doubt."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.batching import any_in_group, only_if
from jaxbertrand.backend.platforms import Implementations, by_platform
from jaxbertrand.games.bertrand import Conditions, conditions
from jaxbertrand.games.sums import prepared
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import select
from jaxbertrand.solvers.abstract import AbstractSolver
from jaxbertrand.solvers.diagnosis import ThoroughJudge, is_isolated, nearly_all_markup
from jaxbertrand.solvers.driver import Run, iterate
from jaxbertrand.solvers.status import Code
from jaxbertrand.solvers.stopping import relative_residuals


class Outcome(NamedTuple):
    """The run to report, the number of attempts, and whether it began at other prices."""

    run: Run
    attempts: Int[Array, ""]
    restarted: Bool[Array, ""]


def needs_rescue(
    market: Market, solver: AbstractSolver, point: Conditions, run: Run, rtol: Any
) -> Bool[Array, ""]:
    """Whether `rescue` would do anything after `run`, which ended at `point`."""
    return _in_doubt(market, point, run, rtol) | (~_succeeded(run) & (solver.attempts > 1))


def rescue(needed: Bool[Array, ""], first: Run, *problem: Any) -> Outcome:
    """Confirm `first` or make further attempts. `problem` is as `_further_attempts` takes it."""
    unchanged = Outcome(first, jnp.int32(1), jnp.bool_(False))

    def if_needed(function: Any, needed: Array, unchanged: Outcome, *problem: Any) -> Outcome:
        return jax.lax.cond(
            any_in_group(needed),
            lambda: select(needed, function(needed, unchanged, *problem), unchanged),
            lambda: unchanged,
        )

    together = functools.partial(if_needed, _further_attempts)

    def in_turn(*arguments: Any) -> Outcome:
        """A CPU gains nothing from stepping through a whole batch for the few that failed."""
        traced_once = jax.jit(functools.partial(together))
        return if_needed(jax.custom_batching.sequential_vmap(traced_once), *arguments)

    return by_platform(Implementations(together, in_turn), unchanged, needed, unchanged, *problem)


def _further_attempts(
    needed: Bool[Array, ""],
    first: Outcome,
    market: Market,
    solver: AbstractSolver,
    start: Float[Array, " J"],
    rtol: Any,
    max_steps: Any,
) -> Outcome:
    """Try until an attempt succeeds. If none does, report the first, or the first that ran away."""
    market = prepared(market)

    def confirmed(run: Run) -> Run:
        point = conditions(market, run.evaluation)
        doubtful = _in_doubt(market, point, run, rtol)
        isolated = only_if(doubtful, lambda: is_isolated(market, point, rtol))
        status = jnp.where(doubtful & ~isolated, np.int32(Code.RUNAWAY), run.status)
        return run._replace(
            status=status, extra_evaluations=run.extra_evaluations + doubtful.astype(jnp.int32)
        )

    def worth_trying(outcome: Outcome) -> Bool[Array, ""]:
        run = outcome.run
        bad_start = _is(run, Code.NONFINITE) & (run.steps <= 1)
        room = (outcome.attempts < solver.attempts) & (run.steps < max_steps)
        return needed & room & ~_succeeded(run) & ~bad_start

    def try_again(outcome: Outcome) -> Outcome:
        run, made, _ = outcome
        begin, ran_away = solver.retry(market, start, made), _is(run, Code.RUNAWAY)
        # More steps would help neither a runaway nor a price that only rounding holds back.
        explained = ran_away | (
            relative_residuals(conditions(market, run.evaluation)).max() <= rtol
        )
        impatient = explained | (made + 1 < solver.attempts)
        judge = ThoroughJudge.of(market, solver, begin.prices, rtol, max_steps, impatient)
        # Under `vmap` this runs for markets that are done too, and they must not hold up the rest.
        status = jnp.where(worth_trying(outcome), np.int32(Code.RUNNING), run.status)
        latest = confirmed(iterate(market, solver, judge, begin, run._replace(status=status)))
        # The quick judge of the very first attempt makes no diagnosis.
        undiagnosed = (made == 1) & _is(run, Code.STALLED)
        reported = undiagnosed | _succeeded(latest) | (_is(latest, Code.RUNAWAY) & ~ran_away)
        cut_short = _is(latest, Code.MAX_STEPS) & ~explained
        latest = latest._replace(
            evaluation=select(reported, latest.evaluation, run.evaluation),
            status=jnp.where(reported | cut_short, latest.status, run.status),
        )
        return Outcome(latest, made + 1, _succeeded(latest) & jnp.any(begin.prices != start))

    first = first._replace(run=confirmed(first.run))
    return first if solver.attempts == 1 else jax.lax.while_loop(worth_trying, try_again, first)


def _in_doubt(market: Market, point: Conditions, run: Run, rtol: Any) -> Bool[Array, ""]:
    return _is(run, Code.CONVERGED) & nearly_all_markup(market, point, rtol).any()


def _is(run: Run, code: Code) -> Bool[Array, ""]:
    return run.status == code.value


def _succeeded(run: Run) -> Bool[Array, ""]:
    return _is(run, Code.CONVERGED) | _is(run, Code.FROZEN)
