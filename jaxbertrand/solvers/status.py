"""Why a solver stopped."""

import enum
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from jaxbertrand.support.inputs import is_concrete


class Code(enum.IntEnum):
    """The values of `Status.code`."""

    RUNNING = -1
    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    RUNAWAY = 3
    NONFINITE = 4
    NO_DEMAND = 5
    FROZEN = 6
    INFEASIBLE = 7
    INTERRUPTED = 8
    BEATEN = 9


_SENTENCES = {
    Code.CONVERGED: (
        "Converged: prices are stationary. Run verify to see if they are an equilibrium."
    ),
    Code.MAX_STEPS: (
        "Not converged: the step limit was reached. Raise max_steps, or solve again from these "
        "prices."
    ),
    Code.STALLED: (
        "Not converged: the solver stalled, cycling or making no progress. Try another start or "
        "solver, or a looser rtol if the residual is near rounding. A price form of your own must "
        "be smooth; for kinks, use InterpolatedPrice."
    ),
    Code.RUNAWAY: (
        "Not converged: prices ran away without bound, so profit seems to have no maximum. Check "
        "for inelastic demand or a monopoly with no outside good, or set max_prices."
    ),
    Code.NONFINITE: (
        "Not converged: a non-finite value (NaN or infinity) appeared. Check the inputs, and that "
        "utility is defined and falls with price wherever prices can go."
    ),
    Code.NO_DEMAND: (
        "Not converged: the profit gradient vanished only because nobody buys some product at its "
        "price. Start from lower prices, or use the default solver and stopping rule."
    ),
    Code.FROZEN: (
        "Not converged: products with tiny shares were frozen at prices that are not stationary; "
        "the other prices are. Drop min_share to solve for them too."
    ),
    Code.INFEASIBLE: (
        "Infeasible: a standard or a capacity cannot be met. Some firm has no product that beats "
        "the standard, or price bounds keep it from cutting its sales. Add a fine or trading, or "
        "loosen the standard, the capacity or the bounds."
    ),
    Code.BEATEN: (
        "Not converged: prices are stationary, but some firm gains by a large change in one of "
        "them, and no attempt found prices at which none does. There may be no equilibrium, as "
        "can happen when utility has kinks. Run verify to see who gains. A form of your own must "
        "be smooth; for kinks in price, use InterpolatedPrice."
    ),
}


class Status(eqx.Module):
    """The outcome of one solve, or an array of outcomes. It prints as a sentence.

    Compare it with the constants, as in `solution.status == Status.RUNAWAY`, under `jit` too.

    Attributes:
        code: the outcome as an integer, which is 0 for `CONVERGED`.

    Examples:
        >>> status = jb.solve(jb.example_market()).status
        >>> print(status.name, status == jb.Status.CONVERGED)
        converged True
    """

    code: Int[Array, "..."]

    CONVERGED: ClassVar[Code] = Code.CONVERGED
    MAX_STEPS: ClassVar[Code] = Code.MAX_STEPS
    STALLED: ClassVar[Code] = Code.STALLED
    RUNAWAY: ClassVar[Code] = Code.RUNAWAY
    NONFINITE: ClassVar[Code] = Code.NONFINITE
    NO_DEMAND: ClassVar[Code] = Code.NO_DEMAND
    FROZEN: ClassVar[Code] = Code.FROZEN
    INFEASIBLE: ClassVar[Code] = Code.INFEASIBLE
    INTERRUPTED: ClassVar[Code] = Code.INTERRUPTED
    BEATEN: ClassVar[Code] = Code.BEATEN

    _UNIT: ClassVar[str] = "market"
    _SENTENCES: ClassVar[dict[Code, str]] = _SENTENCES

    @property
    def name(self) -> Any:
        """A short name such as "max_steps", or an array of them."""
        return np.array([code.name.lower() for code in Code], object)[np.asarray(self.code) + 1]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.code.shape

    def __eq__(self, other: Any) -> Any:
        if not isinstance(other, Status | int):
            return NotImplemented
        return self.code == (other.code if isinstance(other, Status) else int(other))

    def __ne__(self, other: Any) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __hash__(self) -> int:
        return hash(int(self))

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.code, dtype)

    def __len__(self) -> int:
        return len(self.code)

    def __getitem__(self, index: Any) -> "Status":
        return type(self)(self.code[index])

    def __iter__(self) -> Iterator["Status"]:
        return map(type(self), self.code)

    def __repr__(self) -> str:
        if not is_concrete(self.code):
            return "Status(<traced>)"
        codes, counts = np.unique(np.asarray(self.code), return_counts=True)
        if not self.shape:
            return self._SENTENCES[Code(codes[0])]
        return "\n".join(
            f"{count} of {self.code.size}: {self._SENTENCES[Code(code)]}"
            for code, count in zip(codes, counts, strict=True)
        )


def unit_of(status: Status | type[Status]) -> str:
    """What each entry of `status` is the outcome of, such as "market"."""
    return status._UNIT
