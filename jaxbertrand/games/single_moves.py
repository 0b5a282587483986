"""What a firm gains by moving one price alone, for all prices at once: O(SJ) for each trial."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.batching import only_if
from jaxbertrand.demand.blocks import ScaledSums, sum_draws
from jaxbertrand.demand.choice import Choices, ChoiceSet, choice_set, choose, price_utility
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.games.pricing import Conditions
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.market.profit_weights import pool, profit_weights
from jaxbertrand.numerics.arrays import safe_log, select, totals
from jaxbertrand.numerics.exponential import capped_exp
from jaxbertrand.numerics.groups import group_maxima

# The prices that are tried in an interval at a time. Nests make demand steep, and peaks narrow.
_POINTS = 5
_POINTS_WITH_NESTS = 25
_MOST_HALVINGS = 24


class Peaks(NamedTuple):
    """For each interval and product, the best price that was found, and what it gains."""

    prices: Float[Array, "n J"]
    gains: Float[Array, "n J"]


class _Brackets(NamedTuple):
    """Where each peak is known to lie, and whether it is still `undecided` if that peak gains."""

    low: Float[Array, "n J"]
    high: Float[Array, "n J"]
    best: Peaks
    undecided: Bool[Array, "n J"]
    halvings: Any


def peaks_between(
    market: Market, point: Conditions, borders: Float[Array, "n J"], least: Float[Array, " J"]
) -> Peaks:
    """For each price, the best peak but the one that it is on, below each of its rising `borders`.

    An interval is narrowed until some price in it gains more than `least`, or none could if profit
    were concave there. A gain is −∞ where there is no such peak.
    """
    floors, caps = accounts.bounds(market)
    start = accounts.clip(lowest_prices(market, point), floors, caps)
    if market.demand.needs_positive_prices:
        start = jnp.maximum(start, jnp.minimum(point.prices / 100, caps))
    borders = jnp.concatenate([start[None], jnp.clip(borders, start[None], caps[None])])
    is_across_border = (point.prices[None] < borders[:-1]) | (point.prices[None] > borders[1:])
    count = _POINTS if market.demand.nests is None else _POINTS_WITH_NESTS
    places = np.linspace(0, 1, count, dtype=start.dtype)[:, None, None]

    def halve(last: _Brackets) -> _Brackets:
        grid = last.low[None] * (1 - places) + last.high[None] * places
        wanted = jnp.tile(last.undecided.any(axis=1), len(places))
        gains = single_gains(market, point, grid.reshape(-1, start.size), wanted)
        gains = gains.reshape(grid.shape)
        beside = jnp.pad(gains, ((1, 1), (0, 0), (0, 0)), constant_values=-np.inf)
        is_peak = (gains >= beside[:-2]) & (gains >= beside[2:])
        is_far = jnp.abs(grid - point.prices[None, None]) >= (grid[1] - grid[0])[None]
        is_elsewhere = is_far | is_across_border[None]
        peaks = jnp.where((is_peak & is_elsewhere) | (gains > least[None, None]), gains, -np.inf)
        best = peaks.argmax(axis=0)[None]
        centre = jnp.clip(best, 1, len(places) - 2)
        around = jnp.concatenate([centre - 1, centre, centre + 1])
        low, _, high = jnp.take_along_axis(grid, around, axis=0)
        before, middle, after = jnp.take_along_axis(gains, around, axis=0)
        found = Peaks(jnp.take_along_axis(grid, best, axis=0)[0], peaks.max(axis=0))
        has_peak = last.undecided & (found.gains > -np.inf)
        found = select(has_peak, found, last.best)
        could_gain = 2 * middle - jnp.minimum(before, after) > least[None]
        undecided = has_peak & could_gain & ~(found.gains > least[None])
        return _Brackets(low, high, found, undecided, last.halvings + 1)

    def goes_on(last: _Brackets) -> Bool[Array, ""]:
        return last.undecided.any() & (last.halvings < _MOST_HALVINGS)

    low = borders[:-1]
    high = borders[1:]
    untried = Peaks(jnp.broadcast_to(point.prices, low.shape), jnp.full_like(low, -np.inf))
    whole = _Brackets(low, high, untried, low < high, np.int32(0))
    return jax.lax.while_loop(goes_on, halve, whole).best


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


def single_gains(
    market: Market,
    point: Conditions,
    grid: Float[Array, "G J"],
    wanted: Bool[Array, " G"] | None = None,
) -> Float[Array, "G J"]:
    """The change in the price setter's objective if product j alone moves to `grid[g, j]`.

    Under a cost curve it is an estimate, with the other products' marginal costs held. Rows that
    are not `wanted` take no time, and mean nothing.
    """
    on_sale = choice_set(market.demand, point.prices, market.available)
    margins = point.margins / accounts.per_unit(market, on_sale.prices)

    def block_sums(
        block: MixedLogit, market: Market, on_sale: ChoiceSet, margins: Array, rows: Any
    ) -> ScaledSums:
        choices = choose(block, on_sale)
        costs = None if block.consumer_costs is None else block.consumer_costs.T
        earned = margins[:, None] - (0 if costs is None else costs)
        levels = _levels(market, block, choices, earned)
        now = block.utility.T + price_utility(block, on_sale.prices[:, None])[0]
        eps = jnp.finfo(block.dtype).eps
        # From the product up: the chance of its branch in each group.
        branches = []
        inner = now
        for level in levels:
            chance = capped_exp(jnp.minimum((inner - level.inclusive) / level.scale, 0))
            branches.append(jnp.where(on_sale.sold[:, None], chance, 0))
            inner = level.inclusive

        def outcome(prices: Float[Array, " J"]) -> tuple[Float[Array, " J"], ...]:
            """The product's new share, and the change in all that its owner earns besides."""
            new = block.utility.T + price_utility(block, prices[:, None])[0]
            own: Any = 1
            others: Any = 0
            kept: Any = 0
            for (scale, inclusive, mean), before in zip(levels, branches, strict=True):
                odds = capped_exp((new - inclusive) / scale)
                total = jnp.maximum(1 - before, eps) + odds
                own = own * odds / total
                others = (mean - before * kept + odds * others) / total
                new = inclusive + scale * safe_log(total)
                kept = mean
            change = others - kept - (0 if costs is None else own * costs)
            return totals(own * block.weights[None], change * block.weights[None])

        def if_wanted(row: tuple[Array, Array | None]) -> tuple[Array, ...]:
            prices, wanted = row
            return outcome(prices) if wanted is None else only_if(wanted, lambda: outcome(prices))

        return ScaledSums(jnp.zeros_like(on_sale.prices), jax.lax.map(if_wanted, rows))

    def own_profits(prices: Float[Array, " J"], shares: Float[Array, " J"]) -> Float[Array, " J"]:
        return accounts.product_profits(market, prices, shares / accounts.per_unit(market, prices))

    rows = grid, wanted
    shares, elsewhere = sum_draws(block_sums, market.demand, market, on_sale, margins, rows).sums
    before = accounts.product_profits(market, point.prices, point.shares, point.selection)
    gains = jax.vmap(own_profits)(grid, shares) - before[None] + market.size * elsewhere
    return jnp.where(jnp.isnan(gains), -jnp.inf, gains)


class _Level(NamedTuple):
    """A group around each product: 1 − ρ, the inclusive value, and what the product's owner earns
    there from its other products."""

    scale: Any
    inclusive: Float[Array, "#J S"]
    from_others: Float[Array, "J S"]


def _levels(
    market: Market, block: MixedLogit, choices: Choices, earned: Float[Array, "J #S"]
) -> list[_Level]:
    """Each product's subnest, its nest and the whole choice."""

    def from_others(chosen: Float[Array, "J S"], nests: Any = None) -> Float[Array, "J S"]:
        return pool(market, chosen * earned, nests=nests) - chosen * earned

    levels = []
    if block.nests is not None and choices.within_nest is not None:
        for nests, level in zip(block.nests.levels, choices.within_nest.levels, strict=True):
            scale = 1 - nests.rho[nests.index, None]
            levels.append(_Level(scale, level.inclusive, from_others(level.conditional, nests)))
    log_sum = jnp.where(choices.draw_scale > 0, choices.log_sum, 0)[None]
    return [*levels, _Level(1, log_sum, from_others(choices.probabilities))]
