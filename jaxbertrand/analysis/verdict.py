"""Whether prices are an equilibrium, as far as conditions and a search can tell."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbertrand.analysis.best_response import best_found, can_fold_rivals, is_concave, problem_of
from jaxbertrand.analysis.scan import best_single_moves, break_even, lowest_prices, markup_range
from jaxbertrand.game import accounts
from jaxbertrand.game.calling import parse_prices
from jaxbertrand.game.conditions import Conditions, evaluate
from jaxbertrand.game.market import Market
from jaxbertrand.game.stacking import pad_products
from jaxbertrand.numerics.arrays import ratio
from jaxbertrand.numerics.batching import group_size, map_groups
from jaxbertrand.numerics.platforms import Implementations, by_platform
from jaxbertrand.solvers.stopping import default_rtol, relative_residuals, stationary
from jaxbertrand.support import inputs
from jaxbertrand.support.compiling import program
from jaxbertrand.support.display import Block, Printable, listing
from jaxbertrand.support.labels import Labels
from jaxbertrand.support.limits import check_dense
from jaxbertrand.support.progress import waiting

_STARTS, _MOST_PLAYERS = 7, 8


class Verdict(Printable, eqx.Module):
    """What `verify` found. In a batch, every field has a leading axis.

    Results by firm follow `market.firm_labels`. If firms are traced, they are padded to J entries.

    Attributes:
        stationary: whether the first-order conditions hold.
        locally_optimal: whether, besides, every firm's profit is at a local maximum.
        deviation_found: whether some firm can gain. False means only that the search found no way.
        deviation_gain: the largest gain found for each firm, in units of profit, or 0.
        relative_gain: that gain over the firm's profit.
        deviation_prices: for each firm, all prices after its deviation.
        concave: whether each firm's Hessian is negative definite, which matters if stationary.
        residual: the largest ζ residual, relative to its product's price or markup.
    """

    stationary: Bool[Array, ""]
    locally_optimal: Bool[Array, ""]
    deviation_found: Bool[Array, ""]
    deviation_gain: Float[Array, " F"]
    relative_gain: Float[Array, " F"]
    deviation_prices: Float[Array, "F J"]
    concave: Bool[Array, " F"]
    residual: Float[Array, ""]
    owners: Labels

    __repr__ = Printable.__repr__

    @property
    def name(self) -> Any:
        """ "not stationary", "saddle", "beaten" or "no deviation found"; an array for a batch."""
        faults = (
            ~np.asarray(self.stationary),
            ~np.asarray(self.locally_optimal),
            np.asarray(self.deviation_found),
        )
        names = np.select(faults, ["not stationary", "saddle", "beaten"], "no deviation found")
        return names.astype(object)[()]

    def _describe(self) -> Sequence[Block]:
        if self.stationary.ndim:
            groups = {name: np.flatnonzero(self.name == name) for name in _SENTENCES}
            return [
                f"{len(at)} of {self.name.size} ({listing(at)}): {_SENTENCES[name]}"
                for name, at in groups.items()
                if at.size
            ]
        blocks: list[Block] = [_SENTENCES[self.name]]
        gains, relative = np.asarray(self.deviation_gain), np.asarray(self.relative_gain)
        if (gainers := np.argsort(-relative)[: np.count_nonzero(gains)]).size:
            percent = [f"{share:.2%}" for share in relative[gainers]]
            firms = np.asarray(self.owners.distinct)[gainers]
            blocks.append({"firm": firms, "gain": gains[gainers], "of profit": percent})
        return blocks


_SENTENCES = {
    "not stationary": "Not an equilibrium: prices are not stationary.",
    "saddle": (
        "Not an equilibrium: prices are stationary, but some firm's profit is not at a maximum."
    ),
    "beaten": "Only a local equilibrium: some firm gains from a large price change.",
    "no deviation found": (
        "A local equilibrium, and the search found no profitable deviation. That is evidence, "
        "not proof."
    ),
}


def verify(market: Market, prices: ArrayLike, *, rtol: float | None = None) -> Verdict:
    """Test the first- and second-order conditions, and search for profitable deviations.

    The search moves each price alone over a wide grid, then lets each firm climb from several
    starts. Every gain is confirmed by recomputing profit. With an ownership matrix, a player is a
    set of one firm's products with equal rows, and gains are in that player's weighted objective.

    Args:
        market: one market or a batch.
        prices: the prices to judge.
        rtol: the ζ residual that counts as stationary; 1e-7, or 1e-3 in float32.
    """
    prices = parse_prices(market, prices)
    if rtol is None:
        rtol = 1e-7 if prices.dtype.itemsize > 4 else 1e-3
    *batch, draws, products = market.demand.shape
    owners, firms, width = market.owners, products, products
    if inputs.is_concrete(owners, market.available):
        index, available = np.atleast_2d(owners.index, market.available)
        firms = index.max() + 1
        width = max(
            np.bincount(row, counted).max() for row, counted in zip(index, available, strict=True)
        )
    # Sizes are rounded up, so that similar markets share one compiled program.
    length = products if batch or products <= 16 or market.demand.mesh else -(-products // 32) * 32
    width = (
        min(length, max(16, 2 ** int(np.ceil(np.log2(width)))))
        if can_fold_rivals(market)
        else length
    )
    alternative = "Verify a smaller market, or check stationarity with combined_gradient."
    for shape in ((draws, products), (width, width), (*batch, firms, products)):
        check_dense("verify", shape, prices.dtype, alternative)
    padded = market, prices
    if length > products:
        padded = (
            pad_products(market, length),
            inputs.array_module(prices).pad(prices, (0, length - products)),
        )
    with waiting("searching for deviations"):
        return _by_firm(_examine(*padded, rtol, width), owners, prices, int(firms))


class _Findings(eqx.Module):
    """Results by product. A player's gain and concavity stand at each of its products."""

    stationary: Bool[Array, ""]
    residual: Float[Array, ""]
    player: Int[Array, " J"]
    prices: Float[Array, " J"]
    gain: Float[Array, " J"]
    relative_gain: Float[Array, " J"]
    concave: Bool[Array, " J"]

    @classmethod
    def blank(cls, prices: Float[Array, "... J"], players: Int[Array, "... J"]) -> "_Findings":
        """Findings of the right shapes and types."""
        return cls(prices[..., 0] > 0, prices[..., 0], players, prices, prices, prices, prices > 0)


