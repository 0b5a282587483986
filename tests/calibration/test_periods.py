"""The time that a sheet's sales cover goes into its report. Consumers lose $80,332 in it."""

import pandas as pd
import pytest

import jaxbertrand as jb
from jaxbertrand.reports.report import exhibits_of
from tests.helpers import warns
from tests.sheets.samples import UNITS, calibrated


def with_headers(price="Price ($)", quantity="Quantity"):
    return UNITS.rename(columns={"Price": price, "Quantity": quantity})


def merger(panel, **options):
    return jb.compare(panel, panel.replace(firms={"Birch": "Alder"}), verify=False, **options)


def period(panel, **options):
    return exhibits_of(merger(panel, **options)).period


MONTHLY = with_headers(quantity="Quantity (per month)")


def test_a_report_has_the_sheets_period_and_refuses_another(tmp_path):
    jb.save(calibrated(MONTHLY), tmp_path / "a.jb")
    panel = jb.load(tmp_path / "a.jb").panel
    assert "lose $80,332 a month" in " ".join(str(merger(panel)).split())
    for given in ("in March 2024", "per month", "a month in 2024"):
        assert period(panel, period=given) == given
    for given in ("a year", "2024", "Q1 2024", "per annum", "over 12 months"):
        with pytest.raises(ValueError, match="period is .* the sheet's sales are for a month"):
            merger(panel, period=given)
    with warns("sales are for a month"):
        merger(panel, period="over the summer")


@pytest.mark.parametrize(
    ("title", "expected"),
    [
        ("Weekly sales", "a week"),
        ("Soft drinks: average sales per quarter", "a quarter"),
        ("Annual soft drink volumes", "a year"),
        ("Source: weekly sales from scanners", ""),
        ("Annual sales; weekly sales were added up", ""),
        ("Sales from the annual report", ""),
        ("Monthly Bulletin", ""),
    ],
)
def test_a_title_gives_the_period(tmp_path, title, expected):
    (tmp_path / "a.csv").write_text(f"{title}\n{with_headers().to_csv(index=False)}")
    assert calibrated(tmp_path / "a.csv").panel.record.period == expected


def test_a_price_for_a_month_gives_money_for_a_month():
    assert period(calibrated(with_headers("Price ($ per month)")).panel) == "a month"
    assert period(calibrated(with_headers("Price ($/day)", "Quantity (days)")).panel) == ""


def test_sales_that_were_converted_or_added_up_have_no_period():
    assert period(calibrated(MONTHLY, scale=12).panel, period="a year") == "a year"
    assert period(calibrated(MONTHLY).panel.replace(size=3e7), period="a year") == "a year"
    for markets, expected in ((["Jan", "Feb"], ""), (["North", "South"], "a month")):
        table = pd.concat([MONTHLY.assign(Market=market) for market in markets], ignore_index=True)
        assert calibrated(table).panel.record.period == expected
