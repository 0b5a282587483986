"""The estimates that PyBLP 1.3.0 gives on its own data, from the starts of its tutorials."""

import functools

import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from jaxbertrand.examples import datasets
from tests.helpers import close, quietly


@functools.cache
def estimated(name):
    model, options = datasets.estimation(name)
    options["surveys"] = [jb.Survey(*datasets.petrin_survey())] * (name == "petrin")
    with quietly():
        return jb.estimate(jb.Specification(*datasets.read_tables(name), **model), **options)


def nevo():
    return pd.DataFrame(datasets.read_tables("nevo")[0])


def test_logit_with_product_effects():
    found = jb.estimate(jb.Specification(nevo(), linear="prices", absorb="product_ids"))
    assert found.converged and found.table.term.tolist() == ["prices"]
    close(found.beta, [-30.0471], 2e-6)


def test_nested_logit():
    products = nevo().assign(nesting_ids=lambda table: table.mushy)
    size = products.groupby(["market_ids", "mushy"]).shares.transform("size")
    model = jb.Specification(products.assign(demand_instruments20=size), linear="0 + prices")
    found = jb.estimate(model, rho=0.7)
    assert found.converged
    close([found.beta[0], found.rho], [-7.8383, 0.8915], 0, 5e-5)


def test_nevo():
    found = estimated("nevo")
    assert found.converged and found.evaluations < 25
    close(found.objective, 4.561514, 2e-7)
    close(found.beta, [-62.73], 1e-4)
    close(np.diag(found.sigma), [0.558094, 3.312489, -0.005784, 0.093414], 0, 2e-6)


def test_blp_with_supply():
    found = estimated("blp")
    assert found.converged
    close(found._search.by_step, [537.43167, 497.33566], 1e-7)
    free = [0, 2, 3, 4, 5]
    close(np.diag(found.sigma)[free], [2.025354, 6.100352, 3.955530, 0.253511, 1.908470], 0, 5e-6)
    close(np.diag(found.sigma_se)[free], [6.0659, 2.2006, 2.1098, 0.5488, 1.1081], 0, 1e-4)
    close([found.pi[1, 0], found.gamma[1]], [-44.842955, 0.896967], 1e-6)
    close([found.pi_se[1, 0], found.gamma_se[1]], [9.2171, 0.0722], 0, 1e-4)


@pytest.mark.slow
def test_petrin_with_micro_moments_and_his_value_of_the_minivan():
    found = estimated("petrin")
    assert found.converged
    close(found._search.by_step, [129.75677, 182.71953], 1e-7)
    close([*found.pi[1, :3], found.pi[7, 3]], [3.855724, 12.059813, 23.792919, 0.423077], 2e-6)
    close([*found.pi_se[1, :3], found.pi_se[7, 3]], [0.3587, 1.0056, 2.4018, 0.0519], 0, 1e-4)
    close(found.moments["fitted"][0], 0.753533, 1e-6)

    products, rows = datasets.read_tables("petrin")[0], found.panel.rows(1984)
    market, prices = found.panel.market(1984), products["prices"][rows]
    without = market.replace(available=products["mi"][rows] == 0)
    with quietly():
        after = jb.consumer_surplus(without, jb.solve(without, prices).prices)
    gain = jb.consumer_surplus(market, prices) - after
    close(products["households"][rows[0]] * gain, 425.9, 0, 0.05)
