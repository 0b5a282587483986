"""The choice kernel: probabilities and utility slopes on one block of draws.

Arrays here are (J, S), the transpose of what users give. With draws last, sums over a firm's
products add whole rows, and sums over draws are matrix-vector products.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.platforms import in_row_order
from jaxbertrand.demand.mixed_logit import MixedLogit, aligned_price
from jaxbertrand.demand.nests import WithinNest
from jaxbertrand.demand.price import price_derivatives
from jaxbertrand.demand.utilities import FactoredUtility
from jaxbertrand.numerics.arrays import dot, ratio, safe_log, shift_from
from jaxbertrand.numerics.exponential import capped_exp, ceiling


class ChoiceSet(NamedTuple):
    """The prices at which the kernel looks at each product.

    A product that is `priced_out` is looked at just below the highest reservation price, and kept
    out of everyone's choice set. Ratios such as ζ then take their limits, as in the paper.
    """

    prices: Float[Array, " J"]
    sold: Bool[Array, " J"]
    priced_out: Bool[Array, " J"]


class Choices(NamedTuple):
    """Choice probabilities as L[j, s] = odds[j, s] · product_scale[j] · draw_scale[s].

    Each row of `odds` is scaled to a moderate size, so a ratio of sums over draws stays finite when
    a share underflows. `slope` and `curvature` are price derivatives, over 1 − ρ if nested.
    """

    odds: Float[Array, "J S"]
    log_scale: Float[Array, " J"]
    product_scale: Float[Array, " J"]
    draw_scale: Float[Array, " S"]
    log_sum: Float[Array, " S"]
    slope: Float[Array, "#J #S"]
    curvature: Float[Array, "#J #S"]
    within_nest: WithinNest | None

    @property
    def probabilities(self) -> Float[Array, "J S"]:
        return self.odds * self.product_scale[:, None] * self.draw_scale[None]


def highest_reservation_prices(demand: MixedLogit) -> Float[Array, " J"]:
    """The price from which nobody buys each product (the paper's ς*), or ∞."""
    reservation = aligned_price(demand).reservation_price()
    if reservation is None:
        return jnp.full(demand.shape[-1], jnp.inf, demand.dtype)
    counted = (demand.weights != 0)[None]
    if not isinstance(demand.utility, FactoredUtility):
        counted &= -jnp.inf != demand.utility.T
    highest = jnp.where(counted, reservation, 0).max(axis=1)
    return jnp.broadcast_to(jnp.where(highest > 0, highest, jnp.inf), demand.shape[-1:])


def next_reservation_prices(demand: MixedLogit, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The lowest reservation price above each price, or ∞. One all but reached counts as passed."""
    rows = jnp.atleast_2d(jnp.asarray(aligned_price(demand).reservation_price(), prices.dtype))
    passed = prices * (1 + jnp.finfo(prices.dtype).eps ** 0.5)

    def lowest(product: Array) -> Float[Array, ""]:
        row = rows[product % len(rows)]
        return jnp.where((row > passed[product]) & (demand.weights != 0), row, jnp.inf).min()

    return jax.lax.map(lowest, jnp.arange(prices.size))


def choice_set(
    demand: MixedLogit, prices: Float[Array, " J"], available: Bool[Array, " J"]
) -> ChoiceSet:
    """Decide which products are sold, and give the rest prices inside the utility's domain."""
    edge = jax.lax.stop_gradient(highest_reservation_prices(demand))
    edge = edge * (1 - 4 * jnp.finfo(edge.dtype).eps)
    priced_out = available & (prices >= edge) & (edge < jnp.inf)
    prices = jnp.where(available, jnp.where(priced_out, edge, prices), jnp.minimum(1, edge / 2))
    return ChoiceSet(prices, available & ~priced_out, priced_out)


def price_utility(
    demand: MixedLogit, prices: Float[Array, "#J #S"]
) -> tuple[Float[Array, "#J #S"], ...]:
    """w(p) and its first two derivatives. From a reservation price on they are −∞, 0 and 0."""
    price = aligned_price(demand)
    terms: tuple[Array, ...]
    if (reservation := price.reservation_price()) is None:
        terms = price.value(prices), *price_derivatives(price, prices)
    else:
        # Just below it, price over reservation price can round to 1, where slopes are infinite.
        beyond = prices >= reservation * (1 - 2 * jnp.finfo(prices.dtype).eps)
        prices = jnp.where(beyond, jax.lax.stop_gradient(reservation) / 2, prices)
        slopes = (jnp.where(beyond, 0, term) for term in price_derivatives(price, prices))
        terms = jnp.where(beyond, -jnp.inf, price.value(prices)), *slopes
    return tuple(jnp.atleast_2d(term).astype(demand.dtype) for term in terms)


def total_utility(demand: MixedLogit, on_sale: ChoiceSet) -> tuple[Float[Array, "#J #S"], ...]:
    """Utility with its price, and its first two derivatives in that."""
    terms = price_utility(demand, on_sale.prices[:, None])
    if demand.price.reservation_price() is not None:
        # At the edge these terms are huge and cancel in the limit, but not in floating point.
        edge = on_sale.priced_out[:, None]
        terms = tuple(jnp.where(edge, jax.lax.stop_gradient(term), term) for term in terms)
    value, slope, curvature = terms
    stored = demand.utility
    if not isinstance(stored, eqx.Module):
        stored = in_row_order(stored)
    return stored.T + value, slope, curvature


def choose(demand: MixedLogit, on_sale: ChoiceSet, guarded: bool = True) -> Choices:
    """Everyone's choice among the products on offer.

    Unless `guarded`, the passes that keep `exp` in range are skipped, and a draw for which they
    were needed gets NaN.
    """
    utility, slope, curvature = total_utility(demand, on_sale)
    within_nest = None
    if demand.nests is not None:
        within_nest = demand.nests.choose(utility, on_sale.sold)
        scale = 1 - demand.nests.product_rho[:, None]
        utility = within_nest.utility
        slope = slope / scale
        curvature = curvature / scale

    best = jnp.zeros_like(demand.outside)
    log_scale = jnp.zeros_like(on_sale.prices)
    if guarded:
        best, log_scale = _shifts(demand, utility, on_sale.sold)
    # When guarded, only a draw of zero weight or a product that is not sold reaches the ceiling.
    odds = in_row_order(capped_exp(utility - best[None] - log_scale[:, None]))
    product_scale = jnp.where(on_sale.sold, capped_exp(log_scale), 0)
    total = capped_exp(demand.outside - best) + dot(product_scale, odds)
    draw_scale = ratio(1, total) if guarded else 1 / jnp.where(is_moderate(total), total, jnp.nan)
    log_sum = best + safe_log(total)
    return Choices(
        odds, log_scale, product_scale, draw_scale, log_sum, slope, curvature, within_nest
    )


def inclusive_value(demand: MixedLogit, on_sale: ChoiceSet) -> Float[Array, " S"]:
    """The log of each draw's sum of odds, without the outside good."""
    utility = demand.utility.T + price_utility(demand, on_sale.prices[:, None])[0]
    if demand.nests is not None:
        utility = demand.nests.choose(utility, on_sale.sold).utility
    utility = jnp.where(on_sale.sold[:, None], utility, -jnp.inf)
    best = shift_from(utility.max(axis=0))
    return best + safe_log(capped_exp(utility - best[None]).sum(axis=0))


def is_moderate(values: Float[Array, "..."]) -> Bool[Array, "..."]:
    """Whether a sum of odds has no term at the ceiling, and has lost none that matters to it."""
    limit = ceiling(values.dtype) / 2
    return (jnp.abs(values) < limit) & (jnp.abs(values) > 1 / limit)


def _shifts(
    demand: MixedLogit, utility: Float[Array, "J S"], sold: Bool[Array, " J"]
) -> tuple[Float[Array, " S"], Float[Array, " J"]]:
    """Each draw's best utility, and each product's best utility relative to that."""
    utility = jax.lax.stop_gradient(utility)
    # Masks are added because XLA fuses a sum into a reduction, but not a `where`.
    counted = demand.weights != 0
    unsold = jnp.where(sold, 0, -jnp.inf)
    uncounted = jnp.where(counted, 0, -jnp.inf)
    best = shift_from(jnp.maximum((utility + unsold[:, None]).max(axis=0), demand.outside))
    return best, shift_from((utility + (uncounted - best)[None]).max(axis=1))


def over_draws(
    values: Float[Array, "J S"], factor: Float[Array, "#J #S"], weights: Float[Array, " S"]
) -> Float[Array, " J"]:
    """Σ_s values · factor · weights. A factor that is the same for all products costs no pass."""
    if factor.shape[0] == 1:
        return dot(values, factor[0] * weights)
    return dot(values * factor, weights)
