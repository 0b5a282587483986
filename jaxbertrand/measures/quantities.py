"""Shares, profits and markup functions at given prices. Each takes one market or a batch."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbertrand.demand.choice import highest_reservation_prices
from jaxbertrand.games import limits
from jaxbertrand.games.bertrand import eta_margins, evaluate, market_shares, sales
from jaxbertrand.market import accounts
from jaxbertrand.market.calling import in_order, measure, parse_prices
from jaxbertrand.market.market import Market
from jaxbertrand.measures.cost_recovery import recover_costs, warn_about_costs
from jaxbertrand.numerics.groups import group_sums
from jaxbertrand.numerics.implicit import keeping_failures_apart
from jaxbertrand.solvers.implied_unknowns import implied_multipliers
from jaxbertrand.support.inputs import check_finite, is_concrete, spread, to_device, warn


@measure
def shares(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """Market shares, P[j] = Σ_s weights[s] L[s, j]. Under `spending` they are shares of that.

    Args:
        market: one market or a batch.
        prices: one for each product.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.shares(market, prices), 3))
        [0.127 0.074 0.062]
    """
    return market_shares(market, prices)


@measure
def quantities(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The units sold: `size * shares`, and under `spending` that over the price.

    Args:
        market: one market or a batch.
        prices: one for each product.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.quantities(market, prices), 3))
        [0.127 0.074 0.062]
    """
    return market.size * sales(market, prices)[0]


@measure
def buyer_costs(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The mean cost of serving each product's buyers: its marginal cost plus their
    `consumer_costs`.

    Args:
        market: one market or a batch.
        prices: one for each product.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.buyer_costs(market, prices), 3))
        [1.  1.5 2. ]
    """
    sold, selection = sales(market, prices)
    costs = accounts.marginal_costs(market, sold) + (0 if selection is None else selection)
    return jnp.where(market.available, costs, 0)


@measure
def profits(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """Each product's profit: `quantities * (receipts - costs)`, after taxes, fines and credits.

    If credits are traded, their price is the one at which `prices` come nearest to an equilibrium.

    Args:
        market: one market or a batch.
        prices: one for each product.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.profits(market, prices), 3))
        [0.189 0.099 0.103]
    """
    trading = market.standard is not None and market.standard.trading
    multipliers = implied_multipliers(market, prices) if trading else ()
    return net_profits(market, prices, *sales(market, prices), multipliers)


def net_profits(
    market: Market,
    prices: Float[Array, " J"],
    sold: Float[Array, " J"],
    selection: Any,
    multipliers: limits.Multipliers,
) -> Float[Array, " J"]:
    """The payoff of the game, by product. Only traded credits need the `multipliers`."""
    earned = accounts.product_profits(market, prices, sold, selection)
    if market.standard is None:
        return earned
    shadow = multipliers if market.standard.trading else None
    return earned - sum(limits.payments(market, sold, shadow))


def firm_profits(market: Market, prices: ArrayLike) -> Float[Array, " F"]:
    """Profits by firm, in the order of `market.firm_labels`; padded to J if those are unknown.

    Args:
        market: one market or a batch.
        prices: one for each product.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.firm_profits(market, prices), 3))
        [0.288 0.103]
    """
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
    """The tax collected on each product. A subsidy counts as negative.

    Args:
        market: one market or a batch.
        prices: one for each product.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.tax_revenue(market, prices), 3))
        [0. 0. 0.]
    """
    wedge = jnp.where(market.available, prices - accounts.receipts(market, prices), 0)
    return wedge * market.size * sales(market, prices)[0]


@measure
def zeta(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """ζ = Λ⁻¹(Γ̃ᵀ(p − c) − P). Stationary prices have margins, after taxes, equal to it.

    Above every reservation price it takes its limit: the profit that the firm's other products
    earn from the richest consumer.

    Args:
        market: one market or a batch.
        prices: one for each product.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.zeta(market, prices), 3))
        [1.491 1.332 1.672]
    """
    return evaluate(market, prices, "as needed").zeta


@measure
@keeping_failures_apart
def eta(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The BLP markups η = −(D̃Pᵀ)⁻¹P, after taxes. NaN if that system has no solution.

    Args:
        market: one market or a batch.
        prices: one for each product.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.eta(market, prices), 3))
        [1.491 1.332 1.672]
    """
    return eta_margins(market, evaluate(market, prices), bounded=False)


