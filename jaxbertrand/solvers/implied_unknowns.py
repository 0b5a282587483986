"""The multipliers that given prices imply. At an equilibrium they are the equilibrium's."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbertrand.games import limits
from jaxbertrand.games.bertrand import evaluate
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.anderson import Anderson
from jaxbertrand.numerics.implicit import Root, implicit_root

_STEPS = 300


def implied_unknowns(market: Market, prices: Float[Array, " J"]) -> Float[Array, " n"]:
    """`prices`, and the multipliers that are their own targets there."""
    if not market.constrained:
        return prices
    return jnp.concatenate([prices, implicit_root(_search, _equations, (market, prices), None).x])


def implied_multipliers(market: Market, prices: Float[Array, " J"]) -> limits.Multipliers:
    return limits.separate(market, implied_unknowns(market, prices))[1]


def _equations(given: tuple[Market, Array], multipliers: Float[Array, " m"]) -> tuple[Array, None]:
    market, prices = given
    return evaluate(market, jnp.concatenate([prices, multipliers])).residual[prices.size :], None


def _search(given: tuple[Market, Array], _: None) -> Root:
    market, prices = given
    count, rtol = prices.size, 100 * jnp.finfo(prices.dtype).eps

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, least, _, best, _, x, mixer = carry
        point = evaluate(market, jnp.concatenate([prices, x]))
        step, units = -point.residual[count:], point.units[count:]
        error = jnp.abs(step / units).max()
        # A mixed step that made things much worse gives way to plain ones.
        mixer = mixer.forget(error > 2 * least)
        moved = jnp.concatenate([prices, x + mixer.mix(x, step, 1 / units)])
        best, least = jnp.where(error < least, x + step, best), jnp.minimum(error, least)
        moved = accounts.project(market, moved)[count:]
        return steps + 1, least, error, best, units, moved, mixer.remember(x, step)

    zeros, far = limits.unknowns(market, prices)[count:], jnp.full((), jnp.inf, prices.dtype)
    start = jnp.int32(0), far, far, zeros, zeros + 1, zeros, Anderson.empty(zeros, 5)
    last = jax.lax.while_loop(lambda c: (c[0] < _STEPS) & (c[2] > rtol), advance, start)
    least, best, units = last[1], last[3], last[4]
    return Root(best, None, least < rtol**0.6, units, zeros + 1, None)
