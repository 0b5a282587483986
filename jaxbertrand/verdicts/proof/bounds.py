"""The bound for every player: traced for any transformation, or tightened where it can be."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbertrand.backend.compiling import runs_now
from jaxbertrand.backend.native import library
from jaxbertrand.demand.mixed_logit import astype
from jaxbertrand.market.calling import over_batch
from jaxbertrand.market.market import Market
from jaxbertrand.verdicts.proof import ascent, intervals, nested
from jaxbertrand.verdicts.proof.intervals import Enclosure, Task
from jaxbertrand.verdicts.proof.logit import logit_bound
from jaxbertrand.verdicts.proof.mixture import split_nested
from jaxbertrand.verdicts.proof.moves import (
    Bounds,
    Form,
    Moves,
    Obstacle,
    Split,
    fixed_obstacle,
    form_of,
    pooled,
    split,
)
from jaxbertrand.verdicts.proof.profits import LogitProfit, NestedProfit, Profit
from jaxbertrand.verdicts.proof.spending import via_income_form
from jaxbertrand.verdicts.proof.tuning import may_be_proved, narrowed, tuned

_INTERVALS = 100
_TURNS = 10
_SEARCHES = 100  # Beyond so many, it pays to compile the general search.
# Without the native kernel, NumPy is quicker than compiling up to so many draws times products.
# The others are how many are taken at a time.
_NUMPY_CELLS = 2**16
_BLOCK_CELLS = 2**13
_CHUNK_CELLS = 2**17


def all_bounds(
    market: Market,
    prices: Float[Any, "... J"],
    players: Int[Any, "... J"],
    wanted: Any,
    tolerance: float,
    effort: int,
    may_search: bool,
) -> Bounds:
    """One market or a batch, of which all but the demand is in float64 if it can be.

    `tolerance` is the part of profit that is no gain, and only the `wanted` markets need a bound.
    """
    obstacle = fixed_obstacle(market)
    if not runs_now(market, prices):
        obstacle = obstacle or (Obstacle.NONE if prices.dtype.itemsize > 4 else Obstacle.FLOAT32)
        if obstacle:
            return Bounds.unknown(jnp.asarray(prices), obstacle, jnp)
        one = functools.partial(_traced_bounds, tolerance=tolerance, effort=effort)
        given = jax.tree.map(jnp.asarray, (astype(market, prices.dtype), prices, players))
        return over_batch(one, *given)
    if obstacle and (obstacle is not Obstacle.NESTS or market.given_ownership is not None):
        return Bounds.unknown(prices, obstacle, np)
    # A single market is a batch of one here.
    lift = (lambda a: np.asarray(a)[None]) if prices.ndim == 1 else np.asarray
    batch, rows, setters = jax.tree.map(lift, (market, prices, players))
    wanted = np.broadcast_to(wanted, len(rows))
    found = _concrete_bounds(batch, rows, setters, wanted, tolerance, effort, may_search)
    return jax.tree.map(lambda a: a[0] if prices.ndim == 1 else a, found)


def _traced_bounds(
    market: Market, prices: Float[Array, " J"], players: Array, tolerance: float, effort: int
) -> Bounds:
    """The first bound for one market."""
    if market.demand.spending:
        return via_income_form(
            lambda *a: _traced_bounds(a[0], a[1], players, tolerance, effort), market, prices
        )
    form = form_of(market)
    count = _most_players(market)
    parts = split(market, prices, players, count, tolerance)
    moves = parts.moves
    movable = parts.movable
    task, upward = Task.both_ways(form, moves, parts.alone[:, None])
    ends = jnp.where(movable[None, :, None], jnp.stack([task.end, upward.end]), moves.price[None])

    def enclose(end: Array) -> Enclosure:
        one = task._replace(end=end)
        budget = _INTERVALS * effort
        return intervals.extend(form, one, one.start(), budget, budget)

    enclosures = jax.lax.map(enclose, ends)
    bound, peaks = _higher(*(jax.tree.map(lambda a, k=k: a[k], enclosures) for k in (0, 1)))
    flat = movable & ~task.curved[:, 0]
    bound, flat = _by_player(bound, flat, players, count)

    def total(values: Float[Array, "J S"]) -> Float[Array, "J S"]:
        values, finite = jnp.where(movable[:, None], values, 0), jnp.isfinite(values)
        unknown = pooled((movable[:, None] & ~finite).astype(values.dtype), players, count) > 0
        return jnp.where(unknown, np.inf, pooled(jnp.where(finite, values, 0), players, count))

    by_draw = logit_bound(form, moves, total, tolerance)
    negligible = tolerance * abs(parts.objective)
    settled = (parts.obstacle == 0) & ((~flat & (bound <= negligible)) | (by_draw <= negligible))
    bound = jnp.where(parts.obstacle == 0, jnp.fmin(bound, by_draw), np.inf)
    return parts.bounds(prices, bound, peaks, settled)


def _most_players(market: Market) -> int:
    return market.owners.count if market.given_ownership is None else market.costs.shape[-1]


def _higher(down: Enclosure, up: Enclosure) -> tuple[Any, Any]:
    xp = down.at.__array_namespace__()
    peaks = xp.where(down.height > up.height, down.peak, up.peak)
    return xp.maximum(down.bound, up.bound)[:, 0], peaks[:, 0]


def _by_player(bound: Any, flat: Any, players: Any, count: int) -> tuple[Any, Any]:
    """The sum of a player's bounds, and whether any of its products is `flat`."""
    xp = bound.__array_namespace__()
    finite = bound < np.inf
    columns = [xp.where(finite, bound, 0), *(a.astype(bound.dtype) for a in (~finite, flat))]
    sums = pooled(xp.stack(columns, axis=-1), players, count)
    return xp.where(sums[..., 1] > 0, np.inf, sums[..., 0]), sums[..., 2] > 0


