"""Integrals of a falling function from 0 to a finite or infinite end, many at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# The distance between nodes, before the double-exponential map stretches them.
_SPACING = 1 / 12
_PIECE_NODES = 24


def integrate_falling(
    function: Callable[[Float[Array, " n"]], Float[Array, " n"]],
    scale: Float[Array, " n"],
    end: Float[Array, " n"],
) -> Float[Array, " n"]:
    """∫ function from 0 to `end`, where `function` is 0. It is ∞ if the tail does not vanish.

    The range is split where the function has halved, searching around `scale`. Double-exponential
    rules on both sides then put their nodes where it bends, whatever its tail.
    """
    scale, end = jax.lax.stop_gradient((scale, end))
    half = jax.lax.stop_gradient(function(jnp.zeros_like(scale))) / 2

    def bisect(round_: Array, knee: Array) -> Array:
        early = jax.lax.stop_gradient(function(knee)) > half
        return knee * jnp.exp(jnp.where(early, 16, -16) * 0.5**round_)

    knee = jax.lax.fori_loop(1, 17, lambda k, x: bisect(k.astype(x.dtype), x), scale)
    knee = jnp.minimum(jax.lax.stop_gradient(knee), end)
    reach = 4.75 if scale.dtype.itemsize > 4 else 3.5
    grid = np.arange(-3, reach + _SPACING / 2, _SPACING)
    stretch = np.exp(np.pi / 2 * np.sinh(grid))
    rule = jnp.array([stretch, _SPACING * np.pi / 2 * np.cosh(grid)], scale.dtype).T
    bounded = end < jnp.inf
    width = jnp.where(bounded, end - knee, knee)

    @jax.checkpoint
    def add(total: Array, node: Float[Array, " 2"]) -> tuple[Array, Array]:
        x, weight = node
        inside = 1 / (1 + x**-2)
        density = 2 * weight / (x + 1 / x) ** 2
        # Beyond the knee, x is squeezed so that it approaches a finite end.
        squeeze = jnp.where(bounded, 1 / (1 + x * knee / jnp.where(width > 0, width, 1)), 1)
        tail = (
            jnp.where(width > 0, weight, 0)
            * knee
            * x
            * squeeze
            * squeeze
            * function(knee + knee * x * squeeze)
        )
        return total + density * knee * function(knee * inside) + tail, tail

    total, tails = jax.lax.scan(add, jnp.zeros_like(scale), rule)
    return jnp.where(tails[-1] > 1e-4 * total, jnp.inf, total)


def integrate_pieces(
    function: Callable[[Float[Array, ""]], Float[Array, " n"]], breaks: Float[Array, " k"]
) -> Float[Array, " n"]:
    """∫ function from 0 to the last of the rising `breaks`, between which it is smooth."""
    nodes, weights = (a.astype(breaks.dtype) for a in np.polynomial.legendre.leggauss(_PIECE_NODES))
    starts = jnp.pad(breaks[:-1], (1, 0))[:, None]
    halves = (breaks[:, None] - starts) / 2
    rule = (starts + halves * (1 + nodes[None])).ravel(), (halves * weights[None]).ravel()

    @jax.checkpoint
    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        point, weight = node
        return total + weight * function(point), None

    return jax.lax.scan(add, jnp.zeros_like(jax.eval_shape(function, breaks[0])), rule)[0]


def product_rule(
    level: int, dimensions: int
) -> tuple[Float[np.ndarray, "S K"], Float[np.ndarray, " S"]]:
    """Gauss-Hermite nodes and weights for independent standard normal variables."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(level)
    picks = np.indices((level,) * dimensions).reshape(dimensions, level**dimensions).T
    return nodes[picks], (weights / weights.sum())[picks].prod(axis=1)
