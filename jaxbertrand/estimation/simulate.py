"""`simulate`."""

from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxbertrand.backend.compiling import program
from jaxbertrand.market.conduct import group_codes
from jaxbertrand.market.policies import of_baseline
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.panels.assembly import assemble
from jaxbertrand.solvers.abstract import AbstractSolver
from jaxbertrand.specification.parameters import read_beta
from jaxbertrand.specification.specification import Specification
from jaxbertrand.support import inputs


def simulate(
    model: Specification,
    *,
    beta: Any,
    sigma: Any = None,
    pi: Any = None,
    rho: Any = None,
    gamma: Any,
    xi: str | ArrayLike | None = None,
    omega: str | ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    xi_variance: Any = None,
    omega_variance: Any = None,
    correlation: Any = None,
    subnest_rho: Any = None,
    tax_rate: str | ArrayLike | None = None,
    unit_tax: str | ArrayLike | None = None,
    ownership: Any = None,
    conduct: str | None = None,
    price_groups: Any = None,
    size: Any = None,
    solver: AbstractSolver | None = None,
) -> Specification:
    """The specification whose `prices` and `shares` are the equilibrium at these parameters.

    `model` needs a `supply` formula, but neither prices nor shares. Both are NaN in a market that
    could not be solved. The result also has the columns true_xi, true_omega and true_costs.

    Args:
        beta, sigma, pi, rho, subnest_rho: as in `Specification.panel`.
        gamma: the coefficients of the supply terms.
        xi, omega: the errors of demand and supply by row, or the names of columns. They include any
            fixed effects.
        key: draws normal errors instead, with these variances (1 by default) and this
            `correlation` (0.9), as PyBLP does. The products of a price group get one `omega`.
        tax_rate, unit_tax, ownership, conduct, price_groups: those under which firms set prices.
            `estimate` is told only of those that `model` has.
        size: that of each market, which matters only where price groups join markets.
        solver: as in `solve`.

    Examples:
        >>> table = {"market_ids": [1, 1], "firm_ids": ["A", "B"], "w": [1.0, 2.0]}
        >>> model = jb.Specification(table, linear="1 + prices", supply="0 + w")
        >>> print(np.round(jb.simulate(model, beta=[2, -1], gamma=[1], xi=0, omega=0).prices, 3))
        [2.476 3.188]
    """
    policies = of_baseline(locals())
    if not isinstance(model, Specification):
        raise TypeError(f"model must be a Specification, got {type(model).__name__}.")
    if (terms := model._estimation.cost_terms()) is None:
        raise ValueError("simulate needs a supply formula in the Specification, to give the costs.")
    layout = model._model.layout
    dtype = inputs.float_dtype()
    spread = {
        "xi_variance": xi_variance,
        "omega_variance": omega_variance,
        "correlation": correlation,
    }
    if key is not None and xi is None and omega is None:
        xi, omega = _errors(key, layout.length, dtype, **spread)
    elif (
        key is not None
        or xi is None
        or omega is None
        or any(v is not None for v in spread.values())
    ):
        raise ValueError(
            "Give both xi and omega, or else a key with any variances and correlation."
        )
    xi, omega = (inputs.as_array(model._column(k, v)) for k, v in (("xi", xi), ("omega", omega)))
    known = dict.fromkeys(("xi", "costs", "shadow_costs", "capacities"), True)
    policies = model._policies(policies, known)
    if key is not None and (labels := policies["price_groups"]) is not None:
        _, firsts, group = np.unique(group_codes(layout.align("price_groups", labels)), True, True)
        omega = omega[firsts[group]]
    gamma = read_beta(gamma, terms.labels, model._products, "gamma", "supply")
    costs = matmul(terms.values.astype(dtype), gamma) + omega
    if model._estimation.costs_type == "log":
        costs = inputs.array_module(costs).exp(costs)

    unpriced = model._with_columns({"prices": np.ones(layout.length)})._model
    parameters = model._parameters(beta, sigma, pi, rho, subnest_rho)
    panel = assemble(unpriced, parameters, policies, xi=xi, costs=costs)
    solution = panel.solve(costs, solver=solver)
    xp = inputs.array_module(solution)
    solved = xp.asarray(solution.converged)[layout.products.market]
    columns = {k: xp.where(solved, getattr(solution, k), np.nan) for k in ("prices", "shares")}
    return model._with_columns(columns | {"true_xi": xi, "true_omega": omega, "true_costs": costs})


def _errors(
    key: PRNGKeyArray, rows: int, dtype: np.dtype, **given: Any
) -> tuple[Float[Any, " N"], ...]:
    values = {}
    for name, value in given.items():
        is_variance = name != "correlation"
        value = (1.0 if is_variance else 0.9) if value is None else value
        value = inputs.numbers(name, value, dtype)
        if is_variance:
            inputs.check_values(name, value, lambda v: np.isfinite(v) & (v >= 0), "at least 0")
        else:
            inputs.check_values(name, value, lambda r: abs(r) <= 1, "between -1 and 1")
        values[name] = inputs.spread(name, value, "one for each row", (rows,), dtype)
    first, other = inputs.as_array(_normals(key, (2, rows), dtype))
    of_xi, of_omega, correlation = map(inputs.as_array, values.values())
    second = correlation * first + (1 - correlation**2) ** 0.5 * other
    return of_xi**0.5 * first, of_omega**0.5 * second


_normals = program(jax.random.normal, static_argnums=(1, 2))
