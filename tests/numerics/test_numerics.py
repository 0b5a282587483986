import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from scipy import sparse

from jaxbertrand.numerics import fixed_effects
from jaxbertrand.numerics.anderson import Anderson
from jaxbertrand.numerics.arnoldi import arnoldi
from jaxbertrand.numerics.exponential import capped_exp, ceiling
from jaxbertrand.numerics.hookstep import Hook
from jaxbertrand.numerics.linear import solve_linear
from jaxbertrand.numerics.trust_region import Region, newton_step
from tests.helpers import close

RNG = np.random.default_rng(0)
MATRIX, RHS = np.eye(12) + RNG.normal(0, 0.25, (12, 12)), RNG.normal(size=12)
PRODUCT = functools.partial(jnp.matmul, MATRIX)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("size", [5, 12])
def test_arnoldi_matches_scipys_gmres(size, sign):
    krylov = arnoldi(PRODUCT, jnp.asarray(sign * RHS), size, 0.0)
    basis = np.asarray(krylov.basis)
    close(basis[:size] @ basis[:size].T, np.eye(size), atol=1e-13)
    close(MATRIX @ basis[:size].T, basis.T @ krylov.hessenberg, atol=1e-13)
    expected, _ = scipy.sparse.linalg.gmres(MATRIX, sign * RHS, restart=size, maxiter=1, rtol=1e-15)
    close(Hook.from_krylov(krylov).step(jnp.asarray(1e6))[0], expected)


def test_arnoldi_stops_where_gmres_meets_the_tolerance():
    residuals = []
    scipy.sparse.linalg.gmres(
        MATRIX, RHS, rtol=0.05, callback=residuals.append, callback_type="pr_norm"
    )
    assert arnoldi(PRODUCT, jnp.asarray(RHS), 12, 0.05).size == len(residuals) < 12
    assert arnoldi(lambda v: 2 * v, jnp.asarray(RHS), 12, 1e-12).size == 1


@pytest.mark.parametrize("row_scale", [None, np.geomspace(1, 100, 12)])
def test_hook_matches_a_dense_trust_region_step(row_scale):
    hook = Hook.from_krylov(arnoldi(PRODUCT, jnp.asarray(RHS), 12, 0.0), row_scale)
    matrix, rhs = (
        (MATRIX, RHS) if row_scale is None else (row_scale[:, None] * MATRIX, row_scale * RHS)
    )

    def damped(mu):
        return np.linalg.solve(matrix.T @ matrix + mu * np.eye(12), matrix.T @ rhs)

    for radius in (0.01, 1.0):
        mu = scipy.optimize.brentq(lambda mu, r=radius: np.linalg.norm(damped(mu)) - r, 0, 1e9)
        step, fall = hook.step(jnp.asarray(radius))
        close(step, damped(mu), 1e-7)
        close(fall**2, rhs @ rhs - np.sum((rhs - matrix @ damped(mu)) ** 2), 1e-7)


def test_newton_needs_a_coercive_function():
    """The paper's x / (1 + ‖x‖²) sends Newton to infinity, where x itself is solved at once."""

    def newton(function, steps):
        def step(_, carry):
            x, region = carry
            trial, region = newton_step(function, x, *jax.linearize(function, x), region, 2)
            return jnp.where(trial.accepted, x + trial.step, x), region

        return jax.jit(
            lambda x: jax.lax.fori_loop(0, steps, step, (x, Region.of(jnp.float64(9))))[0]
        )

    flattening = newton(lambda x: x / (1 + x @ x), 12)
    assert np.linalg.norm(flattening(np.array([0.3, 0.4]))) < 1e-10
    assert np.linalg.norm(flattening(np.array([1.2, 0.9]))) > 1e3
    close(newton(lambda x: x, 1)(np.array([1.2, 0.9])), 0, atol=1e-15)


def test_linear_solves_survive_tiny_sides_and_admit_failure():
    solve = jax.jit(lambda matrix, rhs: solve_linear(lambda v: matrix @ v, rhs))
    for size in (1e-200, 0, 1e200):
        close(solve(MATRIX, size * RHS), size * np.linalg.solve(MATRIX, RHS))
    singular = MATRIX * (np.arange(12) > 0)
    assert np.isnan(solve(singular, RHS)).all()


def test_anderson_solves_a_linear_map_in_finitely_many_steps():
    matrix, rhs = MATRIX[:3, :3], RHS[:3]
    x, mixer = jnp.zeros(3), Anderson.empty(jnp.zeros(3), 5)
    for _ in range(4):
        step = rhs - matrix @ x
        x, mixer = x + mixer.mix(x, step, jnp.ones(3)), mixer.remember(x, step)
    close(x, np.linalg.solve(matrix, rhs))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_capped_exp_matches_numpy_up_to_its_ceiling(dtype):
    info, top = np.finfo(dtype), ceiling(np.dtype(dtype))
    x = np.r_[np.linspace(-2, 2, 9999), np.linspace(np.log(info.tiny) + 1, np.log(top) - 1, 9999)]
    x = x.astype(dtype)
    error = np.abs(np.asarray(jax.jit(capped_exp)(x)) / np.exp(x.astype(np.longdouble)) - 1)
    assert np.all(error < info.eps * (6 + np.abs(x)))  # x itself is only known to ε |x|
    extremes = jnp.array([-np.inf, info.min, -800, 0, 800, np.inf, np.nan], dtype)
    np.testing.assert_allclose(capped_exp(extremes), [0, 0, 0, 1, top, top, np.nan], 10 * info.eps)
    curvature = jax.vmap(jax.grad(jax.grad(capped_exp)))(np.array([-np.inf, 1, 800], dtype))
    close(curvature, [0, np.e, 0], 10 * info.eps)


@pytest.mark.parametrize("firms", [0, 3])
def test_effects_in_a_long_chain_are_absorbed_in_few_steps(firms, monkeypatch):
    """Each product is sold in ten markets in a row, so plain steps would number thousands."""
    market = np.arange(2000).repeat(10)
    product = market + np.tile(np.arange(10), 2000)
    rng = np.random.default_rng(0)
    codes = [market, product] + ([rng.integers(firms, size=market.size)] if firms else [])
    effects = [fixed_effects.Effect.of(labels, np.dtype(float)) for labels in codes]
    y = rng.normal(size=market.size) + np.sin(market / 100)
    by_row, steps = fixed_effects.by_row, []
    monkeypatch.setattr(fixed_effects, "by_row", lambda *a: steps.append(1) or by_row(*a))
    within = fixed_effects.demean(effects, y)
    assert len(steps) < 200

    rows = np.arange(y.size)
    blocks = [sparse.csc_array((np.ones(y.size), (rows, labels))) for labels in codes]
    dummies = sparse.hstack([blocks[0], *(block[:, 1:] for block in blocks[1:])]).tocsc()
    expected = y - dummies @ sparse.linalg.spsolve((dummies.T @ dummies).tocsc(), dummies.T @ y)
    close(within, expected, 0, 1e-8)
