"""Suppliers who set or bargain over wholesale prices, and retailers who compete in retail ones.

The conditions of both levels are a step that is 0 exactly where they hold. If suppliers lead, each
has a row of unknowns of its own. That row is the adjoint y of the retail conditions F, with which
the slope of the supplier's profit along the retail equilibrium is that of Π − y·F. Carrying it as
an unknown needs neither the pass-through matrix nor a linear solve within a step.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbertrand.backend.platforms import Implementations, by_platform
from jaxbertrand.demand.choice import choice_set
from jaxbertrand.games.bargaining import gains_from_trade
from jaxbertrand.games.base import Game, GameColumns, ToRows
from jaxbertrand.games.bertrand import Bertrand, BertrandEvaluation
from jaxbertrand.games.native_derivatives import covers, reversible_sums
from jaxbertrand.games.pricing import Conditions
from jaxbertrand.games.sums import Guards, sales
from jaxbertrand.market import accounts
from jaxbertrand.market.chain import Chain
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.arrays import ratio
from jaxbertrand.support import inputs


class ChainUnknowns(NamedTuple):
    """While costs are recovered, the retailers' costs stand in the place of `prices`."""

    prices: Float[Array, " J"]
    margins: Float[Array, " J"]
    adjoints: Float[Array, "F J"]

    def vector(self) -> Float[Array, " n"]:
        return jnp.concatenate([self.prices[None], self.margins[None], self.adjoints]).ravel()


class ChainOutcome(NamedTuple):
    """By product. The retailer has all of an integrated product's profit."""

    shares: Float[Array, " J"]
    retail_margins: Float[Array, " J"]
    retailer_profits: Float[Array, " J"]
    supplier_profits: Float[Array, " J"]


class ChainConditions(NamedTuple):
    """The step that the conditions ask for at x, and the sizes by which to judge it.

    Attributes:
        units: the size of the product's retail price or wholesale margin.
        scale: the size of a change that matters: a markup, or the unknown if that is more.
        markup: the retailer's `own_markup`.
        free: whether no bound decides the product's retail price.
    """

    x: Float[Array, " n"]
    step: Float[Array, " n"]
    units: Float[Array, " n"]
    scale: Float[Array, " n"]
    markup: Float[Array, " n"]
    free: Bool[Array, " n"]
    outcome: ChainOutcome

    @property
    def residual(self) -> Float[Array, " n"]:
        return -self.step


