"""Costs from concrete prices, and a test that each firm's profit is then at a maximum.

Both are done once for a panel, and would take longer to compile than to run. So the choice kernel
supplies each draw's probabilities, and NumPy does the dense algebra.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.compiling import program, runs_now
from jaxbertrand.demand.choice import Choices, choice_set, choose
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.games.bertrand import evaluate
from jaxbertrand.market.accounts import same_group
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import dense_jacobian
from jaxbertrand.support import inputs
from jaxbertrand.support.display import listing
from jaxbertrand.support.memory import fits

_MOST_DENSE_PRODUCTS = 1500


def can_inspect(market: Market, prices: Any) -> bool:
    """Whether the values are known, and one market's probabilities fit in memory."""
    return runs_now(market, prices) and fits(market.demand.shape[-2:], market.costs.dtype)


def recover_costs(
    market: Market,
    prices: Float[Any, "... J"],
    market_ids: Sequence[Any] | np.ndarray | None,
    by_kernel: Callable[[Market, Any], Float[Array, "... J"]],
    directly: bool,
    checked: bool = True,
) -> Float[Any, "... J"]:
    """The costs at which `prices` are stationary, with a warning for each firm at no maximum.

    They come from `by_kernel`, unless NumPy may and can find them `directly`. Unless they
    are to be `checked`, there is no warning.
    """
    if not can_inspect(market, prices):
        return by_kernel(market, prices)
    demand, small = market.demand, prices.shape[-1] <= _MOST_DENSE_PRODUCTS
    plain = demand._costs is None and not demand.spending
    directly &= plain and small and market.cost_curve is None
    closed_form = plain and (demand.nests is None or demand.nests.inner is None)
    # A single market is a batch of one here.
    lift = (lambda a: np.asarray(a)[None]) if market.size.ndim == 0 else np.asarray
    costs = lift(market.costs if directly else by_kernel(market, prices)).copy()
    leaves, structure = jax.tree.flatten(batch := jax.tree.map(lift, market))
    prices, firms, found = lift(prices), lift(market.firms), []
    for t, (_, sold, choices) in enumerate(local_choices(batch.demand, prices, batch.available)):
        one = jax.tree.unflatten(structure, [leaf[t] for leaf in leaves])
        receipts = prices[t] / (1 + one.tax_rate) - one.unit_tax
        with np.errstate(all="ignore"):
            if directly:
                costs[t] = np.where(one.available, receipts - _eta(one, sold, choices), costs[t])
            beaten: list[int] = []
            if checked and closed_form:
                beaten = list(_not_at_maximum(one, receipts, costs[t], sold, choices))
            elif checked and small:
                beaten = list(_not_at_maximum_by_autodiff(one, prices[t], costs[t], sold))
        label = f" in market {t if market_ids is None else market_ids[t]}" * market.size.ndim
        found += [f"firm {firms[t, j]}{label}" for j in beaten]
    if found:
        inputs.warn(
            "At the recovered costs, profit is at a minimum or a saddle, and not at a maximum, "
            f"for {listing(list(dict.fromkeys(found)))}. No firm would choose such prices, so even "
            "a tiny change can move them far. Check the demand estimates, or supply costs."
        )
    return costs.reshape(market.costs.shape)


Namer = Callable[[Bool[np.ndarray, "... J"]], Sequence[str]]
"""The names of the products that a mask picks."""


def by_position(mask: Bool[np.ndarray, "... J"]) -> list[str]:
    places = np.argwhere(mask).tolist()
    return [f"product {at[-1]}" + f" of market {at[0]}" * (len(at) > 1) for at in places]


def warn_about_costs(
    what: str, costs: Float[Any, "... J"], available: Any, prices: Any, names: Namer = by_position
) -> None:
    """Outside `jit`, name the products whose recovered costs are negative."""
    if not inputs.is_concrete(costs, available, prices):
        return
    costs, available = np.asarray(costs), np.asarray(available)
    rounding = np.finfo(costs.dtype).eps ** 0.6 * np.abs(np.asarray(prices))
    if (negative := available & (costs < -rounding)).any():
        inputs.warn(
            f"{negative.sum()} of {available.sum()} {what} are negative "
            f"({listing(names(negative))}): the estimated margins there exceed the prices."
        )


