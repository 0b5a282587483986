"""What a comparison found, in plain sentences."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxbertrand.reports.assumptions import CHANGES
from jaxbertrand.reports.columns import SIDES, shown
from jaxbertrand.reports.deal import BUYER, DIVESTED, RIVAL, THRESHOLDS, Deal
from jaxbertrand.reports.exhibits import Exhibits
from jaxbertrand.reports.parties import mean_by
from jaxbertrand.support.display import amount, counted, listing

_NO_CHANGE = 5e-7


def paragraphs(exhibits: Exhibits) -> list[str]:
    deal = exhibits.deal
    parts = [_effects(exhibits, deal), _screens(deal)]
    if deal.merging:
        parts = [_structure(exhibits, deal), _other_changes(exhibits, deal), *parts]
    return [text for part in parts if (text := " ".join(part))]


def money(exhibits: Exhibits, value: float) -> str:
    """An amount of profit or surplus, with its unit."""
    unit = exhibits.money
    number = unit + amount(value) if unit in tuple("$€£¥") else f"{amount(value)} {unit}"
    return number + exhibits.total_money.removeprefix(unit)


def weights(exhibits: Exhibits, many: Any) -> str:
    """What a mean price change is weighted by."""
    if exhibits.spending:
        return "spending"
    return "units sold" + " in each market and by revenue across them" * bool(many)


def _percent(share: float) -> str:
    return f"{100 * share:.1f}".removesuffix(".0") + "%"


def _moves(change: float) -> str:
    """Such as "rise by 7.07%"."""
    if np.isnan(change) or abs(change) < _NO_CHANGE:
        return "are not known" if np.isnan(change) else "do not change"
    size = f"{abs(change):.2%}" if abs(change) >= 5e-5 else "less than 0.01%"
    return f"{'rise' if change > 0 else 'fall'} by {size}"


def _and(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _structure(exhibits: Exhibits, deal: Deal) -> Iterator[str]:
    markets, parties, count = deal.markets, deal.parties, deal.overlap.size
    names = _and(
        [shown(firm, "text") for firm in deal.merging[:10]] + ["others"] * (len(deal.merging) > 10)
    )
    if not deal.overlap.any():
        yield f"The change concerns {names}, and joins no rivals in any market."
        return
    if count > 1:
        yield f"{names} overlap in {deal.overlap.sum():,} of the {count:,} markets."
    if not (known := deal.overlap & ~np.isnan(markets["hhi_before"])).any():
        return
    several, total = bool(known.sum() > 1), deal.mean(markets["share_parties"], known)
    where = "" if count == 1 else "Over those, weighted by revenue, " if several else "There, "
    if "supplier_before" in deal.products:
        shares = f"the products that {names} sell or supply have {_percent(total)} of the market"
    else:
        each = []
        for firm in deal.merging[:10]:
            own = [label == firm for label in parties["firm_ids"].tolist()]
            by_market = np.bincount(deal.party_market, parties["inside_share_before"] * own)
            each.append(f"{shown(firm, 'text')} has {_percent(deal.mean(by_market, known))}")
        shares = f"{_and(each)} of the market, or {_percent(total)} combined"
    yield f"{where}{shares}." if where or shares[:4] != "the " else f"T{shares[1:]}."
    measure = "spending on" if exhibits.spending else "the quantity sold of"
    everyone = np.allclose(np.bincount(deal.market, deal.products["share_before"])[known], 1)
    others = "" if everyone else ", and leave out non-buyers"
    yield f"These are shares of {measure} all the products{others}."
    if len(owners := _new_owners(deal)) > 1:
        inside = deal.products["inside_share_before"]
        each = [
            f"{name} with {_percent(deal.mean(np.bincount(deal.market, inside * rows), known))}"
            for name, rows in owners.items()
        ]
        yield f"They do not become one firm: the new owners are {_and(each)}."
    if deal.divests:
        yield from _divestiture(deal, known)
    hhi, rise = (deal.mean(markets[k], known) for k in ("hhi_before", "hhi_change_at_old_shares"))
    change = f"{'rises' if rise > 0 else 'falls'} by {abs(rise):,.0f}, to {hhi + rise:,.0f}"
    yield (
        f"The {'mean ' * several}HHI is {hhi:,.0f}, and at these shares it "
        f"{change if round(rise) else 'does not change'}."
    )


def _new_owners(deal: Deal) -> dict[str, Bool[np.ndarray, " N"]]:
    """The first ten parties that take over a product, with all that each then has."""
    if "supplier_before" in deal.products:
        return {}
    old, new = (deal.products[f"firm_{side}"].astype(object) for side in SIDES)
    takers = list(dict.fromkeys(new[deal.subject & (old != new)].tolist()))[:10]
    return {shown(firm, "text"): np.array([x == firm for x in new.tolist()]) for firm in takers}


def _divestiture(deal: Deal, known: Bool[np.ndarray, " T"]) -> Iterator[str]:
    products, sold = deal.products, np.flatnonzero(deal.products["role"] == DIVESTED)
    names, by_buyer = products.get("product_ids", np.arange(deal.market.size)), defaultdict(list)
    for row, buyer in zip(sold, products["firm_after"][sold].tolist(), strict=True):
        by_buyer[buyer].append(row)
    sales = []
    for buyer, rows in list(by_buyer.items())[:10]:
        goods = list(dict.fromkeys(names[rows].tolist()))
        markets = counted(np.unique(deal.market[rows]).size, "market")
        verb, where = ("is", "in") if len(goods) == 1 else ("are", "across")
        where = f" {where} {markets}" * (known.size > 1)
        sales.append(f"{listing(goods)} {verb} sold to {shown(buyer, 'text')}{where}")
    kept = np.bincount(deal.market, products["inside_share_before"] * deal.subject)
    sales += ["others elsewhere"] * (len(by_buyer) > 10)
    yield f"{_and(sales)}, which leaves the merged firm {_percent(deal.mean(kept, known))}."
    if np.isfinite(shares := deal.markets["share_buyer"]).any():
        most, count = np.nanargmax(shares), int(deal.enlarged.sum())
        if known.size == 1:
            yield f"The buyer then has {_percent(shares[most])}."
        else:
            yield (
                f"The buyer already sells in {count:,} of those, and then has "
                f"{'up to ' * (count > 1)}{_percent(shares[most])}, in {_name(deal, most)}."
            )


def _name(deal: Deal, market: Any) -> str:
    return shown(deal.markets["market_ids"][market], "text")


def _effects(exhibits: Exhibits, deal: Deal) -> Iterator[str]:
    markets, lead, role = deal.markets, deal.lead, deal.products["role"]
    places = "overlaps" if deal.overlap.any() else "markets"
    covered = np.sum(deal.overlap) or lead.size
    if not lead.any():
        yield "No equilibrium was found there, so there is no finding on prices."
        return
    if lead.sum() < covered:
        yield f"What follows covers the {lead.sum():,} of {covered:,} {places} with an equilibrium."
    rises = markets[deal.price]
    whose = "the merged firm's prices" if deal.price == "price_change_kept" else "prices"
    whose = "the prices of the products that the merged firm keeps" if deal.divests else whose
    if len(owners := _new_owners(deal)) > 1 and not deal.divests:
        whose = "the prices of all these firms"
    savings = _has_savings(deal)
    opening = ["after the cost savings"] * savings
    opening += [f"in the {places}" if covered > 1 else "in that market"] * (
        lead.size > 1 and bool(deal.overlap.any())
    )
    sentence = ", ".join([*opening, f"{whose} {_moves(deal.mean(rises, lead, deal.subject))}"])
    yield (
        f"{sentence[0].upper()}{sentence[1:]} on average, weighted by "
        f"{weights(exhibits, lead.sum() > 1)}."
    )
    if len(owners) > 1:
        each = [f"of {name} {_moves(deal.mean_rise(rows, lead))}" for name, rows in owners.items()]
        yield f"Those {_and(each)}."
    others = {DIVESTED: "Those of the divested products", BUYER: "The buyer's own"}
    for kind, title in (others | {RIVAL: "Rivals' prices"}).items():
        if deal.merging and np.isfinite(change := deal.mean_rise(role == kind, lead)):
            yield f"{title} {_moves(change)}."
    if np.sum(ranked := lead & ~np.isnan(rises)) > 1:
        worst, rising = np.flatnonzero(ranked)[rises[ranked].argmax()], rises[ranked] > _NO_CHANGE
        yield (
            f"{whose[0].upper()}{whose[1:]} {'still ' * bool(savings and rising.any())}rise in "
            f"{rising.sum() or 'none'} of the {lead.sum():,} {places}."
        )
        if rising.any():
            yield f"The worst is {_name(deal, worst)}, where they {_moves(rises[worst])}."
    rest = deal.sound & ~lead
    where = (
        f" in {'the overlaps' if covered > 1 else 'that market'}"
        if deal.overlap.any()
        else " in all"
    )
    yield f"Consumers{where * (lead.size > 1)} {_fare(exhibits, deal, lead)}."
    if rest.any():
        change = deal.mean(rises, rest, deal.subject)
        prices = f"the merged firm's prices {_moves(change)} and " * bool(np.isfinite(change))
        yield (
            f"In the other {counted(rest.sum(), 'market')}, {prices}consumers "
            f"{_fare(exhibits, deal, rest)}. In all, they {_fare(exhibits, deal, deal.sound)}."
        )
    if (elsewhere := np.flatnonzero(rest & deal.enlarged)).size:
        bought = np.isin(role, (DIVESTED, BUYER)) * deal.products["share_before"]
        changes = mean_by(deal.market, deal.products["price_change"], bought)[elsewhere]
        yield (
            f"The divestiture joins rivals in {elsewhere.size:,} of those other markets. The worst "
            f"is {_name(deal, elsewhere[changes.argmax()])}, where the buyer's prices, old and new "
            f"products together, {_moves(changes.max())}."
        )
    if exhibits.per_buyer and lead.size > 1:
        yield "No sizes were given, so the markets count as equally large."


def _fare(exhibits: Exhibits, deal: Deal, chosen: Bool[np.ndarray, " T"]) -> str:
    change = deal.total(deal.markets["surplus_change"], chosen)
    if not abs(change) > 1e-9 * deal.total(deal.sales(), chosen):
        return "have an unknown change in surplus" if np.isnan(change) else "neither gain nor lose"
    return f"{'gain' if change > 0 else 'lose'} {money(exhibits, abs(change))}"


def _has_savings(deal: Deal) -> bool:
    before, after = (deal.products.get(f"cost_{side}", 0) for side in SIDES)
    changes = np.nan_to_num(after - before) * (deal.subject & deal.lead[deal.market])
    return bool(deal.merging and np.any(changes < 0) and not np.any(changes > 0))


def _other_changes(exhibits: Exhibits, deal: Deal) -> Iterator[str]:
    """Whatever changes beside the owners and the merged firm's savings."""
    if isinstance(table := exhibits.columns("assumptions"), str):
        return
    before, after = (deal.products.get(f"cost_{side}", 0) for side in SIDES)
    only_savings = _has_savings(deal) and not np.any(
        (after > before) | (after < before) & ~deal.subject
    )
    told = ["Change of owner", "Change of supplier", *["Change of marginal cost"] * only_savings]
    found = [
        f"{topic}: {sentence[0].lower()}{sentence[1:]}"
        for topic, sentence in zip(table["topic"], table["assumption"], strict=True)
        if topic not in told and topic.startswith(CHANGES)
    ]
    yield from ["The figures include more than the change of owners."] * bool(found) + found


def _screens(deal: Deal) -> Iterator[str]:
    if not deal.overlap.any() or "supplier_before" in deal.products:
        return
    us_hhi, us_share, eu_hhi, eu_share = (deal.markets[k].astype(bool) for k in THRESHOLDS)
    us, eu = us_hhi | us_share, eu_hhi | eu_share
    if np.isnan(deal.markets["hhi_before"]).all():
        return
    if us.size > 1:
        yield (
            f"A threshold of the US merger guidelines is passed in {counted(us.sum(), 'market')}, "
            f"and one of the EU's in {eu.sum():,}."
        )
    else:
        first, second = (
            "above a threshold" if above[0] else "below the thresholds" for above in (us, eu)
        )
        yield f"The market is {first} of the US merger guidelines, and {second} of the EU's."
    yield "These thresholds are screens, and no legal finding."
