"""How the search for the estimates ended."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxbertrand.solvers.status import Code, Status
from jaxbertrand.support import inputs


class EstimationStatus(Status):
    """A `Status` whose sentences are about estimation."""

    _SENTENCES: ClassVar[dict[Code, str]] = {
        Code.CONVERGED: "Converged: the projected gradient is small, and every market inverted.",
        Code.MAX_STEPS: (
            "Not converged: the limit on evaluations was reached. Raise max_evaluations, or "
            "estimate again from these values."
        ),
        Code.STALLED: (
            "Not converged: no step lowers the objective, but its gradient is not small. Markets "
            "may fail just beyond these values, or clipped costs put a kink here. Try other starts."
        ),
        Code.NONFINITE: (
            "Not converged: the objective has no value at the start, so the estimates are NaN. "
            "Start from smaller values of sigma and pi, with demand that falls with price."
        ),
        Code.INTERRUPTED: "Not converged: interrupted. These are the best values found so far.",
    }

    __hash__ = Status.__hash__
    __eq__ = Status.__eq__
    __repr__ = Status.__repr__


class OptimisationSummary(NamedTuple):
    """Where θ ended from each start, the best objective of each step, and the work."""

    x: Float[Array, "R P"]
    objective: Float[Array, " R"]
    status: Int[Array, " R"]
    by_step: Float[Array, " steps"]
    gradient: Float[Array, ""]
    evaluations: Int[Array, ""]

    def minima(self, names: np.ndarray) -> dict[str, Any]:
        """The columns of a table of the distinct ends, the best first. θ has these `names`."""
        objective = np.asarray(self.objective)
        status = np.asarray(self.status)
        counts: dict[int, int] = {}  # For the first start at each point, how many ended there.
        for k in np.argsort(objective, kind="stable"):
            same = (
                j for j in counts if status[j] == status[k] and level(objective[j], objective[k])
            )
            first = next(same, k)
            counts[first] = counts.get(first, 0) + 1
        distinct = list(counts)
        columns = {
            "objective": objective[distinct],
            "starts": np.array(list(counts.values())),
            "status": EstimationStatus(inputs.to_device(status[distinct])).name,
        }
        return columns | dict(zip(names, np.asarray(self.x)[distinct].T, strict=True))


def level(objective: Any, other: Any) -> Any:
    """Whether two searches ended at the same objective."""
    return np.isclose(objective, other, rtol=1e-6, atol=1e-12)
