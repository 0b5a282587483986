"""Price forms and cost curves that hold a network, or an array with axes of its own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve

import jaxbertrand as jb
from tests.helpers import ALPHA, BASE_PRICES, COSTS, UTILITY, WEIGHTS, base, close, differences


def network():
    """It is as wide as the market has draws and products, which must not confuse the two."""
    return eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, key=jax.random.key(0))


def each(net, x):
    return jax.vmap(net)(x.ravel()).reshape(x.shape)


class Learned(jb.AbstractPriceUtility):
    net: eqx.nn.MLP

    def value(self, price):
        return -price - 0.3 * each(self.net, price)


class LearnedCosts(jb.AbstractCostCurve):
    net: eqx.nn.MLP

    def total(self, costs, quantities):
        return (costs + 0.3 * each(self.net, quantities)) * quantities


class Polynomial(jb.AbstractPriceUtility):
    powers: jax.Array
    by_draw: jax.Array
    by_product: jax.Array
    AXES = {"powers": "K", "by_draw": "SK", "by_product": "JK"}  # noqa: RUF012

    def value(self, price):
        return -jnp.sum(self.by_draw * self.by_product * price[..., None] ** self.powers, axis=-1)


class Table(eqx.Module):
    values: jax.Array


class Tabled(jb.AbstractPriceUtility):
    table: Table

    def value(self, price):
        return -self.table.values * price


class TabledCosts(jb.AbstractCostCurve):
    table: Table

    def total(self, costs, quantities):
        return (costs + self.table.values * quantities / 2) * quantities


class Cubic(jb.AbstractCostCurve):
    terms: jax.Array
    AXES = {"terms": "JK"}  # noqa: RUF012

    def total(self, costs, quantities):
        return quantities * (
            costs + quantities * (self.terms[:, 0] + quantities * self.terms[:, 1])
        )


def dense_prices(utility_of, cost_of):
    """The root of differences of each firm's profit."""

    def profits(p):
        odds = np.exp(UTILITY + utility_of(p))
        sold = WEIGHTS @ (odds / (1 + odds.sum(axis=1, keepdims=True)))
        earned = p * sold - cost_of(sold)
        return np.array([earned[:2].sum(), earned[:2].sum(), earned[2]])

    return fsolve(lambda p: differences(profits, p).diagonal(), BASE_PRICES, xtol=1e-9)


def learned(net):
    return base(Learned(net), cost_curve=LearnedCosts(net))


def test_networks_give_the_prices_of_a_dense_solver_and_have_derivatives():
    net = network()
    first, second = net.layers

    def by_hand(weight, x):
        hidden = np.tanh(x[:, None] * weight[:, 0] + np.asarray(first.bias))
        return 0.3 * (hidden @ np.asarray(second.weight[0]) + float(second.bias[0]))

    def dense(weight):
        return dense_prices(
            lambda p: -p - by_hand(weight, p), lambda q: (COSTS + by_hand(weight, q)) * q
        )

    weight = np.asarray(first.weight)
    close(jb.solve(learned(net)).prices, dense(weight), 1e-7)
    gradient = eqx.filter_grad(lambda net: jb.solve(learned(net)).prices.sum())(net)
    close(gradient.layers[0].weight, differences(dense, weight, 1e-3).sum(axis=0), 1e-3, 1e-6)


