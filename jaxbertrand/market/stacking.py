"""Pad markets of different sizes into one batch, and spread one market's draws over devices."""

from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Int

from jaxbertrand.backend.batching import device_mesh
from jaxbertrand.demand.blocks import pad_to_blocks, split_by_draws
from jaxbertrand.demand.mixed_logit import on_mesh
from jaxbertrand.market.calling import check_single
from jaxbertrand.market.market import Market
from jaxbertrand.market.policies import POLICIES, is_matrix
from jaxbertrand.market.price_lovers import mark_as_checked, warn_about_unchecked_demand
from jaxbertrand.market.standard import Standard
from jaxbertrand.support import axes
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.inputs import array_module, as_array, float_dtype, is_concrete, to_device
from jaxbertrand.support.labels import Labels
from jaxbertrand.support.memory import check_dense


def stack(markets: Iterable[Market]) -> Market:
    """One `Market` with a leading axis, for `solve_batch`.

    The markets may differ in their numbers of products, draws and firms. Padded products are
    unavailable and padded draws have no weight. All must use the same form of demand, cost and
    conduct. Each keeps its `price_groups` to itself.

    Args:
        markets: single markets, in any iterable.

    Examples:
        >>> market = jb.example_market()
        >>> print(jb.stack([market, market.replace(unit_tax=0.1)]).costs.shape)
        (2, 3)
    """
    markets = in_one_form(markets)
    return stacked(markets, *np.max([market.demand.shape for market in markets], axis=0))


def in_one_form(markets: Iterable[Market]) -> list[Market]:
    """The markets, checked, each with every kind of policy that any has."""
    markets = list(markets)
    if not markets:
        raise ValueError("markets is empty; expected at least one Market to stack.")
    for market in markets:
        check_single(market, "stack", "Pass the single markets.")
        warn_about_unchecked_demand(market)
    if any(is_matrix(market.given_ownership) for market in markets):
        markets = [_with_matrix(market) for market in markets]
    elif any(market.given_ownership is not None for market in markets):
        markets = [m.replace(ownership=0) if m.given_ownership is None else m for m in markets]
    markets = _with_common_policies(markets)
    if any(market.price_groups is not None for market in markets):
        markets = [_with_price_groups(market) for market in markets]
    structure: Any = jax.tree.structure(_without_slots(markets[0]))
    for position, market in enumerate(markets):
        if structure != jax.tree.structure(_without_slots(market)):
            raise ValueError(
                f"markets[{position}] has {_form(market)}, but markets[0] has {_form(markets[0])}. "
                "A batch needs one form; solve each form in a batch of its own."
            )
    return markets


def _without_slots(market: Market) -> Market:
    return with_owners(market, market.owners.with_slots(None))


def common_slots(owners: Sequence[Labels], width: int) -> int | None:
    """The slots for firms in a batch of markets with these owners."""
    slots = max(labels.count for labels in owners)
    return slots if slots < width else None


def stacked(markets: Sequence[Market], most_draws: int, width: int) -> Market:
    """A batch of markets that are `in_one_form`."""
    draws, products = np.array([market.demand.shape for market in markets]).T
    batch = _pad_and_join(markets, {"S": most_draws, "J": width})
    xp = array_module(batch.demand.weights, batch.available)
    weights = xp.where(np.arange(most_draws) < draws[:, None], batch.demand.weights, 0)
    available = batch.available & (np.arange(width) < products[:, None])
    batch = eqx.tree_at(lambda m: (m.demand.weights, m.available), batch, (weights, available))
    batch = _with_labels(jax.tree.map(to_device, batch), markets)
    mark_as_checked(batch)
    return with_owners(
        batch, batch.owners.with_slots(common_slots([m.owners for m in markets], width))
    )


