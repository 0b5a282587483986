"""Find the rows that say they are part of the row above, as "of which cans" does."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxbertrand.sheets.totals.evidence import Evidence, SheetRows, Suspect
from jaxbertrand.tables.frames import KEPT

_OF_WHICH = re.compile(
    r"\b(of which|o/w|thereof|davon|darunter|di cui|de l[oa]s cuales|dos quais|waarvan|varav|heraf"
    r"|hvorav|w tym|z toho|в том числе|из них)\b|^\W*((?-i:dont)\b|incl(uding|\.) |うち|其中)",
    re.IGNORECASE,
)


class Part(NamedTuple):
    """If `is_complete`, it and its neighbours make up the whole of the row `whole`."""

    suspect: Suspect
    whole: int
    is_complete: bool


def part_rows(rows: SheetRows, kept: Bool[np.ndarray, " N"]) -> Iterator[Part]:
    table = rows.table
    if KEPT in table.attrs:  # The file was read already, and the row above may have been a total.
        return
    runs: dict[int, list[int]] = {}
    above = None
    for row in range(table.length):
        if not any(_OF_WHICH.search(texts[row]) for texts in rows.labels.values()):
            above = row
        elif above is not None and rows.counted[above] and rows.counted[row]:
            runs.setdefault(above, []).append(row)
    sums_to_all = rows.excess_share() == 0
    for whole, run in runs.items():
        filled = [name for name, sales in rows.sales.items() if sales[whole] > 0]
        column = (filled or list(rows.sales))[0]
        sales = rows.sales[column]
        gap = abs(sales[run].sum() - sales[whole])
        is_complete = len(run) > 1 and bool(gap <= rows.slack(column, len(run), sales[whole]))
        # The parts of a total are products, and shares that sum to 100% count nothing twice.
        may_be_products = is_complete or not rows.prices[whole] > 0
        may_be_products |= bool(rows.called_total[whole] or sums_to_all[whole])
        for row in run:
            if kept[row]:
                continue
            is_own = rows.firms[row] in ("", rows.firms[whole])
            evidence = Evidence.CERTAIN if is_own else Evidence.STRONG
            if may_be_products or sales[row] > sales[whole]:
                evidence = Evidence.WEAK
            reason = f"is called a part of {table.list_rows([whole])}"
            yield Part(rows.suspect(evidence, row, reason), whole, is_complete)
