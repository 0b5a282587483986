"""The cells of an .xlsx workbook, with what is hidden, raised or shown by a number's format.

openpyxl's reader builds whatever a file declares, and its streaming mode does not say which rows
are hidden. So the parts are streamed here, and only as far as they are needed.
"""

import functools
import posixpath
import re
from collections.abc import Iterator
from typing import Any

from jaxbertrand.sheets import files
from jaxbertrand.sheets.archives import Archive, Element, refusing_damage

_SPAN = re.compile(r"(?P<left>[A-Z]{1,3})(?P<first>\d{1,9}):[A-Z]{1,3}(?P<last>\d{1,9})")
_FORMAT_PART = re.compile(
    r'[_*].|General|E[+-]|"(?P<quoted>[^"]*)"|\[(?:\$(?P<money>[^-\]]*))?[^\]]*\]'
    r"|(?P<digits>[0#?.,]+)|\\?(?P<letter>.)"
)
_DATE = files.Format("date")


def read_xlsx(archive: Archive) -> files.Book:
    book = _Workbook(archive)
    return files.Book(book.sheets, book.hidden)


class _Workbook:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._strings: list[str] = []
        self._since_1904 = False
        self.sheets: dict[str, files.GridReader] = {}
        self.hidden: set[str] = set()
        with refusing_damage():
            if "_rels/.rels" not in archive.parts:
                raise ValueError("save a .numbers file as .xlsx, and unpack a .zip")
            book = self._links("")["officeDocument"]
            links = self._links(book)
            for element in self._archive.elements(book):
                self._add(element, links)
            self._formats = self._read_formats(links.get("styles"))
            self._unread_strings = self._read_strings(links.get("sharedStrings"))

    def _add(self, element: Element, links: dict[str, str]) -> None:
        attributes = element.without_prefixes()
        if element.tag == "workbookPr":
            self._since_1904 |= _is_on(attributes.get("date1904"))
        elif element.tag == "sheet" and attributes.get("id") in links:
            self.sheets[attributes["name"]] = functools.partial(self._grid, links[attributes["id"]])
            if attributes.get("state", "visible") != "visible":
                self.hidden.add(attributes["name"])

    def _links(self, part: str) -> dict[str, str]:
        """The parts that `part` refers to, by their id and by their kind."""
        folder, name = posixpath.split(part)
        links = {}
        for link in self._archive.elements(posixpath.join(folder, "_rels", f"{name}.rels")):
            if link.tag == "Relationship":
                target = posixpath.normpath(posixpath.join(folder, link.attributes["Target"]))
                kind = link.attributes["Type"].rpartition("/")[2]
                links[link.attributes["Id"]] = links[kind] = target.lstrip("/")
        return links

    def _read_formats(self, part: str | None) -> list[files.Format]:
        """The number format of each style."""
        from openpyxl.styles.numbers import BUILTIN_FORMATS

        shown = {str(key): _shown_by(code) for key, code in BUILTIN_FORMATS.items()}
        styles = []
        for element in self._archive.elements(part) if part else ():
            if element.tag == "numFmt" and element.parent == "numFmts":
                shown[element.attributes["numFmtId"]] = _shown_by(element.attributes["formatCode"])
            elif element.tag == "xf" and element.parent == "cellXfs":
                styles.append(element.attributes.get("numFmtId", "0"))
        return [shown.get(style, files.Format()) for style in styles]

    def _read_strings(self, part: str | None) -> Iterator[str]:
        text = _RichText()
        for element in self._archive.elements(part) if part else ():
            if element.tag == "si":
                yield text.take()
            else:
                text.add(element)

    def _string(self, position: int) -> str:
        while len(self._strings) <= position:
            if (text := next(self._unread_strings, None)) is None:
                raise ValueError("a cell refers to text that is not there")
            self._strings.append(text)
        return self._strings[position]

    def _grid(self, part: str, most_rows: int | None) -> files.Grid:
        with refusing_damage():
            if most_rows is not None:
                return self._read_cells(self._archive.elements(part), most_rows)
            # Counting takes a hundredth of the time of parsing, so a refusal comes at once.
            chunks = list(self._archive.chunks(part))
            files.check_cells(sum(c.count(b"<c ") + c.count(b"<c>") for c in chunks))
            return self._read_cells(self._archive.elements(part, chunks), None)

    def _read_cells(self, elements: Iterator[Element], most_rows: int | None) -> files.Grid:
        from openpyxl.utils import column_index_from_string

        grid = files.Grid()
        text = _RichText()
        cells: dict[int, Any] = {}
        line = 0
        column = -1
        value = ""
        formula = False
        for element in elements:
            attributes = element.attributes
            if element.tag == "v":
                value = element.text
            elif element.tag == "c":
                letters = attributes.get("r", "").rstrip("0123456789")
                column = column_index_from_string(letters) - 1 if letters else column + 1
                files.check_columns(column + 1)
                if value:
                    cells[column] = self._value(value, attributes)
                elif inline := text.take():
                    cells[column] = inline
                elif formula and attributes.get("t") != "str":
                    cells[column] = files.UNSAVED
                value = ""
                formula = False
            elif element.tag == "f":
                formula = True
            elif element.tag == "row":
                line = int(float(attributes.get("r", line + 1)))
                grid.add(line, cells)
                if cells and _is_hidden(attributes, "ht"):
                    grid.hidden_rows.add(line)
                cells = {}
                column = -1
                if most_rows is not None and grid.has_top(most_rows):
                    break
            elif element.tag == "col" and _is_hidden(attributes, "width"):
                grid.hidden_columns.append(
                    range(int(attributes["min"]) - 1, int(attributes["max"]))
                )
                files.check_columns(len(grid.hidden_columns))
            elif element.tag == "mergeCell":
                span = _SPAN.fullmatch(attributes.get("ref", ""))
                if span and span["first"] != span["last"]:
                    merged = grid.merged.setdefault(column_index_from_string(span["left"]) - 1, [])
                    merged.append(files.Merged(int(span["first"]), int(span["last"])))
            else:
                text.add(element)
        return grid

    def _value(self, text: str, attributes: dict[str, str]) -> Any:
        kind = attributes.get("t", "n")
        style = int(attributes.get("s") or 0)
        if kind == "s":
            return self._string(int(text))
        if kind == "b":
            return str(_is_on(text))
        if kind != "n":
            return files.tidy(files.date_text(text) if kind == "d" else text)
        number = int(text) if text.isdigit() and len(text) < 20 else float(text)
        shown = self._formats[style] if style < len(self._formats) else files.Format()
        if shown != _DATE:
            return number if shown == files.Format() else files.Formatted(number, shown)
        from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

        try:
            date = from_excel(number, MAC_EPOCH if self._since_1904 else WINDOWS_EPOCH)
        except (OverflowError, ValueError):
            return "#VALUE!"
        return files.date_text(date)


