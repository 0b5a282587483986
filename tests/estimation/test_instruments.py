"""The usual instruments against PyBLP's builders, and against a loop over rows."""

import tracemalloc

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from jaxbertrand.examples import datasets
from tests.estimation.generated import ragged, tables
from tests.helpers import close

PRODUCTS = ragged(*tables())[0].assign(year=lambda table: 2000.0 + table.market_ids % 2)
TERMS = "1 + x + log(w) + kind + year"


@pytest.mark.parametrize("version", ["local", "quadratic"])
@pytest.mark.parametrize("interact", [False, True])
def test_differentiation_instruments_are_pyblps(version, interact):
    pyblp = datasets.import_pyblp()
    wanted = pyblp.build_differentiation_instruments(
        pyblp.Formulation(TERMS), PRODUCTS, version, interact
    )
    close(
        jb.instruments.differentiation(PRODUCTS, TERMS, version=version, interact=interact),
        wanted,
        1e-9,
        1e-10,
    )


def test_sums_of_characteristics_are_pyblps():
    pyblp = datasets.import_pyblp()
    wanted = pyblp.build_blp_instruments(pyblp.Formulation(TERMS), PRODUCTS)
    close(jb.instruments.blp(PRODUCTS, TERMS), wanted, 1e-12, 1e-12)


def test_prices_in_other_markets():
    table, names = PRODUCTS, {"product_ids": "brand"}
    wanted = [
        table.prices[
            (table.brand == row.brand)
            & (table.year == row.year)
            & (table.market_ids != row.market_ids)
        ].mean()
        for row in table.itertuples()
    ]
    close(jb.instruments.hausman(table, within="year", columns=names).ravel(), wanted)
    with pytest.raises(ValueError, match="in no other market of its group"):
        jb.instruments.hausman(table, within="market_ids", columns=names)


def test_traced_characteristics_give_the_same_instruments():
    table = {name: PRODUCTS[name].to_numpy() for name in PRODUCTS}

    def instruments(x):
        return jb.instruments.differentiation(table | {"x": x}, ["x", "w"], interact=True)

    close(jax.jit(instruments)(table["x"]), instruments(table["x"]), 1e-9, 1e-10)


def test_a_large_market_needs_no_square_array():
    x = np.random.default_rng(0).normal(size=20_000)
    tracemalloc.start()
    found = jb.instruments.differentiation({"firm_ids": np.arange(x.size) % 9, "x": x}, ["x"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.size**2 / 10
    assert found[5].sum() == np.sum(np.abs(x - x[5]) < 2**0.5 * x.std(ddof=1)) - 1


@pytest.mark.parametrize("version", ["local", "quadratic"])
def test_a_sum_that_is_zero_has_no_rounding_noise(version):
    table = PRODUCTS.assign(
        dummy=0.1 * (PRODUCTS.x > 1), of_firm=1.1 * PRODUCTS.firm_ids, level=PRODUCTS.year / 7
    )
    terms, pyblp = "0 + dummy + of_firm + level + x", datasets.import_pyblp()
    wanted = pyblp.build_differentiation_instruments(pyblp.Formulation(terms), table, version, True)
    found = jb.instruments.differentiation(table, terms, version=version, interact=True)
    assert not wanted.any(axis=0).all()
    assert found.any(axis=0).tolist() == wanted.any(axis=0).tolist()
    close(found, wanted, 1e-9, 1e-10)
