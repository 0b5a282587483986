"""What a panel holds. The files that build and edit panels need no more of one than this."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbertrand.market.chain import Supply
from jaxbertrand.market.market import Market
from jaxbertrand.measures.cost_recovery import Namer
from jaxbertrand.panels.model import Source
from jaxbertrand.support import inputs
from jaxbertrand.tables.layout import Layout


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """What a report should say of how a panel was built: the warnings, and a calibration's fit.

    It stays behind when JAX flattens a panel, so that it causes no recompilation.
    """

    notes: tuple[str, ...] = ()
    fit: dict[str, np.ndarray] | None = None

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *nothing: Any) -> "Record":
        return cls()


class Contents(inputs.KeepsPrecision, eqx.Module):
    """The fields of a `Panel`."""

    markets: Market
    prices: Float[Array, " N"]
    layout: Layout = eqx.field(static=True)
    xi: Float[Array, " N"] | None = None
    source: Source | None = None
    record: Record = Record()
    supply: Supply | None = None


AnyPanel = TypeVar("AnyPanel", bound=Contents)


def by_row(panel: Contents, values: Any) -> Any:
    """An array by market and product, in the table's row order."""
    return panel.layout.products.to_rows(values)


def small_rows(panel: Contents) -> np.ndarray:
    """The rows that each stand for many small firms."""
    small = panel.markets.small_firms
    return np.zeros(panel.layout.length, bool) if small is None else by_row(panel, small) > 0


def price_groups_by_row(panel: Contents, rows: Any) -> np.ndarray | None:
    """Labels for a panel of these `rows`. A row of −1 is new, and has a price of its own."""
    if (groups := panel.markets.price_groups) is None:
        return None
    return np.where(rows < 0, -1 - np.arange(len(rows)), by_row(panel, groups.codes)[rows])


def suppliers_by_row(panel: Contents) -> np.ndarray | None:
    return None if panel.supply is None else by_row(panel, panel.supply.suppliers.values)


def namer(panel: Contents) -> Namer:
    """Names products as the table does."""
    layout = panel.layout
    return lambda mask: layout.row_names(np.flatnonzero(layout.products.to_rows(mask)))
