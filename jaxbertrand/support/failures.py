"""Let a caller learn whether any market failed inside a function that it traces.

A function of prices need not show a failure: a count or a threshold has neither a NaN value nor a
NaN slope. So each traced solve leaves its outcome in the program under a name, which costs nothing.
`watch_failures` runs the program and gathers those outcomes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core
from jaxtyping import Array, Bool

from jaxbertrand.support.inputs import warn

_NAME = "jaxbertrand_failed"
_CALLS = {"jit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}

_Outcome = tuple[list[Any], Bool[Array, ""]]


def report_failures(outcomes: Any, success: int = 0) -> None:
    """Mark the traced markets whose outcome is not `success`."""
    if isinstance(outcomes, jax.core.Tracer):
        checkpoint_name(outcomes != jnp.asarray(success, outcomes.dtype), _NAME)


def watch_failures(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Bool[Array, ""]]:
    """`function(*arguments)`, and whether any market failed in it."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results, failed = _run(program, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results), failed


def largest_array(program: Any) -> int:
    """The most numbers in any array that a traced program computes."""
    sizes = (getattr(v.aval, "size", 1) for equation in program.eqns for v in equation.outvars)
    inner = (largest_array(p) for equation in program.eqns for p in _inner_programs(equation))
    return max([1, *sizes, *inner])


def _inner_programs(equation: core.JaxprEqn) -> list[Any]:
    values = jax.tree.leaves(list(equation.params.values()))
    return [value for value in values if isinstance(value, core.Jaxpr | core.ClosedJaxpr)]


def _has_mark(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name == "name":
        return equation.params["name"] == _NAME
    return any(_has_mark(inner) for program in _inner_programs(equation) for inner in program.eqns)


def _run(program: Any, *arguments: Any) -> _Outcome:
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    failed = jnp.bool_(False)
    for equation in jaxpr.eqns:
        if _has_mark(equation):
            results, inside = _run_marked(equation, read(equation.invars))
            failed |= inside
        else:
            results = _run_plain(equation, read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars), failed


def _run_plain(equation: core.JaxprEqn, arguments: list[Any]) -> list[Any]:
    """One equation, as a program of its own, so that JAX deals with its parameters."""
    inputs = {
        v: a for v, a in zip(equation.invars, arguments, strict=True) if isinstance(v, core.Var)
    }
    alone = core.Jaxpr(
        (), list(inputs), equation.outvars, [equation], equation.effects, _debug_info()
    )
    return core.jaxpr_as_fun(core.ClosedJaxpr(alone, ()))(*inputs.values())


@functools.cache
def _debug_info() -> Any:
    return jax.make_jaxpr(lambda: None)().jaxpr.debug_info._replace(
        arg_names=None, result_paths=None
    )


def _run_marked(equation: core.JaxprEqn, arguments: list[Any]) -> _Outcome:
    kind, options = equation.primitive.name, equation.params
    if kind == "name":
        return arguments, jnp.any(arguments[0])
    if kind in _CALLS:
        return _run(_inner_programs(equation)[0], *arguments)
    if kind == "cond":
        branches = [functools.partial(_run, branch) for branch in options["branches"]]
        return jax.lax.switch(arguments[0], branches, *arguments[1:])
    if kind == "while":
        return _run_while(options, arguments)
    if kind == "scan" and "num_carry" in options:
        return _run_scan(options, arguments)
    warn(f"Markets that fail inside {kind} are counted only if they leave a NaN value or slope.")
    return _run_plain(equation, arguments), jnp.bool_(False)


def _run_while(options: dict[str, Any], arguments: list[Any]) -> _Outcome:
    first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

    def going(carry: _Outcome) -> Any:
        return _run(options["cond_jaxpr"], *arguments[:first], *carry[0])[0][0]

    def body(carry: _Outcome) -> _Outcome:
        results, failed = _run(options["body_jaxpr"], *arguments[first:second], *carry[0])
        # Under `vmap`, each member of the batch has a condition of its own.
        go = going(carry)
        masks = (go.reshape(go.shape + (1,) * (jnp.ndim(new) - go.ndim)) for new in results)
        return list(map(jnp.where, masks, results, carry[0])), failed | carry[1]

    return jax.lax.while_loop(
        lambda c: going(c).any(), body, (arguments[second:], jnp.bool_(False))
    )


def _run_scan(options: dict[str, Any], arguments: list[Any]) -> _Outcome:
    fixed, carried = options["num_consts"], options["num_carry"]

    def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
        results, failed = _run(options["jaxpr"], *arguments[:fixed], *carry, *row)
        return results[:carried], (results[carried:], failed)

    start, rows = arguments[fixed : fixed + carried], arguments[fixed + carried :]
    carry, (stacked, failed) = jax.lax.scan(
        body, start, rows, options["length"], options["reverse"]
    )
    return carry + stacked, failed.any()
