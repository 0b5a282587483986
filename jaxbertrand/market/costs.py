"""Costs that depend on quantity."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.numerics.arrays import slope_of
from jaxbertrand.support.forms import Form, separable
from jaxbertrand.support.inputs import KeepsPrecision, check_values, numbers


class AbstractCostCurve(Form, KeepsPrecision, eqx.Module):
    """The total cost of each product at a quantity, which is the market's size times its share.

    Fields are scalars or (J,). Marginal costs come from autodiff. `implied_costs` needs the curve
    to be affine in `costs`.

    A field that is an equinox module, such as a network, arrives whole. An array with axes of its
    own is declared as in `AXES = {"knots": "K", "steps": "JK"}`.

    Examples:
        >>> class Quadratic(jb.AbstractCostCurve):
        ...     def total(self, costs, quantities):
        ...         return costs * quantities + quantities**2
        >>> print(np.round(jb.solve(jb.example_market().replace(cost_curve=Quadratic())).prices, 3))
        [2.684 2.982 3.792]
    """

    @abc.abstractmethod
    def total(
        self, costs: Float[Array, " J"], quantities: Float[Array, " J"]
    ) -> Float[Array, " J"]:
        """Variable cost, given the market's `costs`."""

    def marginal(
        self, costs: Float[Array, " J"], quantities: Float[Array, " J"]
    ) -> Float[Array, " J"]:
        """The cost of one more unit, which is what enters the first-order condition."""
        return slope_of(lambda q: self.total(costs, q))(quantities)


def checked_curve(curve: Any, dtype: np.dtype) -> AbstractCostCurve:
    """`curve`, if it is one, and if it gives each product's cost from that product alone."""
    if not isinstance(curve, AbstractCostCurve):
        raise TypeError(
            f"cost_curve must be such as LinearCosts(slope), got {type(curve).__name__}."
        )
    one = np.ones(1, dtype)
    return separable(curve, "J", lambda c: c.total(jnp.asarray(one), jnp.asarray(one)), dtype)


class LinearCosts(AbstractCostCurve):
    """Marginal cost is `costs + slope * (q - at)`.

    Args:
        slope: the rise in marginal cost for each further unit.
        at: the quantity at which marginal cost is `costs`.

    Examples:
        >>> result = jb.solve(jb.example_market().replace(cost_curve=jb.LinearCosts(2)))
        >>> print(np.round(result.prices, 3))
        [2.684 2.982 3.792]
    """

    slope: Float[ArrayLike, " #J"]
    at: Float[ArrayLike, " #J"] = 0.0

    def total(
        self, costs: Float[Array, " J"], quantities: Float[Array, " J"]
    ) -> Float[Array, " J"]:
        return (costs + self.slope * (quantities / 2 - self.at)) * quantities


class PowerCosts(AbstractCostCurve):
    """Marginal cost is `costs * (q / at) ** elasticity`.

    Args:
        elasticity: that of marginal cost in quantity, above −1.
        at: the quantity at which marginal cost is `costs`.

    Examples:
        >>> curve = jb.PowerCosts(0.2, at=0.1)
        >>> print(np.round(jb.solve(jb.example_market().replace(cost_curve=curve)).prices, 3))
        [2.525 2.729 3.518]
    """

    elasticity: Float[ArrayLike, " #J"]
    at: Float[ArrayLike, " #J"] = 1.0

    def __check_init__(self) -> None:
        elasticity = numbers("elasticity", self.elasticity)
        check_values("elasticity", elasticity, lambda e: np.greater(e, -1), "a number above -1")
        check_values(
            "at", numbers("at", self.at), lambda q: np.greater(q, 0), "a positive quantity"
        )

    def total(
        self, costs: Float[Array, " J"], quantities: Float[Array, " J"]
    ) -> Float[Array, " J"]:
        power = 1 + self.elasticity
        # The floor keeps the first three derivatives finite when nothing is sold.
        floor = jnp.finfo(quantities.dtype).tiny ** 0.25
        return costs * self.at * (quantities / self.at + floor) ** power / power
