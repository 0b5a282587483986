"""Ask the native kernel for derivatives of the sums P, λ and Γ̃ᵀm. derivatives.cc has the formulas.

A product's price moves its own sums directly, by sums that are known already. It moves everyone's
through each consumer's choice, and so does its margin. The kernel has that second part, M.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.native import library
from jaxbertrand.demand import native_call
from jaxbertrand.demand.choice import ChoiceSet
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.price import LogPrice


class Goal(enum.IntEnum):
    """As `Goal` in derivatives_handler.cc."""

    SOLVE = 0
    SOLVE_TRANSPOSED = 1
    PULL_BACK = 2
    SOLVE_AND_PULL_BACK = 3


class SumFactors(NamedTuple):
    """A factor or a cotangent for each of three sums, on their scale."""

    share: Float[Array, " J"]
    response: Float[Array, " J"]
    recaptured: Float[Array, " J"]


class LinearSystem(NamedTuple):
    """The equations K z = `rhs`, or Kᵀ z = `rhs`.

    An unknown moves its product's price and margin by these amounts. K is then the `diagonal`,
    plus the changes that M makes in each product's sums, times their factors in `rows`.
    """

    rows: SumFactors
    prices: Float[Array, " J"]
    margins: Float[Array, " J"]
    diagonal: Float[Array, " J"]
    rhs: Float[Array, " J"]


class KernelResults(NamedTuple):
    """As `Result` in derivatives_handler.cc: z, and then cotangents. That of prices is M's part."""

    solution: Any
    prices: Any
    margins: Any
    mean: Any
    characteristics: Any
    subnest_rho: Any
    rho: Any
    rivals: Any
    utility: Any
    tastes: Any
    alpha: Any
    income: Any
    outside: Any
    weights: Any


class KernelPoint(NamedTuple):
    """Where the sums were made, and the log of each product's scale."""

    demand: MixedLogit
    on_sale: ChoiceSet
    margins: Float[Array, " J"]
    firms: native_call.Firms
    log_scale: Float[Array, " J"]


def run(
    goal: Goal,
    point: KernelPoint,
    system: LinearSystem | None = None,
    cotangents: SumFactors | None = None,
    wanted: dict[str, Any] | None = None,
    active: Bool[Any, ""] = np.True_,
    fill: Any = np.nan,
) -> KernelResults:
    """Solve the `system`, pull `cotangents` of the sums back, or both.

    For both, what the cotangents give the unknowns through M is first taken from the right side,
    and then z times the system's `rows` is pulled back with them. The results that are `wanted`
    are shaped like its arrays. They are NaN if the solve fails, and `fill` unless `active`.
    """
    demand, on_sale, margins, firms, log_scale = point
    zeros = jnp.zeros_like(margins)
    system = system or LinearSystem(SumFactors(zeros, zeros, zeros), zeros, zeros, zeros, zeros)
    # The kernel's slope D is in its own price, and lacks the 1 / (1 − ρ) of the sums.
    per_price = 1 / on_sale.prices if isinstance(demand.price, LogPrice) else 1
    per_slope = per_price if demand.nests is None else per_price / (1 - demand.nests.product_rho)

    def of_kernel_sums(factors: SumFactors) -> list[Array]:
        return [factors.share, factors.response * per_slope, factors.recaptured * per_slope]

    rows = [
        *of_kernel_sums(system.rows),
        system.margins,
        system.prices * margins * per_slope,
        system.prices * per_price,
        *of_kernel_sums(cotangents or SumFactors(zeros, zeros, zeros)),
        log_scale,
        system.diagonal,
        system.rhs,
    ]
    shapes = {"solution": (1, margins.size)} | {k: a.shape for k, a in (wanted or {}).items()}
    like = [
        jax.ShapeDtypeStruct(shapes.get(name, (0,)), demand.dtype) for name in KernelResults._fields
    ]
    call = jax.ffi.ffi_call(library.DERIVATIVES_TARGET, like, vmap_method="expand_dims")
    results = KernelResults(
        *call(
            *native_call.operands(demand, on_sale, margins, firms, active),
            jnp.stack(rows),
            jnp.asarray(fill, demand.dtype),
            goal=np.int32(goal),
            level=np.int32(library.BEST_INSTRUCTIONS),
        )
    )
    prices = results.prices * per_price if "prices" in shapes else None
    return results._replace(solution=results.solution[0], prices=prices)
