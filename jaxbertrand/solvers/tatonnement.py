"""Iterated best responses."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbertrand.games.pricing import Conditions, PricingGame
from jaxbertrand.solvers.abstract import AbstractSolver, Step, takes_game
from jaxbertrand.solvers.accelerated import climb
from jaxbertrand.solvers.status import Code
from jaxbertrand.solvers.stopping import default_rtol, relative_residuals

# The most steps of one best response.
_ASCENT_STEPS = 100


class Tatonnement(AbstractSolver):
    """In each step, every firm in turn climbs to a local maximum of its profit.

    Nothing guarantees that this converges, and a step costs about as much as F solves.

    Args:
        min_share, gradient_tol: as in `AbstractSolver`.

    Examples:
        >>> market = jb.example_market()
        >>> print(np.round(jb.solve(market, [2.5, 2.8, 3.7], solver=jb.Tatonnement()).prices, 3))
        [2.491 2.832 3.672]
    """

    _takes_any_game: ClassVar[bool] = False

    @takes_game
    def step(self, game: PricingGame, point: Conditions, state: None) -> Step:
        firm_of = game.players
        # A best response need only be a good deal closer than the rivals are to theirs.
        eps = jnp.finfo(point.prices.dtype).eps
        rtol = jnp.clip(
            relative_residuals(point).max() / 100, 8 * eps, default_rtol(eps.dtype) ** 0.5
        )

        def respond(
            firm: Int[Array, ""], carry: tuple[Float[Array, " J"], Int[Array, ""]]
        ) -> tuple[Float[Array, " J"], Int[Array, ""]]:
            prices, evaluations = carry
            run = climb(game.holding(firm_of != firm, prices), prices, rtol, _ASCENT_STEPS)
            moved = jnp.where(run.has(Code.NONFINITE), jnp.nan, run.evaluation.x)
            return moved, evaluations + run.evaluations

        start = (point.prices, jnp.int32(0))
        prices, evaluations = jax.lax.fori_loop(0, firm_of.max() + 1, respond, start)
        return Step(prices, None, evaluations)
