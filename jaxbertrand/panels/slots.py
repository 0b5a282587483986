"""Check what a user gives for each row of a panel, and lay it out by market and product."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.market.chain import POWER, Supply
from jaxbertrand.market.conduct import PriceGroups, group_codes
from jaxbertrand.market.costs import checked_curve
from jaxbertrand.market.market import Market
from jaxbertrand.market.ownership import FirmWeights
from jaxbertrand.market.policies import POLICIES, is_matrix
from jaxbertrand.market.stacking import take_in_batch, with_owners
from jaxbertrand.market.standard import Standard
from jaxbertrand.panels.batches import Batches
from jaxbertrand.panels.contents import Contents, suppliers_by_row
from jaxbertrand.panels.size_classes import SizeClass
from jaxbertrand.support import forms, inputs
from jaxbertrand.support.entries import finder
from jaxbertrand.support.labels import Labels, factorize, label_array
from jaxbertrand.support.lookalikes import warn_about_lookalikes
from jaxbertrand.support.memory import fits
from jaxbertrand.tables.layout import Groups

SUPPLY = ("suppliers", "supplier_costs", "retailer_power")
_LIKELY_A_PERCENTAGE = 5


def column(panel: Contents, name: str, values: Any) -> Any:
    """A checked number for each row."""
    blank = POLICIES[name].blank if name in POLICIES else None
    return panel.layout.column(name, values, panel.prices.dtype, blank)


def replaced(panel: Contents, changes: dict[str, Any]) -> Batches:
    """The panel's markets after the arguments of `Panel.replace` that concern them."""
    batches = panel.batches
    if not batches.is_split or changes.get("price_groups") is not None:
        batches = batches.joined()
        return batches.with_parts([_replaced(panel, changes, *part) for part in batches])
    try:
        with inputs.collect_warnings():  # Each class checks the whole of each column.
            return _replaced_by_class(panel, changes)
    except ValueError as error:
        fault = error
    _name_fault_in_whole(panel, changes)
    raise fault


def _name_fault_in_whole(panel: Contents, changes: dict[str, Any]) -> None:
    """A market names a fault by its place in the batch. One draw is enough to find that."""
    batches = panel.batches
    groups = panel.layout.products
    has_matrix = any(map(is_matrix, (changes.get("ownership"), batches.widest.given_ownership)))
    if has_matrix and not fits((*groups.rows.shape, groups.rows.shape[1]), panel.prices.dtype):
        return
    by_product = {k: v for k, v in changes.items() if k not in ("utility_change", "consumer_costs")}
    with inputs.holding_warnings([]):
        whole = batches.with_parts(batches.each(_first_draw)).whole
        _replaced(panel, by_product, whole, SizeClass.of_all(groups))


def _first_draw(markets: Market) -> Market:
    first = take_in_batch(markets, "S", np.zeros((len(markets.costs), 1), int))
    return with_owners(first, markets.owners)


def _replaced(panel: Contents, changes: dict[str, Any], markets: Market, part: SizeClass) -> Market:
    changes = dict(changes)
    if "utility_change" in changes:
        change = _by_draw(panel, "utility_change", changes.pop("utility_change"), part)
        markets = _with_utility_change(markets, change)
    return markets.replace(**{k: to_slots(panel, k, value, part) for k, value in changes.items()})


def _replaced_by_class(panel: Contents, changes: dict[str, Any]) -> Batches:
    """Weights by firm are checked against all firms, since a class may lack some."""
    batches = panel.batches
    owners = _owners_by_row(batches)
    new_owners = owners
    if "firms" in changes:
        in_one_market = SizeClass.of_all(Groups.of(np.zeros(panel.layout.length, int)))
        new_owners = to_slots(panel, "firms", changes["firms"], in_one_market)
    weights = changes.get("ownership")
    kept = "ownership" not in changes and isinstance(batches.widest.given_ownership, FirmWeights)
    if kept:
        weights = batches.join_weights()
    elif not isinstance(weights, FirmWeights | None) and not is_matrix(weights):
        for_all = FirmWeights.parse(weights, new_owners, panel.prices.dtype)
        markets = len(panel.layout.market_ids)
        weights = jax.tree.map(lambda a: inputs.as_array(a).repeat(markets, 0), for_all)
    if weights is not None:
        changes = changes | {"ownership": weights}
    parts = [_replaced(panel, changes, *part) for part in batches]
    if kept and "firms" in changes:
        weights.warn_if_lapsed(owners, new_owners)  # type: ignore[union-attr]
    return batches.with_parts(parts)


def _owners_by_row(batches: Batches) -> Labels:
    """As if all rows were one market."""
    ids, keys = (batches.by_row(name)[None] for name in ("owners.ids", "owners.keys"))
    return Labels(ids, ids, batches.widest.owners.names, keys=keys)


