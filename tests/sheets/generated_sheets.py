"""Sheets with rounded sales and no totals, and totals to plant in them.

Run it as a module to print how often the reader gives a false alarm, and how often it catches each.
"""

import collections
import sys
import warnings

import numpy as np
import pandas as pd

from jaxbertrand.sheets.totals.review import without_totals
from jaxbertrand.tables.frames import Table

FIRMS = np.array([f"{letter}co" for letter in "ABCDEFGHIJKL"])
KINDS = {  # The most markets, the most firms in each, and the most products that a firm has.
    "towns": (12, 7, 1),
    "few firms": (1, 6, 1),
    "brands": (1, 7, 4),
    "regions": (6, 6, 3),
    "years": (5, 6, 2),
    "long": (40, 12, 3),
}
WORDS = ["Total", "Subtotal", "Summe", "Totale", "Итого", "合計", "Razem", "Yhteensä"]
PLANTS = [
    *(f"named {level}" for level in ("total", "subtotals", "market", "parties", "segment")),
    *(f"blank {level}" for level in ("total", "subtotals")),
    *(f"unnamed {level}" for level in ("total", "subtotals", "market", "parties", "segment")),
]


def clean_sheet(kind, random):
    """Sales are even or skewed, and prices are free, few, a firm's own or all the same."""
    most_markets, most_firms, most_products = KINDS[kind]
    count = random.integers(min(3, most_markets), most_markets + 1)
    is_even, rows = random.random() < 0.5, []
    for market in range(count):
        if kind != "years" or market == 0:
            firms = random.permutation(FIRMS[: most_firms + 1])[
                : random.integers(3, most_firms + 1)
            ]
            goods = [(f, k) for f in firms for k in range(random.integers(1, most_products + 1))]
            skewed = 1500 * random.lognormal(0, 0.8, len(goods))
            usual = random.uniform(500, 4000, len(goods)) if is_even else skewed
        size = 1 if is_even else random.uniform(1, 3)
        sales = size * usual * random.lognormal(0, 0.05, len(goods))
        rows += [(f"M{market}", f"{f} no{k}", f, q) for (f, k), q in zip(goods, sales, strict=True)]
    sheet = pd.DataFrame(rows, columns=["Market", "Product", "Firm", "sales"])
    sheet["Price"] = [
        random.uniform(20, 40, len(sheet)).round(2),
        random.choice([24.99, 29.99, 34.99], len(sheet)),
        random.integers(20, 40, len(FIRMS))[FIRMS.searchsorted(sheet.Firm.to_numpy(str))],
        np.full(len(sheet), 29.99),
    ][random.choice(4, p=[0.3, 0.3, 0.3, 0.1])]
    sales = sheet.pop("sales")
    column = random.choice(["Quantity", "Revenue", "Share"], p=[0.6, 0.2, 0.2])
    step = random.choice([1, 10, 100, 100, 500])
    if column == "Share":
        sales *= random.choice([1, 0.8]) / sales.groupby(sheet.Market).transform("sum")
        step = random.choice([0.01, 0.001])
    sheet[column] = (np.maximum((sales / step).round(), 1) * step).round(3)
    return sheet


def planted(sheet, plant, random):
    """The sheet with totals, and which rows those are. It is None if the plant does not fit."""
    name, level = plant.split()
    column, word = sheet.columns[-1], random.choice(WORDS) if name == "named" else "Kokku"

    def total(rows, **labels):
        weights = rows[column] / rows.Price if column == "Revenue" else rows[column]
        price = round(np.average(rows.Price, weights=weights), 2)
        return pd.DataFrame([labels | {"Price": price, column: rows[column].sum(), "total": True}])

    first = sheet[sheet.Market == "M0"]
    if level == "market":
        if sheet.Market.nunique() == 1 or column == "Share":
            return None
        goods = sheet.groupby(["Product", "Firm"])
        parts = [sheet, *(total(rows, Market=word, Product=p, Firm=f) for (p, f), rows in goods)]
    elif level in ("parties", "segment"):
        rows = first[first.Product.str.endswith("no1")]
        if level == "parties":
            rows = first[first.Firm.isin(random.choice(first.Firm.unique(), 2, replace=False))]
        if len(rows) < 2:
            return None
        product = f"{word} {'no1' if level == 'segment' else 'deal'}"
        parts = [sheet, total(rows, Market="M0", Product=product, Firm="Various")]
    else:
        if level == "subtotals" and not sheet.duplicated(["Market", "Firm"]).any():
            return None
        parts = []
        keys = ["Market", "Firm"] if level == "subtotals" else ["Market"]
        for key, rows in sheet.groupby(keys, sort=False):
            firm = key[1] if level == "subtotals" else "Industry" if name == "unnamed" else None
            product = None if name == "blank" else f"{firm or ''} {word}".strip()
            parts += [rows, total(rows, Market=key[0], Product=product, Firm=firm)]
    table = pd.concat(parts, ignore_index=True)
    return table, table.pop("total").notna().to_numpy()


def reading(sheet):
    """The number of rows that are read, or None if the sheet is refused, and all that is said."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            count = without_totals(Table.of_sheet(sheet, {})).length
        except ValueError as error:
            return None, str(error)
    return count, " ".join(str(note.message) for note in notes)


def outcome(table, totals):
    count, said = reading(table)
    if count is None or count == np.sum(~totals):
        return "caught"
    return "lost a product" if count < np.sum(~totals) else "noted" if said else "missed"


def false_alarms(kind, count):
    """What is said of each of so many sheets without totals, if anything is."""
    random = np.random.default_rng(1)
    return [said for _ in range(count) if (said := reading(clean_sheet(kind, random))[1])]


def outcomes(plant, count):
    random = np.random.default_rng(2)
    found = collections.Counter()
    while found.total() < count:
        sheet = clean_sheet(random.choice(list(KINDS)[:-1]), random)
        if (table := planted(sheet, plant, random)) is not None:
            found[outcome(*table)] += 1
    return found


if __name__ == "__main__":
    count = int(sys.argv[1])
    for kind in KINDS:
        print(f"{kind}: {len(false_alarms(kind, count))} false alarms in {count} sheets")
    for plant in PLANTS:
        print(f"{plant}: {dict(outcomes(plant, count // 10))}")
