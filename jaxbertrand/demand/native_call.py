"""Put a market's demand in the form that the compiled kernel reads."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jaxbertrand.backend.compiling import Target, target
from jaxbertrand.backend.native import library
from jaxbertrand.demand.choice import ChoiceSet
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.nests import Nests
from jaxbertrand.demand.price import LinearPrice, LogIncomePrice, LogPrice
from jaxbertrand.demand.utilities import FactoredUtility

_ROUGH_DRAWS = 80
_ROUGH_CELLS = 2**12


class Job(enum.IntEnum):
    """As `Job` in kernel.h."""

    SUMS = 0
    FORWARD = 1
    TRANSPOSED = 2


class Accuracy(enum.IntEnum):
    """As `Accuracy` in kernel.h. False and True stand for the first two."""

    NONE = 0
    FULL = 1
    ROUGH = 2


class Direction(NamedTuple):
    """The factors of three of the `Sums`, each over exp(`log_scale`)."""

    job: Job
    of_share: Float[Array, " J"]
    of_response: Float[Array, " J"]
    of_recaptured: Float[Array, " J"]
    log_scale: Float[Array, " J"]


class Firms(NamedTuple):
    """Who sets each price. Its weight on another's profit is in `between`, or is `rivals`, or 0."""

    index: Int[Any, " J"]
    rivals: Float[Array, ""] | None = None
    between: Float[Array, "n n"] | None = None


def obstacle(demand: MixedLogit) -> str | None:
    """Why the native kernel cannot take `demand`, or None if it can."""
    if type(demand.price) not in (LinearPrice, LogPrice, LogIncomePrice):
        return f"the native one does not know {type(demand.price).__name__}"
    if demand.mesh is not None:
        return "the draws are sharded"
    return None if (kernel := library.load()).name == "native" else kernel.reason


def gains_by_float32(demand: MixedLogit) -> bool:
    """Whether `Accuracy.ROUGH` would save time in the program that is being traced."""
    draws, products = demand.shape
    price = demand.price
    if target() != Target(cpu=True) or obstacle(demand) or type(price) is LogIncomePrice:
        return False
    large = draws >= _ROUGH_DRAWS and draws * products >= _ROUGH_CELLS
    return large and demand.dtype == np.float64 and price.alpha.ndim < 2  # type: ignore[attr-defined]


def run(
    demand: MixedLogit,
    on_sale: ChoiceSet,
    margins: Float[Array, " J"],
    firms: Firms,
    active: Shaped[Any, ""],
    shift: Float[Array, " J"] | None = None,
    direction: Direction | None = None,
) -> tuple[Float[Array, " J"], ...]:
    """The log of each product's scale, and then its sums. `active` is the `Accuracy` needed.

    Without a `direction` they are the `Sums`. With one they are the two that
    `native_jacobian.py` describes. `shift` is added to each product's utility.
    """
    draws, products = demand.shape
    dtype = demand.dtype
    price = demand.price
    zeros = np.zeros(products, dtype)
    absent = np.zeros((0, 0), dtype)
    if isinstance(utility := demand.utility, FactoredUtility):
        mean = utility.mean if shift is None else utility.mean + shift
        utilities: Any = absent, mean, utility.tastes, utility.characteristics
    else:
        factors = np.zeros((draws, 0), dtype), np.zeros((products, 0), dtype)
        utilities = demand.dense_utility(), zeros if shift is None else shift, *factors
    alpha, income = (_matrix(getattr(price, name, absent), dtype) for name in ("alpha", "income"))

    # Log price is linear in log p, and the chain rule does the rest.
    logarithmic = isinstance(price, LogPrice)
    prices = on_sale.prices
    along = direction or Direction(Job.SUMS, margins, margins, margins, margins)
    of_slopes = [along.of_response, along.of_recaptured]
    if logarithmic and direction:
        of_slopes = [factor / prices for factor in of_slopes]
    no_nests: Any = Nests(firms.index, zeros[:0])  # type: ignore[arg-type]
    nests = demand.nests or no_nests
    inner = nests.inner or no_nests
    costs = absent if demand.consumer_costs is None else demand.consumer_costs
    between = absent if firms.between is None else firms.between
    rivals = np.zeros((), dtype) if firms.rivals is None else firms.rivals
    like = jax.ShapeDtypeStruct((6 if demand.consumer_costs is None else 7, products), dtype)
    call = jax.ffi.ffi_call(library.TARGET, like, vmap_method="expand_dims")
    result = call(
        *(*utilities, alpha, income, demand.outside, demand.weights),
        *(costs, inner.rho, nests.rho, between, rivals),
        *(jnp.log(prices) if logarithmic else prices, margins),
        *(along.of_share, *of_slopes, along.log_scale),
        *(firms.index, inner.index, nests.index, jnp.int32(active)),
        *(on_sale.sold | on_sale.priced_out, on_sale.sold),
        job=np.int32(along.job),
        level=np.int32(library.BEST_INSTRUCTIONS),
    )
    scale, share, response, recaptured, convexity, convex_recaptured, *serving = jnp.unstack(result)
    if direction:
        return scale, response / prices if logarithmic else response, recaptured
    if logarithmic:
        convexity = (convexity - response) / prices / prices
        convex_recaptured = (convex_recaptured - recaptured) / prices / prices
        response = response / prices
        recaptured = recaptured / prices
    return scale, share, response, recaptured, convexity, convex_recaptured, *serving


def _matrix(parameter: Any, dtype: np.dtype) -> Float[Array, "#S #J"]:
    return parameter.astype(dtype).reshape(parameter.shape + (1,) * (2 - parameter.ndim))
