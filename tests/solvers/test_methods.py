import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbertrand as jb
from jaxbertrand.games.bertrand import Bertrand
from tests.helpers import (
    ALPHA,
    BASE_PRICES,
    COSTS,
    FORMS,
    UTILITY,
    base,
    close,
    duopoly,
    generated,
    warns,
)

NEWTONS = [jb.ZetaNewton, jb.EtaNewton, jb.GradientNewton]
SOLVERS = [jb.AcceleratedZeta, jb.ZetaFPI, jb.EtaFPI, *NEWTONS, jb.GaussNewton, jb.Tatonnement]


@pytest.mark.parametrize("form", FORMS[:3])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_method_solves_every_form_with_and_without_policies(solver, form):
    dense, market = generated(form)
    prices = jb.solve(market).prices
    assert dense.judge(np.asarray(prices)) == "equilibrium"
    limits = {
        "max_prices": prices * np.array([0.9, 9, 9, 9, 9]),
        "min_prices": prices * np.array([0, 1.3, 0, 0, 0]),
    }
    policies = market.replace(tax_rate=0.1, available=[True] * 4 + [False], **limits)
    for case in (market, policies):
        solution = jb.solve(case, 0.9 * prices, solver=solver())
        assert solution.converged
        close(solution.prices, jb.solve(case).prices)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jb.ZetaNewton, jb.Tatonnement])
def test_methods_with_inner_loops_run_under_vmap_and_grad(solver):
    def mean_price(costs, solver):
        return jb.solve(base(costs=costs), solver=solver).prices.mean()

    costs = np.stack([COSTS, 1.2 * COSTS])
    run = jax.jit(jax.vmap(jax.value_and_grad(mean_price), (0, None)))
    chex.assert_trees_all_close(run(costs, solver()), run(costs, None), rtol=1e-8)


@pytest.mark.parametrize(
    "solver", [*NEWTONS, lambda **options: jb.GradientNewton(precondition=False, **options)]
)
def test_jacobian_products_agree(solver):
    market = generated("income")[1].replace(max_prices=[2.0, 9, 9, 9, 9], tax_rate=0.1)

    @jax.jit
    def products(prices, direction):
        point = Bertrand(market).at(prices)
        choices = [solver(), solver(jacobian="closed_form")]
        choices += [solver(jacobian="differences", order=order) for order in (1, 2, 4)]
        return [choice._linearize(Bertrand(market), point)[1](direction) for choice in choices]

    exact, *others = products(np.array([2.2, 3.1, 2.6, 3.6, 2.9]), np.array([0.3, 1, -2, 0.5, 1]))
    for product, tolerance in zip(others, (1e-10, 1e-5, 1e-8, 1e-9), strict=True):
        close(product, exact, tolerance, tolerance * np.abs(exact).max())


@pytest.mark.parametrize(
    "solver",
    [
        jb.ZetaNewton(jacobian="differences"),
        jb.GradientNewton(jacobian="closed_form", precondition=False),
    ],
)
def test_newton_options_solve(solver):
    close(jb.solve(base(), solver=solver).prices, BASE_PRICES)


def test_gradient_newton_says_when_nobody_buys():
    with warns("nobody buys"):
        assert (
            jb.solve(base(), 30 * COSTS, solver=jb.GradientNewton()).status == jb.Status.NO_DEMAND
        )


def test_zeta_fpi_is_the_papers_iteration_and_history_records_it():
    market = base()
    with warns("step limit"):
        solution = jb.solve(market, solver=jb.ZetaFPI(), max_steps=3, history=True)
    assert (
        solution.status == jb.Status.MAX_STEPS and solution.steps == 3 and solution.evaluations == 4
    )
    prices = COSTS
    for row in solution.history.prices:
        close(row, prices, 1e-13)
        prices = COSTS + jb.zeta(market, prices)
    close(solution.prices, solution.history.prices[-1])


def test_the_papers_stopping_rule_and_truncation():
    loose = jb.solve(base(), COSTS, solver=jb.ZetaFPI(gradient_tol=1e-6))
    assert loose.converged and 1e-10 < loose.residual < 1e-4
    assert np.abs(jb.combined_gradient(base(), loose.prices)).max() <= 1e-6
    with warns("nobody buys"):
        assert jb.solve(base(), 100 * COSTS, solver=jb.ZetaFPI(gradient_tol=1e-6)).steps == 0
    with warns("frozen"):
        truncated = jb.solve(base(), [1, 100, 2], solver=jb.ZetaFPI(min_share=1e-10))
    close(truncated.prices, [2.41147337, 100, 3.79209783])


def test_statuses_are_distinct_sentences():
    run = jax.jit(lambda costs, rtol: jb.solve(base(costs=costs), rtol=rtol))
    assert run(COSTS * np.nan, 1e-10).status == jb.Status.NONFINITE
    assert "non-finite" in str(run(COSTS * np.nan, 1e-10).status)
    statuses = jb.Status(jnp.arange(7))
    assert len({str(status) for status in statuses}) == len(set(statuses.name)) == 7
    assert "1 of 7: Converged" in str(statuses)


