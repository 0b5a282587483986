"""Anderson mixing: extrapolate a fixed-point iteration from its last few steps."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.numerics.arrays import dot, ratio


class Anderson(eqx.Module):
    """The latest points of an iteration x ← x + step(x) and their steps, newest first."""

    points: Float[Array, "memory n"]
    steps: Float[Array, "memory n"]
    count: Int[Array, ""]

    @classmethod
    def empty(cls, like: Float[Array, " n"], memory: int) -> "Anderson":
        blank = jnp.zeros((memory, like.size), like.dtype)
        return cls(blank, blank, jnp.int32(0))

    def remember(self, point: Float[Array, " n"], step: Float[Array, " n"]) -> "Anderson":
        return Anderson(
            jnp.concatenate([point[None], self.points[:-1]]),
            jnp.concatenate([step[None], self.steps[:-1]]),
            self.count + 1,
        )

    def forget(self, condition: Bool[Array, ""]) -> "Anderson":
        return Anderson(self.points, self.steps, jnp.where(condition, 0, self.count))

    def mix(
        self, point: Float[Array, " n"], step: Float[Array, " n"], weights: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        """The move from `point` to the blend of past iterates with the least weighted step."""
        known = (jnp.arange(len(self.points)) < self.count)[:, None]
        changes = jnp.where(known, step - self.steps, 0)
        moves = jnp.where(known, point - self.points, 0)
        blend = _least_squares(changes * weights, step * weights)
        return step - jnp.sum(blend[:, None] * (moves + changes), axis=0)


def _least_squares(rows: Float[Array, "m n"], target: Float[Array, " n"]) -> Float[Array, " m"]:
    """The blend of `rows` nearest to `target`. A row that adds nothing to earlier ones gets 0.

    Gauss-Jordan on the normal equations: at this size a LAPACK call costs more than the kernel.
    """
    # Matrix-vector products are compiled in place, and a matrix product would be a library call.
    gram = dot(rows[:, None] * rows, jnp.ones_like(target))
    system = jnp.concatenate([gram, dot(rows, target)[:, None]], axis=1)
    negligible = 1000 * jnp.finfo(rows.dtype).eps * jnp.diagonal(system)
    places = jnp.arange(len(rows))[:, None]

    def eliminate(k: Array, system: Array) -> Array:
        pivot = jnp.where(system[k, k] > negligible[k], ratio(system[k], system[k, k]), 0)
        return jnp.where(places == k, pivot, system - system[:, k, None] * pivot)

    return jax.lax.fori_loop(0, len(rows), eliminate, system)[:, -1]
