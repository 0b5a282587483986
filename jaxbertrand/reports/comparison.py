"""Compare a counterfactual with its baseline, by product, firm and market."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.calibration.goodness import high_margins
from jaxbertrand.calibration.periods import shown_period
from jaxbertrand.calibration.scales import shown_currency
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.market.market import Market
from jaxbertrand.measures.welfare import consumer_surplus
from jaxbertrand.panels.matching import on_common_rows
from jaxbertrand.panels.panel import Panel
from jaxbertrand.panels.supply import solve_supply_chain
from jaxbertrand.reports.alternatives import price_changes
from jaxbertrand.reports.assumptions import costs_are_recovered, provenance_columns
from jaxbertrand.reports.columns import COLUMNS
from jaxbertrand.reports.control import has_whole_owners, with_owners_named
from jaxbertrand.reports.exhibits import Exhibits
from jaxbertrand.reports.outcomes import (
    Case,
    Columns,
    SolvedPanel,
    as_panel,
    check_consumers,
    concentration,
    flags_of,
    solve_panel,
    surplus_change,
)
from jaxbertrand.reports.parties import (
    SIDES,
    by_firm,
    by_party,
    find_parties,
    holdings,
    mean_by,
    of_parties,
    only,
)
from jaxbertrand.reports.phrases import period_words
from jaxbertrand.reports.report import Report, report_of
from jaxbertrand.reports.roles import with_deal_columns
from jaxbertrand.reports.screens import candidate_rows
from jaxbertrand.solvers.abstract import AbstractSolver
from jaxbertrand.solvers.options import Options
from jaxbertrand.support.display import in_how_many, in_markets
from jaxbertrand.support.inputs import check_count, collect_warnings, note, warn
from jaxbertrand.support.progress import waiting
from jaxbertrand.vertical.equilibrium import wholesale_margins_of


def compare(
    baseline: Panel | Market,
    counterfactual: Panel | Market,
    *,
    verify: bool = True,
    solver: AbstractSolver | None = None,
    follow_deviations: bool = False,
    effort: int = 1,
    parties: Any = None,
    candidate: Any = None,
    currency: str | None = None,
    period: str | None = None,
) -> Report:
    """Solve both, judge both, and tabulate the differences.

    The two must have the same markets and consumers. If their rows differ, products are matched by
    `product_ids`, and those that only the baseline has come last. A market's price change is the
    mean of its products' relative changes, weighted by baseline shares. Its surplus change is
    minus the compensating variation.

    Args:
        counterfactual: the same markets after a change, as from `baseline.replace`. Products
            that `ownership` joins in full count as one firm.
        verify: whether to judge if each side's prices are a Nash equilibrium.
        solver: `AcceleratedZeta()` by default.
        follow_deviations: whether a market that is beaten, or at a saddle, goes on to prices that
            are unbeaten. The `first_price` and `moved` columns then show how far that is.
        effort: the budget of work for proofs, as in `verify`.
        parties: the merging firms. By default they are all firms that gain or lose a product, so
            name them if a rival buys a divested one.
        candidate: the products for the hypothetical monopolist test. By default it is all of them.
        currency: the unit of money to show. By default it is the one in the product table.
        period: the time that the sales cover, in the words that follow an amount of profit or
            surplus, such as "a year" or "in 2024". It changes no number. By default it is the
            one that a calibration's sheet gives, with which it must agree.

    Examples:
        >>> panel = jb.calibrate(jb.example_sheet()).panel
        >>> merged = panel.replace(firms={"B": "A"})
        >>> print(np.round(jb.compare(panel, merged).products.price_change.to_numpy(), 3))
        [0.115 0.058 0.004]
    """
    baseline = as_panel("baseline", baseline)
    check_count("effort", effort)
    currency = shown_currency(baseline.layout.currency, currency)
    if not isinstance(period, str | None):
        raise TypeError(f'period must be words such as "a year" or "in 2024", got {period!r}.')
    if follow_deviations and not verify:
        raise ValueError("follow_deviations needs verdicts, so it cannot go with verify=False.")
    solve = functools.partial(
        solve_panel, verify=verify, solver=solver, follow=follow_deviations, effort=effort
    )
    with collect_warnings() as notes:
        period = shown_period(baseline.record.period, period_words(period or ""))
        old, new = on_common_rows(baseline, as_panel("counterfactual", counterfactual))
        panels = with_owners_named(old), with_owners_named(new)
        check_consumers(*panels)
        is_named = parties is not None
        parties = find_parties(*panels, parties, as_given=old)
        chosen = candidate_rows(panels[0], candidate)
        with waiting("Comparing"), waiting("baseline"):
            before = solve(panels[0])
        with waiting("Comparing"), waiting("counterfactual"):
            after = solve(panels[1])
        case = Case(baseline, before, after, chosen, solve, solver, is_named)
        tables = _tables(case, parties)
        if baseline.record.fit is None and costs_are_recovered(baseline):
            for sentence in high_margins(baseline):  # A calibration has said it already.
                note(sentence)
    exhibits = Exhibits(
        tables=tables,
        backend=after.panel.layout.backend,
        index=after.panel.layout.index,
        currency=currency,
        per_buyer=bool(np.all(before.panel.batches.by_market("size") == 1)),
        case=case,
        spending=before.panel.batches.widest.demand.spending,
        period=period,
    )
    return report_of(exhibits, (*baseline.record.notes, *notes))


def find_remedies(
    baseline: Panel | Market,
    merged: Panel | Market,
    *,
    buyers: Any = None,
    most: int = 3,
    by_market: bool = False,
    parties: Any = None,
) -> Any:
    """For each buyer and each size of package, the divestiture that leaves consumers best off.

    A package is drawn from the products that the merged firm keeps. They go back to their baseline
    costs, so savings apply only to the rest. Every package of a size is tried if there are at most
    50,000. Beyond that it searches, and warns that the answer is the best found. Each package that
    it reports is verified. For a memo with the remedies, use `compare(...).with_remedies()`.

    Args:
        merged: the baseline after a merger, with any savings and divestitures.
        buyers: one firm or several. One that is not in the data is a new firm, as None is.
        most: the most products in a package.
        by_market: whether each overlap gets its own package, and its own rows. Otherwise a
            product is sold in all its markets.
        parties: as in `compare`. Name them if a rival already buys a divested product.

    Returns:
        A table with the `buyer`, the `package_size`, the `products`, their baseline `revenue`, and
        the `surplus_change` and `price_change` against the baseline. Money is summed over markets.
        `harmed_markets` counts those whose consumers still lose. `cure` is the best package of
        that size that harms no market, if there is one, and the `conclusion` on it is "smallest
        cure", "cure", "no cure" or "not needed". `tried`, `failed` and `beaten` count packages,
        and `exhaustive` says whether all were tried.

    Examples:
        >>> panel = jb.calibrate(jb.example_sheet()).panel
        >>> table = jb.find_remedies(panel, panel.replace(firms={"B": "A"}), buyers="C", most=1)
        >>> print(table.products[0], np.round(table.surplus_change[0], 3), table.conclusion[0])
        ('a',) -0.13 no cure
    """
    report = compare(as_panel("baseline", baseline), as_panel("merged", merged), parties=parties)
    return report.with_remedies(buyers=buyers, most=most, by_market=by_market).remedies


def _tables(case: Case, parties: set[Any]) -> dict[str, Any]:
    """Those that need no more than the two solves."""
    before = case.before
    after = case.after
    market = after.panel.layout.products.market
    products = _by_product(before, after)
    markets = _by_market(before, after, products, parties)
    if case.baseline.supply is not None:
        for name, effect in _vertical_effects(before, after).items():
            products[name] = effect
            markets[name] = mean_by(market, effect, products["share_before"])
    markets["baseline_gap"] = _baseline_gap(case.baseline, before)
    tables = {
        "products": products,
        "firms": by_firm(products, market),
        "markets": markets,
        "parties": by_party(products, market, parties),
        "provenance": provenance_columns(case.baseline.record),
    }
    products["cost_before"] = np.asarray(before.panel.costs)
    products["cost_after"] = np.asarray(after.panel.costs)
    linked = any(game_of(side.panel.batches.widest).joins_markets for side in (before, after))
    return with_deal_columns(tables, has_whole_owners(before.panel, after.panel), linked)


def _by_product(before: SolvedPanel, after: SolvedPanel) -> Columns:
    layout = after.panel.layout
    products = {"market_ids": layout.market_ids[layout.products.market]}
    if layout.product_ids is not None:
        products["product_ids"] = layout.product_ids
    products["flag"] = flags_of(before, after)[layout.products.market]
    products |= _side_by_side(before.products, after.products)
    with np.errstate(divide="ignore", invalid="ignore"):
        return products | {"price_change": products["price_after"] / products["price_before"] - 1}


def _by_market(
    before: SolvedPanel, after: SolvedPanel, products: Columns, parties: set[Any]
) -> Columns:
    market = after.panel.layout.products.market
    shares = products["share_before"]
    markets = {"market_ids": after.panel.market_ids, "flag": flags_of(before, after)}
    markets["price_change"] = price_changes(before, after)
    markets |= _side_by_side(*(_surplus(side) | side.markets for side in (before, after)))
    markets["surplus_change"] = surplus_change(before, after)
    held, market_of_held = holdings(products, market, "before")
    gained = held["profit_after"] - held["profit_before"]
    held_by_party = np.array([firm in parties for firm in held["firm_ids"].tolist()])
    involved = of_parties(products, parties)
    groups = {"parties": (involved, held_by_party), "rivals": (~involved, ~held_by_party)}
    for name, (rows, own) in groups.items():
        weights = only(rows, shares)
        markets[f"price_change_{name}"] = mean_by(market, products["price_change"], weights)
        markets[f"profit_change_{name}"] = np.bincount(market_of_held, only(own, gained))
    markets["hhi_change"] = markets["hhi_after"] - markets["hhi_before"]
    markets["hhi_change_at_old_shares"] = concentration(after.panel, shares) - markets["hhi_before"]
    return markets


def _vertical_effects(before: SolvedPanel, after: SolvedPanel) -> Columns:
    """Each price change in two parts, if some product becomes integrated.

    The first is the change with the new owners and the old wholesale margins, but for those of the
    integrated products. The second is what the new wholesale prices then add.
    """
    was, now = (side.products["note"] == "integrated" for side in (before, after))
    if not np.any(now & ~was):
        return {}
    options = Options.parse(after.panel.prices.dtype)
    old = before.products["price"]
    old_margins = wholesale_margins_of(before.solution)
    held = solve_supply_chain(after.panel, before.slots, options, old_margins)
    solved = np.asarray(held.converged)
    if (failed := ~solved & before.solved).any():
        where = in_markets(after.panel.market_ids, failed)
        warn(f"The price changes{where} could not be split into two effects.")
    between = np.where(solved[after.panel.layout.products.market], held.prices, np.nan)
    return {
        "double_margin_effect": between / old - 1,
        "rivals_costs_effect": (after.products["price"] - between) / old,
    }


def _surplus(side: SolvedPanel) -> Columns:
    batches = side.panel.batches
    surplus = batches.partition.join_markets(batches.each(consumer_surplus, side.prices))
    return {"surplus": np.where(side.solved, surplus, np.nan)}


def _baseline_gap(baseline: Panel, solved: SolvedPanel) -> Float[np.ndarray, " T"]:
    """How far the baseline's prices are from the data, with a warning if they or its shares are."""
    groups = baseline.layout.products
    if baseline.source is None or not baseline.source.model.observed:
        return np.full(len(groups.counts), np.nan)
    model = baseline.source.model
    rows = baseline.layout.rows_in(solved.panel.layout, "The panels")
    noticeable = 1e-5 if baseline.prices.dtype.itemsize > 4 else 2e-3
    gaps = {}
    for name, observed in (("price", model.prices), ("share", model.shares)):
        if observed is not None:
            scale = np.where(observed == 0, np.abs(observed).mean(), np.abs(observed))
            gap = np.abs(solved.products[name][rows] - observed) / scale
            gaps[name] = np.fmax.reduce(groups.to_slots(gap), axis=1)
    for name, gap in gaps.items():
        if (off := gap > noticeable).any():
            warn(
                f"The baseline does not reproduce the observed {name}s"
                f"{in_how_many(baseline.market_ids, off)}: its equilibrium "
                f"differs from them by up to {100 * np.nanmax(gap):.3g}%. Changes are measured "
                "from that equilibrium, and not from the data."
            )
            break
    return gaps["price"]


def _side_by_side(before: Columns, after: Columns) -> Columns:
    """Each column from both sides. On a side that lacks it, it has its `missing` value."""
    return {
        f"{name}_{side}": columns.get(name, np.full(len(column), COLUMNS[name].missing, float))
        for name, column in (before | after).items()
        for side, columns in zip(SIDES, (before, after), strict=True)
    }
