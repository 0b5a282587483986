"""All the parameters of a model as one vector, and θ, the part of it that is searched for."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.panels.model import Parameters
from jaxbertrand.support import inputs

BLOCKS = ("beta", "sigma", "pi", "rho", "subnest_rho", "gamma")


@dataclasses.dataclass(frozen=True, eq=False)
class ParameterVector:
    """Where each parameter stands in the vector, whose order is that of the table of estimates.

    Attributes:
        blocks, terms: for each, its name in `BLOCKS` or the user's own, and what it multiplies.
        places: for each block, the position of each of its entries, or −1 for one that stays 0.
        demand: those positions as the model takes its parameters.
        searched: whether it is part of θ, which the optimiser moves. The rest are concentrated out.
        fixed: whether equal bounds hold it. It is None in an old file.
    """

    blocks: list[str]
    terms: list[str]
    places: dict[str, Int[np.ndarray, "..."]]
    demand: Parameters
    searched: Bool[np.ndarray, " V"]
    fixed: Bool[np.ndarray, " V"] | None = None

    @property
    def names(self) -> list[str]:
        pairs = zip(self.blocks, self.terms, strict=True)
        return [f"{block}[{term}]" if term else block for block, term in pairs]

    @property
    def own(self) -> list[str]:
        """The names of the user's own parameters."""
        return [name for name in self.blocks if name not in BLOCKS]

    @property
    def theta_names(self) -> np.ndarray:
        return np.array(self.names, object)[self.searched]

    @property
    def theta_is_taste(self) -> Bool[np.ndarray, " P"]:
        """The entries of θ that belong to Σ or Π."""
        return np.isin(self.blocks, ["sigma", "pi"])[self.searched]

    @property
    def beta_is_searched(self) -> Bool[np.ndarray, " K1"]:
        return self.searched[self.places["beta"]]

    def demand_in_theta(self) -> Parameters:
        """As `demand`, but positions in θ."""
        return jax.tree.map(self._in_theta, self.demand)

    def own_in_theta(self) -> Int[np.ndarray, " Q"]:
        """The positions in θ of the user's own parameters."""
        return self._in_theta(np.array([self.places[name] for name in self.own], int))

    def searched_terms(self, linear: Float[Any, "N K1"]) -> Float[Any, "N P"]:
        """The `linear` term that each entry of θ multiplies, or zeros."""
        places = self._in_theta(self.places["beta"])
        chosen = places[:, None] == np.arange(self.searched.sum())[None]
        return matmul(linear, chosen.astype(linear.dtype))

    def in_order(self, theta_first: Any) -> Any:
        """An array whose rows are for θ and then the other parameters, in the vector's order."""
        positions = np.concatenate([np.flatnonzero(self.searched), np.flatnonzero(~self.searched)])
        return theta_first[np.argsort(positions)]

    def _in_theta(self, places: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        positions = np.where(self.searched, np.cumsum(self.searched) - 1, -1)
        return np.append(positions, -1)[places]


def pick(places: Any, values: Float[Any, "... V"], fill: float = 0) -> Any:
    """The entries of `values` at a tree of `places`, with `fill` at −1."""
    xp = inputs.array_module(values, places)
    values = xp.asarray(values)
    padded = xp.concatenate([values, xp.full((*values.shape[:-1], 1), fill, values.dtype)], -1)
    return jax.tree.map(lambda at: padded[..., at], places)
