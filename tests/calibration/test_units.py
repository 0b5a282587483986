"""The sample's million units in other units of money and quantity. Consumers lose $80,332."""

import numpy as np
import openpyxl
import pytest

import jaxbertrand as jb
from tests.helpers import SMALL, close, quietly, small, warns
from tests.sheets.samples import QUANTITY, REVENUE, SHARES, UNITS, calibrated, effects, said

PRICE = SHARES.Price
NAMES = SHARES[["Product", "Firm", "Margin"]]
HARM = 80332


def sheet(columns):
    return NAMES.assign(**columns)


def harm(products, **options):
    return effects(calibrated(products, **options))[2]


def size(products, **options):
    """The money that the sheet's products take, in the unit of their prices."""
    panel = calibrated(products, **options).panel
    return np.sum(panel.markets.size[0] * panel.source.model.shares * np.asarray(panel.prices))


@pytest.fixture
def written(tmp_path):
    def write(table, above="", below="", units=""):
        top, body = table.to_csv(index=False).split("\n", 1)
        (path := tmp_path / "a.csv").write_text(
            "\n".join([above, top, units, body, below]), "utf-8"
        )
        return path

    return write


@pytest.mark.parametrize(
    ("price", "sales", "values", "currency"),
    [
        ("Price ($)", "Revenue ($m)", REVENUE / 1e6, "$"),
        ("Price", "Revenue, $ millions", REVENUE / 1e6, "$"),
        ("Price", "Revenue ($m)", REVENUE / 1e6, "$"),
        ("Price (USD)", "Turnover (US$ '000)", REVENUE / 1e3, "USD"),
        ("Price €", "Revenue (TEUR)", REVENUE / 1e3, "€"),
        ("Price (EUR)", "Revenue (Mio. €)", REVENUE / 1e6, "EUR"),
        ("price_usd", "revenue_musd", REVENUE / 1e6, "usd"),
        ("Average price (£)", "Sales (£)", REVENUE, "£"),
        ("Unit price", "Sales £bn", REVENUE / 1e9, "£"),
        ("Price", "Quantity (000s)", QUANTITY / 1e3, ""),
        ("Price", "Quantity (m)", QUANTITY / 1e6, ""),
        ("Price", "Quantity (×10³)", QUANTITY / 1e3, ""),
        ("Price", "Units (1,000s)", QUANTITY / 1e3, ""),
        ("Price", "Quantity in thousands", QUANTITY / 1e3, ""),
        ("Price", "Quantity (2024)", QUANTITY, ""),
        ("Price", "Quantity (dozens)", QUANTITY / 12, ""),
        ("Price", "Volume", QUANTITY, ""),
        ("Price", "Sales (units)", QUANTITY, ""),
        ("Price (£/kg)", "Quantity (tonnes)", QUANTITY / 1e3, "£"),
        ("Price per kg (£)", "Volume (000 t)", QUANTITY / 1e6, "£"),
        ("Price (£ per 100g)", "Volume (kg)", QUANTITY / 10, "£"),
        ("Price (€/l)", "Volume (hl)", QUANTITY / 100, "€"),
        ("Price ($ per 1,000)", "Quantity (millions)", QUANTITY / 1e3, "$"),
        ("Price (£/kg)", "Revenue (£m)", REVENUE / 1e6, "£"),
        ("Price (pence)", "Revenue (£)", REVENUE / 100, "pence"),
        ("Price (p/litre)", "Revenue (£000)", REVENUE / 1e5, "p"),
        ("Price (GBp)", "Revenue (£m p.a.)", REVENUE / 1e8, "GBp"),
        ("Price (£/1.5 kg)", "Volume (tonnes)", QUANTITY * 1.5 / 1e3, "£"),
        ("Price (£/month)", "Sales (value)", REVENUE, "£"),
        ("Price ($000)", "Revenue ($m)", REVENUE / 1e3, "$000"),
        ("Price ($)", "Revenue ($ ths)", REVENUE / 1e3, "$"),
        ("Price (€)", "Revenue (millones de euros)", REVENUE / 1e6, "€"),
        ("Price (£, incl. VAT)", "Revenue (£m, year to June)", REVENUE / 1e6, "£"),
        ("Price (net)", "Revenue (Q1, m$)", REVENUE / 1e6, "$"),
        ("Price (USD)", "Revenue (constant 2019 US$, IRI)", REVENUE, "USD"),
        ("Price ($)", "Revenue (Germany)", REVENUE, "$"),
        ("Price (tkr)", "Revenue (tkr)", REVENUE, "tkr"),
        ("Price ($/Mcf)", "Volume (Mcf)", QUANTITY, "$"),
        ("Price ($ per car)", "Quantity (cars)", QUANTITY, "$"),
        ("Price ($/kg)", "Quantity (last 12 months)", QUANTITY, "$"),
        ("Price ($/t)", "Quantity (1000 t)", QUANTITY / 1e3, "$"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_headers_with_units(price, sales, values, currency):
    table = sheet({price: PRICE, sales: values})
    close(size(table), REVENUE.sum(), 1e-9)
    assert calibrated(table).panel.layout.currency.lower() == currency.lower()


def test_the_harm_and_the_note_that_gives_the_scale():
    table = sheet({"Price ($)": PRICE, "Revenue ($m)": REVENUE / 1e6})
    calibration = calibrated(table)
    assert "is in millions, and is scaled by 1,000,000" in said(calibration)
    panel = calibration.panel
    merged = panel.replace(firms={"Birch": "Alder"})
    assert "$80,332" in str(jb.compare(panel, merged, verify=False))
    for currency in ("€", "$m", "cents"):
        with pytest.raises(ValueError, match="the prices are in '\\$'"):
            jb.compare(panel, merged, currency=currency)


@pytest.mark.parametrize(
    ("price", "sales", "cause"),
    [
        ("Price (£)", "Revenue (€)", "cannot be converted: € and £"),
        ("Price (CAD)", "Revenue (USD m)", "USD and CAD"),
        ("Price (£/kg)", "Volume (litres)", "litre and kg"),
        ("Price per bottle", "Quantity (cases)", "case and bottle"),
        ("Price ($/kg)", "Quantity (tons)", "ton and kg"),
        ("Price (£/portion)", "Quantity (kg)", "kg and portion"),
        ("Price (pence)", "Revenue", "may not be in the money of 'Price \\(pence\\)'.*scale"),
        ("Price ($ per 1,000)", "Quantity", "may not count.*scale"),
    ],
)
def test_units_that_cannot_be_converted_are_named(price, sales, cause):
    with pytest.raises(ValueError, match=cause):
        calibrated(sheet({price: PRICE, sales: QUANTITY}))


@pytest.mark.parametrize(
    ("price", "sales", "scale"),
    [
        ("Price ($)", "Revenue ($, 12m to June)", 1),
        ("Price ($)", "Revenue ($, 9M 2024)", 1),
        ("Price ($)", "Revenue ($m, M9)", 1e6),
        ("Price (kr)", "Revenue (mkr)", 1e6),
        ("Price (kr)", "Revenue (TKR)", 1e3),
        ("Price (kr)", "Revenue (miljoner kronor)", 1e6),
        ("Price (zł)", "Revenue (tys. zł)", 1e3),
        ("Price (paise)", "Revenue (Rs)", 100),
        ("Price ($/m)", "Quantity (m)", 1),
        ("Price ($)", "Quantity (1000 ml bottles)", 1),
        ("Price ($)", "Quantity (1000 kg bags)", 1),
        ("Price ($)", "Quantity (kunits)", 1e3),
        ("Price ($/l)", "Volume (ML)", 1e6),
        ("Price ($/bbl)", "Volume (kbbl)", 1e3),
        ("Price ($/bbl)", "Volume (MMbbl)", 1e6),
        ("Price ($/Mcf)", "Volume (MMcf)", 1e3),
        ("Price ($/kg)", "Volume (000 quintals)", 1e5),
        ("Price per bottle", "Quantity (cases)", 12),
    ],
)
def test_a_word_that_could_be_a_unit_stops_until_a_scale_is_given(price, sales, scale):
    values = REVENUE if sales.startswith("Revenue") else QUANTITY
    table = sheet({price: PRICE, sales: values / scale})
    with pytest.raises(ValueError, match="Say what 1 in the column .* with scale"):
        calibrated(table)
    close(size(table, scale=scale), REVENUE.sum(), 1e-9)


def test_any_other_unknown_word_gets_a_warning():
    with warns("'score' is not read as a unit"):
        jb.calibrate(sheet({"Price": PRICE, "Quantity (score)": QUANTITY}), market_elasticity=-1)
    table = sheet({"Price (net)": PRICE, "Quantity (est., year to June)": QUANTITY})
    assert "not read" not in said(jb.calibrate(table, market_elasticity=-1))


@pytest.mark.parametrize("quantity", [{"Quantity": QUANTITY}, {"Quantity (k)": QUANTITY / 1e3}])
@pytest.mark.parametrize("factor", [0.01, 100])
def test_revenues_far_from_price_times_quantity_stop(quantity, factor):
    table = sheet({"Price": PRICE, **quantity, "Revenue (£)": factor * REVENUE})
    with pytest.raises(ValueError, match=f"is {factor:g} times the product.*with scale"):
        calibrated(table)


def test_small_revenues_with_no_unit_change_nothing():
    close(size(UNITS.assign(Revenue=REVENUE / 1e3)), REVENUE.sum())


THOUSANDS = sheet({"Price ($)": PRICE, "Quantity": QUANTITY / 1e3})


@pytest.mark.parametrize(
    "line",
    [
        "Sales in thousands",
        "Sales are rounded and in thousands",
        "Soft drinks, 2024 (sales in '000)",
        "Note: quantities are in 000s. Prices are in dollars.",
        "Prices in $, sales in thousands",
        "Soft drink volumes: thousands of units",
    ],
)
@pytest.mark.parametrize("place", ["above", "below"])
def test_a_title_or_footnote_gives_the_scale(written, line, place):
    if place == "below":
        line = f'"{line}"'
    close(size(path := written(THOUSANDS, **{place: line})), REVENUE.sum())
    close(size(path, scale=1000), REVENUE.sum())
    close(size(path, scale=1), REVENUE.sum() / 1000)
    assert "is used in its place" in said(calibrated(path, scale=1))


@pytest.mark.parametrize(
    "line",
    [
        "All figures in thousands",
        "(000s)",
        "Soft drinks 2024 $m",
        "Prices and sales (thousands)",
        "Sales in $ thousands",
        "Thousands of units sold",
        "Soft drink sales in kcases",
    ],
)
def test_a_scale_of_no_clear_column_is_asked_about(written, line):
    with pytest.raises(ValueError, match="The sheet says.*with scale"):
        calibrated(written(THOUSANDS, above=line))
    close(size(written(THOUSANDS, above=line), scale=1000), REVENUE.sum())


@pytest.mark.parametrize(
    "line",
    [
        "A survey of 1,000 shoppers in 2000",
        "A market of $2.3 million, or 1 million units",
        "Project K: sales of firm M",
        "Source: Mills & Co. Prices include a 5p deposit",
        "Prices in $; 2015=100",
        "Source: M&S",
        "Milton Keynes: sales, 12m to June",
        "Sales rounded to the nearest thousand",
    ],
)
def test_other_numbers_in_a_title_are_no_scale(written, line):
    close(size(written(UNITS, above=f'"{line}"')), REVENUE.sum())


@pytest.mark.parametrize("units", [",,,$,'000", ",,,$,thousands", "Unit,,%,$,(000)"])
def test_a_row_of_units_holds_after_the_table_is_edited(written, units):
    with quietly():
        table = jb.read_sheet(written(THOUSANDS, units=units))
    close(table.Quantity, QUANTITY / 1e3)
    for products in (table, table.sort_values("Firm").reset_index(drop=True)):
        close(size(products), REVENUE.sum())


@pytest.mark.parametrize(
    "around",
    [{"above": "Sales in thousands"}, {"below": "All figures in 000s"}, {"units": ",,,$,'000"}],
    ids=str,
)
def test_the_reader_warns_of_a_unit_that_a_merge_would_lose(written, around):
    path = written(THOUSANDS, **around)
    with pytest.warns(jb.JaxBertrandWarning) as caught:
        table = jb.read_sheet(path)
    assert "If you merge the table" in str(caught[-1].message)
    assert "merge" not in said(calibrated(table, scale=1000)) + said(calibrated(path, scale=1000))
    in_header = THOUSANDS.rename(columns={"Quantity": "Quantity (000s)"})
    jb.read_sheet(written(in_header, above="Sales in thousands; prices in $"))


def test_a_given_scale_is_applied_once_or_refused():
    assert harm(THOUSANDS, scale=1000) == HARM
    assert "scaled by 1,000" in said(calibrated(THOUSANDS, scale=1000))
    for price, sales in (("Price", "Quantity (000s)"), ("Price (£/kg)", "Quantity (tonnes)")):
        table = sheet({price: PRICE, sales: QUANTITY / 1e3})
        close(size(table, scale=1000), REVENUE.sum())
        for scale in (1, 1e6):
            with pytest.raises(ValueError, match="scale is .* has a scale of 1,000"):
                calibrated(table, scale=scale)
    for scale in (0, -1, np.nan, "1000", True):
        with pytest.raises(ValueError, match="expected a positive number"):
            calibrated(THOUSANDS, scale=scale)
    with pytest.raises(ValueError, match="Shares alone have no scale"):
        calibrated(SHARES, scale=1000)


@pytest.mark.parametrize(
    ("columns", "scale"),
    [
        ({"Quantity (000s)": QUANTITY / 1e3, "Market size": 2500}, None),
        ({"Quantity (000s)": QUANTITY / 1e3, "Market size": 2.5e6}, None),
        ({"Quantity (000s)": QUANTITY / 1e3, "Market size (m)": 2.5}, None),
        ({"Quantity": QUANTITY, "Market size (millions)": 2.5}, None),
        ({"Quantity": QUANTITY / 1e3, "Market size": 2500}, 1000),
        ({"Revenue ($m)": REVENUE / 1e6, "Market size ($m)": 2.5 * REVENUE.sum() / 1e6}, None),
        ({"Revenue (cents)": 100 * REVENUE, "Market size": 2.5e6}, None),
        ({"Share": 0.4 * SHARES.Share, "Market size (000s)": 2500}, None),
        ({"Share": 0.4 * SHARES.Share, "Market size": 2500}, 1000),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else "",
)
def test_market_sizes(columns, scale):
    calibration = calibrated(sheet({"Price": PRICE, **columns}), scale=scale)
    close([calibration.outside_share, calibration.panel.markets.size[0]], [0.6, 2.5e6])
    assert "as it stands" not in said(calibration)


def test_from_tables_converts_nothing_and_says_so():
    sold = {"Quantity (000s)": 1000 * SMALL.shares, "market_size": 1000}
    with warns("in thousands. It is taken as it stands"):
        close(small(SMALL.drop(columns="shares").assign(**sold)).markets.size, [1000])


@pytest.mark.parametrize("beside", [{"Market size (000s)": 2500}, {"Revenue ($)": REVENUE}])
def test_another_column_shows_that_quantities_have_a_scale(beside):
    with pytest.raises(ValueError, match="Say what 1 in the column 'Quantity' stands for"):
        calibrated(THOUSANDS.assign(**beside))
    close(size(THOUSANDS.assign(**beside), scale=1000), REVENUE.sum())


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("Cost (pence)", 100 * PRICE * (1 - SHARES.Margin)),
        ("Cost (£/tonne)", 1000 * PRICE * (1 - SHARES.Margin)),
        ("Cost per kg", PRICE * (1 - SHARES.Margin)),
        ("Margin (p/kg)", 100 * PRICE * SHARES.Margin),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_costs_and_margins_in_another_unit(header, values):
    table = UNITS.drop(columns="Margin").rename(columns={"Price": "Price (£/kg)"})
    close(calibrated(table.assign(**{header: values})).alpha, calibrated(UNITS).alpha)
    with pytest.raises(ValueError, match="'Cost \\(€\\)' may not be.*'Price \\(£/kg\\)'"):
        calibrated(table.assign(**{"Cost (€)": 1}))


def formatted(path, header, values, codes):
    table = sheet({"Price ($)": PRICE, header: values})
    book = openpyxl.Workbook()
    for row in (list(table), *table.astype(object).fillna("").to_numpy()):
        book.active.append([cell or None for cell in row])
    for cell, code in zip(book.active["E"][1:], np.resize(codes, 8), strict=True):
        cell.number_format = str(code)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("header", "values", "code"),
    [
        ("Quantity", QUANTITY / 1e3, '0"k"'),
        ("Quantity", QUANTITY, '#,##0,"k"'),
        ("Quantity", QUANTITY, "#,##0,"),
        ("Quantity (000s)", QUANTITY, "#,##0,"),
        ("Quantity (000s)", QUANTITY / 1e3, "#,##0.000_);(#,##0.000)"),
        ("Revenue", REVENUE / 1e6, r"[$$-409]0.00\ \m"),
        ("Sales", REVENUE, '[>=1000000]"$"0.0,,"M";"$"0,"K"'),
        ("Quantity", QUANTITY, "0.00E+00"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_number_format_gives_the_scale(tmp_path, header, values, code):
    close(size(formatted(tmp_path / "a.xlsx", header, values, code)), REVENUE.sum())


@pytest.mark.parametrize(
    ("codes", "cause"),
    [(['0"k"', '0"m"'], "row 2 shows k and that of row 3 shows m"), ('0 "CHF"', "CHF and \\$")],
)
def test_formats_that_disagree(tmp_path, codes, cause):
    with pytest.raises(ValueError, match=cause):
        calibrated(formatted(tmp_path / "a.xlsx", "Revenue", REVENUE, codes))


def test_columns_of_units_are_not_ignored():
    cells = {"Unit": "k", "Units": "thousands", "Scale": 1000, "Basis": "Sales in '000"}
    for header, cell in cells.items():
        with pytest.raises(ValueError, match="says .Unit: .*with scale"):
            calibrated(THOUSANDS.assign(**{header: cell}))
    close(size(UNITS.assign(State="MN", Size="M", Reach="2 million homes")), REVENUE.sum())
    with pytest.raises(ValueError, match="rows in EUR and in GBP"):
        calibrated(UNITS.assign(Currency=4 * ["EUR", "GBP"]))
    close(size(UNITS.assign(Currency="EUR", Unit="330 ml can")), REVENUE.sum())
    close(size(SHARES.assign(**{"Sales ($m)": REVENUE / 1e6})), REVENUE.sum())


def test_a_stata_variables_label_gives_its_unit(tmp_path):
    table = sheet({"price": PRICE, "revenue": REVENUE / 1e6})
    table.to_stata(tmp_path / "a.dta", variable_labels={"revenue": "Revenue, $ millions"})
    close(size(tmp_path / "a.dta"), REVENUE.sum())


def test_one_message_names_every_missing_or_doubtful_column(written):
    table = UNITS.rename(columns={"Firm": "Who", "Price": "List price", "Quantity": "Sales"})
    table = table.assign(**{"Net price": PRICE})
    for products in (table, written(table)):
        with pytest.raises(ValueError) as error:
            calibrated(products)
        for part in ("the firm that owns", "'List price', 'Net price'", "units or money"):
            assert part in str(error.value)
    columns = {"firm_ids": "Who", "prices": "Net price", "quantities": "Sales"}
    assert harm(table, columns=columns) == HARM


def test_a_volume_beside_the_sales_or_of_a_bottle_is_not_the_sales():
    close(size(UNITS.assign(Volume=0.33).rename(columns={"Firm": "Manufacturer"})), REVENUE.sum())
    with pytest.raises(ValueError, match="no column 'Quantity' or 'Revenue' or 'Share'"):
        calibrated(sheet({"Price": PRICE, "Volume (ml)": 330}))
