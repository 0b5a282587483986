"""Derivatives of Bertrand's conditions, with the native kernel doing all that costs O(SJ).

Autodiff is their definition, and gives them wherever that kernel does not run.

A product's margin depends on its own price alone, and so does its residual, given its sums over
draws. Autodiff finds those slopes from `conditions`, so taxes and bounds are not written twice.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbertrand.backend.linear_maps import Vector, Wanted, placed, present, selected
from jaxbertrand.demand import native_call, native_derivatives
from jaxbertrand.demand.blocks import ScaledSums
from jaxbertrand.demand.choice import ChoiceSet, choice_set
from jaxbertrand.demand.native_derivatives import Goal, KernelPoint, LinearSystem, SumFactors
from jaxbertrand.games.pricing import PricingGame
from jaxbertrand.games.sums import (
    Sums,
    in_quantities,
    native_firms,
    native_sums,
    recaptured_margins,
)
from jaxbertrand.market import accounts
from jaxbertrand.market.market import Market
from jaxbertrand.market.profit_weights import ProfitWeights
from jaxbertrand.numerics.response import (
    NativeDerivatives,
    Root,
    fill_for_failure,
    filled_in,
    is_present,
    restricted,
)

Evaluate = Callable[[Float[Array, " J"], ScaledSums, None], Any]
"""Makes the game's evaluation from its prices and its sums."""


def covers(market: Market) -> bool:
    """Whether the kernel has the derivatives of this market's sums at constant costs."""
    constant_costs = market.cost_curve is None and market.consumer_costs is None
    return constant_costs and native_call.obstacle(market.demand) is None


def of_bertrand(evaluation: Evaluate) -> NativeDerivatives:
    def solve(game: PricingGame, root: Root, transposed: bool, rhs: Array) -> Array:
        return _GameAtRoot(game, root, evaluation).solve(transposed, rhs)

    def pull_back(game: PricingGame, root: Root, cotangents: Vector, wanted: Wanted) -> Any:
        return _GameAtRoot(game, root, evaluation).pull_back(cotangents, wanted)

    return NativeDerivatives(solve, pull_back)


def _kernel_inputs(market: Market, x: Float[Array, " J"]) -> tuple[ChoiceSet, Float[Array, " J"]]:
    on_sale = choice_set(market.demand, x, market.available)
    return on_sale, recaptured_margins(market, on_sale, accounts.margins(market, x, None))


def _by_own_price(sums: Sums, factors: SumFactors) -> Float[Array, " J"]:
    """What a product's price does to its own sums directly, times their factors."""
    direct = factors.share * sums.response + factors.response * sums.convexity
    return direct + factors.recaptured * sums.convex_recaptured


