"""The formulas of demand as plain dense arrays, for NumPy and JAX alike.

The kernels in `choice` and the native one compute the same things faster, and with more care for
underflow. Tests hold them to these. As there, arrays are products by draws.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbertrand.demand.choice import Choices
from jaxbertrand.demand.nests import Level, Nests, WithinNest
from jaxbertrand.numerics.arrays import matmul
from jaxbertrand.numerics.groups import sums_at_members
from jaxbertrand.support.inputs import array_module

_ALL = slice(None)


class Logit(NamedTuple):
    """The probabilities of the products and of the outside good, and the log of all the odds."""

    inside: Float[Any, "... J S"]
    outside: Float[Any, "... 1 S"]
    log_sum: Float[Any, "... 1 S"]


def logit(utility: Float[Any, "... J S"], outside: Float[Any, "... 1 S"]) -> Logit:
    """Equation (1) of the paper: L[j] = exp(u[j]) / (exp(outside) + Σ exp(u))."""
    xp = utility.__array_namespace__()
    best = xp.maximum(utility.max(axis=-2, keepdims=True), outside)
    if isinstance(best, jax.Array):
        # The shift cancels, and a compiled maximum can round away from its own derivative.
        best = jax.lax.stop_gradient(best)
    shift = xp.where(best > -np.inf, best, 0)
    odds = xp.exp(utility - shift)
    nothing = xp.exp(outside - shift)
    total = xp.where(best == -np.inf, 1, nothing + odds.sum(axis=-2, keepdims=True))
    return Logit(odds / total, nothing / total, best + xp.log(total))


def choices(
    utility: Float[Any, "J S"],
    outside: Float[Any, " S"],
    slope: Float[Any, "#J #S"],
    nests: Nests | None = None,
) -> Choices:
    """Nested logit, at total utilities whose derivative in price is `slope`.

    Within a group with parameter ρ, the choice is a logit in utility / (1 − ρ), and the group's
    log-sum times 1 − ρ is its utility one level up.
    """
    xp = utility.__array_namespace__()
    within = None
    if nests is not None:
        scales: list[Any] = [1 - level.rho[level.index][:, None] for level in nests.levels]
        utility = utility / scales[0]
        slope = slope / scales[0]
        levels = []
        left = xp.ones_like(scales[0])
        for level, scale, outer in zip(nests.levels, scales, [*scales[1:], 1], strict=True):
            members = (xp.arange(level.rho.size)[:, None] == level.index[None])[..., None]
            nothing = xp.full((1, 1, 1), -np.inf, utility.dtype)
            log_sum = logit(xp.where(members, utility[None], -np.inf), nothing).log_sum
            log_sum = xp.where(log_sum > -np.inf, log_sum, 0)[level.index, 0]
            rho = 1 - scale / outer
            levels.append(Level(xp.exp(utility - log_sum), left * rho, scale * log_sum))
            utility = utility - rho * log_sum
            left = left * (1 - rho)
        within = WithinNest(utility, tuple(levels))
    overall = logit(utility, outside[None])
    ones = xp.ones_like(utility[:, 0])
    return Choices(
        odds=overall.inside,
        draw_scale=xp.ones_like(utility[0]),
        log_sum=overall.log_sum[0],
        log_scale=0 * ones,
        product_scale=ones,
        slope=slope,
        curvature=0 * slope,
        within_nest=within,
    )


class Derivatives:
    """The shares P and their Jacobian DP = Λ − Γ, which is equation (9) of the paper.

    Row k of each array lacks the factor `scale[k]`, so that a tiny share does no harm.
    """

    def __init__(
        self,
        choices: Choices,
        weights: Float[Any, " S"],
        nests: Nests | None = None,
        available: Bool[Any, " J"] | None = None,
    ) -> None:
        self.choices = choices
        self.nests = nests
        self.scale = choices.product_scale
        self._xp = xp = array_module(choices, weights)
        odds = choices.odds if available is None else xp.where(available[:, None], choices.odds, 0)
        self.weighted: Float[Any, "J S"] = odds * (weights * choices.draw_scale)[None]
        self._leaving = self.weighted * choices.slope

    @property
    def shares(self) -> Float[Any, " J"]:
        return self.weighted.sum(axis=1)

    @property
    def lambda_(self) -> Float[Any, " J"]:
        return self._leaving.sum(axis=1)

    @functools.cached_property
    def gamma(self) -> Float[Any, "J J"]:
        return self.part_of_gamma(_ALL, _ALL)

    def part_of_gamma(self, rows: Any, columns: Any) -> Float[Any, "m n"]:
        # `slope` holds D / (1 − ρ) for its own product, and Γ[k, l] needs the ρ of k's nest.
        kept: Any = 1
        if self.nests is not None:
            kept -= self.nests.levels[0].rho[self.nests.levels[0].index][:, None]
        return self._diverted(self.weighted / kept, self.choices.slope * kept, rows, columns)

    @functools.cached_property
    def gamma_transposed(self) -> Float[Any, "J J"]:
        """Γᵀ, which has a scale for each of its own rows."""
        return self._diverted(self._leaving, 1)

    @property
    def jacobian(self) -> Float[Any, "J J"]:
        return self._xp.diag(self.lambda_) - self.gamma

    def recaptured(self, values: Float[Any, "J n"]) -> Float[Any, "J n"]:
        """Γᵀ times `values`, in O(SJn). Each row has the scale of `gamma_transposed`."""
        means = matmul(self.choices.probabilities.T, values)
        within = self.choices.within_nest
        if within is None or self.nests is None:
            return matmul(self._leaving, means)
        total = matmul(self._leaving * within.leaving, means)
        for nests, level in zip(self.nests.levels, within.levels, strict=True):

            def nearby(column: Any, nests: Nests = nests, level: Level = level) -> Any:
                sums = sums_at_members(level.conditional, nests.index, nests.rho.size, column)
                return (self._leaving * level.weight * sums).sum(axis=1)

            total += jax.vmap(nearby, 1, 1)(values)
        return total

    def _diverted(
        self, left: Float[Any, "J S"], right: Any, rows: Any = _ALL, columns: Any = _ALL
    ) -> Float[Any, "m n"]:
        """Σ left[k] right[l] times the chance that a consumer who reconsiders k picks l."""
        chosen = (right * self.choices.probabilities)[columns]
        within = self.choices.within_nest
        if within is None or self.nests is None:
            return matmul(left[rows], chosen.T)
        total = matmul((left * within.leaving)[rows], chosen.T)
        for nests, level in zip(self.nests.levels, within.levels, strict=True):
            nearby = matmul((left * level.weight)[rows], (right * level.conditional)[columns].T)
            together = nests.index[rows][:, None] == nests.index[columns][None]
            total += self._xp.where(together, nearby, 0)
        return total


def utility_response(choices: Choices, weights: Float[Any, " S"], nests: Nests | None) -> Any:
    """The product of ∂P/∂δ with a (J, n) matrix, in O(SJn). That Jacobian is symmetric."""
    chosen = choices.probabilities
    within = choices.within_nest
    weighted = chosen * weights[None]
    if within is None or nests is None:
        shares = weighted.sum(axis=1, keepdims=True)
        return lambda v: shares * v - matmul(weighted, matmul(chosen.T, v))
    weighted /= 1 - nests.product_rho[:, None]

    def respond(v: Float[Any, " J"]) -> Float[Any, " J"]:
        rest = v[:, None] - within.leaving * matmul(v, chosen)[None]
        for groups, level in zip(nests.levels, within.levels, strict=True):
            rest -= level.weight * sums_at_members(
                level.conditional, groups.index, groups.rho.size, v
            )
        return (weighted * rest).sum(axis=1)

    return jax.vmap(respond, 1, 1)
