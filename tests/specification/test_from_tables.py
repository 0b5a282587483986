"""Dataframes in, reports out. The data here are generated."""

import io

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxbertrand as jb
from tests.helpers import COSTS, base, close, differences, duopoly, quietly, warns

PRODUCTS = pd.DataFrame(
    {
        "market_ids": ["west", "east", "west", "east", "west"],
        "product_ids": ["a", "a", "b", "c", "c"],
        "firm_ids": ["<A>", "<A>", "B", "C", "C"],
        "prices": [2.5, 2.7, 3.0, 2.2, 2.8],
        "shares": [0.2, 0.15, 0.1, 0.25, 0.12],
        "size": [1.0, 1.1, 2.0, 0.5, 0.6],
    },
    index=[50, 40, 30, 20, 10],
)
AGENTS = pd.DataFrame(
    {
        "market_ids": ["east", "west", "east", "west", "west"],
        "weights": [0.5, 0.3, 0.5, 0.3, 0.4],
        "nodes0": [-1.0, 0.3, 1.0, -0.8, 0.5],
        "nodes1": [0.4, -1.0, -0.4, 0.2, 0.9],
        "income": [9.0, 8, 12, 15, 11],
    }
)
TERMS = {"linear": ["prices", "size"], "random": ["prices", "size"], "demographics": ["1/income"]}
ESTIMATES = {"beta": [-1.5, 0.4], "sigma": [0.2, 0.5], "pi": [[-1.0], [0.0]]}


def build(products=PRODUCTS, agents=AGENTS, **changes):
    return jb.from_tables(products, agents, **{**TERMS, **ESTIMATES, **changes})


def polars(frame):
    return pl.DataFrame(frame.to_dict("list"))


def test_a_panel_is_the_model_that_the_tables_describe():
    panel = build()
    close(panel.measure(jb.shares), PRODUCTS.shares)
    close(panel.solve(panel.costs).prices, PRODUCTS.prices)
    assert (
        panel.market_ids.tolist() == ["east", "west"]
        and panel.firms.tolist() == PRODUCTS.firm_ids.tolist()
    )
    west, agents, rows = (
        panel.market("west"),
        AGENTS[AGENTS.market_ids == "west"],
        panel.rows("west"),
    )
    close(west.demand.price.alpha, 1.5 - 0.2 * agents.nodes0 + 1 / agents.income)
    close(
        west.demand.utility,
        panel.xi[rows] + np.outer(0.4 + 0.5 * agents.nodes1, PRODUCTS["size"].iloc[rows]),
    )
    assert panel.market("east").firms.tolist() == ["<A>", "C"] and panel.market(
        "east"
    ).demand.shape == (2, 2)


def test_tables_too_large_for_memory_say_so():
    previous = jb.set_dense_limit(100)
    try:
        with pytest.raises(ValueError, match="tables needs a dense 2 × 3 × 3.*FactoredUtility"):
            build()
    finally:
        jb.set_dense_limit(previous)


def test_every_kind_of_table_gives_the_same_panel():
    renamed = {"market_ids": "city", "prices": "price"}
    panels = [
        build(polars(PRODUCTS), polars(AGENTS).lazy()),
        build(PRODUCTS.convert_dtypes().astype({"firm_ids": "category", "size": object})),
        build(PRODUCTS.to_dict("series"), AGENTS.to_records()),
        build(PRODUCTS.rename(columns=renamed), AGENTS.rename(columns=renamed), columns=renamed),
        build(PRODUCTS.rename(columns={"market_ids": "\ufeffmarket_ids", "shares": " shares "})),
        build(
            PRODUCTS.drop(columns="shares"),
            delta=jb.Specification(PRODUCTS, AGENTS, **TERMS)
            .mean_utilities([0.2, 0.5], [-1.0, 0])
            .mean_utilities,
        ),
    ]
    for panel in panels:
        close(panel.costs, build().costs)


def test_other_price_forms_from_tables():
    lognormal = build(linear=[], beta=None, random=["-prices", "size"], lognormal=["-prices"])
    close(
        lognormal.market("east").demand.price.alpha,
        np.exp(0.2 * np.array([-1, 1]) - 1 / np.array([9, 12])),
    )
    for term, coefficient in (("log(prices)", -4.0), ("log(1 - prices/income)", 12.0)):
        panel = build(linear=[term, "size"], random=["1", "size"], beta=[coefficient, 0.4])
        close(panel.measure(jb.shares), PRODUCTS.shares)
        close(panel.markets.demand.price.alpha, abs(coefficient))
    logit = jb.from_tables(PRODUCTS.drop(columns="product_ids"), linear=["prices"], beta=[-1.5])
    close(logit.costs, PRODUCTS.prices - 1 / (1.5 * (1 - PRODUCTS.shares)))


