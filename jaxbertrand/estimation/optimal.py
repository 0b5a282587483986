"""Chamberlain's optimal instruments, in the approximation of Berry, Levinsohn and Pakes (1999)."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.backend.compiling import runs_now
from jaxbertrand.estimation.criterion import CostTransform
from jaxbertrand.estimation.equations import EquationTerms, demand_terms, equations_of
from jaxbertrand.estimation.fitted import FittedModel
from jaxbertrand.estimation.inner_loop import inner_loop_by_size
from jaxbertrand.estimation.parameter_vector import ParameterVector, pick
from jaxbertrand.estimation.search_space import typical_sizes
from jaxbertrand.fitting.gmm import first_collinear
from jaxbertrand.formulas.formula import normal_label
from jaxbertrand.measures.quantities import shares
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.fixed_effects import demean
from jaxbertrand.numerics.linear import factorise
from jaxbertrand.panels.assembly import assemble
from jaxbertrand.panels.model import DemandModel
from jaxbertrand.specification.data import ModelData
from jaxbertrand.support import inputs

_BESIDE_ZERO = 1e-3
"""As a part of the parameter's typical size."""


def with_optimal_instruments(
    data: ModelData, fitted: FittedModel, expected_prices: Float[Any, " N"] | None
) -> ModelData:
    """The Jacobians of ξ and ω where both are 0, times the inverse of their covariance."""
    xp = np if runs_now(data, fitted.values, expected_prices) else jax.numpy
    vector = fitted.setup.vector
    sides = equations_of(data, concentrated=~vector.beta_is_searched)
    fixed_effects = _fixed_effects(fitted)
    columns = _expected_outcomes(fitted, sides[0], fixed_effects, expected_prices, xp)
    expected = data.with_columns(columns)
    jacobians = _error_jacobians(fitted, expected, fixed_effects, xp)
    errors = [xp.asarray(error) for error in (fitted.xi, fitted.omega) if error is not None]
    centred = xp.stack([error - error.mean() for error in errors])
    precision = factorise("inv", matmul(centred, centred.T) / centred.shape[1])

    # A linear term without price is an instrument already. One with price is taken as expected.
    linear = data.demand.linear
    is_exogenous = (np.array(vector.blocks) == "beta") & ~np.isin(vector.terms, list(linear.forms))
    needs_instrument = _is_free(vector) & ~is_exogenous[vector.searched]
    has_price = np.isin(linear.labels, list(linear.forms))
    price_terms = demand_terms(expected.demand).where(has_price & ~vector.beta_is_searched)
    instruments = {}
    for side, weights in zip(sides, precision, strict=True):
        pairs = zip(weights, jacobians, strict=True)
        blocks = [sum(weight * jacobian[:, needs_instrument] for weight, jacobian in pairs)]
        if side.name == "demand":
            blocks.append(price_terms.values)
        blocks += [_shifters(side, other) for other in sides if other is not side]
        instruments[f"{side.name}_instruments"] = xp.hstack(blocks)
    return data.with_columns(instruments)


def _is_free(vector: ParameterVector) -> Bool[np.ndarray, " P"]:
    fixed = np.zeros_like(vector.searched) if vector.fixed is None else vector.fixed
    return ~fixed[vector.searched]


def _fixed_effects(fitted: FittedModel) -> Float[Any, " N"]:
    """What is left of mean utility beside the linear terms and ξ."""
    demand = fitted.demand
    beta = pick(fitted.setup.vector.places["beta"], fitted.values)
    nonprice = fitted.mean_utilities(beta) - demand.mean_price_utility(beta)
    return nonprice - demand.explained(beta) - inputs.as_array(fitted.xi)


