"""One step of the inexact Newton method, with GMRES inside and the hookstep as its safeguard."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.numerics.arnoldi import arnoldi
from jaxbertrand.numerics.arrays import norm, ratio
from jaxbertrand.numerics.hookstep import Hook
from jaxbertrand.numerics.linear import Operator, jax_gmres

# A step is accepted if it gains at least this part of what was predicted.
_SUFFICIENT = 1e-4
_LOOSEST_FORCING = 0.1
_MOST_EVALUATIONS = 40


class Region(NamedTuple):
    """The trust region's radius, and the forcing term: the next linear solve's tolerance."""

    radius: Float[Array, ""]
    forcing: Float[Array, ""]

    @classmethod
    def of(cls, radius: Float[Array, ""]) -> "Region":
        return cls(radius, jnp.full_like(radius, _LOOSEST_FORCING))


class NewtonTrial(NamedTuple):
    """A step, the part of ‖F‖² that it removes, and that gain over the predicted one."""

    step: Float[Array, " n"]
    gain: Float[Array, ""]
    agreement: Float[Array, ""]
    evaluations: Int[Array, ""]

    @property
    def accepted(self) -> Bool[Array, ""]:
        return self.agreement >= _SUFFICIENT


def newton_step(
    function: Callable[[Array], Array],
    x: Float[Array, " n"],
    value: Float[Array, " n"],
    jacobian: Operator,
    region: Region,
    krylov_size: int,
    row_scale: Float[Array, " n"] | None = None,
    householder: bool = False,
) -> tuple[NewtonTrial, Region]:
    """Look for a step from `x` that lowers ‖function‖, and update the region.

    The step is that of JAX's GMRES if its true residual is smaller and it stays in the region.
    Otherwise, and always if `householder`, it is the hookstep (31) on a basis of our own, since
    JAX hides its own. With a left preconditioner, `value` and `jacobian` are those of
    `function / row_scale`.
    """
    eps = jnp.finfo(x.dtype).eps
    scale = jnp.ones_like(x) if row_scale is None else row_scale
    size = norm(scale * value)
    # The paper's tolerance (28), under which the unpreconditioned system meets the forcing term.
    rtol = jnp.maximum(region.forcing * ratio(size, scale.max() * norm(value)), 100 * eps)

    def attempt(step: Array, fall: Array, evaluations: Any) -> NewtonTrial:
        after = norm(function(x + step))
        gain = 1 - ratio(after, size) ** 2
        agreement = ratio(gain, ratio(fall, size) ** 2)
        # At the level of rounding the norm can no longer tell a good step from a bad one.
        agreement = jnp.where(after < 4 * eps * norm(scale * x), 1, agreement)
        return NewtonTrial(
            step, gain, jnp.nan_to_num(agreement, nan=-1), jnp.int32(evaluations + 1)
        )

    def by_gmres() -> NewtonTrial:
        step, miss = jax_gmres(jacobian, -value, rtol, restart=krylov_size, cycles=2)
        shortfall = ratio(norm(scale * miss), size)
        return jax.lax.cond(
            (norm(step) <= region.radius) & (shortfall < 1),
            lambda: attempt(step, size * jnp.sqrt(1 - shortfall**2), 0),
            lambda: untried,
        )

    untried = NewtonTrial(jnp.full_like(x, jnp.inf), 0 * size, -jnp.ones_like(size), jnp.int32(0))
    trial = untried if householder else by_gmres()

    def hook_until_accepted() -> NewtonTrial:
        hook = Hook.from_krylov(arnoldi(jacobian, -value, krylov_size, rtol), row_scale)

        def shrink(trial: NewtonTrial) -> NewtonTrial:
            radius = jnp.fmin(region.radius, norm(trial.step) / 3)
            return attempt(*hook.step(radius), trial.evaluations)

        def worth_trying(trial: NewtonTrial) -> Array:
            too_short = norm(trial.step) <= eps * norm(x)
            return ~trial.accepted & ~too_short & (trial.evaluations < _MOST_EVALUATIONS)

        return jax.lax.while_loop(worth_trying, shrink, trial)

    if householder:
        trial = hook_until_accepted()
    else:
        trial = jax.lax.cond(trial.accepted, lambda: trial, hook_until_accepted)
    length = norm(trial.step)
    radius = jnp.where(trial.evaluations > 1, length, region.radius)
    radius = jnp.where(trial.agreement > 0.5, jnp.maximum(radius, 3 * length), radius)
    # Eisenstat and Walker's second choice: solve more exactly as convergence speeds up.
    forcing = jnp.clip(0.9 * (1 - trial.gain), eps**0.5, _LOOSEST_FORCING)
    return trial, Region(radius, forcing)
