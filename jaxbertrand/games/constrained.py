"""Bertrand competition under capacities or a standard, as one complementarity problem.

Each constraint has a multiplier, which acts on prices as a tax on each unit. Its target is the
value at which the constraint would just hold, once prices had taken their next step. That is
Newton's step with each product's own slope of demand alone, so it costs O(J). The targets of the
prices then move with the multipliers.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.demand.choice import highest_reservation_prices
from jaxbertrand.games.base import GameColumns, ToRows
from jaxbertrand.games.bertrand import Bertrand, BertrandEvaluation
from jaxbertrand.games.limits import (
    ConstraintEffects,
    Limit,
    Multipliers,
    Relaxation,
    effects,
    limits_of,
    payments,
    shadow_costs,
)
from jaxbertrand.games.pricing import Conditions, PricingGame, PricingOutcome, PricingUnknowns
from jaxbertrand.games.sums import Guards
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.market.standard import Standard
from jaxbertrand.numerics.arrays import ratio
from jaxbertrand.numerics.groups import group_maxima, to_members
from jaxbertrand.support.inputs import as_array


class Constrained(PricingGame):
    """The unknowns are the prices, and then J multipliers for each of the `limits`."""

    feature = "capacities or a standard"

    @property
    def sets_each_price(self) -> bool:
        return True

    @property
    def limits(self) -> dict[str, Limit]:
        return limits_of(self.market)

    @property
    def size(self) -> int:
        kinds = sum(limit is not None for limit in (self.market.standard, self.market.capacities))
        return (1 + kinds) * self.market.costs.shape[-1]

    def unknowns(self, x: Float[Array, " n"]) -> PricingUnknowns:
        copies = self._copies(x)
        means = {name: limit.mean(copies[name]) for name, limit in self.limits.items()}
        return PricingUnknowns(self.by_product(x), means)

    def _copies(self, x: Float[Array, " n"]) -> Multipliers:
        """Each product's own copy of its group's multiplier. They agree at a solution."""
        _, *rows = jnp.unstack(x.reshape(-1, self.market.costs.size))
        return dict(zip(self.limits, rows, strict=True))

    def bounds(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        low, high = accounts.bounds(self.market)
        return self.vector(low), jnp.concatenate([high, *(k.ceiling for k in self.limits.values())])

    def relaxed(self, multipliers: Multipliers) -> Bertrand:
        return Bertrand(accounts.taxed(self.market, shadow_costs(self.market, multipliers)))

    def evaluate(
        self, x: Float[Array, " n"], guards: Guards = "always", active: Any = np.True_
    ) -> BertrandEvaluation:
        prices, multipliers = self.unknowns(x)
        return self.relaxed(multipliers).evaluate(prices, guards, active)._replace(x=x)

    def unevaluated(self, x: Float[Array, " n"]) -> BertrandEvaluation:
        return Bertrand(self.market).unevaluated(x)

    def conditions(self, evaluation: BertrandEvaluation) -> Conditions:
        prices, multipliers = self.unknowns(evaluation.x)
        point = self.relaxed(multipliers).conditions(evaluation._replace(x=prices))
        selection = point.selection
        point = point._replace(selection=None)
        parts = []
        copies = self._copies(evaluation.x)
        for name, limit in self.limits.items():
            point, part = _with_multiplier(
                self.market, point, limit, multipliers[name], copies[name]
            )
            parts.append(part)
        whole = jax.tree.map(lambda *a: jnp.concatenate(a), point, *parts)
        return whole._replace(selection=selection)

    def is_infeasible(self, point: Conditions, failed: Bool[Array, ""]) -> Bool[Array, ""]:
        """A constraint can never be met, or a solve that `failed` was held back by bounds."""
        market = self.market
        hopeless = jnp.bool_(False)
        low, high = accounts.bounds(market)
        edge = highest_reservation_prices(market.demand)
        prices = self.by_product(point.prices)
        quantities = market.size * self.by_product(point.shares)
        # A share that has underflowed is still a sale.
        sold = self.by_product(point.own_markup) > 0
        for limit in self.limits.values():
            using = limit.usage > 0
            could_help = (using & (prices < high)) | ((limit.usage < 0) & (prices > low))
            stays = limit.any(using & sold & ((edge == jnp.inf) | (high < edge)))
            hopeless |= jnp.any((limit.ceiling == jnp.inf) & stays & ~_leaves_room(market, limit))
            hopeless |= jnp.any(failed & ~limit.any(could_help) & limit.is_broken(quantities, 1e-6))
        return hopeless

    @property
    def prices_determine_payoffs(self) -> bool:
        return self.market.standard is None or not self.market.standard.trading

    def profits(
        self,
        x: Float[Array, " n"],
        sold: Float[Array, " J"],
        selection: Any = None,
        solved: bool = False,
    ) -> Float[Array, " J"]:
        paid = payments(self.market, sold, self.unknowns(x).multipliers, solved)
        return super().profits(x, sold, selection) - (paid.fines + paid.credits)

    def outcome(self, x: Float[Array, " n"], point: Conditions) -> PricingOutcome:
        sold = self.by_product(point.shares)
        return PricingOutcome(
            sold * accounts.per_unit(self.market, self.by_product(x)),
            self.profits(x, sold, point.selection, solved=True),
            effects(self.market, sold, self.unknowns(x).multipliers),
        )

    def columns(self, solution: Any, to_rows: ToRows) -> GameColumns:
        numbers = {"shadow_cost": solution.shadow_costs}
        if self.market.standard is not None:
            numbers |= {"multiplier": solution.multipliers, "fine": solution.fines}
            numbers["credit_payment"] = solution.credit_payments
        return super().columns(solution, to_rows)._replace(numbers=numbers)

    def implied_margins(self, point: Conditions) -> Float[Array, " J"]:
        """Prices cannot tell a cost from a shadow cost, so these are net of both."""
        return Bertrand(self.market).implied_margins(self.rows(point))

    def relaxation(self, constraints: ConstraintEffects) -> Relaxation:
        return Relaxation.at(self.market, constraints)

    def for_deviations(self, constraints: ConstraintEffects) -> PricingGame:
        """The price of a traded credit is then a tax."""
        market = self.market
        if market.standard is None or not market.standard.trading:
            return self
        credits = as_array(constraints.multipliers) * as_array(market.standard.excess)
        market = accounts.taxed(market, credits, capacities=market.capacities)
        return Constrained(market) if market.constrained else Bertrand(market)

    def for_player(self, own: Bool[Array, " J"]) -> PricingGame:
        """Rivals serve whoever comes to them."""
        market = self.market
        own_limits: dict[str, Any] = {}
        if market.capacities is not None:
            own_limits["capacities"] = jnp.where(own, market.capacities, jnp.inf)
        if (standard := market.standard) is not None:
            own_limits["standard"] = Standard(
                jnp.where(own, standard.excess, 0), trading=False, fine=standard.fine
            )
        return Constrained(accounts.taxed(market, 0, **own_limits))


def _with_multiplier(
    market: Market,
    point: Conditions,
    limit: Limit,
    multiplier: Float[Array, " J"],
    copy: Float[Array, " J"],
) -> tuple[Conditions, Conditions]:
    """The conditions of the prices once the multiplier is at its target, and the multiplier's."""
    wanted = _unbounded_target(market, point, limit, multiplier)
    low, high = accounts.bounds(market)
    at_floor = wanted <= 0
    at_cap = wanted >= limit.ceiling
    target = jnp.where(at_floor, 0, jnp.where(at_cap, limit.ceiling, wanted))
    shift = (1 + market.tax_rate) * limit.usage * (target - multiplier)
    uphill = point.prices + point.ascent + shift
    point = point._replace(
        target=point.target + shift,
        ascent=point.ascent + shift,
        residual=point.prices - accounts.project(market, uphill),
        at_floor=uphill <= low,
        at_cap=uphill >= high,
    )
    return point, jax.tree.map(jnp.zeros_like, point)._replace(
        prices=copy,
        own_markup=_typical(point, limit),
        target=target,
        ascent=wanted - copy,
        residual=copy - target,
        diagonal=jnp.ones_like(copy),
        at_floor=at_floor,
        at_cap=at_cap,
    )


