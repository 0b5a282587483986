"""Intervals under padding, float32 and absorbed effects, and edits that costs do not follow."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from tests.estimation.generated import compilations
from tests.helpers import close, quietly, warns

KEY = jax.random.key(0)


@functools.cache
def table():
    """Plain logit, with 3 to 7 products in a market."""
    rng = np.random.default_rng(0)
    counts = rng.integers(3, 8, 40)
    market = np.arange(40).repeat(counts)
    product = np.concatenate([np.arange(count) for count in counts])
    x, w = rng.uniform(0, 2, market.size), rng.uniform(0, 1, market.size)
    xi = rng.normal(0, 0.3, market.size)
    prices = 2 + 0.3 * x + w + 0.3 * xi
    odds = np.exp(1 - 1.5 * prices + x + xi)
    shares = odds / (1 + np.bincount(market, odds)[market])
    ids = {"market_ids": market, "product_ids": product, "firm_ids": product % 3}
    return pd.DataFrame(ids).assign(x=x, w=w, prices=prices, shares=shares, year=2010 + market % 5)


def estimated(linear="1 + prices + x", clusters=None, **options):
    model = jb.Specification(table(), linear=linear, instruments="w", **options)
    return jb.estimate(model, clusters=clusters)


def mean_elasticity(alpha):
    """Over each pair of products in one market. Entry [j, k] is α p_k (1[j = k] − s_k)."""
    products = table()
    counts = products.groupby("market_ids").x.transform("size")
    return alpha * np.sum(products.prices * (1 - counts * products.shares)) / counts.sum()


def test_differences_agree_with_autodiff_and_compile_nothing_new():
    def mean_price(panel):
        return np.mean(np.asarray(panel.replace(firms={1: 0}).solve().prices))

    found = estimated()
    mean_price(found.panel)
    with compilations() as built:
        interval = found.interval(mean_price)
    assert not built
    model = jb.Specification(table(), linear="1 + prices + x")
    exact = jb.delta_method(
        lambda beta: model.panel(beta).replace(firms={1: 0}).solve().prices.mean(),
        found.beta,
        found.covariance,
    )
    close(interval.standard_error, exact.standard_error, 1e-5)


@pytest.mark.parametrize(
    "statistic", [np.mean, lambda e: (2 * e.T.ravel()).mean() / 2, lambda e: (e + 1).mean() - 1]
)
def test_a_traced_mean_leaves_padding_out(statistic):
    found = estimated()
    interval = found.interval(lambda p: statistic(p.measure(jb.elasticities)), KEY, draws=50)
    close(interval.estimate, mean_elasticity(found.beta[1]))


def test_the_delta_method_leaves_padding_out_of_slopes():
    model = jb.Specification(table(), linear="0 + prices")

    def extremes(beta):
        shares = model.panel(beta).measure(lambda *given: jb.firm_profits(*given), by="firm")
        return np.mean(model.panel(beta).measure(jb.elasticities)), shares.min()

    interval = jb.delta_method(extremes, np.array([-1.5]), [[0.01]])
    close(interval.standard_error[0], abs(mean_elasticity(0.1)))
    assert interval.estimate[1] > 0


@pytest.mark.parametrize("key, x64", [(None, True), (KEY, True), (None, False)])
def test_an_interval_of_a_padded_measure_knows_its_padding(key, x64):
    with jax.enable_x64(x64), quietly():
        found = estimated()
        interval = found.interval(lambda p: {"e": p.measure(jb.elasticities)}, key, draws=50)
    close(np.mean(interval.estimate["e"]), mean_elasticity(float(found.beta[1])), 1e-5)
    errors = np.asarray(interval.standard_error["e"])
    close(interval.standard_error["e"].mean(), errors[errors > 0].mean(), 1e-5)
    close(interval.lower["e"].mean(), np.asarray(interval.lower["e"])[errors > 0].mean(), 1e-5)


def test_padding_is_left_out_along_further_axes():
    agents = {"market_ids": np.arange(40).repeat(np.arange(40) % 2 + 1), "nodes0": np.zeros(60)}
    model = jb.Specification(table(), agents, linear="prices", random="0 + x")
    panel = model.panel([0, -1.5], [1.0])
    draws = table().market_ids % 2 + 1
    expected = np.average(table().shares, weights=draws)

    def stacked(markets, prices):
        return jnp.stack([jb.choice_probabilities(markets, prices).swapaxes(1, 2)] * 3, axis=1)

    def copies(markets, prices):
        """There are as many as the largest market has products."""
        return jnp.stack([jb.shares(markets, prices)] * 7, axis=2)

    close(np.mean(panel.measure(jb.choice_probabilities)), expected)
    close(np.mean(panel.measure(stacked)), expected)
    close(np.mean(panel.measure(copies)), table().shares.mean())


def test_a_padded_array_times_a_jax_array_knows_its_padding():
    panel = estimated().panel
    elasticities = panel.measure(jb.elasticities)
    weighted = np.asarray(elasticities) * table().prices.to_numpy()[:, None]
    expected = weighted[weighted != 0].mean()
    close((elasticities * panel.prices[:, None]).mean(), expected)
    close(jax.jit(lambda prices: (elasticities * prices[:, None]).mean())(panel.prices), expected)


@pytest.mark.parametrize("key", [None, KEY])
def test_a_function_that_counts_padding_is_warned_of(key):
    with warns("counts the zeros that pad"):
        estimated().interval(lambda p: jnp.mean(p.measure(jb.elasticities)), key, draws=50)


@pytest.mark.parametrize("key", [None, KEY])
def test_float32_intervals_are_those_of_float64_with_nearly_collinear_terms(key):
    def next_year(panel):
        return (
            panel.replace(products=table().assign(year=table().year + 1)).measure(jb.shares).sum()
        )

    linear = "1 + prices + x + year + I(year**2)"
    expected = estimated(linear).interval(next_year).standard_error
    with jax.enable_x64(False), quietly():
        found = estimated(linear).interval(next_year, key, draws=400).standard_error
    assert found.dtype == np.float32
    close(found, expected, 1e-3 if key is None else 0.1)


def test_a_float32_covariance_that_has_lost_its_digits_is_warned_of():
    covariance = np.array([[1, 1 - 1e-6], [1 - 1e-6, 1]])
    exact = jb.delta_method(lambda x: x[0] - x[1], np.ones(2, "float32"), covariance)
    close(exact.standard_error, np.sqrt(2e-6), 1e-6)
    with warns("too few digits"):
        jb.delta_method(lambda x: x[0] - x[1], np.ones(2, "float32"), covariance.astype("float32"))


def entrants_share(found, key=None, from_inside=False):
    """That of a copy of the first product, whose ξ is a number or the panel's own."""
    new = table().iloc[[0]].assign(product_ids=99, costs=1.0).set_axis([len(table())])

    def share(panel):
        xi = np.asarray((panel if from_inside else found.panel).xi)[0]
        products = pd.concat([table(), new.assign(xi=float(xi))])
        return panel.replace(products=products).measure(jb.shares)[-1]

    return found.interval(share, key, draws=400)


