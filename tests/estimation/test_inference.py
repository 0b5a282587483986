"""Tests, sensitivities and tables, against PyBLP and against their definitions."""

import functools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import jaxbertrand as jb
from tests.estimation.generated import by_pyblp, ragged, tables
from tests.helpers import close, differences, quietly, warns
from tests.storage.stored import FOLDER

LINEAR = {"linear": "1 + prices + x"}
MIXED = LINEAR | {"random": "0 + x + prices"}
SIGMA = np.array([[0.8, 0], [0.05, 0.2]])
PYBLPS_ORDER = [3, 4, 5, 0, 1, 2]
"""For each of our parameters, its place among PyBLP's."""
PRODUCTS = ragged(*tables())[0].assign(product_ids=lambda table: table.brand.map("b{}".format))


@functools.cache
def mixed():
    with quietly():
        ours = jb.estimate(jb.Specification(*tables(3), **MIXED), SIGMA)
    return ours, by_pyblp(*tables(3), MIXED, {"sigma": SIGMA})


@functools.cache
def logit(kind=pd.DataFrame):
    columns = {name: PRODUCTS[name].to_numpy() for name in PRODUCTS}
    with quietly():
        found = jb.estimate(
            jb.Specification(PRODUCTS if kind is pd.DataFrame else kind(columns), **LINEAR)
        )
        assert found.panel.costs.size
    return found


def test_tests_and_the_covariance_of_tastes_agree_with_pyblp():
    ours, theirs = mixed()
    close(ours.sigma_squared, theirs.sigma_squared, 1e-4)
    close(ours.sigma_squared_se, theirs.sigma_squared_se, 1e-4)
    close(ours.sensitivity(), theirs.parameter_sensitivity[PYBLPS_ORDER], 1e-3, 1e-5)
    assert ours.sensitivity().index[[1, 4]].tolist() == ["beta[prices]", "sigma[prices, x]"]
    ratios = ours.table.estimate / ours.table.standard_error
    close(ours.table.p_value, 2 * stats.norm.sf(abs(ratios)))

    def restrictions(v):
        return np.array([v[5] / v[4] + 1, v[1]])

    values = theirs.parameters.ravel()
    expected = theirs.run_wald_test(restrictions(values), differences(restrictions, values))
    test = ours.wald(lambda e: np.array([e.beta[2] / e.beta[1] + 1, e.sigma[1, 0]]))
    close(test, [expected, 2, stats.chi2.sf(expected, 2)], 1e-3)
    close(ours.wald(lambda e: {"x": e.beta[2]}).p_value, ours.p_values[2], 1e-6)
    batch = jax.tree.map(lambda a: np.stack([a, a]), ours)
    close(batch.sigma_squared_se[1], ours.sigma_squared_se)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda e: [e.beta[0], e.beta[1], e.beta[0] - 3 * e.beta[1]], "Restriction 2 is redundant"),
        (lambda e: [e.beta[0] / e.beta[1], e.beta[1] / e.beta[0]], "Restriction 1 is redundant"),
        (lambda e: np.tile(e.values, 2), r"Restriction \[6\] is redundant"),
        (lambda e: e.sigma, r"\[0, 1\] is redundant: it does not move"),
        (lambda e: e.beta[0] * np.nan, "no value"),
        (lambda e: e.gamma, "expected numbers"),
        (lambda e: e.beta[:0], "no restriction"),
    ],
)
def test_faults_in_restrictions_are_named(function, message):
    with pytest.raises(ValueError, match=message):
        mixed()[0].wald(function)


@pytest.mark.parametrize("x64", [True, False])
def test_a_wald_test_does_not_depend_on_how_terms_are_written(x64):
    def statistic(year, scale):
        table = PRODUCTS.assign(year=year + PRODUCTS.market_ids, x=scale * PRODUCTS.x)
        with quietly():
            found = jb.estimate(
                jb.Specification(table, linear="1 + prices + x + year + I(year**2)")
            )
            return found.wald(lambda e: [e.beta[2], e.beta[3], e.beta[4]]).statistic

    expected = statistic(-15.0, 1)
    with jax.enable_x64(x64):
        close(statistic(1990.0, 1e6), expected, 1e-6 if x64 else 1e-3)


