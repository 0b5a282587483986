"""`costs="supply"`, against the cost function worked out by hand."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbertrand as jb
from tests.estimation.generated import ragged, tables
from tests.helpers import close, differences, in_size_classes, quietly, warns

PRODUCTS = ragged(*tables())[0].assign(product_ids=lambda table: table.brand)
PRODUCTS["plant"] = np.where(PRODUCTS.brand % 3 == 0, "abroad", "home")
IMPORTED = (PRODUCTS.plant == "abroad").to_numpy()
TARIFF = PRODUCTS.assign(w=PRODUCTS.w * np.where(IMPORTED, 1.25, 1))
RISE = (TARIFF.w - PRODUCTS.w).to_numpy()


@functools.cache
def estimated(supply="1 + x + w", **options):
    model = jb.Specification(PRODUCTS, linear="1 + prices + x", supply=supply, **options)
    with quietly():
        return jb.estimate(model, beta={"prices": -1.5})


def with_tariff(panel):
    return panel.replace(products=TARIFF, costs="supply")


def test_costs_move_by_gamma_in_levels_and_in_logs():
    levels = estimated()
    close(with_tariff(levels.panel).costs, levels.panel.costs + levels.gamma[2] * RISE)
    logs = estimated("1 + x + log(w)", costs_type="log")
    expected = logs.panel.costs * np.where(IMPORTED, 1.25 ** logs.gamma[2], 1)
    close(with_tariff(logs.panel).costs, expected)


def test_a_term_on_both_sides_moves_demand_too_whatever_the_rows():
    found = estimated("1 + I(x - x.mean()) + C(plant)")
    edited = PRODUCTS.assign(x=PRODUCTS.x + 0.5, plant="home")
    costs = found.panel.costs + 0.5 * found.gamma[1] + found.gamma[2] * IMPORTED
    expected = found.panel.replace(products=edited, costs=costs).solve().prices
    close(found.panel.replace(products=edited[::-1], costs="supply").solve().prices[::-1], expected)
    fewer = found.panel.replace(products=edited[edited.brand != 1], costs="supply")
    close(fewer.costs, costs[(edited.brand != 1).to_numpy()])
    with in_size_classes():
        split = estimated.__wrapped__("1 + I(x - x.mean()) + C(plant)").panel
        close(split.replace(products=edited, costs="supply").costs, costs)


def test_edits_in_turn_keep_omega_and_any_saving():
    panel = estimated().panel
    direct = with_tariff(panel).costs
    halfway = PRODUCTS.assign(w=PRODUCTS.w + 0.1)
    close(with_tariff(panel.replace(products=halfway, costs="supply")).costs, direct)
    with warns("costs stay as they were"):
        held = panel.replace(products=halfway)
    close(with_tariff(held).costs, direct)
    close(with_tariff(panel.replace(costs=panel.costs - 0.2)).costs, direct - 0.2)
    # Costs that come with an edit are those of its terms.
    close(with_tariff(panel.replace(products=TARIFF, costs=2.0)).costs, 2.0)


def test_a_new_product_has_a_cost_or_an_omega():
    found = estimated()
    new = PRODUCTS.iloc[[0]].assign(product_ids=99, xi=0.0, x=1.0, w=2.0)

    def entered(**columns):
        return pd.concat([TARIFF, new.assign(**columns)], ignore_index=True)

    by_omega = found.panel.replace(products=entered(omega=0.1), costs="supply")
    close(by_omega.costs[-1], found.gamma @ np.array([1, 1, 2]) + 0.1)
    close(by_omega.costs[:-1], with_tariff(found.panel).costs)
    close(found.panel.replace(products=entered(costs=3.0), costs="supply").costs[-1], 3)
    with pytest.raises(ValueError, match="new product.*'costs' or 'omega'"):
        found.panel.replace(products=entered(), costs="supply")
    with quietly():
        first = found.panel.replace(products=entered(costs=3.0))
        blind = found.panel.replace(products=entered(costs=3.0).drop(columns="w"))
    close(first.replace(products=entered(w=3.0), costs="supply").costs[-1], 3 + found.gamma[2])
    with pytest.raises(ValueError, match="omega is not known"):
        blind.replace(products=entered(), costs="supply")


def mean_rise(panel):
    return (with_tariff(panel).solve().prices - panel.prices).mean()


def test_an_interval_includes_the_error_in_gamma(tmp_path):
    found = estimated()
    model = jb.Specification(PRODUCTS, linear="1 + prices + x")

    def by_hand(values):
        panel = model.panel(values[:3])
        return (
            panel.replace(costs=panel.costs + values[5] * RISE).solve().prices - panel.prices
        ).mean()

    slopes = differences(by_hand, found.values)
    expected = np.sqrt(slopes @ found.covariance @ slopes)
    close(found.interval(mean_rise).standard_error, expected, 1e-5)
    jb.save(found, tmp_path / "estimates.jb")
    close(jb.load(tmp_path / "estimates.jb").interval(mean_rise).standard_error, expected, 1e-5)
    jb.save(found.panel, tmp_path / "panel.jb")
    close(mean_rise(jb.load(tmp_path / "panel.jb")), by_hand(found.values))
    with jax.enable_x64(False), quietly():
        close(estimated.__wrapped__().interval(mean_rise).standard_error, expected, 1e-3)


def test_gamma_varies_in_a_bootstrap_and_under_jit():
    found = estimated()

    def rise_in_costs(panel):
        return (with_tariff(panel).costs - panel.costs).sum()

    close(rise_in_costs(found.panel), found.gamma[2] * RISE.sum())
    expected = found.gamma_se[2] * RISE.sum()
    close(found.interval(rise_in_costs).standard_error, expected, 1e-6)
    close(jax.jit(lambda e: e.interval(rise_in_costs).standard_error)(found), expected)
    close(found.interval(rise_in_costs, jax.random.key(0), draws=400).standard_error, expected, 0.1)


def test_a_traced_term_of_costs_has_derivatives():
    found = estimated()
    columns = {name: PRODUCTS[name].to_numpy() for name in PRODUCTS}

    def mean_cost(scale):
        edited = columns | {"w": scale * columns["w"]}
        return found.panel.replace(products=edited, costs="supply").costs.mean()

    close(jax.jit(jax.grad(mean_cost))(1.0), found.gamma[2] * PRODUCTS.w.mean())


def test_what_the_cost_function_cannot_follow_is_named():
    panel = estimated().panel
    with pytest.raises(ValueError, match="pass products"):
        panel.replace(costs="supply")
    with pytest.raises(TypeError, match='or "supply"'):
        panel.replace(products=TARIFF, costs="suply")
    with pytest.raises(ValueError, match="no column 'w'"):
        panel.replace(products=TARIFF.drop(columns="w"), costs="supply")
    with pytest.raises(ValueError, match="with a supply formula"):
        with_tariff(jb.Specification(PRODUCTS, linear="1 + prices").panel([1, -1.5]))
    with pytest.raises(ValueError, match="suppliers"):
        with_tariff(panel.replace(suppliers=["X"] * len(PRODUCTS), supplier_costs=0.1))
    with warns("'costs'.*not used"):
        panel.replace(products=TARIFF.assign(costs=1.0), costs="supply")
    with pytest.raises(ValueError, match="error in gamma"):
        _ = jb.compare(panel, with_tariff(panel), verify=False).intervals

    absorbed = estimated("x + w", supply_absorb="plant")
    close(with_tariff(absorbed.panel).costs, absorbed.panel.costs + absorbed.gamma[1] * RISE)
    with warns("absorbed into omega"):
        absorbed.panel.replace(products=PRODUCTS.assign(plant="home"), costs="supply")
    logs = estimated("1 + x + log(w)", costs_type="log").panel
    with warns("not positive"):
        close(with_tariff(logs.replace(costs=-1.0)).costs, -1)


@pytest.mark.parametrize("as_mapping", [False, True])
def test_an_edit_in_place_of_the_estimated_table_is_an_edit(as_mapping):
    table = {k: np.array(v) for k, v in PRODUCTS.items()} if as_mapping else PRODUCTS.copy()
    model = jb.Specification(table, linear="1 + prices + x", supply="1 + x + w")
    if as_mapping:
        table["w"][IMPORTED] *= 1.25
    else:
        table.loc[IMPORTED, "w"] *= 1.25
    with quietly():
        found = jb.estimate(model, beta={"prices": -1.5})
    close(found.values, estimated().values)
    close(found.panel.replace(products=table, costs="supply").costs, with_tariff(found.panel).costs)
    close(with_tariff(found.panel).costs, found.panel.costs + found.gamma[2] * RISE)


def test_an_omega_that_is_not_used_gets_a_warning():
    found = estimated()
    same = found.panel.replace(products=TARIFF.assign(omega=found.omega), costs="supply")
    close(same.costs, with_tariff(found.panel).costs)
    with warns("'omega'.*not used"):
        found.panel.replace(products=TARIFF.assign(omega=0.0), costs="supply")


@pytest.mark.slow
def test_an_interval_of_costs_with_a_traced_term():
    model = jb.Specification(PRODUCTS, linear="1 + prices + x", supply="1 + x + w")

    def error(w):
        with quietly():
            found = jb.estimate(model.replace(w=w), beta={"prices": -1.5})
        return found.interval(lambda panel: with_tariff(panel).costs.mean()).standard_error

    close(jax.jit(error)(PRODUCTS.w.to_numpy()), error(PRODUCTS.w.to_numpy()), 1e-5)