def _eta(market: Market, sold: Bool[np.ndarray, " J"], choices: Choices) -> Float[np.ndarray, " J"]:
    """The margins from (I − Ω̃) η = −Λ⁻¹P, or NaN if that system is singular."""
    weights, index = market.demand.weights * choices.draw_scale, market.owners.index
    leaving, shares = choices.odds * (choices.slope * weights), choices.odds @ weights
    if (within := choices.within_nest) is None or market.demand.nests is None:
        diverted = (leaving * choices.draw_scale) @ choices.odds.T * choices.product_scale
    else:
        diverted = (leaving * within.leaving) @ choices.probabilities.T
        for nests, level in zip(market.demand.nests.levels, within.levels, strict=True):
            diverted += same_group(nests.index) * ((leaving * level.weight) @ level.conditional.T)
    stakes = (
        same_group(index)
        if market.ownership is None
        else market.ownership / market.ownership.diagonal()[:, None]
    )
    live = market.available & (shares != 0)
    response = leaving.sum(axis=1)
    system = np.eye(index.size, dtype=shares.dtype) - stakes * diverted / response[:, None]
    own = -(sold * shares / (1 + market.tax_rate) / response)
    margins = np.zeros_like(shares)
    try:
        system = system[np.ix_(live, live)]
        margins[live] = np.linalg.solve(system, own[live])
    except np.linalg.LinAlgError:
        return margins + np.nan
    # A nearly singular system has an answer that rounding decides.
    sure = np.finfo(shares.dtype).eps ** 0.5 * np.abs(margins).max() < np.abs(own).max(
        where=live, initial=0
    )
    return margins if sure or not margins.any() else margins + np.nan


def local_choices(
    demand: MixedLogit, prices: Float[Any, "T J"], available: Bool[Any, "T J"]
) -> Iterator[tuple[MixedLogit, Bool[np.ndarray, " J"], Choices]]:
    """Each market's demand, the products that it sells and everyone's choices, in NumPy."""
    leaves, structure = jax.tree.flatten(jax.device_get(demand))
    prices, available = np.asarray(prices), np.asarray(available)
    for t in range(len(prices)):
        one = jax.tree.unflatten(structure, [leaf[t] for leaf in leaves])
        yield one, *jax.tree.map(np.asarray, _choices(one, prices[t], available[t]))


@program
def _choices(demand: MixedLogit, prices: Array, available: Array) -> tuple[Array, Choices]:
    on_sale = choice_set(demand, prices, available)
    return on_sale.sold, choose(demand, on_sale)


def _players(market: Market, sold: np.ndarray) -> Iterator[tuple[Int[np.ndarray, " M"], Any]]:
    """The products of each price setter, and its weight on the profit from every product."""
    for firm in np.unique(market.owners.index[sold]):
        own = sold & (market.owners.index == firm)
        if market.ownership is None:
            yield np.flatnonzero(own), own
            continue
        rows = np.where(sold, market.ownership, 0)
        for row in np.unique(rows[own], axis=0):
            yield np.flatnonzero(own & (rows == row).all(axis=1)), row


def _not_at_maximum(
    market: Market,
    receipts: Float[np.ndarray, " J"],
    costs: Float[np.ndarray, " J"],
    sold: Bool[np.ndarray, " J"],
    choices: Choices,
) -> Iterator[int]:
    """A product of each player whose Hessian has a positive eigenvalue."""
    cost_slopes = np.zeros_like(costs)
    if market.cost_curve is not None:
        quantities = market.size * (choices.probabilities @ market.demand.weights)
        marginal = functools.partial(market.cost_curve.marginal, jax.device_put(costs))
        costs, cost_slopes = jax.device_get(
            jax.jvp(marginal, (quantities,), (market.size + cost_slopes,))
        )
    margins, tolerance = np.where(sold, receipts - costs, 0), np.finfo(costs.dtype).eps ** 0.5
    for own, stakes in _players(market, sold & choices.odds.any(axis=1)):
        if not fits((own.size, own.size), costs.dtype):
            continue
        hessian = scaled_hessian(market, choices, margins, cost_slopes, own, stakes)
        if np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[-1] > tolerance:
            yield own[0]


