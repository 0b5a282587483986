"""Keep what a formula learned from its first data, and find the factors for which that fails."""

import ast
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from jaxbertrand.formulas.arithmetic import Budget, Evaluator
from jaxbertrand.formulas.factors import Factor


class Learner(Evaluator):
    """It adds to `statistics` each summary of the `settled` columns, such as `x.mean()`."""

    def __init__(
        self, frame: Any, states: dict[Any, Any], budget: Budget, settled: Collection[str]
    ) -> None:
        super().__init__(frame, states, budget)
        self._length = len(frame)
        self._settled = set(settled)

    def __call__(self, node: ast.expr) -> Any:
        value = super().__call__(node)
        lacks_rows = hasattr(value, "shape") and self._length not in value.shape
        is_summary = np.isscalar(value) or lacks_rows
        if is_summary and self._settled.issuperset(Factor("", node).variables):
            self.statistics[node] = value
        return value


def follows_other_rows(evaluate: Callable[[Any], Any], before: Any, after: Any) -> bool:
    """Whether an edit from one dataframe to another moves a factor by way of other rows.

    A factor that is computed row by row gives the same in any company and in any order, so the
    two tables are stacked and turned upside down.
    """
    import pandas as pd

    def values(frame: Any) -> np.ndarray:
        factor = evaluate(frame.reset_index(drop=True))
        factor = getattr(factor, "__wrapped__", factor)  # formulaic wraps what it computes.
        return np.asarray(pd.DataFrame(factor, index=range(len(frame))))

    if before.equals(after):
        return False
    old_order, new_order = (frame.sort_values(list(frame)).index for frame in (before, after))
    old = values(before)
    new = values(after)
    if np.array_equal(before.loc[old_order], after.loc[new_order]):
        return not _agree(old[old_order], new[new_order])
    try:
        together = values(pd.concat([before, after])[::-1])[::-1]
    except (ValueError, IndexError):  # It fits only as many rows as it was written for.
        return True
    return not _agree(np.concatenate([old, new]), together)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape or first.dtype.kind != "f" or second.dtype.kind != "f":
        return np.array_equal(first, second)
    rounding = 1e-12 * np.abs(first).max(initial=0, where=np.isfinite(first))
    return np.allclose(first, second, 0, rounding, equal_nan=True)
