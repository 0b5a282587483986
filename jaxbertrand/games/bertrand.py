"""Bertrand competition: each firm sets its own prices, and takes its rivals' as given.

The symbols and the numbers of the equations are those of Morrow and Skerlos (arXiv:1012.5836). Let
P be the shares and m the margins. For one draw, let L be its choice probabilities and D the slope
of its utility in price. With Σ the weighted sum over draws, the Jacobian of the shares is

    DP = Λ − Γ,    λ[j] = Σ L[j] D[j],    Γ[j, k] = Σ L[j] L[k] D[k],                    (9)

where Λ is the diagonal matrix of λ. Let Γ̃ be Γ within firms and 0 between them. Prices are
stationary where the combined gradient (Λ − Γ̃)ᵀ m + P is 0 (7). Solving that for m in two ways gives

    m = η = −(Λ − Γ̃)⁻ᵀ P,                                                               (13)
    m = ζ = Λ⁻¹ (Γ̃ᵀ m − P).                                                             (18)

The ζ iteration is p ← c + ζ(p). It needs P, λ and Γ̃ᵀ m, which take one pass over the draws.
Beyond the paper, a firm keeps only the part r of a price rise under a tax, so P stands for r P.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.platforms import Implementations, by_platform
from jaxbertrand.demand import native_call
from jaxbertrand.demand.blocks import ScaledSums
from jaxbertrand.demand.choice import Choices, ChoiceSet, choice_set
from jaxbertrand.demand.dense import Derivatives
from jaxbertrand.games import jacobian_products, native_derivatives
from jaxbertrand.games.pricing import Conditions, PricingGame
from jaxbertrand.games.sums import (
    Guards,
    Sums,
    sales,
    scaled_sums,
    sums_of,
    unscaled,
)
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.market.profit_weights import profit_weights
from jaxbertrand.market.smoothness import may_have_kinks
from jaxbertrand.numerics.arrays import ratio, slope_of
from jaxbertrand.numerics.linear import solve_checked, solve_linear
from jaxbertrand.numerics.response import Shortcuts
from jaxbertrand.support.inputs import array_module

# If a user's form may have kinks, peaks are sought between so many prices in each of two ranges.
_BORDERS = 13


def zeta(market: Market, on_sale: ChoiceSet, sums: Sums) -> Float[Array, " J"]:
    """Equation (18). It is 0 for a product that no consumer could choose at any price."""
    P = jnp.where(on_sale.sold, accounts.retained(market) * sums.share, 0)
    λ = jnp.where(market.available & (sums.share != 0), sums.response, 1)
    Γ̃ᵀm = sums.recaptured  # Any costs by consumer are in this sum too.
    return jnp.where(market.available, (Γ̃ᵀm - P) / λ, 0)


def eta(market: Market, point: Conditions, pinned: Bool[Array, " J"]) -> Float[Array, " J"]:
    """Equation (13), in the form (I − Ω̃) η = −Λ⁻¹ P with Ω̃ = Λ⁻¹ Γ̃ᵀ (14).

    The `pinned` prices keep their margins. Each product with Ω̃ is a pass over the draws, so GMRES
    solves this without forming any firm's block.
    """
    covered = market.consumer_costs is None and not native_call.obstacle(market.demand)
    native = functools.partial(_eta, False) if covered else None
    implementations = Implementations(functools.partial(_eta, True), native=native)
    return by_platform(implementations, point.prices, market, point, pinned)


def dense_eta(
    DP: Float[Any, "J J"], ownership: Float[Any, "J J"], P: Float[Any, " J"]
) -> Float[Any, " J"]:
    """Equation (13) as it stands, in NumPy or JAX. Column j of DP and P[j] may share any factor.

    This is the definition, to which tests hold `eta` and `Bertrand.factored_margins`. Calibration
    and cost recovery call it in NumPy, so that they compile nothing.
    """
    return array_module(DP).linalg.solve(ownership * DP.T, -P)


class BertrandEvaluation(NamedTuple):
    """What the passes over the draws found at x. `sold` is there if costs depend on quantity."""

    x: Float[Array, " n"]
    scaled: ScaledSums
    sold: Float[Array, " J"] | None


class Bertrand(PricingGame):
    """The unknowns are the prices, and the target of each is c + ζ."""

    feature = "Bertrand competition"

    @property
    def is_bertrand(self) -> bool:
        return type(self) is Bertrand  # A game that builds on this one has other conditions.

    def evaluate(
        self, x: Float[Array, " J"], guards: Guards = "always", active: Any = np.True_
    ) -> BertrandEvaluation:
        """One pass over the draws, or two if costs depend on quantity."""
        market = self.market
        on_sale = choice_set(market.demand, x, market.available)
        sold = None if market.cost_curve is None else sales(market, x).sold
        margins = accounts.margins(market, x, sold)
        return BertrandEvaluation(x, scaled_sums(market, on_sale, margins, guards, active), sold)

    def unevaluated(self, x: Float[Array, " n"]) -> BertrandEvaluation:
        market = self.market
        zeros: Any = np.zeros(market.costs.shape, x.dtype)
        scaled = ScaledSums(zeros, Sums.filled(market, zeros))
        return BertrandEvaluation(x, scaled, None if market.cost_curve is None else zeros)

    def conditions(self, evaluation: BertrandEvaluation) -> Conditions:
        market = self.market
        p = evaluation.x
        sold = evaluation.sold
        log_scale, sums = evaluation.scaled
        on_sale = choice_set(market.demand, p, market.available)
        c = accounts.marginal_costs(market, sold)
        ζ = zeta(market, on_sale, sums)
        target = accounts.prices_for(market, c + ζ)

        # The gradient is λ (m − ζ). Where demand rises with price, it leads away from the target.
        uphill = jnp.where(sums.response > 0, 2 * p - target, target)
        low, high = self.bounds()
        at_floor = uphill <= low
        at_cap = uphill >= high
        chosen = on_sale.sold & (sums.share != 0)
        λ = unscaled(on_sale, log_scale, sums.response)
        return Conditions(
            prices=p,
            shares=unscaled(on_sale, log_scale, sums.share),
            margins=accounts.margins(market, p, sold),
            zeta=ζ,
            target=target,
            ascent=uphill - p,
            residual=p - self.project(uphill),
            diagonal=jnp.where(
                chosen & ~at_floor & ~at_cap, _diagonal(market, sums, ζ, λ, sold), 1
            ),
            response=λ,
            scaled_response=sums.response,
            log_scale=log_scale,
            own_markup=jnp.where(chosen, jnp.abs(ratio(sums.share, sums.response)), 0),
            at_floor=at_floor,
            at_cap=at_cap,
            priced_out=on_sale.priced_out,
            selection=sums.selection,
        )

    def implied_margins(self, point: Conditions) -> Float[Array, " J"]:
        available = self.market.available
        # A product that is chosen, but whose buyers ignore its price, has no finite markup.
        unresponsive = available & (point.scaled_response == 0) & ~jnp.isfinite(point.zeta)
        return jnp.where(unresponsive.any(), np.nan, eta(self.market, point, ~available))

    def factored_margins(self, choices: Choices, on_sale: ChoiceSet) -> Float[Array, " J"]:
        """η with its first derivatives, by one dense factor of I − Ω̃ (14), in O(SJ²).

        In a small market that is many times faster than GMRES for each derivative. It gives what
        `dense_eta` does, but a derivative costs O(SJ + J²), where one of that would form the change
        in Γ, in O(SJ²). Demand must be in units, with no costs by consumer.
        """
        market = self.market
        demand = self.market.demand
        constants = jax.lax.stop_gradient((choices, demand.weights, demand.nests))
        DP = Derivatives(*constants, market.available)
        λ = jnp.where(market.available, DP.lambda_, 1)
        ownership = accounts.without_small_firms(market, profit_weights(market))
        ownership = jax.lax.stop_gradient(ownership)
        r = jax.lax.stop_gradient(accounts.retained(market))
        Ω̃ = ownership * DP.gamma_transposed / λ[:, None]
        factor = jax.scipy.linalg.lu_factor(jnp.eye(λ.size, dtype=λ.dtype) - Ω̃)
        η = jax.scipy.linalg.lu_solve(factor, -r * DP.shares / λ)
        # At fixed margins η, ζ moves with the parameters as (I − Ω̃) η does.
        ζ = zeta(market, on_sale, sums_of(market, demand, choices, η))
        return η + jax.scipy.linalg.lu_solve(factor, ζ - η)

    def eta_target(self, point: Conditions) -> Float[Array, " J"]:
        """c + η, with the prices that a bound decides left there."""
        market = self.market
        c = accounts.marginal_costs(market, point.shares)
        η = eta(market, point, point.pinned)
        target = accounts.prices_for(market, c + η)
        return jnp.where(point.pinned, point.prices - point.residual, target)

    @property
    def has_kinks(self) -> bool:
        return self.is_bertrand and may_have_kinks(self.market)

    def borders(self, point: Conditions) -> Float[Array, "k J"]:
        """A user's form does not say where its kinks are, so these are even up to three times the
        margin, and again from there to any cap."""
        floors, caps = self.bounds()
        low = jnp.minimum(jnp.maximum(self.break_even(point), floors), point.prices)
        high = jnp.minimum(point.prices + 2 * point.markup_units, caps)
        end = jnp.where(caps < np.inf, caps, high)
        return jnp.concatenate(
            [jnp.linspace(low, high, _BORDERS), jnp.linspace(high, end, _BORDERS)[1:]]
        )

    @property
    def shortcuts(self) -> Shortcuts:
        shortcuts = Shortcuts()
        if self.is_bertrand and jacobian_products.covers(self.market):
            shortcuts = shortcuts._replace(solve=jacobian_products.solve)
        if self.is_bertrand and native_derivatives.covers(self.market):
            shortcuts = shortcuts._replace(
                native_solve=native_derivatives.solve, native_pull_back=native_derivatives.pull_back
            )
        return shortcuts


def _over_response(sums: Sums, values: Float[Array, " J"]) -> Float[Array, " J"]:
    return values / jnp.where(sums.share == 0, 1, sums.response)


def _diagonal(market: Market, sums: Sums, ζ: Array, λ: Array, sold: Any) -> Float[Array, " J"]:
    """The part of the diagonal of I − Dζ that does not vanish with the shares."""
    slope = _over_response(sums, sums.convex_recaptured - ζ * sums.convexity)
    if sold is not None:
        slope += slope_of(lambda s: accounts.marginal_costs(market, s))(sold) * λ
    return 2 - slope / accounts.retained(market)


def _eta(
    differentiable: bool, market: Market, point: Conditions, pinned: Bool[Array, " J"]
) -> Float[Array, " J"]:
    on_sale = choice_set(market.demand, point.prices, market.available)
    r = accounts.retained(market)

    def recapture(margins: Float[Array, " J"]) -> Float[Array, " J"]:
        """Ω̃ times `margins`, plus any constant from `consumer_costs`."""
        sums = scaled_sums(market, on_sale, margins).sums
        return jnp.where(pinned, 0, _over_response(sums, sums.recaptured))

    own = jnp.where(point.scaled_response > 0, -1, 1).astype(point.prices.dtype) * point.own_markup
    at_bound = point.margins - r * point.residual
    rhs = jnp.where(pinned, jnp.where(market.available, at_bound, 0), r * own)
    if market.consumer_costs is not None:  # These make `recapture` affine, so autodiff does it.
        rhs += recapture(jnp.zeros_like(rhs))
    # Scaled to relative errors, since margins may differ by orders of magnitude.
    units = jax.lax.stop_gradient(jnp.where(point.own_markup > 0, point.own_markup, point.units))
    Ω̃ = jax.linearize(recapture, jnp.zeros_like(rhs))[1] if differentiable else recapture
    solve = solve_linear if differentiable else solve_checked
    rtol = 50 * float(jnp.finfo(rhs.dtype).eps)
    return units * solve(lambda v: v - Ω̃(units * v) / units, rhs / units, rtol)
