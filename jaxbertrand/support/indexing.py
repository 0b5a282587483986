"""Take some markets out of a batch, or out of its results."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbertrand.support import inputs
from jaxbertrand.support.labels import Labels


class Indexable:
    """A tree that, in a batch, has a leading axis for markets in each array, and is then indexed
    like an array: by a position, a slice, positions or a mask. Each market keeps its padding."""

    __slots__ = ()

    def __len__(self) -> int:
        raise NotImplementedError

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        positions = positions_of(index, len(self))

        def take(array: Any) -> Any:
            if isinstance(array, Labels):  # Its names are no part of its tree.
                return jax.tree.map(take, array).with_names(array.names)
            if inputs.is_concrete(positions):
                return inputs.to_device(inputs.as_array(array)[positions])
            # JAX would give the last market in place of one that is out of range.
            return jnp.asarray(array).at[positions].get(mode="fill")

        return jax.tree.map(take, self, is_leaf=lambda node: isinstance(node, Labels))

    def __iter__(self) -> Iterator[Self]:
        return map(self.__getitem__, range(len(self)))


def length_of(shape: tuple[int, ...]) -> int:
    """That of a batch, given the `shape` of something that each of its markets has one of."""
    if not shape:
        raise TypeError("This is for one market, and only a batch has a length or can be indexed.")
    return shape[0]


def positions_of(index: Any, count: int) -> Any:
    """The markets that `index` picks among `count`."""
    if isinstance(index, tuple | str | bool | None):
        raise TypeError(f"A batch is indexed by the positions of its markets, not by {index!r}.")
    if isinstance(index, slice):
        return np.arange(count)[index]
    if not inputs.is_concrete(index):
        return index
    try:
        return np.arange(count)[np.asarray(index)]
    except IndexError:
        raise IndexError(f"A batch of {count} markets cannot be indexed by {index!r}.") from None
