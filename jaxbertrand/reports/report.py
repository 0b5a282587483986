"""The result of a comparison."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

from jaxbertrand.reports import html, spreadsheets, summary
from jaxbertrand.reports.exhibits import NAMES, Exhibits
from jaxbertrand.support.display import Block, Printable
from jaxbertrand.support.entries import finder
from jaxbertrand.support.inputs import collect_warnings
from jaxbertrand.support.writing import replacing

Path = str | os.PathLike[str]


def _exhibit(name: str, meaning: str) -> Any:
    return property(lambda report: report._exhibits.table(name), doc=meaning)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Report(Printable):
    """Tables of the kind that the panel came from, with `_before` and `_after` columns.

    The tables of results have a `flag`. It is "ok" if on both sides the solve converged, and
    `verify` found the prices stationary and unbeaten. It is "failed" if a solve failed, "beaten" if
    `verify` found either side to be no equilibrium, and "unverified" if it did not run. Numbers
    from a failed solve are NaN. The printed summary keeps the flags apart.

    Attributes:
        products: prices, shares, profits and tax, in the product table's row order.
        firms: shares and profits, for each market and each firm as it is after the change.
        markets: price changes, surplus, profit, tax, HHI, status and verdict. `baseline_gap` is
            the largest relative gap between a baseline price and the observed one.
        notes: each warning that was given when the baseline was built, or in the comparison.

    Examples:
        >>> panel = jb.calibrate(jb.example_sheet()).panel
        >>> merged = panel.replace(firms={"B": "A"})
        >>> print(np.round(jb.compare(panel, merged).screens.guppi.to_numpy(), 3))
        [0.134 0.074 0.   ]
    """

    products: Any
    firms: Any
    markets: Any
    notes: tuple[str, ...] = ()
    _exhibits: Any = None

    _MOST_ROWS = 30

    parties = _exhibit(
        "parties", "Prices, shares and profits of the products that each firm had before."
    )
    screens = _exhibit("screens", "Margins, diversion, UPP and GUPPI, as from `merger_screens`.")
    substitution = _exhibit(
        "substitution", "The baseline's elasticity and diversion for each pair of products."
    )
    substitution_by_firm = _exhibit("substitution_by_firm", "The same for each pair of firms.")
    monopolist_test = _exhibit(
        "monopolist_test", "The `hypothetical_monopolist` test on the candidate market, at 5%."
    )
    assumptions = _exhibit("assumptions", "What the comparison assumes and changes, in sentences.")
    ranking = _exhibit(
        "ranking", "The markets from the worst down, with the guidelines' thresholds."
    )
    sensitivity = _exhibit("sensitivity", "The finding when a calibration's inputs are varied.")
    intervals = _exhibit(
        "intervals", "95% intervals for the finding, if demand is from `estimate`."
    )
    break_even = _exhibit(
        "break_even", "The cut in the merged firm's costs that makes consumers whole."
    )
    inputs = _exhibit("inputs", "Which inputs were given, and which were fitted.")
    provenance = _exhibit("provenance", "The source file, the date, the version and the command.")
    fit = _exhibit("fit", "Each target of a calibration beside the model's value.")
    scenarios = _exhibit(
        "scenarios", "The merger alone, with its savings and with each remedy, side by side."
    )
    remedies = _exhibit("remedies", "The table of `find_remedies`, after `with_remedies`.")

    def with_remedies(
        self, *, buyers: Any = None, most: int = 3, by_market: bool = False
    ) -> "Report":
        """A copy whose finding, tables and files also have the best divestitures.

        Args:
            buyers, most, by_market: as in `find_remedies`.

        Examples:
            >>> panel = jb.calibrate(jb.example_sheet()).panel
            >>> report = jb.compare(panel, panel.replace(firms={"B": "A"}))
            >>> print(report.with_remedies(most=1).scenarios.scenario.tolist())
            ['The merger alone', 'A new firm buys a']
        """
        with collect_warnings() as notes:
            exhibits = self._exhibits.with_remedies(buyers, most, by_market)
        return report_of(exhibits, (*self.notes, *notes))

    def to_csv(self, path: Path, table: str = "products") -> None:
        """Write one table as CSV. Text that a spreadsheet would run gets an apostrophe in front.

        Args:
            path: the file, which is replaced only once the new one is complete.
            table: the name of any of the report's tables.
        """
        finder("table", list(NAMES))(table)
        if isinstance(columns := self._exhibits.columns(table), str):
            raise ValueError(columns)
        with replacing(path) as file:
            spreadsheets.write_csv(table, columns, file)

    def to_excel(self, path: Path) -> None:
        """Write a workbook with the finding, the warnings, and a sheet for each table.

        Args:
            path: the file, which is replaced only once the new one is complete.
        """
        with replacing(path) as file:
            spreadsheets.write_workbook(self._exhibits, self.notes, file)

    def to_html(self, path: Path, title: str = "Simulated change in prices") -> None:
        """Write a page with the tables and charts, which needs no other file and no network.

        Args:
            path: the file, which is replaced only once the new one is complete.
        """
        with replacing(path) as file:
            page = html.render(self._exhibits, self.notes, title)
            file.write(page.encode("utf-8", "replace"))

    def _blocks(self) -> Sequence[Block]:
        return summary.printed(self._exhibits, self.notes)


def report_of(exhibits: Exhibits, notes: Sequence[str]) -> Report:
    return Report(
        products=exhibits.table("products"),
        firms=exhibits.table("firms"),
        markets=exhibits.table("markets"),
        notes=tuple(dict.fromkeys(notes)),
        _exhibits=exhibits,
    )


def exhibits_of(report: Report) -> Exhibits:
    """The report's tables as NumPy columns, for plots, sweeps and the command."""
    return report._exhibits
