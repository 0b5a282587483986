"""`solve` and `solve_batch`."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.demand.blocks import prepare
from jaxbertrand.game import accounts
from jaxbertrand.game.calling import check_market, check_single, parse_prices
from jaxbertrand.game.conditions import evaluate
from jaxbertrand.game.market import Market
from jaxbertrand.numerics.batching import device_mesh, group_size, map_groups
from jaxbertrand.numerics.implicit import Root, implicit_root
from jaxbertrand.solvers.accelerated import AcceleratedZeta
from jaxbertrand.solvers.base import AbstractSolver
from jaxbertrand.solvers.loop import iterate, starting_prices
from jaxbertrand.solvers.solution import Solution, warn_if_failed
from jaxbertrand.solvers.status import Code, Status
from jaxbertrand.solvers.stopping import default_rtol, relative_residuals
from jaxbertrand.support import inputs

MAX_STEPS = 2000


class Options(eqx.Module):
    """How to solve. The limits are arrays, so that changing them causes no recompilation."""

    solver: AbstractSolver
    rtol: Any
    max_steps: Any
    history_length: int | None = eqx.field(static=True)

    @classmethod
    def parse(
        cls,
        dtype: np.dtype,
        solver: AbstractSolver | None = None,
        rtol: float | None = None,
        max_steps: int = MAX_STEPS,
        history: bool = False,
    ) -> "Options":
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
            solver or AcceleratedZeta(), tolerance, limit, max_steps + 1 if history else None
        )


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
    """
    check_single(market, "solve", "Use solve_batch.")
    options = Options.parse(market.costs.dtype, solver, rtol, max_steps, history)
    solution = solve_one(market, _parse_start(market, initial_prices), options)
    warn_if_failed(solution.status)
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
    """
    check_market(batch, "batch")
    if batch.costs.ndim != 2:
        raise ValueError(
            f"batch has costs of shape {batch.costs.shape}; expected (T, J). Build it with stack, "
            "or use solve for one market."
        )
    options = Options.parse(batch.costs.dtype, solver, rtol, max_steps, history)
    start = _parse_start(batch, _pad_ragged(batch, initial_prices))
    solution = solve_many(batch, start, options, None if devices is None else device_mesh(devices))
    warn_if_failed(solution.status)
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


def _equations(market: Market, prices: Float[Array, " J"]) -> tuple[Array, _Outputs]:
    point = evaluate(market, prices)
    profits = accounts.product_profits(market, prices, point.shares)
    return point.residual, _Outputs(point.shares, profits)


def _search(market: Market, settings: tuple[Array | None, Options]) -> Root:
    start, options = settings
    start = starting_prices(market, start)
    run = iterate(
        market, options.solver, start, options.rtol, options.max_steps, options.history_length
    )
    point, converged = run.point, run.status == Code.CONVERGED
    prices = jnp.where(
        converged & point.pinned, accounts.project(market, point.prices + point.pull), point.prices
    )
    outputs = _Outputs(point.shares, accounts.product_profits(market, prices, point.shares))
    # Finite stand-ins let a caller mask out a market with NaN inputs and keep finite gradients.
    prices, outputs = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), (prices, outputs))
    report = {
        "status": Status(run.status),
        "steps": run.steps,
        "evaluations": run.evaluations,
        "residual": relative_residuals(point).max(),
        "priced_out": point.priced_out,
        "at_floor": point.at_floor & market.available,
        "at_cap": point.at_cap & market.available,
        "history": run.history,
    }
    diagonal = jnp.maximum(jnp.abs(point.diagonal), 0.1)
    return Root(prices, outputs, converged, point.units, diagonal, report)


@jax.jit
def solve_one(market: Market, start: Float[Array, " J"] | None, options: Options) -> Solution:
    """`solve` without its checks and its warning."""
    market = eqx.tree_at(lambda m: m.demand, market, prepare(market.demand))
    root = implicit_root(_search, _equations, market, (start, options))
    return Solution(prices=root.x, converged=root.found, **root.outputs._asdict(), **root.report)


@functools.partial(jax.jit, static_argnames="mesh")
def solve_many(
    batch: Market, start: Float[Array, "T J"] | None, options: Options, mesh: Mesh | None = None
) -> Solution:
    """`solve_batch` without its checks and its warning."""
    group = group_size(math.prod(batch.demand.shape[1:]), uneven=options.solver.costly_steps)
    return map_groups(lambda one: solve_one(*one, options), (batch, start), group, mesh)
