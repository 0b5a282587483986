"""Bertrand competition in which utility has kinks in price, as interpolated part-worths do.

In the symbols of bertrand.py, ζ[j] depends on the slope D of no other product. So a second pass
over the draws, with each slope taken from beyond the nearest kink, gives every price a target on
each side of that kink. A price goes to the target on its own side, unless that lies beyond the
kink. It then goes to the other one, unless that lies before the kink, in which case it rests there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbertrand.demand.part_worths import (
    AcrossKink,
    InterpolatedPrice,
    is_at_kink,
    kinks_of,
    nearest_kink,
    never_falls,
)
from jaxbertrand.games.bertrand import Bertrand, BertrandEvaluation
from jaxbertrand.games.limits import Relaxation
from jaxbertrand.games.pricing import Conditions
from jaxbertrand.games.sums import Guards
from jaxbertrand.market import accounts
from jaxbertrand.support.copies import with_fields

# Beyond the highest level, peaks of profit are sought within so many times the range of the levels.
_NEAR = 1
_FAR = 10


class _TwoSides(NamedTuple):
    x: Float[Array, " J"]
    near: BertrandEvaluation
    far: BertrandEvaluation


class Kinked(Bertrand):
    """The market's price utility is an `InterpolatedPrice` with three levels or more."""

    feature = "InterpolatedPrice"

    @property
    def sets_each_price(self) -> bool:
        return True

    @property
    def has_kinks(self) -> bool:
        return True

    @property
    def costly_evaluations(self) -> bool:
        return True

    @property
    def _price(self) -> InterpolatedPrice:
        assert isinstance(self.market.demand.price, InterpolatedPrice)
        return self.market.demand.price

    def evaluate(  # type: ignore[override]
        self, x: Float[Array, " J"], guards: Guards = "always", active: Any = np.True_
    ) -> _TwoSides:
        demand = with_fields(self.market.demand, price=AcrossKink(self._price))
        across = Bertrand(with_fields(self.market, demand=demand))
        return _TwoSides(x, super().evaluate(x, guards, active), across.evaluate(x, guards, active))

    def unevaluated(self, x: Float[Array, " J"]) -> _TwoSides:  # type: ignore[override]
        return _TwoSides(x, super().unevaluated(x), super().unevaluated(x))

    def conditions(self, evaluation: _TwoSides) -> Conditions:  # type: ignore[override]
        p = evaluation.x
        near = self._one_side(evaluation.near)
        far = self._one_side(evaluation.far)
        kinks = jnp.pad(kinks_of(self._price), 1, constant_values=(-np.inf, np.inf))
        nearest = nearest_kink(self._price, p)
        below, kink, above = (kinks[nearest + k] - p for k in range(3))

        # These are all steps from p. At a kink, its own side is the upper one.
        upward = jnp.where(kink > 0, 1, -1).astype(p.dtype)
        crosses = upward * near.ascent >= upward * kink
        rests = crosses & (upward * far.ascent <= upward * kink)
        ascent = jnp.where(rests, kink, jnp.where(crosses, far.ascent, near.ascent))
        stops = rests | (ascent <= below) | (ascent >= above)
        near = near._replace(diagonal=jnp.where(crosses | stops, 1, near.diagonal))
        point = self.aimed(near, accounts.clip(ascent, below, above))
        return point._replace(at_kink=stops & ~point.pinned)

    def _one_side(self, evaluation: BertrandEvaluation) -> Conditions:
        """Where demand ignores price, a slight slope gives that price a finite target far above."""
        sums = evaluation.scaled.sums
        levels = self._price.levels
        slight = -sums.share * jnp.finfo(levels.dtype).eps ** 0.5 / (levels[-1] - levels[0])
        sums = sums._replace(response=jnp.where(sums.response == 0, slight, sums.response))
        return super().conditions(evaluation._replace(scaled=evaluation.scaled._replace(sums=sums)))

    def borders(self, point: Conditions) -> Float[Array, "n J"]:
        """The levels, and more above them. If profit has no maximum, they end at the top level."""
        demand = self.market.demand
        levels = self._price.levels
        caps = self.market.max_prices
        top = jnp.maximum(levels[-1], point.prices)
        unbounded = jnp.any(never_falls(self._price) & (demand.weights != 0)) & (caps == np.inf)
        span = jnp.where(unbounded, 0, levels[-1] - levels[0])
        end = jnp.where(caps < np.inf, caps, top + _FAR * span)
        lower = levels[:-1, None] + jnp.zeros_like(top)[None]
        return jnp.concatenate([lower, jnp.stack([top, top + _NEAR * span, end])])

    def implied_margins(self, point: Conditions) -> Float[Array, " J"]:
        """A whole range of costs leaves a price at a kink, so that price tells none."""
        unknown = jnp.any(is_at_kink(self._price, point.prices) & self.market.available)
        return jnp.where(unknown, np.nan, super().implied_margins(point))

    def relaxation(self, constraints: Any) -> Relaxation:
        return Relaxation(self.market)
