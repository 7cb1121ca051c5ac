"""The interface of `minimize`: starts, arguments, limits and errors."""

import chex
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Status
from tests.common import bowl, recorded, rosenbrock, spd

START = np.array([-1.2, 1.0, -1.2, 1.0])


def to_three(x):
    return sum(jnp.sum(jnp.abs(leaf - 3).astype(float) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize("n", [5, 300])
def test_it_solves_a_linear_system_and_reports_true_evaluations(n):
    A, b = spd(n, 100), np.ones(n)
    result = jaxcg.minimize(bowl, np.zeros(n), (A, b), gtol=1e-9)
    assert result.success and np.abs(result.jac).max() <= 1e-9
    np.testing.assert_allclose(result.x, np.linalg.solve(A, b), atol=1e-8)
    np.testing.assert_allclose(result.jac, A @ result.x - b, atol=1e-13)
    rough = jaxcg.minimize(bowl, np.zeros(n), (A, b), gtol=1e-6)
    # Measuring the first step takes three calls.
    assert rough.nfev <= rough.nit + 7, "one call per iteration, while values show a quadratic"


@pytest.mark.long
def test_it_agrees_with_scipy_and_prints_nothing(capfd):
    result = jaxcg.minimize(rosenbrock, np.zeros(6), 0.7)
    expected = scipy.optimize.minimize(
        rosenbrock, np.zeros(6), 0.7, jac=jax.grad(rosenbrock), tol=1e-12
    )
    np.testing.assert_allclose(result.x, expected.x, atol=1e-8)
    assert capfd.readouterr() == ("", "")
    assert str(result).startswith("Result: Converged.") and len(str(result).splitlines()) == 7


@pytest.mark.parametrize(
    ("x0", "expected"),
    [
        (0, 3.0),
        ([0, 0], np.full(2, 3.0)),
        ((0, 0.5), np.full(2, 3.0)),
        (np.zeros((2, 1), int), np.full((2, 1), 3.0)),
        ({"a": 1}, {"a": 3.0}),
        (
            {"value": 1, "grad": np.zeros(2), "count": None},
            {"value": 3.0, "grad": np.full(2, 3.0), "count": None},
        ),
        ([np.zeros(0), np.float32(1)], [np.zeros(0), 3.0]),
    ],
)
def test_a_start_may_be_written_plainly(x0, expected):
    with jax.enable_x64(False):
        result = jaxcg.minimize(to_three, x0)
    assert result.success
    chex.assert_trees_all_close(result.x, expected, rtol=1e-6)
    chex.assert_trees_all_equal_shapes(result.jac, result.x)
    assert all(leaf.dtype == "float32" for leaf in jax.tree.leaves(result.x))


@pytest.mark.long
@pytest.mark.parametrize(
    ("leaves", "loss"),
    [
        (("float32",), "float32"),
        (("float32",), "float64"),
        (("float32", "float64"), "float64"),
        (("float64",), "float32"),
        (("bfloat16",), "bfloat16"),
        (("bfloat16", "float32"), "float32"),
        (("float16",), "float16"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "hz"])
def test_each_leaf_keeps_its_dtype(leaves, loss, method):
    def fun(p):
        return sum(jnp.sum(jnp.array([1, 5], loss) * (a.astype(loss) - np.pi) ** 2) for a in p)

    result = jaxcg.minimize(fun, [jnp.zeros(2, name) for name in leaves], method=method)
    assert result.success and result.fun.dtype == loss
    assert tuple(a.dtype for a in result.x) == tuple(a.dtype for a in result.jac) == leaves
    eps = max(float(jnp.finfo(name).eps) for name in (*leaves, loss))
    np.testing.assert_allclose(np.array(result.x, float), np.pi, rtol=4 * eps)


@pytest.mark.long
@pytest.mark.parametrize("n", [1, 80])
def test_complex_leaves_work_beside_real_ones(n, dtype):
    def fun(p):
        return jnp.sum(jnp.abs(p["z"] - (1 + 2j)) ** 2 + p["z"].imag ** 2) + (p["r"] - 4) ** 2

    start = {"z": jnp.zeros(n, complex), "r": 0.0}
    result = jaxcg.minimize(fun, start)
    assert result.success
    np.testing.assert_allclose(result.x["z"], 1 + 1j, atol=1e-5)
    assert jaxcg.minimize(fun, start, maxiter=0).jac["z"][0] == -2 + 4j, "as jax.grad has it"


def test_a_modules_floats_are_trained_and_the_rest_comes_back():
    class Model(equinox.Module):
        weight: jax.Array
        steps: jax.Array
        size: int
        activation: object
        nothing: None

    def fun(model):
        scale = model.steps.astype(float)
        return jnp.sum((scale * model.activation(model.weight[: model.size]) - 1) ** 2)

    result = jaxcg.minimize(fun, Model(jnp.zeros(2), jnp.array(2), 2, jnp.tanh, None))
    np.testing.assert_allclose(result.x.weight, np.arctanh(0.5))
    assert result.x.steps == 2 and result.x.steps.dtype == int
    assert (result.x.size, result.x.activation, result.x.nothing) == (2, jnp.tanh, None)
    assert result.jac.steps is None


def test_args_may_be_bare_or_static():
    assert jaxcg.minimize(lambda x, c: (x - c[1]) ** 2, 0.0, np.arange(3.0)).x == pytest.approx(1)

    def fun(x, kind, link, count, target):
        residual = link(x) - jnp.ones(count) * target
        return jnp.sum(residual**2) if kind == "squares" and target > 0 else -x

    assert jaxcg.minimize(fun, 0.0, ("squares", jnp.exp, 3, 2.0)).x == pytest.approx(np.log(2))


@pytest.mark.long
def test_the_gradient_may_be_supplied_in_either_way():
    def on_host(x):
        shapes = (jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct(x.shape, float))
        return jax.pure_callback(
            lambda x: (
                scipy.optimize.rosen(np.asarray(x)),
                scipy.optimize.rosen_der(np.asarray(x)),
            ),
            shapes,
            x,
        )

    for fun, jac in (
        (on_host, True),
        (lambda x: rosenbrock(x)[None], lambda x: list(jax.grad(rosenbrock)(x))),
    ):
        result = jaxcg.minimize(fun, [0, 0, 0], jac=jac)
        assert result.success
        np.testing.assert_allclose(result.x, 1)


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "hz", "ahybridm", "daniel"])
@pytest.mark.parametrize("limit", ["maxiter", "maxfev"])
def test_at_any_limit_the_result_is_the_best_point_seen(method, limit):
    def shape(x, bend):
        return bend * rosenbrock(x) + bowl(x, spd(4, 50), np.ones(4))

    counted, values = recorded(shape)

    def fun(x, bend):
        return counted(x, bend), {"at": x, "tag": 7}

    def solve(bend, most):
        options = {"method": method, "has_aux": True, "gtol": 1e-7, limit: most}
        return jaxcg.minimize(fun, START, bend, **options)

    # Its solver holds the objective and that callback, so each plain call would compile it.
    solve = jax.jit(solve) if method == "daniel" else solve
    for bend in 1.0, 0.0:
        for most in range(1, 24):
            values.clear()
            result = solve(bend, most)
            jax.effects_barrier()
            used = result.nit if limit == "maxiter" else result.nfev
            assert result.nfev == len(values) and used <= most
            assert result.fun in values and result.fun <= min(values) + 1e-12
            np.testing.assert_array_equal(result.aux["at"], result.x)
            np.testing.assert_allclose(result.jac, jax.grad(shape)(result.x, bend), atol=1e-10)
            assert result.success == (np.abs(result.jac).max() <= 1e-7)
            if not result.success:
                assert limit in result.message and used >= most - 2


@pytest.mark.long
def test_gtol_alone_decides_success(dtype):
    def fun(x):
        return jnp.sum(jnp.exp(x) - jnp.arange(2.0, 42.0) * x)

    assert jaxcg.minimize(fun, np.zeros(40), gtol=50.0).nit == 0
    result = jaxcg.minimize(fun, np.zeros(40), gtol=1e-30)
    assert result.status == Status.NO_PROGRESS and result.nfev < 3000
    np.testing.assert_allclose(result.x, np.log(np.arange(2, 42)), rtol=np.finfo(dtype).eps ** 0.5)


@pytest.mark.long
def test_under_vmap_each_problem_gets_what_it_gets_alone(dtype):
    def solve(x0, c, gtol, maxiter):
        return jaxcg.minimize(lambda x, c: c * rosenbrock(x), x0, c, gtol=gtol, maxiter=maxiter)

    inputs = (
        jnp.array([[-1.2, 1], [0, 0], [2, 2], [0.5, 3], [1, 1]]),
        jnp.array([1, -1, np.nan, 1, 1]),
        jnp.array([1e-3, 1e-3, 1e-3, 1e-9, 0]),
        jnp.array([100, 100, 100, 3, 100]),
    )
    results = jax.jit(jax.vmap(solve))(*inputs)
    assert results.status.tolist() == [
        0,
        Status.UNBOUNDED,
        Status.NOT_FINITE,
        Status.MAX_ITERATIONS,
        0,
    ]
    assert "unbounded" in results.message[1] and "2 CONVERGED" in repr(results)
    alone = jax.jit(solve)
    for i in 0, 3, 4:
        np.testing.assert_allclose(results.x[i], alone(*(a[i] for a in inputs)).x, atol=1e-2)


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "hz"])
def test_it_runs_under_debug_nans_and_without_jit(method):
    seen = []

    def fun(x):
        if x[0] > -100:  # Only possible with real numbers.
            seen.append(1)
        return jnp.sum((x - 1) ** 2 * jnp.array([1.0, 9.0]))

    with jax.debug_nans(True):
        assert jaxcg.minimize(rosenbrock, START, method=method, history=True).success
        with jax.disable_jit():
            result = jaxcg.minimize(fun, [0, 0], method=method)
    assert result.success and len(seen) >= result.nfev


