"""The largest value of each one-dimensional bound, over intervals that span a range of prices."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.backend.compiling import program
from jaxbertrand.backend.native import native_intervals as native
from jaxbertrand.numerics.arrays import dot
from jaxbertrand.verdicts.proof.moves import (
    BY_DRAW,
    ROUNDED_UP,
    Moves,
    PriceForm,
    namespace,
    start_balance,
)

# The native kernel's intervals.cc has the same numbers.
_LONGEST_STRIDE = 30.0
_SHORTEST_STRIDE = 1e-4
_GROWTH = 1.5
_SHRINKAGE = 0.2
"""The stride is multiplied by the first after an interval is accepted, and otherwise by this."""


def _subdivision() -> Float[np.ndarray, "4 13"]:
    """From a cubic's Bernstein coefficients to those of its four quarters."""
    left = np.array([[8, 4, 2, 1], [0, 4, 4, 3], [0, 0, 2, 3], [0, 0, 0, 1]]) / 8
    halves = left, left[::-1, ::-1]
    return np.unique(np.hstack([a @ b for a in halves for b in halves]), axis=1)


_QUARTERS = _subdivision()


class Enclosure(NamedTuple):
    """How far the intervals reach, and what they have shown.

    Attributes:
        at: the price that they reach.
        stride: the next one's length, over the distance that is covered.
        bound: no price in them has a higher B.
        peak, height: the end of an interval at which B was highest, and B there.
    """

    at: Float[Any, "R 1"]
    stride: Float[Any, "R 1"]
    bound: Float[Any, "R 1"]
    peak: Float[Any, "R 1"]
    height: Float[Any, "R 1"]
    done: Bool[Any, "R 1"]


class PriceRange(NamedTuple):
    """The prices from the current one up or down to `end`, which intervals are to cover.

    `first` is the length of the first interval. For a product that is `alone`, each interval
    measures from its own start, which is exact there.

    A row is `curved` if B'' < 0 at the current price. Profit's Hessian is at most diag(B'').
    """

    moves: Moves
    end: Float[Any, "R 1"]
    first: Float[Any, "R 1"]
    alone: Bool[Any, "R 1"] | None
    curved: Bool[Any, "R 1"]

    @classmethod
    def both_ways(
        cls, form: PriceForm, moves: Moves, alone: Any
    ) -> tuple["PriceRange", "PriceRange"]:
        xp = namespace(moves.price)
        # The bound over the first interval is about its length squared times B's convex part.
        concave, convex, response = _curvatures(form, moves)
        steep = convex / 8 + 1e-3 * xp.abs(concave)
        first = xp.sqrt(moves.allowed / xp.where(steep > 0, steep, np.inf))
        size = xp.maximum(xp.abs(moves.price), xp.abs(moves.cost / moves.slope))
        first = xp.where(first > 0, first, 1e-3 * xp.where(size > 0, size, 1))
        curved = concave + convex < -1e-6 * response
        down = cls(moves, xp.minimum(moves.low, moves.price), first, alone, curved)
        return down, down._replace(end=xp.maximum(moves.high, moves.price))

    def start(self) -> Enclosure:
        price = self.moves.price
        zeros = namespace(self.end).zeros_like(self.end)
        return Enclosure(
            at=price,
            stride=zeros + _LONGEST_STRIDE,
            bound=zeros,
            peak=price,
            height=zeros,
            done=self.end == price,
        )


def extend(
    form: PriceForm, span: PriceRange, enclosure: Enclosure, turns: Any, left: Any
) -> Enclosure:
    """Try up to `turns` more intervals in each row, of the `left` that the budget allows."""

    def going(carry: tuple[Any, Enclosure]) -> Any:
        turn, enclosure = carry
        return (turn < turns) & ~enclosure.done.all()

    def advance(carry: tuple[Any, Enclosure]) -> tuple[Any, Enclosure]:
        turn, enclosure = carry
        return turn + 1, _extend(form, span, enclosure, last=turn + 1 >= left)

    carry = np.int32(0), enclosure
    if not isinstance(enclosure.at, np.ndarray):
        return jax.lax.while_loop(going, advance, carry)[1]
    while going(carry):
        carry = advance(carry)
    return carry[1]


compiled_extend = program(extend, static_argnums=0)


def native_extend(
    form: PriceForm, span: PriceRange, enclosure: Enclosure, turns: int, left: int
) -> Enclosure:
    """`extend` in the native kernel, for NumPy's float64 and a task with no product `alone`."""
    m = span.moves
    by_draw = [getattr(m, name) for name in BY_DRAW]
    limits = np.hstack([m.slope, m.cost, m.price, m.allowed, m.rounding, span.end, span.first])
    columns = native.extend(
        (form.value, turns, left),
        [*by_draw, *(m.other_side or ())],
        _QUARTERS,
        limits,
        np.hstack(enclosure),
    )
    return Enclosure(*np.hsplit(columns[:, :5], 5), columns[:, 5:] > 0)  # type: ignore[call-arg]


