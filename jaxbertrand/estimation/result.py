"""The result of `estimate`."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbertrand.backend.compiling import runs_now
from jaxbertrand.estimation.baseline import Baseline
from jaxbertrand.estimation.fitted import FittedModel, GmmSetup
from jaxbertrand.estimation.latex import tabular
from jaxbertrand.estimation.optimal import with_optimal_instruments
from jaxbertrand.estimation.parameter_vector import pick
from jaxbertrand.fitting.interval import Interval
from jaxbertrand.panels.contents import Record, Uncertainty, input_columns
from jaxbertrand.panels.cost_function import GammaNeeded
from jaxbertrand.panels.entrants import AbsorbedError
from jaxbertrand.panels.intervals import SamplingDistribution, panel_interval
from jaxbertrand.panels.model import DemandModel
from jaxbertrand.panels.panel import Panel
from jaxbertrand.solvers.status import Code, Status
from jaxbertrand.specification.data import ModelData
from jaxbertrand.specification.specification import Specification, data_of, specification_of
from jaxbertrand.support import inputs
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.display import Block, Printable, counted
from jaxbertrand.support.writing import replacing
from jaxbertrand.tables.dataframes import write_table


class EstimationStatus(Status):
    """A `Status` whose sentences are about estimation."""

    _SENTENCES: ClassVar[dict[Code, str]] = {
        Code.CONVERGED: "Converged: the projected gradient is small, and every market inverted.",
        Code.MAX_STEPS: (
            "Not converged: the limit on evaluations was reached. Raise max_evaluations, or "
            "estimate again from these values."
        ),
        Code.STALLED: (
            "Not converged: no step lowers the objective, but its gradient is not small. Markets "
            "may fail just beyond these values, or clipped costs put a kink here. Try other starts."
        ),
        Code.NONFINITE: (
            "Not converged: the objective has no value at the start, so the estimates are NaN. "
            "Start from smaller values of sigma and pi, with demand that falls with price."
        ),
        Code.INTERRUPTED: "Not converged: interrupted. These are the best values found so far.",
    }

    __hash__ = Status.__hash__
    __eq__ = Status.__eq__
    __repr__ = Status.__repr__


class OptimisationSummary(NamedTuple):
    """Where θ ended from each start, the best objective of each step, and the work."""

    x: Float[Array, "R P"]
    objective: Float[Array, " R"]
    status: Int[Array, " R"]
    by_step: Float[Array, " steps"]
    gradient: Float[Array, ""]
    evaluations: Int[Array, ""]


class Overidentification(NamedTuple):
    """Hansen's test. The p-value is NaN if there are no more moments than parameters."""

    statistic: Float[Any, "..."]
    degrees_of_freedom: Int[Any, "..."]
    p_value: Float[Any, "..."]


def _block(name: str, meaning: str) -> Any:
    return property(lambda self: self._block(name, self.values, fill=0.0), doc=meaning)


def _errors_of(name: str) -> Any:
    return property(
        lambda self: self._block(name, self.standard_errors, fill=np.nan),
        doc=f"The standard errors of `{name}`.",
    )


