"""Each policy of a market, declared once.

`Market`, stacking, `Panel.replace`, edited tables, baselines and reports all read `POLICIES`. A new
one also needs its field, its argument and a call of its parser in `Market`, and its line in the
saved format's schema.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from jaxbertrand.demand.mixed_logit import MixedLogit, astype
from jaxbertrand.market.conduct import Conduct, PriceGroups
from jaxbertrand.market.costs import AbstractCostCurve, checked_curve
from jaxbertrand.market.ownership import FirmWeights
from jaxbertrand.market.standard import Standard
from jaxbertrand.support import forms, inputs
from jaxbertrand.support.alignment import Alignment
from jaxbertrand.support.labels import Labels


class PolicyContext(NamedTuple):
    """What a policy is checked against."""

    demand: MixedLogit
    available: Bool[Array, "... J"]
    align: Alignment
    owners: Labels

    def numbers(self, name: str, value: Any, axes: str, holds: Any, expected: str) -> Array:
        """A checked number for each product (axes "J") or for each market (axes "")."""
        shape = self.available.shape
        each = "product" if axes else "market"
        if axes:
            value = self.align.by_product(name, value)
        else:
            shape = shape[:-1]
        array = inputs.spread(name, value, f"one for each {each}", shape, self.demand.dtype)
        inputs.check_values(name, array, holds, expected)
        return inputs.to_device(array)


@dataclasses.dataclass(frozen=True)
class Policy:
    """A policy is a number along its `axes` for which `holds` is true, unless it has a `parser`.

    Attributes:
        title: what a report calls it.
        axes: a letter for each: J for products and S for draws.
        default: what a market has if it is not given. If that is None, it adds nothing to programs.
        neutral: a value that changes nothing, for such a market in a batch where others have one.
        blank: what an empty cell of a table stands for, if it may be empty.
        required: whether None is refused.
        baseline: whether it is in force when a panel's costs are recovered.
    """

    title: str
    axes: str
    default: Any = None
    holds: Callable[[Any], Any] = np.isfinite
    expected: str = "a finite number"
    parser: Callable[[Any, PolicyContext], Any] | None = None
    neutral: Any = None
    blank: float | None = None
    required: bool = False
    baseline: bool = False

    def parse(self, name: str, value: Any, context: PolicyContext) -> Any:
        if value is None:
            value = self.default
        if value is None and not self.required:
            return None
        if self.parser is not None:
            return self.parser(value, context)
        return context.numbers(name, value, self.axes, self.holds, self.expected)

    @property
    def is_column(self) -> bool:
        """Whether it is one number for each product, as a column of a table is."""
        return self.axes == "J" and self.parser is None


def _ownership(ownership: Any, context: PolicyContext) -> Array | FirmWeights:
    available = context.available
    if not isinstance(ownership, FirmWeights) and not is_matrix(ownership, available.ndim):
        ownership = FirmWeights.parse(ownership, context.owners, context.demand.dtype)
    if isinstance(ownership, FirmWeights):
        if inputs.is_concrete(ownership, context.owners):
            own = ownership.own(context.owners.keys)
            cause = "a positive weight"
            inputs.check_values("A firm's ownership of itself", own.min(), lambda w: w > 0, cause)
        return astype(ownership, context.demand.dtype)
    matrix = inputs.numbers(
        "ownership", context.align("ownership", ownership, "JJ"), context.demand.dtype
    )
    shape = (*available.shape, available.shape[-1])
    inputs.check_shape("ownership", matrix, "products by products", shape)
    inputs.check_finite("ownership", matrix)
    if inputs.is_concrete(matrix, available):
        values = np.asarray(matrix)
        faults = np.argwhere(np.asarray(available) & (values.diagonal(0, -2, -1) <= 0))
        if faults.size:
            *market, row = faults[0]
            fault = (
                "has no positive diagonal entry" if values[*market, row].any() else "is all zero"
            )
            raise ValueError(
                f"ownership row {row}{f' of market {market[0]}' if market else ''} {fault}; "
                "whoever sets a price must put a positive weight on that product's own profit."
            )
    return inputs.to_device(matrix)


def is_matrix(ownership: Any, axes: int = 1) -> bool:
    """Whether `ownership` goes by product and not by firm, where products have so many axes."""
    return not isinstance(ownership, Mapping | FirmWeights | None) and np.ndim(ownership) >= axes


class KeptCurve(NamedTuple):
    """A market's own cost curve, whose arrays all have the axes of any batch already."""

    curve: AbstractCostCurve


