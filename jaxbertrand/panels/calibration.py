"""Demand from a sheet of prices, shares and a few margins, with no estimates."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxbertrand.estimation.target_fitting import SHARED, Observed, Rho, predict
from jaxbertrand.market.conduct import Conduct
from jaxbertrand.panels.contents import Record
from jaxbertrand.panels.goodness import RHO, SUBNEST_RHO, best_fit, tabulate_fit
from jaxbertrand.panels.panel import Panel
from jaxbertrand.panels.specification import from_tables
from jaxbertrand.support import inputs, memory
from jaxbertrand.support.display import Block, Printable, listing
from jaxbertrand.support.labels import as_list, rank
from jaxbertrand.support.messages import Argument, refusal
from jaxbertrand.tables import reading, reserved, targets
from jaxbertrand.tables.dataframes import write_table
from jaxbertrand.tables.frames import NOTES, Renames, Table
from jaxbertrand.tables.layout import Layout
from jaxbertrand.tables.markets import fill_in_markets
from jaxbertrand.tables.sales import Sales, read_sales
from jaxbertrand.tables.shares import read_sizes
from jaxbertrand.tables.sheets import read_sheet
from jaxbertrand.tables.small_firms import are_small, with_small_firms
from jaxbertrand.tables.tastes import Tastes
from jaxbertrand.tables.totals import without_totals

_SEEMS_TO_MATTER = (
    r"margin|markup|diversion|elasticit|outside|\b(sub)?nest|segment|cost\b|saving|efficien"
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration(Printable):
    """Calibrated demand, and how well it meets each target.

    Attributes:
        panel: the markets, with the costs at which the observed prices are an equilibrium.
        alpha: the mean price coefficient, as a positive number.
        rho: the nesting parameter, which is 0 without nests.
        outside_share: a number for one market, and otherwise one for each of `panel.market_ids`.
        fit: a table with a row for each target: what was `given`, and the `model`'s value.
        notes: each warning that the calibration gave, and how it read what was in doubt.
        subnest_rho: the nesting parameter of the subnests, or None if there are none.

    Examples:
        >>> calibration = jb.calibrate(jb.example_sheet())
        >>> print(np.round(calibration.panel.costs, 3))
        [6.875 8.429 8.222]
    """

    panel: Panel
    alpha: float
    rho: float
    outside_share: float | Float[np.ndarray, " T"]
    fit: Any
    notes: tuple[str, ...]
    _fit: dict[str, np.ndarray]
    subnest_rho: float | None = None

    def _blocks(self) -> Sequence[Block]:
        shares = listing([f"{share:.1%}" for share in np.atleast_1d(self.outside_share)])
        worst = np.argsort(-np.abs(self._fit["gap"]).round(6), kind="stable")
        table = {name: column[worst] for name, column in self._fit.items()}
        inner = "" if self.subnest_rho is None else f" ({self.subnest_rho:.3g} in subnests)"
        return [
            f"Price coefficient {self.alpha:.5g}, nesting parameter {self.rho:.3g}{inner}, outside "
            f"share {shares}.",
            *(f"Note: {note}" for note in self.notes),
            table | {"gap": [f"{round(gap, 3) + 0:+.1%}" for gap in table["gap"]]},
        ]


def calibrate(
    products: Any,
    *,
    market_elasticity: float | Mapping[Any, float] | None = None,
    outside_share: float | Mapping[Any, float] | None = None,
    diversions: Any = None,
    margins: Mapping[Any, float] | None = None,
    rho: float | None = None,
    spread: float | Mapping[str, float] | None = None,
    columns: Renames | None = None,
    subnest_rho: float | None = None,
    spending: bool = False,
    small_firms: Sequence[Any] | None = None,
    rest: str | None = None,
    keep: Sequence[Any] = (),
    leave_out: Sequence[Any] = (),
    conduct: str = "bertrand",
    ownership: Any = None,
    price_groups: Any = None,
) -> Calibration:
    """Logit, nested logit or mixed logit demand that reproduces the shares and meets the targets.

    All markets share a price coefficient and a nesting parameter. If the targets cannot all be met,
    the sum of the squared logs of model over target is least.

    Args:
        products: a table, or the path of a file for `read_sheet`. It has firm_ids, prices, one of
            shares, quantities and revenues, and margins, (p − c)/p, blank where they are unknown.
            Shares that sum to 1 are inside shares. With nesting_ids, demand is nested. Rows that
            are totals are left out, with a warning.
        market_elasticity: that of total inside quantity when all prices rise in proportion. It may
            be a mapping from some of the markets.
        outside_share: the part of the market that buys none of the products, or such a mapping.
        diversions: `{(from, to): ratio}` by product_ids, where `to` may be "outside" and a market
            may come first. Or a matrix as from `diversion_ratios`, blank where it is unknown.
        margins: `{product: margin}` or `{(market, product): margin}`, in place of the table's.
        rho: the nesting parameter, if it is known.
        spread: the standard deviation across consumers of the log of the price coefficient. Or a
            mapping such as `{"prices": 0.3, "sugar": 0.1}`, where a characteristic's entry is the
            standard deviation of its coefficient, and "1" stands for all inside products.
        columns: other names for columns, as in `from_tables`.
        subnest_rho: the nesting parameter of a column subnesting_ids, if it is known.
        spending: whether shares are of spending. Demand is then CES: price enters as a log, and
            `alpha` is the elasticity of substitution less 1.
        small_firms: the rows that are each many small firms, such as `["Others"]`. Name a row by
            its product, its firm or its market, or as in "row 7".
        rest: who has the part of 100% that the shares lack: "outside", for those who buy none of
            the products, or "small_firms".
        keep: rows that look like totals and are not.
        leave_out: rows that are no products.
        conduct, ownership, price_groups: how firms compete in the baseline, as in `from_tables`.

    Examples:
        >>> calibration = jb.calibrate(jb.example_sheet())
        >>> print(np.round([calibration.alpha, calibration.outside_share], 3))
        [0.4 0.4]
    """
    inputs.check_switch("spending", spending)
    price_term = "log(prices)" if spending else "prices"
    with inputs.collect_warnings() as notes:
        sheet = _products_only(products, columns or {}, keep, leave_out, small_firms)
        sheet = with_small_firms(
            sheet, small_firms, rest, spread if isinstance(spread, Mapping) else ()
        )
        tastes = Tastes.of(spread, sheet)
        reserved.check_columns(sheet, None, tastes.terms)
        table = fill_in_markets(sheet, None, tastes.terms)[0]
        _warn_about_unread(table, tastes.terms)
        layout = reading.lay_out(table, None)[0]
        sales = read_sales(table, layout, spending)
        markets = _observe(
            table,
            layout,
            tastes,
            *targets.read_market_shares(table, layout, sales, outside_share, rest),
            market_elasticity,
            diversions,
            margins,
            spending,
        )
        policies = {"conduct": conduct, "ownership": ownership, "price_groups": price_groups}
        markets = _competing(markets, table, layout, sales, policies)
        values = best_fit(markets, _known_rho(rho, subnest_rho, table), layout).values
        (alpha, nesting, inner), outside = values[:SHARED].tolist(), values[SHARED:]
        subnest_rho = inner if table.has("subnesting_ids") else None
        deltas, predictions, *_ = zip(
            *predict(markets, alpha, (nesting, inner), outside), strict=True
        )
        if not np.isfinite(delta := _in_row_order(deltas, layout)).all():
            raise refusal(
                "No mean utilities reproduce the shares. Try a smaller ", Argument("spread"), "."
            )
        fit = tabulate_fit(markets, predictions, layout)
        small = _in_row_order([market.small for market in markets], layout)
        panel = from_tables(
            sheet.native,
            linear=[price_term],
            beta=np.array([-alpha]),
            rho=nesting if table.has("nesting_ids") else None,
            delta=delta,
            columns=sheet.renames,
            size=_sizes(table, layout, sales, outside),
            small_firms=small if small.any() else None,
            subnest_rho=subnest_rho,
            spending=spending,
            **tastes.arguments(alpha, price_term),
            **policies,
        )
    shares = [m.shares * (1 - share) for m, share in zip(markets, outside, strict=True)]
    panel = dataclasses.replace(panel, record=Record(tuple(notes), fit))
    return Calibration(
        _with_shares(panel, _in_row_order(shares, layout)),
        alpha,
        nesting,
        outside.item() if outside.size == 1 else outside,
        write_table(fit, layout.backend),
        tuple(notes),
        fit,
        subnest_rho,
    )


def _products_only(
    products: Any, columns: Renames, keep: Any, leave_out: Any, small_firms: Any
) -> Table:
    keep = [*as_list(keep), *as_list(small_firms)]
    if isinstance(products, str | os.PathLike):
        return Table.of_sheet(
            read_sheet(products, columns, keep=keep, leave_out=leave_out), columns
        )
    table = Table.of_sheet(products, columns)
    for said in table.attrs.get(NOTES, ()):
        inputs.note(said)
    return without_totals(table, keep, leave_out)


def _in_row_order(by_market: Sequence[np.ndarray], layout: Layout) -> Float[np.ndarray, " N"]:
    return np.concatenate(by_market)[np.argsort(layout.products.rows[layout.products.filled])]


def _sizes(table: Table, layout: Layout, sales: Sales, outside: Float[np.ndarray, " T"]) -> Any:
    if sales.amounts is not None:
        sizes = np.bincount(layout.products.market, sales.amounts) / (1 - outside)
    elif table.has("market_size"):
        sizes = read_sizes(table, layout)
    else:
        return None
    return dict(zip(layout.market_ids.tolist(), sizes, strict=True))


def _warn_about_unread(table: Table, terms: Sequence[str]) -> None:
    for title in table.unused(("margins", "nesting_ids", "subnesting_ids", *terms)):
        if re.search(_SEEMS_TO_MATTER, title.casefold()):
            inputs.warn(
                Argument("products"),
                f" has a column {title!r}, which is not used. Name margins or nests as in ",
                Argument("columns", {"margins": "HEADER"}),
                ", and pass other targets as arguments.",
            )


def _with_shares(panel: Panel, shares: Float[np.ndarray, " N"]) -> Panel:
    """`panel`, whose data are the shares of the whole market and not the table's inside ones."""
    assert panel.source is not None
    model = dataclasses.replace(panel.source.model, shares=shares)
    return dataclasses.replace(panel, source=dataclasses.replace(panel.source, model=model))


