"""A panel in classes of size gives what the same panel gives as one padded batch."""

import contextlib
import dataclasses
import functools
import pickle
from unittest import mock

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from jaxbertrand.panels import batches, joining
from jaxbertrand.panels.size_classes import Partition
from jaxbertrand.support.inputs import holding_warnings
from jaxbertrand.tables.layout import Groups, Layout
from tests.helpers import close, in_size_classes

COUNTS = np.array([3, 3, 7, 3, 3, 7, 3, 3])
DRAWS = 4
AGENTS = {"nodes0": np.linspace(-1, 1, DRAWS)}


def table(counts=COUNTS):
    """Its rows are shuffled. Only the larger markets have the firms D and E."""
    rng = np.random.default_rng(0)
    market = np.arange(counts.size).repeat(counts)
    product = np.concatenate([np.arange(count) for count in counts])
    columns = {
        "market_ids": 10 + market,
        "product_ids": product,
        "firm_ids": np.array(list("ABCDE"))[product % 5],
        "x": rng.uniform(0, 2, market.size),
        "w": rng.uniform(0, 2, market.size),
        "prices": rng.uniform(3, 5, market.size),
        "shares": rng.uniform(0.2, 0.6, market.size) / counts[market],
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=0).reset_index(drop=True)


PRODUCTS = table()
ROWS = np.arange(len(PRODUCTS))


def read(products=PRODUCTS, agents=AGENTS, **changes):
    arguments = {"linear": "prices + x", "random": "0 + x", "beta": [0, -1, 1], "sigma": [1.0]}
    return jb.from_tables(products, agents, **arguments | changes)


@contextlib.contextmanager
def never_joined():
    with mock.patch.object(batches, "concatenate", side_effect=AssertionError("It was joined.")):
        yield


def outcome(function):
    """Its result or its error, and its warnings."""
    warnings = []
    with holding_warnings(warnings):
        try:
            result = function()
        except ValueError as error:
            result = f"{error!r}"
    return result, warnings


def assert_same(found, expected):
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-7, atol=1e-9)
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, jb.Solution | jb.Verdict | jb.Market):
        assert_same(jax.tree.leaves(found), jax.tree.leaves(expected))
    elif np.asarray(expected).dtype.kind == "f":
        assert found.shape == expected.shape
        np.testing.assert_allclose(np.asarray(found), np.asarray(expected), 1e-7, 1e-9)
    else:
        np.testing.assert_array_equal(found, expected)


def merged(panel):
    return panel.replace(firms={"B": "A"})


def with_entrant(panel):
    new = PRODUCTS.iloc[[0]].assign(product_ids=9, xi=-1.0, costs=2.0)
    kept = PRODUCTS.assign(x=PRODUCTS.x + 0.1)
    changed = panel.replace(utility_change=0.01 * ROWS, unit_tax=0.1)
    edited = changed.replace(products=pd.concat([kept, new], ignore_index=True))
    return edited.costs, edited.firms, edited.market(PRODUCTS.market_ids[0])


def report(panel):
    found = jb.compare(panel, merged(panel))
    return found.products, found.firms, found.markets, found.notes


def verdict(panel):
    found = merged(panel).measure(jb.verify)
    return found.name, found.reason, str(found), found.owners.values, found


def with_policies(panel):
    changed = panel.replace(
        size=dict(zip(panel.market_ids.tolist(), 1.0 + np.arange(COUNTS.size), strict=True)),
        available=ROWS != 3,
        tax_rate=0.01 * ROWS,
        costs=1 + 0.1 * ROWS,
        consumer_costs=np.outer(ROWS, np.arange(DRAWS)),
        standard=jb.Standard(ROWS - 9.0, fine=np.arange(COUNTS.size)),
    )
    return [changed.market(market) for market in panel.market_ids]


def from_markets(panel):
    again = jb.Panel.from_markets([panel.market(market) for market in panel.market_ids])
    return again.firms, again.costs, merged(again).firms, again.market(3), repr(again)


WITHOUT_JOINING = {
    "reading": lambda panel: (panel.xi, panel.costs, panel.firms, repr(panel)),
    "a solve": lambda panel: merged(panel).solve(),
    "shares": lambda panel: panel.measure(jb.shares),
    "probabilities": lambda panel: panel.measure(jb.choice_probabilities),
    "concentration": lambda panel: panel.table(jb.hhi),
    "profits by firm": lambda panel: merged(panel).table(jb.firm_profits),
    "elasticities": lambda panel: panel.table(jb.elasticities),
    "a verdict": verdict,
    "a report": report,
    "an entrant": with_entrant,
    "policies": with_policies,
    "single markets": from_markets,
    "weights by firm": lambda panel: panel.replace(ownership={("A", "E"): 0.5}).market(12),
    "weights that lapse": lambda panel: (
        panel.replace(ownership={("A", "E"): 0.5}).replace(firms={"A": "B"}).market(12)
    ),
    "a percentage": lambda panel: panel.replace(tax_rate=20).costs,
    "negative costs": lambda panel: read(beta=[0, -0.3, 1]).costs,
    "price lovers": lambda panel: read(random="0 + prices", sigma=[1.5]).record.notes,
    "a calibration": lambda panel: (
        jb.calibrate(PRODUCTS.drop(columns=["x", "w"]).assign(margins=0.4)).panel.costs
    ),
}
BY_JOINING = {
    "all markets": lambda panel: (merged(panel).markets, merged(panel).markets.firms),
    "a user's measure": lambda panel: panel.measure(lambda m, p: jb.hhi(m, p) / m.costs.shape[1]),
    "a warning by position": lambda panel: panel.measure(jb.implied_costs, 0.1 * panel.prices),
    "an error by position": lambda panel: panel.replace(min_prices=ROWS, max_prices=20),
    "an empty market": lambda panel: panel.replace(available=PRODUCTS.market_ids != 15),
    "an unknown firm": lambda panel: panel.replace(ownership={("A", "F"): 0.5}),
    "price groups": lambda panel: panel.replace(price_groups=PRODUCTS.product_ids).markets,
    "a copy": lambda panel: dataclasses.replace(panel, xi=None).costs,
    "a pickle": lambda panel: pickle.loads(pickle.dumps(panel)).markets,
}


