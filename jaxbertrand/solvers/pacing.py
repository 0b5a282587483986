"""Hurry prices that crawl, and rein in those that overshoot.

Both happen when few consumers leave: plain steps creep up by 1/α at a time, and fall all the way
back from just beyond the answer. Moves double until they overshoot, and then bisect.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.game.accounts import pool
from jaxbertrand.game.conditions import Conditions
from jaxbertrand.game.market import Market
from jaxbertrand.numerics.arrays import ratio

_PATIENCE = 4


class Group(enum.IntEnum):
    """A set of prices that may move as one."""

    PRODUCT = 0
    FIRM = 1
    MARKET = 2


def common_part(
    market: Market, point: Conditions, step: Float[Array, " J"], group: Int[Array, ""]
) -> Float[Array, " J"]:
    """The part of `step` that moves all of a group's free markups in proportion.

    Only this part is slow. To hurry the rest would throw the group's relative prices off.
    """
    weights, markup = jnp.where(point.pinned, 0, point.shares), point.markup_units
    terms = jnp.stack([weights * step / markup, weights], axis=1)
    total, mass = jnp.where(group == Group.MARKET, terms.sum(axis=0), pool(market, terms)).T
    return jnp.where((mass > 0) & (group != Group.PRODUCT), markup * ratio(total, mass), step)


class Pace(NamedTuple):
    """Each price's drift, how many steps it has crawled, and its longest move in markups."""

    drift: Float[Array, " J"]
    crawls: Int[Array, " J"]
    radius: Float[Array, " J"]

    @classmethod
    def at_rest(cls, like: Float[Array, " J"]) -> "Pace":
        zeros = jnp.zeros_like(like)
        return cls(zeros, zeros.astype(jnp.int32), zeros + jnp.inf)

    @property
    def hurrying(self) -> Bool[Array, " J"]:
        return self.crawls > _PATIENCE

    def bisecting(self, point: Conditions) -> Bool[Array, " J"]:
        """Where a hurried price has overshot, and is not yet near enough for slopes to help."""
        wide = self.radius * point.markup_units > point.own_markup
        return self.hurrying & wide & (self.radius < jnp.inf)

    def after(
        self, move: Float[Array, " J"], point: Conditions, drift: Float[Array, " J"]
    ) -> "Pace":
        """The pace at `point`, to which `move` led."""
        onward, before = drift * jnp.sign(self.drift), jnp.abs(self.drift)
        stride = jnp.abs(move / point.markup_units)
        followed = (move * jnp.sign(self.drift) > 0) & (stride > 0.3 * stride.max())
        overshot = followed & (onward < jnp.where(self.hurrying, 0, -0.5 * before))
        radius = jnp.where(overshot, jnp.minimum(stride / 2, self.radius), 1.2 * self.radius)
        # A price in a hurry stays so when it turns round.
        kept = jnp.where(self.hurrying & (onward < 0), self.crawls - 1, 0)
        kept = jnp.where(self._replace(radius=radius).bisecting(point), self.crawls, kept)
        return Pace(drift, jnp.where(onward > 0.8 * before, self.crawls + 1, kept), radius)

    def hurry(self, step: Float[Array, " J"], reach: Float[Array, " J"]) -> Float[Array, " J"]:
        """`step`, with a drift that doubles as long as the crawl lasts.

        After a long crawl it may exceed `reach`, since under log price the answer can lie a
        hundred orders of magnitude away.
        """
        haste = (1 << jnp.clip(self.crawls - _PATIENCE, 0, 30)) - 1
        reach = jnp.maximum(reach, (self.crawls - 2 * _PATIENCE) * jnp.abs(self.drift))
        return step + jnp.clip(haste * self.drift, -reach, reach)
