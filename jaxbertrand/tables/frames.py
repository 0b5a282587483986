"""Read columns from a user's table, and write results back in the same kind of table."""

import decimal
import difflib
import importlib.util
import numbers
import unicodedata
from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Float, Int

from jaxbertrand.support.display import listing
from jaxbertrand.support.inputs import warn
from jaxbertrand.support.labels import factorize, is_blank, label_array


def series_index(values: Any) -> Any:
    """The index of a pandas series or frame, and None for anything else."""
    native = nw.from_native(values, allow_series=True, pass_through=True)
    return nw.maybe_get_index(native) if isinstance(native, nw.Series | nw.DataFrame) else None


class Table:
    """A dataframe, a mapping of columns or a NumPy record array, read with precise errors.

    `renamed` maps the default name of a column to its name in this table.
    """

    def __init__(self, name: str, table: Any, renamed: Mapping[str, str]) -> None:
        self.name, self.renamed = name, renamed
        self.backend: Any = dict
        if isinstance(table, np.ndarray) and table.dtype.names:
            table = {column: table[column] for column in table.dtype.names}
        if isinstance(table, Mapping):
            columns = dict(table)
            self.index = self._shared_index(columns)
        else:
            frame = self._frame(table)
            self.backend, self.index = frame.implementation, nw.maybe_get_index(frame)
            columns = {column: frame.get_column(column) for column in frame.columns}
        self.columns = {str(key).strip("\ufeff \t\xa0"): column for key, column in columns.items()}
        if len(self.columns) < len(columns):
            raise ValueError(f"{name} has column names that differ only in surrounding spaces.")
        lengths = {key: len(column) for key, column in self.columns.items()}
        self.length = max(lengths.values(), default=0)
        if not self.length:
            raise ValueError(f"{name} is empty; expected at least one row.")
        for key, length in lengths.items():
            if length != self.length:
                raise ValueError(
                    f"{name} column {key!r} has {length} rows; expected {self.length}."
                )

    def _frame(self, table: Any) -> nw.DataFrame[Any]:
        try:
            frame = nw.from_native(table)
        except TypeError:
            raise TypeError(
                f"{self.name} must be a dataframe or a mapping of columns, got "
                f"{type(table).__name__}."
            ) from None
        return frame.collect() if isinstance(frame, nw.LazyFrame) else frame

    def _shared_index(self, columns: Mapping[str, Any]) -> Any:
        indexes = {k: i for k, column in columns.items() if (i := series_index(column)) is not None}
        first = next(iter(indexes), "")
        for key, index in indexes.items():
            if not index.equals(indexes[first]):
                raise ValueError(
                    f"The index of {self.name} column {key!r} does not line up with that of "
                    f"{first!r}. Put the columns in one dataframe."
                )
        return indexes.get(first)

    def title(self, column: str) -> str:
        """What this table calls a column."""
        return self.renamed.get(column, column)

    def has(self, column: str) -> bool:
        return self.title(column) in self.columns

    def row_name(self, row: int) -> str:
        label = row if self.index is None else self.index[row]
        return f"row {row}" if str(label) == str(row) else f"row {row} (index {label})"

    def fault(self, column: str, row: Any, cause: str) -> ValueError:
        return ValueError(
            f"{self.name} column {self.title(column)!r}, {self.row_name(row)}: {cause}."
        )

    def _values(self, column: str) -> np.ndarray:
        if not self.has(column):
            close = difflib.get_close_matches(self.title(column).lower(), self.columns, 1)
            raise ValueError(
                f"{self.name} has no column {self.title(column)!r}."
                + (f" Did you mean {close[0]!r}?" if close else "")
                + f" Its columns are {listing(list(self.columns), 12)}. To use another name, pass "
                f"columns={{{column!r}: name}}."
            )
        values = self.columns[self.title(column)]
        if isinstance(values, nw.Series):
            plain = values.dtype.is_float() or values.dtype.is_integer()
            values = values.to_numpy() if plain and not values.null_count() else values.to_list()
        array = label_array(values)
        if array.shape not in ((self.length,), (self.length, 1)):
            raise ValueError(
                f"{self.name} column {self.title(column)!r} must have one value a row."
            )
        return array.ravel()

    def numbers(self, column: str) -> Float[np.ndarray, " N"]:
        """A column of finite numbers."""
        values = self._values(column)
        if values.dtype.kind not in "biuf":
            cells = values.tolist() if values.dtype.kind in "OSU" else list(map(str, values))
            kinds = numbers.Real | decimal.Decimal | np.bool_
            odd = [row for row, cell in enumerate(cells) if not isinstance(cell, kinds)]
            # One stray cell turns a whole column into text, and that cell is the one to name.
            for row in sorted(odd, key=lambda row: _reads_as_number(cells[row]))[:1]:
                if is_blank(cells[row]):
                    raise self.fault(column, row, "the cell is blank (missing); expected a number")
                kind = "text" if isinstance(cells[row], str | bytes) else type(cells[row]).__name__
                raise self.fault(
                    column, row, f"{cells[row]!r} is {kind}; convert the column to numbers"
                )
        values = values if values.dtype.kind == "f" else values.astype(float)
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            cause = "blank (NaN or missing)" if np.isnan(values[row]) else "infinite"
            raise self.fault(column, row, f"the cell is {cause}; expected a finite number")
        return values

    def positive(self, column: str, reason: str) -> Float[np.ndarray, " N"]:
        """A column of positive numbers."""
        values = self.numbers(column)
        for row in np.flatnonzero(values <= 0)[:1]:
            raise self.fault(column, row, f"{values[row]} is not positive, {reason}")
        return values

    def labels(self, column: str) -> tuple[np.ndarray, Int[np.ndarray, " N"]]:
        """A column's distinct labels in sorted order, and each row's position among them."""
        values = self._values(column)
        if values.dtype.kind not in "biu":
            for row in (row for row, label in enumerate(values) if is_blank(label)):
                raise self.fault(column, row, "the cell is blank (missing); expected a label")
        names, codes = factorize(column, values)
        spellings: dict[str, Any] = {}
        cases: dict[str, Any] = {}
        for code, name in enumerate(names.tolist()):
            if (twin := spellings.setdefault(spelling(name), name)) is not name:
                cause = f"{name!r} and {twin!r} differ only in type or spaces or in Unicode form"
                raise self.fault(column, np.argmax(codes == code), f"{cause}; write them alike")
            if (twin := cases.setdefault(spelling(name).casefold(), name)) is not name:
                cause = f"{name!r} and {twin!r} differ only in case, and are read as two labels"
                warn(str(self.fault(column, np.argmax(codes == code), cause)))
        return names, codes

    def repeated_rows(self, keys: list[Int[np.ndarray, " N"]] | None) -> tuple[int, int] | None:
        """Two rows with the same `keys`, or by default the same cells throughout."""
        cells = keys or [
            label_array(c.to_list() if isinstance(c, nw.Series) else c)
            for c in self.columns.values()
        ]
        first: dict[str, int] = {}
        for row, key in enumerate(zip(*(column.tolist() for column in cells), strict=True)):
            if first.setdefault(repr(key), row) != row:
                return first[repr(key)], row
        return None


def spelling(label: Any) -> str:
    """A label as it looks on the page."""
    return unicodedata.normalize("NFC", str(label)).strip()


def _reads_as_number(cell: Any) -> bool:
    try:
        return not np.isnan(float(cell))
    except (TypeError, ValueError):
        return False


def write_table(columns: Mapping[str, np.ndarray], backend: Any, index: Any = None) -> Any:
    """A table of the user's kind; if that is unknown, pandas when installed, else a dictionary."""
    if backend is None:
        backend = "pandas" if importlib.util.find_spec("pandas") else dict
    if backend is dict:
        return dict(columns)
    data = {key: c.tolist() if c.dtype == object else c for key, c in columns.items()}
    if not nw.Implementation.from_backend(backend).is_pandas_like():
        for key, column in data.items():  # Typed columns cannot hold labels of several types.
            if isinstance(column, list) and len({type(c) for c in column if c is not None}) > 1:
                data[key] = [None if cell is None else str(cell) for cell in column]
    table = nw.from_dict(data, backend=backend).to_native()
    return table if index is None or series_index(table) is None else table.set_axis(index)
