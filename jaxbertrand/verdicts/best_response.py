"""One player's problem with all other prices held: its curvature, and a search for gains."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.demand.blocks import map_draws
from jaxbertrand.demand.choice import choice_set, choose
from jaxbertrand.games import limits
from jaxbertrand.games.bertrand import Conditions, evaluate, sales
from jaxbertrand.games.sums import prepared
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.market.standard import Standard
from jaxbertrand.measures.quantities import net_profits
from jaxbertrand.numerics.arrays import dot, ratio
from jaxbertrand.solvers.accelerated import climb
from jaxbertrand.solvers.driver import hold, starting_prices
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

    def payoff(self, prices: Float[Array, " M"]) -> Float[Array, ""]:
        return self._outcome(prices)[0]

    def objective(self, prices: Float[Array, " M"]) -> Float[Array, ""]:
        """The player's payoff, and −∞ where it breaks a constraint that has no fine."""
        market, (payoff, sold) = self.market, self._outcome(prices)
        if not market.constrained:
            return payoff
        violations = (
            jnp.where(limit.ceiling == jnp.inf, limit.violation(market.size * sold), 0)
            for limit in limits.limits(market)
        )
        # What rounding lets through must not count as a gain.
        excess = jnp.stack(list(violations)).max(initial=0)
        stake = 10 * market.size * jnp.sum(self.weights * sold * jnp.abs(prices))
        return jnp.where(
            excess < 100 * default_rtol(prices.dtype), payoff - excess * stake, -jnp.inf
        )

    def _outcome(self, prices: Float[Array, " M"]) -> tuple[Float[Array, ""], Float[Array, " M"]]:
        sold, selection = sales(self.market, prices)
        return jnp.sum(self.weights * net_profits(self.market, prices, sold, selection, ())), sold


def can_fold_rivals(market: Market) -> bool:
    """Whether rivals matter to a firm only as the outside good does."""
    return market.ownership is None and market.demand.nests is None and market.demand.mesh is None


def problem_of(
    market: Market, prices: Float[Array, " J"], own: Bool[Array, " J"], width: int
) -> Problem:
    """The problem of whoever sets the `own` prices, with those first, in `width` products."""
    products = jnp.argsort(~own, stable=True)[:width]
    weights = own if market.ownership is None else market.ownership[products[0]]
    if market.constrained:  # Rivals serve whoever comes to them.
        kept: dict[str, Any] = {}
        if market.capacities is not None:
            kept["capacities"] = jnp.where(own, market.capacities, jnp.inf)
        if (standard := market.standard) is not None:
            kept["standard"] = Standard(jnp.where(own, standard.excess, 0), False, standard.fine)
        market = limits.taxed(market, 0, **kept)
    if can_fold_rivals(market):
        rivals = choice_set(market.demand, prices, market.available & ~own)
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


def is_concave(
    problem: Problem, point: Conditions, multipliers: limits.Multipliers
) -> Bool[Array, ""]:
    """Whether the Hessian in the player's free prices is negative definite, by Cholesky.

    At stationary prices the Hessian is −|Λ| A, with A the Jacobian of the ζ residual. Scaled by
    |Λ|^(−1/2) on both sides, its entries are ±√(A[k, l] A[l, k]), in which no share appears.
    With constraints it is the Lagrangian's, along the moves that keep the binding ones.
    """
    market, free = problem.market, problem.own & point.free[problem.products]
    multipliers = tuple(jnp.where(problem.own, m[problem.products], 0) for m in multipliers)
    relaxed = limits.relaxed(market, multipliers) if multipliers else market

    def results(prices: Float[Array, " M"]) -> tuple[Array, ...]:
        found = evaluate(relaxed, prices)
        return (found.residual, found.shares) if multipliers else (found.residual,)

    product = jax.linearize(results, problem.prices)[1]
    identity = jnp.eye(free.size, dtype=problem.prices.dtype)

    def add_row(k: Array, matrices: tuple[Array, ...]) -> tuple[Array, ...]:
        return jax.tree.map(lambda rows, row: rows.at[k].set(row), matrices, product(identity[k]))

    start = (identity, 0 * identity) if multipliers else (identity,)
    jacobian, *slopes = jax.lax.fori_loop(0, problem.own.sum(), add_row, start)
    scaled = jnp.sign(jacobian) * jnp.sqrt(jnp.maximum(jacobian * jacobian.T, 0))
    root = jnp.sqrt(jnp.abs(point.response[problem.products]) * accounts.retained(market))
    for limit, multiplier in zip(limits.limits(market), multipliers, strict=True):
        normals = ratio(limit.total((slopes[0] * limit.usage[None]).T), root[None])
        binds = (multiplier > 0) & (multiplier < limit.ceiling * (1 - 1e-6))
        normals = jnp.where(binds[:, None] & free[None], normals, 0)
        normals = ratio(normals, jnp.linalg.norm(normals, axis=1, keepdims=True))
        scaled += jnp.finfo(root.dtype).eps ** -0.35 * dot(normals.T, normals)
    factor = jnp.linalg.cholesky(jnp.where(free[:, None] & free[None], scaled, identity))
    return jnp.isfinite(factor).all()


def best_found(
    problem: Problem, starts: Float[Array, "n M"], at_once: bool
) -> tuple[Float[Array, " M"], Array]:
    """The best of `starts` and of the ascents from them, with its objective."""
    rtol, steps = default_rtol(starts.dtype) ** 0.7, _ASCENT_STEPS
    if problem.market.constrained:
        rtol, steps = default_rtol(starts.dtype), 3 * steps

    def ascend(start: Float[Array, " M"]) -> Float[Array, "2 M"]:
        start = starting_prices(problem.market, start)
        end = climb(problem.market, start, rtol, steps).evaluation.prices
        return jnp.stack([start, end[: start.size]])

    candidates = (jax.vmap(ascend)(starts) if at_once else jax.lax.map(ascend, starts)).reshape(
        -1, starts.shape[1]
    )
    values = jnp.nan_to_num(
        jax.lax.map(problem.objective, candidates, batch_size=len(starts) if at_once else None),
        nan=-jnp.inf,
    )
    return candidates[values.argmax()], values.max()