def edited(frame, column, row, value):
    values = frame[column].tolist()
    values[row] = value
    return frame.assign(**{column: values})


FAULTS = {
    "products has no column 'shares'. Did you mean 'shars'": lambda: build(
        PRODUCTS.rename(columns={"shares": "shars"})
    ),
    "agents has no column 'nodes1'": lambda: build(agents=AGENTS.drop(columns="nodes1")),
    r"'prices', row 2 \(index 30\): the cell is blank": lambda: build(
        edited(PRODUCTS, "prices", 2, np.nan)
    ),
    "'size', row 1: the cell is blank": lambda: build(
        polars(PRODUCTS).with_columns(size=pl.Series([1, None, 2, 3, 4]))
    ),
    r"'firm_ids', row 3 .*blank": lambda: build(edited(PRODUCTS, "firm_ids", 3, None)),
    r"'market_ids', row 0 .*blank": lambda: build(edited(PRODUCTS, "market_ids", 0, " ")),
    r"'prices', row 4 .*'2,8' is text": lambda: build(
        edited(PRODUCTS.astype({"prices": str}), "prices", 4, "2,8")
    ),
    "'weights', row 1: 'half' is text": lambda: build(agents=edited(AGENTS, "weights", 1, "half")),
    r"'product_ids', row 2 .*duplicate of row 0": lambda: build(
        edited(PRODUCTS, "product_ids", 2, "a")
    ),
    "the row is a duplicate of row 1": lambda: build(
        PRODUCTS.drop(columns="product_ids").iloc[[0, 1, 2, 1]]
    ),
    r"'shares', row 1 .*market east sum to 1;": lambda: build(edited(PRODUCTS, "shares", 1, 0.75)),
    r"'shares', row 1 .*0.0 is not positive": lambda: build(edited(PRODUCTS, "shares", 1, 0.0)),
    r"'market_ids', row 1 .*'east' has no agents": lambda: build(
        agents=AGENTS[AGENTS.market_ids == "west"]
    ),
    "'C ' and 'C' differ only in type or spaces": lambda: build(
        edited(PRODUCTS, "firm_ids", 4, "C ")
    ),
    "index of products column 'size' does not line up": lambda: build(
        {**PRODUCTS.to_dict("series"), "size": PRODUCTS["size"].sort_index()}
    ),
    "index of costs .* does not line up": lambda: build().replace(costs=pd.Series(np.ones(5))),
    r"costs\[3\] is NaN": lambda: build().replace(costs=[1, 1, 1, np.nan, 1]),
    r"firms\[4\] is missing": lambda: build().replace(firms=[*"aabc", None]),
    "one size a market": lambda: build().replace(size=PRODUCTS["size"]),
    "sigma has shape": lambda: build(sigma=[1.0]),
    r"Cannot represent the term 'prices\*\*2'": lambda: build(linear=["prices**2", "size"]),
    "rho is missing": lambda: build(PRODUCTS.assign(nesting_ids=1)),
    "no market 'north'": lambda: build().market("north"),
    "products is empty": lambda: build(pd.read_csv(io.StringIO("market_ids,prices\n"))),
}


@pytest.mark.parametrize("message", FAULTS)
def test_fault_is_named(message):
    with pytest.raises(ValueError, match=message):
        FAULTS[message]()


def test_labels_that_look_alike_are_not_split_in_silence():
    with pytest.raises(ValueError, match="Unicode form"):
        build(PRODUCTS.assign(firm_ids=["Citro\u00ebn", "B", "Citroe\u0308n", "C", "C"]))
    with warns("'firm_ids', row 4 .* differ only in case"):
        build(edited(PRODUCTS, "firm_ids", 4, "c"))


def test_a_series_is_aligned_by_its_index():
    costs = PRODUCTS.prices / 2
    close(build().replace(costs=costs.sort_index()).costs, costs)
    close(build().replace(size=pd.Series({"west": 7, "east": 3})).markets.size, [3, 7])


def test_a_market_that_cannot_be_inverted_spoils_no_other():
    with warns("inversion failed in 1 of 2 markets: west"):
        panel = build(
            edited(PRODUCTS, "prices", 0, 20.0),
            linear=["log(1 - prices/income)", "size"],
            random=["1", "size"],
            beta=[12.0, 0.4],
            costs=np.ones(5),
        )
    with warns("failed: west"):
        assert panel.solve().converged.tolist() == [True, False]


