"""What a case team asks for before it simulates: pricing pressure, and market definition."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.compiling import program
from jaxbertrand.market import accounts
from jaxbertrand.market.calling import check_matrices, over_batch
from jaxbertrand.market.market import Market
from jaxbertrand.market.profit_weights import profit_weights
from jaxbertrand.measures import competition
from jaxbertrand.measures.cost_recovery import recover_costs
from jaxbertrand.panels.contents import small_rows
from jaxbertrand.panels.matching import on_common_rows
from jaxbertrand.panels.panel import Panel
from jaxbertrand.panels.supply import refuse_suppliers
from jaxbertrand.reports.assumptions import About, changes
from jaxbertrand.reports.control import with_owners_named
from jaxbertrand.reports.outcomes import (
    Columns,
    SolvedPanel,
    as_panel,
    flags_of,
    is_sound,
    solve_panel,
)
from jaxbertrand.support import inputs
from jaxbertrand.support.entries import finder
from jaxbertrand.support.labels import label_array
from jaxbertrand.support.messages import Advice, refusal
from jaxbertrand.tables.dataframes import write_table

INCREASE = 0.05


def merger_screens(baseline: Panel | Market, counterfactual: Panel | Market) -> Any:
    """A table of each product's screens, at the baseline's equilibrium prices.

    Its columns are these, and they are NaN in a market whose baseline cannot be solved.

    - `margin` is (p − c)/p, where p is what the firm receives.
    - `diversion` is the part of its lost sales that goes to products that its owner gains.
      `diversion_to_former` is the part that goes to those that it is parted from by a divestiture.
    - `guppi` is the profit on the first, less that on the second, over its own p.
    - `upp` is that profit in money, net of the counterfactual's cost savings.
    - `offsetting_saving` is the cut in its cost, in money, at which the new owners would keep every
      price, and `offsetting_saving_rate` is that over the cost. Both are NaN in a market where a
      bound holds a price, since no one saving is then the answer.

    Args:
        baseline: the markets before the merger.
        counterfactual: the same markets with their new owners, by `firms` or `ownership`, and any
            new costs. Any other change gets a warning.

    Examples:
        >>> panel = jb.calibrate(jb.example_sheet()).panel
        >>> merged = panel.replace(firms={"B": "A"})
        >>> print(np.round(jb.merger_screens(panel, merged).upp.to_numpy(), 3))
        [1.339 0.893 0.   ]
    """
    panels = on_common_rows(
        as_panel("baseline", baseline), as_panel("counterfactual", counterfactual)
    )
    before, after = map(with_owners_named, panels)
    columns = screen_columns(solve_panel(before, verify=False), after)
    if others := [row for row in changes(before, after) if row.about == About.OTHER_CHANGE]:
        inputs.warn(
            "The screens are for new owners and costs, and are no measure of the other changes. "
            f"Use compare for those. {' '.join(f'{row.topic}: {row.assumption}' for row in others)}"
        )
    return write_table(columns, after.layout.backend, after.layout.index)


def screen_columns(solved: SolvedPanel, after: Panel) -> Columns:
    before = solved.panel
    layout = after.layout
    groups = after.layout.products
    refuse_suppliers(before, "A merger screen")
    check_matrices(before.markets, "merger_screens")
    for side in (before, after):
        competition.check_margins_are_plain(side.markets, "A merger screen")
    owned = before.markets.replace(
        firms=after.markets.owners, ownership=after.markets.given_ownership
    )
    screens = jax.tree.map(
        groups.to_rows, _screens(before.markets, owned, after.markets, solved.slots)
    )
    needed = recover_costs(owned, solved.slots, None, directly=True, checked=False)
    known = solved.solved[groups.market] & groups.to_rows(before.markets.available)
    at_bound = known & ~small_rows(before) & (solved.products["note"] != "")
    held = groups.to_slots(at_bound).any(axis=1)[groups.market]
    costs = np.asarray(before.costs)
    saving = np.where(held, np.nan, costs - groups.to_rows(needed))
    numbers = {
        "price": solved.prices,
        "margin": screens["margin"],
        "diversion": screens["diversion"],
        "guppi": screens["guppi"],
        "upp": screens["upp"],
        "offsetting_saving": saving,
        "offsetting_saving_rate": saving / np.where(costs > 0, costs, np.nan),
        "diversion_to_former": screens["diversion_to_former"],
    }
    labels = {"market_ids": layout.market_ids[groups.market]}
    if layout.product_ids is not None:
        labels["product_ids"] = layout.product_ids
    labels |= {"firm_before": before.firms, "firm_after": after.firms}
    return labels | {name: np.where(known, values, np.nan) for name, values in numbers.items()}


@program
def _screens(
    before: Market, owned: Market, after: Market, prices: Float[Array, "T J"]
) -> dict[str, Float[Array, "T J"]]:
    """`owned` is `before` with the owners of `after`."""

    def one(before: Market, owned: Market, after: Market, prices: Float[Array, " J"]) -> Any:
        gained = profit_weights(owned) - profit_weights(before)
        gross = competition.upward_pricing_pressure(before, owned, prices)
        diverted = competition.diversion_ratios(before, prices)
        return {
            "margin": competition.markups(before, prices),
            "diversion": jnp.sum(jnp.maximum(gained, 0) * diverted, axis=1),
            "guppi": gross / accounts.receipts(before, prices),
            "upp": competition.upward_pricing_pressure(before, after, prices),
            "diversion_to_former": jnp.sum(jnp.maximum(-gained, 0) * diverted, axis=1),
        }

    return over_batch(one, before, owned, after, prices)


def hypothetical_monopolist(
    panel: Panel | Market, candidate: Any, *, increase: float = INCREASE, verify: bool = True
) -> Any:
    """Whether one owner of the `candidate` products would raise a price by at least `increase`.

    All other prices are held at the baseline's equilibrium, and it sets each of its own freely,
    whatever the panel's conduct. The result has a row for each market
    with a candidate, and these columns.

    - `flag` is as in a report. If it is "failed" or "beaten", `passes` is None.
    - `largest_rise` and `mean_rise` are the monopolist's best price changes. The mean is weighted
      by baseline sales.
    - `passes` is whether the largest is at least `increase`.
    - `lost_sales` and `profit_change` are the relative changes if all of its prices rose by just
      `increase`.

    Args:
        candidate: a list of product_ids, or True or False for each row.
        increase: the small but significant rise in price, as a fraction.
        verify: as in `compare`.

    Examples:
        >>> panel = jb.calibrate(jb.example_sheet()).panel
        >>> print(jb.hypothetical_monopolist(panel, ["a", "b"]).passes.tolist())
        [True]
    """
    panel = as_panel("panel", panel)
    inputs.check_values(
        "increase", increase, lambda x: (x > 0) & (x < 1), "a fraction such as 0.05"
    )
    chosen = candidate_rows(panel, candidate)
    columns = monopolist_columns(solve_panel(panel, verify), chosen, increase)
    return write_table(columns, panel.layout.backend)


def monopolist_columns(
    base: SolvedPanel, chosen: Bool[np.ndarray, " N"], increase: float
) -> Columns:
    panel = base.panel
    prices = base.prices
    groups = base.panel.layout.products
    refuse_suppliers(panel, "The hypothetical monopolist test")
    chosen = chosen & groups.to_rows(panel.markets.available)
    others = np.bincount(groups.market, ~chosen & groups.to_rows(panel.markets.available))
    has_no_outside_good = np.isneginf(np.asarray(panel.markets.demand.outside)).all(axis=1)
    if np.all(has_no_outside_good & (others == 0)):
        raise ValueError(
            "There is no outside good, so one owner of all the products would raise prices without "
            "limit. Name a narrower candidate market to test."
        )
    bounds = {
        name: np.where(chosen, groups.to_rows(getattr(panel.markets, name)), prices)
        for name in ("min_prices", "max_prices")
    }
    if panel.markets.standard is not None:
        raise refusal(
            "The hypothetical monopolist test does not cover a standard, which applies to whole "
            "firms.",
            Advice(" Give its shadow costs as a unit_tax."),
        )
    if panel.markets.capacities is not None:  # Other firms serve whoever comes to them.
        bounds["capacities"] = np.where(chosen, groups.to_rows(panel.markets.capacities), np.inf)
    plain = dict.fromkeys(("ownership", "small_firms", "conduct", "price_groups"))
    monopoly = panel.replace(firms=chosen.astype(int), prices=prices, **plain, **bounds)
    best = solve_panel(monopoly, verify=bool(np.any(base.markets["verdict"] != "not run")))
    # Solving at fixed prices gives their shares and profits with no new program.
    raised = prices * np.where(chosen, 1 + increase, 1)
    fixed = monopoly.replace(min_prices=raised, max_prices=raised, capacities=None)
    uniform = solve_panel(fixed, verify=False)
    flags = flags_of(base, best)
    with np.errstate(divide="ignore", invalid="ignore"):
        rises = best.products["price"] / base.products["price"] - 1

    def total(values: Any) -> Float[np.ndarray, " T"]:
        sums = np.bincount(groups.market, np.where(chosen, values, 0))
        return np.where(base.solved & (np.bincount(groups.market, chosen) > 0), sums, np.nan)

    sold = total(base.products["quantity"])
    earned = total(base.products["profit"])
    largest = groups.to_slots(np.where(chosen, rises, -np.inf)).max(axis=1)
    trusted = is_sound(flags)
    columns = {
        "market_ids": panel.market_ids,
        "flag": flags,
        "largest_rise": largest,
        "mean_rise": total(rises * base.products["quantity"]) / sold,
        "passes": np.where(trusted, largest >= increase, np.array(None)),
        "lost_sales": 1 - total(uniform.products["quantity"]) / sold,
        "profit_change": (total(uniform.products["profit"]) - earned) / np.abs(earned),
    }
    return {name: column[np.unique(groups.market[chosen])] for name, column in columns.items()}


def candidate_rows(panel: Panel, candidate: Any) -> Bool[np.ndarray, " N"]:
    """The rows that a list of product_ids or of booleans stands for. None stands for all."""
    layout = panel.layout
    if candidate is None:
        return np.ones(layout.length, bool)
    entries = label_array(list(candidate) if isinstance(candidate, set | tuple) else candidate)
    if entries.dtype == bool:
        chosen = np.asarray(layout.align("candidate", candidate))
        inputs.check_shape("candidate", chosen, "True or False for each row", (layout.length,))
    elif layout.product_ids is None:
        raise ValueError("The panel has no product_ids, so candidate must be True or False by row.")
    else:
        names = layout.product_ids.tolist()
        wanted = set(entries.ravel().tolist())
        find = finder("candidate", list(dict.fromkeys(names)))
        for name in wanted:
            find(name)
        chosen = np.array([name in wanted for name in names])
    if not chosen.any():
        raise ValueError("candidate has no products.")
    return chosen
