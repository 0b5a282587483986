"""Whether two markets have the same consumers, without which welfare cannot be compared."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.price import LinearPrice, LogIncomePrice, LogPrice
from jaxbertrand.market.calling import check_comparable, check_market
from jaxbertrand.market.market import Market
from jaxbertrand.support import forms, inputs


def other_consumers(before: Market, after: Market, weighted: bool) -> Bool[Any, "... S"]:
    """The draws that differ between the markets in a way that money cannot measure.

    Where values are concrete, such a draw raises an error that says why.
    """
    _check_forms(before, after)
    counted = inputs.as_array(before.demand.weights) != 0
    differs: Any = np.zeros(counted.shape, bool)
    for unlike, cause in _differences(before, after, weighted):
        if inputs.is_concrete(unlike) and unlike.any():
            *market, draw = np.argwhere(unlike)[0]
            place = f"draw {draw}" + (f" of the market at position {market[0]}" if market else "")
            raise ValueError(f"Welfare cannot be compared: {place} {cause}")
        differs = differs | unlike
    return differs


def has_closed_form(demand: MixedLogit) -> bool:
    """Whether surplus is the log-sum over α, for a draw that has one α."""
    return isinstance(demand.price, LogPrice if demand.spending else LinearPrice)


def has_income_effects(demand: MixedLogit) -> bool:
    return isinstance(demand.price, LogIncomePrice) and not demand.spending


def has_marginal_utility(market: Market) -> Bool[Any, "... S"]:
    """The draws for whom a unit of money is worth one amount of utility, whatever they buy.

    Under spending shares, that goes for a percent of their budget.
    """
    demand = market.demand
    if not has_closed_form(demand):
        return np.zeros(demand.weights.shape, bool)
    alpha = _by_product(market, demand.price.alpha)[..., 0]  # type: ignore[attr-defined]
    sold = inputs.as_array(market.available)[..., None, :]
    if alpha.shape[-1] == 1:
        return np.ones(demand.weights.shape, bool)
    xp = inputs.array_module(alpha, sold)
    highest = xp.where(sold, alpha, -np.inf).max(axis=-1)
    lowest = xp.where(sold, alpha, np.inf).min(axis=-1)
    return xp.broadcast_to(_alike(highest, lowest), demand.weights.shape)


def _check_forms(before: Market, after: Market) -> None:
    check_market(before, "before")
    check_market(after, "after")
    old = before.demand
    new = after.demand
    arrays = [len(jax.tree.leaves(demand.price)) for demand in (old, new)]
    same_form = type(old.price) is type(new.price) and arrays[0] == arrays[1]
    if not same_form or old.spending != new.spending:
        raise ValueError(
            "before and after have different price utilities or kinds of share; expected the same "
            "consumers."
        )
    if old.shape[:-1] != new.shape[:-1]:
        raise ValueError(
            f"after has demand of shape {new.shape} and before of shape {old.shape}; expected the "
            "same consumers, and so the same number of draws."
        )
    if has_income_effects(old):
        check_comparable(before, after)  # Each product keeps its shock, so it must keep its place.
        if max(leaf.ndim for leaf in jax.tree.leaves((old.price, new.price))) > old.weights.ndim:
            raise ValueError("Compensating variation needs one alpha and one income for each draw.")


def _differences(before: Market, after: Market, weighted: bool) -> Iterator[tuple[Any, str]]:
    old = before.demand
    new = after.demand
    counted = inputs.as_array(old.weights) != 0
    if weighted:
        yield (
            ~_alike(old.weights, new.weights),
            "has another weight after the change, so the two sides are not the same consumers. "
            "Use the same weights, or by_consumer=True in compensating_variation.",
        )
    income_form = has_income_effects(old)
    parameters = jax.tree.leaves_with_path(old.price)
    for (path, first), second in zip(parameters, jax.tree.leaves(new.price), strict=True):
        name = jax.tree_util.keystr(path).lstrip(".")
        if not (income_form and name == "income"):
            axes = forms.axes_at(old.price, path, "SJ")
            first, second = (_by_product(before, array, axes) for array in (first, second))
            yield (
                counted & ~_same_parameter(before, first, after, second),
                f"has another {name} after the change, so the two sides are not the same "
                "consumers: money is worth something else to them. Keep the same draws in the same "
                "order. For a change in income, use LogIncomePrice.",
            )
    if income_form:
        yield (
            counted & ~_same_nests(before, after)[..., None],
            "has other nests or another rho after the change. With income effects the two sides "
            "must be the same consumers, with the same shocks.",
        )
    else:
        valued = has_marginal_utility(before) & has_marginal_utility(after)
        yield (
            counted & ~valued & ~_alike(old.outside, new.outside),
            "has another outside utility after the change. Only LinearPrice with one alpha a draw, "
            "LogIncomePrice, and LogPrice with spending shares say what that is worth in money.",
        )


def _same_parameter(before: Market, first: Any, after: Market, second: Any) -> Bool[Any, "... S"]:
    """A parameter by product may change with a product, but not for every product at once."""
    if first.shape[-1] != second.shape[-1]:
        return np.zeros(before.demand.weights.shape, bool)
    old, new = (inputs.as_array(market.available)[..., None, :] for market in (before, after))
    if old.shape == new.shape:
        alike = _alike(first, second).all(axis=-1)
        shared = old & new
        nothing_shared = ~shared.any(axis=-1)
        return (alike & shared).any(axis=-1) | (nothing_shared & alike.any(axis=-1))
    return _alike(first[..., :, None, :], second[..., None, :, :]).all(axis=-1).any(axis=(-2, -1))


def _same_nests(before: Market, after: Market) -> Bool[Any, "..."]:
    def together(market: Market) -> Any:
        """The ρ of the smallest group that holds each pair of products, or 0."""
        if (nests := market.demand.nests) is None:
            return np.zeros((*market.costs.shape, 1), market.costs.dtype)
        xp = inputs.array_module(nests)
        closeness = 0
        for level in nests.levels:
            index = xp.asarray(level.index)
            rho = xp.take_along_axis(xp.asarray(level.rho), index, axis=-1)[..., None]
            same_group = index[..., :, None] == index[..., None, :]
            closeness = xp.maximum(closeness, xp.where(same_group, rho, 0))
        return closeness

    if before.demand.nests is None and after.demand.nests is None:
        return np.ones(before.size.shape, bool)
    sold = inputs.as_array(before.available) | inputs.as_array(after.available)
    matters = sold[..., :, None] & sold[..., None, :]
    return (_alike(together(before), together(after)) | ~matters).all(axis=(-2, -1))


def _by_product(market: Market, parameter: Any, axes: str = "SJ") -> Float[Any, "... #S #J n"]:
    """A parameter of the price utility, with any axes of its own as one last axis."""
    batch = market.size.ndim
    sizes = dict(zip(forms.shared_axes(axes), parameter.shape[batch:], strict=False))
    shape = (*parameter.shape[:batch], sizes.get("S", 1), sizes.get("J", 1), -1)
    return inputs.as_array(parameter).reshape(shape)


def _alike(first: Any, second: Any) -> Bool[Any, "..."]:
    """Equal but for rounding. NaN, which marks a market that failed, is no difference."""
    xp = inputs.array_module(first, second)
    first = xp.asarray(first)
    second = xp.asarray(second)
    rtol = 1e-10 if min(first.dtype.itemsize, second.dtype.itemsize) > 4 else 1e-5
    return xp.isclose(first, second, rtol, 0) | xp.isnan(first) | xp.isnan(second)
