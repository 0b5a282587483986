"""The sandwich covariance of GMM estimates (Hansen, 1982), in NumPy or JAX.

It is (GᵀWG)⁻¹ GᵀW S W G (GᵀWG)⁻¹ / N, for the Jacobian G of the mean moments, their weighting
matrix W and their covariance S. It is worked out from square roots of W and S, which lose half as
many digits to rounding.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.linear import factorise
from jaxbertrand.support.inputs import array_module


class Sandwich(NamedTuple):
    """The sampling error of estimates. It is NaN for any that the moments do not determine.

    Attributes:
        sensitivity: −(GᵀWG)⁻¹ GᵀW, the derivatives of the estimates in the mean moments.
        root: a matrix whose product with its transpose is their covariance.
    """

    sensitivity: Float[Any, "V M"]
    root: Float[Any, "V n"]

    @property
    def covariance(self) -> Float[Any, "V V"]:
        return matmul(self.root, self.root.T)


def sandwich(
    jacobian: Float[Any, "M V"],
    weight_root: Float[Any, "M M"],
    moment_root: Float[Any, "M n"],
    observations: int,
    combinations: Float[Any, "V V"] | None = None,
) -> Sandwich:
    """For the parameters, or for linear `combinations` of them.

    Args:
        jacobian: G. A column of zeros holds its parameter, whose own error is then NaN.
        weight_root, moment_root: a C with W = CᵀC, and an L with S = LLᵀ.
    """
    xp = array_module(jacobian, weight_root, combinations)
    if combinations is None:
        combinations = np.eye(jacobian.shape[1], dtype=jacobian.dtype)
    inverse, undetermined = pseudo_inverse(matmul(weight_root, jacobian), combinations)
    sensitivity = -matmul(combinations, matmul(inverse, weight_root))
    sensitivity = xp.where(undetermined[:, None], np.nan, sensitivity)
    return Sandwich(sensitivity, matmul(sensitivity, moment_root) / observations**0.5)


def square_root(matrix: Float[Any, "M M"]) -> Float[Any, "M M"]:
    """An L with LLᵀ as this positive semidefinite matrix, which may be singular."""
    xp = array_module(matrix)
    scale, values, vectors = _scaled_eigenvectors(matrix)
    return scale[:, None] * vectors * xp.sqrt(xp.maximum(values, 0))[None]


def inverse_root(covariance: Float[Any, "M M"]) -> Float[Any, "M M"]:
    """The C with CᵀC as the inverse of a covariance, or NaN if that is singular."""
    xp = array_module(covariance)
    scale, values, vectors = _scaled_eigenvectors(covariance)
    invertible = values[0] > xp.finfo(values.dtype).eps * values[-1]
    root = vectors.T / scale[None] / xp.sqrt(xp.where(invertible, values, 1))[:, None]
    return xp.where(invertible, root, np.nan)


def _scaled_eigenvectors(covariance: Float[Any, "M M"]) -> tuple[Any, Any, Any]:
    """Standard deviations, and the eigenvalues and eigenvectors of the correlations."""
    xp = array_module(covariance)
    is_finite = xp.isfinite(covariance).all()
    covariance = xp.where(is_finite, covariance, 0)
    variances = xp.diagonal(covariance)
    scale = xp.sqrt(xp.where(variances > 0, variances, 1))
    values, vectors = factorise("eigh", covariance / scale[:, None] / scale[None])
    return scale, xp.where(is_finite, values, np.nan), vectors


def pseudo_inverse(
    matrix: Float[Any, "M V"], combinations: Float[Any, "V V"]
) -> tuple[Float[Any, "V M"], Bool[Any, " V"]]:
    """With which of these linear `combinations` of the unknowns it leaves undetermined."""
    xp = array_module(matrix)
    eps = xp.finfo(matrix.dtype).eps
    is_finite = xp.isfinite(matrix).all()
    matrix = xp.where(is_finite, matrix, 0)
    lengths = xp.sqrt(xp.sum(matrix**2, axis=0))
    lengths = xp.where(lengths > 0, lengths, 1)
    left, values, right = factorise("svd", matrix / lengths[None], full_matrices=False)
    in_rank = values > eps**0.55  # Below that, GᵀWG is singular to working precision.
    reciprocals = xp.where(in_rank, 1 / xp.where(in_rank, values, 1), 0)
    inverse = matmul(right.T * reciprocals[None], left.T) / lengths[:, None]

    scaled = combinations / lengths[None]
    in_row_space = xp.sum(xp.where(in_rank[None], matmul(scaled, right.T) ** 2, 0), axis=1)
    undetermined = in_row_space < (1 - eps**0.5) * xp.sum(scaled**2, axis=1)
    return xp.where(is_finite, inverse, np.nan), undetermined | ~is_finite
