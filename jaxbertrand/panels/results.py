"""Results of a measure on a padded batch: what they run over, and how to see them unpadded."""

import functools
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.market.market import Market
from jaxbertrand.market.stacking import take_in_batch
from jaxbertrand.measures.cost_recovery import implied_costs
from jaxbertrand.measures.quantities import choice_probabilities, firm_profits
from jaxbertrand.measures.welfare import consumer_surplus
from jaxbertrand.panels.batches import Batches
from jaxbertrand.support import inputs
from jaxbertrand.support.padding import Padded as Padded  # Pickles name it here.
from jaxbertrand.tables.layout import Layout
from jaxbertrand.verdicts.verdict import verify

By = Literal["product", "firm", "draw", "market"]
_KNOWN: dict[Any, By] = {
    firm_profits: "firm",
    consumer_surplus: "draw",
    choice_probabilities: "draw",
    implied_costs: "product",
}


def treats_markets_apart(function: Callable[..., Any]) -> bool:
    """Whether it is `verify` or one of our measures, with at most some numbers as options.

    Any other function might hold arrays of the whole batch, or compare its markets.
    """
    if isinstance(function, functools.partial):
        options = function.keywords.values()
        if function.args or not all(isinstance(option, int | float | None) for option in options):
            return False
        function = function.func
    module = getattr(function, "__module__", None) or ""
    if module.startswith("jaxbertrand.measures."):  # A user's wrapper may have copied that name.
        return any(function is ours for ours in vars(sys.modules[module]).values())
    return function is verify


def axes_of(
    function: Callable[..., Any],
    result: Any,
    markets: Market,
    prices: Float[Any, "T J"],
    layout: Layout,
    by: By | None,
) -> list[By]:
    """What each axis of `result` after the first runs over, with "market" for none of the others.

    Our own measures say, and so does a user who gives `by`. Further axes are then known by their
    lengths. Any other function is run again with one more product or draw, to see what grows.
    """
    if not eqx.is_array(result) or result.ndim < 2:
        return [by or "market"]
    inner = function.func if isinstance(function, functools.partial) else function
    declared = by or _KNOWN.get(inner, "product" if hasattr(inner, "by_product") else None)
    _, draws, products = markets.demand.shape

    @functools.cache
    def widened(letter: str) -> Any:
        return None if declared else _with_one_more(letter, function, markets, prices)

    def grows(axis: int, letter: str) -> bool:
        return widened(letter) is None or widened(letter).shape[axis] > result.shape[axis]

    def further_axis(axis: int) -> By:
        length = result.shape[axis]
        if length == products and not layout.products.filled.all() and grows(axis, "J"):
            return "product"
        if length == draws and np.any(layout.draws < draws) and grows(axis, "S"):
            return "draw"
        return "market"

    second = declared or _second_axis(result, markets, widened)
    if len(result) != len(prices):  # It does not even run over markets.
        return [second]
    return [second, *map(further_axis, range(2, result.ndim))]


def _second_axis(result: Any, markets: Market, widened: Callable[[str], Any]) -> By:
    """An unavailable product that is put first shifts a result by product, and no other."""
    _, draws, products = markets.demand.shape
    otherwise: By = "draw" if result.shape[1] == draws else "market"
    if result.shape[:2] != markets.costs.shape:
        return otherwise
    if (wider := widened("J")) is None:
        if draws == products:
            raise ValueError(
                "There are as many draws as products, so the result could run over either. Pass "
                'by="product" or by="draw".'
            )
        return "product"
    if wider.shape[1] == products:
        return otherwise
    if result.ndim == 2 and inputs.is_concrete(wider, result):
        wider = np.asarray(wider)
        is_shifted = np.allclose(wider[:, 1:], result, rtol=1e-4, atol=0, equal_nan=True)
        is_in_place = np.allclose(wider[:, :-1], result, rtol=1e-4, atol=0, equal_nan=True)
        if is_in_place and not is_shifted:
            return "firm"
    return "product"


def _with_one_more(
    letter: str, function: Callable[..., Any], markets: Market, prices: Float[Any, "T J"]
) -> Any:
    """The result with an unavailable product (J) or a further draw (S) put first in each market.

    It is None if `function` fails, as it does if it holds arrays of the batch's shape.
    """
    _, draws, products = markets.demand.shape
    slots = np.maximum(np.arange(-1, products if letter == "J" else draws), 0)
    markets = take_in_batch(markets, letter, np.tile(slots, (len(prices), 1)))
    if letter == "J":
        available = inputs.array_module(markets).asarray(markets.available)
        available = inputs.to_device(available & (np.arange(slots.size) > 0))
        markets = eqx.tree_at(lambda m: m.available, markets, available)
        prices = prices[:, slots]
    try:
        with warnings.catch_warnings(action="ignore"):
            return function(markets, prices)
    except (TypeError, ValueError, IndexError):
        return None


def filled_cells(
    axes: Sequence[By], shape: tuple[int, ...], layout: Layout, batches: Batches
) -> Bool[Any, "..."]:
    """Which entries of a result are real. One by product is in row order, the others by market."""
    groups = layout.products
    market = np.arange(len(groups.counts))
    if axes[0] == "product":  # Its first two axes have become one, of rows.
        market = groups.market
        axes = axes[1:]
    filled: Any = np.array(True)
    for axis, kind in enumerate(axes, start=1):
        if kind != "market":
            is_real = np.arange(shape[axis])[None] < _counts(kind, layout, batches)[market, None]
            lengths = [length if k in (0, axis) else 1 for k, length in enumerate(shape)]
            filled = is_real.reshape(lengths) & filled
    return filled


def _counts(kind: By, layout: Layout, batches: Batches) -> Int[Any, " T"]:
    """The number of products, firms or draws in each market."""
    if kind == "firm":
        xp = inputs.array_module([markets.owners for markets in batches.parts])
        last = [xp.where(c.groups.filled, m.owners.index, 0).max(axis=1) for m, c in batches]
        return batches.partition.join_markets(last) + 1
    return layout.products.counts if kind == "product" else layout.draws


def labelled(
    name: str, by: By, values: Any, layout: Layout, batches: Batches
) -> dict[str, np.ndarray]:
    """A long table, with a row for each real entry of `values`."""
    values = np.asarray(values)
    groups = layout.products
    pairs = by == "product" and values.shape[1:] == groups.rows.shape[1:]
    if values.ndim != (2 if pairs or by in ("firm", "draw") else 1) or values.dtype == object:
        raise ValueError(
            f"function gives a result of shape {values.shape}; a table needs one number for each "
            "market, firm, draw, product or pair of products."
        )
    filled = filled_cells([by, by] if pairs else [by], values.shape, layout, batches)
    cells = np.nonzero(np.broadcast_to(filled, values.shape))
    market = groups.market[cells[0]] if by == "product" else cells[0]
    table = {"market_ids": layout.market_ids[market]}
    key = "row" if layout.product_ids is None else "product_ids"
    ids = np.arange(layout.length) if layout.product_ids is None else layout.product_ids
    if by == "product":
        table[key] = ids[cells[0]]
    if pairs:
        table[f"other_{key}"] = ids[groups.rows[market, cells[1]]]
    if by == "draw":
        table["draw"] = cells[1]
    if by == "firm":
        owners = groups.market * layout.length + np.asarray(batches.by_row("owners.index"))
        owners, first_row = np.unique(owners, return_index=True)
        rows = first_row[np.searchsorted(owners, market * layout.length + cells[1])]
        table["firm_ids"] = np.asarray(batches.by_row("firms"))[rows]
    return table | {name: values[cells]}
