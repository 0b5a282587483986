"""A report as one page. The template escapes all text."""

import importlib.resources
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.reports import finding, summary
from jaxbertrand.reports.columns import column_of, filled, natural_order, shown
from jaxbertrand.reports.cures import package_by_market
from jaxbertrand.reports.deal import Deal
from jaxbertrand.reports.exhibits import Exhibits
from jaxbertrand.reports.outcomes import Columns
from jaxbertrand.reports.roles import DIVESTED, KEPT, RIVAL
from jaxbertrand.reports.thresholds import GUIDELINES, THRESHOLDS

_MOST_BARS = 25
_WIDEST_MATRIX = 10
_MOST_COLUMNS = 8
_MOST_IN_FULL = 3
"""If more markets have a section, each has only its main tables."""
_BY_MARKET = (
    "markets",
    "parties",
    "products",
    "screens",
    "fit",
    "monopolist_test",
    "substitution",
    "substitution_by_firm",
)
_WHOLE = (
    "scenarios",
    "ranking",
    "sensitivity",
    "intervals",
    "break_even",
    "inputs",
    "assumptions",
    "provenance",
)
_FIRST_COLUMNS = (
    "product_ids",
    "role",
    "firm_before",
    "firm_after",
    "price_before",
    "price_after",
    "price_change",
    "inside_share_before",
    "inside_share_after",
)
_BRIEF_PARTIES = "firm_ids", "role", "inside_share_before", "price_change", "profit_change"


class TextTable(NamedTuple):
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
    deal = exhibits.deal
    tables = exhibits.for_people()
    pairs = tables["substitution_by_firm"]
    if not isinstance(pairs, str):
        tables["substitution_by_firm"] = deal.among_largest(pairs, _WIDEST_MATRIX)
    parts = {name: _by_market(tables[name]) for name in _BY_MARKET}
    labels = deal.markets["market_ids"]
    has_section = deal.needs_detail
    markets = [
        _market(exhibits, label, {name: part[label] for name, part in parts.items()})
        for label in sorted(labels[has_section], key=natural_order)
    ]
    headings, figures = summary.figures(deal)
    rows = [[figure.title, *figure.texts()] for figure in figures]
    ranking = deal.ranking()
    if labels.size == 1:
        ranking["market_ids"] = np.array(["The market"], object)
    tables["ranking"] = {name: cells[has_section[deal.order]] for name, cells in ranking.items()}
    if not has_section.any():
        tables["ranking"] = ""
    whole = {name: _in_parts(exhibits, name, tables[name]) for name in _WHOLE}
    return environment.from_string(source).render(
        whole,
        title=title,
        finding=finding.paragraphs(exhibits),
        alerts=summary.alerts_for_readers(exhibits, notes),
        figures=[_without_units(["Change", *headings], rows)] if rows else [],
        caption=f"{summary.headline(exhibits)} {summary.caption(exhibits)}",
        overlaps=deal.overlap.any(),
        order=summary.order_of_markets(deal),
        scope=deal.scope.lower(),
        screened=deal.screened.any(),
        guidelines=GUIDELINES,
        breaks_even=summary.break_even(tables["break_even"]),
        verdicts=list(dict.fromkeys(summary.verdicts(deal.markets))),
        markets=markets,
        many=labels.size > 1,
        in_brief=len(markets) > _MOST_IN_FULL,
        other_markets=_other_markets(exhibits, deal, ~has_section),
        scenario_bars=_scenario_bars(exhibits),
        packages=_packages(exhibits, tables["remedies"]),
        total_money=exhibits.total_money,
        widest=_WIDEST_MATRIX,
    )


def _other_markets(
    exhibits: Exhibits, deal: Deal, chosen: Bool[np.ndarray, " T"]
) -> list[TextTable]:
    """A line for each."""
    if not chosen.any():
        return []
    labels = deal.markets["market_ids"]
    order = sorted(np.flatnonzero(chosen), key=lambda market: natural_order(labels[market]))
    names = ["market_ids", "share_parties", "price_change", "surplus_change"]
    if not deal.merging:
        names.remove("share_parties")
    return _in_parts(exhibits, "markets", {name: deal.markets[name][order] for name in names})


def _scenario_bars(exhibits: Exhibits) -> dict[str, Any] | None:
    if isinstance(table := exhibits.columns("scenarios"), str):
        return None
    bars = _bars(table["scenario"], table["surplus_change"], "total", table["remedy"])
    return bars | {"has_remedies": table["remedy"].any()}


