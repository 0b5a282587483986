"""Many markets, addressed by the rows of a product table."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, get_args

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbertrand.backend.batching import device_mesh
from jaxbertrand.market.conduct import PriceGroups
from jaxbertrand.market.market import Market, RetailMarket, recast
from jaxbertrand.market.policies import POLICIES
from jaxbertrand.market.stacking import stack, with_owners
from jaxbertrand.panels import contents, results, slots
from jaxbertrand.panels.contents import Contents, suppliers_by_row
from jaxbertrand.panels.editing import with_products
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

    @classmethod
    def from_markets(cls, markets: Sequence[Market], prices: ArrayLike | None = None) -> "Panel":
        """A panel with each market's products in turn as its rows. `prices` default to costs."""
        batch = stack(markets)
        draws, products = np.array([market.demand.shape for market in markets]).T
        ids = np.arange(len(markets))
        layout = Layout(Groups.of(np.repeat(ids, products)), draws, ids)
        panel = cls(batch, inputs.to_device(layout.products.to_rows(batch.costs)), layout)
        return panel if prices is None else panel.replace(prices=prices)

    @property
    def market_ids(self) -> np.ndarray:
        """The T distinct markets in sorted order, which is that of every result by market."""
        return self.layout.market_ids

    @property
    def costs(self) -> Float[Array, " N"]:
        return self.to_rows(self.markets.costs)

    @property
    def firms(self) -> np.ndarray:
        return self.layout.products.to_rows(self.markets.firms)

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
        market = jax.tree.map(lambda a: inputs.as_array(a)[t], self.markets)
        draws, products = market.demand.shape
        market = axes.take(market, "S", draws, np.arange(self.layout.draws[t]))
        market = axes.take(market, "J", products, np.arange(self.layout.products.counts[t]))
        market = jax.tree.map(inputs.to_device, market)
        groups = self.markets.price_groups
        if groups is not None and _is_a_game_alone(groups, t):
            alone = PriceGroups.parse(market.price_groups.index, market.costs.shape)
            market = eqx.tree_at(lambda m: m.price_groups, market, alone)
        return with_owners(market, market.owners.with_names(self.markets.owners.names))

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
            name if name.isidentifier() else "value", by, values, self.layout, self.markets
        )
        return write_table(columns, self.layout.backend)

    def _measure(
        self, function: Callable[..., Any], prices: Any, by: Any
    ) -> tuple[results.By, Any]:
        if by is not None and by not in get_args(results.By):
            raise ValueError(f"by must be one of {get_args(results.By)}, got {by!r}.")
        markets = self.markets if self.supply is None else recast(self.markets, RetailMarket)
        prices = _start(self, "prices", prices)
        result = function(markets, prices)
        runs_over = results.axes_of(function, result, markets, prices, self.layout, by)
        by = runs_over[0]
        if set(runs_over) == {"market"}:
            return by, result
        result = self.to_rows(result) if by == "product" else result
        filled = results.filled_cells(runs_over, result.shape, self.layout, self.markets)
        return by, padded(filled, result)

    def replace(self, **changes: Any) -> "Panel":
        """A copy with changes, each a scalar or one entry a row. A series is aligned by index.

        It takes `Market`'s arguments other than `demand`, with these differences:
            products: an edited product table, with other characteristics or other rows. Each
                product keeps its `xi`, costs and policies, unless the table has a column for
                them. A new product needs `xi` and `costs`. Other changes refer to the new rows.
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
        if "products" in changes:
            edited, carried = with_products(self, changes.pop("products"), changes.keys())
            return edited.replace(**carried).replace(**changes)
        markets = self.markets
        prices = self.prices
        supply = slots.new_supply(
            self, {name: changes.pop(name) for name in slots.SUPPLY if name in changes}
        )
        if "prices" in changes:
            prices = inputs.to_device(slots.column(self, "prices", changes.pop("prices")))
        if "utility_change" in changes:
            markets = slots.shift_utility(self, changes.pop("utility_change"))
        given = {name: slots.to_slots(self, name, value) for name, value in changes.items()}
        # Other sizes may be those of another period.
        record = dataclasses.replace(self.record, period="") if "size" in given else self.record
        return dataclasses.replace(
            self, markets=markets.replace(**given), prices=prices, supply=supply, record=record
        )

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
            result = solve_supply_chain(
                self, _start(self, "initial_prices", initial_prices), options
            )
            warn_if_failed(result.status, self.market_ids)
            return result
        mesh = None if devices is None else device_mesh(devices)
        solution = _solve(self, _start(self, "initial_prices", initial_prices), options, mesh)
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
            solution = _solve(self, start, options, None)
            prices, profits = map(groups.to_slots, (solution.prices, solution.profits))
            return dataclasses.replace(solution, prices=prices, profits=profits)

        start = _start(self, "prices", prices)
        result = follow(self.markets, start, solve, solver is None, max_rounds, effort)
        return dataclasses.replace(result, prices=self.to_rows(result.prices))

    def __repr__(self) -> str:
        markets, draws, products = self.markets.demand.shape
        return (
            f"Panel({self.layout.length} rows in {markets} markets, each with up to {products} "
            f"products and {draws} draws; {type(self.markets.demand.price).__name__})"
        )


def _is_a_game_alone(groups: PriceGroups, t: int) -> bool:
    """Whether market t is known to share no price with another."""
    return inputs.is_concrete(groups) and bool(np.sum(groups.games == groups.games[t]) == 1)


# These are no methods, since Equinox takes as long to bind one as a small market takes to solve.
def _start(panel: Panel, name: str, prices: Any) -> Float[Array, "T J"]:
    given = panel.prices if prices is None else slots.column(panel, name, prices)
    return panel.layout.products.to_slots(given)


def _solve(panel: Panel, start: Float[Any, "T J"], options: Options, mesh: Any) -> Solution:
    groups = panel.layout.products
    rows = RowOrder() if groups.in_order else RowOrder(groups.slot, *groups.permutation)
    return solve_as_needed(panel.markets, start, options, mesh, rows)
