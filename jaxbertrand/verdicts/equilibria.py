"""Look for other equilibria: from random starts, or by following deviations."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbertrand.backend.batching import map_groups
from jaxbertrand.backend.compiling import program
from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.games.catalogue import game_of
from jaxbertrand.games.single_moves import break_even
from jaxbertrand.market.accounts import starting_prices
from jaxbertrand.market.calling import check_market, check_single, parse_prices
from jaxbertrand.market.market import Market
from jaxbertrand.solvers.abstract import AbstractSolver
from jaxbertrand.solvers.attempts import solve_as_needed, solve_one, solves_at_once
from jaxbertrand.solvers.newton import ZetaNewton
from jaxbertrand.solvers.options import Options
from jaxbertrand.solvers.solution import Solution
from jaxbertrand.solvers.stopping import default_rtol
from jaxbertrand.support.display import Block, Printable, listing
from jaxbertrand.support.inputs import check_count, is_concrete, to_device, warn
from jaxbertrand.verdicts.first_order import FirstOrder
from jaxbertrand.verdicts.scan import markup_range
from jaxbertrand.verdicts.verdict import Verdict, judge, verify

_NEWTON_STEPS = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """Stationary prices, their verdict, and the number of starts that led to them.

    Attributes:
        prices: stationary prices.
        verdict: what `verify` says of them.
        count: the number of starts that led to them.

    Examples:
        >>> market = jb.example_market()
        >>> found = jb.find_equilibria(market, jax.random.key(0), starts=8)
        >>> print(found[0].count, found[0].verdict.name)
        8 no deviation found
    """

    prices: Float[Array, " J"]
    verdict: Verdict
    count: int = 1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Continuation(Printable):
    """Where following deviations led. For a batch or a panel, each field has an entry a market.

    Attributes:
        prices, verdict: those of the last stationary point reached.
        outcome: "settled" if no deviation is found there. Otherwise "cycle" if every deviation
            leads back to a point seen before, "failed" if some solve failed, or "max_rounds".
        path: each distinct stationary point, in the order visited.

    Examples:
        >>> market = jb.example_market()
        >>> found = jb.follow_deviations(market, [2, 2, 3])
        >>> print(found)
        Settled at prices with no deviation found. Stationary points visited: 1.
    """

    prices: Float[Array, " J"]
    verdict: Verdict | None
    outcome: Any
    path: list[Any]

    def _blocks(self) -> Sequence[Block]:
        if isinstance(self.outcome, str):
            return [f"{_OUTCOMES[self.outcome]} Stationary points visited: {len(self.path)}."]
        groups = {name: np.flatnonzero(self.outcome == name) for name in _OUTCOMES}
        moved = np.flatnonzero([len(path) > 1 for path in self.path])
        return [
            *(
                f"{at.size} of {len(self.path)}: {_OUTCOMES[k]}"
                for k, at in groups.items()
                if at.size
            ),
            f"Positions that left their first prices: {listing(moved) or 'none'}.",
        ]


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
        starts: how many starts to try. Their markups span those of all the consumers.
        solver: `AcceleratedZeta()` by default.
        include_saddles: also list stationary points that are not local equilibria. `ZetaNewton`
            looks for them, from four times as many starts.

    Examples:
        >>> market = jb.example_market()
        >>> found = jb.find_equilibria(market, jax.random.key(0), starts=8)
        >>> print(len(found), np.round(found[0].prices, 3))
        1 [2.491 2.832 3.672]
    """
    check_single(market, "find_equilibria", "Call it on each market.")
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
            for twins in reached:
                if _same(market.costs, twins[0], prices):
                    twins.append(prices)
                    break
            else:
                reached.append([prices])
    if not reached:
        warn(f"No start led to stationary prices.\n{solutions.status}")
    points = [
        Equilibrium(jnp.asarray(twins[0]), verify(market, twins[0]), len(twins))
        for twins in reached
    ]
    points.sort(key=_best_first)
    return [point for point in points if include_saddles or point.verdict.locally_optimal]


def _best_first(point: Equilibrium) -> tuple[bool, bool, int]:
    return not point.verdict.locally_optimal, bool(point.verdict.deviation_found), -point.count


def follow_deviations(
    market: Market, prices: ArrayLike, *, solver: AbstractSolver | None = None, max_rounds: int = 30
) -> Continuation:
    """Solve from `prices`, let the firm that gains most deviate, solve again, and so on.

    If a deviation leads back to prices seen before, the next most profitable one is tried, also
    from earlier points. That leads away from a saddle too. It does not run under `jit`.

    Args:
        market: one market, a batch or a `Panel`.
        prices: where to start; for a panel, one for each row.
        solver: `AcceleratedZeta()` by default.
        max_rounds: the most distinct stationary points to visit in a market.

    Examples:
        >>> market = jb.example_market()
        >>> found = jb.follow_deviations(market, [2, 2, 3])
        >>> print(found.outcome, np.round(found.prices, 3))
        settled [2.491 2.832 3.672]
    """
    if method := getattr(market, "follow_deviations", None):
        return method(prices, solver=solver, max_rounds=max_rounds)
    check_market(market)
    options = Options.parse(market.costs.dtype, solver)

    def solve(starts: Float[np.ndarray, "... J"]) -> Solution:
        return solve_as_needed(market, to_device(starts), options)

    return follow(market, parse_prices(market, prices), solve, solver is None, max_rounds)


