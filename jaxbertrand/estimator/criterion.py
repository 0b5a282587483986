"""The GMM criterion as least squares, its weights, and its sandwich covariance. NumPy or JAX.

With the linear parameters b concentrated out, the objective N ḡᵀ W ḡ is the squared length of a
fixed matrix times Zᵀy / N, where y has the qualities and costs. `root` is the C with W = CᵀC.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.estimation.fixed_effects import Effect, demean
from jaxbertrand.estimator.equations import Equation
from jaxbertrand.estimator.implied import Implied, Linearised
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.least_squares import Point
from jaxbertrand.support.inputs import array_module
from jaxbertrand.tables.layout import Groups


class Costs(NamedTuple):
    """How marginal costs enter their equation."""

    log: bool
    lower: Any
    upper: Any

    def clipped(self, costs: Float[Any, " N"]) -> Bool[Any, " N"]:
        return (costs < self.lower) | (costs > self.upper)

    def outcome(self, costs: Linearised) -> Linearised:
        xp = array_module(costs)
        values = xp.clip(costs.values, self.lower, self.upper)
        slopes = xp.where(self.clipped(costs.values)[:, None], 0 * costs.slopes, costs.slopes)
        if not self.log:
            return Linearised(values, slopes)
        values = xp.where(values > 0, values, np.nan)
        return Linearised(xp.log(values), slopes / values[:, None])


class Precision(NamedTuple):
    """A covariance, with NaN for each parameter that the moments do not determine, and the
    statistic of the test of overidentifying restrictions."""

    covariance: Float[Any, "V V"]
    statistic: Float[Any, ""]


class Criterion(NamedTuple):
    """The moments of all equations.

    Attributes:
        respond: gives what is implied at searched parameters, from a start for the qualities.
        searched_terms: the part of mean utility that each searched parameter explains.
    """

    equations: Sequence[Equation]
    groups: Groups
    respond: Callable[[Any, Any], Implied]
    searched_terms: Float[Any, "N P"]
    costs: Costs
    clusters: Effect | None

    @property
    def length(self) -> int:
        return self.groups.market.size

    def outcomes(self, x: Float[Any, " P"], implied: Implied) -> list[Linearised]:
        """The left side of each equation, by row."""
        quality, costs = jax.tree.map(self.groups.to_rows, implied)
        terms = self.searched_terms
        found = [Linearised(quality.values - matmul(terms, x), quality.slopes - terms)]
        return found if costs is None else [*found, self.costs.outcome(costs)]

    def evaluate(self, x: Float[Any, " P"], near: Point) -> Point:
        """Zᵀy / N and its slopes. The instruments are free of fixed effects, so y need not be."""
        implied = self.respond(x, near.memory.quality.after(x - near.x))
        pairs = list(zip(self.equations, self.outcomes(x, implied), strict=True))
        xp = array_module(x, implied)
        values = xp.concatenate([matmul(y.values, e.instruments) for e, y in pairs])
        slopes = xp.concatenate([matmul(e.instruments.T, y.slopes) for e, y in pairs])
        return Point(x, values / self.length, slopes / self.length, implied)

    def first_root(self) -> Float[Any, "M M"]:
        """That of two-stage least squares in each equation."""
        squares = [matmul(e.instruments.T, e.instruments) / self.length for e in self.equations]
        return _inverse_root(_block_diagonal(squares))

    def transform(self, root: Float[Any, "M M"]) -> Float[Any, "M M"]:
        """The matrix that takes Zᵀy / N to the residual whose square is the objective."""
        basis, _ = array_module(root).linalg.qr(matmul(root, self._linear_slopes()))
        return self.length**0.5 * (root - matmul(basis, matmul(basis.T, root)))

    def coefficients(self, root: Float[Any, "M M"], point: Point) -> Float[Any, " K"]:
        """The linear parameters that are best at `point`."""
        xp = array_module(root, point.values)
        basis, triangle = xp.linalg.qr(matmul(root, self._linear_slopes()))
        return xp.linalg.solve(triangle, matmul(matmul(root, point.values), basis))

    def errors(self, root: Float[Any, "M M"], point: Point) -> list[Float[Any, " N"]]:
        """ξ and ω, without their fixed effects."""
        coefficients = self.coefficients(root, point)
        edges = np.cumsum([e.regressors.shape[1] for e in self.equations])[:-1]
        parts = array_module(coefficients).split(coefficients, edges)
        outcomes = self.outcomes(point.x, point.memory)
        return [
            demean(e.effects, y.values) - matmul(e.regressors, part)
            for e, y, part in zip(self.equations, outcomes, parts, strict=True)
        ]

    def efficient_root(self, errors: Sequence[Any]) -> Float[Any, "M M"]:
        return _inverse_root(self._spread(self._moments(errors), centre=True))

    def precision(self, root: Any, point: Point, errors: Sequence[Any], held: Any) -> Precision:
        """For the searched parameters and then the linear ones. The `held` ones are constants."""
        xp, moments = array_module(root, point.values), self._moments(errors)
        slopes = xp.concatenate([xp.where(held, 0, point.slopes), -self._linear_slopes()], axis=1)
        inverse, undetermined = _pseudo_inverse(matmul(root, slopes))
        sensitivity = matmul(inverse, root)
        covariance = matmul(sensitivity, matmul(self._spread(moments, centre=False), sensitivity.T))
        covariance = xp.where(undetermined[:, None] | undetermined[None], np.nan, covariance)

        # Whatever the weights were, this is the objective that efficient ones would give here.
        efficient = _inverse_root(self._spread(moments, centre=True))
        mean, slopes = matmul(efficient, moments.mean(axis=0)), matmul(efficient, slopes)
        rest = mean - matmul(slopes, matmul(_pseudo_inverse(slopes)[0], mean))
        return Precision(covariance / self.length, self.length * xp.sum(rest**2))

    def _linear_slopes(self) -> Float[Any, "M K"]:
        blocks = [matmul(e.instruments.T, e.regressors) for e in self.equations]
        return _block_diagonal(blocks) / self.length

    def _moments(self, errors: Sequence[Any]) -> Float[Any, "N M"]:
        pairs = zip(self.equations, errors, strict=True)
        return array_module(errors).concatenate([e.instruments * u[:, None] for e, u in pairs], 1)

    def _spread(self, moments: Float[Any, "N M"], centre: bool) -> Float[Any, "M M"]:
        moments = moments - moments.mean(axis=0, keepdims=True) if centre else moments
        sums = moments if self.clusters is None else self.clusters.sums(moments)
        return matmul(sums.T, sums) / self.length


def _block_diagonal(blocks: Sequence[Any]) -> Any:
    xp, widths = array_module(blocks), np.cumsum([0, *(block.shape[1] for block in blocks)])
    padding = (((0, 0), (a, widths[-1] - b)) for a, b in zip(widths, widths[1:], strict=False))
    return xp.concatenate([xp.pad(*pair) for pair in zip(blocks, padding, strict=True)])


def _inverse_root(matrix: Float[Any, "M M"]) -> Float[Any, "M M"]:
    """The C with CᵀC as the inverse of a covariance, or NaN if that is singular."""
    xp = array_module(matrix)
    usable = xp.isfinite(matrix).all() & (xp.diagonal(matrix) > 0).all()
    matrix = xp.where(usable, matrix, xp.eye(len(matrix), dtype=matrix.dtype))
    scale = xp.diagonal(matrix) ** -0.5
    values, vectors = xp.linalg.eigh(scale[:, None] * matrix * scale[None])
    usable &= values[0] > xp.finfo(values.dtype).eps * values[-1]
    root = vectors.T * scale[None] / xp.sqrt(xp.where(usable, values, 1))[:, None]
    return xp.where(usable, root, np.nan)


def _pseudo_inverse(matrix: Float[Any, "M V"]) -> tuple[Float[Any, "V M"], Bool[Any, " V"]]:
    """With the columns that take part in a combination that vanishes."""
    xp = array_module(matrix)
    known = xp.isfinite(matrix).all()
    matrix = xp.where(known, matrix, 0)
    size = xp.sqrt(xp.sum(matrix**2, axis=0))
    size = xp.where(size > 0, size, 1)
    left, values, right = xp.linalg.svd(matrix / size[None], full_matrices=False)
    kept = values > xp.finfo(values.dtype).eps ** 0.55
    inverse = matmul(right.T * xp.where(kept, 1 / xp.where(kept, values, 1), 0)[None], left.T)
    covered = xp.sum(xp.where(kept[:, None], right**2, 0), axis=0)
    lacking = covered < 1 - xp.finfo(values.dtype).eps ** 0.5
    return xp.where(known, inverse / size[:, None], np.nan), lacking | ~known
