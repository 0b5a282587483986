"""What a sheet says was sold: shares, quantities or revenues, in the terms that demand needs."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbertrand.calibration.scales import (
    SCALE,
    ask_for_scale,
    check_one_currency,
    settle_scale,
    stated_scale,
)
from jaxbertrand.support.inputs import note, warn
from jaxbertrand.support.messages import Advice, Argument, Message, refusal
from jaxbertrand.tables import shares as observed
from jaxbertrand.tables.captions import captions, named_in_message, stated_unit
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.layout import Layout
from jaxbertrand.tables.numerals import last_place
from jaxbertrand.tables.units import CURRENCY

_MONEY = re.compile(
    r"revenue|value|spend|expenditure|turnover|dollar|umsatz|\bwert|valeur|valor|"
    + CURRENCY.pattern,
    re.IGNORECASE,
)
_UNITS = re.compile(r"volume|unit|quantit|menge|absatz", re.IGNORECASE)
_SALES = re.compile(r"\b(sales|ventes|ventas)\b", re.IGNORECASE)
_SPENDING = Argument("spending", True)
_OTHER_SCALE = 3
"""Totals that differ by more than this factor are in other units, and not just inexact."""


class SheetSales(NamedTuple):
    """Each row's sales, in money if demand is for shares of spending, and otherwise in units.

    Attributes:
        column: the one that the shares come from.
        shares: of the whole market, or inside shares if they sum to 1.
        place: the last decimal place to which those were rounded, or 0.
        amounts: how much was sold, if the sheet says so.
        sizes: each market's size, the outside good included, if the sheet says so.
    """

    column: str
    shares: Float[np.ndarray, " N"]
    place: float
    amounts: Float[np.ndarray, " N"] | None = None
    sizes: Float[np.ndarray, " T"] | None = None


def read_sales(products: Table, layout: Layout, spending: bool, scale: float | None) -> SheetSales:
    """`scale` is that of the quantities, or else of the revenues, or else of the market sizes."""
    check_one_currency(products)
    prices = products.positive("prices", "as a margin needs").astype(float)
    counts = [name for name in ("quantities", "revenues") if products.has(name)]
    if products.has("shares"):  # Then amounts with gaps are no reason to refuse the table.
        counts = [name for name in counts if _is_complete(products, name)]
    if not counts:
        return _without_amounts(products, layout, prices, spending, scale)
    column = counts[0]
    is_money = _is_money(products, column)
    factor = settle_scale(products, column, is_money, scale)
    units = factor * _read_units(products, column, prices)
    amounts = units * prices if spending else units
    if len(counts) > 1:
        _check_agreement(products, layout, "revenues", column, units * prices)
        _check_level(products, units * prices, is_settled=scale is not None)
    if is_money and not spending:
        warn(
            f"The column {products.title(column)!r} is money, so it is divided by price to give "
            "quantities.",
            Advice(" If buyers spend a fixed budget, pass ", _SPENDING, "."),
        )
    market = layout.products.market
    totals = np.bincount(market, amounts)
    if products.has("shares"):
        sales = _from_shares(products, layout, prices, spending, units)
        if not products.has("market_size"):
            return sales._replace(amounts=amounts)
    if not products.has("market_size"):
        return SheetSales(column, amounts / totals[market], 0, amounts)
    size = stated_unit(products, "market_size").unit
    sizes = _read_sizes(products, layout, _mean_prices(layout, prices, units), spending)
    if not size.currency and is_money and not spending:
        note("The market's size is taken to be in units, and not in money.")
    if size.multiple and factor == 1 and scale is None and np.all(totals * size.multiple < sizes):
        doubt = f"The column {products.title(column)!r} may have the scale of the market's size."
        raise ask_for_scale(products, column, is_money, doubt)
    if size.is_stated or is_money != spending:  # Then the two can share only a multiple.
        factor = stated_unit(products, column).unit.multiple or scale or 1
    if factor != 1 and not size.multiple and (np.any(sizes < totals) or factor < 1):
        sizes = sizes * factor
        warn(
            f"The column {products.title('market_size')!r} is scaled by {factor:,.12g}, like "
            f"{products.title(column)!r}."
        )
    return SheetSales(column, amounts / sizes[market], 0, amounts, sizes)


def _without_amounts(
    products: Table,
    layout: Layout,
    prices: Float[np.ndarray, " N"],
    spending: bool,
    scale: float | None,
) -> SheetSales:
    sales = _from_shares(products, layout, prices, spending, None)
    if products.has("market_size"):
        units = sales.shares / prices if spending else sales.shares
        mean_prices = _mean_prices(layout, prices, units)
        return sales._replace(sizes=_read_sizes(products, layout, mean_prices, spending, scale))
    if scale is not None:
        raise refusal(
            SCALE,
            " needs a column Quantity, Revenue or Market size. Shares alone have no scale, and "
            "give money for each potential buyer.",
        )
    return sales


def _mean_prices(
    layout: Layout, prices: Float[np.ndarray, " N"], units: Float[np.ndarray, " N"]
) -> Float[np.ndarray, " T"]:
    market = layout.products.market
    return np.bincount(market, units * prices) / np.bincount(market, units)


def _read_sizes(
    products: Table,
    layout: Layout,
    mean_prices: Float[np.ndarray, " T"],
    spending: bool,
    scale: float | None = None,
) -> Float[np.ndarray, " T"]:
    """Market sizes, in money under `spending` and otherwise in units."""
    sizes = observed.read_sizes(products, layout)
    size = stated_unit(products, "market_size")
    is_money = bool(size.unit.currency) or (spending and not size.unit.measure)
    has_amounts = products.has("quantities") or products.has("revenues")
    if size.unit.is_stated or scale is not None or not has_amounts:
        sizes = sizes * settle_scale(products, "market_size", is_money, scale)
    if is_money == spending:
        return sizes
    warn(
        f"The column {size} is turned into {'money' if spending else 'units'} at each market's "
        "mean price."
    )
    return sizes * mean_prices if spending else sizes / mean_prices


def _check_level(products: Table, spent: Float[np.ndarray, " N"], is_settled: bool) -> None:
    """Revenues far from price times quantity show that one of the three has another unit.

    Small revenues that name no unit are just in thousands or the like, and change no result.
    """
    revenues = products.positive("revenues", observed.UNSOLD).astype(float)
    ratio = revenues.sum() * stated_scale(products, "revenues", is_money=True) / spent.sum()
    if not (ratio > _OTHER_SCALE or ratio < 1 / _OTHER_SCALE):
        return
    earned = stated_unit(products, "revenues")
    doubt = (
        f"The column {earned} is {ratio:,.4g} times the product of "
        f"{stated_unit(products, 'prices')} and {stated_unit(products, 'quantities')}."
    )
    if is_settled or (ratio < 1 and not earned.unit.is_stated):
        warn(f"{doubt} Profit and surplus follow the quantities.")
        return
    if ratio < 1:
        doubt += " If a header lacks its unit, add it, as in 'Price (pence)' or 'Revenue (£m)'."
    raise ask_for_scale(products, "quantities", _is_money(products, "quantities"), doubt)


def _is_complete(products: Table, column: str) -> bool:
    if (gaps := np.flatnonzero(~(products.legible(column) > 0))).size:
        warn(
            f"The column {products.title(column)!r} is not used, since it has no positive number "
            f"for {products.list_rows(gaps)}."
        )
    return not gaps.size


def _is_money(products: Table, column: str) -> bool:
    title = products.title(column).replace("_", " ")
    unit = stated_unit(products, column).unit
    is_called_so = _MONEY.search(title) and not _UNITS.search(title) and not unit.measure
    if column == "shares":
        return bool(is_called_so or products.unit(column) not in ("", "%"))
    return bool(column == "revenues" or is_called_so or unit.currency)


def _read_units(products: Table, column: str, prices: Float[np.ndarray, " N"]) -> np.ndarray:
    values = products.positive(column, observed.UNSOLD).astype(float)
    return values / prices if _is_money(products, column) else values


def _from_shares(
    products: Table,
    layout: Layout,
    prices: Float[np.ndarray, " N"],
    spending: bool,
    units: Float[np.ndarray, " N"] | None,
) -> SheetSales:
    """They are of what their captions say, or else of what the `units` beside them show."""
    texts = captions(products, "shares")
    market = layout.products.market
    telling = [text for text in texts if _MONEY.search(text) or _UNITS.search(text)]
    of_sales = [text for text in texts if _SALES.search(text)]
    caption = (telling or of_sales or texts)[0]
    column = named_in_message(products, "shares", caption)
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
        if gaps[of_money] > 1 and gaps[not of_money] <= 1:  # Only the other reading fits.
            of_money = not of_money
        beside = "quantities" if products.has("quantities") else "revenues"
        _check_agreement(products, layout, "shares", beside, weights[of_money])
    if of_money == spending:
        return SheetSales("shares", shares, min(last_place(shares), 0.1))
    totals = np.bincount(market, shares)
    has = f"{column} has shares of {'revenue' if of_money else 'units'}"
    needs = "revenue" if spending else "units"
    cure = Message("To take them as they are, ", "pass " if of_money else "do not pass ", _SPENDING)
    if totals.min() < 0.98:
        raise refusal(
            f"{has}, which sum to {totals.min():.1%}, so they cannot be turned into shares of "
            f"{needs}. If the rest is other sellers', pass ",
            Argument("rest", "small_firms"),
            ". ",
            cure,
            ".",
        )
    warn(f"{has}, so prices turn them into shares of {needs}.", Advice(" ", cure, "."))
    converted = shares / prices if of_money else shares * prices
    converted *= (totals / np.bincount(market, converted))[market]
    return SheetSales("shares", converted, min(last_place(shares), 0.1))


def _gaps(
    products: Table, layout: Layout, column: str, weights: Float[np.ndarray, " N"]
) -> Float[np.ndarray, " N"]:
    """How far a column is from being in proportion to `weights`. Rounding explains up to 1."""
    values = products.legible(column)
    market = layout.products.market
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
