"""The hookstep: the best step of bounded length within a Krylov space (Viswanath, 2007)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbertrand.numerics.arnoldi import Krylov
from jaxbertrand.numerics.arrays import dot, norm, ratio

_MOST_NEWTON_STEPS = 50


class Hook(NamedTuple):
    """The SVD of a least-squares problem, from which the step for any radius follows cheaply."""

    directions: Float[Array, "m n"]
    singular_values: Float[Array, " m"]
    target: Float[Array, " m"]

    @classmethod
    def from_krylov(cls, krylov: Krylov, row_scale: Float[Array, " n"] | None = None) -> "Hook":
        """Set up min ‖row_scale (A s − rhs)‖, which undoes a diagonal preconditioner on A."""
        matrix = krylov.hessenberg
        rhs = jnp.zeros_like(matrix[:, 0]).at[0].set(krylov.beta)
        if row_scale is not None:
            scaled = row_scale[:, None] * krylov.basis.T
            matrix = dot(scaled, matrix)
            rhs = dot(scaled, rhs)
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        values = jnp.where(values > jnp.finfo(values.dtype).eps * values[0], values, 0)
        return cls(dot(right, krylov.basis[:-1]), values, jnp.where(values > 0, dot(rhs, left), 0))

    def step(self, radius: Float[Array, ""]) -> tuple[Float[Array, " n"], Float[Array, ""]]:
        """The best step no longer than `radius`, and the root of its predicted fall in ‖F‖²."""
        largest = self.singular_values[0]
        values = ratio(self.singular_values, largest)
        target = ratio(self.target, largest * radius)

        def coordinates(mu: Array) -> Array:
            return ratio(values * target, values**2 + mu)

        def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # Newton's method on 1/‖s(μ)‖ − 1, which is concave: from μ = 0 it never overshoots.
            mu, count = carry
            length = norm(coordinates(mu))
            slope = jnp.sum(ratio((coordinates(mu) / length) ** 2, values**2 + mu))
            return mu + (length - 1) / slope, count + 1

        slack = 1 + jnp.finfo(values.dtype).eps ** 0.75

        def too_long(carry: tuple[Array, Array]) -> Array:
            mu, count = carry
            return (norm(coordinates(mu)) > slack) & (count < _MOST_NEWTON_STEPS)

        mu, _ = jax.lax.while_loop(too_long, improve, (jnp.zeros_like(radius), jnp.int32(0)))
        reached = ratio(values**2, values**2 + mu)
        fall = norm(self.target * jnp.sqrt(reached * (2 - reached)))
        return radius * dot(coordinates(mu), self.directions), fall
