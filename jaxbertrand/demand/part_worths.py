"""Utility that is known at the prices which a conjoint study tested, and is linear between them."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbertrand.demand.price import AbstractPriceUtility
from jaxbertrand.numerics.arrays import dot
from jaxbertrand.support import inputs
from jaxbertrand.support.alignment import is_pandas, keep_labelled


class InterpolatedPrice(AbstractPriceUtility):
    """Part-worths at K tested prices, joined by straight lines that go on beyond the ends.

    A price may rest at a level, which `Solution.at_kink` shows. Profit can peak between any two
    levels, so `solve` looks between all of them. At a level, an elasticity is that of a price rise.

    Args:
        levels: (K,), the tested prices in rising order.
        worths: the utility of each level: (K,), or (S, K) with a row for each respondent.

    Examples:
        >>> price = jb.InterpolatedPrice([1, 2, 3], [0, -0.5, -3.5])
        >>> result = jb.solve(jb.Market(jb.MixedLogit([[1]], price), [0.8], [0]))
        >>> print(result.prices, result.at_kink)
        [2.] [ True]
    """

    levels: Float[Array, " K"]
    worths: Float[Array, "#S K"]

    AXES: ClassVar[dict[str, str]] = {"levels": "K", "worths": "SK"}
    needs_positive_prices: ClassVar[bool] = False

    def __init__(self, levels: ArrayLike, worths: ArrayLike) -> None:
        dtype = inputs.float_dtype(levels, worths)
        self.levels = _parse_levels(levels, dtype)
        worths = _in_order_of_levels(worths, self.levels)
        keep_labelled(self, worths=worths)
        self.worths = _parse_worths(worths, self.levels.size, dtype)

    def value(self, price: Float[Array, "J #S"]) -> Float[Array, "J #S"]:
        price = jnp.asarray(price)
        segment = segment_of(self, price)[..., None]
        places = _like(price, np.arange(self.levels.size - 1, dtype="int32"))
        progress = (price[..., None] - _like(price, self.levels[:-1])) / self._widths(price)
        covered = jnp.where(places == segment, progress, (places < segment).astype(progress.dtype))
        first = jnp.expand_dims(self.worths[..., 0], range(price.ndim + 1 - self.worths.ndim))
        return first + self._weighted_rises(covered)

    def _derivatives(self, price: Float[Array, "J #S"]) -> tuple[Array, Array]:
        places = _like(price, np.arange(self.levels.size - 1, dtype="int32"))
        within = places == self._sloping_segment(price)[..., None]
        slope = self._weighted_rises(jnp.where(within, 1 / self._widths(price), 0))
        return slope, jnp.zeros((), price.dtype)

    def _sloping_segment(self, price: Float[Array, "J #S"]) -> Int[Array, "J #S"]:
        return segment_of(self, price)

    def _widths(self, price: Float[Array, "..."]) -> Float[Array, "... K-1"]:
        """They are NaN where traced levels do not rise, which fails any solve."""
        widths = jnp.diff(self.levels)
        return _like(price, jnp.where(widths > 0, widths, jnp.nan))

    def _weighted_rises(self, weights: Float[Array, "J #S K-1"]) -> Float[Array, "J #S"]:
        """The sum over segments of the change in worth along each, with these weights."""
        rises = jnp.diff(self.worths)
        if weights.shape[1:-1] == (1,) and rises.ndim == 2:
            return dot(weights[:, 0], rises.T)
        return jnp.sum(weights * jnp.expand_dims(rises, range(weights.ndim - rises.ndim)), axis=-1)


class AcrossKink(InterpolatedPrice):
    """The same utility, with the slope that it has on the far side of the nearest kink."""

    def __init__(self, price: InterpolatedPrice) -> None:
        self.levels = price.levels
        self.worths = price.worths

    def _sloping_segment(self, price: Float[Array, "J #S"]) -> Int[Array, "J #S"]:
        nearest = nearest_kink(self, price)
        return jnp.where(segment_of(self, price) > nearest, nearest, nearest + 1)


def has_kinks(price: AbstractPriceUtility) -> bool:
    return isinstance(price, InterpolatedPrice) and price.levels.shape[-1] > 2


def kinks_of(price: Any) -> Float[Array, "... K-2"]:
    """All levels but the first and the last, at which the lines go on."""
    return price.levels[..., 1:-1]


def segment_of(price: InterpolatedPrice, prices: Float[Array, "..."]) -> Int[Array, "..."]:
    """Which line each price is on, from 0. One at a kink is on the line above it."""
    return jnp.sum(prices[..., None] >= _like(prices, kinks_of(price)), axis=-1, dtype="int32")


def nearest_kink(price: InterpolatedPrice, prices: Float[Array, "..."]) -> Int[Array, "..."]:
    kinks = kinks_of(price)
    midpoints = (kinks[1:] + kinks[:-1]) / 2
    return jnp.sum(prices[..., None] >= _like(prices, midpoints), axis=-1, dtype="int32")


def is_at_kink(price: Any, prices: Float[Any, "... J"]) -> Bool[Any, "... J"]:
    kinks = inputs.as_array(price.levels)[..., None, 1:-1]
    rounding = np.finfo(kinks.dtype).eps ** 0.75 * abs(kinks)
    return (abs(inputs.as_array(prices)[..., None] - kinks) <= rounding).any(axis=-1)


def never_falls(price: InterpolatedPrice) -> Bool[Any, "... #S"]:
    """The respondents whose utility does not fall on the last line, and so at no price beyond."""
    worths = inputs.as_array(price.worths)
    return worths[..., -1] >= worths[..., -2]


def _like(prices: Array, by_level: Any) -> Any:
    """`by_level` with a leading axis of length 1 for each axis of `prices`."""
    return by_level.reshape((1,) * prices.ndim + (len(by_level),))


def _parse_levels(levels: Any, dtype: np.dtype) -> Float[Array, " K"]:
    array = inputs.numbers("levels", levels, dtype)
    if array.ndim != 1 or array.size < 2:
        raise ValueError(
            f"levels has shape {array.shape}; expected (K,): two or more tested prices, the same "
            "for all products and respondents."
        )
    inputs.check_finite("levels", array)
    if inputs.is_concrete(array) and (faults := np.flatnonzero(np.diff(array) <= 0)).size:
        k = faults[0]
        raise ValueError(
            f"levels must be sorted in rising order, with none twice, but levels[{k}] is "
            f"{array[k]:g} and levels[{k + 1}] is {array[k + 1]:g}. Reorder worths with them."
        )
    return inputs.to_device(array)


def _in_order_of_levels(worths: Any, levels: Float[Array, " K"]) -> Any:
    """A series or a dataframe whose labels are the tested prices is matched to them."""
    if not is_pandas(worths) or not inputs.is_concrete(levels):
        return worths
    try:
        labels = np.array(list(worths.axes[-1]), float)
    except (TypeError, ValueError):
        return worths
    if labels.shape != levels.shape or not np.allclose(np.sort(labels), levels, atol=0):
        return worths
    return worths.take(np.argsort(labels), axis=worths.ndim - 1)


def _parse_worths(worths: Any, count: int, dtype: np.dtype) -> Float[Array, "#S K"]:
    array = inputs.numbers("worths", worths, dtype)
    if array.ndim not in (1, 2) or array.shape[-1] != count:
        hint = ""
        if array.shape[-1:] == (count - 1,):
            hint = " If one level is the reference, give it its worth too: 0 under dummy coding."
        elif array.ndim == 2 and len(array) == count:
            hint = " Pass worths.T."
        raise ValueError(
            f"worths has shape {array.shape}; expected ({count},) or (S, {count}): a column for "
            f"each of the levels.{hint}"
        )
    inputs.check_finite("worths", array)
    return inputs.to_device(array)
