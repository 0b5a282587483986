"""The first-order conditions in O(SJ): everything that a solver sees of a market."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbertrand.demand.blocks import ScaledSums, sum_draws
from jaxbertrand.demand.choice import Choices, Offer, choose, is_moderate, make_offer, over_draws
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.game import accounts
from jaxbertrand.game.market import Market
from jaxbertrand.numerics.arrays import dot, ratio, slope_of
from jaxbertrand.numerics.fallback import with_fallback
from jaxbertrand.numerics.linear import solve_linear


class Sums(NamedTuple):
    """Weighted sums over draws. With probability L, slope D, bend B = D² + D′ and recapture π:"""

    share: Float[Array, " J"]  # L, the paper's P
    response: Float[Array, " J"]  # L D, the paper's λ
    recaptured: Float[Array, " J"]  # L D π, the paper's Γ̃ᵀ(p − c)
    bend: Float[Array, " J"]  # L B
    bend_recaptured: Float[Array, " J"]  # L B π


class Conditions(NamedTuple):
    """How far `prices` are from stationary.

    Attributes:
        zeta: the margin that the ζ-markup equation asks for, to compare with `margins`.
        target: the price that would earn that margin.
        pull: `target - prices`, with the sign of the profit gradient.
        residual: the ζ residual under the bounds. It is 0 exactly where prices are stationary.
        diagonal: the part of the residual's Jacobian that does not vanish with the shares.
        response: λ, as `scaled_response * exp(log_scale)`.
        own_markup: P / |λ|, the markup of a tiny firm. It is the natural unit of a price change.
    """

    prices: Float[Array, " J"]
    shares: Float[Array, " J"]
    margins: Float[Array, " J"]
    zeta: Float[Array, " J"]
    target: Float[Array, " J"]
    pull: Float[Array, " J"]
    residual: Float[Array, " J"]
    diagonal: Float[Array, " J"]
    response: Float[Array, " J"]
    scaled_response: Float[Array, " J"]
    log_scale: Float[Array, " J"]
    own_markup: Float[Array, " J"]
    at_floor: Bool[Array, " J"]
    at_cap: Bool[Array, " J"]
    priced_out: Bool[Array, " J"]

    @property
    def pinned(self) -> Bool[Array, " J"]:
        """Where a bound decides the price. Unavailable products are among these."""
        return self.at_floor | self.at_cap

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


def recapture(
    market: Market, choices: Choices, margins: Float[Array, " J"]
) -> tuple[Float[Array, "J S"], Float[Array, " S"]]:
    """The margin that product j's owner expects from a consumer s who reconsiders it (π).

    It comes as two factors, so that the one for each draw can join the weights.
    """
    pooled = accounts.pool(market, choices.odds * (choices.product_scale * margins)[:, None])
    if (nest := choices.within_nest) is None or market.demand.nests is None:
        return pooled, choices.draw_scale
    nearby = accounts.pool(market, nest.conditional * margins[:, None], market.demand.nests.index)
    expected = (1 - nest.rho) * pooled * choices.draw_scale + nest.rho * nearby
    return expected, jnp.ones_like(choices.draw_scale)


def _sums(
    market: Market, offer: Offer, margins: Float[Array, " J"], quick: bool = False
) -> ScaledSums:
    """If `quick`, the guards against overflow are used only where a pass without them fails."""

    def guarded(market: Market, *rest: Any) -> ScaledSums:
        return sum_draws(functools.partial(_block_sums, True), market.demand, market, *rest)

    def unguarded(market: Market, offer: Offer, margins: Array) -> tuple[ScaledSums, Array]:
        block_sums = functools.partial(_block_sums, False)
        sums = sum_draws(block_sums, market.demand, market, offer, margins).sums
        in_range = is_moderate(sums.share) & jnp.isfinite(sums.recaptured) & ~offer.priced_out
        return ScaledSums(jnp.zeros_like(margins), sums), jnp.all(in_range | ~market.available)

    arguments = market, offer, margins
    return with_fallback(unguarded, guarded, *arguments) if quick else guarded(*arguments)


def _block_sums(
    guarded: bool, block: MixedLogit, market: Market, offer: Offer, margins: Float[Array, " J"]
) -> ScaledSums:
    choices = choose(block, offer, guarded)
    odds, slope, weights = choices.odds, choices.slope, block.weights * choices.draw_scale
    pooled, scale = recapture(market, choices, margins)
    bend = slope**2 + choices.curvature
    sums = Sums(
        share=dot(odds, weights),
        response=over_draws(odds, slope, weights),
        recaptured=over_draws(odds * pooled, slope, weights * scale),
        bend=over_draws(odds, bend, weights),
        bend_recaptured=over_draws(odds * pooled, bend, weights * scale),
    )
    return ScaledSums(choices.log_scale, sums)


def _unscale(offer: Offer, log_scale: Array, values: Array) -> Float[Array, " J"]:
    return jnp.where(offer.sold, jnp.exp(jnp.where(offer.sold, log_scale, 0)) * values, 0)


def _per_response(sums: Sums, values: Array) -> Float[Array, " J"]:
    """`values / λ`, and 0 for a product that no consumer could choose at any price."""
    return values / jnp.where(sums.share == 0, 1, sums.response)


def _zeta(market: Market, offer: Offer, sums: Sums) -> Float[Array, " J"]:
    own = jnp.where(offer.sold, accounts.retained(market) * sums.share, 0)
    response = jnp.where(market.available, sums.response, 1)
    zeta = _per_response(sums._replace(response=response), sums.recaptured - own)
    return jnp.where(market.available, zeta, 0)


def market_shares(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """Shares alone. The compiler drops the other sums."""
    offer = make_offer(market.demand, prices, market.available)
    log_scale, sums = _sums(market, offer, jnp.zeros_like(prices))
    return _unscale(offer, log_scale, sums.share)


def evaluate(market: Market, prices: Float[Array, " J"], quick: bool = False) -> Conditions:
    """One pass over the draws, or two if costs depend on quantity.

    If `quick`, it takes longer to compile, and runs a third faster unless utilities are extreme.
    """
    offer = make_offer(market.demand, prices, market.available)
    costs, cost_slopes = market.costs, jnp.zeros_like(prices)
    if market.cost_curve is not None:
        shares = market_shares(market, prices)
        costs = accounts.marginal_costs(market, shares)
        cost_slopes = slope_of(lambda s: accounts.marginal_costs(market, s))(shares)
    margins = jnp.where(market.available, accounts.receipts(market, prices) - costs, 0)
    log_scale, sums = _sums(market, offer, margins, quick)
    zeta = _zeta(market, offer, sums)
    response = _unscale(offer, log_scale, sums.response)

    target = accounts.prices_for(market, costs + zeta)
    uphill = jnp.where(sums.response > 0, 2 * prices - target, target)
    low, high = accounts.bounds(market)
    bending = _per_response(sums, sums.bend_recaptured - zeta * sums.bend)
    diagonal = 2 - (bending + cost_slopes * response) / accounts.retained(market)
    at_floor, at_cap = uphill <= low, uphill >= high
    chosen = offer.sold & (sums.share != 0)
    return Conditions(
        prices=prices,
        shares=_unscale(offer, log_scale, sums.share),
        margins=margins,
        zeta=zeta,
        target=target,
        pull=uphill - prices,
        residual=prices - accounts.project(market, uphill),
        diagonal=jnp.where(chosen & ~at_floor & ~at_cap, diagonal, 1),
        response=response,
        scaled_response=sums.response,
        log_scale=log_scale,
        own_markup=jnp.where(chosen, jnp.abs(ratio(sums.share, sums.response)), 0),
        at_floor=at_floor,
        at_cap=at_cap,
        priced_out=offer.priced_out,
    )


def eta_margins(market: Market, point: Conditions, bounded: bool = True) -> Float[Array, " J"]:
    """η, from (I − Ω̃) η = −Λ⁻¹P. If `bounded`, prices at a binding bound keep their margins.

    ζ is affine in the margins with slope Ω̃, whose blocks are the firms. Each product with Ω̃ thus
    works firm by firm in O(SJ), and no block is ever formed.
    """
    offer = make_offer(market.demand, point.prices, market.available)
    pinned = point.pinned if bounded else ~market.available

    def zeta(margins: Float[Array, " J"]) -> Float[Array, " J"]:
        return jnp.where(pinned, 0, _zeta(market, offer, _sums(market, offer, margins).sums))

    own, omega = jax.linearize(zeta, jnp.zeros_like(point.prices))
    at_bound = point.margins - accounts.retained(market) * point.residual
    rhs = jnp.where(pinned & market.available, at_bound, own)
    # Scaled to relative errors, since margins may differ by orders of magnitude.
    units = jax.lax.stop_gradient(jnp.where(point.own_markup > 0, point.own_markup, point.units))
    rtol = 50 * float(jnp.finfo(rhs.dtype).eps)
    return units * solve_linear(lambda v: v - omega(units * v) / units, rhs / units, rtol)


def eta_target(market: Market, point: Conditions) -> Float[Array, " J"]:
    """The prices that would earn the margins η."""
    costs = accounts.marginal_costs(market, point.shares)
    target = accounts.prices_for(market, costs + eta_margins(market, point))
    return jnp.where(point.pinned, point.prices - point.residual, target)
