"""Intervals for any counterfactual, from the covariance of the estimates."""

import dataclasses
import functools
import statistics
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxbertrand.backend.batching import ACCELERATOR_CELLS, GroupSize, map_groups
from jaxbertrand.backend.compiling import program, runs_now
from jaxbertrand.backend.failures import failures_now, largest_array, watch_failures
from jaxbertrand.backend.widening import can_widen, rounded
from jaxbertrand.fitting.parameters import as_tree, ravel_estimates
from jaxbertrand.numerics.arrays import dot
from jaxbertrand.support import inputs
from jaxbertrand.support.display import Block, Printable
from jaxbertrand.support.entries import entries, finder
from jaxbertrand.support.padding import watching_padding

_MOST_SHORTENING = 1e3
"""The factor by which a difference's step may shrink, before rounding would swamp it."""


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
        table = {name: _flat(tree) for name, tree in fields.items()}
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

    def at(point: Float[Array, " P"]) -> Any:
        return _as_floats(function(unravel(point)), point.dtype)

    @program
    def linearise(point: Float[Array, " P"]) -> tuple[Any, Any]:
        with_value = jax.jacfwd(lambda point: (at(point),) * 2, has_aux=True)
        (jacobian, estimate), failed = watch_failures(with_value, point)

        def trusted(rows: Float[Array, "... P"]) -> Float[Array, "... P"]:
            return jnp.where(_tainted(rows.sum(axis=-1), failed)[..., None], np.nan, rows)

        return estimate, jax.tree.map(trusted, jacobian)

    with watching_padding() as padding:
        estimate, jacobian = linearise(vector)
    if padding.padded:
        _warn_if_padding_counts(at, vector, estimate)
    error = jax.tree.map(lambda rows: _standard_error(rows, matrix), jacobian)
    if inputs.is_concrete(error):
        if not np.isfinite(_flat(error)).all():
            inputs.warn(
                "Some standard errors are NaN: a market failed, or function has no derivative here."
            )
        elif not _flat(jacobian).any():
            inputs.warn(
                "function has no slope in the estimates, so its standard error is 0. For a count "
                "or a threshold, use bootstrap."
            )
        _warn_about_rounding(jacobian, matrix)
    return _normal_interval(estimate, error, level)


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


def _normal_interval(estimate: Any, error: Any, level: float) -> Interval:
    reach = statistics.NormalDist().inv_cdf((1 + level) / 2)

    def end(sign: int) -> Any:
        return jax.tree.map(
            lambda a, e: inputs.as_array(a) + sign * reach * inputs.as_array(e), estimate, error
        )

    fields = jax.tree.map(inputs.to_device, (estimate, error, end(-1), end(1)))
    return Interval(*fields, level=level)  # type: ignore[misc]


def _warn_if_padding_counts(function: Callable[[Any], Any], point: Any, estimate: Any) -> None:
    """Call `function` with more padding, and see whether any of its numbers changes."""
    if not runs_now(point, estimate):
        return
    try:
        with watching_padding(widen=True), inputs.holding_warnings([]):
            pairs = list(zip(*map(jax.tree.leaves, (estimate, function(point))), strict=True))
    except (TypeError, ValueError, IndexError):  # It holds arrays of the narrower shape.
        return
    for narrow, wide in pairs:
        if np.shape(narrow) != np.shape(wide):
            continue
        # Two calls agree only to the solver's tolerance.
        if not np.allclose(narrow, wide, 1e-3, 1e-4 * np.finfo(point.dtype).eps ** 0.25, True):
            inputs.warn(
                "function counts the zeros that pad smaller markets, as jax.numpy's mean does. "
                "Use the array's own mean, as in panel.measure(jb.elasticities).mean()."
            )
            return


