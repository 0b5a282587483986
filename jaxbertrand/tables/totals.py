"""Rows and markets that add up others, found by their numbers and by their names."""

import bisect
import collections
import dataclasses
import enum
import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.support.display import listing
from jaxbertrand.support.footnotes import unmarked
from jaxbertrand.support.inputs import warn
from jaxbertrand.support.messages import Argument, refusal
from jaxbertrand.tables.frames import KEPT, Table
from jaxbertrand.tables.headers import SALES
from jaxbertrand.tables.numerals import last_place
from jaxbertrand.tables.small_firms import says_others

_TOTAL = re.compile(
    r"\b(?:(?:sub|grand|sous|del)[- ]?)?"
    r"(?:tota(?:ls?|les?|al|ux|lt|is)|sum(?:me|ma|a)?|som(?:me|ma|a)?)\b"
    r"|\b(?:\w{0,12}(?:summe|ergebnis)|(?:ins)?gesamt\w*|zusammen|ensemble|overall|combined|razem"
    r"|ogółem|celkem|spolu|ukupno|összesen|yhteensä|i ?alt|toplam|jumlah|итого?|всего|разом|усього"
    r"|σύνολο|المجموع)\b|[合小总總][计計]|합계|소계|[Σ∑]",
    re.IGNORECASE,
)
_ALL = re.compile(r"(all|alle|tous|todos|tutti)( (?!other|else|rest|ander|autre|otro)\w+)?", re.I)
_LONGEST_RUN, _MOST_PASSES = 200, 4
_MOST_MARKETS = 60
"""Among more markets than this, only the sum of all the others is looked for."""


class _Evidence(enum.IntEnum):
    """How sure it is that a row is a total. It is kept with a note, asked about, or left out."""

    NONE = 0
    WEAK = 1
    STRONG = 2
    CERTAIN = 3


class _Finding(NamedTuple):
    evidence: _Evidence
    rows: list[int]
    name: str
    handle: str
    reason: str


def without_totals(table: Table, keep: Any = (), leave_out: Any = ()) -> Table:
    """`table` without its totals and the rows to `leave_out`. A row to `keep` is never a total."""
    kept, dropped = table.rows_called("keep", keep), table.rows_called("leave_out", leave_out)
    if (both := np.flatnonzero(kept & dropped)).size:
        raise ValueError(f"{table.list_rows(both)} cannot be both kept and left out.")
    if dropped.any():
        warn(f"These rows are left out, as you asked: {table.list_rows(np.flatnonzero(dropped))}.")
    if KEPT in table.attrs:
        kept |= np.isin(table.index, table.attrs[KEPT]) & ~dropped
    rows = _Rows.of(table, dropped)
    findings = [] if rows is None else [*_total_rows(rows, kept), *_total_markets(rows, kept)]
    _report(findings)
    for finding in findings:
        dropped[finding.rows] |= finding.evidence == _Evidence.CERTAIN
    if dropped.all():
        raise ValueError("No products are left once the totals and other rows are left out.")
    table = table.edited(np.flatnonzero(~dropped)) if dropped.any() else table
    if table.from_file:  # What is settled now is not raised again when the table is calibrated.
        table.native.attrs[KEPT] = tuple(table.index[kept[~dropped]].tolist())
    return table


def _report(findings: Sequence[_Finding]) -> None:
    for evidence in (_Evidence.STRONG, _Evidence.CERTAIN, _Evidence.WEAK):
        if not (found := [finding for finding in findings if finding.evidence == evidence]):
            continue
        found.sort(key=lambda finding: finding.rows)
        said = listing([f"{finding.name} {finding.reason}" for finding in found], 8)
        keep, drop = (Argument(name, [found[0].handle]) for name in ("keep", "leave_out"))
        if evidence == _Evidence.STRONG:
            handles = [finding.handle for finding in found[:20]]
            raise refusal(
                f"These look like totals: {said}. If they are, pass ",
                *(
                    Argument("leave_out", handles),
                    ". If not, pass ",
                    Argument("keep", handles),
                    ".",
                ),
            )
        if evidence == _Evidence.CERTAIN:
            warn(f"These are totals, and are left out: {said}. If one is not, pass ", keep, ".")
        else:
            warn(f"These could be totals, but are kept: {said}. If one is, pass ", drop, ".")


def _plain(label: str) -> str:
    """A label without its case, punctuation, footnote marks and words for a total."""
    label = unmarked(label).casefold()
    return "" if _ALL.fullmatch(label) else " ".join(re.findall(r"\w+", _TOTAL.sub(" ", label)))


def _says_total(label: str) -> bool:
    return bool(_TOTAL.search(unmarked(label)) or _ALL.fullmatch(unmarked(label)))


