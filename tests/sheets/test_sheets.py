"""`read_sheet` on footnotes, workbooks and Stata files."""

import openpyxl
import pandas as pd
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

import jaxbertrand as jb
from tests.helpers import SMALL, SMALL_COSTS, close, quietly, small, warns
from tests.sheets.samples import PATH, SHARES, UNITS, calibrated, effects, said

RESULT = 7.07, 1288, 80332


def workbook(table=UNITS):
    book = openpyxl.Workbook()
    for row in (["Generated data"], list(table), *table.astype(object).fillna("").to_numpy()):
        book.active.append([cell or None for cell in row])
    return book


@pytest.fixture
def saved(tmp_path):
    def save(book):
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_a_path_or_its_table_serves_calibrate_and_sweep():
    with warns(r"'Total' \(row 11\)"):
        sheet = jb.read_sheet(PATH)
    close(sheet.Share, SHARES.Share)
    assert sheet.index.tolist() == [*range(3, 11)]
    for products in (PATH, str(PATH), sheet):
        calibration = calibrated(products)
        assert effects(calibration)[:2] == RESULT[:2] and "(row 11)" in said(calibration)
        assert calibration.panel.layout.currency == "$"
    layout = calibrated(sheet[sheet.Firm != "Cedar"]).panel.layout
    assert layout.row_names([0, 5]) == ["'Alder Cola' (row 3)", "'Elm Cola' (row 10)"]
    assert "are negative" in (
        note := said(
            calibrated(sheet.assign(Margin=None), market_elasticity=-0.3, outside_share=0.5)
        )
    )
    assert "'Alder Cola' (row 3)" in note
    with quietly():
        swept = jb.sweep(PATH, {"firms": {"Birch": "Alder"}}, {"market_elasticity": [-1]})
    close(swept.table.alpha, calibrated(SHARES).alpha)


def test_a_saved_panel_keeps_the_files_rows_and_notes(tmp_path):
    jb.save(calibration := calibrated(PATH, leave_out=["Elm"], rest="small_firms"), tmp_path / "a")
    loaded = jb.load(tmp_path / "a")
    assert loaded.notes == calibration.notes
    names = ["'Dogwood Ginger' (row 9)", "'Other sellers' (an added row)"]
    assert loaded.panel.layout.row_names([6, 7]) == names


def test_a_row_has_the_number_that_a_spreadsheet_shows(tmp_path):
    text = 'sep=;\r\n"A title\nof two lines"\r\n\r\nFirm;Price;Share\r\nA;1;0,5\r\n\r\nB;2;0,5\r\n'
    (tmp_path / "a.csv").write_bytes(text.encode())
    assert jb.read_sheet(tmp_path / "a.csv").index.tolist() == [4, 6]


@pytest.mark.parametrize(
    "cell",
    [
        "12²",
        "12.0¹⁰",
        "12*",
        "*12",
        "12 †",
        "12‡‡",
        "12[1]",
        "12 (a)",
        "12 (1)",
        "12ᵃ",
        "12¹,²",
        "12² $",
        "12 a)",
        "12①",
    ],
)
def test_a_footnote_mark_is_no_digit(cell):
    with warns("footnote marks.*row 1"):
        close(small(SMALL.assign(prices=["10", cell, "11"])).costs, SMALL_COSTS)


def test_marks_on_headers_and_labels_and_the_footnotes_below(tmp_path):
    text = UNITS.to_csv(index=False).replace("Price", "Price ($)¹").replace("Margin", "Margin*")
    (path := tmp_path / "a.csv").write_text(text + "¹,Net of tax\n* From the parties\n", "utf-8")
    assert effects(calibration := calibrated(path)) == RESULT
    assert "left out, in rows 10, 11" in said(calibration)
    for firm in ("A¹", "A [2]", "A (a)", "A†"):
        with warns("differ only in a footnote mark"):
            small(SMALL.assign(firm_ids=["A", firm, "C"]))
    close(small(SMALL.assign(firm_ids=["F (a)", "F (b)", "F (c)"])).costs, SMALL_COSTS)
    with pytest.raises(ValueError, match="'1²2' is text"):
        small(SMALL.assign(prices=["10", "1²2", "11"]))


def test_raised_text_in_a_workbook(saved):
    def raised(text, mark):
        return CellRichText(text, TextBlock(InlineFont(vertAlign="superscript"), mark))

    book = workbook()
    book.active["D10"], book.active["C3"] = raised("150000", "2"), raised("2.40", "a")
    book.active["B8"] = raised("Cedar", "1")
    with quietly():
        sheet = jb.read_sheet(saved(book))
    assert (sheet.Quantity[10], sheet.Price[3], sheet.Firm[8]) == (150000, 2.4, "Cedar¹")


