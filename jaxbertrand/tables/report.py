"""Compare a counterfactual with its baseline, by product, firm and market."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxbertrand.analysis import verdict
from jaxbertrand.analysis.measures import hhi
from jaxbertrand.analysis.welfare import compensating_variation, consumer_surplus
from jaxbertrand.demand.price import LogIncomePrice
from jaxbertrand.game.market import Market
from jaxbertrand.game.quantities import tax_revenue
from jaxbertrand.solvers.base import AbstractSolver
from jaxbertrand.support import axes
from jaxbertrand.support.display import Block, Printable, listing
from jaxbertrand.support.labels import factorize
from jaxbertrand.tables.frames import write_table
from jaxbertrand.tables.layout import Groups, Layout
from jaxbertrand.tables.panel import Panel

Columns = dict[str, np.ndarray]
_SIDES = ("before", "after")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Report(Printable):
    """Tables of the kind that the panel came from, with `_before` and `_after` columns.

    Each table has a `flag`: "failed" if a solve of that market failed, "beaten" if `verify` found
    its prices to be no equilibrium, and otherwise "ok" ("unverified" if `verify` did not run).
    Numbers from a failed solve are NaN. The printed summary keeps the flags apart.

    Attributes:
        products: prices, shares, profits and tax, in the product table's row order.
        firms: shares and profits, for each market and each firm as it is after the change.
        markets: mean price change, surplus, profit, tax, HHI, status and verdict.
    """

    products: Any
    firms: Any
    markets: Any
    _products: Columns
    _markets: Columns

    def _blocks(self) -> Sequence[Block]:
        markets, flags = self._markets, self._markets["flag"]
        blocks: list[Block] = [f"{len(self._products['flag'])} products in {len(flags)} markets."]
        for flag, meaning in _WARNINGS.items():
            if (ids := markets["market_ids"][flags == flag]).size:
                blocks.append(
                    f"{flag.upper()} in {ids.size} of {flags.size} markets ({listing(ids, 10)}): "
                    f"{meaning}"
                )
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
    "beaten": "some firm gains by deviating. They are kept apart below; see follow_deviations.",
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
    panels = _on_common_rows(
        _as_panel("baseline", baseline), _as_panel("counterfactual", counterfactual)
    )
    layout, groups = panels[1].layout, panels[1].layout.products
    sides = [_solve(panel, verify, solver) for panel in panels]
    failed = (sides[0][1]["status"] != "converged") | (sides[1][1]["status"] != "converged")
    beaten = np.any([np.isin(side[1]["verdict"], ["beaten", "saddle"]) for side in sides], axis=0)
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
    markets["surplus_change"] = markets["surplus_after"] - markets["surplus_before"]
    if isinstance(panels[0].markets.demand.price, LogIncomePrice):
        needed = compensating_variation(
            panels[0].markets, sides[0][2], panels[1].markets, sides[1][2]
        )
        markets["surplus_change"] = np.where(failed, np.nan, -np.asarray(needed))
    return Report(
        write_table(products, layout.backend, layout.index),
        write_table(_by_firm(products, groups), layout.backend),
        write_table(markets, layout.backend),
        products,
        markets,
    )


def _as_panel(name: str, given: Any) -> Panel:
    if not isinstance(given, Panel | Market):
        raise TypeError(f"{name} must be a Panel or a Market, got {type(given).__name__}.")
    return given if isinstance(given, Panel) else Panel.from_markets([given])


def _solve(
    panel: Panel, verify: bool, solver: Any
) -> tuple[Columns, Columns, Float[np.ndarray, "T J"]]:
    """Columns by product and by market, and the prices as a batch."""
    solution, groups = panel.solve(solver=solver), panel.layout.products
    prices, converged = groups.to_slots(solution.prices), np.asarray(solution.converged)
    available = groups.to_rows(panel.markets.available)

    def if_solved(values: Any, solved: np.ndarray) -> np.ndarray:
        return np.where(solved, values, np.nan)

    numbers = {
        "price": if_solved(solution.prices, available),
        "share": solution.shares,
        "profit": solution.profits,
        "tax": groups.to_rows(tax_revenue(panel.markets, prices)),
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
        "hhi": if_solved(hhi(panel.markets, prices), converged),
        "status": solution.status.name,
        "verdict": verdict.verify(panel.markets, prices).name
        if verify
        else np.full(converged.shape, "not run", object),
    }
    return products, markets, prices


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


def _on_common_rows(before: Panel, after: Panel) -> tuple[Panel, Panel]:
    """Both panels with a row for every product that either has."""
    old, new = before.layout, after.layout
    if old.market_ids.tolist() != new.market_ids.tolist() or not np.array_equal(
        old.draws, new.draws
    ):
        raise ValueError(
            "baseline and counterfactual must have the same markets, each with the same agents."
        )
    if old.product_ids is None or new.product_ids is None:
        if not np.array_equal(old.products.market, new.products.market):
            raise ValueError(
                "baseline and counterfactual have different rows; give both tables product_ids."
            )
        return before, after
    keys = [
        list(zip(side.products.market.tolist(), np.asarray(side.product_ids).tolist(), strict=True))
        for side in (old, new)
    ]
    if keys[0] == keys[1]:
        return before, after
    union = list(dict.fromkeys(keys[1] + keys[0]))
    market, ids = (
        np.array([key[0] for key in union]),
        np.fromiter((key[1] for key in union), object),
    )
    index = new.index if len(union) == new.length else None
    layout = dataclasses.replace(new, products=Groups.of(market), product_ids=ids, index=index)
    places = [{key: row for row, key in enumerate(side)} for side in keys]
    rows = [np.array([place.get(key, -1) for key in union]) for place in places]
    firms = [
        panel.firms.astype(object)[at] for panel, at in zip((before, after), rows, strict=True)
    ]
    return (
        _with_rows(before, layout, rows[0], np.where(rows[0] < 0, firms[1], firms[0])),
        _with_rows(after, layout, rows[1], np.where(rows[1] < 0, firms[0], firms[1])),
    )


def _with_rows(
    panel: Panel, layout: Layout, rows: Int[np.ndarray, " N"], firms: np.ndarray
) -> Panel:
    """`panel` with its `rows` in a new layout. A row of −1 becomes an unavailable product."""
    groups, width = panel.layout.products, panel.markets.costs.shape[1]
    slots = layout.products.to_slots(np.where(rows < 0, 0, groups.slot[rows]))
    markets = jax.vmap(lambda market, keep: axes.take(market, "J", width, keep))(
        panel.markets, slots
    )
    moved = Panel(markets, panel.prices[rows], layout)
    available = groups.to_rows(panel.markets.available)[rows] & (rows >= 0)
    ownership = None if markets.ownership is None else layout.products.to_rows(markets.ownership)
    return moved.replace(available=available, firms=firms, ownership=ownership)
