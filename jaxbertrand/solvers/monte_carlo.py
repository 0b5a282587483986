"""Solve very many random markets in bounded memory."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Int, PRNGKeyArray
from tqdm import tqdm

from jaxbertrand.backend.batching import GroupSize, device_mesh, group_size, map_groups
from jaxbertrand.backend.compiling import program
from jaxbertrand.market.calling import check_single
from jaxbertrand.market.market import Market
from jaxbertrand.solvers.abstract import AbstractSolver
from jaxbertrand.solvers.attempts import solve_one
from jaxbertrand.solvers.options import MAX_STEPS, Options
from jaxbertrand.solvers.solution import Solution
from jaxbertrand.solvers.status import Status
from jaxbertrand.support.display import Block, Printable
from jaxbertrand.support.inputs import check_count, warn


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(Printable):
    """The markets of a Monte Carlo run that have been solved, in order.

    Attributes:
        summaries: what `summarise` returned, as NumPy arrays with a leading axis. Floats are NaN
            for failed markets.
        status: the outcome in each market.
        requested: the number of markets asked for.
        seed: the data of the key, by which a resumed run is recognised.

    Examples:
        >>> market = jb.example_market()
        >>> def draw(key):
        ...     return market.replace(costs=1 + jax.random.uniform(key, (3,)))
        >>> run = jb.monte_carlo(draw, lambda _, s: s.prices, jax.random.key(0), 8, progress=False)
        >>> print(run.summaries.shape)
        (8, 3)
    """

    summaries: Any
    status: Status
    requested: int
    seed: np.ndarray

    @property
    def finished(self) -> int:
        return len(self.status)

    @property
    def converged(self) -> Bool[np.ndarray, " n"]:
        return np.asarray(self.status) == Status.CONVERGED

    @property
    def failures(self) -> int:
        return int(np.sum(~self.converged))

    def _blocks(self) -> Sequence[Block]:
        done = (
            f"{self.finished:,} of {self.requested:,} markets finished, and {self.failures:,} "
            "failed."
        )
        return [done, str(self.status)]


def monte_carlo(
    make_market: Callable[[PRNGKeyArray], Market],
    summarise: Callable[[Market, Solution], Any],
    key: PRNGKeyArray,
    count: int,
    *,
    chunk_size: int = 4096,
    resume: Simulation | None = None,
    progress: bool = True,
    solver: AbstractSolver | None = None,
    rtol: float | None = None,
    max_steps: int = MAX_STEPS,
    devices: Sequence[jax.Device] | None = None,
) -> Simulation:
    """Build, solve and summarise `count` markets, a chunk at a time.

    Market i comes from `make_market(jax.random.fold_in(key, i))`, whatever the chunk size. Both
    functions are traced, and only the summaries are kept. An interrupt returns what is finished.

    Args:
        make_market: takes a random key, and returns one market.
        summarise: takes a market and its solution, and returns a tree of arrays.
        chunk_size: about how many markets to solve between updates of the progress bar.
        resume: an earlier result with the same functions and key, to go on from.
        solver, rtol, max_steps: as in `solve`.
        devices: as in `solve_batch`.

    Examples:
        >>> market = jb.example_market()
        >>> def draw(key):
        ...     return market.replace(costs=1 + jax.random.uniform(key, (3,)))
        >>> run = jb.monte_carlo(draw, lambda _, s: s.prices, jax.random.key(0), 8, progress=False)
        >>> print(run.finished, run.failures)
        8 0
    """
    check_count("count", count)
    check_count("chunk_size", chunk_size)
    example = jax.eval_shape(make_market, key)
    check_single(example, "monte_carlo", "make_market must return one market.")
    options = Options.parse(example.costs.dtype, solver, rtol, max_steps)
    mesh = None if devices is None else device_mesh(devices)
    seed = np.asarray(jax.random.key_data(key))
    if resume is not None and not np.array_equal(resume.seed, seed):
        raise ValueError("resume comes from a run with another key; pass the same key to go on.")

    # Each market keeps its place in a vectorised group, so that not even rounding can change.
    sizes = group_size(math.prod(example.demand.shape), options.solver.costly_steps)
    # Chunks run as they are made, so here the device is known.
    cpu = next(iter(devices or jnp.asarray(key).devices())).platform == "cpu"
    group = sizes.cpu if cpu else min(sizes.accelerator, 4096)
    unit = group * (1 if mesh is None else mesh.size)
    chunk = unit * -(-min(chunk_size, count) // unit)
    run = functools.partial(_run_chunk, make_market, summarise, options, key, group, mesh)
    parts: list[Any] = (
        [] if resume is None or not resume.finished else [(resume.summaries, resume.status.code)]
    )
    done, failures = (0, 0) if resume is None else (resume.finished, resume.failures)
    with tqdm(total=count, initial=min(done, count), unit="market", disable=not progress) as bar:
        try:
            while done < count:
                first = done - done % unit
                result = jax.device_get(run(np.arange(first, first + chunk, dtype=np.uint32)))
                parts.append(_between(result, done - first, count - first))
                codes = parts[-1][1]
                done, failures = done + len(codes), failures + int(np.count_nonzero(codes))
                bar.set_postfix(failed=failures, refresh=False)
                bar.update(len(codes))
        except KeyboardInterrupt:
            warn(
                f"Interrupted after {done:,} of {count:,} markets. Pass the result as resume to "
                "go on."
            )
    summaries, codes = jax.tree.map(
        lambda *a: np.concatenate(a)[:count], *parts or [(None, np.zeros(0, int))]
    )
    simulation = Simulation(summaries, Status(codes), count, seed)
    if simulation.failures:
        warn(
            f"{simulation.failures:,} of {simulation.finished:,} markets "
            f"failed.\n{simulation.status}"
        )
    return simulation


def _between(tree: Any, start: int, stop: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[start:stop], tree)


@functools.partial(program, jit=eqx.filter_jit)
def _run_chunk(
    make_market: Callable[[PRNGKeyArray], Market],
    summarise: Callable[[Market, Solution], Any],
    options: Options,
    key: PRNGKeyArray,
    group: int,
    mesh: Mesh | None,
    numbers: Int[np.ndarray, " n"],
) -> tuple[Any, Int[Array, " n"]]:
    def one(number: Int[Array, ""]) -> tuple[Any, Int[Array, ""]]:
        market = make_market(jax.random.fold_in(key, number))
        solution = solve_one(market, None, options)

        def mark(leaf: Any) -> Any:
            inexact = eqx.is_inexact_array(leaf)
            return jnp.where(solution.converged, leaf, np.nan) if inexact else leaf

        return jax.tree.map(mark, summarise(market, solution)), solution.status.code

    return map_groups(one, numbers, GroupSize(group, group), mesh)