class Estimates(Printable, eqx.Module):
    """GMM estimates. They print as a table, and under `vmap` every number has a leading axis.

    A standard error is NaN for an entry that was held, whose best value is 0, or that is not
    identified.

    Attributes:
        values: all the estimated parameters, in the order of `table`.
        covariance: theirs, robust to heteroskedasticity and to any clusters.
        objective: N ḡᵀ W ḡ in the last step, as in PyBLP.
        converged: whether every step ended at a small projected gradient, with markets inverted.
        xi, omega: the errors of demand and supply by row, without their fixed effects.

    Examples:
        >>> estimates = jb.estimate(model, sigma=[0.5, 2])  # doctest: +SKIP
        >>> jb.compare(estimates.panel, estimates.panel.replace(firms={"B": "A"}))  # doctest: +SKIP
    """

    values: Float[Array, " V"]
    covariance: Float[Array, "V V"]
    objective: Float[Array, ""]
    converged: Bool[Array, ""]
    status: EstimationStatus
    xi: Float[Array, " N"]
    omega: Float[Array, " N"] | None
    # `FittedModel` and `GmmSetup` explain most of the rest, whose names are those of saved files.
    _quality: Float[Array, " N"]
    _explained_costs: Float[Array, " N"] | None
    _matched: Float[Array, "2 n"]  # The auxiliary moments, observed and predicted.
    _statistic: Float[Array, ""]  # Hansen's.
    _held: Bool[Array, " V"]
    _search: OptimisationSummary
    _policies: dict[str, Array]
    _data: Specification | DemandModel
    _origin: GmmSetup = eqx.field(static=True)
    _covariance_root: Float[Array, "V M"] | None = None
    _with_effects: Float[Array, "G V"] | None = None  # As `with_groups` in `AbsorbedError`.
    _at_zero: Bool[Array, " V"] | None = None

    __repr__ = Printable.__repr__

    beta = _block("beta", "The coefficients of the linear terms, in their order.")
    sigma = _block("sigma", "The lower triangular root of the covariance of tastes.")
    pi = _block("pi", "The effects of demographics, random terms by demographics.")
    rho = _block("rho", "One nesting parameter, or one for each nest in sorted order.")
    subnest_rho = _block("subnest_rho", "The same for the subnests.")
    gamma = _block("gamma", "The coefficients of the supply terms, in their order.")
    beta_se = _errors_of("beta")
    sigma_se = _errors_of("sigma")
    pi_se = _errors_of("pi")
    rho_se = _errors_of("rho")
    subnest_rho_se = _errors_of("subnest_rho")
    gamma_se = _errors_of("gamma")

    @property
    def standard_errors(self) -> Float[Array, " V"]:
        """Those of `values`."""
        xp = inputs.array_module(self.covariance)
        return inputs.to_device(xp.sqrt(xp.diagonal(xp.asarray(self.covariance), 0, -2, -1)))

    @property
    def parameters(self) -> dict[str, Float[Array, ""]]:
        """The user's own, by name."""
        return {name: self._block(name, self.values) for name in self._origin.vector.own}

    @property
    def parameters_se(self) -> dict[str, Float[Array, ""]]:
        """The standard errors of `parameters`."""
        return {name: self._block(name, self.standard_errors) for name in self._origin.vector.own}

    @property
    def moments(self) -> Any:
        """A dataframe of the surveys' means and the user's own moments, observed and fitted."""
        return self._dataframe(self._matched_columns())

    @property
    def evaluations(self) -> Int[Array, ""]:
        """Of the objective and its derivatives, over all steps and starts."""
        return self._search.evaluations

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that were given. Under `jit` there are none."""
        return self._origin.notes

    @property
    def table(self) -> Any:
        """A dataframe with each parameter, its term, its estimate and its standard error."""
        return self._dataframe(self._columns())

    @property
    def minima(self) -> Any:
        """A dataframe of the distinct points at which the last step ended, the best first."""
        _check_single(self, "minima")
        theta = np.asarray(self._search.x)
        objective = np.asarray(self._search.objective)
        status = np.asarray(self._search.status)
        counts: dict[int, int] = {}  # For the first start at each point, how many ended there.
        for k in np.argsort(objective, kind="stable"):
            same = (
                j for j in counts if status[j] == status[k] and _level(objective[j], objective[k])
            )
            first = next(same, k)
            counts[first] = counts.get(first, 0) + 1
        distinct = list(counts)
        columns = {
            "objective": objective[distinct],
            "starts": np.array(list(counts.values())),
            "status": EstimationStatus(inputs.to_device(status[distinct])).name,
        }
        names = self._origin.vector.theta_names
        return self._dataframe(columns | dict(zip(names, theta[distinct].T, strict=True)))

    @property
    def overidentification(self) -> Overidentification:
        """The test of the overidentifying restrictions. After two steps it is of the objective."""
        from scipy.special import chdtrc  # It is slow to import.

        statistic = np.asarray(self._statistic)[()]
        degrees = (self._origin.moments - np.sum(~np.asarray(self._held), axis=-1))[()]
        p_value = np.where(degrees > 0, chdtrc(np.maximum(degrees, 1), statistic), np.nan)[()]
        return Overidentification(statistic, degrees, p_value)

    @property
    def panel(self) -> Panel:
        """The markets at the estimates, with the costs that make their prices stationary."""
        kept = inputs.kept_beside(self)
        if "panel" not in kept:
            # What is kept must not belong to a trace that happens to ask for it first.
            is_concrete = inputs.is_concrete(self)
            with jax.core.eval_context() if is_concrete else contextlib.nullcontext():
                kept["panel"] = self._build_panel()
        return kept["panel"]

    def _build_panel(self) -> Panel:
        fitted = usable_model(self, "panel")
        with inputs.collect_warnings() as notes:
            panel = fitted.panel_at(self.values)
        record = Record(tuple(dict.fromkeys((*self.notes, *notes))))
        if inputs.is_concrete(self.values):
            estimated = zip(self._origin.vector.names, np.asarray(self.values), strict=True)
            rows = [(name, "estimated", value) for name, value in estimated]
            data = [
                ("Prices", "given", fitted.demand.prices),
                ("Shares", "given", fitted.demand.shares),
            ]
            record = dataclasses.replace(
                record,
                inputs=input_columns(data + rows),
                uncertainty=Uncertainty(panel.batches, interval=self.interval),
            )
        return with_fields(panel, record=record)

    def optimal_instruments(self, expected_prices: Any = None) -> Specification:
        """The specification with the approximate optimal instruments as its excluded ones.

        They are the Jacobians of ξ and ω, where both errors are 0. Prices are then those of
        the equilibrium if there is a supply side, and otherwise those of a first stage, unless you
        give `expected_prices` by row. Each side also gets the other's exogenous terms.
        """
        fitted = usable_model(self, "optimal_instruments")
        if not isinstance(fitted.data, ModelData):
            raise ValueError(
                "A saved file has no instruments. Estimate the Specification again with "
                "start=these estimates, and take optimal_instruments of the result."
            )
        prices = fitted.data.column("expected_prices", expected_prices)
        return specification_of(with_optimal_instruments(fitted.data, fitted, prices))

    def interval(
        self,
        function: Callable[[Panel], Any],
        key: PRNGKeyArray | None = None,
        *,
        level: float = 0.95,
        draws: int = 1000,
    ) -> Interval:
        """An interval for `function(panel)`, with ξ and costs recovered again at other parameters.

        Without a `key` it is the delta method's. Outside `jit` its Jacobian is from differences of
        ordinary calls, so it compiles nothing new, and `function` may use `compare` or dataframes.
        With a `key` it is from so many `draws` of `bootstrap`, and `function` is traced.
        """
        usable_model(self, "interval")
        if self._origin.vector.own and self._origin.changes is None:
            raise ValueError(
                "A saved file does not hold the function changes, which an interval needs. "
                "Estimate again with start=these estimates."
            )
        traced = key is not None or not runs_now(self.values)
        try:
            without = functools.partial(self._sampling_distribution, with_gamma=False)
            return panel_interval(function, without, key, draws, level, traced)
        except GammaNeeded:
            return panel_interval(function, self._sampling_distribution, key, draws, level, traced)

    def _sampling_distribution(self, with_gamma: bool = True) -> SamplingDistribution:
        """For the parameters on which a panel depends, in the precision that is in force."""
        used = np.flatnonzero((np.array(self._origin.vector.blocks) != "gamma") | with_gamma)
        xp = inputs.array_module(self.values)
        dtype = inputs.float_dtype() if xp is np else self.values.dtype
        free = ~xp.asarray(self._held)[used]

        def numbers(array: Any) -> Any:
            return None if array is None else xp.asarray(array).astype(dtype)

        covariance = xp.where(
            free[:, None] & free[None], numbers(self.covariance)[used][:, used], 0
        )
        root = None
        if self._covariance_root is not None and self.values.dtype == np.float32:
            root = xp.where(free[:, None], numbers(self._covariance_root)[used], 0)

        def absorbed() -> AbsorbedError:
            with_groups = xp.where(free[None], numbers(self._with_effects)[:, used], 0)
            return AbsorbedError(with_groups, numbers(self.xi), self._origin.clusters)

        return SamplingDistribution(
            fitted_model(self).panel_at,
            numbers(self.values)[used],
            covariance,
            root,
            None if self._with_effects is None else absorbed,
        )

    def to_latex(self, path: str | os.PathLike[str] | None = None, digits: int = 4) -> str:
        """The table as a LaTeX `tabular`, which is also written to `path` if one is given."""
        inputs.check_count("digits", digits)
        text = tabular(self._columns(), float(self.objective), bool(self.converged), digits)
        if path is not None:
            with replacing(path) as file:
                file.write(text.encode())
        return text

    def _block(self, name: str, values: Float[Array, " V"], fill: float = 0) -> Any:
        """The entries of `values` for a block, with `fill` for those that are no parameters."""
        places = self._origin.vector.places
        return inputs.to_device(pick(places[name], values, fill)) if name in places else None

    def _dataframe(self, columns: dict[str, np.ndarray]) -> Any:
        return write_table(columns, fitted_model(self).demand.layout.backend)

    def _matched_columns(self) -> dict[str, np.ndarray]:
        _check_single(self, "moments")
        observed, fitted = np.asarray(self._matched)
        return {
            "moment": np.array(self._origin.matched, object),
            "observed": observed,
            "fitted": fitted,
        }

    def _columns(self) -> dict[str, np.ndarray]:
        _check_single(self, "table")
        vector = self._origin.vector
        return {
            "parameter": np.array(vector.blocks, object),
            "term": np.array(vector.terms, object),
            "estimate": np.asarray(self.values),
            "standard_error": np.asarray(self.standard_errors),
        }

    def _describe(self) -> Sequence[Block]:
        if self.values.ndim > 1:
            return [f"Estimates of {len(self._origin.vector.blocks)} parameters.", str(self.status)]
        setup = self._origin
        test = self.overidentification
        layout = fitted_model(self).demand.layout
        errors = "clustered" if setup.clustered else "robust"
        blocks: list[Block] = [
            f"GMM in {counted(setup.steps, 'step')} on {counted(layout.length, 'row')} in "
            f"{counted(len(layout.market_ids), 'market')}, with "
            f"{counted(setup.moments, 'moment')} and {errors} standard errors.",
            f"{self.status} The objective is {float(self.objective):.8g}, after "
            f"{counted(int(self.evaluations), 'evaluation')}.",
            {name.replace("_", " "): column for name, column in self._columns().items()},
        ]
        if setup.matched:
            blocks.append(self._matched_columns())
        if test.degrees_of_freedom > 0 and np.isfinite(test.statistic):
            blocks.append(
                f"Overidentification: J = {test.statistic:.4g} with {test.degrees_of_freedom} "
                f"degrees of freedom, p = {test.p_value:.3g}."
            )
        if (ends := np.asarray(self._search.objective)).size > 1:
            level = _level(ends, ends.min()).sum()
            blocks.append(f"{level} of {ends.size} starts reached this minimum; see minima.")
        return blocks + [f"Note: {note}" for note in self.notes if note != str(self.status)]

    _MOST_ROWS: ClassVar[int] = 200


def fitted_model(estimates: Estimates) -> FittedModel:
    """The inside of `estimates`."""
    model = estimates._data
    return FittedModel(
        setup=estimates._origin,
        data=data_of(model) if isinstance(model, Specification) else model,
        policies=estimates._policies,
        values=estimates.values,
        held=estimates._held,
        at_zero=estimates._at_zero,
        delta=estimates._quality,
        xi=estimates.xi,
        omega=estimates.omega,
        explained_costs=estimates._explained_costs,
    )


def usable_model(estimates: Estimates, purpose: str) -> FittedModel:
    """The inside of one set of `estimates` that are numbers, as this `purpose` needs."""
    _check_single(estimates, purpose)
    if inputs.is_concrete(estimates.values) and np.isnan(estimates.values).any():
        raise ValueError(f"There are no estimates for {purpose}. {estimates.status}")
    return fitted_model(estimates)


def for_saving(estimates: Estimates) -> Estimates:
    """With only the demand of their data, and the policies that the user's own parameters give.

    A file holds neither tables nor functions.
    """
    fitted = fitted_model(estimates)
    policies = fitted.policies
    if fitted.setup.changes is not None:
        baseline = Baseline(fitted.demand, fitted.policies_at(inputs.as_array(fitted.values)))
        policies = baseline.by_row()
    setup = dataclasses.replace(fitted.setup, cost_function=fitted.cost_function)
    return dataclasses.replace(estimates, _policies=policies, _data=fitted.demand, _origin=setup)


def _check_single(estimates: Estimates, purpose: str) -> None:
    if estimates.values.ndim > 1:
        raise ValueError(
            f"{purpose} is for one set of estimates, and these are {len(estimates.values)}. Use it "
            "inside the function that is mapped, or take one with jax.tree.map."
        )


def _level(objective: Any, other: Any) -> Any:
    """Whether two searches ended at the same objective."""
    return np.isclose(objective, other, rtol=1e-6, atol=1e-12)
