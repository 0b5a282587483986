"""Cournot competition: each firm chooses its quantities, and prices clear the market.

The unknowns are still the prices. In the symbols of bertrand.py, a firm that sells one more unit of
j moves all prices by column j of DP⁻¹, so with the weights Ω on profits its margins must be

    m[j] = η[j] = −Σ_k Ω[j, k] P[k] DP⁻¹[k, j] = −Σ_k (I − Λ⁻¹Γᵀ)⁻¹[j, k] Ω[j, k] P[k] / λ[k].

That takes one linear solve for each firm. Under logit, η is (1 + the firm's share over the outside
good's) / α, and p ← c + η overshoots. So the mean of a firm's steps is shortened by its ratio of
1 / α to η. That makes them as stable as ζ steps, and moves no root.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.batching import only_if
from jaxbertrand.demand.choice import choice_set, choose
from jaxbertrand.demand.dense import Derivatives
from jaxbertrand.games.bertrand import Bertrand, BertrandEvaluation
from jaxbertrand.games.pricing import Conditions, PricingGame
from jaxbertrand.games.sums import Guards
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.market.policies import is_matrix
from jaxbertrand.market.profit_weights import profit_weights, weights_of_setters
from jaxbertrand.numerics.arrays import ratio, safe_log
from jaxbertrand.numerics.groups import sums_at_members
from jaxbertrand.numerics.linear import small_inverse, solve_linear
from jaxbertrand.support.memory import check_dense

# With more products, η costs enough that finished markets should not wait in a large group.
_MOST_CHEAP_PRODUCTS = 12
# With more, η comes from GMRES in place of a dense inverse.
_MOST_DENSE_PRODUCTS = 64
# The number of firms whose linear systems GMRES solves as one.
_SETTERS_AT_ONCE = 8


def eta(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """The margins at which no firm wants to change a quantity."""
    demand = market.demand
    dtype = prices.dtype
    check_dense("Cournot competition", demand.shape, dtype, "Use fewer draws.")
    on_sale = choice_set(demand, prices, market.available)
    DP = Derivatives(choose(demand, on_sale), demand.weights, demand.nests, market.available)
    # Under spending shares, the same equation holds for margins over prices.
    each = accounts.per_unit(market, on_sale.prices)
    P = DP.shares / each
    λ = jnp.where(P == 0, 1, DP.lambda_ - (P if demand.spending else 0))
    own = jnp.where(on_sale.sold, -accounts.retained(market) * P / λ, 0)
    # Where nearly nobody takes the outside good, rounding must not turn η's sign.
    one = 1 + 4 * jnp.finfo(dtype).eps
    if prices.size <= _MOST_DENSE_PRODUCTS:
        system = one * jnp.eye(prices.size, dtype=dtype) - DP.gamma_transposed / λ[:, None]
        margins = jnp.sum(small_inverse(system) * profit_weights(market) * own[None], axis=1)
    else:
        margins = _by_setter(market, own, lambda y: one * y - DP.recaptured(y) / λ[:, None])
    if market.small_firms is not None:
        margins = jnp.where(market.small_firms > 0, own, margins)
    return each * margins


def dense_eta(
    DP: Float[np.ndarray, "J J"], ownership: Float[np.ndarray, "J J"], P: Float[np.ndarray, " J"]
) -> Float[np.ndarray, " J"]:
    """The first form of the equation, as it stands."""
    return -(ownership * np.linalg.inv(DP).T) @ P


def _by_setter(market: Market, own: Float[Array, " J"], operator: Any) -> Float[Array, " J"]:
    """η by GMRES for a few setters at a time, which needs no J × J matrix."""
    by_product = is_matrix(market.given_ownership)
    rtol = 50 * float(jnp.finfo(own.dtype).eps)
    index = jnp.arange(own.size, dtype="int32") if by_product else market.owners.index
    count = -(-(own.size if by_product else market.owners.count) // _SETTERS_AT_ONCE)
    units = jax.lax.stop_gradient(jnp.where(own != 0, jnp.abs(own), jnp.abs(own).max()))[:, None]

    def scaled(v: Float[Array, " J*n"]) -> Float[Array, " J*n"]:
        return (operator(units * v.reshape(own.size, -1)) / units).ravel()

    @jax.checkpoint
    def add(margins: Float[Array, " J"], setters: Array) -> tuple[Float[Array, " J"], None]:
        theirs = (index[:, None] == setters[None]) & market.available[:, None]

        def solve() -> Float[Array, " J"]:
            rhs = weights_of_setters(market, theirs.T).T * own[:, None] / units
            y = units * solve_linear(scaled, rhs.ravel(), rtol).reshape(rhs.shape)
            return jnp.where(theirs, y, 0).sum(axis=1)

        return margins + only_if(theirs.any(), solve), None

    setters = np.arange(count * _SETTERS_AT_ONCE, dtype="int32").reshape(count, -1)
    return jax.lax.scan(add, jnp.zeros_like(own), setters)[0]


class _CournotEvaluation(NamedTuple):
    x: Float[Array, " J"]
    sums: BertrandEvaluation
    eta: Float[Array, " J"]


class Cournot(PricingGame):
    """While one firm deviates, the `held` products keep their `log_sold` quantities."""

    held: Bool[Array, " J"] | None = None
    log_sold: Float[Array, " J"] | None = None

    feature = "Cournot competition"
    rules = "Firms choose their quantities at once, and prices clear the market (Cournot)"

    @property
    def costly_evaluations(self) -> bool:
        return self.size > _MOST_CHEAP_PRODUCTS

    def evaluate(
        self, x: Float[Array, " J"], guards: Guards = "always", active: Any = np.True_
    ) -> _CournotEvaluation:
        sums = Bertrand(self.market).evaluate(x, guards, active)
        return _CournotEvaluation(x, sums, eta(self.market, x))

    def unevaluated(self, x: Float[Array, " J"]) -> _CournotEvaluation:
        zeros: Any = np.zeros(x.shape, x.dtype)
        return _CournotEvaluation(x, Bertrand(self.market).unevaluated(x), zeros)

    def conditions(self, evaluation: _CournotEvaluation) -> Conditions:
        market = self.market
        p, sums, η = evaluation
        point = Bertrand(market).conditions(sums)
        r = accounts.retained(market)
        gap = jnp.where(market.available, η - point.margins, 0)
        terms = jnp.stack([jnp.ones_like(η), r * point.own_markup, η, gap], axis=1)
        weights = jax.lax.stop_gradient(point.shares * accounts.per_unit(market, p))
        total, own, markup, mean = sums_at_members(
            terms, market.owners.index, market.owners.count, weights
        ).T
        spared = jax.lax.stop_gradient(1 - ratio(own, jnp.maximum(jnp.abs(markup), own)))
        ascent = (gap - spared * ratio(mean, total)) / r
        if self.held is None:  # Only a traced market can have come here with bounds.
            bounded = (market.min_prices > -np.inf) | (market.max_prices < np.inf)
            ascent = jnp.where(bounded & market.available, np.nan, ascent)
        else:
            excess = jnp.where(self.log_sold > -np.inf, _log_sold(point) - self.log_sold, 0)  # type: ignore[operator]
            ascent = jnp.where(self.held, point.own_markup * excess, ascent)
            point = point._replace(diagonal=jnp.where(self.held, 1, point.diagonal))
        return self.aimed(point._replace(zeta=η), ascent)

    def implied_margins(self, point: Conditions) -> Float[Array, " J"]:
        """With no outside good, quantities do not determine prices, and rounding would decide η."""
        scale = jnp.finfo(point.zeta.dtype).eps ** 0.5 * jnp.abs(point.zeta).max()
        return jnp.where(scale < point.own_markup.max(), point.zeta, np.nan)

    def deviating(self, own: Bool[Array, " J"], point: Conditions) -> "Cournot":
        sold = jnp.where(point.free, _log_sold(point), -np.inf)
        return dataclasses.replace(self, held=~own, log_sold=sold)

    def choices(self, x: Float[Array, " J"]) -> tuple[Array, Array]:
        point = self.at(x)
        lower = -jax.lax.stop_gradient(point.own_markup) * _log_sold(point)
        return point.margins - point.zeta, jnp.where(point.free, lower, x)


def _log_sold(point: Conditions) -> Float[Array, " J"]:
    sold = point.own_markup * jnp.abs(point.scaled_response)
    return jnp.where(sold > 0, point.log_scale + safe_log(jnp.where(sold > 0, sold, 1)), 0)
