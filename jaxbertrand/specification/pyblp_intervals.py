"""`interval_from_pyblp`: the sampling error of PyBLP's estimates, carried to a panel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbertrand.fitting.interval import Interval
from jaxbertrand.fitting.sandwich import inverse_root, sandwich, square_root
from jaxbertrand.numerics.fixed_effects import Effect
from jaxbertrand.panels.assembly import assemble
from jaxbertrand.panels.entrants import AbsorbedError, covariance_with_groups
from jaxbertrand.panels.estimated_columns import EstimatedColumns
from jaxbertrand.panels.intervals import SamplingDistribution, panel_interval
from jaxbertrand.panels.panel import Panel
from jaxbertrand.specification.pyblp_import import from_pyblp, read_parameters
from jaxbertrand.support import inputs
from jaxbertrand.support.display import listing
from jaxbertrand.support.labels import factorize

_NEXT_TO_ZERO = 1e-3
"""The part of its typical size within which an entry of Σ or Π may be a minimum at 0."""
_MOST_CURVATURE = 100
"""A bound on the second derivative of ξ in such an entry, measured in its typical size."""


def interval_from_pyblp(
    function: Callable[[Panel], Any],
    results: Any,
    key: PRNGKeyArray | None = None,
    *,
    level: float = 0.95,
    draws: int = 1000,
    **policies: Any,
) -> Interval:
    """An interval for `function(panel)`, from the covariance in PyBLP's `ProblemResults`.

    At other parameters, mean utilities and costs are recovered again from the observed shares and
    prices. PyBLP's `parameter_covariances` is divided by the number of products, as its own
    standard errors are. A standard deviation whose best value is 0 is held there, as in `estimate`.

    Args:
        function: takes the panel, and returns a tree of arrays. It is traced.
        key: with a random key the interval is from `bootstrap`, and without from `delta_method`.
        draws: the number of bootstrap draws. As in PyBLP, each is kept within the bounds.
        policies: the keywords of `from_pyblp`.

    Examples:
        >>> jb.interval_from_pyblp(lambda panel: panel.costs.mean(), results)  # doctest: +SKIP
    """
    if type(results).__name__ != "ProblemResults":
        raise TypeError(f"results must be PyBLP's ProblemResults, got {type(results).__name__}.")
    source = from_pyblp(results, **policies).source
    assert source is not None
    if policies.get("ownership") is None and results.problem.products.ownership.size:
        policies["ownership"] = results.problem.products.ownership
    positions = _positions(results)
    of_demand = np.unique(np.concatenate([block[block >= 0] for block in positions.values()]))
    error = _sampling_error(results, _at_zero(results, positions))
    covariance = error.covariance[np.ix_(of_demand, of_demand)]
    if not of_demand.size or not np.isfinite(covariance).all():
        raise ValueError("results has no finite parameter_covariances for the demand parameters.")

    def panel_at(estimates: Float[Array, " P"]) -> Panel:
        blocks = {}
        for name, block in positions.items():
            free = estimates[np.searchsorted(of_demand, block)]
            blocks[name] = jnp.where(block < 0, getattr(results, name), free)
            if key is not None:
                blocks[name] = blocks[name].clip(*getattr(results, f"{name}_bounds"))
        rho = blocks["rho"]
        blocks["rho"] = jnp.where((rho >= 0) & (rho < 1), rho, np.nan)
        parameters = read_parameters(results, source.model, **blocks)
        return assemble(source.model, parameters, policies, columns=source.columns)

    def absorbed() -> AbsorbedError:
        assert source.columns is not None
        return _absorbed_error(results, source.columns, error.sensitivity[of_demand])

    def distribution() -> SamplingDistribution:
        values = results.parameters.ravel()[of_demand].astype(inputs.float_dtype())
        return SamplingDistribution(
            panel_at, values, covariance, absorbed=absorbed if results.problem.ED else None
        )

    return panel_interval(function, distribution, key, draws, level, traced=True)


def _positions(results: Any) -> dict[str, Int[np.ndarray, "..."]]:
    """The position of each demand parameter in `results.parameters`, or −1 if it was fixed."""
    layout = results._parameters
    sigma, pi, rho, _, beta, _ = layout.expand(np.arange(layout.P), nullify=True)
    concentrated = layout.eliminated_beta_index
    beta[concentrated] = layout.P + np.arange(concentrated.sum())
    blocks = {"beta": beta, "sigma": sigma, "pi": pi, "rho": rho}
    return {name: np.nan_to_num(block, nan=-1).astype(int) for name, block in blocks.items()}


def _at_zero(results: Any, positions: dict[str, Int[np.ndarray, "..."]]) -> Bool[np.ndarray, " V"]:
    """The entries of Σ and Π that are next to 0, where their effect on ξ vanishes with them.

    That happens to a standard deviation under symmetric nodes. They are warned of.
    """
    problem = results.problem
    at_zero = np.zeros(results.parameters.size, bool)
    if not problem.K2:
        return at_zero
    # A typical entry spreads utility by a half, or the argument of a log or logit by 0.3.
    is_linear = np.array(problem.rc_types) == "linear"
    by_term = np.where(is_linear, 0.5 / _root_mean_squares(problem.products.X2), 0.3)[:, None]
    sizes = {"sigma": by_term, "pi": by_term / _root_mean_squares(problem.agents.demographics)}
    labels = {"sigma": results.sigma_labels, "pi": results.pi_labels}
    effects_on_xi = _root_mean_squares(results.xi_by_theta_jacobian)
    names = []
    for name, size in sizes.items():
        block = positions[name]
        for row, column in np.argwhere(block >= 0):
            position = block[row, column]
            typical = np.broadcast_to(size, block.shape)[row, column]
            relative = abs(results.parameters[position, 0]) / typical
            vanishing = _MOST_CURVATURE * relative + np.finfo(float).eps ** 0.5
            if relative <= _NEXT_TO_ZERO and effects_on_xi[position] * typical <= vanishing:
                at_zero[position] = True
                terms = dict.fromkeys([results.sigma_labels[row], labels[name][column]])
                names.append(f"{name}[{', '.join(terms)}]")
    if names:
        inputs.warn(
            f"PyBLP's estimate is 0, or next to it, for {listing(names, 10)}: the data show no "
            "such spread of tastes. Its covariance does not hold there, so this interval is that "
            "of the model with it held."
        )
    return at_zero


def _root_mean_squares(columns: Float[np.ndarray, "N K ..."]) -> Float[np.ndarray, " K"]:
    others = tuple(axis for axis in range(columns.ndim) if axis != 1)
    return np.sqrt(np.nanmean(columns**2, axis=others)) if columns.size else np.ones(0)


class _SamplingError(NamedTuple):
    """Of all of PyBLP's parameters. `sensitivity` has their derivatives in the mean moments."""

    covariance: Float[np.ndarray, "V V"]
    sensitivity: Float[np.ndarray, "V M"]


