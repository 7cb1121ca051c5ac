import chex
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from sklearn.datasets import load_digits

import jaxcg
from tests.common import rosenbrock, spd


@pytest.mark.long
def test_a_closed_over_parameter_has_derivatives_in_every_mode(dtype):
    def argmin(theta):
        return jaxcg.minimize(lambda x: (x - theta**2) ** 2, 0.0).x

    assert jax.grad(argmin)(3.0) == pytest.approx(6)
    assert jax.jit(jax.jacfwd(argmin))(3.0) == pytest.approx(6)
    assert jax.hessian(argmin)(3.0) == pytest.approx(2)
    np.testing.assert_allclose(jax.vmap(jax.grad(argmin))(jnp.arange(4.0)), [0, 2, 4, 6], rtol=1e-6)
    np.testing.assert_allclose(
        jax.grad(lambda t: jax.vmap(argmin)(t).sum())(jnp.arange(4.0)), [0, 2, 4, 6], rtol=1e-6
    )


@pytest.mark.long
@pytest.mark.parametrize("n", [4, 210], ids=["factored", "iterative"])
def test_ridge_regression_matches_its_closed_form(n):
    A, b = spd(n, 50), np.cos(np.arange(n))

    def loss(x, penalty, b):
        return x @ A @ x / 2 - b @ x + penalty * (x @ x) / 2, {"moment": penalty * x[0], "count": 3}

    def ours(penalty, b):
        result = jaxcg.minimize(loss, jnp.zeros(n), (penalty, b), has_aux=True)
        return jnp.stack([result.x[1], result.fun, result.aux["moment"]])

    def closed(penalty, b):
        x = jnp.linalg.solve(A + penalty * jnp.eye(n), b)
        value, aux = loss(x, penalty, b)
        return jnp.stack([x[1], value, aux["moment"]])

    def all_modes(f):
        return (jax.jacrev(f, (0, 1))(0.3, b), jax.jacfwd(f)(0.3, b), jax.hessian(f)(0.3, b))

    got = jax.jit(lambda: all_modes(ours))()
    chex.assert_trees_all_close(got, all_modes(closed), rtol=1e-7, atol=1e-10)


def test_a_nonlinear_solution_has_the_right_second_derivative_and_ignores_the_start():
    def solution(a, x0):
        return jaxcg.minimize(rosenbrock, x0, a, jac=jax.grad(rosenbrock)).x

    np.testing.assert_allclose(
        jax.jacrev(jax.jacrev(solution))(2.0, jnp.zeros(2)), [0, 2], atol=1e-8
    )
    assert not jax.jacrev(solution, 1)(2.0, jnp.zeros(2)).any()


@pytest.mark.long
@pytest.mark.parametrize("n", [1, 101])
def test_complex_variables_have_derivatives(n):
    def moment(c):
        def fun(z):
            return jnp.sum(jnp.abs(z - c) ** 2 + z.imag**2 + z.real * z.imag)

        z = jaxcg.minimize(fun, jnp.zeros(n, complex)).x[0]
        return z.real + 3 * z.imag

    # The solution is [[2, 1], [1, 4]]⁻¹ 2 (Re c, Im c).
    d_real, d_imag = 2 * np.linalg.solve([[2, 1], [1, 4]], [1, 3])
    assert jax.grad(moment)(1 + 2j) == pytest.approx(d_real - 1j * d_imag)


@pytest.mark.long
def test_a_preconditioner_may_depend_on_the_parameter():
    def argmin(t):
        return jaxcg.minimize(
            lambda x: t * x * x - x, 0.0, preconditioner=lambda v: v / t, progress=True
        ).x

    assert jax.grad(argmin)(2.0) == pytest.approx(-1 / 8)


@pytest.mark.long
def test_after_a_failed_solve_derivatives_are_nan_unless_masked_out():
    def solve(a, maxiter):
        return jaxcg.minimize(rosenbrock, jnp.zeros(2), a, maxiter=maxiter)

    def both(a):
        result = solve(a, 2)
        return result.x[0], result.fun

    assert np.isnan(jax.jacrev(both)(2.0)).all() and np.isnan(jax.jacfwd(both)(2.0)).all()

    def total(a):
        results = jax.vmap(solve, (None, 0))(a, jnp.array([2, 1000]))
        return jnp.where(results.success, results.x[:, 0] + results.fun, 0).sum()

    assert jax.grad(total)(2.0) == pytest.approx(1)


@pytest.mark.long
@pytest.mark.parametrize("n", [2, 210])
def test_at_a_singular_hessian_x_has_no_derivative_but_the_value_does(n, dtype):
    def both(t):
        def fun(x):
            return (x.sum() - t) ** 2 + jnp.sum(jnp.diff(x[1:]) ** 2) + t**3

        result = jaxcg.minimize(fun, jnp.zeros(n))
        return result.x[0], result.fun

    dx, df = jax.jit(jax.jacrev(both))(2.0)
    assert np.isnan(dx) and df == pytest.approx(12, rel=1e-4)


