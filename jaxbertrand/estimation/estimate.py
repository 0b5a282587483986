"""`estimate`, which checks its arguments and hands them on."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
from jaxtyping import ArrayLike

from jaxbertrand.estimation.baseline import Changes
from jaxbertrand.estimation.own_moments import Moment
from jaxbertrand.estimation.precision import in_float64
from jaxbertrand.estimation.problem import build_problem
from jaxbertrand.estimation.result import Estimates, usable_model
from jaxbertrand.estimation.solving import solve_problem
from jaxbertrand.estimation.surveys import Survey
from jaxbertrand.specification.specification import Specification, data_of
from jaxbertrand.support import inputs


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
    W: Any = None,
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
        steps: 1 for the weights of two-stage least squares or `W`, or 2 to update them once.
        clusters: a column, or a label for each row, for both the weights and the errors.
        initial_update: whether to update the weights at the start, before the first step. That is
            always done if there are `surveys` or `moments`, and no `W`.
        W: the first step's weighting matrix. The moments are those of demand, supply, covariance
            restrictions, `surveys` and `moments`. As in PyBLP, a side's excluded instruments come
            before its exogenous terms. A dataframe such as `Estimates.W` is matched by label.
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
    data = data_of(model)
    if not isinstance(start, Estimates | None):
        raise TypeError(f"start must be Estimates, got {type(start).__name__}.")
    if isinstance(steps, bool) or steps not in (1, 2):
        raise ValueError(f"steps must be 1 or 2, got {steps!r}.")
    inputs.check_switch("initial_update", initial_update)
    inputs.check_count("starts", starts)
    inputs.check_count("max_evaluations", max_evaluations)
    if rtol is None:
        rtol = 1e-8 if inputs.float_dtype().itemsize > 4 else 1e-3
    inputs.check_values("rtol", rtol, lambda r: (r > 0) & (r < 1), "a number between 0 and 1")
    problem = build_problem(
        data,
        policies={
            "conduct": conduct,
            "price_groups": price_groups,
            "ownership": ownership,
            "unit_tax": unit_tax,
            "tax_rate": tax_rate,
            "size": size,
        },
        starting_values={
            "beta": beta,
            "sigma": sigma,
            "pi": pi,
            "rho": rho,
            "subnest_rho": subnest_rho,
        },
        earlier=None if start is None else usable_model(start, "start"),
        bounds=bounds,
        parameters=parameters,
        changes=changes,
        surveys=_several("surveys", surveys, Survey),
        moments=_several("moments", moments, Moment),
        steps=steps,
        initial_update=initial_update,
        weights=W,
        clusters=clusters,
        costs_bounds=costs_bounds,
        devices=devices,
    )
    return solve_problem(problem, starts, seed, max_evaluations, rtol)


def _several(name: str, given: Any, kind: type) -> list[Any]:
    items = list(given) if isinstance(given, list | tuple) else [given]
    if faults := [item for item in items if not isinstance(item, kind)]:
        raise TypeError(
            f"{name} must be a list of {kind.__name__}, got {type(faults[0]).__name__}."
        )
    return items
