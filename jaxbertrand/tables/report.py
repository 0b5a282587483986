"""Compare a counterfactual with its baseline, by product, firm and market."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxbertrand.analysis import verdict
from jaxbertrand.analysis.consumers import other_consumers
from jaxbertrand.analysis.welfare import compensating_variation, consumer_surplus
from jaxbertrand.game.market import Market
from jaxbertrand.solvers.base import AbstractSolver
from jaxbertrand.solvers.solution import RESTARTED
from jaxbertrand.support.display import Block, Printable, listing
from jaxbertrand.support.inputs import collect_warnings, warn
from jaxbertrand.support.labels import factorize
from jaxbertrand.support.progress import waiting
from jaxbertrand.tables.frames import write_table
from jaxbertrand.tables.layout import Groups
from jaxbertrand.tables.matching import on_common_rows
from jaxbertrand.tables.panel import Panel

Columns = dict[str, np.ndarray]
_SIDES = ("before", "after")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Report(Printable):
    """Tables of the kind that the panel came from, with `_before` and `_after` columns.

    Each table has a `flag`. It is "ok" if on both sides the solve converged, and `verify` found the
    prices stationary and unbeaten. It is "failed" if a solve failed, "beaten" if `verify` found
    either side to be no equilibrium, and "unverified" if it did not run. Numbers from a failed
    solve are NaN. The printed summary keeps the flags apart.

    Attributes:
        products: prices, shares, profits and tax, in the product table's row order.
        firms: shares and profits, for each market and each firm as it is after the change.
        markets: mean price change, surplus, profit, tax, HHI, status and verdict. `baseline_gap` is
            the largest relative gap between a baseline price and the observed one.
        notes: each warning that the comparison gave.
    """

    products: Any
    firms: Any
    markets: Any
    _products: Columns
    _markets: Columns
    notes: tuple[str, ...] = ()

    def _blocks(self) -> Sequence[Block]:
        markets, flags = self._markets, self._markets["flag"]
        blocks: list[Block] = [f"{len(self._products['flag'])} products in {len(flags)} markets."]
        for flag, meaning in _WARNINGS.items():
            if (ids := markets["market_ids"][flags == flag]).size:
                blocks.append(
                    f"{flag.upper()} in {ids.size} of {flags.size} markets ({listing(ids, 10)}): "
                    f"{meaning}"
                )
        blocks += [f"Note: {note}" for note in self.notes]
        groups = {flag: flags == flag for flag in ("ok", "unverified", "beaten") if flag in flags}
        if not groups:
            return blocks

        def column(name: str, reduce: Any) -> list[Any]:
            values = markets.get(name)
            values = (
                markets[f"{name}_after"] - markets[f"{name}_before"] if values is None else values
            )
            return [reduce(values[chosen]) for chosen in groups.values()]

        table = {
            "flag": list(groups),
            "markets": [chosen.sum() for chosen in groups.values()],
            "price": column("price_change", lambda values: f"{values.mean():+.2%}"),
            "HHI": column("hhi", lambda values: f"{values.mean():+.0f}"),
            "surplus": column("surplus_change", np.sum),
            "profit": column("profit", np.sum),
            "tax": column("tax", np.sum),
        }
        return [
            *blocks,
            "Changes: the mean market's price and HHI, and total surplus, profit and tax.",
            table,
        ]


_WARNINGS = {
    "failed": "no prices were found. They are left out below; see the status columns.",
    "beaten": (
        "prices are not stationary, or some firm gains by deviating. They are kept apart below; "
        "see the verdict columns and follow_deviations."
    ),
}


def compare(
    baseline: Panel | Market,
    counterfactual: Panel | Market,
    *,
    verify: bool = True,
    solver: AbstractSolver | None = None,
) -> Report:
    """Solve both, judge both, and tabulate the differences.

    The two must have the same markets and consumers. If their rows differ, products are matched by
    `product_ids`, and those that only the baseline has come last. A market's price change is the
    mean of its products' relative changes, weighted by baseline shares. Its surplus change is
    minus the compensating variation.

    Args:
        verify: whether to search for deviations, which takes far longer than solving.
    """
    baseline = as_panel("baseline", baseline)
    with collect_warnings() as notes:
        panels = on_common_rows(baseline, as_panel("counterfactual", counterfactual))
    other_consumers(panels[0].markets, panels[1].markets, weighted=True)
    layout, groups = panels[1].layout, panels[1].layout.products
    sides = []
    with collect_warnings(notes), waiting("Comparing"):
        for name, panel in zip(("baseline", "counterfactual"), panels, strict=True):
            with waiting(name):
                sides.append(_solve(panel, verify, solver))
    failed = (sides[0][1]["status"] != "converged") | (sides[1][1]["status"] != "converged")
    beaten = np.any([side[1]["verdict"] != "no deviation found" for side in sides], axis=0) & verify
    flags = np.select(
        [failed, beaten], ["failed", "beaten"], "ok" if verify else "unverified"
    ).astype(object)

    products = {"market_ids": layout.market_ids[groups.market]}
    if layout.product_ids is not None:
        products["product_ids"] = layout.product_ids
    products |= {"flag": flags[groups.market], **_side_by_side([side[0] for side in sides])}
    with np.errstate(divide="ignore", invalid="ignore"):
        change = products["price_change"] = products["price_after"] / products["price_before"] - 1
        weights = np.where(np.isnan(change), 0, products["share_before"])
        mean_change = np.bincount(groups.market, weights * np.nan_to_num(change)) / np.bincount(
            groups.market, weights
        )

    markets = {"market_ids": layout.market_ids, "flag": flags, "price_change": mean_change}
    markets |= _side_by_side([side[1] for side in sides])
    with collect_warnings(notes):
        needed = compensating_variation(
            panels[0].markets, sides[0][2], panels[1].markets, sides[1][2]
        )
        markets["surplus_change"] = np.where(failed, np.nan, 0.0 - np.asarray(needed))
        markets["baseline_gap"] = _baseline_gap(baseline, panels[0], sides[0][0])
    return Report(
        write_table(products, layout.backend, layout.index),
        write_table(_by_firm(products, groups), layout.backend),
        write_table(markets, layout.backend),
        products,
        markets,
        tuple(notes),
    )


def _baseline_gap(baseline: Panel, aligned: Panel, products: Columns) -> Float[np.ndarray, " T"]:
    """How far the baseline's prices are from the data, with a warning if they or its shares are."""
    groups = baseline.layout.products
    if baseline.source is None or not (model := baseline.source.model).observed:
        return np.full(len(groups.counts), np.nan)
    rows = baseline.layout.rows_in(aligned.layout, "The panels")
    noticeable = 1e-5 if baseline.prices.dtype.itemsize > 4 else 2e-3
    gaps = {}
    for name, observed in (("price", model.prices), ("share", model.shares)):
        if observed is not None:
            scale = np.where(observed == 0, np.abs(observed).mean(), np.abs(observed))
            gap = np.abs(products[name][rows] - observed) / scale
            gaps[name] = np.fmax.reduce(groups.to_slots(gap), axis=1)
    for name, gap in gaps.items():
        if (off := gap > noticeable).any():
            warn(
                f"The baseline does not reproduce the observed {name}s in {off.sum()} of "
                f"{off.size} markets ({listing(baseline.market_ids[off])}): its equilibrium "
                f"differs from them by up to {100 * np.nanmax(gap):.3g}%. Changes are measured "
                "from that equilibrium, and not from the data."
            )
            break
    return gaps["price"]


