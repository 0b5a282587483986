"""Take the labels off the series and dataframes in a function's result, and put them back."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import narwhals as nw
import numpy as np
from jaxtyping import Float

from jaxbertrand.fitting.covariance import entry_names
from jaxbertrand.fitting.interval import Interval, with_arrays
from jaxbertrand.support.display import Printable


class Unlabelled:
    """A function whose series and dataframes come as arrays. It keeps the first call's labels."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self._labels: Any = None

    def __call__(self, argument: Any) -> Any:
        labels, numbers = _taken_apart(self._function(argument))
        if self._labels is None:
            self._labels = labels
        elif not all(map(_Labels.equals, _leaves(self._labels), _leaves(labels))):
            raise ValueError(
                "function gives other labels or another order of rows at nearby parameters. Sort "
                "or filter the result instead, and give any count as a float."
            )
        return jax.tree.map(
            lambda values, labels: labels.without_blanks(values), numbers, self._labels
        )

    def labelled(self, interval: Interval) -> Interval:
        """The `interval` of this function's arrays, as one of its series and dataframes."""
        if all(labels.table is None for labels in _leaves(self._labels)):
            return interval
        found = with_arrays(lambda values, labels: labels.around(values), interval, self._labels)
        fields = (found.estimate, found.standard_error, found.lower, found.upper)
        return LabelledInterval(*fields, interval.failures, interval.level)

    def row_labels(self, name: str = "") -> list[Any]:
        """One for each number in the result. Those of an array alone begin with this `name`."""
        labels = _row_labels(self._labels)
        is_array = isinstance(self._labels, _Labels) and self._labels.table is None
        return [name + label for label in labels] if is_array else labels


class LabelledInterval(Interval):
    """An `Interval` with series or dataframes, each of which has the labels of the result."""

    __repr__ = Printable.__repr__

    def _names(self) -> list[str]:
        return list(map(_as_text, _row_labels(_taken_apart(self.estimate)[0])))

    def _numbers(self, field: Any) -> Float[np.ndarray, " n"]:
        return super()._numbers(_taken_apart(field)[1])


class _Labels(NamedTuple):
    """All but the numbers of a `table`, or only the `shape` of an array.

    Attributes:
        measured: the positions and headers of the columns that have numbers.
        keys: the cells of its index, if that says anything, and of its other columns.
        blank: the cells with no number, such as those of a pivot for a product that is not sold.
    """

    shape: tuple[int, ...]
    table: Any = None
    measured: dict[int, Any] = {}
    keys: Sequence[Any] = ()
    blank: Any = False

    def without_blanks(self, values: Any) -> Any:
        """With 0 in those cells, where NaN would pass for a market that failed."""
        return values if self.table is None else np.where(self.blank & np.isnan(values), 0, values)

    def equals(self, other: "_Labels") -> bool:
        if self.table is None and other.table is None:
            return True
        headers = [list(map(str, labels.measured.values())) for labels in (self, other)]
        if (
            self.shape != other.shape
            or headers[0] != headers[1]
            or len(self.keys) != len(other.keys)
        ):
            return False
        return all(ours.equals(theirs) for ours, theirs in zip(self.keys, other.keys, strict=True))

    def around(self, values: Any) -> Any:
        """The table with these `values` in place of its numbers."""
        table = self.table
        if table is None:
            return values
        values = np.where(self.blank, np.nan, np.asarray(values))
        if nw.dependencies.is_pandas_series(table):
            return type(table)(values, table.index, name=table.name)
        if nw.dependencies.is_pandas_dataframe(table):
            table = table.copy()
            table.isetitem(list(self.measured), values)
            return table
        if isinstance(table, dict):
            return table | dict(zip(self.measured.values(), values.T, strict=True))
        frame = nw.from_native(table, allow_series=True)
        if isinstance(frame, nw.Series):
            return nw.new_series(frame.name, values, backend=frame.implementation).to_native()
        pairs = zip(self.measured.values(), values.T, strict=True)
        columns = [nw.new_series(*pair, backend=frame.implementation) for pair in pairs]
        return frame.with_columns(columns).to_native()

    def of_numbers(self) -> list[Any]:
        """A label for each number, row by row. One with several parts is a tuple."""
        if self.table is None:
            return entry_names(np.empty(self.shape))
        rows = list(zip(*(self.keys or [range(self.shape[0])]), strict=True))
        if len(self.measured) > 1:
            rows = [(*row, header) for row in rows for header in self.measured.values()]
        return [row[0] if len(row) == 1 else row for row in rows]


