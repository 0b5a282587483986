"""Line up two panels that come from different tables: their products, nests and agents."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Int

from jaxbertrand.demand.nests import Nests
from jaxbertrand.market.market import Market
from jaxbertrand.market.policies import is_matrix
from jaxbertrand.market.stacking import take_in_batch, with_owners
from jaxbertrand.panels.contents import price_groups_by_row
from jaxbertrand.panels.panel import Panel
from jaxbertrand.panels.supply import supply_by_row
from jaxbertrand.support import inputs
from jaxbertrand.support.display import listing
from jaxbertrand.support.labels import factorize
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
    found = new.rows_in(old, "baseline and counterfactual")
    warn_if_refitted(before, after, found)
    if np.array_equal(found, np.arange(old.length)):
        return before, after
    gone = np.setdiff1d(np.arange(old.length), found)
    rows = np.concatenate([found, gone]), np.concatenate([np.arange(new.length), 0 * gone - 1])

    def joined(first: Any, second: Any) -> np.ndarray:
        return np.concatenate([np.asarray(second), np.asarray(first)[gone]])

    layout = dataclasses.replace(
        new,
        products=Groups.of(joined(old.products.market, new.products.market)),
        product_ids=joined(
            np.asarray(old.product_ids, object), np.asarray(new.product_ids, object)
        ),
        index=None if gone.size else new.index,
    )
    firms = joined(before.firms.astype(object), after.firms.astype(object))
    earlier = np.where(rows[0] < 0, firms, before.firms.astype(object)[rows[0]])
    panels = _with_rows(before, layout, rows[0], earlier), _with_rows(after, layout, rows[1], firms)
    return _with_common_nests(panels, (before, after), rows)


def warn_if_refitted(before: Panel, after: Panel, found: Int[np.ndarray, " N"]) -> None:
    """Warn if `after` undid its own change, by recovering ξ or costs again from the same data."""
    if before.source is None or after.source is None:
        return
    shared = np.flatnonzero(found >= 0)
    market = after.layout.products.market[shared]
    for name, data, current in (("xi", "shares", after.xi), ("costs", "prices", after.costs)):
        seen = getattr(before.source.model, data), getattr(after.source.model, data)
        fitted = after.source.recovered.get(name)
        if (
            fitted is None
            or seen[0] is None
            or not np.array_equal(fitted, np.asarray(current), equal_nan=True)
        ):
            continue
        first = np.asarray(before.source.recovered.get(name, getattr(before, name)))
        rtol = np.finfo(first.dtype).eps ** 0.4
        moved = ~np.isclose(
            first[found[shared]],
            np.asarray(fitted)[shared],
            rtol,
            rtol * np.abs(np.nan_to_num(first)).mean(),
            True,
        )
        other_data = market[~np.isclose(seen[0][found[shared]], seen[1][shared], 1e-9, 0)]
        if (markets := np.setdiff1d(market[moved], other_data)).size:
            inputs.warn(
                f"The counterfactual recovered its {name} again from the same {data} (markets "
                f"{listing(after.market_ids[markets])}), which absorbs the change in the table, "
                "such as a characteristic or a firm, so that it has no effect. To hold xi and "
                "costs fixed, use baseline.replace(products=table)."
            )
            return


def _with_rows(
    panel: Panel, layout: Layout, rows: Int[np.ndarray, " N"], firms: np.ndarray
) -> Panel:
    """`panel` with its `rows` in a new layout. A row of −1 becomes an unavailable product."""
    groups = panel.layout.products
    markets = take_in_batch(
        panel.markets, "J", layout.products.to_slots(np.where(rows < 0, 0, groups.slot[rows]))
    )
    vars(markets)["price_groups"] = None  # They are laid out anew.
    moved = Panel(markets, inputs.to_device(np.asarray(panel.prices)[rows]), layout)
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


def _with_common_nests(
    panels: tuple[Panel, Panel], originals: tuple[Panel, Panel], rows: tuple[np.ndarray, np.ndarray]
) -> tuple[Panel, Panel]:
    """A product that one side lacks gets there the nest that it has on the other side."""
    nests = [None if p.source is None else p.source.model.nests for p in originals]
    subnested = any(p.source is not None and p.source.model.subnests for p in originals)
    if nests[0] is None or nests[1] is None or subnested:
        return panels
    labels = [
        nest[0].astype(object)[nest[1]][at] for nest, at in zip(nests, rows, strict=True) if nest
    ]
    filled = [np.where(rows[k] < 0, labels[1 - k], labels[k]) for k in (0, 1)]
    names, codes = factorize("nesting_ids", np.array(filled))
    rhos = [
        dict(zip(nest[0].tolist(), np.asarray(p.markets.demand.nests.rho).T, strict=True))  # type: ignore[union-attr]
        for nest, p in zip(nests, originals, strict=True)
        if nest
    ]

    def renested(k: int) -> Panel:
        rho = np.column_stack([(rhos[1 - k] | rhos[k])[name] for name in names.tolist()])
        index = panels[k].layout.products.to_slots(codes[k]).astype("int32")
        new = Nests(inputs.to_device(index), inputs.to_device(rho))
        return _with_markets(
            panels[k], eqx.tree_at(lambda m: m.demand.nests, panels[k].markets, new)
        )

    return renested(0), renested(1)


def _with_markets(panel: Panel, markets: Market) -> Panel:
    return dataclasses.replace(panel, markets=with_owners(markets, panel.markets.owners))


def _with_draws_of(before: Panel, after: Panel) -> Panel:
    """`after`, with each market's agents in the order that they have in `before`."""
    old = before.layout.agents
    new = after.layout.agents
    if old is None or new is None:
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
