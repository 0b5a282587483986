"""Put a model in the form that the compiled kernel reads."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.backend.native import library, native_trial
from jaxbertrand.backend.native.native_trial import Markets, Tastes
from jaxbertrand.demand.price import LogPrice
from jaxbertrand.estimation.implied import DeltaAndCosts, FirmPolicies, MarketData, WithJacobian
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.panels.model import RC_TYPES, DemandModel, Parameters
from jaxbertrand.support.inputs import array_module, as_array


class NativeModel(NamedTuple):
    """`receipts` are the firms' for each unit, if there is a supply side."""

    markets: Markets
    receipts: Float[Any, "T J"] | None

    def implied(
        self,
        tastes: Tastes,
        scale: float,
        theta: Float[Any, " P"],
        start: Float[Any, "T J"],
        active: Bool[Any, ""],
    ) -> DeltaAndCosts:
        """`scale` is that of the extreme value shocks."""
        # The last axis of each result has the value, and then its derivatives.
        scaled, margins = native_trial.imply(active, theta, start / scale, tastes, self.markets)
        delta = WithJacobian(scale * scaled[..., 0], scale * scaled[..., 1:])
        if self.receipts is None:
            return DeltaAndCosts(delta, None)
        costs = WithJacobian(self.receipts - margins[..., 0], -margins[..., 1:])
        return DeltaAndCosts(delta, costs)


def is_covered(model: DemandModel, data: MarketData, firms: FirmPolicies | None) -> bool:
    """Whether the native kernel is there, and can take this model."""
    covers_demand = (
        model.nests is None
        and model.price_term is not None
        and data.arrays.agents.demographics.shape[-1] == 1  # None differs by product.
        and data.prices.dtype == np.float64
    )
    covers_supply = firms is None or (
        firms.jacobians is None
        and firms.markets.given_ownership is None
        and firms.markets.cost_curve is None
        and firms.markets.small_firms is None
        and not model.spending
        and data.arrays.loading.shape[1] == 1  # A draw has one price coefficient for all products.
        and game_of(firms.markets).is_bertrand
    )
    return covers_demand and covers_supply and library.load().name == "native"


def native_form(
    model: DemandModel,
    data: MarketData,
    firms: FirmPolicies | None,
    positions: Parameters,
    count: int,
) -> tuple[Tastes, NativeModel]:
    """Each coefficient on price in θ is one more random term, with the same taste for every draw.

    `positions` are those of the parameters among the `count` entries of θ.
    """
    xp = array_module(data, firms)
    arrays = data.arrays
    agents = arrays.agents
    has_price = np.isin(model.linear.labels, list(model.linear.forms))
    price_terms = np.flatnonzero(has_price & (positions.beta >= 0))
    tastes = _tastes(model, positions, price_terms, count)

    loading = xp.concatenate([arrays.loading, arrays.linear_loading[..., price_terms]], axis=2)
    loading = loading / model.epsilon_scale
    constant = xp.pad(arrays.constant, ((0, 0), (0, 0), (0, len(price_terms))))
    constant = constant / model.epsilon_scale
    price_term = model.layout.products.to_slots(model.price_term)
    traits = [agents.nodes, agents.demographics[..., 0], np.ones((*agents.weights.shape, 1))]
    nothing = np.zeros((len(data.prices), 0))
    with np.errstate(divide="ignore"):
        log_available = nothing if agents.availability is None else np.log(agents.availability)
    markets = Markets(
        counts=model.layout.products.counts.astype("int32"),
        weights=agents.weights,
        traits=np.concatenate(traits, axis=2),
        columns=constant + loading * price_term[..., None],
        shares=data.shares,
        log_available=log_available,
        firms=nothing.astype("int32"),
        loading=nothing,
        retained=nothing,
    )
    if firms is None:
        return tastes, NativeModel(markets, None)
    retained = 1 / (1 + as_array(firms.markets.tax_rate))
    markets = markets._replace(
        firms=as_array(firms.markets.owners.index),
        loading=loading[:, 0],
        retained=retained * data.prices if model.form is LogPrice else retained,
    )
    receipts = retained * data.prices - as_array(firms.markets.unit_tax)
    return tastes, NativeModel(markets, receipts)


def _tastes(
    model: DemandModel, positions: Parameters, price_terms: Int[np.ndarray, " n"], count: int
) -> Tastes:
    """The term and the trait that each entry of θ multiplies.

    A draw's traits are its nodes, its demographics, and a 1 for the `price_terms`.
    """
    of_random = np.hstack([positions.sigma, positions.pi])
    random_terms, traits = of_random.shape
    table = np.full((random_terms + len(price_terms), traits + 1), -1)
    table[:random_terms, :traits] = of_random
    table[random_terms:, traits] = positions.beta[price_terms]
    term, trait = np.nonzero(table >= 0)
    term_of = np.full(count, -1, "int32")
    trait_of = np.zeros(count, "int32")
    term_of[table[term, trait]] = term
    trait_of[table[term, trait]] = trait
    links = np.full(len(table), RC_TYPES.index("linear"), "int32")
    links[:random_terms] = [RC_TYPES.index(rc_type) for rc_type in model.rc_types]
    return Tastes(term_of, trait_of, links)
