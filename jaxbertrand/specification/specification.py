"""A demand model on product and agent tables, as a differentiable function of its parameters."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbertrand.demand.nests import check_order, parse_rho, parse_subnest_rho
from jaxbertrand.demand.price import LogIncomePrice, LogPrice
from jaxbertrand.formulas.dtypes import warn_about_dtypes
from jaxbertrand.formulas.formula import Formula, normal_label
from jaxbertrand.formulas.terms import (
    Design,
    Terms,
    price_form,
    read_demographics,
    warn_about_price_copies,
)
from jaxbertrand.market.conduct import Conduct
from jaxbertrand.market.policies import POLICIES, of_baseline
from jaxbertrand.market.standard import Standard
from jaxbertrand.panels.assembly import assemble
from jaxbertrand.panels.contents import Record
from jaxbertrand.panels.model import RC_TYPES, Agents, Model, Parameters
from jaxbertrand.panels.panel import Panel
from jaxbertrand.solvers.inversion import Inversion
from jaxbertrand.specification import reserved
from jaxbertrand.specification.gmm_terms import Estimation
from jaxbertrand.specification.integration import agents_of_rule, is_rule
from jaxbertrand.specification.parameters import place_sigma, read_beta, read_pi, read_sigma
from jaxbertrand.specification.replacing import checked, joined, split_traced, with_columns
from jaxbertrand.support import inputs
from jaxbertrand.support.entries import finder
from jaxbertrand.tables import reading
from jaxbertrand.tables.frames import Renames, Table
from jaxbertrand.tables.layout import Layout
from jaxbertrand.tables.markets import fill_in_markets
from jaxbertrand.tables.shares import has_quantities, read_shares, read_sizes, warn_about_scales


@jax.tree_util.register_pytree_node_class
class Specification:
    """Tables read once, so that mean utilities and panels are functions of the parameters alone.

    Parameters mean what they do in PyBLP: a draw's coefficients on the `random` terms are
    Σ ν + Π d, on top of `beta` on the `linear` ones. All of them may be traced. If they have
    labels, as a mapping, series or dataframe, they are matched to the terms by label.

    Args:
        products: market_ids, firm_ids, prices, the characteristics, and shares if mean utilities
            are to be recovered. Quantities and a market_size may stand for shares. Without
            market_ids there is one market. Optionally product_ids, nesting_ids, subnesting_ids and
            ownership0, ownership1, ... In a mapping, any column that `replace` takes can be traced.
        agents: market_ids, weights, nodes0, nodes1, ... and demographics. Optionally agent_ids and
            availability0, availability1, ... Without market_ids they are in every market, and
            without weights they count equally. None for plain logit. Without demographics, it may
            be one of `jb.draws`, or a `pyblp.Integration`.
        linear, random, demographics: a formula as in PyBLP, such as "0 + prices + C(brand)", or a
            list of terms, such as ["1", "prices:premium", "1/x"]. Price may enter linearly, as a
            log or as "log(1 - prices/income)", times anything else. `linear` needs only the terms
            that a counterfactual changes.
        lognormal: the random terms whose coefficient is exp(Σ ν + Π d).
        nodes: for each random term, its column of nodes or None. By default nodes0, nodes1, ...;
            if there are too few, they go to the nonzero columns of a concrete `sigma`.
        columns: other names for columns, such as `{"market_ids": "city"}`. A list of names,
            such as `["city", "year"]`, makes labels that are tuples.
        rc_types: "linear", "log" or "logit" for each random term, as in PyBLP, or a mapping from
            some of the terms.
        epsilon_scale: the scale of the extreme value shocks, as in PyBLP.
        spending: whether shares are of spending, as in `MixedLogit`. A market's size is then its
            budget.
        absorb, supply_absorb: a column, a list, or a formula such as "C(city):C(year) + C(firm)",
            whose fixed effects are absorbed. That side then has no constant term.
        supply: a formula for marginal cost, or for its log if `costs_type` is "log". It adds the
            supply moments to `estimate`.
        instruments, supply_instruments: formulas for the excluded instruments. By default they are
            the columns demand_instruments0, ... and supply_instruments0, ... Each side's exogenous
            terms are added to them.
        conduct, price_groups: the baseline's, unless `panel`, `estimate` or `simulate` is given
            others. A column price_groups is read without being named.

    Examples:
        >>> model = jb.Specification(jb.example_sheet(), linear=["prices"])
        >>> print(np.round(model.panel(beta=[-0.4]).costs, 3))
        [6.875 8.429 8.222]
    """

    def __init__(
        self,
        products: Any,
        agents: Any = None,
        *,
        linear: str | Sequence[str] = (),
        random: str | Sequence[str] = (),
        demographics: str | Sequence[str] = (),
        lognormal: Sequence[str] = (),
        nodes: Sequence[str | None] | Mapping[str, str] | None = None,
        columns: Renames | None = None,
        rc_types: Sequence[str] | Mapping[str, str] | None = None,
        epsilon_scale: float = 1.0,
        spending: bool = False,
        absorb: str | Sequence[str] | None = None,
        instruments: str | Sequence[str] | None = None,
        supply: str | Sequence[str] | None = None,
        costs_type: str = "linear",
        supply_instruments: str | Sequence[str] | None = None,
        supply_absorb: str | Sequence[str] | None = None,
        conduct: str | None = None,
        price_groups: Any = None,
    ) -> None:
        inputs.check_switch("spending", spending)
        self._spending = bool(spending)
        table, traced = split_traced(products, columns or {})
        has_table = agents is not None and not is_rule(agents)
        people = Table("agents", agents, columns or {}) if has_table else None
        formulas = [Formula.parse("linear", linear, table), Formula.parse("random", random, table)]
        formulas.append(Formula.parse("demographics", demographics, people or table))
        self._variables = {name for formula in formulas for name in formula.variables}
        stated = Estimation.parse(
            table, absorb, instruments, supply, costs_type, supply_instruments, supply_absorb
        )
        self._variables |= stated.variables
        reserved.check_columns(table, people, self._variables)
        table, people = fill_in_markets(table, people, self._variables)
        terms = (
            Terms.parse("linear", linear, table, not stated.absorbed["demand"]),
            Terms.parse("random", random, table),
        )
        designs = terms[0].read(table), terms[1].read(table)
        form = price_form(*designs)
        labels = designs[1].labels
        if is_rule(agents):
            people = agents_of_rule(agents, table, len(labels), formulas[2])
        if people is None and (labels or formulas[2].text != "0"):
            raise ValueError("random and demographics need an agents table.")
        if not labels and formulas[2].text != "0":
            raise ValueError("demographics act on the random terms, and random has none.")
        inputs.check_values(
            "epsilon_scale", epsilon_scale, lambda s: np.isfinite(s) & (s > 0), "a positive number"
        )

        layout, by_market = reading.lay_out(table, people)
        self._products = table
        self._estimation = dataclasses.replace(stated, table=table)
        self._agents = None if people is None else (people, by_market)
        prices = None if table.title("prices") in table.pending else self._read_prices(form)
        warn_about_price_copies(table, terms, layout.products.market)
        warn_about_dtypes("linear", linear, table, bool(stated.absorbed["demand"]))
        warn_about_dtypes("random", random, table)
        warn_about_dtypes("supply", supply, table, bool(stated.absorbed["supply"]))
        self._nodes = _node_names(nodes, labels, table)
        self._demographics: list[str] = []
        if people is not None:
            self._demographics, traits = read_demographics(
                demographics, people, by_market, layout.products
            )
            warn_about_dtypes("demographics", demographics, people)
            income = (
                people.positive("income", "as the income form needs")
                if form is LogIncomePrice
                else None
            )
            consumers = Agents(
                reading.read_weights(people, by_market, layout, self._variables),
                by_market.to_slots(reading.read_nodes(people, self._nodes, len(labels))),
                traits,
                None if income is None else by_market.to_slots(income),
                reading.read_availability(people, by_market, layout),
            )
        elif form is LogIncomePrice:
            raise ValueError("The income form needs an agents table with a column 'income'.")
        else:
            count = len(layout.market_ids)
            consumers = Agents(
                np.ones((count, 1)), np.zeros((count, 1, 0)), np.zeros((count, 1, 0, 1))
            )
        shares = None
        with contextlib.suppress(ValueError):  # They are needed only to recover mean utilities.
            shares = self._read_shares(layout, consumers.weights)
        self._ownership = reading.read_ownership(table, layout)
        self._conduct = {
            "conduct": conduct and Conduct.parse(conduct),
            "price_groups": price_groups,
        }
        self._model = Model(
            layout,
            reading.read_firms(table),
            prices,
            shares,
            *designs,
            consumers,
            _rc_types(rc_types, lognormal, labels, table),
            float(epsilon_scale),
            table.labels("nesting_ids") if table.has("nesting_ids") else None,
            terms,
            columns or {},
            subnests=reading.read_subnests(table),
            spending=self._spending,
            price_groups=reading.read_price_groups(table),
        )
        if traced:
            first = copy.copy(self)
            vars(self).clear()
            vars(self).update(vars(first.replace(**traced)))

    _first: "Specification | None" = None
    """The specification that read the tables, if this one has other `_columns`."""
    _columns: Mapping[str, Any] = {}

    @property
    def prices(self) -> Float[Array, " N"]:
        """By row."""
        return self._by_row("prices", lambda: self._with_prices().prices)

    @property
    def shares(self) -> Float[Array, " N"]:
        """By row, as fractions."""
        return self._by_row("shares", lambda: self._with_shares().shares)

    @property
    def products(self) -> Any:
        """The product table with its replaced columns: a dictionary if any of them is traced."""
        return self._products.as_given()

    def replace(self, **columns: ArrayLike) -> "Specification":
        """A copy with other numbers in some columns of products. They may be traced.

        It takes prices, shares, characteristics and instruments. A matrix given as
        `demand_instruments` or `supply_instruments` replaces all the excluded ones of that side.
        Categories, and what terms such as `center(x)` or `I(x / x.max())` learned from the data,
        stay as they were first read. Only the formulas of instruments learn anew.
        """
        first = self._first or self
        labelled = first._estimation.labelled(*(terms.formula for terms in first._model.terms))
        model = self._with_columns(checked(first._products, first._model.layout, columns, labelled))
        if "supply_instruments" in columns and first._estimation.supply is None:
            raise ValueError("supply_instruments need a supply formula.")
        for side, formula in model._estimation.instruments.items():
            numbered = (name for name in columns if name.startswith(f"{side}_instruments"))
            if formula and (unread := sorted(set(numbered) - set(formula.variables))):
                inputs.warn(f"{unread[0]} is not used, since a formula gives the instruments.")
        _ = model._model  # It names any number that is at fault.
        late = {name for name in columns if first._products.title(name) in first._products.pending}
        if (late - {"prices"}) & self._columns.keys():  # The first table cannot judge their edit.
            self._model.terms[0].read(model._products, self._model.linear)
            self._model.terms[1].read(model._products, self._model.random)
        return model

    def _with_columns(self, columns: Mapping[str, Any]) -> "Specification":
        return self.tree_unflatten(*_parts(self._first or self, joined(self._columns, columns)))

    def tree_flatten(self) -> tuple[Sequence[Any], Any]:
        structure, leaves = _parts(self._first or self, self._columns)
        return leaves, structure

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Sequence[Any]) -> "Specification":
        first, names = structure
        if not names:
            return first
        model = object.__new__(cls)
        read_anew = ("_products", "_estimation", "_model")
        vars(model).update({k: v for k, v in vars(first).items() if k not in read_anew})
        model._first = first
        model._columns = dict(zip(names, leaves, strict=True))
        return model

    @functools.cached_property
    def _products(self) -> Table:
        assert self._first is not None
        return with_columns(self._first._products, self._columns)

    @functools.cached_property
    def _estimation(self) -> Estimation:
        assert self._first is not None
        return self._first._estimation.with_table(self._products, self._columns)

    @functools.cached_property
    def _model(self) -> Model:
        assert self._first is not None
        first = self._first._model
        table = self._products
        awaited = table.pending.get(table.title("prices"), 0) is None
        prices: Any = None if awaited else self._read_prices(first.form)
        changed = {table.title(name) for name in self._columns if not table.is_price(name)}

        def design(terms: Terms, old: Design) -> Design:
            new = terms.read(table, old) if changed & old.data.keys() else old
            return (
                new if awaited else new._replace(data={**new.data, table.title("prices"): prices})
            )

        shares = None
        with contextlib.suppress(*[ValueError] * ("shares" not in self._columns)):
            shares = self._read_shares(first.layout, first.agents.weights)
        linear, random = map(design, first.terms, (first.linear, first.random))
        return dataclasses.replace(
            first, prices=prices, shares=shares, linear=linear, random=random
        )

    def _by_row(self, name: str, read: Callable[[], Any]) -> Float[Array, "... N"]:
        values = self._columns[name] if name in self._columns else read()
        return inputs.to_device(inputs.numbers(name, values, inputs.float_dtype()))

    def mean_utilities(
        self,
        sigma: ArrayLike | None = None,
        pi: ArrayLike | None = None,
        rho: Any = None,
        *,
        beta: ArrayLike | None = None,
        start: ArrayLike | None = None,
        subnest_rho: Any = None,
    ) -> Inversion:
        """The δ, in row order, that reproduces the observed shares. It includes mean price utility.

        Only the income form needs `beta`, because its price term is no part of δ.
        """
        model = self._model
        if model.form is not LogIncomePrice or not model.linear.forms:
            beta = np.zeros(len(model.linear.labels), int)
        return self._with_shares().mean_utilities(
            self._parameters(beta, sigma, pi, rho, subnest_rho), self._column("start", start)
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
        tax_rate: str | ArrayLike | None = None,
        unit_tax: str | ArrayLike | None = None,
        ownership: Any = None,
        size: Any = None,
        subnest_rho: Any = None,
        capacities: str | ArrayLike | None = None,
        standard: Standard | None = None,
        consumer_costs: ArrayLike | None = None,
        shadow_costs: str | ArrayLike | None = None,
        small_firms: str | ArrayLike | None = None,
        conduct: str | None = None,
        price_groups: Any = None,
    ) -> Panel:
        """The markets at these parameters. Text in place of an array names a column of products.

        Args:
            delta: mean utilities at the observed prices, one entry a row. By default they are
                recovered from shares.
            xi: instead of `delta`, the part of it that the linear terms leave.
            costs: by default those at which the observed prices are stationary.
            tax_rate, unit_tax, ownership, size, capacities, standard, consumer_costs, small_firms:
                the baseline's own, as in `Panel.replace`. They are in force when costs are
                recovered. Prices include the taxes.
            conduct, price_groups: likewise. The products of a group are taken to have one cost.
            subnest_rho: the ρ of the table's subnesting_ids, as in `MixedLogit`.
            shadow_costs: what binding constraints add to each cost, as in `implied_costs`.
        """
        policies = of_baseline(locals())
        if delta is not None and xi is not None:
            raise ValueError("Give delta or xi, not both.")
        known = {"delta": delta, "xi": xi, "costs": costs, "shadow_costs": shadow_costs}
        policies = self._policies(policies, known)
        model = (
            self._with_shares(policies["size"])
            if delta is None and xi is None
            else self._with_prices()
        )
        parameters = self._parameters(beta, sigma, pi, rho, subnest_rho)
        columns: dict[str, Any] = {name: self._column(name, value) for name, value in known.items()}
        return assemble(model, parameters, policies, **columns)

    def _policies(self, given: Mapping[str, Any], known: Mapping[str, Any] = {}) -> dict[str, Any]:
        """The baseline's policies, with those that the table holds or that name its columns."""
        table = self._products
        layout = self._model.layout
        policies = dict(given)
        if self._ownership is not None:
            if given["ownership"] is not None:
                raise ValueError(
                    "Give ownership as an argument or as columns of products, not both."
                )
            policies["ownership"] = self._ownership
        policies |= {k: v for k, v in self._conduct.items() if given.get(k) is None}
        if isinstance(groups := policies["price_groups"], str | None):
            policies["price_groups"] = reading.read_price_groups(table, groups)
        if isinstance(given["size"], str):
            policies["size"] = self._column("size", given["size"])
        elif given["size"] is None and has_quantities(table) and table.has("market_size"):
            warn_about_scales(table)
            sizes = read_sizes(table, layout)
            policies["size"] = dict(zip(layout.market_ids.tolist(), sizes, strict=True))
        by_row = {name: value for name, value in given.items() if POLICIES[name].is_column}
        arguments = {**known, **by_row, "size": policies["size"], "conduct": policies["conduct"]}
        reserved.warn_about_unused(table, arguments, self._variables)
        for name, header in by_row.items():
            if isinstance(header, str):
                needed = np.full(table.length, POLICIES[name].blank is None)
                traced = table.pending.get(table.title(header))
                policies[name] = table.numbers(header, needed) if traced is None else traced
        return policies

    def _with_prices(self) -> Model:
        if self._model.prices is None:
            self._products.numbers("prices")  # It says that there is no such column.
        return self._model

    def _read_prices(self, form: Any) -> Float[Any, " N"]:
        table = self._products
        if (form is LogPrice or self._spending) and table.title("prices") not in table.pending:
            return table.positive("prices", "as a log or a share of spending needs")
        return table.array("prices")

    def _with_shares(self, size: Any = None) -> Model:
        """If no shares were found, reading them again finds them by `size`, or says why not."""
        model = self._with_prices()
        table = self._products
        if model.shares is not None:
            return model
        sizes = None
        if size is not None and has_quantities(table) and not table.has("market_size"):
            sizes = np.asarray(model.layout.by_market("size", size, np.dtype(float)), float)
            inputs.check_values("size", sizes, lambda s: s > 0, "a positive number")
        shares = self._read_shares(model.layout, model.agents.weights, sizes)
        return dataclasses.replace(model, shares=shares)

    def _read_shares(self, layout: Layout, weights: Any, sizes: Any = None) -> Float[Any, " N"]:
        table = self._products
        if table.title("shares") in map(table.title, self._variables):
            raise ValueError(
                f"A term involves {table.title('shares')!r}, and utility may not depend on shares. "
                "If that column is something else, add a column 'shares'."
            )
        if table.title("shares") in table.pending:
            return table.array("shares")
        return read_shares(table, layout, weights, sizes, self._spending)

    def _column(self, name: str, values: Any) -> Float[Array, " N"] | None:
        if values is None:
            return None
        values = self._products.array(values) if isinstance(values, str) else values
        return self._model.layout.column(name, values, inputs.float_dtype())

    def _parameters(self, beta: Any, sigma: Any, pi: Any, rho: Any, subnest_rho: Any) -> Parameters:
        model = self._model
        table = self._products
        beta = read_beta(beta, model.linear.labels, table)
        sigma = read_sigma(sigma, model.random.labels, table)
        pi = read_pi(pi, model.random.labels, self._demographics, table)
        if rho is not None:
            nests = (model.nests or table.labels("nesting_ids"))[0]
            if isinstance(rho, Mapping) and (spare := [k for k in rho if k not in nests.tolist()]):
                inputs.warn(f"rho has an entry for {spare[0]!r}, but no product is in that nest.")
            rho = parse_rho(rho, nests, beta.dtype)
        elif model.nests is not None:
            raise ValueError(
                "products has nesting_ids, but rho is missing. Pass rho=0 for no nesting."
            )
        if (model.subnests is None) != (subnest_rho is None):
            raise ValueError(
                "subnest_rho and a column 'subnesting_ids' go together; one is missing."
            )
        if model.subnests is not None and model.nests is not None:
            subnest_rho = parse_subnest_rho(subnest_rho, model.subnests[0], beta.dtype)
            if inputs.is_concrete(rho, subnest_rho):
                check_order(
                    np.asarray(rho)[model.nests[1]], np.asarray(subnest_rho)[model.subnests[1]]
                )
        sigma = place_sigma(sigma, model.agents.nodes.shape[-1], self._nodes)
        return Parameters(beta, sigma, pi, rho, subnest_rho)


