"""Build the GMM problem that the arguments of `estimate` describe, and check that it is sound."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbertrand.backend.batching import device_mesh
from jaxbertrand.backend.compiling import runs_now
from jaxbertrand.estimation.baseline import Baseline, Changes
from jaxbertrand.estimation.covariance_moments import CovarianceMoments
from jaxbertrand.estimation.criterion import AuxiliaryMoments, CostTransform, Criterion
from jaxbertrand.estimation.equations import EquationTerms, check_enough_instruments, equations_of
from jaxbertrand.estimation.fitted import FittedModel, GmmSetup
from jaxbertrand.estimation.inner_loop import InnerLoop, InnerLoopBySize, inner_loop_by_size
from jaxbertrand.estimation.micro import MicroMoments
from jaxbertrand.estimation.own_moments import Moment, OwnMoments
from jaxbertrand.estimation.parameter_vector import ParameterVector
from jaxbertrand.estimation.precision import without_derivatives
from jaxbertrand.estimation.search_space import SearchSpace, read_search_space
from jaxbertrand.estimation.surveys import Sample, Survey
from jaxbertrand.estimation.weights import first_weight_root
from jaxbertrand.numerics.fixed_effects import Effect
from jaxbertrand.panels.estimated_columns import EstimatedColumns
from jaxbertrand.specification.data import ModelData
from jaxbertrand.specification.gmm_terms import GmmTerms
from jaxbertrand.support import inputs
from jaxbertrand.support.labels import factorize
from jaxbertrand.tables.shares import has_quantities


class GmmProblem(NamedTuple):
    """All that the steps of GMM need.

    Attributes:
        terms: those of each of the criterion's equations, with their labels.
        policies: the baseline's, by row.
        updates_first: whether the weights are updated before the first step.
        first_root: a root of the user's own first weights, for the criterion's moments.
    """

    data: ModelData
    space: SearchSpace
    terms: list[EquationTerms]
    criterion: Criterion
    inner_loop: InnerLoop | InnerLoopBySize
    policies: dict[str, Any]
    updates_first: bool
    first_root: Float[Any, "M M"] | None
    setup: GmmSetup


def build_problem(
    data: ModelData,
    *,
    policies: Mapping[str, Any],
    starting_values: Mapping[str, Any],
    earlier: FittedModel | None,
    bounds: Any,
    parameters: Any,
    changes: Changes | None,
    surveys: Sequence[Survey],
    moments: Sequence[Moment],
    steps: int,
    initial_update: bool,
    weights: Any,
    clusters: Any,
    costs_bounds: Any,
    devices: Sequence[jax.Device] | None,
) -> GmmProblem:
    """The arguments are those of `estimate`, whose `start` is `earlier` and `W` is `weights`."""
    data, policies = _with_shares_and_policies(data, policies)
    demand = data.demand
    cost_terms = data.gmm_terms.cost_terms()
    needs_costs = cost_terms is not None or bool(moments)
    earlier_values = {} if earlier is None else earlier.as_start(demand)
    space = read_search_space(
        data, starting_values, parameters, earlier_values, bounds, needs_costs
    )
    vector = space.vector
    _check_own_parameters(vector, parameters, changes, needs_costs)

    baseline = Baseline(demand, policies, changes, vector.own)
    by_row = baseline.by_row()
    if cost_terms is not None:
        baseline.warn_about_shared_costs(cost_terms.values, clusters is not None)
    if devices is not None and needs_costs and getattr(by_row.get("price_groups"), "blocks", False):
        raise ValueError("devices cannot go with price_groups that join markets.")
    dtype = inputs.float_dtype()
    terms = equations_of(data, concentrated=~vector.beta_is_searched)
    equations = [side.equation(dtype) for side in terms]

    covariances = CovarianceMoments.read(data.gmm_terms, dtype)
    restrictions = 0 if covariances is None else covariances.instruments.shape[1]

    xp = np if runs_now(data, space.start, by_row, weights) else jnp
    mesh = None if devices is None else device_mesh(devices)
    make_loop: Any = InnerLoop if surveys else inner_loop_by_size  # A survey needs one batch.
    inner_loop = make_loop(demand, vector, baseline if needs_costs else None, mesh, xp)
    auxiliary: list[AuxiliaryMoments] = []
    auxiliary += [MicroMoments(Sample.of(survey, data), inner_loop) for survey in surveys]
    auxiliary += [OwnMoments(moment, k, inner_loop, baseline) for k, moment in enumerate(moments)]
    free = vector.theta_names[~space.is_fixed].tolist() if inputs.is_concrete(space.box) else []
    others = restrictions + sum(len(moments.names) for moments in auxiliary)
    check_enough_instruments(terms, equations, free, others)

    updates_first = initial_update or (bool(auxiliary) and weights is None)
    instruments = restrictions + sum(equation.instruments.shape[1] for equation in equations)
    criterion = Criterion(
        equations=equations,
        covariances=covariances,
        auxiliary=auxiliary,
        groups=inner_loop.groups,
        inner_loop=inner_loop,
        searched_terms=vector.searched_terms(demand.linear.constant).astype(dtype),
        costs=_cost_transform(data.gmm_terms, costs_bounds),
        clusters=_clusters(data, clusters, instruments, updated=steps == 2 or updates_first),
    )
    root = None
    if weights is not None:
        count = len(free) + int(np.sum(~vector.searched))
        root = xp.asarray(first_weight_root(without_derivatives(weights), criterion, count))
    setup = GmmSetup(
        vector=vector,
        steps=steps,
        moments=criterion.moment_count,
        clustered=criterion.clusters is not None,
        matched=tuple(criterion.auxiliary_names),
        changes=changes,
        clusters=None if criterion.clusters is None else criterion.clusters.codes,
        columns=_estimated_columns(data, equations[0].effects),
        moment_labels=tuple(criterion.stated.labels),
    )
    return GmmProblem(data, space, terms, criterion, inner_loop, by_row, updates_first, root, setup)


def _with_shares_and_policies(
    data: ModelData, given: Mapping[str, Any]
) -> tuple[ModelData, dict[str, Any]]:
    """The shares may follow from quantities and the policy `size`."""
    table = data.products
    if given["size"] is not None and has_quantities(table) and table.has("market_size"):
        raise ValueError(
            "Give size or a column 'market_size', not both, since shares follow from it."
        )
    data, given = without_derivatives((data, given))
    policies = data.policies(given)
    demand = data.demand_with_shares(policies["size"])
    if data.demand.shares is None:
        data = data.with_columns({"shares": demand.shares})
    return data, policies


def _check_own_parameters(
    vector: ParameterVector, parameters: Any, changes: Changes | None, needs_costs: bool
) -> None:
    if vector.own and parameters is None and changes is None:
        raise ValueError(
            f"start has the parameter {vector.own[0]!r}. Pass changes again, or parameters={{}}."
        )
    if bool(vector.own) != (changes is not None) or (changes is not None and not needs_costs):
        raise ValueError(
            "parameters and changes go together, and need a supply formula or moments."
        )


def _cost_transform(terms: GmmTerms, bounds: Any) -> CostTransform:
    if bounds is not None and terms.supply is None:
        raise ValueError("costs_bounds needs a supply formula in the Specification.")
    if bounds is not None and (not isinstance(bounds, Sequence) or len(bounds) != 2):
        raise TypeError(f"costs_bounds must be a pair such as (0.001, None), got {bounds!r}.")
    lower, upper = bounds or (None, None)
    lower = -np.inf if lower is None else float(lower)
    upper = np.inf if upper is None else float(upper)
    if not lower < upper:
        raise ValueError(f"costs_bounds is {bounds!r}; expected the lower bound first.")
    return CostTransform(terms.costs_type == "log", lower, upper)


def _clusters(data: ModelData, clusters: Any, moments: int, updated: bool) -> Effect | None:
    """If the weights are `updated`, the covariance of so many `moments` must have an inverse."""
    if clusters is None:
        return None
    layout = data.demand.layout
    # A list of up to three items can only be one of columns.
    if isinstance(clusters, list | tuple) and len(clusters) < min(4, layout.length):
        raise ValueError(
            "clusters takes one column. Errors are not clustered in several dimensions."
        )
    if isinstance(clusters, str):
        names, codes = data.products.labels(clusters)
    else:
        names, codes = factorize("clusters", layout.align("clusters", clusters))
        inputs.check_shape("clusters", codes, "a label for each row", (layout.length,))
    if len(names) <= (moments if updated else 1):
        raise ValueError(
            f"There are {len(names)} clusters for {moments} moments, too few for their covariance "
            "to have an inverse. Use finer clusters, fewer instruments, or steps=1."
        )
    return Effect.of(codes, inputs.float_dtype())


def _estimated_columns(data: ModelData, effects: Sequence[Effect]) -> EstimatedColumns | None:
    supply = data.gmm_terms.supply
    if supply is None and not effects:
        return None
    absorbed = zip(data.gmm_terms.absorbed["demand"], effects, strict=True)
    return EstimatedColumns.read(
        data.products,
        [(names, effect.codes) for names, effect in absorbed],
        () if supply is None else supply.variables,
        [name for names in data.gmm_terms.absorbed["supply"] for name in names],
    )
