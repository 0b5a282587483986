"""A report in brief: the finding, its figures, and what a reader must know to trust them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxbertrand.reports import finding, phrases
from jaxbertrand.reports.columns import CellKind, column_of, shown
from jaxbertrand.reports.deal import Deal
from jaxbertrand.reports.exhibits import Exhibits
from jaxbertrand.reports.outcomes import Columns
from jaxbertrand.reports.roles import BUYER, DIVESTED, KEPT, RIVAL
from jaxbertrand.reports.sensitivity import MOST_SAVING
from jaxbertrand.reports.thresholds import above_thresholds
from jaxbertrand.support.display import Block, amount, counted, in_how_many
from jaxbertrand.support.messages import for_readers
from jaxbertrand.verdicts.verdict import UPSTREAM

_MOST_RANKED = 10
_LEAST_MOVE = 1e-6
"""Prices that differ by a smaller part than this are those of one equilibrium."""
_WARNINGS = {
    "failed": (
        "no prices were found. They are left out of the finding on prices and money; see the "
        "status columns."
    ),
    "beaten": (
        "the prices are no equilibrium, since some firm gains by changing them. They are left out "
        "of the finding on prices and money; see the verdict columns, or follow the deviations."
    ),
}
_TOTALS = {
    "profit": "Profit, all firms",
    "tax": "Tax revenue",
    "fine": "Fines",
    "retailer_profit": "Profit at retail",
    "supplier_profit": "Profit at wholesale",
}
_VERDICTS = {
    "proved": "Proved means that no firm can gain by changing its prices.",
    "unbeaten": "Unbeaten means that a search found no firm that gains by changing its prices.",
    "beaten": "Beaten means that some firm gains by changing its prices.",
}
_EFFECTS = {
    "double_margin_effect": "Price, from removing the double margin",
    "rivals_costs_effect": "Price, from changing rivals' costs",
}


def alerts(markets: Columns, notes: Sequence[str]) -> Iterator[str]:
    """What a reader must know before trusting any number."""
    flags = markets["flag"]
    for flag, meaning in _WARNINGS.items():
        if flag in flags:
            where = in_how_many(markets["market_ids"], flags == flag, 10)
            yield f"{flag.upper()}{where}: {meaning}"
    yield from (f"Note: {note}" for note in notes)


def alerts_for_readers(exhibits: Exhibits, notes: Sequence[str]) -> list[str]:
    """Those of a page or a workbook, whose reader types no commands."""
    plain = list(dict.fromkeys(map(for_readers, [*notes, *exhibits.notes])))
    return list(alerts(exhibits.tables["markets"], plain))


def verdicts(markets: Columns, with_reasons: bool = False) -> Iterator[str]:
    """How sure it is that the prices are equilibria. The reasons for no bound are technical."""
    if "proved_before" not in markets:
        yield "Whether prices are a Nash equilibrium was not checked."
        return
    flags = markets["flag"]
    proved = markets["proved_before"] & markets["proved_after"]
    rest = (flags == "ok") & ~proved
    counts = {"proved": proved, "unbeaten": rest, "beaten": flags == "beaten"}
    if present := [name for name, chosen in counts.items() if chosen.any()]:
        line = ", ".join(f"{counts[name].sum()} {name}" for name in present)
        meanings = " ".join(_VERDICTS[name] for name in present)
        yield f"Whether prices are a Nash equilibrium on both sides, by market: {line}. {meanings}"
    if "supplier_profit_before" in markets:
        yield UPSTREAM
    bounds = np.maximum(markets["gain_bound_before"], markets["gain_bound_after"])
    if (bounded := bounds[rest & np.isfinite(bounds)]).size:
        where = "those" if bounded.size == rest.sum() else f"{bounded.size} of those"
        yield (
            f"In {where} that are unbeaten but not proved, no firm can gain more than "
            f"{amount(100 * bounded.max())}% of its profit."
        )
    reasons = (
        markets[f"unproved_because_{side}"][rest & np.isinf(markets[f"gain_bound_{side}"])]
        for side in ("before", "after")
    )
    if with_reasons:
        yield from sorted(set(np.concatenate(list(reasons))))
    elif unbounded := np.sum(rest & np.isinf(bounds)):
        yield (
            f"In {counted(unbounded, 'market')}, no bound was found on what a firm could gain. The "
            "workbook's results by market say why."
        )
    for side in ("before", "after"):
        moved = np.nan_to_num(markets.get(f"moved_{side}", [0])) > _LEAST_MOVE
        if moved.any():
            yield (
                f"Following deviations moved the prices {side} the change"
                f"{in_how_many(markets['market_ids'], moved)}, by "
                f"up to {markets[f'moved_{side}'][moved].max():.1%}."
            )


class Figure(NamedTuple):
    """A row of the summary, with a value for each group of markets."""

    title: str
    kind: CellKind
    values: list[float]
    signed: bool = True

    def texts(self) -> list[str]:
        plus = "+" if self.signed and self.kind != "change" else ""  # A change shows its own.
        return [(plus if value > 0 else "") + shown(value, self.kind) for value in self.values]


def figures(deal: Deal) -> tuple[list[str], list[Figure]]:
    """The groups' headings, and the rows. Markets that are no equilibrium are a group apart."""
    markets = deal.markets
    role = deal.products["role"]
    many = deal.lead.size > 1
    first_heading = "Result"
    if many:
        first_heading = "Overlaps" if deal.overlap.any() else "All markets"
    groups = {
        first_heading: deal.lead,
        "Other markets": deal.sound & ~deal.lead,
        "No equilibrium": markets["flag"] == "beaten",
    }
    groups = {title: chosen for title, chosen in groups.items() if chosen.any()}
    counts = [float(chosen.sum()) for chosen in groups.values()]
    rows = [Figure("Markets", "index", counts, signed=False)] if many else []

    def add(title: str, kind: CellKind, values: np.ndarray, signed: bool = True) -> None:
        over = deal.total if kind == "total" else deal.mean
        rows.append(Figure(title, kind, [over(values, g) for g in groups.values()], signed))

    kept = "products that the merged firm keeps" if deal.divests else "merging parties"
    whose = {
        KEPT: kept,
        DIVESTED: "divested products",
        BUYER: "buyer's own products",
        RIVAL: "rivals",
    }
    prices = {title: role == kind for kind, title in whose.items() if deal.merging and kind in role}
    prices["all products"] = np.ones(role.size, bool)
    for title, chosen in prices.items():
        rises = [deal.mean_rise(chosen, group) for group in groups.values()]
        rows.append(Figure(f"Price, {title}", "change", rises))
    for name, title in _EFFECTS.items():
        if name in markets:
            add(title, "change", markets[name])
    add("HHI before", "index", markets["hhi_before"], signed=False)
    if deal.merging and deal.changes_hands:
        add("HHI change at old shares", "index", markets["hhi_change_at_old_shares"])
    add("HHI change in the new equilibrium", "index", markets["hhi_change"])
    add("Consumer surplus", "total", markets["surplus_change"])
    if deal.merging:
        had = "all that the parties had" if deal.divests else "merging parties"
        add(f"Profit, {had}", "total", markets["profit_change_parties"])
        others = "other firms" if deal.divests else "rivals"
        add(f"Profit, {others}", "total", markets["profit_change_rivals"])
    for name, title in _TOTALS.items():
        if f"{name}_after" in markets and (name != "tax" or _is_taxed(markets)):
            add(title, "total", markets[f"{name}_after"] - markets[f"{name}_before"])
    return list(groups), rows if groups else []


