"""`jaxbertrand merger`, on one small sheet saved in many ways."""

import os
import subprocess
import sys

import openpyxl
import pandas as pd
import pytest

from jaxbertrand.__main__ import main
from jaxbertrand.support.lookalikes import may_be_one_firm
from tests.helpers import ROOT, close, run_python
from tests.sheets.samples import UNITS

AFTER = [11.14710753, 12.70067896, 11.04789452]
PLAIN = "Product,Firm,Price,Share,Margin\na,A,10,0.2,0.3125\nb,B,12,0.3,\nCafé,C,11,0.1,\n"
GERMAN = (
    "Marktdaten, 2024;;;;\r\n;;;;\r\nProduct;Firm;Price;Share;Margin\r\na;A;10,00 €;20%;31,25%\r\n"
    ";;;;\r\nb;B;12,00 €;30%;n/a\r\nCafé;C;11,00 €;10%;-\r\nSumme;;;60%;\r\nQuelle: erzeugt;;;;\r\n"
)
FORMS = {
    "plain": PLAIN.encode(),
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "old mac lines": PLAIN.replace("\n", "\r").encode(),
    "declared delimiter": ("sep=|\n" + PLAIN.replace(",", "|")).encode(),
    "german excel": GERMAN.encode("cp1252"),
    "total with a mean price": (PLAIN + "Total,,11.2,0.6,\n").encode(),
    "total with no name": (PLAIN + ",,,0.6,\n").encode(),
    "a row of units": PLAIN.replace("\n", "\n,,$,of 1,\n", 1).encode(),
    "padded fields": PLAIN.replace("a,A", "a\0\0,A").encode(),
    "a firm called Total": PLAIN.replace(",C,", ",Total,").encode(),
    "headers in capitals": PLAIN.replace("Price,Share", " PRICE ($), share").encode(),
}


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """A function from a file's content and options to the product table, or the error."""
    monkeypatch.setattr("jaxbertrand.commands.merger.configure", lambda: None)

    def command(content, *options, merge=("A", "B")):
        source, output = tmp_path / "sheet", tmp_path / "out.csv"
        content.save(source) if hasattr(content, "save") else source.write_bytes(content)
        code = main(["merger", str(source), "--merge", *merge, "--output", str(output), *options])
        command.printed, error = capsys.readouterr()
        assert (code == 0 and not error) or (code == 2 and error.count("\n") == 1)
        return error or pd.read_csv(output)

    return command


@pytest.mark.parametrize("form", FORMS)
def test_files_as_excel_saves_them(run, form):
    table = run(FORMS[form])
    assert table.product_ids.tolist() == ["a", "b", "Café"]
    close(table.price_after, AFTER)


def test_code_pages_and_decimal_marks(run):
    russian = PLAIN.replace("Café", "Молоко отборное")
    assert run(russian.encode("cp1251")).product_ids[2] == "Молоко отборное"
    polish = PLAIN.replace("Café", "Żywiec").encode("cp1250")
    assert run(polish, "--encoding", "cp1250").product_ids[2] == "Żywiec"
    thousands = "Firm;Price;Share;Margin\nA;10.000;{};{}\nB;12.000;{};\nC;11.000;{};\n"
    by_others = thousands.format("0,2", "0,3125", "0,3", "0,1").encode()
    close(run(by_others).price_after / 1000, AFTER)
    unsettled = thousands.format("20%", "31%", "30%", "10%").encode()
    assert "could be 10 or 10000. Pass --decimal" in run(unsettled)
    close(run(unsettled, "--decimal", ",").price_before, [1e4, 1.2e4, 1.1e4])
    close(run(unsettled, "--decimal", ".").price_before, [10, 12, 11])


def workbook(margin=0.3125):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("Data")
    rows = [["a", 1, 10, 0.2, margin], ["b", 2, 12, 0.3], [], ["c", 3, 11, 0.1]]
    total = ["Total", None, None, "=SUM(E4:E7)"]
    for row in (["Sales"], [], ["Product", "Firm", "Price", "Share (%)", "Margin"], *rows, total):
        sheet.append([None, *row])
    for row in sheet.iter_rows(min_row=4):
        row[3].number_format, row[4].number_format = "#,##0.00 [$€-407]", "0%"
    return book


def test_workbooks(run):
    close(run(workbook(), merge=("1", "2")).price_after, AFTER)
    assert "in € per potential buyer" in run.printed and "fractions" not in run.printed
    assert "a formula with no saved value" in run(workbook("=5/16"), merge=("1", "2"))
    (book := workbook()).copy_worksheet(book["Data"])
    assert "Pass --sheet" in run(book)
    close(run(book, "--sheet", "Data", merge=("1", "2")).price_after, AFTER)


