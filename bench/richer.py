"""Generated markets with constraints, costs by consumer, spending shares and two levels of nests.

Their dense model differentiates profits as they are defined, by the complex step, and shares no
code with the package.
"""

import dataclasses

import numpy as np
import scipy.optimize

import jaxbertrand as jb

FEATURES = ("capacities", "standard", "fine", "trading", "consumer costs", "spending", "subnests")


def _log_sum(values, together):
    """For each column, the log of the sum of exp over the columns that it is `together` with."""
    top = np.where(together, values.real[..., None, :], -np.inf).max(axis=-1)
    return top + np.log(
        np.exp(np.where(together, values[..., None, :] - top[..., None], -np.inf)).sum(axis=-1)
    )


@dataclasses.dataclass
class RicherMarket:
    utility: np.ndarray
    alpha: np.ndarray
    weights: np.ndarray
    costs: np.ndarray
    firms: np.ndarray
    size: float = 1.0
    rate: np.ndarray | float = 0.0
    low: np.ndarray | float = -np.inf
    high: np.ndarray | float = np.inf
    capacities: np.ndarray | None = None
    excess: np.ndarray | None = None
    fine: float = np.inf
    trading: bool = False
    consumer_costs: np.ndarray | None = None
    spending: bool = False
    nests: np.ndarray | None = None
    subnests: np.ndarray | None = None
    rho: tuple = (0.0, 0.0)

    def choices(self, p):
        """Each draw's probabilities. `p` may have leading axes."""
        v = self.utility - self.alpha[:, None] * (np.log(p) if self.spending else p)[..., None, :]
        if self.nests is not None:
            nest = self.nests[:, None] == self.nests
            subnest = nest & (self.subnests[:, None] == self.subnests)
            outer, inner = 1 - np.array(self.rho)
            by_subnest = inner * _log_sum(v / inner, subnest)
            by_nest = outer * _log_sum(by_subnest / outer - np.log(subnest.sum(axis=1)), nest)
            v = (v - by_subnest) / inner + (by_subnest - by_nest) / outer + by_nest
        top = np.maximum(v.real.max(axis=-1, keepdims=True), 0)
        return np.exp(v - top) / (np.exp(-top) + np.exp(v - top).sum(axis=-1, keepdims=True))

    def quantities(self, p):
        return self.size * (self.weights @ self.choices(p)) / (p if self.spending else 1)

    def profits(self, p, shadow=0):
        """By product, before fines and credits, and with `shadow` added to costs."""
        earned = (p / (1 + self.rate) - self.costs - shadow) * self.quantities(p)
        if self.consumer_costs is None:
            return earned
        return earned - self.size * self.weights @ (self.choices(p) * self.consumer_costs)

    @property
    def groups(self):
        """Which products share a standard."""
        return (self.firms[:, None] == self.firms) | self.trading

    @property
    def can_be_met(self):
        """Whether each group with a standard and no fine has a product that beats it."""
        return self.excess is None or self.fine < np.inf or (self.groups @ (self.excess < 0)).all()

    def gaps(self, p, capacity_costs, multipliers):
        """Relative residuals of the complementarity conditions of prices and both multipliers."""
        excess = 0 * self.costs if self.excess is None else self.excess
        q, unit = self.quantities(p), np.abs(self.costs).mean()
        moved = p + 1e-30j * unit * np.eye(p.size)
        slopes = self.profits(moved, capacity_costs + multipliers * excess).imag / (1e-30 * unit)
        gradient = (slopes * (self.firms[:, None] == self.firms)).sum(axis=1)
        gradient = np.where(q > 1e-250, gradient / np.maximum(q, 1e-250), 0)  # It would underflow.
        q = np.maximum(q, 1e-300)
        over = (
            -1 + 0 * q
            if self.capacities is None
            else np.log(q / np.minimum(self.capacities, 1e300))
        )
        scale = np.abs(excess).max() / unit or 1
        missed = self.groups @ (q * excess) / np.maximum(self.groups @ (q * np.abs(excess)), 1e-300)

        def middle(x, rising, low, high):
            return x - np.clip(x + rising, low, high)

        return np.concatenate(
            [
                middle(p / unit, gradient, self.low / unit, self.high / unit),
                middle(capacity_costs / unit, over, 0, np.inf),
                middle(multipliers * scale, missed - (self.excess is None), 0, self.fine * scale),
            ]
        )

    def solve(self):
        """Prices, the capacities' shadow costs and the standard's multipliers, or None."""
        count, groups = self.costs.size, self.groups.argmax(axis=1)

        def residual(x):
            prices, capacity_costs, multipliers = x.reshape(3, count)
            gaps = self.gaps(prices, capacity_costs, multipliers[groups])
            gaps[2 * count :] += multipliers - multipliers[groups]
            return gaps

        for markup in (2, 3, 1.5):
            start = np.concatenate(
                [np.clip(markup * self.costs, self.low, self.high), np.zeros(2 * count)]
            )
            with np.errstate(all="ignore"):
                found = scipy.optimize.root(residual, start, method="lm", tol=1e-14)
            if np.abs(found.fun).max() < 1e-10:
                return found.x.reshape(3, count)
        return None

    def market(self):
        nested = {}
        if self.nests is not None:
            nested = {"nests": self.nests, "rho": self.rho[0]}
            nested |= {"subnests": self.subnests, "subnest_rho": self.rho[1]}
        price = (jb.LogPrice if self.spending else jb.LinearPrice)(self.alpha)
        return jb.Market(
            jb.MixedLogit(
                self.utility, price, weights=self.weights, spending=self.spending, **nested
            ),
            self.costs,
            self.firms,
            size=self.size,
            tax_rate=self.rate,
            min_prices=self.low,
            max_prices=self.high,
            capacities=self.capacities,
            standard=None
            if self.excess is None
            else jb.Standard(self.excess, self.trading, self.fine),
            consumer_costs=self.consumer_costs,
        )


