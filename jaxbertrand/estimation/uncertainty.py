"""Intervals for any counterfactual, from the covariance of the estimates."""

import statistics
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxbertrand.backend.batching import ACCELERATOR_CELLS, GroupSize, map_groups
from jaxbertrand.backend.compiling import program
from jaxbertrand.backend.failures import failures_now, largest_array, watch_failures
from jaxbertrand.estimation.parameters import as_tree, ravel_estimates
from jaxbertrand.numerics.arrays import dot
from jaxbertrand.support import inputs
from jaxbertrand.support.display import Block, Printable
from jaxbertrand.support.entries import entries, finder


class Interval(Printable, eqx.Module):
    """An estimate with its standard error and bounds, each shaped like the function's result.

    `failures` counts the bootstrap draws that were left out because a market failed, and `level`
    is the interval's coverage.

    Attributes:
        estimate, standard_error: in the shape of the result.
        lower, upper: the ends of the interval.
        failures: the number of draws that were left out.
        level: the coverage.

    Examples:
        >>> interval = jb.delta_method(lambda x: x**2, 3.0, [[0.01]])
        >>> print(np.round(interval.standard_error, 3))
        0.6
    """

    estimate: Any
    standard_error: Any
    lower: Any
    upper: Any
    failures: Int[Array, ""] | int = 0
    level: float = eqx.field(default=0.95, static=True)

    __repr__ = Printable.__repr__

    def _describe(self) -> Sequence[Block]:
        fields = {"estimate": self.estimate, "standard error": self.standard_error}
        fields |= {"lower": self.lower, "upper": self.upper}
        table = {k: np.concatenate(jax.tree.leaves(tree), None) for k, tree in fields.items()}
        if any(names := _entry_names(self.estimate)):
            table = {"": np.array(names), **table}
        left_out = f", without {self.failures} draws that failed" if self.failures else ""
        return [f"A {100 * self.level:g}% interval{left_out}.", table]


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
    vector, unravel, matrix = _parse(estimates, covariance, level)

    def twice(vector: Float[Array, " P"]) -> tuple[Any, Any]:
        return (_as_floats(function(unravel(vector)), vector.dtype),) * 2

    @program
    def spread(vector: Float[Array, " P"]) -> tuple[Any, Any, Array]:
        (jacobian, estimate), failed = watch_failures(jax.jacfwd(twice, has_aux=True), vector)

        def error(rows: Float[Array, "... P"]) -> Float[Array, "..."]:
            value = jnp.sqrt(jnp.maximum(jnp.sum(dot(rows, matrix) * rows, axis=-1), 0))
            return jnp.where(_tainted(rows.sum(axis=-1), failed), np.nan, value)

        flat = ~ravel_pytree(jacobian)[0].any()
        return estimate, jax.tree.map(error, jacobian), flat

    estimate, error, flat = spread(vector)
    if inputs.is_concrete(error) and not np.isfinite(ravel_pytree(error)[0]).all():
        inputs.warn(
            "Some standard errors are NaN: a market failed, or function has no derivative here."
        )
    elif inputs.is_concrete(flat) and flat:
        inputs.warn(
            "function has no slope in the estimates, so its standard error is 0. For a count or a "
            "threshold, use bootstrap."
        )
    z = jax.scipy.stats.norm.ppf((1 + level) / 2).astype(vector.dtype)
    lower, upper = (jax.tree.map(lambda e, s, k=k: e + k * z * s, estimate, error) for k in (-1, 1))
    return Interval(estimate, error, lower, upper, level=level)


def by_differences(
    function: Callable[[Any], Any], estimates: Float[Any, " P"], covariance: Any, *, level: float
) -> Interval:
    """As `delta_method`, by ordinary calls of `function` along the principal axes of `covariance`.

    A result that depends on a parameter whose variance is NaN has no interval.
    """
    _check_level(level)
    centre, matrix = np.asarray(estimates), np.asarray(covariance)
    unknown, step = np.isnan(np.diagonal(matrix)), np.finfo(centre.dtype).eps ** 0.25
    matrix = np.nan_to_num(matrix)
    errors = np.sqrt(np.diagonal(matrix))
    scale = np.where(errors > 0, errors, 1)
    variances, axes = np.linalg.eigh(matrix / scale / scale[:, None])
    moves = (errors[:, None] * axes * np.sqrt(np.maximum(variances, 0))).T[variances > 0]

    def at(point: Float[np.ndarray, " P"]) -> Any:
        with failures_now() as failures:
            result = jax.tree.map(
                lambda a: np.asarray(a, float), function(point.astype(centre.dtype))
            )
        return jax.tree.map(lambda a: a + np.nan, result) if any(failures) else result

    def slope(move: Float[np.ndarray, " P"]) -> Any:
        # A huge standard error must not carry a step out of the range in which slopes hold.
        length = step / max(
            1, np.max(np.abs(move) / np.maximum(np.abs(centre), np.abs(move) / 1e3 + 1e-300))
        )
        ends = at(centre + length * move), at(centre - length * move)
        return jax.tree.map(lambda up, down: (up - down) / (2 * length), *ends)

    estimate = at(centre)
    with warnings.catch_warnings(action="ignore", category=inputs.JaxBertrandWarning):
        slopes = [slope(move) for move in moves]
        probes = [slope(move * (1 + np.abs(centre))) for move in np.eye(centre.size)[unknown]]
    slopes += [
        jax.tree.map(lambda a, b: np.where(np.abs(a) > 1e-6 * np.abs(b), np.nan, 0), p, estimate)
        for p in probes
    ]
    error = jax.tree.map(
        lambda a, *rest: np.sqrt(sum(b**2 for b in rest) + 0 * a), estimate, *slopes
    )
    flat = np.concatenate(jax.tree.leaves(error), None)
    if np.isnan(flat).any():
        inputs.warn(
            "Some standard errors are NaN: a market failed, or a parameter is not identified."
        )
    elif not flat.any():
        inputs.warn("function does not move with the estimates, so its interval has no width.")
    reach = statistics.NormalDist().inv_cdf((1 + level) / 2)
    lower, upper = (
        jax.tree.map(lambda a, e, r=r: a + r * e, estimate, error) for r in (-reach, reach)
    )
    return Interval(*jax.tree.map(inputs.to_device, (estimate, error, lower, upper)), 0, level)  # type: ignore[call-arg]


