"""Look for other equilibria: from random starts, or by following deviations."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbertrand.analysis.scan import break_even, markup_range
from jaxbertrand.analysis.verdict import Verdict, verify
from jaxbertrand.game.calling import check_single, parse_prices
from jaxbertrand.game.conditions import evaluate
from jaxbertrand.game.market import Market
from jaxbertrand.numerics.batching import map_groups
from jaxbertrand.solvers.base import AbstractSolver
from jaxbertrand.solvers.loop import starting_prices
from jaxbertrand.solvers.newton import ZetaNewton
from jaxbertrand.solvers.solution import Solution
from jaxbertrand.solvers.solve import Options, solve_as_needed, solve_one, solves_at_once
from jaxbertrand.solvers.stopping import default_rtol
from jaxbertrand.support.compiling import program
from jaxbertrand.support.display import Block, Printable
from jaxbertrand.support.inputs import check_count, is_concrete, warn

_NEWTON_STEPS = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """Stationary prices, their verdict, and the number of starts that led to them."""

    prices: Float[Array, " J"]
    verdict: Verdict
    count: int = 1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Continuation(Printable):
    """Where following deviations led.

    Attributes:
        prices, verdict: those of the last stationary point reached.
        outcome: "settled" if no deviation is found there. Otherwise "cycle" if every deviation
            leads back to a point seen before, "failed" if some solve failed, or "max_rounds".
        path: each distinct stationary point, in the order visited.
    """

    prices: Float[Array, " J"]
    verdict: Verdict | None
    outcome: Literal["settled", "cycle", "failed", "max_rounds"]
    path: list[Equilibrium]

    def _blocks(self) -> Sequence[Block]:
        return [f"{_OUTCOMES[self.outcome]} Stationary points visited: {len(self.path)}."]


_OUTCOMES = {
    "settled": "Settled at prices with no deviation found.",
    "cycle": (
        "A cycle: each deviation leads back to prices seen before. There may be no equilibrium."
    ),
    "failed": "Not settled: a solve failed, and no other deviation led to new prices.",
    "max_rounds": "Not settled: deviations remained when max_rounds was reached.",
}


def find_equilibria(
    market: Market,
    key: PRNGKeyArray,
    starts: int = 64,
    *,
    solver: AbstractSolver | None = None,
    include_saddles: bool = False,
) -> list[Equilibrium]:
    """The distinct local equilibria reached from random starts, those with no deviation first.

    There may be others. The list has a length that depends on the values, so this does not run
    under `jit`.

    Args:
        market: one market.
        key: a JAX random key.
        starts: how many starts to try. Their markups span those of all the consumers.
        solver: `AcceleratedZeta()` by default.
        include_saddles: also list stationary points that are not local equilibria. `ZetaNewton`
            looks for them, from four times as many starts.
    """
    _check_concrete(market, "find_equilibria")
    check_count("starts", starts)
    dtype = market.costs.dtype
    searches = [(Options.parse(dtype, solver), starts)]
    if include_saddles:
        searches.append((Options.parse(dtype, ZetaNewton(), max_steps=_NEWTON_STEPS), 4 * starts))
    reached: list[list[np.ndarray]] = []
    for options, count in searches:
        solutions = _solve_from_random_starts(market, key, options, count)
        for prices in np.asarray(solutions.prices)[np.asarray(solutions.converged)]:
            twins = next((group for group in reached if _same(market, group[0], prices)), None)
            reached.append([prices]) if twins is None else twins.append(prices)
    if not reached:
        warn(f"No start led to stationary prices.\n{solutions.status}")
    found = [Equilibrium(jnp.asarray(g[0]), verify(market, g[0]), len(g)) for g in reached]
    found.sort(
        key=lambda e: (not e.verdict.locally_optimal, bool(e.verdict.deviation_found), -e.count)
    )
    return [point for point in found if include_saddles or point.verdict.locally_optimal]


def follow_deviations(
    market: Market, prices: ArrayLike, *, solver: AbstractSolver | None = None, max_rounds: int = 30
) -> Continuation:
    """Solve from `prices`, let the firm that gains most deviate, solve again, and so on.

    If a deviation leads back to prices seen before, the next most profitable one is tried, also
    from earlier points. `max_rounds` limits the number of distinct points.
    """
    _check_concrete(market, "follow_deviations")
    check_count("max_rounds", max_rounds)
    options = Options.parse(market.costs.dtype, solver)
    untried, failed = [parse_prices(market, prices)], False
    path: list[Equilibrium] = []
    while untried and len(path) < max_rounds:
        solution = solve_as_needed(market, untried.pop(), options)
        failed |= not solution.converged
        if not solution.converged or any(_same(market, e.prices, solution.prices) for e in path):
            continue
        verdict = verify(market, solution.prices)
        path.append(Equilibrium(solution.prices, verdict))
        if verdict.locally_optimal and not verdict.deviation_found:
            return Continuation(solution.prices, verdict, "settled", path)
        gains = np.asarray(verdict.relative_gain)
        untried += [verdict.deviation_prices[firm] for firm in np.argsort(gains) if gains[firm] > 0]
    if not path:
        return Continuation(solution.prices, None, "failed", path)
    if untried:
        return Continuation(path[-1].prices, path[-1].verdict, "max_rounds", path)
    return Continuation(path[-1].prices, path[-1].verdict, "failed" if failed else "cycle", path)


def _check_concrete(market: Market, caller: str) -> None:
    check_single(market, caller, "Call it on each market.")
    if not is_concrete(market):
        raise TypeError(f"{caller} returns a list, so it cannot run under jit, vmap or grad.")


def _same(market: Market, first: ArrayLike, second: ArrayLike) -> bool:
    first, second = np.asarray(first), np.asarray(second)
    size = np.maximum(np.abs(first), np.abs(first - np.asarray(market.costs)))
    return bool(np.all(np.abs(first - second) <= default_rtol(first.dtype) ** 0.5 * size))


@functools.partial(program, static_argnames="count")
def _solve_from_random_starts(
    market: Market, key: PRNGKeyArray, options: Options, count: int
) -> Solution:
    point = evaluate(market, starting_prices(market, None))
    least, most = markup_range(market, point)
    uniform = jax.random.uniform(key, (2, count, least.size), least.dtype)
    # Half the starts move all prices together, which independent draws never do in a large market.
    together = (jnp.arange(count) % 2 == 0)[:, None]
    places = jnp.where(together, 0.8 * uniform[0, :, :1] + 0.2 * uniform[1], uniform[1])
    base = break_even(market, point)
    starts = jax.vmap(lambda place: base + least * (most / 5 / least) ** place)(places)
    group = solves_at_once(market, options)
    return map_groups(lambda start: solve_one(market, start, options), starts, group)