def test_the_default_stops_on_no_saddle():
    starts = np.exp(np.random.default_rng(0).uniform(-1, 3, (500, 2)))
    solutions = jax.vmap(lambda start: jb.solve(duopoly(), start))(starts)
    assert solutions.converged.all()
    assert set(np.asarray(solutions.prices).sum(axis=1).round(2).tolist()) <= {3.07, 8.93, 17.6}


def test_log_price_starts_inside_its_domain():
    dense, market = generated("log")
    dense.costs[0] = -0.2
    solution = jb.solve(market.replace(costs=dense.costs))
    assert solution.converged and dense.judge(np.asarray(solution.prices)) == "equilibrium"


def test_ragged_batch_matches_a_loop_and_failures_stay_apart():
    markets = [
        base(firms=["a", "a", "b"]),
        generated()[1].replace(ownership=np.eye(5), max_prices=2.5),
        base(outside=-np.inf, firms=["c"] * 3),
        base(jb.LinearPrice(1.5), UTILITY[:1, :2], [1.0], costs=COSTS[:2], firms=[4, 5]),
    ]
    batch = jb.stack(markets)
    with warns("1 of 4 markets failed: 2"):
        solution = jb.solve_batch(batch, [market.costs for market in markets])
    assert solution.converged.tolist() == [True, True, False, True]
    assert batch.firms[0, :3].tolist() == ["a", "a", "b"]
    for t in (0, 1, 3):
        count = markets[t].costs.size
        close(solution.prices[t, :count], jb.solve(markets[t]).prices)
        assert not solution.shares[t, count:].any()
    close(jb.shares(batch, solution.prices), solution.shares)


def test_new_values_never_recompile():
    traces = []

    class Counted(jb.AbstractPriceUtility):
        alpha: jax.Array

        def value(self, price):
            traces.append(price.shape)
            return -self.alpha * price

    @jax.jit
    @chex.assert_max_traces(1)
    def users_function(market):
        return jb.solve(market).prices

    def run(alpha, firms, costs, **options):
        market = base(Counted(alpha), costs=costs, firms=firms)
        (
            jb.solve(market, **options),
            jb.solve_batch(jb.stack([market, market]), **options),
            users_function(market),
        )

    run(1.0, [0, 0, 1], COSTS)
    count = len(traces)
    run(np.float64(2), ["x", "y", "z"], [1, 2, 3], rtol=1e-8, max_steps=77)
    assert len(traces) == count


def test_solutions_print_and_escape():
    solution = jb.solve(base(), COSTS)
    assert (
        "Converged" in repr(solution)
        and "2.4906" in str(solution)
        and "<table>" in solution._repr_html_()
    )
    html = jb.verify(base(firms=["<b>", "<b>", "&"]), COSTS + 1)._repr_html_()
    assert "&lt;b&gt;" in html and "<b>" not in html


def test_a_users_form_and_solver_may_close_over_traced_values():
    @jax.jit
    def prices(scale, damping):
        class Scaled(jb.AbstractPriceUtility):
            alpha: jax.Array

            def value(self, price):
                return -scale * self.alpha * price

        class Damped(jb.AbstractSolver):
            attempts = 2

            def step(self, market, point, state):
                return jb.Step(point.prices - damping * point.residual)

        return jb.solve(base(Scaled(ALPHA / 2)), solver=Damped()).prices

    close(prices(2.0, 0.3), BASE_PRICES)


def test_a_solution_says_when_it_came_from_a_restart():
    class FromAbove(jb.ZetaFPI):
        attempts = 2

        def step(self, market, point, state):
            return super().step(market, point, state)._replace(stuck=point.prices[0] < 2)

        def retry(self, market, start, attempt):
            return jb.Step(start + 8)

    solution = jb.solve(duopoly(), [1.0, 1], solver=FromAbove())
    assert solution.converged and solution.restarted and "restart" in str(solution)
    close(solution.prices, 8.79885066)
    with warns("after a restart"):
        assert "restart" in str(jb.compare(duopoly(), duopoly(), solver=FromAbove(), verify=False))


@pytest.mark.parametrize("gmres, calls", [("jax", True), ("householder", False)])
def test_newton_steps_come_from_jax_unless_householder_is_asked_for(gmres, calls, monkeypatch):
    seen, real = [], jax.scipy.sparse.linalg.gmres
    monkeypatch.setattr(
        jax.scipy.sparse.linalg, "gmres", lambda *a, **k: seen.append(1) or real(*a, **k)
    )
    solver = jb.ZetaNewton(krylov_size=7, gmres=gmres)
    close(jb.solve(base(), [3, 3, 3], solver=solver).prices, BASE_PRICES)
    assert bool(seen) == calls
    with pytest.raises(ValueError, match="gmres must be one of"):
        jb.ZetaNewton(gmres="scipy")
