"""How each column of a report is headed and formatted for a reader."""

import re
from typing import Any

import numpy as np

from jaxbertrand.reports.exhibits import Exhibits
from jaxbertrand.reports.summary import amount

_TITLES = {
    "market_ids": "Market",
    "product_ids": "Product",
    "firm_ids": "Firm",
    "guppi": "GUPPI",
    "upp": "UPP",
    "diversion": "Diversion to partners",
    "lost_sales": "Sales lost at a 5% rise",
}
# The first pattern that matches a column's name gives its kind.
_KINDS = {
    "change": r"price_change.*|.*_rise|gap|.*_effect",
    "percent": r"share_.*|margin|diversion|guppi|lost_sales|.*_rate|baseline_gap|.*gain.*|moved_.*",
    "index": r"hhi_.*",
    "money": r".*price.*|upp|offsetting_saving|multiplier.*|.*cost.*",
    "total": r".*(profit|surplus|tax|fine|payment).*",
}
_EXCEL = {"change": "+0.00%;-0.00%;0.00%", "percent": "0.00%", "index": "#,##0"}


def kind_of(table: str, column: str) -> str:
    """Whether a column is a "change", "percent", "index", "money", "total" or plain "number"."""
    if (table, column) == ("monopolist_test", "profit_change"):
        return "change"
    return next((kind for kind, names in _KINDS.items() if re.fullmatch(names, column)), "number")


def unit_of(table: str, column: str, exhibits: Exhibits) -> str:
    return {"money": exhibits.money, "total": exhibits.total_money}.get(kind_of(table, column), "")


def title_of(table: str, column: str) -> str:
    if (table, column) == ("monopolist_test", "profit_change"):
        return "Profit change at a 5% rise"
    return _TITLES.get(column, column.replace("_", " ").capitalize().replace("Hhi", "HHI"))


def excel_format(kind: str) -> str:
    return _EXCEL.get(kind, "General")


def shown(value: Any, kind: str) -> str:
    """A cell as text."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | np.floating):
        return "-" if value is None else str(value)
    if not np.isfinite(value):
        return "-" if np.isnan(value) else str(value).replace("inf", "∞")
    forms = {"change": "+z.2%", "percent": "z.2%", "index": "z,.0f"}
    return format(float(value), forms[kind]) if kind in forms else amount(float(value))
