"""Constraints on quantities. Each has a multiplier, which acts on prices as a tax on each unit.

A solve has the multipliers as unknowns after the prices: J of them for each kind of constraint, in
money for each unit sold. The products of a group have copies of one multiplier.
"""

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import ratio
from jaxbertrand.numerics.groups import group_maxima, group_sums, to_members
from jaxbertrand.support.inputs import array_module, to_device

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


def limits(market: Market) -> list[Limit]:
    """The market's standard and then its capacities, if it has them."""
    found, zeros = [], jnp.zeros_like(market.costs)
    if (standard := market.standard) is not None:
        excess = jnp.where(market.available, standard.excess, 0)
        owners = market.owners
        groups = (0 * owners.index, 1) if standard.trading else (owners.index, owners.count)
        scale = to_members(group_maxima(jnp.abs(excess), *groups), groups[0])
        scale = jnp.where(scale > 0, scale, 1)
        found.append(Limit(excess / scale, zeros, scale * standard.fine, scale, *groups))
    if market.capacities is not None:
        limited = market.available & (market.capacities < jnp.inf)
        allowance = jnp.where(limited, market.capacities, 0)
        found.append(Limit(limited.astype(zeros.dtype), allowance, zeros + jnp.inf))
    return found


Multipliers = tuple[Float[Array, " J"], ...]
"""One vector for each of a market's `limits`."""


def padded(
    values: Float[Array, " J"], like: Float[Array, " n"], fill: Any = 0
) -> Float[Array, " n"]:
    """`values` by product, with `fill` for any multipliers that `like` has."""
    extra = like.shape[-1] - values.size
    return jnp.concatenate([values, jnp.full(extra, fill, values.dtype)]) if extra else values


def unknowns(market: Market, prices: Float[Array, " J"]) -> Float[Array, " n"]:
    """`prices`, and multipliers of 0."""
    return (
        jnp.concatenate([prices, *(0 * prices for _ in limits(market))])
        if market.constrained
        else prices
    )


def separate(
    market: Market, unknowns: Float[Array, " n"]
) -> tuple[Float[Array, " J"], Multipliers]:
    """The prices and the multipliers."""
    prices, *copies = jnp.unstack(unknowns.reshape(-1, market.costs.size))
    return prices, tuple(k.mean(m) for k, m in zip(limits(market), copies, strict=True))


def shadow_costs(market: Market, multipliers: Multipliers) -> Float[Array, " J"]:
    return sum(k.usage * m for k, m in zip(limits(market), multipliers, strict=True))  # type: ignore[return-value]


def taxed(market: Market, shadow_costs: Any, **kept: Any) -> Market:
    """`market` with a tax in place of its constraints, other than those that are `kept`."""
    xp, market = array_module(market.unit_tax, shadow_costs), copy.copy(market)
    tax = xp.asarray(market.unit_tax) + xp.asarray(shadow_costs, market.unit_tax.dtype)
    # A market of NumPy arrays may be in float64 where JAX is not.
    tax = tax if isinstance(market.unit_tax, np.ndarray) else to_device(tax)
    vars(market).update({"capacities": None, "standard": None, "unit_tax": tax} | kept)
    return market


def relaxed(market: Market, multipliers: Multipliers) -> Market:
    """The market without constraints whose profits are the Lagrangian's, up to a constant."""
    return taxed(market, shadow_costs(market, multipliers))


def payments(
    market: Market, shares: Float[Array, " J"], multipliers: Multipliers | None
) -> tuple[Float[Array, " J"], Float[Array, " J"]]:
    """Each product's fines and its payments for credits. Only trading needs the `multipliers`."""
    quantities, zeros = market.size * shares, jnp.zeros_like(shares)
    if market.standard is None:
        return zeros, zeros
    limit = limits(market)[0]
    used, allowed = limit.sides(quantities)
    rate = jnp.where((limit.ceiling < jnp.inf) & (used > allowed), limit.ceiling, 0)
    if multipliers is not None:  # Below the fine, any shortfall is rounding.
        rate = jnp.where(multipliers[0] >= limit.ceiling * (1 - 1e-6), rate, 0)
    fines = rate * ratio(used - allowed, used) * jnp.maximum(limit.usage, 0) * quantities
    if multipliers is None or not market.standard.trading:
        return fines, zeros
    return fines, multipliers[0] * limit.usage * quantities - fines


class ConstraintEffects(NamedTuple):
    """By product, in the user's units. `capacity_costs` are the capacities' shadow costs."""

    shadow_costs: Float[Array, " J"]
    capacity_costs: Float[Array, " J"]
    multipliers: Float[Array, " J"]
    fines: Float[Array, " J"]
    credit_payments: Float[Array, " J"]


def effects(
    market: Market, shares: Float[Array, " J"], multipliers: Multipliers
) -> ConstraintEffects:
    zeros = jnp.zeros_like(shares)
    return ConstraintEffects(
        shadow_costs(market, multipliers),
        zeros if market.capacities is None else multipliers[-1],
        zeros
        if market.standard is None
        else jnp.where(market.available, multipliers[0] / limits(market)[0].scale, 0),
        *payments(market, shares, multipliers),
    )
