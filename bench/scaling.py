"""The cost of one evaluation, growth with size, huge or uneven markets, and generic solvers."""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxbertrand as jb
from bench.timing import (
    best_time,
    best_times,
    peak_gib,
    print_header,
    print_machine,
    print_row,
    timed,
)


def generated(key, draws, products, dense=True, scale=1.0):
    keys = jax.random.split(key, 3)
    traits, tastes = (
        jax.random.normal(keys[0], (products, 3)),
        jax.random.normal(keys[1], (draws, 3)),
    )
    utility = jb.FactoredUtility(
        2 - np.log(products) + 0.5 * traits[:, 0], 0.4 * scale * tastes, traits
    )
    price = jb.LinearPrice(jnp.exp(0.2 * jax.random.normal(keys[2], (draws,))))
    demand = jb.MixedLogit(utility.dense() if dense else utility, price)
    return jb.Market(demand, jnp.ones(products), np.arange(products) % 40)


def dense_market(draws, products):
    return jax.jit(generated, static_argnums=(1, 2))(jax.random.key(0), draws, products)


def kernel():
    print_header("Draws × products", "Bare, ns a cell", "In a solve", "Ratio", "`jb.zeta`", "Ratio")
    floor = jax.jit(lambda utility: jnp.exp(utility).sum())
    for shape, repeats in (((1000, 1000), 40), ((10_000, 5000), 4)):
        market = dense_market(*shape)
        seconds = best_times(
            functools.partial(floor, market.demand.utility),
            functools.partial(jb.solve, market),
            functools.partial(jb.zeta, market, market.costs + 1),
            repeats=repeats,
        )
        passes = np.array([1, jb.solve(market).evaluations, 1])
        bare, step, alone = 1e9 * np.array(seconds) / passes / np.prod(shape)
        print_row("{:,} × {:,}".format(*shape), bare, step, step / bare, alone, alone / bare)


def growth():
    shapes = {
        "base": (4, 1000, 200),
        "markets": (40, 1000, 200),
        "draws": (4, 10_000, 200),
        "products": (4, 1000, 2000),
    }
    runs, memory = [], []
    for markets, draws, products in shapes.values():
        make = jax.vmap(functools.partial(generated, draws=draws, products=products))
        batch = jax.jit(make)(jax.random.split(jax.random.key(0), markets))
        solve = jax.jit(jb.solve_batch).lower(batch).compile()
        plan = solve.memory_analysis()
        runs.append(functools.partial(solve, batch))
        memory.append(plan.argument_size_in_bytes + plan.temp_size_in_bytes)
    steps = np.array(best_times(*runs)) / [run().evaluations.mean() for run in runs]
    print_header("Ten times the", "Time a step", "Memory")
    for name, step, size in list(zip(shapes, steps, memory, strict=True))[1:]:
        print_row(name, step / steps[0], size / memory[0])


def wide():
    solution, seconds = timed(jb.solve, dense_market(1000, 30_000))
    print(
        f"1,000 × 30,000: converged {solution.converged} in {seconds:.1f} s, peak "
        f"{peak_gib():.2f} GiB"
    )


def huge():
    def mean_price(scale):
        return jb.solve(generated(jax.random.key(0), 200_000, 5000, False, scale)).prices.mean()

    (price, slope), seconds = timed(jax.jit(jax.value_and_grad(mean_price)), 1.0)
    print(
        f"200,000 × 5,000: price {price:.4f}, slope {slope:.4f} in {seconds:.0f} s, peak "
        f"{peak_gib():.2f} GiB"
    )


def million():
    def run():
        return jb.monte_carlo(
            lambda key: generated(key, 10, 4),
            lambda _, s: s.prices.mean(),
            jax.random.key(0),
            10**6,
            progress=False,
        )

    simulation, seconds = timed(run)
    print(
        f"{simulation.finished:,} markets of 10 × 4: {simulation.failures} failed, {seconds:.0f} "
        f"s, peak {peak_gib():.2f} GiB"
    )


