"""How to solve: the solver, its limits, and whether to keep a history."""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxbertrand.solvers.abstract import AbstractSolver
from jaxbertrand.solvers.accelerated import AcceleratedZeta
from jaxbertrand.solvers.stopping import default_rtol
from jaxbertrand.support import inputs

MAX_STEPS = 2000


class Options(eqx.Module):
    """How to solve. The limits are arrays, so that changing them causes no recompilation.

    `nan_rows` says whether the rows of a history past the last step are NaN.
    """

    solver: AbstractSolver
    rtol: Any
    max_steps: Any
    history_length: int | None = eqx.field(static=True)
    nan_rows: bool = eqx.field(static=True)
    rescue: bool = eqx.field(static=True)

    @property
    def most_attempts(self) -> int:
        return self.solver.attempts if self.rescue else 1

    @classmethod
    def parse(
        cls,
        dtype: np.dtype,
        solver: AbstractSolver | None = None,
        rtol: float | None = None,
        max_steps: int = MAX_STEPS,
        history: bool = False,
        rescue: bool = True,
    ) -> "Options":
        inputs.check_switch("rescue", rescue)
        if solver is None and rtol is None and max_steps is MAX_STEPS and rescue and not history:
            return _default_options(np.dtype(dtype))
        if not isinstance(solver, AbstractSolver | None):
            raise TypeError(f"solver must be a solver object such as ZetaFPI(), got {solver!r}.")
        tolerance = inputs.numbers("rtol", default_rtol(dtype) if rtol is None else rtol, dtype)
        inputs.check_shape("rtol", tolerance, "one tolerance", ())
        inputs.check_values("rtol", tolerance, lambda r: (r >= 0) & (r < 1), "a number in [0, 1)")
        limit: Any = max_steps
        if history or not isinstance(max_steps, jax.Array):
            inputs.check_count("max_steps", max_steps, least=0)
            limit = np.int32(min(max_steps, 2**31 - 2))
        return cls(
            solver=solver or AcceleratedZeta(),
            rtol=tolerance,
            max_steps=limit,
            history_length=max_steps + 1 if history else None,
            nan_rows=history and not jax.debug_nans.value,
            rescue=bool(rescue),
        )


@functools.cache
def _default_options(dtype: np.dtype) -> Options:
    """Kept, since building them takes as long as solving a small market."""
    return Options.parse(dtype, AcceleratedZeta())
