"""Constraints and manifolds in any units, and from starts that mislead."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg
from jaxcg import Bounds, Constraint, Status
from jaxcg.manifolds import simplex, sphere, stiefel
from tests.common import known_fault

pytestmark = pytest.mark.usefixtures("lenient")


def assert_at(result, answer, scale=1.0):
    assert result.success, (scale, result)
    tolerance = 3 * np.finfo(result.x.dtype).eps ** 0.5
    np.testing.assert_allclose(result.x / scale, answer, tolerance, tolerance, err_msg=scale)


@pytest.mark.long
def test_a_limit_holds_in_any_unit(dtype):
    for u in np.geomspace(1e-12, 1e12, 13).tolist():
        fun, rule = lambda x, u: jnp.sum((x / u - np.array([3, 5])) ** 2), lambda x, u: x.sum()
        assert_at(
            jaxcg.minimize(fun, [u, u], u, constraints=Constraint(rule, upper=4 * u)), [1, 3], u
        )


@pytest.mark.long
def test_a_large_price_hides_no_other_variable(dtype):
    for price in np.geomspace(1, 1e12, 13).tolist():
        fun, rule = lambda x, p: p * x[0] + (x[1] - 3) ** 2, Constraint(lambda x, _: x[0], lower=0)
        assert_at(jaxcg.minimize(fun, [1, 0], price, constraints=rule), [0, 3])


@pytest.mark.long
def test_a_derivative_does_not_depend_on_units(dtype):
    @jax.jit
    @jax.jacfwd
    def answer(s, a):
        fun = lambda x: a * (x[0] ** 2 + 3 * x[1] ** 2)
        return jaxcg.minimize(fun, [1, 1], constraints=Constraint(jnp.sum, s, s)).x

    for s, a in itertools.product([1e-3, 1.0, 1e5], [1e-9, 1.0, 1e9]):
        np.testing.assert_allclose(answer(s, a), [0.75, 0.25], rtol=1e-4, err_msg=(s, a))


@pytest.mark.long
def test_a_line_within_bounds_is_followed_from_any_start(dtype):
    given = {"bounds": Bounds(0, 9), "constraints": Constraint(jnp.sum, 6, 6)}
    result = jaxcg.minimize(jnp.prod, [1, 1], **given)
    assert result.success and result.fun == 0
    for start in itertools.product(range(7), repeat=2):
        assert_at(jaxcg.minimize(lambda x: x[1], start, **given), [6, 0])


@pytest.mark.long
def test_traced_limits_that_cross_are_named():
    solve = lambda low, high: jaxcg.minimize(
        lambda x: x @ x, jnp.ones(2), constraints=Constraint(jnp.sum, low, high), gtol=1e-6
    )
    result = jax.jit(solve)(10.0, 1.0)
    assert not result.success and "limits of a constraint cross" in result.message


def test_a_simplex_with_no_room_is_infeasible():
    result = jaxcg.minimize(lambda x: x @ x, np.ones(3), manifold=simplex(), bounds=Bounds(upper=0))
    assert result.status == Status.INFEASIBLE


@pytest.mark.long
def test_a_box_neither_collapses_nor_runs_away(dtype):
    for side in np.geomspace(1e-3, 0.2, 8).tolist():
        area, volume = lambda x: 2 * x[0] ** 2 + 4 * x[0] * x[1], lambda x: x[0] ** 2 * x[1]
        rule = Constraint(volume, lower=side**3)
        assert_at(
            jaxcg.minimize(area, [0.3, 0.3], bounds=Bounds(0), constraints=rule), [1, 1], side
        )
    for side in np.geomspace(0.1, 4.5e4, 8).tolist() + [450.0]:
        rule = Constraint(lambda x: x @ np.array([1, 2, 2]), upper=6 * side)
        result = jaxcg.minimize(lambda x: -x.prod(), np.ones(3), bounds=Bounds(0), constraints=rule)
        assert_at(result, [2, 1, 1], side)


@pytest.mark.long
@pytest.mark.parametrize("gtol", [None, 1e-4])
def test_a_saddle_of_the_violation_is_not_infeasible(gtol, dtype):
    for gap in 0.01, 4.0, 400.0:
        rule = Constraint(lambda x: x[1] ** 2 - x[0] ** 2, gap, gap)
        result = jaxcg.minimize(lambda x: x @ x, [1, 0], constraints=rule, gtol=gtol)
        assert result.success and result.fun == pytest.approx(gap, rel=1e-4), result


def test_a_share_may_be_far_below_the_others(dtype):
    for cost in 3.0, 10.0, 30.0, 60.0:
        costs, rule = np.array([0, 1, cost]), Constraint(lambda n, _: n.sum(), 1, 1)
        fun = lambda n, costs: n @ (costs + jnp.log(n))
        result = jaxcg.minimize(fun, np.full(3, 1 / 3), costs, bounds=Bounds(0), constraints=rule)
        assert_at(result, np.exp(-costs) / np.exp(-costs).sum())


@pytest.mark.long
def test_a_controller_succeeds_at_each_step_until_it_has_settled(dtype):
    path = lambda u, s: s + 0.3 * jnp.cumsum(u)
    cost = lambda u, s: jnp.sum((path(u, s) - 2) ** 2) + 0.1 * u @ u
    s, u, failed = np.zeros((), dtype), np.zeros(8), []
    for _ in range(60):
        result = jaxcg.minimize(cost, u, s, constraints=Constraint(path, upper=3))
        failed += [] if result.success else [result.fun]
        s, u = s + 0.3 * np.asarray(result.x)[0], result.x
    assert s == pytest.approx(2)
    # Once it has settled, f is only the rounding of the path, which can pass for a jump.
    is_rounding = max(failed, default=0) < (64 * np.finfo(dtype).eps) ** 2
    known_fault(is_rounding, "The first probe is too short to show the rounding of the path.")


@pytest.mark.long
def test_a_constraint_that_is_coarser_than_its_slope_is_met_to_its_noise(dtype):
    for target in 1e-3, 1e-5, 1e-7:
        rule = Constraint(lambda x, t=target: jnp.exp(x[0]) - 1 - t, 0, 0)
        result = jaxcg.minimize(lambda x: jnp.sum((x - 1) ** 2), [0, 0], constraints=rule)
        if target < 100 * np.finfo(dtype).eps:
            known_fault(result.success, "The penalty grows until the steps of the value block it.")
        assert_at(result, [np.log1p(target), 1])


@pytest.mark.long
def test_the_least_eigenvalues_are_found_at_any_scale(dtype):
    random, D = np.random.default_rng(0), np.diag([1.0, 2, 5, 6, 7])
    for scale in np.geomspace(1e-9, 1e9, 20):
        fun = lambda U, D: jnp.trace(U.T @ D @ U)
        start = random.normal(size=(5, 2))
        result = jaxcg.minimize(fun, start, scale * D, manifold=stiefel(), maxfev=3000)
        known_fault(result.success, "A solve can test its answer over and over.")
        assert result.success and result.fun == pytest.approx(3 * scale, rel=1e-5), result
    result = jaxcg.minimize(lambda x: x @ D @ x, np.eye(5)[-1], manifold=sphere())
    assert result.success and result.fun == pytest.approx(1)


def test_a_constraint_without_a_slope_is_named():
    rules = [Constraint(jnp.sum, upper=9), Constraint(jnp.linalg.norm, upper=1)]
    result = jaxcg.minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(3), constraints=rules)
    assert result.status == Status.NOT_FINITE and "slope of constraints[1] is NaN" in result.message


@pytest.mark.long
@pytest.mark.parametrize(
    "domain", [{"constraints": Constraint(lambda x, _: x.sum(), 1, 1)}, {"manifold": simplex()}]
)
def test_a_failed_problem_can_be_masked_out_of_a_derivative(domain):
    def total(scale):
        fun = lambda x, y: (x[0] - scale * y) ** 2 + x[1] ** 2
        ys = jnp.array([0.2, jnp.nan, 0.4])
        results = jax.vmap(lambda y: jaxcg.minimize(fun, jnp.ones(2), y, gtol=1e-9, **domain))(ys)
        return jnp.where(results.success, results.x[:, 0], 0).sum()

    assert jax.grad(total)(1.0) == pytest.approx(0.3)


@pytest.mark.long
@pytest.mark.parametrize(
    "domain", [{"constraints": Constraint(lambda x: x**2, upper=4)}, {"manifold": stiefel()}]
)
def test_rows_may_be_sharded(domain):
    mesh, target = jax.make_mesh((4,), ("a",), axis_types=(AxisType.Explicit,)), 3 * np.eye(8, 2)
    x0 = jax.device_put(np.eye(8, 2) + 0.1, NamedSharding(mesh, P("a")))
    with jax.set_mesh(mesh):
        result = jaxcg.minimize(lambda x: jnp.sum((x - target) ** 2), x0, gtol=1e-8, **domain)
    assert_at(result, np.eye(8, 2) * (1 if "manifold" in domain else 2))


@pytest.mark.long
def test_many_leaves_are_mapped_together_and_a_long_list_gets_advice():
    def operations(count):
        solve = lambda x: jaxcg.minimize(lambda x: jnp.stack(x).sum(), x, manifold=sphere()).x
        return str(jax.make_jaxpr(solve)([jnp.ones(3)] * count)).count("sqrt")

    assert operations(60) == operations(40)
    rules = [Constraint(lambda x, i=i: x[i], lower=0) for i in range(60)]
    with pytest.raises(UserWarning, match="one Constraint whose function returns a vector"):
        jaxcg.minimize(jnp.sum, np.ones(60), constraints=rules)


def test_none_is_no_limit_and_mistakes_get_their_true_cause():
    fun, rule = lambda x: jnp.sum((x + 1) ** 2), Constraint(lambda x: x, [0, None, 0])
    result = jaxcg.minimize(fun, np.ones(3), constraints=rule)
    assert_at(result, [0, -1, 0])
    for other in None, Constraint(jnp.sum, 0):
        with pytest.raises(ValueError, match="solve with 3 constrained values, but this one has"):
            jaxcg.minimize(fun, np.ones(3), constraints=other, resume=result.state)
    with pytest.raises(ValueError, match="not zero once it is clipped to its bounds"):
        jaxcg.minimize(fun, -np.ones(3), manifold=sphere(), bounds=Bounds(0))


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"ftol": 1e-3}], ids=["default", "ftol"])
def test_a_far_origin_neither_excuses_a_violation_nor_hides_the_answer(options, dtype):
    def solve(start, origin, most):
        gap = lambda x, _: x[0] - x[1]
        rules = [Constraint(gap, lower=1.0), Constraint(gap, upper=most)]
        fun = lambda x, origin: jnp.sum((x - origin) ** 2)
        return jaxcg.minimize(fun, np.full(2, start, dtype), origin, constraints=rules, **options)

    for origin in np.logspace(0, 4 if dtype == np.float32 else 11, 5, dtype=dtype).round():
        for start in 0, origin, origin + 3:
            assert solve(start, origin, 0.0).status == Status.INFEASIBLE, (origin, start)
            result = solve(start, origin, 5.0)
            assert result.success, (origin, start, result)
            np.testing.assert_allclose(result.x - origin, [0.5, -0.5], atol=0.03)
