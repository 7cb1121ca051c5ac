"""Preconditioners that follow the point, against NumPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import precondition, study
from jaxcg.precondition import _banded, _hessian
from tests.common import bowl, rosenbrock, run_optax, spd

pytestmark = pytest.mark.usefixtures("lenient")


def banded(n, width, seed=0):
    """A random positive definite matrix, and its band."""
    root = np.triu(np.tril(np.random.default_rng(seed).normal(size=(n, n))), -width)
    A = root @ root.T + np.eye(n)
    return A, np.stack([np.pad(np.diag(A, k), (0, k)) for k in range(width + 1)], axis=1)


def spline(x, y, stiffness=1e6):
    return jnp.sum(jnp.sqrt(1 + (x - y) ** 2)) + stiffness * jnp.sum(jnp.diff(x, 2) ** 2)


def series(n):
    return np.sin(np.linspace(0, 9, n)) + np.random.default_rng(0).standard_t(2, n) / 3


@pytest.mark.long
@pytest.mark.parametrize(("n", "width"), [(7, 6), (61, 7), (701, 1), (1200, 2)])
def test_the_band_is_read_and_solved_as_numpy_would(n, width):
    (A, band), b = banded(n, width), np.random.default_rng(1).normal(size=(n, 2))

    @jax.jit
    def run(band):
        read = _hessian._read(lambda v: A @ v, band, min(max(2 * width + 1, 5), n))
        factors = _banded.factored(band)
        return read, _banded.solve(factors, b), _banded.is_definite(factors)

    read, x, definite = run(band)
    assert definite
    np.testing.assert_allclose(read, band, atol=1e-12)
    np.testing.assert_allclose(x, np.linalg.solve(A, b), atol=1e-10)
    band[n // 3, 0] = -1
    assert not run(band)[2]


@pytest.mark.long
def test_a_stiff_spline_takes_a_few_dozen_calls(dtype):
    y, stiffness = series(3000), 1e6 if dtype == np.float64 else 1e3
    result = jaxcg.minimize(spline, y, (y, stiffness), preconditioner=precondition.hessian(2))
    assert result.success
    assert result.nfev < 120
    assert 0 < result.nhev <= 5 * result.nfev
    assert "nhev" in repr(result)
    with jax.enable_x64():
        gradient = jax.grad(spline)(np.asarray(result.x, float), y, stiffness)
    assert abs(np.asarray(gradient)).max() < 1000 * stiffness * np.finfo(dtype).eps


@pytest.mark.long
@pytest.mark.parametrize("bandwidth", [0, 3])
def test_a_band_that_is_too_narrow_still_gives_the_answer(bandwidth):
    A, b = spd(60, 1e3), np.ones(60)
    P = precondition.hessian(bandwidth)
    result = jaxcg.minimize(bowl, np.zeros(60), (A, b), preconditioner=P)
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.solve(A, b), atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "tths", "daniel", "mdy"])
def test_an_indefinite_hessian_serves_every_kind_of_rule(method):
    x0, P = np.array([0.0, 1.0, -1.2, 2.0, 1.0]), precondition.hessian()
    assert np.linalg.eigvalsh(jax.hessian(rosenbrock)(x0))[0] < 0
    result = jaxcg.minimize(rosenbrock, x0, method=method, preconditioner=P, gtol=1e-8)
    assert result.success
    assert np.linalg.eigvalsh(jax.hessian(rosenbrock)(result.x))[0] > 0


@pytest.mark.long
def test_a_quadratic_is_read_once_or_twice():
    (problem,) = study.cutest(names=["DIXON3DQ"])
    P = precondition.hessian(1)
    result = jaxcg.minimize(problem.fun, problem.perturbed(1).x0, preconditioner=P, gtol=1e-6)
    assert result.success
    assert result.nfev + result.nhev < 30


def test_a_size_too_large_is_refused_with_its_memory():
    with pytest.raises(ValueError, match=r"hessian\(bandwidth=None\) on 100,000 .* GiB"):
        jaxcg.minimize(rosenbrock, np.zeros(100_000), preconditioner=precondition.hessian())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: precondition.hessian(-1), "bandwidth"),
        (lambda: precondition.varying(abs, 3), "apply"),
        (lambda: precondition.varying(abs, max, every=0), "every"),
        (lambda: precondition.limited_memory(base=precondition.dense()), "base"),
        (lambda: precondition.limited_memory(base=precondition.hessian), "base"),
    ],
)
def test_bad_parts_are_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


def separable(x, c):
    return jnp.sum(c * (jnp.cosh(x["u"] - 1) - 1))


JACOBI = precondition.varying(
    lambda x, c: {"curvature": c * jnp.cosh(x["u"] - 1)},
    lambda h, v: {"u": v["u"] / h["curvature"]},
)


@pytest.mark.long
@pytest.mark.parametrize(
    "P", [JACOBI, precondition.limited_memory(base=JACOBI), precondition.hessian(0)]
)
def test_it_differs_within_a_batch(P):
    c, x0 = 10 ** np.random.default_rng(0).uniform(-3, 3, (5, 200)), {"u": np.zeros((5, 200))}
    pooled = jaxcg.minimize_many(separable, x0, c, preconditioner=P, gtol=1e-9, in_flight=2)
    mapped = jax.vmap(lambda x, c: jaxcg.minimize(separable, x, c, preconditioner=P, gtol=1e-9))(
        x0, c
    )
    assert pooled.success.all()
    assert pooled.nfev.max() < 25
    np.testing.assert_array_equal(pooled.nhev, mapped.nhev)
    np.testing.assert_allclose([pooled.x["u"], mapped.x["u"]], 1, atol=1e-5)


@pytest.mark.long
def test_prepare_runs_every_so_many_iterations_at_the_point_reached():
    seen, path = [], []

    def prepare(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return 2.0

    P = precondition.varying(prepare, lambda c, v: c * v, every=3)
    options = {"method": "prp+", "maxiter": 7, "callback": lambda it: path.append(it.x)}
    jaxcg.minimize(rosenbrock, [-1.2, 1.0], preconditioner=P, **options)
    np.testing.assert_array_equal(seen, [[-1.2, 1.0], path[2], path[5]])


@pytest.mark.long
def test_a_memory_learns_what_its_base_leaves_out():
    random, scales = np.random.default_rng(0), np.geomspace(1, 1e6, 300)
    low_rank = np.sqrt(scales)[:, None] * random.normal(size=(300, 4)) * [1, 3, 9, 27]

    def fun(x):
        return jnp.sum(scales * (x - 1) ** 2) + jnp.sum(jnp.cosh((x - 1) @ low_rank / 1e5)) * 1e8

    def calls(P):
        result = jaxcg.minimize(fun, np.zeros(300), preconditioner=P, gtol=1e-4)
        assert result.success
        return result.nfev

    layered = calls(precondition.limited_memory(base=lambda v: v / scales))
    assert layered <= calls(lambda v: v / scales)
    alone = {"preconditioner": precondition.limited_memory(rescale=False), "maxfev": 10 * layered}
    assert not jaxcg.minimize(fun, np.zeros(300), gtol=1e-4, **alone).success


@pytest.mark.long
def test_resume_and_derivatives():
    y, P = series(40), precondition.limited_memory(4, base=precondition.hessian(2))

    def solve(y, **options):
        return jaxcg.minimize(spline, np.zeros(40), (y, 10.0), preconditioner=P, **options)

    whole, rest = solve(y), solve(y, resume=solve(y, maxiter=3).state)
    np.testing.assert_array_equal(rest.x, whole.x)
    assert rest.nhev == whole.nhev
    # A shift of all the data shifts the spline with it.
    np.testing.assert_allclose(jax.jvp(lambda y: solve(y).x, (y,), (np.ones(40),))[1], 1)


@pytest.mark.long
@pytest.mark.parametrize(
    "P",
    [
        precondition.hessian(1),
        precondition.varying(lambda x: 1 + x**2, lambda h, v: v / h),
        precondition.limited_memory(base=lambda v: v / 2),
    ],
)
def test_the_optax_face(P):
    x = run_optax(jaxcg.cg(preconditioner=P), rosenbrock, jnp.zeros(4), 150)[0]
    np.testing.assert_allclose(x, 1, atol=1e-6)
