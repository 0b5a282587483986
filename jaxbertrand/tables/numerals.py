"""Numbers as people type them, such as "$1,234.50", "2,8" and "20%"."""

import functools
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbertrand.support.footnotes import SIGNS, unmarked

Fault = Callable[[int, str], ValueError]
"""Makes the error for a row, from its cause."""

_CELL = re.compile(r"([+-]?) *(\D*?) *([+-]?)([.,]?\d(?:[\d.,' ]*\d)?\.?)([eE][+-]?\d+)? *(\D*)")
_PLAIN = re.compile(r"[0-9]+")
_LONGEST = 400
CURRENCY_CODES = {"USD", "EUR", "GBP", "JPY", "CHF", "CAD", "AUD", "CNY", "SEK", "NOK", "DKK"}


class _Numeral(NamedTuple):
    """`readings` has the value under each decimal mark with which the text is a number."""

    readings: dict[str, float]
    unit: str


def read_numerals(cells: Mapping[int, str], fault: Fault) -> tuple[dict[int, float], str]:
    """The value of each row's text, and the column's unit: a currency, "%" or none.

    A column has one decimal mark, which any cell that can be read in only one way decides.
    """
    parsed: dict[str, _Numeral] = {}
    marks: dict[str, int] = {}  # These have the first row that shows each mark and each unit.
    units: dict[str, int] = {}
    for row, text in cells.items():
        if text not in parsed:
            numeral = parsed[text] = _parse(text)
            if not numeral.readings:
                raise fault(row, f"{text!r} is text; expected a number")
            units.setdefault(numeral.unit, row)
            if len(numeral.readings) == 1:
                marks.setdefault(next(iter(numeral.readings)), row)
    if "%" not in units:
        units.pop("", None)
    for kind, first_rows in (("decimal mark", marks), ("unit", units)):
        if len(first_rows) > 1:
            first, row = sorted(first_rows.values())[:2]
            cause = f"{cells[row]!r} is text with another {kind} than {cells[first]!r}"
            raise fault(row, f"{cause}; write them alike")
    mark = next(iter(marks), ".")
    unit = next(iter(units), "")
    if not marks:
        for row, text in cells.items():
            values = parsed[text].readings
            # A bare 1.234 is what a program writes, but a person may have typed 1,234 or 1.234 €.
            if values["."] != values[","] and ("," in text or unit not in ("", "%")):
                cause = f"{text!r} is text that could be {values['.']:g} or {values[',']:g}"
                raise fault(row, f"{cause}; convert the column to numbers")
    return {row: parsed[text].readings[mark] for row, text in cells.items()}, unit


def is_numeral(text: str) -> bool:
    """Whether `text` is a number, or has only digits and marks and so was meant as one."""
    return bool(re.fullmatch(r"[\W\d]*\d[\W\deE]*", text) or readings(text))


def readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark with which it is a number."""
    return _parse(text).readings


def has_mark(text: str) -> bool:
    """Whether a number has a footnote mark."""
    return unmarked(text) != text.strip() or bool(re.search(f"[{SIGNS}]", text))


def last_place(values: Float[np.ndarray, " N"]) -> float:
    """The unit of the last digit that the numbers use, such as 0.01 or 1000. Blanks have no say."""
    values = np.abs(values[np.isfinite(values) & (values != 0)]).astype(float)
    noise = 1.2e-7 if is_single(values) and np.any(values % 1) else 1e-13
    for power in range(int(np.log10(values.max(initial=1))), -16, -1):
        if np.all(np.abs(values - values.round(-power)) <= noise * values):
            return 10.0**power
    return 0.0


def is_single(values: Float[np.ndarray, " N"]) -> bool:
    """Whether the numbers are, or once were, float32."""
    with np.errstate(over="ignore"):
        return bool(np.all(values == values.astype(np.float32)))


@functools.lru_cache(2**14)
def _parse(text: str) -> _Numeral:
    if _PLAIN.fullmatch(text):
        return _Numeral(dict.fromkeys(".,", float(text)), "")
    # A mark may also stand between a number and its unit. Any that is left would become a digit.
    text = re.sub(rf"(?<=\d)[{SIGNS}]{{1,8}}(?=\s?[%$€£¥]$)", "", unmarked(text[: _LONGEST + 1]))
    if len(text) > _LONGEST or re.search(f"[{SIGNS}]", text):
        return _Numeral({}, "")
    text = re.sub(r"\s+", " ", unicodedata.normalize("NFKC", text)).strip()
    text = text.replace("−", "-").replace("’", "'")
    if re.fullmatch(r"[+-]?inf(inity)?", text, re.IGNORECASE):
        return _Numeral(dict.fromkeys(".,", float(text)), "")
    text = re.sub(r"^\((.+)\)$", r"-\1", text)  # Accountants write a loss in brackets.
    if not (match := _CELL.fullmatch(text)):
        return _Numeral({}, "")
    outer_sign, before, inner_sign, digits, exponent, after = match.groups("")
    unit = before + after
    sign = outer_sign + inner_sign
    if len(sign) > 1 or not _is_unit(unit):
        return _Numeral({}, "")
    values = {}
    for mark, other in (".,", ",."):
        grouped = rf"[1-9]\d{{0,2}}(?P<group>[{other}' ])\d{{3}}(?:(?P=group)\d{{3}})*"
        if parts := re.fullmatch(rf"(?P<whole>\d*|{grouped})(?:[{mark}](?P<part>\d*))?", digits):
            whole = re.sub(r"\D", "", parts["whole"])
            value = float(f"{sign}{whole}.{parts['part'] or 0}{exponent}")
            values[mark] = value / 100 if unit == "%" else value
    return _Numeral(values, unit)


def _is_unit(text: str) -> bool:
    is_sign = len(text) == 1 and unicodedata.category(text) == "Sc" and text != "¢"
    return is_sign or text in ("", "%") or text in CURRENCY_CODES
