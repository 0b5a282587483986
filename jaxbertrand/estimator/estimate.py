"""`estimate`."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxbertrand.backend.batching import device_mesh
from jaxbertrand.backend.compiling import runs_now
from jaxbertrand.backend.failures import report_failures
from jaxbertrand.estimation.fixed_effects import Effect
from jaxbertrand.estimator import implied as by_market
from jaxbertrand.estimator.criterion import Costs, Criterion
from jaxbertrand.estimator.equations import check_enough_instruments, sides_of
from jaxbertrand.estimator.findings import Review
from jaxbertrand.estimator.implied import Implied, Observed
from jaxbertrand.estimator.result import Estimates, EstimationStatus, Origin, Search
from jaxbertrand.estimator.steps import Steps, run_steps, starting_points
from jaxbertrand.estimator.unknowns import Unknowns, read_unknowns
from jaxbertrand.market.market import Market
from jaxbertrand.market.policies import of_baseline
from jaxbertrand.numerics.least_squares import Point
from jaxbertrand.panels.model import Model
from jaxbertrand.panels.specification import Specification
from jaxbertrand.solvers.status import Code
from jaxbertrand.support import inputs
from jaxbertrand.support.labels import factorize


def estimate(
    model: Specification,
    sigma: Any = None,
    pi: Any = None,
    rho: Any = None,
    *,
    beta: Any = None,
    subnest_rho: Any = None,
    steps: int = 2,
    clusters: Any = None,
    initial_update: bool = False,
    costs_bounds: tuple[float | None, float | None] | None = None,
    bounds: Mapping[str, Any] | None = None,
    starts: int = 1,
    seed: int = 0,
    rtol: float | None = None,
    max_evaluations: int = 500,
    tax_rate: str | ArrayLike | None = None,
    unit_tax: str | ArrayLike | None = None,
    ownership: Any = None,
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
            `{"prices": -1}`. Price terms must be if there is a supply side.
        steps: 1 for the weights of two-stage least squares, or 2 to update them once.
        clusters: a column, or a label for each row, for both the weights and the errors.
        initial_update: whether to update the weights at the start, before the first step.
        costs_bounds: marginal costs are clipped to these, such as (0.001, None) before a log.
        bounds: a pair (lower, upper) for a block, as in `{"sigma": (0, None)}`, or for some of its
            terms, as in `{"beta": {"prices": (None, 0)}}`. ρ is kept in [0, 0.99] by default.
        starts: how many starts to try. All but the first are drawn around it, from `seed`.
        rtol: the largest projected gradient, as a cosine, that counts as converged: 1e-8, or 1e-3
            in float32.
        max_evaluations: the most in each step, from each start.
        tax_rate, unit_tax, ownership, size: the baseline's own, as in `Specification.panel`.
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
    if isinstance(steps, bool) or steps not in (1, 2):
        raise ValueError(f"steps must be 1 or 2, got {steps!r}.")
    inputs.check_switch("initial_update", initial_update)
    inputs.check_count("starts", starts)
    inputs.check_count("max_evaluations", max_evaluations)
    dtype = inputs.float_dtype()
    rtol = (1e-8 if dtype.itemsize > 4 else 1e-3) if rtol is None else rtol
    inputs.check_values("rtol", rtol, lambda r: (r > 0) & (r < 1), "a number between 0 and 1")

    policies = model._policies(
        policies, dict.fromkeys(("xi", "costs", "shadow_costs", "capacities"), True)
    )
    demand, cost_terms = model._with_shares(policies["size"]), model._estimation.cost_terms()
    owners = by_market.owners_of(demand, policies)
    given = {"beta": beta, "sigma": sigma, "pi": pi, "rho": rho, "subnest_rho": subnest_rho}
    unknowns = read_unknowns(model, given, bounds, cost_terms and cost_terms.labels)
    vector = unknowns.vector
    sides = sides_of(model, ~vector.searched[vector.places["beta"]])
    equations = [side.equation(dtype) for side in sides]
    if inputs.is_concrete(unknowns.box):
        names = np.array(vector.names, object)[vector.searched]
        check_enough_instruments(sides, equations, names[np.less(*unknowns.box)].tolist())

    xp = np if runs_now(unknowns.start, owners) else jnp
    moments = sum(equation.instruments.shape[1] for equation in equations)
    blank = _blank_point(demand, unknowns, moments, cost_terms is not None)
    criterion = Criterion(
        jax.tree.map(xp.asarray, equations),
        demand.layout.products,
        _responder(demand, unknowns, blank, owners if cost_terms else None, devices, xp),
        xp.asarray(_searched_terms(demand, unknowns)),
        _costs(model, costs_bounds),
        _clusters(model, clusters, moments, steps == 2 or initial_update),
    )
    budgets = xp.asarray([0] * initial_update + [max_evaluations] * steps, "int32")
    points = starting_points(jax.tree.map(xp.asarray, blank), _starts(unknowns, starts, seed, xp))
    with np.errstate(all="ignore"):
        found = run_steps(criterion, points, jax.tree.map(xp.asarray, unknowns.box), budgets, rtol)
        origin = Origin(demand, vector, steps, moments, criterion.clusters is not None)
        estimates = _estimates(
            criterion, found, unknowns, origin, _by_row(demand, owners, policies)
        )
    report_failures(estimates.status.code)
    if xp is not np:
        return estimates
    notes = Review(estimates, criterion, sides, found, unknowns).notes()
    return dataclasses.replace(estimates, _origin=dataclasses.replace(origin, notes=notes))


def _blank_point(model: Model, unknowns: Unknowns, moments: int, supply: bool) -> Point:
    count, dtype = unknowns.start.size, unknowns.start.dtype
    quality = by_market.without_tastes(model, unknowns.vector.searched_places(), count)
    memory = jax.tree.map(lambda a: a.astype(dtype), Implied(quality, quality if supply else None))
    values = np.full(moments, np.nan, dtype)
    return Point(np.zeros(count, dtype), values, np.zeros((moments, count), dtype), memory)


def _responder(
    model: Model, unknowns: Unknowns, blank: Point, owners: Market | None, devices: Any, xp: Any
) -> Any:
    """The criterion's `respond`. Plain and nested logit need no program."""
    mesh = None if devices is None else device_mesh(devices)
    if owners is None and by_market.has_closed_form(model):
        quality = jax.tree.map(xp.asarray, blank.memory.quality)
        return lambda x, start: Implied(quality._replace(values=quality.after(x)), None)
    owners = owners and by_market.without_demand(owners)
    data = Observed.of(model, owners, blank.x.dtype), unknowns.vector.searched_places()
    respond = functools.partial(
        by_market.implied, *jax.tree.map(inputs.to_device, data), kind=model.kind, mesh=mesh
    )
    return lambda x, start: jax.tree.map(xp.asarray, respond(x, start))


