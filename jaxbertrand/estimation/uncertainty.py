"""Intervals for any counterfactual, from the covariance of the estimates."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxbertrand.numerics.arrays import dot
from jaxbertrand.numerics.batching import map_groups
from jaxbertrand.support import inputs


class Interval(eqx.Module):
    """An estimate with its standard error and bounds, each shaped like the function's result.

    `failures` counts the bootstrap draws that were left out because a market failed.
    """

    estimate: Any
    standard_error: Any
    lower: Any
    upper: Any
    failures: Int[Array, ""] | int = 0


def delta_method(
    function: Callable[[Any], Any], estimates: Any, covariance: ArrayLike, *, level: float = 0.95
) -> Interval:
    """A normal interval for `function(estimates)`, from its Jacobian. It is NaN if a market fails.

    `estimates` is a tree, and `covariance` follows the order of `jax.flatten_util.ravel_pytree`.
    """
    vector, unravel, matrix = _parse(estimates, covariance, level)

    def twice(vector: Float[Array, " P"]) -> tuple[Any, Any]:
        return (function(unravel(vector)),) * 2

    jacobian, estimate = jax.jit(jax.jacfwd(twice, has_aux=True))(vector)
    error = jax.tree.map(
        lambda rows: jnp.sqrt(jnp.maximum(jnp.sum(dot(rows, matrix) * rows, axis=-1), 0)), jacobian
    )
    if inputs.is_concrete(error) and not np.isfinite(ravel_pytree(error)[0]).all():
        inputs.warn(
            "Some standard errors are NaN: a market failed, or function has no derivative here."
        )
    z = jax.scipy.stats.norm.ppf((1 + level) / 2)
    lower, upper = (jax.tree.map(lambda e, s, k=k: e + k * z * s, estimate, error) for k in (-1, 1))
    return Interval(estimate, error, lower, upper)


def bootstrap(
    function: Callable[[Any], Any],
    estimates: Any,
    covariance: ArrayLike,
    key: PRNGKeyArray,
    *,
    draws: int = 1000,
    level: float = 0.95,
    batch_size: int = 16,
) -> Interval:
    """A percentile interval for `function` over normal draws of the estimates.

    Draws run `batch_size` at a time. A draw at which a market fails is known by its NaN derivative,
    and is left out, counted and warned of.
    """
    vector, unravel, matrix = _parse(estimates, covariance, level)
    inputs.check_count("draws", draws, least=2)
    inputs.check_count("batch_size", batch_size)
    # Scaled to correlations, so that parameters of very different sizes keep their precision.
    scale = jnp.sqrt(jnp.diagonal(matrix))
    safe = jnp.where(scale > 0, scale, 1)
    noise = jax.random.multivariate_normal(
        key, 0 * vector, matrix / safe / safe[:, None], (draws,), vector.dtype, "svd"
    )

    def one(point: Float[Array, " P"]) -> Any:
        value, slope = jax.jvp(lambda v: function(unravel(v)), (point,), (scale,))
        return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(a + b), a, jnp.nan), value, slope)

    points = jnp.concatenate([vector[None], vector + scale * noise])
    values = jax.jit(lambda points: map_groups(one, points, batch_size))(points)
    samples = jax.tree.map(lambda a: a[1:], values)
    failures = jax.vmap(lambda sample: jnp.isnan(ravel_pytree(sample)[0]).any())(samples).sum()
    if inputs.is_concrete(failures) and failures:
        inputs.warn(
            f"A market failed in {failures} of {draws} bootstrap draws. The interval leaves them "
            "out."
        )
    lower, upper = (
        jax.tree.map(lambda a, q=q: jnp.nanquantile(a, q, axis=0), samples)
        for q in ((1 - level) / 2, (1 + level) / 2)
    )
    error = jax.tree.map(lambda a: jnp.nanstd(a, axis=0, ddof=1), samples)
    return Interval(jax.tree.map(lambda a: a[0], values), error, lower, upper, failures)


def _parse(
    estimates: Any, covariance: Any, level: float
) -> tuple[Array, Callable[[Array], Any], Array]:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
    vector, unravel = ravel_pytree(estimates)
    matrix = inputs.numbers("covariance", covariance, vector.dtype)
    inputs.check_shape("covariance", matrix, "parameters by parameters", (vector.size,) * 2)
    inputs.check_finite("covariance", matrix)
    if inputs.is_concrete(matrix):
        scale = np.sqrt(np.abs(np.diagonal(matrix))) + np.finfo(vector.dtype).tiny ** 0.25
        scaled = np.asarray(matrix) / scale / scale[:, None]
        if not np.allclose(scaled, scaled.T, atol=1e-4) or np.linalg.eigvalsh(scaled)[0] < -1e-4:
            raise ValueError("covariance must be symmetric and positive semidefinite.")
    return vector, unravel, jnp.asarray(matrix)
