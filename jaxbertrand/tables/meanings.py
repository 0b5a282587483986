"""Headers that are not the usual ones, such as "Average price", "Volume" or "Sales (£m)"."""

import re
from collections.abc import Callable, Iterable

from jaxbertrand.support.footnotes import unmarked
from jaxbertrand.tables.headers import SALES
from jaxbertrand.tables.units import PACK_SIZES, read_unit

_QUALIFIER = (
    r"(average|avg|ave|av|mean|weighted|net|gross|retail|wholesale|list|shelf|selling|annual"
    r"|yearly|quarterly|monthly|weekly|total) "
)
_WORDS = {
    "firm_ids": r"(manufacturer|maker|producer|supplier|vendor|seller|provider|operator|undertaking"
    r"|firm|parent|company|(parent|holding) (company|firm)|(brand |ultimate )?owner|mfr)s?( name)?",
    "prices": rf"({_QUALIFIER})*((sales? )?prices?|asp)",
    "shares": r"(market |mkt )?shares?",
    "quantities": rf"({_QUALIFIER})*((sales )?(volumes?|quantity|quantities|qty|vol)( sold| sales)?"
    r"|(number |no )?sold)",
    "revenues": rf"({_QUALIFIER})*((sales )?(revenues?|turnover)|sales value|value sales)",
    "sales": rf"({_QUALIFIER})*sales",
    "margins": r"margins?",
    "costs": r"(marginal )?costs?",
    "market_size": r"market size",
}


def meaning(header: str) -> str | None:
    """The column that a header names once its unit is set aside. "sales" may be either kind."""
    header = unmarked(header) if len(header) > 1 else header
    unit = read_unit(header)
    name = re.sub(r"\(.*\)|\[.*\]", " ", header)
    words = " ".join(read_unit(name).unread)
    column = next((key for key, known in _WORDS.items() if re.fullmatch(known, words)), None)
    counts_units = re.search(r"(?<![a-z])(units?|volume)(?![a-z])", header, re.IGNORECASE)
    if column is None and words == "value" and unit.currency:
        column = "revenues"
    if column is None and not words and counts_units and unit.multiple and not unit.currency:
        column = "quantities"
    if column == "sales" and (unit.currency or {"value", "revenue"} & set(unit.unread)):
        column = "revenues"
    elif column == "sales" and (unit.measure or counts_units):
        column = "quantities"
    is_rate = re.search(r"\bper (?!year|annum|quarter|month|week)|%", header, re.IGNORECASE)
    is_pack = unit.measure and unit.measure.name in PACK_SIZES and not unit.multiple
    if column in ("quantities", "revenues", "sales") and (is_rate or is_pack):
        return None
    return column


def candidates(headers: Iterable[str]) -> dict[str, list[str]]:
    """The headers that could be each column."""
    by_column: dict[str, list[str]] = {}
    for header in headers:
        if (column := meaning(header)) is not None:
            by_column.setdefault(column, []).append(header)
    return by_column


def looser_meanings(has: Callable[[str], bool], headers: Iterable[str]) -> dict[str, str]:
    """The header of each column that a sheet lacks, if just one could be it.

    A Volume beside other sales may be a bottle's, and is not taken. A lone Sales stands for
    quantities until its cells or captions say more.
    """
    by_column = {key: titles[0] for key, titles in candidates(headers).items() if len(titles) == 1}
    sales = by_column.pop("sales", None)
    has_sales = any(map(has, SALES))
    if has_sales:
        by_column.pop("shares", None)
    if has("revenues") or (has_sales and "vol" in by_column.get("quantities", "").casefold()):
        by_column.pop("quantities", None)
    if sales is not None and not has_sales and by_column.keys().isdisjoint(SALES):
        by_column["quantities"] = sales
    return {column: title for column, title in by_column.items() if not has(column)}
