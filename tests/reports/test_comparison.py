"""What a case team reads in a report, and the files that it is written to."""

import csv
import html.parser

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxbertrand as jb
from tests.helpers import SMALL, SMALL_COSTS, close, duopoly, quietly, real, small, warns
from tests.specification.test_from_tables import PRODUCTS, build

BEFORE, SHARES = SMALL.prices.to_numpy(), SMALL.shares.to_numpy()
AFTER = np.array([11.14710753, 12.70067896, 11.04789452])
ODDS = SHARES / 0.4 * np.exp(-0.4 * (AFTER - BEFORE))
NEW_SHARES = ODDS / (1 + ODDS.sum())
HOSTILE = ["=1+1", "<script>alert(1)</script>", "@SUM(A1)\x07 é"]


def merger(products=SMALL, **options):
    panel = small(products, size=1000)
    return jb.compare(panel, panel.replace(firms={"B": "A"}), **options)


def test_the_figures_of_a_logit_merger():
    report = merger(SMALL.assign(prices=["$10", "$12", "$11"]))
    market, rises = report.markets.iloc[0], AFTER / BEFORE - 1
    gains = 1000 * ((AFTER - SMALL_COSTS) * NEW_SHARES - (BEFORE - SMALL_COSTS) * SHARES)
    close(market.price_change_parties, rises[:2] @ [0.4, 0.6], 1e-7)
    close(market.price_change_rivals, rises[2], 1e-6)
    close(market.hhi_before, 1e4 * (1 / 9 + 1 / 4 + 1 / 36))
    close(market.hhi_change_at_old_shares, 2e4 / 6)
    inside = NEW_SHARES / NEW_SHARES.sum()
    close(market.hhi_change, 1e4 * (inside[:2].sum() ** 2 + inside[2] ** 2) - market.hhi_before)
    close(market.surplus_change, 1000 * np.log(0.4 * (1 + ODDS.sum())) / 0.4, 1e-7)
    assert report.parties.firm_ids.tolist() == ["A", "B", "C"]
    assert report.parties.role.tolist() == ["party", "party", "rival"]
    close(report.parties.profit_change, gains, 1e-6)
    close(report.screens.diversion, [0.3 / 0.8, 0.2 / 0.7, 0])
    close(report.substitution.elasticity[:3], 0.4 * BEFORE * (SHARES - [1, 0, 0]))
    close(report.substitution.diversion[:3], np.array([0.4, 0.3, 0.1]) / 0.8)
    assert report.monopolist_test.passes.tolist() == [True]
    assert "are in $." in str(report) and "+8.09%" in str(report)
    assert "A takes over from B: b." in report.assumptions.assumption.tolist()
    with pytest.raises(ValueError, match="not calibrated"):
        _ = report.fit


def test_money_has_its_period(tmp_path):
    jb.save(merger(currency="$", period="a year"), tmp_path / "report.jb")
    report = jb.load(tmp_path / "report.jb")
    harm = -1000 * np.log(0.4 * (1 + ODDS.sum())) / 0.4
    assert f"lose ${harm:.4g} a year." in " ".join(str(report).split())
    report.to_html(tmp_path / "memo.html")
    assert "$ a year" in Page(tmp_path / "memo.html").texts
    for period, words in (("Year", "a year"), ("2024", "in 2024"), ("per annum", "per annum")):
        assert f"${harm:.4g} {words}." in " ".join(str(merger(currency="$", period=period)).split())
    with pytest.raises(TypeError, match="period must be words"):
        merger(period=1)


def test_parties_are_those_whose_stakes_change():
    def roles(parties=None, **changes):
        panel = small()
        report = jb.compare(panel, panel.replace(**changes), verify=False, parties=parties)
        return (report.parties.role == "party").tolist()

    assert roles(firms={"B": "Z"}) == roles(tax_rate=0.1) == [False] * 3
    assert roles(firms={"B": "Z", "C": "Z"}) == [False, True, True]
    assert roles(ownership={("A", "C"): 0.3}) == [True, False, True]
    assert roles(["A", "B"], firms=["A", "A", "A"]) == [True, True, False]
    with pytest.raises(ValueError, match="parties has the label 'D'"):
        roles(["D"], tax_rate=0.1)


