"""Merger screens against the closed forms of logit demand, and against brute force."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxbertrand as jb
from tests.helpers import SMALL, SMALL_COSTS, close, quietly, small
from tests.specification.test_from_tables import PRODUCTS, build

PRICES, SHARES = SMALL.prices.to_numpy(), SMALL.shares.to_numpy()
MARKUPS = PRICES - np.asarray(SMALL_COSTS)


def test_screens_of_a_logit_merger():
    panel, savings = small(), np.array([0.1, 0.2, 0])
    table = jb.merger_screens(panel, panel.replace(firms={"B": "A"}, costs=panel.costs - savings))
    diversion, partner = np.array([0.3 / 0.8, 0.2 / 0.7, 0]), [1, 0, 2]
    offsetting = (1 / (0.4 * 0.5) - MARKUPS) * [1, 1, 0]
    close(table.margin, MARKUPS / PRICES)
    close(table.diversion, diversion)
    close(table.guppi, diversion * MARKUPS[partner] / PRICES)
    close(table.upp, diversion * (MARKUPS + savings)[partner] - savings)
    close(table.offsetting_saving, offsetting, atol=1e-9)
    close(table.offsetting_saving_rate, offsetting / SMALL_COSTS, atol=1e-9)
    capped = panel.replace(max_prices=[9.5, None, None])
    assert (
        jb.merger_screens(capped, capped.replace(firms={"B": "A"})).offsetting_saving.isna().all()
    )


def test_offsetting_savings_keep_prices_in_uneven_markets_with_taxes():
    panel = build(tax_rate=0.1)
    merged = panel.replace(firms={"C": "<A>"})
    table = jb.merger_screens(panel, merged)
    assert table.index.equals(PRODUCTS.index) and table.firm_after.tolist().count("<A>") == 4
    saved = merged.replace(costs=np.asarray(panel.costs) - table.offsetting_saving)
    close(saved.solve(panel.costs).prices, PRODUCTS.prices)


def test_substitution_by_firm_matches_differences():
    panel = build(PRODUCTS.assign(firm_ids=["A", "A", "B", "C", "A"]))
    table = jb.substitution_by_firm(panel).set_index(["market_ids", "firm_ids", "other_firm_ids"])
    assert len(table) == 8

    def sales(firm, rise):
        sold = panel.measure(jb.shares, PRODUCTS.prices * np.exp(rise * (panel.firms == firm)))
        return pd.Series(np.asarray(sold)).groupby([PRODUCTS.market_ids.values, panel.firms]).sum()

    slopes = {firm: (sales(firm, 1e-5) - sales(firm, -1e-5)) / 2e-5 for firm in "ABC"}
    for (market, firm, other), row in table.iterrows():
        close(row.elasticity, slopes[other][market, firm] / sales(firm, 0)[market, firm], 1e-7)
        moved = slopes[firm][market]
        close(row.diversion, (moved.sum() if firm == other else -moved[other]) / moved[firm], 1e-7)


def test_the_hypothetical_monopolist_holds_other_prices():
    def outcome(rises):
        odds = SHARES * np.exp(-0.4 * PRICES * np.append(rises, 0))
        sold = (odds / (0.4 + odds.sum()))[:2]
        return sold.sum(), sold @ (MARKUPS[:2] + PRICES[:2] * rises)

    best = scipy.optimize.minimize(lambda x: -outcome(x)[1], [0, 0], tol=1e-12).x
    for candidate, increase in ((["a", "b"], 0.05), (SMALL.product_ids != "c", 0.2)):
        table = jb.hypothetical_monopolist(
            small(), candidate, increase=increase, verify=increase < 0.1
        )
        (row,) = table.itertuples()
        close([row.largest_rise, row.mean_rise], [best.max(), best @ [0.4, 0.6]], 1e-5)
        ratios = np.divide(outcome(np.full(2, increase)), outcome(np.zeros(2)))
        close([1 - row.lost_sales, 1 + row.profit_change], ratios)
        assert row.passes == (increase < 0.1) and row.flag == ("ok" if row.passes else "unverified")
    assert jb.hypothetical_monopolist(build(), {"b"}, verify=False).market_ids.tolist() == ["west"]
    with pytest.raises(ValueError, match="candidate has the label 'z'"):
        jb.hypothetical_monopolist(small(), ["a", "z"])


def test_a_failed_baseline_spoils_no_other_market():
    with quietly():
        panel = build(
            PRODUCTS.assign(x=PRODUCTS.market_ids == "east"),
            linear=["prices", "prices:x"],
            beta=[-1.5, 9],
            costs=np.ones(5),
        )
        screens = jb.merger_screens(panel, panel.replace(firms={"C": "<A>"}))
        test = jb.hypothetical_monopolist(panel, ["a", "c"], verify=False)
    assert screens.guppi.isna().tolist() == (PRODUCTS.market_ids == "east").tolist()
    assert test.flag.tolist() == ["failed", "unverified"] and test.passes[0] is None
    assert test.iloc[0].isna().sum() == 5 and test.iloc[1].notna().all()