def _sampling_error(results: Any, held: Bool[np.ndarray, " V"]) -> _SamplingError:
    """PyBLP's own, unless some parameters are to be `held`."""
    rows = results.problem.N
    if not held.any():
        return _SamplingError(results.parameter_covariances / rows, results.parameter_sensitivity)
    moment_covariance = results.moments_covariances
    if results._se_type == "unadjusted":
        weight_root = inverse_root(moment_covariance)
    else:
        weight_root = square_root(results.W).T
    jacobian = np.where(held, 0, results.moments_jacobian)
    error = sandwich(jacobian, weight_root, square_root(moment_covariance), rows)
    return _SamplingError(
        np.where(held | held[:, None], 0, error.covariance),
        np.where(held[:, None], 0, error.sensitivity),
    )


def _absorbed_error(
    results: Any, columns: EstimatedColumns, sensitivity: Float[np.ndarray, "V M"]
) -> AbsorbedError:
    """Of the kind that PyBLP's `se_type` names: unadjusted, robust or clustered."""
    products = results.problem.products
    if products.lag_indices.size:
        raise ValueError(
            "function adds a product, whose interval needs the error of PyBLP's absorbed effects. "
            "That is not known with lag_indices. Estimate with dummies in place of absorb."
        )
    effects = [Effect.of(effect.codes, np.dtype(float)) for effect in columns.effects]
    xi = results.xi.ravel()
    if results._se_type == "unadjusted":  # The instruments are orthogonal to the dummies.
        groups = sum(len(effect.counts) for effect in effects)
        return AbsorbedError(np.zeros((groups, len(sensitivity))), np.full_like(xi, xi.std()), None)
    moments = [products.ZD * results.xi]
    if results.problem.K3:
        moments.append(products.ZS * results.omega)
    if results.problem.MC:
        moments.append(products.ZC * results.xi * results.omega)
    by_row = np.hstack(moments)  # Any micro moments come last, and are independent of these.
    influence = (by_row - by_row.mean(axis=0)) @ sensitivity[:, : by_row.shape[1]].T / len(xi)
    clusters = None
    if results._se_type == "clustered":
        _, clusters = factorize("clustering_ids", products.clustering_ids.ravel())
    return AbsorbedError(covariance_with_groups(effects, xi, influence, clusters), xi, clusters)
