"""Constraints, against closed forms and SciPy."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxcg
from jaxcg import Bounds, Constraint, Status
from tests.common import recorded

pytestmark = pytest.mark.usefixtures("lenient")

# Problem 71 of Hock and Schittkowski, with its published answer.
ANSWER, LEAST = [1, 4.7429994, 3.8211503, 1.3794082], 17.0140173


def hs71(x, scales):
    return scales[0] * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])


RULES = [
    Constraint(lambda x, scales: scales[1] * (jnp.prod(x) - 25), lower=0.0),
    Constraint(lambda x, scales: scales[2] * (x @ x - 40), 0.0, 0.0),
]


def solve(fun=hs71, scales=(1.0, 1.0, 1.0), **options):
    given = {"bounds": Bounds(1.0, 5.0), "constraints": RULES}
    return jaxcg.minimize(fun, [1, 5, 5, 1], np.array(scales), **given, **options)


def test_the_answer_and_its_multipliers_do_not_depend_on_scales(dtype):
    for scales in (1, 1, 1), (1e-8, 1e6, 1), (1e8, 1, 1e-7):
        result = solve(scales=np.array(scales, float))
        assert result.success and result.x[0] == 1 and result.nfev < 200
        np.testing.assert_allclose(result.x, ANSWER, rtol=1e-6 if dtype == np.float64 else 1e-3)
        multipliers = np.array(result.multipliers) * scales[1:] / scales[0]
        np.testing.assert_allclose(
            multipliers, [-0.5522937, 0.1614686], rtol=1e-5 if dtype == np.float64 else 1e-2
        )


@pytest.mark.long
def test_a_watched_solve_shows_the_true_problem_counts_its_calls_and_resumes(capsys):
    (fun, values), seen = recorded(hs71), []
    options = {"history": 200, "callback": seen.append, "progress": True}
    whole = solve(fun, **options)
    assert (
        whole.nfev == len(values) and len(seen) == whole.nit and "f=17.0" in capsys.readouterr().err
    )
    # The first step is long and interpolated, so its value is only an estimate.
    shown, true = np.transpose([(i.fun, hs71(i.x, [1])) for i in seen[1:]])
    np.testing.assert_allclose(shown, true, rtol=1e-3)
    assert whole.history.fun[0] == pytest.approx(16) and whole.history.fun[-1] == pytest.approx(
        LEAST
    )

    part = solve(fun, **options | {"callback": lambda at: at.nit == 12})
    assert (part.status, part.nit) == (Status.STOPPED, 12)
    # Other options would compile another program, which rounds differently.
    rest = solve(fun, resume=pickle.loads(pickle.dumps(part.state)), **options)
    assert rest.success and rest.nit == whole.nit
    np.testing.assert_allclose(rest.x, whole.x, rtol=1e-8)


def test_limits_hold_over_all_rounds():
    for most in range(1, 25, 2):
        result = solve(maxfev=most)
        assert result.status == Status.MAX_EVALUATIONS and result.nfev <= most
        assert result.fun == pytest.approx(float(hs71(result.x, [1])), rel=1e-14)
        assert solve(maxfev=1000, maxiter=most // 2).nit == most // 2


@pytest.mark.long
def test_the_objective_is_compiled_once():
    fun = lambda x, scales: jnp.log1p(hs71(x, scales))
    text = jax.jit(lambda: solve(fun, gtol=1e-6).x).lower().compile().as_text()
    assert text.count(" log-plus-one(") == 1


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def nearest(target, radius, **options):
    rule = Constraint(lambda x, _: x @ x, upper=radius**2)
    return jaxcg.minimize(distance, jnp.zeros(3), target, constraints=rule, **options)


@pytest.mark.long
@pytest.mark.parametrize("gtol", [None, 1e-9])
def test_a_batch_has_active_and_idle_constraints(gtol):
    targets = np.array([[3.0, 0, 4], [0.1, 0.2, 0.2]])
    results = jax.vmap(functools.partial(nearest, gtol=gtol))(targets, jnp.array([2.0, 1.0]))
    assert results.success.all() and results.violation.max() < 1e-10
    np.testing.assert_allclose(results.x, [[1.2, 0, 1.6], targets[1]], atol=1e-8)
    np.testing.assert_allclose(results.multipliers, [1.5, 0], atol=1e-8)


@pytest.mark.long
def test_minimize_many_tells_each_problem_its_own_status():
    rule = Constraint(lambda x, radius: x @ x - radius, upper=0.0)
    radii = np.array([1.0, -1.0, 4.0, 9.0, 50.0])
    results = jaxcg.minimize_many(
        lambda x, _: distance(x, 3.0),
        np.ones(2),
        radii,
        in_axes=(None, 0),
        constraints=rule,
        in_flight=2,
    )
    assert results.status.tolist() == [0, Status.INFEASIBLE, 0, 0, 0]
    np.testing.assert_allclose(results.x[:, 0] ** 2, np.clip(radii, 0, 18) / 2, atol=1e-6)


def test_constraints_that_disagree_give_the_least_violating_point(dtype):
    rules = [Constraint(lambda x, _: x[0], lower=2.0), Constraint(lambda x, _: x[0], upper=1.0)]
    result = jaxcg.minimize(distance, [0, 0], 7.0, constraints=rules)
    assert result.status == Status.INFEASIBLE and "could not be met" in result.message
    np.testing.assert_allclose([*result.x, result.violation], [1.5, 7, 0.5], rtol=2e-3)


def test_a_start_where_every_slope_is_zero_and_a_fall_without_end():
    def solve(weights):
        rule = Constraint(lambda x, w: w[2] * (x @ x - 1), 0.0, 0.0)
        return jaxcg.minimize(
            lambda x, w: w[:2] @ x**2, [0, 0], np.array(weights), constraints=rule
        )

    result = solve([2.0, 1.0, 1.0])
    assert result.success and result.fun == pytest.approx(1)
    assert solve([2.0, -1.0, 0.0]).status == Status.UNBOUNDED


@pytest.mark.long
def test_many_constraints_need_no_jacobian():
    y = np.linspace(0, 1, 300) + 0.1 * np.random.default_rng(0).normal(size=300)
    rising = Constraint(lambda x, _: jnp.diff(x), lower=0.0)
    result = jaxcg.minimize(distance, np.zeros(300), y, constraints=rising)
    assert result.success
    np.testing.assert_allclose(result.x, scipy.optimize.isotonic_regression(y).x, atol=1e-7)
    big = jax.jit(lambda y: jaxcg.minimize(distance, 0 * y, y, constraints=rising, gtol=1.0).x)
    memory = big.lower(jax.ShapeDtypeStruct((50_000,), float)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 100 * 8 * 50_000


def test_scipys_forms():
    rules = [
        {"type": "ineq", "fun": lambda x, least: x[0] - least, "args": (1.0,)},
        scipy.optimize.LinearConstraint([[0, 1, 0, 0]], 2, 2),
        scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[0, 0, 2, 0]]), ub=-6),
        scipy.optimize.NonlinearConstraint(lambda x: jax.nn.softplus(x[3]), 4, np.inf),
    ]
    result = jaxcg.minimize(distance, np.zeros(4), 0.0, constraints=rules)
    np.testing.assert_allclose(result.x, [1, 2, -3, np.log(np.expm1(4))], rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivatives_by_args_and_by_a_limit(derivative):
    def both(answer):
        def outputs(target, radius):
            x = answer(target, radius)
            return x, distance(x, target)

        return outputs

    def ours(target, radius):
        result = nearest(target, radius, bounds=Bounds(np.array([-9, 0, -9])))
        return result.x, result.fun

    def exact(target, radius):
        free = target * jnp.array([1, 0, 1])
        return radius * free / jnp.linalg.norm(free)

    at = jnp.array([3.0, -1, 4]), 2.0
    found, wanted = (jax.tree.leaves(derivative(f, (0, 1))(*at)) for f in (ours, both(exact)))
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-8)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (jnp.sum, "constraints must be a jaxcg.Constraint"),
        ([{"type": "less", "fun": jnp.sum}], r"constraints\[0\] must have"),
        (Constraint(jnp.sin, np.zeros(2)), r"lower limit of constraints must broadcast to \(3,\)"),
        (Constraint(jnp.sum, 2.0, 1.0), "they cross"),
        (Constraint(lambda x: x > 0, 0.0), "must return a real number"),
        (Constraint(lambda x: np.sin(x), 0.0), "A constraint .* cannot be traced"),
    ],
)
def test_bad_constraints_are_named(rule, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.minimize(jnp.sum, np.ones(3), constraints=rule)


@pytest.mark.long
@pytest.mark.parametrize("turnover", [0.1, 0.4])
def test_a_kink_in_a_constraint_ends_soon_near_the_answer_and_is_named(turnover):
    gains, held = np.linspace(0.05, 0.15, 8), np.full(8, 1 / 8)
    ratio = lambda w: -(gains @ w) / (0.02 * w @ w + 0.02) ** 0.5
    rules = [Constraint(jnp.sum, 1, 1), Constraint(lambda w: abs(w - held).sum(), upper=turnover)]
    result = jaxcg.minimize(ratio, held, bounds=Bounds(0, 1), constraints=rules)

    # The same problem is smooth in what is bought and what is sold.
    smooth = scipy.optimize.minimize(
        lambda v: ratio(held + v[:8] - v[8:]),
        np.zeros(16),
        bounds=[(0, 1)] * 8 + [(0, 1 / 8)] * 8,
        constraints=[
            {"type": "eq", "fun": lambda v: v[:8].sum() - v[8:].sum()},
            {"type": "ineq", "fun": lambda v: turnover - v.sum()},
        ],
        tol=1e-12,
    )
    assert "kink" in result.message and result.nfev < 2000
    assert result.violation < 1e-4 and result.fun == pytest.approx(smooth.fun, rel=1e-4)
