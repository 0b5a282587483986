"""Walk the table in docs/features.md."""

import functools

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from bench.difficult import RootPrice
from tests.demand.test_forms import Learned, LearnedCosts, network
from tests.helpers import ALPHA, COSTS, ROOT, base, close, differences, quietly

PARAGRAPHS = (ROOT / "docs/features.md").read_text("utf-8").split("\n\n")
LINES = next(text for text in PARAGRAPHS if text.startswith("| Feature")).splitlines()
HEADINGS, _, *ROWS = ([cell.strip() for cell in line.strip("|").split("|")] for line in LINES)


def with_demand(**changes):
    return base().replace(demand=base().demand.replace(**changes))


MARKETS = {
    "Taxes": lambda: base(tax_rate=0.2, unit_tax=0.1),
    "Price bounds": lambda: base(max_prices=[9, 9, 9], min_prices=[2.6, 0, 0]),
    "Income form": lambda: base(jb.LogIncomePrice(12, [12, 15, 20])),
    "Own price form": lambda: base(RootPrice(3 * ALPHA)),
    "Network in a form": lambda: base(Learned(network()), cost_curve=LearnedCosts(network())),
    "Interpolated price": lambda: base(
        jb.InterpolatedPrice([1, 2.5, 4.5, 5], -ALPHA[:, None] * [0, 1, 3.2, 4])
    ),
    "Plain nested logit": lambda: base(
        jb.LinearPrice([1.0]), [[1, 2, 1.5]], [1.0], nests=[0, 1, 0], rho=0.4
    ),
    "Nests with one ρ": lambda: with_demand(nests=[0] * 3, rho=0.2).replace(firms=[0, 1, 2]),
    "Nests that differ in ρ": lambda: with_demand(
        nests=[0] * 3, rho=0.2, subnests=[0, 1, 1], subnest_rho=[0.3, 0.4]
    ),
    "Spending shares": lambda: with_demand(price=jb.LogPrice([4, 3, 2.5]), spending=True),
    "Ownership matrix": lambda: base(ownership=jb.ownership_matrix([0, 0, 1], {(0, 1): 0.3})),
    "Cost curve": lambda: base(cost_curve=jb.LinearCosts(1)),
    "Costs by consumer": lambda: base(consumer_costs=[[0], [0.2], [0.6]]),
    "Capacities and standards": lambda: base(
        capacities=[1, 1, 0.04], standard=jb.Standard([1, -1, -1])
    ),
    "Suppliers": base,
    "Cournot conduct": lambda: base(conduct="cournot"),
    "Shared prices": lambda: base(price_groups=[0, 0, 1]),
    "Weights by firm": lambda: base(ownership=0.3),
}


@functools.cache
def panel_with(feature):
    return panel_of(feature, markets_with(feature))


def markets_with(feature):
    first = MARKETS[feature]()
    demand = first.demand.replace(utility=first.demand.utility[::-1] + 0.2)
    return [first, first.replace(demand=demand, costs=COSTS * [1.2, 0.9, 1.1], size=1.5)]


def panel_of(feature, markets):
    panel = jb.Panel.from_markets(markets, np.tile(COSTS + 1.5, len(markets)))
    if feature == "Suppliers":
        return panel.replace(suppliers=["X", 0, "X"] * len(markets), supplier_costs=0.2)
    return panel


@functools.cache
def report_of(feature):
    panel = panel_with(feature)
    return jb.compare(panel, panel.replace(costs=1.05 * np.asarray(panel.costs)))


def batches(panel, report, folder, feature):
    """Each market has the same prices beside the other as beside a copy of itself."""
    together = np.reshape(panel.solve().prices, (2, 3))
    for prices, market in zip(together, markets_with(feature), strict=True):
        close(np.tile(prices, 2), panel_of(feature, [market] * 2).solve().prices)
    return np.abs(together[0] - together[1]).max() > 0.1


def derivatives(panel, report, folder):
    def prices(scale):
        return panel.replace(costs=scale * panel.costs).solve().prices

    close(jax.jit(jax.jacfwd(prices))(1.0), differences(prices, 1.0), 1e-5, 1e-8)
    return True


def eta_solvers(panel, report, folder):
    close(panel.solve(solver=jb.EtaFPI()).prices, report.products.price_before)
    return True


