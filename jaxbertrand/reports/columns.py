"""Each column of a report, declared once with its heading and its kind of unit."""

import re
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxbertrand.support.display import amount

CellKind = Literal["text", "list", "number", "change", "percent", "index", "money", "total"]
"""A "change" is relative and has a sign. "money" is for each unit, and a "total" for a market."""

SIDES = ("before", "after")


class Column(NamedTuple):
    """How a column is headed and shown.

    Attributes:
        sided: whether it comes twice, with the suffixes `_before` and `_after`.
        summed: whether it adds up over products to a firm's.
        missing: its value on a side whose game does not have it.
        optional: whether a page or a workbook leaves it out if it is 0 throughout.
    """

    heading: str
    kind: CellKind = "text"
    sided: bool = False
    summed: bool = False
    missing: float = np.nan
    optional: bool = False

    @property
    def excel_format(self) -> str:
        formats = {"change": "+0.00%;-0.00%;0.00%", "percent": "0.00%", "index": "#,##0"}
        formats["total"] = "[>=1000]#,##0;[<=-1000]-#,##0;General"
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
    "flag": Column("Equilibrium check"),
    "note": Column("Note", sided=True),
    # Results on each side
    "price": Column("Price", "money", sided=True),
    "first_price": Column("First price", "money", sided=True),
    "wholesale_price": Column("Wholesale price", "money", sided=True),
    "quantity": Column("Quantity", "number", sided=True),
    "share": Column("Share with non-buyers", "percent", sided=True, summed=True),
    "inside_share": Column("Market share", "percent", sided=True),
    "cost": Column("Marginal cost", "money", sided=True),
    "profit": Column("Profit", "total", sided=True, summed=True),
    "retailer_profit": Column("Retailer profit", "total", sided=True, summed=True),
    "supplier_profit": Column("Supplier profit", "total", sided=True, summed=True),
    "tax": Column("Tax", "total", sided=True, summed=True, optional=True),
    "fine": Column("Fine", "total", sided=True, summed=True, missing=0),
    "credit_payment": Column("Credit payment", "total", sided=True, summed=True, missing=0),
    "shadow_cost": Column("Shadow cost", "money", sided=True, missing=0),
    "multiplier": Column("Multiplier", "money", sided=True, missing=0),
    "buyer_cost": Column("Buyer cost", "money", sided=True),
    "surplus": Column("Consumer surplus", "total", sided=True),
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
    "baseline_gap": Column("Gap between baseline and observed prices", "percent"),
    # Changes
    "price_change": Column("Price change", "change"),
    "price_change_parties": Column("Price change, all that the parties had", "change"),
    "price_change_rivals": Column("Price change, all other products", "change"),
    "double_margin_effect": Column("Double margin effect", "change"),
    "rivals_costs_effect": Column("Effect of rivals' costs", "change"),
    "profit_change": Column("Profit change", "total"),
    "profit_change_parties": Column("Profit change, all that the parties had", "total"),
    "profit_change_rivals": Column("Profit change, all other products", "total"),
    "surplus_change": Column("Consumer surplus change", "total"),
    "hhi_change": Column("HHI change in the new equilibrium", "index"),
    "hhi_change_at_old_shares": Column("HHI change at old shares", "index"),
    # The merger
    "overlap": Column("Overlap"),
    "in_scope": Column("Covered by the sensitivity"),
    "share_parties": Column("Parties' market share", "percent"),
    "share_merged": Column("Merged firm's market share", "percent"),
    "share_buyer": Column("Buyer's market share", "percent"),
    "price_change_kept": Column("Price change, merged firm", "change"),
    "price_change_divested": Column("Price change, divested products", "change"),
    "price_change_buyer": Column("Price change, buyer's own products", "change"),
    "us_hhi": Column("Above US HHI threshold"),
    "us_share": Column("Above US share threshold"),
    "eu_hhi": Column("Above EU HHI threshold"),
    "eu_share": Column("Above EU share threshold"),
    # Screens and substitution
    "margin": Column("Margin", "percent"),
    "diversion": Column("Diversion", "percent"),
    "diversion_to_former": Column("Diversion to former partners", "percent", optional=True),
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
    "entry": Column("Entry"),
    # How sure it is
    "input": Column("Input"),
    "origin": Column("Origin"),
    "count": Column("Number of values"),
    "lowest": Column("Lowest", "number"),
    "highest": Column("Highest", "number"),
    "case": Column("Case"),
    "scope": Column("Markets"),
    "break_even_saving": Column("Break-even saving", "percent"),
    "price_change_lower": Column("Price change, lower end", "change"),
    "price_change_upper": Column("Price change, upper end", "change"),
    "surplus_change_lower": Column("Consumer surplus change, lower end", "total"),
    "surplus_change_upper": Column("Consumer surplus change, upper end", "total"),
    # Remedies and scenarios
    "scenario": Column("Scenario"),
    "remedy": Column("Found by the search"),
    "buyer": Column("Buyer"),
    "package_size": Column("Number of products", "index"),
    "products": Column("Products sold", "list"),
    "revenue": Column("Revenue divested", "total"),
    "harmed_markets": Column("Markets where consumers lose", "index"),
    "markets": Column("Markets covered", "index"),
    "cure": Column("Best that harms no market", "list"),
    "conclusion": Column("Conclusion"),
    "tried": Column("Packages tried", "index"),
    "failed": Column("With no prices found", "index"),
    "beaten": Column("Passed over as no equilibrium", "index"),
    "exhaustive": Column("Every package tried"),
}
_BY_NAME = COLUMNS | {
    f"{name}_{side}": column._replace(heading=f"{column.heading} {side}")
    for name, column in COLUMNS.items()
    if column.sided
    for side in SIDES
}
_IN_ONE_TABLE = {
    ("monopolist_test", "profit_change"): Column("Profit change at a 5% rise", "change"),
    ("scenarios", "price_change"): Column("Price change, all products", "change"),
    ("remedies", "price_change"): Column("Price change, all products", "change"),
    ("screens", "diversion"): Column("Diversion to new partners", "percent"),
}


