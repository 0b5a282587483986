"""Time a design game beside a dense solver, and a conjoint study beside a loop in PyBLP.

Run `python -m bench.choices`. All data are generated.
"""

import warnings

import jax
import numpy as np
import pandas as pd

import jaxbertrand as jb
from bench import conjoint
from bench.designs import DesignGame
from bench.timing import best_time, print_header, print_machine, print_row, timed
from jaxbertrand.examples import datasets

DRAWS, RESPONDENTS = 1000, 500
PEER_DRAWS = 50


def design_game():
    game = DesignGame.generated(draws=1000, products=200, firms=10, choices=30)

    def solve():
        return jb.nash(game.payoffs, np.ones(30), game.players, lower=0)

    found, first = timed(solve)
    warm = timed(solve)[1]
    expected, dense = timed(game.dense_equilibrium)
    print_header("First call, s", "Warm, s", "Steps", "Dense solver, s", "Ratio", "Largest gap")
    gap = float(np.abs(found.choices - expected).max())
    print_row(first, warm, int(found.steps), dense, dense / warm, gap)


def pyblp_prices(pyblp, utility, alpha):
    """Each respondent's utilities are demographics, with a coefficient of 1 on their product."""
    names = [f"u{j}" for j in range(utility.shape[1])]
    products = pd.DataFrame(np.eye(len(names)), columns=names)
    products = products.assign(market_ids=0, firm_ids=conjoint.FIRMS)
    agents = pd.DataFrame(utility, columns=names)
    agents = agents.assign(alpha=-alpha, market_ids=0, weights=1 / len(alpha), nodes0=0.0)
    terms = " + ".join(["0", *names])
    simulation = pyblp.Simulation(
        (pyblp.Formulation("0 + u0"), pyblp.Formulation(f"{terms} + prices")),
        products,
        beta=[0],
        sigma=np.zeros((len(names) + 1,) * 2),
        pi=np.eye(len(names) + 1),
        agent_formulation=pyblp.Formulation(f"{terms} + alpha"),
        agent_data=agents,
        xi=np.zeros(len(names)),
    )
    checks = {"compute_gradients": False, "compute_hessians": False}
    iteration = pyblp.Iteration("simple", {"atol": 1e-10})
    results = simulation.replace_endogenous(conjoint.COSTS, iteration=iteration, **checks)
    return results.product_data.prices.ravel()


def posterior():
    utility, worths = conjoint.study(np.random.default_rng(0), DRAWS, RESPONDENTS)
    alpha = np.maximum(-worths[..., -1] / np.ptp(conjoint.LEVELS), 0.5)
    lines = utility + alpha[..., None], alpha

    def linear(draw):
        demand = jb.MixedLogit(draw[0], jb.LinearPrice(draw[1]))
        return jb.solve(jb.Market(demand, conjoint.COSTS, conjoint.FIRMS)).prices

    def interpolated(draw):
        return jb.solve(conjoint.market_of(*draw)).prices

    few = [values[:PEER_DRAWS] for values in lines]
    with datasets.quiet_pyblp() as pyblp:
        theirs, peer = timed(
            lambda: [pyblp_prices(pyblp, *draw) for draw in zip(*few, strict=True)]
        )
    peer *= DRAWS / PEER_DRAWS
    print_header("Price", "First call, s", "Warm, s", "Failed", "PyBLP's loop, s", "Ratio")
    for function, samples in ((linear, lines), (interpolated, (utility, worths))):
        found, first = timed(jb.posterior_interval, function, samples)
        warm = best_time(jb.posterior_interval, function, samples, repeats=3)
        beside = (peer, peer / warm) if function is linear else ("", "")
        print_row(function.__name__, first, warm, int(found.failures), *beside)
    ours = jb.posterior_interval(linear, few).estimate
    print(
        f"\nThe mean prices differ from PyBLP's by {np.abs(ours - np.mean(theirs, 0)).max():.1g}."
    )


def kinks():
    utility, worths = conjoint.study(np.random.default_rng(0), DRAWS, 60, roughness=0.8)
    batch = jax.vmap(conjoint.market_of)(utility, worths)
    solutions = jb.solve_batch(batch)
    prices = np.asarray(solutions.prices)
    converged = np.asarray(solutions.converged)
    gains = np.array(list(map(conjoint.largest_gains, utility, worths, prices)))
    single, joint = (gains > 1e-8).T & converged
    missed = joint & ~np.asarray(jb.verify(batch, prices).deviation_found)
    print_header("Converged", "With a kink", "Beaten by one price", "By two", "Missed by verify")
    at_kink = np.asarray(solutions.at_kink).any(axis=1)
    print_row(*(int(draws.sum()) for draws in (converged, at_kink, single, joint, missed)))


if __name__ == "__main__":
    jb.configure(cache=False)
    warnings.simplefilter("ignore", jb.JaxBertrandWarning)
    print_machine()
    posterior()
    kinks()
    design_game()
