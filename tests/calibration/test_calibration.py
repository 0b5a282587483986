"""Calibration recovers the demand that made its targets. The data here are generated."""

import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from jaxbertrand.examples.datasets import quiet_pyblp
from tests.helpers import SMALL, SMALL_COSTS, close, warns

MARGINS = (1 - SMALL_COSTS / SMALL.prices).to_numpy()
INSIDE = SMALL.assign(shares=SMALL.shares / 0.6)
ELASTICITY = -0.4 * 0.4 * (INSIDE.shares @ SMALL.prices)
MERGED = [11.14710753, 12.70067896, 11.04789452]
MERGER = {"firms": {"B": "A"}}


def known(*rows, table=INSIDE):
    return table.assign(margins=np.where(np.isin(range(3), rows), MARGINS, np.nan))


ENOUGH = {
    **{f"margin {row}": (known(row, table=SMALL), {}) for row in range(3)},
    "an elasticity": (SMALL, {"market_elasticity": ELASTICITY}),
    "two margins": (known(0, 2), {}),
    "every margin": (known(0, 1, 2), {"market_elasticity": -ELASTICITY}),
    "a margin and an elasticity": (known(1), {"market_elasticity": ELASTICITY}),
    "an outside share": (known(1), {"outside_share": 0.4}),
    "an outside share twice": (known(1, table=SMALL), {"outside_share": {1: 0.4}}),
    "a diversion": (known(1), {"diversions": {("a", "b"): 0.3 / 0.8}}),
    "a diversion outside": (
        INSIDE,
        {"diversions": {(1, "b", "outside"): 0.4 / 0.7}, "margins": {"a": 0.3125}},
    ),
    "a matrix": (
        known(1),
        {"diversions": [[-1, 0.375, None], [None, -1, 1 / 7], [None, None, 4 / 9]]},
    ),
    "a frame": (
        known(1),
        {"diversions": pd.DataFrame({"b": [0, 0.375], "a": [2 / 7, 0]}, ["b", "a"])},
    ),
}


@pytest.mark.parametrize("name", ENOUGH)
def test_any_sufficient_targets_give_the_logit(name):
    products, targets = ENOUGH[name]
    calibration = jb.calibrate(products, **targets)
    close([calibration.alpha, calibration.outside_share, calibration.rho], [0.4, 0.4, 0], 1e-6)
    close(calibration.fit.model, calibration.fit.given, 1e-7)
    close(calibration.panel.costs, SMALL_COSTS, 1e-6)


def test_a_sheet_becomes_a_merger():
    sheet = {"Product": [*"abc"], "Firm": [*"ABC"], "Price": ["$10", "$12", "$11"]}
    sheet |= {"Quantity": [200, 300, 100], "Margin": [31.25, "", None]}
    with warns("'Margin' has numbers above 1") as said:
        calibration = jb.calibrate(sheet, outside_share=0.4)
    assert len(said) == 1 and "margin of a" in repr(calibration) and "percent" in repr(calibration)
    panel = calibration.panel
    report = jb.compare(panel, panel.replace(**MERGER), verify=False)
    close(report.products["price_after"], MERGED)
    close(report.products["profit_before"], [200, 300, 100] * (SMALL.prices - SMALL_COSTS))
    saving = panel.replace(**MERGER, costs=panel.costs * np.array([0.95, 0.95, 1]))
    close(saving.solve().prices, [10.97005648, 12.44594934, 11.03553373])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("spread", [None, {"prices": 0.3, "x": 0.5}])
def test_nested_and_mixed_demand_from_pyblps_margins(seed, spread):
    rng = np.random.default_rng(seed)
    alpha, rho = rng.uniform(0.5, 3), rng.uniform(0.1, 0.8)
    table = {"market_ids": np.repeat([0, 1], 6), "firm_ids": np.tile([0, 0, 1, 1, 2, 3], 2)}
    table |= {"nesting_ids": np.tile([0, 1, 0, 0, 1, 1], 2), "x": rng.uniform(0, 2, 12)}
    costs, mixed = rng.uniform(1, 2, 12) / alpha, {}
    with quiet_pyblp() as pyblp:
        formulations = [pyblp.Formulation("0 + prices")]
        if spread:
            nodes, weights = np.polynomial.hermite_e.hermegauss(25)
            first, second = (np.tile(grid.ravel(), 2) for grid in np.meshgrid(nodes, nodes))
            agents = {"market_ids": np.repeat([0, 1], 625), "nodes": np.zeros((1250, 2))}
            agents |= {"a": np.exp(0.3 * first - 0.045) - 1, "b": 0.5 * second}
            agents["weights"] = np.tile(np.outer(weights, weights).ravel(), 2) / (2 * np.pi)
            formulations.append(pyblp.Formulation("0 + prices + x"))
            mixed = {"sigma": np.zeros((2, 2)), "pi": np.diag([-alpha, 1]), "agent_data": agents}
            mixed["agent_formulation"] = pyblp.Formulation("0 + a + b")
        truth = pyblp.Simulation(
            formulations, table, [-alpha], rho=rho, xi=rng.normal(1.5, 0.5, 12), **mixed
        ).replace_endogenous(costs)
        merged = truth.compute_prices(firm_ids=np.maximum(table["firm_ids"], 1), costs=costs)
    prices, shares = truth.product_data.prices.ravel(), truth.product_data.shares.ravel()
    totals, order = np.bincount(table["market_ids"], shares), rng.permutation(12)
    sheet = pd.DataFrame(table).assign(prices=prices, shares=shares / np.repeat(totals, 6))
    calibration = jb.calibrate(sheet.assign(margins=1 - costs / prices).iloc[order], spread=spread)
    close([calibration.alpha, calibration.rho], [alpha, rho], 1e-4)
    close(calibration.outside_share, 1 - totals, 1e-4)
    close(calibration.panel.costs, costs[order], 1e-4)
    close(calibration.panel.replace(firms={0: 1}).solve().prices, merged.ravel()[order], 1e-4)


