"""The firms and policies under which costs are recovered, and how own parameters change them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxbertrand.backend.compiling import program
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.price import LinearPrice
from jaxbertrand.estimation.implied import FirmPolicies
from jaxbertrand.market.conduct import PriceGroups
from jaxbertrand.market.market import Market
from jaxbertrand.market.ownership import FirmWeights
from jaxbertrand.panels.assembly import at_no_cost
from jaxbertrand.panels.model import DemandModel
from jaxbertrand.panels.panel import Panel
from jaxbertrand.panels.size_classes import SizeClass
from jaxbertrand.support import inputs
from jaxbertrand.support.copies import with_fields

CHANGEABLE = ("ownership", "tax_rate", "unit_tax", "cost_curve")
Changes = Callable[..., Mapping[str, Any]]


@dataclasses.dataclass(frozen=True, eq=False)
class Baseline:
    """`changes` takes the user's own parameters by their `names`, and gives further policies.

    Its `firms` are those of all markets, or of one `size_class`.
    """

    model: DemandModel
    policies: Mapping[str, Any]
    changes: Changes | None = None
    names: Sequence[str] = ()
    size_class: int | None = None

    def policies_at(self, own: Float[Any, " Q"]) -> dict[str, Any]:
        """The arguments of `Panel.replace`."""
        given = {name: value for name, value in self.policies.items() if value is not None}
        if self.changes is None:
            return given
        changed = self.changes(**dict(zip(self.names, own, strict=True)))
        if not isinstance(changed, Mapping) or not changed.keys() <= set(CHANGEABLE):
            got = list(changed) if isinstance(changed, Mapping) else type(changed).__name__
            raise ValueError(
                f"changes must return a mapping with keys among {CHANGEABLE}, got {got}."
            )
        if twice := changed.keys() & given.keys():
            raise ValueError(f"changes gives {min(twice)}, which the baseline has already.")
        return given | dict(changed)

    def by_row(self) -> dict[str, Any]:
        """The fixed policies, as arrays with a row for each product."""
        groups = self.model.layout.products
        given = {name: value for name, value in self.policies.items() if value is not None}
        if not given:
            return {}
        batches = self._panel.replace(**given).batches

        def rows(*parts: Any) -> Any:
            if parts[0].ndim > 1:
                return inputs.to_device(batches.partition.to_rows(parts))
            by_market = inputs.as_array(batches.partition.join_markets(parts))
            return inputs.to_device(by_market[groups.market])

        policies: dict[str, Any] = {}
        for name in given:
            attribute = "given_ownership" if name == "ownership" else name
            parts = [getattr(markets, attribute) for markets in batches.parts]
            if isinstance(parts[0], FirmWeights):
                policies[name] = jax.tree.map(inputs.to_device, batches.join_weights())
            elif isinstance(parts[0], PriceGroups):
                policies[name] = parts[0]
            else:
                policies[name] = jax.tree.map(rows, *parts)
        return policies

    def warn_about_shared_costs(self, terms: Float[Any, "N K"], clustered: bool) -> None:
        """Prices reveal one cost for each price group, so the supply equation has one too."""
        if self.policies.get("price_groups") is None:
            return
        groups = self.model.layout.products
        shared = self.by_row()["price_groups"]
        if inputs.is_concrete(self.model.prices):
            shared.check_prices(groups.to_slots(self.model.prices), groups.filled)
        _, firsts, group = np.unique(
            groups.to_rows(shared.codes), return_index=True, return_inverse=True
        )
        if inputs.is_concrete(terms) and not np.allclose(terms, terms[firsts[group]]):
            inputs.warn(
                "The supply terms differ within a group in price_groups, whose products are taken "
                "to have one cost, so gamma is biased towards 0. Use each group's means."
            )
        if not clustered and firsts.size < group.size:
            inputs.warn(
                "The products of a group in price_groups have one omega, so standard errors by row "
                "are too small. Pass clusters, such as the groups themselves."
            )

    def firms(self, own: Float[Any, " Q"]) -> FirmPolicies:
        """At these values of the user's own parameters."""
        if self.changes is None:
            return FirmPolicies(self._markets(own))
        return self._with_jacobians(own)

    @functools.cached_property
    def _with_jacobians(self) -> Callable[[Any], FirmPolicies]:
        def floats(own: Float[Any, " Q"]) -> tuple[list[Any], Market]:
            markets = self._markets(own)
            leaves = [a if eqx.is_inexact_array(a) else None for a in jax.tree.leaves(markets)]
            return leaves, markets

        def firms(own: Float[Any, " Q"]) -> FirmPolicies:
            jacobians, markets = jax.jacfwd(floats, has_aux=True)(own)
            return FirmPolicies(markets, jacobians)

        return program(firms)

    def _markets(self, own: Float[Any, " Q"]) -> Market:
        policies = self.policies_at(own)
        panel = self._panel.replace(**policies) if policies else self._panel
        markets = panel.markets if self.size_class is None else panel.batches.parts[self.size_class]
        return with_fields(markets, demand=None)

    @functools.cached_property
    def _panel(self) -> Panel:
        """The model's firms, with one draw and prices that only stand in."""
        layout = self.model.layout
        dtype = inputs.float_dtype()

        def demand(part: SizeClass) -> MixedLogit:
            one = MixedLogit(np.zeros((1, part.width), dtype), LinearPrice(np.ones(1, dtype)))
            markets = len(part.groups.counts)
            return jax.tree.map(lambda a: np.broadcast_to(a, (markets, *a.shape)), one)

        prices = inputs.to_device(np.ones(layout.length, dtype))
        return Panel(at_no_cost(self.model, demand), prices, layout)
