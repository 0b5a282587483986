"""When prices count as stationary, and the judge of an attempt that is expected to succeed."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.demand.native_call import Accuracy
from jaxbertrand.games.pricing import Conditions
from jaxbertrand.games.sums import Guards
from jaxbertrand.numerics.arrays import maxima
from jaxbertrand.solvers.driver import Judge, Ruling, first_status
from jaxbertrand.solvers.status import Code

# How much looser than the test on the residual are those that back it up.
_SLACK = 100
# The steps before `QuickJudge` expects the residual to fall.
_GRACE_STEPS = 12
# The least relative residual that sums in float32 can tell from their rounding.
_RESOLVED = 3e-7
# Sums are made in full once the next residual is expected to be below this.
_EXPECTED = 1e-5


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
    units = point.units
    residual = jnp.abs(point.residual)
    error = residual + jnp.finfo(units.dtype).eps * units
    loose = slack(rtol, units.dtype)
    flat = error <= loose * point.own_markup
    determined = error <= loose * units * jnp.abs(point.diagonal)
    return (residual <= rtol * units) & (~point.free | (flat & determined))


def frozen(point: Conditions, min_share: float | None) -> Bool[Array, " J"]:
    """The products whose prices the paper's `min_share` leaves alone."""
    return jnp.zeros_like(point.pinned) if min_share is None else point.shares <= min_share


class QuickJudge(Judge):
    """Gives up unless the residual halves every two steps. The rescue finds out why."""

    guards: ClassVar[Guards] = "optional"

    def __call__(self, point: Conditions, steps: Int[Array, ""], stuck: Any) -> Ruling:
        return Ruling(self._status(self._worst(point), steps, stuck), True, self)

    def _worst(self, point: Conditions) -> Float[Array, ""]:
        """The largest relative residual, or −1 if every price is stationary."""
        residuals = jnp.where(stationary(point, self.rtol), -1, relative_residuals(point))
        residuals = jnp.where(jnp.isfinite(point.residual + point.own_markup), residuals, jnp.inf)
        (worst,) = maxima(residuals.astype("float32"))  # XLA would not vectorise it in place.
        return worst.astype(residuals.dtype)

    def _status(self, worst: Float[Array, ""], steps: Any, stuck: Any) -> Int[Array, ""]:
        late = (steps - _GRACE_STEPS).astype(worst.dtype)
        behind = (late > 0) & (jnp.maximum(worst, jnp.finfo(worst.dtype).eps) > jnp.exp2(-late / 2))
        return first_status(
            (worst < 0, Code.CONVERGED),
            (stuck | behind | ~(worst < jnp.inf), Code.STALLED),
            (steps >= self.max_steps, Code.MAX_STEPS),
        )


class RoughJudge(QuickJudge):
    """Lets the native kernel work in float32 while the residual is far above that rounding.

    No such evaluation ends an attempt, or steers a step that it cannot resolve. It is made again in
    full, and so are all later ones. `last` is the last residual, or 0 once they are made in full.
    """

    last: Float[Array, ""]

    def accuracy(self, running: Bool[Array, ""]) -> Int[Array, ""]:
        accuracy = jnp.where(self.last > 0, np.int32(Accuracy.ROUGH), np.int32(Accuracy.FULL))
        return accuracy * running  # `Accuracy.NONE` is 0.

    def __call__(self, point: Conditions, steps: Int[Array, ""], stuck: Any) -> Ruling:
        worst = self._worst(point)
        rough = self.last > 0
        status = self._status(worst, steps, stuck)
        resolved = rough & (status == Code.RUNNING.value) & (worst > _RESOLVED)
        again = rough & ~resolved
        # The next residual is likely to fall by as much as this one did.
        last = jnp.where(resolved & (worst * worst > _EXPECTED * self.last), worst, 0)
        status = jnp.where(again, np.int32(Code.RUNNING), status)
        return Ruling(status, True, dataclasses.replace(self, last=last), again)
