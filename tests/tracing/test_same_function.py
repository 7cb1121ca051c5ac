"""A solve takes every function that JAX can differentiate, and never answers for another."""

import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from jax import lax
from jax.experimental import checkify
from jax.experimental.ode import odeint

import jaxcg

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.mark.long
def test_a_jitted_fun_tells_which_argument_was_the_array():
    fun, two = jax.jit(lambda x, a, b: (x - a - 10 * b) ** 2), jnp.asarray(2.0)
    assert jaxcg.minimize(fun, 0.0, (two, 1.0)).x == pytest.approx(12)
    assert jaxcg.minimize(fun, 0.0, (1.0, two)).x == pytest.approx(21)
    assert jax.grad(lambda a: jaxcg.minimize(fun, 0.0, (a, 1.0)).x)(1.0) == pytest.approx(1)
    assert jax.grad(lambda b: jaxcg.minimize(fun, 0.0, (1.0, b)).x)(1.0) == pytest.approx(10)


def test_a_new_rule_for_a_function_of_jax_is_seen():
    for slope in 1.0, 5.0:
        floor = jax.custom_jvp(jnp.floor)
        floor.defjvps(lambda t, ans, x, slope=slope: slope * t)
        result = jaxcg.minimize(lambda x, floor=floor: (floor(x) - 3) ** 2, 0.2, maxiter=0)
        assert result.jac == -6 * slope


@pytest.mark.long
def test_a_setting_that_changes_random_numbers_is_seen():
    def draw():
        return jax.random.normal(jax.random.key(0), (3,))

    for partitionable in True, False:
        with jax.threefry_partitionable(partitionable):
            result = jaxcg.minimize(lambda x: jnp.sum((x - draw()) ** 2), np.zeros(3))
            np.testing.assert_allclose(result.x, draw())


def test_an_ode_is_fitted_to_several_trajectories():
    t, starts = np.linspace(0, 2, 5), np.array([1.0, 2.0, 5.0])

    def misfit(rate):
        paths = jax.vmap(lambda y0: odeint(lambda y, _, k: -k * y, y0, t, rate))(starts)
        return jnp.sum((paths - starts[:, None] * np.exp(-0.7 * t)) ** 2)

    result = jaxcg.minimize(misfit, 0.1, gtol=1e-5)
    assert result.success and result.x == pytest.approx(0.7, rel=1e-5)


@pytest.mark.long
def test_an_objective_may_work_in_float64_inside_a_float32_solve():
    def fun(x):
        with jax.enable_x64():
            wide = x.astype(jnp.float64) + 1e9
            return jnp.sum((wide - (1e9 + np.array([0.25, 0.5]))) ** 2).astype(jnp.float32)

    with jax.enable_x64(False):
        result = jaxcg.minimize(fun, np.zeros(2))
    assert result.success and result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, [0.25, 0.5], rtol=1e-6)


@pytest.mark.long
def test_a_float64_solve_runs_inside_a_float32_jit():
    def solve(centre):
        with jax.enable_x64():
            fun = lambda x: jnp.sum((x - centre.astype(float)) ** 2)
            return jaxcg.minimize(fun, np.zeros(2)).x.astype(jnp.float32)

    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jit(solve)(3.0), 3)


@pytest.mark.long
@pytest.mark.parametrize("size", [2, 110])
def test_an_objective_may_average_over_the_batch(size):
    A = np.random.default_rng(0).normal(size=(400, size))

    def solve(b):
        return jaxcg.minimize(lambda x: jnp.sum((A @ (x - lax.pmean(b, "i"))) ** 2), 0 * A[0]).x

    np.testing.assert_allclose(jax.vmap(solve, axis_name="i")(np.array([1.0, 5.0])), 3)


@pytest.mark.long
@pytest.mark.parametrize("index", [1, 7])
def test_checkify_reports_an_index_out_of_range(index):
    def solve(i):
        return jaxcg.minimize(lambda x: jnp.sum((x - jnp.arange(3.0)[i]) ** 2), np.zeros(2)).x

    error, _ = jax.jit(checkify.checkify(solve, checkify.index_checks))(index)
    assert ("out-of-bounds" in (error.get() or "")) == (index == 7)


@pytest.mark.long
def test_special_functions_with_rules_and_loops_solve():
    def fun(x, special=jax.scipy.special):
        return special.logsumexp(x) + ((special.hyp1f1(1.0, 2.0, x) - 2) ** 2).sum()

    expected = scipy.optimize.minimize(fun, np.ones(2), (scipy.special,), tol=1e-9)
    np.testing.assert_allclose(jaxcg.minimize(fun, np.ones(2)).x, expected.x, rtol=1e-5)


def by_root(x, c):
    root = lax.custom_root(
        lambda y: y**3 - x, 1.0, lambda f, _: jnp.cbrt(x), lambda g, y: y / g(1.0)
    )
    return (root - c) ** 2


