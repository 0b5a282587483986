"""Games whose conditions give each price a target, which is what the public solvers need."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.batching import GroupSize, map_groups
from jaxbertrand.backend.meshes import on_each_device
from jaxbertrand.demand.choice import highest_reservation_prices, next_reservation_prices
from jaxbertrand.games.base import Game, GameColumns, ToRows
from jaxbertrand.games.limits import Limit, Multipliers, Relaxation
from jaxbertrand.games.selection import unravelled
from jaxbertrand.games.sums import prepared
from jaxbertrand.market import accounts
from jaxbertrand.market.calling import over_batch
from jaxbertrand.market.profit_weights import pool
from jaxbertrand.numerics.response import Shortcuts
from jaxbertrand.support.inputs import as_array


class Conditions(NamedTuple):
    """How far `prices` are from stationary.

    Every field but the last three has an entry for each of the game's unknowns. So under
    constraints, `prices` has the multipliers too.

    Attributes:
        shares: the units sold to each consumer. Under spending, they are shares over prices.
        zeta: the margin that the ζ-markup equation asks for, to compare with `margins`.
        target: the price that would earn that margin.
        ascent: `target - prices`, with the sign of the profit gradient.
        residual: the ζ residual under the bounds. It is 0 exactly where prices are stationary.
        diagonal: the part of the residual's Jacobian that does not vanish with the shares.
        response: λ, as `scaled_response * exp(log_scale)`.
        own_markup: P / |λ|, the markup of a tiny firm. It is the natural unit of a price change.
        selection: the mean `consumer_costs` of each product's buyers, if there are such costs.
        parts: in a game that is made of others, their conditions.
        at_kink: the prices that go to a kink of utility, if it has any.
    """

    prices: Float[Array, " n"]
    shares: Float[Array, " n"]
    margins: Float[Array, " n"]
    zeta: Float[Array, " n"]
    target: Float[Array, " n"]
    ascent: Float[Array, " n"]
    residual: Float[Array, " n"]
    diagonal: Float[Array, " n"]
    response: Float[Array, " n"]
    scaled_response: Float[Array, " n"]
    log_scale: Float[Array, " n"]
    own_markup: Float[Array, " n"]
    at_floor: Bool[Array, " n"]
    at_cap: Bool[Array, " n"]
    priced_out: Bool[Array, " n"]
    selection: Float[Array, " J"] | None = None
    parts: Any = None
    at_kink: Bool[Array, " n"] | None = None

    @property
    def pinned(self) -> Bool[Array, " n"]:
        """Where a bound or a kink decides the price. Unavailable products are among these."""
        at_bound = self.at_floor | self.at_cap
        return at_bound if self.at_kink is None else at_bound | self.at_kink

    @property
    def free(self) -> Bool[Array, " n"]:
        """Where a product is sold at a price that no bound decides."""
        return ~self.pinned & (self.own_markup > 0)

    @property
    def units(self) -> Float[Array, " n"]:
        """The size of each price: itself or its markup, whichever is larger."""
        size = jnp.maximum(jnp.abs(self.prices), jnp.abs(self.margins))
        size = jnp.where(size > 0, size, self.own_markup)
        return jnp.where(size > 0, size, 1)

    @property
    def markup_units(self) -> Float[Array, " n"]:
        """The size of each markup, which is how far a price must move to matter."""
        size = jnp.maximum(jnp.abs(self.margins), self.own_markup)
        return jnp.where(size > 0, size, self.units)

    @property
    def gradient(self) -> Float[Array, " n"]:
        """The profit gradient for one consumer, in units of shares, and 0 at a binding bound."""
        return -jnp.abs(self.response) * self.residual


class PricingUnknowns(NamedTuple):
    prices: Float[Array, " J"]
    multipliers: Multipliers


class PricingOutcome(NamedTuple):
    """By product. `constraints` are the `ConstraintEffects`, if the game has any."""

    shares: Float[Array, " J"]
    profits: Float[Array, " J"]
    constraints: Any = None


def product_notes(solution: Any) -> dict[str, Bool[Array, " J"]]:
    """Each remark that a table may make on a `Solution`, and the products to which it applies."""
    return {
        "unravelled": solution.unravelled,
        "priced out": solution.priced_out,
        "at floor": solution.at_floor,
        "at cap": solution.at_cap,
        "at a tested price": solution.at_kink,
        "at capacity": solution.at_capacity,
        "under a binding standard": as_array(solution.multipliers) > 0,
    }


class PricingGame(Game):
    """A game whose conditions are `Conditions`.

    A subclass writes `evaluate`, `unevaluated`, `conditions` and `implied_margins`. The rest is
    written for a game whose only unknowns are the prices, and whose payoffs are the profits.
    """

    @property
    def is_bertrand(self) -> bool:
        """Whether the paper's closed forms hold, and with them η, dense algebra and the proof."""
        return False

    rules: ClassVar[str] = ""
    """What firms choose, if they maximise profit by anything other than each free price."""

    def summary(self, aim: str) -> str:
        """What a report says of the game, in which a firm that maximises profit has this `aim`."""
        rules = "Firms set prices at once (Bertrand)" if self.sets_each_price else self.rules
        if rules:
            return f"{rules}. Each maximises {aim}."
        return f"Firms play a game with {self.feature}."

    @property
    def sets_each_price(self) -> bool:
        """Whether firms choose each price freely for profit, as the scan and the screens assume."""
        return self.is_bertrand

    # One game's markets, and a batch of games

    @property
    def joins_markets(self) -> bool:
        """Whether a game may have several markets. Arrays by product then have an axis for them."""
        return False

    def map(
        self,
        function: Callable[..., Any],
        *by_market: Any,
        group: GroupSize,
        mesh: Mesh | None = None,
    ) -> Any:
        """`function(game, ...)` for each game of a batch, with the results by market."""
        if self.market.costs.ndim == 1:
            return on_each_device(lambda given: function(*given), (self, *by_market), split=False)
        return map_groups(lambda given: function(*given), (self, *by_market), group, mesh)

    def each(self, function: Callable[..., Any], *by_market: Any) -> Any:
        """`function(market, ...)` for each market of this one game."""
        return over_batch(function, self.market, *by_market, light=True)

    # The unknowns

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.market.costs.shape[-1]

    def unknowns(self, x: Float[Array, " n"]) -> PricingUnknowns:
        return PricingUnknowns(x, {})

    def by_product(self, values: Array) -> Array:
        """The entries of a vector like x that go with each product's price."""
        return values[: self.market.costs.size]

    def vector(self, by_product: Array, fill: Any = 0) -> Array:
        """A vector like x, with `fill` for the unknowns that are not prices."""
        others = self.size - by_product.size
        if not others:
            return by_product
        return jnp.concatenate([by_product, jnp.full(others, fill, by_product.dtype)])

    def largest(self, by_product: Array, fill: Any = 0) -> Array:
        """As `vector`, with the largest value where several products have one unknown."""
        return self.vector(by_product, fill)

    def at_prices(self, prices: Float[Array, " J"]) -> Float[Array, " n"]:
        """The unknowns that give these prices, or NaN. Any that are not prices are 0."""
        return self.vector(prices)

    def rows(self, point: Conditions) -> Conditions:
        """The conditions by product."""
        return jax.tree.map(self.by_product, point)

    def start(self, prices: Float[Array, " J"] | None = None) -> Float[Array, " n"]:
        """Where a solver begins: at `prices`, or else at costs."""
        return self.vector(self.each(accounts.starting_prices, prices))

    def bounds(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        return accounts.bounds(self.market)

    def project(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return accounts.clip(x, *self.bounds())

    def moved(self, x: Float[Array, " n"], move: Float[Array, " n"]) -> Float[Array, " n"]:
        """x + `move`, within the bounds and the utility's domain."""
        if self.market.demand.needs_positive_prices:
            # A price falls by at most 90% in a step.
            move = jnp.maximum(move, self.vector(-0.9 * self.by_product(x), -jnp.inf))
        return self.project(x + move)

    def holding(self, held: Bool[Array, " J"], prices: Float[Array, " J"]) -> Self:
        """The game in which the `held` products are fixed at `prices`."""
        market = self.market
        bounds = tuple(jnp.where(held, prices, b) for b in (market.min_prices, market.max_prices))
        return eqx.tree_at(lambda g: (g.market.min_prices, g.market.max_prices), self, bounds)

    # What solvers use to scale their steps and to name a failure

    @abc.abstractmethod
    def conditions(self, evaluation: Any) -> Conditions: ...

    def aimed(self, point: Conditions, ascent: Float[Array, " n"]) -> Conditions:
        """`point` with this step from each price to its target, and what the bounds make of it."""
        target = point.prices + ascent
        low, high = self.bounds()
        at_floor = target <= low
        at_cap = target >= high
        return point._replace(
            target=target,
            ascent=ascent,
            residual=point.prices - accounts.clip(target, low, high),
            diagonal=jnp.where(at_floor | at_cap, 1, point.diagonal),
            at_floor=at_floor,
            at_cap=at_cap,
        )

    @property
    def costly_evaluations(self) -> bool:
        """Whether an evaluation costs much beside its sums, which a finished market skips."""
        return False

    def prepared(self) -> Self:
        """The game, laid out once for the many evaluations of a loop."""
        return dataclasses.replace(self, market=prepared(self.market))

    @property
    def mass(self) -> Float[Array, ""]:
        """The total weight of the consumers, beside which a share is small or large."""
        return self.market.demand.weights.sum(axis=-1).mean()

    @property
    def players(self) -> Int[Array, " J"]:
        """A number from 0 for the firm that sets each price."""
        return self.market.owners.index

    def player_sums(self, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """For each price, the sum of `values` over the products that its setter cares about."""
        sums = pool(self.market, self.by_product(values))
        return jnp.stack([self.vector(column) for column in sums.T], axis=1)

    def break_even(self, point: Conditions) -> Float[Array, " n"]:
        """The prices at which margins are 0, and ∞ for the other unknowns."""
        costs = self.each(accounts.marginal_costs, self.rows(point).shares)
        return self.vector(accounts.prices_for(self.market, costs), jnp.inf)

    @property
    def has_reservation_prices(self) -> bool:
        return self.market.demand.price.reservation_price() is not None

    def next_reservation_prices(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        above = self.each(lambda m, p: next_reservation_prices(m.demand, p), self.by_product(x))
        return -self.largest(-above, -jnp.inf)

    @property
    def has_kinks(self) -> bool:
        """Whether profit may have kinks in a price, and with them several peaks."""
        return False

    def borders(self, point: Conditions) -> Float[Array, "k n"]:
        """If it `has_kinks`, rising prices, below each of which a peak is to be looked for."""
        raise NotImplementedError

    def withdrawn(self, point: Conditions) -> Bool[Array, " n"]:
        """Products that nobody buys, at allowed prices, and that their firms leave that way."""
        edge = self.largest(self.each(lambda m: highest_reservation_prices(m.demand)))
        low, high = self.bounds()
        stays = point.priced_out & (point.prices + point.ascent >= edge)
        return stays & (low <= point.prices) & (point.prices <= high)

    def is_infeasible(self, point: Conditions, failed: Bool[Array, ""]) -> Bool[Array, ""] | None:
        """Whether no prices keep the game's limits, or None if it has none."""
        return None

    def unravelled(self, x: Float[Array, " n"]) -> Bool[Array, " J"] | None:
        """The products that selection has all but closed, or None if there is no selection."""
        selects = self.market.consumer_costs is not None
        return self.each(unravelled, self.by_product(x)) if selects else None

    @property
    def shortcuts(self) -> Shortcuts:
        """Faster ways to the derivatives of an equilibrium."""
        return Shortcuts()

    # Payoffs

    @property
    def prices_determine_payoffs(self) -> bool:
        return True

    def profits(
        self, x: Float[Array, " n"], sold: Float[Array, " J"], selection: Any = None
    ) -> Float[Array, " J"]:
        """The payoff from each product, given the `sales` at x."""
        return self.each(accounts.product_profits, self.by_product(x), sold, selection)

    def outcome(self, x: Float[Array, " n"], point: Conditions) -> PricingOutcome:
        sold = self.rows(point).shares
        shares = sold * accounts.per_unit(self.market, self.by_product(x))
        return PricingOutcome(shares, self.profits(x, sold, point.selection))

    def columns(self, solution: Any, to_rows: ToRows) -> GameColumns:
        notes = {"fixed": solution.at_floor & solution.at_cap, **product_notes(solution)}
        return GameColumns({}, {}, jax.device_get(notes))

    # Costs

    @abc.abstractmethod
    def implied_margins(self, point: Conditions) -> Float[Array, " J"]:
        """The margins at which `point.prices` would be stationary, if they had no bounds."""

    def implied_costs(self, prices: Float[Array, " J"]) -> Float[Array, " J"]:
        """The market's `costs` that give those margins."""
        market = self.market
        zeros = jnp.zeros_like(prices)
        # The old costs play no part, not even through a NaN placeholder.
        blank = eqx.tree_at(lambda g: g.market.costs, self, zeros)
        point = blank.at(self.at_prices(prices))
        marginal = accounts.receipts(market, prices) - blank.implied_margins(point)
        if (curve := market.cost_curve) is not None:
            sold = market.size[..., None] * self.rows(point).shares
            at_zero, slope = jax.jvp(lambda c: curve.marginal(c, sold), (zeros,), (1 + zeros,))
            marginal = (marginal - at_zero) / slope
        return jnp.where(market.available, marginal, market.costs)

    # Deviations

    @property
    def limits(self) -> dict[str, Limit]:
        """The constraints on quantities, under the names of their multipliers."""
        return {}

    def relaxed(self, multipliers: Multipliers) -> "PricingGame":
        """The game without `limits`, whose payoffs are the Lagrangians but for a constant."""
        return self

    def relaxation(self, constraints: Any) -> Relaxation | None:
        """A Bertrand market whose gains bound this game's, given an outcome's `constraints`.

        Without one, nothing is proved.
        """
        return Relaxation(self.market) if self.is_bertrand else None

    def for_deviations(self, constraints: Any) -> "PricingGame":
        """The game in which all that a deviating firm takes as given is held."""
        return self

    def deviating(self, own: Bool[Array, " n"], point: Conditions) -> "PricingGame":
        """The game in which all but the `own` unknowns keep what their players chose at `point`."""
        return self.holding(~own, point.prices)

    def choices(self, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """What is lost by raising each choice, on any positive scale, and those choices. Each must
        rise with its own price."""
        return -self.at(x).ascent, x

    def for_player(self, own: Bool[Array, " J"]) -> "PricingGame":
        """The game in which only whoever has the `own` products must keep its `limits`."""
        return self
