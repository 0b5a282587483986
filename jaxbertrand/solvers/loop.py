"""The one loop that runs every solver."""

from typing import Any, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.game import accounts
from jaxbertrand.game.conditions import Conditions, evaluate
from jaxbertrand.game.market import Market
from jaxbertrand.numerics.arrays import select
from jaxbertrand.numerics.batching import only_if
from jaxbertrand.solvers.base import AbstractSolver, Step
from jaxbertrand.solvers.solution import History
from jaxbertrand.solvers.status import Code
from jaxbertrand.solvers.stopping import WINDOW, Progress, relative_residuals, stationary


class Run(NamedTuple):
    """The loop's state.

    `point` is the last finite evaluation and `prices` the next to evaluate. `reference` is the
    size of prices at the start, and `ran_away` tells whether any attempt did.
    """

    point: Conditions
    prices: Float[Array, " J"]
    state: Any
    status: Int[Array, ""]
    steps: Int[Array, ""]
    evaluations: Int[Array, ""]
    stuck: Bool[Array, ""]
    attempt: Int[Array, ""]
    ran_away: Bool[Array, ""]
    reference: Float[Array, ""]
    progress: Progress
    history: History | None


def starting_prices(market: Market, prices: Float[Array, " J"] | None) -> Float[Array, " J"]:
    """`prices`, or costs with taxes, moved within the bounds and the utility's domain."""
    break_even = accounts.prices_for(market, market.costs)
    prices = break_even if prices is None else prices
    if market.demand.price.needs_positive_prices:
        typical = jnp.where(market.available, jnp.abs(break_even), 0).max()
        prices = jnp.where(prices <= 0, jnp.where(typical > 0, typical, 1), prices)
    return jnp.where(market.available, accounts.project(market, prices), 0)


def hold(market: Market, held: Bool[Array, " J"], prices: Float[Array, " J"]) -> Market:
    """`market` with the `held` products fixed at `prices`."""
    limits = tuple(jnp.where(held, prices, b) for b in (market.min_prices, market.max_prices))
    return eqx.tree_at(lambda m: (m.min_prices, m.max_prices), market, limits)


def iterate(
    market: Market,
    solver: AbstractSolver,
    start: Float[Array, " J"],
    rtol: Any,
    max_steps: Any,
    history_length: int | None = None,
) -> Run:
    """Evaluate, judge and step until there is a reason to stop."""
    # Traced once, for both the shapes and the loop.
    evaluate_at = jax.jit(lambda prices: evaluate(market, prices, quick=True))

    def advance(run: Run) -> Run:
        point = evaluate_at(run.prices)
        finite = jnp.isfinite(point.residual + point.shares).all()
        steps = run.steps + 1
        reference = jnp.where(steps == 0, (point.units + point.own_markup).max(), run.reference)
        closes, impatient = (steps + 1) % WINDOW == 0, run.attempt + 1 < solver.attempts
        progress, stalled = run.progress.update(point, run.point.prices, closes, impatient)
        run = run._replace(
            point=select(finite, point, run.point),
            steps=steps,
            reference=reference,
            progress=progress,
            history=_record(run.history, steps, point),
        )
        status = _judge(market, solver, run, finite, stalled | run.stuck, rtol, max_steps)
        step = _step(market, solver, point, run.state, status == Code.RUNNING)
        chex.assert_trees_all_equal_shapes_and_dtypes((step.prices, step.state), (start, run.state))
        run = run._replace(
            prices=step.prices,
            state=step.state,
            status=status,
            evaluations=run.evaluations + 1 + step.evaluations,
            stuck=jnp.asarray(step.stuck),
        )
        return _try_again(market, solver, run, start, max_steps) if solver.attempts > 1 else run

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate_at, start))
    first = Run(
        point=blank._replace(prices=start, residual=jnp.full_like(start, jnp.nan)),
        prices=start,
        state=solver.init(market, start),
        status=jnp.int32(Code.RUNNING),
        steps=jnp.int32(-1),
        evaluations=jnp.int32(0),
        stuck=jnp.bool_(False),
        attempt=jnp.int32(0),
        ran_away=jnp.bool_(False),
        reference=jnp.zeros((), start.dtype),
        progress=Progress.at(start),
        history=_blank_history(history_length, start),
    )
    return jax.lax.while_loop(lambda run: run.status == Code.RUNNING, advance, first)


