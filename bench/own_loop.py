"""Nevo's GMM by hand, with `fit`, `LinearIV` and share inversion, beside an earlier release."""

import argparse
import functools

import jax
import numpy as np
import optax

import jaxbertrand as jb
from bench import release
from bench.timing import best_times, print_header, print_machine, print_row
from jaxbertrand.examples import datasets

START = datasets.estimation("nevo")[1]
SIGMA, PI = np.diagonal(START["sigma"]), START["pi"]


def problem(jb):
    """The model, its regression and the loss."""
    products, agents = datasets.read_tables("nevo")
    model = jb.Specification(
        products,
        agents,
        linear=["prices"],
        random=["1", "prices", "sugar", "mushy"],
        demographics=["income", "income_squared", "age", "child"],
    )
    instruments = np.column_stack([products[f"demand_instruments{k}"] for k in range(20)])
    iv = jb.LinearIV(products["prices"], instruments, absorb=products["product_ids"])

    def loss(parameters, start):
        inversion = model.mean_utilities(*parameters, start=start)
        return iv.objective(inversion.mean_utilities), inversion

    return model, iv, loss


def estimate(jb=jb):
    """The fit, the price coefficient, and standard errors of that, σ and the free part of Π."""
    model, iv, loss = problem(jb)
    result = jb.fit(
        loss,
        (SIGMA, PI),
        optax.lbfgs(memory_size=100),
        start=np.log(datasets.read_tables("nevo")[0]["shares"]),
        fixed=(False, PI == 0),
        gtol=1e-5,
        max_steps=500,
        progress=False,
    )
    sigma, pi = result.parameters
    beta = iv.coefficients(result.start)

    @jax.jit
    def moments(estimates):
        beta, sigma, free = estimates
        return iv.moments(
            model.mean_utilities(sigma, pi.at[PI != 0].set(free)).mean_utilities, beta
        )

    covariance = jb.sandwich_covariance(moments, (beta, sigma, np.asarray(pi)[PI != 0]), iv.weights)
    return result, beta, np.sqrt(np.diagonal(covariance))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default=release.LAST_RELEASE, help="a revision, or a folder")
    parser.add_argument("--turns", type=int, default=2)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine()
    sides = jb, release.load(options.release)
    losses = [jax.jit(jax.value_and_grad(problem(side)[2], has_aux=True)) for side in sides]
    inversions = [functools.partial(problem(side)[0].mean_utilities, SIGMA, PI) for side in sides]
    rows = {
        "The whole fit with its errors, compilation included": best_times(
            *(functools.partial(estimate, side) for side in sides), repeats=options.turns
        ),
        "The loss and its gradient, warm": best_times(
            *(functools.partial(loss, (SIGMA, PI), None) for loss in losses), repeats=30
        ),
        "`mean_utilities`, warm": best_times(*inversions, repeats=30),
    }
    print_header("Work", "Ours, s", "Release, s", "Speed-up")
    for name, (ours, theirs) in rows.items():
        print_row(name, ours, theirs, f"{theirs / ours:.2f}×")


if __name__ == "__main__":
    main()
