"""The finding's sentences on remedies."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxbertrand.reports.columns import as_rows, natural_order, shown
from jaxbertrand.reports.deal import Deal
from jaxbertrand.reports.effects import NO_HARM, gain_or_loss
from jaxbertrand.reports.exhibits import Exhibits
from jaxbertrand.reports.outcomes import Columns
from jaxbertrand.reports.phrases import money
from jaxbertrand.reports.remedies import Conclusion
from jaxbertrand.reports.remedy_terms import NEW_FIRM
from jaxbertrand.reports.scenarios import named_firm, named_products
from jaxbertrand.support.display import counted, listing

Rows = list[dict[str, Any]]
_MOST_NAMED = 10


def cures(exhibits: Exhibits, deal: Deal) -> Iterator[str]:
    """Nothing, unless remedies were sought."""
    if "remedy_scenarios" not in exhibits.tables:
        return
    table = exhibits.tables["remedies"]
    rows = as_rows(table)
    scenarios = as_rows(exhibits.tables["remedy_scenarios"])
    further = " further" if deal.divests else ""
    if np.all(table["conclusion"] == Conclusion.NOT_NEEDED) and not _harmed(deal).any():
        yield _not_needed(deal, further)
    elif "market_ids" in table and deal.sound.size > 1:
        yield from _market_by_market(exhibits, deal, rows, scenarios)
    else:
        yield from _for_all_markets(exhibits, deal, rows, scenarios)
    yield from _extent(table)
    if deal.has_savings:
        yield "The savings apply only to what the merged firm keeps."


def _harmed(deal: Deal) -> Bool[np.ndarray, " T"]:
    return deal.sound & deal.is_harmed(deal.markets["surplus_change"])


def _not_needed(deal: Deal, further: str) -> str:
    if np.any(deal.sound & (deal.markets["surplus_change"] < -NO_HARM * deal.sales())):
        return (
            "Any loss is too small to tell from the rounding in these figures, so no"
            f"{further} divestiture is shown to be needed."
        )
    whose = (
        "No market's consumers are worse off" if deal.sound.size > 1 else "Consumers lose nothing"
    )
    return f"{whose}, so no{further} divestiture is needed."


def _buyer(deal: Deal, label: Any) -> str:
    if label in deal.owners("after").tolist():
        return named_firm(label)
    return "a new firm" if label == NEW_FIRM else f"{named_firm(label)} (a new firm)"


def _sale(deal: Deal, products: tuple[Any, ...], buyer: Any) -> str:
    return f"the sale of {named_products(products)} to {_buyer(deal, buyer)}"


def _outcome(exhibits: Exhibits, deal: Deal, scenario: dict[str, Any]) -> str:
    """Such as "consumers would lose $80,332 in all"."""
    sales = deal.total(deal.sales(), ~np.isnan(deal.markets["hhi_before"]))
    change = gain_or_loss(exhibits, scenario["surplus_change"], sales)
    return f"consumers would {change}{' in all' if scenario['markets'] > 1 else ''}"


def _up_to(rows: Rows) -> str:
    most = max(row["package_size"] for row in rows)
    return f"up to {most} products" if most > 1 else "one product"


def _for_all_markets(exhibits: Exhibits, deal: Deal, rows: Rows, scenarios: Rows) -> Iterator[str]:
    whose = "every market's consumers" if deal.sound.size > 1 else "consumers"
    goal = f"{whose} at least as well off as before"
    up_to = _up_to(rows)
    kind = "further divestiture" if deal.divests else "divestiture"
    is_sure = all(row["exhaustive"] and not row["failed"] for row in rows)
    smallest = next((row for row in rows if row["conclusion"] == Conclusion.SMALLEST), None)
    if smallest is None:
        verb = "leaves" if is_sure else "was found that leaves"
        yield f"No {kind} of {up_to} {verb} {goal}."
        if scenarios:
            changes = np.array([scenario["surplus_change"] for scenario in scenarios])
            rounding = deal.total(deal.rounding, deal.sound | deal.overlap)
            best = scenarios[np.argmax(changes >= changes.max() - rounding)]
            sale = _sale(deal, best["products"], best["buyer"])
            yield f"The best is {sale}, after which {_outcome(exhibits, deal, best)}."
            if deal.sound.size > 1:
                yield f"They would be worse off in {counted(best['harmed_markets'], 'market')}."
            unremedied = deal.total(deal.markets["surplus_change"], deal.sound)
            if best["markets"] == deal.sound.sum() and best["surplus_change"] < unremedied:
                yield "That is worse for them than if nothing were sold."
        return
    buyer = smallest["buyer"]
    cure = next(s for s in scenarios if s["buyer"] == buyer and s["products"] == smallest["cure"])
    yield (
        f"The smallest {kind}{'' if is_sure else ' found'} that leaves {goal} is "
        f"{_sale(deal, cure['products'], buyer)}."
    )
    yield (
        f"It divests revenue of {money(exhibits, cure['revenue'])}, and "
        f"{_outcome(exhibits, deal, cure)}."
    )
    for other in dict.fromkeys(row["buyer"] for row in rows if row["buyer"] != buyer):
        packages = [row["cure"] for row in rows if row["buyer"] == other and row["cure"]]
        none = f"no sale of {up_to} {'does' if is_sure else 'was found that does'}"
        takes = f"it takes {named_products(packages[0])}" if packages else none
        yield f"If the buyer is {_buyer(deal, other)}, {takes}."


def _market_by_market(exhibits: Exhibits, deal: Deal, rows: Rows, scenarios: Rows) -> Iterator[str]:
    smallest = [row for row in rows if row["conclusion"] == Conclusion.SMALLEST]
    needing = dict.fromkeys(deal.markets["market_ids"][_harmed(deal)])
    needing |= {r["market_ids"]: None for r in rows if r["conclusion"] != Conclusion.NOT_NEEDED}
    most = _up_to(rows)
    markets = f"the {counted(len(needing), 'market')} where they lose"
    means = "With the best buyer in each, that" if len(scenarios) > 1 else "That"
    yield f"Each market gets its own divestiture, of {most}."
    if not smallest:
        yield f"Consumers are still worse off in {markets}."
    else:
        yield f"{means} leaves consumers no worse off in {len(smallest)} of {markets}."
        sold = counted(sum(row["package_size"] for row in smallest), "product")
        yield f"The smallest packages that do so have {sold} in all."
    cured = {row["market_ids"] for row in smallest}
    if smallest and (left := [shown(market, "text") for market in needing if market not in cured]):
        yield f"None was found that is enough in {listing(left, _MOST_NAMED)}."
    for scenario in scenarios:
        buyer = _buyer(deal, scenario["buyer"])
        outcome = _outcome(exhibits, deal, scenario)
        if (harmed := scenario["harmed_markets"]) > 0:
            outcome += f", and be worse off in {counted(int(harmed), 'market')}"
        yield f"If the buyer is {buyer} everywhere, {outcome}."


def _extent(table: Columns) -> Iterator[str]:
    """How far the search went."""
    tried = table["tried"].sum()
    if table["exhaustive"].all():
        yield f"Every package was tried, which makes {counted(tried, 'case')}."
    else:
        yield f"These are the best found in {counted(tried, 'case')}, and better ones may exist."
    if failed := table["failed"].sum():
        yield f"That includes {failed:,} in which no prices were found."
    if beaten := table["beaten"].sum():
        yield f"The choice passes over {counted(beaten, 'case')} whose prices are no equilibrium."


def package_by_market(table: Columns) -> Columns:
    """Each market's smallest cure, or else its best package. One that needs none has no row."""
    chosen: dict[Any, int] = {}
    smallest = table["conclusion"] == Conclusion.SMALLEST
    for row in np.lexsort((-table["surplus_change"], ~smallest)):
        if table["conclusion"][row] != Conclusion.NOT_NEEDED:
            chosen.setdefault(table["market_ids"][row], row)
    rows = [chosen[market] for market in sorted(chosen, key=natural_order)]
    names = "market_ids", "products", "buyer", "revenue", "surplus_change", "price_change"
    return {name: table[name][rows] for name in (*names, "conclusion")}
