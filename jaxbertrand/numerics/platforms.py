"""Choose among equivalent implementations when a program is compiled, and not when it is traced.

`lax.platform_dependent` traces every implementation, which on a first call can take as long as
compiling the one that is used. It also cannot tell an export, which must not depend on our library.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_choice = Primitive("jaxbertrand_choice")
_choice.multiple_results = True


class Implementations(NamedTuple):
    """Functions with the same result but for rounding. `definition` gives the derivatives.

    `on_cpu` replaces it on a CPU, and `native` replaces that unless the program is being exported.
    """

    definition: Callable[..., Any]
    on_cpu: Callable[..., Any] | None = None
    native: Callable[..., Any] | None = None

    def map(self, transform: Callable[[Any], Any]) -> "Implementations":
        return self._make(function and transform(function) for function in self)


def by_platform(implementations: Implementations, like: Any, *arguments: Any) -> Any:
    """Call the implementation that suits the compiler's target. The result is shaped `like`."""
    if implementations.on_cpu is implementations.native is None:
        return implementations.definition(*arguments)
    leaves, structure = jax.tree.flatten(arguments)

    def flat(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(like))
    results = _choice.bind(*leaves, functions=implementations.map(flat), shapes=shapes)
    return jax.tree.unflatten(jax.tree.structure(like), results)


@_choice.def_impl
def _run(*leaves: Any, **options: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_choice.bind, **options))(*leaves)


@_choice.def_abstract_eval
def _shapes(*leaves: Any, functions: Implementations, shapes: Any) -> Any:
    return [jax.core.ShapedArray(shape, dtype) for shape, dtype in shapes]


def _lower(cpu: bool, context: Any, *leaves: Any, functions: Implementations, shapes: Any) -> Any:
    function = (cpu and functions.on_cpu) or functions.definition
    if cpu and functions.native and not context.module_context.lowering_parameters.for_export:
        function = functions.native
    return mlir.lower_fun(function)(context, *leaves)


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
