"""Share inversion: the mean utilities at which demand reproduces observed shares."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbertrand.backend.batching import map_groups
from jaxbertrand.backend.compiling import program
from jaxbertrand.backend.failures import report_failures
from jaxbertrand.backend.platforms import Implementations, by_platform, once_target_is_known
from jaxbertrand.demand import native_call
from jaxbertrand.demand.blocks import ScaledSums, prepare, sum_draws
from jaxbertrand.demand.choice import ChoiceSet, choice_set, choose
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.utilities import TransposedUtility
from jaxbertrand.market.calling import markets_at_once
from jaxbertrand.numerics.anderson import Anderson
from jaxbertrand.numerics.arrays import dot, select
from jaxbertrand.numerics.implicit import Root, implicit_root
from jaxbertrand.support import inputs
from jaxbertrand.support.alignment import Alignment
from jaxbertrand.support.display import listing

MAX_STEPS = 1000
_MEMORY = 8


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

    This is the contraction of Berry, Levinsohn and Pakes with Anderson mixing. It stops when log
    shares are right to 1e-13 (1e-5 in float32), or as near as the rounding of large utilities
    allows. It has never converged if they are off by more than 2e-8 (4e-4). Derivatives are
    implicit.

    Args:
        demand: demand without the mean utilities.
        prices: one for each product.
        shares: the observed shares.
        available: which products are sold; by default all.
        start: mean utilities to start from; by default the plain logit's.
        max_steps: the most steps.

    Examples:
        >>> market = jb.example_market()
        >>> found = jb.invert_shares(market.demand, [2, 3, 3], [0.2, 0.1, 0.1])
        >>> print(np.round(found.mean_utilities, 3))
        [0.363 0.901 0.45 ]
    """
    if not isinstance(demand, MixedLogit):
        raise TypeError(f"demand must be a MixedLogit, got {type(demand).__name__}.")
    inputs.check_count("max_steps", max_steps, least=0)
    shape, align = (*demand.shape[:-2], demand.shape[-1]), Alignment.of(demand)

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
    root = implicit_root(_search, lambda o, x: (_excess(o, x), None), observed, (start, max_steps))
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
    margins, firms = np.zeros(delta.shape, delta.dtype), np.zeros(delta.shape, "int32")
    return ScaledSums(*native_call.run(demand, on_sale, margins, firms, active, delta)[:2])  # type: ignore[arg-type]


def _excess(
    observed: Observation, delta: Float[Array, " J"], active: Any = np.True_
) -> Float[Array, " J"]:
    """Predicted less observed log shares, times 1 − ρ so that a step by it is a contraction."""
    demand, prices, shares, available = observed
    on_sale = choice_set(demand, prices, available)

    native = None if native_call.obstacle(demand) else _native_shares
    like = ScaledSums(delta, delta)
    log_scale, predicted = by_platform(
        Implementations(_shares, None, native), like, demand, on_sale, delta, active
    )
    excess = log_scale + jnp.log(
        jnp.where(available, predicted, 1) / jnp.where(available, shares, 1)
    )
    damping = 1 if demand.nests is None else 1 - demand.nests.product_rho
    return jnp.where(available, jnp.where(on_sale.sold, damping * excess, jnp.nan), delta)


class _Search(NamedTuple):
    trial: Float[Array, " J"]
    best: Float[Array, " J"]
    best_step: Float[Array, " J"]
    error: Float[Array, ""]
    mixer: Anderson
    reach: Float[Array, ""]
    steps: Int[Array, ""]


def _search(observed: Observation, settings: tuple[Array | None, Any]) -> Root:
    like = observed.prices, np.True_, np.int32(0)
    delta, found, steps = once_target_is_known(_iterate, like, observed, *settings)
    ones = jnp.ones_like(delta)
    return Root(delta, None, found, ones, ones, steps)


def _iterate(
    observed: Observation, start: Array | None, max_steps: Any
) -> tuple[Array, Array, Array]:
    if native_call.obstacle(observed.demand):
        observed = observed._replace(demand=prepare(observed.demand))
    available, ones = observed.available, jnp.ones_like(observed.prices)
    if start is None:
        inside = jnp.where(available, observed.shares, 0)
        start = jnp.log(inside / (observed.demand.weights.sum() - inside.sum()))
    start = jnp.where(available, start, 0)
    eps = jnp.finfo(start.dtype).eps
    nests = observed.demand.nests
    loosest = eps**0.5 * (1 if nests is None else 1 - nests.levels[0].rho.max())

    def found(search: _Search) -> Bool[Array, ""]:
        floor = 1e-13 if start.dtype.itemsize > 4 else 1e-5
        # Large utilities round coarsely, but that excuses no visible error in the shares.
        rounding = jnp.maximum(floor, 4 * eps * jnp.abs(search.best).max())
        return search.error <= jnp.minimum(rounding, loosest)

    def advance(search: _Search) -> _Search:
        step = -_excess(observed, search.trial, going(search))
        error = jnp.abs(step).max()
        mixed = search.mixer.mix(search.trial, step, ones)
        stretch = jnp.abs(mixed - step).max()
        move = step + (mixed - step) * jnp.minimum(1, search.reach / jnp.maximum(stretch, eps))
        mixer = search.mixer.remember(search.trial, step)
        ahead = _Search(
            search.trial + move,
            search.trial,
            step,
            error,
            mixer,
            1.5 * search.reach,
            search.steps + 1,
        )
        # A plain step never raises the error much, so a mixed one that does is taken back.
        back = search._replace(
            trial=search.best + search.best_step,
            mixer=search.mixer.forget(jnp.bool_(True)),
            reach=jnp.abs(search.trial - search.best).max() / 4,
            steps=search.steps + 1,
        )
        was_plain = search.mixer.count <= 1
        return select(was_plain | (error <= 1.5 * search.error), ahead, back)

    def going(search: _Search) -> Bool[Array, ""]:
        return ~found(search) & ~jnp.isnan(search.error) & (search.steps < max_steps)

    first = _Search(
        start,
        start,
        0 * ones,
        ones[0] * jnp.inf,
        Anderson.empty(start, _MEMORY),
        2 * ones[0],
        jnp.int32(-1),
    )
    last = jax.lax.while_loop(going, advance, first)
    # The next step is already known. If it is too small to do harm, it adds about two digits.
    polish = jnp.abs(last.trial - last.best).max() < 100 * last.error
    delta = jnp.where(found(last) & polish & (200 * last.error < loosest), last.trial, last.best)
    return jnp.where(jnp.isfinite(delta), delta, 0), found(last), last.steps
