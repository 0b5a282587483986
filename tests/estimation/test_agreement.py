"""The objective, the estimates and their errors against PyBLP's, or against finite differences."""

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from tests.estimation.generated import DRAWS, MARKETS, PRODUCTS, by_pyblp, tables
from tests.helpers import close, differences, quietly

LINEAR = {"linear": "1 + prices + x"}
MIXED = LINEAR | {"random": "0 + x + prices"}
SIGMA = np.diag([0.8, 0.2])
CASES = {
    "logit, clustered": (LINEAR, {"clusters": "clustering_ids"}),
    "two fixed effects": ({"linear": "0 + prices + x", "absorb": ["brand", "clustering_ids"]}, {}),
    "a rho for each nest": (LINEAR, {"rho": np.array([0.2, 0.4]), "steps": 1}),
    "a full sigma": (MIXED, {"sigma": np.array([[0.8, 0], [0.05, 0.2]])}),
    "lognormal, with demographics": (
        {"linear": "1 + x", "random": "0 + x + I(-prices)", "demographics": "1 + wealth"}
        | {"rc_types": ["linear", "log"]},
        {"sigma": SIGMA, "pi": np.array([[0, 0.5], [0.6, 0]]), "initial_update": True},
    ),
    "logistic, scaled, partly available": (
        LINEAR | {"random": "0 + x", "rc_types": ["logit"], "epsilon_scale": 1.5},
        {"sigma": np.array([[1.0]]), "steps": 1},
    ),
    "mixed and nested, with log costs": (
        MIXED | {"supply": "1 + x + w", "costs_type": "log"},
        {"sigma": SIGMA, "rho": 0.3, "beta": [np.nan, -1.5, np.nan], "steps": 1},
    ),
    "supply with an ownership matrix": (
        LINEAR | {"supply": "1 + x + w"},
        {"beta": [np.nan, -1.5, np.nan], "clusters": "clustering_ids"},
    ),
}
SLOW = (
    "lognormal, with demographics",
    "logistic, scaled, partly available",
    "mixed and nested, with log costs",
)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in CASES]
)
def test_estimates_agree_with_pyblp(name):
    (model, options), (products, agents) = CASES[name], tables(list(CASES).index(name))
    rng = np.random.default_rng(0)
    if "rho" in options:
        products = products.assign(nesting_ids=products.nest)
    if "available" in name:
        seen = rng.uniform(0.3, 1, (PRODUCTS, MARKETS * DRAWS))
        agents = agents.assign(**{f"availability{j}": seen[j] for j in range(PRODUCTS)})
    if "ownership" in name:
        rows = np.where(products.firm_ids.to_numpy()[:, None] == np.arange(PRODUCTS) // 3, 1, 0.2)
        products = products.assign(**{f"ownership{j}": rows[:, j] for j in range(PRODUCTS)})
    agents = agents if "random" in model else None
    with quietly():
        ours = jb.estimate(jb.Specification(products, agents, **model), **options)
    theirs = by_pyblp(products, agents, model, options)
    assert ours.converged
    close(ours.objective, theirs.objective.item(), 1e-6)
    close(ours.xi, theirs.xi.ravel(), 0, 1e-5)
    for block in ("beta", "sigma", "pi", "rho", "gamma"):
        if (values := getattr(theirs, block)).size:
            close(np.ravel(getattr(ours, block)), values.ravel(), 1e-4, 1e-6)
            errors = np.ravel(getattr(ours, f"{block}_se")), getattr(theirs, f"{block}_se").ravel()
            close(*np.nan_to_num(errors), 1e-4)


BEYOND_PYBLP = {
    "subnests": (LINEAR, {"rho": 0.2, "subnest_rho": 0.4}),
    "spending, with taxes": (
        {"linear": "1 + log(prices) + x", "supply": "1 + x + w", "spending": True},
        {"beta": {"log(prices)": -6}, "tax_rate": 0.1},
    ),
    "the income form": ({"linear": "1 + x + log(1 - prices/income)"}, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BEYOND_PYBLP)
def test_the_estimates_minimise_the_objective_of_the_panel(name):
    """`Specification.panel` finds ξ and costs by other code, and this does the GMM by hand."""
    (model, options), (products, agents) = BEYOND_PYBLP[name], tables()
    if name == "subnests":
        # A panel needs subnest_rho of at least rho, which the estimates from this seed are.
        products, _ = tables(4)
        products = products.assign(nesting_ids=products.nest, subnesting_ids=products.kind)
    model = jb.Specification(products, agents if "income" in name else None, **model)
    with quietly():
        found = jb.estimate(model, **options, steps=1)
    one = np.ones(len(products))
    demand = np.column_stack([one, products.x, products.filter(like="demand_instruments")])
    supply = np.column_stack([one, products.x, products.w, products.filter(like="supply_instr")])

    def objective(values):
        blocks = {k: values[np.array(found.table.parameter) == k] for k in found.table.parameter}
        gamma = blocks.pop("gamma", None)
        with quietly():
            panel = model.panel(**blocks, tax_rate=options.get("tax_rate"))
        pairs = [(demand, np.asarray(panel.xi))]
        pairs += (
            [] if gamma is None else [(supply, np.asarray(panel.costs) - supply[:, :3] @ gamma)]
        )
        return sum(np.sum((np.linalg.qr(z)[0].T @ error) ** 2) for z, error in pairs)

    values = np.asarray(found.values)
    close(found.objective, objective(values), 1e-8)
    slopes = differences(objective, values) * np.asarray(found.standard_errors)
    close(slopes[values != 0], 0, atol=1e-5 * found.objective)


@pytest.mark.slow
def test_estimation_runs_under_jit_and_vmap():
    model = jb.Specification(*tables(), **MIXED)
    starts = np.array([[0.8, 0.2], [0.5, 0.0]])
    traced = jax.jit(jax.vmap(lambda sigma: jb.estimate(model, sigma)))(starts)
    assert traced.converged.all() and traced.sigma[1, 1, 1] == 0
    for k, sigma in enumerate(starts):
        with quietly():
            eager = jb.estimate(model, sigma)
        close([*traced.beta[k], traced.objective[k]], [*eager.beta, eager.objective], 1e-6)
        close(np.nan_to_num(traced.sigma_se[k]), np.nan_to_num(eager.sigma_se), 1e-5)
