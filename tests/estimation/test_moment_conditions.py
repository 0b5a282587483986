"""Endogenous columns, covariance restrictions and first weights, against PyBLP and against 2SLS."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from bench import peer
from tests.estimation.generated import by_pyblp, compilations, ragged, tables
from tests.helpers import close, differences, quietly, warns

LINEAR = {"linear": "1 + prices + x"}
SUPPLY = LINEAR | {"supply": "1 + x + w"}
PRICE = {"beta": [np.nan, -1.5, np.nan]}


@functools.cache
def advertised(rows=1200):
    """Logit demand, in which advertising follows ξ and has no effect."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(rows, 5)), columns=["x", "w", "z", "noise", "quality"])
    table = table.assign(market_ids=np.arange(rows) // 4, firm_ids=np.arange(rows) % 4)
    table["adverts"] = np.exp(0.3 * (table.z + table.quality + 0.2 * table.firm_ids))
    table["prices"] = 4 + 0.4 * table.w + 0.1 * table.quality + rng.normal(0, 0.1, rows)
    odds = np.exp(3 - table.prices + 0.5 * table.x + 0.3 * table.quality + 0.1 * table.firm_ids)
    return table.assign(shares=odds / (1 + odds.groupby(table.market_ids).transform("sum")))


def is_native():
    return jb.which_kernel().name == "native"


def two_stage(outcome, regressors, instruments):
    fitted = instruments @ np.linalg.lstsq(instruments, regressors)[0]
    return np.linalg.lstsq(fitted, outcome)[0]


def test_an_endogenous_column_is_no_instrument_in_any_of_its_terms():
    table = advertised()
    delta = np.log(table.shares / (1 - table.groupby("market_ids").shares.transform("sum")))
    dummies = pd.get_dummies(table.firm_ids).to_numpy(float)
    regressors = np.column_stack([table.prices, np.log(table.adverts), table.adverts * table.x])
    excluded = np.column_stack([table.w, table.z, table.z * table.x, table.z**2])
    both = [np.column_stack([columns, table.x, dummies]) for columns in (regressors, excluded)]
    model = jb.Specification(
        table.rename(columns={"adverts": "Ad spend"}),
        linear="prices + log(adverts) + adverts:x + x",
        instruments="w + z + z:x + I(z**2)",
        absorb="firm_ids",
        columns={"adverts": "Ad spend"},
        endogenous="Ad spend",
    )
    found = jb.estimate(model, steps=1)
    close(found.beta, two_stage(delta, *both)[:4])
    assert abs(found.beta[1]) < 2 * found.beta_se[1]
    # Without random tastes the optimal instruments are the first stage's fits.
    again = jb.estimate(found.optimal_instruments())
    close([again.beta, again.beta_se], [found.beta, found.beta_se])


def test_endogenous_terms_on_both_sides_agree_with_pyblp():
    products, agents = tables()
    products = products.assign(adverts=products.demand_instruments4 + products.prices)
    model = {"linear": "1 + prices + x + adverts", "random": "0 + x", "supply": "1 + w + adverts"}
    options = {"sigma": np.array([[0.8]]), "beta": [np.nan, -1.5, np.nan, np.nan]}
    with quietly(), compilations() as programs:
        ours = jb.estimate(
            jb.Specification(products, agents, **model, endogenous=["adverts"]), **options
        )
    assert not programs or not is_native()
    stated = products.assign(demand_instruments12=1.0, demand_instruments13=products.x)
    stated = stated.assign(supply_instruments2=1.0, supply_instruments3=products.w)
    theirs = by_pyblp(stated, agents, model | {"add_exogenous": False}, options)
    for name in ("beta", "sigma", "gamma", "beta_se", "sigma_se", "gamma_se"):
        close(np.ravel(getattr(ours, name)), getattr(theirs, name).ravel(), 1e-4)
    close(ours.W, theirs.W, 1e-3, 1e-6)


def test_costs_that_depend_on_sales_agree_with_pyblp():
    products, _ = tables()
    model = LINEAR | {"supply": "1 + w + log(shares)"}
    specification = jb.Specification(products, **model, endogenous="shares")
    with quietly():
        ours = jb.estimate(specification, **PRICE)
    theirs = by_pyblp(products, None, model, PRICE)
    close([ours.gamma, ours.gamma_se], [theirs.gamma.ravel(), theirs.gamma_se.ravel()], 1e-5)
    assert any("holds each marginal cost" in note for note in ours.panel.record.notes)
    counted = products.assign(quantities=100 * products.shares, market_size=100).drop(
        columns="shares"
    )
    in_units = jb.Specification(
        counted, **LINEAR, supply="1 + w + log(quantities)", endogenous="quantities"
    )
    with quietly():
        close(jb.estimate(in_units, **PRICE).gamma[1:], ours.gamma[1:], 1e-6)
        assert jb.estimate(ours.optimal_instruments(), start=ours).converged
    with pytest.raises(ValueError, match="involves sales"):
        jb.simulate(specification, beta=[1, -1, 1], gamma=[1, 1, 0], xi=0, omega=0)
    with pytest.raises(ValueError, match="involves shares"):
        jb.Specification(products, linear="prices + shares", endogenous="shares")


def test_optimal_instruments_take_an_endogenous_column_as_it_is_expected():
    """They are those of a model whose column is its first stage's fit, at the same parameters."""
    products, agents = tables()
    one = np.ones(len(products))
    instruments = np.column_stack([one, products.filter(like="demand_instruments")])
    terms = LINEAR | {"random": "0 + x"}
    with quietly():
        found = jb.estimate(jb.Specification(products, agents, **terms, endogenous=["x"]), [0.8])
    fits = instruments @ np.linalg.lstsq(instruments, products[["prices", "x"]])[0]
    expected = jb.Specification(products.assign(prices=fits[:, 0], x=fits[:, 1]), agents, **terms)
    shares = expected.panel(found.beta, found.sigma, xi=0, costs=0).measure(jb.shares)
    inverted = expected.replace(shares=shares).mean_utilities
    slope = differences(lambda sigma: inverted([sigma]).mean_utilities, found.sigma[0, 0])
    optimal = found.optimal_instruments().products.filter(like="demand_instruments")
    close(optimal, np.column_stack([slope / np.var(found.xi), fits]), 1e-5, 1e-6)


def test_optimal_instruments_with_an_endogenous_term_of_costs():
    table = advertised().assign(size=lambda table: table.z + table.noise)
    terms = {"linear": "1 + prices + x + adverts", "supply": "1 + w + adverts"}
    model = jb.Specification(
        table.drop(columns="size"),
        **terms,
        instruments="w + z",
        supply_instruments="x + z",
        endogenous=["adverts"],
    )
    with quietly():
        first = jb.estimate(model, beta={"prices": -1})
        optimal = first.optimal_instruments()
        second = jb.estimate(optimal, start=first)
    columns = optimal.products.filter(like="_instruments")
    assert abs(columns.corrwith(table.quality)).max() < 0.08 < table.adverts.corr(table.quality)
    assert second.converged and abs(second.beta[3]) < 2.5 * second.beta_se[3]


def test_one_instrument_for_two_terms_is_weak_though_each_first_stage_is_strong():
    table = advertised().assign(adverts=lambda table: table.w + 0.3 * table.quality)
    terms = {"linear": "1 + prices + x + adverts", "endogenous": ["adverts"]}
    for options in ({}, {"beta": {"prices": -1}}):
        with warns(r"Weakly instrumented.*beta\[(prices|adverts)\].*beta\[(prices|adverts)\]"):
            jb.estimate(jb.Specification(table, **terms, instruments="w + noise"), **options)
    supply = {"supply": "1 + w + adverts", "supply_instruments": "noise", "endogenous": ["adverts"]}
    with quietly():
        found = jb.estimate(jb.Specification(advertised(), **LINEAR, **supply, instruments="w"))
    assert any("gamma[adverts] (F" in note for note in found.notes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"instruments": "w"}, r"1 excluded instrument for 2 parameters \(prices, adverts\)"),
        ({"supply": "1 + adverts"}, r"0 excluded.*\(adverts\).*supply_instruments="),
        ({"endogenous": ["advert"]}, "not a column that.*Did you mean 'adverts'"),
        ({"endogenous": ["z"]}, "not a column that"),
        ({"instruments": "w + z + log(adverts)"}, "involves 'adverts', which is endogenous"),
    ],
)
def test_faults_in_endogenous_columns_are_named(changes, message):
    terms = {"linear": "1 + prices + adverts", "instruments": "w + z", "endogenous": ["adverts"]}
    with pytest.raises(ValueError, match=message):
        jb.estimate(jb.Specification(advertised(), **terms | changes))


