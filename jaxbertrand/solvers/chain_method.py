"""Find the equilibrium of a supply chain, and differentiate it implicitly.

Anderson mixing finds nearly all. Where a retailer's profit is almost flat in some direction, it
crawls, and so it takes turns with Newton's method.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbertrand.backend.batching import group_size, map_groups, only_if
from jaxbertrand.backend.compiling import program, runs_now
from jaxbertrand.games.vertical import ChainConditions, ChainOutcome, ChainUnknowns, Vertical
from jaxbertrand.numerics.anderson import Anderson
from jaxbertrand.numerics.arrays import maxima, totals
from jaxbertrand.numerics.differences import differenced
from jaxbertrand.numerics.implicit import implicit_root
from jaxbertrand.numerics.linear import gmres
from jaxbertrand.numerics.response import Root
from jaxbertrand.solvers.driver import Judge, Ruling, Run, Step, first_status, iterate
from jaxbertrand.solvers.status import Code
from jaxbertrand.solvers.stopping import slack
from jaxbertrand.support.inputs import array_module, to_device

# The earlier steps that are mixed in.
_MEMORY = 8
# The most vectors that GMRES keeps in a Newton step, and the relative residual at which it stops.
_KRYLOV_SIZE = 60
_FORCING = 1e-3
# A round has so many mixed steps and then so many of Newton's. An attempt has at most `_ROUNDS`.
_MIXED_STEPS = 50
_NEWTON_STEPS = 15
_ROUNDS = 8
# The most steps that go into finding the wholesale margins at the starting prices.
_MOST_TO_RECOVER = 200


class ChainSolve(NamedTuple):
    """`prices` are the retailers' costs if the game was recovering those."""

    prices: Float[Array, " J"]
    margins: Float[Array, " J"]
    outcome: ChainOutcome
    status: Int[Array, ""]
    steps: Int[Array, ""]
    residual: Float[Array, ""]


def find_margins(game: Vertical, rtol: Any, max_steps: Any) -> ChainSolve:
    """One market or a batch. Outside `jit`, Newton's method is compiled only if it is needed."""
    max_steps = array_module(max_steps).broadcast_to(max_steps, game.market.size.shape)
    if not runs_now(game, rtol, max_steps):
        return _find(game, rtol, max_steps, complete=True, traced=True)
    found = _find(game, rtol, max_steps, complete=False, traced=False)
    left = np.asarray(found.status) == Code.STALLED
    if not left.any():
        return found
    rest = _find(game, rtol, np.where(left, max_steps, 0), complete=True, traced=False)

    def merged(again: Array, first: Array) -> Array:
        # Transposed, the axis of markets is the last, along which `left` broadcasts.
        return to_device(np.where(left, np.asarray(again).T, np.asarray(first).T).T)

    return jax.tree.map(merged, rest, found)


@functools.partial(program, static_argnames=("complete", "traced"))
def _find(games: Vertical, rtol: Any, max_steps: Any, complete: bool, traced: bool) -> ChainSolve:
    search = functools.partial(_search, complete)

    def one(game: Vertical, max_steps: Any) -> ChainSolve:
        limits = rtol, max_steps
        if traced:
            root = implicit_root(search, Vertical.equations, game, limits)
        else:
            root = search(game, limits)
        unknowns = game.unknowns(root.x)
        return ChainSolve(unknowns.prices, unknowns.margins, root.outputs, *root.report)

    *batch, draws, products = games.market.demand.shape
    if not batch:
        return one(games, max_steps)
    group = group_size(games.rows * draws * products, uneven=True)
    return map_groups(lambda given: one(*given), (games, max_steps), group)


def _search(complete: bool, game: Vertical, limits: tuple[Any, Any]) -> Root:
    rtol, max_steps = limits
    attempt = functools.partial(_attempt, complete)
    start, costs = game.start()
    at_cost = start._replace(prices=costs).vector()
    if game.recovering is not None:
        run = attempt(game, at_cost, rtol, max_steps)
    elif game.prices is None or game.margins is not None:
        run = attempt(game, start.vector(), rtol, max_steps)
    else:
        # The wholesale margins that go with the starting prices come first, by the same loop.
        def phase(begun: tuple[Array, Any], recovering: Array) -> tuple[tuple[Array, Any], Run]:
            x, most = begun
            most = jnp.where(recovering, jnp.minimum(most, _MOST_TO_RECOVER), most)
            run = attempt(Vertical(game.chain, start.prices, None, recovering), x, rtol, most)
            found = game.unknowns(jnp.where(run.has(Code.CONVERGED), run.evaluation.x, 0))
            most = jnp.where(run.has(Code.STALLED) & (not complete), 0, max_steps)
            return (found._replace(prices=start.prices).vector(), most), run

        _, runs = jax.lax.scan(phase, (at_cost, max_steps), jnp.array([True, False]))
        first = jax.tree.map(lambda both: both[0], runs)
        run = jax.tree.map(lambda both: both[1], runs)
        status = jnp.where(first.has(Code.STALLED) & (not complete), first.status, run.status)
        run = run._replace(steps=first.steps + run.steps, status=status)
    point = run.evaluation
    x = jnp.where(jnp.isfinite(point.x), point.x, 0)
    report = (run.status, run.steps, _error(point))
    return Root(x, point.outcome, run.has(Code.CONVERGED), point.units, 1 + 0 * x, report)