def _searched_terms(model: Model, unknowns: Unknowns) -> Float[np.ndarray, "N P"]:
    places = unknowns.vector.searched_places().beta
    terms = np.zeros((model.layout.length, unknowns.start.size), unknowns.start.dtype)
    terms[:, places[places >= 0]] = model.linear.constant[:, places >= 0]
    return terms


def _costs(model: Specification, bounds: Any) -> Costs:
    if bounds is not None and model._estimation.supply is None:
        raise ValueError("costs_bounds needs a supply formula in the Specification.")
    if bounds is not None and (not isinstance(bounds, Sequence) or len(bounds) != 2):
        raise TypeError(f"costs_bounds must be a pair such as (0.001, None), got {bounds!r}.")
    lower, upper = bounds or (None, None)
    lower, upper = (
        -np.inf if lower is None else float(lower),
        np.inf if upper is None else float(upper),
    )
    if not lower < upper:
        raise ValueError(f"costs_bounds is {bounds!r}; expected the lower bound first.")
    return Costs(model._estimation.costs_type == "log", lower, upper)


def _clusters(model: Specification, clusters: Any, moments: int, updated: bool) -> Effect | None:
    if clusters is None:
        return None
    layout = model._model.layout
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
    start, lower, upper = (xp.asarray(a)[None] for a in (unknowns.start, *unknowns.box))
    return xp.clip(start * factors.astype(start.dtype), lower, upper)


def _by_row(model: Model, owners: Market, policies: Mapping[str, Any]) -> dict[str, Any]:
    """The policies that were given, as arrays that `Panel.replace` takes."""
    groups = model.layout.products
    arrays = {name: getattr(owners, name) for name, value in policies.items() if value is not None}
    return {
        name: inputs.to_device(
            inputs.as_array(array)[groups.market] if array.ndim == 1 else groups.to_rows(array)
        )
        for name, array in arrays.items()
    }


def _estimates(
    criterion: Criterion, found: Steps, unknowns: Unknowns, origin: Origin, policies: dict[str, Any]
) -> Estimates:
    point, root, reached = found.point, found.root, found.reached
    xp, searched = inputs.array_module(point, root), unknowns.vector.searched
    errors = criterion.errors(root, point)
    covariance, statistic = criterion.precision(root, point, errors, xp.equal(*unknowns.box))
    order = np.argsort(np.concatenate([np.flatnonzero(searched), np.flatnonzero(~searched)]))
    values = xp.concatenate([point.x, criterion.coefficients(root, point)])[order]
    residual = xp.matmul(criterion.transform(root), point.values)
    objective, known = xp.sum(residual**2), xp.isfinite(residual).all()
    best = xp.argmin(xp.abs(reached.x[-1] - point.x[None]).sum(axis=1))
    search = Search(
        reached.x[-1],
        reached.objective[-1],
        reached.status[-1],
        reached.objective.min(axis=1)[-origin.steps :],
        reached.gradient[-1, best],
        reached.evaluations.sum(dtype="int32"),
    )
    numbers = {
        "values": xp.where(known, values, np.nan),
        "covariance": covariance[order][:, order],
        "objective": objective,
        "converged": found.status == Code.CONVERGED.value,
        "status": EstimationStatus(xp.asarray(found.status, "int32")),
        "xi": errors[0],
        "omega": errors[1] if len(errors) > 1 else None,
        "_quality": criterion.groups.to_rows(point.memory.quality.values),
        "_statistic": objective if origin.steps == 2 else statistic,
        "_held": xp.concatenate([xp.equal(*unknowns.box), np.zeros((~searched).sum(), bool)])[
            order
        ],
        "_search": search,
    }
    return Estimates(**jax.tree.map(inputs.to_device, numbers), _policies=policies, _origin=origin)
