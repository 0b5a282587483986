"""Any smooth game, given by its payoffs: each player's slopes in its own choices, and theirs."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.failures import Marks, watch
from jaxbertrand.backend.traced import Traced
from jaxbertrand.market.accounts import clip


class Position(NamedTuple):
    """The game at some `choices`.

    Attributes:
        gradients: that of each player's payoff in all choices.
        slopes: for each choice, the entry of `gradients` for the player who makes it.
        jacobian: that of `slopes`. Its block for each player is that player's Hessian.
        marks: what any solves within the payoffs reported.
    """

    choices: Float[Array, " n"]
    payoffs: Float[Array, " P"]
    gradients: Float[Array, "P n"]
    slopes: Float[Array, " n"]
    jacobian: Float[Array, "n n"]
    marks: Marks

    @property
    def is_sound(self) -> Bool[Array, ""]:
        numbers = jnp.concatenate([self.payoffs, self.slopes, self.jacobian.ravel()])
        return jnp.isfinite(numbers).all() & ~self.marks.failed


class SmoothGame(eqx.Module):
    """Player `players[i]` makes choice i, between its bounds."""

    payoffs: Traced
    players: Int[Array, " n"]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]

    @property
    def makes(self) -> Bool[Array, "P n"]:
        """Whether each player makes each choice."""
        everyone = np.arange(self.payoffs.shapes.size, dtype="int32")
        return everyone[:, None] == self.players[None]

    def project(self, choices: Float[Array, " n"]) -> Float[Array, " n"]:
        return clip(choices, self.lower, self.upper)

    def first_order(self, choices: Float[Array, " n"]) -> tuple[Float[Array, " n"], Any]:
        """The slopes, and beside them the payoffs, their gradients and any marks."""
        payoffs, pull, marks = jax.vjp(lambda x: watch(self.payoffs, x), choices, has_aux=True)
        (gradients,) = jax.lax.map(pull, jnp.eye(payoffs.size, dtype=payoffs.dtype))
        return jnp.where(self.makes, gradients, 0).sum(axis=0), (payoffs, gradients, marks)

    def evaluate(self, x: Float[Array, " n"], guards: Any = None, active: Any = None) -> Position:
        """The Jacobian comes a column at a time, so that memory is that of one gradient."""
        slopes, product, (payoffs, gradients, marks) = jax.linearize(
            self.first_order, x, has_aux=True
        )
        jacobian = jax.lax.map(product, jnp.eye(x.size, dtype=x.dtype)).T
        is_fixed = self.lower == self.upper
        slopes = jnp.where(is_fixed, 0, slopes)
        jacobian = jnp.where(is_fixed[:, None] | is_fixed[None], 0, jacobian)
        return Position(x, payoffs, gradients, slopes, jacobian, marks)

    def conditions(self, evaluation: Position) -> Position:
        return evaluation

    def unevaluated(self, x: Float[Array, " n"]) -> Position:
        """A position that is not sound, with which a loop can begin."""
        payoffs = jnp.full(self.payoffs.shapes.shape, np.nan, x.dtype)
        gradients = jnp.zeros((payoffs.size, x.size), x.dtype)
        jacobian = jnp.zeros((x.size, x.size), x.dtype)
        return Position(x, payoffs, gradients, jnp.zeros_like(x), jacobian, Marks())

    def pinned(self, choices: Float[Array, " n"], slopes: Float[Array, " n"]) -> Bool[Array, " n"]:
        """The choices that a bound keeps from going where their players want them."""
        at_lower = (choices <= self.lower) & (slopes < 0)
        at_upper = (choices >= self.upper) & (slopes > 0)
        return at_lower | at_upper | (self.lower == self.upper)

    def equations(self, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " P"]]:
        """What is 0 at an equilibrium, and the payoffs, from which it gets its derivatives."""
        slopes, (payoffs, _, _) = self.first_order(x)
        bound = jnp.where((slopes < 0) | (x < self.upper), self.lower, self.upper)
        pinned = self.pinned(x, slopes)
        return jnp.where(pinned, x - jnp.where(pinned, bound, 0), -slopes), payoffs
