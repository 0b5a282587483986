"""A change of owners as a case team sees it: who keeps what, where the parties overlap, and the
guidelines' thresholds. All of it follows from a report's tables, so a saved one has it too."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.reports.columns import SIDES
from jaxbertrand.reports.outcomes import Columns
from jaxbertrand.reports.parties import firms_by_market, mean_by, of_parties

KEPT, DIVESTED, BUYER, RIVAL = "merged firm", "divested", "buyer", "rival"
THRESHOLDS = ("us_hhi", "us_share", "eu_hhi", "eu_share")
GUIDELINES = (
    "US: an HHI above 1,800 after the merger, or a merged firm's share above 30%, each with a rise "
    "in HHI of more than 100 (Department of Justice and Federal Trade Commission, Merger "
    "Guidelines, 2023, section 2.1).",
    "EU: an HHI of 1,000 to 2,000 after the merger with a rise of 250 or more, a higher one with a "
    "rise of 150 or more, or a merged firm's share above 25% (European Commission, Guidelines on "
    "the assessment of horizontal mergers, OJ C 31, 5.2.2004, paragraphs 18 to 20).",
    "They are applied at the shares before the merger, after any divestiture, and in the markets "
    "as they were given. A rival that buys a divested product counts as a merged firm too.",
)


def with_deal(tables: dict[str, Any]) -> dict[str, Any]:
    """`tables` with market shares, each product's role, and each market's overlap and screens."""
    products, parties, markets = (dict(tables[k]) for k in ("products", "parties", "markets"))
    market, shares = _positions(products, markets), products["share_before"]
    with np.errstate(divide="ignore", invalid="ignore"):
        for side in SIDES:
            inside = np.bincount(market, products[f"share_{side}"])
            products[f"inside_share_{side}"] = products[f"share_{side}"] / inside[market]
            places = _positions(parties, markets)
            parties[f"inside_share_{side}"] = parties[f"share_{side}"] / inside[places]
    merging = set(_merging(parties))
    role = products["role"] = _roles(products, market, merging)
    inside = products["inside_share_before"]

    markets["overlap"] = _overlaps(products, market, merging)
    markets["share_parties"] = np.bincount(market, inside * np.isin(role, (KEPT, DIVESTED)))
    owner = firms_by_market(products["firm_after"], market)[1]
    enlarged = np.isin(owner, owner[role == BUYER])
    markets["share_merged"] = _largest_share(inside * (role == KEPT), owner, market)
    markets["share_buyer"] = np.where(
        np.bincount(market, enlarged), _largest_share(inside * enlarged, owner, market), np.nan
    )
    for name, rows in (("kept", KEPT), ("divested", DIVESTED), ("buyer", BUYER)):
        weights = shares * (role == rows)
        markets[f"price_change_{name}"] = mean_by(market, products["price_change"], weights)
    markets |= _thresholds(markets)
    return tables | {"products": products, "parties": parties, "markets": markets}


def _largest_share(
    shares: Float[np.ndarray, " N"], owner: Int[np.ndarray, " N"], market: Int[np.ndarray, " N"]
) -> Float[np.ndarray, " T"]:
    """The most of these `shares` that one owner has in each market."""
    largest = np.zeros(market.max() + 1)
    with np.errstate(invalid="ignore"):
        np.maximum.at(largest, market, np.bincount(owner, shares)[owner])
    return largest


def _positions(table: Columns, markets: Columns) -> Int[np.ndarray, " n"]:
    place = {label: t for t, label in enumerate(markets["market_ids"].tolist())}
    return np.array([place[label] for label in table["market_ids"].tolist()], int)


def _merging(parties: Columns) -> list[Any]:
    return list(dict.fromkeys(parties["firm_ids"][parties["role"] == "party"].tolist()))


def _roles(products: Columns, market: Int[np.ndarray, " N"], merging: set[Any]) -> np.ndarray:
    """The merged firm has a party's name, or a new one that joins parties that have no other."""
    old, new = (products[f"firm_{side}"].tolist() for side in SIDES)
    moves = Counter(move for move in zip(old, new, strict=True) if move[0] in merging)
    merged, known = {owner for _, owner in moves if owner in merging}, set(old)
    for (_, owner), _ in moves.most_common():
        placed = {firm for firm, to in moves if to in merged}
        if owner not in known and len({firm for firm, to in moves if to == owner} - placed) > 1:
            merged.add(owner)
    sold = np.array([a in merging and b not in merged for a, b in zip(old, new, strict=True)])
    sold &= bool(merged)
    places = list(zip(market.tolist(), new, strict=True))
    buyers = {places[row] for row in np.flatnonzero(sold)}
    kinds = [sold, of_parties(products, merging), [place in buyers for place in places]]
    return np.select(list(map(np.asarray, kinds)), [DIVESTED, KEPT, BUYER], RIVAL).astype(object)


def _overlaps(
    products: Columns, market: Int[np.ndarray, " N"], merging: set[Any]
) -> Bool[np.ndarray, " T"]:
    """Where two parties sell, and come under one owner, or would but for a divestiture."""
    present, joined, moved = defaultdict(set), defaultdict(set), False
    rows = np.flatnonzero(
        np.isin(products["role"], (KEPT, DIVESTED)) & (products["share_before"] != 0)
    )
    for level in (name for name in ("firm", "supplier") if f"{name}_before" in products):
        old, new = (products[f"{level}_{side}"][rows].tolist() for side in SIDES)
        for t, firm, owner in zip(market[rows].tolist(), old, new, strict=True):
            if firm in merging:
                present[t].add(firm)
                joined[t, owner].add(firm)
                moved |= firm != owner
    changed = {t for (t, _), firms in joined.items() if len(firms) > 1}
    changed |= set(market[products["role"] == DIVESTED].tolist())
    every = range(market.max() + 1)
    return np.array([len(present[t]) > 1 and (t in changed or not moved) for t in every])


