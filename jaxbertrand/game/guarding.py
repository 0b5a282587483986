"""Pay for the guards against overflow only in a market that needs them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.game.market import Market

Guard = Bool[Array, ""] | bool
Guardable = Callable[[Market, Float[Array, " J"], Guard], Float[Array, " J"]]


def guard_if_needed(
    function: Guardable, market: Market, prices: Float[Array, " J"]
) -> Float[Array, " J"]:
    """`function` unguarded, and again with guards if that gives NaN. Derivatives use guards."""

    def unfinished(state: tuple[Array, Int[Array, ""]]) -> Bool[Array, ""]:
        return (state[1] < 2) & jnp.isnan(state[0]).any()

    @eqx.filter_custom_jvp
    def run(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
        # A loop holds one copy of the kernel, where a branch would compile two.
        return jax.lax.while_loop(
            unfinished,
            lambda state: (function(market, prices, state[1] > 0), state[1] + 1),
            (jnp.full_like(prices, jnp.nan), jnp.int32(0)),
        )[0]

    @run.def_jvp
    def run_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        return eqx.filter_jvp(
            lambda market, prices: function(market, prices, True), primals, tangents
        )

    return run(market, prices)
