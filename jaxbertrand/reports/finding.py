"""What a comparison found, in plain sentences."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from jaxbertrand.reports.assumptions import About
from jaxbertrand.reports.columns import shown
from jaxbertrand.reports.cures import cures
from jaxbertrand.reports.deal import Deal
from jaxbertrand.reports.effects import effects
from jaxbertrand.reports.exhibits import Exhibits
from jaxbertrand.reports.parties import only
from jaxbertrand.reports.phrases import percent, sentence
from jaxbertrand.reports.roles import DIVESTED
from jaxbertrand.reports.thresholds import above_thresholds
from jaxbertrand.support.display import counted, joined, listing

_MOST_NAMED = 10


def paragraphs(exhibits: Exhibits) -> list[str]:
    deal = exhibits.deal
    other_changes = _other_changes(exhibits, deal)
    parts = [
        _structure(exhibits, deal) if deal.merging else [],
        _premises(exhibits, deal, other_changes),
        *effects(exhibits, deal),
        cures(exhibits, deal),
        _screens(deal, bool(other_changes)),
    ]
    return [text for part in parts if (text := " ".join(part))]


def _structure(exhibits: Exhibits, deal: Deal) -> Iterator[str]:
    markets = deal.markets
    count = deal.overlap.size
    named = [shown(firm, "text") for firm in deal.merging[:_MOST_NAMED]]
    names = joined([*named, "others"] if len(deal.merging) > _MOST_NAMED else named)
    if not deal.overlap.any():
        yield f"The change concerns {names}, and joins no rivals in any market."
        return
    if count > 1:
        yield f"{names} overlap in {deal.overlap.sum():,} of the {count:,} markets."
    known = deal.overlap & ~np.isnan(markets["hhi_before"])
    if not known.any():
        return
    where = ""
    if count > 1:
        where = "Over those, weighted by revenue" if known.sum() > 1 else "There"
    total = percent(deal.mean(markets["share_parties"], known))
    if deal.has_suppliers:
        yield sentence(
            where, f"the products that {names} sell or supply have {total} of the market"
        )
    else:
        each = []
        for firm in deal.merging[:_MOST_NAMED]:
            own = np.array([label == firm for label in deal.products["firm_before"].tolist()])
            each.append(f"{shown(firm, 'text')} has {_share(deal, own, known)}")
        shares = f"{joined(each)} of the market, or {total} combined."
        yield f"{where}, {shares}" if where else shares
    measure = "spending on" if exhibits.spending else "the quantity sold of"
    everyone = np.allclose(np.bincount(deal.market, deal.products["share_before"])[known], 1)
    others = "" if everyone else ", and leave out non-buyers"
    yield f"These are shares of {measure} all the products{others}."
    if len(owners := deal.new_owners) > 1:
        each = [f"{name} with {_share(deal, rows, known)}" for name, rows in owners.items()]
        yield f"They do not become one firm: the new owners are {joined(each)}."
    if deal.divests:
        yield from _divestiture(deal, known)
    yield from _concentration(deal, known)


def _share(deal: Deal, rows: Bool[np.ndarray, " N"], known: Bool[np.ndarray, " T"]) -> str:
    shares = np.bincount(deal.market, only(rows, deal.products["inside_share_before"]))
    return percent(deal.mean(shares, known))


def _concentration(deal: Deal, known: Bool[np.ndarray, " T"]) -> Iterator[str]:
    hhi = deal.mean(deal.markets["hhi_before"], known)
    rise = deal.mean(deal.markets["hhi_change_at_old_shares"], known)
    level = f"The {'mean HHI' if known.sum() > 1 else 'HHI'} is {hhi:,.0f}"
    if round(rise):
        verb = "rises" if rise > 0 else "falls"
        yield f"{level}, and at these shares it {verb} by {abs(rise):,.0f}, to {hhi + rise:,.0f}."
    elif deal.screened[known].all():
        yield f"{level}, and at these shares it does not change."
    else:
        yield f"{level}, but it does not measure a change of this kind."


def _divestiture(deal: Deal, known: Bool[np.ndarray, " T"]) -> Iterator[str]:
    products = deal.products
    names = deal.product_names
    sold = np.flatnonzero(products["role"] == DIVESTED)
    by_buyer = defaultdict(list)
    for row, buyer in zip(sold, products["firm_after"][sold].tolist(), strict=True):
        by_buyer[buyer].append(row)
    sales = []
    for buyer, rows in list(by_buyer.items())[:_MOST_NAMED]:
        goods = list(dict.fromkeys(names[rows].tolist()))
        verb = "is" if len(goods) == 1 else "are"
        sale = f"{listing(goods)} {verb} sold to {shown(buyer, 'text')}"
        if known.size > 1:
            markets = counted(np.unique(deal.market[rows]).size, "market")
            sale += f" {'in' if len(goods) == 1 else 'across'} {markets}"
        sales.append(sale)
    if len(by_buyer) > _MOST_NAMED:
        sales.append("others elsewhere")
    yield f"{joined(sales)}, which leaves the merged firm {_share(deal, deal.subject, known)}."
    if np.isfinite(shares := deal.markets["share_buyer"]).any():
        most = int(np.nanargmax(shares))
        if known.size == 1:
            yield f"The buyer then has {percent(shares[most])}."
        else:
            count = deal.enlarged.sum()
            yield (
                f"The buyer already sells in {count:,} of those, and then has "
                f"{'up to ' if count > 1 else ''}{percent(shares[most])}, in {deal.name(most)}."
            )


def _statements(exhibits: Exhibits, *subjects: About) -> list[tuple[str, str]]:
    """The topic and the sentence of each assumption that is about one of the `subjects`."""
    if isinstance(table := exhibits.columns("statements"), str):
        return []
    chosen = np.isin(table["about"], subjects)
    return list(zip(table["topic"][chosen], table["assumption"][chosen], strict=True))


def _other_changes(exhibits: Exhibits, deal: Deal) -> list[str]:
    """Whatever changes beside the owners and the merged firm's savings."""
    only_savings = deal.has_savings and not np.any(deal.savings[~deal.subject])
    subjects = [About.OTHER_CHANGE, About.NEW_WEIGHTS]
    if not only_savings:
        subjects.append(About.NEW_COSTS)
    statements = _statements(exhibits, *subjects)
    return [f"{topic}: {text[0].lower()}{text[1:]}" for topic, text in statements]


