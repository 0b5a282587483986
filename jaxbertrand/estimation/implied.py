"""What the data imply at trial parameters: each product's quality and cost, and their slopes.

This is the definition, for every model. The native kernel does the same for the usual ones.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.batching import GroupSize, group_size, map_groups
from jaxbertrand.demand.choice import Choices, ChoiceSet, choice_set, choose
from jaxbertrand.demand.dense import utility_response
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.estimation.unknowns import pick
from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.measures.cost_recovery import stationary_costs
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.fixed_effects import Effect
from jaxbertrand.numerics.linear import conjugate_gradients
from jaxbertrand.panels.model import Arrays, Kind, Model, Parameters, build_demand
from jaxbertrand.solvers.inversion import MAX_STEPS, Observation, search
from jaxbertrand.support.inputs import array_module

_MOST_DENSE_PRODUCTS = 600


class Linearised(NamedTuple):
    """Numbers, and their derivatives in the searched parameters."""

    values: Float[Any, "... J"]
    slopes: Float[Any, "... J P"]

    def after(self, step: Float[Any, " P"]) -> Float[Any, "... J"]:
        return self.values + matmul(self.slopes, step)


class Implied(NamedTuple):
    """`quality` is mean utility less its searched price terms. Both are NaN in a failed market."""

    quality: Linearised
    costs: Linearised | None


class Observed(NamedTuple):
    """The data by market."""

    arrays: Arrays
    prices: Float[Any, "T J"]
    shares: Float[Any, "T J"]
    available: Bool[Any, "T J"]

    @classmethod
    def of(cls, model: Model, dtype: np.dtype) -> "Observed":
        groups = model.layout.products
        prices, shares = (groups.to_slots(a).astype(dtype) for a in (model.prices, model.shares))
        return cls(model.arrays(dtype), prices, shares, groups.filled)

    def demand(self, kind: Kind, parameters: Parameters, quality: Float[Array, " J"]) -> MixedLogit:
        """In one market."""
        arrays, qualities = jax.tree.map(lambda a: a[None], (self.arrays, quality))
        return jax.tree.map(lambda a: a[0], build_demand(kind, arrays, parameters, qualities))

    def at_once(self, copies: int) -> GroupSize:
        """How many markets to vectorise, if each holds so many arrays of draws by products."""
        group = group_size(self.arrays.agents.weights.shape[1] * self.prices.shape[1])
        return group._replace(accelerator=max(1, group.accelerator // copies))


class Owners(NamedTuple):
    """The firms and their policies, as markets with no demand. `slopes` has, for each of their
    arrays, None or its derivatives in the user's own parameters."""

    markets: Market
    slopes: list[Float[Any, "T ... Q"] | None] | None = None

    def after(self, step: Float[Array, " Q"]) -> Market:
        leaves, structure = jax.tree.flatten(self.markets)
        pairs = zip(leaves, self.slopes or [None] * len(leaves), strict=True)
        return jax.tree.unflatten(
            structure, [a if b is None else a + matmul(b, step) for a, b in pairs]
        )


class Places(NamedTuple):
    """Where the demand's parameters and the user's own stand among the searched ones."""

    demand: Parameters
    own: Int[Any, " Q"]


def has_closed_form(model: Model) -> bool:
    """Whether all consumers are alike, so that `without_tastes` is the answer."""
    alike = not model.random.labels and model.agents.availability is None
    return alike and model.price_term is not None


def without_tastes(model: Model, places: Parameters, count: int) -> Linearised:
    """The quality at searched parameters of 0, by Berry's (1994) formula for nested logit.

    That is linear in ρ and the price coefficients, so its slopes give it at any others.
    """
    groups = model.layout.products
    shares = model.shares
    xp = array_module(model.prices, shares, model.linear.loading)
    parameters = np.arange(count)

    def total(group: Int[np.ndarray, " N"]) -> Float[Any, " N"]:
        return Effect.of(group, np.dtype(float)).sums(shares)[group]

    slopes = xp.zeros((groups.market.size, count))
    inner = shares
    for level, at in ((model.subnests, places.subnest_rho), (model.nests, places.rho)):
        if level is not None and at is not None:
            names, codes = level
            whole = total(np.unique(groups.market * len(names) + codes, return_inverse=True)[1])
            within = model.epsilon_scale * xp.log(inner / whole)
            slopes = slopes - xp.where(at[codes, None] == parameters[None], within[:, None], 0)
            inner = whole
    if model.price_term is not None:
        paid = model.linear.loading * model.price_term[:, None]
        slopes -= matmul(paid, (places.beta[:, None] == parameters[None]).astype(paid.dtype))
    outside = model.agents.weights.sum(axis=1)[groups.market] - total(groups.market)
    quality = model.epsilon_scale * xp.log(shares / outside)
    return Linearised(groups.to_slots(quality), groups.to_slots(slopes))