def _parts(first: Specification, columns: Mapping[str, Any]) -> tuple[Any, list[Any]]:
    """What JAX takes as fixed in a specification, and what it traces."""
    return (first, tuple(columns)), list(columns.values())


def _by_term(name: str, given: Any, labels: Sequence[str], table: Table, default: Any) -> list[Any]:
    """A value for each random term, from a list of them all or a mapping from some."""
    if isinstance(given, Mapping):
        find = finder(name, labels, lambda x: normal_label(x, table))
        values = [default] * len(labels)
        for label, value in given.items():
            values[find(label)] = value
        return values
    if isinstance(given, str) or len(given) != len(labels):
        raise ValueError(
            f"{name} has {1 if isinstance(given, str) else len(given)} entries; expected a list "
            f"with one for each of {len(labels)} random terms."
        )
    return list(given)


def _node_names(nodes: Any, labels: Sequence[str], table: Table) -> list[str | None] | None:
    return None if nodes is None else _by_term("nodes", nodes, labels, table, None)


def _rc_types(given: Any, lognormal: Any, labels: Sequence[str], table: Table) -> tuple[str, ...]:
    lognormal = [lognormal] if isinstance(lognormal, str) else list(lognormal)
    if given is not None and lognormal:
        raise ValueError("Give lognormal or rc_types, not both.")
    name, given = (
        ("lognormal", dict.fromkeys(lognormal, "log")) if given is None else ("rc_types", given)
    )
    kinds = tuple(_by_term(name, given, labels, table, "linear"))
    if faults := sorted(set(kinds) - set(RC_TYPES), key=str):
        raise ValueError(f"rc_types has {faults[0]!r}; expected one of {RC_TYPES}.")
    return kinds


