"""The delta method, with its Jacobian from automatic differentiation or from differences."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbertrand.backend.compiling import program, runs_now
from jaxbertrand.backend.failures import watch_failures
from jaxbertrand.fitting.covariance import NormalEstimates
from jaxbertrand.fitting.interval import Interval, check_level, flattened, normal_interval
from jaxbertrand.fitting.statistic import Statistic, rests_on_failure
from jaxbertrand.numerics.arrays import dot, matmul
from jaxbertrand.support import inputs

_MOST_SHORTENING = 1e3
"""The factor by which a difference's step may shrink, before rounding would swamp it."""
_NO_DEPENDENCE = 1e-6
"""The elasticity below which a result counts as not depending on a parameter."""


def delta_method(
    function: Callable[[Any], Any], estimates: Any, covariance: ArrayLike, *, level: float = 0.95
) -> Interval:
    """A normal interval for `function(estimates)`, from its Jacobian. It is NaN if a market fails.

    `estimates` is a tree or a labelled series. A `covariance` with labels is matched to it by
    label. One without follows the order of `jax.flatten_util.ravel_pytree`, which sorts the keys of
    a dictionary.

    Args:
        function: takes the estimates, and returns a tree of arrays. It is traced.
        estimates: a tree of arrays, or a labelled series.

    Examples:
        >>> interval = jb.delta_method(lambda x: x**2, 3.0, [[0.01]])
        >>> print(np.round([interval.lower, interval.upper], 3))
        [ 7.824 10.176]
    """
    check_level(level)
    vector, unravel, matrix = NormalEstimates.parse(estimates, covariance)
    return delta_interval(lambda point: function(unravel(point)), vector, matrix, level, _autodiff)


class Linearisation(NamedTuple):
    """A statistic's estimate, and its Jacobian in some parameters that have this covariance.

    Attributes:
        jacobian: a tree like the estimate, with a further axis in each array.
        if_nan, if_flat: the warnings for a standard error that is NaN, and for a Jacobian of 0.
    """

    estimate: Any
    jacobian: Any
    covariance: Float[Any, "P P"]
    if_nan: str
    if_flat: str


def delta_interval(
    function: Callable[[Float[Any, " P"]], Any],
    estimates: Float[Any, " P"],
    covariance: Float[Any, "P P"],
    level: float,
    linearise: Callable[[Statistic, Any, Any], Linearisation],
) -> Interval:
    """The normal interval whose variance is J V Jᵀ, where `linearise` gives J and V."""
    statistic = Statistic(function)
    linear = linearise(statistic, estimates, covariance)
    statistic.warn_if_padding_counts(estimates, linear.estimate)
    error = jax.tree.map(lambda rows: _standard_error(rows, linear.covariance), linear.jacobian)
    if inputs.is_concrete(error):
        if not np.isfinite(flattened(error)).all():
            inputs.warn(linear.if_nan)
        elif not flattened(linear.jacobian).any():
            inputs.warn(linear.if_flat)
        _warn_about_rounding(linear.jacobian, linear.covariance)
    return statistic.with_padding(normal_interval(linear.estimate, error, level))


def _autodiff(
    statistic: Statistic, estimates: Float[Array, " P"], covariance: Float[Any, "P P"]
) -> Linearisation:
    """In one traced program. The rows of the Jacobian that rest on a failed market are NaN."""

    def twice(point: Float[Array, " P"]) -> tuple[Any, Any]:
        value = statistic.in_floats(point)
        return value, value

    @program
    def linearise(point: Float[Array, " P"]) -> tuple[Any, Any]:
        results, failed = watch_failures(jax.jacfwd(twice, has_aux=True), point)
        jacobian, estimate = results

        def trusted(rows: Float[Array, "... P"]) -> Float[Array, "... P"]:
            return jnp.where(rests_on_failure(rows.sum(axis=-1), failed)[..., None], np.nan, rows)

        return estimate, jax.tree.map(trusted, jacobian)

    estimate, jacobian = linearise(estimates)
    return Linearisation(
        estimate,
        jacobian,
        covariance,
        if_nan="Some standard errors are NaN: a market failed, or function has no derivative here.",
        if_flat=(
            "function has no slope in the estimates, so its standard error is 0. For a count "
            "or a threshold, use bootstrap."
        ),
    )


