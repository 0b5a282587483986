"""The inside of `Estimates`: a model at its estimates, for whatever is built from them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.estimation.baseline import Baseline, Changes
from jaxbertrand.estimation.guesses import Guess
from jaxbertrand.estimation.parameter_vector import ParameterVector, pick
from jaxbertrand.panels.assembly import assemble
from jaxbertrand.panels.cost_function import CostFunction
from jaxbertrand.panels.estimated_columns import EstimatedColumns
from jaxbertrand.panels.model import DemandModel
from jaxbertrand.panels.panel import Panel
from jaxbertrand.specification.data import ModelData
from jaxbertrand.support import inputs
from jaxbertrand.support.copies import with_fields


@dataclasses.dataclass(frozen=True, eq=False)
class GmmSetup:
    """What was estimated, and how.

    Attributes:
        steps, moments: how many there were.
        matched: the names of the surveys' means and of the user's own moments.
        clusters: each row's, if the errors are `clustered` and this is not from an old file.
        cost_function: only in a file, which has no tables to read it from.
        moment_labels: those of all the moments, unless this is from an old file.
    """

    vector: ParameterVector
    steps: int
    moments: int
    clustered: bool
    matched: tuple[str, ...]
    changes: Changes | None
    notes: tuple[str, ...] = ()
    clusters: Int[np.ndarray, " N"] | None = None
    columns: EstimatedColumns | None = None
    cost_function: CostFunction | None = None
    moment_labels: tuple[str, ...] | None = None


class MomentMatrices(NamedTuple):
    """What the last step knew of the criterion's moments. `to_stated` takes them to the user's.

    Attributes:
        weight_root: the C with W = CᵀC.
        covariance: S, which is N times that of the mean moments.
        sensitivity: −(GᵀWG)⁻¹ GᵀW.
    """

    to_stated: Float[Any, "M M"]
    weight_root: Float[Any, "M M"]
    covariance: Float[Any, "M M"]
    sensitivity: Float[Any, "V M"]


class FittedModel(NamedTuple):
    """Under `vmap` every array has a further leading axis.

    Attributes:
        data: the specification's, or only its demand if the estimates came from a file.
        policies: the baseline's, by row.
        held: the parameters that have no standard error, since they were fixed or are `at_zero`.
        delta: mean utility, less any price terms that were searched for.
        explained_costs: marginal costs where ω is 0.
        covariance_root, with_effects, matrices: each is None in an old file. `with_effects` is as
            `with_groups` in `AbsorbedError`.
    """

    setup: GmmSetup
    data: ModelData | DemandModel
    policies: dict[str, Any]
    values: Float[Any, " V"]
    held: Bool[Any, " V"]
    at_zero: Bool[Any, " V"] | None
    delta: Float[Any, " N"]
    xi: Float[Any, " N"]
    omega: Float[Any, " N"] | None
    explained_costs: Float[Any, " N"] | None
    covariance: Float[Any, "V V"]
    covariance_root: Float[Any, "V M"] | None
    with_effects: Float[Any, "G V"] | None
    matrices: MomentMatrices | None

    @property
    def demand(self) -> DemandModel:
        return self.data.demand if isinstance(self.data, ModelData) else self.data

    @property
    def cost_function(self) -> CostFunction | None:
        return (self.data if isinstance(self.data, ModelData) else self.setup).cost_function

    @property
    def baseline(self) -> Baseline:
        return Baseline(self.demand, self.policies, self.setup.changes, self.setup.vector.own)

    @property
    def fixed(self) -> Bool[np.ndarray, "... V"]:
        """The parameters that were not estimated. One whose best value is 0 was."""
        held = np.asarray(self.held)
        return held if self.at_zero is None else held & ~np.asarray(self.at_zero)

    def policies_at(self, values: Float[Any, " V"]) -> dict[str, Any]:
        vector = self.setup.vector
        return self.baseline.policies_at([values[vector.places[name]] for name in vector.own])

    def mean_utilities(self, beta: Float[Any, " K1"]) -> Float[Any, " N"]:
        """δ, with the price terms that were searched for at these coefficients."""
        beta = inputs.as_array(beta)
        searched = inputs.array_module(beta).where(self.setup.vector.beta_is_searched, beta, 0)
        return inputs.as_array(self.delta) + self.demand.mean_price_utility(searched)

    def panel_at(self, values: Float[Any, " V"]) -> Panel:
        """With ξ and costs recovered from the data at these values of the parameters.

        They may stop short of γ, which comes last.
        """
        vector = self.setup.vector
        parameters = pick(vector.demand, values)
        start = self.mean_utilities(parameters.beta)
        policies = self.policies_at(values)
        panel = assemble(self.demand, parameters, policies, start=start, columns=self.setup.columns)
        if self.cost_function is None:
            return panel
        has_gamma = len(values) == len(vector.blocks)
        gamma = inputs.to_device(pick(vector.places["gamma"], values)) if has_gamma else None
        source = with_fields(panel.source, cost_function=self.cost_function, gamma=gamma)
        return with_fields(panel, source=source)

    def as_start(self, demand: DemandModel) -> dict[str, Guess]:
        """Each block's values, and which are parameters. For `beta`, which were searched for."""
        if _labels(self.demand) != _labels(demand):
            raise ValueError(
                "start has other terms or nests than the model, or has them in another order."
            )
        vector = self.setup.vector
        values = inputs.as_array(self.values)
        free = np.ones(len(vector.blocks), bool)
        if inputs.is_concrete(values):
            free = ~self.fixed | (values != 0)
        blocks = {
            name: Guess(pick(places, values), pick(places, free, fill=False))
            for name, places in vector.places.items()
        }
        return blocks | {"beta": blocks["beta"]._replace(counted=vector.beta_is_searched)}


def _labels(demand: DemandModel) -> list[Any]:
    """What the parameters of two models must share, to mean the same."""
    nests = [level and level[0].tolist() for level in (demand.nests, demand.subnests)]
    return [demand.linear.labels, demand.random.labels, demand.agents.demographics.shape[2], nests]
