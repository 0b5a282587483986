"""Share inversion: the mean utilities at which demand reproduces observed shares."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbertrand.backend.batching import map_groups
from jaxbertrand.backend.compiling import program
from jaxbertrand.backend.failures import report_failures
from jaxbertrand.backend.native import library, native_trial
from jaxbertrand.backend.platforms import Implementations, by_platform
from jaxbertrand.demand import native_call
from jaxbertrand.demand.blocks import ScaledSums, prepare, sum_draws
from jaxbertrand.demand.choice import ChoiceSet, choice_set, choose, price_utility
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.utilities import TransposedUtility
from jaxbertrand.games.sums import Guards
from jaxbertrand.market.calling import markets_at_once
from jaxbertrand.numerics.anderson import Anderson
from jaxbertrand.numerics.arrays import dot, select
from jaxbertrand.numerics.implicit import implicit_root
from jaxbertrand.numerics.response import Root, Shortcuts
from jaxbertrand.solvers.driver import Judge, Ruling, Run, Step, first_status, iterate
from jaxbertrand.solvers.status import Code
from jaxbertrand.support import inputs
from jaxbertrand.support.alignment import Alignment
from jaxbertrand.support.display import listing

MAX_STEPS = 1000
# The earlier steps that are mixed in.
_MEMORY = 8
# The most choice probabilities that Newton's method may hold at once.
_MOST_NEWTON_CELLS = 2**23


class Inversion(inputs.KeepsPrecision, eqx.Module):
    """Mean utilities (δ), and for each market whether they were found and in how many steps.

    Where they were not found, their derivatives are NaN.

    Attributes:
        mean_utilities: δ, by product.
        converged: whether they reproduce the shares.
        steps: the number of steps.

    Examples:
        >>> market = jb.example_market()
        >>> found = jb.invert_shares(market.demand, [2, 3, 3], [0.2, 0.1, 0.1])
        >>> print(found.converged)
        True
    """

    mean_utilities: Float[Array, " J"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


class Observation(NamedTuple):
    """One market's demand without mean utilities, and what was seen there."""

    demand: MixedLogit
    prices: Float[Any, " J"]
    shares: Float[Any, " J"]
    available: Bool[Any, " J"]


def invert_shares(
    demand: MixedLogit,
    prices: ArrayLike,
    shares: ArrayLike,
    *,
    available: ArrayLike | None = None,
    start: ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
) -> Inversion:
    """Find δ such that `demand.utility + δ` gives `shares` at `prices`, for a market or a batch.

    This is the contraction of Berry, Levinsohn and Pakes with Anderson mixing, or Newton's method
    in the native kernel. It stops when log shares are right to 1e-13 (1e-5 in float32), or as near
    as the rounding of large utilities allows. It has never converged if they are off by more than
    2e-8 (4e-4). Derivatives are implicit.

    Args:
        demand: demand without the mean utilities.
        available: which products are sold; by default all.
        start: mean utilities to start from; by default the plain logit's.

    Examples:
        >>> market = jb.example_market()
        >>> found = jb.invert_shares(market.demand, [2, 3, 3], [0.2, 0.1, 0.1])
        >>> print(np.round(found.mean_utilities, 3))
        [0.363 0.901 0.45 ]
    """
    if not isinstance(demand, MixedLogit):
        raise TypeError(f"demand must be a MixedLogit, got {type(demand).__name__}.")
    inputs.check_count("max_steps", max_steps, least=0)
    shape = (*demand.shape[:-2], demand.shape[-1])
    align = Alignment.of(demand)

    def parse(name: str, value: Any) -> Any:
        array = inputs.numbers(name, align.by_product(name, value), demand.dtype)
        inputs.check_shape(name, array, "one for each product", shape)
        inputs.check_finite(name, array)
        return array

    mask = np.ones(shape, bool) if available is None else parse("available", available) != 0
    observed = Observation(demand, parse("prices", prices), parse("shares", shares), mask)
    if inputs.is_concrete(observed.shares, mask, demand.weights):
        present = np.asarray(mask)
        inputs.check_values(
            "shares", observed.shares, lambda s: (s > 0) | ~present, "a positive share"
        )
        inputs.check_values(
            "The sum of shares",
            np.where(present, observed.shares, 0).sum(axis=-1),
            lambda total: total < np.asarray(demand.weights).sum(axis=-1),
            "less than the sum of weights, to leave a share for the outside good",
        )
    result = invert(observed, None if start is None else parse("start", start), max_steps)
    warn_if_not_inverted(result.converged)
    return result


def warn_if_not_inverted(converged: Bool[Array, "..."], labels: np.ndarray | None = None) -> None:
    """Outside `jit`, say in which markets the inversion failed."""
    report_failures(converged, success=True)
    if inputs.is_concrete(converged) and (failed := np.flatnonzero(~np.asarray(converged))).size:
        inputs.warn(
            f"Share inversion failed in {failed.size} of {converged.size} markets: "
            f"{listing(failed if labels is None else labels[failed])}. No mean utilities reproduce "
            "the shares there. Check the parameters, and that enough consumers can afford each "
            "product."
        )


