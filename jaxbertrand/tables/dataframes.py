"""Write results in the kind of dataframe that the user gave."""

import importlib.util
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import narwhals as nw
import numpy as np

from jaxbertrand.support.alignment import is_pandas


def series_index(values: Any) -> Any:
    """The index of a pandas series or frame, and None for anything else."""
    native = nw.from_native(values, allow_series=True, pass_through=True)
    return nw.maybe_get_index(native) if isinstance(native, nw.Series | nw.DataFrame) else None


def snapshot(table: Any) -> Any:
    """A table that later edits in place do not reach. A Polars column is such a copy already."""
    if isinstance(table, Mapping):
        return {name: snapshot(column) for name, column in table.items()}
    return table.copy() if isinstance(table, np.ndarray | list) or is_pandas(table) else table


def write_table(
    columns: Mapping[str, np.ndarray], backend: Any, index: Any = None, lists: Collection[str] = ()
) -> Any:
    """A table of the user's kind; if that is unknown, pandas when installed, else a dictionary.

    The cells of the columns in `lists` are tuples of labels, which only pandas keeps as tuples.
    """
    if backend is None:
        backend = "pandas" if importlib.util.find_spec("pandas") else dict
    if backend is dict:
        return dict(columns)
    data = {key: c.tolist() if c.dtype == object else c for key, c in columns.items()}
    if not nw.Implementation.from_backend(backend).is_pandas_like():
        for key, column in data.items():
            if key in lists:
                is_mixed = _is_mixed(label for cell in column for label in cell or ())
                data[key] = [cell and list(map(str, cell) if is_mixed else cell) for cell in column]
            elif isinstance(column, list) and _is_mixed(column):
                data[key] = [None if cell is None else str(cell) for cell in column]
    table = nw.from_dict(data, backend=backend).to_native()
    return table if index is None or series_index(table) is None else table.set_axis(index)


def _is_mixed(labels: Iterable[Any]) -> bool:
    """Typed columns cannot hold labels of several types."""
    kinds = {type(label) for label in labels if label is not None}
    return len(kinds) > 1 or tuple in kinds
