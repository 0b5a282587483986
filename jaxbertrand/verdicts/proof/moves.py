"""A player's problem, split into one for each price that it can move.

The symbols here and in the other files of this package are those of docs/proof.md.
"""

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
MAJORITY = 0.6
"""Above this probability, the rest of a draw is summed directly, and not found as 1 less it."""
ROUNDED_UP = 1 + 1e-6
"""A factor that enlarges a term of the bound by far more than its rounding error."""


class PriceForm(enum.Enum):
    """Odds fall with price x at the rate α / b, where the distance b has this slope in x."""

    LINEAR = 0  # b = 1
    LOG = 1  # b = x
    INCOME = -1  # b = income − x


FORMS: dict[Any, PriceForm] = {
    LinearPrice: PriceForm.LINEAR,
    LogPrice: PriceForm.LOG,
    LogIncomePrice: PriceForm.INCOME,
}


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


class GainBounds(NamedTuple):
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
    def unknown(cls, prices: Any, obstacle: Obstacle, xp: Any) -> "GainBounds":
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

    def or_if_less(self, other: "GainBounds") -> "GainBounds":
        """For each player, whichever of two results has the lower bound."""
        less = other.bound < self.bound
        fields = (np.where(less, *pair) for pair in zip(other[:-1], self[:-1], strict=True))
        return GainBounds(*fields, np.minimum(self.obstacle, other.obstacle))  # type: ignore[call-arg]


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

    def odds(self, form: PriceForm, x: Any) -> tuple[Any, Any]:
        """Each draw's odds at the price x, and the rate at which they fall with it."""
        utility, rate = price_terms(form, self.alpha, self.income, x)
        return namespace(utility).exp(self.log_odds + utility), rate

    def rate(self, form: PriceForm) -> Any:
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


def with_trailing_axes(array: Any, ndim: int) -> Any:
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))


def price_terms(form: PriceForm, alpha: Any, income: Any, x: Any) -> tuple[Any, Any]:
    """The utility of the price x, and the rate at which that falls with x."""
    xp = namespace(x)
    if form is PriceForm.LINEAR:
        return -alpha * x, alpha
    if form is PriceForm.LOG:
        return -alpha * xp.log(x), alpha / x
    room = xp.where(x < income, income - x, income)
    # This is −log(1 − x / income), and loses no digits either near 0 or near the income.
    loss = xp.sign(x) * xp.log1p(xp.abs(x) / xp.minimum(room, income))
    return xp.where(x < income, -alpha * loss, -np.inf), alpha / room


def form_of(market: Market) -> PriceForm:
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


