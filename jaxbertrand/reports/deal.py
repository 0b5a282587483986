"""A change of owners as a case team sees it: who keeps what, where the parties overlap, and the
guidelines' thresholds. All of it follows from a report's tables, so a saved one has it too."""

import functools
from collections import Counter, defaultdict
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.reports.columns import SIDES, shown
from jaxbertrand.reports.outcomes import UNAVAILABLE, Columns, is_sound
from jaxbertrand.reports.parties import firms_by_market, mean_by, of_parties

KEPT = "merged firm"
DIVESTED = "divested"
BUYER = "buyer"
RIVAL = "rival"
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
_NOTICEABLE = 1e-5
"""Consumers gain or lose if their surplus changes by more than this part of a market's sales."""
_LEAST_SAVING = 1e-6
"""Costs that differ by a smaller part than this are equal but for rounding."""
_MOST_OWNERS = 10


def with_deal(tables: dict[str, Any], screened: Any = True, linked: bool = False) -> dict[str, Any]:
    """`tables` with market shares, each product's role, and each market's overlap and screens.

    Args:
        screened: the markets in which no partial weights keep HHI from measuring the change.
        linked: whether markets share prices, so that a change in one reaches the others.
    """
    products, parties, markets = (dict(tables[k]) for k in ("products", "parties", "markets"))
    market = _positions(products, markets)
    shares = products["share_before"]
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
    markets |= _thresholds(markets, screened & _screenable(products, market))
    overlap = markets["overlap"]
    harm_elsewhere = np.any(~overlap & (_direction(products, markets, market) < 0))
    markets["in_scope"] = overlap | linked | harm_elsewhere | ~overlap.any()
    return tables | {"products": products, "parties": parties, "markets": markets}


def _changes_hands(products: Columns) -> bool:
    levels = (name for name in ("firm", "supplier") if f"{name}_before" in products)
    return any(products[f"{k}_before"].tolist() != products[f"{k}_after"].tolist() for k in levels)


def _is_vertical(products: Columns, market: Int[np.ndarray, " N"]) -> Bool[np.ndarray, " T"]:
    """Where a product has another supplier, or its retailer joins or leaves its supplier."""
    if "supplier_before" not in products:
        return np.zeros(market.max() + 1, bool)
    old, new = (products[f"supplier_{side}"].astype(object) for side in SIDES)
    was_own = old == products["firm_before"].astype(object)
    is_own = new == products["firm_after"].astype(object)
    return np.bincount(market, (old != new) | (was_own != is_own)) > 0


def _screenable(products: Columns, market: Int[np.ndarray, " N"]) -> Bool[np.ndarray, " T"]:
    """Where the parties' change is one that the thresholds are for."""
    no_parties = np.all(products["role"] == RIVAL)
    return ~_is_vertical(products, market) & (no_parties or _changes_hands(products))


def _sales(products: Columns, market: Int[np.ndarray, " N"], rows: Any) -> Float[np.ndarray, " T"]:
    revenue = products["price_before"] * products["quantity_before"]
    return np.bincount(market, np.abs(np.nan_to_num(revenue)) * rows)


def _direction(
    products: Columns, markets: Columns, market: Int[np.ndarray, " N"]
) -> Float[np.ndarray, " T"]:
    """1 where consumers gain, −1 where they lose, and 0 if neither or if prices are not sound."""
    change = markets["surplus_change"]
    noticed = np.abs(change) > _NOTICEABLE * _sales(products, market, True)
    return np.where(noticed & is_sound(markets["flag"]), np.sign(change), 0)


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
    merged = {owner for _, owner in moves if owner in merging}
    known = set(old)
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
    present = defaultdict(set)
    joined = defaultdict(set)
    moved = False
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


def _thresholds(markets: Columns, screened: Any) -> Columns:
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
        name: np.where(screened & ~np.isnan(hhi), found, np.array(None))
        for name, found in zip(THRESHOLDS, above, strict=True)
    }


