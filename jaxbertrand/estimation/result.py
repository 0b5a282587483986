"""The result of `estimate`."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbertrand.backend.compiling import runs_now
from jaxbertrand.estimation.baseline import Baseline
from jaxbertrand.estimation.fitted import FittedModel, GmmSetup, MomentMatrices
from jaxbertrand.estimation.inference import (
    ChiSquaredTest,
    taste_covariance,
    taste_covariance_errors,
    wald_test,
)
from jaxbertrand.estimation.latex import tabular, written
from jaxbertrand.estimation.optimal import with_optimal_instruments
from jaxbertrand.estimation.parameter_vector import pick
from jaxbertrand.estimation.sampling import over_panels
from jaxbertrand.estimation.search_summary import EstimationStatus, OptimisationSummary, level
from jaxbertrand.estimation.sensitivity import sensitivity_table, weights_table
from jaxbertrand.fitting.interval import Interval
from jaxbertrand.panels.contents import Record, Uncertainty, input_columns
from jaxbertrand.panels.intervals import panel_interval
from jaxbertrand.panels.model import DemandModel
from jaxbertrand.panels.panel import Panel
from jaxbertrand.specification.data import ModelData
from jaxbertrand.specification.specification import Specification, data_of, specification_of
from jaxbertrand.support import inputs
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.display import Block, Printable, counted
from jaxbertrand.tables.dataframes import write_table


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
    _with_effects: Float[Array, "G V"] | None = None
    _at_zero: Bool[Array, " V"] | None = None
    _matrices: MomentMatrices | None = None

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
    def p_values(self) -> Float[Array, " V"]:
        """For each of `values`, that of the two-sided test that it is 0."""
        with np.errstate(all="ignore"):
            squares = (inputs.as_array(self.values) / inputs.as_array(self.standard_errors)) ** 2
        return inputs.to_device(ChiSquaredTest.of(squares, 1).p_value)

    @property
    def sigma_squared(self) -> Float[Array, "K2 K2"]:
        """ΣΣᵀ, the covariance of unobserved tastes."""
        return inputs.to_device(taste_covariance(inputs.as_array(self.sigma)))

    @property
    def sigma_squared_se(self) -> Float[Array, "K2 K2"]:
        """Its standard errors, by the delta method. An entry that the model fixes has 0."""
        return inputs.to_device(taste_covariance_errors(fitted_model(self)))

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
        """A dataframe with each parameter, its term, estimate, standard error and p-value."""
        return self._dataframe(self._columns())

    @property
    def minima(self) -> Any:
        """A dataframe of the distinct points at which the last step ended, the best first."""
        _check_single(self, "minima")
        return self._dataframe(self._search.minima(self._origin.vector.theta_names))

    @property
    def overidentification(self) -> ChiSquaredTest:
        """Hansen's test. After two steps its statistic is the objective."""
        degrees = self._origin.moments - (~inputs.as_array(self._held)).sum(axis=-1)
        return ChiSquaredTest.of(self._statistic, degrees)

    def wald(self, function: Callable[["Estimates"], Any]) -> ChiSquaredTest:
        """The Wald test that every number in `function(e)` is 0.

        `e` is like these estimates, at values near theirs, so `lambda e: e.beta[1] - e.beta[2]`
        tests that two coefficients are equal. A parameter that was held counts as a constant. `e`
        has no `xi` or `omega`, but it has a `panel`.
        """
        fitted = usable_model(self, "wald")
        unknown: dict[str, Any] = {"xi": np.full(self.xi.shape, np.nan)}
        if self.omega is not None:
            unknown["omega"] = unknown["xi"]
        return wald_test(
            lambda values: function(dataclasses.replace(self, values=values, **unknown)), fitted
        )

    @property
    def W(self) -> Any:
        """The last step's weighting matrix, as a pandas dataframe labelled by moment."""
        return weights_table(usable_model(self, "W"), updated=False)

    @property
    def updated_W(self) -> Any:
        """The inverse of the moments' covariance at the estimates: a further step's `W`."""
        return weights_table(usable_model(self, "updated_W"), updated=True)

    def sensitivity(
        self, function: Callable[[Panel], Any] | None = None, *, scaled: bool = False
    ) -> Any:
        """How far each moment moves each estimate, as in Andrews, Gentzkow and Shapiro (2017).

        It is a pandas dataframe of −(GᵀWG)⁻¹ GᵀW, with a row for each parameter and a column for
        each moment. Under `jit` it is an array. The row of a parameter that was held is 0.

        Under covariance restrictions it counts how β and γ follow the other parameters, which
        PyBLP leaves out.

        Args:
            function: takes the panel, as in `interval`. The rows are then for its results.
            scaled: whether each moment moves by its standard error, and not by 1, so that the
                columns can be compared whatever their units.
        """
        inputs.check_switch("scaled", scaled)
        return sensitivity_table(usable_model(self, "sensitivity"), function, scaled)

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
        With a `key` it is from so many `draws` of `bootstrap`, and `function` is traced if it can
        be. A series or a dataframe keeps its labels, in the estimate, the error and both ends.
        """
        fitted = usable_model(self, "interval")
        traced = key is not None or not runs_now(self.values)
        return over_panels(
            fitted, lambda sampling: panel_interval(function, sampling, key, draws, level, traced)
        )

    def to_latex(self, path: str | os.PathLike[str] | None = None, digits: int = 4) -> str:
        """The table as a LaTeX `tabular`, which is also written to `path` if one is given."""
        text = tabular(self._columns(), float(self.objective), bool(self.converged), digits)
        return written(text, path)

    def _block(self, name: str, values: Float[Array, " V"], fill: float = 0) -> Any:
        """The entries of `values` for a block, with `fill` for those that are no parameters."""
        places = self._origin.vector.places
        if name not in places:
            return None
        return inputs.placed_like(pick(places[name], values, fill), values)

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
            "p_value": np.asarray(self.p_values),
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
            reached = level(ends, ends.min()).sum()
            blocks.append(f"{reached} of {ends.size} starts reached this minimum; see minima.")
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
        covariance=estimates.covariance,
        covariance_root=estimates._covariance_root,
        with_effects=estimates._with_effects,
        matrices=estimates._matrices,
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
