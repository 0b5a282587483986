"""The description of demand."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.demand.nests import Nests, parse_rho
from jaxbertrand.demand.price import AbstractPriceUtility
from jaxbertrand.demand.utilities import FactoredUtility, TransposedUtility
from jaxbertrand.support import forms, inputs
from jaxbertrand.support.alignment import Alignment, as_given, is_pandas
from jaxbertrand.support.copies import with_fields


class MixedLogit(inputs.KeepsPrecision, eqx.Module):
    """Demand from S consumer draws, each of whom makes a logit or nested logit choice.

    Draw s gets `utility[s, j] + price.value(p[j])` from product j, plus an extreme value shock.

    Args:
        utility: (S, J) or a `FactoredUtility`, without price. −∞ hides a product from a draw.
        price: how price enters utility, such as `LinearPrice(alpha)`.
        outside: the utility of not buying, a scalar or (S,). −∞ means no outside good.
        weights: (S,), 1/S by default. They need not sum to 1, and some may be negative.
        nests: a nest label for each product, for nested logit.
        rho: in [0, 1). A scalar, one for each nest in sorted order, or a mapping from labels.
        subnests: a label for each product's subnest within its nest. Equal labels in different
            nests are different subnests.
        subnest_rho: in [rho, 1). A scalar, one for each (nest, subnest) pair in sorted order, or a
            mapping from those pairs or from subnests.
        spending: whether probabilities are shares of a fixed budget, so that quantity is share over
            price. With `LogPrice` this is constant-expenditure (CES) demand.

    Examples:
        >>> demand = jb.MixedLogit([[1, 2], [2, 0]], jb.LinearPrice([1, 0.5]), weights=[0.7, 0.3])
        >>> print(np.round(jb.shares(jb.Market(demand, [1, 1], [0, 1]), [2, 2]), 3))
        [0.308 0.323]
    """

    utility: Float[Array, "S J"] | FactoredUtility | TransposedUtility
    price: AbstractPriceUtility
    outside: Float[Array, " S"]
    weights: Float[Array, " S"]
    nests: Nests | None
    mesh: Mesh | None = eqx.field(static=True)
    spending: bool = eqx.field(static=True)
    # A market's `consumer_costs` are kept here, so that they are split and padded with the draws.
    _costs: Float[Array, "S J"] | None

    AXES: ClassVar[dict[str, str]] = {
        "utility": "SJ",
        "price": "SJ",
        "_costs": "SJ",
        "outside": "S",
        "weights": "S",
    }

    def __init__(
        self,
        utility: ArrayLike | FactoredUtility,
        price: AbstractPriceUtility,
        *,
        outside: ArrayLike = 0.0,
        weights: ArrayLike | None = None,
        nests: Any = None,
        rho: Any = None,
        subnests: Any = None,
        subnest_rho: Any = None,
        spending: bool = False,
    ) -> None:
        if not isinstance(price, AbstractPriceUtility):
            raise TypeError(
                "price must be a price utility such as LinearPrice(alpha), got "
                f"{type(price).__name__}."
            )
        dtype = inputs.float_dtype(utility, outside, weights, *jax.tree.leaves(price))
        align = Alignment.of(utility) if isinstance(utility, FactoredUtility) else Alignment()
        self.utility = _parse_utility(align("utility", utility, "SJ"), dtype)
        draws, products = self.utility.shape
        price = forms.separable(price, "SJ", _for_one, dtype)
        by_draw = _ordinary_shapes(price)
        by_draw |= {"outside": np.shape(outside), "weights": np.shape(weights)}  # type: ignore[arg-type]
        if (draws,) not in by_draw.values():
            for name, shape in by_draw.items():
                blame_transposed((draws, products), name, shape, "draw")
        self.price = _parse_price(_matched(price, align), draws, products, dtype)
        outside = align("outside", outside, "S")
        weights = align("weights", weights, "S")
        nests = align("nests", nests, "J")
        subnests = align("subnests", subnests, "J")
        align.keep_in(self)

        outside = inputs.spread("outside", outside, "one for each draw", (draws,), dtype)
        inputs.check_values("outside", outside, lambda u: u < np.inf, "a finite number or -inf")
        self.outside = inputs.to_device(outside)

        self.weights = _parse_weights(weights, draws, dtype)

        if isinstance(nests, Nests):
            inputs.check_shape("nests", nests.index, "one label for each product", (products,))
            rho = nests.rho if rho is None else rho
            self.nests = Nests(nests.index, parse_rho(rho, np.arange(nests.rho.size), dtype))
        else:
            nested = nests is not None or rho is not None
            self.nests = Nests.parse(nests, rho, products, dtype) if nested else None
        if subnests is not None or subnest_rho is not None:
            if self.nests is None:
                raise ValueError("subnests lie within nests, so nests and rho are needed too.")
            self.nests = self.nests.with_subnests(nests, subnests, subnest_rho)
        inputs.check_switch("spending", spending)
        self.mesh = None
        self.spending = bool(spending)
        self._costs = None

    @property
    def consumer_costs(self) -> Float[Array, "S J"] | None:
        """Those of the `Market` that has this demand. They are split with the draws."""
        return self._costs

    @property
    def shape(self) -> tuple[int, ...]:
        """(S, J), or (T, S, J) in a batch."""
        return self.utility.shape

    @property
    def dtype(self) -> np.dtype:
        return self.weights.dtype

    @property
    def needs_positive_prices(self) -> bool:
        return self.spending or self.price.needs_positive_prices

    def replace(self, **changes: Any) -> "MixedLogit":
        """A copy with some of the constructor's arguments changed."""
        names = "utility", "price", "outside", "weights", "spending"
        kept = {name: getattr(self, name) for name in names}
        inner = None if self.nests is None else self.nests.inner
        if self.nests is not None and "nests" not in changes:
            kept["nests"] = self.nests
        if inner is not None and "subnests" not in changes:
            if changes.get("nests") is not None:
                raise ValueError("New nests need their subnests and subnest_rho, or subnests=None.")
            if "nests" not in changes:
                kept |= {"subnests": inner, "subnest_rho": inner.rho}
        align = Alignment.of(self)
        axes = self.AXES | {"nests": "J", "subnests": "J"}
        if "utility" in changes and np.shape(changes["utility"]) != self.shape:
            return on_mesh(MixedLogit(**kept | changes), self.mesh)
        changes = {name: align(name, value, axes.get(name, "")) for name, value in changes.items()}
        if isinstance(price := changes.get("price"), AbstractPriceUtility):
            changes["price"] = _matched(price, align)
        plain: dict[str, Any] = {
            name: np.asarray(v) if is_pandas(v) and name in axes else v
            for name, v in changes.items()
        }
        demand = MixedLogit(**kept | plain)
        align.keep_in(demand)
        return on_mesh(demand, self.mesh)

    def dense_utility(self) -> Float[Array, "S J"]:
        """The utility matrix, expanded if it is factored."""
        return self.utility.dense() if isinstance(self.utility, eqx.Module) else self.utility


