"""Find the rows that add up other rows: of a firm, a group or a market, or their neighbours."""

import bisect
import collections
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxbertrand.tables.numerals import last_place
from jaxbertrand.tables.small_firms import says_others
from jaxbertrand.tables.total_evidence import Evidence, Finding, Rows, bare_label, says_total
from jaxbertrand.tables.total_subsets import subset_total

_LONGEST_RUN, _MOST_PASSES, _MOST_FIRMS = 200, 4, 12
_WIDE_GAP = 0.07
"""Small numbers that are rounded match by more than this part, which alone shows nothing."""


class _Name(NamedTuple):
    """What a row's labels say of it.

    Attributes:
        total: some label has a word for a total.
        anonymous: it lacks a firm, or a name of its own beside those of its firm and its nest.
        bare: it has no label at all but for such words.
    """

    total: bool
    anonymous: bool
    bare: bool

    @classmethod
    def of(cls, rows: Rows, row: int) -> "_Name":
        plain = {name: texts[row] for name, texts in rows.plain.items()}
        total = any(says_total(texts[row]) for texts in rows.labels.values())
        if any(says_others(texts[row]) for texts in rows.labels.values()) and not total:
            return cls(False, False, False)
        product = plain.pop("product_ids", None)
        repeats = product == "" or (
            total and product in (*plain.values(), bare_label(rows.markets[row]))
        )
        return cls(total, repeats or "" in plain.values(), not product and not any(plain.values()))


class _Parts(NamedTuple):
    """Rows that share a market or a label. If `is_guess`, they are one of many sets tried.

    If `is_rough`, they match only because the total may have been rounded to one or two digits.
    """

    rows: list[int]
    is_guess: bool
    is_rough: bool = False


