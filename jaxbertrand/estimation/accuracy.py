"""`accuracy`: how near the estimates of a Monte Carlo study came to the truth."""

import statistics
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbertrand.demand.nests import parse_rho, parse_subnest_rho
from jaxbertrand.estimation.fitted import FittedModel
from jaxbertrand.estimation.parameter_vector import ParameterVector
from jaxbertrand.estimation.result import Estimates, fitted_model
from jaxbertrand.solvers.monte_carlo import Simulation
from jaxbertrand.specification.data import ModelData
from jaxbertrand.specification.first_reading import FirstReading
from jaxbertrand.specification.parameters import read_beta, read_pi, read_sigma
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
        usable = results.converged
        results = results.summaries
    if not isinstance(results, Mapping):
        return write_table(_table(results, truth, usable, level), None)
    tables = [_table(result, truth, usable, level) for result in results.values()]
    names = np.repeat(np.fromiter(results, object), [len(table["truth"]) for table in tables])
    shared = [key for key in tables[0] if all(key in table for table in tables)]
    columns = {key: np.concatenate([table[key] for table in tables]) for key in shared}
    return write_table({"estimator": names} | columns, None)


class _Replications(NamedTuple):
    """An estimator's results, with `labels` for its parameters. Only the `usable` rows count."""

    labels: dict[str, np.ndarray]
    truth: Float[np.ndarray, " V"]
    estimates: Float[np.ndarray, "R V"]
    errors: Float[np.ndarray, "R V"]
    usable: Any


def _table(results: Any, truth: Any, usable: Any, level: float) -> dict[str, np.ndarray]:
    read = _of_estimates if isinstance(results, Estimates) else _of_arrays
    study = read(results, truth, usable)
    inputs.check_finite("truth", study.truth)
    counted_in = np.reshape(study.usable, (-1, 1)) & np.isfinite(study.estimates)
    misses = np.where(counted_in, study.estimates - study.truth, np.nan)
    return study.labels | {"truth": study.truth} | _statistics(misses, study.errors, level)


def _of_estimates(results: Any, truth: Any, usable: Any) -> _Replications:
    if results.values.ndim != 2:
        raise ValueError("accuracy needs Estimates with one leading axis, of replications.")
    fitted = fitted_model(results)
    vector = fitted.setup.vector
    free = ~fitted.fixed.all(axis=0)
    truth = _true_values(fitted, truth)[free]
    estimates = np.asarray(results.values)[:, free]
    usable = usable & np.asarray(results.converged)
    on_diagonal = np.isin(np.flatnonzero(free), np.diagonal(vector.places["sigma"]))
    if flipped := np.sum(usable & (on_diagonal & (estimates * truth < 0)).any(axis=1)):
        inputs.warn(
            f"In {counted(flipped, 'replication')} a standard deviation in sigma has the other "
            "sign than the truth, which counts as an error here. If the nodes are symmetric, "
            'both signs fit alike, so estimate with bounds={"sigma": (0, None)}.'
        )
    labels = {
        "parameter": np.array(vector.blocks, object)[free],
        "term": np.array(vector.terms, object)[free],
    }
    errors = np.asarray(results.standard_errors)[:, free]
    return _Replications(labels, truth, estimates, errors, usable)


def _of_arrays(results: Any, truth: Any, usable: Any) -> _Replications:
    """From estimates, or a pair of them and their standard errors."""
    errors: Any = np.nan
    if isinstance(results, tuple | list) and len(results) == 2:
        results, errors = results
    estimates = np.asarray(inputs.numbers("results", results, np.dtype(float)))
    errors = np.broadcast_to(errors, estimates.shape).reshape(len(estimates), -1)
    shape = estimates.shape[1:]
    truth = np.ravel(inputs.spread("truth", truth, "one for each estimate", shape, np.dtype(float)))
    labels = {"parameter": np.arange(truth.size)}
    return _Replications(labels, truth, estimates.reshape(errors.shape), errors, usable)


def _true_values(fitted: FittedModel, truth: Any) -> Float[np.ndarray, " V"]:
    """In the order of the estimates, from a vector or from blocks as `simulate` takes them."""
    vector = fitted.setup.vector
    count = len(vector.blocks)
    if not isinstance(truth, Mapping):
        each = "one for each of values"
        return np.asarray(inputs.spread("truth", truth, each, (count,), np.dtype(float)))
    if not isinstance(fitted.data, ModelData):
        raise ValueError("For estimates from a file, give truth as a vector like values.")
    names = dict.fromkeys(vector.blocks)
    if faults := [name for name in names if name not in truth]:
        raise ValueError(f"truth has no entry for {faults[0]!r}.")
    values = np.full(count, np.nan)
    for name in names:
        block = _read_block(name, truth[name], fitted.data.first, vector)
        places, block = np.broadcast_arrays(vector.places[name], block)
        estimated = places >= 0
        values[places[estimated]] = block[estimated]
        if np.any(values[places[estimated]] != block[estimated]):
            raise ValueError(f"truth has several values of {name}, but only one was estimated.")
    return values


def _read_block(name: str, given: Any, reading: FirstReading, vector: ParameterVector) -> Any:
    demand = reading.demand
    table = reading.products
    match name:
        case "beta":
            return read_beta(given, demand.linear.labels, table)
        case "sigma":
            return read_sigma(given, demand.random.labels, table)
        case "pi":
            return read_pi(given, demand.random.labels, reading.demographics, table)
        case "rho" if demand.nests is not None:
            return parse_rho(given, demand.nests[0], inputs.float_dtype())
        case "subnest_rho" if demand.subnests is not None:
            return parse_subnest_rho(given, demand.subnests[0], inputs.float_dtype())
        case "gamma":
            terms = [vector.terms[k] for k in vector.places["gamma"].tolist()]
            return read_beta(given, terms, table, "gamma", "supply")
    return float(given)  # One of the user's own.


def _statistics(
    misses: Float[np.ndarray, "R V"], errors: Float[np.ndarray, "R V"], level: float
) -> dict[str, np.ndarray]:
    counts = np.isfinite(misses).sum(axis=0)
    errors = np.where(np.isnan(misses), np.nan, errors)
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
