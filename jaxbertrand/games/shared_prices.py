"""Bertrand competition in which the products of a group have one price, perhaps across markets.

The unknowns are the groups' prices. In the symbols of bertrand.py, profit is stationary in one of
them where Σ size λ (m − ζ) is 0 over its products. So its step is the mean of their ζ steps, with
those weights, and a step costs what it does when prices are free.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.batching import GroupSize, map_groups
from jaxbertrand.games.bertrand import Bertrand, BertrandEvaluation
from jaxbertrand.games.pricing import Conditions, PricingGame, PricingUnknowns
from jaxbertrand.games.sums import Guards
from jaxbertrand.market import accounts
from jaxbertrand.market.conduct import PriceGroups, price_rtol
from jaxbertrand.market.market import Market
from jaxbertrand.market.profit_weights import own_weights
from jaxbertrand.numerics.arrays import ratio, safe_log, shift_from
from jaxbertrand.numerics.groups import group_maxima, group_sums, sums_at_members, to_members
from jaxbertrand.numerics.linear import solve_linear
from jaxbertrand.support.labels import rank


class SharedPrices(PricingGame):
    """Its `market` is one market, or a batch of those that groups join, with `count` groups."""

    count: int | None = eqx.field(default=None, static=True)

    feature = "price_groups"
    rules = "Firms set prices at once, with one price for each group of products (Bertrand)"

    def __check_init__(self) -> None:
        shape = self.market.costs.shape
        groups = self._groups
        if groups.blocks and self.count is None and shape[:-1] != (groups.markets,):
            raise ValueError(
                "price_groups join this market to others, and this cannot be done a market at a "
                "time. Use the whole panel's solve, compare or measure, or set price_groups=None."
            )

    @property
    def _groups(self) -> PriceGroups:
        assert self.market.price_groups is not None
        return self.market.price_groups

    @property
    def joins_markets(self) -> bool:
        return bool(self._groups.blocks)

    def map(
        self,
        function: Callable[..., Any],
        *by_market: Any,
        group: GroupSize,
        mesh: Mesh | None = None,
    ) -> Any:
        """Each block of games is gathered, with padding that sells nothing."""
        if not self.joins_markets:
            return super().map(function, *by_market, group=group, mesh=mesh)
        place = self._groups.place
        blocks = self._groups.blocks
        by_block = []
        start = 0
        length = sum(games * width for games, width, _ in blocks)
        # The market that goes in each place, or −1 for padding.
        source = (
            jnp.full(length, -1, place.dtype)
            .at[place]
            .set(jnp.arange(place.size, dtype=place.dtype))
        )
        _, first_width, _ = blocks[0]
        is_one_game = length == place.size == first_width  # Nothing need then be gathered.
        for games, width, count in blocks:
            rows = source[start : start + games * width].reshape(games, width)
            start = start + games * width
            taken = jnp.where(rows < 0, rows[:, :1], rows)
            market, *given = jax.tree.map(
                lambda a, at=taken: a[None] if is_one_game else jnp.asarray(a)[at],
                (self.market, *by_market),
            )
            market = eqx.tree_at(
                lambda m: m.available, market, market.available & (rows >= 0)[..., None]
            )

            def one(arguments: Any, width: int = width, count: int = count) -> Any:
                result = function(SharedPrices(arguments[0], count), *arguments[1:])
                return jax.tree.map(lambda a: a if jnp.ndim(a) else jnp.full(width, a), result)

            at_once = GroupSize(*(max(1, size // width) for size in group))
            result = map_groups(one, (market, *given), at_once, mesh)
            by_block.append(jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), result))
        if is_one_game:
            return by_block[0]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[place], *by_block)

    # The unknowns

    @property
    def size(self) -> int:
        return self.count or self.market.costs.shape[-1]

    def unknowns(self, x: Float[Array, " n"]) -> PricingUnknowns:
        return PricingUnknowns(jnp.where(self.market.available, self.by_product(x), 0), {})

    def by_product(self, values: Array) -> Array:
        index = self._groups.index
        return to_members(values, index.ravel()).reshape(*index.shape, *values.shape[1:])

    def _total(self, by_product: Float[Array, "... J"]) -> Float[Array, " n"]:
        values = jnp.where(self.market.available, by_product, 0).ravel()
        return group_sums(values, self._groups.index.ravel(), self.size)

    def vector(self, by_product: Array, fill: Any = 0) -> Array:
        """Each group's mean."""
        count = self._total(jnp.ones_like(by_product))
        return jnp.where(count > 0, ratio(self._total(by_product), count), fill)

    def largest(self, by_product: Array, fill: Any = 0) -> Array:
        values = jnp.where(self.market.available, by_product, -np.inf)
        most = group_maxima(values.ravel(), self._groups.index.ravel(), self.size)
        # The maximum itself carries no derivatives, so the products that reach it lend theirs.
        reach = (values == self.by_product(most)) & jnp.isfinite(values)
        change = jnp.where(reach, values - jax.lax.stop_gradient(jnp.where(reach, values, 0)), 0)
        most += ratio(self._total(change), self._total(reach.astype(values.dtype)))
        return jnp.where(self._total(jnp.ones_like(values)) > 0, most, fill)

    def at_prices(self, prices: Float[Array, "... J"]) -> Float[Array, " n"]:
        x = self.largest(prices)
        alike = x + self.largest(-prices) <= 2 * price_rtol(x.dtype) * jnp.abs(x)
        return jnp.where(alike, self.vector(prices), np.nan)

    def start(self, prices: Float[Array, "... J"] | None = None) -> Float[Array, " n"]:
        """NaN for a group that has two firms or no allowed price, as only traced markets can."""
        low, high = self.bounds()
        firms = self.market.owners.ids
        mixed = self._total((firms != self.by_product(self._firms)).astype(low.dtype)) > 0
        return jnp.where(mixed | (low > high), np.nan, self.project(super().start(prices)))

    def bounds(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        return self.largest(self.market.min_prices), -self.largest(-self.market.max_prices)

    def holding(self, held: Bool[Array, " n"], x: Float[Array, " n"]) -> "SharedPrices":
        return super().holding(self.by_product(held), self.by_product(x))

    def prepared(self) -> "SharedPrices":
        return self if self.joins_markets else super().prepared()

    @property
    def _firms(self) -> Int[Array, " n"]:
        lowest = np.iinfo("int32").min
        ids = self.market.owners.ids
        ids = jnp.where(self.market.available, ids, lowest).ravel()
        return jax.ops.segment_max(ids, self._groups.index.ravel(), self.size)

    @property
    def players(self) -> Int[Array, " n"]:
        return rank(self._firms)

    def player_sums(self, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return sums_at_members(values, self.players, self.size)

    # The conditions

    def evaluate(
        self, x: Float[Array, " n"], guards: Guards = "always", active: Any = np.True_
    ) -> BertrandEvaluation:
        def one(market: Market, prices: Float[Array, " J"]) -> BertrandEvaluation:
            return Bertrand(market).evaluate(prices, guards, active)

        return self.each(one, self.by_product(x))._replace(x=x)

    def unevaluated(self, x: Float[Array, " n"]) -> BertrandEvaluation:
        return Bertrand(self.market).unevaluated(x)

    def conditions(self, evaluation: BertrandEvaluation) -> Conditions:
        def one(market: Market, evaluation: BertrandEvaluation) -> tuple[Conditions, Array, Array]:
            free = jnp.full_like(market.costs, np.inf)
            market = eqx.tree_at(lambda m: (m.min_prices, m.max_prices), market, (-free, free))
            worth = market.size * own_weights(market) * accounts.retained(market)
            return Bertrand(market).conditions(evaluation), worth, market.size + 0 * worth

        x = evaluation.x
        parts, worth, size = self.each(one, evaluation._replace(x=self.by_product(x)))
        sold = self.market.available & ~parts.priced_out
        any_sold = self._total(sold.astype(x.dtype)) > 0
        # A product that is priced out counts only if its whole group is, as it would sell first.
        worth = jnp.where(
            sold | ~self.by_product(any_sold), worth * jnp.abs(parts.scaled_response), 0
        )
        top = shift_from(self.largest(jax.lax.stop_gradient(parts.log_scale + safe_log(worth))))
        weights = worth * jnp.exp(jnp.where(worth == 0, 0, parts.log_scale - self.by_product(top)))
        total = self._total(weights)
        # Where nobody could choose a group at any price, its products count alike.
        weights = jnp.where(self.by_product(total) == 0, 1, ratio(weights, self.by_product(total)))
        weights /= jnp.maximum(self.by_product(self._total(weights)), 0.5)

        def mean(values: Float[Array, "... J"]) -> Float[Array, " n"]:
            return self._total(weights * values)

        point = parts._replace(
            prices=x,
            shares=ratio(self._total(size * parts.shares), self._total(size)),
            margins=mean(parts.margins),
            zeta=mean(parts.zeta),
            diagonal=mean(parts.diagonal),
            response=-jnp.where(any_sold, total * jnp.exp(top), 0),
            scaled_response=-total,
            log_scale=top,
            own_markup=mean(parts.own_markup),
            priced_out=~any_sold & (total != 0),
            parts=parts,
        )
        return self.aimed(point, mean(parts.ascent))

    def rows(self, point: Conditions) -> Conditions:
        bounds = {name: self.by_product(getattr(point, name)) for name in ("at_floor", "at_cap")}
        return point.parts._replace(**bounds)

    def implied_margins(self, point: Conditions) -> Float[Array, "... J"]:
        """Prices reveal one cost for each group, so its products are taken to have the same one."""
        market = self.market
        x = point.prices
        receipts = accounts.receipts(market, self.by_product(x))
        centre = self.vector(receipts)
        units = jax.lax.stop_gradient(point.own_markup)
        used = units > 0
        units = jnp.where(units > 0, units, 1)

        def ascent(cut: Float[Array, " n"]) -> Float[Array, " n"]:
            changes = self.by_product(centre - units * cut), None
            costly = eqx.tree_at(
                lambda m: (m.costs, m.cost_curve), market, changes, is_leaf=lambda n: n is None
            )
            step = dataclasses.replace(self, market=costly).at(x).ascent
            return jnp.where(used | ~jnp.isfinite(step), step / units, -cut)

        at_centre, slope = jax.linearize(ascent, jnp.zeros_like(x))
        cut = solve_linear(slope, -at_centre, 50 * float(jnp.finfo(x.dtype).eps))
        return receipts - self.by_product(centre - units * cut)