def test_a_report_keeps_the_fit_and_the_warnings_of_its_panel():
    with warns("read as percent"):
        panel = jb.calibrate(SMALL.assign(margins=[31.25, 30, None])).panel
    report = jb.compare(panel, panel.replace(firms={"B": "A"}), verify=False)
    assert "read as percent" in str(report) and report.fit.given.tolist() == [0.3125, 0.3]


def test_elasticities_in_a_characteristic():
    table = SMALL.assign(x=[1.0, 2, 4], z=[0, 1, 1])
    model = {"linear": "0 + prices + x + I(x**2):z + prices:x", "beta": [-0.4, 0.3, 0.05, 0.01]}
    found = jb.characteristic_elasticities(small(table, **model), "x")
    slopes = table.x * (0.3 + 0.1 * table.x * table.z + 0.01 * BEFORE)
    close(found.elasticity, ((np.eye(3) - SHARES) * slopes.to_numpy()).ravel())
    assert found.other_product_ids.tolist() == ["a", "b", "c"] * 3
    with pytest.raises(ValueError, match="characteristic has the label 'y'"):
        jb.characteristic_elasticities(small(table, **model), "y")


def test_elasticities_in_a_characteristic_match_pyblp():
    results, panel, _ = real("blp")
    expected = results.compute_elasticities("hpwt")
    found = jb.characteristic_elasticities(panel, "hpwt").elasticity
    close(found, expected[~np.isnan(expected)], 1e-6, 1e-12)
    with warns("in no linear term"):
        jb.characteristic_elasticities(real("nevo")[1], "sugar")


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, text):
        self.texts.append(text)


def test_text_stays_text_in_every_kind_of_file(tmp_path):
    report = merger(SMALL.assign(product_ids=HOSTILE), currency="<b>")
    for suffix in ("csv", "xlsx", "html"):
        jb.save(report, tmp_path / f"report.{suffix}")

    rows = list(csv.DictReader((tmp_path / "report.csv").open(encoding="utf-8-sig")))
    assert [row["product_ids"] for row in rows] == ["'=1+1", HOSTILE[1], f"'{HOSTILE[2]}"]
    close([float(row["price_after"]) for row in rows], AFTER)

    book = openpyxl.load_workbook(tmp_path / "report.xlsx")
    assert {"summary", "parties", "screens", "assumptions"} <= set(book.sheetnames)
    assert all(cell.data_type != "f" for sheet in book for row in sheet for cell in row)
    products = pd.read_excel(tmp_path / "report.xlsx", "products")
    assert products.product_ids[0] == "=1+1"
    close(products.price_after, AFTER)

    page = Page(tmp_path / "report.html")
    assert HOSTILE[1] in page.texts and "11.15" in page.texts and page.tags.count("svg") == 2
    assert not {"script", "b", "link", "img"} & set(page.tags)
    assert not {"src", "href"} & page.attributes


def test_files_of_uneven_failed_and_beaten_markets(tmp_path):
    panel = build()
    with quietly():
        uneven = jb.compare(panel, panel.replace(products=PRODUCTS.iloc[1:]), verify=False)
        price_lover = duopoly().replace(
            demand=duopoly().demand.replace(outside=-np.inf), firms=[0, 0]
        )
        mixed = jb.Panel.from_markets([duopoly(), price_lover], [1.6, 7.3, 2, 2])
        flawed = jb.compare(mixed, mixed.replace(unit_tax=0.001))
        for report in (uneven, flawed):
            report.to_excel(tmp_path / "report.xlsx")
            report.to_html(tmp_path / "report.html")
    texts = " ".join(Page(tmp_path / "report.html").texts)
    assert "FAILED in 1 of 2" in texts and "BEATEN in 1 of 2" in texts
    assert flawed.substitution.elasticity.isna().tolist() == [False] * 4 + [True] * 4
    assert "Exit" in uneven.assumptions.topic.tolist()


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "html", "jb"])
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, suffix):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / f"report.{suffix}").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="Cannot write .*No space"):
        jb.save(merger(), path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_plots_have_names_and_units():
    ax = jb.plots.price_changes(merger(currency="€"))
    assert {text.get_text() for text in ax.texts} == {"a", "b", "c"} and "€" in ax.get_xlabel()
    ax = jb.plots.profit_curve(duopoly(), [1.6, 7.3], 1, name="Cola", currency="$")
    assert ax.get_xlabel() == r"Price of Cola (\$)"
