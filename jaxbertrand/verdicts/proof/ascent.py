"""A search for one player's deviations that compiles nothing, for linear and log price.

It starts where the general search does, and also where the bound is highest. It gives up unless
profit is smooth and every ascent settles, and the general search then takes over.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.verdicts.proof.moves import PriceForm
from jaxbertrand.verdicts.proof.profits import Profit, ProfitDerivatives
from jaxbertrand.verdicts.proof.tuning import trial_prices

_STEPS = 60
_CACHED_CELLS = 2**15
_CUTS = 14
_RISES = 40
"""The scan tries so many prices below the current one, and so many above it."""


class Ascent(NamedTuple):
    """The best prices found, their gain for one consumer, and whether profit is concave now."""

    prices: Float[np.ndarray, " M"]
    gain: float
    concave: bool


def search(profit: Profit, peaks: Float[np.ndarray, " M"]) -> Ascent | None:
    """`peaks` are the prices at which each product's bound is highest."""
    moves = profit.moves
    price, low, high = (a[:, 0] for a in (moves.price, moves.low, moves.high))
    if profit.form is PriceForm.INCOME or not profit.is_smooth():
        return None
    here = profit.derivatives(price[None])
    if not here.response.min() > 1e-200:
        return None
    free = _free(here, price, low, high)[0]
    root = np.sqrt(here.response[0])
    curvatures, directions = np.linalg.eigh(-here.curvature(0, free))
    markup = moves.mean(moves.chosen)[:, 0] * moves.slope[:, 0] / here.response[0]
    starts = [peaks, *_starts(profit, markup)]
    concave = bool(curvatures[-1] < 0)
    if not concave:
        uphill = directions[:, -1] / root
        starts += [price + sign * uphill / np.abs(uphill / markup).max() for sign in (0.1, -0.1)]
    at_peak = concave and np.abs(_step(here, free[None], markup[None]) / markup).max() < 1e-7
    if not at_peak:
        starts.append(price)
    best = _ascend(profit, np.unique(np.clip(starts, low, high), axis=0), markup, at_peak)
    return None if best is None else Ascent(*best, concave)


def _starts(profit: Profit, markup: Float[np.ndarray, " M"]) -> list[np.ndarray]:
    """Single moves to another peak of profit, and common moves of all prices."""
    form = profit.form
    moves = profit.moves
    grid = trial_prices(form, moves, _CUTS, _RISES)
    price = moves.price[:, 0]
    length = max(4, _CACHED_CELLS // moves.chosen.size)
    gains = np.concatenate(
        [profit.single_gains(grid[k : k + length]) for k in range(0, len(grid), length)]
    )
    grid = grid[..., 0]
    around = np.pad(gains, ((1, 1), (0, 0)), constant_values=-np.inf)
    beside_current = np.isin(np.arange(len(grid)), (_CUTS - 1, _CUTS))
    near = beside_current[:, None] & (gains <= 0)
    others = np.where((gains > around[:-2]) & (gains >= around[2:]) & ~near, gains, -np.inf)
    scores = others.max(axis=0)
    places = np.arange(price.size)
    peaks = np.where(scores > -np.inf, grid[others.argmax(axis=0), places], price)
    even = np.maximum((moves.cost / moves.slope)[:, 0], 0 if form is PriceForm.LOG else -np.inf)
    slowest = moves.rate(form).min(axis=1)
    current = np.maximum(price - even, markup / 2)
    return [
        *(np.where(places == j, peaks, price) for j in np.argsort(-scores)[:2]),
        peaks,
        # Uneven, because a symmetric start would stay on a symmetric saddle.
        even + current * (1 + 0.2 * np.sin(2.4 * places + 1)),
        moves.low[:, 0],
        even + 4 * current,
        even + 5 * np.maximum(current, 1 / slowest),
    ]


def _ascend(
    profit: Profit, prices: Float[np.ndarray, "n M"], markup: np.ndarray, at_peak: bool
) -> tuple[Float[np.ndarray, " M"], float] | None:
    """ζ steps, and Newton's once those are short, from each row of `prices`."""
    moves = profit.moves
    current, low, high = (a[:, 0] for a in (moves.price, moves.low, moves.high))
    best_prices = current
    best_gain = 0.0
    origin = prices
    reached = np.full(len(prices), -np.inf)
    for _ in range(_STEPS):
        at = profit.derivatives(prices)
        if not np.isfinite(at.gain).all():
            return None
        if at.gain.max() > best_gain:
            best_prices = prices[at.gain.argmax()]
            best_gain = at.gain.max()
        unit = np.maximum(np.abs(moves.margin(prices.T) / moves.slope).T, markup)
        ahead = np.clip(prices + _step(at, _free(at, prices, low, high), unit), low, high)
        # A step that lost profit is shortened.
        lost = at.gain < reached - moves.allowed.sum()
        ahead = np.where(lost[:, None], origin + (prices - origin) / 3, ahead)
        origin = np.where(lost[:, None], origin, prices)
        reached = np.where(lost, reached, at.gain)
        # An ascent ends when it stands still, or is back at the peak that the player is on.
        home = at_peak & (np.abs((ahead - current) / unit).max(axis=1) < 1e-2) & (at.gain <= 0)
        going = lost | ~(home | (np.abs((ahead - prices) / unit).max(axis=1) < 1e-6))
        if not going.any():
            return best_prices, best_gain
        prices = ahead[going]
        origin = origin[going]
        reached = reached[going]
    return None


def _step(
    at: ProfitDerivatives, free: Bool[np.ndarray, "n M"], unit: np.ndarray
) -> Float[np.ndarray, "n M"]:
    """A step in each row, which is limited by the `unit` of each price."""
    from scipy.linalg import lapack  # It is slow to import.

    response = np.where(free, at.response, 1)
    ascent = np.where(free, at.gradient / response, 0)
    limit = np.maximum(np.abs(ascent), unit / 2)
    steps = np.clip(ascent / np.maximum(-at.own_curvature / response, 0.1), -limit, limit)
    for k in np.flatnonzero(np.abs(steps / unit).max(axis=1) < 0.25):
        root = np.sqrt(response[k])
        curvature = at.curvature(k, free[k])
        _, newton, indefinite = lapack.dposv(curvature, ascent[k] * root)
        if indefinite:  # Newton's step would lead to a saddle.
            curvature -= (2 * np.linalg.eigvalsh(curvature)[0] - 1e-9) * np.eye(root.size)
            newton = np.linalg.solve(curvature, ascent[k] * root)
        newton /= root
        steps[k] = newton / max(1, np.abs(newton / limit[k]).max())
    return steps


def _free(
    at: ProfitDerivatives, prices: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    held = ((prices <= low) & (at.gradient < 0)) | ((prices >= high) & (at.gradient > 0))
    return ~held & (at.response > 1e-250)
