"""Linear solves that give NaN, never a plausible number, when they fail."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbertrand.numerics.arrays import dot, norm, ratio

RESTART = 40

Operator = Callable[[Float[Array, " n"]], Float[Array, " n"]]


def gmres(
    operator: Operator, rhs: Float[Array, " n"], rtol: Any, restart: int, cycles: int
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """JAX's GMRES, and the true residual of its answer, which its own flag does not reflect."""
    size = norm(rhs)
    # JAX takes any vector shorter than machine epsilon for zero, so it gets a unit vector.
    with jax.default_matmul_precision("highest"):
        unit, _ = jax.scipy.sparse.linalg.gmres(
            operator,
            ratio(rhs, size),
            tol=rtol,
            restart=restart,
            maxiter=cycles,
            solve_method="incremental",
        )
    return size * unit, rhs - size * operator(unit)


def solve_linear(
    operator: Operator, rhs: Float[Array, " n"], rtol: float | None = None
) -> Float[Array, " n"]:
    """Solve `operator(x) = rhs` by GMRES, differentiably."""
    eps = float(jnp.finfo(rhs.dtype).eps)

    def solve(matvec: Operator, b: Float[Array, " n"]) -> Float[Array, " n"]:
        return _checked(b, *gmres(matvec, b, rtol or eps**0.65, restart=RESTART, cycles=10))

    return jax.lax.custom_linear_solve(operator, rhs, solve, solve)


def solve_dense(operator: Operator, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    """As `solve_linear`, from all n products at once. It compiles several times faster."""
    matrix = jax.vmap(operator, out_axes=1)(jnp.eye(rhs.size, dtype=rhs.dtype))
    inverse = jnp.linalg.inv(jax.lax.stop_gradient(matrix))

    def by(inverse: Float[Array, "n n"]) -> Callable[[Operator, Array], Array]:
        return lambda matvec, b: _checked(b, x := dot(inverse, b), b - matvec(x))

    return jax.lax.custom_linear_solve(lambda x: dot(matrix, x), rhs, by(inverse), by(inverse.T))


def _checked(
    rhs: Float[Array, " n"], x: Float[Array, " n"], residual: Float[Array, " n"]
) -> Float[Array, " n"]:
    """`x` if its true residual is under ε^½ of `rhs`, and otherwise NaN."""
    x = jnp.where(norm(residual) <= jnp.finfo(x.dtype).eps ** 0.5 * norm(rhs), x, jnp.nan)
    return jnp.where(jnp.all(rhs == 0), 0, x)
