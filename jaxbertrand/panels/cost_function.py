"""The estimated cost function, by which `costs="supply"` moves costs with edited products."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.formulas.terms import Design, Terms
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.support import inputs
from jaxbertrand.tables.frames import Table


class GammaNeeded(Exception):
    """An interval left γ out, to save work, but its function uses the cost function."""


def asks_for_supply(changes: Mapping[str, Any]) -> bool:
    """Whether these arguments of `Panel.replace` have `costs="supply"`."""
    costs = changes.get("costs")
    if not isinstance(costs, str):
        return False
    if costs != "supply":
        raise TypeError(f'costs must be real numbers or "supply", got the text {costs!r}.')
    if "products" not in changes:
        raise ValueError('costs="supply" moves costs with an edit, so pass products=table too.')
    return True


@dataclasses.dataclass(frozen=True, eq=False)
class CostFunction:
    """Marginal cost, or its `log`, is the terms times γ, plus any absorbed effects and ω.

    Attributes:
        estimated: the terms in the data.
        current: the terms that each present product's cost reflects. They are NaN if not known.
        moved: whether an edit has moved costs by γ.
    """

    terms: Terms
    estimated: Design
    current: Float[Any, "N K"]
    log: bool
    moved: bool = False

    def after_edit(
        self, table: Table, old_rows: Int[np.ndarray, " N"], has_costs: Bool[np.ndarray, " N"]
    ) -> "CostFunction":
        """For an edit that costs did not follow. A cost that was given goes with the new terms."""
        current = self._carried(old_rows)
        if has_costs.any():
            with contextlib.suppress(ValueError):  # Such a table needs no terms of costs.
                new = self.terms.read(table, self.estimated).constant
                current = inputs.array_module(new, current).where(has_costs[:, None], new, current)
        return dataclasses.replace(self, current=current)

    def followed(
        self,
        table: Table,
        old_rows: Int[np.ndarray, " N"],
        old_costs: Float[Any, " M"],
        gamma: Float[Any, " K"] | None,
    ) -> tuple["CostFunction", Float[Any, " N"]]:
        """This function and the costs of the edited `table`, at the same ω.

        `old_rows` is each row's place before the edit, or −1 for a new product.
        """
        if gamma is None:
            raise GammaNeeded
        new = self.terms.read(table, self.estimated).constant
        is_new = old_rows < 0
        xp = inputs.array_module(new, self.current, old_costs, gamma)
        gamma = xp.asarray(gamma)
        costs = xp.asarray(old_costs)[old_rows]
        before = xp.where(is_new[:, None], new, self._carried(old_rows))
        shift = matmul(new - before, gamma)
        if xp is np:
            self._check(table, is_new, costs, before, shift)
            self._check_omega(table, is_new, costs, before @ gamma)
        moved = costs + (xp.where(costs > 0, costs, 0) * xp.expm1(shift) if self.log else shift)
        if is_new.any():
            moved = xp.where(is_new, self._of_entrants(table, is_new, matmul(new, gamma)), moved)
        return dataclasses.replace(self, current=new, moved=True), moved.astype(costs.dtype)

    def _carried(self, old_rows: Int[np.ndarray, " N"]) -> Float[Any, "N K"]:
        xp = inputs.array_module(self.current)
        return xp.where(old_rows[:, None] < 0, np.nan, self.current[old_rows])

    def _check(
        self, table: Table, is_new: np.ndarray, costs: Any, before: np.ndarray, shift: np.ndarray
    ) -> None:
        if (unknown := np.isnan(before).any(axis=1)).any():
            raise ValueError(
                f"products {table.row_name(unknown.argmax())} was added without the terms of the "
                'cost function, so its omega is not known, and costs="supply" cannot move its cost.'
            )
        if self.log and (unlogged := (costs <= 0) & (shift != 0)).any():
            inputs.warn(
                f"The cost of {table.list_rows(np.flatnonzero(unlogged))} is not positive, so it "
                "has no log for the cost function to move. It stays as it was."
            )
        if inputs.is_concrete(given := table.optional("costs")):
            differs = ~is_new & ~np.isnan(given) & ~np.isclose(given, costs, rtol=1e-4, atol=0)
            if differs.any():
                cause = 'it is not used, since costs="supply" moves the panel\'s own cost'
                inputs.warn(table.remark("costs", differs.argmax(), cause))

    def _check_omega(
        self, table: Table, is_new: np.ndarray, costs: np.ndarray, explained: np.ndarray
    ) -> None:
        """Only a new product without a cost has a use for that column."""
        omega = table.optional("omega")
        if not inputs.is_concrete(omega, given := table.optional("costs")):
            return
        with np.errstate(all="ignore"):
            own = (np.log(costs) if self.log else costs) - explained
        differs = np.abs(omega - own) > 1e-4 * (np.abs(explained) + np.abs(own))
        unused = np.where(is_new, ~np.isnan(omega) & ~np.isnan(given), differs)
        if unused.any():
            cause = (
                "it is not used, since a product keeps its own omega, and a new one its given "
                "cost. To change a cost, replace costs"
            )
            inputs.warn(table.remark("omega", unused.argmax(), cause))

    def _of_entrants(
        self, table: Table, is_new: Bool[np.ndarray, " N"], explained: Float[Any, " N"]
    ) -> Float[Any, " N"]:
        """Their column of costs, or else the function at their column of ω."""
        given = table.optional("costs")
        omega = table.optional("omega")
        if not self.terms.intercept:  # Absorbed effects would be part of ω, and are not kept.
            omega = np.full(table.length, np.nan)
        if inputs.is_concrete(given, omega):
            lacking = is_new & np.isnan(given) & np.isnan(omega)
            if lacking.any():
                choices = "'costs' or 'omega'" if self.terms.intercept else "'costs'"
                raise ValueError(
                    f"products {table.row_name(lacking.argmax())} is a new product, so it needs a "
                    f"number in a column {choices}. The other rows may leave it blank."
                )
        xp = inputs.array_module(explained, given, omega)
        predicted = explained + xp.where(xp.isnan(omega), 0, omega)
        return xp.where(xp.isnan(given), xp.exp(predicted) if self.log else predicted, given)
