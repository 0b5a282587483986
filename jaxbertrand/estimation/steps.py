"""The steps of GMM: minimise, update the weights, and minimise again, from one start or several."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.estimation.criterion import Criterion, WeightingMatrix
from jaxbertrand.estimation.implied import DeltaAndCosts
from jaxbertrand.estimation.search_space import SearchSpace
from jaxbertrand.fitting.sandwich import inverse_root
from jaxbertrand.numerics.least_squares import Iterate, LeastSquares, Minimum
from jaxbertrand.numerics.loops import choose_between, in_numpy, map_rows, scan
from jaxbertrand.solvers.status import Code
from jaxbertrand.support.inputs import array_module
from jaxbertrand.support.progress import waiting


class StepSummary(NamedTuple):
    """Where the search from each of R starts ended in one step."""

    theta: Float[Any, "R P"]
    objective: Float[Any, " R"]
    status: Int[Any, " R"]
    gradient: Float[Any, " R"]
    evaluations: Int[Any, " R"]


class GmmState(NamedTuple):
    """The state after a step.

    Attributes:
        points: where the search from each start is.
        at_zero: for each start, the entries of θ whose best value is 0.
        best: which start is the best.
        weights: those that the step used.
        errors, moment_covariance: ξ and ω at the best point, and the S that they give.
        history: after the last step, a `StepSummary` with a row for every step.
    """

    points: Iterate
    at_zero: Bool[Any, "R P"]
    best: Int[Any, ""]
    weights: WeightingMatrix
    errors: list[Float[Any, " N"]]
    moment_covariance: Float[Any, "M M"]
    status: Int[Any, ""]
    history: Any = None

    @property
    def point(self) -> Iterate:
        return jax.tree.map(lambda a: a[self.best], self.points)


def least_squares(
    criterion: Criterion, weights: WeightingMatrix, space: SearchSpace, rtol: Any
) -> LeastSquares:
    """The problem of one step."""
    xp = np if in_numpy(weights) else jax.numpy
    return LeastSquares(
        evaluate=functools.partial(criterion.evaluate, weights),
        transform=weights.transform,
        box=jax.tree.map(xp.asarray, space.box),
        typical=xp.asarray(space.typical),
        may_be_even=space.vector.theta_is_taste,
        rtol=rtol,
    )


def starting_points(
    criterion: Criterion, at_zero: DeltaAndCosts, starts: Float[Any, "R P"]
) -> Iterate:
    """Points that have yet to be evaluated. Their δ is extrapolated from that `at_zero`."""
    xp = np if in_numpy(starts) else jax.numpy
    count = criterion.moment_count

    def at(theta: Float[Any, " P"]) -> Iterate:
        delta = at_zero.delta._replace(values=at_zero.delta.after(theta))
        return Iterate(
            x=theta,
            values=xp.full(count, np.nan, theta.dtype),
            jacobian=xp.zeros((count, theta.size), theta.dtype),
            sizes=xp.zeros(count, theta.dtype),
            memory=at_zero._replace(delta=delta),
        )

    return map_rows(at, starts)


def run_steps(
    criterion: Criterion,
    starts: Iterate,
    space: SearchSpace,
    budgets: Int[Any, " steps"],
    rtol: Any,
    first_root: Float[Any, "M M"] | None,
) -> GmmState:
    """`starts` has a row for each start. A step with a budget of 0 only updates the weights.

    `first_root` is that of the user's own weights for the first step.
    """
    xp = np if isinstance(budgets, np.ndarray) else jax.numpy

    def step(last: GmmState, number: Any) -> tuple[GmmState, StepSummary]:
        budget = budgets[number]
        stopped = last.status == Code.INTERRUPTED.value
        root = inverse_root(last.moment_covariance)
        if first_root is not None:
            root = choose_between(number == 0, first_root, root)
        weights = choose_between(stopped, last.weights, criterion.weighting_matrix(root))
        problem = least_squares(criterion, weights, space, rtol)

        def from_start(stopped: Any, start: Iterate) -> tuple[Any, tuple[Minimum, Any]]:
            start = criterion.with_covariances(weights, start)
            minimum = problem.minimise(start, xp.where(stopped, 0, budget))
            stopped |= minimum.interrupted
            at_zero = xp.asarray(problem.at_zero(minimum.point))
            return stopped, (minimum._replace(interrupted=stopped), at_zero)

        points = _with_correlations_restarted(last, starts, space)
        with waiting("estimating"):
            stopped, by_start = scan(from_start, stopped, points)
        minima, at_zero = by_start
        statuses = _statuses(minima, rtol)
        best = _best_start(minima, statuses, rtol, xp)
        only_updated = (budget == 0) & (minima.objective[best] < np.inf)
        failed_before = last.status != Code.CONVERGED.value
        status = xp.where(only_updated | failed_before, last.status, statuses[best])
        status = xp.where(stopped, np.int32(Code.INTERRUPTED), status)
        state = last._replace(
            points=minima.point, at_zero=at_zero, best=best, weights=weights, status=status
        )
        theta = xp.where(at_zero, 0, minima.point.x)
        summary = StepSummary(
            theta, minima.objective, statuses, minima.gradient, minima.evaluations
        )
        return _with_moment_covariance(criterion, state), summary

    # With orthonormal instruments, this gives two-stage least squares in each equation.
    identity = xp.asarray(np.eye(criterion.moment_count, dtype=starts.x.dtype))
    regressors = sum(equation.regressors.shape[1] for equation in criterion.equations)
    first = GmmState(
        points=starts,
        at_zero=xp.zeros(starts.x.shape, bool),
        best=xp.asarray(0, "int32"),
        # The weights and the errors only give shapes.
        weights=WeightingMatrix(identity, identity[:regressors], identity),
        errors=[xp.zeros(criterion.observations, identity.dtype) for _ in criterion.equations],
        moment_covariance=identity,
        status=xp.asarray(Code.CONVERGED.value, "int32"),
    )
    last, history = scan(step, first, xp.arange(len(budgets)))
    return last._replace(history=history)


def interrupted(state: GmmState) -> GmmState:
    """The same search, with no covariance of its moments."""
    return state._replace(
        moment_covariance=np.full_like(state.moment_covariance, np.nan),
        status=np.asarray(Code.INTERRUPTED, "int32"),
    )


def _with_moment_covariance(criterion: Criterion, state: GmmState) -> GmmState:
    """If this is interrupted, the search is kept without it."""
    try:
        point = state.point
        state = state._replace(errors=criterion.errors(state.weights, point))
        return state._replace(moment_covariance=criterion.moment_covariance(point, state.errors))
    except KeyboardInterrupt:
        if not in_numpy(state.points):
            raise
        return interrupted(state)


def _with_correlations_restarted(last: GmmState, starts: Iterate, space: SearchSpace) -> Iterate:
    """Where the next step begins.

    If a whole column of Σ is 0, no one entry's derivative says whether they could leave 0 together.
    So in a model with correlated tastes, they begin again from their starting values.
    """
    sigma = space.vector.demand_in_theta().sigma
    shared_columns = (sigma >= 0).sum(axis=0) > 1
    correlated = np.isin(np.arange(starts.x.shape[1]), sigma[:, shared_columns])
    if not correlated.any():
        return last.points
    xp = np if in_numpy(last.points) else jax.numpy
    again = last.at_zero & correlated[None] & (last.status != Code.INTERRUPTED.value)
    return last.points._replace(
        x=xp.where(again, starts.x, last.points.x),
        values=xp.where(again.any(axis=1, keepdims=True), np.nan, last.points.values),
    )


def _statuses(minima: Minimum, rtol: Any) -> Int[Any, " R"]:
    conditions = {
        Code.NONFINITE: ~(minima.objective < np.inf),
        Code.CONVERGED: minima.gradient <= rtol,
        Code.INTERRUPTED: minima.interrupted,
        Code.STALLED: minima.stalled,
    }
    codes = [np.int32(code) for code in conditions]
    return array_module(minima).select(list(conditions.values()), codes, np.int32(Code.MAX_STEPS))


def _best_start(minima: Minimum, statuses: Int[Any, " R"], rtol: Any, xp: Any) -> Int[Any, ""]:
    """The first with the lowest objective. Among those that are level, one that converged."""
    is_lowest = minima.objective <= minima.objective.min() * (1 + rtol) + rtol**2
    converged = statuses == Code.CONVERGED.value
    return xp.argmax(xp.where(is_lowest, 2, 0) + xp.where(converged, 1, 0)).astype("int32")
