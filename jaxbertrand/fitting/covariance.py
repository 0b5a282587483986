"""Read a user's estimates and their covariance, which is matched to them by any labels."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbertrand.fitting.parameters import as_tree, ravel_estimates
from jaxbertrand.support import inputs
from jaxbertrand.support.entries import Entries, entries, finder

_CORRELATION_ROUNDING = 1e-4
"""How far a matrix of correlations may be from symmetric and positive semidefinite."""


class NormalEstimates(NamedTuple):
    """Estimates as a vector, the way back to the user's tree, and their covariance.

    A concrete covariance keeps its own precision, and stays in NumPy.
    """

    vector: Float[Array, " P"]
    unravel: Callable[[Array], Any]
    covariance: Float[Any, "P P"]

    @classmethod
    def parse(cls, estimates: Any, covariance: Any) -> "NormalEstimates":
        vector, unravel = ravel_estimates(estimates)
        matrix = _in_order(estimates, covariance)
        if not inputs.is_concrete(matrix):
            matrix = inputs.numbers("covariance", matrix, vector.dtype)
        elif getattr(matrix, "dtype", None) in (np.float32, np.float64):
            matrix = np.asarray(matrix)
        else:
            matrix = np.asarray(inputs.numbers("covariance", matrix, np.dtype(float)))
        shape = (vector.size, vector.size)
        inputs.check_shape("covariance", matrix, "parameters by parameters", shape)
        inputs.check_finite("covariance", matrix)
        if inputs.is_concrete(matrix) and not is_covariance(matrix, vector.dtype):
            raise ValueError("covariance must be symmetric and positive semidefinite.")
        return cls(vector, unravel, matrix)


def is_covariance(matrix: Float[np.ndarray, "P P"], dtype: np.dtype) -> bool:
    """Whether it is symmetric and positive semidefinite, but for rounding."""
    scale = np.sqrt(np.abs(np.diagonal(matrix))) + np.finfo(dtype).tiny ** 0.25
    correlations = matrix / scale / scale[:, None]
    is_symmetric = np.allclose(correlations, correlations.T, atol=_CORRELATION_ROUNDING)
    return is_symmetric and np.linalg.eigvalsh(correlations)[0] >= -_CORRELATION_ROUNDING


def entry_names(tree: Any) -> list[str]:
    """A name for each number in `tree`, in the order of `ravel_pytree`."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        names += [f"{name}{list(index)}" if index else name for index in np.ndindex(np.shape(leaf))]
    return names


def _in_order(estimates: Any, covariance: Any) -> Any:
    """`covariance`, with rows and columns in the order of `ravel_pytree`."""
    tree = as_tree(estimates)
    names = entry_names(tree)
    if (labelled := entries("covariance", covariance)) is not None:
        if isinstance(tree, Mapping) or all(str(key[0]) in names for key in labelled):
            return _by_label(labelled, names)
        return np.asarray(covariance)  # Estimates without labels can only follow its order.
    if tree is not estimates:  # A series has an order of its own, which a plain matrix follows.
        if np.shape(covariance) != (len(names), len(names)):
            return covariance
        listed = list(map(str, tree))
        order = [listed.index(name) for name in names]
        return np.asarray(covariance)[np.ix_(order, order)]
    if type(tree) is dict and list(tree) != sorted(tree):
        inputs.warn(
            "covariance has no labels, so it is read in the order "
            f"{', '.join(sorted(map(str, tree)))}, and not in the order in which estimates "
            "lists them. Label it, or sort the keys."
        )
    return covariance


def _by_label(labelled: Entries, names: list[str]) -> Float[np.ndarray, "P P"]:
    """An entry that is given on one side of the diagonal stands for both."""
    find = finder("covariance", names, str)
    cells = {(find(key[0]), find(key[-1])): value for key, value in labelled.items()}
    matrix = np.zeros((len(names), len(names)))
    for (row, column), value in cells.items():
        matrix[row, column] = value
        matrix[column, row] = cells.get((column, row), value)
    if faults := [name for k, name in enumerate(names) if (k, k) not in cells]:
        raise ValueError(f"covariance has no variance for {faults[0]!r}.")
    return matrix