class _RichText:
    """Gathers the runs of a string. Raised ones become footnote marks, as in "Birch¹"."""

    def __init__(self) -> None:
        self._runs: list[str] = []
        self._raised = False

    def add(self, element: Element) -> None:
        if element.tag == "vertAlign":
            self._raised = element.attributes.get("val") == "superscript"
        elif element.tag == "t" and element.parent != "rPh":  # That is a guide to pronunciation.
            self._runs.append(files.as_mark(element.text) if self._raised else element.text)
        elif element.tag == "r":
            self._raised = False

    def take(self) -> str:
        text = "".join(self._runs)
        self._runs = []
        return text and files.tidy(re.sub(r"_x(00[01][0-9A-F]|005F)_", _unescape, text))


def _unescape(match: re.Match[str]) -> str:
    return chr(int(match[1], 16))


def _shown_by(code: str) -> files.Format:
    from openpyxl.styles.numbers import is_date_format

    code = code[:255]
    if is_date_format(code):
        return _DATE
    # _x leaves the width of x blank, *x fills the cell, and a % in quotes does not scale.
    visible = re.sub(r'[_*].|\[\$(?=[^\]])|"\s?%\s?"|\\%', "", code)
    sign = "%" if "%" in visible else files.currency_sign(visible)
    if not sign and re.search(r"\[\$[^-\]]", code):
        sign = "¤"
    words = digits = ""
    for part in _FORMAT_PART.finditer(code):
        if part[0] == ";":  # The other sections are for losses, or are for other sizes.
            break
        digits += part["digits"] or ""
        text = part["quoted"] or part["money"] or part["letter"] or ""
        words += " " if part["digits"] else text
    # Each comma after the last digit divides what is shown by 1,000.
    commas = len(digits) - len(digits.rstrip(","))
    return files.Format(sign, " ".join(words.replace("%", "").split()), 1000**commas)


def _is_on(flag: str | None) -> bool:
    return flag in ("1", "true")


def _is_hidden(attributes: dict[str, str], size: str) -> bool:
    return _is_on(attributes.get("hidden")) or float(attributes.get(size, 1)) == 0
