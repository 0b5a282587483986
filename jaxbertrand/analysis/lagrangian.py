"""A market with constraints as a deviating firm sees it, at the multipliers that prices imply."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbertrand.game import accounts, constraints
from jaxbertrand.game.calling import over_batch
from jaxbertrand.game.conditions import sales
from jaxbertrand.game.inference import implied_multipliers
from jaxbertrand.game.market import Market
from jaxbertrand.numerics.groups import group_sums, to_members
from jaxbertrand.support.compiling import program


class Lagrangian(NamedTuple):
    """No deviation that keeps a firm's constraints gains more than it would in `relaxed`, plus
    `slack`. A firm's totals stand at each of its products.

    Attributes:
        game: the market with the constraints that a firm must keep. A traded credit is a tax there.
        relaxed: the market with a tax for every constraint.
        multipliers: those of `game`.
        payoff: the firm's profit, after fines and credits.
        slack: what its multipliers say that its unused allowances are worth.
    """

    game: Market
    relaxed: Market
    multipliers: constraints.Multipliers
    payoff: Float[Array, "... J"]
    slack: Float[Array, "... J"]

    @classmethod
    def of(cls, market: Market, prices: Float[Array, "... J"]) -> "Lagrangian":
        multipliers, effects, payoff, slack = _measure(market, prices)
        game = market
        if market.standard is not None and market.standard.trading:
            credits = effects.shadow_costs - effects.capacity_costs
            game = constraints.taxed(market, credits, capacities=market.capacities)
            multipliers = multipliers[1:]
        return cls(
            game, constraints.taxed(market, effects.shadow_costs), multipliers, payoff, slack
        )


@program
def _measure(market: Market, prices: Float[Array, "... J"]) -> Any:
    def one(market: Market, prices: Float[Array, " J"]) -> Any:
        prices, owners = jnp.where(market.available, prices, 0), market.owners
        multipliers, (sold, selection) = implied_multipliers(market, prices), sales(market, prices)
        effects = constraints.effects(market, sold, multipliers)
        paid = effects.fines + effects.credit_payments
        unused = paid - effects.shadow_costs * market.size * sold
        unused += multipliers[-1] * constraints.limits(market)[-1].allowance
        earned = accounts.product_profits(market, prices, sold, selection) - paid
        payoff, slack = (
            to_members(group_sums(values, owners.index, owners.count), owners.index)
            for values in (earned, unused)
        )
        return multipliers, effects, payoff, jnp.maximum(slack, 0)

    return over_batch(one, *jax.lax.stop_gradient((market, prices)))
