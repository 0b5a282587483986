"""Margins, costs and bargaining power from observed prices."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbertrand.backend.compiling import program
from jaxbertrand.games.bargaining import gains_from_trade
from jaxbertrand.games.vertical import Vertical
from jaxbertrand.market.calling import in_order, over_batch, parse_prices
from jaxbertrand.market.chain import Chain, Supply
from jaxbertrand.market.market import Market
from jaxbertrand.measures.cost_recovery import Namer, by_position, warn_about_costs
from jaxbertrand.numerics.arrays import ratio
from jaxbertrand.solvers.chain_method import find_margins
from jaxbertrand.solvers.options import Options
from jaxbertrand.solvers.solution import warn_if_failed
from jaxbertrand.solvers.status import Code, Status
from jaxbertrand.support import inputs
from jaxbertrand.support.display import Block, Printable


class VerticalCosts(Printable, eqx.Module):
    """What observed prices imply, by product and in money for each unit.

    The numbers are NaN in a market where no margins explain the prices.

    Attributes:
        retail_margins: the retailer's, which is the whole margin of an integrated product.
        wholesale_margins: the supplier's.
        total_costs: the marginal costs of both levels together.
        supplier_costs: the supplier's part of those, or None if nothing tells the parts apart.
        retailer_power: as given or recovered, or None if suppliers lead. Where it is recovered, it
            is 1 for a product that nobody bargains over.
        converged: whether margins were found.
        status: why the search for them stopped.

    Examples:
        >>> market = jb.example_market()
        >>> result = jb.recover_vertical(market, [4, 4.5, 5.5], ["X", "Y", "Y"])
        >>> print(np.round(result.total_costs, 3))
        [1.503 1.716 2.169]
    """

    retail_margins: Float[Array, " J"]
    wholesale_margins: Float[Array, " J"]
    total_costs: Float[Array, " J"]
    supplier_costs: Float[Array, " J"] | None
    retailer_power: Float[Array, " J"] | None
    converged: Bool[Array, ""]
    status: Status

    __repr__ = Printable.__repr__

    def _describe(self) -> Sequence[Block]:
        converged = np.asarray(self.converged)
        summary = f"Margins were found in {converged.sum()} of {converged.size} markets."
        if self.total_costs.ndim > 1:
            return [summary]
        columns = {
            "retail margins": self.retail_margins,
            "wholesale margins": self.wholesale_margins,
            "total costs": self.total_costs,
            "supplier costs": self.supplier_costs,
            "retailer power": self.retailer_power,
        }
        return [summary, {name: cells for name, cells in columns.items() if cells is not None}]


def recover_vertical(
    market: Market,
    prices: ArrayLike,
    suppliers: Any,
    *,
    retailer_power: ArrayLike | None = None,
    wholesale_prices: ArrayLike | None = None,
    wholesale_margins: ArrayLike | None = None,
    supplier_costs: ArrayLike | None = None,
) -> VerticalCosts:
    """The margins and total costs at which retail `prices` are an equilibrium of both levels.

    Wholesale margins follow from the rule that sets them, as in `solve_vertical`. If they are known
    instead, they give the retailer's bargaining power. Bounds on prices are ignored.

    Args:
        market: one market or a batch, whose `firms` are the retailers. Its `costs` play no part.
        prices: the observed retail prices.
        suppliers: a label for each product.
        retailer_power: as in `solve_vertical`, if wholesale margins are not known.
        wholesale_prices: alone, they split total cost between the levels. With `supplier_costs`
            they give the wholesale margins.
        wholesale_margins: wholesale price less the supplier's cost, in money.
        supplier_costs: the suppliers' marginal costs, if they are known.

    Examples:
        >>> market = jb.example_market()
        >>> found = jb.recover_vertical(market, [4, 4.5, 5.5], ["X", "Y", "Y"], wholesale_margins=1)
        >>> print(np.round(found.retailer_power, 3))
        [0.539 0.591 0.631]
    """
    return recover(
        market,
        parse_prices(market, prices),
        suppliers,
        by_position,
        retailer_power,
        wholesale_prices=wholesale_prices,
        wholesale_margins=wholesale_margins,
        supplier_costs=supplier_costs,
    )


def recover(
    market: Market,
    prices: Float[Any, "... J"],
    suppliers: Any,
    names: Namer,
    retailer_power: Any,
    wholesale_prices: Any,
    wholesale_margins: Any,
    supplier_costs: Any,
) -> VerticalCosts:
    """`recover_vertical`, with the `names` by which warnings know products."""
    if market.cost_curve is not None:
        raise ValueError(
            "recover_vertical cannot go with a cost_curve, since it finds total costs."
        )
    market = market.replace(
        costs=np.zeros(prices.shape, prices.dtype), min_prices=None, max_prices=None
    )
    wholesale = _parse(market, "wholesale_prices", wholesale_prices, prices)
    margins = _parse(market, "wholesale_margins", wholesale_margins, prices)
    costs = _parse(market, "supplier_costs", supplier_costs, prices)
    if wholesale is not None and costs is not None:
        if margins is not None:
            raise ValueError(
                "Give two of wholesale_prices, wholesale_margins and supplier_costs at most."
            )
        margins = wholesale - costs
    if margins is not None and retailer_power is not None:
        raise ValueError("Wholesale margins determine retailer_power, so give one or the other.")
    supply = Supply.parse(market, suppliers, 0.0, 1.0 if margins is not None else retailer_power)
    chain = Chain.of(market, supply)
    if margins is not None and inputs.is_concrete(margins, chain.upstream, market.available):
        traded = ~chain.integrated | ~np.asarray(market.available)
        inputs.check_values(
            "wholesale_margins", margins, lambda m: traded | (m == 0), "0 for an integrated product"
        )

    options = Options.parse(prices.dtype)
    recovering: Any = np.ones(prices.shape[:-1], bool)
    result = find_margins(
        Vertical(chain, prices, margins, recovering), options.rtol, options.max_steps
    )
    status = Status(result.status)
    warn_if_failed(status)
    xp = inputs.array_module(result)
    retail = result.outcome.retail_margins
    power = supply.retailer_power
    converged = xp.asarray(result.status) == Code.CONVERGED.value
    if margins is not None:
        power = _powers(chain, prices, retail, result.margins)
        _warn_about_powers(power, converged)
    if costs is None and wholesale is not None:
        costs = wholesale - xp.asarray(result.margins)

    def nan_if_failed(values: Any) -> Any:
        if values is None:
            return None
        return inputs.to_device(xp.where(converged[..., None], values, np.nan))

    recovered = VerticalCosts(
        retail_margins=nan_if_failed(retail),
        wholesale_margins=nan_if_failed(result.margins),
        # At observed prices, the search's unknowns are the total costs.
        total_costs=nan_if_failed(result.prices),
        supplier_costs=nan_if_failed(costs),
        retailer_power=nan_if_failed(power),
        converged=inputs.to_device(converged),
        status=status,
    )
    _warn_about_negative_costs(recovered, market.available, prices, names)
    return recovered


def _warn_about_negative_costs(
    recovered: VerticalCosts, available: Any, prices: Any, names: Namer
) -> None:
    total = recovered.total_costs
    upstream = recovered.supplier_costs
    warn_about_costs("total costs", total, available, prices, names)
    if upstream is not None and inputs.is_concrete(total, upstream):
        warn_about_costs("suppliers' costs", upstream, available, prices, names)
        # Where the total is negative, that has been said.
        own = np.where(np.asarray(total) < 0, 0, np.asarray(total) - np.asarray(upstream))
        warn_about_costs("retailers' own costs", own, available, prices, names)


def _parse(market: Market, name: str, value: Any, like: Float[Array, "... J"]) -> Any:
    value = in_order(market, name, value)
    if value is None:
        return None
    array = inputs.spread(name, value, "one for each product", like.shape, like.dtype)
    inputs.check_finite(name, array)
    return inputs.as_array(array)


@program
def _powers(chain: Chain, *vectors: Float[Array, "... J"]) -> Float[Array, "... J"]:
    """The retailer's part of the gains from trade."""

    def one(market: Market, chain: Chain, *vectors: Array) -> Float[Array, " J"]:
        retailer, supplier = gains_from_trade(chain, *vectors)
        power = ratio(retailer, retailer + supplier)
        whole = jnp.abs(power - 1) < 1e-9  # Rounding must not take it out of its range.
        return jnp.where(chain.integrated | ~market.available | whole, 1, power)

    return over_batch(one, chain.market, chain, *vectors)


def _warn_about_powers(power: Any, converged: Any) -> None:
    if inputs.is_concrete(power):
        power = np.asarray(power)
        if (odd := ((power <= 0) | (power > 1)) & converged[..., None]).any():
            inputs.warn(
                f"{odd.sum()} recovered bargaining powers are outside (0, 1], such as "
                f"{power[odd][0]:.3g}: one side would do better without the product. Check the "
                "wholesale margins."
            )
