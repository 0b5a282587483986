"""From a calibration's targets to its panel."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbertrand.calibration.goodness import best_fit, tabulate_fit
from jaxbertrand.calibration.prediction import ObservedMarket, Rho, predict
from jaxbertrand.calibration.target_fitting import SHARED
from jaxbertrand.calibration.targets import ELASTICITY
from jaxbertrand.calibration.tastes import TasteDraws
from jaxbertrand.panels.assembly import without_outside_good
from jaxbertrand.panels.panel import Panel
from jaxbertrand.specification.from_tables import from_tables
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.messages import Argument, refusal
from jaxbertrand.tables.frames import Renames
from jaxbertrand.tables.layout import Layout


class FittedPanel(NamedTuple):
    """`values` are α, both ρ and each market's outside share."""

    panel: Panel
    values: Float[np.ndarray, " 3+T"]
    fit: dict[str, np.ndarray]


class Calibrator(NamedTuple):
    """What a calibrated panel needs beside its parameters.

    Attributes:
        sizes: those of the markets, or their sales if they count only the `inside` products.
    """

    products: Any
    columns: Renames
    policies: dict[str, Any]
    layout: Layout
    tastes: TasteDraws
    has_nests: bool
    has_subnests: bool
    sizes: Float[np.ndarray, " T"] | None
    inside: bool

    def fit(self, markets: list[ObservedMarket], rho: Rho, near: Any = None) -> FittedPanel:
        """The panel that best meets the targets of `markets`. A search may start `near` values."""
        layout = self.layout
        spending = markets[0].spending
        closed = markets[0].outside_share == 0
        if closed:
            _check_without_outside_good(markets)
        values = best_fit(markets, rho, layout, near).values
        alpha, nesting, inner = values[:SHARED].tolist()
        outside = values[SHARED:]
        predictions = predict(markets, alpha, (nesting, inner), outside)
        delta = in_row_order([p.delta for p in predictions], layout)
        if not np.isfinite(delta).all():
            raise refusal(
                "No mean utilities reproduce the shares. Try a smaller ", Argument("spread"), "."
            )
        fit = tabulate_fit(markets, [p.values for p in predictions], layout)
        small = in_row_order([market.small for market in markets], layout)
        sizes = self.sizes
        if sizes is not None and self.inside:
            sizes = sizes / (1 - outside)
        price_term = "log(prices)" if spending else "prices"
        panel = from_tables(
            self.products,
            linear=[price_term],
            beta=np.array([-alpha]),
            rho=nesting if self.has_nests else None,
            delta=delta,
            costs=0 if closed else None,
            columns=self.columns,
            size=by_label(sizes, layout),
            small_firms=small if small.any() else None,
            subnest_rho=inner if self.has_subnests else None,
            spending=spending,
            **self.tastes.arguments(alpha, price_term),
            **self.policies,
        )
        panel = without_outside_good(panel) if closed else panel
        shares = [m.shares * (1 - share) for m, share in zip(markets, outside, strict=True)]
        return FittedPanel(_with_shares(panel, in_row_order(shares, layout)), values, fit)


def in_row_order(by_market: Sequence[np.ndarray], layout: Layout) -> Float[np.ndarray, " N"]:
    return np.concatenate(by_market)[np.argsort(layout.products.rows[layout.products.filled])]


def by_label(values: Float[np.ndarray, " T"] | None, layout: Layout) -> dict[Any, float] | None:
    return None if values is None else dict(zip(layout.market_ids.tolist(), values, strict=True))


def _with_shares(panel: Panel, shares: Float[np.ndarray, " N"]) -> Panel:
    """`panel`, whose data are the shares of the whole market and not the table's inside ones."""
    assert panel.source is not None
    model = dataclasses.replace(panel.source.model, shares=shares)
    return with_fields(panel, source=dataclasses.replace(panel.source, model=model))


def _check_without_outside_good(markets: Sequence[ObservedMarket]) -> None:
    faults: dict[Any, bool] = {
        ELASTICITY: any(not np.isnan(m.elasticity) for m in markets),
        "a diversion to the outside good": any((np.diag(m.diversions) > 0).any() for m in markets),
        "Cournot competition": markets[0].conduct == "cournot",
        "a market that one owner has to itself": any(
            np.all(m.ownership >= 1) and not m.small.any() for m in markets
        ),
    }
    for fault in filter(faults.get, faults):
        raise refusal(
            "With an outside share of 0, total sales do not respond to prices. That rules out ",
            fault,
            ".",
        )
