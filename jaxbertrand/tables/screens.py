"""What a case team asks for before it simulates: pricing pressure, diversion, market definition."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.analysis import measures
from jaxbertrand.game import accounts
from jaxbertrand.game.calling import check_matrices, over_batch
from jaxbertrand.game.market import Market
from jaxbertrand.game.quantities import profits, shares
from jaxbertrand.support import inputs
from jaxbertrand.support.compiling import program
from jaxbertrand.support.labelled import finder
from jaxbertrand.support.labels import factorize, label_array
from jaxbertrand.tables.frames import write_table
from jaxbertrand.tables.matching import on_common_rows
from jaxbertrand.tables.panel import Panel
from jaxbertrand.tables.report import as_panel, compare


def merger_screens(baseline: Panel | Market, counterfactual: Panel | Market) -> Any:
    """A table of each product's screens, at the baseline's equilibrium prices.

    Its columns are these, and they are NaN in a market whose baseline cannot be solved.
        margin: (p − c)/p, where p is what the firm receives.
        diversion: the part of its lost sales that goes to products that its owner gains.
        guppi: the profit on those diverted sales, over its own p.
        upp: that profit in money, net of the counterfactual's cost savings.
        offsetting_saving: the cut in its cost, in money, at which the new owners would keep every
            price. `offsetting_saving_rate` is that over the cost. Both are NaN in a market where a
            bound holds a price, since no one saving is then the answer.

    Args:
        baseline: the markets before the merger.
        counterfactual: the same markets with their new owners, and any new costs.
    """
    before, after = on_common_rows(
        as_panel("baseline", baseline), as_panel("counterfactual", counterfactual)
    )
    check_matrices(before.markets, "merger_screens")
    layout, (prices, solved) = after.layout, _equilibrium(before)
    owned = before.markets.replace(firms=after.markets.owners, ownership=after.markets.ownership)
    found = _screens(before.markets, owned, after.markets, layout.products.to_slots(prices))
    known = solved[layout.products.market] & layout.products.to_rows(before.markets.available)
    columns = {"market_ids": layout.market_ids[layout.products.market]}
    if layout.product_ids is not None:
        columns["product_ids"] = layout.product_ids
    columns |= {"firm_before": before.firms, "firm_after": after.firms}
    numbers = prices, *map(layout.products.to_rows, found)
    names = "price", "margin", "diversion", "guppi", "upp", "offsetting_saving"
    columns |= {k: np.where(known, v, np.nan) for k, v in zip(names, numbers, strict=True)}
    floors, caps = map(layout.products.to_rows, (owned.min_prices, owned.max_prices))
    held = layout.products.to_slots(known & ((prices <= floors) | (prices >= caps))).any(axis=1)
    columns[names[-1]][held[layout.products.market]] = np.nan
    costs = np.asarray(before.costs)
    columns["offsetting_saving_rate"] = columns[names[-1]] / np.where(costs > 0, costs, np.nan)
    return write_table(columns, layout.backend, layout.index)


@program
def _screens(
    before: Market, owned: Market, after: Market, prices: Float[Array, "T J"]
) -> tuple[Float[Array, "T J"], ...]:
    """`owned` is `before` with the owners of `after`."""

    def one(before: Market, owned: Market, after: Market, prices: Float[Array, " J"]) -> Any:
        gained = accounts.profit_weights(owned) - accounts.profit_weights(before)
        gross = measures.upward_pricing_pressure(before, owned, prices)
        return (
            measures.markups(before, prices),
            jnp.sum(gained * measures.diversion_ratios(before, prices), axis=1),
            gross / accounts.receipts(before, prices),
            measures.upward_pricing_pressure(before, after, prices),
            measures.compensating_cost_reductions(owned, prices),
        )

    return over_batch(one, before, owned, after, prices)


def substitution_by_firm(panel: Panel | Market, prices: Any = None) -> Any:
    """A table with a row for each ordered pair of firms in each market.

    `elasticity` is that of the firm's total sales when all the other firm's prices rise in
    proportion. `diversion` is the part of the firm's lost sales that goes to the other firm when
    its own prices so rise. Where the two firms are one, it is the part that goes to the outside
    good.

    Args:
        panel: the markets.
        prices: one for each row; by default the panel's. A `Market` has none of its own.
    """
    if prices is None and isinstance(panel, Market):
        raise ValueError("substitution_by_firm needs prices for a Market.")
    panel = as_panel("panel", panel)
    sold, slopes = (np.asarray(panel.measure(f, prices)) for f in (shares, measures.elasticities))
    groups, parts = panel.layout.products, []
    for t, count in enumerate(groups.counts):
        rows = groups.rows[t, :count]
        firms, codes = factorize("firms", panel.firms[rows])
        owns = (codes == np.arange(firms.size)[:, None]).astype(float)
        change = owns @ (sold[rows, None] * slopes[rows, :count]) @ owns.T
        with np.errstate(divide="ignore", invalid="ignore"):
            diversion = -change.T / np.diag(change)[:, None]
            np.fill_diagonal(diversion, -diversion.sum(axis=1))
            elasticity = change / (owns @ sold[rows])[:, None]
        first, second = np.indices(change.shape).reshape(2, -1)
        markets = panel.market_ids[np.full(first.size, t)]
        parts.append((markets, firms[first], firms[second], elasticity.ravel(), diversion.ravel()))
    names = "market_ids", "firm_ids", "other_firm_ids", "elasticity", "diversion"
    columns = map(np.concatenate, zip(*parts, strict=True))
    return write_table(dict(zip(names, columns, strict=True)), panel.layout.backend)


def hypothetical_monopolist(
    panel: Panel | Market, candidate: Any, *, increase: float = 0.05, verify: bool = True
) -> Any:
    """Whether one owner of the `candidate` products would raise a price by at least `increase`.

    All other prices are held at the baseline's equilibrium. The result has a row for each market
    with a candidate, and these columns.
        flag: as in a report. If it is "failed" or "beaten", `passes` is None.
        largest_rise, mean_rise: the monopolist's best price changes. The mean is by baseline sales.
        passes: whether the largest is at least `increase`.
        lost_sales, profit_change: relative changes if all its prices rose by just `increase`.

    Args:
        panel: the markets.
        candidate: a list of product_ids, or True or False for each row.
        increase: the small but significant rise in price, as a fraction.
        verify: as in `compare`.
    """
    panel = as_panel("panel", panel)
    inputs.check_values(
        "increase", increase, lambda x: (x > 0) & (x < 1), "a fraction such as 0.05"
    )
    groups, (prices, solved) = panel.layout.products, _equilibrium(panel)
    chosen = _chosen(panel, candidate) & groups.to_rows(panel.markets.available)
    bounds = {
        name: np.where(chosen, groups.to_rows(getattr(panel.markets, name)), prices)
        for name in ("min_prices", "max_prices")
    }
    monopoly = panel.replace(firms=chosen.astype(int), ownership=None, prices=prices, **bounds)
    report = compare(panel, monopoly, verify=verify)
    flags, rises = report._markets["flag"], np.where(chosen, report._products["price_change"], 0)

    def total(values: Any) -> Float[np.ndarray, " T"]:
        sums = np.bincount(groups.market, np.where(chosen, values, 0))
        return np.where(solved & (np.bincount(groups.market, chosen) > 0), sums, np.nan)

    raised = prices * (1 + increase * chosen)
    sold, earned = ([panel.measure(f, p) for p in (prices, raised)] for f in (shares, profits))
    largest = groups.to_slots(np.where(chosen, rises, -np.inf)).max(axis=1)
    columns = {
        "market_ids": panel.market_ids,
        "flag": flags,
        "largest_rise": largest,
        "mean_rise": total(rises * sold[0]) / total(sold[0]),
        "passes": np.where(
            np.isin(flags, ["ok", "unverified"]), largest >= increase, np.array(None)
        ),
        "lost_sales": 1 - total(sold[1]) / total(sold[0]),
        "profit_change": (total(earned[1]) - total(earned[0])) / np.abs(total(earned[0])),
    }
    kept = np.unique(groups.market[chosen])
    return write_table({k: column[kept] for k, column in columns.items()}, panel.layout.backend)


def _equilibrium(panel: Panel) -> tuple[Float[np.ndarray, " N"], Bool[np.ndarray, " T"]]:
    """Equilibrium prices, or the panel's own where there are none, and which markets have them."""
    solution, groups = jax.device_get(panel.solve()), panel.layout.products
    usable = solution.converged[groups.market] & np.isfinite(solution.prices)
    return np.where(usable, solution.prices, panel.prices), solution.converged


def _chosen(panel: Panel, candidate: Any) -> Bool[np.ndarray, " N"]:
    layout = panel.layout
    given = label_array(list(candidate) if isinstance(candidate, set | tuple) else candidate)
    if given.dtype == bool:
        chosen = np.asarray(layout.align("candidate", candidate))
        inputs.check_shape("candidate", chosen, "True or False for each row", (layout.length,))
    elif layout.product_ids is None:
        raise ValueError("The panel has no product_ids, so candidate must be True or False by row.")
    else:
        names, wanted = layout.product_ids.tolist(), set(given.ravel().tolist())
        list(map(finder("candidate", list(dict.fromkeys(names))), wanted))
        chosen = np.array([name in wanted for name in names])
    if not chosen.any():
        raise ValueError("candidate has no products.")
    return chosen
