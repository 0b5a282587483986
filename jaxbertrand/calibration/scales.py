"""Put a sheet's sales, market sizes, costs and margins in the units of its prices.

Prices are never rescaled, so profit and surplus are in their money. What is certain is converted,
and anything else is an error that names both units.
"""

import math
import numbers
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.calibration.doubts import doubtful_words, scale_doubt, unexplained_words
from jaxbertrand.support.inputs import note, warn
from jaxbertrand.support.messages import Advice, Argument, refusal
from jaxbertrand.tables import units
from jaxbertrand.tables.captions import StatedUnit, stated_unit, unit_columns
from jaxbertrand.tables.frames import Table

SCALE = Argument("scale")
_LEAST_PART = 0.01
"""A converted cost or margin that is a smaller part of its price was not in the unit it claimed."""


def check_scale(scale: Any) -> None:
    is_number = isinstance(scale, numbers.Real) and not isinstance(scale, bool)
    if scale is not None and not (is_number and 0 < float(scale) < math.inf):
        raise refusal(SCALE, f" is {scale!r}; expected a positive number, such as 1000.")


def check_one_currency(products: Table) -> None:
    """Markets share a price coefficient, and their money is added up."""
    said = [remark.unit for remark in unit_columns(products) if remark.unit.currency]
    for unit in said:
        if units.money_ratio(unit, said[0]) != 1:
            raise ValueError(
                f"The sheet has rows in {units.money_name(said[0])} and in "
                f"{units.money_name(unit)}. Give all of them in one currency."
            )


def price_unit(products: Table) -> StatedUnit:
    prices = stated_unit(products, "prices")
    if prices.conflict:
        raise ValueError(f"{prices.conflict} Correct one of them.")
    return prices


def stated_scale(products: Table, column: str, is_money: bool) -> float:
    """What 1 in a column of totals is by its captions, in the prices' money or measure, or NaN."""
    return units.total_ratio(
        stated_unit(products, column).unit, price_unit(products).unit, is_money
    )


def settle_scale(products: Table, column: str, is_money: bool, given: float | None) -> float:
    """What 1 in a column of totals stands for, with a note. A `given` scale is never a second one.

    It is in the prices' money if the column `is_money`, and otherwise in what a price is for.
    """
    ours = stated_unit(products, column)
    prices = price_unit(products)
    scale = units.total_ratio(ours.unit, prices.unit, is_money)
    if math.isnan(scale) and (is_money or given is None):
        doubt = (
            f"The columns {ours} and {prices} are in units that cannot be converted: "
            f"{_name(ours.unit, is_money)} and {_name(prices.unit, is_money)}."
        )
        if is_money:
            raise ValueError(f"{doubt} Give both in one.")
        raise ask_for_scale(products, column, is_money, doubt)
    is_ours = not is_money and not prices.unit.measure and units.count(ours.unit) == 1
    target = _name(ours.unit if is_ours else prices.unit, is_money)
    if given is None:
        if doubt := scale_doubt(products, column, is_money):
            raise ask_for_scale(products, column, is_money, doubt)
        if words := " ".join(unexplained_words(products, column)):
            warn(
                f"In the column {ours}, {words!r} is not read as a unit.",
                Advice(" If it is, pass ", SCALE, "."),
            )
    elif math.isnan(scale) or doubtful_words(products, column, is_money):
        scale = _in_place_of_captions(ours, given)
    elif not _restates(given, ours, scale):
        scale = _overruled(products, column, is_money, given)
    if given is not None or scale != 1:
        multiple = ours.unit.multiple or 1
        is_stated = multiple > 1 and given in (None, multiple)
        say = warn if given is None else note
        say(
            f"The column {ours} ",
            f"is in {units.multiple_name(multiple)}, and " if is_stated else "",
            f"is scaled by {scale:,.12g}, to be in {target}. Profit and surplus include that.",
        )
    elif not is_money and bool(ours.unit.measure) != bool(prices.unit.measure):
        measure = _name(units.combined(ours.unit, prices.unit), False)
        note(f"The columns {ours} and {prices} are taken to have one measure, {measure}.")
    return scale


