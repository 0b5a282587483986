"""Sort markets into a few classes by size, so that one large market does not pad all the others."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from jaxbertrand.support import inputs
from jaxbertrand.tables.layout import Groups, Layout

MOST_CLASSES = 4
"""Each class has programs of its own, which must be compiled."""

MOST_PADDING = 1.0
"""The padded slots for each row that are borne."""

NEGLIGIBLE_CELLS = 2**19
"""Padding of so many draws and products costs too little to repay another class."""

_DRAWS_A_SLOT = 10
"""Beside its draws, a slot costs about as much as so many more."""


class SizeClass(NamedTuple):
    """Some `markets` of a panel, their `rows` in its table, and the slots of those in a batch."""

    markets: Int[np.ndarray, " t"] | slice
    rows: Int[np.ndarray, " n"] | slice
    groups: Groups

    @classmethod
    def of_all(cls, groups: Groups) -> "SizeClass":
        return cls(slice(None), slice(None), groups)

    @property
    def width(self) -> int:
        return self.groups.rows.shape[1]

    def table_rows(self, length: int) -> Int[np.ndarray, "t J"]:
        """The row of each slot, in a table of this `length`."""
        return np.arange(length)[self.rows][self.groups.rows]

    def to_slots(self, values: Shaped[Any, "N ..."]) -> Shaped[Any, "t J ..."]:
        """This class's part of a column of the whole table."""
        return self.groups.to_slots(inputs.as_array(values)[self.rows])

    def of_markets(self, values: Shaped[Any, "T ..."]) -> Shaped[Any, "t ..."]:
        return inputs.as_array(values)[self.markets]


@dataclasses.dataclass(frozen=True)
class Partition:
    """The class of each market of `groups`. Without `labels`, all are in one."""

    groups: Groups
    labels: tuple[int, ...] = ()

    @classmethod
    def by_size(cls, layout: Layout) -> "Partition":
        counts = layout.products.counts
        negligible = NEGLIGIBLE_CELLS / (layout.draws.max() + _DRAWS_A_SLOT)
        most_slots = layout.length + max(MOST_PADDING * layout.length, negligible)
        if counts.size * counts.max() <= most_slots:
            return cls(layout.products)
        labels = np.searchsorted(_widths(counts, most_slots), counts)
        return cls(layout.products, tuple(labels.tolist()))

    @functools.cached_property
    def classes(self) -> list[SizeClass]:
        """From the narrowest to the widest.

        Each of the others has a slot of padding in every market. Copies of that slot then give
        the padding of the whole batch, whatever an array holds there.
        """
        if not self.labels:
            return [SizeClass.of_all(self.groups)]
        labels = np.array(self.labels)
        classes = []
        for label in range(labels.max() + 1):
            markets = np.flatnonzero(labels == label)
            rows = np.flatnonzero(labels[self.groups.market] == label)
            width = min(self.groups.counts[markets].max() + 1, self.groups.rows.shape[1])
            groups = Groups.of(np.searchsorted(markets, self.groups.market[rows]), width)
            classes.append(SizeClass(markets, rows, groups))
        return classes

    @functools.cached_property
    def market_order(self) -> Int[np.ndarray, " T"]:
        """Where each market stands when the classes are put end to end."""
        return np.argsort(np.concatenate([c.markets for c in self.classes]))

    @functools.cached_property
    def _row_order(self) -> Int[np.ndarray, " N"]:
        return np.argsort(np.concatenate([c.rows for c in self.classes]))

    def find(self, market: int) -> tuple[int, int]:
        """A market's class, and its position there."""
        if not self.labels:
            return 0, market
        label = self.labels[market]
        return label, self.labels[:market].count(label)

    def join_markets(self, parts: Sequence[Any], mode: str = "constant") -> Shaped[Any, "T ..."]:
        """Each class's results by market. Narrower ones are padded by this `mode` of `np.pad`."""
        return _joined(parts, mode)[self.market_order] if self.labels else parts[0]

    def join_rows(self, parts: Sequence[Any]) -> Shaped[Any, "N ..."]:
        """Each class's results by row, in the table's order."""
        return _joined(parts, "constant")[self._row_order] if self.labels else parts[0]

    def to_rows(self, parts: Sequence[Shaped[Any, "t J ..."]]) -> Shaped[Any, "N ..."]:
        """Each class's results by market and product, in the table's order."""
        pairs = zip(self.classes, parts, strict=True)
        return self.join_rows([size_class.groups.to_rows(part) for size_class, part in pairs])


def _widths(counts: Int[np.ndarray, " T"], most_slots: float) -> list[int]:
    """Those of the fewest classes that need no more slots, chosen by dynamic programming."""
    sizes, markets = np.unique(counts, return_counts=True)
    up_to = np.cumsum(markets)
    # Entry [i, j] is for a class of the sizes above the i-th and up to the j-th.
    added = (up_to - up_to[:, None]) * sizes
    added = np.where(sizes[:, None] < sizes, added, np.inf)
    # Entry j is for the best classes of the sizes up to the j-th.
    slots = up_to * sizes
    widths = [[size] for size in sizes]
    for _ in range(min(MOST_CLASSES, sizes.size) - 1):
        if slots[-1] <= most_slots:
            break
        totals = slots[:, None] + added
        widths = [[*widths[i], size] for i, size in zip(totals.argmin(axis=0), sizes, strict=True)]
        slots = totals.min(axis=0)
    return widths[-1]


def _joined(parts: Sequence[Any], mode: str) -> Any:
    xp = inputs.array_module(parts)
    shape = np.max([part.shape for part in parts], axis=0)

    def padded(part: Any) -> Any:
        widths = [(0, 0), *((0, lacking) for lacking in (shape - part.shape)[1:])]
        return xp.pad(part, widths, mode) if np.any(widths) else xp.asarray(part)

    return xp.concatenate(list(map(padded, parts)))
