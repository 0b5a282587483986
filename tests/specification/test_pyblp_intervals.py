"""Intervals and edits of panels from PyBLP, with absorbed effects, costs and a σ of 0."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from jaxbertrand.examples.datasets import import_pyblp, quiet_pyblp
from tests.estimation import test_intervals, test_zeros
from tests.helpers import close, quietly, warns

pyblp = import_pyblp()
PRODUCTS = test_intervals.table().assign(
    demand_instruments0=lambda t: t.w,
    demand_instruments1=lambda t: t.w**2,
    supply_instruments0=lambda t: t.x**2,
    clustering_ids=lambda t: t.market_ids,
    brand=lambda t: np.array(["a", "b"])[t.product_ids % 2],
    cell=lambda t: t.groupby(["year", "brand"]).ngroup(),
    imported=lambda t: t.product_ids > 2,
)


def solved(linear, absorb=None, **options):
    with quiet_pyblp():
        problem = pyblp.Problem(pyblp.Formulation(linear, absorb=absorb), PRODUCTS)
        return problem.solve(method="1s", **options)


def entrants_error(results):
    with quietly():
        xi = float(jb.from_pyblp(results).xi[0])
    entrant = PRODUCTS.iloc[[0]].assign(product_ids=99, x=1.9, xi=xi, costs=1.0)
    products = pd.concat([PRODUCTS, entrant], ignore_index=True)

    def share(panel):
        return panel.replace(products=products).measure(jb.shares)[-1]

    return jb.interval_from_pyblp(share, results).standard_error


@pytest.mark.parametrize(
    "effects, errors",
    [
        ("C(firm_ids)", "robust"),
        ("C(firm_ids)", "unadjusted"),
        ("C(firm_ids) + C(year):brand", "clustered"),
    ],
)
def test_an_entrants_interval_is_the_same_with_absorbed_effects_as_with_dummies(effects, errors):
    dummies = solved(
        f"1 + prices + x + {effects.replace('C(year):brand', 'C(cell)')}", se_type=errors
    )
    absorbed = solved("prices + x", effects, se_type=errors)
    close(entrants_error(absorbed), entrants_error(dummies), 1e-5)


def test_an_edit_to_an_absorbed_label_is_warned_of():
    panel = jb.from_pyblp(solved("prices + x", "C(firm_ids) + C(year):brand"))
    panel.replace(products=PRODUCTS.assign(x=1.0, firm_ids=0))
    for edit in ({"year": 2010}, {"brand": "a"}):
        with warns(f"column '{min(edit)}'.* absorbed into xi"):
            panel.replace(products=PRODUCTS.assign(**edit))


@functools.cache
def panel_with_costs():
    formulas = ("1 + prices + x", "0 + x", "1 + log(w) + brand + imported + C(year)")
    with quiet_pyblp():
        problem = pyblp.Problem(
            tuple(map(pyblp.Formulation, formulas)),
            PRODUCTS,
            integration=pyblp.Integration("product", 3),
        )
        fixed = pyblp.Optimization("return")
        results = problem.solve(0.1, beta=[None, -1.5, None], method="1s", optimization=fixed)
    return jb.from_pyblp(results)


@pytest.mark.parametrize(
    "name, value", [("w", 0.5), ("brand", "a"), ("brand", "b"), ("imported", True), ("year", 2011)]
)
def test_an_edit_to_a_cost_term_is_warned_of_unless_costs_are_given(name, value, tmp_path):
    jb.save(panel_with_costs(), tmp_path / "panel.jb")
    edited = PRODUCTS.assign(**{name: value})
    for panel in (panel_with_costs(), jb.load(tmp_path / "panel.jb")):
        panel.replace(products=PRODUCTS.assign(x=1.0))
        panel.replace(products=edited, costs=panel.costs)
        with warns(f"'{name}' is a term of the cost function"):
            panel.replace(products=edited)


@pytest.mark.parametrize("sigma, key", [(1e-9, None), (0.0, None), (1e-9, jax.random.key(0))])
def test_a_sigma_at_zero_is_held(sigma, key):
    """The expected error is that of PyBLP's plain logit."""
    products = test_zeros.table(test_zeros.seed_with_a_minimum_at_zero())
    linear, random = map(pyblp.Formulation, ("1 + prices + x", "0 + x"))
    with quiet_pyblp():
        logit = pyblp.Problem(linear, products).solve()
        problem = pyblp.Problem(
            (linear, random), products, integration=pyblp.Integration("product", 5)
        )
        if sigma:
            results = problem.solve(sigma, optimization=pyblp.Optimization("return"))
        else:
            results = problem.solve(0.5, optimization=pyblp.Optimization("l-bfgs-b"))
    assert results.sigma.item() == sigma

    def elasticity(panel):
        return panel.measure(jb.elasticities)[0, 0]

    with quietly(), warns(r"is 0, or next to it, for sigma\[x\]"):
        interval = jb.interval_from_pyblp(elasticity, results, key, draws=300)
    expected = logit.beta_se[1, 0] * products.prices[0] * (1 - products.shares[0])
    close(interval.standard_error, expected, 1e-4 if key is None else 0.1)
