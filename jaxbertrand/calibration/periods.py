"""The time that a sheet's sales cover, and so its profit and surplus too."""

import math
import re
from collections.abc import Iterable

from jaxbertrand.support.inputs import warn
from jaxbertrand.support.messages import Argument, refusal
from jaxbertrand.tables.captions import own_captions
from jaxbertrand.tables.frames import REMARKS, Table
from jaxbertrand.tables.unknown_words import MONTHS

_PER = r"(\b(per|an?|each|every) |/ ?)"
_RATES = {
    "a year": rf"{_PER}(year|yr|annum)\b|\b(annual(ly|i[sz]ed)?|yearly|p\.a)\b",
    "a quarter": rf"{_PER}quarter\b|\bquarterly\b",
    "a month": rf"{_PER}month\b|\bmonthly\b",
    "a week": rf"{_PER}week\b|\bweekly\b",
    "a day": rf"{_PER}day\b|\bdaily\b",
}
_SPANS = {
    "a day": r"\bday\b",
    "a week": r"\bweek\b",
    "a year": r"\b(year|12 months|52 weeks)\b|^in (fy ?)?(19|20)\d\d(/\d+)?$",
    "a quarter": r"\b(quarter|q[1-4]|3 months|13 weeks)\b",
    "a month": rf"\bmonth\b|^in ({MONTHS})( \d+)?$",
}
"""Other words for so much time, such as "in 2024"."""
_RATE = "|".join(_RATES.values())
_SALES = r"(sales|revenues?|turnover|volumes?|quantit\w+|units)"
_OF_SALES = re.compile(
    rf"({_RATE}) (\w+ ){{0,2}}{_SALES}\b(?! data)|\b{_SALES}\b[^.;]{{0,30}}({_RATE})(?! \w)", re.I
)
_TIMES = re.compile(
    rf"(?<![a-z])(year|quarter|month|week|day|date|period|{MONTHS})s?(?![a-z])", re.I
)


def sheet_period(products: Table, scale: float | None) -> str:
    """Such as "a month", or nothing if the sheet does not say."""
    columns = [name for name in ("quantities", "revenues") if products.has(name)]
    is_converted = scale is not None and not math.log10(scale).is_integer()  # Such as by 12.
    if not columns or is_converted or _markets_may_be_times(products):
        return ""
    captions = [text for column in columns for text in own_captions(products, column)]
    lines = [line for line in products.attrs.get(REMARKS, ()) if not re.match("(?i)source", line)]
    phrases = [match[0] for line in lines for match in _OF_SALES.finditer(line)]
    if periods := _rates(captions) or _rates(phrases):
        return periods[0] if len(periods) == 1 else ""
    of_prices = _rates(own_captions(products, "prices"))
    if columns != ["quantities"] or len(of_prices) != 1 or _TIMES.search(" ".join(captions)):
        return ""
    warn(
        f"The column {products.title('prices')!r} is for {of_prices[0]}, and so profit and surplus "
        "are too. If the quantities add up a longer time, say so, as in 'Quantity (per year)'."
    )
    return of_prices[0]


def _rates(texts: Iterable[str]) -> list[str]:
    text = "; ".join(texts)
    return [period for period, words in _RATES.items() if re.search(words, text, re.IGNORECASE)]


def _markets_may_be_times(products: Table) -> bool:
    """A total over twelve monthly markets is not for a month."""
    labels = set(products.texts("market_ids"))
    text = " ".join([*products.titles("market_ids"), *labels])
    return len(labels) > 1 and bool(_TIMES.search(text) or re.search(r"\d", text))


def shown_period(known: str, given: str) -> str:
    """The period for a report. One that is `given` must agree with that of the sheet."""
    if not known or not given:
        return given or known
    spans = [period for period, words in _SPANS.items() if re.search(words, given, re.IGNORECASE)]
    lengths = _rates([given]) or spans
    both = (Argument("period"), f" is {given!r}, but the sheet's sales are for {known}. ")
    if not lengths:
        warn(*both, "It names their period, and converts nothing.")
    elif lengths[0] != known:
        raise refusal(*both, "It converts nothing, so drop it, or correct the sheet.")
    return given
