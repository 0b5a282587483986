"""`read_sheet`: the rows between a file's headers and its footnotes, as a table."""

import bisect
import contextlib
import os
import pathlib
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbertrand.sheets import files, formats
from jaxbertrand.sheets.dittos import without_dittos
from jaxbertrand.sheets.locating import (
    MOST_TITLE_ROWS,
    LocatedTable,
    find_table,
    read_headers,
    with_only_headers,
)
from jaxbertrand.sheets.totals.review import without_totals
from jaxbertrand.support.display import listing
from jaxbertrand.support.footnotes import unmarked
from jaxbertrand.support.inputs import collect_warnings, warn
from jaxbertrand.support.messages import Advice, Argument, refusal
from jaxbertrand.tables.captions import beyond_headers
from jaxbertrand.tables.frames import (
    CAPTIONS,
    DIVISORS,
    FILE_ROW,
    KEPT,
    NOTES,
    REMARKS,
    UNITS,
    Renames,
    Table,
)
from jaxbertrand.tables.headers import AMOUNTS, LABELS, SALES
from jaxbertrand.tables.numerals import readings
from jaxbertrand.tables.units import read_unit

_LONGEST_REMARK = 1000
_UNKNOWN = re.compile(r"#?n/?a|n\.a\.?|nan|null|none|unknown|[-–—?.…]+", re.I)


class _Row(NamedTuple):
    line: int
    cells: dict[str, Any]


def read_sheet(
    path: str | os.PathLike[str],
    columns: Renames | None = None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    keep: Sequence[Any] = (),
    leave_out: Sequence[Any] = (),
) -> Any:
    """The products in a CSV file, a workbook or a Stata file, as a pandas table.

    Labels are text, and percentages become fractions. Titles, footnotes and totals are left out,
    with a warning. The index has each row's number in the file, which later messages use. Numbers
    are as written: what the file says of their units stays in `attrs`, for `calibrate` to apply.
    A warning says so, since `merge` and conversion to another kind of table drop `attrs`.

    Args:
        path: the file, whose kind is told by its content and not by its name.
        columns: other names for columns, as in `calibrate`, which needs them again.
        sheet: which sheet of a workbook, if several have a table.
        encoding: such as "cp1250", for a text file that is not Unicode.
        decimal: "." or ",", if the file's own numbers do not settle it.
        keep, leave_out: as in `calibrate`.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "sheet.csv")
        ...     _ = path.write_text("Product;Firm;Price;Share\\na;A;2,40;60%\\nb;B;2,10;40%")
        ...     print(jb.read_sheet(path).Share.to_dict())
        {2: 0.6, 3: 0.4}
    """
    products = read_products(
        path,
        columns,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        keep=keep,
        leave_out=leave_out,
    )
    if said := beyond_headers(Table.of_sheet(products, columns or {})):
        warn(
            f"The file says {listing(list(map(repr, said)))}.",
            Advice(
                " The numbers are as written, and only the table's attrs keep that for "
                "calibrate. If you merge the table or convert it, first put the unit in the "
                "column's header, as in 'Quantity (thousands)'."
            ),
        )
    return products


