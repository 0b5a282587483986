"""The inside of a `Specification`, which `estimate` and `simulate` work on."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbertrand.demand.nests import check_order, parse_rho, parse_subnest_rho
from jaxbertrand.formulas.terms import Design, Terms, is_awaited
from jaxbertrand.market.policies import POLICIES
from jaxbertrand.panels.cost_function import CostFunction
from jaxbertrand.panels.model import DemandModel, Parameters
from jaxbertrand.specification import replacing, reserved
from jaxbertrand.specification.first_reading import FirstReading, observed_prices, observed_shares
from jaxbertrand.specification.gmm_terms import GmmTerms
from jaxbertrand.specification.parameters import place_sigma, read_beta, read_pi, read_sigma
from jaxbertrand.support import inputs
from jaxbertrand.tables import reading
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.shares import has_quantities, read_sizes, warn_about_scales

_FOR_PANELS_ONLY = dict.fromkeys(("xi", "costs", "shadow_costs", "capacities"), True)
"""`estimate` and `simulate` have no use for such columns, so they count as asked for."""


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class ModelData:
    """The tables as `first` read, and new numbers for the columns that were `replaced` since.

    JAX traces those columns, and takes the rest as fixed. Whatever depends on them is worked out
    when it is first needed, since JAX also builds trees whose leaves are no arrays.
    """

    first: FirstReading
    replaced: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def tree_flatten(self) -> tuple[Sequence[Any], Any]:
        return list(self.replaced.values()), (self.first, tuple(self.replaced))

    @classmethod
    def tree_unflatten(cls, structure: Any, columns: Sequence[Any]) -> "ModelData":
        first, names = structure
        return cls(first, dict(zip(names, columns, strict=True)))

    @functools.cached_property
    def products(self) -> Table:
        return replacing.with_columns(self.first.products, self.replaced)

    @functools.cached_property
    def gmm_terms(self) -> GmmTerms:
        if not self.replaced:
            return self.first.gmm_terms
        return self.first.gmm_terms.with_table(self.products, self.replaced)

    @functools.cached_property
    def demand(self) -> DemandModel:
        """Its prices and shares are None if the table has none."""
        first = self.first.demand
        if not self.replaced:
            return first
        table = self.products
        prices: Any = None
        if not is_awaited(table, "prices"):
            prices = observed_prices(table, first.form, first.spending)
        changed = {table.title(name) for name in self.replaced if not table.is_price(name)}

        def design(terms: Terms, old: Design) -> Design:
            new = terms.read(table, old) if changed & old.data.keys() else old
            if prices is None:
                return new
            return new._replace(data={**new.data, table.title("prices"): prices})

        try:
            shares = self._read_shares()
        except ValueError:
            if "shares" in self.replaced:
                raise
            shares = None
        linear, random = map(design, first.terms, (first.linear, first.random))
        return dataclasses.replace(
            first, prices=prices, shares=shares, linear=linear, random=random
        )

    @property
    def cost_function(self) -> CostFunction | None:
        """A traced one is not kept, since it would outlive the trace that first asked for it."""
        return self._known_costs if inputs.is_concrete(self) else self._read_cost_function()

    @functools.cached_property
    def _known_costs(self) -> CostFunction | None:
        return self._read_cost_function()

    def _read_cost_function(self) -> CostFunction | None:
        gmm = self.first.gmm_terms
        if gmm.supply is None:
            return None
        has_constant = not gmm.absorbed["supply"]
        terms = Terms.parse("supply", gmm.supply.text, self.first.products, has_constant)
        design = terms.read(self.products)
        return CostFunction(terms, design, design.constant, log=gmm.costs_type == "log")

    def replace(self, columns: Mapping[str, Any]) -> "ModelData":
        """With a user's `columns`, which are checked."""
        first = self.first
        labelled = first.gmm_terms.labelled(*(terms.formula for terms in first.demand.terms))
        checked = replacing.checked(first.products, first.demand.layout, columns, labelled)
        data = self.with_columns(checked)
        for name in ("supply_instruments", "covariance_instruments"):
            if name in columns and first.gmm_terms.supply is None:
                raise ValueError(f"{name} need a supply formula.")
        for side, formula in data.gmm_terms.instruments.items():
            numbered = {name for name in columns if name.startswith(f"{side}_instruments")}
            if formula and (unread := numbered - set(formula.variables)):
                inputs.warn(f"{min(unread)} is not used, since a formula gives the instruments.")
        _ = data.demand  # It names any number that is at fault.

        # The first table cannot judge a second edit of a column that it did not have yet.
        pending = {name for name in columns if first.products.title(name) in first.products.pending}
        if (pending - {"prices"}) & self.replaced.keys():
            linear_terms, random_terms = self.demand.terms
            linear_terms.read(data.products, self.demand.linear)
            random_terms.read(data.products, self.demand.random)
        return data

    def with_columns(self, columns: Mapping[str, Any]) -> "ModelData":
        """With `columns` that need no check. Changes are kept in the order in which they apply."""
        earlier = {name: values for name, values in self.replaced.items() if name not in columns}
        return ModelData(self.first, earlier | dict(columns))

    def demand_with_prices(self) -> DemandModel:
        if self.demand.prices is None:
            self.products.numbers("prices")  # It says that there is no such column.
        return self.demand

    def demand_with_shares(self, size: Any = None) -> DemandModel:
        """If no shares were found, reading them again finds them by `size`, or says why not."""
        demand = self.demand_with_prices()
        if demand.shares is not None:
            return demand
        sizes = None
        table = self.products
        if size is not None and has_quantities(table) and not table.has("market_size"):
            sizes = np.asarray(demand.layout.by_market("size", size, np.dtype(float)), float)
            inputs.check_values("size", sizes, lambda s: s > 0, "a positive number")
        return dataclasses.replace(demand, shares=self._read_shares(sizes))

    def _read_shares(self, sizes: Float[np.ndarray, " T"] | None = None) -> Float[Any, " N"]:
        demand = self.first.demand
        weights = demand.agents.weights
        variables = self.first.variables
        return observed_shares(
            self.products, demand.layout, weights, variables, demand.spending, sizes
        )

    def column(self, name: str, values: Any) -> Float[Array, " N"] | None:
        """The argument called `name`: None, a number for each row, or the header of a column."""
        if values is None:
            return None
        values = self.products.array(values) if isinstance(values, str) else values
        return self.demand.layout.column(name, values, inputs.float_dtype())

    def policies(
        self, given: Mapping[str, Any], other_arguments: Mapping[str, Any] = _FOR_PANELS_ONLY
    ) -> dict[str, Any]:
        """The baseline's policies: those `given`, which may name columns, and the table's own.

        A column is warned of if it has the name of one of these or of the `other_arguments`, and
        is not used.
        """
        first = self.first
        table = self.products
        layout = self.demand.layout
        policies = dict(given)
        if first.ownership is not None:
            if given["ownership"] is not None:
                raise ValueError(
                    "Give ownership as an argument or as columns of products, not both."
                )
            policies["ownership"] = first.ownership
        if given["conduct"] is None:
            policies["conduct"] = first.conduct
        if given["price_groups"] is None:
            policies["price_groups"] = first.price_groups
        if isinstance(policies["price_groups"], str | None):
            policies["price_groups"] = reading.read_price_groups(table, policies["price_groups"])
        if isinstance(given["size"], str):
            policies["size"] = self.column("size", given["size"])
        elif given["size"] is None and has_quantities(table) and table.has("market_size"):
            warn_about_scales(table)
            sizes = read_sizes(table, layout)
            policies["size"] = dict(zip(layout.market_ids.tolist(), sizes, strict=True))

        by_row = {name: value for name, value in given.items() if POLICIES[name].is_column}
        by_market = {"size": policies["size"], "conduct": policies["conduct"]}
        arguments = {**other_arguments, **by_row, **by_market}
        reserved.warn_about_unused(table, arguments, first.variables)
        for name, header in by_row.items():
            if isinstance(header, str):
                needed = np.full(table.length, POLICIES[name].blank is None)
                traced = table.pending.get(table.title(header))
                policies[name] = table.numbers(header, needed) if traced is None else traced
        return policies

    def parameters(self, beta: Any, sigma: Any, pi: Any, rho: Any, subnest_rho: Any) -> Parameters:
        """A user's parameters, checked and in the order of the terms."""
        demand = self.demand
        table = self.products
        beta = read_beta(beta, demand.linear.labels, table)
        sigma = read_sigma(sigma, demand.random.labels, table)
        pi = read_pi(pi, demand.random.labels, self.first.demographics, table)
        if rho is not None:
            nests, _ = demand.nests or table.labels("nesting_ids")
            if isinstance(rho, Mapping) and (spare := [k for k in rho if k not in nests.tolist()]):
                inputs.warn(f"rho has an entry for {spare[0]!r}, but no product is in that nest.")
            rho = parse_rho(rho, nests, beta.dtype)
        elif demand.nests is not None:
            raise ValueError(
                "products has nesting_ids, but rho is missing. Pass rho=0 for no nesting."
            )
        if (demand.subnests is None) != (subnest_rho is None):
            raise ValueError(
                "subnest_rho and a column 'subnesting_ids' go together; one is missing."
            )
        if demand.subnests is not None and demand.nests is not None:
            _, nest_of_row = demand.nests
            subnests, subnest_of_row = demand.subnests
            subnest_rho = parse_subnest_rho(subnest_rho, subnests, beta.dtype)
            if inputs.is_concrete(rho, subnest_rho):
                check_order(np.asarray(rho)[nest_of_row], np.asarray(subnest_rho)[subnest_of_row])
        sigma = place_sigma(sigma, demand.agents.nodes.shape[-1], self.first.nodes)
        return Parameters(beta, sigma, pi, rho, subnest_rho)
