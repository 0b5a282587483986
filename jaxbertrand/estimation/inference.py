"""Tests on the estimates, and the covariance of tastes with its errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.backend.widening import widened
from jaxbertrand.estimation.fitted import FittedModel, GmmSetup
from jaxbertrand.estimation.parameter_vector import pick
from jaxbertrand.fitting.delta_method import chained, value_and_jacobian
from jaxbertrand.fitting.sandwich import square_root
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.linear import factorise
from jaxbertrand.support import inputs
from jaxbertrand.tables.labelled import Unlabelled


class ChiSquaredTest(NamedTuple):
    """The p-value is NaN if there are no degrees of freedom."""

    statistic: Float[Any, "..."]
    degrees_of_freedom: Int[Any, "..."]
    p_value: Float[Any, "..."]

    @classmethod
    def of(cls, statistic: Any, degrees: Any) -> "ChiSquaredTest":
        from scipy.special import gammaincc  # It is slow to import.

        xp = inputs.array_module(statistic, degrees)
        statistic = xp.asarray(statistic)
        upper_tail = gammaincc if xp is np else jax.scipy.special.gammaincc
        p_value = upper_tail(xp.maximum(degrees, 1) / 2, statistic / 2).astype(statistic.dtype)
        return cls(
            statistic[()], xp.asarray(degrees)[()], xp.where(degrees > 0, p_value, np.nan)[()]
        )


def wald_test(function: Callable[[Float[Any, " V"]], Any], fitted: FittedModel) -> ChiSquaredTest:
    """rᵀ (R V Rᵀ)⁻¹ r, for the restrictions r = `function(values)` and their Jacobian R.

    Under `jit` a redundant restriction gives NaN.
    """
    dtype = inputs.float_dtype()
    root = _covariance_root(fitted)
    xp = inputs.array_module(root)
    errors = xp.sqrt(xp.sum(root**2, axis=1))
    free = ~xp.asarray(fitted.held)
    # Known values stay NumPy's, since JAX would take an index out of range for the last one.
    unlabelled = Unlabelled(function)

    def linearised() -> tuple[Float[Any, " Q"], Float[Any, "Q V"]]:
        values = xp.asarray(fitted.values).astype(inputs.float_dtype())
        return value_and_jacobian(unlabelled, values, errors, free, dtype)

    restrictions, jacobian = widened(linearised)
    xp = inputs.array_module(jacobian)
    if not restrictions.size:
        raise ValueError("function gives no number, so there is no restriction to test.")
    in_errors = jacobian * xp.where(errors > 0, errors, 1)[None]
    is_redundant = _adds_nothing(in_errors, dtype)
    if xp is np:
        _check_restrictions(unlabelled.row_labels(), restrictions, jacobian, is_redundant)

    statistic = _quadratic_form(restrictions, chained(jacobian, root), fitted.setup)
    statistic = xp.where(is_redundant.any(), np.nan, statistic)
    if xp is np and np.isnan(statistic):
        inputs.warn(
            "The Wald statistic is NaN: a parameter in it is not identified, or there are too few "
            "clusters for so many restrictions."
        )
    return ChiSquaredTest.of(statistic.astype(fitted.values.dtype), restrictions.size)


def _quadratic_form(values: Float[Any, " Q"], root: Float[Any, "Q M"], setup: GmmSetup) -> Any:
    """In the inverse of a covariance with this `root`, and NaN if that is singular."""
    xp = inputs.array_module(values, root)
    rank = setup.moments
    if setup.clusters is not None:  # The clusters' centred sums add up to 0.
        rank = min(rank, setup.clusters.max() + len(setup.matched))
    if values.size > rank:
        return np.nan
    triangle = factorise("qr", root.T, mode="r")
    has_inverse = (abs(xp.diagonal(triangle)) > 0).all()
    triangle = xp.where(has_inverse, triangle, xp.eye(values.size, dtype=triangle.dtype))
    return xp.where(has_inverse, xp.sum(factorise("solve", triangle.T, values) ** 2), np.nan)


def _in_unit_rows(matrix: Float[Any, "n m"]) -> Float[Any, "n m"]:
    xp = inputs.array_module(matrix)
    lengths = xp.sqrt(xp.sum(matrix**2, axis=1, keepdims=True))
    return matrix / xp.where(lengths > 0, lengths, 1)


def _adds_nothing(rows: Float[Any, "n m"], dtype: np.dtype) -> Bool[Any, " n"]:
    """The rows that those before them span, in any units, to the error of a difference."""
    xp = inputs.array_module(rows)
    columns = _in_unit_rows(_in_unit_rows(rows).T)
    left = abs(xp.diagonal(factorise("qr", _in_unit_rows(columns.T).T, mode="r")))
    return xp.pad(left, (0, len(rows) - left.size)) <= np.finfo(dtype).eps ** 0.4


def _check_restrictions(
    labels: list[Any], values: np.ndarray, jacobian: np.ndarray, is_redundant: np.ndarray
) -> None:
    def name(k: Any) -> str:
        return f"Restriction {labels[k]}" if len(labels) > 1 else "The restriction"

    if (faults := ~np.isfinite(values) | ~np.isfinite(jacobian).all(axis=1)).any():
        raise ValueError(f"{name(faults.argmax())} has no value or no slope at the estimates.")
    if (faults := ~jacobian.any(axis=1)).any():
        raise ValueError(
            f"{name(faults.argmax())} is redundant: it does not move with any estimated parameter. "
            "One that was held, or whose best value is 0, has no standard error to test with."
        )
    if is_redundant.any():
        raise ValueError(
            f"{name(is_redundant.argmax())} is redundant: to first order it follows from those "
            "before it. Drop it."
        )


def _covariance_root(fitted: FittedModel) -> Float[Any, "... V M"]:
    """Its rows are 0 for the parameters that were held, and NaN for any that is not identified."""
    xp = inputs.array_module(fitted.covariance)
    dtype = float if xp is np else fitted.covariance.dtype
    if fitted.covariance_root is not None:
        root = xp.asarray(fitted.covariance_root, dtype)
    else:
        covariance = xp.asarray(fitted.covariance, dtype)
        root = xp.vectorize(square_root, signature="(v,v)->(v,v)")(xp.nan_to_num(covariance))
        root += 0 * xp.diagonal(covariance, 0, -2, -1)[..., None]
    return xp.where(xp.asarray(fitted.held)[..., None], 0, root)


def taste_covariance(left: Any, right: Any = None) -> Float[Any, "... K K"]:
    """ΣΣᵀ, or the same product of two matrices."""
    return matmul(left, (left if right is None else right).swapaxes(-1, -2))


def taste_covariance_errors(fitted: FittedModel) -> Float[Any, "... K K"]:
    """NaN for an entry that only parameters whose best value is 0 would move."""
    places = fitted.setup.vector.places["sigma"]
    estimated = places[places >= 0]
    sigma = pick(places, fitted.values)
    xp = inputs.array_module(sigma)
    *batch, terms, _ = sigma.shape
    directions = (places[None] == estimated[:, None, None]).astype(sigma.dtype)
    half = taste_covariance(
        xp.broadcast_to(directions, (*batch, *directions.shape)), sigma[..., None, :, :]
    )
    jacobian = (half + half.swapaxes(-1, -2)).reshape(*batch, estimated.size, terms**2)
    spread = chained(jacobian.swapaxes(-1, -2), _covariance_root(fitted)[..., estimated, :])
    errors = xp.sqrt(xp.sum(spread**2, axis=-1)).reshape(sigma.shape).astype(sigma.dtype)
    if fitted.at_zero is None:
        return errors
    at_zero = pick(places, fitted.at_zero, fill=False).astype(sigma.dtype)
    meets_zero = taste_covariance(at_zero, (places >= 0).astype(sigma.dtype)) > 0
    return xp.where((meets_zero | meets_zero.swapaxes(-1, -2)) & (errors == 0), np.nan, errors)
