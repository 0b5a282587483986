"""Compensating variation between two markets, two batches or two panels."""

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.market.market import Market
from jaxbertrand.measures import welfare
from jaxbertrand.panels import slots
from jaxbertrand.panels.batches import in_common_classes
from jaxbertrand.panels.matching import on_common_rows
from jaxbertrand.panels.panel import Panel
from jaxbertrand.support import inputs
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.padding import padded


def compensating_variation(
    before: Market | Panel,
    prices_before: ArrayLike,
    after: Market | Panel,
    prices_after: ArrayLike,
    *,
    by_consumer: bool = False,
    cells: int = 256,
) -> Array:
    """The mean income that consumers need after a change to be as well off as before, times `size`.

    It is positive if the change harms them. Prices, qualities, the outside good, the set of
    products and, under `LogIncomePrice`, incomes may all change. Weights and the other parameters
    of the price utility say who the consumers are: if they differ it raises, or under `jit` gives
    NaN. If `size` differs, the total is for the consumers of `before`.

    For `LinearPrice` it is the fall in the log-sum, over α. For `LogIncomePrice` it comes from the
    exact distribution of that income (Dagsvik and Karlström, 2005), integrated by the midpoint rule
    on `cells` cells. Other forms, and an α that varies by product, have no income in them. It is
    then the fall in `consumer_surplus`, and the outside good may not change. For `LogPrice` under
    `spending`, it is the budget times the relative rise in each draw's CES price index.

    Two panels take a price for each of their own rows, and give a result for each market. Their
    products are matched as in `compare`.

    Args:
        by_consumer: whether to give each draw's own value, without weights or size.
        cells: the number of cells in the integral for `LogIncomePrice`.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.compensating_variation(market, prices, market, 1.1 * prices), 3))
        0.069
    """
    options: dict[str, Any] = {"by_consumer": by_consumer, "cells": cells}
    if isinstance(before, Panel) != isinstance(after, Panel):
        raise TypeError(
            f"before is a {type(before).__name__} and after a {type(after).__name__}; expected two "
            "markets or two panels."
        )
    if not isinstance(before, Panel) or not isinstance(after, Panel):
        return welfare.compensating_variation(before, prices_before, after, prices_after, **options)  # type: ignore[arg-type]
    before, after = on_common_rows(
        with_fields(before, prices=slots.column(before, "prices_before", prices_before)),
        with_fields(after, prices=slots.column(after, "prices_after", prices_after)),
    )
    needed = inputs.to_device(by_market(before, before.prices, after, after.prices, **options))
    if not by_consumer:
        return needed
    return padded(np.arange(needed.shape[1]) < before.layout.draws[:, None], needed)


def by_market(
    before: Panel,
    prices_before: Float[Any, " N"],
    after: Panel,
    prices_after: Float[Any, " N"],
    **options: Any,
) -> Float[Any, "T ..."]:
    """That of two panels which have the same rows."""
    old, new = in_common_classes(before.batches, after.batches)
    with inputs.collect_warnings():  # Every class may give the same one.
        parts = [
            welfare.compensating_variation(
                markets,
                part.to_slots(prices_before),
                changed,
                part.to_slots(prices_after),
                **options,
            )
            for (markets, part), changed in zip(old, new.parts, strict=True)
        ]
    return old.partition.join_markets(parts)
