"""The parts of a specification that only estimation reads: supply, instruments, fixed effects."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxbertrand.estimation.fixed_effects import Effect
from jaxbertrand.tables.formulas import Formula
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.terms import Columns, read_columns

SideName = Literal["demand", "supply"]
_COSTS_TYPES = ("linear", "log")


@dataclasses.dataclass(frozen=True, eq=False)
class Estimation:
    """Formulas and column names by side. Their columns are read when they are needed."""

    table: Table
    supply: Formula | None
    costs_type: str
    instruments: dict[SideName, Formula | None]
    absorbed: dict[SideName, list[str]]

    @classmethod
    def parse(
        cls,
        table: Table,
        absorb: str | Sequence[str] | None,
        instruments: str | Sequence[str] | None,
        supply: str | Sequence[str] | None,
        costs_type: str,
        supply_instruments: str | Sequence[str] | None,
        supply_absorb: str | Sequence[str] | None,
    ) -> "Estimation":
        if costs_type not in _COSTS_TYPES:
            raise ValueError(f"costs_type must be one of {_COSTS_TYPES}, got {costs_type!r}.")
        of_supply = supply_instruments is not None or supply_absorb is not None
        if supply is None and (of_supply or costs_type != "linear"):
            raise ValueError(
                "costs_type, supply_instruments and supply_absorb need a supply formula."
            )

        def formula(name: str, terms: str | Sequence[str] | None) -> Formula | None:
            return None if terms is None else Formula.parse(name, terms, table)

        costs = formula("supply", supply)
        if costs is not None and any(map(table.is_price, costs.variables)):
            raise ValueError("supply involves prices; marginal cost may not depend on them.")
        return cls(
            table,
            costs,
            costs_type,
            {
                "demand": formula("instruments", instruments),
                "supply": formula("supply_instruments", supply_instruments),
            },
            {"demand": _columns(absorb, table), "supply": _columns(supply_absorb, table)},
        )

    @property
    def variables(self) -> set[str]:
        formulas = (f for f in (self.supply, *self.instruments.values()) if f is not None)
        absorbed = (name for names in self.absorbed.values() for name in names)
        return {*(name for formula in formulas for name in formula.variables), *absorbed}

    def effects(self, side: SideName) -> tuple[Effect, ...]:
        labels = (self.table.labels(name) for name in self.absorbed[side])
        return tuple(Effect.of(codes, np.dtype(float)) for _, codes in labels)

    def cost_terms(self) -> Columns | None:
        if self.supply is None:
            return None
        terms = read_columns(self.supply, self.table)
        return terms.where([label != "1" or not self.absorbed["supply"] for label in terms.labels])

    def excluded(self, side: SideName) -> Columns:
        """By default they are PyBLP's columns, such as demand_instruments0."""
        if (formula := self.instruments[side]) is not None:
            return read_columns(formula, self.table)
        if (parts := self.table.numbered(f"{side}_instruments")) is None:
            return Columns([], np.zeros((self.table.length, 0)))
        names = list(parts.columns)
        return Columns(
            names, np.column_stack([parts.numbers(name) for name in names]).astype(float)
        )


def _columns(absorb: str | Sequence[str] | None, table: Table) -> list[str]:
    """A column, a list of them, or a sum as PyBLP writes it, such as "C(city) + C(year)"."""
    if absorb is None:
        return []
    if isinstance(absorb, str) and not table.has(absorb):
        absorb = [re.sub(r"^C\((.+)\)$", r"\1", part.strip()) for part in absorb.split("+")]
    names = [absorb] if isinstance(absorb, str) else list(absorb)
    if not all(isinstance(name, str) for name in names):
        raise TypeError("absorb must be the name of a column of products, or a list of such names.")
    for name in names:
        table.labels(name)
    return names