def _extend(form: PriceForm, span: PriceRange, enclosure: Enclosure, last: Any) -> Enclosure:
    """Try one more interval. The `last` one takes all that is left, whatever its bound."""
    moves = span.moves
    xp = namespace(enclosure.at)
    near = enclosure.at
    rising = span.end > moves.price
    endless = span.end == np.inf
    length = enclosure.stride * (xp.abs(near - moves.price) + span.first / _LONGEST_STRIDE)
    far = xp.where(rising, xp.minimum(near + length, span.end), xp.maximum(near - length, span.end))
    far = xp.where(last & ~endless, span.end, far)
    offset: Any = 0
    if span.alone is not None:
        moves, offset = _measured_from(form, moves, near, span.alone)
    bounds = (x + offset for x in _interval(form, moves, near, far, rising))
    within, onward, value = (xp.where(xp.isnan(x), np.inf, x) for x in bounds)
    if span.alone is not None:
        value = xp.where(span.alone, _measured_from(form, span.moves, far, span.alone)[1], value)

    # Where B is positive, the bound need only be near it.
    known = xp.maximum(enclosure.height, xp.where(value < np.inf, value, 0))
    limit = xp.maximum(xp.maximum(moves.allowed, 1.2 * known), enclosure.bound)
    accepted = ~enclosure.done & ((within <= limit) | last | (enclosure.stride < _SHORTEST_STRIDE))
    finished = rising & ((onward <= limit) | (last & endless))
    higher = ~enclosure.done & (known > enclosure.height)
    bound = xp.maximum(enclosure.bound, xp.where(finished, xp.maximum(within, onward), within))
    stride = enclosure.stride * xp.where(accepted, _GROWTH, _SHRINKAGE)
    return Enclosure(
        at=xp.where(accepted, far, near),
        stride=xp.minimum(stride, _LONGEST_STRIDE).astype(near.dtype),
        bound=xp.where(accepted, bound, enclosure.bound),
        peak=xp.where(higher, far, enclosure.peak),
        height=xp.where(higher, value, enclosure.height),
        done=enclosure.done | (accepted & (finished | (far == span.end) | (bound == np.inf))),
    )


def _measured_from(form: PriceForm, moves: Moves, price: Any, alone: Any) -> tuple[Moves, Any]:
    """The moves of a player that has gone to `price`, and what it gained by that."""
    xp = namespace(price)
    price = xp.where(alone, price, moves.price)
    odds, rate = moves.odds(form, price)
    total = xp.where(alone, odds + moves.rest, 1)
    change = (moves.margin(price) - moves.profit) * odds
    change -= (moves.margin(moves.price) - moves.profit) * moves.chosen
    gain = xp.where(alone, change / total, 0)
    balance = start_balance(moves.margin(price) - moves.profit - gain, moves.slope / rate)
    moved = moves._replace(
        log_odds=moves.log_odds - xp.log(total),
        chosen=odds / total,
        profit=moves.profit + gain,
        rest=moves.rest / total,
        balance=xp.where(alone, balance, moves.balance),
        price=price,
    )
    size = xp.abs(moves.slope * price) + xp.abs(moves.slope * moves.price) + xp.abs(moves.cost)
    room = moves.rounding * (size + xp.abs(moves.profit)) * (odds + moves.chosen) / total
    return moved, moves.mean(xp.where(alone, gain + room, 0))


