"""When prices count as stationary, and how failure is told from slow progress."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.game.conditions import Conditions
from jaxbertrand.numerics.arrays import maxima

_WINDOW, _LONGEST = 50, 450
_SLACK = 100


def default_rtol(dtype: np.dtype) -> float:
    """The tolerance that a dtype can reach with room to spare."""
    return 1e-10 if np.dtype(dtype).itemsize > 4 else 1e-5


def relative_residuals(point: Conditions) -> Float[Array, " J"]:
    """The ζ residual of each product over its price or markup, whichever is larger."""
    return jnp.abs(point.residual) / point.units


def slack(rtol: Any, dtype: np.dtype) -> Float[Array, ""]:
    """The tolerance of the tests that back up the one on the residual."""
    return jnp.minimum(_SLACK * jnp.maximum(rtol, default_rtol(dtype)), 0.1)


def stationary(point: Conditions, rtol: Any) -> Bool[Array, " J"]:
    """Three tests for each product, none of which depends on the currency.

    The ζ residual is small beside the price. The gradient is small beside the share, which fails
    when a monopoly's prices grow until any residual looks small. And so is the implied price
    error, which fails when profit only flattens out, as it does at unit elasticity.
    """
    eps = jnp.finfo(point.prices.dtype).eps
    error = jnp.abs(point.residual) + eps * point.units
    loose = slack(rtol, point.prices.dtype)
    flat = error <= loose * point.own_markup
    determined = error <= loose * point.units * jnp.abs(point.diagonal)
    exempt = point.pinned | (point.own_markup == 0)
    return (relative_residuals(point) <= rtol) & (exempt | (flat & determined))


class Progress(NamedTuple):
    """The path of the prices in an attempt, judged one window of steps at a time.

    Attributes:
        age: the number of evaluations so far.
        reference: the size of prices at the start.
        origin, travelled: where the window began, and how far each price has moved in it.
        best, best_before: the least residual in this window and in the last.
        peak, peak_before: each price's highest value so far, and before this window.
    """

    age: Int[Array, ""]
    reference: Float[Array, ""]
    origin: Float[Array, " J"]
    travelled: Float[Array, " J"]
    best: Float[Array, ""]
    best_before: Float[Array, ""]
    peak: Float[Array, " J"]
    peak_before: Float[Array, " J"]

    @classmethod
    def at(cls, start: Float[Array, " J"]) -> "Progress":
        unknown, zeros = jnp.full((), jnp.inf, start.dtype), jnp.zeros_like(start)
        return cls(jnp.int32(0), unknown, start, zeros, unknown, unknown, start, start)

    def update(
        self, point: Conditions, previous: Float[Array, " J"], rtol: Any, impatient: Any
    ) -> tuple["Progress", Bool[Array, ""]]:
        """Record a step, and say whether to give up.

        A window is a stall if it lowered no residual and led nowhere. If `impatient`, so is one
        that neither halved the residual nor took a price to new heights, and so are a long attempt
        and a price that has settled where rounding rules out the other tests.
        """
        prices, units, peak = point.prices, point.units, jnp.maximum(self.peak, point.prices)
        travelled = self.travelled + jnp.abs(prices - previous)
        resolution = jnp.finfo(units.dtype).eps * units / slack(rtol, units.dtype)
        residual, size, distance, path, climbing, blurred = maxima(
            relative_residuals(point),
            units + point.own_markup,
            jnp.abs(prices - self.origin) / units,
            travelled / units,
            peak - self.peak_before >= jnp.maximum(units, peak) / 10,
            (point.own_markup > 0) & (point.own_markup < resolution) & ~point.pinned,
        )
        best = jnp.minimum(self.best, residual)
        circling = (distance <= 0.1 * path) & (best >= 0.9 * self.best_before)
        slow = ((best >= 0.5 * self.best_before) & ~climbing) | (self.age >= _LONGEST)
        closes = (self.age + 1) % _WINDOW == 0
        stalled = closes & (circling | (impatient & slow))
        progress = Progress(
            age=self.age + 1,
            reference=jnp.where(self.age == 0, size, self.reference),
            origin=jnp.where(closes, prices, self.origin),
            travelled=jnp.where(closes, 0, travelled),
            best=jnp.where(closes, jnp.inf, best),
            best_before=jnp.where(closes, best, self.best_before),
            peak=peak,
            peak_before=jnp.where(closes, peak, self.peak_before),
        )
        return progress, stalled | (impatient & (residual <= rtol) & blurred)
