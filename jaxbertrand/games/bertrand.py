"""The first-order conditions in O(SJ): everything that a solver sees of a market."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.platforms import Implementations, by_platform
from jaxbertrand.demand.blocks import ScaledSums
from jaxbertrand.demand.choice import ChoiceSet, choice_set
from jaxbertrand.games import constrained, limits
from jaxbertrand.games.sums import Guards, Sums, native_obstacle, scaled_sums
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import ratio, slope_of
from jaxbertrand.numerics.linear import solve_checked, solve_linear


class Conditions(NamedTuple):
    """How far `prices` are from stationary.

    A solve of a market with constraints has multipliers as unknowns after the prices, and every
    field then has entries for them too.

    Attributes:
        shares: the units sold to each consumer. Under spending, they are shares over prices.
        zeta: the margin that the ζ-markup equation asks for, to compare with `margins`.
        target: the price that would earn that margin.
        ascent: `target - prices`, with the sign of the profit gradient.
        residual: the ζ residual under the bounds. It is 0 exactly where prices are stationary.
        diagonal: the part of the residual's Jacobian that does not vanish with the shares.
        response: λ, as `scaled_response * exp(log_scale)`.
        own_markup: P / |λ|, the markup of a tiny firm. It is the natural unit of a price change.
        selection: the mean `consumer_costs` of each product's buyers, if there are such costs.
    """

    prices: Float[Array, " J"]
    shares: Float[Array, " J"]
    margins: Float[Array, " J"]
    zeta: Float[Array, " J"]
    target: Float[Array, " J"]
    ascent: Float[Array, " J"]
    residual: Float[Array, " J"]
    diagonal: Float[Array, " J"]
    response: Float[Array, " J"]
    scaled_response: Float[Array, " J"]
    log_scale: Float[Array, " J"]
    own_markup: Float[Array, " J"]
    at_floor: Bool[Array, " J"]
    at_cap: Bool[Array, " J"]
    priced_out: Bool[Array, " J"]
    selection: Float[Array, " J"] | None = None

    @property
    def pinned(self) -> Bool[Array, " J"]:
        """Where a bound decides the price. Unavailable products are among these."""
        return self.at_floor | self.at_cap

    @property
    def free(self) -> Bool[Array, " J"]:
        """Where a product is sold at a price that no bound decides."""
        return ~self.pinned & (self.own_markup > 0)

    @property
    def units(self) -> Float[Array, " J"]:
        """The size of each price: itself or its markup, whichever is larger."""
        size = jnp.maximum(jnp.abs(self.prices), jnp.abs(self.margins))
        size = jnp.where(size > 0, size, self.own_markup)
        return jnp.where(size > 0, size, 1)

    @property
    def markup_units(self) -> Float[Array, " J"]:
        """The size of each markup, which is how far a price must move to matter."""
        size = jnp.maximum(jnp.abs(self.margins), self.own_markup)
        return jnp.where(size > 0, size, self.units)

    @property
    def gradient(self) -> Float[Array, " J"]:
        """The profit gradient for one consumer, in units of shares, and 0 at a binding bound."""
        return -jnp.abs(self.response) * self.residual


def _unscale(on_sale: ChoiceSet, log_scale: Array, values: Array) -> Float[Array, " J"]:
    return jnp.where(on_sale.sold, jnp.exp(jnp.where(on_sale.sold, log_scale, 0)) * values, 0)


def _per_response(sums: Sums, values: Array) -> Float[Array, " J"]:
    """`values / λ`, and 0 for a product that no consumer could choose at any price."""
    return values / jnp.where(sums.share == 0, 1, sums.response)


def _zeta(market: Market, on_sale: ChoiceSet, sums: Sums) -> Float[Array, " J"]:
    own = jnp.where(on_sale.sold, accounts.retained(market) * sums.share, 0)
    response = jnp.where(market.available, sums.response, 1)
    zeta = _per_response(sums._replace(response=response), sums.recaptured - own)
    return jnp.where(market.available, zeta, 0)


def sales(market: Market, prices: Float[Array, " J"]) -> tuple[Float[Array, " J"], Any]:
    """The `shares` and `selection` of the `Conditions` alone. The compiler drops the other sums."""
    on_sale = choice_set(market.demand, prices, market.available)
    log_scale, sums = scaled_sums(market, on_sale, jnp.zeros_like(prices))
    return _unscale(on_sale, log_scale, sums.share), _selection(sums)


def _selection(sums: Sums) -> Float[Array, " J"] | None:
    return None if sums.serving is None else ratio(sums.serving, sums.share)


def market_shares(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """Shares of consumers, or of their spending."""
    return sales(market, prices)[0] * accounts.per_unit(market, prices)


class Evaluation(NamedTuple):
    """What the passes over the draws found at `prices`. The `Conditions` follow from it in O(J).

    `shares` is there only if costs depend on quantity.
    """

    prices: Float[Array, " J"]
    scaled: ScaledSums
    shares: Float[Array, " J"] | None


def evaluate(market: Market, prices: Float[Array, " J"], guards: Guards = "always") -> Conditions:
    """One pass over the draws, or two if costs depend on quantity. `scaled_sums` has `guards`."""
    return conditions(market, sum_up(market, prices, guards))


def sum_up(
    market: Market, prices: Float[Array, " J"], guards: Guards = "always", active: Any = np.True_
) -> Evaluation:
    """The costly part of `evaluate`."""
    if prices.size > market.costs.size:
        own, shadow = limits.separate(market, prices)
        found = sum_up(limits.relaxed(market, shadow), own, guards, active)
        return found._replace(prices=prices)
    on_sale = choice_set(market.demand, prices, market.available)
    shares = None if market.cost_curve is None else sales(market, prices)[0]
    margins = _margins(market, prices, shares)[1]
    return Evaluation(prices, scaled_sums(market, on_sale, margins, guards, active), shares)


def _margins(market: Market, prices: Float[Array, " J"], shares: Any) -> tuple[Array, Array]:
    costs = accounts.marginal_costs(market, shares)
    return costs, jnp.where(market.available, accounts.receipts(market, prices) - costs, 0)


def conditions(market: Market, evaluation: Evaluation) -> Conditions:
    """The cheap part of `evaluate`."""
    prices, (log_scale, sums), shares = evaluation
    if prices.size > market.costs.size:
        own, shadow = limits.separate(market, prices)
        point = conditions(limits.relaxed(market, shadow), evaluation._replace(prices=own))
        return constrained.joined(market, point, prices)
    on_sale = choice_set(market.demand, prices, market.available)
    costs, margins = _margins(market, prices, shares)
    zeta = _zeta(market, on_sale, sums)
    response = _unscale(on_sale, log_scale, sums.response)

    target = accounts.prices_for(market, costs + zeta)
    uphill = jnp.where(sums.response > 0, 2 * prices - target, target)
    low, high = accounts.bounds(market)
    curving = _per_response(sums, sums.convex_recaptured - zeta * sums.convexity)
    if shares is not None:
        curving += slope_of(lambda s: accounts.marginal_costs(market, s))(shares) * response
    diagonal = 2 - curving / accounts.retained(market)
    at_floor, at_cap = uphill <= low, uphill >= high
    chosen = on_sale.sold & (sums.share != 0)
    return Conditions(
        prices=prices,
        shares=_unscale(on_sale, log_scale, sums.share),
        margins=margins,
        zeta=zeta,
        target=target,
        ascent=uphill - prices,
        residual=prices - accounts.project(market, uphill),
        diagonal=jnp.where(chosen & ~at_floor & ~at_cap, diagonal, 1),
        response=response,
        scaled_response=sums.response,
        log_scale=log_scale,
        own_markup=jnp.where(chosen, jnp.abs(ratio(sums.share, sums.response)), 0),
        at_floor=at_floor,
        at_cap=at_cap,
        priced_out=on_sale.priced_out,
        selection=_selection(sums),
    )


def eta_margins(market: Market, point: Conditions, bounded: bool = True) -> Float[Array, " J"]:
    """η, from (I − Ω̃) η = −Λ⁻¹P. If `bounded`, prices at a binding bound keep their margins.

    ζ is affine in the margins with slope Ω̃, whose blocks are the firms. Each product with Ω̃ thus
    works firm by firm in O(SJ), and no block is ever formed.
    """
    pinned = point.pinned if bounded else ~market.available
    native = None if native_obstacle(market) else functools.partial(_eta, False)
    implementations = Implementations(functools.partial(_eta, True), native=native)
    margins = by_platform(implementations, point.prices, market, point, pinned)
    # A product that is chosen, but whose buyers ignore its price, has no finite markup.
    unresponsive = ~pinned & (point.scaled_response == 0) & ~jnp.isfinite(point.zeta)
    return margins if bounded else jnp.where(unresponsive.any(), np.nan, margins)


def _eta(
    differentiable: bool, market: Market, point: Conditions, pinned: Bool[Array, " J"]
) -> Float[Array, " J"]:
    on_sale = choice_set(market.demand, point.prices, market.available)

    def recapture(margins: Float[Array, " J"]) -> Float[Array, " J"]:
        """Ω̃ times `margins`, plus any constant from `consumer_costs`."""
        sums = scaled_sums(market, on_sale, margins).sums
        return jnp.where(pinned, 0, _per_response(sums, sums.recaptured))

    own = jnp.where(point.scaled_response > 0, -1, 1).astype(point.prices.dtype) * point.own_markup
    at_bound = point.margins - accounts.retained(market) * point.residual
    rhs = jnp.where(
        pinned, jnp.where(market.available, at_bound, 0), accounts.retained(market) * own
    )
    if market.consumer_costs is not None:  # The native kernel never takes these.
        rhs += recapture(jnp.zeros_like(rhs))
    # Scaled to relative errors, since margins may differ by orders of magnitude.
    units = jax.lax.stop_gradient(jnp.where(point.own_markup > 0, point.own_markup, point.units))
    omega = jax.linearize(recapture, jnp.zeros_like(rhs))[1] if differentiable else recapture
    solve = solve_linear if differentiable else solve_checked
    return units * solve(
        lambda v: v - omega(units * v) / units, rhs / units, 50 * float(jnp.finfo(rhs.dtype).eps)
    )


def eta_target(market: Market, point: Conditions) -> Float[Array, " J"]:
    """The prices that would earn the margins η."""
    costs = accounts.marginal_costs(market, point.shares)
    target = accounts.prices_for(market, costs + eta_margins(market, point))
    return jnp.where(point.pinned, point.prices - point.residual, target)
