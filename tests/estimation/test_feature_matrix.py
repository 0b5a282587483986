"""Walk the table of estimation in docs/features.md. Each model has all the columns at once."""

import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from tests.estimation.generated import ragged, tables
from tests.helpers import ROOT, close, quietly

PARAGRAPHS = (ROOT / "docs/features.md").read_text("utf-8").split("\n\n")
LINES = next(text for text in PARAGRAPHS if text.startswith("| The model has")).splitlines()
HEADINGS, _, *ROWS = ([cell.strip() for cell in line.strip("|").split("|")] for line in LINES)
PRODUCTS, AGENTS = ragged(*tables())
PRODUCTS = PRODUCTS.assign(covariance_instruments0=1.0, supply_instruments2=PRODUCTS.x**2)
PRODUCTS["period"] = PRODUCTS.market_ids % 7
PAIRS = PRODUCTS.market_ids * 10 + PRODUCTS.firm_ids
SYMMETRIC = pd.DataFrame({"nodes0": [-1.0, 1.0]})


def by_row(panel):
    return panel.costs / panel.prices


MODELS = {
    "Random tastes": ({"agents": AGENTS, "random": "0 + x"}, {"sigma": [0.8]}),
    "A best σ of 0": ({"agents": SYMMETRIC, "random": "0 + w"}, {"sigma": [0.3]}),
    "Nests": ({"columns": {"nesting_ids": "nest"}}, {"rho": 0.3}),
    "Absorbed effects and clusters": (
        {"absorb": ["brand", "period"], "supply_absorb": "firm_ids"},
        {"clusters": "clustering_ids"},
    ),
    "Log costs, taxes and Cournot conduct": (
        {"costs_type": "log", "conduct": "cournot"},
        {"tax_rate": 0.1},
    ),
    "Shared prices": (
        {"products": PRODUCTS.assign(prices=PRODUCTS.groupby(PAIRS).prices.transform("mean"))},
        {"price_groups": PAIRS},
    ),
    "Surveys": (
        {"agents": AGENTS, "random": "0 + x", "demographics": "0 + wealth"},
        {"sigma": [0.8], "pi": [[0.5]], "surveys": jb.Survey(500, {("wealth", "inside"): 1.15})},
    ),
    "Moments of your own": ({}, {"moments": jb.Moment(lambda p: by_row(p).mean(), 0.8, 0.01)}),
    "Parameters of your own": (
        {},
        {"parameters": {"weight": 0.2}, "changes": lambda weight: {"ownership": weight}},
    ),
}


def stated_moments(found, products):
    """From the labels of W, ξ and ω. The errors are free of absorbed effects already."""
    errors = {"demand": found.xi, "supply": found.omega, "covariance": found.xi * found.omega}
    columns = products.assign(**{"1": 1.0})
    means = []
    for label in found.W.columns[: len(found.W) - len(found.moments)]:
        side, name = label.removesuffix("]").split("[")
        means.append(np.mean(columns[name].to_numpy() * np.asarray(errors[side])))
    return np.append(means, found.moments.observed - found.moments.fitted).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_each_model_with_each_use(row, tmp_path):
    assert len(row) == len(HEADINGS) and set(row[1:-1]) == {"yes"}
    terms, options = MODELS[row[0]]
    terms = {"products": PRODUCTS, "linear": "1 + prices + x", "supply": "1 + x + w"} | terms
    products = terms["products"]
    model = jb.Specification(**terms, endogenous=["x"])
    options = options | {"beta": {"prices": -1.5}}
    dearer = products.assign(w=products.w + 1)
    scale = np.log if "costs_type" in terms else np.asarray

    def rise_in_costs(panel):
        return np.mean(
            scale(panel.replace(products=dearer, costs="supply").costs) - scale(panel.costs)
        )

    with quietly():
        found = jb.estimate(model, **options)
        assert found.converged and (row[0] != "A best σ of 0" or found.sigma[0, 0] == 0)
        assert not {"demand[x]", "supply[x]"} & set(found.W.columns)
        assert "covariance[covariance_instruments0]" in found.W.columns
        moments = stated_moments(found, products)
        close(found.objective, len(products) * moments @ found.W @ moments, 1e-7)
        close(jb.estimate(model, **options, W=found.W, steps=1).values, found.values, 1e-5)
        close(found.wald(lambda e: e.gamma[-1]).p_value, found.p_values[-1], 1e-6)
        close(found.interval(rise_in_costs).standard_error, found.gamma_se[-1], 1e-6)
        expected = found.sensitivity().iloc[-1:]
        close(found.sensitivity(rise_in_costs), expected, 1e-5, 1e-8)

        jb.save(found, tmp_path / "estimates.jb")
        loaded = jb.load(tmp_path / "estimates.jb")
        pd.testing.assert_frame_equal(loaded.updated_W, found.updated_W)
        close(rise_in_costs(loaded.panel), found.gamma[-1])
        if row[-1] == "refused":
            with pytest.raises(ValueError, match="does not hold the function"):
                loaded.sensitivity(rise_in_costs)
        else:
            close(loaded.sensitivity(rise_in_costs), expected, 1e-5, 1e-8)
