"""The tables of a report. Those that take more than the solves are made when first asked for."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxbertrand.panels.panel import Panel
from jaxbertrand.reports.alternatives import alternative_columns
from jaxbertrand.reports.assumptions import About, given_columns, statement_columns, unit_of_size
from jaxbertrand.reports.columns import CellKind, column_of, filled
from jaxbertrand.reports.deal import Deal
from jaxbertrand.reports.older import as_statements
from jaxbertrand.reports.outcomes import Case, Columns
from jaxbertrand.reports.remedies import remedy_tables
from jaxbertrand.reports.scenarios import scenario_columns
from jaxbertrand.reports.screens import INCREASE, monopolist_columns, screen_columns
from jaxbertrand.reports.sensitivity import (
    SensitivityRow,
    break_even_columns,
    calibration_rows,
    interval_columns,
    sensitivity_columns,
    sensitivity_table,
)
from jaxbertrand.reports.substitution import firm_columns, product_columns
from jaxbertrand.support.display import listing
from jaxbertrand.support.inputs import collect_warnings
from jaxbertrand.support.messages import Note, as_note, for_readers
from jaxbertrand.tables.dataframes import write_table

NAMES = {
    "scenarios": "Side by side",
    "remedies": "Remedies",
    "ranking": "Markets ranked",
    "markets": "Results by market",
    "parties": "Firms before the change",
    "products": "Results by product",
    "firms": "Firms after the change",
    "screens": "Pricing pressure",
    "substitution": "Substitution among products",
    "substitution_by_firm": "Substitution among firms",
    "monopolist_test": "Hypothetical monopolist",
    "sensitivity": "Other inputs",
    "intervals": "Confidence intervals",
    "break_even": "Break-even savings",
    "inputs": "Given and fitted",
    "assumptions": "What is assumed",
    "fit": "Fit to targets",
    "provenance": "Source",
}
"""Each table's title."""
_FOR_THE_FINDING = ("statements", "alternatives")
_NEED_NO_SOLVE = ("ranking", "scenarios", "remedies")
MOST_PRODUCTS = 50
MOST_PAIRS = 20_000
_NO_REMEDIES = "No remedies were sought. Use report.with_remedies()."
_NO_SCREENS = "These screens do not cover this model."
_NO_TARGETS = "Demand was not calibrated, so there are no targets."


