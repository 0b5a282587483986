"""Absorb fixed effects in any number of dimensions, in NumPy or JAX."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxbertrand.support.inputs import array_module

_MOST_PLAIN_STEPS = 150
"""Effects that are well connected take a few dozen steps of conjugate gradients."""
_RIDGE = 1e-11
"""It makes the factor exist, since the dummies of two dimensions are collinear."""


class Effect(NamedTuple):
    """The group of each row, and the number of rows in each group."""

    codes: Int[Any, " N"]
    counts: Float[Any, " G"]

    @classmethod
    def of(cls, codes: Int[np.ndarray, " N"], dtype: np.dtype) -> "Effect":
        return cls(codes.astype("int32"), np.bincount(codes).astype(dtype))

    def sums(self, values: Float[Any, "N ..."]) -> Float[Any, "G ..."]:
        if array_module(self, values) is not np:
            return jax.ops.segment_sum(values, self.codes, len(self.counts))
        columns = np.asarray(values).reshape(len(values), -1).T
        sums = [np.bincount(self.codes, column, len(self.counts)) for column in columns]
        return np.array(sums, values.dtype).T.reshape(len(self.counts), *values.shape[1:])


def demean(effects: Sequence[Effect], values: Float[Any, "N ..."]) -> Float[Any, "N ..."]:
    """Each column less its projection on the effects, and NaN if that was not found."""
    xp = array_module(effects, values)
    effects, values = jax.tree.map(xp.asarray, (effects, values))
    if not effects or not values.size:
        return values
    if values.ndim == 1:
        return _demean(effects, values)
    if xp is np:
        return np.column_stack([_demean(effects, column) for column in values.T])
    return jax.vmap(_demean, (None, 1), 1)(effects, values)


def _demean(effects: Sequence[Effect], y: Float[Any, " N"]) -> Float[Any, " N"]:
    return y - by_row(effects, group_effects(effects, y))


def group_effects(effects: Sequence[Effect], y: Float[Any, " N"]) -> Float[Any, " G"]:
    """Least-squares coefficients of y on the dummies D of every group, dimension by dimension."""
    xp = array_module(effects, y)
    return solve_normal(effects, _by_group(effects, y), xp.sqrt(xp.sum(y**2)))


def by_row(effects: Sequence[Effect], coefficients: Float[Any, "G ..."]) -> Float[Any, "N ..."]:
    """D times the `coefficients`."""
    edges = np.cumsum([len(effect.counts) for effect in effects])
    parts = array_module(effects, coefficients).split(coefficients, edges[:-1])
    return sum(part[effect.codes] for effect, part in zip(effects, parts, strict=True))


def _by_group(effects: Sequence[Effect], y: Float[Any, " N"]) -> Float[Any, " G"]:
    """Dᵀy."""
    return array_module(effects, y).concatenate([effect.sums(y) for effect in effects])


def solve_normal(
    effects: Sequence[Effect], sums: Float[Any, " G"], size: Any = None
) -> Float[Any, " G"]:
    """A solution a of DᵀD a = `sums`, or NaN if none was found.

    `size` is the length of the column that was summed, to which rounding is in proportion.
    """
    xp = array_module(effects, sums)
    counts = xp.concatenate([effect.counts for effect in effects])
    if len(effects) == 1:
        return sums / counts
    lengths = xp.sqrt(counts)  # The iteration is in dummies that are scaled to a length of 1.
    target = sums / lengths
    size = xp.linalg.norm(target) if size is None else size

    def normal(scaled: Float[Any, " G"]) -> Float[Any, " G"]:
        return _by_group(effects, by_row(effects, scaled / lengths)) / lengths

    eps = float(np.finfo(sums.dtype).eps)
    if xp is np:
        scaled = _iterate(effects, normal, target, tolerance=eps**0.85 * size + 1e-300)
    else:
        with jax.default_matmul_precision("highest"):
            scaled, _ = jax.scipy.sparse.linalg.cg(normal, target, tol=eps**0.8)
    converged = xp.sum((normal(scaled) - target) ** 2) <= eps * size**2
    return xp.where(converged, scaled / lengths, np.nan)


def _iterate(
    effects: Sequence[Effect], normal: Callable[[Any], Any], target: np.ndarray, tolerance: float
) -> Float[np.ndarray, " G"]:
    """Conjugate gradients. They creep where groups are linked in a long chain, as when each product
    is sold for a few periods. Such a matrix has a sparse factor, which then guides them."""
    from scipy.sparse.linalg import LinearOperator, cg  # It is slow to import.

    def operator(function: Callable[[Any], Any]) -> LinearOperator:
        return LinearOperator((target.size, target.size), function, dtype=target.dtype)

    solve = functools.partial(cg, operator(normal), target, rtol=0, atol=tolerance)
    factors = _factors_of(tuple(effect.codes.tobytes() for effect in effects))
    if not factors:
        solution, unfinished = solve(maxiter=_MOST_PLAIN_STEPS)
        if not unfinished or not np.isfinite(solution).all():
            return solution
        factors.append(_sparse_factor(effects))
    guide = operator(lambda v: factors[0].solve(v.astype(float)).astype(v.dtype))
    solution, unfinished = solve(M=guide, maxiter=_MOST_PLAIN_STEPS)
    return solve()[0] if unfinished else solution


@functools.lru_cache(2)
def _factors_of(codes: tuple[bytes, ...]) -> list[Any]:
    """A place to keep the factor of the latest effects of demand and supply, for each column."""
    return []


def _sparse_factor(effects: Sequence[Effect]) -> Any:
    """That of DᵀD, for dummies of length 1."""
    from scipy import sparse

    rows = np.arange(effects[0].codes.size)
    blocks = []
    for effect in effects:
        entries = effect.counts.astype(float)[effect.codes] ** -0.5
        blocks.append(sparse.csr_array((entries, (rows, effect.codes))))
    dummies = sparse.hstack(blocks)
    matrix = dummies.T @ dummies + _RIDGE * sparse.eye_array(dummies.shape[1])
    return sparse.linalg.splu(matrix.tocsc(), diag_pivot_thresh=0, options={"SymmetricMode": True})
