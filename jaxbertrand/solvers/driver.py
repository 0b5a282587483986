"""The one loop that runs every method on every system of equations: evaluate, judge, step."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.games.sums import Guards
from jaxbertrand.numerics.arrays import select
from jaxbertrand.solvers.status import Code


class Equations(Protocol):
    """The part of a `Game` that the loop needs. Share inversion has it too."""

    def evaluate(self, x: Float[Array, " n"], guards: Guards, active: Any) -> Any: ...

    def conditions(self, evaluation: Any) -> Any: ...


class Step(NamedTuple):
    """The next prices and state, any evaluations made on the way, and whether no step was found.

    Examples:
        >>> print(jb.Step(np.array([2.0, 3.0])).stuck)
        False
    """

    prices: Float[Array, " n"]
    state: Any = None
    evaluations: Int[Array, ""] | int = 0
    stuck: Bool[Array, ""] | bool = False


class Ruling(NamedTuple):
    """The status, whether the evaluation is kept as the result so far, and the next judge.

    If that judge must see the same unknowns `again`, the evaluation and its step count for nothing.
    """

    status: Int[Array, ""]
    keep: Any
    judge: "Judge"
    again: Any = False


class Judge(eqx.Module):
    """Decides after each evaluation whether an attempt is over."""

    rtol: Any
    max_steps: Any

    guards: ClassVar[Guards] = "as needed"

    def accuracy(self, running: Bool[Array, ""]) -> Any:
        """What the next evaluation is given as `active`."""
        return running

    @abc.abstractmethod
    def __call__(self, point: Any, steps: Int[Array, ""], stuck: Any) -> Ruling: ...


def first_status(*rules: tuple[Any, Code]) -> Int[Array, ""]:
    """The code of the first rule that applies, or `RUNNING`."""
    status: Any = np.int32(Code.RUNNING)
    for applies, code in reversed(rules):
        status = jnp.where(applies, np.int32(code), status)
    return status


class Run(NamedTuple):
    """The last evaluation that the judge kept, the reason to stop there, and the work so far.

    A `history` has a method `record`, which takes the number of the step and its conditions.
    """

    evaluation: Any
    status: Int[Any, ""] = np.int32(Code.RUNNING)
    steps: Int[Any, ""] = np.int32(-1)
    extra_evaluations: Int[Any, ""] = np.int32(0)
    history: Any = None

    @property
    def evaluations(self) -> Int[Array, ""]:
        """One at the start and after each step, and any that a step made itself."""
        return 1 + self.steps + self.extra_evaluations

    def has(self, status: Code) -> Bool[Array, ""]:
        return self.status == status.value


Method = Callable[[Any, Any, Run, Any], Step]
"""The next step, from the conditions, the state, the run so far, and the judge's `keep`."""


class Loop(NamedTuple):
    run: Run
    step: Step
    judge: Judge


def iterate(equations: Equations, method: Method, judge: Judge, first: Step, run: Run) -> Loop:
    """Go on with `run` from the unknowns and state in `first`, until the judge stops it."""

    def running(loop: Loop) -> Bool[Array, ""]:
        return loop.run.has(Code.RUNNING)

    def carried(step: Step) -> Step:
        # XLA does not vectorise an update of an array in place, and this axis prevents one.
        return Step(step.prices[None], step.state, None, jnp.bool_(step.stuck))  # type: ignore[arg-type]

    def advance(loop: Loop) -> Loop:
        run, step, judge = loop
        evaluation = equations.evaluate(step.prices[0], judge.guards, judge.accuracy(running(loop)))
        point = equations.conditions(evaluation)
        steps = run.steps + 1

        status, keep, judge, again = judge(point, steps, step.stuck)
        kept = evaluation if keep is True else select(keep, evaluation, run.evaluation)
        history = None if run.history is None else run.history.record(steps, point)
        run = Run(kept, status, steps, run.extra_evaluations, history)

        step = method(point, step.state, run, keep)
        run = run._replace(extra_evaluations=run.extra_evaluations + jnp.int32(step.evaluations))
        step = carried(step)
        if again is not False:
            run = run._replace(steps=steps - again)
            step = select(again, loop.step, step)
        return Loop(run, step, judge)

    run, step, judge = jax.lax.while_loop(running, advance, Loop(run, carried(first), judge))
    return Loop(run, step._replace(prices=step.prices[0]), judge)
