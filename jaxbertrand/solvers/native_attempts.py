"""The default solver's loop, with each of its turns as one call of the native kernel.

`driver.py` and `rescue.py` are the definition. XLA makes some 170 small programs of them, which
take most of a first call to compile.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbertrand.backend.batching import any_in_group
from jaxbertrand.backend.native import library
from jaxbertrand.demand import native_call
from jaxbertrand.demand.blocks import ScaledSums
from jaxbertrand.demand.choice import highest_reservation_prices
from jaxbertrand.demand.price import LogPrice
from jaxbertrand.games.bertrand import BertrandEvaluation
from jaxbertrand.games.pricing import PricingGame
from jaxbertrand.games.sums import Sums, native_firms
from jaxbertrand.numerics.anderson import MOST_NATIVE_MEMORY
from jaxbertrand.solvers.accelerated import AcceleratedZeta
from jaxbertrand.solvers.driver import Run
from jaxbertrand.solvers.options import Options
from jaxbertrand.solvers.rescue import Attempts
from jaxbertrand.solvers.status import Code


class Counts(NamedTuple):
    """As in attempts_handler.cc. `mixed` counts the steps that the mixer remembers."""

    status: Any = Code.RUNNING.value
    steps: Any = -1
    extra_evaluations: Any = 0
    attempts: Any = 0
    restarted: Any = 0
    mixed: Any = 0


class _Carry(NamedTuple):
    """The latest prices with their `ScaledSums`, and what the kernel keeps for its next turn."""

    evaluation: Float[Any, "rows J"]
    memory: Float[Any, "more J"]
    counts: Int[Any, " 6"]


def covers(game: PricingGame, options: Options) -> bool:
    solver = options.solver
    if type(solver) is not AcceleratedZeta or solver.memory > MOST_NATIVE_MEMORY:
        return False
    if solver.min_share or solver.gradient_tol or options.history_length is not None:
        return False
    market = game.market
    return (
        game.is_bertrand and market.cost_curve is None and not native_call.obstacle(market.demand)
    )


def attempts(game: PricingGame, start: Float[Array, " J"] | None, options: Options) -> Attempts:
    """The first attempt, and any rescue."""
    market = game.market
    demand = market.demand
    dtype = demand.dtype
    absent = np.zeros(0, dtype)
    has_edge = demand.price.reservation_price() is not None
    operands = [
        *native_call.operands_at(
            demand,
            market.costs if start is None else start,
            market.costs,
            native_firms(market),
            np.True_,
            market.available,
            market.available,
        ),
        market.tax_rate,
        market.unit_tax,
        market.min_prices,
        market.max_prices,
        highest_reservation_prices(demand) if has_edge else absent,
        absent if market.small_firms is None else market.small_firms.astype(dtype),
        jnp.asarray(options.rtol, dtype),
        jnp.int32(options.max_steps),
    ]
    # Prices and their scale come before the sums.
    rows = 2 + len(jax.tree.leaves(Sums.filled(market, 0)))
    first = _Carry(
        jnp.zeros((rows, game.size), dtype),
        jnp.zeros((2 + 2 * options.solver.memory, game.size), dtype),  # type: ignore[attr-defined]
        np.array(Counts(), "int32"),
    )
    like = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in first]
    call = jax.ffi.ffi_call(library.TURN_TARGET, like, vmap_method="expand_dims")

    def running(carry: _Carry) -> Bool[Array, ""]:
        """The kernel leaves a market as it is once that is done."""
        return any_in_group(carry.counts[0] == Code.RUNNING.value)

    def turn(carry: _Carry) -> _Carry:
        results = call(
            *operands,
            *carry,
            has_start=start is not None,
            log_price=isinstance(demand.price, LogPrice),
            spending=bool(demand.spending),
            needs_positive_prices=bool(demand.needs_positive_prices),
            rough=bool(native_call.gains_by_float32(demand)),
            most_attempts=np.int32(options.most_attempts),
            level=np.int32(library.BEST_INSTRUCTIONS),
        )
        return _Carry(*results)

    last = jax.lax.while_loop(running, turn, first)
    prices, log_scale, *sums = jnp.unstack(last.evaluation)
    counts = Counts(*jnp.unstack(last.counts))
    evaluation = BertrandEvaluation(prices, ScaledSums(log_scale, Sums(*sums)), None)
    run = Run(evaluation, counts.status, counts.steps, counts.extra_evaluations)
    return Attempts(run, counts.attempts, counts.restarted != 0)