def _thresholds(markets: Columns) -> Columns:
    """Rounding keeps a share of exactly 30% from counting as more. An unknown answer is None."""
    rise = markets["hhi_change_at_old_shares"].round(2)
    share = np.fmax(markets["share_merged"] * markets["overlap"], markets["share_buyer"]).round(6)
    hhi = (markets["hhi_before"] + markets["hhi_change_at_old_shares"]).round(2)
    above = (
        (hhi > 1800) & (rise > 100),
        (share > 0.3) & (rise > 100),
        (hhi >= 1000) & (rise >= np.where(hhi > 2000, 150, 250)),
        (share > 0.25) & (rise > 0),
    )
    return {
        name: np.where(np.isnan(hhi), np.array(None), found)
        for name, found in zip(THRESHOLDS, above, strict=True)
    }


class Deal:
    """What the finding is about.

    Attributes:
        subject: the rows whose prices it gives: those that the merged firm keeps, or else all.
        lead: the markets that it covers: the overlaps if there are any, where prices are sound.
        price: the column of `markets` that has the subject's price change.
        per_buyer: whether every market has a size of 1.
        enlarged: the markets in which the buyer of a divested product already sells.
    """

    def __init__(self, tables: dict[str, Any], per_buyer: bool) -> None:
        tables = tables if "overlap" in tables["markets"] else with_deal(tables)
        self.tables = {name: tables[name] for name in ("products", "parties", "markets")}
        self.products, self.parties, self.markets = self.tables.values()
        self.market, self.merging = _positions(self.products, self.markets), _merging(self.parties)
        self.party_market = _positions(self.parties, self.markets)
        self.overlap = self.markets["overlap"]
        self.sound = np.isin(self.markets["flag"], ("ok", "unverified"))
        self.lead = self.sound & (self.overlap | (not self.overlap.any()))
        kept = self.products["role"] == KEPT
        self.subject = kept if kept.any() else ~kept
        self.price = "price_change_kept" if kept.any() else "price_change"
        self.divests = DIVESTED in self.products["role"]
        self.enlarged = np.bincount(self.market, self.products["role"] == BUYER) > 0
        self.per_buyer = per_buyer

    @property
    def scope(self) -> str:
        return "All overlaps" if self.overlap.any() else "All markets"

    def sales(self, rows: Any = True) -> Float[np.ndarray, " T"]:
        """The revenue of these rows in each market, before the change."""
        revenue = self.products["price_before"] * self.products["quantity_before"]
        return np.bincount(self.market, np.abs(np.nan_to_num(revenue)) * rows)

    def mean(self, values: Float[np.ndarray, " T"], chosen: Any, rows: Any = True) -> float:
        """Over the `chosen` markets, weighted by the sales of `rows`."""
        return float(mean_by(np.zeros(len(values), int), values, self.sales(rows) * chosen)[0])

    def total(self, amounts: Float[np.ndarray, " T"], chosen: Any) -> float:
        """Money over the `chosen` markets. For each potential buyer, that is a mean."""
        return float(amounts[chosen].sum() / (chosen.sum() if self.per_buyer else 1))

    def mean_rise(self, rows: Bool[np.ndarray, " N"], chosen: Any) -> float:
        """The price change of `rows`: by quantity within a market, and by revenue across them."""
        weights = self.products["share_before"] * rows
        return self.mean(mean_by(self.market, self.products["price_change"], weights), chosen, rows)

    @property
    def order(self) -> Int[np.ndarray, " T"]:
        """The overlaps, then the `enlarged` markets, and in each the largest sound rise first."""
        rise = np.where(self.sound, self.markets[self.price], np.nan)
        return np.lexsort((-rise, ~(self.overlap | self.enlarged), ~self.overlap))

    def among_largest(self, pairs: Columns, count: int) -> Columns:
        """The pairs among so many firms of each market: the parties, and then the largest."""
        if np.bincount(self.party_market).max() <= count:
            return pairs
        parties, chosen = self.parties, defaultdict[Any, set[Any]](set)
        for row in np.lexsort((-parties["share_before"], parties["role"] != "party")):
            if len(firms := chosen[parties["market_ids"][row]]) < count:
                firms.add(parties["firm_ids"][row])
        labels = (pairs[name] for name in ("market_ids", "firm_ids", "other_firm_ids"))
        kept = [a in chosen[t] and b in chosen[t] for t, a, b in zip(*labels, strict=True)]
        return {name: column[np.array(kept)] for name, column in pairs.items()}

    def ranking(self) -> Columns:
        merger = bool(self.merging)
        names = ["market_ids", *["overlap"] * merger, self.price, "surplus_change"]
        names += [*THRESHOLDS, "share_parties", "share_merged"] * merger
        names += ["hhi_before", "hhi_change_at_old_shares"] * merger
        names += [
            *["share_buyer", "price_change_divested", "price_change_buyer"] * self.divests,
            "flag",
        ]
        order, markets = self.order, dict(self.markets)
        for name in (name for name in names if "_change" in name and "hhi" not in name):
            markets[name] = np.where(self.sound, markets[name], np.nan)
        return {name: markets[name][order] for name in names}
