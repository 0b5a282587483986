"""Why a sheet's captions may leave the scale of its sales open."""

import re
from collections.abc import Iterable

from jaxbertrand.support.display import listing
from jaxbertrand.tables import units
from jaxbertrand.tables.captions import (
    own_captions,
    remarks,
    stated_unit,
    unit_captions,
    unit_columns,
)
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.unknown_words import abbreviations, is_like_a_multiple, unknown_words


def scale_doubt(products: Table, column: str, is_money: bool) -> str:
    """A sentence on why a column's scale is open, if it is."""
    ours = stated_unit(products, column)
    prices = stated_unit(products, "prices")
    if ours.conflict:
        return ours.conflict
    if words := doubtful_words(products, column, is_money):
        return (
            f"In the columns {ours} and {prices}, {listing(list(map(repr, words)))} could be a "
            "multiple or another unit."
        )
    if is_money and prices.unit.money != 1 and not ours.unit.currency:
        if ours.unit.money != prices.unit.money:
            return f"The column {ours} may not be in the money of {prices}."
        return ""
    if not is_money and not ours.unit.is_stated and units.count(prices.unit) != 1:
        return f"The column {ours} may not count what {prices} is for."
    for remark in [*remarks(products), *unit_columns(products)]:
        if any(map(products.has, remark.columns)) or remark.columns & {"costs", "margins"}:
            continue
        if unknown := _unshared(remark.doubtful, products, "prices"):
            return f"The sheet says {remark.text!r}, and {unknown[0]!r} could be a multiple."
        if _would_change(remark.unit, ours.unit, prices.unit, is_money):
            return f"The sheet says {remark.text!r}, but not clearly of which columns."
    return ""


def doubtful_words(products: Table, column: str, is_money: bool) -> list[str]:
    """Words of the sales' and the prices' own captions that may put them in different units.

    One that both have cancels out.
    """
    ours = stated_unit(products, column).unit
    prices = stated_unit(products, "prices").unit
    words = _like_multiples(products, column, is_money)
    if is_money:
        of_prices = _like_multiples(products, "prices", is_money)
        if ours.currency and not prices.currency:  # Such as öre, beside kronor.
            of_prices += unknown_in_unit(products, "prices")
        words = _unshared(words, products, "prices") + _unshared(of_prices, products, column)
        return list(dict.fromkeys(words))
    if prices.measure and not ours.measure:  # Such as quintals, beside kilograms.
        words += unknown_in_unit(products, column)
        if prices.measure.kind == units.METRES:
            words += re.findall(r"\bmm?\b", " ".join(own_captions(products, column)).casefold())
    return list(dict.fromkeys(_unshared(words, products, "prices")))


def unknown_in_unit(products: Table, column: str) -> list[str]:
    """The words that are not understood, where a column's unit would stand."""
    return [word for text in unit_captions(products, column) for word in unknown_words(text)]


def unexplained_words(products: Table, column: str) -> list[str]:
    """Those where the unit of the sales would stand, unless the prices have them too."""
    return _unshared(unknown_in_unit(products, column), products, "prices")


def _like_multiples(products: Table, column: str, is_money: bool) -> list[str]:
    words = [word for text in own_captions(products, column) for word in unknown_words(text)]
    words = list(filter(is_like_a_multiple, words))
    if is_money:
        words += [word for text in unit_captions(products, column) for word in abbreviations(text)]
    return words


def _unshared(words: Iterable[str], products: Table, other: str) -> list[str]:
    """Those that the `other` column's captions do not have, in the singular or the plural."""
    theirs = [word for text in own_captions(products, other) for word in unknown_words(text)]
    stems = {word.removesuffix("s") for word in theirs}
    return [word for word in words if word.removesuffix("s") not in stems]


def _would_change(said: units.Unit, ours: units.Unit, prices: units.Unit, is_money: bool) -> bool:
    """Whether the scale of the sales depends on which column a remark is about."""
    if is_money:
        said = said._replace(measure=None)
    elif said.currency and ours.is_stated:
        said = said._replace(multiple=None)
    as_sales = units.total_ratio(units.combined(ours, said), prices, is_money)
    of_prices = units.combined(prices, said._replace(multiple=None))
    as_prices = units.total_ratio(ours, of_prices, is_money)
    return {as_sales, as_prices} != {units.total_ratio(ours, prices, is_money)}
