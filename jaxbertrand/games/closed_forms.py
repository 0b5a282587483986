"""The paper's closed-form matrices, each as `f(market, prices)` and per consumer (`size` = 1).

Numbers in brackets are those of its equations.

With L a draw's choice probabilities, D its utility slopes, m the margins and π[k] the profit that
k's owner makes from it, Σ below is the weighted sum over draws. Taxes and ownership matrices are
included. Second derivatives need plain logit in quantities, and constant costs; autodiff, which the
solvers use, has no such limit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbertrand.demand.choice import choice_set, choose
from jaxbertrand.demand.dense import Derivatives
from jaxbertrand.games.bertrand import Bertrand, eta
from jaxbertrand.games.pricing import Conditions
from jaxbertrand.games.sums import recapture
from jaxbertrand.market import accounts
from jaxbertrand.market.calling import dense_measure
from jaxbertrand.market.market import Market
from jaxbertrand.market.profit_weights import own_weights, profit_weights, same_group
from jaxbertrand.numerics.arrays import dot, ratio

__all__ = [
    "chi",
    "eta_jacobian",
    "firm_hessians",
    "gamma",
    "gradient_jacobian",
    "lambda_",
    "omega",
    "phi",
    "psi",
    "xi",
    "zeta_jacobian",
]


@dense_measure
def lambda_(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """Λ, the diagonal matrix of λ[k] = Σ D[k] L[k]. The Jacobian of the shares is Λ − Γ (9).

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.closed_forms.lambda_(market, prices), 3))
        [[-0.131  0.     0.   ]
         [ 0.    -0.076  0.   ]
         [ 0.     0.    -0.047]]
    """
    first = derivatives(market, prices)
    return jnp.diag(first.scale * first.lambda_)


@dense_measure
def gamma(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """Γ[j, k] = Σ L[j] L[k] D[k], plus the within-nest term if demand is nested.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.closed_forms.gamma(market, prices), 3))
        [[-0.035 -0.011 -0.005]
         [-0.011 -0.007 -0.007]
         [-0.005 -0.007 -0.01 ]]
    """
    first = derivatives(market, prices)
    return first.scale[:, None] * first.gamma


@dense_measure
def omega(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """Ω̃ = Λ⁻¹Γ̃ᵀ, where Γ̃ is Γ within firms and 0 between them (12).

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.closed_forms.omega(market, prices), 3))
        [[0.271 0.087 0.   ]
         [0.151 0.097 0.   ]
         [0.    0.    0.216]]
    """
    return _omega(market, derivatives(market, prices))


@dense_measure
def phi(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """Φ[k, l] = Σ D[k] L[k] L[l] D[l].

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.closed_forms.phi(market, prices), 3))
        [[0.035 0.011 0.005]
         [0.011 0.007 0.005]
         [0.005 0.005 0.007]]
    """
    second = _second(market, prices)
    return second.first.scale[:, None] * second.phi


@dense_measure
def psi(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """Ψ[k, l] = Σ D[k] L[k] π[k] L[l] D[l].

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.closed_forms.psi(market, prices), 3))
        [[0.021 0.006 0.002]
         [0.006 0.003 0.002]
         [0.001 0.002 0.003]]
    """
    second = _second(market, prices)
    return second.first.scale[:, None] * second.psi


@dense_measure
def chi(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """χ[k] = ½ Σ (D′[k] + D[k]²) L[k] (m[k] − π[k]).

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.closed_forms.chi(market, prices), 3))
        [0.074 0.049 0.026]
    """
    second = _second(market, prices)
    return second.first.scale * (second.margins * second.convexity - second.convex_recaptured) / 2


@dense_measure
def xi(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """Ξ = Λ − Γ − diag(m) Φ + diag(χ).

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.closed_forms.xi(market, prices), 3))
        [[-0.074 -0.005 -0.001]
         [-0.004 -0.028  0.   ]
         [-0.002 -0.002 -0.023]]
    """
    shares = accounts.retained(market)[:, None] * (lambda_(market, prices) - gamma(market, prices))
    margins = _second(market, prices).margins[:, None]
    return shares - margins * phi(market, prices) + jnp.diag(chi(market, prices))


@dense_measure
def gradient_jacobian(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """The Jacobian of the combined gradient, Ξ + 2Ψ + Ξ̃ᵀ (24).

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.closed_forms.gradient_jacobian(market, prices), 3))
        [[-0.105  0.003  0.003]
         [ 0.003 -0.051  0.004]
         [-0.     0.002 -0.039]]
    """
    own = xi(market, prices)
    jacobian = own + 2 * psi(market, prices) + profit_weights(market) * own.T
    return own_weights(market)[:, None] * jacobian


@dense_measure
def firm_hessians(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """Each firm's profit Hessian in the rows and columns of its products, and 0 elsewhere.

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.closed_forms.firm_hessians(market, prices), 3))
        [[-0.105  0.003  0.   ]
         [ 0.003 -0.051  0.   ]
         [ 0.     0.    -0.039]]
    """
    return jnp.where(same_group(market.owners.index), gradient_jacobian(market, prices), 0)


@dense_measure
def zeta_jacobian(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """Dζ, with [k, l] = ∂ζ[k]/∂p[l].

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.closed_forms.zeta_jacobian(market, prices), 3))
        [[ 0.197  0.025  0.024]
         [ 0.044  0.325  0.056]
         [-0.002  0.053  0.173]]
    """
    second = _second(market, prices)
    through_margins = _omega(market, second.first) * accounts.retained(market)[None]
    return _zeta_at_fixed_margins(market, second) + through_margins


@dense_measure
def eta_jacobian(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """Dη, with [k, l] = ∂η[k]/∂p[l].

    Examples:
        >>> market = jb.example_market()
        >>> prices = jb.solve(market).prices
        >>> print(np.round(jb.closed_forms.eta_jacobian(market, prices), 3))
        [[-0.119 -0.056  0.041]
         [-0.138  0.243  0.069]
         [-0.003  0.068 -0.055]]
    """
    game = Bertrand(market)
    margins = game.implied_margins(game.at(prices))
    return _eta_jacobian(market, prices, margins, ~market.available)


def derivatives(market: Market, prices: Float[Array, " J"]) -> Derivatives:
    """The decomposition DP = Λ − Γ, in O(SJ²)."""
    demand = market.demand
    choices = choose(demand, choice_set(demand, prices, market.available))
    return Derivatives(choices, demand.weights, demand.nests, market.available)


def zeta_residual_jacobian(market: Market, point: Conditions) -> Float[Array, "J J"]:
    """The Jacobian of `point.residual`."""
    identity = jnp.eye(point.prices.size, dtype=point.prices.dtype)
    free = identity - zeta_jacobian(market, point.prices) / accounts.retained(market)[:, None]
    return jnp.where(
        point.pinned[:, None], identity, -jnp.sign(point.scaled_response)[:, None] * free
    )


def eta_residual_jacobian(market: Market, point: Conditions) -> Float[Array, "J J"]:
    """The Jacobian of `prices - eta_target`."""
    jacobian = _eta_jacobian(market, point.prices, eta(market, point, point.pinned), point.pinned)
    identity = jnp.eye(point.prices.size, dtype=jacobian.dtype)
    return identity - jacobian / accounts.retained(market)[:, None]


def log_response_jacobian(market: Market, prices: Float[Array, " J"]) -> Float[Array, "J J"]:
    """Λ⁻¹Dλ, which turns the Jacobian of the ζ residual into that of the gradient."""
    second = _second(market, prices)
    own = jnp.diag(jnp.where(second.sold, second.convexity, 0))
    return ratio(own - second.phi, second.first.lambda_[:, None])


class _SecondOrderSums(NamedTuple):
    """Second-order sums, with rows scaled as in `Derivatives`."""

    first: Derivatives
    sold: Bool[Array, " J"]
    margins: Float[Array, " J"]
    phi: Float[Array, "J J"]
    psi: Float[Array, "J J"]
    convexity: Float[Array, " J"]
    convex_recaptured: Float[Array, " J"]


def _second(
    market: Market, prices: Float[Array, " J"], margins: Array | None = None
) -> _SecondOrderSums:
    uncovered = market.demand.nests, market.cost_curve, market.consumer_costs, market.small_firms
    if market.demand.spending or any(part is not None for part in uncovered):
        raise ValueError(
            "The closed-form second derivatives do not cover nests, a cost_curve, consumer_costs, "
            "small_firms or spending shares. Use autodiff: "
            'jax.jacfwd of combined_gradient, zeta or eta, or jacobian="autodiff" in a solver.'
        )
    if margins is None:
        margins = jnp.where(market.available, accounts.receipts(market, prices) - market.costs, 0)
    first = derivatives(market, prices)
    choices = first.choices
    pooled, scale = recapture(market, choices, margins)
    recaptured = pooled * scale[None]
    leaving = first.weighted * choices.slope
    arriving = choices.probabilities * choices.slope
    convexity = first.weighted * (choices.slope**2 + choices.curvature)
    return _SecondOrderSums(
        first=first,
        sold=choice_set(market.demand, prices, market.available).sold,
        margins=margins,
        phi=dot(leaving, arriving.T),
        psi=dot(leaving * recaptured, arriving.T),
        convexity=convexity.sum(axis=1),
        convex_recaptured=(convexity * recaptured).sum(axis=1),
    )


def _omega(market: Market, first: Derivatives) -> Float[Array, "J J"]:
    weights = accounts.without_small_firms(market, profit_weights(market))
    return weights * ratio(first.gamma_transposed, first.lambda_[:, None])


def _zeta_at_fixed_margins(market: Market, second: _SecondOrderSums) -> Float[Array, "J J"]:
    """Dζ without the part that comes from prices moving the margins."""
    first = second.first
    retained = jnp.where(second.sold, accounts.retained(market), 0)
    own_markup = -retained * ratio(first.shares, first.lambda_)
    zeta = dot(_omega(market, first), second.margins) + own_markup
    own = jnp.where(
        second.sold,
        second.convex_recaptured - zeta * second.convexity - retained * first.lambda_,
        0,
    )
    cross = (zeta[:, None] + profit_weights(market) * second.margins[None]) * second.phi
    total = jnp.diag(own) + cross + retained[:, None] * first.gamma - 2 * second.psi
    return ratio(total, first.lambda_[:, None])


def _eta_jacobian(
    market: Market, prices: Array, margins: Float[Array, " J"], pinned: Bool[Array, " J"]
) -> Float[Array, "J J"]:
    """Differentiate η = ζ(p; margins η), with the `pinned` margins held."""
    second = _second(market, prices, margins)
    free = (~pinned[:, None]).astype(prices.dtype)
    system = jnp.eye(prices.size, dtype=prices.dtype) - free * _omega(market, second.first)
    return jnp.linalg.solve(system, free * _zeta_at_fixed_margins(market, second))
