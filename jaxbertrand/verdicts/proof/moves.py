"""A player's problem, split into one for each price that it can move."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbertrand.demand.dense import logit
from jaxbertrand.demand.price import LinearPrice, LogIncomePrice, LogPrice
from jaxbertrand.demand.utilities import FactoredUtility
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import dot, matmul

PROOF_RTOL = 1e-6
"""A firm is proved to be at its best if it cannot gain more than this part of its profit."""


class Form(enum.Enum):
    """Odds fall with price x at the rate α / b, where the distance b has this slope in x."""

    LINEAR = 0  # b = 1
    LOG = 1  # b = x
    INCOME = -1  # b = income − x


FORMS: dict[Any, Form] = {LinearPrice: Form.LINEAR, LogPrice: Form.LOG, LogIncomePrice: Form.INCOME}


class Obstacle(enum.IntEnum):
    """An assumption of the bound that a market does not meet."""

    NONE = 0
    PRICE_FORM = 1
    COST_CURVE = 2
    NESTS = 3
    NEGATIVE_WEIGHTS = 4
    PRICE_LOVERS = 5
    CONSUMER_COSTS = 6
    SPENDING = 7
    INFEASIBLE = 8
    FLOAT32 = 9
    SMALL_FIRMS = 10
    GAME = 11


class Bounds(NamedTuple):
    """Results by product. Those of a player stand at each of its products, for one consumer.

    Attributes:
        objective: what the player earns.
        shares, rounding: the units of the product that are sold, and their relative error.
        bound: the most that the player could gain.
        peaks: the price at which the product's part of the bound is highest.
        settled: whether the rest needs no further search.
        prices, gain, concave: as a search gives them, where it is settled.
    """

    objective: Float[Any, "... J"]
    shares: Float[Any, "... J"]
    rounding: Float[Any, "... J"]
    bound: Float[Any, "... J"]
    peaks: Float[Any, "... J"]
    settled: Bool[Any, "... J"]
    prices: Float[Any, "... J"]
    gain: Float[Any, "... J"]
    concave: Bool[Any, "... J"]
    obstacle: Int[Any, "..."]

    @classmethod
    def unknown(cls, prices: Any, obstacle: Obstacle, xp: Any) -> "Bounds":
        def filled(value: Any, dtype: Any = prices.dtype) -> Any:
            return xp.full(prices.shape, value, dtype)

        return cls(
            objective=filled(0),
            shares=filled(0),
            rounding=filled(0),
            bound=filled(np.inf),
            peaks=prices.copy(),
            settled=filled(False, bool),
            prices=prices.copy(),
            gain=filled(0),
            concave=filled(True, bool),
            obstacle=xp.full(prices.shape[:-1], obstacle.value, "int32"),
        )

    def or_if_less(self, other: "Bounds") -> "Bounds":
        """For each player, whichever of two results has the lower bound."""
        less = other.bound < self.bound
        fields = (np.where(less, *pair) for pair in zip(other[:-1], self[:-1], strict=True))
        return Bounds(*fields, np.minimum(self.obstacle, other.obstacle))  # type: ignore[call-arg]


class Moves(NamedTuple):
    """A row for each product. Odds are relative to the draw's total at the current prices.

    Attributes:
        log_odds: those of the product, but for its price.
        chosen: its probability, L.
        profit: what its player earns from the draw, π.
        rest: the probability of all that the player cannot move, 1 − Q.
        part: the product's part of that, θ.
        balance: the free parameter t, which is the same for all of a player's products.
        slope, cost: the player's margin at a price x is `slope * x - cost`.
        price, low, high: the current price, and the range that holds a best response.
        allowed: a gain that is too small to look into.
        rounding: the relative error allowed for in the odds.
        other_side: θ and t for where the draw's total odds rise, if the bound is one-sided. `part`
            and `balance` are then for where they fall.
    """

    log_odds: Float[Any, "... S"]
    alpha: Float[Any, "... S"]
    income: Float[Any, "... #S"]
    weights: Float[Any, "... S"]
    chosen: Float[Any, "... S"]
    profit: Float[Any, "... S"]
    rest: Float[Any, "... S"]
    part: Float[Any, "... S"]
    balance: Float[Any, "... S"]
    slope: Float[Any, "... 1"]
    cost: Float[Any, "... 1"]
    price: Float[Any, "... 1"]
    low: Float[Any, "... 1"]
    high: Float[Any, "... 1"]
    allowed: Float[Any, "... 1"]
    rounding: Float[Any, "... 1"]
    other_side: tuple[Float[Any, "... S"], Float[Any, "... S"]] | None = None

    def take(self, rows: Any) -> "Moves":
        return jax.tree.map(lambda field: field[rows], self)

    def margin(self, x: Any) -> Any:
        return self.slope * x - self.cost

    def odds(self, form: Form, x: Any) -> tuple[Any, Any]:
        """Each draw's odds at the price x, and the rate at which they fall with it."""
        utility, rate = price_terms(form, self.alpha, self.income, x)
        return namespace(utility).exp(self.log_odds + utility), rate

    def rate(self, form: Form) -> Any:
        """That rate at the current price."""
        return price_terms(form, self.alpha, self.income, self.price)[1]

    def mean(self, values: Any) -> Any:
        """The weighted sum over draws."""
        if isinstance(values, np.ndarray):
            return np.vecdot(values, self.weights)[..., None]
        # XLA vectorises a matrix product and what feeds it, but not a sum.
        return dot(values * self.weights, np.ones(values.shape[-1], values.dtype))[..., None]


