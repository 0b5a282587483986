"""The cells of an old .xls workbook. calamine reads its values, but none of its formats."""

import contextlib
import datetime
import functools
import io
from collections.abc import Iterator
from typing import Any

from jaxbertrand.sheets import files
from jaxbertrand.support.inputs import warn


def is_xls(content: bytes) -> bool:
    """Whether it is in Office's old container, as a workbook with a password also is."""
    return content.startswith(b"\xd0\xcf\x11\xe0")


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except (files.TooLarge, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in calamine is no Exception.
        raise ValueError(
            f"The file is a damaged old .xls workbook, or has a password ({error}). Save it as "
            ".xlsx or CSV."
        ) from None


def read_xls(content: bytes) -> files.Book:
    import python_calamine as calamine

    with _refusing_damage():
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    warn(
        "The number formats and hidden rows of an .xls workbook are not seen. If only a format "
        "shows a currency or thousands, or if a row is hidden, save it as .xlsx."
    )
    sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    return files.Book(
        {sheet.name: functools.partial(_grid, book, sheet.name) for sheet in sheets},
        {sheet.name for sheet in sheets if sheet.visible != calamine.SheetVisibleEnum.Visible},
    )


def _grid(book: Any, name: str, most_rows: int | None) -> files.Grid:
    from python_calamine import CellError

    grid = files.Grid()
    with _refusing_damage():
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
        if most_rows is None:
            files.check_cells(sheet.height * sheet.width)
        rows = sheet.to_python(skip_empty_area=False, nrows=most_rows, preserve_errors=True)
        for line, cells in enumerate(rows, 1):
            values = (cell.value if isinstance(cell, CellError) else cell for cell in cells)
            grid.add(line, dict(enumerate(map(_cell, values))))
        for (first, column), (last, _) in sheet.merged_cell_ranges:
            grid.merged.setdefault(column, []).append(files.Merged(first + 1, last + 1))
    return grid


def _cell(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    if isinstance(value, datetime.datetime):
        return files.date_text(value)
    return files.tidy(str(value))
