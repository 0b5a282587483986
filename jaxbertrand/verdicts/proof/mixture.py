"""Nests with random tastes, or subnests, as a mixed logit that the bound on gains covers.

If every smallest group has the same ρ, nested logit is logit in utility over 1 − ρ, with a random
effect for each group (Cardell, 1997). Over those effects, a draw's term in the bound is at most
that of two draws who choose within the product's group. docs/proof.md has the argument.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxbertrand.demand.choice import Choices
from jaxbertrand.demand.dense import choices
from jaxbertrand.market.market import Market
from jaxbertrand.support.copies import with_fields
from jaxbertrand.verdicts.proof.moves import (
    BY_DRAW,
    MAJORITY,
    ROUNDED_UP,
    Obstacle,
    PriceForm,
    Subproblems,
    dense_utility,
    parts_of_rest,
    pooled,
    price_terms,
    split,
    start_balance,
    with_trailing_axes,
)


def split_nested(
    form: PriceForm,
    markets: Market,
    prices: Float[np.ndarray, "T J"],
    firms: Int[np.ndarray, "T J"],
    tolerance: float,
) -> tuple[Subproblems, Choices]:
    """As `split`, for a batch of NumPy arrays with no weights on rivals. Each draw comes twice.

    It also gives everyone's choices, for a search.
    """
    demand = markets.demand
    available = markets.available
    count = firms.max() + 1
    nests: Any = demand.nests
    scales = 1 - np.take_along_axis(nests.levels[0].rho, nests.levels[0].index, 1)
    scale = scales[..., None]
    utility = dense_utility(demand.utility)
    problems = split(_rescaled(markets, utility, scale.mT), prices, firms, count, tolerance)
    moves = problems.moves
    movable = problems.movable[..., None]

    paid, rate = price_terms(form, moves.alpha, moves.income, moves.price)
    utility = np.where(moves.log_odds > -np.inf, utility.mT, -np.inf)
    each = (
        choices(utility[t] + scale[t] * paid[t], demand.outside[t], rate[t], _market(nests, t))
        for t in range(len(prices))
    )
    all_choices = jax.tree.map(lambda *a: np.stack(a), *each)
    within = all_choices.within_nest
    margins = moves.margin(moves.price)

    def total(values: np.ndarray, groups: np.ndarray = firms) -> Float[np.ndarray, "T J S"]:
        groups = np.array([np.unique(row, return_inverse=True)[1] for row in groups])
        return pooled(values, groups, groups.max() + 1)

    holdings = [level.index * count + firms for level in nests.levels]
    earned = [
        total(k.conditional * margins, h) for k, h in zip(within.levels, holdings, strict=True)
    ]
    profit = total(all_choices.odds * margins)
    mean = within.leaving * profit
    mean += sum(level.weight * part for level, part in zip(within.levels, earned, strict=True))
    # With the effects given, profit is an average of 0 and of what each smallest group earns.
    spread = np.zeros_like(mean)
    for t, firm in {(t, firms[t, j]) for t, j in np.argwhere(available)}:
        own = (firms[t] == firm) & available[t]
        least = earned[0][t, own].min(0, initial=0)
        most = earned[0][t, own].max(0, initial=0)
        spread[t, own] = np.sqrt(np.abs((most - mean[t, own]) * (mean[t, own] - least)))

    chosen = np.asarray(within.levels[0].conditional)
    inclusive = np.asarray(within.levels[0].inclusive)
    groups = nests.levels[0].index
    own = np.where(movable, chosen, 0)
    mass = total(own, holdings[0])
    # The difference from 1 would lose digits for a firm that has nearly all of a group.
    minor = total(np.where(movable & (mass > MAJORITY), 0, chosen), groups)
    sold = np.where(movable, all_choices.odds, 0) + np.finfo(float).tiny ** 0.5
    excess = total(sold * (margins - mean)) / total(sold)
    markup = total(sold * (moves.slope / rate)) / total(sold)
    objective = (profit * moves.weights).sum(axis=-1, keepdims=True)
    sizes = np.where(
        all_choices.odds > 0, np.abs(all_choices.log_sum[:, None]) + np.abs(inclusive), 0
    )
    rounding = 3 * moves.rounding
    rounding += 32 * np.finfo(float).eps * sizes.max(-1, keepdims=True) / scale
    # A draw who now buys nothing in the group has no weight below, but a price cut may win it.
    in_group = total(all_choices.odds, groups)
    lowest = np.minimum(moves.low, moves.price)
    winnable = utility + price_terms(form, moves.alpha, moves.income, lowest)[0] > -np.inf
    lost = winnable & ~(moves.weights * in_group > np.finfo(float).tiny ** 0.9)
    moves = moves._replace(
        log_odds=(utility - inclusive) / scale,
        weights=moves.weights * in_group / 2,
        chosen=chosen,
        rest=np.where(mass > MAJORITY, minor, 1 - mass),
        part=parts_of_rest(own, movable, lambda values: total(values, holdings[0])),
        balance=start_balance(excess, markup),
        allowed=tolerance * np.abs(objective) / np.maximum(total(movable.astype(float)), 1) / 2,
        rounding=np.where(lost.any(-1, keepdims=True), np.inf, rounding),
    )
    twice = {k: np.tile(getattr(moves, k), 2) for k in BY_DRAW}
    twice["profit"] = np.concatenate([mean + sign * ROUNDED_UP * spread for sign in (-1, 1)], -1)
    least_scale = scales.min(1, where=available, initial=1)
    most_scale = scales.max(1, where=available, initial=0)
    uneven = (problems.obstacle == 0) & (least_scale < most_scale)
    obstacle = np.where(uneven, np.int32(Obstacle.NESTS), problems.obstacle)
    moves = moves._replace(**twice)  # type: ignore[arg-type]
    return problems._replace(
        moves=moves, objective=objective[..., 0], obstacle=obstacle
    ), all_choices


def _market(tree: Any, t: int) -> Any:
    return jax.tree.map(lambda a: a[t], tree)


def _rescaled(markets: Market, utility: np.ndarray, scale: Float[np.ndarray, "T 1 J"]) -> Market:
    """`markets` with utility, price included, divided by `scale`, which is 1 − ρ."""
    price: Any = markets.demand.price
    price = with_fields(price, alpha=with_trailing_axes(price.alpha, 3) / scale)
    demand = with_fields(markets.demand, utility=utility / scale, price=price)
    return with_fields(markets, demand=demand)
