"""What a GPU would run: counted by its own compiler, and run on the CPU against right values."""

import functools
import importlib.util
import json
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from packaging.requirements import Requirement

import jaxbertrand as jb
from jaxbertrand.support import inputs
from tests.helpers import ROOT, base, run_python
from tests.specification.test_from_tables import build

needs_compiler = pytest.mark.skipif(
    importlib.util.find_spec("jax_cuda13_plugin") is None, reason="needs the gpu-compiler extra"
)


def counts(part):
    result = run_python("-m", "bench.gpu_program", part, "--cards", "A100", "--json")
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.mark.slow
@needs_compiler
def test_a_step_on_an_a100_is_few_launches_with_no_wait_and_no_scatter():
    rows = counts("step")
    assert len(rows) == 4
    for row in rows:
        assert 5 < row["Launches"] <= 25 and 1 < row["Temporaries, S×J"] <= 2.2, row
        assert row["Loops and branches"] == row["Float scatters"] == 0, row


@pytest.mark.slow
@needs_compiler
def test_no_loop_of_a_nested_solve_a_gradient_or_an_estimate_waits_or_scatters():
    steps = [row for row in counts("parts") if row["Part"].startswith("A step")]
    assert len(steps) == 6
    for row in steps:
        assert row["Loops and branches"] == row["Float scatters"] == 0, row
        assert row["Launches"] <= 40, row
        assert "adjoint" not in row["Part"] or row["Bytes moved, over one read"] < 8, row


@pytest.mark.slow
@needs_compiler
def test_every_batched_path_keeps_to_its_budget():
    rows = counts("memory")
    assert len(rows) == 9 and all(0 < row["Temporaries, GiB"] <= 8 for row in rows), rows


@pytest.mark.slow
def test_a_gpus_programs_give_the_right_values_on_a_cpu():
    chosen = [
        "tests/solvers/test_hard_cases.py",
        "tests/solvers/test_derivatives.py::test_derivatives_in_every_array_of_the_market",
        "tests/verdicts/test_verdict.py::test_verify_under_jit_and_in_a_batch",
        "tests/verdicts/test_verdict.py::test_gains_among_more_firms_than_any_firm_has_products",
        "tests/verdicts/test_verdict.py::test_policies_in_the_scan_and_the_verdict",
        "tests/specification/test_real_data.py::test_merger_prices_match_pyblp_in_few_evaluations[nevo]",
        "tests/backend/test_scale.py::test_blocks_of_factored_draws_match_the_dense_reference",
        "tests/solvers/test_methods.py::test_zeta_fpi_is_the_papers_iteration_and_history_records_it",
    ]
    result = run_python("-m", "pytest", "-q", "-m", "", "--as-accelerator", *chosen)
    assert result.returncode == 0, result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", ["panel", "nests"])
def test_the_program_follows_the_target_and_not_the_host(name):
    given = build() if name == "panel" else jb.stack([base(nests=[0, 0, 1], rho=0.3)] * 2)
    solve = jb.Panel.solve if name == "panel" else jb.solve_batch
    leaves, structure = jax.tree.flatten(given)

    @jax.jit
    def slopes(scale):
        scaled = [a * scale if a.dtype == float else a for a in leaves]
        return solve(jax.tree.unflatten(structure, scaled), history=True, max_steps=30).prices.sum()

    gradient = jax.jit(jax.grad(slopes))
    on_cpu, on_gpu = (
        jax.export.export(gradient, platforms=[p])(1.0).mlir_module() for p in ("cpu", "cuda")
    )
    assert "stablehlo.scatter" in on_cpu and "stablehlo.scatter" not in on_gpu


def test_no_large_array_is_copied_from_its_device(monkeypatch):
    utility, alpha = jax.random.normal(jax.random.key(0), (400, 200)), jnp.ones((400, 200))
    monkeypatch.setattr(inputs, "_is_on_host", lambda array: False)

    def watched(convert, value, *arguments, **options):
        assert not (isinstance(value, jax.Array) and value.size >= utility.size)
        return convert(value, *arguments, **options)

    for name in ("asarray", "array"):
        monkeypatch.setattr(np, name, functools.partial(watched, getattr(np, name)))
    demand = jb.MixedLogit(utility, jb.LinearPrice(alpha)).replace(outside=1.0)
    market = jb.Market(demand, np.ones(200), np.arange(200) % 7).replace(
        demand=demand.replace(utility=utility - 1)
    )
    assert jb.solve(market).converged and jb.solve_batch(jb.stack([market, market])).converged.all()
    monkeypatch.undo()
    with pytest.raises(ValueError, match=r"utility\[3, 4\] is NaN"):
        demand.replace(utility=utility.at[3, 4].set(np.nan))


def test_installing_leaves_a_gpu_build_of_jax_alone():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (needed,) = (
        r for r in map(Requirement, project["dependencies"]) if r.name in ("jax", "jaxlib")
    )
    assert not needed.extras and [clause.operator for clause in needed.specifier] == [">="]
    for version in ("cuda12", "cuda13"):
        assert project["optional-dependencies"][version] == [f"jax[{version}]"]
