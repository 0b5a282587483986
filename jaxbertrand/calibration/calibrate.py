"""Demand from a sheet of prices, shares and a few margins, with no estimates."""

import copy
import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.calibration import targets
from jaxbertrand.calibration.calibrated import Calibrator, FittedPanel
from jaxbertrand.calibration.goodness import RHO, SUBNEST_RHO, high_margins
from jaxbertrand.calibration.observed import observed_markets, sales_or_sizes, with_conduct
from jaxbertrand.calibration.periods import sheet_period
from jaxbertrand.calibration.prediction import Rho
from jaxbertrand.calibration.sales import read_sales
from jaxbertrand.calibration.scales import check_scale
from jaxbertrand.calibration.target_fitting import SHARED
from jaxbertrand.calibration.tastes import TasteDraws
from jaxbertrand.calibration.variants import given_and_fitted, variants
from jaxbertrand.panels.contents import Record, Uncertainty
from jaxbertrand.panels.panel import Panel
from jaxbertrand.sheets.needs import check_headers
from jaxbertrand.sheets.sheet import read_products
from jaxbertrand.sheets.small_firms import with_small_firms
from jaxbertrand.sheets.totals.review import without_totals
from jaxbertrand.specification import reserved
from jaxbertrand.support import inputs
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.display import Block, Printable, listing
from jaxbertrand.support.labels import as_list
from jaxbertrand.support.messages import Advice, Argument, refusal
from jaxbertrand.tables import reading
from jaxbertrand.tables.dataframes import write_table
from jaxbertrand.tables.frames import NOTES, Renames, Table
from jaxbertrand.tables.markets import fill_in_markets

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
    costs: Mapping[Any, float] | None = None,
    scale: float | None = None,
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
            With 0 there is no outside good.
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
        costs: marginal costs as targets, keyed like `margins`. A column costs does the same.
        scale: what 1 in the column of quantities or revenues stands for, such as 1000. A header
            such as "Revenue ($m)" needs none, and a scale that repeats it is applied once.

    Examples:
        >>> calibration = jb.calibrate(jb.example_sheet())
        >>> print(np.round([calibration.alpha, calibration.outside_share], 3))
        [0.4 0.4]
    """
    inputs.check_switch("spending", spending)
    check_scale(scale)
    policies = {"conduct": conduct, "ownership": ownership, "price_groups": price_groups}
    with inputs.collect_warnings() as notes:
        sheet = _products_only(products, columns or {}, keep, leave_out, small_firms)
        characteristics = spread if isinstance(spread, Mapping) else ()
        sheet = with_small_firms(sheet, small_firms, rest, characteristics)
        tastes = TasteDraws.of(spread, sheet)
        reserved.check_columns(sheet, None, tastes.terms)
        table, _ = fill_in_markets(sheet, None, tastes.terms)
        _warn_about_unread(table, tastes.terms)
        layout, _ = reading.lay_out(table, None)
        sales = read_sales(table, layout, spending, scale)
        period = sheet_period(table, scale)
        shares, outside = targets.read_market_shares(table, layout, sales, outside_share, rest)
        markets = observed_markets(
            table,
            layout,
            tastes,
            shares,
            outside,
            market_elasticity,
            diversions,
            margins,
            costs,
            spending,
        )
        origins = {
            "shares": "given" if sales.column == "shares" else f"from the {sales.column} given",
            "margins": "given, or from the costs given" if costs or table.has("costs") else "given",
        }
        sheet = sheet.without("costs")
        table = table.without("costs")
        markets = with_conduct(markets, table, layout, sales, policies)
        known_rho = _known_rho(rho, subnest_rho, table)
        # A report builds it again at other inputs, by when the user may have edited the table.
        calibrator = Calibrator(
            products=copy.deepcopy(sheet.native),
            columns=copy.deepcopy(dict(sheet.renames)),
            policies=copy.deepcopy(policies),
            layout=layout,
            tastes=tastes,
            has_nests=table.has("nesting_ids"),
            has_subnests=table.has("subnesting_ids"),
            sizes=sales_or_sizes(layout, sales),
            inside=sales.amounts is not None,
        )
        fitted = calibrator.fit(markets, known_rho)
        for sentence in high_margins(fitted.panel):
            inputs.warn(sentence)
    others = list(variants(calibrator, markets, known_rho, fitted.values))
    record = Record(
        notes=tuple(notes),
        fit=fitted.fit,
        inputs=given_and_fitted(calibrator, markets, known_rho, fitted.values, spread, origins),
        file=os.fspath(products) if isinstance(products, str | os.PathLike) else "",
        period=period,
        uncertainty=Uncertainty(fitted.panel.batches, others),
    )
    return _result(fitted, record, calibrator)


def _result(fitted: FittedPanel, record: Record, calibrator: Calibrator) -> Calibration:
    alpha, rho, subnest_rho = fitted.values[:SHARED].tolist()
    outside = fitted.values[SHARED:]
    return Calibration(
        panel=with_fields(fitted.panel, record=record),
        alpha=alpha,
        rho=rho,
        outside_share=outside.item() if outside.size == 1 else outside,
        fit=write_table(fitted.fit, calibrator.layout.backend),
        notes=record.notes,
        _fit=fitted.fit,
        subnest_rho=subnest_rho if calibrator.has_subnests else None,
    )


def _products_only(
    products: Any, columns: Renames, keep: Any, leave_out: Any, small_firms: Any
) -> Table:
    keep = [*as_list(keep), *as_list(small_firms)]
    if isinstance(products, str | os.PathLike):
        sheet = read_products(products, columns, keep=keep, leave_out=leave_out)
        table = Table.of_sheet(sheet, columns)
        check_headers(table, columns)
        return table
    table = Table.of_sheet(products, columns)
    check_headers(table, columns)
    for said in table.attrs.get(NOTES, ()):
        inputs.note(said)
    return without_totals(table, keep, leave_out)


def _warn_about_unread(table: Table, terms: Sequence[str]) -> None:
    for title in table.unused(("margins", "costs", "nesting_ids", "subnesting_ids", *terms)):
        if re.search(_SEEMS_TO_MATTER, title.casefold()):
            inputs.warn(
                Argument("products"),
                f" has a column {title!r}, which is not used.",
                Advice(
                    " Name margins, costs or nests as in ",
                    Argument("columns", {"margins": "HEADER"}),
                    ", and pass other targets as arguments.",
                ),
            )


def _known_rho(rho: float | None, subnest_rho: float | None, table: Table) -> Rho:
    """Each is NaN if it is to be found, and 0 if the table has no such groups."""
    nests = _one_rho(RHO, rho, table, "nesting_ids")
    subnests = _one_rho(SUBNEST_RHO, subnest_rho, table, "subnesting_ids")
    if table.has("subnesting_ids"):
        if subnests < nests:
            raise refusal(
                SUBNEST_RHO, f" is {subnests:g}; expected at least ", RHO, f", {nests:g}."
            )
        if subnests == 0:  # That of the nests can be no larger.
            nests = 0.0
    return nests, subnests


def _one_rho(argument: Argument, value: float | None, table: Table, column: str) -> float:
    if value is None:
        return np.nan if table.has(column) else 0.0
    if np.ndim(value) or isinstance(value, Mapping) or not 0 <= value < 1:
        raise refusal(argument, f" is {value}; expected one number, at least 0 and less than 1.")
    if value and not table.has(column):
        raise refusal(argument, f" needs a column {column!r}.")
    return float(value)
