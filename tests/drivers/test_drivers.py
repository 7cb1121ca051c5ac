"""The loop in Python and the `while_loop` run one solver."""

import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._drivers.batch import plain
from tests.common import rosenbrock

START = np.array([-1.2, 1.0, -1.2, 1.0])


@pytest.mark.long
@pytest.mark.parametrize("bounds", [None, jaxcg.Bounds(-2.0, 0.2)], ids=["free", "bounded"])
def test_the_drivers_take_the_same_steps_and_resume_each_other(bounds, request):
    def solve(maxiter, resume=None):
        return jaxcg.minimize(rosenbrock, START, 0.3, bounds=bounds, maxiter=maxiter, resume=resume)

    ours, whole = solve(4), solve(8)
    request.getfixturevalue("accelerator")
    theirs, crossed = solve(4), solve(4, ours.state)
    request.getfixturevalue("monkeypatch").undo()
    for a, b in (ours, theirs), (whole, crossed), (whole, solve(4, theirs.state)):
        assert (a.nit, a.nfev) == (b.nit, b.nfev)
        np.testing.assert_allclose(a.x, b.x, rtol=1e-9)
    chex.assert_trees_all_equal_shapes_and_dtypes(ours.state, theirs.state)


@pytest.mark.long
@pytest.mark.usefixtures("driver")
def test_a_plain_call_follows_devices_as_jit_does():
    first, second = jax.devices()[1:3]
    with jax.default_device(first):
        u = jnp.zeros(4)
    data = jax.device_put(np.ones(4), second)
    for x0 in u, jax.device_put(u, first):
        assert jaxcg.minimize(rosenbrock, x0).success
    closed, given = lambda x: jnp.sum((x - data) ** 2), lambda x, data: jnp.sum((x - data) ** 2)
    for fun, args in (closed, ()), (given, (data,)):
        result = jaxcg.minimize(fun, u, args)
        assert result.success and result.x.devices() == ({second} if args else {jax.devices()[0]})


@pytest.mark.usefixtures("driver")
def test_a_plain_call_solves_under_a_transfer_guard():
    x0 = jnp.zeros(4)
    with jax.transfer_guard("disallow"):
        result = jaxcg.minimize(rosenbrock, x0)
    assert result.success


@pytest.mark.long
@pytest.mark.usefixtures("driver")
def test_a_callback_runs_under_the_settings_of_its_caller():
    seen = set()

    def note(_):
        precision = jax.config.jax_default_matmul_precision
        seen.add((np.geterr()["divide"], precision, threading.current_thread()))

    with np.errstate(divide="raise"), jax.default_matmul_precision("highest"):
        jaxcg.minimize(rosenbrock, START, callback=note)
    assert seen == {("raise", "highest", threading.current_thread())}


@pytest.mark.long
@pytest.mark.parametrize("jac", [None, True])
def test_without_jit_fun_runs_as_python_once_for_each_call(jac, dtype):
    calls = []

    def fun(x, table):
        calls.append(threading.current_thread())
        centre = table["centre"] if x[0] < 1e6 else 0
        if jac:
            r = np.asarray(x) - centre
            return (np.cosh(r).sum(), {"calls": len(calls)}), np.sinh(r)
        return jnp.cosh(x - centre).sum(), {"calls": len(calls)}

    options = {"args": {"centre": 2.0}, "jac": jac, "has_aux": True, "jit": False}
    part = jaxcg.minimize(fun, np.zeros(3), maxiter=2, **options)
    assert part.nfev == len(calls) and part.aux["calls"] <= len(calls)
    result = jaxcg.minimize(fun, np.zeros(3), resume=part.state, **options)
    assert result.success and result.x.dtype == dtype and result.nit > 2
    assert set(calls) == {threading.current_thread()}
    np.testing.assert_allclose(result.x, 2, rtol=1e-5)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
def test_without_jit_a_transformation_is_refused(transform):
    with pytest.raises(ValueError, match="jit=False needs a plain call"):
        transform(lambda x: jaxcg.minimize(lambda y: jnp.sum(y**2), x, jit=False).fun)(START)


@pytest.mark.long
def test_a_batch_gives_the_same_bits_on_any_number_of_cores(monkeypatch):
    starts, results = np.random.default_rng(0).normal(size=(601, 2)), []
    for cores in 1, 3:
        monkeypatch.setattr(plain, "cores", lambda cores=cores: cores)
        results.append(jaxcg.minimize_many(rosenbrock, starts, gtol=1e-8))
    assert results[0].success.all()
    chex.assert_trees_all_equal(*results)


@pytest.mark.long
def test_a_long_solve_goes_on_in_a_compiled_loop_as_it_would_in_python():
    def solve(**options):
        fun, small = lambda x: (rosenbrock(x), {"last": x[-1]}), jaxcg.precondition.subspace(12)
        return jaxcg.minimize(fun, np.zeros(120), has_aux=True, preconditioner=small, **options)

    whole, watched = solve(maxiter=500), solve(maxiter=500, callback=lambda _: None)
    assert whole.nfev > 500 and whole.aux["last"] == whole.x[-1]
    assert whole.fun == pytest.approx(float(watched.fun), rel=0.05)
    resumed = solve(maxiter=50, resume=solve(maxiter=450).state)
    chex.assert_trees_all_equal((resumed.x, resumed.nfev), (whole.x, whole.nfev))


def test_work_on_the_data_alone_is_done_once(monkeypatch):
    X = np.random.default_rng(0).normal(5, 3, size=(20_000, 3))
    texts, compile = [], jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda a, *b: texts.append(a.as_text()) or compile(a, *b)
    )

    def fun(w, X):
        return jnp.mean((jnp.tanh(X) @ w - X[:, 0]) ** 2)

    for data in X, X / 2:
        result = jaxcg.minimize(fun, np.zeros(3), data)
        np.testing.assert_allclose(result.x, np.linalg.lstsq(np.tanh(data), data[:, 0])[0])
    assert ["dot_general" in text for text in texts if "tanh" in text] == [False]
