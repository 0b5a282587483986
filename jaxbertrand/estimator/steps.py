"""The steps of GMM: minimise, update the weights, and minimise again, from one start or several."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxbertrand.estimator.criterion import Criterion, Weighing
from jaxbertrand.numerics.least_squares import Box, LeastSquares, Minimum, Point
from jaxbertrand.numerics.loops import choose_between, map_rows, scan
from jaxbertrand.solvers.status import Code
from jaxbertrand.support.inputs import array_module
from jaxbertrand.support.progress import waiting


class Reached(NamedTuple):
    """Where the search from each start ended in one step."""

    x: Float[Any, "R P"]
    objective: Float[Any, " R"]
    status: Int[Any, " R"]
    gradient: Float[Any, " R"]
    evaluations: Int[Any, " R"]


class Steps(NamedTuple):
    """The best point of the last step, with its weights, its errors and their moments' spread.

    `points` has each start's, and `reached` where they were after every step.
    """

    point: Point
    weighing: Weighing
    errors: list[Float[Any, " N"]]
    spread: Float[Any, "M M"]
    status: Int[Any, ""]
    points: Point
    reached: Any = None


def run_steps(
    criterion: Criterion, points: Point, box: Box, budgets: Int[Any, " steps"], rtol: Any
) -> Steps:
    """`points` has a row for each start. A step with a budget of 0 only updates the weights."""
    xp = np if isinstance(budgets, np.ndarray) else jax.numpy

    def step(carry: Steps, budget: Any) -> tuple[Steps, Reached]:
        stopped = carry.status == Code.INTERRUPTED.value
        weighing = choose_between(stopped, carry.weighing, criterion.weighing(carry.spread))
        problem = LeastSquares(criterion.evaluate, weighing.transform, box)

        def from_start(stopped: Any, start: Point) -> tuple[Any, Minimum]:
            found = problem.minimise(start, rtol, xp.where(stopped, 0, budget))
            stopped |= found.interrupted
            return stopped, found._replace(interrupted=stopped)

        with waiting("estimating"):
            stopped, found = scan(from_start, stopped, carry.points)
        statuses = _status(found, rtol)
        # A search that converged is preferred to one that is level with it but did not.
        level = found.objective <= found.objective.min() * (1 + rtol) + rtol**2
        k = xp.argmax(2 * level.astype("int32") + (statuses == Code.CONVERGED.value))
        best = jax.tree.map(lambda a: a[k], found.point)
        status = xp.where((budget == 0) & (found.objective[k] < np.inf), carry.status, statuses[k])
        status = xp.where(carry.status == Code.CONVERGED.value, status, carry.status)
        status = xp.where(stopped, np.int32(Code.INTERRUPTED), status)
        errors = criterion.errors(weighing, best)
        reached = Reached(
            found.point.x, found.objective, statuses, found.gradient, found.evaluations
        )
        return Steps(
            best, weighing, errors, criterion.spread(best, errors), status, found.point
        ), reached

    first, spread = jax.tree.map(lambda a: a[0], points), xp.asarray(criterion.first_spread())
    linear = sum(equation.regressors.shape[1] for equation in criterion.equations)
    weighing = Weighing(spread, spread[:linear], spread)  # These and the errors give only shapes.
    errors = [xp.zeros(criterion.length, spread.dtype)] * len(criterion.equations)
    begun = Steps(
        first, weighing, errors, spread, xp.asarray(Code.CONVERGED.value, "int32"), points
    )
    last, reached = scan(step, begun, budgets)
    return last._replace(reached=reached)


def _status(found: Minimum, rtol: Any) -> Int[Any, " R"]:
    faults = {
        Code.NONFINITE: ~(found.objective < np.inf),
        Code.CONVERGED: found.gradient <= rtol,
        Code.INTERRUPTED: found.interrupted,
        Code.STALLED: found.stalled,
    }
    codes = [np.int32(code) for code in faults]
    return array_module(found).select(list(faults.values()), codes, np.int32(Code.MAX_STEPS))


def starting_points(blank: Point, starts: Float[Any, "R P"]) -> Point:
    """Points that have yet to be evaluated, with the memory of `blank` moved to each start."""

    def at(x: Float[Any, " P"]) -> Point:
        quality = blank.memory.quality
        quality = quality._replace(values=quality.after(x - blank.x))
        return blank._replace(x=x, memory=blank.memory._replace(quality=quality))

    return map_rows(at, starts)