@pytest.mark.long
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_healthy_solve_runs_and_resumes_under_debug_infs(transform):
    def solve(x0, state, maxiter):
        return jaxcg.minimize(rosenbrock, x0, resume=state, maxiter=maxiter)

    with jax.debug_infs(True):
        first = transform(solve)(START, None, 5)
        result = transform(solve)(START, first.state, 500)
    assert result.success and result.nfev == solve(START, None, 505).nfev


def test_scipys_names_and_options_are_taken():
    expected = jaxcg.minimize(rosenbrock, START, gtol=1e-3, maxiter=50, maxfev=60)
    for given in (
        {"method": "L-BFGS-B", "tol": 1e-3, "options": {"maxiter": 50, "maxfun": 60}},
        {"method": "BFGS", "tol": 1.0, "options": {"gtol": 1e-3, "maxfev": 60, "disp": 0}},
    ):
        chex.assert_trees_all_equal(jaxcg.minimize(rosenbrock, START, **given).x, expected.x)
    assert jaxcg.minimize(rosenbrock, START, options={"maxiter": 3}).nit == 3


def test_pandas_starts_are_arrays():
    result = jaxcg.minimize(rosenbrock, pd.Series(START, list("abcd")))
    np.testing.assert_allclose(result.x, np.ones(4))
    result = jaxcg.minimize(to_three, {"table": pd.DataFrame({"a": [1, 2], "b": [0, 5]})})
    np.testing.assert_allclose(result.x["table"], np.full((2, 2), 3))


