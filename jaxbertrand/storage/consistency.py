"""Checks that the parts of a loaded object fit together, since compiled code trusts them.

Each takes the fields by their names in a file. None asks that a number be finite: a market that
failed has NaN for its costs.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxbertrand.support import axes

Saved = Mapping[str, Any]


def shapes(market: Any) -> None:
    """Unlike the others, this takes the object, whose classes name the axes of their arrays."""
    *batch, draws, products = market.demand.shape
    lengths = {"T": [*batch], "S": [draws, 1], "J": [products, 1]}
    leaves = jax.tree.leaves(market)
    for leaf, letters in zip(leaves, axes.axis_names(market, len(batch)), strict=True):
        if any(n not in lengths.get(x, [n]) for x, n in zip(letters, leaf.shape, strict=True)):
            raise ValueError("its arrays do not fit together")
    levels = () if market.demand.nests is None else market.demand.nests.levels
    by_product = market.costs, market.owners.index, *(level.index for level in levels)
    if any(array.shape != (*batch, products) for array in by_product):
        raise ValueError("its arrays do not fit together")


def labels(saved: Saved) -> None:
    shape = saved["ids"].shape
    _positions(saved["index"], min(saved["slots"] or shape[-1], shape[-1]), shape)
    if saved["names"] is not None:
        _positions(saved["ids"], len(saved["names"]), shape)


def nests(saved: Saved) -> None:
    *batch, count = saved["rho"].shape
    _positions(saved["index"], count, (*batch, saved["index"].shape[-1]))


def part_worths(saved: Saved) -> None:
    if not 2 <= saved["levels"].shape[-1] == saved["worths"].shape[-1]:
        raise ValueError("its part-worths do not fit their levels")


def price_groups(saved: Saved) -> None:
    index = saved["index"]
    blocks = np.array(saved["blocks"], int).reshape(-1, 3)
    _positions(index, int(blocks[:, 2].max(initial=index.shape[-1])), index.shape)
    length = int(blocks[:, 0] @ blocks[:, 1]) or 1
    _positions(saved["place"], length, index.shape[:-1])
    most = 3 * max(saved["markets"], 1) * index.shape[-1]  # It leaves room for padding.
    if blocks.min(initial=1) < 1 or max(length, blocks.max(initial=0)) > most:
        raise ValueError("its price groups do not fit its markets")


def chain(saved: Saved) -> None:
    shape = saved["market"].costs.shape
    if saved["count"] > shape[-1]:
        raise ValueError("it has more suppliers than products")
    _positions(np.asarray(saved["upstream"]) + 1, saved["count"] + 1, shape)


def groups(saved: Saved) -> None:
    (length,) = saved["market"].shape
    markets, width = saved["rows"].shape
    _positions(saved["market"], markets, (length,))
    _positions(saved["slot"], width, (length,))
    _positions(saved["rows"], length, (markets, width))
    _positions(saved["counts"], width + 1, (markets,))


def design(saved: Saved) -> None:
    shape = len(saved["constant"]), len(saved["labels"])
    if not saved["constant"].shape == saved["loading"].shape == shape:
        raise ValueError("its columns do not fit their labels")
    for name, column in saved["data"].items():
        table({name: column})


def exhibits(saved: Saved) -> None:
    for columns in saved["tables"].values():
        if not isinstance(columns, str):
            table(columns)


def table(columns: Saved) -> None:
    """A dataframe would repeat a lone value, however long, in every row."""
    sizes = {c.shape if isinstance(c, np.ndarray | jax.Array) else () for c in columns.values()}
    if len(sizes) > 1 or any(len(shape) != 1 for shape in sizes):
        raise ValueError("the columns of a table differ in length")


def _positions(index: Any, count: int, shape: tuple[int, ...]) -> None:
    index = np.asarray(index)
    if (
        index.dtype.kind not in "iu"
        or index.shape != shape
        or ((index < 0) | (index >= count)).any()
    ):
        raise ValueError("its positions are out of range")
