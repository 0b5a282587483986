"""Turn PyBLP's results into a panel, and check that it reproduces them."""

import ast
import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxbertrand.demand.nests import parse_rho
from jaxbertrand.examples.datasets import quiet_pyblp
from jaxbertrand.formulas.formula import Formula
from jaxbertrand.formulas.terms import Design, Terms, split_by_price
from jaxbertrand.market.market import Market
from jaxbertrand.measures.cost_recovery import local_choices
from jaxbertrand.panels.assembly import assemble
from jaxbertrand.panels.batches import Batches
from jaxbertrand.panels.contents import Record
from jaxbertrand.panels.estimated_columns import AbsorbedEffect, EstimatedColumns
from jaxbertrand.panels.model import Agents, DemandModel, Parameters
from jaxbertrand.panels.panel import Panel
from jaxbertrand.support import inputs
from jaxbertrand.support.copies import with_fields
from jaxbertrand.support.labels import factorize, label_array
from jaxbertrand.tables.layout import Groups, Layout

_DUMMY = re.compile(r"(\w+)\[(?:np\.\w+\()?(.*?)\)?\]")
"""PyBLP's label for the dummy of a category, such as brand['a'] or brand[np.int64(1)]."""


def from_pyblp(
    results: Any,
    *,
    tax_rate: ArrayLike | None = None,
    unit_tax: ArrayLike | None = None,
    ownership: Any = None,
    size: Any = None,
    conduct: str | None = None,
    price_groups: Any = None,
) -> Panel:
    """A panel from PyBLP's `ProblemResults` or `SimulationResults`, with costs implied by prices.

    Price may enter linearly or as a log, with any interactions and any distribution of its
    coefficient. Any other price term is refused by name. Shares and own-price elasticities are
    checked against PyBLP's.

    Args:
        tax_rate, unit_tax, ownership, size: the baseline's own, as in `Panel.replace`. They are in
            force when costs are recovered. `ownership` replaces any in the product data.
        conduct, price_groups: likewise.

    Examples:
        >>> panel = jb.from_pyblp(problem.solve(sigma, pi))  # doctest: +SKIP
    """
    economy = _economy(results)
    model = _model(results, economy)
    estimates = results if hasattr(results, "beta") else economy
    parameters = read_parameters(
        results, model, estimates.beta, estimates.sigma, estimates.pi, estimates.rho
    )
    if ownership is None and economy.products.ownership.size:
        ownership = economy.products.ownership
    policies = {
        "conduct": conduct,
        "price_groups": price_groups,
        "ownership": ownership,
        "unit_tax": unit_tax,
        "tax_rate": tax_rate,
        "size": size,
    }
    delta = inputs.numbers("results", results.delta.ravel())
    check = functools.partial(_check_against, results, model)
    columns = _estimated_columns(results, economy)
    with inputs.collect_warnings() as notes:
        panel = assemble(model, parameters, policies, delta=delta, check=check, columns=columns)
    return with_fields(panel, record=Record(tuple(notes)))


def _economy(results: Any) -> Any:
    economy = getattr(results, "problem", None) or getattr(results, "simulation", None)
    if type(results).__name__ not in ("ProblemResults", "SimulationResults") or economy is None:
        raise TypeError(
            "results must be PyBLP's ProblemResults or SimulationResults, as from problem.solve(), "
            f"got {type(results).__name__}."
        )
    if not economy.products.firm_ids.size:
        raise ValueError(
            "The PyBLP product data have no firm_ids; expected a firm label for each row."
        )
    return economy