def test_too_few_clusters_leave_no_wald_statistic():
    model = jb.Specification(PRODUCTS, **LINEAR)
    with quietly():
        found = jb.estimate(model, steps=1, clusters=PRODUCTS.market_ids % 3)
    with warns("too few clusters"):
        assert np.isnan(found.wald(lambda e: e.beta).statistic)


def test_a_parameter_that_is_held_is_a_constant():
    with quietly():
        found = jb.estimate(
            jb.Specification(*tables(3), **MIXED),
            [0.8, 0.2],
            bounds={"sigma": {"prices": (0.2, 0.2)}},
        )
    assert np.isnan(found.p_values[4]) and not found.sensitivity().iloc[4].any()
    close(found.sigma_squared_se, np.diag([2 * found.sigma[0, 0] * found.sigma_se[0, 0], 0]))
    close(
        found.wald(lambda e: e.sigma[0, 0] - e.sigma[1, 1]).statistic,
        ((found.sigma[0, 0] - 0.2) / found.sigma_se[0, 0]) ** 2,
    )
    with pytest.raises(ValueError, match="does not move"):
        found.wald(lambda e: e.sigma[1, 1])


def mean_rise(panel):
    return (panel.replace(firms={1: 0}).solve().prices / panel.prices - 1).mean()


def test_sensitivity_predicts_what_an_invalid_instrument_does_to_a_merger():
    """A small direct effect of an instrument on ξ shifts each moment by a known amount."""
    found = logit()
    columns = PRODUCTS.filter(like="demand_instruments").assign(one=1.0, x=PRODUCTS.x)
    effect = 1e-5 * PRODUCTS.demand_instruments1
    totals = PRODUCTS.groupby("market_ids").shares.transform("sum")
    odds = PRODUCTS.shares / (1 - totals) * np.exp(effect)
    shares = odds / (1 + odds.groupby(PRODUCTS.market_ids).transform("sum"))
    model = jb.Specification(PRODUCTS, **LINEAR)
    with quietly():
        biased = jb.estimate(model.replace(shares=shares), W=found.W, steps=1)
        change = mean_rise(model.panel(biased.beta)) - mean_rise(found.panel)
        table = found.sensitivity(mean_rise)
    shift = columns.T.to_numpy() @ effect / len(effect)
    close(found.sensitivity() @ shift, biased.beta - found.beta, 1e-6)
    close(table.loc["mean_rise"] @ shift, change, 1e-4)

    spreads = columns.mul(np.asarray(found.xi), axis=0).std(ddof=0) / np.sqrt(len(effect))
    scaled = found.sensitivity(scaled=True)
    close(scaled, found.sensitivity() * spreads.to_numpy())
    ax = jb.plots.sensitivity(scaled, "beta[prices]", most=3)
    longest = scaled.loc["beta[prices]"].sort_values(key=abs, ascending=False)[:3]
    close([bar.get_width() for bar in ax.patches], longest)
    assert [label.get_text() for label in ax.get_yticklabels()] == longest.index.tolist()
    plt.close(ax.figure)
    with pytest.raises(ValueError, match="several rows"):
        jb.plots.sensitivity(scaled)


def test_sensitivity_has_a_row_for_each_result_also_from_a_file(tmp_path):
    jb.save(logit(), tmp_path / "logit.jb")
    found = jb.load(tmp_path / "logit.jb")

    def margins(panel):
        return (PRODUCTS.prices - np.asarray(panel.costs)).groupby(PRODUCTS.firm_ids).mean()

    with quietly():
        by_firm = found.sensitivity(margins)
        both = found.sensitivity(lambda p: {"firm": margins(p), "first": p.costs[:2]})
        slopes = -margins(found.panel).to_numpy() / found.beta[1]
    close(by_firm, np.outer(slopes, logit().sensitivity().iloc[1]), 1e-6)
    assert by_firm.index.tolist() == [0, 1, 2]
    assert both.index.tolist() == ["firm[0]", "firm[1]", "firm[2]", "first[0]", "first[1]"]