@dataclasses.dataclass
class _Rows:
    """What the search needs of a table. `counted` are the rows not yet found to be totals.

    Attributes:
        sales: each column of quantities, revenues or shares, with NaN for a blank.
        places: the last decimal place that each of those uses, such as 0.01 or 1000.
        labels: the text of each column of labels. `plain` has it as from `_plain`.
    """

    table: Table
    sales: dict[str, Float[np.ndarray, " N"]]
    places: dict[str, float]
    prices: Float[np.ndarray, " N"]
    price_place: float
    labels: dict[str, list[str]]
    plain: dict[str, list[str]]
    markets: list[str]
    counted: Bool[np.ndarray, " N"]

    @classmethod
    def of(cls, table: Table, dropped: Bool[np.ndarray, " N"]) -> "_Rows | None":
        sales = {name: table.legible(name) for name in SALES if table.has(name)}
        if not sales or not table.has("prices"):
            return None
        names = "product_ids", "firm_ids", "nesting_ids", "subnesting_ids"
        labels = {name: table.texts(name) for name in names if table.has(name)}
        plain = {text: _plain(text) for text in set(itertools.chain(*labels.values()))}
        return cls(
            table,
            sales,
            {name: last_place(values) for name, values in sales.items()},
            prices := table.legible("prices"),
            min(last_place(prices), 1),
            labels,
            {name: [plain[text] for text in texts] for name, texts in labels.items()},
            table.texts("market_ids") if table.has("market_ids") else ["0"] * table.length,
            ~dropped,
        )

    @functools.cached_property
    def firms(self) -> list[str]:
        return self.plain.get("firm_ids", [""] * self.table.length)

    def slack(self, column: str, parts: Any, total: Any) -> Any:
        """How far rounding can put a total from the sum of so many parts."""
        return self.places[column] * np.minimum((parts + 1) / 2, np.sqrt(parts + 1)) + 1e-6 * total

    def has_price_of(self, row: int, parts: Sequence[int], sales: np.ndarray) -> _Evidence:
        """Strong if the row's price is the parts' mean or sum, and weak if it is among theirs."""
        price, prices, weights = self.prices[row], self.prices[parts], sales[parts]
        if not (known := (prices > 0) & (weights > 0)).any():
            return _Evidence.WEAK
        prices, weights = prices[known], weights[known]
        weighted = np.average(prices, weights=weights), 1 / np.average(1 / prices, weights=weights)
        # The parts' prices are rounded too, and a total's may have fewer digits than theirs.
        coarse = min(max(self.price_place, last_place(price[None]) / 2), 0.01 * price)
        slack = 1.001 * max(self.price_place / 2, coarse)
        is_mean = np.abs(np.array([*weighted, prices.mean(), prices.sum()]) - price).min() <= slack
        if is_mean and np.ptp(prices) > 2 * slack:
            return _Evidence.STRONG
        is_among = prices.min() - slack <= price <= prices.max() + slack
        return _Evidence.WEAK if is_mean or is_among else _Evidence.NONE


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
    def of(cls, rows: _Rows, row: int) -> "_Name":
        plain = {name: texts[row] for name, texts in rows.plain.items()}
        total = any(_says_total(texts[row]) for texts in rows.labels.values())
        if any(says_others(texts[row]) for texts in rows.labels.values()) and not total:
            return cls(False, False, False)
        product = plain.pop("product_ids", None)
        repeats = product == "" or (
            total and product in (*plain.values(), _plain(rows.markets[row]))
        )
        return cls(total, repeats or "" in plain.values(), not product and not any(plain.values()))


class _Parts(NamedTuple):
    """Rows that share a market or a label, or else are a run of neighbours."""

    rows: list[int]
    is_run: bool