@pytest.mark.long
def test_a_shift_that_the_outer_function_does_not_see_leaves_a_derivative(dtype):
    def share(t):
        fun = lambda b: jax.nn.logsumexp(b) - t * b[0] - (1 - t) * b[1]
        return jax.nn.softmax(jaxcg.minimize(fun, jnp.zeros(2)).x)[0]

    assert jax.grad(share)(0.3) == pytest.approx(1, rel=1e-4)


@pytest.mark.long
def test_the_penalty_of_a_softmax_regression_with_a_free_intercept_has_a_derivative(lenient):
    images, labels = load_digits(return_X_y=True)

    def misfit(p, rows):
        scores = jax.nn.log_softmax(images[rows] / 16 @ p["w"] + p["b"])
        return -jnp.mean(scores[np.arange(len(scores)), labels[rows]])

    def validation(log_penalty):
        fun = lambda p: misfit(p, slice(1000)) + jnp.exp(log_penalty) * jnp.sum(p["w"] ** 2)
        start = {"w": jnp.zeros((64, 10)), "b": jnp.zeros(10)}
        return misfit(jaxcg.minimize(fun, start).x, slice(1000, None))

    for at in -5.0, -8.0:
        expected = (validation(at + 1e-3) - validation(at - 1e-3)) / 2e-3
        for x64, tolerance in (True, 1e-5), (False, 2e-3):
            with jax.enable_x64(x64):
                assert jax.grad(validation)(at) == pytest.approx(float(expected), rel=tolerance)


@pytest.mark.long
def test_memory_holds_neither_a_hessian_nor_the_iterations():
    n = 20_000

    def outer(t):
        def fun(x):
            return jnp.sum(jnp.cosh(x - t) + jnp.arange(n, dtype=float) * x**2)

        return jaxcg.minimize(fun, jnp.zeros(n), method="hz", maxiter=10**6).x.sum()

    memory = jax.jit(jax.grad(outer)).lower(1.0).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 30 * 8 * n


def decayed_by_odeint(k):
    return odeint(lambda u, t, k: -k * u, 1.0, jnp.array([0.0, 1.0]), k)[1]


def decayed_by_diffrax(k):
    term = diffrax.ODETerm(lambda t, u, k: -k * u)
    # One step of an explicit rule keeps the derivative quick to compile. It gives 1 − k.
    step = diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 1.0, 1.0, k, max_steps=1).ys[0]
    return jnp.exp(step - 1)


@jax.custom_vjp
def decayed_by_rule(k):
    return jnp.exp(-k)


@jax.custom_vjp
def decayed_on_host(k):
    return jax.pure_callback(lambda k: np.exp(-np.asarray(k)), k, k)


decayed_by_rule.defvjp(lambda k: (decayed_by_rule(k),) * 2, lambda u, c: (-u * c,))
decayed_on_host.defvjp(
    lambda k: (jax.pure_callback(lambda k: np.exp(-np.asarray(k)), k, k),) * 2,
    lambda u, c: (-u * c,),
)


@pytest.mark.long
@pytest.mark.parametrize(
    "decayed", [decayed_by_odeint, decayed_by_diffrax, decayed_by_rule, decayed_on_host]
)
def test_an_objective_with_only_a_reverse_rule_has_derivatives(decayed, lenient):
    def outputs(y):
        def fun(k):
            return (decayed(k) - y) ** 2 + y**3, k * y

        result = jaxcg.minimize(fun, 1.0, has_aux=True, gtol=1e-8)
        return result.x + 10 * result.fun + 100 * result.aux

    # k = −ln y.
    expected = -2 + 10 * 3 * 0.5**2 + 100 * (np.log(2) - 1)
    assert jax.grad(outputs)(0.5) == pytest.approx(expected, rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("decayed", [lambda k: jnp.exp(-k), decayed_by_rule], ids=["plain", "rule"])
@pytest.mark.parametrize("pooled", [False, True], ids=["vmap", "minimize_many"])
def test_a_series_with_nan_can_be_masked_out_of_a_shared_parameter(decayed, pooled):
    def total(scale, masked):
        def fun(k, y):
            return (decayed(k) - scale * y) ** 2 + y * scale**2, k * y * scale

        ys = jnp.array([0.5, np.nan, 0.25])
        if pooled:
            results = jaxcg.minimize_many(fun, 1.0, ys, has_aux=True)
        else:
            results = jax.vmap(lambda y: jaxcg.minimize(fun, 1.0, y, has_aux=True))(ys)
        return jnp.where(results.success | ~masked, results.fun + results.x + results.aux, 0).sum()

    gradient, ys = jax.jit(jax.grad(total)), np.array([0.5, 0.25])
    assert gradient(1.0, True) == pytest.approx(np.sum(2 * ys - 1 - ys * (np.log(ys) + 1)))
    assert np.isnan(gradient(1.0, False))


@pytest.mark.long
def test_an_objective_with_a_while_loop_needs_and_works_with_a_forward_gradient():
    def fun(x, t):
        return (
            jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, x))[1] - t
        ) ** 2

    def root(t):
        return jaxcg.minimize(fun, 1.5, t, jac=jax.jacfwd(fun)).x

    assert jax.jacfwd(root)(16.0) == pytest.approx(1 / 32)
    with pytest.raises(ValueError, match=r"jac=jax.jacfwd\(fun\)"):
        jaxcg.minimize(fun, 1.5, 16.0)
