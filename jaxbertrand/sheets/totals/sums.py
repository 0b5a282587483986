"""The sets of rows that a total would add up: its firm or market, its neighbours, or any few."""

import enum
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbertrand.sheets.totals.evidence import SheetRows, bare_label

_MOST_SEARCHED = 500
"""In a table of so many rows, pairs of firms and products with a word in common are tried."""
_FEW = 12
"""Pairs are tried among so many firms, and every set in a table of so many rows."""

Terms = Float[np.ndarray, "N terms"]
"""The numbers of each row that are summed. The first is its sales."""


class SetKind(enum.Enum):
    """The rows that a total is tried against."""

    FIRM = "the rest of its firm"
    GROUP = "the rest of its market, nest or other group"
    NAMED = "the firms that its label names"
    NEIGHBOURS = "the rows just above or below it"
    WORD = "the products that share a word with it"
    TWO_FIRMS = "any two other firms"
    ANY = "any rows of other firms"


class CandidateSets(NamedTuple):
    """The `k`th set is tried for the row `rows[k]`. It has the rows `parts(k)`, and `sums[k]`."""

    kind: SetKind
    rows: Int[np.ndarray, " K"]
    sums: Float[np.ndarray, "K terms"]
    parts: Callable[[int], Any]


def sets_to_try(rows: SheetRows, terms: Terms) -> Iterator[CandidateSets]:
    live = np.flatnonzero(rows.counted)
    for column, group in rows.groups.items():
        kind = SetKind.FIRM if column == "firm_ids" else SetKind.GROUP
        yield _rest_of_group(kind, live, group[live], terms)
    by_market = live[np.argsort(rows.market[live], kind="stable")]
    for line in (by_market, by_market[::-1]):
        yield _neighbours(line, rows.market[line], terms)

    markets = defaultdict[int, dict[str, list[int]]](dict)
    for row in live.tolist():
        markets[rows.market[row]].setdefault(rows.firms[row], []).append(row)
    by_kind = defaultdict[SetKind, list[tuple[int, list[int]]]](list)
    for row in live.tolist():
        for kind, parts in _across_firms(rows, row, markets[rows.market[row]]):
            if parts:
                by_kind[kind].append((row, parts))
    for kind, sets in by_kind.items():
        yield _listed(kind, sets, terms)


def _rest_of_group(
    kind: SetKind, live: np.ndarray, group: np.ndarray, terms: Terms
) -> CandidateSets:
    def others(k: int) -> np.ndarray:
        return live[(group == group[k]) & (live != live[k])]

    sums = np.column_stack([np.bincount(group, term)[group] for term in terms[live].T])
    return CandidateSets(kind, live, sums - terms[live], others)


def _neighbours(line: np.ndarray, market: np.ndarray, terms: Terms) -> CandidateSets:
    """For each row, the run of rows of its market before it whose sales come nearest to its own."""
    before = np.cumsum(terms[line], axis=0) - terms[line]
    sales = terms[line, 0]
    ascending = np.abs(market - market[0])
    first = np.searchsorted(ascending, ascending)
    start = np.searchsorted(before[:, 0] + sales / 2, before[:, 0] - sales)
    start = start.clip(first, np.arange(len(line)))
    return CandidateSets(
        SetKind.NEIGHBOURS, line, before - before[start], lambda k: line[start[k] : k]
    )


def _across_firms(
    rows: SheetRows, row: int, firms: dict[str, list[int]]
) -> Iterator[tuple[SetKind, list[int]]]:
    """Sets of other firms' rows. `firms` has the rows of each firm in the row's market."""
    own = rows.firms[row]
    labels = ",".join(texts[row] for texts in rows.labels.values())
    named = set(map(bare_label, re.split(r"[,+&/]| and ", labels))) - {"", own}
    yield SetKind.NAMED, [k for name in named for k in firms.get(name, ())]

    is_product = len(firms[own]) > 1 and not rows.called_total[row] and not rows.lacks_firm[row]
    if is_product or rows.table.length > _MOST_SEARCHED:
        return
    rivals = [products for firm, products in firms.items() if firm != own]
    others = list(itertools.chain(*rivals))
    for word in rows.words[row]:
        yield SetKind.WORD, [k for k in others if word in rows.words[k]]
    if len(rivals) <= _FEW:
        for first, second in itertools.combinations(rivals, 2):
            yield SetKind.TWO_FIRMS, first + second
    if rows.table.length <= _FEW:
        for count in range(2, len(others)):
            for some in itertools.combinations(others, count):
                yield SetKind.ANY, list(some)


def _listed(kind: SetKind, sets: list[tuple[int, list[int]]], terms: Terms) -> CandidateSets:
    rows, parts = zip(*sets, strict=True)
    starts = np.cumsum([0, *map(len, parts[:-1])])
    sums = np.add.reduceat(terms[list(itertools.chain(*parts))], starts)
    return CandidateSets(kind, np.array(rows), sums, parts.__getitem__)
