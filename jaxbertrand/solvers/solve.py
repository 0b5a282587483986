"""`solve` and `solve_batch`."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.backend.batching import device_mesh
from jaxbertrand.market.calling import check_market, check_single, parse_prices
from jaxbertrand.market.market import Market
from jaxbertrand.market.price_lovers import warn_about_unchecked_demand
from jaxbertrand.solvers.abstract import AbstractSolver
from jaxbertrand.solvers.attempts import solve_as_needed
from jaxbertrand.solvers.options import MAX_STEPS, Options
from jaxbertrand.solvers.solution import Solution, warn_about
from jaxbertrand.support import inputs


def solve(
    market: Market,
    initial_prices: ArrayLike | None = None,
    *,
    solver: AbstractSolver | None = None,
    rtol: float | None = None,
    max_steps: int = MAX_STEPS,
    history: bool = False,
    rescue: bool = True,
) -> Solution:
    """Find prices at which no firm gains from a small change.

    A numerical failure is a `status`, and outside `jit` also a warning. Derivatives with respect to
    any array in `market` are implicit, so they do not depend on the solver or the start.

    Args:
        initial_prices: (J,). By default costs, moved into the utility's domain where needed.
        solver: `AcceleratedZeta()` by default.
        rtol: the largest ζ residual relative to price or markup; 1e-10, or 1e-5 in float32.
        max_steps: the most price updates.
        history: whether to record each step in `solution.history`.
        rescue: False stops after the first attempt, so that a market that needs more fails. It
            suits loops that start near their answers, and leaves JAX's kernel less to compile.

    Examples:
        >>> print(np.round(jb.solve(jb.example_market()).prices, 3))
        [2.491 2.832 3.672]
    """
    check_single(market, "solve", "Use solve_batch.")
    warn_about_unchecked_demand(market)
    options = Options.parse(market.costs.dtype, solver, rtol, max_steps, history, rescue)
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
    rescue: bool = True,
    devices: Sequence[jax.Device] | None = None,
) -> Solution:
    """Solve each market of a batch, as `solve` does. One that fails leaves the others as they are.

    Args:
        batch: from `stack`, or from `jax.vmap` of a function that builds a market.
        initial_prices: (T, J), or a list with each market's own prices.
        devices: share the markets out among these, such as `jax.devices()`.
        solver, rtol, max_steps, history, rescue: as in `solve`.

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
    warn_about_unchecked_demand(batch)
    options = Options.parse(batch.costs.dtype, solver, rtol, max_steps, history, rescue)
    start = _parse_start(batch, _pad_ragged(batch, initial_prices))
    solution = solve_as_needed(
        batch, start, options, None if devices is None else device_mesh(devices)
    )
    warn_about(solution)
    return solution


def _pad_ragged(batch: Market, prices: Any) -> Any:
    if not isinstance(prices, list | tuple) or any(np.ndim(row) != 1 for row in prices):
        return prices
    xp = inputs.array_module(prices)
    width = batch.costs.shape[1]
    # NaN passes the check on prices only where a product is padding or unavailable.
    pad = functools.partial(xp.pad, constant_values=np.nan)
    rows = [inputs.numbers("initial_prices", row, batch.costs.dtype) for row in prices]
    return [pad(row, (0, max(width - len(row), 0))) for row in rows]


def _parse_start(market: Market, prices: Any) -> Float[Array, "... J"] | None:
    return None if prices is None else parse_prices(market, prices, "initial_prices")
