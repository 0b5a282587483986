"""Read a specification's tables and formulas, once, into a demand model."""

import contextlib
import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbertrand.demand.price import LogIncomePrice, LogPrice
from jaxbertrand.formulas.dtypes import warn_about_dtypes
from jaxbertrand.formulas.formula import Formula, normal_label
from jaxbertrand.formulas.price_copies import warn_about_price_copies
from jaxbertrand.formulas.terms import Terms, price_form, read_demographics
from jaxbertrand.market.conduct import Conduct
from jaxbertrand.panels.model import RC_TYPES, Agents, DemandModel
from jaxbertrand.specification import reserved
from jaxbertrand.specification.gmm_terms import GmmTerms
from jaxbertrand.specification.integration import agents_of_rule, is_rule
from jaxbertrand.support import inputs
from jaxbertrand.support.entries import finder
from jaxbertrand.tables import reading
from jaxbertrand.tables.frames import Table
from jaxbertrand.tables.layout import Groups, Layout
from jaxbertrand.tables.markets import fill_in_markets
from jaxbertrand.tables.shares import read_shares


class DemandTerms(NamedTuple):
    """The arguments of `Specification` that describe demand, as the user gave them."""

    linear: str | Sequence[str]
    random: str | Sequence[str]
    demographics: str | Sequence[str]
    lognormal: Sequence[str]
    nodes: Sequence[str | None] | Mapping[str, str] | None
    rc_types: Sequence[str] | Mapping[str, str] | None
    epsilon_scale: float
    spending: bool


@dataclasses.dataclass(frozen=True, eq=False)
class FirstReading:
    """What the tables of a `Specification` said, before any column was replaced.

    Traced columns are pending in `products`. Only labels and the form of price were taken from
    their stand-ins.

    Attributes:
        agents: their table, and its rows by market.
        variables: the names of the columns that any formula reads.
        demographics: the labels of the columns of Π.
        nodes: for each random term its column of nodes, if the user named them.
        ownership, conduct, price_groups: the baseline's, unless a call gives others.
    """

    products: Table
    agents: tuple[Table, Groups] | None
    demand: DemandModel
    gmm_terms: GmmTerms
    variables: set[str]
    demographics: list[str]
    nodes: list[str | None] | None
    ownership: Any
    conduct: Any
    price_groups: Any


def read_tables(
    products: Table,
    agents: Any,
    terms: DemandTerms,
    gmm_arguments: Mapping[str, Any],
    conduct: str | None,
    price_groups: Any,
) -> FirstReading:
    """`agents` is a table, a rule of integration or None. `gmm_arguments` go to `GmmTerms`."""
    agent_table = None
    if agents is not None and not is_rule(agents):
        agent_table = Table("agents", agents, products.renames)
    of_demand = [
        Formula.parse("linear", terms.linear, products),
        Formula.parse("random", terms.random, products),
    ]
    variables = {name for formula in of_demand for name in formula.variables}
    demographics = Formula.parse("demographics", terms.demographics, agent_table or products)
    variables.update(demographics.variables)
    gmm_terms = GmmTerms.parse(products, of_demand, **gmm_arguments)
    variables |= gmm_terms.variables
    reserved.check_columns(products, agent_table, variables)
    products, agent_table = fill_in_markets(products, agent_table, variables)

    absorbs = bool(gmm_terms.absorbed["demand"])
    linear_terms = Terms.parse("linear", terms.linear, products, intercept=not absorbs)
    random_terms = Terms.parse("random", terms.random, products)
    linear = linear_terms.read(products)
    random = random_terms.read(products)
    form = price_form(linear, random)
    if is_rule(agents):
        agent_table = agents_of_rule(agents, products, len(random.labels), demographics)
    if agent_table is None and (random.labels or not demographics.is_empty):
        raise ValueError("random and demographics need an agents table.")
    if not random.labels and not demographics.is_empty:
        raise ValueError("demographics act on the random terms, and random has none.")
    inputs.check_values(
        "epsilon_scale",
        terms.epsilon_scale,
        lambda s: np.isfinite(s) & (s > 0),
        "a positive number",
    )

    layout, by_market = reading.lay_out(products, agent_table)
    prices: Any = None
    if products.title("prices") not in products.pending:
        prices = observed_prices(products, form, terms.spending)
    warn_about_price_copies(products, (linear_terms, random_terms), layout.products.market)
    warn_about_dtypes("linear", terms.linear, products, absorbs)
    warn_about_dtypes("random", terms.random, products)
    absorbs_supply = bool(gmm_terms.absorbed["supply"])
    warn_about_dtypes("supply", gmm_arguments["supply"], products, absorbs_supply)

    nodes = None
    if terms.nodes is not None:
        nodes = _by_term("nodes", terms.nodes, random.labels, products, default=None)
    demographic_labels: list[str] = []
    if agent_table is None:
        consumers = _one_consumer(len(layout.market_ids), form)
    else:
        demographic_labels, values = read_demographics(
            terms.demographics, agent_table, by_market, layout.products
        )
        warn_about_dtypes("demographics", terms.demographics, agent_table)
        income = None
        if form is LogIncomePrice:
            income = by_market.to_slots(agent_table.positive("income", "as the income form needs"))
        consumers = Agents(
            weights=reading.read_weights(agent_table, by_market, layout, variables),
            nodes=by_market.to_slots(reading.read_nodes(agent_table, nodes, len(random.labels))),
            demographics=values,
            income=income,
            availability=reading.read_availability(agent_table, by_market, layout),
        )

    shares = None
    with contextlib.suppress(ValueError):  # They are needed only to recover mean utilities.
        shares = observed_shares(products, layout, consumers.weights, variables, terms.spending)
    ownership = reading.read_ownership(products, layout)
    conduct = conduct and Conduct.parse(conduct)
    demand = DemandModel(
        layout=layout,
        firms=reading.read_firms(products),
        prices=prices,
        shares=shares,
        linear=linear,
        random=random,
        agents=consumers,
        rc_types=_rc_types(terms, random.labels, products),
        epsilon_scale=float(terms.epsilon_scale),
        nests=products.labels("nesting_ids") if products.has("nesting_ids") else None,
        terms=(linear_terms, random_terms),
        renamed=products.renames,
        subnests=reading.read_subnests(products),
        spending=terms.spending,
        price_groups=reading.read_price_groups(products),
    )
    return FirstReading(
        products=products,
        agents=None if agent_table is None else (agent_table, by_market),
        demand=demand,
        gmm_terms=dataclasses.replace(gmm_terms, table=products),
        variables=variables,
        demographics=demographic_labels,
        nodes=nodes,
        ownership=ownership,
        conduct=conduct,
        price_groups=price_groups,
    )


