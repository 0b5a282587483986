"""Map a function over many problems, in the way that suits the backend and the devices."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool

from jaxbertrand.backend.meshes import on_each_device
from jaxbertrand.backend.platforms import on_cpu
from jaxbertrand.support.axes import repeat_last

# A CPU does best with a group that stays in its cache, and a vectorised loop waits for the group's
# slowest member. A problem that keeps it busy alone compiles faster and runs no slower that way.
_CPU_CELLS = 2**17
_CPU_ALONE = 2**14
_MOST_ON_CPU = 32

ACCELERATOR_CELLS = 2**24
"""An accelerator needs much work at once. With arrays of this many numbers, no path plans more than
8 GiB in float64."""

# Problems with loops within loops take very different times, and each keeps a Krylov basis.
_MOST_UNEVEN = 256


class GroupSize(NamedTuple):
    """How many problems to vectorise on each kind of device."""

    cpu: int
    accelerator: int


def group_size(cells: int, uneven: bool = False) -> GroupSize:
    """For problems of `cells` numbers. `uneven` ones have loops within loops."""
    fitting = max(1, ACCELERATOR_CELLS // cells)
    if uneven:
        return GroupSize(1, min(max(1, fitting // 2), _MOST_UNEVEN))
    return GroupSize(1 if cells > _CPU_ALONE else min(_CPU_CELLS // cells, _MOST_ON_CPU), fitting)


def even_part(count: int, most: int) -> int:
    """A length up to `most` that splits `count` evenly.

    It does so exactly if it can, since padding copies, and best in whole vector registers.
    """
    divisors = (length for length in range(min(most, count), most // 2, -1) if count % length == 0)
    padded = -(-count // -(-count // most))
    return max(divisors, key=lambda length: math.gcd(length, 8), default=padded)


def device_mesh(devices: Sequence[jax.Device]) -> Mesh:
    """A one-axis mesh over `devices`."""
    if not isinstance(devices, Sequence) or not devices or not isinstance(devices[0], jax.Device):
        raise TypeError(f"devices must be a list such as jax.devices(), got {devices!r}.")
    return Mesh(np.array(devices), ("devices",), (AxisType.Auto,))


def map_groups(
    function: Callable[[Any], Any], problems: Any, group: GroupSize, mesh: Mesh | None = None
) -> Any:
    """`vmap(function)(problems)`, at most `group` at a time, with an equal part on each device."""
    return on_each_device(lambda part: _map(function, part, group, mesh), problems, split=True)


def _map(function: Callable[[Any], Any], problems: Any, group: GroupSize, mesh: Mesh | None) -> Any:
    each = -(-jax.tree.leaves(problems)[0].shape[0] // (1 if mesh is None else mesh.size))
    cpu, accelerator = (each if each <= size else even_part(each, size) for size in group)
    if cpu == accelerator:
        return _map_groups(function, problems, cpu, mesh)
    traced_once = jax.jit(lambda problem: function(problem))
    return on_cpu(
        lambda: _map_groups(traced_once, problems, cpu, mesh),
        lambda: _map_groups(traced_once, problems, accelerator, mesh),
    )


def _map_groups(
    function: Callable[[Any], Any], problems: Any, group: int, mesh: Mesh | None
) -> Any:
    def run(part: Any) -> Any:
        count = jax.tree.leaves(part)[0].shape[0]
        if group == 1:
            return jax.lax.map(function, part)
        if group == count:
            return jax.vmap(function)(part)
        # With its own batch_size, `lax.map` fails on a result that is empty.
        groups = jax.tree.map(lambda a: a.reshape(count // group, group, *a.shape[1:]), part)
        results = jax.lax.map(jax.vmap(function), groups)
        return jax.tree.map(lambda a: a.reshape(count, *a.shape[2:]), results)

    return map_parts(run, problems, mesh, group)


def map_parts(run: Callable[[Any], Any], problems: Any, mesh: Mesh | None, group: int = 1) -> Any:
    """`run(problems)`, which works row by row, with a whole number of groups on each device."""
    count = jax.tree.leaves(problems)[0].shape[0]
    if (spare := -count % (group * (1 if mesh is None else mesh.size))) > 0:
        problems = jax.tree.map(lambda leaf: repeat_last(leaf, 0, spare), problems)
    if mesh is None:
        return jax.tree.map(lambda leaf: leaf[:count], run(problems))
    split = PartitionSpec("devices")
    results = jax.shard_map(run, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(
        problems
    )
    # Every process gets the whole result, so that each can read it as an ordinary array.
    results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
    return jax.tree.map(lambda leaf: leaf[:count], results)


@jax.custom_batching.custom_vmap
def any_in_group(condition: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether `condition` holds for any member of a `vmap`, under which `lax.cond` on a member's
    own condition would always run both branches."""
    return jnp.any(condition)


any_in_group.def_vmap(lambda size, batched, condition: (any_in_group(condition), False))


def only_if(condition: Bool[Array, ""], function: Callable[[], Any]) -> Any:
    """`function()`, or zeros if no member of the group needs it."""
    function = jax.jit(function)  # Traced once, for both the shapes and the branch.
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function))
    return jax.lax.cond(any_in_group(condition), function, lambda: zeros)
