"""Tell from its program whether a user's price form may have kinks."""

from typing import Any

import jax

from jaxbertrand.backend.traced import inner_programs
from jaxbertrand.demand.mixed_logit import MixedLogit, aligned_price
from jaxbertrand.support.forms import is_users

_BRANCHING = {"abs", "clamp", "ge", "gt", "le", "lt", "max", "min"}


def may_have_kinks(demand: MixedLogit) -> bool:
    """Whether the form compares numbers, as `where`, `clip`, `interp` and `relu` all do."""
    if not is_users(type(demand.price)):
        return False
    prices = jax.ShapeDtypeStruct((demand.shape[1], 1), demand.dtype)
    program = jax.make_jaxpr(lambda p: aligned_price(demand).value(p))(prices)
    return not _BRANCHING.isdisjoint(_operations(program.jaxpr))


def _operations(jaxpr: Any) -> set[str]:
    """Without those of a smooth function such as `softplus`, which compares only for range."""
    names = set()
    for equation in jaxpr.eqns:
        inner = {name for part in inner_programs(equation) for name in _operations(part)}
        if equation.primitive.name != "custom_jvp_call" or "exp" not in inner:
            names |= {equation.primitive.name, *inner}
    return names
