"""Tighten the bound for one player: narrow the range of its prices, and choose t and θ."""

import operator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxbertrand.verdicts.proof.moves import Moves, PriceForm, price_terms

_FEW_STEPS = 12
_MANY_STEPS = 40


def narrowed(form: PriceForm, moves: Moves, effort: int) -> Moves:
    """`moves` with `low` raised past prices at which profit rises, whatever the others are."""
    fixed = moves.profit[0] - np.sum(moves.margin(moves.price) * moves.chosen, axis=0)
    places = np.linspace(0, 1, 8 * effort + 1)[:, None, None] ** 2
    for _ in range(0 if form is PriceForm.INCOME else 1 + effort):
        prices = moves.low + np.maximum(moves.price - moves.low, 0) * places
        odds, rate = moves.odds(form, prices)
        margins = moves.margin(prices)
        # The other products' odds sum to between 0 and `others`, at margins of at least `least`.
        others = odds[0].sum(axis=0)
        least = margins[0].min()
        profit = np.minimum.reduce(
            [
                (margins[:-1] * own + least * more + fixed) / (own + more + moves.rest)
                for own in (odds[:-1], odds[1:])
                for more in (0, others)
            ]
        )
        size = np.abs(moves.cost) + np.abs(margins[1:]) + np.abs(moves.profit)
        excess = np.maximum(margins[1:] - profit + 1e-9 * size / moves.rest, 0)
        slopes = moves.slope - excess * (rate[:-1] if form is PriceForm.LOG else rate)
        smallest = (1 - 1e-6) * odds[1:] / (odds[1:] + others + moves.rest)
        chosen = np.where(slopes > 0, smallest, odds[:-1] / (odds[:-1] + moves.rest))
        cleared = np.logical_and.accumulate(moves.mean(slopes * chosen) > 1e-250).sum(axis=0)
        moves = moves._replace(low=np.take_along_axis(prices, cleared[None], 0)[0])
        if not cleared.any():
            break
    return moves


def trial_prices(
    form: PriceForm, moves: Moves, below: int, above: int
) -> Float[np.ndarray, "G M 1"]:
    """Rising prices that span each product's range, closest together near the current one."""
    rate = moves.rate(form)
    sold = np.where(np.isfinite(moves.log_odds), rate, np.inf)
    widest = 1 / np.minimum(sold.min(axis=-1, keepdims=True), rate.max(axis=-1, keepdims=True))
    typical = moves.mean(moves.chosen) / moves.mean(moves.chosen * rate)
    least = np.fmin(typical, widest) / 30
    reach = (1000 if form is PriceForm.LOG else 50) * widest / least
    cuts = (moves.low - moves.price) * np.linspace(1, 0.15, below)[:, None, None] ** 2
    rises = least * reach ** np.linspace(0, 1, above)[:, None, None]
    return np.clip(moves.price + np.concatenate([cuts, rises]), moves.low, moves.high)


def odds_and_gains(
    form: PriceForm, moves: Moves, prices: Float[np.ndarray, "G M 1"]
) -> tuple[Float[np.ndarray, "G M S"], Float[np.ndarray, "G M S"]]:
    """e and g on a grid, for a screen and not for a bound. Odds that are negligible beside the
    product's share are rounded up, since underflow is many times slower."""
    odds = price_terms(form, moves.alpha, moves.income, prices)[0]
    odds += moves.log_odds
    np.exp(np.maximum(odds, np.log(moves.mean(moves.chosen)) - 100, out=odds), out=odds)
    gains = moves.margin(prices) - moves.profit
    gains *= odds
    gains -= (moves.margin(moves.price) - moves.profit) * moves.chosen
    return odds, gains


class _TrialPrices(NamedTuple):
    """Trial prices, in float32 and in units in which the first t is 1.

    `losses` are minus the linear part of B, and `scale` is a size beside which to judge B.
    """

    odds: Float[np.ndarray, "G M S"]
    gains: Float[np.ndarray, "G M S"]
    changes: Float[np.ndarray, "G M S"]
    cap: Float[np.ndarray, "G M S"]
    losses: Float[np.ndarray, "G M"]
    scale: Float[np.ndarray, "G M"]
    weights: Float[np.ndarray, "G M"]


