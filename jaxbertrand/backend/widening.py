"""Work in float64 while JAX is set to float32, and round only the result."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxbertrand.backend.compiling import default_platform, runs_now
from jaxbertrand.support import inputs

Result = TypeVar("Result")


def can_widen() -> bool:
    """Whether JAX is set to float32, and a call would run at once on a CPU, where it is cheap."""
    return inputs.float_dtype() != np.float64 and runs_now() and default_platform() == "cpu"


def widened(
    compute: Callable[[], Result], narrow: Callable[[Result], Result] = lambda wide: wide
) -> Result:
    """`compute()`, in float64 and then made `narrow`, if that is cheap and does not fail."""
    if not can_widen():
        return compute()
    try:
        with jax.enable_x64(True):
            wide = compute()
    except (TypeError, ValueError):  # The user's function may need float32. A fault recurs.
        pass
    else:
        return narrow(wide)
    return compute()


def rounded(tree: Any) -> Any:
    """The arrays of `tree`, in the types that JAX is set to."""
    return jax.tree.map(_rounded, tree)


def _rounded(leaf: Any) -> Any:
    array = np.asarray(leaf)
    return inputs.to_device(array.astype(jax.dtypes.canonicalize_dtype(array.dtype)))
