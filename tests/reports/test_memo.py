"""The memo's finding and how sure it is, against a logit model that is solved here by itself."""

import datetime
import pathlib
import pickle
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.optimize import brentq

import jaxbertrand as jb
from jaxbertrand.__main__ import main
from tests.helpers import close, quietly, warns
from tests.reports.test_comparison import Page

SAMPLE = pathlib.Path(__file__).parents[2] / "docs" / "sample.csv"
SHEET = pd.DataFrame(
    {"Product": [*"abc"], "Firm": [*"ABC"], "Price": [10, 12, 11], "Quantity": [200, 300, 100]}
)
PRICES, SOLD = SHEET.Price.to_numpy(float), SHEET.Quantity.to_numpy(float)


def logit(sold=SOLD, margin=0.3125, outside=0.4, owners=(0, 0, 1), savings=0.0):
    """New prices and the change in surplus, if three firms have one product each before."""
    size, together = sold.sum() / (1 - outside), np.equal.outer(owners, owners)
    shares, prices = sold / size, PRICES
    alpha = 1 / (margin * PRICES[0] * (1 - shares[0]))
    costs = (PRICES - 1 / (alpha * (1 - shares))) * (1 - savings * (np.array(owners) == 0))
    for _ in range(300):
        odds = shares * np.exp(-alpha * (prices - PRICES))
        total = outside + odds.sum()
        prices = costs + 1 / alpha + together @ (odds / total * (prices - costs))
    return prices, size * np.log(total) / alpha


def rise(prices, sold=SOLD):
    return np.average((prices / PRICES - 1)[:2], weights=sold[:2])


def calibrated(sheet=SHEET, **targets):
    return jb.calibrate(sheet, **{"margins": {"a": 0.3125}, "outside_share": 0.4} | targets).panel


def merger(panel=None, **changes):
    panel = calibrated() if panel is None else panel
    return jb.compare(panel, panel.replace(firms={"B": "A"}, **changes), verify=False)


