"""Find the draws whose utility rises with price, for whom profit has no maximum."""

import weakref
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.failures import report_price_lovers
from jaxbertrand.demand.choice import price_utility
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.part_worths import InterpolatedPrice, never_falls
from jaxbertrand.demand.price import LinearPrice, LogIncomePrice, LogPrice
from jaxbertrand.support import inputs
from jaxbertrand.support.messages import Advice

EFFECTS = (
    "Without a cap profit then has no maximum, so a solve fails or finds only a local equilibrium. "
    "Their surplus has no meaning, even under a cap."
)
CURE = (
    "Set max_prices, such as to the highest tested price. For welfare too, estimate utility with "
    "the constraint that it falls with price."
)

_checked: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
"""The arrays of each price utility that was searched for price lovers, by their identity."""


class _Market(Protocol):
    demand: MixedLogit
    costs: Float[Array, "... J"]
    available: Bool[Array, "... J"]
    max_prices: Float[Array, "... J"]


def warn_about_unchecked_demand(market: _Market) -> None:
    """As `warn_about_price_lovers`, for a market that was built under `jit` or `vmap`."""
    if any(id(array) not in _checked for array in _price_arrays(market)):
        warn_about_price_lovers(market)


def mark_as_checked(market: _Market) -> None:
    _checked.update({id(array): array for array in _price_arrays(market)})


def warn_about_price_lovers(*markets: _Market) -> None:
    """Outside `jit`, say how many there are."""
    if not (lovers := sum(map(_known_count, markets))):
        return
    draws = sum(np.count_nonzero(np.asarray(market.demand.weights)) for market in markets)
    cause = "rises with price"
    cure = "Check the sign of alpha (positive means that people dislike paying), and run verify."
    if isinstance(markets[0].demand.price, InterpolatedPrice):
        cause = "does not fall between the two highest levels, nor beyond them"
        cure = CURE
    effect = "Profit then has no maximum, so any equilibrium is only local."
    if not any(_may_be_uncapped(market) for market in markets):
        effect = "The caps may then decide prices, and their surplus has no meaning."
    inputs.warn(
        f"{lovers} of {draws} draws like high prices: their utility {cause}. {effect}",
        Advice(f" {cure}"),
    )


def report_traced_price_lovers(market: _Market, unless_capped: bool = False) -> None:
    """Leave their number in a traced program. Caps give profit a maximum, but not surplus."""
    if not inputs.is_concrete(market.demand.price):
        counts = _price_lovers(market).sum(axis=-1)
        report_price_lovers(jnp.where(_is_uncapped(market), counts, 0) if unless_capped else counts)


def _may_be_uncapped(market: _Market) -> bool:
    uncapped = _is_uncapped(market)
    return not inputs.is_concrete(uncapped) or bool(uncapped.any())


def _price_arrays(market: _Market) -> list[Any]:
    leaves = jax.tree.leaves(market.demand.price)
    return [leaf for leaf in leaves if isinstance(leaf, jax.Array | np.ndarray)]


def _known_count(market: _Market) -> int:
    """Their number, or 0 if it cannot be known."""
    demand = market.demand
    if not inputs.is_concrete(demand.price, demand.weights) or demand.weights.ndim > 2:
        return 0
    mark_as_checked(market)
    lovers = _price_lovers(market)
    if isinstance(demand.price, InterpolatedPrice):
        lovers = lovers & _is_uncapped(market)[..., None]
    return int(np.sum(np.asarray(lovers))) if inputs.is_concrete(lovers) else 0


def _is_uncapped(market: _Market) -> Bool[Any, "..."]:
    uncapped = inputs.as_array(market.max_prices) == np.inf
    return (uncapped & inputs.as_array(market.available)).any(axis=-1)


def _price_lovers(market: _Market) -> Bool[Any, "... S"]:
    demand = market.demand
    counted = inputs.as_array(demand.weights) != 0
    if isinstance(demand.price, LinearPrice | LogPrice | LogIncomePrice):
        rising = inputs.as_array(demand.price.alpha) < 0
    elif isinstance(demand.price, InterpolatedPrice):
        rising = never_falls(demand.price)
    else:
        rising = inputs.as_array(_rising_at(demand, market.costs))
    rising = rising.any(axis=-1) if rising.ndim > counted.ndim else rising
    return rising.reshape(rising.shape + (1,) * (counted.ndim - rising.ndim)) & counted


@jax.jit
def _rising_at(demand: MixedLogit, prices: Float[Array, "... J"]) -> Bool[Array, "... S"]:
    if prices.ndim > 1:
        return jax.vmap(_rising_at)(demand, prices)
    return jnp.any(price_utility(demand, prices[:, None])[1] > 0, axis=0)
