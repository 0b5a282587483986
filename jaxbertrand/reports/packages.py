"""The search for the packages of products whose sale leaves consumers best off."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.reports.divestitures import Divestitures, Game
from jaxbertrand.support.progress import waiting

MOST_PACKAGES = 50_000
"""Every package of a size is tried for a buyer, if there are no more than so many."""
_SEEDS = 10
"""Beyond that, the search goes on from so many of the best, and as many that do the least harm."""
_MOST_EXCHANGES = 10
# A game's packages are solved in batches of one of these lengths. Each is a program to compile.
_SHORT_BATCH = 8
_LONG_BATCH = 128

Packages = Int[np.ndarray, "P size"]
"""Each row has the numbers of some products, in rising order."""


class Trials(NamedTuple):
    """Packages with the change in consumer surplus, and its sum over the markets that lose.

    Both are NaN if a solve failed.
    """

    packages: Packages
    surplus_change: Float[np.ndarray, " P"]
    harm: Float[np.ndarray, " P"]
    exhaustive: bool


@dataclasses.dataclass(frozen=True)
class Scope:
    """Markets that get one package: all of them, or one.

    Attributes:
        markets: whether each of the panel's is among them.
        games: those that hold them.
        rows, product: the rows that may be sold, and the number of each one's product.
        labels, revenue: those of each product.
        holdings: each party's products in the overlaps, whose sale would undo the merger.
    """

    markets: Bool[np.ndarray, " T"]
    games: list[Game]
    rows: Int[np.ndarray, " n"]
    product: Int[np.ndarray, " n"]
    labels: list[Any]
    revenue: Float[np.ndarray, " products"]
    holdings: list[Int[np.ndarray, " held"]]

    def rows_of(self, package: Int[np.ndarray, " size"]) -> Int[np.ndarray, " sold"]:
        return self.rows[np.isin(self.product, package)]

    def products_in(self, rows: Int[np.ndarray, "W J"]) -> Int[np.ndarray, "W J"]:
        """The number of each row's product, or −1 if it is not for sale."""
        place = np.minimum(np.searchsorted(self.rows, rows), self.rows.size - 1)
        return np.where(self.rows[place] == rows, self.product[place], -1)


@dataclasses.dataclass(frozen=True)
class PackageSearch:
    """Tries packages.

    Attributes:
        counted: the markets that have a part in the figures.
        unremedied: each market's change in surplus under the merger.
        rounding: the loss in each market that is too small to count as harm.
        at_once: the packages in a batch, from `batch_length`.
    """

    divestitures: Divestitures
    counted: Bool[np.ndarray, " T"]
    unremedied: Float[np.ndarray, " T"]
    rounding: Float[np.ndarray, " T"]
    at_once: int

    def by_size(self, scope: Scope, buyer: Any, most: int) -> Iterator[Trials]:
        """The trials of 1 product, of 2, and so on."""
        count = len(scope.labels)
        latest = None
        for size in range(1, min(most, count) + 1):
            with waiting(f"packages of {size}"):
                if latest is None or math.comb(count, size) <= MOST_PACKAGES:
                    every = np.array(list(itertools.combinations(range(count), size)))
                    surplus_change, harm = self._effects(scope, buyer, every)
                    latest = Trials(every, surplus_change, harm, exhaustive=True)
                else:
                    latest = _search(scope, latest, lambda some: self._effects(scope, buyer, some))
            yield latest

    def _effects(self, scope: Scope, buyer: Any, packages: Packages) -> Float[np.ndarray, "2 P"]:
        """The change in surplus, and the harm.

        A game is solved once for each distinct part of a package that it sells.
        """
        absent = len(scope.labels)
        totals = np.zeros((2, len(packages)))
        for position, game in enumerate(scope.games):
            product = scope.products_in(game.rows)
            is_here = np.isin(packages, product)
            touched = is_here.any(axis=1)
            totals[:, ~touched] += self._totals(game, self.unremedied[None, game.markets])
            if touched.any():
                parts = np.sort(np.where(is_here, packages, absent)[touched], axis=1)
                distinct, part = np.unique(parts, axis=0, return_inverse=True)
                with waiting(f"market {position + 1:,} of {len(scope.games):,}"):
                    changes = self.divestitures.surplus_changes(
                        game, product, distinct, buyer, self.at_once
                    )
                totals[:, touched] += self._totals(game, changes)[:, part]
        return totals

    def _totals(self, game: Game, changes: Float[np.ndarray, "P w"]) -> Float[np.ndarray, "2 P"]:
        changes = np.where(self.counted[game.markets], changes, 0)
        losses = np.where(changes >= -self.rounding[game.markets], 0, -changes)
        return np.array([changes.sum(axis=1), losses.sum(axis=1)])


def batch_length(scopes: list[Scope], most: int) -> int:
    """Long batches, if the mean game has enough packages to fill one."""
    sold = [
        len(set(scope.products_in(game.rows).flat) - {-1})
        for scope in scopes
        for game in scope.games
    ]
    packages = [math.comb(count, min(most, count // 2)) for count in sold if count]
    return _LONG_BATCH if sum(packages) >= _LONG_BATCH * len(packages) else _SHORT_BATCH


def _search(
    scope: Scope, smaller: Trials, effects: Callable[[Packages], Float[np.ndarray, "2 P"]]
) -> Trials:
    """Add a product to the leading `smaller` packages, and then exchange one while that helps."""
    count = len(scope.labels)
    size = smaller.packages.shape[1] + 1
    tried = Trials(np.zeros((0, size), int), np.zeros(0), np.zeros(0), exhaustive=False)
    proposed = _with_one_more(_leaders(smaller, _SEEDS), count)
    proposed |= {tuple(held.tolist()) for held in scope.holdings if held.size == size}
    seen = set[tuple[int, ...]]()
    for _ in range(1 + _MOST_EXCHANGES):
        if not (new := sorted(proposed - seen)):
            break
        seen.update(new)
        surplus_change, harm = effects(np.array(new))
        tried = tried._replace(
            packages=np.concatenate([tried.packages, new]),
            surplus_change=np.append(tried.surplus_change, surplus_change),
            harm=np.append(tried.harm, harm),
        )
        leaders = _leaders(tried, 1)
        cores = {core for best in leaders for core in itertools.combinations(best, size - 1)}
        proposed = _with_one_more(cores, count)
    return tried


def _leaders(trials: Trials, count: int) -> set[tuple[int, ...]]:
    """So many that leave consumers best off, and as many that do the least harm."""
    best = np.argsort(-trials.surplus_change, kind="stable")[:count]
    mildest = np.lexsort((-trials.surplus_change, trials.harm))[:count]
    return set(map(tuple, trials.packages[np.append(best, mildest)].tolist()))


def _with_one_more(packages: set[tuple[int, ...]], count: int) -> set[tuple[int, ...]]:
    return {
        tuple(sorted((*package, product)))
        for package in packages
        for product in range(count)
        if product not in package
    }


def from_the_best(
    trials: Trials, eligible: Bool[np.ndarray, " P"], scope: Scope, rounding: float
) -> Iterator[Int[np.ndarray, " size"]]:
    """The `eligible` packages. Of those that are equal but for `rounding`, the least revenue leads.

    Such ties are usual: a new firm with either party's products is the same game.
    """
    revenue = scope.revenue[trials.packages].sum(axis=1)
    left = np.flatnonzero(eligible)
    while left.size:
        changes = trials.surplus_change[left]
        tied = left[changes >= changes.max() - rounding]
        best = tied[revenue[tied].argmin()]
        yield trials.packages[best]
        left = left[left != best]
