"""Labels of any type, as integers that JAX can trace."""

import contextlib
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxbertrand.support.inputs import array_module, check_shape, is_concrete, to_device, warn
from jaxbertrand.support.lookalikes import warn_about_lookalikes

# A market with more products than this counts its firms, and rounds up to 16, 64, 256 and so on.
_MOST_UNCOUNTED = 64
_FEWEST_SLOTS = 16


def is_blank(label: Any) -> bool:
    """Whether `label` is None, NaN, NaT, pandas' NA or text with nothing in it."""
    if isinstance(label, str | bytes):
        return not label.strip()
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA refuses to be a boolean
        return True


def first_blank(labels: np.ndarray) -> int | None:
    """The position of the first blank in the flattened `labels`, if there is one."""
    if labels.dtype.kind in "biu":
        return None
    with contextlib.suppress(TypeError):  # Some cells cannot be hashed.
        if not any(map(is_blank, set(labels.ravel().tolist()))):
            return None
    return next((k for k, label in enumerate(labels.flat) if is_blank(label)), None)


def as_list(labels: Any) -> list[Any]:
    """None, one label or several, as a list."""
    if labels is None:
        return []
    return [labels] if isinstance(labels, str) or not np.iterable(labels) else list(labels)


def label_array(labels: Any) -> np.ndarray:
    """`labels` as an array, without NumPy's habit of turning a mixed list into text."""
    if not isinstance(labels, list | tuple):
        return np.asarray(labels)
    kinds = set(map(type, labels))
    if kinds == {str} or any(issubclass(kind, tuple) for kind in kinds):
        return np.fromiter(labels, object, len(labels))
    array = np.asarray(labels)
    return array if array.dtype.kind in "biuf" else np.array(labels, object)


def factorize(name: str, labels: Any) -> tuple[np.ndarray, Int[np.ndarray, "..."]]:
    """The distinct labels in sorted order, and the position of each label among them."""
    array = label_array(labels)
    if (position := first_blank(array)) is not None:
        place = ", ".join(map(str, np.unravel_index(position, array.shape)))
        raise ValueError(
            f"{name}[{place}] is missing ({array.flat[position]!r}); expected a label."
        )
    if array.dtype != object:
        distinct, codes = np.unique(array, return_inverse=True)
        return distinct, codes.reshape(array.shape)
    try:
        ordered = sorted(set(array.flat))
    except TypeError:
        ordered = sorted(set(array.flat), key=lambda label: (type(label).__name__, str(label)))
    positions = {label: position for position, label in enumerate(ordered)}
    codes = np.array([positions[label] for label in array.flat], int).reshape(array.shape)
    return np.fromiter(ordered, object, len(ordered)), codes


def key_of(label: Any) -> int:
    """A small whole number itself, and for any other label a hash far below those."""
    if (
        isinstance(label, int | float | np.number)
        and -(2**31) < label.real < 2**31
        and label == int(label)
    ):
        return int(label)
    return -(2**31) + zlib.crc32(str(label).encode("utf-8", "replace")) % (2**31 - 2**20)


def rank(ids: Int[Any, "... J"]) -> Int[Any, "... J"]:
    """Number the distinct ids along the last axis 0, 1, 2, ... in sorted order."""
    xp = array_module(ids)
    order = xp.argsort(ids, axis=-1)
    ordered = xp.take_along_axis(ids, order, axis=-1)
    ranks = xp.cumsum(xp.diff(ordered, axis=-1, prepend=ordered[..., :1]) != 0, axis=-1)
    return xp.take_along_axis(ranks, xp.argsort(order, axis=-1), axis=-1).astype("int32")