class _GameAtRoot:
    """The game at a root. Its system is scaled by the root's units, as the definition's is."""

    def __init__(self, game: PricingGame, root: Root, evaluation: Evaluate) -> None:
        self.game = game
        self.root = root
        self.evaluation = evaluation
        market = game.market
        on_sale, margins = _kernel_inputs(market, root.x)
        log_scale, self.sums = native_sums(market, on_sale, margins, root.found)
        self.point = KernelPoint(market.demand, on_sale, margins, native_firms(market), log_scale)
        self.row_scale = 1 / (root.units * root.diagonal)

    def equations(self, game: PricingGame, x: Array, moved: SumFactors) -> list[Array]:
        """The residual and the outcome's arrays, given the three sums that they depend on."""
        market = game.market
        on_sale = choice_set(market.demand, x, market.available)
        sums = in_quantities(market, on_sale, self.sums._replace(**moved._asdict()))
        point = game.conditions(self.evaluation(x, ScaledSums(self.point.log_scale, sums), None))
        return [point.residual, *jax.tree.leaves(game.outcome(x, point))]

    def system(self, of_x: Array, rows: SumFactors, rhs: Array) -> LinearSystem:
        """`of_x` and `rows` are each scaled residual's slopes in its price and in its sums."""

        def kernel_inputs(x: Float[Array, " J"]) -> tuple[Array, Array]:
            on_sale, margins = _kernel_inputs(self.game.market, x)
            return on_sale.prices, margins

        prices, margins = jax.jvp(kernel_inputs, [self.root.x], [self.root.units])[1]
        diagonal = of_x * self.root.units + _by_own_price(self.sums, rows) * prices
        return LinearSystem(rows, prices, margins, diagonal, rhs)

    def solve(self, transposed: bool, rhs: Float[Array, " J"]) -> Float[Array, " J"]:
        def residual(x: Array, moved: SumFactors) -> Float[Array, " J"]:
            return self.equations(self.game, x, moved)[0]

        _, pull = jax.vjp(residual, self.root.x, SumFactors(*self.sums[:3]))
        by_x, by_sums = pull(self.row_scale)
        rhs_scale = self.root.units if transposed else self.row_scale
        solution_scale = self.row_scale if transposed else self.root.units
        goal = Goal.SOLVE_TRANSPOSED if transposed else Goal.SOLVE
        system = self.system(by_x, by_sums, rhs_scale * rhs)
        results = native_derivatives.run(goal, self.point, system, active=self.root.found)
        return solution_scale * results.solution

    def pull_back(self, cotangents: Vector, wanted: Wanted) -> Vector | None:
        root = self.root
        arrays, structure = jax.tree.flatten(self.game)
        moving = jax.tree.unflatten(structure, placed(selected(arrays, wanted), wanted)).market
        if (
            jax.tree.leaves(moving.given_ownership)
            and ProfitWeights.of(self.game.market).rivals is None
        ):
            return None  # The kernel has no derivatives in weights between firms.

        def equations(inputs: list[Any]) -> list[Array]:
            *arrays, x, moved = inputs
            return self.equations(jax.tree.unflatten(structure, arrays), x, moved)

        of_x, *of_each_output = cotangents
        inputs: list[Any] = [*arrays, root.x, SumFactors(*self.sums[:3])]
        varied = (*wanted, True, True)
        function = restricted(equations, inputs, varied, (True, *is_present(of_each_output)))
        pull = jax.vjp(function, selected(inputs, varied))[1]
        of_outputs = present(of_each_output)

        *_, by_x, by_sums = pull([self.row_scale, *map(jnp.zeros_like, of_outputs)])[0]
        system = self.system(by_x, by_sums, 0 * root.x if of_x is None else -root.units * of_x)
        of_sums = None
        if of_outputs:
            *_, by_x, of_sums = pull([jnp.zeros_like(root.x), *of_outputs])[0]
            direct = by_x * root.units + _by_own_price(self.sums, of_sums) * system.prices
            system = system._replace(rhs=system.rhs - direct)

        def kernel_inputs(values: list[Array]) -> dict[str, Array]:
            game = jax.tree.unflatten(structure, filled_in(arrays, wanted, values))
            return _parameters(game.market, root.x, moving)

        parameters, to_arrays = jax.vjp(kernel_inputs, selected(arrays, wanted))
        fill = fill_for_failure(cotangents)
        results = native_derivatives.run(
            Goal.SOLVE_AND_PULL_BACK, self.point, system, of_sums, parameters, root.found, fill
        )
        adjoint = self.row_scale * results.solution
        (through_sums,) = to_arrays({name: getattr(results, name) for name in parameters})
        *beside_sums, _, _ = pull([adjoint, *of_outputs])[0]

        # The kernel has filled in the arrays of demand, which may be large, for a failed market.
        of_demand = set(map(id, jax.tree.leaves(moving.demand)))
        totals = [
            through if id(array) in of_demand else jnp.where(root.found, through + beside, fill)
            for array, through, beside in zip(
                selected(arrays, wanted), through_sums, beside_sums, strict=True
            )
        ]
        return [*placed(totals, wanted), jnp.where(root.found, adjoint, fill)]


def _parameters(market: Market, x: Float[Array, " J"], moving: Market) -> dict[str, Array]:
    """What the kernel is to pull back to. `moving` has None for each array that is held."""
    operands = native_call.KernelDemand.of(market.demand, native_firms(market))
    parameters = {"margins": _kernel_inputs(market, x)[1]}
    depend_on = {
        ("utility", "mean", "tastes", "characteristics"): moving.demand.utility,
        ("alpha", "income"): moving.demand.price,
        ("outside",): moving.demand.outside,
        ("weights",): moving.demand.weights,
        ("rho", "subnest_rho"): moving.demand.nests,
        ("rivals",): moving.given_ownership,
    }
    for names, part in depend_on.items():
        if jax.tree.leaves(part):
            parameters |= {name: getattr(operands, name) for name in names}
    for name in ("alpha", "income"):  # The kernel has a row of cotangents for each draw.
        if name in parameters and parameters[name].size:
            shape = market.demand.shape[0], parameters[name].shape[1]
            parameters[name] = jnp.broadcast_to(parameters[name], shape)
    return {name: jnp.asarray(array) for name, array in parameters.items() if array.size}


def reversible_sums(market: Market, on_sale: ChoiceSet, margins: Float[Array, " J"]) -> ScaledSums:
    """`scaled_sums`, for one reverse pass in prices and margins from P, λ and Γ̃ᵀm."""

    @jax.custom_vjp
    def kernel(market: Market, on_sale: ChoiceSet, margins: Array) -> ScaledSums:
        return native_sums(market, on_sale, margins, True)

    def forward(*given: Any) -> tuple[ScaledSums, Any]:
        scaled = kernel(*given)
        return scaled, (*given, scaled)

    def backward(kept: Any, cotangent: ScaledSums) -> tuple[None, ChoiceSet, Array]:
        market, on_sale, margins, scaled = kept
        point = KernelPoint(market.demand, on_sale, margins, native_firms(market), scaled.log_scale)
        of_sums = SumFactors(*cotangent.sums[:3])
        wanted = {"prices": margins, "margins": margins}
        results = native_derivatives.run(Goal.PULL_BACK, point, None, of_sums, wanted)
        of_prices = results.prices + _by_own_price(scaled.sums, of_sums)
        return None, ChoiceSet(of_prices, None, None), results.margins  # type: ignore[arg-type]

    kernel.defvjp(forward, backward)
    log_scale, sums = kernel(market, on_sale, recaptured_margins(market, on_sale, margins))
    return ScaledSums(log_scale, in_quantities(market, on_sale, sums))
