"""Results of a measure on a padded batch: what they run over, and how to see them unpadded."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.market.market import Market
from jaxbertrand.market.stacking import take_in_batch
from jaxbertrand.measures.cost_recovery import implied_costs
from jaxbertrand.measures.quantities import choice_probabilities, firm_profits
from jaxbertrand.measures.welfare import consumer_surplus
from jaxbertrand.support import inputs
from jaxbertrand.support.padding import Padded as Padded  # Pickles name it here.
from jaxbertrand.tables.layout import Layout

By = Literal["product", "firm", "draw", "market"]
_KNOWN: dict[Any, By] = {
    firm_profits: "firm",
    consumer_surplus: "draw",
    choice_probabilities: "draw",
    implied_costs: "product",
}


def runs_over(
    function: Callable[..., Any],
    result: Any,
    markets: Market,
    prices: Float[Any, "T J"],
) -> By:
    """What the second axis of `result` stands for.

    Our own measures say. Any other function is run again with an unavailable product put first,
    which shifts a result by product and leaves the others where they were.
    """
    if not eqx.is_array(result) or result.ndim < 2:
        return "market"
    inner = function.func if isinstance(function, functools.partial) else function
    if declared := _KNOWN.get(inner, "product" if hasattr(inner, "by_product") else None):
        return declared
    _, draws, products = markets.demand.shape
    other: By = "draw" if result.shape[1] == draws else "market"
    if result.shape[:2] != markets.costs.shape:
        return other
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wider = function(*_widened(markets, prices))
    except (TypeError, ValueError, IndexError) as error:  # It holds arrays of the batch's shape.
        if draws == products:
            raise ValueError(
                "There are as many draws as products, so the result could run over either. Pass "
                'by="product" or by="draw".'
            ) from error
        return "product"
    if wider.shape[1] == products:
        return other
    if result.ndim == 2 and inputs.is_concrete(wider, result):
        shifted, fixed = (
            np.allclose(part, result, 1e-4, 0, True)
            for part in (np.asarray(wider)[:, 1:], np.asarray(wider)[:, :-1])
        )
        return "firm" if fixed and not shifted else "product"
    return "product"


def _widened(markets: Market, prices: Float[Any, "T J"]) -> tuple[Market, Float[Any, "T J+1"]]:
    slots = np.maximum(np.arange(-1, prices.shape[1]), 0)
    wider = take_in_batch(markets, "J", np.tile(slots, (len(prices), 1)))
    available = inputs.array_module(wider).asarray(wider.available) & (np.arange(slots.size) > 0)
    return eqx.tree_at(lambda m: m.available, wider, inputs.to_device(available)), prices[:, slots]


def filled_cells(
    by: By, shape: tuple[int, ...], layout: Layout, markets: Market
) -> Bool[np.ndarray, "..."]:
    """Which entries of a result are real. One by product is in row order, the others by market."""
    groups = layout.products
    if by == "product":
        return (
            groups.filled[groups.market] if shape[1:] == groups.rows.shape[1:] else np.array(True)
        )
    if by == "market":
        return np.array(True)
    counts = layout.draws
    if by == "firm":
        xp = inputs.array_module(markets.owners)
        counts = xp.where(groups.filled, markets.owners.index, 0).max(axis=1) + 1
    filled = np.arange(shape[1])[None] < counts[:, None]
    return filled.reshape(shape[:2] + (1,) * (len(shape) - 2))


def labelled(
    name: str, by: By, values: Any, layout: Layout, markets: Market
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
    cells = np.nonzero(
        np.broadcast_to(filled_cells(by, values.shape, layout, markets), values.shape)
    )
    market = groups.market[cells[0]] if by == "product" else cells[0]
    table = {"market_ids": layout.market_ids[market]}
    key, ids = (
        ("row", np.arange(layout.length))
        if layout.product_ids is None
        else ("product_ids", layout.product_ids)
    )
    if by == "product":
        table[key] = ids[cells[0]]
    if pairs:
        table[f"other_{key}"] = ids[groups.rows[market, cells[1]]]
    if by == "draw":
        table["draw"] = cells[1]
    if by == "firm":
        slot = (jax.device_get(markets.owners.index)[market] == cells[1][:, None]).argmax(axis=1)
        table["firm_ids"] = np.asarray(markets.firms)[market, slot]
    return table | {name: values[cells]}
