"""The default solver's attempts. Nearly every market needs only the first."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbertrand.solvers.pacing import Group

_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Plan(NamedTuple):
    """How an attempt goes about it.

    Attributes:
        damping: the least that a ζ step is divided by.
        group: which prices crawl, hurry and overshoot together.
        plain: whether to take the steps of `ZetaFPI`, and nothing else.
        careful: whether to go slowly, and halt at each reservation price. Profit can have a narrow
            peak just below one, which takes mixing to find although profit is convex around it.
        leap: how many markups above costs to start, or NaN for the caller's prices.
        scatter: the factor, either way, by which the leaps of different products may differ.
    """

    damping: Any = 1.0
    group: Any = Group.FIRM
    plain: Any = False
    careful: Any = False
    leap: Any = math.nan
    scatter: Any = 1.0

    def leaps(self, like: Float[Array, " J"]) -> Float[Array, " J"]:
        """Each product's leap. They are evenly scattered, and need no random key."""
        places = (jnp.arange(like.size, dtype=like.dtype) * _GOLDEN_RATIO + self.leap / 7) % 1
        return jnp.nan_to_num(self.leap * self.scatter ** (2 * places - 1)).astype(like.dtype)


# Other steps from the caller's prices come first, since their equilibrium is the one most likely
# wanted. The rest look for one elsewhere, but for the last, which may take all remaining steps.
PLANS = (
    Plan(damping=0.1),
    Plan(group=Group.MARKET),
    Plan(damping=2.0, group=Group.PRODUCT),
    Plan(plain=True),
    Plan(leap=0.0),
    Plan(leap=0.0, careful=True),
    Plan(damping=10.0, group=Group.PRODUCT),
    Plan(leap=3.0, scatter=10.0),
    Plan(leap=1.0, careful=True),
    Plan(leap=30.0, damping=2.0),
    Plan(leap=4.0, scatter=10.0, careful=True),
    Plan(leap=0.0, damping=5.0),
    Plan(leap=0.3, scatter=3.0, careful=True),
    Plan(leap=10.0, careful=True),
    Plan(leap=12.0, scatter=30.0, damping=2.0),
    Plan(leap=100.0, scatter=10.0),
    Plan(plain=True),
)


def plan_for(attempt: Int[Array, ""]) -> Plan:
    """`PLANS[attempt]`, for a traced index."""
    return jax.tree.map(lambda *choices: jnp.array(choices)[attempt], *PLANS)
