"""Work through the draws in blocks that fit the cache, and across devices if they are sharded."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float

from jaxbertrand.backend.batching import ACCELERATOR_CELLS, even_part
from jaxbertrand.backend.compiling import target
from jaxbertrand.backend.platforms import on_cpu
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.utilities import TransposedUtility
from jaxbertrand.numerics.arrays import shift_from
from jaxbertrand.numerics.exponential import capped_exp
from jaxbertrand.support import axes
from jaxbertrand.support.inputs import array_module

# A block has about this many utilities on a CPU, so that it stays in the cache.
_CPU_CELLS = 2**18
# However many products there are, a block is planned with at least this many draws.
_FEWEST_DRAWS = 40


class ScaledSums(NamedTuple):
    """Sums over draws for each product. Their true values are `sums * exp(log_scale)`."""

    log_scale: Float[Array, " J"]
    sums: Any


def _block_length(shape: tuple[int, ...], cpu: bool) -> int:
    draws, products = shape
    best = max(_FEWEST_DRAWS, (_CPU_CELLS if cpu else ACCELERATOR_CELLS) // products)
    return draws if draws <= best else even_part(draws, best)


def _by_block_length(function: Callable[[int], Any], demand: MixedLogit) -> Any:
    """`function` of the block length that suits the compiler's target."""
    short = _block_length(demand.shape, cpu=True)
    long = _block_length(demand.shape, cpu=False)
    if short == long:
        return function(short)
    return on_cpu(lambda: function(short), lambda: function(long))


def pad_draws(demand: MixedLogit, length: int) -> MixedLogit:
    """`demand` with `length` draws, the new ones of zero weight."""
    draws = demand.shape[0]
    if length == draws:
        return demand
    padded = axes.pad(demand, "S", draws, length)
    weights = array_module(padded.weights).where(np.arange(length) < draws, padded.weights, 0)
    return eqx.tree_at(lambda d: d.weights, padded, weights)


def pad_to_blocks(demand: MixedLogit, cpu: bool) -> MixedLogit:
    """Pad the draws to a whole number of blocks on each device."""
    devices = 1 if demand.mesh is None else demand.mesh.size
    draws = -(-demand.shape[0] // devices)
    length = _block_length((draws, demand.shape[1]), cpu)
    return pad_draws(demand, devices * length * -(-draws // length))


def prepare(demand: MixedLogit) -> MixedLogit:
    """On a CPU, do once what every pass of a loop would repeat: pad, or lay out a single block."""
    compiled_for = target()
    if compiled_for is None or not compiled_for.cpu:
        return demand
    if demand.mesh is None and _block_length(demand.shape, cpu=True) == demand.shape[0]:
        return eqx.tree_at(lambda d: d.utility, demand, TransposedUtility(demand.utility.T))
    return pad_to_blocks(demand, cpu=True)


def split_by_draws(demand: MixedLogit) -> tuple[MixedLogit, MixedLogit]:
    """The arrays that have a row for each draw, and the rest."""
    leaves, structure = jax.tree.flatten(demand)
    by_draw = [
        letters[:1] == "S" and leaf.shape[0] == demand.shape[0]
        for leaf, letters in zip(leaves, axes.axis_names(demand), strict=True)
    ]
    return eqx.partition(demand, jax.tree.unflatten(structure, by_draw))


def _blocks(demand: MixedLogit, length: int) -> tuple[MixedLogit, MixedLogit]:
    rows, shared = split_by_draws(pad_draws(demand, length * -(-demand.shape[0] // length)))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, length, *leaf.shape[1:]), rows), shared


def map_draws(function: Callable[..., Array], *demands: MixedLogit) -> Float[Array, "S ..."]:
    """Apply `function` to matching blocks of `demands`. It returns a row for each draw."""
    draws = demands[0].shape[0]

    def in_blocks(length: int) -> Array:
        if length == draws:
            return function(*demands)
        rows, shared = zip(*(_blocks(demand, length) for demand in demands), strict=True)
        result = jax.lax.map(
            jax.checkpoint(lambda block: function(*eqx.combine(block, shared))), rows
        )
        return result.reshape(-1, *result.shape[2:])[:draws]

    return _by_block_length(in_blocks, demands[0])


def sum_draws(
    function: Callable[..., ScaledSums], demand: MixedLogit, *operands: Any
) -> ScaledSums:
    """Add up `function(block, *operands)` over all blocks of draws.

    `function` may close over no array, since each device needs its own copy of the operands.
    """
    if demand.mesh is None:
        return _sum_blocks(lambda block: function(block, *operands), demand)
    draws = demand.shape[0]
    devices = demand.mesh.size
    return _sum_devices(
        function, pad_draws(demand, devices * -(-draws // devices)), demand.mesh, operands
    )


def _sum_blocks(function: Callable[[MixedLogit], ScaledSums], demand: MixedLogit) -> ScaledSums:
    return _by_block_length(functools.partial(_scan_blocks, function, demand), demand)


def _scan_blocks(
    function: Callable[[MixedLogit], ScaledSums], demand: MixedLogit, length: int
) -> ScaledSums:
    if length == demand.shape[0]:
        return function(demand)
    rows, shared = _blocks(demand, length)
    # Reverse mode recomputes each block, so that memory does not grow with S×J.
    block_sums = jax.checkpoint(
        lambda block: function(eqx.combine(block, shared)), prevent_cse=False
    )

    def add(total: ScaledSums, block: MixedLogit) -> tuple[ScaledSums, None]:
        part = block_sums(block)
        log_scale = jax.lax.stop_gradient(jnp.maximum(total.log_scale, part.log_scale))
        old = capped_exp(jax.lax.stop_gradient(total.log_scale) - log_scale)
        new = capped_exp(jax.lax.stop_gradient(part.log_scale) - log_scale)
        sums = jax.tree.map(lambda a, b: old * a + new * b, total.sums, part.sums)
        return ScaledSums(log_scale, sums), None

    shapes = jax.eval_shape(lambda: block_sums(jax.tree.map(lambda leaf: leaf[0], rows)))
    zeros = jax.tree.map(jnp.zeros_like, shapes)
    return jax.lax.scan(add, ScaledSums(shift_from(zeros.log_scale - jnp.inf), zeros.sums), rows)[0]


def _sum_devices(
    function: Callable[..., ScaledSums], demand: MixedLogit, mesh: Mesh, operands: Any
) -> ScaledSums:
    def local(rows: MixedLogit, shared: MixedLogit, operands: Any) -> ScaledSums:
        sums = _sum_blocks(lambda block: function(block, *operands), eqx.combine(rows, shared))
        return jax.tree.map(lambda a: a[None], sums)

    split = PartitionSpec("devices")
    whole = PartitionSpec()
    run = jax.shard_map(
        local, mesh=mesh, in_specs=(split, whole, whole), out_specs=split, check_vma=False
    )
    parts = run(*split_by_draws(demand), operands)
    log_scales = jax.lax.stop_gradient(parts.log_scale)
    factors = jnp.exp(log_scales - log_scales.max(axis=0))
    sums = jax.tree.map(lambda part: (factors * part).sum(axis=0), parts.sums)
    return ScaledSums(log_scales.max(axis=0), sums)
