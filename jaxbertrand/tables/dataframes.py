"""Write results in the kind of dataframe that the user gave."""

import importlib.util
from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np


def series_index(values: Any) -> Any:
    """The index of a pandas series or frame, and None for anything else."""
    native = nw.from_native(values, allow_series=True, pass_through=True)
    return nw.maybe_get_index(native) if isinstance(native, nw.Series | nw.DataFrame) else None


def write_table(columns: Mapping[str, np.ndarray], backend: Any, index: Any = None) -> Any:
    """A table of the user's kind; if that is unknown, pandas when installed, else a dictionary."""
    if backend is None:
        backend = "pandas" if importlib.util.find_spec("pandas") else dict
    if backend is dict:
        return dict(columns)
    data = {key: c.tolist() if c.dtype == object else c for key, c in columns.items()}
    if not nw.Implementation.from_backend(backend).is_pandas_like():
        for key, column in data.items():  # Typed columns cannot hold labels of several types.
            kinds = {type(c) for c in column if c is not None} if isinstance(column, list) else ()
            if len(kinds) > 1 or tuple in kinds:
                data[key] = [None if cell is None else str(cell) for cell in column]
    table = nw.from_dict(data, backend=backend).to_native()
    return table if index is None or series_index(table) is None else table.set_axis(index)