class Vertical(Game):
    """The game of a `Chain`, whose `market` is the retailers'.

    Attributes:
        prices: where a search starts, or where retail prices are held while `recovering`.
        margins: wholesale margins that are given, and set by neither rule.
    """

    _chain: Chain
    prices: Float[Array, " J"] | None
    margins: Float[Array, " J"] | None
    recovering: Bool[Any, ""] | None

    feature = "suppliers"

    def __init__(
        self, chain: Chain, prices: Any = None, margins: Any = None, recovering: Any = None
    ) -> None:
        self.market = chain.market
        # A tree may hold the market only once.
        self._chain = dataclasses.replace(chain, market=None)  # type: ignore[arg-type]
        self.prices = prices
        self.margins = margins
        self.recovering = recovering

    @property
    def chain(self) -> Chain:
        return dataclasses.replace(self._chain, market=self.market)

    @property
    def leading(self) -> bool:
        return self._chain.supply.retailer_power is None and self.margins is None

    @property
    def rows(self) -> int:
        """The number of unknowns for each product."""
        adjoints = self._chain.count if self.leading else 0
        return 2 + adjoints

    def unknowns(self, x: Float[Array, " n"]) -> ChainUnknowns:
        rows = x.reshape(self.rows, -1)
        return ChainUnknowns(rows[0], rows[1], rows[2:])

    def start(self) -> tuple[ChainUnknowns, Float[Array, " J"]]:
        """Where a search begins, and the retailers' costs at which their margins are 0 there."""
        zeros = jnp.zeros_like(self.market.costs)
        margins = zeros if self.margins is None else self.margins
        market = retail_market(self.chain, margins)
        prices = accounts.starting_prices(market, self.prices)
        adjoints = jnp.zeros((self.rows - 2, zeros.size), zeros.dtype)
        return ChainUnknowns(prices, margins, adjoints), accounts.receipts(market, prices)

    def moved(self, x: Float[Array, " n"], move: Float[Array, " n"]) -> Float[Array, " n"]:
        """x + `move`, with prices within their bounds and the utility's domain."""
        now = self.unknowns(x)
        then = self.unknowns(x + move)
        prices = then.prices
        if self.market.demand.needs_positive_prices:
            prices = jnp.maximum(prices, now.prices / 10)
        prices = accounts.project(self.market, prices)
        if self.recovering is not None:
            prices = jnp.where(self.recovering, then.prices, prices)
        return then._replace(prices=prices).vector()

    def evaluate(
        self, x: Float[Array, " n"], guards: Guards = "always", active: Any = np.True_
    ) -> ChainConditions:
        covered = self.leading and covers(self.market)
        native = functools.partial(_conditions, _NativeBertrand) if covered else None
        ways = Implementations(functools.partial(_conditions, Bertrand), native=native)
        return by_platform(ways, self.unevaluated(x), self, x)

    def unevaluated(self, x: Float[Array, " n"]) -> ChainConditions:
        ones = jnp.ones_like(x)
        zeros = jnp.zeros_like(self.market.costs)
        outcome = ChainOutcome(zeros, zeros, zeros, zeros)
        return ChainConditions(x, np.inf * ones, ones, ones, ones, ones > 0, outcome)

    def conditions(self, evaluation: ChainConditions) -> ChainConditions:
        return evaluation

    def outcome(self, x: Float[Array, " n"], point: ChainConditions) -> ChainOutcome:
        return point.outcome

    def columns(self, solution: Any, to_rows: ToRows) -> GameColumns:
        chain = self.chain
        available = to_rows(self.market.available)
        numbers = {
            "wholesale_price": np.where(available, solution.wholesale_prices, np.nan),
            "retailer_profit": solution.retailer_profits,
            "supplier_profit": solution.supplier_profits,
        }
        labels = {"supplier": to_rows(chain.supply.suppliers.values)}
        return GameColumns(labels, numbers, {"integrated": to_rows(chain.integrated)})

    def retail_game(self, prices: Any, wholesale: Any, supplier_costs: Any) -> Bertrand:
        """The retailers' game at these `wholesale` prices, for one market or a batch. It is right
        for deviations by one retailer from the retail `prices`."""
        chain = self.chain
        xp = inputs.array_module(self.market.costs, prices, wholesale)
        prices, wholesale, costs = map(xp.asarray, (prices, wholesale, supplier_costs))
        market = accounts.taxed(self.market, wholesale)
        if not chain.linked:
            return Bertrand(market)
        if market.cost_curve is not None or market.consumer_costs is not None:
            raise ValueError(
                "The verdict does not cover a retailer that is also a supplier together with a "
                "cost_curve or consumer_costs."
            )
        # Rivals' prices are held, so a margin on their sales is a weight on their profits.
        firms = xp.asarray(market.owners.index)
        suppliers = xp.asarray(chain.supply.suppliers.index)
        weights = (firms[..., None] == firms[..., None, :]).astype(prices.dtype)
        if market.ownership is not None:
            weights = market.ownership / xp.diagonal(market.ownership, 0, -2, -1)[..., None]
        retail = prices / (1 + xp.asarray(market.tax_rate)) - xp.asarray(market.unit_tax)
        retail = retail - xp.asarray(market.costs)
        margins = wholesale - costs
        as_weight = xp.where(margins == 0, 0, margins / xp.where(retail == 0, np.nan, retail))
        supplies = xp.asarray(chain.upstream)[..., None] == suppliers[..., None, :]
        ownership = weights + xp.where(supplies, as_weight[..., None, :], 0)
        ownership = inputs.placed_like(ownership, market.costs)
        return Bertrand(accounts.taxed(market, 0, _ownership=ownership))


def retail_market(chain: Chain, margins: Float[Any, "... J"]) -> Market:
    """The retailers' market, in which the wholesale price acts as a tax on each unit."""
    return accounts.taxed(chain.market, chain.supply.costs + margins)


class _NativeBertrand(Bertrand):
    """The retail game, with each supplier's reverse pass in the native kernel."""

    def evaluate(
        self, x: Float[Array, " J"], guards: Guards = "always", active: Any = np.True_
    ) -> BertrandEvaluation:
        on_sale = choice_set(self.market.demand, x, self.market.available)
        margins = accounts.margins(self.market, x, None)
        return BertrandEvaluation(x, reversible_sums(self.market, on_sale, margins), None)


def _conditions(retail: type[Bertrand], game: Vertical, x: Float[Array, " n"]) -> ChainConditions:
    unknowns = game.unknowns(x)
    step, point, outcome = _step(retail, game, unknowns)

    def in_every_row(values: Array) -> Array:
        return jnp.tile(values, game.rows)

    margins = jnp.abs(unknowns.margins)
    sizes = jnp.abs(unknowns._replace(prices=0 * margins).vector())
    return ChainConditions(
        x,
        step.vector(),
        in_every_row(jnp.maximum(point.units, margins)),
        jnp.maximum(in_every_row(jnp.maximum(point.markup_units, margins)), sizes),
        in_every_row(point.own_markup),
        in_every_row(point.free),
        outcome,
    )


def _supplied(chain: Chain) -> Bool[Array, "F J"]:
    index = chain.supply.suppliers.index
    return jnp.arange(chain.count, dtype=index.dtype)[:, None] == index[None]


