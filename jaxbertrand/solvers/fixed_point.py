"""The paper's two fixed-point iterations."""

from typing import ClassVar

from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.games.pricing import Conditions, PricingGame
from jaxbertrand.solvers.abstract import AbstractSolver, Step, takes_game


class ZetaFPI(AbstractSolver):
    """p ← c + ζ(p), from equation (18) of the paper, kept within the bounds.

    It is reliable, and converges linearly.

    Args:
        min_share, gradient_tol: as in `AbstractSolver`.

    Examples:
        >>> market = jb.example_market()
        >>> print(np.round(jb.solve(market, [2.5, 2.8, 3.7], solver=jb.ZetaFPI()).prices, 3))
        [2.491 2.832 3.672]
    """

    costly_steps: ClassVar[bool] = False

    @takes_game
    def step(self, game: PricingGame, point: Conditions, state: None) -> Step:
        return Step(game.project(point.target))


class EtaFPI(AbstractSolver):
    """p ← c + η(p), the BLP markup iteration. It can diverge even from next to an equilibrium.

    Args:
        min_share, gradient_tol: as in `AbstractSolver`.

    Examples:
        >>> market = jb.example_market()
        >>> print(np.round(jb.solve(market, [2.5, 2.8, 3.7], solver=jb.EtaFPI()).prices, 3))
        [2.491 2.832 3.672]
    """

    _takes_any_game: ClassVar[bool] = False

    @takes_game
    def step(self, game: Bertrand, point: Conditions, state: None) -> Step:
        return Step(game.project(game.eta_target(point)))
