"""Shares, profits and markup functions at given prices. Each takes one market or a batch."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.demand.choice import highest_reservation_prices
from jaxbertrand.game import accounts
from jaxbertrand.game.calling import measure, parse_prices
from jaxbertrand.game.conditions import eta_margins, evaluate, market_shares
from jaxbertrand.game.market import Market
from jaxbertrand.game.recovery import recover_costs
from jaxbertrand.numerics.groups import group_sums
from jaxbertrand.support.inputs import to_device


@measure
def shares(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """Market shares, P[j] = Σ_s weights[s] L[s, j]."""
    return market_shares(market, prices)


@measure
def profits(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """Each product's profit: `size * shares * (receipts - costs)`, after taxes."""
    return accounts.product_profits(market, prices, market_shares(market, prices))


def firm_profits(market: Market, prices: ArrayLike) -> Float[Array, " F"]:
    """Profits by firm, in the order of `market.firm_labels`; padded to J if those are unknown."""
    totals = _firm_profits(market, prices)
    return totals if market.firm_labels is None else totals[: len(market.firm_labels)]


@measure
def _firm_profits(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    owners = market.owners
    return jnp.pad(
        group_sums(profits(market, prices), owners.index, owners.count),
        (0, prices.size - owners.count),
    )


@measure
def tax_revenue(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The tax collected on each product. A subsidy counts as negative."""
    wedge = jnp.where(market.available, prices - accounts.receipts(market, prices), 0)
    return wedge * market.size * market_shares(market, prices)


@measure
def zeta(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """ζ = Λ⁻¹(Γ̃ᵀ(p − c) − P). Stationary prices have margins, after taxes, equal to it.

    Above every reservation price it takes its limit: the profit that the firm's other products
    earn from the richest consumer.
    """
    return evaluate(market, prices, "as needed").zeta


@measure
def eta(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The BLP markups η = −(D̃Pᵀ)⁻¹P, after taxes. NaN if that system has no solution."""
    return eta_margins(market, evaluate(market, prices), bounded=False)


@measure
def combined_gradient(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The derivative of each price setter's objective in that price: `size` times Λ(p − c − ζ)."""
    point = evaluate(market, prices, "as needed")
    weights = market.size * accounts.own_weights(market)
    return weights * point.response * (point.margins - point.zeta)


def implied_costs(market: Market, prices: ArrayLike) -> Float[Array, " J"]:
    """The `costs` at which `prices` are stationary: receipts less η. Bounds are ignored.

    Outside `jit` it warns of any firm whose profit then has a minimum or a saddle at `prices`.
    """
    prices = parse_prices(market, prices)
    return to_device(recover_costs(market, prices, None, stationary_costs, directly=False))


@measure
def stationary_costs(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """`implied_costs` without its warning."""
    # The old costs play no part, not even through a NaN placeholder.
    blank = eqx.tree_at(lambda m: m.costs, market, jnp.zeros_like(prices))
    point = evaluate(blank, prices)
    marginal = accounts.receipts(market, prices) - eta_margins(blank, point, bounded=False)
    if market.cost_curve is not None:
        quantities = market.size * point.shares
        curve = market.cost_curve
        at_zero, slope = jax.jvp(
            lambda c: curve.marginal(c, quantities), (blank.costs,), (jnp.ones_like(prices),)
        )
        marginal = (marginal - at_zero) / slope
    return jnp.where(market.available, marginal, market.costs)


@measure
def natural_residual(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """p − clip(p + ∇̃π, 0, ς*), which is 0 at each solution of the variational formulation.

    It also vanishes wherever nobody buys, so most of its zeros are not equilibria.
    """
    low, high = accounts.bounds(market)
    high = jnp.minimum(high, highest_reservation_prices(market.demand))
    moved = jnp.clip(prices + combined_gradient(market, prices), jnp.maximum(low, 0), high)
    return jnp.where(market.available, prices - moved, 0)
