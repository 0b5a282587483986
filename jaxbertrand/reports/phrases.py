"""Amounts, changes and lists as a finding's sentences have them."""

import re

import numpy as np

from jaxbertrand.reports.deal import NO_CHANGE
from jaxbertrand.reports.exhibits import Exhibits
from jaxbertrand.support.display import amount
from jaxbertrand.tables.units import MULTIPLE_NAMES, read_unit


def money(exhibits: Exhibits, value: float) -> str:
    """An amount of profit or surplus, with its unit, such as "$80 thousand a year"."""
    unit = exhibits.money
    number = amount(value)
    read = read_unit(unit)
    if read.currency and read.multiple in MULTIPLE_NAMES and not read.unread:
        unit = read.currency.name
        number += f" {MULTIPLE_NAMES[read.multiple]}"
    number = unit + number if unit in tuple("$€£¥") else f"{number} {unit}"
    return f"{number} {exhibits.basis}".rstrip()


def period_words(period: str) -> str:
    """A period as it follows an amount: "year" is "a year", and "2024" is "in 2024"."""
    period = period.strip()
    if re.fullmatch("year|quarter|month|week|day", period, re.IGNORECASE):
        return f"a {period.lower()}"
    return f"in {period}" if re.match(r"(FY|[QH][1-4])? ?(19|20)\d\d", period) else period


def weights(exhibits: Exhibits, many: bool) -> str:
    """What a mean price change is weighted by, in one market or in `many`."""
    if exhibits.spending:
        return "spending"
    return "units sold in each market and by revenue across them" if many else "units sold"


def percent(share: float) -> str:
    return f"{100 * share:.1f}".removesuffix(".0") + "%"


def moves(change: float) -> str:
    """Such as "rise by 7.07%"."""
    if np.isnan(change):
        return "are not known"
    if abs(change) < NO_CHANGE:
        return "do not change"
    size = f"{abs(change):.2%}" if abs(change) >= 5e-5 else "less than 0.01%"
    return f"{'rise' if change > 0 else 'fall'} by {size}"


def sentence(*clauses: str) -> str:
    """The clauses that are not empty, with commas, a capital and a full stop."""
    text = ", ".join(filter(None, clauses))
    return f"{text[0].upper()}{text[1:]}."
