"""One player's problem with all other prices held: its curvature, and a search for gains."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.demand.blocks import map_draws
from jaxbertrand.demand.choice import choice_set, choose
from jaxbertrand.games.limits import Multipliers
from jaxbertrand.games.pricing import Conditions, PricingGame
from jaxbertrand.games.sums import sales
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import dot, ratio
from jaxbertrand.solvers.accelerated import climb
from jaxbertrand.solvers.stopping import default_rtol
from jaxbertrand.support import axes

_ASCENT_STEPS = 60


class BestResponse(NamedTuple):
    """A game of M products, in which only the player's `own` prices can move.

    `products` are their positions in the whole market, and `weights` turn profits into the
    player's objective.
    """

    game: PricingGame
    prices: Float[Array, " M"]
    own: Bool[Array, " M"]
    products: Int[Array, " M"]
    weights: Float[Array, " M"]

    @classmethod
    def of(
        cls, game: PricingGame, prices: Float[Array, " J"], own: Bool[Array, " J"], width: int
    ) -> "BestResponse":
        """That of whoever sets the `own` prices, with those first, in `width` products."""
        game = game.for_player(own)
        products = jnp.argsort(~own, stable=True)[:width]
        market = game.market
        weights = own if market.given_ownership is None else market.ownership[products[0]]  # type: ignore[index]
        if can_fold_rivals(market):
            rivals = choice_set(market.demand, prices, market.available & ~own)
            outside = map_draws(lambda block: choose(block, rivals).log_sum, market.demand)
            # One firm is left, and its index must stay below the number of products that are kept.
            changes = outside, own, jnp.zeros_like(market.owners.index)
            market = eqx.tree_at(
                lambda m: (m.demand.outside, m.available, m.owners.index), market, changes
            )
        game = dataclasses.replace(game, market=market).holding(~own, prices)
        game = dataclasses.replace(game, market=axes.take(game.market, "J", own.size, products))
        weights = weights[products].astype(prices.dtype)
        return cls(game.prepared(), prices[products], own[products], products, weights)

    def payoff(self, prices: Float[Array, " M"]) -> Float[Array, ""]:
        payoff, _ = self._outcome(prices)
        return payoff

    def objective(self, prices: Float[Array, " M"]) -> Float[Array, ""]:
        """The player's payoff, and −∞ where it breaks a constraint that has no fine."""
        market = self.game.market
        payoff, sold = self._outcome(prices)
        if not (limits := self.game.limits):
            return payoff
        violations = (
            jnp.where(limit.ceiling == jnp.inf, limit.violation(market.size * sold), 0)
            for limit in limits.values()
        )
        # What rounding lets through must not count as a gain.
        excess = jnp.stack(list(violations)).max(initial=0)
        penalty = 10 * market.size * jnp.sum(self.weights * sold * jnp.abs(prices))
        is_feasible = excess < 100 * default_rtol(prices.dtype)
        return jnp.where(is_feasible, payoff - excess * penalty, -jnp.inf)

    def _outcome(self, prices: Float[Array, " M"]) -> tuple[Float[Array, ""], Float[Array, " M"]]:
        sold, selection = sales(self.game.market, prices)
        profits = self.game.profits(self.game.vector(prices), sold, selection)
        return jnp.sum(self.weights * profits), sold


def can_fold_rivals(market: Market) -> bool:
    """Whether rivals matter to a firm only as the outside good does."""
    return (
        market.given_ownership is None
        and market.demand.nests is None
        and market.demand.mesh is None
    )


def is_concave(
    problem: BestResponse, point: Conditions, multipliers: Multipliers
) -> Bool[Array, ""]:
    """Whether the Hessian in the player's free prices is negative definite, by Cholesky.

    At stationary prices the Hessian is −|Λ| A, with A the Jacobian of the ζ residual. Scaled by
    |Λ|^(−1/2) on both sides, its entries are ±√(A[k, l] A[l, k]), in which no share appears.
    With constraints it is the Lagrangian's, along the moves that keep the binding ones.
    """
    game = problem.game
    free = problem.own & point.free[problem.products]
    multipliers = {
        k: jnp.where(problem.own, multipliers[k][problem.products], 0) for k in game.limits
    }
    market = game.market
    relaxed = game.relaxed(multipliers)

    def results(prices: Float[Array, " M"]) -> tuple[Array, ...]:
        moved = relaxed.at(prices)
        return (moved.residual, moved.shares) if multipliers else (moved.residual,)

    product = jax.linearize(results, problem.prices)[1]
    identity = jnp.eye(free.size, dtype=problem.prices.dtype)

    def add_row(k: Array, matrices: tuple[Array, ...]) -> tuple[Array, ...]:
        return jax.tree.map(lambda rows, row: rows.at[k].set(row), matrices, product(identity[k]))

    start = (identity, 0 * identity) if multipliers else (identity,)
    jacobians = jax.lax.fori_loop(0, problem.own.sum(), add_row, start)
    scaled = in_symmetric_form(jacobians[0])
    root = jnp.sqrt(jnp.abs(point.response[problem.products]) * accounts.retained(market))
    for name, limit in game.limits.items():
        multiplier = multipliers[name]
        share_jacobian = jacobians[1]
        normals = ratio(limit.total((share_jacobian * limit.usage[None]).T), root[None])
        binds = (multiplier > 0) & (multiplier < limit.ceiling * (1 - 1e-6))
        normals = jnp.where(binds[:, None] & free[None], normals, 0)
        normals = ratio(normals, jnp.linalg.norm(normals, axis=1, keepdims=True))
        # A steep penalty on moves across a binding constraint leaves only those along it to count.
        scaled += jnp.finfo(root.dtype).eps ** -0.35 * dot(normals.T, normals)
    return is_positive_definite(scaled, free)


def in_symmetric_form(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A matrix that is symmetric but for a positive scale on each side, with equal scales."""
    return jnp.sign(matrix) * jnp.sqrt(jnp.maximum(matrix * matrix.T, 0))


def is_positive_definite(matrix: Float[Array, "n n"], among: Bool[Array, " n"]) -> Bool[Array, ""]:
    identity = jnp.eye(among.size, dtype=matrix.dtype)
    factor = jnp.linalg.cholesky(jnp.where(among[:, None] & among[None], matrix, identity))
    return jnp.isfinite(factor).all()


def best_found(
    problem: BestResponse, starts: Float[Array, "n M"], at_once: bool
) -> tuple[Float[Array, " M"], Array]:
    """The best of `starts` and of the ascents from them, with its objective."""
    rtol = default_rtol(starts.dtype) ** 0.7
    steps = _ASCENT_STEPS
    if problem.game.limits:
        rtol = default_rtol(starts.dtype)
        steps = 3 * steps

    def ascend(start: Float[Array, " M"]) -> Float[Array, "2 M"]:
        start = problem.game.by_product(problem.game.start(start))
        end = climb(problem.game, start, rtol, steps).evaluation.x
        return jnp.stack([start, problem.game.by_product(end)])

    pairs = jax.vmap(ascend)(starts) if at_once else jax.lax.map(ascend, starts)
    candidates = pairs.reshape(-1, starts.shape[1])
    values = jax.lax.map(problem.objective, candidates, batch_size=len(starts) if at_once else None)
    values = jnp.nan_to_num(values, nan=-jnp.inf)
    return candidates[values.argmax()], values.max()