@dataclasses.dataclass(eq=False)
class Exhibits:
    """The tables so far, and the `case` from which the others follow. A saved report has them all.

    Attributes:
        tables: columns by the table's name, or the reason why there is no such table.
        backend, index: the kind of table that the user gave, and its index.
        per_buyer: whether totals are for a market of size 1.
        notes: the warnings that making the later tables gave.
        spending: whether shares are of spending, and not of quantities.
        period: the time that totals cover, such as "a year", if it was given.
    """

    tables: dict[str, Any]
    backend: Any
    index: Any
    currency: str
    per_buyer: bool
    case: Case | None
    notes: list[str] = dataclasses.field(default_factory=list)
    spending: bool = False
    period: str = ""

    @property
    def money(self) -> str:
        return self.currency or "units of price"

    @property
    def basis(self) -> str:
        """What a total is for, such as "per potential buyer a year"."""
        each = f"per {unit_of_size(self.spending)}" if self.per_buyer else ""
        return f"{each} {self.period}".strip()

    @property
    def total_money(self) -> str:
        """The unit of profit, surplus and tax."""
        return f"{self.money} {self.basis}".rstrip()

    def unit(self, kind: CellKind) -> str:
        return {"money": self.money, "total": self.total_money}.get(kind, "")

    def heading(self, table: str, name: str) -> str:
        column = column_of(table, name)
        return f"{column.heading} ({unit})" if (unit := self.unit(column.kind)) else column.heading

    @property
    def deal(self) -> Deal:
        return Deal(self.tables, self.per_buyer)

    def columns(self, name: str) -> Columns | str:
        """A table, or the reason why there is none."""
        if name == "ranking":
            return self.deal.ranking()
        if name == "scenarios":
            return self._scenarios()
        if name == "remedies":
            return self.tables.get(name, _NO_REMEDIES)
        if name not in self.tables:
            if self.case is None:
                assumptions = self.tables.get("assumptions")
                if name == "statements" and isinstance(assumptions, dict):
                    return as_statements(assumptions)
                return "This report was saved without that table."
            try:
                with collect_warnings(self.notes):
                    self.tables[name] = _MAKERS[name](self.case, self.deal)
            except ValueError as error:
                return Note(str(error), _NO_SCREENS) if name == "screens" else as_note(error)
        return self.tables[name]

    def _scenarios(self) -> Columns | str:
        deal = self.deal
        if not deal.merging or not deal.changes_hands:
            return "No product changes hands, so there is no merger to set beside its remedies."
        remedies = self.tables.get("remedy_scenarios", {})
        statements = self.columns("statements")
        changes_more = not isinstance(statements, str) and About.OTHER_CHANGE in statements["about"]
        return scenario_columns(deal, self.columns("alternatives"), remedies, changes_more)

    def with_remedies(self, buyers: Any, most: int, by_market: bool) -> "Exhibits":
        if self.case is None:
            raise ValueError("A saved report has no markets to solve. Compare the panels again.")
        found = remedy_tables(self.case, self.deal, buyers, most, by_market)
        return dataclasses.replace(self, tables=self.tables | found, notes=list(self.notes))

    def add_to_sensitivity(self, first: Sequence[SensitivityRow]) -> None:
        """Make the table of sensitivity, with these rows before its own."""
        assert self.case is not None
        with contextlib.suppress(ValueError):
            first = [*first, *calibration_rows(self.case, self.deal)]
        self.tables["sensitivity"] = sensitivity_table(first, self.deal)

    def table(self, name: str) -> Any:
        """A table of the user's kind."""
        if isinstance(columns := self.columns(name), str):
            raise ValueError(columns)
        index = self.index if name in ("products", "screens") else None
        lists = [key for key in columns if column_of(name, key).kind == "list"]
        return write_table(columns, self.backend, index, lists)

    def complete(self) -> "Exhibits":
        """A copy with every table, which no longer needs the markets."""
        if self.case is None:
            return self
        names = [name for name in (*NAMES, *_FOR_THE_FINDING) if name not in _NEED_NO_SOLVE]
        tables = self.tables | {name: self.columns(name) for name in names}
        return dataclasses.replace(self, tables=tables, case=None)

    def for_people(self) -> dict[str, Columns | str]:
        """The tables of a page or a workbook, in which pairs of products may give way to firms."""
        deal = self.deal
        counts = np.bincount(deal.market)
        tables = dict[str, Any](deal.tables)
        if counts.max() > MOST_PRODUCTS or np.sum(counts**2) > MOST_PAIRS:
            tables["substitution"] = (
                f"With more than {MOST_PRODUCTS} products in a market, or {MOST_PAIRS:,} pairs in "
                "all, elasticities and diversion are by firm only."
            )
        tables = {name: tables[name] if name in tables else self.columns(name) for name in NAMES}
        if not isinstance(pairs := tables["substitution_by_firm"], str):
            tables["substitution_by_firm"] = deal.among_largest(pairs, MOST_PRODUCTS)
        tables["scenarios"] = self.side_by_side()
        if not isinstance(varied := tables["sensitivity"], str):
            notes = np.array(list(map(for_readers, varied["note"])), object)
            tables["sensitivity"] = varied | {"note": notes}
        if not isinstance(remedies := tables["remedies"], str) and "market_ids" not in remedies:
            # That table adds up the markets, where money for each buyer is elsewhere a mean.
            count = self.tables["remedy_scenarios"].get("markets", [1])[0] if self.per_buyer else 1
            means = {name: remedies[name] / count for name in ("revenue", "surplus_change")}
            tables["remedies"] = remedies | means
        return {name: for_readers(t) if isinstance(t, str) else t for name, t in tables.items()}

    def side_by_side(self) -> Columns | str:
        """The scenarios, if there are several, without the columns that say nothing."""
        if isinstance(table := self.columns("scenarios"), str):
            return table
        if len(table["scenario"]) == 1:
            return "The merger has no savings, divestitures or remedies."
        left_out = ["remedy"]
        if np.all(table["markets"] == 1):
            left_out.append("harmed_markets")
        if np.unique(table["markets"]).size == 1:
            left_out.append("markets")
        return {k: cells for k, cells in filled("scenarios", table).items() if k not in left_out}


def _assumptions(case: Case, _: Deal) -> Columns:
    statements = statement_columns(case.baseline, case.before, case.after)
    return {name: statements[name] for name in ("topic", "assumption")}


def _monopolist(case: Case, _: Deal) -> Columns:
    panel = case.before.panel
    candidate = case.candidate
    columns = monopolist_columns(case.before, candidate, INCREASE)
    names = [
        listing(panel.layout.product_names[rows][candidate[rows]], 20)
        for rows in map(panel.rows, columns["market_ids"])
    ]
    return columns | {"candidate": np.array(names, object)}


def _substitution(make: Callable[[Panel, Any], Columns], case: Case, _: Deal) -> Columns:
    before = case.before
    table = make(before.panel, before.prices)
    if failed := set(before.panel.market_ids[~before.solved].tolist()):
        unknown = [market in failed for market in table["market_ids"].tolist()]
        table |= {k: np.where(unknown, np.nan, table[k]) for k in ("elasticity", "diversion")}
    return table


_MAKERS: dict[str, Callable[[Case, Deal], Columns | str]] = {
    "screens": lambda case, _: screen_columns(case.before, case.after.panel),
    "substitution": functools.partial(_substitution, product_columns),
    "substitution_by_firm": functools.partial(_substitution, firm_columns),
    "monopolist_test": _monopolist,
    "statements": lambda case, _: statement_columns(case.baseline, case.before, case.after),
    "assumptions": _assumptions,
    "alternatives": alternative_columns,
    "fit": lambda case, _: case.baseline.record.fit or _NO_TARGETS,
    "inputs": lambda case, _: given_columns(case.baseline),
    "sensitivity": sensitivity_columns,
    "intervals": interval_columns,
    "break_even": break_even_columns,
}