def to_slots(panel: Contents, name: str, values: Any, part: SizeClass | None = None) -> Any:
    """An argument of `Panel.replace`, as `Market.replace` takes it for all markets or a `part`."""
    part = part or SizeClass.of_all(panel.layout.products)
    if name == "firms":
        labels = _relabelled(panel, name, values, panel.batches.by_row("firms"))
        firms = firm_slots(panel.layout.products, labels, part=part)
        if firms.names is not None:
            known = panel.batches.widest.owners.names
            warn_about_lookalikes(name, firms.names, () if known is None else known.tolist())
        return firms
    if name == "conduct" or isinstance(values, PriceGroups):
        return values
    if name == "price_groups" and values is not None:
        if not inputs.is_concrete(values):
            return values  # The market says what is wrong with it.
        codes = group_codes(panel.layout.align(name, values))
        codes = codes[:, 0] if codes.shape == (panel.layout.length, 1) else codes
        inputs.check_shape(name, codes, "one label for each row", (panel.layout.length,))
        return part.to_slots(codes)
    if name in POLICIES and not POLICIES[name].axes:
        return _by_market(panel, name, values, part)
    if name == "ownership":
        return _ownership(panel, values, part)
    if name == "available":
        mask = column(panel, name, True if values is None else values)
        inputs.check_values(name, mask, lambda a: (a == 0) | (a == 1), "True or False")
        return (part.to_slots(mask) != 0) & part.groups.filled
    if values is None:
        return None
    if name == "cost_curve":
        return _cost_curve(panel, values, part)
    if name == "standard":
        return _standard(panel, values, part)
    if name in POLICIES and POLICIES[name].axes == "SJ":
        by_draw = _by_draw(panel, name, values, part)
        shape = (len(by_draw), panel.batches.widest.demand.shape[1], part.width)
        return inputs.array_module(by_draw).broadcast_to(by_draw, shape)
    if name in ("costs", "supplier_costs", "retailer_power"):
        return part.to_slots(_unless_failed(panel, name, values))
    values = column(panel, name, values)
    if name in POLICIES:  # The market would name a place in the padded batch, and not a row.
        inputs.check_values(name, values, POLICIES[name].holds, POLICIES[name].expected)
    if name == "tax_rate" and inputs.is_concrete(values):
        most = np.asarray(values).max()
        if most >= _LIKELY_A_PERCENTAGE:
            inputs.warn(f"tax_rate is {most:g}, which means {most:.0%}. For 20%, write 0.2.")
    return part.to_slots(values)


def _cost_curve(panel: Contents, curve: Any, part: SizeClass) -> Any:
    """Its fields by product have an entry for each row."""
    dtype = panel.prices.dtype

    def in_slots(name: str, axes: str, values: Any) -> Any:
        name = f"cost_curve.{name}"
        if axes == "J":
            return part.to_slots(column(panel, name, values))
        if not axes.startswith("J"):
            return values
        rows = {"J": panel.layout.length}
        by_row = forms.own_array(name, axes, panel.layout.align(name, values), rows, dtype)
        return part.to_slots(inputs.as_array(by_row))

    return forms.map_fields(in_slots, checked_curve(curve, dtype), "J")


def _by_market(panel: Contents, name: str, values: Any, part: SizeClass) -> Any:
    values = panel.layout.by_market(name, values, panel.prices.dtype)
    if isinstance(values, list):
        return [values[t] for t in np.arange(len(values))[part.markets]]
    return values if isinstance(part.markets, slice) else part.of_markets(values)


def _unless_failed(panel: Contents, name: str, values: Any) -> Float[Any, " N"]:
    """Numbers that may be NaN in the markets whose costs could not be recovered."""
    values = panel.layout.column(name, values, panel.prices.dtype, blank=np.nan)
    if not inputs.is_concrete(values):
        return values
    market = panel.layout.products.market

    def anywhere_in_market(holds: Bool[np.ndarray, " N"]) -> Bool[np.ndarray, " N"]:
        return np.bincount(market, holds)[market] > 0

    unknown = np.isnan(values)
    failed = ~anywhere_in_market(~unknown) & ~unknown.all()
    if unknown.any() and inputs.is_concrete([part.costs for part in panel.batches.parts]):
        had_failed = anywhere_in_market(np.isnan(panel.batches.by_row("costs")))
        failed |= had_failed & anywhere_in_market(unknown)
    holds, expected = POWER if name == "retailer_power" else (np.isfinite, "a finite number")
    inputs.check_values(name, values, lambda v: holds(v) | failed, expected)
    return np.where(failed, np.nan, values)


