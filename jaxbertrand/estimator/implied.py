"""What the data imply at trial parameters: each product's quality and cost, and their slopes."""

import copy
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.batching import group_size, map_groups
from jaxbertrand.backend.compiling import program
from jaxbertrand.demand.choice import Choices, ChoiceSet, choice_set, choose
from jaxbertrand.demand.dense import utility_response
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.price import LinearPrice, LogIncomePrice
from jaxbertrand.estimation.inversion import MAX_STEPS, Observation, search
from jaxbertrand.estimator.unknowns import pick
from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.linear import conjugate_gradients
from jaxbertrand.panels.model import Arrays, Kind, Model, Parameters, build_demand
from jaxbertrand.panels.panel import Panel
from jaxbertrand.panels.slots import firm_slots
from jaxbertrand.support import inputs
from jaxbertrand.tables.terms import PRICE_SCALES

_MOST_DENSE_PRODUCTS = 600


class Linearised(NamedTuple):
    """Numbers by product, and their derivatives in the searched parameters."""

    values: Float[Any, "... J"]
    slopes: Float[Any, "... J P"]

    def after(self, step: Float[Any, " P"]) -> Float[Any, "... J"]:
        return self.values + matmul(self.slopes, step)


class Implied(NamedTuple):
    """`quality` is mean utility less its searched price terms. Both are NaN in a failed market."""

    quality: Linearised
    costs: Linearised | None


class Observed(NamedTuple):
    """The data by market. `owners` has the firms and policies, if there is a supply side."""

    arrays: Arrays
    prices: Float[Any, "T J"]
    shares: Float[Any, "T J"]
    available: Bool[Any, "T J"]
    owners: Market | None

    @classmethod
    def of(cls, model: Model, owners: Market | None, dtype: np.dtype) -> "Observed":
        groups = model.layout.products
        prices, shares = (groups.to_slots(a).astype(dtype) for a in (model.prices, model.shares))
        return cls(model.arrays(dtype), prices, shares, groups.filled, owners)


def owners_of(model: Model, policies: Mapping[str, Any]) -> Market:
    """The model's firms under checked `policies`, as a batch of markets with one stand-in draw."""
    groups, dtype = model.layout.products, inputs.float_dtype()
    one = MixedLogit(np.zeros((1, groups.rows.shape[1]), dtype), LinearPrice(np.ones(1, dtype)))
    demand = jax.tree.map(lambda a: np.broadcast_to(a, (len(groups.rows), *a.shape)), one)
    zeros, firms = np.zeros(groups.rows.shape, dtype), firm_slots(groups, model.firms)
    markets = Market(demand, zeros, firms, available=groups.filled)
    panel = Panel(markets, inputs.to_device(model.prices.astype(dtype)), model.layout)
    return panel.replace(**{k: v for k, v in policies.items() if v is not None}).markets


def has_closed_form(model: Model) -> bool:
    """Whether all consumers are alike, so that `without_tastes` is the answer."""
    alike = not model.random.labels and model.agents.availability is None
    return alike and model.form is not LogIncomePrice


def without_tastes(model: Model, places: Parameters, count: int) -> Linearised:
    """The quality at searched parameters of 0, by Berry's (1994) formula for nested logit.

    That is linear in ρ and the price coefficients, so its slopes give it at any others.
    """
    groups, shares = model.layout.products, model.shares
    assert shares is not None
    outside = model.agents.weights.sum(axis=1) - np.bincount(groups.market, shares)
    slopes, rows, inner = np.zeros((len(shares), count + 1)), np.arange(len(shares)), shares
    for level, at in ((model.subnests, places.subnest_rho), (model.nests, places.rho)):
        if level is not None and at is not None:
            names, codes = level
            group = np.unique(groups.market * len(names) + codes, return_inverse=True)[1]
            whole = np.bincount(group, shares)[group]
            slopes[rows, at[codes]] -= model.epsilon_scale * np.log(inner / whole)
            inner = whole
    if model.form is not LogIncomePrice:
        paid = model.linear.loading * PRICE_SCALES[model.form](model.prices)[:, None]
        slopes[:, places.beta[places.beta >= 0]] -= paid[:, places.beta >= 0]
    quality = model.epsilon_scale * np.log(shares / outside[groups.market])
    return Linearised(groups.to_slots(quality), groups.to_slots(slopes[:, :-1]))


@functools.partial(program, static_argnames=("kind", "mesh"))
def implied(
    observed: Observed,
    places: Parameters,
    x: Float[Array, " P"],
    start: Float[Array, "T J"],
    kind: Kind,
    mesh: Mesh | None,
) -> Implied:
    """Every market at the searched parameters x, from a `start` for its quality."""
    draws, products = observed.arrays.agents.weights.shape[1], start.shape[1]
    group = group_size(draws * products)
    group = group._replace(accelerator=max(1, group.accelerator // (1 + x.size)))
    return map_groups(
        lambda one: _one_market(places, x, kind, *one), (observed, start), group, mesh
    )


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
    if demand.spending or prices.size > _MOST_DENSE_PRODUCTS or type(game) is not Bertrand:
        return game.implied_costs(prices)
    return accounts.receipts(market, prices) - game.factored_margins(choices, on_sale)


def _one_market(
    places: Parameters, x: Array, kind: Kind, observed: Observed, start: Float[Array, " J"]
) -> Implied:
    arrays, prices, shares, available, owners = observed

    def demand_at(x: Float[Array, " P"], quality: Float[Array, " J"]) -> MixedLogit:
        given = jax.tree.map(lambda a: a[None], (arrays, quality))
        return jax.tree.map(lambda a: a[0], build_demand(kind, given[0], pick(places, x), given[1]))

    seen = Observation(demand_at(x, jnp.zeros_like(prices)), prices, shares, available)
    root = search(seen, (start / kind.epsilon_scale, MAX_STEPS))
    quality = root.x * kind.epsilon_scale

    def predict(x: Float[Array, " P"], quality: Float[Array, " J"]) -> tuple[_Predicted, Any]:
        demand = demand_at(x, quality)
        choices = choose(demand, on_sale := choice_set(demand, prices, available))
        costs = None if owners is None else _costs(owners, demand, prices, on_sale, choices)
        sold = choices.product_scale * matmul(choices.odds, demand.weights * choices.draw_scale)
        return _Predicted(sold, costs), (choices, demand.nests)

    here, respond, (choices, nests) = jax.linearize(predict, x, quality, has_aux=True)
    directions = jnp.eye(x.size, dtype=x.dtype)
    # Shares are held at the data, so the change in quality undoes that in the parameters.
    push = jax.vmap(respond, (0, None), 1)(directions, jnp.zeros_like(quality)).shares
    operator = utility_response(choices, seen.demand.weights, nests)
    slopes = kind.epsilon_scale * conjugate_gradients(
        operator, -push, jnp.where(available, shares, 1)
    )
    found = Implied(Linearised(quality, slopes), None)
    if here.costs is not None:
        moved = jax.vmap(respond, (0, 1), 1)(directions, slopes)
        found = found._replace(costs=Linearised(here.costs, moved.costs))
    return jax.tree.map(lambda a: jnp.where(root.found, a, np.nan), found)


def without_demand(owners: Market) -> Market:
    """`owners` without its stand-in demand, which each trial replaces."""
    market = copy.copy(owners)
    vars(market)["demand"] = None
    return market
