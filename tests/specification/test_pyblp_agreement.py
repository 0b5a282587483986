"""Random specifications through PyBLP, `from_pyblp` and `from_tables`. The data are generated."""

import jax
import numpy as np
import pandas as pd
import pyblp
import pytest

import jaxbertrand as jb
from tests.helpers import close, quietly, real

pyblp.options.verbose = False
SIZES, DRAWS = (5, 4), 6
LINEAR = ["x", "C(kind)", "log(z)", "x:z", "x:C(kind)", "C(kind):C(wide)", "I(x ** 2)"]


def random_specification(seed):
    """Tables, formulas and options, with each of PyBLP's features in some of them."""
    rng, rows, people = np.random.default_rng(seed), sum(SIZES), DRAWS * len(SIZES)
    products = pd.DataFrame(
        {"market_ids": np.repeat(["m", "k"], SIZES), "firm_ids": np.arange(rows) % 3}
    )
    products = products.assign(
        x=rng.uniform(0, 1, rows),
        z=rng.uniform(1, 2, rows),
        kind=np.arange(rows) % 3,
        wide=np.arange(rows) % 2,
    )
    agents = pd.DataFrame(
        {"market_ids": np.tile(["m", "k"], DRAWS), "income": rng.uniform(1, 2, people)}
    )
    agents["weights"] = np.repeat(rng.dirichlet(np.full(DRAWS, 5)), 2)
    price = rng.choice(["prices", "log(prices)"])
    terms = [price, *rng.choice(LINEAR, 2, replace=False), *[f"{price}:z"] * rng.integers(2)]
    model = {
        "linear": rng.choice(["0 + ", ""]) + " + ".join(rng.permutation(terms)),
        "random": f"I(-{price}) + x",
        "demographics": "0 + I(1 / income)",
        "rc_types": ["linear", *rng.choice(["linear", "log", "logit"], 2)],
        "sigma": np.tril(rng.uniform(0.05, 0.3, (3, 3))) * (rng.random(3) < 0.7),
        "pi": rng.uniform(0, 0.3, (3, 2)),
    }
    columns = 3 if rng.random() < 0.5 else max(1, model["sigma"].any(axis=0).sum())
    agents[[f"nodes{k}" for k in range(columns)]] = rng.uniform(-1.5, 1.5, (people, columns))
    if rng.random() < 0.3:
        agents[[f"distance{j}" for j in range(5)]] = rng.uniform(0, 1, (people, 5))
    else:
        agents["distance"] = rng.uniform(0, 1, people)
    model["demographics"] += " + distance"
    if rng.random() < 0.3:
        agents[[f"availability{j}" for j in range(5)]] = rng.choice([0.4, 1], (people, 5))
    if rng.random() < 0.4:
        products["nesting_ids"], model["rho"] = products.wide, rng.uniform(0.1, 0.5, 2)
    elif rng.random() < 0.4:
        model["epsilon_scale"] = 0.7
    products = products.iloc[rng.permutation(rows)]
    if rng.random() < 0.3:
        stakes = pyblp.build_ownership(products, lambda f, g: 1 if f == g else 0.1 + 0.1 * f)
        products[[f"ownership{j}" for j in range(5)]] = stakes
    return products, agents, model, price, rng


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_random_specifications_agree_with_pyblp(seed):
    products, agents, model, price, rng = random_specification(seed)
    formulas = [pyblp.Formulation(model[name]) for name in ("linear", "random", "demographics")]
    data = products.assign(prices=rng.uniform(1, 2, len(products)))
    labels = list(map(str, formulas[0]._build_matrix(data)[1]))
    beta = np.array([-3.5 if label == price else rng.uniform(-0.3, 0.3) for label in labels])
    options = {
        k: model[k] for k in ("sigma", "pi", "rho", "rc_types", "epsilon_scale") if k in model
    }
    simulation = pyblp.Simulation(
        formulas[:2],
        data,
        beta,
        agent_formulation=formulas[2],
        agent_data=agents,
        xi=rng.normal(2, 0.3, len(data)),
        **options,
    )
    costs = rng.uniform(0.5, 1, len(data))
    results = simulation.replace_endogenous(costs, costs + 0.5)
    seen = products.assign(**{k: results.product_data[k].ravel() for k in ("prices", "shares")})
    firms = products.firm_ids.replace(1, 0).to_numpy()
    expected = results.compute_prices(firm_ids=firms, costs=costs).ravel()
    panels = [
        jb.from_pyblp(results),
        jb.from_tables(seen, agents, **model, beta=beta),
    ]
    if distinct := "C(kind):C(wide)" not in model["linear"]:  # PyBLP mislabels such columns.
        panels.append(jb.from_tables(seen, agents, **model, beta=pd.Series(beta, labels)[::-1]))
    for panel in panels:
        close(panel.measure(jb.shares, costs), results.compute_shares(costs).ravel())
        close(panel.costs, costs, 1e-7)
        close(panel.replace(firms=firms, ownership=None).solve().prices, expected, 1e-7)
    close(panels[1].xi, simulation.xi.ravel(), 1e-7)
    if distinct:
        edited = seen.assign(x=seen.x + 0.2)
        close(*(panel.replace(products=edited).solve().prices for panel in panels[:2]))


