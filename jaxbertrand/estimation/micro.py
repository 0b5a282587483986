"""What a model predicts of a survey's means, after Conlon and Gortmaker (2025).

Each mean is a ratio of two sums over markets, draws and choices. JAX differentiates them.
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
from jaxbertrand.estimation.implied import DeltaAndCosts, MarketData, WithJacobian
from jaxbertrand.estimation.inner_loop import InnerLoop
from jaxbertrand.estimation.parameter_vector import pick
from jaxbertrand.estimation.surveys import Factors, Sample
from jaxbertrand.numerics.arrays import matmul, ratio
from jaxbertrand.panels.model import DemandForm, Parameters
from jaxbertrand.support import inputs


class MicroMoments:
    """A survey's means, as auxiliary moments of the criterion."""

    def __init__(self, sample: Sample, inner_loop: InnerLoop) -> None:
        survey = sample.survey
        self._covered = sample.covered
        self._inner_loop = inner_loop
        self.names = survey.names
        self._observations = survey.observations
        self.observed = inputs.numbers("means", list(survey.means.values()), inputs.float_dtype())
        self._sample = sample
        self._natively = inner_loop.runs_directly and {*sample.parts, *sample.weights} <= {"s", "j"}
        if not self._natively:
            data = jax.tree.map(lambda a: a[sample.covered], inner_loop.data)
            markets = _SurveyedMarket(data, sample.parts, sample.weights, None)
            self._markets = jax.tree.map(inputs.to_device, markets)

    def predicted(self, theta: Float[Any, " P"], implied: DeltaAndCosts) -> WithJacobian:
        count = len(self.names)
        if self._natively:
            columns = self._native_sums(theta, implied, self._sample.parts, with_jacobian=True)
            sums = WithJacobian(columns[:, 0], columns[:, 1:])
        else:
            sums = self._over_markets(_sums, theta, implied)
        numerator = jax.tree.map(lambda a: a[:count], sums)
        denominator = jax.tree.map(lambda a: a[count:-1], sums)
        means = numerator.values / denominator.values
        change = numerator.jacobian - means[:, None] * denominator.jacobian
        return WithJacobian(means, change / denominator.values[:, None])

    def rows(self, theta: Float[Any, " P"], implied: DeltaAndCosts) -> None:
        """A survey is independent of the market data."""

    def covariance(self, theta: Float[Any, " P"], implied: DeltaAndCosts) -> Float[Any, "n n"]:
        """The delta method's covariance, under the model's own distribution of choices."""
        count = len(self.names)
        if self._natively:
            squares = self._native_squares(theta, implied)
        else:
            squares = self._over_markets(_squares, theta, implied)
        # The last part is 1, so the last row has the sums of the parts themselves.
        xp = self._inner_loop.xp
        total = squares[-1, -1]
        numerator = squares[-1, :count]
        denominator = squares[-1, count:-1]
        jacobian = xp.hstack([xp.diag(1 / denominator), xp.diag(-numerator / denominator**2)])
        of_one = total * matmul(jacobian, matmul(squares[:-1, :-1], jacobian.T))
        return of_one / self._observations

    def _native_squares(self, theta: Any, implied: DeltaAndCosts) -> Float[np.ndarray, "m m"]:
        """The sum of each pair of parts' product. Rows are made in turn, so that memory grows only
        with the number of means."""
        parts = self._sample.parts
        size = 2 * len(self.names) + 1
        upper = np.zeros((size, size))
        for row in range(size):
            pairs = {axes: a[:, row : row + 1] * a[:, row:] for axes, a in parts.items()}
            upper[row, row:] = self._native_sums(theta, implied, pairs, with_jacobian=False)[:, 0]
        return upper + np.triu(upper, 1).T

    def _native_sums(
        self, theta: Any, implied: DeltaAndCosts, parts: Factors, with_jacobian: bool
    ) -> Float[np.ndarray, "n _"]:
        """The kernel knows only products, so each is valued against the outside good."""
        assert self._inner_loop.native is not None
        tastes, native = self._inner_loop.native
        covered = self._covered
        markets = Markets(*(a[covered] for a in native.markets))
        factors = _times(parts, self._sample.weights)
        by_draw = factors["s"]
        by_choice = np.broadcast_to(
            factors.get("j", 1.0), (*by_draw.shape[:2], 1 + markets.shares.shape[1])
        )
        delta = np.dstack(implied.delta)[covered] / self._inner_loop.model.epsilon_scale
        relative = by_choice[..., 1:] - by_choice[..., :1]
        sums = sum_parts(theta, delta, tastes, markets, (by_draw, relative), with_jacobian)
        sums[..., 0] += by_choice[..., 0] * np.einsum("tns,ts->tn", by_draw, markets.weights)
        return sums.sum(axis=0)

    def _over_markets(self, function: Any, theta: Float[Any, " P"], implied: DeltaAndCosts) -> Any:
        inner_loop = self._inner_loop
        delta = jax.tree.map(lambda a: a[self._covered], implied.delta)
        markets = self._markets._replace(delta=delta)
        form = inner_loop.model.demand_form
        total = _total(inner_loop.positions.demand, theta, markets, function, form, inner_loop.mesh)
        return jax.tree.map(inner_loop.xp.asarray, total)