def by_differences(
    function: Callable[[Any], Any],
    estimates: Float[Any, " P"],
    covariance: Any,
    *,
    level: float,
    dtype: np.dtype,
) -> Interval:
    """As `delta_method`, by ordinary calls of `function` along the principal axes of `covariance`.

    A result that depends on a parameter whose variance is NaN has no interval. The steps are long
    enough for a function that computes in `dtype`.
    """
    _check_level(level)
    centre = np.asarray(estimates)
    matrix = np.asarray(covariance)
    unknown = np.isnan(np.diagonal(matrix))
    step = np.finfo(dtype).eps ** 0.25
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
        sizes = np.where(centre == 0, np.inf, np.abs(centre))
        length = step / np.clip(np.max(np.abs(move) / sizes), 1, _MOST_SHORTENING)
        ends = at(centre + length * move), at(centre - length * move)
        return jax.tree.map(lambda up, down: (up - down) / (2 * length), *ends)

    with watching_padding() as padding:
        estimate = at(centre)
    if padding.padded:
        _warn_if_padding_counts(at, centre, estimate)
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
    flat = _flat(error)
    if np.isnan(flat).any():
        inputs.warn(
            "Some standard errors are NaN: a market failed, or a parameter is not identified."
        )
    elif not flat.any():
        inputs.warn("function does not move with the estimates, so its interval has no width.")
    return _normal_interval(estimate, error, level)


def _flat(tree: Any) -> Float[np.ndarray, " n"]:
    return np.concatenate(jax.tree.leaves(tree), None)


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
    return _bootstrap(function, estimates, covariance, _Draws(key, draws), level, batch_size)


class _Draws(NamedTuple):
    """Standard normal draws, of the `dtype` that the user works in."""

    key: PRNGKeyArray
    number: int
    dtype: np.dtype | None = None

    def with_covariance(
        self, covariance: Float[Any, "P P"], dtype: np.dtype
    ) -> Float[Array, "R P"]:
        from scipy.linalg import svd  # It is slow to import.

        inputs.check_count("draws", self.number, least=2)
        xp = inputs.array_module(covariance)
        # In correlations, parameters of very different sizes keep their precision.
        scale = xp.sqrt(xp.diagonal(covariance))
        safe = xp.where(scale > 0, scale, 1)
        axes, variances, _ = (svd if xp is np else jnp.linalg.svd)(
            covariance / safe[None] / safe[:, None]
        )
        root = (scale[:, None] * axes * xp.sqrt(variances)[None]).astype(dtype)
        normal = jax.random.normal(self.key, (self.number, len(root)), self.dtype or dtype)
        return dot(normal.astype(dtype), jnp.asarray(root.T))