def test_targets_that_disagree_show_their_gaps():
    with warns("misses 2 of 2 targets"):
        calibration = jb.calibrate(SMALL.assign(margins=MARGINS * [1.21, 1 / 1.21, np.nan]))
    close(calibration.alpha, 0.4, 1e-6)
    close(calibration.fit.gap, [1 / 1.21 - 1, 0.21], 1e-6)
    close(calibration.panel.measure(jb.markups)[:2], calibration.fit.model)


def test_doubtful_readings_and_limits_are_said_aloud():
    rounded = SMALL.assign(shares=[0.33, 0.5, 0.16], margins=[0.3125, None, None])
    with warns("rounded inside shares"):
        jb.calibrate(rounded, market_elasticity=-1)
    close(jb.calibrate(rounded, outside_share=0.01).alpha, 1 / (3.125 * 0.67))
    close(jb.calibrate(rounded, outside_share=0.4).alpha, 1 / (3.125 * 0.8))
    with warns("'Gross margin', which is not used"):
        jb.calibrate(SMALL.assign(**{"Gross margin": 0.3}), market_elasticity=-1)
    with warns("outside share at or beyond 100%"):
        jb.calibrate(INSIDE.assign(margins=[0.3, 0.24, None]))
    with warns("nesting parameter at or beyond"):
        jb.calibrate(SMALL.assign(nesting_ids=[0, 0, 1], margins=MARGINS * [1, 1, 0.95]))


NESTED = known(0, table=SMALL).assign(nesting_ids=[0, 0, 1])
REFUSED = {
    "at least one margin": lambda: jb.calibrate(SMALL, diversions={("a", "b"): 0.3}),
    "outside share is not determined.*market_elasticity": lambda: jb.calibrate(known(0)),
    r"not determined \(markets 1\)": lambda: jb.calibrate(known(0, 1).assign(firm_ids=[*"AAC"])),
    r"not determined \(markets 2\)": lambda: jb.calibrate(
        pd.concat([known(0, 1), INSIDE.assign(market_ids=2)])
    ),
    "nesting parameter is not determined": lambda: jb.calibrate(NESTED),
    "one product, or one owner": lambda: jb.calibrate(
        known(0, 1, 2, table=SMALL).assign(nesting_ids=[0, 1, 2])
    ),
    "rho needs a column": lambda: jb.calibrate(known(0, 1), rho=0.5),
    "rho is 1": lambda: jb.calibrate(NESTED, rho=1),
    "0.3 looks like a fraction": lambda: jb.calibrate(SMALL.assign(margins=[30, 0.3, None])),
    "margin of 0%": lambda: jb.calibrate(SMALL.assign(margins=[0.3, 0, 0])),
    "margins are in": lambda: jb.calibrate(SMALL.assign(margins=["$31.00", "", ""])),
    "sum to 0.6; expected 1, or": lambda: jb.calibrate(known(0, table=SMALL), outside_share=0.2),
    "sum to 1.5": lambda: jb.calibrate(known(0).assign(shares=0.5), outside_share=0.2),
    "outside_share is 40": lambda: jb.calibrate(known(0), outside_share=40),
    "diversions has 30": lambda: jb.calibrate(known(0), diversions={("a", "b"): 30}),
    "diversions has the label 'z'": lambda: jb.calibrate(known(0), diversions={("a", "z"): 0.3}),
    "no column 'firm_ids'": lambda: jb.calibrate(known(0, 1).drop(columns="firm_ids")),
    "no column 'sugar'": lambda: jb.calibrate(known(0, 1), spread={"sugar": 1}),
    "over must map": lambda: jb.sweep(known(0), MERGER, {"elasticity": [-1]}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_missing_or_wrong_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_a_sweep_gives_the_range_and_survives_a_bad_value():
    with warns("outside_share is 2"):
        result = jb.sweep(known(0), MERGER, {"outside_share": [0.2, 0.4, 2, 0.6]}, verify=False)
    table = result.table
    assert table.flag.tolist() == ["unverified", "unverified", "uncalibrated", "unverified"]
    close(table.alpha[[0, 1, 3]], 1 / (3.125 * (1 - np.array([0.8, 0.6, 0.4]) / 3)))
    close(table.price_change[1], INSIDE.shares @ (MERGED / SMALL.prices - 1), 1e-6)
    assert f"{table.price_change[3]:+.2%} to {table.price_change[0]:+.2%}" in repr(result)