def central_differences(
    statistic: Statistic,
    estimates: Float[np.ndarray, " P"],
    covariance: Float[np.ndarray, "P P"],
    dtype: np.dtype,
) -> Linearisation:
    """By ordinary calls along the principal axes of `covariance`, so that nothing is traced.

    The Jacobian is in the parameters along those axes, which are independent and standard normal.
    It is NaN for a result that depends on an estimate whose variance is NaN. The steps are long
    enough for a statistic that computes in `dtype`.
    """
    derivative = functools.partial(_difference, statistic, estimates, dtype)

    def nan_if_it_moves(change: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.where(np.abs(change) > _NO_DEPENDENCE * np.abs(value), np.nan, 0)

    estimate = statistic.now(estimates)
    columns = [jax.tree.map(lambda a: 0 * a, estimate)]  # A NaN estimate has a NaN error.
    axes = _principal_axes(np.nan_to_num(covariance))
    columns += map(derivative, axes)
    statistic.warn_if_rounded(estimates, axes.sum(axis=0) / max(len(axes), 1) ** 0.5, estimate)
    for direction in np.diag(1 + np.abs(estimates))[np.isnan(np.diagonal(covariance))]:
        columns.append(jax.tree.map(nan_if_it_moves, derivative(direction), estimate))
    return Linearisation(
        estimate,
        jax.tree.map(lambda *parts: np.stack(parts, axis=-1), *columns),
        np.eye(len(columns)),
        if_nan="Some standard errors are NaN: a market failed, or a parameter is not identified.",
        if_flat="function does not move with the estimates, so its interval has no width.",
    )


def _difference(
    statistic: Statistic,
    estimates: Float[np.ndarray, " P"],
    dtype: np.dtype,
    direction: Float[np.ndarray, " P"],
) -> Any:
    """The derivative along a `direction` whose length is about a standard error."""
    sizes = np.where(estimates == 0, np.inf, np.abs(estimates))
    # A huge standard error must not carry a step out of the range in which derivatives hold.
    shortening = np.clip(np.max(np.abs(direction) / sizes), 1, _MOST_SHORTENING)
    length = np.finfo(dtype).eps ** 0.25 / shortening
    with warnings.catch_warnings(action="ignore", category=inputs.JaxBertrandWarning):
        above = statistic.now((estimates + length * direction).astype(estimates.dtype))
        below = statistic.now((estimates - length * direction).astype(estimates.dtype))
    return jax.tree.map(lambda up, down: (up - down) / (2 * length), above, below)


def value_and_jacobian(
    function: Callable[[Float[Any, " P"]], Any],
    estimates: Float[Any, " P"],
    errors: Float[Any, " P"],
    free: Bool[Any, " P"],
    dtype: np.dtype,
) -> tuple[Float[Any, " n"], Float[Any, "n P"]]:
    """Every number in the result, and its derivatives in the `free` estimates.

    Outside `jit` they are differences, whose steps suit these standard `errors` and this `dtype`.
    """
    statistic = Statistic(function)
    if not runs_now(estimates):
        linear = _autodiff(statistic, jnp.asarray(estimates), np.eye(free.size))
        rows = [leaf.reshape(-1, free.size) for leaf in jax.tree.leaves(linear.jacobian)]
        return ravel_pytree(linear.estimate)[0], jnp.where(free[None], jnp.concatenate(rows), 0)
    estimate = statistic.now(estimates)
    if not jax.tree.leaves(estimate):
        raise ValueError(f"function gives {estimate!r}; expected numbers.")
    statistic.warn_if_padding_counts(estimates, estimate)
    statistic.warn_if_rounded(estimates, np.where(free, np.nan_to_num(errors), 0), estimate)
    values = flattened(estimate)
    # A small standard error would make a step that a solver's tolerance swamps.
    lengths = np.where(errors > 0, np.maximum(errors, abs(estimates) / 5), 1 + abs(estimates))
    changes = np.zeros((values.size, free.size))
    for k in np.flatnonzero(free):
        changes[:, k] = flattened(_difference(statistic, estimates, dtype, np.diag(lengths)[k]))
    is_noise = np.isnan(errors) & (abs(changes) <= _NO_DEPENDENCE * abs(values[:, None]))
    return values, np.where(is_noise, 0, changes / lengths)


def chained(jacobian: Float[Any, "... n P"], rows: Float[Any, "... P m"]) -> Float[Any, "... n m"]:
    """Their product. A row with NaN spoils only the results that depend on it."""
    xp = inputs.array_module(jacobian, rows)
    unknown = xp.isnan(rows).any(axis=-1)
    product = matmul(jacobian, xp.where(unknown[..., None], 0, rows))
    is_spoilt = ((jacobian != 0) & unknown[..., None, :]).any(axis=-1)
    return xp.where(is_spoilt[..., None], np.nan, product)


def _principal_axes(covariance: Float[np.ndarray, "P P"]) -> Float[np.ndarray, "n P"]:
    """Directions whose outer products add up to `covariance`."""
    errors = np.sqrt(np.diagonal(covariance))
    scale = np.where(errors > 0, errors, 1)
    variances, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    return (errors[:, None] * axes * np.sqrt(np.maximum(variances, 0))).T[variances > 0]


def _standard_error(
    jacobian: Float[Any, "... P"], covariance: Float[Any, "P P"]
) -> Float[Any, "..."]:
    xp = inputs.array_module(jacobian, covariance)
    if xp is np:  # The terms may nearly cancel, so they are added in float64.
        rows = np.asarray(jacobian, float)
        variance = np.sum((rows @ covariance) * rows, axis=-1)
    else:
        variance = jnp.sum(dot(jacobian, jnp.asarray(covariance)) * jacobian, axis=-1)
    return xp.sqrt(xp.maximum(variance, 0)).astype(jacobian.dtype)


def _warn_about_rounding(jacobian: Any, covariance: Float[np.ndarray, "P P"]) -> None:
    """Warn if the rounding of a float32 covariance is a hundredth of a variance."""
    if covariance.dtype != np.float32:
        return
    rows = np.vstack(
        [np.reshape(leaf, (-1, len(covariance))) for leaf in jax.tree.leaves(jacobian)]
    )
    uncancelled = np.abs(rows) @ np.sqrt(np.diagonal(covariance))
    rounding = np.finfo(np.float32).eps * uncancelled**2
    if np.any(rounding > 0.01 * _standard_error(rows, covariance) ** 2):
        inputs.warn(
            "The estimates are so closely correlated that a covariance in float32 has too few "
            "digits for this standard error. Use Estimates.interval, or work in float64."
        )
