"""The columns that describe a deal: who keeps what, and where the parties overlap.

They follow from a report's other columns, so an older file gets them too.
"""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.reports.columns import SIDES
from jaxbertrand.reports.outcomes import Columns, is_sound
from jaxbertrand.reports.parties import firms_by_market, mean_by, of_parties, only
from jaxbertrand.reports.thresholds import threshold_columns

KEPT = "merged firm"
DIVESTED = "divested"
BUYER = "buyer"
RIVAL = "rival"
_NOTICEABLE = 1e-5
"""Consumers gain or lose if their surplus changes by more than this part of a market's sales."""


def with_deal_columns(
    tables: dict[str, Any], screened: Any = True, linked: bool = False
) -> dict[str, Any]:
    """`tables` with market shares, each product's role, and each market's overlap and screens.

    Args:
        screened: the markets in which no partial weights keep HHI from measuring the change.
        linked: whether markets share prices, so that a change in one reaches the others.
    """
    products = dict(tables["products"])
    parties = dict(tables["parties"])
    markets = dict(tables["markets"])
    market = market_positions(products, markets)
    party_market = market_positions(parties, markets)
    with np.errstate(divide="ignore", invalid="ignore"):
        for side in SIDES:
            inside = np.bincount(market, products[f"share_{side}"])
            products[f"inside_share_{side}"] = products[f"share_{side}"] / inside[market]
            parties[f"inside_share_{side}"] = parties[f"share_{side}"] / inside[party_market]
    merging = set(merging_firms(parties))
    role = _roles(products, market, merging)
    products["role"] = role
    markets["overlap"] = _overlaps(products, market, merging)
    markets |= _shares_of_parties(products, market)
    for name, whose in (("kept", KEPT), ("divested", DIVESTED), ("buyer", BUYER)):
        weights = only(role == whose, products["share_before"])
        markets[f"price_change_{name}"] = mean_by(market, products["price_change"], weights)
    markets |= threshold_columns(markets, screened & screenable(products, market))
    overlap = markets["overlap"]
    harm_elsewhere = np.any(~overlap & (direction_of_surplus(products, markets, market) < 0))
    markets["in_scope"] = overlap | linked | harm_elsewhere | ~overlap.any()
    return tables | {"products": products, "parties": parties, "markets": markets}


def _shares_of_parties(products: Columns, market: Int[np.ndarray, " N"]) -> Columns:
    """Market shares before the change: of all parties, the merged firm, and the largest buyer."""
    role = products["role"]
    shares = products["inside_share_before"]
    _, owner = firms_by_market(products["firm_after"], market)
    of_buyer = np.isin(owner, owner[role == BUYER])
    has_buyer = np.bincount(market, of_buyer) > 0
    buyer_share = _largest_share(only(of_buyer, shares), owner, market)
    return {
        "share_parties": np.bincount(market, only(np.isin(role, (KEPT, DIVESTED)), shares)),
        "share_merged": _largest_share(only(role == KEPT, shares), owner, market),
        "share_buyer": np.where(has_buyer, buyer_share, np.nan),
    }


def _levels(products: Columns) -> list[str]:
    """The kinds of owner that a product has."""
    return ["firm", "supplier"] if "supplier_before" in products else ["firm"]


def changes_hands(products: Columns) -> bool:
    return any(
        products[f"{level}_before"].tolist() != products[f"{level}_after"].tolist()
        for level in _levels(products)
    )


def is_vertical(products: Columns, market: Int[np.ndarray, " N"]) -> Bool[np.ndarray, " T"]:
    """Where a product has another supplier, or its retailer joins or leaves its supplier."""
    if "supplier_before" not in products:
        return np.zeros(market.max() + 1, bool)
    old, new = (products[f"supplier_{side}"].astype(object) for side in SIDES)
    was_own = old == products["firm_before"].astype(object)
    is_own = new == products["firm_after"].astype(object)
    return np.bincount(market, (old != new) | (was_own != is_own)) > 0


