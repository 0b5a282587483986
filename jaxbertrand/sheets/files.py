"""The cells of a file of any kind, their formats, and the limits on them."""

import dataclasses
import pathlib
import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxbertrand.support.footnotes import RAISED_DIGITS
from jaxbertrand.tables.units import CURRENCY

MOST_BYTES = 10 * 2**20
MOST_UNPACKED_BYTES = 50 * 2**20
MOST_CELLS = 2_000_000
MOST_COLUMNS = 2**14
_LONGEST_CELL = 2**15
_MOST_TOP_CELLS = 20_000
UNSAVED = "(a formula with no saved value; open and save the workbook)"


class TooLarge(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"The file is too large: it {cause}.")


def check_cells(count: int) -> None:
    if count > MOST_CELLS:
        raise TooLarge(f"has a table of more than {MOST_CELLS:,} cells")


def check_columns(count: int) -> None:
    if count > MOST_COLUMNS:
        raise TooLarge(f"has more than {MOST_COLUMNS:,} columns")


class Merged(NamedTuple):
    """Cells that are merged down a column, from the row `first` to the row `last`."""

    first: int
    last: int


@dataclasses.dataclass
class Grid:
    """The cells that have text or a number, by their row's number and their column's position.

    Nothing is built for empty ones, however far apart the others are. `labels` are what the file
    says of a column apart from its header.
    """

    rows: dict[int, dict[int, Any]] = dataclasses.field(default_factory=dict)
    hidden_rows: set[int] = dataclasses.field(default_factory=set)
    hidden_columns: list[range] = dataclasses.field(default_factory=list)
    merged: dict[int, list[Merged]] = dataclasses.field(default_factory=dict)
    labels: dict[int, str] = dataclasses.field(default_factory=dict)
    _cells: int = 0
    _characters: int = 0

    def add(self, line: int, cells: dict[int, Any]) -> None:
        if not (filled := {column: cell for column, cell in cells.items() if cell != ""}):
            return
        if line in self.rows:
            raise ValueError(f"row {line} comes twice")
        self.rows[line] = filled
        self._cells += len(filled)
        # A file may store a text once, and use it in every cell.
        self._characters += sum(len(cell) for cell in filled.values() if isinstance(cell, str))
        check_cells(self._cells)
        if self._characters > MOST_UNPACKED_BYTES:
            raise TooLarge(f"has more than {MOST_UNPACKED_BYTES >> 20} MiB of text in its cells")

    def has_top(self, rows: int) -> bool:
        """Whether enough has been read to look for headers in the first `rows`."""
        return len(self.rows) >= rows or self._cells > _MOST_TOP_CELLS


GridReader = Callable[[int | None], Grid]
"""Reads about so many rows of a sheet, or all of them."""


def read_bytes(path: pathlib.Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    if len(content) > MOST_BYTES:
        raise ValueError(f"{path} is too large; the limit is {MOST_BYTES >> 20} MiB.")
    if not content.strip():
        raise ValueError(f"{path} is empty.")
    return content


def tidy(cell: str) -> str:
    """Without spaces around it, or what Excel's users add to keep a cell as text."""
    if len(cell) > _LONGEST_CELL:
        raise TooLarge(f"has a cell of more than {_LONGEST_CELL:,} characters")
    cell = re.sub("[\u200b\u200e\u200f\ufeff]", "", unicodedata.normalize("NFC", cell))
    cell = re.sub("[\xa0\u202f]", " ", cell).strip()
    return re.sub(r'^="(.*)"$', r"\1", re.sub(r"^'(?=[\d=+\-@][^']*$)", "", cell))


def date_text(moment: Any) -> str:
    """A date or a time as a label, which is the same from every kind of file."""
    return str(moment).replace("T", " ").removesuffix(" 00:00:00")


def as_mark(run: str) -> str:
    """Raised digits, and a lone letter in brackets. Others, as in 2nd or TM, are no footnotes."""
    if letter := re.fullmatch(r"\s?\(?([a-z])\)?\s?", run, re.IGNORECASE):
        return f"[{letter[1]}]"
    return run.translate(str.maketrans("0123456789()", RAISED_DIGITS + "⁽⁾"))


def currency_sign(shown: str) -> str:
    """The sign of the currency that a format shows, or "¤" for a rarer one."""
    if sign := re.search("[$€£¥]", shown):
        return sign[0]
    return "¤" if CURRENCY.search(shown) else ""


class Format(NamedTuple):
    """What a workbook shows beside a number.

    Attributes:
        sign: "%" or a currency's sign, or "¤" for a rarer currency.
        words: all the text beside the digits, such as "£ m".
        divisor: the number is shown divided by this, as 190,000 is in "190k".
    """

    sign: str = ""
    words: str = ""
    divisor: float = 1


class Formatted(float):
    """A workbook's number, with its `shown` format."""

    shown: Format

    def __new__(cls, value: float, shown: Format) -> "Formatted":
        number = super().__new__(cls, value)
        number.shown = shown
        return number


def format_of(cell: Any) -> Format:
    return cell.shown if isinstance(cell, Formatted) else Format()


class Book(NamedTuple):
    """A workbook's sheets, which are read on demand, and the names of those that are hidden."""

    sheets: dict[str, GridReader]
    hidden: set[str]
