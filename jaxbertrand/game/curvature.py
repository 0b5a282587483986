"""A quick test that each firm's profit is at a maximum, for concrete prices and costs.

It runs whenever costs are recovered, so it must cost less than compiling `verify` would. The choice
kernel supplies each draw's probabilities, and NumPy forms each firm's Hessian from them.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.demand.choice import Choices, choose, make_offer
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.game import accounts
from jaxbertrand.game.market import Market
from jaxbertrand.support import inputs
from jaxbertrand.support.display import listing
from jaxbertrand.support.limits import fits


def warn_if_not_maxima(
    market: Market,
    prices: Float[Any, "... J"],
    market_ids: Sequence[Any] | np.ndarray | None = None,
) -> None:
    """Name each firm whose profit has a minimum or a saddle at these stationary prices."""
    if not inputs.is_concrete(market, prices):
        return
    if not fits(market.demand.shape[-2:], market.costs.dtype):
        return
    # A single market is a batch of one here.
    lift = (lambda a: np.asarray(a)[None]) if market.size.ndim == 0 else np.asarray
    batch, prices, firms = jax.tree.map(lift, market), lift(prices), lift(market.firms)
    found = []
    for t, (_, sold, choices) in enumerate(local_choices(batch.demand, prices, batch.available)):
        one = jax.tree.map(lambda leaf, t=t: leaf[t], batch)
        label = f" in market {t if market_ids is None else market_ids[t]}" * market.size.ndim
        found += [
            f"firm {firms[t, j]}{label}" for j in _not_at_maximum(one, prices[t], sold, choices)
        ]
    if found:
        inputs.warn(
            f"At the recovered costs, profit is at a minimum or a saddle, and not at a maximum, "
            f"for {listing(list(dict.fromkeys(found)))}. No firm would choose such prices, so even "
            "a tiny change can move them far. Check the demand estimates, or supply costs."
        )


def local_choices(
    demand: MixedLogit, prices: Float[Any, "T J"], available: Bool[Any, "T J"]
) -> Iterator[tuple[MixedLogit, Bool[np.ndarray, " J"], Choices]]:
    """Each market's demand, the products that it sells and everyone's choices, in NumPy."""
    leaves, structure = jax.tree.flatten(jax.device_get(demand))
    for t in range(len(prices)):
        one = jax.tree.unflatten(structure, [leaf[t] for leaf in leaves])
        yield one, *jax.tree.map(np.asarray, _choices(one, prices[t], available[t]))


@jax.jit
def _choices(demand: MixedLogit, prices: Array, available: Array) -> tuple[Array, Choices]:
    offer = make_offer(demand, prices, available)
    return offer.sold, choose(demand, offer)


def _players(market: Market, sold: np.ndarray) -> Iterator[tuple[Int[np.ndarray, " M"], Any]]:
    """The products of each price setter, and its weight on the profit from every product."""
    for firm in np.unique(market.owners.index[sold]):
        own = sold & (market.owners.index == firm)
        if market.ownership is None:
            yield np.flatnonzero(own), own
            continue
        rows = np.where(sold, market.ownership, 0)
        for row in np.unique(rows[own], axis=0):
            yield np.flatnonzero(own & (rows == row).all(axis=1)), row


def _not_at_maximum(
    market: Market, prices: Float[np.ndarray, " J"], sold: Bool[np.ndarray, " J"], choices: Choices
) -> Iterator[int]:
    """A product of each player whose Hessian has a positive eigenvalue."""
    costs, cost_slopes = market.costs, np.zeros_like(prices)
    if market.cost_curve is not None:
        shares = choices.probabilities @ market.demand.weights
        marginal = functools.partial(accounts.marginal_costs, market)
        costs, cost_slopes = jax.device_get(jax.jvp(marginal, (shares,), (np.ones_like(shares),)))
    margins = np.where(sold, prices / (1 + market.tax_rate) - market.unit_tax - costs, 0)
    tolerance = np.finfo(prices.dtype).eps ** 0.5
    for own, stakes in _players(market, sold & choices.odds.any(axis=1)):
        if not fits((own.size, own.size), prices.dtype):
            continue
        with np.errstate(all="ignore"):
            hessian = scaled_hessian(market, choices, margins, cost_slopes, own, stakes)
        if np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[-1] > tolerance:
            yield own[0]


def scaled_hessian(
    market: Market,
    choices: Choices,
    margins: Float[np.ndarray, " J"],
    cost_slopes: Float[np.ndarray, " J"],
    own: Int[np.ndarray, " M"],
    stakes: Float[np.ndarray, " J"],
) -> Float[np.ndarray, "M M"]:
    """The Hessian of Σ stakes × profit in the `own` prices, over √|λ| on both sides.

    With utilities v, margins x (stakes included), a draw's profit Π, its mean Y within a nest,
    probabilities L and, within a nest, c:

        ∂Π/∂v[k] = L[k] e[k] / (1 − ρ),   e[k] = x[k] − ρ Y − (1 − ρ) Π.

    A second derivative in prices is then a diagonal, less a symmetric product over all the own
    products, less another within each nest.
    """
    demand, counted = market.demand, np.flatnonzero(stakes)
    weights, nests = demand.weights, demand.nests

    def rows(values: Any, chosen: np.ndarray = own) -> np.ndarray:
        return np.broadcast_to(values, choices.odds.shape)[chosen]

    odds = choices.odds[own] * choices.draw_scale  # L, but for each product's own scale
    chosen = choices.odds[counted] * choices.draw_scale * choices.product_scale[counted, None]
    slope, bend = rows(choices.slope), rows(choices.slope**2 + choices.curvature)
    worth, kept = stakes[counted] * margins[counted], (stakes / (1 + market.tax_rate))[own, None]
    rho: Any = 0
    excess = (stakes * margins)[own, None] - worth @ chosen
    if nests is not None and (nest := choices.within_nest) is not None:
        rho, nearby = nests.rho[nests.index[own], None], nests.index[own, None] == nests.index
        nest_mean = (nearby[:, counted] * worth) @ nest.conditional[counted]
        excess = excess + rho * (worth @ chosen - nest_mean)
    # `slope` and `bend` come divided by 1 − ρ, once and twice.
    root = np.sqrt(odds * choices.product_scale[own, None] * odds)
    across = (root * slope * (1 - rho) * weights) @ (root * (kept + slope * excess)).T
    hessian = np.diag((odds * (bend * excess + 2 * kept * slope)) @ weights) - across - across.T
    if nests is not None and nest is not None:
        inside = np.sqrt(odds * nest.conditional[own])
        spread = (excess + (stakes * margins)[own, None] - nest_mean) / 2
        within = (inside * slope * rho * weights) @ (inside * (kept + slope * spread)).T
        hessian -= nearby[:, own] * (within + within.T)
    if market.cost_curve is not None:
        leaving = np.sqrt(choices.product_scale[own, None]) * odds * slope * weights
        moves = (own[:, None] == counted) * leaving.sum(axis=1, keepdims=True)
        moves = moves - ((1 - rho) * leaving) @ chosen.T
        if nests is not None and nest is not None:
            moves -= nearby[:, counted] * ((rho * leaving) @ nest.conditional[counted].T)
        hessian -= (moves * (stakes * cost_slopes)[counted]) @ moves.T
    scale = np.sqrt(np.abs((odds * kept * slope) @ weights))
    return hessian / scale / scale[:, None]