def restricted(absorbed=False):
    products, agents = ragged(*tables())
    products = products.assign(covariance_instruments0=1.0, covariance_instruments1=products.x)
    model = SUPPLY | {"random": "0 + x"}
    if absorbed:
        model |= {"linear": "0 + prices + x", "absorb": ["brand"], "costs_type": "log"}
    beta = [-1.5, np.nan] if absorbed else PRICE["beta"]
    return products, agents, model, {"sigma": np.array([[0.8]]), "beta": beta}


@pytest.mark.parametrize("absorbed", [False, True])
def test_covariance_restrictions_agree_with_pyblp(absorbed):
    products, agents, model, options = restricted(absorbed)
    options |= {"clusters": "clustering_ids"} if absorbed else {}
    with quietly(), compilations() as programs:
        ours = jb.estimate(jb.Specification(products, agents, **model), **options)
    assert not programs or not is_native()
    theirs = by_pyblp(products, agents, model, options)
    assert ours.converged
    close(ours.objective, theirs.objective.item(), 1e-6)
    for name in ("beta", "sigma", "gamma", "sigma_se"):
        close(np.ravel(getattr(ours, name)), getattr(theirs, name).ravel(), 1e-4)
    close(ours.updated_W, theirs.updated_W, 1e-3, 1e-5)
    close(
        ours.sensitivity().loc[["sigma[x]", "beta[prices]"]],
        theirs.parameter_sensitivity[:2],
        1e-3,
        1e-5,
    )


