"""The user's function in an interval: the padding in its result, and the markets that fail."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.compiling import runs_now
from jaxbertrand.backend.failures import failures_now, watch_failures
from jaxbertrand.fitting.interval import Interval, flattened, with_arrays
from jaxbertrand.support import inputs
from jaxbertrand.support.padding import mask_of, watching_padding, with_mask
from jaxbertrand.support.progress import waiting


class Statistic:
    """A function of a vector of estimates. Its first call is watched for padded arrays."""

    def __init__(self, function: Callable[[Float[Any, " P"]], Any]) -> None:
        self._function = function
        self._was_called = False
        self._meets_padding = False
        self._masks: Any = None

    def __call__(self, point: Float[Any, " P"]) -> Any:
        if self._was_called:
            return self._function(point)
        with watching_padding() as watch:
            result = self._function(point)
        self._was_called = True
        self._meets_padding = watch.padded
        self._masks = jax.tree.map(mask_of, result)
        return result

    def in_floats(self, point: Float[Array, " P"]) -> Any:
        """The result with any counts and truth values as floats, so that it has derivatives."""
        dtype = inputs.float_dtype(*jax.tree.leaves(point))
        return jax.tree.map(
            lambda a: a if eqx.is_inexact_array(a) else jnp.asarray(a, dtype), self(point)
        )

    def now(self, point: Float[np.ndarray, " P"]) -> Any:
        """By an ordinary call, in NumPy's floats. All is NaN if a market failed."""
        with failures_now() as failures:
            result = jax.tree.map(lambda a: np.asarray(a, float), self(point))
        return jax.tree.map(lambda a: a + np.nan, result) if any(failures) else result

    def at_each(self, points: Float[np.ndarray, "R P"]) -> Any:
        """As `now`, with a leading axis. Only the first point gives warnings."""
        results = [self.now(points[0])]
        with waiting("bootstrap"), inputs.holding_warnings([]):
            results += map(self.now, points[1:])
        return jax.tree.map(lambda *parts: np.stack(parts).astype(points.dtype), *results)

    def warn_if_rounded(self, point: Float[np.ndarray, " P"], step: Any, estimate: Any) -> None:
        """Differences of rounded numbers are 0 or noise. Such numbers are round a long `step` away
        too, and unlike those of the data, they have changed there."""
        before = flattened(estimate)
        if before.dtype != np.float64 or not _is_round(before).any():  # float32 has 7 digits.
            return
        after = before
        with contextlib.suppress(ValueError), inputs.holding_warnings([]):
            after = flattened(self.now((point + step).astype(point.dtype)))
        if np.any(_is_round(before) & _is_round(after) & (after != before)):
            inputs.warn(
                "function seems to round its results, which spoils their derivatives and "
                "standard errors. Round the interval or the table afterwards instead."
            )

    def with_padding(self, interval: Interval) -> Interval:
        """`interval`, whose arrays know their padding as those of the result do."""
        return with_arrays(with_mask, interval, self._masks)

    def warn_if_padding_counts(self, point: Float[Any, " P"], estimate: Any) -> None:
        """Call the function with more padding, and see whether any of its numbers changes."""
        if not self._meets_padding or not runs_now(point, estimate):
            return
        try:
            with watching_padding(widen=True), inputs.holding_warnings([]):
                widened = jax.tree.leaves(self(point))
                pairs = list(zip(jax.tree.leaves(estimate), widened, strict=True))
        except (TypeError, ValueError, IndexError):  # It holds arrays of the narrower shape.
            return
        # Two calls agree only to the solver's tolerance.
        atol = 1e-4 * np.finfo(inputs.float_dtype(*jax.tree.leaves(point))).eps ** 0.25
        for narrow, wide in pairs:
            if np.shape(narrow) != np.shape(wide):
                continue
            agrees = np.isclose(narrow, np.asarray(wide, float), rtol=1e-3, atol=atol)
            if not np.all(agrees | np.isnan(narrow)):
                inputs.warn(
                    "function counts the zeros that pad smaller markets, as jax.numpy's mean does. "
                    "Use the array's own mean, as in panel.measure(jb.elasticities).mean()."
                )
                return


def _is_round(values: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """The numbers with a fractional part and at most nine significant digits."""
    with np.errstate(all="ignore"):
        digits = values * 10 ** (8 - np.floor(np.log10(np.abs(values))))
        return (np.abs(digits - np.round(digits)) < 1e-6) & (values != np.round(values))


def sound_entries(function: Callable[[Any], Any], point: Any, direction: Any) -> Any:
    """`function(point)`, with NaN for the entries that rest on a failed market.

    Their derivatives along `direction` show which those are.
    """
    results, failed = watch_failures(lambda x: jax.jvp(function, (x,), (direction,)), point)

    def trusted(value: Array, derivative: Array) -> Array:
        is_sound = jnp.isfinite(value) & ~rests_on_failure(derivative, failed)
        return jnp.where(is_sound, value, np.nan)

    return jax.tree.map(trusted, *results)


def rests_on_failure(
    derivatives: Float[Array, "..."], failed: Bool[Array, ""]
) -> Bool[Array, "..."]:
    """The entries of a result that may rest on a market that `failed`.

    A NaN derivative shows that an entry does. A finite one is evidence to the contrary only if it
    is not 0, and if the failure shows elsewhere in the same array.
    """
    shows_failure = ~jnp.isfinite(derivatives)
    return shows_failure | (failed & ((derivatives == 0) | ~shows_failure.any()))