def _model(results: Any, economy: Any) -> DemandModel:
    products = economy.products
    people = economy.agents
    data = getattr(results, "product_data", products)
    prices, shares = (np.asarray(data[name], float).ravel() for name in ("prices", "shares"))
    market_ids, market = factorize("market_ids", products.market_ids.ravel())
    groups = Groups.of(market)
    by_market = Groups.of(factorize("market_ids", people.market_ids.ravel())[1])
    product_ids = products.product_ids[:, 0] if products.product_ids.size else None
    traits = np.nan_to_num(people.demographics)
    availability = None
    if people.availability.size:
        availability = np.nan_to_num(people.availability[:, : groups.rows.shape[1]], nan=1)
    agents = Agents(
        weights=by_market.weights_to_slots(people.weights.ravel()),
        nodes=by_market.to_slots(people.nodes),
        demographics=by_market.to_slots(traits if traits.ndim == 3 else traits[..., None]),
        availability=None if availability is None else by_market.to_slots(availability),
    )
    linear = _design(products, data, "X1", prices)
    random = _design(products, data, "X2", prices)
    formulations = economy.product_formulations
    return DemandModel(
        layout=Layout(groups, by_market.counts, market_ids, product_ids),
        firms=label_array(products.firm_ids.ravel().tolist()),
        prices=prices,
        shares=shares,
        linear=linear,
        random=random,
        agents=agents,
        rc_types=tuple(economy.rc_types),
        epsilon_scale=economy.epsilon_scale,
        nests=factorize("nesting_ids", products.nesting_ids.ravel()) if economy.H else None,
        terms=(
            _terms("linear", linear, formulations[0]),
            _terms("random", random, formulations[1]),
        ),
        renamed={},
    )


def _formulas(products: Any, matrix: str) -> Sequence[Any]:
    """Those of the columns of X1, X2 or X3."""
    # PyBLP keeps them in the title of the record field, which it does not document.
    _, _, *title = products.dtype.fields[matrix]
    terms = title[0] if title else None
    if (
        terms is None
        or len(terms) != products[matrix].shape[1]
        or not all(hasattr(term, "evaluate") for term in terms)
    ):
        raise ValueError(
            "This version of PyBLP stores its formulas in an unknown way. Use from_tables."
        )
    return terms


def _estimated_columns(results: Any, economy: Any) -> EstimatedColumns | None:
    """The labels of demand's absorbed effects, and the columns of any cost function."""
    products = economy.products
    if not economy.ED and not economy.K3:
        return None
    effects = []
    absorbed = economy.product_formulations[0]._absorbed_terms
    for term, ids in zip(absorbed, products.demand_ids.T, strict=True):
        names = [re.sub(r"^C\((\w+).*\)$", r"\1", factor.name()) for factor in term.factors]
        # The ID of an interaction is a tuple.
        cells = zip(*ids, strict=True) if len(names) > 1 else [ids.tolist()]
        columns = dict(zip(names, map(label_array, cells), strict=True))
        effects.append(AbsorbedEffect(columns, factorize("demand_ids", ids)[1]))

    data = getattr(results, "product_data", products)
    in_costs = {name for term in _formulas(products, "X3") for name in term.names} - {"shares"}
    of_costs = {name: _column(name, products, data) for name in sorted(in_costs)}
    return EstimatedColumns(effects, of_costs)


def _column(name: str, products: Any, data: Any) -> np.ndarray:
    """A variable of the formulas. Of a category, PyBLP keeps only the dummies that they use, so
    the rows of any base category are blank."""
    for table in (data, products):
        if name in table.dtype.names:
            return np.ravel(table[name])
    labels = np.full(len(products), "", object)
    for field in products.dtype.names:
        if (dummy := _DUMMY.fullmatch(field)) and dummy[1] == name:
            labels[np.ravel(products[field]) != 0] = _unquoted(dummy[2])
    return labels


def _unquoted(label: str) -> Any:
    """A category, from the text in the label of its dummy."""
    try:
        return ast.literal_eval(re.sub(r"^np\.(True|False)_$", r"\1", label))
    except (ValueError, SyntaxError):
        return label


def _design(products: Any, data: Any, matrix: str, prices: np.ndarray) -> Design:
    """The columns of a formulation before any fixed effects were absorbed."""
    terms = _formulas(products, matrix)
    if faults := [term for term in terms if "shares" in term.names]:
        term = faults[0]
        raise ValueError(f"Cannot represent the term '{term}': utility may not depend on shares.")
    # A simulation may have replaced a characteristic as well as prices.
    replaced = {
        name: data[name]
        for term in terms
        for name in term.names & set(data.dtype.names)
        if data[name].dtype.kind == "f"
    }

    def at(trial: np.ndarray, chosen: Any) -> Float[np.ndarray, "N K"]:
        columns = np.zeros((prices.size, len(chosen)))
        with np.errstate(all="ignore"):
            for k, term in enumerate(chosen):
                columns[:, k] = np.ravel(
                    term.evaluate(products, replaced | {"prices": trial[:, None]})
                )
        return columns

    moves = np.array(["prices" in term.names for term in terms], bool)
    moving = [term for term in terms if "prices" in term.names]
    part = split_by_price(list(map(str, moving)), lambda trial: at(trial, moving), prices)
    constant = at(prices, terms) if matrix == "X1" else np.array(products[matrix], float)
    loading = np.zeros_like(constant)
    constant[:, moves] = part.constant
    loading[:, moves] = part.loading
    names = {name for term in terms for name in term.names} & set(products.dtype.names)
    columns = {name: np.ravel(replaced.get(name, products[name])) for name in names}
    return Design(
        list(map(str, terms)), constant, loading, part.forms, columns | {"prices": prices}
    )


