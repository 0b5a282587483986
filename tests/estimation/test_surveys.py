"""Micro moments against PyBLP's, on generated data."""

import contextlib

import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from bench import peer
from jaxbertrand.estimation.surveys import Sample
from jaxbertrand.examples import datasets
from jaxbertrand.specification.specification import data_of
from tests.estimation.generated import compilations, ragged, tables
from tests.helpers import close, quietly

MODEL = {"linear": "1 + prices + x", "random": "0 + x + prices", "demographics": "0 + wealth"}
START = {"sigma": np.diag([0.8, 0.0]), "pi": np.array([[0.5], [0.0]])}
PRODUCTS, AGENTS = ragged(*tables())
COVERED = [0, 1, 2, 7, 8, 20]

# Each expression, as a function of wealth and of the columns of the first and second choices.
FIRST = {
    "observations": 400,
    "weights": ("1 + (wealth > 1)", lambda y, j, k: 1 + (y > 1) + 0 * j.x),
    "means": [
        ("wealth", "inside", 1.1, lambda y, j, k: (y, j.inside)),
        ("log(x) / wealth", "x > 1", 0.7, lambda y, j, k: (np.log(j.x.clip(1)) / y, j.x > 1)),
        ("1 - inside", "wealth < 1", 0.6, lambda y, j, k: (1 - j.inside, y < 1)),
    ],
}
SECOND = {
    "observations": 300,
    "weights": ("inside * wealth", lambda y, j, k: j.inside * y + 0 * k.x),
    "means": [
        ("x * second(x)", "second(inside)", 4.5, lambda y, j, k: (j.x * k.x, k.inside)),
        ("second(inside)", "1", 0.5, lambda y, j, k: (k.inside, 1)),
        (
            "firm_ids == second(firm_ids)",
            "second(inside) * (wealth * x > 1)",
            0.35,
            lambda y, j, k: (j.firm_ids == k.firm_ids, k.inside * (y * j.x > 1)),
        ),
    ],
}


def ours(survey):
    means = {(value, given): mean for value, given, mean, _ in survey["means"]}
    return jb.Survey(survey["observations"], means, markets=COVERED, weights=survey["weights"][0])


def theirs(pyblp, survey):
    def cells(function, t):
        table = PRODUCTS[PRODUCTS.market_ids == t].assign(inside=1)[["x", "firm_ids", "inside"]]
        choices = np.rec.fromarrays([np.r_[0, table[k]] for k in table], names=list(table))
        wealth = AGENTS.wealth[AGENTS.market_ids == t].to_numpy()[:, None, None]
        found = function(wealth, choices[None, :, None], choices[None, None, :])
        shape = len(wealth), len(choices), len(choices)
        found = np.broadcast_to(found, shape).astype(float)
        return found if survey is SECOND else found[..., 0]

    def part(name, function):
        return pyblp.MicroPart(name, data, lambda t, *_: cells(function, t))

    def moment(value, given, mean, sides):
        name = f"{value} | {given}"
        both = part(name, lambda *a: sides(*a)[0] * sides(*a)[1])
        parts = [both, part(f"condition of {name}", lambda *a: sides(*a)[1])]
        return pyblp.MicroMoment(name, mean, parts, *peer.RATIO)

    text, weights = survey["weights"]
    data = pyblp.MicroDataset(
        text, survey["observations"], lambda t, *_: cells(weights, t), market_ids=COVERED
    )
    return [moment(*mean) for mean in survey["means"]]


@pytest.mark.parametrize(
    "surveys, nested",
    [
        ([FIRST], False),
        ([FIRST, SECOND], False),
        pytest.param([SECOND], True, marks=pytest.mark.slow),
    ],
    ids=["first choices", "two surveys", "second choices in nests"],
)
def test_micro_moments_agree_with_pyblp(surveys, nested):
    """PyBLP takes its weights from the same start, and finds no slope at our estimates."""
    products = PRODUCTS.assign(nesting_ids=PRODUCTS.nest) if nested else PRODUCTS
    start = START | ({"rho": 0.3} if nested else {}) | {"steps": 1, "clusters": "clustering_ids"}
    with quietly(), compilations() as built:
        model = jb.Specification(products, AGENTS, **MODEL)
        found = jb.estimate(model, **start, surveys=list(map(ours, surveys)))
    assert found.converged and (surveys != [FIRST] or not built)
    with datasets.quiet_pyblp() as pyblp:
        of_products, of_agents = peer.formulations(pyblp, MODEL)
        problem = pyblp.Problem(of_products, products, of_agents, AGENTS)
        start["micro_moments"] = [moment for survey in surveys for moment in theirs(pyblp, survey)]
        weights = peer.solve_problem(pyblp, problem, start, ("return",)).W
        at = {
            name: np.asarray(getattr(found, name)) for name in start.keys() & {"sigma", "pi", "rho"}
        }
        results = peer.solve_problem(pyblp, problem, start | at | {"W": weights}, ("return",))
    close(found.objective, results.objective.item(), 1e-8)
    close(results.gradient, 0, atol=1e-4)
    close(found.moments.fitted, results.micro_values.ravel())
    for name in ("beta", *at):
        errors = (np.ravel(getattr(side, f"{name}_se")) for side in (found, results))
        close(*map(np.nan_to_num, errors), 1e-6)


