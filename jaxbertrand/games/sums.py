"""The sums over draws behind the first-order conditions: the one step that costs O(SJ)."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.batching import any_in_group
from jaxbertrand.backend.compiling import default_platform
from jaxbertrand.backend.native import library
from jaxbertrand.backend.platforms import Implementations, by_platform, tuned_for_accelerator
from jaxbertrand.demand import native_call
from jaxbertrand.demand.blocks import ScaledSums, prepare, sum_draws
from jaxbertrand.demand.choice import (
    Choices,
    ChoiceSet,
    choice_set,
    choose,
    is_moderate,
    over_draws,
    price_utility,
)
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.nests import Nests
from jaxbertrand.demand.price import LinearPrice
from jaxbertrand.games import nested_sums
from jaxbertrand.market import accounts
from jaxbertrand.market.calling import check_market
from jaxbertrand.market.market import Market
from jaxbertrand.market.profit_weights import ProfitWeights, pool, with_profit_weights
from jaxbertrand.numerics.arrays import dot, ratio, select, totals
from jaxbertrand.support.copies import with_fields

Guards = Literal["always", "as needed", "optional"]


class Sums(NamedTuple):
    """Weighted sums over draws, of a draw's probability L, the slope D of its utility in price, the
    convexity B = D² + D′ of its odds, and the margin π that the owner recaptures from it."""

    share: Float[Array, " J"]  # L, the paper's P
    response: Float[Array, " J"]  # L D, the paper's λ
    recaptured: Float[Array, " J"]  # L D π, the paper's Γ̃ᵀ(p − c)
    convexity: Float[Array, " J"]  # L B
    convex_recaptured: Float[Array, " J"]  # L B π
    serving: Float[Array, " J"] | None = None  # L times consumer_costs, which π then includes

    @property
    def selection(self) -> Float[Array, " J"] | None:
        return None if self.serving is None else ratio(self.serving, self.share)

    @classmethod
    def filled(cls, market: Market, value: Any) -> "Sums":
        """The sums that `market` has, each with this value."""
        serving = None if market.consumer_costs is None else value
        return cls(value, value, value, value, value, serving)


def which_kernel(market: Market | None = None) -> library.Kernel:
    """Which kernel does the sums over draws on the default device, and why.

    The result has a `name`, "native" or "jax", and prints as a sentence. With a `market` or a
    batch, it is the answer for that market.

    Examples:
        >>> market = jb.shard_draws(jb.example_market(), jax.devices())
        >>> print(jb.which_kernel(market).name)
        jax
    """
    if market is not None:
        check_market(market)
    if (platform := default_platform()) != "cpu":
        return library.Kernel("jax", f"the native one is for CPUs, and the device is a {platform}")
    if market is not None and _native_way(market.demand) is None:
        return library.Kernel("jax", str(native_call.obstacle(market.demand)))
    return library.load()


def prepared(market: Market) -> Market:
    """`market`, laid out once for the many passes of a loop."""
    market = with_profit_weights(market)
    if _native_way(market.demand) is not None:
        return market
    return eqx.tree_at(lambda m: m.demand, market, prepare(market.demand))


def scaled_sums(
    market: Market,
    on_sale: ChoiceSet,
    margins: Float[Array, " J"],
    guards: Guards = "always",
    active: Any = np.True_,
) -> ScaledSums:
    """Each product's `Sums`, on a scale of its own.

    Under spending shares, L is the quantity bought, and D the slope of its log.

    Args:
        guards: when the JAX kernel guards against overflow. "as needed" takes longer to compile
            and runs a third faster on a CPU, where a branch is cheap. "optional" is the same there,
            but on an accelerator it gives NaN wherever guards were needed.
        active: False if the result will be dropped, as for a market of a batch that is done.
            `Accuracy.ROUGH` lets the native kernel work in float32.
    """
    implementations = Implementations(
        _guarded,
        None if guards == "always" else _guarded_as_needed,
        _native_way(market.demand),
        _unguarded_or_nan if guards == "optional" else None,
    )
    margins = recaptured_margins(market, on_sale, margins)
    like = ScaledSums(margins, Sums.filled(market, margins))
    log_scale, sums = by_platform(implementations, like, market, on_sale, margins, active)
    return ScaledSums(log_scale, in_quantities(market, on_sale, sums))


def recaptured_margins(
    market: Market, on_sale: ChoiceSet, margins: Float[Array, " J"]
) -> Float[Array, " J"]:
    """What a kernel counts for each choice of a product. Small firms recapture nothing."""
    margins = accounts.without_small_firms(market, margins)
    return margins / on_sale.prices if market.demand.spending else margins


def in_quantities(market: Market, on_sale: ChoiceSet, sums: Sums) -> Sums:
    """A kernel's sums, which under `spending` are of shares of the budget."""
    if not market.demand.spending:
        return sums
    quantity = sums.share / on_sale.prices
    response = (sums.response - quantity) / on_sale.prices
    convexity = (sums.convexity - 2 * response) / on_sale.prices
    return sums._replace(share=quantity, response=response, convexity=convexity)


