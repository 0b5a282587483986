"""The dense matrices of share derivatives, with each row scaled so that tiny shares do no harm."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbertrand.demand.choice import Choices, choice_set, choose
from jaxbertrand.market.accounts import same_group
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import dot


class Substitution(NamedTuple):
    """How demand moves between products. Row k of each array lacks the factor `scale[k]`.

    Attributes:
        weighted: w[s] L[k, s], the integrand of the share.
        response: λ.
        gamma: Γ[k, l], so that ∂P[k]/∂p[l] = δ λ − Γ.
        gamma_transposed: Γ[l, k].
    """

    choices: Choices
    sold: Bool[Array, " J"]
    scale: Float[Array, " J"]
    weighted: Float[Array, "J S"]
    response: Float[Array, " J"]
    gamma: Float[Array, "J J"]
    gamma_transposed: Float[Array, "J J"]


def substitution(market: Market, prices: Float[Array, " J"]) -> Substitution:
    """The decomposition DP = Λ − Γ, in O(SJ²)."""
    demand = market.demand
    on_sale = choice_set(demand, prices, market.available)
    choices = choose(demand, on_sale)
    weighted = (
        jnp.where(market.available[:, None], choices.odds, 0)
        * (demand.weights * choices.draw_scale)[None]
    )

    def outer(left: Array, right: Array) -> Float[Array, "J J"]:
        """Σ_s left[k, s] right[l, s] times the chance that a consumer who leaves k picks l."""
        if (within := choices.within_nest) is None or demand.nests is None:
            return dot(left, (right * choices.probabilities).T)
        total = dot(left * within.leaving, (right * choices.probabilities).T)
        for nests, level in zip(demand.nests.levels, within.levels, strict=True):
            nearby = dot(left * level.weight, (right * level.conditional).T)
            total += jnp.where(same_group(nests.index), nearby, 0)
        return total

    # `slope` holds D / (1 − ρ) for its own product, and Γ[k, l] needs the ρ of k's nest.
    kept = jnp.ones_like(prices) if demand.nests is None else 1 - demand.nests.product_rho
    return Substitution(
        choices=choices,
        sold=on_sale.sold,
        scale=choices.product_scale,
        weighted=weighted,
        response=jnp.sum(weighted * choices.slope, axis=1),
        gamma=outer(weighted / kept[:, None], choices.slope * kept[:, None]),
        gamma_transposed=outer(weighted * choices.slope, jnp.ones_like(weighted)),
    )
