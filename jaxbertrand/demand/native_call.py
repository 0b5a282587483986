"""Put a market's demand in the form that the compiled kernel reads."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxbertrand.backend.compiling import Target, target
from jaxbertrand.backend.native import library
from jaxbertrand.demand.choice import ChoiceSet
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.nests import Nests
from jaxbertrand.demand.part_worths import InterpolatedPrice
from jaxbertrand.demand.price import LinearPrice, LogIncomePrice, LogPrice
from jaxbertrand.demand.utilities import FactoredUtility

# The fewest draws, and the fewest utilities, with which sums in float32 save time.
_ROUGH_DRAWS = 80
_ROUGH_CELLS = 2**12


class Accuracy(enum.IntEnum):
    """As `Accuracy` in kernel.h. False and True stand for the first two."""

    NONE = 0
    FULL = 1
    ROUGH = 2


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
    kernel = library.load()
    return None if kernel.name == "native" else kernel.reason


def covers_by_lines(demand: MixedLogit) -> bool:
    """Whether the kernel can take interpolated part-worths, as an α for each draw and product."""
    is_dense = not isinstance(demand.utility, FactoredUtility) and demand.mesh is None
    is_native = library.load().name == "native"
    return isinstance(demand.price, InterpolatedPrice) and is_dense and is_native


def gains_by_float32(demand: MixedLogit) -> bool:
    """Whether `Accuracy.ROUGH` would save time in the program that is being traced."""
    draws, products = demand.shape
    price = demand.price
    if target() != Target(cpu=True) or obstacle(demand) or type(price) is LogIncomePrice:
        return False
    large = draws >= _ROUGH_DRAWS and draws * products >= _ROUGH_CELLS
    return large and demand.dtype == np.float64 and price.alpha.ndim < 2  # type: ignore[attr-defined]


class KernelDemand(NamedTuple):
    """The kernel's first operands, in its order. One that a market lacks is empty."""

    utility: Float[Any, "S J"]
    mean: Float[Any, " J"]
    tastes: Float[Any, "S K"]
    characteristics: Float[Any, "J K"]
    alpha: Float[Any, "#S #J"]
    income: Float[Any, "#S #J"]
    outside: Float[Any, " S"]
    weights: Float[Any, " S"]
    consumer_costs: Float[Any, "S J"]
    subnest_rho: Float[Any, " G"]
    rho: Float[Any, " H"]
    between: Float[Any, "n n"]
    rivals: Float[Any, ""]

    @classmethod
    def of(cls, demand: MixedLogit, firms: Firms) -> "KernelDemand":
        draws, products = demand.shape
        dtype = demand.dtype
        absent = np.zeros((0, 0), dtype)
        utility = demand.utility
        factors: Any
        if isinstance(utility, FactoredUtility):
            factors = absent, utility.mean, utility.tastes, utility.characteristics
        else:
            shapes = (products,), (draws, 0), (products, 0)
            factors = demand.dense_utility(), *(np.zeros(shape, dtype) for shape in shapes)
        nests, subnests = _levels(demand, firms)
        return cls(
            *factors,
            _matrix(demand.price.alpha, dtype),  # type: ignore[attr-defined]
            _matrix(getattr(demand.price, "income", absent), dtype),
            demand.outside,
            demand.weights,
            absent if demand.consumer_costs is None else demand.consumer_costs,
            subnests.rho,
            nests.rho,
            absent if firms.between is None else firms.between,
            np.zeros((), dtype) if firms.rivals is None else firms.rivals,
        )  # type: ignore[call-arg]


def operands(
    demand: MixedLogit,
    on_sale: ChoiceSet,
    margins: Float[Array, " J"],
    firms: Firms,
    active: Shaped[Any, ""],
    shift: Float[Array, " J"] | None = None,
) -> list[Any]:
    """To the kernel, log price is linear in log p."""
    prices = jnp.log(on_sale.prices) if isinstance(demand.price, LogPrice) else on_sale.prices
    available = on_sale.sold | on_sale.priced_out
    return operands_at(demand, prices, margins, firms, active, available, on_sale.sold, shift)


def operands_at(
    demand: MixedLogit,
    prices: Float[Array, " J"],
    margins: Float[Array, " J"],
    firms: Firms,
    active: Shaped[Any, ""],
    available: Bool[Array, " J"],
    sold: Bool[Array, " J"],
    shift: Float[Array, " J"] | None = None,
) -> list[Any]:
    """As `Operand` in operands.h."""
    parameters = KernelDemand.of(demand, firms)
    if shift is not None:
        parameters = parameters._replace(mean=parameters.mean + shift)
    nests, subnests = _levels(demand, firms)
    indexes = firms.index, subnests.index, nests.index
    return [*parameters, prices, margins, *indexes, jnp.int32(active), available, sold]


def run(
    demand: MixedLogit,
    on_sale: ChoiceSet,
    margins: Float[Array, " J"],
    firms: Firms,
    active: Shaped[Any, ""],
    shift: Float[Array, " J"] | None = None,
) -> tuple[Float[Array, " J"], ...]:
    """The log of each product's scale, and then its `Sums`.

    `active` is the `Accuracy` needed, and `shift` is added to each product's utility.
    """
    # The scale and five sums, and a sixth for any costs by consumer.
    rows = 6 if demand.consumer_costs is None else 7
    like = jax.ShapeDtypeStruct((rows, demand.shape[1]), demand.dtype)
    call = jax.ffi.ffi_call(library.TARGET, like, vmap_method="expand_dims")
    result = call(
        *operands(demand, on_sale, margins, firms, active, shift),
        level=np.int32(library.BEST_INSTRUCTIONS),
    )
    scale, share, response, recaptured, convexity, convex_recaptured, *serving = jnp.unstack(result)
    if isinstance(demand.price, LogPrice):  # The chain rule, from log p to p.
        prices = on_sale.prices
        convexity = (convexity - response) / prices / prices
        convex_recaptured = (convex_recaptured - recaptured) / prices / prices
        response = response / prices
        recaptured = recaptured / prices
    return scale, share, response, recaptured, convexity, convex_recaptured, *serving


def _levels(demand: MixedLogit, firms: Firms) -> tuple[Nests, Nests]:
    """The nests and the subnests. A level with no ρ is absent, and its index is not read."""
    absent = Nests(firms.index, np.zeros(0, demand.dtype))  # type: ignore[arg-type]
    nests = demand.nests or absent
    return nests, nests.inner or absent


def _matrix(parameter: Any, dtype: np.dtype) -> Float[Array, "#S #J"]:
    return parameter.astype(dtype).reshape(parameter.shape + (1,) * (2 - parameter.ndim))
