"""What a column's header, cells and row of units, and the text around the table, say of it."""

import contextlib
import functools
import itertools
import re
from typing import NamedTuple

from jaxbertrand.tables import headers
from jaxbertrand.tables.frames import CAPTIONS, DIVISORS, REMARKS, Table
from jaxbertrand.tables.numerals import is_numeral
from jaxbertrand.tables.remarks import Remark, read_remarks, statement
from jaxbertrand.tables.units import Unit, combined, disagree, money_name, read_unit
from jaxbertrand.tables.unknown_words import unknown_words

_PER_UNIT = ("prices", "costs", "margins")
_UNIT_HEADERS = ("unit", "units", "uom", "unit_of_measure", "scale", "multiplier", "currency")
_SPELLED_MULTIPLE = re.compile(r"thousand|[mb]illion|(?<![\d.,])000(?!\d)", re.IGNORECASE)


def captions(table: Table, column: str) -> list[str]:
    """The column's header, and then what else its file says of it. An earlier one prevails."""
    sentence = statement(column, table.attrs.get(REMARKS, ()))
    return own_captions(table, column) + ([sentence] if sentence else [])


def own_captions(table: Table, column: str) -> list[str]:
    """The header, and then what stands in the column itself, such as a row of units."""
    title = table.title(column)
    return [title.replace("_", " "), *table.attrs.get(CAPTIONS, {}).get(title, ())]


def unit_captions(table: Table, column: str) -> list[str]:
    """Where a unit would stand: between brackets, or in a word or two below the header."""
    header, *others = own_captions(table, column)
    brackets = re.findall(r"[(\[]([^()\[\]]{2,})[)\]]", " ".join([header, *others]))
    return [*brackets, *(text for text in others if len(text.split()) <= 2 and "(" not in text)]


def named_in_message(table: Table, column: str, caption: str) -> str:
    """The column as a message names it, with the `caption` unless that is its header."""
    name = f"The column {table.title(column)!r}"
    return name if caption == captions(table, column)[0] else f"{name}, described as {caption!r},"


def remarks(table: Table) -> list[Remark]:
    return read_remarks(table.attrs.get(REMARKS, ()))


def unit_columns(table: Table) -> list[Remark]:
    """What columns such as Unit or Currency say, though not of which other column."""
    cells = {cell for title in table.spare_headers() for cell in _unit_cells(table, title)}
    found = read_remarks(f"Unit: {cell}" for cell in sorted(cells))
    return [remark._replace(columns=frozenset()) for remark in found]


def _unit_cells(table: Table, title: str) -> list[str]:
    """Under any other header, only a cell such as "in thousands" is a unit."""
    try:
        cells = set(table.texts(title))
    except ValueError:  # It is no plain column.
        return []
    if headers.plain(title) in ("scale", "multiplier"):
        return [f"in {cell}" for cell in cells]
    if headers.plain(title) in _UNIT_HEADERS:
        return [f"in {cell}" if len(cell) == 1 else cell for cell in cells if not is_numeral(cell)]
    return [cell for cell in cells if _SPELLED_MULTIPLE.search(cell) and not unknown_words(cell)]


class StatedUnit(NamedTuple):
    """What a sheet says of the unit of a column.

    Attributes:
        by_caption: the unit in each caption that names one, from the header to the footnotes.
        divisor: that by which a workbook's format shows its numbers smaller than they are.
    """

    title: str
    by_caption: dict[str, Unit]
    divisor: float = 1

    @property
    def unit(self) -> Unit:
        """That of the stored numbers. Captions speak of the numbers as they are shown."""
        unit = functools.reduce(combined, self.by_caption.values(), Unit())
        if unit.multiple is None:
            return unit
        return unit._replace(multiple=unit.multiple / self.divisor)

    @property
    def conflict(self) -> str:
        """A sentence on two captions that cannot both be true, if there are any."""
        for first, second in itertools.combinations(self.by_caption, 2):
            if disagree(self.by_caption[first], self.by_caption[second]):
                return f"The column {self.title!r} has two units: {first!r} and {second!r}."
        return ""

    def __str__(self) -> str:
        others = [repr(text) for text in self.by_caption if text != self.title.replace("_", " ")]
        return f"{self.title!r} (marked {' and '.join(others)})" if others else repr(self.title)


def stated_unit(table: Table, column: str, with_remarks: bool = True) -> StatedUnit:
    title = table.title(column)
    texts = own_captions(table, column)
    with contextlib.suppress(ValueError):  # Whoever needs the numbers will say what is wrong.
        texts.append(table.unit(column))
    units = {text: read_unit(text if column in _PER_UNIT else _of_total(text)) for text in texts}
    for remark in remarks(table) if with_remarks else ():
        if column in remark.columns:
            units[remark.text] = combined(units.get(remark.text, Unit()), remark.unit)
    units = {text: unit for text, unit in units.items() if unit.is_stated}
    return StatedUnit(title, units, table.attrs.get(DIVISORS, {}).get(title, 1))


def _of_total(caption: str) -> str:
    """No total is in "(p)" or "(c)", which are footnotes there. A quantity's pounds are weight."""
    if re.search("quantit|volume|qty", caption, re.IGNORECASE):
        caption = re.sub(r"\bpounds\b", "lb", caption, flags=re.IGNORECASE)
    return re.sub(r"[(\[][cp][)\]]", "", caption, flags=re.IGNORECASE)


def beyond_headers(table: Table) -> list[str]:
    """What a file says, outside its headers, that changes the meaning of its numbers."""
    texts = []
    for column in headers.AMOUNTS:
        with contextlib.suppress(headers.AmbiguousHeader):  # Whoever needs it will say so.
            if table.has(column):
                texts += _beyond_header(table, column)
    for remark in remarks(table):
        if remark.doubtful or (not remark.columns and remark.unit.money != 1):
            texts.append(remark.text)
    if table.has("shares"):
        texts.append(statement("shares", table.attrs.get(REMARKS, ())))
    return list(dict.fromkeys(filter(None, texts)))


def _beyond_header(table: Table, column: str) -> list[str]:
    whole = stated_unit(table, column)
    header = own_captions(table, column)[0]
    alone = whole.by_caption.get(header, Unit())
    is_same = whole.unit.money == alone.money and whole.unit.measure == alone.measure
    if column in ("quantities", "margins"):  # Only a currency shows that these are money.
        is_same &= bool(whole.unit.currency) == bool(alone.currency)
    if is_same:
        return []
    return [text for text in whole.by_caption if text != header] or [
        f"{header}, in a scaled format"
    ]


def price_currency(table: Table) -> str:
    """The money that prices are in, and so profit and surplus too. Revenues may tell it."""
    written = table.unit("prices") or headers.currency(table.title("prices"))
    unit = stated_unit(table, "prices").unit
    if not unit.currency and "revenues" in table.renamed and table.has("revenues"):
        earned = stated_unit(table, "revenues").unit.currency
        if earned and earned.worth == 1:  # Revenues in pence do not show that prices are.
            unit = unit._replace(currency=earned)
    # The user's own spelling is kept, if it names this money and nothing else.
    as_written = read_unit(written)
    is_rate = as_written.measure or re.search(r"/|\b(per|each)\b", written)
    is_complete = money_name(as_written) == money_name(unit)
    has_qualifiers = as_written.currency and as_written.unread and not unknown_words(written)
    return written if is_complete and not is_rate and not has_qualifiers else money_name(unit)