def _is_taxed(markets: Columns) -> bool:
    return bool(np.nan_to_num([markets["tax_before"], markets["tax_after"]]).any())


def caption(exhibits: Exhibits) -> str:
    """How to read the figures."""
    markets = exhibits.tables["markets"]
    many = len(markets["flag"]) > 1
    prices = f"Prices are means, weighted by {phrases.weights(exhibits, many)}. "
    rest = "plain means" if exhibits.per_buyer else "totals"
    means = f"HHI is weighted by revenue, and the rest are {rest}. " if many else ""
    amounts = "Surplus, profit and tax" if _is_taxed(markets) else "Surplus and profit"
    return f"{prices}{means}{amounts} are in {exhibits.total_money}."


def break_even(table: Columns | str) -> str:
    if isinstance(table, str):
        return table
    saving = table["break_even_saving"][0]
    scope = table["scope"]
    who = f"Consumers in {scope[0].lower()}, taken together," if len(scope) > 1 else "Consumers"
    if np.isnan(saving):
        return "The saving at which consumers break even is not known, since some solve failed."
    if saving == np.inf:
        return f"{who} lose even if the merged firm's marginal costs fall by {MOST_SAVING:.0%}."
    if saving < 5e-6:
        return f"{who} lose nothing, even with no cost saving."
    return f"{who} break even if the merged firm's marginal costs fall by {saving:.2%}."