def on_mesh(demand: MixedLogit, mesh: Mesh | None) -> MixedLogit:
    """A copy whose sums over draws are split across the devices of `mesh`."""
    return with_fields(demand, mesh=mesh)


def with_costs(demand: MixedLogit, costs: Float[Array, "... S J"] | None) -> MixedLogit:
    """A copy in which serving each draw has these costs."""
    return with_fields(demand, _costs=costs)


def aligned_price(demand: MixedLogit) -> AbstractPriceUtility:
    """The price utility, with each field shaped to broadcast against (J, S)."""
    return _aligned(demand.price)


def _aligned(price: AbstractPriceUtility) -> AbstractPriceUtility:
    def align(name: str, axes: str, array: Any) -> Any:
        match forms.shared_axes(axes)[: array.ndim]:
            case "SJ":
                return array.swapaxes(0, 1)
            case "J":
                return array[:, None]
            case "S" if array.ndim == 1:
                return array[None]
        return array

    return forms.map_fields(align, price, "SJ")


def astype(tree: Any, dtype: np.dtype) -> Any:
    """`tree` with its float arrays in `dtype`."""
    return jax.tree.map(lambda a: a.astype(dtype) if eqx.is_inexact_array(a) else a, tree)


def blame_transposed(
    utility: tuple[int, ...], name: str, shape: tuple[int, ...], entry: str
) -> None:
    """Raise if `shape`, with one value for each `entry`, fits only the transpose of `utility`."""
    length = utility[0] if entry == "product" else utility[-1]
    if len(utility) == 2 and utility[0] != utility[1] and shape in ((length,), utility[::-1]):
        raise ValueError(
            f"utility has shape {utility} and seems to be transposed: expected (S, J), a row for "
            f"each draw and a column for each product, but {name} has shape {shape}, which "
            f"means {length} {entry}s. Pass utility.T"
            + (
                f", or give {name} shape {(1, length)} if it varies by product."
                if entry == "draw" and name not in ("weights", "outside")
                else "."
            )
        )


