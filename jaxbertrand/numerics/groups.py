"""Sums within groups, and permutations, with no float scatter on an accelerator.

A GPU adds a scatter's terms in no fixed order, so the same input could give other bits. A product
with a one-hot matrix has a fixed order. The transpose of a gather is a scatter too, so derivatives
of gathers need the same care.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.platforms import on_cpu, tuned_for_accelerator
from jaxbertrand.numerics.arrays import dot

# The most members that `sums_at_members` compares pair by pair.
_MOST_COMPARED = 128

MOST_ONE_HOT_CELLS = 2**26
"""Beyond this many groups times members, a scatter is used on every platform."""


def group_sums(
    values: Float[Array, "J ..."],
    index: Int[Array, " J"],
    count: int,
    scale: Float[Array, " J"] | None = None,
) -> Float[Array, "count ..."]:
    """The sum of `scale * values` over the members of each of `count` groups."""

    def scattered() -> Array:
        scaled = values if scale is None else _along_rows(scale, values) * values
        return jax.ops.segment_sum(scaled, index, count, mode="promise_in_bounds")

    def multiplied() -> Array:
        factor = jnp.ones((), values.dtype) if scale is None else scale[None]
        return dot(jnp.where(_members(index, count), factor, 0), values)

    return (
        on_cpu(scattered, multiplied) if count * index.size <= MOST_ONE_HOT_CELLS else scattered()
    )


def sums_at_members(
    values: Float[Array, "J S"],
    index: Int[Array, " J"],
    count: int,
    scale: Float[Array, " J"] | None = None,
) -> Float[Array, "J S"]:
    """For each member, the `group_sums` of its group."""
    if not (tuned_for_accelerator() and 1 < count == index.size <= _MOST_COMPARED):
        return to_members(group_sums(values, index, count, scale), index)
    # A group of one needs no sum, and at most J / 2 groups have more. That halves their memory.
    same = index[:, None] == index[None]
    places = jnp.arange(index.size)
    shared = same.sum(axis=1) > 1
    leads = shared & (same.argmax(axis=1) == places)
    slots = jnp.sum(leads[None] & (index[None] < index[:, None]), axis=1, dtype=index.dtype)
    slots = jnp.where(shared, slots, 0)
    factor = jnp.ones_like(values[:, 0]) if scale is None else scale
    sums = to_members(group_sums(values, slots, count // 2, jnp.where(shared, factor, 0)), slots)
    return jnp.where(shared[:, None], sums, factor[:, None] * values)


def group_maxima(
    values: Float[Array, "J ..."], index: Int[Array, " J"], count: int
) -> Float[Array, "count ..."]:
    """The largest of `values` in each group, or −∞. It carries no derivatives."""
    values = jax.lax.stop_gradient(values)

    def masked() -> Array:
        members = _members(index, count).reshape(count, -1, *[1] * (values.ndim - 1))
        return jnp.where(members, values[None], -jnp.inf).max(axis=1)

    return on_cpu(lambda: jax.ops.segment_max(values, index, count), masked)


@jax.custom_jvp
def to_members(values: Float[Array, "count ..."], index: Int[Array, " J"]) -> Float[Array, "J ..."]:
    """Each member's entry of `values`, which has one for each group."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@to_members.defjvp
def _to_members_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    values, index = primals
    change = tangents[0]

    def gathered() -> Array:
        return change.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def multiplied() -> Array:
        return dot(_members(index, len(values)).T.astype(change.dtype), change)

    small = len(values) * index.size <= MOST_ONE_HOT_CELLS
    return to_members(values, index), on_cpu(gathered, multiplied) if small else gathered()


def permute(
    values: Float[Array, "n ..."], order: Int[Array, " n"], inverse: Int[Array, " n"]
) -> Float[Array, "n ..."]:
    """`values[order]`. Posed as a solve with a permutation matrix, its transpose is a gather."""

    def by(positions: Int[Array, " n"], x: Array) -> Array:
        return (
            jnp.asarray(x).at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)
        )

    if not jnp.issubdtype(values.dtype, jnp.floating):
        return by(order, values)
    return jax.lax.custom_linear_solve(
        lambda x: by(inverse, x), values, lambda _, x: by(order, x), lambda _, x: by(inverse, x)
    )


def _members(index: Int[Array, " J"], count: int) -> Bool[Array, "count J"]:
    return jnp.arange(count, dtype=index.dtype)[:, None] == index[None]


def _along_rows(vector: Float[Array, " J"], like: Float[Array, "J ..."]) -> Float[Array, "J ..."]:
    return vector.reshape(-1, *[1] * (like.ndim - 1))
