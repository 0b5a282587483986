"""The terms of a specification: "1", "x", "-x", "log(x)" and "1/x", and how price enters."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbertrand.demand.price import LinearPrice, LogIncomePrice, LogPrice
from jaxbertrand.tables.frames import Table

# For each way to write price: its form, and the sign that turns its coefficient into α.
_PRICE_TERMS: dict[str, tuple[Any, int]] = {
    "prices": (LinearPrice, -1),
    "-prices": (LinearPrice, 1),
    "log(prices)": (LogPrice, -1),
    "-log(prices)": (LogPrice, 1),
    "log(1-prices/income)": (LogIncomePrice, 1),
}


class PriceTerm(NamedTuple):
    """Where price stands in a list of terms, its form, and the sign of α in its coefficient."""

    position: int
    form: Any
    sign: int


def parse_terms(name: str, terms: Sequence[str]) -> tuple[str, ...]:
    """Check a list of terms."""
    if isinstance(terms, str) or not all(isinstance(term, str) for term in terms):
        raise TypeError(f'{name} must be a list of terms such as ["1", "prices"], got {terms!r}.')
    if len(set(terms)) < len(terms):
        raise ValueError(f"{name} repeats a term: {list(terms)}.")
    return tuple(terms)


def find_price(name: str, terms: Sequence[str], table: Table) -> PriceTerm | None:
    """The one term that involves price, under its default name or the table's."""
    found = []
    for position, term in enumerate(terms):
        plain = re.sub(rf"(?<!\w){re.escape(table.title('prices'))}(?!\w)", "prices", term)
        if plain.replace(" ", "") in _PRICE_TERMS:
            found.append(PriceTerm(position, *_PRICE_TERMS[plain.replace(" ", "")]))
        elif re.search(r"\bprices\b", plain) and not table.has(term):
            raise ValueError(
                f"Cannot represent the term {term!r}; price may enter as {', '.join(_PRICE_TERMS)}."
            )
    if len(found) > 1:
        raise ValueError(f"{name} has more than one price term; expected at most one.")
    return found[0] if found else None


def read_terms(
    table: Table, terms: Sequence[str], price: PriceTerm | None = None
) -> Float[np.ndarray, "N K"]:
    """A column for each term, with zeros in place of the price term."""
    columns = np.zeros((table.length, len(terms)))
    for position, term in enumerate(terms):
        if price is None or position != price.position:
            columns[:, position] = _read_term(table, term.strip())
    return columns


def _read_term(table: Table, term: str) -> Any:
    if term == "1":
        return 1.0
    if table.has(term):
        return table.numbers(term)
    if term.startswith("-"):
        return -_read_term(table, term[1:].strip())
    if match := re.fullmatch(r"log\((.+)\)", term):
        return np.log(table.positive(match[1].strip(), f"as the term {term!r} needs"))
    if match := re.fullmatch(r"1 */(.+)", term):
        return 1 / table.positive(match[1].strip(), f"as the term {term!r} needs")
    return table.numbers(term)
