"""What the number formats of a workbook's column say of its unit."""

import itertools
from collections.abc import Mapping
from typing import Any

from jaxbertrand.sheets.files import Format, format_of
from jaxbertrand.tables.numerals import readings
from jaxbertrand.tables.units import Unit, disagree, read_unit


def with_signs(cells: Mapping[int, Any], is_margin: bool) -> Mapping[int, Any]:
    """Numbers as text with their format's sign, if the whole column has the same.

    Among margins one cell with a currency is enough, since it changes their meaning.
    """
    signs = {format_of(cell).sign for cell in cells.values() if not isinstance(cell, str)}
    if not is_margin or signs <= {"", "%"}:
        if len(signs) != 1 or signs == {"¤"}:
            return cells
        sign = signs.pop()
        typed = [cell for cell in cells.values() if isinstance(cell, str) and readings(cell)]
        if any(sign not in text or "," in text for text in typed):
            return cells
    return {line: _with_sign(cell) for line, cell in cells.items()}


def _with_sign(cell: Any) -> Any:
    """With an exponent, the text can be read in only one way."""
    if not (sign := format_of(cell).sign):
        return cell
    return f"{100 * cell if sign == '%' else cell:.14e}{sign}"


def column_format(title: str, cells: Mapping[int, Any]) -> tuple[list[str], float]:
    """The words that a column's formats show, and what they divide its numbers by.

    `cells` are by the number of their row. They must all be stored in one unit.
    """
    first_rows: dict[Format, int] = {}
    for line, cell in cells.items():
        if not isinstance(cell, str):
            first_rows.setdefault(format_of(cell), line)
    stored = {_stored_unit(shown): shown for shown in first_rows}
    for first, second in itertools.combinations(stored, 2):
        if disagree(first, second):
            ours = stored[first]
            theirs = stored[second]
            raise ValueError(
                f"Under {title!r}, the format of row {first_rows[ours]} shows "
                f"{ours.words or 'no unit'} and that of row {first_rows[theirs]} shows "
                f"{theirs.words or 'no unit'}. Give the column one unit."
            )
    if not first_rows:
        return [], 1
    divisor = max(shown.divisor for shown in first_rows)
    return [shown.words for shown in first_rows if shown.divisor == divisor], divisor


def _stored_unit(shown: Format) -> Unit:
    unit = read_unit(shown.words)
    multiple = unit.multiple / shown.divisor if unit.multiple else 1
    return unit._replace(multiple=multiple, unread=())
