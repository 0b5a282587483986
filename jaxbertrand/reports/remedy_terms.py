"""What may be sold to remedy a merger, and to whom."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from jaxbertrand.games.catalogue import game_of
from jaxbertrand.market.policies import is_matrix
from jaxbertrand.panels.contents import small_rows
from jaxbertrand.panels.panel import Panel
from jaxbertrand.panels.supply import refuse_suppliers
from jaxbertrand.reports.columns import SIDES
from jaxbertrand.reports.deal import Deal
from jaxbertrand.reports.divestitures import Divestitures, Game
from jaxbertrand.reports.outcomes import Case, flags_of, is_sound
from jaxbertrand.reports.packages import Scope
from jaxbertrand.reports.roles import KEPT
from jaxbertrand.support import inputs
from jaxbertrand.support.display import in_markets, listing
from jaxbertrand.support.labels import as_list, is_blank
from jaxbertrand.support.lookalikes import may_be_one_firm
from jaxbertrand.support.messages import Advice, Argument, refusal

NEW_FIRM = "New firm"
_BUYERS = Argument("buyers")


def check_merger(case: Case, deal: Deal, by_market: bool) -> None:
    """Raise unless the change is a merger whose divestitures are defined."""
    merged = case.after.panel
    markets = merged.batches.widest
    refuse_suppliers(merged, "The search for remedies")
    if is_matrix(markets.given_ownership):
        raise ValueError(
            "The search for remedies does not cover an ownership matrix with partial weights, "
            "which does not say what a buyer's weights would be. Give the merger as firms, and the "
            "weights by firm, as in ownership={('A', 'C'): 0.3}."
        )
    if not (deal.changes_hands and deal.overlap.any() and for_sale(deal).any()):
        raise ValueError(
            "The change is no merger, so there is nothing to remedy: in no market does it bring "
            "rivals under one owner."
        )
    if by_market and game_of(markets).joins_markets:
        raise refusal(
            Argument("by_market"),
            " cannot go with prices that are shared across markets, since a sale in one market "
            "then moves prices in the others.",
        )


def for_sale(deal: Deal) -> Bool[np.ndarray, " N"]:
    """What the merged firm keeps, of the products that are sold both before and after.

    A firm may count as a party only because it has a stake in one. It has nothing to sell.
    """
    kept = deal.products["role"] == KEPT
    old, new = map(deal.owners, SIDES)
    if takers := set(new[kept & (old != new)]):
        kept &= np.array([firm in takers for firm in new])
    return kept & deal.on_sale


def warn_about_premises(case: Case, deal: Deal) -> None:
    """Say where a divestiture could have meant something else."""
    if not case.has_named_parties:
        _warn_if_shared_out(deal)
    before = case.before.panel.batches
    after = case.after.panel.batches
    if np.any(deal.savings[~for_sale(deal)]):
        inputs.warn(
            "Costs change outside the merged firm too. A divested product gets its cost from "
            "before the merger all the same, as if all of its change were a saving."
        )
    for name, words in (("cost_curve", "cost curves"), ("consumer_costs", "costs by consumer")):
        old, new = (
            jax.tree.leaves([getattr(m, name) for m in side.parts]) for side in (before, after)
        )
        if len(old) != len(new) or not all(map(np.array_equal, old, new)):
            inputs.warn(
                f"The merger changes the {words}. A divested product keeps that change, and loses "
                "only the change in its marginal cost."
            )
    is_single = deal.products["price_before"].dtype.itemsize == 4
    unresolved = deal.overlap & (np.abs(deal.markets["surplus_change"]) <= deal.rounding)
    if is_single and unresolved.any():
        inputs.warn(
            f"The change in surplus{in_markets(deal.markets['market_ids'], unresolved)} is too "
            "small for single precision to tell from none, so no remedy is shown to be needed.",
            Advice(" Call jb.configure() first, which turns on float64."),
        )
    if after.widest.price_groups is not None:
        inputs.note("A buyer sets one price for all that it buys of a group that had one price.")


def parse_buyers(buyers: Any, merged: Panel, deal: Deal) -> list[Any]:
    """Their labels. None is a new firm."""
    old, new = map(deal.owners, SIDES)
    firms = list(dict.fromkeys([*old, *new]))
    parties = {*new[for_sale(deal)], *old[old != new]}
    small = set(merged.firms[small_rows(merged)].tolist())
    new_firm = NEW_FIRM
    while new_firm in firms:
        new_firm += " (another)"
    if isinstance(buyers, Mapping):
        raise TypeError("buyers must be a firm or a list of firms; each is tried in every market.")
    named = [None] if buyers is None else as_list(buyers)
    if not named:
        raise refusal(_BUYERS, " is empty; expected a firm's label, or None for a new firm.")
    labels = []
    for given in named:
        buyer = given.item() if isinstance(given, np.generic) else given
        if buyer is None:
            buyer = new_firm
        elif is_blank(buyer):
            raise refusal(_BUYERS, f" has {buyer!r}; expected a firm's label.")
        elif buyer in parties:
            raise refusal(
                _BUYERS,
                f" has {buyer!r}, which is one of the parties; expected a rival or a new firm.",
            )
        elif buyer in small:
            raise refusal(_BUYERS, f" has {buyer!r}, but many small firms cannot buy a product.")
        elif buyer not in firms and (twins := _lookalikes(buyer, firms)):
            inputs.warn(f"The buyer {buyer!r} is a new firm, though it looks like {twins[0]!r}.")
        if buyer in labels:
            raise refusal(_BUYERS, f" has {buyer!r} twice.")
        labels.append(buyer)
    return labels


def _lookalikes(buyer: Any, firms: list[Any]) -> list[Any]:
    return [firm for firm in firms if may_be_one_firm(str(buyer), str(firm))]


def _warn_if_shared_out(deal: Deal) -> None:
    """Unless the parties are named, a rival that buys a divested product passes for one."""
    for seller, takers in deal.shared_out.items():
        inputs.warn(
            f"{listing(takers)} share the products of {seller}, so all are taken for parties that "
            "may have to sell.",
            Advice(
                " If one only buys a divestiture, name the others in ", Argument("parties"), "."
            ),
        )


def counted_markets(
    case: Case, deal: Deal, divestitures: Divestitures, by_market: bool
) -> Bool[np.ndarray, " T"]:
    """Those of the finding, and those in which the merger has no prices, but a remedy might.

    One that is beaten would probably be so under every package, and so rule them all out. It counts
    only if it can take no other market's remedy with it.
    """
    may_count = deal.markets["flag"] == "failed"
    if by_market or not deal.lead.any():
        may_count = ~deal.sound
    may_count &= divestitures.reached_by(for_sale(deal)) & is_sound(flags_of(case.before))
    counted = deal.sound | may_count
    if not np.any(counted & deal.overlap):
        raise ValueError(
            "No equilibrium was found before the merger where the parties overlap, so there is "
            "nothing to measure a remedy against."
        )
    if not counted.all():
        where = in_markets(deal.markets["market_ids"], ~counted)
        inputs.warn(f"The remedies leave out consumers{where}, where no equilibrium was found.")
    return counted


def scopes_of(
    deal: Deal, games: list[Game], counted: Bool[np.ndarray, " T"], by_market: bool
) -> list[Scope]:
    """All markets together, or each overlap and each other market in which consumers lose."""
    saleable = for_sale(deal) & counted[deal.market]
    concerned = deal.overlap | deal.is_harmed(deal.markets["surplus_change"])
    if by_market:
        saleable &= concerned[deal.market]
    if not saleable.any():
        raise ValueError("The merged firm has nothing left to sell in the markets concerned.")
    if not by_market:
        return [_scope(deal, games, counted, saleable)]
    scopes = []
    for game in sorted(games, key=lambda game: game.markets[0]):
        (market,) = game.markets
        here = saleable & (deal.market == market)
        if here.any():
            scopes.append(_scope(deal, [game], np.arange(counted.size) == market, here))
    return scopes


def _scope(
    deal: Deal,
    games: list[Game],
    markets: Bool[np.ndarray, " T"],
    saleable: Bool[np.ndarray, " N"],
) -> Scope:
    rows = np.flatnonzero(saleable)
    names = deal.product_names[rows].tolist()
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    product = np.array([numbers[name] for name in names])
    sales = deal.products["price_before"][rows] * deal.products["quantity_before"][rows]
    sellers = deal.products["firm_before"][rows].tolist()
    in_overlap = deal.overlap[deal.market[rows]]
    holdings = [
        np.unique(product[in_overlap & np.array([seller == party for seller in sellers])])
        for party in deal.merging
    ]
    return Scope(
        markets, games, rows, product, list(numbers), np.bincount(product, sales), holdings
    )