def test_what_is_hidden_is_read_with_a_note(saved):
    book = workbook()
    book.active.row_dimensions[10].hidden = True
    book.active.column_dimensions.group("D", "E", hidden=True)
    book.copy_worksheet(book.active).sheet_state = "hidden"
    assert effects(calibration := calibrated(saved(book))) == RESULT
    for note in ("'Elm Cola' (row 10). To drop", "same: 'Quantity', 'Margin'", "'Sheet Copy'"):
        assert note in said(calibration)
    assert "filtered" not in said(calibrated(saved(book), leave_out=["row 10"]))


@pytest.mark.parametrize("code", [r"_-* #,##0.00\ _€_-", "0.00_%", "[$-409]0.00", "0.0%"])
def test_a_format_that_shows_no_currency(saved, code):
    book = workbook()
    for cell in book.active["E"]:
        cell.number_format = code
    assert effects(calibrated(saved(book))) == RESULT


def test_dates_name_markets(saved):
    with quietly():
        sheet = jb.read_sheet(saved(workbook(UNITS.assign(Market=pd.Timestamp("2024-03-31")))))
    assert set(sheet.Market) == {"2024-03-31"}


@pytest.mark.parametrize("version", [114, 117, 118, 119])
@pytest.mark.parametrize("order", "<>")
def test_stata_files_with_value_labels_and_float32(tmp_path, version, order):
    table = SHARES.assign(Firm=pd.Categorical(SHARES.Firm), quantity=UNITS.Quantity)
    table = table.astype(dict.fromkeys(["Price", "Share", "Margin"], "float32"))
    table.to_stata(path := tmp_path / "a.dta", write_index=False, version=version, byteorder=order)
    sheet = jb.read_sheet(path)
    assert sheet.Firm.tolist() == SHARES.Firm.tolist() and sheet.Price[1] == 2.4
    assert effects(jb.calibrate(path, market_elasticity=-1)) == RESULT


@pytest.mark.parametrize("code", ['"$"0.00', "[$€-407] 0.00", '0.00 "CHF"', "0.00 [$Kč-405]"])
@pytest.mark.parametrize("cells", [["E3"], ["E3", "E5"]])
def test_margins_that_are_formatted_as_money(saved, code, cells):
    book = workbook(UNITS.assign(Margin=UNITS.Margin * UNITS.Price))
    for cell in cells:
        book.active[cell].number_format = code
    close((calibration := calibrated(saved(book))).alpha, calibrated(UNITS).alpha)
    assert "divided by price" in said(calibration)


def test_labels_in_merged_cells(saved):
    book = workbook(UNITS.assign(Market="North"))
    for cells in ("B3:B4", "B5:B6", "B7:B8", "F3:F10"):
        book.active.merge_cells(cells)
    sheet = jb.read_sheet(saved(book))
    assert sheet.Firm.tolist() == UNITS.Firm.tolist() and set(sheet.Market) == {"North"}
    book.active["B9"] = None
    with pytest.raises(ValueError, match="row 9.*blank"):
        calibrated(saved(book))


@pytest.mark.parametrize("mark", ['"', "''", "〃", "Ditto", "”", "-do-"])
def test_ditto_marks_stand_for_the_label_above(tmp_path, mark):
    table = UNITS.assign(Firm=UNITS.Firm.mask(UNITS.Firm.duplicated(), mark))
    table = table.assign(Market=["North", *7 * [mark]])
    table.to_csv(path := tmp_path / "a.csv", index=False)
    for products in (path, table):
        assert effects(calibration := calibrated(products)) == RESULT
        assert "Ditto marks under 'Firm'" in said(calibration)
    with pytest.raises(ValueError, match="ditto mark with no label above"):
        calibrated(table[1:])


@pytest.mark.parametrize(("mark", "cause"), [("-", "row 3.*blank"), ('"', "Row 3 has a lone")])
def test_a_dash_or_a_lone_quote_is_no_firm(tmp_path, mark, cause):
    rows = "a,A,2,50", f"b,{mark},3,40", "c,B,2,35", f"d,{mark},3,22"
    (path := tmp_path / "a.csv").write_text("\n".join(["Product,Firm,Price,Quantity", *rows]))
    with pytest.raises(ValueError, match=cause):
        calibrated(path, outside_share=0.3)
