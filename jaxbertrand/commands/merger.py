"""Calibrate demand to a sheet of prices, shares and margins, simulate a merger, and report."""

import argparse
import copy
import dataclasses
import functools
import pathlib
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbertrand.backend.settings import configure
from jaxbertrand.calibration.calibrate import calibrate
from jaxbertrand.commands import flags, pipes, spellings, transaction
from jaxbertrand.panels.panel import Panel
from jaxbertrand.reports import summary
from jaxbertrand.reports.columns import filled
from jaxbertrand.reports.comparison import compare
from jaxbertrand.reports.report import Report, exhibits_of
from jaxbertrand.reports.sensitivity import SensitivityRow
from jaxbertrand.sheets.needs import check_headers
from jaxbertrand.sheets.sheet import read_products
from jaxbertrand.support import inputs
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.display import as_text, listing
from jaxbertrand.support.entries import finder
from jaxbertrand.support.labels import as_list
from jaxbertrand.support.messages import Advice, Argument, as_note, joined_notes, refusal
from jaxbertrand.tables.frames import Table

_SUFFIXES = (".csv", ".xlsx", ".html")


def main(arguments: Sequence[str]) -> int:
    """Run the command, and return the exit code."""
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace")  # A console may lack the letters of a name.
    notes: list[str] = []
    try:
        options = flags.parser().parse_args(arguments)
        _check(options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", inputs.JaxBertrandWarning)  # The report has them.
            command = f"jaxbertrand merger {shlex.join(arguments)}"
            report = _report(_read(options, notes), options, notes, command)
            for path in options.output:
                _write(report, path, options)
    except (ValueError, OSError) as error:
        # How the file was read may be the cause, as when a name is in another code page.
        print(" Note: ".join([f"Error: {flags.in_flags(error)}", *notes[:3]]), file=sys.stderr)
        return 2
    exhibits = exhibits_of(report)
    blocks = [str(report), _prices(exhibits.tables)]
    if options.sweep:
        swept: Any = exhibits.columns("sensitivity")
        blocks.append(as_text([summary.as_words("sensitivity", filled("sensitivity", swept))], 100))
    if options.output:
        blocks.append(f"Wrote {listing(options.output)}.")
    with pipes.ending_quietly():
        print(flags.printable("\n\n".join(blocks)))
    return 1 if "failed" in exhibits.tables["markets"]["flag"] else 0


def _check(options: argparse.Namespace) -> None:
    if not options.merge or min(map(len, options.merge)) < 2:
        raise ValueError("Name a buyer and at least one other firm, as in --merge A B.")
    if (terms := _remedy_terms(options)) and not options.find_remedies:
        raise refusal(Argument(next(iter(terms))), " needs --find-remedies.")
    if terms.get("most", 1) < 1:
        raise ValueError(f"--most is {options.most}; expected at least 1.")
    source = pathlib.Path(options.file)
    for path in map(pathlib.Path, options.output):
        if path.suffix.lower() not in _SUFFIXES:
            raise ValueError(f"--output is {path}; expected it to end in .csv, .xlsx or .html.")
        if not path.expanduser().parent.is_dir():
            raise ValueError(f"Cannot write {path}: there is no folder {path.parent}.")
        if path.exists() and source.exists() and path.samefile(source):
            raise ValueError(f"--output {path} would replace the file that is read.")


def _remedy_terms(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `find_remedies` that were given."""
    terms = {"buyers": options.buyers, "most": options.most, "by_market": options.by_market or None}
    return {name: value for name, value in terms.items() if value is not None}


class _MergerSheet(NamedTuple):
    """The products, with one spelling for each firm and market.

    `firms` has the firm of each label, and of each buyer of a divested product.
    """

    products: Any
    columns: dict[str, Any]
    firms: dict[str, str]
    deals: list[list[str]]


def _columns(options: argparse.Namespace) -> dict[str, Any]:
    """The argument `columns` of `calibrate`. Only a market may be made of several."""
    columns: dict[str, Any] = {}
    of_market = [("market_ids", header) for header in options.market]
    for typed, header in [*options.column, *of_market]:
        name = flags.column(typed)
        if name in columns and name != "market_ids":
            raise ValueError(f"--column {typed} is given twice.")
        columns[name] = [*as_list(columns[name]), header] if name in columns else header
    return columns


def _read(options: argparse.Namespace, notes: list[str]) -> _MergerSheet:
    columns = _columns(options)
    with inputs.collect_warnings(notes, flags.in_flags):
        table = Table.of_sheet(
            read_products(
                options.file,
                columns,
                sheet=options.sheet,
                encoding=options.encoding,
                decimal=options.decimal,
                keep=[*(options.keep or ()), *(options.small_firms or ())],
                leave_out=options.leave_out,
            ),
            columns,
        )
        check_headers(table, columns)
        labels = table.texts("firm_ids")
        buyers = [buyer for *_, buyer in (*options.divest, *options.divest_in)]
        new = spellings.not_among(labels, [*buyers, *(options.buyers or ())])
        firms = spellings.one_spelling(spellings.FIRM, [*labels, *new], options.same_firm)
        deals = [
            [firms[spellings.find_label("--merge", name, labels)] for name in deal]
            for deal in options.merge
        ]
        spellings.check_firms(table, firms, deals, options.different_firms)
        spelled = {"firm_ids": [firms[label] for label in labels]}
        spelled |= spellings.spelled_markets(table, options.same_market, options.different_markets)
        if unused := table.unused((*flags.COLUMNS, *table.titles("market_ids"))):
            inputs.warn(
                f"These columns are not used: {listing(unused, 10)}.", Advice(" See --column.")
            )
    return _MergerSheet(
        table.edited(np.arange(table.length), spelled).native, columns, firms, deals
    )


def _simulate(sheet: _MergerSheet, options: argparse.Namespace) -> tuple[Panel, Panel]:
    configure()
    panel = calibrate(
        sheet.products,
        market_elasticity=options.market_elasticity,
        outside_share=options.outside_share,
        diversions=_targets("--diversion", options.diversion),
        margins=_targets("--margin", options.margin),
        costs=_targets("--cost", options.cost),
        rho=options.rho,
        subnest_rho=options.subnest_rho,
        spread=options.spread,
        spending=options.spending,
        columns=sheet.columns,
        small_firms=options.small_firms,
        conduct=options.conduct,
        ownership=options.ownership,
        rest=options.rest and options.rest.replace("-", "_"),
        scale=options.scale,
    ).panel
    return panel, transaction.merge(panel, sheet.deals, sheet.firms, options)


def _report(
    sheet: _MergerSheet, options: argparse.Namespace, notes: list[str], command: str
) -> Report:
    swept = [case for sweep in options.sweep for case in _swept(options, *sweep)]
    with inputs.collect_warnings(notes, flags.in_flags):
        panel, merged = _simulate(sheet, options)
    record = dataclasses.replace(
        panel.record, notes=tuple(notes), file=options.file, command=command
    )
    named = options.candidate
    compared = functools.partial(
        compare,
        follow_deviations=options.follow_deviations,
        parties=[firm for deal in sheet.deals for firm in deal],
        candidate=named and [transaction.product(panel, "--candidate", name) for name in named],
        currency=options.currency,
        period=options.period,
    )
    report = compared(with_fields(panel, record=record), merged)
    if options.find_remedies:
        report = _with_remedies(report, sheet, options)
    rows = []
    for name, value, changed in swept:
        try:
            with inputs.collect_warnings(None, flags.in_flags) as warned:
                other = compared(*_simulate(sheet, changed))
            note = joined_notes([warning for warning in warned if warning not in notes])
            rows.append(SensitivityRow(name, value, note=note, deal=exhibits_of(other).deal))
        except ValueError as error:
            rows.append(SensitivityRow(name, value, note=as_note(error, flags.in_flags)))
    if rows:
        exhibits_of(report).add_to_sensitivity(rows)
    return report


def _with_remedies(report: Report, sheet: _MergerSheet, options: argparse.Namespace) -> Report:
    terms = _remedy_terms(options)
    if options.buyers:
        known = list(sheet.firms)
        labels = (spellings.find_label("--buyers", name, known) for name in options.buyers)
        terms["buyers"] = [sheet.firms[label] for label in labels]
    return report.with_remedies(**terms)


def _swept(
    options: argparse.Namespace, name: str, *values: str
) -> Iterator[tuple[str, str, argparse.Namespace]]:
    """For each value of a --sweep, the input's title, the value, and the options that have it."""
    name = name.lstrip("-").replace("_", "-").lower()
    finder("--sweep", flags.SWEPT)(name)
    key = name.replace("-", "_")
    title = name.replace("-", " ").capitalize()
    product = ""
    if name in ("margin", "cost") and values:
        product = values[0]
        values = values[1:]
        title = f"{title} of {product}"
    if not values:
        raise ValueError(f"--sweep {name} needs values, as in --sweep savings 0 3% 5%.")
    if name == "savings" and options.savings_in:
        title = "Savings in every market"
        options = copy.copy(options)
        options.savings_in = []
    for text in values:
        changed = copy.copy(options)
        value = flags.read("--sweep", text)
        if product:
            changed.margin = [pair for pair in options.margin if pair[0] != product]
            changed.cost = [pair for pair in options.cost if pair[0] != product]
            getattr(changed, key).append([product, text])
        else:
            setattr(changed, key, value)
        yield title, f"set to {text}", changed


def _targets(flag: str, given: Sequence[Sequence[str]]) -> dict[Any, float] | None:
    if len({tuple(names) for *names, _ in given}) < len(given):
        raise ValueError(f"{flag} is given twice for the same products.")
    return {tuple(names): flags.read(flag, value) for *names, value in given} or None


def _write(report: Report, path: str, options: argparse.Namespace) -> None:
    suffix = pathlib.Path(path).suffix.lower()
    if suffix == ".html":
        deals = "; ".join(" and ".join(deal) for deal in options.merge)
        report.to_html(path, f"Simulated merger of {deals}")
    elif suffix == ".csv":
        report.to_csv(path)
    else:
        report.to_excel(path)


def _prices(tables: dict[str, Any]) -> str:
    products = tables["products"]
    names = ["product_ids", "firm_after", "price_before", "price_after", "price_change"]
    if len(tables["markets"]["flag"]) > 1:
        names.insert(0, "market_ids")
    table = {name: products[name] for name in names if name in products}
    return as_text([summary.as_words("products", table)])
