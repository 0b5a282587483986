"""Absorb fixed effects in any number of dimensions, in NumPy or JAX."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxbertrand.support.inputs import array_module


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
    xp = array_module(effects, y)
    edges = np.cumsum([len(effect.counts) for effect in effects])

    def project(y: Any) -> Any:
        """The coordinates of y on each group's dummy, scaled to a length of 1."""
        return xp.concatenate([effect.sums(y) / xp.sqrt(effect.counts) for effect in effects])

    def spread(coordinates: Any) -> Any:
        parts = zip(effects, xp.split(coordinates, edges[:-1]), strict=True)
        return sum((part / xp.sqrt(effect.counts))[effect.codes] for effect, part in parts)

    if len(effects) == 1:
        return y - spread(project(y))
    eps = float(np.finfo(y.dtype).eps)
    if xp is np:
        from scipy.sparse.linalg import LinearOperator, cg  # It is slow to import.

        normal = LinearOperator((edges[-1],) * 2, lambda c: project(spread(c)), dtype=y.dtype)
        solved, _ = cg(normal, project(y), rtol=0, atol=eps**0.85 * np.linalg.norm(y) + 1e-300)
    else:
        with jax.default_matmul_precision("highest"):
            solved, _ = jax.scipy.sparse.linalg.cg(
                lambda c: project(spread(c)), project(y), tol=eps**0.8
            )
    rest = y - spread(solved)
    found = xp.sum(project(rest) ** 2) <= eps * xp.sum(y**2)
    return xp.where(found, rest, jnp.nan)
