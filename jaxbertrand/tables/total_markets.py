"""Find the markets that add up other markets."""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.support.display import listing
from jaxbertrand.tables.small_firms import says_others
from jaxbertrand.tables.total_evidence import Evidence, Finding, Rows, bare_label, says_total

_MOST_MARKETS = 60
"""Among more markets than this, only the sum of all the others is looked for."""


class _View(NamedTuple):
    """Each market's sales by product, by firm or in all. `named` are no pools such as Others."""

    sales: Float[np.ndarray, "T P"]
    total: Float[np.ndarray, " P"]
    named: Bool[np.ndarray, " P"]

    @classmethod
    def of(cls, values: np.ndarray, keys: list[str], markets: list[list[int]]) -> "_View":
        places = {key: position for position, key in enumerate(dict.fromkeys(keys))}
        if len(markets) * len(places) >= 1e7:
            return cls.of(values, [""] * len(keys), markets)
        sales = np.zeros((len(markets), len(places)))
        for t, market in enumerate(markets):
            np.add.at(
                sales[t], [places[keys[row]] for row in market], np.nan_to_num(values[market])
            )
        return cls(sales, sales.sum(axis=0), np.array([not says_others(key) for key in places]))


class _Match(NamedTuple):
    evidence: Evidence
    parts: list[int]


def total_markets(rows: Rows, kept: Bool[np.ndarray, " N"]) -> Iterator[Finding]:
    """Markets whose sales of each product, or else of each firm, are the sum of others'."""
    members = collections.defaultdict(list)
    for row in np.flatnonzero(rows.counted).tolist():
        members[rows.markets[row]].append(row)
    if len(members) < 2:
        return
    column, names = next(iter(rows.sales)), list(members)
    keys = rows.labels.get("product_ids", rows.firms), rows.firms, [""] * rows.table.length
    views = [_View.of(rows.sales[column], labels, list(members.values())) for labels in keys]
    by_product, *_ = views
    sales, counted = by_product.sales, np.ones(len(names), bool)
    for t in sorted(range(len(names)), key=lambda t: (says_total(names[t]), sales[t].sum())):
        if kept[members[names[t]]].any() or not names[t]:
            continue
        counted[t] = False
        parts = _parts_of_market(rows, column, sales, t, counted, by_product.total - sales[t])
        evidence, reason = Evidence.NONE, "is called a total"
        if parts is not None:
            is_sure = column != "shares" and bool(np.count_nonzero(sales[t]) > 1)
            evidence = Evidence.STRONG if is_sure else Evidence.WEAK
        for view in views:
            if (match := _match_in_part(rows, column, view, t, counted)).evidence > evidence:
                evidence, parts = match
        if parts is not None:
            verb = "averages" if column == "shares" else "adds up"
            reason = f"{verb} {listing([repr(names[k]) for k in parts])}"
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
        for view in () if counted[t] else views:
            view.total[:] -= view.sales[t]


def _match_in_part(
    rows: Rows, column: str, view: _View, t: int, counted: Bool[np.ndarray, " T"]
) -> _Match:
    """Compare only what market `t` lists and others do too. So few numbers must match closely."""
    none, rest = _Match(Evidence.NONE, []), view.total - view.sales[t]
    shared = view.named & (view.sales[t] > 0) & (rest > 1e-9 * view.total)
    own, rest = view.sales[t, shared], rest[shared]
    if not own.size or (len(counted) > _MOST_MARKETS and rest.sum() > 2 * own.sum()):
        return none
    sales = view.sales[:, shared]
    sellers = counted & sales.any(axis=1)
    if (parts := _parts_of_market(rows, column, sales, t, sellers, rest)) is None:
        return none
    if column == "shares":
        return _Match(Evidence.WEAK, parts)
    widths = (2 * np.abs(sales[parts].sum(axis=0) - own) + rows.places[column]) / own
    tries = len(counted) ** (1 if len(parts) == sellers.sum() else 2)
    if (accidents := tries * np.minimum(widths, 1).prod()) > 0.05:
        return none
    return _Match(Evidence.STRONG if accidents < 5e-4 else Evidence.WEAK, parts)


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
