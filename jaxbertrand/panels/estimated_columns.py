"""Columns that an estimate read, but that an edit of products does not act on.

Absorbed fixed effects are part of ξ, and costs are recovered from prices. So both stay with their
product, and an edit that would have moved them gets a warning.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.support import inputs
from jaxbertrand.support.labels import is_blank, label_array
from jaxbertrand.tables.frames import Table, spelling

UNKNOWN_GROUP = -1
_entrants: contextvars.ContextVar[list[np.ndarray] | None] = contextvars.ContextVar(
    "entrants", default=None
)


@contextlib.contextmanager
def watching_entrants() -> Iterator[list[Int[np.ndarray, "E D"]]]:
    """The absorbed groups of each product that an edit adds within the block."""
    seen: list[np.ndarray] = []
    token = _entrants.set(seen)
    try:
        yield seen
    finally:
        _entrants.reset(token)


@dataclasses.dataclass(frozen=True, eq=False)
class AbsorbedEffect:
    """One dimension of fixed effects, as estimated: its columns, and each row's group."""

    columns: dict[str, np.ndarray]
    codes: Int[np.ndarray, " N"]

    def groups_in(self, table: Table, rows: Int[np.ndarray, " E"]) -> Int[np.ndarray, " E"]:
        """The group of some `rows` of another table."""
        if not all(map(table.has, self.columns)):
            return np.full(rows.size, UNKNOWN_GROUP)
        first_rows = np.unique(self.codes, return_index=True)[1]
        known = zip(*(_spelt(cells[first_rows]) for cells in self.columns.values()), strict=True)
        groups = {labels: group for group, labels in enumerate(known)}
        wanted = zip(*(_spelt(_cells(table, name)[rows]) for name in self.columns), strict=True)
        return np.array([groups.get(labels, UNKNOWN_GROUP) for labels in wanted], int)


