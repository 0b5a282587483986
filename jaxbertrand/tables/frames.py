"""Read columns from a user's table."""

import contextlib
import copy
import decimal
import functools
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.support.display import listing
from jaxbertrand.support.entries import finder, suggestion
from jaxbertrand.support.inputs import is_concrete, warn
from jaxbertrand.support.labels import as_list, factorize, first_blank, is_blank, label_array
from jaxbertrand.support.lookalikes import lookalikes
from jaxbertrand.support.messages import Argument, Message, refusal
from jaxbertrand.tables.dataframes import series_index, write_table
from jaxbertrand.tables.headers import SALES_HEADERS, SHEET_HEADERS, AmbiguousHeader, Headers
from jaxbertrand.tables.meanings import looser_meanings
from jaxbertrand.tables.numerals import has_mark, is_numeral, read_numerals, readings

Renames = Mapping[str, str | Sequence[str]]

FILE_ROW = "file_row"
"""The name of an index that has each row's number in a file. An added row's is negative."""
NOTES = "notes"
UNITS = "units"
KEPT = "kept_rows"
"""The `attrs` of a table from a file: its warnings, what its columns' numbers were written with,
and the rows that are known to be no totals."""
CAPTIONS = "captions"
REMARKS = "remarks"
DIVISORS = "divisors"
"""Those that still hold under another index: what a row of units or a format says of each column,
the lines around the table, and what a format divides each column by."""
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
"""2⁶⁴ over the golden ratio, as in Fibonacci hashing."""


def row_name(index: Any, row: int, product: Any = None) -> str:
    """A row as its user knows it: by its product, and by its place in the file or the table."""
    label = row if index is None else index[row]
    if getattr(index, "name", None) == FILE_ROW:
        place = "an added row" if str(label).startswith("-") else f"row {label}"
    else:
        place = f"row {row}" if str(label) == str(row) else f"row {row} (index {label})"
    return place if is_blank(product) else f"{product!r} ({place})"


