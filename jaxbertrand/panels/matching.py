"""Line up two panels that come from different tables: their products, nests and agents."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.demand.nests import Nests
from jaxbertrand.market.market import Market
from jaxbertrand.market.policies import is_matrix
from jaxbertrand.market.stacking import take_in_batch, with_owners
from jaxbertrand.panels.contents import price_groups_by_row
from jaxbertrand.panels.panel import Panel
from jaxbertrand.panels.supply import supply_by_row
from jaxbertrand.support import inputs
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.display import listing
from jaxbertrand.support.labels import factorize
from jaxbertrand.support.messages import Advice
from jaxbertrand.tables.layout import Groups, Layout


def on_common_rows(before: Panel, after: Panel) -> tuple[Panel, Panel]:
    """Both panels with a row for every product that either has, and their draws in one order."""
    old = before.layout
    new = after.layout
    if (before.supply is None) != (after.supply is None):
        raise ValueError(
            "Only one of baseline and counterfactual has suppliers. Give both some; a product "
            "whose supplier is its retailer has no wholesale margin."
        )
    if old is new:
        return before, after
    if old.market_ids.tolist() != new.market_ids.tolist() or not np.array_equal(
        old.draws, new.draws
    ):
        raise ValueError(
            "baseline and counterfactual must have the same markets, each with the same agents."
        )
    after = _with_draws_of(before, after)
    old_rows = new.rows_in(old, "baseline and counterfactual")
    warn_if_refitted(before, after, old_rows)
    if np.array_equal(old_rows, np.arange(old.length)):
        return before, after
    gone = np.setdiff1d(np.arange(old.length), old_rows)
    # The common rows are those of `after`, and then those that are gone from it.
    rows_before = np.concatenate([old_rows, gone])
    rows_after = np.concatenate([np.arange(new.length), np.full(gone.size, -1)])

    def joined(of_before: Any, of_after: Any) -> np.ndarray:
        return np.concatenate([np.asarray(of_after), np.asarray(of_before)[gone]])

    layout = dataclasses.replace(
        new,
        products=Groups.of(joined(old.products.market, new.products.market)),
        product_ids=joined(
            np.asarray(old.product_ids, object), np.asarray(new.product_ids, object)
        ),
        index=None if gone.size else new.index,
    )
    firms_after = joined(before.firms.astype(object), after.firms.astype(object))
    firms_before = np.where(rows_before < 0, firms_after, before.firms.astype(object)[rows_before])
    wider_before = _with_rows(before, layout, rows_before, firms_before)
    wider_after = _with_rows(after, layout, rows_after, firms_after)
    nests_before = _nests_by_row(before, rows_before)
    nests_after = _nests_by_row(after, rows_after)
    if nests_before is None or nests_after is None:
        return wider_before, wider_after
    return _with_common_nests(wider_before, wider_after, nests_before, nests_after)


def warn_if_refitted(before: Panel, after: Panel, old_rows: Int[np.ndarray, " N"]) -> None:
    """Warn if `after` undid its own change, by recovering ξ or costs again from the same data."""
    if before.source is None or after.source is None:
        return
    shared = np.flatnonzero(old_rows >= 0)
    market = after.layout.products.market[shared]
    for name, data, current in (("xi", "shares", after.xi), ("costs", "prices", after.costs)):
        data_before = getattr(before.source.model, data)
        data_after = getattr(after.source.model, data)
        refitted = after.source.recovered.get(name)
        if refitted is None or data_before is None:
            continue
        if not np.array_equal(refitted, np.asarray(current), equal_nan=True):
            continue  # The user has replaced them since.
        fitted = np.asarray(before.source.recovered.get(name, getattr(before, name)))
        rtol = np.finfo(fitted.dtype).eps ** 0.4
        atol = rtol * np.abs(np.nan_to_num(fitted)).mean()
        same_fit = np.isclose(
            fitted[old_rows[shared]], np.asarray(refitted)[shared], rtol, atol, equal_nan=True
        )
        same_data = np.isclose(data_before[old_rows[shared]], data_after[shared], 1e-9, 0)
        if (markets := np.setdiff1d(market[~same_fit], market[~same_data])).size:
            inputs.warn(
                f"The counterfactual recovered its {name} again from the same {data} (markets "
                f"{listing(after.market_ids[markets])}), which absorbs the change in the table, "
                "such as a characteristic or a firm, so that it has no effect.",
                Advice(" To hold xi and costs fixed, use baseline.replace(products=table)."),
            )
            return


def _with_rows(
    panel: Panel, layout: Layout, rows: Int[np.ndarray, " N"], firms: np.ndarray
) -> Panel:
    """`panel` with its `rows` in a new layout. A row of −1 becomes an unavailable product."""
    groups = panel.layout.products
    slots = layout.products.to_slots(np.where(rows < 0, 0, groups.slot[rows]))
    # Price groups are laid out anew.
    markets = with_fields(take_in_batch(panel.markets, "J", slots), price_groups=None)
    moved = Panel(markets, inputs.to_device(inputs.as_array(panel.prices)[rows]), layout)
    available = groups.to_rows(panel.markets.available)[rows] & (rows >= 0)
    if is_matrix(ownership := markets.given_ownership):
        ownership = layout.products.to_rows(ownership)
    return moved.replace(
        available=available,
        firms=firms,
        ownership=ownership,
        price_groups=price_groups_by_row(panel, rows),
        **supply_by_row(panel, rows),
    )


class _NestsByRow(NamedTuple):
    """The nest of each common row, which means nothing where the panel `lacks` that product."""

    labels: np.ndarray
    lacks: Bool[np.ndarray, " N"]
    rho: dict[Any, Float[np.ndarray, " T"]]


def _nests_by_row(panel: Panel, rows: Int[np.ndarray, " N"]) -> _NestsByRow | None:
    """None unless the panel has one level of nests, with labels."""
    if panel.source is None or panel.source.model.nests is None or panel.source.model.subnests:
        return None
    names, codes = panel.source.model.nests
    rho = np.asarray(panel.markets.demand.nests.rho).T  # type: ignore[union-attr]
    by_name = dict(zip(names.tolist(), rho, strict=True))
    return _NestsByRow(names.astype(object)[codes][rows], rows < 0, by_name)


def _with_common_nests(
    before: Panel, after: Panel, old: _NestsByRow, new: _NestsByRow
) -> tuple[Panel, Panel]:
    """A product that one side lacks gets there the nest that it has on the other side."""
    labels_before = np.where(old.lacks, new.labels, old.labels)
    labels_after = np.where(new.lacks, old.labels, new.labels)
    names, codes = factorize("nesting_ids", np.array([labels_before, labels_after]))

    def renested(panel: Panel, codes: Int[np.ndarray, " N"], rho: dict[Any, Any]) -> Panel:
        index = panel.layout.products.to_slots(codes).astype("int32")
        by_nest = np.column_stack([rho[name] for name in names.tolist()])
        nests = Nests(inputs.to_device(index), inputs.to_device(by_nest))
        return _with_markets(panel, eqx.tree_at(lambda m: m.demand.nests, panel.markets, nests))

    before = renested(before, codes[0], new.rho | old.rho)
    after = renested(after, codes[1], old.rho | new.rho)
    return before, after


def _with_markets(panel: Panel, markets: Market) -> Panel:
    return dataclasses.replace(panel, markets=with_owners(markets, panel.markets.owners))


def _with_draws_of(before: Panel, after: Panel) -> Panel:
    """`after`, with each market's agents in the order that they have in `before`."""
    old = before.layout.agents
    new = after.layout.agents
    if old is None or new is None or np.array_equal(old, new):
        return after
    order = np.tile(np.arange(old.shape[1]), (len(old), 1))
    for t, count in enumerate(before.layout.draws):
        first = old[t, :count]
        second = new[t, :count]
        for key in (1, 0):  # The whole row if that is unchanged, and otherwise what identifies it.
            if np.array_equal(np.sort(first[:, key]), np.sort(second[:, key])):
                places = [np.argsort(keys[:, key], kind="stable") for keys in (first, second)]
                order[t, places[0]] = places[1]
                break
        else:
            raise ValueError(
                f"The agents of market {before.market_ids[t]} have other agent_ids or nodes in the "
                "counterfactual, so they are not the same consumers. Use the same draws."
            )
    return _with_markets(after, take_in_batch(after.markets, "S", order))