@program
def invert(observed: Observation, start: Float[Array, "... J"] | None, max_steps: Any) -> Inversion:
    """`invert_shares` without its checks and its warning."""
    if observed.prices.ndim > 1:
        group = markets_at_once(observed.demand)
        return map_groups(lambda one: invert(*one, max_steps), (observed, start), group)
    native = _native_solve if _has_native_steps(observed.demand) else None

    def equations(observed: Observation, delta: Float[Array, " J"]) -> tuple[Array, None]:
        return _excess(observed, delta), None

    settings = (start, max_steps)
    root = implicit_root(search, equations, observed, settings, Shortcuts(native_solve=native))
    return Inversion(root.x, root.found, root.report)


def _shares(
    demand: MixedLogit, on_sale: ChoiceSet, delta: Float[Array, " J"], active: Any
) -> ScaledSums:
    def block_shares(block: MixedLogit, on_sale: ChoiceSet, delta: Array) -> ScaledSums:
        utility = TransposedUtility(block.utility.T + delta[:, None])
        choices = choose(eqx.tree_at(lambda d: d.utility, block, utility), on_sale)
        return ScaledSums(choices.log_scale, dot(choices.odds, block.weights * choices.draw_scale))

    return sum_draws(block_shares, demand, on_sale, delta)


def _native_shares(demand: MixedLogit, on_sale: ChoiceSet, delta: Array, active: Any) -> ScaledSums:
    margins = np.zeros(delta.shape, delta.dtype)
    firms = native_call.Firms(np.zeros(delta.shape, "int32"))
    log_scale, shares, *_ = native_call.run(demand, on_sale, margins, firms, active, delta)  # type: ignore[arg-type]
    return ScaledSums(log_scale, shares)


def _excess(
    observed: Observation, delta: Float[Array, " J"], active: Any = np.True_
) -> Float[Array, " J"]:
    """Predicted less observed log shares, times 1 − ρ so that a step by it is a contraction."""
    demand, prices, shares, available = observed
    on_sale = choice_set(demand, prices, available)

    native = None if native_call.obstacle(demand) else _native_shares
    like = ScaledSums(delta, delta)
    log_scale, predicted = by_platform(
        Implementations(_shares, native=native), like, demand, on_sale, delta, active
    )
    excess = log_scale + jnp.log(
        jnp.where(available, predicted, 1) / jnp.where(available, shares, 1)
    )
    damping = 1 if demand.nests is None else 1 - demand.nests.product_rho
    return jnp.where(available, jnp.where(on_sale.sold, damping * excess, jnp.nan), delta)


class _ContractionStep(NamedTuple):
    """δ, the step of the contraction from it, and the largest entry of that step."""

    delta: Float[Array, " J"]
    step: Float[Array, " J"]
    error: Float[Array, ""]


class _Contraction(NamedTuple):
    observed: Observation

    def evaluate(self, x: Float[Array, " J"], guards: Guards, active: Any) -> _ContractionStep:
        step = -_excess(self.observed, x, active)
        return _ContractionStep(x, step, jnp.abs(step).max())

    def conditions(self, evaluation: _ContractionStep) -> _ContractionStep:
        return evaluation


class _Mixing(NamedTuple):
    """`reach` is how far a mixed step may lead from the plain one."""

    mixer: Anderson
    reach: Float[Array, ""]


def _mix(point: _ContractionStep, state: _Mixing, run: Run, kept: Bool[Array, ""]) -> Step:
    mixed = state.mixer.mix(point.delta, point.step, jnp.ones_like(point.delta))
    stretch = jnp.maximum(jnp.abs(mixed - point.step).max(), jnp.finfo(mixed.dtype).eps)
    move = point.step + (mixed - point.step) * jnp.minimum(1, state.reach / stretch)
    ahead = _Mixing(state.mixer.remember(point.delta, point.step), 1.5 * state.reach)
    best = run.evaluation
    back = _Mixing(state.mixer.forget(jnp.bool_(True)), jnp.abs(point.delta - best.delta).max() / 4)
    return Step(
        jnp.where(kept, point.delta + move, best.delta + best.step), select(kept, ahead, back)
    )


