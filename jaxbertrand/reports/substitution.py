"""Elasticities and diversion as labelled tables: by product, by firm, and in a characteristic."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbertrand.backend.compiling import program
from jaxbertrand.demand.choice import choice_set, price_utility
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.price import LinearPrice
from jaxbertrand.market.calling import check_matrices, over_batch
from jaxbertrand.market.market import Market
from jaxbertrand.measures import competition
from jaxbertrand.measures.quantities import quantities
from jaxbertrand.panels import results
from jaxbertrand.panels.panel import Panel
from jaxbertrand.reports.outcomes import Columns, as_panel
from jaxbertrand.support.entries import finder
from jaxbertrand.support.inputs import warn
from jaxbertrand.support.labels import factorize
from jaxbertrand.tables.dataframes import write_table
from jaxbertrand.tables.frames import Table


def substitution_by_firm(panel: Panel | Market, prices: Any = None) -> Any:
    """A table with a row for each ordered pair of firms in each market.

    `elasticity` is that of the firm's total sales when all the other firm's prices rise in
    proportion. `diversion` is the part of the firm's lost sales that goes to the other firm when
    its own prices so rise. Where the two firms are one, it is the part that goes to the outside
    good.

    Args:
        prices: one for each row; by default the panel's. A `Market` has none of its own.

    Examples:
        >>> panel = jb.calibrate(jb.example_sheet()).panel
        >>> print(np.round(jb.substitution_by_firm(panel).diversion[:3].to_numpy(), 3))
        [0.5   0.375 0.125]
    """
    if prices is None and isinstance(panel, Market):
        raise ValueError("substitution_by_firm needs prices for a Market.")
    panel = as_panel("panel", panel)
    return write_table(firm_columns(panel, prices), panel.layout.backend)


def product_columns(panel: Panel, prices: Any) -> Columns:
    """Elasticities and diversion between each two products."""
    check_matrices(panel.markets, "A table of substitution")
    to_rows = panel.layout.products.to_rows
    _, elasticities, ratios = map(to_rows, panel.measure(_substitution, prices))
    return _by_pair(panel, "elasticity", elasticities) | _by_pair(panel, "diversion", ratios)


def firm_columns(panel: Panel, prices: Any) -> Columns:
    """The same between each two firms."""
    check_matrices(panel.markets, "A table of substitution")
    groups = panel.layout.products
    parts = []
    sold, elasticities, _ = map(groups.to_rows, panel.measure(_substitution, prices))
    for t, count in enumerate(groups.counts):
        rows = groups.rows[t, :count]
        firms, codes = factorize("firms", panel.firms[rows])
        owns = (codes == np.arange(firms.size)[:, None]).astype(float)
        # [f, g] is the change in f's sales when all of g's prices rise in proportion.
        change = owns @ (sold[rows, None] * elasticities[rows, :count]) @ owns.T
        with np.errstate(divide="ignore", invalid="ignore"):
            diversion = -change.T / np.diag(change)[:, None]
            np.fill_diagonal(diversion, -diversion.sum(axis=1))
            elasticity = change / (owns @ sold[rows])[:, None]
        first, second = np.indices(change.shape).reshape(2, -1)
        part = {
            "market_ids": panel.market_ids[np.full(first.size, t)],
            "firm_ids": firms[first],
            "other_firm_ids": firms[second],
            "elasticity": elasticity.ravel(),
            "diversion": diversion.ravel(),
        }
        parts.append(part)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@program
def _substitution(markets: Market, prices: Float[Array, "T J"]) -> list[Float[Array, "T J ..."]]:
    return [
        f(markets, prices)
        for f in (quantities, competition.elasticities, competition.diversion_ratios)
    ]


def _by_pair(panel: Panel, name: str, values: Float[Any, "N J"]) -> Columns:
    return results.labelled(name, "product", values, panel.layout, panel.batches)


def characteristic_elasticities(panel: Panel, characteristic: str, prices: Any = None) -> Any:
    """A table of how each product's sales respond to each product's `characteristic`.

    The column `elasticity` is ∂ log sales / ∂ log characteristic, for the sales of `product_ids`
    and the characteristic of `other_product_ids`, with prices and unobserved quality held. Every
    term that involves the characteristic moves with it.

    Args:
        panel: markets from `from_tables` or `from_pyblp`.
        characteristic: a column of numbers that the `linear` or `random` terms read.
        prices: one for each row; by default the panel's.

    Examples:
        >>> sheet = jb.example_sheet().assign(size=[1, 2, 4])
        >>> panel = jb.from_tables(sheet, linear=["prices", "size"], beta=[-0.4, 0.5])
        >>> result = jb.characteristic_elasticities(panel, "size")
        >>> print(np.round(result.elasticity[:3].to_numpy(), 3))
        [ 0.4 -0.3 -0.2]
    """
    if not isinstance(panel, Panel) or panel.source is None:
        raise TypeError("panel must come from from_tables or from_pyblp, which know its columns.")
    check_matrices(panel.markets, "characteristic_elasticities")
    model = panel.source.model
    parameters = panel.source.parameters
    data = {**model.linear.data, **model.random.data}
    table = Table("products", data, model.renamed)
    if table.is_price(characteristic):
        elasticities = panel.measure(competition.elasticities, prices)
        return write_table(_by_pair(panel, "elasticity", elasticities), panel.layout.backend)
    title = table.title(characteristic)
    finder("characteristic", list(data))(title)
    if any(terms.formula.is_category(characteristic) for terms in model.terms):
        raise ValueError(f"{characteristic!r} enters as a category, so it has no elasticity.")
    if title not in model.linear.data:
        warn(
            f"{characteristic!r} is in no linear term, so its mean coefficient is taken to be 0. "
            "If that was left out or absorbed by fixed effects, add it to linear and beta."
        )

    def demand(factor: float) -> MixedLogit:
        moved = Table("products", data | {title: factor * table.numbers(title)}, model.renamed)
        linear = model.terms[0].read(moved, model.linear)
        random = model.terms[1].read(moved, model.random)
        changed = dataclasses.replace(model, linear=linear, random=random)
        return changed.demand(parameters, changed.explained(parameters.beta))

    step = float(np.finfo(panel.prices.dtype).eps) ** (1 / 3)
    sides = demand(1 + step), demand(1 - step)
    change = panel.measure(lambda *at: _in_utility(*at, *sides), prices, by="product")
    elasticities = np.asarray(change) / (2 * step)
    return write_table(_by_pair(panel, "elasticity", elasticities), panel.layout.backend)


@program
def _in_utility(
    markets: Market, prices: Float[Array, "T J"], higher: MixedLogit, lower: MixedLogit
) -> Float[Array, "T J J"]:
    """The Jacobian of log shares along the utilities' move from `lower` to `higher`."""

    def one(market: Market, prices: Array, higher: MixedLogit, lower: MixedLogit) -> Array:
        offer = choice_set(market.demand, prices, market.available)
        now, up, down = (
            (demand.utility.T + price_utility(demand, offer.prices[:, None])[0]).T
            for demand in (market.demand, higher, lower)
        )
        move = jnp.where(jnp.isfinite(up - down), up - down, 0)
        # These are the price elasticities, at prices of 1, of a demand whose slopes are that move.
        price = jax.tree.map(lambda _: -move, LinearPrice(1.0))
        stand_in = eqx.tree_at(
            lambda m: (m.demand.utility, m.demand.price, m.available),
            market,
            (now - move, price, offer.sold),
        )
        matrix = competition.elasticities(stand_in, jnp.ones_like(prices))
        return (
            matrix + jnp.diag(offer.sold.astype(matrix.dtype)) if market.demand.spending else matrix
        )

    return over_batch(one, markets, prices, higher, lower)
