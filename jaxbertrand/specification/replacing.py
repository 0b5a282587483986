"""Other numbers for some columns of a product table, which JAX may be tracing."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from jaxbertrand.support import inputs
from jaxbertrand.support.entries import suggestion
from jaxbertrand.tables.frames import Renames, Table
from jaxbertrand.tables.layout import Layout
from jaxbertrand.tables.traced import is_traced, read_traced

MATRICES = ("demand_instruments", "supply_instruments", "covariance_instruments")
_READ_ONCE = (
    *("market_ids", "firm_ids", "product_ids", "nesting_ids", "subnesting_ids"),
    *("quantities", "market_size", "ownership", "price_groups"),
)


def split_traced(products: Any, renamed: Renames) -> tuple[Table, dict[str, Any]]:
    """A table in which traced columns and any missing prices are pending, and the traced ones."""
    table = read_traced(products, renamed)
    traced = dict(table.pending)
    table = table.with_columns({k: None for k in traced if k not in MATRICES}, traced)
    if not table.has("prices"):
        table = table.with_columns({"prices": None})
    return table, traced


def checked(
    table: Table, layout: Layout, columns: Mapping[str, Any], labelled: Collection[str]
) -> dict[str, Any]:
    """New `columns` in the table's row order. The `labelled` ones may not change."""
    fixed = [table.title(name) for name in (*_READ_ONCE, *labelled)]
    own_names = {table.title(name): name for name in ("prices", "shares")}
    arrays = {}
    for name, values in columns.items():
        title = table.title(name)
        stem = name.rstrip("0123456789")
        if title in fixed or stem in _READ_ONCE:
            raise ValueError(
                f"The column {name!r} is read once, so it cannot be replaced or traced. Build a "
                "new Specification from a table with its values."
            )
        if not table.has(name) and name not in ("shares", *MATRICES) and stem not in MATRICES:
            raise ValueError(f"products has no column {name!r}.{suggestion(name, table.columns)}")
        values = layout.align(name, values)
        array = inputs.numbers(name, values) if is_traced(values) else _as_floats(name, values)
        if name in MATRICES:
            array = array[:, None] if array.ndim == 1 else array
            inputs.check_shape(name, array, "rows by instruments", (table.length, array.shape[-1]))
        else:
            array = inputs.spread(name, array, "one for each row", (table.length,), array.dtype)
        arrays[own_names.get(title, name)] = array
    return arrays


def _as_floats(name: str, values: Any) -> Any:
    return inputs.as_array(inputs.numbers(name, values, inputs.float_dtype()))


def with_columns(table: Table, columns: Mapping[str, Any]) -> Table:
    """`table` with checked `columns`. Matrices of instruments become numbered columns."""
    for name, values in columns.items():
        if values.shape[:1] != (table.length,) or values.ndim != (2 if name in MATRICES else 1):
            raise ValueError(
                f"This is a batch of specifications, whose {name} has shape {values.shape}. Use "
                "each inside the function that is mapped, or take one with jax.tree.map."
            )
        if name in MATRICES:
            parts = {f"{name}{k}": values[:, k] for k in range(values.shape[1])}
            table = table.with_columns(parts, [name, *table.numbered_names(name)])
            continue
        stem = re.sub(r"\d+$", "", name)
        if stem in MATRICES and table.has(stem) and (wide := table.numbered(stem)):
            table = table.with_columns(wide.columns, [stem])
        table = table.with_columns({name: values})
    return table
