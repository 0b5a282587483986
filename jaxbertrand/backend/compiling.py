"""Programs that compile quickly, since a first call is nearly all compilation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.extend.core

from jaxbertrand.support.inputs import is_concrete

# On a CPU these halve the time to compile our programs, and leave them as fast or faster. An option
# that XLA turns out not to know is dropped.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
_trace_state = (
    getattr(jax.extend.core, "get_opaque_trace_state", None) or jax.core.get_opaque_trace_state
)  # type: ignore[attr-defined]


class Target(NamedTuple):
    """What a program is compiled for. An exported one may use only what every XLA has."""

    cpu: bool
    exported: bool = False


# This is part of the key of JAX's caches, so a trace for one target is never reused for another.
tracing_for = jax.make_user_context(None)


def target() -> Target | None:
    """What the function being traced will be compiled for, or None if it could be anything."""
    return tracing_for.value


def default_platform() -> str:
    """Where new arrays go: "cpu", or the kind of accelerator. It heeds `jax.default_device`."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if device is None:
        return jax.default_backend()
    return device if isinstance(device, str) else device.platform


def runs_now(*arguments: Any) -> bool:
    """Whether a jitted function of `arguments` would give values, and not join a traced program."""
    return not _tracing() and is_concrete(arguments)


def _tracing() -> bool:
    return _trace_state() != _top_level()


def program(function: Callable[..., Any], jit: Any = jax.jit, **options: Any) -> Callable[..., Any]:
    """`jax.jit`, with compiler options that favour a first call when it is a program of its own.

    JAX refuses such options in a function that is called from another's trace.
    """

    @functools.cache
    def jitted(alone: bool, *compiler_options: tuple[str, Any]) -> Callable[..., Any]:
        # Each version is a function of its own, since `jit` keeps one trace for each function.
        @functools.wraps(function)
        def version(*arguments: Any, **keywords: Any) -> Any:
            with tracing_for(Target(cpu=True) if alone else None):
                return function(*arguments, **keywords)

        return jit(version, compiler_options=dict(compiler_options) or None, **options)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if not runs_now(arguments) or default_platform() != "cpu":
            return jitted(False)(*arguments, **keywords)
        try:
            return jitted(True, *_CPU_OPTIONS.items())(*arguments, **keywords)
        except jax.errors.JaxRuntimeError as error:
            if not (unknown := [name for name in _CPU_OPTIONS if name in str(error)]):
                raise
            del _CPU_OPTIONS[unknown[0]]
        return call(*arguments, **keywords)

    return call


@functools.cache
def _top_level() -> Any:
    with jax.core.eval_context():
        return _trace_state()
