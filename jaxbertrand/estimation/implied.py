"""The δ and marginal costs that the data imply at θ, and their Jacobians in θ.

δ comes from inverting shares (Berry, Levinsohn and Pakes, 1995), and its Jacobian from the implicit
function theorem. This is the definition, for every model. The native kernel does the same for the
usual ones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.batching import GroupSize, group_size, map_groups
from jaxbertrand.demand.choice import Choices, ChoiceSet, choice_set, choose
from jaxbertrand.demand.dense import utility_response
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.estimation.parameter_vector import pick
from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.measures.cost_recovery import stationary_costs
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.fixed_effects import Effect
from jaxbertrand.numerics.linear import conjugate_gradients
from jaxbertrand.panels.model import DemandArrays, DemandForm, DemandModel, Parameters, build_demand
from jaxbertrand.solvers.inversion import MAX_STEPS, Observation, search
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.inputs import array_module

_MOST_DENSE_PRODUCTS = 600
"""In a larger market, margins are found without a matrix of products by products."""


class WithJacobian(NamedTuple):
    """Numbers, and their derivatives in θ."""

    values: Float[Any, "... J"]
    jacobian: Float[Any, "... J P"]

    def after(self, step: Float[Any, " P"]) -> Float[Any, "... J"]:
        """The values after a `step` in θ, to first order."""
        return self.values + matmul(self.jacobian, step)


class DeltaAndCosts(NamedTuple):
    """`delta` is mean utility less any price terms in θ. Both are NaN in a market that failed."""

    delta: WithJacobian
    costs: WithJacobian | None


class MarketData(NamedTuple):
    """The data by market."""

    arrays: DemandArrays
    prices: Float[Any, "T J"]
    shares: Float[Any, "T J"]
    available: Bool[Any, "T J"]

    @classmethod
    def of(cls, model: DemandModel, dtype: np.dtype) -> "MarketData":
        groups = model.layout.products
        prices = groups.to_slots(model.prices).astype(dtype)
        shares = groups.to_slots(model.shares).astype(dtype)
        return cls(model.arrays(dtype), prices, shares, groups.filled)

    def demand(
        self, form: DemandForm, parameters: Parameters, delta: Float[Array, " J"]
    ) -> MixedLogit:
        """In one market."""
        arrays = jax.tree.map(lambda a: a[None], self.arrays)
        return jax.tree.map(lambda a: a[0], build_demand(form, arrays, parameters, delta[None]))

    def at_once(self, copies: int) -> GroupSize:
        """How many markets to vectorise, if each holds so many arrays of draws by products."""
        group = group_size(self.arrays.agents.weights.shape[1] * self.prices.shape[1])
        return group._replace(accelerator=max(1, group.accelerator // copies))


class FirmPolicies(NamedTuple):
    """The firms and their policies, as `markets` with no demand.

    Attributes:
        jacobians: for each of their arrays, None or its derivatives in the user's own parameters.
    """

    markets: Market
    jacobians: list[Float[Any, "T ... Q"] | None] | None = None

    def with_demand(self, demand: MixedLogit, step: Float[Array, " Q"]) -> Market:
        """The markets after a `step` in the user's own parameters, to first order."""
        leaves, structure = jax.tree.flatten(self.markets)
        for k, jacobian in enumerate(self.jacobians or ()):
            if jacobian is not None:
                leaves[k] = leaves[k] + matmul(jacobian, step)
        return with_fields(jax.tree.unflatten(structure, leaves), demand=demand)


class ThetaPositions(NamedTuple):
    """Where the parameters of demand and the user's own stand in θ, with −1 for those not in it."""

    demand: Parameters
    own: Int[Any, " Q"]


def has_closed_form(model: DemandModel) -> bool:
    """Whether all consumers are alike, so that `logit_delta` is the answer."""
    alike = not model.random.labels and model.agents.availability is None
    return alike and model.price_term is not None


def logit_delta(model: DemandModel, positions: Parameters, count: int) -> WithJacobian:
    """δ where all `count` entries of θ are 0, by Berry's (1994) formula for nested logit.

    That is linear in ρ and the price coefficients, so its Jacobian gives it at any others.
    """
    groups = model.layout.products
    shares = model.shares
    xp = array_module(model.prices, shares, model.linear.loading)
    entries = np.arange(count)

    def total_share(group: Int[np.ndarray, " N"]) -> Float[Any, " N"]:
        return Effect.of(group, np.dtype(float)).sums(shares)[group]

    jacobian = xp.zeros((groups.market.size, count))
    inner_share = shares
    for level, rho in ((model.subnests, positions.subnest_rho), (model.nests, positions.rho)):
        if level is not None and rho is not None:
            names, codes = level
            _, nest_in_market = np.unique(groups.market * len(names) + codes, return_inverse=True)
            nest_share = total_share(nest_in_market)
            within = model.epsilon_scale * xp.log(inner_share / nest_share)
            jacobian = jacobian - xp.where(rho[codes, None] == entries[None], within[:, None], 0)
            inner_share = nest_share
    if model.price_term is not None:
        price_terms = model.linear.loading * model.price_term[:, None]
        in_theta = positions.beta[:, None] == entries[None]
        jacobian -= matmul(price_terms, in_theta.astype(price_terms.dtype))
    outside = model.agents.weights.sum(axis=1)[groups.market] - total_share(groups.market)
    delta = model.epsilon_scale * xp.log(shares / outside)
    return WithJacobian(groups.to_slots(delta), groups.to_slots(jacobian))


