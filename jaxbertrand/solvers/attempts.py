"""From a game to its `Solution`: the first attempt, any rescue, and the derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.batching import GroupSize
from jaxbertrand.backend.compiling import program, runs_now
from jaxbertrand.backend.platforms import Implementations, by_platform
from jaxbertrand.demand import native_call
from jaxbertrand.demand.part_worths import has_kinks
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.games.pricing import Conditions, PricingGame
from jaxbertrand.market.calling import markets_at_once
from jaxbertrand.market.market import Market
from jaxbertrand.market.price_lovers import report_traced_price_lovers
from jaxbertrand.numerics.arrays import maxima
from jaxbertrand.numerics.groups import permute
from jaxbertrand.numerics.implicit import implicit_root
from jaxbertrand.numerics.response import Root
from jaxbertrand.solvers import native_attempts
from jaxbertrand.solvers.abstract import AbstractSolver, attempt, call, check_solver
from jaxbertrand.solvers.diagnosis import ThoroughJudge
from jaxbertrand.solvers.driver import Judge, Run, Step
from jaxbertrand.solvers.history import History
from jaxbertrand.solvers.options import Options
from jaxbertrand.solvers.rescue import Attempts, needs_rescue, rescue
from jaxbertrand.solvers.solution import Solution, map_by_product
from jaxbertrand.solvers.status import Code, Status
from jaxbertrand.solvers.stopping import QuickJudge, RoughJudge, relative_residuals
from jaxbertrand.support.progress import waiting


class RowOrder(NamedTuple):
    """An order of a flattened batch that puts a table's rows first, and its inverse. `slots` has
    an entry for each of those rows. All are None if the rows are the slots as they come."""

    slots: Int[Any, " N"] | None = None
    order: Int[Any, " T*J"] | None = None
    inverse: Int[Any, " T*J"] | None = None

    def of(self, values: Array) -> Array:
        if self.slots is None or self.order is None or self.inverse is None:
            return values.reshape(-1)
        return permute(values.reshape(-1), self.order, self.inverse)[: len(self.slots)]


def solve_as_needed(
    markets: Market | PricingGame,
    start: Float[Array, "... J"] | None,
    options: Options,
    mesh: Mesh | None = None,
    rows: RowOrder | None = None,
) -> Solution:
    """Solve one market or a batch. Outside `jit`, the rescue is compiled only if it is needed."""
    market = game_of(markets).market
    report_traced_price_lovers(market, unless_capped=True)
    if not runs_now(markets, start, options):
        return _solve(markets, start, options, rows, mesh=mesh, complete=True).solution
    with waiting("solving"):
        at_once = has_kinks(market.demand.price)  # Its rescue is always needed.
        solution, unfinished = _solve(markets, start, options, rows, mesh=mesh, complete=at_once)
        if unfinished is not None and np.asarray(unfinished).any():
            with waiting("further attempts"):
                solution, _ = _solve(markets, start, options, rows, mesh=mesh, complete=True)
                jax.block_until_ready(solution)
    return solution


@program
def solve_one(market: Market, start: Float[Array, " J"] | None, options: Options) -> Solution:
    """`solve` without its checks and its warning, for use inside a larger program."""
    return _solve_game(game_of(market), start, options, complete=True).solution


def solves_at_once(market: Market | PricingGame, options: Options) -> GroupSize:
    """How many markets like `market` to vectorise. Each waits for the slowest of them."""
    game = game_of(market)
    uneven = options.solver.costly_steps or game.costly_evaluations
    return markets_at_once(game.market.demand, uneven)


class _SolutionSoFar(NamedTuple):
    """Unless the solve was `complete`, `unfinished` says whether a rescue is still needed."""

    solution: Solution
    unfinished: Bool[Array, "..."] | None


@functools.partial(program, static_argnames=("mesh", "complete"))
def _solve(
    markets: Market | PricingGame,
    start: Any,
    options: Options,
    rows: RowOrder | None,
    mesh: Mesh | None,
    complete: bool,
) -> _SolutionSoFar:
    games = game_of(markets)

    def one(game: PricingGame, start: Any) -> _SolutionSoFar:
        return _solve_game(game, start, options, complete)

    group = solves_at_once(games, options)
    solution, unfinished = games.map(one, start, group=group, mesh=mesh)
    if rows is not None:
        solution = map_by_product(rows.of, solution)
    return _SolutionSoFar(solution, unfinished)


def _solve_game(
    game: PricingGame, start: Float[Array, " J"] | None, options: Options, complete: bool
) -> _SolutionSoFar:
    search = functools.partial(_search, complete)
    settings = (start, options)
    if complete:
        equations = type(game).equations
        root = implicit_root(search, equations, game, settings, game.shortcuts)
    else:
        root = search(game, settings)
    report, unfinished = root.report
    if (history := report["history"]) is not None:
        if options.nan_rows:
            history = history.blank_after(report["steps"])
        report["history"] = _by_market(game, history)
    prices = game.unknowns(root.x).prices
    solution = Solution(prices=prices, converged=root.found, **root.outputs._asdict(), **report)
    return _SolutionSoFar(solution, unfinished)


def _by_market(game: PricingGame, history: History) -> History:
    """With the prices by product, and any axis for the game's markets first."""
    shape = (*game.market.size.shape, history.residual.size)
    prices = jax.vmap(game.by_product, 0, -2)(history.prices)
    return History(prices, *(jnp.broadcast_to(column, shape) for column in history[1:]))