def _for_one(price: AbstractPriceUtility) -> tuple[Any, Any]:
    price = _aligned(price)
    return price.value(jnp.full((1, 1), 1.0)), price.reservation_price()


def _ordinary_shapes(price: AbstractPriceUtility) -> dict[str, tuple[int, ...]]:
    shapes = {}

    def record(name: str, axes: str, value: Any) -> None:
        if axes == "SJ":
            shapes[name] = np.shape(value)

    forms.map_fields(record, price, "SJ")
    return shapes


def _parse_utility(utility: Any, dtype: np.dtype) -> Any:
    factored = isinstance(utility, FactoredUtility | TransposedUtility)
    utility = astype(utility, dtype) if factored else inputs.numbers("utility", utility, dtype)
    if len(utility.shape) != 2:
        raise ValueError(
            f"utility has shape {utility.shape}; expected shape (S, J): draws by products. For "
            "plain logit use one row, and for many markets use stack."
        )
    if 0 in utility.shape:
        lacking = "products" if utility.shape[1] == 0 else "draws"
        raise ValueError(
            f"The market is empty: utility has shape {utility.shape}, so no {lacking}."
        )
    if factored:
        return utility
    inputs.check_values("utility", utility, lambda u: u < np.inf, "a finite number or -inf")
    return inputs.to_device(utility)


def _parse_weights(weights: Any, draws: int, dtype: np.dtype) -> Float[Array, " S"]:
    if weights is None:
        weights = np.full(draws, 1 / draws, dtype)
    weights = inputs.numbers("weights", weights, dtype)
    inputs.check_shape("weights", weights, "one for each draw", (draws,))
    inputs.check_finite("weights", weights)
    if inputs.is_concrete(weights) and not (total := np.asarray(weights).sum()) > 0:
        raise ValueError(f"weights sum to {total}; expected a positive total.")
    return inputs.to_device(weights)


def _matched(price: AbstractPriceUtility, align: Alignment) -> AbstractPriceUtility:
    def match(name: str, axes: str, value: Any) -> Any:
        value = as_given(price, name, value)
        shared = forms.shared_axes(axes)
        if shared != axes and np.ndim(value) < len(axes):  # It is the same for all draws.
            shared = shared.lstrip("S")
        value = align(name, value, shared)
        return np.asarray(value) if is_pandas(value) else value

    return forms.map_fields(match, price, "SJ")


def _parse_price(price: Any, draws: int, products: int, dtype: np.dtype) -> AbstractPriceUtility:
    lengths = {"S": draws, "J": products}

    def parse(name: str, axes: str, value: Any) -> Array:
        if axes != "SJ":
            return inputs.to_device(forms.own_array(name, axes, value, lengths, dtype))
        array = inputs.numbers(name, value, dtype)
        shapes = (), (draws,), (draws, products), (draws, 1), (1, products)
        meaning = "a scalar, one for each draw, or draws by products"
        if forms.is_users(type(price)):
            meaning += f'. For an axis of its own, give its class AXES = {{"{name}": "SK"}} or "K"'
        inputs.check_shape(name, array, meaning, *shapes)
        inputs.check_values(name, array, lambda a: a == a, "a number")
        return inputs.to_device(
            inputs.as_array(array)[:, 0] if array.shape == (draws, 1) else array
        )

    return forms.map_fields(parse, price, "SJ")
