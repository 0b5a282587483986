"""The search for remedies, against a plain loop that solves every package by itself."""

import functools
import itertools
import re

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxbertrand as jb
from jaxbertrand.__main__ import main
from jaxbertrand.reports import divestitures, packages
from jaxbertrand.reports.report import exhibits_of
from tests.helpers import close, in_size_classes, quietly, warns
from tests.reports.test_comparison import Page
from tests.reports.test_memo import SHEET, calibrated, logit

SHOPS = pd.DataFrame(
    [
        ("North", "a1", "A", 10, 200),
        ("North", "a2", "A", 11, 90),
        ("North", "b1", "B", 12, 160),
        ("North", "b2", "B", 9, 70),
        ("North", "c", "C", 11, 180),
        ("North", "d", "D", 10, 60),
        ("South", "a1", "A", 10, 30),
        ("South", "b2", "B", 9, 45),
        ("South", "b3", "B", 13, 10),
        ("South", "d", "D", 10, 20),
        ("West", "a2", "A", 11, 50),
        ("West", "c", "C", 11, 80),
        ("Isles", "e", "E", 10, 40),
        ("Isles", "f", "F", 12, 70),
    ],
    columns=["Market", "Product", "Firm", "Price", "Quantity"],
)
TARGETS = {"margins": {("North", "a1"): 0.35}, "outside_share": 0.4}


def shops(sheet=SHOPS, **more):
    return jb.calibrate(sheet, **TARGETS | more).panel


def with_savings(panel, saving=0.04, firms=None, **changes):
    merged = panel.replace(firms=firms or {"B": "A"}, **changes)
    return merged.replace(costs=merged.costs * (1 - saving * (merged.firms == "A")))


def plain_loop(panel, merged, buyer, size, owners=("A",), market=None):
    """Each package's change in surplus by market, or NaN where its solve fails."""
    names = panel.layout.product_names
    saleable = np.array([firm in owners for firm in merged.firms.tolist()])
    if market is not None:
        saleable &= np.isin(np.arange(names.size), panel.rows(market))
    before = panel.measure(jb.consumer_surplus, panel.solve().prices)
    found = {}
    for package in itertools.combinations(dict.fromkeys(names[saleable].tolist()), size):
        sold = saleable & np.isin(names, package)
        firms = [
            buyer if gone else firm for gone, firm in zip(sold, merged.firms.tolist(), strict=True)
        ]
        with quietly():
            after = merged.replace(firms=firms, costs=np.where(sold, panel.costs, merged.costs))
            solution = after.solve()
        change = after.measure(jb.consumer_surplus, solution.prices) - before
        found[package] = np.where(solution.converged, change, np.nan)
    return found


def check(table, panel, merged, owners=("A",), tolerance=1e-7):
    for row in table.itertuples():
        every = plain_loop(panel, merged, row.buyer, row.package_size, owners)
        totals = {package: change.sum() for package, change in every.items()}
        best = np.nanmax(list(totals.values()))
        noise = tolerance * np.nanmax(np.abs(list(every.values())))
        close([row.surplus_change, totals[row.products]], best, 0, 100 * noise)
        cures = [package for package, change in every.items() if np.all(change > -noise)]
        assert (row.cure in cures) if cures else (row.cure is None)
        if cures:
            close(totals[row.cure], max(map(totals.get, cures)), 0, 100 * noise)
        assert row.harmed_markets == np.sum(every[row.products] < -noise)
        assert row.tried == len(every) and row.exhaustive and row.flag == "ok"
        assert row.failed == np.isnan(list(totals.values())).sum()


def national():
    return shops(SHOPS.assign(price_groups=SHOPS.Product))


def in_classes():
    with in_size_classes():
        panel = shops()
    assert panel.batches.is_split
    return panel


def with_policies():
    caps = np.where(SHOPS.Product == "b1", 12.3, np.inf)
    return shops().replace(tax_rate=0.1, max_prices=caps)


