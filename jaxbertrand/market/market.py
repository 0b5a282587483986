"""The description of a market: demand, costs, owners and policies."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbertrand.demand.choice import price_utility
from jaxbertrand.demand.mixed_logit import MixedLogit, astype, blame_transposed, with_costs
from jaxbertrand.demand.price import LinearPrice, LogIncomePrice, LogPrice
from jaxbertrand.market.costs import AbstractCostCurve
from jaxbertrand.market.standard import Standard, parse_standard
from jaxbertrand.support import inputs
from jaxbertrand.support.alignment import Alignment
from jaxbertrand.support.labels import Labels

# The value of each per-product policy when it is not given, and the rule its entries follow.
_POLICIES: dict[str, tuple[float, Any, str]] = {
    "min_prices": (-np.inf, lambda p: p < np.inf, "a finite number, or -inf for no floor"),
    "max_prices": (np.inf, lambda p: p > -np.inf, "a finite number, or inf for no cap"),
    "unit_tax": (0.0, np.isfinite, "a finite number"),
    "tax_rate": (0.0, lambda rate: np.isfinite(rate) & (rate > -1), "a finite rate above -1"),
}
PER_PRODUCT = ("costs", "available", *_POLICIES)
_ARGUMENTS = (
    "demand",
    "firms",
    "ownership",
    "size",
    "cost_curve",
    "capacities",
    "standard",
    "consumer_costs",
    *PER_PRODUCT,
)


class Market(inputs.KeepsPrecision, eqx.Module):
    """Firms that set the prices of J products, each to maximise its own profit.

    Prices are what consumers pay. The firm receives `p / (1 + tax_rate) - unit_tax`.

    Args:
        demand: a `MixedLogit`.
        costs: (J,) marginal costs.
        firms: (J,) labels of any type, or traced integer codes.
        ownership: (J, J). Entry [j, k] is the weight that whoever sets price j puts on the profit
            from product k. It overrides `firms` in the first-order conditions, and costs O(SJ²).
        available: (J,) booleans. An unavailable product acts as if deleted.
        min_prices, max_prices: bounds, scalar or (J,). Equal bounds fix a price.
        unit_tax, tax_rate: scalar or (J,). Negative values are subsidies.
        size: the number of consumers. Quantities are `size * shares`.
        cost_curve: makes costs depend on quantity, such as `LinearCosts(slope)`.
        capacities: scalar or (J,), the most that can be sold, in the units of `size`; inf for no
            limit. A firm at capacity raises its price until demand fits.
        standard: a `Standard`, such as a limit on each firm's mean fuel use.
        consumer_costs: (S, J), or (S, 1) if products are alike in this. It is added to `costs`
            when draw s buys product j, as in insurance and lending.

    Examples:
        >>> demand = jb.MixedLogit([[1, 2]], jb.LinearPrice(1))
        >>> market = jb.Market(demand, costs=[1, 1.5], firms=["A", "B"], tax_rate=0.2)
        >>> print(np.round(jb.solve(market).prices, 3))
        [2.386 3.073]
    """

    demand: MixedLogit
    costs: Float[Array, " J"]
    owners: Labels
    ownership: Float[Array, "J J"] | None
    available: Bool[Array, " J"]
    min_prices: Float[Array, " J"]
    max_prices: Float[Array, " J"]
    unit_tax: Float[Array, " J"]
    tax_rate: Float[Array, " J"]
    size: Float[Array, ""]
    cost_curve: AbstractCostCurve | None
    capacities: Float[Array, " J"] | None
    standard: Standard | None

    AXES: ClassVar[dict[str, str]] = {
        "ownership": "JJ",
        **dict.fromkeys(("owners", "cost_curve", "capacities", *PER_PRODUCT), "J"),
    }

    def __init__(
        self,
        demand: MixedLogit,
        costs: ArrayLike,
        firms: Any,
        *,
        ownership: ArrayLike | None = None,
        available: ArrayLike | None = None,
        min_prices: ArrayLike | None = None,
        max_prices: ArrayLike | None = None,
        unit_tax: ArrayLike = 0.0,
        tax_rate: ArrayLike = 0.0,
        size: ArrayLike = 1.0,
        cost_curve: AbstractCostCurve | None = None,
        capacities: ArrayLike | None = None,
        standard: Standard | None = None,
        consumer_costs: ArrayLike | None = None,
    ) -> None:
        if not isinstance(demand, MixedLogit):
            raise TypeError(f"demand must be a MixedLogit, got {type(demand).__name__}.")
        dtype, align = inputs.float_dtype(demand.weights, costs), Alignment.of(demand)
        costs, firms = align.by_product("costs", costs), align.by_product("firms", firms)
        available = align.by_product("available", available)
        capacities = align.by_product("capacities", capacities)
        ownership = align("ownership", ownership, "JJ")
        consumer_costs = align("consumer_costs", consumer_costs, "SJ")
        align.keep_in(self)
        demand = demand if dtype == demand.dtype else astype(demand, dtype)
        if consumer_costs is not None or demand._costs is not None:
            demand = with_costs(demand, _parse_consumer_costs(consumer_costs, demand))
        self.demand = demand
        shape = (*demand.shape[:-2], demand.shape[-1])

        costs = inputs.numbers("costs", costs, dtype)
        if costs.shape != shape:
            blame_transposed(demand.shape, "costs", costs.shape, "product")
        inputs.check_shape("costs", costs, "one for each product", shape)
        self.available = _parse_available(available, shape)
        check_unless_failed("costs", costs, self.available, np.isfinite, "a finite number")
        self.costs = inputs.to_device(costs)
        self.owners = Labels.parse("firms", firms, shape)
        self.ownership = _parse_ownership(ownership, self.available, dtype)
        self.cost_curve = _parse_cost_curve(cost_curve, shape, dtype, align)
        self.capacities = _parse_capacities(capacities, shape, dtype)
        self.standard = parse_standard(standard, shape, dtype, align)
        if self.constrained and ownership is not None:
            raise ValueError(
                "An ownership matrix cannot go with capacities or a standard, since it does not "
                "say who bears a constraint. Use firms alone."
            )

        floors = _parse_policy("min_prices", min_prices, shape, dtype, align)
        caps = _parse_policy("max_prices", max_prices, shape, dtype, align)
        if inputs.is_concrete(caps):
            inputs.check_values(
                "min_prices", floors, lambda p: p <= np.asarray(caps), "at most max_prices"
            )
        self.min_prices, self.max_prices = inputs.to_device(floors), inputs.to_device(caps)
        self.unit_tax = inputs.to_device(_parse_policy("unit_tax", unit_tax, shape, dtype, align))
        self.tax_rate = inputs.to_device(_parse_policy("tax_rate", tax_rate, shape, dtype, align))

        size = inputs.spread("size", size, "one for each market", shape[:-1], dtype)
        inputs.check_values("size", size, lambda n: np.isfinite(n) & (n > 0), "a positive number")
        self.size = inputs.to_device(size)
        if not isinstance(firms, Labels):
            warn_about_price_lovers(self)

    @property
    def firms(self) -> Any:
        """The firm of each product. Inside a JAX transformation, text labels are integer codes."""
        return self.owners.values

    @property
    def firm_labels(self) -> np.ndarray | None:
        """The distinct firms, in the order of every result by firm. None if traced or batched."""
        return self.owners.distinct

    @property
    def consumer_costs(self) -> Float[Array, "S J"] | None:
        return self.demand._costs

    @property
    def constrained(self) -> bool:
        """Whether there are capacities or a standard."""
        return self.capacities is not None or self.standard is not None

    def replace(self, **changes: Any) -> "Market":
        """A copy with some of the constructor's arguments changed, checked as they are there."""
        for name in changes.keys() - set(_ARGUMENTS):
            raise TypeError(f"Market has no argument {name!r}; expected one of {_ARGUMENTS}.")
        if "firms" in changes and "ownership" not in changes and self.ownership is not None:
            raise ValueError(
                "New firms would change no price, because this market has an ownership matrix. "
                "Pass a new ownership too, or ownership=None."
            )
        arguments = {name: getattr(self, name) for name in _ARGUMENTS if name != "firms"}
        arguments.update(changes)
        align = Alignment.of(self)
        if isinstance(demand := arguments["demand"], MixedLogit):
            arguments["demand"] = copy.copy(demand)
            align.join(Alignment.of(demand), "demand", "the market").keep_in(arguments["demand"])
        firms = align.by_product("firms", arguments.pop("firms", self.owners))
        if "demand" not in changes:  # Parsed labels tell the constructor that it has warned before.
            firms = Labels.parse("firms", firms, self.costs.shape)
        elif "firms" not in changes:
            firms = self.firms
        market = type(self)(firms=firms, **arguments)
        # A merger keeps its baseline's number of slots for firms, and so its programs.
        if "firms" not in changes:
            object.__setattr__(market, "owners", self.owners)
        elif market.owners.count <= self.owners.count:
            object.__setattr__(market, "owners", market.owners.with_slots(self.owners.slots))
        return market


