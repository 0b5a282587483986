"""What consumers gain or lose under each of many divestitures, solved a batch at a time."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.batching import GroupSize, group_size, map_groups
from jaxbertrand.backend.compiling import program
from jaxbertrand.market.conduct import PriceGroups
from jaxbertrand.market.market import Market
from jaxbertrand.measures.welfare import compensating_variation
from jaxbertrand.panels.batches import in_common_classes
from jaxbertrand.panels.panel import Panel
from jaxbertrand.reports.outcomes import Case
from jaxbertrand.solvers.attempts import solve_as_needed, solves_at_once
from jaxbertrand.solvers.options import Options
from jaxbertrand.support import axes, inputs
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.labels import Labels, factorize, key_of, label_array, rank
from jaxbertrand.support.progress import waiting


class Game(NamedTuple):
    """Markets that are solved together: one, or those that shared prices join.

    Games are padded to a few widths W, so that they share programs.

    Attributes:
        markets: their positions in the panel, without padding.
        size_class, members: the panel's batch that holds them, and their positions there.
        rows: the table's row for each slot.
        groups: a bound on its number of prices after a divestiture, or 0 if no price joins markets.
    """

    markets: Int[np.ndarray, " w"]
    size_class: int
    members: Int[np.ndarray, " W"]
    rows: Int[np.ndarray, "W J"]
    groups: int


class _Sides(NamedTuple):
    """A batch of the baseline at its equilibrium, and of the merger with its starting prices."""

    before: Market
    prices: Float[Array, "T J"]
    after: Market
    start: Float[Array, "T J"]


class _Changes(NamedTuple):
    """What each package makes of a game."""

    costs: Float[Any, "P W J"]
    owners: Labels
    price_groups: PriceGroups | None


class Divestitures:
    """Sales of the merged firm's products, which then have their baseline costs again."""

    def __init__(self, case: Case) -> None:
        before = case.before
        self._merged = case.after.panel
        if "following" in case.after.markets:  # From the first prices it would be beaten again.
            self._merged = self._merged.replace(prices=case.after.prices)
        self._options = Options.parse(self._merged.prices.dtype, case.solver)
        self._old_costs = np.asarray(before.panel.costs)
        self._new_costs = np.asarray(self._merged.costs)
        self._firms, self._firm = factorize("firms", self._merged.firms)
        self._keys = self._merged.batches.by_row("owners.keys")
        old, new = in_common_classes(before.panel.batches, self._merged.batches)
        self._sides = []
        self.games: list[Game] = []
        for size_class, (markets, part) in enumerate(new):
            prices, start = (
                inputs.to_device(part.to_slots(column))
                for column in (before.prices, self._merged.prices)
            )
            self._sides.append(_Sides(old.parts[size_class], prices, markets, start))
            positions = np.arange(len(self._merged.market_ids))[part.markets]
            rows = part.table_rows(self._merged.layout.length)
            for members, width, groups in _games(markets):
                padded = members[axes.padded_positions(members.size, width)]
                self.games.append(
                    Game(positions[members], size_class, padded, rows[padded], groups)
                )

    def panel(self, sold: Bool[np.ndarray, " N"], buyer: Any) -> Panel:
        """The merger with one divestiture, which is what `surplus_changes` stands for."""
        pairs = zip(sold, self._merged.firms.tolist(), strict=True)
        firms = label_array([buyer if is_sold else firm for is_sold, firm in pairs])
        costs = np.where(sold, self._old_costs, self._new_costs)
        return self._merged.replace(firms=firms, costs=costs)

    def reached_by(self, sold: Bool[np.ndarray, " N"]) -> Bool[np.ndarray, " T"]:
        """The markets in which the sale of these rows can move prices."""
        reached = np.zeros(len(self._merged.market_ids), bool)
        for game in self.games:
            reached[game.markets] = sold[game.rows].any()
        return reached

    def surplus_changes(
        self,
        game: Game,
        product: Int[np.ndarray, "W J"],
        packages: Int[np.ndarray, "P size"],
        buyer: Any,
        at_once: int,
    ) -> Float[np.ndarray, "P w"]:
        """Against the baseline, or NaN where a solve fails. `product` numbers each slot's."""
        sides = self._sides[game.size_class]
        is_market = np.arange(game.members.size) < game.markets.size
        parts: list[Array] = []
        for first in range(0, len(packages), at_once):
            with waiting(f"{first:,} of {len(packages):,} solved"):
                batch = packages[first + axes.padded_positions(len(packages) - first, at_once)]
                sold = np.any(batch[:, :, None, None] == product, axis=1)
                changes = self._changes(game, sold, buyer)
                jax.block_until_ready(parts[-1:])  # The next batch is laid out while one is solved.
                parts.append(
                    _surplus_changes(sides, game.members, is_market, changes, self._options)
                )
        return np.concatenate(parts, dtype=float)[: len(packages), is_market]

    def _changes(self, game: Game, sold: Bool[np.ndarray, "P W J"], buyer: Any) -> _Changes:
        markets = self._sides[game.size_class].after
        firms = self._firms.tolist()
        code = firms.index(buyer) if buyer in firms else len(firms)
        ids: Any = np.where(sold, code, self._firm[game.rows]).astype("int32")
        keys: Any = np.where(sold, key_of(buyer), self._keys[game.rows]).astype("int32")
        slots = markets.owners.slots and markets.owners.slots + 1  # The buyer may be new there.
        owners = Labels(ids, rank(ids), None, slots, keys)
        costs = np.where(sold, self._old_costs[game.rows], self._new_costs[game.rows])
        if markets.price_groups is None:
            return _Changes(costs, owners, None)
        # The part of a group that is sold becomes a group of its own.
        parts = 2 * np.asarray(markets.price_groups.index)[game.members] + sold
        index: Any = rank(parts.reshape(len(sold), -1)).reshape(sold.shape)
        width = game.members.size
        place: Any = np.tile(np.arange(width, dtype="int32"), (len(sold), 1))
        blocks = ((1, width, game.groups),) if game.groups else ()
        return _Changes(costs, owners, PriceGroups(index, place, blocks, width))


