"""What a comparison assumes, and what it changes, in sentences."""

import datetime
import enum
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbertrand.demand.mixed_logit import with_costs
from jaxbertrand.demand.price import LinearPrice, LogIncomePrice, LogPrice
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.market.market import Market
from jaxbertrand.market.ownership import FirmWeights
from jaxbertrand.market.policies import POLICIES
from jaxbertrand.market.stacking import take_in_batch
from jaxbertrand.panels.contents import Record, input_columns, price_groups_by_row, small_rows
from jaxbertrand.panels.panel import Panel
from jaxbertrand.reports.outcomes import Columns, SolvedPanel
from jaxbertrand.support.display import listing

_FORMS: dict[Any, str] = {
    LinearPrice: "−α × price",
    LogPrice: "−α × log(price)",
    LogIncomePrice: "α × log(1 − price / income)",
}
_OTHER_PARTS = {
    "given_ownership": "ownership",
    "cost_curve": "cost curve",
    "size": "size",
    "demand": "demand",
    "consumer_costs": "cost of serving each consumer",
    "capacities": "capacities",
    "standard": "standard",
    "small_firms": "small firms",
}
"""The parts of a market of which a report says only that they differ, and its words for them."""
# Every market has these, at their defaults unless they are given.
_POLICIES = {
    k: p.title for k, p in reversed(POLICIES.items()) if p.is_column and p.default is not None
}


class About(enum.StrEnum):
    """What a statement is about, which decides whether the finding repeats it."""

    BACKGROUND = "background"
    UNUSUAL_CONDUCT = "conduct"
    NEW_OWNERS = "owners"
    NEW_WEIGHTS = "weights"
    NEW_COSTS = "costs"
    OTHER_CHANGE = "change"


class Statement(NamedTuple):
    topic: str
    assumption: str
    about: About = About.BACKGROUND


def statement_columns(baseline: Panel, before: SolvedPanel, after: SolvedPanel) -> Columns:
    """The table of assumptions, with what each is `about`."""
    markets = before.panel.markets
    is_usual = game_of(markets).sets_each_price and markets.given_ownership is None
    conduct = About.BACKGROUND if is_usual else About.UNUSUAL_CONDUCT
    rows = [
        *(Statement(*row, conduct) for row in _conduct(before.panel, "")),
        *(Statement(*row) for row in _baseline(baseline, before)),
        *changes(before.panel, after.panel),
    ]
    return {
        name: np.array([str(getattr(row, name)) for row in rows], object)
        for name in Statement._fields
    }


def provenance_columns(record: Record) -> Columns:
    rows = {
        "Source file": record.file or "None: the data were given in Python.",
        "Date": datetime.date.today().isoformat(),
        "Made by": f"jaxbertrand {sys.modules['jaxbertrand'].__version__}",
        "Command": record.command or "None: it was made in Python.",
    }
    return {"topic": np.array(list(rows), object), "entry": np.array(list(rows.values()), object)}


def given_columns(panel: Panel) -> Columns:
    """The inputs of demand, and the costs."""
    costs = "Marginal costs", "fitted to prices" if costs_are_recovered(panel) else "given"
    sold = panel.layout.products.to_rows(panel.markets.available)
    rows = [(*costs, np.asarray(panel.costs)[sold])]
    if panel.record.inputs is None:
        alpha = getattr(panel.markets.demand.price, "alpha", np.nan)
        rows.insert(0, ("Price coefficients, and the rest of demand", "given", alpha))
    own = input_columns(rows)
    if (recorded := panel.record.inputs) is None:
        return own
    return {name: np.concatenate([recorded.get(name, own[name][:0]), own[name]]) for name in own}


def unit_of_size(spending: bool) -> str:
    """What a market of size 1 has one of."""
    return "unit of buyers' budget" if spending else "potential buyer"


def costs_are_recovered(panel: Panel) -> bool:
    return panel.source is not None and np.array_equal(
        panel.source.recovered.get("costs", np.nan), panel.costs, equal_nan=True
    )


def _span(values: Any, form: str = ".4g") -> str:
    """One number, or the range of several."""
    numbers = np.ravel(np.asarray(values, float))  # Those of failed markets are NaN.
    low = format(np.fmin.reduce(numbers), form)
    high = format(np.fmax.reduce(numbers), form)
    return low if low == high else f"{low} to {high}"


def _baseline(panel: Panel, solved: SolvedPanel) -> Iterator[tuple[str, str]]:
    """The topic and the sentence of each assumption, other than those on competition."""
    markets = jax.device_get(panel.markets)
    yield from _firms(panel)
    yield from _demand(panel, markets.demand)
    yield from _market_size(markets, solved)
    yield from _costs_and_policies(panel, markets)
    yield from _constraints(panel, "")


