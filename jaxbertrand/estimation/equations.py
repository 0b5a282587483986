"""The linear parts of the model: regressors, instruments and fixed effects of demand and supply."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.fitting.gmm import first_collinear
from jaxbertrand.formulas.formula import normal_label
from jaxbertrand.formulas.terms import TermMatrix
from jaxbertrand.numerics.fixed_effects import Effect, demean
from jaxbertrand.numerics.linear import factorise
from jaxbertrand.panels.model import DemandModel
from jaxbertrand.specification.data import ModelData
from jaxbertrand.support.display import counted, listing
from jaxbertrand.support.inputs import array_module, is_concrete


class StatedMoments(NamedTuple):
    """The moments as the user stated them, in PyBLP's order, and the matrix from ours to those."""

    labels: list[str]
    from_ours: Float[Any, "M M"]


class Equation(NamedTuple):
    """An outcome is `regressors` times linear parameters, plus fixed effects and an error.

    The fixed effects have been taken out of both matrices, and each has been made orthonormal, so
    that such terms as a calendar year cost no digits. `to_terms` takes coefficients on these
    regressors to those on the user's, and `stated` has the way back for the moments.
    """

    regressors: Float[Any, "N K"]
    instruments: Float[Any, "N M"]
    effects: tuple[Effect, ...]
    to_terms: Float[Any, "K K"]
    stated: StatedMoments


@dataclasses.dataclass(frozen=True)
class EquationTerms:
    """An equation as the user stated it. `regressors` are those that are concentrated out."""

    name: str
    regressors: TermMatrix
    exogenous: TermMatrix
    excluded: TermMatrix
    effects: tuple[Effect, ...]

    @property
    def endogenous(self) -> TermMatrix:
        """The regressors that need excluded instruments."""
        exogenous = self.exogenous.labels
        return self.regressors.where([label not in exogenous for label in self.regressors.labels])

    def equation(self, dtype: np.dtype) -> Equation:
        """Checked for collinearity."""
        exogenous = self.exogenous
        excluded = self.excluded
        named = {normal_label(label) for label in exogenous.labels}
        excluded = excluded.where([normal_label(label) not in named for label in excluded.labels])
        if "1" in excluded.labels and self._spans_a_constant():  # A formula has one unasked.
            excluded = excluded.without("1")
        regressors, triangle = self._basis("term", self.regressors)
        columns = exogenous.beside(excluded)
        instruments, to_columns = self._basis("instrument", columns)
        excluded_first = np.roll(np.arange(len(columns.labels)), len(excluded.labels))
        labels = [f"{self.name}[{columns.labels[k]}]" for k in excluded_first]
        to_terms = factorise("inv", triangle)
        return Equation(
            regressors.astype(dtype),
            instruments.astype(dtype),
            self.effects,
            to_terms.astype(dtype),
            StatedMoments(labels, to_columns.T[excluded_first].astype(dtype)),
        )

    def _basis(self, kind: str, columns: TermMatrix) -> tuple[Float[Any, "N K"], Float[Any, "K K"]]:
        """Q and R, with a mean square of 1 in each column of Q. Collinear columns give NaN."""
        values = self._absorbed(kind, columns)
        xp = array_module(values)
        scale = len(values) ** 0.5
        basis, triangle = factorise("qr", values)
        least = xp.finfo(basis.dtype).eps ** 0.6 * xp.sqrt((columns.values**2).sum(axis=0))
        has_full_rank = (abs(xp.diagonal(triangle)) > least).all()
        return xp.where(has_full_rank, scale * basis, np.nan), triangle / scale

    def _spans_a_constant(self) -> bool:
        if not is_concrete(self.exogenous.values):
            return bool(self.effects)
        columns = np.column_stack([self.exogenous.values, np.ones(len(self.exogenous.values))])
        return first_collinear(columns, demean(self.effects, columns)) is not None

    def _absorbed(self, kind: str, columns: TermMatrix) -> Float[Any, "N K"]:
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
    involved = np.flatnonzero(varies & (np.abs(weights) > 1e-6 * size[k]))
    parts = []
    if involved.size:
        parts.append(listing([repr(labels[j]) for j in involved.tolist()], 8))
    if has_effects:
        parts.append("the fixed effects")
    return " and ".join(parts) or "nothing, since it is 0 in every row"


def demand_terms(model: DemandModel) -> TermMatrix:
    """The linear terms at the observed prices. The income form is no part of mean utility."""
    linear = model.linear
    price_term = model.price_term
    values = (
        linear.constant
        if price_term is None
        else linear.constant + linear.loading * price_term[:, None]
    )
    return TermMatrix(list(linear.labels), values)


def needs_instruments(data: ModelData) -> Bool[np.ndarray, " K1"]:
    """The linear terms that involve price or an endogenous column."""
    linear = data.demand.linear
    return np.isin(linear.labels, [*linear.forms, *data.gmm_terms.endogenous_in("linear")])


def equations_of(data: ModelData, concentrated: Bool[np.ndarray, " K1"]) -> list[EquationTerms]:
    """Demand, in which these linear terms are `concentrated` out, and supply if there is one."""
    demand = data.demand
    gmm = data.gmm_terms
    gmm.check_exogenous(*(terms.formula for terms in demand.terms))
    without_price = TermMatrix(list(demand.linear.labels), demand.linear.constant)
    equations = [
        EquationTerms(
            name="demand",
            regressors=demand_terms(demand).where(concentrated),
            exogenous=without_price.where(~needs_instruments(data)),
            excluded=gmm.excluded("demand"),
            effects=gmm.effects("demand"),
        )
    ]
    if (costs := gmm.cost_terms()) is not None:
        exogenous = costs.where(~np.isin(costs.labels, gmm.endogenous_in("supply")))
        equations.append(
            EquationTerms("supply", costs, exogenous, gmm.excluded("supply"), gmm.effects("supply"))
        )
    return equations


def check_enough_instruments(
    terms: Sequence[EquationTerms],
    equations: Sequence[Equation],
    nonlinear: Sequence[str],
    auxiliary: int,
) -> None:
    """Raise unless there is a moment for each parameter, with so many `auxiliary` ones.

    `nonlinear` names the free entries of θ. The endogenous terms that a side concentrates out need
    instruments of that side's own.
    """
    spare = [eq.instruments.shape[1] - eq.regressors.shape[1] for eq in equations]
    short = [k for k, count in enumerate(spare) if count < 0]
    if not short and sum(spare) + auxiliary >= len(nonlinear):
        return
    sides = short[:1] or range(len(terms))
    available = sum(
        equations[k].instruments.shape[1] - len(terms[k].exogenous.labels) for k in sides
    )
    parameters = [label for k in sides for label in terms[k].endogenous.labels]
    if not short or len(terms) == 1:
        parameters += nonlinear
    others = f" and {counted(auxiliary, 'other moment')}" if auxiliary and not short else ""
    side = terms[sides[0]].name
    argument = "instruments" if side == "demand" else "supply_instruments"
    fewer = ", or start fewer parameters away from 0" if side == "demand" else ""
    raise ValueError(
        f"There are too few instruments: {counted(available, 'excluded instrument')}{others} for "
        f"{counted(len(parameters), 'parameter')} ({listing(parameters, 12)}). Add columns "
        f"{side}_instruments0, {side}_instruments1, ... to products, or pass {argument}= to "
        f"Specification{fewer}."
    )