SLOW = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "build",
    [
        shops,
        with_policies,
        SLOW(national),
        SLOW(in_classes),
        SLOW(lambda: shops(ownership={("C", "A"): 0.3, ("A", "D"): 0.2}), id="stakes"),
        SLOW(
            lambda: shops(SHOPS.assign(price_groups=SHOPS.Market + SHOPS.Firm, Price=10)),
            id="lines",
        ),
    ],
)
def test_the_best_packages_are_those_of_a_plain_loop(build):
    with quietly():
        panel = build()
        merged = with_savings(panel)
        table = jb.find_remedies(panel, merged, buyers=[None, "C"], most=2)
    assert table.buyer.tolist() == ["New firm"] * 2 + ["C"] * 2
    check(table, panel, merged)


def test_the_figures_are_those_of_compare_and_of_a_closed_form():
    panel = calibrated()
    row = jb.find_remedies(panel, with_savings(panel), buyers="C", most=1).iloc[0]
    prices, surplus = logit(owners=(1, 0, 1), savings=0.04)
    assert row.products == ("a",) and row.conclusion == "no cure"
    rise = np.average(prices / SHEET.Price - 1, weights=SHEET.Quantity)
    close([row.revenue, row.surplus_change, row.price_change], [2000, surplus, rise])

    # Either product restores the baseline, and the smaller is to be sold.
    table = jb.find_remedies(panel, panel.replace(firms={"B": "A"}))
    assert table.products.tolist() == [("a",), ("a", "b")]
    assert table.conclusion.tolist() == ["smallest cure", "no cure"]
    assert set(jb.find_remedies(panel, with_savings(panel, 0.5)).conclusion) == {"not needed"}


def test_a_cure_need_not_be_the_best_package():
    # The sale of a2 does most for North, and nothing for South.
    panel = shops(SHOPS.assign(Quantity=SHOPS.Quantity.where(SHOPS.Product != "a2", 400)))
    merged = with_savings(panel, 0.02)
    report = jb.compare(panel, merged).with_remedies()
    check(report.remedies, panel, merged)
    row = report.remedies.query("conclusion == 'smallest cure'").iloc[0]
    assert row.cure != row.products and row.harmed_markets > 0
    assert f"is the sale of {' and '.join(row.cure)} to a new firm" in str(report)
    scenario = report.scenarios.set_index("scenario").loc[f"A new firm buys {row.cure[0]}"]
    assert scenario.harmed_markets == 0 and 0 < scenario.surplus_change < row.surplus_change


def test_each_market_gets_its_own_package():
    panel = shops()
    merged = with_savings(panel)
    report = jb.compare(panel, merged).with_remedies(buyers=["X", "D"], most=4, by_market=True)
    table = report.remedies
    assert table.groupby("market_ids").size().to_dict() == {"North": 8, "South": 6}
    for row in table.itertuples():
        every = plain_loop(panel, merged, row.buyer, row.package_size, market=row.market_ids)
        own = {k: v[panel.layout.position(row.market_ids)] for k, v in every.items()}
        close([row.surplus_change, own[row.products]], max(own.values()), 1e-7, 1e-6)
    smallest = table.query("conclusion == 'smallest cure'")
    assert smallest.market_ids.tolist() == ["North", "South"] and set(smallest.buyer) == {"X"}
    untouched = report.markets.query("not overlap").surplus_change.sum()
    total = report.scenarios.set_index("scenario").surplus_change["X buys each market's package"]
    close(total, smallest.surplus_change.sum() + untouched)
    assert "no worse off in 2 of the 2 markets where they lose" in str(report)


def test_only_what_a_package_touches_is_solved_and_only_once(monkeypatch):
    solved = []
    original = divestitures.Divestitures.surplus_changes

    def counting(self, game, product, distinct, *rest):
        solved.append(len(distinct))
        return original(self, game, product, distinct, *rest)

    monkeypatch.setattr(divestitures.Divestitures, "surplus_changes", counting)
    jb.find_remedies(shops(), with_savings(shops()), most=2)
    # North has four of the five products, South three, West one and Isles none.
    assert solved == [4, 3, 1, 4 + 6, 3 + 3, 1]


