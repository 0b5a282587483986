"""A panel for an edited product table, with unobserved quality and costs held fixed."""

import dataclasses
from collections.abc import Collection
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.demand.mixed_logit import MixedLogit, with_costs
from jaxbertrand.market.conduct import PriceGroups
from jaxbertrand.market.market import Market
from jaxbertrand.market.policies import COLUMNS, POLICIES, is_matrix
from jaxbertrand.market.stacking import take_in_batch, with_owners
from jaxbertrand.market.standard import Standard
from jaxbertrand.panels.batches import Batches
from jaxbertrand.panels.contents import AnyPanel, Contents, price_groups_by_row
from jaxbertrand.panels.model import DemandModel, Source
from jaxbertrand.panels.size_classes import Partition, SizeClass
from jaxbertrand.panels.slots import firm_slots
from jaxbertrand.panels.supply import refuse_suppliers, supply_by_row
from jaxbertrand.support import inputs
from jaxbertrand.support.copies import with_fields
from jaxbertrand.tables import reading
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.layout import Layout
from jaxbertrand.tables.markets import fill_in_markets
from jaxbertrand.tables.traced import read_traced


def with_products(
    panel: AnyPanel, products: Any, later: Collection[str], by_supply: bool
) -> tuple[AnyPanel, dict[str, Any]]:
    """`panel` with the rows and characteristics of `products`, and the arguments of `replace` that
    carry its policies over. `later` is about to be replaced, and costs `by_supply` if asked."""
    if panel.source is None or panel.xi is None:
        raise ValueError(
            "This panel has no specification by which to read products, since it came from neither "
            "from_tables nor from_pyblp. Use utility_change and available."
        )
    if not inputs.is_concrete(panel.batches.widest.owners):
        raise ValueError(
            "products cannot edit a panel whose firms are traced. Let the function close over the "
            "panel, and not take it as an argument of jit, and make any traced merger afterwards."
        )
    old = panel.source.model
    parameters = panel.source.parameters
    table = read_traced(products, old.renamed)
    used = [name for terms in old.terms for name in terms.formula.variables]
    if len(old.layout.market_ids) == 1:
        table = fill_in_markets(table, None, used, old.layout.market_ids.tolist()[0])[0]
    layout = _layout(table, old.layout)
    old_rows = layout.rows_in(old.layout, "The panel and products")
    edit = _Edit(panel, table, layout, old_rows, later)
    model = edit.model(old)

    xi = edit.column("xi", panel.xi)
    nonprice_utility = xi + model.explained(parameters.beta)
    source = dataclasses.replace(panel.source, model=model, recovered={})
    has_costs = ~_is_blank(table.optional("costs")) | ("costs" in later)
    new_costs = {}
    if by_supply:
        source, new_costs["costs"] = _by_supply(edit, source)
    elif source.cost_function is not None:
        cost_function = source.cost_function.after_edit(table, old_rows, has_costs)
        source = dataclasses.replace(source, cost_function=cost_function)
    if (columns := source.columns) is not None:
        nonprice_utility += columns.entrants_effects(table, old_rows < 0, source.effect_changes)
        source = dataclasses.replace(source, columns=columns.after_edit(table, old_rows, has_costs))
    partition = Partition(layout.products, panel.batches.partition.labels)
    parts = []
    for (markets, old_part), part in zip(panel.batches, partition.classes, strict=True):
        demand = model.demand_within(part, parameters, nonprice_utility)
        demand = _with_utility_changes(demand, edit, markets, old_part, part)
        parts.append(edit.markets(markets, demand, part))
    batches = Batches(tuple(parts), partition)
    prices = inputs.to_device(model.prices.astype(panel.prices.dtype))
    edited = type(panel)(batches, prices, layout, inputs.to_device(xi), source, panel.record)
    return edited, _carried_policies(edit, old, model, batches) | new_costs