def _cost_curve(curve: Any, context: PolicyContext) -> AbstractCostCurve:
    dtype = context.demand.dtype
    *batch, products = context.available.shape
    if isinstance(curve, KeptCurve):
        return astype(curve.curve, dtype)
    lengths = {"J": products}

    def parse(name: str, axes: str, value: Any) -> Array:
        name = f"cost_curve.{name}"
        if axes == "J":
            return context.numbers(name, value, "J", np.isfinite, "a finite number")
        if batch and axes and np.ndim(value) == len(batch) + len(axes):  # It differs by market.
            by_market = lengths | {"t": batch[0]}
            return inputs.to_device(forms.own_array(name, f"t{axes}", value, by_market, dtype))
        value = context.align(name, value, forms.shared_axes(axes))
        array = forms.own_array(name, axes, value, lengths, dtype)
        xp = inputs.array_module(array)
        return inputs.to_device(xp.broadcast_to(array, (*batch, *array.shape)))

    return forms.map_fields(parse, checked_curve(curve, dtype), "J")


def _standard(standard: Any, context: PolicyContext) -> Standard:
    if not isinstance(standard, Standard):
        raise TypeError(
            f"standard must be such as Standard(excess), got {type(standard).__name__}."
        )
    return Standard(
        context.numbers("excess", standard.excess, "J", np.isfinite, "a finite number"),
        standard.trading,
        context.numbers(
            "fine", standard.fine, "", lambda f: f >= 0, "at least 0, or inf for no fine"
        ),
    )


def _consumer_costs(costs: Any, context: PolicyContext) -> Array:
    demand = context.demand
    if demand.spending:
        raise ValueError("consumer_costs cannot go with spending shares.")
    *batch, draws, products = demand.shape
    array = inputs.numbers(
        "consumer_costs", context.align("consumer_costs", costs, "SJ"), demand.dtype
    )
    if array.shape == (draws,) and draws != products:
        array = array[:, None]
    shapes = [(*lead, draws, last) for lead in (batch, ()) for last in (products, 1)]
    inputs.check_shape("consumer_costs", array, "draws by products", *shapes)
    inputs.check_finite("consumer_costs", array)
    if array.shape != demand.shape:
        array = inputs.array_module(array).broadcast_to(array, demand.shape)
    return inputs.to_device(array)


def _price_groups(groups: Any, context: PolicyContext) -> PriceGroups:
    if not isinstance(groups, PriceGroups):
        labels = context.align.by_product("price_groups", groups)
        groups = PriceGroups.parse(labels, context.available.shape)
    shape = context.available.shape
    inputs.check_shape("price_groups", groups.index, "one label for each product", shape)
    if inputs.is_concrete(context.owners):
        cure = "One firm sets a group's price, so give each firm's products a label of their own."
        groups.check("firms", context.owners.values, context.available, cure)
    return groups


POLICIES = {
    "conduct": Policy(
        "Conduct", "", "bertrand", parser=lambda given, _: Conduct.parse(given), baseline=True
    ),
    "price_groups": Policy("Price groups", "J", parser=_price_groups, baseline=True),
    "ownership": Policy("Ownership", "JJ", parser=_ownership, baseline=True),
    "min_prices": Policy(
        "Price floor",
        "J",
        -np.inf,
        lambda p: p < np.inf,
        "a finite number, or -inf for no floor",
        blank=-np.inf,
    ),
    "max_prices": Policy(
        "Price cap",
        "J",
        np.inf,
        lambda p: p > -np.inf,
        "a finite number, or inf for no cap",
        blank=np.inf,
    ),
    "unit_tax": Policy("Tax on each unit", "J", 0.0, baseline=True),
    "tax_rate": Policy(
        "Tax rate",
        "J",
        0.0,
        lambda rate: np.isfinite(rate) & (rate > -1),
        "a finite rate above -1",
        baseline=True,
    ),
    "size": Policy(
        "Size",
        "",
        holds=lambda n: np.isfinite(n) & (n > 0),
        expected="a positive number",
        required=True,
        baseline=True,
    ),
    "cost_curve": Policy("Cost curve", "J", parser=_cost_curve),
    "capacities": Policy(
        "Capacity",
        "J",
        holds=lambda q: q > 0,
        expected="a positive number, or inf for no limit; for none at all, use available",
        neutral=np.inf,
        blank=np.inf,
        baseline=True,
    ),
    "standard": Policy("Standard", "J", parser=_standard, neutral=Standard(0.0), baseline=True),
    "small_firms": Policy(
        "Small firms",
        "J",
        holds=lambda x: (x == 0) | (x == 1),
        expected="True or False",
        neutral=0.0,
        blank=0.0,
        baseline=True,
    ),
    "consumer_costs": Policy(
        "Costs by consumer", "SJ", parser=_consumer_costs, neutral=0.0, baseline=True
    ),
}
COLUMNS = tuple(name for name, policy in POLICIES.items() if policy.is_column)
