"""`Moment`: any function of the panel, as auxiliary moments."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbertrand.backend.compiling import program
from jaxbertrand.estimation.baseline import Baseline
from jaxbertrand.estimation.implied import DeltaAndCosts, WithJacobian
from jaxbertrand.estimation.inner_loop import InnerLoop, InnerLoopBySize
from jaxbertrand.estimation.parameter_vector import pick
from jaxbertrand.panels.assembly import assemble
from jaxbertrand.panels.panel import Panel
from jaxbertrand.support import inputs
from jaxbertrand.support.copies import with_fields


@dataclasses.dataclass(frozen=True, eq=False)
class Moment:
    """A moment of your own for `estimate`: `function(panel)` should come out at `value`.

    The panel is that at the trial parameters, with the costs that make its prices an equilibrium.
    It has `xi` only if `beta` starts every linear term, since that is not known otherwise.

    Args:
        function: takes a `Panel`, and returns a number or an array. It is traced.
        value: what is known of it.
        standard_error: that of `value`, or for several numbers their covariance matrix. Without
            one, `function` has a row for each product, and the mean of its rows is the moment.
            Its weight then comes from their spread, and from any clusters.
        name: what `Estimates.moments` calls it.

    Examples:
        >>> margin = jb.Moment(lambda panel: 1 - panel.costs[0] / panel.prices[0], 0.4, 0.02)
        >>> print(np.round(margin.function(jb.calibrate(jb.example_sheet()).panel), 3))
        0.312
    """

    function: Callable[[Panel], Any]
    value: Any = 0.0
    standard_error: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must take a Panel, got {type(self.function).__name__}.")
        inputs.check_finite("value", inputs.numbers("value", self.value))


class OwnMoments:
    """A user's `Moment`, as auxiliary moments of the criterion."""

    def __init__(
        self,
        moment: Moment,
        number: int,
        inner_loop: InnerLoop | InnerLoopBySize,
        baseline: Baseline,
    ) -> None:
        self._moment = moment
        self._inner_loop = inner_loop
        self._baseline = baseline
        self._by_row = moment.standard_error is None
        self._predicted = program(self._with_jacobian)
        self._values = program(self._at)
        name = moment.name or f"moment {number}"
        rows = inner_loop.model.layout.length
        theta = inner_loop.at_zero.jacobian[0, 0]  # It has the shape and type of θ.
        dtype = inputs.float_dtype()
        shape = jax.eval_shape(self._raw, theta, inner_loop.blank, theta).shape
        if self._by_row and shape[:1] != (rows,):
            raise ValueError(
                f"The function of {name} gives the shape {shape}. Pass the standard_error of its "
                f"value, or return a row for each of the {rows} products."
            )
        shape = shape[1:] if self._by_row else shape
        count = int(np.prod(shape))
        self.names = [name] if shape == () else [f"{name}[{k}]" for k in range(count)]
        each = "one for each number that its function gives"
        self.observed = inputs.spread(
            f"The value of {name}", moment.value, each, shape, dtype
        ).ravel()
        self._covariance = (
            None if self._by_row else _covariance(name, moment.standard_error, shape, dtype)
        )

    def predicted(self, theta: Float[Any, " P"], implied: DeltaAndCosts) -> WithJacobian:
        return jax.tree.map(self._inner_loop.xp.asarray, self._predicted(theta, implied))

    def rows(self, theta: Float[Any, " P"], implied: DeltaAndCosts) -> Float[Any, "N n"] | None:
        return (
            self._inner_loop.xp.asarray(self._values(theta, implied, 0 * theta))
            if self._by_row
            else None
        )

    def covariance(
        self, theta: Float[Any, " P"], implied: DeltaAndCosts
    ) -> Float[Any, "n n"] | None:
        return self._covariance

    def _with_jacobian(self, theta: Float[Array, " P"], implied: DeltaAndCosts) -> WithJacobian:
        def twice(step: Float[Array, " P"]) -> tuple[Array, Array]:
            means = self._at(theta, implied, step).mean(axis=0)
            return means, means

        jacobian, values = jax.jacfwd(twice, has_aux=True)(jnp.zeros_like(theta))
        return WithJacobian(values, jacobian)

    def _at(self, theta: Array, implied: DeltaAndCosts, step: Array) -> Float[Array, "#N n"]:
        return self._raw(theta, implied, step).reshape(-1, len(self.names))

    def _raw(self, theta: Array, implied: DeltaAndCosts, step: Array) -> Float[Array, "..."]:
        """δ and costs move along their Jacobians, so the first derivatives are right."""
        model = self._inner_loop.model
        positions = self._inner_loop.positions
        parameters = pick(positions.demand, theta + step)
        delta, costs = (self._inner_loop.groups.to_rows(a.after(step)) for a in implied)  # type: ignore[union-attr]
        policies = self._baseline.policies_at((theta + step)[positions.own])
        xi = delta - model.explained(parameters.beta)
        panel = assemble(model, parameters, policies, xi=xi, costs=costs)
        if (positions.demand.beta < 0).any():
            panel = with_fields(panel, xi=None, source=None)
        try:
            return jnp.asarray(self._moment.function(panel), theta.dtype)
        except (TypeError, AttributeError) as error:
            if panel.xi is None:
                error.add_note("panel.xi is None here, unless beta starts every linear term.")
            raise


def _is_positive_definite(matrix: Float[np.ndarray, "n n"]) -> bool:
    return np.allclose(matrix, matrix.T, rtol=1e-6, atol=0) and np.linalg.eigvalsh(matrix)[0] > 0


def _covariance(
    name: str, given: Any, shape: tuple[int, ...], dtype: np.dtype
) -> Float[Any, "n n"]:
    name = f"The standard_error of {name}"
    count = int(np.prod(shape))
    array = inputs.as_array(inputs.numbers(name, given, dtype))
    inputs.check_finite(name, array)
    if len(shape) == 1 and array.shape == (count, count):
        if inputs.is_concrete(array) and not _is_positive_definite(array):
            raise ValueError(f"{name} is a matrix, so it must be a positive definite covariance.")
        return array
    errors = inputs.as_array(inputs.spread(name, array, "one for each number", shape, dtype))
    inputs.check_values(name, errors, lambda e: e > 0, "a positive number")
    return inputs.array_module(errors).diag(errors.ravel() ** 2)
