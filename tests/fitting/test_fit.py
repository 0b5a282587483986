import sys

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxbertrand as jb
from bench import own_loop
from tests.helpers import ALPHA, COSTS, base, close, real, warns

KEY = jax.random.key(0)


@pytest.mark.slow
def test_nevos_gmm_from_his_starting_values():
    result, beta, errors = own_loop.estimate()
    assert result.converged
    close([result.loss, beta[0]], [4.5615, -62.73], 1e-4)
    peer = real("nevo")[0]  # PyBLP at the published estimates
    close(
        errors,
        np.concatenate([peer.beta_se[0], np.diag(peer.sigma_se), peer.pi_se[peer.pi != 0]]),
        1e-2,
    )


class Tastes(eqx.Module):
    scale: jax.Array
    costs: jax.Array
    name: str = "not a parameter"


def price_loss(tastes, data, start):
    def one(shift, start):
        return jb.solve(
            base(jb.LinearPrice(tastes.scale * ALPHA), costs=tastes.costs + shift), start
        )

    solution = jax.vmap(one)(data["shift"], start)
    return jnp.mean((solution.prices - data["prices"]) ** 2), solution


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "optimizer": optax.adam(optax.cosine_decay_schedule(0.05, 400)),
            "batch_size": 3,
            "key": KEY,
            "max_steps": 400,
        },
    ],
)
def test_fit_recovers_parameters_and_holds_the_fixed_ones(options):
    shift = np.random.default_rng(0).uniform(0, 2, (8, 3))
    prices = np.array([jb.solve(base(costs=COSTS + row), COSTS).prices for row in shift])
    guess = Tastes(jnp.array(1.4), jnp.array([1.0, 1.0, 1.0]))
    fixed = Tastes(False, np.array([True, False, False]), False)
    data = {"shift": shift, "prices": prices}
    result = jb.fit(
        price_loss, guess, data=data, start=np.ones((8, 3)), fixed=fixed, progress=False, **options
    )
    close([result.parameters.scale, *result.parameters.costs], [1, *COSTS], 1e-3)
    assert result.parameters.costs[0] == 1 and result.history.loss[0] > result.loss
    assert result.reason == ("max_steps" if options else "gradient")


def test_an_interrupted_fit_keeps_its_finished_steps(monkeypatch, capsys):
    module, budget = sys.modules[jb.fit.__module__], iter(range(3))
    step = module._step

    def interrupted(*arguments):
        if next(budget, None) is None:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(module, "_step", interrupted)
    with warns("nterrupted"):
        result = jb.fit(lambda x: x**2, 1.0, optax.sgd(0.25), max_steps=9)
    assert result.reason == "interrupted" and result.steps == 3
    close(result.parameters, 0.5**3)
    assert "3/9" in capsys.readouterr().err


@pytest.mark.parametrize("optimizer", [optax.sgd(0.7), optax.lbfgs()])
def test_fit_backs_off_from_failed_markets_even_if_the_loss_hides_them(optimizer):
    def loss(alpha):
        solution = jb.solve(base(jb.LogPrice(alpha)), max_steps=100)
        return jnp.where(
            solution.converged, 2 * (alpha - 1.5) ** 2 + 1e-9 * solution.prices[0], -1.0
        ), solution

    with warns("backed off"):
        result = jb.fit(loss, 1.9, optimizer, max_steps=8, progress=False)
    assert (
        result.history.backoffs.sum() > 0
        and result.parameters > 1
        and result.history.loss.min() >= 0
    )


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.chain(
            optax.sgd(1.0), optax.scale_by_backtracking_linesearch(50, decrease_factor=0.9)
        ),
        optax.chain(optax.lbfgs(), optax.scale(0.5)),
    ],
    ids=["zoom", "backtracking", "scaled after the search"],
)
def test_fit_takes_the_steps_of_optax_itself_and_traces_the_loss_once(optimizer):
    def valley(x):
        return (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2

    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(valley)(x)
        update, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=valley)
        return x + update, state

    x = start = jnp.array([-1.2, 1.0])
    state = optimizer.init(x)
    for _ in range(6):
        x, state = step(x, state)
    chex.clear_trace_counter()
    result = jb.fit(
        chex.assert_max_traces(valley, 1), start, optimizer, max_steps=6, progress=False
    )
    close(result.parameters, x, 1e-9)