def ask_for_scale(products: Table, column: str, is_money: bool, doubt: str) -> ValueError:
    target = _name(price_unit(products).unit, is_money)
    return refusal(
        f"{doubt} Say what 1 in the column {products.title(column)!r} stands for, in {target}, ",
        "with ",
        SCALE,
        ": 1 if it is as written, 1000 for thousands, and so on.",
    )


def _name(unit: units.Unit, is_money: bool) -> str:
    if is_money:
        return units.money_name(unit) or "the money of the prices"
    return unit.measure.name if unit.measure else "single units"


def _restates(given: float, column: StatedUnit, scale: float) -> bool:
    """Whether a given scale says what the captions do: all of it, or just their multiple."""
    return not column.conflict and any(
        math.isclose(given, value) for value in (scale, column.unit.multiple or scale)
    )


def _overruled(products: Table, column: str, is_money: bool, given: float) -> float:
    """A given scale prevails over titles and footnotes, but not over the column's own unit."""
    own = stated_unit(products, column, with_remarks=False)
    scale = units.total_ratio(own.unit, price_unit(products).unit, is_money)
    is_named = own.unit.currency if is_money else own.unit.measure
    if not own.conflict and (own.unit.multiple or (is_named and scale != 1)):
        if not _restates(given, own, scale):
            raise refusal(
                SCALE,
                f" is {given:,.12g}, but the column {own} beside {price_unit(products)} has a "
                f"scale of {scale:,.12g}, which is applied without it. Drop it, or correct the "
                "sheet.",
            )
        return scale
    return _in_place_of_captions(stated_unit(products, column), given)


def _in_place_of_captions(column: StatedUnit, given: float) -> float:
    for text, unit in column.by_caption.items():
        if unit.multiple and not math.isclose(unit.multiple, given):
            warn("The sheet says ", repr(text), ", but ", SCALE, " is used in its place.")
    return given


def in_price_units(
    products: Table, column: str, values: Float[np.ndarray, " N"]
) -> Float[np.ndarray, " N"] | None:
    """Costs or money margins in the unit of the prices, or None if that is not certain.

    What their captions leave open is like the prices.
    """
    ours = stated_unit(products, column)
    prices = price_unit(products)
    unit = ours.unit if ours.unit.currency else units.combined(ours.unit, prices.unit)
    per_measure = units.measure_ratio(unit, prices.unit) if unit.measure else 1
    factor = units.money_ratio(unit, prices.unit) / per_measure
    if ours.conflict or math.isnan(factor):
        return None
    if factor == 1:
        return values
    parts = factor * values / products.numbers("prices")
    is_unnamed = unit.currency and unit.currency.worth != 1 and not prices.unit.currency
    if is_unnamed or np.any((parts < _LEAST_PART) | (parts >= 1)):
        return None
    warn(f"The column {ours} is scaled by {factor:,.12g}, to be in the unit of {prices}.")
    return factor * values


def other_unit(products: Table, column: str) -> str:
    """Words for a column that `in_price_units` cannot convert."""
    ours = stated_unit(products, column)
    return f"{ours} may not be in the unit of the prices, {price_unit(products)}"


def shown_currency(known: str, given: str | None) -> str:
    """The unit of money for a report. One that is `given` must agree with that of the prices."""
    if given is None:
        return known
    ours = units.read_unit(str(given))
    theirs = units.read_unit(known)
    if units.money_ratio(ours, theirs) != 1 and ours.is_stated and theirs.is_stated:
        raise refusal(
            Argument("currency"),
            f" is {given!r}, but the prices are in {known!r}. It names their unit, and converts "
            "nothing. For sales in thousands, calibrate with ",
            SCALE,
            ".",
        )
    return str(given)
