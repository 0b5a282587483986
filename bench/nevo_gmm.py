"""Nevo's one-step GMM from his starting values, beside PyBLP's, compilation included."""

import time

import jax
import numpy as np
import optax

import jaxbertrand as jb
from bench.timing import print_machine
from jaxbertrand.tables import datasets

SIGMA = np.array([0.3302, 2.4526, 0.0163, 0.2441])
PI = np.array(
    [
        [5.4819, 0, 0.2037, 0],
        [15.8935, -1.2, 0, 2.6342],
        [-0.2506, 0, 0.0511, 0],
        [1.265, 0, -0.8091, 0],
    ]
)


def estimate(progress=True):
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
        optax.lbfgs(memory_size=100),
        start=np.log(products["shares"]),
        fixed=(False, PI == 0),
        gtol=1e-5,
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


def main():
    jax.config.update("jax_enable_x64", True)
    print_machine()
    datasets.import_pyblp()  # Both sides read its data, so neither is charged for the import.
    began = time.perf_counter()
    result, beta, errors = estimate(progress=False)
    ours = time.perf_counter() - began
    with datasets.quiet_pyblp() as pyblp:
        began = time.perf_counter()
        bfgs = pyblp.Optimization("bfgs", {"gtol": 1e-5})
        peer = datasets.pyblp_problem("nevo").solve(
            np.diag(SIGMA), PI, optimization=bfgs, method="1s"
        )
        theirs = time.perf_counter() - began
    expected = np.concatenate([peer.beta_se[0], np.diag(peer.sigma_se), peer.pi_se[PI != 0]])
    print(result)
    print(f"Objective {result.loss:.4f} (PyBLP {peer.objective.item():.4f})")
    print(f"Price coefficient {beta[0]:.2f} (PyBLP {peer.beta.item():.2f})")
    print(f"Standard errors differ by at most {np.abs(errors / expected - 1).max():.1e}, relative")
    print(f"{ours:.1f} s against PyBLP's {theirs:.1f} s: {ours / theirs:.2f} of its time")


if __name__ == "__main__":
    main()
