"""Read who controls each product from the weights that firms put on each other's profits.

A report speaks of firms. So products whose profits count in full for each other get one owner,
however that was said, and the weights that remain are partial ones.
"""

from collections import defaultdict
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.market.ownership import FirmWeights
from jaxbertrand.panels.panel import Panel
from jaxbertrand.support.labels import factorize, label_array

_SAME_WEIGHT = 1e-6
"""Weights that differ by less than this are equal but for rounding."""


def with_owners_named(panel: Panel) -> Panel:
    """The same game, in which `firms` says who has control. Weights that say no more are gone."""
    if _weight_on_all_rivals(panel) is not None:
        return panel
    if panel.supply is not None or panel.markets.standard is not None:
        return panel  # Contracts and standards go by the firms' labels, so those must stay.
    weights, sold = _weights(panel)
    index = np.asarray(panel.markets.owners.index)
    labelled_alike = index[:, :, None] == index[:, None]
    in_full = _equal(weights, 1) & _equal(weights.mT, 1)
    unrelated = _equal(weights, 0) & _equal(weights.mT, 0)
    market, first, second = np.nonzero(sold & (in_full | (labelled_alike & ~unrelated)))
    groups = panel.layout.products
    owner = _components(groups.rows[market, first], groups.rows[market, second], len(panel.firms))
    firms = _names(panel, owner)

    slots = groups.to_slots(owner)
    if np.all(_equal(weights, slots[:, :, None] == slots[:, None]) | ~sold):
        return panel.replace(firms=firms, ownership=None)
    # Shared prices cannot go with the matrix that would carry the remaining weights.
    if firms.tolist() == panel.firms.tolist() or panel.markets.price_groups is not None:
        return panel
    return panel.replace(firms=firms, ownership=groups.to_rows(panel.markets.ownership))


def has_whole_owners(before: Panel, after: Panel) -> Bool[np.ndarray, " T"]:
    """Where no firm has a partial weight on another's profit, which HHI would miss.

    One weight on all rivals is a kind of conduct, and does not count if it stays the same.
    """
    old = _weight_between_firms(before)
    new = _weight_between_firms(after)
    has_no_rivals = np.isposinf(old + new)
    return _equal(old, new) | has_no_rivals


def _equal(first: Any, second: Any) -> Bool[np.ndarray, "..."]:
    return np.isclose(first, second, rtol=0, atol=_SAME_WEIGHT)


def _weight_on_all_rivals(panel: Panel) -> Float[np.ndarray, " T"] | None:
    """It is None if weights were given by product or by pair of firms."""
    given = panel.batches.widest.given_ownership
    if given is None:
        return np.zeros(len(panel.market_ids))
    if isinstance(given, FirmWeights) and not given.excess.size:
        return np.asarray(panel.batches.by_market("given_ownership.rivals"))
    return None


def _weights(panel: Panel) -> tuple[Float[np.ndarray, "T J J"], Bool[np.ndarray, "T J J"]]:
    """Weights relative to that on a product's own profit, and the pairs that are both on sale."""
    matrix = np.asarray(panel.markets.ownership, float)
    available = np.asarray(panel.markets.available)
    own = np.diagonal(matrix, axis1=1, axis2=2)[:, :, None]
    return matrix / np.where(own == 0, 1, own), available[:, :, None] & available[:, None]


def _weight_between_firms(panel: Panel) -> Float[np.ndarray, " T"]:
    """The one weight on all rivals. It is NaN if they differ, and ∞ if there are no rivals."""
    if (weight := _weight_on_all_rivals(panel)) is not None:
        return weight
    weights, sold = _weights(panel)
    index = np.asarray(panel.markets.owners.index)
    rivals = sold & (index[:, :, None] != index[:, None])
    least = weights.min(axis=(1, 2), where=rivals, initial=np.inf)
    expected = np.where(rivals, least[:, None, None], 1)
    return np.where(np.all(_equal(weights, expected) | ~sold, axis=(1, 2)), least, np.nan)


def _components(
    first: Int[np.ndarray, " links"], second: Int[np.ndarray, " links"], count: int
) -> Int[np.ndarray, " count"]:
    """A number for each of `count` things, which is the same for those that links connect."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(first.size), (first, second)), shape=(count, count))
    return csgraph.connected_components(links, directed=False)[1]


def _names(panel: Panel, owner: Int[np.ndarray, " N"]) -> np.ndarray:
    """Each row's firm, where rows with one `owner` in a market have one name.

    Firms that join whole take the first of their names, in all markets. The parts of a firm that is
    split take the name of a firm that they join, or else its own, and then "A (2)" and so on.
    """
    labels, firm = factorize("firms", panel.firms)
    labels = labels.tolist()
    market = panel.layout.products.market
    sold = panel.layout.products.to_rows(panel.markets.available)

    def is_whole(key: Int[np.ndarray, " N"]) -> Bool[np.ndarray, " N"]:
        """Whether all the rows with a row's key have one owner in each market."""
        holdings = np.unique(np.column_stack([key, market, owner])[sold], axis=0)
        places, owners = np.unique(holdings[:, :2], axis=0, return_counts=True)
        return ~np.isin(key, places[owners > 1, 0])

    whole = is_whole(firm)
    joined = _components(firm[whole], len(labels) + owner[whole], len(labels) + owner.size)
    _, first_firm, family = np.unique(joined[: len(labels)], return_index=True, return_inverse=True)
    head = first_firm[family][firm]
    head = np.where(is_whole(head), head, firm)

    names: dict[int, Any] = {}
    taken = defaultdict[int, set[Any]](set)
    for row in np.lexsort((head, ~whole)):
        if sold[row] and owner[row] not in names:
            name = own = labels[head[row]]
            count = 1
            while name in taken[market[row]]:
                count += 1
                name = f"{own} ({count})"
            names[owner[row]] = name
            taken[market[row]].add(name)
    return label_array([names.get(o, labels[k]) for o, k in zip(owner, firm, strict=True)])
