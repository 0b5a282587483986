"""A panel's suppliers: their game, the costs that its prices imply, and their other rows."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxbertrand.games.catalogue import game_of
from jaxbertrand.games.vertical import Vertical
from jaxbertrand.market.chain import Chain, Supply
from jaxbertrand.panels.contents import AnyPanel, Contents, by_row, namer, suppliers_by_row
from jaxbertrand.panels.slots import firm_slots, to_slots
from jaxbertrand.solvers.options import Options
from jaxbertrand.support import inputs
from jaxbertrand.support.messages import Advice, refusal
from jaxbertrand.vertical.equilibrium import VerticalSolution, in_row_order, solve_chain
from jaxbertrand.vertical.recovery import recover


def refuse_suppliers(panel: Contents, what: str) -> None:
    if panel.supply is not None:
        raise refusal(
            f"{what} does not cover a panel with suppliers.",
            Advice(
                " Its solution has the profits of both levels and a verdict, and compare has the "
                "rest."
            ),
        )


def game_of_panel(panel: Contents, start: Any = None, margins: Any = None) -> Any:
    """With suppliers, it begins at the retail prices `start` and holds any `margins`."""
    if panel.supply is None:
        return game_of(panel.markets)
    return Vertical(Chain.of(panel.markets, panel.supply, margins is not None), start, margins)


def solve_supply_chain(
    panel: Contents, start: Any, options: Options, margins: Any = None
) -> VerticalSolution:
    """Both levels' prices in row order. Any wholesale `margins` are held."""
    solution = solve_chain(game_of_panel(panel, start, margins), options)
    return in_row_order(solution, panel.layout.products.to_rows)


def with_suppliers(panel: AnyPanel, suppliers: Any, known: dict[str, Any]) -> AnyPanel:
    groups = panel.layout.products
    labels = firm_slots(groups, panel.layout.align("suppliers", suppliers), "suppliers")
    with inputs.collect_warnings() as notes:
        implied = recover(
            panel.markets,
            groups.to_slots(panel.prices),
            labels,
            namer(panel),
            **{name: to_slots(panel, name, value) for name, value in known.items()},
        )
    total = inputs.as_array(implied.total_costs)
    power = implied.retailer_power
    upstream = total if implied.supplier_costs is None else inputs.as_array(implied.supplier_costs)
    panel = dataclasses.replace(
        panel,
        markets=panel.markets.replace(costs=total - upstream),
        supply=Supply.parse(panel.markets, labels, upstream, power),
        record=dataclasses.replace(panel.record, notes=(*panel.record.notes, *notes)),
    )
    if panel.source is not None:
        recovered = panel.source.recovered | {
            "costs": inputs.to_device(by_row(panel, panel.markets.costs))
        }
        panel = dataclasses.replace(
            panel, source=dataclasses.replace(panel.source, recovered=recovered)
        )
    return panel


def supply_by_row(panel: Contents, rows: Int[np.ndarray, " N"]) -> dict[str, Any]:
    """The arguments of `replace` that give a panel of these `rows` their suppliers."""
    if panel.supply is None or (suppliers := suppliers_by_row(panel)) is None:
        return {}
    to_rows = panel.layout.products.to_rows
    power = panel.supply.retailer_power
    return {
        "suppliers": suppliers[rows],
        "supplier_costs": to_rows(panel.supply.costs)[rows],
        "retailer_power": None if power is None else to_rows(power)[rows],
    }
