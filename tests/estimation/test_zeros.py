"""A standard deviation of 0, exact fits, and the other edges of the search."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from jaxbertrand.estimation.criterion import Criterion
from jaxbertrand.examples.datasets import import_pyblp
from tests.helpers import close, quietly, warns

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
AGENTS = {"nodes0": NODES, "weights": WEIGHTS / WEIGHTS.sum()}
MARKETS, PRODUCTS = 60, 8
AT_ZERO = "The best value is 0 for sigma"


@functools.cache
def table(seed, sigma=0.0, uneven_errors=False):
    rng = np.random.default_rng(seed)
    rows = np.arange(MARKETS * PRODUCTS)
    x = rng.uniform(0, 2, rows.size)
    w = rng.uniform(0, 1, rows.size)
    xi = rng.normal(0, 0.35, rows.size) * (x**2 if uneven_errors else 1)
    prices = 1 + w + 0.3 * xi + rng.normal(0, 0.1, rows.size)
    utility = (x - 1 - prices + xi)[:, None] + sigma * x[:, None] * NODES
    odds = np.exp(utility).reshape(MARKETS, PRODUCTS, -1)
    shares = (odds / (1 + odds.sum(axis=1, keepdims=True))) @ AGENTS["weights"]
    products = pd.DataFrame({"market_ids": rows // PRODUCTS, "firm_ids": rows % PRODUCTS})
    products = products.assign(x=x, w=w, prices=prices, shares=shares.ravel())
    by_market = x.reshape(MARKETS, PRODUCTS, 1)
    distance = ((by_market - by_market.swapaxes(1, 2)) ** 2).sum(axis=2).ravel()
    rivals = by_market.sum(axis=1).repeat(PRODUCTS) - x
    instruments = [w, distance, rivals, x**2, w * x]
    return products.assign(**{f"demand_instruments{k}": z for k, z in enumerate(instruments)})


def model(products, agents=AGENTS, **options):
    return jb.Specification(products, agents, linear="1 + prices + x", random="0 + x", **options)


def second_step_objective(products, first_sigma):
    """PyBLP's, as a function of σ, under the weights that follow from `first_sigma`."""
    pyblp = import_pyblp()
    pyblp.options.verbose = False
    formulas = pyblp.Formulation("1 + prices + x"), pyblp.Formulation("0 + x")
    problem = pyblp.Problem(formulas, products, integration=pyblp.Integration("product", 5))
    at = functools.partial(problem.solve, method="1s", optimization=pyblp.Optimization("return"))
    weights = at(first_sigma).updated_W
    return lambda sigma: at(sigma, W=weights).objective.item()


@functools.cache
def seed_with_a_minimum_at_zero():
    for seed in range(20):
        with quietly():
            fits = (jb.estimate(model(table(seed)), [0.5], steps=steps) for steps in (1, 2))
            if all(fit.sigma.item() == 0 for fit in fits):
                return seed
    raise AssertionError("About half of all samples have their minimum at 0.")


@pytest.mark.parametrize("bounds", [None, {"sigma": (0, None)}])
def test_a_minimum_at_zero_is_converged_with_the_errors_of_a_held_zero(bounds):
    products = table(seed_with_a_minimum_at_zero())
    objective = second_step_objective(products, 1e-6)
    assert objective(1e-6) < objective(0.02) < objective(0.2)
    with warns(AT_ZERO):
        found = jb.estimate(model(products), [0.5], bounds=bounds)
    held = jb.estimate(model(products), [0])
    assert found.converged and found.sigma.item() == 0
    close(found.objective, objective(1e-6), 1e-6)
    close(found.beta_se, held.beta_se, 1e-6)
    with quietly():  # Some costs are negative.
        intervals = [fit.interval(lambda panel: panel.costs.mean()) for fit in (found, held)]
    close(intervals[0].standard_error, intervals[1].standard_error, 1e-5)


def test_a_zero_is_still_a_parameter_of_later_estimates_and_files(tmp_path):
    with quietly():
        found = jb.estimate(model(table(seed_with_a_minimum_at_zero())), [0.5])
        again = jb.estimate(found.optimal_instruments(), start=found)
    assert again.converged and len(again.values) == 4
    jb.save(found, tmp_path / "estimates.jb")
    with quietly():
        elsewhere = jb.estimate(model(table(0, 1.0)), start=jb.load(tmp_path / "estimates.jb"))
    assert abs(abs(elsewhere.sigma.item()) - 1) < 0.2


def test_a_maximum_at_zero_is_left():
    products = table(105, 0.5, uneven_errors=True)
    with warns(AT_ZERO):
        assert jb.estimate(model(products), [0.5], steps=1).sigma.item() == 0
    found = jb.estimate(model(products), [0.5], bounds={"sigma": (0, None)})
    objective = second_step_objective(products, 1e-6)
    sigma = found.sigma.item()
    assert found.converged and sigma > 0.1
    close(found.objective, objective(sigma), 1e-6)
    assert objective(sigma) < min(map(objective, (1e-6, 0.98 * sigma, 1.02 * sigma)))