class _SurveyedMarket(NamedTuple):
    data: MarketData
    parts: Factors
    weights: Factors
    delta: Any

    def chances(
        self, form: DemandForm, parameters: Parameters, delta: Float[Array, " J"]
    ) -> "_Chances":
        demand = self.data.demand(form, parameters, delta)
        on_sale = choice_set(demand, self.data.prices, self.data.available)
        if not any("k" in axes for axes in (*self.parts, *self.weights)):
            return [_ChanceTerm({"js": _with_outside(demand, on_sale)})]
        return (_two_choices if demand.nests is None else _two_nested_choices)(demand, on_sale)

    def expect(self, chances: "_Chances", parts: Factors) -> Float[Array, " n"]:
        """Each part's sum over draws and choices, with the survey's weights."""
        weights = self.weights | {"s": self.weights["s"] * self.data.arrays.agents.weights[None]}
        operands = {f"n{axes}": a for axes, a in _times(parts, weights).items()}

        def total(term: _ChanceTerm) -> Float[Array, " n"]:
            subscripts = ",".join([*term.factors, *operands]) + "->n"
            subscripts = subscripts.replace("k", "j") if term.is_diagonal else subscripts
            return jnp.einsum(
                subscripts, *term.factors.values(), *operands.values(), precision="highest"
            )

        return sum(map(total, chances))  # type: ignore[return-value]


class _ChanceTerm(NamedTuple):
    """A product of arrays under their subscripts. One that `is_diagonal` is 0 unless j is k."""

    factors: dict[str, Array]
    is_diagonal: bool = False


_Chances = list[_ChanceTerm]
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
        _ChanceTerm({"js": first, "ks": L}),
        _ChanceTerm({"js": L - others, "ks": rest}),
        _ChanceTerm({"js": -first * L}, is_diagonal=True),
    ]


def _two_nested_choices(demand: MixedLogit, on_sale: ChoiceSet) -> _Chances:
    """What k gains when j is taken away."""

    def without(j: Array) -> Float[Array, "1+J S"]:
        rest = eqx.tree_at(lambda d: d.outside, demand, jnp.where(j == 0, -np.inf, demand.outside))
        return _with_outside(rest, on_sale._replace(sold=on_sale.sold & (choices[1:] != j)))

    choices = jnp.arange(1 + on_sale.sold.size)
    gains = jax.vmap(without)(choices) - _with_outside(demand, on_sale)[None]
    return [
        _ChanceTerm({"jks": jnp.where((choices[:, None] == choices[None])[..., None], 0, gains)})
    ]


def _sums(
    form: DemandForm, positions: Parameters, theta: Float[Array, " P"], market: _SurveyedMarket
) -> WithJacobian:
    def at(step: Float[Array, " P"]) -> Float[Array, " n"]:
        chances = market.chances(form, pick(positions, theta + step), market.delta.after(step))
        return market.expect(chances, market.parts)

    values, derivative = jax.linearize(at, jnp.zeros_like(theta))
    group = group_size(market.data.prices.size * market.weights["s"].size)
    if not theta.size:
        return WithJacobian(values, jnp.zeros((values.size, 0), values.dtype))
    columns = map_groups(derivative, jnp.eye(theta.size, dtype=theta.dtype), group)
    return WithJacobian(values, columns.T)


def _squares(
    form: DemandForm, positions: Parameters, theta: Float[Array, " P"], market: _SurveyedMarket
) -> Float[Array, "n n"]:
    chances = market.chances(form, pick(positions, theta), market.delta.values)

    def row(part: Factors) -> Float[Array, " n"]:
        return market.expect(chances, _times(market.parts, {k: v[None] for k, v in part.items()}))

    return jax.lax.map(row, market.parts)


@functools.partial(program, static_argnums=(3, 4, 5))
def _total(
    positions: Parameters,
    theta: Array,
    markets: _SurveyedMarket,
    function: Any,
    form: DemandForm,
    mesh: Mesh | None,
) -> Any:
    data = markets.data
    # Nests, or a factor in all three, need arrays of draws by first choices by second choices.
    dense = data.arrays.nests is not None or "sjk" in (*markets.parts, *markets.weights)
    if dense:
        group = data.at_once((1 + theta.size) * data.prices.shape[1])._replace(cpu=1)
    else:
        group = data.at_once(1 + theta.size)
    each = map_groups(functools.partial(function, form, positions, theta), markets, group, mesh)
    return jax.tree.map(lambda a: a.sum(axis=0), each)
