"""`read_sheet` on .ods and .xls workbooks, and on Stata's shared labels."""

import pathlib
import zipfile

import pandas as pd
import pytest

import jaxbertrand as jb
from tests.helpers import close, quietly, warns
from tests.sheets.samples import UNITS, calibrated, effects, said

RESULT = 7.07, 1288, 80332
STYLES = """<office:automatic-styles>
<style:style style:name="ta2"><style:table-properties table:display="false"/></style:style>
<style:style style:name="T1"><style:text-properties style:text-position="super 58%"/></style:style>
</office:automatic-styles>"""
REST_OF_ROW = '<table:table-cell table:number-columns-repeated="16000"/>'
REST_OF_SHEET = (
    f'<table:table-row table:number-rows-repeated="1048000">{REST_OF_ROW}</table:table-row>'
)


def text(words, more=""):
    return (
        f'<table:table-cell office:value-type="string" {more}><text:p>{words}</text:p>'
        "</table:table-cell>"
    )


def number(value, shown, kind="float", more=""):
    if pd.isna(value):
        return "<table:table-cell/>"
    return (
        f'<table:table-cell office:value-type="{kind}" office:value="{value}" {more}>'
        f"<text:p>{shown}</text:p></table:table-cell>"
    )


def rows(quantity=lambda q: number(q, f"{q:,.0f}"), margin=None):
    """The sample's cells, as LibreOffice writes them."""
    margin = margin or (lambda m, _: number(m, f"{m:.0%}", "percentage"))
    body = [
        [
            text(row.Product),
            text(row.Firm),
            number(row.Price, f"{row.Price:.2f} €".replace(".", ","), "currency"),
            quantity(row.Quantity),
            margin(row.Margin, row.Price),
        ]
        for row in UNITS.itertuples()
    ]
    return [list(map(text, UNITS)), *body]


def table(cells, name="Data", style="ta1", attributes=None):
    lines = [
        f"<table:table-row {(attributes or {}).get(k, '')}>{''.join(row)}{REST_OF_ROW}"
        "</table:table-row>"
        for k, row in enumerate(cells, 1)
    ]
    start = f'<table:table table:name="{name}" table:style-name="{style}">'
    return f"{start}{''.join(lines)}{REST_OF_SHEET}</table:table>"


@pytest.fixture
def ods(tmp_path):
    def save(*tables):
        with zipfile.ZipFile(path := tmp_path / "a.ods", "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("content.xml", f"<content>{STYLES}{''.join(tables)}</content>")
        return path

    return save


def test_an_ods_workbook_with_what_is_hidden_merged_and_raised(ods):
    cells = rows()
    cells[1][1] = text("Alder", 'table:number-rows-spanned="2"')
    cells[2][1] = "<table:covered-table-cell/>"
    cells[3][0] = text("Bi<text:span>rch<text:s/>Co</text:span>la")
    comment = "<office:annotation><text:p>Ask Elm</text:p></office:annotation><text:p>"
    cells[8][1] = cells[8][1].replace("<text:p>", comment)
    cells[8][3] = text('150000<text:span text:style-name="T1">2</text:span>')
    shown = table(cells, attributes={9: 'table:visibility="filter"'})
    path = ods(table(rows(), "Old", "ta2"), shown)
    assert effects(calibration := calibrated(path)) == RESULT
    assert calibration.panel.layout.currency == "€"
    assert calibration.panel.layout.product_ids.tolist() == UNITS.Product.tolist()
    assert calibration.panel.firms.tolist() == UNITS.Firm.tolist()
    for note in ("'Elm Cola' (row 9). To drop", "are hidden: 'Old'", "footnote marks"):
        assert note in said(calibration)


@pytest.mark.parametrize(
    "cells",
    [
        rows(quantity=lambda q: number(q / 1000, f"{q / 1000:.0f}k")),
        rows(quantity=lambda q: number(q, f"{q / 1000:.0f}k")),
        rows(margin=lambda m, p: number(m * p, f"{m * p:.2f} €", "currency")),
    ],
    ids=["stored in thousands", "shown in thousands", "margins in money"],
)
def test_the_formats_of_an_ods_workbook(ods, cells):
    assert effects(calibrated(ods(table(cells)))) == RESULT


def test_repeats_in_an_ods_workbook_count_against_the_limits(ods):
    with pytest.raises(ValueError, match="2,000,000 cells"):
        jb.read_sheet(ods(table(rows(), attributes={9: 'table:number-rows-repeated="99999999"'})))
    with pytest.raises(ValueError, match="16,384 columns"):
        jb.read_sheet(ods(table([[text("x", 'table:number-columns-repeated="99999999"')]])))


def test_an_xls_workbook(tmp_path):
    """It has the sample in thousands from cell B3, with merged firms, and a hidden copy."""
    path = pathlib.Path(__file__).with_name("sample.xls")
    with quietly():
        sheet = jb.read_sheet(path)
    assert sheet.index.tolist() == [*range(4, 12)] and sheet.Firm.tolist() == UNITS.Firm.tolist()
    assert effects(calibration := calibrated(path)) == RESULT
    assert "formats and hidden rows of an .xls workbook are not seen" in said(calibration)
    (cut := tmp_path / "cut.xls").write_bytes(path.read_bytes()[:1500])
    with pytest.raises(ValueError, match="damaged"):
        jb.read_sheet(cut)


@pytest.mark.parametrize("version", [114, 118])
def test_stata_codes_that_share_a_label(tmp_path, version):
    labels = dict(enumerate(UNITS.Firm))
    UNITS.assign(Firm=list(labels)).to_stata(
        path := tmp_path / "a.dta", value_labels={"Firm": labels}, version=version
    )
    with warns("share a label are read as one: 'Alder', 'Birch', 'Cedar'"):
        sheet = jb.read_sheet(path)
    assert sheet.Firm.tolist() == UNITS.Firm.tolist()
    close(sheet.Quantity, UNITS.Quantity)


def test_a_workbooks_text_that_could_be_thousands_gets_a_note(tmp_path):
    typed = [f"{quantity:,.0f}".replace(",", ".") for quantity in UNITS.Quantity]
    UNITS.assign(Quantity=typed).to_excel(path := tmp_path / "a.xlsx", index=False)
    with warns("'190.000' under 'Quantity', which could be 190 or 190000"):
        close(jb.read_sheet(path).Quantity, UNITS.Quantity / 1000)
    close(jb.read_sheet(path, decimal=",").Quantity, UNITS.Quantity)


def test_a_no_break_space_is_a_space(tmp_path):
    firms = ["Alder\xa0Foods", "Alder Foods", *UNITS.Firm[2:]]
    UNITS.assign(Firm=firms).to_csv(tmp_path / "a.csv", index=False)
    assert jb.read_sheet(tmp_path / "a.csv").Firm.tolist()[:2] == ["Alder Foods"] * 2