def headline(exhibits: Exhibits) -> str:
    products, markets = (len(exhibits.tables[name]["flag"]) for name in ("products", "markets"))
    return f"{counted(products, 'product')} in {counted(markets, 'market')}."


def as_words(name: str, table: Columns) -> dict[str, list[str]]:
    """A table with its headings and cells as text."""
    columns = ((column_of(name, key), cells) for key, cells in table.items())
    return {c.heading: [shown(cell, c.kind) for cell in cells] for c, cells in columns}


def printed(exhibits: Exhibits, notes: Sequence[str]) -> list[Block]:
    deal = exhibits.deal
    blocks: list[Block] = [*finding.paragraphs(exhibits), *alerts(deal.markets, notes)]
    headings, rows = figures(deal)
    blocks.append(f"{headline(exhibits)} {caption(exhibits)}" if rows else headline(exhibits))
    if rows:
        cells = zip(*(row.texts() for row in rows), strict=True)
        blocks.append(
            {"Change": [r.title for r in rows], **dict(zip(headings, cells, strict=True))}
        )
    if deal.overlap.size > 1 and deal.lead.any() and deal.overlap.any():
        blocks += [f"{order_of_markets(deal)}:", _worst(deal)]
    if not isinstance(table := exhibits.side_by_side(), str):
        blocks += ["Side by side, each against no merger:", as_words("scenarios", table)]
    return [*blocks, *dict.fromkeys(verdicts(deal.markets, with_reasons=True))]


def order_of_markets(deal: Deal) -> str:
    """How the markets are ranked."""
    if deal.ranks_by_harm:
        return "The markets, from the largest loss to consumers down"
    places = "overlaps" if deal.overlap.any() and not deal.reaches_further else "markets"
    return f"The {places}, from the largest price rise down"


def _worst(deal: Deal) -> Block:
    listed = np.flatnonzero(deal.concerned[deal.order])[:_MOST_RANKED]
    ranking = {name: column[listed] for name, column in deal.ranking().items()}
    columns = {
        "Market": (ranking["market_ids"], "text"),
        "Combined share": (ranking["share_parties"], "percent"),
        "HHI": (ranking["hhi_before"], "index"),
        "HHI change": (ranking["hhi_change_at_old_shares"], "index"),
        "Price change": (ranking[deal.price], "change"),
    }
    if not deal.changes_hands:
        del columns["HHI change"]
    if deal.enlarged.any():
        columns["Buyer's own"] = ranking["price_change_buyer"], "change"
    if deal.ranks_by_harm or deal.reaches_further:
        columns["Surplus"] = ranking["surplus_change"], "total"
    if deal.screened.any():
        us, eu = above_thresholds(ranking)
        columns |= {"Above US": (us, "text"), "Above EU": (eu, "text")}
    return {title: [shown(c, kind) for c in cells] for title, (cells, kind) in columns.items()}
