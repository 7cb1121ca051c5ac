"""`ftol` and `maxtime`."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from benchmarks.real import images
from jaxcg import Status
from jaxcg._drivers import slices, watch
from tests.common import rosenbrock

START = np.array([-1.2, 1.0, -1.2, 1.0])


@pytest.mark.long
@pytest.mark.usefixtures("lenient")
def test_ftol_trades_accuracy_for_calls():
    model = images.tv_deblurring()
    whole = jaxcg.minimize(model.fun, model.x0)
    results = [jaxcg.minimize(model.fun, model.x0, options={"ftol": t}) for t in (1e-4, 1e-8)]
    for result, ftol in zip(results, (1e-4, 1e-8), strict=True):
        assert result.success and "ftol" in result.message
        assert 0 <= result.fun - whole.fun <= ftol
    assert results[0].nfev < results[1].nfev < 0.6 * whole.nfev


@pytest.mark.long
def test_either_tolerance_suffices_and_each_problem_may_have_its_own():
    fun = lambda x: 1 + jnp.sum(np.geomspace(1, 1e3, 50) * (x - 1) ** 4)
    tolerances = {"gtol": np.array([1.0, 0, 0]), "ftol": np.array([0, 1e-2, 1e-9])}
    results = jaxcg.minimize_many(fun, np.zeros((3, 50)), method="hz", **tolerances)
    assert (
        results.success.all() and "ftol" not in results.message[0] and "ftol" in results.message[1]
    )
    assert np.all(results.fun[1:] - 1 <= tolerances["ftol"][1:])
    assert results.nfev[1] < results.nfev[2]


@pytest.mark.long
def test_short_steps_against_a_wall_do_not_meet_ftol():
    fun = lambda x: jnp.where(x[0] > 1, jnp.inf, jnp.sum((x - 9) ** 2))
    result = jaxcg.minimize(fun, [0, 0], ftol=1e-3)
    assert result.status == Status.NO_PROGRESS and "wall" in result.message


@pytest.fixture
def clock(monkeypatch):
    """One second passes at each look at the clock."""
    ticks = itertools.count()
    for module in slices, watch:
        monkeypatch.setattr(module, "time", types.SimpleNamespace(perf_counter=lambda: next(ticks)))


@pytest.mark.long
@pytest.mark.usefixtures("clock", "driver")
def test_a_solve_that_runs_out_of_time_resumes_as_if_it_had_not():
    whole = jaxcg.minimize(rosenbrock, START, gtol=1e-8)
    part = jaxcg.minimize(rosenbrock, START, gtol=1e-8, options={"maxtime": 30})
    assert part.status == Status.MAX_TIME and "maxtime" in part.message
    assert 0 < part.nit < whole.nit and part.fun == pytest.approx(rosenbrock(part.x))
    rest = jaxcg.minimize(rosenbrock, START, gtol=1e-8, resume=part.state)
    np.testing.assert_array_equal(rest.x, whole.x)
    assert jaxcg.minimize(rosenbrock, START, gtol=1e-8, maxtime=1e6).success


@pytest.mark.long
def test_a_batch_out_of_time_gives_true_values_for_every_problem():
    starts = np.outer(np.arange(1, 6), START)
    results = jaxcg.minimize_many(rosenbrock, starts, gtol=1e-8, maxtime=0, in_flight=2)
    assert np.all(results.status == Status.MAX_TIME)
    np.testing.assert_allclose(results.fun, jax.vmap(rosenbrock)(results.x))


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
def test_maxtime_is_refused_under_a_transformation(transform):
    with pytest.raises(ValueError, match="maxtime needs a plain call"):
        transform(lambda x: jaxcg.minimize(lambda y: jnp.sum(y**2), x, maxtime=1).fun)(START)


@pytest.mark.parametrize("name", ["ftol", "maxtime"])
def test_a_negative_one_is_refused(name):
    with pytest.raises(ValueError, match=name):
        jaxcg.minimize(rosenbrock, START, **{name: -1})