def column_of(table: str, name: str) -> Column:
    return _IN_ONE_TABLE.get((table, name)) or _BY_NAME[name]


def as_columns(rows: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """A table from its rows. Labels keep their types."""

    def column(name: str) -> np.ndarray:
        cells = [row[name] for row in rows]
        is_figure = name in COLUMNS and COLUMNS[name].kind not in ("text", "list")
        if is_figure or all(isinstance(cell, bool) for cell in cells):
            return np.array(cells)
        return np.fromiter(cells, object, len(cells))

    return {name: column(name) for name in (rows[0] if rows else ())}


def as_rows(table: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    return [dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True)]


def filled(table: str, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The columns that say something."""

    def says_something(name: str) -> bool:
        cells = columns[name]
        optional = column_of(table, name).optional
        if cells.dtype.kind == "f":
            return bool(np.nan_to_num(cells).any() if optional else not np.isnan(cells).all())
        return any(cell is not None and cell != "" for cell in cells.tolist())

    return {name: cells for name, cells in columns.items() if says_something(name)}


def natural_order(label: Any) -> list[Any]:
    """A key by which Town 2 comes before Town 10."""
    parts = re.split(r"([0-9]{1,18})", shown(label, "text").casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]


def shown(value: Any, kind: str) -> str:
    """A cell as text."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, tuple) and kind == "list":
        return ", ".join(shown(label, "text") for label in value)
    if isinstance(value, tuple):
        return " / ".join(map(str, value))
    if not isinstance(value, float | np.floating):
        return "-" if value is None else str(value)
    if not np.isfinite(value):
        return "-" if np.isnan(value) else str(value).replace("inf", "∞")
    forms = {"change": "+z.2%", "percent": "z.2%", "index": "z,.0f"}
    return format(float(value), forms[kind]) if kind in forms else amount(float(value))
