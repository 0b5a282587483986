"""The richer games from tables, in calibration and in reports."""

import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from bench.richer import richer_market
from tests.helpers import SMALL, SMALL_COSTS, close, differences, small, warns

CAPPED = [10.89945075, 12.07022057, 11.02051395]


def test_a_new_capacity_in_a_report():
    panel = small()
    report = jb.compare(panel, panel.replace(capacities=[0.15, None, None]))
    close(report.products.price_after, CAPPED)
    close(report.products.shadow_cost_after[0], CAPPED[0] - SMALL_COSTS[0] - 1 / (0.4 * 0.85), 1e-7)
    assert report.products.note_after[0] == "at capacity" and report.markets.proved_after[0]
    with pytest.raises(ValueError, match="not defined with capacities"):
        _ = report.screens


def test_a_baseline_at_capacity_needs_its_shadow_costs():
    table = SMALL.assign(limit=[0.2, None, None])
    with warns("include both"):
        small(table, capacities="limit")
    panel = small(table, capacities="limit", shadow_costs=[0.5, 0, 0])
    close(panel.costs, SMALL_COSTS - [0.5, 0, 0])
    close(panel.solve().prices, SMALL.prices)
    close(panel.replace(products=SMALL.iloc[::-1]).solve().shadow_costs, [0, 0, 0.5])


def test_a_standard_in_two_markets_with_a_fine_in_one(tmp_path):
    table = pd.concat([SMALL, SMALL.assign(market_ids=2)], ignore_index=True).assign(firm_ids="A")
    panel = small(table, size=100)
    standard = jb.Standard(pd.Series([1, -0.5, 0.2] * 2), fine={1: np.inf, 2: 0.05})
    report = jb.compare(panel, panel.replace(standard=standard))
    missed = (report.products.quantity_after * standard.excess).groupby(table.market_ids).sum()
    close(report.markets.fine_after, [0, 0.05 * missed[2]], atol=1e-9)
    assert abs(missed[1]) < 1e-7 < missed[2] and "Fines" in str(report)
    report.to_html(tmp_path / "report.html")
    assert "a fine of 0.05" in (tmp_path / "report.html").read_text("utf-8")


def test_costs_by_consumer_in_a_panel():
    case = richer_market(0, ["consumer costs"])
    panel = jb.Panel.from_markets([case.market().replace(consumer_costs=None)])
    report = jb.compare(panel, panel.replace(consumer_costs=case.consumer_costs.T), verify=False)
    close(report.products.price_after, prices := case.solve()[0])
    margins = prices / (1 + case.rate) - report.products.buyer_cost_after
    close(margins * case.quantities(prices), case.profits(prices))


@pytest.mark.slow
@pytest.mark.parametrize(
    "features", [["spending"], ["subnests"], ["spending", "subnests"]], ids=str
)
def test_tables_and_calibration_recover_a_known_market(features):
    case = richer_market(5, features)
    case.utility, case.alpha, case.weights = case.utility[:1], case.alpha[:1], np.ones(1)
    case.rate, case.firms = 0.0, np.array([0, 0, 1, 1, 1, 2])
    nested = {}
    table = pd.DataFrame({"product_ids": list("abcdef"), "firm_ids": case.firms})
    if case.nests is not None:
        case.nests, case.subnests = np.array([0, 0, 0, 0, 1, 1]), np.array([0, 1, 0, 1, 0, 1])
        table = table.assign(nesting_ids=case.nests, subnesting_ids=case.subnests)
        nested = {"rho": case.rho[0], "subnest_rho": case.rho[1]}
    prices = case.solve()[0]
    table = table.assign(prices=prices, quantities=case.quantities(prices), market_size=case.size)
    term = "log(prices)" if case.spending else "prices"
    panel = jb.from_tables(table, linear=[term], beta=-case.alpha, spending=case.spending, **nested)
    close(panel.costs, case.costs, 1e-7)
    close(panel.replace(products=table.iloc[::-1]).solve().prices, prices[::-1])

    slopes = differences(case.quantities, prices)
    calibration = jb.calibrate(
        table.drop(columns="market_size").assign(margins=1 - case.costs / prices),
        diversions={("a", "c"): -slopes[2, 0] / slopes[0, 0]},
        market_elasticity=slopes.sum(axis=0) @ prices / table.quantities.sum(),
        spending=case.spending,
    )
    close(calibration.alpha, case.alpha[0], 1e-6)
    close([calibration.rho, calibration.subnest_rho or 0], case.rho, 1e-5)
    close(calibration.panel.markets.size, [case.size], 1e-6)


@pytest.mark.parametrize(
    "name, good, bad",
    [("tax_rate", 0, -3), ("capacities", 1, -1), ("min_prices", 0, np.inf), ("power", 0.5, 2)],
)
def test_a_bad_value_is_named_by_its_row(name, good, bad):
    table = pd.DataFrame(
        {"market_ids": list("bbbaa"), "firm_ids": [0, 1, 2, 0, 1], "prices": 3.0, "shares": 0.1}
    )
    panel, values = jb.from_tables(table, linear=["prices"], beta=[-2]), [good] * 4 + [bad]
    with pytest.raises(ValueError, match=rf"{name}\[4\] is"):
        if name == "power":
            panel.with_suppliers(["X"] * 5, retailer_power=values)
        panel.replace(**{name: values})
