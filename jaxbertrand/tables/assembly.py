"""Put a panel together from arrays laid out by market, and recover its costs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.price import AbstractPriceUtility
from jaxbertrand.game.market import Market, warn_about_price_lovers
from jaxbertrand.game.quantities import implied_costs
from jaxbertrand.game.stacking import with_owners
from jaxbertrand.support import inputs
from jaxbertrand.support.display import listing
from jaxbertrand.tables.layout import Layout
from jaxbertrand.tables.panel import Panel, firm_slots


@eqx.filter_jit
def batch_demand(
    utility: Float[Array, "T S J"],
    form: type[AbstractPriceUtility],
    price_parameters: tuple[Float[Array, "T S ..."], ...],
    weights: Float[Array, "T S"],
    nests: Int[Array, "T J"] | None,
    rho: Float[Array, " H"] | None,
) -> MixedLogit:
    """Demand in every market at once."""

    def one(utility: Array, parameters: Any, weights: Array, nests: Array | None) -> MixedLogit:
        return MixedLogit(utility, form(*parameters), weights=weights, nests=nests, rho=rho)

    return jax.vmap(one)(utility, price_parameters, weights, nests)


def assemble(
    layout: Layout, demand: MixedLogit, firms: Any, prices: Float[ArrayLike, " N"]
) -> Panel:
    """A panel whose costs are still zero."""
    groups = layout.products
    zeros = np.zeros(groups.rows.shape, demand.dtype)
    markets = Market(demand, zeros, firm_slots(groups, firms), available=groups.filled)
    warn_about_price_lovers(markets)
    return Panel(markets, inputs.to_device(inputs.numbers("prices", prices, demand.dtype)), layout)


def with_implied_costs(panel: Panel) -> Panel:
    """`panel` with the costs at which its prices are stationary."""
    costs = implied_costs(panel.markets, panel.layout.products.to_slots(panel.prices))
    xp = inputs.array_module(costs)
    failed = ~xp.isfinite(xp.asarray(costs)).all(axis=1)
    markets = panel.markets.replace(costs=xp.where(failed[:, None], 0, costs))
    panel = Panel(markets, panel.prices, panel.layout, panel.xi)
    if xp is np and failed.any():
        inputs.warn(
            f"No costs make the observed prices stationary in {failed.sum()} markets: "
            f"{listing(panel.market_ids[failed])}. Solving them will fail. Check that demand there "
            "falls with price."
        )
    if xp is np and (negative := np.flatnonzero(np.asarray(panel.costs) < 0)).size:
        inputs.warn(
            f"{negative.size} of {panel.layout.length} implied costs are negative (rows "
            f"{listing(negative)}): the estimated markups there exceed the prices."
        )
    return spoil(panel, failed)


def spoil(panel: Panel, failed: Bool[Array | np.ndarray, " T"]) -> Panel:
    """Give markets that could not be built NaN utilities, so that nothing in them looks solved."""
    if inputs.is_concrete(failed) and not failed.any():
        return panel
    utility = jnp.where(failed[:, None, None], np.nan, panel.markets.demand.dense_utility())
    markets = eqx.tree_at(lambda m: m.demand.utility, panel.markets, utility)
    return Panel(with_owners(markets, panel.markets.owners), panel.prices, panel.layout, panel.xi)