@jax.tree_util.register_pytree_with_keys_class
class Labels:
    """One label for each product.

    `ids` holds integer labels as given, and positions in `names` for any others. `index` numbers
    the labels of one market from 0. `names` stays behind when JAX flattens the tree, so that new
    labels cause no recompilation. `slots` is a round number that no market's count of labels
    exceeds, or None if that is unknown. An accelerator's sums by firm take time in proportion.
    `keys` are equal wherever labels are, also between two sets of them, and also when traced.
    """

    slots: int | None = None

    def __init__(
        self,
        ids: Int[Array, "... J"],
        index: Int[Array, "... J"],
        names: np.ndarray | None = None,
        slots: int | None = None,
        keys: Int[Array, "... J"] | None = None,
    ) -> None:
        self.ids = ids
        self.index = index
        self.names = names
        self.slots = slots
        self.keys = ids if keys is None else keys

    @property
    def count(self) -> int:
        """A bound on the number of labels in a market."""
        return min(self.slots or self.index.shape[-1], self.index.shape[-1])

    def with_names(self, names: np.ndarray | None) -> "Labels":
        return Labels(self.ids, self.index, names, self.slots, self.keys)

    def with_slots(self, slots: int | None) -> "Labels":
        return Labels(self.ids, self.index, self.names, slots, self.keys)

    @classmethod
    def parse(cls, name: str, labels: Any, shape: tuple[int, ...]) -> "Labels":
        """Check and encode a user's labels, or traced integer codes."""
        if labels is None:
            raise ValueError(f"{name} is missing (None); expected a label for each product.")
        if isinstance(labels, cls):
            check_shape(name, labels.ids, "one label for each product", shape)
            return labels
        traced = not isinstance(labels, np.ndarray) and not is_concrete(labels)
        ids: Any = jnp.asarray(labels) if traced else label_array(labels)
        check_shape(name, ids, "one label for each product", shape, shape[-1:])
        names = None
        if traced and not jnp.issubdtype(ids.dtype, jnp.integer):
            raise TypeError(f"Traced {name} must be integer codes, got {ids.dtype}.")
        if not traced and (ids.dtype.kind not in "iu" or (ids != ids.astype("int32")).any()):
            names, ids = factorize(name, ids)
            if len(shape) == 1:
                warn_about_lookalikes(name, names)
        ids = array_module(ids).broadcast_to(ids, shape)
        index = rank(ids)
        slots = None if traced or shape[-1] <= _MOST_UNCOUNTED else _FEWEST_SLOTS
        while slots and slots <= index.max():
            slots *= 4
        parsed = cls(to_device(ids.astype("int32")), to_device(index), None, slots)
        return parsed if names is None else parsed.standing_for(names)

    def standing_for(self, names: np.ndarray) -> "Labels":
        """These labels, as positions in `names`."""
        keys = np.array(list(map(key_of, names.tolist())), "int32")[np.asarray(self.ids)]
        return Labels(self.ids, self.index, names, self.slots, to_device(keys))

    @property
    def values(self) -> Any:
        """The labels as the user gave them where they are known, otherwise `ids`."""
        known = self.names is not None and is_concrete(self.ids)
        return np.asarray(self.names)[np.asarray(self.ids)] if known else self.ids

    @property
    def distinct(self) -> np.ndarray | None:
        """One market's labels in the order of `index`, or None if they are traced or batched."""
        if self.ids.ndim > 1 or not is_concrete(self.ids):
            return None
        ids = np.unique(np.asarray(self.ids))
        return ids if self.names is None else self.names[ids]

    def among(self, name: str, labels: Any) -> Bool[Any, "... F J"]:
        """Whether each product has each of some `labels`, which may be traced integer codes."""
        if is_concrete(labels):
            wanted = labels.tolist() if hasattr(labels, "tolist") else labels
            labels = np.array([key_of(label) for label in as_list(wanted)], "int32")
        xp = array_module(self.keys, labels)
        found = xp.asarray(self.keys)[..., None, :] == xp.reshape(xp.asarray(labels), (-1, 1))
        if is_concrete(found, labels) and not found.any():
            warn(f"None of {name} is among the labels of the market.")
        return found

    def tree_flatten_with_keys(self) -> tuple[tuple[Any, ...], int | None]:
        key = jax.tree_util.GetAttrKey
        leaves = (key("ids"), self.ids), (key("index"), self.index), (key("keys"), self.keys)
        return leaves, self.slots

    @classmethod
    def tree_unflatten(cls, slots: int | None, leaves: tuple[Any, ...]) -> "Labels":
        ids, index, keys = leaves
        return cls(ids, index, None, slots, keys)

    def __repr__(self) -> str:
        return f"Labels({self.values})"
