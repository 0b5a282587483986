"""A generated game of qualities before prices, and a dense solver that nests finite differences."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import root

import jaxbertrand as jb


class DesignGame(NamedTuple):
    """The first products each have a quality, which costs half its square for each unit sold."""

    utility: np.ndarray
    tastes: np.ndarray
    alpha: np.ndarray
    firms: np.ndarray
    players: np.ndarray

    @classmethod
    def generated(cls, draws, products, firms, choices):
        rng = np.random.default_rng(0)
        utility = rng.normal(2 - np.log(products), 1, (draws, products))
        owners = np.arange(products) % firms
        return cls(utility, *rng.lognormal(0, 0.3, (2, draws)), owners, owners[:choices])

    def _parts(self, designs, subsidy, xp):
        quality = xp.pad(designs, (0, self.firms.size - designs.size))
        utility = self.utility + self.tastes[:, None] * quality
        return utility, 1 + quality**2 / 2 - subsidy * quality

    def payoffs(self, designs, subsidy=0.0):
        utility, costs = self._parts(designs, subsidy, jnp)
        market = jb.Market(jb.MixedLogit(utility, jb.LinearPrice(self.alpha)), costs, self.firms)
        return jax.ops.segment_sum(jb.solve(market).profits, self.firms, self.firms.max() + 1)

    def dense_payoffs(self, designs, subsidy=0.0, prices=None):
        """By ζ iteration in NumPy. It starts from any `prices`, and leaves its own in them."""
        utility, costs = self._parts(designs, subsidy, np)
        prices = costs + 1 if prices is None else prices
        owned = self.firms[:, None] == np.unique(self.firms)
        for _ in range(1000):
            odds = np.exp(utility - self.alpha[:, None] * prices)
            chosen = odds / (1 + odds.sum(axis=1, keepdims=True))
            earned = (chosen * (prices - costs)) @ owned
            leaving = self.alpha[:, None] * chosen
            markups = np.sum(chosen + leaving * earned[:, self.firms], axis=0) / leaving.sum(axis=0)
            step = costs + markups - prices
            prices += step
            if np.abs(step).max() < 1e-13:
                return earned.mean(axis=0)
        raise RuntimeError("The dense prices did not converge.")

    def dense_equilibrium(self, subsidy=0.0):
        """SciPy's root of each player's central differences, started near the answer."""
        prices = np.full(self.firms.size, 2.5)
        moves = 1e-4 * np.eye(self.players.size)

        def slopes(designs):
            ahead, behind = (
                np.array([self.dense_payoffs(designs + sign * h, subsidy, prices) for h in moves])
                for sign in (1, -1)
            )
            return np.log(ahead / behind)[np.arange(len(moves)), self.players] / 2e-4

        return root(slopes, np.ones(len(moves)), options={"eps": 1e-8, "xtol": 1e-7}).x