def _premises(exhibits: Exhibits, deal: Deal, other_changes: list[str]) -> Iterator[str]:
    """What the figures rest on, beyond a change of owners among firms that set their own prices."""
    yield from (text for _, text in _statements(exhibits, About.UNUSUAL_CONDUCT))
    if deal.has_savings:
        saved = deal.subject & (deal.savings > 0)
        ends = deal.savings[saved].min(), deal.savings[saved].max()
        size = " to ".join(dict.fromkeys(f"{100 * end:.3g}%" for end in ends))
        count = np.sum(deal.subject & deal.on_sale)
        some = "" if saved.sum() == count else f", for {saved.sum():,} of its {count:,} products"
        yield f"With the savings assumed, the merged firm's marginal costs fall by {size}{some}."
    if deal.merging and other_changes:
        if deal.changes_hands:
            yield "The figures include more than the change of owners."
        yield from other_changes


def _screens(deal: Deal, more_changes: bool) -> Iterator[str]:
    concerned = deal.overlap | deal.enlarged
    if not concerned.any():
        return
    screened = concerned & deal.screened
    if screened.any():
        us, eu = (np.sum(above[screened]) for above in above_thresholds(deal.markets))
        scope = "for the change of owners alone" if more_changes else ""
        if screened.size > 1:
            yield sentence(
                scope,
                f"a threshold of the US merger guidelines is passed in {counted(us, 'market')}",
                f"and one of the EU's in {eu:,}",
            )
        else:
            first, second = ("above a threshold" if n else "below the thresholds" for n in (us, eu))
            verdict = f"the market is {first} of the US merger guidelines"
            yield sentence(scope, verdict, f"and {second} of the EU's")
        yield "These thresholds are screens, and no legal finding."
    failed = np.isnan(deal.markets["hhi_before"])
    for reason, markets in (
        ("since no prices were found before the change", concerned & failed),
        (_why_not_screened(deal), concerned & ~screened & ~failed),
    ):
        if markets.any():
            where = f" in {counted(markets.sum(), 'market')}" if markets.size > 1 else ""
            yield f"The merger guidelines' screens are not applied{where}, {reason}."


def _why_not_screened(deal: Deal) -> str:
    if deal.is_vertical:
        return "since the change involves suppliers, and the HHI is that of the retailers"
    if deal.changes_hands:
        return "since HHI does not measure partial weights on other firms' profits"
    return "since no product changes hands"
