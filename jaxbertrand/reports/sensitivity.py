"""How sure a finding is: other inputs, intervals, and the saving at which consumers break even.

Each solve starts from the report's prices, and is not judged again.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.games.catalogue import game_of
from jaxbertrand.market.market import Market
from jaxbertrand.panels.contents import Uncertainty
from jaxbertrand.panels.panel import Panel
from jaxbertrand.panels.supply import refuse_suppliers
from jaxbertrand.reports.deal import Deal
from jaxbertrand.reports.outcomes import Case, Columns, SolvedPanel, solve_panel, surplus_change
from jaxbertrand.reports.parties import mean_by, only
from jaxbertrand.reports.roles import KEPT
from jaxbertrand.support import inputs
from jaxbertrand.support.display import counted
from jaxbertrand.support.messages import Advice, Note, as_note, for_readers, joined_notes, refusal
from jaxbertrand.support.progress import waiting

MOST_SAVING = 0.95
"""The search for a break-even saving ends at this part of marginal cost."""


class SensitivityRow(NamedTuple):
    """The finding with an `input` changed: its figures, or the `deal` of a report that has them."""

    input: str
    case: str
    price_change: float = np.nan
    surplus_change: float = np.nan
    note: str = ""
    deal: Deal | None = None

    def over(self, markets: Bool[np.ndarray, " T"]) -> "SensitivityRow":
        """With its figures for these markets, so that all rows of a table cover the same."""
        deal = self.deal
        if deal is None:
            return self
        sound = markets & deal.sound
        if not sound.any():
            return self._replace(note="No equilibrium was found.")
        note = self.note
        if missing := np.sum(markets & ~sound):
            note = joined_notes(
                [note, f"It leaves out {counted(missing, 'market')} with no equilibrium."]
            )
        return self._replace(
            price_change=deal.mean(deal.markets[deal.price], sound, deal.subject),
            surplus_change=deal.total(deal.markets["surplus_change"], sound),
            note=note,
        )


def sensitivity_table(others: Sequence[SensitivityRow], deal: Deal) -> Columns:
    markets = deal.covered if deal.covered.any() else deal.markets["in_scope"]
    rows = [
        row.over(markets)
        for row in (SensitivityRow("All inputs", "as reported", deal=deal), *others)
    ]
    return {
        "input": np.array([row.input for row in rows], object),
        "case": np.array([row.case for row in rows], object),
        deal.price: np.array([row.price_change for row in rows], float),
        "surplus_change": np.array([row.surplus_change for row in rows], float),
        "note": np.array([row.note for row in rows], object),
    }


def sensitivity_columns(case: Case, deal: Deal) -> Columns:
    return sensitivity_table(calibration_rows(case, deal), deal)


def calibration_rows(case: Case, deal: Deal) -> list[SensitivityRow]:
    """The finding at each variant of the calibration. The input that moves it most is first."""
    by_input: dict[str, list[SensitivityRow]] = {}
    source = _uncertainty(case, deal, "variants", "`calibrate`")
    known = set(map(for_readers, case.baseline.record.notes))
    for name, title, build in source.variants:
        warned = list[str]()
        try:
            with (
                inputs.holding_warnings(warned),
                inputs.collect_warnings() as notes,
                waiting(f"Varying {name.lower()}"),
            ):
                price, surplus = _effects(case, deal, source.batches.whole, build())[:, 0]
            new = [note for note in notes if note in warned and for_readers(note) not in known]
            row = SensitivityRow(name, title, price, surplus, joined_notes(new))
        except ValueError as error:
            row = SensitivityRow(name, title, note=as_note(error))
        by_input.setdefault(name, []).append(row)

    def reach(rows: list[SensitivityRow]) -> float:
        return np.ptp(np.nan_to_num([row.price_change for row in rows]))

    return [row for rows in sorted(by_input.values(), key=reach, reverse=True) for row in rows]


def interval_columns(case: Case, deal: Deal) -> Columns:
    source = _uncertainty(case, deal, "interval", "`estimate`")
    assert source.interval is not None
    with waiting("Intervals"):
        interval = source.interval(lambda panel: _effects(case, deal, source.batches.whole, panel))
    scope, rows = _scopes(deal)
    columns = {"scope": scope}
    titles = {"price_change": deal.price, "surplus_change": "surplus_change"}
    for k, (name, title) in enumerate(titles.items()):
        columns[title] = np.asarray(interval.estimate)[k, rows]
        columns[f"{name}_lower"] = np.asarray(interval.lower)[k, rows]
        columns[f"{name}_upper"] = np.asarray(interval.upper)[k, rows]
    return columns


def break_even_columns(case: Case, deal: Deal) -> Columns:
    """The saving is 0 if consumers lose nothing, and ∞ if none up to `MOST_SAVING` will do."""
    from scipy.optimize.elementwise import find_root

    before = case.before
    after = case.after
    kept = deal.products["role"] == KEPT
    if not deal.overlap.any() or not kept.any():
        raise ValueError("The change is no merger of rivals, so there is no break-even saving.")
    refuse_suppliers(after.panel, "A break-even saving")
    _check_sound(deal)
    old = np.asarray(before.panel.costs)
    new = np.asarray(after.panel.costs)

    def gains(savings: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
        costs = np.where(kept, old - savings[deal.market] * np.abs(old), new)
        return surplus_change(before, _solved(after, after.panel.replace(costs=costs).markets))

    def together(saving: Float[np.ndarray, " 1"], _: Any) -> Float[np.ndarray, " 1"]:
        return gains(np.full(deal.lead.size, saving[0]))[deal.covered].sum(keepdims=True)

    def apart(saving: Float[np.ndarray, " n"], markets: Any) -> Float[np.ndarray, " n"]:
        savings = np.zeros(deal.lead.size)
        savings[markets] = saving
        return gains(savings)[markets]

    def root(function: Any, markets: Any) -> Float[np.ndarray, " n"]:
        ends = np.zeros(len(markets)), np.full(len(markets), MOST_SAVING)
        result = find_root(function, ends, args=(markets,), tolerances={"xatol": 1e-7})
        low, high = result.f_bracket
        return np.select([result.success, low > 0, high < 0], [result.x, 0, np.inf], np.nan)

    scope, rows = _scopes(deal)
    with inputs.holding_warnings([]), waiting("Break-even saving"):
        savings = [root(together, np.zeros(1, int))]
        if len(rows) > 1:
            joined = game_of(after.panel.markets).joins_markets
            listed = rows[1:] - 1
            savings.append(np.full(listed.size, np.nan) if joined else root(apart, listed))
    return {"scope": scope, "break_even_saving": np.concatenate(savings)}


def _scopes(deal: Deal) -> tuple[np.ndarray, np.ndarray]:
    """The titles of the total and of each market in it, and their places after a total at 0."""
    listed = deal.covered & (deal.lead | deal.concerned)
    order = [t for t in deal.order if listed[t] and listed.size > 1]
    titles = [deal.scope if order else "The market"]
    titles += [deal.name(t) for t in order]
    return np.array(titles, object), np.array([0, *(t + 1 for t in order)])


def _check_sound(deal: Deal) -> None:
    if not deal.lead.any():
        raise ValueError("No equilibrium was found, so there is no finding to vary.")


def _uncertainty(case: Case, deal: Deal, kind: str, maker: str) -> Uncertainty:
    source = case.baseline.record.uncertainty
    if source is None or not getattr(source, kind):
        needs = f"This needs a panel that came from {maker}, and has not been through a file since."
        raise ValueError(Note(needs, "The inputs of this demand cannot be varied."))
    _check_sound(deal)
    fitted = jax.tree.leaves(source.batches.whole.demand)
    for side in (case.before, case.after):
        refuse_suppliers(side.panel, "Varying the inputs")
        cost_function = side.panel.source and side.panel.source.cost_function
        if cost_function and cost_function.moved:
            raise ValueError(
                'costs="supply" has an error in gamma too, which a report cannot vary. Use '
                "`Estimates.interval`."
            )
        ours = jax.tree.leaves(side.panel.markets.demand)
        same = (np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, fitted, strict=True))
        if len(ours) != len(fitted) or not all(same):
            raise refusal(
                "Demand or the products were changed after the fit, so the change cannot be "
                "repeated at other inputs.",
                Advice(" Use `sweep` or `Estimates.interval`."),
            )
    return source


def _effects(case: Case, deal: Deal, fitted: Market, other: Panel) -> Float[np.ndarray, "2 1+T"]:
    """Price and surplus changes if demand were `other`'s: in total, and then in each market.

    A cost or a size that differs from the `fitted` one does so in the same proportion.
    """
    old = np.asarray(fitted.costs)
    new = np.asarray(other.markets.costs)
    sides = []
    for side in (case.before, case.after):
        ours = side.panel.markets
        scale = np.abs(np.divide(new, old, out=np.ones_like(new), where=old != 0))
        costs = new + (np.asarray(ours.costs) - old) * scale
        size = np.asarray(ours.size) * np.asarray(other.markets.size) / np.asarray(fitted.size)
        varied = ours.replace(demand=other.markets.demand, costs=costs, size=size)
        sides.append(_solved(side, varied))
    before, after = (side.products for side in sides)
    with np.errstate(divide="ignore", invalid="ignore"):
        rises = after["price"] / before["price"] - 1
    prices = mean_by(deal.market, rises, only(deal.subject, before["share"]))
    surplus = surplus_change(*sides)
    total = deal.total(surplus, deal.covered)
    # If a market failed, the mean of the others would not be the same figure.
    mean = deal.mean(prices, deal.covered, deal.subject) if np.isfinite(total) else np.nan
    return np.array([[mean, *prices], [total, *surplus]])


def _solved(side: SolvedPanel, markets: Market) -> SolvedPanel:
    start = inputs.to_device(side.prices.astype(markets.costs.dtype))
    return solve_panel(dataclasses.replace(side.panel, markets=markets, prices=start), False)
