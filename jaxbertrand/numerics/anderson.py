"""Anderson mixing: extrapolate a fixed-point iteration from its last few steps."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.numerics.arrays import totals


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
        known = np.arange(len(self.points), dtype="int32")[:, None] < self.count
        changes = jnp.where(known, weights[None] * (step[None] - self.steps), 0)
        blend = _least_squares(changes, step * weights)
        # Written out row by row, the blend fuses with its neighbours.
        return step - sum(
            factor * (point + step - row)
            for factor, row in zip(
                jnp.unstack(blend), jnp.unstack(self.points + self.steps), strict=True
            )
        )


def _least_squares(rows: Float[Array, "m n"], target: Float[Array, " n"]) -> Float[Array, " m"]:
    """The blend of `rows` nearest to `target`. A row that adds nothing to earlier ones gets 0.

    Gauss-Jordan on the normal equations: at this size a LAPACK call costs more than the kernel.
    """
    squares, *columns = totals(
        rows * rows, *(rows * row[None] for row in (*jnp.unstack(rows), target))
    )
    system = jnp.stack(columns, axis=1)
    negligible = 1000 * jnp.finfo(rows.dtype).eps * squares
    places = np.arange(len(rows))[:, None]
    for k, least in enumerate(jnp.unstack(negligible)):
        row, column = system[k : k + 1], system[:, k : k + 1]
        pivot = jnp.where(row[:, k : k + 1] > least, row[:, k : k + 1], jnp.inf)
        system = (
            jnp.where(places == k, 0, system) - jnp.where(places == k, -1, column) * row / pivot
        )
    return system[:, -1]
