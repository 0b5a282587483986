"""Input as users of PyBLP write it, held to what PyBLP makes of it. The data are generated."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from jaxbertrand.examples import datasets
from jaxbertrand.specification.specification import data_of
from tests.estimation.generated import ragged, tables
from tests.helpers import close, quietly

PRODUCTS = ragged(*tables())[0]
ROW = np.arange(len(PRODUCTS))
PRODUCTS = PRODUCTS.assign(
    flag=PRODUCTS.x > 1,
    other=ROW % 3 == 0,
    year=(2001 + PRODUCTS.market_ids % 3).astype(str),
    binary=(ROW % 2).astype(str),
    code=pd.Categorical(ROW % 4),
    boxed=pd.Series(ROW % 3, PRODUCTS.index, object),
)


def warnings_of(**arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = jb.Specification(PRODUCTS, **arguments)
    return model, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("absorb", [None, "C(firm_ids)"])
@pytest.mark.parametrize(
    "terms",
    [
        *("0 + flag", "1 + flag", "0 + kind + flag", "1 + x:flag", "1 + x + x:flag", "1 + x*flag"),
        *("1 + flag:other", "1 + flag*other", "1 + kind:flag", "1 + kind + kind:flag"),
        *("0 + x:kind + x:flag", "1 + year", "1 + C(year)", "1 + binary", "0 + binary"),
        *("1 + code", "1 + boxed", "0 + C(flag)"),
    ],
)
def test_a_warning_comes_exactly_when_pyblp_has_other_columns(terms, absorb):
    linear = f"{terms} + prices"
    model, caught = warnings_of(linear=linear, absorb=absorb)
    with datasets.quiet_pyblp() as pyblp:
        theirs = pyblp.Formulation(linear, absorb)._build_matrix(PRODUCTS)[0]
    ours = data_of(model).demand.linear.constant
    if absorb:
        ours, theirs = (np.c_[np.ones(len(ROW)), matrix] for matrix in (ours, theirs))
    rank = np.linalg.matrix_rank
    assert bool(caught) == (rank(np.c_[ours, PRODUCTS.prices]) != rank(theirs))
    assert all("Write I(" in message and "or C(" in message for message in caught)


def test_each_meaning_can_be_written_without_a_warning():
    for linear, width in {"0 + prices + I(flag) + I(year)": 3, "0 + prices + C(flag)": 3}.items():
        assert (
            data_of(jb.Specification(PRODUCTS, linear=linear)).demand.linear.constant.shape[1]
            == width
        )
    assert "supply reads it" in warnings_of(linear="prices", supply="0 + flag")[1][0]


def test_products_have_no_weights():
    with pytest.warns(jb.JaxBertrandWarning, match="Only agents have weights"):
        jb.Specification(PRODUCTS.assign(weights=PRODUCTS.w), linear="prices")
    jb.Specification(PRODUCTS.assign(weights=PRODUCTS.w), linear="prices + weights")


def test_interacted_effects_are_absorbed():
    with datasets.quiet_pyblp() as pyblp:
        formulation = pyblp.Formulation("0 + prices + x", "C(firm_ids):C(year) + C(code)")
        expected = pyblp.Problem(formulation, PRODUCTS).solve().beta.ravel()
    for absorb in (
        "C(firm_ids):C(year) + C(code)",
        "firm_ids*year+code",
        ["firm_ids:year", "code"],
    ):
        with quietly():
            found = jb.estimate(jb.Specification(PRODUCTS, linear="prices + x", absorb=absorb))
        close(found.beta, expected, 1e-7)
    with pytest.raises(ValueError, match="without other brackets"):
        jb.Specification(PRODUCTS, linear="prices", absorb="year:(code + firm_ids)")


@pytest.mark.parametrize("rule", ["halton", "grid", "ours"])
def test_a_rule_of_integration_stands_for_agents(rule):
    products = PRODUCTS.assign(market_ids=PRODUCTS.market_ids.map("m{}".format))
    sigma = np.diag([0.5, 0.8])
    with datasets.quiet_pyblp() as pyblp:
        integration = pyblp.Integration("product" if rule == "ours" else rule, 3, {"seed": 0})
        formulations = pyblp.Formulation("prices"), pyblp.Formulation("1 + x")
        problem = pyblp.Problem(formulations, products, integration=integration)
        results = problem.solve(sigma, optimization=pyblp.Optimization("return"), method="1s")
    agents = jb.draws.gauss_hermite(3, 2) if rule == "ours" else integration
    model = jb.Specification(products, agents, linear="prices", random="1 + x")
    close(model.mean_utilities(sigma).mean_utilities, results.delta.ravel(), 1e-8, 1e-10)
    if rule != "ours":
        close(data_of(model).demand.agents.nodes.reshape(-1, 2), problem.agents.nodes)


def test_a_rule_has_no_demographics_and_is_not_traced():
    def model(key, **more):
        draws = jb.draws.monte_carlo(key, 4, 1)
        return jb.Specification(PRODUCTS, draws, linear="prices", random="0 + x", **more)

    with pytest.raises(ValueError, match="has no demographics"):
        model(jax.random.key(0), demographics="0 + income")
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(model)(jax.random.key(0))


def test_numbering_from_one_or_with_gaps_is_named():
    for missing in ("demand_instruments0", "demand_instruments1"):
        model = jb.Specification(PRODUCTS.drop(columns=missing), linear="prices")
        with pytest.raises(ValueError, match=f"but no '{missing}'.*numbered from 0"):
            jb.estimate(model)
    with pytest.raises(ValueError, match="'nodes1' but no 'nodes0'.*numbered from 0"):
        jb.Specification(PRODUCTS, {"nodes1": [-1, 1]}, linear="prices", random="0 + x")
