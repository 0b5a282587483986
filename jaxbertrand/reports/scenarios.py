"""The merger alone, with its savings and with each remedy, side by side."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxbertrand.reports.alternatives import Without
from jaxbertrand.reports.columns import as_columns, as_rows, shown
from jaxbertrand.reports.deal import Deal
from jaxbertrand.reports.outcomes import Columns
from jaxbertrand.reports.remedy_terms import NEW_FIRM
from jaxbertrand.reports.roles import DIVESTED, KEPT
from jaxbertrand.support.display import joined

_FIGURES = ("surplus_change", "price_change", "harmed_markets", "markets")


def scenario_columns(
    deal: Deal, alternatives: Columns | str, remedies: Columns, changes_more: bool
) -> Columns:
    """`remedies` has their rows, without titles. An older file may have no `alternatives`.

    If the counterfactual `changes_more` than owners and their costs, every row has those changes.
    """
    others = [] if isinstance(alternatives, str) else as_rows(alternatives)
    plainest = "The merger alone"
    if changes_more or np.any(deal.savings[~np.isin(deal.products["role"], (KEPT, DIVESTED))]):
        plainest = "The merger and the other changes"
    elif deal.shared_out:
        plainest = "The deal as it was given"
    rows = list(_without_remedies(deal, others, plainest))
    already_sold = np.nan_to_num(rows[-1]["revenue"])
    for row in as_rows(remedies):
        goods = named_products(row["products"]) if row["products"] else "each market's package"
        buyer = "A new firm" if row["buyer"] == NEW_FIRM else named_firm(row["buyer"])
        title = f"{buyer} buys {goods}"
        rows.append(_scenario(title, row, already_sold + row["revenue"], is_remedy=True))
    return as_columns(rows)


def named_products(labels: tuple[Any, ...]) -> str:
    """Such as "Cola and Lemon", or "products 3 and 4" if the labels are no names."""
    names = joined([shown(label, "text") for label in labels])
    if all(isinstance(label, str) for label in labels):
        return names
    return f"product{'s' if len(labels) > 1 else ''} {names}"


def named_firm(label: Any) -> str:
    return label if isinstance(label, str) else f"Firm {shown(label, 'text')}"


def _scenario(
    title: str, figures: dict[str, Any], revenue: float = np.nan, is_remedy: bool = False
) -> dict[str, Any]:
    """An older file has only the change in surplus."""
    known = {name: figures.get(name, np.nan) for name in _FIGURES}
    return {"scenario": title, "revenue": revenue, **known, "remedy": is_remedy}


def _without_remedies(
    deal: Deal, alternatives: list[dict[str, Any]], plainest: str
) -> Iterator[dict[str, Any]]:
    """From the merger alone to the deal as it was given."""
    savings = "savings" if deal.has_savings else "changes in costs"
    saves = bool(np.any(deal.savings[deal.products["role"] == KEPT]))
    saves |= any(row["without"] == Without.SAVINGS for row in alternatives)  # Those of suppliers.
    sold = np.nan
    if deal.divests:
        sold = deal.total(deal.sales(deal.products["role"] == DIVESTED), deal.sound)

    def title(with_savings: bool, with_divestiture: bool) -> str:
        parts = [savings] if with_savings else []
        if with_divestiture:
            parts.append("the divestiture")
        return f"With {' and '.join(parts)}" if parts else plainest

    order = Without.SPLIT, Without.BOTH, Without.DIVESTITURE, Without.SAVINGS
    for row in sorted(alternatives, key=lambda row: order.index(row["without"])):
        if row["without"] == Without.SPLIT:
            yield _scenario(f"All of {row['seller']} to {row['taker']}", row)
        elif row["without"] == Without.SAVINGS:
            yield _scenario(title(False, deal.divests), row, sold)
        else:
            yield _scenario(title(saves and row["without"] == Without.DIVESTITURE, False), row)
    markets = deal.markets
    given = deal.figures(markets["surplus_change"], markets["price_change"], deal.sound)
    yield _scenario(title(saves, deal.divests), given, sold)