class _Search:
    """Goes from the smallest row up, so that subtotals are out before their total is tried."""

    def __init__(self, rows: Rows, column: str) -> None:
        self.rows, self.column = rows, column
        self.sales = np.nan_to_num(rows.sales[column])
        self.members: dict[Any, list[int]] = collections.defaultdict(list)
        self.sums: dict[Any, float] = collections.defaultdict(float)
        self.counts: dict[Any, int] = collections.defaultdict(int)
        self.shares: dict[str, float] = collections.defaultdict(float)
        self.firms: dict[str, dict[str, None]] = collections.defaultdict(dict)
        self.has_subtotals = False
        # Products with a word in common, such as Cola, are a group too.
        self.words = [
            [
                (market, "", word)
                for word in dict.fromkeys(w.removesuffix("s") for w in name.split())
            ]
            for market, name in zip(
                rows.markets, rows.plain.get("product_ids", [""] * len(self.sales)), strict=True
            )
        ]
        for row in np.flatnonzero(rows.counted).tolist():
            self.count(row, 1)
            self.firms[rows.markets[row]][rows.firms[row]] = None
            for group in rows.groups[row] + self.words[row]:
                self.members[group].append(row)
        shares = np.nan_to_num(rows.sales.get("shares", np.zeros(1)))
        self.whole = 100 if shares.max() > 1.05 else 1

    def count(self, row: int, sign: int) -> None:
        self.rows.counted[row] = sign > 0
        for group in self.rows.groups[row] + self.words[row]:
            self.sums[group] += sign * self.sales[row]
            self.counts[group] += sign
        if "shares" in self.rows.sales and (share := self.rows.sales["shares"][row]) > 0:
            self.shares[self.rows.markets[row]] += sign * share

    def excess(self, row: int, less: float = 0) -> int:
        """1 if the market's shares sum to more than all, 0 if to all, and otherwise −1."""
        market = self.rows.markets[row]
        if "shares" not in self.rows.sales:
            return -1
        over = self.shares[market] - less - self.whole
        slack = self.rows.slack("shares", self.counts[market,], self.whole)
        return 0 if abs(over) <= min(slack, 0.02 * self.whole) else int(np.sign(over))

    def sums_like(self, row: int, telling: bool) -> Iterator[_Parts]:
        """Sets of rows whose sales add up to this row's. A `telling` name allows a wider gap."""
        rows, value, market = self.rows, self.sales[row], self.rows.markets[row]
        alone = self.counts[market,] == 1 or not market

        if not value > 0:
            return
        # A total may be printed with fewer digits than its parts.
        digits = len(f"{value:.11e}".partition("e")[0].rstrip("0")) - 2
        digit = 10.0 ** (math.floor(math.log10(value)) - digits)
        coarse = min(digit / 2, 0.005 * value)

        def matches(total: float, parts: int) -> bool:
            if parts < 1 or not value / 3 < total < 3 * value:
                return False
            slack = max(rows.slack(self.column, parts, value), 0.02 * value if telling else coarse)
            return abs(total - value) <= slack

        own = rows.groups[row]
        # A subtotal may have its firm's name in the column of products.
        named = [(market, "firm_ids", texts[row]) for texts in rows.plain.values()]
        for group in dict.fromkeys([*reversed(own if alone else own[1:]), *named]):
            inside = group in own
            total, count = self.sums[group] - inside * value, self.counts[group] - inside
            if matches(total, count):
                yield _Parts(self._others(group, row), is_guess=False)
            elif count > 1 and abs(total - value) < min(digit, _WIDE_GAP * value):
                is_market = len(group) < 2 and digit > rows.places[self.column]
                if is_market or (abs(total - value) <= digit / 2 and self._is_round(row)):
                    yield _Parts(self._others(group, row), is_guess=False, is_rough=True)
        # A row of a firm with other rows does not add up its neighbours of other firms.
        firms = rows.firms
        has_siblings = firms[row] and self.counts[market, "firm_ids", firms[row]] > 1
        if not has_siblings:
            yield from self._whole_firms(row, matches)
        if len(words := self.words[row]) == 1 or not has_siblings:
            for group in words:
                count = self.counts[group] - 1
                if count > 1 and matches(self.sums[group] - value, count):
                    yield _Parts(self._others(group, row), is_guess=len(words) > 1)
        line = self.members[() if alone else (market,)]
        place = bisect.bisect_left(line, row)
        for step in (-1, 1):
            run, total = [], 0.0
            for position in range(place + step, place + step * _LONGEST_RUN, step):
                if not 0 <= position < len(line) or total > 1.1 * value:
                    break
                if rows.counted[k := line[position]]:
                    if has_siblings and firms[k] != firms[row]:
                        break
                    run.append(k)
                    total += self.sales[k]
                    if len(run) > 1 and matches(total, len(run)):
                        yield _Parts(sorted(run), is_guess=True)

    def _others(self, group: tuple[str, ...], row: int) -> list[int]:
        return [k for k in self.members[group] if self.rows.counted[k] and k != row]

    def _is_round(self, row: int) -> bool:
        """Whether a row's sales have at least two digits fewer than its column's."""
        return last_place(self.sales[[row]]) > 50 * self.rows.places[self.column]

    def _whole_firms(self, row: int, matches: Callable[[float, int], bool]) -> Iterator[_Parts]:
        """The firms that a row names, as "Alder + Birch" does, or two whose mean price it has."""
        rows, market = self.rows, self.rows.markets[row]
        if len(self.firms[market]) > _MOST_FIRMS**2:
            return
        firms = [firm for firm in self.firms[market] if firm not in ("", rows.firms[row])]
        words = f" {' '.join(texts[row] for texts in rows.plain.values())} "
        named = tuple(firm for firm in firms if f" {firm} " in words)
        pairs = itertools.combinations(firms if len(firms) <= _MOST_FIRMS else (), 2)
        for chosen in (named, *pairs):
            groups = [(market, "firm_ids", firm) for firm in chosen]
            if matches(sum(self.sums[g] for g in groups), sum(self.counts[g] for g in groups)):
                parts = sorted(k for g in groups for k in self.members[g] if rows.counted[k])
                if chosen is named or rows.has_price_of(row, parts, self.sales) > Evidence.WEAK:
                    yield _Parts(parts, is_guess=chosen is not named)

    def weigh(self, row: int, name: _Name, parts: _Parts) -> Evidence:
        """How sure it is that a row is the total of `parts`, whose sales add up to its own."""
        rows, value, excess = self.rows, self.sales[row], self.excess(row)
        if parts.is_rough:
            return self._weigh_rough(row, parts.rows)
        if not rows.prices[row] > 0 and (name.total or name.anonymous):
            return Evidence.CERTAIN
        if len(parts.rows) == 1:
            return self._weigh_twin(row, name, *parts.rows)
        if not rows.prices[row] > 0:  # It may be a product whose price is missing or mistyped.
            is_own = all(rows.firms[k] == rows.firms[row] for k in parts.rows)
            if excess > 0 and not parts.is_guess:
                return Evidence.CERTAIN
            return Evidence.STRONG if is_own and excess else Evidence.NONE
        price = rows.has_price_of(row, parts.rows, self.sales)
        is_mean, gap = price == Evidence.STRONG, abs(self.sales[parts.rows].sum() - value)
        is_exact = gap <= 1e-6 * value
        if gap > _WIDE_GAP * value and not name.anonymous and (parts.is_guess or not is_mean):
            return Evidence.NONE
        if excess == 0:  # The shares leave no room for a total, unless they were made to.
            suspect = not parts.is_guess and (name.total or is_mean)
            return Evidence.WEAK if suspect else Evidence.NONE
        if name.anonymous and (price or (name.total and not parts.is_guess)):
            return Evidence.CERTAIN
        if excess > 0 and self.excess(row, rows.sales["shares"][row]) == 0:
            return Evidence.CERTAIN if is_mean else Evidence.STRONG
        # About how many rows of such a table would match as closely by accident.
        accidents = max(gap, rows.places[self.column]) / value * len(self.sales)
        accidents *= len(parts.rows) if parts.is_guess else 1
        if accidents < (0.01 if price else 0.001) or (name.total and price):
            return Evidence.STRONG
        if parts.is_guess and accidents > 2:
            return Evidence.NONE
        is_market = len(parts.rows) >= max(self.counts[rows.markets[row],] - 1, 4)
        if is_mean or (price and (is_market or (excess > 0 and not parts.is_guess))):
            return Evidence.STRONG
        if parts.is_guess:
            return Evidence.WEAK if price and is_exact else Evidence.NONE
        is_own = all(rows.firms[k] == rows.firms[row] for k in parts.rows)
        return Evidence.WEAK if price or name.total or (is_exact and is_own) else Evidence.NONE

    def _weigh_rough(self, row: int, parts: list[int]) -> Evidence:
        """A match this loose needs the price as well, and a question needs the whole market."""
        price, is_round = self.rows.has_price_of(row, parts, self.sales), self._is_round(row)
        is_market = len(parts) >= max(self.counts[self.rows.markets[row],] - 1, 3)
        signs = int(price) + is_round + is_market
        if self.excess(row) == 0 or signs < 3:
            return Evidence.NONE
        return Evidence.STRONG if signs == 4 else Evidence.WEAK

    def _weigh_twin(self, row: int, name: _Name, twin: int) -> Evidence:
        """A firm with one product has a subtotal that repeats it."""
        rows = self.rows
        if (
            self.excess(row) == 0
            or rows.firms[row] not in ("", rows.firms[twin])
            or abs(rows.prices[row] - rows.prices[twin]) > rows.price_place / 2
        ):
            return Evidence.NONE
        if name.total and name.anonymous:
            return Evidence.CERTAIN
        is_likely = name.total or self.has_subtotals or self.excess(row) > 0
        if is_likely or self.sales[row] == self.sales[twin] and row > twin:
            return Evidence.STRONG if is_likely else Evidence.WEAK
        return Evidence.NONE

    def judge(self, row: int, name: _Name) -> Finding | None:
        table, best, reason = self.rows.table, Evidence.NONE, "is called a total"
        for parts in self.sums_like(row, name.bare or (name.total and name.anonymous)):
            if (evidence := self.weigh(row, name, parts)) > best:
                best, reason = evidence, f"adds up {table.row_span(parts.rows)}"
                self.has_subtotals |= evidence > Evidence.WEAK and len(parts.rows) > 1
        if best <= Evidence.WEAK and name.total and name.anonymous:
            # It may count products that are not listed. But a firm may be called Total.
            has_firm = "firm_ids" not in self.rows.labels or self.rows.labels["firm_ids"][row]
            if not self.rows.prices[row] > 0 or not has_firm:
                best = Evidence.CERTAIN
            elif self.excess(row) != 0:
                best = Evidence.WEAK
        if not best:
            return None
        return Finding(best, [row], table.list_rows([row]), table.handle(row), reason)


