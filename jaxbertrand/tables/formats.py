"""What the number formats of a workbook's column say of its unit."""

import itertools
from collections.abc import Mapping
from typing import Any

from jaxbertrand.tables.files import Format, format_of
from jaxbertrand.tables.units import Unit, disagree, read_unit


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
            ours, theirs = stored[first], stored[second]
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
