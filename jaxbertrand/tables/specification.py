"""A demand model on product and agent tables, as a differentiable function of its parameters."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbertrand.demand.mixed_logit import MixedLogit, astype
from jaxbertrand.demand.nests import parse_rho
from jaxbertrand.demand.price import LogIncomePrice, LogPrice
from jaxbertrand.estimation.inversion import (
    MAX_STEPS,
    Inversion,
    Observation,
    invert,
    warn_if_not_inverted,
)
from jaxbertrand.numerics.arrays import dot
from jaxbertrand.support import inputs
from jaxbertrand.support.limits import check_dense
from jaxbertrand.tables.assembly import assemble, batch_demand, spoil, with_implied_costs
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.panel import Panel
from jaxbertrand.tables.reading import lay_out, read_shares, read_weights
from jaxbertrand.tables.terms import PriceTerm, find_price, parse_terms, read_terms


class _Data(eqx.Module):
    """The numbers of the tables. The columns of price terms are 0."""

    linear: Float[Array, "N K1"]
    random: Float[Array, "T J K2"]
    demographics: Float[Array, "T S D"]
    weights: Float[Array, "T S"]
    income: Float[Array, "T S"] | None
    nests: Int[Array, "T J"] | None
    form: Any = eqx.field(static=True)
    linear_price: PriceTerm | None = eqx.field(static=True)
    random_price: PriceTerm | None = eqx.field(static=True)
    lognormal: tuple[bool, ...] = eqx.field(static=True)


class Specification:
    """Tables read once, so that mean utilities and panels are functions of the parameters alone.

    Parameters mean what they do in PyBLP: a draw's coefficients on the `random` terms are
    Σ ν + Π d, on top of `beta` on the `linear` ones. All of them may be traced.

    Args:
        products: market_ids, firm_ids, prices, the characteristics, and shares if mean utilities
            are to be recovered. Optionally product_ids and nesting_ids.
        agents: market_ids, weights, nodes0, nodes1, ... and demographics. None for plain logit.
        linear, random, demographics: lists of terms, each "1", a column x, "-x", "log(x)" or "1/x".
            Price enters as "prices", "log(prices)" or "log(1 - prices/income)". `linear` needs
            only the terms that a counterfactual changes.
        lognormal: the random terms whose coefficient is exp(Σ ν + Π d).
        nodes: for each random term, its column of nodes or None. By default nodes0, nodes1, ...;
            if there are too few, they go to the nonzero columns of a concrete `sigma`.
        columns: other names for columns, such as `{"market_ids": "city"}`.
    """

    def __init__(
        self,
        products: Any,
        agents: Any = None,
        *,
        linear: Sequence[str] = (),
        random: Sequence[str] = (),
        demographics: Sequence[str] = (),
        lognormal: Sequence[str] = (),
        nodes: Sequence[str | None] | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> None:
        self._products = table = Table("products", products, columns or {})
        self._agents = None if agents is None else Table("agents", agents, columns or {})
        linear, random = parse_terms("linear", linear), parse_terms("random", random)
        demographics = parse_terms("demographics", demographics)
        for term in set(parse_terms("lognormal", lognormal)) - set(random):
            raise ValueError(f"lognormal has the term {term!r}; expected terms of random.")
        if self._agents is None and (random or demographics):
            raise ValueError("random and demographics need an agents table.")
        if nodes is not None and len(nodes) != len(random):
            raise ValueError(
                f"nodes has {len(nodes)} entries; expected one for each of {len(random)} random "
                "terms."
            )
        prices = find_price("linear", linear, table), find_price("random", random, table)
        forms = {price.form for price in prices if price is not None}
        if len(forms) != 1:
            raise ValueError(
                'linear and random must have price in one form, such as the term "prices".'
            )
        form = forms.pop()

        self._node_columns = nodes
        self._layout, self._by_market = lay_out(table, self._agents)
        groups, dtype = self._layout.products, inputs.float_dtype()
        self._prices = (
            table.positive("prices", "as a log needs")
            if form is LogPrice
            else table.numbers("prices")
        )
        self._prices = inputs.numbers("prices", self._prices, dtype)
        names, codes = table.labels("firm_ids")
        self._firms = (
            np.array(names.tolist())[codes]
            if all(type(n) is int for n in names.tolist())
            else names[codes]
        )
        self._nest_names: np.ndarray | None = None
        nests = None
        if table.has("nesting_ids"):
            self._nest_names, nests = table.labels("nesting_ids")

        weights, traits, income = (
            np.ones((len(groups.counts), 1)),
            np.zeros((len(groups.counts), 1, 0)),
            None,
        )
        if self._agents is not None:
            weights = read_weights(self._agents, self._by_market, self._layout)
            traits = self._by_market.to_slots(read_terms(self._agents, demographics))
        if form is LogIncomePrice:
            if self._agents is None:
                raise ValueError("The income form needs an agents table with a column 'income'.")
            income = self._by_market.to_slots(
                self._agents.positive("income", "as the income form needs")
            )
        arrays = {
            "linear": read_terms(table, linear, prices[0]),
            "random": groups.to_slots(read_terms(table, random, prices[1])),
            "demographics": traits,
            "weights": weights,
            "income": income,
            "nests": None if nests is None else groups.to_slots(nests),
        }
        self._weights = weights
        self._data = _Data(
            **astype(arrays, dtype),
            form=form,
            linear_price=prices[0],
            random_price=prices[1],
            lognormal=tuple(term in lognormal for term in random),
        )

    def mean_utilities(
        self,
        sigma: ArrayLike | None = None,
        pi: ArrayLike | None = None,
        rho: Any = None,
        *,
        beta: ArrayLike | None = None,
        start: ArrayLike | None = None,
    ) -> Inversion:
        """The δ, in row order, that reproduces the observed shares. It includes mean price utility.

        Only the income form needs `beta`, because its price term is no part of δ.
        """
        if self._data.form is not LogIncomePrice or self._data.linear_price is None:
            beta = np.zeros(self._data.linear.shape[1], self._prices.dtype)
        groups = self._layout.products
        shares = read_shares(self._products, self._layout, self._weights).astype(self._prices.dtype)
        demand = self._demand(np.zeros_like(shares), beta, sigma, pi, rho)
        observed = Observation(
            demand, groups.to_slots(self._prices), groups.to_slots(shares), groups.filled
        )
        result = invert(
            observed,
            None if start is None else groups.to_slots(self._column("start", start)),
            MAX_STEPS,
        )
        warn_if_not_inverted(result.converged, self._layout.market_ids)
        return dataclasses.replace(
            result, mean_utilities=inputs.to_device(groups.to_rows(result.mean_utilities))
        )

    def panel(
        self,
        beta: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        pi: ArrayLike | None = None,
        rho: Any = None,
        *,
        delta: str | ArrayLike | None = None,
        xi: str | ArrayLike | None = None,
        costs: str | ArrayLike | None = None,
    ) -> Panel:
        """The markets at these parameters.

        Args:
            delta: mean utilities at the observed prices, as a column name or one entry a row. By
                default they are recovered from shares.
            xi: instead of `delta`, the part of it that the linear terms leave. Take it from
                `panel.xi` to change characteristics or add products.
            costs: by default those at which the observed prices are stationary.
        """
        if delta is not None and xi is not None:
            raise ValueError("Give delta or xi, not both.")
        data = self._data
        failed: Any = np.zeros(len(self._layout.market_ids), bool)
        beta = self._parameter("beta", beta, "one for each linear term", data.linear.shape[1:])
        explained = dot(data.linear, beta)
        if xi is not None:
            quality = self._column("xi", xi) + explained
        else:
            if delta is None:
                inversion = self.mean_utilities(sigma, pi, rho, beta=beta)
                delta, failed = inversion.mean_utilities, ~inversion.converged
            quality = self._column("delta", delta)
            if data.linear_price is not None and data.form is not LogIncomePrice:
                scale = np.log(self._prices) if data.form is LogPrice else self._prices
                quality = (
                    quality
                    + data.linear_price.sign * jnp.asarray(beta)[data.linear_price.position] * scale
                )
        panel = assemble(
            self._layout, self._demand(quality, beta, sigma, pi, rho), self._firms, self._prices
        )
        panel = dataclasses.replace(panel, xi=quality - explained)
        panel = (
            with_implied_costs(panel)
            if costs is None
            else panel.replace(costs=self._column("costs", costs))
        )
        return spoil(panel, failed)

    def _column(self, name: str, values: Any) -> Float[Array, " N"]:
        values = self._products.numbers(values) if isinstance(values, str) else values
        return self._layout.column(name, values, self._prices.dtype)

    def _parameter(self, name: str, value: Any, meaning: str, *shapes: tuple[int, ...]) -> Any:
        if value is None and 0 not in shapes[0]:
            raise ValueError(f"{name} is missing; expected shape {shapes[0]}: {meaning}.")
        array = inputs.numbers(
            name, np.zeros(shapes[0], int) if value is None else value, self._prices.dtype
        )
        if np.squeeze(np.empty(shapes[0])).shape == array.squeeze().shape:  # PyBLP's are columns.
            array = array.reshape(shapes[0])
        inputs.check_shape(name, array, meaning, *shapes)
        inputs.check_finite(name, array)
        return array

    def _demand(self, quality: Any, beta: Any, sigma: Any, pi: Any, rho: Any) -> MixedLogit:
        data = self._data
        terms, traits = data.random.shape[-1], data.demographics.shape[-1]
        beta = self._parameter("beta", beta, "one for each linear term", data.linear.shape[1:])
        sigma = self._parameter(
            "sigma", sigma, "random terms by nodes, or the diagonal", (terms, terms), (terms,)
        )
        sigma = inputs.array_module(sigma).diag(sigma) if sigma.ndim == 1 else sigma
        pi = self._parameter("pi", pi, "random terms by demographics", (terms, traits))
        if rho is not None:
            names = (
                self._products.labels("nesting_ids")[0]
                if self._nest_names is None
                else self._nest_names
            )
            rho = parse_rho(rho, names, self._prices.dtype)
        elif self._nest_names is not None:
            raise ValueError(
                "products has nesting_ids, but rho is missing. Pass rho=0 for no nesting."
            )
        shape = (*data.weights.shape, data.random.shape[1])
        alternative = "Take fewer markets at a time, or build each with a FactoredUtility."
        check_dense("The utility of these tables", shape, self._prices.dtype, alternative)
        nodes = self._nodes(sigma).astype(self._prices.dtype)
        return _build(data, nodes, self._layout.products.to_slots(quality), beta, sigma, pi, rho)

    def _nodes(self, sigma: Any) -> Float[np.ndarray, "T S K2"]:
        agents, names, terms = self._agents, self._node_columns, len(sigma)
        if agents is None or not terms:
            return np.zeros((*self._weights.shape, 0))
        used: Any = (
            np.asarray(sigma).any(axis=0) if inputs.is_concrete(sigma) else np.ones(terms, bool)
        )
        if names is None:
            complete = agents.has(f"nodes{terms - 1}")
            numbers = np.arange(terms) if complete else np.cumsum(used) - 1
            names = [
                f"nodes{k}" if wanted or complete else None
                for k, wanted in zip(numbers, used, strict=True)
            ]
        elif inputs.is_concrete(sigma) and any(
            u and name is None for u, name in zip(used, names, strict=True)
        ):
            raise ValueError("sigma has a nonzero column for a term whose entry in nodes is None.")
        columns = [
            np.zeros(agents.length) if name is None else agents.numbers(name) for name in names
        ]
        return self._by_market.to_slots(np.column_stack(columns))


@jax.jit
def _build(
    data: _Data,
    nodes: Float[Array, "T S K2"],
    quality: Float[Array, "T J"],
    beta: Float[Array, " K1"],
    sigma: Float[Array, "K2 K2"],
    pi: Float[Array, "K2 D"],
    rho: Float[Array, " H"] | None,
) -> MixedLogit:
    tastes = dot(nodes, sigma.T) + dot(data.demographics, pi.T)
    lognormal = np.array(data.lognormal, bool)
    tastes = jnp.where(lognormal, jnp.exp(jnp.where(lognormal, tastes, 0)), tastes)
    alpha = jnp.zeros_like(data.weights)
    for price, coefficients in ((data.linear_price, beta), (data.random_price, tastes)):
        if price is not None:
            alpha += price.sign * coefficients[..., price.position]
    parameters = (alpha,) if data.income is None else (alpha, data.income)
    utility = quality[:, None] + dot(tastes, data.random.mT)
    return batch_demand(utility, data.form, parameters, data.weights, data.nests, rho)


def from_tables(
    products: Any,
    agents: Any = None,
    *,
    linear: Sequence[str] = (),
    random: Sequence[str] = (),
    demographics: Sequence[str] = (),
    beta: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    pi: ArrayLike | None = None,
    rho: Any = None,
    delta: str | ArrayLike | None = None,
    xi: str | ArrayLike | None = None,
    costs: str | ArrayLike | None = None,
    lognormal: Sequence[str] = (),
    nodes: Sequence[str | None] | None = None,
    columns: Mapping[str, str] | None = None,
) -> Panel:
    """A panel from dataframes and estimates: `Specification(...).panel(...)` in one call."""
    terms = {
        "linear": linear,
        "random": random,
        "demographics": demographics,
        "lognormal": lognormal,
    }
    specification = Specification(products, agents, **terms, nodes=nodes, columns=columns)
    return specification.panel(beta, sigma, pi, rho, delta=delta, xi=xi, costs=costs)
