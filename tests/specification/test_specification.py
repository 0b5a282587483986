"""Nothing in a table or a parameter is ignored, or read by position in silence."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxbertrand as jb
from tests.helpers import SMALL, SMALL_COSTS, base, close, duopoly, small, warns
from tests.specification.test_from_tables import AGENTS, ESTIMATES, PRODUCTS, build

PREMIUM = SMALL.assign(premium=[0, 1, 0], x=[1.0, 0.5, 3], kind=["u", "v", "u"])
PEOPLE = pd.DataFrame(
    {"market_ids": 1, "weights": [0.5, 0.5], "nodes0": [-1.0, 1], "nodes1": [0.5, -0.5]}
)


def test_the_baselines_taxes_and_size_are_in_force_when_costs_are_recovered():
    close(small().costs, SMALL_COSTS)
    panel = small(SMALL.assign(vat=0.2), tax_rate="vat", size={1: 50})
    close(panel.costs, SMALL_COSTS / 1.2)
    report = jb.compare(panel, panel.replace(tax_rate=0.3), verify=False)
    close(report.products.price_change, [0.05157, 0.04714, 0.05891], 0, 5e-6)
    close(report.products.tax_before, 50 * SMALL.shares * SMALL.prices / 6)
    close(small(unit_tax=0.5).costs, SMALL_COSTS - 0.5)


def test_ownership_is_read_from_columns_or_an_argument():
    matrix = np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]])
    panels = [
        small(SMALL.assign(**{f"ownership{k}": matrix[:, k] for k in range(3)})),
        small({**SMALL.to_dict("list"), "ownership": matrix}),
        small(ownership={("A", "B"): 0.8, ("B", "A"): 0.8}),
    ]
    for panel in panels:
        close(panel.costs, [5.495, 7.399, 8.222], 0, 5e-4)


@pytest.mark.parametrize(
    "linear, beta",
    [
        (["prices", "prices:premium"], [-0.4, 0.15]),
        (["premium * prices", "-prices"], [0.15, 0.4]),
        ("0 + prices + prices:premium", {"premium*prices": 0.15, "prices": -0.4}),
        ("prices:kind", [9.0, -0.4, -0.25]),
        ("0 + C(premium):prices", {"prices:premium[1]": -0.25, "C(premium)[0]:prices": -0.4}),
        ("0 + center(prices) + I(premium * (prices - 3))", [-0.4, 0.15]),
    ],
)
def test_whatever_involves_price_moves_with_it(linear, beta):
    close(small(PREMIUM, linear=linear, beta=beta).costs, [6.875, 12 - 1 / 0.175, SMALL_COSTS[2]])


@pytest.mark.parametrize(
    "values", [SMALL.prices * [0, 1, 0], np.log(SMALL.prices), SMALL.prices / 100, SMALL.prices**2]
)
def test_a_plain_column_that_is_derived_from_price_gets_a_warning(values):
    with warns("column 'z' looks like"):
        small(PREMIUM.assign(z=values), linear=["prices", "z"], beta=[-0.4, 0.01])


@pytest.mark.parametrize("name", ["fuel (l/km)", "class", "scale", "a.b", "x-y"])
def test_a_column_may_have_any_name(name):
    terms, x = [name, f"log({name})", f"1/{name}"], PREMIUM.x
    panel = small(SMALL.assign(**{name: x}), linear=["prices", *terms], beta=[-0.4, 1, 2, 3])
    close(small().xi - panel.xi, x + 2 * np.log(x) + 3 / x)


def test_labels_beat_positions():
    labels, expected = ["size", "prices"], build().costs
    betas = [
        pd.Series([0.4, -1.5], labels),
        pd.DataFrame({"estimate": [0.4, -1.5]}, labels),
        pl.DataFrame({"size": [0.4], "prices": [-1.5]}),
        pl.DataFrame({"term": labels, "estimate": [0.4, -1.5]}),
    ]
    for beta in betas:
        close(build(beta=beta).costs, expected)
    for sigma in ({"size": 0.5, "prices": 0.2}, pd.DataFrame(np.diag([0.5, 0.2]), labels, labels)):
        close(build(sigma=sigma).costs, expected)
    table = pd.DataFrame({"I(1 / income)": [0.0, -1]}, labels)
    for pi in (table, table.T, {("prices", "1/income"): -1.0}, {"prices": {"1/income": -1}}):
        close(build(pi=pi).costs, expected)
    nested = PRODUCTS.assign(nesting_ids=[2, 1, 1, 1, 2])
    close(build(nested, rho=pd.Series({2: 0.1, 1: 0.5})).costs, build(nested, rho=[0.5, 0.1]).costs)
    slope = jax.grad(lambda b: small(beta={"prices": b}).costs[0])(-0.4)
    close(slope, -1 / (0.4**2 * 0.8))


def test_sigma_and_nodes_follow_pyblp():
    with warns("above the diagonal"):
        close(build(sigma=[[0.2, 9], [0.1, 0.5]]).costs, build(sigma=[[0.2, 0], [0.1, 0.5]]).costs)
    terms = {"random": ["1", "x", "prices"], "sigma": [0, 0, 0.05]}
    with warns("starting sigma"):
        panel = small(PREMIUM, PEOPLE, **terms)
    close(panel.markets.demand.price.alpha[0], 0.4 - 0.05 * PEOPLE.nodes0)
    panel = small(PREMIUM, PEOPLE, **terms, nodes={"x": "nodes0", "prices": "nodes1"})
    close(panel.markets.demand.price.alpha[0], 0.4 - 0.05 * PEOPLE.nodes1)


def with_people(people, **options):
    return small(SMALL, people, **{"random": ["1"], "sigma": [1.0], **options})


REFUSED = {
    "key 'firm'.*Did you mean 'firm_ids'": lambda: small(columns={"firm": "owner"}),
    r"try \{'firm_ids': 'owner'\}": lambda: small(columns={"owner": "firm_ids"}),
    "no table has a column 'segmnt'": lambda: small(columns={"nesting_ids": "segmnt"}),
    "label 'price'.*Did you mean 'prices'": lambda: small(beta={"price": -0.4}),
    "no entry for the linear term '1'": lambda: small(linear="prices", beta={"prices": -0.4}),
    "2 columns of ownership": lambda: small(SMALL.assign(ownership0=1, ownership1=0)),
    "but no 'ownership0'": lambda: small(SMALL.assign(ownership1=1)),
    "1 columns of ownership": lambda: small(SMALL.assign(Ownership0=1)),
    "'availability0', which is read only in agents": lambda: small(SMALL.assign(availability0=1)),
    "1 columns of availability": lambda: with_people(PEOPLE.assign(availability0=1)),
    "'choice_indices' of PyBLP's micro data": lambda: with_people(PEOPLE.assign(choice_indices=0)),
    "but no 'nodes0'": lambda: with_people(PEOPLE.drop(columns="nodes0")),
    "random has none": lambda: small(SMALL, PEOPLE, demographics=["nodes0"]),
    "rc_types has 'normal'": lambda: with_people(PEOPLE, rc_types=["normal"]),
    r"as in I\(prices\*\*2\)": lambda: small(linear="0 + prices + prices**2"),
    "the term 'prices > 11'": lambda: small(linear="0 + prices + I(prices > 11)"),
    "Cannot represent the term 'prices / sum": lambda: small(linear=["prices / sum(prices)"]),
    "may not depend on them": lambda: small(linear="0 + prices + log(shares)"),
    r"'premium', row 0: the term 'log\(premium\)' is -inf": lambda: small(
        PREMIUM, linear="prices + log(premium)"
    ),
    "'x', row 1: 'n/a' is text": lambda: small(
        SMALL.assign(x=["1", "n/a", "2"]), linear="prices + x"
    ),
    "no column 'y'": lambda: small(linear="prices + y"),
    "Cannot evaluate linear": lambda: small(linear="prices + ("),
    "needs a number in a column 'costs'": lambda: small().replace(
        products=pd.concat([SMALL, SMALL[:1].assign(product_ids="d", xi=1)])
    ),
    "label 'D'": lambda: small().replace(firms={"D": "A"}),
    "utility has shape .3, 2. and seems to be transposed.*alpha": lambda: jb.MixedLogit(
        np.ones((3, 2)), jb.LinearPrice([1, 2])
    ),
    "utility has shape .3, 1. and seems to be transposed.*costs": lambda: jb.Market(
        jb.MixedLogit(np.ones((3, 1)), jb.LinearPrice(1)), [1, 1, 1], [0, 1, 2]
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_honoured_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


@pytest.mark.parametrize("twin", ["Kellogg.", "kellogg", "Kellogg Co", "Kelogg", "Kellogg's"])
def test_labels_that_are_nearly_the_same_get_a_warning(twin):
    firms = ["Kellogg", twin, "Post"]
    for call in (
        lambda: small(SMALL.assign(firm_ids=firms)),
        lambda: small().replace(firms=firms),
        lambda: base(firms=firms),
    ):
        with warns("read as two labels"):
            call()
    assert base(firms=["Golf 1.6", "Golf 16", "Golf 16+"]).firm_labels.size == 3


def test_odd_weights_and_unused_columns_get_a_warning():
    for weights in ([1, 1], [0.4, 0.3], [60, 40]):
        with warns("weights sum to"):
            with_people(PEOPLE.assign(weights=weights))
    for column in ("costs", "xi", "tax_rate", "max_prices"):
        with warns(f"column '{column}', which is not used"):
            small(SMALL.assign(**{column: 0.1}))


def test_a_baseline_that_is_not_the_data_says_by_how_much():
    panel = small(costs=SMALL_COSTS + 1)
    gap = np.abs(panel.solve().prices / SMALL.prices.to_numpy() - 1).max()
    with warns("does not reproduce the observed prices"):
        report = jb.compare(panel, panel.replace(firms={"B": "A"}), verify=False)
    close(report.markets.baseline_gap, gap)
    assert f"by up to {100 * gap:.3g}%" in str(report)


def test_an_edited_table_holds_xi_and_costs_fixed():
    terms = {"linear": "0 + prices + x + kind", "beta": [-0.4, 0.5, 0, 1.0]}
    panel, edited = small(PREMIUM, **terms), PREMIUM.assign(x=[2.0, 0.5, 3], kind="v")
    expected = panel.replace(utility_change=[1.5, 0, 1]).solve().prices
    close(panel.replace(products=edited[::-1]).solve().prices[::-1], expected)
    with warns("recovered its xi again.*replace.products=table"):
        jb.compare(panel, small(PREMIUM.assign(x=[2.0, 0.5, 3]), **terms), verify=False)
    with warns("recovered its costs again"):
        jb.compare(panel, small(PREMIUM.assign(firm_ids=[*"AAC"]), **terms), verify=False)
    with pytest.raises(ValueError, match="Cannot evaluate linear"):
        panel.replace(products=PREMIUM.assign(kind="w"))

    earlier = panel.replace(firms={"B": "A"}, tax_rate=0.1, utility_change=[0, 0, 0.3])
    entrant = PREMIUM[:1].assign(product_ids="d", firm_ids="D", xi=2.0, costs=7.0)
    entry = earlier.replace(products=pd.concat([PREMIUM[1:], entrant]))
    utility = np.log(SMALL.shares / 0.4) + 0.4 * SMALL.prices
    demand = jb.MixedLogit([[utility[1], utility[2] + 0.3, 2.5]], jb.LinearPrice(0.4))
    market = jb.Market(demand, [*SMALL_COSTS[1:], 7], [*"ACD"], tax_rate=0.1)
    assert entry.firms.tolist() == [*"ACD"]
    close(jb.compare(panel, entry, verify=False).products.price_after[:3], jb.solve(market).prices)


def test_costs_recovered_at_a_minimum_or_a_saddle_name_the_market_and_firm():
    market, prices = duopoly().replace(firms=["Ann", "Bob"]), np.array([1.6, 2.6])
    agents = pd.DataFrame({"market_ids": "north", "weights": [0.9, 0.1], "rich": [0, 1]})
    products = pd.DataFrame(
        {
            "market_ids": "north",
            "firm_ids": market.firms,
            "prices": prices,
            "shares": jb.shares(market, prices),
        }
    )
    terms = {"random": ["1", "prices"], "demographics": ["rich"], "sigma": [0, 0], "pi": [-2, 2.8]}
    with warns("for firm Bob in market north\\."):
        panel = jb.from_tables(products, agents, linear=["prices"], beta=[-3], **terms)
    assert panel.measure(jb.verify).concave.tolist() == [[True, False]]
    with warns("for firm Bob\\."):
        jb.implied_costs(market, prices)


def test_a_measure_is_not_placed_by_its_shape():
    agents = pd.concat([AGENTS, AGENTS[:1]]).assign(weights=1 / 3)
    panel = build(agents=agents)  # three draws, three products and three firms
    slots = panel.layout.products.to_slots(panel.prices)
    by_draw = functools.partial(jb.consumer_surplus, by_consumer=True)
    for function in (
        by_draw,
        lambda m, p: 2 * by_draw(m, p),
        lambda m, p: 2 * jb.firm_profits(m, p),
    ):
        close(np.asarray(panel.measure(function)), function(panel.markets, slots))
    close(panel.measure(lambda m, p: 2 * jb.shares(m, p)), 2 * PRODUCTS.shares)
    with pytest.raises(ValueError, match='by="product" or by="draw"'):
        panel.measure(lambda m, p: p - slots)
    assert panel.measure(lambda m, p: p - slots, by="product").shape == (5,)


def test_padding_is_no_part_of_a_mean_or_a_table():
    panel = build()
    blocks = {
        t: np.asarray(jb.elasticities(panel.market(t), panel.prices[panel.rows(t)]))
        for t in panel.market_ids
    }
    every, matrix = np.concatenate(list(blocks.values()), None), panel.measure(jb.elasticities)
    close(
        [np.mean(matrix), np.abs(matrix).min(), matrix[1].mean()],
        [every.mean(), np.abs(every).min(), blocks["east"][0].mean()],
    )
    close([np.median(matrix), np.nanmean(matrix)], [np.median(every), every.mean()])
    assert matrix.shape == (5, 3) and matrix[1, 2] == 0
    close(jnp.sum(matrix), every.sum())
    table = panel.table(jb.elasticities).set_index(
        ["market_ids", "product_ids", "other_product_ids"]
    )
    assert len(table) == every.size
    close(table.elasticities["east", "c", "a"], blocks["east"][1, 0])
    profits = panel.table(jb.firm_profits)
    assert profits.firm_ids.tolist() == ["<A>", "C", "<A>", "B", "C"]
    close(profits.firm_profits[1], 0.25 * (2.2 - panel.costs[3]))
    close(panel.table(jb.shares).shares, PRODUCTS.shares)
    assert len(panel.table(functools.partial(jb.consumer_surplus, by_consumer=True))) == len(AGENTS)


def test_reordering_rows_columns_or_labelled_parameters_changes_nothing():
    expected = jb.compare(build(), build().replace(firms={"B": "C"}), verify=False)
    for seed in range(5):
        rng = np.random.default_rng(seed)

        def shuffled(table, rng=rng):
            return table.iloc[rng.permutation(len(table)), rng.permutation(table.shape[1])]

        labelled = {
            name: shuffled(pd.DataFrame(ESTIMATES[name], ["prices", "size"], [column]))
            for name, column in (("beta", "b"), ("sigma", "s"), ("pi", "1/income"))
        }
        linear = rng.permutation(["prices", "size"]).tolist()
        panel = build(shuffled(PRODUCTS), shuffled(AGENTS), linear=linear, **labelled)
        report = jb.compare(build(), panel.replace(firms={"B": "C"}), verify=False)
        close(report.products.price_after[PRODUCTS.index], expected.products.price_after)
        close(report.markets.surplus_change, expected.markets.surplus_change, atol=1e-12)