def _players(market: Market) -> Int[Array, " J"]:
    """A number for whoever sets each price."""
    if market.ownership is None:
        return market.owners.index
    rows = jnp.where(market.available, market.ownership, 0)
    same_firm = accounts.same_group(market.owners.index)
    return jax.lax.map(
        lambda one: jnp.argmax(one[1] & (rows == one[0][None]).all(axis=1)), (rows, same_firm)
    ).astype(jnp.int32)


def _starts(market: Market, point: Conditions) -> Any:
    """A function from a player's products to the prices from which it will climb."""
    moves, gains = best_single_moves(market, point)
    base, (least, most) = break_even(market, point), markup_range(market, point)
    prices, places = point.prices, jnp.arange(point.prices.size)
    # Uneven, because a symmetric start would stay on a symmetric saddle.
    nudge = 1 + 0.2 * jnp.sin(2.4 * places.astype(prices.dtype) + 1)
    markup = jnp.maximum(prices - base, least)
    common = [
        base + markup * nudge,
        lowest_prices(market, point) + least,
        base + jnp.minimum(4 * markup, most),
        base + most / 10,
    ]

    def starts(own: Bool[Array, " J"]) -> Float[Array, "n J"]:
        scores = jnp.where(own, gains, -jnp.inf)
        first = places == scores.argmax()
        second = places == jnp.where(first, -jnp.inf, scores).argmax()
        chosen = [mask & (scores > -jnp.inf) for mask in (first, second, own)]
        return jnp.stack([jnp.where(mask, moves, prices) for mask in chosen] + common)

    return starts


