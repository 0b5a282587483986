"""Matrix-free linear solves that give NaN, never a plausible number, when they fail."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbertrand.numerics.arrays import norm, ratio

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
    """Solve `operator(x) = rhs`, differentiably. The true residual must be under ε^½ of `rhs`."""
    eps = float(jnp.finfo(rhs.dtype).eps)

    def checked(matvec: Operator, b: Float[Array, " n"]) -> Float[Array, " n"]:
        x, residual = gmres(matvec, b, rtol or eps**0.65, restart=40, cycles=10)
        x = jnp.where(norm(residual) <= eps**0.5 * norm(b), x, jnp.nan)
        return jnp.where(jnp.all(b == 0), 0, x)

    return jax.lax.custom_linear_solve(operator, rhs, checked, checked)
