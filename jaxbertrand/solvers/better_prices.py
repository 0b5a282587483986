"""Look for a price that beats stationary ones, where kinks make it likely that there is one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.batching import only_if
from jaxbertrand.games.pricing import Conditions, PricingGame
from jaxbertrand.games.single_moves import peaks_between
from jaxbertrand.games.sums import sales
from jaxbertrand.market.accounts import without_small_firms
from jaxbertrand.numerics.arrays import ratio
from jaxbertrand.solvers.driver import Run
from jaxbertrand.solvers.status import Code
from jaxbertrand.solvers.stopping import default_rtol

# In so many attempts every price that gains is moved. Later only the best is, which cycles less.
_BOLD_ATTEMPTS = 2


class Better(NamedTuple):
    """Whether some firm gains by moving one price, and the prices from which to go on if so."""

    found: Bool[Array, ""]
    prices: Float[Array, " J"]


def better_prices(
    game: PricingGame, point: Conditions, run: Run, rtol: Any, made: Int[Array, ""] | int = 1
) -> Better | None:
    """Look between the game's borders, if `run` converged at `point`. None if it has no kinks."""
    if not game.has_kinks:
        return None
    wanted = run.has(Code.CONVERGED)

    def look() -> Better:
        profits = game.profits(point.prices, point.shares, point.selection)
        at_stake = jnp.abs(game.player_sums(jnp.abs(profits)[:, None])[:, 0])
        least = 10 * jnp.maximum(rtol, default_rtol(profits.dtype)) * at_stake
        least = jnp.maximum(least, jnp.finfo(profits.dtype).tiny ** 0.5)
        peaks = peaks_between(game.market, point, game.borders(point), least)
        moves = jnp.take_along_axis(peaks.prices, peaks.gains.argmax(axis=0)[None], axis=0)[0]
        gains = without_small_firms(game.market, peaks.gains.max(axis=0))
        if game.market.cost_curve is not None:
            gains = _confirmed(game, point, moves, gains > least)
        gaining = game.market.available & (gains > least)
        best = jnp.where(gaining, ratio(gains, least), 0).argmax()
        moving = gaining & ((made <= _BOLD_ATTEMPTS) | (np.arange(gains.size) == best))
        return Better(wanted & gaining.any(), jnp.where(moving, moves, point.prices))

    return only_if(wanted, look)


def _confirmed(
    game: PricingGame, point: Conditions, moves: Float[Array, " J"], wanted: Bool[Array, " J"]
) -> Float[Array, " J"]:
    """What each `wanted` move gains, by computing profits anew."""
    before = game.profits(point.prices, point.shares, point.selection)

    def gain(product: Int[Array, ""]) -> Float[Array, ""]:
        prices = point.prices.at[product].set(moves[product])
        changes = game.profits(prices, *sales(game.market, prices)) - before
        return game.player_sums(changes[:, None])[product, 0]

    products = np.arange(moves.size, dtype="int32")
    return jax.lax.map(lambda j: only_if(wanted[j], lambda: gain(j)), products)
