"""Turn PyBLP's results into a panel, and check that it reproduces them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import expit

from jaxbertrand.demand.blocks import map_draws
from jaxbertrand.demand.choice import choose, make_offer
from jaxbertrand.demand.mixed_logit import MixedLogit
from jaxbertrand.demand.nests import parse_rho
from jaxbertrand.demand.price import LinearPrice, LogPrice
from jaxbertrand.game.calling import measure
from jaxbertrand.game.market import Market
from jaxbertrand.game.quantities import shares
from jaxbertrand.support import inputs
from jaxbertrand.support.labels import factorize
from jaxbertrand.tables.assembly import assemble, batch_demand, with_implied_costs
from jaxbertrand.tables.datasets import quiet_pyblp
from jaxbertrand.tables.layout import Groups, Layout
from jaxbertrand.tables.panel import Panel

_FORMS: dict[Any, Any] = {LinearPrice: lambda p: p, LogPrice: np.log}


class _Columns(NamedTuple):
    """A design matrix as `constant + loading * f(price)`, and the form f of each price term."""

    constant: Float[np.ndarray, "N K"]
    loading: Float[np.ndarray, "N K"]
    forms: dict[str, Any]


def from_pyblp(results: Any) -> Panel:
    """A panel from PyBLP's `ProblemResults` or `SimulationResults`, with costs implied by prices.

    Price may enter linearly or as a log, with any interactions and any distribution of its
    coefficient. Any other price term is refused by name. Shares and own-price elasticities are
    checked against PyBLP's.
    """
    economy = getattr(results, "problem", None) or getattr(results, "simulation", None)
    if type(results).__name__ not in ("ProblemResults", "SimulationResults") or economy is None:
        raise TypeError(
            "results must be PyBLP's ProblemResults or SimulationResults, as from problem.solve(), "
            f"got {type(results).__name__}."
        )
    products = economy.products
    if not products.firm_ids.size:
        raise ValueError(
            "The PyBLP product data have no firm_ids; expected a firm label for each row."
        )
    prices = np.asarray(getattr(results, "product_data", products).prices, float).ravel()
    market_ids, market = factorize("market_ids", products.market_ids.ravel())
    agents = Groups.of(factorize("market_ids", economy.agents.market_ids.ravel())[1])
    product_ids = products.product_ids[:, 0] if products.product_ids.size else None
    layout = Layout(Groups.of(market), agents.counts, market_ids, product_ids)

    demand = _demand(results, economy, layout.products, agents, prices)
    panel = assemble(layout, demand, products.firm_ids.ravel().tolist(), prices)
    if products.ownership.size:
        panel = panel.replace(ownership=products.ownership)
    _check_against(results, panel)
    return with_implied_costs(panel)


def _demand(
    results: Any, economy: Any, groups: Groups, agents: Groups, prices: np.ndarray
) -> MixedLogit:
    parameters = results if hasattr(results, "beta") else economy
    linear, random = (_split_columns(economy.products, name, prices) for name in ("X1", "X2"))
    forms = linear.forms | random.forms
    if not forms:
        raise ValueError(
            "No term of the PyBLP formulations involves prices, so no firm has a best price."
        )
    if len(set(forms.values())) > 1:
        raise ValueError(
            f"Cannot represent the terms {', '.join(map(repr, forms))} together: price must enter "
            "either linearly or as a log. Write an AbstractPriceUtility for other forms."
        )
    form = next(iter(forms.values()))
    mean_loading = linear.loading @ np.nan_to_num(parameters.beta).ravel()
    mean = results.delta.ravel() - mean_loading * _FORMS[form](prices)
    tastes = _random_coefficients(parameters, economy, agents)

    def by_draw(mean: np.ndarray, columns: np.ndarray) -> Float[np.ndarray, "T S J"]:
        deviations = np.einsum("tskj,tjk->tsj", tastes, groups.to_slots(columns), optimize=True)
        return (groups.to_slots(mean)[:, None] + deviations) / economy.epsilon_scale

    utility, alpha = by_draw(mean, random.constant), -by_draw(mean_loading, random.loading)
    if np.all(alpha == alpha[..., :1]):
        alpha = alpha[..., 0]
    nests = rho = None
    kept: Any = 1
    if economy.H:
        names, codes = factorize("nesting_ids", economy.products.nesting_ids.ravel())
        nests, rho = groups.to_slots(codes), parse_rho(parameters.rho, names, inputs.float_dtype())
        kept = 1 - np.asarray(rho)[nests][:, None]
    if economy.agents.availability.size:
        reach = np.nan_to_num(agents.to_slots(economy.agents.availability), nan=1)
        with np.errstate(divide="ignore"):
            # PyBLP multiplies by availability after it divides utility by 1 − ρ.
            utility = utility + kept * np.log(reach[..., : utility.shape[-1]])
    weights = agents.weights_to_slots(economy.agents.weights.ravel())
    utility, alpha, weights = (inputs.numbers("results", a) for a in (utility, alpha, weights))
    return batch_demand(utility, form, (alpha,), weights, nests, rho)


def _split_columns(products: Any, matrix: str, prices: np.ndarray) -> _Columns:
    """Find how each column depends on price, by evaluating its formula at trial prices."""
    # PyBLP keeps the formulas in the title of the record field, which it does not document.
    terms = (products.dtype.fields[matrix][2:] or [None])[0]
    constant = np.array(products[matrix], float)
    if (
        terms is None
        or len(terms) != constant.shape[1]
        or not all(hasattr(t, "evaluate") for t in terms)
    ):
        raise ValueError(
            "This version of PyBLP stores its formulas in an unknown way. Use from_tables."
        )
    loading, forms = np.zeros_like(constant), {}
    for k, term in enumerate(terms):
        if "shares" in term.names:
            raise ValueError(
                f"Cannot represent the term '{term}': utility may not depend on shares."
            )
        if "prices" not in term.names:
            continue

        def at(trial: Any, term: Any = term) -> np.ndarray:
            with np.errstate(all="ignore"):
                values = term.evaluate(
                    products, {"prices": np.broadcast_to(trial, prices.shape)[:, None]}
                )
            return np.broadcast_to(np.ravel(values), prices.shape).astype(float)

        trials = np.abs(prices).mean() * np.array([0.01, 0.3, 7, 100])
        for form, f in _FORMS.items():
            slope = (at(2.0) - at(1.0)) / (f(2.0) - f(1.0))
            level = at(1.0) - slope * f(1.0)
            if all(
                np.allclose(at(p), level + slope * f(p), 1e-9, 1e-12 * np.abs(at(p)).max())
                for p in trials
            ):
                constant[:, k], loading[:, k], forms[str(term)] = level, slope, form
                break
        else:
            raise ValueError(
                f"Cannot represent the term '{term}': price must enter linearly or as a log. Write "
                "an AbstractPriceUtility for other forms."
            )
    return _Columns(constant, loading, forms)


def _random_coefficients(
    parameters: Any, economy: Any, agents: Groups
) -> Float[np.ndarray, "T S K #J"]:
    data, sigma = economy.agents, parameters.sigma
    # With fewer columns of nodes than terms, PyBLP gives them to the terms that have a variance.
    used = np.ones(economy.K2, bool) if data.nodes.shape[1] == economy.K2 else sigma.any(axis=0)
    tastes = (data.nodes[:, : used.sum()] @ sigma[:, used].T)[..., None]
    if economy.D:
        demographics = np.nan_to_num(data.demographics).reshape(len(data), economy.D, -1)
        tastes = tastes + parameters.pi @ demographics
    for k, kind in enumerate(economy.rc_types):
        tastes[:, k] = {"linear": np.asarray, "log": np.exp, "logit": expit}[kind](tastes[:, k])
    return agents.to_slots(tastes)


@measure
def _own_elasticities(market: Market, prices: Float[Array, " J"]) -> Float[Array, " J"]:
    offer = make_offer(market.demand, prices, market.available)

    def responses(block: MixedLogit) -> Float[Array, "S J"]:
        choices = choose(block, offer)
        stay = choices.probabilities
        if (nest := choices.within_nest) is not None:
            stay = (1 - nest.rho) * stay + nest.rho * nest.conditional
        return (block.weights * choices.probabilities * choices.slope * (1 - stay)).T

    slopes = map_draws(responses, market.demand).sum(axis=0)
    return jnp.where(market.available, prices * slopes / shares(market, prices), 0)


def _check_against(results: Any, panel: Panel) -> None:
    with quiet_pyblp():
        theirs = {
            "share": results.compute_shares().ravel(),
            "own-price elasticity": results.extract_diagonals(
                results.compute_elasticities()
            ).ravel(),
        }
    observed = getattr(results, "product_data", None)
    observed = (results.problem.products if observed is None else observed).shares.ravel()
    # PyBLP divides its price slopes by observed shares, whether or not its inversion reached them.
    theirs["own-price elasticity"] *= observed / theirs["share"]
    rtol = 1e-8 if panel.prices.dtype.itemsize > 4 else 1e-3
    for (name, expected), function in zip(theirs.items(), (shares, _own_elasticities), strict=True):
        ours = np.asarray(panel.measure(function))
        for row in np.flatnonzero(~np.isclose(ours, expected, rtol, 0))[:1]:
            raise ValueError(
                f"The imported demand does not reproduce PyBLP's: the {name} in row {row} is "
                f"{ours[row]:.8g} here and {expected[row]:.8g} there."
            )
