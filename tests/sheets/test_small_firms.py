"""A row of many small firms, against closed forms and against the same firms listed one by one."""

import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from tests.helpers import close, quietly
from tests.sheets.samples import SHARES, calibrated, said, with_rows
from tests.specification.test_from_tables import polars

OTHERS = with_rows(SHARES[:4], ("Others", "Others", 2.2, 0.49))


def merged(panel, **changes):
    with quietly():
        return jb.compare(panel, panel.replace(firms={"Birch": "Alder"}, **changes))


def test_others_are_one_firm_until_the_user_says_otherwise():
    one = calibrated(OTHERS)
    assert "small_firms=['Others']" in said(one)
    close(merged(one.panel).markets.hhi_before, 28**2 + 23**2 + 49**2)
    many = jb.calibrate(OTHERS, market_elasticity=-1, small_firms=["Others"])
    report = merged(many.panel, unit_tax=0.1)
    close(report.markets.hhi_before, 28**2 + 23**2)
    close(report.markets.hhi_change_at_old_shares, 2 * 28 * 23)
    close(many.panel.costs[4], 2.2 - 1 / many.alpha)
    close(report.products.price_after[4], 2.3)
    assert report.markets.flag[0] == "ok" and "Small firms" in report.assumptions.topic.tolist()
    assert np.isfinite(report.screens.offsetting_saving[:4]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"spread": 0.3}, {"spending": True, "market_elasticity": -1.3}, {"rho": 0.4}],
    ids=str,
)
def test_they_are_the_limit_of_ever_more_firms(options):
    table = OTHERS.assign(Nest=[*"xyxyx"]) if "rho" in options else OTHERS

    def outcome(products, **more):
        panel = calibrated(products, **options, **more).panel
        after = panel.replace(firms={"Birch": "Alder"}, tax_rate=0.05)
        prices = jb.compare(panel, after, verify=False).products.price_after
        return np.append(prices[:5], panel.costs[:5])

    def listed(count):
        names = [f"f{k}" for k in range(count)]
        rows = table.iloc[[4] * count].assign(Product=names, Firm=names, Share=0.49 / count)
        return outcome(pd.concat([table[:4], rows], ignore_index=True))

    # The gap falls as 1 / count, which this extrapolation removes.
    close(outcome(table, small_firms=["Others"]), 2 * listed(60) - listed(30), 1e-4)


@pytest.mark.parametrize("kind", [pd.DataFrame, polars])
def test_the_missing_part_of_the_shares(kind):
    table = SHARES[:7].assign(Share=[f"{100 * s:.1f}%".replace(".", ",") for s in SHARES.Share[:7]])
    assert "other 15.0% are read as people who buy none" in said(calibrated(kind(table)))
    assert "buy none" not in said(calibrated(kind(table), rest="outside"))
    with pytest.raises(ValueError, match="rest='small_firms'"):
        calibrated(kind(table), outside_share=0.4)
    calibration = calibrated(kind(table), rest="small_firms", outside_share=0.4)
    close(calibration.panel.measure(jb.shares), 0.6 * SHARES.Share)
    close(calibration.panel.prices[7], np.average(SHARES.Price[:7], weights=SHARES.Share[:7]))
    close(merged(calibration.panel).markets["hhi_before"], 28**2 + 23**2 + 24**2 + 10**2)


def test_a_row_without_a_price_or_a_firm_and_a_saved_panel(tmp_path):
    table = with_rows(SHARES[:4], ("All others", None, None, 0.49))
    jb.save(calibrated(table, small_firms="All others").panel, tmp_path / "panel.jb")
    panel = jb.load(tmp_path / "panel.jb")
    close(merged(panel).markets.hhi_before, 1313)
    with pytest.raises(ValueError, match="cannot buy or be bought, but 'Alder'"):
        panel.replace(firms={panel.firms[4]: "Alder"})
    with pytest.raises(ValueError, match="small_firms cannot go with"):
        panel.replace(capacities=9)


def test_every_route_knows_them():
    many = calibrated(OTHERS, small_firms=["Others"])
    panel = many.panel.replace(unit_tax=0.1)
    close(panel.measure(jb.hhi), 1313)
    close((prices := panel.solve().prices)[4], 2.3)
    close(panel.measure(jb.implied_costs, prices), panel.costs)
    market = panel.market(panel.market_ids[0])
    assert jb.verify(market, prices).proved.all()
    # At twice its best margin, a small firm earns 2 / e of what it could.
    verdict = jb.verify(market, prices + np.eye(5)[4] / many.alpha)
    close(verdict.relative_bound[-1], np.e / 2 - 1)
    assert not verdict.proved[-1]


def test_the_hypothetical_monopolist_prices_them_too():
    many = calibrated(OTHERS, small_firms=["Others"])
    panel = many.panel
    test = jb.hypothetical_monopolist(panel, OTHERS.Product.tolist(), verify=False)
    free = panel.replace(firms=np.zeros(5, int), small_firms=None)
    close(test.largest_rise, np.max(free.solve().prices / panel.prices - 1))