def _attempt(
    complete: bool, game: Vertical, start: Float[Array, " n"], rtol: Any, max_steps: Any
) -> Run:
    """Unless it is `complete`, it stalls where Newton's method would begin."""

    def method(point: ChainConditions, mixer: Anderson, run: Run, kept: Any) -> Step:
        rounds, turn = jnp.divmod(run.steps, _MIXED_STEPS + _NEWTON_STEPS)
        newton = (turn >= _MIXED_STEPS) & run.has(Code.RUNNING)
        move, mixer = _mixed(game, point, mixer, 0.7 ** rounds.astype(start.dtype))
        if complete:
            move = jnp.where(newton, only_if(newton, lambda: _newton(game, point)), move)
        return Step(game.moved(point.x, move), mixer.forget(newton))

    products = game.market.costs.size
    judge = _ChainJudge(rtol, max_steps, jnp.full((), jnp.inf, start.dtype), products, complete)
    first = Step(start, Anderson.empty(start, _MEMORY))
    return iterate(game, method, judge, first, Run(game.unevaluated(start))).run


def _error(point: ChainConditions) -> Float[Array, ""]:
    (error,) = maxima(jnp.abs(point.step) / point.units)
    return error


class _ChainJudge(Judge):
    """`reference` is the size of the prices at the start."""

    reference: Float[Array, ""]
    products: int = eqx.field(static=True)
    complete: bool = eqx.field(static=True)

    def __call__(self, point: ChainConditions, steps: Int[Array, ""], stuck: Any) -> Ruling:
        errors = jnp.abs(point.step)
        units = point.units
        # As in `stationary`, a step must be small beside the markup too.
        rough = (errors + jnp.finfo(units.dtype).eps * units) / slack(self.rtol, units.dtype)
        is_price = np.arange(units.size) < self.products
        error, rough, broken, grown, size = maxima(
            errors / units,
            point.free & (rough > point.markup),
            ~jnp.isfinite(errors),
            (jnp.abs(point.x) > 100 * self.reference) & is_price,
            units + point.markup,
        )
        gave_up = (steps >= _ROUNDS * (_MIXED_STEPS + _NEWTON_STEPS)) | (steps >= self.max_steps)
        status = first_status(
            (broken, Code.NONFINITE),
            ((error <= self.rtol) & ~rough, Code.CONVERGED),
            (gave_up & grown, Code.RUNAWAY),
            (steps >= self.max_steps, Code.MAX_STEPS),
            (gave_up if self.complete else steps >= _MIXED_STEPS, Code.STALLED),
        )
        reference = jnp.where(steps == 0, size, self.reference)
        return Ruling(status, ~broken, dataclasses.replace(self, reference=reference))


def _in_money(game: Vertical, values: Float[Array, " n"]) -> Float[Array, " 2*J"]:
    """The entries for the prices and the margins."""
    parts: ChainUnknowns = game.unknowns(values)
    return jnp.concatenate([parts.prices, parts.margins])


def _newton(game: Vertical, point: ChainConditions) -> Float[Array, " n"]:
    """An inexact step. Finite differences can use the native kernel, which autodiff cannot."""
    scale = point.scale
    value = point.residual / point.scale
    product = differenced(
        lambda u: game.at(scale * u).residual / scale, point.x / scale, value, order=1
    )
    step, _ = gmres(product, -value, _FORCING, restart=_KRYLOV_SIZE, cycles=1)
    return scale * step / jnp.maximum(jnp.abs(_in_money(game, step)).max(), 1)


def _mixed(
    game: Vertical, point: ChainConditions, mixer: Anderson, damping: Array
) -> tuple[Float[Array, " n"], Anderson]:
    """The mixed step, if it leads the way of the plain one, which climbs each party's profit.

    That test keeps prices from saddles. It is dropped near the root, and where prices are given.
    """
    recovering = np.False_ if game.recovering is None else game.recovering
    scale = point.scale
    step = damping * point.step
    (longest,) = maxima(jnp.abs(step / scale))
    step /= jnp.maximum(longest / 2, 1)
    mixed = mixer.mix(point.x, step, 1 / scale)
    (ascent,) = totals(_in_money(game, mixed * step / scale**2))
    (length,) = maxima(jnp.abs(mixed / scale))
    leads_up = (ascent > 0) | recovering | (_error(point) < 1e-3)
    trusted = leads_up & (length < jnp.where(recovering, 1e3, 2))
    return jnp.where(trusted, mixed, step), mixer.forget(~trusted).remember(point.x, step)
