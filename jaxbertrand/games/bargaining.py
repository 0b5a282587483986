"""What each side gains from having a product on offer, at given retail prices, in O(SJ)."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbertrand.demand.choice import Choices, choice_set, choose
from jaxbertrand.market import accounts
from jaxbertrand.market.chain import Chain
from jaxbertrand.market.market import Market
from jaxbertrand.market.profit_weights import pool
from jaxbertrand.numerics.arrays import dot, ratio
from jaxbertrand.numerics.groups import group_sums, to_members

# A branch with more than this part of its group is the only one that has so much.
_DOMINANT = 0.6


def gains_from_trade(
    chain: Chain,
    prices: Float[Array, " J"],
    retail: Float[Array, " J"],
    wholesale: Float[Array, " J"],
) -> tuple[Float[Array, " J"], Float[Array, " J"]]:
    """The retailer's and the supplier's, for each unit of the product, from the margins at each
    level: its own margin, less what they would earn from its buyers without it."""
    market = chain.market
    suppliers = chain.supply.suppliers.index
    on_sale = choice_set(market.demand, prices, market.available)
    choices = choose(market.demand, on_sale)
    each = accounts.per_unit(market, on_sale.prices)
    chosen = choices.probabilities
    weights = market.demand.weights
    sold = chosen * (retail / each)[:, None]
    supplied = chosen * (wholesale / each)[:, None]
    # The retailers that supply nothing share a spare position after the suppliers'.
    spare = jnp.where(chain.upstream < 0, chain.count, chain.upstream)

    def earnings(nests: Any) -> Float[Array, "2 J S"]:
        """What each product's retailer and supplier earn from a draw, within its group."""

        def total(values: Array, held_by: Int[Array, " J"], wanted: Int[Array, " J"]) -> Array:
            groups = 1 if nests is None else nests.rho.size
            index = 0 if nests is None else nests.index
            sums = group_sums(values, held_by * groups + index, (chain.count + 1) * groups)
            return to_members(sums, wanted * groups + index)

        retailer = pool(market, sold, nests=nests)
        supplier = total(supplied, suppliers, suppliers)
        if chain.linked:
            retailer += total(supplied, suppliers, spare)
            supplier += total(sold, spare, suppliers)
        return jnp.stack([retailer, supplier])

    inner = jnp.stack([sold, supplied])
    recaptured = jnp.zeros((), prices.dtype)
    for nests, growth in _growth_without(market, choices):
        outer = earnings(nests)
        recaptured = recaptured + growth[None] * (outer - inner)
        inner = outer
    lost = ratio(dot(recaptured, weights), (dot(chosen, weights) / each)[None])
    return retail - lost[0], wholesale - lost[1]


class _Stage(NamedTuple):
    """The choice within each of the `nests`, or among everything if those are None.

    Attributes:
        scale: 1 − ρ.
        conditional: the probability of each product within its group.
        outside: that of the outside good.
    """

    nests: Any
    scale: Any
    conditional: Float[Array, "J S"]
    outside: Any = 0


def _growth_without(market: Market, choices: Choices) -> Iterator[tuple[Any, Float[Array, "J S"]]]:
    """For each level of nests and then the whole choice: how much more likely a product becomes if
    j is withdrawn, when the smallest group that holds both is at that level."""
    demand = market.demand
    chosen = choices.probabilities
    stages = []
    if demand.nests is not None and choices.within_nest is not None:
        for nests, level in zip(demand.nests.levels, choices.within_nest.levels, strict=True):
            scale = 1 - to_members(nests.rho, nests.index)[:, None]
            stages.append(_Stage(nests, scale, level.conditional))
    finite = jnp.isfinite(demand.outside)
    nothing = jnp.where(finite, jnp.exp(jnp.where(finite, demand.outside - choices.log_sum, 0)), 0)
    stages.append(_Stage(None, 1, chosen, nothing[None]))

    def within(values: Array, nests: Any) -> Array:
        if nests is None:
            return values.sum(axis=0, keepdims=True)
        return to_members(group_sums(values, nests.index, nests.rho.size), nests.index)

    # `shrunk` is the log of the factor on the odds of j's branch, in units of utility.
    gone = jnp.ones(chosen.shape, bool)
    shrunk = jnp.zeros_like(chosen)
    below = None
    steps = []
    for nests, scale, conditional, outside in stages:
        branch = conditional if below is None else within(conditional, below)
        # The difference from 1 would lose digits for a branch that has nearly all of its group.
        others = outside + within(jnp.where(branch > _DOMINANT, 0, conditional), nests)
        others = jnp.where(branch > _DOMINANT, others, 1 - branch)
        change = jnp.where(gone, -1, jnp.expm1(shrunk / scale))
        left = others + jnp.where(gone, 0, branch * jnp.exp(shrunk / scale))
        small = branch < 0.5
        log_total = jnp.where(
            small,
            jnp.log1p(jnp.where(small, branch * change, 0)),
            jnp.log(jnp.where(left > 0, left, 1)),
        )
        steps.append((nests, others > 0, log_total, shrunk / scale))
        gone = left == 0
        shrunk = scale * log_total
        below = nests
    above = jnp.zeros_like(chosen)
    growths = []
    for nests, has_others, log_total, log_factor in reversed(steps):
        growths.append((nests, jnp.where(has_others, jnp.expm1(above - log_total), 0)))
        above += log_factor - log_total
    return reversed(growths)
