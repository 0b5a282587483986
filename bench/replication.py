"""A Monte Carlo of two-step GMM with supply and optimal instruments, beside PyBLP's."""

import argparse
import sys
import warnings

import jax
import numpy as np
import pandas as pd

import jaxbertrand as jb
from bench import peer
from bench.timing import print_header, print_machine, print_row, timed
from jaxbertrand.estimation.result import fitted_model
from jaxbertrand.examples import datasets

MODEL = {"linear": "1 + prices + x", "random": "0 + x", "supply": "1 + x + w"}
TRUTH = {"beta": [-3.0, -1, 3], "sigma": np.array([[2.0]]), "gamma": [2.0, 1, 1]}
START = {"sigma": np.array([[1.0]]), "beta": [np.nan, -0.5, np.nan]}
ERRORS = {"xi_variance": 0.2, "omega_variance": 0.2, "correlation": 0.5}


def tables(markets=30, nodes=9):
    """Five firms, each with two to four products in a market."""
    rng = np.random.default_rng(0)
    firm = np.repeat(np.arange(5 * markets), rng.integers(2, 5, 5 * markets))
    products = pd.DataFrame({"market_ids": firm // 5, "firm_ids": firm % 5})
    products[["x", "w"]] = rng.uniform(size=(firm.size, 2))
    nearby = jb.instruments.differentiation(products, ["x"], version="quadratic")
    sums = jb.instruments.blp(products, ["1", "x"])
    for side, matrix in (("demand", np.c_[products.w, nearby, sums]), ("supply", sums)):
        products[[f"{side}_instruments{k}" for k in range(matrix.shape[1])]] = matrix
    points, weights = map(np.asarray, jb.draws.gauss_hermite(nodes, 1))
    agents = pd.DataFrame({"nodes0": points[:, 0], "weights": weights})
    return products, agents.merge(pd.DataFrame({"market_ids": range(markets)}), how="cross")


def replication(model):
    def run(key):
        first = jb.estimate(jb.simulate(model, **TRUTH, key=key, **ERRORS), **START)
        return {"sums": first, "optimal": jb.estimate(first.optimal_instruments(), start=first)}

    return run


def by_pyblp(products, agents, xi, omega):
    with datasets.quiet_pyblp() as pyblp:
        formulations, _ = peer.formulations(pyblp, MODEL)
        truth = pyblp.Simulation(
            formulations, products, **TRUTH, agent_data=agents, xi=xi, omega=omega
        )
        data = truth.replace_endogenous()
        observed = products.assign(**{k: data.product_data[k] for k in ("prices", "shares")})
        first = peer.solve(observed, agents, MODEL, START, ("bfgs", {"gtol": 1e-5}))
        start = {"sigma": first.sigma, "beta": [np.nan, first.beta[1, 0], np.nan]}
        problem = first.compute_optimal_instruments().to_problem()
        return peer.solve_problem(pyblp, problem, start, ("bfgs", {"gtol": 1e-5}))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--peer-count", type=int, default=3)
    parser.add_argument("--nodes", type=int, default=9)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print_machine()
    products, agents = tables(nodes=options.nodes)
    one, key = replication(jb.Specification(products, agents, **MODEL)), jax.random.key(0)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(options.count))

    def replicated():
        return jb.replicate(one, key, options.count, progress=False).summaries

    mapped = jax.jit(jax.vmap(lambda key: one(key)["optimal"].values))
    ways = {"`replicate`": replicated, "`jit` of `vmap`": lambda: mapped(keys)}
    times = {}
    for name, way in ways.items():
        times[name] = timed(way)[1], timed(way)[1]
        print(name, *times[name], file=sys.stderr, flush=True)
    found, seconds = replicated()["optimal"], []
    for k in range(options.peer_count):
        errors = (fitted_model(found).data.replaced[f"true_{name}"][k] for name in ("xi", "omega"))
        results, took = timed(by_pyblp, products, agents, *errors)
        np.testing.assert_allclose(found.beta[k], results.beta.ravel(), 1e-4)
        seconds.append(took)
        print("PyBLP", took, file=sys.stderr, flush=True)
    theirs = float(np.mean(seconds))
    print_header(
        "Way", "PyBLP, s", "Ours, ms", "Speed-up", "Compiling, s", "In PyBLP's replications"
    )
    for name, (first, again) in times.items():
        each = again / options.count
        print_row(
            name,
            theirs,
            1000 * each,
            f"{theirs / each:.0f}×",
            first - again,
            (first - again) / theirs,
        )


if __name__ == "__main__":
    main()
