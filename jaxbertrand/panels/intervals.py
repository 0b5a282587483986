"""The interval of a function of an estimated panel, whether `estimate` or PyBLP estimated it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxbertrand.backend.compiling import runs_now
from jaxbertrand.backend.widening import rounded, widened
from jaxbertrand.fitting.bootstrap import bootstrap_interval
from jaxbertrand.fitting.delta_method import (
    central_differences,
    delta_interval,
    delta_method,
    value_and_jacobian,
)
from jaxbertrand.fitting.interval import Interval, check_level, with_arrays
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.panels.entrants import AbsorbedError, EntrantEffects
from jaxbertrand.panels.estimated_columns import watching_entrants
from jaxbertrand.panels.panel import Panel
from jaxbertrand.support import inputs
from jaxbertrand.support.padding import mask_of, with_mask
from jaxbertrand.tables.labelled import Unlabelled


class SamplingDistribution(NamedTuple):
    """Estimates, their sampling error, and the panel at any values of them.

    Attributes:
        root: if the covariance was rounded to float32, a root of it, which has lost fewer digits.
        absorbed: gives the error of any absorbed effects. Only an entrant needs that.
    """

    panel_at: Callable[[Float[Any, " V"]], Panel]
    values: Float[Any, " V"]
    covariance: Float[Any, "V V"]
    root: Float[Any, "V M"] | None = None
    absorbed: Callable[[], AbsorbedError] | None = None


def panel_interval(
    function: Callable[[Panel], Any],
    distribution: Callable[[], SamplingDistribution],
    key: PRNGKeyArray | None,
    draws: int,
    level: float,
    traced: bool,
) -> Interval:
    """The bootstrap's if there is a `key`, and otherwise the delta method's.

    It is worked out in float64 where that is cheap. The coefficients of nearly collinear terms,
    such as a year and its square, have errors that cancel to more digits than float32 has.

    Args:
        distribution: gives that of the estimates, in the precision that is in force.
        traced: whether `function` is traced if it can be. If not, ordinary calls serve.
    """
    check_level(level)
    dtype = inputs.float_dtype()
    unlabelled = Unlabelled(function)

    def interval(traced: bool) -> Interval:
        sampling = _prepared(unlabelled, distribution(), traced)

        def at(values: Float[Any, " V"]) -> Any:
            return unlabelled(sampling.panel_at(values))

        values = sampling.values
        covariance = sampling.covariance
        if key is not None:
            options: Any = {"dtype": dtype, "traced": traced}
            return bootstrap_interval(at, values, covariance, key, draws, level, **options)
        if traced:
            return delta_method(at, values, covariance, level=level)
        differences = functools.partial(central_differences, dtype=dtype)
        return delta_interval(at, values, covariance, level, differences)

    def by_any_calls() -> Interval:
        try:
            return interval(traced)
        except (TypeError, ValueError) as error:  # NumPy may wrap JAX's error in one of its own.
            needs_values = isinstance(error.__cause__ or error, jax.errors.JAXTypeError)
            if not (needs_values and traced and runs_now()):
                raise
        return interval(traced=False)

    def narrow(wide: Interval) -> Interval:
        found = with_arrays(lambda array: with_mask(rounded(array), mask_of(array)), wide)
        return dataclasses.replace(found, failures=int(wide.failures))

    return unlabelled.labelled(widened(by_any_calls, narrow))


def panel_jacobian(
    function: Callable[[Panel], Any],
    distribution: Callable[[], SamplingDistribution],
    free: Bool[Any, " V"],
) -> tuple[list[Any], Float[Any, "n V"]]:
    """A label for each number in the result, and its derivatives in the `free` estimates.

    Those may stop short of γ. An entrant's absorbed effects follow the estimates as dummies would.
    """
    dtype = inputs.float_dtype()
    unlabelled = Unlabelled(function)

    def jacobian() -> Float[Any, "n V"]:
        sampling = distribution()
        count = sampling.values.size
        if sampling.absorbed is not None:
            sampling = _with_entrants_effects(unlabelled, sampling, not runs_now(sampling.values))
        xp = inputs.array_module(sampling.values, sampling.covariance, free)
        _, slopes = value_and_jacobian(
            lambda values: unlabelled(sampling.panel_at(values)),
            sampling.values,
            errors=xp.sqrt(xp.diagonal(sampling.covariance)),
            free=xp.pad(free[:count], (0, sampling.values.size - count)),
            dtype=dtype,
        )
        return slopes[:, :count]

    slopes = widened(jacobian)
    name = getattr(function, "__name__", "")
    return unlabelled.row_labels(name if name.isidentifier() else "value"), slopes


def _prepared(
    function: Callable[[Panel], Any], sampling: SamplingDistribution, traced: bool
) -> SamplingDistribution:
    """With all the parameters on which `function` depends, and the best form of their error."""
    if sampling.root is not None:
        sampling = sampling._replace(covariance=matmul(sampling.root, sampling.root.T))
    if sampling.absorbed is not None:
        sampling = _with_entrants_effects(function, sampling, traced)
    if sampling.root is not None and sampling.values.dtype == np.float32 and traced:
        sampling = _decorrelated(sampling)
    return sampling


def _with_entrants_effects(
    function: Callable[[Panel], Any], sampling: SamplingDistribution, traced: bool
) -> SamplingDistribution:
    """With the absorbed effects of any products that `function` adds as further parameters."""
    with inputs.holding_warnings([]), watching_entrants() as entrants:
        if traced:
            jax.eval_shape(lambda values: function(sampling.panel_at(values)), sampling.values)
        else:
            function(sampling.panel_at(sampling.values))
        if not entrants:
            return sampling
        estimated = sampling.panel_at(sampling.values)
    assert sampling.absorbed is not None
    assert estimated.source is not None and estimated.source.columns is not None
    effects = EntrantEffects.of(estimated.source.columns, np.vstack(entrants))
    covariance = effects.joint_covariance(sampling.covariance, sampling.absorbed())
    count = sampling.values.size

    def panel_at(values: Float[Any, " V+E"]) -> Panel:
        panel = sampling.panel_at(values[:count])
        return effects.moved(panel, inputs.as_array(estimated.xi), values[count:])

    xp = inputs.array_module(sampling.values)
    values = xp.pad(sampling.values, (0, len(covariance) - count))
    return SamplingDistribution(panel_at, values, covariance)


def _decorrelated(sampling: SamplingDistribution) -> SamplingDistribution:
    """In parameters that are independent and standard normal, whose errors cannot cancel."""
    assert sampling.root is not None
    xp = inputs.array_module(sampling.root)
    root = xp.linalg.qr(sampling.root.T, mode="r").T
    return SamplingDistribution(
        panel_at=lambda normal: sampling.panel_at(sampling.values + matmul(root, normal)),
        values=np.zeros(root.shape[1], root.dtype),
        covariance=np.eye(root.shape[1], dtype=root.dtype),
    )