def implied(
    kind: Kind,
    places: Places,
    x: Float[Array, " P"],
    observed: Observed,
    owners: Owners | None,
    start: Float[Array, "T J"],
) -> Implied:
    """Every market at the searched parameters x, from a `start` for its quality."""
    joined = owners is not None and game_of(owners.markets).joins_markets
    markets = (observed, None if joined else owners, start)
    group = observed.at_once(1 + x.size)
    found = map_groups(lambda one: _one_market(kind, places, x, *one), markets, group)
    if owners is None or not joined:
        return found

    def costs(step: Float[Array, " P"]) -> Float[Array, "T J"]:
        parameters = pick(places.demand, x + step)
        quality = found.quality.after(step)
        market = copy.copy(owners.after(step[places.own]))
        vars(market)["demand"] = build_demand(kind, observed.arrays, parameters, quality)
        return stationary_costs(market, observed.prices)

    here, respond = jax.linearize(costs, jnp.zeros_like(x))
    slopes = jax.lax.map(respond, jnp.eye(x.size, dtype=x.dtype))
    return found._replace(costs=Linearised(here, jnp.moveaxis(slopes, 0, -1)))


class _Predicted(NamedTuple):
    shares: Float[Array, " J"]
    costs: Any


def _costs(
    owners: Market,
    demand: MixedLogit,
    prices: Float[Array, " J"],
    on_sale: ChoiceSet,
    choices: Choices,
) -> Float[Array, " J"]:
    market = copy.copy(owners)
    vars(market)["demand"] = demand
    game = game_of(market)
    plain = not demand.spending and market.cost_curve is None
    if not plain or prices.size > _MOST_DENSE_PRODUCTS or type(game) is not Bertrand:
        return game.implied_costs(prices)
    return accounts.receipts(market, prices) - game.factored_margins(choices, on_sale)


def _one_market(
    kind: Kind,
    places: Places,
    x: Float[Array, " P"],
    observed: Observed,
    owners: Owners | None,
    start: Float[Array, " J"],
) -> Implied:
    _, prices, shares, available = observed
    tastes = observed.demand(kind, pick(places.demand, x), jnp.zeros_like(prices))
    root = search(
        Observation(tastes, prices, shares, available), (start / kind.epsilon_scale, MAX_STEPS)
    )
    quality = root.x * kind.epsilon_scale

    def predict(step: Float[Array, " P"], quality: Float[Array, " J"]) -> tuple[_Predicted, Any]:
        demand = observed.demand(kind, pick(places.demand, x + step), quality)
        choices = choose(demand, on_sale := choice_set(demand, prices, available))
        costs = owners and _costs(owners.after(step[places.own]), demand, prices, on_sale, choices)
        sold = choices.product_scale * matmul(choices.odds, demand.weights * choices.draw_scale)
        return _Predicted(sold, costs), choices

    here, respond, choices = jax.linearize(predict, jnp.zeros_like(x), quality, has_aux=True)
    directions = jnp.eye(x.size, dtype=x.dtype)
    # Shares are held at the data, so the change in quality undoes that in the parameters.
    push = jax.vmap(respond, (0, None), 1)(directions, jnp.zeros_like(quality)).shares
    operator = utility_response(choices, tastes.weights, tastes.nests)
    slopes = kind.epsilon_scale * conjugate_gradients(
        operator, -push, jnp.where(available, shares, 1)
    )
    found = Implied(Linearised(quality, slopes), None)
    if here.costs is not None:
        moved = jax.vmap(respond, (0, 1), 1)(directions, slopes)
        found = found._replace(costs=Linearised(here.costs, moved.costs))
    return jax.tree.map(lambda a: jnp.where(root.found, a, np.nan), found)
