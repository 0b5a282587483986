"""A column of margins as fractions of price, and the unit of a column of costs."""

import re

import numpy as np
from jaxtyping import Float

from jaxbertrand.support.inputs import warn
from jaxbertrand.tables.captions import CURRENCY, SCALE, captions, described
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.shares import from_percent

_RELATIVE = re.compile(
    r"%|per ?cent|pct|fraction|ratio|share|lerner|of (price|sales|revenue)|/ ?p(rice)?\b", re.I
)
_CENTS = re.compile(r"¢|\b(cents?|ct|pence)\b|[(\[][pc][)\]]", re.IGNORECASE)
_PER_UNIT = re.compile(
    r"\b(per|unit|each|absolute?|cash|amount|stück)\b|/ ?(kg|l|litre|liter|t|tonne|item|pack)\b"
    r"|\bp(rice)? ?[-−–] ?m?c(ost)?\b",
    re.IGNORECASE,
)
_SIGNS = {"usd": "$", "cad": "$", "aud": "$", "dol": "$", "eur": "€", "gbp": "£", "jpy": "¥"}


def margin_fractions(products: Table) -> Float[np.ndarray, " N"]:
    """(p − c)/p for each row, or NaN."""
    margins = products.numbers("margins", np.zeros(products.length, bool)).astype(float)
    unit = products.unit("margins")
    if unit != "%" and not np.isnan(margins).all() and (caption := _money_caption(products)):
        return _from_money(products, margins, caption)
    is_percent = bool(np.nanmax(margins, initial=0) > 1)
    if (faults := np.flatnonzero((margins > 0) & (margins < 1) & is_percent & (not unit))).size:
        row = faults[0]
        cause = f"{margins[row]:g} looks like a fraction, but {np.nanmax(margins):g} like percent"
        raise products.fault("margins", row, f"{cause}; write all of them as fractions")
    margins = from_percent(products, "margins", margins, is_percent)
    if (faults := np.flatnonzero((margins <= 0) | (margins >= 1))).size:
        row = faults[0]
        cause = f"a margin of {margins[row]:.0%} is not between 0 and 100%"
        raise products.fault("margins", row, f"{cause}; leave an unknown one blank")
    return margins


def costs_have_other_unit(products: Table) -> bool:
    """Whether the column of costs is a percentage, or money in another unit than the prices."""
    said = " ".join([products.unit("costs"), *captions(products, "costs")])
    return bool(_RELATIVE.search(said)) or _has_other_unit(products, "costs", said)


def _has_other_unit(products: Table, column: str, caption: str) -> bool:
    ours, theirs = _money(products, column), _money(products, "prices")
    is_open = ours in ("", "¤") or (theirs in ("", "¤") and ours != "cents")
    is_scaled = SCALE.search(caption) and not SCALE.search(products.title("prices"))
    return bool(is_scaled or (ours != theirs and not is_open))


def _money_caption(products: Table) -> str:
    """The words by which the margins are or may be money, if there are any."""
    texts = captions(products, "margins")
    if products.unit("margins"):
        return texts[0]
    for text in texts:
        if _RELATIVE.search(text):
            break
        if any(pattern.search(text) for pattern in (CURRENCY, _CENTS, _PER_UNIT)):
            return text
    return ""


def _money(products: Table, column: str) -> str:
    """The currency that a column's cells or captions name, spelled in one way."""
    text = " ".join([products.unit(column), *captions(products, column)])
    if _CENTS.search(text):
        return "cents"
    name = found[0].casefold() if (found := CURRENCY.search(text)) else ""
    return "¤" if name in ("money", "currency") else _SIGNS.get(name[:3], name)


def _from_money(
    products: Table, margins: Float[np.ndarray, " N"], caption: str
) -> Float[np.ndarray, " N"]:
    prices = products.positive("prices", "as a margin needs").astype(float)
    column = described(products, "margins", caption)
    cure = (
        "If it is price less cost, in the unit of the prices, call it 'Margin (money)'. If it is "
        "(price − cost) / price, write it as in 30%, or call it 'Margin (fraction)'."
    )
    if not _money(products, "margins") or _RELATIVE.search(caption):
        raise ValueError(f"{column} could be money or a fraction of price. {cure}")
    if _has_other_unit(products, "margins", caption):
        raise ValueError(f"{column} is money, but may not be in the unit of the prices. {cure}")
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
