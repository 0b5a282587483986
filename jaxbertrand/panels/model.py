"""A demand model laid out by market, whether it came from tables or from PyBLP."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.nests import Nests
from jaxbertrand.demand.price import LogIncomePrice
from jaxbertrand.formulas.terms import PRICE_SCALES, Design, Terms, price_form
from jaxbertrand.numerics.arrays import dot
from jaxbertrand.panels.cost_function import CostFunction
from jaxbertrand.panels.estimated_columns import EstimatedColumns
from jaxbertrand.panels.size_classes import Partition, SizeClass
from jaxbertrand.solvers.inversion import (
    MAX_STEPS,
    Inversion,
    Observation,
    invert,
    warn_if_not_inverted,
)
from jaxbertrand.support import inputs
from jaxbertrand.support.memory import check_dense
from jaxbertrand.tables.frames import Renames
from jaxbertrand.tables.layout import Layout

RC_TYPES = ("linear", "log", "logit")


class Parameters(NamedTuple):
    """Estimates by position. `sigma` has a column for each column of nodes."""

    beta: Float[Any, " K1"]
    sigma: Float[Any, "K2 V"]
    pi: Float[Any, "K2 D"]
    rho: Float[Any, " H"] | None
    subnest_rho: Float[Any, " G"] | None = None


class Agents(NamedTuple):
    """The consumers of each market. `availability` multiplies their odds of each product."""

    weights: Float[Any, "T S"]
    nodes: Float[Any, "T S V"]
    demographics: Float[Any, "T S D #J"]
    income: Float[Any, "T S"] | None = None
    availability: Float[Any, "T S J"] | None = None


class DemandForm(NamedTuple):
    """What a program for a model's demand depends on, beside the shapes of its arrays."""

    price: Any
    rc_types: tuple[str, ...]
    epsilon_scale: float
    spending: bool


