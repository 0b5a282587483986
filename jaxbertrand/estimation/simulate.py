"""`simulate`: equilibrium prices and shares at known parameters."""

from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxbertrand.backend.compiling import program
from jaxbertrand.market.conduct import group_codes
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.panels.assembly import assemble
from jaxbertrand.solvers.abstract import AbstractSolver
from jaxbertrand.specification.parameters import read_beta
from jaxbertrand.specification.specification import Specification, data_of, specification_of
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
    data = data_of(model)
    if (cost_terms := data.gmm_terms.cost_terms()) is None:
        raise ValueError("simulate needs a supply formula in the Specification, to give the costs.")
    if data.gmm_terms.sales_in_costs:
        raise ValueError("simulate cannot take a supply formula that involves sales.")
    layout = data.demand.layout
    dtype = inputs.float_dtype()
    has_distribution = any(v is not None for v in (xi_variance, omega_variance, correlation))
    if key is not None and xi is None and omega is None:
        xi, omega = _normal_errors(key, layout.length, xi_variance, omega_variance, correlation)
    elif key is not None or xi is None or omega is None or has_distribution:
        raise ValueError(
            "Give both xi and omega, or else a key with any variances and correlation."
        )
    xi = inputs.as_array(data.column("xi", xi))
    omega = inputs.as_array(data.column("omega", omega))
    policies = data.policies(
        {
            "conduct": conduct,
            "price_groups": price_groups,
            "ownership": ownership,
            "unit_tax": unit_tax,
            "tax_rate": tax_rate,
            "size": size,
        }
    )
    if key is not None and policies["price_groups"] is not None:
        codes = group_codes(layout.align("price_groups", policies["price_groups"]))
        _, first_rows, group = np.unique(codes, return_index=True, return_inverse=True)
        omega = inputs.as_array(omega)[first_rows[group]]
    gamma = read_beta(gamma, cost_terms.labels, data.products, "gamma", "supply")
    costs = matmul(cost_terms.values.astype(dtype), gamma) + omega
    if data.gmm_terms.costs_type == "log":
        costs = inputs.array_module(costs).exp(costs)

    at_any_prices = data.with_columns({"prices": np.ones(layout.length)}).demand
    parameters = data.parameters(beta, sigma, pi, rho, subnest_rho)
    panel = assemble(at_any_prices, parameters, policies, xi=xi, costs=costs)
    solution = panel.solve(costs, solver=solver)
    xp = inputs.array_module(solution)
    solved = xp.asarray(solution.converged)[layout.products.market]
    columns = {
        "prices": xp.where(solved, solution.prices, np.nan),
        "shares": xp.where(solved, solution.shares, np.nan),
        "true_xi": xi,
        "true_omega": omega,
        "true_costs": costs,
    }
    return specification_of(data.with_columns(columns))


def _normal_errors(
    key: PRNGKeyArray, rows: int, xi_variance: Any, omega_variance: Any, correlation: Any
) -> tuple[Float[Any, " N"], Float[Any, " N"]]:
    """ξ and ω. The defaults are PyBLP's."""
    dtype = inputs.float_dtype()

    def by_row(name: str, value: Any, default: float, holds: Any, expected: str) -> Any:
        value = inputs.numbers(name, default if value is None else value, dtype)
        inputs.check_values(name, value, holds, expected)
        return inputs.as_array(inputs.spread(name, value, "one for each row", (rows,), dtype))

    def is_variance(value: Any) -> Any:
        return np.isfinite(value) & (value >= 0)

    xi_variance = by_row("xi_variance", xi_variance, 1.0, is_variance, "at least 0")
    omega_variance = by_row("omega_variance", omega_variance, 1.0, is_variance, "at least 0")
    correlation = by_row("correlation", correlation, 0.9, lambda r: abs(r) <= 1, "between -1 and 1")
    first, independent = inputs.as_array(_normals(key, (2, rows), dtype))
    second = correlation * first + (1 - correlation**2) ** 0.5 * independent
    return xi_variance**0.5 * first, omega_variance**0.5 * second


_normals = program(jax.random.normal, static_argnums=(1, 2))
