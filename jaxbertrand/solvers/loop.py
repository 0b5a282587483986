"""The one loop that runs every solver."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.game import accounts
from jaxbertrand.game.conditions import Conditions, evaluate
from jaxbertrand.game.market import Market
from jaxbertrand.numerics.arrays import maxima, select
from jaxbertrand.numerics.batching import only_if
from jaxbertrand.solvers import runaway
from jaxbertrand.solvers.base import AbstractSolver, Step
from jaxbertrand.solvers.solution import History
from jaxbertrand.solvers.status import Code
from jaxbertrand.solvers.stopping import Progress, relative_residuals, stationary


class Run(NamedTuple):
    """The last finite evaluation, the reason to stop there, and the work done so far."""

    point: Conditions
    status: Int[Array, ""]
    steps: Int[Array, ""]
    evaluations: Int[Array, ""]
    history: History | None


class _Carry(NamedTuple):
    """An attempt under way. If `probing`, the next prices only put `run.point` to the test."""

    run: Run
    prices: Float[Array, " J"]
    state: Any
    stuck: Bool[Array, ""]
    probing: Bool[Array, ""]
    progress: Progress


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
    """Make attempts until one succeeds. If none does, report the first, or one that ran away."""
    # Traced once, for both the shapes and the loop.
    evaluate_at = jax.jit(lambda prices: evaluate(market, prices, quick=True))
    attempt = functools.partial(_attempt, market, solver, evaluate_at, rtol, max_steps)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate_at, start))
    history = _blank_history(history_length, start)
    unstarted = Run(blank, jnp.int32(Code.RUNNING), jnp.int32(-1), jnp.int32(0), history)
    first = (start, solver.init(market, start))
    if solver.attempts == 1:
        return attempt(unstarted, *first, False)

    def worth_trying(carry: tuple[Int[Array, ""], Run]) -> Bool[Array, ""]:
        made, run = carry
        bad_start = (run.status == Code.NONFINITE) & (run.steps == 0)
        room = (made < solver.attempts) & (run.steps < max_steps)
        return room & ~_succeeded(run) & ~bad_start

    def try_again(carry: tuple[Int[Array, ""], Run]) -> tuple[Int[Array, ""], Run]:
        made, run = carry
        begin = select(made == 0, first, solver.retry(market, start, made)[:2])
        ran_away = run.status == Code.RUNAWAY
        # More steps would help neither a runaway nor a price that only rounding holds back.
        explained = ran_away | (relative_residuals(run.point).max() <= rtol)
        # Under `vmap` this runs for markets that are done too, and they must not hold up the rest.
        status = jnp.where(worth_trying(carry), jnp.int32(Code.RUNNING), run.status)
        impatient = explained | (made + 1 < solver.attempts)
        latest = attempt(run._replace(status=status), *begin, impatient)
        telling = (made == 0) | _succeeded(latest) | ((latest.status == Code.RUNAWAY) & ~ran_away)
        cut_short = (latest.status == Code.MAX_STEPS) & ~explained
        return made + 1, latest._replace(
            point=select(telling, latest.point, run.point),
            status=jnp.where(telling | cut_short, latest.status, run.status),
        )

    return jax.lax.while_loop(worth_trying, try_again, (jnp.int32(0), unstarted))[1]


def _succeeded(run: Run) -> Bool[Array, ""]:
    return (run.status == Code.CONVERGED) | (run.status == Code.FROZEN)


def _attempt(
    market: Market,
    solver: AbstractSolver,
    evaluate_at: Callable[[Array], Conditions],
    rtol: Any,
    max_steps: Any,
    before: Run,
    start: Float[Array, " J"],
    state: Any,
    impatient: Any,
) -> Run:
    """Evaluate, judge and step until there is a reason to stop."""

    def advance(carry: _Carry) -> _Carry:
        run, probing, point = carry.run, carry.probing, evaluate_at(carry.prices)
        finite = jnp.isfinite(point.residual + point.shares).all()
        progress, stalled = carry.progress.update(point, run.point.prices, rtol, impatient)
        kept = select(finite & ~probing, point, run.point)
        run = run._replace(point=kept, steps=run.steps + ~probing)
        carry = carry._replace(run=run, progress=progress)
        status = _judge(market, solver, carry, finite, stalled, rtol, max_steps)

        adrift = runaway.adrift(market, kept, rtol)
        doubtful, confirmed = maxima(adrift, adrift & runaway.pulled_back(point, rtol))
        status = jnp.where(probing, jnp.where(confirmed, Code.CONVERGED, Code.RUNAWAY), status)
        probe = (status == Code.CONVERGED) & doubtful & ~probing

        step = _step(market, solver, point, carry.state, status == Code.RUNNING)
        chex.assert_trees_all_equal_shapes_and_dtypes((step.prices, step.state), (start, state))
        run = run._replace(
            status=jnp.where(probe, Code.RUNNING, status).astype(jnp.int32),
            evaluations=run.evaluations + 1 + step.evaluations,
            history=_record(run.history, run.steps, select(probing, kept, point)),
        )
        prices = jnp.where(probe, runaway.probe(point, adrift), step.prices)
        return _Carry(run, prices, step.state, jnp.asarray(step.stuck), probe, progress)

    run = before._replace(point=before.point._replace(prices=start, residual=start * jnp.nan))
    carry = _Carry(run, start, state, jnp.bool_(False), jnp.bool_(False), Progress.at(start))
    return jax.lax.while_loop(lambda carry: carry.run.status == Code.RUNNING, advance, carry).run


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
    carry: _Carry,
    finite: Bool[Array, ""],
    stalled: Bool[Array, ""],
    rtol: Any,
    max_steps: Any,
) -> Int[Array, ""]:
    """The status after an evaluation. The first rule that applies decides."""
    run, point, progress, stuck = carry.run, carry.run.point, carry.progress, carry.stuck
    unsettled, free = ~stationary(point, rtol), ~_frozen(solver, point)
    far_off, mass = (relative_residuals(point) > 1e-2) & free, market.demand.weights.sum()
    growth = jnp.where(point.pinned, 0, jnp.abs(point.prices)) / progress.reference
    rising = (point.pull >= 0) & (point.prices >= 0.99 * progress.peak)
    gradient, moving, moving_freely, held_back, far, deserted, gone, going = maxima(
        jnp.abs(point.gradient),
        unsettled,
        unsettled & free,
        unsettled & ~free,
        far_off,
        far_off & (point.residual > 0) & (point.shares < 1e-6 * mass),
        runaway.out_of_range(point, growth),
        unsettled & rising & (growth > 100),
    )
    gave_up = stalled | stuck | (run.steps >= max_steps)
    by_gradient = solver.gradient_tol is not None and gradient <= solver.gradient_tol
    rules = [
        (~finite, Code.NONFINITE),
        (~moving, Code.CONVERGED),
        (~moving_freely, Code.FROZEN),
        (by_gradient & far, Code.NO_DEMAND),
        (by_gradient & held_back, Code.FROZEN),
        (by_gradient, Code.CONVERGED),
        (stuck & deserted & (gradient < 1e-6 * mass), Code.NO_DEMAND),
        (gone | (gave_up & going), Code.RUNAWAY),
        (stalled | stuck, Code.STALLED),
        (gave_up, Code.MAX_STEPS),
    ]
    status = jnp.int32(Code.RUNNING)
    for applies, code in reversed(rules):
        status = jnp.where(applies, jnp.int32(code), status)
    return status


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
