"""Nested logit: products in a nest are closer substitutes, by a parameter ρ for each nest."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.numerics.arrays import safe_log, shift_from
from jaxbertrand.numerics.groups import group_maxima, group_sums, to_members
from jaxbertrand.support.inputs import check_values, is_concrete, numbers, spread, to_device
from jaxbertrand.support.labelled import as_vector, entries
from jaxbertrand.support.labels import Labels


class WithinNest(NamedTuple):
    """The choice within each nest.

    A plain logit over `utility` gives the nested logit's probabilities. `conditional` is the
    probability of a product given its nest, and `rho` its nest's ρ, or 0 if the nest is empty.
    """

    utility: Float[Array, "J S"]
    conditional: Float[Array, "J S"]
    rho: Float[Array, "J S"]


class Nests(eqx.Module):
    """The nest of each product, as a position in `rho`."""

    index: Int[Array, " J"]
    rho: Float[Array, " H"]

    AXES: ClassVar[dict[str, str]] = {"index": "J", "rho": "H"}

    @classmethod
    def parse(cls, nests: Any, rho: Any, products: int, dtype: np.dtype) -> "Nests":
        """Check a user's labels and ρ. Traced codes are positions in a vector `rho`."""
        if rho is None:
            raise ValueError("rho is missing; nests need a nesting parameter in [0, 1).")
        labels = Labels.parse("nests", nests, (products,))
        if is_concrete(nests):
            distinct = labels.names if labels.names is not None else np.unique(np.asarray(nests))
            return cls(labels.index, parse_rho(rho, distinct, dtype))
        rho = numbers("rho", rho, dtype)
        if rho.ndim == 0:
            return cls(labels.index, parse_rho(rho, np.arange(products), dtype))
        return cls(labels.ids, parse_rho(rho, np.arange(rho.size), dtype))

    @property
    def product_rho(self) -> Float[Array, " J"]:
        return to_members(self.rho, self.index)

    def choose(self, utility: Float[Array, "J S"], sold: Bool[Array, " J"]) -> WithinNest:
        """Split the choice in two. Products that are not `sold` get their limits as they vanish."""
        rho, count = self.product_rho[:, None], self.rho.size
        possible = utility != -jnp.inf
        scaled = jnp.where(possible, utility, 0) / (1 - rho)
        present = jnp.where(possible & sold[:, None], scaled, -jnp.inf)
        shift = shift_from(group_maxima(present, self.index, count))
        total = group_sums(jnp.exp(present - shift[self.index]), self.index, count)
        empty = (total == 0)[self.index]
        inclusive = jnp.where(empty, scaled, to_members(shift + safe_log(total), self.index))
        return WithinNest(
            utility=jnp.where(possible, scaled - rho * inclusive, -jnp.inf),
            conditional=jnp.exp(present - inclusive),
            rho=jnp.where(empty, 0, rho),
        )


def parse_rho(rho: Any, nests: np.ndarray, dtype: np.dtype) -> Float[Array, " H"]:
    """ρ for each of `nests`, from a scalar, a vector in that order or a mapping from labels."""
    if hasattr(rho, "to_dict") and set(nests.tolist()) <= set(getattr(rho, "index", ())):
        rho = dict(zip(rho.index, np.asarray(rho).reshape(len(rho)), strict=True))
    elif not isinstance(rho, Mapping) and (given := entries("rho", rho)) is not None:
        rho = {key[0]: value for key, value in as_vector(given).items()}
    if isinstance(rho, Mapping):
        for nest in nests.tolist():
            if nest not in rho:
                raise ValueError(f"rho has no entry for nest {nest!r}.")
            value = numbers("rho", rho[nest])
            check_values(f"rho[{nest!r}]", value, _is_valid, "a number in [0, 1)")
        rho = [rho[nest] for nest in nests.tolist()]
    rho = numbers("rho", rho, dtype)
    rho = rho.squeeze() if rho.shape in ((1,), (1, 1), (len(nests), 1)) else rho  # as in PyBLP
    check_values("rho", rho, _is_valid, "a number in [0, 1)")
    return to_device(spread("rho", rho, "one for each nest, in sorted order", nests.shape, dtype))


def _is_valid(rho: np.ndarray) -> np.ndarray:
    return (rho >= 0) & (rho < 1)
