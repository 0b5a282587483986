"""The search for deviations in any game, by that game's own conditions.

A player climbs from several starts while the game holds what its rivals have chosen. Where those
choices are not prices, the rivals' prices must settle before a payoff counts.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.games.pricing import PricingGame
from jaxbertrand.games.sums import sales
from jaxbertrand.market.market import Market
from jaxbertrand.market.profit_weights import own_weights, weights_of_setters
from jaxbertrand.numerics.arrays import dense_jacobian, ratio
from jaxbertrand.solvers.accelerated import climb
from jaxbertrand.solvers.status import Code
from jaxbertrand.solvers.stopping import default_rtol
from jaxbertrand.verdicts.best_response import in_symmetric_form, is_positive_definite
from jaxbertrand.verdicts.scan import PriceScan

_STEPS = 150


def examine(
    game: PricingGame,
    prices: Float[Array, "... J"],
    wanted: Bool[Array, "... J"],
    players: Int[Array, " n"],
) -> tuple[Float[Array, "... J"], Float[Array, "... J"], Bool[Array, "... J"]]:
    """By product, its player's best prices, its gain, and whether its payoff is concave here.

    A gain in several markets is shared among them as the player's payoff is.
    """
    x = game.at_prices(prices)
    rtol = default_rtol(prices.dtype)
    point = game.at(x)
    scan = _scan(game, prices)
    # This is minus the Hessian in the players' own choices, but for a positive scale on each side.
    jacobians = dense_jacobian(lambda x: jnp.stack(game.choices(x)), x)
    of_conditions = jacobians[:, 0]
    of_choices = jacobians[:, 1]
    curvature = in_symmetric_form(jnp.linalg.solve(of_choices.T, of_conditions.T).T)
    wanted = game.largest(wanted.astype(x.dtype)) > 0

    def respond(state: tuple[Bool[Array, " n"], tuple[Array, ...]]) -> Any:
        """Examine the first player that is left."""
        left, so_far = state
        own = players == players[left.argmax()]
        rows = game.by_product(own) & game.market.available
        deviating = game.deviating(own, point)

        def payoffs(x: Float[Array, " n"]) -> Float[Array, "..."]:
            profits = game.profits(x, *game.each(sales, game.unknowns(x).prices))
            return game.each(_payoff, rows, profits)

        def phase(x: Float[Array, " n"], free: Array) -> tuple[Array, tuple[Array, Array]]:
            """Let the player climb if it is `free`. Otherwise only its rivals' prices settle."""
            run = climb(deviating.holding(own & ~free, x), game.by_product(x), rtol, _STEPS)
            x = run.evaluation.x
            payoff = jnp.nan_to_num(payoffs(x).sum(), nan=-np.inf)
            return x, (x, jnp.where(run.has(Code.CONVERGED), payoff, -np.inf))

        def ascend(start: Float[Array, " n"]) -> tuple[Array, Array]:
            start = game.project(jnp.where(own, start, x))
            return jax.lax.scan(phase, start, jnp.array([False, True, False]))[1]

        reached, values = jax.lax.map(ascend, scan.starts(x, x, own))
        now = payoffs(x)
        at_stake = jnp.abs(now).sum()
        part = jnp.where(at_stake == 0, 1 / now.size, ratio(jnp.abs(now), at_stake))
        results = (
            game.by_product(reached.reshape(-1, x.size)[values.argmax()]),
            ((values.max() - now.sum()) * part)[..., None],
            is_positive_definite(curvature, own & point.free),
        )
        updated = jax.tree.map(lambda new, old: jnp.where(rows, new, old), results, so_far)
        return left & ~own, updated

    unexamined = prices, jnp.zeros_like(prices), jnp.ones(prices.shape, bool)
    _, results = jax.lax.while_loop(lambda state: state[0].any(), respond, (wanted, unexamined))
    return results


def _payoff(
    market: Market, own: Bool[Array, " J"], profits: Float[Array, " J"]
) -> Float[Array, ""]:
    weights = weights_of_setters(market, own[None])[0] * own_weights(market)[own.argmax()]
    return jnp.sum(weights * profits)


def _scan(game: PricingGame, prices: Float[Array, "... J"]) -> PriceScan:
    """What each price would do alone under Bertrand competition, as a source of starts."""
    by_product = game.each(lambda m, p: PriceScan.of(Bertrand(m), Bertrand(m).at(p)), prices)
    peaked = (by_product.gains > -np.inf).astype(prices.dtype)
    moves = ratio(game.vector(peaked * by_product.moves), game.vector(peaked))
    return jax.tree.map(game.vector, by_product)._replace(
        moves=moves,
        gains=game.largest(by_product.gains, -np.inf),
        most_markup=game.largest(by_product.most_markup),
    )
