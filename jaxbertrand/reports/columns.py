"""Each column of a report, declared once with its heading and its kind of unit."""

from typing import Any, Literal, NamedTuple

import numpy as np

from jaxbertrand.support.display import amount

Kind = Literal["text", "number", "change", "percent", "index", "money", "total"]
"""A "change" is relative and has a sign. "money" is for each unit, and a "total" for a market."""

SIDES = ("before", "after")


class Column(NamedTuple):
    """How a column is headed and shown.

    Attributes:
        sided: whether it comes twice, with the suffixes `_before` and `_after`.
        summed: whether it adds up over products to a firm's.
        missing: its value on a side whose game does not have it.
        optional: whether a page leaves it out if it is empty or 0 throughout.
    """

    heading: str
    kind: Kind = "text"
    sided: bool = False
    summed: bool = False
    missing: float = np.nan
    optional: bool = False

    @property
    def excel_format(self) -> str:
        formats = {"change": "+0.00%;-0.00%;0.00%", "percent": "0.00%", "index": "#,##0"}
        return formats.get(self.kind, "General")


COLUMNS = {
    # What a row is about
    "market_ids": Column("Market"),
    "product_ids": Column("Product"),
    "other_product_ids": Column("Other product"),
    "row": Column("Row"),
    "other_row": Column("Other row"),
    "firm_ids": Column("Firm"),
    "other_firm_ids": Column("Other firm"),
    "firm": Column("Firm", sided=True),
    "supplier": Column("Supplier", sided=True),
    "role": Column("Role"),
    "flag": Column("Flag"),
    "note": Column("Note", sided=True, optional=True),
    # Results on each side
    "price": Column("Price", "money", sided=True),
    "first_price": Column("First price", "money", sided=True),
    "wholesale_price": Column("Wholesale price", "money", sided=True),
    "quantity": Column("Quantity", "number", sided=True),
    "share": Column("Share", "percent", sided=True, summed=True),
    "profit": Column("Profit", "total", sided=True, summed=True),
    "retailer_profit": Column("Retailer profit", "total", sided=True, summed=True),
    "supplier_profit": Column("Supplier profit", "total", sided=True, summed=True),
    "tax": Column("Tax", "total", sided=True, summed=True, optional=True),
    "fine": Column("Fine", "total", sided=True, summed=True, missing=0),
    "credit_payment": Column("Credit payment", "total", sided=True, summed=True, missing=0),
    "shadow_cost": Column("Shadow cost", "money", sided=True, missing=0),
    "multiplier": Column("Multiplier", "money", sided=True, missing=0),
    "buyer_cost": Column("Buyer cost", "money", sided=True),
    "surplus": Column("Surplus", "total", sided=True),
    "hhi": Column("HHI", "index", sided=True),
    # Statuses and verdicts
    "status": Column("Status", sided=True),
    "verdict": Column("Verdict", sided=True),
    "proved": Column("Proved", sided=True),
    "deviation_gain": Column("Deviation gain", "percent", sided=True),
    "gain_bound": Column("Gain bound", "percent", sided=True),
    "unproved_because": Column("Unproved because", sided=True),
    "following": Column("Following", sided=True),
    "moved": Column("Moved", "percent", sided=True),
    "baseline_gap": Column("Baseline gap", "percent"),
    # Changes
    "price_change": Column("Price change", "change"),
    "price_change_parties": Column("Price change parties", "change"),
    "price_change_rivals": Column("Price change rivals", "change"),
    "double_margin_effect": Column("Double margin effect", "change"),
    "rivals_costs_effect": Column("Rivals costs effect", "change"),
    "profit_change": Column("Profit change", "total"),
    "profit_change_parties": Column("Profit change parties", "total"),
    "profit_change_rivals": Column("Profit change rivals", "total"),
    "surplus_change": Column("Surplus change", "total"),
    "hhi_change": Column("HHI change", "index"),
    "hhi_change_at_old_shares": Column("HHI change at old shares", "index"),
    # Screens and substitution
    "margin": Column("Margin", "percent"),
    "diversion": Column("Diversion to partners", "percent"),
    "guppi": Column("GUPPI", "percent"),
    "upp": Column("UPP", "money"),
    "offsetting_saving": Column("Offsetting saving", "money"),
    "offsetting_saving_rate": Column("Offsetting saving rate", "percent"),
    "elasticity": Column("Elasticity", "number"),
    # The hypothetical monopolist test
    "candidate": Column("Candidate"),
    "largest_rise": Column("Largest rise", "change"),
    "mean_rise": Column("Mean rise", "change"),
    "passes": Column("Passes"),
    "lost_sales": Column("Sales lost at a 5% rise", "percent"),
    # Assumptions, and a calibration's fit
    "topic": Column("Topic"),
    "assumption": Column("Assumption"),
    "target": Column("Target"),
    "given": Column("Given", "number"),
    "model": Column("Model", "number"),
    "gap": Column("Gap", "change"),
}
_BY_NAME = COLUMNS | {
    f"{name}_{side}": column._replace(heading=f"{column.heading} {side}")
    for name, column in COLUMNS.items()
    if column.sided
    for side in SIDES
}
_IN_ONE_TABLE = {
    ("monopolist_test", "profit_change"): Column("Profit change at a 5% rise", "change")
}


def column_of(table: str, name: str) -> Column:
    return _IN_ONE_TABLE.get((table, name)) or _BY_NAME[name]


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
