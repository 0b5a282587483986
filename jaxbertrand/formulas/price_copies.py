"""Warn of plain columns that seem to be computed from price, since they will not follow it."""

import operator
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxbertrand.formulas.formula import Variables
from jaxbertrand.formulas.terms import Terms
from jaxbertrand.support.inputs import warn
from jaxbertrand.tables.frames import Table

_ROUNDING = 1e-4
_FITTING = 1e-3
"""How near a formula must come to a column, for its size: with nothing fitted, and with a fit."""
_FEWEST_PRICES = 6
"""A line could pass through fewer distinct prices by chance."""


def warn_about_price_copies(
    table: Table, formulas: Sequence[Terms], market: Int[np.ndarray, " N"]
) -> None:
    if table.pending:
        return
    prices = table.numbers("prices")
    used = {
        name: values
        for terms in formulas
        for name, values in (terms.reference or {}).items()
        if values.dtype.kind == "f" and not table.is_price(name) and np.ptp(values) > 0
    }
    if not used or np.ptp(prices) == 0:
        return
    others = {k: v for k, v in table.numeric_columns().items() if not table.is_price(k)}
    for name, values in used.items():
        factors = {k: v for k, v in others.items() if k != table.title(name)}
        with np.errstate(all="ignore"):
            guess = next(_formulas_in_price(values, prices, factors, market), None)
        if guess is not None:
            warn(
                f"{table.name} column {table.title(name)!r} looks like {guess}, but as a plain "
                "column it is held fixed when prices move, and estimation takes it as exogenous. "
                'If it is derived from price, write it as a term, such as "prices:x"'
                ' or "log(prices)".'
            )


def _formulas_in_price(
    values: Float[np.ndarray, " N"],
    prices: Float[np.ndarray, " N"],
    factors: Variables,
    market: Int[np.ndarray, " N"],
) -> Iterator[str]:
    """Each that reproduces `values`, with too many rows for that to be chance."""
    size = np.abs(values).mean()
    largest = np.abs(values).argmax()  # That row alone rules out most formulas.
    nonzero = values != 0
    spare_prices = np.unique(prices[nonzero]).size - np.unique(market[nonzero]).size
    has_many_prices = np.unique(prices).size >= _FEWEST_PRICES

    def fits(guess: Float[np.ndarray, " N"], tolerance: float) -> bool:
        return bool(np.all(np.abs(guess - values) <= tolerance))

    transforms = {
        "prices": prices,
        "log(prices)": np.log(prices),
        "prices**2": prices**2,
        "1/prices": 1 / prices,
        "sqrt(prices)": np.sqrt(prices),
    }
    for label, x in transforms.items():
        if not np.isfinite(x).all():
            continue
        for other, factor in factors.items():
            for sign, combine in (("*", operator.mul), ("/", operator.truediv)):
                miss = abs(combine(x[largest], factor[largest]) - values[largest])
                if miss <= _ROUNDING * size and fits(combine(x, factor), _ROUNDING * size):
                    yield f"{label} {sign} {other}"
        where_nonzero = np.where(nonzero, x, 0)
        multiples = np.bincount(market, values * x) / np.bincount(market, where_nonzero**2)
        by_market = where_nonzero * np.nan_to_num(multiples)[market]
        if spare_prices >= 2 and fits(by_market, _FITTING * size):
            yield f"a multiple of {label}"
        if has_many_prices:
            line = np.polyval(np.polyfit(x, values, 1), x)
            if fits(line, _FITTING * values.std()):
                yield f"a function of {label}"
