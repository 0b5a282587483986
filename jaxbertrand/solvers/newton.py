"""Newton-GMRES with the hookstep, on each of the paper's three forms of the equations."""

import abc
import functools
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbertrand.games import closed_forms
from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.games.pricing import Conditions
from jaxbertrand.numerics.arrays import dot, norm, ratio, select
from jaxbertrand.numerics.differences import differenced
from jaxbertrand.numerics.linear import Operator
from jaxbertrand.numerics.trust_region import Region, newton_step
from jaxbertrand.solvers.abstract import AbstractSolver, Step, takes_game
from jaxbertrand.support.inputs import check_count

_JACOBIANS = ("autodiff", "closed_form", "differences")
_GMRES = ("jax", "householder")


class _AbstractNewton(AbstractSolver):
    jacobian: Literal["autodiff", "closed_form", "differences"] = eqx.field(
        default="autodiff", static=True
    )
    order: Literal[1, 2, 4] = eqx.field(default=1, static=True)
    krylov_size: int = eqx.field(default=40, static=True)
    gmres: Literal["jax", "householder"] = eqx.field(default="jax", static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.jacobian not in _JACOBIANS:
            raise ValueError(f"jacobian must be one of {_JACOBIANS}, got {self.jacobian!r}.")
        if self.order not in (1, 2, 4):
            raise ValueError(f"order must be 1, 2 or 4, got {self.order!r}.")
        if self.gmres not in _GMRES:
            raise ValueError(f"gmres must be one of {_GMRES}, got {self.gmres!r}.")
        check_count("krylov_size", self.krylov_size)

    @abc.abstractmethod
    def _residual(self, game: Bertrand, point: Conditions) -> Float[Array, " J"]:
        """The function whose norm each step must lower."""

    @abc.abstractmethod
    def _closed_form(self, game: Bertrand, point: Conditions) -> Float[Array, "J J"]:
        """The Jacobian of `_system` at `point`."""

    def _system(self, game: Bertrand, origin: Conditions, point: Conditions) -> Float[Array, " J"]:
        """The function that GMRES sees: the residual over `_row_scale` at `origin`."""
        return self._residual(game, point)

    def _row_scale(self, point: Conditions) -> Float[Array, " J"] | None:
        return None

    @takes_game
    def init(self, game: Bertrand, prices: Float[Array, " J"]) -> Region:
        return Region.of(jnp.zeros((), prices.dtype))

    @takes_game
    def step(self, game: Bertrand, point: Conditions, state: Region) -> Step:
        region = select(
            state.radius > 0, state, Region.of(norm(point.units + jnp.abs(point.residual)))
        )
        value, product = self._linearize(game, point)
        residual = jax.jit(lambda prices: self._residual(game, game.at(prices)))
        trial, region = newton_step(
            residual,
            point.prices,
            value,
            product,
            region,
            self.krylov_size,
            self._row_scale(point),
            householder=self.gmres == "householder",
        )
        # Poor agreement and next to no gain mark a minimum of the norm that is not a root.
        creeping = (trial.agreement < 0.5) & (trial.gain < 1e-4)
        prices = jnp.where(trial.accepted, point.prices + trial.step, point.prices)
        return Step(prices, region, trial.evaluations, ~trial.accepted | creeping)

    def _linearize(self, game: Bertrand, point: Conditions) -> tuple[Float[Array, " J"], Operator]:
        def system(prices: Float[Array, " J"]) -> Float[Array, " J"]:
            return self._system(game, point, game.at(prices))

        if self.jacobian == "autodiff":
            return jax.linearize(system, point.prices)
        if self.jacobian == "differences":
            value = system(point.prices)
            return value, differenced(jax.jit(system), point.prices, value, self.order)
        value = self._system(game, point, point)
        return value, functools.partial(dot, self._closed_form(game, point))


class ZetaNewton(_AbstractNewton):
    """Newton's method on p − c − ζ(p). Like any Newton method, it may stop on a saddle.

    Args:
        jacobian: where products with the Jacobian come from: "autodiff", "closed_form" (a dense
            matrix, in O(SJ²)) or "differences".
        order: that of the differences: 1, 2 or 4.
        krylov_size: the most vectors that GMRES and the hookstep keep.
        gmres: "jax" takes each step from JAX's GMRES, and builds a Krylov basis only to hook.
            "householder" takes every step from that basis, as the paper does.
        min_share, gradient_tol: as in `AbstractSolver`.

    Examples:
        >>> market = jb.example_market()
        >>> print(np.round(jb.solve(market, [2.5, 2.8, 3.7], solver=jb.ZetaNewton()).prices, 3))
        [2.491 2.832 3.672]
    """

    def _residual(self, game: Bertrand, point: Conditions) -> Float[Array, " J"]:
        return point.residual

    def _closed_form(self, game: Bertrand, point: Conditions) -> Float[Array, "J J"]:
        return closed_forms.zeta_residual_jacobian(game.market, point)


class EtaNewton(_AbstractNewton):
    """Newton's method on p − c − η(p). It takes the options of `ZetaNewton`.

    Args:
        jacobian, order, krylov_size, gmres: as in `ZetaNewton`.
        min_share, gradient_tol: as in `AbstractSolver`.

    Examples:
        >>> market = jb.example_market()
        >>> print(np.round(jb.solve(market, [2.5, 2.8, 3.7], solver=jb.EtaNewton()).prices, 3))
        [2.491 2.832 3.672]
    """

    _takes_any_game: ClassVar[bool] = False

    def _residual(self, game: Bertrand, point: Conditions) -> Float[Array, " J"]:
        return point.prices - game.eta_target(point)

    def _closed_form(self, game: Bertrand, point: Conditions) -> Float[Array, "J J"]:
        return closed_forms.eta_residual_jacobian(game.market, point)


class GradientNewton(_AbstractNewton):
    """Newton's method on the combined gradient. It takes the options of `ZetaNewton`.

    The gradient vanishes wherever nobody buys. A drift to such prices ends as `NO_DEMAND`.

    Args:
        precondition: whether GMRES works on the system divided by Λ.
        jacobian, order, krylov_size, gmres: as in `ZetaNewton`.
        min_share, gradient_tol: as in `AbstractSolver`.

    Examples:
        >>> market = jb.example_market()
        >>> print(np.round(jb.solve(market, [2.5, 2.8, 3.7], solver=jb.GradientNewton()).prices, 3))
        [2.491 2.832 3.672]
    """

    precondition: bool = eqx.field(default=True, static=True)

    _takes_any_game: ClassVar[bool] = False

    def _residual(self, game: Bertrand, point: Conditions) -> Float[Array, " J"]:
        return -point.gradient

    def _system(self, game: Bertrand, origin: Conditions, point: Conditions) -> Float[Array, " J"]:
        if not self.precondition:
            return self._residual(game, point)
        sold = origin.own_markup > 0
        growth = jnp.abs(ratio(point.scaled_response, origin.scaled_response))
        growth *= jnp.exp(jnp.where(sold, point.log_scale - origin.log_scale, 0))
        return jnp.where(sold, growth, 1) * point.residual

    def _row_scale(self, point: Conditions) -> Float[Array, " J"] | None:
        return jnp.abs(point.response) if self.precondition else None

    def _closed_form(self, game: Bertrand, point: Conditions) -> Float[Array, "J J"]:
        growth = closed_forms.log_response_jacobian(game.market, point.prices)
        growth = jnp.where((point.own_markup == 0)[:, None], 0, growth)
        matrix = (
            closed_forms.zeta_residual_jacobian(game.market, point)
            + point.residual[:, None] * growth
        )
        return matrix if self.precondition else jnp.abs(point.response)[:, None] * matrix

    @takes_game
    def step(self, game: Bertrand, point: Conditions, state: Any) -> Step:
        step = super().step(game, point, state)
        vanished = jnp.abs(point.gradient) <= jnp.finfo(point.prices.dtype).eps ** 0.75 * game.mass
        leaving = (point.residual > 1e-2 * point.units) & (step.prices >= point.prices)
        return step._replace(stuck=step.stuck | (vanished.all() & leaving.any()))
