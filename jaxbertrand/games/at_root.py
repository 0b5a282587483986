"""Bertrand's conditions near a root, as slopes in each product's own price and its own sums.

A product's margin depends on its own price alone, and so does its residual, given its sums over
draws. Autodiff finds those slopes from `conditions`, so taxes and bounds are not written twice. A
kernel then adds how everyone's prices and margins move the sums.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float

from jaxbertrand.demand.blocks import ScaledSums
from jaxbertrand.demand.choice import ChoiceSet, choice_set
from jaxbertrand.demand.native_derivatives import LinearSystem, SumFactors
from jaxbertrand.games.pricing import PricingGame
from jaxbertrand.games.sums import Sums, in_quantities, recaptured_margins
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.numerics.response import Root


def has_constant_costs(market: Market) -> bool:
    return market.cost_curve is None and market.consumer_costs is None


def kernel_inputs(market: Market, x: Float[Array, " J"]) -> tuple[ChoiceSet, Float[Array, " J"]]:
    """The prices and the margins at which a kernel makes its sums."""
    on_sale = choice_set(market.demand, x, market.available)
    return on_sale, recaptured_margins(market, on_sale, accounts.margins(market, x, None))


def by_own_price(sums: Sums, factors: SumFactors) -> Float[Array, " J"]:
    """What a product's price does to its own sums directly, times their factors."""
    direct = factors.share * sums.response + factors.response * sums.convexity
    return direct + factors.recaptured * sums.convex_recaptured


class GameAtRoot(NamedTuple):
    """A game at constant costs, and a kernel's sums at its root.

    Its linear system is scaled by the root's units, as the definition's is.
    """

    game: PricingGame
    root: Root
    scaled: ScaledSums

    @property
    def row_scale(self) -> Float[Array, " J"]:
        return 1 / (self.root.units * self.root.diagonal)

    @property
    def moving_sums(self) -> SumFactors:
        """The three that the residual depends on."""
        sums = self.scaled.sums
        return SumFactors(sums.share, sums.response, sums.recaptured)

    def equations(self, game: PricingGame, x: Array, moved: SumFactors) -> list[Array]:
        """The residual and the outcome's arrays."""
        market = game.market
        on_sale = choice_set(market.demand, x, market.available)
        sums = in_quantities(market, on_sale, self.scaled.sums._replace(**moved._asdict()))
        evaluation = game.unevaluated(x)._replace(scaled=self.scaled._replace(sums=sums))
        point = game.conditions(evaluation)
        return [point.residual, *jax.tree.leaves(game.outcome(x, point))]

    def system(self, of_x: Array, rows: SumFactors, rhs: Array) -> LinearSystem:
        """`of_x` and `rows` are each scaled residual's slopes in its price and in its sums."""

        def prices_and_margins(x: Float[Array, " J"]) -> tuple[Array, Array]:
            on_sale, margins = kernel_inputs(self.game.market, x)
            return on_sale.prices, margins

        prices, margins = jax.jvp(prices_and_margins, [self.root.x], [self.root.units])[1]
        diagonal = of_x * self.root.units + by_own_price(self.scaled.sums, rows) * prices
        return LinearSystem(rows, prices, margins, diagonal, rhs)

    def solve(
        self, solver: Callable[[LinearSystem], Any], transposed: bool, rhs: Float[Array, " J"]
    ) -> Float[Array, " J"]:
        """Solve with the Jacobian or its transpose, given a `solver` of the scaled system."""

        def residual(x: Array, moved: SumFactors) -> Float[Array, " J"]:
            return self.equations(self.game, x, moved)[0]

        _, pull = jax.vjp(residual, self.root.x, self.moving_sums)
        by_x, by_sums = pull(self.row_scale)
        rhs_scale = self.root.units if transposed else self.row_scale
        solution_scale = self.row_scale if transposed else self.root.units
        return solution_scale * solver(self.system(by_x, by_sums, rhs_scale * rhs))