def _interval(
    form: PriceForm, moves: Moves, near: Any, far: Any, rising: Any
) -> tuple[Any, Any, Any]:
    """Bounds on B between two prices and above both, and B at the `far` one.

    The odds e, the margin less the draw's profit n, and the rate at which the odds fall end in 0
    at the `near` price and in 1 at the `far` one.
    """
    xp = namespace(near)
    t = moves.balance
    chosen = moves.chosen
    e0, rate0 = moves.odds(form, near)
    e1, rate1 = moves.odds(form, far)
    n0 = moves.margin(near) - moves.profit
    n1 = moves.margin(far) - moves.profit
    earned = (moves.margin(moves.price) - moves.profit) * chosen
    rest = moves.part * moves.rest
    factor = ROUNDED_UP / 4 / t

    def term(earning: Any, odds: Any, least: Any = None) -> Any:
        """The convex function whose sum over draws is B, where the odds are at `least` so much."""
        gain = earning - earned
        total = odds + rest
        if moves.other_side is not None:
            least = xp.minimum(e0, e1) if least is None else least
            return gain + _one_sided(moves, gain, odds, least)
        square = factor * (t * gain - odds + chosen) ** 2
        return xp.where(total > 0, gain + square / xp.where(total > 0, total, 1), np.inf)

    # The odds are a quadratic Bézier curve whose middle point lies between these two.
    middles = e0 * (1 - (far - near) / 2 * rate0), e1 * (1 + (far - near) / 2 * rate1)
    terms = [
        term(n0 * e0, e0),
        xp.maximum(*(term((2 * n0 * c + n1 * e0) / 3, (e0 + 2 * c) / 3) for c in middles)),
        xp.maximum(*(term((2 * n1 * c + n0 * e1) / 3, (e1 + 2 * c) / 3) for c in middles)),
        term(n1 * e1, e1),
    ]
    value = moves.mean(terms[3] if moves.other_side is None else term(n1 * e1, e1, e1))

    # From one of the prices on, the odds only fall, and what they earn stays in a range.
    odds = e1
    excess = n1
    rate = rate1
    if form is PriceForm.INCOME:
        odds = xp.where(rising, e0, e1)
        excess = xp.where(rising, n0, n1)
        rate = xp.where(rising, rate0, rate1)
    upside = moves.slope * odds / rate
    if form is not PriceForm.LINEAR:
        decay = 1 - form.value / moves.alpha
        upside = xp.where(
            (decay > 0) | (moves.log_odds == -np.inf),
            upside / xp.where(decay > 0, decay, 1),
            np.inf,
        )
    highest = xp.maximum(excess, 0) * odds + upside
    lowest = xp.minimum(excess, 0) * odds
    if moves.other_side is None:
        widest = xp.maximum(t * (highest - earned) + chosen, odds - chosen - t * (lowest - earned))
        onward = highest - earned + factor * widest**2 / xp.where(rest > 0, rest, np.nan)
    else:  # Such a term never falls as more is earned.
        onward = xp.maximum(term(highest, 0 * odds, 0), term(highest, odds, 0))
    if form is PriceForm.INCOME:  # Odds that end in a kink are no such curve.
        kinked = (moves.alpha < 2) & ((near < moves.income) != (far < moves.income))
        terms = [xp.where(kinked, onward, term) for term in terms]

    size = moves.slope * xp.maximum(xp.abs(near), xp.abs(far)) + xp.abs(moves.cost)
    current = moves.slope * xp.abs(moves.price) + xp.abs(moves.cost)
    most = xp.maximum(e0, e1)
    magnitude = size * most + current * chosen + xp.abs(moves.profit) * (most + chosen)
    room = moves.rounding * moves.mean(magnitude / xp.minimum(xp.minimum(e0, e1) + moves.rest, 1))
    room += np.finfo(near.dtype).tiny ** 0.98 * size
    coefficients = xp.concat([moves.mean(term) for term in terms], axis=-1)
    within = (np.matmul if xp is np else dot)(coefficients, _QUARTERS.astype(near.dtype))
    return within.max(axis=-1, keepdims=True) + room, moves.mean(onward) + room, value


def _one_sided(moves: Moves, gain: Any, odds: Any, least: Any) -> Any:
    """What B adds to the `gain`: for each sign of y, the most of y (t g − δ − y d) / t."""
    assert moves.other_side is not None
    xp = namespace(odds)
    penalty = 0
    cap = ROUNDED_UP / (least + moves.rest) - 1
    ranges = (0, xp.maximum(cap, 0)), (-1, xp.minimum(cap, 0))
    sides = (moves.part, moves.balance), moves.other_side
    for (part, t), ends in zip(sides, ranges, strict=True):
        gap = t * gain - odds + moves.chosen
        total = (odds + part * moves.rest) / ROUNDED_UP
        y = xp.clip(gap / (2 * total), *ends)
        penalty += xp.where(total > 0, y * (gap - y * total) / t, np.inf)
    return penalty


def _curvatures(form: PriceForm, moves: Moves) -> tuple[Any, Any, Any]:
    """The second derivatives of B's linear part and of its square, and a scale for them."""
    xp = namespace(moves.price)
    chosen = moves.chosen
    rate = moves.rate(form)
    losing = (moves.margin(moves.price) - moves.profit) * rate
    leaving = chosen * rate
    linear = leaving * (losing * (1 + form.value / moves.alpha) - 2 * moves.slope)

    def square(part: Any, t: Any) -> Any:
        """With the sign of what is squared, as the price rises."""
        gap = t * (moves.slope - losing) * chosen + leaving
        total = xp.maximum(chosen + part * moves.rest, np.finfo(t.dtype).tiny)
        return gap * xp.abs(gap) / (2 * t) / total

    first = square(moves.part, moves.balance)
    convex = moves.mean(xp.abs(first))
    if moves.other_side is not None:
        second = square(*moves.other_side)
        ways = (xp.maximum(way * first, 0) - xp.minimum(way * second, 0) for way in (1, -1))
        convex = xp.maximum(*map(moves.mean, ways))
    return moves.mean(linear), convex, moves.slope * moves.mean(leaving)
