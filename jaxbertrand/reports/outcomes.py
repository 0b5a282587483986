"""One side of a comparison: a panel solved and judged, as columns by product and by market."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.games.catalogue import game_of
from jaxbertrand.market.market import Market
from jaxbertrand.measures.competition import herfindahl
from jaxbertrand.measures.consumers import other_consumers
from jaxbertrand.measures.quantities import buyer_costs
from jaxbertrand.panels import welfare
from jaxbertrand.panels.batches import in_common_classes
from jaxbertrand.panels.contents import small_rows
from jaxbertrand.panels.joining import join_verdicts
from jaxbertrand.panels.panel import Panel
from jaxbertrand.panels.supply import game_of_panel, refuse_suppliers
from jaxbertrand.sheets.small_firms import MANY
from jaxbertrand.solvers.solution import RESTARTED
from jaxbertrand.support.display import in_markets
from jaxbertrand.support.inputs import warn
from jaxbertrand.verdicts.first_order import FirstOrder
from jaxbertrand.verdicts.verdict import Verdict, judge

Columns = dict[str, np.ndarray]
UNAVAILABLE = "unavailable"
_TOTALS = ("fine", "retailer_profit", "supplier_profit")


class SolvedPanel(NamedTuple):
    """A panel's equilibrium, as columns by product and by market.

    The columns are NaN in a market that failed, where `prices` are still finite.
    """

    panel: Panel
    products: Columns
    markets: Columns
    prices: Float[np.ndarray, " N"]
    solution: Any

    @property
    def solved(self) -> Bool[np.ndarray, " T"]:
        return self.markets["status"] == "converged"

    @property
    def slots(self) -> Float[np.ndarray, "T J"]:
        """The prices as a batch."""
        return self.panel.layout.products.to_slots(self.prices)


def as_panel(name: str, given: Any) -> Panel:
    if not isinstance(given, Panel | Market):
        raise TypeError(f"{name} must be a Panel or a Market, got {type(given).__name__}.")
    return given if isinstance(given, Panel) else Panel.from_markets([given])


def flags_of(*sides: SolvedPanel) -> np.ndarray:
    """Each market's flag, which is that of its worst side."""
    solved = np.all([side.solved for side in sides], axis=0)
    verdicts = np.array([side.markets["verdict"] for side in sides])
    unverified = verdicts == "not run"
    beaten = (verdicts != "no deviation found") & ~unverified
    faults = {"failed": ~solved, "beaten": beaten.any(axis=0), "unverified": unverified.any(axis=0)}
    return np.select(list(faults.values()), list(faults), "ok").astype(object)


def is_sound(flags: np.ndarray) -> Bool[np.ndarray, " T"]:
    """Where prices were found, and are not known to be beaten."""
    return np.isin(flags, ("ok", "unverified"))


def solve_panel(
    panel: Panel,
    verify: bool,
    solver: Any = None,
    follow: bool = False,
    effort: int = 1,
    among: Bool[np.ndarray, " T"] | bool = True,
) -> SolvedPanel:
    """Solve, and judge the prices if asked to `verify`, or to `follow` deviations from them.

    A verdict means nothing unless its market is `among` those wanted.
    """
    solution = panel.solve(solver=solver)
    if panel.supply is not None:
        if follow:
            refuse_suppliers(panel, "follow_deviations")
        verdict = solution.verify(effort=effort) if verify else None
        return _tabulate(panel, jax.device_get(solution), verdict)
    solution = jax.device_get(solution)
    if np.any(solution.restarted):
        warn(f"The prices{in_markets(panel.market_ids, solution.restarted)} {RESTARTED}")
    if follow:
        return _after_deviations(_tabulate(panel, solution, None), solver, effort)
    if not verify:
        return _tabulate(panel, solution, None)
    verdicts = []
    for markets, part in panel.batches:
        converged = part.of_markets(solution.converged)
        known = None
        if solver is None:  # Another solver may stop at prices that are not stationary.
            residual = part.of_markets(solution.residual)
            known = FirstOrder(converged, residual, part.to_slots(solution.profits))
        wanted = part.of_markets(solution.converged & among)
        verdicts.append(judge(markets, part.to_slots(solution.prices), known, wanted, effort))
    verdict = join_verdicts(panel.batches.partition, verdicts, solution.prices)
    return _tabulate(panel, solution, verdict)


def _after_deviations(first: SolvedPanel, solver: Any, effort: int) -> SolvedPanel:
    """Where deviations lead. A market in which they do not settle keeps its prices and verdict."""
    panel = first.panel
    groups = panel.layout.products
    followed = panel.follow_deviations(first.prices, solver=solver, effort=effort)
    settled = followed.outcome == "settled"
    verdict = followed.verdict
    for t in np.flatnonzero(~settled):
        if followed.path[t]:
            verdict = _with_market(verdict, t, followed.path[t][0].verdict)
    start = np.where(settled[groups.market], followed.prices, first.prices)
    last = _tabulate(panel, jax.device_get(panel.solve(start, solver=solver)), verdict)
    last.products["first_price"] = first.products["price"]
    with np.errstate(divide="ignore", invalid="ignore"):
        moves = np.abs(last.products["price"] / first.products["price"] - 1)
    last.markets["following"] = followed.outcome
    last.markets["moved"] = np.fmax.reduce(groups.to_slots(moves), axis=1)
    return last


