"""The result of `estimate`."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbertrand.backend.compiling import runs_now
from jaxbertrand.estimation.baseline import Baseline, Changes
from jaxbertrand.estimation.guesses import Guess
from jaxbertrand.estimation.latex import tabular
from jaxbertrand.estimation.optimal import Fitted, with_optimal_instruments
from jaxbertrand.estimation.unknowns import Vector, pick, true_values
from jaxbertrand.fitting.interval import Interval
from jaxbertrand.panels.assembly import assemble
from jaxbertrand.panels.contents import Record, Uncertainty, input_columns
from jaxbertrand.panels.entrants import AbsorbedError
from jaxbertrand.panels.estimated_columns import EstimatedColumns
from jaxbertrand.panels.intervals import SamplingDistribution, panel_interval
from jaxbertrand.panels.model import Model
from jaxbertrand.panels.panel import Panel
from jaxbertrand.solvers.status import Code, Status
from jaxbertrand.specification.specification import Specification
from jaxbertrand.support import inputs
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


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """What was estimated, and how. `matched` names the surveys' means and the user's moments.

    `clusters` has each row's, if the errors are `clustered` and this is not from an old file.
    """

    vector: Vector
    steps: int
    moments: int
    clustered: bool
    matched: tuple[str, ...]
    changes: Changes | None
    notes: tuple[str, ...] = ()
    clusters: Int[np.ndarray, " N"] | None = None
    columns: EstimatedColumns | None = None


class Search(NamedTuple):
    """Where each start ended, the best objective of each step, and the work."""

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


def _block(name: str, meaning: str, errors: bool = False) -> Any:
    def get(self: "Estimates") -> Float[Array, "..."] | None:
        if name not in self._origin.vector.places:
            return None
        return self._part(name, *((self.standard_errors, np.nan) if errors else (self.values, 0.0)))

    return property(get, doc=f"The standard errors of `{name}`." if errors else meaning)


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
    _quality: Float[Array, " N"]
    _explained_costs: Float[Array, " N"] | None
    _matched: Float[Array, "2 n"]
    _statistic: Float[Array, ""]
    _held: Bool[Array, " V"]
    _search: Search
    _policies: dict[str, Array]
    _data: Specification | Model
    _origin: Origin = eqx.field(static=True)
    _covariance_root: Float[Array, "V M"] | None = None
    _with_effects: Float[Array, "G V"] | None = None
    _at_zero: Bool[Array, " V"] | None = None

    __repr__ = Printable.__repr__

    beta = _block("beta", "The coefficients of the linear terms, in their order.")
    sigma = _block("sigma", "The lower triangular root of the covariance of tastes.")
    pi = _block("pi", "The effects of demographics, random terms by demographics.")
    rho = _block("rho", "One nesting parameter, or one for each nest in sorted order.")
    subnest_rho = _block("subnest_rho", "The same for the subnests.")
    gamma = _block("gamma", "The coefficients of the supply terms, in their order.")
    beta_se, sigma_se, pi_se, rho_se, subnest_rho_se, gamma_se = (
        _block(name, "", errors=True)
        for name in ("beta", "sigma", "pi", "rho", "subnest_rho", "gamma")
    )

    @property
    def standard_errors(self) -> Float[Array, " V"]:
        """Those of `values`."""
        xp = inputs.array_module(self.covariance)
        return inputs.to_device(xp.sqrt(xp.diagonal(xp.asarray(self.covariance), 0, -2, -1)))

    @property
    def parameters(self) -> dict[str, Float[Array, ""]]:
        """The user's own, by name."""
        return {name: self._part(name, self.values, 0) for name in self._origin.vector.own}

    @property
    def parameters_se(self) -> dict[str, Float[Array, ""]]:
        """The standard errors of `parameters`."""
        return {name: self._part(name, self.standard_errors, 0) for name in self._origin.vector.own}

    @property
    def moments(self) -> Any:
        """A dataframe of the surveys' means and the user's own moments, observed and fitted."""
        return write_table(self._matched_columns(), self._model.layout.backend)

    @property
    def evaluations(self) -> Int[Array, ""]:
        """Of the objective and its slopes, over all steps and starts."""
        return self._search.evaluations

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that were given. Under `jit` there are none."""
        return self._origin.notes

    @property
    def table(self) -> Any:
        """A dataframe with each parameter, its term, its estimate and its standard error."""
        return write_table(self._columns(), self._model.layout.backend)

    @property
    def minima(self) -> Any:
        """A dataframe of the distinct points at which the last step ended, the best first."""
        self._check_single("minima")
        x, objective, status = map(
            np.asarray, (self._search.x, self._search.objective, self._search.status)
        )
        groups: list[list[int]] = []
        for k in np.argsort(objective, kind="stable"):
            for group in groups:
                if status[group[0]] == status[k] and np.isclose(
                    objective[group[0]], objective[k], 1e-6, 1e-12
                ):
                    group.append(k)
                    break
            else:
                groups.append([k])
        first = [group[0] for group in groups]
        vector = self._origin.vector
        columns = {"objective": objective[first], "starts": np.array(list(map(len, groups)))}
        columns["status"] = EstimationStatus(inputs.to_device(status[first])).name
        columns |= dict(
            zip(np.array(vector.names)[vector.searched].tolist(), x[first].T, strict=True)
        )
        return write_table(columns, self._model.layout.backend)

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
        self._check_usable("panel")
        with inputs.collect_warnings() as notes:
            panel = self._panel_at(self.values)
        record = Record(tuple(dict.fromkeys((*self.notes, *notes))))
        if inputs.is_concrete(self.values):
            estimated = zip(self._origin.vector.names, np.asarray(self.values), strict=True)
            rows = [(name, "estimated", value) for name, value in estimated]
            data = [
                ("Prices", "given", self._model.prices),
                ("Shares", "given", self._model.shares),
            ]
            record = dataclasses.replace(
                record,
                inputs=input_columns(data + rows),
                uncertainty=Uncertainty(panel.markets, interval=self.interval),
            )
        return dataclasses.replace(panel, record=record)

    def optimal_instruments(self, expected_prices: Any = None) -> Specification:
        """The specification with the approximate optimal instruments as its excluded ones.

        They are the slopes of ξ and ω in each parameter, where both are 0. Prices are then those of
        the equilibrium if there is a supply side, and otherwise those of a first stage, unless you
        give `expected_prices` by row. Each side also gets the other's exogenous terms.
        """
        self._check_usable("optimal_instruments")
        if not isinstance(self._data, Specification):
            raise ValueError(
                "A saved file has no instruments. Estimate the Specification again with "
                "start=these estimates, and take optimal_instruments of the result."
            )
        model = self._model
        vector = self._origin.vector
        beta = inputs.as_array(self.beta)
        xi = inputs.as_array(self.xi)
        effects = self._delta(beta) - model.mean_price_utility(beta) - model.explained(beta) - xi
        errors = [xi] if self.omega is None else [xi, self.omega]
        numbers = self.values, errors, effects, self._explained_costs, self._held
        fitted = Fitted(vector, *jax.tree.map(inputs.as_array, numbers))
        prices = self._data._column("expected_prices", expected_prices)
        return with_optimal_instruments(self._data, self._baseline, fitted, prices)

    def interval(
        self,
        function: Callable[[Panel], Any],
        key: PRNGKeyArray | None = None,
        *,
        level: float = 0.95,
        draws: int = 1000,
    ) -> Interval:
        """An interval for `function(panel)`, with ξ and costs recovered again at other parameters.

        Without a `key` it is the delta method's. Outside `jit` its slopes come from differences of
        ordinary calls, so it compiles nothing new, and `function` may use `compare` or dataframes.
        With a `key` it is from so many `draws` of `bootstrap`, and `function` is traced.
        """
        self._check_usable("interval")
        if self._origin.vector.own and self._origin.changes is None:
            raise ValueError(
                "A saved file does not hold the function changes, which an interval needs. "
                "Estimate again with start=these estimates."
            )
        traced = key is not None or not runs_now(self.values)
        return panel_interval(function, self._sampling, key, draws, level, traced)

    def _sampling(self) -> SamplingDistribution:
        """For the parameters on which a panel depends, in the precision that is in force."""
        used = np.flatnonzero(np.array(self._origin.vector.blocks) != "gamma")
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
            self._panel_at,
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

    @property
    def _model(self) -> Model:
        return self._data._model if isinstance(self._data, Specification) else self._data

    @property
    def _fixed(self) -> Bool[np.ndarray, "... V"]:
        """The parameters that were not estimated. One whose best value is 0 was."""
        held = np.asarray(self._held)
        return held if self._at_zero is None else held & ~np.asarray(self._at_zero)

    @property
    def _baseline(self) -> Baseline:
        return Baseline(self._model, self._policies, self._origin.changes, self._origin.vector.own)

    def _policies_at(self, values: Float[Any, " V"]) -> dict[str, Any]:
        vector = self._origin.vector
        return self._baseline.policies_at([values[vector.places[name]] for name in vector.own])

    def _delta(self, beta: Float[Any, " K1"]) -> Float[Any, " N"]:
        """Mean utility. Price terms that were concentrated out are part of the quality."""
        vector = self._origin.vector
        searched = inputs.as_array(beta) * vector.searched[vector.places["beta"]]
        return inputs.as_array(self._quality) + self._model.mean_price_utility(searched)

    def _panel_at(self, values: Float[Any, " V"]) -> Panel:
        parameters = pick(self._origin.vector.demand, values)
        start = self._delta(parameters.beta)
        policies = self._policies_at(values)
        return assemble(
            self._model, parameters, policies, start=start, columns=self._origin.columns
        )

    def _saved(self) -> "Estimates":
        """With the policies that own parameters give, since a file holds no function."""
        if self._origin.changes is None:
            return self
        baseline = Baseline(self._model, self._policies_at(inputs.as_array(self.values)))
        return dataclasses.replace(self, _policies=baseline.by_row())

    def _subnests_are_closer(self) -> bool:
        model = self._model
        assert model.nests is not None and model.subnests is not None
        parameters = pick(self._origin.vector.demand, np.asarray(self.values))
        _, nest = model.nests
        _, subnest = model.subnests
        return bool(np.all(parameters.subnest_rho[subnest] >= parameters.rho[nest]))

    def _as_start(self, model: Specification) -> dict[str, Guess]:
        """Each block's values, and which are parameters. For `beta`, which were searched for."""
        self._check_usable("start")
        vector = self._origin.vector
        ours = self._model
        theirs = model._model
        labels = [
            (
                m.linear.labels,
                m.random.labels,
                m.agents.demographics.shape[2],
                *(n and n[0].tolist() for n in (m.nests, m.subnests)),
            )
            for m in (ours, theirs)
        ]
        if labels[0] != labels[1]:
            raise ValueError(
                "start has other terms or nests than the model, or has them in another order."
            )
        places = vector.places
        values = inputs.as_array(self.values)
        free = np.ones(len(vector.blocks) + 1, bool)
        free[-1] = False  # A place of −1 is no parameter.
        if inputs.is_concrete(values):
            free[:-1] = ~self._fixed | (values != 0)
        blocks = {name: Guess(pick(at, values), free[at]) for name, at in places.items()}
        return blocks | {"beta": blocks["beta"]._replace(counted=vector.searched[places["beta"]])}

    def _vector_of(self, truth: Any) -> Float[np.ndarray, " V"]:
        """Parameters by block, in the order of `values`."""
        vector = self._origin.vector
        if not isinstance(truth, Mapping):
            return np.asarray(
                inputs.spread(
                    "truth", truth, "one for each of values", (len(vector.blocks),), np.dtype(float)
                )
            )
        if not isinstance(self._data, Specification):
            raise ValueError("For estimates from a file, give truth as a vector like values.")
        return true_values(self._data._first or self._data, vector, truth)

    def _part(self, name: str, values: Float[Array, " V"], fill: float) -> Float[Array, "..."]:
        return inputs.to_device(pick(self._origin.vector.places[name], values, fill))

    def _matched_columns(self) -> dict[str, np.ndarray]:
        self._check_single("moments")
        observed, fitted = np.asarray(self._matched)
        return {
            "moment": np.array(self._origin.matched, object),
            "observed": observed,
            "fitted": fitted,
        }

    def _check_usable(self, what: str) -> None:
        self._check_single(what)
        if inputs.is_concrete(self.values) and np.isnan(self.values).any():
            raise ValueError(f"There are no estimates for {what}. {self.status}")

    def _check_single(self, what: str) -> None:
        if self.values.ndim > 1:
            raise ValueError(
                f"{what} is for one set of estimates, and these are {len(self.values)}. Use it "
                "inside the function that is mapped, or take one with jax.tree.map."
            )

    def _columns(self) -> dict[str, np.ndarray]:
        self._check_single("table")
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
        origin = self._origin
        test = self.overidentification
        layout = self._model.layout
        errors = "clustered" if origin.clustered else "robust"
        blocks: list[Block] = [
            f"GMM in {counted(origin.steps, 'step')} on {counted(layout.length, 'row')} in "
            f"{counted(len(layout.market_ids), 'market')}, with "
            f"{counted(origin.moments, 'moment')} and {errors} standard errors.",
            f"{self.status} The objective is {float(self.objective):.8g}, after "
            f"{counted(int(self.evaluations), 'evaluation')}.",
            {name.replace("_", " "): column for name, column in self._columns().items()},
        ]
        if origin.matched:
            blocks.append(self._matched_columns())
        if test.degrees_of_freedom > 0 and np.isfinite(test.statistic):
            blocks.append(
                f"Overidentification: J = {test.statistic:.4g} with {test.degrees_of_freedom} "
                f"degrees of freedom, p = {test.p_value:.3g}."
            )
        if (ends := np.asarray(self._search.objective)).size > 1:
            level = np.isclose(ends, ends.min(), 1e-6, 1e-12).sum()
            blocks.append(f"{level} of {ends.size} starts reached this minimum; see minima.")
        return blocks + [f"Note: {note}" for note in self.notes if note != str(self.status)]

    _MOST_ROWS: ClassVar[int] = 200