def _check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")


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
    vector, unravel, matrix = _parse(estimates, covariance, level)
    inputs.check_count("draws", draws, least=2)
    inputs.check_count("batch_size", batch_size)
    # Scaled to correlations, so that parameters of very different sizes keep their precision.
    scale = jnp.sqrt(jnp.diagonal(matrix))
    safe = jnp.where(scale > 0, scale, 1)
    noise = jax.random.multivariate_normal(
        key, 0 * vector, matrix / safe[None] / safe[:, None], (draws,), vector.dtype, "svd"
    )

    def at(point: Float[Array, " P"]) -> Any:
        return _as_floats(function(unravel(point)), point.dtype)

    with_slope = jax.jit(lambda point: jax.jvp(at, (point,), (scale,)))

    def one(point: Float[Array, " P"]) -> Any:
        (value, slope), failed = watch_failures(with_slope, point)
        return jax.tree.map(
            lambda a, b: jnp.where(jnp.isfinite(a) & ~_tainted(b, failed), a, np.nan), value, slope
        )

    points = jnp.concatenate([vector[None], vector[None] + scale[None] * noise])
    # Draws multiply the memory of `function`, which may already work in the largest groups.
    fitting = max(1, ACCELERATOR_CELLS // largest_array(jax.make_jaxpr(with_slope)(vector)))
    group = GroupSize(*[min(batch_size, fitting)] * 2)
    values = program(lambda points: map_groups(one, points, group))(points)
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
    return Interval(jax.tree.map(lambda a: a[0], values), error, lower, upper, failures, level)


def _tainted(slopes: Float[Array, "..."], failed: Bool[Array, ""]) -> Bool[Array, "..."]:
    """The entries of a result that may rest on a market that failed.

    A NaN slope shows that an entry does. A slope is evidence to the contrary only if it is not 0,
    and if the failure shows elsewhere in the same array.
    """
    known = ~jnp.isfinite(slopes)
    return known | (failed & ((slopes == 0) | ~known.any()))


def _as_floats(tree: Any, dtype: np.dtype) -> Any:
    return jax.tree.map(lambda a: a if eqx.is_inexact_array(a) else jnp.asarray(a, dtype), tree)


def _entry_names(tree: Any) -> list[str]:
    """A name for each number in `tree`, in the order of `ravel_pytree`."""
    return [
        jax.tree_util.keystr(path, simple=True, separator=".") + (str(list(at)) if at else "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        for at in np.ndindex(np.shape(leaf))
    ]


def _parse(
    estimates: Any, covariance: Any, level: float
) -> tuple[Array, Callable[[Array], Any], Array]:
    _check_level(level)
    vector, unravel = ravel_estimates(estimates)
    matrix = inputs.numbers("covariance", _in_order(estimates, covariance), vector.dtype)
    inputs.check_shape("covariance", matrix, "parameters by parameters", (vector.size,) * 2)
    inputs.check_finite("covariance", matrix)
    if inputs.is_concrete(matrix):
        scale = np.sqrt(np.abs(np.diagonal(matrix))) + np.finfo(vector.dtype).tiny ** 0.25
        scaled = np.asarray(matrix) / scale / scale[:, None]
        if not np.allclose(scaled, scaled.T, atol=1e-4) or np.linalg.eigvalsh(scaled)[0] < -1e-4:
            raise ValueError("covariance must be symmetric and positive semidefinite.")
    return vector, unravel, jnp.asarray(matrix)


def _in_order(estimates: Any, covariance: Any) -> Any:
    """`covariance`, with rows and columns in the order of `ravel_pytree`."""
    tree, given = as_tree(estimates), entries("covariance", covariance)
    names = _entry_names(tree)
    if given is None and tree is not estimates:
        # A series has an order of its own, which a plain matrix follows.
        order = list(map(list(map(str, tree)).index, names))
        return (
            np.asarray(covariance)[np.ix_(order, order)]
            if np.shape(covariance) == (len(order),) * 2
            else covariance
        )
    if given is None:
        if type(tree) is dict and list(tree) != sorted(tree):
            inputs.warn(
                "covariance has no labels, so it is read in the order "
                f"{', '.join(sorted(map(str, tree)))}, and not in the order in which estimates "
                "lists them. Label it, or sort the keys."
            )
        return covariance
    if not isinstance(tree, Mapping) and not all(str(key[0]) in names for key in given):
        return np.asarray(covariance)  # Estimates without labels can only follow its order.
    find, matrix = finder("covariance", names, str), np.zeros((len(names),) * 2)
    places = {(find(key[0]), find(key[-1])): value for key, value in given.items()}
    for (row, column), value in places.items():
        matrix[row, column], matrix[column, row] = value, places.get((column, row), value)
    if faults := [name for k, name in enumerate(names) if (k, k) not in places]:
        raise ValueError(f"covariance has no variance for {faults[0]!r}.")
    return matrix
