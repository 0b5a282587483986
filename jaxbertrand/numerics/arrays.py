"""Small array operations with care for precision, range and gradients."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Tree = TypeVar("Tree")


def dot(a: Any, b: Any) -> Float[Array, "..."]:
    """`a @ b` at full precision. GPUs would otherwise round float32 products to three digits."""
    return jnp.matmul(a, b, precision="highest")


def matmul(a: Any, b: Any) -> Any:
    """As `dot`, but NumPy's arrays stay NumPy's."""
    return a @ b if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) else dot(a, b)


def ratio(a: Any, b: Any) -> Float[Array, "..."]:
    """`a / b`, and 0 with a zero gradient where `b` is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def norm(vector: Float[Array, " n"]) -> Float[Array, ""]:
    """The Euclidean norm, without overflow or underflow in the squares."""
    largest = jnp.abs(vector).max()
    return largest * jnp.sqrt(jnp.sum(ratio(vector, largest) ** 2))


def shift_from(maximum: Float[Array, "..."]) -> Float[Array, "..."]:
    """A constant to subtract before `exp`: `maximum`, made finite if it is −∞."""
    return jax.lax.stop_gradient(jnp.maximum(maximum, jnp.finfo(maximum.dtype).min / 4))


def safe_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log(x)`, with a zero gradient where `x` is 0."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def slope_of(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivative of a function that acts on each entry of its argument alone."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def select(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def maxima(*vectors: Array) -> tuple[Array, ...]:
    """The largest entry of each vector, or whether a mask has any. They carry no derivatives.

    XLA compiles this as one loop. On a CPU it makes three programs of each separate reduction.
    """
    lowest = tuple(np.array(False if v.dtype == bool else -np.inf, v.dtype) for v in vectors)
    vectors = jax.lax.stop_gradient(vectors)
    return jax.lax.reduce(vectors, lowest, lambda a, b: tuple(map(jnp.maximum, a, b)), (0,))


@jax.custom_jvp
def totals(*arrays: Float[Array, "... n"]) -> tuple[Float[Array, "..."], ...]:
    """The sum of each array along its last axis, in one loop as in `maxima`."""
    zeros = tuple(np.zeros((), array.dtype) for array in arrays)
    return jax.lax.reduce(
        arrays, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (arrays[0].ndim - 1,)
    )


@totals.defjvp
def _totals_jvp(arrays: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Any, Any]:
    return totals(*arrays), tuple(change.sum(axis=-1) for change in changes)


def dense_jacobian(
    function: Callable[[Array], Array], x: Float[Array, " n"]
) -> Float[Array, "m n"]:
    """The Jacobian, one column at a time, so that memory is that of a single product."""
    product = jax.linearize(function, x)[1]
    return jax.lax.map(product, jnp.eye(x.size, dtype=x.dtype)).T
