"""Loops that are JAX's when their values are, and Python's on NumPy's, where nothing compiles."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def in_numpy(tree: Any) -> bool:
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def choose_between(condition: Any, if_true: Any, if_false: Any) -> Any:
    """One of two trees. On NumPy's values it copies nothing."""
    if in_numpy(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), if_true, if_false)


def scan(body: Callable[[Any, Any], tuple[Any, Any]], carry: Any, rows: Any) -> tuple[Any, Any]:
    """As `lax.scan`."""
    if not in_numpy((carry, rows)):
        return jax.lax.scan(body, carry, rows)
    results = []
    for k in range(len(jax.tree.leaves(rows)[0])):
        carry, result = body(carry, jax.tree.map(lambda a, k=k: a[k], rows))
        results.append(result)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *results)


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """As `lax.map`."""
    _, results = scan(lambda _, row: (None, function(row)), None, rows)
    return results