def _terms(name: str, design: Design, formulation: Any) -> Terms:
    """PyBLP's labels as a formula, by which an edited product table can be read."""
    terms = [_DUMMY.sub(r"(\1 == \2)", label) for label in design.labels]
    text = " + ".join(["0", *(t if t == "1" else f"I(1.0 * {t})" for t in terms)])
    # In an interaction of two categories, a label gives the level of only one of them.
    unclear = re.search(r"C\(\w+\)[^+]*[:*/][^+]*C\(", getattr(formulation, "_formula", ""))
    return Terms(Formula(name, text), readable=not unclear)


def read_parameters(
    results: Any, model: DemandModel, beta: Any, sigma: Any, pi: Any, rho: Any
) -> Parameters:
    """Blocks of parameters in PyBLP's shapes, as the model takes them."""
    terms = len(model.random.labels)
    columns = model.agents.nodes.shape[-1]
    xp = inputs.array_module(beta)
    dtype = inputs.float_dtype()
    if columns != terms:
        # With too few columns of nodes, they go to the terms that *started* with a variance.
        started = results._parameters.nonzero_sigma_index
        sigma = xp.pad(sigma[:, started], ((0, 0), (0, columns - started.sum())))
    return Parameters(
        xp.nan_to_num(beta).ravel().astype(dtype),
        sigma.astype(dtype),
        pi.reshape(terms, model.agents.demographics.shape[2]).astype(dtype),
        None if model.nests is None else parse_rho(rho, model.nests[0], dtype),
    )


def _check_against(results: Any, model: DemandModel, batches: Batches) -> None:
    with quiet_pyblp():
        shares = results.compute_shares().ravel()
        elasticities = results.extract_diagonals(results.compute_elasticities()).ravel()
    # PyBLP divides its derivatives by observed shares, whether or not its inversion reached them.
    elasticities = elasticities * model.shares / shares
    dtype = batches.widest.demand.dtype
    parts = batches.each(_shares_and_own_derivatives, model.prices.astype(dtype))
    our_shares, our_derivatives = map(batches.partition.to_rows, zip(*parts, strict=True))
    our_elasticities = our_derivatives * model.prices / our_shares
    rtol = 1e-8 if dtype.itemsize > 4 else 1e-3
    for name, ours, theirs in (
        ("share", our_shares, shares),
        ("own-price elasticity", our_elasticities, elasticities),
    ):
        if (faults := np.flatnonzero(~np.isclose(ours, theirs, rtol, 0))).size:
            row = faults[0]
            raise ValueError(
                f"The imported demand does not reproduce PyBLP's: the {name} in row {row} is "
                f"{ours[row]:.8g} here and {theirs[row]:.8g} there."
            )


def _shares_and_own_derivatives(
    markets: Market, prices: Float[np.ndarray, "T J"]
) -> tuple[Float[np.ndarray, "T J"], Float[np.ndarray, "T J"]]:
    """At the observed prices, in NumPy, so that nothing compiles."""
    shares = np.zeros(prices.shape)
    derivatives = np.zeros(prices.shape)
    for t, (block, _, choices) in enumerate(
        local_choices(markets.demand, prices, markets.available)
    ):
        chosen = choices.probabilities
        staying = chosen
        if (nest := choices.within_nest) is not None:
            staying = nest.leaving * chosen + nest.levels[0].weight * nest.levels[0].conditional
        weighted = np.broadcast_to(choices.slope * block.weights, chosen.shape)
        shares[t] = chosen @ block.weights
        derivatives[t] = np.einsum("js,js,js->j", chosen, 1 - staying, weighted)
    return shares, derivatives
