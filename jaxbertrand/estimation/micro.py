"""What a model predicts of a survey's means, after Conlon and Gortmaker (2025).

Each mean is a ratio of two sums over markets, draws and choices. Their slopes are automatic.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxbertrand.backend.batching import group_size, map_groups
from jaxbertrand.backend.compiling import program
from jaxbertrand.backend.native.native_trial import Markets, sum_parts
from jaxbertrand.demand.choice import ChoiceSet, choice_set, choose
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.estimation.implied import Implied, Linearised, Observed
from jaxbertrand.estimation.surveys import Factors, Sample
from jaxbertrand.estimation.trials import Trials
from jaxbertrand.estimation.unknowns import pick
from jaxbertrand.numerics.arrays import matmul, ratio
from jaxbertrand.panels.model import Kind, Parameters
from jaxbertrand.support import inputs


class MicroMoments:
    """A survey's means, as further moments of the criterion."""

    def __init__(self, sample: Sample, trials: Trials) -> None:
        survey = sample.survey
        self._covered = sample.covered
        self._trials = trials
        self.names = survey.names
        self._observations = survey.observations
        self.targets = inputs.numbers("means", list(survey.means.values()), inputs.float_dtype())
        self._sample = sample
        self._natively = trials.runs_directly and {*sample.parts, *sample.weights} <= {"s", "j"}
        if not self._natively:
            observed = jax.tree.map(lambda a: a[sample.covered], trials.observed)
            markets = _Market(observed, sample.parts, sample.weights, None)
            self._markets = jax.tree.map(inputs.to_device, markets)

    def fitted(self, x: Float[Any, " P"], implied: Implied) -> Linearised:
        count = len(self.names)
        if self._natively:
            found = self._native_sums(x, implied, self._sample.parts, True)
            sums = Linearised(found[:, 0], found[:, 1:])
        else:
            sums = self._over_markets(_sums, x, implied)
        (above, below), (rising, growing) = ((a[:count], a[count:-1]) for a in sums)
        means = above / below
        return Linearised(means, (rising - means[:, None] * growing) / below[:, None])

    def rows(self, x: Float[Any, " P"], implied: Implied) -> None:
        """A survey is independent of the market data."""

    def covariance(self, x: Float[Any, " P"], implied: Implied) -> Float[Any, "n n"]:
        """The delta method's covariance, under the model's own distribution of choices."""
        count = len(self.names)
        parts = self._sample.parts
        if self._natively:
            first, second = np.triu_indices(2 * count + 1)
            pairs = {axes: a[:, first] * a[:, second] for axes, a in parts.items()}
            squares = np.empty((2 * count + 1,) * 2)
            squares[first, second] = squares[second, first] = self._native_sums(
                x, implied, pairs, False
            )[:, 0]
        else:
            squares = self._over_markets(_squares, x, implied)
        xp = self._trials.xp
        total = squares[-1, -1]
        above = squares[-1, :count]
        below = squares[-1, count:-1]
        slopes = xp.hstack([xp.diag(1 / below), xp.diag(-above / below**2)])
        return total * matmul(slopes, matmul(squares[:-1, :-1], slopes.T)) / self._observations

    def _native_sums(
        self, x: Any, implied: Implied, parts: Factors, with_slopes: bool
    ) -> Float[np.ndarray, "n _"]:
        """The kernel knows only products, so each is valued against the outside good."""
        assert self._trials.native is not None
        tastes, native = self._trials.native
        covered = self._covered
        markets = Markets(*(a[covered] for a in native.markets))
        factors = _times(parts, self._sample.weights)
        by_draw = factors["s"]
        by_choice = np.broadcast_to(
            factors.get("j", 1.0), (*by_draw.shape[:2], 1 + markets.shares.shape[1])
        )
        quality = np.dstack(implied.quality)[covered] / self._trials.model.epsilon_scale
        relative = by_choice[..., 1:] - by_choice[..., :1]
        sums = sum_parts(x, quality, tastes, markets, (by_draw, relative), with_slopes)
        sums[..., 0] += by_choice[..., 0] * np.einsum("tns,ts->tn", by_draw, markets.weights)
        return sums.sum(axis=0)

    def _over_markets(self, function: Any, x: Float[Any, " P"], implied: Implied) -> Any:
        trials = self._trials
        quality = jax.tree.map(lambda a: a[self._covered], implied.quality)
        given = trials.places.demand, x, self._markets._replace(quality=quality)
        return jax.tree.map(
            trials.xp.asarray, _total(*given, function, trials.model.kind, trials.mesh)
        )


