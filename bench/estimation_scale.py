"""Time and peak memory of `estimate` on large generated data, each size in a new process."""

import argparse
import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd

import jaxbertrand as jb
from bench.timing import peak_gib, print_header, print_machine, print_row, timed

SIZES = ["2000x25", "20000x25", "4x5000"]


def tables(markets, width, draws=200):
    """Shares are those of a mixed logit with other draws in each market, at random prices."""
    rng = np.random.default_rng(0)
    x, w, xi = rng.uniform(size=(3, markets, width)) * rng.uniform(0.5, 1.5, (3, markets, 1))
    prices, nodes = 3 + x + 2 * w + 0.2 * xi, rng.normal(size=(markets, draws, 2))
    shares, mean = np.empty_like(x), 3 - np.log(width) + x + 0.3 * xi - prices
    for t in range(markets):
        odds = np.exp(mean[t] + nodes[t] @ np.array([1.5 * x[t], 0.2 * prices[t]]))
        shares[t] = np.mean(odds / (1 + odds.sum(axis=1, keepdims=True)), axis=0)
    columns = {"x": x, "w": w, "prices": prices, "shares": shares}
    products = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    products["market_ids"], products["firm_ids"] = products.index // width, products.index % 5
    agents = pd.DataFrame(nodes.reshape(-1, 2), columns=["nodes0", "nodes1"])
    return products, agents.assign(market_ids=agents.index // draws)


def work(size):
    products, agents = tables(*map(int, size.split("x")))

    def read():
        nearby = jb.instruments.differentiation(products, ["x", "w"], version="quadratic")
        model = jb.Specification(
            products, agents, linear="1 + prices + x", random="0 + x + prices", supply="1 + x + w"
        )
        x, w = products.x, products.w
        return model.replace(
            demand_instruments=np.c_[w, w**2, x**2, x * w, nearby], supply_instruments=nearby[:, :1]
        )

    model, reading = timed(read)
    found, seconds = timed(lambda: jb.estimate(model, [1.0, 0.1]))
    assert found.converged
    each = 1e6 * seconds / int(found.evaluations) / len(products)
    print_row(size.replace("x", " × "), reading, seconds, found.evaluations, each, peak_gib())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=SIZES, help="markets x products")
    parser.add_argument("--work", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if options.work:
        return work(*options.sizes)
    print_machine()
    each = "µs for each row and evaluation"
    print_header(
        "Markets × products", "Reading, s", "Estimating, s", "Evaluations", each, "Peak GiB"
    )
    for size in options.sizes:
        subprocess.check_call([sys.executable, "-m", "bench.estimation_scale", size, "--work"])


if __name__ == "__main__":
    main()