def test_beyond_the_limit_the_answer_is_the_best_found(monkeypatch):
    random = np.random.default_rng(0)
    demand = jb.MixedLogit(random.normal(1, 1, (4, 18)), jb.LinearPrice([0.6, 0.9, 1.2, 1.5]))
    market = jb.Market(demand, random.uniform(1, 2, 18), [0] * 9 + [1] * 7 + [2, 3])
    merged = market.replace(firms=[0] * 16 + [2, 3])
    every = jb.find_remedies(market, merged, buyers=2, most=4)
    monkeypatch.setattr(packages, "MOST_PACKAGES", 200)
    with warns("more than 200 packages of 3 products.*best found"):
        report = jb.compare(market, merged).with_remedies(buyers=2, most=4)
    found = report.remedies
    assert found.exhaustive.tolist() == [True, True, False, False]
    assert every.tried.tolist() == [16, 120, 560, 1820] and found.tried[3] < 400
    assert found.products.tolist() == every.products.tolist()
    assert "These are the best found" in str(report) and "sale of products" in str(report)


def test_a_package_that_fails_is_counted_and_never_chosen():
    # With no outside good, a firm that has every product has no best price.
    panel = calibrated(outside_share=0)
    report = jb.compare(panel, panel.replace(firms={"B": "A"})).with_remedies(buyers="C")
    table = report.remedies
    assert table.failed.tolist() == [0, 1] and table.flag.tolist() == ["ok", "failed"]
    assert table.products[1] is None and np.isnan(table.surplus_change[1])
    assert "includes 1 in which no prices were found" in str(report)

    with quietly():
        table = jb.find_remedies(panel, panel.replace(firms=["A"] * 3), most=2)
    assert table.tried.tolist() == [3, 3] and table.surplus_change.lt(0).all()
    close(table.surplus_change[0], logit(outside=0, owners=(0, 1, 0))[1])


def test_a_package_that_is_beaten_gives_way_to_the_next(monkeypatch):
    panel = shops()
    merged = with_savings(panel)
    totals = {k: v.sum() for k, v in plain_loop(panel, merged, "X", 1).items()}
    first, second, *_ = sorted(totals, key=totals.get, reverse=True)

    def flags(outcome):
        is_first = set(SHOPS.Product[outcome.panel.firms == "X"]) == set(first)
        return np.full(4, "beaten" if is_first else "ok")

    monkeypatch.setattr("jaxbertrand.reports.remedies.flags_of", flags)
    row = jb.find_remedies(panel, merged, buyers="X", most=1).iloc[0]
    assert (row.products, row.beaten) == (second, 1)


def test_a_market_that_fails_before_the_merger_is_left_out():
    panel = shops()
    broken = panel.replace(costs=np.where(SHOPS.Market == "South", np.nan, panel.costs))
    with quietly():
        report = jb.compare(broken, with_savings(broken))
    with warns("leave out consumers in market South"):
        row = report.with_remedies(most=1).remedies.iloc[0]
    others = panel.market_ids != "South"
    every = plain_loop(panel, with_savings(panel), "New firm", 1)
    del every["b3",]
    close(row.surplus_change, max(change[others].sum() for change in every.values()))


def test_a_market_that_the_merger_leaves_beaten_rules_out_no_package():
    panel = shops()
    report = jb.compare(panel, with_savings(panel))
    exhibits_of(report).tables["markets"]["flag"][panel.layout.position("West")] = "beaten"
    with warns("leave out consumers in market West"):
        assert report.with_remedies(most=1).remedies.failed[0] == 0


def test_two_mergers_an_earlier_divestiture_and_an_entrant():
    panel = shops()
    two = with_savings(panel, firms={"B": "A", "D": "C"})
    check(jb.find_remedies(panel, two, buyers="E", most=2), panel, two, ("A", "C"))

    firms = np.where(SHOPS.Product == "b2", "D", SHOPS.Firm.replace("B", "A")).tolist()
    partly = with_savings(panel, firms=firms)
    check(jb.find_remedies(panel, partly, buyers="D", most=2, parties=["A", "B"]), panel, partly)
    with warns("A, D share the products of B.*parties"):
        jb.find_remedies(panel, partly, most=1)

    later = (SHOPS.Product == "b3").to_numpy()
    with quietly():
        table = jb.find_remedies(panel.replace(available=~later), with_savings(panel), most=1)
    assert table.tried[0] == 4


