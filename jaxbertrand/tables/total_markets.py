"""Find the markets that add up other markets."""

import collections
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.support.display import listing
from jaxbertrand.tables.total_evidence import Evidence, Finding, Rows, bare_label, says_total

_MOST_MARKETS = 60
"""Among more markets than this, only the sum of all the others is looked for."""


def total_markets(rows: Rows, kept: Bool[np.ndarray, " N"]) -> Iterator[Finding]:
    """Markets whose sales of each product, or else of each firm, are the sum of others'."""
    members = collections.defaultdict(list)
    for row in np.flatnonzero(rows.counted).tolist():
        members[rows.markets[row]].append(row)
    if len(members) < 2:
        return
    column, names = next(iter(rows.sales)), list(members)
    keys = rows.labels.get("product_ids", rows.firms)
    products = {key: position for position, key in enumerate(dict.fromkeys(keys))}
    sales = np.zeros((len(names), len(products) if len(names) * len(products) < 1e7 else 1))
    for t, market in enumerate(members.values()):
        places = [products[keys[row]] % sales.shape[1] for row in market]
        np.add.at(sales[t], places, np.nan_to_num(rows.sales[column][market]))
    counted, total = np.ones(len(names), bool), sales.sum(axis=0)
    for t in sorted(range(len(names)), key=lambda t: (says_total(names[t]), sales[t].sum())):
        if kept[members[names[t]]].any() or not names[t]:
            continue
        counted[t] = False
        parts = _parts_of_market(rows, column, sales, t, counted, total - sales[t])
        evidence, reason = Evidence.NONE, "is called a total"
        if parts is not None:
            verb = "averages" if column == "shares" else "adds up"
            reason = f"{verb} {listing([repr(names[k]) for k in parts])}"
            is_sure = column != "shares" and bool(np.count_nonzero(sales[t]) > 1)
            evidence = Evidence.STRONG if is_sure else Evidence.WEAK
        if says_total(names[t]) and counted.any():
            is_sure = (
                parts is not None or not bare_label(names[t]) or bare_label(names[t]) == "market"
            )
            evidence = Evidence.CERTAIN if is_sure else Evidence.WEAK
        if evidence:
            market = members[names[t]]
            name = f"the market {names[t]!r} ({rows.table.row_span(market)})"
            yield Finding(evidence, market, name, names[t], reason)
        counted[t] = evidence <= Evidence.WEAK
        total = total if counted[t] else total - sales[t]


def _parts_of_market(
    rows: Rows,
    column: str,
    sales: Float[np.ndarray, "T P"],
    t: int,
    counted: Bool[np.ndarray, " T"],
    rest: Float[np.ndarray, " P"],
) -> list[int] | None:
    """The `counted` markets of which market `t` is the sum, or for shares a weighted mean.

    `rest` is the sum of them all.
    """
    from scipy.optimize import nnls

    own = sales[t]
    if len(sales) > _MOST_MARKETS and rest.sum() > 2 * own.sum():
        return None
    others = np.flatnonzero(counted)

    def matches(total: Float[np.ndarray, " P"], parts: int) -> bool:
        slack = np.minimum(rows.slack(column, parts, own) + 5e-4 * own, 0.1 * own.max())
        return parts > 1 and bool(np.all(np.abs(total - own) <= slack))

    if column != "shares" and matches(rest, len(others)):
        return others.tolist()
    if not 1 < len(others) <= _MOST_MARKETS:
        return None
    weights = nnls(sales[others].T, own, maxiter=100 * len(others))[0]
    if column == "shares":
        used = weights > 0.02
        parts = others[used]
        # Any market is some mean of enough others, and of others that are nearly alike.
        telling = np.count_nonzero(own) > len(others) + 2 and not any(
            matches(sales[k], 8) for k in parts
        )
        is_mean = abs(weights.sum() - 1) < 0.02 and matches(weights @ sales[others], used.sum())
        return parts.tolist() if telling and is_mean else None
    for side in (others[others < t][::-1], others[others > t], others[np.argsort(-weights)]):
        totals = np.cumsum(sales[side], axis=0)
        if len(side) > 1:
            count = 1 + np.abs(totals.sum(axis=1) - own.sum()).argmin()
            if np.count_nonzero(own) > 1 and matches(totals[count - 1], count):
                return sorted(side[:count].tolist())
    return None
