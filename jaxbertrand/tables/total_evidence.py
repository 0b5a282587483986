"""What shows that a row is a total: the words for one, and sums and means within rounding."""

import contextlib
import dataclasses
import enum
import functools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.support.footnotes import unmarked
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.headers import LABELS, SALES
from jaxbertrand.tables.numerals import last_place

_TOTAL = re.compile(
    r"\b(?:(?:sub|grand|sous|del)[- ]?)?"
    r"(?:tota(?:ls?|les?|al|ux|lt|is)|sum(?:me|ma|a)?|som(?:me|ma|a)?)\b"
    r"|\b(?:\w{0,12}(?:summe|ergebnis)|(?:ins)?gesamt\w*|zusammen|ensemble|overall|combined|razem"
    r"|ogółem|celkem|spolu|ukupno|összesen|yhteensä|i ?alt|toplam|jumlah|итого?|всего|разом|усього"
    r"|σύνολο|المجموع)\b|[合小总總][计計]|합계|소계|[Σ∑]",
    re.IGNORECASE,
)
_ALL = re.compile(r"(all|alle|tous|todos|tutti)( (?!other|else|rest|ander|autre|otro)\w+)?", re.I)
_MOST_KINDS = 10


class Evidence(enum.IntEnum):
    """How sure it is that a row is a total. It is kept with a note, asked about, or left out."""

    NONE = 0
    WEAK = 1
    STRONG = 2
    CERTAIN = 3


class Finding(NamedTuple):
    evidence: Evidence
    rows: list[int]
    name: str
    handle: str
    reason: str


@functools.lru_cache(2**12)
def bare_label(label: str) -> str:
    """A label without its case, punctuation, footnote marks and words for a total."""
    label = unmarked(label).casefold()
    return "" if _ALL.fullmatch(label) else " ".join(re.findall(r"\w+", _TOTAL.sub(" ", label)))


@functools.lru_cache(2**12)
def says_total(label: str) -> bool:
    return bool(_TOTAL.search(unmarked(label)) or _ALL.fullmatch(unmarked(label)))


@dataclasses.dataclass
class Rows:
    """What the search needs of a table. `counted` are the rows not yet found to be totals.

    Attributes:
        sales: each column of quantities, revenues or shares, with NaN for a blank.
        places: the last decimal place that each of those uses, such as 0.01 or 1000.
        labels: the text of each column of labels. `plain` has it as from `bare_label`.
        groups: for each row, the whole table, its market, and those in it that share a label.
    """

    table: Table
    sales: dict[str, Float[np.ndarray, " N"]]
    places: dict[str, float]
    prices: Float[np.ndarray, " N"]
    price_place: float
    labels: dict[str, list[str]]
    plain: dict[str, list[str]]
    markets: list[str]
    groups: list[list[tuple[str, ...]]]
    counted: Bool[np.ndarray, " N"]

    @classmethod
    def of(cls, table: Table, dropped: Bool[np.ndarray, " N"]) -> "Rows | None":
        sales = {name: table.legible(name) for name in SALES if table.has(name)}
        if not sales or not table.has("prices"):
            return None
        names = "product_ids", "firm_ids", "nesting_ids", "subnesting_ids"
        labels = {name: table.texts(name) for name in names if table.has(name)}
        plain = {name: list(map(bare_label, texts)) for name, texts in labels.items()}
        markets = table.texts("market_ids") if table.has("market_ids") else ["0"] * table.length
        # A column that has no other use, such as Brand, may have subtotals too.
        kinds = {name: texts for name, texts in plain.items() if name != "product_ids"}
        for title in table.unused([*LABELS, *SALES, "prices", "margins"])[:_MOST_KINDS]:
            with contextlib.suppress(ValueError):
                if table.holds_words(title):
                    kinds[title] = list(map(bare_label, table.texts(title)))
        groups = [
            [(), (market,), *((market, name, texts[row]) for name, texts in kinds.items())]
            for row, market in enumerate(markets)
        ]
        places = {name: last_place(values) for name, values in sales.items()}
        prices = table.legible("prices")
        place = min(last_place(prices), 1)
        return cls(table, sales, places, prices, place, labels, plain, markets, groups, ~dropped)

    @functools.cached_property
    def firms(self) -> list[str]:
        return self.plain.get("firm_ids", [""] * self.table.length)

    def slack(self, column: str, parts: int, total: Any) -> Any:
        """How far rounding can put a total from the sum of so many parts."""
        return self.places[column] * min((parts + 1) / 2, math.sqrt(parts + 1)) + 1e-6 * total

    def has_price_of(self, row: int, parts: Sequence[int], sales: np.ndarray) -> Evidence:
        """Strong if the row's price is the parts' mean or sum, and weak if it is among theirs."""
        price, prices, weights = self.prices[row], self.prices[parts], sales[parts]
        if not (known := (prices > 0) & (weights > 0)).any():
            return Evidence.WEAK
        prices, weights = prices[known], weights[known]
        weighted = np.average(prices, weights=weights), 1 / np.average(1 / prices, weights=weights)
        # The parts' prices are rounded too, and a total's may have fewer digits than theirs.
        coarse = min(max(self.price_place, last_place(price[None]) / 2), 0.01 * price)
        slack = 1.001 * max(self.price_place / 2, coarse)
        is_mean = np.abs(np.array([*weighted, prices.mean(), prices.sum()]) - price).min() <= slack
        if is_mean and np.ptp(prices) > 2 * slack:
            return Evidence.STRONG
        is_among = prices.min() - slack <= price <= prices.max() + slack
        return Evidence.WEAK if is_mean or is_among else Evidence.NONE
