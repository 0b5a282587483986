"""The sampling error of `Estimates`, as it is carried to a function of their panel."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxbertrand.estimation.fitted import FittedModel
from jaxbertrand.panels.cost_function import GammaNeeded
from jaxbertrand.panels.entrants import AbsorbedError
from jaxbertrand.panels.intervals import SamplingDistribution
from jaxbertrand.support import inputs

Result = TypeVar("Result")


def over_panels(
    fitted: FittedModel, compute: Callable[[Callable[[], SamplingDistribution]], Result]
) -> Result:
    """`compute(distribution)`. Few functions of a panel depend on γ, so it is first left out."""
    if fitted.setup.vector.own and fitted.setup.changes is None:
        raise ValueError(
            "A saved file does not hold the function changes, which this needs. "
            "Estimate again with start=these estimates."
        )
    is_gamma = np.array(fitted.setup.vector.blocks) == "gamma"
    try:
        return compute(functools.partial(_distribution, fitted, np.flatnonzero(~is_gamma)))
    except GammaNeeded:
        pass
    return compute(functools.partial(_distribution, fitted, np.arange(is_gamma.size)))


def _distribution(fitted: FittedModel, used: np.ndarray) -> SamplingDistribution:
    """For the `used` parameters, in the precision that is in force."""
    xp = inputs.array_module(fitted.values)
    dtype = inputs.float_dtype() if xp is np else fitted.values.dtype
    free = ~xp.asarray(fitted.held)[used]

    def numbers(array: Any) -> Any:
        return xp.asarray(array).astype(dtype)

    covariance = xp.where(free[:, None] & free[None], numbers(fitted.covariance)[used][:, used], 0)
    root = None
    if fitted.covariance_root is not None and fitted.values.dtype == np.float32:
        root = xp.where(free[:, None], numbers(fitted.covariance_root)[used], 0)

    def absorbed() -> AbsorbedError:
        with_groups = xp.where(free[None], numbers(fitted.with_effects)[:, used], 0)
        return AbsorbedError(with_groups, numbers(fitted.xi), fitted.setup.clusters)

    return SamplingDistribution(
        fitted.panel_at,
        numbers(fitted.values)[used],
        covariance,
        root,
        None if fitted.with_effects is None else absorbed,
    )
