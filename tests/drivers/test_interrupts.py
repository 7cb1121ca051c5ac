"""Ctrl-C, and the slices that make room for it."""

import functools
import multiprocessing
import signal
import threading

import chex
import jax
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Status
from jaxcg._drivers import slices
from jaxcg._drivers.batch.plain import cores
from tests.common import rosenbrock

START = np.full(3000, -1.0)


def interrupted(solve):
    """The result that Ctrl-C hands over from `solve(maxiter)`, which would never end."""
    solve(1)
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(10**9)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    return caught.value.result


@pytest.mark.usefixtures("driver")
def test_ctrl_c_stops_a_solve_and_loses_no_work():
    def solve(maxiter, resume=None):
        options = {"method": "hz", "gtol": 0.0, "progress": True, "resume": resume}
        return jaxcg.minimize(rosenbrock, np.tile(START, 20), maxiter=maxiter, **options)

    result = interrupted(solve)
    assert result.status == Status.STOPPED and "Ctrl-C" in result.message
    assert result.fun == pytest.approx(rosenbrock(result.x))
    np.testing.assert_array_equal(solve(5, result.state).x, solve(int(result.nit) + 5).x)


@pytest.mark.long
def test_ctrl_c_stops_a_batch_with_a_result_for_each_problem():
    x0s = np.tile(START, (2 * cores() + 1, 10))
    results = interrupted(
        lambda most: jaxcg.minimize_many(rosenbrock, x0s, in_flight=2, method="hz", maxiter=most)
    )
    assert (results.status == Status.STOPPED).all() and results.nit[-1] == 0
    np.testing.assert_allclose(results.fun, jax.vmap(rosenbrock)(results.x))


@pytest.mark.long
@pytest.mark.usefixtures("accelerator")
def test_the_length_of_a_slice_changes_nothing(monkeypatch):
    def solve():
        return jaxcg.minimize(rosenbrock, START, maxiter=40, history=True)

    whole = solve()
    monkeypatch.setattr(slices, "_SECONDS", 1e-9)
    solve()
    chex.assert_trees_all_equal(solve(), whole)


def test_a_solve_runs_in_another_thread():
    results = []
    thread = threading.Thread(target=lambda: results.append(jaxcg.minimize(rosenbrock, [0, 0])))
    thread.start()
    thread.join()
    assert results[0].success


@pytest.mark.parametrize("rows", [None, np.zeros(2000)], ids=["plain", "data"])
@pytest.mark.parametrize("calls", [9, 10])
def test_an_exception_from_an_untraced_function_loses_no_work(calls, rows):
    values = []

    def fun(x, *_, most=calls):
        if len(values) == most:
            raise OSError("the simulator is gone")
        values.append(scipy.optimize.rosen(np.asarray(x)))
        return values[-1], scipy.optimize.rosen_der(np.asarray(x))

    solve = functools.partial(
        jaxcg.minimize, x0=START[:3], jac=True, jit=False, gtol=1e-8, data=rows
    )
    with pytest.raises(OSError, match="gone") as caught:
        solve(fun)
    result = caught.value.result
    assert result.status == Status.STOPPED and rosenbrock(result.x) == pytest.approx(min(values))
    # With data it was on a sample, and the value on all the rows is not known.
    np.testing.assert_equal(float(result.fun), min(values) if rows is None else np.nan)
    never = functools.partial(fun, most=-1)
    resumed, whole = solve(never, resume=result.state), solve(never)
    assert resumed.success and (rows is not None or resumed.nit == whole.nit)


def _in_a_worker(queue):
    try:
        queue.put(jaxcg.minimize(rosenbrock, START[:3], gtol=1e-8).message)
    except RuntimeError as error:
        queue.put(str(error))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_same_solve_in_a_forked_worker_names_spawn():
    context = multiprocessing.get_context("fork")
    _in_a_worker(queue := context.Queue())
    assert queue.get(timeout=60) == "Converged."
    queue = context.Queue()
    worker = context.Process(target=_in_a_worker, args=(queue,), daemon=True)
    worker.start()
    assert "spawn" in queue.get(timeout=60)
    worker.join()