def observed_prices(products: Table, form: Any, spending: bool) -> Float[Any, " N"]:
    """They may be traced."""
    if (form is LogPrice or spending) and products.title("prices") not in products.pending:
        return products.positive("prices", "as a log or a share of spending needs")
    return products.array("prices")


def observed_shares(
    products: Table,
    layout: Layout,
    weights: Float[Any, "T S"],
    variables: Collection[str],
    spending: bool,
    sizes: Float[np.ndarray, " T"] | None = None,
) -> Float[Any, " N"]:
    """They may be traced, or follow from quantities and the markets' `sizes`."""
    if products.title("shares") in map(products.title, variables):
        raise ValueError(
            f"A term involves {products.title('shares')!r}, and utility may not depend on shares. "
            "If that column is something else, add a column 'shares'."
        )
    if products.title("shares") in products.pending:
        return products.array("shares")
    return read_shares(products, layout, weights, sizes, spending)


def _one_consumer(markets: int, form: Any) -> Agents:
    """The agents of plain logit."""
    if form is LogIncomePrice:
        raise ValueError("The income form needs an agents table with a column 'income'.")
    return Agents(
        weights=np.ones((markets, 1)),
        nodes=np.zeros((markets, 1, 0)),
        demographics=np.zeros((markets, 1, 0, 1)),
    )


def _by_term(name: str, given: Any, labels: Sequence[str], table: Table, default: Any) -> list[Any]:
    """A value for each random term, from a list of them all or a mapping from some."""
    if isinstance(given, Mapping):
        find = finder(name, labels, lambda label: normal_label(label, table))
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


def _rc_types(terms: DemandTerms, labels: Sequence[str], table: Table) -> tuple[str, ...]:
    lognormal = [terms.lognormal] if isinstance(terms.lognormal, str) else list(terms.lognormal)
    if terms.rc_types is None:
        types = _by_term("lognormal", dict.fromkeys(lognormal, "log"), labels, table, "linear")
    elif lognormal:
        raise ValueError("Give lognormal or rc_types, not both.")
    else:
        types = _by_term("rc_types", terms.rc_types, labels, table, "linear")
    if faults := sorted(set(types) - set(RC_TYPES), key=str):
        raise ValueError(f"rc_types has {faults[0]!r}; expected one of {RC_TYPES}.")
    return tuple(types)