def _firms(panel: Panel) -> Iterator[tuple[str, str]]:
    if (small := small_rows(panel)).any():
        rule = "Each has too small a share to add to its markup or to HHI"
        yield "Small firms", f"Many small firms sell {_products(panel, small)}. {rule}."

    if panel.supply is not None:
        power = panel.supply.retailer_power
        rule = "set wholesale prices first, and foresee retail prices"
        if power is not None:
            powers = _span(panel.layout.products.to_rows(power), ".3g")
            rule = f"bargain over each product (Nash-in-Nash), and the retailer's power is {powers}"
        yield "Supply", f"Those firms are retailers. Suppliers {rule}."


def _demand(panel: Panel, demand: Any) -> Iterator[tuple[str, str]]:
    draws = panel.layout.draws.max()
    kind = "logit" if demand.nests is None else "nested logit"
    if draws > 1:
        kind = f"mixed {kind}"
    if panel.record.fit is not None:
        origin = "calibrated"
    else:
        origin = "from the parameters given" if panel.record.inputs is None else "estimated"
    form = _FORMS.get(type(demand.price), type(demand.price).__name__)
    count = f" with {draws:,} kinds of consumer" if draws > 1 else ""
    yield "Demand", f"{kind.capitalize()}{count}, {origin}. Price enters utility as {form}."
    if type(demand.price) in _FORMS:
        alpha = np.asarray(demand.price.alpha)
        by_draw = np.expand_dims(alpha, tuple(range(alpha.ndim, 3))).mean(axis=2)
        mean = np.sum(demand.weights * by_draw, axis=1) / demand.weights.sum(axis=1)
        yield "Price coefficient", f"The mean of α is {_span(mean)}."
    if demand.nests is not None:
        yield "Nests", f"The nesting parameter ρ is {_span(demand.nests.rho, '.3g')}."
    if demand.nests is not None and demand.nests.inner is not None:
        yield "Subnests", f"Their nesting parameter is {_span(demand.nests.inner.rho, '.3g')}."
    if demand.spending:
        yield "Shares", "They are shares of a fixed budget, which is the market's size."


def _market_size(markets: Market, solved: SolvedPanel) -> Iterator[tuple[str, str]]:
    closed = np.isneginf(markets.demand.outside).all()
    if closed:
        yield "Outside share", "There is no outside good: everyone buys one of the products."
    elif solved.solved.any():
        inside = np.bincount(solved.panel.layout.products.market, solved.products["share"])
        outside = _span(1 - inside[solved.solved], ".1%")
        yield "Outside share", f"{outside} of the market buys none of the products."
    if np.all(markets.size == 1):
        each = unit_of_size(markets.demand.spending)
        yield "Market size", f"None was given, so profit and surplus are per {each}."
    else:
        included = "" if closed else ", the outside good included"
        yield "Market size", f"{_span(markets.size, ',.0f')}{included}."


def _costs_and_policies(panel: Panel, markets: Market) -> Iterator[tuple[str, str]]:
    recovered = costs_are_recovered(panel)
    origin = "those at which observed prices are an equilibrium" if recovered else "as given"
    curve = "are constant" if markets.cost_curve is None else "depend on quantity"
    yield "Costs", f"Marginal costs {curve}, and are {origin}. Fixed costs are left out."
    for name, title in _POLICIES.items():
        values = panel.layout.products.to_rows(getattr(markets, name))
        on = np.isfinite(values) & (values != POLICIES[name].default)
        if on.any():
            yield title, f"It is {_span(values[on])} for {_products(panel, on)}."
    if markets.consumer_costs is not None:
        yield "Selection", f"Costs differ by consumer, by {_span(markets.consumer_costs)}."


def _aim(markets: Market) -> str:
    """What each firm maximises."""
    weights = markets.given_ownership
    if isinstance(weights, FirmWeights) and not weights.excess.size:
        return f"its own profit plus {_span(weights.rivals)} times its rivals'"
    return "its own profit" if weights is None else "profits weighted by the ownership given"


def _conduct(panel: Panel, when: str) -> Iterator[tuple[str, str]]:
    markets = panel.markets
    yield f"Competition{when}", game_of(markets).summary(_aim(markets))
    if (labels := price_groups_by_row(panel, np.arange(panel.layout.length))) is not None:
        _, group, counts = np.unique(labels, return_inverse=True, return_counts=True)
        shared = "No price is shared"
        if (counts > 1).any():
            which = _products(panel, counts[group] > 1)
            shared = f"{np.sum(counts > 1)} groups have one price each: {which}"
        rule = " Markets count by their size." if game_of(markets).joins_markets else ""
        if not when:
            rule += " Recovered costs are the same throughout a group."
        yield f"Shared prices{when}", f"{shared}.{rule}"


def _constraints(panel: Panel, when: str) -> Iterator[tuple[str, str]]:
    if (capacities := panel.markets.capacities) is not None:
        values = panel.layout.products.to_rows(capacities)
        if (on := np.isfinite(values)).any():
            yield f"Capacity{when}", f"It is {_span(values[on])} for {_products(panel, on)}."
    if (standard := panel.markets.standard) is not None:
        who = "the industry, with traded credits" if standard.trading else "each firm"
        fines = np.asarray(standard.fine)
        fine = "no fine"
        if np.isfinite(fines).any():
            fine = f"a fine of {_span(fines)} a unit of excess"
        yield f"Standard{when}", f"It applies to {who}, and there is {fine}."


