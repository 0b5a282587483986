"""How the effects of a change depend on an uncertain input of the calibration."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxbertrand.calibration.calibrate import Calibration, calibrate
from jaxbertrand.panels.panel import Panel
from jaxbertrand.reports.comparison import compare
from jaxbertrand.reports.outcomes import is_sound
from jaxbertrand.reports.report import Report, exhibits_of
from jaxbertrand.support import inputs
from jaxbertrand.support.display import Block, Printable
from jaxbertrand.support.labels import label_array
from jaxbertrand.support.progress import waiting
from jaxbertrand.tables.dataframes import write_table
from jaxbertrand.tables.frames import Table

_INPUTS = (
    "market_elasticity",
    "outside_share",
    "diversions",
    "margins",
    "rho",
    "subnest_rho",
    "spread",
)
_NUMBERS = ("alpha", "rho", "outside_share", "largest_gap", "price_change", "surplus_change")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep(Printable):
    """The effects of a change at each value of an input.

    Attributes:
        table: a row for each `value` and market, with the calibrated parameters, the largest
            relative gap to a target, the report's flag and effects, and any `notes`. The flag is
            "uncalibrated" if that value could not be calibrated, and then the notes say why.

    Examples:
        >>> values = {"margins": [{"a": 0.25}, {"a": 0.35}]}
        >>> result = jb.sweep(jb.example_sheet(), {"firms": {"B": "A"}}, values)
        >>> print(np.round(result.table.alpha.to_numpy(), 3))
        [0.5   0.357]
    """

    table: Any
    _name: str
    _columns: dict[str, np.ndarray]

    def _blocks(self) -> Sequence[Block]:
        columns = self._columns
        blocks = []
        counted = is_sound(columns["flag"])
        if counted.any():
            prices = columns["price_change"][counted]
            surplus = columns["surplus_change"][counted]
            blocks.append(
                f"Over {self._name}, a market's mean price changes by {prices.min():+.2%} to "
                f"{prices.max():+.2%}, and its consumer surplus by {surplus.min():+.4g} to "
                f"{surplus.max():+.4g}."
            )
        if not counted.all():
            blocks.append(
                f"{np.sum(~counted)} of {counted.size} rows are left out of that range; see their "
                "flags."
            )
        notes = [f"Note: {note}" for note in dict.fromkeys(columns["notes"]) if note]
        return [*blocks, *notes, {k: v for k, v in columns.items() if k != "notes"}]


def sweep(
    products: Any,
    change: Mapping[str, Any] | Callable[[Panel], Panel],
    over: Mapping[str, Sequence[Any]],
    *,
    verify: bool = True,
    **targets: Any,
) -> Sweep:
    """Calibrate at each value of one input, make the same change, and tabulate its effects.

    Args:
        products: the table or the path for `calibrate`.
        change: the arguments of `Panel.replace`, such as `{"firms": {"B": "A"}}`, or a function
            from a calibrated panel to the changed one.
        over: an argument of `calibrate` and its values, as in `{"market_elasticity": [-1, -2]}`.
        verify: as in `compare`.
        targets: the other arguments of `calibrate`.

    Examples:
        >>> values = {"margins": [{"a": 0.25}, {"a": 0.35}]}
        >>> result = jb.sweep(jb.example_sheet(), {"firms": {"B": "A"}}, values)
        >>> print(np.round(result.table.price_change.to_numpy(), 3))
        [0.055 0.076]
    """
    if not isinstance(over, Mapping) or len(over) != 1 or next(iter(over)) not in _INPUTS:
        raise ValueError(f"over must map one of {_INPUTS} to its values, got {over!r}.")
    name = next(iter(over))
    values = over[name]
    if name in targets or isinstance(values, Mapping) or not np.iterable(values) or not len(values):
        raise ValueError(f"Give {name} once, in over, as a list of values.")
    rows: list[dict[str, Any]] = []
    errors = []
    warned: list[str] = []
    for value in values:
        shown = {"value": value if np.isscalar(value) else str(value)}
        with inputs.holding_warnings(warned), waiting(f"{name} = {value}"):
            try:
                calibration = calibrate(products, **targets, **{name: value})
            except ValueError as error:
                errors.append(error)
                warned.append(str(error))
                blank = dict.fromkeys(_NUMBERS, np.nan) | {"notes": str(error)}
                rows.append(shown | {"market_ids": None, "flag": "uncalibrated"} | blank)
                continue
            panel = calibration.panel
            with inputs.collect_warnings() as notes:
                changed = panel.replace(**change) if isinstance(change, Mapping) else change(panel)
            report = compare(panel, changed, verify=verify)
        rows += [shown | row for row in _by_market(calibration, report, notes)]
    if len(errors) == len(values):
        raise errors[0]
    for note in dict.fromkeys(warned):
        inputs.warn(f"At some values of {name}: {note}")
    columns = {key: label_array([row[key] for row in rows]) for key in rows[0]}
    is_path = isinstance(products, str | os.PathLike)
    backend = None if is_path else Table("products", products, {}).backend
    return Sweep(write_table(columns, backend), name, columns)


def _by_market(calibration: Calibration, report: Report, notes: list[str]) -> list[dict[str, Any]]:
    """A row for each market, with the calibrated parameters and the report's effects."""
    fit: Any = calibration.panel.record.fit
    effects = exhibits_of(report).tables["markets"]
    rows = []
    for t, market in enumerate(calibration.panel.market_ids.tolist()):
        gaps = fit["gap"][[label == market for label in fit["market_ids"].tolist()]]
        row = {
            "market_ids": market,
            "flag": effects["flag"][t],
            "alpha": calibration.alpha,
            "rho": calibration.rho,
            "outside_share": np.atleast_1d(calibration.outside_share)[t],
            "largest_gap": np.abs(gaps).max(initial=0),
            "price_change": effects["price_change"][t],
            "surplus_change": effects["surplus_change"][t],
            "notes": " ".join([*report.notes, *notes]),
        }
        rows.append(row)
    return rows
