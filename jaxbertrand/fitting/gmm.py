"""Linear instrumental variables, GMM objectives and sandwich covariances."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbertrand.backend.compiling import program
from jaxbertrand.fitting.covariance import is_covariance
from jaxbertrand.fitting.parameters import ravel_estimates
from jaxbertrand.fitting.sandwich import sandwich, square_root
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.fixed_effects import Effect, demean
from jaxbertrand.support import inputs
from jaxbertrand.support.alignment import Alignment
from jaxbertrand.support.labels import factorize


class LinearIV(inputs.KeepsPrecision, eqx.Module):
    """The GMM regression of any y on fixed regressors, to concentrate linear parameters out.

    Args:
        regressors: (N, K).
        instruments: (N, M), the exogenous regressors among them.
        absorb: labels (N,) of a fixed effect, or a tuple of several.
        weights: the (M, M) weighting matrix; by default that of two-stage least squares.

    Examples:
        >>> x = np.array([[1.0], [2], [3]])
        >>> print(np.round(jb.LinearIV(x, x).coefficients(np.array([2.0, 4, 6])), 3))
        [2.]
    """

    regressors: Float[Array, "N K"]
    instruments: Float[Array, "N M"]
    weights: Float[Array, "M M"]
    _effects: tuple[Effect, ...]

    def __init__(
        self,
        regressors: ArrayLike,
        instruments: ArrayLike,
        *,
        absorb: Any = None,
        weights: ArrayLike | None = None,
    ) -> None:
        align = Alignment()
        x = _matrix("regressors", align("regressors", regressors, "NK"))
        z = _matrix("instruments", align("instruments", instruments, "NM"))
        weights = align("weights", weights, "MM")
        align.keep_in(self)
        inputs.check_shape(
            "instruments", z, "a row for each row of regressors", (len(x), z.shape[1])
        )
        if z.shape[1] < x.shape[1]:
            raise ValueError(
                f"There are {z.shape[1]} instruments; expected at least one for each of "
                f"{x.shape[1]} regressors."
            )
        if not isinstance(absorb, tuple):
            absorb = () if absorb is None else (absorb,)
        codes = [_codes("absorb", align("absorb", labels, "N"), len(x)) for labels in absorb]
        effects = tuple(Effect.of(c, x.dtype) for c in codes)
        self._effects = jax.tree.map(inputs.to_device, effects)
        self.regressors = inputs.to_device(demean(effects, x))
        self.instruments = inputs.to_device(demean(effects, z))
        _check_rank("regressors", x, self.regressors)
        _check_rank("instruments", z, self.instruments)
        if weights is None:
            weights = inputs.array_module(z).linalg.inv(moment_covariance(self.instruments))
        self.weights = inputs.to_device(inputs.numbers("weights", weights, x.dtype))
        shape = (z.shape[1], z.shape[1])
        inputs.check_shape("weights", self.weights, "instruments by instruments", shape)

    def coefficients(self, y: Float[Array, " N"]) -> Float[Array, " K"]:
        """The coefficients that minimise the GMM objective."""
        x = inputs.as_array(self.regressors)
        z = inputs.as_array(self.instruments)
        regression = _regression(matmul(z.T, x), self.weights)
        return inputs.to_device(matmul(regression, matmul(self._check(y), z)))

    def residuals(
        self, y: Float[Array, " N"], coefficients: Array | None = None
    ) -> Float[Array, " N"]:
        """y less the fixed effects and the fit, by default at the best coefficients."""
        if coefficients is None:
            coefficients = self.coefficients(y)
        coefficients = Alignment.of(self)("coefficients", coefficients, "K")
        coefficients = inputs.numbers("coefficients", coefficients, self.regressors.dtype)
        fitted = matmul(inputs.as_array(self.regressors), inputs.as_array(coefficients))
        return inputs.to_device(demean(self._effects, self._check(y)) - fitted)

    def moments(
        self, y: Float[Array, " N"], coefficients: Array | None = None
    ) -> Float[Array, "N M"]:
        """Each row's instruments times its residual."""
        residuals = inputs.as_array(self.residuals(y, coefficients))
        return inputs.to_device(inputs.as_array(self.instruments) * residuals[:, None])

    def objective(self, y: Float[Array, " N"]) -> Float[Array, ""]:
        """The GMM objective with the coefficients concentrated out."""
        # The instruments are free of fixed effects, so y need not be.
        x, z, weights = map(inputs.as_array, (self.regressors, self.instruments, self.weights))
        zx = matmul(z.T, x)
        zy = matmul(self._check(y), z)
        moments = zy - matmul(zx, matmul(_regression(zx, weights), zy))
        return inputs.to_device(matmul(moments, matmul(weights, moments)) / len(z))

    def _check(self, y: Any) -> Float[Array, " N"]:
        y = inputs.numbers("y", Alignment.of(self)("y", y, "N"), self.regressors.dtype)
        inputs.check_shape("y", y, "one for each row of regressors", self.regressors.shape[:1])
        return inputs.as_array(y)


