"""Linear solves that give NaN, never a plausible number, when they fail."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbertrand.backend.platforms import Implementations, by_platform
from jaxbertrand.numerics.arrays import dot, norm, ratio, totals
from jaxbertrand.support.inputs import array_module

# The search directions that GMRES keeps before it restarts.
RESTART = 40

Operator = Callable[[Float[Array, " n"]], Float[Array, " n"]]


class _GmresState(NamedTuple):
    """`square` is that of the residual's norm, and `images` are the operator's of `directions`."""

    taken: Any
    square: Float[Array, ""]
    x: Float[Array, " n"]
    residual: Float[Array, " n"]
    direction: Float[Array, " n"]
    directions: Float[Array, "m n"]
    images: Float[Array, "m n"]


def gmres(
    operator: Operator, rhs: Float[Array, " n"], rtol: Any, restart: int, cycles: int
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Restarted GMRES, and the true residual of its answer.

    This is the adaptive "simpler GMRES" of Jiránek and Rozložník (2010). It keeps search directions
    whose images are orthonormal, so it needs no triangular solve and is a single loop. JAX's own
    has three nested loops, and takes several times as long to compile.
    """
    size = norm(rhs)
    rows = np.arange(min(restart, rhs.size), dtype="int32")[:, None]

    def improve(now: _GmresState) -> _GmresState:
        row = now.taken % len(rows)
        image = operator(now.direction)
        overlap = jnp.where(rows[:, 0] < row, dot(now.images, image), 0)
        direction = now.direction - dot(overlap, now.directions)
        image = image - dot(overlap, now.images)
        square, along = totals(image * image, image * now.residual)
        direction, image = (ratio(v, jnp.sqrt(square)) for v in (direction, image))
        length = ratio(along, jnp.sqrt(square))
        residual = now.residual - length * image
        (left,) = totals(residual * residual)
        # If the residual has hardly changed, it would add nothing new to the directions.
        following = jnp.where((left < 0.81 * now.square) | (row + 1 == len(rows)), residual, image)
        return _GmresState(
            now.taken + 1,
            left,
            now.x + length * direction,
            residual,
            following,
            jnp.where(rows == row, direction, now.directions),
            jnp.where(rows == row, image, now.images),
        )

    def going(now: _GmresState) -> Array:
        return (now.square > rtol**2) & (now.taken < restart * cycles)

    unit = ratio(rhs, size)
    blank = jnp.zeros((len(rows), rhs.size), rhs.dtype)
    start = _GmresState(np.int32(0), jnp.sign(size), jnp.zeros_like(rhs), unit, unit, blank, blank)
    x = jax.lax.while_loop(going, improve, start).x
    return size * x, rhs - size * operator(x)


def jax_gmres(
    operator: Operator, rhs: Float[Array, " n"], rtol: Any, restart: int, cycles: int
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """As `gmres`, by `jax.scipy.sparse.linalg`, which claims success unless its answer is NaN."""

    def opaque(v: Float[Array, " n"]) -> Float[Array, " n"]:
        """JAX would transpose the operator, which is slow, and fails for finite differences."""
        return jax.lax.custom_linear_solve(lambda u: u, v, lambda _, u: operator(u), lambda _, u: u)

    size = norm(rhs)  # JAX takes a vector that is shorter than ε for 0.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        x, _ = jax.scipy.sparse.linalg.gmres(
            opaque,
            ratio(rhs, size),
            tol=rtol,
            restart=restart,
            maxiter=cycles,
            solve_method="incremental",
        )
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


@jax.custom_jvp
def small_inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss-Jordan elimination with no pivoting, for a matrix whose diagonal dominates.

    For many small matrices it is faster than a call to LAPACK for each.
    """
    places = np.arange(len(matrix), dtype="int32")

    def eliminate(k: Array, now: Float[Array, "n n"]) -> Float[Array, "n n"]:
        here = places == k
        row = jnp.where(here, 1, now[k]) / now[k, k]
        column = now[:, k]
        return jnp.where(
            here[:, None], row[None], jnp.where(here[None], 0, now) - column[:, None] * row[None]
        )

    return jax.lax.fori_loop(np.int32(0), np.int32(len(matrix)), eliminate, matrix)


@small_inverse.defjvp
def _small_inverse_jvp(matrix: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
    inverse = small_inverse(*matrix)
    return inverse, -dot(inverse, dot(*change, inverse))


def factorise(name: str, *matrices: Any, **options: Any) -> Any:
    """The function of this name in NumPy's or JAX's `linalg`, whichever the matrices call for.

    Under `vmap` a CPU takes them one by one. jaxlib would have each of its threads wait for the
    others' help with a batch, and as many such calls at once as there are cores never end.
    """
    if (xp := array_module(matrices)) is np:
        return getattr(np.linalg, name)(*matrices, **options)
    function = functools.partial(getattr(xp.linalg, name), **options)
    ways = Implementations(function, jax.custom_batching.sequential_vmap(lambda *a: function(*a)))
    return by_platform(ways, jax.eval_shape(function, *matrices), *matrices)


class _ConjugateState(NamedTuple):
    """`square` is each residual's, weighted by the preconditioner."""

    x: Float[Array, "n k"]
    residual: Float[Array, "n k"]
    direction: Float[Array, "n k"]
    square: Float[Array, "1 k"]
    taken: Any


def conjugate_gradients(
    operator: Callable[[Array], Array], rhs: Float[Array, "n k"], diagonal: Float[Array, " n"]
) -> Float[Array, "n k"]:
    """Solve a positive definite system for all columns in one loop, each with steps of its own.

    `diagonal` preconditions it. A column whose true residual stays large is NaN.
    """
    eps = jnp.finfo(rhs.dtype).eps
    scale = 1 / diagonal[:, None]

    def square(residual: Array) -> Float[Array, "1 k"]:
        return jnp.sum(scale * residual**2, axis=0, keepdims=True)

    def improve(now: _ConjugateState) -> _ConjugateState:
        image = operator(now.direction)
        length = ratio(now.square, jnp.sum(now.direction * image, axis=0, keepdims=True))
        length = jnp.where(now.square > eps**1.5 * size, length, 0)
        residual = now.residual - length * image
        direction = scale * residual + ratio(square(residual), now.square) * now.direction
        return _ConjugateState(
            now.x + length * now.direction, residual, direction, square(residual), now.taken + 1
        )

    def going(now: _ConjugateState) -> Array:
        return jnp.any(now.square > eps**1.5 * size) & (now.taken < 10 * RESTART)

    size = square(rhs)
    start = _ConjugateState(jnp.zeros_like(rhs), rhs, scale * rhs, size, np.int32(0))
    x = jax.lax.while_loop(going, improve, start).x
    return jnp.where(square(rhs - operator(x)) <= eps * size, x, jnp.nan)