def _relabelled(panel: Contents, name: str, values: Any, current: Any) -> Any:
    if not isinstance(values, Mapping):
        return panel.layout.align(name, values)
    firms = [] if current is None else current.tolist()
    find = finder(name, list(dict.fromkeys(firms)))
    for seller, buyer in values.items():
        find(seller)
        if buyer != seller and values.get(buyer, buyer) != buyer:
            raise ValueError(
                f"{name} sends {seller!r} to {buyer!r}, and {buyer!r} on to {values[buyer]!r}. "
                "Name the final owner of each."
            )
    return [values.get(firm, firm) for firm in firms]


def _ownership(panel: Contents, values: Any, part: SizeClass) -> Any:
    if isinstance(values, FirmWeights):
        return jax.tree.map(lambda a: inputs.to_device(part.of_markets(a)), values)
    if not is_matrix(values):
        return values
    groups = panel.layout.products
    matrix = inputs.numbers(
        "ownership", panel.layout.align("ownership", values), panel.prices.dtype
    )
    shape = (panel.layout.length, groups.rows.shape[1])
    inputs.check_shape("ownership", matrix, "rows by the products of the largest market", shape)
    matrix = inputs.array_module(matrix).where(groups.filled[groups.market], matrix, 0)
    inputs.check_finite("ownership", matrix)
    return part.to_slots(matrix[:, : part.width])


def _standard(panel: Contents, given: Any, part: SizeClass) -> Any:
    if not isinstance(given, Standard):
        return given  # The market says what is wrong with it.
    excess = part.to_slots(column(panel, "excess", given.excess))
    fine = given.fine
    if isinstance(fine, Mapping) or np.ndim(fine):
        fine = _by_market(panel, "fine", fine, part)
    return Standard(excess, given.trading, fine)


def _by_draw(panel: Contents, name: str, values: Any, part: SizeClass) -> Float[Any, "T #S J"]:
    """Numbers for each row, or for each row and draw, in the shape of utility."""
    demand = panel.batches.widest.demand
    if np.ndim(values) == 2 and np.shape(values)[1] > 1:
        values = inputs.numbers(name, panel.layout.align(name, values), demand.dtype)
        inputs.check_shape(name, values, "rows by draws", (panel.layout.length, demand.shape[1]))
        inputs.check_finite(name, values)
    else:
        values = column(panel, name, values)[:, None]
    return part.to_slots(values).swapaxes(1, 2)


def _with_utility_change(markets: Market, change: Float[Any, "T #S J"]) -> Market:
    demand = markets.demand
    xp = inputs.array_module(demand, change)
    utility = inputs.to_device(xp.asarray(demand.dense_utility()) + change)
    return with_owners(eqx.tree_at(lambda m: m.demand.utility, markets, utility), markets.owners)


def new_supply(panel: Contents, changes: dict[str, Any]) -> Supply | None:
    """The panel's suppliers after these `changes` to any of `SUPPLY`."""
    old = panel.supply
    if not changes:
        return old
    if "suppliers" in changes and changes["suppliers"] is None:
        return None
    values: dict[str, Any] = {}
    if old is not None:
        values = dict(zip(SUPPLY, (old.suppliers, old.costs, old.retailer_power), strict=True))
    elif not {"suppliers", "supplier_costs"} <= changes.keys():
        raise ValueError("A panel without suppliers needs both suppliers and supplier_costs.")
    values |= {k: to_slots(panel, k, v) for k, v in changes.items() if k != "suppliers"}
    if "suppliers" in changes:
        labels = _relabelled(panel, "suppliers", changes["suppliers"], suppliers_by_row(panel))
        values["suppliers"] = firm_slots(panel.layout.products, labels, "suppliers")
    return Supply.parse(panel.markets, *map(values.get, SUPPLY))


def firm_slots(
    groups: Groups, firms: Any, name: str = "firms", part: SizeClass | None = None
) -> Labels:
    """A column of firm labels, checked by row and laid out for all markets or a `part`."""
    rows = groups.rows if part is None else part.table_rows(groups.market.size)
    concrete = isinstance(firms, np.ndarray) or inputs.is_concrete(firms)
    firms = label_array(firms) if concrete else jnp.asarray(firms)
    firms = firms[:, 0] if firms.shape == (groups.market.size, 1) else firms
    inputs.check_shape(name, firms, "one label for each row", groups.market.shape)
    if concrete and (firms.dtype.kind not in "iu" or np.any(firms != firms.astype("int32"))):
        names, codes = factorize(name, firms)
        coded = Labels.parse("firms", codes[rows], rows.shape)
        return coded.standing_for(names)
    return Labels.parse("firms", firms[rows], rows.shape)
