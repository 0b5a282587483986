"""Put a panel together from a model and its parameters, and recover what the data imply."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.backend.failures import report_failures
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.market.market import Market
from jaxbertrand.market.price_lovers import warn_about_price_lovers
from jaxbertrand.market.stacking import with_owners
from jaxbertrand.measures.cost_recovery import (
    costs_and_doubts,
    net_of_shadow_costs,
    warn_about_costs,
    warn_about_saddles,
)
from jaxbertrand.panels.batches import Batches
from jaxbertrand.panels.estimated_columns import EstimatedColumns
from jaxbertrand.panels.model import DemandModel, Parameters, Source, everyone_buys
from jaxbertrand.panels.panel import Panel
from jaxbertrand.panels.size_classes import Partition, SizeClass
from jaxbertrand.panels.slots import firm_slots
from jaxbertrand.support import inputs
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.display import in_markets, listing


def assemble(
    model: DemandModel,
    parameters: Parameters,
    policies: Mapping[str, Any],
    *,
    delta: Float[Any, " N"] | None = None,
    xi: Float[Any, " N"] | None = None,
    costs: Float[Any, " N"] | None = None,
    shadow_costs: Float[Any, " N"] | None = None,
    check: Callable[[Batches], None] | None = None,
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
    nonprice_utility = inputs.as_array(xi) + explained
    batches = at_no_cost(model, lambda c: model.demand_within(c, parameters, nonprice_utility))
    if check is not None:
        check(batches)
    warn_about_price_lovers(*batches.parts)
    prices = inputs.to_device(inputs.numbers("prices", model.prices, dtype))
    xi = inputs.array_module(failed, xi).where(failed[groups.market], np.nan, xi)
    panel = Panel(batches, prices, model.layout, inputs.to_device(xi))
    panel = panel.replace(**{name: value for name, value in policies.items() if value is not None})
    if (price_groups := panel.batches.widest.price_groups) is not None:
        price_groups.check_prices(groups.to_slots(prices), groups.filled)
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
    return with_fields(panel, source=source)


def at_no_cost(model: DemandModel, demand_of: Callable[[SizeClass], MixedLogit]) -> Batches:
    """The model's firms, with a demand for each class of markets, and no costs or policies."""

    def markets(part: SizeClass) -> Market:
        demand = demand_of(part)
        zeros = np.zeros(part.groups.rows.shape, demand.dtype)
        firms = firm_slots(model.layout.products, model.firms, part=part)
        return Market(demand, zeros, firms, available=part.groups.filled)

    partition = Partition.by_size(model.layout)
    return Batches(tuple(map(markets, partition.classes)), partition)


def _with_implied_costs(panel: Panel, failed_before: Bool[Any, " T"], shadow_costs: Any) -> Panel:
    """`panel` with the costs at which its prices are stationary."""
    batches = panel.batches
    partition = batches.partition

    def recover(markets: Market, prices: Any, shadow_costs: Any) -> Any:
        net = net_of_shadow_costs(markets, prices, shadow_costs)
        return costs_and_doubts(net, prices, directly=True)

    with inputs.collect_warnings():  # Every class may give the same one.
        recovered = batches.each(recover, panel.prices, shadow_costs)
    doubtful = []
    parts = []
    failures = []
    for (markets, part), (costs, doubts) in zip(batches, recovered, strict=True):
        positions = np.arange(len(panel.market_ids))[part.markets]
        doubtful += [(positions[t], firm) for t, firm in doubts]
        xp = inputs.array_module(costs)
        failures.append(~xp.isfinite(costs).all(axis=1))
        parts.append(markets.replace(costs=xp.where(failures[-1][:, None], np.nan, costs)))
    doubtful.sort(key=lambda doubt: doubt[0])
    warn_about_saddles([f"firm {firm}{in_markets(panel.market_ids, [t])}" for t, firm in doubtful])
    failed = partition.join_markets(failures)
    report_failures(failed)
    panel = with_fields(panel, batches=batches.with_parts(parts))
    if not inputs.is_concrete([markets.costs for markets in parts]):
        return panel
    if (unexplained := np.asarray(failed) & ~np.asarray(failed_before)).any():
        inputs.warn(
            f"No costs make the observed prices stationary in {unexplained.sum()} markets: "
            f"{listing(panel.market_ids[unexplained])}. Their costs are NaN. Check that demand "
            "there falls with price."
        )
    costs, available = map(panel.batches.by_row, ("costs", "available"))

    def names(rows: Bool[np.ndarray, " N"]) -> list[str]:
        return panel.layout.row_names(np.flatnonzero(rows))

    warn_about_costs("implied costs", costs, available, panel.prices, names)
    return panel


def _invalidate(panel: Panel, failed: Bool[Any, " T"]) -> Panel:
    """Give markets that could not be built NaN utilities, so that nothing in them looks solved."""
    if inputs.is_concrete(failed) and not failed.any():
        return panel

    def invalidated(markets: Market, part: SizeClass) -> Market:
        utility = markets.demand.utility
        unbuilt = part.of_markets(failed)[:, None, None]
        utility = inputs.array_module(failed, utility).where(unbuilt, np.nan, utility)
        invalid = eqx.tree_at(lambda m: m.demand.utility, markets, inputs.to_device(utility))
        return with_owners(invalid, markets.owners)

    parts = [invalidated(*batch) for batch in panel.batches]
    return with_fields(panel, batches=panel.batches.with_parts(parts))


def without_outside_good(panel: Panel) -> Panel:
    """`panel` if everyone buys one of its products, with the costs that its prices then imply."""
    source = panel.source
    assert source is not None
    parts = panel.batches.each(
        lambda markets: markets.replace(demand=everyone_buys(markets.demand))
    )
    panel = with_fields(panel, batches=panel.batches.with_parts(parts))
    panel = _with_implied_costs(panel, np.zeros(len(panel.market_ids), bool), None)
    model = dataclasses.replace(source.model, outside_good=False)
    return with_fields(panel, source=Source(model, source.parameters, {"costs": panel.costs}))
