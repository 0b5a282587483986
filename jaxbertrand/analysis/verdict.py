"""Whether prices are an equilibrium, as far as conditions and a search can tell."""

import dataclasses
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
from jaxbertrand.solvers.stopping import default_rtol, relative_residuals, stationary
from jaxbertrand.support import inputs
from jaxbertrand.support.compiling import program
from jaxbertrand.support.display import Block, Printable, listing
from jaxbertrand.support.labels import Labels
from jaxbertrand.support.limits import check_dense
from jaxbertrand.support.progress import waiting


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


def _players(market: Market) -> Int[Array, " J"]:
    """A number for whoever sets each price."""
    if market.ownership is None:
        return market.owners.index
    rows = jnp.where(market.available, market.ownership, 0)
    same_firm = accounts.same_group(market.owners.index)
    return jax.lax.map(
        lambda one: jnp.argmax(one[1] & (rows == one[0]).all(axis=1)), (rows, same_firm)
    )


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
    if prices.ndim > 1:
        return jax.lax.map(lambda one: _examine(*one, rtol, width), (market, prices))
    market, prices = jax.lax.stop_gradient((market, jnp.where(market.available, prices, 0)))
    point, players = evaluate(market, prices), _players(market)
    starts_for = _starts(market, point)

    def examine(player: Int[Array, ""], found: _Findings) -> _Findings:
        own = (players == player) & market.available
        problem = problem_of(market, prices, own, width)
        better, value = best_found(problem, starts_for(own)[:, problem.products])
        current = problem.objective(problem.prices)
        gains = value - current > 10 * default_rtol(prices.dtype) * jnp.abs(current)
        gain = jnp.where(gains, value - current, 0)
        relative = jnp.where(gains & (current == 0), jnp.inf, ratio(gain, jnp.abs(current)))
        return dataclasses.replace(
            found,
            prices=jnp.where(own & gains, prices.at[problem.products].set(better), found.prices),
            gain=jnp.where(own, gain, found.gain),
            relative_gain=jnp.where(own, relative, found.relative_gain),
            concave=jnp.where(own, is_concave(problem, point), found.concave),
        )

    zeros, residual = jnp.zeros_like(prices), relative_residuals(point).max()
    found = _Findings(
        stationary(point, rtol).all(), residual, players, prices, zeros, zeros, zeros == 0
    )
    active = jnp.unique(
        jnp.where(market.available, players, prices.size), size=prices.size, fill_value=prices.size
    )
    return jax.lax.fori_loop(
        0, jnp.sum(active < prices.size), lambda k, found: examine(active[k], found), found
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