def above_thresholds(markets: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Whether each market passes a threshold of the US, and one of the EU. None is no verdict."""

    def either(first: str, second: str) -> np.ndarray:
        return np.logical_or(markets[first], markets[second])

    return either("us_hhi", "us_share"), either("eu_hhi", "eu_share")


class Deal:
    """What the finding is about.

    Attributes:
        subject: the rows whose prices it gives: those that the merged firm keeps, or else all.
        lead: the sound markets that it begins with, which are the overlaps if there are any.
        covered: the sound markets that hold all the harm: the `lead`, or all if it reaches further.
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
        self.sound = is_sound(self.markets["flag"])
        self.lead = self.sound & (self.overlap | (not self.overlap.any()))
        self.covered = self.sound & self.markets.get("in_scope", self.lead)
        self.reaches_further = bool(np.any(self.covered & ~self.lead))
        self.has_suppliers = "supplier_before" in self.products
        kept = self.products["role"] == KEPT
        self.subject = kept if kept.any() else ~kept
        self.price = "price_change_kept" if kept.any() else "price_change"
        self.divests = DIVESTED in self.products["role"]
        self.enlarged = np.bincount(self.market, self.products["role"] == BUYER) > 0
        self.per_buyer = per_buyer

    @property
    def scope(self) -> str:
        return "All overlaps" if self.overlap.any() and not self.reaches_further else "All markets"

    def name(self, market: Any) -> str:
        return shown(self.markets["market_ids"][market], "text")

    def owners(self, side: str) -> np.ndarray:
        """A copy of each product's firm, "before" or "after"."""
        return self.products[f"firm_{side}"].astype(object)

    @functools.cached_property
    def changes_hands(self) -> bool:
        """Whether any product has another owner or supplier."""
        return _changes_hands(self.products)

    @functools.cached_property
    def screened(self) -> Bool[np.ndarray, " T"]:
        """The markets with a verdict on the thresholds."""
        has_verdict = np.not_equal(self.markets["us_hhi"], np.array(None))
        return has_verdict & _screenable(self.products, self.market)  # Older files always have one.

    @property
    def is_vertical(self) -> bool:
        return bool(_is_vertical(self.products, self.market).any())

    @functools.cached_property
    def direction(self) -> Float[np.ndarray, " T"]:
        """1 in the sound markets where consumers gain, and −1 in those where they lose."""
        return _direction(self.products, self.markets, self.market)

    @functools.cached_property
    def new_owners(self) -> dict[str, Bool[np.ndarray, " N"]]:
        """The first ten parties that take over a product, with all that each then has."""
        if self.has_suppliers:
            return {}
        old, new = map(self.owners, SIDES)
        takers = list(dict.fromkeys(new[self.subject & (old != new)].tolist()))[:_MOST_OWNERS]
        return {shown(firm, "text"): np.array([x == firm for x in new.tolist()]) for firm in takers}

    @property
    def ranks_by_harm(self) -> bool:
        """If products go to several owners, the merged firm's prices are no guide to the harm."""
        old, new = (self.owners(side)[self.subject] for side in SIDES)
        moves = {(seller, taker) for seller, taker in zip(old, new, strict=True) if seller != taker}
        return self.divests or len(moves) > len({seller for seller, _ in moves})

    @property
    def on_sale(self) -> Bool[np.ndarray, " N"]:
        """The products that are sold on both sides."""
        notes = (self.products[f"note_{side}"] for side in SIDES)
        return np.all([note != UNAVAILABLE for note in notes], axis=0)

    @functools.cached_property
    def savings(self) -> Float[np.ndarray, " N"]:
        """The part by which each marginal cost falls."""
        old, new = (self.products.get(f"cost_{side}", np.nan) for side in SIDES)
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = (old - new) / np.abs(old)
        changed = self.on_sale & np.isfinite(rates) & (np.abs(rates) > _LEAST_SAVING)
        return np.where(changed, rates, 0)

    @property
    def has_savings(self) -> bool:
        """Whether some of the merged firm's costs fall, and none rises."""
        own = self.savings[self.subject]
        return bool(self.merging and np.any(own > 0) and not np.any(own < 0))

    def sales(self, rows: Any = True) -> Float[np.ndarray, " T"]:
        """The revenue of these rows in each market, before the change."""
        return _sales(self.products, self.market, rows)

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
        """The markets from the worst down, by consumers' loss or else by the rise in prices.

        By prices, the overlaps come first unless the harm reaches further.
        """
        if self.ranks_by_harm:
            return np.argsort(
                np.where(self.sound, self.markets["surplus_change"], np.nan), stable=True
            )
        rise = np.where(self.sound, self.markets[self.price], np.nan)
        return np.lexsort((-rise, ~(self.overlap | self.reaches_further)))

    @property
    def concerned(self) -> Bool[np.ndarray, " T"]:
        """The overlaps, the buyer's markets, and any others in which consumers lose."""
        return self.overlap | self.enlarged | (self.direction < 0)

    def among_largest(self, pairs: Columns, count: int) -> Columns:
        """The pairs among so many firms of each market: the parties, and then the largest."""
        if np.bincount(self.party_market).max() <= count:
            return pairs
        parties = self.parties
        chosen = defaultdict[Any, set[Any]](set)
        for row in np.lexsort((-parties["share_before"], parties["role"] != "party")):
            if len(firms := chosen[parties["market_ids"][row]]) < count:
                firms.add(parties["firm_ids"][row])
        labels = (pairs[name] for name in ("market_ids", "firm_ids", "other_firm_ids"))
        kept = [a in chosen[t] and b in chosen[t] for t, a, b in zip(*labels, strict=True)]
        return {name: column[np.array(kept)] for name, column in pairs.items()}

    def ranking(self) -> Columns:
        changes = [self.price, "surplus_change"]
        names = ["market_ids", *changes]
        if self.merging:
            names.insert(1, "overlap")
            names += [*THRESHOLDS, "share_parties", "share_merged"]
            names += ["hhi_before", "hhi_change_at_old_shares"]
        if self.divests:
            changes += (sold := ["price_change_divested", "price_change_buyer"])
            names += ["share_buyer", *sold]
        sound = {name: np.where(self.sound, self.markets[name], np.nan) for name in changes}
        markets = self.markets | sound
        order = self.order
        return {name: markets[name][order] for name in [*names, "flag"]}
