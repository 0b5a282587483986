"""Find the root of both levels' conditions and differentiate it implicitly.

Anderson mixing finds nearly all. Where a retailer's profit is almost flat in some direction, it
crawls, and so it takes turns with Newton's method.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbertrand.backend.batching import group_size, map_groups, only_if
from jaxbertrand.backend.compiling import program, runs_now
from jaxbertrand.games.vertical import (
    Outputs,
    Problem,
    State,
    Unknowns,
    retail_market,
    state_at,
)
from jaxbertrand.market import accounts
from jaxbertrand.numerics.anderson import Anderson
from jaxbertrand.numerics.arrays import maxima, select, totals
from jaxbertrand.numerics.implicit import Root, implicit_root
from jaxbertrand.numerics.linear import gmres
from jaxbertrand.solvers.driver import starting_prices
from jaxbertrand.solvers.status import Code
from jaxbertrand.solvers.stopping import first_status, slack
from jaxbertrand.support.inputs import array_module, to_device

_MEMORY, _KRYLOV_SIZE = 8, 60
_MIXED_STEPS, _NEWTON_STEPS, _ROUNDS = 50, 15, 8
_MOST_TO_RECOVER = 200


class Found(NamedTuple):
    """`first` has the prices, or the retailers' costs if prices were given."""

    first: Float[Array, " J"]
    margins: Float[Array, " J"]
    outputs: Outputs
    status: Int[Array, ""]
    steps: Int[Array, ""]
    residual: Float[Array, ""]


def find(problem: Problem, rtol: Any, max_steps: Any) -> Found:
    """One market or a batch. Outside `jit`, Newton's method is compiled only if it is needed."""
    batch = problem.chain.market.size.shape
    max_steps = array_module(max_steps).broadcast_to(max_steps, batch)
    if not runs_now(problem, rtol, max_steps):
        return _find(problem, rtol, max_steps, True, True)
    found = _find(problem, rtol, max_steps, False, False)
    if not (left := np.asarray(found.status) == Code.RUNNING).any():
        return found
    rest = _find(problem, rtol, np.where(left, max_steps, 0), True, False)
    return jax.tree.map(
        lambda a, b: to_device(np.where(left, np.asarray(a).T, np.asarray(b).T).T), rest, found
    )


@functools.partial(program, static_argnums=(3, 4))
def _find(problem: Problem, rtol: Any, max_steps: Any, complete: bool, traced: bool) -> Found:
    search = functools.partial(_search, complete)

    def one(given: tuple[Problem, Any]) -> Found:
        problem, limits = given[0], (rtol, given[1])
        root = (
            implicit_root(search, _equations, problem, limits)
            if traced
            else search(problem, limits)
        )
        first, margins = root.x.reshape(problem.rows, -1)[:2]
        return Found(first, margins, root.outputs, *root.report)

    *batch, draws, products = problem.chain.market.demand.shape
    group = group_size(problem.rows * draws * products, uneven=True)
    return map_groups(one, (problem, max_steps), group) if batch else one((problem, max_steps))


def _equations(problem: Problem, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Outputs]:
    state = state_at(problem, x.reshape(problem.rows, -1))
    return -state.step.ravel(), state.outputs


class _Iterate(NamedTuple):
    """The next unknowns, and the last that were finite with their outputs, units and residual.

    `reference` is the size of the prices at the start.
    """

    trial: Unknowns
    kept: tuple[Unknowns, Outputs, Unknowns, Float[Array, ""]]
    mixer: Anderson
    reference: Float[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]


def _search(complete: bool, problem: Problem, limits: tuple[Any, Any]) -> Root:
    (rtol, max_steps), iterate = limits, functools.partial(_iterate, complete)
    zeros = jnp.zeros_like(problem.chain.market.costs)
    margins = zeros if problem.margins is None else problem.margins
    market = retail_market(problem.chain, margins)
    prices = starting_prices(market, problem.prices)

    def start(first: Float[Array, " J"]) -> Unknowns:
        return jnp.stack([first, margins, *[zeros] * (problem.rows - 2)])

    at_cost = start(accounts.receipts(market, prices))
    if problem.recovering is not None:
        last = iterate(problem, at_cost, rtol, max_steps)
    elif problem.prices is None or problem.margins is not None:
        last = iterate(problem, start(prices), rtol, max_steps)
    else:
        # The wholesale margins that go with the starting prices come first, by the same loop.
        def phase(x: Unknowns, recovering: Array) -> tuple[Unknowns, _Iterate]:
            most = jnp.where(recovering, jnp.minimum(max_steps, _MOST_TO_RECOVER), max_steps)
            found = iterate(Problem(problem.chain, prices, None, recovering), x, rtol, most)
            rest = jnp.where(found.status == Code.CONVERGED.value, found.kept[0][1:], 0)
            return jnp.concatenate([prices[None], rest]), found

        phases = jax.lax.scan(phase, at_cost, jnp.array([True, False]))[1]
        last = jax.tree.map(lambda both: both[1], phases)
        status = jnp.where(phases.status[0] == Code.RUNNING.value, phases.status[0], last.status)
        last = last._replace(steps=phases.steps.sum(dtype="int32"), status=status)
    x, outputs, units, residual = last.kept
    x, report = jnp.where(jnp.isfinite(x), x, 0).ravel(), (last.status, last.steps, residual)
    return Root(x, outputs, last.status == Code.CONVERGED.value, units.ravel(), 1 + 0 * x, report)


