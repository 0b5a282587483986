"""The BLP, Nevo and Petrin data, against PyBLP."""

import jax
import numpy as np
import pandas as pd
import pyblp
import pytest

import jaxbertrand as jb
from jaxbertrand.examples import datasets
from tests.helpers import close, quietly, real, warns


@pytest.mark.parametrize("name", datasets.NAMES)
def test_merger_prices_match_pyblp_in_few_evaluations(name):
    results, panel, firms = real(name)
    costs = results.compute_costs()
    close(panel.costs, costs.ravel(), 1e-7)
    expected = results.compute_prices(firm_ids=firms, costs=costs).ravel()
    merged = panel.replace(firms=firms)
    solution = merged.solve()
    assert solution.converged.shape == panel.market_ids.shape and solution.converged.all()
    close(solution.prices, expected, 1e-6)
    from_costs = merged.solve(merged.costs)
    assert max(solution.evaluations.mean(), from_costs.evaluations.mean()) <= 20
    close(from_costs.prices, merged.solve(merged.costs, solver=jb.ZetaFPI()).prices, 1e-6)


def test_far_starts_reach_local_equilibria():
    _, panel, firms = real("nevo")
    merged = panel.replace(firms=firms)
    close(merged.solve(30 * panel.prices).prices, merged.solve().prices)
    _, panel, firms = real("blp")
    merged, rng = panel.replace(firms=firms), np.random.default_rng(0)
    for spread in (1, 3):
        solution = merged.solve(panel.prices * np.exp(rng.uniform(-spread, spread, len(firms))))
        assert solution.converged.all()
        hessians = np.asarray(merged.measure(jb.closed_forms.firm_hessians, solution.prices))
        for rows in map(panel.rows, panel.market_ids):
            assert np.linalg.eigvalsh(hessians[rows, : len(rows)]).max() < 0


