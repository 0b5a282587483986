"""The same deal without its savings or divestitures, so that a finding can give that harm too."""

import enum
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.panels.contents import price_groups_by_row
from jaxbertrand.panels.panel import Panel
from jaxbertrand.reports.columns import SIDES, as_columns, shown
from jaxbertrand.reports.deal import Deal
from jaxbertrand.reports.outcomes import (
    Case,
    Columns,
    SolvedPanel,
    flags_of,
    is_sound,
    surplus_change,
)
from jaxbertrand.reports.parties import firms_by_market, mean_by, only
from jaxbertrand.reports.roles import DIVESTED, KEPT
from jaxbertrand.support.progress import waiting

_MOST_TAKERS = 3


class Without(enum.StrEnum):
    """What an alternative leaves out. In a `SPLIT`, several parties share one firm's products."""

    DIVESTITURE = "divestiture"
    SAVINGS = "savings"
    BOTH = "both"
    SPLIT = "split"


class Alternative(NamedTuple):
    """`panel` is None if the deal does not say who would own what. `taker` buys all of `seller`."""

    without: Without
    panel: Panel | None
    seller: str = ""
    taker: str = ""


def alternative_columns(case: Case, deal: Deal) -> Columns:
    """The figures over the deal's sound markets, or NaN if one has no equilibrium."""
    rows = []
    for alternative in _alternatives(case, deal) if deal.merging and deal.sound.any() else ():
        surplus = prices = np.full(deal.sound.size, np.nan)
        if alternative.panel is not None:
            with waiting("Comparing"), waiting("without savings or divestitures"):
                outcome = case.solve(alternative.panel)
            sound = is_sound(flags_of(outcome))
            surplus = np.where(sound, surplus_change(case.before, outcome), np.nan)
            prices = price_changes(case.before, outcome)
        labels = {name: str(getattr(alternative, name)) for name in ("without", "seller", "taker")}
        rows.append(labels | deal.figures(surplus, prices, deal.sound))
    return as_columns(rows)


def price_changes(before: SolvedPanel, after: SolvedPanel) -> Float[np.ndarray, " T"]:
    """The mean of each market's relative changes, weighted by the shares before."""
    with np.errstate(divide="ignore", invalid="ignore"):
        rises = after.products["price"] / before.products["price"] - 1
    return mean_by(before.panel.layout.products.market, rises, before.products["share"])


def _alternatives(case: Case, deal: Deal) -> Iterator[Alternative]:
    after = case.after.panel
    old = deal.products["cost_before"]
    new = deal.products["cost_after"]
    kept = deal.products["role"] == KEPT
    sold = deal.products["role"] == DIVESTED
    upstream = _supplier_costs_without_savings(case, deal.on_sale & kept)
    saves = bool(np.any(deal.savings[kept]) or upstream)
    if deal.divests:
        firms = _owners_without_divestiture(deal)

        def undivested(costs: Float[np.ndarray, " N"], **changes: Any) -> Panel | None:
            return None if firms is None else _with_owners(case, firms, costs=costs, **changes)

        saved = old - _mean_saving(deal) * np.abs(old)
        yield Alternative(Without.DIVESTITURE, undivested(np.where(sold, saved, new)))
    if saves:
        unsaved = np.where(deal.on_sale & kept, old, new)
        yield Alternative(Without.SAVINGS, after.replace(costs=unsaved, **upstream))
    if deal.divests and saves:
        unsaved = np.where(deal.on_sale & (kept | sold), old, new)
        yield Alternative(Without.BOTH, undivested(unsaved, **upstream))
    if not deal.divests:
        yield from _unsplit(case, deal)


def _with_owners(case: Case, firms: Any, **changes: Any) -> Panel:
    """The counterfactual, in which shared prices that only its owners divided are one again."""
    after = case.after.panel
    rows = np.arange(after.layout.length)
    old, new = (price_groups_by_row(panel, rows) for panel in (case.before.panel, after))
    if old is not None and new is not None:
        divided = firms_by_market(after.firms, old)[1]
        if len(set(zip(divided, new, strict=True))) == len(set(divided)) == len(set(new)):
            changes["price_groups"] = firms_by_market(firms, old)[1]
    return after.replace(firms=firms, **changes)


def _supplier_costs_without_savings(case: Case, kept: Bool[np.ndarray, " N"]) -> dict[str, Any]:
    """An argument of `replace`, or nothing if the suppliers' costs of those rows do not change."""
    before = case.before.panel
    after = case.after.panel
    if before.supply is None or after.supply is None:
        return {}
    old, new = map(after.layout.products.to_rows, (before.supply.costs, after.supply.costs))
    changed = kept & (np.abs(new - old) > 0)
    return {"supplier_costs": np.where(changed, old, new)} if changed.any() else {}


def _mean_saving(deal: Deal) -> Float[np.ndarray, " N"]:
    """The merged firm's mean saving in each row's market, or in all if it keeps nothing there."""
    kept = deal.products["role"] == KEPT
    by_market = mean_by(deal.market, deal.savings, only(kept, deal.products["share_before"]))
    overall = deal.savings[kept].mean() if kept.any() else 0
    return np.nan_to_num(by_market, nan=overall)[deal.market]


def _owners_without_divestiture(deal: Deal) -> np.ndarray | None:
    """A divested product goes where its seller's others do, or to the buyer that got nothing."""
    old, new = map(deal.owners, SIDES)
    kept = deal.products["role"] == KEPT
    heirs = dict(zip(old[kept], new[kept], strict=True))
    merged = set(heirs.values())
    if len(merged) > 1:
        merged -= {heir for seller, heir in heirs.items() if seller != heir}
    for row in np.flatnonzero(deal.products["role"] == DIVESTED):
        if old[row] not in heirs and len(merged) != 1:
            return None
        new[row] = heirs[old[row]] if old[row] in heirs else next(iter(merged))
    return new


def _unsplit(case: Case, deal: Deal) -> Iterator[Alternative]:
    """Unless the parties are named, a divestiture to a rival is a firm that two others share."""
    old, new = map(deal.owners, SIDES)
    for seller, among in deal.shared_out.items():
        if len(among) <= _MOST_TAKERS:
            for taker in among:
                firms = [taker if was == seller else now for was, now in zip(old, new, strict=True)]
                names = shown(seller, "text"), shown(taker, "text")
                yield Alternative(Without.SPLIT, _with_owners(case, firms), *names)
