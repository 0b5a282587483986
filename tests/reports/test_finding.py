"""A finding is the same however a deal is written, and says all that its figures rest on."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from jaxbertrand.__main__ import main
from jaxbertrand.reports.report import exhibits_of, report_of
from tests.helpers import ROOT, close, quietly, warns
from tests.reports.test_memo import SHEET, SOLD, calibrated, logit, merger, towns

THRESHOLDS = ["us_hhi", "us_share", "eu_hhi", "eu_share"]
LOW_SHARES = SHEET.assign(Quantity=[10, 5, 85])


def words(report):
    return " ".join(str(report).split())


def as_matrix(panel, firms):
    """As `pyblp.build_ownership` lays it out."""
    matrix = np.zeros((len(firms), panel.markets.costs.shape[1]))
    for rows in map(panel.rows, panel.market_ids):
        own = np.asarray(firms, object)[rows]
        matrix[rows, : own.size] = own[:, None] == own
    return matrix


def national():
    """Each firm has one price. A raises its price most, and sells without B in West."""
    parts = [
        SHEET.assign(Market="North"),
        SHEET.assign(Market="South", Quantity=[100, 400, 300]),
        SHEET[:2].assign(Market="West", Product=[*"da"], Firm=[*"DA"], Price=[11, 10]),
    ]
    sheet = pd.concat(parts, ignore_index=True)
    with quietly():
        return calibrated(sheet.assign(price_groups=sheet.Firm), margins={("North", "a"): 0.3125})


def in_towns():
    return calibrated(towns())


@pytest.mark.parametrize(
    ("kind", "build"),
    [
        *itertools.product(["matrix", "scaled", "pairs", "both sides"], [calibrated, in_towns]),
        ("pairs", national),
    ],
)
def test_a_merger_by_weights_is_the_merger_of_firms(kind, build):
    with quietly():
        panel = baseline = build()
    merged = panel.replace(firms={"B": "A"})
    weights = as_matrix(panel, merged.firms)
    if kind == "scaled":
        weights *= 0.5
    if kind == "pairs":
        weights = {("A", "B"): 1, ("B", "A"): 1}
    if kind == "both sides":
        baseline = panel.replace(ownership=as_matrix(panel, panel.firms))
    expected = jb.compare(panel, merged, verify=False)
    found = jb.compare(baseline, panel.replace(ownership=weights), verify=False)
    assert str(found) == str(expected) and "HHI is" in str(found)
    for table in ("markets", "parties", "firms"):
        pd.testing.assert_frame_equal(getattr(found, table), getattr(expected, table))
    if build is not national:
        screens = jb.merger_screens(baseline, panel.replace(ownership=weights))
        pd.testing.assert_frame_equal(screens, jb.merger_screens(panel, merged))


def test_a_baseline_in_which_a_matrix_has_joined_firms():
    panel = calibrated()
    joined = panel.replace(ownership=as_matrix(panel, [*"AAC"]))
    with warns("does not reproduce"):
        report = jb.compare(joined, panel, verify=False, parties=["B"])
    shares = report.products.inside_share_before
    close(report.markets.hhi_change_at_old_shares, -2e4 * shares[0] * shares[1])


@pytest.mark.parametrize(
    "change",
    [
        {"ownership": {("A", "B"): 0.9}},
        {"ownership": [[1, 1, 0], [0, 1, 0], [0, 0, 1]]},
        {"ownership": 0.5},
        {"ownership": 0.5, "firms": {"B": "A"}},
        {"ownership": {("A", "C"): 0.5}, "firms": {"B": "A"}},
        {"unit_tax": 1},
        {"costs": [9, 9, 9]},
        {"conduct": "cournot"},
        {"available": [True, True, False]},
    ],
    ids=str,
)
def test_no_verdict_on_a_change_that_is_not_screened(change, tmp_path):
    panel = calibrated(LOW_SHARES)
    assert "below the thresholds" in str(merger(panel))
    report = jb.compare(panel, panel.replace(**change), verify=False, parties=["A", "B"])
    report.to_html(tmp_path / "memo.html")
    for text in (words(report), (tmp_path / "memo.html").read_text("utf-8")):
        assert "threshold" not in text and "screens are not applied" in text
        assert "it does not change" not in text
    assert report.markets[THRESHOLDS].isna().all(axis=None)


def test_the_screens_say_what_they_cover():
    panel = calibrated(LOW_SHARES)
    assert "For the change of owners alone, the market is below" in words(merger(panel, unit_tax=1))
    with warns("no measure of the other changes.*It becomes 1"):
        jb.merger_screens(panel, panel.replace(firms={"B": "A"}, unit_tax=1))
    with quietly():
        chain = panel.with_suppliers([*"XYZ"])
    for suppliers in ({"Y": "X"}, {"Y": "A"}):
        report = jb.compare(chain, chain.replace(suppliers=suppliers), verify=False)
        assert "threshold" not in str(report) and report.markets.us_hhi.isna().all()
    assert "threshold" not in str(jb.load(ROOT / "tests/stored/chain-report-1.jb"))


def test_a_failed_market_is_not_counted_as_below_the_thresholds():
    sheet = pd.concat([SHEET.assign(market_ids=t, x=t) for t in (0, 1)], ignore_index=True)
    sheet = sheet.rename(columns={"Price": "prices", "Firm": "firm_ids"})
    with quietly():
        panel = jb.from_tables(
            sheet.assign(shares=sheet.Quantity / 1000),
            linear=["prices", "prices:x"],
            beta=[-0.4, 9],
            costs=np.ones(6),
        )
        text = words(merger(panel))
    assert "passed in 1 market" in text and "not applied in 1 market, since no prices" in text


def test_harm_beyond_the_overlaps_is_covered():
    panel = national()
    report = merger(panel)
    markets = report.markets.set_index("market_ids")
    assert markets.price_change_kept.idxmax() == report.ranking.market_ids[0] == "West"
    worst = f"The worst is West, where they rise by {markets.price_change_kept['West']:.2%}"
    assert f"{worst}, though it is no overlap." in words(report)
    # At given shares, each change in money is in proportion to the margin.
    table = report.sensitivity.set_index("input").surplus_change
    close(table["Margins"], markets.surplus_change.sum() * np.array([0.8, 1.2]), 1e-6)
    assert report.break_even.scope[0] == "All markets"
    cut = report.break_even.break_even_saving[0] * np.isin(panel.firms, ["A", "B"])
    even = merger(panel, costs=panel.costs * (1 - cut))
    close(even.markets.surplus_change.sum(), 0, atol=1e-2)


def test_a_divestiture_that_raises_the_harm(tmp_path, capsys, monkeypatch):
    # C is the largest firm in both towns, so b does more harm with C than with A.
    sold = {"Small": np.array([100.0, 100, 400]), "Large": np.array([1000.0, 1000, 4000])}
    sheet = pd.concat([SHEET.assign(Market=t, Quantity=q) for t, q in sold.items()])
    alone, divested = (
        -sum(logit(q, owners=owners)[1] for q in sold.values()) for owners in ((0, 0, 1), (0, 1, 1))
    )
    panel = calibrated(sheet)
    after = panel.replace(firms={"B": "C"})
    report = jb.compare(panel, after, parties=["A", "B"], verify=False, currency="$")
    assert report.ranking.market_ids.tolist() == ["Large", "Small"]
    jb.save(report, tmp_path / "report.jb")

    monkeypatch.setattr("jaxbertrand.commands.merger.configure", lambda: None)
    sheet.to_csv(tmp_path / "sheet.csv", index=False)
    flags = "--merge A B --divest b C --margin a 0.3125 --outside-share 0.4 --currency $"
    main(["merger", str(tmp_path / "sheet.csv"), *flags.split()])
    for text in map(words, (report, jb.load(tmp_path / "report.jb"), capsys.readouterr().out)):
        assert (
            f"lose ${divested:,.0f}. Without the divestiture, they would lose ${alone:,.0f}" in text
        )
        assert f"raises the harm by ${divested - alone:,.0f}" in text
        assert "The worst is Large" in text
        assert text.index("Consumers") < text.index("the merged firm keeps")


def test_a_firm_that_is_shared_out_is_set_beside_its_sale_to_each():
    panel = calibrated(
        pd.concat([SHEET, SHEET[1:2].assign(Product="b2", Quantity=70)], ignore_index=True)
    )
    text = words(jb.compare(panel, panel.replace(firms=[*"AACC"]), verify=False))
    for taker in "AC":
        whole = jb.compare(panel, panel.replace(firms={"B": taker}), verify=False)
        harm = -whole.markets.surplus_change[0]
        assert f"If all of B went to {taker}, they would lose {harm:.4g}" in text


def test_savings_cournot_and_offsetting_gains_are_said():
    panel = calibrated(pd.concat([SHEET.assign(Market=t) for t in "NS"]))
    text = words(merger(panel, costs=panel.costs * np.array([0.5, 0.5, 1, 1, 1, 1])))
    gain, loss = logit(savings=0.5)[1], -logit()[1]
    assert "marginal costs fall by 50%, for 2 of its 4 products" in text
    assert f"Without the savings, they would lose {2 * loss:.4g}" in text
    assert f"offset harm in others: consumers lose {loss:.4g} units of price in 1 market" in text
    assert f"and gain {gain:.4g} units of price in 1." in text
    plain = words(merger(panel))
    assert not any(word in plain for word in ("savings", "offset", "Bertrand", "Cournot"))
    assert "(Cournot)" in words(merger(calibrated(conduct="cournot")))


def test_savings_and_a_divestiture_are_each_taken_away():
    panel = calibrated()
    after = panel.replace(firms={"B": "C"}, costs=panel.costs * np.array([0.98, 1, 1]))
    text = words(jb.compare(panel, after, parties=["A", "B"], verify=False))
    assert f"those products too, they would lose {-logit(SOLD, savings=0.02)[1]:.4g}" in text
    assert f"Without the savings, they would lose {-logit(owners=(0, 1, 1))[1]:.4g}" in text
    assert f"With neither, they would lose {-logit()[1]:.4g}" in text


def test_a_divestiture_that_turns_harm_into_gain_gives_the_whole_swing():
    panel = calibrated()
    after = panel.replace(firms={"B": "D"}, costs=panel.costs * np.array([0.98, 1, 1]))
    report = jb.compare(panel, after, parties=["A", "B"], verify=False)
    gain = report.markets.surplus_change[0]
    loss = -logit(savings=0.02)[1]
    assert gain > 0 and loss > 0
    assert f"So the divestiture leaves them better off by {gain + loss:.4g}" in words(report)


def test_money_in_thousands_and_new_weights_are_said_plainly():
    panel = calibrated()
    for currency, said in (("$000", "${:.4g} thousand."), ("EUR m", "{:.4g} million EUR.")):
        report = jb.compare(panel, panel.replace(firms={"B": "A"}), verify=False, currency=currency)
        assert said.format(-logit()[1]) in words(report)
    text = words(jb.compare(panel, panel.replace(ownership=0.5), verify=False))
    assert "plus 0.5 times its rivals'" in text and "ownership differs" not in text


def test_an_older_file_still_names_its_other_changes(tmp_path):
    report = merger(unit_tax=1)
    exhibits = exhibits_of(report).complete()
    del exhibits.tables["statements"], exhibits.tables["alternatives"]
    jb.save(report_of(exhibits, ()), tmp_path / "report.jb")
    assert str(jb.load(tmp_path / "report.jb")) == str(report)