def reports(panel, report, folder):
    report.to_html(folder / "report.html")
    report.to_excel(folder / "report.xlsx")
    jb.save(report, folder / "report.jb")
    assert str(jb.load(folder / "report.jb")) == str(report)
    assert str(report).count("does not cover") == (not report.markets.proved_after.all())
    return np.all(report.markets.surplus_change < 0)


def saved_files(panel, report, folder):
    jb.save(panel, folder / "panel.jb")
    close(jb.load(folder / "panel.jb").solve().prices, report.products.price_before)
    jb.save(solution := panel.solve(), folder / "solution.jb")
    return str(jb.load(folder / "solution.jb")) == str(solution)


def remedies(panel, report, folder):
    """The best sale of one product, against `compare` on each."""
    firms = np.array([0, 0, 2] * 2 if set(panel.firms) == {0, 1, 2} else [0] * 6)
    weights = {"ownership": panel.markets.ownership.reshape(6, 3)} if has_matrix(panel) else {}
    costs = np.asarray(panel.costs)
    merged = panel.replace(firms=firms, costs=np.where(firms == 0, 0.98 * costs, costs), **weights)
    with quietly():
        found = jb.find_remedies(panel, merged, buyers=7, most=1, parties=[0, 1])
        changes = []
        for row in np.flatnonzero(firms == 0):
            sold = np.arange(6) == row
            new = {"firms": np.where(sold, 7, firms), "costs": np.where(sold, costs, merged.costs)}
            markets = jb.compare(panel, merged.replace(**new), verify=False).markets
            changes.append(markets.surplus_change.sum(skipna=False))
    close(found.surplus_change, np.nanmax(changes), 1e-7, 1e-9)
    return found.failed[0] == np.isnan(changes).sum()


def has_matrix(panel):
    return np.ndim(panel.markets.given_ownership) == 3


def suppliers(power, panel, report, folder):
    solution = jb.solve_vertical(panel.market(0), ["X", "Y", "Y"], 0.2, retailer_power=power)
    retail = panel.market(0).replace(unit_tax=panel.market(0).unit_tax + solution.wholesale_prices)
    close(jb.zeta(retail, solution.prices), jb.eta(retail, solution.prices), 1e-7)
    return solution.converged and np.all(solution.wholesale_prices > 0.2)


USES = {
    "Derivatives": derivatives,
    "η solvers": eta_solvers,
    "Verdicts": lambda panel, report, folder: np.all(report.markets.flag == "ok"),
    "Proof": lambda panel, report, folder: report.markets.proved_after.all(),
    "Welfare and reports": reports,
    "Screens": lambda panel, report, folder: np.allclose(report.screens.upp, 0.05 * panel.costs),
    "Saved files": saved_files,
    "Remedies": remedies,
    "Leading suppliers": functools.partial(suppliers, None),
    "Bargaining": functools.partial(suppliers, 0.6),
}


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_each_feature_with_each_use(row, tmp_path):
    arguments = panel_with(row[0]), report_of(row[0]), tmp_path
    uses = USES | {"Batches": functools.partial(batches, feature=row[0])}
    for use, claim in zip(HEADINGS[1:], row[1:], strict=True):
        if claim == "refused":
            with pytest.raises(ValueError, match="cannot|not cover|not defined"):
                uses[use](*arguments)
        else:
            assert bool(uses[use](*arguments)) == {"yes": True, "no bound": False}[claim], use


@pytest.mark.slow
@pytest.mark.parametrize("feature", MARKETS)
def test_long_run_diversion_and_the_market_elasticity_take_each_feature(feature):
    panel = panel_with(feature)
    market = panel.market(0)
    prices = COSTS + 1.4  # None is at a kink, where differences would be a mean of two slopes.
    both = np.tile(prices, 2)
    sold = jb.quantities(market, prices)
    gains = jb.quantities(market.replace(available=[False, True, True]), prices) - sold
    close(panel.measure(jb.long_run_diversion_ratios, both)[0, 1:], gains[1:] / sold[0])
    slope = differences(lambda scale: np.log(jb.quantities(market, scale * prices).sum()), 1.0)
    close(panel.measure(jb.market_elasticity, both)[0], slope, 1e-6)
