"""The fast paths that no feature's own tests single out, each against its definition."""

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from jaxbertrand.backend.native import library
from jaxbertrand.games import sums
from jaxbertrand.numerics import anderson
from jaxbertrand.solvers import inversion
from jaxbertrand.verdicts.proof import ascent
from tests.backend.test_native import DEFINITION, kernel, needs_native, random_market
from tests.helpers import close, duopoly


@needs_native
@pytest.mark.parametrize("form, features", [("linear", ""), ("income", "weight")])
def test_the_tiled_sums_of_a_wide_market_are_those_of_the_definition(form, features, monkeypatch):
    rng = np.random.default_rng(0)
    for level in range(3):
        monkeypatch.setattr(library, "BEST_INSTRUCTIONS", level)
        native = kernel(sums.native_sums)
        for hazard in ("none", "extreme"):
            case = random_market(rng, form, "float64", 45, 2100, hazard, features.split())
            if form == "income":  # Every product is sold, as the tiles need.
                case = case[0], np.minimum(case[1], 3)
            scale, ours = jax.device_get(native(*case))
            wanted_scale, wanted = jax.device_get(DEFINITION(*case))
            ours, wanted = (np.array(jax.tree.leaves(found)) for found in (ours, wanted))
            error = np.abs(ours * np.exp(scale - wanted_scale) - wanted)
            assert np.all(error <= 1e-11 * np.abs(wanted).max(axis=0))


@needs_native
@pytest.mark.parametrize("count", [0, 2, 4, 9])
def test_native_mixing_is_that_of_the_definition(count):
    rng = np.random.default_rng(count)
    targets, steps = rng.normal(size=(2, 4, 19))
    steps[1] = steps[0]  # A step that adds nothing is left out of the blend.
    past = anderson.Anderson(targets, steps, np.int32(count))
    arguments = past, *rng.normal(size=(2, 19)), rng.uniform(0.5, 2, 19)
    close(jax.jit(anderson._natively)(*arguments), jax.jit(anderson._mix)(*arguments), 1e-9)


@needs_native
def test_native_newton_steps_invert_shares_as_the_contraction_does():
    rng = np.random.default_rng(0)
    demand = jb.MixedLogit(rng.normal(0, 2, (21, 7)), jb.LinearPrice(rng.uniform(1, 2, 21)))
    available = np.arange(7) != 3
    observed = inversion.Observation(
        demand, rng.uniform(1, 2, 7), rng.dirichlet(np.ones(8))[1:], available
    )
    ways = inversion._native_newton, inversion._iterate
    native, expected = (jax.jit(way)(observed, None, 1000) for way in ways)
    assert native[1] and expected[1]
    close(native[0][available], expected[0][available], 1e-10)


def test_the_search_in_numpy_finds_the_gains_of_the_compiled_one(monkeypatch):
    market, beaten = duopoly(), np.array([1.59524749, 7.33686191])
    results, search = [], ascent.search

    def recorded(*arguments):
        results.append(search(*arguments))
        return results[-1]

    monkeypatch.setattr(ascent, "search", recorded)
    quick = jb.verify(market, beaten)
    assert any(found is not None and found.gain > 0 for found in results)
    monkeypatch.setattr(ascent, "search", lambda *_: None)
    close(quick.deviation_gain, jb.verify(market, beaten).deviation_gain, 1e-6, 1e-9)
