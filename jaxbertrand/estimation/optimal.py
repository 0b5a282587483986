"""Chamberlain's optimal instruments, in the approximation of Berry, Levinsohn and Pakes (1999)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.backend.compiling import runs_now
from jaxbertrand.estimation.baseline import Baseline
from jaxbertrand.estimation.criterion import Costs
from jaxbertrand.estimation.equations import Side, demand_terms, sides_of
from jaxbertrand.estimation.trials import Trials
from jaxbertrand.estimation.unknowns import Vector, pick, typical_sizes
from jaxbertrand.fitting.gmm import first_collinear
from jaxbertrand.formulas.formula import normal_label
from jaxbertrand.measures.quantities import shares
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.fixed_effects import demean
from jaxbertrand.numerics.linear import factorise
from jaxbertrand.panels.assembly import assemble
from jaxbertrand.specification.specification import Specification
from jaxbertrand.support import inputs

_BESIDE_ZERO = 1e-3
"""As a part of the parameter's typical size."""


class Fitted(NamedTuple):
    """Estimates, with the mean utility and the costs that they give if ξ and ω are 0.

    Attributes:
        effects: what is then left of mean utility beside the linear terms.
    """

    vector: Vector
    values: Float[Any, " V"]
    errors: Sequence[Float[Any, " N"]]
    effects: Float[Any, " N"]
    costs: Float[Any, " N"] | None
    held: Bool[Any, " V"]


def with_optimal_instruments(
    model: Specification, baseline: Baseline, fitted: Fitted, prices: Float[Any, " N"] | None
) -> Specification:
    """The slopes of the errors in each parameter where both errors are 0, over their covariance.

    `prices` are the expected ones, if the user has them.
    """
    demand = model._with_shares()
    vector, values, errors, effects, costs, held = fitted
    xp = np if runs_now(model, fitted.values, prices) else jax.numpy
    searched = vector.searched[vector.places["beta"]]
    parameters = pick(vector.demand, values)
    sides = sides_of(model, ~searched)
    x = xp.asarray(values)[vector.searched]
    policies = baseline.policies_at(x[vector.own_places()])
    panel = assemble(
        demand, parameters, policies, xi=effects, costs=0 * effects if costs is None else costs
    )
    if prices is None and costs is not None:
        solution = panel.solve()
        solved = inputs.as_array(solution.converged)[demand.layout.products.market]
        prices, sold = (xp.where(solved, a, np.nan) for a in (solution.prices, solution.shares))
    else:
        prices = _first_stage(sides[0], demand.prices) if prices is None else prices
        sold = panel.measure(shares, prices)
    if xp is np and not (known := np.asarray(sold) > 0).all():
        raise ValueError(
            f"There is no expected share for {demand.layout.row_names(np.flatnonzero(~known))[0]}, "
            f"whose expected price is {np.asarray(prices)[~known][0]:g}. Pass expected_prices."
        )
    expected = model._with_columns(
        {"prices": xp.asarray(prices), "shares": xp.asarray(sold)}
    )._model

    trials = Trials(expected, vector, None if costs is None else baseline, None, xp)
    quality = effects + demand.explained(parameters.beta)
    quality += expected.mean_price_utility(inputs.as_array(parameters.beta) * ~searched)
    to_slots = demand.layout.products.to_slots
    to_rows = demand.layout.products.to_rows
    # The slope in a standard deviation may vanish at 0. Beside 0 it follows that in the variance.
    is_taste = np.isin(vector.blocks, ["sigma", "pi"])[vector.searched]
    is_free = np.True_ if vector.fixed is None else ~vector.fixed[vector.searched]
    beside_zero = _BESIDE_ZERO * typical_sizes(demand, vector, values)[vector.searched]
    x = xp.where(is_taste & is_free & held[vector.searched] & (x == 0), beside_zero, x)
    found = jax.tree.map(to_rows, trials(x, xp.asarray(to_slots(quality))))
    slopes = [found.quality.slopes - vector.searched_terms(demand.linear.constant)]
    if costs is not None:
        slopes.append(Costs(model._estimation.costs_type == "log").outcome(found.costs).slopes)
    centred = xp.stack([error - error.mean() for error in map(xp.asarray, errors)])
    weights = factorise("inv", matmul(centred, centred.T) / centred.shape[1])

    # A linear term without price is an instrument already. One with price is taken as expected.
    blocks, terms = (np.array(a, object)[vector.searched] for a in (vector.blocks, vector.terms))
    kept = is_free & ((blocks != "beta") | np.isin(terms, list(demand.linear.forms)))
    priced = demand_terms(expected).where(
        np.isin(demand.linear.labels, list(demand.linear.forms)) & ~searched
    )
    columns = {}
    for side, row in zip(sides, weights, strict=True):
        parts = [sum(weight * slope[:, kept] for weight, slope in zip(row, slopes, strict=True))]
        parts += [priced.values] * (side is sides[0])
        parts += [_shifters(side, other) for other in sides if other is not side]
        columns[f"{side.name}_instruments"] = xp.hstack(parts)
    return model._with_columns(columns)


def _first_stage(side: Side, prices: Float[Any, " N"]) -> Float[Any, " N"]:
    """Prices as the instruments and the fixed effects predict them."""
    instruments = side.equation(inputs.float_dtype()).instruments
    within = demean(side.effects, prices)
    return prices - within + matmul(instruments, matmul(within, instruments)) / len(within)


def _shifters(side: Side, other: Side) -> Float[Any, "N K"]:
    """The exogenous terms of the `other` side that add something to those of this one."""
    known = {"1", *map(normal_label, side.exogenous.labels)}
    new = other.exogenous.where(
        [normal_label(label) not in known for label in other.exogenous.labels]
    )
    while inputs.is_concrete(both := side.exogenous.beside(new).values):
        if (k := first_collinear(both, demean(side.effects, both))) is None:
            break
        new = new.where(np.arange(len(new.labels)) != k - len(side.exogenous.labels))
    return new.values
