"""The native kernel against the JAX kernel that defines it."""

import functools
import os
import shutil
import subprocess

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxbertrand as jb
from bench import attack
from bench.difficult import RootPrice
from jaxbertrand.backend.native import library
from jaxbertrand.demand.choice import choice_set
from jaxbertrand.demand.native_call import Accuracy
from jaxbertrand.demand.nests import Nests
from jaxbertrand.games import nested_sums, sums, vertical
from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.market.chain import Chain, Supply
from jaxbertrand.support.axes import axis_names
from jaxbertrand.verdicts.proof import intervals, moves
from tests.helpers import BASE_PRICES, COSTS, base, close, generated, run_python

needs_native = pytest.mark.skipif(jb.which_kernel().name != "native", reason=str(jb.which_kernel()))
MOST = 70, 37  # draws and products


def random_market(rng, form, dtype, draws, products, hazard, features=()):
    """A market and its prices, as NumPy arrays so that building it compiles nothing."""
    by_cell = {"by product": (draws, products), "by column": (1, products), "scalar": ()}
    alpha = rng.uniform(1.5, 3, by_cell.get(form, (draws,)))
    income = rng.uniform(1, 9, (draws, products) if form == "income by product" else draws)
    price = (
        jb.LogIncomePrice(alpha, income)
        if "income" in form
        else (jb.LogPrice if form == "log" else jb.LinearPrice)(alpha)
    )
    utility, outside = rng.normal(0, 2, (draws, products)), rng.normal(size=draws)
    weights, available = rng.uniform(0.1, 1, draws), np.arange(products) <= rng.integers(products)
    if hazard == "extreme":
        utility += rng.choice([0, 300, -900], products) + rng.choice([0, 500, -500], (draws, 1))
    if hazard == "holes":
        utility[rng.random(utility.shape) < 0.3] = outside[rng.random(draws) < 0.5] = -np.inf
        weights[1:] *= rng.random(draws - 1) < 0.7
    if form == "factored":
        utility = jb.FactoredUtility(
            utility[0].clip(-900), rng.normal(size=(draws, 3)), rng.normal(size=(products, 3))
        )
    nests, firms = {}, rng.integers(0, 5, products)
    if "nests" in features:  # The same number of groups, whatever the products are.
        inner = rng.integers(0, 6, products).astype("int32")
        nests = {"nests": Nests(inner // 2, rng.uniform(0, 0.6, 3))}
    if "subnests" in features:
        nests |= {"subnests": Nests(inner, np.zeros(6)), "subnest_rho": rng.uniform(0.6, 0.8, 6)}
    between = np.eye(5) + rng.uniform(-0.2, 0.6, (5, 5))
    policies = {
        "weight": {"ownership": 0.3},
        "pairs": {"ownership": {(firms[0], firms[-1]): 0.7}},
        "blocks": {"ownership": between[firms][:, firms]},
        "matrix": {"ownership": np.eye(products) + rng.uniform(0, 0.5, (products, products))},
        "costs": {"consumer_costs": rng.uniform(0, 0.5, (draws, products))},
    }
    demand = jb.MixedLogit(utility, price, outside=outside, weights=weights, **nests)
    market = jb.Market(
        demand,
        rng.uniform(0.5, 1, products),
        firms,
        available=available | (hazard != "holes"),
        **{k: v for name in features for k, v in policies.get(name, {}).items()},
    )
    market = jax.tree.map(
        lambda a: a.astype(dtype) if a.dtype == float else a, jax.device_get(market)
    )
    if hazard == "nan":
        market = eqx.tree_at(
            lambda m: m.demand.outside,
            market,
            market.demand.outside
            * np.where(np.arange(draws) == draws - 1, np.nan, 1).astype(dtype),
        )
    return market, rng.uniform(1, 10 if hazard == "extreme" else 3, products).astype(dtype)


def kernel(implementation, accuracy=np.True_):
    def run(market, prices):
        on_sale = choice_set(market.demand, prices, market.available)
        return implementation(market, on_sale, prices - market.costs, accuracy)

    return jax.jit(run)


def padded_to_one_shape(market, prices):
    """The same market with more draws and products, so that the JAX kernel compiles once."""
    filler = market
    for letter, length, most in zip("SJ", market.demand.shape, MOST, strict=True):
        leaves, structure = jax.tree.flatten(filler)
        for k, letters in enumerate(axis_names(filler)):
            for axis in (axis for axis, name in enumerate(letters) if name == letter):
                if leaves[k].shape[axis] in (length, 1):
                    leaves[k] = np.take(
                        leaves[k], np.minimum(np.arange(most), leaves[k].shape[axis] - 1), axis
                    )
        filler = jax.tree.unflatten(structure, leaves)
    draws, products = (
        np.arange(most) < n for most, n in zip(MOST, market.demand.shape, strict=True)
    )
    filler = eqx.tree_at(
        lambda m: (m.demand.weights, m.available),
        filler,
        (filler.demand.weights * draws, filler.available & products),
    )
    return filler, np.resize(prices, MOST[1])


DEFINITION = kernel(sums._guarded)
SOLD = kernel(lambda market, on_sale, *_: on_sale.sold)
FORMS = [
    "linear",
    "scalar",
    "by product",
    "by column",
    "factored",
    "log",
    "income",
    "income by product",
]


def check_agreement(native, market, prices, rtol):
    scale, ours = jax.device_get(native(market, prices))
    padded = jax.device_get(DEFINITION(*padded_to_one_shape(market, prices)))
    wanted_scale, wanted = jax.tree.map(lambda a: a[: prices.size], padded)
    live = market.available & (wanted.share != 0)
    assert not ours.share[market.available & ~live].any()
    ours, wanted = (np.array(jax.tree.leaves(sums))[:, live] for sums in (ours, wanted))
    assert np.array_equal(np.isnan(ours), np.isnan(wanted))
    # Beyond every income, prices are held a rounding error below one, and only ζ means anything.
    sold = np.asarray(SOLD(*padded_to_one_shape(market, prices)))[: prices.size][live]
    assert not np.any(np.abs(ours[2] / ours[1] - wanted[2] / wanted[1]) > 10 * rtol)
    error = np.abs(ours * np.exp((scale - wanted_scale)[live]) - wanted)
    assert not np.any((error > rtol * np.abs(wanted[[0, 1, 1, 3, 3, 0][: len(ours)]]))[:, sold])
    return np.isfinite(wanted).all(axis=0).sum()


@needs_native
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("level", [0, 1, 2], ids=["baseline", "avx2", "avx512"])
def test_the_kernels_agree_to_rounding(level, dtype, monkeypatch):
    monkeypatch.setattr(library, "BEST_INSTRUCTIONS", level)
    rng, native = np.random.default_rng(level), kernel(sums.native_sums)
    # Every remainder of the widest vector, in draws and in products.
    shapes = [(16 * (k % 4) + k + 1, 16 * (k % 2) + 16 - k) for k in range(16)]
    compared = dict.fromkeys(["none", "extreme", "holes", "nan"], 0)
    for k, shape in enumerate([(1, 1), (1, 20), (70, 1), *shapes]):
        for hazard in compared:
            case = random_market(rng, FORMS[(k + level) % len(FORMS)], dtype, *shape, hazard)
            # Utility is itself known only to ε times its size.
            rtol = np.finfo(dtype).eps * (3e4 if hazard == "extreme" else 2e3)
            compared[hazard] += check_agreement(native, *case, rtol)
    assert compared.pop("nan") == 0 and min(compared.values()) > 50


@needs_native
@pytest.mark.parametrize(
    "form, dtype, features",
    [
        ("linear", "float64", "nests"),
        ("linear", "float32", "nests subnests weight"),
        ("income", "float64", "nests subnests blocks costs"),
        ("log", "float64", "matrix costs"),
        ("factored", "float64", "nests pairs"),
    ],
)
def test_they_agree_with_nests_weights_and_costs_by_consumer(form, dtype, features, monkeypatch):
    rng, compared = np.random.default_rng(0), 0
    for level, shape in enumerate([(3, 2), (70, 37), (45, 19)]):
        monkeypatch.setattr(library, "BEST_INSTRUCTIONS", level)
        native = kernel(sums.native_sums)
        for hazard in ["none", "extreme", "holes", "nan"] * 3:
            case = random_market(rng, form, dtype, *shape, hazard, features.split())
            rtol = np.finfo(dtype).eps * (1e5 if hazard == "extreme" else 4e3)
            compared += check_agreement(native, *case, rtol)
    assert compared > 300


@pytest.mark.parametrize(
    "form, dtype, features",
    [
        ("linear", "float64", "nests"),
        ("log", "float32", "nests weight"),
        ("income", "float64", "nests pairs"),
    ],
)
def test_the_sums_by_nest_and_firm_are_those_of_the_definition(form, dtype, features):
    rng, fast = np.random.default_rng(0), kernel(sums._guarded_as_needed)
    trusted = kernel(
        lambda market, on_sale, margins, _: sums._unguarded(market, on_sale, margins)[1]
    )
    for hazard in ["none", "holes", "extreme", "nan"]:
        case = random_market(rng, form, dtype, 45, 19, hazard, features.split())
        assert nested_sums.covers(case[0])
        check_agreement(fast, *case, np.finfo(dtype).eps * (1e5 if hazard == "extreme" else 4e3))
        assert hazard != "none" or trusted(*case).all()


@needs_native
@pytest.mark.parametrize("level", [0, 1, 2], ids=["baseline", "avx2", "avx512"])
def test_rough_sums_have_the_digits_of_float32_or_are_made_in_full(level, monkeypatch):
    monkeypatch.setattr(library, "BEST_INSTRUCTIONS", level)
    rng, rough, full = (
        np.random.default_rng(level),
        *(
            kernel(sums.native_sums, np.int32(accuracy))
            for accuracy in (Accuracy.ROUGH, Accuracy.FULL)
        ),
    )
    for form, shape, features in [
        ("linear", (49, 17), ""),
        ("factored", (70, 3), "weight"),
        ("log", (33, 37), "nests costs"),
    ]:
        for hazard in ("none", "holes", "extreme"):
            case = random_market(rng, form, "float64", *shape, hazard, features.split())
            ours, wanted = (np.array(jax.tree.leaves(run(*case))) for run in (rough, full))
            if hazard == "extreme":
                np.testing.assert_array_equal(ours, wanted)
                continue
            assert np.all(np.abs(ours - wanted) <= 1e-5 * np.abs(wanted).max(axis=0))
            assert hazard == "holes" or not np.array_equal(ours, wanted)


@needs_native
@pytest.mark.parametrize("form", ["linear", "log", "income"])
def test_the_native_step_of_leading_suppliers_is_that_of_autodiff(form):
    dense, market = generated(form)
    market = market.replace(
        demand=market.demand.replace(utility=dense.utility - [0, 800, 0, 0, 0]),
        costs=0 * dense.costs + 0.1,
        tax_rate=0.1,
        available=[True, True, True, False, True],
    )
    supply = Supply.parse(market, [*"vwvwz"], dense.costs / 2, None)
    game = vertical.Vertical(Chain.of(market, supply))
    x = np.random.default_rng(0).uniform(0.1, 0.4, (game.rows, 5))
    x[0] += 1.5 + np.array([0, 0, 40 * (form == "income"), 0, 0])  # beyond every income
    native, expected = (
        jax.jit(functools.partial(vertical._conditions, retail))(game, x.ravel()).step
        for retail in (vertical._NativeBertrand, Bertrand)
    )
    assert np.isfinite(expected).all()
    close(native, expected, 1e-9, 1e-11)


@pytest.mark.slow
@needs_native
def test_batches_parts_and_threads_change_no_bit():
    program = """
import os, sys
if len(sys.argv) > 1 and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
from tests.backend.test_native import kernel, random_market, sums
market, prices = random_market(np.random.default_rng(0), "linear", "float64", 3000, 100, "extreme")
run = kernel(sums.native_sums)
alone = run(market, prices)
batch = jax.vmap(jax.vmap(run, (None, 0)), (None, 1))(market, np.tile(prices, (2, 3, 1)))
wanted = kernel(sums._guarded)(market, prices)
one, many, right = (np.array(jax.tree.leaves(x.sums)) for x in (alone, batch, wanted))
assert np.all(many == one[:, None, None])
np.testing.assert_allclose(one * np.exp(alone.log_scale - wanted.log_scale), right, 1e-9, 1e-12)
print(one.tobytes().hex())
"""
    every, one = run_python("-c", program), run_python("-c", program, "one thread")
    assert every.returncode == 0, every.stderr
    assert every.stdout == one.stdout


@needs_native
@pytest.mark.parametrize(
    "fault, where, value",
    [
        ("the index of a firm", lambda m: m.owners.index, np.int32([0, 3, 1])),
        ("the index of a firm", lambda m: m.owners.index, np.int32([0, -1, 1])),
        ("the shape of operand", lambda m: m.demand.outside, np.zeros(2)),
        ("the type of operand", lambda m: m.demand.outside, np.zeros(3, "float32")),
    ],
)
def test_the_handler_checks_its_operands(fault, where, value):
    with pytest.raises(jax.errors.JaxRuntimeError, match=fault):
        jax.block_until_ready(kernel(sums.native_sums)(eqx.tree_at(where, base(), value), COSTS))


@needs_native
def test_a_cpu_runs_the_native_kernel_and_an_export_does_not():
    market = base()
    solve = jax.jit(lambda costs: jb.solve(market.replace(costs=costs)).prices)
    assert library.TURN_TARGET in solve.lower(COSTS).as_text()
    exported = jax.export.export(solve)(COSTS)
    assert "custom_call @jaxbertrand" not in exported.mlir_module()
    close(exported.call(COSTS), BASE_PRICES)


def test_a_user_can_ask_which_kernel_runs_and_why(monkeypatch):
    reasons = {
        "sharded": jb.shard_draws(base(), jax.devices()),
        "RootPrice": base(RootPrice(2.0)),
    }
    for reason, market in reasons.items():
        assert jb.which_kernel(market).name == "jax" and reason in str(jb.which_kernel(market))
    monkeypatch.setenv("JAXBERTRAND_KERNEL", "jax")
    assert "JAXBERTRAND_KERNEL=jax" in str(jb.which_kernel())
    monkeypatch.setenv("JAXBERTRAND_KERNEL", "off")
    with pytest.raises(ValueError, match="JAXBERTRAND_KERNEL is 'off'"):
        jb.which_kernel()


@needs_native
def test_a_library_built_from_other_source_is_refused(tmp_path):
    shutil.copytree(os.path.dirname(jb.__file__), tmp_path / "jaxbertrand")
    with open(tmp_path / "jaxbertrand/backend/native/kernel.cc", "a") as source:
        source.write("// edited\n")
    program = """
import jaxbertrand as jb
market = jb.Market(jb.MixedLogit([[1]], jb.LinearPrice(1)), [1], [0])
print(jb.which_kernel(), jb.solve(market))
"""
    result = run_python("-c", program, cwd=tmp_path)
    assert "built from other source" in result.stdout and "Converged" in result.stdout


@needs_native
@pytest.mark.parametrize("form", range(3), ids=["linear", "log", "income"])
def test_native_intervals_bound_gains_as_numpy_does(form, monkeypatch):
    games = [attack.generate(seed)[0] for seed in range(form, 180, 3)]
    markets = [game.market().replace(ownership=None) for game in games]
    prices = np.array([np.clip(2.5 * game.costs, game.low, game.high) for game in games])
    batch = jax.device_get(jb.stack(markets))
    found = moves.split(batch, prices, batch.owners.index, 3, 1e-9)
    kind, rows = moves.form_of(batch), found.moves.take(found.movable)
    with np.errstate(all="ignore"):
        one_sided = rows._replace(other_side=(rows.part, 2 * rows.balance))
        spans = [intervals.PriceRange.both_ways(kind, m, None) for m in (rows, one_sided)]
        for task in (span for pair in spans for span in pair):
            wanted = intervals.extend(kind, task, task.start(), 100, 100)
            finite = wanted.bound < 1e60
            assert finite.mean() > 0.5
            for level in range(3):
                monkeypatch.setattr(library, "BEST_INSTRUCTIONS", level)
                ours = intervals.native_extend(kind, task, task.start(), 100, 100)
                assert ours.done.all() and np.all(ours.bound[~finite] >= 1e60)
                # The cap on a one-sided term is as large as 1 / R, and magnifies rounding so.
                sided = task.moves.other_side is not None
                least = task.moves.rest.min(axis=1, keepdims=True)[finite].clip(1e-300)
                rtol = 1e-8 + sided * 1e-16 / least
                error = np.abs(ours.bound[finite] - wanted.bound[finite])
                assert np.all(error <= 1e-14 + rtol * wanted.bound[finite])
                close(ours.peak[finite], wanted.peak[finite], 1e-8)


def test_the_kernel_keeps_ieee_arithmetic_whatever_it_was_built_with():
    assert jb.which_kernel().name == "native"
    assert np.float64(1e-310) * 2 > 0  # Loading it has not made the process flush tiny numbers.
    source = library._FOLDER / "simd.h"
    for flag in ("-ffast-math", "-ffinite-math-only", "-funsafe-math-optimizations"):
        if compiler := shutil.which("g++"):
            built = subprocess.run([compiler, flag, "-E", "-xc++", source], capture_output=True)
            assert built.returncode != 0 and b"#error" in built.stderr
