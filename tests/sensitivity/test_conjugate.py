"""Derivatives and errors of least squares whose Hessian is beyond the precision to hold."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._base import lanes
from jaxcg._sensitivity import conjugate, linear


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2)


def solution(A, b):
    """The start passes this test at once. The Hessian is the same at every point."""
    return jaxcg.minimize(squares, jnp.zeros(A.shape[1]), (A, b), method="hz", gtol=1e-3).x


@jax.jit
def sensitivities(A, db, weights):
    b = jnp.zeros_like(db)
    _, push = jax.linearize(lambda b: solution(A, b), b)
    errors = jaxcg.covariance(squares, 0 * weights, (A, b)).errors
    return push(db), jax.linear_transpose(push, b)(weights)[0], 2**0.5 * errors


def problem(seed, condition, dtype, shape=(12, 5)):
    """Odd seeds spread the singular values evenly. Even seeds have one small one."""
    random, n = np.random.default_rng(seed), shape[1]
    U, V = (np.linalg.qr(random.normal(size=size))[0] for size in (shape, (n, n)))
    sizes = np.geomspace(1, 1 / condition, n) if seed % 2 else np.r_[np.ones(n - 1), 1 / condition]
    return [a.astype(dtype) for a in ((U * sizes) @ V, U.sum(1), random.normal(size=n))]


def misses(A, db, weights):
    """The relative errors of the tangent, the cotangent and each standard error."""
    tangent, cotangent, errors = jax.device_get(sensitivities(A, db, weights))
    inverse, norm = np.linalg.pinv(A.astype(float), 0), np.linalg.norm
    pairs = (tangent, inverse @ db), (cotangent, weights @ inverse)
    return np.r_[[norm(a - b) / norm(b) for a, b in pairs], abs(errors / norm(inverse, axis=1) - 1)]


@pytest.mark.long
def test_they_are_right_up_to_a_large_condition_number(dtype):
    for condition in np.geomspace(1, 1e4 if dtype == "float32" else 1e10, 5):
        for seed in range(10):
            assert (misses(*problem(seed, condition, dtype)) < 0.02).all(), (condition, seed)


def test_beyond_that_they_are_right_or_not_finite(dtype):
    found = np.array(
        [
            misses(*problem(seed, part / np.finfo(dtype).eps, dtype))
            for part in (0.003, 0.01, 0.03, 0.1)
            for seed in range(100)
        ]
    )
    is_finite = np.isfinite(found)
    assert (found[is_finite] < 0.02).all()
    assert is_finite.any(0).all() and not is_finite.all(0).any()


def test_a_column_that_repeats_another_is_a_symmetry(dtype):
    for seed in range(10):
        A, db, _ = problem(seed, 100 if seed % 2 else 1, dtype)
        A[:, 0] = 3 * A[:, 1]
        inverse = np.linalg.pinv(A[:, 1:].astype(float))
        tangent, cotangent, errors = jax.device_get(sensitivities(A, db, A[0]))
        np.testing.assert_allclose(A @ tangent, A[:, 1:] @ inverse @ db, atol=1e-3)
        np.testing.assert_allclose(cotangent, A[0, 1:] @ inverse, atol=1e-3)
        np.testing.assert_allclose(errors, [np.inf, np.inf, *(inverse**2).sum(1)[1:] ** 0.5], 1e-3)
        assert np.isnan(sensitivities(A, db, np.eye(5, dtype=dtype)[0])[1]).all()


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_an_iterative_solve_that_falls_short_gives_nan(dtype, monkeypatch):
    monkeypatch.setattr(linear, "_BASIS_AT_MOST", 0)

    @jax.jit
    def both(A, db, weights):
        _, push = jax.linearize(lambda b: solution(A, b), 0 * db)
        return push(db), jax.linear_transpose(push, db)(weights)[0]

    A, db, weights = problem(1, 30, dtype, (201, 201))
    np.testing.assert_allclose(A @ both(A, db, weights)[0], db, atol=1e-2)
    A[:, 0] = 3 * A[:, 1]
    for b in A[:, 2], A[:, 2] + A[:, 1]:
        np.testing.assert_allclose(A @ both(A, b, weights)[0], b, atol=1e-3)
    for seed, condition in itertools.product(range(4), [300, 700, 1e3, 1e4, 1e6]):
        A, db, weights = problem(seed, condition, dtype, (201, 201))
        inverse = np.linalg.inv(A.astype(float))
        # The second pair hardly involves the gentlest direction.
        for b, w in [(db, weights), (A @ weights, db @ A)][: 1 + (condition < 1e6)]:
            for found, exact in zip(both(A, b, w), (inverse @ b, w @ inverse), strict=True):
                miss = np.linalg.norm(np.asarray(found) - exact) / np.linalg.norm(exact)
                assert not miss > 0.02, (seed, condition)


@pytest.mark.long
def test_a_basis_takes_over_where_the_iterative_solve_falls_short(dtype):
    for seed in range(2):
        arrays = problem(seed, 1e4 if dtype == "float32" else 1e10, dtype, (230, 210))
        assert (misses(*arrays) < 0.02).all(), seed


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_a_batch_forms_its_bases_in_turns_and_a_jacobian_forms_one(dtype, monkeypatch):
    n = 201
    monkeypatch.setattr(lanes, "MOST_BYTES", conjugate.bytes_for([jnp.zeros(n)]))
    As = np.stack([problem(2 * seed, c, dtype, (n, n))[0] for seed, c in enumerate([1, 3e3] * 4)])
    jacobian = lambda A: jax.jacrev(lambda b: solution(A, b)[:3])(jnp.zeros(n))
    program = jax.jit(jax.vmap(jacobian)).lower(As).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4 * lanes.MOST_BYTES
    exact = np.linalg.inv(As.astype(float))[:, :3]
    miss = np.linalg.norm(program(As) - exact, axis=2) / np.linalg.norm(exact, axis=2)
    assert (miss < 0.02).all()


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_the_rounding_of_long_sums_spoils_no_cotangent_and_is_seen_in_a_tangent(dtype):
    found = []
    for seed in range(0, 60, 2):
        A, _, weights = problem(seed, 3e3, dtype, (30_000, 5))
        db = np.random.default_rng(seed + 1).normal(size=len(A)).astype(dtype)
        found.append(misses(A, db, weights))
    tangents, rest = np.split(np.array(found), [1], axis=1)
    assert (rest < 0.02).all() and (tangents < 0.02).any() and not (tangents > 0.02).any()


@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("plain", [jnp.asarray, float], ids=["jax", "numpy"])
def test_a_line_in_years_has_the_covariance_of_polyfit(dtype, plain):
    t = np.arange(2000.0, 2010)
    y = 0.3 * (t - 2000) + np.random.default_rng(0).normal(size=10)
    line, expected = np.polyfit(t, y, 1, cov=True)
    fun = lambda p: plain(((p[0] * t + p[1] - y) ** 2).sum())
    np.testing.assert_allclose(jaxcg.covariance(fun, line, observations=10).matrix, expected, 2e-3)


@pytest.mark.long
def test_a_curved_valley_is_flat_wherever_the_solve_stopped(dtype):
    t = np.linspace(0, 1, 20).astype(dtype)

    @jax.jit
    def found(x, y):
        fun = lambda p, y: jnp.sum((p[0] * p[1] * t - y) ** 2)
        solve = lambda y: jaxcg.minimize(fun, x, y, method="hz", gtol=1.0).x
        at, pull = jax.vjp(solve, y)
        return pull(at[::-1])[0], pull(jnp.array([1.0, 0]))[0], jaxcg.covariance(fun, x, y).errors

    random = np.random.default_rng(0)
    for units in np.r_[0, 0, 0, 0, -100, -10, -1, 1, 10, 100]:
        y, a = (2 * t + 0.1 * random.normal(size=20)).astype(dtype), random.uniform(0.5, 3)
        slope = t @ y / (t @ t) * (1 + units * np.finfo(dtype).eps)
        of_product, of_factor, errors = found(np.array([a, slope / a], dtype), y)
        np.testing.assert_allclose(of_product, t / (t @ t), atol=1e-4)
        assert np.isnan(of_factor).all() and np.isinf(errors).all(), units
