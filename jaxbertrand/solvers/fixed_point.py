"""The paper's two fixed-point iterations."""

from typing import ClassVar

from jaxbertrand.games.bertrand import Conditions, eta_target
from jaxbertrand.market.accounts import project
from jaxbertrand.market.market import Market
from jaxbertrand.solvers.abstract import AbstractSolver, Step


class ZetaFPI(AbstractSolver):
    """p ← c + ζ(p), kept within the bounds. Reliable, and linearly convergent.

    Args:
        min_share, gradient_tol: as in `AbstractSolver`.

    Examples:
        >>> market = jb.example_market()
        >>> print(np.round(jb.solve(market, [2.5, 2.8, 3.7], solver=jb.ZetaFPI()).prices, 3))
        [2.491 2.832 3.672]
    """

    costly_steps: ClassVar[bool] = False

    def step(self, market: Market, point: Conditions, state: None) -> Step:
        return Step(project(market, point.target))


class EtaFPI(AbstractSolver):
    """p ← c + η(p), the BLP markup iteration. It can diverge even from next to an equilibrium.

    Args:
        min_share, gradient_tol: as in `AbstractSolver`.

    Examples:
        >>> market = jb.example_market()
        >>> print(np.round(jb.solve(market, [2.5, 2.8, 3.7], solver=jb.EtaFPI()).prices, 3))
        [2.491 2.832 3.672]
    """

    _takes_constraints: ClassVar[bool] = False

    def step(self, market: Market, point: Conditions, state: None) -> Step:
        return Step(project(market, eta_target(market, point)))
