"""Nodes and weights that stand in for independent standard normal tastes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbertrand.numerics.quadrature import product_rule
from jaxbertrand.support import inputs
from jaxbertrand.support.memory import check_dense

__all__ = ["Draws", "gauss_hermite", "halton", "importance", "monte_carlo", "sobol"]


class Draws(NamedTuple):
    """S points in K dimensions, and the weight of each.

    Examples:
        >>> nodes, weights = jb.draws.gauss_hermite(3, 2)
        >>> print(nodes.shape, weights.shape)
        (9, 2) (9,)
    """

    nodes: Float[Array, "S K"]
    weights: Float[Array, " S"]


def monte_carlo(key: PRNGKeyArray, count: int, dimensions: int) -> Draws:
    """Pseudo-random draws. The key may be traced.

    Args:
        dimensions: the number of tastes that vary.

    Examples:
        >>> print(jb.draws.monte_carlo(jax.random.key(0), 8, 2).nodes.shape)
        (8, 2)
    """
    _check(count, dimensions)
    return _equally_weighted(jax.random.normal(key, (count, dimensions)))


def sobol(key: PRNGKeyArray, count: int, dimensions: int) -> Draws:
    """Scrambled Sobol points, best if `count` is a power of 2. The key must be concrete.

    Args:
        dimensions: the number of tastes that vary.

    Examples:
        >>> print(jb.draws.sobol(jax.random.key(0), 8, 2).nodes.shape)
        (8, 2)
    """
    return _quasi_random("Sobol", key, count, dimensions)


def halton(key: PRNGKeyArray, count: int, dimensions: int) -> Draws:
    """Scrambled Halton points. The key must be concrete.

    Args:
        dimensions: the number of tastes that vary.

    Examples:
        >>> print(jb.draws.halton(jax.random.key(0), 8, 2).nodes.shape)
        (8, 2)
    """
    return _quasi_random("Halton", key, count, dimensions)


def gauss_hermite(level: int, dimensions: int) -> Draws:
    """The product rule with `level ** dimensions` nodes, exact up to degree `2 * level - 1`.

    Args:
        level: the number of nodes for each taste.
        dimensions: the number of tastes that vary.

    Examples:
        >>> print(np.round(jb.draws.gauss_hermite(3, 1).weights, 3))
        [0.167 0.667 0.167]
    """
    inputs.check_count("level", level)
    inputs.check_count("dimensions", dimensions)
    dtype = inputs.float_dtype()
    check_dense("gauss_hermite", (level**dimensions, dimensions), dtype, "Use sobol.")
    nodes, weights = product_rule(level, dimensions)
    return Draws(jnp.asarray(nodes, dtype), jnp.asarray(weights, dtype))


def importance(draws: Draws, mean: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Draws:
    """Move `draws` to N(mean, scale²), such as towards likely buyers, and reweight them.

    The weights are density ratios, so sums stay unbiased for the standard normal.

    Args:
        draws: standard normal draws.
        mean: the new mean of each taste.
        scale: its new standard deviation.

    Examples:
        >>> print(np.round(jb.draws.importance(jb.draws.gauss_hermite(3, 1), mean=1).weights, 3))
        [0.571 0.404 0.018]
    """
    shape = draws.nodes.shape[1:]
    dtype = draws.nodes.dtype
    shift = inputs.spread("mean", mean, "one for each dimension", shape, dtype)
    stretch = inputs.spread("scale", scale, "one for each dimension", shape, dtype)
    inputs.check_finite("mean", shift)
    inputs.check_values("scale", stretch, lambda s: s > 0, "a positive number")
    shift = shift[None]
    stretch = stretch[None]
    nodes = shift + stretch * draws.nodes
    log_ratio = jnp.sum((draws.nodes**2 - nodes**2) / 2 + jnp.log(stretch), axis=1)
    return Draws(nodes, draws.weights * jnp.exp(log_ratio))


def _check(count: int, dimensions: int) -> None:
    inputs.check_count("count", count)
    inputs.check_count("dimensions", dimensions)


def _equally_weighted(nodes: Float[Array, "S K"]) -> Draws:
    return Draws(nodes, jnp.full(len(nodes), 1 / len(nodes), nodes.dtype))


def _quasi_random(sequence: str, key: PRNGKeyArray, count: int, dimensions: int) -> Draws:
    from scipy.special import ndtri
    from scipy.stats import qmc  # Slow to import, and seldom needed.

    _check(count, dimensions)
    if not inputs.is_concrete(key):
        raise TypeError(
            f"{sequence} points come from SciPy, so key cannot be traced. Use monte_carlo."
        )
    with jax.ensure_compile_time_eval():
        seed = np.asarray(jax.random.key_data(key))
    points = getattr(qmc, sequence)(dimensions, rng=np.random.default_rng(seed)).random(count)
    return _equally_weighted(
        jnp.asarray(ndtri(points.clip(2**-32, 1 - 2**-32)), inputs.float_dtype())
    )