def concatenate(batches: Sequence[Market], order: Int[np.ndarray, " T"]) -> Market:
    """One batch of the markets of several, taken in this `order`.

    They must name their firms alike, and the narrower ones must end in an unavailable product.
    """
    widest = max(batches, key=lambda batch: batch.costs.shape[-1])
    *outer, _, products = widest.costs.shape
    cure = "The panel's own methods need no such array, and panel.market(id) gives one market."
    for leaf in jax.tree.leaves(widest):
        shape = (*outer, order.size, *leaf.shape[len(outer) + 1 :])
        check_dense("One batch of all these markets", shape, leaf.dtype, cure)
    whole = jax.tree.map(to_device, _pad_and_join(batches, {"J": products}, order))
    mark_as_checked(whole)
    if whole.owners.index is None:  # A gradient has only the float arrays.
        return whole
    slots = common_slots([batch.owners for batch in batches], products)
    return with_owners(whole, whole.owners.with_names(widest.owners.names).with_slots(slots))


def part_of_batch(batch: Market, markets: Any, products: int) -> Market:
    """Some `markets` of a batch, with their first so many `products`."""
    leaves, structure = jax.tree.flatten(batch)
    for k, letters in enumerate(axes.axis_names(batch, batch_axes=1)):
        first = (slice(products if letter == "J" else None) for letter in letters)
        leaves[k] = to_device(as_array(leaves[k])[tuple(first)][markets])
    part = jax.tree.unflatten(structure, leaves)
    return with_owners(part, part.owners.with_names(batch.owners.names))


def _form(market: Market) -> str:
    demand = market.demand
    parts = [type(demand.price).__name__, "no nests" if demand.nests is None else "nests"]
    parts.append("dense utility" if eqx.is_array(demand.utility) else "factored utility")
    parts.append(type(market.cost_curve).__name__ if market.cost_curve else "constant costs")
    if market.conduct != "bertrand":
        parts.append(f"{market.conduct.title()} conduct")
    if demand.nests is not None and demand.nests.inner is not None:
        parts.append("subnests")
    if demand.spending:
        parts.append("spending shares")
    if market.standard is not None and market.standard.trading:
        parts.append("credit trading")
    return ", ".join(parts)


def _with_matrix(market: Market) -> Market:
    if market.given_ownership is not None:
        return market.replace(ownership=market.ownership)
    index = array_module(market.owners).asarray(market.owners.index)
    return market.replace(ownership=index[:, None] == index)


def _with_price_groups(market: Market) -> Market:
    if market.price_groups is None:
        return market.replace(price_groups=np.arange(market.costs.size))
    if market.price_groups.blocks:
        raise ValueError(
            "stack cannot take a market that price_groups join to others. Stack the markets "
            "without groups, and give those to the whole batch or panel."
        )
    return market


def _with_common_policies(markets: list[Market]) -> list[Market]:
    """Give markets that lack a constraint or costs by consumer one that changes nothing."""
    neutral = {name: p.neutral for name, p in POLICIES.items() if p.neutral is not None}
    if any(market.standard is not None and market.standard.trading for market in markets):
        neutral["standard"] = Standard(0.0, trading=True)

    def filled(market: Market, name: str) -> Market:
        by_draw = POLICIES[name].axes == "SJ"
        value = np.full(market.demand.shape, neutral[name]) if by_draw else neutral[name]
        return market.replace(**{name: value}) if getattr(market, name) is None else market

    for name in neutral:
        if any(getattr(market, name) is not None for market in markets):
            markets = [filled(market, name) for market in markets]
    return markets