def total_rows(rows: Rows, kept: Bool[np.ndarray, " N"]) -> list[Finding]:
    names = [_Name.of(rows, row) for row in range(rows.table.length)]
    findings: dict[int, Finding] = {}
    pending = ~kept & rows.counted
    # A total may be given in only one of the columns, so each is tried for the rows that have it.
    for column, sales in rows.sales.items():
        is_last = column == list(rows.sales)[-1]
        chosen = np.flatnonzero(pending & ((sales > 0) | is_last)).tolist()
        pending[chosen] = False
        search = _Search(rows, column)
        chosen.sort(key=lambda row: (search.sales[row], not names[row].anonymous, -row))
        # One total can hide another, so the search goes on until it finds no more.
        for _ in range(_MOST_PASSES):
            before = rows.counted.sum()
            for row in chosen:
                findings.pop(row, None)
                if finding := search.judge(row, names[row]):
                    findings[row] = finding
                    if finding.evidence > Evidence.WEAK:
                        search.count(row, -1)
            chosen = [row for row in chosen if rows.counted[row]]
            if rows.counted.sum() == before:
                break
        for row in chosen:
            is_open = row not in findings and search.excess(row) != 0
            if is_open and (finding := subset_total(rows, column, row)):
                findings[row] = finding
    return list(findings.values())