def _search(complete: bool, game: PricingGame, settings: tuple[Array | None, Options]) -> Root:
    """The first attempt and, if `complete`, any rescue."""
    prices, options = settings
    check_solver(options.solver, game)
    definition = functools.partial(_attempts, complete)
    native = _native_attempts if native_attempts.covers(game, options) else None
    blank = _unstarted(game, np.zeros(game.size, game.market.costs.dtype), options)
    like = Attempts(blank, jnp.int32(1), jnp.bool_(False)), np.False_
    ways = Implementations(definition, on_cpu=definition, native=native)
    attempts, unfinished = by_platform(ways, like, game, prices, options)
    point = game.conditions(attempts.run.evaluation)
    return _root(game, point, attempts, None if complete else unfinished)


def _unstarted(game: PricingGame, start: Float[Any, " n"], options: Options) -> Run:
    rows = options.history_length
    return Run(
        game.unevaluated(start), history=None if rows is None else History.blank(rows, start)
    )


def _attempts(
    complete: bool, game: PricingGame, prices: Float[Array, " J"] | None, options: Options
) -> tuple[Attempts, Bool[Array, ""]]:
    """The attempts so far, and whether a rescue is still needed."""
    start = game.start(prices)
    unstarted = _unstarted(game, start, options)
    run = _first_attempt(game, options.solver, unstarted, options.rtol, options.max_steps)
    point = game.conditions(run.evaluation)
    needed = needs_rescue(game, point, run, options.rtol, options.most_attempts)
    if not complete:
        return Attempts(run, jnp.int32(1), jnp.bool_(False)), needed
    problem = game, options.solver, start, options.rtol, options.max_steps
    attempts = rescue(options.most_attempts, needed, run, *problem)
    return attempts, jnp.bool_(False)


def _native_attempts(*problem: Any) -> tuple[Attempts, Bool[Array, ""]]:
    return native_attempts.attempts(*problem), jnp.bool_(False)


def _first_attempt(
    game: PricingGame, solver: AbstractSolver, run: Run, rtol: Any, max_steps: Any
) -> Run:
    game = game.prepared()
    start = run.evaluation.x
    # Where a failure leads to further attempts, those can find out what went wrong.
    retried = solver.attempts > 1
    judge: Judge = QuickJudge(rtol, max_steps)
    if not retried or solver.min_share is not None or solver.gradient_tol is not None:
        judge = ThoroughJudge.of(game, solver, start, rtol, max_steps, impatient=retried)
    elif (
        run.history is None
        and game.is_bertrand
        and native_call.gains_by_float32(game.market.demand)
    ):
        judge = RoughJudge(rtol, max_steps, jnp.ones((), start.dtype))
    return attempt(game, solver, judge, Step(start, call(solver.init, game, start)), run)


def _root(
    game: PricingGame, point: Conditions, attempts: Attempts, unfinished: Array | None
) -> Root:
    run = attempts.run
    (residual,) = maxima(relative_residuals(point))
    if unfinished is not None:  # It will be replaced, and a NaN would stop `debug_nans` first.
        residual = jnp.where(unfinished, 0, residual)
    if (infeasible := game.is_infeasible(point, ~run.has(Code.CONVERGED))) is not None:
        run = run._replace(status=jnp.where(infeasible, np.int32(Code.INFEASIBLE), run.status))
    converged = run.has(Code.CONVERGED)
    available = game.market.available
    rows = game.rows(point)
    x = jnp.where(converged & point.pinned, game.project(point.prices + point.ascent), point.prices)
    # Finite stand-ins let a caller mask out a market with NaN inputs and keep finite gradients.
    x, outcome = jax.tree.map(
        lambda a: jnp.where(jnp.isfinite(a), a, 0), (x, game.outcome(x, point))
    )
    report = {
        "status": Status(run.status),
        "steps": run.steps,
        "evaluations": run.evaluations,
        "residual": residual,
        "priced_out": rows.priced_out,
        "at_floor": rows.at_floor & available,
        "at_cap": rows.at_cap & available,
        "history": run.history,
        "attempts": attempts.made,
        "restarted": attempts.restarted,
    }
    if (unravelled := game.unravelled(x)) is not None:
        report["_unravelled"] = converged & unravelled
    if rows.at_kink is not None:
        report["_at_kink"] = rows.at_kink & converged
    diagonal = jnp.maximum(jnp.abs(point.diagonal), 0.1)
    return Root(x, outcome, converged, point.units, diagonal, (report, unfinished))
