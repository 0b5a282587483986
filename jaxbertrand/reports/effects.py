"""The finding's sentences on prices, and on what consumers lose."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from jaxbertrand.reports.alternatives import Without
from jaxbertrand.reports.deal import NO_CHANGE, Deal
from jaxbertrand.reports.exhibits import Exhibits
from jaxbertrand.reports.parties import mean_by, only
from jaxbertrand.reports.phrases import money, moves, sentence, weights
from jaxbertrand.reports.roles import BUYER, DIVESTED, RIVAL
from jaxbertrand.support.display import counted, joined

NO_HARM = 1e-9
"""A change in surplus that is a smaller part of sales than this is rounding."""
_OTHER_PRICES = {
    DIVESTED: "Those of the divested products",
    BUYER: "The buyer's own",
    RIVAL: "Rivals' prices",
}


def effects(exhibits: Exhibits, deal: Deal) -> list[list[str]]:
    """Paragraphs. After a divestiture the merged firm's prices can mislead, so the harm leads."""
    if not deal.lead.any():
        return [["No equilibrium was found there, so there is no finding on prices."]]
    prices = list(_prices(exhibits, deal))
    harm = list(_harm(exhibits, deal))
    first = harm if deal.ranks_by_harm else prices
    if deal.lead.sum() < _count(deal):
        covered = f"{deal.lead.sum():,} of {_count(deal):,} {_places(deal)}"
        first.insert(0, f"What follows covers the {covered} with an equilibrium.")
    return [harm, prices] if deal.ranks_by_harm else [prices + harm]


def _places(deal: Deal) -> str:
    return "overlaps" if deal.overlap.any() else "markets"


def _count(deal: Deal) -> int:
    return int(deal.overlap.sum()) or deal.overlap.size


def _in_the_overlaps(deal: Deal) -> str:
    """Where the leading figures are from, if that is not everywhere."""
    if deal.overlap.size == 1 or not deal.overlap.any():
        return ""
    return "in the overlaps" if _count(deal) > 1 else "in that market"


def _whose(deal: Deal) -> str:
    if deal.divests:
        return "the prices of the products that the merged firm keeps"
    if len(deal.new_owners) > 1:
        return "the prices of all these firms"
    if not deal.merging:
        return "prices"
    return "the merged firm's prices" if deal.changes_hands else "these firms' prices"


def _prices(exhibits: Exhibits, deal: Deal) -> Iterator[str]:
    lead = deal.lead
    whose = _whose(deal)
    rises = deal.markets[deal.price]
    yield sentence(
        "after the cost savings" if deal.has_savings else "",
        _in_the_overlaps(deal),
        f"{whose} {moves(deal.mean(rises, lead, deal.subject))} on average",
        f"weighted by {weights(exhibits, lead.sum() > 1)}",
    )
    if len(owners := deal.new_owners) > 1:
        each = [f"of {name} {moves(deal.mean_rise(rows, lead))}" for name, rows in owners.items()]
        yield f"Those {joined(each)}."
    for role, title in _OTHER_PRICES.items():
        change = deal.mean_rise(deal.products["role"] == role, lead)
        if deal.merging and np.isfinite(change):
            yield f"{title} {moves(change)}."
    if np.sum(lead & ~np.isnan(rises)) > 1:
        rising = np.sum(lead & (rises > NO_CHANGE))
        verb = "still rise" if deal.has_savings and rising else "rise"
        yield sentence(
            f"{whose} {verb} in {rising or 'none'} of the {lead.sum():,} {_places(deal)}"
        )
    # The worst market is named right after the markets that it was chosen from.
    worst = list(_highest_rise(deal))
    rest = deal.sound & ~lead
    if not deal.reaches_further:
        yield from worst
    change = deal.mean(rises, rest, deal.subject)
    if np.isfinite(change):
        yield f"In the other {counted(rest.sum(), 'market')}, {whose} {moves(change)}."
        if deal.reaches_further:
            yield f"Over all markets, they {moves(deal.mean(rises, deal.sound, deal.subject))}."
    if deal.reaches_further:
        yield from worst
    if (elsewhere := np.flatnonzero(rest & deal.enlarged)).size:
        of_buyer = np.isin(deal.products["role"], (DIVESTED, BUYER))
        shares = only(of_buyer, deal.products["share_before"])
        changes = mean_by(deal.market, deal.products["price_change"], shares)[elsewhere]
        yield (
            f"The divestiture joins rivals in {counted(elsewhere.size, 'market')} where the "
            "parties do not overlap. The buyer's prices, old and new products together, "
            f"{moves(changes.max())} in {deal.name(elsewhere[changes.argmax()])}"
            f"{', which is the most of those' if elsewhere.size > 1 else ''}."
        )


