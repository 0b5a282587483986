"""The usual measures of competition at given prices. Each takes one market or a batch."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.backend.compiling import program
from jaxbertrand.demand.choice import choice_set
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.games.closed_forms import derivatives
from jaxbertrand.games.sums import market_shares, sales
from jaxbertrand.market import accounts
from jaxbertrand.market.calling import (
    check_comparable,
    check_matrices,
    dense_measure,
    measure,
    over_batch,
    parse_prices,
)
from jaxbertrand.market.market import Market
from jaxbertrand.market.profit_weights import profit_weights
from jaxbertrand.measures.cost_recovery import stationary_costs
from jaxbertrand.measures.quantities import buyer_costs, shares
from jaxbertrand.numerics.arrays import dense_jacobian, ratio
from jaxbertrand.numerics.groups import group_sums
from jaxbertrand.solvers.implied_unknowns import implied_unknowns
from jaxbertrand.support import inputs


@dense_measure
def elasticities(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """[j, k] is ∂ log quantity[j] / ∂ log p[k], and 0 if either product is not sold.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.elasticities(market, prices), 3))
        [[-1.871  0.255  0.159]
         [ 0.384 -2.614  0.362]
         [ 0.221  0.335 -2.196]]
    """
    demand = derivatives(market, prices)
    sold = choice_set(market.demand, prices, market.available).sold
    semi_elasticities = ratio(demand.jacobian, demand.shares[:, None])
    matrix = semi_elasticities * jnp.where(sold, prices, 0)[None]
    if market.demand.spending:  # The quantity is spending over price.
        matrix -= jnp.eye(prices.size, dtype=matrix.dtype)
    return jnp.where(sold[:, None], matrix, 0)


@dense_measure
def diversion_ratios(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """[j, k] is the part of j's lost sales that go to k when j's price rises.

    As in PyBLP, the diagonal is the part that goes to the outside good, so each row sums to 1.
    Sales are in units, also under `spending`.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.diversion_ratios(market, prices), 3))
        [[0.822 0.12  0.058]
         [0.167 0.726 0.107]
         [0.148 0.198 0.654]]
    """
    demand = derivatives(market, prices)
    sold = choice_set(market.demand, prices, market.available).sold
    lost = demand.lambda_ - jnp.diagonal(demand.gamma_transposed)
    gained = demand.gamma_transposed
    if market.demand.spending:
        each = accounts.per_unit(market, prices)
        lost = (lost - demand.shares / each) / each
        gained = gained / each[None]
    own = jnp.eye(prices.size, dtype=bool)
    ratios = jnp.where(own, 0, ratio(gained, lost[:, None]))
    loses_nothing = sold & (lost == 0) & demand.weighted.any(axis=1)
    ratios = jnp.where(loses_nothing[:, None], jnp.nan, ratios)
    return jnp.where(own & market.available[None], 1 - ratios.sum(axis=1)[None], ratios)


@functools.partial(measure, light=False)
def market_elasticity(market: Market, prices: Float[Array, " J"]) -> Float[Array, ""]:
    """The elasticity of all units sold, when all prices rise in proportion, as in `calibrate`.

    Examples:
        >>> market = jb.example_market()
        >>> print(np.round(jb.market_elasticity(market, jb.solve(market).prices), 3))
        -1.616
    """
    prices = jnp.where(market.available, prices, 1)
    total, change = jax.jvp(lambda p: sales(market, p).sold.sum(), (prices,), (prices,))
    return change / total


def aggregate_elasticity(
    market: Market, prices: ArrayLike, *, factor: float = 0.1
) -> Float[Array, ""]:
    """PyBLP's measure: the change in the total share when all prices rise by `factor`, over that.

    It is not divided by the total share, as `market_elasticity` is.

    Examples:
        >>> market = jb.example_market()
        >>> print(np.round(jb.aggregate_elasticity(market, jb.solve(market).prices), 3))
        -0.395
    """
    given = parse_prices(market, prices)
    rise = inputs.numbers("factor", factor, given.dtype)
    inputs.check_shape("factor", rise, "one number", ())
    inputs.check_values("factor", rise, lambda f: (f > -1) & (f != 0), "a rise such as 0.1")
    return (shares(market, given * (1 + rise)) - shares(market, given)).sum(axis=-1) / rise


@measure
def markups(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The Lerner index (p − c) / p, where p is what the firm receives and c is `buyer_costs`.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.markups(market, prices), 3))
        [0.598 0.47  0.455]
    """
    receipts = accounts.receipts(market, prices)
    margins = receipts - buyer_costs(market, prices)
    lerner = jnp.where(receipts == 0, jnp.nan, ratio(margins, receipts))
    return jnp.where(market.available, lerner, 0)


