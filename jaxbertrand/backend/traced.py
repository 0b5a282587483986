"""A user's function as data: the arrays that it closes over, and the program that it runs.

`jit` knows a function by its identity. It would compile each new lambda again, and would miss that
a global which an old function reads has changed. A function that is traced anew for each call has
neither fault, and two of its programs share their compilation if they do the same.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array


class _Program:
    """A jaxpr and the shapes of its results. It is equal to any other that does the same."""

    def __init__(self, jaxpr: core.Jaxpr, shapes: Any) -> None:
        self.jaxpr = jaxpr
        self.shapes = shapes

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Program):
            return False
        structure: Any = jax.tree.structure(self.shapes)
        return structure == jax.tree.structure(other.shapes) and _alike(self.jaxpr, other.jaxpr)


class Traced(eqx.Module):
    """A function that can be an argument of `jit`, and has derivatives in what it closes over."""

    closed_over: list[Array]
    program: _Program = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Traced":
        """It can then be called with any arguments of these shapes."""
        anew = functools.partial(function)  # JAX would reuse an earlier trace.
        program, shapes = jax.make_jaxpr(anew, return_shape=True)(*arguments)
        jaxpr = program.jaxpr
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        opened = program_of(inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects)
        return cls(list(map(jnp.asarray, program.consts)), _Program(opened, shapes))

    @property
    def shapes(self) -> Any:
        """Those of the result."""
        return self.program.shapes

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        results = jax.core.eval_jaxpr(self.program.jaxpr, (), *self.closed_over, *leaves)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)


def program_of(inputs: Any, outputs: Any, equations: Any, effects: Any) -> core.Jaxpr:
    """A program that holds no constants."""
    return core.Jaxpr((), inputs, outputs, equations, effects, _debug_info())


@functools.cache
def _debug_info() -> Any:
    empty = jax.make_jaxpr(lambda: None)().jaxpr
    return empty.debug_info._replace(arg_names=None, result_paths=None)


def inner_programs(equation: core.JaxprEqn) -> list[Any]:
    """Such as the body of a loop, or the branches of a condition."""
    values = jax.tree.leaves(list(equation.params.values()))
    return [value for value in values if isinstance(value, core.Jaxpr | core.ClosedJaxpr)]


def _alike(first: Any, second: Any) -> bool:
    """Whether two parts of programs are known to be the same. Any doubt costs a compilation."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, core.Jaxpr | core.ClosedJaxpr):
        return _alike(_outline(first), _outline(second))
    if isinstance(first, dict):
        return _alike(list(first.items()), list(second.items()))
    if isinstance(first, tuple | list):
        return len(first) == len(second) and all(map(_alike, first, second))
    if isinstance(first, jax.core.Tracer):
        return False
    if hasattr(first, "__array__") or isinstance(first, float):
        one, other = map(np.asarray, (first, second))
        return (one.shape, one.dtype, one.tobytes()) == (other.shape, other.dtype, other.tobytes())
    return (first == second) is True


def _outline(program: Any) -> list[Any]:
    """All that a program does, with each variable as its number."""
    jaxpr = getattr(program, "jaxpr", program)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        is_number = isinstance(atom, core.Literal)
        return [atom.val] if is_number else numbers.setdefault(atom, len(numbers))

    def named(atoms: Any) -> list[Any]:
        return [(name(atom), atom.aval) for atom in atoms]

    inputs = named(jaxpr.constvars), named(jaxpr.invars)
    steps = [(e.primitive, e.params, named(e.invars), named(e.outvars)) for e in jaxpr.eqns]
    return [list(getattr(program, "consts", ())), inputs, steps, named(jaxpr.outvars)]
