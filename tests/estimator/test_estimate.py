"""What `estimate` says, refuses and gives, on models that compile nothing where that is enough."""

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from jaxbertrand.estimator.criterion import Criterion
from tests.estimator.generated import tables
from tests.helpers import close, quietly, warns

PRODUCTS, AGENTS = tables()
NESTED = PRODUCTS.assign(nesting_ids=PRODUCTS.nest)


def logit(products=PRODUCTS, **model):
    return jb.Specification(products, **{"linear": "1 + prices + x"} | model)


def test_one_step_is_two_stage_least_squares_and_nothing_compiles():
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, _, **k: events.append(name))
    found = jb.estimate(logit(instruments="w"), steps=1)
    jb.estimate(logit(NESTED, absorb="brand"))
    assert not [event for event in events if "compile" in event]
    inside = PRODUCTS.groupby("market_ids").shares.transform("sum")
    x, z = (np.column_stack([1 + 0 * inside, PRODUCTS[k], PRODUCTS.x]) for k in ("prices", "w"))
    close(found.beta, np.linalg.solve(z.T @ x, z.T @ np.log(PRODUCTS.shares / (1 - inside))))
    bread, meat = np.linalg.inv(z.T @ x), z.T * np.asarray(found.xi) ** 2 @ z
    close(found.covariance, bread @ meat @ bread.T)
    assert found.overidentification.degrees_of_freedom == 0


@pytest.mark.parametrize(
    "model, options, message",
    [
        ({"instruments": []}, {}, r"0 excluded instruments for 1 parameter \(prices\)"),
        ({"instruments": ["w"], "products": NESTED}, {}, r"2 parameters \(prices, rho\)"),
        (
            {"instruments": "w + I(2 * w + x)"},
            {},
            r"instrument '.*2 \* w.*' is collinear with 'x', 'w'",
        ),
        (
            {"linear": "prices + nest", "absorb": "brand"},
            {},
            "term 'nest' is collinear with the fixed",
        ),
        ({}, {"clusters": "firm_ids"}, "3 clusters for 14 moments"),
        ({}, {"rho": 0.5}, "nesting_ids"),
        ({}, {"costs_bounds": (0, None)}, "needs a supply formula"),
        ({}, {"bounds": {"sigm": (0, 1)}}, "Did you mean 'sigma'"),
        ({"products": NESTED}, {"rho": 0.5, "bounds": {"rho": (0.6, 0.9)}}, "outside its bounds"),
        ({"supply": "prices"}, {}, "supply involves prices"),
    ],
)
def test_what_cannot_be_estimated_is_refused_by_name(model, options, message):
    with pytest.raises(ValueError, match=message):
        jb.estimate(logit(**model), **options)


def test_bounds_hold_and_are_reported():
    with warns(r"At a bound: beta\[prices\] = -3"):
        found = jb.estimate(logit(), bounds={"beta": {"prices": (None, -3)}})
    assert found.converged and found.beta[1] == -3 and "At a bound" in str(found)


def test_weak_instruments_and_rising_demand_are_reported():
    noise = np.random.default_rng(0).normal(size=len(PRODUCTS))
    with quietly():
        weak = jb.estimate(logit(PRODUCTS.assign(z=noise), instruments=["z"]))
    assert "Weakly instrumented, with a first-stage F below 10: beta[prices]" in str(weak)
    with warns("Demand slopes upward for 100%"):
        jb.estimate(logit(PRODUCTS.assign(prices=10 - PRODUCTS.prices)))


def test_a_parameter_that_moves_nothing_is_not_identified():
    alone = PRODUCTS.assign(nesting_ids=PRODUCTS.brand)
    with quietly():
        found = jb.estimate(logit(alone), rho=0.5)
    assert "Not identified: rho" in str(found) and np.isnan(found.rho_se)
    close(found.beta_se, jb.estimate(logit()).beta_se)


def test_several_starts_and_an_interrupt(monkeypatch):
    model = logit(NESTED)
    once, often = jb.estimate(model, rho=0.5), jb.estimate(model, starts=4)
    close(often.values, once.values, 1e-6)
    assert often.minima.starts.tolist() == [4]

    calls, evaluate = [], Criterion.evaluate

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) > 1:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(Criterion, "evaluate", interrupted)
    with warns("interrupted"):
        found = jb.estimate(model, rho=0.5)
    assert found.status == jb.Status.INTERRUPTED and not found.converged and found.rho == 0.5


def test_the_result_exports_saves_and_gives_a_panel_with_intervals(tmp_path):
    found = jb.estimate(
        logit(PRODUCTS.rename(columns={"x": "x_1"}), linear="1 + prices + x_1"), tax_rate=0.1
    )
    assert r"$\beta$ & x\_1 &" in found.to_latex(tmp_path / "table.tex")
    jb.save(found, tmp_path / "estimates.jb")
    loaded = jb.load(tmp_path / "estimates.jb")
    assert str(loaded) == str(found) and loaded.table.equals(found.table)

    # Under logit a firm's markup is 1 / (α (1 − its share)), and the tax takes a part of it.
    firm = PRODUCTS.groupby(["market_ids", "firm_ids"]).shares.transform("sum")
    markups = -1 / (float(found.beta[1]) * (1 - firm)) / 1.1
    close(loaded.panel.costs, PRODUCTS.prices / 1.1 - markups)
    interval = loaded.interval(lambda panel: np.mean(panel.costs))
    close(interval.standard_error, markups.mean() * found.beta_se[1] / -found.beta[1], 1e-6)


@pytest.mark.slow
def test_a_start_that_fails_gives_nan_and_names_the_cause():
    model = logit(supply="1 + x + w", costs_type="log")
    with quietly():
        failed = jb.estimate(model, beta={"prices": -0.01})
        clipped = jb.estimate(model, costs_bounds=(3.2, None))
    assert failed.status == jb.Status.NONFINITE and np.isnan(failed.values).all()
    assert "cannot be logged" in str(failed) and "were clipped" in str(clipped)
    with pytest.raises(ValueError, match="no estimates"):
        _ = failed.panel
