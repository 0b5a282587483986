"""Simulated data, optimal instruments and whole replications, against PyBLP's and direct calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbertrand as jb
from bench import peer
from jaxbertrand.examples import datasets
from jaxbertrand.specification.specification import data_of
from tests.estimation.generated import compilations, ragged, tables
from tests.helpers import close, quietly, warns

OBSERVED, AGENTS = ragged(*tables())
PRODUCTS, ROWS = OBSERVED.drop(columns=["prices", "shares"]), len(OBSERVED)
TERMS = {"linear": "1 + prices + x", "random": "0 + x", "supply": "1 + x + w", "costs_type": "log"}
TRUTH = {"beta": [1, -1, 1], "sigma": np.array([[1.0]]), "gamma": [0.5, 0.1, 0.8]}
SPREAD = {"xi_variance": 0.04, "omega_variance": 0.01, "correlation": 0.5}
MODEL, KEY = jb.Specification(PRODUCTS, AGENTS, **TERMS), jax.random.key(0)


def test_simulated_data_are_pyblps_and_new_values_compile_nothing():
    data = jb.simulate(MODEL, **TRUTH, key=KEY, **SPREAD).products
    errors = {"xi": data.true_xi, "omega": data.true_omega}
    close(np.cov(*errors.values()), [[0.04, 0.01], [0.01, 0.01]], 0.35)
    with datasets.quiet_pyblp() as pyblp:
        formulations, _ = peer.formulations(pyblp, TERMS)
        given = TRUTH | errors | {"agent_data": AGENTS, "costs_type": "log"}
        theirs = pyblp.Simulation(formulations, PRODUCTS, **given).replace_endogenous()
    close(data.prices, theirs.product_data.prices.ravel())
    close(data.shares, theirs.product_data.shares.ravel())
    with compilations() as built, quietly():
        again = jb.simulate(MODEL.replace(x=PRODUCTS.x[::-1]), **TRUTH, **errors)
        other = jb.simulate(
            MODEL.replace(x=PRODUCTS.x / 2), **TRUTH, key=jax.random.key(1), **SPREAD
        )
        assert jb.estimate(jb.estimate(other).optimal_instruments()).converged
    assert not built
    close(again.prices, data.prices)


def test_a_market_without_an_equilibrium_is_nan_alone():
    terms = {"linear": "1 + prices + prices:lover", "supply": "1 + w"}
    model = jb.Specification(PRODUCTS.assign(lover=1.0 * (PRODUCTS.market_ids == 4)), **terms)
    with quietly():
        data = jb.simulate(model, beta=[1, -1, 1], gamma=[1, 1], xi=0, omega=0)
    assert np.array_equal(np.isnan(data.shares), PRODUCTS.market_ids == 4)
    with pytest.raises(ValueError, match="column 'prices', row"):
        jb.estimate(data)


@pytest.mark.parametrize(
    "terms, start",
    [
        (TERMS, {"beta": [np.nan, -1.5, np.nan]}),
        ({"linear": "0 + prices + x", "random": "0 + x", "absorb": ["brand"]}, {}),
    ],
    ids=["from the equilibrium", "from a first stage"],
)
def test_optimal_instruments_are_pyblps(terms, start):
    products = jb.simulate(MODEL, **TRUTH, key=KEY, **SPREAD).products
    with quietly():
        found = jb.estimate(jb.Specification(products, AGENTS, **terms), [1.0], **start, steps=1)
        ours = found.optimal_instruments().products
    at = {"sigma": np.asarray(found.sigma), "steps": 1}
    at |= {"beta": [np.nan, float(found.beta[1]), np.nan]} if start else {}
    with datasets.quiet_pyblp():
        theirs = peer.solve(products, AGENTS, terms, at, ("return",)).compute_optimal_instruments()
    for side in ("demand", "supply")[: 1 + bool(start)]:
        wanted, columns = getattr(theirs, f"{side}_instruments"), ours.filter(like=f"{side}_instr")
        # PyBLP has σ before β, and divides the covariance of two errors by N − 1.
        wanted = wanted[:, ::-1] * (ROWS / (ROWS - 1) if start else 1)
        close(columns.iloc[:, : wanted.shape[1]], wanted, 1e-6, 1e-7)
    close(
        ours.filter(like="demand_instr").iloc[:, -1],
        products.w if start else theirs.expected_prices.ravel(),
    )
    assert ours.filter(like="demand_instr").shape[1] == 2 + bool(start)


def test_traced_columns_give_the_terms_that_plain_ones_do():
    terms = {"linear": "0 + C(kind):log(x) + I(prices / (1 + x)) + center(w):x + (x > 1)"}
    table = {name: OBSERVED[name].to_numpy() for name in OBSERVED}

    def designs(x, prices):
        model = jb.Specification(
            table | {"x": x, "prices": prices}, **terms, instruments="exp(x) + prices"
        )
        return *data_of(model).demand.linear[1:3], data_of(model).gmm_terms.excluded(
            "demand"
        ).values

    given = table["x"], table["prices"]
    jax.tree.map(lambda a, b: close(a, b, 1e-9, 1e-9), jax.jit(designs)(*given), designs(*given))
    with pytest.raises(ValueError, match="center cannot take a traced column"):
        jax.jit(lambda w: jb.Specification(OBSERVED, **terms).replace(w=w))(table["w"])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: jb.estimate(MODEL), "no column 'prices'"),
        (lambda: MODEL.replace(xx=1), "no column 'xx'"),
        (lambda: MODEL.replace(firm_ids=1), "read once"),
        (lambda: MODEL.replace(x=np.nan), "blank"),
        (lambda: jb.Specification(PRODUCTS, linear="center(prices)"), "not known"),
        (lambda: jb.simulate(MODEL, **TRUTH, xi=0), "both xi and omega"),
        (lambda: jb.simulate(MODEL, **TRUTH, xi=0, omega=0, correlation=0), "both xi and omega"),
        (lambda: jb.simulate(MODEL, **TRUTH | {"gamma": {"x": 1}}, key=KEY), "supply term '1'"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_a_whole_replication_under_vmap_is_that_of_a_direct_call():
    def study(key):
        for_x, for_errors = jax.random.split(key)
        drawn = MODEL.replace(x=3 * jax.random.uniform(for_x, (ROWS,)))
        nearby = jb.instruments.differentiation(drawn.products, ["x"], version="quadratic")
        drawn = drawn.replace(demand_instruments=jnp.column_stack([PRODUCTS.w.to_numpy(), nearby]))
        first = jb.estimate(jb.simulate(drawn, **TRUTH, key=for_errors, **SPREAD))
        return jb.estimate(first.optimal_instruments(), start=first)

    keys = jax.random.split(KEY, 3)
    batch = jax.jit(jax.vmap(study))(keys)
    with quietly():
        direct = study(keys[1])
        one = jax.tree.map(lambda a: a[1], batch)
        close(one.panel.costs, direct.panel.costs, 1e-6)
    close([one.values, one.standard_errors], [direct.values, direct.standard_errors], 1e-6)
    table = jb.accuracy(batch, TRUTH)
    assert table.truth.tolist() == [1, -1, 1, 1, 0.5, 0.1, 0.8] and (table.replications == 3).all()
    close(table.bias, np.mean(batch.values, axis=0) - table.truth)


def test_replications_fail_apart_resume_and_are_summarised():
    model = jb.Specification(OBSERVED, linear="1 + prices + x")

    def study(key):
        shock = jax.random.normal(key, (ROWS,))
        shares = OBSERVED.shares.to_numpy() * jnp.where(shock[0] > 1, -1, jnp.exp(0.05 * shock))
        found = jb.estimate(model.replace(shares=shares), steps=1)
        return {"failing": jnp.nan_to_num(found.beta[1]), "mean": (shock[1:5].mean(), 0.5)}

    with warns("replications failed"):
        part = jb.replicate(study, KEY, 25, progress=False)
        run = jb.replicate(study, KEY, 50, progress=False, resume=part)
    shocks = np.array([jax.random.normal(jax.random.fold_in(KEY, i), (ROWS,)) for i in range(50)])
    assert np.array_equal(run.converged, shocks[:, 0] <= 1) and 0 < run.failures < 20
    assert np.array_equal(np.isnan(run.summaries["failing"]), ~run.converged)
    means, row = shocks[run.converged, 1:5].mean(axis=1), jb.accuracy(run, 0.1, level=0.8).iloc[1]
    wanted = means.mean() - 0.1, np.median(abs(means - 0.1)), np.mean(abs(means - 0.1) < 0.64078)
    close([row.bias, row.median_absolute_error, row.coverage], wanted)


def test_resuming_with_another_function_is_noticed():
    run = jb.replicate(jax.random.normal, KEY, 5, progress=False)
    with warns("other results"):
        jb.replicate(jax.random.uniform, KEY, 9, progress=False, resume=run)


def test_an_exactly_identified_model_converges_to_its_root():
    model = jb.Specification(
        PRODUCTS.filter(regex="^(?!.*instr)"),
        linear="1 + prices + x",
        supply="1 + x + w",
        instruments=["w"],
    )
    for seed in range(10):
        data = jb.simulate(
            model, beta=[2, -1, 1], gamma=[9, 1, 2], key=jax.random.key(seed), **SPREAD
        )
        found = jb.estimate(data)
        assert found.converged and found.objective < 1e-15


@pytest.mark.parametrize(
    "conduct",
    [
        {"conduct": "cournot"},
        pytest.param({"price_groups": "zone"}, marks=pytest.mark.slow),
        pytest.param({"ownership": 0.4}, marks=pytest.mark.slow),
    ],
    ids=lambda conduct: next(iter(conduct)),
)
def test_other_conduct_is_simulated_and_estimated(conduct, tmp_path):
    zone = PRODUCTS.brand + 10 * (PRODUCTS.market_ids // 2)
    products = PRODUCTS.assign(zone=zone.astype(str) + "-" + PRODUCTS.firm_ids.astype(str))
    products["w"] = products.groupby("zone").w.transform("mean")
    model = jb.Specification(products, AGENTS, **TERMS | {"supply": "1 + w"})
    truth = TRUTH | {"gamma": [0.5, 0.8]}
    tiny = {"xi_variance": 1e-12, "omega_variance": 1e-12, "correlation": 0}
    data = jb.simulate(model, **truth, key=KEY, **tiny, **conduct)
    options = {"beta": {"prices": -1.3}, "steps": 1, "clusters": "zone"}
    with quietly():  # The instruments are weak, which so little noise makes harmless.
        found = jb.estimate(data, [[0.7]], **options, **conduct)
    assert found.converged
    close(np.r_[found.beta, found.gamma, found.sigma[0]], [1, -1, 1, 0.5, 0.8, 1], 1e-3)
    jb.save(found, tmp_path / "found.jb")
    close(jb.load(tmp_path / "found.jb").panel.costs, data.products.true_costs, 1e-3)
    with quietly():
        assert jb.estimate(data, [[0.7]], **options).objective > 1e4 * found.objective
