"""Nested logit: products in a nest are closer substitutes, and those in a subnest closer still."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.numerics.arrays import ratio, safe_log, shift_from
from jaxbertrand.numerics.exponential import capped_exp
from jaxbertrand.numerics.groups import group_maxima, group_sums, to_members
from jaxbertrand.support.entries import as_vector, entries
from jaxbertrand.support.inputs import (
    check_shape,
    check_values,
    is_concrete,
    numbers,
    spread,
    to_device,
)
from jaxbertrand.support.labels import Labels, factorize, label_array, rank


class Level(NamedTuple):
    """The choice within each nest, or within each subnest.

    Attributes:
        conditional: the probability of a product, given its group.
        weight: the part of those who reconsider a product that choose again within its group. With
            one level it is ρ. It is 0 if the group is empty.
        inclusive: the group's inclusive value, in units of utility.
    """

    conditional: Float[Array, "J S"]
    weight: Float[Array, "J S"]
    inclusive: Float[Array, "J S"]


class WithinNest(NamedTuple):
    """A plain logit over `utility` gives the nested logit's probabilities. `levels` are in the
    order of `Nests.levels`."""

    utility: Float[Array, "J S"]
    levels: tuple[Level, ...]

    @property
    def leaving(self) -> Float[Array, "J S"]:
        """The part of those who reconsider a product that choose again among everything."""
        return 1 - sum(level.weight for level in self.levels)  # type: ignore[return-value]


class Nests(eqx.Module):
    """The nest of each product, as a position in `rho`, and any subnests in the same form."""

    index: Int[Array, " J"]
    rho: Float[Array, " H"]
    inner: "Nests | None" = None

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

    def with_subnests(self, nests: Any, subnests: Any, rho: Any) -> "Nests":
        """Check a user's subnests and their ρ. `nests` are the labels that these were given as."""
        if rho is None or subnests is None:
            raise ValueError("subnests and subnest_rho go together, and one of them is missing.")
        count = self.index.size
        dtype = self.rho.dtype
        if isinstance(subnests, Nests):
            inner = Nests(
                subnests.index, parse_rho(rho, np.arange(subnests.rho.size), dtype, "subnest_rho")
            )
        elif is_concrete(self.index, subnests):
            labels = np.asarray(Labels.parse("subnests", subnests, (count,)).values)
            outer = self.index if isinstance(nests, Nests) else nests
            names, index = paired(label_array(outer), labels)
            inner = Nests(to_device(index.astype("int32")), parse_subnest_rho(rho, names, dtype))
        else:
            codes = Labels.parse("subnests", subnests, (count,)).index
            check_shape("subnest_rho", numbers("subnest_rho", rho), "one for traced labels", ())
            inner = Nests(
                rank(self.index * count + codes),
                parse_rho(rho, np.arange(count), dtype, "subnest_rho"),
            )
        if is_concrete(self, inner):
            nest_rho = np.asarray(self.rho)[np.asarray(self.index)]
            subnest_rho = np.asarray(inner.rho)[np.asarray(inner.index)]
            check_order(nest_rho, subnest_rho)
        return Nests(self.index, self.rho, inner)

    @property
    def levels(self) -> tuple["Nests", ...]:
        """The subnests, if there are any, and then the nests."""
        return (self,) if self.inner is None else (self.inner, self)

    @property
    def product_rho(self) -> Float[Array, " J"]:
        """The ρ of each product's smallest group. Its utility counts 1 / (1 − ρ) times there."""
        return to_members(self.levels[0].rho, self.levels[0].index)

    def _scales(self) -> list[Any]:
        """1 − ρ of the product's group at each level, and then the whole market's 1."""
        return [*(1 - to_members(nests.rho, nests.index)[:, None] for nests in self.levels), 1]

    def choose(self, utility: Float[Array, "J S"], sold: Bool[Array, " J"]) -> WithinNest:
        """Choose by level. Products that are not `sold` get their limits as they vanish."""
        scales = self._scales()
        possible = utility != -jnp.inf
        scaled = jnp.where(possible, utility, 0) / scales[0]
        left: Any = 1
        levels = []
        for nests, scale, outer in zip(self.levels, scales, scales[1:], strict=False):
            index = nests.index
            count = nests.rho.size
            rho = 1 - scale / outer
            present = jnp.where(possible & sold[:, None], scaled, -jnp.inf)
            shift = shift_from(group_maxima(present, index, count))
            odds = capped_exp(present - shift[index])
            total = group_sums(odds, index, count)
            empty = (total == 0)[index]
            inclusive = jnp.where(empty, scaled, to_members(shift + safe_log(total), index))
            weight = jnp.where(empty, 0, left * rho)
            conditional = odds * to_members(ratio(1, total), index)
            levels.append(Level(conditional, weight, scale * inclusive))
            scaled = scaled - rho * inclusive
            left = left - weight
        return WithinNest(jnp.where(possible, scaled, -jnp.inf), tuple(levels))