def _pad_and_join(
    markets: Sequence[Market], lengths: dict[str, int], order: Int[np.ndarray, " T"] | None = None
) -> Market:
    """Stack single markets. Batches are put end to end, and their markets are taken in `order`."""
    dtype = float_dtype(*(market.costs for market in markets))
    batch_axes = markets[0].costs.ndim - 1
    markets = list(map(_without_slots, markets))

    def combine(names: Sequence[str], arrays: Sequence[Any]) -> Any:
        xp = array_module(arrays)
        letters = max(names, key=len)
        arrays = [xp.asarray(a).reshape(a.shape + (1,) * (len(letters) - a.ndim)) for a in arrays]
        shape = [lengths.get(x) or max(a.shape[i] for a in arrays) for i, x in enumerate(letters)]

        def pad(array: Any) -> Any:
            for axis, length in enumerate(shape):
                if axis >= batch_axes and array.shape[axis] < length:
                    if letters[axis] == axes.OWN:
                        raise ValueError(
                            "The markets' price utilities or cost curves differ in the size of an "
                            f"array of their own, such as the number of levels: {length} against "
                            f"{array.shape[axis]}. A batch needs the same sizes."
                        )
                    widths = [(0, 0)] * array.ndim
                    widths[axis] = (0, length - array.shape[axis])
                    # Characteristics (K) are summed over, so they get zeros instead of copies.
                    array = xp.pad(array, widths, "constant" if letters[axis] == "K" else "edge")
            return array

        if order is None:
            joined = xp.stack(list(map(pad, arrays)))
        else:
            joined = xp.concatenate(list(map(pad, arrays)), batch_axes - 1)
            joined = xp.take(joined, order, batch_axes - 1)
        return joined.astype(dtype) if eqx.is_inexact_array(joined) else joined

    names = zip(*(axes.axis_names(market, batch_axes) for market in markets), strict=True)
    leaves = zip(*map(jax.tree.leaves, markets), strict=True)
    return jax.tree.unflatten(jax.tree.structure(markets[0]), map(combine, names, leaves))


def _with_labels(batch: Market, markets: Sequence[Market]) -> Market:
    """Recode text labels, which each market numbered on its own, in one common list."""
    if all(market.owners.names is None for market in markets) or not is_concrete(batch.owners):
        return batch
    firms = np.empty(batch.costs.shape, object)
    for row, market in zip(firms, markets, strict=True):
        row[:] = np.asarray(market.firms)[axes.padded_positions(market.costs.size, row.size)]
    return with_owners(batch, Labels.parse("firms", firms, firms.shape))


def with_owners(market: Market, owners: Labels) -> Market:
    """`market` with labels that keep their names, which `eqx.tree_at` would drop."""
    return with_fields(market, owners=owners)


def pad_products(market: Market, length: int) -> Market:
    """`market` with unavailable products added, up to `length`."""
    products = market.costs.size
    padded = axes.pad(market, "J", products, length)
    available = padded.available & (np.arange(length) < products)
    return eqx.tree_at(lambda m: m.available, padded, available)


def take_in_batch(batch: Market, letter: str, positions: Int[np.ndarray, "T n"]) -> Market:
    """Each market with its own choice of products (J) or draws (S). Firms lose their names."""
    length = batch.demand.shape[1 + "SJ".index(letter)]
    leaves, structure = jax.tree.flatten(batch)
    for k, letters in enumerate(axes.axis_names(batch, batch_axes=1)):
        xp = array_module(leaves[k])
        for axis, name in enumerate(letters):
            if name == letter and leaves[k].shape[axis] == length:
                others = [other for other in range(1, leaves[k].ndim) if other != axis]
                chosen = np.expand_dims(positions, others)
                leaves[k] = xp.take_along_axis(xp.asarray(leaves[k]), chosen, axis)
    return jax.tree.unflatten(structure, list(map(to_device, leaves)))


def shard_draws(market: Market, devices: Sequence[jax.Device]) -> Market:
    """Spread the draws of one large market over `devices`, padding them to divide evenly.

    `solve`, its derivatives and the O(SJ) measures then work on all devices at once.

    Args:
        devices: such as `jax.devices()`.

    Examples:
        >>> market = jb.shard_draws(jb.example_market(), jax.devices())
        >>> print(np.round(jb.solve(market).prices, 3))
        [2.491 2.832 3.672]
    """
    check_single(market, "shard_draws", "To shard a batch, use solve_batch(batch, devices=...).")
    mesh = device_mesh(devices)
    rows, shared = split_by_draws(
        pad_to_blocks(on_mesh(market.demand, mesh), cpu=devices[0].platform == "cpu")
    )
    rows = jax.device_put(rows, NamedSharding(mesh, PartitionSpec("devices")))
    sharded = eqx.tree_at(lambda m: m.demand, market, eqx.combine(rows, shared))
    return with_owners(sharded, market.owners)
