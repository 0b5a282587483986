"""What a method must provide to run under the shared loop."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.games.bertrand import Conditions
from jaxbertrand.market.market import Market


class Step(NamedTuple):
    """The next prices and state, any evaluations made on the way, and whether no step was found.

    Examples:
        >>> print(jb.Step(np.array([2.0, 3.0])).stuck)
        False
    """

    prices: Float[Array, " J"]
    state: Any = None
    evaluations: Int[Array, ""] | int = 0
    stuck: Bool[Array, ""] | bool = False


class AbstractSolver(eqx.Module):
    """A rule for the next prices. The loop evaluates them, decides when to stop, and says why.

    Every solver takes the paper's two options, both off by default.

    Args:
        min_share: leave alone the price of any product whose share is at most this.
        gradient_tol: stop as soon as no entry of the combined gradient exceeds this.

    Examples:
        >>> class Damped(jb.AbstractSolver):
        ...     def step(self, market, point, state):
        ...         return jb.Step(point.prices - 0.7 * point.residual)
        >>> print(jb.solve(jb.example_market(), solver=Damped()).converged)
        True
    """

    min_share: float | None = eqx.field(default=None, static=True, kw_only=True)
    gradient_tol: float | None = eqx.field(default=None, static=True, kw_only=True)

    costly_steps: ClassVar[bool] = True
    """Whether a step has loops of its own. If so, it pays to skip it after the last evaluation."""

    attempts: ClassVar[int] = 1
    """How many times the loop may start. All but the last are given up once they are slow."""

    _takes_constraints: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for name in ("min_share", "gradient_tol"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise ValueError(f"{name} must be positive or None, got {value!r}.")

    def _check(self, market: Market) -> None:
        """Raise if this method cannot solve for the multipliers that `market` has."""
        options = [name for name in ("min_share", "gradient_tol") if getattr(self, name)]
        options += ['jacobian="closed_form"'] * (getattr(self, "jacobian", "") == "closed_form")
        if market.constrained and (options or not self._takes_constraints):
            raise ValueError(
                f"{type(self).__name__}({', '.join(options)}) cannot solve a market with "
                "capacities or a standard. Use AcceleratedZeta, ZetaFPI or ZetaNewton "
                "with their default options."
            )

    def init(self, market: Market, prices: Float[Array, " J"]) -> Any:
        """The state that the first step receives."""
        return None

    def retry(self, market: Market, start: Float[Array, " J"], attempt: Int[Array, ""]) -> Step:
        """The prices and state with which a later attempt begins."""
        return Step(start, self.init(market, start))

    @abc.abstractmethod
    def step(self, market: Market, point: Conditions, state: Any) -> Step:
        """Move on from `point`, at which the loop has evaluated the first-order conditions."""
