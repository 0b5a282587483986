"""Derivatives of a root by the implicit function theorem, for any method that finds the root."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxbertrand.backend.batching import only_if
from jaxbertrand.backend.platforms import may_hold_tracers
from jaxbertrand.backend.traced import Traced
from jaxbertrand.numerics.response import Equations, Root, Shortcuts, respond


def implicit_root(
    search: Callable[[Any, Any], Root],
    equations: Equations,
    parameters: Any,
    settings: Any,
    shortcuts: Shortcuts = Shortcuts(),  # noqa: B008
) -> Root:
    """Run `search(parameters, settings)`, and differentiate its result in `parameters`.

    `equations(parameters, x)` returns the residual that vanishes at the root, and the outputs.
    Linear systems are solved by GMRES, unless there are `shortcuts`.
    """
    settings = jax.lax.stop_gradient(settings)
    if may_hold_tracers(parameters):
        search, equations, parameters = _with_closures_hoisted(
            search, equations, parameters, settings
        )
        shortcuts = Shortcuts()
    root = jax.custom_jvp(jax.jit(functools.partial(search)))  # Its rule reuses the trace.

    def root_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Root, Root]:
        result = root(*primals)
        still = jax.custom_derivatives.zero_from_primal(result, symbolic_zeros=True)
        changes = [
            None if isinstance(tangent, jax.custom_derivatives.SymbolicZero) else tangent
            for tangent in jax.tree.leaves(tangents[0])
        ]
        if all(change is None for change in changes):
            return result, still
        x, outputs = respond(equations, shortcuts, primals[0], result, changes)
        return result, still._replace(x=x, outputs=outputs)

    root.defjvp(root_jvp, symbolic_zeros=True)
    return _keeping_rules(root, parameters, settings)


def _with_closures_hoisted(
    search: Callable[[Any, Any], Root], equations: Equations, parameters: Any, settings: Any
) -> tuple[Any, Any, Any]:
    """The same problem, with any arrays that its functions close over among its parameters.

    A rule for derivatives runs later than they were traced, and could not see them otherwise.
    """
    traced_search = Traced.of(search, parameters, settings)
    traced_equations = Traced.of(equations, parameters, traced_search.shapes.x)

    def new_search(given: Any, settings: Any) -> Root:
        return given["search"](given["leaves"], settings)

    def new_equations(given: Any, x: Array) -> Any:
        return given["equations"](given["leaves"], x)

    given = {
        "leaves": jax.tree.leaves(parameters),
        "search": jax.lax.stop_gradient(traced_search),
        "equations": traced_equations,
    }
    return new_search, new_equations, given


def _keeping_rules(function: Callable[..., Root], *arguments: Any) -> Root:
    """`function(*arguments)`, such that its custom derivative survives inside a `scan`.

    Reverse mode hoists constants out of a `scan` or `lax.map` by partial evaluation, which inlines
    custom rules. A second derivative would then follow the search, and be wrong from a warm start.
    A `cond` on a value that seems to depend on the arguments is left whole. XLA removes it.
    """
    always = _true_of(jax.lax.stop_gradient(jax.tree.leaves(arguments)))
    return only_if(always, lambda: function(*arguments))


@jax.custom_batching.custom_vmap
def _true_of(ignored: list[Array]) -> Bool[Array, ""]:
    return jnp.bool_(True)


_true_of.def_vmap(lambda size, batched, ignored: (_true_of(ignored), False))


def keeping_failures_apart(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function` of one market, with no gradient where its result is not finite.

    A caller that masks such a market out then gets no NaN in what it shares with other markets.
    """

    @eqx.filter_custom_jvp
    def guarded(arguments: tuple[Any, ...]) -> Array:
        return function(*arguments)

    @guarded.def_jvp
    def guarded_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Array, Array]:
        moving = jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)
        varied, held = eqx.partition(primals[0], moving)
        result, respond = jax.linearize(lambda v: function(*eqx.combine(v, held)), varied)
        finite = jnp.isfinite(result).all()
        return result, respond(jax.tree.map(lambda t: jnp.where(finite, t, 0), tangents[0]))

    return functools.wraps(function)(lambda *arguments: guarded(arguments))
