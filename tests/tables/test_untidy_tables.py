"""A table as people keep it gives the result of a clean one, or an error that names the cure."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from tests.helpers import SMALL, SMALL_COSTS, close, small, warns
from tests.specification.test_from_tables import AGENTS, PRODUCTS, build, polars

COUNTED = SMALL.drop(columns="shares").assign(quantities=[200, 300, 100])
ALIKE = {
    "one market": SMALL.drop(columns="market_ids"),
    "case and spaces": SMALL.set_axis(
        ["Market IDs", " PRODUCT_IDS", "Firm", "Price ($) ", "Share"], axis=1
    ),
    "ids in the index": SMALL.set_index(["market_ids", "product_ids"]),
    "text": SMALL.astype(str),
    "currency": SMALL.assign(prices=["$10", "$ 12.00", 11]),
    "decimal commas": SMALL.assign(
        prices=["10,00 €", "12 €", "11,0\xa0€"], shares=["0,2", "0,300", ",1"]
    ),
    "percent signs": SMALL.assign(shares=["20%", "30 %", "10,0%"]),
    "percent in the header": SMALL.drop(columns="shares").assign(**{"Share (%)": [20, 30, 10]}),
    "quantities": COUNTED.assign(market_size=1000),
    "a size written once": COUNTED.assign(market_size=["1 000", None, ""]),
    "polars": polars(COUNTED.assign(market_size=1000).drop(columns="market_ids").astype(str)),
}


@pytest.mark.parametrize("name", ALIKE)
def test_an_untidy_table_reads_as_the_clean_one(name):
    close(small(ALIKE[name]).costs, SMALL_COSTS)


@pytest.mark.parametrize(
    "cells, values",
    [
        (["1,234.5", "2,000", "(3)"], [1234.5, 2000, -3]),
        (["1.234,5", "2.000", "−3"], [1234.5, 2000, -3]),
        (["1.234", "2.000", "1e-3"], [1.234, 2, 0.001]),
        (["1,234,567", "2,000", "-$3"], [1234567, 2000, -3]),
        (["CHF 1'234.50", "0.125", "+7."], [1234.5, 0.125, 7]),
        (["0,125", "1,250", "3"], [0.125, 1.25, 3]),
    ],
)
def test_a_column_decides_its_own_decimal_mark(cells, values):
    panel = small(SMALL.assign(x=cells), linear=["prices", "x"], beta=[-0.4, 1e-4])
    close(small().xi - panel.xi, 1e-4 * np.array(values), 1e-7)


def test_quantities_scale_profits_and_may_take_their_size_from_an_argument():
    expected = 1000 * SMALL.shares * (SMALL.prices - SMALL_COSTS)
    for panel in (
        small(ALIKE["quantities"]),
        small(COUNTED, size=1000),
        small(COUNTED, size={1: 1000}),
    ):
        close(panel.measure(jb.profits), expected)


def test_a_guess_is_said_aloud():
    with warns("read as percent"):
        close(small(SMALL.assign(shares=[20, 30, 10])).costs, SMALL_COSTS)
    with warns("read as fractions"):
        close(small(SMALL.rename(columns={"shares": "Share %"})).costs, SMALL_COSTS)
    with warns("a firm of its own"):
        panel = small(SMALL.drop(columns="firm_ids"))
    close(np.diag(panel.measure(jb.elasticities)), -0.4 * SMALL.prices * (1 - SMALL.shares))


def test_agents_may_lack_weights_or_markets():
    west = AGENTS[AGENTS.market_ids == "west"].assign(weights=1 / 3)
    both = pd.concat([west, west.assign(market_ids="east")])
    for agents in (both.drop(columns="weights"), west.drop(columns=["market_ids", "weights"])):
        close(build(agents=agents).costs, build(agents=both).costs)
    rows = PRODUCTS[PRODUCTS.market_ids == "west"]
    alone = build(rows.drop(columns="market_ids"), west)
    close(alone.costs, build(rows, west).costs)
    edited = alone.replace(products=rows.drop(columns=["market_ids", "firm_ids"]).assign(size=1))
    close(
        edited.measure(jb.shares),
        build(rows, west).replace(products=rows.assign(size=1)).measure(jb.shares),
    )


def test_markets_may_be_dates_numbers_or_several_columns():
    expected = build().costs

    def labelled(table, east, west):
        return table.assign(market_ids=[{"east": east, "west": west}[m] for m in table.market_ids])

    days = pd.Timestamp("2020-01-31"), pd.Timestamp("2020-02-29")
    for ours, theirs in [
        (days, ("2020-01-31", "2020/02/29")),
        (("2020-01-31 00:00:00", "2020-02-29"), (datetime.date(2020, 1, 31), days[1].date())),
        ((1, 2), ("1", "2.0")),
    ]:
        close(build(labelled(PRODUCTS, *ours), labelled(AGENTS, *theirs)).costs, expected)
    tables = [
        t.rename(columns={"market_ids": "city"}).assign(year=2020) for t in (PRODUCTS, AGENTS)
    ]
    for kind in (pd.DataFrame, polars):
        panel = build(*map(kind, tables), columns={"market_ids": ["city", "year"]})
        close(panel.costs, expected)
        assert panel.rows(("east", 2020)).tolist() == [1, 3]
        assert len(panel.table(jb.shares)) == 5
        close(panel.replace(products=kind(tables[0])).costs, expected)


def test_a_blank_bound_is_no_bound():
    for caps in (
        [9, None, np.nan],
        pd.Series([9, None, pd.NA], dtype="Float64"),
        np.array([9, np.nan, np.nan]),
    ):
        markets = small().replace(max_prices=caps, min_prices=caps).markets
        assert markets.max_prices.tolist() == [[9, np.inf, np.inf]]
        assert markets.min_prices.tolist() == [[9, -np.inf, -np.inf]]


AMBIGUOUS = {
    "'1,234' is text that could be 1234 or 1.234": lambda: small(
        SMALL.assign(prices=["1,234", "900", "1,100"])
    ),
    "'1.234 €' is text that could be": lambda: small(
        SMALL.assign(prices=["1.234 €", "900 €", "950 €"])
    ),
    "another decimal mark": lambda: small(SMALL.assign(prices=["10.5", "12,5", "11"])),
    "another unit": lambda: small(SMALL.assign(prices=["$10", "€12", "$11"])),
    "'30' is text with another unit": lambda: small(SMALL.assign(shares=["20%", "30", "10%"])),
    "30.0 lacks the %": lambda: small(SMALL.assign(shares=["20%", 30, "10%"])),
    "'12k' is text": lambda: small(SMALL.assign(prices=["10", "12k", "11"])),
    "both 'Price' and 'PRICE'": lambda: small(
        SMALL.rename(columns={"prices": "Price"}).assign(PRICE=1)
    ),
    "column 'Year' may divide it into markets": lambda: small(
        ALIKE["one market"].assign(Year=[1, 1, 2])
    ),
    "agents has no column 'market_ids', but its column 'city'": lambda: build(
        agents=AGENTS.rename(columns={"market_ids": "city"})
    ),
    "agents are in 2 markets": lambda: build(PRODUCTS.drop(columns="market_ids")),
    "If 'pweight' holds them": lambda: build(agents=AGENTS.rename(columns={"weights": "pweight"})),
    "Add a column 'market_size'": lambda: small(COUNTED),
    "one size a market": lambda: small(COUNTED.assign(market_size=[1000, 900, 1000])),
    "sum to 1.2.*Check the market's size": lambda: small(COUNTED, size=500),
    "sum to 1.5.*divide them by 100": lambda: small(SMALL.assign(shares=0.5)),
}


@pytest.mark.parametrize("message", AMBIGUOUS)
def test_what_is_ambiguous_is_refused(message):
    with pytest.raises(ValueError, match=message):
        AMBIGUOUS[message]()


def test_a_characteristic_may_be_called_share():
    table = SMALL.drop(columns="shares").assign(share=[0.1, 0.2, 0.3], market_share=0.5)
    model = {"linear": ["prices", "share"], "beta": [-0.4, 1]}
    for products in (table, table.drop(columns="market_share")):
        panel = small(products, **model, delta=np.log(SMALL.shares / 0.4))
        close(panel.costs, SMALL_COSTS)
    with pytest.raises(ValueError, match="utility may not depend on shares"):
        small(table.drop(columns="market_share"), **model)


def test_a_characteristic_with_a_currency_is_a_number_and_a_rate_of_20_is_queried():
    table = SMALL.assign(fee=["USD 1", "USD 2", "USD 4"])
    panel = small(table, linear=["prices", "fee"], beta=[-0.4, 0.5])
    close(panel.xi, small().xi - np.array([0.5, 1, 2]))
    with warns("For 20%, write 0.2"):
        panel.replace(tax_rate=20)
