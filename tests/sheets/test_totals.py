"""A row that adds up others is never a product in silence, and no product is lost in silence."""

import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from tests.helpers import close, quietly
from tests.sheets import generated_sheets
from tests.sheets.samples import SHARES, UNITS, calibrated, effects, said, with_rows
from tests.specification.test_from_tables import polars

NAMES = SHARES.Product.tolist()


def products(calibration):
    return calibration.panel.layout.product_ids.tolist()


@pytest.mark.parametrize("table", [UNITS, SHARES], ids=["units", "shares"])
@pytest.mark.parametrize("at", [0, 2, None])
@pytest.mark.parametrize(
    "row",
    [
        ("Alder total", "Alder", 2.34, 0.28),
        ("Zwischensumme", "Alder", None, 0.28),
        ("Alder 合計", None, 2.3, 0.28),
        ("Sous-total*", "Alder", 4.6, 0.28),
        (None, "Alder", 2.34, 0.28),
        ("Alder", None, None, 0.28),
        ("Elm total", "Elm", 1.7, 0.15),
        ("Soft drinks", None, 2.23, 1),
        ("Итого", None, None, 1.01),
    ],
    ids=str,
)
def test_a_total_is_left_out_with_a_note(table, at, row):
    scale = 1e6 if table is UNITS else 1
    calibration = calibrated(with_rows(table, (*row[:3], row[3] * scale), at=at))
    assert products(calibration) == NAMES and "are left out" in said(calibration)
    close(calibration.panel.costs, calibrated(table).panel.costs)


@pytest.mark.parametrize("kind", [pd.DataFrame, polars, lambda table: table.to_dict("list")])
def test_subtotals_and_their_total_give_the_samples_result(kind):
    sums = UNITS.groupby("Firm").agg({"Price": "mean", "Quantity": "sum"})
    rows = [(f"{firm} total", firm, *numbers) for firm, *numbers in sums.itertuples()]
    table = with_rows(UNITS, *rows, ("Market", "Market", 2.23, 1e6))
    with pytest.raises(ValueError, match="'Market' .row 13. adds up rows 0 to 7"):
        calibrated(kind(table))
    assert effects(calibrated(kind(table), leave_out="Market")) == (7.07, 1288, 80332)


@pytest.mark.parametrize(
    ("row", "at"),
    [
        (("Kokku", "Alder", 2.34, 280000), 2),
        (("Alder", "Alder", 2.34, 280000), 0),
        (("Alder and Birch", "Deal", 2.29, 510000), None),
        (("Deal", "Deal", 2.29, 510000), None),
        (("Portfolio", "Alder", 2.3, 280000), None),
        (("Parties", "Both", 2.29, 510000), 4),
        (("Everything", "Industry", 2.22, 1000000), 0),
    ],
    ids=str,
)
def test_a_total_with_no_telling_name_is_asked_about(row, at):
    table = with_rows(UNITS, row, at=at)
    with pytest.raises(ValueError, match=rf"leave_out=\['{row[0]}'\].*keep=\['{row[0]}'\]"):
        calibrated(table)
    assert products(calibrated(table, leave_out=[row[0]])) == NAMES
    assert row[0] in products(calibrated(table, keep=[row[0]]))
    # Shares that sum to more than 1 settle it.
    assert products(calibrated(with_rows(SHARES, (*row[:3], row[3] / 1e6), at=at))) == NAMES


@pytest.mark.parametrize("seed", range(12))
def test_rounded_subtotals_are_found_among_generated_products(seed):
    rng = np.random.default_rng(seed)
    firms = np.repeat([*"ABCDE"], rng.integers(2, 6, 5))
    sales, prices = rng.uniform(20, 300, firms.size), rng.uniform(1, 5, firms.size)
    clean = pd.DataFrame({"Product": [f"p{k}" for k in range(firms.size)], "Firm": firms})
    clean = clean.assign(Price=prices.round(2), Quantity=sales.round())
    assert len(products(calibrated(clean, outside_share=0.3))) == len(clean)
    own = firms == "C"
    row = "x", "C", round(np.average(prices[own], weights=sales[own]), 2), round(sales[own].sum())
    if np.ptp(prices[own]) < 0.02:  # At the one price that the firm has, it could be a product.
        assert "are kept: 'x'" in said(calibrated(with_rows(clean, row), outside_share=0.3))
        return
    with pytest.raises(ValueError, match="look like totals: 'x'"):
        calibrated(with_rows(clean, row), outside_share=0.3)


