"""Named models against their utilities written out, and draws against normal moments."""

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from tests.helpers import close, differences, quietly

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X, PRICES, BETA = RNG.uniform(0, 1, (3, 2)), np.array([2.0, 3, 2.5]), np.array([0.5, 1.0])
NODES, TRAITS, PI = RNG.normal(size=(6, 4)), RNG.normal(size=(6, 1)), RNG.normal(0, 0.1, (4, 1))
DRAWS, INCOME = jb.draws.Draws(NODES, np.full(6, 1 / 6)), np.exp(2 + 0.3 * NODES[:, 2])
NORMAL, MIXED = (BETA + 0.2 * NODES[:, :2]) @ X.T, 0.2 * NODES + TRAITS @ PI.T
LEFT, STEP = np.log(1 - PRICES / INCOME[:, None]), np.where(INCOME < 7, 5, 8)[:, None]
CORRELATED = {
    "alpha": 1.0,
    "beta": BETA,
    "sigma": np.full(4, 0.2),
    "demographics": TRAITS,
    "pi": PI,
}
MODELS = {
    "boyd_mellman": (
        {
            "log_alpha": 0.1,
            "log_alpha_sd": 0.3,
            "log_beta": BETA,
            "log_beta_sd": 0.2,
            "signs": [1, -1],
        },
        np.exp(BETA + 0.2 * NODES[:, :2]) * [1, -1] @ X.T
        - np.outer(np.exp(0.1 + 0.3 * NODES[:, 2]), PRICES),
        -np.inf,
    ),
    "blp_1995": (
        {
            "alpha": 5.0,
            "beta": BETA,
            "beta_sd": 0.2,
            "log_income": 2,
            "log_income_sd": 0.3,
            "outside": 1,
            "outside_sd": 0.5,
        },
        NORMAL + 5 * LEFT,
        1 + 0.5 * NODES[:, 3],
    ),
    "petrin": (
        {
            "alphas": [5.0, 8],
            "thresholds": [7.0],
            "beta": BETA,
            "beta_sd": 0.2,
            "income": INCOME,
            "demographics": TRAITS,
            "pi": PI[:2],
        },
        (BETA + MIXED[:, :2]) @ X.T + STEP * LEFT,
        0,
    ),
    "nevo": (
        CORRELATED,
        (BETA + MIXED[:, :2]) @ X.T - np.outer(1 + MIXED[:, 2], PRICES),
        MIXED[:, 3],
    ),
    "blp_2004": (
        CORRELATED,
        (BETA + MIXED[:, :2]) @ X.T - np.outer(np.exp(-1 - MIXED[:, 2]), PRICES),
        MIXED[:, 3],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_model_has_its_utility_and_is_differentiable(name):
    parameters, utility, outside = MODELS[name]

    @jax.jit
    def shares(x):
        demand = getattr(jb.models, name)(x, DRAWS, **parameters)
        return jb.shares(jb.Market(demand, np.ones(3), [0, 1, 2]), PRICES)

    odds = np.exp(utility)
    close(shares(X), (odds / (np.exp(outside) + odds.sum(1))[:, None]).mean(0), 1e-12)
    close(jax.jit(jax.jacfwd(shares))(X), differences(shares, X), 1e-6)


@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        (lambda: jb.draws.monte_carlo(KEY, 4096, 2), 0.05),
        (lambda: jb.draws.sobol(KEY, 4096, 2), 2e-3),
        (lambda: jb.draws.halton(KEY, 4096, 2), 2e-3),
        (lambda: jb.draws.gauss_hermite(9, 2), 1e-10),
        (lambda: jb.draws.importance(jb.draws.gauss_hermite(15, 2), [0.4, -0.2], 1.1), 1e-7),
    ],
)
def test_draws_integrate_a_lognormal_mean(make, tolerance):
    nodes, weights = make()
    close(weights @ np.exp(nodes @ np.array([0.5, -0.3])), np.exp(0.17), tolerance)


def test_generated_vehicle_markets():
    for model in ("blp", "boyd_mellman"):
        with quietly():
            market = jax.jit(lambda key, m=model: jb.vehicle_market(key, m, draws=50))(KEY)
        assert market.demand.shape == (50, 993) and len(market.firm_labels) == 38
        assert jb.solve(market).converged
