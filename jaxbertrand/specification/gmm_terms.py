"""The parts of a specification that only estimation reads: supply, instruments, fixed effects."""

import dataclasses
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Int

from jaxbertrand.formulas.formula import Formula
from jaxbertrand.formulas.terms import TermMatrix, read_columns, terms_reading
from jaxbertrand.numerics.fixed_effects import Effect
from jaxbertrand.support.entries import suggestion
from jaxbertrand.support.inputs import array_module
from jaxbertrand.support.labels import as_list
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.shares import has_quantities

SideName = Literal["demand", "supply"]
_COSTS_TYPES = ("linear", "log")
_ENDOGENOUS = (
    "which are no instrument for themselves. For costs that depend on sales, name that column in "
    "endogenous, or give estimate a parameter of your own that changes the cost_curve."
)


@dataclasses.dataclass(frozen=True, eq=False)
class GmmTerms:
    """Formulas and headers for demand and for supply, whose columns are read when needed."""

    table: Table
    supply: Formula | None
    costs_type: str
    instruments: dict[SideName, Formula | None]
    absorbed: dict[SideName, list[list[str]]]
    """For each dimension of fixed effects, the columns that together label its groups."""
    changed: frozenset[str] = frozenset()
    """The headers of the columns that differ from those of the first table."""
    first: Table | None = None
    """That table, if this one is an edit of it."""
    first_columns: dict[Formula, TermMatrix] = dataclasses.field(default_factory=dict)
    """What formulas gave on the first table."""
    endogenous: frozenset[tuple[str, str]] = frozenset()
    """Each term that uses an `endogenous` column, by the name of its formula and its label."""
    sales_in_costs: frozenset[str] = frozenset()
    """The header of shares or of quantities, if supply has them as an endogenous column."""

    @classmethod
    def parse(
        cls,
        table: Table,
        of_demand: Sequence[Formula],
        absorb: str | Sequence[str] | None,
        instruments: str | Sequence[str] | None,
        supply: str | Sequence[str] | None,
        costs_type: str,
        supply_instruments: str | Sequence[str] | None,
        supply_absorb: str | Sequence[str] | None,
        endogenous: str | Sequence[str],
    ) -> "GmmTerms":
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
        excluded: dict[SideName, Formula | None] = {
            "demand": formula("instruments", instruments),
            "supply": formula("supply_instruments", supply_instruments),
        }
        formulas = [*of_demand, *filter(None, [costs])]
        titles = _endogenous_columns(endogenous, table, formulas, filter(None, excluded.values()))
        return cls(
            table,
            costs,
            costs_type,
            excluded,
            {"demand": _dimensions(absorb, table), "supply": _dimensions(supply_absorb, table)},
            sales_in_costs=frozenset() if costs is None else _sales_in(costs, table, titles),
            endogenous=frozenset(
                (terms.name, label)
                for terms in formulas
                for label in terms_reading(terms, table, titles)
            ),
        )

    def endogenous_in(self, formula: str) -> list[str]:
        """The labels of such terms in "linear", "random" or "supply"."""
        return [label for name, label in self.endogenous if name == formula]

    @property
    def variables(self) -> set[str]:
        formulas = (f for f in (self.supply, *self.instruments.values()) if f is not None)
        names = {name for formula in formulas for name in formula.variables} | self.labelled()
        return {name for name in names if self.table.title(name) not in self.sales_in_costs}

    def labelled(self, *others: Formula) -> set[str]:
        """The columns that are absorbed, or that these formulas or `others` take as categories."""
        formulas = [f for f in (self.supply, *self.instruments.values(), *others) if f is not None]
        names = {name for f in formulas for name in f.variables if f.is_category(name)}
        return names.union(*self.absorbed["demand"], *self.absorbed["supply"])

    def check_exogenous(self, *others: Formula) -> None:
        """Raise if the supply formula or `others` involve quantities that stand for shares."""
        table = self.table
        if not has_quantities(table):
            return
        supply = None if table.title("quantities") in self.sales_in_costs else self.supply
        for formula in filter(None, (supply, *others)):
            if table.title("quantities") in map(table.title, formula.variables):
                raise ValueError(f"{formula.name} involves quantities, {_ENDOGENOUS}")

    def with_table(self, table: Table, changed: Collection[str]) -> "GmmTerms":
        """For other numbers. A matrix of instruments among them takes the place of a formula."""
        formulas = {
            k: None if f"{k}_instruments" in changed else f for k, f in self.instruments.items()
        }
        titles = frozenset(map(table.title, changed))
        return dataclasses.replace(
            self, table=table, instruments=formulas, changed=titles, first=self.table
        )

    def _read(self, formula: Formula, first: Table | None = None) -> TermMatrix:
        if self.changed.intersection(map(self.table.title, formula.variables)):
            return read_columns(formula, self.table, first)
        if formula not in self.first_columns:
            self.first_columns[formula] = read_columns(formula, self.table)
        return self.first_columns[formula]

    def effects(self, side: SideName) -> tuple[Effect, ...]:
        return tuple(
            joint_effect(*(self.table.labels(name)[1] for name in names))
            for names in self.absorbed[side]
        )

    def cost_terms(self) -> TermMatrix | None:
        if self.supply is None:
            return None
        terms = self._read(self.supply, self.first)
        return terms.without("1") if self.absorbed["supply"] else terms

    def excluded(self, side: SideName) -> TermMatrix:
        """By default they are PyBLP's columns, such as demand_instruments0."""
        if (formula := self.instruments[side]) is not None:
            return self._read(formula)
        return self.numbered(f"{side}_instruments")

    def numbered(self, stem: str) -> TermMatrix:
        """The columns whose names are this and 0, 1, and so on."""
        table = self.table
        if table.has(stem):  # One wide column holds them all.
            table = table.numbered(stem) or table
        names = table.consecutive_names(stem)
        columns = [table.array(name) for name in names]
        if not columns:
            return TermMatrix(names, np.zeros((table.length, 0)))
        values = array_module(columns).stack(columns, axis=1)
        return TermMatrix(names, values.astype(float))


