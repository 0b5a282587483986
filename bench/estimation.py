"""`estimate` on PyBLP's data beside PyBLP, each in a new process. Imports do not count."""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings

import formulaic  # noqa: F401  The package imports it when it first reads a formula.
import jax
import numpy as np
import pandas as pd

import jaxbertrand as jb
from bench import peer
from bench.timing import print_header, print_machine, print_row
from jaxbertrand.examples import datasets

# Those of PyBLP's tutorials. None is its default, which is L-BFGS-B.
OPTIMISERS = {"nevo": ("bfgs", {"gtol": 1e-5}), "blp": None, "petrin": ("bfgs", {"gtol": 1e-4})}
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}


def job(name):
    """The tables, and the arguments of `Specification` and of `estimate`."""
    data = name if name in datasets.NAMES else "nevo"
    products, agents = map(pd.DataFrame, datasets.read_tables(data))
    if name == "logit":
        return products, None, {"linear": "0 + prices", "absorb": "product_ids"}, {}
    if name == "nested":
        size = products.groupby(["market_ids", "mushy"]).shares.transform("size")
        products = products.assign(nesting_ids=products.mushy, demand_instruments20=size)
        return products, None, {"linear": "0 + prices"}, {"rho": 0.7}
    return products, agents, *datasets.estimation(name)


def ours(name, products, agents, model, options):
    surveys = [jb.Survey(*datasets.petrin_survey())] if name == "petrin" else []
    found = jb.estimate(jb.Specification(products, agents, **model), **options, surveys=surveys)
    return float(found.objective), int(found.evaluations)


def theirs(name, products, agents, model, options):
    surveys = [datasets.petrin_survey()] if name == "petrin" else []
    found = peer.solve(products, agents, model, options, OPTIMISERS.get(name), surveys)
    return found.objective.item(), int(found.cumulative_objective_evaluations)


def work(side, name, turns):
    """Print the seconds of each turn in this process, and what was found."""
    given, seconds = job(name), []
    for _ in range(turns):
        began = time.perf_counter()
        found = {"ours": ours, "theirs": theirs}[side](name, *given)
        seconds.append(time.perf_counter() - began)
    print(json.dumps([seconds, *found]))


def in_new_process(side, name, turns, limit=None, **variables):
    command = [sys.executable, "-m", "bench.estimation", name, "--side", side, f"--turns={turns}"]
    return json.loads(subprocess.check_output(command, timeout=limit, env=os.environ | variables))


def compare(name, turns, most):
    (first, *later), objective, evaluations = in_new_process("ours", name, 1 + turns)
    again = float(np.median(later)) if later else np.nan
    try:
        # Ten seconds are left for its imports.
        limit, repeats = most and most * first + 10, 1 + turns * (name not in datasets.NAMES)
        # On few cores, the threads of linear algebra can slow PyBLP several times over.
        runs = [in_new_process("theirs", name, repeats, limit, **v) for v in (ONE_THREAD, {})]
        (peer_first, *peer_later), *found = min(runs, key=lambda run: sum(run[0]))
    except subprocess.TimeoutExpired:
        stopped = f"over {most * first:.0f}", first, f"over {most:g}×"
        return print_row(name, f"{objective:.8g}", f"{evaluations}, -", *stopped, again, "-")
    np.testing.assert_allclose(objective, found[0], 1e-5)
    peer_again = float(np.median(peer_later)) if peer_later else peer_first
    speeds = first, f"{peer_first / first:.3g}×", again, f"{peer_again / again:.3g}×"
    return print_row(name, f"{objective:.8g}", f"{evaluations}, {found[1]}", peer_first, *speeds)


def from_random_starts(count):
    """Each start has standard normal entries, over the spread of what each multiplies."""
    products, agents, model, options = job("nevo")
    sizes = np.array([1, *(products[k].std() for k in ("prices", "sugar", "mushy"))])
    traits = agents[["income", "income_squared", "age", "child"]].std().to_numpy()
    rng, objectives = np.random.default_rng(0), []
    for _ in range(count):
        sigma = np.diag(rng.normal(size=4) / sizes)
        pi = (options["pi"] != 0) * rng.normal(size=(4, 4)) / sizes[:, None] / traits
        given = products, agents, model, options | {"sigma": sigma, "pi": pi}
        objectives.append([side("nevo", *given)[0] for side in (ours, theirs)])
        print(*objectives[-1], file=sys.stderr, flush=True)
    best = np.nanmin(objectives)
    print_header("Starts", "Best objective", "We reach it", "PyBLP reaches it")
    print_row(count, f"{best:.7g}", *np.isclose(objectives, best, 1e-5).sum(axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["logit", "nested", *datasets.NAMES])
    parser.add_argument("--turns", type=int, default=5, help="how often to run again")
    parser.add_argument("--most", type=float, help="stop PyBLP at this many times our first run")
    parser.add_argument("--starts", type=int, help="instead, try random starts on Nevo's data")
    parser.add_argument("--side", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if options.side:
        return work(options.side, *options.models, options.turns)
    print_machine()
    if options.starts:
        return from_random_starts(options.starts)
    times = "PyBLP, s", "First run, s", "Speed-up", "Again, s", "Speed-up"
    print_header("Model", "Objective", "Evaluations: ours, PyBLP's", *times)
    for name in options.models:
        compare(name, options.turns, options.most)


if __name__ == "__main__":
    main()