def _known_rho(rho: float | None, subnest_rho: float | None, table: Table) -> Rho:
    """Each is NaN if it is to be found, and 0 if the table has no such groups."""
    found = []
    for name, value, column in (
        ("rho", rho, "nesting_ids"),
        ("subnest_rho", subnest_rho, "subnesting_ids"),
    ):
        if value is not None and (
            np.ndim(value) or isinstance(value, Mapping) or not 0 <= value < 1
        ):
            raise refusal(
                Argument(name), f" is {value}; expected one number, at least 0 and less than 1."
            )
        if value and not table.has(column):
            raise refusal(Argument(name), f" needs a column {column!r}.")
        found.append((np.nan if value is None else float(value)) if table.has(column) else 0.0)
    if table.has("subnesting_ids") and found[1] < found[0]:
        raise refusal(SUBNEST_RHO, f" is {found[1]:g}; expected at least ", RHO, f", {found[0]:g}.")
    return 0.0 if table.has("subnesting_ids") and subnest_rho == 0 else found[0], found[1]


def _competing(
    markets: list[Observed], table: Table, layout: Layout, sales: Sales, policies: dict[str, Any]
) -> list[Observed]:
    """`markets` under the baseline's `policies`, which a panel with any demand can check."""
    small = _in_row_order([market.small for market in markets], layout)
    given = policies | {"small_firms": small if small.any() else None}
    if all(given[k] is None for k in ("ownership", "price_groups")) and not table.has(
        "price_groups"
    ):
        cournot = Conduct.parse(policies["conduct"]) == "cournot"
        return [dataclasses.replace(market, cournot=cournot) for market in markets]
    sizes = _sizes(table, layout, sales, np.zeros(len(markets)))
    known = {"delta": 0, "costs": 0, "size": sizes, "rho": 0 if table.has("nesting_ids") else None}
    known["subnest_rho"] = 0 if table.has("subnesting_ids") else None
    panel = from_tables(
        table.native, linear=["prices"], beta=[-1], columns=table.renames, **known, **given
    )
    found, filled = jax.device_get(panel.markets), layout.products.filled
    codes = (
        None
        if found.price_groups is None
        else rank(found.price_groups.codes.ravel()).reshape(filled.shape)
    )
    weights = None if found._ownership is None else np.asarray(found.ownership)
    return [
        dataclasses.replace(
            market,
            ownership=market.ownership
            if weights is None
            else weights[t][np.ix_(filled[t], filled[t])],
            cournot=found.conduct == "cournot",
            groups=None if codes is None else codes[t, filled[t]],
            size=float(found.size[t]),
            inside=sales.amounts is not None,
        )
        for t, market in enumerate(markets)
    ]