def from_tables(
    products: Any,
    agents: Any = None,
    *,
    linear: str | Sequence[str] = (),
    random: str | Sequence[str] = (),
    demographics: str | Sequence[str] = (),
    beta: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    pi: ArrayLike | None = None,
    rho: Any = None,
    delta: str | ArrayLike | None = None,
    xi: str | ArrayLike | None = None,
    costs: str | ArrayLike | None = None,
    lognormal: Sequence[str] = (),
    nodes: Sequence[str | None] | Mapping[str, str] | None = None,
    columns: Renames | None = None,
    rc_types: Sequence[str] | Mapping[str, str] | None = None,
    epsilon_scale: float = 1.0,
    tax_rate: str | ArrayLike | None = None,
    unit_tax: str | ArrayLike | None = None,
    ownership: Any = None,
    size: Any = None,
    subnest_rho: Any = None,
    spending: bool = False,
    capacities: str | ArrayLike | None = None,
    standard: Standard | None = None,
    consumer_costs: ArrayLike | None = None,
    shadow_costs: str | ArrayLike | None = None,
    small_firms: str | ArrayLike | None = None,
    conduct: str | None = None,
    price_groups: Any = None,
) -> Panel:
    """A panel from dataframes and estimates: `Specification(...).panel(...)` in one call.

    Args:
        products, agents, linear, random, demographics: as in `Specification`.
        lognormal, nodes, columns, rc_types, epsilon_scale, spending: as in `Specification`.
        beta: the coefficients of the linear terms.
        sigma, pi: the spread of the random terms, and the effects of demographics on them.
        rho, subnest_rho: the nesting parameters, if the table has nests or subnests.
        delta, xi, costs, shadow_costs: as in `Specification.panel`.
        tax_rate, unit_tax, ownership, size, capacities, standard, consumer_costs, small_firms: the
            baseline's own.
        conduct, price_groups: likewise.

    Examples:
        >>> panel = jb.from_tables(jb.example_sheet(), linear="0 + prices", beta={"prices": -0.4})
        >>> print(np.round(panel.costs, 3))
        [6.875 8.429 8.222]
    """
    policies = of_baseline(locals())
    known: dict[str, Any] = {"delta": delta, "xi": xi, "costs": costs, "shadow_costs": shadow_costs}
    with inputs.collect_warnings() as notes:
        panel = Specification(
            products,
            agents,
            linear=linear,
            random=random,
            demographics=demographics,
            lognormal=lognormal,
            nodes=nodes,
            columns=columns,
            rc_types=rc_types,
            epsilon_scale=epsilon_scale,
            spending=spending,
        ).panel(beta, sigma, pi, rho, subnest_rho=subnest_rho, **known, **policies)
    return dataclasses.replace(panel, record=Record(tuple(notes)))
