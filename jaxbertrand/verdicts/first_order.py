"""What the game itself says of given prices, which is where a verdict begins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.compiling import program
from jaxbertrand.demand.choice import highest_reservation_prices
from jaxbertrand.games import limits
from jaxbertrand.games.bertrand import evaluate
from jaxbertrand.games.limits import ConstraintEffects
from jaxbertrand.market.calling import over_batch
from jaxbertrand.market.market import Market
from jaxbertrand.measures.quantities import net_profits
from jaxbertrand.numerics.arrays import maxima
from jaxbertrand.solvers.implied_unknowns import implied_unknowns
from jaxbertrand.solvers.stopping import relative_residuals, stationary


class FirstOrder(NamedTuple):
    """Whether prices are stationary, the largest residual, and each product's profit.

    Under constraints it also has the multipliers that the prices imply, and their `effects`.
    """

    stationary: Bool[Any, "..."]
    residual: Float[Any, "..."]
    profits: Float[Any, "... J"]
    multipliers: limits.Multipliers = ()
    effects: ConstraintEffects | None = None


def first_order(market: Market, prices: Float[Any, "... J"], rtol: float | None) -> FirstOrder:
    default = 1e-7 if prices.dtype.itemsize > 4 else 1e-3
    rtol = default if rtol is None else rtol
    return _first_order(market, prices, rtol, np.asarray(default, prices.dtype))


@program
def _first_order(
    market: Market, prices: Float[Array, "... J"], rtol: Any, least: Any
) -> FirstOrder:
    def one(market: Market, prices: Float[Array, " J"]) -> FirstOrder:
        prices, count = jnp.where(market.available, prices, 0), prices.size
        point = evaluate(market, unknowns := implied_unknowns(market, prices))
        # All the prices at which nobody buys a product are as good as each other.
        edge = limits.padded(highest_reservation_prices(market.demand), unknowns)
        high = limits.padded(market.max_prices, unknowns)
        withdrawn = (
            point.priced_out & (point.prices + point.ascent >= edge) & (point.prices <= high)
        )
        withdrawn &= point.prices >= limits.padded(market.min_prices, unknowns)
        moving, residual = maxima(
            ~stationary(point, rtol) & ~withdrawn,
            jnp.where(withdrawn, 0, relative_residuals(point)),
        )
        sold, multipliers = point.shares[:count], limits.separate(market, unknowns)[1]
        for limit in limits.limits(market):
            moving |= limit.is_broken(market.size * sold, jnp.maximum(rtol, least)).any()
        return FirstOrder(
            ~moving,
            residual,
            net_profits(market, prices, sold, point.selection, multipliers),
            multipliers,
            limits.effects(market, sold, multipliers) if market.constrained else None,
        )

    return over_batch(one, *jax.lax.stop_gradient((market, prices)), light=True)