def _observe(
    table: Table,
    layout: Layout,
    tastes: Tastes,
    shares: Float[np.ndarray, " N"],
    outside: Float[np.ndarray, " T"],
    elasticity: Any,
    diversions: Any,
    margins: Any,
    spending: bool,
) -> list[Observed]:
    groups = layout.products
    memory.check_dense(
        "calibrate", (*groups.rows.shape, groups.rows.shape[1]), np.dtype(float), "Use from_tables."
    )
    prices = table.positive("prices", "as a margin needs").astype(float)
    margins = targets.read_margins(table, layout, margins)
    diversions = targets.read_diversions(diversions, layout)
    elasticity = targets.read_elasticities(elasticity, layout)
    firms, ownership = table.labels("firm_ids")[1], reading.read_ownership(table, layout)
    nests = table.labels("nesting_ids")[1] if table.has("nesting_ids") else np.zeros(layout.length)
    subnests = (reading.read_subnests(table) or (None, nests))[1]
    utilities, small = tastes.utilities(table), are_small(reading.read_firms(table))

    def observe(t: int) -> Observed:
        rows = groups.rows[t, : groups.counts[t]]
        return Observed(
            prices[rows],
            shares[rows].astype(float),
            firms[rows, None] == firms[rows] if ownership is None else ownership[rows, : len(rows)],
            np.unique(nests[rows], return_inverse=True)[1],
            np.unique(subnests[rows], return_inverse=True)[1],
            tastes.weights,
            utilities[:, rows],
            tastes.sensitivity,
            margins[rows],
            diversions[t],
            elasticity[t],
            outside[t],
            spending,
            small[rows],
        )

    return list(map(observe, range(len(groups.counts))))