def _highest_rise(deal: Deal) -> Iterator[str]:
    rises = deal.markets[deal.price]
    ranked = deal.covered & ~np.isnan(rises)
    if not deal.ranks_by_harm and ranked.sum() > 1 and rises[ranked].max() > NO_CHANGE:
        worst = np.flatnonzero(ranked)[rises[ranked].argmax()]
        yield _worst(deal, worst, f"they {moves(rises[worst])}")


def _worst(deal: Deal, market: int, effect: str) -> str:
    aside = "though it is no overlap" if deal.overlap.any() and not deal.overlap[market] else ""
    return sentence(f"the worst is {deal.name(market)}", f"where {effect}", aside)


def _harm(exhibits: Exhibits, deal: Deal) -> Iterator[str]:
    def over(chosen: Bool[np.ndarray, " T"]) -> str:
        change = deal.total(deal.markets["surplus_change"], chosen)
        return gain_or_loss(exhibits, change, deal.total(deal.sales(), chosen))

    where = _in_the_overlaps(deal) or ("in all" if deal.lead.size > 1 else "")
    yield " ".join(filter(None, ["Consumers", where, f"{over(deal.lead)}."]))
    if (rest := deal.sound & ~deal.lead).any():
        yield f"In the other {counted(rest.sum(), 'market')}, consumers {over(rest)}."
        yield f"In all, they {over(deal.sound)}."
    yield from _alternatives(exhibits, deal)
    losing = deal.direction < 0
    gaining = deal.direction > 0
    if losing.any() and gaining.any():
        yield (
            f"Gains in some markets offset harm in others: consumers {over(losing)} in "
            f"{counted(losing.sum(), 'market')}, and {over(gaining)} in {gaining.sum():,}."
        )
    if deal.ranks_by_harm and losing.any() and deal.sound.sum() > 1:
        worst = deal.order[0]
        harm = over(np.arange(losing.size) == worst)
        prices = moves(deal.markets["price_change"][worst])
        yield _worst(deal, worst, f"consumers {harm} and all prices together {prices}")
    if exhibits.per_buyer and deal.lead.size > 1:
        yield "No sizes were given, so the markets count as equally large."


def gain_or_loss(exhibits: Exhibits, change: float, sales: float) -> str:
    """Such as "lose $80,332"."""
    if np.isnan(change):
        return "have an unknown change in surplus"
    if not abs(change) > NO_HARM * sales:
        return "neither gain nor lose"
    return f"{'gain' if change > 0 else 'lose'} {money(exhibits, abs(change))}"


def _alternatives(exhibits: Exhibits, deal: Deal) -> Iterator[str]:
    """How consumers would fare without the savings or the divestiture."""
    if isinstance(table := exhibits.columns("alternatives"), str):
        return
    reported = deal.total(deal.markets["surplus_change"], deal.sound)
    sales = deal.total(deal.sales(), deal.sound)
    savings = "the savings" if deal.has_savings else "the changes in the merged firm's costs"
    in_all = " in all" if deal.sound.sum() > 1 else ""
    for row, without in enumerate(table.get("without", ())):
        condition = {
            Without.DIVESTITURE: "Without the divestiture",
            Without.SAVINGS: f"Without {savings}",
            Without.BOTH: "With neither",
            Without.SPLIT: f"If all of {table['seller'][row]} went to {table['taker'][row]}",
        }[without]
        if without == Without.DIVESTITURE and Without.SAVINGS in table["without"].tolist():
            condition += ", and with the merged firm's mean change in costs on those products too"
        if np.isnan(change := table["surplus_change"][row]):
            yield f"{condition}, the harm is not known."
            continue
        yield f"{condition}, they would {gain_or_loss(exhibits, change, sales)}{in_all}."
        if without == Without.DIVESTITURE and abs(reported - change) > NO_HARM * sales:
            yield _divestitures_effect(exhibits, reported, change)


def _divestitures_effect(exhibits: Exhibits, reported: float, without: float) -> str:
    """From the changes in surplus with and without it. A gain on either side is no harm."""
    size = money(exhibits, abs(reported - without))
    helps = reported > without
    if max(reported, without) > 0:
        return f"So the divestiture leaves them {'better' if helps else 'worse'} off by {size}."
    return f"So the divestiture {'lowers' if helps else 'raises'} the harm by {size}."
