"""One player's profit as a function of its own prices, with two derivatives, in NumPy."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.demand.choice import Choices
from jaxbertrand.demand.nests import Nests
from jaxbertrand.verdicts.proof.moves import Moves, PriceForm, price_terms
from jaxbertrand.verdicts.proof.tuning import odds_and_gains

_LEAST_REST = 1e-3
_MOST_ODDS = 1e4
"""Profit counts as smooth if every draw has so much else to choose, and no odds can pass this."""


class ProfitDerivatives(NamedTuple):
    """At several price vectors: the gain, its derivatives, and the slope of demand, −λ.

    The Hessian at vector k is `own_curvature` on the diagonal, plus `cross(k)` and its transpose.
    """

    gain: Float[np.ndarray, " n"]
    gradient: Float[np.ndarray, "n M"]
    response: Float[np.ndarray, "n M"]
    own_curvature: Float[np.ndarray, "n M"]
    cross: Callable[[Any], Float[np.ndarray, "M M"]]

    def curvature(self, k: Any, free: Bool[np.ndarray, " M"]) -> Float[np.ndarray, "M M"]:
        """Minus the Hessian at vector k, over √λ on both sides. It is I where prices are held."""
        scale = np.where(free, self.response[k] ** -0.5, 0)
        half = self.cross(k) * scale * -scale[:, None]
        return half + half.T + np.diag(np.where(free, -self.own_curvature[k] * scale**2, 1))


class LogitProfit(NamedTuple):
    """The profit of the player whose `moves` these are, under demand with no nests."""

    form: PriceForm
    moves: Moves

    def is_smooth(self) -> bool:
        """Profit can have narrow peaks where a draw is all but sure on both sides of a price."""
        odds = self.moves.odds(self.form, self.moves.low)[0]
        return self.moves.rest.min() > _LEAST_REST and odds.max() < _MOST_ODDS

    def single_gains(self, grid: Float[np.ndarray, "G M 1"]) -> Float[np.ndarray, "G M"]:
        """The gain if each price alone moves to its entry in `grid`."""
        odds, gains = odds_and_gains(self.form, self.moves, grid)
        return gains / (1 - self.moves.chosen + odds) @ self.moves.weights[0]

    def derivatives(self, prices: Float[np.ndarray, "n M"]) -> ProfitDerivatives:
        form = self.form
        moves = self.moves
        odds, rate = moves.odds(form, prices[..., None])
        weights = moves.weights[0]
        margins = moves.margin(prices[..., None])
        root = np.sqrt(weights)
        profit = moves.profit[:1]
        before = moves.margin(moves.price)
        sold = odds.sum(axis=1, keepdims=True)
        total = sold + moves.rest[:1]
        now = before.T @ moves.chosen - profit * moves.chosen.sum(axis=0)
        gain = (margins.mT @ odds - profit * sold - now) / total
        # With the root of its weight in each draw's terms, their products need no more weighting.
        chosen = np.multiply(odds, root / total, out=odds)
        leaving = chosen * rate
        lost = margins - (profit + gain)
        lost *= leaving
        rising = np.subtract(np.multiply(chosen, moves.slope, out=chosen), lost, out=chosen)
        response = moves.slope[:, 0] * (leaving @ root)
        lost *= rate if form is PriceForm.LINEAR else rate * (1 + 1 / moves.alpha)
        own = lost @ root - 2 * response
        return ProfitDerivatives(
            gain=gain[:, 0] @ weights,
            gradient=rising @ root,
            response=response,
            own_curvature=own,
            cross=lambda k: rising[k] @ leaving[k].T,
        )


class _NestLevel(NamedTuple):
    """The choice within those groups of one level in which the player has products.

    Their members are those products, or the groups of the level below.

    Attributes:
        group: each member's.
        of_product: the group that each product is in.
        chosen: each member's probability within its group, at the current prices.
        rest: that of all else in each group.
        scale: each group's 1 − ρ.
    """

    group: Int[np.ndarray, " m"]
    of_product: Int[np.ndarray, " M"]
    chosen: Float[np.ndarray, "m S"]
    rest: Float[np.ndarray, "g S"]
    scale: Float[np.ndarray, "g 1"]

    def total(self, values: Float[np.ndarray, "... m S"]) -> Float[np.ndarray, "... g S"]:
        members = np.arange(len(self.scale))[:, None] == self.group
        return members.astype(float) @ values


class _WithinGroup(NamedTuple):
    """Each product's probability within its group of one level, and the player's profit there."""

    probability: Float[np.ndarray, "... M S"]
    profit: Float[np.ndarray, "... M S"]


class NestedProfit(NamedTuple):
    """`moves` are of all the player's products, as `split_nested` gives them. The last of `levels`
    is the whole choice."""

    form: PriceForm
    moves: Moves
    weights: Float[np.ndarray, " S"]
    levels: Sequence[_NestLevel]

    @classmethod
    def of(
        cls, form: PriceForm, moves: Moves, own: Any, weights: Any, choices: Choices, nests: Nests
    ) -> "NestedProfit":
        """`own` are the positions of the player's products in the market that the rest describe."""
        assert choices.within_nest is not None
        indexes = [
            *(np.asarray(level.index) for level in nests.levels),
            np.zeros_like(nests.index),
        ]
        scales = [*(1 - np.asarray(level.rho) for level in nests.levels), np.ones(1)]
        within = [*(level.conditional for level in choices.within_nest.levels), choices.odds]
        levels = []
        members = own[:, None] == np.arange(len(choices.odds))
        below = np.arange(own.size)
        for index, scale, conditional in zip(indexes, scales, within, strict=True):
            groups, of_product = np.unique(index[own], return_inverse=True)
            group = of_product[np.unique(below, return_index=True)[1]]
            level = _NestLevel(
                group, of_product, members @ conditional, weights, scale[groups, None]
            )
            levels.append(level._replace(rest=np.maximum(1 - level.total(level.chosen), 0)))
            members = groups[:, None] == index
            below = of_product
        return cls(form, moves, weights, levels)

    def is_smooth(self) -> bool:
        scale = self._scale
        first = self.levels[0].chosen
        odds = self._odds(self.moves.low)[0] ** scale * first ** (1 - scale)
        whole = self._walk(first, self.moves.margin(self.moves.price))[-1]
        rest = 1 - whole.probability.sum(axis=0)
        return scale.min() > 0.05 and rest.min() > _LEAST_REST and odds.max() < 10 * _MOST_ODDS

    def single_gains(self, grid: Float[np.ndarray, "G M 1"]) -> Float[np.ndarray, "G M"]:
        odds = self._odds(grid)[0]
        margins = self.moves.margin(grid)
        chosen = self.levels[0].chosen
        before = self.moves.margin(self.moves.price)
        now = self._walk(chosen, before)
        for k, (level, (_, mean)) in enumerate(zip(self.levels, now, strict=True)):
            total = np.maximum(1 - chosen, 0) + odds + 1e-300
            margins = (mean - chosen * before + odds * margins) / total
            before = mean
            if k + 1 < len(self.levels):
                chosen = self.levels[k + 1].chosen[level.of_product]
                odds = chosen * total ** self._power(k)[level.of_product]
        return (margins - before) @ self.weights

    def derivatives(self, prices: Float[np.ndarray, "n M"]) -> ProfitDerivatives:
        moves = self.moves
        weights = self.weights
        odds, rate = self._odds(prices[..., None])
        margins = moves.margin(prices[..., None])
        walk = self._walk(odds, margins)
        now = self._walk(self.levels[0].chosen, moves.margin(moves.price))
        # Of those who reconsider a product, these parts choose again at each level.
        scales = [self._scale / level.scale[level.of_product] for level in self.levels]
        parts = [a - b for a, b in zip(scales, [*scales[1:], 0], strict=True)]
        recaptured = 0
        yields = []
        for part, scale, (_, mean) in zip(parts, scales, walk, strict=True):
            yields.append(moves.slope - rate * (margins - recaptured - scale * mean))
            recaptured += part * mean
        chosen = walk[-1].probability * weights
        excess = margins - recaptured
        leaving = chosen * rate
        rising = chosen * yields[-1]
        response = moves.slope[:, 0] * leaving.sum(axis=-1)
        bend = rate if self.form is PriceForm.LINEAR else rate + 1 / prices[..., None]

        def cross(k: Any) -> Float[np.ndarray, "M M"]:
            half: Any = 0
            rates = np.broadcast_to(rate, odds.shape)[k] * self._scale
            for level, part, (within, _), gains in zip(
                self.levels, parts, walk, yields, strict=True
            ):
                block = rising[k] / self._scale @ (within[k] * rates).T
                block += leaving[k] @ (within[k] * gains[k]).T
                same_group = level.of_product[:, None] == level.of_product
                half += np.where(same_group, part * block, 0) / 2
            return np.asarray(half)

        own = (leaving * excess * bend).sum(axis=-1) - 2 * response
        gain = (walk[-1].profit[:, 0] - now[-1].profit[0]) @ weights
        return ProfitDerivatives(gain, rising.sum(axis=-1), response, own, cross)

    @property
    def _scale(self) -> Float[np.ndarray, "M 1"]:
        return self.levels[0].scale[self.levels[0].of_product]

    def _power(self, k: int) -> Float[np.ndarray, "g 1"]:
        """A group's odds in the level above are its members' total to this power."""
        return self.levels[k].scale / self.levels[k + 1].scale[self.levels[k + 1].group]

    def _odds(self, prices: Float[np.ndarray, "... M 1"]) -> tuple[np.ndarray, np.ndarray]:
        """Each product's within its smallest group, and the rate at which they fall."""
        draws = self.weights.size
        utility, rate = price_terms(self.form, self.moves.alpha[:, :draws], None, prices)
        return np.exp(np.maximum(self.moves.log_odds[:, :draws] + utility, -600)), rate

    def _walk(self, odds: np.ndarray, margins: np.ndarray) -> list[_WithinGroup]:
        """The choice at each level, from the smallest groups up."""
        steps = []
        conditional = 1
        member: Any = slice(None)
        for k, level in enumerate(self.levels):
            total = level.rest + level.total(odds) + 1e-300
            within = odds / total[..., level.group, :]
            margins = level.total(within * margins)
            conditional = conditional * within[..., member, :]
            member = level.of_product
            steps.append(_WithinGroup(conditional, margins[..., member, :]))
            if k + 1 < len(self.levels):
                odds = self.levels[k + 1].chosen * total ** self._power(k)
        return steps


Profit = LogitProfit | NestedProfit
