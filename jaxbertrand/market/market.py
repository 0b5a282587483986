"""The description of a market: demand, costs, owners and policies."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbertrand.demand.mixed_logit import MixedLogit, astype, blame_transposed, with_costs
from jaxbertrand.demand.part_worths import has_kinks
from jaxbertrand.market.conduct import Conduct, PriceGroups
from jaxbertrand.market.costs import AbstractCostCurve
from jaxbertrand.market.ownership import FirmWeights
from jaxbertrand.market.policies import POLICIES, KeptCurve, PolicyContext, is_matrix
from jaxbertrand.market.price_lovers import warn_about_price_lovers
from jaxbertrand.market.standard import Standard
from jaxbertrand.support import inputs
from jaxbertrand.support.alignment import Alignment
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.indexing import Indexable, length_of, positions_of
from jaxbertrand.support.labels import Labels

_ARGUMENTS = ("demand", "costs", "firms", "available", *POLICIES)


class Market(Indexable, inputs.KeepsPrecision, eqx.Module):
    """Firms that sell J products, each to maximise its own profit.

    Prices are what consumers pay. The firm receives `p / (1 + tax_rate) - unit_tax`.
    A batch of markets has a length, and is indexed like an array. Its markets keep their padding.

    Args:
        costs: (J,) marginal costs.
        firms: (J,) labels of any type, or traced integer codes.
        ownership: one weight that each firm puts on every rival's profit, or `{(f, g): w}` for
            firm f's weight on firm g's. Both follow `firms` through a merger. Or a (J, J) matrix,
            which overrides `firms`: entry [j, k] is the weight that whoever sets price j puts on
            the profit from product k.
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
        small_firms: (J,) booleans, for the products that each stand for many firms too small to
            move the market. They set the markup of a firm with no share, and add nothing to HHI.
        conduct: "bertrand" if firms choose prices, or "cournot" if they choose quantities.
        price_groups: (J,) labels. Products with one label belong to one firm and have one price,
            and a blank is a price of its own. In a batch, a label may join markets.

    Examples:
        >>> demand = jb.MixedLogit([[1, 2]], jb.LinearPrice(1))
        >>> market = jb.Market(demand, costs=[1, 1.5], firms=["A", "B"], tax_rate=0.2)
        >>> print(np.round(jb.solve(market).prices, 3))
        [2.386 3.073]
    """

    demand: MixedLogit
    costs: Float[Array, " J"]
    owners: Labels
    _ownership: Float[Array, "J J"] | FirmWeights | None
    available: Bool[Array, " J"]
    min_prices: Float[Array, " J"]
    max_prices: Float[Array, " J"]
    unit_tax: Float[Array, " J"]
    tax_rate: Float[Array, " J"]
    size: Float[Array, ""]
    cost_curve: AbstractCostCurve | None
    capacities: Float[Array, " J"] | None
    standard: Standard | None
    small_firms: Float[Array, " J"] | None
    conduct: Conduct
    price_groups: PriceGroups | None
    _profit_weights: Any = None  # A loop keeps its `ProfitWeights` here.

    AXES: ClassVar[dict[str, str]] = {
        **dict.fromkeys(("costs", "owners", "available"), "J"),
        **{name: policy.axes for name, policy in POLICIES.items()},
        "_ownership": "JJ",
    }

    def __init__(
        self,
        demand: MixedLogit,
        costs: ArrayLike,
        firms: Any,
        *,
        ownership: ArrayLike | Mapping[tuple[Any, Any], Any] | None = None,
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
        small_firms: ArrayLike | None = None,
        conduct: str = "bertrand",
        price_groups: Any = None,
    ) -> None:
        if not isinstance(demand, MixedLogit):
            raise TypeError(f"demand must be a MixedLogit, got {type(demand).__name__}.")
        dtype = inputs.float_dtype(demand.weights, costs)
        align = Alignment.of(demand)
        align.keep_in(self)
        demand = demand if dtype == demand.dtype else astype(demand, dtype)
        shape = (*demand.shape[:-2], demand.shape[-1])

        costs = inputs.numbers("costs", align.by_product("costs", costs), dtype)
        if costs.shape != shape:
            blame_transposed(demand.shape, "costs", costs.shape, "product")
        inputs.check_shape("costs", costs, "one for each product", shape)
        self.owners = Labels.parse("firms", align.by_product("firms", firms), shape)
        self.available = _parse_available(align.by_product("available", available), shape)
        check_unless_failed("costs", costs, self.available, np.isfinite, "a finite number")
        self.costs = inputs.to_device(costs)

        context = PolicyContext(demand, self.available, align, self.owners)

        def parse(name: str, value: Any) -> Any:
            return POLICIES[name].parse(name, value, context)

        self.conduct = parse("conduct", conduct)
        self.price_groups = parse("price_groups", price_groups)
        self._ownership = parse("ownership", ownership)
        self.min_prices = parse("min_prices", min_prices)
        self.max_prices = parse("max_prices", max_prices)
        self.unit_tax = parse("unit_tax", unit_tax)
        self.tax_rate = parse("tax_rate", tax_rate)
        self.size = parse("size", size)
        self.cost_curve = parse("cost_curve", cost_curve)
        self.capacities = parse("capacities", capacities)
        self.standard = parse("standard", standard)
        self.small_firms = parse("small_firms", small_firms)
        by_consumer = parse("consumer_costs", consumer_costs)
        if by_consumer is not demand.consumer_costs:
            demand = with_costs(demand, by_consumer)
        self.demand = demand
        self._profit_weights = None

        if self.constrained and ownership is not None:
            raise ValueError(
                "An ownership matrix or weights cannot go with capacities or a standard, since "
                "they do not say who bears a constraint. Use firms alone."
            )
        _check_small_firms(self)
        _check_conduct(self)
        _check_kinks(self)
        if inputs.is_concrete(caps := self.max_prices):
            inputs.check_values(
                "min_prices", self.min_prices, lambda p: p <= np.asarray(caps), "at most max_prices"
            )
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
    def ownership(self) -> Float[Array, "J J"] | None:
        """The matrix, which is formed here if weights were given by firm."""
        if not isinstance(self._ownership, FirmWeights):
            return self._ownership
        return inputs.placed_like(self._ownership.matrix(self.owners), self.costs)

    @property
    def given_ownership(self) -> Float[Array, "J J"] | FirmWeights | None:
        """The ownership in the form in which it was given, so that no matrix is formed."""
        return self._ownership

    @property
    def consumer_costs(self) -> Float[Array, "S J"] | None:
        return self.demand.consumer_costs

    @property
    def constrained(self) -> bool:
        """Whether there are capacities or a standard."""
        return self.capacities is not None or self.standard is not None

    def replace(self, **changes: Any) -> "Market":
        """A copy with some of the constructor's arguments changed, checked as they are there."""
        if unknown := [name for name in changes if name not in _ARGUMENTS]:
            raise TypeError(f"Market has no argument {unknown[0]!r}; expected one of {_ARGUMENTS}.")
        if "firms" in changes and "ownership" not in changes and is_matrix(self._ownership):
            raise ValueError(
                "New firms would change no price, because this market has an ownership matrix. "
                "Pass a new ownership too, or ownership=None."
            )
        kept = (name for name in _ARGUMENTS if name not in ("firms", "ownership"))
        arguments = {name: getattr(self, name) for name in kept}
        arguments["ownership"] = self._ownership
        if self.cost_curve is not None and _has_shape(changes.get("demand"), self.costs.shape):
            arguments["cost_curve"] = KeptCurve(self.cost_curve)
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
        if "firms" in changes and "price_groups" not in changes and self.price_groups is not None:
            owners = Labels.parse("firms", firms, self.costs.shape)
            available = _parse_available(
                align.by_product("available", arguments["available"]), self.costs.shape
            )
            arguments["price_groups"] = self.price_groups.split(owners, available)
        market = type(self)(firms=firms, **arguments)
        if "firms" in changes and "ownership" not in changes and self._ownership is not None:
            self._ownership.warn_if_lapsed(self.owners, market.owners)  # type: ignore[union-attr]
        # A merger keeps its baseline's number of slots for firms, and so its programs.
        if "firms" not in changes:
            object.__setattr__(market, "owners", self.owners)
        elif market.owners.count <= self.owners.count:
            object.__setattr__(market, "owners", market.owners.with_slots(self.owners.slots))
        return market

    def __len__(self) -> int:
        return length_of(self.costs.shape[:-1])

    def __getitem__(self, index: Any) -> Self:
        part = super().__getitem__(index)
        if self.price_groups is None or not self.price_groups.blocks:
            return part
        groups = self.price_groups.of_markets(positions_of(index, len(self)))
        return with_fields(part, price_groups=groups)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the later fields."""
        state.setdefault("_ownership", state.pop("ownership", None))
        state.pop("_stakes", None)  # The released name of `_profit_weights`.
        state.setdefault("conduct", Conduct("bertrand"))
        super().__setstate__(dict.fromkeys(f.name for f in dataclasses.fields(self)) | state)


class RetailMarket(Market):
    """The retailers of a supply chain, whose `costs` lack the wholesale price. Whatever needs
    margins refuses it, however it is called."""


def recast(market: Market, kind: type[Market]) -> Market:
    """`market` as a `RetailMarket`, or the reverse."""
    other = object.__new__(kind)
    for field in dataclasses.fields(market):
        object.__setattr__(other, field.name, getattr(market, field.name))
    inputs.kept_beside(other).update(inputs.kept_beside(market))
    return other


def cached_weights(market: Market) -> Any:
    """The `ProfitWeights` that were found before a loop, or None."""
    return market._profit_weights


def with_cached_weights(market: Market, weights: Any) -> Market:
    return with_fields(market, _profit_weights=weights)


def check_unless_failed(
    name: str, values: Any, available: Any, holds: Callable[[Any], Any], expected: str
) -> None:
    """As `check_values`. In a batch, a market may be NaN throughout, as a failed recovery gives."""
    if inputs.is_concrete(values, available):
        failed = (np.isnan(np.asarray(values)) | ~np.asarray(available)).all(axis=-1, keepdims=True)
        inputs.check_values(name, values, lambda v: holds(v) | (failed & (v.ndim > 1)), expected)


def _has_shape(demand: Any, shape: tuple[int, ...]) -> bool:
    """Whether any new `demand` has as many markets and products."""
    return not isinstance(demand, MixedLogit) or (*demand.shape[:-2], demand.shape[-1]) == shape


def _check_small_firms(market: Market) -> None:
    if (small := market.small_firms) is None:
        return
    further = market._ownership, market.cost_curve, market.consumer_costs
    if market.constrained or any(part is not None for part in further):
        raise ValueError(
            "small_firms cannot go with an ownership matrix or weights, capacities, a standard or "
            "costs that vary. List those firms one by one."
        )
    if inputs.is_concrete(small, market.owners, market.available):
        sold, index = np.atleast_2d(market.available, market.owners.index)
        many = np.atleast_2d(small) > 0
        firm = index + index.shape[1] * np.arange(len(index))[:, None]
        if (mixed := sold & many & np.isin(firm, firm[sold & ~many])).any():
            label = np.atleast_2d(market.firms)[mixed].tolist()[0]
            raise ValueError(
                f"Many small firms cannot buy or be bought, but {label!r} has both them and other "
                "products. Give a firm that takes part a row of its own."
            )


def _check_conduct(market: Market) -> None:
    """Refuse the policies that the market's game would ignore."""
    has_groups = market.price_groups is not None
    if market.conduct == "bertrand" and not has_groups:
        return
    faults = {"capacities or a standard": market.constrained}
    if market.conduct == "cournot":
        what = "Cournot conduct, in which prices clear the market,"
        faults["min_prices or max_prices"] = _has_known_bounds(market)
        faults["price_groups"] = has_groups
        faults["consumer_costs"] = market.consumer_costs is not None
    elif market.conduct != "bertrand":
        what = f"{market.conduct.title()} conduct"
        faults["price_groups"] = has_groups
    else:
        what = "price_groups"
        has_matrix = is_matrix(market._ownership)
        faults["an ownership matrix, though they can with weights by firm"] = has_matrix
    if refused := [name for name, applies in faults.items() if applies]:
        raise ValueError(f"{what} cannot go with {refused[0]}.")
    if market.price_groups is not None:
        _check_group_bounds(market, market.price_groups)


