"""One player's problem with all other prices held: its curvature, and a search for gains."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.demand.blocks import map_draws
from jaxbertrand.demand.choice import choose, make_offer
from jaxbertrand.game import accounts
from jaxbertrand.game.conditions import Conditions, evaluate, market_shares
from jaxbertrand.game.market import Market
from jaxbertrand.game.sums import prepared
from jaxbertrand.solvers.accelerated import climb
from jaxbertrand.solvers.loop import hold, starting_prices
from jaxbertrand.solvers.stopping import default_rtol
from jaxbertrand.support import axes

_ASCENT_STEPS = 60


class Problem(NamedTuple):
    """A market of M products, in which only the player's `own` prices can move.

    `products` are their positions in the whole market, and `weights` turn profits into the
    player's objective.
    """

    market: Market
    prices: Float[Array, " M"]
    own: Bool[Array, " M"]
    products: Int[Array, " M"]
    weights: Float[Array, " M"]

    def objective(self, prices: Float[Array, " M"]) -> Float[Array, ""]:
        shares = market_shares(self.market, prices)
        return jnp.sum(self.weights * accounts.product_profits(self.market, prices, shares))


def can_fold_rivals(market: Market) -> bool:
    """Whether rivals matter to a firm only as the outside good does."""
    return market.ownership is None and market.demand.nests is None and market.demand.mesh is None


def problem_of(
    market: Market, prices: Float[Array, " J"], own: Bool[Array, " J"], width: int
) -> Problem:
    """The problem of whoever sets the `own` prices, with those first, in `width` products."""
    products = jnp.argsort(~own, stable=True)[:width]
    weights = own if market.ownership is None else market.ownership[products[0]]
    if can_fold_rivals(market):
        rivals = make_offer(market.demand, prices, market.available & ~own)
        outside = map_draws(lambda block: choose(block, rivals).log_sum, market.demand)
        # One firm is left, and its index must stay below the number of products that are kept.
        changes = outside, own, jnp.zeros_like(market.owners.index)
        market = eqx.tree_at(
            lambda m: (m.demand.outside, m.available, m.owners.index), market, changes
        )
    market = axes.take(hold(market, ~own, prices), "J", own.size, products)
    market = prepared(market)
    return Problem(
        market, prices[products], own[products], products, weights[products].astype(prices.dtype)
    )


def is_concave(problem: Problem, point: Conditions) -> Bool[Array, ""]:
    """Whether the Hessian in the player's free prices is negative definite, by Cholesky.

    At stationary prices the Hessian is −|Λ| A, with A the Jacobian of the ζ residual. Scaled by
    |Λ|^(−1/2) on both sides, its entries are ±√(A[k, l] A[l, k]), in which no share appears.
    """
    free = problem.own & point.free[problem.products]
    product = jax.linearize(lambda p: evaluate(problem.market, p).residual, problem.prices)[1]
    identity = jnp.eye(free.size, dtype=problem.prices.dtype)
    jacobian = jax.lax.fori_loop(
        0, problem.own.sum(), lambda k, rows: rows.at[k].set(product(identity[k])), identity
    )
    scaled = jnp.sign(jacobian) * jnp.sqrt(jnp.maximum(jacobian * jacobian.T, 0))
    factor = jnp.linalg.cholesky(jnp.where(free[:, None] & free[None], scaled, identity))
    return jnp.isfinite(factor).all()


def best_found(
    problem: Problem, starts: Float[Array, "n M"], at_once: bool
) -> tuple[Float[Array, " M"], Array]:
    """The best of `starts` and of the ascents from them, with its objective."""
    rtol = default_rtol(starts.dtype) ** 0.7

    def ascend(start: Float[Array, " M"]) -> Float[Array, "2 M"]:
        start = starting_prices(problem.market, start)
        return jnp.stack(
            [start, climb(problem.market, start, rtol, _ASCENT_STEPS).evaluation.prices]
        )

    candidates = (jax.vmap(ascend)(starts) if at_once else jax.lax.map(ascend, starts)).reshape(
        -1, starts.shape[1]
    )
    values = jnp.nan_to_num(
        jax.lax.map(problem.objective, candidates, batch_size=len(starts) if at_once else None),
        nan=-jnp.inf,
    )
    return candidates[values.argmax()], values.max()
