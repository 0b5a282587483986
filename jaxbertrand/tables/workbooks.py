"""The cells of an .xlsx workbook, with what is hidden, raised or shown by a number's format.

openpyxl's reader builds whatever a file declares, and its streaming mode does not say which rows
are hidden. So the parts are streamed here, and only as far as they are needed.
"""

import contextlib
import datetime
import functools
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.parsers import expat

from jaxbertrand.support.footnotes import RAISED_DIGITS
from jaxbertrand.tables import files
from jaxbertrand.tables.captions import CURRENCY

_CHUNK, _MOST_DEPTH = 2**14, 64
_MOST_TAGS = 5 * files.MOST_CELLS
_LONGEST_TAG = 2**20
_SPAN = re.compile(r"(?P<left>[A-Z]{1,3})(?P<first>\d{1,9}):[A-Z]{1,3}(?P<last>\d{1,9})")
_UNSAVED = "(a formula with no saved value; open and save the workbook)"


class _Element(NamedTuple):
    """An XML element that has ended. It comes after its children."""

    tag: str
    attributes: dict[str, str]
    text: str
    parent: str


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except files.TooLarge:
        raise
    except Exception as error:  # A damaged file can make the parsers raise anything.
        raise ValueError(f"The file is damaged, or is no .xlsx workbook ({error}).") from None


class Workbook:
    """Its `sheets` are read on demand, and share one allowance of bytes and of XML tags."""

    def __init__(self, content: bytes) -> None:
        self._bytes = self._tags = 0
        self._strings: list[str] = []
        self._since_1904 = False
        self.sheets: dict[str, files.Source] = {}
        self.hidden: set[str] = set()
        with _refusing_damage():
            self._archive = zipfile.ZipFile(io.BytesIO(content))
            if "_rels/.rels" not in self._archive.namelist():
                raise ValueError("save an .ods or .numbers file as .xlsx, and unpack a .zip")
            book = self._links("")["officeDocument"]
            links = self._links(book)
            for element in self._elements(book):
                self._add(element, links)
            self._formats = self._read_formats(links.get("styles"))
            self._unread_strings = self._read_strings(links.get("sharedStrings"))

    def _add(self, element: _Element, links: dict[str, str]) -> None:
        given = {key.rpartition(":")[2]: value for key, value in element.attributes.items()}
        if element.tag == "workbookPr":
            self._since_1904 |= _is_on(given.get("date1904"))
        elif element.tag == "sheet" and given.get("id") in links:
            self.sheets[given["name"]] = functools.partial(self._grid, links[given["id"]])
            if given.get("state", "visible") != "visible":
                self.hidden.add(given["name"])

    def _links(self, part: str) -> dict[str, str]:
        """The parts that `part` refers to, by their id and by their kind."""
        folder, name = posixpath.split(part)
        links = {}
        for link in self._elements(posixpath.join(folder, "_rels", f"{name}.rels")):
            if link.tag == "Relationship":
                target = posixpath.normpath(posixpath.join(folder, link.attributes["Target"]))
                kind = link.attributes["Type"].rpartition("/")[2]
                links[link.attributes["Id"]] = links[kind] = target.lstrip("/")
        return links

    def _chunks(self, part: str) -> Iterator[bytes]:
        # zipfile unpacks the other methods without regard to how much was asked for.
        if self._archive.getinfo(part).compress_type > zipfile.ZIP_DEFLATED:
            raise ValueError("it is packed in a way that no spreadsheet uses")
        with self._archive.open(part) as file:
            while chunk := file.read(_CHUNK):
                self._bytes += len(chunk)
                self._tags += chunk.count(b"<")
                if self._bytes > files.MOST_UNPACKED_BYTES:
                    raise files.TooLarge(
                        f"unpacks to more than {files.MOST_UNPACKED_BYTES >> 20} MiB"
                    )
                if self._tags > _MOST_TAGS:
                    raise files.TooLarge(f"has more than {_MOST_TAGS:,} XML tags")
                yield chunk

    def _elements(self, part: str, chunks: list[bytes] | None = None) -> Iterator[_Element]:
        tags: list[str] = [""]
        attributes: list[dict[str, str]] = []
        texts: list[str] = []
        ended: list[_Element] = []

        def start(tag: str, given: dict[str, str]) -> None:
            tags.append(tag.rpartition(":")[2])
            attributes.append(given)
            texts.clear()

        def end(_: str) -> None:
            ended.append(_Element(tags.pop(), attributes.pop(), "".join(texts), tags[-1]))
            texts.clear()

        def refuse(*_: Any) -> None:
            raise ValueError("it declares XML entities")

        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = texts.append, refuse
        pending = 0
        for chunk in chunks or self._chunks(part):
            parser.Parse(chunk)
            pending = 0 if ended else pending + len(chunk)
            if pending > _LONGEST_TAG or len(tags) > _MOST_DEPTH:
                raise files.TooLarge("has an XML element that is longer or deeper than any cell")
            yield from ended
            ended.clear()
        parser.Parse(b"", True)
        yield from ended

    def _read_formats(self, part: str | None) -> list[str]:
        """For each style, "date" or the unit that it shows."""
        from openpyxl.styles.numbers import BUILTIN_FORMATS

        shown = {str(key): _shown_by(code) for key, code in BUILTIN_FORMATS.items()}
        styles = []
        for element in self._elements(part) if part else ():
            if element.tag == "numFmt" and element.parent == "numFmts":
                shown[element.attributes["numFmtId"]] = _shown_by(element.attributes["formatCode"])
            elif element.tag == "xf" and element.parent == "cellXfs":
                styles.append(element.attributes.get("numFmtId", "0"))
        return [shown.get(style, "") for style in styles]

    def _read_strings(self, part: str | None) -> Iterator[str]:
        text = _RichText()
        for element in self._elements(part) if part else ():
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
        with _refusing_damage():
            if most_rows is not None:
                return self._read_cells(self._elements(part), most_rows)
            # Counting takes a hundredth of the time of parsing, so a refusal comes at once.
            chunks = list(self._chunks(part))
            files.check_cells(sum(c.count(b"<c ") + c.count(b"<c>") for c in chunks))
            return self._read_cells(self._elements(part, chunks), None)

    def _read_cells(self, elements: Iterator[_Element], most_rows: int | None) -> files.Grid:
        from openpyxl.utils import column_index_from_string

        grid, text = files.Grid(), _RichText()
        cells: dict[int, Any] = {}
        line, column, value, formula = 0, -1, "", False
        for element in elements:
            given = element.attributes
            if element.tag == "v":
                value = element.text
            elif element.tag == "c":
                letters = given.get("r", "").rstrip("0123456789")
                column = column_index_from_string(letters) - 1 if letters else column + 1
                if column >= files.MOST_COLUMNS:
                    raise files.TooLarge(f"has more than {files.MOST_COLUMNS:,} columns")
                if value:
                    cells[column] = self._value(value, given)
                elif inline := text.take():
                    cells[column] = inline
                elif formula and given.get("t") != "str":
                    cells[column] = _UNSAVED
                value, formula = "", False
            elif element.tag == "f":
                formula = True
            elif element.tag == "row":
                line = int(float(given.get("r", line + 1)))
                grid.add(line, cells)
                if cells and _is_hidden(given, "ht"):
                    grid.hidden_rows.add(line)
                cells, column = {}, -1
                if most_rows is not None and grid.has_top(most_rows):
                    break
            elif element.tag == "col" and _is_hidden(given, "width"):
                grid.hidden_columns.append(range(int(given["min"]) - 1, int(given["max"])))
                if len(grid.hidden_columns) > files.MOST_COLUMNS:
                    raise files.TooLarge(f"has more than {files.MOST_COLUMNS:,} columns")
            elif element.tag == "mergeCell":
                if (span := _SPAN.fullmatch(given.get("ref", ""))) and span["first"] != span[
                    "last"
                ]:
                    merged = grid.merged.setdefault(column_index_from_string(span["left"]) - 1, [])
                    merged.append(files.Merged(int(span["first"]), int(span["last"])))
            else:
                text.add(element)
        return grid

    def _value(self, text: str, attributes: dict[str, str]) -> Any:
        kind, style = attributes.get("t", "n"), int(attributes.get("s") or 0)
        if kind == "s":
            return self._string(int(text))
        if kind == "b":
            return str(_is_on(text))
        if kind != "n":
            return files.tidy(text.removesuffix("T00:00:00") if kind == "d" else text)
        number = int(text) if text.isdigit() and len(text) < 20 else float(text)
        shown = self._formats[style] if style < len(self._formats) else ""
        if shown != "date":
            return files.Formatted(number, shown) if shown else number
        from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

        try:
            date = from_excel(number, MAC_EPOCH if self._since_1904 else WINDOWS_EPOCH)
        except (OverflowError, ValueError):
            return "#VALUE!"
        return str(date).removesuffix(f" {datetime.time()}")


