"""Suppliers and retailers, against known values and a dense solver written from the payoffs."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxbertrand as jb
from bench.richer import richer_market
from tests.helpers import COSTS, SMALL, base, close, differences, quietly, real, small, warns

SUPPLIERS = np.array([0, 7, 8, 8, 0, 7])  # The first retailer supplies itself and a rival.
SUPPLIER_COSTS = np.linspace(0.1, 0.4, 6)


@dataclasses.dataclass
class DenseChain:
    market: object
    suppliers: np.ndarray
    costs: np.ndarray
    power: np.ndarray | None = None

    def payoff(self, firm, prices, wholesale, market=None):
        market = market or self.market
        retail, upstream = (
            market.profits(prices, wholesale),
            (wholesale - self.costs) * market.quantities(prices),
        )
        return retail @ (market.firms == firm) + upstream @ (self.suppliers == firm)

    def retail_prices(self, wholesale, start):
        def slopes(prices):
            moved = prices + 1e-30j * np.eye(prices.size)
            rows = [
                self.payoff(f, p, wholesale).imag
                for f, p in zip(self.market.firms, moved, strict=True)
            ]
            return 1e30 * np.array(rows) / self.market.quantities(prices)

        return scipy.optimize.root(slopes, start, tol=1e-14).x

    def condition(self, j, prices, wholesale):
        retailer, supplier = self.market.firms[j], self.suppliers[j]
        if retailer == supplier:
            return wholesale[j] - self.costs[j]
        if self.power is None:

            def foreseen(step):
                changed = wholesale + step * (np.arange(prices.size) == j)
                return self.payoff(supplier, self.retail_prices(changed, prices), changed)

            return differences(foreseen, 0.0, 1e-4) / self.market.quantities(prices)[j]
        without = dataclasses.replace(
            self.market, utility=self.market.utility - 200 * (np.arange(6) == j)
        )
        gains = [
            self.payoff(f, prices, wholesale) - self.payoff(f, prices, wholesale, without)
            for f in (retailer, supplier)
        ]
        return ((1 - self.power[j]) * gains[0] - self.power[j] * gains[1]) / self.market.quantities(
            prices
        )[j]

    def solve(self):
        def prices(wholesale):
            return self.retail_prices(wholesale, 1.5 * (self.market.costs + wholesale))

        def conditions(wholesale):
            found = prices(wholesale)
            return [self.condition(j, found, wholesale) for j in range(found.size)]

        wholesale = scipy.optimize.root(
            conditions, self.costs + 0.8, tol=1e-9, options={"eps": 1e-8}
        ).x
        assert np.abs(conditions(wholesale)).max() < 1e-8
        return prices(wholesale), wholesale


@pytest.mark.parametrize(
    ("power", "prices", "wholesale"),
    [
        (None, [3.76989401, 4.50405700, 5.52292171], [1.51879747, 1.58320023, 1.97526377]),
        (0.6, [3.34281972, 4.14467997, 4.96990964], [1.02715655, 1.19995207, 1.37563829]),
    ],
)
def test_known_equilibria(power, prices, wholesale):
    solution = jb.solve_vertical(base(), ["X", "Y", "Y"], 0.2, retailer_power=power)
    close(solution.prices, prices)
    close(solution.wholesale_prices, wholesale)
    close(solution.supplier_profits, (np.array(wholesale) - 0.2) * jb.shares(base(), prices), 1e-7)
    assert solution.verify().proved.all() and "Upstream, only" in str(solution.verify())
    found = jb.recover_vertical(
        base(costs=[0, 0, 0]), prices, ["X", "Y", "Y"], retailer_power=power
    )
    close(found.total_costs, COSTS + 0.2, 1e-7)
    close(found.wholesale_margins, np.array(wholesale) - 0.2, 1e-7)


def test_the_example_of_rs_mergersim():
    demand = jb.MixedLogit([[0.2, 0.3, 0.9, 1, 0.8, 0.9]], jb.LinearPrice(0.9))
    market = jb.Market(demand, [0.1] * 6, [1, 1, 2, 2, 3, 3])
    before = jb.solve_vertical(market, ["X", "Y"] * 3, 0.2, retailer_power=0.5)
    close(before.prices, [2.94728775, 2.97712152, 3.06772303, 3.09755680, 3.04537081, 3.07520458])
    close(before.wholesale_prices, [1.61369574, 1.64352951] * 3)
    after = jb.solve_vertical(market, [1, "Y"] * 3, 0.2, retailer_power=0.5)
    # Its published prices after the merger are not exact, any more than those before.
    close(after.prices, [1.876456, 3.280468, 3.206911, 3.044475, 3.186716, 3.023604], 4e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "bargaining"),
    [
        ([], False),
        (["subnests", "consumer costs"], False),
        ([], True),
        (["subnests", "spending"], True),
    ],
    ids=str,
)
def test_partial_integration_agrees_with_the_payoffs(features, bargaining):
    cases, power = [richer_market(seed, features) for seed in (0, 1)], np.linspace(0.4, 0.9, 6)
    power = power if bargaining else None
    batch = jb.stack(case.market() for case in cases)
    solution = jb.solve_vertical(batch, SUPPLIERS, SUPPLIER_COSTS, retailer_power=power)
    for t, case in enumerate(cases):
        prices, wholesale = DenseChain(case, SUPPLIERS, SUPPLIER_COSTS, power).solve()
        close(solution.prices[t], prices, 1e-7)
        close(solution.wholesale_prices[t], wholesale, 1e-7)
    if not features:
        assert np.all(solution.verify().name == "no deviation found")


@pytest.mark.slow
@pytest.mark.parametrize("power", [None, 0.6])
def test_derivatives_and_traced_text_labels(power):
    def prices(market, x):
        market = market.replace(costs=market.costs * x[0])
        found = jb.solve_vertical(
            market, ["a", "Y", "a"], x[1], retailer_power=power and power * x[0], rtol=1e-13
        )
        return found.prices + found.wholesale_prices + found.supplier_profits

    market, x = base(firms=["a", "a", "b"]), np.array([1.0, 0.2])
    slopes = jax.jit(jax.jacrev(prices, 1))(market, x)
    close(slopes, differences(lambda x: prices(market, x), x), 1e-5)


def test_limiting_cases():
    total = jb.solve(base(costs=COSTS + 0.2)).prices
    close(jb.solve_vertical(base(), [0, 0, 1], 0.2).prices, total)
    powerless = jb.solve_vertical(base(), ["X", "Y", "Y"], 0.2, retailer_power=1)
    close(powerless.prices, total)
    close(powerless.wholesale_prices, 0.2)


def test_one_supplier_and_one_retailer_match_a_nested_optimisation():
    def sold(price):
        return np.mean(1 / (1 + np.exp(np.array([1, 0.6]) * price - [2, 3])))

    def best(profit):
        return scipy.optimize.minimize_scalar(
            lambda x: -profit(x), bounds=(0, 15), options={"xatol": 1e-12}
        ).x

    def retail(wholesale):
        return best(lambda price: (price - wholesale - 0.5) * sold(price))

    wholesale = best(lambda w: (w - 0.3) * sold(retail(w)))
    market = jb.Market(jb.MixedLogit([[2.0], [3]], jb.LinearPrice([1, 0.6])), [0.5], ["shop"])
    solution = jb.solve_vertical(market, ["maker"], 0.3)
    close([solution.wholesale_prices[0], solution.prices[0]], [wholesale, retail(wholesale)], 3e-4)


def test_bargaining_power_is_recovered():
    power = np.array([0.3, 0.6, 1.0])
    solution = jb.solve_vertical(base(), ["X", "Y", "Y"], 0.2, retailer_power=power)
    seen = base(), solution.prices, ["X", "Y", "Y"]
    found = jb.recover_vertical(
        *seen, wholesale_prices=solution.wholesale_prices, supplier_costs=0.2
    )
    close(found.retailer_power, power)
    close(found.total_costs, COSTS + 0.2)
    with warns("outside"):
        jb.recover_vertical(*seen, wholesale_margins=[-0.5, 0.1, 0.1])


@pytest.mark.slow
@pytest.mark.parametrize("power", [None, 0.5])
def test_prices_to_margins_to_prices_on_nevos_data(power):
    panel = real("nevo")[1]
    with quietly():
        chain = panel.replace(firms=["shop"] * panel.firms.size).with_suppliers(
            panel.firms, retailer_power=power
        )
    solution = chain.solve()
    assert solution.converged.all()
    close(solution.prices, panel.prices, 1e-7)


def test_a_failed_market_spoils_no_other():
    batch = jb.stack([base(), base(outside=-np.inf, firms=[0, 0, 0])])
    with warns("1 of 2 markets failed"):
        solution = jb.solve_vertical(batch, ["X", "Y", "Y"], 0.2, retailer_power=0.6)
    close(solution.prices[0], [3.34281972, 4.14467997, 4.96990964])


def test_reports_of_horizontal_and_vertical_mergers(tmp_path):
    panel = small().with_suppliers(["X", "X", "Y"], retailer_power=0.5, supplier_costs=1)
    report = jb.compare(panel, panel.replace(suppliers={"X": "A"}))
    products, markets = report.products, report.markets.iloc[0]
    close(products.price_before, SMALL.prices)
    expected = jb.solve_vertical(panel.market(1), ["A", "A", "Y"], 1, retailer_power=0.5)
    close(products.price_after, expected.prices)
    close(products.wholesale_price_after, expected.wholesale_prices)
    close(products.double_margin_effect + products.rivals_costs_effect, products.price_change)
    assert products.double_margin_effect[0] < 0 < products.rivals_costs_effect[1]
    close(markets.retailer_profit_after + markets.supplier_profit_after, expected.profits.sum())
    parties = report.parties.set_index("firm_ids")
    assert parties.role.to_dict() == {
        "A": "party",
        "B": "rival",
        "C": "rival",
        "X": "party",
        "Y": "rival",
    }
    merged = expected.retailer_profits[0] + expected.supplier_profits[1]
    close(parties.profit_after[["A", "X"]].sum(), merged)
    close(report.firms.set_index("firm_ids").profit_after["A"], merged)
    assert "removing the double margin" in str(report) and "Upstream, only" in str(report)
    report.to_html(tmp_path / "report.html")
    for change in ({"firms": {"B": "A"}}, {"suppliers": {"Y": "X"}}):
        horizontal = jb.compare(panel, panel.replace(**change), verify=False)
        assert horizontal.markets.price_change[0] > 0 > horizontal.markets.surplus_change[0]
        assert "double_margin_effect" not in horizontal.products
    dropped = jb.compare(panel, panel.replace(products=SMALL.iloc[:2]), verify=False)
    assert dropped.products.supplier_before.tolist() == ["X", "X", "Y"]


@pytest.mark.parametrize(
    ("market", "arguments", "message"),
    [
        ({}, {"suppliers": ["X", None, "Y"]}, r"suppliers\[1\] is missing"),
        ({}, {"suppliers": ["X", "Y"]}, "suppliers has shape"),
        ({}, {"retailer_power": 0}, "above 0 and at most 1"),
        ({}, {"retailer_power": [0.5, 1.2, 1]}, r"retailer_power\[1\] is 1.2"),
        ({"capacities": 1}, {}, "cannot go with capacities, a standard"),
        ({"max_prices": 9}, {}, "Leading suppliers cannot go with"),
        ({"cost_curve": jb.LinearCosts(1)}, {"retailer_power": 0.5}, "cannot go with a cost_curve"),
    ],
)
def test_bad_input_is_refused_by_name(market, arguments, message):
    with pytest.raises(ValueError, match=message):
        jb.solve_vertical(
            base(**market), **{"suppliers": list("XYY"), "supplier_costs": 0.2} | arguments
        )


def test_a_traced_power_out_of_range_fails_only_its_own_market():
    def converged(power):
        return jb.solve_vertical(base(), list("XYY"), 0.2, retailer_power=power).converged

    assert jax.vmap(converged)(np.array([0.5, 1.5])).tolist() == [True, False]


def test_a_supplier_that_is_a_retailer_written_as_text_gets_a_warning():
    with pytest.warns(jb.JaxBertrandWarning, match="firms and suppliers"):
        jb.solve_vertical(base(), ["0", "X", "X"], 0.2)
