"""The paper's comparison of methods, on generated 993-product markets."""

import argparse
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxbertrand as jb
from bench.timing import best_time, print_header, print_machine, print_row, timed
from jaxbertrand.games.bertrand import Bertrand
from jaxbertrand.numerics.arnoldi import arnoldi

MODELS = ("boyd_mellman", "blp")
SOLVERS = [
    jb.AcceleratedZeta,
    jb.ZetaFPI,
    jb.EtaFPI,
    jb.ZetaNewton,
    jb.EtaNewton,
    jb.GradientNewton,
    jb.GaussNewton,
    jb.Tatonnement,
]


def make_market(model, draws):
    return jax.jit(lambda key: jb.vehicle_market(key, model, draws=draws))(jax.random.key(0))


def compare_methods(market, answer, trials):
    rng, shape = np.random.default_rng(0), (trials, answer.size)
    starts = {
        "near": answer + rng.uniform(-0.01, 0.01, shape),
        "costs": [np.asarray(market.costs)],
        "random": rng.uniform(0.5, 6, shape),
    }
    print_header("Method", *(f"From {name}: solved; steps; evaluations; s" for name in starts))
    for solver in SOLVERS:
        limit = 500 if solver in (jb.AcceleratedZeta, jb.ZetaFPI) else 25
        jb.solve(market, answer, solver=solver())
        cells = []
        for group in starts.values():
            runs = [
                timed(
                    lambda p, s=solver, n=limit: jb.solve(market, p, solver=s(), max_steps=n), start
                )
                for start in group
            ]
            solved = sum(bool(solution.converged) for solution, _ in runs)
            means = np.mean([(s.steps, s.evaluations, seconds) for s, seconds in runs], axis=0)
            cells.append("{}/{}; {:.0f}; {:.0f}; {:.2f}".format(solved, len(runs), *means))
        print_row(solver.__name__, *cells)
    return starts["near"][0]


def compare_linear_solves(market, start):
    @jax.jit
    def iterations(prices):
        gradient, product = jax.linearize(lambda p: Bertrand(market).at(p).gradient, prices)
        slopes = jnp.abs(Bertrand(market).at(prices).response)
        rtol = (
            1e-8 * jnp.linalg.norm(gradient) / (slopes.max() * jnp.linalg.norm(gradient / slopes))
        )
        return arnoldi(product, gradient, 300, 1e-8).size, arnoldi(
            lambda v: product(v) / slopes, gradient / slopes, 300, rtol
        ).size

    print(
        "\nGMRES iterations to 1e-8, at most 300: {} plain, {} preconditioned".format(
            *iterations(start)
        )
    )
    print_header("ZetaNewton's options", "Steps", "First call, s", "Seconds")
    choices = {name: jb.ZetaNewton(jacobian=name) for name in ("autodiff", "closed_form")}
    choices |= {
        f"differences, order {k}": jb.ZetaNewton(jacobian="differences", order=k) for k in (1, 2, 4)
    }
    choices["autodiff, Householder GMRES"] = jb.ZetaNewton(gmres="householder")
    jax.clear_caches()
    for name, solver in choices.items():
        solution, first = timed(solve := functools.partial(jb.solve, market, start, solver=solver))
        print_row(name, solution.steps, first, best_time(solve, repeats=5))


def compare_sample_sizes(model):
    limit = jb.solve(make_market(model, 16_000)).prices
    print_header("Draws", "Median price gap to 16,000 draws")
    for draws in (100, 500, 2500):
        print_row(
            draws, float(np.median(np.abs(jb.solve(make_market(model, draws)).prices / limit - 1)))
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODELS)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--trials", type=int, default=2)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jb.JaxBertrandWarning)
    print_machine()
    for model in options.models:
        print(f"\n{model}, {options.draws} draws")
        market = make_market(model, options.draws)
        compare_linear_solves(
            market, compare_methods(market, np.asarray(jb.solve(market).prices), options.trials)
        )
        compare_sample_sizes(model)


if __name__ == "__main__":
    main()