class DemandArrays(NamedTuple):
    """A model's numbers by market.

    Attributes:
        linear_loading: what multiplies the function of price in each linear term.
        constant, loading: the random terms are `constant + loading * f(price)`.
    """

    agents: Agents
    linear_loading: Float[Any, "T #J K1"]
    constant: Float[Any, "T J K2"]
    loading: Float[Any, "T #J K2"]
    nests: Int[Any, "T J"] | None
    subnests: Int[Any, "T J"] | None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class DemandModel:
    """Everything but the parameters.

    Attributes:
        prices, shares: the data, which may be traced. `shares` is None if there are none.
        nests, subnests: their labels in sorted order, and each row's position among those.
        observed: whether those are data, and not the starting point of a counterfactual.
        terms, renamed: how `linear` and `random` are read from a product table.
        price_groups: codes for that table's column, by which to tell whether it was edited.
    """

    layout: Layout
    firms: np.ndarray
    prices: Float[Any, " N"]
    shares: Float[Any, " N"] | None
    linear: Design
    random: Design
    agents: Agents
    rc_types: tuple[str, ...]
    epsilon_scale: float
    nests: tuple[np.ndarray, Int[np.ndarray, " N"]] | None
    terms: tuple[Terms, Terms]
    renamed: Renames
    observed: bool = True
    subnests: tuple[np.ndarray, Int[np.ndarray, " N"]] | None = None
    spending: bool = False
    outside_good: bool = True
    price_groups: Int[np.ndarray, " N"] | None = None

    @functools.cached_property
    def form(self) -> Any:
        """The class of the price utility."""
        return price_form(self.linear, self.random)

    @property
    def price_term(self) -> Float[Any, " N"] | None:
        """The function of price that its coefficient multiplies, or None under the income form."""
        return None if self.form is LogIncomePrice else PRICE_SCALES[self.form](self.prices)

    @property
    def demand_form(self) -> DemandForm:
        return DemandForm(self.form, tuple(self.rc_types), float(self.epsilon_scale), self.spending)

    def within(self, part: SizeClass) -> "DemandModel":
        """The model of some markets alone."""
        if isinstance(part.markets, slice):
            return self

        def rows(column: Any) -> Any:
            return None if column is None else column[part.rows]

        def design(terms: Design) -> Design:
            return terms._replace(constant=rows(terms.constant), loading=rows(terms.loading))

        def nests(level: tuple[np.ndarray, np.ndarray] | None) -> Any:
            return None if level is None else (level[0], rows(level[1]))

        narrow = self.agents._replace(demographics=self.agents.demographics[..., : part.width])
        if narrow.availability is not None:
            narrow = narrow._replace(availability=narrow.availability[..., : part.width])
        draws = self.layout.draws[part.markets]
        return dataclasses.replace(
            self,
            layout=Layout(part.groups, draws, self.layout.market_ids[part.markets]),
            firms=rows(self.firms),
            prices=rows(self.prices),
            shares=rows(self.shares),
            linear=design(self.linear),
            random=design(self.random),
            agents=jax.tree.map(part.of_markets, narrow),
            nests=nests(self.nests),
            subnests=nests(self.subnests),
            price_groups=rows(self.price_groups),
        )

    def demand_within(
        self, part: SizeClass, parameters: Parameters, nonprice_utility: Float[Any, " N"]
    ) -> MixedLogit:
        return self.within(part).demand(parameters, inputs.as_array(nonprice_utility)[part.rows])

    def arrays(self, dtype: np.dtype) -> DemandArrays:
        groups = self.layout.products
        linear_loading = groups.to_slots(self.linear.loading)
        loading = groups.to_slots(self.random.loading)
        if _is_alike_in_markets(linear_loading) and _is_alike_in_markets(loading):
            linear_loading = linear_loading[:, :1]
            loading = loading[:, :1]

        def as_floats(array: Any) -> Any:
            return array if array.dtype == dtype else array.astype(dtype)

        def codes(level: tuple[np.ndarray, np.ndarray] | None) -> Any:
            return None if level is None else groups.to_slots(level[1]).astype("int32")

        return DemandArrays(
            agents=jax.tree.map(as_floats, self.agents),
            linear_loading=as_floats(linear_loading),
            constant=as_floats(groups.to_slots(self.random.constant)),
            loading=as_floats(loading),
            nests=codes(self.nests),
            subnests=codes(self.subnests),
        )

    def explained(self, beta: Float[Any, " K1"]) -> Float[Any, " N"]:
        """The mean utility that the linear terms give at a price term of 0."""
        if inputs.is_concrete(self.linear.constant, beta):  # Large terms may nearly cancel.
            return (np.asarray(self.linear.constant, float) @ np.asarray(beta)).astype(beta.dtype)
        return dot(self.linear.constant.astype(beta.dtype), beta)

    def mean_price_utility(self, beta: Float[Any, " K1"]) -> Any:
        """The part of δ that is due to price. The income form is no part of δ."""
        if (price_term := self.price_term) is None:
            return np.zeros((), beta.dtype)
        return _times((self.linear.loading * price_term[:, None]).astype(beta.dtype), beta)

    def demand(self, parameters: Parameters, nonprice_utility: Float[Any, " N"]) -> MixedLogit:
        """Demand in every market, with this mean utility apart from price."""
        groups = self.layout.products
        dtype = parameters.beta.dtype
        alternative = "Take fewer markets at a time, or build each with a FactoredUtility."
        shape = (*self.agents.weights.shape, groups.rows.shape[1])
        check_dense("The utility of these tables", shape, dtype, alternative)
        demand = build_demand(
            self.demand_form, self.arrays(dtype), parameters, groups.to_slots(nonprice_utility)
        )
        demand = demand if self.outside_good else everyone_buys(demand)
        alpha = demand.price.alpha  # type: ignore[attr-defined]
        if alpha.ndim == 3 and inputs.is_concrete(alpha):  # Padding alone may make it differ.
            alpha = np.asarray(alpha)
            if np.all((alpha == alpha[..., :1]) | ~groups.filled[:, None]):
                return eqx.tree_at(lambda d: d.price.alpha, demand, inputs.to_device(alpha[..., 0]))
        return demand

    def mean_utilities(self, parameters: Parameters, start: Any = None) -> Inversion:
        """The δ, in row order, that reproduces `shares`."""
        partition = Partition.by_size(self.layout)
        start = None if start is None else inputs.as_array(start)
        parts = [
            self.within(part)._invert(parameters, None if start is None else start[part.rows])
            for part in partition.classes
        ]
        result = Inversion(
            partition.join_rows([part.mean_utilities for part in parts]),
            partition.join_markets([part.converged for part in parts]),
            partition.join_markets([part.steps for part in parts]),
        )
        warn_if_not_inverted(result.converged, self.layout.market_ids)
        return jax.tree.map(inputs.to_device, result)

    def _invert(self, parameters: Parameters, start: Any) -> Inversion:
        assert self.shares is not None
        groups = self.layout.products
        dtype = parameters.beta.dtype
        if self.form is not LogIncomePrice:
            parameters = parameters._replace(beta=np.zeros(parameters.beta.shape, dtype))
        demand = self.demand(parameters, np.zeros(self.layout.length, dtype))
        prices = groups.to_slots(self.prices.astype(dtype))
        shares = groups.to_slots(self.shares.astype(dtype))
        start = None if start is None else groups.to_slots(start) / self.epsilon_scale
        result = invert(Observation(demand, prices, shares, groups.filled), start, MAX_STEPS)  # type: ignore[arg-type]
        delta = groups.to_rows(result.mean_utilities) * self.epsilon_scale
        return dataclasses.replace(result, mean_utilities=delta)


