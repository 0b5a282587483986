"""Consumer surplus and compensating variation, valid with income effects."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbertrand.backend.compiling import program
from jaxbertrand.demand.blocks import map_draws
from jaxbertrand.demand.choice import (
    Choices,
    ChoiceSet,
    choice_set,
    choose,
    inclusive_value,
    price_utility,
)
from jaxbertrand.demand.mixed_logit import MixedLogit, aligned_price
from jaxbertrand.demand.part_worths import has_kinks, kinks_of
from jaxbertrand.demand.price import LinearPrice
from jaxbertrand.market.calling import over_batch, parse_prices
from jaxbertrand.market.market import Market
from jaxbertrand.market.price_lovers import report_traced_price_lovers, warn_about_unchecked_demand
from jaxbertrand.measures.consumers import (
    has_closed_form,
    has_income_effects,
    has_marginal_utility,
    other_consumers,
)
from jaxbertrand.numerics.arrays import ratio
from jaxbertrand.numerics.quadrature import integrate_falling, integrate_pieces
from jaxbertrand.support.inputs import array_module, check_count, is_concrete, to_device, warn

_AMPLE_UTILITY = 20
"""An option with so much more utility than all others is all but sure to be chosen."""


def consumer_surplus(market: Market, prices: ArrayLike, *, by_consumer: bool = False) -> Array:
    """What consumers would pay, on average, for access to the market, times `size`.

    It is ∫ (1 − P₀(p + t)) dt over t ≥ 0, where P₀ is the chance of not buying when every price is
    raised by t. For linear price that is the log-sum over α, which with no outside good is taken
    relative to a utility of 0. Other forms use quadrature; the log-sum is wrong for them. Under
    `spending`, every price is raised by the factor exp(t), and `LogPrice` has the log-sum.

    With `by_consumer`, the result is (S,): each draw's surplus, without weights or size.

    Args:
        by_consumer: whether to give each draw's own value, without weights or size.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.consumer_surplus(market, prices), 3))
        0.404
    """
    values = _money_values(market, parse_prices(market, prices), market.demand.outside)
    return _total(market, values, by_consumer)


def compensating_variation(
    before: Market,
    prices_before: ArrayLike,
    after: Market,
    prices_after: ArrayLike,
    *,
    by_consumer: bool = False,
    cells: int = 256,
) -> Array:
    """That of two markets or batches, as the public function of this name describes it."""
    check_count("cells", cells)
    unlike = other_consumers(before, after, weighted=not by_consumer)
    old = parse_prices(before, prices_before, "prices_before")
    new = parse_prices(after, prices_after, "prices_after")
    if has_income_effects(before.demand):
        needed = _with_income_effects(before, old, after, new, cells)
    else:
        worth_before = _money_values(before, old, before.demand.outside)
        worth_after = _money_values(after, new, before.demand.outside)
        xp = array_module(worth_before, worth_after)
        with np.errstate(invalid="ignore"):
            needed = xp.subtract(worth_before, worth_after)
        if before.demand.spending:  # The fall in surplus is then the log of a price index.
            needed = xp.where(has_marginal_utility(before), xp.expm1(needed), needed)
    needed = array_module(needed, unlike).where(unlike, np.nan, needed)
    needed = _total(before, needed, by_consumer)
    if is_concrete(needed, before, after):
        _warn_about_totals(before, after, np.asarray(needed), by_consumer)
    return needed


def _warn_about_totals(before: Market, after: Market, needed: np.ndarray, by_draw: bool) -> None:
    if not by_draw and np.any((np.asarray(before.size) != np.asarray(after.size)) & (needed != 0)):
        warn(
            "before and after differ in size. The change in welfare is totalled over the consumers "
            "of before; give both the same size to count another number."
        )
    if np.isnan(needed).any() and not np.isnan(jax.tree.leaves(after.demand.utility)[0]).any():
        warn(
            "Compensating variation is NaN where surplus is infinite on both sides: demand falls "
            "too slowly with price, or there is no outside good."
        )


def _total(market: Market, values: Float[Any, "... S"], by_consumer: bool) -> Array:
    warn_about_unchecked_demand(market)
    report_traced_price_lovers(market)
    if not by_consumer:
        xp = array_module(market.size, market.demand.weights, values)
        weights = xp.asarray(market.demand.weights)
        size = xp.asarray(market.size)
        # A draw with no weight adds nothing, though a finite value is the slope in its weight.
        ignored = (weights == 0) & ~xp.isfinite(values)
        with np.errstate(invalid="ignore"):
            values = size * (weights * xp.where(ignored, 0, values)).sum(axis=-1)
    return to_device(values)


@program
def _money_values(
    market: Market, prices: Float[Array, "... J"], outside: Float[Array, "... S"]
) -> Float[Array, "... S"]:
    """What the market is worth to each draw.

    It is measured from the utility `outside`, or from 0 where that is −∞, if the draw has one
    marginal utility of money. Otherwise it is measured from not buying.
    """
    if prices.ndim > 1:
        return over_batch(_money_values, market, prices, outside)
    demand = market.demand
    on_sale = choice_set(market.demand, prices, market.available)

    def by_quadrature() -> Float[Array, " S"]:
        return map_draws(
            lambda block: _willingness_to_pay(block, on_sale.prices, on_sale.sold), demand
        )

    if not has_closed_form(demand):
        return by_quadrature()
    # The outside good joins last, so that a tiny surplus keeps its digits.
    inside = map_draws(lambda block: inclusive_value(block, on_sale), demand)
    baseline = jnp.where(outside == -jnp.inf, 0, outside)
    gain = jnp.logaddexp(inside - baseline, demand.outside - baseline)
    if (alpha := demand.price.alpha).ndim < 2:  # type: ignore[attr-defined]
        return gain / alpha
    alpha = jnp.broadcast_to(alpha, (len(alpha), prices.size))
    exact = gain / alpha[:, market.available.argmax()]
    return jnp.where(has_marginal_utility(market), exact, by_quadrature())


def _choose(block: MixedLogit, utility: Float[Array, "J S"], sold: Bool[Array, " J"]) -> Choices:
    """Choices at total utilities, price included. Every draw counts, whatever its weight."""
    free = LinearPrice(jnp.zeros((), block.dtype))
    parts = (utility.T, free, jnp.ones_like(block.weights))
    block = eqx.tree_at(lambda d: (d.utility, d.price, d.weights), block, parts)
    return choose(block, ChoiceSet(jnp.zeros(sold.shape, block.dtype), sold, jnp.zeros_like(sold)))


def _willingness_to_pay(
    block: MixedLogit, prices: Float[Array, " J"], sold: Bool[Array, " J"]
) -> Float[Array, " S"]:
    utility = block.utility.T
    prices = prices[:, None]

    def buying(surcharge: Float[Array, " S"]) -> Float[Array, " S"]:
        raised = prices + surcharge[None]
        if block.spending:
            no_overflow = np.log(np.finfo(prices.dtype).max) / 2
            raised = prices * jnp.exp(jnp.minimum(surcharge[None], no_overflow))
        total = utility + price_utility(block, raised)[0]
        return _choose(block, total, sold).probabilities.sum(axis=0)

    reservation = aligned_price(block).reservation_price()
    room = jnp.inf if reservation is None else reservation - prices
    if block.spending and reservation is not None:
        room = jnp.log(reservation / prices)
    end = jnp.where(sold[:, None] & (utility != -jnp.inf), room, 0).max(axis=0, initial=0)
    slopes = jnp.where(sold[:, None], jnp.abs(price_utility(block, prices)[1]), 0)
    slopes *= prices if block.spending else 1
    scale = ratio(sold.sum(dtype=slopes.dtype), slopes.sum(axis=0)) + jnp.zeros_like(end)
    scale = jnp.where(scale > 0, scale, 1)
    if not has_kinks(block.price):
        return integrate_falling(buying, scale, end)
    # These surcharges take some price to a kink.
    kinks = kinks_of(block.price)[None]
    breaks = jnp.log(jnp.maximum(kinks / prices, 1)) if block.spending else kinks - prices
    breaks = jnp.sort(jnp.where(sold[:, None], jnp.maximum(breaks, 0), 0).ravel())
    breaks = jax.lax.stop_gradient(breaks)
    beyond = integrate_falling(lambda further: buying(breaks[-1] + further), scale, end)
    return integrate_pieces(lambda t: buying(t[None]), breaks) + beyond


@functools.partial(program, static_argnums=4)
def _with_income_effects(
    before: Market,
    old: Float[Array, "... J"],
    after: Market,
    new: Float[Array, "... J"],
    cells: int,
) -> Float[Array, "... S"]:
    if old.ndim > 1:
        return over_batch(lambda *one: _with_income_effects(*one, cells), before, old, after, new)

    def block_variation(first: Any, second: Any) -> Float[Array, " S"]:
        spent = price_utility(first, jnp.where(before.available, old, 0)[:, None])[0]
        was = jnp.where(before.available[:, None], first.utility.T + spent, -jnp.inf)
        # Each side's utility is measured from α log(income), and the two must share that origin.
        richer = jnp.atleast_2d(
            first.price.alpha * jnp.log(first.price.income / second.price.income)
        )
        base_utility = jnp.where(after.available[:, None], second.utility.T, -jnp.inf)
        return _income_needed(
            second,
            jnp.concatenate([was, first.outside[None]]) + richer,
            jnp.concatenate([base_utility, second.outside[None]]),
            jnp.append(jnp.where(after.available, new, 0), 0),
            cells,
        )

    return map_draws(block_variation, before.demand, after.demand)


def _income_needed(
    block: MixedLogit,
    was: Float[Array, "J+1 S"],
    base_utility: Float[Array, "J+1 S"],
    prices: Float[Array, " J+1"],
    cells: int,
) -> Float[Array, " S"]:
    """The mean of the transfer T that restores utility. The last option is the outside good.

    Give each option the better of its old utility and its new one after a transfer t. Then T > t
    for exactly those who choose an option that was better before (Dagsvik and Karlström, 2005).
    `was` is the old utility, and `base_utility` the new one apart from price.
    """
    alpha, income = map(jnp.atleast_2d, (block.price.alpha, block.price.income))  # type: ignore[attr-defined]
    prices = prices[:, None]
    had = was != -jnp.inf
    has = base_utility != -jnp.inf

    def transfer_to_reach(utility: Array) -> Float[Array, "J+1 S"]:
        gap = jnp.where(has & (utility != -jnp.inf), utility - base_utility, 0)
        return prices + income * jnp.where(utility == -jnp.inf, -1, jnp.expm1(gap / alpha))

    # Where each option breaks even. One that is gone never does, but `enough` all but makes up
    # for it.
    ample = was.max(axis=0, keepdims=True) + _AMPLE_UTILITY
    enough = jnp.where(has, transfer_to_reach(ample), jnp.inf).min(axis=0, keepdims=True)
    lost = enough == jnp.inf
    enough = jax.lax.stop_gradient(jnp.where(lost, 0, enough))
    even = jnp.where(has, transfer_to_reach(was), enough)
    fixed = jax.lax.stop_gradient(even)
    low = jnp.minimum(jnp.where(has, fixed, jnp.inf).min(axis=0, keepdims=True), enough)
    high = jnp.clip(jnp.where(had, fixed, -jnp.inf).max(axis=0, keepdims=True), low, enough)
    # Cells are even near 0 and grow in proportion to the transfer beyond the scale of utility.
    unit = jax.lax.stop_gradient(income / alpha / 4)
    first = jnp.arcsinh(low / unit) - 1e-3
    last = jnp.arcsinh(high / unit) + 1e-3

    def edge(cell: Array) -> Float[Array, "1 S"]:
        return unit * jnp.sinh(first + (last - first) * cell / cells)

    @jax.checkpoint
    def add(total: Array, cell: Array) -> tuple[Array, None]:
        left = edge(cell)
        right = edge(cell + 1)
        now = base_utility + price_utility(block, prices - (left + right) / 2)[0]
        best = jnp.where(now > was, now, was)
        everything = jnp.ones(len(best) - 1, bool)
        choices = _choose(eqx.tree_at(lambda d: d.outside, block, best[-1]), best[:-1], everything)
        inside = choices.probabilities
        chosen = jnp.concatenate([inside, 1 - inside.sum(axis=0, keepdims=True)])
        width = jnp.where(had, jnp.clip(even, left, right) - left, 0)
        return total + jnp.sum(chosen * width, axis=0, keepdims=True), None

    mean = jax.lax.scan(add, unit * jnp.sinh(first), jnp.arange(cells, dtype=was.dtype))[0]
    return jnp.where(had.any(axis=0), jnp.where(lost, jnp.inf, mean)[0], 0)
