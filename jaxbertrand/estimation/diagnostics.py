"""What a user should know of concrete estimates before trusting them."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from jaxbertrand.demand.price import LogIncomePrice
from jaxbertrand.estimation.first_stage import WEAK, first_stage_statistics
from jaxbertrand.estimation.parameter_vector import pick
from jaxbertrand.estimation.problem import GmmProblem
from jaxbertrand.estimation.result import Estimates, fitted_model
from jaxbertrand.estimation.steps import GmmState, least_squares
from jaxbertrand.panels.model import price_coefficients
from jaxbertrand.panels.size_classes import Partition
from jaxbertrand.solvers.status import Code
from jaxbertrand.support import inputs
from jaxbertrand.support.display import counted, listing
from jaxbertrand.support.messages import Advice, Argument, Message, Note, as_note

_LEAST_OMEGA = 0.01
_MOST_OMEGA = 10
"""The sizes of ω, relative to ξ, between which neither swamps the other under equal weights.
Demand alone gives sound estimates more often than supply alone does."""


class Diagnostics:
    """Each check yields its sentences, if it has any."""

    def __init__(self, problem: GmmProblem, state: GmmState, estimates: Estimates) -> None:
        self.problem = problem
        self.state = state
        self.estimates = estimates
        self.criterion = problem.criterion
        self.space = problem.space
        self.vector = problem.space.vector
        self.demand = problem.data.demand
        self.point = state.point
        self.at_zero = state.at_zero[state.best]
        self.parameters = pick(self.vector.demand, np.asarray(estimates.values))

    def notes(self) -> tuple[str, ...]:
        """Each is also a warning."""
        notes = [*self._failure(), *self._ignored_columns()]
        if np.isfinite(self.estimates.objective):
            notes += [*self._zeros(), *self._bounds(), *self._order_of_nests()]
            if np.isfinite(self.state.moment_covariance).all():
                notes += [*self._identification(), *self._weak_instruments(), *self._clusters()]
            notes += [*self._units(), *self._costs(), *self._upward_demand()]
        for note in notes:
            inputs.warn(note)
        return tuple(map(as_note, notes))

    def _failure(self) -> Iterator[str]:
        status = self.estimates.status
        if int(status) == Code.CONVERGED:
            return
        yield Note(str(status), "The estimation of demand did not converge.")
        if int(status) != Code.INTERRUPTED:
            yield from self._failed_markets()
            yield from self._failed_moments()
        elif np.isnan(self.state.moment_covariance).any():
            yield Message(
                "There are no standard errors yet.",
                Advice(" Estimate again with start=these estimates."),
            )

    def _failed_markets(self) -> Iterator[str]:
        layout = self.demand.layout
        implied = self.point.memory

        def markets(rows: Bool[np.ndarray, " N"]) -> str:
            return listing(layout.market_ids[np.unique(layout.products.market[rows])], 10)

        if (failed := np.isnan(self.criterion.groups.to_rows(implied.delta.values))).any():
            yield f"No mean utilities reproduce the shares in markets {markets(failed)}."
        elif len(self.criterion.equations) > 1:
            costs = self.criterion.groups.to_rows(implied.costs.values)
            transform = self.criterion.costs
            negative = np.flatnonzero(np.maximum(costs, transform.lower) <= 0)
            if np.isnan(costs).any():
                yield f"No costs make prices stationary in markets {markets(np.isnan(costs))}."
            elif transform.log and negative.size:
                yield Message(
                    f"{counted(negative.size, 'implied cost')} cannot be logged, such as that of "
                    f"{layout.row_names(negative[:1])[0]}.",
                    Advice(" Start from more elastic demand, or pass costs_bounds=(0.001, None)."),
                )

    def _failed_moments(self) -> Iterator[str]:
        point = self.point
        is_finite = np.isfinite(point.values) & np.isfinite(point.jacobian).all(axis=1)
        names = np.array(self.criterion.auxiliary_names, object)
        lacking = names[~is_finite[self.criterion.instrument_count :]]
        if lacking.size:
            yield f"The model gives no value or no slope for {listing(lacking)}."
        elif np.isnan(self.state.weights.root).any() and np.isfinite(point.values).all():
            cure = "Drop any mean that others imply" if self.criterion.auxiliary else "Use steps=1"
            cause = "The moments' covariance is singular, so it gives no weights."
            yield Message(cause, Advice(f" {cure}."))

    def _ignored_columns(self) -> Iterator[str]:
        table = self.problem.data.products
        unused = {"lag_indices": "autocorrelated errors"}
        if len(self.criterion.equations) == 1:
            unused["covariance_instruments"] = "covariance restrictions with a supply formula"
        for name, meaning in unused.items():
            if table.has(name) or table.numbered_names(name):
                yield Message(
                    Argument("products"),
                    f" has the column {name!r}, which PyBLP uses for {meaning}. It is not "
                    "used here, so these are the estimates without it.",
                    Advice(" Drop it to say so."),
                )

    def _zeros(self) -> Iterator[str]:
        if self.at_zero.any():
            names = self.vector.theta_names[self.at_zero]
            yield (
                f"The best value is 0 for {listing(names, 10)}: the data show no such spread of "
                "tastes. It has no standard error there, and the other errors, tests and "
                "intervals are those of the model with it held at 0."
            )

    def _bounds(self) -> Iterator[str]:
        theta = self.point.x
        lower, upper = self.space.box
        at_bound = np.flatnonzero(((theta <= lower) | (theta >= upper)) & ~self.space.is_fixed)
        if at_bound.size:
            values = [f"{self.vector.theta_names[k]} = {theta[k]:g}" for k in at_bound]
            yield (
                f"At a bound: {listing(values, 10)}. Standard errors and tests assume that no "
                "parameter is, so they are not valid here."
            )

    def _order_of_nests(self) -> Iterator[str]:
        if self.demand.nests is None or self.demand.subnests is None:
            return
        _, nest = self.demand.nests
        _, subnest = self.demand.subnests
        inner = self.parameters.subnest_rho
        outer = self.parameters.rho
        if not np.all(inner[subnest] >= outer[nest]):
            yield Message(
                Argument("subnest_rho"),
                f" ({np.min(inner):.3g}) is below its nest's rho (up to "
                f"{np.max(outer):.3g}), which no random utility model gives.",
            )

    @property
    def _fits_exactly(self) -> bool:
        step = least_squares(self.criterion, self.state.weights, self.space, rtol=0)
        return bool(step.fits_exactly(self.point))

    @property
    def _is_just_identified(self) -> bool:
        return self.criterion.moment_count == len(self.vector.names) - self.space.is_fixed.sum()

    def _identification(self) -> Iterator[str]:
        held = np.asarray(fitted_model(self.estimates).held)
        unidentified = np.isnan(self.estimates.standard_errors) & ~held
        unfinished = int(self.estimates.status) in (Code.MAX_STEPS, Code.INTERRUPTED)
        is_linear = self.space.is_fixed.all()
        if self._is_just_identified and not (is_linear or unfinished or self._fits_exactly):
            yield (
                "The moments cannot all be met, though there are only as many as parameters. "
                "These values come nearest, and standard errors do not hold there. Try other "
                "starts or bounds, or other instruments."
            )
            # The Jacobian is singular at any such point. Only a column of zeros means more.
            unidentified[self.vector.searched] &= ~self.point.jacobian.any(axis=0)
            unidentified[~self.vector.searched] = False
        if unidentified.any():
            names = np.array(self.vector.names, object)[unidentified]
            yield (
                f"Not identified: {listing(names, 10)}. Other values fit "
                "the moments as well, so their standard errors are NaN."
            )

    def _clusters(self) -> Iterator[str]:
        clusters = self.criterion.clusters
        if clusters is not None and self.criterion.lacks_clusters:
            yield (
                f"There are only {len(clusters.counts)} clusters for "
                f"{self.criterion.moment_count} moments, too few for Hansen's test. Standard "
                "errors from so few clusters are apt to be too small."
            )

    def _units(self) -> Iterator[str]:
        """As in PyBLP, the first step weighs ξ in utils and ω in money alike."""
        has_costs_in_money = len(self.criterion.equations) > 1 and not self.criterion.costs.log
        if not has_costs_in_money or self.problem.updates_first:
            return
        if self.problem.first_root is not None:
            return
        if self._is_just_identified or self._fits_exactly:
            return
        xi, omega = map(np.std, self.state.errors)
        if not _LEAST_OMEGA * xi <= omega <= _MOST_OMEGA * xi:
            yield Message(
                f"The errors of costs have a standard deviation of {omega:.3g}, against {xi:.3g} "
                "for those of demand. The first step weighs them alike, so these estimates depend "
                "on the unit of price.",
                Advice(" With initial_update=True they do not."),
            )

    def _weak_instruments(self) -> Iterator[str]:
        statistics = first_stage_statistics(self.problem, self.point, self.at_zero)
        weak = [f"{name} (F = {value:.2g})" for name, value in statistics.items() if value < WEAK]
        if weak:
            yield (
                f"Weakly instrumented, with a first-stage F below {WEAK}: {listing(weak, 10)}. "
                "The estimates may be biased, and their intervals too narrow."
            )

    def _costs(self) -> Iterator[str]:
        if self.point.memory.costs is None:
            return
        if sales := self.problem.data.gmm_terms.sales_in_costs:
            yield Message(
                f"Costs depend on {min(sales)!r}, but a counterfactual holds each marginal cost at "
                "its value in the data",
                Advice(", unless you give the panel a cost_curve"),
                ".",
            )
        layout = self.demand.layout
        costs = self.criterion.groups.to_rows(self.point.memory.costs.values)
        clipped = self.criterion.costs.is_clipped(costs)
        at_bounds = Note("were clipped to costs_bounds", "were clipped to their bounds")
        faults = {at_bounds: clipped, "are negative": (costs < 0) & ~clipped}
        for what, rows in faults.items():
            if rows.any():
                names = listing(layout.row_names(np.flatnonzero(rows)))
                counts = f"At the estimates, {rows.sum()} of {rows.size} costs "
                yield Message(counts, what, f" ({names}).")

    def _upward_demand(self) -> Iterator[str]:
        demand = self.demand
        partition = Partition.by_size(demand.layout)
        parts = []
        for part in partition.classes:
            arrays = demand.within(part).arrays(self.parameters.beta.dtype)
            on_price = price_coefficients(demand.demand_form, arrays, self.parameters)
            slopes_upward = on_price < 0 if demand.form is LogIncomePrice else on_price > 0
            parts.append(slopes_upward.any(axis=-1))
        rising = partition.join_markets(parts)
        weights = np.abs(demand.agents.weights)
        if share := weights[rising].sum() / weights.sum():
            yield (
                f"Demand slopes upward for {100 * share:.3g}% of consumers: their utility rises "
                "with price. Profit then has no maximum, so any equilibrium is only local."
            )
