"""Nested logit with one draw, where a firm's problem splits by nest and has a known maximum."""

import numpy as np
from jaxtyping import Float, Int

from jaxbertrand.demand.price import LinearPrice
from jaxbertrand.market.market import Market
from jaxbertrand.verdicts.proof.moves import GainBounds, Obstacle, dense_utility, fixed_obstacle

_BISECTIONS = 100


def covers(market: Market) -> bool:
    """Whether the market has the form that `nested_bounds` needs."""
    demand = market.demand
    return (
        fixed_obstacle(market) is Obstacle.NESTS
        and type(demand.price) is LinearPrice
        and demand.shape[-2] == 1
        and demand.nests is not None
        and demand.nests.inner is None
        and market.given_ownership is None
    )


def nested_bounds(
    markets: Market,
    prices: Float[np.ndarray, "T J"],
    firms: Int[np.ndarray, "T J"],
    tolerance: float,
) -> GainBounds:
    """The bounds for a batch of NumPy arrays in float64.

    Bounds on prices are ignored, which is safe.
    """
    demand = markets.demand
    nests = markets.demand.nests
    rows = np.arange(len(prices))[:, None]
    assert nests is not None
    utility = dense_utility(demand.utility)[:, 0]
    weight = demand.weights
    alpha = demand.price.alpha.reshape(len(prices), -1)  # type: ignore[attr-defined]
    sold = markets.available & (utility > -np.inf)
    scale = 1 - np.asarray(nests.rho)[:, None]
    shape = (len(prices), firms.max() + 1, scale.shape[-1])
    own_scale = scale[rows, 0, nests.index]

    def pool(add: np.ufunc, values: np.ndarray, empty: float) -> Float[np.ndarray, "T F H"]:
        totals = np.full(shape, empty)
        add.at(totals, (rows, firms, nests.index), np.where(sold, values, empty))
        return totals

    # Odds are logs within each nest, and `slope` is that of utility in the margin.
    slope = alpha * (1 + markets.tax_rate)
    margins = prices / (1 + markets.tax_rate)
    margins = margins - markets.unit_tax - markets.costs
    odds = (utility - alpha * prices) / own_scale
    own = pool(np.logaddexp, odds, -np.inf)
    at_cost = pool(np.logaddexp, odds + slope * margins / own_scale, -np.inf)
    rivals = _others(own)
    whole = np.logaddexp.reduce(own, axis=1, keepdims=True)
    outside = demand.outside[..., None]
    log_sum = np.logaddexp(np.logaddexp.reduce(scale * whole, axis=-1, keepdims=True), outside)
    shares = np.exp(odds - (1 - own_scale) * whole[rows, 0, nests.index] - log_sum[:, 0])
    money = np.abs(prices) + np.abs(margins) + np.abs(markets.unit_tax)
    profit = pool(np.add, shares * margins, 0.0).sum(axis=-1, keepdims=True)
    turnover = pool(np.add, shares * money, 0.0).sum(axis=-1, keepdims=True)

    steepest = pool(np.maximum, slope, -np.inf)
    target = np.maximum(profit, 0)
    mixed = (own > -np.inf) & (steepest != pool(np.minimum, slope, np.inf))
    slopes = np.where(steepest > 0, steepest, 1)
    margin, part, total = _best_margins(at_cost, rivals, slopes, scale, target)
    chosen = np.exp(scale * total - log_sum)
    nothing = np.exp(outside - log_sum)
    # `excess` is Σ h − π O over the current D, and `size` is that of its terms.
    excess = ((margin * part - target) * chosen).sum(axis=-1, keepdims=True) - target * nothing
    size = ((margin * part + target) * chosen).sum(axis=-1, keepdims=True) + target * nothing
    terms = np.abs(utility) + np.abs(alpha * prices) + np.abs(slope * margins) + 16
    magnitude = np.where(sold, terms / own_scale, 0).max(axis=1)[:, None, None] + np.abs(log_sum)
    rounding = np.finfo(float).eps * 8 * magnitude * prices.shape[-1]
    least = np.exp(scale * rivals - log_sum).sum(axis=-1, keepdims=True) + nothing
    gain = target - profit + (np.maximum(excess, 0) + rounding * (size + turnover)) / least
    largest_margin = np.where(own > -np.inf, margin, 0).max(axis=-1, keepdims=True)
    underflow = np.finfo(float).tiny ** 0.98 * largest_margin
    gain = np.where(np.isnan(gain), np.inf, gain + underflow)

    faults = {
        Obstacle.NEGATIVE_WEIGHTS: weight[:, 0] < 0,
        Obstacle.PRICE_LOVERS: (sold & (slope <= 0)).any(axis=1),
        Obstacle.NESTS: mixed.any(axis=(1, 2)),
    }
    obstacle = np.select(list(faults.values()), list(faults), Obstacle.NONE).astype("int32")
    objective = weight * profit[rows, firms, 0]
    bound = np.where(obstacle[:, None] == 0, weight * gain[rows, firms, 0], np.inf)
    return GainBounds.unknown(prices, Obstacle.NONE, np)._replace(
        objective=objective,
        shares=weight * np.where(sold, shares, 0),
        rounding=np.broadcast_to(rounding[:, 0], prices.shape),
        bound=bound,
        settled=bound <= tolerance * np.abs(objective),
        obstacle=obstacle,
    )


def _others(logs: Float[np.ndarray, "T F H"]) -> Float[np.ndarray, "T F H"]:
    """The log of the other firms' total. A difference from everyone's would lose digits."""
    padded = np.pad(logs, ((0, 0), (1, 1), (0, 0)), constant_values=-np.inf)
    before = np.logaddexp.accumulate(padded, axis=1)
    after = np.logaddexp.accumulate(padded[:, ::-1], axis=1)[:, ::-1]
    return np.logaddexp(before[:, :-2], after[:, 2:])


def _best_margins(
    at_cost: np.ndarray,
    rivals: np.ndarray,
    slopes: np.ndarray,
    scale: np.ndarray,
    target: np.ndarray,
) -> tuple[Float[np.ndarray, "T F H"], ...]:
    """The root of m (1 − ρ w) = (1 − ρ)(1 / slope + target), and there w and the nest's odds."""
    high = 1 / slopes + target
    low = wanted = scale * high
    for _ in range(_BISECTIONS):
        margin = (low + high) / 2
        own = at_cost - slopes * margin / scale
        total = np.logaddexp(own, rivals)
        part = np.where(own > -np.inf, np.exp(own - total), 0)
        short = margin * (1 - (1 - scale) * part) < wanted
        low = np.where(short, margin, low)
        high = np.where(short, high, margin)
    return margin, part, total
