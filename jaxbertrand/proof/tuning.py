"""Tighten the bound for one player: narrow the range of its prices, and choose t and θ."""

import numpy as np
from jaxtyping import Float

from jaxbertrand.proof.moves import Form, Moves


def tighten(
    form: Form, moves: Moves, missed: Float[np.ndarray, "n M 1"], effort: int
) -> Moves | None:
    """`moves` as `tuned` gives them, and `narrowed` first if only price cuts are in the way."""
    tight = tuned(form, moves, missed, effort)
    if tight is None and tuned(form, moves._replace(low=moves.price), missed, effort):
        return tuned(form, narrowed(form, moves, effort), missed, effort)
    return tight


def narrowed(form: Form, moves: Moves, effort: int) -> Moves:
    """`moves` with `low` raised past prices at which profit rises, whatever the others are."""
    fixed = moves.profit[0] - np.sum(moves.margin(moves.price) * moves.chosen, axis=0)
    places = np.linspace(0, 1, 8 * effort + 1)[:, None, None] ** 2
    for _ in range(0 if form is Form.INCOME else 1 + effort):
        prices = moves.low + np.maximum(moves.price - moves.low, 0) * places
        (odds, rate), margins = moves.odds(form, prices), moves.margin(prices)
        # The other products' odds sum to between 0 and `others`, at margins of at least `least`.
        others, least = odds[0].sum(axis=0), margins[0].min()
        profit = np.minimum.reduce(
            [
                (margins[:-1] * own + least * more + fixed) / (own + more + moves.rest)
                for own in (odds[:-1], odds[1:])
                for more in (0, others)
            ]
        )
        size = np.abs(moves.cost) + np.abs(margins[1:]) + np.abs(moves.profit)
        excess = np.maximum(margins[1:] - profit + 1e-9 * size / moves.rest, 0)
        slopes = moves.slope - excess * (rate[:-1] if form is Form.LOG else rate)
        smallest = (1 - 1e-6) * odds[1:] / (odds[1:] + others + moves.rest)
        chosen = np.where(slopes > 0, smallest, odds[:-1] / (odds[:-1] + moves.rest))
        cleared = np.logical_and.accumulate(moves.mean(slopes * chosen) > 1e-250).sum(axis=0)
        moves = moves._replace(low=np.take_along_axis(prices, cleared[None], 0)[0])
        if not cleared.any():
            break
    return moves


def trial_prices(form: Form, moves: Moves, below: int, above: int) -> Float[np.ndarray, "G M 1"]:
    """Rising prices that span each product's range, closest together near the current one."""
    rate = moves.odds(form, moves.price)[1]
    sold = np.where(np.isfinite(moves.log_odds), rate, np.inf)
    widest = 1 / np.minimum(sold.min(axis=-1, keepdims=True), rate.max(axis=-1, keepdims=True))
    typical = moves.mean(moves.chosen) / moves.mean(moves.chosen * rate)
    least = np.fmin(typical, widest) / 30
    reach = (1000 if form is Form.LOG else 50) * widest / least
    cuts = (moves.low - moves.price) * np.linspace(1, 0.15, below)[:, None, None] ** 2
    rises = least * reach ** np.linspace(0, 1, above)[:, None, None]
    return np.clip(moves.price + np.concatenate([cuts, rises]), moves.low, moves.high)


def tuned(
    form: Form, moves: Moves, missed: Float[np.ndarray, "n M 1"], effort: int
) -> Moves | None:
    """`moves` with t and θ under which B is negative on a grid and at `missed`, or else None.

    B is a linear part, which must be negative, plus a penalty. Multiplicative weights lower the
    largest ratio of the two, since for given weights t and θ each have a closed form. Any
    choice of them is valid, so nothing here needs to be exact.
    """
    prices = trial_prices(form, moves, 5 + effort, 10 + 2 * effort)
    prices = np.concatenate([prices, np.maximum(missed, moves.low)])
    odds = moves.odds(form, prices)[0]
    gains = (moves.margin(prices) - moves.profit) * odds
    gains -= (moves.margin(moves.price) - moves.profit) * moves.chosen
    changes, losses = odds - moves.chosen, moves.allowed - moves.mean(gains)
    if not np.all(losses > 0):
        return None
    t, part, weights = moves.balance[0], moves.part, np.ones_like(losses)
    best, lowest = None, 0.995
    for _ in range(12 * effort**2):
        inverse = 1 / (odds + part * moves.rest)
        squares = (t * gains - changes) ** 2 * inverse
        ratios = moves.mean(squares / (4 * t)) / losses
        if (worst := ratios.max()) < lowest:
            best, lowest = (t, part), worst
        if worst < 0.95 or not np.sum(weights * ratios) < (1 + 0.1 * effort) * weights.sum():
            break
        if (near := ratios.max(axis=(1, 2)) > 0.5).mean() < 0.7:  # The rest can be left.
            odds, gains, changes, losses, weights, inverse, squares, ratios = (
                a[near] for a in (odds, gains, changes, losses, weights, inverse, squares, ratios)
            )
        weights = weights * (ratios / worst) ** 2
        weights = weights / weights.max() + 1e-8
        inverse *= weights / losses
        wanted = part * np.sqrt(np.einsum("gms,gms->ms", inverse, squares)) + 1e-300
        part = np.sqrt(part * wanted / wanted.sum(axis=0)) + 1e-9 * part
        part /= part.sum(axis=0)
        square = np.divide(*(np.einsum("gms,gms->s", inverse * x, x) for x in (changes, gains)))
        t = np.where((square > 0) & (square < np.inf), np.sqrt(square), t)
    if best is None:
        return None
    return moves._replace(balance=np.broadcast_to(best[0], best[1].shape), part=best[1])
