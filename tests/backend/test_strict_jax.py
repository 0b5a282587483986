"""The package under the settings with which careful users run JAX."""

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from bench.difficult import RootPrice
from tests.helpers import ALPHA, BASE_PRICES, COSTS, UTILITY, base, close
from tests.specification.test_from_tables import AGENTS, ESTIMATES, PRODUCTS, TERMS, build


@pytest.fixture(autouse=True)
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
    ):
        yield


def in_float32(market):
    return jax.tree.map(lambda a: a.astype("float32") if a.dtype == float else a, market)


MARKETS = {
    "linear": base,
    "float32 income": lambda: in_float32(
        base(jb.LogIncomePrice(4, [6, 10, 14]), max_prices=[9, 2.5, 9])
    ),
    "nests, curve and log": lambda: base(
        jb.LogPrice(ALPHA + 2), nests=[0, 0, 1], rho=0.3, cost_curve=jb.PowerCosts(0.2)
    ),
    "own form and ownership": lambda: base(RootPrice(ALPHA + 1), ownership=np.eye(3) + 0.1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MARKETS)
def test_solves_derivatives_and_verdicts(name):
    market = MARKETS[name]()
    solution = jb.solve(market, history=True, max_steps=60)
    assert solution.converged and "Converged" in str(solution)
    close(solution.history.prices[solution.steps], solution.prices, 1e-6)
    slope = jax.jit(jax.grad(lambda c: jb.solve(market.replace(costs=c)).prices.sum()))(
        market.costs
    )
    close(slope, jb.passthrough(market, solution.prices).sum(axis=0), 1e-3, 1e-5)
    assert jb.verify(market, solution.prices).name == "no deviation found"
    assert jb.compensating_variation(market, solution.prices, market, 1.1 * solution.prices) > 0
    for measure in (
        jb.elasticities,
        jb.diversion_ratios,
        jb.hhi,
        jb.implied_costs,
        jb.firm_profits,
        jb.consumer_surplus,
    ):
        assert np.isfinite(measure(market, solution.prices)).all()


@pytest.mark.parametrize(
    "solver",
    [
        jb.ZetaFPI(),
        jb.EtaNewton(jacobian="closed_form"),
        jb.GradientNewton(jacobian="closed_form"),
        jb.ZetaNewton(jacobian="differences"),
        jb.GaussNewton(),
        jb.Tatonnement(),
    ],
    ids=lambda s: type(s).__name__,
)
def test_other_solvers(solver):
    close(jb.solve(base(), 0.9 * BASE_PRICES, solver=solver).prices, BASE_PRICES)


@pytest.mark.slow
def test_tables_batches_and_intervals():
    panel = build()
    report = jb.compare(panel, panel.replace(firms={"B": "C"}), verify=False)
    close(report.products.price_before, PRODUCTS.prices)
    model = jb.Specification(PRODUCTS, AGENTS, **TERMS)

    def mean_price(beta):
        return (
            model.panel(**{**ESTIMATES, "beta": beta}).replace(unit_tax=0.1).solve().prices.mean()
        )

    arguments = mean_price, np.array(ESTIMATES["beta"]), 1e-4 * np.eye(2)
    sampled = jb.bootstrap(*arguments, jax.random.key(0), draws=200)
    close(sampled.standard_error, jb.delta_method(*arguments).standard_error, 0.25)


def test_generated_markets_and_searches():
    key = jax.random.key(0)
    for model in ("blp", "boyd_mellman"):
        market = jax.jit(lambda k, m=model: jb.vehicle_market(k, m, products=5, firms=2, draws=8))(
            key
        )
        assert jb.solve(market).converged
    nodes = jb.draws.importance(jb.draws.gauss_hermite(2, 3), 0.1, 1.1)
    assert jb.models.nevo(UTILITY[:, :1], nodes, alpha=1, beta=1, sigma=np.ones(3) / 9).shape == (
        8,
        3,
    )
    close(jb.find_equilibria(base(), key, 4)[0].prices, BASE_PRICES)
    close(jb.upward_pricing_pressure(base(), base(), BASE_PRICES), 0, atol=1e-12)
    run = jb.monte_carlo(
        lambda k: base(costs=COSTS + jax.random.uniform(k)),
        lambda _, s: s.prices,
        key,
        4,
        progress=False,
    )
    assert run.failures == 0


def test_estimation():
    x, z = UTILITY.reshape(9, 1), np.arange(18.0).reshape(9, 2) ** 0.5
    iv = jb.LinearIV(x, z, absorb=(np.arange(9) % 2, np.arange(9) // 5))
    result = jb.fit(
        lambda b: jb.gmm_objective(iv.moments(2 * x[:, 0], b), iv.weights),
        np.zeros(1),
        progress=False,
    )
    close(result.parameters, 2, 1e-4)
    assert (
        jb.sandwich_covariance(lambda b: iv.moments(z[:, 0], b), result.parameters, iv.weights) > 0
    )
