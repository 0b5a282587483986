"""A product table, some of whose columns JAX may be tracing."""

from collections.abc import Mapping
from typing import Any

from jaxbertrand.support import inputs
from jaxbertrand.tables.frames import Renames, Table


def is_traced(column: Any) -> bool:
    return hasattr(column, "shape") and not inputs.is_concrete(column)


def read_traced(products: Any, renamed: Renames) -> Table:
    """Only a mapping can have such columns. One of instruments may be a matrix."""
    if not isinstance(products, Mapping):
        return Table("products", products, renamed)
    traced = {k: v for k, v in products.items() if is_traced(v)}
    if traced and len(traced) == len(products):
        raise ValueError(
            'products has only traced columns; expected the whole table, as in {**table, "x": x}.'
        )
    table = Table("products", {k: v for k, v in products.items() if k not in traced}, renamed)
    for name, values in traced.items():
        width = values.shape[1:2] if name.endswith("_instruments") else ()
        shape = (table.length, *width)
        inputs.check_shape(f"products column {name!r}", values, "one for each row", shape)
    return table.with_traced(traced)