class _Search:
    """Goes from the smallest row up, so that subtotals are out before their total is tried."""

    def __init__(self, rows: _Rows, column: str) -> None:
        self.rows, self.column = rows, column
        self.sales = np.nan_to_num(rows.sales[column])
        self.members: dict[Any, list[int]] = collections.defaultdict(list)
        self.sums: dict[Any, float] = collections.defaultdict(float)
        self.counts: dict[Any, int] = collections.defaultdict(int)
        self.shares: dict[str, float] = collections.defaultdict(float)
        self.has_subtotals = False
        for row in np.flatnonzero(rows.counted).tolist():
            self.count(row, 1)
            for group in self.groups(row):
                self.members[group].append(row)
        shares = np.nan_to_num(rows.sales.get("shares", np.zeros(1)))
        self.whole = 100 if shares.max() > 1.05 else 1

    def groups(self, row: int) -> list[tuple[str, ...]]:
        """The whole table, the row's market, and those in it that share a label with the row."""
        market = self.rows.markets[row]
        shared = [(market, name, texts[row]) for name, texts in self.rows.plain.items()]
        return [(), (market,), *shared]

    def count(self, row: int, sign: int) -> None:
        self.rows.counted[row] = sign > 0
        for group in self.groups(row):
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

        def matches(total: float, parts: int) -> bool:
            slack = rows.slack(self.column, parts, value)
            slack = max(slack, 0.02 * value) if telling else min(slack + 5e-4 * value, 0.07 * value)
            return parts > 0 and abs(total - value) <= slack

        own = self.groups(row)
        # A subtotal may have its firm's name in the column of products.
        named = [(market, "firm_ids", texts[row]) for texts in rows.plain.values()]
        for group in dict.fromkeys([*reversed(own if alone else own[1:]), *named]):
            inside = group in own
            if matches(self.sums[group] - inside * value, self.counts[group] - inside):
                others = [k for k in self.members[group] if rows.counted[k] and k != row]
                yield _Parts(others, is_run=False)
        # A row of a firm with other rows does not add up its neighbours of other firms.
        firms = rows.firms
        has_siblings = firms[row] and self.counts[market, "firm_ids", firms[row]] > 1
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
                        yield _Parts(sorted(run), is_run=True)

    def weigh(self, row: int, name: _Name, parts: _Parts) -> _Evidence:
        """How sure it is that a row is the total of `parts`, whose sales add up to its own."""
        rows, value, excess = self.rows, self.sales[row], self.excess(row)
        if not rows.prices[row] > 0 and (name.total or name.anonymous):
            return _Evidence.CERTAIN
        if len(parts.rows) == 1:
            return self._weigh_twin(row, name, *parts.rows)
        if not rows.prices[row] > 0:  # It may be a product whose price is missing or mistyped.
            is_own = all(rows.firms[k] == rows.firms[row] for k in parts.rows)
            if excess > 0 and not parts.is_run:
                return _Evidence.CERTAIN
            return _Evidence.STRONG if is_own and excess else _Evidence.NONE
        price = rows.has_price_of(row, parts.rows, self.sales)
        is_mean, gap = price == _Evidence.STRONG, abs(self.sales[parts.rows].sum() - value)
        is_exact = gap <= 1e-6 * value
        if excess == 0:  # The shares leave no room for a total, unless they were made to.
            suspect = not parts.is_run and (name.total or (is_exact and is_mean))
            return _Evidence.WEAK if suspect else _Evidence.NONE
        if name.anonymous and (price or (name.total and not parts.is_run)):
            return _Evidence.CERTAIN
        if excess > 0 and self.excess(row, rows.sales["shares"][row]) == 0:
            return _Evidence.CERTAIN if is_mean else _Evidence.STRONG
        # About how many rows of such a table would match as closely by accident.
        accidents = max(gap, rows.places[self.column]) / value * len(self.sales)
        accidents *= len(parts.rows) if parts.is_run else 1
        if accidents < 0.01 or (name.total and price):
            return _Evidence.STRONG
        if parts.is_run and accidents > 2:
            return _Evidence.NONE
        is_market = len(parts.rows) >= max(self.counts[rows.markets[row],] - 1, 4)
        if is_mean or (price and (is_market or (excess > 0 and not parts.is_run))):
            return _Evidence.STRONG
        if parts.is_run:
            return _Evidence.WEAK if price and is_exact else _Evidence.NONE
        is_own = all(rows.firms[k] == rows.firms[row] for k in parts.rows)
        return _Evidence.WEAK if price or name.total or (is_exact and is_own) else _Evidence.NONE

    def _weigh_twin(self, row: int, name: _Name, twin: int) -> _Evidence:
        """A firm with one product has a subtotal that repeats it."""
        rows = self.rows
        if (
            self.excess(row) == 0
            or rows.firms[row] not in ("", rows.firms[twin])
            or abs(rows.prices[row] - rows.prices[twin]) > rows.price_place
        ):
            return _Evidence.NONE
        if name.total and name.anonymous:
            return _Evidence.CERTAIN
        return _Evidence.STRONG if name.total or self.has_subtotals else _Evidence.NONE

    def judge(self, row: int, name: _Name) -> _Finding | None:
        table, best, reason = self.rows.table, _Evidence.NONE, "is called a total"
        for parts in self.sums_like(row, name.bare or (name.total and name.anonymous)):
            if (evidence := self.weigh(row, name, parts)) > best:
                best, reason = evidence, f"adds up {table.row_span(parts.rows)}"
                self.has_subtotals |= evidence > _Evidence.WEAK and len(parts.rows) > 1
        if not best and name.total and name.anonymous:
            # It may count products that are not listed. But a firm may be called Total.
            has_firm = "firm_ids" not in self.rows.labels or self.rows.labels["firm_ids"][row]
            if not self.rows.prices[row] > 0 or not has_firm:
                best = _Evidence.CERTAIN
            elif self.excess(row) != 0:
                best = _Evidence.WEAK
        if not best:
            return None
        return _Finding(best, [row], table.list_rows([row]), table.handle(row), reason)


