"""Shares, profits and markup functions at given prices. Each takes one market or a batch."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.demand.choice import choice_set, choose, highest_reservation_prices
from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.games.sums import market_shares, sales
from jaxbertrand.market import accounts
from jaxbertrand.market.calling import check_market, measure
from jaxbertrand.market.market import Market
from jaxbertrand.market.profit_weights import own_weights
from jaxbertrand.numerics.groups import group_sums
from jaxbertrand.numerics.implicit import keeping_failures_apart
from jaxbertrand.solvers.implied_unknowns import implied_unknowns
from jaxbertrand.support.inputs import array_module, as_array, to_device
from jaxbertrand.support.memory import check_dense


@measure
def shares(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """Market shares, P[j] = Σ_s weights[s] L[s, j]. Under `spending` they are shares of that.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.shares(market, prices), 3))
        [0.127 0.074 0.062]
    """
    return market_shares(market, prices)


def choice_probabilities(market: Market, prices: ArrayLike) -> Float[Array, "S J"]:
    """Each draw's probability of buying each product, L[s, j]. The rest is the outside good's.

    Examples:
        >>> print(np.round(jb.choice_probabilities(jb.example_market(), [2, 3, 3])[0], 3))
        [0.046 0.017 0.01 ]
    """
    check_market(market)
    cure = "Take fewer draws or markets at a time."
    check_dense("choice_probabilities", market.demand.shape, market.costs.dtype, cure)
    return _probabilities(market, prices)


@functools.partial(measure, light=False)
def _probabilities(market: Market, prices: Float[Array, " J"]) -> Float[Array, "S J"]:
    demand = market.demand
    return choose(demand, choice_set(demand, prices, market.available)).probabilities.T


@measure
def quantities(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The units sold: `size * shares`, and under `spending` that over the price.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.quantities(market, prices), 3))
        [0.127 0.074 0.062]
    """
    return market.size * sales(market, prices).sold


@measure
def buyer_costs(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The mean cost of serving each product's buyers: its marginal cost plus their
    `consumer_costs`.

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

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.profits(market, prices), 3))
        [0.189 0.099 0.103]
    """
    game = game_of(market) if market.price_groups is None else Bertrand(market)  # At any prices.
    x = game.vector(prices) if game.prices_determine_payoffs else implied_unknowns(game, prices)
    return game.profits(x, *sales(market, prices))


def firm_profits(market: Market, prices: ArrayLike, *, firms: Any = None) -> Float[Array, " F"]:
    """Profits by firm, in the order of `market.firm_labels`.

    In a batch, or if the market's firms are traced, those are unknown. Entry k is then for the
    firm that comes kth among those in that market, in sorted order, and zeros pad the result to J.
    So a firm's entry moves when another firm leaves. To fix the columns, give `firms`.

    Args:
        firms: labels or codes, one for each entry of the result. A firm that has no product in a
            market earns 0 there.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.firm_profits(market, prices), 3))
        [0.288 0.103]
    """
    if firms is not None:
        owned = market.owners.among("firms", firms)
        earned = as_array(profits(market, prices))[..., None, :]
        return to_device(array_module(owned, earned).where(owned, earned, 0).sum(axis=-1))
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

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.tax_revenue(market, prices), 3))
        [0. 0. 0.]
    """
    wedge = jnp.where(market.available, prices - accounts.receipts(market, prices), 0)
    return wedge * market.size * sales(market, prices).sold


@measure
def zeta(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """ζ = Λ⁻¹(Γ̃ᵀ(p − c) − P). Stationary prices have margins, after taxes, equal to it.

    Above every reservation price it takes its limit: the profit that the firm's other products
    earn from the richest consumer.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.zeta(market, prices), 3))
        [1.491 1.332 1.672]
    """
    return Bertrand(market).at(prices, "as needed").zeta


@measure
@keeping_failures_apart
def eta(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The BLP markups η = −(D̃Pᵀ)⁻¹P, after taxes. NaN if that system has no solution.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.eta(market, prices), 3))
        [1.491 1.332 1.672]
    """
    game = Bertrand(market)
    return game.implied_margins(game.at(prices))


@measure
def combined_gradient(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The derivative of each price setter's objective in that price: `size` times Λ(p − c − ζ).

    Examples:
        >>> market = jb.example_market()
        >>> print(np.round(jb.combined_gradient(market, [2, 3, 4]), 3))
        [ 0.071 -0.008 -0.01 ]
    """
    point = Bertrand(market).at(prices, "as needed")
    weights = market.size * own_weights(market)
    return weights * point.response * (point.margins - point.zeta)


@measure
def natural_residual(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """p − clip(p + ∇̃π, 0, ς*), which is 0 at each solution of the variational formulation.

    It also vanishes wherever nobody buys, so most of its zeros are not equilibria.

    Examples:
        >>> market = jb.example_market()
        >>> print(np.round(jb.natural_residual(market, [2, 3, 4]), 3))
        [-0.071  0.008  0.01 ]
    """
    low, high = accounts.bounds(market)
    high = jnp.minimum(high, highest_reservation_prices(market.demand))
    moved = jnp.clip(prices + combined_gradient(market, prices), jnp.maximum(low, 0), high)
    return jnp.where(market.available, prices - moved, 0)
