"""Who is party to a change of owners, and results summed by firm."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.panels.panel import Panel
from jaxbertrand.reports.columns import COLUMNS, SIDES
from jaxbertrand.reports.outcomes import Columns
from jaxbertrand.support.entries import finder
from jaxbertrand.support.labels import as_list, factorize

_LABELS = ("market_ids", "firm_ids", "flag")
_SUMMED = [name for name, column in COLUMNS.items() if column.summed]


def find_parties(before: Panel, after: Panel, named: Any, as_given: Panel) -> set[Any]:
    """The `named` firms, or each firm whose products or profit weights change in some market.

    The names are those of the baseline `as_given`, in which one firm may have had several.
    """
    firms = _holders(before)
    if named is None:
        return set(firms[_with_other_interests(before, after)].tolist())
    named = as_list(named)
    labels = _holders(as_given).tolist()
    find = finder("parties", list(dict.fromkeys(labels)))
    for name in named:
        find(name)
    return {firm for firm, label in zip(firms.tolist(), labels, strict=True) if label in named}


def _holders(panel: Panel) -> np.ndarray:
    """Each row's firm, and then each row's supplier if there are any."""
    if panel.suppliers is None:
        return panel.firms
    return np.concatenate([panel.firms.astype(object), panel.suppliers.astype(object)])


def _with_other_interests(before: Panel, after: Panel) -> Bool[np.ndarray, " n"]:
    """For each of `_holders`, whether its product joins, leaves or weighs others differently."""
    groups = before.layout.products
    levels = 1 if before.supply is None else 2
    on_sale = before.batches.by_row("available") & after.batches.by_row("available")
    market = np.tile(groups.market, levels)
    counted = np.tile(on_sale, levels)
    old, new = (firms_by_market(_holders(panel), market)[1] for panel in (before, after))
    both = np.unique(old * market.size + new, return_inverse=True)[1]
    # A product has the same companions if as many share its old firm, its new one, and both.
    had, has, stays = (np.bincount(key, counted)[key] for key in (old, new, both))
    regrouped = counted & ((had != stays) | (has != stays))
    if all(panel.batches.widest.given_ownership is None for panel in (before, after)):
        return regrouped

    def profit_weights(panel: Panel) -> Float[np.ndarray, "T J J"]:
        index = np.asarray(panel.markets.owners.index)
        given = panel.markets.ownership
        return index[:, :, None] == index[:, None] if given is None else np.asarray(given)

    sold = np.asarray(before.markets.available) & np.asarray(after.markets.available)
    changed = (profit_weights(before) != profit_weights(after)) & sold[:, :, None] & sold[:, None]
    reweighted = groups.to_rows(changed.any(axis=1) | changed.any(axis=2))
    if levels == 1:
        return reweighted
    return regrouped | np.append(reweighted, np.zeros_like(reweighted))


def of_parties(products: Columns, parties: set[Any]) -> Bool[np.ndarray, " N"]:
    """The products that a party sold or supplied before the change."""
    firms = products["firm_before"]
    suppliers = products.get("supplier_before", firms)
    pairs = zip(firms.tolist(), suppliers.tolist(), strict=True)
    return np.array([firm in parties or supplier in parties for firm, supplier in pairs])


def only(chosen: Any, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """`values` with 0 where they are not `chosen`. A NaN stays, so a failed market's sum is NaN."""
    return np.where(chosen | np.isnan(values), values, 0)


def mean_by(
    group: Int[np.ndarray, " N"], values: Float[np.ndarray, " N"], weights: Float[np.ndarray, " N"]
) -> Float[np.ndarray, " G"]:
    """Weighted means of the values that are known, and NaN for a group that has none."""
    weights = np.where(np.isnan(values), 0, weights)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.bincount(group, weights * np.nan_to_num(values)) / np.bincount(group, weights)


def holdings(
    products: Columns, market: Int[np.ndarray, " N"], owners: str
) -> tuple[Columns, Int[np.ndarray, " n"]]:
    """The products by the firm that has them on the side `owners`, and each one's market.

    With suppliers each product comes twice, once at each level and with that level's profit.
    """
    retail = products | {"firm_ids": products[f"firm_{owners}"]}
    if "supplier_before" not in products:
        return retail, market
    supply = products | {"firm_ids": products[f"supplier_{owners}"].astype(object)}
    separate = supply["firm_ids"] != retail["firm_ids"].astype(object)
    for side in SIDES:
        retail[f"profit_{side}"] = products[f"retailer_profit_{side}"]
        supply[f"profit_{side}"] = products[f"supplier_profit_{side}"]
        supply[f"share_{side}"] = only(separate, products[f"share_{side}"])
        # These are 0, but stay NaN in a market that failed.
        retail[f"supplier_profit_{side}"] = 0 * products[f"supplier_profit_{side}"]
        supply[f"retailer_profit_{side}"] = 0 * products[f"retailer_profit_{side}"]
        supply[f"tax_{side}"] = 0 * products[f"tax_{side}"]
    return {k: np.concatenate([retail[k], supply[k]]) for k in retail}, np.tile(market, 2)


def by_firm(products: Columns, market: Int[np.ndarray, " N"]) -> Columns:
    """Totals for each firm as it is after the change."""
    products, market = holdings(products, market, "after")
    first, firm = firms_by_market(products["firm_ids"], market)
    return {name: products[name][first] for name in _LABELS} | _totals(products, firm)


def by_party(products: Columns, market: Int[np.ndarray, " N"], parties: set[Any]) -> Columns:
    """Mean retail prices and totals for the products that each firm had before the change."""
    products, market = holdings(products, market, "before")
    first, firm = firms_by_market(products["firm_ids"], market)
    table = {name: products[name][first] for name in _LABELS}
    roles = ["party" if label in parties else "rival" for label in table["firm_ids"].tolist()]
    table["role"] = np.array(roles, object)
    weights = np.where(np.isnan(products["price_change"]), 0, products["share_before"])
    for name in ("price_before", "price_after", "price_change"):
        table[name] = mean_by(firm, products[name], weights)
    table |= _totals(products, firm)
    return table | {"profit_change": table["profit_after"] - table["profit_before"]}


def firms_by_market(firms: np.ndarray, market: Int[np.ndarray, " N"]) -> tuple[Any, Any]:
    """The first row of each firm in each market, and the position of each row's among those."""
    names, codes = factorize("firms", firms)
    return np.unique(market * len(names) + codes, return_index=True, return_inverse=True)[1:]


def _totals(products: Columns, group: Int[np.ndarray, " N"]) -> Columns:
    names = (f"{name}_{side}" for name in _SUMMED for side in SIDES)
    return {name: np.bincount(group, products[name]) for name in names if name in products}
