"""Intervals over draws that the user supplies, such as those of a posterior."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from tqdm import tqdm

from jaxbertrand.backend.batching import GroupSize, even_part, group_size, map_groups
from jaxbertrand.backend.compiling import default_platform, program, runs_now
from jaxbertrand.backend.failures import Marks, largest_array, watch
from jaxbertrand.backend.traced import Traced
from jaxbertrand.fitting.interval import Interval, check_level, percentile_interval
from jaxbertrand.fitting.statistic import Statistic, sound_entries
from jaxbertrand.market.price_lovers import CURE, EFFECTS
from jaxbertrand.support import axes, inputs
from jaxbertrand.support.alignment import Alignment
from jaxbertrand.support.progress import PATIENCE, is_watched, waiting

_CPU_CHUNK = 64


def posterior_interval(
    function: Callable[[Any], Any], samples: Any, *, level: float = 0.95
) -> Interval:
    """The mean of `function` over given draws, with their quantiles as its bounds.

    The draws run in chunks, with a progress bar if that takes long. One at which any solve fails is
    counted, warned of and left out, as in `bootstrap`. There is a warning too if in some draws
    consumers like high prices, and prices have no cap.

    Args:
        function: takes one draw, and returns a tree of arrays. It is traced.
        samples: an array or a tree of arrays, each with a leading axis for the draws. A dataframe
            is an array with a row for each, and `dict(frame)` keeps its columns' names.

    Examples:
        >>> market = jb.example_market()
        >>> costs = np.random.default_rng(0).normal(market.costs, 0.1, (200, 3))
        >>> def prices(costs):
        ...     return jb.solve(market.replace(costs=costs)).prices
        >>> interval = jb.posterior_interval(prices, costs)
        >>> print(np.round(interval.upper - interval.lower, 1))
        [0.4 0.5 0.3]
    """
    if not callable(function):
        raise TypeError(f"function must take one draw, got {type(function).__name__}.")
    check_level(level)
    samples = _parse_samples(samples)
    first = _take(samples, 0)
    statistic = Statistic(function)
    traced = Traced.of(statistic.in_floats, first)
    group = _group(traced)
    if runs_now(traced, samples):
        values, marks = _in_chunks(traced, samples, group)
        _warn_about_price_lovers(marks.price_lovers)
        statistic.warn_if_padding_counts(first, _take(values, 0))
    else:
        values = _sound_values(traced, samples, _direction(samples), group)
    mean = jax.tree.map(lambda draws: jnp.nanmean(draws, axis=0), values)
    return statistic.with_padding(percentile_interval(mean, values, level, "posterior"))


def _parse_samples(samples: Any) -> Any:
    """A list of numbers is one array. Integers stay as they are, since they may be positions."""
    align = Alignment()

    def parse(path: Any, leaf: Any) -> Any:
        if callable(leaf):  # Such as the activation of a network.
            return jax.tree_util.Partial(leaf)
        name = f"samples{jax.tree_util.keystr(path)}"
        leaf = align(name, leaf, "S")
        array = inputs.as_array(leaf)
        if array.dtype.kind not in "biu":
            array = inputs.as_array(inputs.numbers(name, leaf, inputs.float_dtype(array)))
        if not array.ndim:
            raise ValueError(f"{name} is a single number; expected a leading axis for the draws.")
        return array

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(map(np.isscalar, jax.tree.leaves(node)))

    samples = jax.tree.map_with_path(parse, samples, is_leaf=is_numbers)
    leaves = jax.tree.leaves_with_path(samples)
    counts = {f"samples{jax.tree_util.keystr(path)}": len(leaf) for path, leaf in leaves}
    if len(set(counts.values())) > 1:
        each = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"The leading axes must have one length, the number of draws, but {each}.")
    if (count := min(counts.values(), default=0)) < 2:
        raise ValueError(f"samples has {count} draws; an interval needs at least 2.")
    return samples


def _take(draws: Any, positions: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[positions], draws)


def _group(traced: Traced) -> GroupSize:
    """A CPU takes one draw at a time, so that none waits for another's rescue."""
    if default_platform() == "cpu":
        return GroupSize(1, 1)
    return group_size(largest_array(traced.program.jaxpr), uneven=True)


def _in_chunks(traced: Traced, samples: Any, group: GroupSize) -> tuple[Any, Marks]:
    """Only the draws that failed are run again, to see which entries that spoils."""

    def each_chunk(run: Callable[[Any], Any], positions: Int[np.ndarray, " n"], size: int) -> Any:
        def run_on(part: Int[np.ndarray, " m"]) -> Any:
            draws = _take(samples, part[axes.padded_positions(len(part), size)])
            return _take(jax.device_get(run(draws)), slice(len(part)))

        first, *rest = np.split(positions, range(size, len(positions), size))
        with waiting("the first draws"):
            parts = [run_on(first)]
        shown = {"delay": PATIENCE, "disable": not is_watched(), "leave": False}
        with tqdm(total=len(positions), initial=len(first), unit="draw", **shown) as bar:
            for part in rest:
                parts.append(run_on(part))
                bar.update(len(part))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    count = len(jax.tree.leaves(samples)[0])
    chunk = even_part(count, max(_CPU_CHUNK, group.accelerator))
    values, marks = each_chunk(lambda draws: _values(traced, draws, group), np.arange(count), chunk)
    has_arrays = any(shape.size > 1 for shape in jax.tree.leaves(traced.shapes))
    if has_arrays and (failed := np.flatnonzero(marks.failed)).size:
        direction = _direction(samples)
        run = functools.partial(_sound_values, traced, direction=direction, group=group)
        again = each_chunk(run, failed, min(group.accelerator, len(failed)))
        for entries, sound in zip(jax.tree.leaves(values), jax.tree.leaves(again), strict=True):
            entries[failed] = sound
    return values, marks


@functools.partial(program, static_argnames="group")
def _values(traced: Traced, draws: Any, group: GroupSize) -> tuple[Any, Marks]:
    """All of a draw's results are NaN if any of its markets failed."""

    def at(draw: Any) -> tuple[Any, Marks]:
        results, marks = watch(traced, draw)

        def trusted(values: Array) -> Array:
            return jnp.where(jnp.isfinite(values) & ~marks.failed, values, np.nan)

        return jax.tree.map(trusted, results), marks

    return map_groups(at, draws, group)


@functools.partial(program, static_argnames="group")
def _sound_values(traced: Traced, draws: Any, direction: Any, group: GroupSize) -> Any:
    def at(draw: Any) -> Any:
        floats, others = eqx.partition(draw, eqx.is_inexact_array)
        return sound_entries(lambda x: traced(eqx.combine(x, others)), floats, direction)

    return map_groups(at, draws, group)


def _direction(samples: Any) -> Any:
    """An uneven change in every float of a draw, to which no smooth result is likely to be deaf."""

    def uneven(leaf: Any) -> Any:
        places = np.arange(leaf[0].size).reshape(leaf.shape[1:])
        return (1.5 + np.sin(places)).astype(leaf.dtype)

    return jax.tree.map(uneven, eqx.filter(samples, eqx.is_inexact_array))


def _warn_about_price_lovers(counts: Int[np.ndarray, " R"]) -> None:
    affected = counts > 0
    if affected.any():
        inputs.warn(
            f"In {affected.sum()} of {counts.size} draws, up to {counts.max()} respondents like "
            f"higher prices: their utility does not fall with price. {EFFECTS} {CURE}"
        )
