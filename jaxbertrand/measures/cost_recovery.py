"""The costs at which given prices are stationary, and warnings where they are implausible.

For a panel this is done once, and would take longer to compile than to run. So the choice kernel
supplies each draw's probabilities, and NumPy does the dense algebra.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbertrand.backend.compiling import program, runs_now
from jaxbertrand.demand.choice import Choices, choice_set, choose
from jaxbertrand.demand.dense import Derivatives
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.part_worths import has_kinks, is_at_kink
from jaxbertrand.games.bertrand import dense_eta
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.games.curvature import not_at_maximum, not_at_maximum_by_autodiff
from jaxbertrand.games.limits import limits_of
from jaxbertrand.games.pricing import PricingGame
from jaxbertrand.games.sums import sales
from jaxbertrand.market import accounts
from jaxbertrand.market.calling import in_order, markets_at_once, measure, parse_prices
from jaxbertrand.market.market import Market
from jaxbertrand.market.profit_weights import same_group
from jaxbertrand.numerics.implicit import keeping_failures_apart
from jaxbertrand.support import inputs
from jaxbertrand.support.display import listing
from jaxbertrand.support.memory import fits
from jaxbertrand.support.messages import Advice

_MOST_DENSE_PRODUCTS = 1500
_NEARLY_BINDS = 0.01
"""A constraint may bind if it has less relative slack than this."""


def implied_costs(
    market: Market, prices: ArrayLike, *, shadow_costs: ArrayLike | None = None
) -> Float[Array, " J"]:
    """The `costs` at which `prices` are stationary: receipts less η. Bounds are ignored.

    They are NaN in a market where there are none. Outside `jit` it warns of negative ones, and of
    any firm whose profit then has a minimum or a saddle at `prices`, if it sets each price freely.
    The products of a price group are taken to have one marginal cost.

    Args:
        market: one market or a batch. Its own `costs` play no part.
        shadow_costs: what the constraints add to each marginal cost, such as a standard's
            multiplier times `excess`. Prices cannot tell that from the cost itself.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.implied_costs(market, prices), 3))
        [1.  1.5 2. ]
    """
    prices = parse_prices(market, prices)
    market = net_of_shadow_costs(market, prices, in_order(market, "shadow_costs", shadow_costs))
    costs = recover_costs(market, prices, None, directly=False)
    warn_about_costs("implied costs", costs, market.available, prices)
    return inputs.to_device(costs)


def net_of_shadow_costs(market: Market, prices: Float[Array, "... J"], shadow_costs: Any) -> Market:
    """`market` with `shadow_costs` for its constraints, and a warning if they are needed."""
    if shadow_costs is not None:
        shadow_costs = inputs.spread(
            "shadow_costs", shadow_costs, "one for each product", prices.shape, prices.dtype
        )
        inputs.check_finite("shadow_costs", shadow_costs)
    elif not market.constrained:
        return market
    elif not inputs.is_concrete(binding := _may_bind(market, prices)) or np.any(binding):
        inputs.warn(
            "Where a capacity or a standard binds, prices cannot tell a cost from the shadow "
            "cost of that constraint, so the recovered costs include both.",
            Advice(" Pass shadow_costs to take them out, or shadow_costs=0 if nothing binds."),
        )
    return accounts.taxed(market, 0 if shadow_costs is None else shadow_costs)


@measure
def _may_bind(market: Market, prices: Float[Array, " J"]) -> Bool[Array, ""]:
    sold = market.size * sales(market, prices).sold
    limits = limits_of(market).values()
    return jnp.stack([limit.violation(sold) > -_NEARLY_BINDS for limit in limits]).any()


@program
def stationary_costs(market: Market, prices: Float[Array, "... J"]) -> Float[Array, "... J"]:
    """`implied_costs` without its checks and warnings, and with no regard to constraints."""
    return game_of(market).map(_implied, prices, group=markets_at_once(market.demand))


@keeping_failures_apart
def _implied(game: PricingGame, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    return game.implied_costs(prices)


def can_inspect(market: Market, prices: Any) -> bool:
    """Whether the values are known, and one market's probabilities fit in memory."""
    return runs_now(market, prices) and fits(market.demand.shape[-2:], market.costs.dtype)


def recover_costs(
    market: Market,
    prices: Float[Any, "... J"],
    market_ids: Sequence[Any] | np.ndarray | None,
    directly: bool,
    checked: bool = True,
) -> Float[Any, "... J"]:
    """The costs at which `prices` are stationary, with a warning for each firm at no maximum.

    They come from `stationary_costs`, unless NumPy may and can find them `directly`. Unless they
    are to be `checked`, there is no warning.
    """
    costs, doubtful = costs_and_doubts(market, prices, directly, checked)
    if market.size.ndim == 0:
        warn_about_saddles([f"firm {firm}" for _, firm in doubtful])
    else:
        labels = range(len(costs)) if market_ids is None else market_ids
        warn_about_saddles([f"firm {firm} in market {labels[t]}" for t, firm in doubtful])
    return costs


