"""A deal as its finding sees it: which products and markets it is about, and means over those.

All of it follows from a report's tables, so a saved report has it too.
"""

import functools
from collections import defaultdict
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.reports import roles
from jaxbertrand.reports.columns import SIDES, shown
from jaxbertrand.reports.outcomes import UNAVAILABLE, Columns, is_sound
from jaxbertrand.reports.parties import mean_by, only
from jaxbertrand.reports.roles import BUYER, DIVESTED, KEPT
from jaxbertrand.reports.thresholds import THRESHOLDS
from jaxbertrand.solvers.stopping import default_rtol

NO_CHANGE = 5e-7
"""A relative change in price that is smaller than this is rounding."""
_LEAST_SAVING = 1e-6
"""Costs that differ by a smaller part than this are equal but for rounding."""
_LEAST_HARM = 1e-8
"""A loss that is a smaller part of a market's sales than this is rounding."""
_MOST_OWNERS = 10


class Deal:
    """A report's tables, read as a change of owners.

    Attributes:
        merging: the parties.
        market, party_market: the position in `markets` of each row of `products` and `parties`.
        sound: the markets whose prices were found, and are not known to be beaten.
        subject: the rows whose prices it gives: those that the merged firm keeps, or else all.
        lead: the sound markets that it begins with, which are the overlaps if there are any.
        covered: the sound markets that hold all the harm: the `lead`, or all if it reaches further.
        price: the column of `markets` that has the subject's price change.
        per_buyer: whether every market has a size of 1.
        enlarged: the markets in which the buyer of a divested product already sells.
    """

    def __init__(self, tables: dict[str, Any], per_buyer: bool) -> None:
        tables = tables if "overlap" in tables["markets"] else roles.with_deal_columns(tables)
        self.tables = {name: tables[name] for name in ("products", "parties", "markets")}
        self.products = tables["products"]
        self.parties = tables["parties"]
        self.markets = tables["markets"]
        self.merging = roles.merging_firms(self.parties)
        self.market = roles.market_positions(self.products, self.markets)
        self.party_market = roles.market_positions(self.parties, self.markets)
        self.overlap = self.markets["overlap"]
        self.sound = is_sound(self.markets["flag"])
        self.lead = self.sound & self.overlap if self.overlap.any() else self.sound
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

    @property
    def product_names(self) -> np.ndarray:
        """The products' ids, or else their row numbers."""
        return self.products.get("product_ids", np.arange(self.market.size))

    def owners(self, side: str) -> np.ndarray:
        """A copy of each product's firm, "before" or "after"."""
        return self.products[f"firm_{side}"].astype(object)

    @functools.cached_property
    def changes_hands(self) -> bool:
        """Whether any product has another owner or supplier."""
        return roles.changes_hands(self.products)

    @functools.cached_property
    def screened(self) -> Bool[np.ndarray, " T"]:
        """The markets with a verdict on the thresholds."""
        has_verdict = np.not_equal(self.markets["us_hhi"], np.array(None))
        # Older files have a verdict for every market.
        return has_verdict & roles.screenable(self.products, self.market)

    @property
    def is_vertical(self) -> bool:
        return bool(roles.is_vertical(self.products, self.market).any())

    @functools.cached_property
    def direction(self) -> Float[np.ndarray, " T"]:
        """1 in the sound markets where consumers gain, and −1 in those where they lose."""
        return roles.direction_of_surplus(self.products, self.markets, self.market)

    @functools.cached_property
    def new_owners(self) -> dict[str, Bool[np.ndarray, " N"]]:
        """The first ten parties that take over a product, with all that each then has."""
        if self.has_suppliers:
            return {}
        old, new = map(self.owners, SIDES)
        takers = list(dict.fromkeys(new[self.subject & (old != new)].tolist()))[:_MOST_OWNERS]
        return {shown(firm, "text"): np.array([x == firm for x in new.tolist()]) for firm in takers}

    @property
    def shared_out(self) -> dict[Any, list[Any]]:
        """Each party whose products go to several others, with those."""
        old, new = (self.owners(side)[self.subject] for side in SIDES)
        takers = defaultdict[Any, list[Any]](list)
        for seller, taker in dict.fromkeys(zip(old, new, strict=True)):
            takers[seller].append(taker)
        return {k: among for k, among in takers.items() if k not in among and len(among) > 1}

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
        return roles.revenue(self.products, self.market, rows)

    def mean(self, values: Float[np.ndarray, " T"], chosen: Any, rows: Any = True) -> float:
        """Over the `chosen` markets, weighted by the sales of `rows`."""
        one_group = np.zeros(len(values), int)
        return float(mean_by(one_group, values, only(chosen, self.sales(rows)))[0])

    def total(self, amounts: Float[np.ndarray, " T"], chosen: Any) -> float:
        """Money over the `chosen` markets. For each potential buyer, that is a mean."""
        return float(amounts[chosen].sum() / self.divisor(chosen))

    def divisor(self, chosen: Bool[np.ndarray, " T"]) -> int:
        """What turns a sum of money over the `chosen` markets into their `total`."""
        return max(chosen.sum(), 1) if self.per_buyer else 1

    @functools.cached_property
    def rounding(self) -> Float[np.ndarray, " T"]:
        """The change in each market's surplus that a solve's tolerance could account for."""
        tolerance = default_rtol(self.products["price_before"].dtype)
        return max(2 * tolerance, _LEAST_HARM) * self.sales()

    def is_harmed(self, surplus_change: Float[np.ndarray, " T"]) -> Bool[np.ndarray, " T"]:
        return surplus_change < -self.rounding

    def figures(
        self,
        surplus_change: Float[np.ndarray, " T"],
        price_change: Float[np.ndarray, " T"],
        chosen: Bool[np.ndarray, " T"],
    ) -> dict[str, float]:
        """What a scenario comes to in the `chosen` markets, or NaN if one of them is unknown."""
        total = self.total(surplus_change, chosen)
        figures = {
            "surplus_change": 0.0 if abs(total) < self.total(self.rounding, chosen) else total,
            "price_change": self.mean(price_change, chosen),
            "harmed_markets": self.is_harmed(surplus_change)[chosen].sum(),
        }
        if not chosen.any() or np.isnan(surplus_change[chosen]).any():
            figures = dict.fromkeys(figures, np.nan)
        return figures | {"markets": chosen.sum()}

    def mean_rise(self, rows: Bool[np.ndarray, " N"], chosen: Any) -> float:
        """The price change of `rows`: by quantity within a market, and by revenue across them."""
        weights = only(rows, self.products["share_before"])
        by_market = mean_by(self.market, self.products["price_change"], weights)
        return self.mean(by_market, chosen, rows)

    @property
    def order(self) -> Int[np.ndarray, " T"]:
        """The markets from the worst down, by consumers' loss or else by the rise in prices.

        By prices, the overlaps come first unless the harm reaches further.
        """
        if self.ranks_by_harm:
            gain = np.where(self.sound, self.markets["surplus_change"], np.nan)
            return np.argsort(gain, stable=True)
        rise = np.where(self.sound, self.markets[self.price], np.nan)
        return np.lexsort((-rise, ~(self.overlap | self.reaches_further)))

    @property
    def concerned(self) -> Bool[np.ndarray, " T"]:
        """The overlaps, the buyer's markets, and any others in which consumers lose."""
        return self.overlap | self.enlarged | (self.direction < 0)

    @property
    def needs_detail(self) -> Bool[np.ndarray, " T"]:
        """The markets that a memo is about: those that a merger concerns, or else that change."""
        if self.sound.size == 1:
            return np.ones(1, bool)
        if self.overlap.any():
            return self.concerned | ~self.sound
        moved = np.abs(np.nan_to_num(self.products["price_change"])) > NO_CHANGE
        return (np.bincount(self.market, moved) > 0) | (self.direction != 0) | ~self.sound

    def among_largest(self, pairs: Columns, count: int) -> Columns:
        """The pairs among so many firms of each market: the parties, and then the largest."""
        if np.bincount(self.party_market).max() <= count:
            return pairs
        parties = self.parties
        chosen = defaultdict[Any, set[Any]](set)
        for row in np.lexsort((-parties["share_before"], parties["role"] != "party")):
            firms = chosen[parties["market_ids"][row]]
            if len(firms) < count:
                firms.add(parties["firm_ids"][row])
        labels = (pairs[name] for name in ("market_ids", "firm_ids", "other_firm_ids"))
        kept = [a in chosen[t] and b in chosen[t] for t, a, b in zip(*labels, strict=True)]
        return {name: column[np.array(kept)] for name, column in pairs.items()}

    def ranking(self) -> Columns:
        """The markets in `order`, with no changes shown for those that are not sound."""
        changes = [self.price, "surplus_change"]
        names = ["market_ids", *changes]
        if self.merging:
            names.insert(1, "overlap")
            names += [*THRESHOLDS, "share_parties", "share_merged"]
            names += ["hhi_before", "hhi_change_at_old_shares"]
        if self.divests:
            sold = ["price_change_divested", "price_change_buyer"]
            changes += sold
            names += ["share_buyer", *sold]
        sound = {name: np.where(self.sound, self.markets[name], np.nan) for name in changes}
        markets = self.markets | sound
        order = self.order
        return {name: markets[name][order] for name in [*names, "flag"]}
