"""Who supplies each product, at what cost, and how its wholesale price is set."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.demand.part_worths import has_kinks
from jaxbertrand.market.calling import check_market
from jaxbertrand.market.market import Market, check_unless_failed, recast
from jaxbertrand.support import inputs
from jaxbertrand.support.alignment import Alignment
from jaxbertrand.support.labels import Labels, label_array
from jaxbertrand.support.lookalikes import warn_about_lookalikes
from jaxbertrand.support.memory import check_dense

POWER = (lambda x: (x > 0) & (x <= 1)), "a number above 0 and at most 1"
"""The test that a `retailer_power` must pass, and what an error calls it."""


class Supply(inputs.KeepsPrecision, eqx.Module):
    """Each product's supplier and its cost. Without a `retailer_power`, suppliers lead."""

    suppliers: Labels
    costs: Float[Array, " J"]
    retailer_power: Float[Array, " J"] | None

    AXES: ClassVar[dict[str, str]] = dict.fromkeys(("suppliers", "costs", "retailer_power"), "J")

    @classmethod
    def parse(cls, market: Market, suppliers: Any, costs: Any, power: Any) -> "Supply":
        check_market(market)
        shape = market.costs.shape
        dtype = market.costs.dtype
        align = Alignment.of(market).by_product
        costs = align("supplier_costs", costs)
        power = align("retailer_power", power)
        labels = Labels.parse("suppliers", align("suppliers", suppliers), shape)
        if inputs.is_concrete(market.owners, labels):
            _warn_about_lookalike_names(market.owners, labels)
        costs = inputs.spread("supplier_costs", costs, "one for each product", shape, dtype)
        check_unless_failed(
            "supplier_costs", costs, market.available, np.isfinite, "a finite number"
        )
        if power is not None:
            power = inputs.spread("retailer_power", power, "one for each product", shape, dtype)
            holds, expected = POWER
            check_unless_failed("retailer_power", power, market.available, holds, expected)
            if not inputs.is_concrete(power):  # Out of range, it then fails its market.
                power = jnp.where(holds(power), power, np.nan)
        return cls(
            labels, inputs.to_device(costs), None if power is None else inputs.to_device(power)
        )


def _warn_about_lookalike_names(retailers: Labels, suppliers: Labels) -> None:
    """A retailer and a supplier are one firm only if their labels are equal."""
    names: dict[Any, None] = {}
    for level in (retailers, suppliers):
        distinct = np.unique(level.ids) if level.names is None else level.names
        names |= dict.fromkeys(distinct.tolist())
    warn_about_lookalikes("firms and suppliers", label_array(list(names)))
    for name in names:
        if isinstance(name, int) and str(name) in names:
            inputs.warn(f"In firms and suppliers, {name} and the text '{name}' are two labels.")


class Chain(inputs.KeepsPrecision, eqx.Module):
    """A retail market and its supply.

    Attributes:
        upstream: for each product, its retailer's position among the suppliers, or −1.
        count: a bound on the number of suppliers.
        linked: False if it is known that no retailer is a supplier.
    """

    market: Market
    supply: Supply
    upstream: Int[Array, " J"]
    count: int = eqx.field(static=True)
    linked: bool = eqx.field(static=True)

    @classmethod
    def of(cls, market: Market, supply: Supply, held: bool = False) -> "Chain":
        """`held` says that wholesale prices will be given, and not set by either rule."""
        _refuse_unsupported(market, supply, held)
        *batch, draws, products = market.demand.shape
        labels = supply.suppliers
        known = inputs.is_concrete(supply.suppliers)
        count = int(np.max(np.asarray(labels.index))) + 1 if known else products
        check_dense(
            "solve_vertical", (count, draws, products), market.costs.dtype, "Use fewer draws."
        )
        xp = inputs.array_module(market.owners, labels)
        same = xp.asarray(market.owners.keys)[..., None] == xp.asarray(labels.keys)[..., None, :]
        upstream = xp.where(same, xp.asarray(labels.index)[..., None, :], -1).max(axis=-1)
        linked = xp is not np or bool((upstream >= 0).any())
        return cls(recast(market, Market), supply, inputs.to_device(upstream), count, linked)

    @property
    def integrated(self) -> Bool[Any, "... J"]:
        """The products whose supplier is their retailer."""
        return inputs.as_array(self.upstream) == inputs.as_array(self.supply.suppliers.index)


def _refuse_unsupported(market: Market, supply: Supply, held: bool) -> None:
    if market.constrained or market.small_firms is not None:
        raise ValueError("A supply chain cannot go with capacities, a standard or small_firms.")
    if market.conduct != "bertrand":
        raise ValueError(f"A supply chain cannot go with {market.conduct.title()} conduct.")
    if market.price_groups is not None:
        raise ValueError("A supply chain cannot go with price_groups.")
    if has_kinks(market.demand.price):
        raise ValueError("A supply chain cannot go with InterpolatedPrice.")
    if held:
        return
    if supply.retailer_power is not None:
        if market.cost_curve is not None or market.consumer_costs is not None:
            raise ValueError(
                "Bargaining (retailer_power) cannot go with a cost_curve or consumer_costs. Those "
                "work when suppliers lead."
            )
        return
    bounds = market.min_prices, market.max_prices
    if inputs.is_concrete(bounds) and np.isfinite(np.asarray(bounds)).any():
        raise ValueError(
            "Leading suppliers cannot go with min_prices or max_prices, since a retail price that "
            "cannot rise puts no limit on the wholesale one. They work with retailer_power."
        )
