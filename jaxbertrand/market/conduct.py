"""What firms choose: prices or quantities, and which products have one price."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.support import inputs
from jaxbertrand.support.entries import suggestion
from jaxbertrand.support.labels import Labels, factorize, is_blank, label_array, rank
from jaxbertrand.support.lookalikes import warn_about_lookalikes
from jaxbertrand.support.messages import Note

CONDUCTS = ("bertrand", "cournot")
# A block of games is padded to at most this many times the markets that it holds.
_MOST_PADDING = 3


@jax.tree_util.register_static
class Conduct(str):
    """One of `CONDUCTS`. JAX takes it as a part of a tree's form."""

    @classmethod
    def parse(cls, given: Any) -> "Conduct":
        if not isinstance(given, str) or given.strip().lower() not in CONDUCTS:
            raise ValueError(
                f"conduct is {given!r}; expected one of {CONDUCTS}, the same for all markets."
                f"{suggestion(str(given), CONDUCTS)}"
            )
        return cls(given.strip().lower())


class PriceGroups(eqx.Module):
    """The products that have one price. Markets that groups join are one game.

    Attributes:
        index: the position of each product's group among those of its game.
        place: the market's, when games of like size are padded to as many markets and put in a row.
        blocks: for each such size, the numbers of games, of markets in each and of groups in each.
            There are none if every market is a game of its own.
        markets: how many markets those blocks were made for.
    """

    index: Int[Array, " J"]
    place: Int[Array, ""]
    blocks: tuple[tuple[int, int, int], ...] = eqx.field(default=(), static=True)
    markets: int = eqx.field(default=0, static=True)

    AXES: ClassVar[dict[str, str]] = {"index": "J"}

    @classmethod
    def parse(cls, labels: Any, shape: tuple[int, ...]) -> "PriceGroups":
        """From a label for each product. In a batch, equal labels join markets."""
        if not inputs.is_concrete(labels):
            raise TypeError("price_groups cannot be traced, since they decide a program's shapes.")
        codes = group_codes(labels)
        inputs.check_shape("price_groups", codes, "one label for each product", shape, shape[-1:])
        codes = np.broadcast_to(codes, shape)
        games = _games(codes.reshape(-1, shape[-1]))
        if games.max() + 1 == games.size:
            return cls(
                inputs.to_device(rank(codes)), inputs.to_device(np.zeros(shape[:-1], "int32"))
            )
        index = np.zeros(shape, "int32")
        place = np.zeros(games.size, "int32")
        members = np.split(np.argsort(games, kind="stable"), np.cumsum(np.bincount(games))[:-1])
        blocks: list[tuple[int, int, int]] = []
        start = 0
        held = 0  # The markets in the last block, without its padding.
        for markets in sorted(members, key=len, reverse=True):
            index[markets] = rank(codes[markets].ravel()).reshape(markets.size, -1)
            count, width, groups = blocks.pop() if blocks else (0, markets.size, 0)
            # Each block is a program to compile, so a game joins the last unless that wastes much.
            if (count + 1) * width > _MOST_PADDING * (held + markets.size):
                blocks.append((count, width, groups))
                count = 0
                width = markets.size
                groups = 0
                held = 0
            place[markets] = start + np.arange(markets.size)
            blocks.append((count + 1, width, max(groups, int(index[markets].max()) + 1)))
            start = start + width
            held = held + markets.size
        return cls(inputs.to_device(index), inputs.to_device(place), tuple(blocks), games.size)

    @property
    def games(self) -> Int[np.ndarray, "..."]:
        """A number for each market's game."""
        place = np.asarray(self.place)
        if not self.blocks:
            return np.arange(place.size).reshape(place.shape)
        widths = [width for count, width, _ in self.blocks for _ in range(count)]
        return np.searchsorted(np.cumsum(widths), place, side="right")

    @property
    def codes(self) -> Int[np.ndarray, "... J"]:
        """Labels from which `parse` gives these groups."""
        index = np.asarray(self.index)
        return self.games[..., None] * (int(index.max()) + 1) + index

    def of_markets(self, positions: Any) -> "PriceGroups":
        """Those of some markets of a batch, which must share no price with the others."""
        if not inputs.is_concrete(self, positions):
            raise ValueError("A batch whose price_groups join markets cannot be indexed under jit.")
        games = self.games
        chosen = np.ravel(positions)
        if np.isin(games, games[chosen]).sum() != chosen.size or len(set(chosen)) < chosen.size:
            raise ValueError(
                "price_groups join these markets to others, so each such set must be taken whole, "
                "and once. To look at one alone, first replace(price_groups=None)."
            )
        codes = self.codes[positions]
        return PriceGroups.parse(codes, codes.shape)

    def first_unlike(self, same: Any, available: Bool[Any, "... J"]) -> list[Any]:
        """The places of two products of one group for which `same(first, other)` fails, if any."""
        places = np.flatnonzero(available)
        _, firsts, group = np.unique(
            self.codes.flat[places], return_index=True, return_inverse=True
        )
        leaders = places[firsts[group]]
        faults = np.flatnonzero(~same(leaders, places))[:1]
        return [*leaders[faults], *places[faults]]

    def split(self, owners: Labels, available: Bool[Any, "... J"]) -> "PriceGroups":
        """After a change of owners, the products that each firm has of a group are a group."""
        if not inputs.is_concrete(self, owners, available):
            return self
        firms = np.asarray(owners.ids)
        if not self.first_unlike(lambda a, b: firms.flat[a] == firms.flat[b], available):
            return self
        if self.blocks and firms.ndim == 1:
            return self
        inputs.warn(
            "The new firms divide a group in ",
            Note("price_groups", "the shared prices"),
            ". Each firm now sets one price for the products that it has of that group.",
        )
        pairs = np.stack([self.codes.ravel(), firms.ravel()], axis=1)
        codes = np.unique(pairs, axis=0, return_inverse=True)[1].reshape(firms.shape)
        return PriceGroups.parse(codes, firms.shape)

    def check(self, what: str, values: Any, available: Any, cure: str, rtol: float = 0) -> None:
        """Raise unless known `values` are the same throughout each group. NaN is like any."""
        if not inputs.is_concrete(self, available, values if rtol else ()):
            return
        flat = np.broadcast_to(values, np.shape(available)).ravel()

        def same(first: np.ndarray, other: np.ndarray) -> np.ndarray:
            if not rtol:
                return flat[first] == flat[other]
            return ~(np.abs(flat[first] - flat[other]) > rtol * np.abs(flat[first]))

        def describe(place: int) -> str:
            *market, product = np.unravel_index(place, np.shape(available))
            where = f" of the market at position {market[0]}" if market else ""
            return f"{flat[[place]].tolist()[0]!r} for product {product}{where}"

        if places := self.first_unlike(same, available):
            first, second = map(describe, places)
            raise ValueError(
                f"A group in price_groups has two {what}: {first}, and {second}. {cure}"
            )

    def check_prices(self, prices: Float[Any, "... J"], available: Bool[Any, "... J"]) -> None:
        cure = "Give its products one price, such as their mean, or put them in other groups."
        self.check("prices", prices, available, cure, price_rtol(prices.dtype))