def read_products(
    path: str | os.PathLike[str],
    columns: Renames | None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    keep: Sequence[Any],
    leave_out: Sequence[Any],
) -> Any:
    """`read_sheet`, for callers that keep the table's `attrs`."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, got {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}; expected '.' or ','.")
    columns = columns or {}
    with collect_warnings(wording=lambda message: message) as notes:
        located = find_table(pathlib.Path(path).expanduser(), columns, sheet, encoding)
        products = _read_located(located, columns, decimal, keep, leave_out)
    products.attrs[NOTES] = tuple(notes)
    return products


def _read_located(
    located: LocatedTable, columns: Renames, decimal: str | None, keep: Any, leave_out: Any
) -> Any:
    """The table as a pandas frame, whose `attrs` have what the file says of it."""
    grid = located.source(None)
    headers = read_headers(grid, located.top)
    empty = with_only_headers(list(headers.values()), columns)
    labels = [title for name in LABELS for title in empty.titles(name)]
    numbers = [title for title in headers.values() if title not in labels]

    body = _body(grid, located, headers)
    _fill_merged(body, grid, {k: title for k, title in headers.items() if title in labels})
    rows = _without_units(body, labels)
    captions = _captions(grid, headers, body[0] if len(rows) < len(body) else None)
    _settle_numbers(rows, numbers, decimal, located.delimiter)
    formatted = {title: {row.line: row.cells[title] for row in rows} for title in numbers}
    for title in numbers:
        signed = formats.with_signs(formatted[title], is_margin=title in empty.titles("margins"))
        for row in rows:
            row.cells[title] = signed[row.line]

    table = without_dittos(Table.of_sheet(_as_frame(rows, labels), columns))
    products = _with_numbers(without_totals(table, keep, leave_out), numbers)
    divisors = {}
    amounts = [title for name in AMOUNTS for title in table.titles(name) if title in numbers]
    for title in amounts:
        cells = {line: formatted[title][line] for line in products.index}
        words, divisors[title] = formats.column_format(title, cells)
        captions[title] += [*words, products.attrs[UNITS].get(title, "").strip("%")]
    _warn_about_hidden(Table.of_sheet(products, columns), grid, headers)

    products.attrs[CAPTIONS] = {k: list(filter(None, v)) for k, v in captions.items() if any(v)}
    products.attrs[REMARKS] = _remarks(grid, headers, located.top, body[-1].line)
    products.attrs[DIVISORS] = divisors
    products.attrs[KEPT] = tuple(table.index[table.rows_called("keep", keep)].tolist())
    return products


def _body(grid: files.Grid, located: LocatedTable, headers: dict[int, str]) -> list[_Row]:
    """The rows below the headers, but for repeated headers and the text below the table."""
    files.check_cells(len(grid.rows) * len(headers))
    rows = []
    beside = []
    first = min(headers)
    for line, cells in grid.rows.items():
        if line <= located.top or cells == grid.rows[located.top]:
            continue
        if located.delimiter and any(_has_swallowed(c, located.delimiter) for c in cells.values()):
            raise ValueError(
                f'Row {line} has a lone ", which joins it to the rows below. If that is a ditto '
                "mark, write the label in its place."
            )
        if stray := [cell for k, cell in cells.items() if k > first and k not in headers]:
            if located.delimiter:
                raise ValueError(
                    f"Row {line} has the cell {stray[0]!r} under no header. If a number or a name "
                    "has the delimiter in it, put it in quotes."
                )
            beside.append(line)
        if not headers.keys().isdisjoint(cells):
            rows.append(_Row(line, {title: cells.get(k, "") for k, title in headers.items()}))
    if beside:
        warn(f"Cells under no header are left out, in rows {listing(beside)}.")
    below = []
    while rows and _is_text(rows[-1]):
        below.append(rows.pop().line)
    if below:
        warn(f"The text below the table is left out, in rows {listing(below[::-1])}.")
    if not rows:
        raise ValueError("The file has headers, but no products below them.")
    return rows


def _has_swallowed(cell: Any, delimiter: str) -> bool:
    """Whether a cell is all that stood between two quotes that were each meant as a cell."""
    text = str(cell)
    return text.count(delimiter) > 2 and text.startswith(delimiter) and text.endswith(delimiter)


def _fill_merged(rows: Sequence[_Row], grid: files.Grid, labels: Mapping[int, str]) -> None:
    """Give each row of a merged cell its label, which a workbook stores in the first alone."""
    lines = {row.line for row in rows}
    for column, title in labels.items():
        spans = sorted(span for span in grid.merged.get(column, ()) if span.first in lines)
        if not spans:
            continue
        for row in rows:
            above = bisect.bisect_left(spans, row.line, key=lambda span: span.first) - 1
            if above >= 0 and row.line <= spans[above].last and row.cells[title] == "":
                row.cells[title] = grid.rows[spans[above].first].get(column, "")


def _captions(
    grid: files.Grid, headers: Mapping[int, str], units: _Row | None
) -> dict[str, list[str]]:
    """What the row of `units` and the file's own labels say of each column."""
    return {
        title: [str(units.cells[title]) if units else "", grid.labels.get(column, "")]
        for column, title in headers.items()
    }


def _remarks(grid: files.Grid, headers: Mapping[int, str], top: int, last: int) -> list[str]:
    """The lines of text above, below and beside the table."""
    lines = []
    for line, cells in grid.rows.items():
        around = [cell for k, cell in cells.items() if k not in headers or not top <= line <= last]
        if any(isinstance(cell, str) for cell in around):
            lines.append(", ".join(" ".join(str(cell).split()) for cell in around))
    return [line[:_LONGEST_REMARK] for line in lines[: 2 * MOST_TITLE_ROWS]]


