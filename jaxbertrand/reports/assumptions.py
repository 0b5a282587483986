"""What a comparison assumes, and what it changes, in sentences."""

import datetime
import enum
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbertrand.demand.price import LinearPrice, LogIncomePrice, LogPrice
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.market.ownership import FirmWeights
from jaxbertrand.market.policies import POLICIES
from jaxbertrand.panels.contents import Record, input_columns, price_groups_by_row, small_rows
from jaxbertrand.panels.panel import Panel
from jaxbertrand.reports.outcomes import Columns, Outcome
from jaxbertrand.support.display import listing

_FORMS: dict[Any, str] = {
    LinearPrice: "−α × price",
    LogPrice: "−α × log(price)",
    LogIncomePrice: "α × log(1 − price / income)",
}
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


def statement_columns(baseline: Panel, before: Outcome, after: Outcome) -> Columns:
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
        "Command": record.command or "None: it was made in Python, by jaxbertrand.compare.",
    }
    return {"topic": np.array(list(rows), object), "entry": np.array(list(rows.values()), object)}


def given_columns(panel: Panel) -> Columns:
    """The inputs of demand, and the costs."""
    costs = "Marginal costs", "fitted to prices" if _costs_are_recovered(panel) else "given"
    sold = panel.layout.products.to_rows(panel.markets.available)
    rows = [(*costs, np.asarray(panel.costs)[sold])]
    if panel.record.inputs is None:
        alpha = getattr(panel.markets.demand.price, "alpha", np.nan)
        rows.insert(0, ("Price coefficients, and the rest of demand", "given", alpha))
    own = input_columns(rows)
    return {
        k: np.concatenate([(panel.record.inputs or {}).get(k, v[:0]), v]) for k, v in own.items()
    }


def unit_of_size(spending: bool) -> str:
    """What a market of size 1 has one of."""
    return "unit of buyers' budget" if spending else "potential buyer"


def _costs_are_recovered(panel: Panel) -> bool:
    return panel.source is not None and np.array_equal(
        panel.source.recovered.get("costs", np.nan), panel.costs, equal_nan=True
    )


def _span(values: Any, form: str = ".4g") -> str:
    """One number, or the range of several."""
    low, high = (format(float(f(np.asarray(values))), form) for f in (np.nanmin, np.nanmax))
    return low if low == high else f"{low} to {high}"


def _baseline(panel: Panel, solved: Outcome) -> Iterator[tuple[str, str]]:
    markets = jax.device_get(panel.markets)
    groups = panel.layout.products
    demand = markets.demand
    draws = panel.layout.draws.max()

    if (small := small_rows(panel)).any():
        rule = "Each has too small a share to add to its markup or to HHI"
        yield "Small firms", f"Many small firms sell {_products(panel, small)}. {rule}."

    if panel.supply is not None:
        power = panel.supply.retailer_power
        rule = "set wholesale prices first, and foresee retail prices"
        if power is not None:
            powers = _span(groups.to_rows(power), ".3g")
            rule = f"bargain over each product (Nash-in-Nash), and the retailer's power is {powers}"
        yield "Supply", f"Those firms are retailers. Suppliers {rule}."

    kind = ("mixed " if draws > 1 else "") + ("logit" if demand.nests is None else "nested logit")
    origin = "from the parameters given" if panel.record.inputs is None else "estimated"
    origin = origin if panel.record.fit is None else "calibrated"
    form = _FORMS.get(type(demand.price), type(demand.price).__name__)
    count = f" with {draws:,} kinds of consumer" if draws > 1 else ""
    yield "Demand", f"{kind.capitalize()}{count}, {origin}. Price enters utility as {form}."
    if type(demand.price) in _FORMS:
        alpha = np.asarray(demand.price.alpha)
        alpha = alpha.reshape(*alpha.shape, 1, 1).reshape(*(*alpha.shape, 1, 1)[:3]).mean(axis=2)
        mean = np.sum(demand.weights * alpha, axis=1) / demand.weights.sum(axis=1)
        yield "Price coefficient", f"The mean of α is {_span(mean)}."
    if demand.nests is not None:
        yield "Nests", f"The nesting parameter ρ is {_span(demand.nests.rho, '.3g')}."
    if demand.nests is not None and demand.nests.inner is not None:
        yield "Subnests", f"Their nesting parameter is {_span(demand.nests.inner.rho, '.3g')}."
    if demand.spending:
        yield "Shares", "They are shares of a fixed budget, which is the market's size."
    if closed := np.isneginf(demand.outside).all():
        yield "Outside share", "There is no outside good: everyone buys one of the products."
    elif solved.solved.any():
        inside = np.bincount(solved.panel.layout.products.market, solved.products["share"])
        outside = _span(1 - inside[solved.solved], ".1%")
        yield "Outside share", f"{outside} of the market buys none of the products."
    if np.all(markets.size == 1):
        each = unit_of_size(demand.spending)
        yield "Market size", f"None was given, so profit and surplus are per {each}."
    else:
        included = "" if closed else ", the outside good included"
        yield "Market size", f"{_span(markets.size, ',.0f')}{included}."

    recovered = _costs_are_recovered(panel)
    origin = "those at which observed prices are an equilibrium" if recovered else "as given"
    curve = "are constant" if markets.cost_curve is None else "depend on quantity"
    yield "Costs", f"Marginal costs {curve}, and are {origin}. Fixed costs are left out."
    for name, title in _POLICIES.items():
        values = groups.to_rows(getattr(markets, name))
        if (on := np.isfinite(values) & ((values != 0) | name.endswith("prices"))).any():
            yield title, f"It is {_span(values[on])} for {_products(panel, on)}."
    if markets.consumer_costs is not None:
        yield "Selection", f"Costs differ by consumer, by {_span(markets.consumer_costs)}."
    yield from _constraints(panel, "")


