"""Solve with the Jacobian of Bertrand's residual in JAX, by its closed form for plain mixed logit.

Autodiff is the definition. Its product makes three times as many passes over the draws.

In the symbols of bertrand.py, let a product's residual have the slopes a, b and c in its sums P, λ
and Γ̃ᵀm. A change in prices and margins moves each draw's log-sum by Σ L D dp, and what a firm
earns from it by the firm's Σ L (dm + m D dp). The residual moves by L D c times the second, less
L (a + D (b + 2 c π)) times the first.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbertrand.backend.batching import ACCELERATOR_CELLS
from jaxbertrand.demand.blocks import ScaledSums
from jaxbertrand.demand.choice import choose
from jaxbertrand.demand.native_derivatives import LinearSystem
from jaxbertrand.games.at_root import GameAtRoot, has_constant_costs, kernel_inputs
from jaxbertrand.games.pricing import PricingGame
from jaxbertrand.games.sums import recapture, sums_of
from jaxbertrand.market.market import Market
from jaxbertrand.market.ownership import FirmWeights
from jaxbertrand.market.profit_weights import pool
from jaxbertrand.numerics.arrays import dot
from jaxbertrand.numerics.linear import solve_checked
from jaxbertrand.numerics.response import Root


def covers(market: Market) -> bool:
    """Profit weights must be symmetric, and four S×J arrays must fit in memory."""
    demand = market.demand
    weights = market.given_ownership
    is_symmetric = weights is None or (isinstance(weights, FirmWeights) and not weights.excess.size)
    fits = demand.mesh is None and math.prod(demand.shape) <= ACCELERATOR_CELLS
    return has_constant_costs(market) and demand.nests is None and is_symmetric and fits


def solve(game: PricingGame, root: Root, transposed: bool, rhs: Array) -> Float[Array, " J"]:
    market = game.market
    on_sale, margins = kernel_inputs(market, root.x)
    choices = choose(market.demand, on_sale)
    sums = sums_of(market, market.demand, choices, margins)
    pooled, scale = recapture(market, choices, margins)
    π = pooled * scale[None]
    D = choices.slope
    L = choices.probabilities
    scaled_L = choices.odds * choices.draw_scale[None]

    def solve_scaled(system: LinearSystem) -> Float[Array, " J"]:
        a, b, c = (factor[:, None] for factor in system.rows)
        dp = system.prices[:, None]
        dm = system.margins[:, None]
        # Each pair has what goes with a firm's earnings, and what goes with the log-sum.
        columns = L * (dm + margins[:, None] * D * dp), L * D * dp
        rows = scaled_L * D * c, scaled_L * (a + D * (b + 2 * c * π))
        to_firm, to_log_sum = rows if transposed else columns
        from_firm, from_log_sum = columns if transposed else rows

        def product(v: Float[Array, " J"]) -> Float[Array, " J"]:
            moved = from_firm * pool(market, to_firm, v) - from_log_sum * dot(v, to_log_sum)[None]
            return system.diagonal * v + jnp.sum(moved * market.demand.weights[None], axis=1)

        return solve_checked(product, system.rhs)

    at_root = GameAtRoot(game, root, ScaledSums(choices.log_scale, sums))
    return at_root.solve(solve_scaled, transposed, rhs)