def screenable(products: Columns, market: Int[np.ndarray, " N"]) -> Bool[np.ndarray, " T"]:
    """Where the parties' change is one that the thresholds are for."""
    no_parties = np.all(products["role"] == RIVAL)
    return ~is_vertical(products, market) & (no_parties or changes_hands(products))


def revenue(products: Columns, market: Int[np.ndarray, " N"], rows: Any) -> Float[np.ndarray, " T"]:
    """That of these `rows` in each market, before the change."""
    sales = np.abs(np.nan_to_num(products["price_before"] * products["quantity_before"]))
    return np.bincount(market, only(rows, sales))


def direction_of_surplus(
    products: Columns, markets: Columns, market: Int[np.ndarray, " N"]
) -> Float[np.ndarray, " T"]:
    """1 where consumers gain, −1 where they lose, and 0 if neither or if prices are not sound."""
    change = markets["surplus_change"]
    noticed = np.abs(change) > _NOTICEABLE * revenue(products, market, True)
    return np.where(noticed & is_sound(markets["flag"]), np.sign(change), 0)


def _largest_share(
    shares: Float[np.ndarray, " N"], owner: Int[np.ndarray, " N"], market: Int[np.ndarray, " N"]
) -> Float[np.ndarray, " T"]:
    """The most of these `shares` that one owner has in each market."""
    largest = np.zeros(market.max() + 1)
    with np.errstate(invalid="ignore"):
        np.maximum.at(largest, market, np.bincount(owner, shares)[owner])
    return largest


def market_positions(table: Columns, markets: Columns) -> Int[np.ndarray, " n"]:
    place = {label: t for t, label in enumerate(markets["market_ids"].tolist())}
    return np.array([place[label] for label in table["market_ids"].tolist()], int)


def merging_firms(parties: Columns) -> list[Any]:
    return list(dict.fromkeys(parties["firm_ids"][parties["role"] == "party"].tolist()))


def _roles(products: Columns, market: Int[np.ndarray, " N"], merging: set[Any]) -> np.ndarray:
    """Whether each product is kept, divested, its buyer's own or a rival's."""
    old, new = (products[f"firm_{side}"].tolist() for side in SIDES)
    transfers = list(zip(old, new, strict=True))
    merged = _merged_firms(transfers, merging)
    sold = np.array([seller in merging and owner not in merged for seller, owner in transfers])
    sold &= bool(merged)
    holdings = list(zip(market.tolist(), new, strict=True))
    buyers = {holdings[row] for row in np.flatnonzero(sold)}
    rows = {
        DIVESTED: sold,
        KEPT: of_parties(products, merging),
        BUYER: np.array([holding in buyers for holding in holdings]),
    }
    return np.select(list(rows.values()), list(rows), RIVAL).astype(object)


def _merged_firms(transfers: list[tuple[Any, Any]], merging: set[Any]) -> set[Any]:
    """A merged firm has a party's name, or a new one that joins parties that have no other.

    `transfers` has each product's firm before and after.
    """
    old_firms = {seller for seller, _ in transfers}
    counts = Counter((seller, owner) for seller, owner in transfers if seller in merging)
    merged = {owner for _, owner in counts if owner in merging}
    for _, candidate in sorted(counts, key=lambda transfer: -counts[transfer]):
        placed = {seller for seller, owner in counts if owner in merged}
        joined = {seller for seller, owner in counts if owner == candidate}
        if candidate not in old_firms and len(joined - placed) > 1:
            merged.add(candidate)
    return merged


def _overlaps(
    products: Columns, market: Int[np.ndarray, " N"], merging: set[Any]
) -> Bool[np.ndarray, " T"]:
    """Where two parties sell, and come under one owner, or would but for a divestiture."""
    present = defaultdict(set)
    joined = defaultdict(set)
    moved = False
    of_party = np.isin(products["role"], (KEPT, DIVESTED))
    rows = np.flatnonzero(of_party & (products["share_before"] != 0))
    for level in _levels(products):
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
