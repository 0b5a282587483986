"""Scan for deviations: move each price alone over a wide grid, at O(SJ) for each grid point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbertrand.demand.blocks import ScaledSums, sum_draws
from jaxbertrand.demand.choice import (
    Choices,
    ChoiceSet,
    choice_set,
    choose,
    highest_reservation_prices,
    price_utility,
)
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.games.pricing import Conditions
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.market.profit_weights import pool, profit_weights
from jaxbertrand.numerics.arrays import dot, ratio, safe_log
from jaxbertrand.numerics.groups import group_maxima

_GRID = 48  # prices above marginal cost
_LOW_GRID = 16  # prices below those
_ZOOM = 8  # cells of the finer grid around the best peak


class PriceScan(NamedTuple):
    """What moving each price alone shows, from which a search takes its starts.

    Attributes:
        moves, gains: as from `best_single_moves`.
        least_markup, most_markup: as from `markup_range`.
    """

    moves: Float[Array, " J"]
    gains: Float[Array, " J"]
    break_even: Float[Array, " J"]
    least_markup: Float[Array, " J"]
    most_markup: Float[Array, " J"]
    lowest_prices: Float[Array, " J"]

    @classmethod
    def of(cls, market: Market, point: Conditions) -> "PriceScan":
        moves, gains = best_single_moves(market, point)
        least, most = markup_range(market, point)
        base = break_even(market, point)
        return cls(moves, gains, base, least, most, lowest_prices(market, point))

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
        return jnp.stack(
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


def break_even(market: Market, point: Conditions) -> Float[Array, " J"]:
    """The prices at which margins are 0, or 0 if that is outside the utility's domain."""
    prices = accounts.prices_for(market, accounts.marginal_costs(market, point.shares))
    return jnp.maximum(prices, 0) if market.demand.needs_positive_prices else prices


def lowest_prices(market: Market, point: Conditions) -> Float[Array, " J"]:
    """The prices below which no cut can pay. They are `break_even` unless a loss can be worth it.

    It can be if selling more lowers marginal cost, or if it draws buyers from a product on which
    the price setter loses: one of its own that is held below cost, or that of a rival whose profit
    it weighs negatively.
    """
    costs = accounts.marginal_costs(market, point.shares)[None]
    if market.cost_curve is not None:
        shares = jnp.linspace(0, 1, 9, dtype=costs.dtype)[1:, None] * market.demand.weights.sum()
        others = jax.vmap(lambda s: accounts.marginal_costs(market, s))(shares + 0 * costs)
        costs = jnp.concatenate([costs, others])
    if (extra := market.consumer_costs) is not None:
        costs = jnp.concatenate([costs + extra.min(axis=0)[None], costs + extra.max(axis=0)[None]])
    receipts = accounts.receipts(market, point.prices)
    margins = jnp.where(market.available[None], receipts[None] - costs, 0)
    least = margins.min(axis=0)
    most = margins.max(axis=0)
    if market.given_ownership is None:
        index = market.owners.index
        worst = -group_maxima(-least, index, market.owners.count)[index]
    else:
        weights = profit_weights(market)
        worst = jnp.minimum(weights * least[None], weights * most[None]).min(axis=1)
    prices = accounts.prices_for(market, costs.min(axis=0) + jnp.minimum(worst, 0))
    return jnp.maximum(prices, 0) if market.demand.needs_positive_prices else prices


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
    gains = _gains(market, point, grid)
    around = jnp.pad(gains, ((1, 1), (0, 0)), constant_values=-jnp.inf)
    beside = jnp.pad(grid, ((1, 1), (0, 0)), mode="edge")
    here = (beside[:-2] <= point.prices[None]) & (point.prices[None] <= beside[2:]) & (gains <= 0)
    peaks = jnp.where((gains > around[:-2]) & (gains >= around[2:]) & ~here, gains, -jnp.inf)

    def at_best(scores: Array, values: Array) -> Float[Array, " J"]:
        return jnp.take_along_axis(values, scores.argmax(axis=0)[None], axis=0)[0]

    offsets = jnp.linspace(-1, 1, _ZOOM + 1, dtype=base.dtype)[:, None] / _GRID
    closer = prices_at(at_best(peaks, places)[None] + offsets)
    gains = _gains(market, point, closer)
    has_peak = market.available & (peaks.max(axis=0) > -jnp.inf)
    return at_best(gains, closer), jnp.where(has_peak, gains.max(axis=0), -jnp.inf)