class _TakesBack(Judge):
    """A plain step never raises the error much, so a mixed one that does is not kept.

    `rtol` is the loosest tolerance, `error` the last that was kept, and `kept` how many in a row.
    """

    error: Float[Array, ""]
    kept: Int[Array, ""]

    def __call__(self, point: _ContractionStep, steps: Int[Array, ""], stuck: Any) -> Ruling:
        floor = 1e-13 if point.delta.dtype.itemsize > 4 else 1e-5
        # Large utilities round coarsely, but that excuses no visible error in the shares.
        rounding = 4 * jnp.finfo(point.delta.dtype).eps * jnp.abs(point.delta).max()
        keep = (self.kept <= 1) | (point.error <= 1.5 * self.error)
        tolerance = jnp.minimum(jnp.maximum(floor, rounding), self.rtol)
        status = first_status(
            (keep & (point.error <= tolerance), Code.CONVERGED),
            (keep & jnp.isnan(point.error), Code.NONFINITE),
            (steps >= self.max_steps, Code.MAX_STEPS),
        )
        error = jnp.where(keep, point.error, self.error)
        kept = jnp.where(keep, self.kept + 1, 0)
        return Ruling(status, keep, _TakesBack(self.rtol, self.max_steps, error, kept))


def search(observed: Observation, settings: tuple[Array | None, Any]) -> Root:
    """One market's δ from any start and within a number of steps, without derivatives."""
    like = observed.prices, np.True_, np.int32(0)
    native = _native_newton if _has_native_steps(observed.demand) else None
    ways = Implementations(_iterate, on_cpu=_iterate, native=native)
    delta, found, steps = by_platform(ways, like, observed, *settings)
    ones = jnp.ones_like(delta)
    return Root(delta, None, found, ones, ones, steps)


def _start(observed: Observation, start: Array | None) -> Float[Array, " J"]:
    if start is None:
        inside = jnp.where(observed.available, observed.shares, 0)
        start = jnp.log(inside / (observed.demand.weights.sum() - inside.sum()))
    return jnp.where(observed.available, start, 0)


def _has_native_steps(demand: MixedLogit) -> bool:
    """Newton's method in the native kernel holds the probabilities of all draws at once."""
    dense = eqx.is_array(demand.utility) and math.prod(demand.shape) <= _MOST_NEWTON_CELLS
    plain = dense and demand.nests is None and demand.mesh is None and demand.dtype.itemsize > 4
    return plain and library.load().name == "native"


def _natively(observed: Observation, start: Array, max_steps: Any, push: Any = None) -> list[Any]:
    demand, prices, shares, available = observed
    on_sale = choice_set(demand, prices, available)
    utility = demand.dense_utility() + price_utility(demand, on_sale.prices[:, None])[0].T
    by_draw = jnp.where(on_sale.sold[None], utility, -jnp.inf), demand.outside, demand.weights
    shares = jnp.where(available, shares, 0)
    max_steps = jnp.int32(max_steps)
    return native_trial.invert(by_draw, shares, start, max_steps, push)


def _native_newton(
    observed: Observation, start: Array | None, max_steps: Any
) -> tuple[Array, Array, Array]:
    delta, steps = _natively(observed, _start(observed, start), max_steps)
    # The kernel takes a share of 0 for padding.
    found = (steps >= 0) & jnp.all((observed.shares > 0) | ~observed.available)
    return jnp.where(jnp.isfinite(delta), delta, 0), found, jnp.where(steps < 0, ~steps, steps)


def _native_solve(
    observed: Observation, root: Root, transposed: bool, rhs: Float[Array, " J"]
) -> Float[Array, " J"]:
    """The Jacobian of log shares is a symmetric matrix with each row over its share."""
    shares = observed.shares
    push = jnp.where(observed.available, rhs, 0)
    change, _ = _natively(observed, root.x, 0, push if transposed else shares * push)
    change = jnp.where(observed.available, shares * change if transposed else change, rhs)
    return jnp.where(jnp.all(rhs == 0), 0, change)


def _iterate(
    observed: Observation, start: Array | None, max_steps: Any
) -> tuple[Array, Array, Array]:
    if native_call.obstacle(observed.demand):
        observed = observed._replace(demand=prepare(observed.demand))
    start = _start(observed, start)
    ones = jnp.ones_like(observed.prices)
    eps = jnp.finfo(start.dtype).eps
    nests = observed.demand.nests
    loosest = eps**0.5 * (1 if nests is None else 1 - nests.levels[0].rho.max())

    far = ones[0] * jnp.inf
    first = Step(start, _Mixing(Anderson.empty(start, _MEMORY), 2 * ones[0]))
    judge = _TakesBack(loosest, max_steps, far, jnp.int32(0))
    run = Run(_ContractionStep(start, 0 * ones, far))
    run, following, _ = iterate(_Contraction(observed), _mix, judge, first, run)
    best = run.evaluation
    found = run.has(Code.CONVERGED)
    # The next step is already known. If it is too small to do harm, it adds about two digits.
    polish = jnp.abs(following.prices - best.delta).max() < 100 * best.error
    delta = jnp.where(found & polish & (200 * best.error < loosest), following.prices, best.delta)
    return jnp.where(jnp.isfinite(delta), delta, 0), found, run.steps
