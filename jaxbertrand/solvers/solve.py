"""`solve` and `solve_batch`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbertrand.backend.batching import GroupSize, device_mesh, map_groups
from jaxbertrand.backend.compiling import program, runs_now
from jaxbertrand.backend.meshes import on_each_device
from jaxbertrand.backend.platforms import once_target_is_known
from jaxbertrand.games import constrained, limits
from jaxbertrand.games.bertrand import Conditions, conditions, evaluate
from jaxbertrand.games.limits import ConstraintEffects
from jaxbertrand.games.native_jacobian import has_native_products, native_products
from jaxbertrand.games.selection import unravelled
from jaxbertrand.games.sums import prepared
from jaxbertrand.market import accounts
from jaxbertrand.market.calling import check_market, check_single, markets_at_once, parse_prices
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import maxima
from jaxbertrand.numerics.groups import permute
from jaxbertrand.numerics.implicit import Root, implicit_root
from jaxbertrand.solvers.abstract import AbstractSolver, Step
from jaxbertrand.solvers.accelerated import AcceleratedZeta
from jaxbertrand.solvers.diagnosis import ThoroughJudge
from jaxbertrand.solvers.driver import Run, iterate, starting_prices
from jaxbertrand.solvers.rescue import Outcome, needs_rescue, rescue
from jaxbertrand.solvers.solution import Solution, warn_about
from jaxbertrand.solvers.status import Code, Status
from jaxbertrand.solvers.stopping import Judge, QuickJudge, default_rtol, relative_residuals
from jaxbertrand.support import inputs
from jaxbertrand.support.progress import waiting

MAX_STEPS = 2000


class Options(eqx.Module):
    """How to solve. The limits are arrays, so that changing them causes no recompilation."""

    solver: AbstractSolver
    rtol: Any
    max_steps: Any
    history_length: int | None = eqx.field(static=True)
    nan_rows: bool = eqx.field(static=True)

    @classmethod
    def parse(
        cls,
        dtype: np.dtype,
        solver: AbstractSolver | None = None,
        rtol: float | None = None,
        max_steps: int = MAX_STEPS,
        history: bool = False,
    ) -> "Options":
        if solver is None and rtol is None and max_steps is MAX_STEPS and not history:
            return _default_options(np.dtype(dtype))
        if not isinstance(solver, AbstractSolver | None):
            raise TypeError(f"solver must be a solver object such as ZetaFPI(), got {solver!r}.")
        tolerance = inputs.numbers("rtol", default_rtol(dtype) if rtol is None else rtol, dtype)
        inputs.check_shape("rtol", tolerance, "one tolerance", ())
        inputs.check_values("rtol", tolerance, lambda r: (r >= 0) & (r < 1), "a number in [0, 1)")
        limit: Any = max_steps
        if history or not isinstance(max_steps, jax.Array):
            inputs.check_count("max_steps", max_steps, least=0)
            limit = np.int32(min(max_steps, 2**31 - 2))
        return cls(
            solver or AcceleratedZeta(),
            tolerance,
            limit,
            max_steps + 1 if history else None,
            history and not jax.debug_nans.value,
        )


@functools.cache
def _default_options(dtype: np.dtype) -> Options:
    """Kept, since building them takes as long as solving a small market."""
    return Options.parse(dtype, AcceleratedZeta())


def solve(
    market: Market,
    initial_prices: ArrayLike | None = None,
    *,
    solver: AbstractSolver | None = None,
    rtol: float | None = None,
    max_steps: int = MAX_STEPS,
    history: bool = False,
) -> Solution:
    """Find prices at which no firm gains from a small change.

    A numerical failure is a `status`, and outside `jit` also a warning. Derivatives with respect to
    any array in `market` are implicit, so they do not depend on the solver or the start.

    Args:
        market: one market.
        initial_prices: (J,). By default costs, moved into the utility's domain where needed.
        solver: `AcceleratedZeta()` by default.
        rtol: the largest ζ residual relative to price or markup; 1e-10, or 1e-5 in float32.
        max_steps: the most price updates.
        history: whether to record each step in `solution.history`.

    Examples:
        >>> print(np.round(jb.solve(jb.example_market()).prices, 3))
        [2.491 2.832 3.672]
    """
    check_single(market, "solve", "Use solve_batch.")
    options = Options.parse(market.costs.dtype, solver, rtol, max_steps, history)
    solution = solve_as_needed(market, _parse_start(market, initial_prices), options)
    warn_about(solution)
    return solution


def solve_batch(
    batch: Market,
    initial_prices: ArrayLike | Sequence[ArrayLike] | None = None,
    *,
    solver: AbstractSolver | None = None,
    rtol: float | None = None,
    max_steps: int = MAX_STEPS,
    history: bool = False,
    devices: Sequence[jax.Device] | None = None,
) -> Solution:
    """Solve each market of a batch, as `solve` does. One that fails leaves the others as they are.

    Args:
        batch: from `stack`, or from `jax.vmap` of a function that builds a market.
        initial_prices: (T, J), or a list with each market's own prices.
        devices: share the markets out among these, such as `jax.devices()`.
        solver, rtol, max_steps, history: as in `solve`.

    Examples:
        >>> market = jb.example_market()
        >>> result = jb.solve_batch(jb.stack([market, market.replace(unit_tax=0.1)]))
        >>> print(np.round(result.prices, 3))
        [[2.491 2.832 3.672]
         [2.577 2.956 3.773]]
    """
    check_market(batch, "batch")
    if batch.costs.ndim != 2:
        raise ValueError(
            f"batch has costs of shape {batch.costs.shape}; expected (T, J). Build it with stack, "
            "or use solve for one market."
        )
    options = Options.parse(batch.costs.dtype, solver, rtol, max_steps, history)
    start = _parse_start(batch, _pad_ragged(batch, initial_prices))
    solution = solve_as_needed(
        batch, start, options, None if devices is None else device_mesh(devices)
    )
    warn_about(solution)
    return solution


def _pad_ragged(batch: Market, prices: Any) -> Any:
    if not isinstance(prices, list | tuple) or any(np.ndim(row) != 1 for row in prices):
        return prices
    xp, width = inputs.array_module(prices), batch.costs.shape[1]
    # NaN passes the check on prices only where a product is padding or unavailable.
    pad = functools.partial(xp.pad, constant_values=np.nan)
    rows = [inputs.numbers("initial_prices", row, batch.costs.dtype) for row in prices]
    return [pad(row, (0, max(width - len(row), 0))) for row in rows]


def _parse_start(market: Market, prices: Any) -> Float[Array, "... J"] | None:
    return None if prices is None else parse_prices(market, prices, "initial_prices")


class _Outputs(NamedTuple):
    shares: Float[Array, " J"]
    profits: Float[Array, " J"]
    constraints: ConstraintEffects | None


def _outputs(market: Market, unknowns: Float[Array, " n"], point: Conditions) -> _Outputs:
    count, effects = market.costs.size, None
    prices, sold = unknowns[:count], point.shares[:count]
    profits = accounts.product_profits(market, prices, sold, point.selection)
    if market.constrained:
        effects = limits.effects(market, sold, limits.separate(market, unknowns)[1])
        profits -= effects.fines + effects.credit_payments
    return _Outputs(sold * accounts.per_unit(market, prices), profits, effects)


def _equations(market: Market, unknowns: Float[Array, " n"]) -> tuple[Array, _Outputs]:
    point = evaluate(market, unknowns)
    return point.residual, _outputs(market, unknowns, point)


def _search(market: Market, settings: tuple[Array | None, Options], complete: bool) -> Root:
    """The first attempt and, if `complete`, any rescue. The report says if one is still needed."""
    start, options = settings
    solver, limits = options.solver, (options.rtol, options.max_steps)
    solver._check(market)
    start = limits.unknowns(market, starting_prices(market, start))
    unstarted = Run.before(market, start, options.history_length)
    run = once_target_is_known(_first_attempt, unstarted, market, solver, unstarted, *limits)
    point = conditions(market, run.evaluation)
    needed = needs_rescue(market, solver, point, run, options.rtol)
    if not complete:
        return _root(market, point, Outcome(run, jnp.int32(1), jnp.bool_(False)), needed)
    outcome = rescue(needed, run, market, solver, start, *limits)
    return _root(market, conditions(market, outcome.run.evaluation), outcome, None)


def _first_attempt(
    market: Market, solver: AbstractSolver, run: Run, rtol: Any, max_steps: Any
) -> Run:
    market, start = prepared(market), run.evaluation.prices
    # Where a failure leads to further attempts, those can find out what went wrong.
    retried = solver.attempts > 1
    judge: Judge = QuickJudge(rtol, max_steps)
    if not retried or solver.min_share is not None or solver.gradient_tol is not None:
        judge = ThoroughJudge.of(market, solver, start, rtol, max_steps, impatient=retried)
    return iterate(market, solver, judge, Step(start, solver.init(market, start)), run)


def _root(market: Market, point: Conditions, outcome: Outcome, unfinished: Array | None) -> Root:
    run, (residual,) = outcome.run, maxima(relative_residuals(point))
    if unfinished is not None:  # It will be replaced, and a NaN would stop `debug_nans` first.
        residual = jnp.where(unfinished, 0, residual)
    if market.constrained:
        hopeless = constrained.is_infeasible(market, point, run.status != Code.CONVERGED.value)
        run = run._replace(status=jnp.where(hopeless, np.int32(Code.INFEASIBLE), run.status))
    converged, count = run.status == Code.CONVERGED.value, market.costs.size
    prices = jnp.where(
        converged & point.pinned,
        accounts.project(market, point.prices + point.ascent),
        point.prices,
    )
    outputs = _outputs(market, prices, point)
    # Finite stand-ins let a caller mask out a market with NaN inputs and keep finite gradients.
    prices, outputs = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), (prices, outputs))
    report = {
        "status": Status(run.status),
        "steps": run.steps,
        "evaluations": run.evaluations,
        "residual": residual,
        "priced_out": point.priced_out[:count],
        "at_floor": point.at_floor[:count] & market.available,
        "at_cap": point.at_cap[:count] & market.available,
        "history": run.history,
        "attempts": outcome.attempts,
        "restarted": outcome.restarted,
    }
    if market.consumer_costs is not None:
        report["_unravelled"] = converged & unravelled(market, prices[:count])
    diagonal = jnp.maximum(jnp.abs(point.diagonal), 0.1)
    return Root(prices, outputs, converged, point.units, diagonal, (report, unfinished))


def _blank_after(steps: Array, column: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
    return jnp.where(jax.lax.broadcasted_iota(steps.dtype, column.shape, 0) > steps, np.nan, column)


def _solve_one(
    market: Market, start: Float[Array, " J"] | None, options: Options, complete: bool
) -> tuple[Solution, Bool[Array, ""] | None]:
    if complete:
        native = native_products if has_native_products(market) else None
        root = implicit_root(
            lambda m, s: _search(m, s, complete=True),
            _equations,
            market,
            (start, options),
            native=native,
        )
    else:
        root = _search(market, (start, options), complete)
    report, unfinished = root.report
    if options.nan_rows:
        report["history"] = jax.tree.map(
            functools.partial(_blank_after, report["steps"]), report["history"]
        )
    return Solution(
        prices=root.x[: market.costs.size], converged=root.found, **root.outputs._asdict(), **report
    ), unfinished


@program
def solve_one(market: Market, start: Float[Array, " J"] | None, options: Options) -> Solution:
    """`solve` without its checks and its warning, for use inside a larger program."""
    return _solve_one(market, start, options, complete=True)[0]


def solve_as_needed(
    markets: Market,
    start: Float[Array, "... J"] | None,
    options: Options,
    mesh: Mesh | None = None,
    rows: tuple[Int[Any, " N"], Int[Any, " T*J"], Int[Any, " T*J"]] | None = None,
) -> Solution:
    """Solve one market or a batch. Outside `jit`, the rescue is compiled only if it is needed.

    `rows` puts results by product in a table's order. It has an entry for each row, then an order
    of the flattened batch that puts those rows first, and then its inverse.
    """
    if not runs_now(markets, start, options):
        return _solve(markets, start, options, rows, mesh=mesh, complete=True)[0]
    with waiting("solving"):
        solution, unfinished = _solve(markets, start, options, rows, mesh=mesh, complete=False)
        if np.asarray(unfinished).any():
            with waiting("further attempts"):
                solution, _ = _solve(markets, start, options, rows, mesh=mesh, complete=True)
                jax.block_until_ready(solution)
    return solution


@functools.partial(program, static_argnames=("mesh", "complete"))
def _solve(
    markets: Market, start: Any, options: Options, rows: Any, mesh: Mesh | None, complete: bool
) -> tuple[Solution, Bool[Array, "..."] | None]:
    if markets.costs.ndim == 1:
        return on_each_device(
            lambda one: _solve_one(**one, complete=complete),
            {"market": markets, "start": start, "options": options},
            split=False,
        )
    group = solves_at_once(markets, options)
    solution, unfinished = map_groups(
        lambda one: _solve_one(one[0], one[1], options, complete), (markets, start), group, mesh
    )
    if rows is not None:

        def in_rows(values: Array) -> Array:
            return permute(values.reshape(-1), *rows[1:])[: len(rows[0])]

        changes = {k: jax.tree.map(in_rows, getattr(solution, k)) for k in solution._BY_PRODUCT}
        solution = dataclasses.replace(solution, **changes)
    return solution, unfinished


def solves_at_once(market: Market, options: Options) -> GroupSize:
    """How many markets like `market` to vectorise."""
    return markets_at_once(market.demand, market.ownership, options.solver.costly_steps)
