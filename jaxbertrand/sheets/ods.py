"""The cells of an .ods workbook, with what is hidden, merged or shown beside a number.

calamine gives none of those, and builds every cell that a file says is repeated. So the content is
streamed here, as that of an .xlsx workbook is.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

from jaxbertrand.sheets import files
from jaxbertrand.sheets.archives import Archive, Element, refusing_damage
from jaxbertrand.tables.numerals import readings

_CONTENT = "content.xml"
_DIGITS = re.compile(r"\d(?:[\d.,'’\s]*\d)?")
_SPACES = ("s", "tab", "line-break")


def is_ods(archive: Archive) -> bool:
    return _CONTENT in archive.parts


def read_ods(archive: Archive) -> files.Book:
    reader = _ContentReader()
    with refusing_damage():
        grids = dict(reader.sheets(archive.elements(_CONTENT)))
    sheets = {name: lambda _, grid=grid: grid for name, grid in grids.items()}
    return files.Book(sheets, reader.hidden)  # type: ignore[arg-type]


class _ContentReader:
    """Follows the elements of the content, each of which comes after its children."""

    def __init__(self) -> None:
        self.hidden: set[str] = set()
        self._hiding: set[str] = set()  # The styles that hide a sheet,
        self._raising: set[str] = set()  # and those that raise text.
        self._properties: dict[str, str] = {}
        self._count = 0
        self._text = self._inside_span = ""
        self._start_sheet()

    def _start_sheet(self) -> None:
        self._grid = files.Grid()
        self._cells: dict[int, Any] = {}
        self._line = 1
        self._column = self._declared_columns = 0

    def sheets(self, elements: Iterator[Element]) -> Iterator[tuple[str, files.Grid]]:
        for element in elements:
            # LibreOffice's own value-type, which comes later, tells errors apart.
            attributes = element.without_prefixes()
            if element.tag in ("table-properties", "text-properties"):
                self._properties |= attributes
            elif element.tag == "style":
                self._add_style(attributes.get("name", ""))
            elif element.tag in ("table-cell", "covered-table-cell"):
                self._add_cell(attributes)
            elif element.tag == "table-row":
                self._add_row(attributes)
            elif element.tag == "table-column":
                self._add_column(attributes)
            elif element.tag == "table":
                if attributes.get("style-name") in self._hiding:
                    self.hidden.add(attributes["name"])
                yield attributes["name"], self._grid
                self._start_sheet()
            else:
                self._add_text(element, attributes)

    def _add_style(self, name: str) -> None:
        if self._properties.get("display") == "false":
            self._hiding.add(name)
        if re.match("super|[1-9]", self._properties.get("text-position", "")):
            self._raising.add(name)
        self._properties = {}

    def _add_text(self, element: Element, attributes: dict[str, str]) -> None:
        if element.tag == "p":
            self._text += f"{element.text}\n"
        elif element.parent not in ("p", "span", "a"):  # What came before was a comment's.
            self._text = ""
        else:
            text = " " if element.tag in _SPACES else element.text
            if attributes.get("style-name") in self._raising:
                text = files.as_mark(text)
            if element.parent == "p":
                self._text += element.before + self._inside_span + text
                self._inside_span = ""
            else:
                self._inside_span += element.before + text

    def _add_cell(self, attributes: dict[str, str]) -> None:
        repeats = int(attributes.get("number-columns-repeated", 1))
        if (value := _value(attributes, files.tidy(self._text))) != "":
            files.check_columns(self._column + repeats)
            self._cells |= dict.fromkeys(range(self._column, self._column + repeats), value)
        if (spanned := int(attributes.get("number-rows-spanned", 1))) > 1:
            merged = files.Merged(self._line, self._line + spanned - 1)
            self._grid.merged.setdefault(self._column, []).append(merged)
        self._column += repeats
        self._text = ""

    def _add_row(self, attributes: dict[str, str]) -> None:
        repeats = int(attributes.get("number-rows-repeated", 1))
        self._count += repeats * len(self._cells)
        files.check_cells(self._count)
        for line in range(self._line, self._line + repeats) if self._cells else ():
            self._grid.add(line, self._cells)
            if _is_hidden(attributes):
                self._grid.hidden_rows.add(line)
        self._line += repeats
        self._cells = {}
        self._column = 0

    def _add_column(self, attributes: dict[str, str]) -> None:
        first = self._declared_columns
        self._declared_columns += int(attributes.get("number-columns-repeated", 1))
        if _is_hidden(attributes) and first < files.MOST_COLUMNS:
            self._grid.hidden_columns.append(range(first, self._declared_columns))


def _is_hidden(attributes: dict[str, str]) -> bool:
    return attributes.get("visibility", "visible") != "visible"


def _value(attributes: dict[str, str], text: str) -> Any:
    kind = attributes.get("value-type")
    if kind == "date":
        return files.date_text(attributes["date-value"])
    if kind not in ("float", "percentage", "currency"):
        if "formula" in attributes and kind is None and not text:
            return files.UNSAVED
        return text or files.tidy(attributes.get("string-value", ""))
    number = float(attributes["value"])
    if kind == "percentage":
        return files.Formatted(number, files.Format("%"))
    shown = _format(number, text, attributes.get("currency", ""))
    return number if shown == files.Format() else files.Formatted(number, shown)


def _format(number: float, text: str, currency: str) -> files.Format:
    """That by which `number` is shown as `text`."""
    if re.search(r"\dE[+-]?\d", text, re.IGNORECASE) or not (digits := _DIGITS.search(text)):
        return files.Format(files.currency_sign(currency), currency)
    words = " ".join(_DIGITS.sub(" ", text).replace("%", "").strip("-− ").split()) or currency
    shown = [value for value in readings(digits[0]).values() if value and number]
    powers = [round(math.log10(abs(number) / value) / 3) for value in shown]
    divisor = 1000 ** max(min(powers, default=0), 0)
    return files.Format(files.currency_sign(f"{words} {currency}"), words, divisor)
