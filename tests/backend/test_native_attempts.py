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
    """Rounding sends long paths apart, so counts are held to what a nudge does to JAX's own."""
    cases = [difficult_market(seed)[0] for seed in range(form, 1200, 4)]
    with quietly():
        batch = jb.stack(map(to_market, cases))
    native, expected = both(jb.solve_batch, batch)
    rescued = expected.attempts > 1
    assert rescued.sum() > 20
    assert np.mean(native.status.code == expected.status.code) >= 0.99
    with quietly():
        nudged = jb.solve_batch(batch.replace(costs=batch.costs * (1 + 1e-15)), solver=InJax())
    for count in ("attempts", "steps"):
        ours, by_rounding = (
            np.sum((getattr(found, count) != getattr(expected, count))[rescued])
            for found in (native, nudged)
        )
        assert ours <= by_rounding + 3 * np.sqrt(by_rounding + 1)
    solved = native.converged & expected.converged & (native.attempts == expected.attempts)
    # Two paths that have parted may end at two equilibria, which the dense checker must confirm.
    parted = solved & (native.steps != expected.steps)
    parted &= ~np.isclose(native.prices, expected.prices, 1e-5, 0).all(axis=1)
    assert parted.sum() <= 2
    for t in np.flatnonzero(parted):
        assert cases[t].judge(native.prices[t, : cases[t].costs.size]) == "equilibrium"
    solved &= ~parted
    close(native.prices[solved], expected.prices[solved], 1e-5)
    assert np.all(native.restarted[solved] == expected.restarted[solved])
