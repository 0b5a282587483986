"""What a panel holds. The files that build and edit panels need no more of one than this."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbertrand.market.chain import Supply
from jaxbertrand.market.market import Market
from jaxbertrand.measures.cost_recovery import Namer
from jaxbertrand.panels.batches import Batches
from jaxbertrand.panels.model import Source
from jaxbertrand.support import inputs
from jaxbertrand.tables.layout import Layout


class Variant(NamedTuple):
    """A calibration with one `input` changed as `case` says. `build` gives its panel."""

    input: str
    case: str
    build: Callable[[], Any]


class Uncertainty(NamedTuple):
    """The markets as they were fitted, with other calibrations or `Estimates.interval`."""

    batches: Batches
    variants: Sequence[Variant] = ()
    interval: Callable[[Callable[[Any], Any]], Any] | None = None


def input_columns(rows: Iterable[tuple[str, str, Any]]) -> dict[str, np.ndarray]:
    """A table from each input's name, origin and values. One that is NaN throughout has no row."""
    names = []
    origins = []
    known = []
    for name, origin, values in rows:
        numbers = np.ravel(np.asarray(values, float))
        if not np.isnan(numbers).all():
            names.append(name)
            origins.append(origin)
            known.append(numbers[~np.isnan(numbers)])
    return {
        "input": np.array(names, object),
        "origin": np.array(origins, object),
        "count": np.array([numbers.size for numbers in known], int),
        "lowest": np.array([numbers.min() for numbers in known]),
        "highest": np.array([numbers.max() for numbers in known]),
    }


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """What a report should say of how a panel was built.

    It stays behind when JAX flattens a panel, so that it causes no recompilation.

    Attributes:
        notes, fit: the warnings, and a calibration's targets beside the model's values.
        inputs: a table of what was given and what was fitted, as from `input_columns`.
        file, command: the sheet that was read, and the command line that read it.
        period: the time that the sheet's sales cover, such as "a month", if it says.
    """

    notes: tuple[str, ...] = ()
    fit: dict[str, np.ndarray] | None = None
    inputs: dict[str, np.ndarray] | None = dataclasses.field(default=None, repr=False)
    file: str = dataclasses.field(default="", repr=False)
    command: str = dataclasses.field(default="", repr=False)
    period: str = dataclasses.field(default="", repr=False)
    uncertainty: Uncertainty | None = dataclasses.field(default=None, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """Functions are not pickled."""
        return Record, (self.notes, self.fit, self.inputs, self.file, self.command, self.period)

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *nothing: Any) -> "Record":
        return cls()


class Contents(inputs.KeepsPrecision, eqx.Module):
    """The fields of a `Panel`.

    `dataclasses.replace` passes the old `batches` too, but `markets` prevail. To read those it
    joins the batches, which `with_fields` does not.
    """

    batches: Batches
    if TYPE_CHECKING:
        markets: Market
    else:  # It is an argument of the constructor, and can be read, but is not stored.
        markets: dataclasses.InitVar[Market] = property(lambda panel: panel.batches.whole)
    prices: Float[Array, " N"]
    layout: Layout = eqx.field(static=True)
    xi: Float[Array, " N"] | None
    source: Source | None
    record: Record
    supply: Supply | None

    def __init__(
        self,
        markets: Market | Batches,
        prices: Float[Array, " N"],
        layout: Layout,
        xi: Float[Array, " N"] | None = None,
        source: Source | None = None,
        record: Record = Record(),  # noqa: B008
        supply: Supply | None = None,
        *,
        batches: Batches | None = None,
    ) -> None:
        self.batches = Batches.of(markets, layout) if isinstance(markets, Market) else markets
        self.prices = prices
        self.layout = layout
        self.xi = xi
        self.source = source
        self.record = record
        self.supply = supply

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release has one batch."""
        if "markets" in state:
            state["batches"] = Batches.of(state.pop("markets"), state["layout"])
        super().__setstate__(state)


AnyPanel = TypeVar("AnyPanel", bound=Contents)


def by_row(panel: Contents, values: Any) -> Any:
    """An array by market and product, in the table's row order."""
    return panel.layout.products.to_rows(values)


def small_rows(panel: Contents) -> np.ndarray:
    """The rows that each stand for many small firms."""
    if panel.batches.widest.small_firms is None:
        return np.zeros(panel.layout.length, bool)
    return panel.batches.by_row("small_firms") > 0


def price_groups_by_row(panel: Contents, rows: Any) -> np.ndarray | None:
    """Labels for a panel of these `rows`. A row of −1 is new, and has a price of its own."""
    if (groups := panel.batches.widest.price_groups) is None:
        return None
    return np.where(rows < 0, -1 - np.arange(len(rows)), by_row(panel, groups.codes)[rows])


def suppliers_by_row(panel: Contents) -> np.ndarray | None:
    return None if panel.supply is None else by_row(panel, panel.supply.suppliers.values)


def namer(panel: Contents) -> Namer:
    """Names products as the table does."""
    layout = panel.layout
    return lambda mask: layout.row_names(np.flatnonzero(layout.products.to_rows(mask)))
