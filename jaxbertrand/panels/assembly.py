"""Put a panel together from a model and its parameters, and recover what the data imply."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.backend.failures import report_failures
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.market.market import Market, warn_about_price_lovers
from jaxbertrand.market.stacking import with_owners
from jaxbertrand.measures.cost_recovery import (
    net_of_shadow_costs,
    recover_costs,
    warn_about_costs,
)
from jaxbertrand.panels.contents import namer
from jaxbertrand.panels.estimated_columns import EstimatedColumns
from jaxbertrand.panels.model import DemandModel, Parameters, Source, everyone_buys
from jaxbertrand.panels.panel import Panel
from jaxbertrand.panels.slots import firm_slots
from jaxbertrand.support import inputs
from jaxbertrand.support.display import listing


def assemble(
    model: DemandModel,
    parameters: Parameters,
    policies: Mapping[str, Any],
    *,
    delta: Float[Any, " N"] | None = None,
    xi: Float[Any, " N"] | None = None,
    costs: Float[Any, " N"] | None = None,
    shadow_costs: Float[Any, " N"] | None = None,
    check: Callable[[MixedLogit], None] | None = None,
    start: Float[Any, " N"] | None = None,
    columns: EstimatedColumns | None = None,
) -> Panel:
    """The panel under the baseline's `policies`. Whatever is not given is recovered from data.

    `check` sees the demand before costs are recovered from it. `start` is a guess at `delta`.
    `columns` are those that the estimates also read, if there are any.
    """
    groups = model.layout.products
    dtype = parameters.beta.dtype
    failed: Any = np.zeros(len(groups.counts), bool)
    inverted = delta is None and xi is None
    explained = model.explained(parameters.beta)
    if inverted:
        inversion = model.mean_utilities(parameters, start)
        delta = inversion.mean_utilities
        failed = ~inputs.as_array(inversion.converged)
    if xi is None:
        xi = inputs.as_array(delta) - model.mean_price_utility(parameters.beta) - explained
    demand = model.demand(parameters, inputs.as_array(xi) + explained)
    if check is not None:
        check(demand)
    zeros = np.zeros(groups.rows.shape, dtype)
    markets = Market(demand, zeros, firm_slots(groups, model.firms), available=groups.filled)
    warn_about_price_lovers(markets)
    prices = inputs.to_device(inputs.numbers("prices", model.prices, dtype))
    xi = inputs.array_module(failed, xi).where(failed[groups.market], np.nan, xi)
    panel = Panel(markets, prices, model.layout, inputs.to_device(xi))
    panel = panel.replace(**{name: value for name, value in policies.items() if value is not None})
    if panel.markets.price_groups is not None:
        panel.markets.price_groups.check_prices(groups.to_slots(prices), groups.filled)
    recovered: dict[str, Any] = {"xi": panel.xi} if inverted else {}
    if costs is None:
        panel = _with_implied_costs(_invalidate(panel, failed), failed, shadow_costs)
        recovered["costs"] = panel.costs
    elif shadow_costs is not None:
        raise ValueError(
            "shadow_costs serve only to recover costs, so give them or costs, not both."
        )
    else:
        panel = _invalidate(panel.replace(costs=costs), failed)
    source = Source(model, parameters, recovered, columns)
    return dataclasses.replace(panel, source=source)


def _with_implied_costs(panel: Panel, failed_before: Bool[Any, " T"], shadow_costs: Any) -> Panel:
    """`panel` with the costs at which its prices are stationary."""
    to_slots = panel.layout.products.to_slots
    prices, shadow_costs = jax.tree.map(to_slots, (panel.prices, shadow_costs))
    markets = net_of_shadow_costs(panel.markets, prices, shadow_costs)
    costs = inputs.as_array(recover_costs(markets, prices, panel.market_ids, directly=True))
    xp = inputs.array_module(costs)
    failed = ~xp.isfinite(costs).all(axis=1)
    report_failures(failed)
    markets = panel.markets.replace(costs=xp.where(failed[:, None], np.nan, costs))
    panel = dataclasses.replace(panel, markets=markets)
    if not inputs.is_concrete(costs):
        return panel
    if (unexplained := np.asarray(failed) & ~np.asarray(failed_before)).any():
        inputs.warn(
            f"No costs make the observed prices stationary in {unexplained.sum()} markets: "
            f"{listing(panel.market_ids[unexplained])}. Their costs are NaN. Check that demand "
            "there falls with price."
        )
    warn_about_costs("implied costs", markets.costs, markets.available, prices, namer(panel))
    return panel


def _invalidate(panel: Panel, failed: Bool[Any, " T"]) -> Panel:
    """Give markets that could not be built NaN utilities, so that nothing in them looks solved."""
    if inputs.is_concrete(failed) and not failed.any():
        return panel
    utility = panel.markets.demand.utility
    utility = inputs.array_module(failed, utility).where(failed[:, None, None], np.nan, utility)
    markets = eqx.tree_at(lambda m: m.demand.utility, panel.markets, inputs.to_device(utility))
    return dataclasses.replace(panel, markets=with_owners(markets, panel.markets.owners))


def without_outside_good(panel: Panel) -> Panel:
    """`panel` if everyone buys one of its products, with the costs that its prices then imply."""
    source = panel.source
    assert source is not None
    panel = dataclasses.replace(
        panel, markets=panel.markets.replace(demand=everyone_buys(panel.markets.demand))
    )
    panel = _with_implied_costs(panel, np.zeros(len(panel.market_ids), bool), None)
    model = dataclasses.replace(source.model, outside_good=False)
    return dataclasses.replace(
        panel, source=Source(model, source.parameters, {"costs": panel.costs})
    )
