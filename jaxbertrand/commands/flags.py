"""The flags of the merger command, and the library's messages in their words."""

import argparse
import re
import shlex
from typing import Any, NoReturn

from jaxbertrand.market.conduct import CONDUCTS
from jaxbertrand.sheets import files
from jaxbertrand.support.entries import finder
from jaxbertrand.support.messages import Argument, reword
from jaxbertrand.tables.headers import USUAL_HEADERS
from jaxbertrand.tables.numerals import read_numerals
from jaxbertrand.tables.units import Unit, read_unit

COLUMNS = tuple(USUAL_HEADERS)
SWEPT = (
    "market-elasticity",
    "outside-share",
    "rho",
    "subnest-rho",
    "spread",
    "ownership",
    "savings",
    "margin",
    "cost",
)
_WORDS = {
    "products": "The file",
    "columns": "--column",
    "margins": "--margin",
    "costs": "--cost",
    "diversions": "--diversion",
}
"""What the command calls an argument of the library, if that is not its name as a flag."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # Such values as -3% and -0,5 are no flags.
        self._negative_number_matcher = re.compile(r"-[.,]?\d")

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message[:1].upper()}{message[1:]}. See {self.prog} --help.")


def number(text: str) -> float:
    """A number such as 0.05, 0,05 or 5%."""

    def fault(row: int, cause: str) -> Any:
        return argparse.ArgumentTypeError(cause)

    values, _ = read_numerals({0: text}, fault)
    return values[0]


def scale(text: str) -> float:
    """A number, or a multiple such as 1,000 or "millions"."""
    unit = read_unit(text)
    is_multiple = unit == Unit(multiple=unit.multiple) and not re.match(r"[-0]|1\.0{1,3}$", text)
    return unit.multiple if unit.multiple and is_multiple else number(text)


def column(name: str) -> str:
    """The column that --column names, by its usual header or as the library does."""
    if name in COLUMNS:
        return name
    return COLUMNS[finder("--column", list(USUAL_HEADERS.values()), str.casefold)(name)]


def read(flag: str, text: str) -> float:
    """A number that follows other words in a flag."""
    try:
        return number(text)
    except argparse.ArgumentTypeError as error:
        raise ValueError(f"In {flag}, {error}.") from None


def parser() -> _Parser:
    parser = _Parser(
        prog="jaxbertrand merger",
        description="Calibrate demand to a sheet of prices, shares and margins, simulate a merger, "
        "and report.",
        epilog="Write a fraction as 0.05 or 5%. The exit code is 2 for bad input, and 1 if some "
        "market could not be solved.",
    )
    limit = f"{files.MOST_BYTES >> 20} MiB, or {files.MOST_UNPACKED_BYTES >> 20} MiB unpacked"
    parser.add_argument(
        "file",
        help="CSV, TSV, xlsx, xls, ods or Stata, with the columns Product, Firm, Price, Share or "
        "Quantity or Revenue, and Margin or Cost, and perhaps Market, Nest, Subnest and Price "
        f"groups; at most {limit}",
    )

    def repeated(group: Any, flag: str, count: Any, names: Any, meaning: str) -> None:
        group.add_argument(
            flag, action="append", default=[], nargs=count, metavar=names, help=meaning
        )

    deal = parser.add_argument_group("the merger")
    repeated(deal, "--merge", "+", "FIRM", "the buyer, and then the firms that it buys")
    repeated(deal, "--divest", 2, ("PRODUCT", "FIRM"), "sell a product to a rival or a new firm")
    deal.add_argument("--savings", type=number, help="the cut in the merged firm's marginal costs")
    repeated(deal, "--divest-in", 3, ("MARKET", "PRODUCT", "FIRM"), "sell it in one market only")
    repeated(deal, "--savings-in", 2, ("MARKET", "SAVINGS"), "the cut in one market")
    remedies = parser.add_argument_group("remedies")
    remedies.add_argument(
        "--find-remedies", action="store_true", help="find the best divestiture of each size"
    )
    remedies.add_argument(
        "--buyers",
        action="extend",
        nargs="+",
        metavar="FIRM",
        help="rivals or new firms that could buy it; by default a new firm",
    )
    remedies.add_argument(
        "--most", type=int, metavar="COUNT", help="the most products in it; by default 3"
    )
    remedies.add_argument(
        "--by-market", action="store_true", help="each market gets a divestiture of its own"
    )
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
        type=number,
        metavar="WEIGHT",
        help="each firm's weight on every rival's profit",
    )
    targets = parser.add_argument_group("calibration, beside the margins in the file")
    for flag, meaning in {
        "--market-elasticity": "that of total sales when all prices rise, such as -1",
        "--outside-share": "the part of the market that buys none of the products; may be 0",
        "--rho": "the nesting parameter, if the file has nests",
        "--subnest-rho": "the same for subnests",
        "--spread": "the standard deviation of the log of the price coefficient",
    }.items():
        targets.add_argument(flag, type=number, metavar="NUMBER", help=meaning)
    targets.add_argument("--spending", action="store_true", help="shares are of spending (CES)")
    repeated(targets, "--margin", 2, ("PRODUCT", "MARGIN"), "(price - cost) / price")
    repeated(targets, "--cost", 2, ("PRODUCT", "COST"), "a marginal cost, in place of a margin")
    repeated(targets, "--diversion", 3, ("FROM", "TO", "RATIO"), 'TO may be "outside"')
    report = parser.add_argument_group("the report")
    repeated(report, "--output", None, "OUT", "a file that ends in .csv, .xlsx or .html")
    repeated(
        report,
        "--sweep",
        "+",
        ("NAME", "VALUE"),
        f"repeat it all at each value of one of: {' '.join(SWEPT)}; after margin or cost, name "
        "the product first",
    )
    report.add_argument(
        "--candidate", nargs="+", metavar="PRODUCT", help="the market for the monopolist test"
    )
    report.add_argument("--currency", help="the unit of money, if the file does not show it")
    report.add_argument("--period", help='the time that the sales cover, such as "a year"')
    report.add_argument(
        "--follow-deviations", action="store_true", help="go on from prices that a firm can beat"
    )
    reading = parser.add_argument_group("reading the file, where that is ambiguous")
    names = ", ".join(USUAL_HEADERS.values())
    repeated(reading, "--column", 2, ("NAME", "HEADER"), f"NAME is one of: {names}")
    reading.add_argument(
        "--market",
        action="extend",
        nargs="+",
        default=[],
        metavar="HEADER",
        help='the columns that make up a market, which is then named as in "North / 2024"',
    )
    reading.add_argument(
        "--scale",
        type=scale,
        metavar="NUMBER",
        help="what 1 in the column of quantities or revenues stands for, such as 1000",
    )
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
    repeated(rows, "--same-market", "+", "MARKET", "these spellings are one market")
    repeated(rows, "--different-markets", "+", "MARKET", "these look alike, and are two markets")
    return parser


def in_flags(said: str | Exception) -> str:
    """A message of the library on one line, with the command's flags for its arguments."""
    return printable(" ".join(reword(said, _flag).split()))


def _flag(argument: Argument) -> str:
    flag = _WORDS.get(argument.name, f"--{argument.name.replace('_', '-')}")
    value = argument.value
    if value is None or value is True:
        return flag
    if isinstance(value, dict):
        pairs = ([str(USUAL_HEADERS.get(name, name)), header] for name, header in value.items())
        return " ".join(f"{flag} {shlex.join(pair)}" for pair in pairs)
    return f"{flag} {shlex.join(value if isinstance(value, list) else [value.replace('_', '-')])}"


def printable(text: str) -> str:
    """Without the characters by which a file's text could control a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)
