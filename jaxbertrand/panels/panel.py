"""Many markets, addressed by the rows of a product table."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, get_args

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbertrand.backend.batching import device_mesh
from jaxbertrand.market.conduct import PriceGroups
from jaxbertrand.market.market import Market, RetailMarket, recast
from jaxbertrand.market.policies import POLICIES
from jaxbertrand.market.stacking import in_one_form, stacked, with_owners
from jaxbertrand.panels import contents, results, slots
from jaxbertrand.panels.batches import Batches
from jaxbertrand.panels.contents import Contents, suppliers_by_row
from jaxbertrand.panels.cost_function import asks_for_supply
from jaxbertrand.panels.editing import with_products
from jaxbertrand.panels.joining import join_solutions, join_verdicts
from jaxbertrand.panels.size_classes import Partition
from jaxbertrand.panels.supply import refuse_suppliers, solve_supply_chain, with_suppliers
from jaxbertrand.solvers.abstract import AbstractSolver
from jaxbertrand.solvers.attempts import RowOrder, solve_as_needed
from jaxbertrand.solvers.options import MAX_STEPS, Options
from jaxbertrand.solvers.solution import Solution, warn_about, warn_if_failed
from jaxbertrand.support import axes, inputs
from jaxbertrand.support.entries import suggestion
from jaxbertrand.support.padding import padded
from jaxbertrand.tables.dataframes import write_table
from jaxbertrand.tables.layout import Groups, Layout
from jaxbertrand.verdicts.equilibria import Continuation, follow
from jaxbertrand.verdicts.verdict import Verdict

# They were released in this module.
firm_slots = slots.firm_slots
Record = contents.Record
_CHANGES = (
    "products",
    "firms",
    "prices",
    "utility_change",
    "costs",
    "available",
    *POLICIES,
    *slots.SUPPLY,
)


class Panel(Contents):
    """A batch of markets and its map to the N rows of a product table.

    Build one with `from_tables`, `from_pyblp` or `Panel.from_markets`.

    Attributes:
        markets: the stacked `Market`, in the order of `market_ids`. Smaller markets are padded
            with unavailable products, which a mean of its arrays would count.
        batches: how the panel holds its markets. If they differ much in size, it has a batch for
            each class of size, and forms `markets` only if that is asked for.
        prices: the observed prices, from which `solve` starts.
        xi: unobserved quality, which is the part of mean utility that the linear terms leave.
        source: the specification and estimates, if the panel came from tables or from PyBLP.
        record: the warnings given when it was built, and a calibration's fit, for reports.
        supply: the suppliers, if there are any. The markets' firms are then the retailers.

    Examples:
        >>> panel = jb.calibrate(jb.example_sheet()).panel
        >>> merged = panel.replace(firms={"B": "A"})
        >>> print(np.round(merged.solve().prices, 3))
        [11.147 12.701 11.048]
    """

    markets = Contents.markets
    if TYPE_CHECKING:
        __init__ = Contents.__init__

    @classmethod
    def from_markets(cls, markets: Sequence[Market], prices: ArrayLike | None = None) -> "Panel":
        """A panel with each market's products in turn as its rows. `prices` default to costs."""
        markets = in_one_form(markets)
        draws, products = np.array([market.demand.shape for market in markets]).T
        ids = np.arange(len(markets))
        layout = Layout(Groups.of(np.repeat(ids, products)), draws, ids)
        batches = _stacked_by_size(markets, layout)
        panel = cls(batches, inputs.to_device(batches.by_row("costs")), layout)
        return panel if prices is None else panel.replace(prices=prices)

    @property
    def market_ids(self) -> np.ndarray:
        """The T distinct markets in sorted order, which is that of every result by market."""
        return self.layout.market_ids

    @property
    def costs(self) -> Float[Array, " N"]:
        return inputs.to_device(self.batches.by_row("costs"))

    @property
    def firms(self) -> np.ndarray:
        return self.batches.by_row("firms")

    @property
    def suppliers(self) -> np.ndarray | None:
        """Each row's supplier, or None if there are none."""
        return suppliers_by_row(self)

    def rows(self, market_id: Any) -> Int[np.ndarray, " J"]:
        """The table rows of one market's products."""
        return np.flatnonzero(self.layout.products.market == self.layout.position(market_id))

    def market(self, market_id: Any) -> Market:
        """One market without padding, with its products in table order."""
        t = self.layout.position(market_id)
        label, position = self.batches.partition.find(t)
        markets = self.batches.parts[label]
        market = jax.tree.map(lambda a: inputs.as_array(a)[position], markets)
        draws, products = market.demand.shape
        market = axes.take(market, "S", draws, np.arange(self.layout.draws[t]))
        market = axes.take(market, "J", products, np.arange(self.layout.products.counts[t]))
        market = jax.tree.map(inputs.to_device, market)
        groups = markets.price_groups
        if groups is not None and _is_a_game_alone(groups, t):
            alone = PriceGroups.parse(market.price_groups.index, market.costs.shape)
            market = eqx.tree_at(lambda m: m.price_groups, market, alone)
        return with_owners(market, market.owners.with_names(markets.owners.names))

    def to_rows(self, values: Float[Array, "T J ..."]) -> Float[Array, "N ..."]:
        """A result by market and product, in the table's row order."""
        return inputs.to_device(self.layout.products.to_rows(values))

    def measure(
        self,
        function: Callable[..., Any],
        prices: ArrayLike | None = None,
        *,
        by: results.By | None = None,
    ) -> Any:
        """`function(markets, prices)`, such as `shares` or `hhi`, by default at the panel's prices.

        Results by product come in row order: (N,), or (N, J) for a matrix. Any other result, such
        as a `Verdict`, comes by market. If markets differ in size, the array is padded with zeros,
        which NumPy's means, spreads and quantiles leave out, as do the array's own methods under
        `jit`. The functions of `jax.numpy` count them. `table` has no padding.

        Args:
            by: "product", "firm", "draw" or "market": what the result's second axis runs over.
                Without it, a function of your own is run twice to find out.
        """
        return self._measure(function, prices, by)[1]

    def table(
        self,
        function: Callable[..., Any],
        prices: ArrayLike | None = None,
        *,
        by: results.By | None = None,
    ) -> Any:
        """As `measure`, but as a table with labels, a row for each number, and no padding.

        For a matrix such as `elasticities`, entry [j, k] has j in `product_ids` and k in
        `other_product_ids`. The last column is named after the function.
        """
        by, values = self._measure(function, prices, by)
        name = getattr(getattr(function, "func", function), "__name__", "")
        columns = results.labelled(
            name if name.isidentifier() else "value", by, values, self.layout, self.batches
        )
        return write_table(columns, self.layout.backend)

    def _measure(
        self, function: Callable[..., Any], prices: Any, by: Any
    ) -> tuple[results.By, Any]:
        if by is not None and by not in get_args(results.By):
            raise ValueError(f"by must be one of {get_args(results.By)}, got {by!r}.")
        prices = _start(self, "prices", prices)
        batches, parts = _measured(self, function, prices)
        partition = batches.partition
        widest = partition.classes[-1].to_slots(prices)
        runs_over = results.axes_of(function, parts[-1], batches.widest, widest, self.layout, by)
        by = runs_over[0]
        result: Any
        if by == "product":
            result = inputs.to_device(partition.to_rows(parts))
        elif not batches.is_split:
            result = parts[0]
        elif isinstance(parts[0], Verdict):
            result = join_verdicts(partition, parts, prices)
        else:
            result = inputs.to_device(partition.join_markets(parts))
        if set(runs_over) == {"market"}:
            return by, result
        filled = results.filled_cells(runs_over, result.shape, self.layout, batches)
        return by, padded(filled, result)

    def replace(self, **changes: Any) -> "Panel":
        """A copy with changes, each a scalar or one entry a row. A series is aligned by index.

        It takes `Market`'s arguments other than `demand`, with these differences:
            products: an edited product table, with other characteristics or other rows. Each
                product keeps its `xi`, costs and policies, unless the table has a column for
                them. A new product needs `xi` and `costs`. Other changes refer to the new rows.
                In a mapping such as `{**table, "x": x}`, columns of numbers may be traced.
            costs: with `products` and an estimated supply side, may also be "supply". Costs then
                move with the edited terms by γ, at the same ω. A new product may have an `omega`.
            firms: may also be a mapping such as `{"B": "A"}`, by which B's products go to A.
            ownership: a matrix is (N, J), as from `pyblp.build_ownership`.
            price_groups: a label may have rows in several markets, which then count by their size.
            size: may also have one entry a market, or be a mapping from markets.
            min_prices, max_prices, capacities: a blank (NaN or None) means no bound.
            standard: its `excess` has one entry a row, and its `fine` may have one a market.
            consumer_costs: (N, S), as `utility_change` is.
            suppliers, supplier_costs, retailer_power: as in `solve_vertical`. `suppliers` may be a
                mapping as `firms` may, and to give a supplier a retailer's label merges the two.
            prices: new starting prices.
            utility_change: (N,) or (N, S), added to utility. It can stand for changed quality.
        """
        if unknown := [name for name in changes if name not in _CHANGES]:
            name = unknown[0]
            raise TypeError(
                f"Panel.replace has no argument {name!r}; expected one of {_CHANGES}."
                f"{suggestion(name, _CHANGES)} To change a characteristic, pass products=table."
            )
        by_supply = asks_for_supply(changes)
        if "products" in changes:
            products = changes.pop("products")
            edited, carried = with_products(self, products, changes.keys(), by_supply)
            if by_supply:
                del changes["costs"]
            return edited.replace(**carried).replace(**changes)
        prices = self.prices
        supply = slots.new_supply(
            self, {name: changes.pop(name) for name in slots.SUPPLY if name in changes}
        )
        if "prices" in changes:
            prices = inputs.to_device(slots.column(self, "prices", changes.pop("prices")))
        batches = slots.replaced(self, changes)
        # Other sizes may be those of another period.
        record = dataclasses.replace(self.record, period="") if "size" in changes else self.record
        return type(self)(batches, prices, self.layout, self.xi, self.source, record, supply)

    def with_suppliers(
        self,
        suppliers: Any,
        *,
        retailer_power: ArrayLike | None = None,
        wholesale_prices: ArrayLike | None = None,
        wholesale_margins: ArrayLike | None = None,
        supplier_costs: ArrayLike | None = None,
    ) -> "Panel":
        """A copy whose firms are retailers, with the costs that make its prices an equilibrium.

        The arguments are those of `recover_vertical`, with one entry a row.
        If nothing tells the two levels' costs apart, all cost is the supplier's. That affects only
        the level of wholesale prices.
        """
        known = {
            "wholesale_prices": wholesale_prices,
            "wholesale_margins": wholesale_margins,
            "supplier_costs": supplier_costs,
            "retailer_power": retailer_power,
        }
        return with_suppliers(self, suppliers, known)

    def solve(
        self,
        initial_prices: ArrayLike | None = None,
        *,
        solver: AbstractSolver | None = None,
        rtol: float | None = None,
        max_steps: int = MAX_STEPS,
        history: bool = False,
        rescue: bool = True,
        devices: Sequence[jax.Device] | None = None,
    ) -> Any:
        """As `solve_batch`, from the panel's prices. Results by product are (N,), in row order.

        With suppliers it is as `solve_vertical`, and gives a `VerticalSolution`.
        """
        options = Options.parse(self.prices.dtype, solver, rtol, max_steps, history, rescue)
        if self.supply is not None:
            if solver is not None or history or not rescue or devices is not None:
                refuse_suppliers(self, "A choice of solver, history, rescue or devices")
            start = _start(self, "initial_prices", initial_prices)
            result = solve_supply_chain(self, self.layout.products.to_slots(start), options)
            warn_if_failed(result.status, self.market_ids)
            return result
        mesh = None if devices is None else device_mesh(devices)
        start = _start(self, "initial_prices", initial_prices)
        parts = [_solve(m, c.groups, c.to_slots(start), options, mesh) for m, c in self.batches]
        solution = join_solutions(self.batches.partition, parts)
        warn_about(solution, self.market_ids)
        return solution

    def follow_deviations(
        self,
        prices: ArrayLike | None = None,
        *,
        solver: AbstractSolver | None = None,
        max_rounds: int = 30,
        effort: int = 1,
    ) -> Continuation:
        """As `jb.follow_deviations`, from the panel's prices. The prices found are in row order."""
        refuse_suppliers(self, "follow_deviations")
        options = Options.parse(self.prices.dtype, solver)
        groups = self.layout.products

        def solve(start: Float[Any, "T J"]) -> Solution:
            solution = _solve(self.markets, groups, start, options, None)
            prices, profits = map(groups.to_slots, (solution.prices, solution.profits))
            return dataclasses.replace(solution, prices=prices, profits=profits)

        start = groups.to_slots(_start(self, "prices", prices))
        result = follow(self.markets, start, solve, solver is None, max_rounds, effort)
        return dataclasses.replace(result, prices=self.to_rows(result.prices))

    def __repr__(self) -> str:
        demand = self.batches.widest.demand
        markets, products = self.layout.products.rows.shape
        draws = demand.shape[1]
        return (
            f"Panel({self.layout.length} rows in {markets} markets, each with up to {products} "
            f"products and {draws} draws; {type(demand.price).__name__})"
        )


