"""The unknowns, such as multipliers, that given prices imply. At an equilibrium, its own."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbertrand.games.pricing import PricingGame
from jaxbertrand.games.sums import Guards
from jaxbertrand.numerics.anderson import Anderson
from jaxbertrand.numerics.implicit import implicit_root
from jaxbertrand.numerics.response import Root
from jaxbertrand.solvers.driver import Judge, Ruling, Run, Step, first_status, iterate
from jaxbertrand.solvers.status import Code

_MOST_EVALUATIONS = 300


def implied_unknowns(game: PricingGame, prices: Float[Array, " J"]) -> Float[Array, " n"]:
    """`prices`, and the other unknowns that are their own targets there."""
    if not game.limits:
        return game.at_prices(prices)
    held = _AtPrices(game, prices)

    def equations(held: _AtPrices, others: Float[Array, " m"]) -> tuple[Float[Array, " m"], None]:
        return -held.evaluate(others).step, None

    return held.whole(implicit_root(_search, equations, held, None).x)


class _OthersEvaluation(NamedTuple):
    """The unknowns other than prices, the step to their targets, and its largest relative size."""

    others: Float[Array, " m"]
    step: Float[Array, " m"]
    units: Float[Array, " m"]
    error: Float[Array, ""]


class _AtPrices(NamedTuple):
    """The equations of the other unknowns."""

    game: PricingGame
    prices: Float[Array, " J"]

    def whole(self, others: Float[Array, " m"]) -> Float[Array, " n"]:
        return jnp.concatenate([self.prices, others])

    def others(self, values: Float[Array, " n"]) -> Float[Array, " m"]:
        return values[self.prices.size :]

    def evaluate(
        self, x: Float[Array, " m"], guards: Guards = "always", active: Any = True
    ) -> _OthersEvaluation:
        point = self.game.at(self.whole(x))
        step = -self.others(point.residual)
        units = self.others(point.units)
        return _OthersEvaluation(x, step, units, jnp.abs(step / units).max())

    def conditions(self, evaluation: _OthersEvaluation) -> _OthersEvaluation:
        return evaluation

    def mix(self, point: _OthersEvaluation, mixer: Anderson, run: Run, kept: Any) -> Step:
        # A mixed step that made things much worse gives way to plain ones.
        mixer = mixer.forget(point.error > 2 * run.evaluation.error)
        moved = point.others + mixer.mix(point.others, point.step, 1 / point.units)
        moved = self.others(self.game.project(self.whole(moved)))
        return Step(moved, mixer.remember(point.others, point.step))


class _KeepsBest(Judge):
    least: Float[Array, ""]

    def __call__(self, point: _OthersEvaluation, steps: Int[Array, ""], stuck: Any) -> Ruling:
        status = first_status(
            (~(point.error > self.rtol), Code.CONVERGED), (steps >= self.max_steps, Code.MAX_STEPS)
        )
        least = jnp.fmin(point.error, self.least)
        return Ruling(
            status, point.error < self.least, _KeepsBest(self.rtol, self.max_steps, least)
        )


def _search(held: _AtPrices, _: None) -> Root:
    zeros = held.others(held.game.vector(held.prices))
    far = jnp.full((), jnp.inf, zeros.dtype)
    rtol = 100 * jnp.finfo(zeros.dtype).eps
    first = Step(zeros, Anderson.empty(zeros, memory=5))
    run = Run(_OthersEvaluation(zeros, zeros, zeros + 1, far))
    best = iterate(
        held, held.mix, _KeepsBest(rtol, _MOST_EVALUATIONS - 1, far), first, run
    ).run.evaluation
    return Root(best.others + best.step, None, best.error < rtol**0.6, best.units, zeros + 1, None)
