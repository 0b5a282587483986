"""The generated sample of the docs, in the forms that the tests of sheets need."""

import numpy as np
import pandas as pd

import jaxbertrand as jb
from tests.helpers import ROOT, quietly

PATH = ROOT / "docs/sample.csv"
SHARES = pd.DataFrame(
    {
        "Product": [
            *("Alder Cola", "Alder Lemon", "Birch Cola", "Birch Orange"),
            *("Cedar Cola", "Cedar Tonic", "Dogwood Ginger", "Elm Cola"),
        ],
        "Firm": ["Alder", "Alder", "Birch", "Birch", "Cedar", "Cedar", "Dogwood", "Elm"],
        "Price": [2.4, 2.2, 2.3, 2.1, 2.0, 2.6, 2.8, 1.7],
        "Share": [0.19, 0.09, 0.16, 0.07, 0.18, 0.06, 0.10, 0.15],
        "Margin": [0.42, np.nan, 0.41, *[np.nan] * 5],
    }
)
QUANTITY = (1e6 * SHARES.Share).round()
UNITS = SHARES.assign(Share=QUANTITY).rename(columns={"Share": "Quantity"})
REVENUE = (QUANTITY * SHARES.Price).round()


def with_rows(table, *rows, at=None):
    """Each row is given from its first cell on."""
    added = pd.DataFrame([dict(zip(table.columns, row, strict=False)) for row in rows])
    at = len(table) if at is None else at
    return pd.concat([table[:at], added, table[at:]], ignore_index=True)


def calibrated(products, **options):
    with quietly():
        return jb.calibrate(products, **{"market_elasticity": -1} | options)


def said(calibration):
    return " ".join(calibration.notes)


def effects(calibration):
    """The parties' rise in percent, the change in HHI and the harm, if Alder buys Birch."""
    panel = calibration.panel
    with quietly():
        markets = jb.compare(panel, panel.replace(firms={"Birch": "Alder"}), verify=False).markets
    return (
        round(100 * markets["price_change_parties"][0], 2),
        round(markets["hhi_change_at_old_shares"][0]),
        round(-markets["surplus_change"][0]),
    )
