"""Put a model in the form that the compiled kernel reads."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.backend.native import library, native_trial
from jaxbertrand.backend.native.native_trial import Markets, Tastes
from jaxbertrand.demand.price import LogPrice
from jaxbertrand.estimation.implied import Implied, Linearised, Observed, Owners
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.panels.model import RC_TYPES, Model, Parameters
from jaxbertrand.support.inputs import array_module, as_array


class NativeModel(NamedTuple):
    """`receipts` are the firms' for each unit, if there is a supply side."""

    markets: Markets
    receipts: Float[Any, "T J"] | None

    def implied(
        self,
        tastes: Tastes,
        scale: float,
        x: Float[Any, " P"],
        start: Float[Any, "T J"],
        active: Bool[Any, ""],
    ) -> Implied:
        """`scale` is that of the extreme value shocks."""
        quality, margins = native_trial.imply(active, x, start / scale, tastes, self.markets)
        found = Linearised(scale * quality[..., 0], scale * quality[..., 1:])
        if self.receipts is None:
            return Implied(found, None)
        return Implied(found, Linearised(self.receipts - margins[..., 0], -margins[..., 1:]))


def is_covered(model: Model, observed: Observed, owners: Owners | None) -> bool:
    """Whether the native kernel is there, and can take this model."""
    arrays = observed.arrays
    demand = model.nests is None and model.price_term is not None
    demand &= arrays.agents.demographics.shape[-1] == 1 and observed.prices.dtype == np.float64
    if owners is not None:
        markets = owners.markets
        further = owners.slopes, markets.given_ownership, markets.cost_curve, markets.small_firms
        demand &= all(part is None for part in further) and not model.spending
        demand &= arrays.loading.shape[1] == 1 and game_of(markets).is_bertrand
    return demand and library.load().name == "native"


def native_form(
    model: Model, observed: Observed, owners: Owners | None, places: Parameters, count: int
) -> tuple[Tastes, NativeModel]:
    """Each searched coefficient on price is one more term, with the same taste for every draw."""
    xp = array_module(observed, owners)
    arrays = observed.arrays
    agents = arrays.agents
    markets = len(observed.prices)
    priced = np.flatnonzero(
        (places.beta >= 0) & np.isin(model.linear.labels, list(model.linear.forms))
    )
    nodes = places.sigma.shape[1]
    observed_traits = places.pi.shape[1]
    terms = np.full((len(places.sigma) + len(priced), nodes + observed_traits + 1), -1)
    terms[: len(places.sigma), :-1] = np.hstack([places.sigma, places.pi])
    terms[len(places.sigma) :, -1] = places.beta[priced]
    term_of = np.full(count, -1, "int32")
    trait_of = np.zeros(count, "int32")
    term_of[terms[terms >= 0]], trait_of[terms[terms >= 0]] = np.nonzero(terms >= 0)
    links = np.array([*map(RC_TYPES.index, model.rc_types), *[0] * len(priced)], "int32")

    loading = xp.concatenate([arrays.loading, arrays.linear_loading[..., priced]], axis=2)
    loading = loading / model.epsilon_scale
    constant = xp.pad(arrays.constant, ((0, 0), (0, 0), (0, len(priced)))) / model.epsilon_scale
    paid = model.layout.products.to_slots(model.price_term)
    traits = [agents.nodes, agents.demographics[..., 0], np.ones((*agents.weights.shape, 1))]
    nothing = np.zeros((markets, 0))
    with np.errstate(divide="ignore"):
        log_available = nothing if agents.availability is None else np.log(agents.availability)
    data = Markets(
        model.layout.products.counts.astype("int32"),
        agents.weights,
        np.concatenate(traits, axis=2),
        constant + loading * paid[..., None],
        observed.shares,
        log_available,
        nothing.astype("int32"),
        nothing,
        nothing,
    )
    if owners is None:
        return Tastes(term_of, trait_of, links), NativeModel(data, None)
    retained = 1 / (1 + as_array(owners.markets.tax_rate))
    data = data._replace(
        firms=as_array(owners.markets.owners.index),
        loading=loading[:, 0],
        retained=retained * observed.prices if model.form is LogPrice else retained,
    )
    receipts = retained * observed.prices - as_array(owners.markets.unit_tax)
    return Tastes(term_of, trait_of, links), NativeModel(data, receipts)
