"""From a sheet and a calibration's arguments to the data and the targets of each market."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxbertrand.calibration import targets
from jaxbertrand.calibration.calibrated import by_label, in_row_order
from jaxbertrand.calibration.prediction import MARGINS, ObservedMarket
from jaxbertrand.calibration.sales import SheetSales
from jaxbertrand.calibration.tastes import TasteDraws
from jaxbertrand.market.conduct import Conduct
from jaxbertrand.sheets.small_firms import are_small
from jaxbertrand.specification.from_tables import from_tables
from jaxbertrand.support import memory
from jaxbertrand.support.labels import rank
from jaxbertrand.tables import reading
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.layout import Layout


def observed_markets(
    table: Table,
    layout: Layout,
    tastes: TasteDraws,
    shares: Float[np.ndarray, " N"],
    outside: Float[np.ndarray, " T"],
    elasticity: Any,
    diversions: Any,
    margins: Any,
    costs: Any,
    spending: bool,
) -> list[ObservedMarket]:
    groups = layout.products
    widest = groups.counts.max()
    as_many = int(np.ceil(np.sum((groups.counts / widest) ** 2)))  # Each market has its own matrix.
    memory.check_dense("calibrate", (as_many, widest, widest), np.dtype(float), "Use from_tables.")
    prices = table.positive("prices", "as a margin needs").astype(float)
    margins = targets.read_margins(table, layout, prices, margins, costs)
    diversions = targets.read_diversions(diversions, layout)
    elasticity = targets.read_elasticities(elasticity, layout)
    firms = table.labels("firm_ids")[1]
    ownership = reading.read_ownership(table, layout)
    nests = table.labels("nesting_ids")[1] if table.has("nesting_ids") else np.zeros(layout.length)
    pairs = reading.read_subnests(table)
    subnests = nests if pairs is None else pairs[1]
    utilities = tastes.utilities(table)
    small = are_small(reading.read_firms(table))

    def observe(t: int) -> ObservedMarket:
        rows = groups.rows[t, : groups.counts[t]]
        same_firm = firms[rows, None] == firms[rows]
        return ObservedMarket(
            prices=prices[rows],
            shares=shares[rows].astype(float),
            ownership=same_firm if ownership is None else ownership[rows, : len(rows)],
            nests=np.unique(nests[rows], return_inverse=True)[1],
            subnests=np.unique(subnests[rows], return_inverse=True)[1],
            weights=tastes.weights,
            tastes=utilities[:, rows],
            relative_alpha=tastes.relative_alpha,
            margins=margins[rows],
            diversions=diversions[t],
            elasticity=elasticity[t],
            outside_share=outside[t],
            spending=spending,
            small=small[rows],
        )

    return list(map(observe, range(len(groups.counts))))


def with_conduct(
    markets: list[ObservedMarket],
    table: Table,
    layout: Layout,
    sales: SheetSales,
    policies: dict[str, Any],
) -> list[ObservedMarket]:
    """`markets` under the baseline's `policies`, which a panel with any demand can check."""
    conduct = Conduct.parse(policies["conduct"])
    if conduct not in MARGINS:
        raise ValueError(f"calibrate does not know the margins under {conduct.title()} conduct.")
    small = in_row_order([market.small for market in markets], layout)
    arguments: dict[str, Any] = policies | {"small_firms": small if small.any() else None}
    shares_prices = policies["price_groups"] is not None or table.has("price_groups")
    if policies["ownership"] is None and not shares_prices:
        return [dataclasses.replace(market, conduct=conduct) for market in markets]
    sizes = by_label(sales_or_sizes(layout, sales), layout)
    arguments |= {"beta": [-1], "delta": 0, "costs": 0, "size": sizes}
    arguments["rho"] = 0 if table.has("nesting_ids") else None
    arguments["subnest_rho"] = 0 if table.has("subnesting_ids") else None
    panel = from_tables(table.native, linear=["prices"], columns=table.renames, **arguments)
    batch = jax.device_get(panel.markets)
    filled = layout.products.filled
    codes = None
    if batch.price_groups is not None:
        codes = rank(batch.price_groups.codes.ravel()).reshape(filled.shape)
    weights = None if batch.given_ownership is None else np.asarray(batch.ownership)

    def competing(t: int, market: ObservedMarket) -> ObservedMarket:
        sold = filled[t]
        return dataclasses.replace(
            market,
            ownership=market.ownership if weights is None else weights[t][np.ix_(sold, sold)],
            conduct=conduct,
            groups=None if codes is None else codes[t, sold],
            size=float(batch.size[t]),
            inside=sales.amounts is not None,
        )

    return [competing(t, market) for t, market in enumerate(markets)]


def sales_or_sizes(layout: Layout, sales: SheetSales) -> Float[np.ndarray, " T"] | None:
    """Each market's sales if the table has amounts, and otherwise its size if that is given."""
    if sales.amounts is not None:
        return np.bincount(layout.products.market, sales.amounts)
    return sales.sizes