BY_DRAW = Moves._fields[: Moves._fields.index("slope")]


def namespace(array: Any) -> Any:
    """NumPy or `jax.numpy`, whichever the array belongs to."""
    return array.__array_namespace__()


def price_terms(form: Form, alpha: Any, income: Any, x: Any) -> tuple[Any, Any]:
    xp = namespace(x)
    if form is Form.LINEAR:
        return -alpha * x, alpha
    if form is Form.LOG:
        return -alpha * xp.log(x), alpha / x
    room = xp.where(x < income, income - x, income)
    # This is −log(1 − x / income), and loses no digits either near 0 or near the income.
    loss = xp.sign(x) * xp.log1p(xp.abs(x) / xp.minimum(room, income))
    return xp.where(x < income, -alpha * loss, -np.inf), alpha / room


def form_of(market: Market) -> Form:
    return FORMS[type(market.demand.price)]


def fixed_obstacle(market: Market) -> Obstacle:
    """An obstacle that the market's form shows, whatever its numbers."""
    if type(market.demand.price) not in FORMS:
        return Obstacle.PRICE_FORM
    if market.demand.spending and type(market.demand.price) is not LogPrice:
        return Obstacle.SPENDING
    if market.consumer_costs is not None:
        return Obstacle.CONSUMER_COSTS
    if market.cost_curve is not None:
        return Obstacle.COST_CURVE
    return Obstacle.NONE if market.demand.nests is None else Obstacle.NESTS


class Split(NamedTuple):
    """A market's moves, and for each product whether it has one and what its player earns."""

    moves: Moves
    movable: Bool[Any, "... J"]
    alone: Bool[Any, "... J"]
    objective: Float[Any, "... J"]
    obstacle: Int[Any, "..."]

    def bounds(self, prices: Any, bound: Any, peaks: Any, settled: Any) -> Bounds:
        """The results before any search."""
        moves = self.moves
        return Bounds.unknown(prices, Obstacle.NONE, namespace(prices))._replace(
            objective=self.objective,
            shares=moves.mean(moves.chosen)[..., 0],
            rounding=moves.rounding[..., 0],
            bound=bound,
            peaks=peaks,
            settled=settled,
            obstacle=self.obstacle,
        )


def pooled(values: Float[Any, "... J n"], players: Int[Any, "... J"], count: int) -> Any:
    """For each product, the sum of `values` over its player's products."""
    xp = namespace(values)
    members = (
        np.arange(count, dtype=players.dtype).reshape((1,) * (players.ndim - 1) + (-1, 1))
        == players[..., None, :]
    )
    sums = matmul(members.astype(values.dtype), values)
    if xp is np:  # This copies whole rows, which `take_along_axis` does not.
        return sums[np.arange(len(players))[:, None], players]
    return sums[players]