def _bootstrap(
    function: Callable[[Any], Any],
    estimates: Any,
    covariance: Any,
    draws: _Draws,
    level: float,
    batch_size: int = 16,
) -> Interval:
    vector, unravel, matrix = _parse(estimates, covariance, level)
    inputs.check_count("batch_size", batch_size)
    noise = draws.with_covariance(matrix, vector.dtype)
    scale = jnp.asarray(matrix.diagonal() ** 0.5, vector.dtype)

    def at(point: Float[Array, " P"]) -> Any:
        return _as_floats(function(unravel(point)), point.dtype)

    with_slope = jax.jit(lambda point: jax.jvp(at, (point,), (scale,)))

    def one(point: Float[Array, " P"]) -> Any:
        (value, slope), failed = watch_failures(with_slope, point)
        return jax.tree.map(
            lambda a, b: jnp.where(jnp.isfinite(a) & ~_tainted(b, failed), a, np.nan), value, slope
        )

    points = jnp.concatenate([vector[None], vector[None] + noise])
    # Draws multiply the memory of `function`, which may already work in the largest groups.
    with watching_padding() as padding:
        fitting = max(1, ACCELERATOR_CELLS // largest_array(jax.make_jaxpr(with_slope)(vector)))
    group = GroupSize(*[min(batch_size, fitting)] * 2)
    values = program(lambda points: map_groups(one, points, group))(points)
    estimate = jax.tree.map(lambda a: a[0], values)
    samples = jax.tree.map(lambda a: a[1:], values)
    if padding.padded:
        _warn_if_padding_counts(at, vector, estimate)
    failures = jax.vmap(lambda sample: jnp.isnan(ravel_pytree(sample)[0]).any())(samples).sum()
    if inputs.is_concrete(failures) and failures:
        inputs.warn(
            f"A market failed in {failures} of {draws.number} bootstrap draws. The interval leaves "
            "them out."
        )
    lower, upper = (
        jax.tree.map(lambda a, q=q: jnp.nanquantile(a, q, axis=0), samples)
        for q in ((1 - level) / 2, (1 + level) / 2)
    )
    error = jax.tree.map(lambda a: jnp.nanstd(a, axis=0, ddof=1), samples)
    return Interval(estimate, error, lower, upper, failures, level)


Method = Callable[[Callable[[Any], Any], Any, Any], Interval]
"""It takes a function, a vector of estimates and their covariance."""


def method_of(key: PRNGKeyArray | None, draws: int, level: float, traced: bool) -> Method:
    """The bootstrap if there is a `key`. Otherwise the delta method, `traced` or by differences."""
    dtype = inputs.float_dtype()
    if key is not None:
        return functools.partial(_bootstrap, draws=_Draws(key, draws, dtype), level=level)
    if traced:
        return functools.partial(delta_method, level=level)
    return functools.partial(by_differences, level=level, dtype=dtype)


def widened(interval: Callable[[], Interval]) -> Interval:
    """An `interval` for the estimates of a model, in float64 where that is cheap.

    The coefficients of nearly collinear terms, such as a year and its square, have errors that
    cancel to more digits than float32 has.
    """
    if can_widen():
        try:
            with jax.enable_x64(True):
                found = interval()
        except (TypeError, ValueError):  # The user's function may need float32. A fault recurs.
            pass
        else:
            return dataclasses.replace(rounded(found), failures=int(found.failures))
    return interval()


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
) -> tuple[Array, Callable[[Array], Any], Any]:
    """A concrete covariance keeps its own precision, and stays in NumPy."""
    _check_level(level)
    vector, unravel = ravel_estimates(estimates)
    matrix = _in_order(estimates, covariance)
    if not inputs.is_concrete(matrix):
        matrix = inputs.numbers("covariance", matrix, vector.dtype)
    elif getattr(matrix, "dtype", None) in (np.float32, np.float64):
        matrix = np.asarray(matrix)
    else:
        matrix = np.asarray(inputs.numbers("covariance", matrix, np.dtype(float)))
    inputs.check_shape("covariance", matrix, "parameters by parameters", (vector.size,) * 2)
    inputs.check_finite("covariance", matrix)
    if inputs.is_concrete(matrix):
        scale = np.sqrt(np.abs(np.diagonal(matrix))) + np.finfo(vector.dtype).tiny ** 0.25
        scaled = np.asarray(matrix) / scale / scale[:, None]
        if not np.allclose(scaled, scaled.T, atol=1e-4) or np.linalg.eigvalsh(scaled)[0] < -1e-4:
            raise ValueError("covariance must be symmetric and positive semidefinite.")
    return vector, unravel, matrix


def _in_order(estimates: Any, covariance: Any) -> Any:
    """`covariance`, with rows and columns in the order of `ravel_pytree`."""
    tree = as_tree(estimates)
    given = entries("covariance", covariance)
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
    find = finder("covariance", names, str)
    matrix = np.zeros((len(names),) * 2)
    places = {(find(key[0]), find(key[-1])): value for key, value in given.items()}
    for (row, column), value in places.items():
        matrix[row, column] = value
        matrix[column, row] = places.get((column, row), value)
    if faults := [name for k, name in enumerate(names) if (k, k) not in places]:
        raise ValueError(f"covariance has no variance for {faults[0]!r}.")
    return matrix