@dataclasses.dataclass
class _Trail:
    """One market's depth-first search. `latest` has its last stationary point, or else its last."""

    untried: list[np.ndarray]
    path: list[Equilibrium] = dataclasses.field(default_factory=list)
    latest: Any = None
    failed: bool = False
    settled: bool = False

    def visit(self, point: Equilibrium) -> None:
        self.path.append(point)
        verdict = jax.device_get(point.verdict)
        self.latest = point
        self.settled = bool(verdict.locally_optimal and not verdict.deviation_found)
        gains = verdict.relative_gain
        self.untried += [verdict.deviation_prices[f] for f in np.argsort(gains) if gains[f] > 0]

    def goes_on(self, max_rounds: int) -> bool:
        return bool(self.untried) and not self.settled and len(self.path) < max_rounds

    @property
    def outcome(self) -> str:
        if self.settled:
            return "settled"
        if self.untried:
            return "max_rounds"
        return "failed" if self.failed else "cycle"


def follow(
    markets: Market,
    start: Float[Any, "... J"],
    solve: Callable[[Any], Solution],
    trusted: bool,
    max_rounds: int,
    effort: int = 1,
) -> Continuation:
    """All markets take their rounds together. `solve` gives results in the shape of its start, and
    if it is `trusted`, those at which it converges are stationary."""
    _check_concrete(markets, "follow_deviations")
    check_count("max_rounds", max_rounds)
    if game_of(markets).joins_markets:
        raise ValueError("follow_deviations does not cover price_groups that join markets.")
    prices = np.array(start)
    costs = np.asarray(markets.costs)
    trails = {t: _Trail([prices[t].copy()]) for t in np.ndindex(prices.shape[:-1])}
    while going := [t for t, trail in trails.items() if trail.goes_on(max_rounds)]:
        for t in going:
            prices[t] = trails[t].untried.pop()
        solution = jax.device_get(solve(prices))
        prices = np.array(solution.prices)
        new = np.zeros(prices.shape[:-1], bool)
        for t in going:
            trails[t].failed |= not solution.converged[t]
            seen = any(_same(costs[t], point.prices, prices[t]) for point in trails[t].path)
            new[t] = solution.converged[t] and not seen
        known = None
        if trusted:
            known = FirstOrder(solution.converged, solution.residual, solution.profits)
        verdict = judge(markets, prices, known, wanted=new, effort=effort)
        for t in going:
            if trails[t].path and not new[t]:
                continue
            one = jax.tree.map(lambda a, t=t: to_device(np.asarray(a)[t]), verdict)
            one = dataclasses.replace(one, owners=one.owners.with_names(markets.owners.names))
            trails[t].latest = Equilibrium(to_device(prices[t]), one)
            if new[t]:
                trails[t].visit(trails[t].latest)
    if prices.ndim == 1:
        trail = trails[()]
        last_verdict = trail.latest.verdict if trail.path else None
        return Continuation(trail.latest.prices, last_verdict, trail.outcome, trail.path)
    ends = ((trail.latest.prices, trail.latest.verdict) for trail in trails.values())
    last_prices, verdict = jax.tree.map(lambda *a: to_device(np.stack(jax.device_get(a))), *ends)
    outcomes = np.array([trail.outcome for trail in trails.values()], object)
    verdict = dataclasses.replace(verdict, owners=markets.owners)
    return Continuation(last_prices, verdict, outcomes, [trail.path for trail in trails.values()])


def _check_concrete(market: Market, caller: str) -> None:
    if not is_concrete(market):
        raise TypeError(f"{caller} returns a list, so it cannot run under jit, vmap or grad.")


def _same(costs: ArrayLike, first: ArrayLike, second: ArrayLike) -> bool:
    first = np.asarray(first)
    second = np.asarray(second)
    size = np.maximum(np.abs(first), np.abs(first - np.asarray(costs)))
    return bool(np.all(np.abs(first - second) <= default_rtol(first.dtype) ** 0.5 * size))


@functools.partial(program, static_argnames="count")
def _solve_from_random_starts(
    market: Market, key: PRNGKeyArray, options: Options, count: int
) -> Solution:
    point = Bertrand(market).at(starting_prices(market, None))
    least, most = markup_range(market, point)
    uniform = jax.random.uniform(key, (2, count, least.size), least.dtype)
    # Half the starts move all prices together, which independent draws never do in a large market.
    together = (jnp.arange(count) % 2 == 0)[:, None]
    places = jnp.where(together, 0.8 * uniform[0, :, :1] + 0.2 * uniform[1], uniform[1])
    base = break_even(market, point)
    starts = jax.vmap(lambda place: base + least * (most / 5 / least) ** place)(places)
    group = solves_at_once(market, options)
    return map_groups(lambda start: solve_one(market, start, options), starts, group)