def _by_supply(edit: "_Edit", source: Source) -> tuple[Source, Float[Any, " N"]]:
    """`source` and the costs, once these have followed the edit through the cost function."""
    panel = edit.panel
    if source.cost_function is None or source.columns is None:
        raise ValueError(
            'costs="supply" needs the panel of estimates with a supply formula, from estimate. One '
            "from PyBLP, from given parameters or from a file of an earlier release has no gamma."
        )
    refuse_suppliers(panel, 'costs="supply"')
    source.columns.warn_about_cost_effects(edit.table, edit.old_rows)
    cost_function, costs = source.cost_function.followed(
        edit.table, edit.old_rows, panel.batches.by_row("costs"), source.gamma
    )
    return dataclasses.replace(source, cost_function=cost_function), costs


def _with_utility_changes(
    demand: MixedLogit, edit: "_Edit", old: Market, old_part: SizeClass, part: SizeClass
) -> MixedLogit:
    """Whatever `utility_change` had added in the `old` markets stays with its product."""
    panel = edit.panel
    assert panel.source is not None
    model = panel.source.model
    parameters = panel.source.parameters
    nonprice_utility = inputs.as_array(panel.xi) + model.explained(parameters.beta)
    unchanged = inputs.as_array(model.demand_within(old_part, parameters, nonprice_utility).utility)
    xp = inputs.array_module(panel, demand)
    added = xp.asarray(old.demand.utility) - xp.where(unchanged == -np.inf, 0, unchanged)
    added = xp.take_along_axis(added, part.to_slots(edit.old_slots)[:, None], 2)
    is_new = part.to_slots(edit.old_rows)[:, None] < 0
    utility = demand.utility + xp.where(is_new, 0, added)
    return eqx.tree_at(lambda d: d.utility, demand, inputs.to_device(utility))


def _carried_policies(
    edit: "_Edit", old: DemandModel, new: DemandModel, batches: Batches
) -> dict[str, Any]:
    """The arguments of `replace` that give the edited `batches` their costs, firms and policies."""
    panel = edit.panel
    by_row = panel.batches.by_row
    markets = panel.batches.widest
    changes = {}
    for name in ("costs", "available", *COLUMNS):
        if getattr(markets, name) is not None:
            changes[name] = edit.column(name, by_row(name))
        elif edit.table.has(name):
            changes[name] = edit.column(name, np.full(old.layout.length, POLICIES[name].neutral))
    firms = edit.firms(old, new)
    for name in ("cost_curve", "consumer_costs"):
        if getattr(markets, name) is not None:
            edit.refuse_entry(name, name)
    if (standard := markets.standard) is not None:
        excess = edit.column("excess", by_row("standard.excess"))
        by_market = panel.batches.by_market("standard.fine")
        fines = zip(old.layout.market_ids.tolist(), by_market, strict=True)
        changes["standard"] = Standard(excess, standard.trading, dict(fines))
    if panel.supply is not None:
        edit.refuse_entry("suppliers")
        changes |= supply_by_row(panel, edit.old_rows)
    changes["price_groups"] = edit.price_groups(old.price_groups, new.price_groups, firms)
    ownership = edit.ownership(firms, batches)
    if ownership is not batches.widest.given_ownership:
        changes["ownership"] = ownership
    return changes | {"firms": firms}


def _is_blank(values: Float[Any, " N"]) -> Bool[np.ndarray, " N"]:
    """A traced column is taken to have a number in each row."""
    return np.isnan(values) if inputs.is_concrete(values) else np.zeros(len(values), bool)


def _layout(table: Table, old: Layout) -> Layout:
    layout = reading.lay_out(table, None, need_ids=old.has_keys)[0]
    if layout.market_ids.tolist() != old.market_ids.tolist():
        odd = set(layout.market_ids.tolist()) ^ set(old.market_ids.tolist())
        raise ValueError(
            f"products must have the panel's markets, but only one of them has {odd.pop()!r}."
        )
    ids = layout.product_ids if layout.has_keys or old.product_ids is None else old.product_ids
    return dataclasses.replace(layout, draws=old.draws, agents=old.agents, product_ids=ids)