def _expected_outcomes(
    fitted: FittedModel,
    demand_side: EquationTerms,
    fixed_effects: Float[Any, " N"],
    prices: Any,
    xp: Any,
) -> dict[str, Float[Any, " N"]]:
    """Prices and shares where ξ and ω are 0. The user may have given the `prices`."""
    demand = fitted.demand
    values = inputs.as_array(fitted.values)
    parameters = pick(fitted.setup.vector.demand, values)
    has_supply = fitted.explained_costs is not None
    costs = inputs.as_array(fitted.explained_costs) if has_supply else 0 * fixed_effects
    panel = assemble(demand, parameters, fitted.policies_at(values), xi=fixed_effects, costs=costs)
    if prices is None and has_supply:
        solution = panel.solve()
        solved = inputs.as_array(solution.converged)[demand.layout.products.market]
        prices = xp.where(solved, solution.prices, np.nan)
        expected_shares = xp.where(solved, solution.shares, np.nan)
    else:
        prices = _first_stage(demand_side, demand.prices) if prices is None else prices
        expected_shares = panel.measure(shares, prices)
    if xp is np:
        _check_shares(demand, np.asarray(prices), np.asarray(expected_shares))
    return {"prices": xp.asarray(prices), "shares": xp.asarray(expected_shares)}


def _check_shares(demand: DemandModel, prices: np.ndarray, expected_shares: np.ndarray) -> None:
    if (faults := np.flatnonzero(~(expected_shares > 0))).size:
        raise ValueError(
            f"There is no expected share for {demand.layout.row_names(faults)[0]}, "
            f"whose expected price is {prices[faults[0]]:g}. Pass expected_prices."
        )


def _error_jacobians(
    fitted: FittedModel, expected: ModelData, fixed_effects: Float[Any, " N"], xp: Any
) -> list[Float[Any, "N P"]]:
    """Those of ξ and any ω in θ, at the `expected` prices and shares."""
    demand = fitted.demand
    vector = fitted.setup.vector
    values = inputs.as_array(fitted.values)
    theta = xp.asarray(values)[vector.searched]
    # The derivative in a standard deviation may vanish at 0. Beside 0 it follows that in the
    # variance.
    held = inputs.as_array(fitted.held)[vector.searched]
    at_zero = vector.theta_is_taste & _is_free(vector) & held & (theta == 0)
    beside_zero = _BESIDE_ZERO * typical_sizes(demand, vector, values)[vector.searched]
    theta = xp.where(at_zero, beside_zero, theta)

    beta = pick(vector.places["beta"], values)
    concentrated = inputs.array_module(beta).where(vector.beta_is_searched, 0, beta)
    delta = fixed_effects + demand.explained(beta)
    delta += expected.demand.mean_price_utility(concentrated)
    baseline = None if fitted.explained_costs is None else fitted.baseline
    inner_loop = inner_loop_by_size(expected.demand, vector, baseline, None, xp)
    groups = inner_loop.groups
    implied = jax.tree.map(groups.to_rows, inner_loop(theta, xp.asarray(groups.to_slots(delta))))
    jacobians = [implied.delta.jacobian - vector.searched_terms(demand.linear.constant)]
    if baseline is not None:
        transform = CostTransform(log=expected.gmm_terms.costs_type == "log")
        jacobians.append(transform.apply(implied.costs).jacobian)
    return jacobians


def _first_stage(side: EquationTerms, prices: Float[Any, " N"]) -> Float[Any, " N"]:
    """Prices as the instruments and the fixed effects predict them."""
    instruments = side.equation(inputs.float_dtype()).instruments
    within = demean(side.effects, prices)
    return prices - within + matmul(instruments, matmul(within, instruments)) / len(within)


def _shifters(side: EquationTerms, other: EquationTerms) -> Float[Any, "N K"]:
    """The exogenous terms of the `other` side that add something to those of this one."""
    known = {"1", *map(normal_label, side.exogenous.labels)}
    new = other.exogenous.where(
        [normal_label(label) not in known for label in other.exogenous.labels]
    )
    while inputs.is_concrete(side.exogenous.values, new.values):
        both = side.exogenous.beside(new).values
        collinear = first_collinear(both, demean(side.effects, both))
        if collinear is None:
            break
        new = new.where(np.arange(len(new.labels)) != collinear - len(side.exogenous.labels))
    return new.values