@pytest.mark.parametrize(
    ("change", "terms", "cause"),
    [
        ({"firms": {"B": "A"}}, {"buyers": ["C", "B"]}, "'B', which is one of the parties"),
        ({"firms": {"A": "AB", "B": "AB"}}, {"buyers": "AB"}, "one of the parties"),
        ({"firms": {"B": "A"}}, {"buyers": ["C", "C"]}, "twice"),
        ({"firms": {"B": "A"}}, {"buyers": []}, "empty"),
        ({"firms": {"B": "A"}}, {"buyers": " "}, "expected a firm's label"),
        ({"firms": {"B": "A"}}, {"most": 0}, "most"),
        ({"firms": {"B": "A"}}, {"by_market": "yes"}, "by_market"),
        ({}, {}, "no merger"),
        ({"unit_tax": 1}, {"parties": ["A", "B"]}, "no merger"),
        ({"firms": {"E": "A"}}, {}, "no merger"),
        ({"firms": {"B": "Z"}}, {}, "no merger"),
    ],
    ids=str,
)
def test_bad_terms_are_refused(change, terms, cause):
    panel = shops()
    with pytest.raises((ValueError, TypeError), match=cause):
        jb.find_remedies(panel, panel.replace(**change), **terms)


def test_by_market_where_the_merged_firm_keeps_nothing():
    panel = shops()
    firms = SHOPS.Firm.replace("B", "A")

    def search(*emptied):
        merged = panel.replace(firms=firms.mask(SHOPS.Market.isin(emptied) & (firms == "A"), "X"))
        merged = merged.replace(costs=np.where(merged.firms == "A", 0.5, 1) * merged.costs)
        return jb.compare(panel, merged, parties=["A", "B"]).with_remedies(by_market=True, most=1)

    assert "still worse off in the 1 market where they lose" in str(search("South"))
    with pytest.raises(ValueError, match="nothing left to sell"):
        search("North", "South")


def test_doubtful_terms_get_a_warning():
    panel = shops(SHOPS.replace({"Firm": {"C": "Cedar"}}))
    merged = panel.replace(firms={"B": "A"})
    with warns("'cedar' is a new firm, though it looks like 'Cedar'"):
        jb.find_remedies(panel, merged, buyers="cedar", most=1)
    with warns("Costs change outside the merged firm"):
        jb.find_remedies(panel, merged.replace(costs=1.1 * panel.costs), most=1)


@pytest.mark.slow
def test_national_prices_have_no_packages_by_market():
    with quietly():
        panel = national()
    with pytest.raises(ValueError, match="by_market cannot go with prices that are shared"):
        jb.find_remedies(panel, with_savings(panel), by_market=True)


@pytest.mark.slow
def test_without_its_divestiture_a_national_price_is_whole_again():
    with quietly():
        panel = national()
        merged = panel.replace(firms={"B": "A"})
        sold = (SHOPS.Market == "South") & (SHOPS.Product == "b2")
        report = jb.compare(panel, merged.replace(firms=np.where(sold, "X", merged.firms)))
    close(
        report.scenarios.surplus_change[0], jb.compare(panel, merged).markets.surplus_change.sum()
    )


@pytest.mark.slow
def test_float32():
    expected = jb.find_remedies(shops(), with_savings(shops(), 0))
    with jax.enable_x64(False), quietly():
        found = jb.find_remedies(shops(), with_savings(shops(), 0))
    assert found.conclusion.tolist() == expected.conclusion.tolist()
    close(found.surplus_change, expected.surplus_change, 1e-3, 0.05)


def test_polars_has_lists_of_products():
    panel = shops(pl.DataFrame(SHOPS.to_dict("list")))
    found = jb.find_remedies(panel, with_savings(panel), buyers=[None, "C"])
    expected = jb.find_remedies(shops(), with_savings(shops()), buyers=[None, "C"])
    assert found["products"].to_list() == list(map(list, expected.products))


