"""Bounds at which the slope is infinite, not a number, or that from outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import xlogy

import jaxcg
from benchmarks.real import bounded
from jaxcg import Bounds, Status
from tests.common import known_fault

pytestmark = pytest.mark.usefixtures("lenient")

T = np.linspace(0, 5, 30)
ENERGY = np.linspace(0, 60, 20)


def counting(m, counts):
    return jnp.sum(m - xlogy(counts, m))


# The function, the start, the bounds and the answer.
CASES = {
    "root": (
        lambda p: jnp.sqrt(p[0]) + (p[0] + 1) ** 2 + (p[1] - 2) ** 2 + p[0] * p[1],
        [1, 1],
        Bounds(0),
        [0, 2],
    ),
    "fixed": (
        lambda p: jnp.sum((p[0] * (T - p[2]) ** p[1] - 2 * T**0.7) ** 2),
        [1, 0.5, 0],
        [(None, None), (None, None), (0, 0)],
        [2, 0.7, 0],
    ),
    "start": (lambda x: jnp.sum(x - 4 * jnp.sqrt(x)), [0, 0], Bounds(0), [4, 4]),
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("dtype", "gtol"), [("float32", None), ("float64", 1e-7)], indirect=["dtype"]
)
@pytest.mark.parametrize("name", CASES)
def test_the_minimum_is_found_and_lies_exactly_on_its_bound(name, dtype, gtol):
    fun, start, bounds, answer = CASES[name]
    result = jaxcg.minimize(fun, start, bounds=bounds, gtol=gtol)
    assert result.success and np.isfinite(result.jac).all()
    np.testing.assert_allclose(result.x, answer, rtol=1e-5)
    if name == "start":
        known_fault(
            result.nfev < 60, "From an infinite slope, the measured steps start very short."
        )
    assert result.nfev < 60


@pytest.mark.long
def test_a_batch_of_counting_fits_takes_few_more_calls_than_with_a_small_bound(dtype):
    counts = np.random.default_rng(0).poisson([3, 40, 0.2, 1], (60, 4)).astype(float)
    at_zero, above = (
        jaxcg.minimize_many(counting, np.full(4, 20.0), counts, in_axes=(None, 0), bounds=bounds)
        for bounds in (Bounds(0.0, 100.0), Bounds(1e-12, 100.0))
    )
    assert at_zero.success.all() and at_zero.nfev.sum() < 2 * above.nfev.sum()
    np.testing.assert_allclose(at_zero.x, counts, rtol=1e-4)


def test_a_bound_where_the_value_is_nan_is_approached_and_not_reported(dtype):
    fun = lambda p: jnp.sum(p * jnp.log(p) + ENERGY * p)
    result = jaxcg.minimize(fun, np.full(20, 0.5), bounds=Bounds(0, 1))
    assert result.fun == pytest.approx(float(fun(result.x)), rel=1e-6)
    assert result.fun == pytest.approx(
        -np.exp(-1 - ENERGY).sum(), rel=float(np.finfo(dtype).eps) ** 0.5
    )
    known_fault(result.nfev < 420, "The probes add a few dozen calls.")


@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_a_kink_on_an_upper_bound_is_solved_like_its_mirror(gtol):
    random = np.random.default_rng(0)
    A, y = random.normal(size=(90, 30)), random.normal(size=90)
    fun = lambda w: jnp.mean((A @ w - y) ** 2) + 0.1 * jnp.sum(abs(w))
    result = jaxcg.minimize(fun, np.zeros(30), bounds=Bounds(upper=0), gtol=gtol)
    shifted = -y + A @ np.linalg.solve(A.T @ A, np.full(30, -4.5))
    assert result.success and result.nfev < 100
    np.testing.assert_allclose(result.x, -scipy.optimize.nnls(A, shifted)[0], atol=1e-5)


def test_nothing_is_unbounded_along_a_bounded_variable():
    fun = lambda x: jnp.exp(-x[0]) + (x[1] - 1) ** 2
    assert jaxcg.minimize(fun, [0, 0], bounds=Bounds(-100.0, 100.0)).success
    assert jaxcg.minimize(fun, [0, 0], bounds=Bounds(-100.0, np.inf)).status == Status.UNBOUNDED


@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_a_pole_on_a_bound_and_a_nan_inside_are_no_success(gtol):
    def solve(shift):
        fun = lambda x, shift: (x[0] - 1) ** 2 + jnp.log(x[1] - shift)
        return jaxcg.minimize(fun, [2, 2], np.array(shift), bounds=Bounds(0), gtol=gtol)

    pole = solve(0.0)
    assert not pole.success and "x0[1] nears its bound" in pole.message and np.isfinite(pole.fun)
    assert not solve(1.0).success and solve(3.0).status == Status.NOT_FINITE


def test_a_limit_on_calls_leaves_one_to_land_with():
    for most in range(1, 14):
        result = jaxcg.minimize(CASES["root"][0], [1, 1], bounds=Bounds(0), maxfev=most)
        assert result.nfev <= most and not 0 < result.x[0] < 1e-10
        assert result.fun == pytest.approx(float(CASES["root"][0](result.x)), rel=1e-14)


@pytest.mark.long
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_the_derivative_of_a_solution_is_finite_on_such_a_bound(derivative):
    def solve(c):
        fun = lambda p: jnp.sqrt(p[0]) * p[1] + p[0] + (p[1] - c) ** 2
        result = jaxcg.minimize(fun, [1, 1], bounds=Bounds(0))
        return jnp.append(result.x, result.fun)

    np.testing.assert_allclose(derivative(solve)(2.0), [0, 1, 0], atol=1e-6)


def test_a_gtol_holds_at_the_point_that_is_reported():
    fun = lambda p: jnp.sqrt(p[0]) * p[1] + p[0] + (p[1] - 2) ** 2
    result = jaxcg.minimize(fun, [1, 1], bounds=Bounds(0), gtol=1e-10)
    x, y = result.x.tolist()
    assert result.success and x < 1e-13 and abs(x**0.5 + 2 * (y - 2)) <= 1e-10


def test_dose_response_curves_end_no_higher_than_scipys():
    for seed in range(20):
        model, plain = bounded.dose_response(seed=seed), bounded.dose_response(np, seed)
        theirs = scipy.optimize.minimize(plain.fun, plain.x0, bounds=plain.bounds)
        assert jaxcg.minimize(model.fun, model.x0, bounds=model.bounds).fun < theirs.fun * 1.0001


def test_scipys_bounds_fit_an_image():
    lower = np.arange(6.0)
    bounds = scipy.optimize.Bounds(lower, 9)
    result = jaxcg.minimize(lambda x: jnp.sum(x**2), np.full((2, 3), 7.0), bounds=bounds)
    np.testing.assert_array_equal(result.x, lower.reshape(2, 3))


@pytest.mark.long
@pytest.mark.nnx
def test_the_state_of_a_flax_module_bounds_the_module():
    from flax import nnx

    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    lower = jax.tree.map(lambda a: jnp.full_like(a, a.ndim), nnx.state(model))
    result = jaxcg.minimize(lambda m: jnp.sum(m(jnp.ones(2)) ** 2), model, bounds=Bounds(lower))
    assert result.x.kernel[...].tolist() == [[2], [2]] and result.x.bias[...].tolist() == [1]
