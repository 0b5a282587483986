"""A report as CSV or as a workbook. A user's text never becomes a formula."""

import csv
import datetime
import functools
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np

from jaxbertrand.reports import finding, summary
from jaxbertrand.reports.columns import Column, column_of, filled, shown
from jaxbertrand.reports.exhibits import MOST_PRODUCTS, NAMES, Exhibits
from jaxbertrand.reports.outcomes import Columns
from jaxbertrand.reports.thresholds import GUIDELINES

_SHEET_ROWS = 2**20 - 1
_FOR_PROGRAMS = (
    "markets",
    "parties",
    "products",
    "firms",
    "screens",
    "substitution",
    "substitution_by_firm",
    "monopolist_test",
    "assumptions",
    "fit",
)
# Heights are in points, and widths in characters.
_LINE_HEIGHT = 15
_TALLEST_ROW = 409
_NARROWEST_COLUMN = 12
_WIDEST_COLUMN = 100
_ROWS_MEASURED = 200
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _rows(columns: Columns) -> Iterator[tuple[Any, ...]]:
    """Cells as numbers, booleans, text, or None where a number is unknown."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.datetime64):
            value = value.astype("datetime64[us]")
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, datetime.datetime):
            return str(value).removesuffix(" 00:00:00")
        if isinstance(value, float) and math.isnan(value):
            return None
        return value if isinstance(value, int | float | None) else str(value)

    return zip(*(map(plain, column) for column in columns.values()), strict=True)


def write_csv(name: str, columns: Columns, file: BinaryIO) -> None:
    def inert(cell: Any) -> Any:
        runs = isinstance(cell, str) and re.match(r"\s*[=+\-@＝＋－＠]|[\t\r\n]", cell)
        return f"'{cell}" if runs else cell

    columns = columns | {
        key: np.array([cell and shown(cell, "list") for cell in cells], object)
        for key, cells in columns.items()
        if column_of(name, key).kind == "list"
    }
    text = io.StringIO()
    csv.writer(text).writerows([columns, *(map(inert, row) for row in _rows(columns))])
    content = text.getvalue()
    # Without the mark, Excel reads UTF-8 in the local code page.
    file.write(content.encode("utf-8" if content.isascii() else "utf-8-sig", "replace"))


def write_workbook(exhibits: Exhibits, notes: Sequence[str], file: BinaryIO) -> None:
    """Each table is there in words for people, and hidden under its own names for programs."""
    import xlsxwriter

    tables = exhibits.for_people()
    book = xlsxwriter.Workbook(file, {"in_memory": True})
    present = {name: table for name, table in tables.items() if not isinstance(table, str)}
    _summarise(_Worksheet(book, "summary", [52, 16, 16, 16]), exhibits, tables, notes)
    for name, table in present.items():
        columns = filled(name, table) | {
            key: np.array([shown(cell, column_of(name, key).kind) for cell in cells], object)
            for key, cells in table.items()
            if column_of(name, key).kind == "list"
            or (len(cells) and isinstance(cells[0], bool | np.bool_ | tuple))
        }
        titles = [exhibits.heading(name, key) for key in columns]
        _tabulate(book, NAMES[name], name, columns, titles)
    for name in _FOR_PROGRAMS:
        if name in present:
            _tabulate(book, name, name, present[name], list(present[name]), hidden=True)
    book.close()


def _summarise(
    sheet: "_Worksheet", exhibits: Exhibits, tables: dict[str, Any], notes: Sequence[str]
) -> None:
    deal = exhibits.deal
    sheet.paragraphs("Finding", finding.paragraphs(exhibits))
    sheet.paragraphs("Warnings", summary.alerts_for_readers(exhibits, notes))
    headings, figures = summary.figures(deal)
    if figures:
        sheet.add(["Change", *headings], bold=True)
        for title, kind, values, _ in figures:
            cells = [title, *(None if math.isnan(value) else value for value in values)]
            number_format = Column(title, kind).excel_format
            sheet.add(cells, [number_format for _ in cells])
        sheet.paragraphs("", [f"{summary.headline(exhibits)} {summary.caption(exhibits)}"])
    sure = [summary.break_even(tables["break_even"])] if deal.overlap.any() else []
    sheet.paragraphs("How sure it is", [*sure, *dict.fromkeys(summary.verdicts(deal.markets))])
    sheet.paragraphs("Thresholds", GUIDELINES if np.any(deal.overlap & deal.screened) else ())
    if not isinstance(source := tables["provenance"], str):
        sheet.paragraphs("Source", (f"{k}: {v}" for k, v in zip(*source.values(), strict=True)))
    about = [
        f"There is no sheet “{NAMES[name]}”. {table}"
        for name, table in tables.items()
        if isinstance(table, str) and name in _FOR_PROGRAMS
    ]
    if np.bincount(deal.party_market).max() > MOST_PRODUCTS:
        about.append(f"Substitution is among {MOST_PRODUCTS} firms: the parties and the largest.")
    hidden = "Hidden sheets repeat the tables under the names that programs read."
    sheet.paragraphs("About this workbook", [*about, hidden])


def _tabulate(
    book: Any, title: str, name: str, columns: Columns, titles: list[str], hidden: bool = False
) -> None:
    formats = [column_of(name, key).excel_format for key in columns]
    body = list(_rows(columns))
    widths = [_width(cells) for cells in zip(*body[:_ROWS_MEASURED], strict=True)]
    for count, start in enumerate(range(0, len(body), _SHEET_ROWS)):
        sheet = _Worksheet(book, f"{title}{count or ''}", widths)
        sheet.add(titles, bold=True, text_wrap=True)
        part = body[start : start + _SHEET_ROWS]
        for row in part:
            sheet.add(row, formats)
        sheet.cells.set_row(0, _LINE_HEIGHT * (1 + max(map(len, titles)) // 14))
        sheet.cells.freeze_panes(1, 0)
        sheet.cells.autofilter(0, 0, len(part), len(titles) - 1)
        if hidden:
            sheet.cells.hide()


def _width(cells: Sequence[Any]) -> int:
    """That of a column's longest text, with a margin. Its heading wraps, and does not count."""
    longest = max((len(cell) for cell in cells if isinstance(cell, str)), default=0)
    return 3 + min(max(longest, _NARROWEST_COLUMN), _WIDEST_COLUMN)