def test_a_covariance_restriction_takes_the_place_of_an_instrument():
    """All standard errors are the sandwich of the moments, which are written out here."""
    table = advertised().assign(covariance_instruments0=1.0)
    with quietly():
        found = jb.estimate(jb.Specification(table, **SUPPLY), beta={"prices": -1})
    delta = np.log(table.shares / (1 - table.groupby("market_ids").shares.transform("sum")))
    table = table.assign(one=1.0)
    linear = table[["one", "prices", "x"]].to_numpy()
    supply = table[["one", "x", "w"]].to_numpy()

    def moments(values):
        xi = delta.to_numpy() - linear @ values[:3]
        omega = (table.prices + 1 / values[1] / (1 - table.shares)).to_numpy() - supply @ values[3:]
        return np.column_stack([supply[:, :2] * xi[:, None], supply * omega[:, None], xi * omega])

    values = np.asarray(found.values)
    close(moments(values).mean(axis=0), 0, atol=1e-9)
    sensitivity = -np.linalg.inv(differences(lambda v: moments(v).mean(axis=0), values))
    close(found.sensitivity(), sensitivity, 1e-6, 1e-7)
    close(found.covariance, np.cov(sensitivity @ moments(values).T, bias=True) / len(table), 1e-5)


def test_covariance_instruments_need_a_supply_side_and_full_rank():
    table = advertised().assign(covariance_instruments0=1.0)
    with warns("covariance restrictions with a supply formula"):
        jb.estimate(jb.Specification(table, **LINEAR, instruments="w"))
    twice = jb.Specification(table, **SUPPLY).replace(
        covariance_instruments=np.ones((len(table), 2))
    )
    with pytest.raises(ValueError, match="'covariance_instruments1' is collinear"):
        jb.estimate(twice)


def some_weights(count):
    root = np.random.default_rng(0).normal(size=(count, 3 * count))
    return root @ root.T / count


@pytest.mark.parametrize("options", [{"steps": 1}, {"initial_update": True, "steps": 1}, {}])
def test_first_weights_agree_with_pyblp(options):
    products, agents, model, start = restricted()
    options = options | start | {"W": some_weights(21)}
    with quietly():
        ours = jb.estimate(jb.Specification(products, agents, **model), **options)
    theirs = by_pyblp(products, agents, model, options)
    close(ours.objective, theirs.objective.item(), 1e-5)
    close(ours.beta, theirs.beta.ravel(), 1e-4)
    close(ours.sigma_se, theirs.sigma_se, 1e-3)
    close(ours.W, theirs.W, 1e-3, 1e-5)