def test_verify_finds_the_deviations_after_the_blp_merger():
    _, panel, firms = real("blp")
    merged = panel.replace(firms=firms)
    prices = merged.solve().prices
    verdict = merged.measure(jb.verify, prices)
    assert verdict.locally_optimal.all() and verdict.deviation_found.sum() >= 9
    for t in np.flatnonzero(verdict.deviation_found):
        market, rows = merged.market(panel.market_ids[t]), panel.rows(panel.market_ids[t])
        firm = int(verdict.deviation_gain[t].argmax())
        own = np.asarray(market.firms) == market.firm_labels[firm]

        def profit(p, market=market, own=own):
            odds = np.exp(market.demand.utility - np.outer(market.demand.price.alpha, p))
            shares = np.asarray(market.demand.weights) @ (
                odds / (1 + odds.sum(axis=1, keepdims=True))
            )
            return (shares * (p - np.asarray(market.costs)))[own].sum()

        old, new = (
            np.asarray(prices)[rows],
            np.asarray(verdict.deviation_prices)[t, firm, : len(rows)],
        )
        assert np.array_equal(new[~own], old[~own])
        close(verdict.deviation_gain[t, firm], profit(new) - profit(old), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nevo", "blp"])
def test_measures_match_pyblp(name):
    results, panel, _ = real(name)
    by_row = {
        jb.elasticities: results.compute_elasticities(),
        jb.diversion_ratios: results.compute_diversion_ratios(),
        jb.markups: results.compute_markups().ravel(),
        jb.profits: results.compute_profits().ravel(),
        jb.hhi: results.compute_hhi().ravel(),
        jb.consumer_surplus: results.compute_consumer_surpluses().ravel(),
    }
    for function, expected in by_row.items():
        close(panel.measure(function), np.nan_to_num(expected), 1e-6)
    first = panel.market_ids[0]
    market, prices = panel.market(first), panel.prices[panel.rows(first)]
    close(jb.passthrough(market, prices), results.compute_passthrough(market_id=first), 1e-6, 1e-10)
    expected = results.compute_consumer_surpluses(market_id=first, keep_all=True).ravel()
    close(jb.consumer_surplus(market, prices, by_consumer=True), expected, 1e-6, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nevo", "blp"])
def test_partial_ownership_matches_pyblp(name):
    results, panel, _ = real(name)
    buyer, target, _ = datasets.largest_merger(panel.firms, results.problem.products.shares.ravel())
    stakes = {(buyer, target): 0.3, (target, buyer): 0.05}
    matrix = pyblp.build_ownership(
        datasets.read_tables(name)[0], lambda f, g: stakes.get((f, g), f == g)
    )
    expected = results.compute_prices(ownership=matrix, costs=results.compute_costs()).ravel()
    for ownership in (matrix, stakes):
        close(panel.replace(ownership=ownership).solve().prices, expected, 1e-6)


def test_tables_reproduce_pyblps_mean_utilities_and_costs():
    results, panel, _ = real("blp")
    products, agents = map(pd.DataFrame, datasets.read_tables("blp"))
    order = np.random.default_rng(0).permutation(len(products))
    terms = ["hpwt", "air", "mpd", "space"]
    model = jb.Specification(
        products.iloc[order],
        agents.sample(frac=1, random_state=0),
        random=["1", "prices", *terms],
        demographics=["1/income"],
    )
    close(
        model.mean_utilities(results.sigma, results.pi).mean_utilities,
        results.delta.ravel()[order],
        1e-9,
        1e-9,
    )
    close(model.panel(sigma=results.sigma, pi=results.pi).costs, panel.costs[order], 1e-7)


def test_negative_implied_costs_are_counted():
    with warns("4 of 2256 implied costs are negative"):
        jb.from_pyblp(real("nevo")[0])


@pytest.mark.parametrize("name", datasets.NAMES)
def test_float32_reaches_its_tolerance(name):
    _, panel, firms = real(name)
    merged = panel.replace(firms=firms)
    single = jax.tree.map(
        lambda a: a.astype("float32") if a.dtype == "float64" else a, merged
    ).solve()
    assert single.converged.all() and single.prices.dtype == np.float32
    close(single.prices, merged.solve().prices, 2e-3)


def nevo_results(
    linear="0 + prices",
    random="1 + prices",
    sigma=(0.5, 2.0),
    beta=-30,
    rho=None,
    supply=None,
    edit=None,
    **options,
):
    """PyBLP's results for another specification, on six of Nevo's markets in shuffled order."""
    products, agents = map(pd.DataFrame, datasets.read_tables("nevo"))
    products = products[products.market_ids.isin(products.market_ids.unique()[:6])].sample(
        frac=1, random_state=0
    )
    agents = agents[agents.market_ids.isin(products.market_ids)]
    if rho is not None:
        products = products.assign(nesting_ids=products.mushy)
    if edit:
        products, agents = edit(products, agents)
    pyblp.options.verbose = False
    formulations = [pyblp.Formulation(f) if f else None for f in (linear, random, supply)]
    problem = pyblp.Problem(
        formulations, products, agent_data=agents if random else None, **options
    )
    fixed = {"beta": np.broadcast_to(beta, problem.K1)} | ({"gamma": [0.05, 0.3]} if supply else {})
    sigma = np.diag(sigma) if random else None
    return problem.solve(
        sigma, rho=rho, **fixed, method="1s", optimization=pyblp.Optimization("return")
    ), products


def with_availability(products, agents):
    reach = np.random.default_rng(0).choice([0, 0.5, 1], (len(agents), 24), p=[0.1, 0.2, 0.7])
    return products, agents.assign(**{f"availability{j}": reach[:, j] for j in range(24)})


SPECIFICATIONS = {
    "plain logit": {"random": None},
    "lognormal": {
        "linear": "0 + sugar",
        "beta": 0.1,
        "random": "1 + I(-30 * prices)",
        "sigma": (0.5, 0.2),
        "rc_types": ["linear", "log"],
    },
    "log price": {
        "linear": "0 + log(prices)",
        "random": "1 + log(prices)",
        "sigma": (0.5, 0.3),
        "beta": -4,
    },
    "interaction": {
        "linear": "0 + prices + prices:sugar",
        "beta": [-30, -0.3],
        "epsilon_scale": 0.8,
        "edit": with_availability,
    },
    "nested": {"rho": np.array([0.3, 0.6])},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SPECIFICATIONS)
def test_other_specifications_match_pyblp(name):
    results, products = nevo_results(**SPECIFICATIONS[name])
    firms = products.firm_ids.replace(2, 1).to_numpy()
    with quietly():
        panel = jb.from_pyblp(results)
    expected = results.compute_prices(firm_ids=firms, costs=results.compute_costs())
    close(panel.replace(firms=firms).solve().prices, expected.ravel(), 1e-6)
    if name == "nested":
        close(panel.measure(jb.elasticities), results.compute_elasticities(), 1e-6)
        agents = pd.DataFrame(datasets.read_tables("nevo")[1])
        model = jb.Specification(products, agents, linear=["prices"], random=["1", "prices"])
        close(
            model.mean_utilities(results.sigma, rho=results.rho).mean_utilities,
            results.delta.ravel(),
        )


def test_quantity_dependent_costs_match_pyblp():
    def with_supply(products, agents):
        return products.assign(
            supply_instruments0=products.sugar, supply_instruments1=products.mushy
        ), agents

    # PyBLP's default iteration oscillates in one of these markets, so it gets its Newton method.
    newton = pyblp.Iteration("hybr", {"xtol": 1e-12}, compute_jacobian=True)
    results, products = nevo_results(supply="1 + shares", edit=with_supply)
    firms = products.firm_ids.replace(2, 1).to_numpy()
    expected = results.compute_prices(
        firm_ids=firms, costs=results.compute_costs(), constant_costs=False, iteration=newton
    )
    with quietly():
        panel = jb.from_pyblp(results)
    curve = jb.LinearCosts(results.gamma[1, 0], at=products.shares.to_numpy())
    close(panel.replace(firms=firms, cost_curve=curve).solve().prices, expected.ravel(), 1e-6)


def test_what_cannot_be_represented_is_refused_by_name():
    with pytest.raises(ValueError, match=r"the term 'prices \*\* 2'|the term 'prices\*\*2'"):
        jb.from_pyblp(nevo_results("0 + prices + I(prices ** 2)")[0])
    with pytest.raises(ValueError, match=r"'log\(prices\)', 'prices' together"):
        jb.from_pyblp(nevo_results("0 + log(prices)", beta=-4)[0])
    with pytest.raises(TypeError, match="ProblemResults"):
        jb.from_pyblp(real("nevo")[0].problem)


def test_an_import_that_differs_from_pyblp_is_refused(monkeypatch):
    results = nevo_results()[0]
    monkeypatch.setattr(results, "sigma", 2 * results.sigma)
    with pytest.raises(ValueError, match="does not reproduce PyBLP's: the share in row"):
        jb.from_pyblp(results)