def test_headers_in_a_users_own_words(run):
    close(
        run(PLAIN.replace("Firm,Price", "Manufacturer,Average price").encode()).price_after, AFTER
    )
    content = PLAIN.replace("Firm,Price,Share", "Who,RRP,Part").encode()
    assert all(f"--column {name} HEADER" in run(content) for name in ("Firm", "Price", "Share"))
    named = ["--column", "Firm", "Who", "--column", "price", "RRP", "--column", "shares", "Part"]
    close(run(content, *named).price_after, AFTER)


def test_savings_divestitures_and_targets(run):
    saved = run(PLAIN.encode(), "--savings", "5%", merge=("a", "b"))
    close(saved.price_after, [10.97005648, 12.44594934, 11.03553373])
    close(run(PLAIN.encode(), "--divest", "b", "D").price_after, [10, 12, 11])
    inside = b"Product,Firm,Price,Units\na,A,10,200\nb,B,12,300\nc,C,11,100\n"
    options = "--column", "quantities", "Units", "--margin", "a", "31.25%"
    assert "Give one more of: --outside-share" in run(inside, *options)
    for target in (
        "--market-elasticity -1.786666667",
        "--outside-share 0.4",
        "--diversion a b 0.375",
    ):
        close(run(inside, *options, *target.split()).price_after, AFTER)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", "", "is empty"),
        (b"%PDF-1.4\x00\x01\x02\xff", "", "neither text nor a workbook"),
        (b"PK\x03\x04 cut short", "", "damaged"),
        (b"\xd0\xcf\x11\xe0", "", "old .xls"),
        (PLAIN.replace("Price", "Cost").encode(), "", "The nearest has 'Product', 'Firm', 'Cost'"),
        (PLAIN.replace("Firm", "Who").encode(), "", "--column Firm HEADER"),
        (PLAIN.replace("12", "twelve").encode(), "", "'b' (row 3): 'twelve' is text"),
        (PLAIN.replace("10,", "10,5,").encode(), "", "Row 2 has the cell '0.3125' under no header"),
        (PLAIN.replace("Margin", "Share").encode(), "", "Two columns have the header 'Share'"),
        (PLAIN.replace("0.3125", "").encode(), "", "Give at least one margin"),
        (PLAIN.encode().replace(b"a,", b"\xe4,"), "", "UTF-8 but for a letter in row 2"),
        (PLAIN.encode(), "--merge C Z", "--merge has the label 'Z'"),
        (PLAIN.encode(), "--savings 5", "expected a fraction"),
        (PLAIN.encode(), "--savings lots", "'lots' is text"),
        (PLAIN.encode(), "--divest Café D", "must sell a party's product"),
        (PLAIN.encode(), "--output report.pdf", "end in .csv, .xlsx or .html"),
        (PLAIN.encode(), "--output nowhere/report.csv", "there is no folder"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_gives_one_line(run, content, options, message):
    assert message in run(content, *options.split())


@pytest.mark.slow
def test_the_command_in_a_new_process(tmp_path):
    (source := tmp_path / "sheet.csv").write_bytes(FORMS["german excel"])
    arguments = "-m", "jaxbertrand", "merger", str(source), "--merge", "A", "B", "--output"
    result = run_python(*arguments, str(tmp_path / "memo.html"), PYTHONIOENCODING="ascii")
    assert (result.returncode, result.stderr) == (0, "") and "+11.47%" in result.stdout
    assert "(row 8) adds up rows 4, 6, 7" in (tmp_path / "memo.html").read_text("utf-8")
    assert "would replace the file" in run_python(*arguments, str(source)).stderr


SAMPLE = UNITS.to_csv(index=False)
DEAL = {"merge": ("Alder", "Birch", "--market-elasticity", "-1")}


@pytest.mark.parametrize(
    "spelling",
    [
        "BIRCH",
        "Birch*",
        "Birch¹",
        "Birch (a)",
        "Bïrch",
        "Bi rch",
        "Birch Inc.",
        "The Birch Co",
        "Birch UK",
        "Brich",
        "Birh",
        "Вirch",
    ],
)
def test_a_label_like_a_partys_stops_the_command(run, spelling):
    error = run(SAMPLE.replace("Orange,Birch", f"Orange,{spelling}").encode(), **DEAL)
    assert f"{spelling!r}, of 'Birch Orange' (row 5), looks like the merging party 'Birch'" in error
    assert "--same-firm Birch" in error and "--different-firms Birch" in error


def test_either_answer_about_a_label_goes_on(run):
    content = SAMPLE.replace("Lemon,Alder", "Lemon,ALDER").encode()
    run(content, "--same-firm", "Alder", "ALDER", **DEAL)
    assert all(figure in run.printed for figure in ("+7.07%", "+1,288", "-80,332"))
    assert run(content, "--different-firms", "Alder", "ALDER", **DEAL).firm_after[1] == "ALDER"
    assert f"+{2 * 19 * 23}" in run.printed
    run(SAMPLE.replace(",Birch,", ",Birch¹,").encode(), **DEAL)
    assert "+7.07%" in run.printed


def test_a_buyer_like_a_firm_stops_the_command(run):
    sold = SAMPLE.encode(), "--divest", "Birch Cola", "Ceder"
    error = run(*sold, **DEAL)
    assert "'Ceder', which is not in the file, looks like 'Cedar'" in error
    assert "--same-firm Cedar Ceder" in error and "--different-firms Cedar Ceder" in error
    assert run(*sold, "--same-firm", "Cedar", "Ceder", **DEAL).firm_after[2] == "Cedar"
    assert run(*sold, "--different-firms", "Cedar", "Ceder", **DEAL).firm_after[2] == "Ceder"
    assert "is a new firm" in " ".join(run.printed.split())
    twice = "--divest", "Birch Cola", "Newco", "--divest", "Birch Orange", "NewCo"
    assert "--same-firm Newco NewCo" in run(SAMPLE.encode(), *twice, **DEAL)


@pytest.mark.parametrize("spelling", ["leeds", "Leeds.", "Leeds*", "Leds"])
@pytest.mark.parametrize("market", [(), ("--market", "Market", "Year")])
def test_a_market_under_two_names_stops_the_command(run, spelling, market):
    content = (
        UNITS.assign(Market=[*7 * ["Leeds"], spelling], Year=2024).to_csv(index=False).encode()
    )
    error = run(content, *market, **DEAL)
    assert f"The market {spelling!r}, of 'Elm Cola' (row 9), looks like 'Leeds'" in error
    assert "--same-market Leeds" in error and "--different-markets Leeds" in error
    run(content, *market, "--same-market", "Leeds", spelling, **DEAL)
    assert "80,332" in run.printed and "two labels" not in " ".join(run.printed.split())


def test_markets_that_differ_on_purpose(run):
    def two(first, second):
        return (
            pd.concat([UNITS.assign(Market=first), UNITS.assign(Market=second)])
            .to_csv(index=False)
            .encode()
        )

    assert run(two("North", "North East"), **DEAL).market_ids.nunique() == 2
    answer = "--different-markets", "Leeds", "leeds"
    assert run(two("Leeds", "leeds"), *answer, **DEAL).market_ids.nunique() == 2


@pytest.mark.parametrize("scale", ["1000", "1,000", "1e3", "thousands"])
def test_a_scale_and_a_period(run, scale):
    table = UNITS.assign(Quantity=UNITS.Quantity / 1000).rename(columns={"Price": "Price ($)"})
    run(table.to_csv(index=False).encode(), "--scale", scale, "--period", "a year", **DEAL)
    printed = " ".join(run.printed.split())
    assert "$80,332 a year" in printed and "scaled by 1,000" in printed


@pytest.mark.slow
def test_a_reader_that_has_gone_is_no_error(tmp_path):
    (source := tmp_path / "sheet.csv").write_text(PLAIN, "utf-8")
    command = sys.executable, "-m", "jaxbertrand", "merger", source, "--merge", "A", "B"
    reading, writing = os.pipe()
    os.close(reading)
    for options in (["--output", tmp_path / "out.csv"], ["--help"]):
        result = subprocess.run(
            [*command, *options], stdout=writing, stderr=subprocess.PIPE, cwd=ROOT
        )
        assert (result.returncode, result.stderr) == (0, b"")
    os.close(writing)
    close(pd.read_csv(tmp_path / "out.csv").price_after, AFTER)


@pytest.mark.parametrize(
    "names",
    [
        "Firm A|Firm B",
        "Firm 1|Firm 10",
        "Brand1|Brand2",
        "FirmA|FirmB",
        "A|B",
        "1|11",
        "Elm|Elk",
        "Alder|Cedar",
        "Elm Inc|Fir Inc",
    ],
)
def test_names_that_differ_on_purpose(names):
    assert not may_be_one_firm(*names.split("|"))


@pytest.mark.parametrize(
    "names",
    [
        "GM|General Motors",
        "General Motors Company|G.M.",
        "GM Europe|General Motors",
        "P&G|Procter and Gamble",
        "BoA|Bank of America",
        "GSK|GlaxoSmithKline",
    ],
)
def test_initials_look_like_their_firm(names):
    assert may_be_one_firm(*names.split("|"))


def test_notes_name_flags_and_leave_the_users_text_alone(run):
    sheet = b"Product,Firm,Price,Share,Margin\na,A,10,28%,40%\nb,B,12,23%,\n"
    sheet += b"outside_share,Others,11,49%,\n"
    run(sheet, "--market-elasticity", "-1")
    assert (
        "'outside_share' (row 4). If it is many small firms, pass --small-firms Others"
        in run.printed
    )
    run(sheet, "--market-elasticity", "-1", "--small-firms", "Others")
    assert "1,313" in run.printed
    short = sheet[: sheet.index(b"outside_share")]
    run(short)
    assert "pass --rest small-firms" in run.printed
    assert len(run(short, "--rest", "small-firms", "--outside-share", "0.4")) == 3
    assert "1,313" in run.printed
    assert "--rho is 2" in run(sheet, "--rho", "2")