def _regression(zx: Float[Any, "M K"], weights: Float[Any, "M M"]) -> Float[Any, "K M"]:
    """(XᵀZ W ZᵀX)⁻¹ XᵀZ W, which takes Zᵀy to the coefficients."""
    xp = inputs.array_module(zx, weights)
    zx = xp.asarray(zx)
    weighted = matmul(zx.T, xp.asarray(weights))
    return xp.linalg.solve(matmul(weighted, zx), weighted)


def gmm_objective(moments: Float[Array, "N M"], weights: Float[Array, "M M"]) -> Float[Array, ""]:
    """N ḡᵀ W ḡ, where ḡ is the mean of the rows of `moments`. This is PyBLP's scale.

    Args:
        moments: (N, M), a row for each observation.
        weights: the (M, M) weighting matrix.

    Examples:
        >>> moments = np.array([[1.0, 0], [0, 2], [-1, 1]])
        >>> print(np.round(jb.gmm_objective(moments, np.eye(2)), 3))
        3.0
    """
    align = Alignment()
    moments = inputs.numbers("moments", align("moments", moments, "NM"))
    weights = inputs.numbers("weights", align("weights", weights, "MM"))
    mean = inputs.as_array(moments).mean(axis=0)
    return inputs.to_device(len(moments) * matmul(mean, matmul(inputs.as_array(weights), mean)))


def moment_covariance(
    moments: Float[Array, "N M"], clusters: Any = None, *, centre: bool = False
) -> Float[Array, "M M"]:
    """S = Σ g gᵀ / N, over rows or over sums by cluster. Its inverse is the efficient weighting.

    Args:
        moments: (N, M), a row for each observation.
        clusters: a label for each row, if errors are clustered.
        centre: whether to take the mean off each moment first, as `estimate` does for its weights.

    Examples:
        >>> moments = np.array([[1.0, 0], [0, 2], [-1, 1]])
        >>> print(np.round(jb.moment_covariance(moments), 3))
        [[ 0.667 -0.333]
         [-0.333  1.667]]
    """
    align = Alignment()
    moments = inputs.numbers("moments", align("moments", moments, "N"))
    inputs.check_switch("centre", centre)
    moments = inputs.as_array(moments)
    moments = moments - moments.mean(axis=0, keepdims=True) if centre else moments
    sums = _by_cluster(moments, align("clusters", clusters, "N"))
    return inputs.to_device(matmul(sums.T, sums) / len(moments))


def _by_cluster(rows: Float[Array, "N M"], clusters: Any) -> Float[Array, "C M"]:
    if clusters is None:
        return rows
    codes = _codes("clusters", clusters, len(rows))
    return Effect.of(codes, rows.dtype).sums(rows)


