"""What a user should know of concrete estimates before trusting them."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.demand.price import LogIncomePrice
from jaxbertrand.estimation.criterion import Criterion
from jaxbertrand.estimation.equations import Side
from jaxbertrand.estimation.result import Estimates
from jaxbertrand.estimation.steps import Steps, least_squares
from jaxbertrand.estimation.unknowns import Unknowns, pick
from jaxbertrand.numerics.fixed_effects import demean
from jaxbertrand.panels.model import price_coefficients
from jaxbertrand.solvers.status import Code
from jaxbertrand.support import inputs
from jaxbertrand.support.display import counted, listing

_WEAK = 10
"""Staiger and Stock's (1997) rule of thumb for a first-stage F statistic."""
_BALANCED = (0.01, 10)
"""The sizes of ω, relative to ξ, at which neither swamps the other under equal weights. Demand
alone gives sound estimates more often than supply alone does."""
_NOT_SUPPORTED = {
    "lag_indices": "autocorrelated errors",
    "covariance_instruments": "covariance restrictions",
}


@dataclasses.dataclass
class Review:
    estimates: Estimates
    criterion: Criterion
    sides: Sequence[Side]
    found: Steps
    unknowns: Unknowns
    updates_first: bool
    """Whether the weights were updated before the first step."""

    def notes(self) -> tuple[str, ...]:
        """Each is also a warning."""
        notes = [*self._failure(), *self._ignored_columns()]
        if np.isfinite(self.estimates.objective):
            notes += [*self._zeros(), *self._bounds()]
            if np.isfinite(self.found.spread).all():
                notes += [*self._identification(), *self._weakness(), *self._clusters()]
            notes += [*self._units(), *self._costs(), *self._slopes()]
        for note in notes:
            inputs.warn(note)
        return tuple(notes)

    @property
    def _names(self) -> np.ndarray:
        return np.array(self.unknowns.vector.names, object)

    def _failure(self) -> Iterator[str]:
        status = self.estimates.status
        layout = self.estimates._model.layout
        if int(status) == Code.CONVERGED:
            return
        yield str(status)
        if int(status) == Code.INTERRUPTED:
            if np.isnan(self.found.spread).any():
                yield "There are no standard errors yet. Estimate again with start=these estimates."
            return
        quality, costs = self.found.point.memory
        market = layout.products.market

        def markets(rows: Any) -> str:
            return listing(layout.market_ids[np.unique(market[rows])], 10)

        if (failed := np.isnan(layout.products.to_rows(quality.values))).any():
            yield f"No mean utilities reproduce the shares in markets {markets(failed)}."
        elif len(self.sides) > 1:
            values = layout.products.to_rows(costs.values)
            rule = self.criterion.costs
            if np.isnan(values).any():
                yield f"No costs make prices stationary in markets {markets(np.isnan(values))}."
            elif rule.log and (negative := np.maximum(values, rule.lower) <= 0).any():
                yield (
                    f"{counted(negative.sum(), 'implied cost')} cannot be logged, such as that of "
                    f"{layout.row_names(np.flatnonzero(negative)[:1])[0]}. Start from more elastic "
                    "demand, or pass costs_bounds=(0.001, None)."
                )
        names = self.estimates._origin.matched
        _, fitted = np.asarray(self.estimates._matched)
        slopes = self.found.point.jacobian[len(self.found.point.jacobian) - len(names) :].sum(
            axis=1
        )
        if lacking := [names[k] for k in np.flatnonzero(~np.isfinite(fitted + slopes))]:
            yield f"The model gives no value or no slope for {listing(lacking)}."
        elif (
            np.isnan(self.found.weighing.root).any() and np.isfinite(self.found.point.values).all()
        ):
            cure = "Drop any mean that others imply" if self.criterion.further else "Use steps=1"
            yield f"The moments' covariance is singular, so it gives no weights. {cure}."

    def _ignored_columns(self) -> Iterator[str]:
        table = self.estimates._data._products  # type: ignore[union-attr]
        for name, meaning in _NOT_SUPPORTED.items():
            if table.has(name) or table.numbered_names(name):
                yield (
                    f"products has the column {name!r}, which PyBLP uses for {meaning}. It is not "
                    "used here, so these are the estimates without it. Drop it to say so."
                )

    @property
    def _at_zero(self) -> Bool[np.ndarray, " P"]:
        return self.found.at_zero[self.found.best]

    def _zeros(self) -> Iterator[str]:
        if self._at_zero.any():
            names = self._names[self.unknowns.vector.searched][self._at_zero]
            yield (
                f"The best value is 0 for {listing(names, 10)}: the data show no such spread of "
                "tastes. It has no standard error there, and the other errors, tests and "
                "intervals are those of the model with it held at 0."
            )

    def _bounds(self) -> Iterator[str]:
        x = self.found.point.x
        lower, upper = self.unknowns.box
        names = self._names[self.unknowns.vector.searched]
        if (bound := ((x <= lower) | (x >= upper)) & (lower < upper)).any():
            places = [
                f"{name} = {value:g}" for name, value in zip(names[bound], x[bound], strict=True)
            ]
            yield (
                f"At a bound: {listing(places, 10)}. Standard errors and tests assume that no "
                "parameter is, so they are not valid here."
            )
        inner = self.estimates.subnest_rho
        outer = self.estimates.rho
        if inner is not None and not self.estimates._subnests_are_closer():
            yield (
                f"subnest_rho ({np.min(inner):.3g}) is below its nest's rho (up to "
                f"{np.max(outer):.3g}), which no random utility model gives."
            )

    @property
    def _fits_exactly(self) -> bool:
        problem = least_squares(self.criterion, self.found.weighing, self.unknowns, rtol=0)
        return bool(problem.fits_exactly(self.found.point))

    @property
    def _is_just_identified(self) -> bool:
        parameters = len(self._names) - np.equal(*self.unknowns.box).sum()
        return self.found.point.values.size == parameters

    def _identification(self) -> Iterator[str]:
        lacking = np.isnan(self.estimates.standard_errors) & ~np.asarray(self.estimates._held)
        searching = int(self.estimates.status) in (Code.MAX_STEPS, Code.INTERRUPTED)
        is_linear = np.equal(*self.unknowns.box).all()
        if self._is_just_identified and not (is_linear or searching or self._fits_exactly):
            yield (
                "The moments cannot all be met, though there are only as many as parameters. "
                "These values come nearest, and standard errors do not hold there. Try other "
                "starts or bounds, or other instruments."
            )
            # The Jacobian is singular at any such point. Only a column of zeros means more.
            lacking[self.unknowns.vector.searched] &= ~self.found.point.jacobian.any(axis=0)
            lacking[~self.unknowns.vector.searched] = False
        if lacking.any():
            yield (
                f"Not identified: {listing(self._names[lacking], 10)}. Other values fit "
                "the moments as well, so their standard errors are NaN."
            )

    def _clusters(self) -> Iterator[str]:
        if (clusters := self.criterion.clusters) and self.criterion.lacks_clusters:
            yield (
                f"There are only {len(clusters.counts)} clusters for "
                f"{self.found.point.values.size} moments, too few for Hansen's test. Standard "
                "errors from so few clusters are apt to be too small."
            )

    def _units(self) -> Iterator[str]:
        """As in PyBLP, the first step weighs ξ in utils and ω in money alike."""
        if len(self.sides) == 1 or self.criterion.costs.log or self.updates_first:
            return
        if self._is_just_identified or self._fits_exactly:
            return
        xi, omega = map(np.std, self.found.errors)
        if not _BALANCED[0] * xi <= omega <= _BALANCED[1] * xi:
            yield (
                f"The errors of costs have a standard deviation of {omega:.3g}, against {xi:.3g} "
                "for those of demand. The first step weighs them alike, so these estimates depend "
                "on the unit of price. With initial_update=True they do not."
            )

    def _weakness(self) -> Iterator[str]:
        """Each parameter's derivative of the errors is a regressor that needs instruments."""
        equations = self.criterion.equations
        point = self.found.point
        demand = self.sides[0]
        outcomes = self.criterion.outcomes(point.x, point.memory)
        terms = [
            k
            for k, term in enumerate(demand.regressors.labels)
            if term not in demand.exogenous.labels
        ]
        names = [f"beta[{demand.regressors.labels[k]}]" for k in terms]
        statistics = []
        for side, equation, outcome in zip(self.sides, equations, outcomes, strict=True):
            linear = demean(demand.effects, demand.regressors.values[:, terms]) * (side is demand)
            columns = np.column_stack([linear, demean(equation.effects, outcome.slopes)])
            absorbed = sum(len(effect.counts) for effect in equation.effects)
            statistics.append(
                _first_stage(columns, equation.instruments, len(side.exogenous.labels), absorbed)
            )
        best = np.fmax.reduce(statistics)
        best[len(terms) :][np.equal(*self.unknowns.box) | self._at_zero] = np.nan
        further = point.jacobian[sum(e.instruments.shape[1] for e in equations) :]
        best[len(terms) :][further.any(axis=0)] = np.nan  # Those moments need no instruments.
        names += self._names[self.unknowns.vector.searched].tolist()
        if weak := [f"{names[k]} (F = {best[k]:.2g})" for k in np.flatnonzero(best < _WEAK)]:
            yield (
                f"Weakly instrumented, with a first-stage F below {_WEAK}: {listing(weak, 10)}. "
                "The estimates may be biased, and their intervals too narrow."
            )

    def _costs(self) -> Iterator[str]:
        if (costs := self.found.point.memory.costs) is None:
            return
        layout = self.estimates._model.layout
        values = layout.products.to_rows(costs.values)
        kinds = {"were clipped to costs_bounds": self.criterion.costs.clipped(values)}
        kinds["are negative"] = (values < 0) & ~self.criterion.costs.clipped(values)
        for what, rows in kinds.items():
            if rows.any():
                names = listing(layout.row_names(np.flatnonzero(rows)))
                yield f"At the estimates, {rows.sum()} of {rows.size} costs {what} ({names})."

    def _slopes(self) -> Iterator[str]:
        model = self.estimates._model
        parameters = pick(self.unknowns.vector.demand, np.asarray(self.estimates.values))
        slopes = price_coefficients(model.kind, model.arrays(parameters.beta.dtype), parameters)
        rising = (slopes < 0 if model.form is LogIncomePrice else slopes > 0).any(axis=-1)
        weights = np.abs(model.agents.weights)
        if share := np.sum(weights * rising) / weights.sum():
            yield (
                f"Demand slopes upward for {100 * share:.3g}% of consumers: their utility rises "
                "with price. Profit then has no maximum, so any equilibrium is only local."
            )


def _first_stage(
    columns: Float[np.ndarray, "N P"],
    instruments: Float[np.ndarray, "N M"],
    exogenous: int,
    absorbed: int,
) -> Float[np.ndarray, " P"]:
    """For each column, the F statistic of the instruments after the first `exogenous` ones.

    It is NaN for a column that those explain, since that needs no instrument.
    """
    rows, count = instruments.shape
    triangle: Any = np.linalg.qr(np.hstack([instruments, columns]), mode="r")
    squares = triangle[:count, count:] ** 2
    total = np.sum(columns**2, axis=0)
    explained = squares[exogenous:].sum(axis=0)
    left = np.maximum(total - squares.sum(axis=0), 0)
    with np.errstate(all="ignore"):
        statistic = explained / (count - exogenous) / (left / max(rows - count - absorbed, 1))
    return np.where(explained + left > 1e-10 * total, statistic, np.nan)