def _products(panel: Panel, rows: np.ndarray) -> str:
    if rows.all():
        return "all products"
    return listing(list(dict.fromkeys(panel.layout.product_names[rows].tolist())), 12)


def _where(panel: Panel, rows: np.ndarray, among: np.ndarray) -> str:
    """The markets of `rows`, unless their products are in no others `among` those that could be."""
    named = set(panel.layout.product_names[rows].tolist())
    rest = set(panel.layout.product_names[among & ~rows].tolist())
    markets = panel.market_ids[np.unique(panel.layout.products.market[rows])]
    return f", in {listing(markets, 12)}" if named & rest else ""


def changes(before: Panel, after: Panel) -> Iterator[Statement]:
    """What differs between two panels on common rows."""
    old, new = jax.device_get((before.markets, after.markets))
    yield from _new_owners(before, "owner", before.firms, after.firms)
    if before.supply is not None and after.supply is not None:
        yield from _new_owners(before, "supplier", before.suppliers, after.suppliers)
        for name in ("costs", "retailer_power"):
            if not _same(getattr(before.supply, name), getattr(after.supply, name)):
                text = f"The suppliers have other {name.replace('_', ' ')}."
                yield Statement("Change of supply", text, About.OTHER_CHANGE)
    yield from _changes_by_product(before, old, new)

    conduct = list(_conduct(after, " after"))
    if conduct != list(_conduct(before, " after")):
        same_game = type(game_of(old)) is type(game_of(new)) and old.price_groups is None
        about = About.NEW_WEIGHTS if same_game else About.OTHER_CHANGE
        yield from (Statement(*row, about) for row in conduct)
    yield from (Statement(*row) for row in _constraints(after, " after"))

    old, new = _on_shared_products(old, new)
    for name, words in _OTHER_PARTS.items():
        if name == "given_ownership" and _aim(before.markets) != _aim(after.markets):
            continue  # The sentence on competition has said it.
        first, second = (_arrays(side, name) for side in (old, new))
        if len(first) != len(second) or not all(map(_same, first, second)):
            about = About.NEW_WEIGHTS if name == "given_ownership" else About.OTHER_CHANGE
            yield Statement("Other change", f"The {words} differs after the change.", about)
    fixed = "Nothing else changes: there is no other entry, redesign or coordination."
    yield Statement("Held fixed", fixed)


def _on_shared_products(old: Market, new: Market) -> tuple[Market, Market]:
    """The place of a product that enters or leaves gets a copy of one that stays."""
    shared = old.available & new.available
    slots = np.where(shared, np.arange(shared.shape[1]), shared.argmax(axis=1)[:, None])
    if np.array_equal(old.available, new.available):
        return old, new
    return take_in_batch(old, "J", slots), take_in_batch(new, "J", slots)


def _arrays(markets: Market, name: str) -> list[Any]:
    """Demand holds the costs by consumer, but they are no part of it."""
    part = with_costs(markets.demand, None) if name == "demand" else getattr(markets, name)
    return jax.tree.leaves(part)


def _new_owners(panel: Panel, level: str, old: Any, new: Any) -> Iterator[Statement]:
    """A sentence for each seller and buyer. `old` and `new` have each row's label."""
    transfers = list(zip(old.tolist(), new.tolist(), strict=True))
    for seller, buyer in dict.fromkeys(transfers):
        if seller != buyer:
            rows = np.array([transfer == (seller, buyer) for transfer in transfers])
            of_seller = np.array([label == seller for label in old.tolist()])
            where = _where(panel, rows, of_seller)
            sale = f"{buyer} takes over from {seller}: {_products(panel, rows)}{where}."
            yield Statement(f"Change of {level}", sale, About.NEW_OWNERS)


def _changes_by_product(panel: Panel, old: Market, new: Market) -> Iterator[Statement]:
    """Entry, exit, and new costs, taxes and bounds on prices."""
    groups = panel.layout.products
    had = groups.to_rows(old.available)
    has = groups.to_rows(new.available)
    for title, rows in (("Entry", has & ~had), ("Exit", had & ~has)):
        if rows.any():
            yield Statement(title, f"It concerns {_products(panel, rows)}.", About.OTHER_CHANGE)
    for name, title in {"costs": "Marginal cost", **_POLICIES}.items():
        first, second = (groups.to_rows(getattr(side, name)) for side in (old, new))
        rows = had & has & ~np.isclose(first, second, rtol=0, atol=0, equal_nan=True)
        if not rows.any():
            continue
        if name == "costs" and np.all(first[rows] > 0):
            change = f"changes by {_span(second[rows] / first[rows] - 1, '+.1%')}"
        else:
            change = f"becomes {_span(second[rows])}"
        where = _where(panel, rows, had & has)
        text = f"It {change} for {_products(panel, rows)}{where}."
        about = About.NEW_COSTS if name == "costs" else About.OTHER_CHANGE
        yield Statement(f"Change of {title.lower()}", text, about)


def _same(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first, second, equal_nan=True)
