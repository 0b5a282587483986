"""What the game itself says of given prices, which is where a verdict begins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.demand.choice import highest_reservation_prices
from jaxbertrand.game import constraints
from jaxbertrand.game.calling import over_batch
from jaxbertrand.game.conditions import evaluate
from jaxbertrand.game.constraints import ConstraintEffects
from jaxbertrand.game.inference import implied_unknowns
from jaxbertrand.game.market import Market
from jaxbertrand.game.quantities import net_profits
from jaxbertrand.numerics.arrays import maxima
from jaxbertrand.solvers.stopping import relative_residuals, stationary
from jaxbertrand.support.compiling import program


class FirstOrder(NamedTuple):
    """Whether prices are stationary, the largest residual, and each product's profit.

    Under constraints it also has the multipliers that the prices imply, and their `effects`.
    """

    stationary: Bool[Any, "..."]
    residual: Float[Any, "..."]
    profits: Float[Any, "... J"]
    multipliers: constraints.Multipliers = ()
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
        edge = constraints.padded(highest_reservation_prices(market.demand), unknowns)
        high = constraints.padded(market.max_prices, unknowns)
        withdrawn = point.priced_out & (point.prices + point.pull >= edge) & (point.prices <= high)
        withdrawn &= point.prices >= constraints.padded(market.min_prices, unknowns)
        moving, residual = maxima(
            ~stationary(point, rtol) & ~withdrawn,
            jnp.where(withdrawn, 0, relative_residuals(point)),
        )
        sold, multipliers = point.shares[:count], constraints.separate(market, unknowns)[1]
        for limit in constraints.limits(market):
            moving |= limit.is_broken(market.size * sold, jnp.maximum(rtol, least)).any()
        return FirstOrder(
            ~moving,
            residual,
            net_profits(market, prices, sold, point.selection, multipliers),
            multipliers,
            constraints.effects(market, sold, multipliers) if market.constrained else None,
        )

    return over_batch(one, *jax.lax.stop_gradient((market, prices)), light=True)