@pytest.mark.long
@pytest.mark.nnx
def test_only_the_parameters_of_an_nnx_module_change(lenient):
    from flax import nnx

    model = nnx.BatchNorm(2, use_running_average=True, epsilon=0.0, rngs=nnx.Rngs(0))
    inputs = jnp.array([[0, 1], [1, 0], [2, 2]], "float32")
    result = jaxcg.minimize(lambda m: jnp.sum((m(inputs) - 3 * inputs - 1) ** 2), model)
    fitted = [result.x.scale[...], result.x.bias[...], result.x.mean[...], result.x.var[...]]
    np.testing.assert_allclose(fitted, [[3, 3], [1, 1], [0, 0], [1, 1]], atol=1e-5)


def test_debug_nans_still_finds_the_users_own():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        jaxcg.minimize(lambda x: jnp.log(x), -1.0)
    with jax.debug_nans(True), jax.disable_jit(), pytest.raises(FloatingPointError):
        jaxcg.minimize(lambda x: jnp.log(x), -1.0)


@pytest.mark.parametrize(
    ("fun", "x0", "options", "words"),
    [
        (lambda x: x, [1, 2], {}, r"fun must return a real scalar.*shape \(2,\).*jnp.sum"),
        (lambda x: (x, x), 1, {}, "tuple of length 2.*has_aux=True"),
        (lambda x: x * (1 + 1j), 1j, {}, "complex number.*real part"),
        (lambda x: 1, 1, {}, "an integer.*floating point"),
        (lambda x: None, 1, {}, "returned None"),
        (lambda x: x, 1, {"has_aux": True}, r"has_aux=True, fun must return a pair"),
        (lambda x: (x, "text"), 1, {"has_aux": True}, "aux must hold only arrays"),
        (lambda x: x, 1, {"jac": True}, "jac=True, fun must return a pair"),
        (lambda x: np.sin(x), 1, {}, "fun .* jax.numpy in place of numpy"),
        (lambda x: x if x > 0 else -x, 1, {}, "jnp.where"),
        ("f", 1, {}, "fun must be a function"),
        (to_three, {"name": "a"}, {}, "x0 holds no numbers"),
        (to_three, [], {}, "x0 holds no numbers"),
        (to_three, 1, {"method": "prpp"}, r"method 'prpp' is unknown. Did you mean 'prp'"),
        (to_three, 1, {"method": 3}, "method must be a name"),
        (to_three, 1, {"gtol": -1}, "gtol must be .* not negative, but got -1"),
        (to_three, 1, {"gtol": np.nan}, "gtol must be"),
        (to_three, 1, {"gtol": np.ones(2)}, r"gtol must be .* shape \(2,\)"),
        (to_three, 1, {"maxiter": 2.5}, "maxiter must be a whole number"),
        (to_three, 1, {"maxfev": 0}, "maxfev must be a whole number of at least 1"),
        (to_three, 1, {"jac": "2-point"}, "jac must be a function"),
        (to_three, [1, 2], {"jac": lambda x: x[:1]}, r"jac must return .* shape \(1,\)"),
        (to_three, {"a": 1}, {"jac": lambda x: 1.0}, "jac must return a tree"),
        (to_three, 1, {"line_search": "wolfe"}, "line_search must be a line search"),
        (to_three, 1, {"restart": False}, r"restart must be .*never\(\)"),
        (to_three, 1, {"preconditioner": jaxcg.precondition.dense}, "Call it first"),
        (to_three, 1, {"callback": 1}, "callback must be a function"),
        (to_three, 1, {"history": "yes"}, "history"),
        (to_three, 1, {"tol": -1}, "tol must be"),
        (to_three, 1, {"options": 5}, "options must be a dict"),
        (to_three, 1, {"options": {"xtol": 1e-9}}, "'xtol'.*or pass ftol"),
        (to_three, 1, {"options": {"maxitr": 9}}, "'maxitr'.*It takes gtol, maxiter"),
        (to_three, 1, {"options": {"maxfun": 9}, "maxfev": 9}, "both given"),
        (to_three, 1, {"resume": 1}, "resume must be the state"),
    ],
)
def test_a_wrong_call_gets_an_error_that_says_what_to_do(fun, x0, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.minimize(fun, x0, **options)