def _conduct(panel: Panel, when: str) -> Iterator[tuple[str, str]]:
    markets = panel.markets
    aim = "its own profit"
    if isinstance(weights := markets.given_ownership, FirmWeights) and not weights.excess.size:
        aim += f" plus {_span(weights.rivals)} times its rivals'"
    elif weights is not None:
        aim = "profits weighted by the ownership given"
    yield f"Competition{when}", game_of(markets).summary(aim)
    if (labels := price_groups_by_row(panel, np.arange(panel.layout.length))) is not None:
        _, group, counts = np.unique(labels, return_inverse=True, return_counts=True)
        shared = (
            f"{np.sum(counts > 1)} groups have one price each"
            if (counts > 1).any()
            else "No price is shared"
        )
        rule = " Markets count by their size." if game_of(markets).joins_markets else ""
        if not when:
            rule += " Recovered costs are the same throughout a group."
        which = f": {_products(panel, counts[group] > 1)}" if (counts > 1).any() else ""
        yield f"Shared prices{when}", f"{shared}{which}.{rule}"


def _constraints(panel: Panel, when: str) -> Iterator[tuple[str, str]]:
    if (capacities := panel.markets.capacities) is not None:
        values = panel.layout.products.to_rows(capacities)
        if (on := np.isfinite(values)).any():
            yield f"Capacity{when}", f"It is {_span(values[on])} for {_products(panel, on)}."
    if (standard := panel.markets.standard) is not None:
        who = "the industry, with traded credits" if standard.trading else "each firm"
        fines = np.asarray(standard.fine)
        fine = (
            f"a fine of {_span(fines)} a unit of excess" if np.isfinite(fines).any() else "no fine"
        )
        yield f"Standard{when}", f"It applies to {who}, and there is {fine}."


def _products(panel: Panel, rows: np.ndarray) -> str:
    if rows.all():
        return "all products"
    return listing(list(dict.fromkeys(panel.layout.product_names[rows].tolist())), 12)


def _where(panel: Panel, rows: np.ndarray, among: np.ndarray) -> str:
    """The markets of `rows`, unless their products are in no others `among` those that could be."""
    named, rest = (set(panel.layout.product_names[r].tolist()) for r in (rows, among & ~rows))
    markets = panel.market_ids[np.unique(panel.layout.products.market[rows])]
    return f", in {listing(markets, 12)}" if named & rest else ""


def changes(before: Panel, after: Panel) -> Iterator[Statement]:
    """What differs between two panels on common rows."""
    groups = before.layout.products
    old, new = jax.device_get((before.markets, after.markets))
    had = groups.to_rows(old.available)
    has = groups.to_rows(new.available)
    for title, labels in {
        "owner": (before.firms, after.firms),
        "supplier": (before.suppliers, after.suppliers),
    }.items():
        moves = list(zip(*([] if side is None else side.tolist() for side in labels), strict=True))
        for seller, buyer in dict.fromkeys(move for move in moves if move[0] != move[1]):
            rows = np.array([move == (seller, buyer) for move in moves])
            where = _where(before, rows, np.array([move[0] == seller for move in moves]))
            sale = f"{buyer} takes over from {seller}: {_products(before, rows)}{where}."
            yield Statement(f"Change of {title}", sale, About.NEW_OWNERS)
    if before.supply is not None and after.supply is not None:
        for name in ("costs", "retailer_power"):
            if not _same(getattr(before.supply, name), getattr(after.supply, name)):
                text = f"The suppliers have other {name.replace('_', ' ')}."
                yield Statement("Change of supply", text, About.OTHER_CHANGE)
    for title, rows in (("Entry", has & ~had), ("Exit", had & ~has)):
        if rows.any():
            yield Statement(title, f"It concerns {_products(before, rows)}.", About.OTHER_CHANGE)
    for name, title in {"costs": "Marginal cost", **_POLICIES}.items():
        first, second = (groups.to_rows(getattr(side, name)) for side in (old, new))
        if not (rows := had & has & ~np.isclose(first, second, 0, 0, equal_nan=True)).any():
            continue
        if name == "costs" and np.all(first[rows] > 0):
            change = f"changes by {_span(second[rows] / first[rows] - 1, '+.1%')}"
        else:
            change = f"becomes {_span(second[rows])}"
        where = _where(before, rows, had & has)
        text = f"It {change} for {_products(before, rows)}{where}."
        about = About.NEW_COSTS if name == "costs" else About.OTHER_CHANGE
        yield Statement(f"Change of {title.lower()}", text, about)
    if (conduct := list(_conduct(after, " after"))) != list(_conduct(before, " after")):
        same_game = type(game_of(old)) is type(game_of(new)) and old.price_groups is None
        about = About.NEW_WEIGHTS if same_game else About.OTHER_CHANGE
        yield from (Statement(*row, about) for row in conduct)
    yield from (Statement(*row) for row in _constraints(after, " after"))
    for name in (
        "_ownership",
        "cost_curve",
        "size",
        "demand",
        "capacities",
        "standard",
        "small_firms",
    ):
        first, second = (jax.tree.leaves(getattr(side, name)) for side in (old, new))
        if len(first) != len(second) or not all(map(_same, first, second)):
            text = f"The {name.replace('_', ' ').strip()} differs after the change."
            about = About.NEW_WEIGHTS if name == "_ownership" else About.OTHER_CHANGE
            yield Statement("Other change", text, about)
    fixed = "Nothing else changes: there is no other entry, redesign or coordination."
    yield Statement("Held fixed", fixed)


def _same(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first, second, equal_nan=True)
