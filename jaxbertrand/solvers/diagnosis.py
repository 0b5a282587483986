"""Tell slow progress from a stall, and a far-off equilibrium from prices that grow for ever."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.games.pricing import Conditions, PricingGame
from jaxbertrand.numerics.arrays import maxima
from jaxbertrand.solvers.abstract import AbstractSolver
from jaxbertrand.solvers.driver import Judge, Ruling, first_status
from jaxbertrand.solvers.status import Code
from jaxbertrand.solvers.stopping import (
    frozen,
    relative_residuals,
    slack,
    stationary,
)

# The steps over which progress is judged.
_WINDOW = 50
# An impatient attempt is given up at the end of the first window after so many steps.
_LONGEST = 450


class Progress(NamedTuple):
    """The path of the prices in an attempt, judged one window of steps at a time.

    Attributes:
        age: the number of evaluations so far.
        reference: the size of prices at the start.
        origin, last, travelled: where the window began, the latest prices, and how far each has
            moved in between.
        best, best_before: the least residual in this window and in the last.
        peak, peak_before: each price's highest value so far, and before this window.
    """

    age: Int[Array, ""]
    reference: Float[Array, ""]
    origin: Float[Array, " J"]
    last: Float[Array, " J"]
    travelled: Float[Array, " J"]
    best: Float[Array, ""]
    best_before: Float[Array, ""]
    peak: Float[Array, " J"]
    peak_before: Float[Array, " J"]

    @classmethod
    def at(cls, start: Float[Array, " J"]) -> "Progress":
        unknown = jnp.full((), jnp.inf, start.dtype)
        zeros = jnp.zeros_like(start)
        return cls(
            age=jnp.int32(0),
            reference=unknown,
            origin=start,
            last=start,
            travelled=zeros,
            best=unknown,
            best_before=unknown,
            peak=start,
            peak_before=start,
        )

    def update(
        self, point: Conditions, rtol: Any, impatient: Any
    ) -> tuple["Progress", Bool[Array, ""]]:
        """Record a step, and say whether to give up.

        A window is a stall if it lowered no residual and led nowhere. If `impatient`, so is one
        that neither halved the residual nor took a price to new heights, and so are a long attempt
        and a price that has settled where rounding rules out the other tests.
        """
        prices = point.prices
        units = point.units
        peak = jnp.maximum(self.peak, point.prices)
        travelled = self.travelled + jnp.abs(prices - self.last)
        resolution = jnp.finfo(units.dtype).eps * units / slack(rtol, units.dtype)
        residual, size, distance, path, climbing, unresolved = maxima(
            relative_residuals(point),
            units + point.own_markup,
            jnp.abs(prices - self.origin) / units,
            travelled / units,
            peak - self.peak_before >= jnp.maximum(units, peak) / 10,
            point.free & (point.own_markup < resolution),
        )
        best = jnp.minimum(self.best, residual)
        cycling = (distance <= 0.1 * path) & (best >= 0.9 * self.best_before)
        slow = ((best >= 0.5 * self.best_before) & ~climbing) | (self.age >= _LONGEST)
        closes = (self.age + 1) % _WINDOW == 0
        stalled = closes & (cycling | (impatient & slow))
        progress = Progress(
            age=self.age + 1,
            reference=jnp.where(self.age == 0, size, self.reference),
            origin=jnp.where(closes, prices, self.origin),
            last=prices,
            travelled=jnp.where(closes, 0, travelled),
            best=jnp.where(closes, jnp.inf, best),
            best_before=jnp.where(closes, best, self.best_before),
            peak=peak,
            peak_before=jnp.where(closes, peak, self.peak_before),
        )
        return progress, stalled | (impatient & (residual <= rtol) & unresolved)


class ThoroughJudge(Judge):
    """Gives each kind of failure its own status. If `impatient`, it gives up on slow progress."""

    progress: Progress
    impatient: Any
    mass: Float[Array, ""]
    min_share: float | None = eqx.field(static=True)
    gradient_tol: float | None = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        game: PricingGame,
        solver: AbstractSolver,
        start: Array,
        rtol: Any,
        max_steps: Any,
        impatient: Any,
    ) -> "ThoroughJudge":
        return cls(
            rtol=rtol,
            max_steps=max_steps,
            progress=Progress.at(start),
            impatient=jnp.asarray(impatient),
            mass=game.mass,
            min_share=solver.min_share,
            gradient_tol=solver.gradient_tol,
        )

    def __call__(self, point: Conditions, steps: Int[Array, ""], stuck: Any) -> Ruling:
        progress, stalled = self.progress.update(point, self.rtol, self.impatient)
        unsettled = ~stationary(point, self.rtol)
        movable = ~frozen(point, self.min_share)
        far_off = (relative_residuals(point) > 1e-2) & movable
        growth = jnp.where(point.pinned, 0, jnp.abs(point.prices)) / progress.reference
        rising = (point.ascent >= 0) & (point.prices >= 0.99 * progress.peak)
        broken, gradient, moving, moving_freely, held_back, far, deserted, gone, going = maxima(
            ~jnp.isfinite(point.residual + point.shares),
            jnp.abs(point.gradient),
            unsettled,
            unsettled & movable,
            unsettled & ~movable,
            far_off,
            far_off & (point.residual > 0) & (point.shares < 1e-6 * self.mass),
            _out_of_range(point, growth),
            unsettled & rising & (growth > 100),
        )
        gave_up = stalled | stuck | (steps >= self.max_steps)
        by_gradient = np.False_ if self.gradient_tol is None else gradient <= self.gradient_tol
        status = first_status(
            (broken, Code.NONFINITE),
            (~moving, Code.CONVERGED),
            (~moving_freely, Code.FROZEN),
            (by_gradient & far, Code.NO_DEMAND),
            (by_gradient & held_back, Code.FROZEN),
            (by_gradient, Code.CONVERGED),
            (stuck & deserted & (gradient < 1e-6 * self.mass), Code.NO_DEMAND),
            (gone | (gave_up & going), Code.RUNAWAY),
            (stalled | stuck, Code.STALLED),
            (gave_up, Code.MAX_STEPS),
        )
        return Ruling(
            status,
            ~broken | (self.progress.age == 0),
            dataclasses.replace(self, progress=progress),
        )


def _out_of_range(point: Conditions, growth: Float[Array, " J"]) -> Bool[Array, " J"]:
    """Prices that have grown to where floating point could no longer find an equilibrium.

    Either a change that consumers notice is lost in the rounding of the price, or utility's second
    derivative is about to underflow. Growth alone is no sign: under log price, a monopoly's
    markup is exponential in its lead over the outside good.
    """
    floats = jnp.finfo(point.prices.dtype)
    far = floats.eps**-0.6
    unnoticed = (growth > far) & (point.prices > far * point.own_markup) & (point.own_markup > 0)
    return unnoticed | ((growth > 1) & (point.own_markup > (floats.max * floats.eps) ** 0.5))


def nearly_all_markup(game: PricingGame, point: Conditions, rtol: Any) -> Bool[Array, " J"]:
    """Free prices that no cost anchors.

    If demand has no scale of its own either, their relative residual can vanish only because they
    are large, as when two firms under log price outbid each other by half a cost for ever.
    """
    return (jnp.abs(game.break_even(point)) < jnp.sqrt(rtol) * point.prices) & point.free


def is_isolated(game: PricingGame, point: Conditions, rtol: Any) -> Bool[Array, ""]:
    """Whether such prices stop being stationary when they are raised. A runaway's do not."""
    raised = nearly_all_markup(game, point, rtol)
    beyond = game.at(jnp.where(raised, 1.7 * point.prices, point.prices))
    return jnp.any(
        raised & ~(relative_residuals(beyond) <= 4 * rtol + slack(0, point.prices.dtype))
    )