class Source(eqx.Module):
    """Where a panel's demand came from.

    Attributes:
        recovered: the ξ and costs that were fit to data.
        columns: what else the estimates read, if the panel is from `estimate` or from PyBLP.
        effect_changes: within an interval, how far each absorbed effect is from its estimate.
        cost_function, gamma: those of an estimated supply side. An interval may leave γ out.
    """

    model: DemandModel = eqx.field(static=True)
    parameters: Parameters
    recovered: dict[str, Float[Array, " N"]]
    columns: EstimatedColumns | None = eqx.field(default=None, static=True)
    effect_changes: Float[Array, " G"] | None = None
    cost_function: CostFunction | None = eqx.field(default=None, static=True)
    gamma: Float[Array, " K3"] | None = None


def _is_alike_in_markets(values: Float[Any, "T J K"]) -> bool:
    """Whether each market's products are known to have the same `values`."""
    return inputs.is_concrete(values) and np.allclose(values, values[:, :1], rtol=1e-13, atol=0)


def _times(a: Any, b: Any) -> Any:
    """The matrix product, in NumPy if the values are known."""
    return np.asarray(a) @ np.asarray(b) if inputs.is_concrete(a, b) else dot(a, b)


def build_demand(
    form: DemandForm,
    arrays: DemandArrays,
    parameters: Parameters,
    nonprice_utility: Float[Any, "T J"],
) -> MixedLogit:
    """Demand in every market, with this mean utility apart from price."""
    nests = None
    for index, rho in ((arrays.subnests, parameters.subnest_rho), (arrays.nests, parameters.rho)):
        if index is not None and rho is not None:
            rho = inputs.array_module(rho).broadcast_to(rho, (len(nonprice_utility), len(rho)))
            nests = Nests(index, rho, nests)
    numbers = (arrays, nests, nonprice_utility, parameters)
    if inputs.is_concrete(numbers):
        utility, on_price = _utilities(form, *jax.device_get(numbers))
    else:
        utility, on_price = jax.jit(_utilities, static_argnums=0)(form, *numbers)
    on_price = on_price[..., 0] if on_price.shape[-1] == 1 else on_price
    agents = arrays.agents
    price = (on_price, agents.income) if form.price is LogIncomePrice else (-on_price,)
    return _batch(utility, form.price, price, agents.weights, nests, form.spending)