def _without_units(rows: list[_Row], labels: Sequence[str]) -> list[_Row]:
    """`rows` without a first one that has no name and no number, as one of units has."""
    first, *others = rows
    filled = {title: str(cell) for title, cell in first.cells.items() if cell != ""}
    names = [filled.pop(title) for title in labels if title in filled]
    is_named = any(name.casefold().strip("(:)") not in ("unit", "units") for name in names)
    has_number = any(readings(cell) and not read_unit(cell).multiple for cell in filled.values())
    if not others or is_named or has_number:
        return rows
    units = listing([f"{unit!r} under {title!r}" for title, unit in filled.items()])
    warn(f"Row {first.line} is read as the columns' units: {units}.")
    return others


def _is_text(row: _Row) -> bool:
    """Whether a row is one cell, or is a footnote: its mark, and then its words."""
    first, *others = (str(cell) for cell in row.cells.values() if cell != "")
    is_footnote = unmarked(f"x{first.split()[0]}") == "x" or first.endswith(":")
    return not others or (is_footnote and not any(map(readings, others)))


def _settle_numbers(
    rows: Sequence[_Row], titles: Sequence[str], given: str | None, delimiter: str | None
) -> None:
    """Rewrite cells such as "1.234" by the file's decimal mark, and "n/a" as blank."""
    places = [(row, title) for row in rows for title in titles if isinstance(row.cells[title], str)]
    texts = {cell: readings(cell) for cell in {row.cells[title] for row, title in places}}
    marks = {next(iter(values)) for values in texts.values() if len(values) == 1}
    mark = given or (next(iter(marks)) if len(marks) == 1 else None)
    is_assumed = not mark and not marks and delimiter in (",", None)
    is_noted = delimiter is not None
    for row, title in places:
        cell = row.cells[title]
        if not texts[cell] and _UNKNOWN.fullmatch(unmarked(cell)):
            row.cells[title] = ""
        elif given and list(texts[cell]) not in ([], [given], [".", ","]):
            raise ValueError(f"Row {row.line} has {cell!r}, whose decimal mark is not {given!r}.")
        elif len(set(texts[cell].values())) > 1:
            doubt = (
                f"Row {row.line} has {cell!r} under {title!r}, which could be "
                f"{texts[cell]['.']:g} or {texts[cell][',']:g}. "
            )
            comma = Argument("decimal", ",")
            if not mark and not is_assumed:
                raise refusal(doubt, "Pass ", Argument("decimal", "."), " or ", comma)
            if is_assumed and not is_noted:
                warn(doubt, "It is read as the first.", Advice(" For the second, pass ", comma))
                is_noted = True
            # Either 1234 or 1.2340 can be read in only one way.
            whole = (mark or ".") not in unmarked(cell)
            row.cells[title] = re.sub(r"([.,])(\d{3})", r"\2" if whole else r"\1\g<2>0", cell)


def _as_frame(rows: Sequence[_Row], labels: Sequence[str]) -> Any:
    import pandas as pd

    cells = {title: [row.cells[title] for row in rows] for title in rows[0].cells}
    for title in labels:
        cells[title] = [
            str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
            for cell in cells[title]
        ]
    return pd.DataFrame(cells, pd.Index([row.line for row in rows], name=FILE_ROW), dtype=object)


def _with_numbers(table: Table, titles: Sequence[str]) -> Any:
    """The table with floats in each column that has only numbers. Codes such as 007 stay text."""
    frame = table.native.copy()
    units = {}
    for title in titles:
        if not any(isinstance(cell, str) and re.fullmatch(r"0\d+", cell) for cell in frame[title]):
            with contextlib.suppress(ValueError):  # Whoever needs the column will say why not.
                frame[title] = table.numbers(title, needed=np.zeros(table.length, bool))
                units[title] = table.unit(title)
    frame.attrs[UNITS] = units
    return frame


def _warn_about_hidden(table: Table, grid: files.Grid, headers: dict[int, str]) -> None:
    if rows := [row for row, line in enumerate(table.index) if line in grid.hidden_rows]:
        warn(
            "These rows are hidden or filtered out in the workbook, and are read all the same: "
            f"{table.list_rows(rows)}.",
            Advice(" To drop one, pass ", Argument("leave_out", [table.handle(rows[0])]), "."),
        )
    read = {
        title
        for name in (*LABELS, *SALES, "prices", "margins", "costs", "market_size")
        for title in table.titles(name)
    }
    hidden = [
        repr(title)
        for column, title in headers.items()
        if title in read and any(column in span for span in grid.hidden_columns)
    ]
    if hidden:
        warn(f"These columns are hidden, and are read all the same: {listing(hidden)}.")
