"""Covariance restrictions, E[ξ ω z] = 0, after MacKay and Miller (2025)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbertrand.estimation.equations import Equation, EquationTerms, StatedMoments
from jaxbertrand.estimation.implied import WithJacobian
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.fixed_effects import demean
from jaxbertrand.specification.gmm_terms import GmmTerms
from jaxbertrand.support.inputs import array_module


class MeanProducts(NamedTuple):
    """The means of ξ ω z, their partial derivatives, and the `sizes` of what is rounded in them."""

    values: Float[Any, " C"]
    by_theta: Float[Any, "C P"]
    by_linear: Float[Any, "C K"]
    sizes: Float[Any, " C"]


class CovarianceMoments(NamedTuple):
    """The `instruments` z are orthonormal, and keep any part that fixed effects would explain."""

    instruments: Float[Any, "N C"]
    stated: StatedMoments

    @classmethod
    def read(cls, terms: GmmTerms, dtype: np.dtype) -> "CovarianceMoments | None":
        columns = terms.numbered("covariance_instruments") if terms.supply else None
        if columns is None or not columns.labels:
            return None
        nothing = columns.where(np.zeros(len(columns.labels), bool))
        equation = EquationTerms("covariance", nothing, nothing, columns, ()).equation(dtype)
        return cls(equation.instruments, equation.stated)

    def by_row(self, errors: Sequence[Float[Any, " N"]]) -> Float[Any, "N C"]:
        xi, omega = errors
        return self.instruments * (xi * omega)[:, None]

    def at(
        self,
        equations: Sequence[Equation],
        outcomes: Sequence[WithJacobian],
        errors: Sequence[Float[Any, " N"]],
    ) -> MeanProducts:
        """For demand and supply with these left sides and errors."""
        by_theta = []
        by_linear = []
        sizes = []
        for equation, outcome, other in zip(equations, outcomes, errors[::-1], strict=True):
            # Absorbing effects is a symmetric projection, so it may act on these few columns.
            by_outcome = demean(equation.effects, self.instruments * other[:, None]).T / len(other)
            by_theta.append(matmul(by_outcome, outcome.jacobian))
            by_linear.append(-matmul(by_outcome, equation.regressors))
            sizes.append(matmul(abs(by_outcome), abs(outcome.values)))
        return MeanProducts(
            values=self.by_row(errors).mean(axis=0),
            by_theta=sum(by_theta),
            by_linear=array_module(by_linear).hstack(by_linear),
            sizes=sum(sizes),
        )
