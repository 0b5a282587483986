"""Open a file of any kind, and find the row that has the product table's headers."""

import itertools
import pathlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxbertrand.sheets import files, ods, stata, text_files, workbooks, xls
from jaxbertrand.sheets.archives import Archive, refusing_damage
from jaxbertrand.sheets.needs import header_faults
from jaxbertrand.support.display import listing
from jaxbertrand.support.entries import finder
from jaxbertrand.support.inputs import warn
from jaxbertrand.support.messages import Argument, refusal
from jaxbertrand.tables.frames import (
    Renames,
    Table,
)
from jaxbertrand.tables.headers import SALES

MOST_TITLE_ROWS = 100


class LocatedTable(NamedTuple):
    """A table whose headers are in the row `top`. A text file's has a `delimiter`."""

    source: files.GridReader
    top: int
    delimiter: str | None = None


def find_table(
    path: pathlib.Path, columns: Renames, sheet: str | None, encoding: str | None
) -> LocatedTable:
    content = files.read_bytes(path)
    is_workbook = content.startswith(b"PK\x03\x04") or xls.is_xls(content)
    is_stata = stata.is_stata(content)
    if encoding is not None and (is_workbook or is_stata):
        raise refusal(f"{path} is not a text file, so ", Argument("encoding"), " does not apply.")
    if sheet is not None and not is_workbook:
        raise refusal(f"{path} is not a workbook, so ", Argument("sheet"), " does not apply.")
    if is_stata:
        grid = stata.read_stata(content)
        return _with_headers({"": lambda _: grid}, columns)[""]
    if not is_workbook:
        tables = _with_headers(text_files.split_text(text_files.decode(content, encoding)), columns)
        delimiter = next(iter(tables))
        return tables[delimiter]._replace(delimiter=delimiter)
    book = _read_workbook(content)
    if sheet is not None:
        finder(Argument("sheet"), list(book.sheets))(sheet)
        return _with_headers({sheet: book.sheets[sheet]}, columns)[sheet]
    tables = _with_headers(book.sheets, columns)
    chosen, *others = [name for name in tables if name not in book.hidden] or tables
    if others:
        raise refusal(
            f"Sheets {listing(list(tables))} each have a table. Pass ", Argument("sheet"), "."
        )
    if hidden := [repr(name) for name in tables if name in book.hidden]:
        warn(f"The sheet {chosen!r} is read. These have a table and are hidden: {listing(hidden)}.")
    return tables[chosen]


def _read_workbook(content: bytes) -> files.Book:
    if xls.is_xls(content):
        return xls.read_xls(content)
    with refusing_damage():
        archive = Archive(content)
    return ods.read_ods(archive) if ods.is_ods(archive) else workbooks.read_xlsx(archive)


def with_only_headers(headers: Sequence[str], columns: Renames) -> Table:
    return Table.of_sheet({header: [1] for header in headers}, columns)


def _with_headers(
    sources: Mapping[str, files.GridReader], columns: Renames
) -> dict[str, LocatedTable]:
    """Each source that has a row of headers near its top.

    A row that names the firm too comes before one such as "Prices in $, sales in thousands".
    """
    without_firms: dict[str, LocatedTable] = {}
    complete: dict[str, LocatedTable] = {}
    nearest: Table | None = None
    best = (0, 0)
    for name, source in sources.items():
        widest = 0
        for top, row in itertools.islice(source(MOST_TITLE_ROWS).rows.items(), MOST_TITLE_ROWS):
            headers = [_title(cell) for cell in row.values() if isinstance(cell, str)]
            if not headers:
                continue
            table = with_only_headers(headers, columns)
            has_sales = any(map(table.has, SALES))
            needs = [table.has("prices"), has_sales, table.has("firm_ids")]
            if all(needs):
                complete[name] = LocatedTable(source, top)
                break
            if table.has("prices") and has_sales and len(headers) > widest:
                widest = len(headers)
                without_firms[name] = LocatedTable(source, top)
            score = sum(needs), len(headers)
            if score > best:
                best = score
                nearest = table
    if complete or without_firms:
        return complete or without_firms
    cause = "No row has the headers Price and one of Share, Quantity and Revenue."
    if nearest is None:
        raise ValueError(cause)
    seen = listing(list(map(repr, nearest.columns)), 12)
    raise refusal(cause, " ", *header_faults(nearest, columns), f"The nearest has {seen}.")


def _title(cell: Any) -> str:
    return " ".join(str(cell)[:200].replace("\ufeff", "").split())


def read_headers(grid: files.Grid, top: int) -> dict[int, str]:
    headers = {column: _title(cell) for column, cell in grid.rows[top].items()}
    seen: dict[str, int] = {}
    for column, title in headers.items():
        if seen.setdefault(title, column) != column:
            raise ValueError(f"Two columns have the header {title!r}; rename one.")
    return headers
