"""The one loop that runs every solver: evaluate, judge, step."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.batching import only_if
from jaxbertrand.backend.platforms import on_cpu
from jaxbertrand.demand.blocks import ScaledSums
from jaxbertrand.games.bertrand import Conditions, Evaluation, conditions, sum_up
from jaxbertrand.games.sums import Sums
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import select
from jaxbertrand.solvers.abstract import AbstractSolver, Step
from jaxbertrand.solvers.solution import History
from jaxbertrand.solvers.status import Code
from jaxbertrand.solvers.stopping import Judge, frozen, relative_residuals


class Run(NamedTuple):
    """The last evaluation that the judge kept, the reason to stop there, and the work so far."""

    evaluation: Evaluation
    status: Int[Array, ""]
    steps: Int[Array, ""]
    extra_evaluations: Int[Array, ""]
    history: History | None

    @property
    def evaluations(self) -> Int[Array, ""]:
        """One at the start and after each step, and any that a step made itself."""
        return 1 + self.steps + self.extra_evaluations

    @classmethod
    def before(cls, market: Market, start: Float[Array, " J"], rows: int | None = None) -> "Run":
        """A run that has yet to evaluate `start`, with a history of `rows` steps."""
        unknown = np.zeros(market.costs.shape, start.dtype)
        sums = ScaledSums(unknown, Sums.filled(market, unknown))  # type: ignore[arg-type]
        evaluation = Evaluation(start, sums, None if market.cost_curve is None else unknown)  # type: ignore[arg-type]
        history = None
        if rows is not None:
            column = jnp.zeros(rows, start.dtype)
            history = History(jnp.zeros((rows, unknown.size), start.dtype), column, column)
        return cls(evaluation, *np.int32([Code.RUNNING, -1, 0]), history)  # type: ignore[arg-type, call-arg, misc]


def iterate(market: Market, solver: AbstractSolver, judge: Judge, first: Step, run: Run) -> Run:
    """Go on with `run` from the prices and state in `first`, until `judge` has a reason to stop."""

    def running(carry: tuple[Run, Step, Judge]) -> Bool[Array, ""]:
        return carry[0].status == Code.RUNNING.value

    def advance(carry: tuple[Run, Step, Judge]) -> tuple[Run, Step, Judge]:
        run, step, judge = carry
        evaluation = sum_up(market, step.prices, judge.guards, active=running(carry))
        point, steps = conditions(market, evaluation), run.steps + 1

        status, keep, judge = judge(point, steps, step.stuck)

        step = _step(market, solver, point, step.state, status == Code.RUNNING.value)
        kept = evaluation if keep is True else select(keep, evaluation, run.evaluation)
        history = _record(run.history, steps, point)
        run = Run(kept, status, steps, run.extra_evaluations + step.evaluations, history)
        return run, step._replace(evaluations=None), judge  # type: ignore[arg-type]

    first = Step(first.prices, first.state, None, np.False_)  # type: ignore[arg-type]
    return jax.lax.while_loop(running, advance, (run, first, judge))[0]


def starting_prices(market: Market, prices: Float[Array, " J"] | None) -> Float[Array, " J"]:
    """`prices`, or costs with taxes, moved within the bounds and the utility's domain."""
    break_even = accounts.prices_for(market, market.costs)
    prices = break_even if prices is None else prices
    if market.demand.needs_positive_prices:
        typical = jnp.where(market.available, jnp.abs(break_even), 0).max()
        prices = jnp.where(prices <= 0, jnp.where(typical > 0, typical, 1), prices)
    return jnp.where(market.available, accounts.project(market, prices), 0)


def hold(market: Market, held: Bool[Array, " J"], prices: Float[Array, " J"]) -> Market:
    """`market` with the `held` products fixed at `prices`."""
    limits = tuple(jnp.where(held, prices, b) for b in (market.min_prices, market.max_prices))
    return eqx.tree_at(lambda m: (m.min_prices, m.max_prices), market, limits)


def _step(market: Market, solver: AbstractSolver, point: Conditions, state: Any, go: Array) -> Step:
    if solver.min_share is not None:
        held = frozen(point, solver.min_share)
        market = hold(market, held, point.prices)
        point = point._replace(
            residual=jnp.where(held, 0, point.residual), at_floor=point.at_floor | held
        )

    def move() -> Step:
        step = solver.step(market, point, state)
        return Step(step.prices, step.state, jnp.int32(step.evaluations), jnp.bool_(step.stuck))

    return only_if(go, move) if solver.costly_steps else move()


def _record(history: History | None, step: Int[Array, ""], point: Conditions) -> History | None:
    if history is None:
        return None
    prices = point.prices[: history.prices.shape[1]]
    row = History(prices, relative_residuals(point).max(), jnp.abs(point.gradient).max())

    def write(column: Float[Array, "rows ..."], value: Array) -> Float[Array, "rows ..."]:
        return on_cpu(  # In a batch the update would be a scatter.
            lambda: jax.lax.dynamic_update_index_in_dim(column, value, step, 0),
            lambda: jnp.where(
                jax.lax.broadcasted_iota(step.dtype, column.shape, 0) == step, value[None], column
            ),
        )

    return jax.tree.map(write, history, row)
