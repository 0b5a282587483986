"""What every game provides. Solvers, verdicts and reports ask the game, and not the market."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxbertrand.games.sums import Guards
from jaxbertrand.market.market import Market

ToRows = Callable[[Any], np.ndarray]
"""Puts an array of the game's, by market and product, in the order of a solution's."""


class GameColumns(NamedTuple):
    """What a game adds to a report's table of products, each under the name of its column.

    Attributes:
        labels: who else is concerned in each product.
        numbers: its results.
        notes: the products to which each remark applies. The first that does is shown.
    """

    labels: dict[str, Any]
    numbers: dict[str, Any]
    notes: dict[str, Any]


class Game(eqx.Module):
    """Players who choose some unknowns, and the conditions under which none wants to change.

    Solvers hold the unknowns as one vector x of length n. The methods that take x are for one
    market. A batch of markets gives a batch of games, over which they are mapped.
    """

    market: Market

    feature: ClassVar[str] = ""
    """What makes a market this game, as a refusal names it."""

    @abc.abstractmethod
    def unknowns(self, x: Float[Array, " n"]) -> Any:
        """The parts of x by name. One of them is `prices`."""

    @abc.abstractmethod
    def evaluate(
        self, x: Float[Array, " n"], guards: Guards = "always", active: Any = np.True_
    ) -> Any:
        """The part of the conditions that takes passes over the draws, as `scaled_sums` makes."""

    @abc.abstractmethod
    def unevaluated(self, x: Float[Array, " n"]) -> Any:
        """A blank evaluation, with which a loop can begin."""

    @abc.abstractmethod
    def conditions(self, evaluation: Any) -> Any:
        """The rest. Its `residual` is 0 exactly where every first-order condition holds."""

    @abc.abstractmethod
    def outcome(self, x: Float[Array, " n"], point: Any) -> Any:
        """The shares and the payoffs by product, given the conditions at x."""

    @abc.abstractmethod
    def columns(self, solution: Any, to_rows: ToRows) -> GameColumns:
        """The game's own results, for a solved batch."""

    def at(self, x: Float[Array, " n"], guards: Guards = "always") -> Any:
        """The conditions at x."""
        return self.conditions(self.evaluate(x, guards))

    def equations(self, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Any]:
        """The residual and the outcome, from which an equilibrium gets its derivatives."""
        point = self.at(x)
        return point.residual, self.outcome(x, point)
