"""The package's own objects as JSON. Only the classes that are listed here can be rebuilt."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxbertrand.analysis.verdict import Verdict
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.nests import Nests
from jaxbertrand.demand.price import AbstractPriceUtility, LinearPrice, LogIncomePrice, LogPrice
from jaxbertrand.demand.utilities import FactoredUtility
from jaxbertrand.game.constraints import ConstraintEffects
from jaxbertrand.game.costs import AbstractCostCurve, LinearCosts, PowerCosts
from jaxbertrand.game.market import Market
from jaxbertrand.game.standard import Standard
from jaxbertrand.panels.calibration import Calibration
from jaxbertrand.panels.model import Agents, Model, Parameters, Source
from jaxbertrand.panels.panel import Panel, Record
from jaxbertrand.reports.exhibits import Exhibits
from jaxbertrand.reports.report import Report
from jaxbertrand.solvers.solution import History, Solution
from jaxbertrand.solvers.status import Status
from jaxbertrand.storage import values
from jaxbertrand.support import axes
from jaxbertrand.support.labels import Labels
from jaxbertrand.tables.formulas import Formula
from jaxbertrand.tables.frames import write_table
from jaxbertrand.tables.layout import Groups, Layout
from jaxbertrand.tables.terms import Design, Terms
from jaxbertrand.vertical.chain import Chain, Supply
from jaxbertrand.vertical.recovery import VerticalCosts
from jaxbertrand.vertical.solve import VerticalSolution

SAVED = (Market, Panel, Solution, VerticalSolution, VerticalCosts, Verdict, Report, Calibration)
# The names of these classes and of their fields are part of the format.
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *SAVED,
        *(MixedLogit, Nests, FactoredUtility, LinearPrice, LogPrice, LogIncomePrice, Labels),
        *(Standard, ConstraintEffects, Supply, Chain),
        *(LinearCosts, PowerCosts, Status, History, Exhibits, Record, Layout, Groups),
        *(Source, Model, Parameters, Agents, Design, Terms, Formula, dict),
    )
}


class UnknownClass(ValueError):
    """A file needs a class of the user's own, which has not been defined."""


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    def inner(part: Any) -> Any:
        return encode(part, arrays)

    if any(value is kind for kind in _CLASSES.values()):
        return {"class": value.__name__}
    if (plain := values.encode(value, inner, arrays)) is not NotImplemented:
        return plain
    ours = _CLASSES.get(name := type(value).__name__) is type(value)
    if not ours and not isinstance(value, AbstractPriceUtility | AbstractCostCurve):
        raise TypeError(f"Cannot save the {name} {value!r}. If it is a label, make it text.")
    fields = {key: inner(field) for key, field in _fields(value).items()}
    return {"object" if ours else "own object": [name, fields]}


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, Report):
        return {"exhibits": value._exhibits.complete(), "notes": value.notes}
    if isinstance(value, Labels):
        return vars(value)
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    # Devices belong to one process, and a table of the user's kind follows from its columns.
    return fields | {MixedLogit: {"mesh": None}, Calibration: {"fit": None}}.get(type(value), {})


def decode(node: Any, array: Any) -> Any:
    def inner(part: Any) -> Any:
        return decode(part, array)

    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind == "class":
        return _CLASSES[content]
    if kind not in ("object", "own object"):
        return values.decode(kind, content, inner, array)
    name, fields = content[0], {key: inner(field) for key, field in content[1].items()}
    return _build(_CLASSES[name] if kind == "object" else _own_class(name, fields), fields)


def _build(kind: Any, fields: dict[str, Any]) -> Any:
    if kind is Report:
        return Report._of(**fields)
    if kind is Formula:
        fields["trusted"] = False
    if kind is Calibration:
        fields["fit"] = write_table(fields["_fit"], fields["panel"].layout.backend)
    if not dataclasses.is_dataclass(kind):
        return kind(**fields)
    # Constructors check what a user gives, and take neither a batch nor a market that failed.
    built: Any = object.__new__(kind)  # type: ignore[arg-type]
    if set(fields) != {field.name for field in dataclasses.fields(kind)}:
        raise ValueError(f"its {type(built).__name__} has the fields {sorted(fields)}")
    vars(built).update(fields)
    if kind is Market:
        _check_market(built)
    return built


def _own_class(name: str, fields: dict[str, Any]) -> Any:
    """The latest class of that name and those fields that this process has defined."""

    def family(parent: Any) -> Iterator[Any]:
        for child in parent.__subclasses__():
            yield from (child, *family(child))

    for kind in reversed([*family(AbstractPriceUtility), *family(AbstractCostCurve)]):
        if kind.__name__ == name and {f.name for f in dataclasses.fields(kind)} == set(fields):
            return kind
    raise UnknownClass(
        f"The file uses a class of your own, {name}, with the fields {', '.join(fields)}. A file "
        "holds no code, so define or import that class before you load it."
    )


def _check_market(market: Market) -> None:
    """Compiled code trusts these shapes and positions."""
    *batch, draws, products = market.demand.shape
    lengths = {"T": [*batch], "S": [draws, 1], "J": [products, 1]}
    leaves = jax.tree.leaves(market)
    for leaf, letters in zip(leaves, axes.axis_names(market, len(batch)), strict=True):
        if any(n not in lengths.get(x, [n]) for x, n in zip(letters, leaf.shape, strict=True)):
            raise ValueError("its arrays do not fit together")
    nests = market.demand.nests
    positions = [(market.owners.index, market.owners.count)]
    positions += [] if nests is None else [(n.index, n.rho.shape[-1]) for n in nests.levels]
    for index, count in positions:
        if (
            index.shape != (*batch, products)
            or not 0 <= np.min(at := np.asarray(index)) <= at.max() < count
        ):
            raise ValueError("its firms or nests are out of range")
