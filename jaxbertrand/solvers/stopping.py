"""When prices count as stationary, and how failure is told from slow progress."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.game.conditions import Conditions
from jaxbertrand.numerics.arrays import select

WINDOW = 50
_SLACK = 100


def default_rtol(dtype: np.dtype) -> float:
    """The tolerance that a dtype can reach with room to spare."""
    return 1e-10 if np.dtype(dtype).itemsize > 4 else 1e-5


def relative_residuals(point: Conditions) -> Float[Array, " J"]:
    """The ζ residual of each product over its price or markup, whichever is larger."""
    return jnp.abs(point.residual) / point.units


def stationary(point: Conditions, rtol: Any) -> Bool[Array, " J"]:
    """Three tests for each product, none of which depends on the currency.

    The ζ residual is small beside the price. The gradient is small beside the share, which fails
    when a monopoly's prices grow until any residual looks small. And so is the implied price
    error, which fails when profit only flattens out, as it does at unit elasticity.
    """
    eps = jnp.finfo(point.prices.dtype).eps
    error = jnp.abs(point.residual) + eps * point.units
    loose = jnp.minimum(_SLACK * jnp.maximum(rtol, default_rtol(point.prices.dtype)), 0.1)
    flat = error <= loose * point.own_markup
    determined = error <= loose * point.units * jnp.abs(point.diagonal)
    exempt = point.pinned | (point.own_markup == 0)
    return (relative_residuals(point) <= rtol) & (exempt | (flat & determined))


class Progress(NamedTuple):
    """The path of the prices in the current window of steps."""

    origin: Float[Array, " J"]
    travelled: Float[Array, " J"]
    best: Float[Array, ""]
    best_before: Float[Array, ""]

    @classmethod
    def at(cls, prices: Float[Array, " J"], best_before: Any = jnp.inf) -> "Progress":
        worst = jnp.full((), jnp.inf, prices.dtype)
        return cls(prices, jnp.zeros_like(prices), worst, jnp.asarray(best_before, prices.dtype))

    def update(
        self,
        point: Conditions,
        previous: Float[Array, " J"],
        closes: Bool[Array, ""],
        impatient: Any,
    ) -> tuple["Progress", Bool[Array, ""]]:
        """Record a step. A window is a stall if it lowered no residual and led nowhere.

        If `impatient`, so is any window that did not halve the residual.
        """
        travelled = self.travelled + jnp.abs(point.prices - previous)
        best = jnp.minimum(self.best, relative_residuals(point).max())
        net = jnp.abs(point.prices - self.origin)
        circling = (net / point.units).max() <= 0.1 * (travelled / point.units).max()
        slow = impatient & (best >= 0.5 * self.best_before)
        stalled = closes & (slow | (circling & (best >= 0.9 * self.best_before)))
        ongoing = Progress(self.origin, travelled, best, self.best_before)
        return select(closes, Progress.at(point.prices, best), ongoing), stalled