def richer_market(seed, features, difficult=False):
    """A market with these features. A `difficult` one has any size, wide tastes, tight
    constraints, bounds on prices and any currency."""
    rng = np.random.default_rng(seed)
    draws, products = (rng.choice([1, 3, 12]), rng.choice([2, 4, 10])) if difficult else (4, 6)
    firms = rng.integers(0, rng.integers(1, 4), products) if difficult else np.arange(6) % 3
    spread, unit = (rng.choice([0.2, 1]), 10 ** rng.uniform(-4, 4)) if difficult else (0.2, 1)
    utility = rng.normal(
        rng.uniform(-2, 6) if difficult else 1, 2 if difficult else 0.6, (draws, products)
    )
    alpha, costs = rng.lognormal(0.2, spread, draws), unit * rng.uniform(1, 2, products)
    market = RicherMarket(utility, alpha / unit, rng.dirichlet(np.full(draws, 4)), costs, firms)
    market.size, market.rate = 10 ** rng.uniform(0, 3), rng.uniform(0, 0.2, products)
    if "spending" in features:
        market.spending, market.alpha = True, 2 * alpha
        market.utility = utility + market.alpha[:, None] * np.log(unit)
    if "subnests" in features:
        market.nests, market.subnests = rng.integers(0, 2, (2, products))
        market.rho = tuple(np.sort(rng.uniform(0, 0.9 if difficult else 0.6, 2)))
    if "consumer costs" in features:
        by_draw = (
            unit * np.minimum(1 / alpha, 20)[:, None] * rng.uniform(-0.2, 3 if difficult else 0.5)
        )
        market.consumer_costs = by_draw * rng.uniform(0.5, 1.5, (draws, products))
    if "capacities" in features:
        tightness = 10 ** rng.uniform(-3 if difficult else -0.8, 0.3, products)
        limits = np.maximum(market.quantities(2 * costs), 1e-12) * tightness
        market.capacities = np.where(rng.random(products) < 0.6, limits, np.inf)
    if {"standard", "fine", "trading"} & set(features):
        signs = np.where(np.arange(products) < products / 2, 1, -1)
        market.excess = (
            signs * rng.lognormal(0.4 * signs, 1 if difficult else 0.3) * 10 ** rng.uniform(-2, 2)
        )
        market.trading = "trading" in features
        if "fine" in features:
            market.fine = unit * rng.uniform(0.02, 0.5) / np.abs(market.excess).mean()
    if difficult and rng.random() < 0.25:
        kind, bound = rng.integers(0, 6, products), costs * rng.uniform(1.2, 4, products)
        market.low, market.high = (
            np.where(kind == 0, bound, -np.inf),
            np.where(kind == 1, bound, np.inf),
        )
    return market
