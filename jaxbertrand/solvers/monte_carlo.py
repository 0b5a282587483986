"""Run very many random replications or markets in bounded memory."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Int, PRNGKeyArray
from tqdm import tqdm

from jaxbertrand.backend.batching import GroupSize, device_mesh, group_size, map_groups
from jaxbertrand.backend.compiling import program
from jaxbertrand.backend.failures import largest_array, watch_failures
from jaxbertrand.market.calling import check_single
from jaxbertrand.market.market import Market
from jaxbertrand.solvers.abstract import AbstractSolver
from jaxbertrand.solvers.attempts import solve_one
from jaxbertrand.solvers.options import MAX_STEPS, Options
from jaxbertrand.solvers.solution import Solution
from jaxbertrand.solvers.status import Code, Status, unit_of
from jaxbertrand.support.display import Block, Printable
from jaxbertrand.support.inputs import check_count, warn


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(Printable):
    """The replications or markets of a Monte Carlo run that have finished, in order.

    Attributes:
        summaries: what the function returned, as NumPy arrays with a leading axis. Floats are NaN
            for those that failed.
        status: the outcome of each.
        requested: how many were asked for.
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
        done = f"{self.finished:,} of {self.requested:,} {unit_of(self.status)}s finished"
        return [f"{done}, and {self.failures:,} failed.", str(self.status)]


class ReplicationStatus(Status):
    """A `Status` whose sentences are about a whole replication."""

    _UNIT: ClassVar[str] = "replication"
    _SENTENCES: ClassVar[dict[Code, str]] = {
        Code.CONVERGED: "Every solve, inversion and estimation converged.",
        Code.NONFINITE: (
            "Failed: a solve, an inversion or an estimation did not converge, or every result was "
            "NaN. For replication i, call function(jax.random.fold_in(key, i)) to see why."
        ),
    }

    __hash__ = Status.__hash__
    __eq__ = Status.__eq__
    __repr__ = Status.__repr__


def replicate(
    function: Callable[[PRNGKeyArray], Any],
    key: PRNGKeyArray,
    count: int,
    *,
    chunk_size: int = 20,
    resume: Simulation | None = None,
    progress: bool = True,
    devices: Sequence[jax.Device] | None = None,
) -> Simulation:
    """`function(jax.random.fold_in(key, i))` for each i below `count`, compiled once.

    A replication fails if any solve, inversion or estimation in it does, or if all its results are
    NaN. It is counted, and spoils no other. An interrupt returns what is finished.

    Args:
        function: takes a random key, and returns a tree of arrays, such as `Estimates`.
        chunk_size: about how many to run between updates of the progress bar.
        resume: an earlier result with the same function and key, to go on from.
        devices: share the replications out among these, such as `jax.devices()`.

    Examples:
        >>> run = jb.replicate(jax.random.normal, jax.random.key(0), 8, progress=False)
        >>> print(run.summaries.shape, run.failures)
        (8,) 0
    """
    if not callable(function):
        raise TypeError(f"function must take a random key, got {type(function).__name__}.")

    group = 1 if _is_cpu(key, devices) else replications_at_once(function, key)
    experiment = _Experiment(_Watched(function), ReplicationStatus, key, group, devices)
    return experiment.in_chunks(count, chunk_size, resume, progress)


def replications_at_once(function: Callable[[PRNGKeyArray], Any], key: PRNGKeyArray) -> int:
    """As many as an accelerator has the memory for."""
    return group_size(largest_array(jax.make_jaxpr(function)(key)), uneven=True).accelerator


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
    example = jax.eval_shape(make_market, key)
    check_single(example, "monte_carlo", "make_market must return one market.")
    options = Options.parse(example.costs.dtype, solver, rtol, max_steps)
    sizes = group_size(math.prod(example.demand.shape), options.solver.costly_steps)
    group = sizes.cpu if _is_cpu(key, devices) else min(sizes.accelerator, 4096)
    experiment = _Experiment(_Solved(make_market, summarise, options), Status, key, group, devices)
    return experiment.in_chunks(count, chunk_size, resume, progress)


class _Summaries(NamedTuple):
    """What some replications or markets returned, and the `Code` of each."""

    results: Any
    code: Int[Any, "..."]


class _Watched(eqx.Module):
    function: Callable[[PRNGKeyArray], Any]

    def __call__(self, key: PRNGKeyArray) -> _Summaries:
        results, failed = watch_failures(self.function, key)
        results = jax.tree.map(jnp.asarray, results)
        if floats := list(filter(eqx.is_inexact_array, jax.tree.leaves(results))):
            failed |= jnp.stack([jnp.isnan(a).all() for a in floats]).all()
        return _Summaries(
            results, jnp.where(failed, np.int32(Code.NONFINITE), np.int32(Code.CONVERGED))
        )