def _gains(market: Market, point: Conditions, grid: Float[Array, "G J"]) -> Float[Array, "G J"]:
    """The change in the price setter's objective if product j alone moves to `grid[g, j]`."""
    on_sale = choice_set(market.demand, point.prices, market.available)
    margins = point.margins / accounts.per_unit(market, on_sale.prices)

    def block_sums(
        block: MixedLogit, market: Market, on_sale: ChoiceSet, margins: Array, grid: Array
    ) -> ScaledSums:
        choices = choose(block, on_sale)
        costs = None if block.consumer_costs is None else block.consumer_costs.T
        earned = margins[:, None] - (0 if costs is None else costs)
        levels = _levels(market, block, choices, earned)
        now = block.utility.T + price_utility(block, on_sale.prices[:, None])[0]
        eps = jnp.finfo(block.dtype).eps
        no_overflow = -jnp.log(jnp.finfo(block.dtype).tiny) / 2

        def outcome(prices: Float[Array, " J"]) -> tuple[Float[Array, " J"], Float[Array, " J"]]:
            """The product's new share, and the change in all that its owner earns besides."""
            old = now
            new = block.utility.T + price_utility(block, prices[:, None])[0]
            own: Any = 1
            others: Any = 0
            inner: Any = 0
            for scale, inclusive, mean in levels:
                # From the product up: the chance of its branch in each group, before and after.
                before = jnp.exp(jnp.minimum((old - inclusive) / scale, 0))
                before = jnp.where(on_sale.sold[:, None], before, 0)
                odds = jnp.exp(jnp.minimum((new - inclusive) / scale, no_overflow))
                total = jnp.maximum(1 - before, eps) + odds
                own = own * odds / total
                others = (mean - before * inner + odds * others) / total
                old = inclusive
                new = inclusive + scale * safe_log(total)
                inner = mean
            change = others - inner - (0 if costs is None else own * costs)
            return dot(own, block.weights), dot(change, block.weights)

        return ScaledSums(jnp.zeros_like(on_sale.prices), jax.lax.map(outcome, grid))

    def own_profits(prices: Float[Array, " J"], shares: Float[Array, " J"]) -> Float[Array, " J"]:
        return accounts.product_profits(market, prices, shares / accounts.per_unit(market, prices))

    shares, elsewhere = sum_draws(block_sums, market.demand, market, on_sale, margins, grid).sums
    before = accounts.product_profits(market, point.prices, point.shares, point.selection)
    gains = jax.vmap(own_profits)(grid, shares) - before[None] + market.size * elsewhere
    return jnp.where(jnp.isnan(gains), -jnp.inf, gains)


def _levels(
    market: Market, block: MixedLogit, choices: Choices, earned: Float[Array, "J #S"]
) -> list[tuple[Any, Array, Array]]:
    """For each product's subnest, its nest and the whole choice: 1 − ρ, the inclusive value, and
    what the product's owner earns there from its other products."""

    def from_others(chosen: Float[Array, "J S"], nests: Any = None) -> Float[Array, "J S"]:
        return pool(market, chosen * earned, nests=nests) - chosen * earned

    levels = []
    if block.nests is not None and choices.within_nest is not None:
        for nests, level in zip(block.nests.levels, choices.within_nest.levels, strict=True):
            scale = 1 - nests.rho[nests.index, None]
            levels.append((scale, level.inclusive, from_others(level.conditional, nests)))
    log_sum = jnp.where(choices.draw_scale > 0, choices.log_sum, 0)[None]
    return [*levels, (1, log_sum, from_others(choices.probabilities))]
