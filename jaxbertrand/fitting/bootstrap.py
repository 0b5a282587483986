"""The parametric bootstrap, over normal draws of the estimates."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbertrand.backend.batching import ACCELERATOR_CELLS, GroupSize, map_groups
from jaxbertrand.backend.compiling import default_platform, program, runs_now
from jaxbertrand.backend.failures import largest_array
from jaxbertrand.fitting.covariance import NormalEstimates
from jaxbertrand.fitting.interval import Interval, check_level, percentile_interval
from jaxbertrand.fitting.statistic import Statistic, sound_entries
from jaxbertrand.numerics.arrays import dot
from jaxbertrand.support import inputs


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

    The first three arguments are those of `delta_method`, and up to `batch_size` draws run at once.
    A draw at which any solve or inversion fails is counted, warned of and left out. In an array of
    smooth results by market, only the entries of the markets that failed are left out.

    Args:
        function: takes the estimates, and returns a tree of arrays. It is traced.
        estimates: a tree of arrays, or a labelled series.
        batch_size: how many of them run at once.

    Examples:
        >>> interval = jb.bootstrap(lambda x: x**2, 3.0, [[0.01]], jax.random.key(0))
        >>> print(f"{interval.standard_error:.1f}")
        0.6
    """
    return bootstrap_interval(function, estimates, covariance, key, draws, level, batch_size)


def bootstrap_interval(
    function: Callable[[Any], Any],
    estimates: Any,
    covariance: Any,
    key: PRNGKeyArray,
    draws: int,
    level: float,
    batch_size: int = 16,
    dtype: np.dtype | None = None,
    traced: bool = True,
) -> Interval:
    """As `bootstrap`. The standard normals have this `dtype`, by default that of the estimates.

    Unless `function` is `traced`, each draw is an ordinary call.
    """
    check_level(level)
    vector, unravel, matrix = NormalEstimates.parse(estimates, covariance)
    inputs.check_count("batch_size", batch_size)
    inputs.check_count("draws", draws, least=2)
    normals = jax.random.normal(key, (draws, vector.size), dtype or vector.dtype)
    root = _covariance_root(matrix).astype(vector.dtype)
    noise = dot(normals.astype(vector.dtype), jnp.asarray(root.T))
    points = jnp.concatenate([vector[None], vector[None] + noise])
    errors = jnp.asarray(matrix.diagonal() ** 0.5, vector.dtype)

    statistic = Statistic(lambda point: function(unravel(point)))
    if traced:
        values = evaluate_draws(statistic, points, errors, batch_size)
    else:
        values = statistic.at_each(np.asarray(points))
    estimate = jax.tree.map(lambda a: a[0], values)
    statistic.warn_if_padding_counts(vector, estimate)
    samples = jax.tree.map(lambda a: a[1:], values)
    return statistic.with_padding(percentile_interval(estimate, samples, level, "bootstrap"))


def evaluate_draws(
    statistic: Statistic,
    points: Float[Array, "R P"],
    direction: Float[Array, " P"],
    batch_size: int,
) -> Any:
    """The statistic at each of the `points`, as `sound_entries` gives it."""
    at = jax.jit(lambda point: sound_entries(statistic.in_floats, point, direction))
    # Draws multiply the memory of the statistic, which may already work in the largest groups.
    on_cpu = runs_now() and default_platform() == "cpu"
    cells = largest_array(jax.make_jaxpr(at)(direction), on_accelerator=not on_cpu)
    at_once = min(batch_size, max(1, ACCELERATOR_CELLS // cells))
    return program(lambda points: map_groups(at, points, GroupSize(at_once, at_once)))(points)


def _covariance_root(covariance: Float[Any, "P P"]) -> Float[Any, "P P"]:
    """By way of the correlations, so that parameters of very different sizes keep their digits."""
    from scipy.linalg import svd  # It is slow to import.

    xp = inputs.array_module(covariance)
    errors = xp.sqrt(xp.diagonal(covariance))
    scale = xp.where(errors > 0, errors, 1)
    decompose = svd if xp is np else jnp.linalg.svd
    axes, variances, _ = decompose(covariance / scale[None] / scale[:, None])
    return errors[:, None] * axes * xp.sqrt(variances)[None]
