"""Shares, quantities and revenues, alone and side by side, and what the fit says of itself."""

import numpy as np
import pytest

import jaxbertrand as jb
from tests.helpers import SMALL, SMALL_COSTS, close, small, warns
from tests.sheets.samples import QUANTITY, REVENUE, SHARES, UNITS, calibrated, effects, said

BARE = SHARES.drop(columns="Share")
OF_REVENUE = REVENUE / REVENUE.sum()


@pytest.mark.parametrize(
    ("columns", "note"),
    [
        ({"Share": SHARES.Share, "Quantity": QUANTITY}, ""),
        ({"Units": QUANTITY, "Revenue": REVENUE}, ""),
        ({"Revenue": REVENUE}, "divided by price"),
        ({"Quantity": [f"${r:.0f}" for r in REVENUE]}, "divided by price"),
        ({"Share": SHARES.Share, "Turnover": REVENUE}, "divided by price"),
        ({"Share": OF_REVENUE, "Quantity": QUANTITY}, "has shares of revenue"),
        ({"Share": SHARES.Share.astype("float32"), "Quantity": QUANTITY.astype("float32")}, ""),
        ({"Quantity": [f"{q:.0f}²" for q in QUANTITY]}, "footnote marks"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else "",
)
def test_every_way_to_give_a_million_units(columns, note):
    calibration = calibrated(BARE.assign(**columns))
    assert effects(calibration) == (7.07, 1288, 80332)
    assert note in said(calibration) and bool(note) == bool(calibration.notes)


@pytest.mark.parametrize("header", ["Share (revenue)", "Value share", "Share of spending"])
def test_shares_of_revenue(header):
    table = BARE.assign(**{header: OF_REVENUE})
    assert effects(converted := calibrated(table))[:2] == (7.07, 1288)
    assert "shares of revenue" in said(converted)
    spent = calibrated(BARE.assign(Revenue=REVENUE), spending=True)
    assert effects(spent)[2] == 174984 and not spent.notes
    close(calibrated(table, spending=True).alpha, spent.alpha, 1e-6)
    with pytest.raises(ValueError, match="cannot be turned into shares of units.*spending=True"):
        calibrated(table[:7])


def test_columns_that_disagree_or_have_gaps():
    table = SHARES.assign(Quantity=QUANTITY.where(SHARES.Firm != "Elm", 15000))
    assert "disagree, most of all for 'Elm Cola' (row 7)" in said(calibrated(table))
    assert "'Quantity' is not used" in said(calibrated(table.replace({15000: np.nan})))
    sized = calibrated(SHARES.assign(Quantity=QUANTITY, market_size=2.5e6))
    close([sized.outside_share, sized.panel.markets.size[0]], [0.6, 2.5e6])
    assert "thousands" in said(calibrated(UNITS.rename(columns={"Quantity": "Quantity (000s)"})))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("widened", [False, True])
def test_float32_shares_that_sum_to_1_are_inside_shares(seed, widened):
    sold = np.random.default_rng(seed).uniform(1, 2, 8).astype("float32")
    shares = (sold / sold.sum()).astype(float if widened else "float32")
    calibration = calibrated(SHARES.assign(Share=shares))
    close(calibration.alpha, calibrated(UNITS.assign(Quantity=sold.astype(float))).alpha, 1e-5)
    assert "sum to" not in said(calibration)
    with pytest.raises(ValueError, match="For inside shares, use calibrate"):
        small(SHARES.assign(Share=shares).drop(columns="Margin"))


def test_a_fit_that_is_barely_determined_says_so():
    with warns("outside share of 0.5% is near its limit"):
        jb.calibrate(SHARES)
    nudged = jb.calibrate(SHARES.replace({0.42: 0.415}))
    assert "barely determined" in said(nudged)
    assert not jb.calibrate(SHARES, market_elasticity=-1).notes


def test_a_nesting_parameter_at_0_is_0():
    margins = (1 - SMALL_COSTS / SMALL.prices) * [1, 1, 0.95]
    with warns("at or beyond its limit, so it is 0. "):
        assert jb.calibrate(SMALL.assign(nesting_ids=[0, 0, 1], margins=margins)).rho == 0


IN_MONEY = SHARES.Margin * SHARES.Price
NO_MARGIN = UNITS.drop(columns="Margin")


@pytest.mark.parametrize("header", ["Margin ($)", "Margin €", "Margin (EUR per unit)"])
def test_margins_in_money_are_divided_by_price(header):
    calibration = calibrated(NO_MARGIN.assign(**{header: IN_MONEY}))
    close(calibration.alpha, calibrated(UNITS).alpha)
    assert "is money, so it is divided by price: 1.008 is a margin of 42.0%" in said(calibration)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("Margin (per unit)", "could be money or a fraction"),
        ("Margin (cents)", "unit of the prices"),
        ("Margin ($m)", "unit of the prices"),
        ("Margin (€)", "unit of the prices"),
    ],
)
def test_margins_in_a_doubtful_unit_are_asked_about(header, cause):
    with pytest.raises(ValueError, match=cause):
        calibrated(NO_MARGIN.assign(**{header: IN_MONEY}).rename(columns={"Price": "Price ($)"}))


@pytest.mark.parametrize("header", ["Margin (fraction)", "Margin (2023/24)", "Margin ((p-c)/p)"])
def test_other_words_on_margins_change_nothing(header):
    calibration = calibrated(UNITS.rename(columns={"Margin": header}))
    assert calibration.alpha == calibrated(UNITS).alpha and not calibration.notes


def test_shares_of_sales_could_be_either():
    note = said(calibrated(SHARES.rename(columns={"Share": "Share (% of sales)"})))
    assert "could have shares of units or of revenue" in note
    assert not calibrated(SHARES.rename(columns={"Share": "Share (unit sales)"})).notes


@pytest.mark.parametrize(
    ("above", "below", "of_revenue"),
    [
        ("Shares are by revenue", "", True),
        ("Market shares (by value), 2024", "", True),
        ("Revenue shares", "", True),
        ("", "Note: shares are based on turnover.", True),
        ("Shares by volume; prices in $", "", False),
        ("Prices, revenue and shares", "", False),
    ],
)
def test_a_title_or_footnote_says_what_shares_are_of(tmp_path, above, below, of_revenue):
    text = SHARES.assign(Share=OF_REVENUE if of_revenue else SHARES.Share).to_csv(index=False)
    (path := tmp_path / "a.csv").write_text(f"{above}\n{text}{below}")
    close((calibration := calibrated(path)).alpha, calibrated(SHARES).alpha, 1e-6)
    assert ("shares of revenue" in said(calibration)) == of_revenue


def test_a_row_of_units_says_what_shares_and_margins_are(tmp_path):
    top, body = SHARES.assign(Share=OF_REVENUE, Margin=IN_MONEY).to_csv(index=False).split("\n", 1)
    (path := tmp_path / "a.csv").write_text(f"{top}\n,,$,of revenue,$\n{body}")
    close(calibrated(path).alpha, calibrated(SHARES).alpha, 1e-6)