class RetailMarket(Market):
    """The retailers of a supply chain, whose `costs` lack the wholesale price. Whatever needs
    margins refuses it, however it is called."""


def recast(market: Market, kind: type[Market]) -> Market:
    """`market` as a `RetailMarket`, or the reverse."""
    other = object.__new__(kind)
    vars(other).update(vars(market))
    return other


def check_unless_failed(
    name: str, values: Any, available: Any, holds: Callable[[Any], Any], expected: str
) -> None:
    """As `check_values`. In a batch, a market may be NaN throughout, as a failed recovery gives."""
    if inputs.is_concrete(values, available):
        failed = (np.isnan(np.asarray(values)) | ~np.asarray(available)).all(axis=-1, keepdims=True)
        inputs.check_values(name, values, lambda v: holds(v) | (failed & (v.ndim > 1)), expected)


def _parse_policy(
    name: str, value: Any, shape: tuple[int, ...], dtype: np.dtype, align: Alignment
) -> Any:
    default, holds, expected = _POLICIES[name]
    value = align.by_product(name, value)
    array = inputs.spread(
        name, default if value is None else value, "one for each product", shape, dtype
    )
    inputs.check_values(name, array, holds, expected)
    return array


def _parse_available(available: Any, shape: tuple[int, ...]) -> Bool[Array, " J"]:
    xp = inputs.array_module(available)
    mask = np.ones(shape, bool) if available is None else xp.asarray(available)
    inputs.check_shape("available", mask, "one boolean for each product", shape, shape[-1:])
    inputs.check_values("available", mask, lambda a: (a == 0) | (a == 1), "True or False")
    if inputs.is_concrete(mask) and not mask.any(axis=-1).all():
        place = f" in market {mask.any(axis=-1).argmin()}" if mask.ndim > 1 else ""
        raise ValueError(f"The market is empty: available is False for every product{place}.")
    if isinstance(available, jax.Array) and (available.dtype, available.shape) == (bool, shape):
        return available
    return inputs.to_device(xp.broadcast_to(mask.astype(bool), shape))