def test_a_study_keeps_the_samples_whose_best_sigma_is_zero():
    first = model(table(0))
    names = ["prices", "shares", "x", *table(0).filter(like="demand_instruments")]
    columns = {name: np.stack([table(seed)[name] for seed in range(8)]) for name in names}
    batch = jax.jit(jax.vmap(lambda given: jb.estimate(first.replace(**given), [0.5])))(columns)
    with quietly():
        each = [jb.estimate(model(table(seed)), [0.5]).sigma.item() for seed in range(8)]
    assert batch.converged.all() and 0 < each.count(0) < 8
    close(np.abs(batch.sigma).ravel(), np.abs(each), 1e-5)
    with quietly():
        summary = jb.accuracy(batch, {"beta": [-1, -1, 1], "sigma": [0.0]})
    assert summary.replications.tolist() == [8] * 4


def best_sigmas_are_zero(seeds, **options):
    with quietly():
        fits = [jb.estimate(model(table(seed)), [0.5], **options) for seed in seeds]
    assert all(fit.converged for fit in fits)
    return [fit.sigma.item() == 0 for fit in fits]


def test_a_loose_tolerance_does_not_stop_short_of_zero():
    assert best_sigmas_are_zero(range(30), rtol=1e-3) == best_sigmas_are_zero(range(30))


def test_float32_under_jit_finds_the_zeros_of_float64():
    names = ["prices", "shares", "x", *table(0).filter(like="demand_instruments")]
    columns = {name: np.stack([table(seed)[name] for seed in range(30)]) for name in names}
    with jax.enable_x64(False), quietly():
        first = model(table(0))
        batch = jax.lax.map(lambda given: jb.estimate(first.replace(**given), [0.5]), columns)
    assert batch.converged.all() and batch.values.dtype == np.float32
    assert (np.ravel(batch.sigma) == 0).tolist() == best_sigmas_are_zero(range(30))


def test_an_exact_fit_is_converged():
    products = table(0)[["market_ids", "firm_ids", "x", "prices", "shares"]]
    prices, shares = products.prices.to_numpy(), products.shares.to_numpy()
    books = prices - 0.5 + np.random.default_rng(0).normal(0, 0.05, prices.size)
    found = jb.estimate(
        jb.Specification(products, linear="1 + prices + x"),
        beta={"prices": -1},
        moments=jb.Moment(lambda panel: panel.costs - books, 0),
    )
    assert found.converged
    close(found.beta[1], -np.sum(1 / (1 - shares)) / np.sum(prices - books))


def test_a_linear_model_that_is_just_identified_has_no_note():
    found = jb.estimate(jb.Specification(table(0), linear="1 + prices + x", instruments="w"))
    assert found.converged and not found.notes


def test_moments_with_no_root_are_said_to_be_out_of_reach():
    products = table(0)[["market_ids", "firm_ids", "x", "prices", "shares"]]
    impossible = jb.Moment(lambda panel: (panel.prices - panel.costs - 0.5) ** 2 + 1, 0)
    model = jb.Specification(products, linear="1 + prices + x")
    with quietly():
        notes = " ".join(jb.estimate(model, beta={"prices": -1}, moments=impossible).notes)
    assert "cannot all be met" in notes and "Not identified" not in notes


def test_equal_bounds_give_no_optimal_instrument():
    found = jb.estimate(model(table(0, 1.0)), [1.0], bounds={"sigma": (1, 1)})
    assert found.optimal_instruments().products.filter(like="demand_instruments").shape[1] == 1


def test_supply_in_levels_warns_that_it_depends_on_the_unit_of_price():
    products = table(0, 1.0).assign(prices=lambda t: 100 * t.prices + 200)
    supplied = model(products, supply="1 + w", supply_instruments="x")
    with warns("") as caught:
        jb.estimate(supplied, [1.0], beta={"prices": -0.01})
    assert any("initial_update=True" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("column", ["lag_indices", "covariance_instruments0"])
def test_columns_that_pyblp_would_act_on_are_named(column):
    with warns(column.rstrip("0")):
        jb.estimate(jb.Specification(table(0).assign(**{column: 1}), linear="1 + prices + x"))


def test_too_few_clusters_for_the_test_are_named():
    products = table(0).assign(region=lambda t: t.market_ids % 4)
    with warns("only 4 clusters"):
        found = jb.estimate(
            jb.Specification(products, linear="1 + prices + x"), steps=1, clusters="region"
        )
    assert "nan" not in str(found)


def test_a_guess_frees_no_interaction_that_beta_already_holds():
    rng = np.random.default_rng(0)
    agents = {"market_ids": np.arange(MARKETS).repeat(5), "nodes0": np.tile(NODES, MARKETS)}
    agents["income"] = rng.normal(size=MARKETS).repeat(5) + rng.normal(size=5 * MARKETS)
    with quietly():
        found = jb.estimate(model(table(0), agents, demographics="income"))
    assert found.table.term.tolist() == ["1", "prices", "x", "x", "x, income"]
    assert np.abs(found.beta).max() < 2


def test_an_interrupt_during_the_covariance_keeps_the_search(monkeypatch):
    whole = jb.estimate(model(table(0, 1.0)), [0.5])
    sandwich = Criterion.sandwich

    def interrupted_once(*arguments):
        monkeypatch.setattr(Criterion, "sandwich", sandwich)
        raise KeyboardInterrupt

    monkeypatch.setattr(Criterion, "sandwich", interrupted_once)
    with warns("interrupted|no standard errors yet"):
        found = jb.estimate(model(table(0, 1.0)), [0.5])
    close(found.values, whole.values)
