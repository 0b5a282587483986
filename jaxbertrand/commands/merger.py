"""Calibrate demand to a sheet of prices, shares and margins, simulate a merger, and report."""

import argparse
import dataclasses
import pathlib
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from jaxbertrand.backend.settings import configure
from jaxbertrand.commands import spellings
from jaxbertrand.market.conduct import CONDUCTS
from jaxbertrand.panels.calibration import calibrate
from jaxbertrand.panels.panel import Panel
from jaxbertrand.reports.columns import column_of, shown
from jaxbertrand.reports.comparison import compare
from jaxbertrand.reports.report import Report
from jaxbertrand.support import inputs
from jaxbertrand.support.display import as_text, listing
from jaxbertrand.support.entries import finder
from jaxbertrand.support.messages import Argument, reword
from jaxbertrand.tables import files
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.headers import LABELS, SALES
from jaxbertrand.tables.numerals import read_numerals
from jaxbertrand.tables.sheets import read_sheet

_SUFFIXES = (".csv", ".xlsx", ".html")
_COLUMNS = (*LABELS, "prices", *SALES, "market_size", "margins", "price_groups")
_WORDS = {
    "products": "The file",
    "columns": "--column",
    "margins": "--margin",
    "diversions": "--diversion",
}
"""What the command calls an argument of the library, if that is not its name as a flag."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message[:1].upper()}{message[1:]}. See {self.prog} --help.")


def _number(text: str) -> float:
    """A number such as 0.05, 0,05 or 5%."""
    return read_numerals({0: text}, lambda _, cause: argparse.ArgumentTypeError(cause))[0][0]  # type: ignore[arg-type, return-value]


def _parser() -> _Parser:
    parser = _Parser(
        prog="jaxbertrand merger",
        description=__doc__,
        epilog="Write a fraction as 0.05 or 5%. The exit code is 2 for bad input, and 1 if some "
        "market could not be solved.",
    )
    limit = f"{files.MOST_BYTES >> 20} MiB, or {files.MOST_UNPACKED_BYTES >> 20} MiB unpacked"
    parser.add_argument(
        "file",
        help="CSV, TSV, xlsx or Stata, with the columns Product, Firm, Price, Share or Quantity or "
        f"Revenue, and Margin, and perhaps Market, Nest, Subnest and Price groups; at most {limit}",
    )

    def repeated(group: Any, flag: str, count: Any, names: Any, meaning: str) -> None:
        group.add_argument(
            flag, action="append", default=[], nargs=count, metavar=names, help=meaning
        )

    deal = parser.add_argument_group("the merger")
    repeated(deal, "--merge", "+", "FIRM", "the buyer, and then the firms that it buys")
    repeated(deal, "--divest", 2, ("PRODUCT", "FIRM"), "sell a product to a rival or a new firm")
    deal.add_argument("--savings", type=_number, help="the cut in the merged firm's marginal costs")
    conduct = parser.add_argument_group("how firms compete, before and after")
    conduct.add_argument(
        "--conduct",
        type=str.lower,
        choices=CONDUCTS,
        default="bertrand",
        help="whether firms choose prices or quantities",
    )
    conduct.add_argument(
        "--ownership",
        type=_number,
        metavar="WEIGHT",
        help="each firm's weight on every rival's profit",
    )
    targets = parser.add_argument_group("calibration, beside the margins in the file")
    for flag, meaning in {
        "--market-elasticity": "that of total sales when all prices rise, such as -1",
        "--outside-share": "the part of the market that buys none of the products",
        "--rho": "the nesting parameter, if the file has nests",
        "--subnest-rho": "the same for subnests",
        "--spread": "the standard deviation of the log of the price coefficient",
    }.items():
        targets.add_argument(flag, type=_number, metavar="NUMBER", help=meaning)
    targets.add_argument("--spending", action="store_true", help="shares are of spending (CES)")
    repeated(targets, "--margin", 2, ("PRODUCT", "MARGIN"), "(price - cost) / price")
    repeated(targets, "--diversion", 3, ("FROM", "TO", "RATIO"), 'TO may be "outside"')
    report = parser.add_argument_group("the report")
    repeated(report, "--output", None, "OUT", "a file that ends in .csv, .xlsx or .html")
    report.add_argument(
        "--candidate", nargs="+", metavar="PRODUCT", help="the market for the monopolist test"
    )
    report.add_argument("--currency", help="the unit of money, if the file does not show it")
    report.add_argument(
        "--follow-deviations", action="store_true", help="go on from prices that a firm can beat"
    )
    reading = parser.add_argument_group("reading the file, where that is ambiguous")
    repeated(reading, "--column", 2, ("NAME", "HEADER"), f"NAME is one of: {' '.join(_COLUMNS)}")
    reading.add_argument("--sheet", help="the sheet of a workbook")
    reading.add_argument("--encoding", help="such as cp1250")
    reading.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="a . or a ,")
    rows = parser.add_argument_group(
        "what the rows are", 'A ROW is a product, a firm, a market, or such as "row 7".'
    )
    for flag, meaning in {
        "--small-firms": "it is many small firms, as Others may be",
        "--keep": "it looks like a total, and is none",
        "--leave-out": "it is no product",
    }.items():
        rows.add_argument(flag, action="extend", nargs="+", metavar="ROW", help=meaning)
    rows.add_argument(
        "--rest",
        choices=("outside", "small-firms"),
        help="who has the part of 100%% that the shares lack: non-buyers, or other sellers",
    )
    repeated(rows, "--same-firm", "+", "FIRM", "these spellings are one firm")
    repeated(rows, "--different-firms", "+", "FIRM", "these look alike, and are not one firm")
    return parser


def main(arguments: Sequence[str]) -> int:
    """Run the command, and return the exit code."""
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace")  # A console may lack the letters of a name.
    notes: list[str] = []
    try:
        options = _parser().parse_args(arguments)
        _check(options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", inputs.JaxBertrandWarning)  # The report has them.
            report = _simulate(options, notes)
            for path in options.output:
                _write(report, path, options)
    except (ValueError, OSError) as error:
        # How the file was read may be the cause, as when a name is in another code page.
        print(" Note: ".join([f"Error: {_in_flags(error)}", *notes[:3]]), file=sys.stderr)
        return 2
    print(_printable(f"{report}\n\n{_prices(report)}"))
    if options.output:
        print(f"\nWrote {listing(options.output)}.")
    return int("failed" in report._markets["flag"])


def _check(options: argparse.Namespace) -> None:
    if not options.merge or min(map(len, options.merge)) < 2:
        raise ValueError("Name a buyer and at least one other firm, as in --merge A B.")
    if options.savings is not None and not -1 < options.savings < 1:
        raise ValueError(f"--savings is {options.savings:g}; expected a fraction: 0.05 or 5%.")
    source = pathlib.Path(options.file)
    for path in map(pathlib.Path, options.output):
        if path.suffix.lower() not in _SUFFIXES:
            raise ValueError(f"--output is {path}; expected it to end in .csv, .xlsx or .html.")
        if not path.expanduser().parent.is_dir():
            raise ValueError(f"Cannot write {path}: there is no folder {path.parent}.")
        if path.exists() and source.exists() and path.samefile(source):
            raise ValueError(f"--output {path} would replace the file that is read.")
    for name, _ in options.column:
        finder("--column", _COLUMNS)(name)


def _simulate(options: argparse.Namespace, notes: list[str]) -> Report:
    columns = dict(options.column)
    with inputs.collect_warnings(notes, _in_flags):
        table = Table.of_sheet(
            read_sheet(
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
        firms = spellings.one_spelling(table, options.same_firm)
        deals = [
            [firms[spellings.find_label("--merge", name, list(firms))] for name in deal]
            for deal in options.merge
        ]
        spellings.check_parties(table, firms, deals, options.different_firms)
        owners = [firms[label] for label in table.texts("firm_ids")]
        sheet = table.edited(np.arange(table.length), {"firm_ids": owners}).native
        if unused := table.unused(_COLUMNS):
            inputs.warn(f"These columns are not used: {listing(unused, 10)}. See --column.")
        configure()
        calibration = calibrate(
            sheet,
            market_elasticity=options.market_elasticity,
            outside_share=options.outside_share,
            diversions=_targets("--diversion", options.diversion),
            margins=_targets("--margin", options.margin),
            rho=options.rho,
            subnest_rho=options.subnest_rho,
            spread=options.spread,
            spending=options.spending,
            columns=columns,
            small_firms=options.small_firms,
            conduct=options.conduct,
            ownership=options.ownership,
            rest=options.rest and options.rest.replace("-", "_"),
        )
        panel = calibration.panel
        merged, parties = _merge(panel, deals, firms, options)
    record = dataclasses.replace(panel.record, notes=tuple(notes))
    candidate = options.candidate and [_product(panel, "--candidate", p) for p in options.candidate]
    return compare(
        dataclasses.replace(panel, record=record),
        merged,
        follow_deviations=options.follow_deviations,
        parties=parties,
        candidate=candidate,
        currency=options.currency,
    )


def _targets(flag: str, given: Sequence[Sequence[str]]) -> dict[Any, float] | None:
    if len({tuple(names) for *names, _ in given}) < len(given):
        raise ValueError(f"{flag} is given twice for the same products.")
    try:
        return {tuple(names): _number(value) for *names, value in given} or None
    except argparse.ArgumentTypeError as error:
        raise ValueError(f"In {flag}, {error}.") from None


def _merge(
    panel: Panel, deals: list[list[str]], spelled: dict[str, str], options: argparse.Namespace
) -> tuple[Panel, list[str]]:
    """The panel after the deals, and the merging firms. `spelled` has each label's firm."""
    firms = panel.firms.astype(object)
    parties = [firm for deal in deals for firm in deal]
    if gone := [firm for firm in parties if firm not in firms]:
        raise ValueError(f"{gone[0]!r} cannot both merge and be many small firms.")
    if faults := [firm for firm in parties if parties.count(firm) > 1]:
        raise ValueError(
            f"--merge names {faults[0]!r} twice; give each merger's firms once, together."
        )
    for buyer, *bought in deals:
        firms[np.isin(panel.firms, bought)] = buyer
    for product, buyer in options.divest:
        rows = panel.layout.product_names == _product(panel, "--divest", product)
        buyer = spellings.find_label("--divest", buyer, list(spelled), may_be_new=True)
        buyer = spelled.get(buyer, buyer)
        if not np.isin(panel.firms[rows], parties).all() or buyer in parties:
            raise ValueError(
                f"--divest {product} {buyer} must sell a party's product to another firm."
            )
        firms[rows] = buyer
    saved = (options.savings or 0) * np.isin(firms, parties)
    costs = np.asarray(panel.costs)
    return panel.replace(firms=firms, costs=costs - saved * np.abs(costs)), parties