def _frozen(solver: AbstractSolver, point: Conditions) -> Bool[Array, " J"]:
    if solver.min_share is None:
        return jnp.zeros_like(point.pinned)
    return point.shares <= solver.min_share


def _step(market: Market, solver: AbstractSolver, point: Conditions, state: Any, go: Array) -> Step:
    if solver.min_share is not None:
        frozen = _frozen(solver, point)
        market = hold(market, frozen, point.prices)
        point = point._replace(
            residual=jnp.where(frozen, 0, point.residual), at_floor=point.at_floor | frozen
        )

    def move() -> Step:
        step = solver.step(market, point, state)
        return Step(step.prices, step.state, jnp.int32(step.evaluations), jnp.bool_(step.stuck))

    return only_if(go, move) if solver.costly_steps else move()


def _judge(
    market: Market,
    solver: AbstractSolver,
    run: Run,
    finite: Bool[Array, ""],
    stalled: Bool[Array, ""],
    rtol: Any,
    max_steps: Any,
) -> Int[Array, ""]:
    """The status after an evaluation. The first rule that applies decides."""
    point, eps = run.point, jnp.finfo(run.prices.dtype).eps
    settled, frozen = stationary(point, rtol), _frozen(solver, point)
    gradient = jnp.abs(point.gradient).max()
    far_off = (relative_residuals(point) > 1e-2) & ~frozen
    mass = market.demand.weights.sum()
    deserted = jnp.any(far_off & (point.residual > 0) & (point.shares < 1e-6 * mass))
    growth = jnp.where(point.pinned, 0, jnp.abs(point.prices)) / run.reference
    gave_up = stalled | (run.steps >= max_steps)
    by_gradient = solver.gradient_tol is not None and gradient <= solver.gradient_tol
    rules = [
        (~finite, Code.NONFINITE),
        (settled.all(), Code.CONVERGED),
        ((settled | frozen).all(), Code.FROZEN),
        (by_gradient & far_off.any(), Code.NO_DEMAND),
        (by_gradient & (frozen & ~settled).any(), Code.FROZEN),
        (by_gradient, Code.CONVERGED),
        (run.stuck & deserted & (gradient < 1e-6 * mass), Code.NO_DEMAND),
        (growth.max() > eps**-0.75, Code.RUNAWAY),
        (gave_up & jnp.any((growth > 100) & (point.pull >= 0) & ~settled), Code.RUNAWAY),
        (stalled, Code.STALLED),
        (gave_up, Code.MAX_STEPS),
    ]
    status = jnp.int32(Code.RUNNING)
    for applies, code in reversed(rules):
        status = jnp.where(applies, jnp.int32(code), status)
    return status


def _try_again(
    market: Market, solver: AbstractSolver, run: Run, start: Float[Array, " J"], max_steps: Any
) -> Run:
    """Begin the solver's next attempt after a failure, unless the start itself was not finite."""
    failed = (run.status >= Code.STALLED) & (run.status <= Code.NO_DEMAND)
    again = failed & (run.attempt + 1 < solver.attempts) & (run.steps > 0) & (run.steps < max_steps)
    ran_away = run.ran_away | (run.status == Code.RUNAWAY)
    # Plain steps creep where accelerated ones fly, so the earlier diagnosis is the better one.
    status = jnp.where(
        ran_away & (run.status == Code.MAX_STEPS), jnp.int32(Code.RUNAWAY), run.status
    )
    retry = solver.retry(market, start, run.attempt + 1)
    fresh = (retry.prices, retry.state, Progress.at(retry.prices), jnp.int32(Code.RUNNING))
    prices, state, progress, status = select(
        again, fresh, (run.prices, run.state, run.progress, status)
    )
    return run._replace(
        prices=prices,
        state=state,
        progress=progress,
        status=status,
        attempt=run.attempt + again,
        ran_away=ran_away,
    )


def _blank_history(length: int | None, like: Float[Array, " J"]) -> History | None:
    if length is None:
        return None
    column = jnp.full(length, jnp.nan, like.dtype)
    return History(jnp.full((length, like.size), jnp.nan, like.dtype), column, column)


def _record(history: History | None, step: Int[Array, ""], point: Conditions) -> History | None:
    if history is None:
        return None
    row = History(point.prices, relative_residuals(point).max(), jnp.abs(point.gradient).max())
    return jax.tree.map(lambda column, value: column.at[step].set(value), history, row)