def test_subtotals_by_a_column_of_the_users_own_and_of_one_product():
    table = with_rows(UNITS.assign(Type=[*"clcocttc"]), ("Dark", "Mixed", 2.12, 680000, None, "c"))
    with pytest.raises(ValueError, match="'Dark' .row 8. adds up rows 0, 2, 4, 7"):
        calibrated(table)
    assert "adds up row 7" in said(calibrated(with_rows(UNITS, ("Kokku", "Elm", 1.7, 150000))))


def test_a_product_that_happens_to_equal_a_sum_is_kept():
    calibration = calibrated(with_rows(UNITS, ("Alder Zero", "Alder", 2.9, 280000)))
    assert products(calibration)[-1] == "Alder Zero"
    assert "could be totals, but are kept: 'Alder Zero' (row 8)" in said(calibration)
    for name, firm in (("Elm Total", "Elm"), ("Total", "Fir"), ("Fuel", "Total")):
        table = SHARES.copy()
        table.loc[7, ["Product", "Firm"]] = name, firm
        assert products(jb.calibrate(table, market_elasticity=-1))[-1] == name


def regions(*names, column="Quantity"):
    """Generated markets. One whose name has a + is the sum of those so named, and is called X."""
    rng = np.random.default_rng(0)
    sales = {name: rng.uniform(100, 900, 8) for name in "NSEW"}
    tables = []
    for name in names:
        sold = sum(sales[part] for part in name.split("+"))
        sold = sold.round() if column == "Quantity" else (sold / sold.sum()).round(3)
        market = "X" if "+" in name else name
        tables.append(SHARES.drop(columns="Share").assign(Market=market, **{column: sold}))
    return pd.concat(tables, ignore_index=True)


@pytest.mark.parametrize(
    "names", [("N", "S", "N+S"), ("N+S+E", "N", "S", "E"), ("N", "S", "E", "W", "N+E")], ids=str
)
def test_a_market_that_adds_up_others(names):
    table, real = regions(*names), sorted(name for name in names if "+" not in name)
    with pytest.raises(ValueError, match="the market 'X' .* adds up 'N'"):
        calibrated(table)
    assert calibrated(table, leave_out=["X"]).panel.market_ids.tolist() == real
    assert "X" in calibrated(table, keep=["X"]).panel.market_ids
    for column in ("Quantity", "Share"):
        named = calibrated(regions(*names, column=column).replace({"X": "Gesamt"}))
        assert named.panel.market_ids.tolist() == real and "'Gesamt'" in said(named)
    assert "'X' (rows" in said(calibrated(regions(*names, column="Share")))
    assert "total" not in said(calibrated(regions(*"NSEW", column="Share")))


def test_totals_of_each_market_and_of_all():
    table = regions("N", "S")[["Product", "Firm", "Price", "Quantity", "Market", "Margin"]]
    sums = table.groupby("Market").Quantity.sum()
    rows = [("Total", None, None, sums[market], market) for market in "NS"]
    assert products(calibrated(with_rows(table, *rows, (None, None, 2.2, sums.sum())))) == 2 * NAMES


def test_a_file_is_settled_once(tmp_path):
    with_rows(UNITS, ("Kokku", "Alder", 2.34, 280000)).to_csv(path := tmp_path / "a", index=False)
    with quietly():
        sheet = jb.read_sheet(path, keep=["row 10"])
    assert products(calibrated(sheet))[-1] == "Kokku"
    with pytest.raises(ValueError, match="keep has the label 'Koku'.*Did you mean 'Kokku'"):
        jb.read_sheet(path, keep=["Koku"])


UNEVEN = UNITS.assign(Quantity=[1913, 877, 1621, 733, 1859, 643, 1043, 1487])


def findings(table, **options):
    """What is said of totals, in an error or in notes."""
    try:
        return said(calibrated(table, **options))
    except ValueError as error:
        return str(error)