@measure
def hhi(market: Market, prices: Float[Array, " J"]) -> Float[Array, ""]:
    """10,000 times the sum of the firms' squared shares of all sales, or of all `spending`.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.hhi(market, prices), 3))
        6401.328
    """
    shares = market_shares(market, prices)
    large = accounts.without_small_firms(market, shares)
    return herfindahl(group_sums(large, market.owners.index, market.owners.count), shares.sum())


def herfindahl(sales: Float[Any, "... F"], total: Float[Any, "..."]) -> Float[Any, "..."]:
    """The HHI of firms with these sales, in NumPy or JAX. It is NaN if nothing is sold."""
    xp = inputs.array_module(sales)
    shares = sales / xp.where(total == 0, 1, total)[..., None]
    index = 10_000 * xp.sum(shares**2, axis=-1)
    return xp.where(total == 0, xp.nan, index)


@dense_measure
def passthrough(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """[j, k] is dp[j]/dc[k], as all firms reprice. `prices` should be an equilibrium.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.passthrough(market, prices), 3))
        [[ 0.902 -0.064  0.031]
         [-0.166  1.341  0.081]
         [-0.013  0.086  0.953]]
    """
    unknowns = implied_unknowns(game_of(market), prices)

    def residual(unknowns: Float[Array, " n"], costs: Float[Array, " J"]) -> Float[Array, " n"]:
        return game_of(eqx.tree_at(lambda m: m.costs, market, costs)).at(unknowns).residual

    by_unknowns = dense_jacobian(lambda x: residual(x, market.costs), unknowns)
    by_costs = dense_jacobian(lambda c: residual(unknowns, c), market.costs)
    return game_of(market).by_product(-jnp.linalg.solve(by_unknowns, by_costs))


def upward_pricing_pressure(before: Market, after: Market, prices: ArrayLike) -> Float[Array, " J"]:
    """The value of the sales that product j diverts to its new partners, net of efficiencies.

    UPP[j] = Σ_k (after's − before's ownership)[j, k] · diversion[j, k] · margin[k] − saving[j],
    at the `prices` before the change, with the margins after it, and in the units of costs.

    Args:
        prices: those before the change.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> merged = market.replace(firms=["A", "A", "A"])
        >>> print(np.round(jb.upward_pricing_pressure(market, merged, prices), 3))
        [0.096 0.179 0.485]
    """
    check_comparable(before, after)
    for market in (before, after):
        check_margins_are_plain(market, "upward_pricing_pressure")
    check_matrices(before, "upward_pricing_pressure")
    return _pressure(before, after, parse_prices(before, prices))


def check_margins_are_plain(market: Market, what: str) -> None:
    """Raise if a diverted sale is worth something other than its price less one cost."""
    if not (game := game_of(market)).sets_each_price:
        raise ValueError(
            f"{what} is not defined with {game.feature}, since it asks how a firm would move each "
            "price alone. Solve the counterfactual instead."
        )
    if market.constrained or market.consumer_costs is not None:
        raise ValueError(
            f"{what} is not defined with capacities, a standard or consumer_costs, under which a "
            "margin is not what a diverted sale earns. Solve the counterfactual instead."
        )


@program
def _pressure(
    before: Market, after: Market, prices: Float[Array, "... J"]
) -> Float[Array, "... J"]:
    def one(before: Market, after: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
        shares = sales(before, prices).sold
        old, new = (accounts.marginal_costs(market, shares) for market in (before, after))
        gained = profit_weights(after) - profit_weights(before)
        margins = jnp.where(after.available, accounts.receipts(after, prices) - new, 0)
        diverted = jnp.sum(gained * diversion_ratios(before, prices) * margins[None], axis=1)
        return jnp.where(before.available & after.available, diverted - (old - new), 0)

    return over_batch(one, before, after, prices)


@measure
def compensating_cost_reductions(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The cuts in `costs` that keep the pre-merger `prices` stationary in the merged `market`.

    Args:
        market: the merged market or batch, at its old costs.
        prices: those before the merger.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> merged = market.replace(firms=["A", "A", "A"])
        >>> print(np.round(jb.compensating_cost_reductions(merged, prices), 3))
        [0.16  0.265 0.561]
    """
    if market.constrained or market.price_groups is not None:
        check_margins_are_plain(market, "compensating_cost_reductions")
    return market.costs - stationary_costs(market, prices)