def price_coefficients(
    form: DemandForm, arrays: DemandArrays, parameters: Parameters
) -> Float[Any, "T S #J"]:
    """Each draw's coefficient on price, its log or the income term."""
    mean = _times(arrays.linear_loading, parameters.beta)[:, None]
    deviation = _utility_of(_tastes(form, arrays.agents, parameters), arrays.loading)
    return (mean + deviation) / form.epsilon_scale


def _tastes(form: DemandForm, agents: Agents, parameters: Parameters) -> Float[Any, "T S #J K2"]:
    """Σ ν + Π d, through each term's link."""
    xp = inputs.array_module(parameters, agents)
    traits = xp.swapaxes(agents.demographics, 2, 3)
    rows = traits.reshape(math.prod(traits.shape[:3]), traits.shape[3])
    observed = _times(rows, parameters.pi.T).reshape(*traits.shape[:3], len(parameters.pi))
    tastes = _times(agents.nodes, parameters.sigma.T)[:, :, None] + observed
    for name, link in (("log", xp.exp), ("logit", lambda x: xp.exp(-xp.logaddexp(0, -x)))):
        if name in form.rc_types:
            chosen = np.array(form.rc_types).reshape(1, 1, 1, -1) == name
            tastes = xp.where(chosen, link(xp.where(chosen, tastes, 0)), tastes)
    return tastes


def _utility_of(
    tastes: Float[Any, "T S #J K2"], columns: Float[Any, "T #J K2"]
) -> Float[Any, "T S #J"]:
    if tastes.shape[2] == 1:
        return _times(tastes[:, :, 0], columns.swapaxes(1, 2))
    return (tastes * columns[:, None]).sum(axis=-1)


def _utilities(
    form: DemandForm,
    arrays: DemandArrays,
    nests: Nests | None,
    nonprice_utility: Float[Any, "T J"],
    parameters: Parameters,
) -> tuple[Float[Any, "T S J"], Float[Any, "T S #J"]]:
    """Utility without price, and the coefficient on price."""
    xp = inputs.array_module(parameters, nonprice_utility, arrays)
    agents = arrays.agents
    utility = _utility_of(_tastes(form, agents, parameters), arrays.constant)
    utility += nonprice_utility[:, None]
    if form.epsilon_scale != 1:
        utility /= form.epsilon_scale
    if agents.availability is not None:
        # PyBLP multiplies by availability after it divides utility by 1 − ρ.
        one_less_rho: Any = 1
        if nests is not None:
            one_less_rho -= xp.take_along_axis(nests.levels[0].rho, nests.levels[0].index, 1)[
                :, None
            ]
        reached = agents.availability > 0
        shift = one_less_rho * xp.log(xp.where(reached, agents.availability, 1))
        utility = xp.where(reached, utility + shift, -np.inf)
    return utility, price_coefficients(form, arrays, parameters)


def _batch(
    utility: Float[Any, "T S J"],
    form: Any,
    price: tuple[Float[Any, "T S ..."], ...],
    weights: Float[Any, "T S"],
    nests: Nests | None,
    spending: bool,
) -> MixedLogit:
    """A `MixedLogit` with a leading axis, which its constructor does not take."""
    one = np.ones((1, 1), utility.dtype)
    batch = eqx.tree_at(
        lambda d: (d.utility, d.outside, d.weights, d.nests, *jax.tree.leaves(d.price)),
        MixedLogit(one, form(*[one.copy() for _ in price]), spending=spending),
        (utility, np.zeros(weights.shape, weights.dtype), weights, nests, *price),
        is_leaf=lambda node: node is None,
    )
    return jax.tree.map(inputs.to_device, batch)


def everyone_buys(demand: MixedLogit) -> MixedLogit:
    """`demand` with no outside good."""
    never = np.full(demand.outside.shape, -np.inf, demand.outside.dtype)
    return eqx.tree_at(lambda d: d.outside, demand, inputs.to_device(never))
