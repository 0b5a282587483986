"""What shows that a row is a total: the words for one, and sums and means within rounding."""

import contextlib
import enum
import functools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.sheets.small_firms import says_others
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
_UNUSUAL = 0.25
"""A way to name rows says something of a row only if no larger part of the table has it."""
_MEANS = 4
"""A total's price may be any of so many means and sums of its parts' prices."""


class Evidence(enum.IntEnum):
    """How sure it is that a row is a total. It is kept with a note, asked about, or left out."""

    NONE = 0
    WEAK = 1
    STRONG = 2
    CERTAIN = 3


class Suspect(NamedTuple):
    """The `rows` of a row or a market that may be a total.

    Attributes:
        name, reason: the subject and the rest of a sentence on it.
        handle: what a user calls it in `keep` or `leave_out`.
        parts: the rows that it adds up.
    """

    evidence: Evidence
    rows: list[int]
    name: str
    handle: str
    reason: str
    parts: Sequence[int] = ()


@functools.lru_cache(2**12)
def bare_label(label: str) -> str:
    """A label without its case, punctuation, footnote marks and words for a total."""
    label = unmarked(label).casefold()
    return "" if _ALL.fullmatch(label) else " ".join(re.findall(r"\w+", _TOTAL.sub(" ", label)))


@functools.lru_cache(2**12)
def says_total(label: str) -> bool:
    return bool(_TOTAL.search(unmarked(label)) or _ALL.fullmatch(unmarked(label)))


class SheetRows:
    """What the search needs of a table. `counted` are the rows not yet found to be totals.

    Attributes:
        sales: each column of quantities, revenues or shares, with NaN for a blank.
        places: the step to which each of those is rounded, such as 0.01 or 500.
        groups: a number for each row, shared by those of one market that have one label.
        words: those of each product's name, in the singular.
        anonymous: the rows that lack a firm, or a name of their own, where others have them.
        called_as_firm: the rows whose product has the name of its firm, where few others do.
    """

    def __init__(self, table: Table, dropped: Bool[np.ndarray, " N"]) -> None:
        self.table = table
        self.counted = ~dropped
        self.sales = {name: table.legible(name) for name in SALES if table.has(name)}
        self.places = {name: _step(values) for name, values in self.sales.items()}
        self.prices = table.legible("prices")
        self.price_place = min(last_place(self.prices), 1)

        blanks = [""] * table.length
        names = "product_ids", "firm_ids", "nesting_ids", "subnesting_ids"
        self.labels = {name: table.texts(name) for name in names if table.has(name)}
        bare = {name: list(map(bare_label, texts)) for name, texts in self.labels.items()}
        self.firms = bare.get("firm_ids", blanks)
        self.markets = table.texts("market_ids") if table.has("market_ids") else blanks
        self.market = _numbered(self.markets)
        products = bare.pop("product_ids", self.firms)
        self.words = [{word.removesuffix("s") for word in name.split()} for name in products]
        self._read_names(np.array(products, object), list(bare.values()))

        # A column that has no other use, such as Brand, may have subtotals too.
        for title in table.unused([*LABELS, *SALES, "prices", "margins"])[:_MOST_KINDS]:
            with contextlib.suppress(ValueError):
                if table.holds_words(title):
                    bare[title] = list(map(bare_label, table.texts(title)))
        self.groups = {k: _numbered(zip(self.markets, v, strict=True)) for k, v in bare.items()}
        self.groups["market_ids"] = self.market
        if self.market.any():
            self.groups["all markets"] = np.zeros_like(self.market)

    def _read_names(self, products: np.ndarray, groups: list[list[str]]) -> None:
        """`products` and `groups` have labels without their words for a total."""
        self.called_total = self._any_label(says_total)
        self.lacks_firm = np.zeros(len(products), bool)
        if "firm_ids" in self.labels:
            self.lacks_firm = np.array(self.labels["firm_ids"], object) == ""
        self.called_as_firm = products == np.array(self.firms, object)
        if self.called_as_firm.mean() > _UNUSUAL:
            self.called_as_firm[:] = False
        blank = (products == "") | self.lacks_firm
        if blank.mean() > 0.5:
            blank &= self.called_total
        markets = list(map(bare_label, self.markets))
        named_for_group = np.any(products == np.array([*groups, markets], object), axis=0)
        pooled = self._any_label(says_others) & ~self.called_total
        self.anonymous = (blank | (self.called_total & named_for_group)) & ~pooled

    def _any_label(self, test: Callable[[str], bool]) -> Bool[np.ndarray, " N"]:
        passed = [list(map(test, texts)) for texts in self.labels.values()]
        return np.array(passed, bool).reshape(-1, self.table.length).sum(axis=0) > 0

    @functools.cached_property
    def price_odds(self) -> float:
        """The chance that a mean of other rows' prices equals a row's by accident."""
        levels = np.unique(self.prices[self.prices > 0])
        if len(levels) < 2:
            return 1
        step = _step(np.diff(levels).round(9))  # It is 5 for prices of 24.99, 29.99 and 34.99.
        return min(_MEANS * step / np.ptp(levels), 1)

    def suspect(self, evidence: Evidence, row: int, reason: str, parts: Any = ()) -> Suspect:
        name = self.table.list_rows([row])
        return Suspect(evidence, [row], name, self.table.handle(row), reason, parts)

    def slack(self, column: str, parts: Any, total: Any) -> Any:
        """How far rounding can put a total from the sum of so many parts."""
        # Each of the parts and the total may be off by half a step, but many errors partly cancel.
        steps = np.minimum((parts + 1) / 2, np.sqrt(parts + 1))
        return self.places[column] * steps + 1e-6 * total

    def excess_share(self, without_own: bool = False) -> Float[np.ndarray, " N"]:
        """1 if the shares of a row's market sum to more than all, 0 if to all, and otherwise −1."""
        if "shares" not in self.sales:
            return np.full(self.table.length, -1.0)
        shares = np.where(self.counted, np.fmax(self.sales["shares"], 0), 0)
        whole = 100 if shares.max() > 1.05 else 1
        excess = np.bincount(self.market, shares)[self.market] - whole
        if without_own:
            excess -= shares
        count = np.bincount(self.market, self.counted)[self.market]
        slack = np.minimum(self.slack("shares", count, whole), 0.05 * whole)
        return np.where(np.abs(excess) <= slack, 0, np.sign(excess))


def _step(values: Float[np.ndarray, " N"]) -> float:
    if not (place := last_place(values)):
        return 0.0
    return place * max(math.gcd(*map(round, values[np.isfinite(values)] / place)), 1)


def _numbered(keys: Iterable[Any]) -> Int[np.ndarray, " N"]:
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)
