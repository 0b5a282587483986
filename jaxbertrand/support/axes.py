"""Slice and pad whole trees along named axes, such as draws (S) and products (J).

A class names the axes of its fields in `AXES`, one letter an axis. Fields of a class without
`AXES` inherit the entry of the field that holds it. An array may leave out trailing axes. The
fields of a price utility or a cost curve follow `forms`.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbertrand.support import forms
from jaxbertrand.support.inputs import array_module

OWN = "*"
"""The letter of an axis that belongs to a form, and is never sliced or padded."""


def axis_names(tree: Any, batch_axes: int = 0) -> list[str]:
    """The axis letters of each leaf of `tree`, with `T` for each leading batch axis."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        node = tree
        letters = ""
        for depth, key in enumerate(path):
            if isinstance(node, forms.Form):
                declared = forms.axes_at(node, path[depth:], letters)
                letters = forms.shared_axes(declared) + OWN * leaf.ndim
                break
            if not hasattr(node, "AXES"):
                break
            letters = node.AXES.get(key.name, "")
            node = getattr(node, key.name)
        names.append(("T" * batch_axes + letters)[: leaf.ndim])
    return names


def map_axis(function: Callable[[Any, int], Any], tree: Any, letter: str, length: int) -> Any:
    """Apply `function(array, axis)` to each axis called `letter`, unless it is a broadcast one."""
    leaves, structure = jax.tree.flatten(tree)
    for position, letters in enumerate(axis_names(tree)):
        for axis, name in enumerate(letters):
            if name == letter and leaves[position].shape[axis] == length:
                leaves[position] = function(leaves[position], axis)
    return jax.tree.unflatten(structure, leaves)


def take(tree: Any, letter: str, length: int, positions: Any) -> Any:
    """Keep `positions` along the axes called `letter`, whose size is `length`."""

    def gather(array: Any, axis: int) -> Any:
        xp = array_module(array, positions)
        return xp.take(xp.asarray(array), xp.asarray(positions), axis)

    return map_axis(gather, tree, letter, length)


def repeat_last(array: Any, axis: int, times: int) -> Any:
    """`array`, padded along `axis` with its last entry, which keeps padding inside every domain."""
    xp = array_module(array)
    last = xp.asarray(array)[(slice(None),) * axis + (slice(-1, None),)]
    return xp.concatenate([xp.asarray(array), xp.repeat(last, times, axis)], axis)


def pad(tree: Any, letter: str, length: int, padded_length: int) -> Any:
    """Pad the axes called `letter`, whose size is `length`, as `repeat_last` does."""
    return map_axis(
        lambda a, axis: repeat_last(a, axis, padded_length - length), tree, letter, length
    )


def padded_positions(length: int, padded_length: int) -> np.ndarray:
    """Positions that repeat the last entry as padding."""
    return np.minimum(np.arange(padded_length), length - 1)