@pytest.mark.parametrize("clusters", [None, "market_ids"])
@pytest.mark.parametrize("absorb", [["firm_ids"], ["firm_ids", "year"]])
def test_an_entrants_interval_is_the_same_with_absorbed_effects_as_with_dummies(absorb, clusters):
    dummies = estimated("1 + prices + x" + "".join(f" + C({name})" for name in absorb), clusters)
    absorbed = estimated("prices + x", clusters, absorb=absorb)
    expected = entrants_share(dummies).standard_error
    close(entrants_share(absorbed).standard_error, expected, 1e-5)
    assert entrants_share(absorbed, from_inside=True).standard_error < 1e-6 * expected


def test_the_same_holds_in_a_bootstrap_and_from_a_file(tmp_path):
    expected = entrants_share(estimated("1 + prices + x + C(firm_ids)")).standard_error
    jb.save(estimated("prices + x", absorb="firm_ids"), tmp_path / "estimates.jb")
    loaded = jb.load(tmp_path / "estimates.jb")
    close(entrants_share(loaded).standard_error, expected, 1e-5)
    close(entrants_share(loaded, KEY).standard_error, expected, 0.1)


def test_an_edit_to_an_absorbed_label_is_warned_of_unless_it_is_a_merger():
    panel = estimated("prices + x", absorb=["firm_ids", "year"]).panel
    panel.replace(products=table().assign(firm_ids=table().firm_ids // 2))
    with warns("absorbed into xi"):
        panel.replace(products=table().assign(year=2010))


def test_an_edit_to_a_cost_term_is_warned_of_unless_costs_are_given():
    model = jb.Specification(table(), linear="1 + prices + x", supply="1 + x + w", instruments="w")
    with quietly():
        panel = jb.estimate(model, beta={"prices": -1}).panel
    edited = table().assign(w=table().w + 0.5)
    with warns("'w' is a term of the cost function"):
        close(panel.replace(products=edited).costs, panel.costs)
    panel.replace(products=edited, costs=panel.costs + 0.5)
    panel.replace(products=edited.assign(costs=1.0))
    panel.replace(products=table().iloc[1:])
