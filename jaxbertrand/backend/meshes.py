"""Take inputs whose types say how they lie on a mesh of devices, as JAX's defaults make them.

Our programs are written for arrays that have only a shape and a dtype. On a mesh with explicit
axes they run inside a `shard_map`, where each device sees such arrays. Inside a user's own
`shard_map`, all their inputs are made to vary alike.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec


def varying_axes(aval: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which a value of this type may differ."""
    return aval.vma if not hasattr(aval, "manual_axis_type") else aval.manual_axis_type.varying


def vary_alike(tree: Any) -> Any:
    """`tree`, with each array varying along all the axes that any of them does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*(varying_axes(jax.typeof(leaf)) for leaf in _arrays(tree)))

    def vary(leaf: Any) -> Any:
        lacking = axes - varying_axes(jax.typeof(leaf)) if _arrays(leaf) else ()
        return jax.lax.pcast(leaf, tuple(lacking), to="varying") if lacking else leaf

    return jax.tree.map(vary, tree)


def on_each_device(function: Callable[[Any], Any], tree: Any, split: bool) -> Any:
    """`function(tree)`. If `split`, it works row by row, and devices keep their own rows."""
    shardings = [jax.typeof(leaf).sharding for leaf in _arrays(tree)]
    explicit = [s for s in shardings if AxisType.Explicit in s.mesh.axis_types]
    if not explicit:
        return function(vary_alike(tree))
    rows = next((s.spec[0] for s in explicit if split and len(s.spec) and s.spec[0]), None)
    mesh = explicit[0].mesh
    spec = PartitionSpec(rows) if rows else PartitionSpec()
    with jax.sharding.use_abstract_mesh(mesh):
        if rows is None:
            return jax.sharding.auto_axes(function, out_sharding=spec)(tree)
        tree = jax.sharding.reshard(tree, NamedSharding(mesh, spec))
        return jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(
            tree
        )


def _arrays(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
