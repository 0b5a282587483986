"""Intervals over supplied draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from tests.helpers import ALPHA, COSTS, base, close, warns

DRAWS = np.random.default_rng(0).lognormal(np.log(ALPHA), 0.2, (67, 3))


def prices(alpha, **options):
    return jb.solve(base(jb.LinearPrice(alpha), **options)).prices


def test_the_interval_is_that_of_a_plain_loop():
    def results(draw):
        return {"prices": prices(draw["alpha"]), "cost": jnp.asarray(COSTS)[draw["product"]]}

    products = np.arange(len(DRAWS)) % 3
    interval = jb.posterior_interval(results, {"alpha": DRAWS, "product": products}, level=0.8)
    looped = np.array([prices(alpha) for alpha in DRAWS])
    close(interval.estimate["prices"], looped.mean(axis=0))
    close(interval.standard_error["prices"], looped.std(axis=0, ddof=1), 1e-6)
    close([interval.lower["prices"], interval.upper["prices"]], np.quantile(looped, [0.1, 0.9], 0))
    close(interval.estimate["cost"], COSTS[products].mean())
    assert interval.failures == 0


def test_a_failed_market_is_counted_and_spoils_no_other():
    batch = jb.stack([base(), base()])
    costs = np.tile(COSTS, (6, 2, 1)) + np.arange(6)[:, None, None] / 10
    costs[2, 1] = np.nan

    def results(costs):
        solved = jb.solve_batch(batch.replace(costs=costs)).prices[:, 0]
        return solved, (solved > 0).sum()

    looped = np.array([jb.solve(base(costs=c)).prices[0] for c in costs[:, 0]])
    with warns("failed in 1 of 6 posterior draws"):
        eager = jb.posterior_interval(results, costs)
    for interval in (eager, jax.jit(lambda c: jb.posterior_interval(results, c))(costs)):
        close(interval.estimate[0], [looped.mean(), np.delete(looped, 2).mean()])
        assert (interval.failures, interval.estimate[1]) == (1, 2)


def test_respondents_who_like_high_prices_are_counted_unless_prices_have_a_cap():
    draws = DRAWS.copy()
    draws[:4, 0] *= -1e-3
    draws[0, 1] *= -1e-3
    with warns("failed in"), warns("In 4 of 67 draws, up to 2 respondents like higher.*max_prices"):
        jb.posterior_interval(prices, draws)
    assert jb.posterior_interval(lambda a: prices(a, max_prices=9), draws).failures == 0
    with warns("In 4 of 67 draws.*surplus has no meaning"):
        jb.posterior_interval(
            lambda a: jb.consumer_surplus(base(jb.LinearPrice(a), max_prices=9), COSTS), draws
        )


def test_a_changed_global_is_seen_and_the_mean_has_derivatives():
    def mean(scale):
        return jb.posterior_interval(lambda x: scale * x**2, pd.Series([1.0, 2, 3])).estimate

    close([mean(1.0), mean(2.0), jax.grad(mean)(2.0)], np.array([1, 2, 1]) * 14 / 3)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ({"a": np.ones(3), "b": np.ones(4)}, r"samples\['a'\] has 3, samples\['b'\] has 4"),
        ((np.ones(3), 2.0), r"samples\[1\] is a single number"),
        ([1.0], "at least 2"),
    ],
)
def test_bad_samples_are_refused(samples, message):
    with pytest.raises(ValueError, match=message):
        jb.posterior_interval(lambda draw: 0.0, samples)
