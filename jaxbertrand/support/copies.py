"""Copy a frozen object with other fields, and without its constructor."""

import copy
from typing import Any, TypeVar

Frozen = TypeVar("Frozen")


def with_fields(original: Frozen, **fields: Any) -> Frozen:
    """A shallow copy in which `fields` are set as they are given.

    A constructor would check them and turn NumPy's arrays into JAX's. `equinox.tree_at` would
    flatten the whole tree, and cannot set a static field.
    """
    changed = copy.copy(original)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed
