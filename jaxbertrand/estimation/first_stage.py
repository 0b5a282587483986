"""How strongly the excluded instruments bear on each parameter."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.estimation.equations import Equation, EquationTerms
from jaxbertrand.estimation.problem import GmmProblem
from jaxbertrand.numerics.fixed_effects import demean
from jaxbertrand.numerics.least_squares import Iterate

WEAK = 10
"""Staiger and Stock's (1997) rule of thumb for a first-stage F statistic."""


def first_stage_statistics(
    problem: GmmProblem, point: Iterate, at_zero: Bool[np.ndarray, " P"]
) -> dict[str, float]:
    """The F statistic of each parameter, or NaN if it needs no excluded instrument.

    The derivative of the errors in a parameter is its regressor. If a side has `endogenous` terms,
    an instrument that moves two of them alike identifies neither. So the statistics of its linear
    terms are then Sanderson and Windmeijer's (2016), each given the others.
    """
    criterion = problem.criterion
    vector = problem.space.vector
    stages = [_FirstStage(*side) for side in zip(problem.terms, criterion.equations, strict=True)]
    outcomes = criterion.outcomes(point.x, point.memory)
    by_side = [stage.statistics(y.jacobian) for stage, y in zip(stages, outcomes, strict=True)]
    # Covariance restrictions and auxiliary moments need no excluded instruments.
    moves_others = point.jacobian[criterion.covariance_rows.start :].any(axis=0)
    exempt = problem.space.is_fixed | at_zero | moves_others
    of_theta = np.where(exempt, np.nan, np.fmax.reduce(by_side))

    terms = problem.terms[0].endogenous
    if problem.data.gmm_terms.endogenous_in("linear"):
        is_linear = np.array(vector.blocks)[vector.searched] == "beta"
        strong_in_supply = by_side[1] >= WEAK if len(by_side) > 1 else np.False_
        rivals = is_linear & ~exempt & ~strong_in_supply & ~np.isnan(by_side[0])
        together = stages[0].conditional(np.hstack([terms.values, outcomes[0].jacobian[:, rivals]]))
        of_beta, of_theta[rivals] = np.split(together, [len(terms.labels)])
    else:
        of_beta = stages[0].statistics(terms.values)
    statistics = {f"beta[{label}]": f for label, f in zip(terms.labels, of_beta, strict=True)}
    statistics.update(zip(vector.theta_names, of_theta, strict=True))
    if problem.data.gmm_terms.endogenous_in("supply"):
        terms = problem.terms[1].endogenous
        names = [f"gamma[{label}]" for label in terms.labels]
        statistics.update(zip(names, stages[1].conditional(terms.values), strict=True))
    return statistics


class _FirstStage:
    """Regressions on an equation's instruments, of which the exogenous terms come first."""

    def __init__(self, terms: EquationTerms, equation: Equation) -> None:
        self._equation = equation
        self._exogenous = len(terms.exogenous.labels)

    def statistics(self, columns: Float[np.ndarray, "N P"], given: int = 0) -> Float[Any, " P"]:
        """NaN for a column that the exogenous terms explain. So many others were taken out."""
        equation = self._equation
        rows, count = equation.instruments.shape
        absorbed = sum(len(effect.counts) for effect in equation.effects)
        columns = demean(equation.effects, columns)
        squares = (equation.instruments.T @ columns) ** 2 / rows
        total = np.sum(columns**2, axis=0)
        explained = squares[self._exogenous :].sum(axis=0)
        residual = np.maximum(total - squares.sum(axis=0), 0)
        excluded = count - self._exogenous
        degrees = max(excluded - given, 1) if given else excluded
        with np.errstate(all="ignore"):
            statistic = explained / degrees / (residual / max(rows - count - absorbed, 1))
        return np.where(explained + residual > 1e-10 * total, statistic, np.nan)

    def conditional(self, columns: Float[np.ndarray, "N P"]) -> Float[Any, " P"]:
        """Those of what two-stage least squares on the other columns leaves of each."""
        fitted = self._equation.instruments[:, self._exogenous :].T @ columns
        sizes = np.linalg.norm(fitted, axis=0)
        sizes[sizes == 0] = 1
        count = columns.shape[1]
        left = np.empty_like(columns)
        for k in range(count):
            others = np.arange(count) != k
            slopes = np.linalg.lstsq(fitted[:, others] / sizes[others], fitted[:, k])[0]
            left[:, k] = columns[:, k] - columns[:, others] @ (slopes / sizes[others])
        return self.statistics(left, given=count - 1)
