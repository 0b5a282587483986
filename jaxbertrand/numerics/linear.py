"""Linear solves that give NaN, never a plausible number, when they fail."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbertrand.numerics.arrays import dot, norm, ratio, totals

RESTART = 40

Operator = Callable[[Float[Array, " n"]], Float[Array, " n"]]


def gmres(
    operator: Operator, rhs: Float[Array, " n"], rtol: Any, restart: int, cycles: int
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Restarted GMRES, and the true residual of its answer.

    This is the adaptive "simpler GMRES" of Jiránek and Rozložník (2010). It keeps search directions
    whose images are orthonormal, so it needs no triangular solve and is a single loop. JAX's own
    has three nested loops, and takes several times as long to compile.
    """
    size, rows = norm(rhs), np.arange(min(restart, rhs.size), dtype="int32")[:, None]

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, error, x, residual, direction, directions, images = carry
        row, image = count % len(rows), operator(direction)
        overlap = jnp.where(rows[:, 0] < row, dot(images, image), 0)
        direction, image = direction - dot(overlap, directions), image - dot(overlap, images)
        square, along = totals(image * image, image * residual)
        direction, image = (ratio(v, jnp.sqrt(square)) for v in (direction, image))
        length = ratio(along, jnp.sqrt(square))
        residual = residual - length * image
        (left,) = totals(residual * residual)
        # If the residual has hardly changed, it would add nothing new to the directions.
        following = jnp.where((left < 0.81 * error) | (row + 1 == len(rows)), residual, image)
        directions, images = (
            jnp.where(rows == row, direction, directions),
            jnp.where(rows == row, image, images),
        )
        return count + 1, left, x + length * direction, residual, following, directions, images

    def going(carry: tuple[Array, ...]) -> Array:
        return (carry[1] > rtol**2) & (carry[0] < restart * cycles)

    unit, blank = ratio(rhs, size), jnp.zeros((len(rows), rhs.size), rhs.dtype)
    start = np.int32(0), jnp.sign(size), jnp.zeros_like(rhs), unit, unit, blank, blank
    x = jax.lax.while_loop(going, improve, start)[2]  # type: ignore[arg-type]
    return size * x, rhs - size * operator(x)


def solve_checked(
    operator: Operator, rhs: Float[Array, " n"], rtol: float | None = None
) -> Float[Array, " n"]:
    """Solve `operator(x) = rhs` by GMRES. The result has no derivatives."""
    rtol = rtol or float(jnp.finfo(rhs.dtype).eps) ** 0.65
    return _checked(rhs, *gmres(operator, rhs, rtol, restart=RESTART, cycles=10))


def solve_linear(
    operator: Operator, rhs: Float[Array, " n"], rtol: float | None = None
) -> Float[Array, " n"]:
    """As `solve_checked`, differentiably."""
    solve = functools.partial(solve_checked, rtol=rtol)
    return jax.lax.custom_linear_solve(operator, rhs, solve, solve)


def _checked(
    rhs: Float[Array, " n"], x: Float[Array, " n"], residual: Float[Array, " n"]
) -> Float[Array, " n"]:
    """`x` if its true residual is under ε^½ of `rhs`, and otherwise NaN."""
    x = jnp.where(norm(residual) <= jnp.finfo(x.dtype).eps ** 0.5 * norm(rhs), x, jnp.nan)
    return jnp.where(jnp.all(rhs == 0), 0, x)