def _typical(point: Conditions, limit: Limit) -> Float[Array, " J"]:
    """The `own_markup` of a group's products, by which its multiplier is measured."""
    weights = jnp.abs(limit.usage)
    typical = ratio(limit.total(weights * point.own_markup), limit.total(weights))
    return jax.lax.stop_gradient(jnp.where(typical > 0, typical, 1))


def _unbounded_target(
    market: Market, point: Conditions, limit: Limit, multiplier: Float[Array, " J"]
) -> Float[Array, " J"]:
    """The multiplier at which the limit would just hold after the prices' next step. It may be
    negative, or above the fine."""
    quantities = market.size * point.shares
    used, allowed = limit.sides(quantities)
    # How fast each price's step lowers the violation. Any weights leave the solution where it is.
    part = ratio(limit.usage * quantities, jnp.where(limit.usage > 0, used, allowed))
    slopes = ratio(part, point.own_markup * jnp.clip(point.diagonal, 0.1, 1))
    effect = slopes * limit.usage * (1 + market.tax_rate)
    every = limit.total(effect)
    free = limit.total(jnp.where(point.pinned, 0, effect))
    response = jnp.where(free > 1e-3 * every, free, every)
    response = jnp.where(response > 0, response, 1 / _typical(point, limit))
    slopes, response = jax.lax.stop_gradient((slopes, response))

    wanted = (
        multiplier + (limit.violation(quantities) + limit.total(slopes * point.residual)) / response
    )
    finable = limit.ceiling < jnp.inf
    fine = 2 * jax.lax.stop_gradient(jnp.where(finable, limit.ceiling, 0))
    beyond = jnp.where(finable, fine, _to_withdraw(market, point, limit, multiplier))
    wanted = jnp.where(_leaves_room(market, limit), wanted, beyond)
    return jnp.where(limit.can_be_exceeded, wanted, 0)


def _leaves_room(market: Market, limit: Limit) -> Bool[Array, " J"]:
    """Whether the limit can be kept while a product that uses it is sold."""
    on_sale = market.min_prices < highest_reservation_prices(market.demand)
    return limit.any((limit.usage < 0) & on_sale) | (limit.allowance > 0)


def _to_withdraw(
    market: Market, point: Conditions, limit: Limit, multiplier: Float[Array, " J"]
) -> Any:
    """The least multiplier that prices out every product which uses the limit, or else 0."""
    if market.demand.price.reservation_price() is None or limit.groups is None:
        return 0
    edge = highest_reservation_prices(market.demand)
    using = limit.usage > 0
    possible = ~limit.any(using & ((edge == jnp.inf) | (market.max_prices < edge)))
    # Just beyond the edge, so that the prices arrive there and do not only approach it.
    beyond = jnp.where(possible & using, edge, 0) * (1 + jnp.finfo(edge.dtype).eps ** 0.4)
    needed = multiplier + ratio(beyond - point.target, (1 + market.tax_rate) * limit.usage)
    needed = jnp.where(possible & using, needed, 0)
    most = to_members(group_maxima(needed, limit.groups, limit.most_groups), limit.groups)
    decides = needed == most  # The maximum itself carries no derivatives.
    return ratio(
        limit.total(jnp.where(decides, needed, 0)), limit.total(decides.astype(most.dtype))
    )
