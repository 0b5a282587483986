"""Products with the Jacobian of the ζ residual at stationary prices, by the native kernel.

Autodiff of the residual is their definition, and gives them wherever that kernel does not run.

The residual is G / (r λ), where G is the profit gradient and r the part of a price that the firm
keeps. Where G vanishes, its Jacobian is a diagonal less M / (r λ). With a = L D and
c = L (r + m D),

    M[k, l] = Σ_s w ((c[k] − 2 π[k] a[k]) a[l] + a[k] c[l] if k and l are one firm's).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbertrand.demand import native_call
from jaxbertrand.demand.choice import choice_set
from jaxbertrand.games.pricing import Conditions
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import ratio
from jaxbertrand.numerics.linear import Operator


def has_native_products(market: Market) -> bool:
    demand = market.demand
    further = market.cost_curve, market.small_firms, market._ownership, demand.nests, demand._costs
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
        direction = native_call.Direction(job, retained, vector, log_scale)
        firms = native_call.Firms(market.owners.index)
        scale, _, sums, *_ = native_call.run(
            market.demand, on_sale, point.margins, firms, np.True_, None, direction
        )
        return scale, sums

    def forward(v: Float[Array, " J"]) -> Float[Array, " J"]:
        scale, sums = product(
            native_call.Job.FORWARD, jnp.where(on_sale.sold, v, 0), jnp.zeros_like(v)
        )
        return sign * point.diagonal * v - rows * sums * jnp.exp(scale - point.log_scale)

    def backward(u: Float[Array, " J"]) -> Float[Array, " J"]:
        scale, sums = product(native_call.Job.TRANSPOSED, rows * u, point.log_scale)
        return sign * point.diagonal * u - jnp.where(on_sale.sold, sums * jnp.exp(scale), 0)

    return backward if transposed else forward
