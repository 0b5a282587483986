"""Tell from its program whether a user's price form or cost curve may have kinks."""

from collections.abc import Callable
from typing import Any

import jax

from jaxbertrand.backend.traced import inner_programs
from jaxbertrand.demand.mixed_logit import aligned_price
from jaxbertrand.market.market import Market
from jaxbertrand.support.forms import is_users

_COMPARING = {"abs", "clamp", "ge", "gt", "le", "lt", "max", "min", "sign"}
_ROUNDING = {"ceil", "floor", "rem", "round"}


def may_have_kinks(market: Market) -> bool:
    """Whether a form compares or rounds numbers, as `where`, `interp`, `relu` and `floor` do."""
    curve = market.cost_curve
    forms: list[Callable[[Any], Any]] = []
    if is_users(type(market.demand.price)):
        forms.append(lambda prices: aligned_price(market.demand).value(prices[:, None]))
    if curve is not None and is_users(type(curve)):
        forms.append(lambda quantities: curve.total(market.costs, quantities))
    like = jax.ShapeDtypeStruct(market.costs.shape, market.costs.dtype)
    operations = {name for form in forms for name in _operations(jax.make_jaxpr(form)(like).jaxpr)}
    return not operations.isdisjoint(_COMPARING | _ROUNDING)


def _operations(jaxpr: Any) -> set[str]:
    """Without those of a smooth function such as `softplus`, which compares only for range."""
    names = set()
    for equation in jaxpr.eqns:
        inner = {name for part in inner_programs(equation) for name in _operations(part)}
        if equation.primitive.name != "custom_jvp_call" or "exp" not in inner:
            names |= {equation.primitive.name, *inner}
    return names
