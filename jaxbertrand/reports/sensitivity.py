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
from jaxbertrand.reports.deal import KEPT, Deal
from jaxbertrand.reports.outcomes import Case, Columns, Outcome, solve_panel, surplus_change
from jaxbertrand.reports.parties import mean_by
from jaxbertrand.support import inputs
from jaxbertrand.support.display import counted
from jaxbertrand.support.progress import waiting

MOST_SAVING = 0.95


class Trial(NamedTuple):
    """The finding with an `input` changed: its figures, or the `deal` of a report that has them."""

    input: str
    case: str
    price_change: float = np.nan
    surplus_change: float = np.nan
    note: str = ""
    deal: Deal | None = None

    @classmethod
    def of(cls, input: str, case: str, deal: Deal, note: str = "") -> "Trial":
        """From a report's own results."""
        return cls(input, case, note=note, deal=deal)

    def over(self, markets: Bool[np.ndarray, " T"]) -> "Trial":
        """With its figures for these markets, so that all rows of a table cover the same."""
        if (deal := self.deal) is None:
            return self
        if not (found := markets & deal.sound).any():
            return self._replace(note="No equilibrium was found.")
        note = self.note
        if missing := np.sum(markets & ~found):
            note = f"{note} It leaves out {counted(missing, 'market')} with no equilibrium.".strip()
        return self._replace(
            price_change=deal.mean(deal.markets[deal.price], found, deal.subject),
            surplus_change=deal.total(deal.markets["surplus_change"], found),
            note=note,
        )


def trial_columns(trials: Sequence[Trial], deal: Deal) -> Columns:
    markets = deal.covered if deal.covered.any() else deal.markets["in_scope"]
    rows = [row.over(markets) for row in (Trial.of("All inputs", "as reported", deal), *trials)]
    return {
        "input": np.array([row.input for row in rows], object),
        "case": np.array([row.case for row in rows], object),
        deal.price: np.array([row.price_change for row in rows], float),
        "surplus_change": np.array([row.surplus_change for row in rows], float),
        "note": np.array([row.note for row in rows], object),
    }


def sensitivity_columns(case: Case, deal: Deal) -> Columns:
    return trial_columns(trials(case, deal), deal)


def trials(case: Case, deal: Deal) -> list[Trial]:
    """The finding at each variant of the calibration. The input that moves it most is first."""
    found: dict[str, list[Trial]] = {}
    source = _uncertainty(case, deal, "variants", "`calibrate`")
    for name, title, build in source.variants:
        notes = list[str]()
        try:
            with inputs.holding_warnings(notes), waiting(f"Varying {name.lower()}"):
                price, surplus = _effects(case, deal, source.markets, build())[:, 0]
            new = [note for note in notes if note not in case.baseline.record.notes]
            trial = Trial(name, title, price, surplus, " ".join(new))
        except ValueError as error:
            trial = Trial(name, title, note=str(error))
        found.setdefault(name, []).append(trial)
    by_reach = sorted(
        found.values(), key=lambda pair: -np.ptp(np.nan_to_num([t.price_change for t in pair]))
    )
    return [trial for pair in by_reach for trial in pair]


def interval_columns(case: Case, deal: Deal) -> Columns:
    source = _uncertainty(case, deal, "interval", "`estimate`")
    assert source.interval is not None
    with waiting("Intervals"):
        found = source.interval(lambda panel: _effects(case, deal, source.markets, panel))
    scope, rows = _scopes(deal)
    columns = {"scope": scope}
    for k, name in enumerate(("price_change", "surplus_change")):
        columns[name if k else deal.price] = np.asarray(found.estimate)[k, rows]
        columns[f"{name}_lower"] = np.asarray(found.lower)[k, rows]
        columns[f"{name}_upper"] = np.asarray(found.upper)[k, rows]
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
        found = find_root(function, ends, args=(markets,), tolerances={"xatol": 1e-7})
        low, high = found.f_bracket
        return np.select([found.success, low > 0, high < 0], [found.x, 0, np.inf], np.nan)

    scope, rows = _scopes(deal)
    with inputs.holding_warnings([]), waiting("Break-even saving"):
        savings = [root(together, np.zeros(1, int))]
        if len(rows) > 1:
            joined = game_of(after.panel.markets).joins_markets
            savings.append(rows[1:] * np.nan if joined else root(apart, rows[1:] - 1))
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
        raise ValueError(
            f"This needs a panel that came from {maker}, and has not been through a file since."
        )
    _check_sound(deal)
    fitted = jax.tree.leaves(source.markets.demand)
    for side in (case.before, case.after):
        refuse_suppliers(side.panel, "Varying the inputs")
        ours = jax.tree.leaves(side.panel.markets.demand)
        same = (np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, fitted, strict=True))
        if len(ours) != len(fitted) or not all(same):
            raise ValueError(
                "Demand or the products were changed after the fit, so the change cannot be "
                "repeated at other inputs. Use `sweep` or `Estimates.interval`."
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
        changes = {
            "demand": other.markets.demand,
            "costs": new + (np.asarray(ours.costs) - old) * scale,
            "size": np.asarray(ours.size)
            * np.asarray(other.markets.size)
            / np.asarray(fitted.size),
        }
        sides.append(_solved(side, ours.replace(**changes)))
    before, after = (side.products for side in sides)
    with np.errstate(divide="ignore", invalid="ignore"):
        rises = after["price"] / before["price"] - 1
    prices = mean_by(deal.market, rises, before["share"] * deal.subject)
    surplus = surplus_change(*sides)
    total = deal.total(surplus, deal.covered)
    mean = deal.mean(prices, deal.covered, deal.subject) + 0 * total
    return np.array([[mean, *prices], [total, *surplus]])


def _solved(side: Outcome, markets: Market) -> Outcome:
    start = inputs.to_device(side.prices.astype(markets.costs.dtype))
    return solve_panel(dataclasses.replace(side.panel, markets=markets, prices=start), False)
