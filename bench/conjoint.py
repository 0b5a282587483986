"""Generated conjoint studies, and a search of their prices on a grid in plain NumPy."""

import numpy as np

import jaxbertrand as jb

LEVELS = np.linspace(1, 3, 5)
COSTS = np.array([0.6, 0.7, 0.8, 0.9, 0.5, 0.7])
FIRMS = np.array([0, 0, 1, 1, 2, 3])


def study(rng, draws, respondents, roughness=0.3):
    """Utilities and price part-worths by posterior draw. Some part-worths rise with price."""
    utility = rng.normal(1, 1, (draws, 1, 6)) + rng.normal(0, 1.2, (draws, respondents, 6))
    common = rng.normal(-0.3, roughness, (draws, 1, 4))
    falls = np.exp(common + rng.normal(0, 0.5, (draws, respondents, 1)))
    falls += rng.normal(0, 0.35, falls.shape)
    return utility, -np.cumsum(np.pad(falls, [(0, 0), (0, 0), (1, 0)]), axis=-1)


def market_of(utility, worths):
    demand = jb.MixedLogit(utility, jb.InterpolatedPrice(LEVELS, worths))
    return jb.Market(demand, COSTS, FIRMS, min_prices=LEVELS[0], max_prices=LEVELS[-1])


def worth_at(worths, prices):
    below = np.clip(np.searchsorted(LEVELS, prices) - 1, 0, LEVELS.size - 2)
    part = (prices - LEVELS[below]) / (LEVELS[below + 1] - LEVELS[below])
    return worths[:, below] * (1 - part) + worths[:, below + 1] * part


def largest_gains(utility, worths, prices):
    """The most that any firm gains, as a part of its profit: by one price, and by all its own."""
    odds = np.exp(utility + worth_at(worths, prices))
    single = joint = 0
    for firm in np.unique(FIRMS):
        earned = np.zeros((len(odds), 1))
        total = 1 + odds[:, firm != FIRMS].sum(axis=1, keepdims=True)
        moved = np.zeros(1)
        for j in np.flatnonzero(firm == FIRMS):
            grid = np.append(prices[j], np.linspace(LEVELS[0], LEVELS[-1], 41))
            tried = np.exp(utility[:, [j]] + worth_at(worths, grid))[:, None]
            earned = (earned[..., None] + (grid - COSTS[j]) * tried).reshape(len(odds), -1)
            total = (total[..., None] + tried).reshape(len(odds), -1)
            moved = (moved[:, None] + (np.arange(grid.size) > 0)).ravel()
        profits = (earned / total).mean(axis=0)
        single = max(single, profits[moved <= 1].max() / profits[0] - 1)
        joint = max(joint, profits.max() / profits[0] - 1)
    return single, joint