def _with_market(batch: Any, t: Any, one: Any) -> Any:
    """A copy of the `batch` with `one` at the position t."""

    def replaced(every: Any, own: Any) -> np.ndarray:
        every = np.array(every)
        every[t] = own
        return every

    return jax.tree.map(replaced, batch, one)


class Case(NamedTuple):
    """The baseline as it was given, both sides on common rows, and the candidate market.

    `solve` solves and judges any other panel as those two were. Older pickles have none.
    """

    baseline: Panel
    before: SolvedPanel
    after: SolvedPanel
    candidate: Bool[np.ndarray, " N"]
    solve: Callable[..., SolvedPanel] = functools.partial(solve_panel, verify=False)
    solver: Any = None
    has_named_parties: bool = False


def check_consumers(before: Panel, after: Panel) -> None:
    """Raise if money cannot measure how the panels' consumers differ."""
    old, new = in_common_classes(before.batches, after.batches)
    with contextlib.suppress(ValueError):  # It must name a place in the whole batch.
        for pair in zip(old.parts, new.parts, strict=True):
            other_consumers(*pair, weighted=True)
        return
    other_consumers(before.markets, after.markets, weighted=True)


def surplus_change(before: SolvedPanel, after: SolvedPanel) -> Float[np.ndarray, " T"]:
    """Minus the compensating variation."""
    needed = welfare.by_market(before.panel, before.prices, after.panel, after.prices)
    # Adding 0 turns a negative zero into a plain one.
    return np.where(before.solved & after.solved, -np.asarray(needed), np.nan) + 0.0


def _judged(verdict: Verdict | None, solved: Bool[np.ndarray, " T"]) -> Columns:
    """Gains are the largest of any firm, relative to its profit."""
    if verdict is None:
        return {"verdict": np.full(solved.shape, "not run", object)}
    all_proved = np.all(np.asarray(verdict.proved), axis=1)
    gains = {"deviation_gain": verdict.relative_gain, "gain_bound": verdict.relative_bound}
    return {
        "verdict": verdict.name,
        "proved": all_proved & (verdict.name == "no deviation found"),
        **{k: np.where(solved, np.max(np.asarray(v), axis=1), np.nan) for k, v in gains.items()},
        "unproved_because": np.where(solved, verdict.reason, ""),
    }


def _tabulate(panel: Panel, solution: Any, verdict: Verdict | None) -> SolvedPanel:
    groups = panel.layout.products
    converged = np.asarray(solution.converged)
    batches = panel.batches
    available = batches.by_row("available")
    solved = converged[groups.market]

    # Taxes and concentration follow from the solution's shares, and need no program of their own.
    rate, unit_tax = map(batches.by_row, ("tax_rate", "unit_tax"))
    wedge = solution.prices - (solution.prices / (1 + rate) - unit_tax)
    quantities = np.asarray(batches.by_market("size"))[groups.market] * solution.shares
    if batches.widest.demand.spending:
        quantities /= np.where(solution.prices > 0, solution.prices, 1)
    numbers = {
        "price": np.where(available, solution.prices, np.nan),
        "share": solution.shares,
        "profit": solution.profits,
        "tax": wedge * quantities,
        "quantity": quantities,
    }
    game = game_of(batches.widest) if panel.supply is None else game_of_panel(panel)
    own = game.columns(solution, groups.to_rows)
    numbers |= own.numbers
    if batches.widest.consumer_costs is not None and panel.supply is None:
        numbers["buyer_cost"] = panel.measure(buyer_costs, solution.prices)
    labels = {"firm": panel.firms} | own.labels
    notes = {UNAVAILABLE: ~available, MANY: small_rows(panel)} | own.notes
    products = labels | {k: np.where(solved, v, np.nan) for k, v in numbers.items()}
    products["note"] = np.select(list(notes.values()), list(notes), "").astype(object)

    prices = np.where(solved, solution.prices, np.asarray(panel.prices))
    markets = {
        "profit": np.bincount(groups.market, products["profit"]),
        "tax": np.bincount(groups.market, products["tax"]),
        **{k: np.bincount(groups.market, products[k]) for k in _TOTALS if k in products},
        "hhi": concentration(panel, products["share"]),
        "status": solution.status.name,
        **_judged(verdict, converged),
    }
    return SolvedPanel(panel, products, markets, prices, solution)


def concentration(panel: Panel, shares: Float[np.ndarray, " N"]) -> Float[np.ndarray, " T"]:
    """The HHI that the panel's firms would have with these shares. Small firms add nothing."""
    counted = np.where(small_rows(panel), 0, shares)
    parts = []
    for markets, part in panel.batches:
        groups = part.groups
        by_firm = np.zeros(groups.rows.shape)
        places = groups.market, groups.to_rows(markets.owners.index)
        np.add.at(by_firm, places, counted[part.rows])
        parts.append(herfindahl(by_firm, np.bincount(groups.market, shares[part.rows])))
    return panel.batches.partition.join_markets(parts)
