"""The default solver: ζ steps, scaled by their own curvature and mixed with earlier ones."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbertrand.game.accounts import pool, project
from jaxbertrand.game.conditions import Conditions
from jaxbertrand.game.market import Market
from jaxbertrand.numerics.anderson import Anderson
from jaxbertrand.numerics.arrays import ratio
from jaxbertrand.solvers.base import AbstractSolver, Step
from jaxbertrand.solvers.loop import starting_prices
from jaxbertrand.support.inputs import check_count

_PATIENCE = 4


class _Plan(NamedTuple):
    """How an attempt goes about it.

    `damping` is the least that a ζ step is divided by. It may start `from_costs` instead of the
    caller's prices, and it watches for crawling and overshooting `by_firm` or by product.
    """

    damping: Any
    from_costs: Any
    by_firm: Any


# The last attempt takes plain steps.
_PLANS = (
    _Plan(0.1, False, True),
    _Plan(2.0, False, False),
    _Plan(1.0, True, True),
    _Plan(10.0, False, False),
    _Plan(5.0, True, True),
    _Plan(1.0, False, False),
)


def _plan(attempt: Int[Array, ""]) -> _Plan:
    return jax.tree.map(lambda *choices: jnp.array(choices)[attempt], *_PLANS)


class _State(NamedTuple):
    """Besides the mixer, each product's last drift and move, and what they taught."""

    attempt: Int[Array, ""]
    mixer: Anderson
    drift: Float[Array, " J"]
    move: Float[Array, " J"]
    radius: Float[Array, " J"]
    crawls: Int[Array, " J"]


class AcceleratedZeta(AbstractSolver):
    """ζ steps divided by the diagonal of I − Dζ, then Anderson mixing. The default.

    A mixed step is used only if it climbs profit, as plain ζ steps do, which steers it away from
    saddles. If an attempt fails, the solver starts again with more damping, and at last takes the
    plain steps of `ZetaFPI`.

    Args:
        memory: how many earlier steps are mixed in.
    """

    memory: int = eqx.field(default=5, static=True)

    costly_steps: ClassVar[bool] = False
    attempts: ClassVar[int] = len(_PLANS)

    def __check_init__(self) -> None:
        check_count("memory", self.memory)

    def init(self, market: Market, prices: Float[Array, " J"]) -> _State:
        zeros, mixer = jnp.zeros_like(prices), Anderson.empty(prices, self.memory)
        return _State(jnp.int32(0), mixer, zeros, zeros, zeros + jnp.inf, zeros.astype(jnp.int32))

    def retry(self, market: Market, start: Float[Array, " J"], attempt: Int[Array, ""]) -> Step:
        prices = jnp.where(_plan(attempt).from_costs, starting_prices(market, None), start)
        return Step(prices, self.init(market, prices)._replace(attempt=attempt))

    def step(self, market: Market, point: Conditions, state: _State) -> Step:
        prices, markup, plan = point.prices, point.markup_units, _plan(state.attempt)
        least = plan.damping.astype(prices.dtype)
        # Longer strides could carry a price past the equilibrium that plain steps would reach.
        reach = jnp.maximum(jnp.abs(point.residual), markup / 2)
        step = jnp.clip(-point.residual / jnp.maximum(point.diagonal, least), -reach, reach)
        drift = jnp.where(plan.by_firm, _firm_mean(market, point, step), step)
        radius, crawls = _learn(state, drift, markup)

        mixed = state.mixer.mix(prices, step, 1 / markup)
        climbs = jnp.sum((mixed / markup) * (step / markup)) > 0
        haste = (1 << jnp.clip(crawls - _PATIENCE, 0, 30)) - 1
        hurried = jnp.clip(step + haste * drift, -reach, reach)
        trusted = climbs & jnp.all(jnp.abs(mixed) <= reach)
        # Where profit is convex in a price, mixing would home in on a minimum.
        concave = (point.diagonal > 0) | (state.attempt > 0)
        # After an overshoot, mixing with the far side would only slow a crawl further.
        dawdles = (haste > 0) & (jnp.abs(mixed) <= jnp.abs(step))
        move = jnp.where(trusted & concave & ~dawdles, mixed, hurried)
        move = jnp.where(point.pinned, -point.residual, move)
        closing_in = trusted & ~dawdles & (jnp.abs(step / markup).max() < 1e-2)
        move = jnp.where(closing_in, move, jnp.clip(move, -radius, radius))
        if market.demand.price.needs_positive_prices:
            move = jnp.maximum(move, -0.9 * prices)

        plain = state.attempt == self.attempts - 1
        moved = project(market, jnp.where(plain, point.target, prices + move))
        mixer = state.mixer.forget(~trusted).remember(prices, step)
        return Step(moved, _State(state.attempt, mixer, drift, moved - prices, radius, crawls))


def _firm_mean(market: Market, point: Conditions, step: Float[Array, " J"]) -> Float[Array, " J"]:
    """The part of `step` that moves all of a firm's free markups in proportion.

    Only this part is slow. To hurry the rest would throw the firm's relative prices off.
    """
    weights, markup = jnp.where(point.pinned, 0, point.shares), point.markup_units
    total, mass = pool(market, jnp.stack([weights * step / markup, weights], axis=1)).T
    return jnp.where(mass > 0, markup * ratio(total, mass), step)


def _learn(
    state: _State, drift: Float[Array, " J"], markup: Float[Array, " J"]
) -> tuple[Float[Array, " J"], Int[Array, " J"]]:
    """Shorten the moves of a price that overshot, and count how long each has crawled.

    Both happen when one firm has nearly all of the market: plain steps creep up by 1/α at a time,
    and fall all the way back from just beyond the answer.
    """
    onward, before = drift * jnp.sign(state.drift), jnp.abs(state.drift)
    stride = jnp.abs(state.move / markup)
    followed = (state.move * jnp.sign(state.drift) > 0) & (stride > 0.3 * stride.max())
    hurrying = state.crawls > _PATIENCE
    overshot = followed & (onward < jnp.where(hurrying, 0, -0.5 * before))
    shorter = jnp.minimum(0.6 * jnp.abs(state.move), state.radius)
    radius = jnp.where(overshot, shorter, 1.3 * state.radius)
    # A price in a hurry stays so when it turns round, and its moves then bisect.
    kept = jnp.where(hurrying & (onward < 0), state.crawls - 1, 0)
    return radius, jnp.where(onward > 0.8 * before, state.crawls + 1, kept)