def _product(panel: Panel, flag: str, name: str) -> str:
    if panel.layout.product_ids is None:
        raise ValueError(f"{flag} needs a column Product, or --column product_ids HEADER.")
    return spellings.find_label(flag, name, panel.layout.product_ids.tolist())


def _write(report: Report, path: str, options: argparse.Namespace) -> None:
    suffix = pathlib.Path(path).suffix.lower()
    if suffix == ".html":
        deals = "; ".join(" and ".join(deal) for deal in options.merge)
        report.to_html(path, f"Simulated merger of {deals}")
    else:
        (report.to_csv if suffix == ".csv" else report.to_excel)(path)


def _prices(report: Report) -> str:
    names = ["market_ids"] * (len(report._markets["flag"]) > 1) + ["product_ids", "firm_after"]
    names += ["price_before", "price_after", "price_change"]
    table = {
        column_of("products", name).heading: [
            shown(cell, column_of("products", name).kind) for cell in column
        ]
        for name in names
        if (column := report._products.get(name)) is not None
    }
    return as_text([table])


def _in_flags(said: str | Exception) -> str:
    """A message of the library on one line, with the command's flags for its arguments."""
    return _printable(" ".join(reword(said, _flag).split()))


def _flag(argument: Argument) -> str:
    flag, value = _WORDS.get(argument.name, f"--{argument.name.replace('_', '-')}"), argument.value
    if value is None or value is True:
        return flag
    if isinstance(value, dict):
        return " ".join(f"{flag} {shlex.join(pair)}" for pair in value.items())
    return f"{flag} {shlex.join(value if isinstance(value, list) else [value.replace('_', '-')])}"


def _printable(text: str) -> str:
    """Without the characters by which a file's text could control a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)
