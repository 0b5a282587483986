"""The sums over draws under one level of nests, with the work done by nest and firm.

`games/sums.py` is the definition. It spreads each nest's numbers over its products, and that takes
longer than the exponentials. Here only one array with a row for each product is gathered.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbertrand.backend.platforms import in_row_order, tuned_for_accelerator
from jaxbertrand.demand.choice import ChoiceSet, is_moderate, over_draws, total_utility
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.price import LinearPrice
from jaxbertrand.market.market import Market
from jaxbertrand.market.policies import is_matrix
from jaxbertrand.market.profit_weights import ProfitWeights
from jaxbertrand.numerics.arrays import dot, ratio, safe_log, shift_from
from jaxbertrand.numerics.exponential import capped_exp
from jaxbertrand.numerics.groups import group_maxima, group_sums, to_members

# With more nests, or more pairs of a nest and a firm for each product, the definition is as fast.
_MOST_NESTS = 24
_MOST_PAIRS = 6


def covers(market: Market) -> bool:
    nests = market.demand.nests
    if nests is None or nests.inner is not None or nests.rho.size > _MOST_NESTS:
        return False
    if market.consumer_costs is not None or is_matrix(market.given_ownership):
        return False
    most_pairs = 1 if tuned_for_accelerator() else _MOST_PAIRS
    return nests.rho.size * market.owners.count <= most_pairs * market.costs.size


def unguarded_sums(
    block: MixedLogit, market: Market, on_sale: ChoiceSet, margins: Float[Array, " J"]
) -> list[Float[Array, " J"]]:
    """The first five of `Sums` for a block of draws, or NaN if its odds are out of range."""
    nests = block.nests
    assert nests is not None
    count = nests.rho.size
    scale = 1 - nests.rho[:, None]
    stretch = 1 / (1 - nests.product_rho)
    members = (jnp.arange(count, dtype=nests.index.dtype)[:, None] == nests.index) & on_sale.sold
    utility, slope, curvature = total_utility(block, on_sale)

    # The choice within each nest
    scaled = utility * stretch[:, None] + jnp.where(on_sale.sold, 0, -jnp.inf)[:, None]
    shift = jnp.zeros((), block.dtype)
    if is_shifted := _needs_shift(block):
        shift = shift_from(group_maxima(scaled, nests.index, count))
        scaled -= to_members(shift, nests.index)
    odds = in_row_order(capped_exp(scaled))
    total = dot(members.astype(block.dtype), odds)
    in_range = is_moderate(total) | ~members.any(axis=1, keepdims=True) | is_shifted
    inverse = jnp.where(in_range, ratio(1, total), jnp.nan)

    # The choice among nests
    nest_odds = capped_exp(scale * (shift + safe_log(total)))
    everything = capped_exp(block.outside) + nest_odds.sum(axis=0)
    of_nest = nest_odds / jnp.where(is_moderate(everything), everything, jnp.nan)[None]
    weights = of_nest * inverse * block.weights[None]

    # The margin π that a firm recaptures from those who reconsider its products in a nest
    firms = market.owners.count
    pairs = nests.index * firms + market.owners.index
    earned = group_sums(odds, pairs, count * firms, margins).reshape(count, firms, -1)
    pooled = _pooled(ProfitWeights.of(market), earned)
    # As a product with ones, this sum over the nests is several times faster on a CPU.
    from_nests = (pooled * (of_nest * inverse)[:, None]).reshape(count, -1)
    overall = dot(jnp.ones(count, block.dtype), from_nests).reshape(firms, -1)
    recaptured = pooled * ((1 - scale) * inverse * weights)[:, None]
    recaptured += overall[None] * (scale * weights)[:, None]
    kept = odds * to_members(recaptured.reshape(count * firms, -1), pairs)

    def over_own_nest(factor: Float[Array, "#J #S"]) -> Float[Array, " J"]:
        if factor.shape[0] == 1:
            by_nest = dot(odds, (weights * factor).T)
        else:
            by_nest = dot(odds * factor, weights.T)
        return jnp.where(members.T, by_nest, 0).sum(axis=1)

    ones = jnp.ones_like(block.weights)
    convexity = slope**2
    if type(block.price) is not LinearPrice:  # Its 0 would be spread over the products.
        convexity += curvature / stretch[:, None]
    return [
        over_own_nest(ones[None]),
        over_own_nest(slope) * stretch,
        over_draws(kept, slope, ones) * stretch,
        over_own_nest(convexity) * stretch**2,
        over_draws(kept, convexity, ones) * stretch**2,
    ]


def _needs_shift(block: MixedLogit) -> bool:
    """Unshifted odds need the range of float64, and a CPU's cheap way back to the definition. A
    nest that is beyond a consumer's means would also look like one that underflowed."""
    has_edge = block.price.reservation_price() is not None
    return block.dtype.itemsize < 8 or tuned_for_accelerator() or has_edge


def _pooled(weights: ProfitWeights, profits: Float[Array, "H F S"]) -> Float[Array, "H F S"]:
    """What each firm cares about of the profits in each nest."""
    if weights.between is not None:
        return dot(weights.between[None], profits)
    if weights.rivals is None:
        return profits
    return profits + weights.rivals * (profits.sum(axis=1, keepdims=True) - profits)
