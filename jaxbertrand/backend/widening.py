"""Work in float64 while JAX is set to float32, and round only the result."""

from typing import Any

import jax
import numpy as np

from jaxbertrand.backend.compiling import default_platform, runs_now
from jaxbertrand.support import inputs


def can_widen() -> bool:
    """Whether JAX is set to float32, and a call would run at once on a CPU, where it is cheap."""
    return inputs.float_dtype() != np.float64 and runs_now() and default_platform() == "cpu"


def rounded(tree: Any) -> Any:
    """The arrays of `tree`, in the types that JAX is set to."""
    return jax.tree.map(_rounded, tree)


def _rounded(leaf: Any) -> Any:
    array = np.asarray(leaf)
    return inputs.to_device(array.astype(jax.dtypes.canonicalize_dtype(array.dtype)))
