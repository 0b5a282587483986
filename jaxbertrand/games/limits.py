"""Constraints on quantities: capacities and standards, what they cost, and their part in proofs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.market.accounts import firm_totals, taxed
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import ratio
from jaxbertrand.numerics.groups import group_maxima, group_sums, to_members
from jaxbertrand.support.inputs import array_module

# The largest `violation`, in logs. It stands in for ±∞ where one side of a limit is 0.
_FARTHEST = 20


class Limit(NamedTuple):
    """Σ usage × quantity ≤ allowance within each group, or a payment of `ceiling` a unit beyond.

    `usage` is at most 1 in size, and `scale` times it is in the user's units. Without `groups`,
    each product is one of its own. Every result has its group's value at each product.
    """

    usage: Float[Array, " J"]
    allowance: Float[Array, " J"]
    ceiling: Float[Array, " J"]
    scale: Any = 1
    groups: Int[Array, " J"] | None = None
    most_groups: int = 1

    def total(self, values: Float[Array, " J"]) -> Float[Array, " J"]:
        if self.groups is None:
            return values
        return to_members(group_sums(values, self.groups, self.most_groups), self.groups)

    def any(self, condition: Bool[Array, " J"]) -> Bool[Array, " J"]:
        return self.total(condition.astype(self.usage.dtype)) > 0

    def mean(self, values: Float[Array, " J"]) -> Float[Array, " J"]:
        return self.total(values) / self.total(jnp.ones_like(values))

    @property
    def can_be_exceeded(self) -> Bool[Array, " J"]:
        return self.any(self.usage > 0)

    def is_broken(self, quantities: Float[Array, " J"], rtol: Any) -> Bool[Array, " J"]:
        """Where a limit that has no fine is exceeded by more than `rtol`."""
        return (self.ceiling == jnp.inf) & (self.violation(quantities) > rtol)

    def sides(
        self, quantities: Float[Array, " J"]
    ) -> tuple[Float[Array, " J"], Float[Array, " J"]]:
        """What is used, and what is allowed or earned. The constraint is that the first is less."""
        used, earned = (jnp.where(sign * self.usage > 0, sign * self.usage, 0) for sign in (1, -1))
        # Usage of exactly 0 must still carry its derivative.
        used += jnp.where(self.usage == 0, self.usage, 0)
        return self.total(used * quantities), self.total(earned * quantities) + self.allowance

    def violation(self, quantities: Float[Array, " J"]) -> Float[Array, " J"]:
        """The log of the ratio of the two sides, which under logit is nearly linear in prices."""
        used, allowed = self.sides(quantities)
        known = (used > 0) & (allowed > 0)
        logs = jnp.log(jnp.where(known, used, 1)) - jnp.log(jnp.where(known, allowed, 1))
        extreme = jnp.where(used > 0, _FARTHEST, -_FARTHEST).astype(used.dtype)
        return jnp.where(known, jnp.clip(logs, -_FARTHEST, _FARTHEST), extreme)


def limits_of(market: Market) -> dict[str, Limit]:
    limits = {}
    zeros = jnp.zeros_like(market.costs)
    if (standard := market.standard) is not None:
        excess = jnp.where(market.available, standard.excess, 0)
        owners = market.owners
        groups = 0 * owners.index if standard.trading else owners.index
        count = 1 if standard.trading else owners.count
        scale = to_members(group_maxima(jnp.abs(excess), groups, count), groups)
        scale = jnp.where(scale > 0, scale, 1)
        limits["standard"] = Limit(
            excess / scale, zeros, scale * standard.fine, scale, groups, count
        )
    if market.capacities is not None:
        limited = market.available & (market.capacities < jnp.inf)
        allowance = jnp.where(limited, market.capacities, 0)
        limits["capacities"] = Limit(limited.astype(zeros.dtype), allowance, zeros + jnp.inf)
    return limits


Multipliers = dict[str, Float[Array, " J"]]
"""Those of each limit, in money for each unit sold. The products of a group have the same one."""


def shadow_costs(market: Market, multipliers: Multipliers) -> Any:
    return sum(limit.usage * multipliers[name] for name, limit in limits_of(market).items())


class Payments(NamedTuple):
    fines: Float[Array, " J"]
    credits: Float[Array, " J"]


def payments(
    market: Market, sold: Float[Array, " J"], multipliers: Multipliers, solved: bool
) -> Payments:
    """Where the multipliers are `solved` for, any shortfall below the fine is rounding.

    That is always so for the price of a traded credit.
    """
    quantities = market.size * sold
    zeros = jnp.zeros_like(sold)
    if market.standard is None:
        return Payments(zeros, zeros)
    limit = limits_of(market)["standard"]
    multiplier = multipliers["standard"]
    used, allowed = limit.sides(quantities)
    rate = jnp.where((limit.ceiling < jnp.inf) & (used > allowed), limit.ceiling, 0)
    if solved or market.standard.trading:
        rate = jnp.where(multiplier >= limit.ceiling * (1 - 1e-6), rate, 0)
    fines = rate * ratio(used - allowed, used) * jnp.maximum(limit.usage, 0) * quantities
    if not market.standard.trading:
        return Payments(fines, zeros)
    return Payments(fines, multiplier * limit.usage * quantities - fines)


class ConstraintEffects(NamedTuple):
    """By product, in the user's units. `capacity_costs` are the capacities' shadow costs."""

    shadow_costs: Float[Array, " J"]
    capacity_costs: Float[Array, " J"]
    multipliers: Float[Array, " J"]
    fines: Float[Array, " J"]
    credit_payments: Float[Array, " J"]


def effects(
    market: Market, sold: Float[Array, " J"], multipliers: Multipliers
) -> ConstraintEffects:
    zeros = jnp.zeros_like(sold)
    limits = limits_of(market)
    by_excess = zeros
    if "standard" in limits:
        by_excess = jnp.where(
            market.available, multipliers["standard"] / limits["standard"].scale, 0
        )
    return ConstraintEffects(
        shadow_costs(market, multipliers),
        multipliers.get("capacities", zeros),
        by_excess,
        *payments(market, sold, multipliers, solved=True),
    )


class Gap(NamedTuple):
    """By firm: its payoff less its profit in the relaxed market, the most that a deviation can gain
    beyond what it gains there, and whether it keeps its hard limits."""

    rebate: Any = 0
    slack: Any = 0
    kept: Any = True


class Relaxation(NamedTuple):
    """`market` with a tax in place of each constraint, in NumPy or JAX, for one market or a batch.

    The taxes are multipliers, for each unit of excess and each unit of capacity. Any that lie
    between 0 and the fine give a valid bound, so they need not be exact.
    """

    market: Market
    standard: Any = None
    capacity: Any = None

    @classmethod
    def at(cls, market: Market, effects: ConstraintEffects) -> "Relaxation":
        xp = array_module(market.costs, effects)
        dtype = market.costs.dtype
        standard = xp.asarray(effects.multipliers, dtype)
        if market.standard is not None and not market.standard.trading:
            standard = xp.minimum(standard, market.standard.fine[..., None])
        capacity = xp.asarray(effects.capacity_costs, dtype)
        return cls(market, xp.maximum(standard, 0), xp.maximum(capacity, 0))

    @property
    def relaxed(self) -> Market:
        if self.standard is None:
            return self.market
        excess = 0 if self.market.standard is None else self.market.standard.excess
        return taxed(self.market, self.standard * excess + self.capacity)

    def gap(self, quantities: Float[Any, "... J"], rounding: Any, leeway: float) -> Gap:
        """`quantities` have the relative error `rounding`, and may miss a limit by `leeway`."""
        market = self.market
        xp = array_module(quantities)
        gap = Gap()
        if (standard := market.standard) is not None:
            excess = standard.excess * quantities
            fine = standard.fine[..., None]
            terms = excess, xp.abs(excess), rounding * xp.abs(excess)
            if standard.trading:
                # Credits are paid for as a tax is, and the limit is the industry's.
                over, gross, _ = (term.sum(axis=-1, keepdims=True) for term in terms)
            else:
                over, gross, error = (firm_totals(market, term) for term in terms)
                rate = xp.where(fine < np.inf, fine, 0)
                multiplier = self.standard
                slack = rate * xp.maximum(over + error, 0) - multiplier * (over - error)
                gap = Gap(multiplier * over - rate * xp.maximum(over, 0), slack)
            gap = gap._replace(kept=(fine < np.inf) | (over <= leeway * gross / 2))
        if (capacities := market.capacities) is not None:
            limited = market.available & (capacities < np.inf)
            unused = xp.where(limited, capacities, 0) - (1 - rounding) * quantities
            exceeded = limited & ~(quantities <= (1 + leeway) * capacities)
            gap = Gap(
                gap.rebate + firm_totals(market, self.capacity * quantities),
                gap.slack + firm_totals(market, xp.where(limited, self.capacity * unused, 0)),
                gap.kept & (firm_totals(market, 1.0 * exceeded) == 0),
            )
        return gap._replace(slack=xp.maximum(gap.slack, 0)) if market.constrained else gap
