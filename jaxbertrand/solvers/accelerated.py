"""The default solver: ζ steps, scaled by their own curvature and mixed with earlier ones."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbertrand.game.accounts import project
from jaxbertrand.game.conditions import Conditions
from jaxbertrand.game.market import Market
from jaxbertrand.numerics.anderson import Anderson
from jaxbertrand.solvers.base import AbstractSolver, Step
from jaxbertrand.support.inputs import check_count

_LEAST_DIAGONAL = 0.1


class _State(NamedTuple):
    mixer: Anderson


class AcceleratedZeta(AbstractSolver):
    memory: int = eqx.field(default=5, static=True)

    costly_steps: ClassVar[bool] = False
    falls_back: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("memory", self.memory)

    def init(self, market: Market, prices: Float[Array, " J"]) -> _State:
        return _State(Anderson.empty(prices, self.memory))

    def step(self, market: Market, point: Conditions, state: _State) -> Step:
        prices, plain = point.prices, -point.residual
        markup = jnp.maximum(jnp.abs(point.margins), point.own_markup)
        markup = jnp.where(markup > 0, markup, point.units)
        reach = jnp.maximum(jnp.abs(plain), markup / 2)
        scaled = jnp.clip(plain / jnp.maximum(point.diagonal, _LEAST_DIAGONAL), -reach, reach)
        mixed = state.mixer.mix(prices, scaled, 1 / markup)
        ok = (jnp.sum(mixed * scaled / markup**2) > 0) & jnp.all(jnp.abs(mixed) <= reach)
        move = jnp.where(ok & ~point.pinned & (point.diagonal > 0), mixed, scaled)
        mixer = state.mixer.forget(~ok).remember(prices, scaled)
        return Step(project(market, prices + move), _State(mixer))