def implied(
    form: DemandForm,
    positions: ThetaPositions,
    theta: Float[Array, " P"],
    data: MarketData,
    firms: FirmPolicies | None,
    start: Float[Array, "T J"],
) -> DeltaAndCosts:
    """In every market, from a `start` for δ. Without `firms`, no costs are recovered."""
    joined = firms is not None and game_of(firms.markets).joins_markets
    markets = (data, None if joined else firms, start)
    group = data.at_once(1 + theta.size)
    result = map_groups(lambda one: _one_market(form, positions, theta, *one), markets, group)
    if firms is None or not joined:
        return result

    def costs_after(step: Float[Array, " P"]) -> Float[Array, "T J"]:
        parameters = pick(positions.demand, theta + step)
        demand = build_demand(form, data.arrays, parameters, result.delta.after(step))
        return stationary_costs(firms.with_demand(demand, step[positions.own]), data.prices)

    costs, derivative = jax.linearize(costs_after, jnp.zeros_like(theta))
    columns = jax.lax.map(derivative, jnp.eye(theta.size, dtype=theta.dtype))
    return result._replace(costs=WithJacobian(costs, jnp.moveaxis(columns, 0, -1)))


class _Predicted(NamedTuple):
    shares: Float[Array, " J"]
    costs: Any


def _costs(
    market: Market, prices: Float[Array, " J"], on_sale: ChoiceSet, choices: Choices
) -> Float[Array, " J"]:
    """Plain Bertrand competition reuses the `choices`."""
    game = game_of(market)
    is_plain = not market.demand.spending and market.cost_curve is None
    if type(game) is not Bertrand or not is_plain or prices.size > _MOST_DENSE_PRODUCTS:
        return game.implied_costs(prices)
    return accounts.receipts(market, prices) - game.factored_margins(choices, on_sale)


def _one_market(
    form: DemandForm,
    positions: ThetaPositions,
    theta: Float[Array, " P"],
    data: MarketData,
    firms: FirmPolicies | None,
    start: Float[Array, " J"],
) -> DeltaAndCosts:
    prices = data.prices
    without_delta = data.demand(form, pick(positions.demand, theta), jnp.zeros_like(prices))
    observation = Observation(without_delta, prices, data.shares, data.available)
    root = search(observation, (start / form.epsilon_scale, MAX_STEPS))
    delta = root.x * form.epsilon_scale

    def predict(step: Float[Array, " P"], delta: Float[Array, " J"]) -> tuple[_Predicted, Choices]:
        demand = data.demand(form, pick(positions.demand, theta + step), delta)
        on_sale = choice_set(demand, prices, data.available)
        choices = choose(demand, on_sale)
        costs = None
        if firms is not None:
            costs = _costs(firms.with_demand(demand, step[positions.own]), prices, on_sale, choices)
        shares = choices.product_scale * matmul(choices.odds, demand.weights * choices.draw_scale)
        return _Predicted(shares, costs), choices

    predicted, derivative, choices = jax.linearize(
        predict, jnp.zeros_like(theta), delta, has_aux=True
    )
    directions = jnp.eye(theta.size, dtype=theta.dtype)
    # Shares are held at the data, so ∂δ/∂θ = −(∂s/∂δ)⁻¹ ∂s/∂θ.
    shares_by_theta = jax.vmap(derivative, (0, None), 1)(directions, jnp.zeros_like(delta)).shares
    shares_by_delta = utility_response(choices, without_delta.weights, without_delta.nests)
    delta_by_theta = form.epsilon_scale * conjugate_gradients(
        shares_by_delta, -shares_by_theta, jnp.where(data.available, data.shares, 1)
    )
    costs = None
    if firms is not None:
        costs_by_theta = jax.vmap(derivative, (0, 1), 1)(directions, delta_by_theta).costs
        costs = WithJacobian(predicted.costs, costs_by_theta)
    result = DeltaAndCosts(WithJacobian(delta, delta_by_theta), costs)
    return jax.tree.map(lambda a: jnp.where(root.found, a, np.nan), result)