def price_rtol(dtype: np.dtype) -> float:
    """How far apart two prices may be and count as one."""
    return 1e-9 if dtype.itemsize > 4 else 1e-6


def group_codes(labels: Any) -> Int[np.ndarray, "..."]:
    """A number for each label. A blank is a group of its own."""
    array = label_array(labels.to_numpy() if hasattr(labels, "to_numpy") else labels)
    if array.dtype.kind in "iu":
        return array
    blank = np.array([is_blank(label) for label in array.flat], bool).reshape(array.shape)
    codes = -1 - np.arange(array.size).reshape(array.shape)
    if not blank.all():
        names, codes[~blank] = factorize("price_groups", array[~blank])
        warn_about_lookalikes("price_groups", names)
    return codes


def _games(codes: Int[np.ndarray, "T J"]) -> Int[np.ndarray, " T"]:
    """The connected sets of markets, numbered from 0."""
    from scipy.sparse import coo_array, csgraph

    markets = np.repeat(np.arange(len(codes)), codes.shape[1])
    _, firsts, group = np.unique(codes.ravel(), return_index=True, return_inverse=True)
    # Each product links its market to the first one in which its group appears.
    ends = markets, markets[firsts[group]]
    links = coo_array((np.ones(markets.size, bool), ends), shape=(len(codes), len(codes)))
    _, games = csgraph.connected_components(links, directed=False)
    return games