class Subproblems(NamedTuple):
    """A market as one problem for each price.

    Attributes:
        movable: the products whose price is not fixed by its bounds.
        alone: those that are their player's only movable one.
        objective: what each product's player earns.
    """

    moves: Moves
    movable: Bool[Any, "... J"]
    alone: Bool[Any, "... J"]
    objective: Float[Any, "... J"]
    obstacle: Int[Any, "..."]

    def bounds(self, prices: Any, bound: Any, peaks: Any, settled: Any) -> GainBounds:
        """The results before any search."""
        moves = self.moves
        return GainBounds.unknown(prices, Obstacle.NONE, namespace(prices))._replace(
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
    everyone = np.expand_dims(np.arange(count, dtype=players.dtype), tuple(range(players.ndim - 1)))
    members = everyone[..., None] == players[..., None, :]
    sums = matmul(members.astype(values.dtype), values)
    if xp is np:  # This copies whole rows, which `take_along_axis` does not.
        return sums[np.arange(len(players))[:, None], players]
    return sums[players]


def split(market: Market, prices: Any, players: Any, count: int, tolerance: float) -> Subproblems:
    """One market in JAX, or a batch in NumPy. `tolerance` is the part of profit that is no gain."""
    xp = namespace(prices)
    demand = market.demand
    form = form_of(market)
    floats = np.finfo(prices.dtype)

    def total(values: Any) -> Any:
        return pooled(values, players, count)

    def by_draw(values: Any) -> Any:
        """A scalar, (S,) or (S, J) as (J, S)."""
        return xp.swapaxes(with_trailing_axes(values, prices.ndim + 1), -1, -2)

    available = market.available[..., None]
    weights = by_draw(demand.weights)
    ownership = market.ownership
    own_weights = xp.ones_like(prices) if ownership is None else xp.diagonal(ownership, 0, -2, -1)
    slope = xp.where(available, (own_weights / (1 + market.tax_rate))[..., None], 1)
    cost = xp.where(available, (own_weights * (market.costs + market.unit_tax))[..., None], 0)
    price = xp.where(available, prices[..., None], 1)
    floor = market.min_prices[..., None]
    cap = market.max_prices[..., None]
    movable = available & ((floor < cap) | (price != cap))

    utility = xp.swapaxes(dense_utility(demand.utility), -1, -2)
    reached = available & (weights != 0) & (utility > -np.inf)
    alpha = by_draw(demand.price.alpha)  # type: ignore[attr-defined]
    income = by_draw(getattr(demand.price, "income", xp.ones_like(market.size)))
    has_negative_weight = xp.any(weights < 0, axis=(-2, -1))
    has_price_lover = xp.any(reached & (alpha <= 0), axis=(-2, -1))
    obstacle = xp.where(has_price_lover, np.int32(Obstacle.PRICE_LOVERS), np.int32(Obstacle.NONE))
    obstacle = xp.where(has_negative_weight, np.int32(Obstacle.NEGATIVE_WEIGHTS), obstacle)
    alpha = xp.where(alpha > 0, alpha, 2)  # Any value above 1 keeps the unused terms finite.

    paid, rate = price_terms(form, alpha, income, price)
    utility = xp.where(reached, utility, -np.inf)
    outside = by_draw(demand.outside)
    chosen, nothing, log_sum = logit(utility + paid, outside)
    earned = chosen * (slope * price - cost)
    turnover = xp.where(available, xp.abs(slope * price) + xp.abs(cost), 0)
    # `worst` is W of the docs, below which no margin need go, and `largest` is a scale of rounding.
    if ownership is None:
        profit = total(earned)
        worst = total(xp.where(available, xp.minimum(slope * cap - cost, 0), 0))
        largest = xp.minimum(total(turnover), turnover.max(axis=-2, keepdims=True))
    else:
        others = ownership * available.mT / xp.where(market.available, own_weights, 1)[..., None, :]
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
    minor = nothing + xp.where(movable & (mass > MAJORITY), 0, chosen).sum(axis=-2, keepdims=True)
    rest = xp.where(weights == 0, 1, xp.where(mass > MAJORITY, minor, 1 - mass))
    products = xp.maximum(total(movable.astype(prices.dtype)), 1)
    part = parts_of_rest(own, movable, total)
    excess = total(part * (slope * price - cost)) - profit
    balance = start_balance(excess, markup=total(part * (slope / rate)))

    objective = (profit * weights).sum(axis=-1, keepdims=True)
    low = _lowest_price(form, alpha, income, slope, cost + worst, reached)
    magnitude = xp.abs(utility) + xp.abs(paid) + xp.abs(log_sum)
    magnitude = xp.where(chosen > floats.tiny, magnitude, 0).max(axis=-1, keepdims=True)
    # Rounding in the margin of any product that counts reaches this one through π.
    magnitude += largest / xp.where(turnover > 0, turnover, np.inf)
    moves = Moves(
        log_odds=xp.where(reached, utility - log_sum, -np.inf),
        alpha=xp.broadcast_to(alpha, chosen.shape),
        income=xp.broadcast_to(income, chosen.shape),
        weights=xp.broadcast_to(weights, chosen.shape),
        chosen=chosen,
        profit=profit,
        rest=rest,
        part=part,
        balance=balance,
        slope=slope,
        cost=cost,
        price=price,
        low=xp.minimum(xp.maximum(low, floor), cap),
        high=cap,
        allowed=tolerance * xp.abs(objective) / products / 2,
        rounding=floats.eps * (8 * magnitude + 128 + sum(chosen.shape[-2:])),  # See the docs.
    )
    return Subproblems(moves, movable[..., 0], products[..., 0] == 1, objective[..., 0], obstacle)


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


def _lowest_price(
    form: PriceForm, alpha: Any, income: Any, slope: Any, cost: Any, reached: Any
) -> Any:
    """The price below which profit from every draw rises with price, if π is at least 0."""
    xp = namespace(slope)
    even = cost / slope
    if form is PriceForm.LINEAR:
        best = even + 1 / alpha
    elif form is PriceForm.LOG:
        best = xp.where(alpha > 1, even * alpha / xp.where(alpha > 1, alpha - 1, 1), np.inf)
        best = xp.where(even > 0, best, 0)
    else:
        best = xp.where(income > even, (income + alpha * even) / (1 + alpha), np.inf)
    return xp.where(reached, best, np.inf).min(axis=-1, keepdims=True)
