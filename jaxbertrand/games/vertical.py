"""Both levels' first-order conditions, as a step that is 0 exactly where they hold.

The unknowns are rows of J numbers: retail prices, wholesale margins and, if suppliers lead, a row
for each supplier. That row is the adjoint y of the retail conditions F, with which the slope of the
supplier's profit along the retail equilibrium is that of Π − y·F. Carrying it as an unknown needs
neither the pass-through matrix nor a linear solve within a step.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbertrand.games import limits
from jaxbertrand.games.bargaining import gains_from_trade
from jaxbertrand.games.bertrand import Conditions, evaluate, sales
from jaxbertrand.market import accounts
from jaxbertrand.market.chain import Chain
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import ratio

Unknowns = Float[Array, "rows J"]


class Problem(eqx.Module):
    """While `recovering`, retail prices are held at `prices`, and the retailers' costs are the
    unknowns in their place. If wholesale `margins` are given, they are held."""

    chain: Chain
    prices: Float[Array, " J"] | None = None
    margins: Float[Array, " J"] | None = None
    recovering: Bool[Array, ""] | None = None

    @property
    def leading(self) -> bool:
        return self.chain.supply.retailer_power is None and self.margins is None

    @property
    def rows(self) -> int:
        return 2 + self.chain.count * self.leading

    def at(self, unknowns: Unknowns) -> tuple[Chain, Float[Array, " J"]]:
        """The chain and its retail prices."""
        if self.recovering is None or self.prices is None:
            return self.chain, unknowns[0]
        costs = jnp.where(self.recovering, unknowns[0], self.chain.market.costs)
        market = eqx.tree_at(lambda m: m.costs, self.chain.market, costs)
        prices = jnp.where(self.recovering, self.prices, unknowns[0])
        return dataclasses.replace(self.chain, market=market), prices


class Outputs(NamedTuple):
    """By product. The retailer has all of an integrated product's profit."""

    shares: Float[Array, " J"]
    retail_margins: Float[Array, " J"]
    retailer_profits: Float[Array, " J"]
    supplier_profits: Float[Array, " J"]


class State(NamedTuple):
    step: Unknowns
    point: Conditions
    outputs: Outputs


def retail_market(chain: Chain, margins: Float[Any, "... J"]) -> Market:
    """The retailers' market, in which the wholesale price acts as a tax on each unit."""
    return limits.taxed(chain.market, chain.supply.costs + margins)


def _supplied(chain: Chain) -> Bool[Array, "F J"]:
    index = chain.supply.suppliers.index
    return jnp.arange(chain.count, dtype=index.dtype)[:, None] == index[None]


def _retail(
    chain: Chain, prices: Float[Array, " J"], margins: Float[Array, " J"]
) -> tuple[Conditions, Outputs]:
    """The retailers' conditions. One that is also a supplier counts its sales through rivals."""
    market = retail_market(chain, margins)
    point = evaluate(market, prices)
    if chain.linked:
        pull_back = jax.vjp(lambda p: sales(market, p)[0], prices)[1]
        (slopes,) = jax.vmap(pull_back)(jnp.where(_supplied(chain), margins[None], 0))
        own = jnp.arange(chain.count, dtype=chain.upstream.dtype)[:, None] == chain.upstream[None]
        upstream = jnp.where(own, slopes, 0).sum(axis=0)
        ascent = point.ascent + ratio(upstream, jnp.abs(point.response)) / accounts.retained(market)
        low, high = accounts.bounds(market)
        point = point._replace(
            ascent=ascent,
            residual=prices - accounts.project(market, prices + ascent),
            at_floor=prices + ascent <= low,
            at_cap=prices + ascent >= high,
        )
    return point, Outputs(
        point.shares * accounts.per_unit(market, prices),
        point.margins,
        accounts.product_profits(market, prices, point.shares, point.selection),
        market.size * point.shares * margins,
    )


def state_at(problem: Problem, unknowns: Unknowns) -> State:
    (chain, prices), margins = problem.at(unknowns), unknowns[1]
    retained, adjoints = accounts.retained(chain.market), unknowns[2:]
    if problem.leading:
        point, outputs, change, adjoints = _leading(chain, prices, margins, adjoints)
    else:
        point, outputs = _retail(chain, prices, margins)
    move = -point.residual / jnp.where(point.pinned, 1, _diagonal(point))
    if problem.margins is not None:
        change = problem.margins - margins
    elif (power := chain.supply.retailer_power) is not None:
        retailer, supplier = gains_from_trade(
            chain, prices, point.margins + retained * move, margins
        )
        # Where a bound holds the retail price, the retailer loses what the supplier gains.
        change = ((1 - power) * retailer - power * supplier) / jnp.where(point.pinned, 1, power)
    change = jnp.where(
        chain.integrated | ~chain.market.available | point.priced_out, -margins, change
    )
    move += jnp.where(point.pinned, 0, change / retained)
    if problem.recovering is not None:
        in_costs = jnp.where(chain.market.available, -retained * move, -unknowns[0])
        move = jnp.where(problem.recovering, in_costs, move)
    return State(jnp.concatenate([move[None], change[None], adjoints]), point, outputs)


def _diagonal(point: Conditions) -> Float[Array, " J"]:
    return jax.lax.stop_gradient(jnp.maximum(point.diagonal, 0.3))


def _leading(
    chain: Chain,
    prices: Float[Array, " J"],
    margins: Float[Array, " J"],
    adjoints: Float[Array, "F J"],
) -> tuple[Conditions, Outputs, Float[Array, " J"], Float[Array, "F J"]]:
    """The retail conditions, and the steps of the wholesale margins and of the adjoints.

    Each adjoint is kept over the slope of demand, which makes it a sum of money.
    """

    def parts(prices: Array, margins: Array) -> tuple[Any, Any]:
        point, outputs = _retail(chain, prices, margins)
        profits = (
            p / chain.market.size for p in (outputs.supplier_profits, outputs.retailer_profits)
        )
        return (point.residual, *profits), (point, outputs)

    _, pull_back, (point, outputs) = jax.vjp(parts, prices, margins, has_aux=True)
    response, retained, supplied = (
        jnp.abs(point.response),
        accounts.retained(chain.market),
        _supplied(chain),
    )
    retails = jnp.arange(chain.count, dtype=chain.upstream.dtype)[:, None] == chain.upstream[None]
    weights = (
        -adjoints * response[None],
        *(mask.astype(prices.dtype) for mask in (supplied, retails)),
    )
    by_prices, by_margins = (
        ratio(slopes, response[None]) for slopes in jax.vmap(pull_back)(weights)
    )
    diagonal = _diagonal(point)
    steps = jnp.where(response[None] > 0, by_prices / diagonal[None], -adjoints)
    change = jnp.where(supplied, retained[None] * by_margins + steps, 0).sum(axis=0) * diagonal
    # A binding bound, which only a traced market can have here, leaves the supplier no best price.
    return point, outputs, jnp.where(point.pinned & chain.market.available, jnp.nan, change), steps
