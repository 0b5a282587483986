"""The bound for every player: traced for any transformation, or tightened where it can be."""

import contextlib
import dataclasses
import functools
import operator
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
from jaxbertrand.verdicts.proof.intervals import Enclosure, PriceRange
from jaxbertrand.verdicts.proof.logit import logit_bound
from jaxbertrand.verdicts.proof.mixture import split_nested
from jaxbertrand.verdicts.proof.moves import (
    GainBounds,
    Moves,
    Obstacle,
    PriceForm,
    Subproblems,
    fixed_obstacle,
    form_of,
    pooled,
    split,
)
from jaxbertrand.verdicts.proof.profits import LogitProfit, NestedProfit, Profit
from jaxbertrand.verdicts.proof.spending import via_income_form
from jaxbertrand.verdicts.proof.tuning import may_be_proved, narrowed, tuned

_INTERVALS = 100  # for each direction of each price, at an effort of 1
_TURNS = 10  # intervals between two looks at which players are done
_SEARCHES = 100  # Beyond so many, it pays to compile the general search.
# These count draws times products.
_NUMPY_CELLS = 2**16  # Without the native kernel, NumPy is quicker than compiling up to so many.
_BLOCK_CELLS = 2**13  # The intervals take so many at a time,
_CHUNK_CELLS = 2**17  # and a batch is cut into parts of so many.


def all_bounds(
    market: Market,
    prices: Float[Any, "... J"],
    players: Int[Any, "... J"],
    wanted: Any,
    tolerance: float,
    effort: int,
    may_search: bool,
) -> GainBounds:
    """One market or a batch, of which all but the demand is in float64 if it can be.

    `tolerance` is the part of profit that is no gain, and only the `wanted` markets need a bound.
    """
    obstacle = fixed_obstacle(market)
    if not runs_now(market, prices):
        obstacle = obstacle or (Obstacle.NONE if prices.dtype.itemsize > 4 else Obstacle.FLOAT32)
        if obstacle:
            return GainBounds.unknown(jnp.asarray(prices), obstacle, jnp)
        one = functools.partial(_traced_bounds, tolerance=tolerance, effort=effort)
        arguments = jax.tree.map(jnp.asarray, (astype(market, prices.dtype), prices, players))
        return over_batch(one, *arguments)
    if obstacle and (obstacle is not Obstacle.NESTS or market.given_ownership is not None):
        return GainBounds.unknown(prices, obstacle, np)
    # A single market is a batch of one here.
    lift = (lambda a: np.asarray(a)[None]) if prices.ndim == 1 else np.asarray
    batch, rows, setters = jax.tree.map(lift, (market, prices, players))
    wanted = np.broadcast_to(wanted, len(rows))
    results = _concrete_bounds(batch, rows, setters, wanted, tolerance, effort, may_search)
    return jax.tree.map(lambda a: a[0] if prices.ndim == 1 else a, results)


def _traced_bounds(
    market: Market, prices: Float[Array, " J"], players: Array, tolerance: float, effort: int
) -> GainBounds:
    """The first bound for one market."""
    if market.demand.spending:
        bounds_of = functools.partial(
            _traced_bounds, players=players, tolerance=tolerance, effort=effort
        )
        return via_income_form(bounds_of, market, prices)
    form = form_of(market)
    count = _most_players(market)
    problems = split(market, prices, players, count, tolerance)
    moves = problems.moves
    movable = problems.movable
    span, upward = PriceRange.both_ways(form, moves, problems.alone[:, None])
    ends = jnp.where(movable[None, :, None], jnp.stack([span.end, upward.end]), moves.price[None])

    def enclose(end: Array) -> Enclosure:
        one = span._replace(end=end)
        budget = _INTERVALS * effort
        return intervals.extend(form, one, one.start(), budget, budget)

    enclosures = jax.lax.map(enclose, ends)
    down = jax.tree.map(lambda a: a[0], enclosures)
    up = jax.tree.map(lambda a: a[1], enclosures)
    bound, peaks = _higher(down, up)
    flat = movable & ~span.curved[:, 0]
    bound, flat = _by_player(bound, flat, players, count)

    def total(values: Float[Array, "J S"]) -> Float[Array, "J S"]:
        finite = jnp.isfinite(values)
        values = jnp.where(movable[:, None], values, 0)
        unknown = pooled((movable[:, None] & ~finite).astype(values.dtype), players, count) > 0
        return jnp.where(unknown, np.inf, pooled(jnp.where(finite, values, 0), players, count))

    by_draw = logit_bound(form, moves, total, tolerance)
    negligible = tolerance * abs(problems.objective)
    settled = (problems.obstacle == 0) & ((~flat & (bound <= negligible)) | (by_draw <= negligible))
    bound = jnp.where(problems.obstacle == 0, jnp.fmin(bound, by_draw), np.inf)
    return problems.bounds(prices, bound, peaks, settled)


def _most_players(market: Market) -> int:
    return market.owners.count if market.given_ownership is None else market.costs.shape[-1]