def _games(batch: Market) -> Iterator[tuple[Int[np.ndarray, " w"], int, int]]:
    """Each game's markets, its padded width, and its `groups`."""
    groups = batch.price_groups
    if groups is None or not groups.blocks:
        yield from ((np.array([t]), 1, 0) for t in range(len(batch.costs)))
        return
    game_of_market = groups.games
    shapes = [(width, prices) for count, width, prices in groups.blocks for _ in range(count)]
    for game, (width, prices) in enumerate(shapes):
        yield np.flatnonzero(game_of_market == game), width, 2 * prices


@program
def _surplus_changes(
    sides: _Sides,
    members: Int[Array, " W"],
    is_market: Bool[Array, " W"],
    changes: _Changes,
    options: Options,
) -> Float[Array, "P W"]:
    """All packages share one copy of demand, and the worth of the baseline is found once."""
    before, old, after, start = jax.tree.map(lambda leaf: leaf[members], sides)
    available = after.available & is_market[:, None]

    def solve(change: _Changes) -> tuple[Float[Array, "W J"], Bool[Array, " W"]]:
        markets = with_fields(after, available=available, **change._asdict())
        solution = solve_as_needed(markets, start, options)
        return solution.prices, solution.converged

    for_games = functools.partial(_in_games, members.size)
    one_market = jax.tree.map(lambda leaf: leaf[0], with_fields(after, price_groups=None))
    prices, converged = map_groups(solve, changes, for_games(solves_at_once(one_market, options)))
    needed = map_groups(
        lambda new: compensating_variation(before, old, after, new),
        prices,
        for_games(group_size(math.prod(one_market.demand.shape))),
    )
    return jnp.where(converged, -needed, np.nan)


def _in_games(width: int, markets: GroupSize) -> GroupSize:
    return GroupSize(*(max(1, size // width) for size in markets))
