"""Sums over the products whose profits each price setter cares about, in O(SJ) if possible."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.batching import any_in_group
from jaxbertrand.demand.nests import Nests
from jaxbertrand.market.market import Market, cached_weights, with_cached_weights
from jaxbertrand.market.ownership import FirmWeights
from jaxbertrand.numerics.arrays import dot, ratio
from jaxbertrand.numerics.groups import group_sums, sums_at_members, to_members
from jaxbertrand.support.labels import rank


class ProfitWeights(eqx.Module):
    """The weight that each price setter puts on the others' profits, in the most compact form.
    Its weight on its own is 1.

    Attributes:
        index: the setter of each price.
        rivals: one weight on every other setter. If `between` is None too, that weight is 0.
        between: the weight of each setter on each other.
        by_firm: whether an ownership matrix is the same throughout each pair of firms. If not,
            each product has a setter of its own. It is None if there is no matrix.
    """

    index: Int[Array, " J"]
    rivals: Float[Array, ""] | None = None
    between: Float[Array, "n n"] | None = None
    by_firm: Bool[Array, ""] | None = None

    @classmethod
    def of(cls, market: Market) -> "ProfitWeights":
        """Those of a matrix serve for its values, but not for derivatives in its entries."""
        owners = market.owners
        ownership = market.given_ownership
        if (cached := cached_weights(market)) is not None:
            return cached
        if ownership is None:
            return cls(owners.index)
        if isinstance(ownership, FirmWeights) and not ownership.excess.size:
            return cls(owners.index, ownership.rivals)
        firms = jnp.arange(owners.count, dtype=owners.index.dtype)
        first = jnp.argmax((firms[:, None] == owners.index[None]) & market.available[None], axis=1)
        if isinstance(ownership, FirmWeights):
            between = ownership.among(owners.keys[first], same_group(firms), owners.keys[first])
            return cls(owners.index, between=ratio(between, jnp.diagonal(between)[:, None]))
        matrix = profit_weights(market)
        sold = market.available[:, None] & market.available[None]
        between = jnp.pad(matrix[first][:, first], (0, len(matrix) - owners.count))
        by_firm = jnp.all((between[owners.index][:, owners.index] == matrix) | ~sold)
        index = jnp.where(by_firm, owners.index, jnp.arange(len(matrix), dtype=firms.dtype))
        return cls(index, None, jnp.where(by_firm, between, matrix), by_firm)


def with_profit_weights(market: Market) -> Market:
    """`market`, whose `ProfitWeights` are found once for the many passes of a loop."""
    if market.given_ownership is None:
        return market
    return with_cached_weights(market, ProfitWeights.of(market))


def own_weights(market: Market) -> Float[Array, " J"]:
    """The weight that each price setter puts on the product's own profit."""
    if (ownership := market.given_ownership) is None:
        return jnp.ones_like(market.costs)
    if isinstance(ownership, FirmWeights):
        own = ownership.own(market.owners.keys)
    else:
        own = jnp.diagonal(ownership)
    return jnp.where(market.available, own, 1)


def same_group(index: Int[Array, " J"]) -> Bool[Array, "J J"]:
    """Whether two products have the same label."""
    return index[:, None] == index[None]


def profit_weights(market: Market) -> Float[Array, "J J"]:
    """The ownership matrix, with each row scaled so that its diagonal entry is 1."""
    if market.given_ownership is None:
        return same_group(market.owners.index).astype(market.costs.dtype)
    return ratio(market.ownership, own_weights(market)[:, None])


def weights_of_setters(market: Market, own: Bool[Array, "n J"]) -> Float[Array, "n J"]:
    """The rows of `profit_weights` for whoever sets each row's `own` prices, or 0 for none."""
    first = own.argmax(axis=1)
    ownership = market.given_ownership
    owners = market.owners
    same = owners.index[first, None] == owners.index[None]
    if isinstance(ownership, FirmWeights):
        rows = ownership.among(owners.keys[first], same, owners.keys)
    elif ownership is None:
        rows = same.astype(market.costs.dtype)
    else:
        rows = to_members(ownership, first)
    rows /= to_members(own_weights(market), first)[:, None]
    return jnp.where(own.any(axis=1, keepdims=True) & market.available[None], rows, 0)


def pool(
    market: Market,
    values: Float[Array, "J S"],
    scale: Float[Array, " J"] | None = None,
    nests: Nests | None = None,
) -> Float[Array, "J S"]:
    """For each product, the sum of `scale * values` over those that its price setter cares about.

    With `nests`, each sum is over the products of one of them.
    """
    firms = market.owners.index
    count = market.owners.count
    groups = 0 * firms if nests is None else nests.index
    width = 1 if nests is None else nests.rho.size

    def by_product() -> Float[Array, "J S"]:
        weights = profit_weights(market)
        weights = weights if nests is None else jnp.where(same_group(groups), weights, 0)
        return dot(weights if scale is None else weights * scale[None], values)

    has_matrix = not isinstance(market.given_ownership, FirmWeights | None)
    if has_matrix and cached_weights(market) is None:
        return by_product()
    compact = ProfitWeights.of(market)
    if (between := compact.between) is None:
        cells = firms if nests is None else rank(firms * width + groups)
        own = sums_at_members(values, cells, min(count * width, firms.size), scale)
        if compact.rivals is None:
            return own
        return own + compact.rivals * (sums_at_members(values, groups, width, scale) - own)
    if width * count**2 >= firms.size**2:
        return by_product()

    def by_firm() -> Float[Array, "J S"]:
        cells = groups * count + firms
        sums = group_sums(values, cells, width * count, scale).reshape(width, count, -1)
        return to_members(
            dot(between[None, :count, :count], sums).reshape(width * count, -1), cells
        )

    if compact.by_firm is None:
        return by_firm()
    return jax.lax.cond(any_in_group(~compact.by_firm), by_product, by_firm)