def _taken_apart(result: Any) -> tuple[Any, Any]:
    """A tree of `_Labels`, and one of arrays."""
    leaves, structure = jax.tree.flatten(result, is_leaf=_is_table)
    pairs = [
        _split(leaf) if _is_table(leaf) else (_Labels(np.shape(leaf)), leaf) for leaf in leaves
    ]
    labels = jax.tree.unflatten(structure, [labels for labels, _ in pairs])
    return labels, jax.tree.unflatten(structure, [numbers for _, numbers in pairs])


def _is_table(node: Any) -> bool:
    """`Panel.table` gives a dictionary if the products came as one."""
    if isinstance(node, dict):
        columns = (isinstance(cells, np.ndarray) and cells.ndim == 1 for cells in node.values())
        return "market_ids" in node and all(columns)
    return nw.dependencies.is_into_dataframe(node) or nw.dependencies.is_into_series(node)


def _split(table: Any) -> tuple[_Labels, Float[np.ndarray, "n ..."]]:
    """The numbers are a series' values, or the columns of floats other than IDs."""
    import pandas as pd

    is_series = nw.dependencies.is_into_series(table)
    is_pandas = isinstance(table, pd.Series | pd.DataFrame)
    if is_series:
        columns = [(None, table)]
    elif is_pandas or isinstance(table, dict):
        columns = list(table.items())
    else:
        columns = [(column.name, column) for column in nw.from_native(table).iter_columns()]
    cells = [np.asarray(column) for _, column in columns]
    free = [k for k, (header, _) in enumerate(columns) if not str(header).endswith("_ids")]
    measured = [k for k in free if _holds_floats(cells[k])]
    measured = measured or [k for k in free if cells[k].dtype.kind in "biu"]
    if not measured:
        raise ValueError(f"function gives a {type(table).__name__} with no numbers in it.")
    keys = [pd.Index(cells[k], tupleize_cols=False) for k in range(len(cells)) if k not in measured]
    if is_pandas and not table.index.equals(pd.RangeIndex(len(table))):
        keys = [*map(table.index.get_level_values, range(table.index.nlevels)), *keys]
    numbers = np.column_stack([cells[k].astype(float) for k in measured])
    numbers = numbers[:, 0] if is_series else numbers
    headers = {k: columns[k][0] for k in measured}
    return _Labels(numbers.shape, table, headers, keys, np.isnan(numbers)), numbers


def _holds_floats(cells: np.ndarray) -> bool:
    """pandas keeps JAX's scalars as objects."""
    if cells.dtype != object:
        return cells.dtype.kind == "f"
    return all(isinstance(cell, float | np.floating | np.ndarray | jax.Array) for cell in cells)


def _leaves(labels: Any) -> list[_Labels]:
    return jax.tree.leaves(labels, is_leaf=lambda node: isinstance(node, _Labels))


def _row_labels(labels: Any) -> list[Any]:
    if isinstance(labels, _Labels):
        return labels.of_numbers()
    names = []
    for path, leaf in jax.tree.leaves_with_path(labels, lambda node: isinstance(node, _Labels)):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        own = leaf.of_numbers()
        names += [stem + (name if leaf.table is None else f"[{_as_text(name)}]") for name in own]
    return names


def _as_text(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
