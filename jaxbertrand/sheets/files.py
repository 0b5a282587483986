"""The cells of a file, the limits on them, and text files however they were saved."""

import codecs
import csv
import dataclasses
import functools
import io
import pathlib
import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxbertrand.support.footnotes import RAISED_DIGITS
from jaxbertrand.support.inputs import warn
from jaxbertrand.support.messages import Argument, refusal
from jaxbertrand.tables.units import CURRENCY

MOST_BYTES = 10 * 2**20
MOST_UNPACKED_BYTES = 50 * 2**20
MOST_CELLS = 2_000_000
MOST_COLUMNS = 2**14
_LONGEST_CELL = 2**15
_MOST_TOP_CELLS = 20_000
UNSAVED = "(a formula with no saved value; open and save the workbook)"

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)
]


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


Source = Callable[[int | None], Grid]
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


def decode(content: bytes, encoding: str | None) -> str:
    """Text in the `encoding` given, or else the one that the file marks or seems to have."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = encoding or marked or _guess_encoding(content)
    try:
        text = content.decode(encoding).lstrip("\ufeff").rstrip("\x00\x1a")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}; try one such as cp1252.") from None
    except UnicodeError:
        cause = f"The file is not {encoding} text. Name its encoding with "
        raise refusal(cause, Argument("encoding"), ".") from None
    text = re.sub(r'\x00(?<!\x00\x00)\x00*+(?=[ ",;|\t\r\n])', "", text)  # It pads a field.
    if re.search("[\x00-\x08\x0e-\x19]", text):
        raise ValueError(
            "The file is neither text nor a workbook nor Stata's. Save it as CSV or .xlsx."
        )
    return text


def _guess_encoding(content: bytes) -> str:
    even = content[::2].count(0)
    odd = content[1::2].count(0)
    if max(even, odd) > len(content) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        spoiled = content.decode("utf-8", "replace")
        if len(re.findall("[\xa0-\u024f]", spoiled)) >= spoiled.count("\ufffd"):
            line = 1 + content.count(b"\n", 0, error.start)
            raise ValueError(
                f"The file is UTF-8 but for a letter in row {line}. Type that one again."
            ) from None
    else:
        return "utf-8"
    import charset_normalizer

    # A few accents amid plain letters tell the detector too little, and are most often Western.
    encoding = "cp1252"
    if re.search(
        rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[A-Za-z][\xa3\xb3\xb9\xbf][a-z]", content
    ):
        words = b" ".join(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", content[: 2**16]))
        best = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else encoding
    warn(
        f"The file is not UTF-8, and is read as {encoding}. If names look wrong, pass ",
        Argument("encoding"),
        ".",
    )
    return encoding


def split_text(text: str) -> dict[str, Source]:
    """The cells under each delimiter that the text could have."""
    declared = re.match(r'"?sep=(.)"?[,;\t]*(\r\n?|\n)', text)
    text = text[declared.end() :] if declared else text  # A spreadsheet does not show that line.
    delimiters = declared[1] if declared else "\t;,|"
    return {mark: functools.partial(_split, text, mark) for mark in delimiters if mark in text}


def _split(text: str, delimiter: str, most_rows: int | None) -> Grid:
    grid = Grid()
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        for line, cells in enumerate(reader, 1):
            check_columns(len(cells))
            if any(cells):
                grid.add(line, {k: tidy(cell) for k, cell in enumerate(cells) if cell})
            if most_rows is not None and grid.has_top(most_rows):
                break
    except csv.Error as error:
        raise ValueError(f"Line {reader.line_num} is not CSV: {error}.") from None
    return grid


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

    sheets: dict[str, Source]
    hidden: set[str]
