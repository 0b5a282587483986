"""Let a caller learn whether any market failed inside a function that it traces.

A function of prices need not show a failure: a count or a threshold has neither a NaN value nor a
NaN slope. So each traced solve leaves its outcome in the program under a name, which costs nothing.
`watch_failures` runs the program and gathers those outcomes. The number of consumers who like high
prices, of whom a traced market cannot warn, travels in the same way.

JAX has no public way to do this. So this file reads what it can from the shapes in a program, takes
few parameters of its primitives, and raises if any is not as expected.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core
from jaxtyping import Array, Bool, Int

from jaxbertrand.backend.platforms import for_accelerator
from jaxbertrand.backend.traced import inner_programs, program_of
from jaxbertrand.support.inputs import warn

_FAILED = "jaxbertrand_failed"
_PRICE_LOVERS = "jaxbertrand_price_lovers"
_CALLS = {"jit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}
_OPAQUE = {"shard_map", "custom_vmap_call", "custom_linear_solve"}


class Marks(NamedTuple):
    """Whether any market failed, and the most consumers who like high prices in any market."""

    failed: Bool[Any, ""] = np.False_
    price_lovers: Int[Any, ""] = np.int32(0)

    def join(self, other: "Marks") -> "Marks":
        return Marks(self.failed | other.failed, jnp.maximum(self.price_lovers, other.price_lovers))


class _WatchedResults(NamedTuple):
    results: list[Any]
    marks: Marks = Marks()


_seen: contextvars.ContextVar[list[bool] | None] = contextvars.ContextVar("failures", default=None)


def report_failures(outcomes: Any, success: int = 0) -> None:
    """Mark the markets whose outcome is not `success`."""
    if isinstance(outcomes, jax.core.Tracer):
        checkpoint_name(outcomes != jnp.asarray(success, outcomes.dtype), _FAILED)
    elif (seen := _seen.get()) is not None:
        seen.append(bool(np.any(np.asarray(outcomes) != success)))


def report_price_lovers(counts: Int[Array, "..."]) -> None:
    """Mark their number in each market of a traced program."""
    checkpoint_name(counts.astype("int32"), _PRICE_LOVERS)


@contextlib.contextmanager
def failures_now() -> Iterator[list[bool]]:
    """For each call that runs at once within the block, whether some market failed in it."""
    seen: list[bool] = []
    token = _seen.set(seen)
    try:
        yield seen
    finally:
        _seen.reset(token)


def watch_failures(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Bool[Array, ""]]:
    """`function(*arguments)`, and whether any market failed in it."""
    results, marks = watch(function, *arguments)
    return results, marks.failed


def watch(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Marks]:
    """`function(*arguments)` and its marks, which an outer watcher no longer sees."""
    _check_that_marks_are_kept()
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results, marks = _run(program, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results), jax.tree.map(jnp.asarray, marks)


@functools.cache
def _check_that_marks_are_kept() -> None:
    probe = jax.make_jaxpr(jax.jit(lambda outcomes: jax.lax.map(report_failures, outcomes)))
    if not any(map(_has_mark, probe(jax.ShapeDtypeStruct((2,), "int32")).eqns)):
        raise _unknown("checkpoint_name")


def _unknown(what: str) -> Exception:
    return NotImplementedError(
        f"Markets that fail cannot be counted, since jaxbertrand does not know the form of {what} "
        f"in JAX {jax.__version__}. Upgrade jaxbertrand, or move the solve out of it."
    )


def _parameter(equation: core.JaxprEqn, name: str) -> Any:
    if name not in equation.params:
        raise _unknown(equation.primitive.name)
    return equation.params[name]


def largest_array(program: Any, on_accelerator: bool = True) -> int:
    """The most numbers in any array of a traced program.

    What `by_platform` puts off is traced now if it is to run `on_accelerator`. A CPU works through
    it in blocks.
    """
    largest = 1
    for equation in program.eqns:
        arrays = [*equation.invars, *equation.outvars]
        inner = inner_programs(equation) + (for_accelerator(equation) if on_accelerator else [])
        sizes = [getattr(array.aval, "size", 1) for array in arrays]
        largest = max([largest, *sizes, *(largest_array(p, on_accelerator) for p in inner)])
    return largest


def _has_mark(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name == "name":
        return _parameter(equation, "name") in (_FAILED, _PRICE_LOVERS)
    return any(_has_mark(inner) for program in inner_programs(equation) for inner in program.eqns)


def _plain(program: Any) -> core.Jaxpr:
    return getattr(program, "jaxpr", program)


def _run(program: Any, *arguments: Any) -> _WatchedResults:
    jaxpr = _plain(program)
    constants = getattr(program, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    marks = Marks()
    for equation in jaxpr.eqns:
        if _has_mark(equation):
            results, inside = _run_marked(equation, read(equation.invars))
            marks = marks.join(inside)
        else:
            results = _run_plain(equation, read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return _WatchedResults(read(jaxpr.outvars), marks)


def _run_plain(equation: core.JaxprEqn, arguments: list[Any]) -> list[Any]:
    """One equation, as a program of its own, so that JAX deals with its parameters."""
    inputs = {
        v: a for v, a in zip(equation.invars, arguments, strict=True) if isinstance(v, core.Var)
    }
    alone = program_of(list(inputs), equation.outvars, [equation], equation.effects)
    return core.jaxpr_as_fun(core.ClosedJaxpr(alone, ()))(*inputs.values())


def _run_marked(equation: core.JaxprEqn, arguments: list[Any]) -> _WatchedResults:
    kind = equation.primitive.name
    inner = inner_programs(equation)
    if kind == "name" and _parameter(equation, "name") == _FAILED:
        return _WatchedResults(arguments, Marks(failed=jnp.any(arguments[0])))
    if kind == "name":
        return _WatchedResults(arguments, Marks(price_lovers=jnp.max(arguments[0])))
    if kind in _CALLS:
        return _run(inner[0], *arguments)
    if kind == "cond":
        branches = [functools.partial(_run, branch) for branch in inner]
        return jax.lax.switch(arguments[0], branches, *arguments[1:])
    if kind == "while":
        return _run_while(equation, arguments)
    if kind == "scan":
        return _run_scan(equation, arguments)
    if kind not in _OPAQUE:
        raise _unknown(kind)
    warn(f"Markets that fail inside {kind} are counted only if they leave a NaN value or slope.")
    return _WatchedResults(_run_plain(equation, arguments))


def _run_while(equation: core.JaxprEqn, arguments: list[Any]) -> _WatchedResults:
    """The arguments are the constants of the condition, those of the body, and the carry."""
    condition, step = (_parameter(equation, name) for name in ("cond_jaxpr", "body_jaxpr"))
    carried = len(equation.outvars)
    first = len(_plain(condition).invars) - carried
    second = len(arguments) - carried

    def going(carry: _WatchedResults) -> Any:
        return _run(condition, *arguments[:first], *carry.results).results[0]

    def body(carry: _WatchedResults) -> _WatchedResults:
        results, marks = _run(step, *arguments[first:second], *carry.results)
        # Under `vmap`, each member of the batch has a condition of its own.
        go = going(carry)
        masks = (go.reshape(go.shape + (1,) * (jnp.ndim(new) - go.ndim)) for new in results)
        return _WatchedResults(
            list(map(jnp.where, masks, results, carry.results)), marks.join(carry.marks)
        )

    start = _WatchedResults(arguments[second:])
    return jax.lax.while_loop(lambda carry: going(carry).any(), body, start)


def _run_scan(equation: core.JaxprEqn, arguments: list[Any]) -> _WatchedResults:
    """The arguments are constants, the carry, and rows. Only rows have a further axis outside."""
    (step,) = inner_programs(equation)

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        extra = [a.aval.ndim - b.aval.ndim for a, b in zip(outer, inner, strict=False)]
        if len(outer) != len(inner) or extra != sorted(extra) or not set(extra) <= {0, 1}:
            raise _unknown("scan")
        return extra.count(0)

    carried = unstacked(equation.outvars, _plain(step).outvars)
    fixed = unstacked(equation.invars, _plain(step).invars) - carried

    def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
        results, marks = _run(step, *arguments[:fixed], *carry, *row)
        return results[:carried], (results[carried:], marks)

    start = arguments[fixed : fixed + carried]
    rows = arguments[fixed + carried :]
    length, reverse = (_parameter(equation, name) for name in ("length", "reverse"))
    carry, by_row = jax.lax.scan(body, start, rows, length, reverse)
    stacked, marks = by_row
    overall = Marks(marks.failed.any(), marks.price_lovers.max(initial=0))
    return _WatchedResults(carry + stacked, overall)