def sandwich_covariance(
    moments: Callable[[Any], Float[Array, "N M"]],
    estimates: Any,
    weights: Float[Array, "M M"] | None = None,
    *,
    clusters: Any = None,
) -> Float[Array, "P P"]:
    """(GᵀWG)⁻¹ GᵀW S W G (GᵀWG)⁻¹ / N: robust to heteroskedasticity, and to `clusters` if given.

    `moments(estimates)` gives a row for each observation: instruments times residuals, or the
    scores of any loss. `estimates` is a tree of the free parameters, and the result follows the
    order of `jax.flatten_util.ravel_pytree`. Each call compiles `moments`, so in a loop, call this
    within one function that has `jax.jit`.

    Args:
        moments: a function from the estimates to their (N, M) moments.
        estimates: a tree of the free parameters.
        weights: the (M, M) weighting matrix; by default the identity.
        clusters: a label for each row, if errors are clustered.

    Examples:
        >>> data = np.array([[1.0], [2], [6]])
        >>> print(np.round(jb.sandwich_covariance(lambda mean: data - mean, 3.0), 3))
        [[1.556]]
    """
    vector, unravel = ravel_estimates(estimates)

    def mean_and_rows(vector: Float[Array, " P"]) -> tuple[Array, Array]:
        rows = moments(unravel(vector))
        return rows.mean(axis=0), rows

    differentiate = jax.jacfwd(mean_and_rows, has_aux=True)
    try:
        jacobian, rows = program(differentiate)(vector)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # `moments` needs concrete values.
        jacobian, rows = differentiate(vector)
    if rows.ndim != 2 or rows.shape[1] < vector.size:
        raise ValueError(
            f"moments has shape {rows.shape}; expected (N, M) with M at least the {vector.size} "
            "parameters."
        )
    if inputs.is_concrete(jacobian) and np.isfinite(jacobian).all():
        _check_rank("The Jacobian of the moments", jacobian, jacobian)
    align = Alignment()
    rows = align("moments", rows, "N")
    clusters = align("clusters", clusters, "N")
    moment_root = inputs.as_array(_by_cluster(rows, clusters)).T / len(rows) ** 0.5
    weight_root = _weight_root(weights, rows.shape[1], jacobian.dtype)
    error = sandwich(inputs.as_array(jacobian), weight_root, moment_root, len(rows))
    return inputs.to_device(error.covariance)


def _weight_root(weights: Any, moments: int, dtype: np.dtype) -> Float[Any, "M M"]:
    """A C with CᵀC as the symmetric part of `weights`, on which alone the objective depends."""
    if weights is None:
        return np.eye(moments, dtype=dtype)
    weights = inputs.as_array(inputs.numbers("weights", weights))
    inputs.check_shape("weights", weights, "moments by moments", (moments, moments))
    weights = (weights + weights.T) / 2
    is_known = inputs.is_concrete(weights) and np.isfinite(weights).all()
    if is_known and not is_covariance(weights, weights.dtype):
        raise ValueError("weights must be positive semidefinite.")
    return square_root(weights).T


def _matrix(name: str, values: Any) -> Float[Array, "N K"]:
    array = inputs.numbers(name, values)
    inputs.check_finite(name, array)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {array.shape}; expected a row for each observation.")
    return inputs.to_device(array.reshape(len(array), -1))


def _codes(name: str, labels: Any, count: int) -> Int[np.ndarray, " N"]:
    codes = factorize(name, labels)[1]
    inputs.check_shape(name, codes, "one label for each row", (count,), (count, 1))
    return codes.ravel()


def first_collinear(original: Float[Any, "N K"], columns: Float[Any, "N K"]) -> int | None:
    """The first of `columns` that adds nothing to those before it, beside its `original` size."""
    left = np.abs(np.diagonal(np.linalg.qr(np.asarray(columns), mode="r")))
    left = np.pad(left, (0, columns.shape[1] - left.size))
    faults = left <= np.finfo(left.dtype).eps ** 0.6 * np.linalg.norm(original, axis=0)
    return int(faults.argmax()) if faults.any() else None


def _check_rank(name: str, original: Array, columns: Array) -> None:
    if inputs.is_concrete(columns) and (column := first_collinear(original, columns)) is not None:
        raise ValueError(
            f"{name}: column {column} is collinear with the columns before it or with the fixed "
            "effects, so the parameters are not identified."
        )