@pytest.mark.parametrize(
    "optimizer",
    [None, optax.partition({"a": optax.sgd(0.3), "b": optax.adamw(0.1)}, {"a": "a", "b": "b"})],
    ids=["lbfgs", "one for each leaf"],
)
def test_optimisers_see_the_tree_and_keep_its_dtype(optimizer):
    guess = {"a": np.float32([0, 0]), "b": np.float32([1, np.inf])}
    result = jb.fit(
        lambda x: jnp.sum((x["a"] - 2) ** 2) + x["b"][0] ** 2,
        guess,
        optimizer,
        fixed={"a": False, "b": np.array([False, True])},
        progress=False,
    )
    close([*result.parameters["a"], *result.parameters["b"]], [2, 2, 0, np.inf], atol=1e-4)
    assert result.parameters["a"].dtype == np.float32


def test_fit_says_when_it_cannot_start():
    with warns("markets failed"):
        assert jb.fit(lambda x: jnp.log(x), -1.0, progress=False).reason == "failed"


def test_linear_iv_and_sandwiches_match_dense_algebra():
    rng = np.random.default_rng(0)
    groups = rng.integers(0, 5, (2, 200))
    z = rng.normal(size=(200, 3))
    x = z[:, :2] + rng.normal(size=(200, 2)) + groups[0, :, None]
    y = x @ [1, -2] + groups.sum(0) + rng.normal(size=200) * z[:, 0]
    dummies = np.column_stack([np.eye(5)[labels] for labels in groups])
    xd, zd, yd = (a - dummies @ np.linalg.lstsq(dummies, a)[0] for a in (x, z, y))
    fitted = zd @ np.linalg.lstsq(zd, xd)[0]
    beta = np.linalg.lstsq(fitted, yd)[0]
    residuals, bread = yd - xd @ beta, np.linalg.inv(fitted.T @ fitted)

    iv = jb.LinearIV(x, z, absorb=tuple(groups))
    close(iv.coefficients(y), beta)
    close(iv.objective(y), residuals @ zd @ np.linalg.lstsq(zd, residuals)[0])
    for clusters in (None, np.arange(200) // 8):
        scores = fitted * residuals[:, None]
        scores = scores if clusters is None else scores.reshape(25, 8, 2).sum(1)
        ours = jb.sandwich_covariance(
            lambda b: iv.moments(y, b), beta, iv.weights, clusters=clusters
        )
        close(ours, bread @ scores.T @ scores @ bread)
    with pytest.raises(ValueError, match="regressors: column 1 is collinear"):
        jb.LinearIV(np.column_stack([x[:, 0], groups[0]]), z, absorb=groups[0])


def test_delta_method_and_bootstrap_agree_on_a_merger():
    def effect(x):
        market = base(jb.LinearPrice(x["scale"] * ALPHA), costs=COSTS + x["shift"])
        return (jb.solve(market.replace(firms=[0, 0, 0])).prices - jb.solve(market).prices).mean()

    estimates, covariance = {"scale": 1.0, "shift": 0.0}, np.array([[4, 1], [1, 9]]) * 1e-4
    normal, sampled = (
        jb.delta_method(effect, estimates, covariance),
        jb.bootstrap(effect, estimates, covariance, KEY, draws=2000),
    )
    close(
        normal.estimate,
        (2.59612286 + 3.16187393 + 4.16773902 - 2.49059737 - 2.83239443 - 3.67196748) / 3,
        1e-6,
    )
    close(sampled.standard_error, normal.standard_error, 0.06)
    close(
        [sampled.lower, sampled.upper],
        [normal.lower, normal.upper],
        0,
        0.25 * float(normal.standard_error),
    )
    assert sampled.failures == 0


def test_bootstrap_counts_failed_draws():
    def price(alpha):
        return jb.solve(base(jb.LogPrice(alpha)), max_steps=200).prices[0]

    with warns("failed in .* of 200 bootstrap draws"):
        interval = jb.bootstrap(price, 1.5, [[0.25]], KEY, draws=200)
    assert 15 < interval.failures < 50  # α < 1 in 16% of draws
    with pytest.raises(ValueError, match="positive semidefinite"):
        jb.delta_method(price, 1.5, [[-1.0]])