@pytest.mark.slow
def test_gradients_from_estimates_to_counterfactual_prices():
    model = jb.Specification(PRODUCTS, AGENTS, **TERMS)

    def effect(x):
        panel = model.panel(x[:2], x[2:4], ESTIMATES["pi"])
        return (
            panel.replace(
                ownership={("B", "C"): x[4]}, unit_tax=x[5], utility_change=x[6] * np.arange(5)
            )
            .solve(rtol=1e-13)
            .prices.mean()
        )

    point = np.array([-1.5, 0.4, 0.2, 0.5, 0.3, 0.1, 0.05])
    close(jax.jit(jax.grad(effect))(point), differences(jax.jit(effect), point), 1e-6, 1e-8)


def test_a_report_has_the_users_table_type_and_order():
    for kind, frame in ((pd.DataFrame, PRODUCTS), (pl.DataFrame, polars(PRODUCTS))):
        panel = build(frame)
        after = panel.replace(firms=["<A>", "<A>", "C", "C", "C"], unit_tax=0.1)
        report, solution = jb.compare(panel, after), after.solve()
        assert all(
            isinstance(table, kind) for table in (report.products, report.firms, report.markets)
        )
        assert kind is pl.DataFrame or report.products.index.equals(PRODUCTS.index)
        close(report.products["price_before"], PRODUCTS.prices)
        close(report.products["price_after"], solution.prices)
        close(np.sum(report.markets["tax_after"].to_numpy()), 0.1 * solution.shares.sum())
        close(report.markets["hhi_after"], after.measure(jb.hhi, solution.prices))
        assert list(report.firms["firm_ids"]) == ["<A>", "C", "<A>", "C"]
        close(report.firms["share_before"], [0.15, 0.25, 0.2, 0.22])
        assert (
            list(report.markets["flag"]) == ["ok", "ok"]
            and max(report.markets["surplus_change"]) < 0
        )


def test_entry_exit_and_changed_characteristics():
    panel = build()
    known = PRODUCTS.assign(xi=np.asarray(panel.xi), costs=np.asarray(panel.costs))
    entrant = known.iloc[[2]].assign(market_ids="east", firm_ids="D")
    changed = pd.concat([entrant, edited(known, "size", 0, 1.5).iloc[:4]])
    after = build(changed, xi="xi", costs="costs")
    close(build(known, xi="xi", costs="costs").solve().prices, PRODUCTS.prices)
    products = jb.compare(panel, after, verify=False).products
    assert products.product_ids.tolist() == [*"baabcc"]
    close(products.price_after[:5], after.solve().prices)
    close(products.price_before[1:], PRODUCTS.prices)
    assert products.note_before[0] == products.note_after[5] == "unavailable"


@pytest.mark.slow
def test_failed_and_beaten_markets_stand_out():
    before = jb.Panel.from_markets(
        [base(), base(outside=-np.inf), duopoly()], [*COSTS, *COSTS, 1.6, 7.3]
    )
    with warns("failed"):
        report = jb.compare(before, before.replace(firms=[0, 0, 0, 0, 0, 0, 0, 1]))
    assert report.markets.flag.tolist() == ["ok", "failed", "beaten"]
    assert (
        report.markets.status_after[1] == "runaway"
        and report.products.price_after[3:6].isna().all()
    )
    assert (
        "FAILED in 1 of 3 markets (1)" in str(report) and "BEATEN in 1 of 3" in report._repr_html_()
    )
    assert f"{report.markets.price_change[0]:+.2%}" in str(report)

    scatter = jb.plots.price_changes(report)
    assert "1 failed" in scatter.get_legend().get_title().get_text()
    curve = jb.plots.profit_curve(duopoly(), [1.59524749, 7.33686191], 1)
    assert 1.15 < curve.lines[0].get_ydata().max() / curve.lines[1].get_ydata()[0] < 1.25
    solution = jb.solve(base(), history=True)
    assert len(jb.plots.convergence(solution).lines[0].get_ydata()) == solution.steps + 1


def test_a_report_with_income_effects_uses_compensating_variation():
    before = base(jb.LogIncomePrice(4, [1.8, 10, 14]))
    after = before.replace(firms=[0, 0, 0])
    with quietly():
        report = jb.compare(before, after, verify=False)
    old, new = report.products.price_before, report.products.price_after
    close(report.markets.surplus_change[0], -jb.compensating_variation(before, old, after, new))
