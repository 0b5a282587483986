"""The GMM criterion as least squares, its weights, and its sandwich covariance. NumPy or JAX.

With the linear parameters b concentrated out, the objective N ḡᵀ W ḡ is the squared length of a
fixed matrix times Zᵀy / N, where y has the qualities and costs. `root` is the C with W = CᵀC.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.estimation.equations import Equation
from jaxbertrand.estimation.implied import Implied, Linearised
from jaxbertrand.fitting.sandwich import inverse_root, pseudo_inverse, sandwich, square_root
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.fixed_effects import Effect, demean
from jaxbertrand.numerics.least_squares import Point
from jaxbertrand.numerics.linear import factorise
from jaxbertrand.support.inputs import array_module
from jaxbertrand.tables.layout import Groups


class Costs(NamedTuple):
    """How marginal costs enter their equation."""

    log: bool
    lower: float = -np.inf
    upper: float = np.inf

    def clipped(self, costs: Float[Any, " N"]) -> Bool[Any, " N"]:
        return (costs < self.lower) | (costs > self.upper)

    def of(self, outcome: Float[Any, " N"]) -> Float[Any, " N"]:
        return array_module(outcome).exp(outcome) if self.log else outcome

    def outcome(self, costs: Linearised) -> Linearised:
        xp = array_module(costs)
        values = xp.clip(costs.values, self.lower, self.upper)
        slopes = xp.where(self.clipped(costs.values)[:, None], 0 * costs.slopes, costs.slopes)
        if not self.log:
            return Linearised(values, slopes)
        values = xp.where(values > 0, values, np.nan)
        return Linearised(xp.log(values), slopes / values[:, None])


class Further(Protocol):
    """Micro and user moments: predicted minus observed, stacked below the IV moments.

    Their sampling error comes from their `rows`, or else is a known `covariance`.
    """

    names: list[str]
    targets: Float[Any, " n"]

    def fitted(self, x: Float[Any, " P"], implied: Implied) -> Linearised: ...

    def rows(self, x: Float[Any, " P"], implied: Implied) -> Float[Any, "N n"] | None: ...

    def covariance(self, x: Float[Any, " P"], implied: Implied) -> Float[Any, "n n"] | None: ...


class Weighing(NamedTuple):
    """One step's weights, and the matrices that take the values of a `Point` to the best linear
    parameters and to the residual whose square is the objective."""

    root: Float[Any, "M M"]
    regression: Float[Any, "K M"]
    transform: Float[Any, "M M"]

    def coefficients(self, point: Point) -> Float[Any, " K"]:
        return matmul(self.regression, point.values)


class Precision(NamedTuple):
    """The sampling error of the parameters. It is NaN for any that the moments do not determine.

    Attributes:
        root: a matrix whose product with its transpose is their covariance. With nearly collinear
            terms, it loses half as many digits to rounding.
        sensitivity: their derivatives in the mean moments.
        statistic: that of any test of the overidentifying restrictions.
    """

    root: Float[Any, "V M"]
    sensitivity: Float[Any, "V M"]
    statistic: Float[Any, ""] | None


class Criterion(NamedTuple):
    """The moments of all equations, and then any further ones.

    Attributes:
        respond: gives what is implied at searched parameters, from a start for the qualities.
        searched_terms: the part of mean utility that each searched parameter explains.
    """

    equations: Sequence[Equation]
    further: Sequence[Further]
    groups: Groups
    respond: Callable[[Any, Any, Any], Implied]
    searched_terms: Float[Any, "N P"]
    costs: Costs
    clusters: Effect | None

    @property
    def length(self) -> int:
        return self.groups.market.size

    @property
    def to_terms(self) -> Float[Any, "K K"]:
        """From the coefficients on every equation's regressors to those on the user's terms."""
        return _block_diagonal([equation.to_terms for equation in self.equations])

    def outcomes(self, x: Float[Any, " P"], implied: Implied) -> list[Linearised]:
        """The left side of each equation, by row."""
        quality, costs = jax.tree.map(self.groups.to_rows, implied)
        terms = self.searched_terms
        found = [Linearised(quality.values - matmul(terms, x), quality.slopes - terms)]
        return found if len(self.equations) == 1 else [*found, self.costs.outcome(costs)]

    def evaluate(self, x: Float[Any, " P"], near: Point, active: Any) -> Point:
        """Zᵀy / N and its slopes. The instruments are free of fixed effects, so y need not be."""
        implied = self.respond(x, near.memory.quality.after(x - near.x), active)
        xp = array_module(x, implied)
        parts = []
        for equation, y in zip(self.equations, self.outcomes(x, implied), strict=True):
            values, slopes = (matmul(equation.instruments.T, a) / self.length for a in y)
            parts.append((values, slopes, xp.abs(y.values).mean() + 0 * values))
        for part in self.further:
            values, slopes = part.fitted(x, implied)
            parts.append((values - part.targets, slopes, xp.abs(values)))
        values, slopes, sizes = map(xp.concatenate, zip(*parts, strict=True))
        return Point(x, values, slopes, sizes, implied)

    def first_spread(self) -> Float[Any, "M M"]:
        """With orthonormal instruments, this gives two-stage least squares in each equation."""
        instruments = [equation.instruments for equation in self.equations]
        count = sum(matrix.shape[1] for matrix in instruments) + self._further_count
        return np.eye(count, dtype=instruments[0].dtype)

    def weighing(self, spread: Float[Any, "M M"]) -> Weighing:
        """With the inverse of `spread` as the weights."""
        root = inverse_root(spread)
        basis, triangle = factorise("qr", matmul(root, self._linear_slopes()))
        along = matmul(basis.T, root)
        transform = self.length**0.5 * (root - matmul(basis, along))
        return Weighing(root, factorise("solve", triangle, along), transform)

    def errors(self, weighing: Weighing, point: Point) -> list[Float[Any, " N"]]:
        """ξ and ω, without their fixed effects."""
        coefficients = weighing.coefficients(point)
        edges = np.cumsum([e.regressors.shape[1] for e in self.equations])[:-1]
        parts = array_module(coefficients).split(coefficients, edges)
        outcomes = self.outcomes(point.x, point.memory)
        return [
            demean(e.effects, y.values) - matmul(e.regressors, part)
            for e, y, part in zip(self.equations, outcomes, parts, strict=True)
        ]

    def moments_by_row(self, point: Point, errors: Sequence[Any]) -> Float[Any, "N M"]:
        """The centred moments of each row."""
        rows = [e.instruments * u[:, None] for e, u in zip(self.equations, errors, strict=True)]
        for part in self.further:
            found = part.rows(point.x, point.memory)
            zeros = np.zeros((self.length, len(part.names)), rows[0].dtype)
            rows.append(zeros if found is None else found)
        moments = array_module(rows).concatenate(rows, axis=1)
        return moments - moments.mean(axis=0, keepdims=True)

    def spread(self, point: Point, errors: Sequence[Any]) -> Float[Any, "M M"]:
        """N times the covariance of the mean moments."""
        sums = self.moments_by_row(point, errors)
        sums = sums if self.clusters is None else self.clusters.sums(sums)
        known = [np.zeros((sums.shape[1] - self._further_count,) * 2, sums.dtype)]
        for part in self.further:
            found = part.covariance(point.x, point.memory)
            zeros = np.zeros((len(part.names),) * 2, sums.dtype)
            known.append(zeros if found is None else found)
        return matmul(sums.T, sums) / self.length + self.length * _block_diagonal(known)

    def precision(
        self, weighing: Weighing, point: Point, spread: Any, held: Any, tested: bool
    ) -> Precision:
        """For the searched parameters and then the linear ones. The `held` ones are constants.

        If it is to be `tested`, the statistic is the objective that efficient weights would give.
        """
        xp = array_module(weighing, point.values)
        linear = self._linear_slopes()
        jacobian = xp.concatenate([xp.where(held[None], 0, point.jacobian), -linear], axis=1)
        to_terms = _block_diagonal([np.eye(held.size, dtype=linear.dtype), self.to_terms])
        sensitivity, root = sandwich(
            jacobian, weighing.root, square_root(spread), self.length, to_terms
        )
        if not tested:
            return Precision(root, sensitivity, None)
        efficient = inverse_root(spread)
        mean = matmul(efficient, point.values - matmul(linear, weighing.coefficients(point)))
        jacobian = matmul(efficient, jacobian)
        rest = mean - matmul(jacobian, matmul(pseudo_inverse(jacobian, to_terms)[0], mean))
        statistic = self.length * xp.sum(rest**2)
        return Precision(root, sensitivity, statistic + (np.nan if self.lacks_clusters else 0))

    @property
    def lacks_clusters(self) -> bool:
        """Whether there are too few for the covariance of the moments to have an inverse."""
        count = sum(equation.instruments.shape[1] for equation in self.equations)
        return self.clusters is not None and len(self.clusters.counts) <= count

    @property
    def _further_count(self) -> int:
        return sum(len(part.names) for part in self.further)

    def _linear_slopes(self) -> Float[Any, "M K"]:
        blocks = [matmul(e.instruments.T, e.regressors) / self.length for e in self.equations]
        return _block_diagonal([*blocks, np.zeros((self._further_count, 0), blocks[0].dtype)])


def _block_diagonal(blocks: Sequence[Any]) -> Any:
    xp = array_module(blocks)
    widths = np.cumsum([0, *(block.shape[1] for block in blocks)])
    padding = (((0, 0), (a, widths[-1] - b)) for a, b in zip(widths, widths[1:], strict=False))
    return xp.concatenate([xp.pad(*pair) for pair in zip(blocks, padding, strict=True)])
