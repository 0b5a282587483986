"""What `estimate` says, refuses and gives, on models that compile nothing where that is enough."""

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from jaxbertrand.estimation.criterion import Criterion
from tests.estimation.generated import compilations, tables
from tests.helpers import close, quietly, warns

PRODUCTS, AGENTS = tables()
NESTED = PRODUCTS.assign(nesting_ids=PRODUCTS.nest)


def logit(products=PRODUCTS, **model):
    return jb.Specification(products, **{"linear": "1 + prices + x"} | model)


def test_one_step_is_two_stage_least_squares_and_nothing_compiles():
    with compilations() as built:
        found = jb.estimate(logit(instruments="w"), steps=1)
        jb.estimate(logit(NESTED, absorb="brand"))
    assert not built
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


def test_a_start_that_fails_gives_nan_and_names_the_cause():
    model = logit(supply="1 + x + w", costs_type="log")
    with quietly():
        failed = jb.estimate(model, beta={"prices": -0.01})
        clipped = jb.estimate(model, costs_bounds=(3.2, None))
    assert failed.status == jb.Status.NONFINITE and np.isnan(failed.values).all()
    assert "cannot be logged" in str(failed) and "were clipped" in str(clipped)
    with pytest.raises(ValueError, match="no estimates"):
        _ = failed.panel


def test_in_float32_the_search_still_runs_in_float64():
    model = jb.Specification(PRODUCTS, AGENTS, linear="1 + prices + x", random="0 + x")
    with jax.enable_x64(False), quietly():
        single = jb.estimate(model, [0.8])
    assert single.converged and single.values.dtype == single.xi.dtype == np.float32
    close(single.values, jb.estimate(model, [0.8]).values, 2e-7)


def test_earlier_estimates_are_a_start_and_derivatives_are_refused():
    model = jb.Specification(PRODUCTS, AGENTS, linear="1 + prices + x", random="0 + x + prices")
    first = jb.estimate(model, [0.8, 0], steps=1)
    again = jb.estimate(model, start=first, steps=1)
    assert again.evaluations == 1 and again.table.term.equals(first.table.term)
    with pytest.raises(ValueError, match="start has other terms"):
        jb.estimate(logit(), start=first)
    with pytest.raises(NotImplementedError, match="estimate has no derivatives"):
        jax.grad(lambda x: jb.estimate(model.replace(w=x), [0.8, 0]).objective)(np.ones(240))


def test_calendar_years_cost_no_digits_even_in_float32():
    def model(first, terms):
        return logit(PRODUCTS.assign(t=first + PRODUCTS.market_ids / 4), linear=f"prices + {terms}")

    cubic = [jb.estimate(model(first, "x + t + I(t**2) + I(t**3)")) for first in (0, 2000)]
    close(*([found.beta[1], found.beta_se[1], found.objective] for found in cubic), 1e-6)
    wanted = jb.estimate(model(0, "x + t"))
    with jax.enable_x64(False), quietly():
        found = jax.jit(jb.estimate)(model(2000, "x + t"))
    close([found.beta[1:], found.beta_se[1:]], [wanted.beta[1:], wanted.beta_se[1:]], 1e-3)


def test_bounds_on_sigma_are_by_term_or_for_its_diagonal():
    model = jb.Specification(PRODUCTS, AGENTS, linear="1 + prices + x", random="0 + x + prices")
    with quietly():
        assert jb.estimate(model, [0.1, 0.1], bounds={"sigma": {"x": (0, 0.2)}}).sigma[0, 0] == 0.2
        found = jb.estimate(model, [[0.8, 0], [-0.1, 0.2]], bounds={"sigma": (0.15, None)})
    assert found.sigma[1, 0] < 0.15 <= found.sigma[1, 1]


def test_quantities_are_not_exogenous_and_have_one_market_size():
    table = PRODUCTS.rename(columns={"shares": "quantities"}).assign(market_size=1.0)
    with pytest.raises(ValueError, match="supply involves quantities"):
        jb.estimate(logit(table, supply="w + log(quantities)"))
    with pytest.raises(ValueError, match="not both"):
        jb.estimate(logit(table), size=2.0)
