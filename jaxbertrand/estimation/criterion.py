"""The GMM criterion as least squares: its moments, weighting matrix and sandwich. NumPy or JAX.

With the linear parameters concentrated out, the objective N ḡᵀ W ḡ is the squared length of a
fixed matrix times Zᵀy / N, where y has δ and the costs. An `Iterate` has θ as its x, those means
and any covariance and auxiliary moments as its values, and `DeltaAndCosts` as its memory.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.estimation.covariance_moments import CovarianceMoments, MeanProducts
from jaxbertrand.estimation.equations import Equation, StatedMoments
from jaxbertrand.estimation.implied import DeltaAndCosts, WithJacobian
from jaxbertrand.fitting.sandwich import (
    Sandwich,
    inverse_root,
    pseudo_inverse,
    sandwich,
    square_root,
)
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.fixed_effects import Effect, demean
from jaxbertrand.numerics.least_squares import Iterate
from jaxbertrand.numerics.linear import factorise
from jaxbertrand.support.inputs import array_module
from jaxbertrand.tables.layout import Groups


class CostTransform(NamedTuple):
    """How marginal costs enter their equation: within bounds, and perhaps as their `log`."""

    log: bool
    lower: float = -np.inf
    upper: float = np.inf

    def is_clipped(self, costs: Float[Any, " N"]) -> Bool[Any, " N"]:
        return (costs < self.lower) | (costs > self.upper)

    def apply(self, costs: WithJacobian) -> WithJacobian:
        xp = array_module(costs)
        values = xp.clip(costs.values, self.lower, self.upper)
        clipped = self.is_clipped(costs.values)[:, None]
        jacobian = xp.where(clipped, 0 * costs.jacobian, costs.jacobian)  # A NaN stays one.
        if not self.log:
            return WithJacobian(values, jacobian)
        values = xp.where(values > 0, values, np.nan)
        return WithJacobian(xp.log(values), jacobian / values[:, None])

    def invert(self, transformed: Float[Any, " N"]) -> Float[Any, " N"]:
        return array_module(transformed).exp(transformed) if self.log else transformed


class AuxiliaryMoments(Protocol):
    """Micro and user moments: predicted minus observed, stacked below the IV moments.

    Their sampling error comes from their `rows`, or else is a known `covariance`.
    """

    names: list[str]
    observed: Float[Any, " n"]

    def predicted(self, theta: Float[Any, " P"], implied: DeltaAndCosts) -> WithJacobian: ...

    def rows(self, theta: Float[Any, " P"], implied: DeltaAndCosts) -> Float[Any, "N n"] | None: ...

    def covariance(
        self, theta: Float[Any, " P"], implied: DeltaAndCosts
    ) -> Float[Any, "n n"] | None: ...


class WeightingMatrix(NamedTuple):
    """One step's W, and what follows from it.

    Attributes:
        root: the C with W = CᵀC.
        regression: takes the values of an `Iterate` to the best linear parameters.
        transform: takes them to the residual whose squared length is the objective.
    """

    root: Float[Any, "M M"]
    regression: Float[Any, "K M"]
    transform: Float[Any, "M M"]

    def coefficients(self, point: Iterate) -> Float[Any, " K"]:
        return matmul(self.regression, point.values)


class Criterion(NamedTuple):
    """The IV moments of all equations, then any covariance restrictions and auxiliary moments.

    Attributes:
        inner_loop: gives δ and costs at θ, from a start for δ.
        searched_terms: the linear term that each entry of θ multiplies, or zeros.
    """

    equations: Sequence[Equation]
    covariances: CovarianceMoments | None
    auxiliary: Sequence[AuxiliaryMoments]
    groups: Groups
    inner_loop: Callable[[Any, Any, Any], DeltaAndCosts]
    searched_terms: Float[Any, "N P"]
    costs: CostTransform
    clusters: Effect | None

    @property
    def observations(self) -> int:
        return self.groups.market.size

    @property
    def covariance_rows(self) -> slice:
        """Their places among the moments."""
        first = sum(equation.instruments.shape[1] for equation in self.equations)
        count = 0 if self.covariances is None else self.covariances.instruments.shape[1]
        return slice(first, first + count)

    @property
    def instrument_count(self) -> int:
        """Those of the equations and of the covariance restrictions."""
        return self.covariance_rows.stop

    @property
    def auxiliary_names(self) -> list[str]:
        return [name for moments in self.auxiliary for name in moments.names]

    @property
    def moment_count(self) -> int:
        return self.instrument_count + len(self.auxiliary_names)

    @property
    def lacks_clusters(self) -> bool:
        """Whether there are too few for the covariance of the moments to have an inverse."""
        return self.clusters is not None and len(self.clusters.counts) <= self.instrument_count

    @property
    def to_terms(self) -> Float[Any, "K K"]:
        """From the coefficients on every equation's regressors to those on the user's terms."""
        return _block_diagonal([equation.to_terms for equation in self.equations])

    @property
    def stated(self) -> StatedMoments:
        """As in PyBLP, an auxiliary moment is stated as observed minus predicted."""
        parts = [equation.stated for equation in self.equations]
        if self.covariances is not None:
            parts.append(self.covariances.stated)
        names = self.auxiliary_names
        parts.append(StatedMoments(names, -np.eye(len(names), dtype=parts[0].from_ours.dtype)))
        labels = [label for part in parts for label in part.labels]
        return StatedMoments(labels, _block_diagonal([part.from_ours for part in parts]))

    def outcomes(self, theta: Float[Any, " P"], implied: DeltaAndCosts) -> list[WithJacobian]:
        """The left side of each equation, by row."""
        delta, costs = jax.tree.map(self.groups.to_rows, implied)
        terms = self.searched_terms
        of_demand = WithJacobian(delta.values - matmul(terms, theta), delta.jacobian - terms)
        return [of_demand] if len(self.equations) == 1 else [of_demand, self.costs.apply(costs)]

    def evaluate(
        self, weights: WeightingMatrix, theta: Float[Any, " P"], near: Iterate, active: Any
    ) -> Iterate:
        """Zᵀy / N and its Jacobian. The instruments are free of fixed effects, so y need not be."""
        implied = self.inner_loop(theta, near.memory.delta.after(theta - near.x), active)
        xp = array_module(theta, implied)
        values = []
        jacobians = []
        sizes = []
        for equation, y in zip(self.equations, self.outcomes(theta, implied), strict=True):
            values.append(matmul(equation.instruments.T, y.values) / self.observations)
            jacobians.append(matmul(equation.instruments.T, y.jacobian) / self.observations)
            sizes.append(xp.full_like(values[-1], xp.abs(y.values).mean()))
        if self.covariances is not None:  # They wait for the linear parameters.
            count = self.covariances.instruments.shape[1]
            values.append(xp.zeros(count, theta.dtype))
            jacobians.append(xp.zeros((count, theta.size), theta.dtype))
            sizes.append(xp.zeros(count, theta.dtype))
        for moments in self.auxiliary:
            predicted = moments.predicted(theta, implied)
            values.append(predicted.values - moments.observed)
            jacobians.append(predicted.jacobian)
            sizes.append(xp.abs(predicted.values))
        point = Iterate(
            theta, xp.concatenate(values), xp.concatenate(jacobians), xp.concatenate(sizes), implied
        )
        return self.with_covariances(weights, point)

    def with_covariances(self, weights: WeightingMatrix, point: Iterate) -> Iterate:
        """With its covariance moments at the linear parameters that these `weights` give.

        Their Jacobian counts how those parameters follow θ.
        """
        if (found := self._mean_products(weights, point)) is None:
            return point
        following = matmul(found.by_linear, matmul(weights.regression, point.jacobian))
        rows = self.covariance_rows
        return point._replace(
            values=_with_rows(point.values, rows, found.values),
            jacobian=_with_rows(point.jacobian, rows, found.by_theta + following),
            sizes=_with_rows(point.sizes, rows, found.sizes),
        )

    def _mean_products(self, weights: WeightingMatrix, point: Iterate) -> MeanProducts | None:
        if self.covariances is None:
            return None
        outcomes = self.outcomes(point.x, point.memory)
        return self.covariances.at(self.equations, outcomes, self.errors(weights, point))

    def weighting_matrix(self, root: Float[Any, "M M"]) -> WeightingMatrix:
        """W = `root`ᵀ `root`. As in PyBLP, no covariance moment bears on the linear parameters."""
        zx = self.zx()
        basis, triangle = factorise("qr", matmul(root, zx))
        if self.covariances is None:
            along = matmul(basis.T, root)
            regression = factorise("solve", triangle, along)
            residual = root - matmul(basis, along)
        else:
            others = _with_rows(root.T, self.covariance_rows, 0 * root.T[self.covariance_rows]).T
            regression = factorise("solve", triangle, matmul(basis.T, others))
            residual = root - matmul(root, matmul(zx, regression))
        return WeightingMatrix(root, regression, self.observations**0.5 * residual)

    def errors(self, weights: WeightingMatrix, point: Iterate) -> list[Float[Any, " N"]]:
        """ξ and ω, without their fixed effects."""
        coefficients = weights.coefficients(point)
        edges = np.cumsum([equation.regressors.shape[1] for equation in self.equations])[:-1]
        by_equation = array_module(coefficients).split(coefficients, edges)
        outcomes = self.outcomes(point.x, point.memory)
        return [
            demean(equation.effects, y.values) - matmul(equation.regressors, own)
            for equation, y, own in zip(self.equations, outcomes, by_equation, strict=True)
        ]

    def moments_by_row(self, point: Iterate, errors: Sequence[Any]) -> Float[Any, "N M"]:
        """Each row's contribution to the moments, less their mean."""
        pairs = zip(self.equations, errors, strict=True)
        blocks = [equation.instruments * error[:, None] for equation, error in pairs]
        if self.covariances is not None:
            blocks.append(self.covariances.by_row(errors))
        for moments in self.auxiliary:
            rows = moments.rows(point.x, point.memory)
            zeros = np.zeros((self.observations, len(moments.names)), blocks[0].dtype)
            blocks.append(zeros if rows is None else rows)
        by_row = array_module(blocks).concatenate(blocks, axis=1)
        return by_row - by_row.mean(axis=0, keepdims=True)

    def moment_covariance(self, point: Iterate, errors: Sequence[Any]) -> Float[Any, "M M"]:
        """S, which is N times the covariance of the mean moments."""
        sums = self.moments_by_row(point, errors)
        if self.clusters is not None:
            sums = self.clusters.sums(sums)
        known = [np.zeros((self.instrument_count, self.instrument_count), sums.dtype)]
        for moments in self.auxiliary:
            covariance = moments.covariance(point.x, point.memory)
            zeros = np.zeros((len(moments.names), len(moments.names)), sums.dtype)
            known.append(zeros if covariance is None else covariance)
        count = self.observations
        return matmul(sums.T, sums) / count + count * _block_diagonal(known)

    def sandwich(
        self, weights: WeightingMatrix, point: Iterate, moment_covariance: Any, held: Any
    ) -> Sandwich:
        """For θ and then the linear parameters. The `held` entries of θ are constants."""
        jacobian, to_terms = self._jacobian(weights, point, held)
        moment_root = square_root(moment_covariance)
        return sandwich(jacobian, weights.root, moment_root, self.observations, to_terms)

    def hansen_statistic(
        self, weights: WeightingMatrix, point: Iterate, moment_covariance: Any, held: Any
    ) -> Float[Any, ""]:
        """The least objective under efficient weights, to first order from these estimates."""
        jacobian, to_terms = self._jacobian(weights, point, held)
        efficient = inverse_root(moment_covariance)
        means = matmul(efficient, point.values - matmul(self.zx(), weights.coefficients(point)))
        jacobian = matmul(efficient, jacobian)
        inverse, _ = pseudo_inverse(jacobian, to_terms)
        unexplained = means - matmul(jacobian, matmul(inverse, means))
        statistic = self.observations * (unexplained**2).sum()
        return statistic + np.nan if self.lacks_clusters else statistic

    def _jacobian(
        self, weights: WeightingMatrix, point: Iterate, held: Bool[Any, " P"]
    ) -> tuple[Float[Any, "M V"], Float[Any, "V V"]]:
        """G, in θ and the regressors' coefficients, and the way from those to the user's."""
        zx = self.zx()
        xp = array_module(point.values, held, zx)
        by_theta = point.jacobian
        by_linear = -zx
        if (found := self._mean_products(weights, point)) is not None:
            by_theta = _with_rows(by_theta, self.covariance_rows, found.by_theta)
            by_linear = _with_rows(by_linear, self.covariance_rows, found.by_linear)
        jacobian = xp.concatenate([xp.where(held[None], 0, by_theta), by_linear], axis=1)
        return jacobian, _block_diagonal([np.eye(held.size, dtype=zx.dtype), self.to_terms])

    def zx(self) -> Float[Any, "M K"]:
        """ZᵀX / N for every equation. The other moments have rows of zeros."""
        blocks = [matmul(e.instruments.T, e.regressors) / self.observations for e in self.equations]
        no_columns = np.zeros((self.moment_count - self.covariance_rows.start, 0), blocks[0].dtype)
        return _block_diagonal([*blocks, no_columns])


def _with_rows(array: Any, rows: slice, new: Any) -> Any:
    return array_module(array, new).concatenate([array[: rows.start], new, array[rows.stop :]])


def _block_diagonal(blocks: Sequence[Any]) -> Any:
    xp = array_module(blocks)
    width = sum(block.shape[1] for block in blocks)
    rows = []
    left = 0
    for block in blocks:
        right = width - left - block.shape[1]
        rows.append(xp.pad(block, ((0, 0), (left, right))))
        left += block.shape[1]
    return xp.concatenate(rows)
