"""The tables of a report. Those that take more than the solves are made when first asked for."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxbertrand.panels.panel import Panel
from jaxbertrand.reports.assumptions import assumption_columns
from jaxbertrand.reports.columns import Kind
from jaxbertrand.reports.outcomes import Columns, Outcome
from jaxbertrand.reports.screens import INCREASE, monopolist_columns, screen_columns
from jaxbertrand.reports.substitution import substitution_columns
from jaxbertrand.support.display import listing
from jaxbertrand.support.inputs import collect_warnings
from jaxbertrand.tables.dataframes import write_table

NAMES = (
    "markets",
    "parties",
    "products",
    "firms",
    "screens",
    "substitution",
    "substitution_by_firm",
    "monopolist_test",
    "assumptions",
    "fit",
)


class Case(NamedTuple):
    """The baseline as it was given, both sides on common rows, and the candidate market."""

    baseline: Panel
    before: Outcome
    after: Outcome
    candidate: Bool[np.ndarray, " N"]


@dataclasses.dataclass(eq=False)
class Exhibits:
    """The tables so far, and the `case` from which the others follow. A saved report has them all.

    Attributes:
        tables: columns by the table's name, or the reason why there is no such table.
        backend, index: the kind of table that the user gave, and its index.
        per_buyer: whether totals are for a market of size 1.
        notes: the warnings that making the later tables gave.
    """

    tables: dict[str, Any]
    backend: Any
    index: Any
    currency: str
    per_buyer: bool
    case: Case | None
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def money(self) -> str:
        return self.currency or "units of price"

    @property
    def total_money(self) -> str:
        """The unit of profit, surplus and tax."""
        return self.money + (" per potential buyer" if self.per_buyer else "")

    def unit(self, kind: Kind) -> str:
        return {"money": self.money, "total": self.total_money}.get(kind, "")

    def columns(self, name: str) -> Columns | str:
        """A table, or the reason why there is none."""
        if name not in self.tables:
            assert self.case is not None
            try:
                with collect_warnings(self.notes):
                    self.tables |= _make(name, self.case)
            except ValueError as error:
                return str(error)
        return self.tables[name]

    def table(self, name: str) -> Any:
        """A table of the user's kind."""
        if isinstance(columns := self.columns(name), str):
            raise ValueError(columns)
        index = self.index if name in ("products", "screens") else None
        return write_table(columns, self.backend, index)

    def complete(self) -> "Exhibits":
        """A copy with every table, which no longer needs the markets."""
        tables = {name: self.columns(name) for name in NAMES}
        return dataclasses.replace(self, tables=tables, case=None)


def _make(name: str, case: Case) -> dict[str, Any]:
    baseline, before, after, candidate = case
    if name == "screens":
        return {name: screen_columns(before, after.panel)}
    if name == "monopolist_test":
        columns, groups = monopolist_columns(before, candidate, INCREASE), before.panel.layout
        names = [
            listing(groups.product_names[rows][candidate[rows]], 20)
            for rows in map(before.panel.rows, columns["market_ids"])
        ]
        return {name: columns | {"candidate": np.array(names, object)}}
    if name == "assumptions":
        return {name: assumption_columns(baseline, before, after)}
    if name == "fit":
        return {name: baseline.record.fit or "Demand was not calibrated, so there are no targets."}
    tables = substitution_columns(before.panel, before.prices)
    failed = set(before.panel.market_ids[~before.solved].tolist())
    for table in tables if failed else ():
        unknown = [market in failed for market in table["market_ids"].tolist()]
        table |= {k: np.where(unknown, np.nan, table[k]) for k in ("elasticity", "diversion")}
    return dict(zip(("substitution", "substitution_by_firm"), tables, strict=True))