@dataclasses.dataclass
class _Edit:
    """A panel and its edited table.

    Attributes:
        old_rows: each row's place in the panel's own table, or −1 for a new product.
        later: the arguments that `replace` is about to be given too.
    """

    panel: Contents
    table: Table
    layout: Layout
    old_rows: Int[np.ndarray, " N"]
    later: Collection[str]

    @property
    def old_slots(self) -> Int[np.ndarray, " N"]:
        """The slot that each product had, and for a new one any slot of its market."""
        return np.where(self.old_rows < 0, 0, self.panel.layout.products.slot[self.old_rows])

    def markets(self, old: Market, demand: MixedLogit, part: SizeClass) -> Market:
        """The `old` markets with the edited products, which have no price groups yet."""
        slots = part.to_slots(self.old_slots)
        markets = with_fields(take_in_batch(old, "J", slots), price_groups=None)
        demand = with_costs(demand, markets.consumer_costs)
        markets = eqx.tree_at(lambda m: m.demand, markets, demand)
        return with_owners(markets, markets.owners.with_names(old.owners.names))

    def refuse_entry(self, what: str, argument: str | None = None) -> None:
        """Raise if there is a new product, unless `argument` will give it `what` it lacks."""
        if argument not in self.later and (new := np.flatnonzero(self.old_rows < 0)).size:
            cure = f"Pass {argument} too." if argument else "Use from_tables with xi and costs."
            raise ValueError(
                f"products {self.table.row_name(new[0])} is a new product, but the panel has "
                f"{what} with no entry for it. {cure}"
            )

    def column(self, name: str, current: Float[Any, " M"]) -> Float[Any, " N"]:
        """The table's values, and the panel's where it has none. A new product takes a policy
        that is the same throughout its market."""
        given = self.table.optional(name)
        xp = inputs.array_module(current, given)
        groups = self.panel.layout.products
        current = xp.asarray(current)
        for_entrants = current[groups.rows[self.layout.products.market, 0]]
        lacking = (self.old_rows < 0) & _is_blank(given)
        if name == "available":
            for_entrants = np.ones(self.table.length)
        elif lacking.any() and name not in self.later:
            by_market = groups.to_slots(current)
            if name not in ("xi", "costs", "excess"):
                is_uniform = np.all(by_market == by_market[:, :1], axis=1)
                lacking &= ~np.asarray(is_uniform)[self.layout.products.market]
            if (faults := np.flatnonzero(lacking)).size:
                raise ValueError(
                    f"products {self.table.row_name(faults[0])} is a new product, so it needs a "
                    f"number in a column {name!r}. The other rows may leave it blank."
                )
        carried = xp.where(self.old_rows < 0, for_entrants, current[self.old_rows])
        return xp.where(xp.isnan(given), carried, given).astype(self.panel.prices.dtype)

    def model(self, old: DemandModel) -> DemandModel:
        agents = old.agents
        slots = self.layout.products.to_slots(self.old_slots)
        if agents.availability is not None:
            self.refuse_entry("availability by agent")
            agents = agents._replace(
                availability=np.take_along_axis(agents.availability, slots[:, None], 2)
            )
        if agents.demographics.shape[-1] > 1:
            self.refuse_entry("demographics by product")
            agents = agents._replace(
                demographics=np.take_along_axis(agents.demographics, slots[:, None, None], 3)
            )
        if self.table.has("firm_ids"):
            firms = reading.read_firms(self.table)
        else:
            self.refuse_entry("firms", "firms")
            firms = old.firms[self.old_rows]
        linear_terms, random_terms = old.terms
        return dataclasses.replace(
            old,
            layout=self.layout,
            firms=firms,
            prices=self.table.array("prices"),
            shares=None,
            linear=linear_terms.read(self.table, old.linear),
            random=random_terms.read(self.table, old.random),
            agents=agents,
            nests=self._nests(old),
            subnests=self._subnests(old),
            observed=False,
            price_groups=reading.read_price_groups(self.table),
        )

    def _nests(self, old: DemandModel) -> tuple[np.ndarray, Int[np.ndarray, " N"]] | None:
        if old.nests is None and not self.table.has("nesting_ids"):
            return None
        known = [] if old.nests is None else old.nests[0].tolist()
        names, codes = self.table.labels("nesting_ids")
        for code, name in enumerate(names.tolist()):
            if name not in known:
                raise self.table.fault(
                    "nesting_ids",
                    np.argmax(codes == code),
                    f"the panel has no rho for the nest {name!r}",
                )
        assert old.nests is not None
        return old.nests[0], np.array([known.index(name) for name in names.tolist()])[codes]

    def _subnests(self, old: DemandModel) -> tuple[np.ndarray, Int[np.ndarray, " N"]] | None:
        if old.subnests is None and not self.table.has("subnesting_ids"):
            return None
        self.table.labels("subnesting_ids")
        pairs, codes = reading.read_subnests(self.table)  # type: ignore[misc]
        known = [] if old.subnests is None else old.subnests[0].tolist()
        if faults := [code for code, pair in enumerate(pairs) if pair not in known]:
            code = faults[0]
            cause = f"the panel has no subnest_rho for the subnest {pairs[code]!r}"
            raise self.table.fault("subnesting_ids", np.argmax(codes == code), cause)
        return np.fromiter(known, object), np.array(list(map(known.index, pairs)))[codes]

    def firms(self, old: DemandModel, new: DemandModel) -> np.ndarray:
        """The table's firms, but a cell that was not edited does not undo an earlier merger."""
        firms = new.firms.astype(object)
        unedited = (self.old_rows >= 0) & (old.firms.astype(object)[self.old_rows] == firms)
        return reading.plain_labels(np.where(unedited, self._current_firms, firms))

    @property
    def _current_firms(self) -> np.ndarray:
        return self.panel.batches.by_row("firms").astype(object)[self.old_rows]

    def price_groups(self, old_labels: Any, labels: Any, firms: np.ndarray) -> Any:
        """The table's `labels`, or the panel's if it has none or they group the rows as they did.

        Each firm's part of a group is a group.
        """
        if "price_groups" in self.later:
            return None
        current = price_groups_by_row(self.panel, self.old_rows)
        known = self.old_rows >= 0
        if labels is None:
            if current is None:
                return None
            labels = current
            self.refuse_entry("price_groups", "price_groups")
        elif old_labels is not None and _same_groups(
            old_labels[self.old_rows[known]], labels[known]
        ):
            if current is None:
                return None
            labels = _joined_by_entrants(current, labels, firms, known)
        elif current is None:
            return labels
        groups = self.layout.products
        by_label = PriceGroups.parse(groups.to_slots(labels), groups.rows.shape)
        return by_label.split(firm_slots(groups, firms), groups.filled)

    def ownership(self, firms: np.ndarray, moved: Batches) -> Any:
        """The table's, or else the panel's, whose markets have been `moved` to the new rows."""
        if "ownership" in self.later:
            return None
        if (given := reading.read_ownership(self.table, self.layout)) is not None:
            return given
        if not is_matrix(kept := moved.widest.given_ownership):
            return kept
        self.refuse_entry("an ownership matrix", "ownership")
        if np.any(self._current_firms != firms):
            raise ValueError(
                "New firms would change no price, because this panel has an ownership matrix. Pass "
                "a new ownership too, or ownership=None."
            )
        return moved.by_row("given_ownership")


def _same_groups(first: Int[np.ndarray, " n"], second: Int[np.ndarray, " n"]) -> bool:
    pairs = np.unique(np.stack([first, second], axis=1), axis=0)
    return len(pairs) == np.unique(first).size == np.unique(second).size


def _joined_by_entrants(
    groups: Int[np.ndarray, " N"], labels: np.ndarray, firms: np.ndarray, known: np.ndarray
) -> Int[np.ndarray, " N"]:
    """A new row joins the group of the first row that has its label and its firm."""
    keys = list(zip(labels.tolist(), firms.tolist(), strict=True))
    first: dict[Any, int] = {}
    for row in np.argsort(~known, kind="stable"):
        first.setdefault(keys[row], groups[row])
    return np.where(known, groups, [first[key] for key in keys])
