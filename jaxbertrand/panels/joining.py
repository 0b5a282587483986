"""Put together the solutions and verdicts of a panel's classes of size."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxbertrand.market.stacking import common_slots
from jaxbertrand.panels.size_classes import Partition
from jaxbertrand.solvers.solution import BY_PRODUCT, Solution
from jaxbertrand.support import inputs
from jaxbertrand.support.labels import Labels
from jaxbertrand.support.memory import check_dense
from jaxbertrand.verdicts.verdict import Verdict

_MOST_DEVIATION_PRICES = 2**21
"""More than so many are put in one array only when they are used."""


def join_solutions(partition: Partition, solutions: Sequence[Solution]) -> Solution:
    """Each has its results by product in the order of its own rows."""
    if len(solutions) == 1:
        return solutions[0]

    def by_row(*parts: Any) -> Any:
        return inputs.to_device(partition.join_rows(parts))

    def by_market(*parts: Any) -> Any:
        return inputs.to_device(partition.join_markets(parts, "edge"))

    fields = {}
    for field in dataclasses.fields(Solution):
        join = by_row if field.name in BY_PRODUCT else by_market
        fields[field.name] = jax.tree.map(join, *(getattr(s, field.name) for s in solutions))
    return Solution(**fields)


def join_verdicts(
    partition: Partition, verdicts: Sequence[Verdict], prices: Float[Any, " N"]
) -> Verdict:
    """As in one batch, a firm that a market lacks gains nothing and leaves `prices` as they are."""
    if len(verdicts) == 1:
        return verdicts[0]

    def joined(parts: Sequence[Any], mode: str = "constant") -> Any:
        return inputs.to_device(partition.join_markets(parts, mode))

    fields: dict[str, Any] = {}
    for field in dataclasses.fields(Verdict):
        parts = [getattr(verdict, field.name) for verdict in verdicts]
        if field.name in ("concave", "proved"):
            fails = partition.join_markets([~inputs.as_array(part) for part in parts])
            fields[field.name] = inputs.to_device(~fails)
        elif field.name == "owners":
            leaves = zip(*map(jax.tree.leaves, parts), strict=True)
            ids, index, keys = (joined(arrays, "edge") for arrays in leaves)
            slots = common_slots(parts, ids.shape[1])
            fields[field.name] = Labels(ids, index, parts[0].names, slots, keys)
        elif field.name == "deviation_prices":
            deviations = DeviationPrices(partition, parts, prices)  # type: ignore[abstract]
            is_small = math.prod(deviations.shape) <= _MOST_DEVIATION_PRICES
            now = is_small or not inputs.is_concrete(parts, prices)
            fields[field.name] = deviations.__jax_array__() if now else deviations
        elif not field.metadata.get("static"):
            fields[field.name] = joined(parts)
    return dataclasses.replace(verdicts[0], **fields)


class DeviationPrices(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for an array of markets by firms by products, nearly all of which is padding.

    `[t]` and `[t, firm]` form only that market's part. Any other use forms it all.
    """

    def __init__(self, partition: Partition, parts: Sequence[Any], prices: Any) -> None:
        self._partition = partition
        self._parts = parts
        self._prices = prices
        markets, products = partition.groups.rows.shape
        self.shape = markets, max(part.shape[1] for part in parts), products
        self.dtype = parts[0].dtype
        self.ndim = 3

    def _padded(self, label: int, markets: Any) -> Float[Any, "t F J"]:
        _, firms, products = self.shape
        found = inputs.as_array(self._parts[label])[markets]
        xp = inputs.array_module(found, self._prices)
        current = self._partition.classes[label].to_slots(self._prices)[markets]
        unchanged = xp.repeat(current[:, None], firms - found.shape[1], axis=1)
        lacking = [(0, 0), (0, 0), (0, products - found.shape[2])]
        return xp.pad(xp.concatenate([found, unchanged], axis=1), lacking, "edge")

    def __jax_array__(self) -> Float[jax.Array, "T F J"]:
        check_dense("deviation_prices", self.shape, self.dtype, "Take one market's at a time.")
        parts = [self._padded(label, slice(None)) for label in range(len(self._parts))]
        return inputs.to_device(self._partition.join_markets(parts))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.__jax_array__(), dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        market, *rest = key if isinstance(key, tuple) and key else (key,)
        if isinstance(market, bool) or not isinstance(market, int | np.integer):
            return self.__jax_array__()[key]
        label, position = self._partition.find(int(market))
        return inputs.to_device(self._padded(label, [position])[0, *rest])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self.__jax_array__(), name)