def _parse_ownership(ownership: Any, available: Array, dtype: np.dtype) -> Array | None:
    if ownership is None:
        return None
    matrix = inputs.numbers("ownership", ownership, dtype)
    shape = (*available.shape, available.shape[-1])
    inputs.check_shape("ownership", matrix, "products by products", shape)
    inputs.check_finite("ownership", matrix)
    if inputs.is_concrete(matrix, available):
        values = np.asarray(matrix)
        for *market, row in np.argwhere(np.asarray(available) & (values.diagonal(0, -2, -1) <= 0)):
            fault = (
                "has no positive diagonal entry" if values[*market, row].any() else "is all zero"
            )
            raise ValueError(
                f"ownership row {row}{f' of market {market[0]}' if market else ''} {fault}; "
                "whoever sets a price must put a positive weight on that product's own profit."
            )
    return inputs.to_device(matrix)


def _parse_capacities(capacities: Any, shape: tuple[int, ...], dtype: np.dtype) -> Array | None:
    if capacities is None:
        return None
    array = inputs.spread("capacities", capacities, "one for each product", shape, dtype)
    expected = "a positive number, or inf for no limit; for none at all, use available"
    inputs.check_values("capacities", array, lambda q: q > 0, expected)
    return inputs.to_device(array)


def _parse_consumer_costs(costs: Any, demand: MixedLogit) -> Array | None:
    if costs is None:
        return None
    if demand.spending:
        raise ValueError("consumer_costs cannot go with spending shares.")
    array, (*batch, draws, products) = (
        inputs.numbers("consumer_costs", costs, demand.dtype),
        demand.shape,
    )
    if array.shape == (draws,) and draws != products:
        array = array[:, None]
    shapes = [(*lead, draws, last) for lead in (batch, ()) for last in (products, 1)]
    inputs.check_shape("consumer_costs", array, "draws by products", *shapes)
    inputs.check_finite("consumer_costs", array)
    if array.shape != demand.shape:
        array = inputs.array_module(array).broadcast_to(array, demand.shape)
    return inputs.to_device(array)


def _parse_cost_curve(curve: Any, shape: tuple[int, ...], dtype: np.dtype, align: Alignment) -> Any:
    if not isinstance(curve, AbstractCostCurve | None):
        raise TypeError(
            f"cost_curve must be such as LinearCosts(slope), got {type(curve).__name__}."
        )

    def parse(path: Any, leaf: Any) -> Array:
        name = f"cost_curve{jax.tree_util.keystr(path)}"
        array = inputs.spread(
            name, align.by_product(name, leaf), "one for each product", shape, dtype
        )
        inputs.check_finite(name, array)
        return inputs.to_device(array)

    return jax.tree.map_with_path(parse, curve, is_leaf=lambda node: isinstance(node, list))


def warn_about_price_lovers(market: Market) -> None:
    """Count the draws whose utility rises with price, for whom profit has no maximum."""
    demand = market.demand
    if not inputs.is_concrete(demand.price, demand.weights):
        return
    weights = np.asarray(demand.weights)
    if isinstance(demand.price, LinearPrice | LogPrice | LogIncomePrice):
        rising: Any = inputs.as_array(demand.price.alpha) < 0
    elif weights.ndim == 1 and inputs.is_concrete(found := _rising_at(demand, market.costs)):
        rising = np.asarray(found)
    else:
        return
    rising = np.asarray(rising.any(axis=-1) if rising.ndim > weights.ndim else rising)
    rising = rising.reshape(rising.shape + (1,) * (weights.ndim - rising.ndim)) & (weights != 0)
    if rising.any():
        inputs.warn(
            f"{rising.sum()} of {np.count_nonzero(weights)} draws like high prices: their utility "
            "rises with price. Profit then has no maximum, so any equilibrium is only local. Check "
            "the sign of alpha (positive means that people dislike paying), and run verify."
        )


@jax.jit
def _rising_at(demand: MixedLogit, prices: Float[Array, " J"]) -> Bool[Array, " S"]:
    return jnp.any(price_utility(demand, prices[:, None])[1] > 0, axis=0)