def test_weights_and_sensitivity_with_a_survey_and_absorbed_effects_agree_with_pyblp():
    products, agents = tables()
    model = {"linear": "0 + prices + x", "absorb": ["brand"], "random": "0 + x"}
    model["demographics"] = "0 + wealth"
    means = {("wealth", "inside"): 1.15}
    weights = np.diag(np.append(np.linspace(1, 2, 13), 50))
    options = {"sigma": np.array([[0.8]]), "pi": np.array([[0.5]]), "W": weights, "steps": 1}
    with quietly():
        ours = jb.estimate(
            jb.Specification(products, agents, **model), **options, surveys=jb.Survey(500, means)
        )
    theirs = peer.solve(products, agents, model, options, ("bfgs", {"gtol": 1e-7}), [(500, means)])
    close(ours.objective, theirs.objective.item(), 1e-6)
    close(ours.sensitivity(), theirs.parameter_sensitivity[[2, 3, 0, 1]], 1e-3, 1e-5)
    assert ours.W.columns[[0, -2, -1]].tolist() == [
        "demand[demand_instruments0]",
        "demand[x]",
        "E[wealth | inside]",
    ]


def test_the_weights_of_a_result_give_it_again_by_label(tmp_path):
    model = jb.Specification(advertised(), **LINEAR, instruments="w + z + noise")
    two = jb.estimate(model)
    jb.save(jb.estimate(model, steps=1), tmp_path / "first.jb")
    shuffled = two.W.iloc[::-1, [2, 0, 1, 4, 3]]
    for weights in (shuffled, two.W.to_numpy(), jb.load(tmp_path / "first.jb").updated_W):
        again = jb.estimate(model, W=weights, steps=1)
        close([*again.beta, again.objective], [*two.beta, two.objective])
    # A moment of no weight is as good as none.
    without = jb.estimate(jb.Specification(advertised(), **LINEAR, instruments="w"))
    singular = jb.estimate(model, W=np.diag([1, 0, 0, 1, 1]), steps=1)
    close([singular.beta, singular.beta_se], [without.beta, without.beta_se])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.eye(3), r"expected shape \(4, 4\).*demand\[w\], demand\[z\], demand\[1\], demand\[x\]"),
        (np.diag([1, -1e-9, 1, 1]), "not positive semi-definite"),
        (np.eye(4) + 2 * np.eye(4)[::-1], "not positive semi-definite"),
        (np.eye(4) + 0.5 * np.eye(4, k=1), "not symmetric"),
        (np.full((4, 4), np.nan), "NaN"),
        (np.ones((4, 4)), "rank 1"),
        (np.zeros((4, 4)), "rank 0"),
        (pd.DataFrame(np.eye(4), list("abcd"), list("abcd")), "W has the label 'a'"),
    ],
)
def test_faults_in_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        jb.estimate(jb.Specification(advertised(), **LINEAR, instruments="w + z"), W=weights)


def test_weights_must_cover_each_side():
    model = jb.Specification(*tables(), **SUPPLY)
    with pytest.raises(ValueError, match="no weight to moments that the linear parameters need"):
        jb.estimate(model, W=np.diag([1.0] * 15 + [0] * 4))


@pytest.mark.slow
def test_all_of_it_runs_under_jit():
    table = advertised().assign(covariance_instruments0=1.0)
    terms = {"linear": "1 + prices + x + adverts", "supply": "1 + w", "endogenous": ["adverts"]}
    model = jb.Specification(table, **terms, instruments="w + z")
    dearer = table.assign(w=table.w + 1)

    def study(weights, adverts):
        found = jb.estimate(model.replace(adverts=adverts), beta={"prices": -1}, W=weights)
        test = found.wald(lambda e: e.beta[3])
        rise = found.sensitivity(lambda p: p.replace(products=dearer, costs="supply").costs.mean())
        return found.values, found.p_values, test.p_value, found.W, found.sensitivity(), rise

    weights = some_weights(7)
    adverts = table.adverts.to_numpy()
    traced = jax.jit(study)
    with quietly():
        for ours, expected in zip(traced(weights, adverts), study(weights, adverts), strict=True):
            close(ours, expected, 1e-5, 1e-8)
    assert np.isnan(traced(-weights, adverts)[0]).all()