class Sales(NamedTuple):
    """The units sold to each consumer, and the mean `consumer_costs` of the buyers, if any."""

    sold: Float[Array, " J"]
    selection: Float[Array, " J"] | None


def sales(market: Market, prices: Float[Array, " J"]) -> Sales:
    """The compiler drops the sums that this does not need."""
    on_sale = choice_set(market.demand, prices, market.available)
    log_scale, sums = scaled_sums(market, on_sale, jnp.zeros_like(prices))
    return Sales(unscaled(on_sale, log_scale, sums.share), sums.selection)


def market_shares(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    """Shares of consumers, or of their spending."""
    return sales(market, prices).sold * accounts.per_unit(market, prices)


def unscaled(on_sale: ChoiceSet, log_scale: Array, values: Array) -> Float[Array, " J"]:
    """One of the `scaled_sums` on its true scale, and 0 for a product that is not sold."""
    return jnp.where(on_sale.sold, jnp.exp(jnp.where(on_sale.sold, log_scale, 0)) * values, 0)


def native_firms(market: Market) -> native_call.Firms:
    weights = ProfitWeights.of(market)
    return native_call.Firms(weights.index, weights.rivals, weights.between)


def native_sums(
    market: Market, on_sale: ChoiceSet, margins: Float[Array, " J"], active: Any
) -> ScaledSums:
    log_scale, *sums = native_call.run(
        market.demand, on_sale, margins, native_firms(market), active
    )
    return ScaledSums(log_scale, Sums(*sums))


def _native_way(demand: MixedLogit) -> Callable[..., ScaledSums] | None:
    if native_call.obstacle(demand) is None:
        return native_sums
    return _native_sums_on_lines if native_call.covers_by_lines(demand) else None


def _native_sums_on_lines(
    market: Market, on_sale: ChoiceSet, margins: Float[Array, " J"], active: Any
) -> ScaledSums:
    """Each product's utility is a line in price, which is measured from the present one."""
    demand = market.demand
    value, slope, _ = price_utility(demand, on_sale.prices[:, None])
    utility = demand.dense_utility() + value.T
    demand = with_fields(demand, utility=utility, price=LinearPrice(-slope.T))
    at_zero = on_sale._replace(prices=jnp.zeros_like(margins))
    return native_sums(with_fields(market, demand=demand), at_zero, margins, active)


def _guarded(
    market: Market, on_sale: ChoiceSet, margins: Float[Array, " J"], active: Any
) -> ScaledSums:
    return sum_draws(functools.partial(_block_sums, True), market.demand, market, on_sale, margins)


def _unguarded(
    market: Market, on_sale: ChoiceSet, margins: Float[Array, " J"]
) -> tuple[ScaledSums, Bool[Array, " J"]]:
    """The sums, and the products for which they can be trusted."""
    sums = sum_draws(
        functools.partial(_block_sums, False), market.demand, market, on_sale, margins
    ).sums
    in_range = is_moderate(sums.share) & jnp.isfinite(sums.recaptured) & ~on_sale.priced_out
    return ScaledSums(jnp.zeros_like(margins), sums), in_range | ~market.available


def _unguarded_or_nan(
    market: Market, on_sale: ChoiceSet, margins: Float[Array, " J"], active: Any
) -> ScaledSums:
    scaled, trusted = _unguarded(market, on_sale, margins)
    recaptured = jnp.where(trusted, scaled.sums.recaptured, np.nan)
    return scaled._replace(sums=scaled.sums._replace(recaptured=recaptured))


def _guarded_as_needed(
    market: Market, on_sale: ChoiceSet, margins: Float[Array, " J"], active: Any
) -> ScaledSums:
    result, trusted = _unguarded(market, on_sale, margins)
    trusted = trusted.all() | jnp.logical_not(active)
    return jax.lax.cond(
        any_in_group(~trusted),
        lambda: select(trusted, result, _guarded(market, on_sale, margins, active)),
        lambda: result,
    )


def _block_sums(
    guarded: bool,
    block: MixedLogit,
    market: Market,
    on_sale: ChoiceSet,
    margins: Float[Array, " J"],
) -> ScaledSums:
    if not guarded and nested_sums.covers(market):
        sums = nested_sums.unguarded_sums(block, market, on_sale, margins)
        return ScaledSums(jnp.zeros_like(margins), Sums(*sums))
    choices = choose(block, on_sale, guarded)
    return ScaledSums(choices.log_scale, sums_of(market, block, choices, margins))


def sums_of(
    market: Market, block: MixedLogit, choices: Choices, margins: Float[Array, " J"]
) -> Sums:
    """The sums over one block of draws, on the scale of its `choices`."""
    weights = block.weights * choices.draw_scale
    add_up = _in_one_pass if tuned_for_accelerator() else _by_products
    if block.consumer_costs is None:
        return add_up(choices, *recapture(market, choices, margins), weights)
    costs = block.consumer_costs.T
    pooled, scale = recapture(market, choices, margins, costs)
    sums = add_up(choices, pooled * scale[None] + costs, jnp.ones_like(scale), weights)
    return sums._replace(serving=dot(choices.odds * costs, weights))


def _by_products(
    choices: Choices,
    pooled: Float[Array, "J S"],
    scale: Float[Array, " S"],
    weights: Float[Array, " S"],
) -> Sums:
    """Each sum as a matrix-vector product, which is what a CPU does fastest."""
    odds = choices.odds
    slope = choices.slope
    convexity = choices.slope**2 + choices.curvature
    return Sums(
        share=dot(odds, weights),
        response=over_draws(odds, slope, weights),
        recaptured=over_draws(odds * pooled, slope, weights * scale),
        convexity=over_draws(odds, convexity, weights),
        convex_recaptured=over_draws(odds * pooled, convexity, weights * scale),
    )


def _in_one_pass(
    choices: Choices,
    pooled: Float[Array, "J S"],
    scale: Float[Array, " S"],
    weights: Float[Array, " S"],
) -> Sums:
    """The same in one reduction, for which a GPU needs one launch and no other S×J array."""
    chosen = choices.odds * weights[None]
    slope = choices.slope
    kept = chosen * pooled * scale[None]
    convexity = slope**2 + choices.curvature
    return Sums(*totals(chosen, chosen * slope, kept * slope, chosen * convexity, kept * convexity))


def recapture(
    market: Market,
    choices: Choices,
    margins: Float[Array, " J"],
    costs: Float[Array, "J S"] | None = None,
) -> tuple[Float[Array, "J S"], Float[Array, " S"]]:
    """The margin that product j's owner expects from a consumer s who reconsiders it (π).

    It comes as two factors, so that the one for each draw can join the weights. `costs` are
    taken off the margins draw by draw.
    """

    def earned(chosen: Array, scale: Any = 1, nests: Nests | None = None) -> Float[Array, "J S"]:
        if costs is None:
            return pool(market, chosen, scale * margins, nests)
        net = chosen * (margins[:, None] - costs)
        return pool(market, net, scale * jnp.ones_like(margins), nests)

    pooled = earned(choices.odds, choices.product_scale)
    if (within := choices.within_nest) is None or market.demand.nests is None:
        return pooled, choices.draw_scale
    expected = within.leaving * pooled * choices.draw_scale[None]
    for nests, level in zip(market.demand.nests.levels, within.levels, strict=True):
        expected += level.weight * earned(level.conditional, nests=nests)
    return expected, jnp.ones_like(choices.draw_scale)
