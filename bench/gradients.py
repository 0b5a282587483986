"""Gradients beside solves, and first calls beside a few lines of plain JAX, in float64."""

import argparse
import functools
import os
import subprocess
import sys
import time
import unittest.mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxbertrand as jb
from bench import release
from bench.timing import best_times, print_header, print_machine, print_row

DRAWS, PRODUCTS, FIRMS = 1000, 200, 10


def arrays(draws=DRAWS, products=PRODUCTS, firms=FIRMS, seed=0):
    """Utility, α, costs and firms."""
    rng = np.random.default_rng(seed)
    traits = rng.normal(size=(products, 3))
    utility = 3 - np.log(products) + rng.normal(0, 0.5, products)
    utility = utility + 0.6 * rng.normal(size=(draws, 3)) @ traits.T
    alpha = rng.lognormal(0.2, 0.3, draws)
    return utility, alpha, rng.uniform(1, 2, products), np.arange(products) % firms


def market(package=jb, income=False, nests=0, ownership=None, **shape):
    utility, alpha, costs, firms = arrays(**shape)
    price = package.LogIncomePrice(20, 20 / alpha) if income else package.LinearPrice(alpha)
    nesting = {"nests": np.arange(costs.size) // 3 % nests, "rho": 0.5} if nests else {}
    demand = package.MixedLogit(utility, price, **nesting)
    return package.Market(demand, costs, firms, ownership=ownership)


def many(package=jb):
    shape = {"draws": 200, "products": 25, "firms": 5}
    return package.stack([market(package, seed=seed, **shape) for seed in range(256)])


MARKETS = {
    "Plain": market,
    "Income form": lambda package: market(package, income=True),
    "Four nests": lambda package: market(package, nests=4),
    "A weight on rivals": lambda package: market(package, ownership=0.3),
    "256 markets of 200 × 25": many,
    "5,000 draws of 1,000 products": lambda package: market(package, draws=5000, products=1000),
}


def solve_and_gradient(package, markets):
    """Two calls: the solve, and total profit with its gradient in every array."""
    floats, rest = eqx.partition(markets, eqx.is_inexact_array)
    solve = package.solve if markets.costs.ndim == 1 else package.solve_batch

    def profit(floats, rest):
        solution = solve(eqx.combine(floats, rest))
        return solution.profits.sum() + solution.prices.mean(), solution.converged.all()

    value = jax.jit(profit)
    gradient = jax.jit(jax.value_and_grad(profit, has_aux=True))
    assert value(floats, rest)[1]
    return lambda: value(floats, rest), lambda: gradient(floats, rest)


def warm(names, earlier):
    columns = ["Market", "Solve, ms", "With its gradient, ms", "Ratio"]
    if earlier:
        columns += ["The release's solve, ms", "With its gradient, ms"]
    print_header(*columns)
    for name in names:
        packages = [jb, *earlier]
        calls = [call for p in packages for call in solve_and_gradient(p, MARKETS[name](p))]
        solve, gradient, *theirs = 1000 * np.array(best_times(*calls, repeats=30))
        print_row(name, solve, gradient, gradient / solve, *theirs)


def nests_in_jax():
    """The kernel that a GPU runs, here on the CPU."""
    print_header("The JAX kernel", "Plain, ms", "Four nests, ms", "Ratio")
    with unittest.mock.patch.dict(os.environ, JAXBERTRAND_KERNEL="jax"):
        jax.clear_caches()
        markets = market(), market(nests=4)
        for name, solve in {"At once": jb.solve, "Under `jit`": jax.jit(jb.solve)}.items():
            calls = (functools.partial(solve, one) for one in markets)
            plain, nested = 1000 * np.array(best_times(*calls, repeats=30))
            print_row(name, plain, nested, nested / plain)
    jax.clear_caches()


def plain_prices(alpha, firms):
    """Plain ζ iteration, with its adjoint found by the same iteration. It has no safeguard."""
    same_firm = np.equal.outer(firms, np.unique(firms)).astype(float)

    def update(prices, utility, costs):
        odds = jnp.exp(utility - alpha[:, None] * prices)
        chosen = odds / (1 + odds.sum(axis=1, keepdims=True))
        slopes = -alpha[:, None] * chosen
        by_firm = slopes.T @ ((chosen * (prices - costs)) @ same_firm)
        return costs + ((by_firm * same_firm).sum(axis=1) - chosen.sum(axis=0)) / slopes.sum(axis=0)

    def settle(function, start):
        def moving(state):
            new, old, steps = state
            return (jnp.abs(new - old).max() > 1e-12) & (steps < 500)

        def advance(state):
            return function(state[0]), state[0], state[2] + 1

        return jax.lax.while_loop(moving, advance, (start, start + 1, 0))[0]

    @jax.custom_vjp
    def solve(utility, costs):
        return settle(lambda prices: update(prices, utility, costs), costs)

    def forward(utility, costs):
        prices = solve(utility, costs)
        return prices, (prices, utility, costs)

    def backward(kept, cotangent):
        pull = jax.vjp(update, *kept)[1]
        return pull(settle(lambda adjoint: cotangent + pull(adjoint)[0], cotangent))[1:]

    solve.defvjp(forward, backward)
    return solve


def first_call(side, derivative):
    """The seconds of a first call in this process, and a number to check it by."""
    utility, alpha, costs, firms = arrays()

    def our_prices(utility, costs):
        demand = jb.MixedLogit(utility, jb.LinearPrice(alpha))
        return jb.solve(jb.Market(demand, costs, firms)).prices

    prices = our_prices if side == "ours" else plain_prices(alpha, firms)

    def mean_price(utility, costs):
        return prices(utility, costs).mean()

    def in_two_scales(scales, utility, costs):
        return mean_price(scales[0] * utility, scales[1] * costs)

    jax.jit(jnp.negative)(costs).block_until_ready()  # The compiler starts up once for everyone.
    began = time.perf_counter()
    if derivative == "solve":
        result = jax.jit(mean_price)(utility, costs)
    elif derivative == "gradient" or side == "plain":  # The plain rule has no second derivatives.
        result = jax.jit(jax.value_and_grad(mean_price, (0, 1)))(utility, costs)[1][1]
    else:
        result = jax.jit(jax.hessian(in_two_scales))(np.ones(2), utility, costs)
    return np.asarray(result).sum(), time.perf_counter() - began


def cold(turns, earlier):
    def in_new_process(side, derivative, folder=release.ROOT):
        program = f"import sys; sys.path.append({str(release.ROOT)!r}); import bench.gradients as g"
        program += f"; g.configure(); print(*g.first_call({side!r}, {derivative!r}))"
        output = subprocess.check_output([sys.executable, "-c", program], cwd=folder)
        return tuple(map(float, output.split()))

    columns = ["First call", "Plain JAX, s", "Ours, s", "Ratio"]
    print_header(*columns, *(["The release's, s"] if earlier else []))
    sides = [("plain", release.ROOT), ("ours", release.ROOT)]
    if earlier:
        sides.append(("ours", release.checkout(earlier)))
    for derivative in ("solve", "gradient", "Hessian"):
        runs = [[in_new_process(s, derivative, at) for s, at in sides] for _ in range(turns)]
        results, seconds = np.median(runs, axis=0).T
        comparable = results[1:] if derivative == "Hessian" else results
        np.testing.assert_allclose(comparable, comparable[0], rtol=1e-6)
        plain, ours, *theirs = seconds
        print_row(derivative.capitalize(), plain, ours, ours / plain, *theirs)


def configure():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["warm", "nests", "cold"])
    parser.add_argument("--markets", type=int, nargs="*", default=range(len(MARKETS)))
    parser.add_argument("--turns", type=int, default=3)
    release.add_option(parser)
    options = parser.parse_args()
    configure()
    print_machine()
    if "warm" in options.parts:
        earlier = [release.load(options.release)] if options.release else []
        warm([list(MARKETS)[k] for k in options.markets], earlier)
    if "nests" in options.parts:
        nests_in_jax()
    if "cold" in options.parts:
        cold(options.turns, options.release)


if __name__ == "__main__":
    main()
