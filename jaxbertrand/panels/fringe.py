"""A competitive fringe: a row that is many small firms, none of which moves its market.

Each sets the markup of a firm with no share. The game has no such player, so the row's price is
held at that markup, and is set anew when the markup or the cost changes.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.games import closed_forms
from jaxbertrand.measures import quantities
from jaxbertrand.panels.panel import Panel
from jaxbertrand.support.display import listing
from jaxbertrand.tables.small_firms import MANY, are_small

_MOST_ROUNDS = 50


def held_at(panel: Panel, rows: Bool[np.ndarray, " N"], prices: Float[np.ndarray, " N"]) -> Panel:
    """`panel`, in which these rows can have no other prices."""
    bounds = {
        name: np.where(rows, prices, panel.layout.products.to_rows(getattr(panel.markets, name)))
        for name in ("min_prices", "max_prices")
    }
    return panel.replace(**bounds)


def with_fringe_priced(panel: Panel) -> Panel:
    """`panel`, with each fringe at its best price in the equilibrium.

    That takes one round unless tastes for price vary, since only then does the markup depend on
    other prices.
    """
    if not (small := are_small(panel.firms)).any():
        return panel
    markets, groups = panel.markets, panel.layout.products
    held, caps = map(groups.to_rows, (markets.min_prices, markets.max_prices))
    further = markets.cost_curve, markets.consumer_costs, panel.supply
    if markets.constrained or any(x is not None for x in further) or np.any((held != caps)[small]):
        raise ValueError(
            f"A row of {MANY} cannot have bounds on its price, and its market cannot have "
            "capacities, a standard, costs that vary or suppliers: "
            f"{listing(panel.layout.row_names(np.flatnonzero(small)))}. List its firms."
        )
    tolerance = 1e-9 if held.itemsize > 4 else 1e-4
    for _ in range(_MOST_ROUNDS):
        solution = panel.solve()
        best = _best_prices(panel, np.asarray(solution.prices))
        moves = small & np.asarray(solution.converged)[groups.market] & np.isfinite(best)
        if np.allclose(best[moves], held[moves], tolerance, 0):
            return panel
        panel = held_at(panel, moves, held := np.where(moves, best, held))
    raise ValueError(f"The price of the {MANY} did not settle. List those firms one by one.")


def _best_prices(panel: Panel, prices: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
    """The price at which each row's markup is −share / λ: the ζ markup of a firm with no share."""
    markets, groups = panel.markets, panel.layout.products
    slots = groups.to_slots(prices)
    slopes = np.diagonal(np.asarray(closed_forms.lambda_(markets, slots)), axis1=1, axis2=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        markups = -groups.to_rows(np.asarray(quantities.shares(markets, slots)) / slopes)
        rate, tax = map(groups.to_rows, (markets.tax_rate, markets.unit_tax))
        costs = (np.asarray(panel.costs) + tax) * (1 + rate)
        return costs * (1 + markups / prices) if markets.demand.spending else costs + markups
