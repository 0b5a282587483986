"""A column of margins as fractions of price, and a column of costs in the unit of the prices."""

import re

import numpy as np
from jaxtyping import Float

from jaxbertrand.calibration.scales import in_price_units, other_unit
from jaxbertrand.support.inputs import warn
from jaxbertrand.tables.captions import captions, named_in_message, stated_unit
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.shares import from_percent
from jaxbertrand.tables.units import CURRENCY, read_unit

_RELATIVE = re.compile(
    r"%|per ?cent|pct|fraction|ratio|share|lerner|of (price|sales|revenue)|/ ?p(rice)?\b", re.I
)
_PER_UNIT = re.compile(
    r"\b(per|unit|each|absolute?|cash|amount|stück)\b|/ ?(kg|l|litre|liter|t|tonne|item|pack)\b"
    r"|\bp(rice)? ?[-−–] ?m?c(ost)?\b",
    re.IGNORECASE,
)


def margin_fractions(products: Table) -> Float[np.ndarray, " N"]:
    """(p − c)/p for each row, or NaN."""
    margins = products.optional("margins").astype(float)
    unit = products.unit("margins")
    if unit != "%" and not np.isnan(margins).all() and (caption := _money_caption(products)):
        return _from_money(products, margins, caption)
    is_percent = bool(np.nanmax(margins, initial=0) > 1)
    faults = np.flatnonzero((margins > 0) & (margins < 1))
    if is_percent and not unit and faults.size:
        row = faults[0]
        cause = f"{margins[row]:g} looks like a fraction, but {np.nanmax(margins):g} like percent"
        raise products.fault("margins", row, f"{cause}; write all of them as fractions")
    margins = from_percent(products, "margins", margins, is_percent)
    if (faults := np.flatnonzero((margins <= 0) | (margins >= 1))).size:
        row = faults[0]
        cause = f"a margin of {margins[row]:.0%} is not between 0 and 100%"
        raise products.fault("margins", row, f"{cause}; leave an unknown one blank")
    return margins


def costs_in_price_units(products: Table) -> Float[np.ndarray, " N"] | None:
    """The column of costs, or None if it is a percentage or money that cannot be converted."""
    costs = products.optional("costs").astype(float)
    if np.isnan(costs).all():
        return costs
    said = " ".join([products.unit("costs"), *captions(products, "costs")])
    return None if _RELATIVE.search(said) else in_price_units(products, "costs", costs)


def _money_caption(products: Table) -> str:
    """The words by which the margins are or may be money, if there are any."""
    texts = captions(products, "margins")
    if products.unit("margins"):
        return texts[0]
    for text in texts:
        if _RELATIVE.search(text):
            break
        if CURRENCY.search(text) or _PER_UNIT.search(text) or read_unit(text).currency:
            return text
    return ""


def _from_money(
    products: Table, margins: Float[np.ndarray, " N"], caption: str
) -> Float[np.ndarray, " N"]:
    prices = products.positive("prices", "as a margin needs").astype(float)
    column = named_in_message(products, "margins", caption)
    cure = (
        "If it is price less cost, in the unit of the prices, call it 'Margin (money)'. If it is "
        "(price − cost) / price, write it as in 30%, or call it 'Margin (fraction)'."
    )
    currency = stated_unit(products, "margins").unit.currency
    names_money = bool(products.unit("margins") or CURRENCY.search(caption) or currency)
    if _RELATIVE.search(caption) or not names_money:
        raise ValueError(f"{column} could be money or a fraction of price. {cure}")
    if (converted := in_price_units(products, "margins", margins)) is None:
        raise ValueError(f"The column {other_unit(products, 'margins')}. {cure}")
    margins = converted
    if (faults := np.flatnonzero((margins <= 0) | (margins >= prices))).size:
        row = faults[0]
        raise products.fault(
            "margins",
            row,
            f"the margins are in money, and {margins[row]:g} is not between 0 and the price, "
            f"{prices[row]:g}; give price less cost for one unit, or a percentage such as 30%",
        )
    row = int(np.argmax(margins > 0))
    warn(
        f"{column} is money, so it is divided by price: {margins[row]:g} is a margin of "
        f"{margins[row] / prices[row]:.1%} for {products.list_rows([row])}."
    )
    return margins / prices
