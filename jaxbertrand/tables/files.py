"""The cells of a CSV file or a workbook, however it was saved."""

import codecs
import csv
import datetime
import io
import pathlib
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from jaxbertrand.support.inputs import warn

MOST_BYTES, MOST_UNPACKED_BYTES, MOST_CELLS = 10 * 2**20, 50 * 2**20, 2_000_000

Rows = list[list[Any]]
"""A list of cells for each row of the file. A cell is text, which may be empty, or a number."""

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
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{path} is an old .xls workbook, or has a password. Save it as .xlsx or CSV."
        )
    return content


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def decode(content: bytes, encoding: str | None) -> str:
    """Text in the `encoding` given, or else the one that the file marks or seems to have."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = encoding or marked or _guess_encoding(content)
    try:
        text = content.decode(encoding).lstrip("\ufeff").rstrip("\x00\x1a")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}; try one such as cp1252.") from None
    except UnicodeError:
        raise ValueError(f"The file is not {encoding} text. Name it with --encoding.") from None
    if re.search("[\x00-\x08\x0e-\x19]", text):
        raise ValueError("The file is neither text nor a workbook. Save it as CSV or .xlsx.")
    return text


def _guess_encoding(content: bytes) -> str:
    even, odd = content[::2].count(0), content[1::2].count(0)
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
    warn(f"The file is not UTF-8, and is read as {encoding}. If names look wrong, pass --encoding.")
    return encoding


def split_text(text: str) -> Iterator[tuple[str, Rows]]:
    """The rows under each delimiter that the text could have."""
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text)
    text = text[declared.end() :] if declared else text
    for delimiter in declared[1] if declared else "\t;,|":
        if delimiter in text:
            lines = io.StringIO(text, newline="")
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            try:
                yield delimiter, [[_tidy(cell) for cell in row] for row in reader]
            except csv.Error as error:
                raise ValueError(f"Line {reader.line_num} is not CSV: {error}.") from None


def _tidy(cell: str) -> str:
    """Without spaces around it, or what Excel's users add to keep a cell as text."""
    cell = re.sub("[\u200b\u200e\u200f\ufeff]", "", unicodedata.normalize("NFC", cell)).strip()
    return re.sub(r'^="(.*)"$', r"\1", re.sub(r"^'(?=[\d=+\-@][^']*$)", "", cell))


def read_workbook(content: bytes) -> dict[str, Rows]:
    """The rows of each sheet."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked > MOST_UNPACKED_BYTES:
            raise OverflowError(f"it unpacks to more than {MOST_UNPACKED_BYTES >> 20} MiB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl remarks on styles that it does not know.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only)
                for only in (True, False)
            )
            return {s.title: _sheet_rows(s, formulas[s.title]) for s in values.worksheets}
    except OverflowError as error:
        raise ValueError(f"The workbook is too large: {error}.") from None
    except Exception as error:  # A damaged file can make the parsers raise anything.
        raise ValueError(f"The file is damaged, or is no .xlsx workbook ({error}).") from None


def _sheet_rows(values: Any, formulas: Any) -> Rows:
    rows, count = [], 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # The size that a sheet claims may be wrong.
    for cells, sources in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        if (count := count + max(len(cells), 1)) > MOST_CELLS:
            raise OverflowError(f"a sheet spans more than {MOST_CELLS:,} cells")
        rows.append(list(map(_value, cells, sources)))
    return rows


def _value(cell: Any, source: Any) -> Any:
    value = cell.value
    if value is None:
        uncomputed = source.data_type == "f" and cell.data_type != "str"
        return "(a formula with no saved value; open and save the workbook)" if uncomputed else ""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return _tidy(str(value))
    unit = re.search(r"[$€£¥%]", re.sub(r'\[\$(?=[^\]])|"%"|\\%', "", cell.number_format))
    return Formatted(value, unit[0]) if unit else value


class Formatted(float):
    """A workbook's number with the `unit` that its format shows: "%" or a currency."""

    unit: str

    def __new__(cls, value: float, unit: str) -> "Formatted":
        number = super().__new__(cls, value)
        number.unit = unit
        return number
