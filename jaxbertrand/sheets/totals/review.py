"""Leave out, ask about or note each row and market that adds up others."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxbertrand.sheets.dittos import without_dittos
from jaxbertrand.sheets.totals.evidence import Evidence, SheetRows, Suspect
from jaxbertrand.sheets.totals.markets import total_markets
from jaxbertrand.sheets.totals.parts import part_rows
from jaxbertrand.sheets.totals.rows import total_rows
from jaxbertrand.support.display import listing
from jaxbertrand.support.inputs import warn
from jaxbertrand.support.messages import Advice, Argument, refusal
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
    suspects = _suspects(SheetRows(table, dropped), kept) if has_numbers else []
    _report(suspects)
    for suspect in suspects:
        dropped[suspect.rows] |= suspect.evidence == Evidence.CERTAIN
    if dropped.all():
        raise ValueError("No products are left once the totals and other rows are left out.")
    return table.edited(np.flatnonzero(~dropped)) if dropped.any() else table


def _suspects(rows: SheetRows, kept: Bool[np.ndarray, " N"]) -> list[Suspect]:
    parts = list(part_rows(rows, kept))
    for part in parts:  # They are out first, so that the totals below them add up.
        rows.counted[part.suspect.rows] = part.suspect.evidence == Evidence.WEAK
    totals = [*total_rows(rows, kept), *total_markets(rows, kept)]
    return totals + [p.suspect for p in parts if rows.counted[p.whole] or not p.is_complete]


def _report(suspects: Sequence[Suspect]) -> None:
    for evidence in (Evidence.STRONG, Evidence.CERTAIN, Evidence.WEAK):
        alike = [suspect for suspect in suspects if suspect.evidence == evidence]
        if not alike:
            continue
        alike.sort(key=lambda suspect: suspect.rows)
        said = listing([f"{suspect.name} {suspect.reason}" for suspect in alike], 8)
        keep = Argument("keep", [alike[0].handle])
        drop = Argument("leave_out", [alike[0].handle])
        if evidence == Evidence.STRONG:
            handles = [suspect.handle for suspect in alike[:20]]
            raise refusal(
                f"These look like totals: {said}. If they are, pass ",
                Argument("leave_out", handles),
                ". If not, pass ",
                Argument("keep", handles),
                ".",
            )
        if evidence == Evidence.CERTAIN:
            warn(
                f"These are totals, and are left out: {said}.",
                Advice(" If one is not, pass ", keep, "."),
            )
        else:
            warn(
                f"These could be totals, but are kept: {said}.",
                Advice(" If one is, pass ", drop, "."),
            )
