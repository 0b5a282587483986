"""Read the user's own `W`, and restate it for the criterion's orthonormal instruments."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.estimation.criterion import Criterion
from jaxbertrand.fitting.sandwich import square_root
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.support import inputs
from jaxbertrand.support.display import counted, listing
from jaxbertrand.support.entries import finder

_ASYMMETRY = 1e-4
"""As a part of a correlation. Inverting a symmetric matrix leaves some."""


def first_weight_root(given: Any, criterion: Criterion, parameters: int) -> Float[Any, "M M"]:
    """A C with CᵀC as the user's `W`, for the criterion's moments and so many free parameters.

    If `W` is traced and is no weighting matrix, it is NaN.
    """
    labels, from_ours = criterion.stated
    matrix = inputs.numbers("W", _in_order(given, labels))
    order = f"a row and a column for each moment, in the order {listing(labels, 40)}"
    inputs.check_shape("W", matrix, order, (len(labels), len(labels)))
    inputs.check_finite("W", matrix)
    rounding = np.finfo(matrix.dtype).eps ** 0.5
    matrix = inputs.as_array(matrix).astype(from_ours.dtype)
    xp = inputs.array_module(matrix)

    diagonal = xp.diagonal(matrix)
    sizes = abs(diagonal[:, None]) ** 0.5 * abs(diagonal[None]) ** 0.5
    symmetric = (matrix + matrix.T) / 2
    root = xp.where(diagonal[None] > 0, square_root(symmetric).T, 0)
    is_symmetric = (abs(matrix - matrix.T) <= _ASYMMETRY * sizes).all()
    is_semidefinite = (abs(matmul(root.T, root) - symmetric) <= rounding * sizes).all()
    ours = matmul(root, from_ours)
    if xp is not np:
        return xp.where(is_symmetric & is_semidefinite, ours, np.nan)
    if not is_semidefinite:
        raise ValueError("W is not positive semi-definite, so the objective could be negative.")
    if not is_symmetric:
        raise ValueError("W is not symmetric; expected a symmetric, positive semi-definite matrix.")
    _check_rank(root / np.sqrt(np.where(diagonal > 0, diagonal, 1)), ours, criterion, parameters)
    return ours


def _check_rank(scaled: np.ndarray, ours: Any, criterion: Criterion, parameters: int) -> None:
    """A singular W leaves some moments out. The rows of its root are orthogonal once `scaled`."""
    squares = np.sum(scaled**2, axis=1)
    counts = squares > 10 * np.finfo(scaled.dtype).eps * squares.max()
    if counts.all():
        return
    if counts.sum() < parameters:
        raise ValueError(
            f"W has rank {counts.sum()}, so it weighs too few moments for "
            f"{counted(parameters, 'parameter')}."
        )
    if inputs.is_concrete(ours, zx := criterion.zx()):
        weighed = np.linalg.qr(ours[counts].T)[0].T @ zx
        if np.linalg.matrix_rank(weighed, np.finfo(zx.dtype).eps ** 0.6) < zx.shape[1]:
            raise ValueError(
                "W gives no weight to moments that the linear parameters need. Each side needs as "
                "many of its own moments as it has linear terms."
            )


def _in_order(given: Any, labels: Sequence[str]) -> Any:
    """A dataframe whose columns have names is matched to the moments by those."""
    columns = list(getattr(given, "columns", ()))
    if not any(isinstance(column, str) for column in columns):
        return given
    rows = list(getattr(given, "index", ()))
    rows = rows if any(isinstance(row, str) for row in rows) else columns
    matrix = np.asarray(given)
    if rows == columns == list(labels) or matrix.shape != (len(labels), len(labels)):
        return matrix
    find = finder("W", labels)
    places = [[find(label) for label in axis] for axis in (rows, columns)]
    if any(len(set(axis)) < len(labels) for axis in places):
        raise ValueError("W has a label twice. Pass .to_numpy() to read it by position.")
    return matrix[np.ix_(*map(np.argsort, places))]
