"""Choose among equivalent implementations when a program is compiled, and not when it is traced.

`lax.platform_dependent` traces every implementation, which on a first call can take as long as
compiling the one that is used. It also cannot tell an export, which must not depend on our library.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from jaxbertrand.backend.compiling import Target, target, tracing_for
from jaxbertrand.backend.meshes import vary_alike, varying_axes

AS_ACCELERATOR = False
"""Tests set this before anything is traced, to run an accelerator's programs on a CPU."""

_choice = Primitive("jaxbertrand_choice")
_choice.multiple_results = True


class Implementations(NamedTuple):
    """Functions with the same result but for rounding. `definition` gives the derivatives.

    `on_cpu` replaces it on a CPU, and `native` replaces that unless the program is being exported.
    `elsewhere` replaces it on any other device.
    """

    definition: Callable[..., Any]
    on_cpu: Callable[..., Any] | None = None
    native: Callable[..., Any] | None = None
    elsewhere: Callable[..., Any] | None = None

    def map(self, transform: Callable[[Any], Any]) -> "Implementations":
        return Implementations(transform(self.definition), *(f and transform(f) for f in self[1:]))


def on_cpu(function: Callable[[], Any], elsewhere: Callable[[], Any]) -> Any:
    """`function()` in a program for a CPU, and `elsewhere()` in any other.

    Each is differentiated in its own way, so both are traced unless the target is known.
    """
    if known := Target(cpu=False) if AS_ACCELERATOR else target():
        return function() if known.cpu else elsewhere()
    return jax.lax.platform_dependent(cpu=function, default=elsewhere)


def tuned_for_accelerator() -> bool:
    """Whether the target is known to be an accelerator. A tuning that changes no derivative's
    program can ask this, and spare other traces the cost of `on_cpu`."""
    return (known := target()) is not None and not known.cpu


def in_row_order(matrix: Any) -> Any:
    """`matrix`, which an accelerator's compiler must keep with its last axis contiguous.

    Left to choose, it keeps transposed copies, and sums along columns in many launches.
    """
    if target() != Target(cpu=False, exported=False):
        return matrix
    return with_layout_constraint(matrix, Layout(tuple(range(matrix.ndim))))


def by_platform(implementations: Implementations, like: Any, *arguments: Any) -> Any:
    """Trace only the implementation that suits the target. The result is shaped `like`."""
    if not any(implementations[1:]) or _may_hold_tracers(arguments):
        return implementations.definition(*arguments)
    leaves, structure = jax.tree.flatten(arguments)

    def flat(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(like))
    results = _choice.bind(*vary_alike(leaves), functions=implementations.map(flat), shapes=shapes)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def once_target_is_known(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """Call `function`, but put off tracing it. `vmap` and `grad` then need not pass through it."""
    if target() is not None:
        return function(*arguments)
    return by_platform(Implementations(function, function), like, *arguments)


def _may_hold_tracers(tree: Any) -> bool:
    """A class or function that was defined inside another can close over values that are being
    traced. It must then be traced with them."""

    def is_local(node: Any) -> bool:
        return "<locals>" in type(node).__qualname__

    nodes, structure = jax.tree.flatten(tree, is_leaf=is_local)
    return any(map(is_local, nodes)) or "<locals>" in str(structure)


@_choice.def_impl
def _run(*leaves: Any, **options: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_choice.bind, **options))(*leaves)


@_choice.def_abstract_eval
def _shapes(*leaves: Any, functions: Implementations, shapes: Any) -> Any:
    results = [jax.core.ShapedArray(shape, dtype) for shape, dtype in shapes]
    varying = next(filter(varying_axes, leaves), None)
    if varying is None:
        return results
    whole = varying.sharding.update(spec=PartitionSpec())
    return [varying.update(r.shape, r.dtype, False, sharding=whole) for r in results]


def _lower(cpu: bool, context: Any, *leaves: Any, functions: Implementations, shapes: Any) -> Any:
    cpu = cpu and not AS_ACCELERATOR
    exported = context.module_context.lowering_parameters.for_export
    function = (functions.on_cpu if cpu else functions.elsewhere) or functions.definition
    if cpu and functions.native and not exported:
        function = functions.native
    # Inside a `shard_map`, the loops of an implementation need not know which values vary.
    plain = [jax.core.ShapedArray(a.shape, a.dtype, a.weak_type) for a in context.avals_in]
    context = (
        context.replace(avals_in=plain) if any(map(varying_axes, context.avals_in)) else context
    )
    with tracing_for(Target(cpu, exported)):
        return mlir.lower_fun(lambda *leaves: function(*leaves))(context, *leaves)


def _batch(leaves: Any, axes: Any, *, functions: Implementations, shapes: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    results = _choice.bind(
        *leaves,
        functions=functions.map(lambda function: jax.vmap(function, tuple(axes))),
        shapes=tuple(((size, *shape), dtype) for shape, dtype in shapes),
    )
    return results, [0] * len(results)


def _differentiate(leaves: Any, tangents: Any, *, functions: Implementations, shapes: Any) -> Any:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*values: Any) -> Any:
        changed = dict(zip(moving, values, strict=True))
        return functions.definition(*(changed.get(k, leaf) for k, leaf in enumerate(leaves)))

    return jax.jvp(
        of_moving, [jnp.asarray(leaves[k]) for k in moving], [tangents[k] for k in moving]
    )


mlir.register_lowering(_choice, functools.partial(_lower, False))
mlir.register_lowering(_choice, functools.partial(_lower, True), platform="cpu")
batching.primitive_batchers[_choice] = _batch
ad.primitive_jvps[_choice] = _differentiate
