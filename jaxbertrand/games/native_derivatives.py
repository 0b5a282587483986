"""Derivatives of Bertrand's conditions, with the native kernel doing all that costs O(SJ).

Autodiff is their definition, and gives them wherever that kernel does not run.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbertrand.backend.linear_maps import Vector, Wanted, placed, present, selected
from jaxbertrand.demand import native_call, native_derivatives
from jaxbertrand.demand.blocks import ScaledSums
from jaxbertrand.demand.choice import ChoiceSet
from jaxbertrand.demand.native_derivatives import Goal, KernelPoint, LinearSystem, SumFactors
from jaxbertrand.games.at_root import GameAtRoot, by_own_price, has_constant_costs, kernel_inputs
from jaxbertrand.games.pricing import PricingGame
from jaxbertrand.games.sums import (
    in_quantities,
    native_firms,
    native_sums,
    recaptured_margins,
)
from jaxbertrand.market.market import Market
from jaxbertrand.market.profit_weights import ProfitWeights
from jaxbertrand.numerics.response import (
    Root,
    fill_for_failure,
    filled_in,
    is_present,
    restricted,
)


def covers(market: Market) -> bool:
    return has_constant_costs(market) and native_call.obstacle(market.demand) is None


def _evaluate(game: PricingGame, root: Root) -> tuple[GameAtRoot, KernelPoint]:
    market = game.market
    on_sale, margins = kernel_inputs(market, root.x)
    scaled = native_sums(market, on_sale, margins, root.found)
    point = KernelPoint(market.demand, on_sale, margins, native_firms(market), scaled.log_scale)
    return GameAtRoot(game, root, scaled), point


def solve(game: PricingGame, root: Root, transposed: bool, rhs: Array) -> Float[Array, " J"]:
    at_root, point = _evaluate(game, root)
    goal = Goal.SOLVE_TRANSPOSED if transposed else Goal.SOLVE

    def solve_scaled(system: LinearSystem) -> Float[Array, " J"]:
        return native_derivatives.run(goal, point, system, active=root.found).solution

    return at_root.solve(solve_scaled, transposed, rhs)


def pull_back(game: PricingGame, root: Root, cotangents: Vector, wanted: Wanted) -> Vector | None:
    """The adjoint solve and the reverse pass to every array that is wanted, in one call."""
    arrays, structure = jax.tree.flatten(game)
    moving = jax.tree.unflatten(structure, placed(selected(arrays, wanted), wanted)).market
    if jax.tree.leaves(moving.given_ownership) and ProfitWeights.of(game.market).rivals is None:
        return None  # The kernel has no derivatives in weights between firms.
    at_root, point = _evaluate(game, root)

    def equations(inputs: list[Any]) -> list[Array]:
        *arrays, x, moved = inputs
        return at_root.equations(jax.tree.unflatten(structure, arrays), x, moved)

    of_x, *of_each_output = cotangents
    inputs: list[Any] = [*arrays, root.x, at_root.moving_sums]
    varied = (*wanted, True, True)
    function = restricted(equations, inputs, varied, (True, *is_present(of_each_output)))
    pull = jax.vjp(function, selected(inputs, varied))[1]
    of_outputs = present(of_each_output)

    *_, by_x, by_sums = pull([at_root.row_scale, *map(jnp.zeros_like, of_outputs)])[0]
    system = at_root.system(by_x, by_sums, 0 * root.x if of_x is None else -root.units * of_x)
    of_sums = None
    if of_outputs:
        *_, by_x, of_sums = pull([jnp.zeros_like(root.x), *of_outputs])[0]
        direct = by_x * root.units + by_own_price(at_root.scaled.sums, of_sums) * system.prices
        system = system._replace(rhs=system.rhs - direct)

    def kernel_parameters(values: list[Array]) -> dict[str, Array]:
        moved = jax.tree.unflatten(structure, filled_in(arrays, wanted, values))
        return _parameters(moved.market, root.x, moving)

    parameters, to_arrays = jax.vjp(kernel_parameters, selected(arrays, wanted))
    fill = fill_for_failure(cotangents)
    results = native_derivatives.run(
        Goal.SOLVE_AND_PULL_BACK, point, system, of_sums, parameters, root.found, fill
    )
    adjoint = at_root.row_scale * results.solution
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
    parameters = {"margins": kernel_inputs(market, x)[1]}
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
        of_prices = results.prices + by_own_price(scaled.sums, of_sums)
        return None, ChoiceSet(of_prices, None, None), results.margins  # type: ignore[arg-type]

    kernel.defvjp(forward, backward)
    log_scale, sums = kernel(market, on_sale, recaptured_margins(market, on_sale, margins))
    return ScaledSums(log_scale, in_quantities(market, on_sale, sums))
