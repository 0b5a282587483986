"""`estimate`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxbertrand.backend.batching import device_mesh
from jaxbertrand.backend.compiling import runs_now
from jaxbertrand.backend.failures import report_failures
from jaxbertrand.estimation.baseline import Baseline, Changes
from jaxbertrand.estimation.criterion import Costs, Criterion, Further
from jaxbertrand.estimation.equations import check_enough_instruments, sides_of
from jaxbertrand.estimation.findings import Review
from jaxbertrand.estimation.micro import MicroMoments
from jaxbertrand.estimation.own_moments import Moment, OwnMoments
from jaxbertrand.estimation.precision import in_float64, without_derivatives
from jaxbertrand.estimation.result import Estimates, EstimationStatus, Origin, Search
from jaxbertrand.estimation.steps import Steps, interrupted, run_steps, starting_points
from jaxbertrand.estimation.surveys import Sample, Survey
from jaxbertrand.estimation.trials import Trials
from jaxbertrand.estimation.unknowns import Unknowns, read_unknowns
from jaxbertrand.market.policies import of_baseline
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.fixed_effects import Effect
from jaxbertrand.numerics.least_squares import Point
from jaxbertrand.panels.entrants import covariance_with_groups
from jaxbertrand.panels.estimated_columns import EstimatedColumns
from jaxbertrand.solvers.status import Code
from jaxbertrand.specification.specification import Specification
from jaxbertrand.support import inputs
from jaxbertrand.support.labels import factorize
from jaxbertrand.tables.shares import has_quantities


@in_float64
def estimate(
    model: Specification,
    sigma: Any = None,
    pi: Any = None,
    rho: Any = None,
    *,
    beta: Any = None,
    subnest_rho: Any = None,
    start: Estimates | None = None,
    steps: int = 2,
    clusters: Any = None,
    initial_update: bool = False,
    costs_bounds: tuple[float | None, float | None] | None = None,
    bounds: Mapping[str, Any] | None = None,
    surveys: Survey | Sequence[Survey] = (),
    moments: Moment | Sequence[Moment] = (),
    parameters: Mapping[str, Any] | None = None,
    changes: Changes | None = None,
    starts: int = 1,
    seed: int = 0,
    rtol: float | None = None,
    max_evaluations: int = 500,
    tax_rate: str | ArrayLike | None = None,
    unit_tax: str | ArrayLike | None = None,
    ownership: Any = None,
    conduct: str | None = None,
    price_groups: Any = None,
    size: Any = None,
    devices: Sequence[jax.Device] | None = None,
) -> Estimates:
    """Estimate demand by GMM, and supply with it if the model has a `supply` formula.

    The definitions are PyBLP's. Linear parameters are concentrated out. A search that fails is a
    `status`, and outside `jit` also a warning.

    Args:
        sigma, pi, rho, subnest_rho: starting values, in which zeros stay zero. They are guessed if
            they are left out. One number for `rho` gives all nests one parameter.
        beta: starting values of linear terms that are to be searched for, such as
            `{"prices": -1}`. Price terms must be if there is a supply side or a `Moment`.
        start: earlier estimates of the same terms, for the starting values that are left out.
        steps: 1 for the weights of two-stage least squares, or 2 to update them once.
        clusters: a column, or a label for each row, for both the weights and the errors.
        initial_update: whether to update the weights at the start, before the first step. That is
            always done if there are `surveys` or `moments`.
        costs_bounds: marginal costs are clipped to these, such as (0.001, None) before a log.
        bounds: a pair (lower, upper) for a block, as in `{"pi": (0, None)}`, or for some of its
            terms, as in `{"beta": {"prices": (None, 0)}}`. For `sigma`, only matrices bound more
            than the diagonal. ρ is kept in [0, 0.99] by default.
        surveys, moments: micro moments, and moments of your own.
        parameters: the starting values of parameters of your own, by name.
        changes: takes those by name, and returns a mapping with any of ownership, tax_rate,
            unit_tax and cost_curve, as `Panel.replace` takes them. It is traced.
        starts: how many starts to try. All but the first are drawn around it, from `seed`.
        rtol: the largest projected gradient, as a cosine, that counts as converged: 1e-8, or 1e-3
            in float32.
        max_evaluations: the most in each step, from each start.
        tax_rate, unit_tax, ownership, conduct, price_groups, size: the baseline's own, as in
            `Specification.panel`.
        devices: share the markets out among these, such as `jax.devices()`.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> cost, xi = rng.uniform(1, 2, 400), rng.normal(0, 0.1, 400)
        >>> odds = np.exp(1 - 2 * (prices := cost + 1 + xi) + xi)
        >>> table = {"market_ids": np.arange(400), "firm_ids": np.ones(400), "prices": prices}
        >>> table |= {"shares": odds / (1 + odds), "cost": cost}
        >>> model = jb.Specification(table, linear="1 + prices", instruments=["cost"])
        >>> print(np.round(jb.estimate(model).beta, 1))
        [ 1. -2.]
    """
    policies = of_baseline(locals())
    if not isinstance(model, Specification):
        raise TypeError(f"model must be a Specification, got {type(model).__name__}.")
    if not isinstance(start, Estimates | None):
        raise TypeError(f"start must be Estimates, got {type(start).__name__}.")
    if isinstance(steps, bool) or steps not in (1, 2):
        raise ValueError(f"steps must be 1 or 2, got {steps!r}.")
    inputs.check_switch("initial_update", initial_update)
    inputs.check_count("starts", starts)
    inputs.check_count("max_evaluations", max_evaluations)
    dtype = inputs.float_dtype()
    rtol = (1e-8 if dtype.itemsize > 4 else 1e-3) if rtol is None else rtol
    inputs.check_values("rtol", rtol, lambda r: (r > 0) & (r < 1), "a number between 0 and 1")
    surveys = _several("surveys", surveys, Survey)
    moments = _several("moments", moments, Moment)

    known = dict.fromkeys(("xi", "costs", "shadow_costs", "capacities"), True)
    if size is not None and has_quantities(model._products) and model._products.has("market_size"):
        raise ValueError(
            "Give size or a column 'market_size', not both, since shares follow from it."
        )
    model, policies = without_derivatives((model, policies))
    policies = model._policies(policies, known)
    demand = model._with_shares(policies["size"])
    cost_terms = model._estimation.cost_terms()
    if demand is not model._model:
        model = model._with_columns({"shares": demand.shares})
    needs_costs = cost_terms is not None or bool(moments)
    given = {"beta": beta, "sigma": sigma, "pi": pi, "rho": rho, "subnest_rho": subnest_rho}
    earlier = None if start is None else start._as_start(model)
    unknowns = read_unknowns(model, given, parameters, earlier, bounds, needs_costs)
    vector = unknowns.vector
    if vector.own and parameters is None and changes is None:
        raise ValueError(
            f"start has the parameter {vector.own[0]!r}. Pass changes again, or parameters={{}}."
        )
    if bool(vector.own) != (changes is not None) or (changes is not None and not needs_costs):
        raise ValueError(
            "parameters and changes go together, and need a supply formula or moments."
        )
    baseline = Baseline(demand, policies, changes, vector.own)
    by_row = baseline.by_row()
    if cost_terms is not None:
        baseline.warn_about_shared_costs(cost_terms.values, clusters is not None)
    if devices is not None and needs_costs and getattr(by_row.get("price_groups"), "blocks", False):
        raise ValueError("devices cannot go with price_groups that join markets.")
    sides = sides_of(model, ~vector.searched[vector.places["beta"]])
    equations = [side.equation(dtype) for side in sides]

    xp = np if runs_now(model, unknowns.start, by_row) else jnp
    mesh = None if devices is None else device_mesh(devices)
    trials = Trials(demand, vector, baseline if needs_costs else None, mesh, xp)
    further: list[Further] = [MicroMoments(Sample.of(survey, model), trials) for survey in surveys]
    further += [OwnMoments(moment, k, trials, baseline) for k, moment in enumerate(moments)]
    matched = [name for part in further for name in part.names]
    if inputs.is_concrete(unknowns.box):
        free = np.array(vector.names, object)[vector.searched][np.less(*unknowns.box)]
        check_enough_instruments(sides, equations, free.tolist(), len(matched))
    updates = initial_update or bool(further)
    count = sum(equation.instruments.shape[1] for equation in equations)
    criterion = Criterion(
        equations,
        further,
        demand.layout.products,
        trials,
        vector.searched_terms(demand.linear.constant).astype(dtype),
        _costs(model, costs_bounds),
        _clusters(model, clusters, count, steps == 2 or updates),
    )
    count = count + len(matched)
    width = unknowns.start.size
    blank = Point(
        np.zeros(width, dtype),
        np.full(count, np.nan, dtype),
        np.zeros((count, width), dtype),
        np.zeros(count, dtype),
        trials.blank,
    )
    budgets = xp.asarray([0] * updates + [max_evaluations] * steps, "int32")
    points = starting_points(jax.tree.map(xp.asarray, blank), _starts(unknowns, starts, seed, xp))
    origin = Origin(
        vector,
        steps,
        count,
        criterion.clusters is not None,
        tuple(matched),
        changes,
        clusters=None if criterion.clusters is None else criterion.clusters.codes,
        columns=_estimated_columns(model, equations[0].effects),
    )
    with np.errstate(all="ignore"):
        found = run_steps(criterion, points, unknowns, budgets, rtol)

    def result(found: Steps) -> Estimates:
        with np.errstate(all="ignore"):
            numbers = _numbers(criterion, found, unknowns, steps)
        estimates = Estimates(**numbers, _policies=by_row, _data=model, _origin=origin)
        report_failures(estimates.status.code)
        if xp is not np:
            return estimates
        notes = Review(estimates, criterion, sides, found, unknowns, updates).notes()
        return dataclasses.replace(estimates, _origin=dataclasses.replace(origin, notes=notes))

    try:
        return result(found)
    except KeyboardInterrupt:
        if xp is not np:
            raise
        return result(interrupted(found))


def _several(name: str, given: Any, kind: type) -> list[Any]:
    items = list(given) if isinstance(given, list | tuple) else [given]
    if faults := [item for item in items if not isinstance(item, kind)]:
        raise TypeError(
            f"{name} must be a list of {kind.__name__}, got {type(faults[0]).__name__}."
        )
    return items


def _estimated_columns(model: Specification, effects: Sequence[Effect]) -> EstimatedColumns | None:
    stated = model._estimation
    if stated.supply is None and not effects:
        return None
    absorbed = zip(stated.absorbed["demand"], effects, strict=True)
    return EstimatedColumns.read(
        model._products,
        [(names, effect.codes) for names, effect in absorbed],
        () if stated.supply is None else stated.supply.variables,
    )


def _costs(model: Specification, bounds: Any) -> Costs:
    if bounds is not None and model._estimation.supply is None:
        raise ValueError("costs_bounds needs a supply formula in the Specification.")
    if bounds is not None and (not isinstance(bounds, Sequence) or len(bounds) != 2):
        raise TypeError(f"costs_bounds must be a pair such as (0.001, None), got {bounds!r}.")
    lower, upper = bounds or (None, None)
    lower = -np.inf if lower is None else float(lower)
    upper = np.inf if upper is None else float(upper)
    if not lower < upper:
        raise ValueError(f"costs_bounds is {bounds!r}; expected the lower bound first.")
    return Costs(model._estimation.costs_type == "log", lower, upper)


def _clusters(model: Specification, clusters: Any, moments: int, updated: bool) -> Effect | None:
    if clusters is None:
        return None
    layout = model._model.layout
    if isinstance(clusters, list | tuple) and len(clusters) < min(4, layout.length):
        raise ValueError(
            "clusters takes one column. Errors are not clustered in several dimensions."
        )
    if isinstance(clusters, str):
        names, codes = model._products.labels(clusters)
    else:
        names, codes = factorize("clusters", layout.align("clusters", clusters))
        inputs.check_shape("clusters", codes, "a label for each row", (layout.length,))
    if len(names) <= (moments if updated else 1):
        raise ValueError(
            f"There are {len(names)} clusters for {moments} moments, too few for their covariance "
            "to have an inverse. Use finer clusters, fewer instruments, or steps=1."
        )
    return Effect.of(codes, inputs.float_dtype())


def _starts(unknowns: Unknowns, count: int, seed: int, xp: Any) -> Float[Any, "R P"]:
    """The user's, and others in which each value is between a fifth of that and five times it."""
    factors = 5 ** np.random.default_rng(seed).uniform(-1, 1, (count, unknowns.start.size))
    factors[0] = 1
    start = without_derivatives(unknowns.start)
    start, lower, upper = (xp.asarray(a)[None] for a in (start, *unknowns.box))
    return xp.clip(start * factors.astype(start.dtype), lower, upper)