def others():
    import optimistix as optx

    market = dense_market(500, 200)
    expected, ours = jb.solve(market).prices, best_time(jb.solve, market)
    print_header("On 500 × 200", "Time over the default solve", "Price gap")
    generic = {
        "FixedPointIteration": (
            optx.fixed_point,
            optx.FixedPointIteration,
            lambda p, m: m.costs + jb.zeta(m, p),
        ),
        "Newton": (optx.root_find, optx.Newton, lambda p, m: p - m.costs - jb.zeta(m, p)),
        "LevenbergMarquardt": (
            optx.least_squares,
            optx.LevenbergMarquardt,
            lambda p, m: p - m.costs - jb.zeta(m, p),
        ),
    }
    for name, (verb, solver, function) in generic.items():
        run = jax.jit(
            lambda m, v=verb, s=solver, f=function: (
                v(f, s(1e-10, 1e-10), m.costs, m, throw=False).value
            )
        )
        print_row(
            f"Optimistix {name}",
            best_time(run, market, repeats=1) / ours,
            float(np.abs(run(market) / expected - 1).max()),
        )
    income = market.replace(
        demand=market.demand.replace(price=jb.LogIncomePrice(20.0, 20 / market.demand.price.alpha))
    )
    print_row("Income form", best_time(jb.solve, income) / ours, "-")
    print_row("`verify`", best_time(jb.verify, market, expected, repeats=1) / ours, "-")


def first_call():
    print(f"{timed(jb.solve, dense_market(200, 150))[1]:.2f}")


def cache():
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        command = [sys.executable, "-m", "bench.scaling", "first_call"]
        cold, warm = (
            subprocess.check_output(command, env=os.environ | settings, text=True).split()[-1]
            for _ in range(2)
        )
    print(f"First call in a new process: {cold} s with an empty cache, {warm} s with a filled one")


UNEVEN_SIZES = {
    "even": [6] * 1500,
    "one of 1,200": [6] * 1500 + [1200],
    "log-normal": np.ceil(np.random.default_rng(0).lognormal(1.2, 1, 1500)).astype(int),
}


def uneven_job(sizes, draws, task):
    """Print the warm time of one task on markets of these sizes, and the process's peak memory."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jb.JaxBertrandWarning)
    rng = np.random.default_rng(0)
    counts = np.array(UNEVEN_SIZES[sizes])
    market = rng.permutation(np.arange(counts.size).repeat(counts))
    x, w = rng.uniform(0, 2, (2, market.size))
    products = {"market_ids": market, "firm_ids": np.arange(market.size) % 5, "x": x, "w": w}
    products["prices"] = 3 + w + rng.uniform(0, 0.5, market.size)
    products["shares"] = np.exp(0.3 * (x - w)) / (3 * counts[market])
    agents = {"nodes0": rng.normal(size=draws)}
    terms = {"linear": "prices + x", "random": "0 + x"}

    def read():
        return jb.from_tables(products, agents, **terms, beta=[0, -1, 0.3], sigma=[0.5])

    def estimate():
        model = jb.Specification(products, agents, **terms, instruments="w + I(x**2)")
        return jb.estimate(model, [0.5], steps=1, max_evaluations=5).values

    function = {"reading": read, "estimate": estimate}.get(task)
    if function is None:
        panel = read()
        merged = panel.replace(firms={1: 0})
        prices = merged.solve().prices
        function = {
            "solve": merged.solve,
            "measure": lambda: merged.measure(jb.consumer_surplus, prices),
            "verdicts": lambda: merged.measure(jb.verify, prices).proved,
            "compare": lambda: jb.compare(panel, merged).markets,
        }[task]
    print(best_time(function, repeats=7 if task in ("solve", "measure") else 1), peak_gib())


def uneven(draws=(20, 200)):
    """Each job has a process of its own. Ratios are to 1,500 markets of 6 products."""

    def run(*job):
        code = f"from bench.scaling import uneven_job; uneven_job{job}"
        return np.array(subprocess.check_output([sys.executable, "-c", code]).split(), float)

    even, *others = UNEVEN_SIZES
    ratios = (f"{sizes}: {ratio}" for sizes in others for ratio in ("time", "memory"))
    print_header("Task", "Draws", *ratios)
    for task in ("reading", "solve", "measure", "verdicts", "compare", "estimate"):
        for count in draws:
            usual = run(even, count, task)
            found = (ratio for sizes in others for ratio in run(sizes, count, task) / usual)
            print_row(task, count, *(f"{ratio:.2f}" for ratio in found))


def main():
    parts = {
        part.__name__: part
        for part in (kernel, growth, wide, huge, million, uneven, others, first_call, cache)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts, help="one a process, so that peak memory is its own")
    part = parts[parser.parse_args().part]
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error", jb.JaxBertrandWarning)
    print_machine()
    part()


if __name__ == "__main__":
    main()
