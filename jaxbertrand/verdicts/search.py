"""The general search for deviations, which takes any market and any JAX transformation."""

import functools
import math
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
from jaxbertrand.market.profit_weights import same_group
from jaxbertrand.market.stacking import pad_products
from jaxbertrand.support import inputs
from jaxbertrand.support.memory import check_dense
from jaxbertrand.verdicts import any_game
from jaxbertrand.verdicts.best_response import BestResponse, best_found, can_fold_rivals, is_concave
from jaxbertrand.verdicts.scan import PriceScan

VERIFY_LESS = "Verify a smaller market, or check stationarity with combined_gradient."
_STARTS = 8
_MOST_PLAYERS = 8  # that an accelerator examines at once
_FEW_PRODUCTS = 16
_PADDING_STEP = 32


class SearchTask(NamedTuple):
    """The players of the `wanted` products are examined. One of each one's starts is `peaks`."""

    prices: Float[Any, "... J"]
    wanted: Bool[Any, "... J"]
    peaks: Float[Any, "... J"]
    multipliers: Multipliers


class Deviations(NamedTuple):
    """Each player's best prices, its gain from them, and whether its payoff is concave now.

    They are by product, and those of a player stand at each of its products.
    """

    prices: Float[Any, "... J"]
    gain: Float[Any, "... J"]
    concave: Bool[Any, "... J"]


def search(market: Market, task: SearchTask) -> Deviations:
    """The `width` of a player's problem is the most products that a firm has, if that is known."""
    *batch, _, products = market.demand.shape
    width = products
    if inputs.is_concrete(market.owners, market.available):
        index, available = np.atleast_2d(market.owners.index, market.available)
        width = max(counts.max() for counts in map(np.bincount, index, available))
    # Sizes are rounded up, so that similar markets share one compiled program.
    is_padded = not batch and products > _FEW_PRODUCTS and not market.demand.mesh
    length = _PADDING_STEP * math.ceil(products / _PADDING_STEP) if is_padded else products
    power_of_two = 2 ** math.ceil(math.log2(width))
    width = min(length, max(_FEW_PRODUCTS, power_of_two)) if can_fold_rivals(market) else length
    check_dense("verify", (width, width), task.prices.dtype, VERIFY_LESS)
    if length == products:
        return _examine(market, task, width)
    padded = jax.tree.map(lambda a: inputs.array_module(a).pad(a, (0, length - products)), task)
    deviations = _examine(pad_products(market, length), padded, width)
    return jax.tree.map(lambda a: inputs.as_array(a)[:products], deviations)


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

    return jax.lax.map(lambda one: first(*one), (rows, same_group(firms))).astype(jnp.int32)


@functools.partial(program, static_argnames="width")
def _examine(market: Market, task: SearchTask, width: int) -> Deviations:
    """A CPU takes one market, player and start at a time, and an accelerator as many as fit."""
    draws, products = market.demand.shape[-2:]
    cells = draws * max(products, _STARTS * width) + products * width
    players = min(group_size(cells).accelerator, market.owners.count, _MOST_PLAYERS)

    def examine(players: int | None, market: Market, task: SearchTask) -> Deviations:
        def one(game: PricingGame, task: SearchTask) -> Deviations:
            if game.sets_each_price:
                return _examine_one(game, task, width, players)
            setters = players_of(game.market) if is_matrix(market.given_ownership) else game.players
            results = any_game.examine(game, task.prices, task.wanted, jnp.asarray(setters))
            return Deviations(*results)

        at_once = players or 1
        group = group_size(cells * at_once, uneven=True)
        return game_of(market).map(one, task, group=group)

    implementations = Implementations(
        functools.partial(examine, players), functools.partial(examine, None)
    )
    like = Deviations(task.prices, task.prices, task.wanted)
    return by_platform(implementations, like, *jax.lax.stop_gradient((market, task)))


def _examine_one(
    game: PricingGame, task: SearchTask, width: int, at_once: int | None
) -> Deviations:
    market = game.market
    prices = jnp.where(market.available, task.prices, 0)
    wanted = task.wanted & market.available
    relaxed = game.relaxed(task.multipliers)
    point = relaxed.at(prices)
    players = jnp.asarray(players_of(market))
    scan = PriceScan.of(relaxed, point)

    def examine(player: Int[Array, ""]) -> tuple[Array, ...]:
        own = (players == player) & market.available
        problem = BestResponse.of(game, prices, own, width)
        starts = scan.starts(prices, task.peaks, own)[:, problem.products]
        better, value = best_found(problem, starts, bool(at_once))
        gain = value - problem.payoff(problem.prices)
        concave = is_concave(problem, point, task.multipliers)
        return (
            prices.at[problem.products].set(better),
            jnp.broadcast_to(gain, own.shape),
            jnp.broadcast_to(concave, own.shape),
        )

    nobody = prices.size
    count = at_once or 1
    active = jnp.unique(jnp.where(wanted, players, nobody), size=nobody + count, fill_value=nobody)

    def examine_next(turn: Int[Array, ""], so_far: tuple[Array, ...]) -> tuple[Array, ...]:
        chosen = jax.lax.dynamic_slice_in_dim(active, turn * count, count)
        # Spare places in the last turn repeat its first player.
        chosen = jnp.where(chosen == nobody, chosen[0], chosen)
        results = jax.vmap(examine)(chosen) if at_once else [r[None] for r in examine(chosen[0])]
        own = (chosen[:, None] == players[None]) & market.available[None]
        rows = own.argmax(axis=0)[None]
        return tuple(
            jnp.where(own.any(axis=0), jnp.take_along_axis(new, rows, 0)[0], old)
            for new, old in zip(results, so_far, strict=True)
        )

    turns = (jnp.sum(active < nobody) + count - 1) // count
    unexamined = prices, jnp.zeros_like(prices), jnp.ones(prices.shape, bool)
    return Deviations(*jax.lax.fori_loop(0, turns, examine_next, unexamined))