class _Tuning(NamedTuple):
    """θ and t for one sign of y, or for any y if `positive` is None."""

    part: Float[np.ndarray, "M S"]
    t: Float[np.ndarray, " S"]
    positive: bool | None

    def at(self, grid: _TrialPrices, rest: Float[np.ndarray, " S"]) -> tuple[np.ndarray, ...]:
        """The best y, the denominator d, and the penalty times t."""
        total = grid.odds + _single(self.part * rest)
        gap = self.t * grid.gains - grid.changes
        y = gap / total
        y *= 0.5
        if self.positive is None:
            return y, total, np.multiply(y, gap, out=gap) / 2
        ends = (0, None) if self.positive else (-1, 0)
        np.minimum(y, grid.cap, out=y).clip(*ends, out=y)
        gap -= y * total
        return y, total, np.multiply(y, gap, out=gap)

    def improved(
        self, grid: _TrialPrices, y: np.ndarray, total: np.ndarray, first: np.ndarray
    ) -> "_Tuning":
        """A step for θ and one for log t, on the weighted sum of the penalties."""
        weights = grid.weights / grid.scale
        weights = _single(weights / weights.max())[..., None]
        weighted = weights * y
        wanted = self.part * np.sqrt(np.einsum("gms,gms->ms", weighted, y)) + 1e-300
        part = np.sqrt(self.part * wanted / wanted.sum(axis=0)) + 1e-6 * first
        if self.positive is None:  # The best t then has a closed form.
            inverse = np.divide(weights, total, out=weighted)
            sums = (np.einsum("gms,gms,gms->s", inverse, a, a) for a in (grid.changes, grid.gains))
            square = np.divide(*sums)
            t = np.where((square > 0) & (square < np.inf), np.sqrt(square), self.t)
            return _Tuning(part / part.sum(axis=0), t, None)
        cross = weighted * grid.changes
        square = np.einsum("gms,gms,gms->s", weighted, y, total)
        counted = np.where((y != 0) & (y != -1) & (y != grid.cap), weights / 2, np.float32(0))
        counted /= total
        curvature = np.einsum("gms,gms,gms->s", counted, grid.changes, grid.changes)
        curvature += np.abs(cross).sum(axis=(0, 1))
        step = (cross.sum(axis=(0, 1)) + square) / (curvature + square)
        t = self.t * np.exp(-np.nan_to_num(np.clip(step, -0.5, 0.5)))
        return _Tuning(part / part.sum(axis=0), t, self.positive)


def tuned(
    form: PriceForm, moves: Moves, missed: Float[np.ndarray, "n M 1"], effort: int
) -> Moves | None:
    """`moves` with t and θ under which B is negative on a grid and at `missed`, or else None.

    With any `effort` they are one-sided, which is tighter and takes several times as long.
    """
    prices = np.concatenate([trial_prices(form, moves, 6, 12), np.maximum(missed, moves.low)])
    return _tuned_at(form, moves, prices, effort)


def may_be_proved(form: PriceForm, moves: Moves) -> bool:
    """Whether B can be made negative at a few higher prices, which is quick to find out."""
    return _tuned_at(form, moves, trial_prices(form, moves, 0, 12)[:9:2], 1) is not None


def _tuned_at(
    form: PriceForm, moves: Moves, prices: Float[np.ndarray, "G M 1"], effort: int
) -> Moves | None:
    """Multiplicative weights lower the highest B. Any t and θ are valid, so nothing is exact."""
    one_sided = effort > 0
    odds, gains = odds_and_gains(form, moves, prices)
    rest = moves.rest[0]
    unit = moves.balance[0]
    losses = moves.allowed - moves.mean(gains)
    distance = np.abs(prices - moves.price)
    distance = np.fmin(distance * moves.slope / np.abs(moves.margin(moves.price)), 1)
    scale = np.abs(losses) + 0.1 * distance * moves.mean(np.abs(gains))
    cap = np.minimum(1 / (rest + odds) - 1, 1e12) if one_sided else losses
    grid = _TrialPrices(
        odds=_single(odds),
        gains=_single(np.multiply(gains, unit, out=gains)),
        changes=_single(odds - moves.chosen),
        cap=_single(cap),
        losses=losses[..., 0],
        scale=scale[..., 0],
        weights=np.ones_like(losses[..., 0]),
    )
    worth = moves.weights[0] / unit
    signs = (True, False) if one_sided else (None,)
    steps = _MANY_STEPS * effort if one_sided else _FEW_STEPS
    sides = [_Tuning(moves.part, np.ones(unit.shape, "float32"), sign) for sign in signs]
    best = None
    lowest = 0.995  # A ratio below 1 is a negative B, and the intervals need some room.
    for step in range(steps):
        terms = [side.at(grid, rest) for side in sides]
        penalty = sum(
            values @ (worth / side.t / worth.sum()).astype("float32")
            for side, (*_, values) in zip(sides, terms, strict=True)
        )
        ratios = 1 + (penalty * worth.sum() - grid.losses) / grid.scale
        worst = ratios.max()
        if worst < lowest:
            best = sides
            lowest = worst
        # The weighted mean is near what tuning can reach, and the longer it has run the nearer.
        excess = grid.weights * (ratios - 1 - 0.4 / (1 + step))
        if worst < 0.95 or not excess.sum() < 0 or step + 1 == steps:
            break
        weights = grid.weights * np.exp(2 * (ratios / worst - 1))
        grid = grid._replace(weights=weights / weights.max() + 1e-8)
        near = ratios.max(axis=1) > 0.5
        if near.mean() < 0.8:  # The rest can be left.
            grid, terms = jax.tree.map(operator.itemgetter(near), (grid, terms))
        sides = [
            side.improved(grid, y, total, moves.part)
            for side, (y, total, _) in zip(sides, terms, strict=True)
        ]
    if best is None:
        return None
    tunings = [(side.part, np.broadcast_to(side.t * unit, side.part.shape)) for side in best]
    part, t = tunings[0]
    return moves._replace(part=part, balance=t, other_side=tunings[1] if one_sided else None)


def _single(values: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """`values` in float32, kept from being so near 0 that their squares underflow."""
    return np.add(values, 1e-14, dtype="float32")
