"""Read what a calibration is to meet: shares, margins, costs, diversions and market totals."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.calibration.margins import costs_in_price_units, margin_fractions
from jaxbertrand.calibration.sales import SheetSales
from jaxbertrand.calibration.scales import other_unit
from jaxbertrand.support.display import in_markets
from jaxbertrand.support.entries import entries, finder
from jaxbertrand.support.inputs import note, warn
from jaxbertrand.support.messages import Advice, Argument, Message, refusal
from jaxbertrand.tables import shares as observed
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.layout import Layout

OUTSIDE = "outside"
OUTSIDE_SHARE = Argument("outside_share")
ELASTICITY = Argument("market_elasticity")
_SMALL_FIRMS = Argument("rest", "small_firms")
_MOST_ROUNDING = 0.02
"""Rounding is taken to put a sum of shares or diversions no further from 1 than this."""


def by_market(name: str, values: Any, layout: Layout) -> Float[np.ndarray, " T"]:
    """A number for each market, and NaN for those that a mapping leaves out."""
    ids = layout.market_ids.tolist()
    if values is None or isinstance(values, Mapping):
        values = dict.fromkeys(ids, np.nan) | dict(values or {})
    return np.array(layout.by_market(name, values, np.dtype(float)), float)


def read_elasticities(given: Any, layout: Layout) -> Float[np.ndarray, " T"]:
    """Market elasticities. They are quoted with either sign, and demand falls with price."""
    values = by_market("market_elasticity", given, layout)
    if (faults := values[(values == 0) | np.isinf(values)]).size:
        raise refusal(ELASTICITY, f" is {faults[0]:g}; expected a negative number such as -1.")
    return -np.abs(values)


def read_market_shares(
    products: Table, layout: Layout, sales: SheetSales, outside_share: Any, rest: str | None
) -> tuple[Float[np.ndarray, " N"], Float[np.ndarray, " T"]]:
    """Inside shares, and each market's outside share, which is NaN if it is not known."""
    groups = layout.products
    outside = by_market("outside_share", outside_share, layout)
    if (faults := outside[(outside < 0) | (outside >= 1)]).size:
        raise refusal(
            OUTSIDE_SHARE, f" is {faults[0]:g}; expected a fraction between 0 and 1, such as 0.4."
        )
    if (outside == 0).any() and outside.any():
        raise refusal(OUTSIDE_SHARE, " is 0 in only some markets. Calibrate those on their own.")
    totals = np.bincount(groups.market, sales.shares)
    left = 1 - totals
    noise = observed.SINGLE_NOISE
    slack = np.clip(groups.counts * sales.place / 2, 0, _MOST_ROUNDING) + noise
    stated = (left > noise) & ((np.abs(left - outside) < noise) | (rest == OUTSIDE))
    inside = (np.abs(left) <= slack) & ~stated
    is_impossible = (left < 0) | (np.abs(left - outside) > slack)
    if (faults := np.flatnonzero(~inside & is_impossible)).size:
        t = faults[0]
        expected = Message(
            "1, or 1 less its ",
            OUTSIDE_SHARE,
            f" of {outside[t]:g}. ",
            "If the rest is other sellers', pass ",
            _SMALL_FIRMS,
        )
        if left[t] < 0:
            expected = Message(
                "1 or less. If a row is a total, name it with ", Argument("leave_out")
            )
        if totals[t] > 4 and sales.column == "shares":
            expected = Message("1 or less. If they are amounts, call them Quantity or Revenue")
        cause = f"the shares of market {layout.market_ids[t]} sum to {totals[t]:.6g}; expected "
        raise products.fault(sales.column, groups.rows[t, 0], cause, expected)
    if (rounded := np.flatnonzero(inside & (left > noise) & np.isnan(outside))).size:
        warn(
            f"The shares{in_markets(layout.market_ids, rounded)} sum to just under 1, so "
            "they are read as rounded inside shares.",
            Advice(
                f" If the rest, {left[rounded[0]]:.6g}, is the outside good's, pass it as ",
                OUTSIDE_SHARE,
                ".",
            ),
        )
    short = np.flatnonzero(~inside & np.isnan(outside))
    if short.size and rest is None and sales.column == "shares":
        where = in_markets(layout.market_ids, short[:1])
        say = warn if products.from_file else note
        say(
            f"The shares sum to {totals[short[0]]:.1%}{where}, so the other {left[short[0]]:.1%} "
            "are read as people who buy none of these products.",
            Advice(" If they buy from other sellers, pass ", _SMALL_FIRMS, "."),
        )
    return sales.shares / totals[groups.market], np.where(inside, outside, left)