def _is_a_game_alone(groups: PriceGroups, t: int) -> bool:
    """Whether market t is known to share no price with another."""
    return inputs.is_concrete(groups) and bool(np.sum(groups.games == groups.games[t]) == 1)


# These are no methods, since Equinox takes as long to bind one as a small market takes to solve.
def _start(panel: Panel, name: str, prices: Any) -> Float[Array, " N"]:
    return panel.prices if prices is None else slots.column(panel, name, prices)


def _solve(
    markets: Market, groups: Groups, start: Float[Any, "T J"], options: Options, mesh: Any
) -> Solution:
    rows = RowOrder() if groups.in_order else RowOrder(groups.slot, *groups.permutation)
    return solve_as_needed(markets, start, options, mesh, rows)


def _measured(
    panel: Panel, function: Callable[..., Any], prices: Float[Any, " N"]
) -> tuple[Batches, list[Any]]:
    """The batches that `function` was given, and its result for each."""
    batches = panel.batches
    if panel.supply is not None:
        batches = batches.with_parts([recast(markets, RetailMarket) for markets in batches.parts])
    if batches.is_split and results.treats_markets_apart(function):
        held: list[str] = []
        with inputs.holding_warnings(held):
            parts = batches.each(function, prices)
        if not held:  # A warning must name places in the whole batch.
            return batches, parts
    batches = batches.joined()
    return batches, batches.each(function, prices)


def _stacked_by_size(markets: Sequence[Market], layout: Layout) -> Batches:
    partition = Partition.by_size(layout)
    owners = [market.owners for market in markets]
    has_groups = markets[0].price_groups is not None
    if not partition.labels or has_groups or not inputs.is_concrete(owners):
        return Batches.of(
            stacked(markets, layout.draws.max(), layout.products.counts.max()), layout
        )
    firms = np.concatenate([np.asarray(labels.values, object) for labels in owners])
    parts = []
    for part in partition.classes:
        members = [markets[t] for t in np.array(part.markets)]
        batch = stacked(members, layout.draws.max(), part.width)
        if any(labels.names is not None for labels in owners):  # All classes need one list.
            batch = with_owners(batch, firm_slots(layout.products, firms, part=part))
        parts.append(batch)
    return Batches(tuple(parts), partition)
