"""The steps of GMM: minimise, update the weights, and minimise again, from one start or several."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.estimation.criterion import Criterion, Weighing
from jaxbertrand.estimation.unknowns import Unknowns
from jaxbertrand.numerics.least_squares import LeastSquares, Minimum, Point
from jaxbertrand.numerics.loops import choose_between, in_numpy, map_rows, scan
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
    """The best point of the last step, with its weights, its errors and their moments' covariance.

    Attributes:
        points: where the search from each start is.
        at_zero: for each start, the parameters whose best value is 0.
        best: which start is the best.
        reached: where each start was after every step.
    """

    points: Point
    at_zero: Bool[Any, "R P"]
    best: Int[Any, ""]
    weighing: Weighing
    errors: list[Float[Any, " N"]]
    spread: Float[Any, "M M"]
    status: Int[Any, ""]
    reached: Any = None

    @property
    def point(self) -> Point:
        return jax.tree.map(lambda a: a[self.best], self.points)


def least_squares(
    criterion: Criterion, weighing: Weighing, unknowns: Unknowns, rtol: Any
) -> LeastSquares:
    """The problem of one step."""
    xp = np if in_numpy(weighing) else jax.numpy
    box, typical = jax.tree.map(xp.asarray, (unknowns.box, unknowns.typical))
    tastes = np.isin(unknowns.vector.blocks, ["sigma", "pi"])[unknowns.vector.searched]
    return LeastSquares(criterion.evaluate, weighing.transform, box, typical, tastes, rtol)


def run_steps(
    criterion: Criterion, starts: Point, unknowns: Unknowns, budgets: Int[Any, " steps"], rtol: Any
) -> Steps:
    """`starts` has a row for each start. A step with a budget of 0 only updates the weights."""
    xp = np if isinstance(budgets, np.ndarray) else jax.numpy

    def step(last: Steps, budget: Any) -> tuple[Steps, Reached]:
        stopped = last.status == Code.INTERRUPTED.value
        weighing = choose_between(stopped, last.weighing, criterion.weighing(last.spread))
        problem = least_squares(criterion, weighing, unknowns, rtol)

        def from_start(stopped: Any, start: Point) -> tuple[Any, tuple[Minimum, Any]]:
            found = problem.minimise(start, xp.where(stopped, 0, budget))
            stopped |= found.interrupted
            at_zero = xp.asarray(problem.at_zero(found.point))
            return stopped, (found._replace(interrupted=stopped), at_zero)

        points = _with_correlations_restarted(last, starts, unknowns)
        with waiting("estimating"):
            stopped, (found, at_zero) = scan(from_start, stopped, points)
        statuses = _status(found, rtol)
        # A search that converged is preferred to one that is level with it but did not.
        level = found.objective <= found.objective.min() * (1 + rtol) + rtol**2
        converged = statuses == Code.CONVERGED.value
        best = xp.argmax(2 * level.astype("int32") + converged).astype("int32")
        only_weighed = (budget == 0) & (found.objective[best] < np.inf)
        status = xp.where(only_weighed, last.status, statuses[best])
        status = xp.where(last.status == Code.CONVERGED.value, status, last.status)
        status = xp.where(stopped, np.int32(Code.INTERRUPTED), status)
        ended = Steps(found.point, at_zero, best, weighing, last.errors, last.spread, status)
        x = xp.where(at_zero, 0, found.point.x)
        reached = Reached(x, found.objective, statuses, found.gradient, found.evaluations)
        return _with_moment_covariance(criterion, ended), reached

    spread = xp.asarray(criterion.first_spread())
    linear = sum(equation.regressors.shape[1] for equation in criterion.equations)
    begun = Steps(
        points=starts,
        at_zero=xp.zeros(starts.x.shape, bool),
        best=xp.asarray(0, "int32"),
        weighing=Weighing(spread, spread[:linear], spread),  # These and the errors give shapes.
        errors=[xp.zeros(criterion.length, spread.dtype)] * len(criterion.equations),
        spread=spread,
        status=xp.asarray(Code.CONVERGED.value, "int32"),
    )
    last, reached = scan(step, begun, budgets)
    return last._replace(reached=reached)


def _with_moment_covariance(criterion: Criterion, ended: Steps) -> Steps:
    """If this is interrupted, the search is kept without it."""
    try:
        point = ended.point
        ended = ended._replace(errors=criterion.errors(ended.weighing, point))
        return ended._replace(spread=criterion.spread(point, ended.errors))
    except KeyboardInterrupt:
        if not in_numpy(ended.points):
            raise
        return interrupted(ended)


def interrupted(ended: Steps) -> Steps:
    """The same search, with no covariance of its moments."""
    return ended._replace(
        spread=np.full_like(ended.spread, np.nan), status=np.asarray(Code.INTERRUPTED, "int32")
    )


def _with_correlations_restarted(last: Steps, starts: Point, unknowns: Unknowns) -> Point:
    """Where the next step begins.

    If a whole column of Σ is 0, no one entry's slope says whether they could leave 0 together. So
    in a model with correlated tastes, they begin again from their starting values.
    """
    places = unknowns.vector.searched_places().sigma
    correlated = np.isin(np.arange(starts.x.shape[1]), places[:, (places >= 0).sum(axis=0) > 1])
    if not correlated.any():
        return last.points
    xp = np if in_numpy(last.points) else jax.numpy
    again = last.at_zero & correlated[None] & (last.status != Code.INTERRUPTED.value)
    return last.points._replace(
        x=xp.where(again, starts.x, last.points.x),
        values=xp.where(again.any(axis=1, keepdims=True), np.nan, last.points.values),
    )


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
