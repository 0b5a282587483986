"""Chamberlain's optimal instruments, in the approximation of Berry, Levinsohn and Pakes (1999)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.backend.compiling import runs_now
from jaxbertrand.estimation.criterion import CostTransform
from jaxbertrand.estimation.equations import (
    EquationTerms,
    demand_terms,
    equations_of,
    needs_instruments,
)
from jaxbertrand.estimation.fitted import FittedModel
from jaxbertrand.estimation.inner_loop import inner_loop_by_size
from jaxbertrand.estimation.parameter_vector import ParameterVector, pick
from jaxbertrand.estimation.search_space import typical_sizes
from jaxbertrand.fitting.gmm import first_collinear
from jaxbertrand.formulas.formula import normal_label
from jaxbertrand.formulas.terms import Design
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
    at_expected_terms = _with_expected_terms(fitted, data, sides)
    columns = _expected_outcomes(at_expected_terms, sides[0], fixed_effects, expected_prices, xp)
    expected = dataclasses.replace(
        data.with_columns(columns).demand,
        linear=at_expected_terms.demand.linear,
        random=at_expected_terms.demand.random,
    )
    jacobians = _error_jacobians(fitted, expected, fixed_effects, xp)
    errors = [xp.asarray(error) for error in (fitted.xi, fitted.omega) if error is not None]
    centred = xp.stack([error - error.mean() for error in errors])
    precision = factorise("inv", matmul(centred, centred.T) / centred.shape[1])

    # An exogenous linear term is an instrument already. Any other is taken as expected.
    is_endogenous = needs_instruments(data)
    is_exogenous = np.isin(np.arange(len(vector.blocks)), vector.places["beta"][~is_endogenous])
    needs_instrument = _is_free(vector) & ~is_exogenous[vector.searched]
    expected_terms = [demand_terms(expected).where(is_endogenous & ~vector.beta_is_searched).values]
    expected_terms += [_first_stage(side, side.endogenous.values) for side in sides[1:]]
    instruments = {}
    for side, weights, terms in zip(sides, precision, expected_terms, strict=True):
        pairs = zip(weights, jacobians, strict=True)
        blocks = [sum(weight * jacobian[:, needs_instrument] for weight, jacobian in pairs), terms]
        blocks += [_shifters(side, other) for other in sides if other is not side]
        instruments[f"{side.name}_instruments"] = _independent(side, xp.hstack(blocks))
    return data.with_columns(instruments)


def _with_expected_terms(
    fitted: FittedModel, data: ModelData, sides: Sequence[EquationTerms]
) -> FittedModel:
    """With each term that uses an `endogenous` column as its side's instruments predict it."""

    def predicted(design: Design, formula: str) -> Design:
        if not (chosen := np.isin(design.labels, data.gmm_terms.endogenous_in(formula))).any():
            return design
        xp = inputs.array_module(data, design.constant)
        constant = xp.where(chosen[None], _first_stage(sides[0], design.constant), design.constant)
        loading = xp.where(chosen[None], _first_stage(sides[0], design.loading), design.loading)
        return design._replace(constant=constant, loading=loading)

    linear = predicted(data.demand.linear, "linear")
    random = predicted(data.demand.random, "random")
    costs = fitted.explained_costs
    if costs is not None and (terms := sides[1].endogenous).labels:
        places = fitted.setup.vector.places["gamma"][
            np.isin(sides[1].regressors.labels, terms.labels)
        ]
        gamma = inputs.as_array(fitted.values)[places]
        shift = matmul(_first_stage(sides[1], terms.values) - terms.values, gamma)
        is_log = data.gmm_terms.costs_type == "log"
        costs = inputs.as_array(costs)
        costs = costs * inputs.array_module(shift).exp(shift) if is_log else costs + shift
    demand = dataclasses.replace(data.demand, linear=linear, random=random)
    return fitted._replace(data=demand, explained_costs=costs)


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
    fitted: FittedModel, expected: DemandModel, fixed_effects: Float[Any, " N"], xp: Any
) -> list[Float[Any, "N P"]]:
    """Those of ξ and any ω in θ, at the `expected` prices, shares and terms."""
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
    delta = fixed_effects + expected.explained(beta)
    delta += expected.mean_price_utility(concentrated)
    baseline = None if fitted.explained_costs is None else fitted.baseline
    inner_loop = inner_loop_by_size(expected, vector, baseline, None, xp)
    groups = inner_loop.groups
    implied = jax.tree.map(groups.to_rows, inner_loop(theta, xp.asarray(groups.to_slots(delta))))
    jacobians = [implied.delta.jacobian - vector.searched_terms(expected.linear.constant)]
    if isinstance(fitted.data, ModelData) and baseline is not None:
        transform = CostTransform(log=fitted.data.gmm_terms.costs_type == "log")
        jacobians.append(transform.apply(implied.costs).jacobian)
    return jacobians


def _first_stage(side: EquationTerms, columns: Float[Any, "N ..."]) -> Float[Any, "N ..."]:
    """Prices or terms, as the instruments and the fixed effects predict them."""
    if not columns.size:
        return columns
    instruments = side.equation(inputs.float_dtype()).instruments
    within = demean(side.effects, columns)
    return columns - within + matmul(instruments, matmul(instruments.T, within)) / len(within)


def _shifters(side: EquationTerms, other: EquationTerms) -> Float[Any, "N K"]:
    """The exogenous terms of the `other` side that this one does not have."""
    known = {"1", *map(normal_label, side.exogenous.labels)}
    is_new = [normal_label(label) not in known for label in other.exogenous.labels]
    return other.exogenous.where(is_new).values


def _independent(side: EquationTerms, columns: Float[Any, "N n"]) -> Float[Any, "N m"]:
    """Those that add to the side's exogenous terms and to each other, if that is known."""
    exogenous = side.exogenous.values
    if not inputs.is_concrete(exogenous, columns):
        return columns
    both = np.hstack([exogenous, columns])
    within = demean(side.effects, both)
    kept = np.arange(both.shape[1])
    while (collinear := first_collinear(both[:, kept], within[:, kept])) is not None:
        kept = np.delete(kept, collinear)
    return both[:, kept[kept >= exogenous.shape[1]]]
