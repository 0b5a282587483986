"""The record of a solve, step by step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbertrand.backend.platforms import on_cpu
from jaxbertrand.games.pricing import Conditions
from jaxbertrand.solvers.stopping import relative_residuals


class History(NamedTuple):
    """The start and each step after it. Rows past `steps` are NaN, or 0 under `debug_nans`."""

    prices: Float[Array, "max_steps+1 J"]
    residual: Float[Array, " max_steps+1"]
    gradient: Float[Array, " max_steps+1"]

    @classmethod
    def blank(cls, rows: int, prices: Float[Array, " J"]) -> "History":
        column = jnp.zeros(rows, prices.dtype)
        return cls(jnp.zeros((rows, prices.size), prices.dtype), column, column)

    def record(self, step: Int[Array, ""], point: Conditions) -> "History":
        row = History(point.prices, relative_residuals(point).max(), jnp.abs(point.gradient).max())

        def write(column: Float[Array, "rows ..."], value: Array) -> Float[Array, "rows ..."]:
            return on_cpu(  # In a batch the update would be a scatter.
                lambda: jax.lax.dynamic_update_index_in_dim(column, value, step, 0),
                lambda: jnp.where(_row_numbers(column, step) == step, value[None], column),
            )

        return jax.tree.map(write, self, row)

    def blank_after(self, steps: Int[Array, ""]) -> "History":
        return jax.tree.map(lambda a: jnp.where(_row_numbers(a, steps) > steps, np.nan, a), self)


def _row_numbers(column: Float[Array, "rows ..."], like: Array) -> Int[Array, "rows ..."]:
    return jax.lax.broadcasted_iota(like.dtype, column.shape, 0)
