"""The cells of a text file, whatever its encoding and its delimiter."""

import codecs
import csv
import functools
import io
import re

from jaxbertrand.sheets.files import Grid, GridReader, check_columns, tidy
from jaxbertrand.support.inputs import warn
from jaxbertrand.support.messages import Advice, Argument, refusal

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
        f"The file is not UTF-8, and is read as {encoding}.",
        Advice(" If names look wrong, pass ", Argument("encoding"), "."),
    )
    return encoding


def split_text(text: str) -> dict[str, GridReader]:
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
