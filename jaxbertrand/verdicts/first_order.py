"""What the game itself says of given prices, which is where a verdict begins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.compiling import program
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.games.limits import ConstraintEffects, Multipliers
from jaxbertrand.games.pricing import PricingGame
from jaxbertrand.market.calling import markets_at_once
from jaxbertrand.market.market import Market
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
    multipliers: Multipliers | None = None
    effects: ConstraintEffects | None = None


def first_order(market: Market, prices: Float[Any, "... J"], rtol: float | None) -> FirstOrder:
    default = 1e-7 if prices.dtype.itemsize > 4 else 1e-3
    rtol = default if rtol is None else rtol
    return _first_order(market, prices, rtol, np.asarray(default, prices.dtype))


@program
def _first_order(
    market: Market, prices: Float[Array, "... J"], rtol: Any, least: Any
) -> FirstOrder:
    def one(game: PricingGame, prices: Float[Array, " J"]) -> FirstOrder:
        market = game.market
        prices = jnp.where(market.available, prices, 0)
        x = implied_unknowns(game, prices)
        point = game.at(x)
        # All the prices at which nobody buys a product are as good as each other.
        withdrawn = game.withdrawn(point)
        moving, residual = maxima(
            ~stationary(point, rtol) & ~withdrawn,
            jnp.where(withdrawn, 0, relative_residuals(point)),
        )
        sold = game.rows(point).shares
        for limit in game.limits.values():
            moving |= limit.is_broken(market.size * sold, jnp.maximum(rtol, least)).any()
        return FirstOrder(
            stationary=~moving,
            residual=residual,
            profits=game.profits(x, sold, point.selection),
            multipliers=game.unknowns(x).multipliers,
            effects=game.outcome(x, point).constraints,
        )

    market, prices = jax.lax.stop_gradient((market, prices))
    return game_of(market).map(one, prices, group=markets_at_once(market.demand))
