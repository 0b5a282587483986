"""One generated model, written in equivalent ways, gives one answer to every question.

To add a way of writing it, add a line to `WRITINGS`. To add a feature, add a line to `QUESTIONS`,
or to `TRACED_QUESTIONS` if it also works under `jit` and `vmap`.
"""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from tests.helpers import close, in_size_classes, quietly

MARKETS, MOST_PRODUCTS = 40, 6
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


@functools.cache
def tables():
    """Markets of 4 to 6 products, from a mixed logit in which prices follow ξ."""
    rng = np.random.default_rng(0)
    counts = rng.integers(4, MOST_PRODUCTS + 1, MARKETS)
    market = np.arange(MARKETS).repeat(counts)
    product = np.concatenate([np.arange(count) for count in counts])
    x, w = rng.uniform(0, 3, market.size), rng.uniform(0, 1, market.size)
    xi = rng.normal(0, 0.1, market.size)
    segment = product // 2 % 2
    prices = 3 + 0.3 * x + 1.5 * w + 0.3 * xi
    mean = 2 + 0.4 * segment - 1.5 * prices + x + xi
    odds = np.exp(mean[:, None] + 0.8 * x[:, None] * NODES)
    totals = pd.DataFrame(odds).groupby(market).transform("sum").to_numpy()
    weights = WEIGHTS / WEIGHTS.sum()
    products = pd.DataFrame({"market_ids": market, "product_ids": product, "firm_ids": product % 4})
    products = products.assign(x=x, w=w, segment=segment, prices=prices)
    products["shares"] = odds / (1 + totals) @ weights
    products["rivals"] = np.bincount(market, x**2)[market] - x**2
    agents = pd.DataFrame({"market_ids": np.arange(MARKETS).repeat(NODES.size)})
    return products, agents.assign(
        nodes0=np.tile(NODES, MARKETS), weights=np.tile(weights, MARKETS)
    )


def unchanged(value):
    return value