class _RichText:
    """Gathers the runs of a string. Raised ones become footnote marks, as in "Birch¹"."""

    def __init__(self) -> None:
        self._runs: list[str] = []
        self._raised = False

    def add(self, element: _Element) -> None:
        if element.tag == "vertAlign":
            self._raised = element.attributes.get("val") == "superscript"
        elif element.tag == "t" and element.parent != "rPh":  # That is a guide to pronunciation.
            self._runs.append(_as_mark(element.text) if self._raised else element.text)
        elif element.tag == "r":
            self._raised = False

    def take(self) -> str:
        text, self._runs = "".join(self._runs), []
        return text and files.tidy(re.sub(r"_x(00[01][0-9A-F]|005F)_", _unescape, text))


def _unescape(match: re.Match[str]) -> str:
    return chr(int(match[1], 16))


def _as_mark(run: str) -> str:
    """Raised digits, and a lone letter in brackets. Others, as in 2nd or TM, are no footnotes."""
    if letter := re.fullmatch(r"\s?\(?([a-z])\)?\s?", run, re.IGNORECASE):
        return f"[{letter[1]}]"
    return run.translate(str.maketrans("0123456789()", RAISED_DIGITS + "⁽⁾"))


def _shown_by(code: str) -> str:
    """The "%" or the currency that a number format shows, "¤" for a rarer one, or "date"."""
    from openpyxl.styles.numbers import is_date_format

    code = code[:255]
    if is_date_format(code):
        return "date"
    # _x leaves the width of x blank, *x fills the cell, and a % in quotes does not scale.
    visible = re.sub(r'[_*].|\[\$(?=[^\]])|"\s?%\s?"|\\%', "", code)
    if unit := re.search(r"[$€£¥%]", visible):
        return unit[0]
    return "¤" if re.search(r"\[\$[^-\]]", code) or CURRENCY.search(visible) else ""


def _is_on(flag: str | None) -> bool:
    return flag in ("1", "true")


def _is_hidden(attributes: dict[str, str], size: str) -> bool:
    return _is_on(attributes.get("hidden")) or float(attributes.get(size, 1)) == 0
