"""A step size and a trust radius for each price, for markets in which plain steps go wrong.

When few consumers leave, plain steps creep up by 1/α at a time, and fall all the way back from just
beyond the answer. As in a line search, steps double until they bracket it, and then bisect.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.games.pricing import Conditions, PricingGame
from jaxbertrand.numerics.arrays import ratio

# The slow steps in a row after which steps begin to double.
_PATIENCE = 4


class Group(enum.IntEnum):
    """A set of prices that may move as one."""

    PRODUCT = 0
    FIRM = 1
    MARKET = 2


def common_part(
    game: PricingGame, point: Conditions, step: Float[Array, " J"], group: Int[Array, ""]
) -> Float[Array, " J"]:
    """The part of `step` that moves all of a group's free markups in proportion.

    Only this part is slow. To lengthen the rest would throw the group's relative prices off.
    """
    weights = jnp.where(point.pinned, 0, point.shares)
    markup = point.markup_units
    terms = jnp.stack([weights * step / markup, weights], axis=1)
    whole = terms.sum(axis=0, keepdims=True)
    is_price = game.vector(jnp.ones_like(game.by_product(step)))[:, None]
    total, mass = jnp.where(
        group == Group.MARKET.value, whole * is_price, game.player_sums(terms)
    ).T
    return jnp.where((mass > 0) & (group != Group.PRODUCT.value), markup * ratio(total, mass), step)


class StepControl(NamedTuple):
    """For each price: the common part of its last step, for how many steps that part has hardly
    shrunk, and the trust radius in markups."""

    common: Float[Array, " J"]
    slow_steps: Int[Array, " J"]
    radius: Float[Array, " J"]

    @classmethod
    def initial(cls, like: Float[Array, " J"]) -> "StepControl":
        zeros = jnp.zeros_like(like)
        return cls(zeros, zeros.astype(jnp.int32), zeros + jnp.inf)

    @property
    def expanding(self) -> Bool[Array, " J"]:
        return self.slow_steps > _PATIENCE

    def bisecting(self, point: Conditions) -> Bool[Array, " J"]:
        """Where an expanded step has overshot, and is not yet near enough for slopes to help."""
        wide = self.radius * point.markup_units > point.own_markup
        return self.expanding & wide & (self.radius < jnp.inf)

    def after(
        self, move: Float[Array, " J"], point: Conditions, common: Float[Array, " J"]
    ) -> "StepControl":
        """The control at `point`, to which `move` led."""
        onward = common * jnp.sign(self.common)
        before = jnp.abs(self.common)
        length = jnp.abs(move / point.markup_units)
        followed = (move * jnp.sign(self.common) > 0) & (length > 0.3 * length.max())
        overshot = followed & (onward < jnp.where(self.expanding, 0, -0.5 * before))
        radius = jnp.where(overshot, jnp.minimum(length / 2, self.radius), 1.2 * self.radius)
        # A price whose steps have expanded keeps them when it turns round.
        kept = jnp.where(self.expanding & (onward < 0), self.slow_steps - 1, 0)
        kept = jnp.where(self._replace(radius=radius).bisecting(point), self.slow_steps, kept)
        return StepControl(
            common, jnp.where(onward > 0.8 * before, self.slow_steps + 1, kept), radius
        )

    def expand(self, step: Float[Array, " J"], limit: Float[Array, " J"]) -> Float[Array, " J"]:
        """`step`, with a common part that doubles for as long as progress is slow.

        After long enough it may exceed `limit`, since under log price the answer can lie a hundred
        orders of magnitude away.
        """
        slow_steps = self.slow_steps.astype(step.dtype)
        extra = jnp.exp2(jnp.clip(slow_steps - _PATIENCE, 0, 30)) - 1
        limit = jnp.maximum(limit, (slow_steps - 2 * _PATIENCE) * jnp.abs(self.common))
        return step + jnp.clip(extra * self.common, -limit, limit)