def paired(nests: np.ndarray, subnests: np.ndarray) -> tuple[np.ndarray, Int[np.ndarray, " J"]]:
    """The distinct pairs of a nest and a subnest, and each product's position among them."""
    outer, first = factorize("nests", nests)
    inner, second = factorize("subnests", subnests)
    codes, index = np.unique(first * len(inner) + second, return_inverse=True)
    pairs = zip(
        outer[codes // len(inner)].tolist(), inner[codes % len(inner)].tolist(), strict=True
    )
    return np.fromiter(pairs, object, len(codes)), index


def parse_subnest_rho(rho: Any, pairs: np.ndarray, dtype: np.dtype) -> Float[Array, " H"]:
    """As `parse_rho`. A mapping may have (nest, subnest) pairs as its keys, or subnests alone."""
    if (given := entries("subnest_rho", rho)) is not None:
        rho = {pair: given.get(pair, given.get(pair[1:])) for pair in pairs.tolist()}
        if faults := sorted(given.keys() - {*rho, *(pair[1:] for pair in rho)}, key=str):
            raise ValueError(
                f"subnest_rho has an entry for {faults[0]!r}, but there is no such subnest."
            )
        rho = {pair: value for pair, value in rho.items() if value is not None}
    return parse_rho(rho, pairs, dtype, "subnest_rho")


def check_order(rho: Float[np.ndarray, " J"], subnest_rho: Float[np.ndarray, " J"]) -> None:
    """Raise unless each product's subnest is at least as close as its nest."""
    if (faults := np.flatnonzero(subnest_rho < rho)).size:
        j = faults[0]
        raise ValueError(
            f"subnest_rho is {subnest_rho[j]:g} for product {j}; expected at least its nest's rho, "
            f"{rho[j]:g}."
        )


def parse_rho(
    rho: Any, nests: np.ndarray, dtype: np.dtype, name: str = "rho"
) -> Float[Array, " H"]:
    """ρ for each of `nests`, from a scalar, a vector in that order or a mapping from labels."""
    if hasattr(rho, "to_dict") and set(nests.tolist()) <= set(getattr(rho, "index", ())):
        rho = dict(zip(rho.index, np.asarray(rho).reshape(len(rho)), strict=True))
    elif not isinstance(rho, Mapping) and (given := entries(name, rho)) is not None:
        rho = {key[0]: value for key, value in as_vector(given).items()}
    if isinstance(rho, Mapping):
        for nest in nests.tolist():
            if nest not in rho:
                raise ValueError(f"{name} has no entry for nest {nest!r}.")
            value = numbers(name, rho[nest])
            check_values(f"{name}[{nest!r}]", value, _is_valid, "a number in [0, 1)")
        rho = [rho[nest] for nest in nests.tolist()]
    rho = numbers(name, rho, dtype)
    rho = rho.squeeze() if rho.shape in ((1,), (1, 1), (len(nests), 1)) else rho  # as in PyBLP
    check_values(name, rho, _is_valid, "a number in [0, 1)")
    return to_device(spread(name, rho, "one for each nest, in sorted order", nests.shape, dtype))


def _is_valid(rho: np.ndarray) -> np.ndarray:
    return (rho >= 0) & (rho < 1)