@functools.partial(program, static_argnames="width")
def _examine(market: Market, prices: Float[Array, "... J"], rtol: float, width: int) -> _Findings:
    """A CPU takes one market, player and start at a time, and an accelerator as many as fit."""
    draws, products = market.demand.shape[-2:]
    cells = draws * max(products, _STARTS * width) + products * width
    players = min(group_size(cells).accelerator, market.owners.count, _MOST_PLAYERS)

    def examine(players: int | None, market: Market, prices: Array, rtol: Array) -> _Findings:
        if prices.ndim == 1:
            return _examine_one(market, prices, rtol, width, players)
        group = group_size(cells * (players or 1), uneven=True)
        return map_groups(
            lambda one: examine(players, one[0], one[1], rtol), (market, prices), group
        )

    implementations = Implementations(
        functools.partial(examine, players), functools.partial(examine, None)
    )
    like = _Findings.blank(prices, market.owners.index)
    return by_platform(implementations, like, *jax.lax.stop_gradient((market, prices, rtol)))


def _examine_one(
    market: Market, prices: Float[Array, " J"], rtol: Array, width: int, at_once: int | None
) -> _Findings:
    prices = jnp.where(market.available, prices, 0)
    point, players = evaluate(market, prices), _players(market)
    starts_for = _starts(market, point)

    def examine(player: Int[Array, ""]) -> tuple[Array, ...]:
        own = (players == player) & market.available
        problem = problem_of(market, prices, own, width)
        better, value = best_found(problem, starts_for(own)[:, problem.products], bool(at_once))
        current = problem.objective(problem.prices)
        gains = value - current > 10 * default_rtol(prices.dtype) * jnp.abs(current)
        gain = jnp.where(gains, value - current, 0)
        relative = jnp.where(gains & (current == 0), jnp.inf, ratio(gain, jnp.abs(current)))
        moved = jnp.where(gains, prices.at[problem.products].set(better), prices)
        return moved, *(
            jnp.broadcast_to(x, own.shape) for x in (gain, relative, is_concave(problem, point))
        )

    none, count = prices.size, at_once or 1
    active = jnp.unique(
        jnp.where(market.available, players, none), size=none + count, fill_value=none
    )

    def examine_next(turn: Int[Array, ""], found: tuple[Array, ...]) -> tuple[Array, ...]:
        chosen = jax.lax.dynamic_slice_in_dim(active, turn * count, count)
        # Spare places in the last turn repeat its first player.
        chosen = jnp.where(chosen == none, chosen[0], chosen)
        results = jax.vmap(examine)(chosen) if at_once else [r[None] for r in examine(chosen[0])]
        own = (chosen[:, None] == players[None]) & market.available[None]
        rows = own.argmax(axis=0)[None]
        return tuple(
            jnp.where(own.any(axis=0), jnp.take_along_axis(new, rows, 0)[0], old)
            for new, old in zip(results, found, strict=True)
        )

    zeros = jnp.zeros_like(prices)
    found = jax.lax.fori_loop(
        0, -(-jnp.sum(active < none) // count), examine_next, (prices, zeros, zeros, zeros == 0)
    )
    return _Findings(
        stationary(point, rtol).all(), relative_residuals(point).max(), players, *found
    )


def _by_firm(
    found: _Findings, owners: Labels, prices: Float[Array, "... J"], firms: int
) -> Verdict:
    """Give each firm the result of its player that gains most."""
    xp = inputs.array_module(found, owners, prices)
    player, moved, gain, relative, concave = (
        xp.asarray(field)[..., None, : prices.shape[-1]]
        for field in (found.player, found.prices, found.gain, found.relative_gain, found.concave)
    )
    owned = xp.asarray(owners.index)[..., None, :] == np.arange(firms)[:, None]
    best = xp.where(owned, gain, -1).argmax(axis=-1)[..., None]

    def at_best(values: Any) -> Any:
        return xp.take_along_axis(xp.where(owned, values, 0), best, axis=-1)

    concave = (concave | ~owned).all(axis=-1)
    deviates = owned & (player == at_best(player)) & (gain > 0)
    fields = {
        "stationary": found.stationary,
        "locally_optimal": xp.asarray(found.stationary) & concave.all(axis=-1),
        "deviation_found": deviates.any(axis=(-2, -1)),
        "deviation_gain": at_best(gain)[..., 0],
        "relative_gain": at_best(relative)[..., 0],
        "deviation_prices": xp.where(deviates, moved, xp.asarray(prices)[..., None, :]),
        "concave": concave,
        "residual": found.residual,
    }
    return Verdict(
        **{name: inputs.to_device(value) for name, value in fields.items()}, owners=owners
    )