def cereal(sigma, columns=4, **options):
    products, agents = (
        pd.read_csv(path)
        for path in (pyblp.data.NEVO_PRODUCTS_LOCATION, pyblp.data.NEVO_AGENTS_LOCATION)
    )
    products = products[: 24 * 6]
    agents = agents[agents.market_ids.isin(products.market_ids)].drop(
        columns=[f"nodes{k}" for k in range(columns, 4)]
    )
    formulas = pyblp.Formulation("prices + sugar"), pyblp.Formulation("1 + prices + mushy")
    return pyblp.Problem(formulas, products, agent_data=agents).solve(
        np.diag(sigma), beta=[None, -30, None], method="1s", **options
    )


def test_nodes_go_by_the_starting_sigma():
    def to_zero(values, bounds, objective, callback):
        return np.r_[0.0, values[1:]], True

    results = cereal([0.5, 2, 0], 2, optimization=pyblp.Optimization(to_zero))
    assert results.sigma[0, 0] == 0
    with quietly():
        close(jb.from_pyblp(results).costs, results.compute_costs().ravel())


@pytest.mark.slow
def test_an_interval_from_pyblp_has_its_standard_errors():
    results = cereal([0.5, 2, 0], optimization=pyblp.Optimization("return"))

    def estimates(panel):
        parameters = panel.source.parameters
        return {
            "beta": parameters.beta,
            "sigma": parameters.sigma.diagonal()[:2],
            "cost": panel.costs[0],
        }

    def first_cost(change):
        sigma, beta = (
            results.sigma.diagonal() + [*change[:2], 0],
            results.beta.ravel() + [0, change[2], 0],
        )
        moved = results.problem.solve(
            np.diag(sigma), beta=beta, method="1s", optimization=pyblp.Optimization("return")
        )
        return moved.compute_costs()[0, 0]

    with quietly():
        interval = jb.interval_from_pyblp(estimates, results)
        sampled = jb.interval_from_pyblp(
            lambda p: estimates(p)["beta"], results, jax.random.key(0), draws=200
        )
    close(interval.standard_error["beta"], results.beta_se.ravel())
    close(interval.standard_error["sigma"], results.sigma_se.diagonal()[:2])
    close(sampled.standard_error, results.beta_se.ravel(), 0.2)
    slopes = np.array([(first_cost(h) - first_cost(-h)) / 2e-4 for h in 1e-4 * np.eye(3)])
    variance = slopes @ results.parameter_covariances[:3, :3] @ slopes / results.problem.N
    close(interval.standard_error["cost"], variance**0.5, 1e-5)


@pytest.mark.parametrize("name", ["blp", "petrin"])
def test_real_data_come_in_without_noise(name, recwarn):
    results = real(name)[0]
    recwarn.clear()
    jb.from_pyblp(results)
    assert not [str(w.message) for w in recwarn if "costs are negative" not in str(w.message)]
