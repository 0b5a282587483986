"""A report as one page. The template escapes all text."""

import importlib.resources
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbertrand.reports import summary
from jaxbertrand.reports.columns import column_of, shown
from jaxbertrand.reports.exhibits import Exhibits
from jaxbertrand.reports.outcomes import Columns
from jaxbertrand.reports.parties import of_parties

_MOST_BARS, _WIDEST_MATRIX = 25, 16


class Grid(NamedTuple):
    """A table as text. Each heading has a title and a unit."""

    headings: Sequence[tuple[str, str]]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[bool]


class Bar(NamedTuple):
    """`start` and `length` are fractions of the chart's width."""

    label: str
    value: str
    start: float
    length: float
    highlighted: bool


def render(exhibits: Exhibits, notes: Sequence[str], title: str) -> str:
    import jinja2

    source = importlib.resources.files(__package__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    tables = exhibits.tables
    parts = {name: _by_market(table) for name, table in tables.items() if name != "assumptions"}
    return environment.from_string(source).render(
        title=title,
        headline=summary.headline(exhibits),
        alerts=list(summary.alerts(tables["markets"], [*notes, *exhibits.notes])),
        findings=[b if isinstance(b, str) else _plain(b) for b in summary.findings(exhibits)],
        assumptions=_grid(exhibits, "assumptions", tables["assumptions"]),
        markets=[
            _market(exhibits, label, {name: part[label] for name, part in parts.items()})
            for label in parts["markets"]
        ],
        total_money=exhibits.total_money,
    )


def _by_market(table: Columns | str) -> dict[str, Any]:
    """Each market's part of a table, or the reason why it has none."""
    if isinstance(table, str):
        return defaultdict(lambda: table)
    rows = defaultdict(list)
    for row, label in enumerate(table["market_ids"]):
        rows[label].append(row)
    parts = {label: {k: v[at] for k, v in table.items()} for label, at in rows.items()}
    return defaultdict(lambda: "There is none for this market.", parts)


def _market(exhibits: Exhibits, label: Any, tables: dict[str, Any]) -> dict[str, Any]:
    products, parties, totals = (tables[name] for name in ("products", "parties", "markets"))
    merging = set(parties["firm_ids"][parties["role"] == "party"].tolist())
    involved = of_parties(products, merging)
    names = products.get("product_ids", np.arange(involved.size))
    screens = tables["screens"]
    if not isinstance(screens, str):
        screens = {"product_ids": names} | screens
        screens = {k: v[involved] if merging else v for k, v in screens.items()}
    gainers = [*parties["firm_ids"], "Consumers"]
    gains = np.append(parties["profit_change"], totals["surplus_change"])
    grids = {
        name: _grid(exhibits, name, tables[name]) for name in ("parties", "fit", "monopolist_test")
    }
    return grids | {
        "label": label,
        "flag": totals["flag"][0],
        "merger": bool(merging),
        "totals": _turned(_grid(exhibits, "markets", totals)),
        "products": _grid(exhibits, "products", {"product_ids": names} | products),
        "screens": _grid(exhibits, "screens", screens),
        "price_bars": _bars(names, products["price_change"], "change", involved),
        "gain_bars": _bars(gainers, gains, "total", np.append(parties["role"] == "party", False)),
        "matrices": {
            f"{column}_{by}": _matrix(tables[name], column)
            for by, name in (("products", "substitution"), ("firms", "substitution_by_firm"))
            for column in ("elasticity", "diversion")
        },
    }


def _plain(table: Any) -> Grid:
    rows = list(zip(*table.values(), strict=True))
    return Grid([(name, "") for name in table], rows, [k > 0 for k in range(len(table))])


def _grid(exhibits: Exhibits, name: str, table: Columns | str) -> Grid | str:
    if isinstance(table, str):
        return table
    # Taxes and notes are shown only where there are some.
    kept = {
        key: column
        for key, column in table.items()
        if key not in ("market_ids", "flag")
        and not (exhibits.per_buyer and key.startswith("quantity"))
        and not (column_of(name, key).optional and not any(column))
    }
    if name == "monopolist_test":
        kept["flag"] = table["flag"]
    numeric = [column.dtype.kind == "f" and "_ids" not in key for key, column in kept.items()]
    titles = [
        (
            column_of(name, key).heading,
            exhibits.unit(column_of(name, key).kind) if is_number else "",
        )
        for key, is_number in zip(kept, numeric, strict=True)
    ]
    cells = [[shown(c, column_of(name, key).kind) for c in kept[key]] for key in kept]
    return Grid(titles, list(zip(*cells, strict=True)), numeric)


def _turned(grid: Any) -> Grid:
    """A table of one row, as a list."""
    cells = zip(grid.headings, grid.rows[0], strict=True)
    rows = [(title, cell, unit) for (title, unit), cell in cells if cell not in ("-", "")]
    return Grid([("Measure", ""), ("Value", ""), ("Unit", "")], rows, [False, True, False])


def _matrix(table: Columns | str, column: str) -> Grid | str:
    if isinstance(table, str):
        return table
    count = round(len(table[column]) ** 0.5)
    if count > _WIDEST_MATRIX:
        return f"This table has {count} columns, too many for a page. The workbook has it."
    labels = list(map(str, next(v for k, v in table.items() if k.startswith("other_"))[:count]))
    kind = "percent" if column == "diversion" else "number"
    rows = [
        [label, *(shown(cell, kind) for cell in row)]
        for label, row in zip(labels, table[column].reshape(count, count), strict=True)
    ]
    return Grid([(label, "") for label in ("", *labels)], rows, [False] + [True] * count)


def _bars(
    labels: Any, values: Float[np.ndarray, " n"], kind: str, highlighted: np.ndarray
) -> dict[str, Any]:
    """The largest of `values` as bars from a common zero, in their own order."""
    known = np.flatnonzero(np.isfinite(values))
    drawn = np.sort(known[np.argsort(-np.abs(values[known]), kind="stable")[:_MOST_BARS]])
    low, high = values[drawn].min(initial=0), values[drawn].max(initial=0)
    width = (high - low) or 1
    bars = [
        Bar(
            str(labels[k]),
            shown(values[k], kind),
            (min(values[k], 0) - low) / width,
            abs(values[k]) / width,
            highlighted[k],
        )
        for k in drawn
    ]
    return {"bars": bars, "zero": -low / width, "left_out": known.size - drawn.size}
