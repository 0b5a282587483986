"""Intervals that are too narrow, failures that hide, and precision that is lost."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from tests.helpers import COSTS, base, close, quietly, run_python, warns

KEY, VARIANCES = jax.random.key(0), np.diag([0.01, 0.001])


def mean_price(x):
    return jb.solve(base(costs=COSTS * x["scale"] + x["shift"])).prices.mean()


@pytest.mark.slow
def test_integer_estimates_are_numbers_too():
    estimates = {"scale": 1, "shift": 0.0}
    interval = jb.delta_method(mean_price, estimates, VARIANCES)
    close(interval.standard_error, 0.1666, 0, 5e-5)
    assert "95% interval" in str(interval) and f"{float(interval.upper):.5g}" in str(interval)
    close(jb.bootstrap(mean_price, estimates, VARIANCES, KEY).standard_error, 0.1666, 0.08)
    data = np.array([[1.0, 0], [3, 1], [-1, -1]])
    covariance = jb.sandwich_covariance(lambda m: data - jnp.stack(m), (1, 0.0))
    close(covariance, np.cov(data.T, ddof=0) / 3)
    with warns(r"parameters\['a'\] is an integer"):
        jb.fit(lambda x: (x["a"] - x["b"]) ** 2, {"a": 1, "b": 0.0}, progress=False)


def test_a_covariance_is_matched_by_label():
    def total(x):
        return x["a"] + 10 * x["b"]

    labelled = pd.DataFrame(VARIANCES, ["b", "a"], ["b", "a"])
    series = pd.Series({"b": 1, "a": 2})
    for arguments in (({"b": 1.0, "a": 2.0}, labelled), (series, labelled), (series, VARIANCES)):
        close(jb.delta_method(total, *arguments).standard_error, 1.001**0.5)
    with warns("read in the order a, b"):
        jb.delta_method(total, {"b": 1.0, "a": 2.0}, VARIANCES)


def solved(alpha):
    return jb.solve(base(jb.LogPrice(alpha)), max_steps=200)


HIDDEN = {
    "count": lambda alpha: jnp.sum(solved(alpha).prices > 5),
    "compiled threshold": jax.jit(lambda alpha: alpha * (solved(alpha).prices[0] > 5)),
    "inside vmap": lambda alpha: jax.vmap(solved)(jnp.stack([alpha, 3])).prices.max() > 5,
    "inside while": lambda alpha: jax.lax.while_loop(
        lambda n: n < 1, lambda n: n + 1 + solved(alpha).steps, 0
    ),
    "inside a loop": lambda alpha: jax.lax.map(solved, jnp.stack([3, alpha])).steps.sum(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HIDDEN)
def test_bootstrap_counts_failures_that_have_no_slope(name):
    with quietly():
        HIDDEN[name](2.0)
        # A function that is NaN where demand is inelastic counts those draws without any solve.
        expected = jb.bootstrap(lambda a: jnp.sqrt(a - 1), 2.0, [[4.0]], KEY, draws=30).failures
    with warns("bootstrap draws"):
        assert jb.bootstrap(HIDDEN[name], 2.0, [[4.0]], KEY, draws=30).failures == expected > 0


@pytest.mark.slow
def test_a_failed_market_spoils_no_other_interval():
    def prices(alpha):
        return jax.vmap(solved)(jnp.stack([alpha, alpha / 10])).prices[:, 0]

    with warns("30 of 30"):
        interval = jb.bootstrap(prices, 3.0, [[0.01]], KEY, draws=30)
    assert interval.lower[0] < solved(3.0).prices[0] < interval.upper[0]
    assert np.isnan(interval.lower[1])
    with warns("a market failed"):
        assert np.isnan(jb.delta_method(HIDDEN["count"], 0.5, [[0.01]]).standard_error)
    with warns("no slope"):
        jb.delta_method(HIDDEN["count"], 3.0, [[0.01]])


def test_float32_inversion_has_converged_only_if_the_shares_match():
    rng, outcomes = np.random.default_rng(0), []
    for level in np.geomspace(1, 1e7, 30):
        utility = np.float32(rng.normal(0, 3, (4, 3)) - level)
        prices, shares = np.ones(3, "float32"), np.float32(rng.dirichlet(np.ones(4))[:3])
        with quietly():
            result = jb.invert_shares(jb.MixedLogit(utility, jb.LinearPrice(1.0)), prices, shares)
        outcomes.append(bool(result.converged))
        if result.converged:
            odds = np.exp(np.float64(utility) + np.float64(result.mean_utilities) - 1)
            close((odds / (1 + odds.sum(axis=1, keepdims=True))).mean(axis=0), shares, 1e-3)
    assert all(outcomes[:10]) and not outcomes[-1]


@pytest.mark.slow
def test_a_float64_pickle_warns_when_it_is_opened_in_float32(tmp_path):
    market = base(firms=[*"aab"])
    assert pickle.loads(pickle.dumps(market)).firms.tolist() == [*"aab"]
    for name, value in {"market": market, "solution": jb.solve(market)}.items():
        (tmp_path / name).write_bytes(pickle.dumps(value))
        result = run_python(
            "-c", f"import pickle; pickle.load(open({str(tmp_path / name)!r}, 'rb'))"
        )
        assert result.returncode == 0 and "cutting float64 input to float32" in result.stderr
