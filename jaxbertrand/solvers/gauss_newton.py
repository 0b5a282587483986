"""The Gauss-Newton method on the ζ residual."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbertrand.games.pricing import Conditions, PricingGame
from jaxbertrand.numerics.arrays import norm, ratio
from jaxbertrand.solvers.abstract import AbstractSolver, Step, takes_game

_MOST_HALVINGS = 30
# A step need not be exact, since the next one corrects it.
_STEP_TOLERANCE = 1e-5
_MOST_CG_STEPS = 200


class GaussNewton(AbstractSolver):
    """Minimise ‖p − c − ζ(p)‖² by conjugate gradients on the normal equations, with backtracking.

    Its steps are Newton's, reached through a system with the squared condition number
    (Nocedal and Wright, 2006, section 10.3).

    Args:
        min_share, gradient_tol: as in `AbstractSolver`.

    Examples:
        >>> market = jb.example_market()
        >>> print(np.round(jb.solve(market, [2.5, 2.8, 3.7], solver=jb.GaussNewton()).prices, 3))
        [2.491 2.832 3.672]
    """

    _takes_any_game: ClassVar[bool] = False

    @takes_game
    def step(self, game: PricingGame, point: Conditions, state: None) -> Step:
        @jax.jit
        def residual(prices: Float[Array, " J"]) -> Float[Array, " J"]:
            return game.at(prices).residual

        value, product = jax.linearize(residual, point.prices)
        transposed = jax.linear_transpose(product, point.prices)
        size = norm(value)
        direction, _ = jax.scipy.sparse.linalg.cg(
            lambda v: transposed(product(v))[0],
            -transposed(ratio(value, size))[0],
            tol=_STEP_TOLERANCE,
            maxiter=_MOST_CG_STEPS,
        )

        def after(halvings: Array) -> Float[Array, " J"]:
            return point.prices + jnp.ldexp(size, -halvings) * direction

        def too_long(halvings: Array) -> Array:
            return (halvings < _MOST_HALVINGS) & ~(norm(residual(after(halvings))) < size)

        halvings = jax.lax.while_loop(too_long, lambda count: count + 1, jnp.int32(0))
        stuck = halvings == _MOST_HALVINGS
        prices = jnp.where(stuck, point.prices, after(halvings))
        return Step(prices, evaluations=halvings + 1, stuck=stuck)
