"""The interval of a function of the estimated panel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxbertrand.estimation.entrants import EntrantEffects
from jaxbertrand.fitting.uncertainty import Interval, Method
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.panels.estimated_columns import watching_entrants
from jaxbertrand.panels.panel import Panel
from jaxbertrand.support import inputs


class Sampling(NamedTuple):
    """Estimates, their sampling error, and the panel at any values of them.

    Attributes:
        root: if the covariance was rounded to float32, a root of it, which has lost fewer digits.
        with_effects: the covariance of the estimates with each absorbed group's sum of ξ.
        residuals, clusters: ξ without its fixed effects, and each row's cluster.
    """

    panel_at: Callable[[Float[Any, " V"]], Panel]
    values: Float[Any, " V"]
    covariance: Float[Any, "V V"]
    root: Float[Any, "V M"] | None
    with_effects: Float[Any, "G V"] | None
    residuals: Float[Any, " N"]
    clusters: Int[np.ndarray, " N"] | None


def interval_of(
    function: Callable[[Panel], Any], sampling: Sampling, method: Method, traced: bool
) -> Interval:
    """`traced` says whether the `method` traces `function`."""
    if sampling.root is not None:
        sampling = sampling._replace(covariance=matmul(sampling.root, sampling.root.T))
    if sampling.with_effects is not None:
        sampling = _with_entrants_effects(function, sampling, traced)
    if sampling.root is not None and sampling.values.dtype == np.float32 and traced:
        sampling = _decorrelated(sampling)
    return method(
        lambda values: function(sampling.panel_at(values)), sampling.values, sampling.covariance
    )


def _with_entrants_effects(
    function: Callable[[Panel], Any], sampling: Sampling, traced: bool
) -> Sampling:
    """With the absorbed effects of any products that `function` adds as further parameters."""
    with inputs.holding_warnings([]), watching_entrants() as entrants:
        estimated = sampling.panel_at(sampling.values)
        if traced:
            jax.eval_shape(lambda values: function(sampling.panel_at(values)), sampling.values)
        else:
            function(estimated)
    if not entrants:
        return sampling
    assert estimated.source is not None and estimated.source.columns is not None
    effects = EntrantEffects.of(estimated.source.columns, np.vstack(entrants))
    covariance = effects.joint_covariance(
        sampling.covariance, sampling.with_effects, sampling.residuals, sampling.clusters
    )
    count = sampling.values.size

    def panel_at(values: Float[Any, " V+E"]) -> Panel:
        panel = sampling.panel_at(values[:count])
        return effects.moved(panel, inputs.as_array(estimated.xi), values[count:])

    xp = inputs.array_module(sampling.values)
    values = xp.pad(sampling.values, (0, len(covariance) - count))
    return sampling._replace(panel_at=panel_at, values=values, covariance=covariance, root=None)


def _decorrelated(sampling: Sampling) -> Sampling:
    """In parameters that are independent and standard normal, whose errors cannot cancel."""
    assert sampling.root is not None
    xp = inputs.array_module(sampling.root)
    root = xp.linalg.qr(sampling.root.T, mode="r").T
    return sampling._replace(
        panel_at=lambda normal: sampling.panel_at(sampling.values + matmul(root, normal)),
        values=np.zeros(root.shape[1], root.dtype),
        covariance=np.eye(root.shape[1], dtype=root.dtype),
    )
