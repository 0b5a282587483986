"""A demand model on product and agent tables, as a differentiable function of its parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.demand.price import LogIncomePrice
from jaxbertrand.market.standard import Standard
from jaxbertrand.panels.assembly import assemble
from jaxbertrand.panels.panel import Panel
from jaxbertrand.solvers.inversion import Inversion
from jaxbertrand.specification.data import ModelData
from jaxbertrand.specification.first_reading import DemandTerms, read_tables
from jaxbertrand.specification.replacing import split_traced
from jaxbertrand.support import inputs
from jaxbertrand.tables.dataframes import snapshot
from jaxbertrand.tables.frames import Renames


@jax.tree_util.register_pytree_node_class
class Specification:
    """Tables read once, so that mean utilities and panels are functions of the parameters alone.

    Parameters mean what they do in PyBLP: a draw's coefficients on the `random` terms are
    Σ ν + Π d, on top of `beta` on the `linear` ones. All of them may be traced. If they have
    labels, as a mapping, series or dataframe, they are matched to the terms by label.

    Args:
        products: market_ids, firm_ids, prices, the characteristics, and shares if mean utilities
            are to be recovered. Quantities and a market_size may stand for shares. Without
            market_ids there is one market. Optionally product_ids, nesting_ids, subnesting_ids and
            ownership0, ownership1, ... With `supply`, each of covariance_instruments0, ... adds a
            moment E[ξ ω z] = 0. In a mapping, any column that `replace` takes can be traced.
        agents: market_ids, weights, nodes0, nodes1, ... and demographics. Optionally agent_ids and
            availability0, availability1, ... Without market_ids they are in every market, and
            without weights they count equally. None for plain logit. Without demographics, it may
            be one of `jb.draws`, or a `pyblp.Integration`.
        linear, random, demographics: a formula as in PyBLP, such as "0 + prices + C(brand)", or a
            list of terms, such as ["1", "prices:premium", "1/x"]. Price may enter linearly, as a
            log or as "log(1 - prices/income)", times anything else. `linear` needs only the terms
            that a counterfactual changes.
        lognormal: the random terms whose coefficient is exp(Σ ν + Π d).
        nodes: for each random term, its column of nodes or None. By default nodes0, nodes1, ...;
            if there are too few, they go to the nonzero columns of a concrete `sigma`.
        columns: other names for columns, such as `{"market_ids": "city"}`. A list of names,
            such as `["city", "year"]`, makes labels that are tuples.
        rc_types: "linear", "log" or "logit" for each random term, as in PyBLP, or a mapping from
            some of the terms.
        epsilon_scale: the scale of the extreme value shocks, as in PyBLP.
        spending: whether shares are of spending, as in `MixedLogit`. A market's size is then its
            budget.
        absorb, supply_absorb: a column, a list, or a formula such as "C(city):C(year) + C(firm)",
            whose fixed effects are absorbed. That side then has no constant term.
        supply: a formula for marginal cost, or for its log if `costs_type` is "log". It adds the
            supply moments to `estimate`.
        instruments, supply_instruments: formulas for the excluded instruments. By default they are
            the columns demand_instruments0, ... and supply_instruments0, ... Each side's exogenous
            terms are added to them.
        endogenous: the columns, beside prices, that may be correlated with ξ or ω. A term that
            uses one is not its own instrument, on either side, so it needs an excluded one.
        conduct, price_groups: the baseline's, unless `panel`, `estimate` or `simulate` is given
            others. A column price_groups is read without being named.

    Examples:
        >>> model = jb.Specification(jb.example_sheet(), linear=["prices"])
        >>> print(np.round(model.panel(beta=[-0.4]).costs, 3))
        [6.875 8.429 8.222]
    """

    def __init__(
        self,
        products: Any,
        agents: Any = None,
        *,
        linear: str | Sequence[str] = (),
        random: str | Sequence[str] = (),
        demographics: str | Sequence[str] = (),
        lognormal: Sequence[str] = (),
        nodes: Sequence[str | None] | Mapping[str, str] | None = None,
        columns: Renames | None = None,
        rc_types: Sequence[str] | Mapping[str, str] | None = None,
        epsilon_scale: float = 1.0,
        spending: bool = False,
        absorb: str | Sequence[str] | None = None,
        instruments: str | Sequence[str] | None = None,
        supply: str | Sequence[str] | None = None,
        costs_type: str = "linear",
        supply_instruments: str | Sequence[str] | None = None,
        supply_absorb: str | Sequence[str] | None = None,
        conduct: str | None = None,
        price_groups: Any = None,
        endogenous: str | Sequence[str] = (),
    ) -> None:
        inputs.check_switch("spending", spending)
        # Instruments, costs and surveys read their columns only when they are needed.
        products, agents = map(snapshot, (products, agents))
        table, traced = split_traced(products, columns or {})
        terms = DemandTerms(
            linear, random, demographics, lognormal, nodes, rc_types, epsilon_scale, bool(spending)
        )
        gmm_arguments = {
            "absorb": absorb,
            "instruments": instruments,
            "supply": supply,
            "costs_type": costs_type,
            "supply_instruments": supply_instruments,
            "supply_absorb": supply_absorb,
            "endogenous": endogenous,
        }
        data = ModelData(read_tables(table, agents, terms, gmm_arguments, conduct, price_groups))
        self._data = data.replace(traced) if traced else data

    @property
    def prices(self) -> Float[Array, " N"]:
        """By row."""
        return self._by_row("prices", lambda: self._data.demand_with_prices().prices)

    @property
    def shares(self) -> Float[Array, " N"]:
        """By row, as fractions."""
        return self._by_row("shares", lambda: self._data.demand_with_shares().shares)

    @property
    def products(self) -> Any:
        """The product table with its replaced columns: a dictionary if any of them is traced."""
        return self._data.products.as_given()

    def replace(self, **columns: ArrayLike) -> "Specification":
        """A copy with other numbers in some columns of products. They may be traced.

        It takes prices, shares, characteristics and instruments. A matrix given as
        `demand_instruments`, `supply_instruments` or `covariance_instruments` replaces all those.
        Categories, and what terms such as `center(x)` or `I(x / x.max())` learned from the data,
        stay as they were first read. Only the formulas of instruments learn anew.
        """
        return specification_of(self._data.replace(columns))

    def tree_flatten(self) -> tuple[Sequence[Any], Any]:
        return self._data.tree_flatten()

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Sequence[Any]) -> "Specification":
        return specification_of(ModelData.tree_unflatten(structure, leaves))

    def _by_row(self, name: str, read: Callable[[], Any]) -> Float[Array, "... N"]:
        """In a batch of specifications, a column that was replaced has a leading axis."""
        replaced = self._data.replaced
        values = replaced[name] if name in replaced else read()
        return inputs.to_device(inputs.numbers(name, values, inputs.float_dtype()))

    def mean_utilities(
        self,
        sigma: ArrayLike | None = None,
        pi: ArrayLike | None = None,
        rho: Any = None,
        *,
        beta: ArrayLike | None = None,
        start: ArrayLike | None = None,
        subnest_rho: Any = None,
    ) -> Inversion:
        """The δ, in row order, that reproduces the observed shares. It includes mean price utility.

        Only the income form needs `beta`, because its price term is no part of δ.
        """
        data = self._data
        linear = data.demand.linear
        if data.demand.form is not LogIncomePrice or not linear.forms:
            beta = np.zeros(len(linear.labels), int)
        return data.demand_with_shares().mean_utilities(
            data.parameters(beta, sigma, pi, rho, subnest_rho), data.column("start", start)
        )

    def panel(
        self,
        beta: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        pi: ArrayLike | None = None,
        rho: Any = None,
        *,
        delta: str | ArrayLike | None = None,
        xi: str | ArrayLike | None = None,
        costs: str | ArrayLike | None = None,
        tax_rate: str | ArrayLike | None = None,
        unit_tax: str | ArrayLike | None = None,
        ownership: Any = None,
        size: Any = None,
        subnest_rho: Any = None,
        capacities: str | ArrayLike | None = None,
        standard: Standard | None = None,
        consumer_costs: ArrayLike | None = None,
        shadow_costs: str | ArrayLike | None = None,
        small_firms: str | ArrayLike | None = None,
        conduct: str | None = None,
        price_groups: Any = None,
    ) -> Panel:
        """The markets at these parameters. Text in place of an array names a column of products.

        Args:
            delta: mean utilities at the observed prices, one entry a row. By default they are
                recovered from shares.
            xi: instead of `delta`, the part of it that the linear terms leave.
            costs: by default those at which the observed prices are stationary.
            tax_rate, unit_tax, ownership, size, capacities, standard, consumer_costs, small_firms:
                the baseline's own, as in `Panel.replace`. They are in force when costs are
                recovered. Prices include the taxes.
            conduct, price_groups: likewise. The products of a group are taken to have one cost.
            subnest_rho: the ρ of the table's subnesting_ids, as in `MixedLogit`.
            shadow_costs: what binding constraints add to each cost, as in `implied_costs`.
        """
        if delta is not None and xi is not None:
            raise ValueError("Give delta or xi, not both.")
        data = self._data
        policies = {
            "conduct": conduct,
            "price_groups": price_groups,
            "ownership": ownership,
            "unit_tax": unit_tax,
            "tax_rate": tax_rate,
            "size": size,
            "capacities": capacities,
            "standard": standard,
            "small_firms": small_firms,
            "consumer_costs": consumer_costs,
        }
        known = {"delta": delta, "xi": xi, "costs": costs, "shadow_costs": shadow_costs}
        policies = data.policies(policies, known)
        if delta is None and xi is None:
            demand = data.demand_with_shares(policies["size"])
        else:
            demand = data.demand_with_prices()
        parameters = data.parameters(beta, sigma, pi, rho, subnest_rho)
        columns: dict[str, Any] = {name: data.column(name, value) for name, value in known.items()}
        return assemble(demand, parameters, policies, **columns)


def data_of(model: Any) -> ModelData:
    """The inside of what a user gave as `model`."""
    if not isinstance(model, Specification):
        raise TypeError(f"model must be a Specification, got {type(model).__name__}.")
    return model._data


def specification_of(data: ModelData) -> Specification:
    """`data`, for a user."""
    model = object.__new__(Specification)
    model._data = data
    return model