def _not_at_maximum_by_autodiff(
    market: Market, prices: np.ndarray, costs: np.ndarray, sold: Bool[np.ndarray, " J"]
) -> Iterator[int]:
    """The same, for the markets that `scaled_hessian` does not cover."""
    jacobian = np.asarray(_residual_jacobian(market, prices, costs))
    for own, _ in _players(market, sold):
        block = jacobian[np.ix_(own, own)]
        # Rows scaled by positive numbers leave the signs of a Hessian's eigenvalues as they are.
        if np.isfinite(block).all() and np.linalg.eigvals(block).real.min() < -1e-6:
            yield own[0]


@program
def _residual_jacobian(market: Market, prices: Array, costs: Array) -> Float[Array, "J J"]:
    market = eqx.tree_at(lambda m: m.costs, market, costs)
    return dense_jacobian(lambda p: -evaluate(market, p).ascent, prices)


def scaled_hessian(
    market: Market,
    choices: Choices,
    margins: Float[np.ndarray, " J"],
    cost_slopes: Float[np.ndarray, " J"],
    own: Int[np.ndarray, " M"],
    stakes: Float[np.ndarray, " J"],
) -> Float[np.ndarray, "M M"]:
    """The Hessian of Σ stakes × profit in the `own` prices, over √|λ| on both sides.

    With utilities v, margins x (stakes included), a draw's profit Π, its mean Y within a nest,
    probabilities L and, within a nest, c:

        ∂Π/∂v[k] = L[k] e[k] / (1 − ρ),   e[k] = x[k] − ρ Y − (1 − ρ) Π.

    A second derivative in prices is then a diagonal, less a symmetric product over all the own
    products, less another within each nest.
    """
    demand, counted = market.demand, np.flatnonzero(stakes)
    weights, nests = demand.weights, demand.nests

    def rows(values: Any) -> np.ndarray:
        return values if len(values) == 1 else values[own]

    odds = choices.odds[own] * choices.draw_scale  # L, but for each product's own scale
    chosen = choices.odds[counted] * choices.draw_scale * choices.product_scale[counted, None]
    slope = rows(choices.slope)
    convexity = slope**2 + rows(choices.curvature)
    worth, kept = stakes[counted] * margins[counted], (stakes / (1 + market.tax_rate))[own, None]
    rho: Any = 0
    excess = (stakes * margins)[own, None] - worth @ chosen
    nest = None if choices.within_nest is None else choices.within_nest.levels[0]
    if nests is not None and nest is not None:
        rho, nearby = nests.rho[nests.index[own], None], nests.index[own, None] == nests.index
        nest_mean = (nearby[:, counted] * worth) @ nest.conditional[counted]
        excess = excess + rho * (worth @ chosen - nest_mean)
    # `slope` and `convexity` come divided by 1 − ρ, once and twice.
    weighted, root = odds * (slope * weights), np.sqrt(choices.product_scale[own, None])
    excess_odds, response = odds * excess, kept[:, 0] * weighted.sum(axis=1)
    across = (1 - rho) * root * root.T * (weighted @ (kept * odds + slope * excess_odds).T)
    hessian = np.diag((convexity * excess_odds) @ weights + 2 * response) - across - across.T
    if nests is not None and nest is not None:
        inside = np.sqrt(odds * nest.conditional[own])
        spread = (excess + (stakes * margins)[own, None] - nest_mean) / 2
        within = (inside * slope * rho * weights) @ (inside * (kept + slope * spread)).T
        hessian -= nearby[:, own] * (within + within.T)
    if market.cost_curve is not None:
        leaving = root * weighted
        moves = (own[:, None] == counted) * leaving.sum(axis=1, keepdims=True)
        moves = moves - ((1 - rho) * leaving) @ chosen.T
        if nests is not None and nest is not None:
            moves -= nearby[:, counted] * ((rho * leaving) @ nest.conditional[counted].T)
        hessian -= (moves * (stakes * cost_slopes)[counted]) @ moves.T
    scale = np.sqrt(np.abs(response))
    return hessian / scale / scale[:, None]
