"""Find the product table in a file: below its title, and without its empty rows and totals."""

import itertools
import math
import pathlib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxbertrand.support.display import listing
from jaxbertrand.support.inputs import warn
from jaxbertrand.support.labelled import finder
from jaxbertrand.tables import files
from jaxbertrand.tables.frames import Sheet, Table
from jaxbertrand.tables.headers import SHEET_HEADERS, plain
from jaxbertrand.tables.numerals import readings

_MOST_TITLE_ROWS = 100
_TOTAL = re.compile(
    r"(.*\b)?((sub|grand)?totals?|totale|totaal|sum|summe|somme|gesamt\w*)(\b.*)?|all( \w+)?", re.I
)
_UNKNOWN = re.compile(r"#?n/?a|n\.a\.?|nan|null|none|unknown|[-–—?.]+", re.I)
_LABELS = ("market_ids", "firm_ids", *SHEET_HEADERS)

Renames = Mapping[str, str]


class _Row(NamedTuple):
    line: int
    cells: dict[str, Any]


def read_sheet(
    path: str | pathlib.Path,
    columns: Renames,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Sheet:
    """The table of products in a CSV file or a workbook. Labels are text."""
    content = files.read_bytes(pathlib.Path(path))
    if files.is_workbook(content):
        if encoding is not None:
            raise ValueError(f"{path} is a workbook, so --encoding does not apply.")
        grids, delimiter = files.read_workbook(content), None
        if sheet is not None:
            finder("--sheet", list(grids))(sheet)
            grids = {sheet: grids[sheet]}
        found = _with_headers(grids.items(), columns)
        if len(found) > 1:
            raise ValueError(f"Sheets {listing(list(found))} each have a table. Pass --sheet.")
    else:
        if sheet is not None:
            raise ValueError(f"{path} is not a workbook, so --sheet does not apply.")
        found = _with_headers(files.split_text(files.decode(content, encoding)), columns)
        delimiter = next(iter(found))
    grid, top = next(iter(found.values()))
    rows = _body(grid, top, in_text=delimiter is not None)
    table = _as_table([_Row(0, dict.fromkeys(rows[0].cells, ""))], columns)
    names = [*_LABELS, *(header for headers in SHEET_HEADERS.values() for header in headers)]
    labels = [table.title(name) for name in names if table.has(name)]
    numbers = [title for title in table.columns if title not in labels]
    _settle_numbers(rows, numbers, decimal, "." if delimiter in (",", None) else None)
    for row, title in itertools.product(rows, labels):
        if not isinstance(cell := row.cells[title], str):
            row.cells[title] = str(int(cell)) if cell == int(cell) else str(cell)
    rows = _products_only(rows, labels, table)
    for title in numbers:
        _show_units(rows, title)
    return _as_sheet(rows)


def _as_sheet(rows: Sequence[_Row]) -> Sheet:
    sheet = Sheet({title: [row.cells[title] for row in rows] for title in rows[0].cells})
    sheet.lines = [row.line for row in rows]
    return sheet


def _as_table(rows: Sequence[_Row], columns: Renames) -> Table:
    return Table("The file", _as_sheet(rows), columns)


def _with_headers(
    grids: Iterable[tuple[str, files.Rows]], columns: Renames
) -> dict[str, tuple[files.Rows, int]]:
    """Each grid that has a row of headers, and the position of that row."""
    found, nearest = {}, (0, [""])
    for name, grid in grids:
        for top, row in enumerate(grid[:_MOST_TITLE_ROWS]):
            if not (headers := [cell for cell in row if isinstance(cell, str) and cell]):
                continue
            table = _as_table([_Row(0, dict.fromkeys(headers, ""))], columns)
            has = table.has("prices"), table.has("shares") or table.has("quantities")
            if all(has):
                found[name] = grid, top
                break
            nearest = max(nearest, (100 * sum(has) + len(headers), headers), key=lambda n: n[0])
    if not found:
        seen = f" The nearest has {listing(list(map(repr, nearest[1])), 8)}." if nearest[0] else ""
        raise ValueError(
            f"No row has the headers Price and Share (or Quantity).{seen} For other headers, pass "
            "--column prices NAME or --column shares NAME."
        )
    return found


def _body(grid: files.Rows, top: int, in_text: bool) -> list[_Row]:
    """The rows below the headers that have anything in them."""
    headers = {k: " ".join(str(cell).split()) for k, cell in enumerate(grid[top]) if cell != ""}
    titles = list(headers.values())
    for title in (title for title in titles if titles.count(title) > 1):
        raise ValueError(f"Two columns have the header {title!r}; rename one.")
    rows, beside = [], []
    for line, cells in enumerate(grid[top + 1 :], top + 2):
        if stray := [
            c for k, c in enumerate(cells) if c != "" and k > min(headers) and k not in headers
        ]:
            if in_text:
                raise ValueError(
                    f"Row {line} has the cell {stray[0]!r} under no header. If a number or a name "
                    "has the delimiter in it, put it in quotes."
                )
            beside.append(line)
        row = _Row(
            line, {title: cells[k] if k < len(cells) else "" for k, title in headers.items()}
        )
        if any(cell != "" for cell in row.cells.values()) and list(row.cells.values()) != titles:
            rows.append(row)
    if beside:
        warn(f"Cells under no header are left out, in rows {listing(beside)}.")
    if not rows:
        raise ValueError("The file has headers, but no products below them.")
    return rows


def _settle_numbers(
    rows: Sequence[_Row], titles: Sequence[str], given: str | None, usual: str | None
) -> None:
    """Rewrite cells such as "1.234" by the file's decimal mark, and "n/a" as blank."""
    places = [(row, title) for row in rows for title in titles]
    texts = {c: readings(c) for row, title in places if isinstance(c := row.cells[title], str)}
    marks = {next(iter(values)) for values in texts.values() if len(values) == 1}
    mark = given or (marks.pop() if len(marks) == 1 else None if marks else usual)
    for row, title in places:
        cell = row.cells[title]
        if isinstance(cell, str) and _UNKNOWN.fullmatch(cell):
            row.cells[title] = ""
        elif isinstance(cell, str) and given and list(texts[cell]) not in ([], [given], [".", ","]):
            raise ValueError(f"Row {row.line} has {cell!r}, whose decimal mark is not {given!r}.")
        elif isinstance(cell, str) and len(set(texts[cell].values())) > 1:
            if mark is None:
                raise ValueError(
                    f"Row {row.line} has {cell!r} under {title!r}, which could be "
                    f"{texts[cell]['.']:g} or {texts[cell][',']:g}. Pass --decimal . or --decimal ,"
                )
            whole = mark not in cell
            row.cells[title] = re.sub(r"([.,])(\d+)", r"\2" if whole else r"\1\g<2>0", cell)


def _show_units(rows: Sequence[_Row], title: str) -> None:
    """Write a workbook's numbers with their format's unit, if the whole column has the same."""
    filled = [row for row in rows if row.cells[title] != ""]
    if len(units := {getattr(row.cells[title], "unit", "") for row in filled}) == 1 and any(units):
        (unit,) = units
        for row in filled:  # With an exponent, the text can be read in only one way.
            row.cells[title] = f"{row.cells[title] * (100 if unit == '%' else 1):.16e}{unit}"


def _products_only(rows: list[_Row], labels: Sequence[str], table: Table) -> list[_Row]:
    """`rows` without totals, and without the lines of text below the last product."""
    sales = table.title("shares" if table.has("shares") else "quantities")
    names = [title for title in labels if plain(title) not in ("market", "market_id", "market_ids")]
    last = max((k for k, row in enumerate(rows) if _filled(row) > 1), default=0)
    left_out = [f"{row.line} (text below the table)" for row in rows[last + 1 :]]
    kept: list[_Row] = []
    sums, marks = [0.0, 0.0], []  # since the first row, and since the last total
    for row in rows[: last + 1]:
        marks += list(found) if len(found := _readings(row.cells[sales])) == 1 else []
        value = found.get(marks[0] if marks else ".", math.nan)
        adds_up = len(kept) > 1 and any(abs(value - total) <= 0.02 * total for total in sums)
        priced = row.cells[table.title("prices")] != ""
        texts = [row.cells[title] for title in names]
        unnamed = all(text == "" or _TOTAL.fullmatch(text) for text in texts)
        called_total = any(_TOTAL.fullmatch(row.cells[title]) for title in labels)
        # A firm may be called Total, but then it has a price, and its sales are not the others'
        # sum.
        if (unnamed and adds_up and (called_total or not priced or names)) or (
            called_total and not priced and (unnamed or adds_up)
        ):
            left_out.append(f"{row.line} (a total)")
            sums[1] = 0.0
        else:
            kept.append(row)
            sums = [total + value for total in sums]
    if left_out:
        warn(f"These rows of the file are not products, and are left out: {listing(left_out)}.")
    if not kept:
        raise ValueError("The file has headers, but no products below them.")
    return kept


def _filled(row: _Row) -> int:
    return sum(cell != "" for cell in row.cells.values())


def _readings(cell: Any) -> dict[str, float]:
    return readings(cell) if isinstance(cell, str) else dict.fromkeys(".,", float(cell))