@measure
def combined_gradient(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The derivative of each price setter's objective in that price: `size` times Λ(p − c − ζ).

    Args:
        market: one market or a batch.
        prices: one for each product.

    Examples:
        >>> market = jb.example_market()
        >>> print(np.round(jb.combined_gradient(market, [2, 3, 4]), 3))
        [ 0.071 -0.008 -0.01 ]
    """
    point = evaluate(market, prices, "as needed")
    weights = market.size * accounts.own_weights(market)
    return weights * point.response * (point.margins - point.zeta)


def implied_costs(
    market: Market, prices: ArrayLike, *, shadow_costs: ArrayLike | None = None
) -> Float[Array, " J"]:
    """The `costs` at which `prices` are stationary: receipts less η. Bounds are ignored.

    They are NaN in a market where there are none. Outside `jit` it warns of negative ones, and of
    any firm whose profit then has a minimum or a saddle at `prices`.

    Args:
        market: one market or a batch. Its own `costs` play no part.
        prices: one for each product.
        shadow_costs: what the constraints add to each marginal cost, such as a standard's
            multiplier times `excess`. Prices cannot tell that from the cost itself.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.implied_costs(market, prices), 3))
        [1.  1.5 2. ]
    """
    prices = parse_prices(market, prices)
    market = net_of_shadow_costs(market, prices, in_order(market, "shadow_costs", shadow_costs))
    costs = recover_costs(market, prices, None, stationary_costs, directly=False)
    warn_about_costs("implied costs", costs, market.available, prices)
    return to_device(costs)


def net_of_shadow_costs(market: Market, prices: Float[Array, "... J"], shadow_costs: Any) -> Market:
    """`market` with `shadow_costs` for its constraints, and a warning if they are needed."""
    if shadow_costs is not None:
        shadow_costs = spread(
            "shadow_costs", shadow_costs, "one for each product", prices.shape, prices.dtype
        )
        check_finite("shadow_costs", shadow_costs)
    elif not market.constrained:
        return market
    elif not is_concrete(binding := _may_bind(market, prices)) or np.any(binding):
        warn(
            "Where a capacity or a standard binds, prices cannot tell a cost from the shadow cost "
            "of that constraint, so the recovered costs include both. Pass shadow_costs to take "
            "them out, or shadow_costs=0 if nothing binds."
        )
    return limits.taxed(market, 0 if shadow_costs is None else shadow_costs)


@measure
def _may_bind(market: Market, prices: Float[Array, " J"]) -> Bool[Array, ""]:
    sold = market.size * sales(market, prices)[0]
    return jnp.stack([limit.violation(sold) > -0.01 for limit in limits.limits(market)]).any()


@measure
@keeping_failures_apart
def stationary_costs(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """`implied_costs` without its warnings, and with no regard to constraints."""
    # The old costs play no part, not even through a NaN placeholder.
    blank = eqx.tree_at(lambda m: m.costs, market, jnp.zeros_like(prices))
    point = evaluate(blank, prices)
    marginal = accounts.receipts(market, prices) - eta_margins(blank, point, bounded=False)
    if market.cost_curve is not None:
        sold, curve = market.size * point.shares, market.cost_curve
        at_zero, slope = jax.jvp(
            lambda c: curve.marginal(c, sold), (blank.costs,), (jnp.ones_like(prices),)
        )
        marginal = (marginal - at_zero) / slope
    return jnp.where(market.available, marginal, market.costs)


@measure
def natural_residual(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """p − clip(p + ∇̃π, 0, ς*), which is 0 at each solution of the variational formulation.

    It also vanishes wherever nobody buys, so most of its zeros are not equilibria.

    Args:
        market: one market or a batch.
        prices: one for each product.

    Examples:
        >>> market = jb.example_market()
        >>> print(np.round(jb.natural_residual(market, [2, 3, 4]), 3))
        [-0.071  0.008  0.01 ]
    """
    low, high = accounts.bounds(market)
    high = jnp.minimum(high, highest_reservation_prices(market.demand))
    moved = jnp.clip(prices + combined_gradient(market, prices), jnp.maximum(low, 0), high)
    return jnp.where(market.available, prices - moved, 0)
