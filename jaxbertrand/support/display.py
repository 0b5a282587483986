"""One description of a result, rendered as text for terminals and as HTML for notebooks."""

import html
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from jaxbertrand.support.inputs import KeepsPrecision, is_concrete

Block = str | Mapping[str, Any]
"""A paragraph, or a table as a mapping from heading to column."""

_MOST_ROWS = 18


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "-" if np.isnan(value) else f"{value:.5g}"
    return str(value)


def _rows(table: Mapping[str, Any], most: int) -> list[list[str]]:
    length = len(next(iter(table.values())))
    rows = [list(table)]
    columns = [np.asarray(column) for column in table.values()]
    rows += [[_cell(column[row]) for column in columns] for row in range(min(length, most))]
    if length > most:
        rows.append([f"({length - most} more)"] + [""] * (len(table) - 1))
    return rows


def as_text(blocks: Sequence[Block], most: int = _MOST_ROWS) -> str:
    """Paragraphs and aligned tables."""

    def table(rows: list[list[str]]) -> str:
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)

    return "\n".join(
        block if isinstance(block, str) else table(_rows(block, most)) for block in blocks
    )


def as_html(blocks: Sequence[Block], most: int = _MOST_ROWS) -> str:
    """Paragraphs and tables, with all text escaped."""

    def tagged(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    def table(rows: list[list[str]]) -> str:
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows[1:])
        return f"<table><tr>{tagged('th', rows[0])}</tr>{body}</table>"

    return "\n".join(
        tagged("p", [b]) if isinstance(b, str) else table(_rows(b, most)) for b in blocks
    )


class Printable(KeepsPrecision):
    """Gives a result that defines `_describe` a readable `repr` and an HTML form."""

    _MOST_ROWS: ClassVar[int] = _MOST_ROWS

    def _describe(self) -> Sequence[Block]:
        raise NotImplementedError

    def _blocks(self) -> Sequence[Block]:
        return self._describe() if is_concrete(self) else [f"{type(self).__name__}(<traced>)"]

    def __repr__(self) -> str:
        return as_text(self._blocks(), self._MOST_ROWS)

    def _repr_html_(self) -> str:
        return as_html(self._blocks(), self._MOST_ROWS)


def listing(labels: Sequence[Any] | np.ndarray, most: int = 5) -> str:
    """The first few of `labels`, and how many more there are."""
    more = f" and {len(labels) - most} more" if len(labels) > most else ""
    return ", ".join(map(str, labels[:most])) + more


def joined(parts: Sequence[str]) -> str:
    """Such as "A, B and C"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _is_nameless(market_ids: np.ndarray) -> bool:
    """A table with no column of markets is the one market 0."""
    return market_ids.tolist() == [0]


def in_markets(market_ids: np.ndarray, chosen: Any) -> str:
    """Such as " in markets North, South", or nothing for a lone market with no name."""
    if _is_nameless(market_ids):
        return ""
    labels = market_ids[chosen]
    return f" in market{'s' if len(labels) > 1 else ''} {listing(labels)}"


def in_how_many(market_ids: np.ndarray, chosen: np.ndarray, most: int = 5) -> str:
    """Such as " in 2 of 9 markets (North, South)", or nothing for a lone market with no name."""
    if _is_nameless(market_ids):
        return ""
    return f" in {chosen.sum()} of {chosen.size} markets ({listing(market_ids[chosen], most)})"


def counted(count: int, noun: str) -> str:
    """A number and its noun, as in "1 market" and "2 markets"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def amount(value: float, sign: str = "") -> str:
    """Four significant digits or more, with marks between thousands."""
    if np.isnan(value):
        return "-"
    if not value:
        return "0"
    return format(value, f"{sign},.0f" if 999.95 <= abs(value) < 1e15 else f"{sign}#.4g")
