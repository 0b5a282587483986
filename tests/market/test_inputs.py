"""Bad input gets an error that names the cause."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from tests.helpers import BASE_PRICES, COSTS, UTILITY, base, close, run_python

EYE = np.eye(3)
FAULTS = {
    r"costs has shape \(2,\); expected shape \(3,\)": lambda: base(costs=[1.0, 2]),
    r"costs\[1\] is NaN": lambda: base(costs=[1, np.nan, 2]),
    r"costs\[2\] is inf": lambda: base().replace(costs=[1, 1, np.inf]),
    "costs must be an array of real numbers: entry 1 is the text": lambda: base(costs=[1, "2", 3]),
    r"firms\[1\] is missing": lambda: base(firms=["a", None, "b"]),
    r"firms\[2\] is missing": lambda: base(firms=["a", "b", np.nan]),
    r"firms\[0\] is missing": lambda: base(firms=pd.Series([None, 1, 2], dtype="Int64")),
    "firms is missing": lambda: base(firms=None),
    "firms has shape": lambda: base(firms=[0, 1]),
    "ownership row 1 is all zero": lambda: base(ownership=EYE * [1, 0, 1]),
    "ownership row 0 has no positive diagonal": lambda: base(ownership=1 - EYE),
    "New firms would change no price": lambda: base(ownership=EYE).replace(firms=[0, 0, 0]),
    "market is empty.*no products": lambda: base(utility=np.zeros((3, 0))),
    "market is empty.*available": lambda: base(available=[False] * 3),
    r"available\[2\] is 2": lambda: base(available=[0, 1, 2]),
    r"utility has shape \(3,\)": lambda: base(utility=UTILITY[0]),
    r"utility\[0, 0\] is NaN": lambda: base(utility=UTILITY * np.nan),
    r"alpha has shape \(2,\)": lambda: base(jb.LinearPrice([1, 2])),
    r"income\[1\] is -1": lambda: jb.LogIncomePrice(2, [1, -1]),
    "weights has shape": lambda: base(weights=[1.0]),
    "weights sum to 0": lambda: base(weights=np.zeros(3)),
    "outside.* is inf": lambda: base(outside=np.inf),
    r"min_prices\[1\] is 3.0; expected at most max_prices": lambda: base(
        min_prices=[0, 3, 0], max_prices=2
    ),
    "tax_rate.* is -1": lambda: base(tax_rate=-1),
    "size is 0": lambda: base(size=0),
    r"rho is 1.0; expected a number in \[0, 1\)": lambda: base(nests=[0, 0, 1], rho=1.0),
    r"rho\['b'\] is -0.1": lambda: base(nests=["a", "a", "b"], rho={"a": 0.1, "b": -0.1}),
    "rho is missing": lambda: base(nests=[0, 0, 1]),
    "no argument 'cost'": lambda: base().replace(cost=COSTS),
    "price must be a price utility": lambda: jb.MixedLogit(UTILITY, 2.0),
    r"initial_prices\[0\] is NaN": lambda: jb.solve(base(), [np.nan, 1, 1]),
    "prices has shape": lambda: jb.shares(base(), [1.0]),
    "solver must be a solver object": lambda: jb.solve(base(), solver=jb.ZetaFPI),
    "rtol is -1": lambda: jb.solve(base(), rtol=-1),
    "max_steps must be an integer": lambda: jb.solve(base(), max_steps=1.5),
    "Use solve_batch": lambda: jb.solve(jb.stack([base()])),
    "Build it with stack": lambda: jb.solve_batch(base()),
    "markets is empty": lambda: jb.stack([]),
    r"markets\[1\] has LogPrice": lambda: jb.stack([base(), base(jb.LogPrice(3))]),
    "order must be 1, 2 or 4": lambda: jb.ZetaNewton(order=3),
    "costs has shape": lambda: jax.jit(lambda c: base(costs=c))(np.ones(4)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_fault_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        FAULTS[message]()


def test_a_market_does_not_share_memory_with_its_inputs():
    costs = COSTS.copy()
    market = base(costs=costs)
    costs[:] = 0
    close(market.costs, COSTS)


def test_float32_stays_float32():
    market = base(
        jb.LinearPrice(np.float32([2, 1, 0.7])),
        np.float32(UTILITY),
        [0.5, 0.3, 0.2],
        costs=np.float32(COSTS),
    )
    solution = jb.solve(market)
    gradient = jax.grad(lambda c: jb.solve(market.replace(costs=c)).prices.sum())(market.costs)
    assert solution.converged and solution.prices.dtype == gradient.dtype == np.float32
    close(solution.prices, BASE_PRICES, 5e-5)
    assert jb.verify(market, solution.prices).name == "no deviation found"


def test_import_changes_no_setting_and_float64_input_warns_once():
    program = """
import jax, numpy as np
before = dict(jax.config.values)
import jaxbertrand as jb
assert all(jax.config.values[key] == value for key, value in before.items())
market = jb.Market(jb.MixedLogit(np.ones((2, 2)), jb.LinearPrice(np.ones(2))), np.ones(2), [0, 1])
assert jb.solve(market, np.ones(2)).converged
"""
    result = run_python("-W", "always", "-c", program)
    assert result.returncode == 0, result.stderr
    assert result.stderr.count('jax.config.update("jax_enable_x64", True)') == 1


def test_a_dense_request_that_cannot_fit_says_so():
    utility = jb.FactoredUtility(np.zeros(30_000), np.ones((2, 1)), np.ones((30_000, 1)))
    market = jb.Market(
        jb.MixedLogit(utility, jb.LinearPrice(1.0)), np.ones(30_000), np.arange(30_000)
    )
    with pytest.raises(
        ValueError, match=r"30,000 × 30,000 array of 6.71 GiB.*jax.jvp.*set_dense_limit"
    ):
        jb.elasticities(market, market.costs)
    with pytest.raises(ValueError, match="ownership_matrix needs a dense 30,000 × 30,000"):
        jb.ownership_matrix(market.firms)
    previous = jb.set_dense_limit(10)
    try:
        with pytest.raises(ValueError, match="passthrough needs"):
            jb.passthrough(base(), BASE_PRICES)
    finally:
        jb.set_dense_limit(previous)