def _higher(down: Enclosure, up: Enclosure) -> tuple[Any, Any]:
    """Each row's bound over both directions, and the price at which B was highest."""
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
) -> GainBounds:
    """The `wanted` markets of a batch of NumPy arrays, in float64.

    Where the first bound fails, it is tightened, and if that fails too, a short search may follow.
    """
    draws, products = markets.demand.shape[1:]
    result = GainBounds.unknown(prices.astype(float), Obstacle.NONE, np)
    compiled = draws * markets.available[wanted].sum() > _NUMPY_CELLS
    form = PriceForm.INCOME if markets.demand.spending else form_of(markets)
    searches = _SEARCHES if may_search else 0
    prover = _Prover(form, tolerance, effort, bool(compiled), searches)
    positions = np.flatnonzero(wanted)
    length = max(1, _CHUNK_CELLS // (draws * products))
    for start in range(0, positions.size, length):
        chosen = positions[start : start + length]
        chunk = jax.tree.map(operator.itemgetter(chosen), markets)
        chunk = astype(chunk, np.dtype(float))
        with np.errstate(all="ignore"):
            of_chunk = prover.bounds(chunk, prices[chosen].astype(float), players[chosen])
        for whole, values in zip(result, of_chunk, strict=True):
            whole[chosen] = values
    return result


@dataclasses.dataclass
class _Prover:
    """The bounds of a batch in NumPy, from the cheapest to the tightest.

    A group is one player in one market, and has the number `player + count * market`.

    Attributes:
        compiled: whether JAX takes the intervals, if there is no native kernel.
        searches: how many short searches are left.
    """

    form: PriceForm
    tolerance: float
    effort: int
    compiled: bool
    searches: int

    def bounds(self, markets: Market, prices: np.ndarray, players: np.ndarray) -> GainBounds:
        if markets.demand.spending:
            return via_income_form(functools.partial(self.bounds, players=players), markets, prices)
        if markets.demand.nests is None:
            problems = split(markets, prices, players, players.max() + 1, self.tolerance)
            return self.tightest(problems, prices, players)
        return self.with_nests(markets, prices, players)

    def with_nests(self, markets: Market, prices: np.ndarray, players: np.ndarray) -> GainBounds:
        """The lesser of the two bounds for nests, and a short search where that is not enough."""
        exact = None
        if nested.covers(markets):
            exact = nested.nested_bounds(markets, prices, players, self.tolerance)
            if np.all(exact.settled | ~markets.available):
                return exact
        problems, choices = split_nested(self.form, markets, prices, players, self.tolerance)
        results, _ = self.first_bound(problems, prices, players)
        results = results if exact is None else exact.or_if_less(results)
        searchable = np.isin(problems.obstacle, (Obstacle.NONE, Obstacle.NESTS))[:, None]
        unsettled = np.argwhere(problems.movable & searchable & ~results.settled)
        demand = markets.demand.weights, choices, markets.demand.nests
        for t, firm in sorted({(t, players[t, j]) for t, j in unsettled}):
            products = np.flatnonzero((players[t] == firm) & markets.available[t])
            own = t, products
            local = jax.tree.map(operator.itemgetter(t), demand)
            profit = NestedProfit.of(self.form, problems.moves.take(own), products, *local)
            self.search(profit, results, own, own)
        return results

    def search(self, profit: Profit, results: GainBounds, moving: Any, own: Any) -> None:
        """Settle a player's `own` products in `results`, if a short search can."""
        self.searches -= 1
        if self.searches < 0:
            return
        with contextlib.suppress(np.linalg.LinAlgError):
            if (best := ascent.search(profit, results.peaks[moving])) is not None:
                results.prices[moving] = best.prices
                results.gain[own] = best.gain
                results.concave[own] = best.concave
                results.settled[own] = True

    def first_bound(
        self, problems: Subproblems, prices: np.ndarray, players: np.ndarray
    ) -> tuple[GainBounds, Any]:
        """The bound before any tuning, and the products that it moved."""
        moves = problems.moves
        objective = problems.objective
        count = players.max() + 1
        covered = (problems.obstacle == 0)[:, None] & np.isfinite(objective)
        movable = problems.movable & covered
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
        return problems.bounds(prices, bound, peaks, settled), movable

    def tightest(
        self, problems: Subproblems, prices: np.ndarray, players: np.ndarray
    ) -> GainBounds:
        """The least of all bounds, for demand with no nests. Its arrays are lowered in place."""
        results, movable = self.first_bound(problems, prices, players)
        moves = problems.moves
        bound = results.bound
        settled = results.settled
        count = players.max() + 1
        groups = players + count * np.arange(len(players))[:, None]
        negligible = self.tolerance * np.abs(problems.objective)
        if (rows := movable & ~settled).any():
            by_draw = self.by_draw(moves.take(rows), groups[rows], groups.max() + 1)[groups]
            np.fmin(bound, by_draw, out=bound)
            settled |= by_draw <= negligible

        def products_of(group: int) -> tuple[int, np.ndarray]:
            t = group // count
            return t, np.flatnonzero(groups[t] == group)

        def movable_products_of(group: int) -> tuple[int, np.ndarray]:
            t, products = products_of(group)
            return t, products[movable[t, products]]

        def tighten(tighter: Iterator[tuple[int, float, bool]]) -> None:
            for group, less, curved in tighter:
                at = products_of(group)
                bound[at] = np.fmin(bound[at], less)
                settled[at] |= (less <= negligible[at]) & curved

        # Tune the bound, search where that fails, and tune harder where no gain is found.
        own = {group: movable_products_of(group) for group in np.unique(groups[movable & ~settled])}
        tighten(self.tightened({group: moves.take(at) for group, at in own.items()}, effort=0))
        own = {group: at for group, at in own.items() if not settled[at].all()}
        for group, at in own.items():
            self.search(LogitProfit(self.form, moves.take(at)), results, at, products_of(group))
        promising = {}
        for group, at in own.items():
            player = moves.take(at)
            is_unbeaten = np.all(results.gain[at] <= negligible[at])
            if is_unbeaten and len(player.price) > 1 and may_be_proved(self.form, player):
                promising[group] = narrowed(self.form, player, self.effort)
        tighten(self.tightened(promising, self.effort))
        return results

    def by_draw(self, moves: Moves, groups: np.ndarray, count: int) -> Float[np.ndarray, " count"]:
        """The `logit_bound` of each player, or ∞ if it has no rows."""
        order = np.argsort(groups, kind="stable")
        _, firsts, places = np.unique(groups[order], return_index=True, return_inverse=True)
        bounds = np.full(count, np.inf)
        bounds[groups[order]] = logit_bound(
            self.form,
            moves.take(order),
            lambda values: np.add.reduceat(values, firsts)[places],
            self.tolerance,
        )
        return bounds

    def tightened(
        self, players: dict[int, Moves], effort: int
    ) -> Iterator[tuple[int, float, bool]]:
        """Further bounds for the players, and whether each shows that profit is concave here."""
        alone = {group: moves for group, moves in players.items() if len(moves.price) == 1}
        for group, bound, curved, _ in self.enclose(alone, alone=True):
            yield group, bound, curved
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
        if not players:
            return
        rows = jax.tree.map(lambda *a: np.concatenate(a), *players.values())
        places = np.repeat(np.arange(len(players)), [len(m.price) for m in players.values()])
        bounds, peaks, curved = self.maxima(rows, places, alone)
        for k, group in enumerate(players):
            own = places == k
            yield group, bounds[own].sum(), curved[own].all(), peaks[own]

    def maxima(self, moves: Moves, groups: np.ndarray, alone: bool = False) -> tuple[Any, ...]:
        """Each row's bound, where B is highest, and if it curves down. `groups` are players."""
        lone = np.ones((groups.size, 1), bool) if alone else None
        spans = PriceRange.both_ways(self.form, jax.tree.map(np.ascontiguousarray, moves), lone)
        enclosures = [span.start() for span in spans]
        native = library.load().name == "native" and not alone
        extend = intervals.native_extend if native else self.extend_in_blocks
        for left in range(_INTERVALS * self.effort, 0, -_TURNS):
            # Once a player's bound is positive, lowering it a little is not worth many intervals.
            down, up = enclosures
            lost = np.bincount(groups, np.maximum(down.height, up.height)[:, 0])
            spare = (0.1 * lost / np.maximum(np.bincount(groups), 1))[groups, None]
            eased = spans[0].moves._replace(allowed=np.maximum(moves.allowed, spare))
            enclosures = [
                extend(self.form, span._replace(moves=eased), enclosure, _TURNS, left)
                for span, enclosure in zip(spans, enclosures, strict=True)
            ]
            if all(enclosure.done.all() for enclosure in enclosures):
                break
        return *_higher(*enclosures), spans[0].curved[:, 0]

    def extend_in_blocks(
        self, form: PriceForm, span: PriceRange, enclosure: Enclosure, turns: int, left: int
    ) -> Enclosure:
        """`extend` on the rows that are not done, as many at a time as fit in the cache."""
        compiled = self.compiled and span.alone is None
        extend = intervals.compiled_extend if compiled else intervals.extend
        enclosure = Enclosure(*map(np.array, enclosure))
        length = max(1, _BLOCK_CELLS // span.moves.rest.shape[1])
        active = np.flatnonzero(~enclosure.done)
        for start in range(0, active.size, length):
            rows = active[start : start + length]
            rows = np.resize(rows, length) if compiled else rows
            block, begun = jax.tree.map(operator.itemgetter(rows), (span, enclosure))
            with jax.enable_x64(True):
                extended = extend(form, block, begun, turns, left)
            for whole, part in zip(enclosure, extended, strict=True):
                whole[rows] = part
        return enclosure