def _iterate(
    complete: bool, problem: Problem, start: Unknowns, rtol: Any, max_steps: Any
) -> _Iterate:
    """Unless it is `complete`, it stops where Newton's method would begin, and is still running."""

    def advance(now: _Iterate) -> _Iterate:
        state, steps = state_at(problem, now.trial), now.steps + 1
        errors, point = jnp.abs(state.step), state.point
        units = jnp.broadcast_to(jnp.maximum(point.units, jnp.abs(now.trial[1]))[None], start.shape)
        # As in `stationary`, a step must be small beside the markup too.
        rough = (errors + jnp.finfo(units.dtype).eps * units) / slack(rtol, units.dtype)
        rough = point.free[None] & (rough > point.own_markup[None])
        grown = jnp.abs(now.trial[:1]) + 0 * units > 100 * now.reference
        tests = errors / units, rough, ~jnp.isfinite(errors), grown, units + point.own_markup[None]
        residual, rough, broken, grown, size = maxima(*(test.ravel() for test in tests))
        rounds, turn = jnp.divmod(steps, _MIXED_STEPS + _NEWTON_STEPS)
        gave_up = (rounds >= _ROUNDS) | (steps >= max_steps)
        status = first_status(
            (broken, Code.NONFINITE),
            ((residual <= rtol) & ~rough, Code.CONVERGED),
            (gave_up & grown, Code.RUNAWAY),
            (steps >= max_steps, Code.MAX_STEPS),
            (gave_up, Code.STALLED),
        )
        newton = (turn >= _MIXED_STEPS) & (status == Code.RUNNING.value)
        trial, mixer = _mixed(problem, now, state, residual, 0.7 ** rounds.astype(units.dtype))
        if complete:
            trial = jnp.where(
                newton, only_if(newton, lambda: _newton(problem, now.trial, state)), trial
            )
        kept = select(broken, now.kept, (now.trial, state.outputs, units, residual))
        reference = jnp.where(steps == 0, size, now.reference)
        return _Iterate(
            _within_bounds(problem, now.trial, trial),
            kept,
            mixer.forget(newton),
            reference,
            steps,
            status,
        )

    def going(now: _Iterate) -> Array:
        return (now.status == Code.RUNNING.value) & (complete | (now.steps < _MIXED_STEPS))

    far = jnp.full((), jnp.inf, start.dtype)
    kept = start, Outputs(*[jnp.zeros_like(start[0])] * 4), jnp.ones_like(start), far
    counts: Any = np.int32(-1), np.int32(Code.RUNNING)
    begun = _Iterate(start, kept, Anderson.empty(start.ravel(), _MEMORY), far, *counts)
    return jax.lax.while_loop(going, advance, begun)


def _scale(x: Unknowns, state: State) -> Float[Array, " n"]:
    """The size of a change that matters in each unknown: a markup, or the unknown if it is more."""
    sizes = jnp.concatenate([0 * x[:1], jnp.abs(x[1:])])
    return jnp.maximum(jnp.maximum(state.point.markup_units, sizes[1])[None], sizes).ravel()


def _newton(problem: Problem, x: Unknowns, state: State) -> Unknowns:
    scale, rtol = _scale(x, state), jnp.finfo(x.dtype).eps ** 0.4
    value, product = jax.linearize(lambda y: _equations(problem, y)[0], x.ravel())
    step = gmres(lambda v: product(scale * v) / scale, -value / scale, rtol, _KRYLOV_SIZE, 2)[0]
    step /= jnp.maximum(jnp.abs(step[: 2 * x.shape[1]]).max(), 1)
    return x + (scale * step).reshape(x.shape)


def _within_bounds(problem: Problem, x: Unknowns, moved: Unknowns) -> Unknowns:
    market = problem.chain.market
    prices = jnp.maximum(moved[0], x[0] / 10) if market.demand.needs_positive_prices else moved[0]
    prices = accounts.project(market, prices)
    first = (
        prices if problem.recovering is None else jnp.where(problem.recovering, moved[0], prices)
    )
    return jnp.concatenate([first[None], moved[1:]])


def _mixed(
    problem: Problem, now: _Iterate, state: State, residual: Array, damping: Array
) -> tuple[Unknowns, Anderson]:
    """The mixed step, if it leads the way of the plain one, which climbs each party's profit.

    That test keeps prices from saddles. It is dropped near the root, and where prices are given.
    """
    x, scale = now.trial, _scale(now.trial, state)
    recovering = np.False_ if problem.recovering is None else problem.recovering
    step = damping * state.step.ravel()
    step /= jnp.maximum(maxima(jnp.abs(step / scale))[0] / 2, 1)
    mixed = now.mixer.mix(x.ravel(), step, 1 / scale)
    (ascent,), (length,) = (
        totals((mixed * step / scale**2)[: 2 * x.shape[1]]),
        maxima(jnp.abs(mixed / scale)),
    )
    trusted = ((ascent > 0) | recovering | (residual < 1e-3)) & (
        length < jnp.where(recovering, 1e3, 2)
    )
    moved = x + jnp.where(trusted, mixed, step).reshape(x.shape)
    return moved, now.mixer.forget(~trusted).remember(x.ravel(), step)