class _Market(NamedTuple):
    observed: Observed
    parts: Factors
    weights: Factors
    quality: Any

    def chances(
        self, kind: Kind, parameters: Parameters, quality: Float[Array, " J"]
    ) -> "_Chances":
        demand = self.observed.demand(kind, parameters, quality)
        on_sale = choice_set(demand, self.observed.prices, self.observed.available)
        if not any("k" in axes for axes in (*self.parts, *self.weights)):
            return [_Term({"js": _with_outside(demand, on_sale)})]
        return (_two_choices if demand.nests is None else _two_nested_choices)(demand, on_sale)

    def expect(self, chances: "_Chances", parts: Factors) -> Float[Array, " n"]:
        """Each part's sum over draws and choices, with the survey's weights."""
        weights = self.weights | {
            "s": self.weights["s"] * self.observed.arrays.agents.weights[None]
        }
        operands = {f"n{axes}": a for axes, a in _times(parts, weights).items()}

        def total(term: _Term) -> Float[Array, " n"]:
            subscripts = ",".join([*term.factors, *operands]) + "->n"
            subscripts = subscripts.replace("k", "j") if term.is_diagonal else subscripts
            return jnp.einsum(
                subscripts, *term.factors.values(), *operands.values(), precision="highest"
            )

        return sum(map(total, chances))  # type: ignore[return-value]


class _Term(NamedTuple):
    """A product of arrays under their subscripts. One that `is_diagonal` is 0 unless j is k."""

    factors: dict[str, Array]
    is_diagonal: bool = False


_Chances = list[_Term]
"""Each draw's probability of a first choice j and any second choice k, as a sum of terms."""


def _times(a: Factors, b: Factors) -> Factors:
    return {axes: a.get(axes, 1) * b.get(axes, 1) for axes in a | b}


def _with_outside(demand: MixedLogit, on_sale: ChoiceSet) -> Float[Array, "1+J S"]:
    choices = choose(demand, on_sale)
    return jnp.concatenate([jnp.exp(demand.outside - choices.log_sum)[None], choices.probabilities])


def _two_choices(demand: MixedLogit, on_sale: ChoiceSet) -> _Chances:
    """L[j] L[k] / (1 − L[j]) for k other than j, which takes O(SJ).

    Each draw's likeliest choice has a term of its own, since 1 − L[j] could lose all its digits.
    """
    L = _with_outside(demand, on_sale)
    likeliest = jnp.arange(len(L))[:, None] == L.argmax(axis=0)[None]
    others = jnp.where(likeliest, 0, L)
    first = others / (1 - others)
    rest = ratio(others, others.sum(axis=0, keepdims=True))
    return [
        _Term({"js": first, "ks": L}),
        _Term({"js": L - others, "ks": rest}),
        _Term({"js": -first * L}, is_diagonal=True),
    ]


def _two_nested_choices(demand: MixedLogit, on_sale: ChoiceSet) -> _Chances:
    """What k gains when j is taken away."""

    def without(j: Array) -> Float[Array, "1+J S"]:
        rest = eqx.tree_at(lambda d: d.outside, demand, jnp.where(j == 0, -np.inf, demand.outside))
        return _with_outside(rest, on_sale._replace(sold=on_sale.sold & (choices[1:] != j)))

    choices = jnp.arange(1 + on_sale.sold.size)
    gains = jax.vmap(without)(choices) - _with_outside(demand, on_sale)[None]
    return [_Term({"jks": jnp.where((choices[:, None] == choices[None])[..., None], 0, gains)})]


def _sums(kind: Kind, places: Parameters, x: Float[Array, " P"], market: _Market) -> Linearised:
    def at(step: Float[Array, " P"]) -> Float[Array, " n"]:
        chances = market.chances(kind, pick(places, x + step), market.quality.after(step))
        return market.expect(chances, market.parts)

    values, respond = jax.linearize(at, jnp.zeros_like(x))
    group = group_size(market.observed.prices.size * market.weights["s"].size)
    slopes = (
        map_groups(respond, jnp.eye(x.size, dtype=x.dtype), group)
        if x.size
        else jnp.zeros((0, values.size))
    )
    return Linearised(values, slopes.T)


def _squares(
    kind: Kind, places: Parameters, x: Float[Array, " P"], market: _Market
) -> Float[Array, "n n"]:
    chances = market.chances(kind, pick(places, x), market.quality.values)

    def row(part: Factors) -> Float[Array, " n"]:
        return market.expect(chances, _times(market.parts, {k: v[None] for k, v in part.items()}))

    return jax.lax.map(row, market.parts)


@functools.partial(program, static_argnums=(3, 4, 5))
def _total(
    places: Parameters, x: Array, markets: _Market, function: Any, kind: Kind, mesh: Mesh | None
) -> Any:
    observed = markets.observed
    dense = observed.arrays.nests is not None or any(
        "sjk" in f for f in (markets.parts, markets.weights)
    )
    group = observed.at_once((1 + x.size) * (observed.prices.shape[1] if dense else 1))
    group = group._replace(cpu=1) if dense else group
    each = map_groups(functools.partial(function, kind, places, x), markets, group, mesh)
    return jax.tree.map(lambda a: a.sum(axis=0), each)
