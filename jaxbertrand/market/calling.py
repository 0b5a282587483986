"""What every public `f(market, prices)` shares: checks, compilation and batches."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.backend.batching import GroupSize, group_size, map_groups
from jaxbertrand.backend.compiling import program
from jaxbertrand.demand import native_call
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.market.market import Market
from jaxbertrand.support import inputs
from jaxbertrand.support.alignment import Alignment
from jaxbertrand.support.memory import check_dense

# The most products, and the most utilities, in the markets that the native kernel gets at once.
_NATIVE_PRODUCTS = 2**12
_NATIVE_CELLS = 2**23


def check_market(market: Any, name: str = "market") -> None:
    """Raise unless `market` is a `Market`."""
    if not isinstance(market, Market):
        raise TypeError(
            f"{name} must be a Market, got {type(market).__name__}. A Panel has its own methods, "
            "and gives a Market through panel.market(id); a list of markets goes through stack."
        )
    if 0 in np.shape(market.costs):
        raise ValueError(f"{name} is a batch of no markets, as an index that picks none gives.")


def check_single(market: Any, caller: str, instead: str) -> None:
    """Raise unless `market` is one `Market`."""
    check_market(market)
    if market.costs.ndim != 1:
        raise ValueError(
            f"{caller} takes one market, got a batch of {len(market.costs)}. {instead}"
        )


def parse_prices(market: Market, prices: Any, name: str = "prices") -> Float[Array, "... J"]:
    """Check that there is a finite price for each available product."""
    check_market(market)
    array = inputs.numbers(name, in_order(market, name, prices), market.costs.dtype)
    inputs.check_shape(name, array, "one for each product", market.costs.shape)
    if inputs.is_concrete(market.available):
        absent = ~np.asarray(market.available)
        inputs.check_values(name, array, lambda p: np.isfinite(p) | absent, "a finite number")
    return inputs.to_device(array)


def in_order(market: Market, name: str, values: Any) -> Any:
    """An entry for each product, matched to the market's products if both have labels."""
    return Alignment.of(market).by_product(name, values)


def check_matrices(market: Market, what: str) -> None:
    """Raise if dense J×J or S×J arrays for `market` would exceed the memory limit."""
    *batch, draws, products = market.demand.shape
    alternative = "jax.jvp or jax.vjp of shares or solve gives products with it in O(SJ)."
    check_dense(what, (*batch, products, products), market.costs.dtype, alternative)
    check_dense(what, (draws, products), market.costs.dtype, alternative)


def markets_at_once(demand: MixedLogit, uneven: bool = False) -> GroupSize:
    """How many markets to vectorise, if their draws are touched only through `scaled_sums`."""
    draws, products = demand.shape[-2:]
    group = group_size(draws * products, uneven)
    if uneven or native_call.obstacle(demand):
        return group
    # The native kernel holds no S×J array and skips markets that are done. The more it gets at
    # once, the better it shares them among threads. Derivatives do hold such arrays.
    return group._replace(
        cpu=max(1, min(_NATIVE_PRODUCTS // products, _NATIVE_CELLS // (draws * products)))
    )


def over_batch(
    function: Callable[..., Any], market: Market, *arguments: Any, light: bool = False
) -> Any:
    """Call `function` on one market, or on each market of a batch.

    A `light` function touches the draws only through `scaled_sums`.
    """
    if market.costs.ndim == 1:
        return function(market, *arguments)
    group = (
        markets_at_once(market.demand) if light else group_size(math.prod(market.demand.shape[-2:]))
    )
    return map_groups(
        lambda one: over_batch(function, *one, light=light), (market, *arguments), group
    )


def measure(
    function: Callable[[Market, Array], Any], light: bool = True
) -> Callable[[Market, ArrayLike], Any]:
    """Make a function of one market and its prices public."""
    compiled = program(
        functools.wraps(function)(lambda *given: over_batch(function, *given, light=light))
    )

    @functools.wraps(function)
    def public(market: Market, prices: ArrayLike) -> Any:
        return compiled(market, parse_prices(market, prices))

    public.by_product = True  # type: ignore[attr-defined]  # Any axis after the batch's is J.
    return public


def dense_measure(function: Callable[[Market, Array], Any]) -> Callable[[Market, ArrayLike], Any]:
    """As `measure`, for a function that forms J×J or S×J arrays."""
    checked = measure(function, light=False)

    @functools.wraps(checked)
    def public(market: Market, prices: ArrayLike) -> Any:
        check_market(market)
        check_matrices(market, function.__name__)
        return checked(market, prices)

    return public


def check_comparable(before: Any, after: Any) -> None:
    """Raise unless two markets have the same consumers and the same slots for products."""
    check_market(before, "before")
    check_market(after, "after")
    if before.demand.shape != after.demand.shape:
        raise ValueError(
            f"after has demand of shape {after.demand.shape}; expected {before.demand.shape}, as "
            "before has. Express entry and exit through available."
        )
    Alignment.of(before).join(Alignment.of(after), "after", "before")
