"""Whether each firm's profit is at a maximum, at concrete prices and in NumPy."""

import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.compiling import program
from jaxbertrand.demand.choice import Choices
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.market.accounts import without_small_firms
from jaxbertrand.market.market import Market
from jaxbertrand.market.ownership import FirmWeights
from jaxbertrand.numerics.arrays import dense_jacobian
from jaxbertrand.support.memory import fits


def _players(market: Market, sold: np.ndarray) -> Iterator[tuple[Int[np.ndarray, " M"], Any]]:
    """The products of each price setter, and its weight on the profit from every product."""
    keys = market.owners.keys
    ownership = market.given_ownership
    for firm in np.unique(market.owners.index[without_small_firms(market, sold).astype(bool)]):
        own = sold & (market.owners.index == firm)
        if ownership is None:
            yield np.flatnonzero(own), own
        elif isinstance(ownership, FirmWeights):
            (row,) = ownership.among(keys[own][:1], own[None], keys)
            yield np.flatnonzero(own), np.where(sold, row, 0)
        else:
            rows = np.where(sold, ownership, 0)
            for row in np.unique(rows[own], axis=0):
                yield np.flatnonzero(own & (rows == row).all(axis=1)), row


def not_at_maximum(
    market: Market,
    receipts: Float[np.ndarray, " J"],
    costs: Float[np.ndarray, " J"],
    sold: Bool[np.ndarray, " J"],
    choices: Choices,
) -> Iterator[int]:
    """A product of each player whose Hessian has a positive eigenvalue."""
    cost_slopes = np.zeros_like(costs)
    if market.cost_curve is not None:
        quantities = market.size * (choices.probabilities @ market.demand.weights)
        marginal = functools.partial(market.cost_curve.marginal, jax.device_put(costs))
        costs, cost_slopes = jax.device_get(
            jax.jvp(marginal, (quantities,), (market.size + cost_slopes,))
        )
    margins = np.where(sold, receipts - costs, 0)
    tolerance = np.finfo(costs.dtype).eps ** 0.5
    for own, profit_weights in _players(market, sold & choices.odds.any(axis=1)):
        if not fits((own.size, own.size), costs.dtype):
            continue
        hessian = scaled_hessian(market, choices, margins, cost_slopes, own, profit_weights)
        if np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[-1] > tolerance:
            yield own[0]


def not_at_maximum_by_autodiff(
    market: Market, prices: np.ndarray, costs: np.ndarray, sold: Bool[np.ndarray, " J"]
) -> Iterator[int]:
    """The same, for the markets that `scaled_hessian` does not cover."""
    jacobian = np.asarray(_residual_jacobian(market, prices, costs))
    for own, _ in _players(market, sold):
        block = jacobian[np.ix_(own, own)]
        # Rows scaled by positive numbers leave the signs of a Hessian's eigenvalues as they are.
        if np.isfinite(block).all() and np.linalg.eigvals(block).real.min() < -1e-6:
            yield own[0]


@program
def _residual_jacobian(market: Market, prices: Array, costs: Array) -> Float[Array, "J J"]:
    game = game_of(eqx.tree_at(lambda m: m.costs, market, costs))
    return dense_jacobian(lambda p: -game.at(p).ascent, prices)


def scaled_hessian(
    market: Market,
    choices: Choices,
    margins: Float[np.ndarray, " J"],
    cost_slopes: Float[np.ndarray, " J"],
    own: Int[np.ndarray, " M"],
    profit_weights: Float[np.ndarray, " J"],
) -> Float[np.ndarray, "M M"]:
    """The Hessian of Σ profit_weights × profit in the `own` prices, over √|λ| on both sides.

    With utilities v, margins x (weights included), a draw's profit Π, its mean Y within a nest,
    probabilities L and, within a nest, c:

        ∂Π/∂v[k] = L[k] e[k] / (1 − ρ),   e[k] = x[k] − ρ Y − (1 − ρ) Π.

    A second derivative in prices is then a diagonal, less a symmetric product over all the own
    products, less another within each nest.
    """
    demand = market.demand
    counted = np.flatnonzero(profit_weights)
    weights = demand.weights
    nests = demand.nests

    def rows(values: Any) -> np.ndarray:
        return values if len(values) == 1 else values[own]

    odds = choices.odds[own] * choices.draw_scale  # L, but for each product's own scale
    chosen = choices.odds[counted] * choices.draw_scale * choices.product_scale[counted, None]
    slope = rows(choices.slope)
    convexity = slope**2 + rows(choices.curvature)
    worth = profit_weights[counted] * margins[counted]
    retained = (profit_weights / (1 + market.tax_rate))[own, None]
    rho: Any = 0
    excess = (profit_weights * margins)[own, None] - worth @ chosen
    nest = None if choices.within_nest is None else choices.within_nest.levels[0]
    if nests is not None and nest is not None:
        rho = nests.rho[nests.index[own], None]
        nearby = nests.index[own, None] == nests.index
        nest_mean = (nearby[:, counted] * worth) @ nest.conditional[counted]
        excess = excess + rho * (worth @ chosen - nest_mean)
    # `slope` and `convexity` come divided by 1 − ρ, once and twice.
    weighted = odds * (slope * weights)
    root = np.sqrt(choices.product_scale[own, None])
    excess_odds = odds * excess
    response = retained[:, 0] * weighted.sum(axis=1)
    across = (1 - rho) * root * root.T * (weighted @ (retained * odds + slope * excess_odds).T)
    hessian = np.diag((convexity * excess_odds) @ weights + 2 * response) - across - across.T
    if nests is not None and nest is not None:
        inside = np.sqrt(odds * nest.conditional[own])
        spread = (excess + (profit_weights * margins)[own, None] - nest_mean) / 2
        within = (inside * slope * rho * weights) @ (inside * (retained + slope * spread)).T
        hessian -= nearby[:, own] * (within + within.T)
    if market.cost_curve is not None:
        leaving = root * weighted
        moves = np.where(own[:, None] == counted, leaving.sum(axis=1, keepdims=True), 0)
        moves = moves - ((1 - rho) * leaving) @ chosen.T
        if nests is not None and nest is not None:
            moves -= nearby[:, counted] * ((rho * leaving) @ nest.conditional[counted].T)
        hessian -= (moves * (profit_weights * cost_slopes)[counted]) @ moves.T
    scale = np.sqrt(np.abs(response))
    return hessian / scale / scale[:, None]