def split(market: Market, prices: Any, players: Any, count: int, tolerance: float) -> Split:
    """One market in JAX, or a batch in NumPy. `tolerance` is the part of profit that is no gain."""
    xp = namespace(prices)
    demand = market.demand
    form = form_of(market)
    floats = np.finfo(prices.dtype)
    batch = prices.ndim - 1

    def total(values: Any) -> Any:
        return pooled(values, players, count)

    def by_draw(values: Any) -> Any:
        """A scalar, (S,) or (S, J) as (J, S)."""
        values = values.reshape(values.shape + (1,) * (batch + 2 - values.ndim))
        return xp.swapaxes(values, -1, -2)

    available = market.available[..., None]
    weights = by_draw(demand.weights)
    stakes = (
        xp.ones_like(prices)
        if market.ownership is None
        else xp.diagonal(market.ownership, 0, -2, -1)
    )
    slope = xp.where(available, (stakes / (1 + market.tax_rate))[..., None], 1)
    cost = xp.where(available, (stakes * (market.costs + market.unit_tax))[..., None], 0)
    price = xp.where(available, prices[..., None], 1)
    floor = market.min_prices[..., None]
    cap = market.max_prices[..., None]
    movable = available & ((floor < cap) | (price != cap))

    utility = xp.swapaxes(dense_utility(demand.utility), -1, -2)
    reached = available & (weights != 0) & (utility > -np.inf)
    alpha = by_draw(demand.price.alpha)  # type: ignore[attr-defined]
    income = by_draw(getattr(demand.price, "income", xp.ones_like(market.size)))
    faults = xp.any(weights < 0, axis=(-2, -1)), xp.any(reached & (alpha <= 0), axis=(-2, -1))
    codes = np.array([Obstacle.NEGATIVE_WEIGHTS, Obstacle.PRICE_LOVERS, Obstacle.NONE], "int32")
    obstacle = xp.where(faults[0], codes[0], xp.where(faults[1], codes[1], codes[2]))
    alpha = xp.where(alpha > 0, alpha, 2)

    paid, rate = price_terms(form, alpha, income, price)
    utility = xp.where(reached, utility, -np.inf)
    outside = by_draw(demand.outside)
    chosen, nothing, log_sum = logit(utility + paid, outside)
    earned = chosen * (slope * price - cost)
    turnover = xp.where(available, xp.abs(slope * price) + xp.abs(cost), 0)
    if market.ownership is None:
        profit = total(earned)
        worst = total(xp.where(available, xp.minimum(slope * cap - cost, 0), 0))
        largest = xp.minimum(total(turnover), turnover.max(axis=-2, keepdims=True))
    else:
        others = (
            market.ownership * available.mT / xp.where(market.available, stakes, 1)[..., None, :]
        )
        profit = matmul(others, earned)
        margins = xp.where(
            players[..., None] == players[..., None, :],
            (slope * cap - cost).mT,
            others * (slope * price - cost).mT,
        )
        worst = xp.where(available.mT, margins, 0).min(axis=-1, keepdims=True, initial=0)
        largest = (xp.abs(others) * turnover.mT).max(axis=-1, keepdims=True)

    # The difference from 1 would lose digits for a player that has nearly all of a draw.
    own = xp.where(movable, chosen, 0)
    mass = total(own)
    minor = nothing + xp.where(movable & (mass > 0.6), 0, chosen).sum(axis=-2, keepdims=True)
    rest = xp.where(weights == 0, 1, xp.where(mass > 0.6, minor, 1 - mass))
    products = xp.maximum(total(movable.astype(prices.dtype)), 1)
    part = parts_of_rest(own, movable, total)
    balance = start_balance(
        total(part * (slope * price - cost)) - profit, total(part * (slope / rate))
    )

    objective = (profit * weights).sum(axis=-1, keepdims=True)
    low = _lowest_price(form, alpha, income, slope, cost + worst, reached)
    magnitude = xp.abs(utility) + xp.abs(paid) + xp.abs(log_sum)
    magnitude = xp.where(chosen > floats.tiny, magnitude, 0).max(axis=-1, keepdims=True)
    # Rounding in the margin of any product that counts reaches this one through π.
    magnitude += largest / xp.where(turnover > 0, turnover, np.inf)
    alpha, income, weights = (xp.broadcast_to(a, chosen.shape) for a in (alpha, income, weights))
    moves = Moves(
        xp.where(reached, utility - log_sum, -np.inf),
        *(alpha, income, weights),
        *(chosen, profit, rest, part, balance, slope, cost, price),
        xp.minimum(xp.maximum(low, floor), cap),
        cap,
        tolerance * xp.abs(objective) / products / 2,
        floats.eps * (8 * magnitude + 128 + sum(chosen.shape[-2:])),
    )
    return Split(moves, movable[..., 0], products[..., 0] == 1, objective[..., 0], obstacle)


def parts_of_rest(own: Any, movable: Any, total: Callable[[Any], Any]) -> Any:
    """A θ nearly in proportion to the probabilities. `total` adds over those that share R."""
    xp = namespace(own)
    least = np.finfo(own.dtype).tiny ** 0.5
    mass = total(own)
    products = xp.maximum(total(movable.astype(own.dtype)), 1)
    return xp.where(movable, (own + (1e-3 * mass + least) / products) / (1.001 * mass + least), 0)


def start_balance(excess: Any, markup: Any) -> Any:
    """A t that suits both small moves and exit, from m − π and the draw's own markup, 1/α."""
    xp = namespace(excess)
    size = xp.sqrt((excess - markup) ** 2 + 0.7 * markup**2)
    return 1 / xp.where(size > 0, size, 1)


def dense_utility(utility: Any) -> Any:
    if not isinstance(utility, FactoredUtility):
        return utility
    return utility.mean[..., None, :] + matmul(utility.tastes, utility.characteristics.mT)


def _lowest_price(form: Form, alpha: Any, income: Any, slope: Any, cost: Any, reached: Any) -> Any:
    """The price below which profit from every draw rises with price, if π is at least 0."""
    xp = namespace(slope)
    even = cost / slope
    if form is Form.LINEAR:
        best = even + 1 / alpha
    elif form is Form.LOG:
        best = xp.where(alpha > 1, even * alpha / xp.where(alpha > 1, alpha - 1, 1), np.inf)
        best = xp.where(even > 0, best, 0)
    else:
        best = xp.where(income > even, (income + alpha * even) / (1 + alpha), np.inf)
    return xp.where(reached, best, np.inf).min(axis=-1, keepdims=True)