def test_the_scenarios_stand_side_by_side(tmp_path):
    panel = calibrated()
    after = panel.replace(firms={"B": "C"}, costs=panel.costs * np.array([0.98, 1, 1]))
    report = jb.compare(panel, after, parties=["A", "B"]).with_remedies(buyers="<b>$x$")
    expected = {
        "The merger alone": logit(),
        "With savings": logit(savings=0.02),
        "With the divestiture": logit(owners=(0, 1, 1)),
        "With savings and the divestiture": logit(owners=(0, 1, 1), savings=0.02),
        "<b>$x$ buys a": logit(owners=(0, 1, 1)),
    }
    assert report.scenarios.scenario.tolist() == list(expected)
    close(report.scenarios.surplus_change, [surplus for _, surplus in expected.values()])
    rises = [np.average(p / SHEET.Price - 1, weights=SHEET.Quantity) for p, _ in expected.values()]
    close(report.scenarios.price_change, rises)
    ax = jb.plots.scenarios(report)
    ax.figure.canvas.draw()
    close([bar.get_width() for bar in ax.patches], report.scenarios.surplus_change)

    jb.save(report, tmp_path / "report.jb")
    loaded = jb.load(tmp_path / "report.jb")
    assert str(loaded) == str(report) and "No further divestiture of one product" in str(report)
    pd.testing.assert_frame_equal(loaded.remedies, report.remedies)
    with pytest.raises(ValueError, match="saved report has no markets"):
        loaded.with_remedies()
    loaded.to_html(tmp_path / "memo.html")
    page = Page(tmp_path / "memo.html")
    assert set(expected) <= set(page.texts) and "b" not in page.tags
    loaded.to_excel(tmp_path / "memo.xlsx")
    assert pd.read_excel(tmp_path / "memo.xlsx", "Remedies")["Products sold"].tolist() == ["a"]


@pytest.mark.slow
def test_suppliers_savings_are_set_beside_the_merger_alone():
    with quietly():
        chain = calibrated().with_suppliers([*"XYZ"])
    merged = chain.replace(suppliers={"Y": "X"})
    costs = np.asarray(chain.supply.costs[0]) - [0.5, 0.5, 0]
    report = jb.compare(chain, merged.replace(supplier_costs=costs), verify=False)
    alone = jb.compare(chain, merged, verify=False).markets.surplus_change[0]
    close(report.scenarios.surplus_change, [alone, report.markets.surplus_change[0]])
    assert f"merged firm's costs, they would lose {-alone:.4g}" in str(report)


def test_money_for_each_buyer_is_a_sum_in_the_table_and_a_mean_in_the_memo(tmp_path):
    one = SHEET.drop(columns="Quantity").assign(Share=SHEET.Quantity / 600)
    panel = calibrated(pd.concat([one.assign(Market=t) for t in range(3)]))
    report = jb.compare(panel, panel.replace(firms={"B": "A"})).with_remedies(buyers="C", most=1)
    report.to_excel(tmp_path / "memo.xlsx")
    in_workbook = (
        pd.read_excel(tmp_path / "memo.xlsx", "Remedies").filter(like="surplus").iloc[0, 0]
    )
    found = report.remedies.surplus_change[0] / 3, report.scenarios.surplus_change[1], in_workbook
    close(found, logit(owners=(1, 0, 1))[1] / 1000)


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxbertrand.commands.merger.configure", lambda: None)
    monkeypatch.chdir(tmp_path)

    def command(sheet, options):
        sheet.to_csv("sheet.csv", index=False)
        main(["merger", "sheet.csv", "--merge", "A", "B", *options.split()])
        return " ".join("".join(capsys.readouterr()).split())

    return command


def test_the_command(run):
    sheet = SHEET.assign(Margin=[0.3125, None, None], Firm=["A", "B", "Cedar"])
    common = "--outside-share 0.4 --currency $ --scale 1000 --period year"
    said = run(sheet, f"{common} --find-remedies --buyers cedar --most 1 --savings 4%")
    harm = -1000 * logit(owners=(1, 0, 1), savings=0.04)[1]
    assert f"sale of a to Cedar, after which consumers would lose ${harm:,.0f} a year" in said
    said = run(sheet, f"{common} --find-remedies --by-market")
    assert "sale of a to a new firm. It divests revenue of $2,000,000 a year" in said
    for options, cause in {
        "--most 2": "--most needs --find-remedies",
        "--by-market": "--by-market needs --find-remedies",
        "--find-remedies --most 0": "--most is 0",
        "--find-remedies --buyers b": "--buyers has 'B', which is one of the parties",
        "--find-remedies --buyers Ceder": "looks like 'Cedar'",
    }.items():
        assert cause in run(sheet, f"{common} {options}")


