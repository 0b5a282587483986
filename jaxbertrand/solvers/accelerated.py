"""The default solver: ζ steps, scaled by their own curvature and mixed with earlier ones."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbertrand.demand.choice import next_reservation_prices
from jaxbertrand.game.accounts import project
from jaxbertrand.game.conditions import Conditions
from jaxbertrand.game.market import Market
from jaxbertrand.numerics.anderson import Anderson
from jaxbertrand.numerics.arrays import maxima
from jaxbertrand.numerics.batching import only_if
from jaxbertrand.solvers.base import AbstractSolver, Step
from jaxbertrand.solvers.loop import starting_prices
from jaxbertrand.solvers.pacing import Pace, common_part
from jaxbertrand.solvers.plans import PLANS, Plan, plan_for
from jaxbertrand.support.inputs import check_count


class _State(NamedTuple):
    """`leaps` are in markups, and 0 once they are taken. `move` is the last one made."""

    plan: Plan
    leaps: Float[Array, " J"]
    mixer: Anderson
    pace: Pace
    move: Float[Array, " J"]


class AcceleratedZeta(AbstractSolver):
    """ζ steps divided by the diagonal of I − Dζ, then Anderson mixing. The default.

    A mixed step is used only if it climbs profit, as plain ζ steps do, which steers it away from
    saddles. If an attempt fails, the solver starts again with other steps, those of `ZetaFPI` among
    them, and then from other prices.

    Args:
        memory: how many earlier steps are mixed in.
    """

    memory: int = eqx.field(default=5, static=True)

    costly_steps: ClassVar[bool] = False
    attempts: ClassVar[int] = len(PLANS)

    def __check_init__(self) -> None:
        check_count("memory", self.memory)

    def init(self, market: Market, prices: Float[Array, " J"]) -> _State:
        return self._state(plan_for(jnp.int32(0)), prices)

    def retry(self, market: Market, start: Float[Array, " J"], attempt: Int[Array, ""]) -> Step:
        plan = plan_for(attempt)
        prices = jnp.where(jnp.isnan(plan.leap), start, starting_prices(market, None))
        return Step(prices, self._state(plan, prices))

    def _state(self, plan: Plan, prices: Float[Array, " J"]) -> _State:
        mixer, pace = Anderson.empty(prices, self.memory), Pace.at_rest(prices)
        return _State(plan, plan.leaps(prices), mixer, pace, jnp.zeros_like(prices))

    def step(self, market: Market, point: Conditions, state: _State) -> Step:
        prices, markup, plan = point.prices, point.markup_units, state.plan
        least = plan.damping.astype(prices.dtype)
        # Longer strides could carry a price past the equilibrium that plain steps would reach.
        reach = jnp.maximum(jnp.abs(point.residual), markup / 2)
        step = jnp.clip(-point.residual / jnp.maximum(point.diagonal, least), -reach, reach)
        pace = state.pace.after(state.move, point, common_part(market, point, step, plan.group))
        pace = pace._replace(crawls=jnp.where(plan.careful, 0, pace.crawls))

        mixed = state.mixer.mix(prices, step, 1 / markup)
        climbs = jnp.sum((mixed / markup) * (step / markup)) > 0
        far = (jnp.abs(step) >= point.own_markup / 100) & (point.own_markup > 0) & ~point.pinned
        too_long, any_far = maxima(~(jnp.abs(mixed) <= reach), far)
        trusted = climbs & ~too_long
        # Mixing with the far side of an overshoot would slow a crawl, or leave the bracket.
        hinders = (pace.hurrying & (jnp.abs(mixed) <= jnp.abs(step))) | pace.bisecting(point)
        helps = trusted & ~hinders
        # Where profit is convex in a price, mixing is apt to home in on a minimum.
        concave = (point.diagonal > 0) | plan.careful
        move = jnp.where(helps & concave, mixed, pace.hurry(step, reach))
        radius = jnp.where(helps & ~any_far, jnp.inf, pace.radius * markup)
        move = _obey(market, point, state, jnp.clip(move, -radius, radius))
        if market.demand.price.needs_positive_prices:
            move = jnp.maximum(move, -0.9 * prices)

        moved = project(market, prices + move)
        mixer = state.mixer.forget(~trusted).remember(prices, step)
        return Step(moved, _State(plan, jnp.zeros_like(prices), mixer, pace, moved - prices))


def _obey(
    market: Market, point: Conditions, state: _State, move: Float[Array, " J"]
) -> Float[Array, " J"]:
    """`move`, unless the attempt's plan or a bound calls for another."""
    plan, prices = state.plan, point.prices
    if market.demand.price.reservation_price() is not None:
        edge = only_if(plan.careful, lambda: next_reservation_prices(market.demand, prices))
        move = jnp.where(plan.careful, jnp.minimum(move, (edge - prices) / 2), move)
    move = jnp.where(point.pinned | plan.plain, -point.residual, move)
    return jnp.where(state.leaps > 0, state.leaps * point.markup_units, move)
