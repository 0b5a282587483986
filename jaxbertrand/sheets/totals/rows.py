"""Find the rows that add up others: by their labels, or by a match that chance does not explain."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.sheets.totals.evidence import Evidence, SheetRows, Suspect
from jaxbertrand.sheets.totals.sums import CandidateSets, SetKind, sets_to_try
from jaxbertrand.tables.numerals import last_place

_MOST_LEVELS = 4
_ABOUT_AS_LARGE = 0.7
_BY_CHANCE = {
    SetKind.FIRM: 0.008,
    SetKind.GROUP: 0.004,
    SetKind.NAMED: 0.01,
    SetKind.NEIGHBOURS: 0.001,
    SetKind.WORD: 0.002,
    SetKind.TWO_FIRMS: 0.004,
    SetKind.ANY: 0.002,
}
"""A match counts if chance would give a table fewer of its kind than this. The common kinds get
more room, and together they give a false alarm in under 1 sheet in 100."""
_PLAIN = 3e-4
"""A match that is as rare as this needs no support from its price."""
_LABELLED_GAP = 0.02
"""A row that is labelled like a total may differ from the sum by this part."""
_WIDEST_GAP = 0.05
"""No rounding explains a gap of a larger part than this."""


class _SetSums(NamedTuple):
    """What is summed over a set of rows. All but the first two are of rows with a price."""

    sales: np.ndarray
    sellers: np.ndarray
    priced_sales: np.ndarray
    sales_times_price: np.ndarray
    sales_over_price: np.ndarray
    priced_count: np.ndarray
    price: np.ndarray
    price_squared: np.ndarray

    @classmethod
    def of_each(cls, sales: Float[np.ndarray, " N"], prices: Float[np.ndarray, " N"]) -> "_SetSums":
        known = prices > 0
        price = np.where(known, prices, 0)
        priced = np.where(known, sales, 0)
        units = priced / np.where(known, prices, 1)
        return cls(sales, sales > 0, priced, priced * price, units, known, price, price**2)

    def distance_from(self, prices: Float[np.ndarray, " K"]) -> Float[np.ndarray, " K"]:
        """How far `prices` are from the set's mean by units, by revenue or plain, or its sum."""
        by_units = self.sales_times_price / self.priced_sales
        by_revenue = self.priced_sales / self.sales_over_price
        means = np.array([by_units, by_revenue, self.price / self.priced_count, self.price])
        return np.fmin.reduce(np.abs(means - prices))

    @property
    def price_variance(self) -> Float[np.ndarray, " K"]:
        return self.price_squared / self.priced_count - (self.price / self.priced_count) ** 2


def total_rows(rows: SheetRows, kept: Bool[np.ndarray, " N"]) -> list[Suspect]:
    """Subtotals are taken out first, so that the totals above them add up."""
    totals: list[Suspect] = []
    for _ in range(_MOST_LEVELS):
        matches = [f for column in rows.sales for f in _matches(rows, column, ~kept, bool(totals))]
        matches.sort(key=lambda suspect: (suspect.evidence, suspect.rows), reverse=True)
        count = len(totals)
        for suspect in matches:
            is_current = rows.counted[[*suspect.rows, *suspect.parts]].all()
            if is_current and suspect.evidence > Evidence.WEAK:
                rows.counted[suspect.rows] = False
                totals.append(suspect)
        if len(totals) == count:
            break
    doubtful = {suspect.rows[0]: suspect for suspect in reversed(matches)}
    # A row that is called a total may count products that are not listed.
    for row in np.flatnonzero(rows.counted & ~kept & rows.called_total & rows.anonymous).tolist():
        if not rows.prices[row] > 0 or rows.lacks_firm[row]:
            totals.append(rows.suspect(Evidence.CERTAIN, row, "is called a total"))
            rows.counted[row] = False
        elif row not in doubtful and rows.excess_share()[row] != 0:
            doubtful[row] = rows.suspect(Evidence.WEAK, row, "is called a total")
    return totals + [suspect for row, suspect in doubtful.items() if rows.counted[row]]


def _matches(
    rows: SheetRows, column: str, is_open: Bool[np.ndarray, " N"], has_totals: bool
) -> Iterator[Suspect]:
    sales = np.fmax(rows.sales[column], 0)
    terms = np.column_stack(_SetSums.of_each(sales, rows.prices))
    rarity = _part_as_large(rows, sales)
    with np.errstate(divide="ignore", invalid="ignore"):
        for sets in sets_to_try(rows, terms):
            evidence = _weigh(rows, column, sets, rarity[sets.rows], has_totals)
            for k in np.flatnonzero((evidence > 0) & is_open[sets.rows]).tolist():
                parts = sorted(map(int, sets.parts(k)))
                reason = f"adds up {rows.table.row_span(parts)}"
                yield rows.suspect(Evidence(evidence[k]), int(sets.rows[k]), reason, parts)


