"""Scan for deviations: move each price alone over a wide grid, at O(SJ) for each grid point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbertrand.demand.choice import choice_set, highest_reservation_prices, price_utility
from jaxbertrand.games.pricing import Conditions, PricingGame
from jaxbertrand.games.single_moves import (
    Peaks,
    break_even,
    lowest_prices,
    peaks_between,
    single_gains,
)
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import ratio

_GRID = 48  # prices above marginal cost
_LOW_GRID = 16  # prices below those
_ZOOM = 8  # cells of the finer grid around the best peak


class PriceScan(NamedTuple):
    """What moving each price alone shows, from which a search takes its starts.

    Attributes:
        moves, gains: as from `best_single_moves`.
        least_markup, most_markup: as from `markup_range`.
        by_segment: the peaks between the kinks of utility, if it has any.
    """

    moves: Float[Array, " J"]
    gains: Float[Array, " J"]
    break_even: Float[Array, " J"]
    least_markup: Float[Array, " J"]
    most_markup: Float[Array, " J"]
    lowest_prices: Float[Array, " J"]
    by_segment: Peaks | None = None

    @classmethod
    def of(cls, game: PricingGame, point: Conditions) -> "PriceScan":
        market = game.market
        moves, gains = best_single_moves(market, point)
        least, most = markup_range(market, point)
        base = break_even(market, point)
        scan = cls(moves, gains, base, least, most, lowest_prices(market, point))
        if not game.has_kinks:
            return scan
        return scan._replace(by_segment=peaks_between(market, point, game.borders(point), 0 * base))

    def starts(
        self, prices: Float[Array, " J"], peaks: Float[Array, " J"], own: Bool[Array, " J"]
    ) -> Float[Array, "n J"]:
        """The prices from which the player of the `own` ones will climb."""
        places = jnp.arange(prices.size)
        scores = jnp.where(own, self.gains, -jnp.inf)
        best = places == scores.argmax()
        second_best = places == jnp.where(best, -jnp.inf, scores).argmax()

        def at_other_peaks(moved: Bool[Array, " J"]) -> Float[Array, " J"]:
            return jnp.where(moved & (scores > -jnp.inf), self.moves, prices)

        # Uneven, because a symmetric start would stay on a symmetric saddle.
        nudge = 1 + 0.2 * jnp.sin(2.4 * places.astype(prices.dtype) + 1)
        markup = jnp.maximum(prices - self.break_even, self.least_markup)
        starts = jnp.stack(
            [
                at_other_peaks(best),
                at_other_peaks(second_best),
                at_other_peaks(own),
                peaks,
                self.break_even + markup * nudge,
                self.lowest_prices + self.least_markup,
                self.break_even + jnp.minimum(4 * markup, self.most_markup),
                self.break_even + self.most_markup / 10,
            ]
        )
        if self.by_segment is None:
            return starts
        # In each segment: all of the player's prices at once, and the most promising one alone.
        moves, gains = self.by_segment
        alone = places[None] == jnp.where(own[None], gains, -jnp.inf).argmax(axis=1)[:, None]
        return jnp.concatenate([starts, moves, jnp.where(alone, moves, prices[None])])


def markup_range(
    market: Market, point: Conditions
) -> tuple[Float[Array, " J"], Float[Array, " J"]]:
    """Markups from well below the most sensitive consumer's own to well above the least one's."""
    on_sale = choice_set(market.demand, point.prices, market.available)
    demand = market.demand
    slopes = jnp.abs(price_utility(demand, on_sale.prices[:, None])[1])
    counted = (demand.weights != 0)[None] & (slopes > 0)
    markup = point.markup_units
    least = jnp.minimum(markup, ratio(1, jnp.where(counted, slopes, 0).max(axis=1)))
    most = jnp.maximum(markup, 1 / jnp.where(counted, slopes, jnp.inf).min(axis=1))
    if market.consumer_costs is not None:
        most += jnp.abs(market.consumer_costs).max() / 5
    room = highest_reservation_prices(demand) - break_even(market, point)
    most = jnp.minimum(50 * most, jnp.where(room > 0, room, jnp.inf))
    return jnp.clip(least / 2, markup / 1000, most / 100), most


def best_single_moves(
    market: Market, point: Conditions
) -> tuple[Float[Array, " J"], Float[Array, " J"]]:
    """For each price, the best peak of profit other than the one it is on, and the gain there.

    The gain is −∞ if there is no such peak. It is an estimate, for the caller to confirm.
    """
    base = break_even(market, point)
    least, most = markup_range(market, point)

    depth = base + least - lowest_prices(market, point)

    @jax.vmap
    def prices_at(places: Float[Array, " J"]) -> Float[Array, " J"]:
        """Markups grow geometrically from place 0 to 1, and fall evenly at negative places."""
        below = least + depth * places * _GRID / (_LOW_GRID + 1)
        above = least * (most / least) ** places
        return accounts.project(market, base + jnp.where(places < 0, below, above))

    places = jnp.arange(-_LOW_GRID, _GRID, dtype=base.dtype)[:, None] / (_GRID - 1) + 0 * base[None]
    # Profit that grows without bound may only do so far beyond anyone's own markup.
    far = 1 + jnp.log(jnp.array([1e2, 1e4, 1e8], base.dtype))[:, None] / jnp.log(most / least)[None]
    places = jnp.concatenate([places, far])
    grid = prices_at(places)
    gains = single_gains(market, point, grid)
    around = jnp.pad(gains, ((1, 1), (0, 0)), constant_values=-jnp.inf)
    beside = jnp.pad(grid, ((1, 1), (0, 0)), mode="edge")
    here = (beside[:-2] <= point.prices[None]) & (point.prices[None] <= beside[2:]) & (gains <= 0)
    peaks = jnp.where((gains > around[:-2]) & (gains >= around[2:]) & ~here, gains, -jnp.inf)

    def at_best(scores: Array, values: Array) -> Float[Array, " J"]:
        return jnp.take_along_axis(values, scores.argmax(axis=0)[None], axis=0)[0]

    offsets = jnp.linspace(-1, 1, _ZOOM + 1, dtype=base.dtype)[:, None] / _GRID
    closer = prices_at(at_best(peaks, places)[None] + offsets)
    gains = single_gains(market, point, closer)
    has_peak = market.available & (peaks.max(axis=0) > -jnp.inf)
    return at_best(gains, closer), jnp.where(has_peak, gains.max(axis=0), -jnp.inf)
