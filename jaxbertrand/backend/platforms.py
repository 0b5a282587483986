"""Choose among equivalent implementations when a program is compiled, and not when it is traced.

`lax.platform_dependent` traces every implementation, which on a first call can take as long as
compiling the one that is used. It also cannot tell an export, which must not depend on our library.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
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
_traced_late: dict[Primitive, Callable[..., Any]] = {}


class Implementations(NamedTuple):
    """Functions with the same result but for rounding. `definition` gives the derivatives.

    `on_cpu` replaces it on a CPU, and `native` replaces that unless the program is being exported.
    `elsewhere` replaces it on any other device.
    """

    definition: Callable[..., Any]
    on_cpu: Callable[..., Any] | None = None
    native: Callable[..., Any] | None = None
    elsewhere: Callable[..., Any] | None = None

    def for_target(self) -> Callable[..., Any]:
        """The one for the program that is being traced, whose target must be known."""
        known = target()
        assert known is not None
        if known.cpu and self.native and not known.exported:
            return self.native
        return (self.on_cpu if known.cpu else self.elsewhere) or self.definition

    def map(self, transform: Callable[[Any], Any]) -> "Implementations":
        return Implementations(transform(self.definition), *(f and transform(f) for f in self[1:]))


def on_cpu(function: Callable[[], Any], elsewhere: Callable[[], Any]) -> Any:
    """`function()` in a program for a CPU, and `elsewhere()` in any other.

    Each is differentiated in its own way, so both are traced unless the target is known.
    """
    known = Target(cpu=False) if AS_ACCELERATOR else target()
    if known is not None:
        return function() if known.cpu else elsewhere()
    return jax.lax.platform_dependent(cpu=function, default=elsewhere)


def tuned_for_accelerator() -> bool:
    """Whether the target is known to be an accelerator. A tuning that changes no derivative's
    program can ask this, and spare other traces the cost of `on_cpu`."""
    known = target()
    return known is not None and not known.cpu


def in_row_order(matrix: Any) -> Any:
    """`matrix`, which an accelerator's compiler must keep with its last axis contiguous.

    Left to choose, it keeps transposed copies, and sums along columns in many launches.
    """
    if target() != Target(cpu=False, exported=False):
        return matrix
    return with_layout_constraint(matrix, Layout(tuple(range(matrix.ndim))))


def by_platform(implementations: Implementations, like: Any, *arguments: Any) -> Any:
    """Trace only the implementation that suits the target. The result is shaped `like`."""
    if not any(implementations[1:]) or may_hold_tracers(arguments):
        return implementations.definition(*arguments)
    leaves, structure = jax.tree.flatten(arguments)

    def flat(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(like))
    results = _choice.bind(*vary_alike(leaves), functions=implementations.map(flat), shapes=shapes)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def may_hold_tracers(tree: Any) -> bool:
    """A class or function that was defined inside another can close over values that are being
    traced. It must then be traced with them."""

    def is_local(node: Any) -> bool:
        return "<locals>" in type(node).__qualname__

    nodes, structure = jax.tree.flatten(tree, is_leaf=is_local)
    return any(map(is_local, nodes)) or "<locals>" in str(structure)


@_choice.def_abstract_eval
def _shapes(*leaves: Any, functions: Implementations, shapes: Any) -> Any:
    return result_types(leaves, shapes)


def result_types(operands: Sequence[Any], shapes: Iterable[tuple[Any, Any]]) -> list[Any]:
    """Abstract values of these shapes and dtypes, which vary among devices as the operands do."""
    results = [jax.core.ShapedArray(shape, dtype) for shape, dtype in shapes]
    varying = next(filter(varying_axes, operands), None)
    if varying is None:
        return results
    whole = varying.sharding.update(spec=PartitionSpec())
    return [varying.update(r.shape, r.dtype, False, sharding=whole) for r in results]


def trace_when_lowered(primitive: Primitive, function: Callable[..., Any]) -> None:
    """Let `function(*operands, **parameters)` stand for `primitive`, once `target` is known."""

    def lower(cpu: bool, context: Any, *operands: Any, **parameters: Any) -> Any:
        exported = context.module_context.lowering_parameters.for_export
        if any(map(varying_axes, context.avals_in)):
            # Inside a `shard_map`, the loops of an implementation need not know which values vary.
            plain = [jax.core.ShapedArray(a.shape, a.dtype, a.weak_type) for a in context.avals_in]
            context = context.replace(avals_in=plain)
        with tracing_for(Target(cpu and not AS_ACCELERATOR, exported)):
            return mlir.lower_fun(functools.partial(function, **parameters))(context, *operands)

    def run(*operands: Any, **parameters: Any) -> Any:
        with jax.disable_jit(False):
            return jax.jit(functools.partial(primitive.bind, **parameters))(*operands)

    _traced_late[primitive] = function
    primitive.def_impl(run)
    mlir.register_lowering(primitive, functools.partial(lower, False))
    mlir.register_lowering(primitive, functools.partial(lower, True), platform="cpu")


def for_accelerator(equation: Any) -> list[Any]:
    """The program that an accelerator would run for an equation that is traced late, if it is."""
    if equation.primitive not in _traced_late:
        return []
    function = functools.partial(_traced_late[equation.primitive], **equation.params)
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    with tracing_for(Target(cpu=False)):
        return [jax.make_jaxpr(function)(*shapes)]


def _chosen(*leaves: Any, functions: Implementations, shapes: Any) -> Any:
    return functions.for_target()(*leaves)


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


trace_when_lowered(_choice, _chosen)
batching.primitive_batchers[_choice] = _batch
ad.primitive_jvps[_choice] = _differentiate
