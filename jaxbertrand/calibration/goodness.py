"""Whether the targets of a calibration determine demand, and how well it meets them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxbertrand.calibration import targets
from jaxbertrand.calibration.prediction import ObservedMarket, Rho
from jaxbertrand.calibration.target_fitting import (
    ALPHA,
    NEST,
    SHARED,
    SUBNEST,
    TargetFit,
    fit_targets,
)
from jaxbertrand.calibration.targets import ELASTICITY, OUTSIDE_SHARE
from jaxbertrand.panels.panel import Panel
from jaxbertrand.support import inputs
from jaxbertrand.support.display import counted, in_markets, listing
from jaxbertrand.support.messages import Advice, Argument, Message, refusal
from jaxbertrand.tables.layout import Layout

_POOR_FIT = 0.1  # a relative gap to a target
_HIGH_MARGIN = 0.9
_NEAR_LIMIT = 0.02  # an outside share's distance from 0 or 1
_BARELY_DETERMINED = 0.03
"""A parameter is so if an error of 1% in a target moves it by more than this."""
RHO = Argument("rho")
SUBNEST_RHO = Argument("subnest_rho")
_ONE_MORE = Message("Give one more target, or ", RHO, " or ", OUTSIDE_SHARE, ".")


def best_fit(
    markets: list[ObservedMarket], rho: Rho, layout: Layout, near: Any = None
) -> TargetFit:
    """The best fit, unless the targets leave it open."""
    if all(np.isnan(np.append(market.margins, market.elasticity)).all() for market in markets):
        raise refusal(
            "Nothing says how much consumers mind price. Give at least one margin in a column "
            "'margins', or a cost, or a ",
            ELASTICITY,
            ". Diversions alone do not.",
        )
    fit = fit_targets(markets, rho, near)
    if fit is None:
        raise ValueError("No demand gives positive margins here. Check the ownership and spread.")
    cures: list[str | Argument] = []
    if (open_markets := layout.market_ids[fit.undetermined[SHARED:]]).size:
        cures += [
            " The shares sum to 1, and the outside share is not determined (markets "
            f"{listing(open_markets)}). Give one more of: ",
            OUTSIDE_SHARE,
            ", ",
            ELASTICITY,
            ", a diversion ratio, or the margin of another firm, whose share differs.",
        ]
    if fit.undetermined[NEST]:
        cures += [
            " The nesting parameter is not determined. Give one more of: ",
            RHO,
            ", a diversion ratio within a nest, or the margin of a firm with another share of its "
            "nest. A nest that has one product, or one owner, says nothing about it.",
        ]
    if fit.undetermined[SUBNEST]:
        cures += [
            " The subnests' parameter is not determined. Give one more of: ",
            SUBNEST_RHO,
            ", a diversion ratio within a subnest, or the margin of a firm with another share of "
            "its subnest.",
        ]
    if cures or fit.undetermined[ALPHA]:
        raise refusal("There is too little information to calibrate.", *cures)
    if fit.rival is not None:
        first, second = (
            f"α = {v[ALPHA]:.4g}, ρ = {v[NEST]:.3g} and an outside share of {v[SHARED]:.3g}"
            for v in (fit.values, fit.rival)
        )
        raise refusal(
            f"Two demands meet the targets equally well: {first}, and {second}. ", _ONE_MORE
        )
    _warn_about_doubts(fit, layout)
    return fit


def _warn_about_doubts(fit: TargetFit, layout: Layout) -> None:
    if not fit.converged:
        inputs.warn(
            "The search for the best fit did not settle, since the targets barely tell the "
            "parameters apart.",
            Advice(" ", _ONE_MORE),
        )
    for k in NEST + np.flatnonzero(fit.at_bound[NEST:SHARED]):
        inputs.warn(
            f"The targets ask for a nesting parameter at or beyond its limit, so it is "
            f"{fit.values[k]:.2g}. Check the nests and the margins."
        )
    if (stuck := np.flatnonzero(fit.at_bound[SHARED:])).size:
        inputs.warn(
            "The targets ask for an outside share at or beyond "
            f"{fit.values[SHARED + stuck[0]]:.0%}{in_markets(layout.market_ids, stuck)}, "
            "and a merger's effects depend much on it.",
            Advice(
                " Logit demand gives a larger firm a larger margin in money, so check the "
                "margins, or give ",
                OUTSIDE_SHARE,
                ".",
            ),
        )
    outside = fit.values[SHARED:]
    sensitivity = np.where(fit.at_bound, 0, fit.target_sensitivity)
    near_limit = (np.minimum(outside, 1 - outside) < _NEAR_LIMIT) & (sensitivity[SHARED:] > 0.01)
    if (loose := np.flatnonzero(near_limit | (sensitivity[SHARED:] > _BARELY_DETERMINED))).size:
        t = loose[near_limit[loose].argmax()]
        where = in_markets(layout.market_ids, [t])
        state = "near its limit" if near_limit[t] else "barely determined"
        points = 100 * sensitivity[SHARED + t]
        say = inputs.warn if near_limit[t] else inputs.note
        say(
            f"The outside share of {outside[t]:.1%}{where} is {state}: an error of one part in 100 "
            f"in one target would move it by about {points:.2g} percentage points, "
            "and a merger's effects depend much on it.",
            Advice(" If you can, give ", ELASTICITY, " or ", OUTSIDE_SHARE, "."),
        )
    for k in NEST + np.flatnonzero(sensitivity[NEST:SHARED] > _BARELY_DETERMINED):
        inputs.note(
            f"The nesting parameter of {fit.values[k]:.2g} is barely determined: an error of "
            f"one part in 100 in one target would move it by about {sensitivity[k]:.2g}.",
            Advice(
                " If you can, give ", RHO if k == NEST else SUBNEST_RHO, " or a diversion ratio."
            ),
        )


def high_margins(panel: Panel) -> Iterator[str]:
    """A sentence on any margins near 100%. Those above it have their own, as negative costs."""
    prices = np.asarray(panel.prices)
    costs = np.asarray(panel.costs)
    rounding = np.finfo(costs.dtype).eps ** 0.6 * prices
    is_high = (costs > -rounding) & (costs <= (1 - _HIGH_MARGIN) * prices)
    rows = np.flatnonzero(is_high & panel.batches.by_row("available"))
    if rows.size:
        margins = 1 - costs[rows] / prices[rows]
        names = panel.layout.row_names(rows[np.argsort(-margins, kind="stable")])
        yield (
            f"The implied margin is near 100% for {counted(rows.size, 'product')}, and up to "
            f"{margins.max():.1%}: {listing(names)}. Their marginal costs are then almost nothing, "
            "and so is any saving on them. Check that against the firms' accounts."
        )


def tabulate_fit(
    markets: list[ObservedMarket], predictions: Sequence[np.ndarray], layout: Layout
) -> dict[str, np.ndarray]:
    """Each target beside the model's value, with a warning if any is far from it."""
    rows: list[tuple[Any, ...]] = []
    for t, (market, model) in enumerate(zip(markets, predictions, strict=True)):
        products, pairs, given = market.targets
        names = layout.product_names[layout.products.rows[t]]
        titles = [f"margin of {names[k]}" for k in products]
        titles += [
            f"diversion from {names[j]} to {targets.OUTSIDE if j == k else names[k]}"
            for j, k in pairs
        ]
        if not np.isnan(market.elasticity):
            titles.append("market elasticity")
        rows += [(t, *target) for target in zip(titles, given, model, strict=True)]
    places, labels, given, model = map(np.array, zip(*rows, strict=True))
    gaps = model / given - 1
    worst = np.abs(gaps).argmax()
    if np.abs(gaps[worst]) > _POOR_FIT:
        inputs.warn(
            f"This demand misses {np.sum(np.abs(gaps) > _POOR_FIT)} of {gaps.size} targets by more "
            f"than {_POOR_FIT:.0%}. The {labels[worst]}"
            f"{in_markets(layout.market_ids, [places[worst]])} is {model[worst]:.3g}, where you "
            f"gave {given[worst]:.3g}. Costs follow the model's margins."
        )
    columns = {"market_ids": layout.market_ids[places], "target": labels.astype(object)}
    return columns | {"given": given, "model": model, "gap": gaps}