def test_an_old_file_has_tests_but_no_sensitivity():
    old = jb.load(FOLDER / "estimates-1.jb")
    close(old.wald(lambda e: e.beta[1]).statistic, (old.beta[1] / old.beta_se[1]) ** 2)
    assert old.sigma_squared_se.shape == (0, 0)
    with pytest.raises(ValueError, match="earlier release"):
        old.sensitivity()


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, dict])
def test_a_table_of_elasticities_comes_with_its_errors(kind):
    found = logit(kind)
    with quietly():
        interval = found.interval(lambda panel: panel.table(jb.elasticities))
    table = found.panel.table(jb.elasticities)
    for field in (interval.estimate, interval.standard_error, interval.lower, interval.upper):
        assert type(field) is kind
        for name in ("market_ids", "product_ids", "other_product_ids"):
            assert list(field[name]) == list(table[name])
    values = np.asarray(table["elasticities"])
    errors = np.abs(values * found.beta_se[1] / found.beta[1])
    close(interval.standard_error["elasticities"], errors, 1e-6)
    close(interval.upper["elasticities"], values + stats.norm.ppf(0.975) * errors, 1e-6)
    assert f"{table['market_ids'][0]}, {table['product_ids'][0]}, " in str(interval)


def test_series_and_frames_keep_their_labels_in_a_tree_and_in_a_bootstrap():
    found = logit()

    def plain(panel):
        return panel.costs[:2]

    def labelled(panel):
        costs = np.asarray(plain(panel))
        frame = pd.DataFrame({("cost", "low"): costs, ("cost", "high"): 2 * costs}, ["a", "b"])
        return {"series": pd.Series({"a": panel.costs[0], "b": panel.costs[1]}), "frame": frame}

    for key in (None, jax.random.key(0)):
        with quietly():
            expected = found.interval(plain, key, draws=20)
            interval = found.interval(labelled, key, draws=20)
        close(interval.lower["series"][["a", "b"]], expected.lower, 1e-7)
        close(
            interval.standard_error["frame"].loc["b", ("cost", "high")],
            2 * expected.standard_error[1],
            1e-7,
        )
    assert "series[b]" in str(interval)

    def shifting(panel):
        return pd.Series([1.0], [float(panel.costs[0])])

    with pytest.raises(ValueError, match="other labels"), quietly():
        found.interval(shifting)


def test_several_models_stand_side_by_side(tmp_path):
    ours, _ = mixed()
    with quietly():
        listed = jb.estimate(jb.Specification(*tables(3), linear=["x", "prices", "w**3"]))
    text = jb.latex_table({"Logit & co": listed, "Mixed": ours}, tmp_path / "table.tex", digits=3)
    assert text == (tmp_path / "table.tex").read_text()
    rows = [[cell.strip(" \\") for cell in line.split(" & ")] for line in text.splitlines()]
    assert rows[2] == ["Parameter", "Term", r"Logit \& co", "Mixed"]
    assert [row[1] for row in rows[4:18:2]] == [
        "x",
        "prices",
        "w ** 3",
        "1",
        "x",
        "prices, x",
        "prices",
    ]
    assert rows[6][2:] == [f"${listed.beta[1]:#.3g}$", f"${ours.beta[1]:#.3g}$"]
    assert rows[7][2:] == [f"(${listed.beta_se[1]:#.3g}$)", f"(${ours.beta_se[1]:#.3g}$)"]
    assert rows[8][3] == rows[10][2] == ""
    assert "Not converged" not in text and "Fixed effects" not in text
    with quietly():
        absorbed = jb.Specification(*tables(3), **MIXED, absorb="clustering_ids")
        text = jb.latex_table([ours, jb.estimate(absorbed, max_evaluations=1)])
    assert "(1) & (2)" in text and r"&  & clustering\_ids" in text and "&  & Not converged" in text
    with pytest.raises(TypeError, match="list of Estimates"):
        jb.latex_table(ours)


def test_slips_in_a_function_are_named():
    found = logit()
    with pytest.raises(IndexError):
        found.wald(lambda e: e.beta[3])
    with pytest.raises(ValueError, match="no value"):
        found.wald(lambda e: e.beta[1] + e.xi[0])
    for digits, ask in ((5, found.interval), (2, found.sensitivity)):
        with warns("seems to round"):
            ask(lambda panel, digits=digits: np.round(panel.costs[:4], digits))


def test_blank_cells_of_a_table_stay_blank_and_are_no_failure():
    def costs(panel):
        table = PRODUCTS.assign(cost=np.asarray(panel.costs))
        return table.pivot(index="market_ids", columns="product_ids", values="cost")

    found = logit()
    blank = costs(found.panel).isna()
    for interval in (found.interval(costs), found.interval(costs, jax.random.key(0), draws=5)):
        assert blank.any(axis=None) and interval.standard_error.isna().equals(blank)
        assert interval.estimate.isna().equals(blank) and not interval.failures
