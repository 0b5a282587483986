"""Check what a user gives for each row of a panel, and lay it out by market and product."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbertrand.market.chain import POWER, Supply
from jaxbertrand.market.conduct import PriceGroups, group_codes
from jaxbertrand.market.market import Market
from jaxbertrand.market.policies import POLICIES, is_matrix
from jaxbertrand.market.stacking import with_owners
from jaxbertrand.market.standard import Standard
from jaxbertrand.panels.contents import Contents, by_row, suppliers_by_row
from jaxbertrand.support import inputs
from jaxbertrand.support.entries import finder
from jaxbertrand.support.labels import Labels, factorize, label_array
from jaxbertrand.support.lookalikes import warn_about_lookalikes
from jaxbertrand.tables.layout import Groups

SUPPLY = ("suppliers", "supplier_costs", "retailer_power")
_LIKELY_A_PERCENTAGE = 5


def column(panel: Contents, name: str, values: Any) -> Any:
    """A checked number for each row."""
    blank = POLICIES[name].blank if name in POLICIES else None
    return panel.layout.column(name, values, panel.prices.dtype, blank)


def to_slots(panel: Contents, name: str, values: Any) -> Any:
    """An argument of `Panel.replace`, as `Market.replace` takes it for the batch."""
    groups = panel.layout.products
    if name == "firms":
        firms = firm_slots(
            groups, _relabelled(panel, name, values, by_row(panel, panel.markets.firms))
        )
        if firms.names is not None:
            known = panel.markets.owners.names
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
        return groups.to_slots(codes)
    if name in POLICIES and not POLICIES[name].axes:
        return panel.layout.by_market(name, values, panel.prices.dtype)
    if name == "ownership":
        return _ownership(panel, values)
    if name == "available":
        mask = column(panel, name, True if values is None else values)
        inputs.check_values(name, mask, lambda a: (a == 0) | (a == 1), "True or False")
        return groups.weights_to_slots(mask) != 0
    if name == "cost_curve":
        return jax.tree.map_with_path(
            lambda path, leaf: groups.to_slots(
                column(panel, name + jax.tree_util.keystr(path), leaf)
            ),
            values,
            is_leaf=lambda node: isinstance(node, list),
        )
    if values is None:
        return None
    if name == "standard":
        return _standard(panel, values)
    if name in POLICIES and POLICIES[name].axes == "SJ":
        by_draw = _by_draw(panel, name, values)
        return inputs.array_module(by_draw).broadcast_to(by_draw, panel.markets.demand.shape)
    if name in ("costs", "supplier_costs", "retailer_power"):
        return _unless_failed(panel, name, values)
    values = column(panel, name, values)
    if name in POLICIES:  # The market would name a place in the padded batch, and not a row.
        inputs.check_values(name, values, POLICIES[name].holds, POLICIES[name].expected)
    if name == "tax_rate" and inputs.is_concrete(values):
        most = np.asarray(values).max()
        if most >= _LIKELY_A_PERCENTAGE:
            inputs.warn(f"tax_rate is {most:g}, which means {most:.0%}. For 20%, write 0.2.")
    return groups.to_slots(values)


def _unless_failed(panel: Contents, name: str, values: Any) -> Float[Any, "T J"]:
    """Numbers that may be NaN in the markets whose costs could not be recovered."""
    layout = panel.layout
    values = layout.column(name, values, panel.prices.dtype, blank=np.nan)
    slots = layout.products.to_slots(values)
    if inputs.is_concrete(values):
        unknown = np.isnan(slots)
        failed = unknown.all(axis=1) & ~unknown.all()
        if inputs.is_concrete(panel.markets.costs):
            failed |= np.isnan(np.asarray(panel.markets.costs)).any(axis=1) & unknown.any(axis=1)
        excused = failed[layout.products.market]
        holds, expected = POWER if name == "retailer_power" else (np.isfinite, "a finite number")
        inputs.check_values(name, values, lambda v: holds(v) | excused, expected)
        return np.where(failed[:, None], np.nan, slots)
    return slots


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


def _ownership(panel: Contents, values: Any) -> Any:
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
    return groups.to_slots(matrix)


def _standard(panel: Contents, given: Any) -> Any:
    if not isinstance(given, Standard):
        return given  # The market says what is wrong with it.
    excess = panel.layout.products.to_slots(column(panel, "excess", given.excess))
    fine = given.fine
    if isinstance(fine, Mapping) or np.ndim(fine):
        fine = panel.layout.by_market("fine", fine, panel.prices.dtype)
    return Standard(excess, given.trading, fine)


def _by_draw(panel: Contents, name: str, values: Any) -> Float[Any, "T #S J"]:
    """Numbers for each row, or for each row and draw, in the shape of utility."""
    demand = panel.markets.demand
    if np.ndim(values) == 2 and np.shape(values)[1] > 1:
        values = inputs.numbers(name, panel.layout.align(name, values), demand.dtype)
        inputs.check_shape(name, values, "rows by draws", (panel.layout.length, demand.shape[1]))
        inputs.check_finite(name, values)
    else:
        values = column(panel, name, values)[:, None]
    return panel.layout.products.to_slots(values).swapaxes(1, 2)


def shift_utility(panel: Contents, change: Any) -> Market:
    demand = panel.markets.demand
    change = _by_draw(panel, "utility_change", change)
    xp = inputs.array_module(demand, change)
    utility = inputs.to_device(xp.asarray(demand.dense_utility()) + change)
    return with_owners(
        eqx.tree_at(lambda m: m.demand.utility, panel.markets, utility), panel.markets.owners
    )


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


def firm_slots(groups: Groups, firms: Any, name: str = "firms") -> Labels:
    """A column of firm labels, checked by row and laid out by market."""
    concrete = isinstance(firms, np.ndarray) or inputs.is_concrete(firms)
    firms = label_array(firms) if concrete else jnp.asarray(firms)
    firms = firms[:, 0] if firms.shape == (groups.market.size, 1) else firms
    inputs.check_shape(name, firms, "one label for each row", groups.market.shape)
    if concrete and firms.dtype.kind not in "iu":
        names, codes = factorize(name, firms)
        coded = Labels.parse("firms", codes[groups.rows], groups.rows.shape)
        return coded.standing_for(names)
    return Labels.parse("firms", firms[groups.rows], groups.rows.shape)