@pytest.mark.parametrize(
    "means, options, message",
    [
        ({("welth", "inside"): 1}, {}, "has a column 'welth'. Did you mean 'wealth'"),
        ({"log(x)": 1}, {}, "no finite value for some choice"),
        ({("wealth", "x > 99"): 1}, {}, "holds for nobody asked"),
        ({("wealth", "x - 1"): 1}, {}, "negative for some consumers"),
        ({"second(wealth)": 1}, {}, "'wealth' is of agents"),
        ({"x - x.mean()": 1}, {}, "mean is of a whole column"),
        ({"x": np.nan}, {}, "expected a finite number"),
        ({"x": 1}, {"markets": [99]}, "99"),
    ],
)
def test_a_survey_that_means_nothing_is_refused_by_name(means, options, message):
    model = jb.Specification(PRODUCTS, AGENTS, **MODEL)
    with pytest.raises(ValueError, match=message):
        jb.estimate(model, **START, surveys=jb.Survey(100, means, **options))


def test_comparisons_add_up_and_the_outside_good_has_no_label():
    means = {"(x > 1) + (x > 2) - (x > 2.5)": 0.3, "firm_ids == 0": 0.1}
    model = jb.Specification(PRODUCTS, AGENTS, **MODEL)
    fitted = []
    for key, mean in means.items():
        with quietly():
            found = jb.estimate(
                model, **START, surveys=jb.Survey(100, {key: mean}), max_evaluations=1
            )
        fitted.append(found.moments.fitted[0])
    x, shares = PRODUCTS.x, PRODUCTS.shares / 30
    close(fitted, [shares @ (1 * (x > 1) + (x > 2) - (x > 2.5)), shares @ (PRODUCTS.firm_ids == 0)])


def fitted_in_logit(products, key, **options):
    model = jb.Specification(products, linear="1 + prices + x")
    return jb.estimate(model, surveys=jb.Survey(100, {key: 0.3}, **options)).moments.fitted[0]


CODES = PRODUCTS.firm_ids.to_numpy() % 2


@pytest.mark.parametrize(
    "segment", [CODES, CODES + 1, CODES == 1, pd.Categorical(CODES), np.array(["a", "b"])[CODES]]
)
def test_the_outside_good_is_in_no_segment_however_they_are_coded(segment):
    shares = PRODUCTS.shares
    others = shares.groupby([PRODUCTS.market_ids, CODES]).transform("sum") - shares
    with quietly():
        found = fitted_in_logit(
            PRODUCTS.assign(segment=segment), ("segment == second(segment)", "inside")
        )
    close(found, shares @ (others / (1 - shares)) / shares.sum())


def test_the_outside_good_is_in_no_category():
    with quietly():
        found = fitted_in_logit(PRODUCTS.assign(segment=pd.Categorical(CODES)), "segment == 0")
    close(found, PRODUCTS.shares @ (CODES == 0) / 30)


@pytest.mark.parametrize(
    "key, weights, warned",
    [
        ("x < 1", "1", "'x < 1' holds for the outside good.*first choice"),
        (("x", "x < 1"), "1", "'x < 1' holds"),
        ("x", "1 + (x < 1)", "'x < 1' holds"),
        ("~(x > 1)", "1", "first choice"),
        ("second(x) < x", "inside", r"'second\(x\) < x' holds.*second choice"),
        (("firm_ids != second(firm_ids)", "inside"), "1", "second choice"),
        (("x < 1", "inside"), "1", None),
        ("x < 1", "inside", None),
        ("(x < 1) * inside + 1 - inside", "1", None),
        ("(x > 1) & (x < 2)", "1", None),
        (("x < 2", "x > 1"), "1", None),
        (("x == second(x)", "inside"), "1", None),
        ("wealth < 1", "1", None),
    ],
)
def test_a_comparison_that_counts_those_who_buy_nothing_gets_a_warning(key, weights, warned):
    model = jb.Specification(PRODUCTS, AGENTS, **MODEL)
    with pytest.warns(jb.JaxBertrandWarning, match=warned) if warned else contextlib.nullcontext():
        Sample.of(jb.Survey(100, {key: 0.3}, weights=weights), data_of(model))


@pytest.mark.parametrize(
    "key, labels",
    [
        ("(segment == 'Van') + (segment == 'car')", "'car', 'van'"),
        ("inside * ('Van' != second(segment))", "'car', 'van'"),
        ("np.isin(segment, ['car', 'Van'])", "'car', 'van'"),
        ("firm_ids in [1, 7]", "0, 1, 2"),
        ("inside * (town == 'North')", "'north'"),
    ],
)
def test_a_label_that_no_row_has_is_refused(key, labels):
    products = PRODUCTS.assign(segment=np.array(["car", "van"])[CODES])
    model = jb.Specification(products, AGENTS.assign(town="north"), **MODEL)
    with pytest.raises(ValueError, match=f"no row of .* Its labels are {labels}"):
        jb.estimate(model, surveys=jb.Survey(100, {key: 0.3}))


def test_a_number_that_no_row_has_is_warned_of():
    with pytest.warns(jb.JaxBertrandWarning, match="has 2 in 'kind'. Its values are 0, 1"):
        fitted_in_logit(PRODUCTS, "(kind == 1) + (kind == 2)")


def test_choice_probabilities_are_the_logits():
    odds = np.exp(
        np.array([[1, 2, 1.5], [2, 1, 0.5], [0, 1, 2]]) - np.outer([2, 1, 0.7], [2, 3, 4])
    )
    found = jb.choice_probabilities(jb.example_market(), [2, 3, 4])
    close(found, odds / (1 + odds.sum(axis=1, keepdims=True)))
