"""Find the markets that add up other markets."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.sheets.small_firms import says_others
from jaxbertrand.sheets.totals.evidence import Evidence, SheetRows, Suspect, bare_label, says_total
from jaxbertrand.support.display import listing

_MOST_MARKETS = 60
"""Among more markets than this, only the sum of all the others is looked for."""
_MOST_CELLS = 10**7
_LEAST_WEIGHT = 0.02
_EXACT = 0.5
"""Rounded numbers add up exactly at most so often, unless one was made as the sum."""
_NOTED = 2e-3
_ASKED = 2e-4
"""A match gets a note, or a question, if chance would give fewer such matches than this."""


def total_markets(rows: SheetRows, kept: Bool[np.ndarray, " N"]) -> Iterator[Suspect]:
    """Markets that are called totals, or whose sales by product or by firm are others' sum."""
    counted = np.bincount(rows.market, rows.counted) > 0
    if counted.sum() < 2:
        return
    names = list(dict.fromkeys(rows.markets))
    column = next(iter(rows.sales))
    products = rows.labels.get("product_ids", rows.firms)
    all_alike = ["" for _ in products]
    tables = (_sales_by(rows, column, labels) for labels in (products, rows.firms, all_alike))
    views = [view for view in tables if view is not None]
    sizes = views[-1].sum(axis=1)
    is_open = counted & (np.bincount(rows.market, kept) == 0)
    open_markets = np.flatnonzero(is_open).tolist()
    for t in sorted(open_markets, key=lambda t: (says_total(names[t]), sizes[t])):
        counted[t] = False
        matches = []
        if len(names) <= _MOST_MARKETS or says_total(names[t]) or sizes[t] == sizes.max():
            matches = [m for view in views for m in _matches(rows, column, view, t, counted)]
        accidents, parts = min(matches, default=(np.inf, []))
        evidence = _weigh(names[t], column, accidents) if counted.any() else Evidence.NONE
        if evidence:
            reason = "is called a total"
            if parts:
                verb = "averages" if column == "shares" else "adds up"
                reason = f"{verb} {listing([repr(names[k]) for k in parts])}"
            market = np.flatnonzero(rows.counted & (rows.market == t)).tolist()
            name = f"the market {names[t]!r} ({rows.table.row_span(market)})"
            yield Suspect(evidence, market, name, names[t], reason)
        counted[t] = evidence <= Evidence.WEAK


def _weigh(name: str, column: str, accidents: float) -> Evidence:
    if says_total(name):
        is_sure = accidents < 1 or bare_label(name) in ("", "market")
        return Evidence.CERTAIN if is_sure else Evidence.WEAK
    if not name or accidents >= _NOTED:
        return Evidence.NONE
    return Evidence.STRONG if accidents < _ASKED and column != "shares" else Evidence.WEAK


def _sales_by(rows: SheetRows, column: str, labels: list[str]) -> Float[np.ndarray, "T P"] | None:
    """Each market's sales under each label, but for pools such as Others."""
    names, label = np.unique(labels, return_inverse=True)
    if (rows.market.max() + 1) * len(names) > _MOST_CELLS:
        return None
    sold = np.where(rows.counted, np.fmax(rows.sales[column], 0), 0)
    sales = np.zeros((rows.market.max() + 1, len(names)))
    np.add.at(sales, (rows.market, label), sold)
    return sales[:, [not says_others(name) for name in names.tolist()]]


def _matches(
    rows: SheetRows,
    column: str,
    view: Float[np.ndarray, "T P"],
    t: int,
    counted: Bool[np.ndarray, " T"],
) -> Iterator[tuple[float, list[int]]]:
    """Sets of markets that make up market `t`, each with the number of such matches by accident."""
    sales = view[:, (view[t] > 0) & view[counted].any(axis=0)]
    own = sales[t]
    others = np.flatnonzero(counted & sales.any(axis=1))
    if len(others) < 2:
        return
    for weights, tries in _weights_to_try(column, sales[others], own, len(view)):
        parts = others[weights > 0]
        gaps = np.abs(weights @ sales[others] - own)
        if len(parts) < 2 or np.any(gaps > rows.slack(column, len(parts), own) + 5e-4 * own):
            continue
        widths = 2 * gaps + rows.places[column]
        mixes = sales[parts] / sales[parts].sum(axis=1, keepdims=True) * own.sum()
        chances = widths / np.fmax(np.ptp(mixes, axis=0), widths)
        chances = np.sort(np.where(gaps == 0, np.fmin(chances, _EXACT), chances))
        if column == "shares":  # Each fitted weight explains the match in one product.
            chance = chances[len(others) :].prod()
        else:  # Markets with much the same shares match in every product once they match in size.
            chance = widths.max() / own.sum() * chances[1:].prod()
        yield tries * chance, parts.tolist()


def _weights_to_try(
    column: str, others: Float[np.ndarray, "n P"], own: Float[np.ndarray, " P"], markets: int
) -> Iterator[tuple[Float[np.ndarray, " n"], int]]:
    """Weights on the `others`, each with the number of sets from which it was picked."""
    from scipy.optimize import nnls

    if column != "shares":
        yield np.ones(len(others)), 1  # Only the largest market can be the sum of all.
    if markets > _MOST_MARKETS or len(own) < 2:
        return
    fitted = nnls(others.T, own, maxiter=100 * len(others))[0]
    if column != "shares":
        yield np.where(fitted > 0.5, 1, 0), markets * 2 ** len(others)
    elif abs(fitted.sum() - 1) < _LEAST_WEIGHT:
        yield np.where(fitted > _LEAST_WEIGHT, fitted, 0), markets
