"""The largest value of each one-dimensional bound, over intervals that span a range of prices."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.backend.compiling import program
from jaxbertrand.backend.native import native_intervals as native
from jaxbertrand.numerics.arrays import dot
from jaxbertrand.verdicts.proof.moves import BY_DRAW, Form, Moves, namespace, start_balance

_LONGEST_STRIDE = 30.0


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


class Task(NamedTuple):
    """Enclosure the prices up or down to `end`, starting with an interval of the length `first`.

    For a product that is `alone`, each interval measures from its own start, which is exact there.
    It is `curved` if B'' is negative at the current price. Profit's Hessian is at most diag(B'').
    """

    moves: Moves
    end: Float[Any, "R 1"]
    first: Float[Any, "R 1"]
    alone: Bool[Any, "R 1"] | None
    curved: Bool[Any, "R 1"]

    @classmethod
    def both_ways(cls, form: Form, moves: Moves, alone: Any) -> tuple["Task", "Task"]:
        xp = namespace(moves.price)
        # The bound over the first interval is about its length squared times B's convex part.
        concave, convex, response = _curvatures(form, moves)
        steep = convex / 8 + 1e-3 * xp.abs(concave)
        first = xp.sqrt(moves.allowed / xp.where(steep > 0, steep, np.inf))
        size = xp.maximum(xp.abs(moves.price), xp.abs(moves.cost / moves.slope))
        first = xp.where(first > 0, first, 1e-3 * xp.where(size > 0, size, 1))
        ends = xp.minimum(moves.low, moves.price), xp.maximum(moves.high, moves.price)
        rest = first, alone, concave + convex < -1e-6 * response
        return cls(moves, ends[0], *rest), cls(moves, ends[1], *rest)

    def start(self) -> Enclosure:
        price = self.moves.price
        zeros = namespace(self.end).zeros_like(self.end)
        return Enclosure(price, zeros + _LONGEST_STRIDE, zeros, price, zeros, self.end == price)


def extend(form: Form, task: Task, enclosure: Enclosure, turns: Any, left: Any) -> Enclosure:
    """Try up to `turns` more intervals in each row, of the `left` that the budget allows."""

    def going(carry: tuple[Any, Enclosure]) -> Any:
        return (carry[0] < turns) & ~carry[1].done.all()

    def advance(carry: tuple[Any, Enclosure]) -> tuple[Any, Enclosure]:
        return carry[0] + 1, _extend(form, task, carry[1], carry[0] + 1 >= left)

    carry = np.int32(0), enclosure
    if not isinstance(enclosure.at, np.ndarray):
        return jax.lax.while_loop(going, advance, carry)[1]
    while going(carry):
        carry = advance(carry)
    return carry[1]


compiled_extend = program(extend, static_argnums=0)


def native_extend(form: Form, task: Task, enclosure: Enclosure, turns: int, left: int) -> Enclosure:
    """`extend` in the native kernel, for NumPy's float64 and a task with no product `alone`."""
    m = task.moves
    by_draw = [getattr(m, name) for name in BY_DRAW]
    limits = np.hstack([m.slope, m.cost, m.price, m.allowed, m.rounding, task.end, task.first])
    found = native.extend(
        (form.value, turns, left),
        [*by_draw, *(m.other_side or ())],
        _QUARTERS,
        limits,
        np.hstack(enclosure),
    )
    return Enclosure(*np.hsplit(found[:, :5], 5), found[:, 5:] > 0)  # type: ignore[call-arg]


def _extend(form: Form, task: Task, enclosure: Enclosure, last: Any) -> Enclosure:
    """Try one more interval. The `last` one takes all that is left, whatever its bound."""
    moves = task.moves
    xp = namespace(enclosure.at)
    near = enclosure.at
    rising = task.end > moves.price
    endless = task.end == np.inf
    length = enclosure.stride * (xp.abs(near - moves.price) + task.first / _LONGEST_STRIDE)
    far = xp.where(rising, xp.minimum(near + length, task.end), xp.maximum(near - length, task.end))
    far = xp.where(last & ~endless, task.end, far)
    offset: Any = 0
    if task.alone is not None:
        moves, offset = _measured_from(form, moves, near, task.alone)
    found = (x + offset for x in _interval(form, moves, near, far, rising))
    within, onward, value = (xp.where(xp.isnan(x), np.inf, x) for x in found)
    if task.alone is not None:
        value = xp.where(task.alone, _measured_from(form, task.moves, far, task.alone)[1], value)

    # Where B is positive, the bound need only be near it.
    known = xp.maximum(enclosure.height, xp.where(value < np.inf, value, 0))
    limit = xp.maximum(xp.maximum(moves.allowed, 1.2 * known), enclosure.bound)
    accepted = ~enclosure.done & ((within <= limit) | last | (enclosure.stride < 1e-4))
    finished = rising & ((onward <= limit) | (last & endless))
    higher = ~enclosure.done & (known > enclosure.height)
    bound = xp.maximum(enclosure.bound, xp.where(finished, xp.maximum(within, onward), within))
    return Enclosure(
        xp.where(accepted, far, near),
        xp.minimum(enclosure.stride * xp.where(accepted, 1.5, 0.2), _LONGEST_STRIDE).astype(
            near.dtype
        ),
        xp.where(accepted, bound, enclosure.bound),
        xp.where(higher, far, enclosure.peak),
        xp.where(higher, value, enclosure.height),
        enclosure.done | (accepted & (finished | (far == task.end) | (bound == np.inf))),
    )


def _measured_from(form: Form, moves: Moves, price: Any, alone: Any) -> tuple[Moves, Any]:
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


def _interval(form: Form, moves: Moves, near: Any, far: Any, rising: Any) -> tuple[Any, Any, Any]:
    """Bounds on B between two prices and above both, and B at the `far` one."""
    xp = namespace(near)
    t = moves.balance
    chosen = moves.chosen
    e0, rate0 = moves.odds(form, near)
    e1, rate1 = moves.odds(form, far)
    n0 = moves.margin(near) - moves.profit
    n1 = moves.margin(far) - moves.profit
    earned = (moves.margin(moves.price) - moves.profit) * chosen
    rest = moves.part * moves.rest
    factor = (1 + 1e-6) / 4 / t

    def term(earning: Any, odds: Any, least: Any = None) -> Any:
        """The convex function whose sum over draws is B, where the odds are at `least` so much."""
        gain = earning - earned
        total = odds + rest
        if moves.other_side is not None:
            return gain + _one_sided(
                moves, gain, odds, xp.minimum(e0, e1) if least is None else least
            )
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
    if form is Form.INCOME:
        odds, excess, rate = (
            xp.where(rising, *pair) for pair in ((e0, e1), (n0, n1), (rate0, rate1))
        )
    upside = moves.slope * odds / rate
    if form is not Form.LINEAR:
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
    if form is Form.INCOME:  # Odds that end in a kink are no such curve.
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
    cap = (1 + 1e-6) / (least + moves.rest) - 1
    ranges = (0, xp.maximum(cap, 0)), (-1, xp.minimum(cap, 0))
    for (part, t), ends in zip(
        [(moves.part, moves.balance), moves.other_side], ranges, strict=True
    ):
        gap = t * gain - odds + moves.chosen
        total = (odds + part * moves.rest) / (1 + 1e-6)
        y = xp.clip(gap / (2 * total), *ends)
        penalty += xp.where(total > 0, y * (gap - y * total) / t, np.inf)
    return penalty


def _curvatures(form: Form, moves: Moves) -> tuple[Any, Any, Any]:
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