def _concrete_bounds(
    markets: Market,
    prices: np.ndarray,
    players: np.ndarray,
    wanted: np.ndarray,
    tolerance: float,
    effort: int,
    may_search: bool,
) -> Bounds:
    """The `wanted` markets of a batch of NumPy arrays, in float64.

    Where the first bound fails, it is tightened, and if that fails too, a short search may follow.
    """
    draws, products = markets.demand.shape[1:]
    result = Bounds.unknown(prices.astype(float), Obstacle.NONE, np)
    compiled = draws * markets.available[wanted].sum() > _NUMPY_CELLS
    form = Form.INCOME if markets.demand.spending else form_of(markets)
    work = _Work(form, tolerance, effort, bool(compiled), _SEARCHES * may_search)
    positions = np.flatnonzero(wanted)
    length = max(1, _CHUNK_CELLS // (draws * products))
    for start in range(0, positions.size, length):
        chosen = positions[start : start + length]
        part = astype(jax.tree.map(lambda a, at=chosen: a[at], (markets, prices)), np.dtype(float))
        with np.errstate(all="ignore"):
            found = work.bounds(part[0], part[1], players[chosen])
        for whole, values in zip(result, found, strict=True):
            whole[chosen] = values
    return result


@dataclasses.dataclass
class _Work:
    """How to go about it, and how many `searches` are left."""

    form: Form
    tolerance: float
    effort: int
    compiled: bool
    searches: int

    def bounds(self, markets: Market, prices: np.ndarray, players: np.ndarray) -> Bounds:
        if markets.demand.spending:
            return via_income_form(lambda *a: self.bounds(a[0], a[1], players), markets, prices)
        if markets.demand.nests is None:
            parts = split(markets, prices, players, players.max() + 1, self.tolerance)
            return self.tightest(parts, prices, players)
        exact = None
        if nested.covers(markets):
            exact = nested.nested_bounds(markets, prices, players, self.tolerance)
            if np.all(exact.settled | ~markets.available):
                return exact
        parts, choices = split_nested(self.form, markets, prices, players, self.tolerance)
        found, _ = self.first(parts, prices, players)
        found = found if exact is None else exact.or_if_less(found)
        known = np.isin(parts.obstacle, (Obstacle.NONE, Obstacle.NESTS))[:, None]
        for t, firm in sorted(
            {(t, players[t, j]) for t, j in np.argwhere(parts.movable & known & ~found.settled)}
        ):
            own = t, np.flatnonzero((players[t] == firm) & markets.available[t])
            demand = markets.demand.weights, choices, markets.demand.nests
            market = jax.tree.map(lambda a, t=t: a[t], demand)
            self.search(
                NestedProfit.of(self.form, parts.moves.take(own), own[1], *market), found, own, own
            )
        return found

    def search(self, profit: Profit, found: Bounds, moving: Any, own: Any) -> None:
        """Settle a player's `own` products in `found`, if a short search can."""
        self.searches -= 1
        with contextlib.suppress(np.linalg.LinAlgError):
            if self.searches >= 0 and (deviation := ascent.search(profit, found.peaks[moving])):
                found.prices[moving], found.gain[own], found.concave[own] = deviation
                found.settled[own] = True

    def first(self, parts: Split, prices: np.ndarray, players: np.ndarray) -> tuple[Bounds, Any]:
        """The bound before any tuning, and the products that it moved."""
        moves = parts.moves
        objective = parts.objective
        count = players.max() + 1
        covered = (parts.obstacle == 0)[:, None] & np.isfinite(objective)
        movable = parts.movable & covered
        groups = players + count * np.arange(len(players))[:, None]
        bound = np.zeros_like(prices)
        peaks = prices.copy()
        flat = np.zeros(prices.shape, bool)
        if movable.any():
            bound[movable], peaks[movable], curved = self.maxima(
                moves.take(movable), groups[movable]
            )
            flat[movable] = ~curved
        bound, flat = _by_player(np.where(covered, bound, np.inf), flat, players, count)
        settled = ~flat & (bound <= self.tolerance * np.abs(objective))
        return parts.bounds(prices, bound, peaks, settled), movable

    def tightest(self, parts: Split, prices: np.ndarray, players: np.ndarray) -> Bounds:
        """The least of all bounds, for demand with no nests. Its arrays are lowered in place."""
        found, movable = self.first(parts, prices, players)
        moves = parts.moves
        bound = found.bound
        settled = found.settled
        count = players.max() + 1
        groups = players + count * np.arange(len(players))[:, None]
        negligible = self.tolerance * np.abs(parts.objective)
        if (rows := movable & ~settled).any():
            by_draw = self.by_draw(moves.take(rows), groups[rows], groups.max() + 1)[groups]
            np.fmin(bound, by_draw, out=bound)
            settled |= by_draw <= negligible

        def products_of(group: int, among: Any = True) -> tuple[int, np.ndarray]:
            return group // count, np.flatnonzero((groups[group // count] == group) & among)

        own = {
            g: products_of(g, movable[g // count]) for g in np.unique(groups[movable & ~settled])
        }

        def tighten(results: Iterator[tuple[int, float, bool]]) -> None:
            for group, less, curved in results:
                at = products_of(group)
                bound[at] = np.fmin(bound[at], less)
                settled[at] |= (less <= negligible[at]) & curved

        tighten(self.tightened({g: moves.take(at) for g, at in own.items()}, 0))
        own = {group: at for group, at in own.items() if not settled[at].all()}
        for group, at in own.items():
            self.search(LogitProfit(self.form, moves.take(at)), found, at, products_of(group))
        unbeaten = {g: at for g, at in own.items() if np.all(found.gain[at] <= negligible[at])}
        several = {g: moves.take(at) for g, at in unbeaten.items() if at[1].size > 1}
        several = {
            g: narrowed(self.form, m, self.effort)
            for g, m in several.items()
            if may_be_proved(self.form, m)
        }
        tighten(self.tightened(several, self.effort))
        return found

    def by_draw(self, moves: Moves, groups: np.ndarray, count: int) -> Float[np.ndarray, " count"]:
        """The `logit_bound` of each player, or ∞ if it has no rows."""
        order = np.argsort(groups, kind="stable")
        _, firsts, places = np.unique(groups[order], return_index=True, return_inverse=True)
        found = np.full(count, np.inf)
        found[groups[order]] = logit_bound(
            self.form,
            moves.take(order),
            lambda values: np.add.reduceat(values, firsts)[places],
            self.tolerance,
        )
        return found

    def tightened(
        self, players: dict[int, Moves], effort: int
    ) -> Iterator[tuple[int, float, bool]]:
        """Further bounds for the players, and whether each shows that profit is concave here."""
        alone = {group: moves for group, moves in players.items() if len(moves.price) == 1}
        yield from (result[:3] for result in self.enclose(alone, alone=True))
        missed = {g: np.zeros((0, len(m.price), 1)) for g, m in players.items() if g not in alone}
        for _ in range(2 + effort):
            tight = {g: tuned(self.form, players[g], at, effort) for g, at in missed.items()}
            earlier = missed
            missed = {}
            for group, bound, curved, peaks in self.enclose({g: m for g, m in tight.items() if m}):
                yield group, bound, curved
                if bound > 2 * players[group].allowed.sum():  # The grid missed a peak.
                    missed[group] = np.concatenate([earlier[group], peaks[None, :, None]])

    def enclose(self, players: dict[int, Moves], alone: bool = False) -> Iterator[Any]:
        """Each player's number, its bound, whether that curves down, and its peaks."""
        if players:
            rows = jax.tree.map(lambda *a: np.concatenate(a), *players.values())
            places = np.repeat(np.arange(len(players)), [len(m.price) for m in players.values()])
            bounds, peaks, curved = self.maxima(rows, places, alone)
            for k, group in enumerate(players):
                yield (
                    group,
                    bounds[places == k].sum(),
                    curved[places == k].all(),
                    peaks[places == k],
                )

    def maxima(self, moves: Moves, groups: np.ndarray, alone: bool = False) -> tuple[Any, ...]:
        """Each row's bound, where B is highest, and if it curves down. `groups` are players."""
        lone = np.ones((groups.size, 1), bool) if alone else None
        tasks = Task.both_ways(self.form, jax.tree.map(np.ascontiguousarray, moves), lone)
        enclosures = [task.start() for task in tasks]
        native = library.load().name == "native" and not alone
        extend = intervals.native_extend if native else self.extend_in_blocks
        for left in range(_INTERVALS * self.effort, 0, -_TURNS):
            # Once a player's bound is positive, lowering it a little is not worth many intervals.
            lost = np.bincount(groups, np.maximum(enclosures[0].height, enclosures[1].height)[:, 0])
            spare = (0.1 * lost / np.maximum(np.bincount(groups), 1))[groups, None]
            eased = tasks[0].moves._replace(allowed=np.maximum(moves.allowed, spare))
            enclosures = [
                extend(self.form, task._replace(moves=eased), enclosure, _TURNS, left)
                for task, enclosure in zip(tasks, enclosures, strict=True)
            ]
            if all(enclosure.done.all() for enclosure in enclosures):
                break
        return *_higher(*enclosures), tasks[0].curved[:, 0]

    def extend_in_blocks(
        self, form: Form, task: Task, enclosure: Enclosure, turns: int, left: int
    ) -> Enclosure:
        """`extend` on the rows that are not done, as many at a time as fit in the cache."""
        compiled = self.compiled and task.alone is None
        extend = intervals.compiled_extend if compiled else intervals.extend
        enclosure = Enclosure(*map(np.array, enclosure))
        length = max(1, _BLOCK_CELLS // task.moves.rest.shape[1])
        active = np.flatnonzero(~enclosure.done)
        for start in range(0, active.size, length):
            rows = active[start : start + length]
            rows = np.resize(rows, length) if compiled else rows
            block, begun = jax.tree.map(lambda a, at=rows: a[at], (task, enclosure))
            with jax.enable_x64(True):
                found = extend(form, block, begun, turns, left)
            for whole, part in zip(enclosure, found, strict=True):
                whole[rows] = part
        return enclosure