@pytest.mark.parametrize(
    ("name", "parts"),
    [("Cola", [0, 2, 4, 7]), ("Colas segment", [0, 2, 4, 7]), ("Cans", [1, 4, 6])],
)
def test_a_total_of_rows_that_are_apart(name, parts):
    own = UNEVEN.iloc[parts]
    price = round(np.average(own.Price, weights=own.Quantity), 2)
    table = with_rows(UNEVEN, (name, "Segment", price, own.Quantity.sum()))
    assert f"{name!r} (row 8) adds up rows {', '.join(map(str, parts))}" in findings(table)


@pytest.mark.parametrize(("price", "total"), [(2.23, 10000), (2.5, 10000), (2.23, 10200)])
def test_a_rounded_grand_total(price, total):
    table = with_rows(UNEVEN, ("Soft drinks", "Industry", price, total))
    assert "'Soft drinks' (row 8) adds up rows 0 to 7" in findings(table)
    assert not findings(UNEVEN)


@pytest.mark.parametrize("name", ["of which cans", "- thereof: cans", "davon Dosen"])
def test_a_part_of_the_row_above(name):
    table = with_rows(UNEVEN, (name, "Alder", 2.5, 611), at=1)
    calibration = calibrated(with_rows(table, ("Total", None, None, UNEVEN.Quantity.sum())))
    assert products(calibration) == NAMES and "part of 'Alder Cola'" in said(calibration)
    assert name in products(calibrated(table, keep=[name]))
    with pytest.raises(ValueError, match="is called a part of 'Elm Cola'"):
        calibrated(with_rows(UNEVEN, (name, "Fir", 2.5, 611)))


def test_the_parts_of_a_total_are_products(tmp_path):
    table = UNEVEN.replace({"Birch Cola": "of which cola", "Birch Orange": "of which orange"})
    with_rows(table, ("Birch total", "Birch", 2.24, 2354), at=2).to_csv(tmp_path / "a", index=False)
    assert products(calibrated(tmp_path / "a")) == table.Product.tolist()


@pytest.mark.parametrize("kind", ["firms", "parties", "pooled", "renamed"])
def test_a_total_market_with_other_rows_than_its_parts(kind):
    table = regions("N", "S", "E", "N+S+E")
    parts, whole = table[table.Market != "X"], table[table.Market == "X"]
    is_party = whole.Firm.isin(["Alder", "Birch"])
    if kind == "parties":
        whole = whole[is_party]
    elif kind == "renamed":
        whole = whole.assign(Product=whole.Product + " UK")
    else:
        firms = whole.Firm.where(is_party | (kind == "firms"), "Others")
        sums = whole.groupby(firms).agg({"Price": "mean", "Quantity": "sum"}).reset_index()
        whole = sums.assign(Product=sums.Firm, Market="X")
    with pytest.raises(ValueError, match="the market 'X' .* adds up 'N', 'S', 'E'"):
        calibrated(pd.concat([parts, whole], ignore_index=True))


def test_rounded_sales_give_a_false_alarm_in_under_one_sheet_of_100():
    kinds = [kind for kind in generated_sheets.KINDS if kind != "long"]
    alarms = [said for kind in kinds for said in generated_sheets.false_alarms(kind, 100)]
    assert len(alarms) < len(kinds), alarms


@pytest.mark.parametrize("plant", generated_sheets.PLANTS)
def test_generated_totals_are_caught(plant):
    found = generated_sheets.outcomes(plant, 20)
    assert not found["lost a product"]
    if plant.startswith("unnamed"):  # With equal prices and round sales, chance explains some.
        assert found["caught"] >= 14, found
    else:
        assert found["caught"] >= 19 and not found["missed"], found


@pytest.mark.parametrize("row", [("Alder + Birch", "Deal", 5100), ("Alder", "Alder", 2800)])
def test_a_name_that_hints_at_a_total_counts_where_the_numbers_tell_little(row):
    table = UNITS.assign(Price=2.0, Quantity=UNITS.Quantity / 100)
    name, firm, quantity = row
    assert f"look like totals: {name!r}" in findings(with_rows(table, (name, firm, 2.0, quantity)))
