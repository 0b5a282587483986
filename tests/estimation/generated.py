"""Generated data with endogenous prices, and the same model stated for PyBLP."""

import contextlib
import functools

import jax
import numpy as np
import pandas as pd

from bench import peer

MARKETS, PRODUCTS, DRAWS = 30, 8, 12


@functools.cache
def tables(seed=0):
    """Shares come from a mixed nested logit, so that every model here has something to fit."""
    rng, rows = np.random.default_rng(seed), MARKETS * PRODUCTS
    x, w, xi = rng.uniform(0, 3, rows), rng.uniform(0, 1, rows), rng.normal(0, 0.15, rows)
    prices = 3 + 0.3 * x + 1.5 * w + 0.3 * xi + rng.normal(0, 0.05, rows)
    nodes, wealth = rng.normal(size=(MARKETS, DRAWS, 2)), rng.lognormal(0, 0.3, (MARKETS, DRAWS))
    wealth *= rng.uniform(0.7, 1.4, (MARKETS, 1))

    def by_draw(values):
        return values.reshape(MARKETS, 1, PRODUCTS)

    taste = 1 + 0.9 * nodes[..., :1] + 0.5 * wealth[..., None]
    utility = 1 + by_draw(xi) + taste * by_draw(x) - (1.5 + 0.2 * nodes[..., 1:]) * by_draw(prices)
    nest = np.arange(PRODUCTS) % 2
    odds = np.exp(utility / 0.7)
    odds *= (odds @ (nest[:, None] == nest)) ** -0.3
    shares = np.mean(odds / (1 + odds.sum(axis=2, keepdims=True)), axis=1).ravel()
    products = pd.DataFrame({"market_ids": np.arange(rows) // PRODUCTS, "x": x, "w": w})
    place = np.arange(rows) % PRODUCTS
    products = products.assign(prices=prices, shares=shares, firm_ids=place // 3, brand=place)
    products = products.assign(clustering_ids=np.arange(rows) // 3, nest=place % 2, kind=place // 4)

    def rivals(values, *groups):
        return (
            values.groupby([products[g] for g in ("market_ids", *groups)]).transform("sum") - values
        )

    x, w, rich = products.x, products.w, wealth.mean(axis=1)[products.market_ids]
    columns = [
        w,
        w**2,
        x**2,
        x * w,
        rivals(x),
        rivals(w),
        x * rivals(x),
        rivals(x, "nest"),
        rich * x,
    ]
    columns += [rivals(x**2), rivals(x, "nest", "kind"), rivals(w, "nest")]
    for k, column in enumerate(columns):
        products[f"demand_instruments{k}"] = column
    products["supply_instruments0"], products["supply_instruments1"] = (
        rivals(x),
        rivals(x, "firm_ids"),
    )
    agents = pd.DataFrame(
        {"market_ids": np.repeat(np.arange(MARKETS), DRAWS), "weights": 1 / DRAWS}
    )
    agents[["nodes0", "nodes1"]] = nodes.reshape(-1, 2)
    return products, agents.assign(wealth=wealth.ravel(), income=25 * wealth.ravel())


def ragged(products, agents):
    """The tables in shuffled order, with markets of different sizes and numbers of draws."""
    products = products[products.brand <= 3 + products.market_ids % 5].sample(
        frac=1, random_state=0
    )
    agents = agents[agents.index % DRAWS < DRAWS - agents.market_ids % 3]
    return products, agents.assign(
        weights=1 / agents.groupby("market_ids").weights.transform("size")
    )


def by_pyblp(products, agents, model, options):
    return peer.solve(products, agents, model, options, ("bfgs", {"gtol": 1e-7}))


@contextlib.contextmanager
def compilations():
    """A list that gets an entry for each program that is built within the block."""
    events = []

    def listener(name, seconds, **details):
        events.extend([name] * ("mlir_module" in name))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