class Table:
    """A dataframe, a mapping of columns or a NumPy record array, read with precise errors.

    `renamed` maps the default name of a column to its name in this table, or to the names of
    several that make up a label. The named levels of a pandas index count as columns. `pending` has
    the columns whose numbers cannot be read: traced ones, and None for those that are yet to come.
    """

    pending: Mapping[str, Any] = {}

    def __init__(self, name: str, table: Any, renamed: Renames) -> None:
        self.name = name
        self.renamed = {k: v if isinstance(v, str) else " and ".join(v) for k, v in renamed.items()}
        self.backend: Any = dict
        self.native = table
        self.renames = renamed
        if isinstance(table, np.ndarray) and table.dtype.names:
            # PyBLP's own record arrays keep an empty field for what was not given.
            table = {
                name: table[name] for name in table.dtype.names if 0 not in table[name].shape[1:]
            }
        if isinstance(table, Mapping):
            columns = dict(table)
            self.index = self._shared_index(columns)
        else:
            frame = self._frame(table)
            self.backend = frame.implementation
            self.index = nw.maybe_get_index(frame)
            columns = {column: frame.get_column(column) for column in frame.columns}
        self.columns = {str(key).strip("\ufeff \t\xa0"): column for key, column in columns.items()}
        if len(self.columns) < len(columns):
            raise ValueError(f"{name} has column names that differ only in surrounding spaces.")
        self._dtypes = {k: str(getattr(v, "dtype", "")).casefold() for k, v in self.columns.items()}
        self.length = self._common_length()
        self.from_file = getattr(self.index, "name", None) == FILE_ROW
        self.attrs = getattr(table, "attrs", {}) if self.backend is nw.Implementation.PANDAS else {}
        if not self.from_file:
            lasting = (CAPTIONS, REMARKS, DIVISORS) if REMARKS in self.attrs else ()
            self.attrs = {key: self.attrs[key] for key in lasting}
            self._add_index_levels()
        self.headers = Headers(name, self.columns)
        for key, parts in renamed.items():
            if not isinstance(parts, str) and all(map(self.has, parts)):
                self._add(self.renamed[key], self._joined(parts))

    def _common_length(self) -> int:
        longest = max(map(len, self.columns.values()), default=0)
        if not longest:
            raise ValueError(f"{self.name} is empty; expected at least one row.")
        for key, column in self.columns.items():
            if len(column) != longest:
                raise ValueError(
                    f"{self.name} column {key!r} has {len(column)} rows; expected {longest}."
                )
        return longest

    def _add_index_levels(self) -> None:
        for level, key in enumerate(getattr(self.index, "names", ())):
            if isinstance(key, str):
                self.columns.setdefault(key.strip(), self.index.get_level_values(level).tolist())

    @classmethod
    def of_sheet(cls, products: Any, renamed: Renames) -> "Table":
        """A table for calibration, in which such headers as Product and Revenue have a meaning."""
        table = cls("products", products, renamed)
        meanings = dict(renamed)
        for name, headers in (SHEET_HEADERS | SALES_HEADERS).items():
            for header in headers:
                is_open = name not in meanings and not table.has(name)
                if is_open and table.has(header) and table.title(header) not in meanings.values():
                    meanings[name] = table.title(header)
        table = cls("products", products, meanings)
        return cls(
            "products", products, meanings | looser_meanings(table.has, table.spare_headers())
        )

    def spare_headers(self) -> list[str]:
        """Those that are given no meaning by name."""
        return [title for title in self.columns if title not in self.renamed.values()]

    def edited(
        self, rows: Int[np.ndarray, " M"], changes: Mapping[str, Any] | None = None
    ) -> "Table":
        """A table of the same kind with these `rows`, and with new values in some columns.

        A row that comes a second time is an added one, and gets an index of its own.
        """
        columns = {title: _as_array(self.columns[title])[rows] for title in self.columns}
        columns |= {self.title(name): label_array(new) for name, new in (changes or {}).items()}
        index = None if self.index is None else self.index[rows]
        added = len(rows) - len(set(rows.tolist()))
        if index is not None and added:
            import pandas as pd

            labels = [*index[:-added], *range(-1, -added - 1, -1)]
            index = pd.Index(labels, name=FILE_ROW if self.from_file else None, tupleize_cols=False)
        native = write_table(columns, self.backend, index)
        if self.attrs:
            native.attrs = dict(self.attrs)
        return Table(self.name, native, self.renames)

    def without(self, column: str) -> "Table":
        """A table of the same kind that has no such column."""
        if not self.has(column):
            return self
        table = self.with_columns({}, [column])
        table.renames = {k: v for k, v in self.renames.items() if k != column}
        return table.edited(np.arange(self.length))

    def as_given(self) -> Any:
        """The table in the user's own kind, or as a dictionary if a column is traced."""
        traced = {title: values for title, values in self.pending.items() if values is not None}
        levels = () if self.from_file else getattr(self.index, "names", ())
        columns = {k: _as_array(v) for k, v in self.columns.items() if traced or k not in levels}
        return columns | traced if traced else write_table(columns, self.backend, self.index)

    def with_columns(self, changes: Mapping[str, Any], dropped: Iterable[str] = ()) -> "Table":
        """A copy with these columns added or replaced. Each may be traced, or None."""
        table = copy.copy(self)
        new = {self.title(name): v for name, v in changes.items()}
        gone = {*new, *map(self.title, dropped)}
        table.columns = {k: v for k, v in self.columns.items() if k not in gone}
        pending = {k: v for k, v in self.pending.items() if k not in gone}
        for title, values in new.items():
            if values is not None and is_concrete(values):
                table.columns[title] = np.asarray(values)
            else:
                pending[title] = values
        table.pending = pending
        table.headers = Headers(self.name, [*table.columns, *pending])
        return table

    def with_traced(self, columns: Mapping[str, Any]) -> "Table":
        """A copy with further columns, under exactly these headers."""
        table = copy.copy(self)
        table.pending = {**self.pending, **{key.strip(): v for key, v in columns.items()}}
        table.headers = Headers(self.name, [*table.columns, *table.pending])
        return table

    def _add(self, title: str, values: Any) -> None:
        self.columns = self.columns | {title: values}
        self.headers = Headers(self.name, [*self.columns, *self.pending])

    def _joined(self, parts: Sequence[str]) -> list[Any]:
        if self.from_file:  # Its labels are text, and a total may leave some blank.
            rows = zip(*map(self.texts, parts), strict=True)
            return [" / ".join(row) if all(row) else "" for row in rows]
        for part in parts:
            self.labels(part)
        cells = [self._values(part).tolist() for part in parts]
        return cells[0] if len(cells) == 1 else list(zip(*cells, strict=True))

    def in_markets(self, market_ids: np.ndarray) -> "Table":
        """A copy with all of its rows in each of these markets."""
        table = copy.copy(self)
        rows = np.tile(np.arange(self.length), len(market_ids))
        table.columns = {key: _as_array(values)[rows] for key, values in self.columns.items()}
        table.length = len(rows)
        table.index = self.index if len(market_ids) == 1 or self.index is None else self.index[rows]
        table._add(self.title("market_ids"), np.repeat(market_ids, self.length))
        return table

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
        stem = column.rstrip("0123456789")
        numbered = self.renamed.get(stem, stem) + column[len(stem) :]
        wanted = self.renamed.get(column, column if column in self.columns else numbered)
        return self.headers.find(wanted) or wanted

    def titles(self, column: str) -> list[str]:
        """The headers that make up a column: none, one, or the several of a compound label."""
        parts = self.renames.get(column, column)
        names = [column] if isinstance(parts, str) else parts
        return [self.title(name) for name in names if self.has(name)]

    def is_price(self, column: str) -> bool:
        return self.title(column) == self.title("prices")

    def has(self, column: str) -> bool:
        try:
            return self.title(column) in self.columns or self.title(column) in self.pending
        except AmbiguousHeader:  # That is an error only if the column is read.
            return True

    def unused(self, used: Iterable[str]) -> list[str]:
        """The headers of the columns that are neither `used` nor renamed."""
        taken = set(map(self.title, (*used, *self.renamed)))
        return [title for title in self.columns if title not in taken]

    def row_name(self, row: int) -> str:
        return row_name(self.index, row)

    @functools.cached_property
    def product_texts(self) -> list[str]:
        """Each row's product as text, which is empty if that is not known."""
        with contextlib.suppress(ValueError):
            return self.texts("product_ids")
        return [""] * self.length

    def list_rows(self, rows: Iterable[Any]) -> str:
        """The first few rows, named as by `Layout.row_names`."""
        return listing([row_name(self.index, row, self.product_texts[row]) for row in rows])

    def row_span(self, rows: Sequence[int]) -> str:
        """Such as "row 2", "rows 2 to 9" or "rows 2, 5"."""
        numbers = list(self.index[rows] if self.from_file else rows)
        if len(numbers) > 2 and numbers[-1] - numbers[0] == len(numbers) - 1:
            return f"rows {numbers[0]} to {numbers[-1]}"
        return f"{'rows' if len(numbers) > 1 else 'row'} {listing(numbers)}"

    def handle(self, row: int) -> str:
        """What a user can call this row and no other, for `rows_called`."""
        name = self.product_texts[row]
        return name if name and self._called[name] == [row] else self.row_span([row])

    @functools.cached_property
    def _called(self) -> dict[str, list[int]]:
        called: dict[str, list[int]] = {}
        for column in filter(self.has, ("product_ids", "firm_ids", "market_ids")):
            groups: dict[str, list[int]] = {}
            for row, text in enumerate(self.texts(column)):
                groups.setdefault(text, []).append(row)
            called |= {text: rows for text, rows in groups.items() if text and text not in called}
        numbers = self.index if self.from_file else range(self.length)
        return called | {f"row {number}": [row] for row, number in enumerate(numbers)}

    def rows_called(self, argument: str, names: Any) -> Bool[np.ndarray, " N"]:
        """The rows with these names: products, firms, markets, or numbers as in "row 7"."""
        chosen = np.zeros(self.length, bool)
        for name in as_list(names):
            text = spelling(name)
            if text.isdigit() and text not in self._called:
                text = f"row {text}"
            if text not in self._called:
                finder(Argument(argument), list(self._called))(text)
            chosen[self._called[text]] = True
        return chosen

    def remark(self, column: str, row: Any, *cause: str | Argument) -> Message:
        """A sentence on one cell."""
        product = self.product_texts[row] if self.from_file and column != "product_ids" else ""
        place = row_name(self.index, row, product)
        return Message(
            Argument(self.name), f" column {self.title(column)!r}, {place}: ", *cause, "."
        )

    def fault(self, column: str, row: Any, *cause: str | Argument) -> ValueError:
        return ValueError(self.remark(column, row, *cause))

    def _cells(self, column: str) -> np.ndarray:
        if self.pending.get(self.title(column)) is not None:
            raise ValueError(f"{self.name} column {column!r} is traced, but its values are needed.")
        if self.title(column) not in self.columns:
            raise refusal(
                Argument(self.name),
                f" has no column {self.title(column)!r}."
                f"{suggestion(self.title(column), self.columns)} Its columns are "
                f"{listing(list(self.columns), 12)}. To use another name, pass ",
                Argument("columns", {column: "HEADER"}),
                ".",
            )
        return self._converted(self.title(column))

    def _converted(self, title: str) -> np.ndarray:
        if isinstance(self.columns[title], nw.Series):  # Each conversion takes long.
            self.columns[title] = _as_array(self.columns[title])
        return _as_array(self.columns[title])

    def _values(self, column: str) -> np.ndarray:
        array = self._cells(column)
        if array.shape not in ((self.length,), (self.length, 1)):
            raise ValueError(
                f"{self.name} column {self.title(column)!r} must have one value a row."
            )
        return array.ravel()

    def numbers(
        self, column: str, needed: Bool[np.ndarray, " N"] | None = None
    ) -> Float[np.ndarray, " N"]:
        """A column of finite numbers. Rows that are not `needed` may be blank or infinite."""
        values = self._numbers(column)[0]
        needed = np.ones(self.length, bool) if needed is None else needed
        if (faults := np.flatnonzero(~np.isfinite(values) & needed)).size:
            row = faults[0]
            cause = "blank (NaN or missing)" if np.isnan(values[row]) else "infinite"
            raise self.fault(column, row, f"the cell is {cause}; expected a finite number")
        return values

    def array(self, column: str) -> Float[Any, " N"]:
        """As `numbers`, but the column may be traced."""
        traced = self.pending.get(self.title(column))
        return self.numbers(column) if traced is None else traced

    def optional(self, column: str) -> Float[Any, " N"]:
        """As `array`, with NaN where the column is blank or absent."""
        if not self.has(column):
            return np.full(self.length, np.nan)
        traced = self.pending.get(self.title(column))
        return self.numbers(column, np.zeros(self.length, bool)) if traced is None else traced

    def legible(self, column: str) -> Float[np.ndarray, " N"]:
        """A column's numbers, with NaN for each cell that is none. It refuses nothing."""
        with contextlib.suppress(ValueError):
            values = self._numbers(column)[0].astype(float)
            return np.where(np.isfinite(values), values, np.nan)
        cells = list(map(readings, self.texts(column)))
        decisive = [mark for cell in cells if len(cell) == 1 for mark in cell]
        mark = decisive[0] if decisive else "."
        values = np.array([cell.get(mark, np.nan) for cell in cells])
        return np.where(np.isfinite(values), values, np.nan)

    def cells(self, column: str) -> list[Any]:
        return self._values(column).tolist()

    def texts(self, column: str) -> list[str]:
        """A column as it looks on the page, with empty text for a blank."""
        return ["" if is_blank(cell) else spelling(cell) for cell in self.cells(column)]

    def unit(self, column: str) -> str:
        """The currency or the "%" that a column's cells are written with, if any."""
        return "" if self.title(column) in self.pending else self._numbers(column)[1]

    def _numbers(self, column: str) -> tuple[Float[np.ndarray, " N"], str]:
        values = self._values(column)
        unit = self.attrs.get(UNITS, {}).get(self.title(column), "")
        if values.dtype.kind not in "biuf":
            cells = (values if values.dtype == object else values.astype(str)).tolist()
            cells = [np.nan if is_blank(cell) else cell for cell in cells]
            kinds = numbers.Real | decimal.Decimal | np.bool_
            texts = {
                row: str(cell) for row, cell in enumerate(cells) if not isinstance(cell, kinds)
            }
            read, unit = read_numerals(texts, functools.partial(self.fault, column))
            if marked := [f"{t!r} in {self.row_name(k)}" for k, t in texts.items() if has_mark(t)]:
                warn(
                    Argument(self.name),
                    f" column {self.title(column)!r} has footnote marks, which are no part of its "
                    f"numbers: {listing(marked)}.",
                )
            values = np.array([read.get(row, cell) for row, cell in enumerate(cells)], float)
            for row in np.flatnonzero((unit == "%") & (np.abs(values) > 1)):
                if row not in texts:
                    raise self.fault(column, row, f"{values[row]} lacks the % that others have")
        values = values if values.dtype.kind == "f" else values.astype(float)
        return values, unit

    def varies(self, column: str) -> bool:
        return len(set(map(repr, self._cells(column).tolist()))) > 1

    def holds_words(self, column: str) -> bool:
        """Whether a column is text, with no cell that could be a number."""
        cells = self._values(column)
        return cells.dtype.kind in "OU" and all(
            isinstance(cell, str) and not is_numeral(cell) for cell in set(cells.tolist())
        )

    def is_categorical(self, column: str) -> bool:
        """Whether a column came as a Categorical or an Enum."""
        return self._dtypes.get(self.title(column), "").startswith(("categor", "enum"))

    def holds_booleans(self, column: str) -> bool:
        return self._values(column).dtype.kind == "b"

    def holds_objects(self, column: str) -> bool:
        """Whether a column came as text or as other Python objects, whatever they stand for."""
        is_object = self._dtypes.get(self.title(column)) == "object"
        return is_object or self._values(column).dtype.kind in "OU"

    def numeric_columns(self) -> dict[str, Float[np.ndarray, " N"]]:
        """The columns that hold numbers."""
        numeric = {}
        for title in self.columns:
            with contextlib.suppress(ValueError):
                cells = self._converted(title)
                if cells.dtype.kind in "biuf" and cells.ndim == 1:
                    numeric[title] = cells.astype(float, copy=False)
                    continue
                if cells.dtype.kind not in "biuf":  # Its first cell rules out most text at once.
                    read_numerals({0: str(cells[0])}, lambda *_: ValueError())
                numeric[title] = (
                    Table(self.name, {title: cells}, {})._numbers(title)[0].astype(float)
                )
        return numeric

    def numbered(self, name: str) -> "Table | None":
        """A matrix as PyBLP reads it: from one wide column, or from name0, name1, and so on."""
        if self.has(name):
            wide = self._cells(name).reshape(self.length, -1)
            parts = {f"{name}{k}": wide[:, k] for k in range(wide.shape[1])}
        else:
            parts = {part: self._cells(part) for part in self.consecutive_names(name)}
        if not parts:
            return None
        table = Table(self.name, parts, {})
        table.index = self.index
        return table

    def numbered_names(self, name: str) -> list[str]:
        """name0, name1 and so on, up to the last that the table has."""
        stem = re.compile(re.escape(self.title(name)) + r"(\d+)", re.IGNORECASE)
        matches = map(stem.fullmatch, (*self.columns, *self.pending))
        suffixes = {int(match[1]) for match in matches if match}
        suffixes |= {int(k[len(name) :]) for k in self.renamed if re.fullmatch(name + r"\d+", k)}
        return [f"{name}{k}" for k in range(max(suffixes, default=-1) + 1)]

    def consecutive_names(self, name: str) -> list[str]:
        """As `numbered_names`, but none may be missing."""
        names = self.numbered_names(name)
        if missing := [self.title(part) for part in names if not self.has(part)]:
            raise ValueError(
                f"{self.name} has the column {self.title(names[-1])!r} but no {missing[0]!r}. As "
                f"in PyBLP, the columns of {name} are numbered from 0, with no gaps."
            )
        return names

    def matrix(
        self, name: str, needed: Bool[np.ndarray, "N J"], at_least: bool = False
    ) -> Float[np.ndarray, "N J"]:
        """A column of `name` for each product of a market, with 0 where it is not `needed`."""
        parts = self.numbered(name)
        width = needed.shape[1]
        count = 0 if parts is None else len(parts.columns)
        if parts is None or count < width or (count > width and not at_least):
            raise ValueError(
                f"{self.name} has {count} columns of {name}; expected {name}0 to "
                f"{name}{width - 1}, one for each product of the largest market."
            )
        columns = [parts.numbers(f"{name}{j}", needed[:, j]) for j in range(width)]
        return np.where(needed, np.column_stack(columns), 0)

    def positive(self, column: str, reason: str) -> Float[np.ndarray, " N"]:
        """A column of positive numbers."""
        values = self.numbers(column)
        if (faults := np.flatnonzero(values <= 0)).size:
            row = faults[0]
            raise self.fault(column, row, f"{values[row]} is not positive, {reason}")
        return values

    def labels(self, column: str) -> tuple[np.ndarray, Int[np.ndarray, " N"]]:
        """A column's distinct labels in sorted order, and each row's position among them."""
        values = self._values(column)
        if (row := first_blank(values)) is not None:
            raise self.fault(column, row, "the cell is blank (missing); expected a label")
        names, codes = factorize(column, values)
        spellings: dict[str, Any] = {}
        for code, name in enumerate(names.tolist()):
            twin = spellings.setdefault(spelling(name), name)
            if twin is not name:
                cause = f"{name!r} and {twin!r} differ only in type or spaces or in Unicode form"
                raise self.fault(column, np.argmax(codes == code), f"{cause}; write them alike")
        for code, sentence in lookalikes(names):
            warn(self.remark(column, np.argmax(codes == code), sentence))
        return names, codes

    def repeated_rows(self, keys: list[Int[np.ndarray, " N"]] | None) -> tuple[int, int] | None:
        """Two rows with the same `keys`, or by default the same cells throughout."""
        cells = keys or list(map(self._converted, self.columns))
        rows = np.arange(self.length)
        first = dict[str, int]()
        if plain := [c for c in cells if c.ndim == 1 and c.dtype.kind in "biuf"]:
            _, twins, counts = np.unique(row_hashes(plain), return_inverse=True, return_counts=True)
            rows = rows[counts[twins] > 1]
        for row, *key in zip(rows.tolist(), *(c[rows].tolist() for c in cells), strict=True):
            if first.setdefault(repr(key), row) != row:
                return first[repr(key)], row
        return None


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, nw.Series):
        plain = values.dtype.is_float() or values.dtype.is_integer()
        values = values.to_numpy() if plain and not values.null_count() else values.to_list()
    return label_array(values)


def row_hashes(columns: Iterable[np.ndarray]) -> Any:
    """A number for each row, which is the same for rows with the same numbers."""
    total: Any = np.uint64(0)
    for column in columns:
        bits = (column.astype(float) + 0.0).view(np.uint64)  # Adding 0 makes −0 like 0.
        total = (total ^ bits ^ (bits >> np.uint64(32))) * _HASH_MULTIPLIER
    return total


def spelling(label: Any) -> str:
    """A label as it looks on the page."""
    return unicodedata.normalize("NFC", str(label)).strip()
