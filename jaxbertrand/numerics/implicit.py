"""Derivatives of a root by the implicit function theorem, for any method that finds the root."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.batching import only_if
from jaxbertrand.backend.platforms import Implementations, by_platform
from jaxbertrand.numerics.linear import Operator, solve_checked


class Root(NamedTuple):
    """What a search returns. Only `x` and `outputs` carry derivatives.

    `units` gives the size of each unknown and `diagonal` a guess at the Jacobian's diagonal. They
    scale the linear system and do not change its solution.
    """

    x: Float[Array, " n"]
    outputs: Any
    found: Bool[Array, ""]
    units: Float[Array, " n"]
    diagonal: Float[Array, " n"]
    report: Any


Equations = Callable[[Any, Float[Array, " n"]], tuple[Float[Array, " n"], Any]]
Inverse = Callable[..., Float[Array, " n"]]
"""Takes b and two scales, and solves `after * (A @ (before * x)) = b`."""
Inverses = Callable[[Any, Float[Array, " n"], bool], Inverse]
"""From the parameters and the root, that for the Jacobian or, if True, for its transpose."""


def by_gmres(product: Operator) -> Inverse:
    return lambda rhs, before, after: solve_checked(lambda v: after * product(before * v), rhs)


def implicit_root(
    search: Callable[[Any, Any], Root],
    equations: Equations,
    parameters: Any,
    settings: Any,
    *,
    native: Inverses | None = None,
) -> Root:
    """Run `search(parameters, settings)`, and differentiate its result in `parameters`.

    `equations(parameters, x)` returns the residual that vanishes at the root, and the outputs.
    The linear system is solved by GMRES, or by `native` where the native kernel runs.
    """
    solve = functools.partial(_solve, equations, native)
    root = jax.custom_jvp(jax.jit(functools.partial(search)))  # Its rule reuses the trace.

    def root_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Root, Root]:
        result = root(*primals)
        zero = jax.custom_derivatives.SymbolicZero
        moving = jax.tree.map(lambda tangent: not isinstance(tangent, zero), tangents[0])
        varied, held = eqx.partition(primals[0], moving)
        still = jax.custom_derivatives.zero_from_primal(result, symbolic_zeros=True)
        if not jax.tree.leaves(varied):
            return result, still

        # Reverse mode rebuilds the linearization, so that a batch stores only inputs and roots.
        @jax.checkpoint
        def respond(varied: Any, held: Any, result: Root, change: Any) -> tuple[Array, Any]:
            return _respond(equations, solve, varied, held, result, change)

        x, outputs = respond(varied, held, result, eqx.filter(tangents[0], moving))
        return result, still._replace(x=x, outputs=outputs)

    root.defjvp(root_jvp, symbolic_zeros=True)
    return _keeping_rules(root, parameters, jax.lax.stop_gradient(settings))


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


def _respond(
    equations: Equations, solve: Any, parameters: Any, held: Any, root: Root, change: Any
) -> tuple[Array, Any]:
    """The change in the root and its outputs that follows from a change in the parameters."""
    # A `where` on the way in and one on the way out discard what a failed search makes of this.
    parameters_kept, x = jax.tree.map(lambda a: _if_found(root.found, a), (parameters, root.x))
    kept = jax.tree.map(lambda tangent: jnp.where(root.found, tangent, 0), change)
    by_parameters = jax.linearize(lambda p: equations(eqx.combine(p, held), x), parameters_kept)[1]
    whole = eqx.combine(parameters_kept, held)
    by_x = jax.linearize(lambda x: equations(whole, x), x)[1]
    push, direct = by_parameters(kept)
    rows = root.units * root.diagonal
    rhs = jnp.where(root.found, -push / rows, 0)

    def operator(v: Float[Array, " n"]) -> Float[Array, " n"]:
        return by_x(root.units * v)[0] / rows

    solvers = (lambda _, b, t=t: solve(t, whole, x, root.units, rows, b) for t in (False, True))
    scaled = jax.lax.custom_linear_solve(operator, rhs, *solvers)  # type: ignore[arg-type]
    moved = root.units * scaled
    outputs = jax.tree.map(jnp.add, direct, by_x(moved)[1])
    nan_or_zero = _nan_unless(root.found, parameters, change)
    return jax.tree.map(lambda t: jnp.where(root.found, t, 0) + nan_or_zero, (moved, outputs))


def _solve(equations: Equations, native: Inverses | None, transposed: bool, *system: Any) -> Array:
    """Solve with the Jacobian, its columns scaled by `units` and its rows by 1 / `rows`."""

    def by_autodiff(parameters: Any, x: Array, transposed: bool) -> Inverse:
        product = jax.linearize(lambda x: equations(parameters, x)[0], x)[1]
        return by_gmres(
            (lambda u: jax.linear_transpose(product, x)(u)[0]) if transposed else product
        )

    def using(
        inverses: Inverses, parameters: Any, x: Array, units: Array, rows: Array, rhs: Array
    ) -> Array:
        before, after = (1 / rows, units) if transposed else (units, 1 / rows)
        return inverses(parameters, x, transposed)(rhs, before, after)

    fast = native and functools.partial(using, native)
    return by_platform(
        Implementations(functools.partial(using, by_autodiff), None, fast), system[-1], *system
    )  # type: ignore[arg-type]


def _if_found(found: Bool[Array, ""], value: Array) -> Array:
    """`value`, cut off from higher derivatives where no root was found."""
    return jnp.where(found, value, jax.lax.stop_gradient(value))


def _nan_unless(found: Bool[Array, ""], parameters: Any, change: Any) -> Float[Array, ""]:
    """A tangent that is 0 if a root was found and NaN if not, unless the loss ignores the root.

    No linear map sends a zero cotangent to 0 and all others to NaN, but the transpose rule of a
    custom linear solve may. The square carries the NaN on into second derivatives.
    """

    def touch_all(tree: Any) -> Array:
        sums = jnp.stack([leaf.sum() for leaf in jax.tree.leaves(tree)])
        return jnp.sum(_one_with_tangent_of(sums) ** 2)

    touched = jax.jvp(touch_all, (parameters,), (change,))[1]
    tangent = jax.lax.custom_linear_solve(
        lambda t: t,
        jnp.where(found, 0, touched),
        solve=lambda _, t: t * jnp.nan,
        transpose_solve=lambda _, t: jnp.where(t == 0, t, jnp.nan),
    )
    return jnp.where(found, 0, tangent)


@jax.custom_jvp
def _one_with_tangent_of(value: Array) -> Array:
    """Ones, even where `value` is NaN or infinite, that move as `value` does."""
    return value**0


_one_with_tangent_of.defjvp(lambda value, tangent: (_one_with_tangent_of(*value), tangent[0]))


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