def _numbers(criterion: Criterion, found: Steps, unknowns: Unknowns, steps: int) -> dict[str, Any]:
    """The arrays of the result."""
    point = found.point
    weighing = found.weighing
    reached = found.reached
    xp = inputs.array_module(point, weighing)
    searched = unknowns.vector.searched
    order = np.argsort(np.concatenate([np.flatnonzero(searched), np.flatnonzero(~searched)]))
    coefficients = matmul(criterion.to_terms, weighing.coefficients(point))
    values = xp.concatenate([reached.x[-1, found.best], coefficients])[order]
    at_zero = found.at_zero[found.best]
    held = xp.equal(*unknowns.box) | at_zero
    concentrated = np.zeros((~searched).sum(), bool)
    precision = criterion.precision(weighing, point, found.spread, held, steps == 1)
    root = precision.root[order]
    residual = matmul(weighing.transform, point.values)
    objective = xp.sum(residual**2)
    search = Search(
        reached.x[-1],
        reached.objective[-1],
        reached.status[-1],
        reached.objective.min(axis=1)[-steps:],
        reached.gradient[-1, found.best],
        reached.evaluations.sum(dtype="int32"),
    )
    omega = explained_costs = None
    if len(found.errors) > 1:
        omega = found.errors[1]
        costs = criterion.outcomes(point.x, point.memory)[1]
        explained_costs = criterion.costs.of(costs.values - omega)
    targets = xp.concatenate([point.values[:0], *(part.targets for part in criterion.further)])
    numbers = {
        "values": xp.where(xp.isfinite(residual).all(), values, np.nan),
        "covariance": matmul(root, root.T),
        "objective": objective,
        "converged": found.status == Code.CONVERGED.value,
        "status": EstimationStatus(xp.asarray(found.status, "int32")),
        "xi": found.errors[0],
        "omega": omega,
        "_quality": criterion.groups.to_rows(point.memory.quality.values),
        "_explained_costs": explained_costs,
        "_matched": xp.stack([targets, targets + point.values[point.values.size - targets.size :]]),
        "_statistic": objective if precision.statistic is None else precision.statistic,
        "_held": xp.concatenate([held, concentrated])[order],
        "_at_zero": xp.concatenate([at_zero, concentrated])[order],
        "_search": search,
        "_covariance_root": root,
        "_with_effects": _covariance_with_effects(criterion, found, precision.sensitivity[order]),
    }
    return jax.tree.map(inputs.to_device, numbers)


def _covariance_with_effects(
    criterion: Criterion, found: Steps, sensitivity: Float[Any, "V M"]
) -> Float[Any, "G V"] | None:
    """The covariance of the parameters with the sum of ξ in each absorbed group of demand."""
    effects = criterion.equations[0].effects
    if not effects:
        return None
    xp = inputs.array_module(found.errors, sensitivity)
    if xp is np and np.isnan(found.spread).any():
        return np.full((sum(len(e.counts) for e in effects), len(sensitivity)), np.nan)
    moments = criterion.moments_by_row(found.point, found.errors)
    influence = matmul(moments, sensitivity.T) / criterion.length
    clusters = None if criterion.clusters is None else criterion.clusters.codes
    return covariance_with_groups(effects, found.errors[0], influence, clusters)
