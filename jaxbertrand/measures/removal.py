"""Where a product's buyers go if it is removed."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbertrand.demand.choice import Choices, choice_set, choose
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.market import accounts
from jaxbertrand.market.calling import dense_measure
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import dot, ratio, safe_log
from jaxbertrand.numerics.groups import group_sums, to_members

_MOST = 0.75
"""A part of a group that no two of its branches can have, even with rounding."""


@dense_measure
def long_run_diversion_ratios(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """[j, k] is the part of j's sales that go to k if j is removed, and no price changes.

    As in `diversion_ratios`, the diagonal is the part that goes to the outside good, and sales are
    in units.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.long_run_diversion_ratios(market, prices), 3))
        [[0.801 0.133 0.066]
         [0.183 0.652 0.165]
         [0.137 0.22  0.643]]
    """
    demand = market.demand
    on_sale = choice_set(demand, prices, market.available)
    choices = choose(demand, on_sale)
    buyers = choices.probabilities * demand.weights[None]
    shares = buyers.sum(axis=1)
    gained = _gains(_tiers(demand, choices), buyers)
    each = accounts.per_unit(market, prices) * jnp.ones_like(prices)
    own = jnp.eye(prices.size, dtype=bool)
    ratios = ratio(ratio(gained, each[None]), ratio(shares, each)[:, None])
    ratios = jnp.where((on_sale.sold & (shares == 0))[:, None], jnp.nan, jnp.where(own, 0, ratios))
    return jnp.where(own & market.available[None], 1 - ratios.sum(axis=1)[None], ratios)


class _Tier(NamedTuple):
    """The subnests, the nests, or the whole market as one group.

    Attributes:
        conditional, outside: the probability of a product, or of no purchase, given the group.
        scale: the group's 1 − ρ.
    """

    group: Int[Array, " J"]
    groups: int
    conditional: Float[Array, "J S"]
    outside: Float[Array, "1 S"] | float
    scale: Float[Array, "J 1"] | float

    def totals(self, values: Float[Array, "J S"]) -> Float[Array, "J S"]:
        return to_members(group_sums(values, self.group, self.groups), self.group)


def _tiers(demand: MixedLogit, choices: Choices) -> list[_Tier]:
    """The smallest groups come first."""
    probabilities = choices.probabilities
    tiers: list[_Tier] = []
    if demand.nests is not None and choices.within_nest is not None:
        for nests, level in zip(demand.nests.levels, choices.within_nest.levels, strict=True):
            scale = 1 - to_members(nests.rho, nests.index)[:, None]
            tiers.append(_Tier(nests.index, nests.rho.size, level.conditional, 0, scale))
    outside = jnp.exp(jnp.minimum(demand.outside - choices.log_sum, 0))[None]
    return [*tiers, _Tier(jnp.zeros(len(probabilities), "int32"), 1, probabilities, outside, 1)]


def _gains(tiers: list[_Tier], buyers: Float[Array, "J S"]) -> Float[Array, "J J"]:
    """[j, k] is the rise in k's share when j goes.

    A difference of shares would lose a small product in rounding. But the sum of odds in each of
    j's groups shrinks by a known factor, and all the products whose smallest group in common with j
    is the same grow in one proportion. So each tier takes one product of matrices.
    """
    shrinking = []  # For each tier, the log of that factor.
    log_kept = jnp.full_like(buyers, -jnp.inf)  # Of the odds of j's branch, which at first is j.
    branch = tiers[0].conditional
    for tier, above in zip(tiers, [*tiers[1:], None], strict=True):
        lost = -branch * jnp.expm1(log_kept)
        # If j's branch is most of its group, the rest is summed and not found by subtraction.
        rest = tier.outside + tier.totals(jnp.where(branch > _MOST, 0, tier.conditional))
        left = rest + branch * jnp.exp(log_kept)
        is_most = lost > _MOST
        log_factor = jnp.where(is_most, safe_log(left), jnp.log1p(-jnp.where(is_most, 0, lost)))
        is_emptied = log_factor == -jnp.inf  # Then nobody is left in the group to gain.
        shrinking.append(jnp.where(is_emptied, 0, log_factor))
        if above is not None:
            log_kept = jnp.where(is_emptied, -jnp.inf, shrinking[-1] * tier.scale / above.scale)
            branch = tier.totals(above.conditional)

    gains = jnp.zeros((len(buyers), len(buyers)), buyers.dtype)
    log_growth = jnp.zeros_like(buyers)
    outer_scale = None
    for tier, log_factor in zip(tiers[::-1], shrinking[::-1], strict=True):
        within = 0 if outer_scale is None else tier.scale / outer_scale
        log_growth += (within - 1) * log_factor
        shared = tier.group[:, None] == tier.group[None]
        gains = jnp.where(shared, dot(jnp.expm1(log_growth), buyers.T), gains)
        outer_scale = tier.scale
    return gains
