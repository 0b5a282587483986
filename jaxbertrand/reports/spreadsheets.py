"""A report as CSV or as a workbook. A user's text never becomes a formula."""

import csv
import datetime
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np

from jaxbertrand.reports import summary
from jaxbertrand.reports.columns import column_of
from jaxbertrand.reports.exhibits import NAMES, Exhibits
from jaxbertrand.reports.outcomes import Columns

_SHEET_ROWS = 2**20 - 1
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


def write_csv(columns: Columns, file: BinaryIO) -> None:
    def inert(cell: Any) -> Any:
        runs = isinstance(cell, str) and re.match(r"\s*[=+\-@＝＋－＠]|[\t\r\n]", cell)
        return f"'{cell}" if runs else cell

    text = io.StringIO()
    csv.writer(text).writerows([columns, *(map(inert, row) for row in _rows(columns))])
    content = text.getvalue()
    # Without the mark, Excel reads UTF-8 in the local code page.
    file.write(content.encode("utf-8" if content.isascii() else "utf-8-sig", "replace"))


def write_workbook(exhibits: Exhibits, notes: Sequence[str], file: BinaryIO) -> None:
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.worksheets[0])
    rows: list[Sequence[Any]] = [[summary.headline(exhibits)]]
    rows += [
        [line] for line in summary.alerts(exhibits.tables["markets"], [*notes, *exhibits.notes])
    ]
    for block in summary.findings(exhibits):
        rows += (
            [[block]]
            if isinstance(block, str)
            else [[], list(block), *zip(*block.values(), strict=True)]
        )
    rows += [[], [f"Prices, costs, UPP and savings are in {exhibits.money}."]]
    missing = {k: v for k, v in exhibits.tables.items() if isinstance(v, str)}
    rows += [[f"There is no sheet of {name}. {reason}"] for name, reason in missing.items()]
    _fill(book.create_sheet("summary"), rows, ["General"] * 4, [36, 14, 14, 14])
    for name in (name for name in NAMES if name not in missing):
        columns = exhibits.tables[name]
        formats = [column_of(name, column).excel_format for column in columns]
        body = list(_rows(columns))
        widths = [
            2 + min(100, max(len(c) if isinstance(c, str) else 10 for c in column))
            for column in zip(columns, *body[:200], strict=True)
        ]
        for start in range(0, len(body), _SHEET_ROWS):  # openpyxl numbers the further sheets.
            sheet = book.create_sheet(name)
            _fill(sheet, [list(columns), *body[start : start + _SHEET_ROWS]], formats, widths)
            sheet.freeze_panes = "A2"
    book.save(file)


def _fill(
    sheet: Any, rows: Iterable[Sequence[Any]], formats: Sequence[str], widths: Sequence[int]
) -> None:
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    for number, row in enumerate(rows, 1):
        for place, value in enumerate(row):
            cell = sheet.cell(number, place + 1)
            # Excel has no infinity, and keeps only 15 digits of a long id.
            if isinstance(value, str) or (value is not None and not abs(value) < 1e15):
                cell.value = _NOT_IN_XML.sub("\ufffd", str(value))
                cell.data_type, cell.quotePrefix = "s", str(value)[:1] in tuple("=+-@")
            else:
                cell.value = value
                if formats[place] != "General":
                    cell.number_format = formats[place]
    for cell in sheet[1]:
        cell.font = Font(bold=True)
    for place, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(place)].width = width
