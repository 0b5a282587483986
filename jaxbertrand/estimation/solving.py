"""Run the steps of a GMM problem from its starts, and put its `Estimates` together."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxbertrand.backend.failures import report_failures
from jaxbertrand.estimation.criterion import Criterion
from jaxbertrand.estimation.diagnostics import Diagnostics
from jaxbertrand.estimation.fitted import MomentMatrices
from jaxbertrand.estimation.precision import without_derivatives
from jaxbertrand.estimation.problem import GmmProblem
from jaxbertrand.estimation.result import Estimates
from jaxbertrand.estimation.search_space import SearchSpace
from jaxbertrand.estimation.search_summary import EstimationStatus, OptimisationSummary
from jaxbertrand.estimation.steps import GmmState, interrupted, run_steps, starting_points
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.panels.entrants import covariance_with_groups
from jaxbertrand.solvers.status import Code
from jaxbertrand.specification.specification import specification_of
from jaxbertrand.support import inputs

_FARTHEST_START = 5
"""Each value of a further start is within this factor of the user's."""


def solve_problem(
    problem: GmmProblem, starts: int, seed: int, max_evaluations: int, rtol: float
) -> Estimates:
    """The arguments are those of `estimate`. Outside `jit`, an interrupt keeps the search."""
    xp = problem.inner_loop.xp
    budgets = [max_evaluations] * problem.setup.steps
    if problem.updates_first:
        budgets.insert(0, 0)
    thetas = _starts(problem.space, starts, seed, xp)
    points = starting_points(problem.criterion, problem.inner_loop.blank, thetas)
    with np.errstate(all="ignore"):
        limits = xp.asarray(budgets, "int32")
        state = run_steps(
            problem.criterion, points, problem.space, limits, rtol, problem.first_root
        )
    try:
        return _estimates(problem, state)
    except KeyboardInterrupt:
        if xp is not np:
            raise
        return _estimates(problem, interrupted(state))


def _starts(space: SearchSpace, count: int, seed: int, xp: Any) -> Float[Any, "R P"]:
    """The user's, and others that are drawn around it."""
    exponents = np.random.default_rng(seed).uniform(-1, 1, (count, space.start.size))
    exponents[0] = 0
    start = xp.asarray(without_derivatives(space.start))[None]
    starts = start * (_FARTHEST_START**exponents).astype(start.dtype)
    return xp.clip(starts, xp.asarray(space.box.lower)[None], xp.asarray(space.box.upper)[None])


def _estimates(problem: GmmProblem, state: GmmState) -> Estimates:
    """With their notes, unless they are traced."""
    with np.errstate(all="ignore"):
        arrays = jax.tree.map(inputs.to_device, _arrays(problem, state))
    model = specification_of(problem.data)
    estimates = Estimates(**arrays, _policies=problem.policies, _data=model, _origin=problem.setup)
    report_failures(estimates.status.code)
    if problem.inner_loop.xp is not np:
        return estimates
    notes = Diagnostics(problem, state, estimates).notes()
    return dataclasses.replace(estimates, _origin=dataclasses.replace(problem.setup, notes=notes))


def _arrays(problem: GmmProblem, state: GmmState) -> dict[str, Any]:
    """The fields of `Estimates` that are numbers."""
    criterion = problem.criterion
    vector = problem.space.vector
    steps = problem.setup.steps
    point = state.point
    weights = state.weights
    history = state.history
    xp = inputs.array_module(point, weights)

    theta = history.theta[-1, state.best]
    linear = matmul(criterion.to_terms, weights.coefficients(point))
    values = vector.in_order(xp.concatenate([theta, linear]))
    at_zero = state.at_zero[state.best]
    held = problem.space.is_fixed | at_zero
    error = criterion.sandwich(weights, point, state.moment_covariance, held)
    error = jax.tree.map(vector.in_order, error)
    residual = matmul(weights.transform, point.values)
    objective = xp.sum(residual**2)
    statistic = objective
    if steps == 1:
        statistic = criterion.hansen_statistic(weights, point, state.moment_covariance, held)

    omega = None
    explained_costs = None
    if len(criterion.equations) == 2:
        _, omega = state.errors
        _, costs = criterion.outcomes(point.x, point.memory)
        explained_costs = criterion.costs.invert(costs.values - omega)
    observed = xp.concatenate([point.values[:0], *(m.observed for m in criterion.auxiliary)])
    predicted = observed + point.values[criterion.instrument_count :]
    never = np.zeros(linear.size, bool)
    return {
        "values": xp.where(xp.isfinite(residual).all(), values, np.nan),
        "covariance": error.covariance,
        "objective": objective,
        "converged": state.status == Code.CONVERGED.value,
        "status": EstimationStatus(xp.asarray(state.status, "int32")),
        "xi": state.errors[0],
        "omega": omega,
        "_quality": criterion.groups.to_rows(point.memory.delta.values),
        "_explained_costs": explained_costs,
        "_matched": xp.stack([observed, predicted]),
        "_statistic": statistic,
        "_held": vector.in_order(xp.concatenate([held, never])),
        "_at_zero": vector.in_order(xp.concatenate([at_zero, never])),
        "_search": OptimisationSummary(
            x=history.theta[-1],
            objective=history.objective[-1],
            status=history.status[-1],
            by_step=history.objective.min(axis=1)[-steps:],
            gradient=history.gradient[-1, state.best],
            evaluations=history.evaluations.sum(dtype="int32"),
        ),
        "_covariance_root": error.root,
        "_with_effects": _covariance_with_effects(criterion, state, error.sensitivity),
        "_matrices": MomentMatrices(
            criterion.stated.from_ours, weights.root, state.moment_covariance, error.sensitivity
        ),
    }


def _covariance_with_effects(
    criterion: Criterion, state: GmmState, sensitivity: Float[Any, "V M"]
) -> Float[Any, "G V"] | None:
    """The covariance of the parameters with the sum of ξ in each absorbed group of demand."""
    effects = criterion.equations[0].effects
    if not effects:
        return None
    xp = inputs.array_module(state.errors, sensitivity)
    if xp is np and np.isnan(state.moment_covariance).any():
        groups = sum(len(effect.counts) for effect in effects)
        return np.full((groups, len(sensitivity)), np.nan)
    moments = criterion.moments_by_row(state.point, state.errors)
    influence = matmul(moments, sensitivity.T) / criterion.observations
    clusters = None if criterion.clusters is None else criterion.clusters.codes
    return covariance_with_groups(effects, state.errors[0], influence, clusters)
