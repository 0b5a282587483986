"""The usual measures of competition at given prices. Each takes one market or a batch."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.game import accounts
from jaxbertrand.game.calling import (
    check_comparable,
    check_matrices,
    dense_measure,
    measure,
    over_batch,
    parse_prices,
)
from jaxbertrand.game.conditions import evaluate, market_shares
from jaxbertrand.game.market import Market
from jaxbertrand.game.matrices import substitution
from jaxbertrand.game.quantities import stationary_costs
from jaxbertrand.numerics.arrays import dense_jacobian, ratio
from jaxbertrand.numerics.groups import group_sums
from jaxbertrand.support.compiling import program


@dense_measure
def elasticities(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """[j, k] is ∂ log P[j] / ∂ log p[k], and 0 if either product is not sold."""
    first = substitution(market, prices)
    slopes = ratio(jnp.diag(first.response) - first.gamma, first.weighted.sum(axis=1)[:, None])
    return jnp.where(first.sold[:, None], slopes * jnp.where(first.sold, prices, 0)[None], 0)


@dense_measure
def diversion_ratios(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """[j, k] is the part of j's lost sales that go to k when j's price rises.

    As in PyBLP, the diagonal is the part that goes to the outside good, so each row sums to 1.
    """
    first = substitution(market, prices)
    lost = first.response - jnp.diagonal(first.gamma_transposed)
    own = jnp.eye(prices.size, dtype=bool)
    ratios = jnp.where(own, 0, ratio(first.gamma_transposed, lost[:, None]))
    return jnp.where(own & market.available[None], 1 - ratios.sum(axis=1)[None], ratios)


@measure
def markups(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The Lerner index (p − c) / p, where p is what the firm receives and c is marginal cost."""
    receipts = accounts.receipts(market, prices)
    margins = receipts - accounts.marginal_costs(market, market_shares(market, prices))
    return jnp.where(market.available, ratio(margins, receipts), 0)


@measure
def hhi(market: Market, prices: Float[Array, " J"]) -> Float[Array, ""]:
    """10,000 times the sum of the firms' squared shares of all sales."""
    shares = market_shares(market, prices)
    by_firm = group_sums(shares, market.owners.index, market.owners.count)
    return 10_000 * jnp.sum(ratio(by_firm, shares.sum()) ** 2)


@dense_measure
def passthrough(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """[j, k] is dp[j]/dc[k], as all firms reprice. `prices` should be an equilibrium."""

    def residual(prices: Float[Array, " J"], costs: Float[Array, " J"]) -> Float[Array, " J"]:
        return evaluate(eqx.tree_at(lambda m: m.costs, market, costs), prices).residual

    by_prices = dense_jacobian(lambda p: residual(p, market.costs), prices)
    by_costs = dense_jacobian(lambda c: residual(prices, c), market.costs)
    return -jnp.linalg.solve(by_prices, by_costs)


def upward_pricing_pressure(before: Market, after: Market, prices: ArrayLike) -> Float[Array, " J"]:
    """The value of the sales that product j diverts to its new partners, net of efficiencies.

    UPP[j] = Σ_k (after's − before's ownership)[j, k] · diversion[j, k] · margin[k] − saving[j],
    at the `prices` before the change, with the margins after it, and in the units of costs.
    """
    check_comparable(before, after)
    check_matrices(before, "upward_pricing_pressure")
    return _pressure(before, after, parse_prices(before, prices))


@program
def _pressure(
    before: Market, after: Market, prices: Float[Array, "... J"]
) -> Float[Array, "... J"]:
    def one(before: Market, after: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
        shares = market_shares(before, prices)
        old, new = (accounts.marginal_costs(market, shares) for market in (before, after))
        gained = accounts.profit_weights(after) - accounts.profit_weights(before)
        margins = jnp.where(after.available, accounts.receipts(after, prices) - new, 0)
        diverted = jnp.sum(gained * diversion_ratios(before, prices) * margins[None], axis=1)
        return jnp.where(before.available & after.available, diverted - (old - new), 0)

    return over_batch(one, before, after, prices)


@measure
def compensating_cost_reductions(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The cuts in `costs` that keep the pre-merger `prices` stationary in the merged `market`."""
    return market.costs - stationary_costs(market, prices)