@dataclasses.dataclass(frozen=True)
class Writing:
    """How the model is written down. `money` and `quantity` are its units in the usual one."""

    money: float = 1
    quantity: float = 1
    label: Callable = unchanged
    segment: Callable = unchanged
    rows: Callable = unchanged
    agents: Callable = unchanged
    absorbed: bool = False
    steps: int = 2
    ownership: bool = False
    float32: bool = False
    context: Callable = contextlib.nullcontext

    def labelled(self, table):
        names = table.columns.intersection(["market_ids", "product_ids", "firm_ids"])
        return table.assign(**{name: self.label(table[name]) for name in names})

    def products(self, products):
        """`products` as they are written in this way."""
        products = products.assign(
            prices=self.money * products.prices, segment=self.segment(products.segment)
        )
        return self.rows(self.labelled(products))

    @functools.cached_property
    def model(self):
        products, agents = tables()
        effects = {"linear": "1 + prices + I(x - x.mean()) + C(segment)"}
        if self.absorbed:
            effects = {"linear": "prices + I(x - x.mean())", "absorb": "segment"}
        return jb.Specification(
            self.products(products),
            self.rows(self.labelled(self.agents(agents))),
            random="0 + x",
            instruments="w + I(x**2) + rivals",
            **effects,
        )

    @functools.cached_property
    def estimates(self):
        return self.estimate(self.model)

    @functools.cached_property
    def with_supply(self):
        """Estimates with an endogenous x and a covariance restriction."""
        effects = {"linear": "1 + prices + x + C(segment)", "supply": "1 + x + w + C(segment)"}
        if self.absorbed:
            effects = {"linear": "prices + x", "supply": "x + w"}
            effects |= {"absorb": "segment", "supply_absorb": "segment"}
        model = jb.Specification(
            self.products(tables()[0].assign(z=tables()[0].x ** 2, covariance_instruments0=1.0)),
            instruments="w + z + rivals",
            supply_instruments="z + rivals",
            costs_type="log",
            endogenous=["x"],
            **effects,
        )
        with quietly():
            return jb.estimate(model, beta={"prices": -1.5 / self.money}, steps=self.steps)

    def tariff(self, panel):
        products = tables()[0]
        dearer = self.products(products.assign(w=products.w + 0.2 * (products.firm_ids == 0)))
        return (
            panel.replace(products=dearer, costs="supply").solve().prices / panel.prices - 1
        ).mean()

    def errors_of_elasticities(self):
        interval = self.estimates.interval(lambda panel: panel.table(jb.elasticities))
        return np.sort(interval.standard_error.elasticities)

    def estimate(self, model):
        return jb.estimate(model, [0.5], steps=self.steps, size=1000 * self.quantity)

    def in_usual_order(self, by_row):
        return by_row[np.argsort(self.rows(tables()[0]).index)]

    def merged(self, panel):
        """The first firm buys the second."""
        products = tables()[0]
        merged = self.products(products.assign(firm_ids=products.firm_ids.replace(1, 0)))
        if not self.ownership:
            return panel.replace(firms=merged.firm_ids.to_numpy())
        matrix = np.full((len(merged), MOST_PRODUCTS), np.nan)
        for rows in merged.groupby("market_ids").indices.values():
            firms = merged.firm_ids.to_numpy()[rows]
            matrix[rows, : rows.size] = firms[:, None] == firms
        return panel.replace(ownership=matrix)

    def improved(self, panel):
        products = tables()[0]
        better = products.assign(x=products.x + 0.5 * (products.firm_ids == 0))
        return panel.replace(products=self.products(better))

    def entered(self, panel):
        """A copy of the first product enters, with its estimated ξ."""
        products = tables()[0]
        xi = float(self.in_usual_order(np.asarray(self.estimates.panel.xi))[0])
        new = products.iloc[[0]].assign(product_ids=9, xi=xi, costs=self.money)
        return panel.replace(products=self.products(pd.concat([products, new], ignore_index=True)))

    def price_rises(self, panel):
        return self.in_usual_order(self.merged(panel).solve().prices / panel.prices - 1)

    def harm(self, panel):
        after = self.merged(panel)
        before = panel.measure(jb.consumer_surplus).sum()
        harm = before - after.measure(jb.consumer_surplus, after.solve().prices).sum()
        return harm / (self.money * self.quantity)

    def variation(self, panel):
        after = self.improved(self.merged(panel))
        needed = jb.compensating_variation(panel, panel.prices, after, after.solve().prices)
        return needed.sum() / (self.money * self.quantity)

    def with_designs(self, panel, changes):
        """Each of the first two firms changes x in all its products."""
        products = self.products(tables()[0])
        firms = self.rows(tables()[0]).firm_ids.to_numpy()
        makes = (firms[:, None] == [0, 1]).astype(changes.dtype)
        x = products.x.to_numpy(changes.dtype) + makes @ changes
        costs = panel.costs + self.money * (makes @ changes**2)
        profits = panel.replace(products={**products, "x": x}, costs=costs).solve().profits
        return profits @ makes

    def mean_price(self):
        """Over draws of a tax."""
        panel = self.estimates.panel
        taxes = np.linspace(0, self.money, 4, dtype=panel.prices.dtype)
        found = jb.posterior_interval(
            lambda t: panel.replace(unit_tax=t).solve().prices.mean(), taxes
        )
        return np.array([found.estimate, found.upper]) / self.money

    def coefficients(self, numbers):
        """Those of price, x and its spread."""
        terms = self.estimates.table.term.tolist()
        price = terms.index("prices")
        x = next(k for k, term in enumerate(terms) if "mean" in term)
        return numbers[price] * self.money, numbers[x], abs(numbers[-1])

    def interval(self, function, key=None):
        found = self.estimates.interval(function, key, draws=20)
        return found.estimate, found.standard_error

    @functools.cached_property
    def report(self):
        return jb.compare(self.estimates.panel, self.merged(self.estimates.panel), verify=False)

    @property
    def remedies(self):
        panel = self.estimates.panel
        return jb.find_remedies(panel, self.merged(panel), most=1)

    def by_market(self, column, unit=1):
        return np.sort(self.report.markets[column]) / unit

    def percentages(self):
        """Those that the finding states."""
        finding = str(self.report).split("\n\n")[0]
        return [float(number) for number in re.findall(r"([\d.]+)%", finding)]


def as_text(labels):
    return labels.map("no. {:02d}".format)


def with_idle_draws(weight):
    """Some markets get a further draw, so that they differ in their numbers of draws."""

    def add(agents):
        idle = pd.DataFrame({"market_ids": [0, 3], "nodes0": 1.5, "weights": weight})
        return pd.concat([agents, idle], ignore_index=True)

    return add


WRITINGS = {
    "prices in cents": Writing(money=100),
    "prices in thousands": Writing(money=1e-3),
    "quantities in grams": Writing(quantity=1e6),
    "labels as text": Writing(label=as_text, segment=as_text),
    "labels as categories": Writing(
        label=lambda labels: as_text(labels).astype("category"),
        segment=lambda labels: labels.astype("category"),
    ),
    "labels from 1": Writing(label=lambda labels: labels + 1, segment=lambda labels: labels + 1),
    "a Boolean segment": Writing(segment=lambda labels: labels == 0),
    "shuffled rows": Writing(rows=lambda table: table.sample(frac=1, random_state=0)),
    # A second step gives dummies other residuals, and so standard errors that differ in a sample.
    "absorbed effects": Writing(absorbed=True, steps=1),
    "absorbed effects of text": Writing(absorbed=True, steps=1, segment=as_text),
    "an ownership matrix": Writing(ownership=True),
    "a weight of zero": Writing(agents=with_idle_draws(0.0)),
    "a tiny weight": Writing(agents=with_idle_draws(1e-200)),
    "float32": Writing(float32=True, context=quietly),
    "a batch for each size": Writing(context=in_size_classes),
}