def _packages(exhibits: Exhibits, remedies: Columns | str) -> list[TextTable]:
    """Each market's own package, if it has one."""
    if isinstance(remedies, str) or "market_ids" not in remedies:
        return []
    table = package_by_market(remedies)
    if exhibits.deal.sound.size == 1:
        del table["market_ids"]
    return _in_parts(exhibits, "remedies", table) if table["buyer"].size else []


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
    """What the template shows of one market."""
    products = tables["products"]
    parties = tables["parties"]
    totals = tables["markets"]
    role = products["role"]
    names = products.get("product_ids", np.arange(role.size))
    screens = tables["screens"]
    if not isinstance(screens, str):
        screens = {"product_ids": names, "role": role} | screens
        screens = {k: v[(role != RIVAL) | np.all(role == RIVAL)] for k, v in screens.items()}
    gainers = [*parties["firm_ids"], "Consumers"]
    gains = np.append(parties["profit_change"], totals["surplus_change"])
    products = {"product_ids": names} | products
    shown_tables = tables | {
        "products": {k: products[k] for k in _FIRST_COLUMNS} | products,
        "screens": screens,
    }
    grids = {
        name: _in_parts(exhibits, name, shown_tables[name], ("market_ids", "flag"))
        for name in ("products", "parties", "screens", "fit")
    }
    return grids | {
        "label": shown(label, "text"),
        "parties_in_brief": _in_parts(exhibits, "parties", {k: parties[k] for k in _BRIEF_PARTIES}),
        "flag": totals["flag"][0],
        "merger": KEPT in role,
        "divests": DIVESTED in role,
        "many_firms": len(parties["role"]) > _WIDEST_MATRIX,
        "totals": _as_list(exhibits, totals),
        "monopolist_test": _in_parts(
            exhibits, "monopolist_test", tables["monopolist_test"], ("market_ids",)
        ),
        "price_bars": _bars(names, products["price_change"], "change", role == KEPT),
        "gain_bars": _bars(gainers, gains, "total", np.append(parties["role"] == "party", False)),
        "matrices": {
            f"{column}_{by}": _matrix(tables[name], column)
            for by, name in (("products", "substitution"), ("firms", "substitution_by_firm"))
            for column in ("elasticity", "diversion")
        },
    }


def _without_units(titles: Sequence[str], rows: Sequence[Sequence[str]]) -> TextTable:
    return TextTable([(title, "") for title in titles], rows, [k > 0 for k in range(len(titles))])


def _in_parts(
    exhibits: Exhibits, name: str, table: Columns | str, left_out: Sequence[str] = ()
) -> Any:
    """A table in parts that each fit on paper and repeat its first column, or why there is none."""
    if isinstance(table, str):
        return table
    keys = [
        key
        for key, cells in filled(name, table).items()
        if key not in left_out
        and not (exhibits.per_buyer and key.startswith("quantity"))
        and not (key == "flag" and np.isin(cells, ("ok", "unverified")).all())
        and not (key == "role" and np.all(cells == RIVAL))
    ]
    columns = {key: column_of(name, key) for key in keys}
    cells = {key: [shown(cell, columns[key].kind) for cell in table[key]] for key in keys}
    # The first part of the ranking ends with the thresholds.
    width = _MOST_COLUMNS - 1 if name == "ranking" else _MOST_COLUMNS
    parts = [[keys[0], *keys[k : k + width]] for k in range(1, max(len(keys), 2), width)]
    return [
        TextTable(
            [(columns[key].heading, exhibits.unit(columns[key].kind)) for key in part],
            list(zip(*(cells[key] for key in part), strict=True)),
            [columns[key].kind not in ("text", "list") for key in part],
        )
        for part in parts
    ]


def _as_list(exhibits: Exhibits, totals: Columns) -> list[TextTable]:
    """A table of one row, as a list."""
    rows = [
        (exhibits.heading("markets", key), shown(cells[0], column_of("markets", key).kind))
        for key, cells in filled("markets", totals).items()
        if key not in ("market_ids", "overlap", "in_scope", *THRESHOLDS)
        and not key.startswith("unproved_because")
    ]
    return [_without_units(["Measure", "Value"], rows)]


def _matrix(table: Columns | str, column: str) -> list[TextTable]:
    """Nothing, if there is no such table or it is too wide."""
    if isinstance(table, str):
        return []
    count = round(len(table[column]) ** 0.5)
    if count > _WIDEST_MATRIX:
        return []
    others = next(cells for name, cells in table.items() if name.startswith("other_"))
    labels = list(map(str, others[:count]))
    kind = "percent" if column == "diversion" else "number"
    rows = [
        [label, *(shown(cell, kind) for cell in row)]
        for label, row in zip(labels, table[column].reshape(count, count), strict=True)
    ]
    return [_without_units(["", *labels], rows)]


def _bars(
    labels: Any, values: Float[np.ndarray, " n"], kind: str, highlighted: np.ndarray
) -> dict[str, Any]:
    """The largest of `values` as bars from a common zero, in their own order."""
    known = np.flatnonzero(np.isfinite(values))
    drawn = np.sort(known[np.argsort(-np.abs(values[known]), kind="stable")[:_MOST_BARS]])
    low = values[drawn].min(initial=0)
    high = values[drawn].max(initial=0)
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
