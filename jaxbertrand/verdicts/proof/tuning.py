"""Tighten the bound for one player: narrow the range of its prices, and choose t and θ."""

import numpy as np
from jaxtyping import Float

from jaxbertrand.verdicts.proof.moves import Form, Moves, price_terms


def tighten(
    form: Form, moves: Moves, missed: Float[np.ndarray, "n M 1"], effort: int
) -> Moves | None:
    """`moves` as `tuned` gives them, and `narrowed` first if only price cuts are in the way."""
    tight, hopeless = tuned(form, moves, missed, effort)
    if tight or hopeless or not tuned(form, moves._replace(low=moves.price), missed, effort)[0]:
        return tight
    return tuned(form, narrowed(form, moves, effort), missed, effort)[0]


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
    rate = moves.rate(form)
    sold = np.where(np.isfinite(moves.log_odds), rate, np.inf)
    widest = 1 / np.minimum(sold.min(axis=-1, keepdims=True), rate.max(axis=-1, keepdims=True))
    typical = moves.mean(moves.chosen) / moves.mean(moves.chosen * rate)
    least = np.fmin(typical, widest) / 30
    reach = (1000 if form is Form.LOG else 50) * widest / least
    cuts = (moves.low - moves.price) * np.linspace(1, 0.15, below)[:, None, None] ** 2
    rises = least * reach ** np.linspace(0, 1, above)[:, None, None]
    return np.clip(moves.price + np.concatenate([cuts, rises]), moves.low, moves.high)


def odds_and_gains(
    form: Form, moves: Moves, prices: Float[np.ndarray, "G M 1"]
) -> tuple[Float[np.ndarray, "G M S"], Float[np.ndarray, "G M S"]]:
    """e and g on a grid, for a screen and not for a bound. Odds that are negligible beside the
    product's share are rounded up, since underflow is many times slower."""
    odds = price_terms(form, moves.alpha, moves.income, prices)[0]
    odds += moves.log_odds
    np.exp(np.maximum(odds, np.log(moves.mean(moves.chosen)) - 100, out=odds), out=odds)
    gains = moves.margin(prices) - moves.profit
    gains *= odds
    gains -= (moves.margin(moves.price) - moves.profit) * moves.chosen
    return odds, gains


def tuned(
    form: Form, moves: Moves, missed: Float[np.ndarray, "n M 1"], effort: int
) -> tuple[Moves | None, bool]:
    """`moves` with t and θ under which B is negative on a grid and at `missed`, or else None. Also
    whether price rises alone rule that out.

    B is a linear part, which must be negative, plus a penalty. Multiplicative weights lower the
    largest ratio of the two, since for given weights t and θ each have a closed form. Any
    choice of them is valid, so nothing here needs to be exact.
    """
    prices = trial_prices(form, moves, 5 + effort, 10 + 2 * effort)
    prices = np.concatenate([prices, np.maximum(missed, moves.low)])
    (odds, gains), rises = odds_and_gains(form, moves, prices), prices > moves.price
    losses = moves.allowed - moves.mean(gains)
    if not np.all(losses > 0):
        return None, not np.all(losses[rises] > 0)
    # From here on t is relative to its first value, so nothing has units, and float32 will do.
    unit, part, weights = moves.balance[0], moves.part, np.ones_like(losses)
    gains *= unit
    odds, gains, falls = map(_single, (odds, gains, moves.chosen - odds))
    penalties = moves.weights[0] / (4 * unit)
    losses, penalties = losses / penalties.sum(), penalties / penalties.sum()
    t, scratch = np.ones(unit.shape, odds.dtype), np.empty((2, *odds.shape), odds.dtype)
    best, lowest = None, 0.995
    for _ in range(12 * effort**2):
        inverse, squares = scratch[:, : len(odds)]
        np.divide(1, np.add(odds, _single(part * moves.rest), out=inverse), out=inverse)
        np.add(np.multiply(t, gains, out=squares), falls, out=squares)
        squares *= squares
        squares *= inverse
        ratios = (squares @ (penalties / t).astype(t.dtype))[..., None] / losses
        if (worst := ratios.max()) < lowest:
            best, lowest = (t * unit, part), worst
        excess = weights * (ratios - 1 - 0.1 * effort)
        hopeless = excess[rises].sum() > 0
        if worst < 0.95 or not excess.sum() < 0:
            break
        weights = weights * (ratios / worst) ** 2
        weights = weights / weights.max() + 1e-8
        if (near := ratios.max(axis=(1, 2)) > 0.5).mean() < 0.7:  # The rest can be left.
            odds, gains, falls, losses, rises, weights, inverse, squares = (
                a[near] for a in (odds, gains, falls, losses, rises, weights, inverse, squares)
            )
        inverse *= _single(weights / losses / np.max(weights / losses))
        wanted = part * np.sqrt(np.einsum("gms,gms->ms", inverse, squares)) + 1e-300
        part = np.sqrt(part * wanted / wanted.sum(axis=0)) + 1e-6 * moves.part
        part /= part.sum(axis=0)
        weighted = (
            np.einsum("gms,gms->s", np.multiply(inverse, x, out=squares), x) for x in (falls, gains)
        )
        square = np.divide(*weighted)
        t = np.where((square > 0) & (square < np.inf), np.sqrt(square), t)
    if best is None:
        return None, hopeless
    return moves._replace(balance=np.broadcast_to(best[0], best[1].shape), part=best[1]), False


def _single(values: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """`values` in float32, kept from being so near 0 that their squares underflow."""
    return np.add(values, 1e-14, dtype="float32")