def _part_as_large(rows: SheetRows, sales: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
    """The part of a row's market that is about as large as it, or larger. Totals stand out."""
    # On one line, each market has the stretch from its number to the next, in order of sales.
    place = rows.market + sales / (2 * sales.max() + 1)
    line = np.sort(place[rows.counted])
    least = rows.market + _ABOUT_AS_LARGE * (place - rows.market)
    end = np.searchsorted(line, rows.market + 1)
    as_large = end - np.searchsorted(line, least)
    return as_large / np.fmax(end - np.searchsorted(line, rows.market), 1)


def _weigh(
    rows: SheetRows,
    column: str,
    sets: CandidateSets,
    rarity: Float[np.ndarray, " K"],
    has_totals: bool,
) -> np.ndarray:
    """The evidence that each row is the total of its set."""
    row = sets.rows
    sums = _SetSums(*sets.sums.T)
    own = rows.sales[column][row]
    is_group = sets.kind in (SetKind.FIRM, SetKind.GROUP, SetKind.NAMED)
    is_searched = sets.kind in (SetKind.WORD, SetKind.TWO_FIRMS, SetKind.ANY)

    has_no_price = ~(rows.prices[row] > 0)
    has_mean = sums.distance_from(rows.prices[row]) <= 1.001 * rows.price_place
    fits_price = has_mean | has_no_price
    is_telling = has_mean & (sums.price_variance > rows.price_place**2)
    is_called = rows.called_total[row]
    is_labelled = rows.anonymous[row] & (is_called | fits_price | is_group) & (not is_searched)

    gap = np.abs(sums.sales - own)
    slack = rows.slack(column, sums.sellers, own)
    slack[is_labelled] = np.fmax(slack, _LABELLED_GAP * own)[is_labelled]
    is_close = gap < _WIDEST_GAP * own
    for k in np.flatnonzero(is_close & is_group):  # It may have fewer digits than its parts.
        slack[k] = max(slack[k], last_place(own[[k]]) / 2)
    is_near = (sums.sales > own / 2) & (sums.sales < 2 * own)
    adds_up = is_near & (gap <= slack) & (is_labelled | is_close | has_mean)

    # How many such matches a table like this one has by accident, going by its near misses.
    chance = rarity * (2 * gap + rows.places[column]) / own
    if sets.kind == SetKind.NEIGHBOURS:
        chance *= sums.sellers
    misses = is_near & ~adds_up
    by_sales = chance * (1 + misses.sum())
    accidents = np.select(
        [is_telling, has_mean],
        [by_sales * rows.price_odds, chance * (1 + np.sum(misses & has_mean))],
        by_sales,
    )
    is_rare = accidents < _BY_CHANCE[sets.kind]
    is_plain = is_telling | (by_sales < _PLAIN) | (np.sum(adds_up & is_rare) > 2)

    # Only a firm with one product has a subtotal that repeats a row.
    repeats = sums.sellers == 1
    adds_up &= ~repeats | (fits_price & (sets.kind == SetKind.FIRM))
    adds_up &= has_mean | is_called | (not is_searched)
    is_rare |= repeats & (gap == 0) & (len(np.unique(rows.prices)) == len(rows.prices) - 1)

    excess = rows.excess_share()[row]
    is_the_excess = (excess > 0) & (rows.excess_share(without_own=True)[row] == 0) & ~repeats
    is_hinted = is_called | rows.called_as_firm[row] | (excess > 0)
    is_hinted |= has_no_price & (sets.kind == SetKind.FIRM)
    is_hinted |= (repeats & has_totals) | (sets.kind == SetKind.NAMED)
    rules = [  # The first that applies decides.
        (~adds_up, Evidence.NONE),
        (is_labelled & has_no_price, Evidence.CERTAIN),
        ((excess == 0) & is_group & ((is_rare & has_mean) | is_labelled), Evidence.WEAK),
        ((excess == 0) & is_called & has_mean, Evidence.WEAK),
        (excess == 0, Evidence.NONE),
        (is_labelled, Evidence.CERTAIN),
        (is_the_excess & fits_price & (is_group | is_rare), Evidence.CERTAIN),
        (is_group & (is_the_excess | (is_hinted & fits_price)), Evidence.STRONG),
        ((is_called | is_the_excess) & has_mean, Evidence.STRONG),
        (is_rare & is_plain & ~repeats, Evidence.STRONG),
        (is_rare | (is_hinted & (is_group or sets.kind == SetKind.WORD)), Evidence.WEAK),
    ]
    return np.select([rule for rule, _ in rules], [verdict for _, verdict in rules], Evidence.NONE)
