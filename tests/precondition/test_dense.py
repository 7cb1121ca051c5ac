"""The self-scaled Broyden update, and when `auto` takes it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import precondition
from jaxcg._base import lanes
from jaxcg.precondition import _broyden
from tests.common import known_fault, rosenbrock, run_optax


def published(h, b, n):
    a = b * h - 1
    rho = min(1, h * (1 - np.sqrt(abs(a) / (1 + a))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + a * theta
    root = abs(sigma) ** (1 / (1 - n))
    tau = min(min(1, 1 / b) * root, sigma) if theta <= 0 else min(1, 1 / b) * min(root, 1 / theta)
    return tau, (1 - theta) / sigma


def test_the_weights_are_the_published_ones():
    b, a = 10.0 ** np.random.default_rng(0).uniform(-2, 2, (2, 200))
    h = (1 + a) / b
    expected = [published(*pair, 7) for pair in zip(h, b, strict=True)]
    np.testing.assert_allclose(np.transpose(_broyden.self_scaled(jnp.array(h), b, 7)), expected)


@pytest.mark.parametrize("size", [1, 2, 5000])
def test_they_keep_the_matrix_definite_where_the_formulas_divide_by_zero(size, dtype):
    h, b = jnp.array([[1, 1], [2, 0.5], [2, 0.499], [1e18, 1e18], [1e-15, 1e15], [3, 0]]).T
    tau, phi = _broyden.weights(h, b, size, 100)
    assert np.all((tau > 0) & (tau < np.inf) & (1 + phi * np.maximum(b * h - 1, 0) > 0))


@pytest.mark.long
@pytest.mark.parametrize("given", [precondition.dense(), None], ids=["matrix", "factor"])
def test_auto_takes_the_directions_of_the_matrix(given):
    seen, n = [], 14
    solve = functools.partial(
        jaxcg.minimize, rosenbrock, -np.ones(n), preconditioner=given, history=50
    )
    result = solve(maxiter=50, callback=seen.append)
    x, g = np.array([i.x for i in seen]), np.array([i.jac for i in seen])
    # The stopping test's matrix comes after the preconditioner's.
    H, _ = (np.asarray(a) for a in jax.tree.leaves(solve(maxiter=45).state) if a.ndim == 2)
    H = H @ H.T if given is None else H
    for k in range(45, 49):
        s, y = x[k] - x[k - 1], g[k] - g[k - 1]
        np.testing.assert_allclose(s, -float(result.history.step[k + 1]) * H @ g[k - 1], rtol=1e-6)
        Hy, sy = H @ y, s @ y
        tau, phi = published(y @ Hy / sy, s @ np.linalg.solve(H, s) / sy, n)
        tau, phi, v = 0.99 * tau, 0.4 + 0.6 * phi, s / sy - Hy / (y @ Hy)
        H = (H - np.outer(Hy, Hy) / (y @ Hy) + phi * (y @ Hy) * np.outer(v, v)) / tau + np.outer(
            s, s
        ) / sy


def network(w, points, target):
    hidden = jnp.tanh(points @ w[:100].reshape(2, 50) + w[None, 100:150])
    return jnp.mean((hidden @ w[150:] - target) ** 2)


POINTS = np.random.default_rng(0).uniform(-1, 1, (300, 2))
DATA = (POINTS, np.sin(2 * POINTS[:, 0]) * np.exp(POINTS[:, 1]))
START = np.random.default_rng(1).normal(size=200) / 2


def keeps_a_matrix(result, n=200):
    return any(leaf.shape[-2:] == (n, n) for leaf in jax.tree.leaves(result.state))


@pytest.mark.long
def test_a_network_is_trained_far_beyond_the_limited_memory_at_one_call_per_iteration(dtype):
    calls = 4000 if dtype == np.float64 else 1500
    result = jaxcg.minimize(network, START, DATA, maxfev=calls)
    limited = jaxcg.minimize(
        network, START, DATA, maxfev=calls, preconditioner=precondition.limited_memory(40)
    )
    if dtype == np.float64:
        assert result.fun < 1e-3 * limited.fun and int(result.nfev) < 1.15 * int(result.nit)
    else:
        assert result.fun < 0.2 * limited.fun
        last = jaxcg.minimize(network, START, DATA, maxfev=10**5)
        assert last.fun < 1e-7 and (last.success or "float64" in last.message)
        known_fault(not last.success, "Thirty directions miss a fall of three quarters of f.")


@pytest.mark.long
def test_the_noisy_last_steps_of_a_close_fit_are_no_run_to_infinity():
    with jax.enable_x64(False):
        for seed in 11, 34, 40, 57, 60:
            start = np.random.default_rng(seed).normal(size=200) / 2
            result = jaxcg.minimize(network, start, DATA, maxfev=10**5)
            assert result.fun < 1e-7 and result.status != jaxcg.Status.UNBOUNDED


@pytest.mark.long
def test_the_optax_face_has_the_same_update():
    def loss(preconditioner):
        optimizer = jaxcg.cg(preconditioner=preconditioner)
        return run_optax(optimizer, lambda w: network(w, *DATA), jnp.asarray(START), 1200)[2][-1]

    assert loss(precondition.dense()) < 1e-2 * loss(None)


@pytest.mark.long
def test_auto_weighs_cost_size_and_batch():
    def chosen(fun, x0, args=(), transform=lambda f: f, **options):
        solve = transform(lambda x: jaxcg.minimize(fun, x, args, **options))
        return keeps_a_matrix(jax.eval_shape(solve, x0), x0.shape[-1])

    assert chosen(network, START, DATA) and not chosen(rosenbrock, START)
    assert chosen(network, START, DATA, gtol=1e-3)
    assert chosen(network, np.zeros((10, 200)), DATA, jax.vmap)
    assert not chosen(network, np.zeros((10_000, 200)), DATA, jax.vmap)
    assert not chosen(network, np.zeros((100, 100, 200)), DATA, lambda f: jax.vmap(jax.vmap(f)))


@pytest.mark.long
@pytest.mark.parametrize("pooled", [False, True], ids=["vmap of jit", "minimize_many"])
def test_a_batch_holds_only_the_matrices_that_fit(pooled):
    def solve(x):
        if pooled:
            return jaxcg.minimize_many(network, x, DATA, in_axes=(0, None, None)).x
        return jax.vmap(jax.jit(lambda x: jaxcg.minimize(network, x, DATA).x))(x)

    program = jax.jit(solve).lower(jax.ShapeDtypeStruct((50_000, 200), float)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 50_000 * 200**2 * 8 / 3


def test_a_batch_in_turns_gets_the_same_results(monkeypatch):
    monkeypatch.setattr(lanes, "MOST_BYTES", 16)
    results = jax.vmap(lanes.in_turns(lambda p: p[0] * p[1], 8), ((0, None),))(
        (np.arange(5.0), 2.0)
    )
    np.testing.assert_array_equal(results, 2 * np.arange(5))


@pytest.mark.long
def test_a_state_resumes_under_the_choice_that_it_was_saved_with():
    memory = precondition.limited_memory(40)
    state = jaxcg.minimize(network, START, DATA, maxiter=3, preconditioner=memory).state
    resumed = jaxcg.minimize(network, START, DATA, maxiter=3, resume=state)
    assert resumed.nit == 6 and not keeps_a_matrix(resumed)