def test_a_network_is_left_whole_in_batches_panels_welfare_and_files(tmp_path):
    market = learned(network())
    prices = jb.solve(market).prices
    smaller = jb.Market(
        jb.MixedLogit(UTILITY[:2, :2], market.demand.price),
        COSTS[:2],
        [0, 1],
        cost_curve=market.cost_curve,
    )
    panel = jb.Panel.from_markets([smaller, market]).replace(unit_tax=0.0)
    close(panel.solve().prices[2:], prices)
    close(panel.replace(cost_curve=market.cost_curve).solve().prices[2:], prices)
    loss = jb.consumer_surplus(market, prices) - jb.consumer_surplus(market, prices + 1)
    close(jb.compensating_variation(market, prices, market, prices + 1), loss)
    other = learned(jax.tree.map(lambda a: 2 * a if eqx.is_array(a) else a, network()))
    with pytest.raises(ValueError, match="has another net.layers"):
        jb.compensating_variation(market, prices, other, prices)
    jb.save(market, tmp_path / "market.jb")
    close(jb.solve(jb.load(tmp_path / "market.jb")).prices, prices)
    own = eqx.tree_at(lambda n: n.activation, network(), lambda x: x / (1 + x * x))
    with pytest.raises(TypeError, match="holds no code"):
        jb.save(learned(own), tmp_path / "other.jb")


def test_arrays_with_axes_of_their_own():
    rng = np.random.default_rng(0)
    powers, by_draw, by_product = np.array([0.5, 1, 1.5]), *rng.uniform(0.3, 0.8, (2, 3, 3))
    terms = rng.uniform(0, 1, (3, 2))
    market = base(Polynomial(powers, by_draw, by_product), cost_curve=Cubic(terms))
    expected = dense_prices(
        lambda p: -by_draw @ (by_product * p[:, None] ** powers).T,
        lambda q: COSTS * q + terms[:, 0] * q**2 + terms[:, 1] * q**3,
    )
    close(jb.solve(market).prices, expected, 1e-7)
    panel = jb.Panel.from_markets([market, market]).replace(
        cost_curve=Cubic(np.tile(terms, (2, 1)))
    )
    close(panel.solve().prices, np.tile(expected, 2), 1e-7)
    alike, once = (base(Polynomial(powers, w, by_product)) for w in (by_draw[[0] * 3], by_draw[0]))
    close(jb.shares(once, expected), jb.shares(alike, expected))


def test_a_module_with_arrays_by_draw_or_product_follows_them():
    """Many draws are taken in blocks, and a panel reorders products."""
    alpha = np.linspace(1, 2, 100_000)
    utility = np.tile(UTILITY[0], (alpha.size, 1))
    own, ours = (
        base(price, utility, None) for price in (Tabled(Table(alpha)), jb.LinearPrice(alpha))
    )
    close(jb.shares(own, BASE_PRICES), jb.shares(ours, BASE_PRICES))
    slopes = np.array([1.0, 2, 3, 4, 5, 6])
    panel = jb.Panel.from_markets([base(), base()])
    own, ours = (
        panel.replace(cost_curve=curve).measure(jb.profits, np.tile(BASE_PRICES, 2))
        for curve in (TabledCosts(Table(slopes)), jb.LinearCosts(slopes))
    )
    close(own, ours)


class Joint(jb.AbstractCostCurve):
    net: eqx.nn.Linear

    def total(self, costs, quantities):
        return self.net(quantities)


class Misdeclared(Polynomial):
    AXES = {"powers": "KS"}  # noqa: RUF012


def test_forms_that_do_not_fit_are_refused():
    ones = np.ones((3, 2))
    faults = {
        'give its class AXES = {"table": "SK"}': lambda: base(Tabled(np.ones((3, 5)))),
        r"by_draw has shape \(3, 3\); expected shape \(3, 2\)": lambda: base(
            Polynomial(ones[0], np.ones((3, 3)), ones)
        ),
        "AXES has 'KS' for powers": lambda: base(Misdeclared(ones[0], ones, ones)),
        "one product alone": lambda: base(
            cost_curve=Joint(eqx.nn.Linear(3, 3, key=jax.random.key(0)))
        ),
        "3 against 2": lambda: jb.stack(
            [base(Polynomial(ALPHA[:k], UTILITY[:, :k], UTILITY[:, :k])) for k in (2, 3)]
        ),
    }
    for message, build in faults.items():
        with pytest.raises(ValueError, match=message):
            build()
