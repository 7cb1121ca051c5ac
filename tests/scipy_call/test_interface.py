"""`jaxcg.scipy.minimize`, as a SciPy user would call it."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from scipy.optimize import rosen, rosen_der

import jaxcg
from benchmarks.real import glm
from jaxcg.scipy import minimize
from tests.common import known_fault

pytestmark = pytest.mark.usefixtures("lenient")

START = [-1.2, 1.0]


@pytest.fixture(autouse=True)
def _in_float32():
    """JAX's default, which must not reach the answers. The setting is also that of any thread."""
    jax.config.update("jax_enable_x64", False)
    yield
    assert not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)


def on_host(x):
    return rosen(np.asarray(x))


def test_it_has_scipys_signature_and_plain_values():
    theirs = inspect.signature(scipy.optimize.minimize).parameters
    assert list(inspect.signature(minimize).parameters)[:-1] == list(theirs)
    result = minimize(lambda x, c: jnp.sum(jnp.cosh(x - c)), 0, 1 / 3, "BFGS")
    assert isinstance(result, scipy.optimize.OptimizeResult) and result["success"] is True
    assert [type(result[key]) for key in ("x", "fun", "nit", "status")] == [
        np.ndarray,
        float,
        int,
        int,
    ]
    assert result.x == pytest.approx([1 / 3], abs=1e-8) and result.hess_inv == pytest.approx(1, 0.1)


@pytest.mark.parametrize("jac", [None, "2-point", "cs", rosen_der, True])
def test_a_function_with_side_effects_gets_numpy_arrays_within_the_bounds(jac):
    points = []

    def fun(x):
        points.append(x)
        value = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        return (value, rosen_der(x)) if jac is True else value

    result = minimize(fun, START, jac=jac, bounds=[(None, 0.5), (None, None)])
    assert result.success and result.nfev == len(points) and result.x[0] == 0.5
    assert all(type(x) is np.ndarray and x[0].real <= 0.5 for x in points)
    assert result.x[1] == pytest.approx(0.25, abs=1e-7)


def test_a_function_that_prints_is_really_called(capsys):
    def fun(x):
        print(type(x).__name__)
        return x @ x

    calls = minimize(fun, START).nfev
    assert capsys.readouterr().out.split() == ["ndarray"] * calls


@pytest.mark.long
def test_an_unscaled_regression_in_numpy_gets_the_least_value():
    model = glm.least_squares_longley(np)
    assert minimize(model.fun, model.x0, method="L-BFGS-B").fun == pytest.approx(836_424, rel=1e-3)


def test_differences_succeed_at_an_answer_that_has_a_symmetry():
    data = np.random.default_rng(0).normal([[160.0], [175.0]], 6, (2, 250)).ravel()

    def misfit(p):
        """Adding a constant to both of the first two variables changes nothing."""
        each = scipy.stats.norm.logpdf(data[:, None], p[2:4], np.exp(p[4:]))
        return -scipy.special.logsumexp(scipy.special.log_softmax(p[:2]) + each, axis=1).sum()

    for start in [0, 0, 155, 180, 2, 2], [1, -1, 162, 170, 1.5, 2.5]:
        result = minimize(misfit, start)
        assert result.success, result.message
        assert result.fun < scipy.optimize.minimize(misfit, start).fun + 1e-9


def test_an_exception_reaches_the_caller_as_it_is():
    error, calls = KeyError("mine"), []

    def fun(x):
        calls.append(x)
        if len(calls) == 20:
            raise error
        return on_host(x)

    with pytest.raises(KeyError) as caught:
        minimize(fun, START)
    assert caught.value is error and len(calls) == 20


def test_both_styles_of_callback():
    points = []
    result = minimize(on_host, START, callback=lambda xk: points.append(xk) or True)
    assert result.success and len(points) == result.nit and points[0].dtype == np.float64

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = minimize(on_host, START, callback=stop)
    assert (result.status, result.success) == (99, False) and 0 < result.fun < 1
    seen = []
    minimize(
        on_host,
        [1.3, 0.7, 0.8],
        callback=lambda intermediate_result: seen.append(intermediate_result),
    )
    np.testing.assert_allclose([at.fun for at in seen], [rosen(at.x) for at in seen], atol=1e-12)


def test_constraints_on_the_host_and_traced():
    rules = [
        {"type": "eq", "fun": lambda x, r: np.hypot(*x[:2]) - r, "args": (5,)},
        scipy.optimize.NonlinearConstraint(lambda x: x[2], 1, np.inf),
    ]
    fun = lambda x: float(3 * x[0] + 4 * x[1] + x[2] ** 2)
    result = minimize(fun, [1, 0, 0], method="SLSQP", constraints=rules)
    assert result.success and result.maxcv < 1e-7
    np.testing.assert_allclose([*result.x, *result.multipliers], [-3, -4, 1, -5, 2], rtol=1e-6)


def test_it_serves_inside_basinhopping_and_compiles_once(compilations):
    fun = lambda x: np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]
    scipy.optimize.minimize(fun, [1.0], method=minimize, tol=1e-7)
    compilations.clear()
    local = {"method": minimize, "tol": 1e-7}
    found = scipy.optimize.basinhopping(fun, [1.0], 40, minimizer_kwargs=local, rng=0)
    assert found.x[0] == pytest.approx(-0.195, abs=1e-3) and not compilations


def test_options_are_taken_or_warned_of():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Unknown solver options: maxls"):
        result = minimize(on_host, START, options={"maxiter": 3, "maxls": 5})
    assert (result.nit, result.status) == (3, 1)
    assert minimize(on_host, START, method="TNC", options={"maxfun": 30}).nfev <= 30


@pytest.mark.parametrize(
    "call",
    [
        lambda: scipy.optimize.minimize(jnp.sum, START, method=jaxcg.minimize),
        lambda: jaxcg.minimize(on_host, START),
        lambda: jaxcg.minimize(jnp.sum, START, (), "BFGS"),
        lambda: jaxcg.minimize(jnp.sum, START, method="Powell"),
        lambda: jaxcg.Result(*range(7))["x"],
    ],
)
def test_the_errors_of_scipys_habits_point_here(call):
    with pytest.raises((TypeError, ValueError), match=r"jaxcg\.scipy\.minimize"):
        call()


@pytest.mark.long
def test_differences_do_not_pass_a_kink_for_a_minimum():
    random = np.random.default_rng(0)
    A = np.c_[np.ones(60), random.uniform(400, 3000, 60)]
    b = A @ [100, 0.5] + 80 * random.normal(size=60)
    cost, parts = np.r_[0, 0, np.ones(120)], np.c_[A, np.eye(60), -np.eye(60)]
    bounds = [(None, None)] * 2 + [(0, None)] * 120
    least = scipy.optimize.linprog(cost, A_eq=parts, b_eq=b, bounds=bounds).fun
    fun = lambda w: np.abs(A @ np.asarray(w) - b).sum()
    results = [minimize(fun, start) for start in 0.3 * random.normal(size=(30, 2))]
    assert all(result.fun < least * (1 + 1e-5) for result in results if result.success)
    assert minimize(lambda w: np.sum((A @ np.asarray(w) - b) ** 2), [0, 0]).success
    is_named = all(result.success or "kink" in result.message for result in results)
    known_fault(is_named, "Differences blur the kink, and the failure is blamed on noise.")
