"""Run an optax update, line search included, without compiling the loss into it.

A line search calls the loss from several places in its own loop, and XLA would compile a copy of
the solver for each. Here the update gets a record of answers instead. When it asks for one more,
the loss is evaluated at that point and the update is played again, which costs next to nothing.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbertrand.backend.compiling import program
from jaxbertrand.fitting.parameters import FreeParameters
from jaxbertrand.numerics.arrays import dot

if TYPE_CHECKING:
    import optax

_PAGE = 32
"""The record grows by so many answers at once, so that its shape seldom changes."""

Answer = tuple[Float[Any, ""], Float[Any, " P"]]


def initial_state(
    optimizer: "optax.GradientTransformation", template: FreeParameters, point: Float[Any, " P"]
) -> Any:
    """The optimiser's state, without the weak types that would cost a second compilation."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if _is_weak(leaf) else leaf, _init(optimizer, template, point)
    )


def next_update(
    optimizer: "optax.GradientTransformation",
    template: FreeParameters,
    state: Any,
    point: Float[Array, " P"],
    at: Answer,
    evaluate: Callable[[Float[Array, " P"]], Answer],
) -> tuple[Float[Array, " P"], Any]:
    """The move from `point`, where the loss and its gradient are `at`, and the next state."""
    answers: list[Answer] = []
    while True:
        rows = _PAGE * (len(answers) // _PAGE + 1)
        values = np.zeros(rows, point.dtype)
        gradients = np.zeros((rows, point.size), point.dtype)
        for row, answer in enumerate(answers):
            values[row], gradients[row] = answer
        update, after, questions, wanted = _play(
            optimizer, template, state, point, at, values, gradients, np.int32(len(answers))
        )
        if int(questions) <= len(answers):
            return update, after
        answers.append(evaluate(wanted))


def _is_weak(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.weak_type


@eqx.filter_jit
def _init(
    optimizer: "optax.GradientTransformation", template: FreeParameters, point: Float[Array, " P"]
) -> Any:
    return optimizer.init(template.alone(point))


@functools.partial(program, jit=eqx.filter_jit)
def _play(
    optimizer: "optax.GradientTransformation",
    template: FreeParameters,
    state: Any,
    point: Float[Array, " P"],
    at: Answer,
    values: Float[Any, " rows"],
    gradients: Float[Any, "rows P"],
    answered: Int[Any, ""],
) -> tuple[Float[Array, " P"], Any, Int[Array, ""], Float[Array, " P"]]:
    """The update and state, how often it asked for the loss, and where it first got no answer."""
    import optax

    questions = jax.new_ref(jnp.int32(0))
    wanted = jax.new_ref(point)

    def recorded_loss(tree: Any) -> Float[Array, ""]:
        trial = template.pick(tree).astype(point.dtype)
        turn = questions[...]
        place = jax.lax.stop_gradient(trial)
        questions[...] = turn + 1
        wanted[...] = jnp.where(turn == answered, place, wanted[...])
        # A loss of −∞ ends any search at once.
        return jnp.where(
            turn < answered, values[turn] + dot(gradients[turn], trial - place), -np.inf
        )

    value, free_gradient = at
    gradient = template.alone(free_gradient)
    with jax.numpy_dtype_promotion("standard"):  # optax's L-BFGS relies on it.
        update, state = optax.with_extra_args_support(optimizer).update(
            gradient,
            state,
            template.alone(point),
            value=value,
            grad=gradient,
            value_fn=recorded_loss,
        )
    return template.pick(update).astype(point.dtype), state, questions[...], wanted[...]


@functools.cache
def lbfgs() -> "optax.GradientTransformation":
    """The default optimiser. It is made once, so that every fit shares its compiled programs."""
    import optax

    return optax.lbfgs()
