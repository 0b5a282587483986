"""Jacobian-vector products by directional finite differences."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbertrand.numerics.arrays import dot, norm, ratio
from jaxbertrand.numerics.linear import Operator

# For each order of accuracy: the offsets, in steps, and their weights.
_STENCILS = {
    1: ((1.0,), (1.0,)),
    2: ((1.0, -1.0), (1 / 2, -1 / 2)),
    4: ((1.0, -1.0, 2.0, -2.0), (2 / 3, -2 / 3, -1 / 12, 1 / 12)),
}


def differenced(
    function: Operator, x: Float[Array, " n"], value: Float[Array, " n"], order: int
) -> Operator:
    """The product with the Jacobian at `x`, from `order` more evaluations of `function`."""
    offsets, weights = (jnp.array(part, x.dtype) for part in _STENCILS[order])
    typical = jnp.abs(x).mean()
    reach = jnp.finfo(x.dtype).eps ** (1 / (order + 1)) * jnp.where(typical > 0, typical, 1)

    def product(direction: Float[Array, " n"]) -> Float[Array, " n"]:
        h = ratio(reach, norm(direction))
        changes = jax.lax.map(lambda offset: function(x + offset * h * direction) - value, offsets)
        return ratio(dot(weights, changes), h)

    return product
