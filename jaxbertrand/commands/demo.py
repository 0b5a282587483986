"""Simulate a merger of the two largest firms, and print a short report."""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence

import jax
import numpy as np

from jaxbertrand.backend.compiling import program
from jaxbertrand.backend.settings import configure
from jaxbertrand.estimation.estimate import estimate
from jaxbertrand.estimation.surveys import Survey
from jaxbertrand.examples import datasets
from jaxbertrand.examples.vehicles import vehicle_market
from jaxbertrand.games.sums import which_kernel
from jaxbertrand.measures.competition import hhi
from jaxbertrand.panels.panel import Panel
from jaxbertrand.reports.comparison import compare
from jaxbertrand.specification.pyblp_import import from_pyblp
from jaxbertrand.specification.specification import Specification
from jaxbertrand.support.display import as_text
from jaxbertrand.support.progress import waiting


def main(arguments: Sequence[str]) -> int:
    """Run the demo, and return the exit code."""
    parser = argparse.ArgumentParser(
        prog="jaxbertrand",
        description=__doc__,
        epilog="To simulate a merger from your own sheet, see: jaxbertrand merger --help",
    )
    parser.add_argument(
        "--data", choices=datasets.NAMES, help="real data, in place of a generated market"
    )
    parser.add_argument(
        "--report", action="store_true", help="add welfare and a search for deviations (slower)"
    )
    parser.add_argument(
        "--estimate", action="store_true", help="estimate demand first; it needs --data"
    )
    options = parser.parse_args(arguments)
    if options.estimate and options.data is None:
        parser.error("--estimate needs --data")
    began = time.perf_counter()
    configure()
    with warnings.catch_warnings(record=True) as notes:
        try:
            with waiting("Loading the data"):
                panel = _estimated(options.data) if options.estimate else _load(options.data)
        except ImportError as error:
            print(error, file=sys.stderr)
            return 1
        converged = _simulate(panel, options.report)
    for note in notes:
        if note.category.__module__.startswith("jaxbertrand"):
            print(f"Note: {note.message}")
    print(f"The whole run took {time.perf_counter() - began:.1f} s. {which_kernel(panel.markets)}")
    return 0 if converged else 1


def _estimated(data: str) -> Panel:
    model, options = datasets.estimation(data)
    options["surveys"] = [Survey(*datasets.petrin_survey())] if data == "petrin" else []
    estimates = estimate(Specification(*datasets.read_tables(data), **model), **options)
    print(
        f"The {data} data from PyBLP, with the model and the start of its tutorial.\n{estimates}\n"
    )
    return estimates.panel


def _load(data: str | None) -> Panel:
    if data is not None:
        panel = from_pyblp(datasets.pyblp_results(data))
        print(f"The {data} data from PyBLP, at the published demand estimates.")
        return panel
    print("A generated vehicle market with BLP's income form. Money is in $10,000.")
    panel = Panel.from_markets([program(vehicle_market)(jax.random.key(0))])
    return panel.replace(prices=panel.solve().prices)


def _simulate(panel: Panel, report: bool) -> bool:
    before = jax.device_get(panel.solve())
    buyer, target, firms = datasets.largest_merger(panel.firms, before.shares)
    merged = panel.replace(firms=firms)
    began = time.perf_counter()
    after = jax.device_get(merged.solve())
    seconds = time.perf_counter() - began
    converged = np.asarray(after.converged)
    markets, draws, _ = panel.markets.demand.shape
    print(
        f"Products: {len(firms):,}. Markets: {markets}. Firms: {len(set(panel.firms.tolist()))}. "
        f"Draws: {draws:,}."
    )
    print(f"\nFirm {buyer} buys firm {target}.")
    print(
        f"Converged in {converged.sum()} of {markets} markets, in {np.mean(after.steps):.0f} "
        f"steps on average and {seconds:.3f} s, warm.\n"
    )

    solved = converged[panel.layout.products.market]
    parties = {f"firm {buyer}": panel.firms == buyer, f"firm {target}": panel.firms == target}
    groups = [chosen & solved for chosen in (*parties.values(), firms != buyer)]

    def change(old: jax.Array, new: jax.Array) -> list[str]:
        return [f"{np.sum(new, where=rows) / np.sum(old, where=rows) - 1:+.2%}" for rows in groups]

    table = {
        "": [*parties, "all others"],
        "products": [rows.sum() for rows in groups],
        "price": change(before.prices * before.shares, after.prices * before.shares),
        "sales": change(before.shares, after.shares),
        "profit": change(before.profits, after.profits),
    }
    old = np.mean(panel.measure(hhi, before.prices), where=converged)
    new = np.mean(merged.measure(hhi, after.prices), where=converged)
    print(as_text([table, f"\nHHI goes from {old:,.0f} to {new:,.0f}."]))
    if report:
        print(f"\n{compare(panel, merged)}")
    elif converged.all():
        print("Prices are stationary. Add --report to search for deviations.")
    return bool(converged.all())