def test_a_memo_names_no_flag_and_no_nameless_market(run, tmp_path):
    sheet = SHEET.rename(columns={"Quantity": "Revenue"}).assign(Margin=[0.95, 0.3, None], Colour=1)
    total = pd.DataFrame({"Product": ["Total"], "Revenue": [600]})
    said = run(pd.concat([sheet, total]), "--outside-share 0.4 --output a.html --output a.xlsx")
    assert "pass --keep Total" in said and "pass --spending" in said
    with quietly():
        jb.save(calibrated("sheet.csv", margins=None), "panel.jb")
        panel = jb.load("panel.jb")
        jb.compare(panel, panel.replace(firms={"B": "A"})).to_html("b.html")
    summary = pd.read_excel("a.xlsx", "summary").iloc[:, 0].dropna().tolist()
    for texts in (Page(tmp_path / "a.html").texts, Page(tmp_path / "b.html").texts, summary):
        prose = [text for text in texts if "jaxbertrand merger" not in text and "{" not in text]
        assert any("These are totals" in text for text in prose)
        assert any("misses 2 of 2 targets" in text for text in prose)
        assert not [text for text in prose if re.search(r"--\w|\w=|\w_\w|`|arkets? \(?0", text)]


def test_a_margin_near_100_percent_gets_a_warning():
    with warns(r"near 100% for 1 product, and up to 97\.0%: 'b'"):
        calibrated(SHEET.assign(Price=[30, 10, 30]), margins={"b": 0.97})


def test_the_finding_says_what_its_figures_leave_out_or_take_in(tmp_path):
    panel = shops()
    merged = panel.replace(firms={"B": "A"})

    def first_scenario(after):
        return jb.compare(panel, after, verify=False).scenarios.scenario[0]

    assert first_scenario(merged) == "The merger alone"
    assert first_scenario(merged.replace(unit_tax=0.5)) == "The merger and the other changes"
    left = merged.replace(products=SHOPS[SHOPS.Product != "f"])
    assert "demand differs" not in str(jb.compare(panel, left, verify=False))

    divided = merged.replace(firms=np.where(SHOPS.Product == "b2", "D", merged.firms))
    with warns("A, D share the products of B"):
        report = jb.compare(panel, divided).with_remedies(most=1)
    assert "The merger alone" not in report.scenarios.scenario.tolist()

    report = jb.compare(panel, merged).with_remedies(buyers=[None, "D"], most=2, by_market=True)
    assert "With the best buyer in each" in str(report)
    assert re.search(
        r"is D everywhere, [^.]*\.?\d*[^.]*, and be worse off in 2 markets", str(report)
    )
    report.to_csv(tmp_path / "remedies.csv", "remedies")
    assert "(" not in "".join(pd.read_csv(tmp_path / "remedies.csv").products)
    with pytest.raises(TypeError, match="a firm or a list"):
        jb.find_remedies(panel, merged, buyers={"North": "D"})


def test_a_sale_that_does_harm_and_a_loss_that_rounding_hides_are_called_so():
    def report(shares, dtype, **options):
        table = {"firm_ids": list("ABC"), "prices": np.full(3, 10, dtype), "shares": shares}
        with jax.enable_x64(dtype == "float64"):
            panel = jb.from_tables(table, linear=["prices"], beta=[-0.4])
            return jb.compare(panel, panel.replace(firms={"B": "A"})).with_remedies(**options)

    worse = report([0.05, 0.05, 0.6], "float64", buyers="C")
    assert "worse for them than if nothing were sold" in str(worse)
    with quietly():
        hidden = report(np.array([0.003, 0.003, 0.6], "float32"), "float32")
    assert "too small for single precision" in str(hidden) and "lose nothing" not in str(hidden)
