"""The native kernel for the inner loop against the JAX definition, and against shares by hand."""

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from jaxbertrand.backend.native import library
from jaxbertrand.estimation.baseline import Baseline
from jaxbertrand.estimation.inner_loop import InnerLoop
from jaxbertrand.estimation.search_space import read_search_space
from jaxbertrand.specification.specification import data_of
from tests.backend.test_native import needs_native
from tests.estimation.generated import DRAWS, MARKETS, PRODUCTS, compilations, ragged, tables
from tests.helpers import close, quietly


def inner_loop_of(model, policies, **given):
    given = dict.fromkeys(("beta", "sigma", "pi", "rho", "subnest_rho")) | given
    space = read_search_space(data_of(model), given, None, {}, None, policies is not None)
    baseline = None if policies is None else Baseline(data_of(model).demand, policies)
    inner_loop = InnerLoop(data_of(model).demand, space.vector, baseline, None, np)

    def by_row():
        found = inner_loop(space.start, inner_loop.at_zero.after(space.start))
        return jax.tree.map(data_of(model).demand.layout.products.to_rows, found)

    return inner_loop, by_row


@needs_native
def test_the_kernel_agrees_with_the_definition_on_every_set_of_instructions(monkeypatch):
    products, agents = ragged(*tables())
    seen = np.random.default_rng(0).uniform(-0.2, 1, (PRODUCTS, len(agents))).clip(0)
    model = jb.Specification(
        products,
        agents.assign(**{f"availability{j}": seen[j] for j in range(PRODUCTS)}),
        linear="1 + log(prices) + x",
        random="0 + x + I(-log(prices)) + w",
        demographics="0 + wealth",
        rc_types=["logit", "log", "linear"],
        nodes=["nodes0", "nodes1", None],
        epsilon_scale=0.7,
    )
    start = {"sigma": [[0.8, 0, 0], [0.1, 0.3, 0], [0.2, 0, 0]], "pi": [[0.3], [0.2], [-0.4]]}
    policies = {"tax_rate": 0.1 * products.w, "unit_tax": 0.2}
    inner_loop, by_row = inner_loop_of(model, policies, **start, beta=[np.nan, -3, 1])
    native, inner_loop.native = inner_loop.native, None
    wanted, inner_loop.native = by_row(), native
    assert native is not None and np.isfinite(wanted.costs.jacobian).all()
    for level in range(3):
        monkeypatch.setattr(library, "BEST_INSTRUCTIONS", level)
        with compilations() as built:
            jax.tree.map(lambda a, b: close(a, b, 1e-8, 1e-9), by_row(), wanted)
        assert not built


@needs_native
@pytest.mark.parametrize("draws", [1, 17, 33, 70])
def test_shares_are_inverted_at_wild_tastes_and_tiny_shares(draws):
    rng = np.random.default_rng(draws)
    products = tables()[0].assign(shares=rng.dirichlet(np.full(PRODUCTS, 0.2), MARKETS).ravel())
    products.shares = (1e-40 + products.shares) * np.repeat(
        1 - np.geomspace(1e-4, 0.99, MARKETS), PRODUCTS
    )
    nodes = rng.normal(size=draws)
    model = jb.Specification(products, {"nodes0": nodes}, linear="prices", random="0 + x")
    for sigma in (0.1, 5, 40):
        delta = inner_loop_of(model, None, sigma=[sigma])[1]().delta.values
        utility = delta + sigma * nodes[:, None] * products.x.to_numpy()
        odds = np.exp(utility.astype(np.longdouble)).reshape(draws, MARKETS, PRODUCTS)
        shares = np.mean(odds / (1 + odds.sum(axis=2, keepdims=True)), axis=0)
        close(shares.astype(float).ravel(), products.shares, 1e-11)


def test_a_market_that_cannot_be_inverted_is_nan_and_spoils_no_other():
    products, agents = tables()
    hidden = {
        f"availability{j}": 1.0 * ((j > 0) | (agents.market_ids != 3)) for j in range(PRODUCTS)
    }
    model = jb.Specification(products, agents.assign(**hidden), linear="prices", random="0 + x")
    delta = inner_loop_of(model, None, sigma=[1.0])[1]().delta
    assert np.array_equal(np.isnan(delta.values), products.market_ids == 3)
    with quietly():
        assert "No mean utilities reproduce the shares in markets 3." in str(jb.estimate(model))


@needs_native
def test_an_accelerator_is_not_sent_the_native_kernels_arrays(monkeypatch):
    model = jb.Specification(*tables(), linear="prices", random="0 + x")
    on_cpu, by_row = inner_loop_of(model, None, sigma=[1.0])
    monkeypatch.setattr("jaxbertrand.estimation.inner_loop.default_platform", lambda: "gpu")
    elsewhere, by_row_elsewhere = inner_loop_of(model, None, sigma=[1.0])
    assert on_cpu.native is not None and elsewhere.native is None
    close(by_row_elsewhere().delta.values, by_row().delta.values)


@pytest.mark.slow
def test_the_program_for_a_gpu_has_no_callback_and_no_native_kernel():
    products, agents = tables()
    terms = {"linear": "1 + prices + x", "random": "0 + x", "supply": "1 + x + w"}
    model = jb.Specification(products, agents, **terms)
    estimate = jax.jit(lambda shares: jb.estimate(model.replace(shares=shares), [0.8]).values)
    text = jax.export.export(estimate, platforms=["cuda"])(
        np.ones(MARKETS * PRODUCTS)
    ).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "jaxbertrand_trial" not in text
    assert f"x{DRAWS}x" in text


def test_the_definition_takes_a_model_with_nothing_to_search_for():
    products, agents = tables()
    nested = products.assign(nesting_ids=products.nest)  # The native kernel takes no nests.
    model = jb.Specification(nested, agents, linear="1 + prices + x", random="0 + x")
    with quietly():
        logit = jb.estimate(jb.Specification(products, linear="1 + prices + x"))
        close(jb.estimate(model, sigma=[0], rho=0).beta, logit.beta)
