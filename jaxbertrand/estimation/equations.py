"""The linear parts of the model: regressors, instruments and fixed effects of demand and supply."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.fitting.gmm import first_collinear
from jaxbertrand.formulas.formula import normal_label
from jaxbertrand.formulas.terms import Columns
from jaxbertrand.numerics.fixed_effects import Effect, demean
from jaxbertrand.numerics.linear import factorise
from jaxbertrand.panels.model import Model
from jaxbertrand.specification.specification import Specification
from jaxbertrand.support.display import counted, listing
from jaxbertrand.support.inputs import array_module, is_concrete


class Equation(NamedTuple):
    """An outcome is `regressors` times linear parameters, plus fixed effects and an error.

    The fixed effects have been taken out of both matrices, and each has been made orthonormal, so
    that such terms as a calendar year cost no digits. `to_terms` takes coefficients on these
    regressors to those on the user's.
    """

    regressors: Float[Any, "N K"]
    instruments: Float[Any, "N M"]
    effects: tuple[Effect, ...]
    to_terms: Float[Any, "K K"]


@dataclasses.dataclass(frozen=True)
class Side:
    """An equation as the user stated it. `regressors` are those that are concentrated out."""

    name: str
    regressors: Columns
    exogenous: Columns
    excluded: Columns
    effects: tuple[Effect, ...]

    def equation(self, dtype: np.dtype) -> Equation:
        """Checked for collinearity."""
        exogenous = self.exogenous
        excluded = self.excluded
        named = {normal_label(label) for label in exogenous.labels}
        excluded = excluded.where([normal_label(label) not in named for label in excluded.labels])
        if "1" in excluded.labels and self._spans_a_constant():  # A formula has one unasked.
            excluded = excluded.where([label != "1" for label in excluded.labels])
        regressors, triangle = self._basis("term", self.regressors)
        instruments, _ = self._basis("instrument", exogenous.beside(excluded))
        to_terms = factorise("inv", triangle)
        return Equation(
            regressors.astype(dtype),
            instruments.astype(dtype),
            self.effects,
            to_terms.astype(dtype),
        )

    def _basis(self, kind: str, columns: Columns) -> tuple[Float[Any, "N K"], Float[Any, "K K"]]:
        """Q and R, with a mean square of 1 in each column of Q. Collinear columns give NaN."""
        values = self._absorbed(kind, columns)
        xp = array_module(values)
        scale = len(values) ** 0.5
        basis, triangle = factorise("qr", values)
        least = xp.finfo(basis.dtype).eps ** 0.6 * xp.sqrt((columns.values**2).sum(axis=0))
        return xp.where(
            (abs(xp.diagonal(triangle)) > least).all(), scale * basis, np.nan
        ), triangle / scale

    def _spans_a_constant(self) -> bool:
        if not is_concrete(self.exogenous.values):
            return bool(self.effects)
        columns = np.column_stack([self.exogenous.values, np.ones(len(self.exogenous.values))])
        return first_collinear(columns, demean(self.effects, columns)) is not None

    def _absorbed(self, kind: str, columns: Columns) -> Float[Any, "N K"]:
        values = demean(self.effects, columns.values)
        if not is_concrete(values):
            return values
        if not np.isfinite(values).all():
            raise ValueError(f"The fixed effects of {self.name} could not be absorbed.")
        if (k := first_collinear(columns.values, values)) is not None:
            raise ValueError(
                f"The {self.name} {kind} {columns.labels[k]!r} is collinear with "
                f"{_partners(columns.labels, values, k, bool(self.effects))}. Drop it."
            )
        return values


def _partners(labels: Sequence[str], values: np.ndarray, k: int, has_effects: bool) -> str:
    """What column k is a combination of."""
    size = np.linalg.norm(values, axis=0)
    weights = np.linalg.lstsq(values[:, :k], values[:, k])[0] * size[:k]
    varies = size[k] > 1e-9 * size.max()
    names = [
        repr(labels[int(j)]) for j in np.flatnonzero(varies & (np.abs(weights) > 1e-6 * size[k]))
    ]
    parts = [listing(names, 8)] * bool(names) + ["the fixed effects"] * has_effects
    return " and ".join(parts) or "nothing, since it is 0 in every row"


def demand_terms(model: Model) -> Columns:
    """The linear terms at the observed prices. The income form is no part of mean utility."""
    linear = model.linear
    paid = model.price_term
    values = linear.constant if paid is None else linear.constant + linear.loading * paid[:, None]
    return Columns(list(linear.labels), values)


def sides_of(model: Specification, concentrated: Bool[np.ndarray, " K1"]) -> list[Side]:
    """Demand, and supply if the model has it."""
    demand = model._model
    stated = model._estimation
    stated.check_exogenous(*(terms.formula for terms in demand.terms))
    terms = demand_terms(demand)
    forms = demand.linear.forms
    exogenous = Columns(terms.labels, demand.linear.constant).where(
        [k not in forms for k in terms.labels]
    )
    sides = [
        Side(
            "demand",
            terms.where(concentrated),
            exogenous,
            stated.excluded("demand"),
            stated.effects("demand"),
        )
    ]
    if (costs := stated.cost_terms()) is not None:
        sides.append(
            Side("supply", costs, costs, stated.excluded("supply"), stated.effects("supply"))
        )
    return sides


def check_enough_instruments(
    sides: Sequence[Side], equations: Sequence[Equation], nonlinear: Sequence[str], further: int
) -> None:
    """Raise unless there is a moment for each parameter, with so many `further` ones.

    `nonlinear` names the searched parameters that are free.
    """
    spare = [e.instruments.shape[1] - e.regressors.shape[1] for e in equations]
    if spare[0] >= 0 and sum(spare) + further >= len(nonlinear):
        return
    demand = sides[0]
    needy = [label for label in demand.regressors.labels if label not in demand.exogenous.labels]
    needy += nonlinear if spare[0] >= 0 or len(sides) == 1 else []
    have = sum(e.instruments.shape[1] for e in equations[: 1 if spare[0] < 0 else None])
    have -= sum(len(side.exogenous.labels) for side in sides[: 1 if spare[0] < 0 else None])
    others = f" and {counted(further, 'other moment')}" * (further > 0 and spare[0] >= 0)
    raise ValueError(
        f"There are too few instruments: {counted(have, 'excluded instrument')}{others} for "
        f"{counted(len(needy), 'parameter')} ({listing(needy, 12)}). Add columns "
        "demand_instruments0, demand_instruments1, ... to products, or pass instruments= to "
        "Specification, or start fewer parameters away from 0."
    )
