"""Leave out, ask about or note each row and market that adds up others."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxbertrand.sheets.dittos import without_dittos
from jaxbertrand.sheets.totals.evidence import Evidence, Finding, Rows
from jaxbertrand.sheets.totals.markets import total_markets
from jaxbertrand.sheets.totals.parts import part_rows
from jaxbertrand.sheets.totals.rows import total_rows
from jaxbertrand.support.display import listing
from jaxbertrand.support.inputs import warn
from jaxbertrand.support.messages import Argument, refusal
from jaxbertrand.tables.frames import KEPT, Table
from jaxbertrand.tables.headers import SALES


def without_totals(table: Table, keep: Any = (), leave_out: Any = ()) -> Table:
    """`table` without its totals and the rows to `leave_out`. A row to `keep` is never a total."""
    table = without_dittos(table)
    kept = table.rows_called("keep", keep)
    dropped = table.rows_called("leave_out", leave_out)
    if (both := np.flatnonzero(kept & dropped)).size:
        raise ValueError(f"{table.list_rows(both)} cannot be both kept and left out.")
    if dropped.any():
        warn(f"These rows are left out, as you asked: {table.list_rows(np.flatnonzero(dropped))}.")
    if KEPT in table.attrs:
        kept |= np.isin(table.index, table.attrs[KEPT]) & ~dropped
    has_numbers = table.length > 0 and table.has("prices") and any(map(table.has, SALES))
    findings = _findings(Rows(table, dropped), kept) if has_numbers else []
    _report(findings)
    for finding in findings:
        dropped[finding.rows] |= finding.evidence == Evidence.CERTAIN
    if dropped.all():
        raise ValueError("No products are left once the totals and other rows are left out.")
    return table.edited(np.flatnonzero(~dropped)) if dropped.any() else table


def _findings(rows: Rows, kept: Bool[np.ndarray, " N"]) -> list[Finding]:
    parts = list(part_rows(rows, kept))
    for part in parts:  # They are out first, so that the totals below them add up.
        rows.counted[part.finding.rows] = part.finding.evidence == Evidence.WEAK
    totals = [*total_rows(rows, kept), *total_markets(rows, kept)]
    return totals + [p.finding for p in parts if rows.counted[p.whole] or not p.is_complete]


def _report(findings: Sequence[Finding]) -> None:
    for evidence in (Evidence.STRONG, Evidence.CERTAIN, Evidence.WEAK):
        if not (found := [finding for finding in findings if finding.evidence == evidence]):
            continue
        found.sort(key=lambda finding: finding.rows)
        said = listing([f"{finding.name} {finding.reason}" for finding in found], 8)
        keep, drop = (Argument(name, [found[0].handle]) for name in ("keep", "leave_out"))
        if evidence == Evidence.STRONG:
            handles = [finding.handle for finding in found[:20]]
            raise refusal(
                f"These look like totals: {said}. If they are, pass ",
                *(
                    Argument("leave_out", handles),
                    ". If not, pass ",
                    Argument("keep", handles),
                    ".",
                ),
            )
        if evidence == Evidence.CERTAIN:
            warn(f"These are totals, and are left out: {said}. If one is not, pass ", keep, ".")
        else:
            warn(f"These could be totals, but are kept: {said}. If one is, pass ", drop, ".")
