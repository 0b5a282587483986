"""A bound that lets a player choose its prices for each draw apart. Under plain logit it is exact.

A draw yields more than a target π′ only if Σ (m − π′) e rises, and each term of that sum has one
peak, which is known in closed form.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.verdicts.proof.moves import (
    PROOF_RTOL,
    ROUNDED_UP,
    Moves,
    PriceForm,
    namespace,
    price_terms,
)

Total = Callable[[Float[Any, "R S"]], Float[Any, "R S"]]
"""Gives each row the sum over its player's rows."""


def logit_bound(form: PriceForm, moves: Moves, total: Total, tolerance: float) -> Float[Any, " R"]:
    """The most that each row's player can gain. The higher target leaves more room for rounding."""
    strict = _bound(form, moves, total, tolerance / 4)
    loose = _bound(form, moves, total, PROOF_RTOL / 2)
    return namespace(strict).minimum(strict, loose)


def _bound(form: PriceForm, moves: Moves, total: Total, part: float) -> Float[Any, " R"]:
    """The bound at a target π′ that exceeds each draw's profit by this `part` of it."""
    xp = namespace(moves.price)
    conceded = part * xp.abs(moves.profit)
    target = moves.profit + conceded
    peak = _peak(form, moves, (moves.cost + target) / moves.slope)
    best = xp.minimum(xp.maximum(peak, moves.low), moves.high)
    held = (best == moves.price) & (best != peak)
    best = xp.minimum(best, moves.income) if form is PriceForm.INCOME else best
    log_odds = moves.log_odds + price_terms(form, moves.alpha, moves.income, best)[0]
    odds = xp.exp(log_odds)
    rise = (moves.margin(best) - target) * odds
    rise -= (moves.margin(moves.price) - target) * moves.chosen
    size = moves.slope * (xp.abs(best) + xp.abs(moves.price)) + xp.abs(moves.cost) + xp.abs(target)
    underflow = xp.where(log_odds == -np.inf, 0, np.finfo(odds.dtype).tiny ** 0.98)
    rise += size * (moves.rounding * (odds + moves.chosen) + underflow)
    excess = total(xp.where(held | (moves.log_odds == -np.inf), 0, rise)) - conceded
    gain = conceded + xp.where(excess <= 0, 0, ROUNDED_UP * excess / moves.rest)
    return moves.mean(xp.where(xp.isnan(gain), np.inf, gain))[..., 0]


def _peak(form: PriceForm, moves: Moves, even: Float[Any, "R S"]) -> Float[Any, "R S"]:
    """The price x at which (x − even) times a draw's odds is highest, or NaN if there are two."""
    xp = namespace(even)
    alpha = moves.alpha
    if form is PriceForm.LINEAR:
        return even + 1 / alpha
    if form is PriceForm.INCOME:
        return xp.where(even < moves.income, (moves.income + alpha * even) / (1 + alpha), even)
    inelastic = xp.where(even > 0, np.inf, np.nan)
    return xp.where(alpha > 1, even * alpha / xp.where(alpha > 1, alpha - 1, 1), inelastic)
