"""What a standard, a supply chain and other conduct cost, beside the plain solve."""

import argparse
import functools
import warnings

import jax
import numpy as np

import jaxbertrand as jb
from bench import release
from bench.timing import best_times, print_header, print_machine, print_row
from jaxbertrand.examples import datasets


def standards():
    print_header(
        "Demand", "Firms bound", "Steps", "Plain steps", "Time, ms", "Over the plain solve"
    )
    for model in ("blp", "boyd_mellman"):
        market = jb.vehicle_market(jax.random.key(0), model)
        plain, firms = jb.solve(market), np.asarray(market.firms)
        # Without the standard, the first 20 firms would miss it, and the others would meet it.
        use = -np.log(market.demand.utility.characteristics[:, 0])
        mean = np.bincount(firms, plain.shares * use) / np.bincount(firms, plain.shares)
        bound = market.replace(
            standard=jb.Standard(use - mean[firms] + np.where(firms < 20, 0.05, -0.2))
        )
        solution = jb.solve(bound)
        assert solution.converged
        times = best_times(*(functools.partial(jb.solve, m) for m in (bound, market)))
        count = np.unique(firms[solution.multipliers > 0]).size
        print_row(model, count, solution.steps, plain.steps, 1e3 * times[0], times[0] / times[1])


def supplier_jobs(package, results, power):
    panel = package.from_pyblp(results)
    shop = panel.replace(firms=["shop"] * panel.firms.size)
    chain = shop.with_suppliers(panel.firms, retailer_power=power)
    arguments = chain.markets, panel.layout.products.to_slots(panel.firms), chain.supply.costs
    return {
        "from observed prices": chain.solve,
        "two suppliers merge": chain.replace(suppliers={2: 1}).solve,
        "from costs": functools.partial(package.solve_vertical, *arguments, retailer_power=power),
    }


def earlier_jobs(revision, results, power):
    in_place = release.in_place(revision)
    jobs = in_place(supplier_jobs)(release.load(revision), results, power)
    return {name: in_place(job) for name, job in jobs.items()}


def supply_chains(*earlier):
    results = datasets.pyblp_results("nevo")
    panel = jb.from_pyblp(results)
    shop, merger = panel.replace(firms=["shop"] * panel.firms.size), panel.replace(firms={2: 1})
    print_header(
        "Suppliers",
        "Job",
        "Converged",
        "At the observed prices",
        "Time, ms",
        "Over the plain solve",
        "Over a merger with no retailer",
        *["Over the release"] * len(earlier),
    )
    for name, power in (("lead", None), ("bargain", 0.5)):
        jobs = supplier_jobs(jb, results, power)
        old = [earlier_jobs(revision, results, power) for revision in earlier]
        for job, solve in jobs.items():
            solution = solve()
            prices, wholesale = (
                values if values.ndim == 1 else panel.to_rows(values)
                for values in (solution.prices, solution.wholesale_prices)
            )
            # The plain solve has the same retailer and start, and the wholesale prices as costs.
            start = wholesale if job == "from costs" else panel.prices
            plain = functools.partial(shop.replace(costs=wholesale).solve, start)
            ours, *others = best_times(
                solve, plain, merger.solve, *(o[job] for o in old), repeats=9
            )
            gaps = panel.layout.products.to_slots(np.abs(prices / panel.prices - 1)).max(axis=1)
            counts = solution.converged.sum(), np.sum(gaps < 1e-7)
            print_row(name, job, *counts, 1e3 * ours, *(ours / other for other in others))


def conduct():
    """Nevo's firms 1 and 2 merge, at the costs that Bertrand competition implies."""
    merged = jb.from_pyblp(datasets.pyblp_results("nevo")).replace(firms={2: 1})
    products = datasets.read_tables("nevo")[0]["product_ids"]
    panels = {
        "Bertrand": merged,
        "A weight of 0.2 on rivals": merged.replace(ownership=0.2),
        "National prices": merged.replace(price_groups=products),
        "Cournot": merged.replace(conduct="cournot"),
    }
    times = best_times(*(panel.solve for panel in panels.values()), repeats=20)
    print_header("Conduct", "Converged", "Evaluations", "Time, ms", "Over the plain solve")
    for (name, panel), seconds in zip(panels.items(), times, strict=True):
        found = panel.solve()
        print_row(
            name,
            found.converged.sum(),
            float(found.evaluations.mean()),
            1e3 * seconds,
            seconds / times[0],
        )


PARTS = {"standards": standards, "suppliers": supply_chains, "conduct": conduct}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    release.add_option(parser)
    options = parser.parse_args()
    jb.configure(cache=False)
    warnings.simplefilter("ignore")
    print_machine()
    for part in options.parts:
        earlier = [options.release] if options.release and part == "suppliers" else []
        PARTS[part](*earlier)


if __name__ == "__main__":
    main()