class _Worksheet:
    """A sheet that is written row by row."""

    def __init__(self, book: Any, title: str, widths: Sequence[int]) -> None:
        self.cells = book.add_worksheet(title)
        self._row = 0
        self._widths = widths
        self._style = functools.cache(lambda **style: book.add_format(style))
        for place, width in enumerate(widths):
            self.cells.set_column(place, place, width)

    def add(self, row: Sequence[Any], formats: Sequence[str] = (), **style: Any) -> None:
        for place, value in enumerate(row):
            if isinstance(value, bool):
                self.cells.write_boolean(self._row, place, value)
            # Excel has no infinity, and keeps only 15 digits of a long id.
            elif isinstance(value, str) or (value is not None and not abs(value) < 1e15):
                text = _NOT_IN_XML.sub("\ufffd", str(value))
                look = self._style(quote_prefix=text.startswith(tuple("=+-@")), **style)
                looks_like_markup = text.startswith("<r>") and text.endswith("</r>")
                if looks_like_markup:
                    self.cells.write_rich_string(self._row, place, *text[:2], text[2:], look)
                elif text:
                    self.cells.write_string(self._row, place, text, look)
            elif value is not None:
                look = self._style(num_format=formats[place])
                self.cells.write_number(self._row, place, value, look)
        self._row += 1

    def paragraphs(self, title: str, texts: Iterable[str]) -> None:
        """Each across all the columns, in a row that is high enough for it."""
        texts = list(texts)
        if not texts:
            return
        if title:
            self.add([title], bold=True)
        for text in texts:
            self.cells.merge_range(self._row, 0, self._row, len(self._widths) - 1, "")
            lines = 1 + len(text) // sum(self._widths)
            self.cells.set_row(self._row, min(_LINE_HEIGHT * lines, _TALLEST_ROW))
            self.add([text], text_wrap=True, valign="top")
        self.add([])