def _check_kinks(market: Market) -> None:
    """Only a firm that sets each price freely is known to stop at a kink."""
    if not has_kinks(market.demand.price):
        return
    faults = {
        f"{market.conduct.title()} conduct": market.conduct != "bertrand",
        "price_groups": market.price_groups is not None,
        "capacities or a standard": market.constrained,
        "small_firms": market.small_firms is not None,
    }
    if refused := [name for name, applies in faults.items() if applies]:
        raise ValueError(
            f"InterpolatedPrice cannot go with {refused[0]}. Fit a smooth form to the part-worths."
        )


def _has_known_bounds(market: Market) -> bool:
    if not inputs.is_concrete(market.min_prices, market.max_prices, market.available):
        return False
    bounded = np.isfinite(np.asarray(market.min_prices)) | np.isfinite(
        np.asarray(market.max_prices)
    )
    return bool(np.any(np.asarray(market.available) & bounded))


def _check_group_bounds(market: Market, groups: PriceGroups) -> None:
    """Raise unless some price is within the bounds of all the products of each group."""
    if not inputs.is_concrete(market.min_prices, market.max_prices, market.available, groups):
        return
    low = np.asarray(market.min_prices)
    if not np.isfinite(low).any():
        return
    high = np.asarray(market.max_prices)
    sold = np.asarray(market.available)
    index = np.unique(groups.codes, return_inverse=True)[1].reshape(low.shape)
    floors = np.full(index.size, -np.inf)
    np.maximum.at(floors, index[sold], low[sold])
    cause = "at least the min_prices of every product in its group in price_groups"
    inputs.check_values("max_prices", high, lambda p: (p >= floors[index]) | ~sold, cause)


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
