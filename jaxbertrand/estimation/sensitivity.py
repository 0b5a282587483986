"""Weights and sensitivities, for the moments as the user stated them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.estimation.fitted import FittedModel, MomentMatrices
from jaxbertrand.estimation.sampling import over_panels
from jaxbertrand.fitting.delta_method import chained
from jaxbertrand.fitting.sandwich import inverse_root, square_root
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.linear import factorise
from jaxbertrand.panels.intervals import panel_jacobian
from jaxbertrand.panels.panel import Panel
from jaxbertrand.support import inputs


def weights_table(fitted: FittedModel, updated: bool) -> Any:
    """The last step's W, or the `updated` one. It stays in float64, to be used again."""
    matrices = _matrices(fitted)
    root = inverse_root(matrices.covariance) if updated else matrices.weight_root
    root = _by_stated(root, matrices)
    return _table(matmul(root.T, root), fitted.setup.moment_labels or (), fitted)


def sensitivity_table(
    fitted: FittedModel, function: Callable[[Panel], Any] | None, scaled: bool
) -> Any:
    """The arguments are those of `Estimates.sensitivity`."""
    matrices = _matrices(fitted)
    xp = inputs.array_module(matrices)
    free = ~xp.asarray(fitted.held)
    sensitivity = _by_stated(xp.where(free[:, None], matrices.sensitivity, 0), matrices)
    if scaled:
        root = matmul(matrices.to_stated, square_root(matrices.covariance))
        variances = (root**2).sum(axis=1) / fitted.demand.layout.length
        sensitivity *= xp.sqrt(variances)[None]
    rows: list[Any] = fitted.setup.vector.names
    if function is not None:
        rows, jacobian = over_panels(fitted, lambda given: panel_jacobian(function, given, free))
        sensitivity = chained(jacobian, sensitivity[: jacobian.shape[1]])
        if inputs.is_concrete(sensitivity) and np.isnan(sensitivity).any():
            inputs.warn(
                "Some sensitivities are NaN: a market failed, or a parameter is not identified."
            )
    return _table(sensitivity.astype(fitted.values.dtype), rows, fitted)


def _matrices(fitted: FittedModel) -> MomentMatrices:
    """In float64, unless they are traced."""
    if fitted.matrices is None:
        raise ValueError(
            "A file of an earlier release holds no weights or sensitivities. Estimate again with "
            "start=these estimates."
        )
    if not inputs.is_concrete(fitted.matrices):
        return fitted.matrices
    return MomentMatrices(*(np.asarray(matrix, float) for matrix in fitted.matrices))


def _by_stated(matrix: Float[Any, "n M"], matrices: MomentMatrices) -> Float[Any, "n M"]:
    """A linear function of the criterion's moments, as one of the stated moments."""
    return matmul(matrix, factorise("inv", matrices.to_stated))


def _table(matrix: Float[Any, "n M"], rows: Sequence[Any], fitted: FittedModel) -> Any:
    """Of the kinds of dataframe, only pandas labels its rows. A traced matrix stays as it is."""
    import pandas as pd

    if not inputs.is_concrete(matrix):
        return matrix
    moments = pd.Index(fitted.setup.moment_labels, name="moment")
    return pd.DataFrame(np.asarray(matrix), pd.Index(list(rows)), moments)
