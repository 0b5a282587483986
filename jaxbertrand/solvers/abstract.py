"""What a solver must provide, and how the driver runs one on a game."""

import abc
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbertrand.backend.batching import only_if
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.games.pricing import Conditions, PricingGame
from jaxbertrand.market.market import Market
from jaxbertrand.solvers.driver import Judge, Run, Step, iterate
from jaxbertrand.solvers.status import Code
from jaxbertrand.solvers.stopping import frozen


def takes_game(method: Callable[..., Any]) -> Any:
    """Mark a method that is written for a game. A user's own are written for the `market`, and may
    call ours with that."""

    @functools.wraps(method)
    def public(self: Any, market: Any, *arguments: Any, **keywords: Any) -> Any:
        return method(self, game_of(market), *arguments, **keywords)

    signature = inspect.signature(method)
    this, game, *rest = signature.parameters.values()
    signature = signature.replace(parameters=[this, game.replace(name="market"), *rest])
    public.__signature__ = signature  # type: ignore[attr-defined]
    public.takes_game = True  # type: ignore[attr-defined]
    return public


def call(method: Callable[..., Any], game: PricingGame, *arguments: Any) -> Any:
    """Call a solver's method with the game or its market, whichever it is written for."""
    written = getattr(method, "__func__", method)  # Equinox's bound methods hide its attributes.
    return method(game if hasattr(written, "takes_game") else game.market, *arguments)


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

    _takes_any_game: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for name in ("min_share", "gradient_tol"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise ValueError(f"{name} must be positive or None, got {value!r}.")

    @takes_game
    def init(self, game: PricingGame, prices: Float[Array, " J"]) -> Any:
        """The state that the first step receives."""
        return None

    @takes_game
    def retry(self, game: PricingGame, start: Float[Array, " J"], attempt: Int[Array, ""]) -> Step:
        """The prices and state with which a later attempt begins."""
        return Step(start, call(self.init, game, start))

    @abc.abstractmethod
    def step(self, market: Market, point: Conditions, state: Any) -> Step:
        """Move on from `point`, at which the loop has evaluated the first-order conditions."""


def check_solver(solver: AbstractSolver, game: PricingGame) -> None:
    """Raise if `solver` is written for plain Bertrand competition, and the game is another."""
    options = [name for name in ("min_share", "gradient_tol") if getattr(solver, name)]
    if getattr(solver, "jacobian", None) == "closed_form":
        options.append('jacobian="closed_form"')
    if not game.is_bertrand and (options or not solver._takes_any_game):
        raise ValueError(
            f"{type(solver).__name__}({', '.join(options)}) cannot solve a market with "
            f"{game.feature}. Use AcceleratedZeta, ZetaFPI or ZetaNewton with their default "
            "options."
        )


def attempt(game: PricingGame, solver: AbstractSolver, judge: Judge, first: Step, run: Run) -> Run:
    """Go on with `run` by the steps of `solver`, until `judge` has a reason to stop."""

    def method(point: Conditions, state: Any, run: Run, kept: Any) -> Step:
        seen = game
        if solver.min_share is not None:
            held = frozen(point, solver.min_share)
            seen = game.holding(held, point.prices)
            point = point._replace(
                residual=jnp.where(held, 0, point.residual), at_floor=point.at_floor | held
            )

        def move() -> Step:
            step = call(solver.step, seen, point, state)
            return Step(step.prices, step.state, jnp.int32(step.evaluations), jnp.bool_(step.stuck))

        return only_if(run.has(Code.RUNNING), move) if solver.costly_steps else move()

    return iterate(game, method, judge, first, run).run
