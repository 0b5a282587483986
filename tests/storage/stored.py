"""The generated objects in tests/stored, which between them use every class that can be saved.

A release writes its files once, by running this script with the format's version as its argument.
Files that are there already are left alone.
`outcomes-N.json` has what the release computed from each.
"""

import json
import pathlib
import sys
import warnings

import numpy as np
import pandas as pd

import jaxbertrand as jb

FOLDER = pathlib.Path(__file__).parent.parent / "stored"
PRODUCTS = pd.DataFrame(
    {
        "market_ids": np.repeat(pd.period_range("2020Q1", periods=2, freq="Q"), 4),
        "product_ids": list("abcd") * 2,
        "firm_ids": list("ABCC") * 2,
        "prices": [2.5, 3.0, 2.8, 2.2, 2.7, 3.1, 2.4, 2.6],
        "shares": [0.2, 0.1, 0.12, 0.15, 0.18, 0.11, 0.16, 0.1],
        "net wt": [1.0, 2.0, 0.6, 1.4, 1.1, 2.2, 0.5, 1.3],
        "brand": ["own", "own", "name", "name"] * 2,
    }
).set_index(["market_ids", "product_ids"])
AGENTS = pd.DataFrame({"weights": [0.4, 0.6], "nodes0": [-1.0, 0.7], "income": [9.0, 14.0]})
SHEET = pd.DataFrame(
    {
        "product_ids": list("abc"),
        "firm_ids": list("ABC"),
        "prices": [10.0, 12, 11],
        "shares": [0.2, 0.3, 0.1],
        "margins": [0.3125, None, None],
    }
)


def market(price=None, utility=((1, 2, 1.5), (2, 1, 0.5), (0, 1, 2)), demand=None, **options):
    price = price or jb.LinearPrice([2, 1, 0.7])
    demand = jb.MixedLogit(utility, price, weights=[0.5, 0.3, 0.2], **(demand or {}))
    return jb.Market(demand, [1, 1.5, 2], ["a", "a", "b"], **options)


def formula_panel():
    return jb.from_tables(
        PRODUCTS,
        AGENTS,
        linear="1 + prices + C(brand) + center(`net wt`) + np.log(`net wt`):brand",
        random=["prices"],
        demographics=["1/income"],
        beta=[1, -1.5, 0.3, 0.4, 0.2, -0.1],
        sigma=[0.2],
        pi=[[-1.0]],
        tax_rate=0.1,
    )


def nested_panel():
    products = PRODUCTS.assign(nesting_ids=list("xxxy") * 2, subnesting_ids=list("uuvw") * 2)
    return jb.from_tables(
        products, linear=["log(prices)"], beta=[-3], rho=0.2, subnest_rho=0.4, spending=True
    )


def chain_panel():
    return jb.calibrate(SHEET).panel.with_suppliers(["X", "Y", "Y"], retailer_power=0.6)


def regulated():
    standard = jb.Standard([1, -1, 0.5], fine=0.3)
    return market(standard=standard, capacities=[np.inf, np.inf, 0.1])


def estimates():
    products = PRODUCTS.assign(demand_instruments0=[0.0, 2, 1, 1] * 2)
    return jb.estimate(jb.Specification(products, linear="1 + prices"))


def absorbed_estimates():
    products = PRODUCTS.assign(demand_instruments0=[0.0, 2, 1, 1] * 2)
    return jb.estimate(jb.Specification(products, linear="prices", absorb="market_ids"))


def supply_estimates():
    products = PRODUCTS.assign(demand_instruments0=[0.0, 2, 1, 1] * 2)
    model = jb.Specification(products, linear="1 + prices", supply="1 + `net wt`")
    return jb.estimate(model, beta={"prices": -1})


def merger(panel, **changes):
    return jb.compare(panel, panel.replace(**changes))


EXAMPLES = {
    "factored": lambda: market(
        jb.LogIncomePrice(4, [9, 10, 20]),
        jb.FactoredUtility([1, 2, 3], [[1, 0], [0, 1], [-1, 0.5]], np.eye(3, 2)),
        cost_curve=jb.PowerCosts(0.1),
    ),
    "nested": lambda: market(
        jb.LogPrice(3),
        demand={"nests": [0, 0, 1], "rho": 0.3},
        cost_curve=jb.LinearCosts(0.5),
        ownership=[[1, 1, 0.2], [1, 1, 0.2], [0, 0, 1]],
    ),
    "regulated": regulated,
    "batch": lambda: jb.stack([market(), market(tax_rate=0.2)]),
    "constrained-solution": lambda: jb.solve(regulated(), history=True, max_steps=40),
    "verdict": lambda: jb.verify(market(), jb.solve(market()).prices),
    "vertical-solution": lambda: jb.solve_vertical(
        market(), ["X", "Y", "Y"], 0.2, retailer_power=0.6
    ),
    "vertical-costs": lambda: jb.recover_vertical(
        market(), [4.0, 4.5, 5.5], ["X", "Y", "Y"], retailer_power=0.6
    ),
    "calibration": lambda: jb.calibrate(SHEET),
    "formula-panel": formula_panel,
    "nested-panel": nested_panel,
    "chain-panel": chain_panel,
    "formula-report": lambda: merger(formula_panel(), firms={"B": "A"}),
    "chain-report": lambda: merger(chain_panel(), suppliers={"Y": "B"}),
    "estimates": estimates,
    "absorbed-estimates": absorbed_estimates,
    "supply-estimates": supply_estimates,
    "part-worths": lambda: jb.Market(
        jb.MixedLogit([[1.0, 2]], jb.InterpolatedPrice([1, 2, 3], [0, -0.5, -3.5])), [1, 1], [0, 1]
    ),
    "game": lambda: jb.nash(lambda q: q * (1 - q.sum()), [0.0, 0.0], [0, 1]),
    "cournot": lambda: market(conduct="cournot", ownership=0.3),
    "shared-prices": lambda: jb.stack([market(), market(tax_rate=0.2)]).replace(
        price_groups=[0, 1, 2]
    ),
}


def outcome(value):
    """Numbers that a release computes from an object, for later ones to match."""
    if isinstance(value, jb.Estimates):
        return value.panel.xi
    if isinstance(value, jb.Calibration):
        value = value.panel
    if isinstance(value, jb.Panel):
        if "net wt" in value.source.model.linear.data:
            value = value.replace(products=PRODUCTS.assign(**{"net wt": PRODUCTS["net wt"] + 0.5}))
        return value.replace(firms={"B": "A"}).solve().prices
    if isinstance(value, jb.Market):
        solve = jb.solve if value.costs.ndim == 1 else jb.solve_batch
        return solve(value.replace(unit_tax=0.1)).prices
    if isinstance(value, jb.NashEquilibrium):
        return value.choices
    if isinstance(value, jb.Report):
        return value.products.price_after
    if isinstance(value, jb.VerticalSolution):
        return np.append(value.wholesale_prices, value.verify().stationary)
    return value.total_costs if isinstance(value, jb.VerticalCosts) else value.residual


if __name__ == "__main__":
    version = int(sys.argv[1])
    jb.configure(cache=False)
    warnings.simplefilter("ignore", jb.JaxBertrandWarning)
    record = FOLDER / f"outcomes-{version}.json"
    outcomes = json.loads(record.read_text("utf-8")) if record.exists() else {}
    for name, make in EXAMPLES.items():
        if not (path := FOLDER / f"{name}-{version}.jb").exists():
            jb.save(value := make(), path)
            outcomes[name] = np.asarray(outcome(value)).tolist()
            record.write_text(json.dumps(outcomes, indent=1) + "\n", "utf-8")
