"""A panel's markets, as one padded batch for each class of size."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Shaped

from jaxbertrand.market.market import Market
from jaxbertrand.market.ownership import FirmWeights
from jaxbertrand.market.stacking import concatenate, part_of_batch
from jaxbertrand.panels.size_classes import Partition, SizeClass
from jaxbertrand.support import inputs
from jaxbertrand.tables.layout import Layout


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["parts"], meta_fields=["partition"]
)
@dataclasses.dataclass(frozen=True, eq=False)
class Batches:
    """The `parts` have the same draws, form and kinds of policy, and one list of firms' names."""

    parts: tuple[Market, ...]
    partition: Partition

    @classmethod
    def of(cls, markets: Market, layout: Layout) -> "Batches":
        """One batch, which is split if that pays. Price groups may join any markets."""
        partition = Partition.by_size(layout)
        fits = markets.costs.shape == layout.products.rows.shape
        if not partition.labels or not fits or markets.price_groups is not None:
            return cls((markets,), Partition(layout.products))
        parts = (part_of_batch(markets, c.markets, c.width) for c in partition.classes)
        return cls(tuple(parts), partition)

    def __iter__(self) -> Iterator[tuple[Market, SizeClass]]:
        return zip(self.parts, self.partition.classes, strict=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return Batches, (self.parts, self.partition)

    @property
    def is_split(self) -> bool:
        return len(self.parts) > 1

    @property
    def widest(self) -> Market:
        """The batch of the largest markets. It tells what form and policies all have."""
        return self.parts[-1]

    @property
    def whole(self) -> Market:
        """All markets in one batch. It is built when it is first needed, unless it is traced."""
        if not self.is_split:
            return self.widest
        if not self._kept:
            if not all(map(eqx.is_array, jax.tree.leaves(self.parts))):
                raise TypeError(
                    "This panel holds markets of very different sizes in several batches, so "
                    "`markets` is no part of its tree. Change it with panel.replace, or with "
                    "dataclasses.replace(panel, markets=...)."
                )
            whole = concatenate(self.parts, self.partition.market_order)
            if not inputs.is_concrete(whole):
                return whole
            self._kept.append(whole)
        return self._kept[0]

    @functools.cached_property
    def _kept(self) -> list[Market]:
        return []

    def joined(self) -> "Batches":
        """The same markets in a single class."""
        return Batches((self.whole,), Partition(self.partition.groups)) if self.is_split else self

    def with_parts(self, parts: Sequence[Market]) -> "Batches":
        return Batches(tuple(parts), self.partition)

    def each(self, function: Callable[..., Any], *columns: Any) -> list[Any]:
        """`function(markets, *columns)` for each class, with the table's columns in its slots."""
        return [
            function(markets, *jax.tree.map(size_class.to_slots, columns))
            for markets, size_class in self
        ]

    def by_row(self, name: str) -> Shaped[Any, " N"]:
        """An attribute of the markets, such as "costs" or "owners.index", in the table's order."""
        return self.partition.to_rows(self.each(operator.attrgetter(name)))

    def join_weights(self) -> FirmWeights:
        """The ownership of all markets, if that was given by firm."""
        parts = [markets.given_ownership for markets in self.parts]
        return jax.tree.map(lambda *leaves: self.partition.join_markets(leaves), *parts)

    def by_market(self, name: str) -> Shaped[Any, "T ..."]:
        return inputs.as_array(self.partition.join_markets(self.each(operator.attrgetter(name))))


def in_common_classes(first: Batches, second: Batches) -> tuple[Batches, Batches]:
    """Two panels on the same rows, whose batches then go in pairs."""
    if first.partition.labels == second.partition.labels:
        return first, second
    return first.joined(), second.joined()
