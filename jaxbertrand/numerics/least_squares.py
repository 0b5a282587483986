"""Nonlinear least squares within bounds, in NumPy or as one `lax.while_loop`.

The steps are Levenberg and Marquardt's. Where the residual stays large, the Gauss-Newton matrix
misses part of the curvature. A secant estimate of that part is added whenever it would have
predicted the last step better, as in NL2SOL (Dennis, Gay and Welsch, 1981).

The residual may be *even* in an unknown, as it is in a standard deviation with symmetric nodes.
Its slope at 0 then vanishes whatever the data, and only the slope in its square says whether 0 is
a minimum. So such an unknown is evaluated just beside 0, where the ordinary slope has that sign,
and its steps there are taken in its square.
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

_FIRST_DAMPING = 1e-4
_LEAST_DAMPING_AFTER_REJECTION = 1e-8
_MOST_DAMPING = 1e12
_NEAR_ZERO = 1e-3
"""The part of its typical size within which an unknown is tested for being even."""
_STOPS_SHORT = 100
_FARTHEST_STOP = 0.1
"""The gradient in an even unknown shrinks with it, and may pass `rtol` short of a minimum at 0.
That happens within this many times `rtol` of its typical size, and at most this part of it."""
_EVALUATION_ERROR = 1e-11
"""The part of the objective by which two evaluations may differ, if each ends an iteration."""
_EXACT_FIT = 1e-4
"""A residual counts as at least this part of the unknowns' whole effect on it. So an exact fit
converges once a step would move them by this part of `rtol`."""


class Iterate(NamedTuple):
    """A function's `values` at x and their `jacobian`. They are NaN where it has none.

    Each value is rounded in proportion to its entry of `sizes`. `memory` is whatever helps to
    evaluate the function nearby.
    """

    x: Float[Any, " P"]
    values: Float[Any, " M"]
    jacobian: Float[Any, "M P"]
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

    point: Iterate
    objective: Float[Any, ""]
    gradient: Float[Any, ""]
    evaluations: Int[Any, ""]
    stalled: Bool[Any, ""]
    interrupted: Bool[Any, ""]


class _LinearResidual(NamedTuple):
    """The residual at x and its Jacobian, and the size of the terms that cancel in it."""

    x: Float[Any, " P"]
    residual: Float[Any, " R"]
    jacobian: Float[Any, "R P"]
    gross: Float[Any, ""]

    @property
    def gradient(self) -> Float[Any, " P"]:
        """That of half the objective."""
        return matmul(self.residual, self.jacobian)

    @property
    def rounding(self) -> Float[Any, ""]:
        """The error that is to be expected in the residual."""
        return 10 * np.finfo(self.x.dtype).eps * self.gross


class _SearchState(NamedTuple):
    """`scale` is the curvature by which each unknown is damped, and `growth` the factor by which
    the damping rises after a rejected step."""

    best: Minimum
    secant: Float[Any, "P P"]
    use_secant: Bool[Any, ""]
    scale: Float[Any, " P"]
    damping: Float[Any, ""]
    growth: Float[Any, ""]


class _TrialStep(NamedTuple):
    """The next x to try, the `secant` and `scale` behind it, and its predicted gains."""

    x: Float[Any, " P"]
    secant: Float[Any, "P P"]
    scale: Float[Any, " P"]
    gain_with_secant: Float[Any, ""]
    gain_without: Float[Any, ""]


class LeastSquares(NamedTuple):
    """The problem of minimising ‖transform · values(x)‖² within a box.

    Attributes:
        evaluate: `evaluate(x, near, active)` gives the `Iterate` at x, and may use the memory of
            one `near` it. Under `vmap`, it is not `active` for a search that waits for the others.
        typical: the size of each unknown.
        may_be_even: the unknowns in which the residual may be even.
        rtol: the `gradient` at which the search has converged.
    """

    evaluate: Callable[[Any, Iterate, Any], Iterate]
    transform: Float[Any, "R M"]
    box: Box
    typical: Float[Any, " P"]
    may_be_even: Bool[np.ndarray, " P"]
    rtol: Any

    def minimise(self, start: Iterate, max_evaluations: Any) -> Minimum:
        """From `start`, which is first evaluated if its values are NaN.

        In NumPy it shows its progress, and an interrupt keeps the best point.
        """
        xp = self._xp(start)
        no = xp.asarray(False)
        one = xp.ones((), start.x.dtype)
        secant = xp.zeros((start.x.size, start.x.size), start.x.dtype)
        objective, gradient = self._judge(self._linearise(start), secant)
        best = Minimum(start, objective, gradient, xp.asarray(0, "int32"), no, no)
        state = _SearchState(
            best=best,
            secant=secant,
            use_secant=no,
            scale=xp.zeros_like(start.x),
            damping=_FIRST_DAMPING * one,
            growth=2 * one,
        )

        def going(state: _SearchState) -> Any:
            best = state.best
            has_value = best.objective < np.inf
            unevaluated = (best.evaluations == 0) & ~has_value
            unfinished = has_value & (best.gradient > self.rtol) & ~best.stalled
            return unevaluated | (unfinished & (best.evaluations < max_evaluations))

        if xp is not np:
            return jax.lax.while_loop(going, lambda s: self._advance(s, going(s)), state).best
        try:
            while going(state):
                stage = f"evaluation {state.best.evaluations + 1}"
                stage += f", objective {state.best.objective:.6g}"
                with waiting(stage), np.errstate(all="ignore"):
                    state = self._advance(state, np.True_)
        except KeyboardInterrupt:
            if not state.best.objective < np.inf:
                raise
            return state.best._replace(interrupted=np.True_)
        return state.best

    def at_zero(self, point: Iterate) -> Bool[Any, " P"]:
        """The even unknowns whose best value is 0. In `point` they are just beside it."""
        return self._at_zero(self._linearise(point))

    def fits_exactly(self, point: Iterate) -> Bool[Any, ""]:
        """Whether the residual is 0, but for rounding and for the tolerance of the search."""
        linear = self._linearise(point)
        rounding = np.finfo(point.x.dtype).eps ** 0.5 * linear.gross
        return _length(linear.residual) <= rounding + _EXACT_FIT * self._effect(linear)

    def _xp(self, point: Iterate) -> Any:
        return np if in_numpy((self.transform, point.x, point.values)) else jax.numpy

    def _linearise(self, point: Iterate) -> _LinearResidual:
        return _LinearResidual(
            point.x,
            matmul(self.transform, point.values),
            matmul(self.transform, point.jacobian),
            _length(matmul(abs(self.transform), point.sizes)),
        )

    def _effect(self, linear: _LinearResidual) -> Float[Any, ""]:
        """How far the unknowns move the residual, from 0 to their present or typical size."""
        sizes = array_module(linear, self.typical).maximum(abs(linear.x), self.typical)
        return _length(matmul(abs(linear.jacobian), sizes))

    @property
    def _beside_zero(self) -> Float[Any, " P"]:
        """So near 0 that a square is lost in rounding, though its slope has half its digits."""
        return np.finfo(self.typical.dtype).eps ** 0.45 * self.typical

    def _is_even(self, linear: _LinearResidual) -> Bool[Any, " P"]:
        """The unknowns near 0 whose column of the Jacobian vanishes in proportion to them."""
        if not self.may_be_even.any():
            return self.may_be_even
        relative = abs(linear.x) / self.typical
        effects = (linear.jacobian**2).sum(axis=0) ** 0.5 * self.typical
        vanishing = effects <= 10 * relative * linear.gross
        return self.may_be_even & (relative <= _NEAR_ZERO) & vanishing

    def _falls_to_zero(self, linear: _LinearResidual) -> Bool[Any, " P"]:
        """The unknowns that could stop short of 0, though a step in their square would reach it."""
        if not self.may_be_even.any():
            return self.may_be_even
        relative = abs(linear.x) / self.typical
        near = (relative <= _STOPS_SHORT * self.rtol) & (relative <= _FARTHEST_STOP)
        curvature = (linear.jacobian**2).sum(axis=0)
        reaches_zero = 2 * linear.x * linear.gradient > linear.x**2 * curvature
        return self.may_be_even & near & reaches_zero & ~self._is_even(linear)

    def _at_zero(self, linear: _LinearResidual) -> Bool[Any, " P"]:
        if not self.may_be_even.any():
            return self.may_be_even
        beside = abs(linear.x) <= self._beside_zero
        lower, upper = self.box
        may_be_zero = (lower <= 0) & (upper >= 0) & (lower < upper)
        return self._is_even(linear) & beside & may_be_zero & (linear.x * linear.gradient >= 0)

    def _free(self, linear: _LinearResidual) -> Bool[Any, " P"]:
        at_lower = (linear.x <= self.box.lower) & (linear.gradient >= 0)
        at_upper = (linear.x >= self.box.upper) & (linear.gradient <= 0)
        return ~(at_lower | at_upper | self._at_zero(linear))

    def _judge(self, linear: _LinearResidual, secant: Float[Any, "P P"]) -> tuple[Any, Any]:
        """The objective, which is ∞ where it has no value or no slope, and the `gradient`."""
        xp = array_module(linear)
        objective = xp.sum(linear.residual**2)
        # If the residual can vanish, it does so only to the rounding of the values and unknowns.
        size = objective + linear.rounding**2 / xp.finfo(objective.dtype).eps ** 1.1
        size += (_EXACT_FIT * self._effect(linear)) ** 2
        # Where a column vanishes at a minimum, the secant's curvature does not.
        in_squares = self._is_even(linear) | self._falls_to_zero(linear)
        curvature = xp.where(in_squares, 0, xp.abs(xp.diagonal(secant)))
        curvature = xp.maximum(curvature, xp.sum(linear.jacobian**2, axis=0))
        lengths = xp.sqrt(xp.where(curvature * size > 0, curvature * size, 1))
        cosines = xp.abs(linear.gradient) / lengths
        largest = xp.max(xp.where(self._free(linear), cosines, 0), initial=0)
        known = xp.isfinite(objective) & xp.isfinite(linear.gradient).all()
        return xp.where(known, objective, np.inf), xp.where(known, largest, np.inf)

    def _advance(self, state: _SearchState, active: Any) -> _SearchState:
        """Try one step. The first, before the search has `begun`, only evaluates the start."""
        best = state.best
        xp = self._xp(best.point)
        begun = best.objective < np.inf
        here = self._linearise(best.point)
        here = here._replace(
            residual=xp.where(begun, here.residual, 0), jacobian=xp.where(begun, here.jacobian, 0)
        )
        trial = self._propose(state, here, begun)
        point = self.evaluate(trial.x, best.point, active)
        there = self._linearise(point)
        secant = _secant_update(
            trial.secant,
            trial.x - here.x,
            there.gradient - here.gradient,
            matmul(there.residual, there.jacobian - here.jacobian),
        )
        objective, gradient = self._judge(there, secant)
        gain = xp.where(begun, best.objective - objective, 0)
        predicted = xp.where(state.use_secant, trial.gain_with_secant, trial.gain_without)

        # Next to the minimum the gain is lost in rounding, but the gradient still tells.
        gross = _length(matmul(xp.abs(self.transform), xp.abs(point.values)))
        noise = xp.maximum(1000 * xp.finfo(gross.dtype).eps * gross, there.rounding)
        noise *= xp.sqrt(xp.where(begun, best.objective, 0))
        gain_is_noise = xp.abs(gain) <= noise + _EVALUATION_ERROR * best.objective
        unclear = gain_is_noise & (predicted <= noise)
        accepted = ~begun | xp.where(unclear, gradient < best.gradient, gain > 0)

        # Nielsen's rule for the damping, but quicker to trust a model that predicts well.
        agreement = gain / xp.where(predicted > 0, predicted, 1)
        agreement = xp.where(unclear | ~(predicted > 0), 1, xp.minimum(agreement, 1))
        easing = xp.where(begun, xp.maximum(0.1, 1 - (2 * agreement - 1) ** 3), 1)
        damping = state.damping * xp.where(accepted, easing, state.growth)
        least_damping = xp.where(accepted, 0, _LEAST_DAMPING_AFTER_REJECTION)

        secant_is_nearer = abs(gain - trial.gain_with_secant) < abs(gain - trial.gain_without)
        moved = best._replace(point=point, objective=objective, gradient=gradient)
        best = choose_between(accepted, moved, best)
        dtype = trial.scale.dtype
        return _SearchState(
            best=best._replace(evaluations=best.evaluations + 1, stalled=damping > _MOST_DAMPING),
            secant=xp.where(accepted & begun, secant, trial.secant),
            use_secant=xp.where(
                unclear | ~(objective < np.inf), state.use_secant, secant_is_nearer
            ),
            scale=trial.scale,
            damping=xp.maximum(damping, least_damping).astype(dtype),
            growth=xp.where(accepted, 2, 2 * state.growth).astype(dtype),
        )

    def _propose(self, state: _SearchState, here: _LinearResidual, begun: Any) -> _TrialStep:
        xp = self._xp(state.best.point)
        gauss_newton = matmul(here.jacobian.T, here.jacobian)
        # An unknown that seems by its curvature to be even, and is falling to 0, is tried there.
        column_vanishes = xp.diagonal(state.secant) > xp.diagonal(gauss_newton)
        to_zero = begun & self._falls_to_zero(here) & column_vanishes
        # An even unknown is stepped in its square, in which Gauss-Newton lacks nothing.
        even = (begun & self._is_even(here)) | to_zero
        secant = xp.where(even[:, None] | even[None], 0, state.secant)
        scale = xp.maximum(xp.diagonal(gauss_newton), xp.where(even, 0, state.scale / 4))

        curvature = gauss_newton + xp.where(state.use_secant, secant, 0)
        step = self._damped_step(here, curvature, xp.where(to_zero, 0, scale), state.damping)
        x, step = self._take(here.x, xp.where(to_zero, -here.x / 2, step), even, begun)

        def gain(curvature: Float[Any, "P P"]) -> Float[Any, ""]:
            return -matmul(step, 2 * here.gradient + matmul(curvature, step))

        return _TrialStep(x, secant, scale, gain(gauss_newton + secant), gain(gauss_newton))

    def _damped_step(
        self, here: _LinearResidual, curvature: Any, scale: Any, damping: Any
    ) -> Float[Any, " P"]:
        """Any curvature that is negative counts as positive. A `scale` of 0 holds an unknown."""
        xp = array_module(here)
        moving = self._free(here) & (scale > 0)
        unit = xp.where(moving, 1 / xp.sqrt(xp.where(moving, scale, 1)), 0)
        values, vectors = factorise("eigh", unit[:, None] * curvature * unit[None])
        damped = xp.abs(values) + damping + xp.finfo(values.dtype).eps
        return -unit * matmul(vectors, matmul(unit * here.gradient, vectors) / damped)

    def _take(self, x: Any, step: Any, even: Any, begun: Any) -> tuple[Any, Any]:
        """Where a step ends within the box, and the step that the linear model sees in that."""
        xp = array_module(x, step)
        if not self.may_be_even.any():
            end = xp.clip(x + step, *self.box)
            return end, end - x
        side = xp.where((x < 0) | (self.box.upper <= 0), -1, 1).astype(x.dtype)
        square = xp.maximum(x**2 + 2 * x * step, 0)
        end = xp.clip(xp.where(even, side * xp.sqrt(square), x + step), *self.box)
        # Only an unknown that has been seen beside 0, and is not even, may go nearer.
        cleared = begun & ~even & (abs(x) <= self._beside_zero)
        too_near = self.may_be_even & ~cleared & (abs(end) < self._beside_zero)
        end = xp.where(too_near, xp.clip(side * self._beside_zero, *self.box), end)
        stretch = (end + x) / xp.where(even & (x != 0), 2 * x, 1)
        return end, (end - x) * xp.where(even, stretch, 1)


def _length(vector: Float[Any, " n"]) -> Float[Any, ""]:
    return (vector**2).sum() ** 0.5


def _secant_update(secant: Any, step: Any, change: Any, wanted: Any) -> Float[Any, "P P"]:
    """The least change that gives secant · step = wanted, once the old estimate is sized to it.

    `change` is that in the gradient.
    """
    xp = array_module(secant, step, change)
    old = xp.abs(matmul(step, matmul(secant, step)))
    sized = secant * xp.minimum(1, xp.abs(matmul(step, wanted)) / xp.where(old > 0, old, 1))
    miss = wanted - matmul(sized, step)
    along = matmul(change, step)
    change = change / xp.where(along > 0, along, 1)
    half = (miss - matmul(miss, step) * change / 2)[:, None] * change[None]
    return xp.where(along > 0, sized + half + half.T, secant)
