"""How the default solver goes on after its first attempt. Nearly every market needs none of it.

Each way in which ζ steps fail has one remedy, tried from the caller's prices, since the nearest
equilibrium is the one most likely wanted. What is left are equilibria that no steps reach from
there, and restarts look for those.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbertrand.solvers.step_control import Group

_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Plan(NamedTuple):
    """The settings of an attempt.

    Attributes:
        damping: the least that a ζ step is divided by.
        group: which prices share a step size.
        plain: whether to take the steps of `ZetaFPI`, and nothing else.
        local: whether to look for the nearest peak of profit, with steps that never expand and that
            halt at each reservation price. Profit can have a narrow peak just below one.
    """

    damping: Any = 0.1
    group: Any = Group.FIRM
    plain: Any = False
    local: Any = False


_DAMPED = Plan(damping=3.0, group=Group.PRODUCT)
_FROM_START = (
    Plan(),  # A firm's prices creep, because few of its buyers leave.
    _DAMPED,  # Steps overshoot, and prices cycle.
    Plan(damping=1.0, group=Group.MARKET),  # Rivals raise their prices together.
    Plan(plain=True),  # Mixing misleads.
)
_RESTARTS = (Plan(damping=1.0, local=True), _DAMPED)
# The number of later attempts: one for each remedy, and six restarts with each of their plans.
COUNT = len(_FROM_START) + 6 * len(_RESTARTS)


def plan_for(number: Int[Array, ""], dtype: np.dtype) -> Plan:
    """The plan of a later attempt, counted from 0. Restarts take their two plans in turn."""
    restart = restart_number(number)
    place = jnp.where(restart < 0, number, len(_FROM_START) + restart % len(_RESTARTS))

    def pick(*choices: Any) -> Array:
        kind: Any = {float: dtype, bool: bool}.get(type(choices[0]), np.int32)
        return jnp.asarray(np.array(choices, kind))[place]

    return jax.tree.map(pick, *_FROM_START, *_RESTARTS)


def restart_number(number: Int[Array, ""]) -> Int[Array, ""]:
    """Which restart a later attempt is, or a negative number if it is from the caller's prices."""
    return number - len(_FROM_START)


def restart_markups(restart: Int[Array, ""], like: Float[Array, " J"]) -> Float[Array, " J"]:
    """How far above costs a restart begins, in units of each product's markup there.

    Levels from 0 to 100 follow a low-discrepancy sequence, which needs no random key. After the
    first pair of restarts, products also differ from each other by up to a factor of 10 either way.
    """
    turn = jnp.maximum(restart, 0).astype(like.dtype) * _GOLDEN_RATIO % 1
    places = (jnp.arange(like.size, dtype=like.dtype) * _GOLDEN_RATIO + 7 * turn) % 1
    places = places.reshape(like.shape)
    return (100**turn - 1) * jnp.where(restart < len(_RESTARTS), 1, 10 ** (2 * places - 1))