def _retail(
    retail: type[Bertrand], chain: Chain, prices: Float[Array, " J"], margins: Float[Array, " J"]
) -> tuple[Conditions, ChainOutcome]:
    """The retailers' conditions. One that is also a supplier counts its sales through rivals."""
    market = retail_market(chain, margins)
    point = retail(market).at(prices)
    if chain.linked:
        transposed = jax.vjp(lambda p: sales(market, p).sold, prices)[1]
        (gradients,) = jax.vmap(transposed)(jnp.where(_supplied(chain), margins[None], 0))
        own = jnp.arange(chain.count, dtype=chain.upstream.dtype)[:, None] == chain.upstream[None]
        upstream = jnp.where(own, gradients, 0).sum(axis=0)
        ascent = point.ascent + ratio(upstream, jnp.abs(point.response)) / accounts.retained(market)
        low, high = accounts.bounds(market)
        point = point._replace(
            ascent=ascent,
            residual=prices - accounts.project(market, prices + ascent),
            at_floor=prices + ascent <= low,
            at_cap=prices + ascent >= high,
        )
    return point, ChainOutcome(
        point.shares * accounts.per_unit(market, prices),
        point.margins,
        accounts.product_profits(market, prices, point.shares, point.selection),
        market.size * point.shares * margins,
    )


def _step(
    retail: type[Bertrand], game: Vertical, unknowns: ChainUnknowns
) -> tuple[ChainUnknowns, Conditions, ChainOutcome]:
    """The step of each unknown, with the retailers' conditions and the outcome."""
    chain = game.chain
    prices, margins, adjoints = unknowns
    if game.recovering is not None and game.prices is not None:
        costs = jnp.where(game.recovering, prices, chain.market.costs)
        chain = eqx.tree_at(lambda c: c.market.costs, chain, costs)
        prices = jnp.where(game.recovering, game.prices, prices)
    retained = accounts.retained(chain.market)
    if game.leading:
        point, outcome, change, adjoints = _leading(retail, chain, prices, margins, adjoints)
    else:
        point, outcome = _retail(retail, chain, prices, margins)
    move = -point.residual / jnp.where(point.pinned, 1, _diagonal(point))
    if game.margins is not None:
        change = game.margins - margins
    elif (power := chain.supply.retailer_power) is not None:
        retailer, supplier = gains_from_trade(
            chain, prices, point.margins + retained * move, margins
        )
        # Where a bound holds the retail price, the retailer loses what the supplier gains.
        change = ((1 - power) * retailer - power * supplier) / jnp.where(point.pinned, 1, power)
    change = jnp.where(
        chain.integrated | ~chain.market.available | point.priced_out, -margins, change
    )
    move += jnp.where(point.pinned, 0, change / retained)
    if game.recovering is not None:
        in_costs = jnp.where(chain.market.available, -retained * move, -unknowns.prices)
        move = jnp.where(game.recovering, in_costs, move)
    return ChainUnknowns(move, change, adjoints), point, outcome


def _diagonal(point: Conditions) -> Float[Array, " J"]:
    """What a retail step is divided by. The floor keeps it short where profit is nearly flat."""
    return jax.lax.stop_gradient(jnp.maximum(point.diagonal, 0.3))


def _leading(
    retail: type[Bertrand],
    chain: Chain,
    prices: Float[Array, " J"],
    margins: Float[Array, " J"],
    adjoints: Float[Array, "F J"],
) -> tuple[Conditions, ChainOutcome, Float[Array, " J"], Float[Array, "F J"]]:
    """The retail conditions, and the steps of the wholesale margins and of the adjoints.

    Each adjoint is kept over the slope of demand, which makes it a sum of money.
    """

    def parts(prices: Array, margins: Array) -> tuple[Any, Any]:
        point, outcome = _retail(retail, chain, prices, margins)
        supplier = outcome.supplier_profits / chain.market.size
        retailer = outcome.retailer_profits / chain.market.size
        return (point.residual, supplier, retailer), (point, outcome)

    _, transposed, retail_level = jax.vjp(parts, prices, margins, has_aux=True)
    point, outcome = retail_level
    response = jnp.abs(point.response)
    retained = accounts.retained(chain.market)
    supplied = _supplied(chain)
    retails = jnp.arange(chain.count, dtype=chain.upstream.dtype)[:, None] == chain.upstream[None]
    # Each supplier's row weighs the `parts` into its Π − y·F.
    weights = (
        -adjoints * response[None],
        supplied.astype(prices.dtype),
        retails.astype(prices.dtype),
    )
    by_prices, by_margins = (
        ratio(gradients, response[None]) for gradients in jax.vmap(transposed)(weights)
    )
    diagonal = _diagonal(point)
    steps = jnp.where(response[None] > 0, by_prices / diagonal[None], -adjoints)
    change = jnp.where(supplied, retained[None] * by_margins + steps, 0).sum(axis=0) * diagonal
    # A binding bound, which only a traced market can have here, leaves the supplier no best price.
    return point, outcome, jnp.where(point.pinned & chain.market.available, jnp.nan, change), steps