class _Solved(eqx.Module):
    make_market: Callable[[PRNGKeyArray], Market]
    summarise: Callable[[Market, Solution], Any]
    options: Options

    def __call__(self, key: PRNGKeyArray) -> _Summaries:
        market = self.make_market(key)
        solution = solve_one(market, None, self.options)
        return _Summaries(self.summarise(market, solution), solution.status.code)


def _is_cpu(key: PRNGKeyArray, devices: Sequence[jax.Device] | None) -> bool:
    """Chunks run as they are made, so here the device is known."""
    return next(iter(devices or jnp.asarray(key).devices())).platform == "cpu"


class _Experiment(NamedTuple):
    """`one` takes a key. So many of them as are in a `group` are vectorised."""

    one: Callable[[PRNGKeyArray], _Summaries]
    status: type[Status]
    key: PRNGKeyArray
    group: int
    devices: Sequence[jax.Device] | None

    def in_chunks(
        self, count: int, chunk_size: int, resume: Simulation | None, progress: bool
    ) -> Simulation:
        check_count("count", count)
        check_count("chunk_size", chunk_size)
        mesh = None if self.devices is None else device_mesh(self.devices)
        seed = np.asarray(jax.random.key_data(self.key))
        noun = unit_of(self.status)
        if resume is not None and not np.array_equal(resume.seed, seed):
            raise ValueError(
                "resume comes from a run with another key; pass the same key to go on."
            )
        # Each keeps its place in a vectorised group, so that not even rounding can change.
        unit = self.group * (1 if mesh is None else mesh.size)
        chunk = unit * -(-min(chunk_size, count) // unit)
        run = functools.partial(_run_chunk, self.one, self.key, self.group, mesh)
        done = 0 if resume is None else resume.finished
        failures = 0 if resume is None else resume.failures
        parts = [_Summaries(resume.summaries, resume.status.code)] if resume and done else []
        if parts and done < count:
            _check_same(parts[0], jax.device_get(run(np.arange(chunk, dtype=np.uint32))))
        with tqdm(total=count, initial=min(done, count), unit=noun, disable=not progress) as bar:
            try:
                while done < count:
                    first = done - done % unit
                    result = jax.device_get(run(np.arange(first, first + chunk, dtype=np.uint32)))
                    parts.append(_between(result, done - first, count - first))
                    codes = parts[-1].code
                    done = done + len(codes)
                    failures = failures + int(np.count_nonzero(codes))
                    bar.set_postfix(failed=failures, refresh=False)
                    bar.update(len(codes))
            except KeyboardInterrupt:
                warn(
                    f"Interrupted after {done:,} of {count:,} {noun}s. Pass the result as resume "
                    "to go on."
                )
        summaries, codes = _between(_joined(parts), 0, count)
        simulation = Simulation(summaries, self.status(codes), count, seed)
        if simulation.failures:
            warn(
                f"{simulation.failures:,} of {simulation.finished:,} {noun}s "
                f"failed.\n{simulation.status}"
            )
        return simulation


def _between(tree: Any, start: int, stop: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[start:stop], tree)


def _check_same(earlier: _Summaries, again: _Summaries) -> None:
    """Warn unless the first results of an `earlier` run have come out `again`."""
    shared = min(len(earlier.code), len(again.code))
    both = _joined([_between(outcome, 0, shared) for outcome in (earlier, again)])
    solved = (both.code[:shared] == 0) & (both.code[shared:] == 0)
    for leaf in filter(eqx.is_inexact_array, jax.tree.leaves(both.results)):
        old = leaf[:shared][solved]
        new = leaf[shared:][solved]
        if not np.allclose(new, old, rtol=1e-3, atol=1e-6, equal_nan=True):
            return warn(
                "This function gives other results than the run to resume, and the two are mixed."
            )


def _joined(parts: Sequence[_Summaries]) -> _Summaries:
    """Arrays are matched by their paths, since each trace of `Estimates` is a tree of its own."""
    if not parts:
        return _Summaries(None, np.zeros(0, int))
    paths = [[path for path, _ in jax.tree.leaves_with_path(part)] for part in parts]
    if paths[0] != paths[-1]:
        raise ValueError("resume comes from a run whose function returned something else.")
    columns = zip(*map(jax.tree.leaves, parts), strict=True)
    return jax.tree.unflatten(jax.tree.structure(parts[-1]), map(np.concatenate, columns))


@functools.partial(program, jit=eqx.filter_jit)
def _run_chunk(
    one: Callable[[PRNGKeyArray], _Summaries],
    key: PRNGKeyArray,
    group: int,
    mesh: Mesh | None,
    numbers: Int[np.ndarray, " n"],
) -> _Summaries:
    def marked(number: Int[Array, ""]) -> _Summaries:
        results, code = one(jax.random.fold_in(key, number))

        def mark(leaf: Any) -> Any:
            return jnp.where(code == 0, leaf, np.nan) if eqx.is_inexact_array(leaf) else leaf

        return _Summaries(jax.tree.map(mark, results), code)

    return map_groups(marked, numbers, GroupSize(group, group), mesh)