def _sales_in(costs: Formula, table: Table, endogenous: set[str]) -> frozenset[str]:
    """The headers of shares or quantities that costs depend on."""
    used = set(map(table.title, costs.variables))
    names = ("shares", "quantities") if has_quantities(table) else ("shares",)
    sales = used.intersection(map(table.title, names))
    if table.title("shares") in sales - endogenous:
        raise ValueError(f"supply involves shares, {_ENDOGENOUS}")
    return frozenset(sales & endogenous)


def _endogenous_columns(
    given: Any, table: Table, terms: Sequence[Formula], instruments: Iterable[Formula]
) -> set[str]:
    """Their headers, without that of prices. Each must be in some `terms`, and in no instrument."""
    names = as_list(given)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f'endogenous must be a list of columns such as ["adverts"], got {given!r}.')
    used = [name for formula in terms for name in formula.variables]
    for name in names:
        if not table.is_price(name) and table.title(name) not in map(table.title, used):
            raise ValueError(
                f"endogenous has {name!r}, which is not a column that linear, random or supply "
                f"uses.{suggestion(name, used)} Name the column itself, and not a term."
            )
    titles = {table.title(name) for name in names}
    for formula in instruments:
        if faults := [name for name in formula.variables if table.title(name) in titles]:
            raise ValueError(f"{formula.name} involves {faults[0]!r}, which is endogenous.")
    return titles - {table.title("prices")}


def joint_effect(*codes: Int[np.ndarray, " N"]) -> Effect:
    """The groups of rows that share all of these codes."""
    joint = codes[0]
    for more in codes[1:]:
        joint = np.unique(joint * (more.max() + 1) + more, return_inverse=True)[1]
    return Effect.of(joint, np.dtype(float))


def _dimensions(absorb: str | Sequence[str] | None, table: Table) -> list[list[str]]:
    """From a column, a list, or a formula as PyBLP writes it, such as "C(city):C(year) + C(firm)".

    The effects of a:b include those of a and of b, so a*b and a/b mean the same.
    """
    if absorb is None:
        return []
    items = [absorb] if isinstance(absorb, str) else list(absorb)
    if not all(isinstance(item, str) for item in items):
        raise TypeError("absorb must be the name of a column of products, or a list of such names.")

    def split(text: str, operators: str) -> list[str]:
        return [text] if table.has(text) else [part.strip() for part in re.split(operators, text)]

    def column(factor: str) -> str:
        name = factor if table.has(factor) else re.sub(r"^C\((.+)\)$", r"\1", factor).strip("` ")
        if not table.has(name) and name.count("(") != name.count(")"):
            raise ValueError(
                f"Cannot absorb {absorb!r}: expected a sum of columns and their interactions, "
                'without other brackets, such as "C(city):C(year) + C(firm)".'
            )
        table.labels(name)
        return name

    terms = (term for item in items for term in split(item, r"\+"))
    return [list(map(column, split(term, "[:*/]"))) for term in terms]