def read_margins(
    products: Table, layout: Layout, prices: Float[np.ndarray, " N"], margins: Any, costs: Any
) -> Float[np.ndarray, " N"]:
    """The margin (p − c)/p of each row, or NaN. The two mappings replace the table's entries."""
    by_row = margin_fractions(products) if products.has("margins") else np.full_like(prices, np.nan)
    if products.has("costs"):
        implied = _implied_margins(products, prices, is_needed=bool(np.isnan(by_row).all()))
        if (torn := np.flatnonzero(np.abs(implied - by_row) > 0.01)).size:
            warn(f"The margin and cost of {products.list_rows(torn)} disagree. The margin is used.")
        by_row = np.where(np.isnan(by_row), implied, by_row)
    replacements: dict[int, float] = {}
    for name, mapping in (("margins", margins), ("costs", costs)):
        if not isinstance(mapping, Mapping | None):
            raise TypeError(f"{name} must be a mapping from products, such as {{'a': 0.3}}.")
        named = set(replacements)
        for key, value in (mapping or {}).items():
            for _, rows in _rows(name, key if isinstance(key, tuple) else (key,), 1, layout):
                row = rows[0]
                replacements[row] = value if name == "margins" else 1 - value / prices[row]
                if row in named:
                    raise refusal(Argument(name), f" has {key!r}, which is given a margin too.")
                if not 0 < replacements[row] < 1:
                    expected = "a fraction, such as 0.3"
                    if name == "costs":
                        expected = f"more than 0 and less than its price, {prices[row]:g}"
                    raise refusal(Argument(name), f" for {key!r} is {value}; expected {expected}.")
    if replaced := [
        row for row, margin in replacements.items() if abs(margin - by_row[row]) > 1e-9
    ]:
        note(f"The table's margin or cost is replaced for {products.list_rows(replaced)}.")
    by_row[list(replacements)] = list(replacements.values())
    return by_row


def _implied_margins(
    products: Table, prices: Float[np.ndarray, " N"], is_needed: bool
) -> Float[np.ndarray, " N"]:
    """Those of the column of costs. A faulty one gets only a warning, unless it is needed."""
    costs = costs_in_price_units(products)
    if costs is None:
        faults = np.flatnonzero(~np.isnan(products.legible("costs")))
        cause = f"{other_unit(products, 'costs')}; "
    else:
        faults = np.flatnonzero((costs <= 0) | (costs >= prices))
        cause = ""
        if not faults.size:
            return 1 - costs / prices
    row = faults[0]
    cause += f"expected a marginal cost between 0 and the price, {prices[row]:g}"
    if is_needed:
        raise products.fault("costs", row, cause)
    warn(products.remark("costs", row, f"{cause}. So the column is not used"))
    return np.full(products.length, np.nan)


def read_diversions(given: Any, layout: Layout) -> list[Float[np.ndarray, "J J"]]:
    """For each market, a matrix as from `diversion_ratios`, with NaN where there is no target."""
    groups = layout.products
    matrices = [np.full((count, count), np.nan) for count in groups.counts]
    if given is None:
        return matrices
    if (labelled := entries("diversions", given)) is None:
        matrix = np.array(given, float)
        if matrix.shape != (layout.length, groups.counts.max()):
            raise ValueError(
                f"diversions has shape {matrix.shape}; expected {layout.length} rows and a column "
                "for each product of the largest market, or a mapping such as {('a', 'b'): 0.3}."
            )
        matrices = [
            matrix[rows[:n], :n] for rows, n in zip(groups.rows, groups.counts, strict=True)
        ]
    for key, value in (labelled or {}).items():
        if len(key) > 1 and key[-1] == OUTSIDE and OUTSIDE not in layout.product_names.tolist():
            key = (*key[:-1], key[-2])
        for t, rows in _rows("diversions", key, 2, layout):
            place = tuple(groups.slot[rows])
            is_blank = value is None or value != value
            if not is_blank and (value > 0 or rows[0] != rows[1]):
                matrices[t][place] = value
    for matrix, market in zip(matrices, layout.market_ids, strict=True):
        # R's antitrust writes −1 on the diagonal, and spreadsheets often 0.
        to_outside = np.diag(matrix)
        np.fill_diagonal(matrix, np.where(np.isin(to_outside, (-1, 0)), np.nan, to_outside))
        if (faults := matrix[(matrix <= 0) | (matrix >= 1)]).size:
            raise refusal(
                Argument("diversions"),
                f" has {faults[0]:g} in market {market}; expected a fraction between 0 and "
                "1, such as 0.3. Leave an unknown one out, or blank.",
            )
        if np.nansum(matrix, axis=1).max() > 1 + _MOST_ROUNDING:
            raise refusal(
                Argument("diversions"),
                f" from one product sum to more than 1 in market {market}. Entry [j, k] "
                "must be the part of j's lost sales that goes to k.",
            )
    return matrices


def _rows(
    name: str, key: tuple[Any, ...], count: int, layout: Layout
) -> Iterator[tuple[int, list[int]]]:
    """Each market that has the `count` products at the end of `key`, and their rows. The key may
    begin with a market."""
    if len(key) not in (count, count + 1):
        form = "product" if count == 1 else "from, to"
        raise ValueError(f"{name} has the key {key!r}; expected ({form}) or (market, {form}).")
    names = layout.product_names.tolist()
    groups = layout.products
    find = finder(Argument(name), list(dict.fromkeys(names)))
    for product in key[-count:]:
        find(product)
    everywhere = len(key) == count
    markets = range(len(groups.counts)) if everywhere else [layout.position(key[0])]
    rows = {t: {names[row]: row for row in groups.rows[t]} for t in markets}
    having = [t for t in markets if set(key[-count:]) <= set(rows[t])]
    if not having:
        raise refusal(
            Argument(name), f" has the key {key!r}, but no such market has those products."
        )
    return ((t, [rows[t][product] for product in key[-count:]]) for t in having)
