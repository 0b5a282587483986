"""Who is party to a change of owners, and results summed by firm."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.panels.panel import Panel
from jaxbertrand.reports.outcomes import Columns
from jaxbertrand.support.labelled import finder
from jaxbertrand.support.labels import factorize

SIDES = ("before", "after")


def find_parties(before: Panel, after: Panel, named: Any) -> Bool[np.ndarray, " N"]:
    """The rows of the `named` firms, or of each firm whose stakes change in some market."""
    firms = before.firms.tolist()
    if named is None:
        named = before.firms[_with_other_stakes(before, after)].tolist()
    else:
        named = [named] if isinstance(named, str) or not np.iterable(named) else list(named)
        list(map(finder("parties", list(dict.fromkeys(firms))), named))
    parties = set(named)
    return np.array([firm in parties for firm in firms], bool)


def _with_other_stakes(before: Panel, after: Panel) -> Bool[np.ndarray, " N"]:
    groups = before.layout.products
    sold = np.asarray(before.markets.available) & np.asarray(after.markets.available)
    if before.markets.ownership is None and after.markets.ownership is None:
        old, new = (groups.to_rows(p.markets.owners.index) for p in (before, after))
        width, counted = sold.shape[1], groups.to_rows(sold)
        keys = groups.market * width + old, groups.market * width + new
        both = np.unique(keys[0] * width + new, return_inverse=True)[1]
        first, second, shared = (np.bincount(key, counted)[key] for key in (*keys, both))
        return counted & ((first != shared) | (second != shared))

    def stakes(panel: Panel) -> Float[np.ndarray, "T J J"]:
        index, given = np.asarray(panel.markets.owners.index), panel.markets.ownership
        return index[:, :, None] == index[:, None] if given is None else np.asarray(given)

    changed = (stakes(before) != stakes(after)) & sold[:, :, None] & sold[:, None]
    return groups.to_rows(changed.any(axis=1) | changed.any(axis=2))


def mean_by(
    group: Int[np.ndarray, " N"], values: Float[np.ndarray, " N"], weights: Float[np.ndarray, " N"]
) -> Float[np.ndarray, " G"]:
    """Weighted means of the values that are known, and NaN for a group that has none."""
    weights = np.where(np.isnan(values), 0, weights)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.bincount(group, weights * np.nan_to_num(values)) / np.bincount(group, weights)


def by_firm(products: Columns, market: Int[np.ndarray, " N"]) -> Columns:
    """Totals for each firm as it is after the change."""
    first, firm = _firms_by_market(products["firm_after"], market)
    return _labels(products, "firm_after", first) | _totals(products, firm)


def by_party(
    products: Columns, market: Int[np.ndarray, " N"], is_party: Bool[np.ndarray, " N"]
) -> Columns:
    """Mean prices and totals for the products that each firm had before the change."""
    first, firm = _firms_by_market(products["firm_before"], market)
    table = _labels(products, "firm_before", first)
    table["role"] = np.where(is_party[first], "party", "rival").astype(object)
    weights = np.where(np.isnan(products["price_change"]), 0, products["share_before"])
    for name in ("price_before", "price_after", "price_change"):
        table[name] = mean_by(firm, products[name], weights)
    table |= _totals(products, firm)
    return table | {"profit_change": table["profit_after"] - table["profit_before"]}


def _firms_by_market(firms: np.ndarray, market: Int[np.ndarray, " N"]) -> tuple[Any, Any]:
    """The first row of each firm in each market, and the position of each row's among those."""
    names, codes = factorize("firms", firms)
    return np.unique(market * len(names) + codes, return_index=True, return_inverse=True)[1:]


def _labels(products: Columns, firms: str, rows: Int[np.ndarray, " G"]) -> Columns:
    sources = {"market_ids": "market_ids", "firm_ids": firms, "flag": "flag"}
    return {name: products[source][rows] for name, source in sources.items()}


def _totals(products: Columns, group: Int[np.ndarray, " N"]) -> Columns:
    names = (
        f"{name}_{side}"
        for name in ("share", "profit", "tax", "fine", "credit_payment")
        for side in SIDES
    )
    return {name: np.bincount(group, products[name]) for name in names if name in products}
