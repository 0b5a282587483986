"""Blocks of draws, the Monte Carlo driver, several devices and processes, and GPU lowering."""

import concurrent.futures
import re
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbertrand as jb
from bench.reference import DenseMarket
from jaxbertrand.backend.compiling import program
from jaxbertrand.solvers import monte_carlo
from tests.helpers import COSTS, base, close, differences, generated, run_python, warns

KEY = jax.random.key(0)


def test_blocks_of_factored_draws_match_the_dense_reference():
    rng = np.random.default_rng(0)
    draws, products = 1009, 400  # a prime, so the last block is padded
    mean, tastes, traits = (
        rng.normal(-2, 1, products),
        rng.normal(0, 0.5, (draws, 2)),
        rng.normal(size=(products, 2)),
    )
    mean[0] = -800
    alpha, firms, costs = rng.uniform(1, 2, draws), rng.integers(0, 9, products), np.ones(products)

    def solve(scale):
        demand = jb.MixedLogit(
            jb.FactoredUtility(mean, scale * tastes, traits), jb.LinearPrice(alpha)
        )
        return jb.solve(jb.Market(demand, costs, firms), rtol=1e-13).prices

    dense = DenseMarket(
        "linear", mean + tastes @ traits.T, alpha, np.full(draws, 1 / draws), costs, firms
    )
    close(dense.gradient_per_share(np.asarray(solve(1.0)))[0], 0, atol=1e-10)
    close(jax.jit(jax.grad(lambda x: solve(x).sum()))(1.0), differences(solve, 1.0).sum(), 1e-6)


def test_a_gradient_through_a_billion_cells_is_planned_in_little_memory():
    def mean_price(tastes, traits):
        demand = jb.MixedLogit(
            jb.FactoredUtility(traits[:, 0], tastes, traits), jb.LinearPrice(jnp.exp(tastes[:, 0]))
        )
        return jb.solve(jb.Market(demand, np.ones(5000), np.arange(5000) % 40)).prices.mean()

    shapes = [jax.ShapeDtypeStruct((rows, 4), float) for rows in (200_000, 5000)]
    compiled = jax.jit(jax.grad(mean_price, (0, 1))).lower(*shapes).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 3 * 2**30


def random_market(key):
    alpha = jax.random.uniform(key, minval=0.5, maxval=5)  # inelastic, and so failing, below 1
    return base(jb.LogPrice(alpha))


def summarise(market, solution):
    return {"price": solution.prices[0], "steps": solution.steps}


def test_monte_carlo_ignores_chunk_size_counts_failures_and_resumes(monkeypatch):
    def run(**options):
        with warns("markets failed|Interrupted"):
            return jb.monte_carlo(
                random_market, summarise, KEY, 100, progress=False, max_steps=300, **options
            )

    whole = run(chunk_size=1000)
    alphas = np.array(
        [random_market(jax.random.fold_in(KEY, i)).demand.price.alpha for i in range(100)]
    )
    assert whole.failures == np.sum(alphas < 1) == np.isnan(whole.summaries["price"]).sum() > 0
    best = alphas.argmax()
    close(whole.summaries["price"][best], jb.solve(base(jb.LogPrice(alphas[best]))).prices[0])

    calls, original = [], monte_carlo._run_chunk

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(monte_carlo, "_run_chunk", interrupted)
    part = run(chunk_size=7)
    assert 0 < part.finished < 100
    np.testing.assert_equal(run(chunk_size=7, resume=part).summaries, whole.summaries)
    with pytest.raises(ValueError, match="another key"):
        jb.monte_carlo(random_market, summarise, jax.random.key(1), 100, resume=part)


ON_ALL_DEVICES = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
{setup}
import jaxbertrand as jb
from tests.helpers import close, generated

devices = jax.devices()
assert len(devices) > 1
market = generated("income", draws=7)[1]
batch = jb.stack([generated(seed=seed)[1] for seed in range(5)])

def by_draws(scale, market):
    price = jax.tree.map(lambda leaf: scale * leaf, market.demand.price)
    return jb.solve(market.replace(demand=market.demand.replace(price=price))).prices.sum()

def by_markets(scale, devices):
    return jb.solve_batch(batch.replace(costs=scale * batch.costs), devices=devices).prices.sum()

sharded = jb.shard_draws(market, devices)
assert len(sharded.demand.utility.sharding.device_set) == len(devices)
close(jb.solve(sharded).prices, jb.solve(market).prices)
run = jax.jit(jax.value_and_grad(by_draws))
close(run(1.0, sharded), run(1.0, market))
run = jax.jit(jax.value_and_grad(by_markets), static_argnums=1)
close(run(1.0, tuple(devices)), run(1.0, None))

from tests.estimation.generated import ragged, tables
terms = dict(linear="1 + prices + x", random="0 + x", supply="1 + x + w")
model = jb.Specification(*ragged(*tables()), **terms)
close(jb.estimate(model, devices=devices).values, jb.estimate(model).values, 1e-6)
spread, alone = (
    jb.replicate(jax.random.normal, jax.random.key(0), 7, progress=False, devices=where).summaries
    for where in (devices, None)
)
close(spread, alone)
"""


@pytest.mark.slow
def test_virtual_devices_match_one_device():
    result = run_python(
        "-c", ON_ALL_DEVICES.format(setup='jax.config.update("jax_num_cpu_devices", 3)')
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_two_processes_match_one_device():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    setup = (
        f"jax.distributed.initialize({address!r}, 2, RANK, coordinator_bind_address={address!r})"
    )
    programs = [ON_ALL_DEVICES.format(setup=setup.replace("RANK", rank)) for rank in "01"]
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        for result in pool.map(lambda program: run_python("-c", program), programs):
            assert result.returncode == 0, result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["solve", "batch", "gradient", "newton"])
def test_cuda_programs_have_no_host_callback_and_full_precision(name):
    market, batch = base(), jb.stack([base(), base()])
    function = {
        "solve": lambda c: jb.solve(market.replace(costs=c)).prices,
        "batch": lambda c: jb.solve_batch(batch.replace(costs=c + batch.costs)).prices,
        "gradient": jax.grad(lambda c: jb.solve(market.replace(costs=c)).prices.sum()),
        "newton": lambda c: jb.solve(market.replace(costs=c), solver=jb.GradientNewton()).prices,
    }[name]
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(COSTS).mlir_module()
    targets = re.findall(r"custom_call @(\w+)", text)
    assert "stablehlo.while" in text and not any("callback" in target for target in targets)
    assert "stablehlo.scatter" not in text or name == "newton"
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_a_derivative_traced_for_the_cpu_is_not_reused_for_cuda():
    market = generated("linear", draws=11)[1]  # No other test has traced this shape.

    def gradient(costs):
        return jax.grad(lambda c: jb.solve(market.replace(costs=c)).prices.sum())(costs)

    program(gradient)(market.costs)
    text = jax.export.export(jax.jit(gradient), platforms=["cuda"])(market.costs).mlir_module()
    assert "stablehlo.scatter" not in text
