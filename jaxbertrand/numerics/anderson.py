"""Anderson mixing: extrapolate a fixed-point iteration from its last few steps."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.native import library
from jaxbertrand.backend.platforms import Implementations, by_platform
from jaxbertrand.numerics.arrays import totals

# The most earlier steps that the native kernel can mix.
MOST_NATIVE_MEMORY = 16


class Anderson(eqx.Module):
    """The latest x + step(x) and step(x) of an iteration x ← x + step(x), newest first."""

    targets: Float[Array, "memory n"]
    steps: Float[Array, "memory n"]
    count: Int[Array, ""]

    @classmethod
    def empty(cls, like: Float[Array, " n"], memory: int) -> "Anderson":
        blank = jnp.zeros((memory, like.size), like.dtype)
        return cls(blank, blank, jnp.int32(0))

    def remember(self, point: Float[Array, " n"], step: Float[Array, " n"]) -> "Anderson":
        return Anderson(
            jnp.concatenate([(point + step)[None], self.targets[:-1]]),
            jnp.concatenate([step[None], self.steps[:-1]]),
            self.count + 1,
        )

    def forget(self, condition: Bool[Array, ""]) -> "Anderson":
        return Anderson(self.targets, self.steps, jnp.where(condition, 0, self.count))

    def mix(
        self, point: Float[Array, " n"], step: Float[Array, " n"], weights: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        """The move from `point` to the blend of past iterates with the least weighted step."""
        covered = len(self.steps) <= MOST_NATIVE_MEMORY and library.load().name == "native"
        ways = Implementations(_mix, native=_natively if covered else None)
        return by_platform(ways, point, self, point, step, weights)


def _mix(past: Anderson, point: Array, step: Array, weights: Array) -> Float[Array, " n"]:
    known = np.arange(len(past.steps), dtype="int32")[:, None] < past.count
    changes = jnp.where(known, weights[None] * (step[None] - past.steps), 0)
    blend = _least_squares(changes, step * weights)
    # Written out row by row, the blend fuses with its neighbours.
    return step - sum(
        factor * (point + step - row)
        for factor, row in zip(blend, jnp.unstack(past.targets), strict=True)
    )


def _natively(past: Anderson, *vectors: Float[Array, " n"]) -> Float[Array, " n"]:
    like = jax.ShapeDtypeStruct(vectors[0].shape, vectors[0].dtype)
    call = jax.ffi.ffi_call(library.MIX_TARGET, like, vmap_method="broadcast_all")
    level = np.int32(library.BEST_INSTRUCTIONS)
    return call(past.targets, past.steps, past.count, *vectors, level=level)


@functools.partial(jax.jit, inline=True)
def _least_squares(rows: Float[Array, "m n"], target: Float[Array, " n"]) -> list[Float[Array, ""]]:
    """The blend of `rows` nearest to `target`. A row that adds nothing to earlier ones gets 0.

    Gaussian elimination on the normal equations, entry by entry: at this size a LAPACK call costs
    more than the kernel, and a GPU runs all of it in one launch.
    """
    size = len(rows)
    columns = totals(*(rows * row[None] for row in (*jnp.unstack(rows), target)))
    system = [list(row) for row in zip(*map(jnp.unstack, columns), strict=True)]
    negligible = [1000 * jnp.finfo(rows.dtype).eps * system[k][k] for k in range(size)]
    for k, row in enumerate(system):
        inverse = 1 / jnp.where(row[k] > negligible[k], row[k], jnp.inf)
        system[k] = row[: k + 1] + [entry * inverse for entry in row[k + 1 :]]
        for later in range(k + 1, size):
            for n in range(later, size + 1):  # By symmetry the upper triangle is enough.
                system[later][n] -= row[later] * system[k][n]
    blend = [row[-1] for row in system]
    for k in reversed(range(size)):
        blend[k] -= sum(system[k][n] * blend[n] for n in range(k + 1, size))
    return blend