def towns():
    """Twelve towns of different sizes. B sells in every third."""
    parts = [
        SHEET.assign(Market=f"Town {t}", Quantity=SOLD * [t, t, t + t**2 / 4]).assign(
            Firm=[*"ABC"] if t % 3 == 0 else [*"ADC"]
        )
        for t in range(1, 13)
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxbertrand.commands.merger.configure", lambda: None)
    monkeypatch.chdir(tmp_path)

    def command(sheet, *options):
        sheet.to_csv("sheet.csv", index=False)
        main(["merger", "sheet.csv", "--merge", "A", "B", "--output", "out.csv", *options])
        command.printed, error = capsys.readouterr()
        return error or pd.read_csv("out.csv")

    return command


def test_the_sample_with_a_divestiture():
    with quietly():
        panel = jb.calibrate(SAMPLE, market_elasticity=-1).panel
    firms = ["Alder"] * 3 + ["Elm", "Cedar", "Cedar", "Dogwood", "Elm"]
    after = panel.replace(firms=firms, costs=panel.costs * np.where(np.arange(8) < 3, 0.97, 1))
    report = jb.compare(panel, after, parties=["Alder", "Birch"], verify=False)
    text = str(report)
    assert text.startswith("Alder has 28% and Birch has 23% of the market, or 51% combined.")
    assert "keeps rise by 3.62%" in text and "leaves the merged firm 44%" in text
    assert "tax" not in text.lower()
    roles = ["merged firm"] * 3 + ["divested"] + ["rival"] * 3 + ["buyer"]
    assert report.products.role.tolist() == roles
    close(report.markets.price_change_parties, 0.0308, 2e-3)
    close([report.screens.diversion.iloc[3], report.screens.guppi.iloc[7]], [0.0992, 0.0275], 2e-3)
    close(report.markets.hhi_change_at_old_shares, 2 * (28 * 16 + 7 * 15 - 16 * 7))
    assert report.provenance.entry[0] == str(SAMPLE)


def test_a_buyer_that_is_a_rival_is_screened_where_the_parties_do_not_overlap(run):
    sheet = pd.concat([SHEET.assign(Market="One"), SHEET.assign(Market="Two", Firm=[*"DBC"])])
    targets = "--margin", "a", "0.3125", "--outside-share", "0.4", "--output", "a.xlsx"
    run(sheet, *targets, "--divest", "b", "D")
    text, markets = " ".join(run.printed.split()), pd.read_excel("a.xlsx", "markets")
    assert "already sells in 1 of those, and then has 83.3%, in Two" in text
    assert "The worst is Two" in text and f"together, rise by {rise(logit()[0]):.2%}" in text
    assert markets.us_share.tolist() == markets.eu_share.tolist() == [False, True]
    assert re.search(r"Two .* yes +yes", run.printed)


def test_money_for_each_buyer_is_a_mean_over_markets():
    one = SHEET.drop(columns="Quantity").assign(Share=SOLD / SOLD.sum())
    report = merger(calibrated(pd.concat([one.assign(Market=t) for t in range(3)])))
    harm = logit()[1] / 1000
    assert f"lose {-harm:.4g} units of price per potential buyer" in str(report)
    close([report.sensitivity.surplus_change[0]], [harm])
    close(report.sensitivity.surplus_change, merger(calibrated(one)).sensitivity.surplus_change)
    assert "per unit of buyers' budget" in str(merger(calibrated(one, spending=True)))


def test_the_finding_says_what_else_changes():
    panel = calibrated()
    assert "more than the change" not in str(
        merger(panel, costs=panel.costs * np.array([0.9, 1, 1]))
    )
    assert "it becomes 1 for all products" in str(merger(panel, unit_tax=1))
    for factors in ([1.3, 0.99, 1], [1, 1, 0.9]):
        text = str(merger(panel, costs=panel.costs * np.array(factors)))
        assert "Change of marginal cost" in text and "savings" not in text
    four = calibrated(pd.concat([SHEET, SHEET[2:].assign(Product="d", Firm="D")]))
    text = str(jb.compare(four, four.replace(firms={"B": "A", "D": "C"}), verify=False))
    assert (
        "the new owners are A with 71.4% and C with 28.6%" in text and "merged firm's" not in text
    )


def test_the_overlaps_lead():
    panel = calibrated(towns(), margins={("Town 3", "a"): 0.3125})
    saved = panel.costs * np.where(np.isin(panel.firms, ["A", "B"]), 0.89, 1)
    report, table = merger(panel, costs=saved), towns()
    rises, weights, harm = {}, [], 0
    for t in (3, 6, 9, 12):
        sold = table.Quantity[table.Market == f"Town {t}"].to_numpy()
        first = 0.6 * np.array([600 / 2025, sold[0] / sold.sum()])
        prices, surplus = logit(sold, 0.3125 * (1 - first[0]) / (1 - first[1]), savings=0.11)
        rises[f"Town {t}"], harm = rise(prices, sold), harm - surplus
        weights.append(sold[:2] @ PRICES[:2])
    text, values = str(report), np.array(list(rises.values()))
    assert 0 < np.sum(values > 0) < 4 and report.markets.price_change.mean() < 0
    assert "overlap in 4 of the 12 markets" in text and "The worst is Town 3" in text
    assert f"by {abs(np.average(values, weights=weights)):.2%} on average" in text
    assert f"still rise in {np.sum(values > 0)} of the 4 overlaps" in text
    assert f"in the overlaps {'lose' if harm > 0 else 'gain'} {abs(harm):#.4g}" in text
    assert report.ranking.market_ids[:4].tolist() == list(rises)
    close(report.ranking.price_change_kept[:4], values, 1e-6)


@pytest.mark.parametrize(
    ("shares", "passed"),
    [
        ([20, 10, 70], "1011"),  # Exactly 30% is not more than 30%.
        ([24, 1, 75], "0000"),
        ([30, 2, 68], "1101"),
        ([25, 3, 72], "1011"),
        ([10, 5, 85], "0000"),
    ],
)
def test_thresholds(shares, passed):
    ranking = merger(calibrated(SHEET.assign(Quantity=shares))).ranking
    found = ranking[["us_hhi", "us_share", "eu_hhi", "eu_share"]].iloc[0]
    assert "".join(str(int(cell)) for cell in found) == passed


def test_other_inputs_and_the_break_even_saving(tmp_path):
    sheet = SHEET.copy()
    panel = calibrated(sheet)
    sheet["Price"] = 1
    report = merger(panel, costs=panel.costs * np.array([0.95, 0.95, 1]))
    table = report.sensitivity.set_index(["input", "case"])
    for factor in (0.8, 1.2):
        for name, given in {
            "Margins": {"margin": 0.3125 * factor},
            "Outside share": {"outside": 0.4 * factor},
        }.items():
            prices, surplus = logit(**given, savings=0.05)
            row = table.loc[name, f"{factor} times as large"]
            close([row.price_change_kept, row.surplus_change], [rise(prices), surplus], 1e-6)
    saving = brentq(lambda x: logit(savings=x)[1], 0, 0.5)
    close(report.break_even.break_even_saving, [saving], 1e-5)
    origins = dict(zip(report.inputs.input, report.inputs.origin, strict=True))
    assert (origins["Outside share"], origins["Price coefficient"]) == ("given", "fitted")

    jb.save(report, tmp_path / "report.jb")
    jb.load(tmp_path / "report.jb").to_html(tmp_path / "memo.html")
    assert f"fall by {saving:.2%}" in (tmp_path / "memo.html").read_text("utf-8")
    with pytest.raises(ValueError, match="were changed after the fit"):
        _ = merger(panel, utility_change=[0.1, 0, 0]).sensitivity
    with pytest.raises(ValueError, match="came from `calibrate`"):
        _ = merger(pickle.loads(pickle.dumps(panel))).sensitivity


def test_intervals_from_estimates():
    random, parts = np.random.default_rng(0), []
    for t in range(12):
        shifter, xi = random.uniform(size=3), 0.1 * random.normal(size=3)
        prices = 4 + 2 * shifter + xi
        odds = np.exp(4 - prices + xi)
        columns = {"prices": prices, "shares": odds / (1 + odds.sum()), "z": shifter}
        parts.append(pd.DataFrame(columns | {"market_ids": t, "firm_ids": [*"ABC"]}))
    found = jb.estimate(jb.Specification(pd.concat(parts), linear="1 + prices", instruments=["z"]))
    row = merger(found.panel).intervals.iloc[0]
    # At given shares, each change in money is in proportion to 1 / α.
    spread = 1.959964 * abs(found.beta_se[1] / found.beta[1])
    for name, centre in (("price", row.price_change_kept), ("surplus", row.surplus_change)):
        ends = row[[f"{name}_change_lower", f"{name}_change_upper"]].to_numpy(float)
        close(ends, centre + spread * abs(centre) * np.array([-1, 1]), 1e-5)


def test_costs_as_targets_and_no_outside_good(run):
    expected = logit()[0]
    with_cost = SHEET.assign(Cost=[6.875, None, None])
    close(run(with_cost, "--outside-share", "0.4").price_after, expected)
    assert "not used" not in run.printed
    close(run(SHEET, "--cost", "a", "6.875", "--outside-share", "0.4").price_after, expected)
    assert "less than its price" in run(SHEET, "--cost", "a", "11", "--outside-share", "0.4")
    with warns("disagree"):
        calibrated(with_cost.assign(Margin=[0.5, None, None]))

    assert "is replaced for" in str(merger(calibrated(with_cost, margins={"a": 0.2})))

    prices, surplus = logit(outside=0)
    panel = calibrated(outside_share=0)
    for baseline in (panel, panel.replace(products=SHEET)):
        report = merger(baseline)
        close(report.products.price_after, prices)
        close([report.markets.surplus_change[0], report.products.share_after.sum()], [surplus, 1])
    close(run(with_cost, "--outside-share", "0", "--output", "a.html").price_after, prices)
    assert "no outside good" in pathlib.Path("a.html").read_text("utf-8")
    assert "rules out --market-e" in run(
        with_cost, "--outside-share", "0", "--market-elasticity", "-1"
    )


@pytest.mark.parametrize(
    "column",
    [
        {"Cost": ["68.75%", None, None]},
        {"Cost (% of price)": [0.6875, None, None]},
        {"Cost (cents)": [6, None, None]},
    ],
)
def test_a_cost_in_another_unit_is_refused_unless_there_are_margins(run, column):
    assert "may not be in the unit" in run(SHEET.assign(**column), "--outside-share", "0.4")
    with_margin = SHEET.assign(Margin=[0.3125, None, None], **column)
    close(run(with_margin, "--outside-share", "0.4").price_after, logit()[0])
    assert "the column is not used" in run.printed


def test_the_other_sellers_take_no_cost_from_another_row():
    sheet = SHEET.drop(columns="Quantity").assign(Share=[0.2, 0.3, 0.1], Cost=[7, None, None])
    found = jb.calibrate(sheet, outside_share=0.4, rest="small_firms")
    assert found.fit.target.tolist() == ["margin of a"]
    close(found.alpha, 1 / (3 * (1 - 0.2 * 0.6)))


def test_calibration_by_blocks_of_firms_meets_a_closed_form():
    random = np.random.default_rng(1)
    firms, shares = random.integers(0, 30, 200), 0.7 * random.dirichlet(np.ones(200))
    prices = random.uniform(4, 6, 200)
    margins = 1 / (0.8 * (1 - np.bincount(firms, shares)[firms]) * prices)
    table = {"firm_ids": firms, "prices": prices, "shares": shares / 0.7, "margins": margins}
    with quietly():
        found = jb.calibrate(table, keep=range(200))
    close([found.alpha, found.outside_share], [0.8, 0.3], 1e-7)


def test_terms_by_market_and_a_sweep(run):
    years = pd.concat([SHEET.assign(Region="North", Year=year) for year in (2023, 2024, 2025)])
    options = [
        "--market",
        "Region",
        "Year",
        "--margin",
        "a",
        "0.3125",
        "--outside-share",
        "0.4",
        "--savings",
        "5%",
    ]
    local = "--savings-in", "North / 2024", "-2%", "--divest-in", "north / 2025", "b", "C"
    found = run(years, *options, *local).price_after.to_numpy().reshape(3, 3)
    close(found[:2], [logit(savings=0.05)[0], logit(savings=-0.02)[0]])
    close(found[2], logit(owners=(0, 1, 1), savings=0.05)[0])
    assert "--savings-in" in run(years, *options, "--savings-in", "South", "1%")

    run(years, *options, *local[:3], "--sweep", "savings", "0")
    assert re.search(rf"Savings in every market +set to 0 +\+{rise(logit()[0]):.2%}", run.printed)
    run(years, *options, "--sweep", "savings", "0", "2", "--sweep", "margin", "a", "25%")
    assert re.search(rf"Savings +set to 0 +\+{rise(logit()[0]):.2%}", run.printed)
    assert f"{rise(logit(margin=0.25, savings=0.05)[0]):+.2%}" in run.printed
    assert "--savings is 2; expected a fraction" in run.printed


def test_the_files_of_many_markets(run, monkeypatch):
    monkeypatch.setattr("jaxbertrand.reports.exhibits.MOST_PAIRS", 100)
    targets = "--margin", "a", "0.3125", "--outside-share", "0.4"
    run(towns(), *targets, "--output", "a.html", "--output", "a.xlsx")
    page = Page(pathlib.Path("a.html"))
    named = re.findall(r"<h2>(Town \d+)", pathlib.Path("a.html").read_text("utf-8"))
    assert named == [f"Town {t}" for t in (3, 6, 9, 12)] and page.tags.count("a") > 4
    assert [page.texts.count(f"Town {t}") for t in range(1, 13) if t % 3] == [1] * 8
    assert pd.read_excel("a.xlsx", "products").market_ids.nunique() == 12
    assert "details" not in page.tags and "tax" not in " ".join(page.texts).lower()
    assert {"sheet.csv", str(datetime.date.today()), f"jaxbertrand {jb.__version__}"} <= {
        *page.texts
    }
    assert any(text.startswith("jaxbertrand merger sheet.csv --merge A B") for text in page.texts)

    first, *sheets = (s for s in openpyxl.load_workbook("a.xlsx") if s.sheet_state == "visible")
    assert first["A2"].value.startswith("A and B overlap in 4")
    assert any(isinstance(cell.value, float) for cell in first["B"])
    assert "Substitution among products" not in [sheet.title for sheet in sheets]
    for sheet in sheets:
        assert sheet.auto_filter.ref == sheet.dimensions
        for heading, *cells in sheet.iter_cols(values_only=True):
            assert "_" not in heading and "Tax" not in heading
            assert any(cell is not None for cell in cells)
