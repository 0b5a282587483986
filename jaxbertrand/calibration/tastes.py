"""Consumers whose tastes have a given spread, for a calibrated mixed logit."""

import dataclasses
import string
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbertrand.numerics.quadrature import product_rule
from jaxbertrand.support.messages import Argument, refusal
from jaxbertrand.tables.frames import Table

_LEVELS = {0: 1, 1: 41, 2: 25, 3: 15, 4: 9}
"""Gauss-Hermite points for each taste, by the number of tastes that vary."""


@dataclasses.dataclass(frozen=True)
class TasteDraws:
    """Each draw's `deviations` from the mean coefficient of each term.

    That of price is relative to the mean, and lognormal, so that everyone dislikes price.
    """

    terms: list[str]
    weights: Float[np.ndarray, " S"]
    deviations: Float[np.ndarray, "S K"]

    @classmethod
    def of(cls, spread: float | Mapping[str, float] | None, products: Table) -> "TasteDraws":
        given = {"prices": spread or 0} if not isinstance(spread, Mapping) else spread
        for term, value in given.items():
            if not 0 <= value < np.inf:
                raise refusal(Argument("spread"), f" for {term!r} is {value}; expected at least 0.")
            if term != "1":
                products.numbers(term)
        varying = {"prices" if products.is_price(k) else k: v for k, v in given.items() if v}
        if len(varying) not in _LEVELS:
            raise ValueError(f"spread has {len(varying)} terms; expected at most {max(_LEVELS)}.")
        nodes, weights = product_rule(_LEVELS[len(varying)], len(varying))
        matters = weights > 1e-12
        nodes = nodes[matters]
        weights = weights[matters]
        deviations = nodes * list(varying.values())
        if "prices" in varying:
            k = list(varying).index("prices")
            relative = np.exp(deviations[:, k])
            deviations[:, k] = relative / (weights @ relative) - 1
        return cls(list(varying), weights, deviations)

    @property
    def is_price(self) -> np.ndarray:
        return np.array([term == "prices" for term in self.terms], bool)

    @property
    def relative_alpha(self) -> Float[np.ndarray, " S"]:
        """Each draw's price coefficient over the mean one."""
        return 1 + self.deviations[:, self.is_price].sum(axis=1)

    def utilities(self, products: Table) -> Float[np.ndarray, "S N"]:
        """What tastes other than for price add to each draw's utility of each row."""
        columns = [
            np.ones(products.length) if t == "1" else products.numbers(t) for t in self.terms
        ]
        return np.where(self.is_price, 0, self.deviations) @ np.reshape(
            columns, (-1, products.length)
        )

    def arguments(self, alpha: float, price_term: str) -> dict[str, Any]:
        """The same consumers, as arguments of `from_tables`."""
        if not self.terms:
            return {}
        traits = {
            f"taste_{string.ascii_lowercase[k]}": column
            for k, column in enumerate(self.deviations.T)
        }
        return {
            "agents": {"weights": self.weights, **traits},
            "random": [price_term if term == "prices" else term for term in self.terms],
            "demographics": list(traits),
            "sigma": np.zeros(len(self.terms)),
            "pi": np.diag(np.where(self.is_price, -alpha, 1.0)),
        }
