"""What a comparison found, in plain sentences."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from jaxbertrand.reports.columns import SIDES, shown
from jaxbertrand.reports.deal import BUYER, DIVESTED, RIVAL, THRESHOLDS, Deal
from jaxbertrand.reports.exhibits import Exhibits
from jaxbertrand.support.display import amount, counted, listing

_NO_CHANGE = 5e-7


def paragraphs(exhibits: Exhibits) -> list[str]:
    deal = exhibits.deal
    parts = [_effects(exhibits, deal), _screens(deal)]
    if deal.merging:
        parts.insert(0, _structure(exhibits, deal))
    return [text for part in parts if (text := " ".join(part))]


def money(exhibits: Exhibits, value: float) -> str:
    """An amount of profit or surplus, with its unit."""
    unit = exhibits.money
    number = unit + amount(value) if unit in tuple("$€£¥") else f"{amount(value)} {unit}"
    return number + exhibits.total_money.removeprefix(unit)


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
    where = "" if count == 1 else "Over those, weighted by sales, " if several else "There, "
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
    yield f"These are shares of {measure} all the products, and leave out non-buyers."
    if deal.divests:
        yield from _divestiture(deal, known)
    hhi, rise = (deal.mean(markets[k], known) for k in ("hhi_before", "hhi_change_at_old_shares"))
    change = f"{'rises' if rise > 0 else 'falls'} by {abs(rise):,.0f}, to {hhi + rise:,.0f}"
    yield (
        f"The {'mean ' * several}HHI is {hhi:,.0f}, and at these shares it "
        f"{change if round(rise) else 'does not change'}."
    )


def _divestiture(deal: Deal, known: Bool[np.ndarray, " T"]) -> Iterator[str]:
    products, sold = deal.products, deal.products["role"] == DIVESTED
    names = products.get("product_ids", np.arange(sold.size))
    goods, buyers = (list(dict.fromkeys(c[sold].tolist())) for c in (names, products["firm_after"]))
    where = f" in {counted(np.unique(deal.market[sold]).size, 'market')}" * (known.size > 1)
    kept = np.bincount(deal.market, products["inside_share_before"] * deal.subject)
    yield (
        f"{listing(goods)} {'is' if len(goods) == 1 else 'are'} sold to {listing(buyers)}{where}, "
        f"which leaves the merged firm {_percent(deal.mean(kept, known))}."
    )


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
    savings = _has_savings(deal)
    opening = ["after the cost savings"] * savings
    opening += [f"in the {places}" if covered > 1 else "in that market"] * (
        lead.size > 1 and bool(deal.overlap.any())
    )
    sentence = ", ".join([*opening, f"{whose} {_moves(deal.mean(rises, lead, deal.subject))}"])
    yield f"{sentence[0].upper()}{sentence[1:]} on average, weighted by sales."
    others = {DIVESTED: "Those of the divested products", BUYER: "The buyer's own"}
    for kind, title in (others | {RIVAL: "Rivals' prices"}).items():
        if deal.merging and np.isfinite(change := deal.mean_rise(role == kind, lead)):
            yield f"{title} {_moves(change)}."
    if np.sum(ranked := lead & ~np.isnan(rises)) > 1:
        worst = np.flatnonzero(ranked)[rises[ranked].argmax()]
        yield (
            f"{whose[0].upper()}{whose[1:]} {'still ' * savings}rise in "
            f"{np.sum(rises[ranked] > _NO_CHANGE):,} of the {lead.sum():,} {places}. The worst is "
            f"{shown(markets['market_ids'][worst], 'text')}, where they {_moves(rises[worst])}."
        )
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
    if exhibits.per_buyer and lead.size > 1:
        yield "No sizes were given, so each market counts as one potential buyer."


def _fare(exhibits: Exhibits, deal: Deal, chosen: Bool[np.ndarray, " T"]) -> str:
    change = deal.markets["surplus_change"][chosen].sum()
    if not abs(change) > 1e-9 * deal.sales()[chosen].sum():
        return "have an unknown change in surplus" if np.isnan(change) else "neither gain nor lose"
    return f"{'gain' if change > 0 else 'lose'} {money(exhibits, abs(change))}"


def _has_savings(deal: Deal) -> bool:
    before, after = (deal.products.get(f"cost_{side}", 0) for side in SIDES)
    return bool(deal.merging and np.any((after < before) & deal.subject & deal.lead[deal.market]))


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
