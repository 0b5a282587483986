"""The default solver's turns in the native kernel, against the loops in JAX that define them."""

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from bench.difficult import difficult_market, to_market
from tests.backend.test_native import needs_native
from tests.helpers import COSTS, InJax, base, close, quietly

pytestmark = needs_native


def both(solve, market, *start, **options):
    with quietly():
        return [
            jax.device_get(solve(market, *start, solver=solver, **options))
            for solver in (jb.AcceleratedZeta(), InJax())
        ]


@pytest.mark.parametrize(
    "options",
    [
        {"tax_rate": [0.1, 0, 0.3], "unit_tax": 0.2, "min_prices": [0, 0, 4.5], "ownership": 0.4},
        {"price": jb.LogPrice(3), "small_firms": [0, 0, 1], "demand": {"spending": True}},
        {
            "consumer_costs": np.eye(3) / 5,
            "available": [True, False, True],
            "nests": [0, 0, 1],
            "rho": 0.4,
        },
        {"outside": -3000.0, "firms": [0, 0, 0], "ownership": np.ones((3, 3))},
    ],
)
def test_the_same_steps_under_each_policy(options):
    market = base(**{name: value for name, value in options.items() if name != "demand"})
    market = market.replace(demand=market.demand.replace(**options.get("demand", {})))
    for limit in (0, 2, 30, 2000):
        native, expected = both(jb.solve, market, COSTS + 1, max_steps=limit)
        for field in ("status", "steps", "evaluations", "attempts", "restarted"):
            assert getattr(native, field) == getattr(expected, field)
        close(native.prices, expected.prices, 1e-9)
        close(native.shares, expected.shares, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("form", range(3))
def test_the_same_rescue_of_difficult_markets(form):
    """Rounding sends a few long paths apart, so the counts of steps agree only for most."""
    with quietly():
        batch = jb.stack(to_market(difficult_market(seed)[0]) for seed in range(form, 1200, 4))
    native, expected = both(jb.solve_batch, batch)
    rescued = expected.attempts > 1
    assert rescued.sum() > 20
    assert np.mean(native.status.code == expected.status.code) >= 0.99
    assert np.mean(native.attempts[rescued] == expected.attempts[rescued]) > 0.9
    assert np.mean(native.steps[rescued] == expected.steps[rescued]) > 0.3
    solved = native.converged & expected.converged & (native.attempts == expected.attempts)
    close(native.prices[solved], expected.prices[solved], 1e-5)
    assert np.all(native.restarted[solved] == expected.restarted[solved])
