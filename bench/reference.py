"""A dense NumPy model of the game that shares no code with the package, to judge its results.

It works in logs and extended precision, so that tiny shares and large prices stay exact.
"""

import dataclasses

import numpy as np


def log_sum_exp(values, axis):
    top = np.max(values, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(values - top).sum(axis=axis, keepdims=True))


@dataclasses.dataclass
class DenseMarket:
    """`form` is "linear", "log", "income" or "root", the last being −α √p."""

    form: str
    utility: np.ndarray
    alpha: np.ndarray
    weights: np.ndarray
    costs: np.ndarray
    firms: np.ndarray
    outside: float = 0.0
    income: np.ndarray | None = None
    low: np.ndarray | float = -np.inf
    high: np.ndarray | float = np.inf

    def _price_terms(self, p):
        alpha = self.alpha[:, None]
        if self.form == "linear":
            return -alpha * p, -alpha + 0 * p
        if self.form == "log":
            return -alpha * np.log(p), -alpha / p
        if self.form == "root":
            return -alpha * np.sqrt(p), -alpha / (2 * np.sqrt(p))
        income = self.income[:, None]
        left = np.where(p < income, income - p, income)
        return np.where(p < income, alpha * np.log(left / income), -np.inf), -alpha / left

    def _log_probabilities(self, p):
        value, slope = self._price_terms(np.asarray(p, np.longdouble))
        utility = self.utility + value
        total = log_sum_exp(np.column_stack([utility, np.full(len(utility), self.outside)]), 1)
        return utility - np.where(np.isfinite(total), total, 0), slope

    def shares(self, p):
        return (self.weights @ np.exp(self._log_probabilities(p)[0])).astype(float)

    def profit(self, p, firm):
        return (self.shares(p) * (p - self.costs))[self.firms == firm].sum()

    def gradient_per_share(self, p):
        """The combined gradient over each share, and each product's semi-elasticity."""
        logs, slope = self._log_probabilities(p)
        buyers = logs + np.log(self.weights)[:, None]
        buyers = np.exp(buyers - log_sum_exp(buyers, 0))
        jacobian = np.diag((buyers * slope).sum(0)) - (buyers * slope).T @ np.exp(logs)
        owned = self.firms[:, None] == self.firms
        return 1 + (jacobian * owned) @ (p - self.costs), -(buyers * slope).sum(0)

    def judge(self, prices, slack=1):
        """ "equilibrium" (local), "saddle" (stationary, but no maximum) or "wrong"."""
        p = np.asarray(prices, np.longdouble)
        if np.any(p < self.low) or np.any(p > self.high):
            return "wrong"
        top = np.inf if self.income is None else self.income.max()
        unsold = p >= top
        with np.errstate(all="ignore"):
            gradient, elasticity = self.gradient_per_share(p)
        size = np.maximum(np.abs(p), np.abs(p - self.costs))
        rising, falling = gradient > 0, gradient < 0
        held = (rising & (prices == self.high)) | (falling & (prices == self.low))
        if unsold.any():
            held = np.where(unsold, self._rightly_unsold(p, top, 1e-8 * slack), held)
        small = (np.abs(gradient) < 1e-6 * slack) & (
            np.abs(gradient / elasticity) < 1e-8 * slack * size
        )
        if not np.all(held | small):
            return "wrong"
        return "equilibrium" if self._is_concave(p, ~held, 1e-5 / elasticity) else "saddle"

    def _rightly_unsold(self, p, top, rtol):
        """Whether a sale to the richest consumer would earn no more than the firm does without."""
        richest = np.exp(self._log_probabilities(p)[0][self.income.argmax()])
        without = (self.firms[:, None] == self.firms) @ (richest * (p - self.costs))
        return (top - self.costs <= without + rtol * top) | (self.low >= top)

    def _is_concave(self, p, free, steps):
        """With rows scaled by positive numbers, a Hessian keeps the signs of its eigenvalues."""

        def scaled(q):
            with np.errstate(all="ignore"):
                return np.divide(*self.gradient_per_share(q))

        jacobian = np.zeros((len(p), len(p)))
        for k in np.flatnonzero(free):
            step = steps[k] * (np.arange(len(p)) == k)
            jacobian[:, k] = (scaled(p + step) - scaled(p - step)) / (2 * steps[k])
        blocks = np.where(self.firms[:, None] == self.firms, jacobian, 0)[np.ix_(free, free)]
        return bool(np.all(np.linalg.eigvals(blocks).real < 1e-6))
