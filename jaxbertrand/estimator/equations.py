"""The linear parts of the model: regressors, instruments and fixed effects of demand and supply."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.estimation.fixed_effects import Effect, demean
from jaxbertrand.estimation.gmm import first_collinear
from jaxbertrand.panels.specification import Specification
from jaxbertrand.support.display import counted, listing
from jaxbertrand.tables.formulas import normal_label
from jaxbertrand.tables.terms import PRICE_SCALES, Columns


class Equation(NamedTuple):
    """An outcome is `regressors` times linear parameters, plus fixed effects and an error.

    The fixed effects have been taken out of both matrices, and the instruments have been scaled.
    """

    regressors: Float[Any, "N K"]
    instruments: Float[Any, "N M"]
    effects: tuple[Effect, ...]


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
        exogenous, excluded = self.exogenous, self.excluded
        named = {normal_label(label) for label in exogenous.labels}
        excluded = excluded.where([normal_label(label) not in named for label in excluded.labels])
        if "1" in excluded.labels and self._spans_a_constant():  # A formula has one unasked.
            excluded = excluded.where([label != "1" for label in excluded.labels])
        regressors = self._absorbed("term", self.regressors)
        instruments = self._absorbed("instrument", exogenous.beside(excluded))
        instruments = instruments / np.sqrt(np.mean(instruments**2, axis=0))
        return Equation(regressors.astype(dtype), instruments.astype(dtype), self.effects)

    def _spans_a_constant(self) -> bool:
        columns = np.column_stack([self.exogenous.values, np.ones(len(self.exogenous.values))])
        return first_collinear(columns, demean(self.effects, columns)) is not None

    def _absorbed(self, kind: str, columns: Columns) -> Float[np.ndarray, "N K"]:
        values = demean(self.effects, columns.values)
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


def sides_of(model: Specification, concentrated: Bool[np.ndarray, " K1"]) -> list[Side]:
    """Demand, and supply if the model has it."""
    demand, stated = model._model, model._estimation
    linear = demand.linear
    paid = PRICE_SCALES.get(demand.form, np.zeros_like)(demand.prices)
    terms = Columns(list(linear.labels), linear.constant + linear.loading * paid[:, None])
    exogenous = terms.where([label not in linear.forms for label in terms.labels])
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
    sides: Sequence[Side], equations: Sequence[Equation], nonlinear: Sequence[str]
) -> None:
    """Raise unless there is a moment for each parameter. `nonlinear` names those that are free."""
    spare = [e.instruments.shape[1] - e.regressors.shape[1] for e in equations]
    if spare[0] >= 0 and sum(spare) >= len(nonlinear):
        return
    demand = sides[0]
    needy = [label for label in demand.regressors.labels if label not in demand.exogenous.labels]
    needy += nonlinear if spare[0] >= 0 or len(sides) == 1 else []
    have = sum(e.instruments.shape[1] for e in equations[: 1 if spare[0] < 0 else None])
    have -= sum(len(side.exogenous.labels) for side in sides[: 1 if spare[0] < 0 else None])
    raise ValueError(
        f"There are too few instruments: {counted(have, 'excluded instrument')} for "
        f"{counted(len(needy), 'parameter')} ({listing(needy, 12)}). Add columns "
        "demand_instruments0, demand_instruments1, ... to products, or pass instruments= to "
        "Specification, or start fewer parameters away from 0."
    )
