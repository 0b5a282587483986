"""How price enters utility."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.numerics.arrays import slope_of
from jaxbertrand.support.alignment import keep_labelled
from jaxbertrand.support.forms import Form
from jaxbertrand.support.inputs import (
    KeepsPrecision,
    check_finite,
    check_values,
    numbers,
    to_device,
)


class AbstractPriceUtility(Form, KeepsPrecision, eqx.Module):
    """The part of utility that depends on price, w(p). Subclass it for a form of your own.

    Write `value` as if for one consumer and one product. Each field may be a scalar, (S,) for one
    value a draw, (1, J) for one a product, or (S, J); they arrive lined up with `price`. Slopes
    come from autodiff, so `value` must be smooth in price. For kinks, use `InterpolatedPrice`.

    A field that is an equinox module, such as a network, arrives whole. An array with axes of its
    own is declared as in `AXES = {"knots": "K", "worths": "SK"}`, and arrives with those axes last.

    Examples:
        >>> class RootPrice(jb.AbstractPriceUtility):
        ...     alpha: jax.Array
        ...     def value(self, price):
        ...         return -self.alpha * price**0.5
        >>> demand = jb.MixedLogit([[1, 2]], RootPrice(2.0))
        >>> print(np.round(jb.shares(jb.Market(demand, [1, 1], [0, 1]), [2, 2]), 3))
        [0.101 0.273]
    """

    needs_positive_prices: ClassVar[bool] = True
    """Set to False if `value` is defined at prices of 0 and below."""

    @abc.abstractmethod
    def value(self, price: Float[Array, "J #S"]) -> Float[Array, "J #S"]:
        """w(p). It is never asked about a price at or above the reservation price."""

    def reservation_price(self) -> Float[Array, "#J #S"] | None:
        """The positive price from which a consumer never buys (the paper's ς), if there is one."""
        return None

    def _derivatives(self, price: Float[Array, "J #S"]) -> tuple[Array, Array]:
        slope = slope_of(self.value)
        return slope(price), slope_of(slope)(price)


def price_derivatives(
    utility: AbstractPriceUtility, price: Float[Array, "J #S"]
) -> tuple[Float[Array, "#J #S"], Float[Array, "#J #S"]]:
    """w′(p) and w″(p)."""
    return utility._derivatives(price)


def _parameter(name: str, value: ArrayLike) -> Any:
    array = numbers(name, value)
    check_finite(name, array)
    # A Python number stays weakly typed, so that it does not turn a float32 market into float64.
    return jax.device_put(float(value)) if isinstance(value, int | float) else to_device(array)


class LinearPrice(AbstractPriceUtility):
    """−α p. `alpha` is a scalar, (S,) or (S, J); positive means that people dislike paying.

    Args:
        alpha: the utility of a unit of money.

    Examples:
        >>> demand = jb.MixedLogit([[1, 2]], jb.LinearPrice(1))
        >>> print(np.round(jb.shares(jb.Market(demand, [1, 1], [0, 1]), [2, 2]), 3))
        [0.155 0.422]
    """

    alpha: Float[Array, "..."]
    needs_positive_prices: ClassVar[bool] = False

    def __init__(self, alpha: ArrayLike) -> None:
        self.alpha = _parameter("alpha", alpha)
        keep_labelled(self, alpha=alpha)

    def value(self, price: Float[Array, "J #S"]) -> Float[Array, "J #S"]:
        return -self.alpha * price

    def _derivatives(self, price: Float[Array, "J #S"]) -> tuple[Array, Array]:
        # Autodiff would spread these over all products, at the cost of three more passes.
        return -self.alpha, jnp.zeros((), price.dtype)


class LogPrice(AbstractPriceUtility):
    """−α log p. Profit has a maximum only where α exceeds 1.

    Args:
        alpha: a scalar, (S,) or (S, J).

    Examples:
        >>> demand = jb.MixedLogit([[1, 2]], jb.LogPrice(3))
        >>> print(np.round(jb.shares(jb.Market(demand, [1, 1], [0, 1]), [2, 2]), 3))
        [0.15  0.408]
    """

    alpha: Float[Array, "..."]

    def __init__(self, alpha: ArrayLike) -> None:
        self.alpha = _parameter("alpha", alpha)
        keep_labelled(self, alpha=alpha)

    def value(self, price: Float[Array, "J #S"]) -> Float[Array, "J #S"]:
        return -self.alpha * jnp.log(price)


class LogIncomePrice(AbstractPriceUtility):
    """α log(1 − p / income), and −∞ from p = income on: BLP's form, relative to not buying.

    Args:
        alpha: a scalar, (S,) or (S, J).
        income: each draw's income, in the units of price.

    Examples:
        >>> demand = jb.MixedLogit([[1, 2]], jb.LogIncomePrice(4, income=10))
        >>> print(np.round(jb.shares(jb.Market(demand, [1, 1], [0, 1]), [2, 2]), 3))
        [0.217 0.589]
    """

    alpha: Float[Array, "..."]
    income: Float[Array, "..."]
    needs_positive_prices: ClassVar[bool] = False

    def __init__(self, alpha: ArrayLike, income: ArrayLike) -> None:
        self.alpha = _parameter("alpha", alpha)
        self.income = _parameter("income", income)
        keep_labelled(self, alpha=alpha, income=income)
        check_values("income", numbers("income", income), lambda y: y > 0, "a positive number")

    def value(self, price: Float[Array, "J #S"]) -> Float[Array, "J #S"]:
        return self.alpha * jnp.log1p(-price / self.income)

    def reservation_price(self) -> Float[Array, "#J #S"]:
        return self.income
