"""One side of a comparison: a panel solved and judged, as columns by product and by market."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.analysis import verdict
from jaxbertrand.game.market import Market
from jaxbertrand.panels.panel import Panel
from jaxbertrand.solvers.solution import RESTARTED
from jaxbertrand.support.display import listing
from jaxbertrand.support.inputs import warn

Columns = dict[str, np.ndarray]


class Outcome(NamedTuple):
    """The columns are NaN in a market that failed, where `prices` are still finite."""

    panel: Panel
    products: Columns
    markets: Columns
    prices: Float[np.ndarray, " N"]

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


def flags_of(*outcomes: Outcome) -> np.ndarray:
    """Each market's worst outcome, as a report's flag."""
    solved = np.all([outcome.solved for outcome in outcomes], axis=0)
    verdicts = np.array([outcome.markets["verdict"] for outcome in outcomes])
    unverified = verdicts == "not run"
    beaten = (verdicts != "no deviation found") & ~unverified
    faults = [~solved, beaten.any(axis=0), unverified.any(axis=0)]
    return np.select(faults, ["failed", "beaten", "unverified"], "ok").astype(object)


def solve_panel(panel: Panel, verify: bool, solver: Any = None) -> Outcome:
    solution, groups = jax.device_get(panel.solve(solver=solver)), panel.layout.products
    if (restarted := panel.market_ids[solution.restarted]).size:
        warn(f"In markets {listing(restarted)}, prices {RESTARTED}")
    converged, available = np.asarray(solution.converged), groups.to_rows(panel.markets.available)
    solved = converged[groups.market]

    # Taxes and concentration follow from the solution's shares, and need no program of their own.
    rate, unit_tax = map(groups.to_rows, (panel.markets.tax_rate, panel.markets.unit_tax))
    wedge = solution.prices - (solution.prices / (1 + rate) - unit_tax)
    numbers = {
        "price": np.where(available, solution.prices, np.nan),
        "share": solution.shares,
        "profit": solution.profits,
        "tax": wedge * np.asarray(panel.markets.size)[groups.market] * solution.shares,
    }
    products = {"firm": panel.firms, **{k: np.where(solved, v, np.nan) for k, v in numbers.items()}}
    notes = {
        "unavailable": ~available,
        "priced out": solution.priced_out,
        "fixed": solution.at_floor & solution.at_cap,
        "at floor": solution.at_floor,
        "at cap": solution.at_cap,
    }
    products["note"] = np.select(list(notes.values()), list(notes), "").astype(object)

    prices = np.where(solved, solution.prices, np.asarray(panel.prices))
    markets = {
        "profit": np.bincount(groups.market, products["profit"]),
        "tax": np.bincount(groups.market, products["tax"]),
        "hhi": concentration(panel, products["share"]),
        "status": solution.status.name,
        "verdict": verdict.verify(panel.markets, groups.to_slots(solution.prices)).name
        if verify
        else np.full(converged.shape, "not run", object),
    }
    return Outcome(panel, products, markets, prices)


def concentration(panel: Panel, shares: Float[np.ndarray, " N"]) -> Float[np.ndarray, " T"]:
    """The HHI that the panel's firms would have with these shares."""
    groups = panel.layout.products
    by_firm = np.zeros(groups.rows.shape)
    np.add.at(by_firm, (groups.market, groups.to_rows(panel.markets.owners.index)), shares)
    totals = by_firm.sum(axis=1, keepdims=True)
    return 10_000 * np.sum((by_firm / np.where(totals == 0, 1, totals)) ** 2, axis=1)
