"""The map between the rows of a table and the slots of a padded batch."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxbertrand.numerics.groups import permute
from jaxbertrand.support import inputs
from jaxbertrand.support.entries import finder
from jaxbertrand.support.labels import is_blank
from jaxbertrand.tables.dataframes import series_index
from jaxbertrand.tables.frames import Table, row_name


@dataclasses.dataclass(frozen=True, eq=False)
class Groups:
    """Rows grouped by market, each market's in table order. Padding repeats its last row.

    `market` is the market of each row and `slot` its place there; `rows` is the inverse map.
    """

    market: Int[np.ndarray, " N"]
    slot: Int[np.ndarray, " N"]
    rows: Int[np.ndarray, "T J"]
    counts: Int[np.ndarray, " T"]

    @classmethod
    def of(cls, market: Int[np.ndarray, " N"], width: int | None = None) -> "Groups":
        counts = np.bincount(market)
        order = np.argsort(market, kind="stable")
        starts = np.cumsum(counts) - counts
        slot = np.argsort(order) - starts[market]
        rows = np.repeat(order[starts + counts - 1, None], width or counts.max(), axis=1)
        rows[market, slot] = np.arange(market.size)
        return cls(market, slot, rows, counts)

    @property
    def filled(self) -> Bool[np.ndarray, "T J"]:
        return np.arange(self.rows.shape[1]) < self.counts[:, None]

    @functools.cached_property
    def permutation(self) -> tuple[Int[np.ndarray, " T*J"], Int[np.ndarray, " T*J"]]:
        """The order of a flattened batch with the rows first and padding last, and its inverse."""
        places = self.market * self.rows.shape[1] + self.slot
        order = np.append(places, np.flatnonzero(~self.filled))
        return order.astype("int32"), np.argsort(order).astype("int32")

    @functools.cached_property
    def in_order(self) -> bool:
        """Whether the rows are the slots as they come, with no padding."""
        return np.array_equal(self.rows.ravel(), np.arange(self.market.size))

    def to_slots(self, values: Shaped[Any, "N ..."]) -> Shaped[Any, "T J ..."]:
        values = inputs.as_array(values)
        if not isinstance(values, jax.Array):
            return values[self.rows]
        if self.in_order:
            return values.reshape(*self.rows.shape, *values.shape[1:])
        padding = jax.lax.stop_gradient(values)[self.rows[~self.filled]]
        slots = permute(jnp.concatenate([values, padding]), *self.permutation[::-1])  # type: ignore[arg-type]
        return slots.reshape(*self.rows.shape, *values.shape[1:])

    def to_rows(self, values: Shaped[Any, "T J ..."]) -> Shaped[Any, "N ..."]:
        values = inputs.as_array(values)
        if not isinstance(values, jax.Array):
            return values[self.market, self.slot]
        flat = values.reshape(self.rows.size, *values.shape[2:])
        if self.in_order:
            return flat
        return permute(flat, *self.permutation)[: self.market.size]  # type: ignore[arg-type]

    def weights_to_slots(self, weights: Shaped[Any, " N"]) -> Shaped[Any, "T J"]:
        """As `to_slots`, with zeros as padding."""
        return self.to_slots(weights) * self.filled


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Where a panel's numbers came from. `backend` and `index` are None if that is unknown.

    `agents` has two hashes for each draw, by which it is known in another table. `currency` is the
    unit that prices were written with, if any.
    """

    products: Groups
    draws: Int[np.ndarray, " T"]
    market_ids: np.ndarray
    product_ids: np.ndarray | None = None
    backend: Any = None
    index: Any = None
    agents: Int[np.ndarray, "T S 2"] | None = None
    currency: str = ""

    @property
    def length(self) -> int:
        return self.products.market.size

    @property
    def has_keys(self) -> bool:
        """Whether `product_ids` tell apart the products of each market."""
        return self.product_ids is not None and len(set(self._keys())) == self.length

    @property
    def product_names(self) -> np.ndarray:
        """The products' ids, or else their row numbers."""
        return np.arange(self.length) if self.product_ids is None else self.product_ids

    def row_names(self, rows: Iterable[Any]) -> list[str]:
        """What a message calls each of these rows, such as "'Elm Cola' (row 16)".

        Rows from a file have the numbers that a spreadsheet gives them.
        """
        if self.product_ids is None:
            return [row_name(self.index, row) for row in rows]
        ids = self.product_ids.tolist()
        return [row_name(self.index, row, ids[row]) for row in rows]

    def _keys(self) -> list[tuple[int, Any]]:
        ids = np.asarray(self.product_ids).tolist()
        return list(zip(self.products.market.tolist(), ids, strict=True))

    def rows_in(self, other: "Layout", both: str) -> Int[np.ndarray, " N"]:
        """Each product's row in `other`, or −1. Without ids, the rows must be the same."""
        if self.has_keys and other.has_keys:
            places = {key: row for row, key in enumerate(other._keys())}
            return np.array([places.get(key, -1) for key in self._keys()])
        reordered = (
            self.index is not None
            and other.index is not None
            and list(self.index) != list(other.index)
            and set(self.index) == set(other.index)
        )
        if reordered or not np.array_equal(self.products.market, other.products.market):
            raise ValueError(f"{both} have different rows; give both tables product_ids.")
        return np.arange(self.length)

    def position(self, market_id: Any) -> int:
        """Where a market stands in the batch."""
        for position, label in enumerate(self.market_ids):
            if np.all(label == market_id):
                return position
        raise ValueError(f"There is no market {market_id!r}; expected one of panel.market_ids.")

    def column(self, name: str, values: Any, dtype: np.dtype, blank: float | None = None) -> Any:
        """A checked number for each row, from a scalar, a column or a series.

        They must be finite, unless `blank` is given to stand for those that are missing.
        """
        values = self.align(name, values)
        if blank is not None and isinstance(values, list | np.ndarray) and np.ndim(values) == 1:
            known = inputs.is_concrete(values)
            values = [blank if known and is_blank(cell) else cell for cell in values]
        values = inputs.numbers(name, values, dtype)
        values = values[:, 0] if values.shape == (self.length, 1) else values
        values = inputs.spread(name, values, "one for each row", (self.length,), dtype)
        if blank is None:
            inputs.check_finite(name, values)
            return values
        return inputs.array_module(values).where(values == values, values, blank)

    def by_market(self, name: str, values: Any, dtype: np.dtype) -> Any:
        """A number for each market, from a mapping, or from one for each market or each row."""
        groups = self.products
        ids = self.market_ids.tolist()
        if isinstance(values, Mapping):
            find = finder(name, ids)
            for market in values:
                find(market)
            if faults := [market for market in ids if market not in values]:
                market = faults[0]
                raise ValueError(f"{name} has no entry for the market {market!r}.")
            return [values[market] for market in ids]
        index = series_index(values)
        rows = range(self.length) if self.index is None else self.index
        named = index is not None and set(index) == set(ids) and list(index) != list(rows)
        if np.shape(values) == (len(ids),) and (named or len(values) != self.length):
            markets = Groups.of(np.arange(len(ids)))
            layout = dataclasses.replace(
                self, products=markets, backend=dict, index=self.market_ids
            )
            return layout.align(name, values)
        values = self.column(name, values, dtype)
        first = inputs.as_array(values)[groups.rows[:, 0]]
        inputs.check_values(
            name, values, lambda v: v == first[groups.market], f"one {name} a market"
        )
        return first

    def align(self, name: str, values: Any) -> Any:
        """Put a pandas series in the table's row order. Anything else is in that order already."""
        index = series_index(values)
        if index is None:
            return values
        array = values.to_numpy()
        if self.backend is None:
            if not index.is_monotonic_increasing:
                inputs.warn(
                    f"{name} is a series with an unsorted index, and this panel has no index to "
                    "line it up with. It is read in its own row order; pass .to_numpy() if that "
                    "is right."
                )
            return array
        wanted = np.arange(self.length) if self.index is None else self.index
        if len(index) == self.length and list(index) == list(wanted):
            return array
        rows = index.get_indexer(wanted) if index.is_unique else np.full(self.length, -1)
        if len(index) != self.length or len(set(rows)) != self.length or rows.min() < 0:
            row = int(np.argmin(rows))
            raise ValueError(
                f"The index of {name} ({len(index)} rows) does not line up with the product "
                f"table's ({self.length} rows): row {row}, with index {wanted[row]}, has no "
                "single match. Reindex the series, or pass .to_numpy() if it is in the table's "
                "row order."
            )
        return array[rows]


def cells_by_product(agents: Table, groups: Groups, products: Groups) -> Bool[np.ndarray, "N J"]:
    """For each row of `agents`, the products that its market has."""
    needed = np.zeros((agents.length, products.rows.shape[1]), bool)
    needed[groups.rows] = products.filled[:, None]
    return needed
