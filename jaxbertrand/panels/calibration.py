"""Demand from a sheet of prices, shares and a few margins, with no estimates."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.estimation.calibration import SHARED, Estimate, Observed, Rho, fit_targets
from jaxbertrand.panels.fringe import held_at
from jaxbertrand.panels.panel import Panel, Record
from jaxbertrand.panels.specification import from_tables
from jaxbertrand.support import inputs, limits
from jaxbertrand.support.display import Block, Printable, listing
from jaxbertrand.support.labels import as_list
from jaxbertrand.support.messages import Argument, Message, refusal
from jaxbertrand.tables import reading, reserved, targets
from jaxbertrand.tables.frames import NOTES, Renames, Table, write_table
from jaxbertrand.tables.layout import Layout
from jaxbertrand.tables.markets import fill_in_markets
from jaxbertrand.tables.sales import Sales, read_sales
from jaxbertrand.tables.shares import read_sizes
from jaxbertrand.tables.sheets import read_sheet
from jaxbertrand.tables.small_firms import are_small, with_small_firms
from jaxbertrand.tables.targets import ELASTICITY, OUTSIDE_SHARE
from jaxbertrand.tables.tastes import Tastes
from jaxbertrand.tables.totals import without_totals

_SEEMS_TO_MATTER = (
    r"margin|markup|diversion|elasticit|outside|\b(sub)?nest|segment|cost\b|saving|efficien"
)
_POOR_FIT, _NEAR_LIMIT, _MUCH_SWAY = 0.1, 0.02, 0.03
_RHO, _SUBNEST_RHO = Argument("rho"), Argument("subnest_rho")
_ONE_MORE = Message("Give one more target, or ", _RHO, " or ", OUTSIDE_SHARE, ".")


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
        values = _estimate(markets, _known_rho(rho, subnest_rho, table), layout).values
        (alpha, nesting, inner), outside = values[:SHARED].tolist(), values[SHARED:]
        subnest_rho = inner if table.has("subnesting_ids") else None
        deltas, predictions = zip(
            *(m.predict(alpha, (nesting, inner), s) for m, s in zip(markets, outside, strict=True)),
            strict=True,
        )
        if not np.isfinite(delta := _in_row_order(deltas, layout)).all():
            raise refusal(
                "No mean utilities reproduce the shares. Try a smaller ", Argument("spread"), "."
            )
        fit = _tabulate(markets, predictions, layout)
        panel = from_tables(
            sheet.native,
            linear=[price_term],
            beta=np.array([-alpha]),
            rho=nesting if table.has("nesting_ids") else None,
            delta=delta,
            columns=sheet.renames,
            size=_sizes(table, layout, sales, outside),
            shadow_costs=_unused_power(markets, values, layout),
            subnest_rho=subnest_rho,
            spending=spending,
            **tastes.arguments(alpha, price_term),
        )
    if (small := are_small(panel.firms)).any():
        panel = held_at(panel, small, np.asarray(panel.prices))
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


def _unused_power(
    markets: Sequence[Observed], values: Float[np.ndarray, " 3+T"], layout: Layout
) -> Float[np.ndarray, " N"] | None:
    """The markup of small firms less that of one firm with their share, to recover their costs."""
    if not any(market.small.any() for market in markets):
        return None
    alpha, rho, inner, *outside = values
    gaps = []
    for market, share in zip(markets, outside, strict=True):
        united = dataclasses.replace(market, small=np.zeros_like(market.small))
        many, one = (m.predict(alpha, (rho, inner), share)[1] for m in (market, united))
        gaps.append((many - one)[: len(market.prices)] * market.prices)
    return _in_row_order(gaps, layout)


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
        raise refusal(
            _SUBNEST_RHO, f" is {found[1]:g}; expected at least ", _RHO, f", {found[0]:g}."
        )
    return 0.0 if table.has("subnesting_ids") and subnest_rho == 0 else found[0], found[1]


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
    limits.check_dense(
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


def _estimate(markets: list[Observed], rho: Rho, layout: Layout) -> Estimate:
    """The best fit, unless the targets leave it open."""
    if all(np.isnan(np.append(market.margins, market.elasticity)).all() for market in markets):
        raise refusal(
            "Nothing says how much consumers mind price. Give at least one margin in a column "
            "'margins', or a ",
            *(ELASTICITY, ". Diversions alone do not."),
        )
    if (estimate := fit_targets(markets, rho)) is None:
        raise ValueError("No demand gives positive margins here. Check the ownership and spread.")
    cures: list[str | Argument] = []
    if (open_markets := layout.market_ids[estimate.undetermined[SHARED:]]).size:
        cures += [
            " The shares sum to 1, and the outside share is not determined (markets "
            f"{listing(open_markets)}). Give one more of: ",
            *(OUTSIDE_SHARE, ", ", ELASTICITY),
            ", a diversion ratio, or the margin of another firm, whose share differs.",
        ]
    if estimate.undetermined[1]:
        cures += [
            " The nesting parameter is not determined. Give one more of: ",
            _RHO,
            ", a diversion ratio within a nest, or the margin of a firm with another share of its "
            "nest. A nest that has one product, or one owner, says nothing about it.",
        ]
    if estimate.undetermined[2]:
        cures += [
            " The subnests' parameter is not determined. Give one more of: ",
            _SUBNEST_RHO,
            ", a diversion ratio within a subnest, or the margin of a firm with another share of "
            "its subnest.",
        ]
    if cures or estimate.undetermined[0]:
        raise refusal("There is too little information to calibrate.", *cures)
    if estimate.rival is not None:
        first, second = (
            f"α = {v[0]:.4g}, ρ = {v[1]:.3g} and an outside share of {v[SHARED]:.3g}"
            for v in (estimate.values, estimate.rival)
        )
        raise refusal(
            f"Two demands meet the targets equally well: {first}, and {second}. ", _ONE_MORE
        )
    _warn_about_doubts(estimate, layout)
    return estimate


def _warn_about_doubts(estimate: Estimate, layout: Layout) -> None:
    if not estimate.converged:
        inputs.warn(
            "The search for the best fit did not settle, since the targets barely tell the "
            "parameters apart. ",
            _ONE_MORE,
        )
    for k in 1 + np.flatnonzero(estimate.at_bound[1:SHARED]):
        inputs.warn(
            f"The targets ask for a nesting parameter at or beyond its limit, so it is "
            f"{estimate.values[k]:.2g}. Check the nests and the margins."
        )
    if (stuck := np.flatnonzero(estimate.at_bound[SHARED:])).size:
        inputs.warn(
            "The targets ask for an outside share at or beyond "
            f"{estimate.values[SHARED + stuck[0]]:.0%} in markets "
            f"{listing(layout.market_ids[stuck])}, and a merger's effects depend much on it. Logit "
            "demand gives a larger firm a larger margin in money, so check the margins, or give ",
            *(OUTSIDE_SHARE, "."),
        )
    outside, sway = estimate.values[SHARED:], estimate.sway * ~estimate.at_bound
    near_limit = (np.minimum(outside, 1 - outside) < _NEAR_LIMIT) & (sway[SHARED:] > 0.01)
    if (loose := np.flatnonzero(near_limit | (sway[SHARED:] > _MUCH_SWAY))).size:
        t = loose[near_limit[loose].argmax()]
        where = f" in market {layout.market_ids[t]}" * (outside.size > 1)
        state = "near its limit" if near_limit[t] else "barely determined"
        (inputs.warn if near_limit[t] else inputs.note)(
            f"The outside share of {outside[t]:.1%}{where} is {state}: an error of one part in 100 "
            f"in one target would move it by about {100 * sway[SHARED + t]:.2g} percentage points, "
            "and a merger's effects depend much on it. If you can, give ",
            *(ELASTICITY, " or ", OUTSIDE_SHARE, "."),
        )
    for k in 1 + np.flatnonzero(sway[1:SHARED] > _MUCH_SWAY):
        inputs.note(
            f"The nesting parameter of {estimate.values[k]:.2g} is barely determined: an error of "
            f"one part in 100 in one target would move it by about {sway[k]:.2g}. "
            "If you can, give ",
            *(_RHO if k == 1 else _SUBNEST_RHO, " or a diversion ratio."),
        )


def _tabulate(
    markets: list[Observed], predictions: Sequence[np.ndarray], layout: Layout
) -> dict[str, np.ndarray]:
    """Each target beside the model's value, with a warning if any is far from it."""
    rows = []
    for t, (market, model) in enumerate(zip(markets, predictions, strict=True)):
        count, given = len(market.prices), market.targets
        names = layout.product_names[layout.products.rows[t]]
        for place in np.flatnonzero(~np.isnan(given)):
            j, k = divmod(place - count, count)
            if j < 0:
                label = f"margin of {names[k]}"
            elif j < count:
                label = f"diversion from {names[j]} to {targets.OUTSIDE if j == k else names[k]}"
            else:
                label = "market elasticity"
            rows.append((t, label, given[place], model[place]))
    places, labels, given, model = map(np.array, zip(*rows, strict=True))
    gaps = model / given - 1
    if np.abs(gaps[worst := np.abs(gaps).argmax()]) > _POOR_FIT:
        inputs.warn(
            f"This demand misses {np.sum(np.abs(gaps) > _POOR_FIT)} of {gaps.size} targets by more "
            f"than {_POOR_FIT:.0%}. The {labels[worst]} in market "
            f"{layout.market_ids[places[worst]]} is {model[worst]:.3g}, where you gave "
            f"{given[worst]:.3g}. Costs follow the model's margins."
        )
    columns = {"market_ids": layout.market_ids[places], "target": labels.astype(object)}
    return columns | {"given": given, "model": model, "gap": gaps}
