"""`accuracy`: how near the estimates of a Monte Carlo study came to the truth."""

import statistics
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.estimation.result import Estimates
from jaxbertrand.solvers.monte_carlo import Simulation
from jaxbertrand.support import inputs
from jaxbertrand.support.display import counted
from jaxbertrand.tables.dataframes import write_table


def accuracy(results: Any, truth: Any, *, level: float = 0.95) -> Any:
    """A dataframe of each parameter's bias, median absolute error and coverage.

    Replications that failed are left out, and `replications` counts the rest. `coverage` is the
    part of those whose normal interval holds the truth, and one with no standard error does not.

    Args:
        results: from `replicate` or `vmap`, of a function that returns `Estimates`, or a pair of
            estimates and their standard errors, or estimates alone. A dictionary of such results
            compares several estimators.
        truth: an array like the estimates. For `Estimates` it is a mapping such as
            `{"beta": ..., "sigma": ..., "gamma": ...}`, as `simulate` takes it.

    Examples:
        >>> def sample_mean(key):
        ...     return jax.random.normal(key, (100,)).mean(), 0.1
        >>> run = jb.replicate(sample_mean, jax.random.key(0), 2000, progress=False)
        >>> print(np.round(jb.accuracy(run, 0.0)["coverage"][0], 1) > 0.8)
        True
    """
    inputs.check_values("level", level, lambda p: (p > 0) & (p < 1), "a number such as 0.95")
    usable: Any = True
    if isinstance(results, Simulation):
        results, usable = results.summaries, results.converged
    if not isinstance(results, Mapping):
        return write_table(_table(results, truth, usable, level), None)
    tables = [_table(found, truth, usable, level) for found in results.values()]
    names = np.repeat(np.fromiter(results, object), [len(table["truth"]) for table in tables])
    shared = [key for key in tables[0] if all(key in table for table in tables)]
    columns = {key: np.concatenate([table[key] for table in tables]) for key in shared}
    return write_table({"estimator": names} | columns, None)


def _table(found: Any, truth: Any, usable: Any, level: float) -> dict[str, np.ndarray]:
    if isinstance(found, Estimates):
        if found.values.ndim != 2:
            raise ValueError("accuracy needs Estimates with one leading axis, of replications.")
        vector = found._origin.vector
        free = ~found._fixed.all(axis=0)
        labels = {
            "parameter": np.array(vector.blocks, object),
            "term": np.array(vector.terms, object),
        }
        labels = {k: v[free] for k, v in labels.items()}
        truth = found._vector_of(truth)[free]
        estimates, errors = (np.asarray(a)[:, free] for a in (found.values, found.standard_errors))
        usable = usable & np.asarray(found.converged)
        diagonal = np.isin(np.flatnonzero(free), np.diagonal(vector.places["sigma"]))
        if flipped := np.sum(usable & (diagonal & (estimates * truth < 0)).any(axis=1)):
            inputs.warn(
                f"In {counted(flipped, 'replication')} a standard deviation in sigma has the other "
                "sign than the truth, which counts as an error here. If the nodes are symmetric, "
                'both signs fit alike, so estimate with bounds={"sigma": (0, None)}.'
            )
    else:
        given, spread = (
            found if isinstance(found, tuple | list) and len(found) == 2 else (found, np.nan)
        )
        estimates = np.asarray(inputs.numbers("results", given, np.dtype(float)))
        errors = np.broadcast_to(spread, estimates.shape).reshape(len(estimates), -1)
        truth = inputs.spread(
            "truth", truth, "one for each estimate", estimates.shape[1:], np.dtype(float)
        )
        estimates = estimates.reshape(errors.shape)
        truth = np.ravel(truth)
        labels = {"parameter": np.arange(truth.size)}
    inputs.check_finite("truth", truth)
    misses = np.where(
        np.reshape(usable, (-1, 1)) & np.isfinite(estimates), estimates - truth, np.nan
    )
    return labels | {"truth": truth} | _statistics(misses, errors, level)


def _statistics(
    misses: Float[np.ndarray, "R V"], errors: Float[np.ndarray, "R V"], level: float
) -> dict[str, np.ndarray]:
    counts = np.isfinite(misses).sum(axis=0)
    errors = errors + 0 * misses
    covered = np.abs(misses) <= statistics.NormalDist().inv_cdf((1 + level) / 2) * errors
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of empty columns
        return {
            "bias": np.nanmean(misses, axis=0),
            "median_bias": np.nanmedian(misses, axis=0),
            "median_absolute_error": np.nanmedian(np.abs(misses), axis=0),
            "standard_deviation": np.nanstd(misses, axis=0, ddof=1),
            "median_standard_error": np.nanmedian(errors, axis=0),
            "coverage": np.where(
                np.isnan(errors).all(axis=0), np.nan, covered.sum(axis=0) / counts
            ),
            "replications": counts,
        }
