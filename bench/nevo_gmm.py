"""Nevo's one-step GMM from his starting values, beside PyBLP's, compilation included."""

import argparse
import functools

import jax
import numpy as np
import optax

import jaxbertrand as jb
from bench.timing import print_header, print_machine, print_row, timed
from jaxbertrand.examples import datasets

SIGMA = np.array([0.3302, 2.4526, 0.0163, 0.2441])
PI = np.array(
    [
        [5.4819, 0, 0.2037, 0],
        [15.8935, -1.2, 0, 2.6342],
        [-0.2506, 0, 0.0511, 0],
        [1.265, 0, -0.8091, 0],
    ]
)


def estimate(progress=True, tuned=True):
    """The fit, the price coefficient, and standard errors of that, σ and the free part of Π."""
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

    result = jb.fit(
        loss,
        (SIGMA, PI),
        optax.lbfgs(memory_size=100) if tuned else None,
        start=np.log(products["shares"]),
        fixed=(False, PI == 0),
        gtol=1e-5,
        max_steps=500 if tuned else 5000,
        progress=progress,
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


def peer_estimate(pyblp, **options):
    """PyBLP's results. Like ours, they have standard errors but no Hessian."""
    problem = datasets.pyblp_problem("nevo")
    return problem.solve(np.diag(SIGMA), PI, method="1s", check_optimality="gradient", **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--defaults", action="store_true", help="tune neither side's optimiser")
    tuned = not parser.parse_args().defaults
    jax.config.update("jax_enable_x64", True)
    print_machine()
    datasets.import_pyblp()  # Both sides read its data, so neither is charged for the import.
    (result, beta, errors), ours = timed(estimate, False, tuned)
    print(result)
    print_header(
        "Estimator", "Objective", "Price coefficient", "Gap in errors", "s", "Our time over it"
    )
    print_row("jaxbertrand", f"{result.loss:.4f}", f"{beta[0]:.2f}", "-", ours, 1.0)
    with datasets.quiet_pyblp() as pyblp:
        bfgs = {"optimization": pyblp.Optimization("bfgs", {"gtol": 1e-5})}
        # What we do too: start each inversion where the last one ended, and stop it at 1e-13.
        warm = {"delta_behavior": "last", "iteration": pyblp.Iteration("squarem", {"atol": 1e-13})}
        limited = {"gtol": 1e-5, "ftol": 0}
        peers = {"PyBLP, its tutorial's BFGS": bfgs, "PyBLP, BFGS with warm starts": bfgs | warm}
        if not tuned:
            peers = {"PyBLP, L-BFGS-B": {"optimization": pyblp.Optimization("l-bfgs-b", limited)}}
        for name, options in peers.items():
            peer, theirs = timed(functools.partial(peer_estimate, pyblp, **options))
            expected = np.concatenate(
                [peer.beta_se[0], np.diag(peer.sigma_se), peer.pi_se[PI != 0]]
            )
            figures = f"{peer.objective.item():.4f}", f"{peer.beta.item():.2f}"
            print_row(
                name, *figures, float(np.abs(errors / expected - 1).max()), theirs, ours / theirs
            )


if __name__ == "__main__":
    main()
