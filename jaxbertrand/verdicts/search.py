"""The general search for deviations, which takes any market and any JAX transformation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.batching import group_size
from jaxbertrand.backend.compiling import program
from jaxbertrand.backend.platforms import Implementations, by_platform
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.games.limits import Multipliers
from jaxbertrand.games.pricing import PricingGame
from jaxbertrand.market.market import Market
from jaxbertrand.market.policies import is_matrix
from jaxbertrand.market.stacking import pad_products
from jaxbertrand.market.stakes import same_group
from jaxbertrand.support import inputs
from jaxbertrand.support.memory import check_dense
from jaxbertrand.verdicts import any_game
from jaxbertrand.verdicts.best_response import BestResponse, best_found, can_fold_rivals, is_concave
from jaxbertrand.verdicts.scan import Screen

SMALLER = "Verify a smaller market, or check stationarity with combined_gradient."
_STARTS = 8
_MOST_PLAYERS = 8


class Given(NamedTuple):
    """The players of the `wanted` products are examined. One of each one's starts is `peaks`."""

    prices: Float[Any, "... J"]
    wanted: Bool[Any, "... J"]
    peaks: Float[Any, "... J"]
    multipliers: Multipliers


def search(market: Market, given: Given) -> "Findings":
    *batch, _, products = market.demand.shape
    width = products
    if inputs.is_concrete(market.owners, market.available):
        index, available = np.atleast_2d(market.owners.index, market.available)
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
    check_dense("verify", (width, width), given.prices.dtype, SMALLER)
    if length == products:
        return _examine(market, given, width)
    padded = jax.tree.map(lambda a: inputs.array_module(a).pad(a, (0, length - products)), given)
    found = _examine(pad_products(market, length), padded, width)
    return jax.tree.map(lambda a: inputs.as_array(a)[:products], found)


class Findings(NamedTuple):
    """Results by product. Those of a player stand at each of its products."""

    prices: Float[Any, "... J"]
    gain: Float[Any, "... J"]
    concave: Bool[Any, "... J"]


def players_of(market: Market) -> Int[Any, "... J"]:
    """A number for whoever sets each price."""
    if market.given_ownership is None:
        return inputs.as_array(market.owners.index)
    return inputs.as_array(_first_alike(market.ownership, market.available, market.owners.index))


@program
def _first_alike(ownership: Array, available: Array, firms: Array) -> Int[Array, "... J"]:
    """For each product, the first one of its firm that has the same row of `ownership`."""
    if firms.ndim > 1:
        return jax.lax.map(lambda one: _first_alike(*one), (ownership, available, firms))
    rows = jnp.where(available[None], ownership, 0)

    def first(row: Array, same_firm: Array) -> Array:
        return jnp.argmax(same_firm & (rows == row[None]).all(axis=1))

    return jax.lax.map(
        lambda one: first(*one),
        (rows, same_group(firms)),
    ).astype(jnp.int32)


@functools.partial(program, static_argnames="width")
def _examine(market: Market, given: Given, width: int) -> Findings:
    """A CPU takes one market, player and start at a time, and an accelerator as many as fit."""
    draws, products = market.demand.shape[-2:]
    cells = draws * max(products, _STARTS * width) + products * width
    players = min(group_size(cells).accelerator, market.owners.count, _MOST_PLAYERS)

    def examine(players: int | None, market: Market, given: Given) -> Findings:
        def one(game: PricingGame, given: Given) -> Findings:
            if game.sets_each_price:
                return _examine_one(game, given, width, players)
            setters = players_of(game.market) if is_matrix(market.given_ownership) else game.players
            return Findings(
                *any_game.examine(game, given.prices, given.wanted, jnp.asarray(setters))
            )

        group = group_size(cells * (players or 1), uneven=True)
        return game_of(market).map(one, given, group=group)

    implementations = Implementations(
        functools.partial(examine, players), functools.partial(examine, None)
    )
    like = Findings(given.prices, given.prices, given.wanted)
    return by_platform(implementations, like, *jax.lax.stop_gradient((market, given)))


def _examine_one(game: PricingGame, given: Given, width: int, at_once: int | None) -> Findings:
    market = game.market
    prices = jnp.where(market.available, given.prices, 0)
    wanted = given.wanted & market.available
    relaxed = game.relaxed(given.multipliers)
    point = relaxed.at(prices)
    players = jnp.asarray(players_of(market))
    screen = Screen.of(relaxed.market, point)

    def examine(player: Int[Array, ""]) -> tuple[Array, ...]:
        own = (players == player) & market.available
        problem = BestResponse.of(game, prices, own, width)
        better, value = best_found(
            problem, screen.starts(prices, given.peaks, own)[:, problem.products], bool(at_once)
        )
        results = (
            value - problem.payoff(problem.prices),
            is_concave(problem, point, given.multipliers),
        )
        return prices.at[problem.products].set(better), *(
            jnp.broadcast_to(x, own.shape) for x in results
        )

    none = prices.size
    count = at_once or 1
    active = jnp.unique(jnp.where(wanted, players, none), size=none + count, fill_value=none)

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
        0, -(-jnp.sum(active < none) // count), examine_next, (prices, zeros, zeros == 0)
    )
    return Findings(*found)