def by_policy(x, c):
    policy = jax.checkpoint_policies.save_only_these_names("root")
    return (jax.checkpoint(lambda x: jnp.cbrt(x), policy=policy)(x) - c) ** 2


def by_callback_in_a_branch(x, c):
    def ask():
        return jax.pure_callback(lambda: np.float32(c), jax.ShapeDtypeStruct((), "float32"))

    return (jnp.cbrt(x) - lax.cond(x > 0, ask, lambda: jnp.float32(0))) ** 2


@pytest.mark.parametrize("fun", [by_root, by_policy, by_callback_in_a_branch])
def test_python_objects_made_inside_the_objective_compile_nothing_again(fun, compilations):
    for c in 2.0, 2.0, 3.0:
        compilations.clear()
        assert jaxcg.minimize(fun, 5.0, c, gtol=1e-10).x == pytest.approx(c**3)
    # A program that calls the host is not kept, but it is only the objective's.
    assert len(compilations) == (fun is by_callback_in_a_branch)


@pytest.mark.long
@pytest.mark.parametrize("term", [jax.nn.logsumexp, lambda x: jax.nn.softmax(x)[0]])
def test_a_second_gradient_through_the_rules_of_jax_compiles_nothing(term, compilations):
    def first(c):
        return jaxcg.minimize(lambda x: term(x) + jnp.sum((x - c) ** 2), np.zeros(3)).x.sum()

    jax.grad(first)(1.0)
    compilations.clear()
    # Neither term changes its gradient when all variables shift alike.
    assert float(jax.grad(first)(2.0)) == pytest.approx(3)
    assert not compilations


@pytest.mark.long
def test_a_gradient_sees_a_rule_that_changes_only_the_second_derivative():
    for curvature in 1.0, 3.0:
        slope = jax.custom_jvp(lambda x: x)
        slope.defjvps(lambda t, ans, x, curvature=curvature: curvature * t)
        half_square = jax.custom_jvp(lambda x: x * x / 2)
        half_square.defjvps(lambda t, ans, x, slope=slope: slope(x) * t)

        def argmin(c, half_square=half_square):
            return jaxcg.minimize(lambda x: half_square(x) - c * x, 0.0).x

        assert jax.grad(argmin)(2.0) == pytest.approx(1 / curvature)


@pytest.mark.long
def test_an_objective_may_read_a_reference():
    centre = jax.new_ref(jnp.ones(2))

    def argmin(scale):
        return jaxcg.minimize(lambda x: jnp.sum((x - scale * centre[...]) ** 2), np.zeros(2)).x

    np.testing.assert_allclose(argmin(1.0), 1)
    centre[...] = jnp.full(2, 4.0)
    np.testing.assert_allclose(argmin(1.0), 4)
    np.testing.assert_allclose(jax.jit(jax.jacrev(argmin))(2.0), 4)
    np.testing.assert_allclose(jax.vmap(argmin)(np.array([1.0, 2.0])), [[4, 4], [8, 8]])


def test_an_objective_may_count_its_calls_in_a_reference():
    calls = jax.new_ref(jnp.zeros((), int))

    def fun(x):
        calls[...] += 1
        return jnp.sum(jnp.cosh(x - 1))

    result = jaxcg.minimize(fun, np.zeros(2))
    assert result.success and calls[...] == result.nfev


@pytest.mark.long
def test_a_solve_exports_for_any_length_of_the_data():
    def mean(data):
        return jaxcg.minimize(lambda x: jnp.sum((x[:, None] - data) ** 2), np.zeros(2)).x

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float64)
    exported = jax.export.export(jax.jit(mean))(shape)
    np.testing.assert_allclose(exported.call(np.arange(7.0)), 3)


def test_a_python_loop_over_the_data_warns_before_anything_compiles(compilations):
    data = np.random.default_rng(0).normal(size=(50, 2)).tolist()

    def fun(p):
        return sum((p[0] * jnp.exp(-p[1] * t) - y) ** 2 for t, y in data)

    with pytest.raises(UserWarning, match="loop in Python.*vmap"):
        jaxcg.minimize(fun, np.ones(2))
    assert not compilations
    with warnings.catch_warnings(record=True, action="always") as caught:
        jax.eval_shape(lambda x: jaxcg.minimize(fun, x).x, np.ones(2))
    assert [warning.filename for warning in caught] == [__file__]


def test_solves_that_run_at_once_each_call_their_own_callback():
    seen, both = {}, threading.Barrier(2, timeout=120)

    def solve(centre):
        def callback(iterate):
            if centre not in seen:
                both.wait()
            seen[centre] = float(iterate.x)

        jaxcg.minimize(lambda x: jnp.cosh(x - centre), 0.0, gtol=1e-9, callback=callback)

    threads = [threading.Thread(target=solve, args=(centre,)) for centre in (1.0, 2.0)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert seen == pytest.approx({1.0: 1, 2.0: 2})