def as_panel(name: str, given: Any) -> Panel:
    if not isinstance(given, Panel | Market):
        raise TypeError(f"{name} must be a Panel or a Market, got {type(given).__name__}.")
    return given if isinstance(given, Panel) else Panel.from_markets([given])


def _solve(
    panel: Panel, verify: bool, solver: Any
) -> tuple[Columns, Columns, Float[np.ndarray, "T J"]]:
    """Columns by product and by market, and the prices as a batch."""
    solution, groups = jax.device_get(panel.solve(solver=solver)), panel.layout.products
    if (restarted := panel.market_ids[solution.restarted]).size:
        warn(f"In markets {listing(restarted)}, prices {RESTARTED}")
    prices, converged = groups.to_slots(solution.prices), np.asarray(solution.converged)
    available = groups.to_rows(panel.markets.available)

    def if_solved(values: Any, solved: np.ndarray) -> np.ndarray:
        return np.where(solved, values, np.nan)

    # Taxes and concentration follow from the solution's shares, and need no program of their own.
    rate, unit_tax = map(groups.to_rows, (panel.markets.tax_rate, panel.markets.unit_tax))
    wedge = solution.prices - (solution.prices / (1 + rate) - unit_tax)
    numbers = {
        "price": if_solved(solution.prices, available),
        "share": solution.shares,
        "profit": solution.profits,
        "tax": wedge * np.asarray(panel.markets.size)[groups.market] * solution.shares,
    }
    products = {
        "firm": panel.firms,
        **{k: if_solved(v, converged[groups.market]) for k, v in numbers.items()},
    }
    notes = {"unavailable": ~available, "priced out": solution.priced_out}
    notes |= {
        "fixed": solution.at_floor & solution.at_cap,
        "at floor": solution.at_floor,
        "at cap": solution.at_cap,
    }
    products["note"] = np.select([np.asarray(on) for on in notes.values()], list(notes), "").astype(
        object
    )

    markets = {
        "surplus": if_solved(consumer_surplus(panel.markets, prices), converged),
        "profit": np.bincount(groups.market, products["profit"]),
        "tax": np.bincount(groups.market, products["tax"]),
        "hhi": if_solved(_concentration(panel, solution.shares), converged),
        "status": solution.status.name,
        "verdict": verdict.verify(panel.markets, prices).name
        if verify
        else np.full(converged.shape, "not run", object),
    }
    return products, markets, prices


def _concentration(panel: Panel, shares: Float[np.ndarray, " N"]) -> Float[np.ndarray, " T"]:
    groups = panel.layout.products
    by_firm = np.zeros(groups.rows.shape)
    np.add.at(by_firm, (groups.market, groups.to_rows(panel.markets.owners.index)), shares)
    totals = by_firm.sum(axis=1, keepdims=True)
    return 10_000 * np.sum((by_firm / np.where(totals == 0, 1, totals)) ** 2, axis=1)


def _side_by_side(sides: list[Columns]) -> Columns:
    return {
        f"{name}_{side}": columns[name]
        for name in sides[0]
        for side, columns in zip(_SIDES, sides, strict=True)
    }


def _by_firm(products: Columns, groups: Groups) -> Columns:
    names, firm = factorize("firms", products["firm_after"])
    _, first, pair = np.unique(
        groups.market * len(names) + firm, return_index=True, return_inverse=True
    )
    labels = {
        "market_ids": products["market_ids"],
        "firm_ids": products["firm_after"],
        "flag": products["flag"],
    }
    totals = [f"{name}_{side}" for name in ("share", "profit", "tax") for side in _SIDES]
    return {k: v[first] for k, v in labels.items()} | {
        k: np.bincount(pair, products[k]) for k in totals
    }
