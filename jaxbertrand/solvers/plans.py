"""The default solver's attempts. Nearly every market needs only the first."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbertrand.solvers.step_control import Group

_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Plan(NamedTuple):
    damping: Any = 1.0
    group: Any = Group.FIRM
    plain: Any = False
    local: Any = False
    restart: Any = False
    markup: Any = 0.0
    scatter: Any = 1.0

    def markups(self, like: Float[Array, " J"]) -> Float[Array, " J"]:
        places = (jnp.arange(like.size, dtype=like.dtype) * _GOLDEN_RATIO + self.markup / 7) % 1
        return self.markup * self.scatter ** (2 * places - 1)


R = lambda markup, **k: Plan(restart=True, markup=markup, **k)
PLANS = (
    Plan(damping=0.1),
    Plan(group=Group.MARKET),
    Plan(damping=2.0, group=Group.PRODUCT),
    Plan(plain=True),
    R(0.0),
    R(0.0, local=True),
    Plan(damping=10.0, group=Group.PRODUCT),
    R(3.0, scatter=10.0),
    R(1.0, local=True),
    R(30.0, damping=2.0),
    R(4.0, scatter=10.0, local=True),
    R(0.0, damping=5.0),
    R(0.3, scatter=3.0, local=True),
    R(10.0, local=True),
    R(12.0, scatter=30.0, damping=2.0),
    R(100.0, scatter=10.0),
    Plan(plain=True),
)


def plan_for(number: Int[Array, ""], dtype: np.dtype) -> Plan:
    """`PLANS[number]`, for a traced index."""

    def pick(*choices: Any) -> Array:
        kind = {float: dtype, bool: bool}.get(type(choices[0]), np.int32)
        return jnp.asarray(np.array(choices, kind))[number]

    return jax.tree.map(pick, *PLANS)