def costs_and_doubts(
    market: Market, prices: Float[Any, "... J"], directly: bool, checked: bool = True
) -> tuple[Float[Any, "... J"], list[tuple[int, Any]]]:
    """As `recover_costs`, with the market and label of each such firm in place of a warning."""
    if market.price_groups is not None:
        market.price_groups.check_prices(prices, market.available)
    _warn_about_kinks(market, prices)
    if not can_inspect(market, prices) or not game_of(market).sets_each_price:
        return stationary_costs(market, prices), []
    demand = market.demand
    small = prices.shape[-1] <= _MOST_DENSE_PRODUCTS
    plain = game_of(market).is_bertrand and demand.consumer_costs is None and not demand.spending
    directly &= plain and small and market.cost_curve is None and market.small_firms is None
    has_subnests = demand.nests is not None and demand.nests.inner is not None
    has_closed_form_hessian = plain and not has_subnests
    is_batch = market.size.ndim > 0

    def as_batch(array: Any) -> np.ndarray:
        return np.asarray(array) if is_batch else np.asarray(array)[None]

    costs = as_batch(market.costs if directly else stationary_costs(market, prices)).copy()
    batch = jax.tree.map(as_batch, market)
    leaves, structure = jax.tree.flatten(batch)
    prices = as_batch(prices)
    firms = as_batch(market.firms)
    doubtful = []
    for t, (_, sold, choices) in enumerate(local_choices(batch.demand, prices, batch.available)):
        one = jax.tree.unflatten(structure, [leaf[t] for leaf in leaves])
        receipts = prices[t] / (1 + one.tax_rate) - one.unit_tax
        with np.errstate(all="ignore"):
            if directly:
                costs[t] = np.where(one.available, receipts - _eta(one, sold, choices), costs[t])
            products: list[int] = []
            if checked and has_closed_form_hessian:
                products = list(not_at_maximum(one, receipts, costs[t], sold, choices))
            elif checked and small:
                products = list(not_at_maximum_by_autodiff(one, prices[t], costs[t], sold))
        doubtful += [(t, firms[t, j]) for j in products]
    return costs.reshape(market.costs.shape), doubtful


def _warn_about_kinks(market: Market, prices: Float[Any, "... J"]) -> None:
    if not has_kinks(price := market.demand.price):
        return
    resting = is_at_kink(price, prices) & inputs.as_array(market.available)
    if inputs.is_concrete(resting) and resting.any():
        inputs.warn(
            f"The price of {listing(by_position(np.asarray(resting)))} is at a tested level, where "
            "a whole range of costs would leave it. The implied costs of its market are NaN."
        )


def warn_about_saddles(firms: Sequence[str]) -> None:
    if firms:
        inputs.warn(
            "At the recovered costs, profit is at a minimum or a saddle, and not at a maximum, "
            f"for {listing(list(dict.fromkeys(firms)))}. No firm would choose such prices, so "
            "even a tiny change can move them far. Check the demand estimates, or supply costs."
        )


Namer = Callable[[Bool[np.ndarray, "... J"]], Sequence[str]]
"""The names of the products that a mask picks."""


def by_position(mask: Bool[np.ndarray, "... J"]) -> list[str]:
    if mask.ndim == 1:
        return [f"product {j}" for j in np.flatnonzero(mask)]
    return [f"product {j} of market {t}" for t, *_, j in np.argwhere(mask)]


def warn_about_costs(
    what: str, costs: Float[Any, "... J"], available: Any, prices: Any, names: Namer = by_position
) -> None:
    """Outside `jit`, name the products whose recovered costs are negative."""
    if not inputs.is_concrete(costs, available, prices):
        return
    costs = np.asarray(costs)
    available = np.asarray(available)
    rounding = np.finfo(costs.dtype).eps ** 0.6 * np.abs(np.asarray(prices))
    if (negative := available & (costs < -rounding)).any():
        inputs.warn(
            f"{negative.sum()} of {available.sum()} {what} are negative "
            f"({listing(names(negative))}): the estimated margins there exceed the prices."
        )


def _eta(market: Market, sold: Bool[np.ndarray, " J"], choices: Choices) -> Float[np.ndarray, " J"]:
    """`dense_eta` for the products that have a share, or NaN if its system is singular."""
    derivatives = Derivatives(choices, market.demand.weights, market.demand.nests)
    shares = derivatives.shares
    λ = derivatives.lambda_
    ownership = market.ownership
    if ownership is None:
        weights: Any = same_group(market.owners.index)
    else:
        weights = ownership / ownership.diagonal()[:, None]
    # Each product's equation is divided by its λ, so that a tiny share does no harm.
    jacobian = np.eye(shares.size, dtype=shares.dtype) - derivatives.gamma_transposed.T / λ
    own_markups = np.where(sold, shares, 0) / (1 + market.tax_rate) / λ
    chosen = market.available & (shares != 0)
    block = np.ix_(chosen, chosen)
    margins = np.zeros_like(shares)
    try:
        margins[chosen] = dense_eta(jacobian[block], weights[block], own_markups[chosen])
    except np.linalg.LinAlgError:
        return np.full_like(margins, np.nan)
    # A nearly singular system has an answer that rounding decides.
    rounding = np.finfo(shares.dtype).eps ** 0.5 * np.abs(margins).max()
    is_sure = rounding < np.abs(own_markups).max(where=chosen, initial=0)
    return margins if is_sure or not margins.any() else np.full_like(margins, np.nan)


def local_choices(
    demand: MixedLogit, prices: Float[Any, "T J"], available: Bool[Any, "T J"]
) -> Iterator[tuple[MixedLogit, Bool[np.ndarray, " J"], Choices]]:
    """Each market's demand, the products that it sells and everyone's choices, in NumPy."""
    leaves, structure = jax.tree.flatten(jax.device_get(demand))
    prices = np.asarray(prices)
    available = np.asarray(available)
    for t in range(len(prices)):
        one = jax.tree.unflatten(structure, [leaf[t] for leaf in leaves])
        yield one, *jax.tree.map(np.asarray, _choices(one, prices[t], available[t]))


@program
def _choices(demand: MixedLogit, prices: Array, available: Array) -> tuple[Array, Choices]:
    on_sale = choice_set(demand, prices, available)
    return on_sale.sold, choose(demand, on_sale)
