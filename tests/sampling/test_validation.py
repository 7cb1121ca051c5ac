"""`validation`: the solve stops once it has long ceased to fall, and returns where it was least."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.common import rosenbrock

START = np.full(32, -1.0)


def loss(x, target):
    return rosenbrock(x)


def distance(x, target):
    """The descent brings one entry after another from 0 to 1, so this falls and then rises."""
    return (jnp.sum(x) - target) ** 2


def solve(target=3.0, **options):
    return jaxcg.minimize(loss, START, target, **{"validation": distance, "gtol": 1e-8} | options)


def path(**options):
    points = [START]
    options |= {"gtol": 1e-8, "callback": lambda it: points.append(it.x)}
    assert jaxcg.minimize(loss, START, 0.0, **options).success
    return np.array(points)


def assert_is_true(result, target=3.0):
    f, g = jax.value_and_grad(rosenbrock)(result.x)
    np.testing.assert_allclose([result.fun, *result.jac], [f, *g], atol=1e-9)
    np.testing.assert_allclose(result.validation, distance(result.x, target), atol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("jit", [True, False])
def test_it_stops_early_at_the_best_point_of_the_path(jit):
    points, result = (
        path(),
        solve(jit=jit, validation=distance if jit else lambda x, t: float(distance(x, t))),
    )
    curve = (points.sum(1) - 3) ** 2
    assert result.success and curve.argmin() + 20 < int(result.nit) < len(points) - 1
    np.testing.assert_allclose(result.x, points[curve.argmin()], atol=1e-7)
    assert "validation was least" in result.message and "valid:" in repr(result)
    assert_is_true(result)


def test_a_validation_that_falls_to_the_end_leaves_the_minimum():
    result = solve(validation=loss)
    assert result.message == "Converged." and result.nit == len(path()) - 1
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("limit", [{"maxiter": 45}, {"maxfev": 70}, {"maxfev": 1}])
def test_a_limit_gives_the_best_point_so_far_and_can_be_resumed(limit):
    first, whole = solve(**limit), solve()
    assert not first.success and int(first.nfev) <= limit.get("maxfev", np.inf)
    assert first.validation == pytest.approx(((path()[: first.nit + 1].sum(1) - 3) ** 2).min())
    assert_is_true(first)
    second = solve(resume=first.state)
    assert (second.nit, second.nfev, second.validation) == (whole.nit, whole.nfev, whole.validation)


@pytest.mark.long
def test_a_resumed_solve_forgets_the_values_of_another_validation():
    result = solve(12.0, resume=solve(maxiter=45).state)
    assert abs(result.x.sum() - 12) < 0.3
    assert_is_true(result, 12.0)


def test_a_validation_that_is_never_finite_is_a_failure():
    result = solve(np.nan)
    assert result.status == Status.NOT_FINITE and "validation was NaN" in result.message


@pytest.mark.long
def test_with_data_it_gets_no_rows_and_the_result_is_of_them_all():
    y = np.linspace(0, 4, 5000)
    fun = lambda x, rows: rosenbrock(x) + jnp.mean((x[0] - rows) ** 2) / 1000
    watched = lambda x: distance(x, 3.0)
    result = jaxcg.minimize(fun, START, data=y, validation=watched, gtol=1e-8)
    assert result.success and result.validation < 0.1
    np.testing.assert_allclose(result.fun, fun(result.x, y), rtol=1e-13)


@pytest.mark.long
def test_only_a_point_that_meets_the_constraints_is_returned():
    result = solve(constraints=jaxcg.Constraint(lambda x, _: x[0] + x[31], 1.5, 1.5))
    assert result.success and abs(result.x[0] + result.x[31] - 1.5) < 1e-8
    assert_is_true(result)


@pytest.mark.long
@pytest.mark.parametrize("many", [False, True])
def test_each_problem_of_a_batch_stops_by_itself_and_has_its_curve(many):
    targets, options = np.array([3.0, -32, 6]), {"gtol": 1e-8, "history": 200}
    if many:
        options |= {"validation": distance, "in_axes": (None, 0), "in_flight": 2}
        results = jaxcg.minimize_many(loss, START, targets, **options)
    else:
        results = jax.jit(jax.vmap(lambda target: solve(target, **options)))(targets)
    assert results.success.all() and len(set(results.nit.tolist())) == 3
    np.testing.assert_array_equal(results[1].x, START)
    for i, target in enumerate(targets):
        assert_is_true(results[i], target)
        curve = results[i].history.trimmed().validation
        assert results[i].validation == curve.min()
        np.testing.assert_allclose(curve[:15], (path()[:15].sum(1) - target) ** 2, rtol=1e-5)


@pytest.mark.long
def test_a_point_on_the_way_has_no_derivative_but_a_minimum_has():
    def fit(centre, target):
        fun, watched = (
            lambda x: jnp.sum((x - centre) ** 4 + (x - centre) ** 2),
            lambda x: distance(x, target),
        )
        return jaxcg.minimize(fun, jnp.zeros(1), validation=watched, gtol=1e-3).x[0]

    slope = jax.jit(jax.grad(fit))
    assert np.isnan(slope(3.0, 0.0))
    assert slope(0.0, 0.0) == pytest.approx(1)
