"""Find a row that has the sales and the mean price of rows which share no label and no place."""

import itertools
import math

import numpy as np

from jaxbertrand.tables.total_evidence import Evidence, Finding, Rows

_LONGEST_TABLE, _MOST_PARTS, _MOST_SETS = 200, 60, 2**15
_NEAR = 0.05
"""The sets whose sales are this near to a row's show how often one would match by accident."""


def subset_total(rows: Rows, column: str, row: int) -> Finding | None:
    sales, prices, table = rows.sales[column], rows.prices, rows.table
    if table.length > _LONGEST_TABLE or not (sales[row] > 0 and prices[row] > 0):
        return None
    is_rival = rows.counted & (np.array(rows.markets) == rows.markets[row])
    smaller = np.flatnonzero(is_rival & (sales > 0) & (sales < sales[row]) & (prices > 0))
    if not 1 < len(smaller) <= _MOST_PARTS:
        return None
    sizes = itertools.accumulate(math.comb(len(smaller), k) for k in range(1, len(smaller) + 1))
    most = sum(size <= _MOST_SETS for size in sizes)
    # Each set has a bit for each of its rows, and five sums over them.
    sets, sums = np.zeros(1, np.int64), np.zeros((5, 1))
    for bit, k in enumerate(smaller.tolist()):
        terms = np.array([1, sales[k], sales[k] * prices[k], sales[k] / prices[k], prices[k]])
        count, total, *_ = sums
        grows = (count < most) & (total + sales[k] <= (1 + _NEAR) * sales[row])
        sets = np.append(sets, sets[grows] | (1 << bit))
        sums = np.hstack([sums, sums[:, grows] + terms[:, None]])
    sets, (count, total, revenue, units, listed) = sets[1:], sums[:, 1:]
    means = np.array([revenue / total, total / units, listed / count])
    gaps = np.abs(total - sales[row])
    is_mean = np.abs(means - prices[row]).min(axis=0) <= 0.501 * rows.price_place + 1e-9
    near = np.flatnonzero(is_mean & (count > 1) & (gaps <= _NEAR * sales[row]))
    if not near.size:
        return None
    best = near[gaps[near].argmin()]
    parts = [k for bit, k in enumerate(smaller.tolist()) if sets[best] >> bit & 1]
    width = (2 * gaps[best] + rows.places[column]) / (2 * _NEAR * sales[row])
    accidents = len(near) * width * len(set(rows.markets))
    if (
        accidents > 0.02
        or gaps[best] > rows.slack(column, len(parts), sales[row])
        or rows.has_price_of(row, parts, sales) < Evidence.STRONG
    ):
        return None
    evidence = Evidence.STRONG if accidents < 2e-4 else Evidence.WEAK
    reason = f"adds up {table.row_span(parts)}"
    return Finding(evidence, [row], table.list_rows([row]), table.handle(row), reason)
