"""`Interval`, and the two ways to make one: from a standard error, or from draws."""

import statistics
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jaxbertrand.fitting.covariance import entry_names
from jaxbertrand.support import inputs
from jaxbertrand.support.display import Block, Printable


class Interval(Printable, eqx.Module):
    """An estimate with its standard error and bounds, each shaped like the function's result.

    `failures` counts the draws that were left out because a market failed, and `level`
    is the interval's coverage.

    Attributes:
        estimate, standard_error: in the shape of the result.
        lower, upper: the ends of the interval.
        failures: the number of draws that were left out.
        level: the coverage.

    Examples:
        >>> interval = jb.delta_method(lambda x: x**2, 3.0, [[0.01]])
        >>> print(np.round(interval.standard_error, 3))
        0.6
    """

    estimate: Any
    standard_error: Any
    lower: Any
    upper: Any
    failures: Int[Array, ""] | int = 0
    level: float = eqx.field(default=0.95, static=True)

    __repr__ = Printable.__repr__

    def _describe(self) -> Sequence[Block]:
        table = {
            "estimate": self._numbers(self.estimate),
            "standard error": self._numbers(self.standard_error),
            "lower": self._numbers(self.lower),
            "upper": self._numbers(self.upper),
        }
        if any(names := self._names()):
            table = {"": np.array(names), **table}
        left_out = f", without {self.failures} draws that failed" if self.failures else ""
        return [f"A {100 * self.level:g}% interval{left_out}.", table]

    def _names(self) -> list[str]:
        return entry_names(self.estimate)

    def _numbers(self, field: Any) -> Float[np.ndarray, " n"]:
        return flattened(field)


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")


def normal_interval(estimate: Any, standard_error: Any, level: float) -> Interval:
    """The estimate, plus and minus a normal quantile times its standard error."""
    quantile = statistics.NormalDist().inv_cdf((1 + level) / 2)
    estimate, standard_error = jax.tree.map(inputs.as_array, (estimate, standard_error))
    lower = jax.tree.map(lambda value, error: value - quantile * error, estimate, standard_error)
    upper = jax.tree.map(lambda value, error: value + quantile * error, estimate, standard_error)
    interval = Interval(estimate, standard_error, lower, upper, level=level)
    return with_arrays(inputs.to_device, interval)


def percentile_interval(estimate: Any, draws: Any, level: float, kind: str) -> Interval:
    """The quantiles and standard deviation of `draws`, a tree like `estimate` with a leading axis.

    A NaN stands for a market that failed. It is left out, and its draw is counted and warned of.
    `kind` says in that warning what the draws are, such as "bootstrap".
    """
    failed = jax.vmap(lambda draw: jnp.isnan(ravel_pytree(draw)[0]).any())(draws)
    failures = failed.sum()
    if inputs.is_concrete(failures) and failures:
        inputs.warn(
            f"A market failed in {failures} of {len(failed)} {kind} draws. The interval leaves "
            "them out. A result that is not finite counts as such a failure."
        )
    standard_error = jax.tree.map(lambda a: jnp.nanstd(a, axis=0, ddof=1), draws)
    lower = jax.tree.map(lambda a: jnp.nanquantile(a, (1 - level) / 2, axis=0), draws)
    upper = jax.tree.map(lambda a: jnp.nanquantile(a, (1 + level) / 2, axis=0), draws)
    return Interval(estimate, standard_error, lower, upper, failures, level)


def with_arrays(function: Any, interval: Interval, *others: Any) -> Interval:
    """`function` applied to each array of the estimate, the error and the ends, and to the same
    leaf of any `others`, which are trees like the estimate."""
    return Interval(
        jax.tree.map(function, interval.estimate, *others),
        jax.tree.map(function, interval.standard_error, *others),
        jax.tree.map(function, interval.lower, *others),
        jax.tree.map(function, interval.upper, *others),
        interval.failures,
        interval.level,
    )


def flattened(tree: Any) -> Float[np.ndarray, " n"]:
    """Every number in `tree`."""
    return np.concatenate(jax.tree.leaves(tree), None)