def _total_rows(rows: _Rows, kept: Bool[np.ndarray, " N"]) -> list[_Finding]:
    names = [_Name.of(rows, row) for row in range(rows.table.length)]
    findings: dict[int, _Finding] = {}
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
                    if finding.evidence > _Evidence.WEAK:
                        search.count(row, -1)
            chosen = [row for row in chosen if rows.counted[row]]
            if rows.counted.sum() == before:
                break
    return list(findings.values())


def _total_markets(rows: _Rows, kept: Bool[np.ndarray, " N"]) -> Iterator[_Finding]:
    """Markets whose sales of each product, or else of each firm, are the sum of others'."""
    members = collections.defaultdict(list)
    for row in np.flatnonzero(rows.counted).tolist():
        members[rows.markets[row]].append(row)
    if len(members) < 2:
        return
    column, names = next(iter(rows.sales)), list(members)
    keys = rows.labels.get("product_ids", rows.firms)
    products = {key: position for position, key in enumerate(dict.fromkeys(keys))}
    sales = np.zeros((len(names), len(products) if len(names) * len(products) < 1e7 else 1))
    for t, market in enumerate(members.values()):
        places = [products[keys[row]] % sales.shape[1] for row in market]
        np.add.at(sales[t], places, np.nan_to_num(rows.sales[column][market]))
    counted, total = np.ones(len(names), bool), sales.sum(axis=0)
    for t in sorted(range(len(names)), key=lambda t: (_says_total(names[t]), sales[t].sum())):
        if kept[members[names[t]]].any() or not names[t]:
            continue
        counted[t] = False
        parts = _parts_of_market(rows, column, sales, t, counted, total - sales[t])
        evidence, reason = _Evidence.NONE, "is called a total"
        if parts is not None:
            verb = "averages" if column == "shares" else "adds up"
            reason = f"{verb} {listing([repr(names[k]) for k in parts])}"
            is_sure = column != "shares" and bool(np.count_nonzero(sales[t]) > 1)
            evidence = _Evidence.STRONG if is_sure else _Evidence.WEAK
        if _says_total(names[t]) and counted.any():
            is_sure = parts is not None or not _plain(names[t]) or _plain(names[t]) == "market"
            evidence = _Evidence.CERTAIN if is_sure else _Evidence.WEAK
        if evidence:
            market = members[names[t]]
            name = f"the market {names[t]!r} ({rows.table.row_span(market)})"
            yield _Finding(evidence, market, name, names[t], reason)
        counted[t] = evidence <= _Evidence.WEAK
        total = total if counted[t] else total - sales[t]


def _parts_of_market(
    rows: _Rows,
    column: str,
    sales: Float[np.ndarray, "T P"],
    t: int,
    counted: Bool[np.ndarray, " T"],
    rest: Float[np.ndarray, " P"],
) -> list[int] | None:
    """The `counted` markets of which market `t` is the sum, or for shares a weighted mean.

    `rest` is the sum of them all.
    """
    from scipy.optimize import nnls

    own, others = sales[t], np.flatnonzero(counted)

    def matches(total: Float[np.ndarray, " P"], parts: int) -> bool:
        slack = np.minimum(rows.slack(column, parts, own) + 5e-4 * own, 0.1 * own.max())
        return parts > 1 and bool(np.all(np.abs(total - own) <= slack))

    if column != "shares" and matches(rest, len(others)):
        return others.tolist()
    if not 1 < len(others) <= _MOST_MARKETS:
        return None
    weights = nnls(sales[others].T, own, maxiter=100 * len(others))[0]
    if column == "shares":
        used = weights > 0.02
        parts = others[used]
        # Any market is some mean of enough others, and of others that are nearly alike.
        telling = np.count_nonzero(own) > len(others) + 2 and not any(
            matches(sales[k], 8) for k in parts
        )
        is_mean = abs(weights.sum() - 1) < 0.02 and matches(weights @ sales[others], used.sum())
        return parts.tolist() if telling and is_mean else None
    for side in (others[others < t][::-1], others[others > t], others[np.argsort(-weights)]):
        totals = np.cumsum(sales[side], axis=0)
        if len(side) > 1:
            count = 1 + np.abs(totals.sum(axis=1) - own.sum()).argmin()
            if np.count_nonzero(own) > 1 and matches(totals[count - 1], count):
                return sorted(side[:count].tolist())
    return None