@dataclasses.dataclass(frozen=True, eq=False)
class EstimatedColumns:
    """The absorbed effects of demand, and the columns of the cost function, by header.

    A blank in such a column stands for any label that it does not have elsewhere.
    `rows` has each present product's row in those columns, or −1 if an edit added it.
    `cost_effects` are the columns whose fixed effects supply absorbed.
    """

    effects: Sequence[AbsorbedEffect]
    of_costs: dict[str, np.ndarray]
    rows: Int[np.ndarray, " N"] | None = None
    cost_effects: dict[str, np.ndarray] | None = None

    @classmethod
    def read(
        cls,
        table: Table,
        absorbed: Iterable[tuple[Sequence[str], Int[np.ndarray, " N"]]],
        of_costs: Iterable[str],
        cost_effects: Iterable[str],
    ) -> "EstimatedColumns":
        def columns(names: Iterable[str]) -> dict[str, np.ndarray]:
            concrete = (name for name in names if table.title(name) not in table.pending)
            return {name: _cells(table, name) for name in concrete}

        effects = [AbsorbedEffect(columns(names), np.asarray(codes)) for names, codes in absorbed]
        return cls(effects, columns(of_costs), cost_effects=columns(cost_effects) or None)

    def after_edit(
        self, table: Table, old_rows: Int[np.ndarray, " N"], has_costs: Bool[np.ndarray, " N"]
    ) -> "EstimatedColumns":
        """`old_rows` is each row's place before the edit, or −1. Some rows were given costs."""
        rows = self._rows(old_rows)
        for effect in self.effects:
            for name, cells in effect.columns.items():
                # A merger changes who owns a product, and not what it is.
                is_owner = table.title(name) == table.title("firm_ids")
                if not is_owner and (changed := _changed(table, name, cells, rows, 0)).any():
                    cause = (
                        "the label was edited, but its fixed effect was absorbed into xi, which "
                        f"stays as it was. Give the row a new xi, or estimate with C({name})"
                    )
                    inputs.warn(table.remark(name, changed.argmax(), cause))
        of_costs = dict(self.of_costs)
        for name, cells in self.of_costs.items():
            changed = _changed(table, name, cells, rows, rtol=1e-6)
            if (changed & ~has_costs).any():
                inputs.warn(
                    f"{name!r} is a term of the cost function, and was edited, but costs stay as "
                    "they were. Pass costs too: the panel's own to hold them, new ones, or after "
                    'estimate "supply" to move them by gamma.'
                )
            if changed.any():  # A further edit of the result is not warned of it again.
                del of_costs[name]
        return dataclasses.replace(self, of_costs=of_costs, rows=rows)

    def warn_about_cost_effects(self, table: Table, old_rows: Int[np.ndarray, " N"]) -> None:
        """Warn of an edit that `costs="supply"` cannot follow."""
        for name, cells in (self.cost_effects or {}).items():
            if (changed := _changed(table, name, cells, self._rows(old_rows), 0)).any():
                cause = (
                    "the label was edited, but its fixed effect on costs was absorbed into omega, "
                    f"which stays as it was. To move costs by it, estimate with C({name}) in supply"
                )
                inputs.warn(table.remark(name, changed.argmax(), cause))

    def _rows(self, old_rows: Int[np.ndarray, " N"]) -> Int[np.ndarray, " N"]:
        return old_rows if self.rows is None else np.where(old_rows < 0, -1, self.rows[old_rows])

    def entrants_effects(
        self, table: Table, is_new: Bool[np.ndarray, " N"], by_group: Float[Any, " G"] | None
    ) -> Any:
        """For each new row of `table`, the sum of its groups' entries of `by_group`."""
        if not self.effects or not is_new.any():
            return 0
        new = np.flatnonzero(is_new)
        groups = np.column_stack([effect.groups_in(table, new) for effect in self.effects])
        if (seen := _entrants.get()) is not None:
            seen.append(groups)
        if by_group is None:
            return 0
        xp = inputs.array_module(by_group)
        shifts = xp.asarray(self.dummies(groups), by_group.dtype) * xp.asarray(by_group)[None]
        return xp.where(is_new, shifts.sum(axis=1)[np.cumsum(is_new) - 1], 0)

    def dummies(self, groups: Int[np.ndarray, "E D"]) -> Float[np.ndarray, "E G"]:
        """Those of products in these groups. An unknown group counts as the mean of all rows."""
        blocks = []
        for effect, group in zip(self.effects, groups.T, strict=True):
            counts = np.bincount(effect.codes)
            own = group[:, None] == np.arange(counts.size)
            blocks.append(np.where(group[:, None] == UNKNOWN_GROUP, counts / counts.sum(), own))
        return np.hstack(blocks)


def _cells(table: Table, name: str) -> np.ndarray:
    return label_array(table.cells(name))


def _spelt(cells: np.ndarray) -> list[str]:
    """As text. A column of integers may have become one of floats."""

    def spelt(cell: Any) -> str:
        text = "" if is_blank(cell) else spelling(cell)
        return text.removesuffix(".0") if isinstance(cell, float) else text

    return list(map(spelt, cells.tolist()))


def _changed(
    table: Table, name: str, cells: np.ndarray, rows: Int[np.ndarray, " N"], rtol: float
) -> Bool[np.ndarray, " N"]:
    """The rows of `table` that were estimated with another value in a column."""
    if not table.has(name):
        return np.zeros(rows.size, bool)
    if table.title(name) in table.pending:  # A traced column is taken to have changed.
        return rows >= 0
    old = cells[rows]
    new = _cells(table, name)
    if old.dtype.kind in "biuf" and new.dtype.kind in "biuf":
        return (rows >= 0) & ~np.isclose(new, old, rtol, 0)
    labels = np.array(_spelt(new), object)
    if "" in (known := set(_spelt(cells))):
        labels[[label not in known for label in labels]] = ""
    return (rows >= 0) & np.not_equal(np.array(_spelt(old), object), labels)
