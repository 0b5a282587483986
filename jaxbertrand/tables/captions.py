"""What a column's header, cells and row of units, and the text around the table, say of it."""

import contextlib
import functools
import itertools
import re
from typing import NamedTuple

from jaxbertrand.tables import headers
from jaxbertrand.tables.frames import CAPTIONS, DIVISORS, REMARKS, Table
from jaxbertrand.tables.remarks import Remark, read_remarks, statement
from jaxbertrand.tables.units import Unit, combined, disagree, money_name, read_unit

_PER_UNIT = ("prices", "costs", "margins")


def captions(table: Table, column: str) -> list[str]:
    """The column's header, and then what else its file says of it. An earlier one prevails."""
    said = statement(column, table.attrs.get(REMARKS, ()))
    return [*_own_captions(table, column), *filter(None, [said])]


def _own_captions(table: Table, column: str) -> list[str]:
    title = table.title(column)
    return [title.replace("_", " "), *table.attrs.get(CAPTIONS, {}).get(title, ())]


def described(table: Table, column: str, caption: str) -> str:
    """The column as a message names it, with the `caption` unless that is its header."""
    name = f"The column {table.title(column)!r}"
    return name if caption == captions(table, column)[0] else f"{name}, described as {caption!r},"


def remarks(table: Table) -> list[Remark]:
    return read_remarks(table.attrs.get(REMARKS, ()))


class StatedUnit(NamedTuple):
    """What a sheet says of the unit of a column.

    Attributes:
        said: the unit in each caption that names one, from the header to the footnotes.
        divisor: that by which a workbook's format shows its numbers smaller than they are.
    """

    title: str
    said: dict[str, Unit]
    divisor: float = 1

    @property
    def unit(self) -> Unit:
        """That of the stored numbers. Captions speak of the numbers as they are shown."""
        unit = functools.reduce(combined, self.said.values(), Unit())
        return unit._replace(multiple=unit.multiple and unit.multiple / self.divisor)

    @property
    def conflict(self) -> str:
        """A sentence on two captions that cannot both be true, if there are any."""
        for first, second in itertools.combinations(self.said, 2):
            if disagree(self.said[first], self.said[second]):
                return f"The column {self.title!r} has two units: {first!r} and {second!r}."
        return ""

    def __str__(self) -> str:
        others = [repr(text) for text in self.said if text != self.title.replace("_", " ")]
        return f"{self.title!r} (marked {' and '.join(others)})" if others else repr(self.title)


def stated(table: Table, column: str, with_remarks: bool = True) -> StatedUnit:
    title = table.title(column)
    texts = _own_captions(table, column)
    with contextlib.suppress(ValueError):  # Whoever needs the numbers will say what is wrong.
        texts.append(table.unit(column))
    said = {text: read_unit(text if column in _PER_UNIT else _of_total(text)) for text in texts}
    for remark in remarks(table) if with_remarks else ():
        if column in remark.columns:
            said[remark.text] = combined(said.get(remark.text, Unit()), remark.unit)
    said = {text: unit for text, unit in said.items() if unit.is_stated}
    return StatedUnit(title, said, table.attrs.get(DIVISORS, {}).get(title, 1))


def _of_total(caption: str) -> str:
    """No total is in "(p)" or "(c)", which are footnotes there. A quantity's pounds are weight."""
    if re.search("quantit|volume|qty", caption, re.IGNORECASE):
        caption = re.sub(r"\bpounds\b", "lb", caption, flags=re.IGNORECASE)
    return re.sub(r"[(\[][cp][)\]]", "", caption, flags=re.IGNORECASE)


def price_currency(table: Table) -> str:
    """The money that prices are in, and so profit and surplus too. Revenues may tell it."""
    written = table.unit("prices") or headers.currency(table.title("prices"))
    unit = stated(table, "prices").unit
    if not unit.currency and "revenues" in table.renamed and table.has("revenues"):
        earned = stated(table, "revenues").unit.currency
        unit = unit._replace(currency=earned if earned and earned.worth == 1 else None)
    as_written = read_unit(written)
    is_rate = as_written.measure or re.search(r"/|\b(per|each)\b", written)
    is_complete = money_name(as_written) == money_name(unit)
    return written if is_complete and not is_rate else money_name(unit)
