"""The default solver: ζ steps, scaled by their own curvature and mixed with earlier ones."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.batching import only_if
from jaxbertrand.games.pricing import Conditions, PricingGame
from jaxbertrand.numerics.anderson import Anderson
from jaxbertrand.numerics.arrays import maxima, totals
from jaxbertrand.solvers import plans
from jaxbertrand.solvers.abstract import AbstractSolver, Step, attempt, takes_game
from jaxbertrand.solvers.diagnosis import ThoroughJudge
from jaxbertrand.solvers.driver import Run
from jaxbertrand.solvers.step_control import StepControl, common_part
from jaxbertrand.support.inputs import check_count


class _Controlled(NamedTuple):
    """The state of a later attempt, with the last move that it made."""

    plan: plans.Plan
    mixer: Anderson
    control: StepControl
    move: Float[Array, " J"]


class _Proposal(NamedTuple):
    """A scaled step, the longest that any may be, the mixed step, and whether to trust that."""

    step: Float[Array, " J"]
    limit: Float[Array, " J"]
    mixed: Float[Array, " J"]
    trusted: Bool[Array, ""]
    mixer: Anderson


class AcceleratedZeta(AbstractSolver):
    """ζ steps divided by the diagonal of I − Dζ, then Anderson mixing. The default.

    A mixed step is used only if it climbs profit, as plain ζ steps do, which steers it away from
    saddles. If that fails, later attempts control the length of each step, first from the same
    prices and then from others.

    Args:
        memory: how many earlier steps are mixed in.
        min_share, gradient_tol: as in `AbstractSolver`.

    Examples:
        >>> market = jb.example_market()
        >>> result = jb.solve(market, [2.5, 2.8, 3.7], solver=jb.AcceleratedZeta())
        >>> print(np.round(result.prices, 3))
        [2.491 2.832 3.672]
    """

    memory: int = eqx.field(default=5, static=True)

    costly_steps: ClassVar[bool] = False
    attempts: ClassVar[int] = 1 + plans.COUNT

    def __check_init__(self) -> None:
        check_count("memory", self.memory)

    @takes_game
    def init(self, game: PricingGame, prices: Float[Array, " J"]) -> Anderson:
        return Anderson.empty(prices, self.memory)

    @takes_game
    def retry(self, game: PricingGame, start: Float[Array, " J"], attempt: Int[Array, ""]) -> Step:
        restart = plans.restart_number(attempt - 1)
        costs = game.start()
        units = game.by_product(game.at(costs).markup_units)
        markups = game.vector(plans.restart_markups(restart, units) * units)
        prices = jnp.where(restart < 0, start, game.project(costs + markups))
        return self._begin(prices, attempt)

    def _begin(self, prices: Float[Array, " J"], attempt: Int[Array, ""]) -> Step:
        plan = plans.plan_for(attempt - 1, prices.dtype)
        mixer = Anderson.empty(prices, self.memory)
        return Step(
            prices, _Controlled(plan, mixer, StepControl.initial(prices), jnp.zeros_like(prices))
        )

    @takes_game
    def step(self, game: PricingGame, point: Conditions, state: Anderson | _Controlled) -> Step:
        if isinstance(state, _Controlled):
            return _controlled_step(game, point, state)
        proposal = _propose(point, state, plans.Plan().damping)
        # Where profit is convex in a price, mixing is apt to home in on a minimum.
        move = jnp.where(proposal.trusted & (point.diagonal > 0), proposal.mixed, proposal.step)
        return Step(_moved(game, point, move), proposal.mixer)


def climb(game: PricingGame, prices: Float[Array, " J"], rtol: Any, max_steps: int) -> Run:
    """One attempt with controlled steps, such as for a best response with rivals' prices held."""
    solver = AcceleratedZeta()
    start = game.vector(prices)
    judge = ThoroughJudge.of(game, solver, start, rtol, max_steps, impatient=False)
    first = solver._begin(start, jnp.int32(1))
    return attempt(game, solver, judge, first, Run(game.unevaluated(start)))


def _propose(point: Conditions, mixer: Anderson, damping: Any) -> _Proposal:
    markup = point.markup_units
    # Longer steps could carry a price past the equilibrium that plain steps would reach.
    limit = jnp.maximum(jnp.abs(point.residual), markup / 2)
    step = jnp.clip(-point.residual / jnp.maximum(point.diagonal, damping), -limit, limit)
    mixed = mixer.mix(point.prices, step, 1 / markup)
    # A step that is too long counts as one that leads infinitely far downhill.
    (ascent,) = totals(
        jnp.where(jnp.abs(mixed) <= limit, (mixed / markup) * (step / markup), -jnp.inf)
    )
    trusted = ascent > 0
    return _Proposal(
        step, limit, mixed, trusted, mixer.forget(~trusted).remember(point.prices, step)
    )


def _moved(game: PricingGame, point: Conditions, move: Float[Array, " J"]) -> Float[Array, " J"]:
    return game.moved(point.prices, jnp.where(point.pinned, -point.residual, move))


def _controlled_step(game: PricingGame, point: Conditions, state: _Controlled) -> Step:
    plan = state.plan
    prices = point.prices
    markup = point.markup_units
    step, limit, mixed, trusted, mixer = _propose(point, state.mixer, plan.damping)
    control = state.control.after(state.move, point, common_part(game, point, step, plan.group))
    control = control._replace(slow_steps=jnp.where(plan.local, 0, control.slow_steps))

    # Mixing with the far side of an overshoot would undo an expansion, or leave the bracket.
    shorter = jnp.abs(mixed) <= jnp.abs(step)
    helps = trusted & ~(control.expanding & shorter) & ~control.bisecting(point)
    move = jnp.where(
        helps & ((point.diagonal > 0) | plan.local), mixed, control.expand(step, limit)
    )
    (far,) = maxima((jnp.abs(step) >= point.own_markup / 100) & point.free)
    radius = jnp.where(helps & ~far, jnp.inf, control.radius * markup)
    move = jnp.clip(move, -radius, radius)
    if game.has_reservation_prices:
        edge = only_if(plan.local, lambda: game.next_reservation_prices(prices))
        move = jnp.where(plan.local, jnp.minimum(move, (edge - prices) / 2), move)

    moved = _moved(game, point, jnp.where(plan.plain, -point.residual, move))
    return Step(moved, _Controlled(plan, mixer, control, moved - prices))