TRACED_QUESTIONS = {
    "price rises": lambda way, panel: way.price_rises(panel),
    "harm": lambda way, panel: way.harm(panel),
    "costs": lambda way, panel: way.in_usual_order(panel.costs) / way.money,
    "mean elasticity": lambda way, panel: np.mean(panel.measure(jb.elasticities)),
    "long-run diversion": lambda way, panel: np.std(panel.measure(jb.long_run_diversion_ratios)),
    "market elasticity": lambda way, panel: panel.measure(jb.market_elasticity).mean(),
    "mean diversion": lambda way, panel: np.mean(panel.measure(jb.diversion_ratios)),
}
"""Each takes a way of writing the model, and its panel."""

QUESTIONS = {
    "estimates": lambda way: way.coefficients(way.estimates.values),
    "standard errors": lambda way: np.abs(way.coefficients(way.estimates.standard_errors)),
    "objective": lambda way: way.estimates.objective,
    "better products": lambda way: way.improved(way.estimates.panel).measure(jb.shares).sum(),
    "interval of harm": lambda way: way.interval(way.harm),
    "interval of entry": lambda way: way.interval(
        lambda panel: way.entered(panel).measure(jb.shares).sum() - panel.measure(jb.shares).sum()
    ),
    "interval of a table": lambda way: way.errors_of_elasticities(),
    "interval of a tariff": lambda way: dataclasses.astuple(way.with_supply.interval(way.tariff))[
        :2
    ],
    "wald": lambda way: way.estimates.wald(lambda e: way.coefficients(e.values)).statistic,
    "covariance of tastes": lambda way: way.estimates.sigma_squared_se,
    "sensitivity of harm": lambda way: way.estimates.sensitivity(way.harm).iloc[0, :3],
    "reported harm": lambda way: way.by_market("surplus_change", way.money * way.quantity),
    "reported concentration": lambda way: way.by_market("hhi_after"),
    "reported intervals": lambda way: way.report.intervals.price_change_upper[0],
    "best remedies": lambda way: way.remedies.surplus_change / (way.money * way.quantity),
    "compensating variation": lambda way: way.variation(way.estimates.panel),
    "finding": lambda way: way.percentages(),
}
"""Each takes a way of writing the model, and answers in the usual units and order."""

QUESTIONS |= {
    name: lambda way, question=question: question(way, way.estimates.panel)
    for name, question in TRACED_QUESTIONS.items()
}
USUAL = Writing()


USUAL_BY_STEPS = {1: Writing(steps=1), 2: USUAL}


@functools.cache
def usual_answer(question, steps=2):
    return QUESTIONS[question](USUAL_BY_STEPS[steps])


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("writing", WRITINGS)
def test_one_answer_however_the_model_is_written(writing, question):
    way = WRITINGS[writing]
    expected = np.asarray(usual_answer(question, way.steps))
    with jax.enable_x64(not way.float32), way.context():
        answer = QUESTIONS[question](way)
    assert expected.size and np.abs(expected).max() > 0
    rtol = 2e-3 if way.float32 else 1e-5
    close(answer, expected, rtol, 0.1 * rtol * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("writing", ["prices in cents", "shuffled rows", "float32"])
def test_one_design_and_one_posterior_however_the_model_is_written(writing):
    def answers(way):
        with jax.enable_x64(not way.float32), way.context():
            payoffs = functools.partial(way.with_designs, way.estimates.panel)
            return np.append(jb.nash(payoffs, [0, 0], [0, 1]).choices, way.mean_price())

    close(answers(WRITINGS[writing]), answers(USUAL), 2e-3 if writing == "float32" else 1e-5)


def test_one_answer_under_jit_and_vmap():
    def answers(shares):
        panel = USUAL.estimate(USUAL.model.replace(shares=shares)).panel
        return {name: question(USUAL, panel) for name, question in TRACED_QUESTIONS.items()}

    shares = tables()[0].shares.to_numpy()
    batch = jax.jit(jax.vmap(answers))(np.stack([0.9 * shares, shares]))
    for name, found in batch.items():
        close(found[1], usual_answer(name), 1e-6, 1e-9)


def test_one_answer_for_a_market_alone_and_among_larger_ones():
    panel = USUAL.estimates.panel
    after = USUAL.merged(panel)
    prices = after.solve().prices
    smallest = tables()[0].groupby("market_ids").size().idxmin()
    alone, rows = after.market(smallest), panel.rows(smallest)
    close(jb.solve(alone).prices, prices[rows])
    for measure in (jb.consumer_surplus, jb.hhi):
        close(measure(alone, prices[rows]), after.measure(measure, prices)[smallest])
    elasticities = after.measure(jb.elasticities, prices)[rows]
    for statistic in (np.mean, np.median, np.std, np.min, np.max):
        close(statistic(elasticities), statistic(np.asarray(jb.elasticities(alone, prices[rows]))))
