"""Inputs that are sharded in JAX's default ways."""

import os

import pytest

from tests.helpers import run_python

PROGRAM = """
import jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec as P
jax.config.update("jax_enable_x64", True)
import jaxbertrand as jb

market = jb.example_market()
batch = jb.stack([market.replace(unit_tax=tax) for tax in (0, 0.1, 0.2, 0.3)])
expected, mesh = np.asarray(jb.solve_batch(batch).prices), jax.make_mesh((2,), ("x",))
split = jax.device_put(batch, NamedSharding(mesh, P("x")))
whole = jax.device_put(market, NamedSharding(mesh, P()))

def check(prices, wanted=expected):
    np.testing.assert_allclose(np.asarray(prices), wanted, rtol=1e-9)

check(jb.solve_batch(split).prices)
check(jb.solve(whole).prices, expected[0])
with jax.set_mesh(mesh):
    check(jax.jit(jax.vmap(lambda one: jb.solve(one).prices))(split))
    check(jax.jit(jax.shard_map(lambda part: jb.solve_batch(part).prices, out_specs=P("x")))(split))
    own = jax.shard_map(
        lambda tax: jb.solve(market.replace(unit_tax=tax[0])).prices[None], out_specs=P("x")
    )
    check(jax.jit(own)(jax.device_put(np.array([0, 0.1]), P("x"))), expected[:2])
"""


@pytest.mark.slow
def test_solve_takes_a_default_mesh_and_runs_in_a_default_shard_map():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    result = run_python("-c", PROGRAM, XLA_FLAGS=flags)
    assert result.returncode == 0, result.stderr[-3000:]