@functools.cache
def split():
    with in_size_classes():
        panel = read()
    assert [part.costs.shape for part in panel.batches.parts] == [(6, 4), (2, 7)]
    return panel


@functools.cache
def whole():
    panel = read()
    assert not panel.batches.is_split
    return panel


@pytest.mark.parametrize("name", WITHOUT_JOINING | BY_JOINING)
def test_the_same_results_errors_and_warnings(name):
    question = (WITHOUT_JOINING | BY_JOINING)[name]
    expected, warnings = outcome(functools.partial(question, whole()))
    assert isinstance(expected, str) == name.startswith(("an error", "an empty", "an unknown"))
    panel = split().replace()  # This copy has not been joined.
    with in_size_classes(), never_joined() if name in WITHOUT_JOINING else contextlib.nullcontext():
        found, given = outcome(lambda: question(panel))
    assert given == warnings
    assert_same(found, expected)


def test_a_file_has_one_batch_which_is_split_again(tmp_path):
    jb.save(split(), tmp_path / "panel.jb")
    assert_same(jb.load(tmp_path / "panel.jb").markets, whole().markets)
    with in_size_classes():
        again = jb.load(tmp_path / "panel.jb")
    assert_same(again.batches.parts, split().batches.parts)
    assert_same(again.firms, PRODUCTS.firm_ids.to_numpy())


def test_many_deviation_prices_are_formed_when_they_are_used(tmp_path):
    expected = merged(whole()).measure(jb.verify).deviation_prices
    with mock.patch.object(joining, "_MOST_DEVIATION_PRICES", 0):
        verdict = merged(split()).measure(jb.verify)
    jb.save(verdict, tmp_path / "verdict.jb")
    found = verdict.deviation_prices
    assert isinstance(found, joining.DeviationPrices)
    assert_same(jb.load(tmp_path / "verdict.jb").deviation_prices, expected)
    for use in (lambda a: a[-1], lambda a: a[5, 1], lambda a: a[:, 0], lambda a: (a + 1).sum()):
        assert_same(use(found), use(expected))


def test_a_gradient_has_its_markets_and_surgery_on_them_is_refused_by_name():
    slopes = eqx.filter_grad(lambda panel: panel.solve().prices.sum())
    with in_size_classes():
        split = read()
    close(slopes(split).markets.costs, slopes(read()).markets.costs)
    with pytest.raises(TypeError, match="several batches"):
        eqx.tree_at(lambda panel: panel.markets.costs, split, split.markets.costs)


def test_it_is_a_tree_under_jit_vmap_and_grad():
    def mean_price(panel, tax):
        return panel.replace(unit_tax=tax).solve().prices.mean()

    slopes = jax.jit(jax.vmap(jax.grad(mean_price, 1), (None, 0)))
    with never_joined():
        found = slopes(split(), np.array([0.0, 0.2]))
    differences = [mean_price(whole(), t + 1e-4) - mean_price(whole(), t - 1e-4) for t in (0, 0.2)]
    close(found, np.array(differences) / 2e-4, 1e-5)


def test_the_same_estimates():
    def estimates():
        model = jb.Specification(
            table(np.tile(COUNTS, 4)),
            AGENTS,
            linear="prices + x",
            random="0 + x",
            instruments="w + I(x**2) + I(w**2)",
            supply="1 + w",
            supply_instruments="0 + x",
        )
        found = jb.estimate(
            model, [0.5], beta={"prices": -1.0}, unit_tax=0.1, steps=1, max_evaluations=3
        )
        return found.values, found.standard_errors, found.xi, found.omega, found.panel.costs

    expected, warnings = outcome(estimates)
    with in_size_classes(), never_joined():
        found, given = outcome(estimates)
    assert np.isfinite(expected[0]).all()
    assert given == warnings
    assert_same(found, expected)


def slots_for(counts, draws=20):
    ids = np.arange(len(counts))
    layout = Layout(Groups.of(ids.repeat(counts)), np.full(ids.size, draws), ids)
    return [part.groups.rows.size for part in Partition.by_size(layout).classes]


def test_slots_follow_the_rows():
    assert slots_for([6] * 1500 + [1200]) == [1500 * 7, 1200]
    counts = np.ceil(np.random.default_rng(0).lognormal(2, 1, 2000)).astype(int)
    assert len(slots_for(counts)) <= 4
    assert sum(slots_for(counts)) < 2.2 * counts.sum()


def test_little_padding_keeps_one_batch():
    assert slots_for(np.linspace(72, 150, 20).astype(int), draws=1000) == [20 * 150]
    assert slots_for([3] * 50 + [40]) == [51 * 40]


def test_a_large_market_pads_no_array():
    with never_joined():
        panel = merged(read(table(np.array([3] * 400 + [200])), costs=1.0, xi=0.0))
    cells = max(leaf.size for leaf in jax.tree.leaves(panel))
    assert cells == 400 * 4 * DRAWS
