"""What a sheet says was sold: shares, quantities or revenues, in the terms that demand needs."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbertrand.support.inputs import note, warn
from jaxbertrand.support.messages import Argument, refusal
from jaxbertrand.tables import shares as observed
from jaxbertrand.tables.captions import CURRENCY, SCALE, captions, described
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.layout import Layout
from jaxbertrand.tables.numerals import last_place

_MONEY = re.compile(
    r"revenue|value|spend|expenditure|turnover|dollar|umsatz|\bwert|valeur|valor|"
    + CURRENCY.pattern,
    re.IGNORECASE,
)
_UNITS = re.compile(r"volume|unit|quantit|menge|absatz", re.IGNORECASE)
_SALES = re.compile(r"\b(sales|ventes|ventas)\b", re.IGNORECASE)
_SPENDING = Argument("spending", True)


class Sales(NamedTuple):
    """Each row's sales, in money if demand is for shares of spending, and otherwise in units.

    Attributes:
        column: the one that the shares come from.
        shares: of the whole market, or inside shares if they sum to 1.
        place: the last decimal place to which those were rounded, or 0.
        amounts: how much was sold, if the sheet says so.
    """

    column: str
    shares: Float[np.ndarray, " N"]
    place: float
    amounts: Float[np.ndarray, " N"] | None


def read_sales(products: Table, layout: Layout, spending: bool) -> Sales:
    prices = products.positive("prices", "as a margin needs").astype(float)
    counts = [name for name in ("quantities", "revenues") if products.has(name)]
    if products.has("shares"):  # Then amounts with gaps are no reason to refuse the table.
        counts = [name for name in counts if _is_complete(products, name)]
    if not counts:
        return _from_shares(products, layout, prices, spending, None)
    units = [_read_units(products, name, prices) for name in counts]
    column, amounts = counts[0], units[0] * (prices if spending else 1)
    if len(counts) > 1:
        _check_agreement(products, layout, "revenues", column, units[0] * prices)
    if _is_money(products, column) and not spending:
        warn(
            f"The column {products.title(column)!r} is money, so it is divided by price to give "
            "quantities. If buyers spend a fixed budget, pass ",
            *(_SPENDING, "."),
        )
    if SCALE.search(products.title(column)):
        warn(
            f"The column {products.title(column)!r} seems to be in thousands or more. It is taken "
            "as it stands, so profit and surplus are on the same scale."
        )
    market = layout.products.market
    if products.has("shares"):
        sales = _from_shares(products, layout, prices, spending, units[0])
        if not products.has("market_size"):
            return sales._replace(amounts=amounts)
    if not products.has("market_size"):
        return Sales(column, amounts / np.bincount(market, amounts)[market], 0, amounts)
    if _is_money(products, column) and not spending:
        note("The market's size is taken to be in units, and not in money.")
    return Sales(column, amounts / observed.read_sizes(products, layout)[market], 0, amounts)


def _is_complete(products: Table, column: str) -> bool:
    if (gaps := np.flatnonzero(~(products.legible(column) > 0))).size:
        warn(
            f"The column {products.title(column)!r} is not used, since it has no positive number "
            f"for {products.list_rows(gaps)}."
        )
    return not gaps.size


def _is_money(products: Table, column: str) -> bool:
    title = products.title(column).replace("_", " ")
    is_called_so = _MONEY.search(title) and not _UNITS.search(title)
    return bool(column == "revenues" or is_called_so or products.unit(column) not in ("", "%"))


def _read_units(products: Table, column: str, prices: Float[np.ndarray, " N"]) -> np.ndarray:
    values = products.positive(column, observed.UNSOLD).astype(float)
    return values / prices if _is_money(products, column) else values


def _from_shares(
    products: Table,
    layout: Layout,
    prices: Float[np.ndarray, " N"],
    spending: bool,
    units: Float[np.ndarray, " N"] | None,
) -> Sales:
    """They are of what their captions say, or else of what the `units` beside them show."""
    texts, market = captions(products, "shares"), layout.products.market
    telling = [text for text in texts if _MONEY.search(text) or _UNITS.search(text)]
    caption = next(iter(telling or filter(_SALES.search, texts)), texts[0])
    column = described(products, "shares", caption)
    shares = observed.read_fractions(products, layout).astype(float)
    of_money = _is_money(products, "shares") or (
        (spending or bool(telling)) and not _UNITS.search(caption)
    )
    if units is None and not telling and _SALES.search(caption):
        taken, other = ("revenue", "units") if of_money else ("units", "revenue")
        warn(
            f"{column} could have shares of units or of revenue, and is read as shares of {taken}. "
            f"If they are of {other}, call it 'Share ({other})'."
        )
    if units is not None:
        weights = {False: units, True: units * prices}
        gaps = {kind: _gaps(products, layout, "shares", w).max() for kind, w in weights.items()}
        of_money = not of_money if gaps[of_money] > 1 >= gaps[not of_money] else of_money
        beside = "quantities" if products.has("quantities") else "revenues"
        _check_agreement(products, layout, "shares", beside, weights[of_money])
    if of_money == spending:
        return Sales("shares", shares, min(last_place(shares), 0.1), None)
    kinds, totals = ("units", "revenue"), np.bincount(market, shares)
    has, needs = f"{column} has shares of {kinds[of_money]}", kinds[spending]
    cure = ("pass " if of_money else "do not pass "), _SPENDING, "."
    if totals.min() < 0.98:
        raise refusal(
            f"{has}, which sum to {totals.min():.1%}, so they cannot be turned into shares of "
            f"{needs}. If the rest is other sellers', pass ",
            *(Argument("rest", "small_firms"), ". To take them as they are, ", *cure),
        )
    warn(f"{has}, so prices turn them into shares of {needs}. To take them as they are, ", *cure)
    converted = shares / prices if of_money else shares * prices
    converted *= (totals / np.bincount(market, converted))[market]
    return Sales("shares", converted, min(last_place(shares), 0.1), None)


def _gaps(
    products: Table, layout: Layout, column: str, weights: Float[np.ndarray, " N"]
) -> Float[np.ndarray, " N"]:
    """How far a column is from being in proportion to `weights`. Rounding explains up to 1."""
    values, market = products.legible(column), layout.products.market
    expected = weights * (np.bincount(market, values) / np.bincount(market, weights))[market]
    return np.abs(values - expected) / (min(last_place(values), values.min()) + 0.01 * values)


def _check_agreement(
    products: Table, layout: Layout, column: str, other: str, weights: Float[np.ndarray, " N"]
) -> None:
    gaps = _gaps(products, layout, column, weights)
    if gaps.max() > 1:
        used = column if column == "shares" and not products.has("market_size") else other
        warn(
            f"The columns {products.title(column)!r} and {products.title(other)!r} disagree, most "
            f"of all for {products.list_rows([gaps.argmax()])}. Shares follow "
            f"{products.title(used)!r}."
        )
