"""Nonlinear least squares within bounds, in NumPy or as one `lax.while_loop`.

The steps are Levenberg and Marquardt's. Where the residual stays large, the Gauss-Newton matrix
misses part of the curvature. A secant estimate of that part is added whenever it would have
predicted the last step better, as in NL2SOL (Dennis, Gay and Welsch, 1981).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.linear import factorise
from jaxbertrand.numerics.loops import choose_between, in_numpy
from jaxbertrand.support.inputs import array_module
from jaxbertrand.support.progress import waiting

_FIRST_DAMPING, _MOST_DAMPING = 1e-4, 1e12


class Point(NamedTuple):
    """A function's `values` at x and their `slopes`. They are NaN where it has none.

    Each value is rounded in proportion to its entry of `sizes`. `memory` is whatever helps to
    evaluate the function nearby.
    """

    x: Float[Any, " P"]
    values: Float[Any, " M"]
    slopes: Float[Any, "M P"]
    sizes: Float[Any, " M"]
    memory: Any


class Box(NamedTuple):
    lower: Float[Any, " P"]
    upper: Float[Any, " P"]


class Minimum(NamedTuple):
    """The best point so far.

    Attributes:
        gradient: the largest entry of the projected gradient, as the cosine between the residual
            and that unknown's column of the Jacobian. It has no units.
    """

    point: Point
    objective: Float[Any, ""]
    gradient: Float[Any, ""]
    evaluations: Int[Any, ""]
    stalled: Bool[Any, ""]
    interrupted: Bool[Any, ""]


class _Linear(NamedTuple):
    """The residual at x, its Jacobian, and the error in it that is to be expected."""

    x: Float[Any, " P"]
    residual: Float[Any, " R"]
    jacobian: Float[Any, "R P"]
    rounding: Float[Any, ""]


class _Search(NamedTuple):
    """`scale` is the curvature by which each unknown is damped, and `growth` the factor by which
    the damping rises after a rejected step."""

    best: Minimum
    secant: Float[Any, "P P"]
    use_secant: Bool[Any, ""]
    scale: Float[Any, " P"]
    damping: Float[Any, ""]
    growth: Float[Any, ""]


class LeastSquares(NamedTuple):
    """The problem of minimising ‖transform · values(x)‖² within a box.

    `evaluate(x, near, active)` gives the `Point` at x, and may use the memory of one `near` it.
    Under `vmap`, it is not `active` for a search that is over and waits for the others.
    """

    evaluate: Callable[[Any, Point, Any], Point]
    transform: Float[Any, "R M"]
    box: Box

    def minimise(self, start: Point, rtol: Any, most: Any) -> Minimum:
        """From `start`, which is first evaluated if its values are NaN, with at `most` so many
        evaluations. In NumPy it shows its progress, and an interrupt keeps the best point."""
        xp = self._xp(start)
        zeros, no = xp.zeros_like(start.x), xp.asarray(False)
        secant, one = zeros[:, None] * zeros[None], xp.ones((), start.x.dtype)
        best = Minimum(
            start, *self._judge(self._linearise(start), secant), xp.asarray(0, "int32"), no, no
        )
        search = _Search(best, secant, no, zeros, _FIRST_DAMPING * one, 2 * one)

        def going(search: _Search) -> Any:
            best = search.best
            unevaluated = (best.evaluations == 0) & ~(best.objective < np.inf)
            more = (best.objective < np.inf) & (best.gradient > rtol) & (best.evaluations < most)
            return unevaluated | (more & ~best.stalled)

        if xp is not np:
            return jax.lax.while_loop(going, lambda s: self._advance(s, going(s)), search).best
        try:
            while going(search):
                best = search.best
                stage = f"evaluation {best.evaluations + 1}, objective {best.objective:.6g}"
                with waiting(stage), np.errstate(all="ignore"):
                    search = self._advance(search, np.True_)
        except KeyboardInterrupt:
            if not search.best.objective < np.inf:
                raise
            return search.best._replace(interrupted=np.True_)
        return search.best

    def _xp(self, point: Point) -> Any:
        return np if in_numpy((self.transform, point.x, point.values)) else jax.numpy

    def _linearise(self, point: Point) -> _Linear:
        xp, transform = self._xp(point), self.transform
        gross = matmul(xp.abs(transform), point.sizes)
        rounding = 10 * xp.finfo(gross.dtype).eps * xp.sqrt(xp.sum(gross**2))
        return _Linear(
            point.x, matmul(transform, point.values), matmul(transform, point.slopes), rounding
        )

    def _free(self, x: Float[Any, " P"], gradient: Float[Any, " P"]) -> Bool[Any, " P"]:
        return ~((x <= self.box.lower) & (gradient >= 0)) & ~(
            (x >= self.box.upper) & (gradient <= 0)
        )

    def _judge(self, linear: _Linear, secant: Float[Any, "P P"]) -> tuple[Any, Any]:
        """The objective, which is ∞ where it has no value or no slope, and the `gradient`."""
        xp, (x, residual, jacobian, rounding) = array_module(linear), linear
        objective, gradient = xp.sum(residual**2), matmul(residual, jacobian)
        # If the residual can vanish, it does so only to the rounding of the values.
        size = objective + rounding**2 / xp.finfo(objective.dtype).eps ** 1.1
        # At a standard deviation of 0 a column vanishes too, but the secant's curvature does not.
        curvature = xp.maximum(xp.sum(jacobian**2, axis=0), xp.abs(xp.diagonal(secant)))
        cosines = xp.abs(gradient) / xp.sqrt(xp.where(curvature * size > 0, curvature * size, 1))
        largest = xp.max(xp.where(self._free(x, gradient), cosines, 0), initial=0)
        known = xp.isfinite(objective) & xp.isfinite(gradient).all()
        return xp.where(known, objective, np.inf), xp.where(known, largest, np.inf)

    def _advance(self, search: _Search, active: Any) -> _Search:
        best, secant = search.best, search.secant
        xp, here, begun = self._xp(best.point), best.point, best.objective < np.inf
        residual, jacobian = (
            xp.where(begun, matmul(self.transform, a), 0) for a in (here.values, here.slopes)
        )
        gradient, gauss_newton = matmul(residual, jacobian), matmul(jacobian.T, jacobian)
        scale = xp.maximum(xp.diagonal(gauss_newton), search.scale / 4)
        curvature = gauss_newton + xp.where(search.use_secant, secant, 0)
        x = self._propose(here.x, gradient, curvature, scale, search.damping)
        step = x - here.x

        def fall(curvature: Any) -> Any:
            return -matmul(step, 2 * gradient + matmul(curvature, step))

        there = self.evaluate(x, here, active)
        _, new_residual, new_jacobian, rounding = linear = self._linearise(there)
        updated = _secant_update(
            secant,
            step,
            matmul(new_residual, new_jacobian) - gradient,
            matmul(new_residual, new_jacobian - jacobian),
        )
        objective, steepness = self._judge(linear, updated)
        gain, predicted = xp.where(begun, best.objective - objective, 0), fall(curvature)
        # Next to the minimum the gain is lost in rounding, but the gradient still tells.
        gross = matmul(xp.abs(self.transform), xp.abs(there.values))
        noise = 1000 * xp.finfo(gross.dtype).eps * xp.sqrt(xp.sum(gross**2))
        noise = xp.maximum(noise, rounding) * xp.sqrt(xp.where(begun, best.objective, 0))
        unclear = (xp.abs(gain) <= noise) & (predicted <= noise)
        accepted = ~begun | xp.where(unclear, steepness < best.gradient, gain > 0)
        agreement = xp.where(
            unclear | ~(predicted > 0), 1, gain / xp.where(predicted > 0, predicted, 1)
        )

        # Nielsen's rule, but quicker to trust a model that predicts well.
        eased = search.damping * xp.maximum(0.1, 1 - (2 * xp.minimum(agreement, 1) - 1) ** 3)
        damping = xp.where(
            accepted, xp.where(begun, eased, search.damping), search.damping * search.growth
        )
        errors = (xp.abs(gain - fall(c)) for c in (gauss_newton + secant, gauss_newton))
        prefer_secant = xp.where(
            unclear | ~(objective < np.inf), search.use_secant, xp.less(*errors)
        )
        moved = Minimum(
            there, objective, steepness, best.evaluations, best.stalled, best.interrupted
        )
        best = choose_between(accepted, moved, best)._replace(
            evaluations=best.evaluations + 1, stalled=damping > _MOST_DAMPING
        )
        return _Search(
            best,
            xp.where(accepted & begun, updated, secant),
            prefer_secant,
            scale,
            xp.maximum(damping, xp.where(accepted, 0, 1e-8)).astype(scale.dtype),
            xp.where(accepted, 2, 2 * search.growth).astype(scale.dtype),
        )

    def _propose(self, x: Any, gradient: Any, curvature: Any, scale: Any, damping: Any) -> Any:
        """The damped step, in which any curvature that is negative counts as positive."""
        xp, free = array_module(x, gradient), self._free(x, gradient)
        unit = xp.where(free & (scale > 0), 1 / xp.sqrt(xp.where(scale > 0, scale, 1)), 0)
        values, vectors = factorise("eigh", unit[:, None] * curvature * unit[None])
        lengths = matmul(unit * gradient, vectors) / (
            xp.abs(values) + damping + xp.finfo(x.dtype).eps
        )
        return xp.clip(x - unit * matmul(vectors, lengths), *self.box)


def _secant_update(secant: Any, step: Any, change: Any, wanted: Any) -> Float[Any, "P P"]:
    """The least change that gives secant · step = wanted, once the old estimate is sized to it.

    `change` is that in the gradient.
    """
    xp = array_module(secant, step, change)
    old, along = xp.abs(matmul(step, matmul(secant, step))), matmul(change, step)
    sized = secant * xp.minimum(1, xp.abs(matmul(step, wanted)) / xp.where(old > 0, old, 1))
    miss, change = wanted - matmul(sized, step), change / xp.where(along > 0, along, 1)
    half = (miss - matmul(miss, step) * change / 2)[:, None] * change[None]
    return xp.where(along > 0, sized + half + half.T, secant)
