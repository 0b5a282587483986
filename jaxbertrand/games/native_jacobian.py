"""Products with the Jacobians of the ζ residual and of the sums over draws, by the native kernel.

Autodiff is their definition, and gives them wherever that kernel does not run.

The residual is G / (r λ), where G is the profit gradient and r the part of a price that the firm
keeps. Where G vanishes, its Jacobian is a diagonal less M / (r λ). With a = L D and
c = L (r + m D),

    M[k, l] = Σ_s w ((c[k] − 2 π[k] a[k]) a[l] + a[k] c[l] if k and l are one firm's).

The kernel gives a product with M in two parts: the terms in a[l], which come through the price, and
those in r L[l], which come through the margin.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbertrand.demand import native_call
from jaxbertrand.demand.blocks import ScaledSums
from jaxbertrand.demand.choice import ChoiceSet, choice_set
from jaxbertrand.games.pricing import Conditions
from jaxbertrand.games.sums import scaled_sums, unscaled
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import ratio
from jaxbertrand.numerics.linear import Operator


def has_native_products(market: Market) -> bool:
    demand = market.demand
    further = (
        market.cost_curve,
        market.small_firms,
        market.given_ownership,
        demand.nests,
        demand.consumer_costs,
    )
    plain = all(part is None for part in further) and not demand.spending
    return plain and native_call.obstacle(demand) is None


def native_products(market: Market, point: Conditions, transposed: bool) -> Operator:
    """The product with the Jacobian at `point`, or with its transpose."""
    prices = point.prices
    on_sale = choice_set(market.demand, prices, market.available)
    retained = accounts.retained(market)
    sign = jnp.where(~point.pinned & (point.scaled_response > 0), -1, 1).astype(prices.dtype)
    rows = jnp.where(point.pinned, 0, ratio(sign, retained * point.scaled_response))

    def product(job: native_call.Job, vector: Array, log_scale: Array) -> tuple[Array, Array]:
        factors = retained * vector, point.margins * vector, vector
        direction = native_call.Direction(job, *factors, log_scale)
        scale, by_price, by_margin = _product(market, on_sale, point.margins, direction)
        return scale, by_price + retained * by_margin

    def forward(v: Float[Array, " J"]) -> Float[Array, " J"]:
        scale, sums = product(
            native_call.Job.FORWARD, jnp.where(on_sale.sold, v, 0), jnp.zeros_like(v)
        )
        return sign * point.diagonal * v - rows * sums * jnp.exp(scale - point.log_scale)

    def backward(u: Float[Array, " J"]) -> Float[Array, " J"]:
        scale, sums = product(native_call.Job.TRANSPOSED, rows * u, point.log_scale)
        return sign * point.diagonal * u - jnp.where(on_sale.sold, sums * jnp.exp(scale), 0)

    return backward if transposed else forward


def reversible_sums(market: Market, on_sale: ChoiceSet, margins: Float[Array, " J"]) -> ScaledSums:
    """`scaled_sums`, for one reverse pass in prices and margins from P, λ and Γ̃ᵀm."""

    @jax.custom_vjp
    def sums(market: Market, on_sale: ChoiceSet, margins: Array) -> ScaledSums:
        return scaled_sums(market, on_sale, margins)

    def forward(*given: Any) -> tuple[ScaledSums, Any]:
        return (found := sums(*given)), (*given, found)

    def backward(kept: Any, cotangent: ScaledSums) -> tuple[None, ChoiceSet, Array]:
        market, on_sale, margins, (log_scale, found) = kept
        of = cotangent.sums
        factors = -of.share, -of.response, of.recaptured
        direction = native_call.Direction(native_call.Job.TRANSPOSED, *factors, log_scale)
        scale, *parts = _product(market, on_sale, margins, direction)
        by_price, by_margin = (unscaled(on_sale, scale, part) for part in parts)
        by_price += of.share * found.response + of.response * found.convexity
        by_price += of.recaptured * found.convex_recaptured
        return None, ChoiceSet(by_price, None, None), by_margin  # type: ignore[arg-type]

    sums.defvjp(forward, backward)
    return sums(market, on_sale, margins)


def _product(
    market: Market,
    on_sale: ChoiceSet,
    margins: Float[Array, " J"],
    direction: native_call.Direction,
) -> tuple[Float[Array, " J"], ...]:
    firms = native_call.Firms(market.owners.index)
    return native_call.run(market.demand, on_sale, margins, firms, np.True_, None, direction)
