"""An exponential that levels off before it overflows, and is fast in float64 on a CPU.

XLA's own spends half of its instructions on subnormal and infinite results, which the kernels never
need, and it is most of their cost.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbertrand.backend.platforms import Implementations, by_platform

# The [5/5] Padé approximant of 2ʳ is q(r) / q(−r) with these coefficients. It is right to 1e-15
# for |r| ≤ ½.
_PADE = [c / math.log(2) ** (5 - k) for k, c in enumerate((30240, 15120, 3360, 420, 30, 1))]
# The layout of a float64.
_BIAS = 1023
_MANTISSA_BITS = 52


def ceiling(dtype: jnp.dtype) -> float:
    """Where `capped_exp` levels off. Products and derivatives of such numbers cannot overflow."""
    return 2.0 ** (jnp.finfo(dtype).maxexp // 4)


@jax.custom_jvp
def capped_exp(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`min(exp(x), ceiling)`."""
    on_cpu = _by_pade if x.dtype == jnp.float64 else None
    return by_platform(Implementations(_plainly, on_cpu), x, x)


def _plainly(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.exp(jnp.minimum(x, math.log(ceiling(x.dtype))))


def _by_pade(x: Float[Array, "..."]) -> Float[Array, "..."]:
    top = ceiling(x.dtype)
    power = x * math.log2(math.e)
    # `where` lets NaN through in one instruction, and `clip` takes three.
    power = jnp.where(power < -_BIAS, -_BIAS, power)
    power = jnp.where(power > math.log2(top), math.log2(top), power)
    whole = jnp.round(power)
    rest = power - whole
    square = rest * rest
    even = _PADE[0] + square * (_PADE[2] + square * _PADE[4])
    odd = rest * (_PADE[1] + square * (_PADE[3] + square))
    # XLA would repeat any cheap operation after the division in each consumer.
    return _power_of_two(whole) * (even + odd) / (even - odd)


@capped_exp.defjvp
def _capped_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = capped_exp(*primals)
    return value, value * jnp.where(value >= ceiling(value.dtype), 0, tangents[0])


def _power_of_two(whole: Float[Array, "..."]) -> Float[Array, "..."]:
    """2 to a whole power, and 0 at −1023. Adding 2⁵² leaves the power in the lowest bits."""
    bits = jax.lax.bitcast_convert_type(whole + (2.0**_MANTISSA_BITS + _BIAS), jnp.int64)
    return jax.lax.bitcast_convert_type(bits << _MANTISSA_BITS, jnp.float64)
