import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.common import rosenbrock

START = np.array([-1.2, 1.0])


def test_the_history_agrees_with_the_callback_and_with_the_recurrence():
    seen = []
    result = jaxcg.minimize(
        rosenbrock, START, method="prp+", gtol=1e-6, maxiter=200, history=True, callback=seen.append
    )
    assert result.history.fun.shape == (201,) and result.history.fun[-1] == result.fun
    history = jax.device_get(result.history.trimmed())
    assert [i.nit for i in seen] == history.nit[1:].tolist() == list(range(1, int(result.nit) + 1))
    assert [i.nfev for i in seen] == history.nfev[1:].tolist() and seen[-1].nfev == result.nfev
    x, g = START, np.asarray(jax.grad(rosenbrock)(START))
    d = -g
    for k, iterate in enumerate(seen, 1):
        np.testing.assert_allclose(iterate.x, x + history.step[k] * d, atol=1e-12)
        beta = 0 if history.restarted[k] else max(0, iterate.jac @ (iterate.jac - g) / (g @ g))
        x, g, d = iterate.x, iterate.jac, beta * d - iterate.jac
        row = [getattr(history, name)[k] for name in ("fun", "grad_norm", "beta", "gg", "gd", "dd")]
        np.testing.assert_allclose(
            row, [iterate.fun, abs(g).max(), beta, g @ g, g @ d, d @ d], rtol=1e-6
        )


@pytest.mark.long
def test_a_short_history_keeps_the_first_iterations():
    result = jaxcg.minimize(rosenbrock, START, history=3)
    assert result.nit > 3 and result.history.nit.tolist() == [0, 1, 2, 3]


def test_a_history_needs_a_length_that_is_not_traced():
    with pytest.raises(TypeError, match="history=500"):
        jax.jit(lambda most: jaxcg.minimize(rosenbrock, START, history=True, maxiter=most))(5)


def stop_by_raising(iterate):
    if iterate.nit == 4:
        raise StopIteration
    return 17


@pytest.mark.parametrize("callback", [lambda iterate: iterate.nit == 4, stop_by_raising])
def test_a_callback_can_stop_the_solve(callback):
    result = jaxcg.minimize(rosenbrock, START, callback=callback)
    assert (result.status, result.nit, result.success) == (Status.STOPPED, 4, False)


@pytest.mark.long
def test_under_vmap_each_problem_has_its_own_history_and_callbacks(capsys):
    seen = []

    def callback(iterate):
        seen.append(iterate.nit)
        return iterate.x["p"][0] > 1.5

    def solve(x):
        return jaxcg.minimize(
            lambda x: rosenbrock(x["p"]),
            {"p": x},
            gtol=1e-6,
            history=99,
            callback=callback,
            progress=True,
        )

    results = jax.vmap(solve)(jnp.array([[1.0, 1], [0, 0], [3, 9]]))
    assert results.status.tolist() == [0, 0, Status.STOPPED]
    assert len(seen) == results.nit.sum()
    np.testing.assert_array_equal(results.history.nit[:, -1], results.nit)
    assert "3/3 done" in capsys.readouterr().err


def test_the_bar_ends_on_the_result_and_opens_anew_for_each_solve(capsys):
    for _ in range(2):
        result = jaxcg.minimize(rosenbrock, START, progress=True, maxiter=9)
        jax.block_until_ready(result)
        out, err = capsys.readouterr()
        shown = re.findall(r"iteration (\d+) .*?f=(\S+), \|g\|=(\S+)\]", err)
        assert out == "" and err.endswith("\n") and len(shown) > 1
        expected = [9, result.fun, np.abs(result.jac).max()]
        np.testing.assert_allclose(np.array(shown[-1], float), expected, rtol=1e-2)


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_a_callbacks_exception_is_raised_as_it_is_with_the_result_so_far(kind):
    def callback(iterate):
        if iterate.nit == 3:
            raise kind("mine")

    with pytest.raises(kind, match="mine") as caught:
        jaxcg.minimize(rosenbrock, START, callback=callback)
    assert caught.value.result.nit == 3
    with pytest.raises(kind, match="mine"):
        jaxcg.minimize_many(rosenbrock, np.tile(START, (3, 1)), callback=callback)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_callback_sees_the_precision_of_the_solve(dtype):
    seen = []
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64():
            result = jaxcg.minimize(
                lambda x: jnp.sum(jnp.cosh(x.real - np.pi) + (x.imag - 1) ** 2),
                np.zeros(50_000, dtype),
                maxiter=1,
                callback=lambda iterate: seen.append(np.asarray(jnp.asarray(iterate.x))),
            )
            np.testing.assert_array_equal(seen[0], result.x, strict=True)
    finally:
        jax.config.update("jax_enable_x64", True)
